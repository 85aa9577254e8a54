"""Fourier amplitudes between the bins and along drifting tracks (sections 4.1 and 4.2 of the paper).

`bins` is the result of `numpy.fft.rfft`.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from parfourier.fourier.responses import chirp_response
from parfourier.fourier.track import Track, half_sweep


def _bins_at(bins: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Bins of any number, by the symmetries of a real series' transform."""
    n = 2 * (len(bins) - 1)
    indices = indices % n
    values = np.asarray(bins)[np.minimum(indices, n - indices)]
    return np.where(indices > n // 2, values.conj(), values)


def interpolate(bins: np.ndarray, r: ArrayLike, z: float = 0.0, w: float = 0.0, width: int = 64) -> np.ndarray:
    """The amplitude at any r, by correlation with the response over its sweep and `width` more bins.

    Half a bin off, a width of 16 recovers 97.5% of the amplitude, 32 recovers 98.7% and 64 recovers 99.4%.
    """
    r = np.asarray(r, float)
    half_width = math.ceil(half_sweep(z, w) + width / 2)
    bins_below = np.floor(r).astype(np.int64)
    indices = bins_below[..., None] + np.arange(1 - half_width, half_width + 1)
    response = chirp_response(indices - r[..., None], z, w)
    return np.sum(_bins_at(bins, indices) * response.conj(), axis=-1)


def interbin(bins: np.ndarray) -> np.ndarray:
    """The bins with the paper's cheap estimates at half-integer r between them. Their phases are not true ones."""
    out = np.empty(2 * len(bins) - 1, np.result_type(bins, np.complex64))
    out[::2] = bins
    out[1::2] = -np.pi / 4 * np.diff(bins)
    return out


def ffdot_plane(bins: np.ndarray, r: ArrayLike, z: ArrayLike, w: float = 0.0, width: int = 256) -> np.ndarray:
    """Amplitudes at every z (rows) and r (columns) of a patch of the f-fdot plane, at any resolution."""
    r = np.atleast_1d(np.asarray(r, float))
    z = np.atleast_1d(np.asarray(z, float))
    half_width = math.ceil(half_sweep(np.abs(z).max(), w) + width / 2)
    indices = np.arange(math.floor(r.min()) - half_width, math.ceil(r.max()) + half_width)
    # The inverse transform of these bins is a short series of sub-vectors. The ramp puts each mid-way in its slice.
    count = indices.size
    ramp = np.exp(1j * np.pi * np.arange(count) / count)
    subvectors = np.fft.ifft(_bins_at(bins, indices) * ramp)
    times = (np.arange(count) + 0.5) / count
    return bend(subvectors, times, r - indices[0], z, w)


def bend(subvectors: np.ndarray, times: np.ndarray, r: ArrayLike, z: ArrayLike, w: float = 0.0) -> np.ndarray:
    """Vector bending: the sums at offsets z (rows) and r (columns) from the track that sub-vectors were made on.

    `times` are the sub-vectors' fractions of the observation.
    """
    drift_turns = np.array([Track(0, drift, w).turns(times) for drift in np.atleast_1d(z)])
    straightened = subvectors * np.exp(-2j * np.pi * drift_turns)
    return straightened @ np.exp(-2j * np.pi * np.outer(times, np.asarray(r)))


def stretch(samples: np.ndarray, z: float, r: float) -> np.ndarray:
    """Resample a series so that a signal of mean frequency `r` and drift `z`, and its harmonics, are steady at `r`.

    Each new sample is the nearest old one, which keeps the noise white.
    """
    if not abs(z) < 2 * r:
        raise ValueError("the frequency must stay positive: |z| < 2 r")
    n = len(samples)
    steady = np.arange(n) / n
    rate = z / (2 * r)
    # The root of u + rate (u^2 - u) = steady, in a form that holds as the rate goes to 0.
    u = 2 * steady / (1 - rate + np.sqrt((1 - rate) ** 2 + 4 * rate * steady))
    nearest = np.minimum(np.rint(u * n).astype(np.int64), n - 1)
    return np.asarray(samples)[nearest]
