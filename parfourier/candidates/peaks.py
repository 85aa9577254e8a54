"""Small searches of the f-fdot plane round one line, for where a fit should start."""

import numpy as np

from parfourier.candidates.stretches import Harmonics, phasors
from parfourier.candidates.thresholds import FOUND_POWER, SHORT_MARGIN
from parfourier.fourier.track import Track, half_sweep
from parfourier.fourier.window import Window
from parfourier.spectrum.bright import Seed
from parfourier.spectrum.whitening import SEARCHED, View, WhiteSpectrum

# A step in z that loses 5% of a line's power at worst.
Z_STEP = 2.0
# Up to this |z| every drift is tried. Beyond it, a drift is read off the line itself.
_MOST_TRIED = 128
# Aliases within so many bins of r, and of z, are searched as one patch of the plane, and so many more one by one.
_NEAR_ALIASES, _ALIAS_Z, _MOST_ALIASES = 200, 20.0, 12
# A steady line that holds this much of the power round it needs no search, and a drift must do so many times better.
_STEADY_SHARE, _DRIFT_GAIN = 0.6, 1.5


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
    white: WhiteSpectrum, line: Track, z_values: np.ndarray, reach: float, oversample: int, view: View = SEARCHED
) -> tuple[float, Track]:
    """The highest raw power near a line, and its track."""
    series = Harmonics.read(white, line, np.ones(1), reach + np.abs(z_values - line.z).max() / 2 + SHORT_MARGIN, view)
    power, track = best_in_plane(series.derotated(line)[0], series.times, line, z_values, reach, oversample)
    return power * series.levels[0], track


def best_alias(white: WhiteSpectrum, window: Window, line: Track, zmax: float) -> tuple[float, Track]:
    """The raw power and the track of the highest of the near-equal peaks that gaps give a line."""
    near = min(window.aliases.max() + 4, _NEAR_ALIASES)
    peaks = [_search(white, line, z_grid(line.z, min(zmax, _ALIAS_Z), 1.0), near, 8)]
    if zmax > _ALIAS_Z:
        peaks.append(_search(white, line, z_grid(0, zmax), half_sweep(zmax + abs(line.z), 0), 2))
    far = window.aliases[window.aliases > near][:_MOST_ALIASES]
    shifted = (line._replace(r=line.r + offset) for offset in (*far, *-far) if line.r + offset > 1)
    return max(peaks + [_search(white, alias, np.array([line.z]), 0.5, 16) for alias in shifted])


def _drift_of(series: Harmonics, line: Track) -> float:
    """The z of a bright line. Its product with itself a little earlier is steady, at a frequency that gives z."""
    samples, lag = series.derotated(line)[0], max(int(np.count_nonzero(series.times < 1)) // 4, 1)
    powers = np.abs(np.fft.fft(samples[lag:] * samples[:-lag].conj(), 4 * samples.size))
    return float(np.fft.fftfreq(powers.size, 2 * series.times[0])[powers.argmax()] / (2 * lag * series.times[0]))


def jerk_of(samples: np.ndarray, times: np.ndarray) -> float:
    """The w of a bright line in a short time series. Two such products in turn leave a frequency that gives w."""
    samples = samples[times < 1].astype(complex)
    lag = max(samples.size // 4, 1)
    for _ in range(2):
        samples = samples[lag:] * samples[:-lag].conj()
    powers = np.abs(np.fft.fft(samples, 8 * times.size))
    return float(np.fft.fftfreq(powers.size, 2 * times[0])[powers.argmax()] / (2 * lag * times[0]) ** 2)


def track_of_seed(white: WhiteSpectrum, seed: Seed, view: View) -> Track:
    """Where to start fitting the line that a seed has shown. It drifts only if that is clearly better."""
    fill = white.observation.fill
    line = Track(seed.peak * fill)
    series = Harmonics.read(white, line, np.ones(1), min(SHORT_MARGIN, max(line.r / 2, 4)), view)
    power, steady = best_in_plane(series.derotated(line)[0], series.times, line, np.zeros(1), 1.0, 4)
    total = np.sum(np.abs(series.samples) ** 2) * series.times.size * white.independence
    if power > _STEADY_SHARE * total:
        return steady
    low, high = np.multiply(seed.bump, fill) if seed.bump else (line.r, line.r)
    reach = min(_MOST_TRIED, line.r / 2)
    peaks = [_search(white, line, z_grid(0, reach), reach / 2 + 1, 2, view)]
    if high - low > _MOST_TRIED:
        middle = Track((low + high) / 2)
        z = _drift_of(Harmonics.read(white, middle, np.ones(1), (high - low) / 2 + _MOST_TRIED, view), middle)
        peaks.append(_search(white, middle._replace(z=z), z_grid(z, 10 + abs(z) / 50), (high - low) / 2, 2, view))
    best, drifting = max(peaks)
    # Among faint peaks, as of a comb that has raised the noise level, some drift always does a little better.
    is_better = best > max(_DRIFT_GAIN * power, 0 if seed.bump else FOUND_POWER) * series.levels[0]
    return drifting if is_better and drifting.is_possible else steady
