"""Guess the orbit of a bright line, with no range of orbits to go by.

A bright signal shows its phase in each sub-vector, a comb of sidebands, or its frequency in each short segment.
An orbit's angular frequency is called omega. It is in radians over the span, which is the data with any padding.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from parfourier.fitting.orbit_fit import circle_terms, nearest_motion, subvectors_along
from parfourier.fitting.orbit_sidebands import orbit_from_sidebands
from parfourier.fitting.stretches import Harmonics
from parfourier.fitting.thresholds import MIN_POWER_NEAR_LINE
from parfourier.fourier.orbit import Motion, Orbit
from parfourier.fourier.track import Track
from parfourier.fourier.window import Window
from parfourier.searching.kernels.constants import R_LOSS, Z_LOSS
from parfourier.searching.orbits.plan import Segments
from parfourier.searching.orbits.search import chirps

# The fastest orbit that is tried turns by this many radians in one segment or slice.
MAX_RADIANS_PER_SEGMENT = 2.0
# The step of the first grid in omega, in radians.
_OMEGA_STEP = 0.5
# Each further grid in omega is this many times finer.
_OMEGA_ZOOM = 8
# How many of the first grid's minima are refined.
_OMEGAS_REFINED = 2

# The numbers of sub-vectors whose phases are tried, the shortest slices first.
_SLICE_COUNTS = (128, 64, 32, 16)
# A sub-vector's phase is used if it has this fraction of the fullest one's data.
_MIN_SLICE_SHARE = 0.25
# Phases can be unwrapped if the typical sub-vector has this normalised power.
_MIN_SLICE_POWER = 4.0
# An orbit from the sub-vectors' phases is trusted over segments of this many of them.
_SLICES_PER_SEGMENT = 4

# The numbers of segments that the span is cut into, in the order that they are tried.
_SEGMENT_COUNTS = (4, 8, 16, 32, 64, 128, 256)
# The drifts that are tried in each segment, in its own bins.
_Z_VALUES = np.arange(-48.0, 49, 4)
# A segment's highest peak is taken for the signal's if its power beats ln of the trials by this.
_MIN_CLEAR_EXCESS = 2.5
# The fraction of the segments that must have a clear peak.
_MIN_CLEAR_FRACTION = 0.6
# The number of segments that must have a clear peak. Each gives two values, and a circle has four parameters.
_MIN_CLEAR_SEGMENTS = 3
# The most lengths of segment that orbits are fitted to: the best, and shorter ones, which can follow a faster orbit.
_MAX_SEGMENT_LENGTHS = 3
# A peak's weight in a fit is its excess power, but at least this.
_MIN_PEAK_WEIGHT = 0.1
# A fit to the segments' peaks is made this many times, with less weight each time on those that it misses.
_ROBUST_ROUNDS = 3


class Guess(NamedTuple):
    """A motion with an orbit, and the number of segments within each of which it keeps phase; 0 if it always does."""

    motion: Motion
    segments: float


class _SegmentPeaks(NamedTuple):
    """The highest peak in each segment.

    Attributes:
        bins, z: where it lies, in bins of a segment from the start of the stretch.
        excesses: its normalised power less ln of the trials.
    """

    segments: Segments
    bins: np.ndarray
    z: np.ndarray
    excesses: np.ndarray

    @property
    def are_clear(self) -> bool:
        """Whether enough of them stand above the noise to show an orbit."""
        needed = max(_MIN_CLEAR_FRACTION * self.segments.numbers.size, _MIN_CLEAR_SEGMENTS)
        return bool(np.count_nonzero(self.excesses > _MIN_CLEAR_EXCESS) >= needed)


def _robust_fits(
    terms: np.ndarray, values: np.ndarray, weights: np.ndarray, rounds: int
) -> tuple[np.ndarray, np.ndarray]:
    """Fit values to each of several linear models, heeding wild ones little. Returns the solutions and their costs.

    `terms` is by (model, term, value).
    """
    fit_weights = np.tile(weights, (len(terms), 1))
    for _ in range(rounds):
        weighted = terms * fit_weights[:, None]
        normal = weighted @ terms.transpose(0, 2, 1) + 1e-12 * np.eye(terms.shape[1])
        solutions = np.linalg.solve(normal, (weighted @ values)[..., None])[..., 0]
        squared_misses = (values - np.einsum("nt,ntv->nv", solutions, terms)) ** 2
        medians = np.sort(squared_misses)[:, values.size // 2, None]
        fit_weights = weights / (1 + squared_misses / np.maximum(medians, 1)) ** 2
    return solutions, np.log1p(squared_misses) @ weights


def _best_omegas(costs_of: Callable[[np.ndarray], np.ndarray], max_omega: float) -> list[float]:
    """The omegas at the deepest few minima of a cost, the deepest on the first grid first."""
    grid = np.arange(_OMEGA_STEP, max_omega, _OMEGA_STEP)
    costs = costs_of(grid)
    padded = np.pad(costs, 1, constant_values=np.inf)
    minima = np.flatnonzero((costs < padded[:-2]) & (costs <= padded[2:]))
    best = grid[minima[np.argsort(costs[minima])[:_OMEGAS_REFINED]]]
    for step in (_OMEGA_STEP / _OMEGA_ZOOM, _OMEGA_STEP / _OMEGA_ZOOM**2):
        # A row for each minimum.
        grids = np.maximum(best[:, None] + step * np.arange(-_OMEGA_ZOOM, _OMEGA_ZOOM + 1), _OMEGA_STEP / 2)
        costs = costs_of(grids.ravel()).reshape(grids.shape)
        best = grids[np.arange(best.size), costs.argmin(axis=1)]
    return best.tolist()


def _guess_from_phases(stretches: Harmonics, line: Motion, window: Window) -> Guess | None:
    """The orbit in the phases of the sub-vectors along a line, if its swing is so small or slow that they hold it."""
    # The line's orbit is taken out once, for all the numbers of slices.
    stretches = stretches.in_orbit(line.orbit)
    for slices in _SLICE_COUNTS:
        u, shares = window.slices(slices)
        subvectors = subvectors_along(stretches, line, slices)
        is_seen = shares > shares.max() * _MIN_SLICE_SHARE
        if np.median(np.abs(subvectors[is_seen]) ** 2 / shares[is_seen]) > _MIN_SLICE_POWER:
            break
    else:
        return None
    u = u[is_seen]
    shares = shares[is_seen]
    leads = np.unwrap(np.angle(subvectors[is_seen])) / (2 * np.pi)
    turns = leads + line.turns(u) - line.track.r * u

    # These omegas are over the data alone, with no padding.
    def costs_of(omegas: np.ndarray) -> np.ndarray:
        return _robust_fits(circle_terms(np.outer(omegas, u), u), 2 * np.pi * turns, shares, rounds=1)[1]

    omegas = _best_omegas(costs_of, MAX_RADIANS_PER_SEGMENT * slices)
    if not omegas:
        return None
    track, orbit = nearest_motion(turns, Orbit(omegas[0] / (2 * math.pi), 0, 0), u, shares)
    return Guess(Motion(Track(line.track.r + track.r), orbit), slices // _SLICES_PER_SEGMENT)


def _segment_peaks(samples: np.ndarray, segments: Segments) -> _SegmentPeaks:
    """Search each segment of one line's samples over frequency, in half bins, and over drift."""
    rows = samples.reshape(segments.total, -1)[segments.numbers]
    length = rows.shape[1]
    half_bins = 2 * length
    # numpy keeps to single precision only when it is to scale the result, so this is the conjugate's inverse FFT.
    dechirped = rows[:, None].conj() * chirps(-_Z_VALUES, length)
    planes = np.abs(np.fft.ifft(dechirped, half_bins)).reshape(len(rows), -1)
    z_rows, columns = np.divmod(planes.argmax(axis=1), half_bins)
    powers = (half_bins * planes.max(axis=1)) ** 2 / segments.shares
    log_trials = math.log(planes.shape[1] / 2)
    return _SegmentPeaks(segments, columns / 2, _Z_VALUES[z_rows], powers - log_trials)


