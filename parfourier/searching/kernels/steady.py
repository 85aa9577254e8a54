"""numba source of the scan with no drift: the powers at every half bin, and their harmonic sums.

A vector holds the 32 half bins of one cell. A lower harmonic of those lies within 32 neighbouring half bins too,
in a pattern that is the same for every cell. So each harmonic costs one load, one shuffle and one addition.
"""

from contextlib import ExitStack
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from parfourier.native.compiler import compiled, intrinsic
from parfourier.native.simd import ask_for, broadcast, call, data_pointer, shuffle
from parfourier.searching.kernels.constants import CELL, HALF_BIN_TAPS, HALF_BIN_WEIGHTS

_CELL_POINTS = 2 * CELL
_MAX_STAGES = 6
# The CPU cannot follow so many runs of reads, so each is asked for this many half bins ahead.
_AHEAD = 256
_CELL_VECTOR = ir.VectorType(ir.IntType(16), _CELL_POINTS)
# Bright bins are clipped to this amplitude, which leaves them detectable and keeps them from lighting up every sum.
_CLIP = np.float32(5.0)
_WEIGHTS = tuple(map(np.float32, HALF_BIN_WEIGHTS))


@compiled
def half_bin_powers(parts: Any, unit: float, real: Any, imag: Any, pairs: Any) -> None:
    """From the real and imaginary `parts` of bins, put each one's power and the next half bin's in a 32-bit pair.

    Powers are counted in steps of 1 / `unit`. `real` and `imag` are scratch. The first and last few pairs are left.
    """
    scale = np.float32(unit)
    half = np.float32(0.5)
    reach = 2 * HALF_BIN_TAPS - 1
    for first in range(0, pairs.size - reach, real.size - reach):
        count = min(real.size, pairs.size - first)
        source = parts[2 * first :]
        for index in range(count):
            real[index] = min(max(source[2 * index], -_CLIP), _CLIP)
            imag[index] = min(max(source[2 * index + 1], -_CLIP), _CLIP)
        target = pairs[first + HALF_BIN_TAPS - 1 :]
        for index in range(count - reach):
            half_real = np.float32(0)
            half_imag = np.float32(0)
            for tap in range(HALF_BIN_TAPS):
                above = np.uintp(index + HALF_BIN_TAPS + tap)
                below = np.uintp(index + HALF_BIN_TAPS - 1 - tap)
                half_real += _WEIGHTS[tap] * (real[above] - real[below])
                half_imag += _WEIGHTS[tap] * (imag[above] - imag[below])
            own = np.uintp(index + HALF_BIN_TAPS - 1)
            power = np.int32((real[own] * real[own] + imag[own] * imag[own]) * scale + half)
            half_power = np.int32((half_real * half_real + half_imag * half_imag) * scale + half)
            target[index] = power | half_power << 16


@intrinsic
def _sum_cell(_: Any, powers: Any, starts: Any, cell: Any, stages: Any, thresholds: Any, sums: Any) -> Any:
    """Store one cell's sums for the first `stages`, and return a bit for each that has one above its threshold.

    Half bin h of the harmonic at k / 32 of the cell's frequency is powers[starts[k] + h].
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        index = context.get_value_type(types.intp)
        first_power = data_pointer(context, builder, powers, values[0])
        first_start = data_pointer(context, builder, starts, values[1])
        first_threshold = data_pointer(context, builder, thresholds, values[4])
        first_sum = data_pointer(context, builder, sums, values[5], _CELL_VECTOR)

        def harmonic(k: int) -> Any:
            start = builder.add(builder.load(builder.gep(first_start, [index(k)])), builder.mul(values[2], index(k)))
            ask_for(builder, builder.gep(first_power, [builder.add(start, index(_AHEAD))]))
            nearby = builder.load(builder.bitcast(builder.gep(first_power, [start]), first_sum.type), align=2)
            return shuffle(builder, nearby, nearby, [round(point * k / _CELL_POINTS) for point in range(_CELL_POINTS)])

        with builder.goto_entry_block():
            result = builder.alloca(index)
        builder.store(index(0), result)
        total = ir.Constant(_CELL_VECTOR, None)
        with ExitStack() as nested:
            for stage in range(_MAX_STAGES):
                nested.enter_context(builder.if_then(builder.icmp_signed(">", values[3], index(stage))))
                # Each stage adds the harmonics halfway between those that it already has.
                step = _CELL_POINTS >> stage
                for k in range(step, _CELL_POINTS + 1, 2 * step):
                    total = call(builder, f"llvm.uadd.sat.v{_CELL_POINTS}i16", _CELL_VECTOR, total, harmonic(k))
                builder.store(total, builder.gep(first_sum, [index(stage)]), align=2)
                threshold = builder.load(builder.gep(first_threshold, [index(stage)]))
                above = builder.icmp_unsigned(">", total, broadcast(builder, threshold, _CELL_POINTS))
                lanes = builder.bitcast(above, ir.IntType(_CELL_POINTS))
                has_risen = builder.zext(builder.icmp_unsigned("!=", lanes, lanes.type(0)), index)
                builder.store(builder.or_(builder.load(result), builder.shl(has_risen, index(stage))), result)
        return builder.load(result)

    return types.intp(powers, starts, types.intp, types.intp, thresholds, sums), emit


@compiled
def sum_cells(
    powers: Any, starts: Any, first: int, end: int, covered: Any, thresholds: Any, sums: Any, survivors: Any
) -> int:
    """Write the survivors of cells [first, end) as rows of (stage, half bin, summed power), and count them.

    `covered` has each stage's range of cells.
    """
    count = 0
    for cell in range(first, end):
        stages = 0
        wanted = 0
        for stage in range(covered.shape[0]):
            if covered[stage, 0] <= cell < covered[stage, 1]:
                stages = stage + 1
                wanted |= 1 << stage
        risen = _sum_cell(powers, starts, cell, stages, thresholds, sums) & wanted
        for stage in range(stages if risen else 0):
            if risen >> stage & 1:
                # With the place in the low bits, one maximum finds both.
                best = np.int32(0)
                for point in range(_CELL_POINTS):
                    best = max(best, np.int32(sums[stage, point] * _CELL_POINTS + point))
                survivors[count, 0] = stage
                survivors[count, 1] = cell * _CELL_POINTS + best % _CELL_POINTS
                survivors[count, 2] = best // _CELL_POINTS
                count += 1
    return count
