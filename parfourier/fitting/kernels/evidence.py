"""The evidence for a spectrum that falls, which every fit asks for several times."""

import math
from typing import Any

from parfourier.native.compiler import compiled

# The rows of the work space: each band's summed power, its noise, the power that fills it, and its level. The last
# three hold the runs of bands that are pooled: their filling power, their noise and their first band.
_SUMS, _COUNTS, _FILLING, _LEVELS, _RUN_SUMS, _RUN_COUNTS, _RUN_STARTS = range(7)
# A median is found to within this factor by bisection.
_MEDIAN_PRECISION = 1.02


@compiled
def _capped_by_median(powers: Any, noise: Any, mean: float, max_ratio: float) -> float:
    """A mean power, or `max_ratio` times the mean that the median implies if that is less.

    The median of noise powers is ln 2 times their mean. It is found by bisection, since a kernel cannot allocate.
    """
    high = mean * math.log(2) / max_ratio
    low = 0.0
    trial = high
    # A level below 1 is as good as 1.
    while high > max(low * _MEDIAN_PRECISION, math.log(2) / max_ratio):
        below = 0
        for index in range(powers.size):
            below += powers[index] < trial * noise[index]
        if below > powers.size // 2:
            high = trial
        else:
            low = trial
        trial = (low + high) / 2
    return high * max_ratio / math.log(2)


@compiled
def _pool_rising_bands(work: Any) -> None:
    """Give each band its mean, pooled with its neighbours wherever the means would rise (isotonic regression)."""
    bands = work.shape[1]
    sums, counts, starts = work[_RUN_SUMS], work[_RUN_COUNTS], work[_RUN_STARTS]
    runs = 0
    for band in range(bands):
        sums[runs] = work[_FILLING, band]
        counts[runs] = work[_COUNTS, band]
        starts[runs] = band
        while runs and sums[runs] * counts[runs - 1] >= sums[runs - 1] * counts[runs]:
            sums[runs - 1] += sums[runs]
            counts[runs - 1] += counts[runs]
            runs -= 1
        runs += 1
    for run in range(runs):
        end = int(starts[run + 1]) if run + 1 < runs else bands
        for band in range(int(starts[run]), end):
            work[_LEVELS, band] = max(sums[run] / max(counts[run], 1e-9), 1.0)


@compiled
def falling_levels(
    powers: Any, noise: Any, edges: Any, band_costs: Any, cost: float, max_ratio: float, work: Any, nats: Any,
    levels: Any,
) -> None:  # fmt: skip
    """Fill `nats` and `levels` as `fitting.evidence.Evidence` has them. `noise` has one row, or one a row.

    Band b is columns edges[b] to edges[b + 1]. If `max_ratio` is not 0, it caps each band's mean by its median.
    """
    for row in range(powers.shape[0]):
        row_noise = noise[row % noise.shape[0]]
        for band in range(band_costs.size):
            first, end = edges[band], edges[band + 1]
            total = count = 0.0
            for column in range(first, end):
                total += powers[row, column]
                count += row_noise[column]
            work[_SUMS, band] = work[_FILLING, band] = total
            work[_COUNTS, band] = count
            if max_ratio and total > count:
                mean = _capped_by_median(powers[row, first:end], row_noise[first:end], total / count, max_ratio)
                work[_FILLING, band] = mean * count
        _pool_rising_bands(work)

        # The bands that pay are chosen by what fills them, and are then credited with all their power.
        bands_used = 0
        best_filled = cost
        filled = explained = nats[row] = 0.0
        for band in range(band_costs.size):
            level = work[_LEVELS, band]
            price = work[_COUNTS, band] * math.log(level) + band_costs[band]
            filled += work[_FILLING, band] * (1 - 1 / level) - price
            explained += work[_SUMS, band] * (1 - 1 / level) - price
            if filled > best_filled:
                bands_used = band + 1
                best_filled = filled
                nats[row] = explained - cost
        for band in range(band_costs.size):
            for column in range(edges[band], edges[band + 1]):
                levels[row, column] = work[_LEVELS, band] if band < bands_used else 1.0
