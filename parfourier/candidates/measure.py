"""Refine one signal off the grid, find its true fundamental, and measure it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from parfourier.candidates.fitting import SLICES, TrackFitter, match_pulse
from parfourier.candidates.null import MOST_HARMONICS
from parfourier.candidates.properties import Fit, Scale, describe
from parfourier.candidates.stretches import Harmonics, StretchReader, discounted
from parfourier.events.direct import harmonic_sums
from parfourier.fourier.statistics import log_noise_tail
from parfourier.fourier.track import Track, half_sweep
from parfourier.fourier.window import Window
from parfourier.results import Candidate
from parfourier.sources import Data, Events

# The amplitude that other, known signals can put into templates at arrays of r, z and w.
Contamination = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
_LEAST_MARGIN, _MOST_MARGIN = 96, 4000
_SUBHARMONIC_CHANCE = math.log(3e-6)


@dataclass(frozen=True)
class Measurement:
    """A candidate with what is needed to score it and to recognise its relatives.

    Attributes:
        amplitudes: of its harmonics, discounted for the uncertainty of the noise level.
        spill: the amplitude round each harmonic that a steady signal on its track does not explain.
    """

    candidate: Candidate
    track: Track
    amplitudes: np.ndarray
    spill: np.ndarray


def _uncontaminated(r: np.ndarray, z: np.ndarray, w: np.ndarray) -> np.ndarray:
    return np.zeros_like(r)


class Measurer:
    """Measures signals in one spectrum, fitting the `axes` among r, z and w."""

    def __init__(
        self,
        reader: StretchReader,
        window: Window,
        scale: Scale,
        axes: tuple[int, ...],
        data: Data,
    ) -> None:
        self._reader, self._window, self._scale = reader, window, scale
        self._photons = data if isinstance(data, Events) and data.observation.kind == "events" else None
        self._fitter = TrackFitter(window, axes)
        self.observation = reader.observation
        self._nyquist = self.observation.nyquist_r

    def measure(
        self,
        track: Track,
        harmonics: int,
        r_range: tuple[float, float] | None = None,
        contamination: Contamination = _uncontaminated,
    ) -> Measurement:
        """Climb from `track` with at least so many harmonics.

        With `r_range`, the fundamental may move to a multiple or a fraction of the track within it.
        """
        fit = self._fit(track, harmonics, contamination)
        for _ in range(6 if r_range else 0):
            factor = self._better_fundamental(fit, r_range or (0, 0), contamination)
            if factor == 1:
                break
            count = math.ceil(max(harmonics, fit.harmonics.numbers.size) / factor)
            fit = self._fit(fit.track.times(factor), count, contamination)
        return self._finish(fit)

    def _read(self, track: Track, count: int, margin: float) -> Harmonics:
        count = max(1, min(count, MOST_HARMONICS, int(self._nyquist / track.r)))
        return Harmonics.read(self._reader, track, np.arange(1, count + 1), margin)

    def _fit(self, track: Track, count: int, contamination: Contamination) -> Fit:
        """Fit with ever more harmonics and wider stretches, until the signal needs no more."""
        count, margin = max(count, 4), float(_LEAST_MARGIN)
        for _ in range(8):
            series = self._read(track, count, margin)
            usable = contamination(*np.outer(track, series.numbers)) < 1
            usable |= not usable.any()
            series = self._renormalised(series, track)
            for _ in range(4):
                subvectors = series.subvectors(series.derotated(track), SLICES)
                pulse = match_pulse(subvectors.sum(axis=1), usable)
                change = (
                    self._fitter.climb(subvectors, pulse) if pulse.model.any() and self._fitter.axes else np.zeros(3)
                )
                track = Track(*(track + change))
                if np.abs(change) @ (1, 0.13, 0.01) * np.flatnonzero(pulse.model).max(initial=0) < 0.1:
                    break
            series = self._renormalised(series, track)
            amplitudes = series.derotated(track).sum(axis=1)
            powers = np.abs(amplitudes) ** 2 * usable
            upper = powers[count // 2 :]
            more = powers.size == count < MOST_HARMONICS and log_noise_tail(upper.sum(), upper.size) < -7
            # Cutting off the wings biases the purity by 0.2 / margin, which must stay below its error.
            wanted = min(2.5 * math.sqrt(powers.sum()), _MOST_MARGIN)
            if not more and wanted <= margin:
                break
            count, margin = min(2 * count, MOST_HARMONICS) if more else count, max(margin, 1.2 * wanted)
        return Fit(track, series, match_pulse(amplitudes, usable))

    def _renormalised(self, series: Harmonics, track: Track) -> Harmonics:
        if series.level_bins.min() >= 2000:
            return series
        return series.renormalised(track, series.residuals(track, self._window), self._window.exposure)

    def _better_fundamental(self, fit: Fit, r_range: tuple[float, float], contamination: Contamination) -> float:
        """The factor that takes the track to the signal's real fundamental."""
        track, numbers = fit.track, fit.harmonics.numbers
        powers = np.abs(fit.harmonics.derotated(track).sum(axis=1)) ** 2
        # What the signal's own harmonics leak between them is no evidence of anything.
        strongest = math.sqrt(powers.max())
        for prime in (2, 3, 5, 7):
            between = powers[numbers % prime != 0]
            between = np.maximum(np.sqrt(between) - 3 * strongest * self._window.leak(track.r), 0) ** 2
            is_empty = log_noise_tail(between.sum(), between.size) > -3
            if is_empty and powers[prime - 1 :: prime].sum() > 40 and track.r * prime <= r_range[1]:
                return prime
        primes = [prime for prime in (2, 3, 5, 7) if track.r / prime >= r_range[0]]
        used = max(2, min(np.flatnonzero(fit.pulse.model).max(initial=0) + 1, 4))
        ratios = [(prime, k / prime) for prime in primes for k in range(1, min(prime * used, 12)) if k % prime]
        ratios = [(prime, ratio) for prime, ratio in ratios if ratio * track.r < self._nyquist]
        if not ratios:
            return 1
        owners, fractions = np.array(ratios).T
        series = Harmonics.read(self._reader, track, fractions, 16)
        sizes = np.abs(discounted(series.derotated(track).sum(axis=1), series.level_bins))
        gaps = track.r * (fractions[:, None] - numbers)
        sizes -= 2 * np.max(np.sqrt(powers) * self._window.leak(gaps, half_sweep(track.z, track.w)), axis=1)
        extra = np.maximum(sizes - contamination(*np.outer(track, fractions)), 0) ** 2
        best, best_chance = 1.0, _SUBHARMONIC_CHANCE
        for prime in primes:
            own = extra[owners == prime]
            # One stray line, which could be anything, counts only if it is the new fundamental itself.
            if own.size and own.argmax():
                own = np.delete(own, own.argmax())
            chance = min(log_noise_tail(own.sum(), own.size), 1 - own[0]) if own.size else 0
            if chance < best_chance:
                best, best_chance = 1 / prime, chance
        return best

    def _finish(self, fit: Fit) -> Measurement:
        track, series = fit.track, fit.harmonics
        if not fit.pulse.model.any():
            fit = replace(fit, pulse=replace(fit.pulse, model=1e-6 * (series.numbers == 1)))
        if self._photons is not None:
            count = max(2 * series.numbers.size, 20)
            sums, noise_sums = harmonic_sums(self._photons, track, count)
            variance = noise_sums[0].real
            fit = replace(fit, noise_moments=noise_sums[1:] / variance, exact_powers=np.abs(sums[1:]) ** 2 / variance)
        residuals = series.residuals(track, self._window)
        reach = int(min(residuals.shape[1] // 2, 24))
        excess = residuals[:, :reach].sum(axis=1) + residuals[:, -reach:].sum(axis=1) - 2 * reach
        spill = np.sqrt(np.maximum(excess - 4 * math.sqrt(2 * reach / self._window.exposure), 0))
        amplitudes = discounted(series.derotated(track).sum(axis=1), series.level_bins)
        return Measurement(describe(fit, self._fitter, self.observation, self._scale), track, amplitudes, spill)
