"""The coherent stages: at each trial frequency, an inverse FFT of the harmonics is the matched pulse profile.

The harmonics' amplitudes are first tabulated at every half bin, with a group of eight harmonics in the lanes of a
vector. Their phases are referred to the middle of the data, where they change least from one half bin to the next.

Start at `fold_tile`, whose `grid` and `buffers` are described in `searching/narrow.py`. `confirm` takes the `bank` and
`buffers` of `searching/screening.py`.
"""

import math
from typing import Any

import numpy as np

from parfourier.native.compiler import compiled, inlined
from parfourier.native.simd import (
    derotate,
    gather_pairs,
    largest,
    load,
    maximum,
    minimum,
    phasor,
    splat,
    store,
    store_complex,
    total,
)
from parfourier.searching.kernels.constants import (
    FLOAT_LANES,
    FULL_MARGIN_BINS,
    HALF_BIN_TAPS,
    HALF_BIN_WEIGHTS,
    QUICK_MARGIN_BINS,
    TRIALS_PER_FOLD,
)
from parfourier.searching.kernels.lane_fft import transform
from parfourier.searching.kernels.screen import climb_match, make_subvectors, move_track, report

# The real and imaginary parts of bins are clipped to this, so that one bright line cannot light up every trial that
# has it among its harmonics.
_MAX_AMPLITUDE = 4.0
# How far below the threshold, in S/N, the quick climb may end and still be confirmed.
_SNR_SLACK = 0.5
# The Newton steps in the quick climb.
_QUICK_STEPS = 3
# The Newton steps in the confirming climb.
_FULL_STEPS = 6
# What a slice of time has beyond this many standard deviations above its share is a burst, and does not count.
_MAX_SLICE_DEVIATIONS = 2.5
# The table's elements for each bin of a group: two half bins of eight harmonics.
_TABLE_ELEMENTS_PER_BIN = 2 * FLOAT_LANES
# A shift by this many bits multiplies or divides by FLOAT_LANES.
_LANE_BITS = FLOAT_LANES.bit_length() - 1


@inlined
def _clipped(value: Any) -> Any:
    return minimum(maximum(value, splat(-_MAX_AMPLITUDE)), splat(_MAX_AMPLITUDE))


@compiled
def _read_group(grid: Any, ffts: Any, buffers: Any, spectrum: Any, origins: Any, first_bin: float, group: int) -> None:
    """Put one group's stretches in buffers.out, for the tile whose fundamentals start at `first_bin`."""
    starts = buffers.starts[:FLOAT_LANES]
    out = buffers.out
    for lane in range(FLOAT_LANES):
        index = FLOAT_LANES * group + lane
        number = index + 1
        start = int(math.floor(number * first_bin)) - grid.margins[group]
        starts[lane] = origins[number] + start
        buffers.half_bins[index] = 2 * (number * first_bin - start)
        # Whole turns are dropped in double precision, before the phase is stored in single.
        buffers.turns[index] = math.floor(start * grid.middle) - start * grid.middle
    cosine, sine = phasor(load(buffers.turns, group))
    for point in range(0, ffts.lengths[grid.plans[group]], 2):
        pair = gather_pairs(spectrum, starts, point)
        for member in range(2):
            real = _clipped(pair[2 * member])
            imag = _clipped(pair[2 * member + 1])
            store(out, 2 * (point + member), real * cosine + imag * sine)
            store(out, 2 * (point + member) + 1, imag * cosine - real * sine)


@inlined
def _put_in_table(table: Any, half_bin: int, real: Any, imag: Any, factor: complex) -> None:
    """Store one group's amplitudes at a half bin, times a factor."""
    cosine = splat(factor.real)
    sine = splat(factor.imag)
    store_complex(table, FLOAT_LANES * half_bin, real * cosine - imag * sine, real * sine + imag * cosine)


@compiled
def _tabulate_steady(grid: Any, ffts: Any, buffers: Any, group: int) -> None:
    """Tabulate one group's amplitudes at every half bin by interpolation, for a fundamental that does not drift."""
    bins = buffers.out
    table = buffers.table[_TABLE_ELEMENTS_PER_BIN * grid.first_points[group] :]
    to_middle = grid.to_middle
    for point in range(HALF_BIN_TAPS - 1, ffts.lengths[grid.plans[group]] - HALF_BIN_TAPS):
        # The half bin is i times the weighted difference of the bins above it and below it.
        real = imag = splat(0)
        for tap in range(HALF_BIN_TAPS):
            above = 2 * (point + 1 + tap)
            below = 2 * (point - tap)
            real += (load(bins, below + 1) - load(bins, above + 1)) * splat(HALF_BIN_WEIGHTS[tap])
            imag += (load(bins, above) - load(bins, below)) * splat(HALF_BIN_WEIGHTS[tap])
        _put_in_table(table, 2 * point, load(bins, 2 * point), load(bins, 2 * point + 1), to_middle[2 * point])
        _put_in_table(table, 2 * point + 1, real, imag, to_middle[2 * point + 1])


