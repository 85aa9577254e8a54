"""numba source of the passes over every sample, imported only when they must be compiled."""

import math
from typing import Any

from parfourier.native.compiler import compiled
from parfourier.native.simd import largest, load, maximum, splat, store, total


@compiled
def block_moments(values: Any, size: int, out: Any, group_means: Any, group_roughness: Any) -> None:
    """Fill row b of `out` with block b's mean, second and third moments, and furthest values above and below it.

    A block is `size` values, a multiple of 16. Each group of 16 also gets its mean, and the mean square of the
    steps from each of its values to the next, for which `values` must hold one more than the blocks do.
    """
    later = values[1:]
    for block in range(out.shape[0]):
        groups = range(block * size // 16, (block + 1) * size // 16)
        origin, mean = values[block * size], 0.0
        for group in groups:
            first, second = load(values, 2 * group), load(values, 2 * group + 1)
            early, late = load(later, 2 * group) - first, load(later, 2 * group + 1) - second
            offset = total((first - splat(origin)) + (second - splat(origin))) / 16
            group_means[group], group_roughness[group] = origin + offset, total(early * early + late * late) / 16
            mean += offset * 16 / size
        centre = splat(origin + mean)
        squares = cubes = above = below = splat(0)
        for vector in range(block * size // 8, (block + 1) * size // 8):
            offsets = load(values, vector) - centre
            squares += offsets * offsets
            cubes += offsets * offsets * offsets
            above, below = maximum(above, offsets), maximum(below, splat(0) - offsets)
        out[block, 0], out[block, 1], out[block, 2] = origin + mean, total(squares) / size, total(cubes) / size
        out[block, 3], out[block, 4] = largest(above), largest(below)


@compiled
def repair_rows(rows: Any, start: int, stride: int, starts: Any, stops: Any, shapes: Any) -> None:
    """Apply sorted, disjoint repairs to rows of samples, of which row i begins at sample start + i * stride.

    A row of `shapes` is a repair's weight, and its baseline at its start and at its stop.
    """
    first = 0
    for row in range(rows.shape[0]):
        low, own = start + row * stride, rows[row]
        high, beyond = low + own.size, stops.size
        while first < beyond:
            middle = (first + beyond) // 2
            first, beyond = (middle + 1, beyond) if stops[middle] <= low else (first, middle)
        repair = first
        while repair < starts.size and starts[repair] < high:
            weight, before = shapes[repair, 0], shapes[repair, 1]
            slope = (shapes[repair, 2] - before) / (stops[repair] - starts[repair])
            for sample in range(max(starts[repair], low), min(stops[repair], high)):
                baseline = before + slope * (sample + 0.5 - starts[repair])
                # A sample of no weight may hold anything, even NaN.
                own[sample - low] = baseline + weight * (own[sample - low] - baseline) if weight else baseline
            repair += 1


@compiled
def _interpolate(source: Any, taps: Any, error: float, rate: float, out: Any) -> None:
    """32 samples. The taps suit a place that is `error` before the first, and each lies `rate` further on."""
    a = b = c = d = slope_a = slope_b = slope_c = slope_d = splat(0)
    for tap in range(taps.shape[0]):
        values, weight, slope = source[tap:], splat(taps[tap, 0]), splat(taps[tap, 1])
        first, second, third, fourth = load(values, 0), load(values, 1), load(values, 2), load(values, 3)
        a, b, c, d = a + weight * first, b + weight * second, c + weight * third, d + weight * fourth
        slope_a, slope_b = slope_a + slope * first, slope_b + slope * second
        slope_c, slope_d = slope_c + slope * third, slope_d + slope * fourth
    for lane in range(8):
        out[lane] = error + rate * lane
    errors, step = load(out, 0), splat(8 * rate)
    store(out, 0, a + errors * slope_a)
    store(out, 1, b + (errors + step) * slope_b)
    store(out, 2, c + (errors + step + step) * slope_c)
    store(out, 3, d + (errors + step + step + step) * slope_d)


@compiled
def resample_rows(
    source: Any, source_start: int, source_stride: int, lags: Any, cell: float, filters: Any,
    start: int, stride: int, out: Any, block: Any,
) -> None:  # fmt: skip
    """Fill row i of `out`, which begins at sample start + i * stride, from the like row of `source`.

    Sample j is the source's at j plus a lag, of which `lags` has the cubic in each `cell` of samples. The blocks
    lie on a fixed grid, so that a sample is the same however it is read.
    """
    size, fractions = block.size, filters.shape[0]
    for row in range(out.shape[0]):
        low, own = start + row * stride, out[row]
        for first in range(low - low % size, low + own.size, size):
            place = (first + (size - 1) / 2) / cell
            terms, x = lags[int(place)], place - int(place)
            lag = ((terms[3] * x + terms[2]) * x + terms[1]) * x + terms[0]
            rate = ((3 * terms[3] * x + 2 * terms[2]) * x + terms[1]) / cell
            whole, nearest = divmod(math.floor(lag * fractions), fractions)
            error = lag - whole - (nearest + 0.5) / fractions - rate * (size - 1) / 2
            at = first + whole - (filters.shape[1] // 2 - 1) - (source_start + row * source_stride)
            if low <= first and first + size <= low + own.size:
                _interpolate(source[row, at:], filters[nearest], error, rate, own[first - low :])
            else:
                _interpolate(source[row, at:], filters[nearest], error, rate, block)
                for sample in range(max(first, low), min(first + size, low + own.size)):
                    own[sample - low] = block[sample - first]
