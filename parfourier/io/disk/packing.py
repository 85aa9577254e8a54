"""Gzipped files, and the limit on what a small one may unpack to."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from parfourier.errors import InputError
from parfourier.parallel.memory import format_size

# The first bytes of every gzip file.
_GZIP_MARK = b"\x1f\x8b"
# Observations pack to between a half and a twentieth of their size, and a run of zeros to a thousandth.
MAX_PACKING_RATIO = 100
# The ratio is judged from this many bytes at the start, so that a long file is not unpacked twice.
_JUDGED_BYTES = 16 << 20
# The unpacked bytes that are held at a time while the ratio is judged.
_BYTES_PER_READ = 1 << 20


def is_gzipped(path: Path) -> bool:
    """Whether a file is gzipped, whatever its name."""
    with path.open("rb") as file:
        return file.read(len(_GZIP_MARK)) == _GZIP_MARK


@contextmanager
def open_maybe_gzipped(path: Path) -> Iterator[Any]:
    """Yield a file that is open for reading bytes, and is unpacked on the way if it is gzipped."""
    try:
        with gzip.open(path) if is_gzipped(path) else path.open("rb") as file:
            yield file
    except EOFError as error:
        raise InputError(f"{path}: is cut short, since its gzip data stop too early. Copy it again.") from error
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path}: its gzip data are damaged ({error}). Copy it again.") from error


def check_packing(path: Path, always_allowed: int) -> None:
    """Refuse a file that unpacks to over `always_allowed` bytes, and to far more than any observation of its size."""
    if not is_gzipped(path):
        return
    unpacked = 0
    limit = max(always_allowed, MAX_PACKING_RATIO * min(path.stat().st_size, _JUDGED_BYTES))
    with open_maybe_gzipped(path) as file:
        packed_file = file.fileobj
        while packed_file.tell() <= _JUDGED_BYTES:
            piece = file.read(_BYTES_PER_READ)
            if not piece:
                break
            unpacked += len(piece)
            if unpacked > limit:
                raise InputError(
                    f"{path}: unpacks to over {format_size(limit)} and {MAX_PACKING_RATIO} times its size, which is "
                    "beyond the limit. If that is right, unpack it with gunzip first."
                )
