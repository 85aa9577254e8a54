"""Screening: climb from each survivor to the best coherent match of its harmonics to a pulse. Start at `screen`.

A group of eight harmonics shares a vector. Their stretches of spectrum are taken to the time domain, derotated
along the survivor's track and summed into a few sub-vectors, which are then bent to try nearby tracks.
An offset from the track is counted along three directions in which the noise is uncorrelated.

`searching/screening.py` describes the `bank` and the `buffers`.
"""

import math
from typing import Any

from parfourier.native.compiler import compiled, inlined
from parfourier.native.simd import derotate, gather_pairs, largest, load, maximum, splat, store, total
from parfourier.searching.kernels.constants import FLOAT_LANES, FULL_MARGIN_BINS, QUICK_MARGIN_BINS
from parfourier.searching.kernels.lane_fft import transform

_TWO_PI = 2 * math.pi
# Added to a count before it is divided by FLOAT_LANES, this rounds the number of groups up.
_ROUND_UP = FLOAT_LANES - 1
# The furthest that a climb may take the highest summed harmonic, in r, z and w.
_MAX_CLIMB_BINS = (1.5, 10.0, 100.0)
# How far below a template's threshold, in S/N, the quick pass may end and still be confirmed.
_SNR_SLACK = 0.3
# How far below a plain sum's threshold, in power, the quick pass may end and still be confirmed.
_POWER_SLACK = 2.0
# A survivor's further harmonics are read only if the summed ones match a pulse with this share of the power needed.
_MIN_PROMISING_SHARE = 0.5
# Above this S/N the quick pass is accurate enough, for rank 0 measures such signals afresh.
_MIN_BRIGHT_SNR = 12.0
# One harmonic of this power is sure to be found by the first stage alone.
_MIN_LINE_POWER = 45.0
# A pulse that holds this share of the summed power needs no second entry as a plain sum.
_MIN_PULSE_SHARE = 0.8
# A Newton step trusts the measured curvature down to this share of a steady signal's.
_MIN_CURVATURE_SHARE = 0.7
# The Newton steps in the quick pass.
_QUICK_STEPS = 2
# The Newton steps in the confirming pass.
_FULL_STEPS = 5


@compiled
def make_subvectors(bank: Any, ffts: Any, buffers: Any, spectrum: Any, group: int, harmonics: int, margin: int) -> None:
    """Fill the sub-vectors of one group of the `harmonics` along buffers.track, with `margin` bins on each side."""
    r = buffers.track[0]
    z = buffers.track[1]
    w = buffers.track[2]
    highest = min(FLOAT_LANES * group + FLOAT_LANES, harmonics)
    needed_bins = (highest * (abs(z) + abs(w) / 5) + 2 * margin) / bank.fill
    plan = 0
    while ffts.lengths[plan] < needed_bins:
        plan += 1
    first_slot = ffts.offsets[plan]
    length = ffts.lengths[plan]

    # Lanes beyond the last harmonic read it again, and are scaled by 0.
    for lane in range(FLOAT_LANES):
        number = min(FLOAT_LANES * group + lane + 1, highest)
        start = int(number * r / bank.fill + 0.5) - length // 2
        buffers.starts[lane] = buffers.origins[number] + start
        buffers.lanes[0, lane] = number * r / bank.fill - start
        buffers.lanes[1, lane] = 1 / length if FLOAT_LANES * group + lane < harmonics else 0

    # Real and imaginary parts are exchanged, for an inverse transform.
    slots = ffts.slots[first_slot:]
    starts = buffers.starts
    block = buffers.block
    series = buffers.series
    for point in range(0, length, 2):
        real, imag, next_real, next_imag = gather_pairs(spectrum, starts, point)
        store(block, 2 * slots[point], imag)
        store(block, 2 * slots[point] + 1, real)
        store(block, 2 * slots[point + 1], next_imag)
        store(block, 2 * slots[point + 1] + 1, next_real)
    transform(ffts, plan, block, ffts.ramps[2 * first_slot :], buffers.work, series)

    centres = load(buffers.lanes, 0)
    scales = load(buffers.lanes, 1)
    numbers = load(bank.numbers, group)
    zs = numbers * splat(z)
    ws = numbers * splat(w)
    phases = bank.phases[first_slot:]
    slices = buffers.subvectors.shape[1]
    subvectors = buffers.subvectors[group]
    slice_points = length // slices
    for time_slice in range(slices):
        real_sum = imag_sum = splat(0)
        for point in range(time_slice * slice_points, (time_slice + 1) * slice_points):
            turns = centres * splat(phases[point, 0]) + zs * splat(phases[point, 1]) + ws * splat(phases[point, 2])
            real, imag = derotate(load(series, 2 * point), load(series, 2 * point + 1), turns)
            real_sum += real
            imag_sum += imag
        store(subvectors, 2 * time_slice, real_sum * scales)
        store(subvectors, 2 * time_slice + 1, imag_sum * scales)


