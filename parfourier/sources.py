"""The forms that data take on their way to a search."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from parfourier.observation import Observation


class Storage(Protocol):
    """A long one-dimensional array, of which any rank can read any part."""

    @property
    def size(self) -> int:
        """The number of elements."""

    @property
    def dtype(self) -> np.dtype:
        """Their type as stored. Reading converts to the type of `out`."""

    def read(self, start: int, out: np.ndarray) -> None:
        """Fill `out` with the elements from `start` on."""

    def read_rows(self, start: int, stride: int, out: np.ndarray) -> None:
        """Fill row i of `out` with the elements from start + i * stride on."""


@dataclass(frozen=True)
class Series:
    """Evenly spaced samples. If the observation has more than are stored, the rest are padding."""

    observation: Observation
    samples: Storage
    origin: str


@dataclass(frozen=True)
class Spectrum:
    """The unnormalised transform of a series. Bin 0 holds the Nyquist bin as its imaginary part."""

    observation: Observation
    bins: Storage
    origin: str


@dataclass(frozen=True)
class Events:
    """Photon arrival times, or the points of a light curve at their true times.

    Attributes:
        times: sorted float64 seconds from the observation's epoch, within [0, duration].
        weights: photon weights, or the light curve's values with their mean still in.
        precision: how much each point of a light curve counts, up to 1; None if all count alike.
        errors: a light curve's uncertainties, if it has any.
    """

    observation: Observation
    times: np.ndarray
    weights: np.ndarray
    origin: str
    precision: np.ndarray | None = None
    errors: np.ndarray | None = None

    @property
    def point_weights(self) -> np.ndarray:
        """How much each point of a light curve counts."""
        return np.ones(self.times.size) if self.precision is None else self.precision


# `origin` is how messages name each of these: a path, or "the array".
Data = Series | Spectrum | Events