@compiled
def _to_time_domain(grid: Any, ffts: Any, buffers: Any, group: int) -> None:
    """Take one group's stretches from buffers.out to its place in buffers.series."""
    plan = grid.plans[group]
    first_slot = ffts.offsets[plan]
    slots = ffts.slots[first_slot:]
    # Real and imaginary parts are exchanged, for an inverse transform.
    for point in range(ffts.lengths[plan]):
        store(buffers.block, 2 * slots[point], load(buffers.out, 2 * point + 1))
        store(buffers.block, 2 * slots[point] + 1, load(buffers.out, 2 * point))
    series = buffers.series[grid.first_points[group] :]
    transform(ffts, plan, buffers.block, ffts.ramps[2 * first_slot :], buffers.work, series)


@compiled
def _tabulate_drifting(grid: Any, ffts: Any, buffers: Any, z: float, w: float) -> None:
    """Tabulate every group's amplitudes at every half bin, for a fundamental that drifts by z and w."""
    block = buffers.block
    out = buffers.out
    for group in range(grid.plans.size):
        plan = grid.plans[group]
        first_slot = ffts.offsets[plan]
        length = ffts.lengths[plan]
        series = buffers.series[grid.first_points[group] :]
        numbers = load(grid.numbers, group)
        phases = grid.phases[first_slot:]
        slots = ffts.slots[first_slot:]
        for point in range(length):
            turns = numbers * splat(z * phases[point, 1] + w * phases[point, 2])
            real, imag = derotate(load(series, 2 * point), load(series, 2 * point + 1), turns)
            store(block, 2 * slots[point], real)
            store(block, 2 * slots[point] + 1, imag)
        # One FFT gives the whole bins, and one with a ramp of phase gives those halfway between.
        for half in range(2):
            template = ffts.ramps[2 * first_slot :] if half else grid.ones[2 * first_slot :]
            transform(ffts, plan, block, template, buffers.work, out)
            table = buffers.table[_TABLE_ELEMENTS_PER_BIN * grid.first_points[group] :]
            delays = grid.delays[2 * first_slot :]
            for point in range(length):
                half_bin = 2 * point + half
                # The FFT leaves real and imaginary parts exchanged.
                real = load(out, 2 * point + 1)
                imag = load(out, 2 * point)
                _put_in_table(table, half_bin, real, imag, grid.to_middle[half_bin] * delays[half_bin])


@compiled
def _fold(grid: Any, ffts: Any, buffers: Any, first_trial: int) -> None:
    """Put the S/N at each phase of 16 trials in buffers.out.

    A profile is real, so one complex FFT makes two: the earlier eight trials are its real part, and the later its
    imaginary part.
    """
    plan = ffts.lengths.size - 1
    harmonics = grid.numbers.size
    elements = buffers.starts
    block = buffers.block
    slots = ffts.slots[ffts.offsets[plan] :]
    later_elements = buffers.starts[FLOAT_LANES:]
    for index in range(harmonics - 1):
        half_bin_step = np.float32(2 * (index + 1) * grid.step)
        # The 0.5 makes truncation give the nearest half bin.
        first_half_bin = np.float32(buffers.half_bins[index] + first_trial * half_bin_step + 0.5)
        group = index >> _LANE_BITS
        origin = _TABLE_ELEMENTS_PER_BIN * grid.first_points[group] + (index & (FLOAT_LANES - 1))
        for trial in range(TRIALS_PER_FOLD):
            elements[trial] = np.int32(first_half_bin + np.float32(trial) * half_bin_step) << _LANE_BITS
        real, imag, _, _ = gather_pairs(buffers.table, elements, origin)
        later_real, later_imag, _, _ = gather_pairs(buffers.table, later_elements, origin)
        # The harmonic's positive frequency gets earlier + i later, and its negative one the same of their conjugates.
        positive = index + 1
        negative = 2 * harmonics - 1 - index
        store(block, 2 * slots[positive], real - later_imag)
        store(block, 2 * slots[positive] + 1, imag + later_real)
        store(block, 2 * slots[negative], real + later_imag)
        store(block, 2 * slots[negative] + 1, later_real - imag)
    transform(ffts, plan, block, grid.weights, buffers.work, buffers.out)


