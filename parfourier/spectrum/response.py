"""The exact spectrum of a steady sinusoid in one observation, gaps, weights and padding included."""

import math

import numpy as np

from parfourier.events.direct import event_dft
from parfourier.events.spectrum import PointSums
from parfourier.fourier.window import Window
from parfourier.sources import Data, Events
from parfourier.spectrum.ranges import Range, merge_ranges

# The table starts with this many bins either way, and doubles as brighter signals need.
_FIRST_REACH_BINS = 1 << 13
# The furthest that a line's wings are followed.
_MAX_REACH_BINS = 1 << 20
# Beyond this many terms, a NUFFT is quicker than direct sums.
_MAX_DIRECT_TERMS = 2e7
# The response's envelope is kept in bands of offset, each a quarter wider than the last. 60 of them reach the limit.
_BAND_EDGES = np.array(sorted({0, *(min(int(2 * 1.25**band), _MAX_REACH_BINS) for band in range(61))}))
# A smaller divisor is 0 but for rounding. It belongs to the response's peak or a repeat of that, where it is 1.
_MIN_DIVISOR = 1e-3
# However faint a line is, the offsets at which the response is above this fraction of its peak are kept.
_MAIN_LOBE_FRACTION = 0.5


class WindowResponse:
    """The transform of the window, at every half bin of offset, as a fraction of its peak.

    Attributes:
        window: when a steady signal is seen. For photons that is their good time, not their own times.
        period: the bins after which a sampled series' spectrum repeats; 0 for other data.
        table: table[p, middle + k] is the response k - p / 2 bins above a sinusoid.
    """

    def __init__(self, data: Data) -> None:
        observation = data.observation
        self._observation = observation
        self.period = observation.n_samples if observation.kind == "series" else 0
        # The response is a weighted sum over times: a light curve's points, or else the steps of the window.
        if isinstance(data, Events) and observation.kind == "lightcurve":
            self.window = Window(observation, data.times, data.precision)
            self._times = data.times
            self._weights = data.point_weights / data.point_weights.sum()
        else:
            self.window = Window(observation)
            self._times, heights = observation.coverage
            self._weights = np.diff(heights, prepend=0, append=0) * observation.span / observation.exposure
        self.table = np.zeros((2, 0), np.complex64)
        # The response at offsets of 0, 1/2, 1, ... bins.
        self._half_bins = np.zeros(0, np.complex64)
        # The largest size of the response in each band of offset.
        self._envelope = np.zeros(0)

    def _compute(self, first: int, count: int) -> np.ndarray:
        """The response at `count` half bins from number `first`."""
        double_span = 2 * self._observation.span
        if self._times.size * count <= _MAX_DIRECT_TERMS:
            sums = event_dft(self._times, first / double_span, 1 / double_span, count, self._weights)
        else:
            sums = PointSums(self._times, self._weights, double_span, count).block(first, count)
        if self._observation.kind == "lightcurve":
            return sums
        # The sums are over the window's steps, and the window is their integral, or their sum over the samples.
        divisors = 1j * np.pi * np.arange(first, first + count)
        if self.period:
            divisors = -self.period * np.expm1(-divisors / self.period)
        return np.divide(sums, divisors, out=np.ones(count, complex), where=np.abs(divisors) > _MIN_DIVISOR)

    def extend(self, reach: int) -> None:
        """Make the table go at least `reach` bins either way. Its values do not depend on how it grew."""
        last_needed = 2 * reach + 2
        if self._half_bins.size > last_needed:
            return
        while self._half_bins.size <= last_needed:
            known = self._half_bins.size
            further = self._compute(known, known or 2 * _FIRST_REACH_BINS)
            self._half_bins = np.append(self._half_bins, further.astype(np.complex64))
        both_sides = np.concatenate([self._half_bins[:0:-1].conj(), self._half_bins])
        self.table = np.array([both_sides[1::2], both_sides[:-1:2]])
        edges = 2 * _BAND_EDGES[self._half_bins.size >= 2 * _BAND_EDGES]
        self._envelope = np.maximum.reduceat(np.abs(self._half_bins[: edges[-1]]), edges[:-1])

    def above(self, fraction: float) -> list[Range]:
        """The ranges of offsets in bins, on both sides, outside which the response is below `fraction`."""
        if self._observation.kind == "lightcurve":
            furthest = 2.0 * self._observation.n_bins
        else:
            # The divisor of the sum over the steps is at least 4 times the offset, up to half a period.
            furthest = min(np.abs(self._weights).sum() / (4 * fraction), self.period / 2 or math.inf)
        n_bands = min(max(int(np.searchsorted(_BAND_EDGES, furthest)), 1), _BAND_EDGES.size - 1)
        self.extend(int(_BAND_EDGES[n_bands]))
        # A False at each end closes every run of bands.
        is_above = np.zeros(n_bands + 2, bool)
        is_above[1:-1] = self._envelope[:n_bands] > min(fraction, _MAIN_LOBE_FRACTION)
        changes = (is_above[1:] != is_above[:-1]).nonzero()[0]
        sides = []
        for low, high in _BAND_EDGES[changes].reshape(-1, 2).tolist():
            sides += [(low, high), (-high, -low + 1)]
        return merge_ranges(sides)

    def envelope(self, offsets: np.ndarray) -> np.ndarray:
        """About the largest response at these offsets in bins; 0 beyond those that any signal has needed."""
        bands = np.searchsorted(_BAND_EDGES, np.maximum(offsets, 0), "right") - 1
        return np.append(self._envelope, 0)[np.minimum(bands, self._envelope.size)]
