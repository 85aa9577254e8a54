"""The exact spectrum of a steady sinusoid in one observation, gaps, weights and padding included."""

import math

import numpy as np

from parfourier.events.direct import event_dft
from parfourier.events.spectrum import PointSums
from parfourier.fourier.window import Window
from parfourier.sources import Data, Events
from parfourier.spectrum.ranges import Range, merge_ranges

# The table starts with so many bins either way, and doubles as brighter signals need, up to the second number.
_FIRST_REACH, _MOST_REACH = 1 << 13, 1 << 20
# Beyond so many terms, a NUFFT is quicker than direct sums.
_MOST_DIRECT_TERMS = 2e7
# The response's envelope is kept in bands of offset, each a quarter wider than the last.
_BAND_EDGES = np.array(sorted({0, *(min(int(2 * 1.25**band), _MOST_REACH) for band in range(61))}))


class WindowResponse:
    """The transform of the window, at every half bin of offset, as a fraction of its peak.

    Attributes:
        window: when a steady signal is seen. For photons that is their good time, not their own times.
        period: the bins after which a sampled series' spectrum repeats; 0 for other data.
        table: table[p, middle + k] is the response k - p / 2 bins above a sinusoid.
    """

    def __init__(self, data: Data) -> None:
        self._observation = observation = data.observation
        self.period = observation.n_samples if observation.kind == "series" else 0
        if isinstance(data, Events) and observation.kind == "lightcurve":
            self.window = Window(observation, data.times, data.precision)
            self._times, self._weights = data.times, data.point_weights / data.point_weights.sum()
        else:
            self.window, (self._times, heights) = Window(observation), observation.coverage
            self._weights = np.diff(heights, prepend=0, append=0) * observation.span / observation.exposure
        self._half_bins = np.zeros(0, np.complex64)
        self.table, self._envelope = np.zeros((2, 0), np.complex64), np.zeros(0)

    def _compute(self, first: int, count: int) -> np.ndarray:
        """The response at `count` half bins from number `first`."""
        double_span = 2 * self._observation.span
        if self._times.size * count <= _MOST_DIRECT_TERMS:
            sums = event_dft(self._times, first / double_span, 1 / double_span, count, self._weights)
        else:
            sums = PointSums(self._times, self._weights, double_span, count).block(first, count)
        if self._observation.kind == "lightcurve":
            return sums
        # The sums are over the window's steps, and the window is their integral, or their sum over the samples.
        slopes = 1j * np.pi * np.arange(first, first + count)
        slopes = -self.period * np.expm1(-slopes / self.period) if self.period else slopes
        return np.divide(sums, slopes, np.ones(count, complex), where=np.abs(slopes) > 1e-3)

    def extend(self, reach: int) -> None:
        """Make the table go at least `reach` bins either way. Its values do not depend on how it grew."""
        if self._half_bins.size > 2 * reach + 2:
            return
        while (size := self._half_bins.size) <= 2 * reach + 2:
            self._half_bins = np.append(self._half_bins, self._compute(size, size or 2 * _FIRST_REACH).astype("c8"))
        both_sides = np.concatenate([self._half_bins[:0:-1].conj(), self._half_bins])
        self.table = np.array([both_sides[1::2], both_sides[:-1:2]])
        edges = 2 * _BAND_EDGES[size >= 2 * _BAND_EDGES]
        self._envelope = np.maximum.reduceat(np.abs(self._half_bins[: edges[-1]]), edges[:-1])

    def above(self, fraction: float) -> list[Range]:
        """The ranges of offsets in bins, on both sides, outside which the response is below `fraction`."""
        if self._observation.kind == "lightcurve":
            limit = 2.0 * self._observation.n_bins
        else:
            limit = min(np.abs(self._weights).sum() / (4 * fraction), self.period / 2 or math.inf)
        bands = min(max(int(np.searchsorted(_BAND_EDGES, limit)), 1), _BAND_EDGES.size - 1)
        self.extend(int(_BAND_EDGES[bands]))
        is_above = np.zeros(bands + 2, bool)
        is_above[1:-1] = self._envelope[:bands] > min(fraction, 0.5)
        changes = (is_above[1:] != is_above[:-1]).nonzero()[0]
        ranges = _BAND_EDGES[changes].reshape(-1, 2).tolist()
        return merge_ranges(side for low, high in ranges for side in ((low, high), (-high, -low + 1)))

    def envelope(self, offsets: np.ndarray) -> np.ndarray:
        """About the most response at these offsets in bins; 0 beyond those that any signal has needed."""
        bands = np.searchsorted(_BAND_EDGES, np.maximum(offsets, 0), "right") - 1
        return np.append(self._envelope, 0)[np.minimum(bands, self._envelope.size)]
