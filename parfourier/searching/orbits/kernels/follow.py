"""One rung of the follow-up: each track is tried again, on a finer lattice, with longer coherent segments.

The data are summed into sub-vectors along the track. Nearby tracks only bend those, by a phase that is linear in
the four offsets. A vector holds eight such tracks.
"""

import math
from typing import Any

import numpy as np

from parfourier.native.compiler import compiled, inlined
from parfourier.native.simd import derotate, load, scalar_phasor, splat, store

_RATE, _COSINE, _SINE, _OMEGA, _POWER, _MIDDLE = range(6)
# No pivot of a factorisation is let below this, where a direction is not measured at all.
_TINY = 1e-13
# The volume of a unit ball in four dimensions, over that of a cell of the lattice.
_POINTS_IN_BALL = math.pi**2 / 4
# The most radians that omega may move by on one rung, and the most of its own value.
_OMEGA_MOVE, _OMEGA_SHARE = 2.0, 0.5
# A second track is kept only if it lies further than this, squared, from the best on the lattice.
_NEIGHBOUR = 4.5


@compiled
def _waves(times: Any, omega: float, cosines: Any, sines: Any) -> None:
    turns = -omega / (2 * math.pi)
    for part in range(times.size):
        cosines[part], sines[part] = scalar_phasor(turns * times[part])


@compiled
def _sum_parts(bands: Any, work: Any, series: Any, track: Any) -> float:
    """Fill the sub-vectors along a track, and the phase that each of its four numbers adds. Returns its middle bin."""
    times, basis, local = bands.times, work.basis, work.local
    rate, cosine, sine, omega = track[_RATE], track[_COSINE], track[_SINE], track[_OMEGA]
    _waves(times, omega, basis[1], basis[2])
    lowest, highest = math.inf, -math.inf
    for part in range(times.size):
        turning = sine * basis[1, part] - cosine * basis[2, part]
        basis[3, part], work.phases[part] = times[part] * turning, omega * turning
    for part in range(bands.real_parts):
        lowest, highest = min(lowest, work.phases[part]), max(highest, work.phases[part])
    middle = rate + (lowest + highest) / 2
    band = min(max(int((middle - bands.first_middle) / bands.hop + 0.5), 0), series.shape[0] - 1)
    rate -= bands.first_middle + band * bands.hop - bands.width // 2
    step = 1 / bands.width
    for part in range(times.size):
        wave = cosine * basis[1, part] + sine * basis[2, part]
        turns = rate * times[part] + wave
        local[0, part], local[1, part] = turns - np.rint(turns), (rate + work.phases[part]) * step
        local[2, part] = -wave * (omega * step) ** 2 / 2
    groups, samples = series.shape[1], series.shape[2]
    for group in range(groups):
        own, real_sum, imag_sum = series[band, group], splat(0), splat(0)
        start, slope, bend = load(local, group), load(local, groups + group), load(local, 2 * groups + group)
        for sample in range(samples):
            offset = splat(sample - (samples - 1) / 2)
            real, imag = derotate(
                load(own, 2 * sample), load(own, 2 * sample + 1), start + offset * (slope + offset * bend)
            )
            real_sum, imag_sum = real_sum + real, imag_sum + imag
        store(work.parts, group, real_sum)
        store(work.parts, groups + group, imag_sum)
    return middle


@compiled
def _moments(basis: Any, shares: Any, count: int, out: Any) -> None:
    for row in range(count):
        for column in range(row + 1):
            left, right, total = basis[row], basis[column], 0.0
            for part in range(shares.size):
                total += shares[part] * left[part] * right[part]
            out[row, column] = total


@compiled
def _metric(basis: Any, shares: Any, moments: Any, edges: Any, out: Any) -> None:
    """The share of the power that offsets lose, as a quadratic form, if each segment has a phase of its own."""
    for row in range(4):
        for column in range(row + 1):
            out[row, column] = moments[row, column]
    for segment in range(edges.size - 1):
        weight = a = b = c = d = 0.0
        for part in range(edges[segment], edges[segment + 1]):
            share = shares[part]
            weight, a, b = weight + share, a + share * basis[0, part], b + share * basis[1, part]
            c, d = c + share * basis[2, part], d + share * basis[3, part]
        sums, scale = (a, b, c, d), 1 / max(weight, _TINY)
        for row in range(4):
            for column in range(row + 1):
                out[row, column] -= sums[row] * sums[column] * scale


