"""Higher peaks of the same signal, for a fit that has climbed a sidelobe or a window alias.

That happens when gaps make many near-equal peaks, and when a bright drifting signal has been bent out of
shape by raising its own noise level.
"""

import numpy as np

from parfourier.candidates.stretches import Harmonics, StretchReader, phasors
from parfourier.fourier.track import Track, half_sweep
from parfourier.fourier.window import Window

# Aliases within so many bins are searched as one patch of the plane, and this many more one by one.
_NEAR_ALIASES, _MOST_ALIASES = 200, 12


def _best_in_plane(
    reader: StretchReader, line: Track, z_values: np.ndarray, oversample: int, slack: float
) -> tuple[float, Track]:
    """The highest raw power among the tracks that cross `line`, or pass within `slack` bins of it."""
    reaches = half_sweep(z_values, line.w) + half_sweep(line.z, line.w) + slack
    series = Harmonics.read(
        reader, line, np.ones(1), reaches.max() + np.abs(z_values).max() / 2 + 32 - half_sweep(line.z, line.w)
    )
    drift = Track(0, 1).turns(np.minimum(series.times, 1))
    turned = series.derotated(line._replace(z=0)) * phasors(np.outer(z_values, drift))
    powers = np.abs(np.fft.fft(turned, oversample * drift.size, norm="ortho")) ** 2 * (oversample * drift.size)
    offsets = np.fft.fftfreq(powers.shape[1], 2 * series.times[0])
    row, column = np.unravel_index(np.argmax(powers * (np.abs(offsets) <= reaches[:, None])), powers.shape)
    return powers[row, column] * series.levels[0], Track(line.r + offsets[column], z_values[row], line.w)


def rival(reader: StretchReader, window: Window, line: Track, zmax: float) -> tuple[float, Track]:
    """The raw power and track of the best peak that one spectral line could really be."""
    offsets, reach = window.aliases, min(zmax, 20.0)
    peaks = [
        _best_in_plane(
            reader, line, np.linspace(-zmax, zmax, 2 * int(zmax / 2) + 1) if zmax > 2 else np.array([line.z]), 2, 4
        )
    ]
    if offsets.size:
        near = min(offsets.max() + 4, _NEAR_ALIASES)
        peaks.append(_best_in_plane(reader, line, line.z + np.arange(-reach, reach + 0.1), 8, near))
        far = offsets[offsets > near][:_MOST_ALIASES]
        shifted = (line._replace(r=line.r + offset) for offset in (*far, *-far) if line.r + offset > 1)
        slack = 0.5 - 2 * half_sweep(line.z, line.w)
        peaks += [_best_in_plane(reader, alias, np.array([line.z]), 16, slack) for alias in shifted]
    return max(peaks)
