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
# The most that a rank transforms in memory between two exchanges. Larger blocks are no faster.
_MAX_BLOCK_BYTES = 64 << 20
# A slab up to this size is read as one block, if there is room.
_MAX_WHOLE_SLAB_BYTES = 40 << 20
# What a staged block has beyond its share of the slab, so that a small transform takes few rounds.
_STAGED_BLOCK_EXTRA_BYTES = 4 << 20
# The largest block out of core, where a larger block means longer reads and writes.
_MAX_OUT_OF_CORE_BLOCK_BYTES = 1 << 31
# The blocks that a rank holds in memory: one read, one transformed and one being transposed.
_IN_CORE_BLOCKS = 3
# The blocks' worth of memory that a rank needs out of core, where there are no transposes.
_OUT_OF_CORE_BLOCKS = 2.5
# With shorter pieces than this from each row, strided file access is slower than one more transpose.
_MIN_PIECE_BYTES = 2048
# The longest series that is transformed.
_MAX_SAMPLES = 1 << 44
# The largest factor that --pad takes.
_MAX_PADDING = 16
# From about this prime factor up, FFT libraries use a convolution, which takes far more memory.
_LARGE_PRIME = 200
# The memory that an FFT library takes for a transform, in complex arrays of its length.
_LIBRARY_ARRAYS = 4
# The complex arrays that it takes with a large prime: a convolution of over twice the length, and tables to match.
_CONVOLUTION_ARRAYS = 28
# A matrix whose long side is this many times the root of its size owes that to a large prime.
_LOPSIDED_RATIO = 4
# The memory that an error asks for is this much more than is needed, so that rounding it down leaves enough.
_ADVICE_MARGIN = 1.01


def _divide_up(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)


def _prime_factors(n: int) -> list[int]:
    """The prime factors of n in rising order, each as often as it divides n."""
    factors = []
    trial = 2
    while trial * trial <= n:
        while n % trial == 0:
            factors.append(trial)
            n //= trial
        trial += 1 if trial == 2 else 2
    if n > 1:
        factors.append(n)
    return factors


