"""The scan: harmonic sums over a coarse, staggered grid of r, z and w, in 16-bit fixed point.

Each vector lane holds its own block of bins. A block is taken to the time domain once; each template
then multiplies it and transforms it back, and the block's ends, where the correlation wraps round, are
dropped (overlap-save). All lanes share one template, so summing harmonics needs no shuffles.
"""

import math
from typing import Any

import numpy as np

from parfourier.native.compiler import compiled, inlined
from parfourier.native.simd import (
    any_greater,
    gather_pairs,
    largest,
    load,
    maximum,
    minimum,
    phasor,
    saturating_add,
    splat,
    store,
    to_short_pairs,
    to_shorts,
    unsigned_maximum,
)
from parfourier.searching.kernels.constants import CELL, LANES, NOISE_AMPLITUDE, R_LOSS, Z_LOSS
from parfourier.searching.kernels.lane_fft import transform

# Bright bins are clipped, which leaves them detectable and keeps them from lighting up every template.
_CLIP = 5.0
# No template can gather more than a block's excess power, and fixed point overflows at 4096.
_MOST_EXCESS = 3000.0
_NO_ROW = -(1 << 40)


@inlined
def _clipped(value: Any) -> Any:
    return minimum(maximum(value, splat(-_CLIP)), splat(_CLIP))


