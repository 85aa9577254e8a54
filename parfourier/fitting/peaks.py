"""Small searches of the f-fdot plane round one line, for where a fit should start."""

import numpy as np

from parfourier.fitting.stretches import Harmonics, phasors
from parfourier.fitting.thresholds import MIN_POWER_NEAR_LINE, SHORT_MARGIN_BINS
from parfourier.fourier.track import Box, Track, half_sweep
from parfourier.fourier.window import Window
from parfourier.spectrum.bright import Seed
from parfourier.spectrum.whitening import View, WhiteSpectrum

# A step in z that loses 5% of a line's power at worst.
Z_STEP = 2.0
# Up to this |z| every drift is tried. Beyond it, a drift is read off the line itself.
_MOST_TRIED = 128
# Aliases within so many bins of r, and of z, are searched as one patch of the plane, and the rest one by one.
_NEAR_ALIASES, _NEAR_Z = 200, 20.0
# The most aliases beyond that patch that are tried.
_MAX_FAR_ALIASES = 8
# A line is steady if a drift cannot give it so many times the power.
_DRIFT_GAIN = 1.5
# How far from a jerked detection its main peak is sought, in r, z and w: half a cell of the scan, and about four
# and three of its steps.
_SIDE_PEAK_REACH = Track(8.0, 16.0, 120.0)
# That search steps by so much in w, and tries so many frequencies in each bin.
_W_STEP, _TRIES_A_BIN = 20.0, 4
# Below this r its stretch would reach the steep noise near zero frequency.
_LOWEST_SEARCHED_R = 4 * SHORT_MARGIN_BINS
# Another peak must have this much more power to be preferred, which is the mean power of noise.
_LEAST_GAIN = 1.0


def z_grid(centre: float, reach: float, step: float = Z_STEP) -> np.ndarray:
    """Values of z at most `reach` from a centre."""
    return centre + step * np.arange(-int(reach / step), int(reach / step) + 1)


def best_in_plane(
    derotated: np.ndarray, times: np.ndarray, line: Track, z_values: np.ndarray, reach: float, oversample: int = 2
) -> tuple[float, Track]:
    """The highest power, and its track, within `reach` bins of r of the line that a series is derotated along."""
    turned = derotated * phasors(np.outer(z_values - line.z, Track(0, 1).turns(np.minimum(times, 1))))
    offsets = np.fft.fftfreq(oversample * times.size, 2 * times[0])
    columns = np.flatnonzero(np.abs(offsets) <= reach)
    # numpy keeps to single precision only when it is to scale the result.
    amplitudes = np.abs(np.fft.fft(turned, offsets.size, norm="forward")[:, columns])
    row, column = np.unravel_index(amplitudes.argmax(), amplitudes.shape)
    power = float(amplitudes[row, column] * offsets.size) ** 2
    return power, Track(line.r + offsets[columns[column]], float(z_values[row]), line.w)


def _search(
    white: WhiteSpectrum, line: Track, z_values: np.ndarray, reach: float, oversample: int
) -> tuple[float, Track]:
    """The highest raw power near a line, and its track."""
    series = Harmonics.read(white, line, np.ones(1), reach + np.abs(z_values - line.z).max() / 2 + SHORT_MARGIN_BINS)
    power, track = best_in_plane(series.derotated(line)[0], series.times, line, z_values, reach, oversample)
    return power * series.levels[0], track


def best_alias(white: WhiteSpectrum, window: Window, line: Track, zmax: float) -> tuple[float, Track]:
    """The raw power and the track of the highest of the near-equal peaks that gaps give a line."""
    near = min(window.aliases.max() + 4, _NEAR_ALIASES)
    peaks = [_search(white, line, z_grid(line.z, min(zmax, _NEAR_Z), 1.0), near, 8)]
    if zmax > _NEAR_Z:
        peaks.append(_search(white, line, z_grid(0, zmax), half_sweep(zmax + abs(line.z), 0), 2))
    far = window.aliases[window.aliases > near][:_MAX_FAR_ALIASES]
    shifted = (line._replace(r=line.r + offset) for offset in (*far, *-far) if line.r + offset > 1)
    return max(peaks + [_search(white, alias, np.array([line.z]), 0.5, 16) for alias in shifted])


