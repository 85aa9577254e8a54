"""The noise level of a stretch of spectrum, from medians pooled as widely as its shape allows."""

import math
from typing import Any

import numpy as np

from parfourier.native.compiler import compiled, inlined
from parfourier.native.simd import SHORT_LANES, count_at_most, load

# A run of cells is split when some part of it is this many standard errors off its power law.
_SPLIT_SIGMA = 4.2
# A fit may be as steep as this power law, or change ln(level) by the second number in a cell, if that is steeper.
_STEEPEST, _STEEPEST_PER_CELL = 8.0, 0.2
# Noise whose power law has a smaller index than this is white.
_MAX_FLAT_SLOPE = 0.5
_LOG_2 = math.log(2)
# A median is found to this many steps in an octave of power, which are the top 8 bits of a float64's mantissa.
_STEPS = 256
_LOW_BITS = 44
_EXPONENT_BIAS = 1023
# In 16 bits, 0 stands for a zapped bin, this for the highest power, and one more for the lanes beyond the last bin.
_HIGHEST = 0xFFFE
# The median of noise lies within this many steps of its highest power.
_USUAL_DEPTH = 4 * _STEPS
# A cell is whitened by one number if its level changes by less than this fraction across it.
_FLAT_CELL = 0.01


@inlined
def _power(amplitude: Any) -> float:
    return np.float64(amplitude.real) ** 2 + np.float64(amplitude.imag) ** 2


@inlined
def _at_most(keys: Any, vectors: int, limit: int) -> int:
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
    origin = np.int32(top - _HIGHEST)
    vectors = (bins.size + SHORT_LANES - 1) // SHORT_LANES
    for index in range(bins.size):
        keys[index] = max(np.int32(steps[index] - origin), np.int32(1)) if steps[index] else np.int32(0)
    for index in range(bins.size, vectors * SHORT_LANES):
        keys[index] = _HIGHEST + 1
    zeros = _at_most(keys, vectors, np.intp(0))
    count = bins.size - zeros
    if count == 0:
        return 0.0, 0.0
    rank = (count + 1) // 2
    low = np.intp(_HIGHEST - _USUAL_DEPTH)
    width = np.intp(_USUAL_DEPTH)
    if _at_most(keys, vectors, low) >= zeros + rank:
        low = np.intp(0)
        width = np.intp(1 << 16)
    while width > 1:
        width //= 2
        low += width * (_at_most(keys, vectors, low + width) < zeros + rank)
    octave, step = divmod(origin + low + 1, _STEPS)
    log_median = (octave - _EXPONENT_BIAS) * _LOG_2 + math.log(1 + (step + 0.5) / _STEPS)
    # The mean and variance of that order statistic of unit exponentials.
    mean = math.log((count + 0.5) / (count - rank + 0.5))
    variance = (1 / (count - rank + 0.5) - 1 / (count + 0.5)) / mean**2
    return log_median - math.log(mean), 1 / variance


@compiled
def _log_mean(bins: Any) -> tuple[float, float]:
    power, count = 0.0, 0
    for index in range(bins.size):
        power += _power(bins[index])
        count += _power(bins[index]) > 0
    return (math.log(power / count), float(count)) if count else (0.0, 0.0)


@compiled
def _has_no_bump(residuals: Any, weights: Any, count: int) -> bool:
    """Whether weighted residuals are those of noise: singly, in pairs, in fours and so on. Both arrays are spoilt."""
    while count > 1:
        for run in range(count):
            if residuals[run] ** 2 > _SPLIT_SIGMA**2 * weights[run]:
                return False
        for run in range(count):
            is_second = run & 1
            residuals[run >> 1] = residuals[run] + (residuals[run >> 1] if is_second else 0.0)
            weights[run >> 1] = weights[run] + (weights[run >> 1] if is_second else 0.0)
        count = (count + 1) >> 1
    return True


