"""Choose the signal behind a light curve's best peaks, which are mostly aliases, and give its significance."""

import math
from dataclasses import replace

import numpy as np

from parfourier.curves.model import CurveModel, evidence
from parfourier.curves.noise import CurveNoise, normal_scores, tamed
from parfourier.curves.null import CurveNull
from parfourier.curves.plan import CurvePlan
from parfourier.curves.scan import Sample, climb
from parfourier.curves.waves import SAME_PEAK_BINS, Wave, harmonic_number
from parfourier.fitting.thresholds import LOG_UNLIKELY
from parfourier.fourier.track import Track, separation

# The stages of a scan find one peak up to this many times.
_MAX_COPIES_OF_PEAK = 4
# How many of a scan's rarest peaks are compared.
_MAX_COMPARED_PEAKS = 25
# The most aliases that are listed as a signal's rivals.
_MAX_RIVALS = 8


def normal_sample(residuals: np.ndarray, noise: CurveNoise) -> Sample:
    """Residuals made Gaussian by their order, so that neither outliers nor the shape of their scatter can mislead."""
    deviations = np.sqrt(noise.white + noise.red)
    standardised = (residuals - noise.weights @ residuals) / deviations
    return Sample.of(normal_scores(standardised) * deviations, noise.weights)


def _distinct(tracks: np.ndarray, most: int) -> list[int]:
    """The first few rows that are not the same peak as an earlier one."""
    kept: list[int] = []
    for row in range(min(len(tracks), _MAX_COPIES_OF_PEAK * most)):
        if len(kept) < most and not np.any(separation(tracks[kept], tracks[row]) < SAME_PEAK_BINS):
            kept.append(row)
    return kept


