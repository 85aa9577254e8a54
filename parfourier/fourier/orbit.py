"""The phase that an orbit adds to a track."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from parfourier.fourier.track import Track, half_sweep

# The sweep is taken from so many times, which is enough for one orbit or less. Any longer sweeps as far.
_SWEEP_TIMES = 33
# An ellipse is summed from this many harmonics, found from this many points. That is exact to 1e-5 up to e = 0.5.
_KEPLER_HARMONICS = 24
_KEPLER_POINTS = 128
# Those of fewer turns than this are left out.
_MIN_HARMONIC_TURNS = 1e-7
MAX_ECCENTRICITY = 0.6


class Orbit(NamedTuple):
    """A phase of cosine cos(angle) + sine sin(angle) turns, where the angle is 0 at mid-observation.

    The straight line between its ends is left to the track, whose r is then still the cycles in the data. That keeps r
    well measured when the data hold too little of the orbit to tell the pulsar's own frequency.

    Attributes:
        cycles: the orbits in the observation.
    """

    cycles: float
    cosine: float
    sine: float

    @classmethod
    def of_elements(cls, frequency: float, duration: float, period: float, radius: float, node: float) -> "Orbit":
        """From Hz, seconds, a sin i in light-seconds, and the seconds from the start to the ascending node."""
        angle = 2 * math.pi * (node - duration / 2) / period
        return cls(duration / period, frequency * radius * math.sin(angle), -frequency * radius * math.cos(angle))

    @property
    def amplitude(self) -> float:
        """In turns: the frequency times a sin i."""
        return math.hypot(self.cosine, self.sine)

    @property
    def node(self) -> float:
        """The fraction of the observation at which the ascending node nearest to its middle falls."""
        return 0.5 + math.atan2(self.cosine, -self.sine) / (2 * math.pi * self.cycles)

    @property
    def mean_shift(self) -> float:
        """The bins by which the track's r exceeds the pulsar's own."""
        return 2 * self.sine * math.sin(math.pi * self.cycles)

    @property
    def harmonics(self) -> list["Orbit"]:
        """The circles whose phases add up to its own."""
        return [self]

    def turns(self, u: ArrayLike) -> np.ndarray:
        """The phase gained by fraction `u` of the observation."""
        u = np.asarray(u, float)
        angle, half = 2 * np.pi * self.cycles * (u - 0.5), math.pi * self.cycles
        wave = self.cosine * (np.cos(angle) - math.cos(half)) + self.sine * (np.sin(angle) + math.sin(half))
        return wave - self.mean_shift * u

    def shifts(self, u: ArrayLike) -> np.ndarray:
        """The bins by which the frequency then lies above the track's."""
        rate = 2 * np.pi * self.cycles
        angle = rate * (np.asarray(u, float) - 0.5)
        return rate * (self.sine * np.cos(angle) - self.cosine * np.sin(angle)) - self.mean_shift

    def sweep(self, beyond: float = 0.0) -> float:
        """The most bins that the frequency strays from the track, in the data and so far `beyond` their ends."""
        half = min(0.5 + beyond, 0.5 / self.cycles)
        # The last sidebands lie a little beyond the fastest speed.
        spill = self.cycles * (2 + (2 * np.pi * self.amplitude) ** (1 / 3)) * (self.cycles > 1)
        return float(np.abs(self.shifts(0.5 + np.linspace(-half, half, _SWEEP_TIMES))).max()) + spill

    def times(self, factor: float) -> "Orbit":
        """That of a harmonic."""
        return Orbit(self.cycles, self.cosine * factor, self.sine * factor)


@lru_cache(maxsize=64)
def _kepler_harmonics(eps1: float, eps2: float) -> np.ndarray:
    """c[h - 1] such that an orbit's delay over a sin i is the sum of Re(c exp(i h longitude)), from the node."""
    e, omega = math.hypot(eps1, eps2), math.atan2(eps1, eps2)
    anomalies = np.arange(_KEPLER_POINTS) * (2 * np.pi / _KEPLER_POINTS)
    delays = math.sin(omega) * np.cos(anomalies) + math.cos(omega) * math.sqrt(1 - e * e) * np.sin(anomalies)
    # Even steps in the eccentric anomaly need no solution of Kepler's equation.
    longitudes, lengths = anomalies - e * np.sin(anomalies) + omega, 1 - e * np.cos(anomalies)
    return (
        np.exp(-1j * np.outer(np.arange(1, _KEPLER_HARMONICS + 1), longitudes))
        @ (delays * lengths)
        * 2
        / _KEPLER_POINTS
    )


class EccentricOrbit(NamedTuple):
    """The same for an ellipse. `cosine` and `sine` are those of the circle of its size and its ascending node.

    Attributes:
        eps1, eps2: e sin(omega) and e cos(omega), as in the ELL1 timing model.
    """

    cycles: float
    cosine: float
    sine: float
    eps1: float
    eps2: float

    @property
    def circle(self) -> Orbit:
        """The orbit with no eccentricity."""
        return Orbit(self.cycles, self.cosine, self.sine)

    @property
    def amplitude(self) -> float:
        """In turns: the frequency times a sin i."""
        return self.circle.amplitude

    @property
    def node(self) -> float:
        """As for a circle."""
        return self.circle.node

    @property
    def harmonics(self) -> list[Orbit]:
        """The circles, at multiples of its frequency, whose phases add up to its own."""
        numbers = np.arange(1, _KEPLER_HARMONICS + 1)
        node = math.atan2(self.cosine, -self.sine)
        terms = -self.amplitude * _kepler_harmonics(self.eps1, self.eps2) * np.exp(-1j * numbers * node)
        kept = numbers[(np.abs(terms) > _MIN_HARMONIC_TURNS) | (numbers < 3)].tolist()
        return [Orbit(number * self.cycles, terms[number - 1].real, -terms[number - 1].imag) for number in kept]

    @property
    def mean_shift(self) -> float:
        """The bins by which the track's r exceeds the pulsar's own."""
        return sum(own.mean_shift for own in self.harmonics)

    def turns(self, u: ArrayLike) -> np.ndarray:
        """The phase gained by fraction `u` of the observation."""
        return np.sum([own.turns(u) for own in self.harmonics], axis=0)

    def shifts(self, u: ArrayLike) -> np.ndarray:
        """The bins by which the frequency then lies above the track's."""
        return np.sum([own.shifts(u) for own in self.harmonics], axis=0)

    def sweep(self, beyond: float = 0.0) -> float:
        """At least the most bins that the frequency strays from the track."""
        first, *rest = self.harmonics
        return first.sweep(beyond) + sum(2 * math.pi * own.cycles * own.amplitude + abs(own.mean_shift) for own in rest)

    def times(self, factor: float) -> "EccentricOrbit":
        """That of a harmonic."""
        return self._replace(cosine=self.cosine * factor, sine=self.sine * factor)


AnyOrbit = Orbit | EccentricOrbit


class Motion(NamedTuple):
    """A signal's whole phase: its track, and its orbit if it has one."""

    track: Track
    orbit: AnyOrbit | None = None

    def turns(self, u: ArrayLike) -> np.ndarray:
        """The phase gained by fraction `u` of the observation."""
        return self.track.turns(u) + self.orbit.turns(u) if self.orbit else self.track.turns(u)

    @property
    def sweep(self) -> float:
        """How many bins the frequency can stray from r."""
        return half_sweep(self.track.z, self.track.w) + (self.orbit.sweep() if self.orbit else 0)

    def times(self, factor: float) -> "Motion":
        """That of a harmonic."""
        return Motion(self.track.times(factor), self.orbit and self.orbit.times(factor))
