"""Fit one signal and subtract it, until neither the fit nor the noise beneath it changes."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from parfourier.candidates.catalogue import Catalogue, Part
from parfourier.fitting.fit import MIN_CYCLES_FOR_INTERVAL, Fit, Fitter, Hypothesis
from parfourier.fitting.model import Model
from parfourier.fitting.thresholds import (
    LOG_UNLIKELY,
    MARGIN_BINS,
    MAX_HARMONICS,
    MAX_STEPS,
    MIN_BRIGHT_POWER,
    MIN_POWER_AT_KNOWN_FREQUENCY,
    MIN_POWER_NEAR_LINE,
    PARAMETER_COST,
)
from parfourier.fourier.statistics import log_noise_tail
from parfourier.fourier.track import MIN_R
from parfourier.sources import Data
from parfourier.spectrum.noise import Noise

# A line is subtracted to 3e-6 of its amplitude. The noise is taken to be at least the line's power over this.
DYNAMIC_RANGE = 1e10
# A change of less than this normalised power is not worth another fit.
NEGLIGIBLE_POWER = 0.1
# Four harmonics are enough to show whether a line is a pulse.
_MIN_HARMONICS = 4
# The sweeps of all of a binary's harmonics are held to about this many bins, which bounds the memory.
_MAX_ORBIT_BINS = 500_000
# A fit is running away if it changes by this many times the power that it did in an earlier round.
_RUNAWAY_GROWTH = 10.0
# A variation is fitted again while subtracting it lowers a noise level by more than this factor.
_MAX_LEVEL_CHANGE = 1.2
# Until its modes are gone, a light curve's noise level may be this many times too high, from leaks through the gaps.
_MAX_LEAKED_POWER = 100
# Models are compared at this many times, which is prime so that no orbit keeps step with them.
_COMPARED_TIMES = 37


class _Round(NamedTuple):
    """One round of fitting and subtracting: the raw power by which the model changed, the fit, and that model."""

    raw_change: float
    fit: Fit
    model: Model


def harmonics_to_measure(wanted: int) -> int:
    """How many harmonics to measure: enough to show whether a line is a pulse, and no more than the templates have."""
    return min(max(wanted, _MIN_HARMONICS), MAX_HARMONICS)


def holds_signal(powers: np.ndarray) -> bool:
    """Whether noise is unlikely to give the sum of these powers."""
    return bool(powers.sum() > powers.size and log_noise_tail(float(powers.sum()), powers.size) < LOG_UNLIKELY)


def _worth_subtracting(fit: Fit) -> np.ndarray:
    """The harmonics of the pulse, all up to the last that pays, and any other that is clear."""
    gains = np.cumsum(fit.powers - PARAMETER_COST)
    is_in_run = (np.arange(gains.size) <= gains.argmax()) & (gains.max() > 0)
    is_clear = np.abs(fit.modes[:, 0]) ** 2 > MIN_POWER_AT_KNOWN_FREQUENCY
    return (is_in_run | is_clear | (fit.pulse.model > 0)) & ~fit.is_stray


def _has_strays(model: Model, fit: Fit) -> bool:
    """Whether a model holds lines that a later fit has found to be other signals'."""
    return bool(fit.is_stray[model.numbers[model.numbers <= fit.is_stray.size] - 1].any())


