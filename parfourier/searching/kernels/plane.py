"""The scan: harmonic sums over a coarse, staggered grid of r, z and w, in 16-bit fixed point.

Each vector lane holds its own run of bins, which is cut into overlapping channels. Those are taken to the time
domain once. For each template, a short block then follows the signal from channel to channel, is multiplied by
the template and is transformed back. Its ends, where the correlation wraps round, are dropped (overlap-save).
All lanes share one template, so summing harmonics needs no shuffles.
"""

import math
from typing import Any

import numpy as np

from parfourier.native.compiler import compiled, inlined
from parfourier.native.simd import (
    SHORT_LANES,
    any_greater,
    gather_pairs,
    load,
    load_at,
    maximum,
    minimum,
    nearest,
    phasor,
    prefetch,
    saturating_add,
    splat,
    store,
    to_short_pairs,
    to_shorts,
    unsigned_maximum,
)
from parfourier.searching.kernels.block_fft import transform_blocks
from parfourier.searching.kernels.constants import (
    CELL,
    FRACTION_FIELDS,
    LANES,
    NOISE_AMPLITUDE,
    R_LOSS,
    SHORTEST_BLOCK,
    USUAL_GAIN,
    Z_LOSS,
)

# Bright bins are clipped, which leaves them detectable and keeps them from lighting up every template.
_CLIP = 5.0
# No template can gather more than a lane's excess power, and fixed point overflows at 2048.
_MOST_EXCESS = 1500.0
_NO_ROW, _NEVER = -(1 << 40), 0xFFFF
_PLAN, _HOP, _REACH, _BLOCKS, _CHANNELS, _MARGIN, _SPAN, _FIRST_POINT, _FIRST_BIN = range(len(FRACTION_FIELDS))
# Floats are rounded 16 lanes at a time.
_SIXTEENS, _VECTOR_BYTES = SHORT_LANES // 16, 2 * SHORT_LANES


@inlined
def _clipped(value: Any) -> Any:
    return minimum(maximum(value, splat(-_CLIP)), splat(_CLIP))


