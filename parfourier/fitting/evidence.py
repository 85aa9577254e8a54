"""How much likelier some powers are with a signal in them than with noise alone, in nats.

Every score is built from this. Amplitudes are grouped in bands of up to an octave. Those of one band are taken to be
Gaussian with one variance, which can only fall from each band to the next. So a strong amplitude must pay for all
the empty ones before it, and each pays ln of its variance for being fitted.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from parfourier.native import Kernel

_falling_levels = Kernel("fitting.kernels.evidence", "falling_levels")
# The nats that each octave pays for having variances of its own.
_OCTAVE_COST = 1.5
# A band's mean power counts for no more than this many times what its median implies, so lone lines stand out.
_MAX_MEAN_OVER_MEDIAN = 1.5
# The rows of work space that the kernel needs for each band.
_WORK_ROWS = 7


class Evidence(NamedTuple):
    """What a falling spectrum makes of rows of powers.

    Attributes:
        nats: for each row, ln of the likelihood ratio less its costs; 0 where noise alone does better.
        levels: the power that is expected of each amplitude, noise included; 1 where there is only noise.
    """

    nats: np.ndarray
    levels: np.ndarray


@cache
def _bands(count: int, first: int, bands_per_octave: int) -> tuple[np.ndarray, np.ndarray]:
    """The edges of the bands of `count` amplitudes, and their costs in nats. The first band has `first` amplitudes."""
    octaves_up = np.arange(bands_per_octave * count.bit_length()) / bands_per_octave
    starts = np.unique(np.rint(first * 2**octaves_up).astype(int))
    # A short last band would have a poor mean, so it joins the one before.
    starts = np.append(0, starts[starts * 2 ** (0.3 / bands_per_octave) <= count])
    ends = np.append(starts[1:], count)
    octaves = np.diff(np.log2(ends), prepend=math.log2(ends[0]) - 1)
    return np.append(starts, count), _OCTAVE_COST * octaves


def falling_evidence(
    powers: np.ndarray,
    noise: np.ndarray,
    cost: float,
    first: int = 1,
    bands_per_octave: int = 1,
    ignores_lines: bool = False,
) -> Evidence:
    """The evidence that each row of `powers` has an excess which falls off along it.

    Args:
        noise: the power that noise gives each amplitude: 1, or less for one that the data hardly hold.
        cost: the nats that any excess must pay.
        first: how many amplitudes the first band has.
        bands_per_octave: how many bands there are to an octave.
        ignores_lines: whether the excess must fill its bands.
    """
    edges, band_costs = _bands(powers.shape[1], first, bands_per_octave)
    evidence = Evidence(np.empty(len(powers)), np.empty(powers.shape))
    noise = np.ascontiguousarray(noise, float).reshape(-1, powers.shape[1])
    max_ratio = _MAX_MEAN_OVER_MEDIAN if ignores_lines else 0.0
    work = np.empty((_WORK_ROWS, band_costs.size))
    _falling_levels(
        np.ascontiguousarray(powers, float), noise, edges, band_costs, float(cost), max_ratio, work, *evidence
    )
    return evidence


def parameter_cost(power: float, count: float = 1) -> float:
    """The nats that `count` real parameters of a signal pay for being measured as well as this power allows."""
    return count * math.log1p(power) / 2
