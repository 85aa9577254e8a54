"""Where a spacecraft was, between the rows of its orbit files."""

import numpy as np

from parfourier.timing.interpolation import through_points
from parfourier.timing.scales import Dates

# Rows are thinned to about one in so many seconds, so that their rounding is not magnified beyond the ends.
_STEP = 30.0
# A break in the rows is bridged if it is under so many seconds or usual steps. That errs by under a microsecond.
_LONGEST_BREAK, _BREAK_STEPS = 240.0, 2.5
# A run of rows covers so many seconds beyond its ends. The delay's own grid reads it as far again.
_REACH = 45.0
_POINTS = 4


class Spacecraft:
    """Positions in metres from the Earth's centre, on the celestial axes, at times in seconds from time 0."""

    def __init__(self, name: str, times: np.ndarray, positions: np.ndarray) -> None:
        self.name, order = name, np.argsort(times, kind="stable")
        times, positions = times[order], positions[order]
        kept = np.unique(np.floor((times - times[:1]) / _STEP + 0.01), return_index=True)[1]
        # Two kept rows can still be neighbours, where the files join.
        kept = kept[np.diff(times[kept], prepend=-np.inf) > _STEP / 4]
        self._times, self._positions = times[kept], positions[kept]
        steps = np.diff(self._times)
        longest = max(_LONGEST_BREAK, _BREAK_STEPS * np.median(steps)) if steps.size else 0
        bounds = np.concatenate([[0], np.flatnonzero(steps > longest) + 1, [kept.size]])
        is_long = np.diff(bounds) >= _POINTS
        self._firsts, self._ends = bounds[:-1][is_long], bounds[1:][is_long]
        self.spans = np.column_stack([self._times[self._firsts] - _REACH, self._times[self._ends - 1] + _REACH])

    def covers(self, times: np.ndarray) -> np.ndarray:
        """Which times its rows cover."""
        if times.size and len(set(ends := self.spans.ravel().searchsorted([times.min(), times.max()]))) == 1:
            return np.full(times.size, ends[0] % 2 == 1)
        return self.spans.ravel().searchsorted(times) % 2 == 1

    def positions(self, dates: Dates, elapsed: np.ndarray) -> np.ndarray:
        """A row for each time. One that is not covered, such as the edge of a good time, gets the nearest that is."""
        runs = np.searchsorted((self.spans[1:, 0] + self.spans[:-1, 1]) / 2, elapsed)
        times = np.clip(elapsed, self.spans[runs, 0] - _REACH, self.spans[runs, 1] + _REACH)
        first = np.clip(self._times.searchsorted(times) - _POINTS // 2, self._firsts[runs], self._ends[runs] - _POINTS)
        rows = np.add.outer(first, np.arange(_POINTS))
        return through_points(self._times[rows], self._positions[rows], times)