@compiled
def _cholesky(matrix: Any, count: int) -> None:
    """In place, in the lower triangle."""
    for row in range(count):
        for column in range(row + 1):
            value = matrix[row, column]
            for other in range(column):
                value -= matrix[row, other] * matrix[column, other]
            matrix[row, column] = math.sqrt(max(value, _TINY)) if row == column else value / matrix[column, column]


@compiled
def _lattice(rung: Any, work: Any, shares: Any, omega: float) -> None:
    """Fill `axes` with the offset of one step along each axis, and `reach` with the factor of their old metric."""
    new, old, axes, reach = work.matrices[0], work.matrices[1], work.axes, work.reach
    _moments(work.basis, shares, 4, work.matrices[2])
    _metric(work.basis, shares, work.matrices[2], rung.edges, new)
    _metric(work.basis, shares, work.matrices[2], rung.old_edges, old)
    _cholesky(new, 4)
    for axis in range(4):
        for row in range(3, -1, -1):
            value = rung.step / (2 * math.pi) * (row == axis)
            for other in range(row + 1, 4):
                value -= new[other, row] * axes[other, axis]
            axes[row, axis] = value / new[row, row]
    old[3, 3] += (1 / (2 * math.pi) * rung.radius / min(_OMEGA_MOVE, _OMEGA_SHARE * omega)) ** 2
    for row in range(4):
        for column in range(row + 1):
            total = 0.0
            for left in range(row + 1):
                for right in range(column + 1):
                    total += axes[left, row] * old[max(left, right), min(left, right)] * axes[right, column]
            reach[row, column] = total * (2 * math.pi / rung.radius) ** 2 + 1e-3 * (row == column)
    _cholesky(reach, 4)


@inlined
def _steps(centre: float, room: float, pivot: float) -> tuple[int, int]:
    half = math.sqrt(max(room, 0.0))
    return math.ceil((-half - centre) / pivot), math.floor((half - centre) / pivot) + 1


@compiled
def _list_offsets(reach: Any, offsets: Any) -> int:
    """The points of the checkerboard lattice D4 that the last rung could not tell from the track, or the nearest."""
    expected = _POINTS_IN_BALL / (reach[0, 0] * reach[1, 1] * reach[2, 2] * reach[3, 3])
    room = min(1.0, math.sqrt(0.7 * offsets.shape[1] / expected))
    count: Any = np.intp(0)
    low, high = _steps(0.0, room, reach[3, 3])
    for d in range(low, high):
        room_c, at_c = room - (reach[3, 3] * d) ** 2, reach[3, 2] * d
        low_c, high_c = _steps(at_c, room_c, reach[2, 2])
        for c in range(low_c, high_c):
            room_b, at_b = room_c - (at_c + reach[2, 2] * c) ** 2, reach[3, 1] * d + reach[2, 1] * c
            low_b, high_b = _steps(at_b, room_b, reach[1, 1])
            for b in range(low_b, high_b):
                at_a = reach[3, 0] * d + reach[2, 0] * c + reach[1, 0] * b
                low_a, high_a = _steps(at_a, room_b - (at_b + reach[1, 1] * b) ** 2, reach[0, 0])
                for a in range(low_a + ((low_a + b + c + d) & 1), high_a, 2):
                    if count < offsets.shape[1]:
                        offsets[0, count], offsets[1, count], offsets[2, count], offsets[3, count] = a, b, c, d
                        count += 1
    return count


