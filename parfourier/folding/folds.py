"""Fold the samples, photons or points on the tracks of the best candidates."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parfourier.candidates.evolution import motion_of
from parfourier.fourier.orbit import Motion
from parfourier.native import Kernel
from parfourier.observation import Observation
from parfourier.parallel import Ranks
from parfourier.results import FOLD, FOLD_SLICES, Candidate
from parfourier.sources import Data, Events, Series

_running_sums = Kernel("folding.kernels", "running_sums")
_fold_samples = Kernel("folding.kernels", "fold_samples")
# As many candidates are folded as a report plots by default.
MOST_FOLDED = 30
# A fold is a pass over the data. Without a report, a search folds so many samples, or these few candidates.
_QUICK_SAMPLES, _FEWEST_FOLDED = 1 << 25, 3
# Bins of phase: so many across the pulse's width, within these limits, and a light curve's points in each.
_BINS_A_WIDTH, _FEWEST_BINS, _MOST_BINS, _POINTS_A_BIN = 6, 16, 128, 4
# The samples that are read at once, whose running sums then stay in the L2 cache.
_BLOCK_SAMPLES = 1 << 15
# The phase is taken to be linear in time for as long as that is true to this fraction of a bin.
_MAX_PHASE_ERROR_BINS = 1e-4


def folds_affordable(observation: Observation) -> int:
    """How many candidates can be folded without slowing a search much."""
    return min(max(_QUICK_SAMPLES // observation.n_samples, _FEWEST_FOLDED), MOST_FOLDED)


def bins_for(candidate: Candidate, observation: Observation) -> int:
    """How many bins of phase show a candidate's pulse well."""
    # A faint pulse would be lost in the noise of narrow bins.
    wanted = max(min(_BINS_A_WIDTH, candidate.snr / 4) / candidate.width, min(2 * candidate.numharm, candidate.snr))
    most = observation.n_samples / _POINTS_A_BIN if observation.kind == "lightcurve" else _MOST_BINS
    return max(int(min(max(wanted, _FEWEST_BINS), _MOST_BINS, most)), 2)


def fold_table(sums: np.ndarray, weights: np.ndarray, variances: np.ndarray | float, offset: float = 0.0) -> np.ndarray:
    """FOLD rows from sums and weights by (slice, bin), and the variance of each bin's whole sum."""
    table = np.zeros(sums.shape[1], FOLD)
    table["phase"] = (np.arange(table.size) + 0.5) / table.size
    totals = np.where(weights.any(axis=0), weights.sum(axis=0), np.nan)
    table["value"], table["error"] = sums.sum(axis=0) / totals + offset, np.sqrt(variances) / totals
    # Each slice is kept less the mean, which single precision could not hold beside a faint pulse.
    table["by_time"] = (sums / np.where(weights > 0, weights, np.nan) - sums.sum() / weights.sum()).T
    return table


def _scatter(squares: float, sums: np.ndarray, weights: np.ndarray, count: int) -> float:
    """The variance of unit weight about the means of some cells, given the weighted sum of all the squares."""
    is_filled = weights > 0
    return max(squares - np.sum(sums[is_filled] ** 2 / weights[is_filled]), 0) / max(count - int(is_filled.sum()), 1)


