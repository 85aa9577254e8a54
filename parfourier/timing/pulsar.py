"""What a timing solution says of a pulsar: its spin and its Keplerian orbit. Dates are barycentric TDB."""

import math
from dataclasses import dataclass

import numpy as np

from parfourier.observation import SECONDS_PER_DAY
from parfourier.timing.sky import Position

# An MJD as (day, fraction).
Date = tuple[int, float]
# The start of data that have no date, in a timing solution that was fitted to them. No real one is before the next.
UNDATED, _FIRST_REAL_DAY = (0, 0.0), 15000
# Newton's method from Danby's start is exact after so many steps, up to an eccentricity of 0.999.
_KEPLER_STEPS = 12


def seconds_between(first: Date, second: Date) -> float:
    """From one date to another."""
    return (second[0] - first[0]) * SECONDS_PER_DAY + (second[1] - first[1]) * SECONDS_PER_DAY


def later(date: Date, seconds: float) -> Date:
    """The date so many seconds after another."""
    days, fraction = divmod(date[1] + seconds / SECONDS_PER_DAY, 1)
    return date[0] + int(days), fraction


@dataclass(frozen=True)
class Binary:
    """A Keplerian orbit.

    Attributes:
        period: in seconds.
        radius: a sin i, in light-seconds.
        periastron, omega: its date, and its angle from the ascending node in radians.
        constant: seconds that the timing model adds to the delay.
    """

    period: float
    radius: float
    periastron: Date
    eccentricity: float = 0.0
    omega: float = 0.0
    constant: float = 0.0

    def delay(self, epoch: Date, times: np.ndarray) -> np.ndarray:
        """The seconds that the orbit has added to pulses that reach the barycentre so long after an epoch."""
        e, rate = self.eccentricity, 2 * np.pi / self.period
        along, across = self.radius * math.sin(self.omega), self.radius * math.cos(self.omega) * math.sqrt(1 - e * e)
        since = seconds_between(self.periastron, epoch) % self.period + times - self.constant
        mean = rate * since % (2 * np.pi)
        # This is Kepler's equation at the time of emission, which is itself earlier by the delay.
        anomaly = mean + 0.85 * e * np.sign(np.sin(mean))
        for _ in range(_KEPLER_STEPS):
            sine, cosine = np.sin(anomaly), np.cos(anomaly)
            delay = along * (cosine - e) + across * sine
            slope = 1 - e * cosine + rate * (across * cosine - along * sine)
            anomaly = anomaly - (anomaly - e * sine + rate * delay - mean) / slope
        return delay + self.constant

    @property
    def fastest_seconds(self) -> float:
        """About the time in which it turns through a radian at periastron."""
        return self.period * (1 - self.eccentricity) ** 1.5 / (2 * np.pi)


@dataclass(frozen=True)
class TimingSolution:
    """The parts of a .par file that are used.

    Attributes:
        spin: the frequency in Hz and its derivatives, at `spin_epoch`. It is empty if the file has none.
        ignored: the names of the terms that are not used.
    """

    position: Position | None = None
    binary: Binary | None = None
    spin: tuple[float, ...] = ()
    spin_epoch: Date | None = None
    ignored: tuple[str, ...] = ()

    @property
    def is_undated(self) -> bool:
        """Whether its MJDs count from the start of its data."""
        return self.spin_epoch is not None and self.spin_epoch[0] < _FIRST_REAL_DAY

    def spin_at(self, date: Date) -> tuple[float, float, float]:
        """The frequency and its first two derivatives."""
        since = seconds_between(self.spin_epoch or date, date)
        frequency, fdot, fddot = (
            math.fsum(term * since**power / math.factorial(power) for power, term in enumerate(self.spin[order:]))
            for order in range(3)
        )
        return frequency, fdot, fddot
