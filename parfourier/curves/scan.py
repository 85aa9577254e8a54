"""Find the peaks of a light curve's periodogram: sum the powers of harmonics, then fit the best sums exactly."""

import math
from typing import NamedTuple

import numpy as np

from parfourier.curves.plan import CurvePlan, Tile
from parfourier.curves.transform import powers_on_grid
from parfourier.fitting.stretches import phasors
from parfourier.fourier.track import Track
from parfourier.native import Kernel
from parfourier.spectrum.overview import Overview
from parfourier.spectrum.ranges import merge_ranges

_cell_maxima = Kernel("curves.kernels.fits", "cell_maxima")
_climb_peaks = Kernel("curves.kernels.fits", "climb_peaks")

# A peak's track, how many harmonics were fitted, and the fraction of the variance that they explain.
PEAK = np.dtype([("track", "f8", 3), ("harmonics", "i8"), ("explained", "f8")])
# The sums that a stage fits exactly in each tile, times the number of points. Fewer points get more fits, because
# their harmonics are far from independent, and the summed power is then a poor guide to the fit.
_FITS_TIMES_POINTS = 10_000
# The fewest sums that a stage fits exactly in each tile.
_MIN_FITS = 16
# This prior holds a fit's amplitudes to about ten times the scatter, which matters where some phases were never seen.
_RIDGE = 0.01


class Sample(NamedTuple):
    """Values at a curve's points, with a mean of 0 and a variance of 1 under `weights` that sum to 1."""

    values: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray) -> "Sample":
        """Shift and scale any values and weights into a sample."""
        weights = weights / weights.sum()
        values = values - weights @ values
        return cls(values / math.sqrt(weights @ values**2 + 1e-300), weights)


def climb(
    plan: CurvePlan, sample: Sample, starts: np.ndarray, z: float, w: float, harmonic_count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Climb from each r in `starts` to the nearest peak of a least-squares fit of some harmonics.

    Returns:
        The r of each peak, and for each a row of the fraction of the variance that the first 1, 2, ... harmonics
        explain there.
    """
    r = np.array(starts, float)
    drift = Track(0, z, w).turns(plan.u)
    weighted = sample.weights * sample.values
    ridge = _RIDGE / plan.u.size
    step = plan.step / harmonic_count
    unknowns = 2 * harmonic_count + 1
    scratch = np.empty((4, plan.u.size))
    matrix = np.empty((unknowns + 3, unknowns))
    explained = np.empty((len(r), harmonic_count))
    _climb_peaks(plan.u, drift, sample.weights, weighted, ridge, step, r, scratch, matrix, explained)
    return r, explained


def _steps_needed(plan: CurvePlan, tile: Tile, number: int) -> tuple[int, int]:
    """The (start, stop) of the steps of the grid of r that a tile reads for harmonic `number`."""
    start = int(number * tile.low / plan.step) - number
    # The last cell of each stage runs on for up to a bin.
    stop = int(number * (tile.high + 2) / plan.step) + 2 * number
    return start, stop


def _harmonic_powers(plan: CurvePlan, sample: Sample, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
    """The powers that a tile sums, end to end, and for each harmonic the index there of step 0 of the grid."""
    weighted = sample.weights * sample.values
    numbers = range(1, tile.harmonics[-1] + 1)
    needed = [_steps_needed(plan, tile, number) for number in numbers]
    if tile.z or tile.w:
        # Each harmonic has its own drift, and so its own transform.
        drift = Track(0, tile.z, tile.w).turns(plan.u)
        ranges = needed
        inputs = [weighted * phasors(number * drift) for number in numbers]
        range_of_harmonic = np.arange(len(needed))
    else:
        # Harmonics whose ranges overlap share a transform.
        ranges = merge_ranges(needed)
        inputs = [weighted] * len(ranges)
        range_of_harmonic = np.searchsorted([start for start, _ in ranges], [start for start, _ in needed], "right") - 1
    spectra = [
        powers_on_grid(plan.u, values, start, stop - start, plan.step)
        for (start, stop), values in zip(ranges, inputs, strict=True)
    ]
    first_indices = np.cumsum([0, *map(len, spectra[:-1])])
    origins = first_indices - [start for start, _ in ranges]
    powers = spectra[0] if len(spectra) == 1 else np.concatenate(spectra)
    return powers, origins[range_of_harmonic]


def _best_sums(
    plan: CurvePlan, tile: Tile, powers: np.ndarray, origins: np.ndarray, harmonic_count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The r and the summed power of the best trial in each cell, which is about one bin of the fundamental."""
    step = plan.step / harmonic_count
    cell_trials = round(harmonic_count / plan.step)
    cell_count = math.ceil((tile.high - tile.low) / (step * cell_trials))
    scratch = np.empty(cell_trials, np.float32)
    best_sums = np.empty(cell_count, np.float32)
    best_trials = np.empty(cell_count, np.int64)
    stage = harmonic_count.bit_length() - 1
    _cell_maxima(powers, origins, stage, round(tile.low / step), scratch, best_sums, best_trials)
    return best_trials * step, best_sums


def _fitted_peaks(plan: CurvePlan, sample: Sample, tile: Tile, starts: np.ndarray, harmonic_count: int) -> np.ndarray:
    """PEAK rows for the fits that climb from each r in `starts`, and stay within the tile."""
    r, explained = climb(plan, sample, starts, tile.z, tile.w, harmonic_count)
    peaks = np.zeros(r.size, PEAK)
    peaks["track"][:, 0] = r
    peaks["track"][:, 1:] = tile.z, tile.w
    peaks["harmonics"] = harmonic_count
    peaks["explained"] = explained[:, -1]
    return peaks[(r > tile.low - plan.step) & (r < tile.high + plan.step)]


def scan_tile(plan: CurvePlan, sample: Sample, tile: Tile, overview: Overview | None) -> np.ndarray:
    """PEAK rows for the best few fits of each stage in a tile. The plain spectrum goes into any `overview`."""
    powers, origins = _harmonic_powers(plan, sample, tile)
    peaks = []
    for harmonic_count in tile.harmonics:
        r, sums = _best_sums(plan, tile, powers, origins, harmonic_count)
        if overview is not None and harmonic_count == 1 and not (tile.z or tile.w):
            noise_power = np.sum((sample.weights * sample.values) ** 2)
            overview.add(np.maximum(r, tile.low), np.zeros(r.size), sums / noise_power)
        fit_count = min(max(_FITS_TIMES_POINTS // plan.u.size, _MIN_FITS), r.size)
        min_sum = np.partition(sums, -fit_count)[-fit_count]
        best_cells = np.flatnonzero(sums >= min_sum)[:fit_count]
        peaks.append(_fitted_peaks(plan, sample, tile, r[best_cells], harmonic_count))
    return np.concatenate(peaks)
