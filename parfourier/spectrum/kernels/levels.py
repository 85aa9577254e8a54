"""The noise level of a stretch of spectrum, from medians pooled as widely as its shape allows."""

import math
from typing import Any

import numpy as np

from parfourier.native.compiler import compiled, inlined

# A run of cells is split when some part of it is this many standard errors off its power law.
_SPLIT_SIGMA = 4.2
# A fit may be as steep as this power law, or change ln(level) by the second number in a cell, if that is steeper.
_STEEPEST, _STEEPEST_PER_CELL = 8.0, 0.2
# Noise whose power law has a smaller index than this is white.
_MAX_FLAT_SLOPE = 0.5
_LOG_2 = math.log(2)
# One octave of power, in the top half of a float64. A median is found to 1/256 of that.
_MANTISSA = 1 << 20
# A cell is whitened by one number if its level changes by less than this fraction across it.
_FLAT_CELL = 0.01


@inlined
def _power(amplitude: Any) -> float:
    return np.float64(amplitude.real) ** 2 + np.float64(amplitude.imag) ** 2


@compiled
def _log_median(bins: Any, keys: Any) -> tuple[float, float]:
    """The log of the mean power that the median implies, and the inverse of its variance."""
    size, zeros = bins.size, np.int32(0)
    for index in range(size):
        # The top half of a float64 sorts as the float does, and integers can be bisected.
        keys[index] = np.float64(_power(bins[index])).view(np.int64) >> 32
    low, high = np.int32(2**31 - 1), np.int32(0)
    for index in range(size):
        zeros += np.int32(keys[index] == 0)
        low = min(low, keys[index] if keys[index] else np.int32(2**31 - 1))
        high = max(high, keys[index])
    count = size - zeros
    if count == 0:
        return 0.0, 0.0
    rank = (count + 1) // 2
    while high - low > _MANTISSA >> 8:
        middle, below = np.int32(low + (high - low) // 2), np.int32(0)
        for index in range(size):
            below = np.int32(below + np.int32(keys[index] <= middle))
        low, high = (low, middle) if below - zeros >= rank else (middle, high)
    key = low + (high - low) // 2
    log_median = (key // _MANTISSA - 1023) * _LOG_2 + math.log(1 + key % _MANTISSA / _MANTISSA)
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
def _fit_power_law(cells: Any, first: int, last: int, levels: Any) -> bool:
    """Fit cells [first, last), rows of (log bin, log level, weight), and say whether the fit holds."""
    weight = x_sum = y_sum = xx = xy = 0.0
    for cell in range(first, last):
        weight += cells[cell, 2]
        x_sum += cells[cell, 2] * (cells[cell, 0] - cells[first, 0])
        y_sum += cells[cell, 2] * cells[cell, 1]
    if weight == 0:
        for cell in range(first, last):
            levels[cell, 0], levels[cell, 1], levels[cell, 2] = math.inf, 0, 1
        return True
    x_mean, y_mean, known = cells[first, 0] + x_sum / weight, y_sum / weight, 0
    for cell in range(first, last):
        xx += cells[cell, 2] * (cells[cell, 0] - x_mean) ** 2
        xy += cells[cell, 2] * (cells[cell, 0] - x_mean) * (cells[cell, 1] - y_mean)
        known += cells[cell, 2] > 0
    precision = 1 / xx if known > 1 else 0.0
    # The edge of a narrow feature is no power law, and following it would overshoot wildly within a cell.
    steepest = max(_STEEPEST, _STEEPEST_PER_CELL * (last - first) / max(cells[last - 1, 0] - cells[first, 0], 1e-300))
    slope = min(max(xy * precision, -steepest), steepest)
    for cell in range(first, last):
        x = cells[cell, 0] - x_mean
        levels[cell, 0] = y_mean + slope * x
        levels[cell, 1] = slope
        levels[cell, 2] = 1 / (1 / weight + x * x * precision)
        if abs(slope) > _MAX_FLAT_SLOPE:
            # Red noise is a power law for only about an octave, which at the lowest frequencies is a few bins.
            levels[cell, 2] = min(levels[cell, 2], math.exp(cells[cell, 0]))
    width = 1
    while width < last - first:
        for start in range(first, last, width):
            residual = weight = 0.0
            for cell in range(start, min(start + width, last)):
                residual += cells[cell, 2] * (cells[cell, 1] - levels[cell, 0])
                weight += cells[cell, 2]
            if residual**2 > _SPLIT_SIGMA**2 * weight:
                return False
        width *= 2
    return True


@compiled
def measure_levels(
    bins: Any, start: int, edges: Any, use_mean: int, independence: float, keys: Any, cells: Any, levels: Any
) -> None:
    """Fill `levels` with each cell's (log level at its centre, power-law slope, bins behind the estimate).

    Cell c is bins[edges[c]:edges[c + 1]], and bins[0] is Fourier bin `start`. Bins that are exactly zero
    have been zapped. With gaps, only a fraction `independence` of the bins are independent.
    """
    count = edges.size - 1
    for cell in range(count):
        part = bins[edges[cell] : edges[cell + 1]]
        level, weight = _log_mean(part) if use_mean else _log_median(part, keys)
        weight = max(weight * independence, min(weight, 1.0))
        cells[cell, 0] = math.log(start + (edges[cell] + edges[cell + 1] - 1) / 2)
        cells[cell, 1] = level + 0.5 / weight if weight else 0.0
        cells[cell, 2] = weight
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
                part[index] *= np.float32(scale * ((first + index) / centre) ** (-0.5 * slope))
            scale = np.float32(1)
        peak = np.int32(0)
        for index in range(part.size):
            real, imag = part[index].real * scale, part[index].imag * scale
            part[index] = complex(real, imag)
            peak = max(peak, np.float32(real * real + imag * imag).view(np.int32))
        peaks[cell] = np.int32(peak).view(np.float32)
