"""The first pass: the segments' powers, summed along the tracks of every orbit in 16-bit fixed point.

A vector holds neighbouring frequencies, so one orbit is a list of places in the plane, one for each segment.
"""

import math
from typing import Any

import numpy as np

from parfourier.native.compiler import compiled, inlined
from parfourier.native.simd import SHORT_LANES, any_greater, load, load_at, saturating_add, store, unsigned_maximum
from parfourier.searching.orbits.kernels.constants import OVERHANG, ROW_SPACING, SPACING

_BLOCK, _VECTOR_BYTES = 8 * SHORT_LANES, 2 * SHORT_LANES


@compiled
def store_powers(parts: Any, scale: float, rows: Any) -> None:
    """From one segment's amplitudes by (z, quarter bin), fill its rows by (z, odd quarter, half bin)."""
    factor, most = np.float32(scale), np.float32(32767)
    for z in range(parts.shape[0]):
        source, even, odd = parts[z], rows[z, 0], rows[z, 1]
        for column in range(source.size // 4):
            first = source[4 * column] ** 2 + source[4 * column + 1] ** 2
            second = source[4 * column + 2] ** 2 + source[4 * column + 3] ** 2
            even[column] = np.int32(min(first * factor + np.float32(0.5), most))
            odd[column] = np.int32(min(second * factor + np.float32(0.5), most))


@inlined
def _place_track(shapes: Any, x: Any, y: Any, plane: Any, margin: int, places: Any) -> None:
    """The byte of the plane at which one orbit lies in each segment, for column 0."""
    half, row_bytes = np.float32(plane.shape[1] // 2), np.int32(2 * plane.shape[3])
    reach, segment_rows = np.float32(2 * margin), np.int32(2 * plane.shape[1])
    for segment in range(places.size):
        quarter = np.int32(np.rint(min(max(x * shapes[0, segment] + y * shapes[1, segment], -reach), reach)))
        z = np.int32(np.rint(min(max(x * shapes[2, segment] + y * shapes[3, segment], -half), half)) + half)
        row = np.int32(segment) * segment_rows + np.int32(2) * z + (quarter & np.int32(1))
        places[segment] = row * row_bytes + (quarter & np.int32(-2))


@compiled
def _record(work: Any, cell: int, x: float, y: float) -> None:
    for vector in range(8):
        if any_greater(load(work.sums, vector), load(work.best, vector)):
            for column in range(vector * SHORT_LANES, (vector + 1) * SHORT_LANES):
                if work.sums[column] > work.best[column]:
                    work.best[column] = work.sums[column]
                    work.where[column, 0], work.where[column, 1], work.where[column, 2] = cell, x, y


@inlined
def _sum_track(start: Any, places: Any, segments: int, work: Any) -> Any:
    """Whether any of a block's sums passes the threshold. If so they are left in `work.sums`."""
    a = b = c = d = e = f = g = h = load(work.levels, 0)
    for segment in range(segments):
        at = np.intp(places[segment])
        a, b = saturating_add(a, load_at(start, at)), saturating_add(b, load_at(start, at + _VECTOR_BYTES))
        c = saturating_add(c, load_at(start, at + 2 * _VECTOR_BYTES))
        d = saturating_add(d, load_at(start, at + 3 * _VECTOR_BYTES))
        e = saturating_add(e, load_at(start, at + 4 * _VECTOR_BYTES))
        f = saturating_add(f, load_at(start, at + 5 * _VECTOR_BYTES))
        g = saturating_add(g, load_at(start, at + 6 * _VECTOR_BYTES))
        h = saturating_add(h, load_at(start, at + 7 * _VECTOR_BYTES))
    low = unsigned_maximum(unsigned_maximum(a, b), unsigned_maximum(c, d))
    high = unsigned_maximum(unsigned_maximum(e, f), unsigned_maximum(g, h))
    if not any_greater(unsigned_maximum(low, high), load(work.levels, 1)):
        return False
    store(work.sums, 0, a)
    store(work.sums, 1, b)
    store(work.sums, 2, c)
    store(work.sums, 3, d)
    store(work.sums, 4, e)
    store(work.sums, 5, f)
    store(work.sums, 6, g)
    store(work.sums, 7, h)
    return True


@compiled
def _list_survivors(work: Any, first: int, survivors: Any, count: int) -> int:
    """Add the better of each two columns that has passed the threshold, and start the next group of orbits."""
    threshold = work.levels[1, 0]
    for pair in range(0, _BLOCK, 2):
        column = pair + (work.best[pair + 1] > work.best[pair])
        if work.best[column] > threshold and count < survivors.shape[0]:
            survivors[count, 0], survivors[count, 1] = first + column, work.best[column]
            for field in range(3):
                survivors[count, 2 + field] = work.where[column, field]
            count += 1
        work.best[pair] = work.best[pair + 1] = threshold
    return count


@compiled
def sum_orbits(
    plane: Any, shapes: Any, reaches: Any, margin: int, columns: int, group: int, work: Any, survivors: Any
) -> int:
    """Write rows of (column, sum, cell, x, y) for the best orbit of each `group` at each frequency, and count them.

    A cell is one orbital period. Its orbits lie at (x, y) within an ellipse of semi-axes reaches[cell], and each of
    x and y moves a segment by shapes[cell]: the two in quarter bins, and then the two in rows of z.
    """
    count: Any = np.intp(0)
    segments = plane.shape[0]
    for first in range(0, columns, _BLOCK):
        start, summed = plane[0, 0, 0, margin + first :], 0
        for cell in range(shapes.shape[0]):
            own, width, height = shapes[cell], reaches[cell, 0] + OVERHANG, reaches[cell, 1] + OVERHANG
            for row in range(-int(height / ROW_SPACING), int(height / ROW_SPACING) + 1):
                y, shift = row * ROW_SPACING, 0.5 * (row & 1)
                chord = width * math.sqrt(max(1 - (y / height) ** 2, 0)) / SPACING
                for step in range(math.ceil(-chord - shift), math.floor(chord - shift) + 1):
                    x = (step + shift) * SPACING
                    _place_track(own, np.float32(x), np.float32(y), plane, margin, work.places)
                    if _sum_track(start, work.places, segments, work):
                        _record(work, cell, x, y)
                    summed += 1
                    if summed == group:
                        count, summed = _list_survivors(work, first, survivors, count), 0
        count = _list_survivors(work, first, survivors, count)
    return count
