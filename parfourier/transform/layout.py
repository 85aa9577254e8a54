"""How a long transform is cut into a matrix, and whether it fits in memory."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from parfourier.errors import InputError
from parfourier.parallel.memory import format_size
from parfourier.sources import Series
from parfourier.transform.engine import panel_rows
from parfourier.transform.lanes import BYTES_PER_POINT, can_use_lanes

log = logging.getLogger(__name__)
# Bytes between two exchanges. Larger blocks are no faster.
_LARGEST_BLOCK = 64 << 20
# A slab of up to so many bytes is read in one piece if there is room.
_WHOLE_BLOCK = 40 << 20
# Below this many bytes a piece, strided file access is slower than one more transpose.
_SHORTEST_PIECE = 2048
MOST_SAMPLES, _MOST_PADDING = 1 << 44, 16
# From about this prime factor up, FFT libraries use a convolution, which takes far more memory.
_LARGE_PRIME = 200
# A matrix whose long side is this many times the root of its size owes that to a large prime.
_LOPSIDED = 4


def _prime_factors(n: int) -> list[int]:
    factors, trial = [], 2
    while trial * trial <= n:
        while n % trial == 0:
            factors.append(trial)
            n //= trial
        trial += 1 + trial % 2
    return factors + [n] * (n > 1)


def factorise(n: int) -> tuple[int, int]:
    """The most nearly square (rows, columns) for an even n, with an even number of rows."""
    divisors = {1}
    for prime in _prime_factors(n // 2):
        divisors |= {divisor * prime for divisor in divisors}
    rows = min((2 * divisor for divisor in divisors), key=lambda rows: (max(rows, n // rows), -rows))
    return rows, n // rows


def fast_length(n: int) -> int:
    """The least multiple of 4 from n up with no prime factor above 7."""
    best = 4 << max((n - 1).bit_length() - 2, 0)
    odd = [1]
    for prime in (3, 5, 7):
        odd = [part * prime**power for part in odd for power in range(int(math.log(best / part, prime)) + 1)]
    return min(4 * part << (-(-n // (4 * part)) - 1).bit_length() for part in odd)


def easy_length_below(n: int) -> int:
    """The greatest even length up to n with no large prime factor. It is seldom more than a few hundred short."""
    primes = math.prod(prime for prime in range(2, _LARGE_PRIME) if _prime_factors(prime) == [prime])
    return next((own for own in range(n - n % 2, 2, -2) if pow(primes, own.bit_length(), own) == 0), 2)


def padded_series(series: Series, pad: float | None) -> Series:
    """The series as it is transformed: to the next fast length (pad 1), by a factor, or to an even length."""
    observation = series.observation
    if pad is not None and not 1 <= pad <= _MOST_PADDING:
        raise InputError(f"--pad takes a factor from 1 to {_MOST_PADDING}, not {pad:g}")
    n = observation.n_samples
    if n % 2 and pad is None:
        log.warning("%s: has an odd number of samples, so one of padding is added", series.origin)
    n = n + n % 2 if pad is None else fast_length(n) if pad == 1 else 2 * math.ceil(n * pad / 2)
    if n > MOST_SAMPLES:
        raise InputError(f"{series.origin}: {n} samples are beyond the limit of 2^44. Search it in parts.")
    return replace(series, observation=replace(observation, n_samples=n, span=n * observation.dt))


@dataclass(frozen=True)
class Layout:
    """A series of n samples as a matrix, and the way through its transform.

    Attributes:
        block: bytes that a rank transforms between two exchanges.
        in_core: whether the half-transformed matrix stays in memory, or goes to a scratch file.
        staged: whether files are read and written in contiguous slabs, at the cost of two more transposes.
        memory: the bytes of arrays that a rank then needs.
    """

    rows: int
    columns: int
    real: np.dtype
    block: int
    in_core: bool
    staged: bool
    memory: int

    @property
    def n(self) -> int:
        """The samples in the series."""
        return self.rows * self.columns

    @property
    def complex(self) -> np.dtype:
        """The complex type of the same precision as `real`."""
        return np.result_type(self.real, np.complex64)

    @property
    def half_rows(self) -> int:
        """Rows after the real transform of the columns."""
        return self.rows // 2 + 1

    @property
    def bin_rows(self) -> int:
        """Rows of the spectrum, which has `rows` bins in each."""
        return (self.columns + 1) // 2

    @property
    def scratch(self) -> int:
        """The bytes of its scratch file."""
        return 0 if self.in_core else self.half_rows * self.columns * self.complex.itemsize


def plan_layout(
    n: int,
    real: np.dtype,
    ranks: int,
    budget: int,
    origin: str,
    one_node: bool = True,
    slabs: int = 0,
    wide: bool = False,
) -> Layout | None:
    """The fastest layout within `budget` bytes a rank.

    `slabs` says that the result (1), or the input too (2), is to be in memory; None if that does not fit.
    `wide` says that the samples are read at twice the transform's precision.
    """
    rows, columns = factorise(n)
    size = real.itemsize
    line = max((rows + 2) * size, 2 * (columns + 1) * size)
    # A length with a large prime factor takes a convolution of over twice its size, with tables to match.
    work = max(
        2 * size * length * (2 * panel_rows(length) + (4 if _prime_factors(length)[-1:] < [_LARGE_PRIME] else 28))
        for length in (rows, columns)
    )
    if can_use_lanes(rows // 2, real) or can_use_lanes(columns, real):
        work = max(work, BYTES_PER_POINT * max(rows // 2, columns // 2))
    slab = max(-(-(rows // 2 + 1) // ranks) * columns * 2 * size, -(-rows // ranks) * columns * size)
    slab = max(slab, -(-(columns + 1) // 2 // ranks) * rows * 2 * size)

    def layout(held: int, blocks: float, most: int, staged: bool) -> Layout | None:
        blocks, held = blocks + wide, held + (wide and staged)
        block = int(min((budget - work - held * slab) / blocks, max(min(most, slab), line)))
        return (
            Layout(rows, columns, real, block, held > 0, staged, int(work + held * slab + blocks * block))
            if block >= line
            else None
        )

    staged = layout(2, 3, min(_LARGEST_BLOCK, slab // 16 + (4 << 20)), True)
    direct = None if slabs == 2 else layout(1 + slabs, 3, min(_LARGEST_BLOCK, max(slab // 4, _WHOLE_BLOCK)), False)
    if direct and (not staged or (one_node and direct.block >= _SHORTEST_PIECE * rows)):
        return direct
    if staged or slabs:
        return staged
    if out_of_core := layout(0, 2.5, 1 << 31, False):
        return out_of_core
    needed = format_size(1.01 * (work + 3.5 * line))
    remedy = f"Give --memory {needed} or more"
    if max(rows, columns) > _LOPSIDED * math.isqrt(n):
        remedy += f", or --pad to avoid its prime factor {_prime_factors(n)[-1]}"
    raise InputError(f"{origin}: a transform of {n} samples does not fit in {format_size(budget)} a rank. {remedy}.")
