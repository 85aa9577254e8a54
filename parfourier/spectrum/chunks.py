"""The fixed chunks that a spectrum is whitened in, and the cells that each chunk is cut into."""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from parfourier.observation import Observation
from parfourier.spectrum.ranges import Range, merge_ranges

# The bins that give one median of the noise, in data without gaps or padding.
_CELL_BINS = 128
# The bins in the narrowest cells, at the red end, in data without gaps or padding.
_FIRST_CELL_BINS = 8
# A noise level is pooled over at most one chunk, which has this many cells.
_CELLS_PER_CHUNK = 256
# A whitened bin is packed in two bytes. Each cell adds four float64: three of noise level, and its highest power.
PACKED_BYTES_PER_BIN = 2 + 32 / _CELL_BINS
# Gaps and padding correlate neighbouring bins, so cells and chunks are doubled in size, up to this many times.
_MAX_DOUBLINGS = 4


@lru_cache(maxsize=16)
def _cell_edges(is_first: bool, chunk_size: int, cell_size: int) -> np.ndarray:
    """The bins at which a chunk's cells start and end, counted from its first.

    Cells are narrow at the red end, where the spectrum can be steep, and grow with frequency. Bin 0 is in none.
    """
    edges = [1 if is_first else 0]
    if is_first:
        narrowest = _FIRST_CELL_BINS * cell_size // _CELL_BINS
        # A cell is a quarter as wide as its frequency, until that is the full size.
        while (width := max(narrowest, edges[-1] // 4)) < cell_size:
            edges.append(edges[-1] + width)
    edges += range(edges[-1] + cell_size, chunk_size, cell_size)
    # What is left at the end joins the last cell, unless it is at least half as wide.
    inner = [edge for before, edge in itertools.pairwise(edges) if chunk_size - edge >= (edge - before) // 2]
    return np.array([edges[0], *inner, chunk_size])


class Chunks:
    """Runs of `size` bins, numbered from 0. The `last` one runs on to the Nyquist frequency.

    Attributes:
        cell_size: the bins in a cell, away from the red end.
    """

    def __init__(self, observation: Observation) -> None:
        doublings = min(_MAX_DOUBLINGS, round(math.log2(observation.span / observation.exposure)))
        self.cell_size = _CELL_BINS << doublings
        self.size = self.cell_size * _CELLS_PER_CHUNK
        self.n_bins = observation.n_bins
        self.last = max(self.n_bins // self.size - 1, 0)

    def of(self, index: int) -> int:
        """The chunk that holds a bin, or is nearest to it."""
        chunk = index // self.size
        if chunk < 0:
            return 0
        return self.last if chunk > self.last else chunk

    def covering(self, start: int, stop: int) -> range:
        """The chunks that hold a range of bins."""
        return range(self.of(start), self.of(stop - 1) + 1)

    def bounds(self, chunk: int) -> Range:
        """The bins of a chunk."""
        start = chunk * self.size
        stop = self.n_bins if chunk == self.last else start + self.size
        return start, stop

    def cell_edges(self, chunk: int) -> np.ndarray:
        """Where a chunk's cells start and end, in bins from its first."""
        start, stop = self.bounds(chunk)
        return _cell_edges(chunk == 0, stop - start, self.cell_size)

    def holding(self, ranges: Sequence[Range]) -> np.ndarray:
        """The chunks that hold any of some ranges of bins, in order."""
        covers = (self.covering(start, stop) for start, stop in ranges)
        runs = merge_ranges((cover.start, cover.stop) for cover in covers)
        return np.concatenate([np.zeros(0, int), *(np.arange(*run) for run in runs)])
