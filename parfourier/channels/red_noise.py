"""The red part of the noise in the band's mean.

A bright pulsar must not pass for it. Its harmonics are narrow, so a median over frequency ignores them. But the
changes from pulse to pulse fill the spectrum, so pulses that stand out are first taken away.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from parfourier.channels.flagging import DEVIATION_PER_MAD
from parfourier.transform.layout import fast_length

# The noise power is the median in cells of at least this many bins, which widen to this fraction of their frequency.
_MIN_CELL_BINS = 24
_CELL_GROWTH = 0.15
# ln of that median scatters by this over the root of the bins: 1 / ln 2, and a factor of root 2 for the taper.
_MEDIAN_SCATTER = 2.0
# A cell is red if it is this many of those deviations above the white noise.
_RED_DEVIATIONS = 3.0
# Pulses are sought in the means of this many samples, then of this many of those means, and so on.
_SCALE_STEP = 4
# Each mean is compared with the median of this many round it, and is a pulse this many standard deviations above.
_BASELINE_MEANS = 9
_PULSE_DEVIATIONS = 4.0
# A scale needs this many means.
_MIN_MEANS = 32
# A series is mirrored for this many samples beyond each end before it is filtered, so that its ends make no step.
_MIRRORED = 1 << 15


def _median(values: np.ndarray) -> float:
    return float(np.partition(values, values.size // 2)[values.size // 2])


def _without_pulses(series: np.ndarray) -> np.ndarray:
    """A copy in which whatever stands above its surroundings, on any scale of time, is brought down to them."""
    series = series.copy()
    width = _SCALE_STEP
    while series.size >= _MIN_MEANS * width:
        runs = series[: series.size // width * width].reshape(-1, width)
        means = runs.mean(axis=1)
        around = sliding_window_view(np.pad(means, _BASELINE_MEANS // 2, "reflect"), _BASELINE_MEANS)
        excess = means - np.sort(around)[:, _BASELINE_MEANS // 2]
        is_pulse = excess > _PULSE_DEVIATIONS * DEVIATION_PER_MAD * _median(np.abs(np.diff(means))) / math.sqrt(2)
        # A pulse's wings go with it.
        is_pulse = np.convolve(is_pulse, np.ones(3, bool), "same")
        runs[is_pulse] -= excess[is_pulse, None]
        width *= _SCALE_STEP
    return series


def _excess(series: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For cells of frequency: their cycles a sample, their bins, and their noise power over that at the highest."""
    # The taper keeps the wings of a bright pulsar's harmonics from passing for noise.
    taper = np.sin(np.linspace(0, np.pi, series.size, dtype=np.float32)) ** 2
    size = fast_length(series.size)
    powers = np.abs(np.fft.rfft((series - series.mean()) * taper, size)) ** 2
    edges = [1]
    while (edge := edges[-1] + max(_MIN_CELL_BINS, int(_CELL_GROWTH * edges[-1]))) < powers.size:
        edges.append(edge)
    starts = np.array(edges[:-1])
    stops = np.array(edges[1:])
    frequencies = (starts + stops) / (2 * size)
    levels = np.array([_median(cell) for cell in np.split(powers, edges)[1:-1]])
    excess = levels / max(_median(powers[powers.size // 2 :]), 1e-30)
    return frequencies, stops - starts, excess


def red_shares(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in cycles a sample, and the share of a series' noise power at each that is not white."""
    frequencies, bins, excess = _excess(series)
    # Taking a steady pulsar's pulses away leaves a trace of its own, so the lesser excess counts.
    excess = np.minimum(excess, _excess(_without_pulses(series))[2])
    is_red = excess > np.exp(_RED_DEVIATIONS * _MEDIAN_SCATTER / np.sqrt(bins))
    return frequencies, 1 - 1 / np.where(is_red, excess, 1)


def red_part(series: np.ndarray, frequencies: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Those shares of a series."""
    size = fast_length(series.size + 2 * _MIRRORED)
    bins = np.fft.rfft(np.pad(series, (_MIRRORED, size - series.size - _MIRRORED), "symmetric"))
    bins *= np.interp(np.arange(bins.size) / size, frequencies, shares).astype(np.float32)
    return np.fft.irfft(bins, size)[_MIRRORED:][: series.size]
