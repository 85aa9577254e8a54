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
from parfourier.preparation.exposure import weights_at
from parfourier.results import FOLD, FOLD_SLICES, Candidate
from parfourier.sources import Data, Events, Series, Spectrum

_running_sums = Kernel("folding.kernels", "running_sums")
_fold_samples = Kernel("folding.kernels", "fold_samples")
# As many candidates are folded as a report plots by default.
MAX_FOLDED = 30
# A fold is a pass over the data. Without a report, a search folds as many candidates as make this many samples.
_QUICK_SAMPLES = 1 << 25
# However long the data are, this many candidates are folded.
_MIN_FOLDED = 3
# The bins of phase across the width of a bright pulse.
_BINS_PER_WIDTH = 6
# A faint pulse would be lost in the noise of narrow bins, so it gets one across its width for each this much S/N.
_SNR_PER_BIN = 4
# The fewest bins of phase, unless a light curve has too few points for them.
_MIN_BINS = 16
# The most bins of phase.
_MAX_BINS = 128
# A light curve's bins of phase hold at least this many points on average.
_MIN_POINTS_PER_BIN = 4
# The samples that are read at once, whose running sums then stay in the L2 cache.
_BLOCK_SAMPLES = 1 << 15
# The phase is taken to be linear in time for as long as that is true to this fraction of a bin.
_MAX_PHASE_ERROR_BINS = 1e-4
# For the exposure of events, each slice of time is cut into this many steps, in which the phase is taken as linear.
_EXPOSURE_STEPS_PER_SLICE = 8


