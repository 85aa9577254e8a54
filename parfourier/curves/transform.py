"""The Fourier transform of points at any times, on an even grid of frequencies."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from parfourier.fitting.stretches import phasors

# Up to this number of points, one product of matrices is quicker than a NUFFT.
_MAX_POINTS_BY_MATRICES = 300
# The length of a NUFFT is rounded up to this number of leading bits. A search asks for nearly the same lengths again
# and again, and a new plan costs as much as a transform.
_LENGTH_BITS = 4


def _sums_by_matrices(u: np.ndarray, values: np.ndarray, start: float, count: int, step: float) -> np.ndarray:
    """With k = a width + b, each term of sum k is the product of a coarse factor for a and a fine one for b."""
    width = math.isqrt(count) + 1
    coarse_r = start + step * width * np.arange(math.ceil(count / width))
    coarse = phasors(np.outer(coarse_r, u)) * values.astype(np.complex64)
    fine = phasors(np.outer(u, step * np.arange(width)))
    return (coarse @ fine).ravel()[:count]


@lru_cache(maxsize=2)
def _nufft_plan(length: int) -> Any:
    import finufft

    return finufft.Plan(1, (length,), eps=1e-5, isign=-1, nthreads=1, upsampfac=1.25)


def _sums_by_nufft(u: np.ndarray, values: np.ndarray, start: float, count: int, step: float) -> np.ndarray:
    unit = 1 << max(count.bit_length() - _LENGTH_BITS, 0)
    length = math.ceil(count / unit) * unit
    plan = _nufft_plan(length)
    plan.setpts(2 * np.pi * (step * u % 1))
    # A NUFFT's frequencies are centred on 0, so the middle of the grid is first shifted there.
    middle_r = start + step * (length // 2)
    return plan.execute(values * np.exp(-2j * np.pi * (middle_r * u % 1)))[:count]


def sums_on_grid(u: np.ndarray, values: np.ndarray, start: float, count: int, step: float) -> np.ndarray:
    """sum(values exp(-2 pi i r u)) at `count` values r = start + k step, to about 1e-5 of their rms."""
    if u.size <= _MAX_POINTS_BY_MATRICES:
        return _sums_by_matrices(u, values, start, count, step)
    return _sums_by_nufft(u, values, start, count, step)


def powers_on_grid(u: np.ndarray, values: np.ndarray, first: int, count: int, step: float) -> np.ndarray:
    """The squared modulus of `sums_on_grid` at `count` values r = (first + k) step, in single precision."""
    moduli = np.abs(sums_on_grid(u, values, first * step, count, step)).astype(np.float32, copy=False)
    return np.square(moduli, out=moduli)
