"""Lists of interference to remove: PRESTO's .zaplist and .birds."""

import logging
from pathlib import Path
from typing import NamedTuple

from parfourier.errors import InputError
from parfourier.io.disk.text import read_lines, to_number

log = logging.getLogger(__name__)
# A line that asks for more harmonics than this is a mistake.
_MAX_HARMONICS = 100_000
# A frequency or a width beyond this is a mistake.
_MAX_HZ = 1e12
# A velocity over c beyond this is in the wrong unit. The Earth's is 1e-4.
_MAX_BARYV = 0.1
# The longest file that is read. The lists of big surveys have a few thousand lines.
_MAX_CHARACTERS = 8 << 20
# The most intervals in a list, harmonics included, which bounds its memory.
_MAX_INTERVALS = 500_000
# What PRESTO takes for a line's harmonics, grow and barycentric, where it leaves them out.
_DEFAULTS = [1, 0, 0]


class _Birdie(NamedTuple):
    """One line of a list: a periodic interference and its harmonics.

    Attributes:
        frequency, width: in Hz. The width is the full one.
        grows: whether harmonic k is k times as wide.
    """

    frequency: float
    width: float
    harmonics: int
    grows: bool
    is_barycentric: bool

    def intervals(self, baryv: float) -> list[tuple[float, float]]:
        """The (low, high) Hz of each harmonic, as seen at the barycentre."""
        doppler = 1 if self.is_barycentric else 1 + baryv
        intervals = []
        for k in range(1, self.harmonics + 1):
            centre = k * self.frequency
            width = k * self.width if self.grows else self.width
            intervals.append(((centre - width / 2) * doppler, (centre + width / 2) * doppler))
        return intervals


def _parse_line(line: str, where: str) -> _Birdie:
    """A line that has no comment and is not blank. `where` begins any error message."""
    if line.startswith("P"):
        raise InputError(f"{where}: there is no pulsar catalogue here. Write `frequency width harmonics 0 1` instead.")
    values = [to_number(word, where) for word in line.removeprefix("B").split()]
    if not 2 <= len(values) <= 5:
        raise InputError(f"{where}: expected `frequency width [harmonics [grow [barycentric]]]`")
    frequency, width, *optional = values
    harmonics, grow, barycentric = optional + _DEFAULTS[len(optional) :]
    is_count = 1 <= harmonics <= _MAX_HARMONICS and harmonics % 1 == 0
    if not (0 <= frequency < _MAX_HZ and 0 <= width < _MAX_HZ and is_count):
        raise InputError(f"{where}: needs a frequency and a width in Hz from 0 up, and 1 to {_MAX_HARMONICS} harmonics")
    return _Birdie(frequency, width, int(harmonics), bool(grow), bool(barycentric) or line.startswith("B"))


def read_zaplist(path: Path, baryv: float = 0.0, only_barycentric: bool = False) -> tuple[tuple[float, float], ...]:
    """The (low, high) intervals in Hz that a list says to zap, in order.

    A line is `[B] frequency width [harmonics [grow [barycentric]]]`, which covers both formats.
    Frequencies that are not barycentric are multiplied by 1 + baryv, or left out if `only_barycentric`.
    """
    if not abs(baryv) < _MAX_BARYV:
        raise InputError(f"--baryv is a fraction of the speed of light, about 1e-4 at most, not {baryv:g}")
    zaps: list[tuple[float, float]] = []
    for number, line in enumerate(read_lines(path, _MAX_CHARACTERS), 1):
        entry = line.split("#")[0].strip()
        if not entry:
            continue
        where = f"{path}, line {number}"
        birdie = _parse_line(entry, where)
        if len(zaps) + birdie.harmonics > _MAX_INTERVALS:
            raise InputError(
                f"{where}: the list has over {_MAX_INTERVALS} frequencies, which is the limit. Shorten it."
            )
        if birdie.is_barycentric or not only_barycentric:
            zaps += birdie.intervals(baryv)
    if not (zaps or only_barycentric):
        log.warning("%s: lists no frequencies, so nothing is zapped", path)
    return tuple(sorted(zaps))