@compiled
def fold_tile(grid: Any, ffts: Any, buffers: Any, spectrum: Any, origins: Any, first_r: float, survivors: Any) -> int:
    """Write the best of each 8 trials that passes the threshold as a row of (r, z, w, phase in turns), and count them.

    Bin b of harmonic k is spectrum[origins[k] + b].
    """
    count = 0
    phases = 2 * grid.numbers.size
    snrs = buffers.out
    has_drift = grid.drifts.shape[0] > 1
    for group in range(grid.plans.size):
        _read_group(grid, ffts, buffers, spectrum, origins, first_r / grid.fill, group)
        if has_drift:
            _to_time_domain(grid, ffts, buffers, group)
        else:
            _tabulate_steady(grid, ffts, buffers, group)
    for drift in range(grid.drifts.shape[0]):
        z = grid.drifts[drift, 0]
        w = grid.drifts[drift, 1]
        if has_drift:
            _tabulate_drifting(grid, ffts, buffers, z, w)
        for first_trial in range(0, grid.trials, TRIALS_PER_FOLD):
            _fold(grid, ffts, buffers, first_trial)
            for half in range(2):
                # The FFT exchanges real and imaginary parts, so the earlier trials come second.
                component = 1 - half
                highest_even = highest_odd = splat(0)
                for phase in range(0, phases, 2):
                    highest_even = maximum(highest_even, load(snrs, 2 * phase + component))
                    highest_odd = maximum(highest_odd, load(snrs, 2 * phase + 2 + component))
                peak = largest(maximum(highest_even, highest_odd))
                if peak > grid.threshold and count < survivors.shape[0]:
                    peak_phase = 0
                    while largest(load(snrs, 2 * peak_phase + component)) < peak:
                        peak_phase += 1
                    peak_lane = 0
                    while snrs[peak_phase, component, peak_lane] < peak:
                        peak_lane += 1
                    peak_bin = first_r / grid.fill + (first_trial + FLOAT_LANES * half + peak_lane) * grid.step
                    survivors[count, 0] = peak_bin * grid.fill
                    survivors[count, 1] = z
                    survivors[count, 2] = w
                    # The phase is referred back from the middle of the data to the start.
                    survivors[count, 3] = (peak_phase / phases - peak_bin * grid.middle) % 1
                    count += 1
    return count


@compiled
def _burst_snr(bank: Any, buffers: Any, shares: Any, snr: float) -> float:
    """How much of a match's S/N comes from slices of time that have far more than their `shares` of it."""
    weights = bank.profiles[0, bank.numbers.size]
    burst_snr = 0.0
    for time_slice in range(shares.size):
        match = splat(0)
        for group in range(bank.numbers.size // FLOAT_LANES):
            subvectors = buffers.subvectors[group]
            turns = load(bank.numbers, group) * splat(buffers.turns[time_slice])
            real, _ = derotate(load(subvectors, 2 * time_slice), load(subvectors, 2 * time_slice + 1), turns)
            match += load(weights, group) * real
        share = shares[time_slice]
        if share > 0:
            excess = math.sqrt(2) * total(match) - snr * share - _MAX_SLICE_DEVIATIONS * math.sqrt(share)
            burst_snr += max(excess, 0)
    return burst_snr


@compiled
def confirm(
    bank: Any,
    ffts: Any,
    buffers: Any,
    spectrum: Any,
    shares: Any,
    min_snr: float,
    survivors: Any,
    found: Any,
    amplitudes: Any,
) -> int:
    """Climb from each survivor, write those that reach `min_snr`, and count them.

    A row of `found` is as `screen` writes it, with one more element: the part of the S/N that is due to bursts.
    `shares` has the share of the data in each slice of time.
    """
    count = 0
    harmonics = bank.numbers.size
    stage = bank.boxes.shape[0] - 1
    # A plain 0 would have numba compile `climb_match` and `report` a second time, for that constant.
    template = np.intp(0)
    for survivor in range(survivors.shape[0]):
        for axis in range(3):
            value = survivors[survivor, axis]
            buffers.track[axis] = min(max(value, bank.boxes[stage, axis, 0]), bank.boxes[stage, axis, 1])
            buffers.offset[axis] = 0
        angle = 2 * math.pi * survivors[survivor, 3]
        # The last tile runs beyond the stage's highest r.
        if survivors[survivor, 0] > bank.boxes[stage, 0, 1]:
            continue
        # A quick pass, and then a confirming one for the survivors that come near the threshold.
        for confirming in range(2):
            margin = FULL_MARGIN_BINS if confirming else QUICK_MARGIN_BINS
            steps = _FULL_STEPS if confirming else _QUICK_STEPS
            for group in range(harmonics // FLOAT_LANES):
                make_subvectors(bank, ffts, buffers, spectrum, group, harmonics, margin)
            snr, angle = climb_match(bank, buffers, stage, harmonics, template, angle, steps)
            if confirming and snr > min_snr:
                report(bank, buffers, stage, template, harmonics, found[count], amplitudes[count])
                found[count, 6] = _burst_snr(bank, buffers, shares, snr)
                count += 1
            if snr < min_snr - _SNR_SLACK:
                break
            # The pulse's phase is that at the start of the data, which moves with the track.
            for axis in range(3):
                angle += 2 * math.pi * bank.start_turns[axis] * buffers.offset[axis]
            move_track(bank, buffers)
    return count
