"""Take out the signals behind the detections of a search for orbits, best first."""

import math
from functools import cache

import numpy as np

from parfourier.candidates.extraction import Extractor
from parfourier.candidates.judge import Lead
from parfourier.candidates.measure import Measurer
from parfourier.candidates.queue import Queue
from parfourier.fitting.fit import Hypothesis
from parfourier.fitting.orbit_finding import refine_orbit
from parfourier.fitting.orbit_fit import climb_orbit, nearest_track
from parfourier.fitting.stretches import Harmonics
from parfourier.fitting.thresholds import PARAMETER_COST, SHORT_MARGIN_BINS
from parfourier.fourier.orbit import Motion, Orbit
from parfourier.fourier.profiles import mvmd_harmonics, mvmd_kappa
from parfourier.fourier.statistics import discounted
from parfourier.fourier.track import Track
from parfourier.searching.detections import Detections
from parfourier.searching.orbits.null import OrbitNull

# The pulses that the harmonics are matched to, in turns, and the odds that a pulsar has each.
_WIDTHS, _ODDS = (0.5, 0.33, 0.23, 0.15), (0.25, 0.3, 0.25, 0.2)
_MOST_HARMONICS = 4
# The numbers that a fit to the fundamental has: its phase, r and the orbit's three.
_FITTED = 5
# A detection is read again with one noise level for its whole stretch, which can change its power by this much.
_REREAD = 2.0


@cache
def _ratios() -> np.ndarray:
    """For each width, the amplitudes of harmonics 2 and up over the fundamental's."""
    amplitudes = np.array([mvmd_harmonics(mvmd_kappa(width), _MOST_HARMONICS) for width in _WIDTHS])
    return amplitudes[:, 1:] / amplitudes[:, :1]


def _harmonic_evidence(amplitudes: np.ndarray, photons: float) -> float:
    """ln of how much likelier a pulsar makes the further harmonics than noise does.

    The ratio itself averages 1 in noise, so its ln can be added to the fundamental's power with no further trials.
    """
    size, numbers = abs(amplitudes[0]), np.arange(2, amplitudes.size + 1)
    in_phase = (amplitudes[1:] * np.exp(-1j * numbers * np.angle(amplitudes[0]))).real
    # Few photons that line up by chance have a second harmonic too.
    in_phase[:1] -= size**2 / (2 * math.sqrt(photons))
    # The errors of the fit to the fundamental blur the others.
    expected = size * _ratios()[:, : numbers.size] * np.exp(-_FITTED * numbers**2 / (4 * size**2))
    return float(np.logaddexp.reduce(np.log(_ODDS) + 2 * expected @ in_phase - np.sum(expected**2, axis=1)))


def _measured(motion: Motion, measurer: Measurer, null: OrbitNull, numharm: int) -> tuple[Motion, float, float]:
    """A detection as the residual now has it: its best motion, its fundamental's power, and its significance."""
    white, photons = measurer.noise.white, measurer.noise.photons
    series = Harmonics.read(white, motion.track, np.ones(1), SHORT_MARGIN_BINS, orbit=motion.orbit)
    if abs(series.amplitudes(motion.track)[0]) ** 2 < null.least_power - _REREAD:
        return motion, 0.0, -math.inf
    track, orbit = motion = climb_orbit(series, motion.track, measurer.noise.window)
    count = max(int(min(2 * numharm - 1, _MOST_HARMONICS, measurer.observation.nyquist_r / track.r)), 1)
    series = Harmonics.read(white, track, np.arange(1, count + 1), SHORT_MARGIN_BINS, orbit=orbit)
    amplitudes = discounted(series.amplitudes(track), series.level_bins)
    power = max(abs(amplitudes[0]) ** 2, 1e-9)
    return (
        motion,
        power,
        null.significance(power + _harmonic_evidence(amplitudes, photons.count if photons else math.inf)),
    )


def _simplest(motion: Motion, power: float, extractor: Extractor) -> Hypothesis:
    """The simplest hypothesis that does as well: one with no orbit, if a track follows it."""
    hypothesis = extractor.hypothesis_at(motion.track, 1)
    for axes in range(len(extractor.axes), 4):
        track, miss = nearest_track(motion, extractor.measurer.noise.window, axes)
        if power * miss < PARAMETER_COST * (_FITTED - axes):
            return hypothesis.moved_to(Motion(track), axes)
    return hypothesis.moved_to(motion, 1)


def extract_binaries(
    extractor: Extractor, queue: Queue, found: Detections, null: OrbitNull, min_significance: float, numharm: int
) -> None:
    """Take out those that reach `min_significance`, and tell the `queue` of the ordinary detections."""
    for row in np.argsort(-np.abs(found.amplitudes[:, 0]), kind="stable").tolist():
        start = Motion(Track(*found.tracks[row].tolist()), Orbit(*found.orbits[row].tolist()))
        motion, power, significance = _measured(start, extractor.measurer, null, numharm)
        if significance >= min_significance:
            noise = extractor.measurer.noise
            hypothesis = _simplest(refine_orbit(motion, noise.white, noise.window), power, extractor)
            # The ordinary search would have needed fewer trials for it.
            is_ordinary = not hypothesis.motion.orbit and extractor.widest.holds(hypothesis.motion.track, slack=1)
            extractor.extract(Lead(hypothesis, min_significance, None if is_ordinary else significance))
            queue.note_changes()
