"""Tell interference from the sky, by how a channel differs from its neighbours and from its own usual state.

A pulsar, however bright, adds about the same to neighbouring channels. So it is never the odd one out.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# A value is an outlier beyond this many standard deviations.
_OUTLIER_DEVIATIONS = 5.0
# The standard deviation of Gaussian noise over its median absolute deviation.
DEVIATION_PER_MAD = 1.4826
# A patch is compared with a group of channels, which is an eighth of the band within these limits.
_MIN_GROUP = 8
_MAX_GROUP = 32
# A patch of any width is masked if its noise power is this many times the usual, or that many times less.
_MAX_NOISE_RATIO = 2.0
# The same if its level is this many times the noise of one sample from that of the whole band.
_MAX_LEVEL_SHIFT = 2.0
# The logarithm of a variance from n steps in Gaussian noise scatters by the root of this over n.
_STEP_VARIANCE = 3.0
# A channel is judged without its patches if they are less than this share of it.
_MAX_PATCHED_SHARE = 0.4
# A channel is compared with the median of this many round it.
_NEIGHBOURS = 17
# The least scatter that is assumed between channels: in ln of their noise, and in their other symptoms.
_MIN_NOISE_SCATTER = 0.08
_MIN_SYMPTOM_SCATTER = 1e-3


class Interval(NamedTuple):
    """What a few hundred blocks of spectra show.

    Attributes:
        levels, variances: each channel's usual mean and noise power. They are NaN where it has no data.
        is_dead, is_patch: by (block, channel), whether it holds no data, and whether it holds interference.
        symptoms: rows of numbers for each channel that lasting interference raises.
    """

    levels: np.ndarray
    variances: np.ndarray
    is_dead: np.ndarray
    is_patch: np.ndarray
    symptoms: np.ndarray


def finite_median(values: np.ndarray, axis: int = -1) -> np.ndarray:
    """The median without the NaNs, or NaN if there is nothing else. numpy's own is several times slower."""
    ordered = np.sort(np.moveaxis(values, axis, -1).copy())
    count = np.count_nonzero(ordered == ordered, axis=-1, keepdims=True)
    middles = (np.take_along_axis(ordered, place, -1) for place in (np.maximum(count - 1, 0) // 2, count // 2))
    return np.sum([*middles], axis=0)[..., 0] / 2


def _deviation(offsets: np.ndarray) -> float:
    """The standard deviation of the bulk of some offsets from 0."""
    return DEVIATION_PER_MAD * float(finite_median(np.abs(offsets).ravel()))


def _among_neighbours(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each block and channel, the median of its group, and the lowest and highest of that and the two beside it."""
    blocks, channels = values.shape
    size = int(np.clip(channels // 8, _MIN_GROUP, _MAX_GROUP))
    # The last group is filled up with the channels before it.
    padded = np.pad(values, ((0, 0), (0, -channels % size)), "reflect")
    medians = finite_median(padded.reshape(blocks, -1, size))
    beside = sliding_window_view(np.pad(medians, ((0, 0), (1, 1)), "edge"), 3, axis=1)
    by_group = medians, np.fmin.reduce(beside, axis=2), np.fmax.reduce(beside, axis=2)
    own, lowest, highest = (np.repeat(part, size, axis=1)[:, :channels] for part in by_group)
    return own, lowest, highest


def _stands_out(values: np.ndarray, least_deviation: float) -> tuple[np.ndarray, np.ndarray]:
    """Which values lie far from those of their neighbours in frequency, and the offset of each."""
    own, lowest, highest = _among_neighbours(values)
    offsets = values - own
    limit = _OUTLIER_DEVIATIONS * np.fmax(_deviation(offsets[:: max(len(values) // 16, 1)]), least_deviation)
    return (values > highest + limit) | (values < lowest - limit), offsets


def judge_interval(statistics: np.ndarray, block: int) -> Interval:
    """From the `block_variances` of blocks of `block` spectra, by (statistic, block, channel)."""
    with np.errstate(all="ignore"):
        is_dead = ~np.isfinite(statistics).all(axis=0) | (statistics[1] <= 0)
        means, noise, *scatters = np.where(is_dead, np.nan, statistics)
        levels = finite_median(means, axis=0)
        variances = finite_median(noise, axis=0)
        shifts = (means - levels) / np.sqrt(variances)
        # While the whole band drifts, a few patches move a channel's median far. Its neighbours show by how much.
        biases = np.nan_to_num(finite_median(shifts - _among_neighbours(shifts)[0], axis=0))
        levels += biases * np.sqrt(variances)
        shifts -= biases
        log_ratios = np.log(noise / variances)

        has_odd_level, offsets = _stands_out(shifts, block**-0.5)
        has_odd_noise, _ = _stands_out(log_ratios, (_STEP_VARIANCE / block) ** 0.5)
        is_patch = has_odd_level | has_odd_noise | (np.abs(log_ratios) > np.log(_MAX_NOISE_RATIO))
        is_patch |= np.abs(shifts - finite_median(shifts)[:, None]) > _MAX_LEVEL_SHIFT

        # A carrier that is switched or modulated makes a channel vary more, on some time scale, than white noise does.
        # Patches are masked anyway, and count only in a channel that is mostly patches.
        is_spared = is_patch & (is_patch.mean(axis=0) < _MAX_PATCHED_SHARE)
        by_block = noise, *(scatter / noise for scatter in scatters), offsets**2
        symptoms = np.log([finite_median(np.where(is_spared, np.nan, own), axis=0) for own in by_block])
    return Interval(levels, variances, is_dead, is_patch, np.where(np.isfinite(symptoms), symptoms, np.nan))


def find_jammed(symptoms: np.ndarray) -> np.ndarray:
    """Which channels have a symptom far above their neighbours'. The first row is ln of the noise power."""
    is_jammed = np.zeros(symptoms.shape[1], bool)
    for number, row in enumerate(symptoms):
        neighbours = sliding_window_view(np.pad(row, _NEIGHBOURS // 2, "reflect"), _NEIGHBOURS)
        # A channel that is its own median would make the scatter look smaller than it is.
        excess = row - finite_median(np.delete(neighbours, _NEIGHBOURS // 2, axis=1))
        deviation = np.fmax(_deviation(excess), _MIN_SYMPTOM_SCATTER if number else _MIN_NOISE_SCATTER)
        is_jammed |= excess > _OUTLIER_DEVIATIONS * deviation
    return is_jammed
