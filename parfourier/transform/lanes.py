"""The package's own engine for the forward passes: single precision, and lengths with no prime factor above 7."""

from functools import lru_cache

import numpy as np

from parfourier.native import Kernel, aligned_empty
from parfourier.native.lane_plans import LanePlans, plan_lanes
from parfourier.transform.fftw import chosen_engine

_real_columns = Kernel("transform.lane_kernels", "real_columns")
_twiddled_rows = Kernel("transform.lane_kernels", "twiddled_rows")
# The lanes and their tables take up to so many bytes for each point of a transform.
BYTES_PER_POINT = 256
_TWIDDLE_RUN = 64
# A matrix, and the number of the first of its columns to fill.
Place = tuple[np.ndarray, int]


def _radices(length: int) -> list[int]:
    """Last pass first. Their product is less than a length that has a larger prime factor."""
    radices = []
    for radix in (8, 4, 2, 3, 5, 7):
        while length % radix == 0:
            radices.append(radix)
            length //= radix
    return radices[::-1]


def can_use_lanes(length: int, dtype: np.dtype) -> bool:
    """Whether complex transforms of this length, of values in this precision, are made here."""
    is_possible = dtype == np.float32 and length > 1 and np.prod(_radices(length)) == length
    return bool(is_possible and chosen_engine() in ("", "lanes"))


@lru_cache(maxsize=4)
def _plan(length: int) -> tuple[LanePlans, np.ndarray]:
    turns = np.exp(-1j * np.pi * np.arange(length // 2 + 1) / length) / 2
    return plan_lanes([length], False, _radices), turns.astype(np.complex64)


def transform_columns(block: np.ndarray, offset: float, out: Place) -> None:
    """The real transform of each column of a block, less an offset."""
    half = len(block) // 2
    work = aligned_empty((2, 16 * half), np.float32), np.empty(16, np.float32), np.empty(8, np.complex64)
    _real_columns(*_plan(half), block, float(offset), *out, *work)


def transform_rows(rows: np.ndarray, first_row: int, n: int, lower: Place, upper: Place) -> np.ndarray:
    """Twiddle and transform some rows, as `passes.py` describes. Returns each one's first and middle real parts."""
    ends, table = np.empty((len(rows), 2)), aligned_empty((_TWIDDLE_RUN + 1, 2, 8), np.float32)
    work = np.empty((2, 8), np.int64), aligned_empty(16 * rows.shape[1], np.float32), np.empty(8, np.complex64)
    _twiddled_rows(_plan(rows.shape[1])[0], rows, first_row, n, *lower, *upper, ends, table, *work)
    return ends
