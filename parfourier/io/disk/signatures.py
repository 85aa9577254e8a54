"""What a file seems to be, from its first bytes, so that a sound file of another kind is not called damaged."""

import re
from pathlib import Path
from typing import NoReturn

from parfourier.errors import InputError
from parfourier.io.disk.packing import open_maybe_gzipped

# The first bytes of the formats that can be read.
FITS_MARK = b"SIMPLE  ="
HDF5_MARK = b"\x89HDF\r\n\x1a\n"
NPY_MARK = b"\x93NUMPY"
SIGPROC_MARK = b"\x0c\0\0\0HEADER_START"
# Every mark shows within this many bytes.
_START_BYTES = 512
# Remedies that several kinds of file share.
_UNPACK = "Unpack it first; only gzip is read as it is."
_EXPORT = "Save its table as CSV or FITS."
_DOWNLOAD = "Download the data again."
# Rows of a pattern of first bytes, what it marks, and the remedy. The first that matches counts.
_KINDS = (
    (re.escape(FITS_MARK), "a FITS file", ""),
    (re.escape(HDF5_MARK), "an HDF5 file", ""),
    (re.escape(NPY_MARK), "a numpy array", ""),
    (re.escape(SIGPROC_MARK), "a SIGPROC file", ""),
    (rb"PK\x03\x04.*(\[Content_Types\]|docProps|xl/|opendocument)", "a spreadsheet or another office file", _EXPORT),
    (rb"\xd0\xcf\x11\xe0", "a spreadsheet or another office file", _EXPORT),
    (rb"PK\x03\x04.*\.npy", "a numpy .npz archive", "Save one of its arrays with numpy.save."),
    (rb"PK\x03\x04", "a zip archive", _UNPACK),
    (rb".{257}ustar", "a tar archive", "Unpack it first."),
    (rb"BZh[1-9]1AY&SY", "packed by bzip2", _UNPACK),
    (rb"\xfd7zXZ\0", "packed by xz", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "packed by zstd", _UNPACK),
    (rb"\x1f\x9d\x90", "packed by compress", _UNPACK),
    (rb"PAR1\x15", "a Parquet table", _EXPORT),
    (rb"ARROW1", "an Arrow or Feather table", _EXPORT),
    (rb"SQLite format 3", "an SQLite database", _EXPORT),
    (rb"MATLAB \d", "a MATLAB file", _EXPORT),
    (
        rb"\x80[\x04\x05]\x95.{4}\0{4}",
        "a Python pickle",
        "Load it in Python, and search the object.",
    ),
    (rb"\x89PNG\r\n|\xff\xd8\xff.{3}(JFIF|Exif)|GIF8[79]a", "a picture", "Give the data that it shows."),
    (rb"%PDF-|%!PS", "a PDF or PostScript document", "Give the data that it shows."),
    (rb"(?i:\s*<(\?xml.*<)?VOTABLE)", "a VOTable", _EXPORT),
    (rb"(?i:\s*<(!DOCTYPE html|html))", "a web page", _DOWNLOAD),
    (rb"\s*<\?xml", "an XML document", _EXPORT),
    (rb'\s*(\[\s*)?\{\s*"', "a JSON document", _EXPORT),
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the data with `git lfs pull`."),
)


def start_of(path: Path) -> bytes:
    """The first bytes of a file, unpacked if it is gzipped."""
    with open_maybe_gzipped(path) as file:
        return file.read(_START_BYTES)


def refuse_other_kind(path: Path, start: bytes, expected: str = "") -> None:
    """Refuse a file whose first bytes mark a known kind.

    Args:
        expected: what it should have been, such as "text". By default it was given as data of any kind.
    """
    for pattern, kind, remedy in _KINDS:
        if not re.match(pattern, start, re.DOTALL):
            continue
        if expected:
            raise InputError(f"{path}: seems to be {kind}, and not {expected}. {remedy or 'Check the path.'}")
        raise InputError(f"{path}: seems to be {kind}, which cannot be read. {remedy or 'Unpack it with gunzip.'}")


def refuse_unknown(path: Path, expected: str) -> NoReturn:
    """Refuse a file that is not what was `expected`, and say what it is if that shows."""
    with path.open("rb") as file:
        refuse_other_kind(path, file.read(_START_BYTES), expected)
    fault = f"not {expected}" if path.stat().st_size else "empty"
    raise InputError(f"{path}: is {fault}. Check its name and format.")
