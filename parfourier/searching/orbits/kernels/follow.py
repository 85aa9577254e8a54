"""One rung of the follow-up: each track is tried again, on a finer lattice, with longer coherent segments.

The data are summed into sub-vectors along the track. Nearby tracks only bend those, by a phase that is linear in
the changes of the track's four parameters: rate, cosine, sine and omega. A vector holds eight such tracks.

Start at `climb_rung`, whose `bands`, `rung` and `buffers` are described in `orbits/follow.py`. Symmetric matrices are
held in their lower triangles.
"""

import math
from typing import Any

import numpy as np

from parfourier.native.compiler import compiled, inlined
from parfourier.native.simd import derotate, load, scalar_phasor, splat, store
from parfourier.searching.orbits.kernels.constants import FLOAT_LANES, TRACK_FIELDS

# The columns of a track. The first four also number the rows of the basis, and of a change to the track.
_RATE = TRACK_FIELDS.index("rate")
_COSINE = TRACK_FIELDS.index("cosine")
_SINE = TRACK_FIELDS.index("sine")
_OMEGA = TRACK_FIELDS.index("omega")
_POWER = TRACK_FIELDS.index("power")
_MIDDLE = TRACK_FIELDS.index("middle")
# The parameters of a track, and so the axes of the lattice.
_AXES = 4
# The floor on a pivot of a factorisation, or on a weight, where a direction or a segment is not measured at all.
_TINY = 1e-13
# The volume of a unit ball in four dimensions, pi**2 / 2, over that of a cell of the checkerboard lattice, 2.
_POINTS_IN_BALL = math.pi**2 / 4
# The ellipsoid is shrunk until its expected points would fill this share of their buffer. The true count scatters.
_MAX_BUFFER_SHARE = 0.7
# Added to the diagonal of the ellipsoid's matrix, so that no axis of it is longer than about 30 steps.
_MIN_ELLIPSOID_CURVATURE = 1e-3
# The most that omega may move by on one rung, in radians a span.
_MAX_OMEGA_MOVE = 2.0
# The most that omega may move by on one rung, as a share of its own value.
_MAX_OMEGA_MOVE_SHARE = 0.5
# A second track must lie further than this, in square steps, from the best. The nearest points lie at 2 and 4.
_MAX_NEIGHBOUR_DISTANCE_SQUARED = 4.5


@compiled
def _waves(times: Any, omega: float, cosines: Any, sines: Any) -> None:
    """Fill in the cosines and sines of omega times `times`."""
    # `scalar_phasor` turns backwards.
    turns = -omega / (2 * math.pi)
    for index in range(times.size):
        cosines[index], sines[index] = scalar_phasor(turns * times[index])


@compiled
def _make_subvectors(bands: Any, buffers: Any, series: Any, track: Any) -> float:
    """Fill the sub-vectors along a track, and the basis of changes to it. Returns its middle bin."""
    times = bands.times
    basis = buffers.basis
    polynomials = buffers.polynomials
    rate = track[_RATE]
    cosine = track[_COSINE]
    sine = track[_SINE]
    omega = track[_OMEGA]
    _waves(times, omega, basis[_COSINE], basis[_SINE])
    for index in range(times.size):
        turns_per_radian = sine * basis[_COSINE, index] - cosine * basis[_SINE, index]
        time = times[index]
        basis[_OMEGA, index] = time * turns_per_radian
        buffers.doppler_bins[index] = omega * turns_per_radian

    # Use the band whose middle is nearest to the middle of the track's frequencies.
    lowest = math.inf
    highest = -math.inf
    for index in range(bands.subvectors_with_data):
        lowest = min(lowest, buffers.doppler_bins[index])
        highest = max(highest, buffers.doppler_bins[index])
    middle = rate + (lowest + highest) / 2
    band = min(max(int((middle - bands.first_middle) / bands.hop + 0.5), 0), series.shape[0] - 1)
    # From here on the rate is counted from the band's first bin.
    rate -= bands.first_middle + band * bands.hop - bands.width // 2

    # Within a sub-vector the phase is a quadratic in the samples from its centre.
    sample_time = 1 / bands.width
    for index in range(times.size):
        orbit_turns = cosine * basis[_COSINE, index] + sine * basis[_SINE, index]
        turns = rate * times[index] + orbit_turns
        turns_per_sample = (rate + buffers.doppler_bins[index]) * sample_time
        polynomials[0, index] = turns - np.rint(turns)
        polynomials[1, index] = turns_per_sample
        polynomials[2, index] = -orbit_turns * (omega * sample_time) ** 2 / 2

    groups = series.shape[1]
    samples = series.shape[2]
    for group in range(groups):
        data = series[band, group]
        real_sum = imag_sum = splat(0)
        constant = load(polynomials, group)
        linear = load(polynomials, groups + group)
        quadratic = load(polynomials, 2 * groups + group)
        for sample in range(samples):
            offset = splat(sample - (samples - 1) / 2)
            phases = constant + offset * (linear + offset * quadratic)
            real, imag = derotate(load(data, 2 * sample), load(data, 2 * sample + 1), phases)
            real_sum += real
            imag_sum += imag
        store(buffers.subvectors, group, real_sum)
        store(buffers.subvectors, groups + group, imag_sum)
    return middle


