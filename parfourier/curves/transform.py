"""The Fourier transform of points at any times, on an even grid of frequencies."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from parfourier.fitting.stretches import phasors

# Up to so many points, one product of matrices is quicker than a NUFFT.
_FEW_POINTS = 300


def sums_on_grid(u: np.ndarray, values: np.ndarray, start: float, count: int, step: float) -> np.ndarray:
    """sum(values exp(-2 pi i r u)) at `count` values r = start + k step, to about 1e-5 of their rms."""
    if u.size <= _FEW_POINTS:
        # With k = a width + b, each term is the product of a factor for a and one for b.
        width = math.isqrt(count) + 1
        coarse = phasors(np.outer(start + step * width * np.arange(-(-count // width)), u)) * values.astype(
            np.complex64
        )
        return (coarse @ phasors(np.outer(u, step * np.arange(width)))).ravel()[:count]
    # A search asks for nearly the same counts again and again, and a plan costs as much as a transform.
    unit = 1 << max(count.bit_length() - 4, 0)
    modes = -(-count // unit) * unit
    plan = _plan(modes)
    plan.setpts(2 * np.pi * (step * u % 1))
    return plan.execute(values * np.exp(-2j * np.pi * ((start + step * (modes // 2)) * u % 1)))[:count]


@lru_cache(maxsize=2)
def _plan(modes: int) -> Any:
    import finufft

    return finufft.Plan(1, (modes,), eps=1e-5, isign=-1, nthreads=1, upsampfac=1.25)


def powers_on_grid(u: np.ndarray, values: np.ndarray, first: int, count: int, step: float) -> np.ndarray:
    """The squared size of those sums, from r = first step, in single precision."""
    sizes = np.abs(sums_on_grid(u, values, first * step, count, step)).astype(np.float32, copy=False)
    return np.square(sizes, out=sizes)
