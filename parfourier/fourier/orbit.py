"""The phase that a circular orbit adds to a track."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from parfourier.fourier.track import Track, half_sweep

# The sweep is taken from so many times, which is enough for one orbit or less. Any longer sweeps as far.
_SWEEP_TIMES = 33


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
        """That of a harmonic."""
        return Motion(self.track.times(factor), self.orbit and self.orbit.times(factor))
