"""The first pass: the segments' powers, summed along the tracks of every orbit in 16-bit fixed point.

A vector holds neighbouring frequencies, so one orbit is a list of places in the plane, one for each segment.
Start at `sum_orbits`, whose `buffers` are described in `orbits/search.py`.
"""

import math
from typing import Any

import numpy as np

from parfourier.native.compiler import compiled, inlined
from parfourier.native.simd import SHORT_LANES, any_greater, load, load_at, saturating_add, store, unsigned_maximum
from parfourier.searching.orbits.kernels.constants import OVERHANG_RADIANS, ROW_SPACING_RADIANS, SPACING_RADIANS

# The vectors of sums that `_sum_track` keeps in registers.
_VECTORS_AT_ONCE = 8
# The columns that those vectors hold.
_COLUMNS_AT_ONCE = _VECTORS_AT_ONCE * SHORT_LANES
_VECTOR_BYTES = 2 * SHORT_LANES
# One segment's power is clipped to the largest signed 16-bit number.
_MAX_FIXED_POWER = 32767


@compiled
def store_powers(components: Any, scale: float, rows: Any) -> None:
    """Fill one segment's rows of the plane with its powers, times `scale`.

    `components` has the real and imaginary parts of its amplitudes by (z, quarter bin). `rows` is by (z, even or odd
    quarter, half bin), so that a track at any quarter bin finds its neighbours in frequency side by side.
    """
    factor = np.float32(scale)
    ceiling = np.float32(_MAX_FIXED_POWER)
    for z_row in range(components.shape[0]):
        source = components[z_row]
        even = rows[z_row, 0]
        odd = rows[z_row, 1]
        for column in range(source.size // 4):
            even_power = source[4 * column] ** 2 + source[4 * column + 1] ** 2
            odd_power = source[4 * column + 2] ** 2 + source[4 * column + 3] ** 2
            even[column] = np.int32(min(even_power * factor + np.float32(0.5), ceiling))
            odd[column] = np.int32(min(odd_power * factor + np.float32(0.5), ceiling))


@inlined
def _place_track(shifts: Any, x: Any, y: Any, plane: Any, margin: int, track_bytes: Any) -> None:
    """Fill `track_bytes` with the byte of the plane at which the orbit at (x, y) lies in each segment, for column 0."""
    middle_z_row = np.float32(plane.shape[1] // 2)
    row_bytes = np.int32(2 * plane.shape[3])
    max_quarters = np.float32(2 * margin)
    segment_rows = np.int32(2 * plane.shape[1])
    for segment in range(track_bytes.size):
        quarter_shift = x * shifts[0, segment] + y * shifts[1, segment]
        quarter = np.int32(np.rint(min(max(quarter_shift, -max_quarters), max_quarters)))
        z_shift = x * shifts[2, segment] + y * shifts[3, segment]
        z_row = np.int32(np.rint(min(max(z_shift, -middle_z_row), middle_z_row)) + middle_z_row)
        row = np.int32(segment) * segment_rows + np.int32(2) * z_row + (quarter & np.int32(1))
        # A column is two quarter bins and also two bytes, so the quarter rounded down to even is its byte.
        track_bytes[segment] = row * row_bytes + (quarter & np.int32(-2))


@compiled
def _record(buffers: Any, period: int, x: float, y: float) -> None:
    """Keep this orbit in each column where its sum beats the best so far."""
    for vector in range(_VECTORS_AT_ONCE):
        if any_greater(load(buffers.sums, vector), load(buffers.best_sums, vector)):
            for column in range(vector * SHORT_LANES, (vector + 1) * SHORT_LANES):
                if buffers.sums[column] > buffers.best_sums[column]:
                    buffers.best_sums[column] = buffers.sums[column]
                    buffers.best_orbits[column, 0] = period
                    buffers.best_orbits[column, 1] = x
                    buffers.best_orbits[column, 2] = y


@inlined
def _sum_track(powers: Any, track_bytes: Any, segments: int, buffers: Any) -> Any:
    """Sum along one orbit, and say whether any column passes the threshold. If so the sums are left in buffers.sums."""
    # Eight separate variables stay in registers.
    sum0 = sum1 = sum2 = sum3 = sum4 = sum5 = sum6 = sum7 = load(buffers.zero_and_threshold, 0)
    for segment in range(segments):
        byte = np.intp(track_bytes[segment])
        sum0 = saturating_add(sum0, load_at(powers, byte))
        sum1 = saturating_add(sum1, load_at(powers, byte + _VECTOR_BYTES))
        sum2 = saturating_add(sum2, load_at(powers, byte + 2 * _VECTOR_BYTES))
        sum3 = saturating_add(sum3, load_at(powers, byte + 3 * _VECTOR_BYTES))
        sum4 = saturating_add(sum4, load_at(powers, byte + 4 * _VECTOR_BYTES))
        sum5 = saturating_add(sum5, load_at(powers, byte + 5 * _VECTOR_BYTES))
        sum6 = saturating_add(sum6, load_at(powers, byte + 6 * _VECTOR_BYTES))
        sum7 = saturating_add(sum7, load_at(powers, byte + 7 * _VECTOR_BYTES))
    first_half = unsigned_maximum(unsigned_maximum(sum0, sum1), unsigned_maximum(sum2, sum3))
    second_half = unsigned_maximum(unsigned_maximum(sum4, sum5), unsigned_maximum(sum6, sum7))
    if not any_greater(unsigned_maximum(first_half, second_half), load(buffers.zero_and_threshold, 1)):
        return False
    store(buffers.sums, 0, sum0)
    store(buffers.sums, 1, sum1)
    store(buffers.sums, 2, sum2)
    store(buffers.sums, 3, sum3)
    store(buffers.sums, 4, sum4)
    store(buffers.sums, 5, sum5)
    store(buffers.sums, 6, sum6)
    store(buffers.sums, 7, sum7)
    return True


@compiled
def _list_survivors(buffers: Any, first_column: int, survivors: Any, count: int) -> int:
    """Add the better of each two columns to the `count` survivors if it has passed, and return how many that makes.

    The best sums are set back to the threshold, for the next group of orbits.
    """
    threshold = buffers.zero_and_threshold[1, 0]
    for pair in range(0, _COLUMNS_AT_ONCE, 2):
        is_second_better = buffers.best_sums[pair + 1] > buffers.best_sums[pair]
        column = pair + is_second_better
        if buffers.best_sums[column] > threshold and count < survivors.shape[0]:
            survivors[count, 0] = first_column + column
            survivors[count, 1] = buffers.best_sums[column]
            for field in range(3):
                survivors[count, 2 + field] = buffers.best_orbits[column, field]
            count += 1
        buffers.best_sums[pair] = threshold
        buffers.best_sums[pair + 1] = threshold
    return count


@compiled
def sum_orbits(
    plane: Any, shifts: Any, semi_axes: Any, margin: int, columns: int, group_size: int, buffers: Any, survivors: Any
) -> int:
    """Write rows of (column, sum, period, x, y) for the best orbit of each group at each frequency, and count them.

    The orbits of each period lie on a hexagonal lattice of (x, y), within an ellipse of semi_axes[period].
    shifts[period] has what x and y each move a segment by: the two in quarter bins, and then the two in rows of z.
    The `columns` that are searched start `margin` columns into the plane.
    """
    # A plain 0 would have numba compile `_list_survivors` a second time, for that constant.
    count: Any = np.intp(0)
    segments = plane.shape[0]
    for first_column in range(0, columns, _COLUMNS_AT_ONCE):
        powers = plane[0, 0, 0, margin + first_column :]
        orbits_in_group = 0
        for period in range(shifts.shape[0]):
            period_shifts = shifts[period]
            max_x = semi_axes[period, 0] + OVERHANG_RADIANS
            max_y = semi_axes[period, 1] + OVERHANG_RADIANS
            last_row = int(max_y / ROW_SPACING_RADIANS)
            for row in range(-last_row, last_row + 1):
                y = row * ROW_SPACING_RADIANS
                stagger = 0.5 * (row & 1)
                half_chord = max_x * math.sqrt(max(1 - (y / max_y) ** 2, 0)) / SPACING_RADIANS
                for step in range(math.ceil(-half_chord - stagger), math.floor(half_chord - stagger) + 1):
                    x = (step + stagger) * SPACING_RADIANS
                    _place_track(period_shifts, np.float32(x), np.float32(y), plane, margin, buffers.track_bytes)
                    if _sum_track(powers, buffers.track_bytes, segments, buffers):
                        _record(buffers, period, x, y)
                    orbits_in_group += 1
                    if orbits_in_group == group_size:
                        count = _list_survivors(buffers, first_column, survivors, count)
                        orbits_in_group = 0
        count = _list_survivors(buffers, first_column, survivors, count)
    return count
