"""Zap birdies and bring the noise power of every bin to 1.

The noise level is measured in cells of about 128 bins, and pooled over the cells of a chunk of about 32,768.
A chunk's levels depend on its own bins alone, so any rank can whiten any chunk and get the same numbers.
They are measured on the residual, so a signal that has been subtracted does not raise them.
"""

import math
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from parfourier.native import Kernel
from parfourier.parallel import Ranks
from parfourier.spectrum.chunks import CELL, CHUNK_CELLS
from parfourier.spectrum.edges import EdgeModel, fit_edges
from parfourier.spectrum.overview import Overview
from parfourier.spectrum.packing import PackedChunk
from parfourier.spectrum.ranges import Range, merge_ranges
from parfourier.spectrum.residual import Requests, Residual

_measure_levels = Kernel("spectrum.kernels.levels", "measure_levels")
_whiten_cells = Kernel("spectrum.kernels.levels", "whiten_cells")
# The bins in the narrowest cells, at the red end.
_FIRST_CELL = 8
# The levels of a chunk take 6 kB, so this many take 25 MB.
MOST_CHUNKS_KEPT = 4096
# The number of bins that a level which is known exactly is said to rest on.
_EXACT = 1e12
# Bins with more than 4 times the noise of a stretch's centre are turned down.
_FAR_NOISIER = math.log(4)


class Levels(NamedTuple):
    """The noise at some bins: ln of its raw power, and the number of bins that the estimate is worth."""

    log_level: np.ndarray
    bins_behind: np.ndarray


def _along_slopes(rows: np.ndarray, middles: np.ndarray, indices: np.ndarray) -> Levels:
    """The noise at some bins, from their cells' rows of (log level, slope, bins behind it) and middle bins."""
    level, slope, behind = rows.T
    distance = np.log(indices / middles)
    # Below the middle of the first cell the level is an extrapolation, and soon a poor one.
    return Levels(level + slope * distance, behind / (1 + (4 * np.minimum(distance, 0)) ** 2))


class View(NamedTuple):
    """What a reader sees that the search does not: the models under some keys, and perhaps the zap list's bins."""

    restored: Collection[Hashable] = ()
    unzapped: bool = False


SEARCHED = View()


class _MedianScratch(NamedTuple):
    """Room for the powers of one cell as whole numbers, in 32 bits and in 16."""

    steps: np.ndarray
    keys: np.ndarray


