"""Screening: climb from each survivor to the best coherent match of its harmonics to a pulse.

Eight harmonics share a vector. Their stretches of spectrum are taken to the time domain, derotated
along the survivor's track and summed into a few sub-vectors, which are then bent to try nearby tracks.
An offset from the track is counted along three directions in which the noise is uncorrelated.
"""

import math
from typing import Any

from parfourier.native.compiler import compiled, inlined
from parfourier.native.simd import derotate, gather_pairs, largest, load, maximum, splat, store, total
from parfourier.searching.kernels.constants import FULL_MARGIN, QUICK_MARGIN
from parfourier.searching.kernels.lane_fft import transform

_TWO_PI = 2 * math.pi
# The furthest that a climb may take the highest summed harmonic, in r, z and w.
_REACH = (1.5, 10.0, 100.0)
# How far below a threshold the quick pass may end and still be confirmed, in S/N and in power.
_SNR_SLACK, _POWER_SLACK = 0.3, 2.0
# A survivor's further harmonics are read only if the summed ones match a pulse with this share of the power needed.
_MIN_SHARE = 0.5
# Above this S/N the quick pass is accurate enough, for rank 0 measures such signals afresh.
_BRIGHT = 12.0
# One harmonic of this power is sure to be found by the first stage alone.
_LINE_POWER = 45.0
# A pulse that holds this much of the summed power needs no second entry as a sum.
_PULSE_SHARE = 0.8
# A Newton step trusts the measured curvature down to this fraction of a steady signal's.
_LEAST_CURVATURE = 0.7
# Newton steps in the quick pass and in the confirming one.
_QUICK_STEPS, _FULL_STEPS = 2, 5


@compiled
def extract(bank: Any, plans: Any, buffers: Any, spectrum: Any, group: int, harmonics: int, margin: int) -> None:
    """The sub-vectors of harmonics 8 group + 1 onwards, along buffers.track."""
    r, z, w = buffers.track[0], buffers.track[1], buffers.track[2]
    highest = min(8 * group + 8, harmonics)
    needed = (highest * (abs(z) + abs(w) / 5) + 2 * margin) / bank.fill
    plan = 0
    while plans.lengths[plan] < needed:
        plan += 1
    first, length = plans.offsets[plan], plans.lengths[plan]
    for lane in range(8):
        number = min(8 * group + lane + 1, highest)
        start = int(number * r / bank.fill + 0.5) - length // 2
        buffers.starts[lane] = buffers.origins[number] + start
        buffers.lanes[0, lane] = number * r / bank.fill - start
        buffers.lanes[1, lane] = 1 / length if 8 * group + lane < harmonics else 0
    slots, starts, block, series = plans.slots[first:], buffers.starts, buffers.block, buffers.series
    for point in range(0, length, 2):
        real, imag, next_real, next_imag = gather_pairs(spectrum, starts, point)
        store(block, 2 * slots[point], imag)
        store(block, 2 * slots[point] + 1, real)
        store(block, 2 * slots[point + 1], next_imag)
        store(block, 2 * slots[point + 1] + 1, next_real)
    transform(plans, plan, block, plans.ramps[2 * first :], buffers.work, series)
    centres, scale, numbers = load(buffers.lanes, 0), load(buffers.lanes, 1), load(bank.numbers, group)
    zs, ws, phases = numbers * splat(z), numbers * splat(w), bank.phases[first:]
    slices, subvectors = buffers.subvectors.shape[1], buffers.subvectors[group]
    points = length // slices
    for part in range(slices):
        real_sum = imag_sum = splat(0)
        for point in range(part * points, (part + 1) * points):
            turns = centres * splat(phases[point, 0]) + zs * splat(phases[point, 1]) + ws * splat(phases[point, 2])
            real, imag = derotate(load(series, 2 * point), load(series, 2 * point + 1), turns)
            real_sum += real
            imag_sum += imag
        store(subvectors, 2 * part, real_sum * scale)
        store(subvectors, 2 * part + 1, imag_sum * scale)


