"""Walk through the headers of a FITS file before astropy does, to see that it is whole and within the limits."""

import math
import re
from pathlib import Path
from typing import Any

from parfourier.errors import InputError
from parfourier.io.disk.packing import check_packing, open_maybe_gzipped

# The bytes that every part of a FITS file is padded to a multiple of.
BLOCK_BYTES = 2880
# The length of a card, which is one line of a header.
_CARD_BYTES = 80
_CARDS_PER_BLOCK = BLOCK_BYTES // _CARD_BYTES
# The standard allows no more columns or axes than this.
_MAX_FIELDS = 999
# A length or a count beyond this shows a damaged header, since an offset in a file has only 63 bits.
_MAX_LENGTH = 2**62
# The most extensions in a file. XMM-Newton's event lists have about a hundred.
_MAX_EXTENSIONS = 2000
# The most cards in all the headers together. The longest histories have a few thousand.
_MAX_CARDS = 200_000
# A mostly empty image or light curve packs very well, so any gzipped file may unpack to this size.
_ALWAYS_UNPACKED_BYTES = 128 << 20
# A card that sets the size of the data, with its name and its value.
_SIZE_CARD = re.compile(rb"(BITPIX|NAXIS\d{0,3}|PCOUNT|GCOUNT|TFIELDS) *= *([+-]?\d+)")


def padding_after(size: int) -> int:
    """How many bytes of padding fill the last block of `size` bytes."""
    return -size % BLOCK_BYTES


def _read_header(file: Any, path: Path, max_cards: int) -> tuple[dict[str, int], int] | None:
    """The next header's integers that set its size, and its count of cards. None if no header follows."""
    sizes: dict[str, int] = {}
    block = file.read(BLOCK_BYTES)
    if not block.startswith((b"SIMPLE", b"XTENSION")):
        return None
    for earlier_cards in range(0, max_cards, _CARDS_PER_BLOCK):
        for start in range(0, len(block), _CARD_BYTES):
            card = block[start : start + _CARD_BYTES]
            if card.rstrip(b" \0") == b"END":
                return sizes, earlier_cards + _CARDS_PER_BLOCK
            if match := _SIZE_CARD.match(card):
                sizes.setdefault(match[1].decode(), int(match[2]))
        block = file.read(BLOCK_BYTES)
        if not block:
            raise InputError(f"{path}: is cut short, since it ends within a FITS header. Copy it again.")
    raise InputError(f"{path}: its headers have over {_MAX_CARDS} cards, which is the limit. Remove some history.")


def _data_bytes(sizes: dict[str, int], path: Path) -> int:
    """The length of the data that follow a header, without their padding, by the standard's formula."""
    for name, value in sizes.items():
        limit = _MAX_FIELDS if name in ("NAXIS", "TFIELDS") else _MAX_LENGTH
        # BITPIX is negative for floats.
        if name != "BITPIX" and not 0 <= value <= limit:
            raise InputError(f"{path}: a FITS header is damaged, since {name} cannot be {value}. Copy it again.")
    axes = [sizes.get(f"NAXIS{number}", 0) for number in range(1, sizes.get("NAXIS", 0) + 1)]
    if not axes:
        return 0
    element_bytes = abs(sizes.get("BITPIX", 8)) // 8
    return element_bytes * sizes.get("GCOUNT", 1) * (sizes.get("PCOUNT", 0) + math.prod(axes))


def _skip(file: Any, count: int) -> bool:
    """Move on by `count` bytes, and tell whether the file held them all."""
    if not count:
        return True
    try:
        file.seek(file.tell() + count - 1)
    except (OverflowError, ValueError, OSError) as error:
        # An OSError with no number is gzip's, and means damage.
        if isinstance(error, OSError) and error.errno is None:
            raise
        return False
    return bool(file.read(1))


def check_layout(path: Path) -> int:
    """Refuse a FITS file that is cut short or beyond the limits. Returns its bytes, once unpacked."""
    check_packing(path, _ALWAYS_UNPACKED_BYTES)
    cards = 0
    with open_maybe_gzipped(path) as file:
        # One round is for the primary header, and one finds that no header follows the last extension.
        for number in range(_MAX_EXTENSIONS + 2):
            header = _read_header(file, path, _MAX_CARDS - cards)
            if header is None:
                return file.tell()
            sizes, header_cards = header
            cards += header_cards
            size = _data_bytes(sizes, path)
            if not _skip(file, size):
                raise InputError(
                    f"{path}: is cut short, since it ends within the {size} bytes of extension {number}. Copy it again."
                )
            file.read(padding_after(size))
    raise InputError(f"{path}: has over {_MAX_EXTENSIONS} extensions, which is the limit. Copy out the one to search.")
