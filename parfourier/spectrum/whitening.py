"""Zap birdies and bring the noise power of every bin to 1.

The noise level is measured in cells of about 128 bins, and pooled over the cells of a chunk of about 32,768.
A chunk's levels depend on its own bins alone, so any rank can whiten any chunk and get the same numbers.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from parfourier.native import Kernel
from parfourier.observation import Observation
from parfourier.parallel import Ranks
from parfourier.spectrum.edges import EdgeModel, fit_edges
from parfourier.spectrum.overview import Overview
from parfourier.spectrum.ranges import Range, merge_ranges

_measure_levels = Kernel("spectrum.kernels.levels", "measure_levels")
_whiten_cells = Kernel("spectrum.kernels.levels", "whiten_cells")
# Bins in a cell, cells in a chunk, and bins in the narrowest cells at the red end.
_CELL, _CHUNK_CELLS, _FIRST_CELL = 128, 256, 8
# The levels of a chunk take 6 kB, so this many take 25 MB.
_MOST_CHUNKS_KEPT = 4096
# The number of bins that a level which is known exactly is said to rest on.
_EXACT = 1e12
# The wings of a zapped line are followed for so many bins, if its normalised power exceeds the second number.
_WING, _BRIGHT_LINE = 2000, 25
# Bins with more than 4 times the noise of a stretch's centre are turned down.
_FAR_NOISIER = math.log(4)
# Fills each array with raw bins from its start on. It is collective where the ranks share the spectrum.
Fetch = Callable[[Sequence[tuple[int, np.ndarray]]], None]


class Levels(NamedTuple):
    """The noise at some bins: ln of its raw power, and the number of bins that the estimate is worth."""

    log_level: np.ndarray
    bins_behind: np.ndarray


@lru_cache(maxsize=16)
def _cell_edges(is_first: bool, size: int, cell: int) -> np.ndarray:
    """The bins at which a chunk's cells start and end, counted from its first.

    Cells are narrow at the red end, where the spectrum can be steep, and grow with frequency. Bin 0 is in none.
    """
    edges = [int(is_first)]
    while is_first and (width := max(_FIRST_CELL * cell // _CELL, edges[-1] // 4)) < cell:
        edges.append(edges[-1] + width)
    edges += range(edges[-1] + cell, size, cell)
    inner = [edge for last, edge in zip(edges, edges[1:], strict=False) if size - edge >= (edge - last) // 2]
    return np.array([edges[0], *inner, size])


def chunk_size(observation: Observation) -> int:
    """The bins in a chunk. Gaps and padding correlate neighbouring bins, so it then needs more of them."""
    return _CELL * _CHUNK_CELLS << min(4, round(math.log2(observation.span / observation.exposure)))


class WhiteSpectrum:
    """Whitened bins of a spectrum.

    Args:
        zaps: intervals in Hz whose bins become zero and play no part in the levels.
        level: the raw noise power of every bin, or None to measure it locally.
        use_mean: whether local levels come from means in place of medians.
    """

    def __init__(
        self,
        observation: Observation,
        fetch: Fetch,
        zaps: Sequence[tuple[float, float]] = (),
        level: float | None = None,
        use_mean: bool = False,
    ) -> None:
        self.observation, self._fetch, self._level, self._use_mean = observation, fetch, level, use_mean
        self._independence = observation.exposure / observation.span
        self.chunk_bins = chunk_size(observation)
        self._cell = self.chunk_bins // _CHUNK_CELLS
        self._last_chunk = max(observation.n_bins // self.chunk_bins - 1, 0)
        spans = ((low * observation.span, high * observation.span) for low, high in zaps)
        self._zaps = merge_ranges((math.floor(low + 0.5), math.floor(high + 0.5) + 1) for low, high in spans)
        self._zap_starts, self._zap_stops = [zap[0] for zap in self._zaps], [zap[1] for zap in self._zaps]
        self._levels: dict[int, np.ndarray] = {}
        self._sketched: set[int] = set()
        self._keys = np.empty(2 * self._cell, np.int32)
        self._edge_model: EdgeModel | None = None
        self.overview: Overview | None = None

    def _chunk_of(self, index: int) -> int:
        return min(max(index, 0) // self.chunk_bins, self._last_chunk)

    def bounds(self, chunk: int) -> Range:
        """The bins of a chunk. The last one runs on to the Nyquist frequency."""
        stop = self.observation.n_bins if chunk == self._last_chunk else (chunk + 1) * self.chunk_bins
        return chunk * self.chunk_bins, stop

    def _edges(self, chunk: int) -> np.ndarray:
        start, stop = self.bounds(chunk)
        return _cell_edges(chunk == 0, stop - start, self._cell)

    def aligned(self, ranges: Sequence[Range]) -> list[Range]:
        """Ranges widened to whole chunks and merged. They may reach beyond the spectrum, where it is zero."""
        return merge_ranges(
            (
                min(start, self.bounds(self._chunk_of(start))[0]),
                max(stop, self.bounds(self._chunk_of(stop - 1))[1]),
            )
            for start, stop in ranges
        )

    def fetch_raw(self, requests: Sequence[tuple[int, np.ndarray]]) -> None:
        """Fill arrays with zapped bins, and with zeros at bin 0 and outside the spectrum."""
        inside = []
        for start, out in requests:
            first, last = (min(max(edge - start, 0), out.size) for edge in (1, self.observation.n_bins))
            out[:first] = out[last:] = 0
            if last > first:
                inside.append((start + first, out[first:last]))
        self._fetch(inside)
        for start, out in inside:
            if self._edge_model is not None:
                self._edge_model.subtract(start, out)
            hit = slice(bisect_right(self._zap_stops, start), bisect_left(self._zap_starts, start + out.size))
            for low, high in self._zaps[hit]:
                out[max(low - start, 0) : high - start] = 0

    def forget_levels(self) -> None:
        """Bound the memory that remembered levels take. Call it before whitening new ranges."""
        if len(self._levels) > _MOST_CHUNKS_KEPT:
            self._levels.clear()
            self._sketched.clear()

    def _measure(self, chunk: int, raw: np.ndarray) -> np.ndarray:
        """Rows of (log level, slope, bins behind it) for the chunk's cells."""
        edges = self._edges(chunk)
        levels, cells = np.empty((2, edges.size - 1, 3))
        if self._level is None:
            _measure_levels(
                raw, self.bounds(chunk)[0], edges, self._use_mean, self._independence, self._keys, cells, levels
            )
        else:
            levels[:] = math.log(self._level), 0, _EXACT
        return levels

    def _chunk_levels(self, chunk: int, raw: np.ndarray) -> np.ndarray:
        if chunk not in self._levels:
            self._levels[chunk] = self._measure(chunk, raw)
        return self._levels[chunk]

    def whiten(self, start: int, bins: np.ndarray) -> None:
        """Whiten in place the raw bins of an aligned range."""
        for chunk in range(self._chunk_of(start), self._chunk_of(start + bins.size - 1) + 1):
            first, last = self.bounds(chunk)
            raw, edges = bins[first - start : last - start], self._edges(chunk)
            levels, peaks = self._chunk_levels(chunk, raw), np.empty(edges.size - 1)
            _whiten_cells(raw, first, edges, levels, peaks)
            if chunk not in self._sketched and self.overview is not None:
                self._sketched.add(chunk)
                self.overview.add(first + (edges[1:] + edges[:-1]) / 2, levels[:, 0], peaks)

    def ensure_levels(self, indices: Sequence[int]) -> None:
        """Measure the levels at these bins unless they are known."""
        missing = sorted({self._chunk_of(index) for index in indices} - self._levels.keys())
        requests = [(start, np.empty(stop - start, np.complex64)) for start, stop in map(self.bounds, missing)]
        if requests:
            self.fetch_raw(requests)
        for chunk, (_, raw) in zip(missing, requests, strict=True):
            self._chunk_levels(chunk, raw)

    def share_levels(self, ranks: Ranks, ranges: Sequence[Range]) -> None:
        """Measure these ranges' levels once between all ranks, if they can be kept. Collective; fetches are not."""
        spans = [range(self._chunk_of(start), self._chunk_of(stop - 1) + 1) for start, stop in ranges]
        if ranks.size == 1 or sum(map(len, spans)) > _MOST_CHUNKS_KEPT:
            return
        own = [chunk for span in spans for chunk in span][ranks.rank :: ranks.size]
        with ranks.together():
            for chunk in own:
                self.ensure_levels([chunk * self.chunk_bins])
        for levels in ranks.allgather({chunk: self._levels[chunk] for chunk in own}):
            self._levels |= levels

    def _levels_in(self, chunk: int, levels: np.ndarray, indices: np.ndarray) -> Levels:
        edges = self._edges(chunk) + chunk * self.chunk_bins
        cells = np.searchsorted(edges, indices, side="right") - 1
        level, slope, behind = levels[cells].T
        distance = np.log(2 * indices / (edges[cells] + edges[cells + 1] - 1))
        # Below the middle of the first cell the level is an extrapolation, and soon a poor one.
        return Levels(level + slope * distance, behind / (1 + (4 * np.minimum(distance, 0)) ** 2))

    def levels_at(self, indices: np.ndarray) -> Levels:
        """The noise at an array of bins."""
        out, indices = np.empty((2, indices.size)), np.clip(indices, 1, self.observation.n_bins - 1)
        chunks = np.minimum(indices // self.chunk_bins, self._last_chunk)
        order = np.argsort(chunks, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(chunks[order])) + 1) if indices.size else ():
            chunk = int(chunks[members[0]])
            self.ensure_levels([chunk * self.chunk_bins])
            out[:, members] = self._levels_in(chunk, self._levels[chunk], indices[members])
        return Levels(*out)

    def _level_at(self, index: int) -> tuple[float, float]:
        """`levels_at` for one bin, at a tenth of its cost beyond the red end."""
        chunk, offset = divmod(index, self.chunk_bins)
        if not 0 < chunk < self._last_chunk:
            return tuple(values[0] for values in self.levels_at(np.array([index])))
        level, slope, behind = self._levels[chunk][offset // self._cell].tolist()
        return level + slope * math.log(index / (index - offset % self._cell + (self._cell - 1) / 2)), behind

    def zapped_lines(self, near: np.ndarray) -> np.ndarray:
        """Rows of (r, raw amplitude, raw noise amplitude) of the bright lines zapped close to these sorted bins."""
        rows = []
        for low, high in self._zaps:
            low, high = max(low, 1), min(high, self.observation.n_bins)
            # A line's wings come from the part of its zap that is nearest to them.
            for start, stop in merge_ranges([(low, min(low + _WING, high)), (max(high - _WING, low), high)]):
                if start < stop and np.diff(near.searchsorted((start - _WING, stop + _WING))):
                    raw = np.empty(stop - start, np.complex64)
                    self._fetch([(start, raw)])
                    powers = np.abs(raw.astype(complex)) ** 2
                    peak = int(powers.argmax())
                    power = powers[max(peak - 2, 0) : peak + 3].sum()
                    noise = np.exp(self.levels_at(np.array([low - 1, high])).log_level.min())
                    r = (start + peak) * self.observation.fill
                    rows += [(r, math.sqrt(power), math.sqrt(noise))] * bool(power > _BRIGHT_LINE * noise)
        return np.array(rows).reshape(-1, 3)

    def remove_edges(self, raw: np.ndarray) -> None:
        """Fit the step between the ends of a series to its first chunk, `raw`, and take it out of later reads."""

        def levels_of(bins: np.ndarray) -> np.ndarray:
            return np.exp(self._levels_in(0, self._measure(0, bins), np.maximum(np.arange(bins.size), 1)).log_level)

        self._edge_model = fit_edges(self.observation, raw, levels_of)

    def stretches(self, centres: Sequence[int], length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows of `length` bins round each centre, the raw noise power there, and the bins that it rests on.

        One level serves a whole stretch, which keeps the signal's shape. At the red end, bins with far more
        noise than the centre are turned down.
        """
        bins = np.empty((len(centres), length), np.complex64)
        self.ensure_levels(centres)
        self.fetch_raw([(centre - length // 2, row) for centre, row in zip(centres, bins, strict=True)])
        log_levels, behind = np.array([self._level_at(centre) for centre in centres]).T
        scales = np.exp(-0.5 * log_levels).astype(np.float32)
        # Only these stretches reach below 4/5 of their centre, where a steep spectrum is far higher.
        for row in np.flatnonzero(np.array(centres) < 2.5 * length).tolist():
            start = centres[row] - length // 2
            around = self.levels_at(np.arange(start, max(start, 4 * centres[row] // 5))).log_level
            bins[row, : around.size] *= (
                np.exp(-0.5 * np.maximum(around - log_levels[row] - _FAR_NOISIER, 0)) if scales[row] else 0
            )
        bins *= scales[:, None]
        # A stretch whose centre is zapped is all zeros, and any finite level will do for it.
        log_levels = np.where(scales > 0, log_levels, 0)
        return bins, np.exp(log_levels), behind
