"""Long arrays in files or in memory, read and written by offset so that each rank touches only its part."""

import ctypes
import errno
import os
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from parfourier.errors import InputError
from parfourier.io.disk.atomic import sync, writing

# Linux moves at most 2 GiB in one call.
_LARGEST_CALL = 1 << 30
# Longer writes make Linux take huge pages for its cache. A virtual machine may have handed those back to its host,
# and then takes ten times as long.
_WRITTEN_AT_ONCE = 1 << 18
# From Linux's fcntl.h.
_SYNC_FILE_RANGE_WRITE = 2


class FileArray:
    """`size` elements that lie end to end in a file from byte `offset`.

    `label` is the name that errors give, where the file is a temporary stand-in for it.
    """

    def __init__(
        self,
        path: Path,
        dtype: DTypeLike,
        size: int,
        offset: int = 0,
        writable: bool = False,
        label: Path | None = None,
    ) -> None:
        self.path, self.dtype, self.size, self.offset = path, np.dtype(dtype), size, offset
        self._label = label or path
        self._descriptor = os.open(path, os.O_RDWR if writable else os.O_RDONLY)
        self._closer = weakref.finalize(self, os.close, self._descriptor)

    def close(self, durably: bool = False) -> None:
        """Close the file. Network file systems show other nodes what was written only after this."""
        with writing(self._label):
            if durably:
                sync(self._descriptor)
            self._closer()

    def start_sync(self) -> None:
        """Have Linux begin to put what was written on the disk, so that `close` has less to wait for."""
        if call := getattr(ctypes.CDLL(None), "sync_file_range", None):
            call(self._descriptor, ctypes.c_int64(0), ctypes.c_int64(0), _SYNC_FILE_RANGE_WRITE)

    def _calls(self, start: int, stride: int, rows: np.ndarray) -> Iterator[tuple[memoryview, int]]:
        """The bytes of each system call and their place in the file."""
        first, step = self.offset + start * self.dtype.itemsize, stride * self.dtype.itemsize
        if stride == rows.shape[1] and rows.flags.c_contiguous:
            raw = rows.reshape(-1).view(np.uint8).data
            return ((raw[at : at + _LARGEST_CALL], first + at) for at in range(0, len(raw), _LARGEST_CALL))
        return ((row.data, first + index * step) for index, row in enumerate(rows.view(np.uint8)) if rows.size)

    def read_rows(self, start: int, stride: int, out: np.ndarray) -> None:
        """Fill row i of `out` with the elements from start + i * stride on."""
        stored = out if out.dtype == self.dtype and out.flags.c_contiguous else np.empty(out.shape, self.dtype)
        for piece, position in self._calls(start, stride, stored):
            while (count := os.preadv(self._descriptor, (piece,), position)) < len(piece):
                if count == 0:
                    raise InputError(f"{self._label}: ends at byte {position}, too early. Was it cut short?")
                piece, position = piece[count:], position + count
        if stored is not out:
            out[...] = stored

    def runs(self, start: int, stride: int, rows: np.ndarray) -> Iterator[tuple[memoryview, int]]:
        """The bytes to write for row i at element start + i * stride, and the position of each run of them."""
        return self._calls(start, stride, np.asarray(rows, self.dtype, "C" if stride == rows.shape[1] else "K"))

    def write_bytes(self, position: int, raw: memoryview) -> None:
        """Write at a position that is counted from the start of the file."""
        try:
            while raw:
                count = os.pwrite(self._descriptor, raw[: _WRITTEN_AT_ONCE - position % _WRITTEN_AT_ONCE], position)
                raw, position = raw[count:], position + count
        except OSError:
            with writing(self._label):
                raise

    def write_rows(self, start: int, stride: int, rows: np.ndarray) -> None:
        """Write row i at element start + i * stride."""
        for raw, position in self.runs(start, stride, rows):
            self.write_bytes(position, raw)

    def read(self, start: int, out: np.ndarray) -> None:
        """Fill `out` with the elements from `start` on."""
        is_plain = out.dtype == self.dtype and out.flags.c_contiguous and 0 < out.nbytes < _LARGEST_CALL
        if not is_plain or os.preadv(self._descriptor, (out.data,), self.offset + start * out.itemsize) < out.nbytes:
            self.read_rows(start, out.size, out[None])

    def write(self, start: int, values: np.ndarray) -> None:
        """Write `values` from element `start` on."""
        self.write_rows(start, values.size, values[None])


class SlicedArray:
    """A numpy array, or anything sliced like one, such as a compressed HDF5 dataset."""

    def __init__(self, array: Any) -> None:
        self._array = array
        self.size, self.dtype = len(array), np.dtype(array.dtype)

    def read(self, start: int, out: np.ndarray) -> None:
        """Fill `out` with the elements from `start` on."""
        out[...] = self._array[start : start + out.size]

    def read_rows(self, start: int, stride: int, out: np.ndarray) -> None:
        """Fill row i of `out` with the elements from start + i * stride on."""
        if stride == out.shape[1]:
            out[...] = self._array[start : start + out.size].reshape(out.shape)
            return
        for row, target in enumerate(out):
            self.read(start + row * stride, target)


def reserve(path: Path, size: int) -> None:
    """Allocate a file's blocks at once where the file system can, which makes later writes much faster.

    os.posix_fallocate would not do: elsewhere it falls back on writing to every block.
    """
    fallocate = getattr(ctypes.CDLL(None, use_errno=True), "fallocate64", None)
    with path.open("r+b") as file:
        failed = fallocate and size and fallocate(file.fileno(), 0, ctypes.c_int64(0), ctypes.c_int64(size))
    if failed and (code := ctypes.get_errno()) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        raise OSError(code, os.strerror(code))


def whole_elements(path: Path, dtype: DTypeLike, offset: int = 0) -> FileArray:
    """All that a file holds from `offset` on."""
    size, extra = divmod(path.stat().st_size - offset, np.dtype(dtype).itemsize)
    if size < 1:
        raise InputError(f"{path}: holds no data. Make or copy the file again.")
    if extra:
        raise InputError(
            f"{path}: ends part of the way through a value of {np.dtype(dtype).itemsize} bytes. "
            "It is cut short, or in another format than its name or header says."
        )
    return FileArray(path, dtype, size, offset)
