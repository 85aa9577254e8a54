"""The forms that data take on their way to a search.

Each has an `origin`, which is how messages name it: a path, or "the array".
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from parfourier.observation import Observation

# The number of events that are read, sorted and summed at a time, which bounds the memory that a long list needs.
ROWS_PER_PIECE = 1 << 19
# An array, or for a long list of photons a `StoredColumn`, of which only `size` and slices can be taken.
Sliced = Any


class Storage(Protocol):
    """A long one-dimensional array, of which any rank can read any part."""

    @property
    def size(self) -> int:
        """The number of elements."""

    @property
    def dtype(self) -> np.dtype:
        """The type of the elements as they are stored. Reading converts them to the type of `out`."""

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
        weights: photon weights. A light curve keeps its fluxes or magnitudes here: read those as `values`.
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

    @property
    def values(self) -> Sliced:
        """A light curve's fluxes or magnitudes, with their mean still in. It is the array that `weights` holds."""
        return self.weights

    def pieces(self, numbers: range | None = None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The times and weights in pieces of bounded length: all of them, or only those with these `numbers`."""
        if numbers is None:
            numbers = range(self.n_pieces)
        for number in numbers:
            rows = slice(number * ROWS_PER_PIECE, (number + 1) * ROWS_PER_PIECE)
            yield self.times[rows], self.weights[rows]

    @property
    def n_pieces(self) -> int:
        """The number of pieces in the whole list. The last may be short."""
        return (self.times.size + ROWS_PER_PIECE - 1) // ROWS_PER_PIECE

    def weight_sum(self, power: int = 1) -> float:
        """The sum of the weights, each to this power."""
        starts = range(0, self.weights.size, ROWS_PER_PIECE)
        return sum(float(np.sum(self.weights[start : start + ROWS_PER_PIECE] ** power)) for start in starts)

    def binned(self, count: int, power: int = 1) -> np.ndarray:
        """The sum of the weights, each to this power, in each of `count` equal slices of the duration."""
        sums = np.zeros(count)
        inner_edges = np.linspace(0, self.observation.duration, count + 1)[1:-1]
        for times, weights in self.pieces():
            first_slice, last_slice = inner_edges.searchsorted(times[[0, -1]], "right")
            row_bounds = np.concatenate([[0], times.searchsorted(inner_edges[first_slice:last_slice]), [times.size]])
            piece_sums = np.add.reduceat(weights**power, row_bounds[:-1])
            # For an empty slice, reduceat gives the next element in place of 0.
            piece_sums[np.diff(row_bounds) == 0] = 0
            sums[first_slice : last_slice + 1] += piece_sums
        return sums

    @property
    def point_weights(self) -> np.ndarray:
        """How much each point of a light curve counts."""
        return np.ones(self.times.size) if self.precision is None else self.precision


Data = Series | Spectrum | Events