class PeakChooser:
    """Compares the peaks in what a model leaves of a light curve.

    Attributes:
        null: the significances of the whole search's peaks.
    """

    def __init__(self, plan: CurvePlan, model: CurveModel) -> None:
        self._plan = plan
        self._model = model
        self.null = CurveNull(plan, model.noise.weights, plan.boxes)

    def _peak_significances(self, peaks: np.ndarray) -> np.ndarray:
        significances = np.empty(peaks.size)
        for count in self._plan.harmonics:
            rows = peaks["harmonics"] == count
            significances[rows] = self.null.significance(peaks["explained"][rows], count, self._model.parameters)
        return significances

    def _fits(self, tracks: list[Track], values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The r of the peak nearest each track, and rows of what the first 1 to `count` harmonics explain there."""
        sample = Sample.of(tamed(values), self._model.noise.weights)
        r = np.empty(len(tracks))
        explained = np.empty((len(tracks), count))
        for drift in {track[1:] for track in tracks}:
            rows = [row for row, track in enumerate(tracks) if track[1:] == drift]
            starts = np.array([tracks[row].r for row in rows])
            r[rows], explained[rows] = climb(self._plan, sample, starts, *drift, count)
        return np.maximum(r, 1), explained

    def choose_alias(
        self, wave: Wave, tracks: list[Track], values: np.ndarray, is_eligible: np.ndarray | bool = True
    ) -> int:
        """Move a signal to the eligible track that fits some values best, and note its rivals. Returns its number."""
        count = min(self._model.most_harmonics(wave), max(2 * self._plan.harmonics[-1], wave.count))
        r, explained = self._fits(tracks, values, count)
        # Free harmonics of a low frequency can catch any few lines. So the fundamental is the first strong one.
        lines = np.diff(explained, prepend=0)
        numbers = 1 + (lines > lines.max(axis=1, keepdims=True) / 2).argmax(axis=1)
        lowest = self._plan.lowest_alias(numbers * r)
        tracks = [
            track.times(number)._replace(r=own)
            for track, own, number in zip(tracks, lowest.tolist(), numbers.tolist(), strict=True)
        ]
        if (moved := np.flatnonzero(numbers > 1)).size:
            r[moved], explained[moved] = self._fits([tracks[row] for row in moved], values, count)
        gains = evidence(explained, values.size)
        # Periods are as common in one octave as in another.
        scores = gains.max(axis=1) - np.log(r)
        best = int(np.where(is_eligible, scores, -np.inf).argmax())
        others = [row for row in np.argsort(-scores, kind="stable").tolist() if row != best]
        wave.track = tracks[best]._replace(r=float(r[best]))
        wave.count = 1 + int(gains[best].argmax())
        others = [row for row in others if not harmonic_number(*sorted(r[[row, best]], reverse=True))]
        others = [others[place] for place in _distinct(np.outer(r[others], (1, 0, 0)), _MAX_RIVALS)]
        wave.rivals = r[others].tolist()
        wave.is_ambiguous = bool(others and scores[others[0]] > scores[best] + LOG_UNLIKELY / 2)
        return best

    def _best_of(self, peaks: np.ndarray, values: np.ndarray, least: float) -> Wave | None:
        """The signal behind the rarest peaks, if they reach the `least` significance."""
        if not peaks.size:
            return None
        significances = self._peak_significances(peaks)
        order = np.argsort(-significances, kind="stable")
        rows = order[_distinct(peaks["track"][order], _MAX_COMPARED_PEAKS)]
        tracks = [Track(*track) for track in peaks["track"][rows].tolist()]
        as_sinusoids = self._significances_of_sinusoids(tracks, values, self.null, self._model.parameters)
        significances = np.maximum(significances[rows], as_sinusoids)
        if significances.max() < least:
            return None
        # The values may choose only among the peaks that their order leaves in the running.
        running = np.flatnonzero(significances > significances.max() - abs(significances.max()) / 2 + LOG_UNLIKELY)
        wave = Wave(tracks[0], 1, self._plan.axes)
        chosen = self.choose_alias(wave, [tracks[row] for row in running], values, significances[running] >= least)
        # The peak that they choose may have nothing to do with the rarest, so it keeps its own significance.
        wave.significance = float(significances[running[chosen]])
        return wave

    def _significances_of_sinusoids(
        self, tracks: list[Track], values: np.ndarray, null: CurveNull, parameters: int
    ) -> np.ndarray:
        """The order of a few points cannot show how well a sinusoid fits. Their values can, and count for half."""
        explained = self._fits(tracks, values, 1)[1][:, 0]
        significances = null.significance(explained, 1, parameters)
        return np.minimum(significances, significances / 2 + LOG_UNLIKELY / 2)

    def significance_of(self, wave: Wave, values: np.ndarray, null: CurveNull) -> float:
        """A signal's significance in some values, at the best of the stages."""
        model = self._model
        noise = model.noise_of(values, model.noise)
        other_parameters = model.parameters - (wave.parameters(model.points) if wave in model.waves else 0)
        if noise.red:
            return self._significance_in_red_noise(wave, tamed(values), noise, null, other_parameters)
        sample = normal_sample(values, noise)
        r, z, w = wave.track
        significances = [self._significances_of_sinusoids([wave.track], values, null, other_parameters)[0]]
        for count in self._plan.harmonics:
            explained = climb(self._plan, sample, np.array([r]), z, w, count)[1][:, -1]
            significances.append(null.significance(explained, count, other_parameters)[0])
        return float(max(significances))

    def _significance_in_red_noise(
        self, wave: Wave, values: np.ndarray, noise: CurveNoise, null: CurveNull, other_parameters: int
    ) -> float:
        """Red noise can stand in for a signal, so the noise is fitted both with the signal and without it."""
        stages = self._plan.harmonics
        needed = next((count for count in stages if count >= wave.count), stages[-1])
        significances = []
        for count in {needed, max(needed // 2, 1)}:
            alone = self._model.alone(Wave(wave.track, count, wave.axes), values, noise)
            gain = alone.noise.log_likelihood(alone.residuals) - noise.log_likelihood(values)
            explained = -math.expm1(-2 * max(gain, 0) / values.size)
            significances.append(null.significance(np.array([explained]), count, other_parameters)[0])
        return float(max(significances))

    def best(self, samples: list[Sample], found: list[np.ndarray], least: float) -> Wave | None:
        """The best sum of harmonics among the PEAK rows `found` in each sample, if it has the `least` significance."""
        model = self._model
        if not model.noise.red:
            return self._best_of(found[0], model.left_over, least)
        waves = [self._best_of(peaks, sample.values, -math.inf) for peaks, sample in zip(found, samples, strict=True)]
        scored = [
            replace(wave, significance=self.significance_of(wave, model.left_over, self.null)) for wave in waves if wave
        ]
        return max(
            (wave for wave in scored if wave.significance >= least), key=lambda wave: wave.significance, default=None
        )
