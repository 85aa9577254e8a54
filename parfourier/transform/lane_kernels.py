"""numba source of the forward passes in single precision, with a column or a row in each vector lane.

Neighbouring columns lie side by side in memory, so they are transformed where they are, with no local
transposes. Each lane's numbers are its own, so the result does not depend on how the ranks cut the matrix.

In a `work` array, vector 2 n holds the real parts of point n, and vector 2 n + 1 its imaginary parts.
"""

from typing import Any

import numpy as np
from numba import types

from parfourier.native.butterflies import Emitter, emitted
from parfourier.native.compiler import compiled, inlined, intrinsic
from parfourier.native.simd import (
    FLOAT_LANES,
    backwards,
    gather_pairs,
    load,
    prefetch,
    scalar_phasor,
    splat,
    store,
    store_complex,
)

# The floats in one point of a work array.
_POINT_FLOATS = 2 * FLOAT_LANES
# The columns that are read together. They fill two sets of lanes, and are as long as a cache line.
_GATHERED_COLUMNS = 2 * FLOAT_LANES
# The points that stay in the L1 cache, at 64 bytes each.
_MAX_CACHED_POINTS = 384
# How many rows ahead of the one at hand a matrix is fetched into the cache.
_PREFETCH_ROWS = 12
# The columns of a plan's table of passes.
_RADIX, _STRIDE, _TWIDDLE_OFFSET = range(3)


@intrinsic
def _pass(_: Any, work: Any, twiddles: Any, radix: Any, stride: Any, length: Any) -> Any:
    """One pass in place over `length` points."""

    def body(emitter: Emitter, work: Any, twiddles: Any, radix: Any, stride: Any, length: Any) -> None:
        emitter.middle_pass(work, twiddles, radix, (2, 3, 4, 5, 7, 8), stride, length)

    return emitted(body, work, twiddles, types.intp, types.intp, types.intp)


@compiled
def _passes(plan: Any, work: Any, first: int, last: int, length: int) -> None:
    """Passes `first` to `last` over `length` points. A plan lists them backwards, so their numbers fall."""
    for index in range(first, last - 1, -1):
        twiddles = plan.twiddles[plan.passes[0, index, _TWIDDLE_OFFSET] :]
        _pass(work, twiddles, plan.passes[0, index, _RADIX], plan.passes[0, index, _STRIDE], length)


@compiled
def _transform(plan: Any, work: Any) -> None:
    """The DFT in place, from the plan's input order. The early passes finish a group while it is in the cache."""
    passes = plan.passes[0]
    length = plan.lengths[0]
    # With a plain 0 in place of np.intp(0), numba would compile `_passes` again for that constant.
    first = np.intp(0)
    while passes[first, _STRIDE] > 1:
        first += 1
    last_cached = np.intp(0)
    while last_cached < first and passes[last_cached, _RADIX] * passes[last_cached, _STRIDE] > _MAX_CACHED_POINTS:
        last_cached += 1
    group_points = passes[last_cached, _RADIX] * passes[last_cached, _STRIDE]
    for start in range(0, length, group_points):
        _passes(plan, work[_POINT_FLOATS * start :], first, last_cached, group_points)
    _passes(plan, work, last_cached - 1, np.intp(0), length)


@compiled
def _put_some(row: Any, column: int, low: int, high: int, values: Any) -> None:
    """Copy those of eight values, meant for the columns from `column` on, that fall in columns [low, high)."""
    for lane in range(max(low - column, 0), min(high - column, FLOAT_LANES)):
        row[column + lane] = values[lane]


@inlined
def _put(out: Any, row: int, column: int, low: int, high: int, real: Any, imag: Any, spare: Any) -> None:
    """Store those of eight lanes that fall in columns [low, high) of a row."""
    if low <= column and column + FLOAT_LANES <= high:
        store_complex(out, row * out.shape[1] + column, real, imag)
    else:
        store_complex(spare, 0, real, imag)
        _put_some(out[row], column, low, high, spare)


@compiled
def _gather_columns(block: Any, column: int, offset: float, slots: Any, work: Any, padded_row: Any) -> None:
    """Copy sixteen columns into two sets of lanes. Even rows become real parts and odd rows imaginary ones."""
    shift = splat(np.float32(offset))
    count = min(block.shape[1] - column, _GATHERED_COLUMNS)
    for row in range(block.shape[0]):
        source = block[row, column:]
        prefetch(source, _PREFETCH_ROWS * block.shape[1], _GATHERED_COLUMNS)
        if count < _GATHERED_COLUMNS:
            for lane in range(_GATHERED_COLUMNS):
                padded_row[lane] = source[min(lane, count - 1)]
            source = padded_row
        vector = 2 * slots[row >> 1] + (row & 1)
        store(work[0], vector, load(source, 0) - shift)
        store(work[1], vector, load(source, 1) - shift)


