"""Tell from a spectrum whether the noise of its series was steady in time.

A short stretch of bins transforms back to a coarse copy of the series, whose power shows spikes and noisy times.
"""

import numpy as np

from parfourier.spectrum.whitening import WhiteSpectrum

# The stretches that are compared. At least half of them must lie outside the zap list.
_STRETCHES = 16
# The longest stretch, whose bins are also the slices of time that it resolves.
_MAX_STRETCH_BINS = 1024
# A band that has no room for stretches of this length is not judged.
_MIN_STRETCH_BINS = 64
# A slice of time counts only if it has this fraction of the fullest slice's exposure.
_MIN_EXPOSED_FRACTION = 0.9
# The variance over time of the noise power, in units of its mean, that is far from steady. A tenth of the time at
# three times the power gives this, and steady noise stays within a tenth of it.
_MAX_STEADY_VARIANCE = 0.25


def is_far_from_stationary(white: WhiteSpectrum, start: int, stop: int) -> bool:
    """Whether the noise variance in a range of bins changes much with time. For rank 0, in `Access.root_only`."""
    # The lowest eighth of the band, where the noise may be red, is left out.
    start = max(start, stop // 8)
    length = min(_MAX_STRETCH_BINS, (stop - start) // _STRETCHES)
    if length < _MIN_STRETCH_BINS:
        return False
    centres = np.linspace(start + length // 2, stop - length // 2, _STRETCHES).astype(int).tolist()
    bins, _, _ = white.stretches(centres, length)
    powers = np.abs(np.fft.ifft(bins)) ** 2

    slice_edges = (np.arange(length + 1) - 0.5) / (length * white.observation.fill)
    exposures = white.residual.response.window.shares(slice_edges)
    is_exposed = exposures > _MIN_EXPOSED_FRACTION * exposures.max()
    is_unzapped = powers.any(axis=1)
    powers = powers[is_unzapped][:, is_exposed]
    count = len(powers)
    if count < _STRETCHES // 2:
        return False

    powers /= powers.mean(axis=1, keepdims=True)
    # Products of different stretches leave out each one's own scatter.
    cross_products = powers.sum(axis=0) ** 2 - np.sum(powers**2, axis=0)
    mean_square = np.mean(cross_products) / (count * (count - 1))
    return bool(mean_square - 1 > _MAX_STEADY_VARIANCE)