@compiled
def _bend(bank: Any, buffers: Any, harmonics: int, angle: float) -> None:
    """Set buffers.sums: each harmonic's amplitude and three moments at buffers.offset, with the pulse at `angle`."""
    basis, offset = bank.basis, buffers.offset
    for part in range(basis.shape[0]):
        bend = offset[0] * basis[part, 0] + offset[1] * basis[part, 1] + offset[2] * basis[part, 2]
        buffers.turns[part] = bend + angle / _TWO_PI
    vectors = buffers.sums.shape[1] // 8
    for group in range((harmonics + 7) // 8):
        numbers, subvectors = load(bank.numbers, group), buffers.subvectors[group]
        real_sum = imag_sum = real0 = imag0 = real1 = imag1 = real2 = imag2 = splat(0)
        for part in range(basis.shape[0]):
            turns = numbers * splat(buffers.turns[part])
            real, imag = derotate(load(subvectors, 2 * part), load(subvectors, 2 * part + 1), turns)
            real_sum += real
            imag_sum += imag
            real0 += real * splat(basis[part, 0])
            imag0 += imag * splat(basis[part, 0])
            real1 += real * splat(basis[part, 1])
            imag1 += imag * splat(basis[part, 1])
            real2 += real * splat(basis[part, 2])
            imag2 += imag * splat(basis[part, 2])
        store(buffers.sums, group, real_sum)
        store(buffers.sums, vectors + group, imag_sum)
        store(buffers.sums, 2 * vectors + group, real0)
        store(buffers.sums, 3 * vectors + group, imag0)
        store(buffers.sums, 4 * vectors + group, real1)
        store(buffers.sums, 5 * vectors + group, imag1)
        store(buffers.sums, 6 * vectors + group, real2)
        store(buffers.sums, 7 * vectors + group, imag2)


@inlined
def _shift(bank: Any, offset: Any, axis: int) -> float:
    """What an offset adds to r, z or w."""
    return bank.to_track[axis, 0] * offset[0] + bank.to_track[axis, 1] * offset[1] + bank.to_track[axis, 2] * offset[2]


@compiled
def _confine(bank: Any, buffers: Any, stage: int) -> None:
    """Pull buffers.offset back within reach of the track and within the stage's range."""
    for axis in range(2, -1, -1):
        if bank.to_track[axis, axis]:
            shift, reach = _shift(bank, buffers.offset, axis), _REACH[axis] / (1 << stage)
            lowest = max(-reach, bank.boxes[stage, axis, 0] - buffers.track[axis])
            highest = min(reach, bank.boxes[stage, axis, 1] - buffers.track[axis])
            buffers.offset[axis] += (min(max(shift, lowest), highest) - shift) / bank.to_track[axis, axis]


@compiled
def _climb_power(bank: Any, buffers: Any, stage: int, steps: int) -> float:
    """Newton steps on the summed power of the stage's harmonics. Returns it."""
    sums, summed = buffers.sums, 1 << stage
    while True:
        _bend(bank, buffers, summed, 0.0)
        power = curvature = slope0 = slope1 = slope2 = 0.0
        for index in range(summed):
            real, imag, number = sums[0, index], sums[1, index], index + 1
            power += real * real + imag * imag
            curvature += number * number * (real * real + imag * imag)
            slope0 += number * (real * sums[3, index] - imag * sums[2, index])
            slope1 += number * (real * sums[5, index] - imag * sums[4, index])
            slope2 += number * (real * sums[7, index] - imag * sums[6, index])
        if steps == 0 or curvature == 0:
            return power
        steps -= 1
        buffers.offset[0] += slope0 / (_TWO_PI * curvature)
        buffers.offset[1] += slope1 / (_TWO_PI * curvature)
        buffers.offset[2] += slope2 / (_TWO_PI * curvature)
        _confine(bank, buffers, stage)


@compiled
def _is_one_line(bank: Any, buffers: Any, stage: int, power: float) -> bool:
    """Whether a sum owes itself to one bright line, which the first stage finds by itself.

    Every birdie would otherwise come back at each fraction of its frequency.
    """
    brightest, number = 0.0, 1
    for index in range(1 << stage):
        own = buffers.sums[0, index] * buffers.sums[0, index] + buffers.sums[1, index] * buffers.sums[1, index]
        if own > brightest:
            brightest, number = own, index + 1
    is_searched = number * buffers.track[0] < bank.boxes[0, 0, 1]
    return stage > 0 and brightest > _LINE_POWER and power - brightest < bank.rest_floors[stage] and is_searched


@compiled
def _zone(bank: Any, buffers: Any, stage: int) -> int:
    """The highest stage whose range holds the present position."""
    for zone in range(bank.boxes.shape[0] - 1, stage, -1):
        inside = True
        for axis in range(3):
            value = buffers.track[axis] + _shift(bank, buffers.offset, axis)
            inside &= bank.boxes[zone, axis, 0] <= value <= bank.boxes[zone, axis, 1]
        if inside:
            return zone
    return stage


@compiled
def _best_pulse(bank: Any, buffers: Any, stage: int, harmonics: int) -> tuple[int, float, float]:
    """The template and pulse phase at which buffers.sums stand highest above their threshold.

    The third number is the power of that match, as a share of the threshold's.
    """
    vectors = max(2, 1 << stage)
    for index in range(harmonics):
        real, imag = splat(buffers.sums[0, index]), splat(buffers.sums[1, index])
        cosines, sines, folded = bank.cosines[index], bank.sines[index], buffers.folded[index]
        for vector in range(vectors):
            store(folded, vector, real * load(cosines, vector) + imag * load(sines, vector))
    zone = _zone(bank, buffers, stage)
    best, chosen, peak = -math.inf, 0, 0.0
    for template in range(bank.template_counts[stage]):
        weights, matches = bank.profiles[template, harmonics], buffers.matches[template]
        highest = splat(-math.inf)
        for vector in range(0, vectors, 2):
            match = next_match = splat(0)
            for index in range(min(harmonics, bank.template_harmonics[template])):
                match += splat(weights[index]) * load(buffers.folded[index], vector)
                next_match += splat(weights[index]) * load(buffers.folded[index], vector + 1)
            store(matches, vector, match)
            store(matches, vector + 1, next_match)
            highest = maximum(highest, maximum(match, next_match))
        top = largest(highest)
        excess = 2 * top * top - bank.snr_floors[zone, template] ** 2
        if excess > best:
            best, chosen, peak = excess, template, top
    phase = 0
    while phase < 8 * vectors - 1 and buffers.matches[chosen, phase] < peak:
        phase += 1
    return chosen, bank.angles[phase], 2 * peak * peak / bank.snr_floors[zone, chosen] ** 2


@compiled
def climb_match(
    bank: Any, buffers: Any, stage: int, harmonics: int, template: int, angle: float, steps: int
) -> tuple[float, float]:
    """Newton steps on the match to one template. Returns its S/N and pulse phase."""
    weights, sums = bank.profiles[template, harmonics], buffers.sums
    vectors = sums.shape[1] // 8
    while True:
        _bend(bank, buffers, harmonics, angle)
        match = curvature = expected = turn = slope0 = slope1 = slope2 = splat(0)
        for group in range((harmonics + 7) // 8):
            weight, numbers = load(weights, group), load(bank.numbers, group)
            lever = weight * numbers
            match += weight * load(sums, group)
            curvature += lever * numbers * load(sums, group)
            expected += lever * lever
            turn += lever * load(sums, vectors + group)
            slope0 += lever * load(sums, 3 * vectors + group)
            slope1 += lever * load(sums, 5 * vectors + group)
            slope2 += lever * load(sums, 7 * vectors + group)
        height = total(match)
        if steps == 0 or height <= 0:
            return math.sqrt(2) * height, angle
        steps -= 1
        stiffness = max(total(curvature), _LEAST_CURVATURE * height * total(expected))
        angle += total(turn) / stiffness
        buffers.offset[0] += total(slope0) / (_TWO_PI * stiffness)
        buffers.offset[1] += total(slope1) / (_TWO_PI * stiffness)
        buffers.offset[2] += total(slope2) / (_TWO_PI * stiffness)
        _confine(bank, buffers, stage)


@compiled
def move_track(bank: Any, buffers: Any) -> None:
    """Make the present position the track."""
    for axis in range(3):
        buffers.track[axis] += _shift(bank, buffers.offset, axis)
    buffers.offset[0] = buffers.offset[1] = buffers.offset[2] = 0


@compiled
def report(bank: Any, buffers: Any, zone: int, template: int, harmonics: int, found: Any, amplitudes: Any) -> None:
    """Write the present position as a detection."""
    found[0], found[1], found[2] = zone, template, harmonics
    for axis in range(3):
        found[3 + axis] = buffers.track[axis] + _shift(bank, buffers.offset, axis)
    for index in range(amplitudes.size):
        amplitudes[index] = complex(buffers.sums[0, index], buffers.sums[1, index]) if index < harmonics else 0


@compiled
def screen(
    bank: Any, plans: Any, buffers: Any, spectrum: Any, origins: Any, survivors: Any, found: Any, amplitudes: Any
) -> int:
    """Write up to two detections for each survivor, and count them.

    A row of `found` is (zone, template, harmonics, r, z, w). Its `amplitudes` are turned so that a pulse
    which matches the template has them all real.
    """
    count, stages = 0, bank.boxes.shape[0]
    for survivor in range(survivors.shape[0]):
        stage = int(survivors[survivor, 0])
        summed = 1 << stage
        for axis in range(3):
            value = survivors[survivor, 1 + axis]
            buffers.track[axis] = min(max(value, bank.boxes[stage, axis, 0]), bank.boxes[stage, axis, 1])
            buffers.offset[axis] = 0
        harmonics = max(summed, min(bank.harmonics[stage], int(bank.nyquist / buffers.track[0])))
        for number in range(1, harmonics + 1):
            buffers.origins[number] = origins[number << (stages - 1 - stage)]
        for confirming in range(2):
            margin, steps = (FULL_MARGIN, _FULL_STEPS) if confirming else (QUICK_MARGIN, _QUICK_STEPS)
            for group in range((summed + 7) // 8):
                extract(bank, plans, buffers, spectrum, group, harmonics, margin)
            power = _climb_power(bank, buffers, stage, steps)
            if _is_one_line(bank, buffers, stage, power):
                break
            final = confirming or power > _BRIGHT**2 / 2
            may_be_sum = power > bank.power_floors[stage] - _POWER_SLACK
            if not (final or may_be_sum) and summed >= 8 and _best_pulse(bank, buffers, stage, summed)[2] < _MIN_SHARE:
                break
            reported = count
            if final and power > bank.power_floors[stage]:
                report(bank, buffers, stage, bank.summed_template, summed, found[count], amplitudes[count])
                count += 1
            for group in range((summed + 7) // 8, (harmonics + 7) // 8):
                extract(bank, plans, buffers, spectrum, group, harmonics, margin)
            template, snr, angle = 0, 0.0, 0.0
            # The first climb can show another template to be the better one.
            for _ in range(1 + confirming):
                _bend(bank, buffers, harmonics, 0.0)
                template, angle, _share = _best_pulse(bank, buffers, stage, harmonics)
                snr, angle = climb_match(bank, buffers, stage, harmonics, template, angle, steps)
            zone = _zone(bank, buffers, stage)
            if final:
                if snr > bank.snr_floors[zone, template]:
                    count = reported if snr * snr / 2 > _PULSE_SHARE * power else count
                    report(bank, buffers, zone, template, harmonics, found[count], amplitudes[count])
                    count += 1
                break
            if snr < bank.snr_floors[zone, template] - _SNR_SLACK and not may_be_sum:
                break
            move_track(bank, buffers)
    return count
