"""The phase that an orbit adds to a track."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from parfourier.fourier.track import Track, half_sweep

# The times at which the sweep is sampled, which are enough for one orbit or less. Any longer sweeps as far.
_SWEEP_TIMES = 33
# The harmonics that an ellipse is summed from. The sum is exact to 1e-5 up to e = 0.5.
_KEPLER_HARMONICS = 24
# The points round an ellipse from which its harmonics are found.
_KEPLER_POINTS = 128
# An ellipse's harmonics of less amplitude than this are left out.
_MIN_HARMONIC_TURNS = 1e-7
# A fit goes no further, since `_KEPLER_HARMONICS` would no longer be enough.
MAX_ECCENTRICITY = 0.6
# Danby's first guess at the eccentric anomaly lies this many times the eccentricity from the mean anomaly.
_DANBY_START = 0.85
# From Danby's guess Newton's method needs at most 12 steps, up to an eccentricity of 0.999.
_MAX_KEPLER_STEPS = 30
# Newton's method ends at a step smaller than this, which is close to rounding.
_KEPLER_TOLERANCE_RADIANS = 1e-14


def eccentric_anomaly(mean: np.ndarray, eccentricity: np.ndarray | float) -> np.ndarray:
    """The solution of Kepler's equation, in radians."""
    anomaly = mean + _DANBY_START * eccentricity * np.sign(np.sin(mean))
    for _ in range(_MAX_KEPLER_STEPS):
        step = (anomaly - eccentricity * np.sin(anomaly) - mean) / (1 - eccentricity * np.cos(anomaly))
        anomaly = anomaly - step
        if np.abs(step).max(initial=0) < _KEPLER_TOLERANCE_RADIANS:
            break
    return anomaly


@lru_cache(maxsize=64)
def _kepler_harmonics(eps1: float, eps2: float) -> np.ndarray:
    """c[h - 1] such that an orbit's delay over a sin i is the sum of Re(c exp(i h longitude)), from the node."""
    e = math.hypot(eps1, eps2)
    omega = math.atan2(eps1, eps2)
    # Even steps in the eccentric anomaly need no solution of Kepler's equation.
    anomalies = np.arange(_KEPLER_POINTS) * (2 * np.pi / _KEPLER_POINTS)
    delays = math.sin(omega) * np.cos(anomalies) + math.cos(omega) * math.sqrt(1 - e * e) * np.sin(anomalies)
    longitudes = anomalies - e * np.sin(anomalies) + omega
    step_lengths = 1 - e * np.cos(anomalies)
    waves = np.exp(-1j * np.outer(np.arange(1, _KEPLER_HARMONICS + 1), longitudes))
    return waves @ (delays * step_lengths) * 2 / _KEPLER_POINTS


