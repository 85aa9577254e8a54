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
# As a fraction of the speed of light. The fastest pulsars known move at about a thousandth.
_FASTEST_ORBIT = 0.02


@dataclass(frozen=True)
class SearchOptions:
    """The range of a search and the least sigma to report. See `parfourier.search` for each."""

    zmax: float | None = None
    wmax: float = 0
    numharm: int = 8
    fmin: float | None = None
    fmax: float | None = None
    sigma: float = 2
    orbit_period: tuple[float, float] | None = None
    orbit_radius: float | None = None

    def __post_init__(self) -> None:
        # Plain numbers give one fingerprint however they were typed.
        object.__setattr__(self, "numharm", operator.index(self.numharm))
        for name, unit in (
            ("zmax", ""),
            ("wmax", ""),
            ("fmin", "Hz"),
            ("fmax", "Hz"),
            ("sigma", ""),
            ("orbit_radius", "s"),
        ):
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
        self._check_orbits()

    def _check_orbits(self) -> None:
        if (self.orbit_period is None) != (self.orbit_radius is None):
            raise InputError("a search for orbits needs both --orbit-period LOW HIGH and --orbit-radius MAX")
        if self.orbit_period is None or self.orbit_radius is None:
            return
        periods = tuple(float(in_unit(period, "s", "orbit_period")) for period in self.orbit_period)
        object.__setattr__(self, "orbit_period", periods)
        if not (len(periods) == 2 and 0 < periods[0] <= periods[1] and periods[0] < math.inf):
            raise InputError("--orbit-period takes the shortest period in seconds, then the longest")
        if not 0 < 2 * math.pi * self.orbit_radius < _FASTEST_ORBIT * periods[0]:
            raise InputError(
                f"--orbit-radius is a sin i in light-seconds. It must be above 0, and keep an orbit of "
                f"{periods[0]:g} s below {_FASTEST_ORBIT} of the speed of light."
            )

    @property
    def may_drift(self) -> bool:
        """Whether any z or w but 0 may be searched."""
        return self.zmax != 0 or self.wmax != 0

    def zmax_for(self, observation: Observation) -> float:
        """`zmax`, or its default. Stars keep their periods, so it is 0 for a curve that is uneven or in days."""
        is_star = observation.kind == "lightcurve" and (
            not observation.dt or observation.header.get("time_unit") == "d"
        )
        return _USUAL_ZMAX * (not is_star) if self.zmax is None else self.zmax