@compiled
def _moments(basis: Any, shares: Any, count: int, out: Any) -> None:
    """Fill `out` with the weighted mean products of the first `count` rows of a basis."""
    for row in range(count):
        for column in range(row + 1):
            left = basis[row]
            right = basis[column]
            total = 0.0
            for index in range(shares.size):
                total += shares[index] * left[index] * right[index]
            out[row, column] = total


@compiled
def _metric(basis: Any, shares: Any, moments: Any, edges: Any, out: Any) -> None:
    """Fill `out` with the variance of the turns that a change to the track adds, as a quadratic form.

    Each segment between the `edges` has a free phase, so its own mean is taken off.
    """
    for row in range(_AXES):
        for column in range(row + 1):
            out[row, column] = moments[row, column]
    for segment in range(edges.size - 1):
        weight = rate_sum = cosine_sum = sine_sum = omega_sum = 0.0
        for index in range(edges[segment], edges[segment + 1]):
            share = shares[index]
            weight += share
            rate_sum += share * basis[_RATE, index]
            cosine_sum += share * basis[_COSINE, index]
            sine_sum += share * basis[_SINE, index]
            omega_sum += share * basis[_OMEGA, index]
        sums = (rate_sum, cosine_sum, sine_sum, omega_sum)
        scale = 1 / max(weight, _TINY)
        for row in range(_AXES):
            for column in range(row + 1):
                out[row, column] -= sums[row] * sums[column] * scale


@compiled
def _cholesky(matrix: Any, count: int) -> None:
    """Replace a symmetric matrix of `count` rows by its lower Cholesky factor."""
    for row in range(count):
        for column in range(row + 1):
            value = matrix[row, column]
            for earlier in range(column):
                value -= matrix[row, earlier] * matrix[column, earlier]
            matrix[row, column] = math.sqrt(max(value, _TINY)) if row == column else value / matrix[column, column]


@compiled
def _make_lattice(rung: Any, buffers: Any, shares: Any, omega: float) -> None:
    """Fill buffers.axes with this rung's lattice, and buffers.ellipsoid with the part of it that is worth trying."""
    metric = buffers.matrices[0]
    old_metric = buffers.matrices[1]
    moments = buffers.matrices[2]
    axes = buffers.axes
    ellipsoid = buffers.ellipsoid
    _moments(buffers.basis, shares, _AXES, moments)
    _metric(buffers.basis, shares, moments, rung.edges, metric)
    _metric(buffers.basis, shares, moments, rung.old_edges, old_metric)

    # The axes are orthogonal in this rung's metric, and one step long. Back substitution finds each.
    _cholesky(metric, _AXES)
    for axis in range(_AXES):
        for row in range(_AXES - 1, -1, -1):
            identity = row == axis
            value = rung.step / (2 * math.pi) * identity
            for later in range(row + 1, _AXES):
                value -= metric[later, row] * axes[later, axis]
            axes[row, axis] = value / metric[row, row]

    # The ellipsoid is the old metric on those axes, with a term that keeps omega from moving too far.
    max_omega_move = min(_MAX_OMEGA_MOVE, _MAX_OMEGA_MOVE_SHARE * omega)
    old_metric[_OMEGA, _OMEGA] += (1 / (2 * math.pi) * rung.radius / max_omega_move) ** 2
    for row in range(_AXES):
        for column in range(row + 1):
            total = 0.0
            for left in range(row + 1):
                for right in range(column + 1):
                    total += axes[left, row] * old_metric[max(left, right), min(left, right)] * axes[right, column]
            identity = row == column
            ellipsoid[row, column] = total * (2 * math.pi / rung.radius) ** 2 + _MIN_ELLIPSOID_CURVATURE * identity
    _cholesky(ellipsoid, _AXES)


