"""The scan with no drift: the powers at every half bin, and their harmonic sums.

A vector holds the 32 half bins of one cell. A lower harmonic of those lies within 32 neighbouring half bins too,
in a pattern that is the same for every cell. So each harmonic costs one load, one shuffle and one addition.
"""

from contextlib import ExitStack
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from parfourier.native.compiler import compiled, intrinsic
from parfourier.native.simd import broadcast, call, data_pointer, emit_prefetch, shuffle
from parfourier.searching.kernels.constants import CELL_HALF_BINS, HALF_BIN_TAPS, HALF_BIN_WEIGHTS

# The stages that sum 1, 2, 4, 8, 16 and 32 harmonics.
_MAX_STAGES = 6
# The CPU cannot follow the many harmonics' runs of reads, so each is asked for this far ahead.
_PREFETCH_HALF_BINS = 256
# The LLVM type of one cell's 16-bit powers.
_CELL_VECTOR = ir.VectorType(ir.IntType(16), CELL_HALF_BINS)
# The real and imaginary parts of bins are clipped to this. Bright ones stay detectable, and light up fewer sums.
_MAX_AMPLITUDE = np.float32(5.0)
# The weights in single precision, so that the loop over them is not widened to double.
_WEIGHTS = tuple(map(np.float32, HALF_BIN_WEIGHTS))


@compiled
def half_bin_powers(components: Any, unit: float, real: Any, imag: Any, pairs: Any) -> None:
    """From the real and imaginary `components` of bins, put each one's power and the next half bin's in a 32-bit pair.

    Powers are counted in steps of 1 / `unit`. `real` and `imag` are scratch. The first and last few pairs are left.
    """
    scale = np.float32(unit)
    rounding = np.float32(0.5)
    # The bins go through the scratch in pieces, which overlap by the length of the filter.
    overlap = 2 * HALF_BIN_TAPS - 1
    for first in range(0, pairs.size - overlap, real.size - overlap):
        count = min(real.size, pairs.size - first)
        source = components[2 * first :]
        for index in range(count):
            real[index] = min(max(source[2 * index], -_MAX_AMPLITUDE), _MAX_AMPLITUDE)
            imag[index] = min(max(source[2 * index + 1], -_MAX_AMPLITUDE), _MAX_AMPLITUDE)
        target = pairs[first + HALF_BIN_TAPS - 1 :]
        for index in range(count - overlap):
            half_real = np.float32(0)
            half_imag = np.float32(0)
            for tap in range(HALF_BIN_TAPS):
                above = np.uintp(index + HALF_BIN_TAPS + tap)
                below = np.uintp(index + HALF_BIN_TAPS - 1 - tap)
                half_real += _WEIGHTS[tap] * (real[above] - real[below])
                half_imag += _WEIGHTS[tap] * (imag[above] - imag[below])
            whole = np.uintp(index + HALF_BIN_TAPS - 1)
            power = np.int32((real[whole] * real[whole] + imag[whole] * imag[whole]) * scale + rounding)
            half_power = np.int32((half_real * half_real + half_imag * half_imag) * scale + rounding)
            target[index] = power | half_power << 16


def _emit_any_above(builder: Any, sums: Any, threshold: Any) -> Any:
    """Emit whether any of a cell's sums is above a threshold, as one bit."""
    is_above = builder.icmp_unsigned(">", sums, broadcast(builder, threshold, CELL_HALF_BINS))
    lane_bits = builder.bitcast(is_above, ir.IntType(CELL_HALF_BINS))
    return builder.icmp_unsigned("!=", lane_bits, lane_bits.type(0))


@intrinsic
def _sum_cell(_: Any, powers: Any, starts: Any, cell: Any, stages: Any, thresholds: Any, sums: Any) -> Any:
    """Store one cell's sums for the first `stages`, and return a bit for each that has one above its threshold.

    Half bin h of the harmonic at k / 32 of the cell's frequency is powers[starts[k] + h].
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        powers_value, starts_value, cell_number, stage_count, thresholds_value, sums_value = values
        integer = context.get_value_type(types.intp)
        first_power = data_pointer(context, builder, powers, powers_value)
        first_start = data_pointer(context, builder, starts, starts_value)
        first_threshold = data_pointer(context, builder, thresholds, thresholds_value)
        first_sum = data_pointer(context, builder, sums, sums_value, _CELL_VECTOR)

        def harmonic_powers(k: int) -> Any:
            """Emit the power nearest to k / 32 of the frequency of each of the cell's half bins."""
            origin = builder.load(builder.gep(first_start, [integer(k)]))
            start = builder.add(origin, builder.mul(cell_number, integer(k)))
            emit_prefetch(builder, builder.gep(first_power, [builder.add(start, integer(_PREFETCH_HALF_BINS))]))
            address = builder.bitcast(builder.gep(first_power, [start]), first_sum.type)
            nearby = builder.load(address, align=2)
            nearest = [round(half_bin * k / CELL_HALF_BINS) for half_bin in range(CELL_HALF_BINS)]
            return shuffle(builder, nearby, nearby, nearest)

        with builder.goto_entry_block():
            stage_bits = builder.alloca(integer)
        builder.store(integer(0), stage_bits)
        saturating_add = f"llvm.uadd.sat.v{CELL_HALF_BINS}i16"
        total = ir.Constant(_CELL_VECTOR, None)
        # Each stage's code lies within the `if` of the stage before, whose total it carries on.
        with ExitStack() as nested_ifs:
            for stage in range(_MAX_STAGES):
                nested_ifs.enter_context(builder.if_then(builder.icmp_signed(">", stage_count, integer(stage))))
                # Each stage adds the harmonics halfway between those that it already has.
                spacing = CELL_HALF_BINS >> stage
                for k in range(spacing, CELL_HALF_BINS + 1, 2 * spacing):
                    total = call(builder, saturating_add, _CELL_VECTOR, total, harmonic_powers(k))
                builder.store(total, builder.gep(first_sum, [integer(stage)]), align=2)
                threshold = builder.load(builder.gep(first_threshold, [integer(stage)]))
                has_passed = builder.zext(_emit_any_above(builder, total, threshold), integer)
                earlier_bits = builder.load(stage_bits)
                builder.store(builder.or_(earlier_bits, builder.shl(has_passed, integer(stage))), stage_bits)
        return builder.load(stage_bits)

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
        covering_bits = 0
        for stage in range(covered.shape[0]):
            if covered[stage, 0] <= cell < covered[stage, 1]:
                stages = stage + 1
                covering_bits |= 1 << stage
        passed_bits = _sum_cell(powers, starts, cell, stages, thresholds, sums) & covering_bits
        if not passed_bits:
            continue
        for stage in range(stages):
            if (passed_bits >> stage) & 1:
                # With the half bin in the low bits of its sum, one maximum finds both.
                best = np.int32(0)
                for half_bin in range(CELL_HALF_BINS):
                    best = max(best, np.int32(sums[stage, half_bin] * CELL_HALF_BINS + half_bin))
                survivors[count, 0] = stage
                survivors[count, 1] = cell * CELL_HALF_BINS + best % CELL_HALF_BINS
                survivors[count, 2] = best // CELL_HALF_BINS
                count += 1
    return count
