"""The part of red noise that is only the step from the end of the data back to their start.

The transform treats a series as periodic, so a slow drift leaves a step there, and a kink. Their power
falls as 1 / r^2 and 1 / r^4 and can be most of the red noise. It is not random from bin to bin, so it can
be fitted and taken out, which lowers the noise and leaves the rest Gaussian.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parfourier.observation import Observation

# The step between a series' ends shows mostly in this many of the lowest bins.
STEP_BINS = 32
# A step is sought only if those lowest bins have this many times the noise at the top of the first chunk.
_MIN_RED_RATIO = 4
# A step is sought only in a first chunk that has this many bins that are not zapped.
_MIN_FITTED_BINS = 256
# Whitened amplitudes are clipped here, which keeps bright lines from pulling the fit and spares 99.8% of noise.
_MAX_WHITE_AMPLITUDE = 2.5
# The gain in chi-squared that shows a step at all: 5 sigma.
_MIN_FIRST_GAIN = 25.0
# The gain in chi-squared that each later round of the fit must make.
_MIN_FURTHER_GAIN = 4
# The most rounds of the fit. Each measures the noise again with the step out.
_MAX_ROUNDS = 6
# Noise whose level falls by less than this factor over an octave is white.
_MAX_WHITE_FALL = 1.1
# Padding of fewer samples than this makes no step of its own.
_MIN_PADDING_SAMPLES = 8
# The step is left in where it is below this fraction of the white noise's amplitude.
_MIN_SUBTRACTED_AMPLITUDE = 0.03
# The step is subtracted from this many bins at a time, which bounds the memory that its shapes take.
_BLOCK_BINS = 1 << 16

# Measures the noise in the raw bins of the first chunk, and gives its raw power at some bin numbers.
NoisePowers = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _shapes(indices: np.ndarray, observation: Observation) -> np.ndarray:
    """The transforms of a step and a kink at the start, and at the end too if padding follows it. A row each."""
    step = 0.5 - 0.5j / np.tan(np.pi * indices / observation.n_samples)
    kink = step**2 * (2 * np.pi / observation.n_samples)
    at_start = np.array([step, kink])
    if observation.span - observation.duration < _MIN_PADDING_SAMPLES * observation.dt:
        return at_start
    at_end = at_start * np.exp(-2j * np.pi * (indices * observation.fill % 1))
    return np.concatenate([at_start, at_end])


@dataclass(frozen=True)
class EdgeModel:
    """The sizes of the steps and kinks, and the bin beyond which they do not matter."""

    observation: Observation
    sizes: np.ndarray
    reach: int

    def subtract(self, start: int, bins: np.ndarray) -> None:
        """Take the steps and kinks out of raw `bins`, the first of which is bin `start`."""
        count = min(bins.size, self.reach - start)
        for first in range(0, count, _BLOCK_BINS):
            end = min(first + _BLOCK_BINS, count)
            bins[first:end] -= self.sizes @ _shapes(np.arange(start + first, start + end), self.observation)


def _is_red(raw: np.ndarray, unzapped: np.ndarray, noise_powers: NoisePowers) -> bool:
    """Whether the lowest of the `unzapped` bins are far noisier than the highest."""
    *lowest, highest = noise_powers(raw, np.append(unzapped[:STEP_BINS], unzapped[-1])).tolist()
    return bool(np.mean(lowest) >= _MIN_RED_RATIO * highest)


def _reach(observation: Observation, sizes: np.ndarray, levels: np.ndarray) -> int:
    """The bin beyond which steps of these sizes do not matter, given the noise levels of the fitted bins."""
    is_white = levels[levels.size // 2] < _MAX_WHITE_FALL * levels[-1]
    if not is_white:
        # The noise is still red at the end of these bins, so its white level is unknown.
        return observation.n_bins
    # A unit step has an amplitude of n_samples / (2 pi r).
    reach = np.abs(sizes).sum() * observation.n_samples / (2 * np.pi * _MIN_SUBTRACTED_AMPLITUDE * np.sqrt(levels[-1]))
    return int(min(reach, observation.n_bins))


def fit_edges(observation: Observation, raw: np.ndarray, noise_powers: NoisePowers) -> EdgeModel | None:
    """The steps and kinks that fit the `raw` bins of the first chunk, or None if they show none."""
    indices = np.arange(1, raw.size)
    is_fitted = raw[1:] != 0
    if np.count_nonzero(is_fitted) < _MIN_FITTED_BINS or not _is_red(raw, indices[is_fitted], noise_powers):
        return None
    levels = noise_powers(raw, indices)
    is_fitted &= np.isfinite(levels)
    shapes = _shapes(indices, observation)
    shapes[:, ~is_fitted] = 0

    sizes = np.zeros(len(shapes))
    residual = raw.copy()
    min_gain: float = _MIN_FIRST_GAIN
    for _ in range(_MAX_ROUNDS):
        white_shapes = shapes / np.sqrt(levels)
        white_bins = residual[1:] / np.sqrt(levels)
        clipped = white_bins / np.maximum(np.abs(white_bins) / _MAX_WHITE_AMPLITUDE, 1)
        projections = (white_shapes.conj() @ clipped).real
        normal_matrix = (white_shapes.conj() @ white_shapes.T).real
        change = np.linalg.lstsq(normal_matrix, projections, rcond=1e-14)[0]
        gain = 2 * change @ projections
        if gain < min_gain:
            break
        sizes += change
        residual[1:] = raw[1:] - sizes @ shapes
        levels = noise_powers(residual, indices)
        min_gain = _MIN_FURTHER_GAIN
    if not sizes.any():
        return None
    return EdgeModel(observation, sizes, _reach(observation, sizes, levels[is_fitted]))
