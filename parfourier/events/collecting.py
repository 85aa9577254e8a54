"""Gather any number of events, a piece at a time, and sort them in bounded memory.

A long list is written to scratch files as sorted runs, which are then merged a slice of time at a time.
"""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from parfourier.events.stored import StoredColumn
from parfourier.sources import ROWS_PER_PIECE, Sliced

# A list of more events than this goes to scratch files.
MAX_EVENTS_IN_MEMORY = 2 * ROWS_PER_PIECE
# The rows of a sorted run between two of the times that are kept in memory as its index.
_INDEX_STRIDE = 1024
# The times of some events, and their weights.
TimesAndWeights = tuple[np.ndarray, np.ndarray]


class Spill(Protocol):
    """Where long lists go."""

    def expect_long_list(self) -> None:
        """Note that a long list is about to be read."""

    def new_file(self) -> Path:
        """The name of a new scratch file."""

    def append(self, path: Path, values: np.ndarray) -> None:
        """Add values to the end of a scratch file."""


class SortedRun:
    """Rows `first` to `end` of two columns, which are sorted by time. `shift` seconds are added to the times.

    Attributes:
        index: the time in every `_INDEX_STRIDE`th row.
    """

    def __init__(self, times: Sliced, weights: Sliced, first: int, end: int, shift: float = 0.0) -> None:
        self._times = times
        self._weights = weights
        self._first = first
        self._end = end
        self._shift = shift
        self._next_row = first
        pieces = (times[start : min(start + ROWS_PER_PIECE, end)] for start in range(first, end, ROWS_PER_PIECE))
        self.index = np.concatenate([piece[::_INDEX_STRIDE] + shift for piece in pieces])

    def take_before(self, limit: float) -> TimesAndWeights:
        """The events before a time, from where the last call ended."""
        first = self._next_row
        # The index tells how far to read, to within a stride.
        row_beyond = self._first + _INDEX_STRIDE * int(self.index.searchsorted(limit))
        stop = max(min(row_beyond, self._end), first)
        times = self._times[first:stop] + self._shift
        count = int(times.searchsorted(limit))
        self._next_row = first + count
        return times[:count], self._weights[first : first + count]


def in_slices_of_time(runs: Sequence[SortedRun]) -> Iterator[list[TimesAndWeights]]:
    """Each run's events, in successive slices of time that hold about a piece in all."""
    marks = np.sort(np.concatenate([run.index for run in runs]))
    marks_per_piece = ROWS_PER_PIECE // _INDEX_STRIDE
    limits = np.unique(marks[marks_per_piece::marks_per_piece]).tolist()
    for limit in (*limits, np.inf):
        yield [run.take_before(limit) for run in runs]


def _joined_in_order(batches: Sequence[TimesAndWeights]) -> TimesAndWeights:
    """Some batches of events, or none, as one list that is sorted by time."""
    times = np.concatenate([np.zeros(0), *(times for times, _ in batches)])
    weights = np.concatenate([np.zeros(0), *(weights for _, weights in batches)])
    if np.any(times[1:] < times[:-1]):
        order = np.argsort(times, kind="stable")
        return times[order], weights[order]
    return times, weights


class Collector:
    """Takes in events with finite times and weights, and gives them back in order of time.

    Args:
        max_in_memory: a list of more events than this goes to scratch files.

    Attributes:
        count: how many events it has.
        min_weight, max_weight: the extremes of their weights.
    """

    def __init__(self, spill: Spill, max_in_memory: int = MAX_EVENTS_IN_MEMORY) -> None:
        self._spill = spill
        self._max_in_memory = max_in_memory
        self._unwritten: list[TimesAndWeights] = []
        self._times_path: Path | None = None
        # There is no file of weights while all of them are 1.
        self._weights_path: Path | None = None
        # The row at which each sorted run in the files starts, and at which the last one ends.
        self._run_bounds = [0]
        self._last_written_time = np.inf
        self.count = 0
        self.min_weight = np.inf
        self.max_weight = -np.inf

    def add(self, times: np.ndarray, weights: np.ndarray) -> None:
        """Take in some more events, in any order."""
        self._unwritten.append((times, weights))
        self.count += times.size
        self.min_weight = min(self.min_weight, weights.min(initial=np.inf))
        self.max_weight = max(self.max_weight, weights.max(initial=-np.inf))
        has_whole_piece = self.count - self._run_bounds[-1] >= ROWS_PER_PIECE
        if self.count > self._max_in_memory and (self._times_path is None or has_whole_piece):
            self._write()

    def _start_weights_file(self) -> None:
        """Make the file of weights, with a 1 for each event that has been written so far."""
        self._weights_path = self._spill.new_file()
        written = self._run_bounds[-1]
        for first in range(0, written, ROWS_PER_PIECE):
            self._spill.append(self._weights_path, np.ones(min(ROWS_PER_PIECE, written - first)))

    def _write(self) -> None:
        """Sort the events that are in memory, and add them to the files as a run."""
        times, weights = _joined_in_order(self._unwritten)
        self._unwritten = []
        if not times.size:
            return
        if self._times_path is None:
            self._times_path = self._spill.new_file()
        are_all_ones = self.min_weight == self.max_weight == 1
        if self._weights_path is None and not are_all_ones:
            self._start_weights_file()
        self._spill.append(self._times_path, times)
        if self._weights_path is not None:
            self._spill.append(self._weights_path, weights)
        continues_last_run = times[0] >= self._last_written_time
        if continues_last_run:
            self._run_bounds[-1] = self.count
        else:
            self._run_bounds.append(self.count)
        self._last_written_time = times[-1]

    def in_order(self) -> tuple[Sliced, Sliced]:
        """All the times and weights, once the last have been added."""
        if self._times_path is None:
            return _joined_in_order(self._unwritten)
        self._write()
        times = StoredColumn(self._times_path, self.count, keeper=self._spill)
        weights = StoredColumn(self._weights_path, self.count, keeper=self._spill)
        run_rows = list(itertools.pairwise(self._run_bounds))
        if len(run_rows) == 1:
            return times, weights
        runs = [SortedRun(times, weights, first, end) for first, end in run_rows]
        merged = Collector(self._spill, max_in_memory=0)
        for batches in in_slices_of_time(runs):
            merged.add(*_joined_in_order(batches))
        self._times_path.unlink()
        if self._weights_path is not None:
            self._weights_path.unlink()
        return merged.in_order()
