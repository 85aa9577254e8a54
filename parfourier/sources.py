"""The forms that data take on their way to a search."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from parfourier.observation import Observation

# Events are read, sorted and summed so many at a time.
PIECE = 1 << 19
# An array, or for a long list of photons a `StoredColumn`, of which only `size` and slices can be taken.
Sliced = Any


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
        bands: the number of each point's band, from 0 up; None if there is only one.
    """

    observation: Observation
    times: Sliced
    weights: Sliced
    origin: str
    precision: np.ndarray | None = None
    errors: np.ndarray | None = None
    bands: np.ndarray | None = None

    def pieces(self, numbers: range | None = None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The times and weights, a bounded run at a time; of only some `numbers` of the runs if they are given."""
        for number in range(self.n_pieces) if numbers is None else numbers:
            rows = slice(number * PIECE, (number + 1) * PIECE)
            yield self.times[rows], self.weights[rows]

    @property
    def n_pieces(self) -> int:
        """How many such runs there are."""
        return -(-self.times.size // PIECE)

    def weight_sum(self, power: int = 1) -> float:
        """The sum of the weights, each to this power."""
        return sum(float(np.sum(self.weights[at : at + PIECE] ** power)) for at in range(0, self.weights.size, PIECE))

    def binned(self, count: int, power: int = 1) -> np.ndarray:
        """The same in each of so many equal slices of the duration."""
        sums, edges = np.zeros(count), np.linspace(0, self.observation.duration, count + 1)[1:-1]
        for times, weights in self.pieces():
            first, last = edges.searchsorted(times[[0, -1]], "right")
            places = np.concatenate([[0], times.searchsorted(edges[first:last]), [times.size]])
            sums[first : last + 1] += np.add.reduceat(weights**power, places[:-1]) * (np.diff(places) > 0)
        return sums

    @property
    def point_weights(self) -> np.ndarray:
        """How much each point of a light curve counts."""
        return np.ones(self.times.size) if self.precision is None else self.precision


# `origin` is how messages name each of these: a path, or "the array".
Data = Series | Spectrum | Events
