"""The bins that the zap list takes out of a spectrum."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence

import numpy as np

from parfourier.spectrum.ranges import Range, merge_ranges


class ZappedBins:
    """A zap list as sorted `ranges` of bins. Each runs from the bin nearest to one end to that nearest the other.

    Args:
        zaps: (low, high) intervals in Hz.
        span: the seconds that were transformed, padding included.
    """

    def __init__(self, zaps: Sequence[tuple[float, float]], span: float) -> None:
        self.ranges = merge_ranges(
            (math.floor(low * span + 0.5), math.floor(high * span + 0.5) + 1) for low, high in zaps
        )
        self._starts = [start for start, _ in self.ranges]
        self._stops = [stop for _, stop in self.ranges]

    def overlapping(self, start: int, stop: int) -> list[Range]:
        """The zapped ranges that overlap a range of bins."""
        return self.ranges[bisect_right(self._stops, start) : bisect_left(self._starts, stop)]

    def zero(self, start: int, bins: np.ndarray) -> None:
        """Set the zapped ones to zero among `bins`, the first of which is bin `start`."""
        for low, high in self.overlapping(start, start + bins.size):
            bins[max(low - start, 0) : high - start] = 0