@compiled
def _untangle(work: Any, factors: Any, out: Any, column: int, end: int, spare: Any) -> None:
    """Turn complex transforms of half the length into those of real columns, and store them from `column` to `end`.

    factors[l] is exp(-2 pi i l / rows) / 2.
    """
    half = out.shape[0] - 1
    one_half = splat(np.float32(0.5))
    for row in range(half // 2 + 1):
        mirror = half - row if row else 0
        real, imag = load(work, 2 * row), load(work, 2 * row + 1)
        mirror_real, mirror_imag = load(work, 2 * mirror), load(work, 2 * mirror + 1)
        # A bin and its mirror give the transform of the even samples, and twice that of the odd ones.
        even_real = (real + mirror_real) * one_half
        even_imag = (imag - mirror_imag) * one_half
        odd_real = imag + mirror_imag
        odd_imag = mirror_real - real
        cosine, sine = splat(factors[row].real), splat(factors[row].imag)
        turned_real = odd_real * cosine - odd_imag * sine
        turned_imag = odd_real * sine + odd_imag * cosine
        prefetch(out, (row + _PREFETCH_ROWS) * out.shape[1] + column, FLOAT_LANES)
        prefetch(out, (half - row - _PREFETCH_ROWS) * out.shape[1] + column, FLOAT_LANES)
        _put(out, half - row, column, column, end, even_real - turned_real, turned_imag - even_imag, spare)
        _put(out, row, column, column, end, even_real + turned_real, even_imag + turned_imag, spare)


@compiled
def real_columns(
    plan: Any, factors: Any, block: Any, offset: float, out: Any, first: int, work: Any, padded_row: Any, spare: Any
) -> None:
    """The real transform of each column of `block` less `offset`, into those of `out` from number `first`.

    `factors` are those of `_untangle`. `work`, `padded_row` and `spare` are buffers.
    """
    for column in range(0, block.shape[1], _GATHERED_COLUMNS):
        _gather_columns(block, column, offset, plan.slots, work, padded_row)
        for lane_set in range(2):
            if column + FLOAT_LANES * lane_set < block.shape[1]:
                _transform(plan, work[lane_set])
                out_column = first + column + FLOAT_LANES * lane_set
                _untangle(work[lane_set], factors, out, out_column, first + block.shape[1], spare)


@compiled
def _gather_rows(rows: Any, starts: Any, numbers: Any, n: int, slots: Any, table: Any, work: Any) -> None:
    """Copy eight rows into the lanes, times their twiddles exp(-2 pi i number x / n).

    A row is taken in runs. A twiddle is the coarse factor of its run, which is the last entry of `table`, times the
    fine factor of its place in the run. The other entries hold those, and a round before the first run fills them.
    """
    run = table.shape[0] - 1
    length = slots.size
    for start in range(-run, length, run):
        entries = range(run) if start < 0 else range(run, run + 1)
        for entry in entries:
            for lane in range(FLOAT_LANES):
                turns = numbers[lane] * (entry if start < 0 else start) / n
                table[entry, 0, lane], table[entry, 1, lane] = scalar_phasor(turns)
        coarse_real, coarse_imag = load(table, 2 * run), load(table, 2 * run + 1)
        stop = min(start + run, length) if start >= 0 else start
        for next_x in range(start, stop, 2):
            # Points are read in pairs. The last of an odd row is read with the one before it, which is skipped.
            skipped = np.intp(next_x + 1 == length)
            pair = gather_pairs(rows, starts, next_x - skipped)
            for member in range(skipped, 2):
                x = next_x + member - skipped
                fine_real, fine_imag = load(table, 2 * (x - start)), load(table, 2 * (x - start) + 1)
                cosine = fine_real * coarse_real - fine_imag * coarse_imag
                sine = fine_real * coarse_imag + fine_imag * coarse_real
                real, imag = (pair[2], pair[3]) if member else (pair[0], pair[1])
                store(work, 2 * slots[x], real * cosine - imag * sine)
                store(work, 2 * slots[x] + 1, real * sine + imag * cosine)


@compiled
def twiddled_rows(
    plan: Any, rows: Any, first_row: int, n: int, lower: Any, lower_first: int, upper: Any, upper_first: int,
    ends: Any, table: Any, lanes: Any, work: Any, spare: Any,
) -> None:  # fmt: skip
    """Twiddle and transform rows, into columns of `lower` and, mirrored and in reverse order, of `upper`.

    ends[j] gets the real parts of row j's first and middle bins. `table`, `lanes`, `work` and `spare` are buffers.
    """
    count, length = rows.shape
    upper_end = min(upper_first + count, upper.shape[1])
    for row in range(0, count, FLOAT_LANES):
        # Where each lane's row starts in `rows`, and its number in the whole matrix. Spare lanes repeat the last row.
        for lane in range(FLOAT_LANES):
            lanes[0, lane] = min(row + lane, count - 1) * length
            lanes[1, lane] = first_row + row + lane
        _gather_rows(rows, lanes[0], lanes[1], n, plan.slots, table, work)
        _transform(plan, work)
        for lane in range(min(FLOAT_LANES, count - row)):
            first_bin, middle_bin = work[lane], work[_POINT_FLOATS * (length // 2) + lane]
            ends[row + lane, 0] = first_bin
            ends[row + lane, 1] = middle_bin

        column = upper_first + count - row - FLOAT_LANES
        for place in range(upper.shape[0]):
            mirror = length - 1 - place
            real, imag = load(work, 2 * mirror), load(work, 2 * mirror + 1)
            prefetch(upper, (place + _PREFETCH_ROWS) * upper.shape[1] + column, FLOAT_LANES)
            _put(upper, place, column, upper_first, upper_end, backwards(real), splat(0) - backwards(imag), spare)

        column = lower_first + row
        for place in range(lower.shape[0]):
            prefetch(lower, (place + _PREFETCH_ROWS) * lower.shape[1] + column, FLOAT_LANES)
            real, imag = load(work, 2 * place), load(work, 2 * place + 1)
            _put(lower, place, column, column, lower_first + count, real, imag, spare)
