"""Search the tiles of one stage of orbits: make each segment's plane, sum along the tracks, and follow the best."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from parfourier.fourier.window import Window
from parfourier.native import Kernel, aligned_empty
from parfourier.searching.detections import Detections
from parfourier.searching.orbits.follow import TRACK, Follower, best_in_cells
from parfourier.searching.orbits.kernels.constants import BLOCK_COLUMNS
from parfourier.searching.orbits.null import sum_threshold
from parfourier.searching.orbits.plan import Z_STEP, Cells, OrbitStage

_store_powers = Kernel("searching.orbits.kernels.sums", "store_powers")
_sum_orbits = Kernel("searching.orbits.kernels.sums", "sum_orbits")
# The power of noise is this many units of fixed point, or fewer if a sum of noise would then pass the second number.
_UNIT, _MOST_NOISE = 32.0, 16000
# The orbits are cut into groups, which keep only their best at each frequency. Noise fills this share of those
# places, and a bright signal can do no more than fill the rest.
_FILLED = 0.25
# A follow-up may leave the periods that were asked for by this factor.
_PERIOD_SLACK = 1.1
# So many detections are kept in each band of the follow-up.
_KEPT = 3
_SURVIVOR = np.dtype([(name, "f8") for name in ("column", "sum", "cell", "x", "y")])


class _Work(NamedTuple):
    """The kernel's working memory.

    Attributes:
        levels: a vector of zeros, and one of the threshold.
        places: the byte of the plane at which a track lies in each segment.
        sums, best, where: for a block of columns, one track's sums, the highest so far, and its (cell, x, y).
    """

    levels: np.ndarray
    places: np.ndarray
    sums: np.ndarray
    best: np.ndarray
    where: np.ndarray


def chirps(z_values: np.ndarray, length: int) -> np.ndarray:
    """Rows that undo each drift in a segment of so many samples."""
    times = (np.arange(length) + 0.5) / length - 0.5
    return np.exp(-1j * np.pi * np.outer(z_values, times**2)).astype(np.complex64)


class OrbitSearcher:
    """One stage. `omegas` are the bounds of the whole search, and `least_power` is that of a detection."""

    def __init__(self, stage: OrbitStage, window: Window, omegas: tuple[float, float], least_power: float) -> None:
        from parfourier.native.cpu import vector_bits

        self.stage, segments, length = stage, stage.segments, stage.length
        bounds = (omegas[0] / _PERIOD_SLACK, omegas[1] * _PERIOD_SLACK)
        self._follower = Follower(window, stage.fill, segments.total, stage.sweep, bounds, least_power)
        unit = min(_UNIT, _MOST_NOISE / segments.numbers.size)
        # Photons make each segment as noisy as it has many of them.
        shares = window.even_shares(segments.total, 1 / (segments.total * stage.fill))[segments.numbers]
        self._scales = unit / np.maximum(shares, segments.shares / 10)
        self._chirps, width = chirps(stage.z_values, length), length * segments.total
        self._delay = np.exp(1j * np.pi * np.arange(width) / width).astype(np.complex64)
        self._padded = np.zeros((len(self._chirps), 4 * length), np.complex64)
        # Rows that lie a power of two apart would all fall in the same sets of the cache.
        self._plane = aligned_empty((segments.numbers.size, len(self._chirps), 2, 2 * length + 32), np.uint16)
        self._plane[:] = 0
        threshold = min(round(unit * sum_threshold(stage, least_power)), 0xFFFE)
        self._work = _Work(
            levels=np.repeat(np.array([[0], [threshold]], np.uint16), vector_bits() // 16, axis=1),
            places=aligned_empty(-(-segments.numbers.size // 8) * 8, np.int32),
            sums=aligned_empty(BLOCK_COLUMNS, np.uint16),
            best=np.full(BLOCK_COLUMNS, threshold, np.uint16),
            where=np.zeros((BLOCK_COLUMNS, 3)),
        )
        self._cells = lru_cache(maxsize=1)(self._cells_of)

    def _cells_of(self, part: int) -> tuple[Cells, np.ndarray]:
        """A part's lattices, and their shapes as the kernel takes them."""
        cells = self.stage.cells(np.arange(part, self.stage.periods, self.stage.parts))
        shapes = np.zeros((len(cells.shapes), 4, self._work.places.size), np.float32)
        shapes[..., : cells.shapes.shape[2]] = cells.shapes * np.array([4, 4, 1 / Z_STEP, 1 / Z_STEP])[:, None]
        return cells, shapes

    def _fill_plane(self, bins: np.ndarray) -> None:
        from scipy import fft

        length = self.stage.length
        samples = fft.ifft(bins * self._delay).reshape(-1, length)[self.stage.segments.numbers]
        for own, scale, rows in zip(samples, self._scales.tolist(), self._plane, strict=True):
            np.multiply(self._chirps, own, out=self._padded[:, :length])
            _store_powers(fft.fft(self._padded).view(np.float32), scale, rows)

    def survivors(self, spectrum: np.ndarray, origin: int, tile: int) -> np.ndarray:
        """The TRACK rows of a tile's best sums. Whitened bin b is spectrum[origin + b]."""
        stage, count, start = self.stage, self.stage.segments.total, self.stage.start_of(tile)
        first = origin + start - stage.margin // 2 * count
        self._fill_plane(spectrum[first : first + self._delay.size])
        (cells, shapes), end = self._cells(tile % stage.parts), min(start + stage.tile_bins, stage.high)
        columns, group = math.ceil(2 * (end - start) / count), math.ceil(_FILLED / 2 / stage.followed)
        reaches = cells.reaches * (end * stage.radius)
        groups = math.ceil(2 * stage.templates(end) / stage.parts / group) + 2
        out = np.empty((groups * stage.columns // 2, _SURVIVOR.itemsize // 8))
        total = _sum_orbits(self._plane, shapes, reaches, stage.margin, columns, group, self._work, out)
        found = out[:total].view(_SURVIVOR).reshape(total)
        # The order must not depend on the width of the vectors.
        found = found[np.argsort(found["column"], kind="stable")]
        found = found[found["column"] < columns]
        numbers, tracks = found["cell"].astype(int), np.zeros(found.size, TRACK)
        offsets = cells.to_track[numbers, 0] * found["x"][:, None] + cells.to_track[numbers, 1] * found["y"][:, None]
        tracks["middle"], tracks["omega"] = start + found["column"] * (count / 2), cells.omegas[numbers]
        tracks["rate"], tracks["cosine"], tracks["sine"] = (
            tracks["middle"] + offsets[:, 0],
            offsets[:, 1],
            offsets[:, 2],
        )
        return tracks

    def _distinct(self, tracks: np.ndarray) -> np.ndarray:
        """The best few. Many survivors lead to one peak, and get nearly the same power there."""
        tracks = best_in_cells(tracks, self._follower.width, 4 * _KEPT)
        times, kept = self.stage.segments.times, list[int]()
        angles = np.outer(tracks["omega"], times)
        phases = np.outer(tracks["rate"], times) + tracks["cosine"][:, None] * np.cos(angles)
        phases += tracks["sine"][:, None] * np.sin(angles)
        for row in range(tracks.size):
            if not np.any(2 * np.pi * np.std(phases[kept] - phases[row], axis=1) < 1):
                kept.append(row)
        return best_in_cells(tracks[kept], self._follower.width, _KEPT)

    def search(self, spectrum: np.ndarray, origin: int, tiles: range, width: int) -> Detections:
        """The detections in some tiles, with room for `width` harmonics."""
        stage, parts = self.stage, []
        for tile in tiles:
            start = stage.start_of(tile) - stage.beside
            bins = spectrum[origin + start : origin + start + stage.tile_bins + 2 * stage.beside]
            parts.append(self._follower.follow(bins, start, self.survivors(spectrum, origin, tile)))
        found = self._distinct(np.concatenate(parts))
        motions, ones = [self._follower.motion_of(track) for track in found], np.ones(found.size, int)
        amplitudes, levels = np.zeros((found.size, width), np.complex64), np.ones((found.size, width))
        amplitudes[:, 0] = np.sqrt(found["power"])
        tracks = np.reshape([motion.track for motion in motions], (-1, 3))
        orbits = np.reshape([motion.orbit.parameters for motion in motions if motion.orbit], (-1, 3))
        return Detections(0 * ones, 0 * ones, ones, tracks, amplitudes, levels, levels, orbits)
