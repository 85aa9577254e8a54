"""Fit one signal and subtract it, until neither the fit nor the noise beneath it changes."""

import math
from dataclasses import replace

import numpy as np

from parfourier.candidates.signal import FittedSignal, Model
from parfourier.events.direct import harmonic_sums
from parfourier.fitting.crosstalk import Crosstalk
from parfourier.fitting.orbit_fit import climb_orbit, slices_for, with_orbit
from parfourier.fitting.properties import Fit, describe
from parfourier.fitting.stretches import Harmonics
from parfourier.fitting.thresholds import (
    LOG_UNLIKELY,
    MAX_HARMONICS,
    MAX_STEP_RADIANS,
    MAX_STEPS,
    MIN_BRIGHT_POWER,
    MIN_POWER_AT_KNOWN_FREQUENCY,
    MIN_STEP_GAIN,
    MOST_ROUNDS,
    NEGLIGIBLE,
    PARAMETER_COST,
    SHORT_MARGIN_BINS,
)
from parfourier.fitting.tracks import SLICES, TrackFitter
from parfourier.fourier.orbit import Motion
from parfourier.fourier.statistics import H_HARMONICS, log_noise_tail
from parfourier.fourier.track import RADIANS_PER_BIN, Track, half_sweep
from parfourier.results import Candidate
from parfourier.sources import Data, Events
from parfourier.spectrum.noise import Noise

# A faint signal has not raised a noise level that rests on so many bins.
MANY_LEVEL_BINS = 2000
# The harmonics of a needle-like pulse are followed up to this number.
_MOST_IN_TAIL = 8192
# They end once they have been absent for this factor in their number.
_NULL_WIDTH = 1.3
# The sweeps of all of them together are held to about so many bins, which bounds the memory.
_TAIL_BINS = 100_000
# Likewise for the measured harmonics of a binary.
_ORBIT_BINS = 500_000
# A line is subtracted to 3e-6 of its amplitude. The noise is taken to be at least the line's power over this.
DYNAMIC_RANGE = 1e10
# With fewer cycles than this, harmonics leak into each other so much that a drift or an interval would follow
# the leaks. The first is fitted only once they are subtracted, and the second never.
_FEW_CYCLES = 64


def _holds_signal(powers: np.ndarray) -> bool:
    return bool(powers.sum() > powers.size and log_noise_tail(float(powers.sum()), powers.size) < LOG_UNLIKELY)


def _kept(powers: np.ndarray) -> np.ndarray:
    """Which of a run of harmonics are worth subtracting."""
    gains = np.cumsum(powers - PARAMETER_COST)
    return (np.arange(powers.size) <= gains.argmax()) & (gains.max() > 0) | (powers > MIN_POWER_AT_KNOWN_FREQUENCY)


