"""The whole correction of one observation's times: to the barycentre, and then to the pulsar."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parfourier.errors import InputError
from parfourier.timing.binary import Binary
from parfourier.timing.interpolation import from_grid
from parfourier.timing.scales import Dates
from parfourier.timing.solar_system import Ephemeris, SolarSystem
from parfourier.timing.spacecraft import Spacecraft

# The longest step of the grid that the correction is computed on. Cubics between its points are good to a nanosecond.
_MAX_STEP_SECONDS = 16.0
# The fewest steps of that grid in a radian of a binary orbit, where the orbit is fastest.
_MIN_STEPS_PER_RADIAN = 100
# The rounds of the iteration from corrected times back to the original ones. Each gains a factor of v / c.
_INVERSION_ROUNDS = 5


@dataclass(frozen=True)
class Correction:
    """What is added to the times of one input, which are seconds from its epoch.

    Attributes:
        origin: how messages name the input.
        solar_system: None if the times are barycentred already.
        dispersion: the seconds by which the signal is later than it would be at infinite frequency.
        lead: a function of the time that gives the seconds by which a pulsar's irregular spin puts its pulses ahead.
    """

    origin: str
    dates: Dates
    solar_system: SolarSystem | None
    binary: Binary | None
    dispersion: float = 0.0
    lead: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def step(self) -> float:
        """The seconds over which the correction is as good as a cubic."""
        if self.binary is None:
            return _MAX_STEP_SECONDS
        return min(_MAX_STEP_SECONDS, self.binary.fastest_seconds / _MIN_STEPS_PER_RADIAN)

    def _smooth_shift(self, elapsed: np.ndarray) -> np.ndarray:
        """The shift without the jumps at leap seconds, at `elapsed` true seconds after time 0."""
        if self.solar_system:
            delay = self.solar_system.delay(elapsed)
            shift = delay - self.dispersion
        else:
            shift = self.dates.to_tdb(elapsed)
        if self.lead:
            shift = shift + self.lead(elapsed + shift)
        if self.binary:
            shift = shift - self.binary.delay(self.dates.epoch, elapsed + shift)
        return shift

    def shift(self, times: np.ndarray) -> np.ndarray:
        """The seconds to add to finite times, in an array of any shape."""
        flat_times = times.ravel()
        leaps = self.dates.leaps(flat_times)
        shifts = from_grid(self._smooth_shift, flat_times + leaps, self.step) + leaps
        return shifts.reshape(times.shape)

    @property
    def first_shift(self) -> float:
        """The shift at time 0, in seconds, by which the epoch moves."""
        return float(self.shift(np.zeros(1))[0])

    def corrected(self, times: np.ndarray) -> np.ndarray:
        """The corrected times, as seconds from the corrected epoch."""
        return times + (self.shift(times) - self.first_shift)

    def lag(self, corrected: np.ndarray) -> np.ndarray:
        """The seconds to add to corrected times to have the original ones again."""
        first_shift = self.first_shift
        lag = np.zeros(corrected.size)
        for _ in range(_INVERSION_ROUNDS):
            lag = first_shift - self.shift(corrected + lag)
        return lag

    def doppler(self, times: np.ndarray) -> np.ndarray:
        """The factor at each time that the correction multiplies a local frequency by."""
        # The rate of change of the shift is taken over one second.
        return 1 / (1 + self._smooth_shift(times + 0.5) - self._smooth_shift(times - 0.5))

    def check(self, times: np.ndarray) -> None:
        """Refuse finite times that the ephemeris or the spacecraft's orbit does not cover."""
        if self.solar_system is None or not times.size:
            return
        self._check_ephemeris(self.solar_system.ephemeris, times)
        if isinstance(self.solar_system.observer, Spacecraft):
            self._check_spacecraft(self.solar_system.observer, times)

    def _check_ephemeris(self, ephemeris: Ephemeris, times: np.ndarray) -> None:
        first, last = self.dates.mjd(np.array([times.min(), times.max()]))
        low, high = ephemeris.dates
        if first < low or last > high:
            raise InputError(
                f"{self.origin}: its dates, MJD {first:.1f} to {last:.1f}, go beyond the ephemeris {ephemeris.name}, "
                f"which covers {low:.0f} to {high:.0f}. Check the epoch, or give a longer JPL one with --ephemeris."
            )

    def _check_spacecraft(self, spacecraft: Spacecraft, times: np.ndarray) -> None:
        is_covered = spacecraft.covers(times)
        if is_covered.all():
            return
        missed = self.dates.mjd(times[~is_covered])
        spans = self.dates.mjd(spacecraft.spans)
        gaps = ", with gaps" if len(spans) > 1 else ""
        raise InputError(
            f"{self.origin}: the orbit in {spacecraft.name} does not cover its times from MJD {missed.min():.5f} to "
            f"{missed.max():.5f}. It runs from {spans[0, 0]:.5f} to {spans[-1, 1]:.5f}{gaps}. "
            "Give --spacecraft for each orbit file of the observation."
        )
