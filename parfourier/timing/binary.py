"""The delay of a binary pulsar's pulses, after Damour & Deruelle (1986). Dates are barycentric TDB."""

import math
from dataclasses import dataclass

import numpy as np

from parfourier.fourier.orbit import eccentric_anomaly
from parfourier.timing.dates import Date, seconds_between

# The most rounds of the iteration for the time of emission. Each gains a factor of v / c, which is below 0.1.
_MAX_EMISSION_ROUNDS = 12
# That iteration stops once no delay changes by this much.
_EMISSION_TOLERANCE_SECONDS = 1e-10
# Keeps the Shapiro delay finite when the pulsar is right behind its companion.
_MIN_LOG_ARGUMENT = 1e-12
# Keeps the orbit an ellipse when a rate of change is carried far from the epoch.
_MAX_ECCENTRICITY = 0.9999
# The Shapiro delay peaks over about cos(i) radians of the orbit, and counts as changing over this many times that.
_CONJUNCTION_FACTOR = 10
# Keeps that width above 0 for an orbit that is seen edge on.
_MIN_COSINE_SQUARED = 1e-4


@dataclass(frozen=True)
class Shapiro:
    """The delay in the companion's gravity.

    Attributes:
        seconds: the companion's mass, times G / c^3.
        sine: the sine of the inclination.
        lacks_low_harmonics: whether the first two harmonics are left to the Keplerian terms (Freire & Wex 2010).
    """

    seconds: float = 0.0
    sine: float = 0.0
    lacks_low_harmonics: bool = False

    def delay(self, distance: np.ndarray, depth: np.ndarray, longitude: np.ndarray) -> np.ndarray:
        """The delay in seconds.

        Args:
            distance: from the pulsar to its companion, over the semi-major axis.
            depth: how far the pulsar is behind the line of nodes, in the orbit's plane and in the same unit.
            longitude: the mean angle from the ascending node, in radians.
        """
        if not self.lacks_low_harmonics:
            return -2 * self.seconds * np.log(np.maximum(distance - self.sine * depth, _MIN_LOG_ARGUMENT))
        # The ratio of each harmonic of the delay to the one before.
        ratio = self.sine / (1 + math.sqrt(1 - self.sine**2))
        logarithm = np.log(np.maximum(1 + ratio**2 - 2 * ratio * np.sin(longitude), _MIN_LOG_ARGUMENT))
        first_harmonic = 2 * ratio * np.sin(longitude)
        second_harmonic = ratio**2 * np.cos(2 * longitude)
        return -2 * self.seconds * (logarithm + first_harmonic - second_harmonic)


@dataclass(frozen=True)
class Binary:
    """An orbit as a timing solution gives it. `fourier.orbit.Orbit` is the simpler one that a search fits.

    Rates are per second, and angles in radians.

    Attributes:
        period: in seconds, at the epoch.
        radius: a sin i, in light-seconds.
        epoch: the date of periastron, or of the ascending node if `is_from_node`.
        omega: the angle of periastron from the ascending node.
        frequency_rates: the first, second, ... derivatives of the orbital frequency, which is in Hz.
        is_advance_uneven: whether periastron advances with the true anomaly, as in DD, and not with time, as in BT.
        laplace_rates: the rates of change of e sin(omega) and e cos(omega).
        gamma: the amplitude of the Einstein delay, in seconds.
        waves: sinusoids in the orbital phase, timed from `wave_epoch`. Each is its angular frequency, and the
            amplitudes of its cosine and its sine in orbits.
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

    def _orbits(self, start: float, times: np.ndarray) -> tuple[float, np.ndarray]:
        """The orbits since the epoch, as a whole number up to time 0 and the rest at each time, which keeps digits.

        Args:
            start: the seconds from the orbit's epoch to time 0.
        """
        whole_orbits, spare_seconds = divmod(start, self.period)
        since_epoch = start + times
        orbits = (spare_seconds + times) / self.period
        for order, rate in enumerate(self.frequency_rates, 2):
            orbits += rate * since_epoch**order / math.factorial(order)
        for rate, cosine, sine in self.waves:
            angles = rate * (since_epoch + seconds_between(self.wave_epoch, self.epoch))
            orbits += cosine * np.cos(angles) + sine * np.sin(angles)
        return whole_orbits, orbits

    def _shape(self, since_epoch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eccentricity and the angle of periastron at some seconds from the epoch, as they change evenly."""
        e = self.eccentricity + self.eccentricity_rate * since_epoch
        omega = self.omega + self.omega_rate * since_epoch
        if self.is_from_node:
            eps1_rate, eps2_rate = self.laplace_rates
            eps1 = e * np.sin(omega) + eps1_rate * since_epoch
            eps2 = e * np.cos(omega) + eps2_rate * since_epoch
            e = np.hypot(eps1, eps2)
            omega = np.arctan2(eps1, eps2)
        return e.clip(-_MAX_ECCENTRICITY, _MAX_ECCENTRICITY), omega

    def _delays(self, start: float, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Roemer and Einstein delays together, and the Shapiro delay, of pulses that are emitted at some times.

        Args:
            start: the seconds from the orbit's epoch to time 0.
        """
        since_epoch = start + times
        whole_orbits, orbits = self._orbits(start, times)
        e, omega = self._shape(since_epoch)
        mean_anomaly = 2 * np.pi * (orbits % 1)
        if self.is_from_node:
            mean_anomaly = mean_anomaly - omega
        anomaly = eccentric_anomaly(mean_anomaly, e)
        # The pulsar's place along and across the major axis, over the semi-major axis.
        along = np.cos(anomaly) - e
        across = np.sqrt(1 - e * e) * np.sin(anomaly)
        if self.is_advance_uneven and not self.is_from_node:
            true_less_mean = (np.arctan2(across, along) - mean_anomaly + np.pi) % (2 * np.pi) - np.pi
            omega = self.omega + self.omega_rate * self.period * (whole_orbits + orbits + true_less_mean / (2 * np.pi))
        depth = np.sin(omega) * along + np.cos(omega) * across
        # ELL1 leaves the mean of the delay out.
        mean_depth = -1.5 * e * np.sin(omega) if self.is_from_node else 0
        roemer = (self.radius + self.radius_rate * since_epoch) * (depth - mean_depth)
        einstein = self.gamma * np.sin(anomaly)
        distance = 1 - e * np.cos(anomaly)
        return roemer + einstein, self.shapiro.delay(distance, depth, mean_anomaly + omega)

    def delay(self, epoch: Date, times: np.ndarray) -> np.ndarray:
        """The seconds that the orbit has added to pulses that reach the barycentre `times` seconds after `epoch`."""
        start = seconds_between(self.epoch, epoch)
        # The delay belongs to the time of emission, which is the time of arrival less the delay.
        delay = np.zeros(times.size)
        for _ in range(_MAX_EMISSION_ROUNDS):
            previous = delay
            delay, shapiro = self._delays(start, times - delay)
            if np.abs(delay - previous).max(initial=0) < _EMISSION_TOLERANCE_SECONDS:
                break
        return delay + shapiro

    @property
    def fastest_seconds(self) -> float:
        """About the time in which it turns through a radian at periastron, or passes behind its companion."""
        periastron_radians = (1 - self.eccentricity) ** 1.5
        conjunction_radians = 1.0
        if self.shapiro.seconds:
            cosine = math.sqrt(max(1 - self.shapiro.sine**2, _MIN_COSINE_SQUARED))
            conjunction_radians = cosine * _CONJUNCTION_FACTOR
        return self.period * min(periastron_radians, conjunction_radians) / (2 * np.pi)
