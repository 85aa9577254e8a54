"""A DM trial as a time series, which the rest of the package can search and measure."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from parfourier.channels.band import Band
from parfourier.channels.plan import Dispersion
from parfourier.observation import Observation
from parfourier.preparation.resampling import ResampledSamples
from parfourier.sources import Series

# The end of a series, which fewer and fewer channels reach, is described in this many steps.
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
        if out.size:
            rows = np.lib.stride_tricks.sliding_window_view(self._counts[start:], out.shape[1])
            np.multiply(
                rows[np.arange(len(out)) * stride] if stride < 1 else rows[::stride][: len(out)], self._unit, out=out
            )


def downsampled(observation: Observation, factor: int) -> Observation:
    """The observation of a series in which each sample is the mean of `factor` spectra."""
    count = observation.n_samples // factor
    dt = observation.dt * factor
    good_times = tuple((start, min(stop, count * dt)) for start, stop in observation.good_times if start < count * dt)
    return replace(observation, n_samples=count, dt=dt, duration=count * dt, span=count * dt, good_times=good_times)


def trial_series(band: Band, counts: np.ndarray, factor: int) -> Series:
    """A trial whose observation is that of all others with this factor. Its unit is the noise of one spectrum's sum."""
    return Series(downsampled(band.observation, factor), ScaledCounts(counts, band.unit), band.raw.origin)


def with_fading_end(band: Band, series: Series, dm: float) -> Series:
    """The same with its end weighted down, since the data stop before a pulse there has crossed the band."""
    observation = series.observation
    delays = dm * Dispersion(band.raw).delays[band.bandpass.is_live]
    if delays.max() < _END_STEPS * observation.dt:
        return series
    edges = np.linspace(delays.max(), 0, _END_STEPS + 1)
    shares = [float(np.mean(delays < middle)) for middle in (edges[1:] + edges[:-1]) / 2]
    times = np.maximum(observation.duration - edges, 0).tolist()
    weights = (*observation.weights, *zip(times, times[1:], shares, strict=False))
    return replace(series, observation=replace(observation, weights=weights))


def clock_of(series: Series) -> Callable[[np.ndarray], np.ndarray]:
    """From seconds in the raw data to those in a series, whose times may have been corrected."""
    samples = series.samples
    if not isinstance(samples, ResampledSamples):
        return np.asarray
    earlier = clock_of(samples.original)
    return lambda times: samples.correction.corrected(earlier(times))
