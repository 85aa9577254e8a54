"""Refine one signal off the grid, find its true peak and fundamental, and measure it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from parfourier.candidates import fundamental
from parfourier.candidates.fitting import SLICES, TrackFitter, match_pulse
from parfourier.candidates.properties import Fit, describe
from parfourier.candidates.rivals import rival
from parfourier.candidates.stretches import FEW_LEVEL_BINS, Harmonics, StretchReader, discounted
from parfourier.events.direct import harmonic_sums
from parfourier.fourier.statistics import log_noise_tail
from parfourier.fourier.track import Box, Track, half_sweep
from parfourier.fourier.window import Window
from parfourier.results import Candidate
from parfourier.searching.templates import MOST_HARMONICS
from parfourier.sources import Data, Events
from parfourier.spectrum.noise import Scale

# The raw amplitude that other, known signals can put into templates at arrays of r, z and w.
Contamination = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
_LEAST_MARGIN, _MOST_MARGIN = 240, 3800
_SPILL_BINS = 24
# What a change of r, z and w costs, in bins of r.
_BINS_OF_R = np.array([1, 0.13, 0.01])


@dataclass(frozen=True)
class Measurement:
    """A candidate with what is needed to score it and to recognise its relatives.

    Attributes:
        amplitudes: of its harmonics, discounted for the uncertainty of the noise level. What other
            signals can have leaked into them is taken off.
        spill: the amplitude round each harmonic that a steady signal on its track does not explain.
        is_in_doubt: whether other signals or extra noise make its detection's rarity unreliable.
    """

    candidate: Candidate
    track: Track
    amplitudes: np.ndarray
    spill: np.ndarray
    is_in_doubt: bool


def _uncontaminated(r: np.ndarray, z: np.ndarray, w: np.ndarray) -> np.ndarray:
    return np.zeros_like(r)


def _needs(amplitudes: np.ndarray, count: int, margin: float) -> tuple[int, float]:
    """The harmonics and the margin that a signal calls for, if they exceed those that it was read with."""
    powers = np.abs(amplitudes) ** 2
    upper = powers[count // 2 :]
    if (
        powers.size == count < MOST_HARMONICS
        and upper.sum() > upper.size + 6
        and log_noise_tail(upper.sum(), upper.size) < -7
    ):
        count = min(2 * count, MOST_HARMONICS)
    # Cutting off the wings biases the purity by 0.2 / margin, which must stay below its error.
    while margin < min(1.5 * math.sqrt(powers.sum()), _MOST_MARGIN):
        margin *= 2
    return count, margin


class Measurer:
    """Measures signals in one spectrum, fitting the `axes` among r, z and w."""

    def __init__(self, reader: StretchReader, window: Window, scale: Scale, axes: tuple[int, ...], data: Data) -> None:
        self._reader, self._window, self._scale = reader, window, scale
        self._photons = data if isinstance(data, Events) and data.observation.kind == "events" else None
        self._fitter = TrackFitter(window, axes)
        self.observation = reader.observation
        self.contamination: Contamination = _uncontaminated

    def measure(self, track: Track, harmonics: int, box: Box | None = None) -> Measurement:
        """Climb from `track` with at least so many harmonics.

        Given a `box` of bounds on r, z and w, the signal may move to a higher peak or another fundamental in it.
        """
        fit = self._fit(track, harmonics)
        for _ in range(6 if box is not None else 0):
            assert box is not None
            better = self._higher_peak(fit, box) or self._better_fundamental(fit, box)
            if better is None:
                break
            fit = better
        return self._finish(fit)

    def _leaks(self, series: Harmonics, track: Track) -> np.ndarray:
        return self.contamination(*np.outer(track, series.numbers)) / np.sqrt(series.levels)

    def _read(self, track: Track, count: int, margin: float) -> Harmonics:
        numbers = np.arange(1, max(1, min(count, int(self.observation.nyquist_r / track.r))) + 1)
        return Harmonics.read(self._reader, track, numbers, margin).renormalised(track, self._window)

    def _fit(self, track: Track, count: int) -> Fit:
        """Fit with ever more harmonics and wider stretches, until the signal needs no more."""
        needs, fitted = (min(max(count, 4), MOST_HARMONICS), float(_LEAST_MARGIN)), None
        for _ in range(12):
            series = self._read(track, *needs)
            leaks = self._leaks(series, track)
            # Twice the leak that is expected is a bound, so a harmonic above it has power of its own.
            usable = leaks < np.maximum(np.abs(series.amplitudes(track)) / 4, 1)
            usable |= not usable.any()
            # A wider stretch is needed whatever the climb finds, but more harmonics need a better track first.
            if (margin := _needs(series.amplitudes(track) * usable, *needs)[1]) > needs[1]:
                needs = needs[0], margin
                continue
            start, (track, fitted) = track, self._climb(series, track, usable)
            if np.abs(np.subtract(track, start)) @ _BINS_OF_R * np.abs(series.amplitudes(track)).max() > 2:
                series = series.renormalised(track, self._window)
            if (more := _needs(series.amplitudes(track) * usable, *needs)) == needs:
                break
            needs = more
        assert fitted is not None
        return Fit(track, series, match_pulse(series.amplitudes(track), usable), usable, fitted, leaks)

    def _climb(self, series: Harmonics, track: Track, usable: np.ndarray) -> tuple[Track, np.ndarray]:
        """The nearest peak, and the slices of time that it is fitted to."""
        fitted = np.ones(SLICES, bool)
        for turn in range(5 if self._fitter.axes else 0):
            subvectors, before = series.subvectors(series.derotated(track), SLICES), fitted
            pulse = match_pulse(subvectors.sum(axis=1), usable)
            fitted = self._fitter.on_interval(subvectors, pulse)
            change = self._fitter.climb(subvectors * fitted, pulse)
            track = Track(*np.maximum(track + change, (0.5, -np.inf, -np.inf)).tolist())
            is_near = np.abs(change) @ _BINS_OF_R * (np.flatnonzero(pulse.model)[-1] + 1) < 0.15
            if is_near and (turn or fitted.all()) and np.array_equal(fitted, before):
                break
        return track, fitted

    def _spill(self, fit: Fit) -> np.ndarray:
        residuals = fit.harmonics.residuals(fit.track, self._window)
        excess = residuals[:, :_SPILL_BINS].sum(axis=1) + residuals[:, -_SPILL_BINS:].sum(axis=1) - 2 * _SPILL_BINS
        return np.sqrt(np.maximum(excess - 4 * math.sqrt(2 * _SPILL_BINS / self._window.exposure), 0))

    def _higher_peak(self, fit: Fit, box: Box) -> Fit | None:
        series, powers = fit.harmonics, fit.powers
        row = int(powers.argmax())
        is_suspect = powers[row] < 500 if series.level_bins[row] < FEW_LEVEL_BINS else False
        if not (is_suspect or self._window.has_aliases or self._spill(fit)[row] ** 2 > 0.3 * powers[row]):
            return None
        raw_power, line = rival(self._reader, self._window, fit.track.times(row + 1), box.high.z)
        track = line.times(1 / (row + 1))
        if raw_power < 1.01 * powers[row] * series.levels[row] or not box.low.r - 1 < track.r < box.high.r + 1:
            return None
        if self.contamination(*np.array(line)[:, None])[0] ** 2 > raw_power / 4:
            return None
        other = self._fit(track, powers.size)
        shared = min(powers.size, other.powers.size)
        gains = other.powers[:shared] * other.harmonics.levels[:shared] / series.levels[:shared] - powers[:shared]
        return other if gains[np.maximum(powers[:shared], other.powers[:shared]) > 4].sum() > 1 else None

    def _own_powers(self, fit: Fit, series: Harmonics, others: np.ndarray) -> np.ndarray:
        """The powers in `series`, less what known signals and the fit's `others` harmonics can leak into them."""
        track, sources = fit.track, np.sqrt(fit.powers * fit.harmonics.levels)
        gaps = series.numbers[:, None] - fit.harmonics.numbers
        leaks = sources * others * self._window.leak(gaps * track.r, np.abs(gaps) * half_sweep(track.z, track.w))
        leak = 2 * leaks.max(axis=1) / np.sqrt(series.levels) + (
            fit.leaks if series is fit.harmonics else self._leaks(series, track)
        )
        return discounted(np.maximum(np.abs(series.amplitudes(track)) - leak, 0), series.level_bins) ** 2

    def _better_fundamental(self, fit: Fit, box: Box) -> Fit | None:
        track, count = fit.track, fit.powers.size
        if fit.powers.argmax():
            own = self._own_powers(fit, fit.harmonics, ~np.eye(count, dtype=bool))
            if (factor := fundamental.multiple(fit.powers, own, box.high.r / track.r)) > 1:
                return self._fit(track.times(factor), -(-count // factor))
        used = np.flatnonzero(fit.pulse.model)[-1] + 1
        trials = fundamental.trial_harmonics(used, track.r / box.low.r, self.observation.nyquist_r / track.r)
        if not len(trials):
            return None
        series = Harmonics.read(self._reader, track, trials[:, 1] / trials[:, 0], 15)
        # Allowing for leaks is slow, and can only lower the powers.
        if fundamental.divisor(trials, np.abs(series.amplitudes(track)) ** 2) == 1:
            return None
        factor = fundamental.divisor(trials, self._own_powers(fit, series, np.ones(count, bool)))
        return self._fit(track.times(1 / factor), count * factor) if factor > 1 else None

    def _finish(self, fit: Fit) -> Measurement:
        track, series = fit.track, fit.harmonics
        amplitudes, leaks = series.amplitudes(track), fit.leaks
        own = np.maximum(1 - leaks / np.maximum(np.abs(amplitudes), 1e-12), 0)
        amplitudes, spill = discounted(amplitudes * own, series.level_bins), self._spill(fit) * (leaks < 1)
        if self._photons is not None:
            sums, noise_sums = harmonic_sums(self._photons, track, max(2 * series.numbers.size, 20))
            variance = noise_sums[0].real
            fit = replace(fit, noise_moments=noise_sums[1:] / variance, exact_powers=np.abs(sums[1:]) ** 2 / variance)
        candidate = describe(fit, self._fitter, self.observation, self._scale)
        return Measurement(candidate, track, amplitudes, spill, bool(leaks.max() > 1) or series.was_raised)
