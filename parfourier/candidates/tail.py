"""Subtract the harmonics of a needle-like pulse beyond those that are measured, aliased ones too."""

import math

import numpy as np

from parfourier.candidates.catalogue import Part
from parfourier.candidates.measure import Measurer, holds_signal
from parfourier.fitting.fit import Fit
from parfourier.fitting.model import Model
from parfourier.fitting.thresholds import MAX_HARMONICS, MIN_BRIGHT_POWER, PARAMETER_COST, SHORT_MARGIN_BINS

# The highest harmonic that is followed.
_MAX_TAIL_HARMONIC = 8192
# A sharp-edged pulse has nulls among its harmonics. They end once they have been absent for this factor in number.
_MAX_NULL_FACTOR = 1.3
# The sweeps of all the tail's harmonics together are held to about this many bins, which bounds the memory.
_MAX_SWEPT_BINS = 100_000
# Below this r, neighbouring harmonics are as close as aliases that cannot be told apart.
_MIN_SPACED_R = 3.0
# The first batch has at least this many harmonics.
_MIN_BATCH = 4


def _has_tail(fit: Fit, measurer: Measurer) -> bool:
    """Whether a signal's harmonics go on beyond the last that could be measured."""
    powers = fit.powers
    if fit.hypothesis.is_zapped or fit.motion.orbit or powers.sum() < MIN_BRIGHT_POWER:
        return False
    is_cut_off = powers.size == MAX_HARMONICS or (powers.size + 1) * fit.track.r > measurer.observation.nyquist_r
    if not (is_cut_off and holds_signal(powers[powers.size // 2 :])):
        return False
    return measurer.fitter.crosstalk.is_slight(fit.track, powers.size)


def _is_apart(lines: np.ndarray, period: float, taken: set[float]) -> np.ndarray:
    """Which lines, given by their r, fall clear of the bins that are `taken`. Their own bins join those.

    A spectrum that repeats every `period` bins has aliases, which can fall on each other. It is 0 if there are none.
    """
    aliases = np.abs((lines + period / 2) % period - period / 2) if period else lines
    is_apart = []
    for place in np.rint(aliases).tolist():
        is_apart.append(taken.isdisjoint((place - 1, place, place + 1)))
        taken.add(place)
    return np.array(is_apart)


def with_tail_out(key: int, fit: Fit, measurer: Measurer) -> Fit:
    """Measure a signal's further harmonics in batches until they end, take them out, and fit it again."""
    if not _has_tail(fit, measurer):
        return fit
    observation = measurer.observation
    r = fit.track.r
    period = measurer.noise.white.residual.response.period * observation.fill
    max_in_memory = math.sqrt(_MAX_SWEPT_BINS / (fit.motion.sweep + 1e-3))
    highest = min(_MAX_TAIL_HARMONIC, measurer.fitter.crosstalk.max_harmonics, max_in_memory)
    if not period:
        highest = min(highest, observation.nyquist_r / r)
    last = last_with_signal = fit.powers.size
    taken = set(np.rint(np.arange(1, last + 1) * r).tolist())
    batches = []
    while last < min(int(highest), _MAX_NULL_FACTOR * last_with_signal + _MIN_BATCH):
        batch_size = np.clip(last, _MIN_BATCH, MAX_HARMONICS)
        numbers = np.arange(last, min(last + batch_size, int(highest))) + 1
        last = int(numbers[-1])
        stretches = measurer.catalogue.read(fit.motion, numbers, SHORT_MARGIN_BINS, [key])[0]
        amplitudes = stretches.amplitudes(fit.track)
        if r >= _MIN_SPACED_R:
            amplitudes = np.where(_is_apart(numbers * r, period, taken), amplitudes, 0)
        if holds_signal(np.abs(amplitudes) ** 2):
            last_with_signal = last
            rows = np.flatnonzero(np.abs(amplitudes) ** 2 > PARAMETER_COST)
            levels = stretches.levels[rows]
            batches.append((numbers[rows], amplitudes[rows] * np.sqrt(levels), measurer.noise_amplitudes(levels)))
    if not batches:
        return fit
    numbers, amplitudes, noise = (np.concatenate(column) for column in zip(*batches, strict=True))
    measurer.catalogue.subtract(key, Part.TAIL, Model(fit.motion, numbers, amplitudes, noise))
    return measurer.settle(key, fit.hypothesis)
