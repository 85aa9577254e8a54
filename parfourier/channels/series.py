"""A DM trial as a time series, which the rest of the package can search and measure."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from parfourier.channels.band import Band
from parfourier.channels.plan import Dispersion
from parfourier.observation import Observation
from parfourier.preparation.resampling import ResampledSamples
from parfourier.sources import Series

# The number of steps in the weight of the end of a series, which fewer and fewer channels reach.
_END_STEPS = 4


class ScaledCounts:
    """16-bit counts that are read as float32, in steps of `unit`."""

    def __init__(self, counts: np.ndarray, unit: float) -> None:
        self._counts = counts
        self._unit = np.float32(unit)
        self.size = counts.size
        self.dtype = np.dtype(np.float32)

    def read(self, start: int, out: np.ndarray) -> None:
        """Fill `out` with the samples from `start` on."""
        np.multiply(self._counts[start : start + out.size], self._unit, out=out)

    def read_rows(self, start: int, stride: int, out: np.ndarray) -> None:
        """Fill row i of `out` with the samples from start + i * stride on."""
        if not out.size:
            return
        windows = sliding_window_view(self._counts[start:], out.shape[1])
        # A slice makes no copy, but its step cannot be 0.
        rows = windows[::stride][: len(out)] if stride >= 1 else windows[np.arange(len(out)) * stride]
        np.multiply(rows, self._unit, out=out)


def downsampled(observation: Observation, factor: int) -> Observation:
    """The observation of a series in which each sample is the mean of `factor` spectra."""
    count = observation.n_samples // factor
    dt = observation.dt * factor
    duration = count * dt
    good_times = tuple((start, min(stop, duration)) for start, stop in observation.good_times if start < duration)
    return replace(observation, n_samples=count, dt=dt, duration=duration, span=duration, good_times=good_times)


def trial_series(band: Band, counts: np.ndarray, factor: int) -> Series:
    """The series of a trial's counts, in units of the noise of one spectrum's sum.

    Its observation is that of every trial with this `factor` of downsampling, and so has no DM.
    """
    return Series(downsampled(band.observation, factor), ScaledCounts(counts, band.unit), band.raw.origin)


def with_fading_end(band: Band, series: Series, dm: float) -> Series:
    """A series with its end weighted down, since the data stop before a pulse there has crossed the band."""
    observation = series.observation
    delays = dm * Dispersion(band.raw).delays[band.bandpass.is_live]
    if delays.max() < _END_STEPS * observation.dt:
        return series
    seconds_before_end = np.linspace(delays.max(), 0, _END_STEPS + 1)
    middles = (seconds_before_end[1:] + seconds_before_end[:-1]) / 2
    # Each step's weight is the share of the channels that still have data there.
    shares = [float(np.mean(delays < middle)) for middle in middles]
    edges = np.maximum(observation.duration - seconds_before_end, 0).tolist()
    steps = zip(edges[:-1], edges[1:], shares, strict=True)
    return replace(series, observation=replace(observation, weights=(*observation.weights, *steps)))


def clock_of(series: Series) -> Callable[[np.ndarray], np.ndarray]:
    """The function from seconds in the raw data to those in a series, whose times may have been corrected."""
    samples = series.samples
    if not isinstance(samples, ResampledSamples):
        return np.asarray
    original_clock = clock_of(samples.original)
    return lambda times: samples.correction.corrected(original_clock(times))
