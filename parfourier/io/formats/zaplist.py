"""Lists of interference to remove: PRESTO's .zaplist and .birds."""

import logging
from pathlib import Path

from parfourier.errors import InputError
from parfourier.io.disk.text import read_lines, to_number

log = logging.getLogger(__name__)
# Values beyond these are mistakes: harmonics on one line, Hz, and a velocity over c.
_MOST_HARMONICS, _HIGHEST_FREQUENCY, _FASTEST = 100_000, 1e12, 0.1
# The lists of big surveys have a few thousand lines.
_MAX_CHARACTERS = 8 << 20
_MAX_INTERVALS = 500_000


def read_zaplist(path: Path, baryv: float = 0.0, only_barycentric: bool = False) -> tuple[tuple[float, float], ...]:
    """(low, high) intervals in Hz.

    A line is `[B] frequency width [harmonics [grow [barycentric]]]`, which covers both formats.
    Frequencies that are not barycentric are multiplied by 1 + baryv.
    """
    if not abs(baryv) < _FASTEST:
        raise InputError(f"--baryv is a fraction of the speed of light, about 1e-4 at most, not {baryv:g}")
    zaps: list[tuple[float, float]] = []
    for number, line in enumerate(read_lines(path, _MAX_CHARACTERS), 1):
        where, line = f"{path}, line {number}", line.split("#")[0].strip()
        if line.startswith("P"):
            raise InputError(
                f"{where}: there is no pulsar catalogue here. Write `frequency width harmonics 0 1` instead."
            )
        if not line:
            continue
        values = [to_number(word, where) for word in line.removeprefix("B").split()]
        if not 2 <= len(values) <= 5:
            raise InputError(f"{where}: expected `frequency width [harmonics [grow [barycentric]]]`")
        frequency, width, harmonics, grow, is_barycentric = values + [1, 0, 0][len(values) - 2 :]
        if not (
            0 <= frequency < _HIGHEST_FREQUENCY
            and 0 <= width < _HIGHEST_FREQUENCY
            and 1 <= harmonics <= _MOST_HARMONICS
            and harmonics % 1 == 0
        ):
            raise InputError(
                f"{where}: needs a frequency and a width in Hz from 0 up, and 1 to {_MOST_HARMONICS} harmonics"
            )
        if len(zaps) + harmonics > _MAX_INTERVALS:
            raise InputError(
                f"{where}: the list has over {_MAX_INTERVALS} frequencies, which is the limit. Shorten it."
            )
        is_fixed = is_barycentric or line.startswith("B")
        doppler = 1 if is_fixed else 1 + baryv
        for k in range(1, int(harmonics) + 1) if is_fixed or not only_barycentric else ():
            half = width * (k if grow else 1) / 2
            zaps.append(((k * frequency - half) * doppler, (k * frequency + half) * doppler))
    if not (zaps or only_barycentric):
        log.warning("%s: lists no frequencies, so nothing is zapped", path)
    return tuple(sorted(zaps))
