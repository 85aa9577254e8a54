"""The columns of an event list that is too long to hold. They lie in scratch files, which any rank can read."""

import bisect
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from parfourier.errors import InputError
from parfourier.sources import PIECE, Sliced

# Of a long column, statistics are taken from so many excerpts of so many rows.
_EXCERPTS, _EXCERPT = 64, 1 << 14


@dataclass(frozen=True, eq=False)
class StoredColumn:
    """float64 values in a file, which are sliced like an array.

    Attributes:
        path: None if they are all 1, as the weights of most photons are.
        rows: how many the file holds.
        span: what is taken off each, and the most that is then left. None leaves them as they are.
        cuts: the (first, end) of the runs of rows that are left out.
        keeper: what removes the file once nothing refers to it. A copy for another rank has none.
    """

    path: Path | None
    rows: int
    span: tuple[float, float] | None = None
    cuts: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), np.int64))
    keeper: object = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"keeper": None}

    @property
    def size(self) -> int:
        """How many values there are."""
        return self.rows - int(np.diff(self.cuts).sum())

    def _row_of(self, index: int) -> int:
        skipped = np.append(0, np.cumsum(np.diff(self.cuts)))
        return index + int(skipped[np.searchsorted(self.cuts[:, 0] - skipped[:-1], index, "right")])

    def __getitem__(self, index: int | slice) -> Any:
        if not isinstance(index, slice):
            return self[index % self.size : index % self.size + 1][0]
        first, end, _ = index.indices(self.size)
        if self.path is None or end <= first:
            return np.ones(max(end - first, 0))
        first, end = self._row_of(first), self._row_of(end - 1) + 1
        values = np.fromfile(self.path, float, end - first, offset=8 * first)
        if values.size < end - first:
            raise InputError(f"{self.path}: the scratch copy of the events was cut short. Search again.")
        if len(cuts := self.cuts[(self.cuts[:, 0] > first) & (self.cuts[:, 1] < end)]):
            values = without_rows(values, cuts - first)
        if self.span is not None:
            values -= self.span[0]
            np.clip(values, 0, self.span[1], out=values)
        return values

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("a stored column must be read in pieces")


def without_rows(column: Sliced, cuts: np.ndarray) -> Sliced:
    """A column without some sorted (first, end) runs of its rows."""
    if isinstance(column, StoredColumn):
        assert not len(column.cuts)
        return replace(column, cuts=cuts)
    return np.concatenate(np.split(column, cuts.ravel())[::2])


def rows_at(times: Sliced, moments: np.ndarray) -> np.ndarray:
    """How many of some sorted times come before each moment."""
    rows = [bisect.bisect_left(times, moment, 0, times.size) for moment in moments.ravel().tolist()]
    return np.array(rows, np.int64).reshape(moments.shape)


def from_start(times: Sliced, start: float, duration: float) -> Sliced:
    """Times as seconds from a start, within the duration."""
    if isinstance(times, StoredColumn):
        return replace(times, span=(start, duration))
    return np.clip(times - start, 0, duration)


def excerpts(column: Sliced) -> list[np.ndarray]:
    """A short column whole, or runs from all along a long one."""
    if column.size <= 2 * PIECE:
        return [column[:]]
    return [column[first : first + _EXCERPT] for first in np.linspace(0, column.size - _EXCERPT, _EXCERPTS, dtype=int)]


def some_waits(times: Sliced) -> np.ndarray:
    """The steps between sorted times: all, or of a long list a fair sample."""
    return np.concatenate([np.diff(run) for run in excerpts(times)])
