"""The scan: harmonic sums over a coarse, staggered grid of r, z and w, in 16-bit fixed point. Start at `scan_tiles`.

Each vector lane holds its own run of bins, which is cut into overlapping bands. Those are taken to the time
domain once. For each template, a short block then follows the signal from band to band, is multiplied by
the template and is transformed back. Its ends, where the correlation wraps round, are dropped (overlap-save).
All lanes share one template, so summing harmonics needs no shuffles.

`searching/scan.py` describes the `grid` and the `buffers`.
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
    BINS_PER_SUM,
    CELL_BINS,
    FLOAT_LANES,
    FRACTION_FIELDS,
    LANES,
    NOISE_AMPLITUDE,
    QUANTISED_LANES,
    R_LOSS,
    SHORTEST_BLOCK,
    USUAL_GAIN,
    Z_LOSS,
)

# The real and imaginary parts of bins are clipped to this. Bright ones stay detectable, and light up fewer templates.
_MAX_AMPLITUDE = 5.0
# A lane is turned down to this excess power, since no template can gather more and fixed point overflows at 2048.
_MAX_EXCESS_POWER = 1500.0
# The number 1 as a 16-bit fraction, which is just too large to be held.
_FIXED_ONE = 1 << 15
# The row number of a slot that holds no row yet.
_NO_ROW = -(1 << 40)
# A threshold that no 16-bit sum can pass.
_UNREACHABLE = 0xFFFF
# Floats that are closer than this count as equal, so that rounding does not decide a choice.
_TIE = 1e-9
# The groups of lanes in a vector that are taken to fixed point in turn.
_LANE_GROUPS = SHORT_LANES // QUANTISED_LANES
_VECTOR_BYTES = 2 * SHORT_LANES

# The columns of a row of `grid.fractions`.
_PLAN = FRACTION_FIELDS.index("plan")
_HOP = FRACTION_FIELDS.index("hop")
_REACH = FRACTION_FIELDS.index("reach")
_BLOCKS = FRACTION_FIELDS.index("blocks")
_BANDS = FRACTION_FIELDS.index("bands")
_MARGIN = FRACTION_FIELDS.index("margin")
_SPAN = FRACTION_FIELDS.index("span")
_FIRST_POINT = FRACTION_FIELDS.index("first_point")
_FIRST_BIN = FRACTION_FIELDS.index("first_bin")


@inlined
def _clipped(value: Any) -> Any:
    return minimum(maximum(value, splat(-_MAX_AMPLITUDE)), splat(_MAX_AMPLITUDE))


@compiled
def _quantise(spectrum: Any, starts: Any, count: int, gains: Any, out: Any, lane_group: int, energies: Any) -> None:
    """Transpose 16 runs of `count` bins into fixed-point lanes, and put each run's summed power in `energies`.

    Real and imaginary parts are exchanged, for an inverse transform. "Low" and "high" are the two vectors of floats.
    """
    low_gain = load(gains, 0)
    high_gain = load(gains, 1)
    low_energy = high_energy = splat(0)
    high_starts = starts[FLOAT_LANES:]
    next_group_start = 2 * starts[QUANTISED_LANES - 1] - starts[QUANTISED_LANES - 2]
    for point in range(0, count, 2):
        # The CPU foresees one run of reads but not 16 short ones, so the next 16 are asked for in order.
        # Each hint is for two cache lines, which lie 8 bins apart.
        prefetch(spectrum, next_group_start + QUANTISED_LANES * point, 9)
        prefetch(spectrum, next_group_start + QUANTISED_LANES * point + QUANTISED_LANES, 9)
        lows = gather_pairs(spectrum, starts, point)
        highs = gather_pairs(spectrum, high_starts, point)
        # The real and imaginary parts of this point, and then of the next.
        for component in range(4):
            low = _clipped(lows[component])
            high = _clipped(highs[component])
            low_energy += low * low
            high_energy += high * high
            vector = 2 * (point + component // 2) + 1 - component % 2
            store(out, vector * _LANE_GROUPS + lane_group, to_shorts(low * low_gain, high * high_gain))
    store(energies, 0, low_energy)
    store(energies, 1, high_energy)


@compiled
def _to_bands(grid: Any, ffts: Any, buffers: Any, spectrum: Any, fraction: int) -> None:
    """Take one fraction's bins to fixed point and to its bands, turning down any lane that would overflow."""
    layout = grid.fractions[fraction]
    gains = buffers.gains
    energies = buffers.energies
    plan = layout[_PLAN]
    span = layout[_SPAN]
    gain = NOISE_AMPLITUDE / math.sqrt(ffts.lengths[plan])
    for lane_group in range(_LANE_GROUPS):
        for lane in range(QUANTISED_LANES):
            gains[lane] = gain
        # The second attempt is made only if the first shows that some lanes need lower gains.
        for _attempt in range(2):
            starts = buffers.starts[QUANTISED_LANES * lane_group :]
            _quantise(spectrum, starts, span, gains, buffers.bins, lane_group, energies)
            is_safe = True
            for lane in range(QUANTISED_LANES):
                if energies[lane] > span + _MAX_EXCESS_POWER:
                    gains[lane] = gain * math.sqrt(_MAX_EXCESS_POWER / (energies[lane] - span))
                    is_safe = False
            if is_safe:
                break
    first_slot = ffts.offsets[plan]
    bands = buffers.bands[layout[_FIRST_POINT] :]
    sample_bytes = grid.sample_bytes[first_slot:]
    ramp = ffts.ramps[2 * first_slot :]
    # Amplitudes take no gains, so the ramp stands in for those too.
    transform_blocks(
        ffts, plan, buffers.bins, layout[_HOP], sample_bytes, ramp, ramp, buffers.work, bands, layout[_BANDS]
    )