class Measurer:
    """Fits signals in the residual spectrum of some data, and has the catalogue subtract them."""

    def __init__(self, data: Data, noise: Noise) -> None:
        self.data = data
        self.noise = noise
        self.observation = data.observation
        self.catalogue = Catalogue(noise.white)
        self.fitter = Fitter(data, noise.window, noise.white.residual.response)
        times, shares = noise.window.slices(_COMPARED_TIMES)
        self._compared_times = times[shares > 0]

    def max_harmonics(self, hypothesis: Hypothesis) -> int:
        """How many harmonics lie below the Nyquist frequency, and can be pinned down by the data and held in memory."""
        track, orbit = hypothesis.motion
        below_nyquist = self.observation.nyquist_r / track.r
        limit = min(MAX_HARMONICS, below_nyquist, self.fitter.crosstalk.max_harmonics_of(track))
        if track.r * self.noise.white.independence < MIN_R:
            # With so few turns seen, many harmonics could fit any data.
            limit = min(limit, _MIN_HARMONICS)
        if orbit:
            limit = min(limit, math.sqrt(_MAX_ORBIT_BINS / max(orbit.sweep(), 1)))
        return 1 if hypothesis.is_zapped else max(int(limit), 1)

    def measure(
        self, key: int, hypothesis: Hypothesis, climbs: bool = True, variations_of: Collection[int] = ()
    ) -> Fit:
        """Fit a hypothesis in place of a signal, with as many harmonics as it needs. Nothing is subtracted.

        Args:
            climbs: whether to go to the nearest peak.
            variations_of: as for `Catalogue.read`.
        """
        while True:
            count = min(hypothesis.numharm, self.max_harmonics(hypothesis))
            numbers = np.arange(1, count + 1)
            stretches, residual = self.catalogue.read(hypothesis.motion, numbers, MARGIN_BINS, [key], variations_of)
            # The wings of a bright signal that is not subtracted would pass for a variation.
            power = np.sum(np.abs(residual.amplitudes(hypothesis.motion.track)) ** 2) - count
            may_vary = key in self.catalogue.steady or power < MIN_BRIGHT_POWER
            fit = self.fitter.fit(stretches, residual, hypothesis, climbs, may_vary)
            hypothesis = fit.hypothesis
            if fit.powers.max() > 2 * DYNAMIC_RANGE:
                self.noise.white.raise_floor(float(np.max(fit.powers * fit.harmonics.levels)) / DYNAMIC_RANGE)
            elif count < self.max_harmonics(hypothesis) and self._needs_more_harmonics(fit):
                hypothesis = hypothesis._replace(numharm=2 * count)
            else:
                return fit

    def measure_rival(self, key: int, hypothesis: Hypothesis, fit: Fit) -> Fit:
        """Fit another motion in place of a signal, with its fit's harmonics and noise levels so that scores compare."""
        stretches = self.catalogue.read(hypothesis.motion, fit.white.numbers, MARGIN_BINS, [key])[0]
        return self.fitter.fit(stretches.with_noise(fit.white.levels / stretches.levels), None, hypothesis)

    def _needs_more_harmonics(self, fit: Fit) -> bool:
        """Whether the upper half of the harmonics holds a signal, steady or not."""
        half = fit.powers.size // 2
        return holds_signal(fit.powers[half:]) or bool(fit.variation.has_excess[half:].mean() > 0.5)

    def noise_amplitudes(self, levels: np.ndarray, power: float = math.inf) -> np.ndarray:
        """The raw noise amplitude that the wings of lines with these noise levels must stay below.

        Args:
            power: that of the strongest of them. A faint line is fitted only when the levels are nearly right.
        """
        floor = max(self.noise.floor, self.noise.white.floor) or math.inf
        levels = np.minimum(levels, floor)
        if self.observation.kind == "lightcurve":
            levels = levels / np.clip(power / MIN_POWER_NEAR_LINE, 1, _MAX_LEAKED_POWER)
        return np.sqrt(levels)

    def steady_model(self, fit: Fit) -> Model:
        """The lines to subtract for a fit."""
        rows = np.flatnonzero(_worth_subtracting(fit))
        levels = fit.white.levels[rows]
        noise = self.noise_amplitudes(levels, fit.powers.max())
        return Model(fit.motion, rows + 1, fit.modes[rows, 0] * np.sqrt(levels), noise)

    def _variation_model(self, fit: Fit) -> Model:
        """The lines with envelopes to subtract for what changes in a fit."""
        amplitudes = fit.variation.amplitudes
        sizes = np.linalg.norm(amplitudes, axis=1)
        rows = np.flatnonzero(sizes**2 > NEGLIGIBLE_POWER)
        basis = fit.white.mode_basis(self.fitter.exposure)
        envelopes = [basis.envelope(amplitudes[row] / sizes[row]) for row in rows.tolist()]
        levels = fit.white.levels[rows]
        return Model(
            fit.motion,
            rows + 1,
            sizes[rows] * np.sqrt(levels),
            self.noise_amplitudes(levels, sizes.max(initial=0) ** 2),
            envelopes,
        )

    def change(self, model: Model, before: Model | None, fit: Fit) -> np.ndarray:
        """The normalised power by which each line of a fit's steady model differs from an earlier model."""
        levels = fit.white.levels[np.minimum(model.numbers, fit.powers.size) - 1]
        if before is None:
            return np.abs(model.amplitudes) ** 2 / levels
        powers = model.change_from(before, self._compared_times) / levels
        # A harmonic that is barely kept comes and goes with the noise.
        is_marginal = (before.at(model.numbers) == 0) & (powers < MIN_POWER_AT_KNOWN_FREQUENCY)
        return np.where(is_marginal, 0, powers)

    def _is_faint(self, fit: Fit) -> bool:
        """Whether subtracting a signal cannot change its fit. It can if the noise levels are means, which it raises."""
        if fit.modes.shape[1] == 1:
            # It was too bright for its variation to be looked at.
            return False
        power = np.sum(np.abs(fit.modes[:, 0]) ** 2) - len(fit.modes)
        return bool(power < MIN_BRIGHT_POWER and fit.track.r > MARGIN_BINS and not self.noise.white.use_mean)

    def _can_run_away(self, fit: Fit) -> bool:
        """Whether a comb is so dense, or so mixed by the gaps, that the data hardly constrain it."""
        is_mixed = fit.track.r < MIN_CYCLES_FOR_INTERVAL or self.fitter.crosstalk.matters(fit.track, fit.powers.size)
        return is_mixed and fit.pulse.highest > _MIN_HARMONICS

    def settle(self, key: int, hypothesis: Hypothesis) -> Fit:
        """Fit a signal and subtract its steady part in turn. Each round uncovers more of the true noise."""
        catalogue = self.catalogue
        catalogue.subtract(key, Part.VARIATION, None)
        if key not in catalogue.steady and hypothesis.motion.track.r < MIN_CYCLES_FOR_INTERVAL:
            # A drift would follow the leaks between so few cycles' harmonics, until they are subtracted.
            fit = self.measure(key, hypothesis._replace(axes=hypothesis.axes[:1]))
            hypothesis = fit.hypothesis._replace(axes=hypothesis.axes)
            catalogue.subtract(key, Part.STEADY, self.steady_model(fit))
        # The round that has changed the model least, to go back to if the fit runs away.
        calmest: _Round | None = None
        for _ in range(MAX_STEPS):
            fit = self.measure(key, hypothesis)
            if not fit.track.is_possible:
                break
            hypothesis = fit.hypothesis
            before = catalogue.steady.get(key)
            model = self.steady_model(fit)
            change = self.change(model, before, fit)
            if before and change.max() < NEGLIGIBLE_POWER and not _has_strays(before, fit):
                break
            raw_change = float(change @ fit.white.levels[model.numbers - 1])
            if calmest is None or raw_change < calmest.raw_change:
                calmest = _Round(raw_change, fit, model)
            elif raw_change > _RUNAWAY_GROWTH * calmest.raw_change and self._can_run_away(fit):
                catalogue.subtract(key, Part.STEADY, calmest.model)
                return self.measure(key, calmest.fit.hypothesis, climbs=False)
            catalogue.subtract(key, Part.STEADY, model)
            if self._is_faint(fit):
                break
        return fit

    def settle_variation(self, key: int, fit: Fit) -> Fit:
        """Subtract the variation of a signal that has been settled, which may lower the noise levels further."""
        if not fit.variation.nats:
            return fit
        for _ in range(MAX_STEPS):
            variation = self._variation_model(self.fitter.over_quiet_noise(fit))
            if not variation.numbers.size:
                break
            self.catalogue.subtract(key, Part.STEADY, self.steady_model(fit))
            self.catalogue.subtract(key, Part.VARIATION, variation)
            levels = fit.white.levels
            fit = self.measure(key, fit.hypothesis, climbs=False)
            if levels.size == fit.powers.size and np.all(levels < _MAX_LEVEL_CHANGE * fit.white.levels):
                break
        return fit
