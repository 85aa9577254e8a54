"""numba source of the forward passes in single precision, with a column or a row in each vector lane.

Neighbouring columns lie side by side in memory, so they are transformed where they are, with no local
transposes. Each lane's numbers are its own, so the result does not depend on how the ranks cut the matrix.
"""

from typing import Any

import numpy as np
from numba import types

from parfourier.native.butterflies import Emitter, emitted
from parfourier.native.compiler import compiled, inlined, intrinsic
from parfourier.native.simd import backwards, gather_pairs, load, prefetch, scalar_phasor, splat, store, store_complex

# So many points of eight lanes stay in the L1 cache, and the row that is so many steps ahead is fetched early.
_CACHED_POINTS, _AHEAD = 384, 12


@intrinsic
def _pass(_: Any, work: Any, twiddles: Any, radix: Any, stride: Any, length: Any) -> Any:
    def body(e: Emitter, work: Any, twiddles: Any, radix: Any, stride: Any, length: Any) -> None:
        e.middle_pass(work, twiddles, radix, (2, 3, 4, 5, 7, 8), stride, length)

    return emitted(body, work, twiddles, types.intp, types.intp, types.intp)


@compiled
def _passes(plan: Any, work: Any, first: int, last: int, length: int) -> None:
    for index in range(first, last - 1, -1):
        _pass(
            work, plan.twiddles[plan.passes[0, index, 2] :], plan.passes[0, index, 0], plan.passes[0, index, 1], length
        )


@compiled
def _transform(plan: Any, work: Any) -> None:
    """The DFT in place, from the plan's input order. The early passes finish a part while it is in the cache."""
    passes, length, first, split = plan.passes[0], plan.lengths[0], np.intp(0), np.intp(0)
    while passes[first, 1] > 1:
        first += 1
    while split < first and passes[split, 0] * passes[split, 1] > _CACHED_POINTS:
        split += 1
    part = passes[split, 0] * passes[split, 1]
    for start in range(0, length, part):
        _passes(plan, work[16 * start :], first, split, part)
    _passes(plan, work, split - 1, np.intp(0), length)


@compiled
def _put_some(row: Any, column: int, low: int, high: int, spare: Any) -> None:
    for lane in range(max(low - column, 0), min(high - column, 8)):
        row[column + lane] = spare[lane]


@inlined
def _put(out: Any, row: int, column: int, low: int, high: int, real: Any, imag: Any, spare: Any) -> None:
    """Store those of eight lanes that fall in columns [low, high) of a row."""
    if low <= column and column + 8 <= high:
        store_complex(out, row * out.shape[1] + column, real, imag)
    else:
        store_complex(spare, 0, real, imag)
        _put_some(out[row], column, low, high, spare)


@compiled
def _gather_columns(block: Any, column: int, offset: float, slots: Any, work: Any, spare: Any) -> None:
    """Sixteen columns, into two sets of lanes. Even rows become real parts and odd rows imaginary ones."""
    shift, count = splat(np.float32(offset)), min(block.shape[1] - column, 16)
    for row in range(block.shape[0]):
        source = block[row, column:]
        prefetch(source, _AHEAD * block.shape[1], 16)
        if count < 16:
            for lane in range(16):
                spare[lane] = source[min(lane, count - 1)]
            source = spare
        place = 2 * slots[row >> 1] + (row & 1)
        store(work[0], place, load(source, 0) - shift)
        store(work[1], place, load(source, 1) - shift)


