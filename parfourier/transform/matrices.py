"""The matrices that the transform's two passes read and write: over the ranks' memory, or in a file.

Column access is collective. In each round rank p takes the columns parts[p], all rows of them.
"""

import itertools
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from parfourier.io.disk.joint_file import JointFile
from parfourier.parallel import Ranks, even_bounds
from parfourier.parallel.exchange import exchange
from parfourier.parallel.memory import give_back
from parfourier.parallel.shared_array import SharedArray
from parfourier.sources import Storage
from parfourier.transform.transpose import row_tiles, transpose

Parts = Sequence[range]
# Bytes of rows that are put together for one write, and the writes after which their tiles' memory is given back.
_WRITTEN_AT_ONCE, _WRITES_A_RELEASE = 8 << 20, 8


class Source(Protocol):
    """A matrix whose columns the ranks take in blocks."""

    def get_columns(self, parts: Parts, block: np.ndarray) -> None:
        """Fill `block` with this rank's columns."""


class Sink(Protocol):
    """One that they fill in the same way."""

    def put_columns(self, parts: Parts, block: np.ndarray) -> None:
        """Store this rank's columns from `block`."""


class SlabMatrix:
    """Each rank holds an even share of the rows. A column beyond the last is ignored."""

    def __init__(self, ranks: Ranks, rows: int, columns: int, dtype: np.dtype) -> None:
        self._ranks, self._rows = ranks, rows
        self._own = ranks.share(rows)
        self.slab = np.empty((len(self._own), columns), dtype)
        self._buffer = np.empty(0, dtype)

    def shared(self, size: int) -> SharedArray:
        """The first `size` elements, row after row."""
        bounds = [min(row * self.slab.shape[1], size) for row in even_bounds(self._rows, self._ranks.size)]
        first, last = bounds[self._ranks.rank : self._ranks.rank + 2]
        return SharedArray(self._ranks, self.slab.reshape(-1)[: last - first], bounds)

    def _buffer_for(self, parts: Parts) -> np.ndarray:
        size = len(self._own) * sum(map(len, parts))
        if self._buffer.size < size:
            self._buffer = np.empty(size, self.slab.dtype)
        return self._buffer

    def release(self) -> None:
        """Free the buffer that transposes go through."""
        self._buffer = np.empty(0, self.slab.dtype)

    def get_columns(self, parts: Parts, block: np.ndarray) -> None:
        """Fill `block` with this rank's columns."""
        widths, tiles = [len(part) for part in parts], [block]
        if self._ranks.size > 1:
            tiles = row_tiles(self._ranks, self._rows, self._buffer_for(parts), widths)
        for part, tile in zip(parts, tiles, strict=True):
            own = self.slab[:, part.start : part.stop]
            tile[:, : own.shape[1]] = own
        if self._ranks.size > 1:
            transpose(self._ranks, block, self._buffer, widths, to_rows=False)

    def put_columns(self, parts: Parts, block: np.ndarray) -> None:
        """Store this rank's columns from `block`."""
        tiles = [block]
        if self._ranks.size > 1:
            tiles = transpose(self._ranks, block, self._buffer_for(parts), [len(part) for part in parts], to_rows=True)
        for part, tile in zip(parts, tiles, strict=True):
            own = self.slab[:, part.start : part.stop]
            own[:] = tile[:, : own.shape[1]]

    def get_rows(self, rows: range, buffer: np.ndarray) -> np.ndarray:
        """Some of this rank's own rows. They are not copied, so `buffer` stays untouched."""
        return self.slab[rows.start - self._own.start : rows.stop - self._own.start]

    def drop_rows(self, end: int) -> None:
        """Give back the memory of this rank's rows before number `end`."""
        give_back(self.slab[: end - self._own.start])

    def put_rows(self, rows: range, values: np.ndarray) -> None:
        """Store some of this rank's own rows."""
        self.get_rows(rows, values)[:] = values


