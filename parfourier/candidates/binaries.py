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

# The widths, in turns, of the pulses that the harmonics are matched to.
_WIDTHS = (0.5, 0.33, 0.23, 0.15)
# The prior chance that a pulsar has each of those widths.
_WIDTH_CHANCES = (0.25, 0.3, 0.25, 0.2)
# The most harmonics, with the fundamental, that add to a detection's significance.
_MAX_HARMONICS = 4
# The parameters that a fit to the fundamental has: its phase, r and the orbit's three.
_FITTED_PARAMETERS = 5
# A detection is read again with one noise level for its whole stretch, which can change its power by this much.
_MAX_REREAD_LOSS = 2.0


@cache
def _harmonic_ratios() -> np.ndarray:
    """For each width, the amplitudes of harmonics 2 and up over the fundamental's."""
    amplitudes = np.array([mvmd_harmonics(mvmd_kappa(width), _MAX_HARMONICS) for width in _WIDTHS])
    return amplitudes[:, 1:] / amplitudes[:, :1]


def _harmonic_evidence(amplitudes: np.ndarray, photon_count: float) -> float:
    """ln of how much likelier a pulsar makes the further harmonics than noise does.

    The ratio itself averages 1 in noise, so its ln can be added to the fundamental's power with no further trials.
    """
    size = abs(amplitudes[0])
    numbers = np.arange(2, amplitudes.size + 1)
    in_phase = (amplitudes[1:] * np.exp(-1j * numbers * np.angle(amplitudes[0]))).real
    # Few photons that line up by chance have a second harmonic too.
    in_phase[:1] -= size**2 / (2 * math.sqrt(photon_count))
    # The errors of the fit to the fundamental blur the others.
    expected = size * _harmonic_ratios()[:, : numbers.size] * np.exp(-_FITTED_PARAMETERS * numbers**2 / (4 * size**2))
    log_odds_by_width = np.log(_WIDTH_CHANCES) + 2 * expected @ in_phase - np.sum(expected**2, axis=1)
    return float(np.logaddexp.reduce(log_odds_by_width))


def _measured(motion: Motion, measurer: Measurer, null: OrbitNull, numharm: int) -> tuple[Motion, float, float]:
    """A detection as the residual now has it: its best motion, its fundamental's power, and its significance."""
    white = measurer.noise.white
    photons = measurer.noise.photons
    stretches = Harmonics.read(white, motion.track, np.ones(1), SHORT_MARGIN_BINS, orbit=motion.orbit)
    if abs(stretches.amplitudes(motion.track)[0]) ** 2 < null.min_power - _MAX_REREAD_LOSS:
        return motion, 0.0, -math.inf
    motion = climb_orbit(stretches, motion.track, measurer.noise.window)
    track, orbit = motion
    count = max(int(min(2 * numharm - 1, _MAX_HARMONICS, measurer.observation.nyquist_r / track.r)), 1)
    stretches = Harmonics.read(white, track, np.arange(1, count + 1), SHORT_MARGIN_BINS, orbit=orbit)
    amplitudes = discounted(stretches.amplitudes(track), stretches.level_bins)
    power = max(abs(amplitudes[0]) ** 2, 1e-9)
    photon_count = photons.count if photons else math.inf
    return motion, power, null.significance(power + _harmonic_evidence(amplitudes, photon_count))


def _simplest(motion: Motion, power: float, extractor: Extractor) -> Hypothesis:
    """The simplest hypothesis that does as well: one with no orbit, if a track follows it."""
    hypothesis = extractor.hypothesis_at(motion.track, 1)
    for axis_count in range(len(extractor.axes), 4):
        track, miss = nearest_track(motion, extractor.measurer.noise.window, axis_count)
        if power * miss < PARAMETER_COST * (_FITTED_PARAMETERS - axis_count):
            return hypothesis.moved_to(Motion(track), axis_count)
    return hypothesis.moved_to(motion, 1)


def extract_binaries(
    extractor: Extractor, queue: Queue, found: Detections, null: OrbitNull, min_significance: float, numharm: int
) -> None:
    """Take out the binaries that reach `min_significance`, and have the `queue` of ordinary detections note it."""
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
