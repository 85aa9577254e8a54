"""The coherent stages: at each trial frequency, an inverse FFT of the harmonics is the matched pulse profile.

The harmonics' amplitudes are first tabulated at every half bin, with eight harmonics in the lanes of a vector.
Their phases are referred to the middle of the data, where they change least from one half bin to the next.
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
from parfourier.searching.kernels.constants import FULL_MARGIN, HALF_BIN_TAPS, HALF_BIN_WEIGHTS, QUICK_MARGIN
from parfourier.searching.kernels.lane_fft import transform
from parfourier.searching.kernels.screen import climb_match, extract, move_track, report

# Bright bins are clipped, so that one line cannot light up every trial that has it among its harmonics.
_CLIP = 4.0
# How far below the threshold, in S/N, the quick climb may end and still be confirmed; and the steps of each climb.
_SLACK, _STEPS = 0.5, 3
# What a slice of time has beyond so many standard deviations above its share is a burst, and does not count.
_BURST = 2.5


@inlined
def _clipped(value: Any) -> Any:
    return minimum(maximum(value, splat(-_CLIP)), splat(_CLIP))


@compiled
def _read_group(stage: Any, plans: Any, space: Any, spectrum: Any, origins: Any, first_bin: float, group: int) -> None:
    """Put eight harmonics' stretches in `out`, for the tile whose fundamentals start at a bin."""
    starts, out = space.starts[:8], space.out
    for lane in range(8):
        index = 8 * group + lane
        start = int(math.floor((index + 1) * first_bin)) - stage.margins[group]
        starts[lane], space.half_bins[index] = origins[index + 1] + start, 2 * ((index + 1) * first_bin - start)
        space.turns[index] = math.floor(start * stage.middle) - start * stage.middle
    cosine, sine = phasor(load(space.turns, group))
    for point in range(0, plans.lengths[stage.plans[group]], 2):
        values = gather_pairs(spectrum, starts, point)
        for second in range(2):
            real, imag = _clipped(values[2 * second]), _clipped(values[2 * second + 1])
            store(out, 2 * (point + second), real * cosine + imag * sine)
            store(out, 2 * (point + second) + 1, imag * cosine - real * sine)


@inlined
def _enter(table: Any, half_bin: int, real: Any, imag: Any, factor: complex) -> None:
    cosine, sine = splat(factor.real), splat(factor.imag)
    store_complex(table, 8 * half_bin, real * cosine - imag * sine, real * sine + imag * cosine)


@compiled
def _interpolate(stage: Any, plans: Any, space: Any, group: int) -> None:
    """One group's amplitudes at every half bin, for a fundamental that does not drift."""
    bins, table, factors = space.out, space.table[16 * stage.firsts[group] :], stage.to_middle
    for point in range(HALF_BIN_TAPS - 1, plans.lengths[stage.plans[group]] - HALF_BIN_TAPS):
        real = imag = splat(0)
        for tap in range(HALF_BIN_TAPS):
            above, below = 2 * (point + 1 + tap), 2 * (point - tap)
            real += (load(bins, below + 1) - load(bins, above + 1)) * splat(HALF_BIN_WEIGHTS[tap])
            imag += (load(bins, above) - load(bins, below)) * splat(HALF_BIN_WEIGHTS[tap])
        _enter(table, 2 * point, load(bins, 2 * point), load(bins, 2 * point + 1), factors[2 * point])
        _enter(table, 2 * point + 1, real, imag, factors[2 * point + 1])


@compiled
def _to_time_domain(stage: Any, plans: Any, space: Any, group: int) -> None:
    plan = stage.plans[group]
    first, slots = plans.offsets[plan], plans.slots[plans.offsets[plan] :]
    for point in range(plans.lengths[plan]):
        store(space.block, 2 * slots[point], load(space.out, 2 * point + 1))
        store(space.block, 2 * slots[point] + 1, load(space.out, 2 * point))
    transform(plans, plan, space.block, plans.ramps[2 * first :], space.work, space.series[stage.firsts[group] :])


@compiled
def _tabulate(stage: Any, plans: Any, space: Any, z: float, w: float) -> None:
    """The amplitudes at every half bin, for a fundamental that drifts by z and w."""
    block, out = space.block, space.out
    for group in range(stage.plans.size):
        plan = stage.plans[group]
        first, length, series = plans.offsets[plan], plans.lengths[plan], space.series[stage.firsts[group] :]
        numbers, phases = load(stage.numbers, group), stage.phases[first:]
        slots = plans.slots[first:]
        for point in range(length):
            bend = numbers * splat(z * phases[point, 1] + w * phases[point, 2])
            real, imag = derotate(load(series, 2 * point), load(series, 2 * point + 1), bend)
            store(block, 2 * slots[point], real)
            store(block, 2 * slots[point] + 1, imag)
        for half in range(2):
            template = plans.ramps[2 * first :] if half else stage.ones[2 * first :]
            transform(plans, plan, block, template, space.work, out)
            table, delays = space.table[16 * stage.firsts[group] :], stage.delays[2 * first :]
            for point in range(length):
                at = 2 * point + half
                _enter(table, at, load(out, 2 * point + 1), load(out, 2 * point), stage.to_middle[at] * delays[at])


