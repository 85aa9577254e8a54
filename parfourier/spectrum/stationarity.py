"""Tell from a spectrum whether the noise of its series was steady in time.

A short stretch of bins transforms back to a coarse copy of the series, whose power shows spikes and noisy times.
"""

import numpy as np

from parfourier.spectrum.whitening import WhiteSpectrum

# So many stretches are averaged, each of up to so many bins.
_STRETCHES, _LONGEST, _SHORTEST = 16, 1024, 64
# A tenth of the time at three times the variance gives this, and steady noise stays within a tenth of it.
_UNSTEADY = 0.25


def is_far_from_stationary(white: WhiteSpectrum, start: int, stop: int) -> bool:
    """Whether the noise variance in a range of bins changes much with time. For rank 0, in `Access.root_only`."""
    start = max(start, stop // 8)
    length = min(_LONGEST, (stop - start) // _STRETCHES)
    if length < _SHORTEST:
        return False
    centres = np.linspace(start + length // 2, stop - length // 2, _STRETCHES).astype(int).tolist()
    powers = np.abs(np.fft.ifft(white.stretches(centres, length)[0])) ** 2
    shares = white.residual.response.window.shares((np.arange(length + 1) - 0.5) / (length * white.observation.fill))
    powers = powers[powers.any(axis=1)][:, shares > 0.9 * shares.max()]
    if len(powers) < _STRETCHES // 2:
        return False
    powers /= powers.mean(axis=1, keepdims=True)
    # Products of different stretches leave out each one's own scatter.
    mean_square = np.mean(powers.sum(axis=0) ** 2 - np.sum(powers**2, axis=0)) / (len(powers) * (len(powers) - 1))
    return bool(mean_square - 1 > _UNSTEADY)
