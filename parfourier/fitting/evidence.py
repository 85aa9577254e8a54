"""How much likelier some powers are with a signal in them than with noise alone, in nats.

Every score is built from this. Amplitudes are grouped in bands of up to an octave, and those of one band are taken to be Gaussian
with one variance, which can only fall from one band to the next. So a strong amplitude must pay for all the empty
ones before it, and each pays ln of its variance for being fitted.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

# The nats that each octave pays for having variances of its own.
_OCTAVE_COST = 1.5
# A band's mean power counts for no more than this many times what its median implies, so lone lines stand out.
_MAX_MEAN_OVER_MEDIAN = 1.5


class Evidence(NamedTuple):
    """What a falling spectrum makes of rows of powers.

    Attributes:
        nats: for each row, ln of the likelihood ratio less its costs; 0 where noise alone does better.
        levels: the power that is expected of each amplitude, noise included; 1 where there is only noise.
    """

    nats: np.ndarray
    levels: np.ndarray


@cache
def _bands(count: int, first: int, steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where each band of `count` amplitudes starts, its size and its cost. There are `steps` bands to an octave."""
    starts = np.unique(np.rint(first * 2 ** (np.arange(steps * count.bit_length()) / steps)).astype(int))
    # A short last band would have a poor mean, so it joins the one before.
    starts = np.append(0, starts[starts * 2 ** (0.3 / steps) <= count])
    ends = np.append(starts[1:], count)
    octaves = np.diff(np.log2(ends), prepend=math.log2(ends[0]) - 1)
    return starts, ends - starts, _OCTAVE_COST * octaves


@cache
def _is_ordered(count: int) -> np.ndarray:
    return np.arange(count)[:, None] <= np.arange(count)


def _falling_means(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The mean of each band, pooled with its neighbours wherever the means would rise (isotonic regression)."""
    sums_to = np.cumsum(sums, axis=-1)
    counts_to = np.cumsum(counts, axis=-1)
    # These are indexed by (row, first band, last band).
    pooled_sums = sums_to[..., None, :] - (sums_to - sums)[..., None]
    pooled_counts = counts_to[..., None, :] - (counts_to - counts)[..., None]
    is_run = _is_ordered(sums.shape[-1])
    means = pooled_sums / np.maximum(pooled_counts, 1e-9)
    highest_beyond = np.maximum.accumulate(means[..., ::-1], axis=-1)[..., ::-1]
    return np.where(is_run, highest_beyond, np.inf).min(axis=-2)


def _median_levels(powers: np.ndarray, starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The mean power that each band's median implies."""
    bands = zip(starts.tolist(), sizes.tolist(), strict=True)
    medians = [np.sort(powers[:, start : start + size], axis=1)[:, size // 2] for start, size in bands]
    return np.transpose(medians) / math.log(2)


def falling_evidence(
    powers: np.ndarray, noise: np.ndarray, cost: float, first: int = 1, steps: int = 1, ignores_lines: bool = False
) -> Evidence:
    """The evidence that each row of `powers` has an excess which falls off along it.

    Args:
        noise: the power that noise gives each amplitude: 1, or less for one that the data hardly hold.
        cost: the nats that any excess must pay.
        first: how many amplitudes the first band has.
        steps: how many bands there are to an octave.
        ignores_lines: whether the excess must fill its bands.
    """
    starts, sizes, band_costs = _bands(powers.shape[1], first, steps)
    sums = np.add.reduceat(powers, starts, axis=1, dtype=float)
    counts = np.add.reduceat(noise, starts, axis=-1, dtype=float)
    filling = sums
    if ignores_lines:
        filling = np.minimum(sums, _MAX_MEAN_OVER_MEDIAN * counts * _median_levels(powers / noise, starts, sizes))
    levels = np.maximum(_falling_means(filling, counts), 1)
    explained = 1 - 1 / levels
    prices = counts * np.log(levels) + band_costs
    totals = np.cumsum(filling * explained - prices, axis=1)
    is_used = np.arange(starts.size) <= totals.argmax(axis=1)[:, None]
    is_used &= totals.max(axis=1, keepdims=True) > cost
    nats = np.sum(sums * explained - prices, axis=1, where=is_used) - cost
    return Evidence(np.maximum(nats, 0), np.repeat(np.where(is_used, levels, 1), sizes, axis=1))


def parameter_cost(power: float, count: float = 1) -> float:
    """The nats that `count` real parameters of a signal pay for being measured as well as this power allows."""
    return count * math.log1p(power) / 2
