"""The matrices that the transform's two passes read and write: over the ranks' memory, or in a file.

Column access is collective. In each round rank p takes the columns runs[p], all rows of them, as its `block`.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from parfourier.io.disk.joint_file import JointFile
from parfourier.parallel import Ranks, even_bounds
from parfourier.parallel.memory import give_back
from parfourier.parallel.shared_array import SharedArray
from parfourier.sources import Storage
from parfourier.transform.transpose import contiguous_tiles, exchange_tiles, row_tiles, transpose

# The run of columns, or of rows, that each rank takes in one round.
Round = Sequence[range]
# The bytes of rows that are put together for one write.
_WRITE_BYTES = 8 << 20
# The writes after which the memory of the tiles that they came from is given back.
_WRITES_PER_RELEASE = 8


class Source(Protocol):
    """A matrix whose columns the ranks read in blocks."""

    def get_columns(self, runs: Round, block: np.ndarray) -> None:
        """Fill `block` with this rank's columns."""


class Sink(Protocol):
    """A matrix whose columns the ranks fill in blocks."""

    def put_columns(self, runs: Round, block: np.ndarray) -> None:
        """Store this rank's columns from `block`."""


class SlabMatrix:
    """A matrix in memory. Each rank holds an even share of the rows, its slab. A column beyond the last is ignored."""

    def __init__(self, ranks: Ranks, rows: int, columns: int, dtype: np.dtype) -> None:
        self._ranks = ranks
        self._rows = rows
        self._slab_rows = ranks.share(rows)
        self.slab = np.empty((len(self._slab_rows), columns), dtype)
        self._buffer = np.empty(0, dtype)

    def shared(self, size: int) -> SharedArray:
        """The first `size` elements, row after row."""
        columns = self.slab.shape[1]
        bounds = [min(row * columns, size) for row in even_bounds(self._rows, self._ranks.size)]
        local_size = bounds[self._ranks.rank + 1] - bounds[self._ranks.rank]
        return SharedArray(self._ranks, self.slab.reshape(-1)[:local_size], bounds)

    def _buffer_for(self, widths: Sequence[int]) -> np.ndarray:
        """A flat array with room for this rank's rows of all the columns in a round."""
        size = len(self._slab_rows) * sum(widths)
        if self._buffer.size < size:
            self._buffer = np.empty(size, self.slab.dtype)
        return self._buffer

    def release(self) -> None:
        """Free the buffer that transposes go through."""
        self._buffer = np.empty(0, self.slab.dtype)

    def get_columns(self, runs: Round, block: np.ndarray) -> None:
        """Fill `block` with this rank's columns."""
        widths = [len(run) for run in runs]
        is_alone = self._ranks.size == 1
        tiles = [block] if is_alone else row_tiles(self._ranks, self._rows, self._buffer_for(widths), widths)
        for run, tile in zip(runs, tiles, strict=True):
            source = self.slab[:, run.start : run.stop]
            tile[:, : source.shape[1]] = source
        if not is_alone:
            transpose(self._ranks, block, self._buffer, widths, to_rows=False)

    def put_columns(self, runs: Round, block: np.ndarray) -> None:
        """Store this rank's columns from `block`."""
        widths = [len(run) for run in runs]
        is_alone = self._ranks.size == 1
        tiles = [block] if is_alone else transpose(self._ranks, block, self._buffer_for(widths), widths, to_rows=True)
        for run, tile in zip(runs, tiles, strict=True):
            target = self.slab[:, run.start : run.stop]
            target[:] = tile[:, : target.shape[1]]

    def get_rows(self, rows: range, buffer: np.ndarray) -> np.ndarray:
        """Some of the rows in this rank's slab. They are not copied, so `buffer` stays untouched."""
        first = self._slab_rows.start
        return self.slab[rows.start - first : rows.stop - first]

    def drop_rows(self, end: int) -> None:
        """Give back the memory of this rank's rows before number `end`."""
        give_back(self.slab[: end - self._slab_rows.start])

    def put_rows(self, rows: range, values: np.ndarray) -> None:
        """Store some of the rows in this rank's slab."""
        self.get_rows(rows, values)[:] = values


