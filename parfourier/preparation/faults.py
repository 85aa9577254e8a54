"""Find the spikes, dropouts and noisy stretches in one piece of a series."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from parfourier.events.good_times import intersect, unite
from parfourier.preparation.blocks import GROUP, Limits, Moments, UsualNoise, broadband_power, quantile
from parfourier.preparation.repairs import DROPOUT, GAP, NOISY, REPAIR, SPIKE, make_repairs, runs_of

# The local level is the median of so many blocks, so anything longer than half of that is left alone.
_LEVEL_BLOCKS = 5
# An outlier takes with it the neighbours that lie so many deviations out, which 1% of noise does.
_WING_DEVIATIONS = 2.5
# It must also stand so many deviations clear of the samples right beside it.
_CLEAR_DEVIATIONS = 4.0
# A run of outliers is long if it fills this much of a block.
_LONG_RUN = 1 / 8
# Blocks of fewer photons than this differ too much by chance to be weighted.
_FEWEST_COUNTS = 100
# Weighting gains little until a block has this many times the usual noise power.
_NOISY_RATIO = 2.0
# The median of a short block's spectrum scatters by 2.5 / sqrt(size), and must be 8 times that too high.
_RATIO_SCATTER = 20.0
# A baseline is the mean of as many good samples on each side as the repair is long, and at least this many.
_FEWEST_BESIDE = 8


def _envelope(values: np.ndarray, is_known: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The running median of the blocks' values, and its lowest and highest in each block and its two neighbours.

    Samples are compared with those two, so that a step or a steep slope makes no outliers.
    """
    known = np.flatnonzero(is_known)
    padded = np.pad(values[known], _LEVEL_BLOCKS // 2 + 1, "reflect", reflect_type="odd")
    median = np.sort(sliding_window_view(padded, _LEVEL_BLOCKS))[:, _LEVEL_BLOCKS // 2]
    before, at, after = median[:-2], median[1:-1], median[2:]
    parts = at, np.minimum(np.minimum(before, at), after), np.maximum(np.maximum(before, at), after)
    if known.size == values.size:
        return parts
    return tuple(np.interp(np.arange(values.size), known, part) for part in parts)  # type: ignore[return-value]


def _stands_alone(moments: Moments, start: int, stop: int, scatter: float, is_good: np.ndarray | None) -> bool:
    """Whether a run stands clear of one level on both sides, as the crest of a flare or of red noise does not."""
    reach, is_long = max((stop - start) // 4, _FEWEST_BESIDE), stop - start > moments.size * _LONG_RUN
    first, end = start - reach, stop + reach
    if first < 0 or end >= moments.values.size or (is_good is not None and not is_good[first:end].all()):
        return not is_long
    before, own, after = np.split(moments.values[first:end], [reach, -reach])
    sides = np.array([quantile(before, 0.5), quantile(after, 0.5)])
    if is_long:
        return np.abs(own.mean() - sides).min() > max(_WING_DEVIATIONS * scatter, 2 * np.ptp(sides))
    return max(own.max() - sides.max(), sides.min() - own.min()) > _CLEAR_DEVIATIONS * scatter


def _outliers(moments: Moments, limits: Limits, is_whole: np.ndarray, is_good: np.ndarray | None) -> np.ndarray:
    """The indices of the values that lie beyond the limits, with their wings."""
    _, lowest, highest = _envelope(moments.mean, is_whole)
    scatter = np.maximum(np.sqrt(np.abs(_envelope(moments.variance, is_whole)[2])), limits.scatter)
    top, bottom = highest + max(limits.skew, 0), lowest + min(limits.skew, 0)
    reach = np.maximum(moments.mean + moments.above - top, bottom - moments.mean + moments.below)
    suspects = np.flatnonzero(reach > limits.deviations * scatter)
    values = moments.blocks[suspects]
    deviations = np.maximum(values - top[suspects, None], bottom[suspects, None] - values) / scatter[suspects, None]
    if is_good is not None:
        deviations *= is_good.reshape(-1, moments.size)[suspects]
    rows, columns = np.nonzero(deviations > _WING_DEVIATIONS)
    indices = suspects[rows] * moments.size + columns
    runs = np.cumsum(np.diff(indices, prepend=-2) > 1)
    has_core = np.bincount(runs, deviations[rows, columns] > limits.deviations) > 0
    outliers = indices[has_core[runs]]
    clusters = np.split(outliers, np.flatnonzero(np.diff(outliers) > GROUP) + 1) if outliers.size else []
    alone = (
        run for run in clusters if _stands_alone(moments, run[0], run[-1] + 1, scatter[run[0] // moments.size], is_good)
    )
    return np.concatenate([outliers[:0], *alone])


class Piece:
    """Whole blocks of a series, less their usual offset, and followed by one value more. It is changed in place.

    Args:
        gaps: the (start, stop) rows of its samples that are not data.
    """

    def __init__(self, values: np.ndarray, usual: UsualNoise, gaps: np.ndarray) -> None:
        self._values, self._usual, self._size = values, usual, usual.size
        self._is_good = np.ones(values.size - 1, bool)
        self._found = [make_repairs(GAP, gaps)]
        self._exclude(gaps)
        for start, stop in gaps.tolist():
            values[start:stop] = 0
        self._moments = Moments(values, self._size)
        self._is_whole = np.ones(self._moments.mean.size, bool)

    def _exclude(self, runs: np.ndarray) -> None:
        for start, stop in runs.tolist():
            self._is_good[start:stop] = False

    def _dropouts(self) -> np.ndarray:
        """The runs of equal samples that are too long for chance, outside the gaps."""
        shortest, groups = self._usual.shortest_dropout, runs_of(self._moments.group_roughness == 0) * GROUP
        is_flat = np.zeros_like(self._is_good)
        for start, stop in groups[groups[:, 1] - groups[:, 0] > shortest - 2 * GROUP].tolist():
            before, after = self._values[max(start - GROUP, 0) : start][::-1], self._values[stop : stop + GROUP]
            first = start - int(np.cumprod(before == self._values[start]).sum())
            end = stop + int(np.cumprod(after == self._values[start]).sum())
            is_flat[first:end] |= end - first >= shortest
        return runs_of(is_flat & self._is_good) if is_flat.any() else np.zeros((0, 2), np.int64)

    def _spikes(self, level: np.ndarray) -> np.ndarray:
        """Repairs of the outliers among the samples, and then among the group means. They are set to `level`."""
        found, excesses = [], []
        for width in (1, GROUP):
            moments = self._moments if width == 1 else self._moments.of_groups()
            if moments is None:
                break
            is_good = None if self._is_whole.all() else self._is_good
            if is_good is not None and width > 1:
                is_good = np.asarray(is_good.reshape(-1, width).all(axis=1))
            limits = self._usual.limits if width == 1 else self._usual.group_limits
            samples = (width * _outliers(moments, limits, self._is_whole, is_good)[:, None] + np.arange(width)).ravel()
            if samples.size:
                found.append(samples)
                excesses.append(self._values[samples] - level[samples // self._size])
                self._values[samples] = level[samples // self._size]
                self._moments = Moments(self._values, self._size)
        if not found:
            return np.zeros(0, REPAIR)
        order = np.argsort(np.concatenate(found), kind="stable")
        samples, excess = np.concatenate(found)[order], np.concatenate(excesses)[order]
        firsts = np.flatnonzero(np.diff(samples, prepend=-2 * GROUP) > GROUP)
        table = make_repairs(SPIKE, np.column_stack([samples[firsts], np.maximum.reduceat(samples, firsts) + 1]))
        table["centre"] = np.add.reduceat(excess**2 * samples, firsts) / np.add.reduceat(excess**2, firsts)
        size = np.sqrt(np.add.reduceat(excess**2, firsts)) / self._usual.limits.scatter
        table["height"] = np.copysign(size, np.add.reduceat(excess, firsts))
        return table

    def _noisy(self) -> np.ndarray:
        """Repairs that weight noisy blocks by the inverse of their noise power."""
        usual, least = self._usual, max(_NOISY_RATIO, 1 + _RATIO_SCATTER / math.sqrt(self._size))
        suspects = np.flatnonzero((self._moments.roughness > least * usual.roughness) & self._is_whole)
        # One sharp step, as at the edge of an eclipse, is not noise.
        groups = np.sort(self._moments.group_roughness.reshape(self._is_whole.size, -1)[suspects])
        suspects = suspects[groups[:, :-1].mean(axis=1) > least * usual.roughness]
        if (
            not suspects.size
            or not usual.broadband > 0
            or (usual.is_counts and usual.level * self._size < _FEWEST_COUNTS)
        ):
            return np.zeros(0, REPAIR)
        ratios = np.ones(self._is_whole.size)
        ratios[suspects] = broadband_power(self._moments.blocks[suspects]) / usual.broadband
        # Photon noise rises with the brightness, and so does a pulsed signal: such blocks are worth no less.
        brightening = (self._moments.mean + usual.offset) / usual.level if usual.is_never_negative else 0
        ratios[(ratios < least) | (ratios < 2 * brightening)] = 1
        # A block with a hole in it cannot be measured, and is as noisy as the worse of its neighbours.
        padded = np.pad(ratios, 1)
        ratios = np.where(self._is_whole, ratios, np.maximum(padded[:-2], padded[2:]))
        is_noisy = ratios > 1
        # Neighbours within a factor of about two share one weight, which is then better measured.
        grades = np.rint(np.log2(ratios))
        edges = np.flatnonzero(np.diff(grades, prepend=-1, append=-1))
        weights = np.diff(edges) / np.add.reduceat(ratios, edges[:-1])
        kept = is_noisy[edges[:-1]]
        runs, good = np.column_stack([edges[:-1], edges[1:]])[kept] * self._size, runs_of(self._is_good)
        parts = (
            make_repairs(NOISY, intersect(run[None], good), weight)
            for run, weight in zip(runs, weights[kept], strict=True)
        )
        return np.concatenate([np.zeros(0, REPAIR), *parts])

    def find_faults(self) -> None:
        """Look for everything but the gaps, which are known."""
        if not np.isfinite(self._moments.variance).all():
            # The transform will name the sample that is not finite.
            return
        dropouts = self._dropouts()
        self._exclude(dropouts)
        self._found.append(make_repairs(DROPOUT, dropouts))
        self._is_whole = np.asarray(self._is_good.reshape(-1, self._size).all(axis=1))
        if np.count_nonzero(self._is_whole) > _LEVEL_BLOCKS:
            self._found += [self._spikes(_envelope(self._moments.mean, self._is_whole)[0]), self._noisy()]

    def _mean(self, start: int, stop: int) -> float:
        """Of the good samples in a range; NaN if there are none."""
        good = self._values[max(start, 0) : min(stop, self._is_good.size)][self._is_good[max(start, 0) : stop]]
        return float(good.sum(dtype=float)) / good.size if good.size else math.nan

    def _beside(self, start: int, stop: int) -> tuple[float, float]:
        reach = max(stop - start, _FEWEST_BESIDE)
        return self._mean(start - reach, start), self._mean(stop, stop + reach)

    def repairs(self) -> np.ndarray:
        """All that was found. Repairs that touch share the level on each side of them all, which may be NaN."""
        table = np.concatenate(self._found)
        runs, is_spike = np.column_stack([table["start"], table["stop"]]), table["kind"] == SPIKE
        for row in np.flatnonzero(~is_spike & (table["kind"] != GAP)):
            table["height"][row] = self._values[slice(*runs[row])].mean(dtype=float)
        self._exclude(runs[is_spike])
        for row in np.flatnonzero(is_spike):
            before, after = self._beside(*runs[row].tolist())
            # Its samples have already been set to the local level, which will do where there is no other.
            level = self._values[runs[row, 0]] if math.isnan(before + after) else (before + after) / 2
            table["before"][row] = table["after"][row] = level
        self._exclude(runs[~is_spike])
        for start, stop in unite(runs[~is_spike]).tolist():
            rows = ~is_spike & (table["start"] >= start) & (table["stop"] <= stop)
            table["before"][rows], table["after"][rows] = self._beside(start, stop)
        if self._usual.is_known:
            offsets = table["height"] - np.fmax(table["before"], table["after"])
            table["height"] = np.where(is_spike, table["height"], np.nan_to_num(offsets) / self._usual.limits.scatter)
        return table

    def good_sum(self, start: int, stop: int) -> tuple[float, int]:
        """The sum and the number of the samples, in a range of whole blocks, that need no repair."""
        is_good = self._is_good[start:stop]
        if is_good.all():
            return float(self._moments.mean[start // self._size : stop // self._size].sum()) * self._size, stop - start
        return float(self._values[start:stop].sum(dtype=float, where=is_good)), int(np.count_nonzero(is_good))
