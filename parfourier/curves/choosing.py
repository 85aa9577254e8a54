"""Choose the signal behind a light curve's best peaks, which are mostly aliases, and give its significance."""

import math
from dataclasses import replace

import numpy as np

from parfourier.curves.model import CurveModel, evidence
from parfourier.curves.noise import CurveNoise, clipped, gaussianised
from parfourier.curves.null import CurveNull
from parfourier.curves.plan import CurvePlan
from parfourier.curves.scan import Sample, climb
from parfourier.curves.waves import SAME_PEAK_BINS, Wave, harmonic_number
from parfourier.fitting.thresholds import LOG_UNLIKELY
from parfourier.fourier.track import Track, separation

# The most times that the stages of a scan are taken to find one peak.
_MAX_COPIES_OF_PEAK = 4
# How many of a scan's most significant peaks are compared.
_MAX_COMPARED_PEAKS = 25
# The most aliases that are listed as a signal's rivals.
_MAX_RIVALS = 8
# A signal is ambiguous unless its ln likelihood beats its best rival's by this much: odds of about 30 to 1.
_MIN_LEAD_OVER_RIVAL = -LOG_UNLIKELY / 2


def gaussianised_sample(residuals: np.ndarray, noise: CurveNoise) -> Sample:
    """Residuals made Gaussian by their order, so that neither outliers nor the shape of their scatter can mislead."""
    deviations = np.sqrt(noise.variances)
    standardised = (residuals - noise.weights @ residuals) / deviations
    return Sample.of(gaussianised(standardised) * deviations, noise.weights)


def _distinct(tracks: np.ndarray, max_count: int) -> list[int]:
    """The indices of the first few tracks that are not the same peak as an earlier one."""
    kept: list[int] = []
    for index in range(min(len(tracks), _MAX_COPIES_OF_PEAK * max_count)):
        if len(kept) == max_count:
            break
        if not np.any(separation(tracks[kept], tracks[index]) < SAME_PEAK_BINS):
            kept.append(index)
    return kept


def _first_strong_harmonics(explained: np.ndarray) -> np.ndarray:
    """For each row of what 1, 2, ... harmonics explain, the first harmonic that adds over half as much as any."""
    by_harmonic = np.diff(explained, prepend=0)
    is_strong = by_harmonic > by_harmonic.max(axis=1, keepdims=True) / 2
    return 1 + is_strong.argmax(axis=1)


def _rivals(r: np.ndarray, scores: np.ndarray, best: int) -> list[int]:
    """The indices of the best few peaks at these r that are no harmonic of peak number `best`, either way."""
    unrelated = []
    for index in np.argsort(-scores, kind="stable").tolist():
        high, low = sorted(r[[index, best]], reverse=True)
        if index != best and not harmonic_number(high, low):
            unrelated.append(index)
    steady_tracks = np.outer(r[unrelated], (1, 0, 0))
    return [unrelated[place] for place in _distinct(steady_tracks, _MAX_RIVALS)]