@compiled
def _set_row_gains(grid: Any, buffers: Any, plan: int, length: int, z: float, w: float) -> None:
    """Undo what the bands' edges do to the noise at each bin of a block. That depends on how fast it drifts."""
    kept = 3 * length // 4
    ripples = grid.ripples[plan]
    gains = buffers.row_gains
    # The table has a row for each whole root of the drift, in the shortest block.
    scale = SHORTEST_BLOCK / (length * grid.fill)
    last_row = ripples.shape[0] - 1
    # A jerk changes the drift, so the ripples are averaged over the three thirds of the data.
    early = ripples[min(int(math.sqrt(abs(z - w / 3)) * scale + 0.5), last_row)]
    middle = ripples[min(int(math.sqrt(abs(z)) * scale + 0.5), last_row)]
    late = ripples[min(int(math.sqrt(abs(z + w / 3)) * scale + 0.5), last_row)]
    for point in range(kept):
        gain = np.int32(np.float32(3 * _FIXED_ONE * USUAL_GAIN) / (early[point] + middle[point] + late[point]))
        # The FFT takes each 16-bit factor twice over, in a 32-bit word.
        gains[point] = gain | gain << 16


@compiled
def _make_row(grid: Any, ffts: Any, buffers: Any, fraction: int, slot: int, shift: float, z: float, w: float) -> None:
    """Put the powers of one row of a fraction's plane, which is shifted by `shift` bins, in one of its two slots.

    The row's template is made here, and serves all its blocks.
    """
    layout = grid.fractions[fraction]
    template = buffers.template
    source_bytes = buffers.source_bytes
    band_offsets = buffers.band_offsets
    plan = layout[_PLAN]
    hop = layout[_HOP]
    reach = layout[_REACH]
    first_slot = ffts.offsets[plan]
    length = ffts.lengths[plan]
    bin_turns = grid.phases[0]
    z_turns = grid.phases[1]
    w_turns = grid.phases[2]
    z_drifts = grid.phases[3]
    w_drifts = grid.phases[4]

    # Choose each sample's band, and make the template that takes out the signal's phase within that band.
    shifts = splat(shift)
    zs = splat(z)
    ws = splat(w)
    max_band = splat(reach)
    scale = splat((_FIXED_ONE - 1) / math.sqrt(length))
    vectors = length // FLOAT_LANES
    for vector in range(vectors):
        index = first_slot // FLOAT_LANES + vector
        drift_bins = shifts + zs * load(z_drifts, index) + ws * load(w_drifts, index)
        band = nearest(drift_bins * splat(1 / hop))
        band = minimum(maximum(band, splat(0) - max_band), max_band)
        store(band_offsets, vector, band)
        detuning = band * splat(hop) - shifts
        turns = detuning * load(bin_turns, index) - zs * load(z_turns, index) - ws * load(w_turns, index)
        cosine, sine = phasor(turns)
        store(template, vector, to_short_pairs(cosine * scale))
        store(template, vectors + vector, to_short_pairs(sine * scale))

    sample_bytes = grid.sample_bytes[first_slot:]
    for point in range(length):
        band_number = np.int32(band_offsets[point]) + reach
        source_bytes[point] = band_number * length * 2 * _VECTOR_BYTES + sample_bytes[point]
    # Each block asks for the samples of the next, so those of the first are asked for here.
    for point in range(length):
        prefetch(buffers.bands[layout[_FIRST_POINT] :], source_bytes[point] >> 1, 2 * SHORT_LANES)

    # A block that stays in one band has the ripples of no drift, so its z and w are multiplied by 0.
    changes_band = reach > 0
    _set_row_gains(grid, buffers, plan, length, z * changes_band, w * changes_band)
    kept = 3 * length // 4
    bands = buffers.bands[layout[_FIRST_POINT] :]
    row = buffers.rows[layout[_FIRST_BIN] + slot * layout[_BLOCKS] * kept :]
    block_hop = kept // hop * length
    transform_blocks(
        ffts, plan, bands, block_hop, source_bytes, template, buffers.row_gains, buffers.work, row, layout[_BLOCKS]
    )


