"""numba source of the passes over every sample, imported only when they must be compiled."""

import math
from typing import Any

from parfourier.native.compiler import compiled
from parfourier.native.simd import largest, load, maximum, splat, store, total

# The float32 values in one vector of native/simd.py.
_LANES = 8
# A group is two vectors. It must equal `GROUP_SAMPLES` in blocks.py.
_GROUP = 2 * _LANES


@compiled
def block_moments(values: Any, size: int, out: Any, group_means: Any, group_roughness: Any) -> None:
    """Fill row b of `out` with block b's mean, second and third moments, and furthest values above and below it.

    A block is `size` values, a multiple of 16. Each group of 16 also gets its mean, and the mean square of the
    steps from each of its values to the next, for which `values` must hold one more than the blocks do.
    """
    next_values = values[1:]
    for block in range(out.shape[0]):
        groups = range(block * size // _GROUP, (block + 1) * size // _GROUP)
        # Means are summed about the block's first value, which keeps their precision.
        origin = values[block * size]
        mean_offset = 0.0
        for group in groups:
            first = load(values, 2 * group)
            second = load(values, 2 * group + 1)
            first_steps = load(next_values, 2 * group) - first
            second_steps = load(next_values, 2 * group + 1) - second
            group_offset = total((first - splat(origin)) + (second - splat(origin))) / _GROUP
            group_means[group] = origin + group_offset
            group_roughness[group] = total(first_steps * first_steps + second_steps * second_steps) / _GROUP
            mean_offset += group_offset * _GROUP / size

        mean = splat(origin + mean_offset)
        squares = cubes = above = below = splat(0)
        for vector in range(block * size // _LANES, (block + 1) * size // _LANES):
            offsets = load(values, vector) - mean
            squares += offsets * offsets
            cubes += offsets * offsets * offsets
            above = maximum(above, offsets)
            below = maximum(below, splat(0) - offsets)
        out[block, 0] = origin + mean_offset
        out[block, 1] = total(squares) / size
        out[block, 2] = total(cubes) / size
        out[block, 3] = largest(above)
        out[block, 4] = largest(below)


@compiled
def repair_rows(rows: Any, start: int, stride: int, starts: Any, stops: Any, shapes: Any) -> None:
    """Apply sorted, disjoint repairs to rows of samples, of which row i begins at sample start + i * stride.

    A row of `shapes` is a repair's weight, and its baseline at its start and at its stop.
    """
    first = 0
    for row in range(rows.shape[0]):
        samples = rows[row]
        low = start + row * stride
        high = low + samples.size
        # Bisect for the first repair that ends after the row begins, from where that was for the last row.
        beyond = stops.size
        while first < beyond:
            middle = (first + beyond) // 2
            if stops[middle] <= low:
                first = middle + 1
            else:
                beyond = middle
        repair = first
        while repair < starts.size and starts[repair] < high:
            weight = shapes[repair, 0]
            before = shapes[repair, 1]
            slope = (shapes[repair, 2] - before) / (stops[repair] - starts[repair])
            for sample in range(max(starts[repair], low), min(stops[repair], high)):
                baseline = before + slope * (sample + 0.5 - starts[repair])
                # A sample of no weight may hold anything, even NaN.
                samples[sample - low] = baseline + weight * (samples[sample - low] - baseline) if weight else baseline
            repair += 1


@compiled
def _interpolate(source: Any, taps: Any, error: float, rate: float, out: Any) -> None:
    """Make four vectors of samples, which is 32, with one filter and its slope against the lag.

    The taps suit a place that is `error` samples before the first, and each later one lies `rate` further on.
    """
    sum_0 = sum_1 = sum_2 = sum_3 = splat(0)
    slope_0 = slope_1 = slope_2 = slope_3 = splat(0)
    for tap in range(taps.shape[0]):
        window = source[tap:]
        weight = splat(taps[tap, 0])
        weight_slope = splat(taps[tap, 1])
        values_0 = load(window, 0)
        values_1 = load(window, 1)
        values_2 = load(window, 2)
        values_3 = load(window, 3)
        sum_0 = sum_0 + weight * values_0
        sum_1 = sum_1 + weight * values_1
        sum_2 = sum_2 + weight * values_2
        sum_3 = sum_3 + weight * values_3
        slope_0 = slope_0 + weight_slope * values_0
        slope_1 = slope_1 + weight_slope * values_1
        slope_2 = slope_2 + weight_slope * values_2
        slope_3 = slope_3 + weight_slope * values_3
    # The output is borrowed to build the vector of the first lanes' errors.
    for lane in range(_LANES):
        out[lane] = error + rate * lane
    errors = load(out, 0)
    step = splat(_LANES * rate)
    store(out, 0, sum_0 + errors * slope_0)
    store(out, 1, sum_1 + (errors + step) * slope_1)
    store(out, 2, sum_2 + (errors + step + step) * slope_2)
    store(out, 3, sum_3 + (errors + step + step + step) * slope_3)


@compiled
def resample_rows(
    source: Any, source_start: int, source_stride: int, lags: Any, cell: float, filters: Any,
    start: int, stride: int, out: Any, block: Any,
) -> None:  # fmt: skip
    """Fill row i of `out`, which begins at sample start + i * stride, from the like row of `source`.

    Sample j is the source's at j plus a lag, of which `lags` has the cubic in each `cell` of samples. The blocks
    lie on a fixed grid, so that a sample is the same however it is read. `block` is room for one of them.
    """
    size = block.size
    fractions = filters.shape[0]
    for row in range(out.shape[0]):
        samples = out[row]
        low = start + row * stride
        for first in range(low - low % size, low + samples.size, size):
            # The lag at the middle of the block, and how much it changes from one sample to the next.
            place = (first + (size - 1) / 2) / cell
            terms = lags[int(place)]
            x = place - int(place)
            lag = ((terms[3] * x + terms[2]) * x + terms[1]) * x + terms[0]
            rate = ((3 * terms[3] * x + 2 * terms[2]) * x + terms[1]) / cell
            # The lag is whole samples, the fraction of the nearest filter, and an error that its slope makes up.
            whole, nearest = divmod(math.floor(lag * fractions), fractions)
            error = lag - whole - (nearest + 0.5) / fractions - rate * (size - 1) / 2
            first_tap = first + whole - (filters.shape[1] // 2 - 1) - (source_start + row * source_stride)
            if low <= first and first + size <= low + samples.size:
                _interpolate(source[row, first_tap:], filters[nearest], error, rate, samples[first - low :])
            else:
                _interpolate(source[row, first_tap:], filters[nearest], error, rate, block)
                for sample in range(max(first, low), min(first + size, low + samples.size)):
                    samples[sample - low] = block[sample - first]
