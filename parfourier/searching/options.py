"""The options that say what a search covers."""

import math
import operator
from dataclasses import dataclass

from parfourier.errors import InputError
from parfourier.observation import Observation
from parfourier.quantities import in_unit
from parfourier.spectrum.ranges import check_band

_NUMHARMS = (1, 2, 4, 8, 16, 32, 64, 128)
# The largest --zmax, in bins. A signal that drifts further is better sought in shorter stretches of the data.
_MAX_Z_BINS = 4000
# The largest --wmax, in bins. A signal with more jerk is better sought in shorter stretches of the data.
_MAX_W_BINS = 10000
# The lowest --sigma. Noise gives about 50 candidates above it.
_MIN_SIGMA = -10
DEFAULT_ZMAX = 200.0
# The fastest orbit, as a fraction of the speed of light. The fastest pulsars known move at about a thousandth.
_MAX_ORBIT_SPEED = 0.02
# The options that are single floats, and the unit that a quantity is converted to for each.
_FLOAT_UNITS = {"zmax": "", "wmax": "", "fmin": "Hz", "fmax": "Hz", "sigma": "", "orbit_radius": "s"}


def _check_drift(name: str, value: float, limit: int) -> None:
    if not 0 <= value <= limit:
        raise InputError(f"--{name} must be from 0 to {limit}, not {value:g}. Search a shorter stretch of data.")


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
        self._make_plain()
        if self.numharm not in _NUMHARMS:
            raise InputError(f"--numharm must be 1, 2, 4, 8, 16, 32, 64 or 128, not {self.numharm}")
        _check_drift("zmax", self.zmax or 0, _MAX_Z_BINS)
        _check_drift("wmax", self.wmax, _MAX_W_BINS)
        if not _MIN_SIGMA <= self.sigma < math.inf:
            raise InputError(f"--sigma must be a number from {_MIN_SIGMA} up, not {self.sigma:g}")
        check_band(self.fmin, self.fmax)
        self._check_orbits()

    def _make_plain(self) -> None:
        """Turn the options into plain numbers, which give one fingerprint however they were typed."""
        object.__setattr__(self, "numharm", operator.index(self.numharm))
        for name, unit in _FLOAT_UNITS.items():
            value = getattr(self, name)
            if value is not None:
                object.__setattr__(self, name, float(in_unit(value, unit, name)))

    def _check_orbits(self) -> None:
        if (self.orbit_period is None) != (self.orbit_radius is None):
            raise InputError("a search for orbits needs both --orbit-period LOW HIGH and --orbit-radius MAX")
        if self.orbit_period is None or self.orbit_radius is None:
            return
        periods = tuple(float(in_unit(period, "s", "orbit_period")) for period in self.orbit_period)
        object.__setattr__(self, "orbit_period", periods)
        if not (len(periods) == 2 and 0 < periods[0] <= periods[1] and periods[0] < math.inf):
            raise InputError("--orbit-period takes the shortest period in seconds, then the longest")
        if not 0 < 2 * math.pi * self.orbit_radius < _MAX_ORBIT_SPEED * periods[0]:
            raise InputError(
                f"--orbit-radius is a sin i in light-seconds. It must be above 0, and keep an orbit of "
                f"{periods[0]:g} s below {_MAX_ORBIT_SPEED} of the speed of light."
            )

    @property
    def may_drift(self) -> bool:
        """Whether any z or w but 0 may be searched."""
        return self.zmax != 0 or self.wmax != 0

    def zmax_for(self, observation: Observation) -> float:
        """`zmax`, or its default. Stars keep their periods, so it is 0 for a curve that is uneven or in days."""
        if self.zmax is not None:
            return self.zmax
        if observation.kind != "lightcurve":
            return DEFAULT_ZMAX
        is_star = not observation.dt or observation.header.get("time_unit") == "d"
        return 0.0 if is_star else DEFAULT_ZMAX