@inlined
def _steps_within(centre: float, room: float, pivot: float) -> tuple[int, int]:
    """The range of whole n for which (centre + pivot n)**2 is at most `room`."""
    half_width = math.sqrt(max(room, 0.0))
    return math.ceil((-half_width - centre) / pivot), math.floor((half_width - centre) / pivot) + 1


@compiled
def _list_offsets(ellipsoid: Any, offsets: Any) -> int:
    """Fill `offsets` with the lattice points that the last rung could not tell from the track, and count them.

    If there are too many, the nearest are taken. The lattice is the checkerboard D4: the whole (n0, n1, n2, n3) with
    an even sum. Each coordinate, from the last, uses up part of the squared radius and leaves `room` for the others.
    """
    expected = _POINTS_IN_BALL / (ellipsoid[0, 0] * ellipsoid[1, 1] * ellipsoid[2, 2] * ellipsoid[3, 3])
    room3 = min(1.0, math.sqrt(_MAX_BUFFER_SHARE * offsets.shape[1] / expected))
    count: Any = np.intp(0)
    low3, high3 = _steps_within(0.0, room3, ellipsoid[3, 3])
    for n3 in range(low3, high3):
        room2 = room3 - (ellipsoid[3, 3] * n3) ** 2
        centre2 = ellipsoid[3, 2] * n3
        low2, high2 = _steps_within(centre2, room2, ellipsoid[2, 2])
        for n2 in range(low2, high2):
            room1 = room2 - (centre2 + ellipsoid[2, 2] * n2) ** 2
            centre1 = ellipsoid[3, 1] * n3 + ellipsoid[2, 1] * n2
            low1, high1 = _steps_within(centre1, room1, ellipsoid[1, 1])
            for n1 in range(low1, high1):
                centre0 = ellipsoid[3, 0] * n3 + ellipsoid[2, 0] * n2 + ellipsoid[1, 0] * n1
                room0 = room1 - (centre1 + ellipsoid[1, 1] * n1) ** 2
                low0, high0 = _steps_within(centre0, room0, ellipsoid[0, 0])
                parity = (low0 + n1 + n2 + n3) & 1
                for n0 in range(low0 + parity, high0, 2):
                    if count < offsets.shape[1]:
                        offsets[0, count] = n0
                        offsets[1, count] = n1
                        offsets[2, count] = n2
                        offsets[3, count] = n3
                        count += 1
    return count