class Orbit(NamedTuple):
    """The phase that a binary orbit adds to a signal, as a search fits it.

    A circle adds cosine cos(angle) + sine sin(angle) turns, where the angle is 0 at mid-observation. An ellipse is a
    sum of circles at multiples of its frequency.

    The straight line between its ends is left to the track, whose r is then still the cycles in the data. That keeps r
    well measured when the data hold too little of the orbit to tell the pulsar's own frequency.

    Attributes:
        cycles: the orbits in the observation.
        cosine, sine: in turns. For an ellipse they are those of the circle of its size and its ascending node.
        laplace: e sin(omega) and e cos(omega), which the ELL1 timing model calls EPS1 and EPS2. It is empty for a
            circle, and a fit then leaves the eccentricity out.
    """

    cycles: float
    cosine: float
    sine: float
    laplace: tuple[float, ...] = ()

    @classmethod
    def of_elements(cls, frequency: float, duration: float, period: float, radius: float, node: float) -> "Orbit":
        """A circle from Hz, seconds, a sin i in light-seconds, and the seconds from the start to the ascending node."""
        angle = 2 * math.pi * (node - duration / 2) / period
        return cls(duration / period, frequency * radius * math.sin(angle), -frequency * radius * math.cos(angle))

    @classmethod
    def of_parameters(cls, parameters: Sequence[float]) -> "Orbit":
        """The inverse of `parameters`."""
        cycles, cosine, sine, *laplace = parameters
        return cls(cycles, cosine, sine, tuple(laplace))

    @property
    def parameters(self) -> tuple[float, ...]:
        """The numbers that a fit varies: cycles, cosine and sine, and for an ellipse two more."""
        return self.cycles, self.cosine, self.sine, *self.laplace

    @property
    def is_eccentric(self) -> bool:
        """Whether it has an eccentricity, even if that is 0 for now."""
        return bool(self.laplace)

    @property
    def circle(self) -> "Orbit":
        """This orbit with no eccentricity."""
        return self._replace(laplace=())

    @property
    def amplitude(self) -> float:
        """In turns: the frequency times a sin i."""
        return math.hypot(self.cosine, self.sine)

    @property
    def node(self) -> float:
        """The fraction of the observation at which the ascending node nearest to its middle falls."""
        return 0.5 + math.atan2(self.cosine, -self.sine) / (2 * math.pi * self.cycles)

    @property
    def harmonics(self) -> list["Orbit"]:
        """The circles, at multiples of its frequency, whose phases add up to its own."""
        if not self.is_eccentric:
            return [self]
        numbers = np.arange(1, _KEPLER_HARMONICS + 1)
        node_angle = math.atan2(self.cosine, -self.sine)
        terms = -self.amplitude * _kepler_harmonics(*self.laplace) * np.exp(-1j * numbers * node_angle)
        # The second harmonic carries the eccentricity, so a fit needs it however small it is.
        kept = numbers[(np.abs(terms) > _MIN_HARMONIC_TURNS) | (numbers <= 2)].tolist()
        return [Orbit(number * self.cycles, terms[number - 1].real, -terms[number - 1].imag) for number in kept]

    @property
    def mean_shift(self) -> float:
        """The bins by which the track's r exceeds the pulsar's own."""
        if self.is_eccentric:
            return sum(circle.mean_shift for circle in self.harmonics)
        return 2 * self.sine * math.sin(math.pi * self.cycles)

    def turns(self, u: ArrayLike) -> np.ndarray:
        """The phase gained by fraction `u` of the observation."""
        if self.is_eccentric:
            return np.sum([circle.turns(u) for circle in self.harmonics], axis=0)
        u = np.asarray(u, float)
        angle = 2 * np.pi * self.cycles * (u - 0.5)
        end_angle = math.pi * self.cycles
        wave = self.cosine * (np.cos(angle) - math.cos(end_angle)) + self.sine * (np.sin(angle) + math.sin(end_angle))
        return wave - self.mean_shift * u

    def shifts(self, u: ArrayLike) -> np.ndarray:
        """The bins by which the frequency then lies above the track's."""
        if self.is_eccentric:
            return np.sum([circle.shifts(u) for circle in self.harmonics], axis=0)
        rate = 2 * np.pi * self.cycles
        angle = rate * (np.asarray(u, float) - 0.5)
        return rate * (self.sine * np.cos(angle) - self.cosine * np.sin(angle)) - self.mean_shift

    def sweep(self, beyond: float = 0.0) -> float:
        """The most bins that the frequency strays from the track, in the data and so far `beyond` their ends."""
        if self.is_eccentric:
            first, *higher = self.harmonics
            bounds = (2 * math.pi * circle.cycles * circle.amplitude + abs(circle.mean_shift) for circle in higher)
            return first.sweep(beyond) + sum(bounds)
        half = min(0.5 + beyond, 0.5 / self.cycles)
        fastest = float(np.abs(self.shifts(0.5 + np.linspace(-half, half, _SWEEP_TIMES))).max())
        if self.cycles <= 1:
            return fastest
        # Sideband n has the Bessel function J_n(swing), which dies away over swing**(1/3) orders beyond the swing.
        return fastest + self.cycles * (2 + (2 * np.pi * self.amplitude) ** (1 / 3))

    def times(self, factor: float) -> "Orbit":
        """The orbit of a harmonic of the signal."""
        return Orbit(self.cycles, self.cosine * factor, self.sine * factor, self.laplace)


class Motion(NamedTuple):
    """A signal's whole phase: its track, and its orbit if it has one."""

    track: Track
    orbit: Orbit | None = None

    def turns(self, u: ArrayLike) -> np.ndarray:
        """The phase gained by fraction `u` of the observation."""
        return self.track.turns(u) + self.orbit.turns(u) if self.orbit else self.track.turns(u)

    @property
    def sweep(self) -> float:
        """How many bins the frequency can stray from r."""
        return half_sweep(self.track.z, self.track.w) + (self.orbit.sweep() if self.orbit else 0)

    def times(self, factor: float) -> "Motion":
        """The motion of a harmonic of the signal."""
        return Motion(self.track.times(factor), self.orbit and self.orbit.times(factor))
