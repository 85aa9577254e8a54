"""Judge each signal of a light curve again once the others are out: an early choice may have been an alias."""

import math
from dataclasses import replace

from parfourier.curves.choosing import PeakChooser
from parfourier.curves.joining import (
    MAX_HARMONIC_LEAP,
    MAX_REVIEWED_SIGNALS,
    MIN_DOMINANT_RATIO,
    max_error_bins,
    settle,
)
from parfourier.curves.model import CurveModel
from parfourier.curves.waves import SAME_PEAK_BINS, Wave, harmonic_number
from parfourier.fitting.thresholds import LOG_UNLIKELY, PARAMETER_COST
from parfourier.fourier.track import MIN_R, separation
from parfourier.searching.null import CERTAIN_SIGNIFICANCE

# A line that is closer than this to a harmonic of a signal that dominates it is a variation of that signal.
_MAX_VARIATION_BINS = 2.5
# Variations are sought beside a signal's harmonics up to this one.
_MAX_VARYING_HARMONIC = 2
# The multiples of its period that a signal is tried at, in turn.
_PERIOD_FACTORS = (2, 3)


def _choose_alias_again(model: CurveModel, chooser: PeakChooser, wave: Wave) -> None:
    """Move a signal to one of its rivals, if that fits better now that the other signals are out."""
    before = replace(wave)
    aliases = [wave.track._replace(r=r) for r in (wave.track.r, *wave.rivals)]
    chooser.choose_alias(wave, aliases, model.residuals_with(before))
    if separation(wave.track, before.track) > SAME_PEAK_BINS:
        model.fit()
    else:
        # It is the same peak, which the joint fit has measured better.
        wave.track = before.track
        wave.harmonic_count = before.harmonic_count


def _reconsider(model: CurveModel, chooser: PeakChooser, wave: Wave, min_significance: float) -> None:
    """Choose a signal's alias and harmonics again, and drop it if the others have since explained it."""
    if wave.parent is None and wave.rivals and not model.noise.red:
        _choose_alias_again(model, chooser, wave)
    best_count, _ = model.best_harmonic_count(wave)
    if best_count < wave.harmonic_count:
        wave.harmonic_count = best_count
        model.fit()
    significance = chooser.significance_of(wave, model.residuals_with(wave), chooser.null)
    has_parts = any(other.parent is wave for other in model.waves)
    if significance < min_significance + LOG_UNLIKELY and not has_parts:
        model.waves.remove(wave)
        model.fit()
    elif wave.significance > CERTAIN_SIGNIFICANCE:
        wave.significance = max(significance, wave.significance)


def _is_harmonic_of(wave: Wave, fundamental: Wave) -> bool:
    """Whether a signal with no eclipses lies on one of another's harmonics, not far beyond those that are fitted."""
    if wave.eclipses:
        return False
    return 0 < harmonic_number(wave.track.r, fundamental.track.r) <= MAX_HARMONIC_LEAP * fundamental.harmonic_count


def _is_exact_multiple(high: Wave, low: Wave, factor: int) -> bool:
    """Whether one signal has `factor` times the frequency of another, to within their errors."""
    return abs(high.track.r - factor * low.track.r) < max_error_bins(high) + factor * max_error_bins(low)


def _lengthen_period(model: CurveModel, wave: Wave, factor: int, trials: float) -> bool:
    """Take `factor` times a signal's period if that is clearly better, as for eclipses of unequal depth.

    It then absorbs the signals at its new harmonics. `trials` is the number of frequencies searched. Returns whether
    it did.
    """
    harmonic_count = min(factor * wave.harmonic_count, model.max_harmonics(wave))
    longer = replace(wave, track=wave.track.times(1 / factor), harmonic_count=harmonic_count)
    if longer.track.r < MIN_R:
        return False
    absorbed = [other for other in model.waves if other is not wave and _is_harmonic_of(other, longer)]
    members = [wave, *absorbed]
    values = model.residuals + sum(member.harmonic_values for member in members)
    if absorbed:
        # This moves its track to suit them all.
        model.fit_alone(longer, values, model.noise)
    longer.harmonic_count, score = model.best_harmonic_count(longer, values)
    if absorbed:
        # Between theirs, the longer period has harmonics that hold only noise. It does not pay for those.
        empty_harmonics = max(longer.harmonic_count - sum(member.harmonic_count for member in members), 0)
        score += empty_harmonics * (PARAMETER_COST - 1)
    # As separate signals, they would each have had to be found among all the trials.
    score_apart = model.evidence_of(members, values) - len(absorbed) * math.log(trials)
    is_clearly_better = score > score_apart - LOG_UNLIKELY
    # Two signals in an exact ratio are one, however little that gains.
    keeps_all_harmonics = factor * wave.harmonic_count <= model.max_harmonics(wave)
    is_exact = keeps_all_harmonics and any(_is_exact_multiple(wave, other, factor) for other in absorbed)

    if longer.harmonic_count == 1 or not (is_exact or is_clearly_better):
        # A separate signal at the longer period leaves the choice in doubt.
        wave.is_ambiguous |= any(
            other.parent is None and harmonic_number(other.track.r, longer.track.r) == 1 for other in absorbed
        )
        return False
    wave.track = longer.track
    wave.harmonic_count = longer.harmonic_count
    wave.rivals = [r / factor for r in wave.rivals]
    wave.significance = max(member.significance for member in members)
    model.waves = [other for other in model.waves if other not in absorbed and other.parent not in absorbed]
    settle(model, wave, may_shrink=True)
    return True


def _varying_signal(model: CurveModel, wave: Wave) -> Wave | None:
    """A far stronger signal that this one is only a slow change in, as from starspots."""
    for other in model.waves:
        if other.significance > MIN_DOMINANT_RATIO * max(wave.significance, 1):
            numbers = range(1, min(other.harmonic_count, _MAX_VARYING_HARMONIC) + 1)
            if any(abs(wave.track.r - number * other.track.r) < _MAX_VARIATION_BINS for number in numbers):
                return other.parent or other
    return None


def review(model: CurveModel, chooser: PeakChooser, min_significance: float) -> None:
    """Revise a model's signals. Those that have fallen well below `min_significance` are dropped."""
    if len(model.waves) > 1:
        for wave in [wave for wave in model.waves if not wave.eclipses]:
            _reconsider(model, chooser, wave, min_significance)
    for wave in model.waves[:MAX_REVIEWED_SIGNALS]:
        # An earlier one may have absorbed it.
        if (
            wave in model.waves
            and wave.significance > CERTAIN_SIGNIFICANCE
            and wave.parent is None
            and not wave.eclipses
        ):
            for factor in _PERIOD_FACTORS:
                if _lengthen_period(model, wave, factor, chooser.null.trials[0]):
                    break
    for wave in model.waves:
        if wave.parent is None:
            wave.parent = _varying_signal(model, wave)
