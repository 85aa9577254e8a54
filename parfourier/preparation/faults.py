"""Find the spikes, dropouts and noisy stretches in one piece of a series."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from parfourier.events.good_times import intersect, unite
from parfourier.preparation.blocks import GROUP_SAMPLES, Limits, Moments, UsualNoise, broadband_power, quantile
from parfourier.preparation.repairs import DROPOUT, GAP, NOISY, REPAIR, SPIKE, make_repairs, runs_of

# The local level is the median of this many blocks, so anything longer than half of that is left alone.
_LEVEL_BLOCKS = 5
# An outlier takes with it the neighbours that lie this many standard deviations out, which 1% of noise does.
_MIN_WING_DEVIATIONS = 2.5
# A short outlier must stand this many standard deviations clear of the samples right beside it.
_MIN_CLEAR_DEVIATIONS = 4.0
# A run of outliers is long if it fills more than this fraction of a block.
_MAX_SHORT_RUN_BLOCKS = 1 / 8
# Blocks of fewer photons than this differ too much by chance to be weighted.
_MIN_WEIGHTED_COUNTS = 100
# Weighting gains little until a block has this many times the usual noise power.
_MIN_NOISY_RATIO = 2.0
# The median of a block's spectrum scatters by 2.5 / sqrt(size). A noisy block's is too high by 8 times that, which
# is this number over sqrt(size).
_MIN_NOISY_EXCESS = 20.0
# The level beside a run is taken from at least this many samples on each side.
_MIN_SAMPLES_BESIDE = 8


class _Envelope(NamedTuple):
    """The running median of a value over the blocks, and its extremes in each block and that block's two neighbours.

    Samples are compared with the extremes, so that a step or a steep slope makes no outliers.
    """

    median: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray


def _envelope(values: np.ndarray, is_known: np.ndarray) -> _Envelope:
    """The envelope of one value for each block. It is interpolated across the blocks whose value is not known."""
    known = np.flatnonzero(is_known)
    padded = np.pad(values[known], _LEVEL_BLOCKS // 2 + 1, "reflect", reflect_type="odd")
    medians = np.sort(sliding_window_view(padded, _LEVEL_BLOCKS))[:, _LEVEL_BLOCKS // 2]
    before, at, after = medians[:-2], medians[1:-1], medians[2:]
    lowest = np.minimum(np.minimum(before, at), after)
    highest = np.maximum(np.maximum(before, at), after)
    if known.size == values.size:
        return _Envelope(at, lowest, highest)
    blocks = np.arange(values.size)
    return _Envelope(*(np.interp(blocks, known, curve) for curve in (at, lowest, highest)))


def _stands_alone(moments: Moments, start: int, stop: int, scatter: float, is_good: np.ndarray | None) -> bool:
    """Whether a run stands clear of one level on both sides, as the crest of a flare or of red noise does not."""
    length = stop - start
    is_long = length > moments.size * _MAX_SHORT_RUN_BLOCKS
    reach = max(length // 4, _MIN_SAMPLES_BESIDE)
    first, end = start - reach, stop + reach
    has_both_sides = first >= 0 and end < moments.values.size and (is_good is None or is_good[first:end].all())
    if not has_both_sides:
        return not is_long
    before, run, after = np.split(moments.values[first:end], [reach, -reach])
    sides = np.array([quantile(before, 0.5), quantile(after, 0.5)])
    if is_long:
        # Sides that differ by half of its height would make it a step or a slope.
        return np.abs(run.mean() - sides).min() > max(_MIN_WING_DEVIATIONS * scatter, 2 * np.ptp(sides))
    return max(run.max() - sides.max(), sides.min() - run.min()) > _MIN_CLEAR_DEVIATIONS * scatter


def _outliers(moments: Moments, limits: Limits, is_whole: np.ndarray, is_good: np.ndarray | None) -> np.ndarray:
    """The indices of the values that lie beyond the limits, with their wings.

    Args:
        is_whole: which blocks have no gap or dropout.
        is_good: which values lie outside those, or None if all do.
    """
    # Each block's values are measured from its own `top` and `bottom`, in units of its own `scatter`.
    level = _envelope(moments.mean, is_whole)
    top = level.highest + max(limits.skew, 0)
    bottom = level.lowest + min(limits.skew, 0)
    local_variance = _envelope(moments.variance, is_whole).highest
    scatter = np.maximum(np.sqrt(np.abs(local_variance)), limits.scatter)

    # Only the blocks whose furthest value is an outlier are looked into.
    furthest = np.maximum(moments.mean + moments.above - top, bottom - moments.mean + moments.below)
    suspects = np.flatnonzero(furthest > limits.deviations * scatter)
    values = moments.blocks[suspects]
    deviations = np.maximum(values - top[suspects, None], bottom[suspects, None] - values) / scatter[suspects, None]
    is_wing = deviations > _MIN_WING_DEVIATIONS
    if is_good is not None:
        is_wing &= is_good.reshape(-1, moments.size)[suspects]

    # A run of wings counts if any of it is beyond the limit.
    rows, columns = np.nonzero(is_wing)
    indices = suspects[rows] * moments.size + columns
    run_numbers = np.cumsum(np.diff(indices, prepend=-2) > 1)
    has_core = np.bincount(run_numbers, deviations[rows, columns] > limits.deviations) > 0
    outliers = indices[has_core[run_numbers]]
    if not outliers.size:
        return outliers

    clusters = np.split(outliers, np.flatnonzero(np.diff(outliers) > GROUP_SAMPLES) + 1)
    alone = [
        cluster
        for cluster in clusters
        if _stands_alone(moments, cluster[0], cluster[-1] + 1, scatter[cluster[0] // moments.size], is_good)
    ]
    return np.concatenate([outliers[:0], *alone])


def _spike_repairs(samples: np.ndarray, excesses: np.ndarray, scatter: float) -> np.ndarray:
    """REPAIR rows for some outlying samples, given each one's excess over the level. Near ones make one spike."""
    order = np.argsort(samples, kind="stable")
    samples = samples[order]
    excesses = excesses[order]
    firsts = np.flatnonzero(np.diff(samples, prepend=-2 * GROUP_SAMPLES) > GROUP_SAMPLES)
    stops = np.maximum.reduceat(samples, firsts) + 1
    table = make_repairs(SPIKE, np.column_stack([samples[firsts], stops]))
    energies = np.add.reduceat(excesses**2, firsts)
    table["centre"] = np.add.reduceat(excesses**2 * samples, firsts) / energies
    table["height"] = np.copysign(np.sqrt(energies) / scatter, np.add.reduceat(excesses, firsts))
    return table


