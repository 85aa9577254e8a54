"""Find the signals in a light curve one at a time: scan the residuals, choose a peak, and fit everything again."""

import math
from dataclasses import replace

import numpy as np

from parfourier.curves.dips import DipPeak
from parfourier.curves.eclipses import best_dips, fitted_eclipses
from parfourier.curves.model import CurveModel, evidence
from parfourier.curves.noise import CurveNoise, normal_scores, tamed
from parfourier.curves.null import CurveNull
from parfourier.curves.plan import CurvePlan
from parfourier.curves.scan import PEAK, Sample, climb, scan_tile
from parfourier.curves.waves import Wave
from parfourier.fitting.comb import find_strays
from parfourier.fitting.thresholds import (
    LOG_UNLIKELY,
    MAX_HARMONICS,
    MAX_STEPS,
    MIN_POWER_AT_KNOWN_FREQUENCY,
    PARAMETER_COST,
    SIGNIFICANT_ERRORS,
)
from parfourier.fourier.track import LOWEST_R, RADIANS_PER_BIN, Track, separation
from parfourier.parallel import Ranks
from parfourier.searching.null import CERTAIN
from parfourier.spectrum.overview import Overview

# The search stops after so many signals, since each costs a whole scan.
MOST_SIGNALS = 100
# Peaks within so many bins are one.
_SAME_PEAK = 0.7
# The stages find one peak up to this many times.
_PEAKS_A_ROW = 4
# The most aliases that are listed as a signal's rivals.
_MAX_RIVALS = 8
# A line can be a signal's harmonic up to this many times the number of its highest.
_MAX_HARMONIC_LEAP = 4
# The most times that everything is fitted again after one signal has changed.
_MAX_REFITS = 4
# How many of the strongest signals have their harmonics and periods reviewed.
_MAX_REVIEWED = 8
# A signal of this rarity with no more harmonics than this is no set of narrow dips, and is taken out before them.
_MIN_RARITY_OF_SMOOTH = 50.0
_MAX_SMOOTH_HARMONICS = 3
# A dip of this half width in turns takes over 30 harmonics to draw.
_MAX_NARROW_HALF_WIDTH = 0.04
# A sum of harmonics may find narrow dips at up to this multiple of their frequency.
_MAX_HARMONIC_OF_DIPS = 16
# Dips are sought in a search for this many harmonics or more.
_MIN_HARMONICS_FOR_DIPS = 4
# A line within this many bins of a signal that is this many times as rare is a variation of it.
_MAX_BINS_OF_VARIATION = 2.5
_DOMINANCE = 2.0


def _scored(residuals: np.ndarray, noise: CurveNoise) -> Sample:
    """Residuals made Gaussian by their ranks, so that neither outliers nor the shape of their scatter can mislead."""
    deviations = np.sqrt(noise.white + noise.red)
    return Sample.of(normal_scores((residuals - noise.weights @ residuals) / deviations) * deviations, noise.weights)


def _distinct(tracks: np.ndarray, most: int) -> list[int]:
    """The first few rows that are not the same peak as an earlier one."""
    kept: list[int] = []
    for row in range(min(len(tracks), _PEAKS_A_ROW * most)):
        if len(kept) < most and not np.any(separation(tracks[kept], tracks[row]) < _SAME_PEAK):
            kept.append(row)
    return kept


def _whole_ratio(high: float, low: float) -> int:
    """Which harmonic of r = `low` lies at `high`; 0 if none."""
    number = round(high / low)
    return number if abs(high - number * low) < _SAME_PEAK else 0


def _is_poor_fit_to(peak: DipPeak, wave: Wave) -> bool:
    """Whether a sum of harmonics is only an attempt at some dips that are too narrow for it."""
    low, high = sorted((peak.r, wave.track.r))
    return 0 < _whole_ratio(high, low) <= _MAX_HARMONIC_OF_DIPS and peak.dips[0][1] < _MAX_NARROW_HALF_WIDTH


def _doubt(wave: Wave) -> float:
    """The most, in bins, by which a signal's r may be wrong. Its power is its rarity and a threshold's or more."""
    return SIGNIFICANT_ERRORS / (RADIANS_PER_BIN[0] * math.sqrt(max(wave.rarity, 0) + MIN_POWER_AT_KNOWN_FREQUENCY))


