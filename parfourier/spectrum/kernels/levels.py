"""The noise level of a stretch of spectrum, from medians pooled as widely as its shape allows."""

import math
from typing import Any

import numpy as np

from parfourier.native.compiler import compiled, inlined
from parfourier.native.simd import SHORT_LANES, count_at_most, load

# A run of cells is split when some part of it is more than this many standard errors off its power law.
_MAX_RESIDUAL_SIGMA = 4.2
# The steepest power law that is fitted, unless `_MAX_LOG_CHANGE_PER_CELL` allows a steeper one.
_MAX_SLOPE = 8.0
# A fit may always change ln(level) by this much from one cell to the next.
_MAX_LOG_CHANGE_PER_CELL = 0.2
# Noise whose power law has a smaller index than this is white.
_MAX_FLAT_SLOPE = 0.5
# A cell is whitened by one number if its level changes by less than this fraction across it.
_MAX_FLAT_CHANGE = 0.01
# A power of two that is above the number of cells in any chunk.
_ALL_CELLS = 1 << 30

_LOG_2 = math.log(2)
# A median is found to this many steps in an octave of power, which are the top 8 bits of a float64's mantissa.
_STEPS_PER_OCTAVE = 256
# The bits of that mantissa, of 52 in all, that lie below a step.
_LOW_BITS = 44
# What IEEE 754 adds to the exponent of a float64.
_EXPONENT_BIAS = 1023
# The 16-bit key of a cell's highest power. A zapped bin has 0, and the lanes beyond the last bin have one more.
_HIGHEST_KEY = 0xFFFE
# The median of noise lies within this many steps of its highest power.
_USUAL_DEPTH_STEPS = 4 * _STEPS_PER_OCTAVE

# The columns of a level table, as in spectrum/levels.py.
_LOG_LEVEL, _SLOPE, _BINS_BEHIND = range(3)
# The rows of `cells`. The first three hold each cell's ln of its middle bin, ln of its level, and the inverse variance
# of that. The last two are scratch.
_LOG_BINS, _LOG_LEVELS, _WEIGHTS, _RESIDUALS, _RESIDUAL_WEIGHTS = range(5)


@inlined
def _power(amplitude: Any) -> float:
    return np.float64(amplitude.real) ** 2 + np.float64(amplitude.imag) ** 2


@inlined
def _at_most(keys: Any, vectors: int, limit: int) -> int:
    """How many keys in the first `vectors` are no higher than `limit`."""
    count = 0
    for vector in range(vectors):
        count += count_at_most(load(keys, vector), np.uint16(limit))
    return count


@compiled
def _log_median(bins: Any, steps: Any, keys: Any) -> tuple[float, float]:
    """The log of the mean power that the median implies, and the inverse of its variance."""
    top = np.int32(0)
    for index in range(bins.size):
        # The top bits of a float64 sort as the float does, and integers can be bisected.
        steps[index] = np.float64(_power(bins[index])).view(np.int64) >> _LOW_BITS
        top = max(top, steps[index])
    # Counted from this origin, the steps fit in 16 bits.
    origin = np.int32(top - _HIGHEST_KEY)
    vectors = (bins.size + SHORT_LANES - 1) // SHORT_LANES
    for index in range(bins.size):
        keys[index] = max(np.int32(steps[index] - origin), np.int32(1)) if steps[index] else np.int32(0)
    for index in range(bins.size, vectors * SHORT_LANES):
        keys[index] = _HIGHEST_KEY + 1
    zapped = _at_most(keys, vectors, np.intp(0))
    count = bins.size - zapped
    if count == 0:
        return 0.0, 0.0

    # The median is the key of this rank, and lies above `low` by no more than `width`.
    rank = (count + 1) // 2
    low = np.intp(_HIGHEST_KEY - _USUAL_DEPTH_STEPS)
    width = np.intp(_USUAL_DEPTH_STEPS)
    if _at_most(keys, vectors, low) >= zapped + rank:
        low = np.intp(0)
        width = np.intp(1 << 16)
    while width > 1:
        width //= 2
        # A product needs no branch, which would be mispredicted half of the time.
        low += width * (_at_most(keys, vectors, low + width) < zapped + rank)
    octave, step = divmod(origin + low + 1, _STEPS_PER_OCTAVE)
    log_median = (octave - _EXPONENT_BIAS) * _LOG_2 + math.log(1 + (step + 0.5) / _STEPS_PER_OCTAVE)

    # The mean of that order statistic of unit exponentials, and the variance of its log.
    mean = math.log((count + 0.5) / (count - rank + 0.5))
    variance = (1 / (count - rank + 0.5) - 1 / (count + 0.5)) / mean**2
    return log_median - math.log(mean), 1 / variance


@compiled
def _log_mean(bins: Any) -> tuple[float, float]:
    """The log of the mean power of the bins that are not zapped, and the inverse of its variance."""
    power = 0.0
    count = 0
    for index in range(bins.size):
        power += _power(bins[index])
        count += _power(bins[index]) > 0
    return (math.log(power / count), float(count)) if count else (0.0, 0.0)


@compiled
def _has_no_bump(residuals: Any, weights: Any, count: int) -> bool:
    """Whether weighted residuals are those of noise: singly, in pairs, in fours and so on. Both arrays are spoilt."""
    while count > 1:
        for run in range(count):
            if residuals[run] ** 2 > _MAX_RESIDUAL_SIGMA**2 * weights[run]:
                return False
        # Neighbours are added in pairs, into the first half of each array.
        for run in range(count):
            is_second = run & 1
            residuals[run >> 1] = residuals[run] + (residuals[run >> 1] if is_second else 0.0)
            weights[run >> 1] = weights[run] + (weights[run >> 1] if is_second else 0.0)
        count = (count + 1) >> 1
    return True