class _Phase(NamedTuple):
    """A motion as the kernel takes it.

    Attributes:
        r, z, w: its track, without what the orbit adds to the mean frequency.
        orbit: a row of (cycles, cosine, sine) for each harmonic of its orbit.
        offset: the turns that make the phase 0 at the start.
        steady_samples: how many samples the phase is linear over.
    """

    r: float
    z: float
    w: float
    orbit: np.ndarray
    offset: float
    steady_samples: int

    @classmethod
    def of(cls, motion: Motion, bins: int, step: float) -> "_Phase":
        """For a fold in `bins` bins of samples that are each `step` of the observation."""
        r, z, w = map(float, motion.track)
        circles = motion.orbit.harmonics if motion.orbit else []
        curvature = abs(z) + abs(w) / 2 + sum((2 * math.pi * own.cycles) ** 2 * own.amplitude for own in circles)
        # A chord of length L lies within curvature L**2 / 8 of its arc.
        longest = math.sqrt(8 * _MAX_PHASE_ERROR_BINS / (bins * curvature)) if curvature else 1.0
        return cls(
            r=r - sum(own.mean_shift for own in circles),
            z=z,
            w=w,
            orbit=np.reshape([own.parameters for own in circles], (-1, 3)).astype(float),
            offset=sum((float(own.turns(0.5)) - own.cosine + own.mean_shift / 2 for own in circles), 0.0),
            steady_samples=max(int(min(longest / step, _BLOCK_SAMPLES)), 1),
        )


def _blocks(size: int) -> list[tuple[int, int, int]]:
    """The slice of time, the first sample and the end of each block of a series."""
    bounds = np.linspace(0, size, FOLD_SLICES + 1).astype(int).tolist()
    return [
        (part, start, min(start + _BLOCK_SAMPLES, stop))
        for part, (first, stop) in enumerate(itertools.pairwise(bounds))
        for start in range(first, stop, _BLOCK_SAMPLES)
    ]


def _weigh_samples(values: np.ndarray, start: int, observation: Observation) -> np.ndarray:
    """The weights of the samples from number `start` on. Their `values` become weighted deviations."""
    edges, heights = observation.coverage
    middles = (start + np.arange(values.size) + 0.5) * observation.dt
    weights = np.concatenate([[0], heights, [0]])[np.searchsorted(edges, middles)]
    # Cleaning has scaled the samples about their baseline, and not about 0.
    values -= (1 - weights) * values.mean()
    values *= weights > 0
    return weights


def _fold_series(ranks: Ranks, series: Series, tracks: Sequence[Motion], bins: Sequence[int]) -> list[np.ndarray]:
    """The FOLD tables on rank 0. Collective."""
    observation = series.observation
    step = observation.dt / observation.duration
    blocks = _blocks(min(round(1 / step), series.samples.size))
    phases = [_Phase.of(track, count, step) for track, count in zip(tracks, bins, strict=True)]
    # The sums of the values are the real parts, and those of their weights the imaginary parts.
    cells = [np.zeros((FOLD_SLICES, count), complex) for count in bins]
    squares = 0.0
    room = np.empty(_BLOCK_SAMPLES)
    ones = np.ones(_BLOCK_SAMPLES)
    running = np.empty(_BLOCK_SAMPLES + 1, complex)
    with ranks.together():
        first_block = room[: blocks[0][2]]
        series.samples.read(0, first_block)
        offset = float(first_block.mean())
        for part, start, stop in (blocks[index] for index in ranks.share(len(blocks))):
            values = room[: stop - start]
            series.samples.read(start, values)
            values -= offset
            if observation.exposure < observation.duration:
                weights = _weigh_samples(values, start, observation)
                squares += float(values @ (values / np.where(weights > 0, weights, 1)))
            else:
                weights = ones[: values.size]
                squares += float(values @ values)
            sums = running[: values.size + 1]
            _running_sums(values, weights, sums)
            for phase, own in zip(phases, cells, strict=True):
                _fold_samples(sums, start * step, step, phase, own[part])
    all_squares = sum(ranks.gather(squares))
    real_samples = round(sum(stop - start for start, stop in observation.intervals) / observation.dt)
    tables = []
    for of_ranks in zip(*ranks.gather(cells), strict=True):
        totals = np.sum(of_ranks, axis=0)
        variance = _scatter(all_squares, totals.real, totals.imag, real_samples)
        tables.append(fold_table(totals.real, totals.imag, variance * totals.imag.sum(axis=0), offset))
    return tables