@compiled
def _fold(stage: Any, plans: Any, space: Any, trial: int) -> None:
    """The S/N at each phase of 16 trials: the first 8 as the real part of one FFT, and the rest as its imaginary."""
    plan, count, places, block = plans.lengths.size - 1, stage.numbers.size, space.starts, space.block
    slots, later = plans.slots[plans.offsets[plan] :], space.starts[8:]
    for index in range(count - 1):
        step = np.float32(2 * (index + 1) * stage.step)
        place, first = (
            np.float32(space.half_bins[index] + trial * step + 0.5),
            16 * stage.firsts[index >> 3] + (index & 7),
        )
        for lane in range(16):
            places[lane] = np.int32(place + np.float32(lane) * step) << 3
        real, imag, _, _ = gather_pairs(space.table, places, first)
        other_real, other_imag, _, _ = gather_pairs(space.table, later, first)
        store(block, 2 * slots[index + 1], real - other_imag)
        store(block, 2 * slots[index + 1] + 1, imag + other_real)
        store(block, 2 * slots[2 * count - 1 - index], real + other_imag)
        store(block, 2 * slots[2 * count - 1 - index] + 1, other_real - imag)
    transform(plans, plan, block, stage.weights, space.work, space.out)


@compiled
def fold_tile(stage: Any, plans: Any, space: Any, spectrum: Any, origins: Any, first_r: float, survivors: Any) -> int:
    """Write the best of each 8 trials that passes the threshold as a row of (r, z, w, phase in turns), and count them.

    Bin b of harmonic k is spectrum[origins[k] + b].
    """
    count, phases, out = 0, 2 * stage.numbers.size, space.out
    has_drift = stage.drifts.shape[0] > 1
    for group in range(stage.plans.size):
        _read_group(stage, plans, space, spectrum, origins, first_r / stage.fill, group)
        _to_time_domain(stage, plans, space, group) if has_drift else _interpolate(stage, plans, space, group)
    for drift in range(stage.drifts.shape[0]):
        z, w = stage.drifts[drift, 0], stage.drifts[drift, 1]
        if has_drift:
            _tabulate(stage, plans, space, z, w)
        for trial in range(0, stage.trials, 16):
            _fold(stage, plans, space, trial)
            for part in range(2):
                highest = other = splat(0)
                for phase in range(0, phases, 2):
                    highest = maximum(highest, load(out, 2 * phase + 1 - part))
                    other = maximum(other, load(out, 2 * phase + 3 - part))
                top = largest(maximum(highest, other))
                if top > stage.threshold and count < survivors.shape[0]:
                    phase, lane = 0, 0
                    while largest(load(out, 2 * phase + 1 - part)) < top:
                        phase += 1
                    while out[phase, 1 - part, lane] < top:
                        lane += 1
                    bins = first_r / stage.fill + (trial + 8 * part + lane) * stage.step
                    survivors[count, 0], survivors[count, 1], survivors[count, 2] = bins * stage.fill, z, w
                    survivors[count, 3] = (phase / phases - bins * stage.middle) % 1
                    count += 1
    return count


@compiled
def _burst_part(bank: Any, buffers: Any, shares: Any, snr: float) -> float:
    """How much of a match's S/N comes from slices of time that have far more than their share of it."""
    weights, excess = bank.profiles[0, bank.numbers.size], 0.0
    for part in range(shares.size):
        match = splat(0)
        for group in range(bank.numbers.size // 8):
            subvectors, turns = buffers.subvectors[group], load(bank.numbers, group) * splat(buffers.turns[part])
            match += (
                load(weights, group) * derotate(load(subvectors, 2 * part), load(subvectors, 2 * part + 1), turns)[0]
            )
        if shares[part] > 0:
            excess += max(math.sqrt(2) * total(match) - snr * shares[part] - _BURST * math.sqrt(shares[part]), 0)
    return excess


@compiled
def confirm(
    bank: Any,
    plans: Any,
    buffers: Any,
    spectrum: Any,
    shares: Any,
    floor: float,
    survivors: Any,
    found: Any,
    amplitudes: Any,
) -> int:
    """Climb from each survivor, and write those that reach an S/N of `floor`, as `screen` does.

    The last element of a row of `found` is the part of the S/N that is due to bursts.
    """
    count, harmonics, stage = 0, bank.numbers.size, bank.boxes.shape[0] - 1
    template = np.intp(0)
    for survivor in range(survivors.shape[0]):
        for axis in range(3):
            value = survivors[survivor, axis]
            buffers.track[axis] = min(max(value, bank.boxes[stage, axis, 0]), bank.boxes[stage, axis, 1])
            buffers.offset[axis] = 0
        angle = 2 * math.pi * survivors[survivor, 3]
        for confirming in range(2 if survivors[survivor, 0] <= bank.boxes[stage, 0, 1] else 0):
            margin, steps = (FULL_MARGIN, 2 * _STEPS) if confirming else (QUICK_MARGIN, _STEPS)
            for group in range(harmonics // 8):
                extract(bank, plans, buffers, spectrum, group, harmonics, margin)
            snr, angle = climb_match(bank, buffers, stage, harmonics, template, angle, steps)
            if confirming and snr > floor:
                report(bank, buffers, stage, template, harmonics, found[count], amplitudes[count])
                found[count, 6] = _burst_part(bank, buffers, shares, snr)
                count += 1
            if snr < floor - _SLACK:
                break
            # The pulse's phase is that at the start of the data, which moves with the track.
            for axis in range(3):
                angle += 2 * math.pi * bank.lead[axis] * buffers.offset[axis]
            move_track(bank, buffers)
    return count
