"""Gather any number of events, a piece at a time, and sort them in bounded memory."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from parfourier.events.stored import StoredColumn
from parfourier.sources import PIECE, Sliced

# A list of more events than this goes to scratch files.
MOST_HELD = 2 * PIECE
# One time in so many is kept as an index to a sorted run.
_STRIDE = 1024


class Spill(Protocol):
    """Where long lists go."""

    def expect_long_list(self) -> None:
        """Note that one is about to be read."""

    def new_file(self) -> Path:
        """The name of a new scratch file."""

    def append(self, path: Path, values: np.ndarray) -> None:
        """Add values to the end of one."""


class Run:
    """Rows `first` to `end` of two columns, which are sorted by time once `shift` is added to that."""

    def __init__(self, times: Sliced, weights: Sliced, first: int, end: int, shift: float = 0.0) -> None:
        self._times, self._weights, self._next, self._first, self._end, self._shift = (
            times,
            weights,
            first,
            first,
            end,
            shift,
        )
        starts = range(first, end, PIECE)
        self.index = np.concatenate([times[at : min(at + PIECE, end)][::_STRIDE] + shift for at in starts])

    def take(self, limit: float) -> tuple[np.ndarray, np.ndarray]:
        """The times and weights before a time, from where the last call ended."""
        stop = max(min(self._first + _STRIDE * int(self.index.searchsorted(limit)), self._end), self._next)
        times = self._times[self._next : stop] + self._shift
        first, self._next = self._next, self._next + int(times.searchsorted(limit))
        return times[: self._next - first], self._weights[first : self._next]


def in_slices_of_time(runs: Sequence[Run]) -> Iterator[list[tuple[np.ndarray, np.ndarray]]]:
    """Each run's times and weights, in successive slices of time that hold about a piece in all."""
    marks = np.sort(np.concatenate([run.index for run in runs]))
    for limit in (*np.unique(marks[PIECE // _STRIDE :: PIECE // _STRIDE]).tolist(), np.inf):
        yield [run.take(limit) for run in runs]


def _in_order(parts: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    times, weights = (np.concatenate([np.zeros(0), *(part[column] for part in parts)]) for column in (0, 1))
    if np.any(times[1:] < times[:-1]):
        order = np.argsort(times, kind="stable")
        return times[order], weights[order]
    return times, weights


class Collector:
    """Takes in events with finite times and weights, and gives them back in order of time.

    Attributes:
        count: how many it has.
        lightest, heaviest: the extremes of their weights.
    """

    def __init__(self, spill: Spill, most_held: int = MOST_HELD) -> None:
        self._spill, self._most_held = spill, most_held
        self._held: list[tuple[np.ndarray, np.ndarray]] = []
        self._paths: list[Path] = []
        # Where each sorted run in the files starts, and the last one ends.
        self._bounds, self._latest = [0], np.inf
        self.count, self.lightest, self.heaviest = 0, np.inf, -np.inf

    def add(self, times: np.ndarray, weights: np.ndarray) -> None:
        """Take in some more, in any order."""
        self._held.append((times, weights))
        self.count += times.size
        self.lightest = min(self.lightest, weights.min(initial=np.inf))
        self.heaviest = max(self.heaviest, weights.max(initial=-np.inf))
        if self.count > self._most_held and (not self._paths or self.count - self._bounds[-1] >= PIECE):
            self._write()

    def _write(self) -> None:
        (times, weights), self._held, written = _in_order(self._held), [], self._bounds[-1]
        if not times.size:
            return
        self._paths = self._paths or [self._spill.new_file()]
        if len(self._paths) == 1 and not self.lightest == self.heaviest == 1:
            self._paths.append(self._spill.new_file())
            for first in range(0, written, PIECE):
                self._spill.append(self._paths[1], np.ones(min(PIECE, written - first)))
        for path, values in zip(self._paths, (times, weights), strict=False):
            self._spill.append(path, values)
        if times[0] >= self._latest:
            self._bounds.pop()
        self._bounds.append(self.count)
        self._latest = times[-1]

    def in_order(self) -> tuple[Sliced, Sliced]:
        """All the times and weights, once the last have been added."""
        if not self._paths:
            return _in_order(self._held)
        self._write()
        times, weights = (StoredColumn(path, self.count, keeper=self._spill) for path in [*self._paths, None][:2])
        if len(self._bounds) == 2:
            return times, weights
        merged = Collector(self._spill, 0)
        for parts in in_slices_of_time([Run(times, weights, *run) for run in itertools.pairwise(self._bounds)]):
            merged.add(*_in_order(parts))
        for path in self._paths:
            path.unlink()
        return merged.in_order()