class TiledOutput:
    """A matrix on its way to a file. Each rank collects tiles of its own rows, and at the end writes whole rows.

    The system writes long runs several times faster than columns. The tiles come as the half-transformed matrix
    goes, so they take no more memory.
    """

    def __init__(self, ranks: Ranks, out: JointFile, rows: int, columns: int, dtype: np.dtype) -> None:
        self._ranks, self._out, self._columns, self._dtype = ranks, out, columns, dtype
        self._bounds, self._own = even_bounds(rows, ranks.size), ranks.share(rows)
        self._tiles: list[tuple[range, np.ndarray]] = []

    def put_columns(self, parts: Parts, block: np.ndarray) -> None:
        """Store this rank's columns from `block`."""
        height = len(self._own)
        room = np.empty(height * sum(map(len, parts)), self._dtype)
        tiles = np.split(room, height * np.cumsum([len(part) for part in parts[:-1]], dtype=int))
        tiles = [tile.reshape(height, len(part)) for tile, part in zip(tiles, parts, strict=True)]
        bands = [(rank, block[low:high]) for rank, (low, high) in enumerate(itertools.pairwise(self._bounds))]
        exchange(self._ranks.comm, bands, list(enumerate(tiles)))
        self._tiles += zip(parts, tiles, strict=True)

    def write(self) -> None:
        """Write the rows."""
        step = max(_WRITTEN_AT_ONCE // (self._columns * self._dtype.itemsize), 1)
        buffer = np.empty((min(step, len(self._own)), self._columns), self._dtype)
        for first in range(0, self._bounds[1], step):
            rows, start = buffer[: max(len(self._own) - first, 0)], (self._own.start + first) * self._columns
            for part, tile in self._tiles:
                own = rows[:, part.start : part.stop]
                own[:] = tile[first : first + step, : own.shape[1]]
                if first // step % _WRITES_A_RELEASE == _WRITES_A_RELEASE - 1:
                    give_back(tile[: first + step])
            self._out.write(start, rows.reshape(-1)[: max(self._out.file.size - start, 0)])
            self._out.file.start_sync()


class FileMatrix:
    """Rows of `columns` elements in a file. Elements beyond its end read as `fill` and are not written."""

    def __init__(self, ranks: Ranks, storage: Storage | JointFile, columns: int, fill: float = 0) -> None:
        self._ranks, self._columns, self._fill = ranks, columns, fill
        self._storage: Storage = storage.file if isinstance(storage, JointFile) else storage
        self._out = storage if isinstance(storage, JointFile) else None

    def _extent(self, part: range, rows: int) -> tuple[int, int]:
        """How many rows hold all of these columns, and how many of them the next row holds."""
        whole = min(max((self._storage.size - part.stop) // self._columns + 1, 0), rows)
        return whole, max(self._storage.size - whole * self._columns - part.start, 0) if whole < rows else 0

    def get_columns(self, parts: Parts, block: np.ndarray) -> None:
        """Fill `block` with this rank's columns."""
        part = parts[self._ranks.rank]
        with self._ranks.together():
            whole, rest = self._extent(part, len(block))
            self._storage.read_rows(part.start, self._columns, block[:whole])
            block[whole:] = self._fill
            if rest and part:
                self._storage.read(whole * self._columns + part.start, block[whole, :rest])

    def put_columns(self, parts: Parts, block: np.ndarray) -> None:
        """Store this rank's columns from `block`."""
        part = parts[self._ranks.rank]
        assert self._out is not None
        part = range(part.start, min(part.stop, self._columns))
        whole, rest = self._extent(part, len(block))
        self._out.write_rows(part.start, self._columns, block[:whole, : len(part)])
        self._out.write(whole * self._columns + part.start, block[whole : whole + bool(part), :rest].ravel())


class ScratchMatrix:
    """A file of column blocks, one after another, so that both passes move large contiguous pieces."""

    def __init__(self, ranks: Ranks, out: JointFile, rows: int, rounds: Sequence[Parts]) -> None:
        self._ranks, self.out, self._rows = ranks, out, rows
        self._blocks = [part for parts in rounds for part in parts if part]

    def get_columns(self, parts: Parts, block: np.ndarray) -> None:
        """Fill `block` with this rank's columns."""
        with self._ranks.together():
            self.out.file.read(parts[self._ranks.rank].start * self._rows, block.reshape(-1))

    def put_columns(self, parts: Parts, block: np.ndarray) -> None:
        """Store this rank's columns from `block`."""
        self.out.write(parts[self._ranks.rank].start * self._rows, block.reshape(-1))

    def get_rows(self, rows: range, buffer: np.ndarray) -> np.ndarray:
        """Read some rows into `buffer`, and return it."""
        with self._ranks.together():
            for part in self._blocks:
                self.out.file.read_rows(
                    part.start * self._rows + rows.start * len(part),
                    len(part),
                    buffer[:, part.start : part.stop],
                )
        return buffer

    def put_rows(self, rows: range, values: np.ndarray) -> None:
        """Write some rows, a piece into each block of columns."""
        for part in self._blocks:
            start = part.start * self._rows + rows.start * len(part)
            self.out.write_rows(start, len(part), values[:, part.start : part.stop])
