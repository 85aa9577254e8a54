"""The red part of the noise in the band's mean.

A bright pulsar must not pass for it. Its harmonics are narrow, so a median over frequency ignores them. But the
changes from pulse to pulse fill the spectrum, so pulses that stand out are first taken away.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from parfourier.channels.flagging import DEVIATION_PER_MAD
from parfourier.transform.layout import fast_length

# The noise power is the median in cells of frequency, which hold at least this number of bins.
_MIN_CELL_BINS = 24
# At higher frequencies a cell is this fraction of its frequency wide.
_CELL_FRACTION = 0.15
# ln of a cell's median scatters by this over the root of its bins: 1 / ln 2, and a factor of root 2 for the taper.
_LOG_MEDIAN_SCATTER = 2.0
# A cell is red if its median is this number of standard deviations above the white noise.
_MIN_RED_DEVIATIONS = 3.0
# Pulses are sought in the means of runs of samples, which grow by this factor from one scale to the next.
_SCALE_FACTOR = 4
# Each mean is compared with the median of this number of means round it.
_BASELINE_MEANS = 9
# A mean is a pulse if it is this number of standard deviations above its baseline.
_MIN_PULSE_DEVIATIONS = 4.0
# The fewest means that a scale needs.
_MIN_MEANS = 32
# A series is mirrored this far beyond each end before it is filtered, so that its ends make no step.
_MIRRORED_SAMPLES = 1 << 15


def _median(values: np.ndarray) -> float:
    """The middle value, or the higher of the middle two."""
    return float(np.partition(values, values.size // 2)[values.size // 2])


def _without_pulses(series: np.ndarray) -> np.ndarray:
    """A copy in which whatever stands above its surroundings, on any scale of time, is brought down to them."""
    series = series.copy()
    middle = _BASELINE_MEANS // 2
    width = _SCALE_FACTOR
    while series.size >= _MIN_MEANS * width:
        runs = series[: series.size // width * width].reshape(-1, width)
        means = runs.mean(axis=1)
        surroundings = sliding_window_view(np.pad(means, middle, "reflect"), _BASELINE_MEANS)
        baselines = np.sort(surroundings)[:, middle]
        excess = means - baselines
        # Red noise hardly adds to the steps between means, which scatter root 2 times as far as the means do.
        median_step = _median(np.abs(np.diff(means)))
        is_pulse = excess > _MIN_PULSE_DEVIATIONS * DEVIATION_PER_MAD * median_step / math.sqrt(2)
        # A pulse's wings go with it.
        is_pulse = np.convolve(is_pulse, np.ones(3, bool), "same")
        runs[is_pulse] -= excess[is_pulse, None]
        width *= _SCALE_FACTOR
    return series


def _cell_edges(bin_count: int) -> list[int]:
    """The bins at which the cells of a spectrum start, and the last whole one ends."""
    edges = []
    edge = 1
    while edge < bin_count:
        edges.append(edge)
        edge += max(_MIN_CELL_BINS, int(_CELL_FRACTION * edge))
    return edges


class _Cells(NamedTuple):
    """For cells of frequency: their cycles a sample, their bins, and their noise power over the white noise's."""

    frequencies: np.ndarray
    bin_counts: np.ndarray
    redness: np.ndarray


def _cells_of(series: np.ndarray) -> _Cells:
    """The noise of a series against frequency. The upper half of its spectrum is taken to be white."""
    # The taper keeps the wings of a bright pulsar's harmonics from passing for noise.
    taper = np.sin(np.linspace(0, np.pi, series.size, dtype=np.float32)) ** 2
    length = fast_length(series.size)
    powers = np.abs(np.fft.rfft((series - series.mean()) * taper, length)) ** 2
    edges = _cell_edges(powers.size)
    starts = np.array(edges[:-1])
    stops = np.array(edges[1:])
    levels = np.array([_median(powers[start:stop]) for start, stop in pairwise(edges)])
    white_level = max(_median(powers[powers.size // 2 :]), 1e-30)
    return _Cells((starts + stops) / (2 * length), stops - starts, levels / white_level)


def red_shares(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in cycles a sample, and the share of a series' noise power at each that is not white."""
    cells = _cells_of(series)
    # Taking a steady pulsar's pulses away leaves a trace of its own, so the lower of the two measures counts.
    redness = np.minimum(cells.redness, _cells_of(_without_pulses(series)).redness)
    is_red = redness > np.exp(_MIN_RED_DEVIATIONS * _LOG_MEDIAN_SCATTER / np.sqrt(cells.bin_counts))
    return cells.frequencies, 1 - 1 / np.where(is_red, redness, 1)


def red_part(series: np.ndarray, frequencies: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """A series filtered to keep these shares of it, at these frequencies in cycles a sample."""
    length = fast_length(series.size + 2 * _MIRRORED_SAMPLES)
    padding = (_MIRRORED_SAMPLES, length - series.size - _MIRRORED_SAMPLES)
    spectrum = np.fft.rfft(np.pad(series, padding, "symmetric"))
    spectrum *= np.interp(np.arange(spectrum.size) / length, frequencies, shares).astype(np.float32)
    return np.fft.irfft(spectrum, length)[_MIRRORED_SAMPLES : _MIRRORED_SAMPLES + series.size]