class CurveSearch:
    """The search of one light curve. Every rank scans its tiles, and rank 0 decides and fits.

    Attributes:
        null: the rarities of the whole search's peaks.
        is_cut_short: whether it stopped at MOST_SIGNALS.
    """

    def __init__(self, ranks: Ranks, plan: CurvePlan, model: CurveModel) -> None:
        self._ranks, self._plan, self.model = ranks, plan, model
        self.null, self.is_cut_short = CurveNull(plan, model.noise.weights, plan.boxes), False
        self._may_hold_dips = True

    def _samples(self) -> list[Sample]:
        """What to scan. In red noise, slow signals show in the residuals and fast ones in their whitened copy."""
        residuals, noise = self.model.left_over, self.model.noise
        samples = [_scored(residuals, noise)]
        if noise.red:
            samples.append(_scored(noise.whitened(residuals[None])[0], CurveNoise(np.ones(residuals.size))))
        return samples

    def _scan(self, samples: list[Sample], overview: Overview | None) -> list[np.ndarray]:
        """Each sample's PEAK rows, on rank 0. Collective."""
        plan, ranks = self._plan, self._ranks
        tiles = [plan.tiles[index] for index in ranks.share(len(plan.tiles))]
        own = [
            np.concatenate(
                [
                    np.zeros(0, PEAK),
                    *(scan_tile(plan, sample, tile, overview if sample is samples[-1] else None) for tile in tiles),
                ]
            )
            for sample in samples
        ]
        return [np.concatenate(parts) for parts in zip(*ranks.gather(own), strict=True)]

    def _rarities(self, peaks: np.ndarray) -> np.ndarray:
        rarities = np.empty(peaks.size)
        for count in self._plan.harmonics:
            rows = peaks["harmonics"] == count
            rarities[rows] = self.null.rarity(peaks["explained"][rows], count, self.model.parameters)
        return rarities

    def _fits(self, tracks: list[Track], sample: Sample, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The r of the peak nearest each track, and rows of what the first 1 to `count` harmonics explain there."""
        r, explained = np.empty(len(tracks)), np.empty((len(tracks), count))
        for drift in {track[1:] for track in tracks}:
            rows = [row for row, track in enumerate(tracks) if track[1:] == drift]
            r[rows], explained[rows] = climb(
                self._plan, sample, np.array([tracks[row].r for row in rows]), *drift, count
            )
        return np.maximum(r, 1), explained

    def compare(self, wave: Wave, tracks: list[Track], values: np.ndarray) -> None:
        """Move a signal to the one of these tracks that fits some values best, and note its rivals."""
        count = min(self.model.most_harmonics(wave), max(2 * self._plan.harmonics[-1], wave.count))
        sample = Sample.of(tamed(values), self.model.noise.weights)
        r, explained = self._fits(tracks, sample, count)
        # Free harmonics of a low frequency can catch any few lines. So the fundamental is the first strong one.
        lines = np.diff(explained, prepend=0)
        numbers = 1 + (lines > lines.max(axis=1, keepdims=True) / 2).argmax(axis=1)
        lowest = self._plan.lowest_alias(numbers * r)
        tracks = [
            track.times(number)._replace(r=own)
            for track, own, number in zip(tracks, lowest.tolist(), numbers.tolist(), strict=True)
        ]
        if (moved := np.flatnonzero(numbers > 1)).size:
            r[moved], explained[moved] = self._fits([tracks[row] for row in moved], sample, count)
        gains = evidence(explained, values.size)
        # Periods are as common in one octave as in another.
        scores = gains.max(axis=1) - np.log(r)
        best, *others = np.argsort(-scores, kind="stable").tolist()
        wave.track, wave.count = tracks[best]._replace(r=float(r[best])), 1 + int(gains[best].argmax())
        others = [row for row in others if not _whole_ratio(*sorted(r[[row, best]], reverse=True))]
        others = [others[place] for place in _distinct(np.outer(r[others], (1, 0, 0)), _MAX_RIVALS)]
        wave.rivals = r[others].tolist()
        wave.is_ambiguous = bool(others and scores[others[0]] > scores[best] + LOG_UNLIKELY / 2)

    def _best_of(self, peaks: np.ndarray, values: np.ndarray, least: float) -> Wave | None:
        """The signal behind the rarest peaks, which are mostly each other's aliases."""
        if not peaks.size:
            return None
        rarities = self._rarities(peaks)
        order = np.argsort(-rarities, kind="stable")
        rows = order[_distinct(peaks["track"][order], MAX_STEPS)]
        tracks = [Track(*track) for track in peaks["track"][rows].tolist()]
        rarities = np.maximum(
            rarities[rows], self._rarities_of_sinusoids(tracks, values, self.null, self.model.parameters)
        )
        if rarities.max() < least:
            return None
        wave = Wave(tracks[0], 1, self._plan.axes, float(rarities.max()))
        # The values may choose only among the peaks that the ranks leave in the running.
        in_the_running = np.flatnonzero(rarities > wave.rarity - abs(wave.rarity) / 2 + LOG_UNLIKELY)
        self.compare(wave, [tracks[row] for row in in_the_running], values)
        return wave

    def _rarities_of_sinusoids(
        self, tracks: list[Track], values: np.ndarray, null: CurveNull, parameters: int
    ) -> np.ndarray:
        """Ranks cannot show how well a sinusoid fits a few points. The values can, and count for half as much."""
        explained = self._fits(tracks, Sample.of(tamed(values), self.model.noise.weights), 1)[1][:, 0]
        rarities = null.rarity(explained, 1, parameters)
        return np.minimum(rarities, rarities / 2 + LOG_UNLIKELY / 2)

    def rarity_of(self, wave: Wave, values: np.ndarray, null: CurveNull) -> float:
        """A signal's rarity in some values, at the best of the stages."""
        noise, plan = self.model.noise_of(values, self.model.noise), self._plan
        parameters = self.model.parameters - wave.parameters(self.model.points) * (wave in self.model.waves)
        if not noise.red:
            sample, (r, z, w) = _scored(values, noise), wave.track
            fits = [(count, climb(plan, sample, np.array([r]), z, w, count)[1][:, -1]) for count in plan.harmonics]
            rarities = [null.rarity(explained, count, parameters)[0] for count, explained in fits]
            return float(max(*rarities, self._rarities_of_sinusoids([wave.track], values, null, parameters)[0]))
        # Red noise can stand in for a signal, so the noise is fitted both with the signal and without it.
        values = tamed(values)
        count = next((count for count in plan.harmonics if count >= wave.count), plan.harmonics[-1])
        rarities = []
        for stage in {count, max(count // 2, 1)}:
            alone = self.model.alone(Wave(wave.track, stage, wave.axes), values, noise)
            gain = alone.noise.log_likelihood(alone.residuals) - noise.log_likelihood(values)
            rarities.append(null.rarity(np.array([-math.expm1(-2 * max(gain, 0) / values.size)]), stage, parameters)[0])
        return float(max(rarities))

    def _best_harmonics(self, samples: list[Sample], found: list[np.ndarray], least: float) -> Wave | None:
        model = self.model
        if not model.noise.red:
            return self._best_of(found[0], model.left_over, least)
        waves = [self._best_of(peaks, sample.values, -math.inf) for peaks, sample in zip(found, samples, strict=True)]
        scored = [replace(wave, rarity=self.rarity_of(wave, model.left_over, self.null)) for wave in waves if wave]
        return max((wave for wave in scored if wave.rarity >= least), key=lambda wave: wave.rarity, default=None)

    def _next_wave(self, samples: list[Sample], found: list[np.ndarray], least: float) -> Wave | None:
        """The rarer of the best sum of harmonics and the best narrow dips."""
        wave, model = self._best_harmonics(samples, found, least), self.model
        is_smooth = wave is not None and wave.rarity > _MIN_RARITY_OF_SMOOTH and wave.count <= _MAX_SMOOTH_HARMONICS
        if is_smooth or not self._may_hold_dips or self._plan.harmonics[-1] < _MIN_HARMONICS_FOR_DIPS:
            return wave
        box = self._plan.boxes[0]
        peak = best_dips(model, model.left_over, box.low.r, box.high.r)
        if peak is not None and wave is not None and peak.rarity > CERTAIN and _is_poor_fit_to(peak, wave):
            peak = replace(peak, rarity=max(peak.rarity, wave.rarity))
        if peak is None or peak.rarity < max(least, wave.rarity if wave else least):
            # Only the removal of a strong signal can bring dips to light.
            self._may_hold_dips = wave is not None and wave.rarity > CERTAIN
            return wave
        model.is_outlier = np.zeros(model.u.size, bool)
        return fitted_eclipses(model, peak, model.left_over, box.high.r)

    def _join_eclipses(self, wave: Wave) -> None:
        """Take over the signals at a new eclipsing one's harmonics. It may be only part of one that has its shape."""
        model = self.model
        for other in [other for other in model.waves if other.parent is None and not other.is_named]:
            number = _whole_ratio(other.track.r, wave.track.r)
            is_drawn = other.eclipses or (
                other.count > self._plan.harmonics[-1] and other.rarity > _DOMINANCE * wave.rarity
            )
            if is_drawn and 0 < max(number, _whole_ratio(wave.track.r, other.track.r)) <= _MAX_HARMONIC_LEAP:
                wave.parent = other
            elif not other.eclipses and 0 < number <= model.most_harmonics(wave):
                wave.count = min(max(wave.count, number * other.count), model.most_harmonics(wave))
                wave.rarity = max(wave.rarity, other.rarity)
                model.waves = [own for own in model.waves if other not in (own, own.parent)]

    def _is_stray(self, high: Wave, low: Wave, number: int) -> bool:
        """Whether a line scores better as a signal of its own than as harmonic `number`, after any empty ones."""

        def powers_of(wave: Wave) -> np.ndarray:
            is_fitted = wave in self.model.waves
            return (
                self.model.powers(wave) if is_fitted else np.array([max(wave.rarity, 0) + MIN_POWER_AT_KNOWN_FREQUENCY])
            )

        own = powers_of(low)
        powers = np.append(own, np.ones(max(number - own.size, 0)))
        powers[number - 1] = powers_of(high)[0]
        return number > own.size and bool(find_strays(np.sqrt(powers)[:, None]).is_stray[number - 1])

    def _join(self, wave: Wave) -> Wave | None:
        """Make one signal of a new one and a known one if either is the other's harmonic, and return that."""
        model = self.model
        for other in (other for other in model.waves if other.parent is None):
            low, high = sorted((wave, other), key=lambda own: own.track.r)
            number = round(high.track.r / low.track.r)
            miss, count = abs(high.track.r - number * low.track.r), max(low.count, number)
            if number > MAX_HARMONICS or miss > _SAME_PEAK * number or (high.is_named and number > 1):
                continue
            if (high.eclipses and number > 1) or (not low.eclipses and self._is_stray(high, low, number)):
                continue
            is_exact = miss < min(_doubt(high) + number * _doubt(low), _SAME_PEAK * (number if low is wave else 1))
            if (
                is_exact
                and (other is high or number > other.count)
                and number > 1
                and count <= model.most_harmonics(other)
            ):
                other.track, other.count = other.track.times(1 / number if other is high else 1), count
                other.rivals = low.rivals
                return other
            if miss < _SAME_PEAK and (is_exact or number <= low.count) and (other is low or number == 1):
                # It is a change in one of the harmonics, or lies just beyond those that can be fitted.
                wave.parent, wave.axes = other, ()
                break
        return None

    def _settle(self, changed: Wave, may_shrink: bool) -> None:
        """Refit with a new or changed signal. With less noise left, the strongest may show more harmonics."""
        model = self.model
        model.find_outliers()
        model.fit()
        for _ in range(_MAX_REFITS):
            before = [(wave.count, wave.band_count) for wave in model.waves], model.is_outlier.tolist()
            model.find_outliers()
            for wave in (wave for wave in model.waves if wave is changed or wave in model.waves[:_MAX_REVIEWED]):
                count = model.evidence_for(wave)[0]
                wave.band_count = model.harmonics_that_differ(wave)
                # A harmonic that was found by a scan is kept, so that it is not found again.
                wave.count = count if wave is changed and may_shrink else max(count, wave.count)
            if before == ([(wave.count, wave.band_count) for wave in model.waves], model.is_outlier.tolist()):
                return
            model.fit()

    def add(self, wave: Wave) -> None:
        """Fit a new signal together with the rest."""
        if wave.eclipses:
            self._join_eclipses(wave)
        joined = None if wave.eclipses else self._join(wave)
        if joined is None:
            self.model.waves.append(wave)
        self._settle(joined or wave, may_shrink=joined is None)

    def _lengthen_period(self, wave: Wave) -> None:
        """Take two or three times a signal's period if that is clearly better, as for eclipses of unequal depth."""
        model = self.model
        for factor in (2, 3):
            longer = replace(
                wave, track=wave.track.times(1 / factor), count=min(factor * wave.count, model.most_harmonics(wave))
            )
            if longer.track.r < LOWEST_R or wave.parent is not None or wave.eclipses:
                return
            parts = [
                other
                for other in model.waves
                if other is not wave
                and not other.eclipses
                and 0 < _whole_ratio(other.track.r, longer.track.r) <= _MAX_HARMONIC_LEAP * longer.count
            ]
            values = model.residuals + sum(part.harmonic_values for part in (wave, *parts))
            if parts:
                model.alone(longer, values, model.noise)
            longer.count, score = model.evidence_for(longer, values)
            # As separate signals, the parts would each have had to be found among all the trials.
            apart = model.evidence_of([wave, *parts], values) - len(parts) * math.log(self.null.trials[0])
            # Between theirs, the longer period has harmonics that hold only noise. It does not pay for those.
            spare = max(longer.count - sum(own.count for own in (wave, *parts)), 0) * bool(parts)
            # Two signals in an exact ratio are one, however little that gains.
            is_exact = factor * wave.count <= model.most_harmonics(wave) and any(
                abs(wave.track.r - factor * part.track.r) < _doubt(wave) + factor * _doubt(part) for part in parts
            )
            if longer.count > 1 and (is_exact or score + spare * (PARAMETER_COST - 1) > apart - LOG_UNLIKELY):
                wave.track, wave.count, wave.rivals = longer.track, longer.count, [r / factor for r in wave.rivals]
                wave.rarity = max(own.rarity for own in (wave, *parts))
                model.waves = [other for other in model.waves if other not in parts and other.parent not in parts]
                self._settle(wave, may_shrink=True)
                return
            wave.is_ambiguous |= any(
                part.parent is None and _whole_ratio(part.track.r, longer.track.r) == 1 for part in parts
            )

    def run(self, least: float, overview: Overview | None = None) -> None:
        """Add signals to the model until none reaches the `least` rarity. Collective."""
        ranks, goes_on = self._ranks, True
        for _ in range(MOST_SIGNALS):
            samples = ranks.broadcast(self._samples() if ranks.is_root and goes_on else [])
            if not samples:
                return
            found, overview = self._scan(samples, overview), None
            if ranks.is_root:
                if wave := self._next_wave(samples, found, least):
                    self.add(wave)
                goes_on = wave is not None and not self.model.is_exact
        self.is_cut_short = goes_on

    def _reconsider(self, wave: Wave, least: float) -> None:
        """Choose among a signal's aliases again, and drop it if the others have since explained it."""
        model, before = self.model, replace(wave)
        if wave.eclipses:
            return
        if wave.parent is None and wave.rivals and not model.noise.red:
            self.compare(wave, [wave.track._replace(r=r) for r in (wave.track.r, *wave.rivals)], model.without(before))
            if separation(wave.track, before.track) > _SAME_PEAK:
                model.fit()
            else:
                wave.track, wave.count = before.track, before.count
        if (count := model.evidence_for(wave)[0]) < wave.count:
            wave.count = count
            model.fit()
        rarity = self.rarity_of(wave, model.without(wave), self.null)
        if rarity < least + LOG_UNLIKELY and not any(other.parent is wave for other in model.waves):
            model.waves.remove(wave)
            model.fit()
        elif wave.rarity > CERTAIN:
            wave.rarity = max(rarity, wave.rarity)

    def _varying_signal(self, wave: Wave) -> Wave | None:
        """A far stronger signal that this one is only a slow change in, as from starspots."""
        for other in self.model.waves:
            misses = (abs(wave.track.r - number * other.track.r) for number in (1, 2)[: other.count])
            if other.rarity > _DOMINANCE * max(wave.rarity, 1) and min(misses) < _MAX_BINS_OF_VARIATION:
                return other.parent or other
        return None

    def review(self, least: float) -> None:
        """Judge each signal again now that the others are out: an earlier choice may have been a later one's alias."""
        waves = self.model.waves
        for wave in list(waves) if len(waves) > 1 else ():
            self._reconsider(wave, least)
        for wave in waves[:_MAX_REVIEWED]:
            if wave in self.model.waves and wave.rarity > CERTAIN:
                self._lengthen_period(wave)
        for wave in self.model.waves:
            wave.parent = wave.parent or self._varying_signal(wave)