class TiledOutput:
    """A matrix on its way to a file. Each rank collects tiles of its own rows, and at the end writes whole rows.

    The system writes long runs several times faster than columns. The tiles come as the half-transformed matrix
    goes, so they take no more memory.
    """

    def __init__(self, ranks: Ranks, out: JointFile, rows: int, columns: int, dtype: np.dtype) -> None:
        self._ranks = ranks
        self._out = out
        self._columns = columns
        self._dtype = dtype
        self._slab_rows = ranks.share(rows)
        self._longest_share = even_bounds(rows, ranks.size)[1]
        # Each tile, after the columns that it holds.
        self._tiles: list[tuple[range, np.ndarray]] = []

    def put_columns(self, runs: Round, block: np.ndarray) -> None:
        """Store this rank's columns from `block`."""
        height = len(self._slab_rows)
        widths = [len(run) for run in runs]
        tiles = contiguous_tiles(np.empty(height * sum(widths), self._dtype), height, widths)
        exchange_tiles(self._ranks, block, tiles, to_rows=True)
        self._tiles += zip(runs, tiles, strict=True)

    def write(self) -> None:
        """Write the rows. Collective."""
        height = len(self._slab_rows)
        step = max(_WRITE_BYTES // (self._columns * self._dtype.itemsize), 1)
        buffer = np.empty((min(step, height), self._columns), self._dtype)
        # Writes are collective, so every rank makes as many as the one with the most rows.
        for number, first in enumerate(range(0, self._longest_share, step), 1):
            rows = buffer[: max(height - first, 0)]
            for run, tile in self._tiles:
                target = rows[:, run.start : run.stop]
                target[:] = tile[first : first + step, : target.shape[1]]
                if number % _WRITES_PER_RELEASE == 0:
                    give_back(tile[: first + step])
            start = (self._slab_rows.start + first) * self._columns
            room_in_file = max(self._out.file.size - start, 0)
            self._out.write(start, rows.reshape(-1)[:room_in_file])
            self._out.file.start_sync()


class FileMatrix:
    """Rows of `columns` elements in a file. Elements beyond its end read as `fill` and are not written."""

    def __init__(self, ranks: Ranks, storage: Storage | JointFile, columns: int, fill: float = 0) -> None:
        self._ranks = ranks
        self._columns = columns
        self._fill = fill
        self._storage: Storage = storage.file if isinstance(storage, JointFile) else storage
        self._out = storage if isinstance(storage, JointFile) else None

    def _extent(self, run: range, rows: int) -> tuple[int, int]:
        """How many of the rows have all of a run of columns in the file, and how many of those the next row has."""
        size = self._storage.size
        full_rows = max((size - run.stop) // self._columns + 1, 0)
        if full_rows >= rows:
            return rows, 0
        return full_rows, max(size - full_rows * self._columns - run.start, 0)

    def get_columns(self, runs: Round, block: np.ndarray) -> None:
        """Fill `block` with this rank's columns."""
        run = runs[self._ranks.rank]
        with self._ranks.together():
            full_rows, rest = self._extent(run, len(block))
            self._storage.read_rows(run.start, self._columns, block[:full_rows])
            block[full_rows:] = self._fill
            if rest and run:
                self._storage.read(full_rows * self._columns + run.start, block[full_rows, :rest])

    def put_columns(self, runs: Round, block: np.ndarray) -> None:
        """Store this rank's columns from `block`. A column beyond the last is ignored."""
        assert self._out is not None
        asked = runs[self._ranks.rank]
        run = range(asked.start, min(asked.stop, self._columns))
        full_rows, rest = self._extent(run, len(block))
        self._out.write_rows(run.start, self._columns, block[:full_rows, : len(run)])
        # Writes are collective, so this one is made even if it is empty.
        last_row = block[full_rows : full_rows + 1, :rest] if run else block[:0]
        self._out.write(full_rows * self._columns + run.start, last_row.ravel())


class ScratchMatrix:
    """A file of column blocks, one after another, so that both passes move large contiguous pieces."""

    def __init__(self, ranks: Ranks, out: JointFile, rows: int, rounds: Sequence[Round]) -> None:
        self._ranks = ranks
        self.out = out
        self._rows = rows
        self._column_runs = [run for runs in rounds for run in runs if run]

    def _place(self, columns: range, row: int = 0) -> int:
        """The element of the file at which a row starts in the block of these columns."""
        return columns.start * self._rows + row * len(columns)

    def get_columns(self, runs: Round, block: np.ndarray) -> None:
        """Fill `block` with this rank's columns."""
        with self._ranks.together():
            self.out.file.read(self._place(runs[self._ranks.rank]), block.reshape(-1))

    def put_columns(self, runs: Round, block: np.ndarray) -> None:
        """Store this rank's columns from `block`."""
        self.out.write(self._place(runs[self._ranks.rank]), block.reshape(-1))

    def get_rows(self, rows: range, buffer: np.ndarray) -> np.ndarray:
        """Read some rows into `buffer`, and return it. Collective."""
        with self._ranks.together():
            for run in self._column_runs:
                self.out.file.read_rows(self._place(run, rows.start), len(run), buffer[:, run.start : run.stop])
        return buffer

    def put_rows(self, rows: range, values: np.ndarray) -> None:
        """Write some rows, a piece into each block of columns. Collective."""
        for run in self._column_runs:
            self.out.write_rows(self._place(run, rows.start), len(run), values[:, run.start : run.stop])
