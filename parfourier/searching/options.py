"""The settings that decide a search's result."""

import math
from dataclasses import dataclass

from parfourier.errors import InputError

NORMALISATIONS = ("median", "mean", "variance", "photon")
NUMHARMS = (1, 2, 4, 8, 16, 32)
MOST_Z, MOST_W = 4000, 10000
LEAST_SIGMA = -10


@dataclass(frozen=True)
class SearchOptions:
    """See `parfourier.search`. `zaps` holds (low, high) intervals in Hz."""

    zmax: float = 200
    wmax: float = 0
    numharm: int = 8
    fmin: float | None = None
    fmax: float | None = None
    sigma: float = 2
    normalise: str = "median"
    zaps: tuple[tuple[float, float], ...] = ()

    def __post_init__(self) -> None:
        if self.numharm not in NUMHARMS:
            raise InputError(f"--numharm must be 1, 2, 4, 8, 16 or 32, not {self.numharm}")
        for name, value, most in (("zmax", self.zmax, MOST_Z), ("wmax", self.wmax, MOST_W)):
            if not 0 <= value <= most:
                raise InputError(f"--{name} must be from 0 to {most}, not {value:g}. Search a shorter stretch of data.")
        if not LEAST_SIGMA <= self.sigma < math.inf:
            raise InputError(f"--sigma must be a number from {LEAST_SIGMA} up, not {self.sigma:g}")
        if self.fmin is not None and not 0 <= self.fmin < math.inf:
            raise InputError(f"--fmin must be a frequency from 0 Hz up, not {self.fmin:g}")
        if self.fmax is not None and not (self.fmin or 0) < self.fmax < math.inf:
            raise InputError(f"--fmax must be a frequency above --fmin ({self.fmin or 0:g} Hz), not {self.fmax:g}")
        if self.normalise not in NORMALISATIONS:
            raise InputError(f"--normalise must be one of {', '.join(NORMALISATIONS)}, not {self.normalise!r}")
