"""The data against time, in few enough points to keep with the results."""

import numpy as np

from parfourier.events.good_times import covered_fraction
from parfourier.preparation.exposure import exposures_between
from parfourier.results import LIGHT_CURVE
from parfourier.sources import Data, Events, Series

# A light curve of up to this many points is kept whole.
_MAX_WHOLE_POINTS = 20_000
# Other data are put in about this many bins of time.
_BINS = 1000
# A series is read again for this only if it has at most this many samples.
_MAX_SERIES_SAMPLES = 1 << 21
# The samples of this many bins stay in the L2 cache.
_BINS_AT_ONCE = 50
# A short event list gets fewer bins, so that each holds about this many events.
_MIN_EVENTS_PER_BIN = 50
# An event list with gaps gets more bins, to make up for the empty ones, by up to this factor.
_MAX_GAP_FACTOR = 10
# A bin is kept if it has more than this fraction of a full bin's good time.
_MIN_EXPOSED_FRACTION = 0.2


def _table(times: np.ndarray, values: np.ndarray, errors: np.ndarray | float) -> np.ndarray:
    table = np.zeros(times.size, LIGHT_CURVE)
    table["time"] = times
    table["value"] = values
    table["error"] = errors
    return table


def _of_long_curve(curve: Events) -> np.ndarray:
    """The weighted mean of a light curve's points in each bin, with its error from their scatter."""
    values = curve.values
    weights = curve.point_weights
    bins = (curve.times * (_BINS / curve.observation.duration)).astype(int)
    counts = np.bincount(bins)
    bin_weights = np.bincount(bins, weights)
    means = np.bincount(bins, weights * values) / np.maximum(bin_weights, 1e-300)
    squares = np.bincount(bins, weights * (values - means[bins]) ** 2)
    is_kept = bin_weights > 0
    errors = np.sqrt(squares[is_kept] / bin_weights[is_kept] / np.maximum(counts[is_kept] - 1, 1))
    mean_times = np.bincount(bins, curve.times)[is_kept] / counts[is_kept]
    return _table(mean_times, means[is_kept], errors)


def _of_series(series: Series) -> np.ndarray:
    """The mean of a series' samples in each bin, with its error from their scatter."""
    observation = series.observation
    dt = observation.dt
    size = min(round(observation.duration / dt), series.samples.size)
    samples_per_bin = -(-size // _BINS)
    n_bins = size // samples_per_bin
    means = np.empty(n_bins)
    errors = np.empty(n_bins)
    for first in range(0, n_bins, _BINS_AT_ONCE):
        end = min(first + _BINS_AT_ONCE, n_bins)
        rows = np.empty((end - first, samples_per_bin))
        series.samples.read(first * samples_per_bin, rows.reshape(-1))
        means[first:end] = rows.mean(axis=1)
        rows -= means[first:end, None]
        errors[first:end] = np.sqrt(np.einsum("ij,ij->i", rows, rows)) / samples_per_bin
    starts = np.arange(n_bins) * samples_per_bin * dt
    exposed = covered_fraction(np.array(observation.intervals), starts, starts + samples_per_bin * dt)
    table = _table(starts + (samples_per_bin - 1) * dt / 2, means, errors if samples_per_bin > 1 else np.nan)
    return table[exposed > _MIN_EXPOSED_FRACTION]


def _of_events(events: Events) -> np.ndarray:
    """The weighted events a second in each bin, with their Poisson error."""
    observation = events.observation
    filled_bins = np.clip(events.times.size / _MIN_EVENTS_PER_BIN, 1, _BINS)
    n_bins = int(filled_bins * min(observation.duration / observation.exposure, _MAX_GAP_FACTOR))
    edges = np.linspace(0, observation.duration, n_bins + 1)
    exposures = exposures_between(observation, edges)
    is_kept = exposures > _MIN_EXPOSED_FRACTION * exposures.max()
    middles = (edges[1:] + edges[:-1])[is_kept] / 2
    rates = events.binned(n_bins, power=1)[is_kept] / exposures[is_kept]
    errors = np.sqrt(events.binned(n_bins, power=2)[is_kept]) / exposures[is_kept]
    return _table(middles, rates, errors)


def against_time(data: Data) -> np.ndarray:
    """The data as LIGHT_CURVE rows. There are none for a spectrum or a long series."""
    if isinstance(data, Series) and data.samples.size <= _MAX_SERIES_SAMPLES:
        return _of_series(data)
    if not isinstance(data, Events):
        return np.zeros(0, LIGHT_CURVE)
    if data.observation.kind == "events":
        return _of_events(data)
    if data.times.size > _MAX_WHOLE_POINTS:
        return _of_long_curve(data)
    return _table(data.times, data.values, np.nan if data.errors is None else data.errors)
