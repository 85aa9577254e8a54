"""Tell interference from the sky, by how a channel differs from its neighbours and from its own usual state.

A pulsar, however bright, adds about the same to neighbouring channels. So it is never the odd one out.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# A value is an outlier beyond this number of standard deviations.
_OUTLIER_DEVIATIONS = 5.0
# The standard deviation of Gaussian noise over its median absolute deviation.
DEVIATION_PER_MAD = 1.4826
# A patch is compared with the group of channels that it lies in. The band is cut into about this number of groups.
_GROUPS = 8
# The fewest channels in a group.
_MIN_GROUP_CHANNELS = 8
# The most channels in a group.
_MAX_GROUP_CHANNELS = 32
# The scatter between channels is measured in about this number of an interval's blocks, which saves time.
_SAMPLED_BLOCKS = 16
# A patch of any width is masked if its noise power is above or below the usual by more than this factor.
_MAX_NOISE_RATIO = 2.0
# A patch of any width is masked if its level shifts by more than this beyond the whole band's, in units of the noise
# of one sample.
_MAX_LEVEL_SHIFT = 2.0
# The logarithm of a variance from n steps in Gaussian noise scatters by the root of this over n.
_LOG_VARIANCE_SCATTER = 3.0
# A channel is judged without its patches if they are less than this share of it.
_MAX_PATCHED_SHARE = 0.4
# A channel that may be jammed is compared with the others in a run of this number of channels round it.
_NEIGHBOURHOOD_CHANNELS = 17
# The least scatter that is assumed between channels in ln of their noise power.
_MIN_NOISE_SCATTER = 0.08
# The least scatter that is assumed between channels in each symptom but the noise power.
_MIN_SYMPTOM_SCATTER = 1e-3


class Interval(NamedTuple):
    """What a few hundred blocks of spectra show.

    Attributes:
        levels, variances: each channel's usual mean and noise power. They are NaN where it has no data.
        is_dead, is_patch: by (block, channel), whether it holds no data, and whether it holds interference.
        symptoms: by (symptom, channel), the logarithms of what lasting interference raises: the noise power, the
            scatter over that on three scales of time, and the squared offset from the neighbours' level.
    """

    levels: np.ndarray
    variances: np.ndarray
    is_dead: np.ndarray
    is_patch: np.ndarray
    symptoms: np.ndarray


def finite_median(values: np.ndarray, axis: int = -1) -> np.ndarray:
    """The median without the NaNs, or NaN if there is nothing else. numpy's own is several times slower."""
    # NaNs are sorted to the end, and are the only values that differ from themselves.
    ordered = np.sort(np.moveaxis(values, axis, -1).copy())
    count = np.count_nonzero(ordered == ordered, axis=-1, keepdims=True)
    lower = np.take_along_axis(ordered, np.maximum(count - 1, 0) // 2, -1)
    upper = np.take_along_axis(ordered, count // 2, -1)
    return (lower + upper)[..., 0] / 2


def _deviation(offsets: np.ndarray) -> float:
    """The standard deviation of the bulk of some offsets from 0."""
    return DEVIATION_PER_MAD * float(finite_median(np.abs(offsets).ravel()))


class _GroupMedians(NamedTuple):
    """By (block, channel): the median of the channel's group, and the extremes of that and the two beside it."""

    median: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray


def _group_medians(values: np.ndarray) -> _GroupMedians:
    """What the channels round each one have, for values by (block, channel)."""
    blocks, channels = values.shape
    group_size = int(np.clip(channels // _GROUPS, _MIN_GROUP_CHANNELS, _MAX_GROUP_CHANNELS))

    def by_channel(by_group: np.ndarray) -> np.ndarray:
        return np.repeat(by_group, group_size, axis=1)[:, :channels]

    # The last group is filled up with the channels before it.
    padded = np.pad(values, ((0, 0), (0, -channels % group_size)), "reflect")
    medians = finite_median(padded.reshape(blocks, -1, group_size))
    triples = sliding_window_view(np.pad(medians, ((0, 0), (1, 1)), "edge"), 3, axis=1)
    lowest = np.fmin.reduce(triples, axis=2)
    highest = np.fmax.reduce(triples, axis=2)
    return _GroupMedians(by_channel(medians), by_channel(lowest), by_channel(highest))


def _stands_out(values: np.ndarray, min_deviation: float) -> tuple[np.ndarray, np.ndarray]:
    """Which values lie far from those of their neighbours in frequency, and the offset of each."""
    groups = _group_medians(values)
    offsets = values - groups.median
    stride = max(len(values) // _SAMPLED_BLOCKS, 1)
    limit = _OUTLIER_DEVIATIONS * np.fmax(_deviation(offsets[::stride]), min_deviation)
    return (values > groups.highest + limit) | (values < groups.lowest - limit), offsets


def _levels_and_shifts(means: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's usual level, and each block's shift from it in units of the noise of one sample."""
    levels = finite_median(means, axis=0)
    shifts = (means - levels) / np.sqrt(variances)
    # While the whole band drifts, a few patches move a channel's median far. Its neighbours show by how much.
    biases = np.nan_to_num(finite_median(shifts - _group_medians(shifts).median, axis=0))
    levels += biases * np.sqrt(variances)
    shifts -= biases
    return levels, shifts


def _symptoms(noise: np.ndarray, scatters: list[np.ndarray], offsets: np.ndarray, is_patch: np.ndarray) -> np.ndarray:
    """An interval's `symptoms`, from values by (block, channel).

    A carrier that is switched or modulated makes a channel vary more, on some time scale, than white noise does.
    """
    # Patches are masked anyway, and count only in a channel that is mostly patches.
    is_left_out = is_patch & (is_patch.mean(axis=0) < _MAX_PATCHED_SHARE)
    measures = [noise, *(scatter / noise for scatter in scatters), offsets**2]
    medians = [finite_median(np.where(is_left_out, np.nan, measure), axis=0) for measure in measures]
    symptoms = np.log(medians)
    return np.where(np.isfinite(symptoms), symptoms, np.nan)


def judge_interval(statistics: np.ndarray, block: int) -> Interval:
    """Find the levels and the faults of some blocks of `block` spectra.

    `statistics` are their `block_variances`, by (statistic, block, channel).
    """
    with np.errstate(all="ignore"):
        step_variances = statistics[1]
        is_dead = ~np.isfinite(statistics).all(axis=0) | (step_variances <= 0)
        means, noise, *scatters = np.where(is_dead, np.nan, statistics)
        variances = finite_median(noise, axis=0)
        levels, shifts = _levels_and_shifts(means, variances)
        log_noise_ratios = np.log(noise / variances)

        # A narrow patch differs from the channels beside it.
        has_odd_level, offsets = _stands_out(shifts, block**-0.5)
        has_odd_noise, _ = _stands_out(log_noise_ratios, (_LOG_VARIANCE_SCATTER / block) ** 0.5)
        # A wide one does not, and must be strong to be seen.
        has_far_level = np.abs(shifts - finite_median(shifts)[:, None]) > _MAX_LEVEL_SHIFT
        has_far_noise = np.abs(log_noise_ratios) > np.log(_MAX_NOISE_RATIO)
        is_patch = has_odd_level | has_odd_noise | has_far_level | has_far_noise
        return Interval(levels, variances, is_dead, is_patch, _symptoms(noise, scatters, offsets, is_patch))


def find_jammed(symptoms: np.ndarray) -> np.ndarray:
    """Which channels have one of an interval's `symptoms` far above their neighbours'."""
    middle = _NEIGHBOURHOOD_CHANNELS // 2
    is_jammed = np.zeros(symptoms.shape[1], bool)
    for number, symptom in enumerate(symptoms):
        neighbourhoods = sliding_window_view(np.pad(symptom, middle, "reflect"), _NEIGHBOURHOOD_CHANNELS)
        # A channel that is its own median would make the scatter look smaller than it is.
        excess = symptom - finite_median(np.delete(neighbourhoods, middle, axis=1))
        min_deviation = _MIN_NOISE_SCATTER if number == 0 else _MIN_SYMPTOM_SCATTER
        is_jammed |= excess > _OUTLIER_DEVIATIONS * np.fmax(_deviation(excess), min_deviation)
    return is_jammed
