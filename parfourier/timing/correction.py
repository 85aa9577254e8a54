"""The whole correction of one observation's times: to the barycentre, and then to the pulsar."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parfourier.errors import InputError
from parfourier.timing.binary import Binary
from parfourier.timing.interpolation import from_grid
from parfourier.timing.scales import Dates
from parfourier.timing.solar_system import SolarSystem
from parfourier.timing.spacecraft import Spacecraft

# The correction is computed at steps of so many seconds, and at least so often in a radian of a binary orbit.
# Cubics between them are good to a nanosecond.
_STEP, _STEPS_A_RADIAN = 16.0, 100
# Each round of the inversion gains a factor of v / c.
_INVERSION_ROUNDS = 5


@dataclass(frozen=True)
class Correction:
    """What is added to the times of one input, which are seconds from its epoch.

    Attributes:
        origin: how messages name the input.
        solar_system: None if the times are barycentred already.
        dispersion: the seconds by which the signal is later than it would be at infinite frequency.
        lead: the seconds by which a pulsar's irregular spin puts its pulses ahead, against the time.
    """

    origin: str
    dates: Dates
    solar_system: SolarSystem | None
    binary: Binary | None
    dispersion: float = 0.0
    lead: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def step(self) -> float:
        """The seconds over which it is as good as a cubic."""
        return min(_STEP, self.binary.fastest_seconds / _STEPS_A_RADIAN) if self.binary else _STEP

    def _smooth_part(self, elapsed: np.ndarray) -> np.ndarray:
        shift = self.solar_system.delay(elapsed) - self.dispersion if self.solar_system else self.dates.to_tdb(elapsed)
        shift = shift + self.lead(elapsed + shift) if self.lead else shift
        return shift - self.binary.delay(self.dates.epoch, elapsed + shift) if self.binary else shift

    def shift(self, times: np.ndarray) -> np.ndarray:
        """The seconds to add to finite times, in an array of any shape."""
        leaps = self.dates.leaps(times.ravel())
        return (from_grid(self._smooth_part, times.ravel() + leaps, self.step) + leaps).reshape(times.shape)

    @property
    def first_shift(self) -> float:
        """That at time 0, by which the epoch moves."""
        return float(self.shift(np.zeros(1))[0])

    def corrected(self, times: np.ndarray) -> np.ndarray:
        """Times as seconds from the corrected epoch."""
        return times + (self.shift(times) - self.first_shift)

    def lag(self, corrected: np.ndarray) -> np.ndarray:
        """What to add to such times to have the original ones again."""
        first, lag = self.first_shift, np.zeros(corrected.size)
        for _ in range(_INVERSION_ROUNDS):
            lag = first - self.shift(corrected + lag)
        return lag

    def doppler(self, times: np.ndarray) -> np.ndarray:
        """The factor at each time that the correction multiplies a local frequency by."""
        return 1 / (1 + self._smooth_part(times + 0.5) - self._smooth_part(times - 0.5))

    def check(self, times: np.ndarray) -> None:
        """Refuse finite times that the ephemeris or the spacecraft's orbit does not cover."""
        if self.solar_system is None or not times.size:
            return
        ephemeris, observer = self.solar_system.ephemeris, self.solar_system.observer
        (first, last), (low, high) = self.dates.mjd(np.array([times.min(), times.max()])), ephemeris.dates
        if first < low or last > high:
            raise InputError(
                f"{self.origin}: its dates, MJD {first:.1f} to {last:.1f}, go beyond the ephemeris {ephemeris.name}, "
                f"which covers {low:.0f} to {high:.0f}. Check the epoch, or give a longer JPL one with --ephemeris."
            )
        if isinstance(observer, Spacecraft) and not (is_covered := observer.covers(times)).all():
            missed, ends = self.dates.mjd(times[~is_covered]), self.dates.mjd(observer.spans[[0, -1], [0, 1]])
            gaps = ", with gaps" * (len(observer.spans) > 1)
            raise InputError(
                f"{self.origin}: the orbit in {observer.name} does not cover its times from MJD {missed.min():.5f} to "
                f"{missed.max():.5f}. It runs from {ends[0]:.5f} to {ends[1]:.5f}{gaps}. "
                "Give --spacecraft for each orbit file of the observation."
            )
