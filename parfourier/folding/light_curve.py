"""The data against time, in few enough points to keep with the results."""

import numpy as np

from parfourier.events.good_times import covered_fraction
from parfourier.results import LIGHT_CURVE
from parfourier.sources import Data, Events, Series

# A light curve of up to so many points is kept whole. Other data are put in about so many bins.
_MOST_POINTS, _BINS = 20_000, 1000
# A series is read again for this only if it has at most so many samples.
_MOST_SAMPLES = 1 << 21
# The samples of this many bins stay in the L2 cache.
_BINS_AT_ONCE = 50
# A bin of events holds about so many of them, and needs this much of it to be good time.
_EVENTS_A_BIN, _LEAST_EXPOSED = 50, 0.2


def _table(times: np.ndarray, values: np.ndarray, errors: np.ndarray | float) -> np.ndarray:
    table = np.zeros(times.size, LIGHT_CURVE)
    table["time"], table["value"], table["error"] = times, values, errors
    return table


def _binned(times: np.ndarray, values: np.ndarray, weights: np.ndarray, duration: float) -> np.ndarray:
    bins = (times * (_BINS / duration)).astype(int)
    counts, totals = np.bincount(bins), np.bincount(bins, weights)
    means = np.bincount(bins, weights * values) / np.maximum(totals, 1e-300)
    squares, kept = np.bincount(bins, weights * (values - means[bins]) ** 2), totals > 0
    errors = np.sqrt(squares[kept] / totals[kept] / np.maximum(counts[kept] - 1, 1))
    return _table(np.bincount(bins, times)[kept] / counts[kept], means[kept], errors)


def _of_series(series: Series) -> np.ndarray:
    observation = series.observation
    size = min(round(observation.duration / observation.dt), series.samples.size)
    width = -(-size // _BINS)
    means, errors = np.empty((2, size // width))
    for first in range(0, means.size, _BINS_AT_ONCE):
        own = slice(first, first + _BINS_AT_ONCE)
        rows = np.empty((means[own].size, width))
        series.samples.read(first * width, rows.reshape(-1))
        means[own] = rows.mean(axis=1)
        rows -= means[own, None]
        errors[own] = np.sqrt(np.einsum("ij,ij->i", rows, rows)) / width
    starts = np.arange(means.size) * width * observation.dt
    kept = covered_fraction(np.array(observation.intervals), starts, starts + width * observation.dt) > _LEAST_EXPOSED
    return _table(starts + (width - 1) * observation.dt / 2, means, errors if width > 1 else np.nan)[kept]


def _of_events(events: Events) -> np.ndarray:
    observation = events.observation
    count = int(
        np.clip(events.times.size / _EVENTS_A_BIN, 1, _BINS) * min(observation.duration / observation.exposure, 10)
    )
    edges, (knots, heights) = np.linspace(0, observation.duration, count + 1), observation.coverage
    seconds = np.diff(np.interp(edges, knots, np.append(0, np.cumsum(np.diff(knots) * heights))))
    kept = seconds > _LEAST_EXPOSED * seconds.max()
    sums, squares = (events.binned(count, power)[kept] for power in (1, 2))
    return _table((edges[1:] + edges[:-1])[kept] / 2, sums / seconds[kept], np.sqrt(squares) / seconds[kept])


def against_time(data: Data) -> np.ndarray:
    """LIGHT_CURVE rows. There are none for a spectrum or a long series."""
    if isinstance(data, Series) and data.samples.size <= _MOST_SAMPLES:
        return _of_series(data)
    if not isinstance(data, Events):
        return np.zeros(0, LIGHT_CURVE)
    if data.observation.kind == "events":
        return _of_events(data)
    if data.times.size > _MOST_POINTS:
        return _binned(data.times, data.weights, data.point_weights, data.observation.duration)
    return _table(data.times, data.weights, np.nan if data.errors is None else data.errors)
