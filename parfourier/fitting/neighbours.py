"""Other signals' lines in the stretch round a harmonic: fit them together, and see how they widen its errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parfourier.fitting.thresholds import MAX_STEP_RADIANS, MAX_STEPS, MIN_STEP_GAIN
from parfourier.fourier.track import RADIANS_PER_BIN, phase_terms

# This fraction of each curvature is added to it, so that lines which gaps make alike can still be solved for.
_RIDGE = 1e-9
# A step that loses power is shortened by these factors in turn.
_STEP_FRACTIONS = (1, 1 / 3, 1 / 9, 1 / 27)


class Stretch(NamedTuple):
    """One stretch of whitened spectrum as a short time series, mixed down by `offset` bins of r.

    Attributes:
        terms: the `phase_terms` at the samples' times.
        shares: each sample's share of a steady signal, and of the noise.
    """

    samples: np.ndarray
    terms: np.ndarray
    shares: np.ndarray
    offset: float


class LinesFit(NamedTuple):
    """Rows of the lines' (r, z, w) and of their unit waves, their amplitudes, and the power that they explain."""

    tracks: np.ndarray
    waves: np.ndarray
    amplitudes: np.ndarray
    power: float


def free_axes(axes: Sequence[Sequence[int]]) -> np.ndarray:
    """Rows that say whether r, z and w are fitted, from the axes of each line."""
    is_free = np.zeros((len(axes), 3), bool)
    for line, line_axes in enumerate(axes):
        is_free[line, list(line_axes)] = True
    return is_free


def _with_best_amplitudes(stretch: Stretch, tracks: np.ndarray) -> LinesFit:
    """The least-squares amplitudes of lines on these rows of (r, z, w)."""
    waves = np.exp(2j * np.pi * ((tracks - (stretch.offset, 0, 0)) @ stretch.terms))
    sums = waves.conj() @ stretch.samples
    overlaps = (waves.conj() * stretch.shares) @ waves.T + _RIDGE * np.eye(len(waves))
    amplitudes = np.linalg.solve(overlaps, sums)
    return LinesFit(tracks, waves, amplitudes, float((amplitudes.conj() @ sums).real))


def _curvature(slopes: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Half of the Fisher matrix, given rows of how the samples change with each real parameter."""
    curvature = ((slopes.conj() * shares) @ slopes.T).real
    return curvature + np.diag(_RIDGE * curvature.diagonal() + 1e-20)


def fit_lines(stretch: Stretch, tracks: np.ndarray, is_free: np.ndarray) -> LinesFit:
    """Gauss-Newton steps from these rows of (r, z, w), along the axes of each that are free."""
    fit = _with_best_amplitudes(stretch, tracks)
    lines, axes = np.nonzero(is_free)
    if not lines.size:
        return fit
    for _ in range(MAX_STEPS):
        by_track = 2j * np.pi * stretch.terms[axes] * (fit.amplitudes[:, None] * fit.waves)[lines]
        slopes = np.vstack([by_track, fit.waves, 1j * fit.waves])
        residual = stretch.samples - stretch.shares * (fit.amplitudes @ fit.waves)
        gradient = (slopes.conj() @ residual).real
        solution = np.linalg.solve(_curvature(slopes, stretch.shares), gradient)
        if solution @ gradient < MIN_STEP_GAIN:
            break
        step = np.zeros_like(tracks)
        step[is_free] = solution[: lines.size]
        step *= min(1.0, MAX_STEP_RADIANS / (np.abs(step) @ RADIANS_PER_BIN).max())
        trials = (_with_best_amplitudes(stretch, fit.tracks + step * fraction) for fraction in _STEP_FRACTIONS)
        better = next((trial for trial in trials if trial.power > fit.power), None)
        if better is None:
            break
        fit = better
    return fit


class Widening(NamedTuple):
    """The factors by which errors grow because neighbouring signals are fitted too.

    Attributes:
        track: for r, z and w.
        amplitude, phase: for each harmonic.
    """

    track: np.ndarray
    amplitude: np.ndarray
    phase: np.ndarray


class Neighbour(NamedTuple):
    """Another signal's line.

    Attributes:
        row: that of the harmonic which it lies beside.
        offset: its (r, z, w) less that harmonic's.
        phase: its own at the start, in radians.
        axes: those that are fitted to this line.
    """

    row: int
    offset: np.ndarray
    phase: float
    axes: tuple[int, ...]


def _nuisance_slopes(neighbour: Neighbour, terms: np.ndarray) -> np.ndarray:
    """Rows of how the samples change with a neighbour's amplitude, its phase, and each of its free axes."""
    wave = np.exp(2j * np.pi * (neighbour.offset @ terms) + 1j * neighbour.phase)
    return np.vstack([wave, 1j * wave, 1j * wave * terms[list(neighbour.axes)]])


def widening_by(
    neighbours: Sequence[Neighbour],
    amplitudes: np.ndarray,
    axes: tuple[int, ...],
    times: np.ndarray,
    shares: np.ndarray,
) -> Widening:
    """How far its neighbours widen the errors of a signal with these normalised harmonics and fitted axes.

    Args:
        times, shares: the middles of some slices as fractions of the duration, and their shares of the data.
    """
    widening = Widening(np.ones(3), np.ones(amplitudes.size), np.ones(amplitudes.size))
    if not neighbours:
        return widening
    terms = phase_terms(times)
    directions = np.exp(1j * np.angle(amplitudes))
    # The parameters are the free axes, and then each harmonic's amplitude and phase.
    size = len(axes) + 2 * amplitudes.size
    alone = np.zeros((size, size))
    together = np.zeros((size, size))
    for row, amplitude in enumerate(amplitudes.tolist()):
        by_track = 2j * np.pi * (row + 1) * amplitude * terms[list(axes)]
        by_amplitude = np.outer([directions[row], 1j * directions[row]], np.ones(times.size))
        signal_slopes = np.vstack([by_track, by_amplitude])
        neighbour_slopes = [_nuisance_slopes(neighbour, terms) for neighbour in neighbours if neighbour.row == row]
        curvature = _curvature(np.vstack([signal_slopes, *neighbour_slopes]), shares)
        split = len(signal_slopes)
        of_signal = curvature[:split, :split]
        of_neighbours = curvature[split:, split:]
        between = curvature[:split, split:]
        parameters = np.append(np.arange(len(axes)), len(axes) + 2 * row + np.arange(2))
        places = np.ix_(parameters, parameters)
        alone[places] += of_signal
        # The Schur complement is what is known of the signal when the neighbours are free.
        together[places] += of_signal - between @ np.linalg.solve(of_neighbours, between.T)
    factors = np.sqrt(np.maximum(np.linalg.inv(together).diagonal() / np.linalg.inv(alone).diagonal(), 1))
    widening.track[list(axes)] = factors[: len(axes)]
    widening.amplitude[:] = factors[len(axes) :: 2]
    widening.phase[:] = factors[len(axes) + 1 :: 2]
    return widening
