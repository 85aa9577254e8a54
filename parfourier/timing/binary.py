"""The delay of a binary pulsar's pulses, after Damour & Deruelle (1986). Dates are barycentric TDB."""

import math
from dataclasses import dataclass

import numpy as np

from parfourier.fourier.orbit import eccentric_anomaly
from parfourier.timing.dates import Date, seconds_between

# Each round of the way back to the time of emission gains a factor of v / c, which is below 0.1.
_MAX_EMISSION_ROUNDS = 12
_EMISSION_TOLERANCE_SECONDS = 1e-10


@dataclass(frozen=True)
class Shapiro:
    """The delay in the companion's gravity.

    Attributes:
        seconds: the companion's mass, times G / c^3.
        sine: that of the inclination.
        lacks_low_harmonics: whether the first two harmonics are left to the Keplerian terms (Freire & Wex 2010).
    """

    seconds: float = 0.0
    sine: float = 0.0
    lacks_low_harmonics: bool = False

    def delay(self, distance: np.ndarray, depth: np.ndarray, longitude: np.ndarray) -> np.ndarray:
        """For a pulsar at a `distance` from its companion and a `depth` behind it, both over the semi-major axis."""
        if not self.lacks_low_harmonics:
            return -2 * self.seconds * np.log(np.maximum(distance - self.sine * depth, 1e-12))
        ratio = self.sine / (1 + math.sqrt(1 - self.sine**2))
        logarithm = np.log(np.maximum(1 + ratio**2 - 2 * ratio * np.sin(longitude), 1e-12))
        return -2 * self.seconds * (logarithm + 2 * ratio * np.sin(longitude) - ratio**2 * np.cos(2 * longitude))


@dataclass(frozen=True)
class Binary:
    """An orbit as a timing solution gives it. `fourier.orbit.Orbit` is the simpler one that a search fits.

    Rates are per second, and angles in radians.

    Attributes:
        period: in seconds, at the epoch.
        radius: a sin i, in light-seconds.
        epoch: the date of periastron, or of the ascending node if `is_from_node`.
        omega: the angle of periastron from the ascending node.
        frequency_rates: the first, second, ... derivatives of the orbits a second.
        is_advance_uneven: whether periastron advances with the true anomaly, as in DD, and not with time, as in BT.
        laplace_rates: those of e sin(omega) and e cos(omega).
        gamma: the amplitude of the Einstein delay, in seconds.
        waves: rows of the radians a second, and the orbits that a cosine and a sine of that add, from `wave_epoch`.
    """

    period: float
    radius: float
    epoch: Date
    eccentricity: float = 0.0
    omega: float = 0.0
    is_from_node: bool = False
    frequency_rates: tuple[float, ...] = ()
    radius_rate: float = 0.0
    eccentricity_rate: float = 0.0
    omega_rate: float = 0.0
    is_advance_uneven: bool = True
    laplace_rates: tuple[float, float] = (0.0, 0.0)
    gamma: float = 0.0
    shapiro: Shapiro = Shapiro()
    waves: tuple[tuple[float, float, float], ...] = ()
    wave_epoch: Date = (0, 0.0)

    def _orbits(self, before: float, times: np.ndarray) -> tuple[float, np.ndarray]:
        """The whole orbits in the seconds `before` time 0, and the further ones at some times after it."""
        whole, rest = divmod(before, self.period)
        since, orbits = before + times, (rest + times) / self.period
        for order, rate in enumerate(self.frequency_rates, 2):
            orbits += rate * since**order / math.factorial(order)
        for rate, cosine, sine in self.waves:
            angles = rate * (since + seconds_between(self.wave_epoch, self.epoch))
            orbits += cosine * np.cos(angles) + sine * np.sin(angles)
        return whole, orbits

    def _delays(self, before: float, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Roemer and Einstein delays together, and the Shapiro delay, of pulses that are emitted at some times."""
        since, (whole, orbits) = before + times, self._orbits(before, times)
        e = self.eccentricity + self.eccentricity_rate * since
        omega = self.omega + self.omega_rate * since
        mean = 2 * np.pi * (orbits % 1)
        if self.is_from_node:
            sine, cosine = e * np.array([np.sin(omega), np.cos(omega)]) + np.outer(self.laplace_rates, since)
            e, omega = np.hypot(sine, cosine), np.arctan2(sine, cosine)
            mean = mean - omega
        e = e.clip(-0.9999, 0.9999)
        anomaly = eccentric_anomaly(mean, e)
        along, across = np.cos(anomaly) - e, np.sqrt(1 - e * e) * np.sin(anomaly)
        if self.is_advance_uneven and not self.is_from_node:
            lead = (np.arctan2(across, along) - mean + np.pi) % (2 * np.pi) - np.pi
            omega = self.omega + self.omega_rate * self.period * (whole + orbits + lead / (2 * np.pi))
        depth = np.sin(omega) * along + np.cos(omega) * across
        # ELL1 leaves the mean of the delay out.
        mean_depth = -1.5 * e * np.sin(omega) if self.is_from_node else 0
        roemer = (self.radius + self.radius_rate * since) * (depth - mean_depth)
        return roemer + self.gamma * np.sin(anomaly), self.shapiro.delay(1 - e * np.cos(anomaly), depth, mean + omega)

    def delay(self, epoch: Date, times: np.ndarray) -> np.ndarray:
        """The seconds that the orbit has added to pulses that reach the barycentre so long after an epoch."""
        before, delay = seconds_between(self.epoch, epoch), np.zeros(times.size)
        for _ in range(_MAX_EMISSION_ROUNDS):
            earlier = delay
            delay, shapiro = self._delays(before, times - delay)
            if np.abs(delay - earlier).max(initial=0) < _EMISSION_TOLERANCE_SECONDS:
                break
        return delay + shapiro

    @property
    def fastest_seconds(self) -> float:
        """About the time in which it turns through a radian at periastron, or passes behind its companion."""
        passing = math.sqrt(max(1 - self.shapiro.sine**2, 1e-4)) * 10 if self.shapiro.seconds else 1
        return self.period * min((1 - self.eccentricity) ** 1.5, passing) / (2 * np.pi)