class PeakChooser:
    """Compares the peaks in what a model leaves of a light curve.

    Significances come from Gaussianised values, which keep only the order of the residuals. The choice among
    aliases comes from the true values, which show a signal's shape better.

    Attributes:
        null: the significances of the whole search's peaks.
    """

    def __init__(self, plan: CurvePlan, model: CurveModel) -> None:
        self._plan = plan
        self._model = model
        self.null = CurveNull(plan, model.noise.weights, plan.boxes)

    def _peak_significances(self, peaks: np.ndarray) -> np.ndarray:
        significances = np.empty(peaks.size)
        for harmonic_count in self._plan.harmonics:
            is_in_stage = peaks["harmonics"] == harmonic_count
            explained = peaks["explained"][is_in_stage]
            significances[is_in_stage] = self.null.significance(explained, harmonic_count, self._model.parameter_count)
        return significances

    def _fits(self, tracks: list[Track], values: np.ndarray, harmonic_count: int) -> tuple[np.ndarray, np.ndarray]:
        """The r of the peak nearest each track, and rows of what the first 1, 2, ... harmonics explain there."""
        sample = Sample.of(clipped(values), self._model.noise.weights)
        r = np.empty(len(tracks))
        explained = np.empty((len(tracks), harmonic_count))
        for z, w in {(track.z, track.w) for track in tracks}:
            indices = [index for index, track in enumerate(tracks) if (track.z, track.w) == (z, w)]
            starts = np.array([tracks[index].r for index in indices])
            r[indices], explained[indices] = climb(self._plan, sample, starts, z, w, harmonic_count)
        return np.maximum(r, 1), explained

    def choose_alias(
        self, wave: Wave, tracks: list[Track], values: np.ndarray, is_eligible: np.ndarray | bool = True
    ) -> int:
        """Move a signal to the eligible track that fits some values best, and note its rivals. Returns its index."""
        wanted_harmonics = max(2 * self._plan.harmonics[-1], wave.harmonic_count)
        harmonic_count = min(self._model.max_harmonics(wave), wanted_harmonics)
        r, explained = self._fits(tracks, values, harmonic_count)

        # Free harmonics of a low frequency can catch any few lines. So the fundamental is the first strong one.
        numbers = _first_strong_harmonics(explained)
        fundamentals = self._plan.lowest_alias(numbers * r)
        tracks = [
            track.times(number)._replace(r=fundamental)
            for track, number, fundamental in zip(tracks, numbers.tolist(), fundamentals.tolist(), strict=True)
        ]
        moved = np.flatnonzero(numbers > 1)
        if moved.size:
            r[moved], explained[moved] = self._fits([tracks[index] for index in moved], values, harmonic_count)

        gains = evidence(explained, values.size)
        # Periods are as common in one octave as in another.
        scores = gains.max(axis=1) - np.log(r)
        best = int(np.where(is_eligible, scores, -np.inf).argmax())
        rivals = _rivals(r, scores, best)
        wave.track = tracks[best]._replace(r=float(r[best]))
        wave.harmonic_count = 1 + int(gains[best].argmax())
        wave.rivals = r[rivals].tolist()
        wave.is_ambiguous = bool(rivals and scores[rivals[0]] > scores[best] - _MIN_LEAD_OVER_RIVAL)
        return best

    def _best_of(self, peaks: np.ndarray, values: np.ndarray, min_significance: float) -> Wave | None:
        """The signal behind the most significant PEAK rows, if they reach `min_significance`."""
        if not peaks.size:
            return None
        significances = self._peak_significances(peaks)
        order = np.argsort(-significances, kind="stable")
        compared = order[_distinct(peaks["track"][order], _MAX_COMPARED_PEAKS)]
        tracks = [Track(*track) for track in peaks["track"][compared].tolist()]
        as_sinusoids = self._significances_of_sinusoids(tracks, values, self.null, self._model.parameter_count)
        significances = np.maximum(significances[compared], as_sinusoids)
        highest = significances.max()
        if highest < min_significance:
            return None
        # The true values may choose only among the peaks that the Gaussianised ones leave in the running.
        contenders = np.flatnonzero(significances > highest - abs(highest) / 2 + LOG_UNLIKELY)
        is_eligible = significances[contenders] >= min_significance
        wave = Wave(tracks[0], 1, self._plan.axes)
        chosen = self.choose_alias(wave, [tracks[index] for index in contenders], values, is_eligible)
        # The chosen peak may have nothing to do with the most significant, so it keeps its own significance.
        wave.significance = float(significances[contenders[chosen]])
        return wave

    def _significances_of_sinusoids(
        self, tracks: list[Track], values: np.ndarray, null: CurveNull, other_parameters: int
    ) -> np.ndarray:
        """A cautious significance of a sinusoid near each track, from the true values.

        The order of a few points cannot show how well a sinusoid fits. Their values can, but may not be Gaussian, so
        they count for half.
        """
        _, explained = self._fits(tracks, values, 1)
        significances = null.significance(explained[:, 0], 1, other_parameters)
        return np.minimum(significances, significances / 2 + LOG_UNLIKELY / 2)

    def significance_of(self, wave: Wave, values: np.ndarray, null: CurveNull) -> float:
        """A signal's significance in some values, at the best of the stages."""
        model = self._model
        noise = model.noise_of(values, model.noise)
        other_parameters = model.parameter_count
        if wave in model.waves:
            other_parameters -= wave.parameter_count(model.points)
        if noise.red:
            return self._significance_in_red_noise(wave, clipped(values), noise, null, other_parameters)
        sample = gaussianised_sample(values, noise)
        r, z, w = wave.track
        significances = [self._significances_of_sinusoids([wave.track], values, null, other_parameters)[0]]
        for harmonic_count in self._plan.harmonics:
            _, explained = climb(self._plan, sample, np.array([r]), z, w, harmonic_count)
            significances.append(null.significance(explained[:, -1], harmonic_count, other_parameters)[0])
        return float(max(significances))

    def _significance_in_red_noise(
        self, wave: Wave, values: np.ndarray, noise: CurveNoise, null: CurveNull, other_parameters: int
    ) -> float:
        """A signal's significance, at the better of the first stage that holds its harmonics and the one before.

        Red noise can stand in for a signal, so the noise is fitted both with the signal and without it.
        """
        stages = self._plan.harmonics
        needed = next((count for count in stages if count >= wave.harmonic_count), stages[-1])
        significances = []
        for harmonic_count in {needed, max(needed // 2, 1)}:
            with_signal = self._model.fit_alone(Wave(wave.track, harmonic_count, wave.axes), values, noise)
            gain = with_signal.noise.log_likelihood(with_signal.residuals) - noise.log_likelihood(values)
            # The fraction of the variance that would gain as much in white noise.
            explained = -math.expm1(-2 * max(gain, 0) / values.size)
            significances.append(null.significance(np.array([explained]), harmonic_count, other_parameters)[0])
        return float(max(significances))

    def best(self, samples: list[Sample], peaks_by_sample: list[np.ndarray], min_significance: float) -> Wave | None:
        """The best sum of harmonics among the PEAK rows of each sample, if it reaches `min_significance`."""
        model = self._model
        if not model.noise.red:
            return self._best_of(peaks_by_sample[0], model.searched_residuals, min_significance)
        # The scan's significances are for white noise, so each sample's best peak is judged again.
        waves = []
        for sample, peaks in zip(samples, peaks_by_sample, strict=True):
            wave = self._best_of(peaks, sample.values, -math.inf)
            if wave is None:
                continue
            significance = self.significance_of(wave, model.searched_residuals, self.null)
            if significance >= min_significance:
                waves.append(replace(wave, significance=significance))
        return max(waves, key=lambda wave: wave.significance, default=None)