@compiled
def _quantise(spectrum: Any, starts: Any, slots: Any, gains: Any, out: Any, energies: Any) -> None:
    """Transpose 16 blocks into lanes, with real and imaginary parts exchanged for an inverse transform."""
    low_gain, high_gain = load(gains, 0), load(gains, 1)
    low_energy = high_energy = splat(0)
    upper = starts[8:]
    for point in range(0, slots.size, 2):
        lows, highs = gather_pairs(spectrum, starts, point), gather_pairs(spectrum, upper, point)
        for part in range(4):
            low, high = _clipped(lows[part]), _clipped(highs[part])
            low_energy += low * low
            high_energy += high * high
            store(out, 2 * slots[point + part // 2] + 1 - part % 2, to_shorts(low * low_gain, high * high_gain))
    store(energies, 0, low_energy)
    store(energies, 1, high_energy)


@compiled
def _to_time_domain(plans: Any, buffers: Any, spectrum: Any, fraction: int) -> None:
    """Take one fraction's 16 blocks to fixed point and to the time domain, turning down any that would overflow."""
    first, last = plans.offsets[fraction], plans.offsets[fraction + 1]
    length, slots = last - first, plans.slots[first:last]
    gain = NOISE_AMPLITUDE / math.sqrt(length)
    for lane in range(LANES):
        buffers.gains[lane] = gain
    _quantise(spectrum, buffers.starts, slots, buffers.gains, buffers.block, buffers.energies)
    if largest(maximum(load(buffers.energies, 0), load(buffers.energies, 1))) > length + _MOST_EXCESS:
        for lane in range(LANES):
            buffers.gains[lane] = gain * math.sqrt(_MOST_EXCESS / max(buffers.energies[lane] - length, _MOST_EXCESS))
        _quantise(spectrum, buffers.starts, slots, buffers.gains, buffers.block, buffers.energies)
    ramp = plans.ramps[2 * first :]
    transform(plans, fraction, buffers.block, ramp, buffers.work, slots, buffers.series[first:])


@compiled
def _correlate(grid: Any, plans: Any, buffers: Any, fraction: int, slot: int, shift: float, z: float, w: float) -> None:
    """One row of the plane. Its template is made here, for a twentieth of the cost of its transform."""
    first, length = plans.offsets[fraction], plans.lengths[fraction]
    scale = splat(32767 / math.sqrt(length))
    linear, quadratic, cubic = grid.phases[0], grid.phases[1], grid.phases[2]
    shifts, zs, ws = splat(-shift), splat(-z), splat(-w)
    template, vectors = buffers.template, length // 8
    for vector in range(vectors):
        at = first // 8 + vector
        cosine, sine = phasor(shifts * load(linear, at) + zs * load(quadratic, at) + ws * load(cubic, at))
        store(template, vector, to_short_pairs(cosine * scale))
        store(template, vectors + vector, to_short_pairs(sine * scale))
    out = buffers.rows[2 * first + slot * length :]
    transform(plans, fraction, buffers.series[first:], template, buffers.work, None, out)


@compiled
def _line_up(grid: Any, plans: Any, buffers: Any, fraction: int, row: int, layer: int) -> None:
    """Point one period of top bins at this fraction's nearest cells, computing the rows that they lie in."""
    ratio, step = grid.numerators[fraction] / grid.numharm, grid.z_steps[fraction]
    z = row * grid.z_steps[0] * ratio
    below = math.floor(z / step + 1e-9) if step else 0
    for point in range(buffers.lookups.shape[1]):
        wanted = (point + 0.5 * ((row + layer) & 1)) * ratio + grid.margins[fraction]
        least, chosen, chosen_bin = math.inf, 0, 0
        for near in range(below, below + 2):
            exact = wanted - 0.5 * ((near + layer) & 1)
            whole = math.floor(exact + 0.5)
            loss = R_LOSS * ((exact - whole) * grid.fill) ** 2 + Z_LOSS * (near * step - z) ** 2
            if loss < least - 1e-9:
                least, chosen, chosen_bin = loss, near, whole
        slot = chosen & 1
        if buffers.held[fraction, slot] != chosen:
            buffers.held[fraction, slot] = chosen
            shift = 0.5 * ((chosen + layer) & 1)
            _correlate(grid, plans, buffers, fraction, slot, shift, chosen * step, layer * grid.w_step * ratio)
        buffers.lookups[fraction, point] = 2 * plans.offsets[fraction] + slot * plans.lengths[fraction] + chosen_bin


@inlined
def _add_rows(sums: Any, rows: Any, base: int, lookups: Any, at: int) -> Any:
    return (
        saturating_add(sums[0], load(rows, base + lookups[at])),
        saturating_add(sums[1], load(rows, base + lookups[at + 1])),
        saturating_add(sums[2], load(rows, base + lookups[at + 2])),
        saturating_add(sums[3], load(rows, base + lookups[at + 3])),
        saturating_add(sums[4], load(rows, base + lookups[at + 4])),
        saturating_add(sums[5], load(rows, base + lookups[at + 5])),
        saturating_add(sums[6], load(rows, base + lookups[at + 6])),
        saturating_add(sums[7], load(rows, base + lookups[at + 7])),
    )


@inlined
def _highest(sums: Any) -> Any:
    low = unsigned_maximum(unsigned_maximum(sums[0], sums[1]), unsigned_maximum(sums[2], sums[3]))
    high = unsigned_maximum(unsigned_maximum(sums[4], sums[5]), unsigned_maximum(sums[6], sums[7]))
    return unsigned_maximum(low, high)


@compiled
def _record(sums: Any, best: Any, where: Any, first: int, row: int, layer: int) -> None:
    """Keep, for each lane, the best of eight sums if it beats its cell's best so far."""
    for point in range(8):
        if any_greater(load(sums, point), load(best, 0)):
            for lane in range(LANES):
                if sums[point, lane] > best[lane]:
                    best[lane] = sums[point, lane]
                    where[lane, 0], where[lane, 1], where[lane, 2] = first + point, row, layer


@compiled
def _sum_harmonics(grid: Any, buffers: Any, fractions: int, row: int, layer: int) -> None:
    """Add up one row's harmonics, eight bins at a time, and record each stage's sums as it is completed."""
    rows, best, eight_sums, numerators = buffers.rows, buffers.best, buffers.sums, grid.numerators
    period, cells = buffers.lookups.shape[1], best.shape[1]
    zero = to_shorts(splat(0), splat(0))
    for cycle in range(grid.lane_bins // period):
        advance = cycle * (period // grid.numharm)
        for at in range(0, period, 8):
            first = cycle * period + at
            sums = (zero, zero, zero, zero, zero, zero, zero, zero)
            stage = 0
            for fraction in range(fractions):
                lookups = buffers.lookups[np.uintp(fraction), np.uintp(at) :]
                sums = _add_rows(sums, rows, advance * numerators[np.uintp(fraction)], lookups, 0)
                if fraction & (fraction + 1) == 0:
                    cell = np.intp(np.uintp(first) // np.uintp(CELL))
                    if any_greater(_highest(sums), load(best, stage * cells + cell)):
                        store(eight_sums, 0, sums[0])
                        store(eight_sums, 1, sums[1])
                        store(eight_sums, 2, sums[2])
                        store(eight_sums, 3, sums[3])
                        store(eight_sums, 4, sums[4])
                        store(eight_sums, 5, sums[5])
                        store(eight_sums, 6, sums[6])
                        store(eight_sums, 7, sums[7])
                        _record(eight_sums, best[stage, cell], buffers.where[stage, cell], first, row, layer)
                    stage += 1


@compiled
def _open_cells(grid: Any, buffers: Any, tile: int) -> int:
    """Set each cell's threshold, and return how many harmonics this tile has to sum."""
    fractions = 0
    for stage in range(buffers.best.shape[0]):
        for cell in range(buffers.best.shape[1]):
            for lane in range(LANES):
                first = (tile * LANES + lane) * grid.lane_bins + cell * CELL
                covered = grid.covered[stage, 0] < first + CELL and first < grid.covered[stage, 1]
                buffers.best[stage, cell, lane] = grid.thresholds[stage] if covered else 0xFFFF
                buffers.where[stage, cell, lane, 0] = -1
                fractions = 1 << stage if covered else fractions
    return fractions


@compiled
def scan_tile(grid: Any, plans: Any, buffers: Any, spectrum: Any, origins: Any, tile: int, survivors: Any) -> int:
    """Write one tile's survivors as rows of (stage, r, z, w of the fundamental, summed power) and count them.

    Bin b of the stretch at k / numharm times the tile's frequency is spectrum[origins[k] + b].
    """
    fractions = _open_cells(grid, buffers, tile)
    for fraction in range(fractions):
        numerator = grid.numerators[fraction]
        for lane in range(LANES):
            first = (tile * LANES + lane) * (grid.lane_bins // grid.numharm) * numerator
            buffers.starts[lane] = origins[numerator] + first - grid.margins[fraction]
        _to_time_domain(plans, buffers, spectrum, fraction)
    for layer in range(-grid.last_layer, grid.last_layer + 1):
        for fraction in range(fractions):
            buffers.held[fraction, 0] = buffers.held[fraction, 1] = _NO_ROW
        for row in range(grid.first_row, grid.last_row + 1):
            for fraction in range(fractions):
                _line_up(grid, plans, buffers, fraction, row, layer)
            _sum_harmonics(grid, buffers, fractions, row, layer)
    count = 0
    for lane in range(LANES):
        for cell in range(buffers.best.shape[1]):
            for stage in range(buffers.best.shape[0]):
                where = buffers.where[stage, cell, lane]
                if where[0] >= 0:
                    top = (tile * LANES + lane) * grid.lane_bins + where[0] + 0.5 * ((where[1] + where[2]) & 1)
                    survivors[count, 0] = stage
                    survivors[count, 1] = top * grid.fill / (1 << stage)
                    survivors[count, 2] = where[1] * grid.z_steps[0] / (1 << stage)
                    survivors[count, 3] = where[2] * grid.w_step / (1 << stage)
                    survivors[count, 4] = buffers.best[stage, cell, lane]
                    count += 1
    return count