def _exposures(observation: Observation, track: Motion, bins: int) -> np.ndarray:
    """The seconds of good time in each slice and bin of phase. With few turns they are far from equal."""
    edges, heights = observation.coverage
    cuts = np.sort(np.concatenate([edges, np.linspace(0, observation.duration, 8 * FOLD_SLICES + 1)]))
    middles = (cuts[1:] + cuts[:-1]) / 2
    seconds = np.diff(cuts) * np.concatenate([[0], heights, [0]])[np.searchsorted(edges, middles)]
    whole, fraction = np.divmod(track.turns(cuts / observation.duration), 1)
    # The turns spent in each bin since the start.
    spent = np.diff(whole[:, None] / bins + np.clip(fraction[:, None] - np.arange(bins) / bins, 0, 1 / bins), axis=0)
    shares = spent / np.where(spent.any(axis=1), spent.sum(axis=1), 1)[:, None]
    exposures = np.zeros((FOLD_SLICES, bins))
    np.add.at(exposures, _slices(middles / observation.duration), seconds[:, None] * shares)
    return exposures


def _slices(u: np.ndarray) -> np.ndarray:
    return np.minimum((u * FOLD_SLICES).astype(int), FOLD_SLICES - 1)


def _summed(u: np.ndarray, track: Motion, bins: int, *values: np.ndarray) -> np.ndarray:
    """The sum of each array of values in each slice and bin of phase."""
    turns = track.turns(u)
    cells = _slices(u) * bins + np.minimum(((turns - np.floor(turns)) * bins).astype(int), bins - 1)
    return np.array([np.bincount(cells, own, FOLD_SLICES * bins).reshape(FOLD_SLICES, bins) for own in values])


def _fold_events(ranks: Ranks, events: Events, tracks: Sequence[Motion], bins: Sequence[int]) -> list[np.ndarray]:
    observation, cells = events.observation, [np.zeros((2, FOLD_SLICES, count)) for count in bins]
    with ranks.together():
        for times, weights in events.pieces(ranks.share(events.n_pieces)):
            for track, own in zip(tracks, cells, strict=True):
                own += _summed(times / observation.duration, track, own.shape[2], weights, weights**2)
    totals = [np.sum(of_ranks, axis=0) for of_ranks in zip(*ranks.gather(cells), strict=True)]
    return [
        fold_table(sums, _exposures(observation, track, sums.shape[1]), squares.sum(axis=0))
        for track, (sums, squares) in zip(tracks, totals, strict=False)
    ]


def _fold_points(data: Events, track: Motion, bins: int) -> np.ndarray:
    offset, point_weights = float(data.weights.mean()), data.point_weights
    values = data.weights - offset
    sums, weights = _summed(data.times / data.observation.duration, track, bins, point_weights * values, point_weights)
    variance = _scatter(float(point_weights @ values**2), sums.sum(axis=0), weights.sum(axis=0), values.size)
    return fold_table(sums, weights, variance * weights.sum(axis=0), offset)


def with_folds(ranks: Ranks, data: Data, candidates: Sequence[Candidate], most: int) -> tuple[Candidate, ...]:
    """Rank 0's candidates, with the data folded for the first `most` of them. Collective."""
    tracks = [motion_of(row) for row in candidates[:most]]
    bins = [bins_for(row, data.observation) for row in candidates[:most]]
    tables = []
    if isinstance(data, Series):
        tracks, bins = ranks.broadcast((tracks, bins))
        tables = _fold_series(ranks, data, tracks, bins) if tracks else []
    elif isinstance(data, Events) and data.observation.kind == "events":
        tracks, bins = ranks.broadcast((tracks, bins))
        tables = _fold_events(ranks, data, tracks, bins) if tracks else []
    elif isinstance(data, Events):
        tables = [_fold_points(data, *pair) for pair in zip(tracks, bins, strict=True)]
    folded = (replace(row, fold=table) for row, table in zip(candidates, tables, strict=False))
    return (*folded, *candidates[len(tables) :])
