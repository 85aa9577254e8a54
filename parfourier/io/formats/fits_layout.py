"""Walk through the headers of a FITS file before astropy does, to see that it is whole and within the limits."""

import math
import re
from pathlib import Path
from typing import Any

from parfourier.errors import InputError
from parfourier.io.disk.packing import check_packing, open_packed

# The bytes that every part of a FITS file is padded to a multiple of.
BLOCK = 2880
_CARD_BYTES = 80
# The standard allows no more columns or axes than this.
_MAX_FIELDS = 999
# XMM-Newton's event lists have about a hundred extensions.
MAX_EXTENSIONS = 2000
# In all the headers together. The longest histories have a few thousand.
MAX_CARDS = 200_000
# A mostly empty image or light curve packs very well, so any gzipped file may unpack to this many bytes.
_ALWAYS_UNPACKED = 128 << 20
_SIZE_CARD = re.compile(rb"(BITPIX|NAXIS\d{0,3}|PCOUNT|GCOUNT|TFIELDS) *= *([+-]?\d+)")


def _read_header(file: Any, path: Path, max_cards: int) -> tuple[dict[str, int], int] | None:
    """The next header's integers that set its size, and its count of cards. None if no header follows."""
    sizes: dict[str, int] = {}
    block = file.read(BLOCK)
    if not block.startswith((b"SIMPLE", b"XTENSION")):
        return None
    for count in range(0, max_cards, BLOCK // _CARD_BYTES):
        for start in range(0, len(block), _CARD_BYTES):
            if block[start : start + _CARD_BYTES].rstrip(b" \0") == b"END":
                return sizes, count + BLOCK // _CARD_BYTES
            if match := _SIZE_CARD.match(block, start, start + _CARD_BYTES):
                sizes.setdefault(match[1].decode(), int(match[2]))
        if not (block := file.read(BLOCK)):
            raise InputError(f"{path}: is cut short, since it ends within a FITS header. Copy it again.")
    raise InputError(f"{path}: its headers have over {MAX_CARDS} cards, which is the limit. Remove some history.")


def _data_bytes(sizes: dict[str, int], path: Path) -> int:
    """The length of the data that follow a header, without their padding."""
    for name, value in sizes.items():
        if name != "BITPIX" and not 0 <= value <= (_MAX_FIELDS if name in ("NAXIS", "TFIELDS") else 2**62):
            raise InputError(f"{path}: a FITS header is damaged, since {name} cannot be {value}. Copy it again.")
    axes = [sizes.get(f"NAXIS{number}", 0) for number in range(1, sizes.get("NAXIS", 0) + 1)]
    if not axes:
        return 0
    return abs(sizes.get("BITPIX", 8)) // 8 * sizes.get("GCOUNT", 1) * (sizes.get("PCOUNT", 0) + math.prod(axes))


def _skip(file: Any, count: int) -> bool:
    """Move on by so many bytes, and tell whether the file held them all."""
    if not count:
        return True
    try:
        file.seek(file.tell() + count - 1)
    except (OverflowError, ValueError, OSError) as error:
        if isinstance(error, OSError) and error.errno is None:
            raise
        return False
    return bool(file.read(1))


def check_layout(path: Path) -> int:
    """Refuse a FITS file that is cut short or beyond the limits. Returns its bytes, once unpacked."""
    check_packing(path, _ALWAYS_UNPACKED)
    cards = 0
    with open_packed(path) as file:
        for number in range(MAX_EXTENSIONS + 2):
            if (header := _read_header(file, path, MAX_CARDS - cards)) is None:
                return file.tell()
            sizes, own_cards = header
            cards += own_cards
            size = _data_bytes(sizes, path)
            if not _skip(file, size):
                raise InputError(
                    f"{path}: is cut short, since it ends within the {size} bytes of extension {number}. Copy it again."
                )
            file.read(-size % BLOCK)
    raise InputError(f"{path}: has over {MAX_EXTENSIONS} extensions, which is the limit. Copy out the one to search.")
