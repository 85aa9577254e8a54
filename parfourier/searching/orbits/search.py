"""Search the tiles of one stage of orbits: make each segment's plane, sum along the tracks, and follow the best."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from parfourier.fourier.window import Window
from parfourier.native import Kernel, aligned_empty
from parfourier.searching.detections import Detections
from parfourier.searching.orbits.follow import TRACK, Follower, best_in_cells, half_sample_ramp
from parfourier.searching.orbits.kernels.constants import BLOCK_COLUMNS, FLOAT_LANES
from parfourier.searching.orbits.null import sum_threshold
from parfourier.searching.orbits.plan import POINTS_PER_BIN, Z_STEP_BINS, Lattices, OrbitStage
from parfourier.searching.phases import midpoints
from parfourier.spectrum.levels import EXACT_LEVEL_BINS

_store_powers = Kernel("searching.orbits.kernels.sums", "store_powers")
_sum_orbits = Kernel("searching.orbits.kernels.sums", "sum_orbits")
# The mean power of noise in fixed point, unless there are so many segments that their sum would be too large.
_USUAL_POWER_UNIT = 32.0
# The most that noise may sum to on average, in fixed point. That is a quarter of the range of 16 bits.
_MAX_FIXED_NOISE_SUM = 16000
# The highest threshold that a 16-bit sum can still pass.
_MAX_FIXED_THRESHOLD = 0xFFFE
# Spare columns after each row of the plane. Rows that lay a power of two apart would share the same sets of the cache.
_PADDING_COLUMNS = 32
# The orbits are cut into groups, which keep only their best at each frequency. Noise fills this share of those
# places, and a bright signal can do no more than fill the rest.
_NOISE_FILLED_SHARE = 0.25
# A follow-up may leave the periods that were asked for by this factor.
_PERIOD_SLACK = 1.1
# The most detections that are kept in each band of the follow-up.
_MAX_DETECTIONS_PER_BAND = 3
# The most tracks in each band that are compared to find those detections.
_MAX_COMPARED_PER_BAND = 12
# Tracks whose phases differ by less than this, rms, are one peak.
_MIN_SEPARATION_RADIANS = 1
# A row that `sum_orbits` writes. `period` numbers the lattices of the tile, and x and y are offsets in one of them.
_SURVIVOR = np.dtype([(name, "f8") for name in ("column", "sum", "period", "x", "y")])


class _Buffers(NamedTuple):
    """The kernel's working memory, since it can allocate none.

    Attributes:
        zero_and_threshold: a vector of zeros, and one of the threshold.
        track_bytes: the byte of the plane at which a track lies in each segment.
        sums: one track's sums, for a block of columns.
        best_sums, best_orbits: the highest sum so far in each of those columns, and its (period, x, y).
    """

    zero_and_threshold: np.ndarray
    track_bytes: np.ndarray
    sums: np.ndarray
    best_sums: np.ndarray
    best_orbits: np.ndarray


def _make_buffers(segments: int, threshold: int) -> _Buffers:
    from parfourier.native.cpu import vector_bits

    lanes = vector_bits() // 16
    in_whole_vectors = -(-segments // FLOAT_LANES) * FLOAT_LANES
    return _Buffers(
        zero_and_threshold=np.repeat(np.array([[0], [threshold]], np.uint16), lanes, axis=1),
        track_bytes=aligned_empty(in_whole_vectors, np.int32),
        sums=aligned_empty(BLOCK_COLUMNS, np.uint16),
        best_sums=np.full(BLOCK_COLUMNS, threshold, np.uint16),
        best_orbits=np.zeros((BLOCK_COLUMNS, 3)),
    )


def chirps(z_values: np.ndarray, length: int) -> np.ndarray:
    """A row for each z that undoes that drift, in a segment of `length` samples."""
    times = midpoints(length) - 0.5
    return np.exp(-1j * np.pi * np.outer(z_values, times**2)).astype(np.complex64)


class OrbitSearcher:
    """One stage. `omegas` are the bounds of the whole search, and `min_power` is what a detection needs."""

    def __init__(self, stage: OrbitStage, window: Window, omegas: tuple[float, float], min_power: float) -> None:
        self.stage = stage
        segments = stage.segments
        length = stage.segment_bins
        omega_bounds = (omegas[0] / _PERIOD_SLACK, omegas[1] * _PERIOD_SLACK)
        self._follower = Follower(window, stage.fill, segments.total, stage.sweep, omega_bounds, min_power)

        power_unit = min(_USUAL_POWER_UNIT, _MAX_FIXED_NOISE_SUM / segments.used)
        # A segment's noise is in proportion to its share of the data, or of the photons.
        shares = window.even_shares(segments.total, 1 / (segments.total * stage.fill))[segments.numbers]
        self._power_scales = power_unit / np.maximum(shares, segments.shares / 10)
        threshold = min(round(power_unit * sum_threshold(stage, min_power)), _MAX_FIXED_THRESHOLD)
        self._buffers = _make_buffers(segments.used, threshold)

        self._chirps = chirps(stage.z_values, length)
        self._ramp = half_sample_ramp(length * segments.total)
        z_rows = len(self._chirps)
        self._padded = np.zeros((z_rows, POINTS_PER_BIN * length), np.complex64)
        # By (segment, z, even or odd quarter bin, column).
        self._plane = aligned_empty((segments.used, z_rows, 2, 2 * length + _PADDING_COLUMNS), np.uint16)
        self._plane[:] = 0
        self._lattices = lru_cache(maxsize=1)(self._make_lattices)

    def search(self, spectrum: np.ndarray, origin: int, tiles: range, harmonics: int) -> Detections:
        """The detections in some tiles, with room for this many `harmonics`. Bin b is spectrum[origin + b]."""
        stage = self.stage
        followed = []
        for tile in tiles:
            start = stage.start_of(tile) - stage.margin_bins
            stop = start + stage.tile_bins + 2 * stage.margin_bins
            survivors = self._survivors(spectrum, origin, tile)
            followed.append(self._follower.follow(spectrum[origin + start : origin + stop], start, survivors))
        found = self._best_distinct(np.concatenate(followed))

        motions = [self._follower.motion_of(track) for track in found]
        amplitudes = np.zeros((found.size, harmonics), np.complex64)
        amplitudes[:, 0] = np.sqrt(found["power"])
        return Detections(
            zones=np.zeros(found.size, int),
            templates=np.zeros(found.size, int),
            counts=np.ones(found.size, int),
            tracks=np.reshape([motion.track for motion in motions], (-1, 3)),
            amplitudes=amplitudes,
            levels=np.ones(amplitudes.shape),
            level_bins=np.full(amplitudes.shape, EXACT_LEVEL_BINS),
            orbits=np.reshape([motion.orbit.parameters for motion in motions if motion.orbit], (-1, 3)),
        )

    def _make_lattices(self, period_set: int) -> tuple[Lattices, np.ndarray]:
        """The lattices of one set of periods, and their shifts as the kernel takes them: in quarter bins and rows."""
        stage = self.stage
        lattices = stage.lattices(np.arange(period_set, stage.period_count, stage.period_sets))
        scales = np.array([POINTS_PER_BIN, POINTS_PER_BIN, 1 / Z_STEP_BINS, 1 / Z_STEP_BINS])
        shifts = np.zeros((len(lattices.omegas), scales.size, self._buffers.track_bytes.size), np.float32)
        shifts[..., : stage.segments.used] = lattices.shifts * scales[:, None]
        return lattices, shifts

    def _fill_plane(self, bins: np.ndarray) -> None:
        """Take a tile's bins to the time domain, and make each segment's powers at every z and quarter bin."""
        from scipy import fft

        length = self.stage.segment_bins
        segments = fft.ifft(bins * self._ramp).reshape(-1, length)[self.stage.segments.numbers]
        for samples, scale, rows in zip(segments, self._power_scales.tolist(), self._plane, strict=True):
            np.multiply(self._chirps, samples, out=self._padded[:, :length])
            _store_powers(fft.fft(self._padded).view(np.float32), scale, rows)

    def _survivors(self, spectrum: np.ndarray, origin: int, tile: int) -> np.ndarray:
        """The TRACK rows of a tile's best sums."""
        stage = self.stage
        start = stage.start_of(tile)
        first = origin + start - stage.margin_columns // 2 * stage.segments.total
        self._fill_plane(spectrum[first : first + self._ramp.size])
        lattices, shifts = self._lattices(tile % stage.period_sets)
        found = self._sum_along_orbits(lattices, shifts, start)

        periods = found["period"].astype(int)
        along_x = lattices.to_track[periods, 0] * found["x"][:, None]
        along_y = lattices.to_track[periods, 1] * found["y"][:, None]
        rate_offsets, cosines, sines = (along_x + along_y).T
        tracks = np.zeros(found.size, TRACK)
        tracks["middle"] = start + found["column"] * (stage.segments.total / 2)
        tracks["rate"] = tracks["middle"] + rate_offsets
        tracks["cosine"] = cosines
        tracks["sine"] = sines
        tracks["omega"] = lattices.omegas[periods]
        return tracks

    def _sum_along_orbits(self, lattices: Lattices, shifts: np.ndarray, start: int) -> np.ndarray:
        """The _SURVIVOR rows of the present plane, whose searched columns begin at bin `start` of the span."""
        stage = self.stage
        end = min(start + stage.tile_bins, stage.high)
        columns = math.ceil(2 * (end - start) / stage.segments.total)
        semi_axes = lattices.semi_axes * (end * stage.radius)
        # A group has one place for each two columns.
        group_size = math.ceil(_NOISE_FILLED_SHARE / 2 / stage.followed_share)
        # The count of orbits is rough, so there is room for twice as many.
        max_groups = math.ceil(2 * stage.orbit_count(end) / stage.period_sets / group_size) + 2
        out = np.empty((max_groups * stage.columns // 2, _SURVIVOR.itemsize // 8))
        count = _sum_orbits(
            self._plane, shifts, semi_axes, stage.margin_columns, columns, group_size, self._buffers, out
        )
        found = out[:count].view(_SURVIVOR).reshape(count)
        # The order must not depend on the width of the vectors.
        found = found[np.argsort(found["column"], kind="stable")]
        # The kernel sums whole vectors, and so runs beyond the last column.
        return found[found["column"] < columns]

    def _best_distinct(self, tracks: np.ndarray) -> np.ndarray:
        """The best few tracks in each band. Many survivors lead to one peak, and only the best of those is kept."""
        tracks = best_in_cells(tracks, self._follower.width, _MAX_COMPARED_PER_BAND)
        times = self.stage.segments.times
        angles = np.outer(tracks["omega"], times)
        turns = np.outer(tracks["rate"], times)
        turns += tracks["cosine"][:, None] * np.cos(angles)
        turns += tracks["sine"][:, None] * np.sin(angles)
        kept: list[int] = []
        for row in range(tracks.size):
            separations = 2 * np.pi * np.std(turns[kept] - turns[row], axis=1)
            if not np.any(separations < _MIN_SEPARATION_RADIANS):
                kept.append(row)
        return best_in_cells(tracks[kept], self._follower.width, _MAX_DETECTIONS_PER_BAND)