@compiled
def _quantise(spectrum: Any, starts: Any, count: int, gains: Any, out: Any, part_of_point: int, energies: Any) -> None:
    """Transpose 16 runs of bins into lanes, with real and imaginary parts exchanged for an inverse transform."""
    low_gain, high_gain = load(gains, 0), load(gains, 1)
    low_energy = high_energy = splat(0)
    upper, ahead = starts[8:], 2 * starts[15] - starts[14]
    for point in range(0, count, 2):
        # The CPU foresees one run of reads but not 16 short ones, so the next 16 are asked for in order.
        prefetch(spectrum, ahead + 16 * point, 9)
        prefetch(spectrum, ahead + 16 * point + 16, 9)
        lows, highs = gather_pairs(spectrum, starts, point), gather_pairs(spectrum, upper, point)
        for part in range(4):
            low, high = _clipped(lows[part]), _clipped(highs[part])
            low_energy += low * low
            high_energy += high * high
            place = (2 * (point + part // 2) + 1 - part % 2) * _SIXTEENS + part_of_point
            store(out, place, to_shorts(low * low_gain, high * high_gain))
    store(energies, 0, low_energy)
    store(energies, 1, high_energy)


@compiled
def _to_channels(grid: Any, plans: Any, buffers: Any, spectrum: Any, fraction: int) -> None:
    """Take one fraction's bins to fixed point and to its channels, turning down any lane that would overflow."""
    own, gains, energies = grid.fractions[fraction], buffers.gains, buffers.energies
    plan, span = own[_PLAN], own[_SPAN]
    gain = NOISE_AMPLITUDE / math.sqrt(plans.lengths[plan])
    for part in range(_SIXTEENS):
        for lane in range(16):
            gains[lane] = gain
        for _ in range(2):
            _quantise(spectrum, buffers.starts[16 * part :], span, gains, buffers.bins, part, energies)
            is_safe = True
            for lane in range(16):
                if energies[lane] > span + _MOST_EXCESS:
                    gains[lane], is_safe = gain * math.sqrt(_MOST_EXCESS / (energies[lane] - span)), False
            if is_safe:
                break
    first, out = plans.offsets[plan], buffers.channels[own[_FIRST_POINT] :]
    places, ramp = grid.samples[first:], plans.ramps[2 * first :]
    transform_blocks(plans, plan, buffers.bins, own[_HOP], places, ramp, ramp, buffers.work, out, own[_CHANNELS])


@compiled
def _row_gains(grid: Any, buffers: Any, plan: int, length: int, z: float, w: float) -> None:
    """Undo what the channels' edges do to the noise at each bin of a block. That depends on how fast it drifts."""
    kept, table, gains = 3 * length // 4, grid.ripples[plan], buffers.row_gains
    scale, last = SHORTEST_BLOCK / (length * grid.fill), table.shape[0] - 1
    early = table[min(int(math.sqrt(abs(z - w / 3)) * scale + 0.5), last)]
    middle = table[min(int(math.sqrt(abs(z)) * scale + 0.5), last)]
    late = table[min(int(math.sqrt(abs(z + w / 3)) * scale + 0.5), last)]
    for point in range(kept):
        gain = np.int32(np.float32(3 * 32768 * USUAL_GAIN) / (early[point] + middle[point] + late[point]))
        gains[point] = gain | gain << 16


@compiled
def _correlate(grid: Any, plans: Any, buffers: Any, fraction: int, slot: int, shift: float, z: float, w: float) -> None:
    """One row of the plane. Its template is made here, and serves all its blocks."""
    own, template, places, detunings = grid.fractions[fraction], buffers.template, buffers.places, buffers.detunings
    plan, hop, reach = own[_PLAN], own[_HOP], own[_REACH]
    first, length = plans.offsets[plan], plans.lengths[plan]
    linear, quadratic, cubic, z_drifts, w_drifts = (
        grid.phases[0],
        grid.phases[1],
        grid.phases[2],
        grid.phases[3],
        grid.phases[4],
    )
    shifts, zs, ws, furthest = splat(shift), splat(z), splat(w), splat(reach)
    scale, vectors = splat(32767 / math.sqrt(length)), length // 8
    for vector in range(vectors):
        at = first // 8 + vector
        drift = (shifts + zs * load(z_drifts, at) + ws * load(w_drifts, at)) * splat(1 / hop)
        channel = minimum(maximum(nearest(drift), splat(0) - furthest), furthest)
        store(detunings, vector, channel)
        turns = (channel * splat(hop) - shifts) * load(linear, at) - zs * load(quadratic, at) - ws * load(cubic, at)
        cosine, sine = phasor(turns)
        store(template, vector, to_short_pairs(cosine * scale))
        store(template, vectors + vector, to_short_pairs(sine * scale))
    samples = grid.samples[first:]
    for point in range(length):
        places[point] = (np.int32(detunings[point]) + reach) * length * 2 * _VECTOR_BYTES + samples[point]
    for point in range(length):
        prefetch(buffers.channels[own[_FIRST_POINT] :], places[point] >> 1, 2 * SHORT_LANES)
    _row_gains(grid, buffers, plan, length, z * (reach > 0), w * (reach > 0))
    kept = 3 * length // 4
    channels, out = buffers.channels[own[_FIRST_POINT] :], buffers.rows[own[_FIRST_BIN] + slot * own[_BLOCKS] * kept :]
    step = kept // hop * length
    transform_blocks(plans, plan, channels, step, places, template, buffers.row_gains, buffers.work, out, own[_BLOCKS])


@compiled
def _line_up(grid: Any, plans: Any, buffers: Any, fraction: int, row: int, layer: int) -> None:
    """Point one period of top bins at this fraction's nearest cells, computing the rows that they lie in."""
    ratio, step = grid.numerators[fraction] / grid.numharm, grid.z_steps[fraction]
    z, own = row * grid.z_steps[0] * ratio, grid.fractions[fraction]
    row_bins = own[_BLOCKS] * (3 * plans.lengths[own[_PLAN]] // 4)
    below = math.floor(z / step + 1e-9) if step else 0
    for point in range(buffers.lookups.shape[1]):
        wanted = (point + 0.5 * ((row + layer) & 1)) * ratio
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
        buffers.lookups[fraction, point] = (own[_FIRST_BIN] + slot * row_bins + chosen_bin) * _VECTOR_BYTES


@inlined
def _add_rows(sums: Any, rows: Any, lookups: Any) -> Any:
    return (
        saturating_add(sums[0], load_at(rows, lookups[0])),
        saturating_add(sums[1], load_at(rows, lookups[1])),
        saturating_add(sums[2], load_at(rows, lookups[2])),
        saturating_add(sums[3], load_at(rows, lookups[3])),
        saturating_add(sums[4], load_at(rows, lookups[4])),
        saturating_add(sums[5], load_at(rows, lookups[5])),
        saturating_add(sums[6], load_at(rows, lookups[6])),
        saturating_add(sums[7], load_at(rows, lookups[7])),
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
            for lane in range(SHORT_LANES):
                if sums[point, lane] > best[lane]:
                    best[lane] = sums[point, lane]
                    where[lane, 0], where[lane, 1], where[lane, 2] = first + point, row, layer


@compiled
def _sum_harmonics(grid: Any, buffers: Any, fractions: int, row: int, layer: int) -> None:
    """Add up one row's harmonics, eight bins at a time, and record each stage's sums as it is completed."""
    rows, best, eight_sums, numerators = buffers.rows, buffers.best, buffers.sums, grid.numerators
    period, cells = buffers.lookups.shape[1], best.shape[1]
    zero = load(buffers.zeros, 0)
    for cycle in range(grid.lane_bins // period):
        advance = cycle * (period // grid.numharm)
        for at in range(0, period, 8):
            first = cycle * period + at
            sums = (zero, zero, zero, zero, zero, zero, zero, zero)
            stage = 0
            for fraction in range(fractions):
                lookups = buffers.lookups[np.uintp(fraction), np.uintp(at) :]
                sums = _add_rows(sums, rows[np.uintp(advance * numerators[np.uintp(fraction)]) :], lookups)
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
def _open_cells(grid: Any, buffers: Any, first_lane: int) -> int:
    """Set each cell's threshold, and return how many harmonics these lanes have to sum."""
    fractions = 0
    for stage in range(buffers.best.shape[0]):
        low, high, threshold, count = grid.covered[stage, 0], grid.covered[stage, 1], grid.thresholds[stage], 0
        for cell in range(buffers.best.shape[1]):
            best = buffers.best[stage, cell]
            for lane in range(SHORT_LANES):
                first = (first_lane + lane) * grid.lane_bins + cell * CELL
                is_covered = (low < first + CELL) & (first < high)
                best[lane] = threshold if is_covered else _NEVER
                count += is_covered
        fractions = 1 << stage if count else fractions
    return fractions


@compiled
def _list_survivors(grid: Any, buffers: Any, first_lane: int, survivors: Any, count: int) -> int:
    """Add the cells that rose above their thresholds to the `count` survivors, and return how many that makes."""
    for stage in range(buffers.best.shape[0]):
        for cell in range(buffers.best.shape[1]):
            best, threshold, risen = buffers.best[stage, cell], grid.thresholds[stage], 0
            for lane in range(SHORT_LANES):
                risen += best[lane] > threshold
            for lane in range(SHORT_LANES if risen else 0):
                first, where = (first_lane + lane) * grid.lane_bins, buffers.where[stage, cell, lane]
                is_covered = (
                    grid.covered[stage, 0] < first + (cell + 1) * CELL and first + cell * CELL < grid.covered[stage, 1]
                )
                if is_covered and best[lane] > threshold:
                    survivors[count, 0] = stage
                    survivors[count, 1] = (
                        (first + where[0] + 0.5 * ((where[1] + where[2]) & 1)) * grid.fill / (1 << stage)
                    )
                    survivors[count, 2] = where[1] * grid.z_steps[0] / (1 << stage)
                    survivors[count, 3] = where[2] * grid.w_step / (1 << stage)
                    survivors[count, 4] = best[lane]
                    count += 1
    return count


@compiled
def scan_tiles(
    grid: Any, plans: Any, buffers: Any, spectrum: Any, origins: Any, tile: int, end: int, survivors: Any
) -> int:
    """Write the survivors of [tile, end) as rows of (stage, r, z, w of the fundamental, summed power), and count them.

    Bin b of the stretch at k / numharm times the tiles' frequency is spectrum[origins[k] + b].
    """
    count: Any = np.intp(0)
    for first_lane in range(tile * LANES, end * LANES, SHORT_LANES):
        fractions = _open_cells(grid, buffers, first_lane)
        for fraction in range(fractions):
            numerator = grid.numerators[fraction]
            for lane in range(SHORT_LANES):
                first = (first_lane + lane) * (grid.lane_bins // grid.numharm) * numerator
                buffers.starts[lane] = origins[numerator] + first - grid.fractions[fraction, _MARGIN]
            _to_channels(grid, plans, buffers, spectrum, fraction)
        for layer in range(-grid.last_layer, grid.last_layer + 1 if fractions else -grid.last_layer):
            for fraction in range(fractions):
                buffers.held[fraction, 0] = buffers.held[fraction, 1] = _NO_ROW
            for row in range(grid.first_row, grid.last_row + 1):
                for fraction in range(fractions):
                    _line_up(grid, plans, buffers, fraction, row, layer)
                _sum_harmonics(grid, buffers, fractions, row, layer)
        count = _list_survivors(grid, buffers, first_lane, survivors, count)
    return count
