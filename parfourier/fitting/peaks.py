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
# Every drift is tried up to this far in z from a line's own. Beyond it, a drift is read off the line itself.
_MAX_Z_GRID_REACH = 128
# Drifts are tried this far in z either side of one that is read off a line, or that an alias may have changed.
_NEAR_Z = 20.0
# Aliases within this many bins are searched as one patch of the plane, and the rest one by one.
_MAX_PATCH_BINS = 200
# The most aliases beyond that patch that are tried.
_MAX_FAR_ALIASES = 8
# A line is steady if a drift cannot give it this many times the power.
_MIN_DRIFT_GAIN = 1.5
# How far from a jerked detection its main peak is sought, in r, z and w: half a cell of the scan, and about four
# and three of its steps.
_SIDE_PEAK_REACH = Track(8.0, 16.0, 120.0)
# The step in w of the search for a main peak.
_W_STEP = 20.0
# The frequencies that the search for a main peak tries in each bin.
_MAIN_PEAK_OVERSAMPLE = 4
# No main peak is sought below this r, where its stretch would reach the steep noise near zero frequency.
_MIN_MAIN_PEAK_R = 4 * SHORT_MARGIN_BINS
# A main peak must have this much more power than the detection, which is the mean power of noise.
_MIN_MAIN_PEAK_GAIN = 1.0


def z_grid(centre: float, reach: float, step: float = Z_STEP) -> np.ndarray:
    """Evenly spaced values of z, or of w, at most `reach` from a centre."""
    return centre + step * np.arange(-int(reach / step), int(reach / step) + 1)


def best_in_plane(
    derotated: np.ndarray, times: np.ndarray, line: Track, z_values: np.ndarray, reach: float, oversample: int = 2
) -> tuple[float, Track]:
    """The highest power, and its track, within `reach` bins of r of the line that a series is derotated along.

    Each of the `z_values` is tried at `oversample` frequencies in each bin.
    """
    turns_per_z = Track(0, 1).turns(np.minimum(times, 1))
    turned = derotated * phasors(np.outer(z_values - line.z, turns_per_z))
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
    margin = reach + np.abs(z_values - line.z).max() / 2 + SHORT_MARGIN_BINS
    stretches = Harmonics.read(white, line, np.ones(1), margin)
    power, track = best_in_plane(stretches.derotated(line)[0], stretches.times, line, z_values, reach, oversample)
    return power * stretches.levels[0], track


def best_alias(white: WhiteSpectrum, window: Window, line: Track, zmax: float) -> tuple[float, Track]:
    """The raw power and the track of the highest of the near-equal peaks that gaps give a line."""
    patch_bins = min(window.aliases.max() + 4, _MAX_PATCH_BINS)
    near_z = z_grid(line.z, min(zmax, _NEAR_Z), step=1.0)
    peaks = [_search(white, line, near_z, patch_bins, oversample=8)]
    if zmax > _NEAR_Z:
        peaks.append(_search(white, line, z_grid(0, zmax), half_sweep(zmax + abs(line.z), 0), oversample=2))
    far = window.aliases[window.aliases > patch_bins][:_MAX_FAR_ALIASES]
    for offset in (*far, *-far):
        alias = line._replace(r=line.r + offset)
        if alias.r > 1:
            peaks.append(_search(white, alias, np.array([line.z]), reach=0.5, oversample=16))
    return max(peaks)


