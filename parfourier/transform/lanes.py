"""The package's own engine for the forward passes: single precision, and lengths with no prime factor above 7."""

from functools import lru_cache

import numpy as np

from parfourier.native import Kernel, aligned_empty
from parfourier.native.lane_plans import LanePlans, plan_lanes
from parfourier.transform.fftw import chosen_engine

_real_columns = Kernel("transform.lane_kernels", "real_columns")
_twiddled_rows = Kernel("transform.lane_kernels", "twiddled_rows")
# The most bytes that the lanes and their tables take for each point of a transform.
BYTES_PER_POINT = 256
# The float32 lanes in a vector. `native/simd.py` cannot be asked, since importing it imports numba.
_LANES = 8
# The points in a table of twiddles. Each row needs the sines and cosines of one table, and of one more point a run.
_TWIDDLE_RUN = 64
# A matrix, and the number of the first of its columns to fill.
Place = tuple[np.ndarray, int]


def _radices(length: int) -> list[int]:
    """The radices of a transform, last pass first. They leave out any prime factor above 7."""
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
    """The tables of a complex transform, and the factors that turn it into a real one of twice the length."""
    factors = np.exp(-1j * np.pi * np.arange(length // 2 + 1) / length) / 2
    return plan_lanes([length], fixed_point=False, radices_of=_radices), factors.astype(np.complex64)


def transform_columns(block: np.ndarray, offset: float, out: Place) -> None:
    """The real transform of each column of a block, less an offset."""
    points = len(block) // 2
    plan, factors = _plan(points)
    # The kernel reads two sets of lanes at a time.
    work = aligned_empty((2, 2 * _LANES * points), np.float32)
    padded_row = np.empty(2 * _LANES, np.float32)
    spare = np.empty(_LANES, np.complex64)
    _real_columns(plan, factors, block, float(offset), *out, work, padded_row, spare)


def transform_rows(rows: np.ndarray, first_row: int, n: int, lower: Place, upper: Place) -> np.ndarray:
    """Twiddle and transform some rows, as `passes.py` describes.

    Returns the real parts of each row's first and middle bins, among which are bin 0 and the Nyquist bin.
    """
    count, points = rows.shape
    plan, _ = _plan(points)
    ends = np.empty((count, 2))
    table = aligned_empty((_TWIDDLE_RUN + 1, 2, _LANES), np.float32)
    lanes = np.empty((2, _LANES), np.int64)
    work = aligned_empty(2 * _LANES * points, np.float32)
    spare = np.empty(_LANES, np.complex64)
    _twiddled_rows(plan, rows, first_row, n, *lower, *upper, ends, table, lanes, work, spare)
    return ends
