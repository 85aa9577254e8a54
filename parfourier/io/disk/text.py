"""Text and numbers as people and their programs save them."""

import codecs
import io
import math
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import NoReturn

from parfourier.errors import InputError
from parfourier.io.disk.packing import check_packing, open_maybe_gzipped
from parfourier.io.disk.signatures import refuse_other_kind, start_of
from parfourier.parallel.memory import format_size

# Byte-order marks. UTF-32 comes first, since its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STANDARD_SPELLINGS = str.maketrans({"D": "e", "d": "e", "\N{MINUS SIGN}": "-"})
# No measurement needs an exponent of more digits, and Decimal cannot hold some.
_NUMBER = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]{1,4})?")
# The widest survey tables have rows of a few thousand characters.
_MAX_LINE_CHARACTERS = 100_000
# A short series of mostly zeros packs very well, so any gzipped text may unpack to this many bytes.
_ALWAYS_UNPACKED_BYTES = 16 << 20
# The most bytes in a line that is within the limit, since a character of UTF-8 has up to 4.
_MAX_LINE_BYTES = 4 * _MAX_LINE_CHARACTERS
# The characters that `read_lines` decodes at a time.
_CHARACTERS_PER_BLOCK = 1 << 20


def _wide_encoding(start: bytes) -> str | None:
    """The kind of UTF-16 or UTF-32 that a file's first bytes show; None for any other encoding."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    # A NUL near the start means UTF-16 with no mark.
    if b"\0" in start[:4]:
        return "utf-16-be" if start.startswith(b"\0") else "utf-16-le"
    return None


def _refuse_binary(path: Path, start: bytes) -> NoReturn:
    """Refuse a file that is not text, and say what its first bytes show it to be."""
    refuse_other_kind(path, start, "text")
    if start.startswith(tuple(mark for mark, _ in _BYTE_ORDER_MARKS)):
        raise InputError(f"{path}: starts as UTF-16 or UTF-32 text, but does not go on so. Save it again as UTF-8.")
    raise InputError(f"{path}: holds binary data of no known format, where text was expected. Check its name.")


def _from_single_bytes(text: str) -> str:
    """Text that was read as Latin-1, decoded again as UTF-8, or else in Windows' Western encoding."""
    raw = text.encode("latin-1")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def _text_blocks(path: Path, size: int) -> Iterator[str]:
    """A file's text in runs of whole lines of about `size` characters, whatever its encoding and line endings."""
    start = start_of(path)
    wide_encoding = _wide_encoding(start)
    # Latin-1 takes any bytes, so the choice among the other encodings can be made for each block.
    with open_maybe_gzipped(path) as file, io.TextIOWrapper(file, wide_encoding or "latin-1") as reader:
        try:
            while text := reader.read(size) + reader.readline(_MAX_LINE_BYTES + 1):
                if "\0" in text:
                    _refuse_binary(path, start)
                if not wide_encoding:
                    text = _from_single_bytes(text)
                # Drop byte-order marks, no-break spaces and the Ctrl-Z that DOS ends a file with.
                yield text.replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a")
        except UnicodeError:
            _refuse_binary(path, start)


def read_line_blocks(path: Path, size: int, max_characters: float = math.inf) -> Iterator[list[str]]:
    """The lines of a text file, which may be gzipped, in blocks of about `size` characters. There is at least one."""
    if max_characters > _ALWAYS_UNPACKED_BYTES:
        check_packing(path, _ALWAYS_UNPACKED_BYTES)
    characters = 0
    for text in _text_blocks(path, size):
        characters += len(text)
        if characters > max_characters:
            raise InputError(
                f"{path}: holds over {format_size(max_characters)} of text, which is the limit for such a file. "
                "Check the path."
            )
        lines = text.removesuffix("\n").split("\n")
        if max(map(len, lines)) > _MAX_LINE_CHARACTERS:
            raise InputError(
                f"{path}: has a line of over {_MAX_LINE_CHARACTERS} characters, which is the limit. "
                "Give each row a line of its own."
            )
        yield lines
    if not characters:
        yield [""]


def read_lines(path: Path, max_characters: float = math.inf) -> list[str]:
    """All the lines of a text file. One that unpacks to more than `max_characters` is refused."""
    return list(chain.from_iterable(read_line_blocks(path, _CHARACTERS_PER_BLOCK, max_characters)))


def standard_spelling(number: str) -> str:
    """A number with Fortran's D exponent written as e, and a typographic minus sign as a hyphen."""
    return number.translate(_STANDARD_SPELLINGS)


def is_number(text: str) -> bool:
    """Whether text is a plain decimal number, in any spelling that `standard_spelling` knows."""
    return bool(_NUMBER.fullmatch(standard_spelling(text)))


def to_number(text: str, where: str) -> float:
    """The finite number that a text must hold. `where` begins the error message."""
    value = float(standard_spelling(text)) if is_number(text) else math.nan
    if not math.isfinite(value):
        hint = " Write decimals with a point, and no thousands separators." if "," in text else ""
        raise InputError(f"{where}: {text[:40]!r} is not a number.{hint}")
    return value


def printable(text: str) -> str:
    """Text from a file, safe for one line of a terminal or of another file."""
    return "".join(character if character.isprintable() else "?" for character in text)