@compiled
def _line_up(grid: Any, ffts: Any, buffers: Any, fraction: int, row: int, layer: int) -> None:
    """Point one period of the top harmonic's bins at this fraction's nearest points, making the rows that they lie in.

    The pattern of nearest points repeats with that period along the whole lane.
    """
    ratio = grid.numerators[fraction] / grid.numharm
    z_step = grid.z_steps[fraction]
    z = row * grid.z_steps[0] * ratio
    layout = grid.fractions[fraction]
    row_bins = layout[_BLOCKS] * (3 * ffts.lengths[layout[_PLAN]] // 4)
    row_below = math.floor(z / z_step + _TIE) if z_step else 0
    for point in range(buffers.lookups.shape[1]):
        wanted_bin = (point + 0.5 * ((row + layer) & 1)) * ratio
        best_loss = math.inf
        best_row = 0
        best_bin = 0
        for near_row in range(row_below, row_below + 2):
            exact_bin = wanted_bin - 0.5 * ((near_row + layer) & 1)
            near_bin = math.floor(exact_bin + 0.5)
            loss = R_LOSS * ((exact_bin - near_bin) * grid.fill) ** 2 + Z_LOSS * (near_row * z_step - z) ** 2
            if loss < best_loss - _TIE:
                best_loss = loss
                best_row = near_row
                best_bin = near_bin
        slot = best_row & 1
        if buffers.row_numbers[fraction, slot] != best_row:
            buffers.row_numbers[fraction, slot] = best_row
            shift = 0.5 * ((best_row + layer) & 1)
            _make_row(grid, ffts, buffers, fraction, slot, shift, best_row * z_step, layer * grid.w_step * ratio)
        buffers.lookups[fraction, point] = (layout[_FIRST_BIN] + slot * row_bins + best_bin) * _VECTOR_BYTES


@inlined
def _add_harmonic(sums: Any, rows: Any, lookups: Any) -> Any:
    """Eight bins' sums with one more harmonic added. They are a tuple so that they stay in registers."""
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
    """The highest of eight sums, in each lane."""
    first_half = unsigned_maximum(unsigned_maximum(sums[0], sums[1]), unsigned_maximum(sums[2], sums[3]))
    second_half = unsigned_maximum(unsigned_maximum(sums[4], sums[5]), unsigned_maximum(sums[6], sums[7]))
    return unsigned_maximum(first_half, second_half)


@compiled
def _record(sums: Any, best_sums: Any, best_places: Any, first_bin: int, row: int, layer: int) -> None:
    """Keep, for each lane, the best of eight bins' sums if it beats its cell's best so far."""
    for point in range(BINS_PER_SUM):
        if any_greater(load(sums, point), load(best_sums, 0)):
            for lane in range(SHORT_LANES):
                if sums[point, lane] > best_sums[lane]:
                    best_sums[lane] = sums[point, lane]
                    best_places[lane, 0] = first_bin + point
                    best_places[lane, 1] = row
                    best_places[lane, 2] = layer


@compiled
def _sum_harmonics(grid: Any, buffers: Any, fractions: int, row: int, layer: int) -> None:
    """Add up one row's harmonics, eight bins at a time, and record each stage's sums as it is completed.

    Unsigned indices spare the test for a negative one.
    """
    rows = buffers.rows
    best_sums = buffers.best_sums
    stored_sums = buffers.sums
    numerators = grid.numerators
    period = buffers.lookups.shape[1]
    cells = best_sums.shape[1]
    zero = load(buffers.zeros, 0)
    for cycle in range(grid.lane_bins // period):
        # How far the lowest harmonic has moved along its row. Each other has moved its numerator times as far.
        lowest_advance = cycle * (period // grid.numharm)
        for bin_in_period in range(0, period, BINS_PER_SUM):
            first_bin = cycle * period + bin_in_period
            sums = (zero, zero, zero, zero, zero, zero, zero, zero)
            stage = 0
            for fraction in range(fractions):
                lookups = buffers.lookups[np.uintp(fraction), np.uintp(bin_in_period) :]
                advance = np.uintp(lowest_advance * numerators[np.uintp(fraction)])
                sums = _add_harmonic(sums, rows[advance:], lookups)
                # A stage is complete when a power of two of harmonics have been summed.
                if fraction & (fraction + 1) == 0:
                    cell = np.intp(np.uintp(first_bin) // np.uintp(CELL_BINS))
                    if any_greater(_highest(sums), load(best_sums, stage * cells + cell)):
                        store(stored_sums, 0, sums[0])
                        store(stored_sums, 1, sums[1])
                        store(stored_sums, 2, sums[2])
                        store(stored_sums, 3, sums[3])
                        store(stored_sums, 4, sums[4])
                        store(stored_sums, 5, sums[5])
                        store(stored_sums, 6, sums[6])
                        store(stored_sums, 7, sums[7])
                        best_places = buffers.best_places[stage, cell]
                        _record(stored_sums, best_sums[stage, cell], best_places, first_bin, row, layer)
                    stage += 1


@compiled
def _open_cells(grid: Any, buffers: Any, first_lane: int) -> int:
    """Start each cell's best sum at its threshold, and return how many harmonics these lanes have to sum."""
    fractions = 0
    for stage in range(buffers.best_sums.shape[0]):
        low = grid.covered[stage, 0]
        high = grid.covered[stage, 1]
        threshold = grid.thresholds[stage]
        covered_cells = 0
        for cell in range(buffers.best_sums.shape[1]):
            best_sums = buffers.best_sums[stage, cell]
            # This loop has no branch, so that it is vectorised.
            for lane in range(SHORT_LANES):
                cell_start = (first_lane + lane) * grid.lane_bins + cell * CELL_BINS
                is_covered = (low < cell_start + CELL_BINS) & (cell_start < high)
                best_sums[lane] = threshold if is_covered else _UNREACHABLE
                covered_cells += is_covered
        if covered_cells:
            fractions = 1 << stage
    return fractions


@compiled
def _list_survivors(grid: Any, buffers: Any, first_lane: int, survivors: Any, count: int) -> int:
    """Add the cells that rose above their thresholds to the `count` survivors, and return how many that makes."""
    for stage in range(buffers.best_sums.shape[0]):
        for cell in range(buffers.best_sums.shape[1]):
            best_sums = buffers.best_sums[stage, cell]
            threshold = grid.thresholds[stage]
            # Few cells have a survivor in any lane, and this count is vectorised.
            lanes_above = 0
            for lane in range(SHORT_LANES):
                lanes_above += best_sums[lane] > threshold
            if not lanes_above:
                continue
            for lane in range(SHORT_LANES):
                lane_start = (first_lane + lane) * grid.lane_bins
                cell_start = lane_start + cell * CELL_BINS
                is_covered = grid.covered[stage, 0] < cell_start + CELL_BINS and cell_start < grid.covered[stage, 1]
                if is_covered and best_sums[lane] > threshold:
                    place = buffers.best_places[stage, cell, lane]
                    row = place[1]
                    layer = place[2]
                    top_bin = lane_start + place[0] + 0.5 * ((row + layer) & 1)
                    summed = 1 << stage
                    survivors[count, 0] = stage
                    survivors[count, 1] = top_bin * grid.fill / summed
                    survivors[count, 2] = row * grid.z_steps[0] / summed
                    survivors[count, 3] = layer * grid.w_step / summed
                    survivors[count, 4] = best_sums[lane]
                    count += 1
    return count


@compiled
def scan_tiles(
    grid: Any, ffts: Any, buffers: Any, spectrum: Any, origins: Any, first_tile: int, end_tile: int, survivors: Any
) -> int:
    """Write the survivors of some tiles as rows of (stage, r, z, w of the fundamental, summed power), and count them.

    Bin b of the stretch at k / numharm times the tiles' frequency is spectrum[origins[k] + b].
    """
    # A plain 0 would have numba compile `_list_survivors` a second time, for that constant.
    count: Any = np.intp(0)
    for first_lane in range(first_tile * LANES, end_tile * LANES, SHORT_LANES):
        fractions = _open_cells(grid, buffers, first_lane)
        for fraction in range(fractions):
            numerator = grid.numerators[fraction]
            for lane in range(SHORT_LANES):
                lane_start = (first_lane + lane) * (grid.lane_bins // grid.numharm) * numerator
                buffers.starts[lane] = origins[numerator] + lane_start - grid.fractions[fraction, _MARGIN]
            _to_bands(grid, ffts, buffers, spectrum, fraction)
        if fractions:
            for layer in range(-grid.last_layer, grid.last_layer + 1):
                for fraction in range(fractions):
                    buffers.row_numbers[fraction, 0] = _NO_ROW
                    buffers.row_numbers[fraction, 1] = _NO_ROW
                for row in range(grid.first_row, grid.last_row + 1):
                    for fraction in range(fractions):
                        _line_up(grid, ffts, buffers, fraction, row, layer)
                    _sum_harmonics(grid, buffers, fractions, row, layer)
        count = _list_survivors(grid, buffers, first_lane, survivors, count)
    return count
