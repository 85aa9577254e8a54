"""What a filterbank or a search-mode PSRFITS file holds: runs of spectra, which are read a few at a time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from parfourier.errors import InputError

# The sizes of a value that both formats allow.
BIT_DEPTHS = (1, 2, 4, 8, 16, 32)
# How many of the leading polarisations add up to the total intensity, by the name of their kind in PSRFITS.
_SUMMED_POLARISATIONS = {"AABB": 2, "AABBCRCI": 2, "IQUV": 1, "AA+BB": 1, "INTEN": 1}
# The kinds that --polarisations can name.
POLARISATION_TYPES = ("AABB", "IQUV")


class Run(NamedTuple):
    """Spectra that follow each other with no gap.

    Attributes:
        start: the number of the first in time, counting any that are missing.
        length: how many there are.
        start_in_file: the number of the first among those that its file stores.
    """

    start: int
    length: int
    start_in_file: int


@dataclass(frozen=True)
class RawFile:
    """One file of spectra.

    Attributes:
        dt: the seconds from one spectrum to the next.
        megahertz: the centre of each channel, in the order of the file.
        runs: the spectra that it holds, in order of time. Their `start` counts from the epoch.
        read: fills rows of float32 with the total intensity, from a stored spectrum on. Discarded values are NaN.
        epoch: the MJD of spectrum 0 as (day, fraction), if it is known.
        header: other facts, for `Observation.header`.
    """

    origin: str
    dt: float
    megahertz: np.ndarray
    runs: tuple[Run, ...]
    read: Callable[[int, np.ndarray], None]
    epoch: tuple[int, float] | None
    source: str
    barycentred: bool
    header: Mapping[str, Any]


@cache
def _values_of_bytes(bits: int, is_first_highest: bool) -> np.ndarray:
    """For each of the 256 bytes, the values packed in it, as the bytes of one wide integer.

    One look-up in this table then unpacks a whole byte.
    """
    shifts = np.arange(0, 8, bits)
    if is_first_highest:
        shifts = shifts[::-1]
    mask = (1 << bits) - 1
    values = (np.arange(256)[:, None] >> shifts) & mask
    return values.astype(np.uint8).view(f"u{shifts.size}").ravel()


def unpack_bits(raw: np.ndarray, bits: int, is_first_highest: bool) -> np.ndarray:
    """A byte for each value of 1, 2 or 4 bits in `raw`. Each byte starts in its highest bits or in its lowest."""
    return _values_of_bytes(bits, is_first_highest).take(raw).view(np.uint8)


def summed_polarisations(count: int, kind: str | None, origin: object) -> int:
    """How many of the first of `count` polarisations make up the total intensity. `kind` may be unknown."""
    if kind in _SUMMED_POLARISATIONS:
        return min(_SUMMED_POLARISATIONS[kind], count)
    if count > 2:
        raise InputError(
            f"{origin}: holds {count} polarisations of no known kind. Give --polarisations AABB to sum the first "
            "two, or IQUV to take the first."
        )
    return count
