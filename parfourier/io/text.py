"""Text and numbers as people and their programs save them."""

import codecs
import gzip
import math
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from parfourier.errors import InputError

# Byte-order marks. UTF-32 comes first, since its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SPELLINGS = str.maketrans({"D": "e", "d": "e", "\N{MINUS SIGN}": "-"})
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
GZIP_MARK = b"\x1f\x8b"


def _wide_encoding(raw: bytes) -> str | None:
    """The encoding of text that has several bytes to a character, from its start."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    # A NUL near the start means UTF-16 with no mark.
    if encoding is None and b"\0" in raw[:4]:
        encoding = "utf-16-be" if raw[:1] == b"\0" else "utf-16-le"
    return encoding


def decode(raw: bytes, origin: object) -> str:
    """Text in any Unicode encoding, or else in Windows' Western one."""
    encoding = _wide_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"{origin}: is not text, or its {encoding.upper()} is damaged. Save it as UTF-8."
            ) from error
        text = raw.decode("cp1252", "replace")
    if "\0" in text:
        raise InputError(f"{origin}: holds binary data where text was expected. Check the file's name and format.")
    # Drop byte-order marks, no-break spaces and the Ctrl-Z that DOS ends a file with.
    return text.replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a")


def open_packed(path: Path) -> Any:
    """A file that is open for reading bytes, and is unpacked on the way if it is gzipped."""
    with path.open("rb") as file:
        is_packed = file.read(len(GZIP_MARK)) == GZIP_MARK
    return gzip.open(path) if is_packed else path.open("rb")


def read_lines(path: Path, most_bytes: float = math.inf) -> list[str]:
    """The lines of a text file, which may be gzipped. One of over `most_bytes` on disk is refused."""
    if most_bytes < path.stat().st_size:
        raise InputError(
            f"{path}: at {path.stat().st_size} bytes it is too large to be what its name says. Check the path."
        )
    return next(read_line_blocks(path, -1))


def read_line_blocks(path: Path, size: int) -> Iterator[list[str]]:
    """The same in blocks of about so many bytes, or in one for a size of -1. There is at least one."""
    with open_packed(path) as file:
        try:
            raw = file.read(size)
            # Only in encodings of single bytes is the end of a line sure to be one.
            raw += file.read() if _wide_encoding(raw) else b""
            while True:
                raw += file.readline()
                yield decode(raw, path).replace("\r\n", "\n").replace("\r", "\n").removesuffix("\n").split("\n")
                if not (raw := file.read(size)):
                    return
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise InputError(f"{path}: the gzip data are damaged ({error}). Copy the file again.") from error


def standard_spelling(number: str) -> str:
    """A number with Fortran's D exponent written as e, and a typographic minus sign as a hyphen."""
    return number.translate(_SPELLINGS)


def is_number(text: str) -> bool:
    """Whether text is a plain decimal number, in any spelling that `standard_spelling` knows."""
    return bool(_NUMBER.fullmatch(standard_spelling(text)))


def to_number(text: str, where: str) -> float:
    """A finite number. `where` begins the error message."""
    value = float(standard_spelling(text)) if is_number(text) else math.nan
    if not math.isfinite(value):
        hint = " Write decimals with a point, and no thousands separators." if "," in text else ""
        raise InputError(f"{where}: {text[:40]!r} is not a number.{hint}")
    return value


def printable(text: str) -> str:
    """Text from a file, safe for one line of a terminal or of another file."""
    return "".join(character if character.isprintable() else "?" for character in text)