def folds_affordable(observation: Observation) -> int:
    """How many candidates can be folded without slowing a search much."""
    return min(max(_QUICK_SAMPLES // observation.n_samples, _MIN_FOLDED), MAX_FOLDED)


def phase_bins_for(candidate: Candidate, observation: Observation) -> int:
    """How many bins of phase show a candidate's pulse well."""
    for_width = min(_BINS_PER_WIDTH, candidate.snr / _SNR_PER_BIN) / candidate.width
    for_harmonics = min(2 * candidate.numharm, candidate.snr)
    bins = min(max(for_width, for_harmonics, _MIN_BINS), _MAX_BINS)
    if observation.kind == "lightcurve":
        bins = min(bins, observation.n_samples / _MIN_POINTS_PER_BIN)
    return max(int(bins), 2)


def fold_table(sums: np.ndarray, weights: np.ndarray, variances: np.ndarray | float, offset: float = 0.0) -> np.ndarray:
    """FOLD rows from sums and weights by (slice, bin), and the variance of each bin's whole sum."""
    table = np.zeros(sums.shape[1], FOLD)
    table["phase"] = (np.arange(table.size) + 0.5) / table.size
    bin_weights = np.where(weights.any(axis=0), weights.sum(axis=0), np.nan)
    table["value"] = sums.sum(axis=0) / bin_weights + offset
    table["error"] = np.sqrt(variances) / bin_weights
    # Each slice is kept less the mean, which single precision could not hold beside a faint pulse.
    cell_means = sums / np.where(weights > 0, weights, np.nan)
    table["by_time"] = (cell_means - sums.sum() / weights.sum()).T
    return table


def _unit_variance(squares: float, sums: np.ndarray, weights: np.ndarray, count: int) -> float:
    """The variance of unit weight about the means of some cells, given the weighted sum of `count` values' squares."""
    is_filled = weights > 0
    explained = np.sum(sums[is_filled] ** 2 / weights[is_filled])
    degrees_of_freedom = max(count - int(is_filled.sum()), 1)
    return max(squares - explained, 0) / degrees_of_freedom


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
        """The phase for a fold in `bins` bins, of samples that are each `step` of the observation."""
        r, z, w = map(float, motion.track)
        circles = motion.orbit.harmonics if motion.orbit else []
        orbit_curvature = sum((2 * math.pi * circle.cycles) ** 2 * circle.amplitude for circle in circles)
        # This bounds the second derivative of the phase, in turns, by the fraction of the observation.
        curvature = abs(z) + abs(w) / 2 + orbit_curvature
        # A chord of length L lies within curvature L**2 / 8 of its arc.
        longest = math.sqrt(8 * _MAX_PHASE_ERROR_BINS / (bins * curvature)) if curvature else 1.0
        # The kernel adds only each circle's cosine and sine, so the constant of `Orbit.turns` is passed apart.
        offsets = (float(circle.turns(0.5)) - circle.cosine + circle.mean_shift / 2 for circle in circles)
        return cls(
            r=r - sum(circle.mean_shift for circle in circles),
            z=z,
            w=w,
            orbit=np.reshape([circle.parameters for circle in circles], (-1, 3)).astype(float),
            offset=sum(offsets, 0.0),
            steady_samples=max(int(min(longest / step, _BLOCK_SAMPLES)), 1),
        )


class _Block(NamedTuple):
    """Samples [start, stop) of a series, which all lie in one slice of time."""

    time_slice: int
    start: int
    stop: int


def _blocks(size: int) -> list[_Block]:
    """The blocks that a series of `size` samples is read in."""
    bounds = np.linspace(0, size, FOLD_SLICES + 1).astype(int).tolist()
    blocks = []
    for time_slice, (first, end) in enumerate(itertools.pairwise(bounds)):
        for start in range(first, end, _BLOCK_SAMPLES):
            blocks.append(_Block(time_slice, start, min(start + _BLOCK_SAMPLES, end)))
    return blocks


def _weigh_samples(values: np.ndarray, start: int, observation: Observation) -> np.ndarray:
    """The weights of the samples from number `start` on. Their `values` become weighted deviations."""
    middles = (start + np.arange(values.size) + 0.5) * observation.dt
    weights = weights_at(observation, middles)
    # Cleaning has scaled the samples about their baseline, and not about 0.
    values -= (1 - weights) * values.mean()
    values[weights == 0] = 0
    return weights


def _summed_over_ranks(ranks: Ranks, cells: list[np.ndarray]) -> list[np.ndarray]:
    """Each of some arrays summed over the ranks, on rank 0; an empty list elsewhere. Collective."""
    return [np.sum(of_ranks, axis=0) for of_ranks in zip(*ranks.gather(cells), strict=True)]


def _fold_series(ranks: Ranks, series: Series, motions: Sequence[Motion], bins: Sequence[int]) -> list[np.ndarray]:
    """The FOLD table of a series for each motion, on rank 0. Collective."""
    observation = series.observation
    step = observation.dt / observation.duration
    blocks = _blocks(min(round(1 / step), series.samples.size))
    phases = [_Phase.of(motion, count, step) for motion, count in zip(motions, bins, strict=True)]
    # The sums of the values are the real parts, and those of their weights the imaginary parts.
    folds = [np.zeros((FOLD_SLICES, count), complex) for count in bins]
    squares = 0.0
    value_buffer = np.empty(_BLOCK_SAMPLES)
    sum_buffer = np.empty(_BLOCK_SAMPLES + 1, complex)
    ones = np.ones(_BLOCK_SAMPLES)
    with ranks.together():
        # Every rank takes off the mean of the first block, which keeps the sums of squares small.
        first_block = value_buffer[: blocks[0].stop]
        series.samples.read(0, first_block)
        offset = float(first_block.mean())
        for index in ranks.share(len(blocks)):
            time_slice, start, stop = blocks[index]
            values = value_buffer[: stop - start]
            series.samples.read(start, values)
            values -= offset
            if observation.exposure < observation.duration:
                weights = _weigh_samples(values, start, observation)
                squares += float(values @ (values / np.where(weights > 0, weights, 1)))
            else:
                weights = ones[: values.size]
                squares += float(values @ values)
            running = sum_buffer[: values.size + 1]
            _running_sums(values, weights, running)
            for phase, fold in zip(phases, folds, strict=True):
                _fold_samples(running, start * step, step, phase, fold[time_slice])

    all_squares = sum(ranks.gather(squares))
    good_samples = round(sum(stop - start for start, stop in observation.intervals) / observation.dt)
    tables = []
    for fold in _summed_over_ranks(ranks, folds):
        sums, weights = fold.real, fold.imag
        variance = _unit_variance(all_squares, sums, weights, good_samples)
        tables.append(fold_table(sums, weights, variance * weights.sum(axis=0), offset))
    return tables


def _time_slices(u: np.ndarray) -> np.ndarray:
    """The slice of time that each fraction `u` of the observation lies in."""
    return np.minimum((u * FOLD_SLICES).astype(int), FOLD_SLICES - 1)


def _exposures(observation: Observation, motion: Motion, bins: int) -> np.ndarray:
    """The seconds of good time in each slice and bin of phase. With few turns they are far from equal."""
    # Time is cut into steps, in each of which the data have one weight.
    knots, _ = observation.coverage
    even_cuts = np.linspace(0, observation.duration, _EXPOSURE_STEPS_PER_SLICE * FOLD_SLICES + 1)
    cuts = np.sort(np.concatenate([knots, even_cuts]))
    middles = (cuts[1:] + cuts[:-1]) / 2
    seconds = np.diff(cuts) * weights_at(observation, middles)

    # By (cut, bin), the turns spent in that bin since the start.
    whole_turns, fraction = np.divmod(motion.turns(cuts / observation.duration), 1)
    in_last_turn = np.clip(fraction[:, None] - np.arange(bins) / bins, 0, 1 / bins)
    spent_so_far = whole_turns[:, None] / bins + in_last_turn
    spent = np.diff(spent_so_far, axis=0)
    shares = spent / np.where(spent.any(axis=1), spent.sum(axis=1), 1)[:, None]

    exposures = np.zeros((FOLD_SLICES, bins))
    np.add.at(exposures, _time_slices(middles / observation.duration), seconds[:, None] * shares)
    return exposures


def _cell_sums(u: np.ndarray, motion: Motion, bins: int, *columns: np.ndarray) -> np.ndarray:
    """The sums of some values at fractions `u` of the observation, by (column, slice of time, bin of phase)."""
    turns = motion.turns(u)
    phase_bins = np.minimum(((turns - np.floor(turns)) * bins).astype(int), bins - 1)
    cells = _time_slices(u) * bins + phase_bins
    return np.array([np.bincount(cells, column, FOLD_SLICES * bins).reshape(FOLD_SLICES, bins) for column in columns])


def _fold_events(ranks: Ranks, events: Events, motions: Sequence[Motion], bins: Sequence[int]) -> list[np.ndarray]:
    """The FOLD table of an event list for each motion, on rank 0. Collective."""
    observation = events.observation
    # Each holds the sums of the weights, and those of their squares.
    folds = [np.zeros((2, FOLD_SLICES, count)) for count in bins]
    with ranks.together():
        for times, weights in events.pieces(ranks.share(events.n_pieces)):
            for motion, count, fold in zip(motions, bins, folds, strict=True):
                fold += _cell_sums(times / observation.duration, motion, count, weights, weights**2)
    tables = []
    for motion, count, (sums, squares) in zip(motions, bins, _summed_over_ranks(ranks, folds), strict=False):
        tables.append(fold_table(sums, _exposures(observation, motion, count), squares.sum(axis=0)))
    return tables


def _fold_curve(curve: Events, motion: Motion, bins: int) -> np.ndarray:
    """The FOLD table of a light curve."""
    point_weights = curve.point_weights
    offset = float(curve.values.mean())
    values = curve.values - offset
    u = curve.times / curve.observation.duration
    sums, weights = _cell_sums(u, motion, bins, point_weights * values, point_weights)
    variance = _unit_variance(float(point_weights @ values**2), sums.sum(axis=0), weights.sum(axis=0), values.size)
    return fold_table(sums, weights, variance * weights.sum(axis=0), offset)


def _fold_tables(ranks: Ranks, data: Data, motions: Sequence[Motion], bins: Sequence[int]) -> list[np.ndarray]:
    """The FOLD table for each of rank 0's motions, on rank 0. A spectrum has none. Collective."""
    if isinstance(data, Spectrum):
        return []
    if isinstance(data, Events) and data.observation.kind != "events":
        return [_fold_curve(data, motion, count) for motion, count in zip(motions, bins, strict=True)]
    motions, bins = ranks.broadcast((motions, bins))
    if not motions:
        return []
    if isinstance(data, Series):
        return _fold_series(ranks, data, motions, bins)
    return _fold_events(ranks, data, motions, bins)


def with_folds(ranks: Ranks, data: Data, candidates: Sequence[Candidate], count: int) -> tuple[Candidate, ...]:
    """Rank 0's candidates, with the data folded for the first `count` of them. Collective."""
    motions = [motion_of(row) for row in candidates[:count]]
    bins = [phase_bins_for(row, data.observation) for row in candidates[:count]]
    tables = _fold_tables(ranks, data, motions, bins)
    folded = (replace(row, fold=table) for row, table in zip(candidates, tables, strict=False))
    return (*folded, *candidates[len(tables) :])