class Measurer:
    """Fits signals in the residual spectrum of some data, and keeps that residual up to date. For rank 0."""

    def __init__(self, data: Data, noise: Noise) -> None:
        self.noise, self.white, self.observation = noise, noise.white, data.observation
        self.residual, self.exposure = noise.white.residual, noise.white.residual.response.window
        self.photons = data if isinstance(data, Events) and data.observation.kind == "events" else None
        self._crosstalk = Crosstalk(data, self.exposure)
        self._fitters: dict[tuple[int, ...], TrackFitter] = {}

    def _fitter(self, axes: tuple[int, ...]) -> TrackFitter:
        if axes not in self._fitters:
            self._fitters[axes] = TrackFitter(self.noise.window, axes)
        return self._fitters[axes]

    def with_models(self, series: Harmonics, signal: FittedSignal) -> Harmonics:
        """Some of a signal's harmonics in the residual, with what has been subtracted of them put back."""
        for model in (signal.model, signal.variation):
            if model.numbers.size:
                amplitudes = model.in_time(series.numbers, series.times.size)
                series = (
                    series.in_orbit(model.orbit)
                    .with_signal(model.track, amplitudes, self.exposure)
                    .in_orbit(series.orbit)
                )
        return series

    def _read(self, signal: FittedSignal) -> tuple[Harmonics, Harmonics]:
        """The residual at a signal's harmonics below the Nyquist frequency, and the same with the signal put back."""
        most = min(self.observation.nyquist_r / signal.track.r, self._crosstalk.most_harmonics)
        if signal.orbit:
            most = min(most, math.sqrt(_ORBIT_BINS / max(signal.orbit.sweep(), 1)))
        numbers = np.arange(1, max(1, int(min(signal.count, most))) + 1)
        left = Harmonics.read(self.white, signal.track, numbers, signal.margin, signal.view, signal.orbit)
        series = self.with_models(left, signal)
        if signal.local_noise:
            local = [signal.local_noise.get(number, (1.0, math.inf)) for number in series.numbers.tolist()]
            factors, level_bins = np.array(local).T
            series = series.with_levels(factors, np.minimum(level_bins, series.level_bins))
        return left, series

    def _unmixed(self, track: Track, left: Harmonics, series: Harmonics) -> Harmonics:
        """The series, with the share of its amplitudes that is still `left` in the residual freed of crosstalk."""
        if not self._crosstalk.matters(track):
            return series
        mixed = left.amplitudes(track) * np.sqrt(left.levels)
        unmixed = self._crosstalk.unmixed(track, mixed, float(np.mean(np.abs(series.amplitudes(track)) ** 2)))
        return series.with_signal(track, (unmixed - mixed)[:, None], self.exposure)

    def _climb(self, series: Harmonics, track: Track, fitter: TrackFitter) -> tuple[Track, np.ndarray]:
        """The nearest peak, and the slices of time that it is fitted to."""
        fitted = np.ones(SLICES, bool)
        for turn in range(MOST_ROUNDS + 1 if fitter.axes else 0):
            subvectors, before = series.subvectors(series.derotated(track), SLICES), fitted
            pulse = series.pulse(track)
            fitted = fitter.on_interval(subvectors, pulse) if track.r > _FEW_CYCLES else fitted
            change = fitter.climb(subvectors * fitted, pulse)
            radians = np.abs(change) @ RADIANS_PER_BIN * pulse.highest
            if radians * pulse.snr > math.sqrt(MIN_STEP_GAIN):
                track = Track(*np.maximum(track + change, (0.5, -np.inf, -np.inf)).tolist())
            if radians < MAX_STEP_RADIANS / 2 and (turn or fitted.all()) and np.array_equal(fitted, before):
                break
        return track, fitted

    def fit(self, signal: FittedSignal, climb: bool = True) -> None:
        """Measure a signal with ever more harmonics until it needs no more, and if asked `climb` to its best track."""
        while True:
            left, series = self._read(signal)
            if climb and signal.orbit and signal.axes:
                signal.move_to(climb_orbit(series, signal.track, self.noise.window))
                left, series = left.in_orbit(signal.orbit), series.in_orbit(signal.orbit)
            elif climb and not signal.orbit:
                is_leaking = signal.track.r < _FEW_CYCLES and not signal.model.numbers.size
                fitter = self._fitter(signal.axes[:1] if is_leaking else signal.axes)
                signal.track, signal.fitted = self._climb(series, signal.track, fitter)
            series = self._unmixed(signal.track, left, series)
            signal.fit = Fit(signal.track, series, series.pulse(signal.track), signal.fitted)
            if signal.fit.powers.max() > 2 * DYNAMIC_RANGE:
                self.white.raise_floor(float(np.max(signal.fit.powers * series.levels)) / DYNAMIC_RANGE)
                continue
            is_at_limit = signal.is_zapped or series.numbers.size < signal.count or signal.count >= MAX_HARMONICS
            if is_at_limit or not _holds_signal(signal.fit.powers[signal.count // 2 :]):
                return
            signal.count = min(2 * signal.count, MAX_HARMONICS)

    def noise_amplitudes(self, levels: np.ndarray) -> np.ndarray:
        """The raw noise amplitude that the wings of lines with these noise levels must stay below."""
        # Until its modes are gone, the level in a light curve is mostly what they leak through the gaps.
        leaks = 100 if self.observation.kind == "lightcurve" else 1
        return np.sqrt(np.minimum(levels, max(self.noise.floor, self.white.floor) or math.inf) / leaks)

    def _model_of(self, signal: FittedSignal) -> Model:
        series, kept = signal.fit.harmonics, _kept(signal.fit.powers) | (signal.fit.pulse.model > 0)
        amplitudes = series.amplitudes(signal.track) * np.sqrt(series.levels)
        noise = self.noise_amplitudes(series.levels[kept])
        return Model(signal.track, series.numbers[kept], amplitudes[kept], noise, orbit=signal.orbit)

    def _cores(self, model: Model) -> np.ndarray:
        """The bins whose noise went into a model: one for each amplitude, and two more for the track."""
        bins = np.rint(model.numbers * model.track.r / self.observation.fill).astype(np.int64)
        return (
            np.append(bins, bins[np.argmax(np.abs(model.amplitudes) / model.noise)] + np.array([-1, 1]))
            if bins.size
            else bins
        )

    def subtract(self, signal: FittedSignal, model: Model | None = None) -> None:
        """Take a signal out of the residual as it was last fitted, or as in `model`."""
        signal.model = self._model_of(signal) if model is None else model
        self.residual.subtract(signal.key, signal.model.lines, self._cores(signal.model))

    def subtract_variation(self, signal: FittedSignal, variation: Model) -> None:
        """Take out what an unsteady signal has beyond its steady model."""
        signal.variation, (*_, key) = variation, signal.keys
        self.residual.subtract(key, variation.lines, np.zeros(0, np.int64))

    def restore(self, signal: FittedSignal) -> None:
        """Put a signal back into the residual."""
        signal.model = signal.tail = signal.variation = Model(signal.track)
        for key in signal.keys:
            self.residual.restore(key)
        self.residual.mask(signal.key, [])

    def misfit(self, signal: FittedSignal) -> float:
        """The most, in noise amplitudes, by which a line's last fit differs from what is subtracted."""
        new, old, series = self._model_of(signal), signal.model, signal.fit.harmonics
        noise, before = np.sqrt(series.levels[new.numbers - 1]), old.at(new.numbers)
        # A line's phase at the start changes with its track, so the two are compared at their mean phases.
        if signal.orbit:
            u, shares = self.noise.window.slices(slices_for(signal.orbit))
            turns = signal.motion.turns(u) - Motion(old.track, old.orbit).turns(u)
            mean, radians = shares @ turns, 2 * np.pi * math.sqrt(np.cov(turns, aweights=shares, bias=True))
        else:
            step = np.subtract(new.track, old.track)
            mean, radians = step @ (1 / 2, -1 / 12, 0), float(np.abs(step) @ RADIANS_PER_BIN)
        lead = np.exp(2j * np.pi * new.numbers * mean)
        changes = np.abs(new.amplitudes * lead - before) + np.abs(before) * new.numbers * radians
        # A harmonic that is barely kept comes and goes with the noise.
        return float(
            np.max(
                changes / noise * ((before != 0) | (signal.fit.powers[new.numbers - 1] > MIN_POWER_AT_KNOWN_FREQUENCY))
            )
        )

    def _subtract_tail(self, signal: FittedSignal) -> bool:
        """Subtract the harmonics beyond those measured, aliased ones too, and say whether that changed much."""
        powers, period, old = signal.fit.powers, self.residual.response.period * self.observation.fill, signal.tail
        is_cut_off = powers.size == MAX_HARMONICS or (powers.size + 1) * signal.track.r > self.observation.nyquist_r
        goes_on = is_cut_off and powers.sum() > MIN_BRIGHT_POWER and _holds_signal(powers[powers.size // 2 :])
        if signal.is_zapped or signal.orbit or not goes_on or not self._crosstalk.is_slight(signal.track, powers.size):
            return False
        most = _MOST_IN_TAIL if period else min(_MOST_IN_TAIL, int(self.observation.nyquist_r / signal.track.r))
        parts, numbers = [], np.arange(1, powers.size + 1)
        change, last_held = 0.0, powers.size
        sweep = max(half_sweep(signal.track.z, signal.track.w), 1e-3)
        most = int(min(most, self._crosstalk.most_harmonics, math.sqrt(_TAIL_BINS / sweep)))
        taken = set(np.rint(numbers * signal.track.r).tolist())
        while (
            numbers := np.arange(numbers[-1] + 1, min(numbers[-1] + min(max(numbers[-1], 4), MAX_HARMONICS), most) + 1)
        ).size:
            series = Harmonics.read(self.white, signal.track, numbers, SHORT_MARGIN_BINS, signal.view)
            if old.numbers.size:
                series = series.with_signal(old.track, old.in_time(numbers, 1), self.exposure)
            amplitudes = series.amplitudes(signal.track).copy()
            # Aliases of a period that is nearly a whole number of samples fall on each other.
            aliases = (
                np.abs((numbers * signal.track.r + period / 2) % period - period / 2)
                if period
                else numbers * signal.track.r
            )
            for index, place in enumerate(np.rint(aliases).tolist()):
                amplitudes[index] *= taken.isdisjoint((place - 1, place, place + 1)) or signal.track.r < 3
                taken.add(place)
            if not _holds_signal(np.abs(amplitudes) ** 2):
                # A sharp-edged pulse has nulls among its harmonics, and goes on beyond them.
                if numbers[-1] > _NULL_WIDTH * last_held:
                    break
                continue
            last_held = numbers[-1]
            kept = np.abs(amplitudes) ** 2 > PARAMETER_COST
            change = max(change, np.abs(np.abs(amplitudes) - np.abs(old.at(numbers)) / np.sqrt(series.levels)).max())
            parts.append(
                (numbers[kept], (amplitudes * np.sqrt(series.levels))[kept], self.noise_amplitudes(series.levels[kept]))
            )
        columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
        signal.tail = Model(signal.track, columns[0], columns[1], columns[2]) if parts else Model(signal.track)
        self.residual.subtract(signal.keys[1], signal.tail.lines, self._cores(signal.tail))
        return change > math.sqrt(2 * PARAMETER_COST)

    def settle(self, signal: FittedSignal) -> None:
        """Fit and subtract in turn. Each subtraction uncovers the true noise, and so sharpens the next fit."""
        signal.is_stale, changes = False, [math.inf, math.inf]
        for _ in range(MAX_STEPS):
            is_first = not signal.model.numbers.size
            self.fit(signal)
            if not signal.track.is_possible:
                return
            if is_first or self.misfit(signal) > NEGLIGIBLE:
                before = signal.model
                self.subtract(signal)
                numbers = np.arange(1, MAX_HARMONICS + 1)
                changes.append(float(np.linalg.norm(np.abs(signal.model.at(numbers)) - np.abs(before.at(numbers)))))
                if signal.track.r < _FEW_CYCLES and changes[-1] > changes[-2] > changes[-3]:
                    # It is running away, as a comb can that the gaps and the red end hardly constrain.
                    self.subtract(signal, before)
                    self.fit(signal, climb=False)
                    return
                is_faint = signal.fit.powers.sum() < MIN_BRIGHT_POWER and signal.track.r > signal.margin
                if is_faint and signal.fit.harmonics.level_bins.min() >= MANY_LEVEL_BINS:
                    return
            elif not self._subtract_tail(signal):
                return

    def describe(self, signal: FittedSignal) -> Candidate:
        """All of a signal's row but its sigma, labels and relatives."""
        fit = signal.fit
        if self.photons is not None:
            sums, noise_sums = harmonic_sums(
                self.photons, Motion(fit.track, signal.orbit), max(2 * fit.powers.size, H_HARMONICS)
            )
            variance = noise_sums[0].real
            fit = replace(fit, noise_moments=noise_sums[1:] / variance, exact_powers=np.abs(sums[1:]) ** 2 / variance)
        row = describe(fit, self._fitter(signal.axes), self.observation, self.noise.scale, signal.widening)
        return with_orbit(row, signal.motion, self.noise.window, self.observation) if signal.orbit else row