def main_peak(white: WhiteSpectrum, found: Track, harmonics: int, box: Box) -> Track:
    """A nearby track in the box whose fundamental alone beats a jerked detection's harmonics, or else its own.

    The scan keeps one track in each cell, and on its coarse grid a side peak can be the higher.
    """
    reach = _SIDE_PEAK_REACH
    if found.r < _MIN_MAIN_PEAK_R:
        return found
    detected = Harmonics.read(white, found, np.arange(1, harmonics + 1), SHORT_MARGIN_BINS)
    wide = Harmonics.read(white, found, np.ones(1), SHORT_MARGIN_BINS + reach.r + half_sweep(reach.z, reach.w))
    z_values = np.clip(z_grid(found.z, reach.z), box.low.z, box.high.z)
    w_values = np.clip(z_grid(found.w, reach.w, _W_STEP), box.low.w, box.high.w)
    power, best = max(
        best_in_plane(wide.derotated(line)[0], wide.times, line, z_values, reach.r, _MAIN_PEAK_OVERSAMPLE)
        for line in (found._replace(w=w) for w in w_values.tolist())
    )
    summed_power = np.sum(np.abs(detected.amplitudes(found)) ** 2)
    # The two stretches have their own noise levels.
    is_better = power * wide.levels[0] / detected.levels[0] > summed_power + _MIN_MAIN_PEAK_GAIN
    return best if is_better and box.low.r <= best.r <= box.high.r else found


def highest_derivative(samples: np.ndarray, times: np.ndarray, order: int) -> float:
    """The z (order 1) or the w (order 2) of a bright line in a short time series.

    Its product with itself a little earlier has one derivative fewer, so `order` such products leave a steady tone.
    """
    samples = samples[times < 1].astype(complex)
    step = 2 * times[0]
    lag = max(samples.size // 4, 1)
    for _ in range(order):
        samples = samples[lag:] * samples[:-lag].conj()
    powers = np.abs(np.fft.fft(samples, 8 * times.size))
    return float(np.fft.fftfreq(powers.size, step)[powers.argmax()] / (lag * step) ** order)


def drifts_to_try(samples: np.ndarray, times: np.ndarray, z: float, reach: float) -> np.ndarray:
    """Values of z within `reach` of a line's own: all that are near it, and those near what its samples show."""
    near = z_grid(z, min(reach, _MAX_Z_GRID_REACH))
    if reach <= _MAX_Z_GRID_REACH:
        return near
    shown_z = np.clip(highest_derivative(samples, times, order=1), z - reach, z + reach)
    return np.append(near, z_grid(shown_z, _NEAR_Z))


def track_of_seed(white: WhiteSpectrum, seed: Seed, view: View) -> Track:
    """Where to start fitting the line that a seed has shown. It drifts only if that is clearly better."""
    fill = white.observation.fill
    line = Track(seed.peak * fill)
    margin = min(SHORT_MARGIN_BINS, max(line.r / 2, 4))
    stretches = Harmonics.read(white, line, np.ones(1), margin, view)
    steady_power, steady = best_in_plane(
        stretches.derotated(line)[0], stretches.times, line, z_values=np.zeros(1), reach=1.0, oversample=4
    )
    # No drift can gather more than all the power in the stretch.
    total_power = np.sum(np.abs(stretches.samples) ** 2) * stretches.times.size * white.independence
    if _MIN_DRIFT_GAIN * steady_power > total_power:
        return steady

    low, high = np.multiply(seed.bump, fill) if seed.bump else (line.r, line.r)
    middle = Track((low + high) / 2)
    half_width = (high - low + min(_MAX_Z_GRID_REACH, line.r / 2)) / 2 + 1
    wide = Harmonics.read(white, middle, np.ones(1), half_width + _MAX_Z_GRID_REACH, view)
    z_values = drifts_to_try(wide.samples[0], wide.times, z=0, reach=min(4 * half_width, line.r / 2))
    drifting_power, drifting = best_in_plane(wide.derotated(middle)[0], wide.times, middle, z_values, half_width)
    power_to_beat = _MIN_DRIFT_GAIN * steady_power
    if not seed.bump:
        # Among faint peaks, as of a comb that has raised the noise level, some drift always does a little better.
        power_to_beat = max(power_to_beat, MIN_POWER_NEAR_LINE)
    is_better = drifting_power * wide.levels[0] > power_to_beat * stretches.levels[0]
    return drifting if is_better and drifting.is_possible else steady
