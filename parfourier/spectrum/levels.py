"""Measure the noise level of each chunk of a spectrum, remember it, and read it off at any bin.

The level is measured in cells of about 128 bins, and pooled over the cells of a chunk of about 32,768. The result is
a *level table*, which has a row for each cell: ln of the raw noise power at its middle, the index of the power law
through it, and the number of bins that the estimate is worth.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from parfourier.native import Kernel
from parfourier.spectrum.chunks import Chunks
from parfourier.spectrum.residual import Residual

_measure_levels = Kernel("spectrum.kernels.levels", "measure_levels")
# The columns of a level table.
LOG_LEVEL, SLOPE, BINS_BEHIND = range(3)
# A level table takes 6 kB, so this many take 25 MB.
MAX_CACHED_TABLES = 4096
# The number of bins that a level which is known exactly is said to rest on.
EXACT_LEVEL_BINS = 1e12
# The kernel's working space has this many numbers for each cell.
_WORK_ROWS = 5


class Levels(NamedTuple):
    """The noise at some bins: ln of its raw power, and the number of bins that the estimate is worth."""

    log_level: np.ndarray
    bins_behind: np.ndarray


def cells_at(chunks: Chunks, chunk: int, table: np.ndarray, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For some bins of one chunk, their cells' rows of its level table, and the bins at those cells' middles."""
    start = chunk * chunks.size
    edges = chunks.cell_edges(chunk)
    cells = edges.searchsorted(indices - start, "right") - 1
    middles = start + (edges[cells] + edges[cells + 1] - 1) / 2
    return table[cells], middles


def along_slopes(rows: np.ndarray, middles: np.ndarray, indices: np.ndarray) -> Levels:
    """The noise at some bins, carried along the power law of each one's cell. `cells_at` gives the first two."""
    log_level, slope, bins_behind = rows.T
    distance = np.log(indices / middles)
    # Below the middle of the first cell the level is an extrapolation, and soon a poor one. A bin that lies 1 / 4
    # below a middle in ln frequency has its estimate count for half.
    doubt = 1 + (4 * np.minimum(distance, 0)) ** 2
    return Levels(log_level + slope * distance, bins_behind / doubt)


class _MedianScratch(NamedTuple):
    """Room for the powers of one cell as whole numbers, in 32 bits and in 16."""

    steps: np.ndarray
    keys: np.ndarray


def _fill_zapped_cells(table: np.ndarray) -> None:
    """Interpolate the levels that could not be measured, so that a signal within a wide zap has a noise level."""
    is_known = np.isfinite(table[:, LOG_LEVEL])
    if is_known.all() or not is_known.any():
        return
    known = np.flatnonzero(is_known)
    unknown = np.flatnonzero(~is_known)
    for column in (LOG_LEVEL, BINS_BEHIND):
        table[unknown, column] = np.interp(unknown, known, table[known, column])


class LevelMeter:
    """Makes the level tables of a residual's chunks. Each depends on that chunk's bins alone.

    Args:
        fixed_level: the raw noise power of every bin, or None to measure it locally.
        use_mean: whether local levels come from means in place of medians.
        independence: the fraction of the bins that are independent, given gaps and padding.
    """

    def __init__(self, residual: Residual, fixed_level: float | None, use_mean: bool, independence: float) -> None:
        self.fixed_level = fixed_level
        self._residual = residual
        self._use_mean = use_mean
        self._independence = independence
        # The last cell of a chunk can be wider than the rest.
        room = 2 * residual.chunks.cell_size
        self._scratch = _MedianScratch(np.empty(room, np.int32), np.empty(room, np.uint16))

    def measure(self, chunk: int, raw: np.ndarray, floor: float) -> np.ndarray:
        """The level table of a chunk, given its zapped raw bins. No level is put below the raw power `floor`."""
        chunks = self._residual.chunks
        start = chunk * chunks.size
        edges = chunks.cell_edges(chunk)
        table = np.empty((edges.size - 1, 3))
        if self.fixed_level is not None:
            table[:] = math.log(max(self.fixed_level, floor)), 0, EXACT_LEVEL_BINS
            return table

        # The fit of a line took the noise of its core too, so those bins are zapped for the moment.
        model = self._residual.model.get(chunk)
        no_bins = edges[:0]
        cores = np.concatenate([no_bins, *model.cores.values()]) - start if model else no_bins
        core_values = raw[cores]
        raw[cores] = 0
        work = np.empty((_WORK_ROWS, len(table)))
        _measure_levels(raw, start, edges, self._use_mean, self._independence, self._scratch, work, table)
        raw[cores] = core_values

        _fill_zapped_cells(table)
        if floor:
            table[table[:, LOG_LEVEL] < math.log(floor)] = math.log(floor), 0, EXACT_LEVEL_BINS
        return table


class LevelCache:
    """The level tables that one rank knows, and which chunks have changed since the ranks last whitened them.

    Attributes:
        tables: by chunk.
        fetch_tables: gives the tables of any of some chunks that another rank has measured already.
    """

    def __init__(self) -> None:
        self.tables: dict[int, np.ndarray] = {}
        self.fetch_tables: Callable[[Sequence[int]], dict[int, np.ndarray]] | None = None
        self._outdated: set[int] = set()
        self._outdated_below = 0

    def outdate(self, chunks: set[int]) -> None:
        """Forget the tables of some chunks, whose bins have changed."""
        for chunk in chunks:
            self.tables.pop(chunk, None)
        self._outdated |= chunks

    def outdate_below(self, end: int) -> None:
        """Forget the tables of all the chunks before number `end`."""
        self.tables = {chunk: table for chunk, table in self.tables.items() if chunk >= end}
        self._outdated_below = max(self._outdated_below, end)

    def take_outdated(self) -> tuple[set[int], int]:
        """The chunks that have been outdated since the last call: a set of them, and all those below a number."""
        outdated = self._outdated, self._outdated_below
        self._outdated = set()
        self._outdated_below = 0
        return outdated

    def recall(self, chunks: Iterable[int]) -> None:
        """Get the tables that other ranks have measured, which are a fortieth of the bytes that they come from."""
        if self.fetch_tables is None:
            return
        missing = {chunk for chunk in chunks if chunk not in self.tables and chunk >= self._outdated_below}
        if wanted := missing - self._outdated:
            self.tables |= self.fetch_tables(sorted(wanted))