@compiled
def _try_offsets(rung: Any, work: Any, count: int) -> None:
    """Fill `powers` with the sum over the segments for each offset."""
    bends, parts, offsets, axes, basis = work.bends, work.parts, work.offsets, work.axes, work.basis
    for axis in range(4):
        a, b, c, d = axes[0, axis], axes[1, axis], axes[2, axis], axes[3, axis]
        for at in range(bends.shape[1]):
            bends[axis, at] = a * basis[0, at] + b * basis[1, at] + c * basis[2, at] + d * basis[3, at]
    stride = offsets.shape[1] // 8
    for vector in range((count + 7) // 8):
        first, second = load(offsets, vector), load(offsets, stride + vector)
        third, fourth, power = load(offsets, 2 * stride + vector), load(offsets, 3 * stride + vector), splat(0)
        for segment in range(rung.scales.size):
            if rung.scales[segment] == 0:
                continue
            real_sum = imag_sum = splat(0)
            for index in range(rung.edges[segment], rung.edges[segment + 1]):
                part: Any = np.uintp(index)
                turns = first * splat(bends[0, part]) + second * splat(bends[1, part])
                turns += third * splat(bends[2, part]) + fourth * splat(bends[3, part])
                real, imag = derotate(splat(parts[0, part]), splat(parts[1, part]), turns)
                real_sum, imag_sum = real_sum + real, imag_sum + imag
            power += (real_sum * real_sum + imag_sum * imag_sum) * splat(rung.scales[segment])
        store(work.powers, vector, power)


@compiled
def _move(bands: Any, work: Any, track: Any, index: int, out: Any) -> None:
    """The orbit that is nearest to a track plus one of the offsets.

    Where the data hold little of an orbit, a change of period needs large changes in the rest, and those are far
    from linear. So the phase that was tried is fitted afresh at the new period.
    """
    change, basis, fit, shares, normal = work.matrices[0, 0], work.basis, work.fit, bands.shares, work.normal
    for row in range(4):
        change[row] = 0.0
        for axis in range(4):
            change[row] += work.axes[row, axis] * work.offsets[axis, index]
    omega = math.sqrt(max(track[_OMEGA] * (track[_OMEGA] + 2 * change[3]), 0))
    omega = min(max(omega, bands.slowest), bands.fastest)
    _waves(bands.times, omega, fit[2], fit[3])
    cosine, sine, turning = track[_COSINE] + change[1], track[_SINE] + change[2], change[3]
    for part in range(shares.size):
        fit[4, part] = cosine * basis[1, part] + sine * basis[2, part] + turning * basis[3, part]
    _moments(fit, shares, 5, normal)
    _cholesky(normal, 5)
    out[_SINE] = normal[4, 3] / normal[3, 3]
    out[_COSINE] = (normal[4, 2] - normal[3, 2] * out[_SINE]) / normal[2, 2]
    slope = (normal[4, 1] - normal[3, 1] * out[_SINE] - normal[2, 1] * out[_COSINE]) / normal[1, 1]
    out[_RATE], out[_OMEGA], out[_POWER] = track[_RATE] + change[0] + slope, omega, work.powers[index]


@compiled
def _best_offset(work: Any, count: int, floor: float, beside: int) -> int:
    """The highest above a floor that is no neighbour of offset number `beside`; -1 if there is none."""
    best: Any = np.intp(-1)
    for index in range(count):
        if work.powers[index] > floor:
            distance = math.inf if beside < 0 else 0.0
            for axis in range(4 * (beside >= 0)):
                distance += (work.offsets[axis, index] - work.offsets[axis, beside]) ** 2
            if distance > _NEIGHBOUR:
                best, floor = index, work.powers[index]
    return best


@compiled
def climb_rung(bands: Any, rung: Any, work: Any, series: Any, tracks: Any, out: Any) -> int:
    """Write the best two tracks near each of some that pass the rung's floor, and count them."""
    count: Any = np.intp(0)
    for row in range(tracks.shape[0]):
        middle = _sum_parts(bands, work, series, tracks[row])
        _lattice(rung, work, bands.shares, tracks[row, _OMEGA])
        tried = _list_offsets(work.reach, work.offsets)
        _try_offsets(rung, work, tried)
        best = np.intp(-1)
        for _ in range(2):
            best = _best_offset(work, tried, rung.floor, best)
            if best < 0:
                break
            _move(bands, work, tracks[row], best, out[count])
            out[count, _MIDDLE] = middle
            count += 1
    return count