def factorise(n: int) -> tuple[int, int]:
    """The most nearly square (rows, columns) for an even n, with an even number of rows."""
    divisors = {1}
    for prime in _prime_factors(n // 2):
        divisors |= {divisor * prime for divisor in divisors}
    choices = [2 * divisor for divisor in divisors]
    # Of two shapes that are as square, the one with more rows wins.
    rows = min(choices, key=lambda rows: (max(rows, n // rows), -rows))
    return rows, n // rows


def fast_length(n: int) -> int:
    """The least multiple of 4 from n up with no prime factor above 7."""
    power_of_two = 4 << max((n - 1).bit_length() - 2, 0)
    # No odd factor above that power of two can give a shorter length.
    odd_factors = [1]
    for prime in (3, 5, 7):
        multiples = []
        for factor in odd_factors:
            max_power = int(math.log(power_of_two / factor, prime))
            multiples += [factor * prime**power for power in range(max_power + 1)]
        odd_factors = multiples

    def least_length(odd_factor: int) -> int:
        doublings = (_divide_up(n, 4 * odd_factor) - 1).bit_length()
        return (4 * odd_factor) << doublings

    return min(map(least_length, odd_factors))


def easy_length_below(n: int) -> int:
    """The greatest even length up to n with no large prime factor. It is seldom more than a few hundred short."""
    small_primes = [number for number in range(2, _LARGE_PRIME) if _prime_factors(number) == [number]]
    product = math.prod(small_primes)
    for length in range(n - n % 2, 2, -2):
        # A length has only small prime factors if it divides a high enough power of their product.
        if pow(product, length.bit_length(), length) == 0:
            return length
    return 2


def padded_series(series: Series, pad: float | None) -> Series:
    """The series as it is transformed: to the next fast length (pad 1), by a factor, or to an even length."""
    observation = series.observation
    if pad is not None and not 1 <= pad <= _MAX_PADDING:
        raise InputError(f"--pad takes a factor from 1 to {_MAX_PADDING}, not {pad:g}")
    n = observation.n_samples
    if pad == 1:
        n = fast_length(n)
    elif pad is not None:
        n = 2 * math.ceil(n * pad / 2)
    elif n % 2:
        log.warning("%s: has an odd number of samples, so one of padding is added", series.origin)
        n += 1
    if n > _MAX_SAMPLES:
        raise InputError(f"{series.origin}: {n} samples are beyond the limit of 2^44. Search it in parts.")
    return replace(series, observation=replace(observation, n_samples=n, span=n * observation.dt))


@dataclass(frozen=True)
class Layout:
    """A series of n samples as a matrix, and the way through its transform.

    Attributes:
        real: the precision of the transform.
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


def _work_bytes(rows: int, columns: int, real: np.dtype) -> int:
    """The memory that the short transforms of a matrix take: their panels or lanes, and their tables."""
    work = 0
    for length in (rows, columns):
        has_large_prime = any(prime >= _LARGE_PRIME for prime in _prime_factors(length))
        library_arrays = _CONVOLUTION_ARRAYS if has_large_prime else _LIBRARY_ARRAYS
        # A panel has a source and a target.
        arrays = 2 * panel_rows(length) + library_arrays
        work = max(work, arrays * length * 2 * real.itemsize)
    if can_use_lanes(rows // 2, real) or can_use_lanes(columns, real):
        work = max(work, BYTES_PER_POINT * max(rows // 2, columns // 2))
    return work


def _slab_bytes(rows: int, columns: int, real: np.dtype, ranks: int) -> int:
    """One rank's share of the largest of the three matrices: the samples, the half-transformed one and the bins."""
    samples = _divide_up(rows, ranks) * columns
    middle = _divide_up(rows // 2 + 1, ranks) * columns * 2
    bins = _divide_up(columns // 2 + 1, ranks) * rows * 2
    return max(samples, middle, bins) * real.itemsize


class _Planner:
    """The layouts of one transform within a budget of bytes a rank. Each is None if it does not fit."""

    def __init__(self, n: int, real: np.dtype, ranks: int, budget: int, wide: bool) -> None:
        self._rows, self._columns = factorise(n)
        self._real = real
        self._budget = budget
        # Samples of twice the precision take twice the room, in their block and in their slab if they have one.
        self._extra_for_samples = 1 if wide else 0
        self._work_bytes = _work_bytes(self._rows, self._columns, real)
        self._slab_bytes = _slab_bytes(self._rows, self._columns, real, ranks)
        # A block must hold at least one transformed column or row.
        self._min_block_bytes = max(self._rows + 2, 2 * (self._columns + 1)) * real.itemsize

    def _layout(self, slabs: int, blocks: float, max_block_bytes: int, staged: bool) -> Layout | None:
        """The layout with the largest blocks that fit beside some whole slabs."""
        blocks += self._extra_for_samples
        fixed_bytes = self._work_bytes + slabs * self._slab_bytes
        affordable = (self._budget - fixed_bytes) / blocks
        wanted = max(min(max_block_bytes, self._slab_bytes), self._min_block_bytes)
        block = int(min(affordable, wanted))
        if block < self._min_block_bytes:
            return None
        memory = int(fixed_bytes + blocks * block)
        return Layout(self._rows, self._columns, self._real, block, in_core=slabs > 0, staged=staged, memory=memory)

    def staged(self) -> Layout | None:
        """In memory, with a slab of the input or of the output beside the half-transformed one."""
        max_block_bytes = min(_MAX_BLOCK_BYTES, self._slab_bytes // 16 + _STAGED_BLOCK_EXTRA_BYTES)
        return self._layout(2 + self._extra_for_samples, _IN_CORE_BLOCKS, max_block_bytes, staged=True)

    def direct(self, result_slabs: int) -> Layout | None:
        """In memory, with the input's columns read straight from its file. The result takes 1 slab, or 0 in a file."""
        max_block_bytes = min(_MAX_BLOCK_BYTES, max(self._slab_bytes // 4, _MAX_WHOLE_SLAB_BYTES))
        return self._layout(1 + result_slabs, _IN_CORE_BLOCKS, max_block_bytes, staged=False)

    def out_of_core(self) -> Layout | None:
        """With the half-transformed matrix in a scratch file."""
        return self._layout(0, _OUT_OF_CORE_BLOCKS, _MAX_OUT_OF_CORE_BLOCK_BYTES, staged=False)

    def refusal(self, origin: str) -> InputError:
        """The error for a transform that has no layout within the budget."""
        n = self._rows * self._columns
        # The extra block is for samples that are read at twice the precision.
        needed = self._work_bytes + (_OUT_OF_CORE_BLOCKS + 1) * self._min_block_bytes
        remedy = f"Give --memory {format_size(_ADVICE_MARGIN * needed)} or more"
        if max(self._rows, self._columns) > _LOPSIDED_RATIO * math.isqrt(n):
            remedy += f", or --pad to avoid its prime factor {_prime_factors(n)[-1]}"
        budget = format_size(self._budget)
        return InputError(f"{origin}: a transform of {n} samples does not fit in {budget} a rank. {remedy}.")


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
    """The fastest layout for n samples within `budget` bytes a rank.

    Args:
        origin: what an error calls the series.
        one_node: whether all the ranks are on one node. If not, contiguous access to files is preferred.
        slabs: 1 if the result is to stay in memory, and 2 if the input is there too. None is returned if that does
            not fit.
        wide: whether the samples are read at twice the transform's precision.
    """
    planner = _Planner(n, real, ranks, budget, wide)
    staged = planner.staged()
    direct = None if slabs == 2 else planner.direct(result_slabs=slabs)
    if direct:
        is_striding_cheap = one_node and direct.block >= _MIN_PIECE_BYTES * direct.rows
        if is_striding_cheap or not staged:
            return direct
    if staged or slabs:
        return staged
    if out_of_core := planner.out_of_core():
        return out_of_core
    raise planner.refusal(origin)