class Piece:
    """Whole blocks of a series, less their usual offset, and followed by one value more. It is changed in place.

    Args:
        gaps: the (start, stop) rows of its samples that are not data.
    """

    def __init__(self, values: np.ndarray, usual: UsualNoise, gaps: np.ndarray) -> None:
        self._values = values
        self._usual = usual
        self._block_size = usual.block_size
        # The tables of REPAIR rows that have been found so far.
        self._found = [make_repairs(GAP, gaps)]
        # Which samples are not known to need a repair.
        self._is_good = np.ones(values.size - 1, bool)
        self._exclude(gaps)
        for start, stop in gaps.tolist():
            values[start:stop] = 0
        self._moments = Moments(values, self._block_size)
        # Which blocks have no gap or dropout, once `find_faults` has looked.
        self._is_whole = np.ones(self._moments.mean.size, bool)

    def _exclude(self, runs: np.ndarray) -> None:
        for start, stop in runs.tolist():
            self._is_good[start:stop] = False

    def find_faults(self) -> None:
        """Look for everything but the gaps, which are known."""
        if not np.isfinite(self._moments.variance).all():
            # The transform will name the sample that is not finite.
            return
        dropouts = self._dropouts()
        self._exclude(dropouts)
        self._found.append(make_repairs(DROPOUT, dropouts))
        self._is_whole = np.asarray(self._is_good.reshape(-1, self._block_size).all(axis=1))
        if np.count_nonzero(self._is_whole) > _LEVEL_BLOCKS:
            # The spikes come out first, or their blocks would pass for noisy.
            self._found.append(self._take_out_spikes())
            self._found.append(self._noisy_stretches())

    def _dropouts(self) -> np.ndarray:
        """The (start, stop) rows of the runs of equal samples that are too long for chance, outside the gaps."""
        values = self._values
        min_length = self._usual.min_dropout_samples
        flat_runs = runs_of(self._moments.group_roughness == 0) * GROUP_SAMPLES
        # A run of flat groups may go on into the group on each side of it.
        may_be_long = flat_runs[:, 1] - flat_runs[:, 0] > min_length - 2 * GROUP_SAMPLES
        is_flat = np.zeros_like(self._is_good)
        for start, stop in flat_runs[may_be_long].tolist():
            before = values[max(start - GROUP_SAMPLES, 0) : start][::-1]
            after = values[stop : stop + GROUP_SAMPLES]
            first = start - int(np.cumprod(before == values[start]).sum())
            end = stop + int(np.cumprod(after == values[start]).sum())
            if end - first >= min_length:
                is_flat[first:end] = True
        return runs_of(is_flat & self._is_good) if is_flat.any() else np.zeros((0, 2), np.int64)

    def _outlying_samples(self) -> np.ndarray:
        """The indices of the samples that are outliers."""
        is_good = None if self._is_whole.all() else self._is_good
        return _outliers(self._moments, self._usual.limits, self._is_whole, is_good)

    def _samples_of_outlying_groups(self) -> np.ndarray:
        """The indices of all the samples in the groups whose means are outliers."""
        moments = self._moments.of_groups()
        if moments is None:
            return np.zeros(0, np.int64)
        is_good = None
        if not self._is_whole.all():
            is_good = np.asarray(self._is_good.reshape(-1, GROUP_SAMPLES).all(axis=1))
        groups = _outliers(moments, self._usual.group_limits, self._is_whole, is_good)
        return (GROUP_SAMPLES * groups[:, None] + np.arange(GROUP_SAMPLES)).ravel()

    def _take_out_spikes(self) -> np.ndarray:
        """Set the outliers among the samples, and then among the group means, to the level. Returns their repairs."""
        block_levels = _envelope(self._moments.mean, self._is_whole).median
        found = []
        excesses = []
        for find_samples in (self._outlying_samples, self._samples_of_outlying_groups):
            samples = find_samples()
            if samples.size:
                levels = block_levels[samples // self._block_size]
                found.append(samples)
                excesses.append(self._values[samples] - levels)
                self._values[samples] = levels
                self._moments = Moments(self._values, self._block_size)
        if not found:
            return np.zeros(0, REPAIR)
        return _spike_repairs(np.concatenate(found), np.concatenate(excesses), self._usual.limits.scatter)

    def _noise_ratios(self) -> np.ndarray | None:
        """Each noisy block's noise power over the usual, with 1 for the rest. None if there is nothing to weight."""
        usual = self._usual
        moments = self._moments
        min_ratio = max(_MIN_NOISY_RATIO, 1 + _MIN_NOISY_EXCESS / math.sqrt(self._block_size))
        min_roughness = min_ratio * usual.roughness
        suspects = np.flatnonzero((moments.roughness > min_roughness) & self._is_whole)
        # One sharp step, as at the edge of an eclipse, is not noise. So each block's roughest group is left out.
        group_roughness = np.sort(moments.group_roughness.reshape(self._is_whole.size, -1)[suspects])
        suspects = suspects[group_roughness[:, :-1].mean(axis=1) > min_roughness]
        if not suspects.size or not usual.broadband > 0:
            return None
        if usual.is_counts and usual.level * self._block_size < _MIN_WEIGHTED_COUNTS:
            return None

        ratios = np.ones(self._is_whole.size)
        ratios[suspects] = broadband_power(moments.blocks[suspects]) / usual.broadband
        # Photon noise rises with the brightness, and so does a pulsed signal: such blocks are worth no less.
        brightening = (moments.mean + usual.offset) / usual.level if usual.is_never_negative else 0
        ratios[(ratios < min_ratio) | (ratios < 2 * brightening)] = 1
        # A block with a hole in it cannot be measured, and is as noisy as the worse of its neighbours.
        padded = np.pad(ratios, 1)
        return np.where(self._is_whole, ratios, np.maximum(padded[:-2], padded[2:]))

    def _noisy_stretches(self) -> np.ndarray:
        """Repairs that weight noisy blocks by the inverse of their noise power."""
        tables = [np.zeros(0, REPAIR)]
        ratios = self._noise_ratios()
        if ratios is None:
            return tables[0]
        # Neighbours within a factor of about two share one weight, which is then better measured.
        octaves = np.rint(np.log2(ratios))
        edges = np.flatnonzero(np.diff(octaves, prepend=-1, append=-1))
        weights = np.diff(edges) / np.add.reduceat(ratios, edges[:-1])
        runs = np.column_stack([edges[:-1], edges[1:]]) * self._block_size
        is_noisy = ratios[edges[:-1]] > 1
        good_runs = runs_of(self._is_good)
        for run, weight in zip(runs[is_noisy], weights[is_noisy], strict=True):
            tables.append(make_repairs(NOISY, intersect(run[None], good_runs), weight))
        return np.concatenate(tables)

    def _good_mean(self, start: int, stop: int) -> float:
        """The mean of the good samples in a range; NaN if there are none."""
        inside = slice(max(start, 0), min(stop, self._is_good.size))
        good = self._values[inside][self._is_good[inside]]
        return float(good.sum(dtype=float)) / good.size if good.size else math.nan

    def _levels_beside(self, start: int, stop: int) -> tuple[float, float]:
        """The mean of the good samples before a run and that after it, each over the length of the run."""
        reach = max(stop - start, _MIN_SAMPLES_BESIDE)
        return self._good_mean(start - reach, start), self._good_mean(stop, stop + reach)

    def repairs(self) -> np.ndarray:
        """All that was found. Repairs that touch share the level on each side of them all, which may be NaN."""
        table = np.concatenate(self._found)
        runs = np.column_stack([table["start"], table["stop"]])
        is_spike = table["kind"] == SPIKE

        # A spike can lie within a noisy stretch, whose samples therefore still count for its baseline.
        self._exclude(runs[is_spike])
        for row in np.flatnonzero(is_spike):
            start, stop = runs[row].tolist()
            before, after = self._levels_beside(start, stop)
            # Its samples have already been set to the local level, which will do where there is no other.
            level = self._values[start] if math.isnan(before + after) else (before + after) / 2
            table["before"][row] = table["after"][row] = level

        self._exclude(runs[~is_spike])
        for start, stop in unite(runs[~is_spike]).tolist():
            rows = ~is_spike & (table["start"] >= start) & (table["stop"] <= stop)
            table["before"][rows], table["after"][rows] = self._levels_beside(start, stop)

        # The height of a dropout or a noisy stretch is that of its mean over the higher of the levels beside it.
        for row in np.flatnonzero(~is_spike & (table["kind"] != GAP)):
            table["height"][row] = self._values[slice(*runs[row])].mean(dtype=float)
        if self._usual.is_known:
            offsets = table["height"] - np.fmax(table["before"], table["after"])
            table["height"] = np.where(is_spike, table["height"], np.nan_to_num(offsets) / self._usual.limits.scatter)
        return table

    def good_sum(self, start: int, stop: int) -> tuple[float, int]:
        """The sum and the number of the samples, in a range of whole blocks, that need no repair."""
        is_good = self._is_good[start:stop]
        if is_good.all():
            block_means = self._moments.mean[start // self._block_size : stop // self._block_size]
            return float(block_means.sum()) * self._block_size, stop - start
        return float(self._values[start:stop].sum(dtype=float, where=is_good)), int(np.count_nonzero(is_good))