@compiled
def _bend(bank: Any, buffers: Any, harmonics: int, angle: float) -> None:
    """Set buffers.sums: each harmonic's amplitude and three moments at buffers.offset, with the pulse at `angle`."""
    basis = bank.slice_turns
    offset = buffers.offset
    for time_slice in range(basis.shape[0]):
        bend = offset[0] * basis[time_slice, 0] + offset[1] * basis[time_slice, 1] + offset[2] * basis[time_slice, 2]
        buffers.turns[time_slice] = bend + angle / _TWO_PI
    row_vectors = buffers.sums.shape[1] // FLOAT_LANES
    for group in range((harmonics + _ROUND_UP) // FLOAT_LANES):
        numbers = load(bank.numbers, group)
        subvectors = buffers.subvectors[group]
        real_sum = imag_sum = splat(0)
        # The moments along directions 0, 1 and 2.
        real0 = imag0 = real1 = imag1 = real2 = imag2 = splat(0)
        for time_slice in range(basis.shape[0]):
            turns = numbers * splat(buffers.turns[time_slice])
            real, imag = derotate(load(subvectors, 2 * time_slice), load(subvectors, 2 * time_slice + 1), turns)
            real_sum += real
            imag_sum += imag
            real0 += real * splat(basis[time_slice, 0])
            imag0 += imag * splat(basis[time_slice, 0])
            real1 += real * splat(basis[time_slice, 1])
            imag1 += imag * splat(basis[time_slice, 1])
            real2 += real * splat(basis[time_slice, 2])
            imag2 += imag * splat(basis[time_slice, 2])
        store(buffers.sums, group, real_sum)
        store(buffers.sums, row_vectors + group, imag_sum)
        store(buffers.sums, 2 * row_vectors + group, real0)
        store(buffers.sums, 3 * row_vectors + group, imag0)
        store(buffers.sums, 4 * row_vectors + group, real1)
        store(buffers.sums, 5 * row_vectors + group, imag1)
        store(buffers.sums, 6 * row_vectors + group, real2)
        store(buffers.sums, 7 * row_vectors + group, imag2)


@inlined
def _shift(bank: Any, offset: Any, axis: int) -> float:
    """The bins that an offset adds to r, z or w."""
    return bank.to_track[axis, 0] * offset[0] + bank.to_track[axis, 1] * offset[1] + bank.to_track[axis, 2] * offset[2]


@compiled
def _confine(bank: Any, buffers: Any, stage: int) -> None:
    """Pull buffers.offset back within reach of the track and within the stage's range."""
    # A direction moves only its own axis and those before it, so the last is settled first.
    for axis in range(2, -1, -1):
        if bank.to_track[axis, axis]:
            shift = _shift(bank, buffers.offset, axis)
            reach = _MAX_CLIMB_BINS[axis] / (1 << stage)
            lowest = max(-reach, bank.boxes[stage, axis, 0] - buffers.track[axis])
            highest = min(reach, bank.boxes[stage, axis, 1] - buffers.track[axis])
            allowed = min(max(shift, lowest), highest)
            buffers.offset[axis] += (allowed - shift) / bank.to_track[axis, axis]


@compiled
def _climb_power(bank: Any, buffers: Any, stage: int, steps: int) -> float:
    """Take Newton steps on the summed power of the stage's harmonics, and return that power."""
    sums = buffers.sums
    summed = 1 << stage
    while True:
        _bend(bank, buffers, summed, 0.0)
        power = curvature = 0.0
        slope0 = slope1 = slope2 = 0.0
        for index in range(summed):
            real = sums[0, index]
            imag = sums[1, index]
            number = index + 1
            power += real * real + imag * imag
            curvature += number * number * (real * real + imag * imag)
            # Each slope is the imaginary part of a moment times the conjugate of the amplitude.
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
    """Whether a summed `power` owes itself to one bright line, which the first stage finds by itself.

    Every birdie would otherwise come back at each fraction of its frequency.
    """
    line_power = 0.0
    line_number = 1
    for index in range(1 << stage):
        real = buffers.sums[0, index]
        imag = buffers.sums[1, index]
        harmonic_power = real * real + imag * imag
        if harmonic_power > line_power:
            line_power = harmonic_power
            line_number = index + 1
    is_in_first_stage = line_number * buffers.track[0] < bank.boxes[0, 0, 1]
    return (
        stage > 0
        and line_power > _MIN_LINE_POWER
        and power - line_power < bank.min_powers_beside_line[stage]
        and is_in_first_stage
    )


@compiled
def _zone(bank: Any, buffers: Any, stage: int) -> int:
    """The highest stage, from `stage` up, whose range holds the present position."""
    for zone in range(bank.boxes.shape[0] - 1, stage, -1):
        is_inside = True
        for axis in range(3):
            value = buffers.track[axis] + _shift(bank, buffers.offset, axis)
            is_inside &= bank.boxes[zone, axis, 0] <= value <= bank.boxes[zone, axis, 1]
        if is_inside:
            return zone
    return stage


@compiled
def _best_pulse(bank: Any, buffers: Any, stage: int, harmonics: int) -> tuple[int, float, float]:
    """The match of buffers.sums that stands highest above its threshold.

    Returns its template, the pulse's phase in radians, and its power as a share of the threshold's.
    """
    phase_vectors = max(2, 1 << stage)
    for index in range(harmonics):
        real = splat(buffers.sums[0, index])
        imag = splat(buffers.sums[1, index])
        cosines = bank.cosines[index]
        sines = bank.sines[index]
        folded = buffers.folded[index]
        for vector in range(phase_vectors):
            store(folded, vector, real * load(cosines, vector) + imag * load(sines, vector))

    zone = _zone(bank, buffers, stage)
    best_excess = -math.inf
    best_template = 0
    best_match = 0.0
    for template in range(bank.template_counts[stage]):
        weights = bank.profiles[template, harmonics]
        matches = buffers.matches[template]
        highest = splat(-math.inf)
        for vector in range(0, phase_vectors, 2):
            match = next_match = splat(0)
            for index in range(min(harmonics, bank.template_harmonics[template])):
                match += splat(weights[index]) * load(buffers.folded[index], vector)
                next_match += splat(weights[index]) * load(buffers.folded[index], vector + 1)
            store(matches, vector, match)
            store(matches, vector + 1, next_match)
            highest = maximum(highest, maximum(match, next_match))
        peak = largest(highest)
        # The square of S/N is twice that of a match.
        excess = 2 * peak * peak - bank.min_snrs[zone, template] ** 2
        if excess > best_excess:
            best_excess = excess
            best_template = template
            best_match = peak

    phase = 0
    while phase < FLOAT_LANES * phase_vectors - 1 and buffers.matches[best_template, phase] < best_match:
        phase += 1
    share = 2 * best_match * best_match / bank.min_snrs[zone, best_template] ** 2
    return best_template, bank.angles[phase], share


@compiled
def climb_match(
    bank: Any, buffers: Any, stage: int, harmonics: int, template: int, angle: float, steps: int
) -> tuple[float, float]:
    """Take Newton steps on the match to one template, and return its S/N and the pulse's phase in radians."""
    weights = bank.profiles[template, harmonics]
    sums = buffers.sums
    row_vectors = sums.shape[1] // FLOAT_LANES
    while True:
        _bend(bank, buffers, harmonics, angle)
        match = curvature = template_curvature = splat(0)
        angle_slope = slope0 = slope1 = slope2 = splat(0)
        for group in range((harmonics + _ROUND_UP) // FLOAT_LANES):
            weight = load(weights, group)
            numbers = load(bank.numbers, group)
            lever = weight * numbers
            match += weight * load(sums, group)
            curvature += lever * numbers * load(sums, group)
            template_curvature += lever * lever
            # The slopes come from the imaginary parts of the amplitude and of its three moments.
            angle_slope += lever * load(sums, row_vectors + group)
            slope0 += lever * load(sums, 3 * row_vectors + group)
            slope1 += lever * load(sums, 5 * row_vectors + group)
            slope2 += lever * load(sums, 7 * row_vectors + group)
        height = total(match)
        if steps == 0 or height <= 0:
            return math.sqrt(2) * height, angle
        steps -= 1
        trusted_curvature = max(total(curvature), _MIN_CURVATURE_SHARE * height * total(template_curvature))
        angle += total(angle_slope) / trusted_curvature
        buffers.offset[0] += total(slope0) / (_TWO_PI * trusted_curvature)
        buffers.offset[1] += total(slope1) / (_TWO_PI * trusted_curvature)
        buffers.offset[2] += total(slope2) / (_TWO_PI * trusted_curvature)
        _confine(bank, buffers, stage)


@compiled
def move_track(bank: Any, buffers: Any) -> None:
    """Make the present position the track."""
    for axis in range(3):
        buffers.track[axis] += _shift(bank, buffers.offset, axis)
    buffers.offset[0] = buffers.offset[1] = buffers.offset[2] = 0


@compiled
def report(bank: Any, buffers: Any, zone: int, template: int, harmonics: int, found: Any, amplitudes: Any) -> None:
    """Write the present position as one row of `found` and of `amplitudes`."""
    found[0] = zone
    found[1] = template
    found[2] = harmonics
    for axis in range(3):
        found[3 + axis] = buffers.track[axis] + _shift(bank, buffers.offset, axis)
    for index in range(amplitudes.size):
        amplitudes[index] = complex(buffers.sums[0, index], buffers.sums[1, index]) if index < harmonics else 0


@compiled
def screen(
    bank: Any, ffts: Any, buffers: Any, spectrum: Any, origins: Any, survivors: Any, found: Any, amplitudes: Any
) -> int:
    """Write up to two detections for each survivor, one as a plain sum and one as a pulse, and count them.

    A row of `found` is (zone, template, harmonics, r, z, w). Its `amplitudes` are turned so that a pulse
    which matches the template has them all real.
    """
    count = 0
    stages = bank.boxes.shape[0]
    for survivor in range(survivors.shape[0]):
        stage = int(survivors[survivor, 0])
        summed = 1 << stage
        for axis in range(3):
            value = survivors[survivor, 1 + axis]
            buffers.track[axis] = min(max(value, bank.boxes[stage, axis, 0]), bank.boxes[stage, axis, 1])
            buffers.offset[axis] = 0
        below_nyquist = int(bank.nyquist / buffers.track[0])
        harmonics = max(summed, min(bank.harmonics[stage], below_nyquist))
        # `origins` is numbered by the last stage's harmonics.
        for number in range(1, harmonics + 1):
            buffers.origins[number] = origins[number << (stages - 1 - stage)]
        summed_groups = (summed + _ROUND_UP) // FLOAT_LANES
        all_groups = (harmonics + _ROUND_UP) // FLOAT_LANES

        # A quick pass, and then a confirming one for the few survivors that come near a threshold.
        for confirming in range(2):
            margin = FULL_MARGIN_BINS if confirming else QUICK_MARGIN_BINS
            steps = _FULL_STEPS if confirming else _QUICK_STEPS

            # Climb the summed power.
            for group in range(summed_groups):
                make_subvectors(bank, ffts, buffers, spectrum, group, harmonics, margin)
            power = _climb_power(bank, buffers, stage, steps)
            if _is_one_line(bank, buffers, stage, power):
                break
            is_final = confirming or power > _MIN_BRIGHT_SNR**2 / 2
            may_be_sum = power > bank.min_powers[stage] - _POWER_SLACK
            # A lower stage's further harmonics share a vector with its summed ones, so they have been read already.
            if not (is_final or may_be_sum) and summed >= FLOAT_LANES:
                _template, _angle, share = _best_pulse(bank, buffers, stage, summed)
                if share < _MIN_PROMISING_SHARE:
                    break
            first_row = count
            if is_final and power > bank.min_powers[stage]:
                report(bank, buffers, stage, bank.summed_template, summed, found[count], amplitudes[count])
                count += 1

            # Climb the match to a pulse, over all the harmonics.
            for group in range(summed_groups, all_groups):
                make_subvectors(bank, ffts, buffers, spectrum, group, harmonics, margin)
            template = 0
            snr = 0.0
            # The first climb can show another template to be the better one, so the confirming pass makes two.
            for _climb in range(1 + confirming):
                _bend(bank, buffers, harmonics, 0.0)
                template, angle, _share = _best_pulse(bank, buffers, stage, harmonics)
                snr, angle = climb_match(bank, buffers, stage, harmonics, template, angle, steps)
            zone = _zone(bank, buffers, stage)
            if is_final:
                if snr > bank.min_snrs[zone, template]:
                    if snr * snr / 2 > _MIN_PULSE_SHARE * power:
                        # The pulse takes the place of any entry as a plain sum.
                        count = first_row
                    report(bank, buffers, zone, template, harmonics, found[count], amplitudes[count])
                    count += 1
                break
            if snr < bank.min_snrs[zone, template] - _SNR_SLACK and not may_be_sum:
                break
            move_track(bank, buffers)
    return count
