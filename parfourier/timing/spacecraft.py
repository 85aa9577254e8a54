"""Where a spacecraft was, between the rows of its orbit files."""

import numpy as np

from parfourier.timing.interpolation import through_points
from parfourier.timing.scales import Dates

# Rows are thinned to about one in this time, so that their rounding is not magnified beyond the ends.
_STEP_SECONDS = 30.0
# A row that is early by this fraction of a step counts as on time, so that rows a step apart are all kept.
_STEP_TOLERANCE = 0.01
# A break in the rows is bridged if it is no longer than this. That errs by under a microsecond.
_MAX_BREAK_SECONDS = 240.0
# Where the rows are sparse, a break is also bridged if it is no longer than this many of their usual steps.
_MAX_BREAK_STEPS = 2.5
# A run of rows covers this much time beyond each of its ends. The delay's own grid reads it as far again.
_REACH_SECONDS = 45.0
# The rows that a position is interpolated from, which make a cubic.
_ROWS_PER_POLYNOMIAL = 4


def _thinned(times: np.ndarray) -> np.ndarray:
    """The indices of the sorted times that are kept: the first in each step."""
    step_numbers = np.floor((times - times[:1]) / _STEP_SECONDS + _STEP_TOLERANCE)
    _, kept = np.unique(step_numbers, return_index=True)
    # Two kept rows can still be neighbours, where the files join.
    is_apart = np.diff(times[kept], prepend=-np.inf) > _STEP_SECONDS / 4
    return kept[is_apart]


def _unbroken_runs(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The [start, stop) rows of the runs that have no long break, and enough rows to interpolate."""
    steps = np.diff(times)
    longest_step = max(_MAX_BREAK_SECONDS, _MAX_BREAK_STEPS * np.median(steps)) if steps.size else 0
    bounds = np.concatenate([[0], np.flatnonzero(steps > longest_step) + 1, [times.size]])
    is_long = np.diff(bounds) >= _ROWS_PER_POLYNOMIAL
    return bounds[:-1][is_long], bounds[1:][is_long]


class Spacecraft:
    """An observer in orbit.

    Args:
        times: those of the orbit's rows, in any order, in seconds from time 0.
        positions: rows of metres from the Earth's centre, on the celestial axes.

    Attributes:
        spans: the (start, stop) seconds that each unbroken run of rows covers.
    """

    def __init__(self, name: str, times: np.ndarray, positions: np.ndarray) -> None:
        self.name = name
        order = np.argsort(times, kind="stable")
        kept = order[_thinned(times[order])]
        self._times = times[kept]
        self._positions = positions[kept]
        self._run_starts, self._run_stops = _unbroken_runs(self._times)
        first_times = self._times[self._run_starts]
        last_times = self._times[self._run_stops - 1]
        self.spans = np.column_stack([first_times - _REACH_SECONDS, last_times + _REACH_SECONDS])

    def covers(self, times: np.ndarray) -> np.ndarray:
        """Which times its rows cover."""
        # Starts and stops alternate, so a time is covered if an odd number of them lie before it.
        edges = self.spans.ravel()
        if times.size:
            before_first, before_last = edges.searchsorted([times.min(), times.max()])
            if before_first == before_last:
                return np.full(times.size, before_first % 2 == 1)
        return edges.searchsorted(times) % 2 == 1

    def positions(self, dates: Dates, elapsed: np.ndarray) -> np.ndarray:
        """Rows of its place in metres on the celestial axes, `elapsed` seconds after time 0.

        A time that is not covered, such as the edge of a good time, gets the place at the nearest that is.
        `dates` is not needed, and is there to match `Site.positions`.
        """
        gap_middles = (self.spans[1:, 0] + self.spans[:-1, 1]) / 2
        runs = np.searchsorted(gap_middles, elapsed)
        times = np.clip(elapsed, self.spans[runs, 0] - _REACH_SECONDS, self.spans[runs, 1] + _REACH_SECONDS)
        first_rows = self._times.searchsorted(times) - _ROWS_PER_POLYNOMIAL // 2
        first_rows = np.clip(first_rows, self._run_starts[runs], self._run_stops[runs] - _ROWS_PER_POLYNOMIAL)
        rows = np.add.outer(first_rows, np.arange(_ROWS_PER_POLYNOMIAL))
        return through_points(self._times[rows], self._positions[rows], times)