@compiled
def _untangle(work: Any, turns: Any, out: Any, column: int, end: int, spare: Any) -> None:
    """From the transform of half the length to that of the real columns. turns[l] is exp(-2 pi i l / rows) / 2."""
    half, halve = out.shape[0] - 1, splat(np.float32(0.5))
    for row in range(half // 2 + 1):
        other = half - row if row else 0
        real, imag, other_real, other_imag = (
            load(work, 2 * row),
            load(work, 2 * row + 1),
            load(work, 2 * other),
            load(work, 2 * other + 1),
        )
        even_real, even_imag = (real + other_real) * halve, (imag - other_imag) * halve
        odd_real, odd_imag = imag + other_imag, other_real - real
        cosine, sine = splat(turns[row].real), splat(turns[row].imag)
        real, imag = odd_real * cosine - odd_imag * sine, odd_real * sine + odd_imag * cosine
        prefetch(out, (row + _AHEAD) * out.shape[1] + column, 8)
        prefetch(out, (half - row - _AHEAD) * out.shape[1] + column, 8)
        _put(out, half - row, column, column, end, even_real - real, imag - even_imag, spare)
        _put(out, row, column, column, end, even_real + real, even_imag + imag, spare)


@compiled
def real_columns(
    plan: Any, turns: Any, block: Any, offset: float, out: Any, first: int, work: Any, values: Any, spare: Any
) -> None:
    """The real transform of each column of `block` less `offset`, into those of `out` from number `first`."""
    for column in range(0, block.shape[1], 16):
        _gather_columns(block, column, offset, plan.slots, work, values)
        for part in range(2):
            if column + 8 * part < block.shape[1]:
                _transform(plan, work[part])
                _untangle(work[part], turns, out, first + column + 8 * part, first + block.shape[1], spare)


@compiled
def _gather_rows(rows: Any, starts: Any, numbers: Any, n: int, slots: Any, table: Any, work: Any) -> None:
    """Eight rows into the lanes, times exp(-2 pi i number x / n). That is a fine table times a coarse factor."""
    run, length = table.shape[0] - 1, slots.size
    for start in range(-run, length, run):
        for place in range(run) if start < 0 else range(run, run + 1):
            for lane in range(8):
                table[place, 0, lane], table[place, 1, lane] = scalar_phasor(
                    numbers[lane] * (place if start < 0 else start) / n
                )
        coarse_real, coarse_imag = load(table, 2 * run), load(table, 2 * run + 1)
        for x in range(start, min(start + run, length) if start >= 0 else start, 2):
            # The last point of an odd row is read as the second of a pair.
            is_last = x + 1 == length
            values = gather_pairs(rows, starts, x - is_last)
            for second in range(is_last, 2):
                at = x + second - is_last
                fine_real, fine_imag = load(table, 2 * (at - start)), load(table, 2 * (at - start) + 1)
                cosine = fine_real * coarse_real - fine_imag * coarse_imag
                sine = fine_real * coarse_imag + fine_imag * coarse_real
                real, imag = (values[2], values[3]) if second else (values[0], values[1])
                store(work, 2 * slots[at], real * cosine - imag * sine)
                store(work, 2 * slots[at] + 1, real * sine + imag * cosine)


@compiled
def twiddled_rows(
    plan: Any, rows: Any, first_row: int, n: int, lower: Any, lower_first: int, upper: Any, upper_first: int,
    ends: Any, table: Any, lanes: Any, work: Any, spare: Any,
) -> None:  # fmt: skip
    """Twiddle and transform rows, into columns of `lower` and, mirrored and in reverse order, of `upper`.

    ends[j] gets the real parts of row j's first and middle bins.
    """
    count, length = rows.shape
    upper_end = min(upper_first + count, upper.shape[1])
    for row in range(0, count, 8):
        for lane in range(8):
            lanes[0, lane], lanes[1, lane] = min(row + lane, count - 1) * length, first_row + row + lane
        _gather_rows(rows, lanes[0], lanes[1], n, plan.slots, table, work)
        _transform(plan, work)
        for lane in range(min(8, count - row)):
            ends[row + lane, 0], ends[row + lane, 1] = work[lane], work[16 * (length // 2) + lane]
        column = upper_first + count - row - 8
        for place in range(upper.shape[0]):
            real, imag = load(work, 2 * (length - 1 - place)), load(work, 2 * (length - 1 - place) + 1)
            prefetch(upper, (place + _AHEAD) * upper.shape[1] + column, 8)
            _put(upper, place, column, upper_first, upper_end, backwards(real), splat(0) - backwards(imag), spare)
        column = lower_first + row
        for place in range(lower.shape[0]):
            prefetch(lower, (place + _AHEAD) * lower.shape[1] + column, 8)
            _put(
                lower,
                place,
                column,
                column,
                lower_first + count,
                load(work, 2 * place),
                load(work, 2 * place + 1),
                spare,
            )
