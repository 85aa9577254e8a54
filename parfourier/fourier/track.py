"""A signal's path through frequency, in bins of the whole observation."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

# The fewest cycles in the data that a periodic signal can have.
MIN_R = 1.5
# No signal's frequency strays by more than this share of itself, however few its cycles.
_MAX_SWEEP_SHARE = 0.75
# The rms radians of phase that one bin of r, z and w makes, beyond what the earlier ones can mimic. The numbers are the
# inverse variances over the observation of u, u^2 / 2 and u^3 / 6, each less its best polynomial of lower degree.
RADIANS_PER_BIN = 2 * np.pi / np.sqrt([12, 720, 100_800])
# The mean square shift in frequency, in bins, that one bin of r, z and w makes.
_MEAN_SQUARE_SHIFTS = (1, 1 / 12, 1 / 720)


def phase_terms(u: ArrayLike) -> np.ndarray:
    """The turns that one bin of r, of z and of w adds by fraction `u` of the observation, along axis 0."""
    u = np.asarray(u, float)
    return np.array([u, (u * u - u) / 2, u * (u * (u / 6 - 1 / 4) + 1 / 12)])


class Track(NamedTuple):
    """The means over the observation of r = f T, z = fdot T^2 and w = fddot T^3."""

    r: float
    z: float = 0.0
    w: float = 0.0

    def turns(self, u: ArrayLike) -> np.ndarray:
        """The phase gained by fraction `u` of the observation."""
        linear, quadratic, cubic = phase_terms(u)
        return self.r * linear + self.z * quadratic + self.w * cubic

    @property
    def is_possible(self) -> Any:
        """Whether a source could have it. With fewer cycles, or a frequency that halves, harmonics fit anything."""
        max_sweep = np.minimum(self.r / 2 + 1, _MAX_SWEEP_SHARE * self.r)
        return (self.r >= MIN_R) & (half_sweep(self.z, self.w) < max_sweep)

    def times(self, factor: float) -> "Track":
        """The track of a harmonic."""
        return Track(self.r * factor, self.z * factor, self.w * factor)

    @classmethod
    def from_frequency(cls, frequency: float, fdot: float, fddot: float, duration: float) -> "Track":
        """From the frequency and its derivatives at mid-observation."""
        w = fddot * duration**3
        # With a jerk, the mean frequency lies w / 24 bins above that at mid-observation.
        return cls(frequency * duration + w / 24, fdot * duration**2, w)


class Box(NamedTuple):
    """The tracks whose r, z and w all lie between those of `low` and `high`."""

    low: Track
    high: Track

    @property
    def lengths(self) -> np.ndarray:
        """Its extent in r, z and w, in bins."""
        return np.subtract(self.high, self.low)

    def holds(self, track: Track, slack: float = 0.0) -> bool:
        """Whether a track is inside, or at most `slack` bins outside on each axis."""
        axes = zip(self.low, track, self.high, strict=True)
        return all(low - slack <= value <= high + slack for low, value, high in axes)


def half_sweep(z: Any, w: Any) -> Any:
    """How many bins the frequency can stray from r. For w this rounds up the true w / 12."""
    return abs(z) / 2 + abs(w) / 10


def separation(first: ArrayLike, second: ArrayLike) -> Any:
    """The rms difference in frequency, in bins, between tracks whose last axis is (r, z, w)."""
    return np.sqrt(np.subtract(first, second) ** 2 @ _MEAN_SQUARE_SHIFTS)
