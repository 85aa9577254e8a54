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
_MAX_BYTES_PER_CALL = 1 << 30
# Longer writes make Linux take huge pages for its cache. A virtual machine may have handed those back to its host,
# and then takes ten times as long.
_MAX_BYTES_PER_WRITE = 1 << 18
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
        self.path = path
        self.dtype = np.dtype(dtype)
        self.size = size
        self.offset = offset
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
        sync_file_range = getattr(ctypes.CDLL(None), "sync_file_range", None)
        if sync_file_range:
            # An offset and a length of 0 mean the whole file.
            sync_file_range(self._descriptor, ctypes.c_int64(0), ctypes.c_int64(0), _SYNC_FILE_RANGE_WRITE)

    def _byte_runs(self, start: int, stride: int, rows: np.ndarray) -> Iterator[tuple[memoryview, int]]:
        """Views of the rows' bytes that can each be moved in one system call, and the position of each in the file."""
        position = self.offset + start * self.dtype.itemsize
        if stride == rows.shape[1] and rows.flags.c_contiguous:
            raw = rows.reshape(-1).view(np.uint8).data
            for first in range(0, len(raw), _MAX_BYTES_PER_CALL):
                yield raw[first : first + _MAX_BYTES_PER_CALL], position + first
        elif rows.size:
            stride_bytes = stride * self.dtype.itemsize
            for index, row in enumerate(rows.view(np.uint8)):
                yield row.data, position + index * stride_bytes

    def read_rows(self, start: int, stride: int, out: np.ndarray) -> None:
        """Fill row i of `out` with the elements from start + i * stride on."""
        is_direct = out.dtype == self.dtype and out.flags.c_contiguous
        stored = out if is_direct else np.empty(out.shape, self.dtype)
        for raw, position in self._byte_runs(start, stride, stored):
            # A call may read less than it was asked to.
            count = os.preadv(self._descriptor, (raw,), position)
            while count < len(raw):
                if count == 0:
                    raise InputError(f"{self._label}: ends at byte {position}, too early. Was it cut short?")
                raw = raw[count:]
                position += count
                count = os.preadv(self._descriptor, (raw,), position)
        if stored is not out:
            out[...] = stored

    def runs(self, start: int, stride: int, rows: np.ndarray) -> Iterator[tuple[memoryview, int]]:
        """The bytes to write for row i at element start + i * stride, and the position of each run of them."""
        are_end_to_end = stride == rows.shape[1]
        return self._byte_runs(start, stride, np.asarray(rows, self.dtype, order="C" if are_end_to_end else "K"))

    def write_bytes(self, position: int, raw: memoryview) -> None:
        """Write at a position that is counted from the start of the file."""
        try:
            while raw:
                to_boundary = _MAX_BYTES_PER_WRITE - position % _MAX_BYTES_PER_WRITE
                count = os.pwrite(self._descriptor, raw[:to_boundary], position)
                raw = raw[count:]
                position += count
        except OSError:
            # Entering `writing` only after a failure saves its cost on every row.
            with writing(self._label):
                raise

    def write_rows(self, start: int, stride: int, rows: np.ndarray) -> None:
        """Write row i at element start + i * stride."""
        for raw, position in self.runs(start, stride, rows):
            self.write_bytes(position, raw)

    def read(self, start: int, out: np.ndarray) -> None:
        """Fill `out` with the elements from `start` on."""
        # The usual case takes one system call, with none of the overhead of `read_rows`.
        if out.dtype == self.dtype and out.flags.c_contiguous and 0 < out.nbytes < _MAX_BYTES_PER_CALL:
            count = os.preadv(self._descriptor, (out.data,), self.offset + start * out.itemsize)
            if count == out.nbytes:
                return
        self.read_rows(start, out.size, out[None])

    def write(self, start: int, values: np.ndarray) -> None:
        """Write `values` from element `start` on."""
        self.write_rows(start, values.size, values[None])


class SlicedArray:
    """A numpy array, or anything sliced like one, such as a compressed HDF5 dataset."""

    def __init__(self, array: Any) -> None:
        self._array = array
        self.size = len(array)
        self.dtype = np.dtype(array.dtype)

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
    """Allocate `size` bytes to a file at once where the file system can, which makes later writes much faster.

    os.posix_fallocate would not do: elsewhere it falls back on writing to every block.
    """
    fallocate = getattr(ctypes.CDLL(None, use_errno=True), "fallocate64", None)
    with path.open("r+b") as file:
        if not fallocate or not size:
            return
        status = fallocate(file.fileno(), 0, ctypes.c_int64(0), ctypes.c_int64(size))
    code = ctypes.get_errno()
    # Only a lack of room matters. After any other failure the file is just written without the reservation.
    if status != 0 and code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        raise OSError(code, os.strerror(code))


def whole_elements(path: Path, dtype: DTypeLike, offset: int = 0) -> FileArray:
    """The array of all that a file holds from byte `offset` on, which must be a whole number of elements."""
    item_bytes = np.dtype(dtype).itemsize
    size, extra_bytes = divmod(path.stat().st_size - offset, item_bytes)
    if size < 1:
        raise InputError(f"{path}: holds no data. Make or copy the file again.")
    if extra_bytes:
        raise InputError(
            f"{path}: ends part of the way through a value of {item_bytes} bytes. "
            "It is cut short, or in another format than its name or header says."
        )
    return FileArray(path, dtype, size, offset)