@compiled
def _fit_power_law(cells: Any, first: int, last: int, levels: Any) -> bool:
    """Fit cells [first, last), and say whether the fit holds.

    The rows of `cells` are their log bins, log levels and weights, and then two of scratch.
    """
    log_bins = cells[0, first:last]
    log_levels = cells[1, first:last]
    weights = cells[2, first:last]
    count = last - first
    weight = x_sum = y_sum = xx = xy = 0.0
    for cell in range(count):
        weight += weights[cell]
        x_sum += weights[cell] * (log_bins[cell] - log_bins[0])
        y_sum += weights[cell] * log_levels[cell]
    if weight == 0:
        for cell in range(first, last):
            levels[cell, 0], levels[cell, 1], levels[cell, 2] = math.inf, 0, 1
        return True
    x_mean = log_bins[0] + x_sum / weight
    y_mean = y_sum / weight
    known = 0
    for cell in range(count):
        xx += weights[cell] * (log_bins[cell] - x_mean) ** 2
        xy += weights[cell] * (log_bins[cell] - x_mean) * (log_levels[cell] - y_mean)
        known += weights[cell] > 0
    precision = 1 / xx if known > 1 else 0.0
    # The edge of a narrow feature is no power law, and following it would overshoot wildly within a cell.
    steepest = max(_STEEPEST, _STEEPEST_PER_CELL * count / max(log_bins[count - 1] - log_bins[0], 1e-300))
    slope = min(max(xy * precision, -steepest), steepest)
    for cell in range(count):
        x = log_bins[cell] - x_mean
        own = levels[first + cell]
        own[0] = y_mean + slope * x
        own[1] = slope
        own[2] = 1 / (1 / weight + x * x * precision)
        if abs(slope) > _MAX_FLAT_SLOPE:
            # Red noise is a power law for only about an octave, which at the lowest frequencies is a few bins.
            own[2] = min(own[2], math.exp(log_bins[cell]))
        cells[3, cell] = weights[cell] * (log_levels[cell] - own[0])
        cells[4, cell] = weights[cell]
    return _has_no_bump(cells[3], cells[4], count)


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
        part = bins[edges[cell] : edges[cell + 1]]
        level, weight = _log_mean(part) if use_mean else _log_median(part, scratch.steps, scratch.keys)
        weight = max(weight * independence, min(weight, 1.0))
        cells[0, cell] = math.log(start + (edges[cell] + edges[cell + 1] - 1) / 2)
        cells[1, cell] = level + 0.5 / weight if weight else 0.0
        cells[2, cell] = weight
    first: Any = np.intp(0)
    while first < count:
        # The runs are the nodes of a binary tree: try the largest that starts here, then its halves.
        width = first & -first if first else 1 << 30
        # The very first cell must have a slope, which takes two.
        while not _fit_power_law(cells, first, min(first + width, count), levels) and (width > 2 or start or first):
            width //= 2
        first += width


@compiled
def whiten_cells(bins: Any, start: int, edges: Any, levels: Any, peaks: Any) -> None:
    """Divide the bins by the root of their level, and note each cell's highest power."""
    for cell in range(edges.size - 1):
        part = bins[edges[cell] : edges[cell + 1]]
        first, slope = start + edges[cell], levels[cell, 1]
        centre = first + (part.size - 1) / 2
        scale = np.float32(math.exp(-0.5 * levels[cell, 0]))
        if abs(slope) * part.size > _FLAT_CELL * centre:
            for index in range(part.size):
                own = np.float32(scale * ((first + index) / centre) ** (-0.5 * slope))
                part[index] = complex(part[index].real * own, part[index].imag * own)
            scale = np.float32(1)
        peak = np.int32(0)
        for index in range(part.size):
            real, imag = part[index].real * scale, part[index].imag * scale
            part[index] = complex(real, imag)
            peak = max(peak, np.float32(real * real + imag * imag).view(np.int32))
        peaks[cell] = np.int32(peak).view(np.float32)