@compiled
def _fit_power_law(cells: Any, first: int, end: int, levels: Any) -> bool:
    """Fit cells [first, end) with a straight line in log level against log bin, and say whether the fit holds."""
    log_bins = cells[_LOG_BINS, first:end]
    log_levels = cells[_LOG_LEVELS, first:end]
    weights = cells[_WEIGHTS, first:end]
    count = end - first
    total_weight = x_sum = y_sum = xx = xy = 0.0
    for cell in range(count):
        total_weight += weights[cell]
        x_sum += weights[cell] * (log_bins[cell] - log_bins[0])
        y_sum += weights[cell] * log_levels[cell]
    if total_weight == 0:
        # Every bin is zapped.
        for cell in range(first, end):
            levels[cell, _LOG_LEVEL] = math.inf
            levels[cell, _SLOPE] = 0
            levels[cell, _BINS_BEHIND] = 1
        return True

    x_mean = log_bins[0] + x_sum / total_weight
    y_mean = y_sum / total_weight
    measured = 0
    for cell in range(count):
        xx += weights[cell] * (log_bins[cell] - x_mean) ** 2
        xy += weights[cell] * (log_bins[cell] - x_mean) * (log_levels[cell] - y_mean)
        measured += weights[cell] > 0
    slope_variance = 1 / xx if measured > 1 else 0.0
    # The edge of a narrow feature is no power law, and following it would overshoot wildly within a cell.
    log_span = max(log_bins[count - 1] - log_bins[0], 1e-300)
    steepest = max(_MAX_SLOPE, _MAX_LOG_CHANGE_PER_CELL * count / log_span)
    slope = min(max(xy * slope_variance, -steepest), steepest)

    for cell in range(count):
        x = log_bins[cell] - x_mean
        row = levels[first + cell]
        row[_LOG_LEVEL] = y_mean + slope * x
        row[_SLOPE] = slope
        # A level from n bins has a variance of 1 / n in its log.
        row[_BINS_BEHIND] = 1 / (1 / total_weight + x * x * slope_variance)
        if abs(slope) > _MAX_FLAT_SLOPE:
            # Red noise is a power law for only about an octave, which at the lowest frequencies is a few bins.
            row[_BINS_BEHIND] = min(row[_BINS_BEHIND], math.exp(log_bins[cell]))
        cells[_RESIDUALS, cell] = weights[cell] * (log_levels[cell] - row[_LOG_LEVEL])
        cells[_RESIDUAL_WEIGHTS, cell] = weights[cell]
    return _has_no_bump(cells[_RESIDUALS], cells[_RESIDUAL_WEIGHTS], count)


@compiled
def measure_levels(
    bins: Any, start: int, edges: Any, use_mean: int, independence: float, scratch: Any, cells: Any, levels: Any
) -> None:
    """Fill `levels` with each cell's (log level at its centre, power-law slope, bins behind the estimate).

    Cell c is bins[edges[c]:edges[c + 1]], and bins[0] is Fourier bin `start`. Bins that are exactly zero
    have been zapped. With gaps, only a fraction `independence` of the bins are independent.
    """
    count = edges.size - 1
    for cell in range(count):
        cell_bins = bins[edges[cell] : edges[cell + 1]]
        log_level, weight = _log_mean(cell_bins) if use_mean else _log_median(cell_bins, scratch.steps, scratch.keys)
        weight = max(weight * independence, min(weight, 1.0))
        cells[_LOG_BINS, cell] = math.log(start + (edges[cell] + edges[cell + 1] - 1) / 2)
        # The log of an unbiased estimate is too low by half its variance.
        cells[_LOG_LEVELS, cell] = log_level + 0.5 / weight if weight else 0.0
        cells[_WEIGHTS, cell] = weight
    first: Any = np.intp(0)
    while first < count:
        # The runs are the nodes of a binary tree: try the largest that starts here, then its halves.
        width = first & -first if first else _ALL_CELLS
        # The very first cell must have a slope, which takes two.
        while not _fit_power_law(cells, first, min(first + width, count), levels) and (width > 2 or start or first):
            width //= 2
        first += width


@compiled
def whiten_cells(bins: Any, start: int, edges: Any, levels: Any, peaks: Any) -> None:
    """Divide the bins by the root of their level, and note each cell's highest power."""
    for cell in range(edges.size - 1):
        cell_bins = bins[edges[cell] : edges[cell + 1]]
        first = start + edges[cell]
        slope = levels[cell, _SLOPE]
        centre = first + (cell_bins.size - 1) / 2
        scale = np.float32(math.exp(-0.5 * levels[cell, _LOG_LEVEL]))
        if abs(slope) * cell_bins.size > _MAX_FLAT_CHANGE * centre:
            for index in range(cell_bins.size):
                bin_scale = np.float32(scale * ((first + index) / centre) ** (-0.5 * slope))
                cell_bins[index] = complex(cell_bins[index].real * bin_scale, cell_bins[index].imag * bin_scale)
            scale = np.float32(1)
        # Powers are compared by their bits, which sort as positive floats do.
        peak = np.int32(0)
        for index in range(cell_bins.size):
            real = cell_bins[index].real * scale
            imag = cell_bins[index].imag * scale
            cell_bins[index] = complex(real, imag)
            peak = max(peak, np.float32(real * real + imag * imag).view(np.int32))
        peaks[cell] = np.int32(peak).view(np.float32)
