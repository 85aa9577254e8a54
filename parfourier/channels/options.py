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


def _channel_ranges(given: Any) -> tuple[tuple[int, int], ...]:
    """(first, last) of each item in text such as "0:15,200", or in a sequence of numbers."""
    text = given if isinstance(given, str) else ",".join(map(str, np.ravel(given).tolist()))
    ranges = []
    for item in filter(None, re.split(r"[,;\s]+", re.sub(r"\s*[:-]\s*", ":", text))):
        match = re.fullmatch(r"([0-9]{1,9})(?::([0-9]{1,9}))?", item)
        if not match:
            raise InputError(f"--ignore-channels takes numbers and ranges such as 0:15,200, and not {item[:40]!r}")
        first, last = sorted((int(match[1]), int(match[2] or match[1])))
        ranges.append((first, last))
    return tuple(ranges)


@dataclass(frozen=True)
class ChannelOptions:
    """See `parfourier.search`. They are kept as plain values.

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
        def put(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        if self.dm is not None:
            given = self.dm if isinstance(self.dm, list | tuple) or np.ndim(self.dm) else [self.dm]
            values = [float(in_unit(value, _DM_UNIT, "dm")) for value in given]
            if not (len(values) in (1, 2) and 0 <= values[0] <= values[-1] < math.inf):
                raise InputError("--dm takes one dispersion measure from 0 up, or the lowest and then the highest")
            put("dm", (values[0], values[-1]))
        if self.dm_step is not None:
            put("dm_step", float(in_unit(self.dm_step, _DM_UNIT, "dm_step")))
            if not 0 < (self.dm_step or 0) < math.inf:
                raise InputError(f"--dm-step must be above 0, not {self.dm_step:g}")
        if self.ignore_channels is not None:
            put("ignore_channels", _channel_ranges(self.ignore_channels))
        put("mask", self.mask and os.fspath(self.mask))
        if self.polarisations is not None:
            put("polarisations", self.polarisations.upper())
            if self.polarisations not in POLARISATION_TYPES:
                raise InputError(f"--polarisations must be AABB or IQUV, not {self.polarisations!r}")

    @property
    def files(self) -> list[Path]:
        """Those that the options name, and that the result therefore depends on."""
        return [Path(self.mask)] if self.mask else []

    def refuse_for(self, origin: object) -> None:
        """Raise an error if any was given for this input, which has only one channel."""
        if given := [name for name, value in vars(self).items() if value is not None]:
            flag = given[0].replace("_", "-")
            raise InputError(f"{origin}: --{flag} is for a filterbank or a PSRFITS file. Leave it out.")