def _clearest_peaks(stretches: Harmonics, window: Window) -> list[_SegmentPeaks]:
    """The peaks in the length of segment that holds most power, and in the next shorter ones while they are clear."""
    chosen: list[_SegmentPeaks] = []
    for count in _SEGMENT_COUNTS:
        peaks = _segment_peaks(stretches.samples[0], Segments.of(window, stretches.fill, count))
        if not peaks.are_clear:
            # The shortest segments are tried only after ones that were clear.
            if chosen or count >= _SEGMENT_COUNTS[-2]:
                break
        elif chosen and peaks.excesses.sum() < chosen[0].excesses.sum():
            chosen.append(peaks)
        else:
            chosen = [peaks]
        if len(chosen) == _MAX_SEGMENT_LENGTHS:
            break
    return chosen


def _guesses_from_peaks(peaks: _SegmentPeaks, stretches: Harmonics) -> Iterator[Guess]:
    """The circles that best pass through the frequencies and the drifts of the segments' peaks."""
    segments = peaks.segments
    # On these scales, the square of a miss is the share of power that it loses.
    r_scale, z_scale = np.sqrt([R_LOSS, Z_LOSS])
    values = np.append(peaks.bins * r_scale, peaks.z * z_scale)
    weights = np.tile(np.clip(peaks.excesses, _MIN_PEAK_WEIGHT, MIN_POWER_NEAR_LINE), 2)
    # The pulsar's own frequency adds to every peak's bin, and not to its z.
    frequency_term = np.repeat([r_scale, 0], peaks.bins.size)

    def fits(omegas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        bins, z = segments.responses(omegas)
        orbit_terms = np.concatenate([bins * r_scale, z * z_scale], axis=2)
        frequency_terms = np.broadcast_to(frequency_term, (omegas.size, 1, values.size))
        terms = np.concatenate([frequency_terms, orbit_terms], axis=1)
        return _robust_fits(terms, values, weights, _ROBUST_ROUNDS)

    for omega in _best_omegas(lambda omegas: fits(omegas)[1], MAX_RADIANS_PER_SEGMENT * segments.total):
        solutions, _ = fits(np.array([omega]))
        segment_bins, cosine, sine = solutions[0].tolist()
        orbit = Orbit(omega * stretches.fill / (2 * math.pi), cosine, sine)
        r = stretches.offsets[0] + segment_bins * segments.total * stretches.fill + orbit.mean_shift
        yield Guess(Motion(Track(r), orbit), segments.total)


def guesses(stretches: Harmonics, line: Motion, excess_bins: float, window: Window) -> Iterator[Guess]:
    """The orbits that one line's stretch suggests. The line has left an excess this many bins wide; 0 if unknown."""
    if from_phases := _guess_from_phases(stretches, line, window):
        yield from_phases
        if 0 < excess_bins < from_phases.segments:
            # The sub-vectors have held all of the excess.
            return
    if from_sidebands := orbit_from_sidebands(stretches, line.track.r):
        yield Guess(from_sidebands, segments=0)
    for peaks in _clearest_peaks(stretches, window):
        yield from _guesses_from_peaks(peaks, stretches)
