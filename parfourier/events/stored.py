"""The columns of an event list that is too long to hold. They lie in scratch files, which any rank can read."""

import bisect
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from parfourier.errors import InputError
from parfourier.sources import ROWS_PER_PIECE, Sliced

# The longest column whose statistics are taken from all of it.
_MAX_WHOLE_ROWS = 2 * ROWS_PER_PIECE
# The runs of rows, from all along a longer column, that its statistics are taken from.
_EXCERPTS = 64
# The rows in each run that statistics are taken from.
_EXCERPT_ROWS = 1 << 14
# The bytes of one stored value, a float64.
_VALUE_BYTES = 8


@dataclass(frozen=True, eq=False)
class StoredColumn:
    """float64 values in a file, which are sliced like an array.

    Attributes:
        path: None if they are all 1, as the weights of most photons are.
        rows: how many the file holds.
        start_and_duration: times are given in seconds from this start, clipped to this duration. None leaves the
            values as they are.
        cuts: the (first, end) of the runs of rows that are left out.
        keeper: what removes the file once nothing refers to it. A copy for another rank has none.
    """

    path: Path | None
    rows: int
    start_and_duration: tuple[float, float] | None = None
    cuts: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), np.int64))
    keeper: object = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"keeper": None}

    @property
    def size(self) -> int:
        """How many values there are, without the rows that are cut."""
        return self.rows - int(np.diff(self.cuts).sum())

    def _row_of(self, index: int) -> int:
        """The row of the file that holds value number `index`."""
        rows_cut_before = np.append(0, np.cumsum(np.diff(self.cuts)))
        index_at_each_cut = self.cuts[:, 0] - rows_cut_before[:-1]
        cuts_passed = np.searchsorted(index_at_each_cut, index, "right")
        return index + int(rows_cut_before[cuts_passed])

    def __getitem__(self, index: int | slice) -> Any:
        if not isinstance(index, slice):
            place = index % self.size
            return self[place : place + 1][0]
        first, end, _ = index.indices(self.size)
        if self.path is None or end <= first:
            return np.ones(max(end - first, 0))
        first_row, end_row = self._row_of(first), self._row_of(end - 1) + 1
        values = np.fromfile(self.path, float, end_row - first_row, offset=_VALUE_BYTES * first_row)
        if values.size < end_row - first_row:
            raise InputError(f"{self.path}: the scratch copy of the events was cut short. Search again.")
        cuts_within = self.cuts[(self.cuts[:, 0] > first_row) & (self.cuts[:, 1] < end_row)]
        if len(cuts_within):
            values = without_rows(values, cuts_within - first_row)
        if self.start_and_duration is not None:
            start, duration = self.start_and_duration
            values -= start
            np.clip(values, 0, duration, out=values)
        return values

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("a stored column must be read in pieces")


def without_rows(column: Sliced, cuts: np.ndarray) -> Sliced:
    """A column without some sorted (first, end) runs of its rows."""
    if isinstance(column, StoredColumn):
        assert not len(column.cuts)
        return replace(column, cuts=cuts)
    kept_and_cut_in_turn = np.split(column, cuts.ravel())
    return np.concatenate(kept_and_cut_in_turn[::2])


def rows_at(times: Sliced, moments: np.ndarray) -> np.ndarray:
    """How many of some sorted times come before each moment."""
    rows = [bisect.bisect_left(times, moment, 0, times.size) for moment in moments.ravel().tolist()]
    return np.array(rows, np.int64).reshape(moments.shape)


def from_start(times: Sliced, start: float, duration: float) -> Sliced:
    """Times as seconds from a start, within the duration."""
    if isinstance(times, StoredColumn):
        return replace(times, start_and_duration=(start, duration))
    return np.clip(times - start, 0, duration)


def excerpts(column: Sliced) -> list[np.ndarray]:
    """A short column whole, or runs from all along a long one."""
    if column.size <= _MAX_WHOLE_ROWS:
        return [column[:]]
    firsts = np.linspace(0, column.size - _EXCERPT_ROWS, _EXCERPTS, dtype=int)
    return [column[first : first + _EXCERPT_ROWS] for first in firsts]


def sampled_waits(times: Sliced) -> np.ndarray:
    """The steps between sorted times: all, or of a long list a fair sample."""
    return np.concatenate([np.diff(run) for run in excerpts(times)])