@lru_cache(maxsize=16)
def _cell_edges(is_first: bool, size: int, cell: int) -> np.ndarray:
    """The bins at which a chunk's cells start and end, counted from its first.

    Cells are narrow at the red end, where the spectrum can be steep, and grow with frequency. Bin 0 is in none.
    """
    edges = [int(is_first)]
    while is_first and (width := max(_FIRST_CELL * cell // CELL, edges[-1] // 4)) < cell:
        edges.append(edges[-1] + width)
    edges += range(edges[-1] + cell, size, cell)
    inner = [edge for last, edge in zip(edges, edges[1:], strict=False) if size - edge >= (edge - last) // 2]
    return np.array([edges[0], *inner, size])


class WhiteSpectrum:
    """Whitened bins of a residual spectrum.

    Args:
        zaps: intervals in Hz whose bins become zero and play no part in the levels.
        level: the raw noise power of every bin, or None to measure it locally.
        use_mean: whether local levels come from means in place of medians.

    Attributes:
        independence: the fraction of the bins that are independent, given gaps and padding.
        floor: the raw power below which no level is put.
        overview: where to sketch the chunks that are whitened, if anywhere.
        kept_levels: gives the levels of any of some chunks that another rank has measured already.
    """

    def __init__(
        self,
        residual: Residual,
        zaps: Sequence[tuple[float, float]] = (),
        level: float | None = None,
        use_mean: bool = False,
    ) -> None:
        self.residual, self._level, self.use_mean = residual, level, use_mean
        self.observation = observation = residual.observation
        self.chunks = residual.chunks
        self.independence = observation.exposure / observation.span
        self.cell = self.chunks.size // CHUNK_CELLS
        spans = ((low * observation.span, high * observation.span) for low, high in zaps)
        self._zaps = merge_ranges((math.floor(low + 0.5), math.floor(high + 0.5) + 1) for low, high in spans)
        self._zap_starts, self._zap_stops = [zap[0] for zap in self._zaps], [zap[1] for zap in self._zaps]
        self._levels: dict[int, np.ndarray] = {}
        self._sketched: set[int] = set()
        self._scratch = _MedianScratch(np.empty(2 * self.cell, np.int32), np.empty(2 * self.cell, np.uint16))
        self._edge_model: EdgeModel | None = None
        self.floor = 0.0
        self.overview: Overview | None = None
        self.kept_levels: Callable[[Sequence[int]], dict[int, np.ndarray]] | None = None
        self._outdated: set[int] = set()
        self._outdated_below = 0

    def edges(self, chunk: int) -> np.ndarray:
        """Where a chunk's cells start and end, in bins from its first."""
        start, stop = self.chunks.bounds(chunk)
        return _cell_edges(chunk == 0, stop - start, self.cell)

    def aligned(self, ranges: Sequence[Range]) -> list[Range]:
        """Ranges widened to whole chunks and merged. They may reach beyond the spectrum, where it is zero."""
        bounds, of = self.chunks.bounds, self.chunks.of
        return merge_ranges(
            (min(start, bounds(of(start))[0]), max(stop, bounds(of(stop - 1))[1])) for start, stop in ranges
        )

    def zaps_in(self, start: int, stop: int) -> list[Range]:
        """The zap list's ranges of bins that overlap these."""
        return self._zaps[bisect_right(self._zap_stops, start) : bisect_left(self._zap_starts, stop)]

    def fetch_raw(self, requests: Requests, view: View = SEARCHED, keep: bool = False) -> None:
        """Fill arrays with residual bins, and with zeros where they are zapped, at bin 0 and beyond the spectrum."""
        inside = []
        for start, out in requests:
            if 0 < start < start + out.size <= self.chunks.n_bins:
                inside.append((start, out))
                continue
            first, last = (min(max(edge - start, 0), out.size) for edge in (1, self.chunks.n_bins))
            out[:first] = out[last:] = 0
            if last > first:
                inside.append((start + first, out[first:last]))
        self.residual.fetch(inside, keep)
        for start, out in inside:
            if self._edge_model is not None:
                self._edge_model.subtract(start, out)
            if view.restored:
                self.residual.put_back(view.restored, start, out)
            if self._zaps and not view.unzapped:
                for low, high in self.zaps_in(start, start + out.size):
                    out[max(low - start, 0) : high - start] = 0

    def _measure(self, chunk: int, raw: np.ndarray) -> np.ndarray:
        """Rows of (log level, slope, bins behind it) for the chunk's cells."""
        edges, start = self.edges(chunk), chunk * self.chunks.size
        levels = np.empty((edges.size - 1, 3))
        cells = np.empty((5, edges.size - 1))
        if self._level is not None:
            levels[:] = math.log(max(self._level, self.floor)), 0, _EXACT
            return levels
        model = self.residual.model.get(chunk)
        cores = np.concatenate([edges[:0], *model.cores.values()]) - start if model else edges[:0]
        held, raw[cores] = raw[cores], 0
        _measure_levels(raw, start, edges, self.use_mean, self.independence, self._scratch, cells, levels)
        raw[cores] = held
        if not (known := np.isfinite(levels[:, 0])).all() and known.any():
            # A signal within a wide zap is measured against the noise on each side of it.
            for column in (0, 2):
                levels[~known, column] = np.interp(np.flatnonzero(~known), np.flatnonzero(known), levels[known, column])
        if self.floor:
            levels[levels[:, 0] < math.log(self.floor)] = math.log(self.floor), 0, _EXACT
        return levels

    def chunk_levels(self, chunk: int, raw: np.ndarray) -> np.ndarray:
        """Rows of (log level, slope, bins behind it) for the cells of a chunk, given its zapped raw bins."""
        if chunk not in self._levels:
            self._levels[chunk] = self._measure(chunk, raw)
        return self._levels[chunk]

    def measure_again(self, start: int, raw: np.ndarray) -> None:
        """Take the levels of an aligned range from these raw bins, in place of its own."""
        for chunk, bins in self.chunks_in(start, raw):
            self._levels[chunk] = self._measure(chunk, bins)

    def forget_levels(self) -> None:
        """Bound the memory that remembered levels take. Call it before whitening new ranges."""
        if len(self._levels) > MOST_CHUNKS_KEPT:
            self._levels.clear()
            self._sketched.clear()

    def raise_floor(self, floor: float) -> None:
        """Take the raw noise power to be at least this from now on."""
        if floor > self.floor:
            self.floor, self._outdated_below = floor, self.chunks.last + 1
            self._levels.clear()

    def share_levels(self, ranks: Ranks, chunks: Sequence[int]) -> None:
        """Give every rank the levels of the chunks that each has measured. Collective."""
        for levels in ranks.allgather({chunk: self._levels[chunk] for chunk in chunks}):
            self._levels |= levels

    def refresh(self) -> None:
        """Forget what a change to the residual has outdated. It makes one fetch if the lowest bins have changed."""
        for chunk in self.residual.changed:
            self._levels.pop(chunk, None)
        self._outdated |= self.residual.changed
        self.residual.changed.clear()
        if self.residual.has_new_ends:
            self.residual.has_new_ends = False
            self.fit_edges()

    def take_outdated(self) -> tuple[set[int], int]:
        """The chunks that have changed since the last call: these, and all below that number."""
        outdated = self._outdated, self._outdated_below
        self._outdated, self._outdated_below = set(), 0
        return outdated

    def fit_edges(self) -> None:
        """Fit the step between the ends of a series to its first chunk, and take it out of later reads. One fetch."""
        if self._level is not None or self.observation.kind != "series":
            return

        def levels_of(bins: np.ndarray, numbers: np.ndarray) -> np.ndarray:
            rows, middles = self._cells_at(0, self._measure(0, bins), numbers)
            return np.exp(_along_slopes(rows, middles, numbers).log_level)

        raw, before, self._edge_model = np.empty(self.chunks.bounds(0)[1], np.complex64), self._edge_model, None
        self.fetch_raw([(0, raw)])
        self._edge_model = fit_edges(self.observation, raw, levels_of)
        reach = max((model.reach for model in (before, self._edge_model) if model), default=0)
        self._levels = {chunk: levels for chunk, levels in self._levels.items() if chunk * self.chunks.size >= reach}
        self._outdated_below = max(self._outdated_below, -(-reach // self.chunks.size))

    def whiten_chunk(self, chunk: int, raw: np.ndarray, packed: PackedChunk | None = None) -> np.ndarray:
        """Whiten a chunk's raw bins in place, and into `packed` if it is given. Returns each cell's highest power."""
        levels = self.chunk_levels(chunk, raw)
        peaks = np.empty(len(levels))
        _whiten_cells(raw, chunk * self.chunks.size, self.edges(chunk), levels, peaks)
        if packed is not None:
            packed.pack(raw, levels, peaks)
        return peaks

    def chunks_in(self, start: int, bins: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """The chunks of an aligned range from bin number `start`, each with its part of the array."""
        for chunk in self.chunks.covering(start, start + bins.size):
            first, last = self.chunks.bounds(chunk)
            yield chunk, bins[first - start : last - start]

    def fetch_white(self, requests: Requests) -> None:
        """Fill aligned ranges with whitened bins. One fetch."""
        self.fetch_raw(requests)
        for start, bins in requests:
            for chunk, raw in self.chunks_in(start, bins):
                self.whiten_chunk(chunk, raw)

    def fetch_rounded(self, requests: Requests) -> None:
        """The same with the bins as they are once packed, which is how the search sees them."""
        self.fetch_raw(requests)
        for start, bins in requests:
            for chunk, raw in self.chunks_in(start, bins):
                self.whiten_chunk(chunk, raw, packed := PackedChunk(self.edges(chunk)))
                packed.unpack(raw)
                self.sketch(chunk, packed)

    def unpack(self, chunk: int, packed: PackedChunk, bins: np.ndarray) -> None:
        """Fill an array with a chunk that may have been whitened elsewhere, and remember its levels."""
        packed.unpack(bins)
        if chunk not in self._levels:
            self._levels[chunk] = packed.levels.copy()

    def sketch(self, chunk: int, packed: PackedChunk) -> None:
        """Note a chunk in the overview: by its cells' peaks, or bin by bin where that would misplace a line."""
        if self.overview is None or chunk in self._sketched:
            return
        self._sketched.add(chunk)
        first, edges, log_levels = chunk * self.chunks.size, self.edges(chunk), packed.levels[:, 0]
        if self.overview.resolves(first, self.cell):
            packed.unpack(bins := np.empty(edges[-1], np.complex64))
            powers = np.abs(bins[edges[0] :]).astype(float) ** 2
            self.overview.add(first + np.arange(edges[0], edges[-1]), np.repeat(log_levels, np.diff(edges)), powers)
        else:
            self.overview.add(first + (edges[1:] + edges[:-1]) / 2, log_levels, packed.peaks)

    def _recall_levels(self, chunks: Iterable[int]) -> None:
        """Get the levels that others have measured, which are a fortieth of the bytes that they come from."""
        unknown = {chunk for chunk in chunks if chunk not in self._levels and chunk >= self._outdated_below}
        if self.kept_levels is not None and (unknown := unknown - self._outdated):
            self._levels |= self.kept_levels(sorted(unknown))

    def _known_levels(self, chunk: int) -> np.ndarray:
        if chunk not in self._levels:
            start, stop = self.chunks.bounds(chunk)
            raw = np.empty(stop - start, np.complex64)
            self.fetch_raw([(start, raw)])
            self.chunk_levels(chunk, raw)
        return self._levels[chunk]

    def _cells_at(self, chunk: int, levels: np.ndarray, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For some bins of one chunk, the rows of `levels` of their cells, and the bins at those cells' middles."""
        start = chunk * self.chunks.size
        edges = self.edges(chunk)
        cells = edges.searchsorted(indices - start, "right") - 1
        return levels[cells], start + (edges[cells] + edges[cells + 1] - 1) / 2

    def levels_at(self, indices: np.ndarray) -> Levels:
        """The noise at an array of bins."""
        self.refresh()
        indices = np.minimum(np.maximum(indices, 1), self.chunks.n_bins - 1)
        chunks = np.minimum(indices // self.chunks.size, self.chunks.last)
        order = chunks.argsort(kind="stable")
        counts = Counter(chunks[order].tolist())
        self._recall_levels(counts)
        rows = np.empty((indices.size, 3))
        middles = np.empty(indices.size)
        first = 0
        for chunk, count in counts.items():
            members = order[first : first + count]
            rows[members], middles[members] = self._cells_at(chunk, self._known_levels(chunk), indices[members])
            first += count
        return _along_slopes(rows, middles, indices)

    def stretches(
        self, centres: Sequence[int], length: int, view: View = SEARCHED
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows of `length` bins round each centre, the raw noise power there, and the bins that it rests on.

        One level serves a whole stretch, which keeps the signal's shape. At the red end, bins with far more
        noise than the centre are turned down. A centre beyond a series' Nyquist frequency gets its alias.
        This is for rank 0, in `Access.root_only`.
        """
        self.refresh()
        period, bins = self.residual.response.period, np.empty((len(centres), length), np.complex64)
        mirrored = [row for row, centre in enumerate(centres) if period and centre % period > period // 2]
        centres = [min(centre % period, -centre % period) for centre in centres] if period else centres
        starts = [centre - length // 2 for centre in centres]
        for row in mirrored:
            starts[row] += 1
        self.fetch_raw(list(zip(starts, bins, strict=True)), view, keep=True)
        log_levels, behind = self.levels_at(np.array(centres))
        scales = np.exp(-0.5 * log_levels).astype(np.float32)
        # Below 4/5 of the centre a steep spectrum is far higher.
        steep = [(row, starts[row], 4 * centre // 5) for row, centre in enumerate(centres) if scales[row]]
        if steep := [(row, start, stop) for row, start, stop in steep if start < stop]:
            first = min(start for _, start, _ in steep)
            around = self.levels_at(np.arange(first, max(stop for _, _, stop in steep))).log_level
            for row, start, stop in steep:
                excess = around[start - first : stop - first] - log_levels[row] - _FAR_NOISIER
                bins[row, : stop - start] *= np.exp(-0.5 * np.maximum(excess, 0))
        for row in mirrored:
            bins[row] = bins[row, ::-1].conj()
        bins *= scales[:, None]
        # A stretch in a chunk that is wholly zapped is all zeros, and any finite level will do for it.
        return bins, np.exp(np.where(scales > 0, log_levels, 0)), behind
