"""The part of red noise that is only the step from the end of the data back to their start.

The transform treats a series as periodic, so a slow drift leaves a step there, and a kink. Their power
falls as 1 / r^2 and 1 / r^4 and can be most of the red noise. It is not random from bin to bin, so it can
be fitted and taken out, which lowers the noise and leaves the rest Gaussian.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parfourier.observation import Observation

# Whitened amplitudes are clipped here, which keeps bright lines from pulling the fit and spares 99.8% of noise.
_CLIP = 2.5
# The gain in chi-squared that shows a step at all (5 sigma), and that is worth another round of the fit.
_FIRST_GAIN, _FURTHER_GAIN, _MOST_ROUNDS = 25.0, 4, 6
# A step is sought in no fewer bins than this, and only if the lowest bins have so many times the white noise.
_FEWEST_BINS, _LOWEST_BINS, _RED_EXCESS = 256, 32, 4
# Noise whose level falls by less than this factor over an octave is white.
_FLAT = 1.1
# Padding of fewer samples than this makes no step of its own.
_LEAST_PADDING = 8
# The step is left in where it is below this fraction of the white noise's amplitude.
_NEGLIGIBLE = 0.03


def _shapes(bins: np.ndarray, observation: Observation) -> np.ndarray:
    """The transforms of a step and a kink at the start, and at the end too if padding follows it."""
    step = 0.5 - 0.5j / np.tan(np.pi * bins / observation.n_samples)
    shapes = np.array([step, step**2 * (2 * np.pi / observation.n_samples)])
    if observation.span - observation.duration < _LEAST_PADDING * observation.dt:
        return shapes
    return np.concatenate([shapes, shapes * np.exp(-2j * np.pi * (bins * observation.fill % 1))])


@dataclass(frozen=True)
class EdgeModel:
    """The sizes of the steps and kinks, and the bin beyond which they do not matter."""

    observation: Observation
    sizes: np.ndarray
    reach: int

    def subtract(self, start: int, bins: np.ndarray) -> None:
        """Take the steps and kinks out of raw `bins`, the first of which is bin `start`."""
        for at in range(0, min(bins.size, self.reach - start), 1 << 16):
            part = bins[at : min(at + (1 << 16), self.reach - start)]
            part -= self.sizes @ _shapes(np.arange(start + at, start + at + part.size), self.observation)


def fit_edges(
    observation: Observation, raw: np.ndarray, levels_of: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> EdgeModel | None:
    """Fit the bins from 0 in `raw`, if they show a step. `levels_of` gives the noise power at some of such bins."""
    numbers = np.arange(1, raw.size)
    known = raw[1:] != 0
    if np.count_nonzero(known) < _FEWEST_BINS:
        return None
    unzapped = numbers[known]
    *lowest, highest = levels_of(raw, np.append(unzapped[:_LOWEST_BINS], unzapped[-1])).tolist()
    if not np.mean(lowest) >= _RED_EXCESS * highest:
        return None
    levels = levels_of(raw, numbers)
    known &= np.isfinite(levels)
    shapes = _shapes(numbers, observation) * known
    sizes, residual = np.zeros(len(shapes)), raw.copy()
    for turn in range(_MOST_ROUNDS):
        weighted, white = shapes / np.sqrt(levels), residual[1:] / np.sqrt(levels)
        projections = (weighted.conj() @ (white / np.maximum(np.abs(white) / _CLIP, 1))).real
        change = np.linalg.lstsq((weighted.conj() @ weighted.T).real, projections, rcond=1e-14)[0]
        if 2 * change @ projections < (_FURTHER_GAIN if turn else _FIRST_GAIN):
            break
        sizes += change
        residual[1:] = raw[1:] - sizes @ shapes
        levels = levels_of(residual, numbers)
    if not sizes.any():
        return None
    reach = np.abs(sizes).sum() * observation.n_samples / (2 * np.pi * _NEGLIGIBLE * np.sqrt(levels[known][-1]))
    # If the noise is still red at the end of these bins, its white level is unknown.
    is_white = levels[known][known.sum() // 2] < _FLAT * levels[known][-1]
    return EdgeModel(observation, sizes, int(min(reach, observation.n_bins)) if is_white else observation.n_bins)