def main_peak(white: WhiteSpectrum, found: Track, harmonics: int, box: Box) -> Track:
    """A nearby track in the box whose fundamental alone beats a jerked detection's harmonics, or else its own.

    The scan keeps one track in each cell, and on its coarse grid a side peak can be the higher.
    """
    reach = _SIDE_PEAK_REACH
    if found.r < _LOWEST_SEARCHED_R:
        return found
    detected = Harmonics.read(white, found, np.arange(1, harmonics + 1), SHORT_MARGIN_BINS)
    wide = Harmonics.read(white, found, np.ones(1), SHORT_MARGIN_BINS + reach.r + half_sweep(reach.z, reach.w))
    z_values = np.clip(z_grid(found.z, reach.z), box.low.z, box.high.z)
    w_values = np.clip(z_grid(found.w, reach.w, _W_STEP), box.low.w, box.high.w)
    power, best = max(
        best_in_plane(wide.derotated(line)[0], wide.times, line, z_values, reach.r, _TRIES_A_BIN)
        for line in (found._replace(w=w) for w in w_values.tolist())
    )
    summed_power = np.sum(np.abs(detected.amplitudes(found)) ** 2)
    # The two stretches have their own noise levels.
    is_better = power * wide.levels[0] / detected.levels[0] > summed_power + _LEAST_GAIN
    return best if is_better and box.low.r <= best.r <= box.high.r else found


def highest_derivative(samples: np.ndarray, times: np.ndarray, order: int) -> float:
    """The z (order 1) or the w (order 2) of a bright line in a short time series.

    Its product with itself a little earlier has one derivative fewer, so `order` such products leave a steady tone.
    """
    samples, step = samples[times < 1].astype(complex), 2 * times[0]
    lag = max(samples.size // 4, 1)
    for _ in range(order):
        samples = samples[lag:] * samples[:-lag].conj()
    powers = np.abs(np.fft.fft(samples, 8 * times.size))
    return float(np.fft.fftfreq(powers.size, step)[powers.argmax()] / (lag * step) ** order)


def drifts_to_try(samples: np.ndarray, times: np.ndarray, z: float, reach: float) -> np.ndarray:
    """Values of z within `reach` of a line's own: all that are near it, and those near what its samples show."""
    near = z_grid(z, min(reach, _MOST_TRIED))
    if reach <= _MOST_TRIED:
        return near
    return np.append(near, z_grid(np.clip(highest_derivative(samples, times, 1), z - reach, z + reach), _NEAR_Z))


def track_of_seed(white: WhiteSpectrum, seed: Seed, view: View) -> Track:
    """Where to start fitting the line that a seed has shown. It drifts only if that is clearly better."""
    fill = white.observation.fill
    line = Track(seed.peak * fill)
    series = Harmonics.read(white, line, np.ones(1), min(SHORT_MARGIN_BINS, max(line.r / 2, 4)), view)
    power, steady = best_in_plane(series.derotated(line)[0], series.times, line, np.zeros(1), 1.0, 4)
    total = np.sum(np.abs(series.samples) ** 2) * series.times.size * white.independence
    if _DRIFT_GAIN * power > total:
        return steady
    low, high = np.multiply(seed.bump, fill) if seed.bump else (line.r, line.r)
    middle, half_width = Track((low + high) / 2), (high - low + min(_MOST_TRIED, line.r / 2)) / 2 + 1
    wide = Harmonics.read(white, middle, np.ones(1), half_width + _MOST_TRIED, view)
    z_values = drifts_to_try(wide.samples[0], wide.times, 0, min(4 * half_width, line.r / 2))
    best, drifting = best_in_plane(wide.derotated(middle)[0], wide.times, middle, z_values, half_width)
    # Among faint peaks, as of a comb that has raised the noise level, some drift always does a little better.
    is_better = (
        best * wide.levels[0] > max(_DRIFT_GAIN * power, 0 if seed.bump else MIN_POWER_NEAR_LINE) * series.levels[0]
    )
    return drifting if is_better and drifting.is_possible else steady
