"""Zap birdies and bring the noise power of every bin to 1.

A chunk's noise levels depend on its own bins alone, so any rank can whiten any chunk and get the same numbers.
They are measured on the residual, so a signal that has been subtracted does not raise them. `levels.py` measures them.
"""

import math
from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from parfourier.native import Kernel
from parfourier.parallel import Ranks
from parfourier.spectrum.edges import EdgeModel, fit_edges
from parfourier.spectrum.levels import MAX_CACHED_TABLES, LevelCache, LevelMeter, Levels, along_slopes, cells_at
from parfourier.spectrum.overview import Overview
from parfourier.spectrum.packing import PackedChunk
from parfourier.spectrum.ranges import Range, merge_ranges
from parfourier.spectrum.residual import Requests, Residual
from parfourier.spectrum.zaps import ZappedBins

_whiten_cells = Kernel("spectrum.kernels.levels", "whiten_cells")
# ln of the most noise that a bin of a stretch may have, over that at its centre. Noisier bins are turned down to it.
_MAX_LOG_NOISE_RATIO = math.log(4)


class View(NamedTuple):
    """What a reader sees that the search does not: the models under some keys, and perhaps the zap list's bins."""

    restored: Collection[Hashable] = ()
    unzapped: bool = False


# The spectrum as the search sees it.
SEARCHED = View()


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
    """

    def __init__(
        self,
        residual: Residual,
        zaps: Sequence[tuple[float, float]] = (),
        level: float | None = None,
        use_mean: bool = False,
    ) -> None:
        observation = residual.observation
        self.residual = residual
        self.observation = observation
        self.chunks = residual.chunks
        self.use_mean = use_mean
        self.independence = observation.exposure / observation.span
        self.floor = 0.0
        self.overview: Overview | None = None
        self.level_cache = LevelCache()
        self._meter = LevelMeter(residual, level, use_mean, self.independence)
        self._zapped = ZappedBins(zaps, observation.span)
        self._edge_model: EdgeModel | None = None
        self._sketched: set[int] = set()

    # Raw bins

    def aligned(self, ranges: Sequence[Range]) -> list[Range]:
        """Ranges widened to whole chunks and merged. They may reach beyond the spectrum, where it is zero."""
        chunks = self.chunks
        widened = []
        for start, stop in ranges:
            first, _ = chunks.bounds(chunks.of(start))
            _, end = chunks.bounds(chunks.of(stop - 1))
            widened.append((min(start, first), max(stop, end)))
        return merge_ranges(widened)

    def chunks_in(self, start: int, bins: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """The chunks of an aligned range from bin number `start`, each with its part of the array."""
        for chunk in self.chunks.covering(start, start + bins.size):
            first, end = self.chunks.bounds(chunk)
            yield chunk, bins[first - start : end - start]

    def zaps_in(self, start: int, stop: int) -> list[Range]:
        """The zap list's ranges of bins that overlap a range."""
        return self._zapped.overlapping(start, stop)

    def fetch_raw(self, requests: Requests, view: View = SEARCHED, keep: bool = False) -> None:
        """Fill arrays with residual bins, and with zeros where they are zapped, at bin 0 and beyond the spectrum."""
        n_bins = self.chunks.n_bins
        inside = []
        for start, out in requests:
            if 0 < start < start + out.size <= n_bins:
                inside.append((start, out))
                continue
            first = min(max(1 - start, 0), out.size)
            end = min(max(n_bins - start, 0), out.size)
            out[:first] = 0
            out[end:] = 0
            if end > first:
                inside.append((start + first, out[first:end]))
        self.residual.fetch(inside, keep)
        for start, out in inside:
            if self._edge_model is not None:
                self._edge_model.subtract(start, out)
            if view.restored:
                self.residual.put_back(view.restored, start, out)
            if self._zapped.ranges and not view.unzapped:
                self._zapped.zero(start, out)

    def raw_chunk(self, chunk: int, view: View = SEARCHED) -> np.ndarray:
        """The bins of one chunk, as `fetch_raw` gives them. One fetch."""
        start, stop = self.chunks.bounds(chunk)
        raw = np.empty(stop - start, np.complex64)
        self.fetch_raw([(start, raw)], view)
        return raw

    def fit_edges(self) -> None:
        """Fit the step between the ends of a series to its first chunk, and take it out of later reads. One fetch."""
        if self._meter.fixed_level is not None or self.observation.kind != "series":
            return

        def noise_powers(bins: np.ndarray, indices: np.ndarray) -> np.ndarray:
            table = self._meter.measure(0, bins, self.floor)
            rows, middles = cells_at(self.chunks, 0, table, indices)
            return np.exp(along_slopes(rows, middles, indices).log_level)

        previous = self._edge_model
        # The fit needs the bins with their step still in.
        self._edge_model = None
        self._edge_model = fit_edges(self.observation, self.raw_chunk(0), noise_powers)
        reach = max((model.reach for model in (previous, self._edge_model) if model), default=0)
        self.level_cache.outdate_below(-(-reach // self.chunks.size))

    # Noise levels

    def level_table(self, chunk: int, raw: np.ndarray | None = None) -> np.ndarray:
        """A chunk's level table. One that is not known is measured on its zapped `raw` bins, or else takes a fetch."""
        cache = self.level_cache
        if chunk not in cache.tables:
            if raw is None:
                raw = self.raw_chunk(chunk)
            cache.tables[chunk] = self._meter.measure(chunk, raw, self.floor)
        return cache.tables[chunk]

    def levels_at(self, indices: np.ndarray) -> Levels:
        """The noise at an array of bins."""
        self.refresh()
        indices = np.minimum(np.maximum(indices, 1), self.chunks.n_bins - 1)
        chunk_numbers = np.minimum(indices // self.chunks.size, self.chunks.last)
        order = chunk_numbers.argsort(kind="stable")
        counts = Counter(chunk_numbers[order].tolist())
        self.level_cache.recall(counts)
        rows = np.empty((indices.size, 3))
        middles = np.empty(indices.size)
        first = 0
        for chunk, count in counts.items():
            members = order[first : first + count]
            rows[members], middles[members] = cells_at(self.chunks, chunk, self.level_table(chunk), indices[members])
            first += count
        return along_slopes(rows, middles, indices)

    def measure_again(self, start: int, raw: np.ndarray) -> None:
        """Take the levels of an aligned range from these raw bins, in place of the residual's."""
        for chunk, bins in self.chunks_in(start, raw):
            self.level_cache.tables[chunk] = self._meter.measure(chunk, bins, self.floor)

    def trim_caches(self) -> None:
        """Bound the memory that remembered levels take. Call it before whitening new ranges."""
        if len(self.level_cache.tables) > MAX_CACHED_TABLES:
            self.level_cache.tables.clear()
            self._sketched.clear()

    def raise_floor(self, floor: float) -> None:
        """Take the raw noise power to be at least `floor` from now on."""
        if floor > self.floor:
            self.floor = floor
            self.level_cache.outdate_below(self.chunks.last + 1)

    def share_levels(self, ranks: Ranks, chunks: Sequence[int]) -> None:
        """Give every rank the levels of the chunks that each has measured. Collective."""
        cache = self.level_cache
        for tables in ranks.allgather({chunk: cache.tables[chunk] for chunk in chunks}):
            cache.tables |= tables

    def refresh(self) -> None:
        """Forget what a change to the residual has outdated. It makes one fetch if the lowest bins have changed."""
        residual = self.residual
        if residual.changed:
            self.level_cache.outdate(residual.changed)
            residual.changed.clear()
        if residual.has_new_ends:
            residual.has_new_ends = False
            self.fit_edges()

    # Whitened chunks, for the search

    def whiten_chunk(self, chunk: int, raw: np.ndarray, packed: PackedChunk | None = None) -> np.ndarray:
        """Whiten a chunk's raw bins in place, and into `packed` if it is given. Returns each cell's highest power."""
        table = self.level_table(chunk, raw)
        peaks = np.empty(len(table))
        _whiten_cells(raw, chunk * self.chunks.size, self.chunks.cell_edges(chunk), table, peaks)
        if packed is not None:
            packed.pack(raw, table, peaks)
        return peaks

    def fetch_white(self, requests: Requests) -> None:
        """Fill aligned ranges with whitened bins. One fetch."""
        self.fetch_raw(requests)
        for start, out in requests:
            for chunk, bins in self.chunks_in(start, out):
                self.whiten_chunk(chunk, bins)

    def fetch_rounded(self, requests: Requests) -> None:
        """Fill aligned ranges with whitened bins as they are once packed, which the search sees. One fetch."""
        self.fetch_raw(requests)
        for start, out in requests:
            for chunk, bins in self.chunks_in(start, out):
                packed = PackedChunk(self.chunks.cell_edges(chunk))
                self.whiten_chunk(chunk, bins, packed)
                packed.unpack(bins)
                self.sketch(chunk, packed)

    def unpack(self, chunk: int, packed: PackedChunk, bins: np.ndarray) -> None:
        """Fill an array with a chunk that may have been whitened elsewhere, and remember its levels."""
        packed.unpack(bins)
        if chunk not in self.level_cache.tables:
            self.level_cache.tables[chunk] = packed.levels.copy()

    def sketch(self, chunk: int, packed: PackedChunk) -> None:
        """Note a chunk in the overview, if there is one and it has not been noted yet."""
        if self.overview is not None and chunk not in self._sketched:
            self._sketched.add(chunk)
            self.overview.add_chunk(packed, chunk * self.chunks.size, self.chunks.cell_size)

    # Whitened stretches, for fits

    def stretches(
        self, centres: Sequence[int], length: int, view: View = SEARCHED
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows of `length` bins round each centre, the raw noise power there, and the bins that it rests on.

        One level serves a whole stretch, which keeps the signal's shape. At the red end, bins with far more
        noise than the centre are turned down. A centre beyond a series' Nyquist frequency gets its alias.
        This is for rank 0, in `Access.root_only`.
        """
        self.refresh()
        period = self.residual.response.period
        mirrored_rows = []
        if period:
            mirrored_rows = [row for row, centre in enumerate(centres) if centre % period > period // 2]
            centres = [min(centre % period, -centre % period) for centre in centres]
        starts = [centre - length // 2 for centre in centres]
        # With one bin more, the centre is still at length // 2 once the row is reversed.
        for row in mirrored_rows:
            starts[row] += 1

        bins = np.empty((len(centres), length), np.complex64)
        self.fetch_raw(list(zip(starts, bins, strict=True)), view, keep=True)
        log_levels, bins_behind = self.levels_at(np.array(centres))
        scales = np.exp(-0.5 * log_levels).astype(np.float32)
        # Below 4/5 of the centre a steep spectrum is far higher.
        red_ends = [(row, starts[row], 4 * centre // 5) for row, centre in enumerate(centres) if scales[row]]
        red_ends = [(row, start, stop) for row, start, stop in red_ends if start < stop]
        if red_ends:
            self._turn_down(bins, red_ends, log_levels)
        for row in mirrored_rows:
            bins[row] = bins[row, ::-1].conj()
        bins *= scales[:, None]
        # A stretch in a chunk that is wholly zapped is all zeros, and any finite level will do for it.
        levels = np.exp(np.where(scales > 0, log_levels, 0))
        return bins, levels, bins_behind

    def _turn_down(self, bins: np.ndarray, red_ends: list[tuple[int, int, int]], log_levels: np.ndarray) -> None:
        """Scale down the bins of stretches that are far noisier than their centres, which have these `log_levels`.

        Args:
            red_ends: the row, its first bin and the end of the bins to look at, for each stretch that may have any.
        """
        first = min(start for _, start, _ in red_ends)
        end = max(stop for _, _, stop in red_ends)
        bin_log_levels = self.levels_at(np.arange(first, end)).log_level
        for row, start, stop in red_ends:
            excess = bin_log_levels[start - first : stop - first] - log_levels[row] - _MAX_LOG_NOISE_RATIO
            bins[row, : stop - start] *= np.exp(-0.5 * np.maximum(excess, 0))
