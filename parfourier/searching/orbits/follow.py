"""Follow tracks from short segments up to full coherence, a rung at a time. kernels/follow.py has the loops.

Times are in spans from mid-observation, frequencies in bins, and an orbit's omega in radians a span.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from parfourier.fourier.orbit import Motion, Orbit
from parfourier.fourier.track import Track
from parfourier.fourier.window import Window
from parfourier.native import Kernel, aligned_empty
from parfourier.searching.orbits.kernels.constants import FLOAT_LANES, SUBVECTORS_PER_SEGMENT, TRACK_FIELDS

_climb_rung = Kernel("searching.orbits.kernels.follow", "climb_rung")
# A track that is being followed. TRACK_FIELDS describes it.
TRACK = np.dtype([(name, "f8") for name in TRACK_FIELDS])
# The rms step of a rung's lattice, which loses 15% of the power.
_STEP_RADIANS = 0.6
# The rms step of the last rung, which is no more coherent than the one before and only looks again, more closely.
_LAST_STEP_RADIANS = 0.25
# How far a rung looks from the track of the rung before, in rms phase by that earlier rung's measure.
_RADIUS_RADIANS = 0.65
# How far the first rung looks from the track that it is given, in rms phase within the first segments.
_FIRST_RADIUS_RADIANS = 0.75
# How far the last rung looks from the track of the rung before, in rms phase.
_LAST_RADIUS_RADIANS = 0.55
# The most points of a lattice that are tried round one track, which bounds its time.
_MAX_OFFSETS = 1024
# The share of its power that a signal keeps on a rung's lattice.
_RUNG_KEPT_POWER = 0.85
# A sum may fall this many standard deviations of its noise below what a signal should give, and still be followed.
_ALLOWED_DEVIATIONS = 0.7
# A segment with less than this share of the fullest one's data is left out.
MIN_SEGMENT_SHARE = 0.1
# Each rung passes on at most this share of the tracks that reach it, in any stretch of frequency.
_MAX_PASSED_SHARE = 0.5
# A rung may pass on this many tracks in each band, however few reach it.
_ALWAYS_PASSED = 16
# Bands start this many times in the width of one, so that a track is within a tenth of a width of some band's middle.
_HOPS_PER_BAND = 5
# A band is this many times as wide as a track strays either way, which leaves it two fifths of the band on each side.
_BAND_PER_SWEEP = 2.5
# A track may come to stray this many times as far as was expected, while it is followed.
_SWEEP_ALLOWANCE = 1.1


class _Bands(NamedTuple):
    """The overlapping bands of spectrum that tracks are summed in, and the sub-vectors.

    Attributes:
        first_middle: the middle bin of the first band.
        hop, width: the bins from one band to the next, and in each.
        subvectors_with_data: how many of the sub-vectors are not padding.
        times, shares: each sub-vector's time, and its share of the data.
    """

    first_middle: int
    hop: int
    width: int
    subvectors_with_data: int
    min_omega: float
    max_omega: float
    times: np.ndarray
    shares: np.ndarray


class _Rung(NamedTuple):
    """One rung of the ladder.

    Attributes:
        edges, old_edges: the sub-vectors at which its segments start and end, and those of the rung before.
        scales: the factor that normalises each segment's power, or 0 if it is left out.
        step, radius: in rms radians, the step of its lattice and how far it looks.
        min_power: the sum over its segments that a track needs.
    """

    edges: np.ndarray
    old_edges: np.ndarray
    scales: np.ndarray
    step: float
    radius: float
    min_power: float


class _Buffers(NamedTuple):
    """The kernel's working memory, since it can allocate none.

    Attributes:
        basis: by (parameter, sub-vector), the turns that a unit change of rate, cosine, sine or omega adds.
        bends: by (axis, sub-vector), the turns that a step along each axis of the lattice adds.
        doppler_bins: what the orbit adds to the track's frequency in each sub-vector.
        polynomials: by (power of time, sub-vector), the coefficients of the track's phase.
        subvectors: a row of the real parts of the sums along the track, and one of the imaginary parts.
        axes: by (parameter, axis), the change that a step along each axis of the lattice makes.
        ellipsoid: the Cholesky factor of a quadratic form, which is at most 1 for the steps that are worth trying.
        offsets, powers: those steps by (axis, point), and the power at each point.
        matrices: room for the two rungs' metrics, and for the moments of the basis.
        fit_rows, normal: room for the functions of a least-squares fit, and for its normal equations.
    """

    basis: np.ndarray
    bends: np.ndarray
    doppler_bins: np.ndarray
    polynomials: np.ndarray
    subvectors: np.ndarray
    axes: np.ndarray
    ellipsoid: np.ndarray
    offsets: np.ndarray
    powers: np.ndarray
    matrices: np.ndarray
    fit_rows: np.ndarray
    normal: np.ndarray


def min_sum_for(power: float, segments: int, kept_share: float) -> float:
    """The sum over segments that most tracks of this coherent power reach, if it keeps `kept_share` of that power.

    The rest of the sum is noise.
    """
    return kept_share * power + segments - 1 - _ALLOWED_DEVIATIONS * math.sqrt(segments - 1)


def band_width(segments: int, sweep: float) -> int:
    """The bins in a band, for tracks that stray by `sweep` bins either way. Every sub-vector gets whole samples."""
    subvectors = SUBVECTORS_PER_SEGMENT * segments
    # One bin of a segment is `segments` bins of the span, and two of them are left to spare.
    reach = _SWEEP_ALLOWANCE * sweep + 2 * segments
    return subvectors * math.ceil(_BAND_PER_SWEEP * reach / subvectors)


def half_sample_ramp(length: int) -> np.ndarray:
    """The factors on `length` bins that make their inverse FFT sample the middle of each interval of time."""
    return np.exp(1j * np.pi * np.arange(length) / length).astype(np.complex64)


def best_in_cells(tracks: np.ndarray, cell_bins: float, count: int) -> np.ndarray:
    """The best `count` tracks in each cell of frequency, so that a bright signal crowds out no other."""
    cells = np.floor(tracks["middle"] / cell_bins)
    order = np.lexsort((-tracks["power"], cells))
    cell_starts = np.searchsorted(cells[order], cells[order])
    place_in_cell = np.arange(order.size) - cell_starts
    return tracks[order[place_in_cell < count]]


def _ladder(subvectors: int) -> list[np.ndarray]:
    """The edges of the segments, in sub-vectors: first those that tracks were found with, and then each rung's.

    The segments about double in length from rung to rung. The last two rungs have one each.
    """
    first_segments = -(-subvectors // SUBVECTORS_PER_SEGMENT)
    ladder = [np.minimum(np.arange(first_segments + 1) * SUBVECTORS_PER_SEGMENT, subvectors)]
    doublings = max(round(math.log2(first_segments)), 1)
    segment_counts = np.rint(first_segments ** np.linspace(1, 0, doublings + 1)).astype(int)
    for segments in (*segment_counts[1:], 1):
        ladder.append(np.rint(np.linspace(0, subvectors, segments + 1)).astype(int))
    return ladder


def _make_rungs(subvectors: int, shares: np.ndarray, min_power: float) -> list[_Rung]:
    """The rungs up to a coherent `min_power`. Only the first `subvectors` of the `shares` are not padding."""
    rungs: list[_Rung] = []
    for old_edges, edges in itertools.pairwise(_ladder(subvectors)):
        segment_shares = np.add.reduceat(shares, edges[:-1])
        is_used = segment_shares > MIN_SEGMENT_SHARE * segment_shares.max()
        scales = np.where(is_used, 1 / np.maximum(segment_shares, 1e-30), 0).astype(np.float32)
        is_already_coherent = old_edges.size == 2
        if is_already_coherent:
            rungs.append(_Rung(edges, old_edges, scales, _LAST_STEP_RADIANS, _LAST_RADIUS_RADIANS, min_power))
        else:
            radius = _RADIUS_RADIANS if rungs else _FIRST_RADIUS_RADIANS
            min_sum = min_sum_for(min_power, int(np.count_nonzero(scales)), _RUNG_KEPT_POWER)
            rungs.append(_Rung(edges, old_edges, scales, _STEP_RADIANS, radius, min_sum))
    return rungs


def _make_buffers(times: np.ndarray) -> _Buffers:
    """Working memory for sub-vectors at these times. Rows that are the same for every track are filled in here."""
    count = times.size
    fit_rows = np.tile(times, (5, 1))
    fit_rows[0] = 1
    return _Buffers(
        basis=np.tile(times, (4, 1)),
        bends=aligned_empty((4, count), np.float32),
        doppler_bins=np.empty(count),
        polynomials=aligned_empty((3, count), np.float32),
        subvectors=aligned_empty((2, count), np.float32),
        axes=np.zeros((4, 4)),
        ellipsoid=np.zeros((4, 4)),
        offsets=np.zeros((4, _MAX_OFFSETS), np.float32),
        powers=aligned_empty(_MAX_OFFSETS, np.float32),
        matrices=np.zeros((3, 4, 4)),
        fit_rows=fit_rows,
        normal=np.zeros((5, 5)),
    )


class Follower:
    """Follows tracks that were found with the span cut into an even number of `segments`.

    Args:
        fill: the fraction of the span that is data.
        sweep: the most bins that a track strays either way.
        omegas: the slowest and fastest orbits, in radians a span.
        min_power: the coherent power that a track must reach in the end.

    Attributes:
        width: the bins in a band.
    """

    def __init__(
        self, window: Window, fill: float, segments: int, sweep: float, omegas: tuple[float, float], min_power: float
    ) -> None:
        self._fill = fill
        self._subvectors_in_span = SUBVECTORS_PER_SEGMENT * segments
        self.width = band_width(segments, sweep)
        # The small term keeps a whole number from being rounded up.
        with_data = math.ceil(self._subvectors_in_span * fill - 1e-9)
        in_whole_vectors = -(-with_data // FLOAT_LANES) * FLOAT_LANES
        times = (np.arange(in_whole_vectors) + 0.5) / self._subvectors_in_span - fill / 2
        shares = window.even_shares(in_whole_vectors, 1 / (self._subvectors_in_span * fill))
        self._bands = _Bands(
            first_middle=0,
            hop=self.width // _HOPS_PER_BAND,
            width=self.width,
            subvectors_with_data=with_data,
            min_omega=float(omegas[0]),
            max_omega=float(omegas[1]),
            times=times,
            shares=shares.copy(),
        )
        self._rungs = _make_rungs(with_data, shares, min_power)
        self._buffers = _make_buffers(times)

    def _to_time_domain(self, bins: np.ndarray) -> np.ndarray:
        """Each band's samples, by (band, group of eight sub-vectors, sample, real or imaginary, lane)."""
        bands = np.lib.stride_tricks.sliding_window_view(bins, self.width)[:: self._bands.hop]
        samples = np.fft.ifft(bands * half_sample_ramp(self.width))
        samples_per_subvector = self.width // self._subvectors_in_span
        grouped = samples.view(np.float32).reshape(len(bands), -1, FLOAT_LANES, samples_per_subvector, 2)
        groups_with_data = self._bands.times.size // FLOAT_LANES
        return np.ascontiguousarray(grouped[:, :groups_with_data].transpose(0, 1, 3, 4, 2))

    def follow(self, bins: np.ndarray, start: int, tracks: np.ndarray) -> np.ndarray:
        """The TRACK rows that some `tracks` lead to at the top of the ladder.

        The whitened `bins`, from number `start`, must reach half a band beyond the tracks.
        """
        series = self._to_time_domain(bins)
        bands = self._bands._replace(first_middle=start + self.width // 2)
        for rung in self._rungs:
            rows = tracks.view(float).reshape(-1, len(TRACK_FIELDS))
            # Each track can lead to two.
            out = np.empty((2 * tracks.size, len(TRACK_FIELDS)))
            count = _climb_rung(bands, rung, self._buffers, series, rows, out)
            found = out[:count].view(TRACK).reshape(count)
            max_per_band = max(_ALWAYS_PASSED, int(_MAX_PASSED_SHARE * tracks.size * self.width / bins.size))
            tracks = best_in_cells(found, self.width, max_per_band)
        return tracks

    def motion_of(self, track: np.ndarray) -> Motion:
        """One TRACK row as a motion, which counts in bins of the duration."""
        cycles = float(track["omega"]) * self._fill / (2 * np.pi)
        orbit = Orbit(cycles, float(track["cosine"]), float(track["sine"]))
        return Motion(Track(float(track["rate"]) * self._fill + orbit.mean_shift), orbit)

    def track_of(self, motion: Motion) -> np.ndarray:
        """A motion with an orbit as an array of one TRACK row. Any eccentricity is left out."""
        assert motion.orbit is not None
        cycles, cosine, sine = motion.orbit.circle.parameters
        mean_bin = motion.track.r / self._fill
        rate = mean_bin - motion.orbit.mean_shift / self._fill
        omega = 2 * np.pi * cycles / self._fill
        return np.array([(rate, cosine, sine, omega, 0, mean_bin)], TRACK)
