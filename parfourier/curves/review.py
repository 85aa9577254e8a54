"""Judge each signal of a light curve again once the others are out: an early choice may have been an alias."""

import math
from dataclasses import replace

from parfourier.curves.choosing import PeakChooser
from parfourier.curves.joining import DOMINANCE, MAX_HARMONIC_LEAP, MAX_REVIEWED, largest_error, settle
from parfourier.curves.model import CurveModel
from parfourier.curves.waves import SAME_PEAK_BINS, Wave, harmonic_number
from parfourier.fitting.thresholds import LOG_UNLIKELY, PARAMETER_COST
from parfourier.fourier.track import LOWEST_R, separation
from parfourier.searching.null import CERTAIN

# A line within this many bins of a signal that dominates it is a variation of that signal.
_MAX_BINS_OF_VARIATION = 2.5


def _reconsider(model: CurveModel, chooser: PeakChooser, wave: Wave, least: float) -> None:
    """Choose among a signal's aliases again, and drop it if the others have since explained it."""
    if wave.parent is None and wave.rivals and not model.noise.red:
        before = replace(wave)
        aliases = [wave.track._replace(r=r) for r in (wave.track.r, *wave.rivals)]
        chooser.choose_alias(wave, aliases, model.without(before))
        if separation(wave.track, before.track) > SAME_PEAK_BINS:
            model.fit()
        else:
            wave.track = before.track
            wave.count = before.count
    if (count := model.evidence_for(wave)[0]) < wave.count:
        wave.count = count
        model.fit()
    significance = chooser.significance_of(wave, model.without(wave), chooser.null)
    if significance < least + LOG_UNLIKELY and not any(other.parent is wave for other in model.waves):
        model.waves.remove(wave)
        model.fit()
    elif wave.significance > CERTAIN:
        wave.significance = max(significance, wave.significance)


def _lengthen_period(model: CurveModel, wave: Wave, factor: int, trials: float) -> bool:
    """Take `factor` times a signal's period if that is clearly better, as for eclipses of unequal depth.

    `trials` is the number of frequencies searched. Returns whether it did.
    """
    count = min(factor * wave.count, model.most_harmonics(wave))
    longer = replace(wave, track=wave.track.times(1 / factor), count=count)
    if longer.track.r < LOWEST_R:
        return False
    parts = [
        other
        for other in model.waves
        if other is not wave
        and not other.eclipses
        and 0 < harmonic_number(other.track.r, longer.track.r) <= MAX_HARMONIC_LEAP * longer.count
    ]
    together = [wave, *parts]
    values = model.residuals + sum(own.harmonic_values for own in together)
    if parts:
        model.alone(longer, values, model.noise)
    longer.count, score = model.evidence_for(longer, values)
    if parts:
        # Between theirs, the longer period has harmonics that hold only noise. It does not pay for those.
        score += max(longer.count - sum(own.count for own in together), 0) * (PARAMETER_COST - 1)
    # As separate signals, the parts would each have had to be found among all the trials.
    score_apart = model.evidence_of(together, values) - len(parts) * math.log(trials)
    # Two signals in an exact ratio are one, however little that gains.
    is_exact = factor * wave.count <= model.most_harmonics(wave) and any(
        abs(wave.track.r - factor * part.track.r) < largest_error(wave) + factor * largest_error(part) for part in parts
    )
    if longer.count == 1 or not (is_exact or score > score_apart - LOG_UNLIKELY):
        wave.is_ambiguous |= any(
            part.parent is None and harmonic_number(part.track.r, longer.track.r) == 1 for part in parts
        )
        return False
    wave.track = longer.track
    wave.count = longer.count
    wave.rivals = [r / factor for r in wave.rivals]
    wave.significance = max(own.significance for own in together)
    model.waves = [other for other in model.waves if other not in parts and other.parent not in parts]
    settle(model, wave, may_shrink=True)
    return True


def _varying_signal(model: CurveModel, wave: Wave) -> Wave | None:
    """A far stronger signal that this one is only a slow change in, as from starspots."""
    for other in model.waves:
        misses = (abs(wave.track.r - number * other.track.r) for number in (1, 2)[: other.count])
        if other.significance > DOMINANCE * max(wave.significance, 1) and min(misses) < _MAX_BINS_OF_VARIATION:
            return other.parent or other
    return None


def review(model: CurveModel, chooser: PeakChooser, least: float) -> None:
    """Revise a model's signals. Those that have fallen well below the `least` significance are dropped."""
    waves = model.waves
    if len(waves) > 1:
        for wave in [wave for wave in waves if not wave.eclipses]:
            _reconsider(model, chooser, wave, least)
    for wave in waves[:MAX_REVIEWED]:
        if wave in model.waves and wave.significance > CERTAIN and wave.parent is None and not wave.eclipses:
            for factor in (2, 3):
                if _lengthen_period(model, wave, factor, chooser.null.trials[0]):
                    break
    for wave in model.waves:
        wave.parent = wave.parent or _varying_signal(model, wave)