@compiled
def _try_offsets(rung: Any, buffers: Any, count: int) -> None:
    """Fill buffers.powers with the sum over the rung's segments, for each of the first `count` offsets."""
    bends = buffers.bends
    subvectors = buffers.subvectors
    offsets = buffers.offsets
    axes = buffers.axes
    basis = buffers.basis
    for axis in range(_AXES):
        rate = axes[_RATE, axis]
        cosine = axes[_COSINE, axis]
        sine = axes[_SINE, axis]
        omega = axes[_OMEGA, axis]
        for index in range(bends.shape[1]):
            bends[axis, index] = (
                rate * basis[_RATE, index]
                + cosine * basis[_COSINE, index]
                + sine * basis[_SINE, index]
                + omega * basis[_OMEGA, index]
            )
    row_vectors = offsets.shape[1] // FLOAT_LANES
    for vector in range((count + (FLOAT_LANES - 1)) // FLOAT_LANES):
        n0 = load(offsets, vector)
        n1 = load(offsets, row_vectors + vector)
        n2 = load(offsets, 2 * row_vectors + vector)
        n3 = load(offsets, 3 * row_vectors + vector)
        power = splat(0)
        for segment in range(rung.scales.size):
            if rung.scales[segment] == 0:
                continue
            real_sum = imag_sum = splat(0)
            for signed_index in range(rung.edges[segment], rung.edges[segment + 1]):
                # An unsigned index spares the test for a negative one.
                column: Any = np.uintp(signed_index)
                turns = n0 * splat(bends[0, column]) + n1 * splat(bends[1, column])
                turns += n2 * splat(bends[2, column]) + n3 * splat(bends[3, column])
                real, imag = derotate(splat(subvectors[0, column]), splat(subvectors[1, column]), turns)
                real_sum += real
                imag_sum += imag
            power += (real_sum * real_sum + imag_sum * imag_sum) * splat(rung.scales[segment])
        store(buffers.powers, vector, power)


@compiled
def _move(bands: Any, buffers: Any, track: Any, offset: int, out: Any) -> None:
    """Write to `out` the orbit that is nearest to a track plus offset number `offset`.

    Where the data hold little of an orbit, a change of period needs large changes in the rest, and those are far
    from linear. So the phase that was tried is fitted afresh at the new period.
    """
    # The metric is no longer needed, so one of its rows serves as scratch.
    change = buffers.matrices[0, 0]
    basis = buffers.basis
    fit_rows = buffers.fit_rows
    shares = bands.shares
    normal = buffers.normal
    for row in range(_AXES):
        change[row] = 0.0
        for axis in range(_AXES):
            change[row] += buffers.axes[row, axis] * buffers.offsets[axis, offset]
    # The change is applied to the square of omega.
    omega = math.sqrt(max(track[_OMEGA] * (track[_OMEGA] + 2 * change[_OMEGA]), 0))
    omega = min(max(omega, bands.min_omega), bands.max_omega)

    # The rows of the fit are 1, t, the new orbit's cosine and sine, and last the phase that was tried.
    _waves(bands.times, omega, fit_rows[2], fit_rows[3])
    cosine = track[_COSINE] + change[_COSINE]
    sine = track[_SINE] + change[_SINE]
    omega_change = change[_OMEGA]
    for index in range(shares.size):
        fit_rows[4, index] = (
            cosine * basis[_COSINE, index] + sine * basis[_SINE, index] + omega_change * basis[_OMEGA, index]
        )
    _moments(fit_rows, shares, 5, normal)
    _cholesky(normal, 5)
    # Back substitution from the factor's last row gives the least-squares coefficients.
    out[_SINE] = normal[4, 3] / normal[3, 3]
    out[_COSINE] = (normal[4, 2] - normal[3, 2] * out[_SINE]) / normal[2, 2]
    slope = (normal[4, 1] - normal[3, 1] * out[_SINE] - normal[2, 1] * out[_COSINE]) / normal[1, 1]
    out[_RATE] = track[_RATE] + change[_RATE] + slope
    out[_OMEGA] = omega
    out[_POWER] = buffers.powers[offset]


@compiled
def _best_offset(buffers: Any, count: int, min_power: float, taken: int) -> int:
    """The offset with the highest power above `min_power` that is no neighbour of offset `taken`. -1 means none."""
    best: Any = np.intp(-1)
    for offset in range(count):
        if buffers.powers[offset] > min_power:
            distance_squared = math.inf
            if taken >= 0:
                distance_squared = 0.0
                for axis in range(_AXES):
                    distance_squared += (buffers.offsets[axis, offset] - buffers.offsets[axis, taken]) ** 2
            if distance_squared > _MAX_NEIGHBOUR_DISTANCE_SQUARED:
                best = offset
                min_power = buffers.powers[offset]
    return best


@compiled
def climb_rung(bands: Any, rung: Any, buffers: Any, series: Any, tracks: Any, out: Any) -> int:
    """Near each of the `tracks`, write the best two that reach the rung's `min_power` to `out`, and count them."""
    count: Any = np.intp(0)
    for row in range(tracks.shape[0]):
        middle = _make_subvectors(bands, buffers, series, tracks[row])
        _make_lattice(rung, buffers, bands.shares, tracks[row, _OMEGA])
        offset_count = _list_offsets(buffers.ellipsoid, buffers.offsets)
        _try_offsets(rung, buffers, offset_count)
        # A plain -1 would have numba compile `_best_offset` a second time, for that constant.
        best = np.intp(-1)
        for _ in range(2):
            best = _best_offset(buffers, offset_count, rung.min_power, best)
            if best < 0:
                break
            _move(bands, buffers, tracks[row], best, out[count])
            out[count, _MIDDLE] = middle
            count += 1
    return count
