"""The statistics of short blocks of samples, and what they usually are in one series."""

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np

from parfourier.native import Kernel
from parfourier.sources import Storage

_block_moments = Kernel("preparation.kernels", "block_moments")
# Bursts too faint for any one sample to show are sought in the means of groups of this many.
GROUP_SAMPLES = 16
# The usual statistics come from up to this many blocks, spread evenly over the series.
_EXCERPTS = 192
# A series is cleaned only if this many of those blocks vary, and lie outside the gaps.
_MIN_USABLE_EXCERPTS = 12
# The chance that a clean series of Gaussian noise has anything removed.
_FALSE_CHANCE = 0.01
# That chance is shared among this many tests for outliers: above and below, among samples and among groups.
_OUTLIER_TESTS = 4


class Moments:
    """The moments of each block of `size` float32 values, which must be followed by one value more.

    Attributes:
        mean, variance, third: the mean, and the second and third moments about it.
        above, below: the furthest that a value lies from the mean on each side.
        group_means: the mean of each group of values, and the last of them again.
        group_roughness: the mean square step from one value to the next in each group, which is 0 if it is flat.
    """

    def __init__(self, values: np.ndarray, size: int) -> None:
        self.values = values
        self.size = size
        n_blocks = values.size // size
        n_groups = n_blocks * size // GROUP_SAMPLES
        self.group_means = np.empty(n_groups + 1, np.float32)
        self.group_roughness = np.empty(n_groups, np.float32)
        out = np.empty((n_blocks, 5))
        _block_moments(values, size, out, self.group_means, self.group_roughness)
        self.group_means[-1] = self.group_means[-2]
        self.mean, self.variance, self.third, self.above, self.below = out.T

    @property
    def blocks(self) -> np.ndarray:
        """A view of the values with a block in each row."""
        return self.values[:-1].reshape(-1, self.size)

    @property
    def roughness(self) -> np.ndarray:
        """The mean square step from one value to the next in each block, which red noise hardly touches."""
        return self.group_roughness.reshape(self.mean.size, -1).mean(axis=1)

    def of_groups(self) -> "Moments | None":
        """The moments of the group means in each block, or None unless those make whole groups themselves."""
        return None if self.size % GROUP_SAMPLES**2 else Moments(self.group_means, self.size // GROUP_SAMPLES)


def broadband_power(blocks: np.ndarray) -> np.ndarray:
    """The median of each row's power spectrum: a measure of noise that tones, pulses and drifts do not raise."""
    taper = np.hanning(blocks.shape[1]).astype(np.float32)
    powers = np.abs(np.fft.rfft((blocks - blocks.mean(axis=1, keepdims=True)) * taper)[:, 1:]) ** 2
    middle = powers.shape[1] // 2
    return np.partition(powers, middle)[:, middle].astype(float)


def quantile(values: np.ndarray, fraction: float) -> float:
    """The value that this fraction of the others lie below. numpy's own takes 20 ms to import what it needs."""
    return float(np.sort(values)[min(int(fraction * values.size), values.size - 1)])


@dataclass(frozen=True)
class Limits:
    """How far values may lie from their local level before they are outliers.

    Attributes:
        deviations: the limit in units of the scatter, for Gaussian noise.
        scatter: the usual rms within a block.
        skew: what is added above, if positive, or below, if negative. That allows for the long tail of photon
            counts, and for a pulsar that is fast enough to have pulses in most blocks.
    """

    deviations: float
    scatter: float
    skew: float

    @classmethod
    def of(cls, moments: Moments, count: int) -> "Limits":
        """The limits for a series of `count` values, from the moments of some typical blocks."""
        deviations = -NormalDist().inv_cdf(_FALSE_CHANCE / (_OUTLIER_TESTS * count))
        varies = moments.variance > 0
        if not varies.any():
            return cls(deviations, math.inf, 0.0)
        variance = moments.variance[varies]
        # The first term of the Cornish-Fisher series for a quantile.
        skew = quantile(moments.third[varies] / variance, 0.5) * (deviations**2 - 1) / 6
        return cls(deviations, math.sqrt(quantile(variance, 0.5)), skew)


def _usable_excerpts(samples: Storage, block_size: int, gaps: np.ndarray) -> np.ndarray:
    """Blocks from all along a series, a row each, without any that are flat, are not finite or touch a gap."""
    count = min(_EXCERPTS, samples.size // block_size)
    stride = (samples.size - block_size) // max(count - 1, 1)
    excerpts = np.empty((count, block_size))
    samples.read_rows(0, stride, excerpts)
    starts = stride * np.arange(count)
    # A block is whole if every gap that begins before its end is over by its start.
    is_whole = np.searchsorted(gaps[:, 0], starts + block_size) == np.searchsorted(gaps[:, 1], starts, "right")
    return excerpts[is_whole & (np.ptp(excerpts, axis=1) > 0) & np.isfinite(excerpts).all(axis=1)]


class UsualNoise:
    """What the blocks of one series are usually like. Every rank works it out from the same excerpts.

    Attributes:
        offset: a typical value, which is taken off samples before they are rounded to float32.
        is_known: whether there were enough blocks that vary, outside the gaps, to judge by.
    """

    def __init__(self, samples: Storage, block_size: int, gaps: np.ndarray) -> None:
        self.block_size = block_size
        self._count = samples.size
        excerpts = _usable_excerpts(samples, block_size, gaps)
        self.is_known = len(excerpts) >= _MIN_USABLE_EXCERPTS
        self.offset = float(np.float32(quantile(excerpts[:, 0], 0.5))) if len(excerpts) else 0.0
        if self.is_known:
            values = np.append(excerpts, excerpts[-1, -1]) - self.offset
            self._moments = Moments(values.astype(np.float32), block_size)

    @cached_property
    def limits(self) -> Limits:
        """The limits on single samples."""
        return Limits.of(self._moments, self._count)

    @cached_property
    def group_limits(self) -> Limits:
        """The limits on the means of groups."""
        groups = self._moments.of_groups()
        assert groups is not None
        return Limits.of(groups, self._count // GROUP_SAMPLES)

    @cached_property
    def _quiet(self) -> np.ndarray:
        """The excerpts that stand for the quiet part of the series, which may be less than half of it."""
        roughness = self._moments.roughness
        return np.flatnonzero(roughness <= 2 * quantile(roughness, 0.25))

    @cached_property
    def roughness(self) -> float:
        """The mean square step between quiet samples."""
        return quantile(self._moments.roughness[self._quiet], 0.5)

    @cached_property
    def broadband(self) -> float:
        """The `broadband_power` of quiet blocks."""
        return quantile(broadband_power(self._moments.blocks[self._quiet]), 0.5)

    @cached_property
    def level(self) -> float:
        """The mean of quiet blocks, offset included."""
        return self.offset + quantile(self._moments.mean[self._quiet], 0.5)

    @cached_property
    def is_never_negative(self) -> bool:
        """Whether the samples could be a brightness."""
        return self.level > 0 and bool(self._moments.blocks[self._quiet].min() + self.offset >= 0)

    @property
    def is_counts(self) -> bool:
        """Whether the noise has about the variance of its mean, as photon counts do."""
        # The roughness of white noise is twice its variance.
        return self.is_never_negative and self.level < self.roughness < 4 * self.level

    @cached_property
    def min_dropout_samples(self) -> float:
        """The length of a run of equal samples that is too long for chance, even where they are commonest."""
        repeated_fractions = np.mean(np.diff(self._moments.blocks) == 0, axis=1)
        repeat_chance = max(quantile(repeated_fractions, 0.9), 1e-9)
        return 1 + math.log(_FALSE_CHANCE / self._count) / math.log(repeat_chance)
