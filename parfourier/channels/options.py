"""The options that apply to multi-channel radio data."""

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from parfourier.errors import InputError
from parfourier.io.formats.raw_files import POLARISATION_TYPES
from parfourier.quantities import in_unit

_DM_UNIT = "pc/cm3"


def _dm_range(given: Any) -> tuple[float, float]:
    """The (lowest, highest) DM in pc/cm³, from one DM or a pair."""
    is_sequence = isinstance(given, list | tuple) or np.ndim(given) > 0
    dms = [float(in_unit(dm, _DM_UNIT, "dm")) for dm in (given if is_sequence else [given])]
    if not (len(dms) in (1, 2) and 0 <= dms[0] <= dms[-1] < math.inf):
        raise InputError("--dm takes one dispersion measure from 0 up, or the lowest and then the highest")
    return dms[0], dms[-1]


def _dm_step(given: Any) -> float:
    """The step between trials in pc/cm³."""
    step = float(in_unit(given, _DM_UNIT, "dm_step"))
    if not 0 < step < math.inf:
        raise InputError(f"--dm-step must be above 0, not {step:g}")
    return step


def _channel_ranges(given: Any) -> tuple[tuple[int, int], ...]:
    """(first, last) of each item in text such as "0:15,200", or in a sequence of numbers."""
    text = given if isinstance(given, str) else ",".join(map(str, np.ravel(given).tolist()))
    # A range may also be written with a hyphen, or with spaces round its sign.
    text = re.sub(r"\s*[:-]\s*", ":", text)
    items = [item for item in re.split(r"[,;\s]+", text) if item]
    ranges = []
    for item in items:
        match = re.fullmatch(r"([0-9]{1,9})(?::([0-9]{1,9}))?", item)
        if not match:
            raise InputError(f"--ignore-channels takes numbers and ranges such as 0:15,200, and not {item[:40]!r}")
        first, last = sorted((int(match[1]), int(match[2] or match[1])))
        ranges.append((first, last))
    return tuple(ranges)


def _polarisations(given: str) -> str:
    """The name of the polarisations' order, in capitals."""
    name = given.upper()
    if name not in POLARISATION_TYPES:
        raise InputError(f"--polarisations must be AABB or IQUV, not {name!r}")
    return name


@dataclass(frozen=True)
class ChannelOptions:
    """The options of `parfourier.search` for raw data, checked and turned into plain values.

    Attributes:
        dm: the (lowest, highest) to search, which are the same for one DM.
        ignore_channels: (first, last) ranges. Channel 0 has the lowest frequency.
    """

    dm: Any = None
    dm_step: float | None = None
    ignore_channels: Any = None
    mask: Any = None
    polarisations: str | None = None

    def __post_init__(self) -> None:
        # The dataclass is frozen, so its fields cannot be assigned to.
        if self.dm is not None:
            object.__setattr__(self, "dm", _dm_range(self.dm))
        if self.dm_step is not None:
            object.__setattr__(self, "dm_step", _dm_step(self.dm_step))
        if self.ignore_channels is not None:
            object.__setattr__(self, "ignore_channels", _channel_ranges(self.ignore_channels))
        if self.mask:
            object.__setattr__(self, "mask", os.fspath(self.mask))
        if self.polarisations is not None:
            object.__setattr__(self, "polarisations", _polarisations(self.polarisations))

    @property
    def files(self) -> list[Path]:
        """The files that the options name, and that the result therefore depends on."""
        return [Path(self.mask)] if self.mask else []

    def refuse_for(self, origin: object) -> None:
        """Raise an error if any of these options was given for an input that has only one channel."""
        for name, value in vars(self).items():
            if value is not None:
                flag = name.replace("_", "-")
                raise InputError(f"{origin}: --{flag} is for a filterbank or a PSRFITS file. Leave it out.")
