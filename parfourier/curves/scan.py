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

_cell_maxima, _climb_peaks = Kernel("curves.kernels.fits", "cell_maxima"), Kernel("curves.kernels.fits", "climb_peaks")
# A peak's track, how many harmonics were fitted, and the fraction of the variance that they explain.
PEAK = np.dtype([("track", "f8", 3), ("harmonics", "i8"), ("explained", "f8")])
# With few points the harmonics are far from independent, and their summed power is a poor guide to their fit.
# So a stage fits this many of its sums over the number of points, but at least the second number.
_FITTED_POINTS, _FEWEST_FITTED = 10_000, 16
# A fit's amplitudes are held to about ten times the scatter, which matters where some phases were never seen.
_RIDGE = 0.01


class Sample(NamedTuple):
    """Values at a curve's points, with a mean of 0 and a variance of 1 under `weights` that sum to 1."""

    values: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray) -> "Sample":
        """From any values and weights."""
        weights = weights / weights.sum()
        values = values - weights @ values
        return cls(values / math.sqrt(weights @ values**2 + 1e-300), weights)


def climb(
    plan: CurvePlan, sample: Sample, r: np.ndarray, z: float, w: float, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The peaks nearest these r for a fit of `count` harmonics, and rows of what its first 1, 2, ... explain."""
    r, explained, size = np.array(r, float), np.empty((len(r), count)), 2 * count + 1
    drift, weighted = Track(0, z, w).turns(plan.u), sample.weights * sample.values
    work = np.empty((4, plan.u.size)), np.empty((size + 3, size))
    _climb_peaks(plan.u, drift, sample.weights, weighted, _RIDGE / plan.u.size, plan.step / count, r, *work, explained)
    return r, explained


def _harmonic_powers(plan: CurvePlan, sample: Sample, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
    """Powers, and for each harmonic the place in them that step 0 of the grid would have."""
    weighted, numbers = sample.weights * sample.values, range(1, tile.harmonics[-1] + 1)
    # The last cell of each stage runs on for up to a bin.
    needed = [(int(k * tile.low / plan.step) - k, int(k * (tile.high + 2) / plan.step) + 2 * k) for k in numbers]
    if tile.z or tile.w:
        drift = Track(0, tile.z, tile.w).turns(plan.u)
        ranges, values, owners = needed, [weighted * phasors(k * drift) for k in numbers], np.arange(len(needed))
    else:
        ranges = merge_ranges(needed)
        values = [weighted] * len(ranges)
        owners = np.searchsorted([start for start, _ in ranges], [start for start, _ in needed], "right") - 1
    parts = [
        powers_on_grid(plan.u, own, start, stop - start, plan.step)
        for (start, stop), own in zip(ranges, values, strict=True)
    ]
    origins = np.cumsum([0, *map(len, parts[:-1])]) - [start for start, _ in ranges]
    return parts[0] if len(parts) == 1 else np.concatenate(parts), origins[owners]


def scan_tile(plan: CurvePlan, sample: Sample, tile: Tile, overview: Overview | None) -> np.ndarray:
    """PEAK rows for the best few fits of each stage in a tile. The plain spectrum goes into any `overview`."""
    powers, origins = _harmonic_powers(plan, sample, tile)
    found = []
    for count in tile.harmonics:
        # A cell is about one bin of the fundamental.
        step, sums = plan.step / count, np.empty(round(count / plan.step), np.float32)
        cells = math.ceil((tile.high - tile.low) / (step * sums.size))
        best, places = np.empty(cells, np.float32), np.empty(cells, np.int64)
        _cell_maxima(powers, origins, count.bit_length() - 1, round(tile.low / step), sums, best, places)
        if overview is not None and count == 1 and not (tile.z or tile.w):
            noise_power = np.sum((sample.weights * sample.values) ** 2)
            overview.add(np.maximum(places * step, tile.low), np.zeros(cells), best / noise_power)
        kept = min(max(_FITTED_POINTS // plan.u.size, _FEWEST_FITTED), cells)
        highest = np.flatnonzero(best >= np.partition(best, -kept)[-kept])[:kept]
        r, explained = climb(plan, sample, places[highest] * step, tile.z, tile.w, count)
        peaks = np.zeros(kept, PEAK)
        peaks["track"], peaks["harmonics"], peaks["explained"] = (0, tile.z, tile.w), count, explained[:, -1]
        peaks["track"][:, 0] = r
        found.append(peaks[(r > tile.low - plan.step) & (r < tile.high + plan.step)])
    return np.concatenate(found)
