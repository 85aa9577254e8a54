"""The options that say what a search covers."""

import math
import operator
from dataclasses import dataclass

from parfourier.errors import InputError
from parfourier.observation import Observation
from parfourier.quantities import in_unit
from parfourier.spectrum.ranges import check_band

NUMHARMS = (1, 2, 4, 8, 16, 32, 64, 128)
# In bins. A signal that drifts further is better sought in shorter stretches of the data.
MOST_Z, MOST_W = 4000, 10000
LEAST_SIGMA = -10
_USUAL_ZMAX = 200.0


@dataclass(frozen=True)
class SearchOptions:
    """The range of a search and the least sigma to report. See `parfourier.search` for each."""

    zmax: float | None = None
    wmax: float = 0
    numharm: int = 8
    fmin: float | None = None
    fmax: float | None = None
    sigma: float = 2

    def __post_init__(self) -> None:
        # Plain numbers give one fingerprint however they were typed.
        object.__setattr__(self, "numharm", operator.index(self.numharm))
        for name, unit in (("zmax", ""), ("wmax", ""), ("fmin", "Hz"), ("fmax", "Hz"), ("sigma", "")):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, float(in_unit(getattr(self, name), unit, name)))
        if self.numharm not in NUMHARMS:
            raise InputError(f"--numharm must be 1, 2, 4, 8, 16, 32, 64 or 128, not {self.numharm}")
        for name, value, most in (("zmax", self.zmax or 0, MOST_Z), ("wmax", self.wmax, MOST_W)):
            if not 0 <= value <= most:
                raise InputError(f"--{name} must be from 0 to {most}, not {value:g}. Search a shorter stretch of data.")
        if not LEAST_SIGMA <= self.sigma < math.inf:
            raise InputError(f"--sigma must be a number from {LEAST_SIGMA} up, not {self.sigma:g}")
        check_band(self.fmin, self.fmax)

    def zmax_for(self, observation: Observation) -> float:
        """`zmax`, or its default. Stars keep their periods, so it is 0 for a curve that is uneven or in days."""
        is_star = observation.kind == "lightcurve" and (
            not observation.dt or observation.header.get("time_unit") == "d"
        )
        return _USUAL_ZMAX * (not is_star) if self.zmax is None else self.zmax
