"""Add a new signal to a light curve's model: as a harmonic or a part of a known one, or as one of its own."""

import math

import numpy as np

from parfourier.curves.model import CurveModel
from parfourier.curves.waves import SAME_PEAK_BINS, Wave, harmonic_number
from parfourier.fitting.comb import find_strays
from parfourier.fitting.thresholds import MAX_HARMONICS, MIN_POWER_AT_KNOWN_FREQUENCY, SIGNIFICANT_ERRORS
from parfourier.fourier.track import RADIANS_PER_BIN

# A line can be a signal's harmonic up to this many times the number of its highest.
MAX_HARMONIC_LEAP = 4
# How many of the strongest signals have their harmonics and periods reviewed.
MAX_REVIEWED = 8
# One signal dominates another if it has this many times the significance.
DOMINANCE = 2.0
# The most times that everything is fitted again after one signal has changed.
_MAX_REFITS = 4


def _least_power(wave: Wave) -> float:
    """The power that a signal must have, to have reached its significance."""
    return max(wave.significance, 0) + MIN_POWER_AT_KNOWN_FREQUENCY


def largest_error(wave: Wave) -> float:
    """The most, in bins, by which a signal's r may be wrong."""
    return SIGNIFICANT_ERRORS / (RADIANS_PER_BIN[0] * math.sqrt(_least_power(wave)))


def _join_eclipses(model: CurveModel, wave: Wave, scanned_harmonics: int) -> None:
    """Take over the signals at a new eclipsing one's harmonics. It may be only part of one that has its shape."""
    for other in [other for other in model.waves if other.parent is None and not other.is_named]:
        number = harmonic_number(other.track.r, wave.track.r)
        ratio_either_way = max(number, harmonic_number(wave.track.r, other.track.r))
        draws_eclipses = other.count > scanned_harmonics and other.significance > DOMINANCE * wave.significance
        if (other.eclipses or draws_eclipses) and 0 < ratio_either_way <= MAX_HARMONIC_LEAP:
            wave.parent = other
        elif not other.eclipses and 0 < number <= model.most_harmonics(wave):
            wave.count = min(max(wave.count, number * other.count), model.most_harmonics(wave))
            wave.significance = max(wave.significance, other.significance)
            model.waves = [own for own in model.waves if other not in (own, own.parent)]


def _is_stray(model: CurveModel, high: Wave, low: Wave, number: int) -> bool:
    """Whether a line scores better as a signal of its own than as harmonic `number`, after any empty ones."""

    def powers_of(wave: Wave) -> np.ndarray:
        return model.powers(wave) if wave in model.waves else np.array([_least_power(wave)])

    own = powers_of(low)
    if number <= own.size:
        return False
    powers = np.append(own, np.ones(number - own.size))
    powers[-1] = powers_of(high)[0]
    return bool(find_strays(np.sqrt(powers)[:, None]).is_stray[-1])


def _join(model: CurveModel, wave: Wave) -> Wave | None:
    """Make one signal of a new one and a known one if either is the other's harmonic, and return that."""
    for other in (other for other in model.waves if other.parent is None):
        low, high = sorted((wave, other), key=lambda own: own.track.r)
        number = round(high.track.r / low.track.r)
        miss = abs(high.track.r - number * low.track.r)
        must_be_fundamental = high.is_named or high.eclipses
        if number > MAX_HARMONICS or miss > SAME_PEAK_BINS * number or (must_be_fundamental and number > 1):
            continue
        if not low.eclipses and _is_stray(model, high, low, number):
            continue
        errors = largest_error(high) + number * largest_error(low)
        is_exact = miss < min(errors, SAME_PEAK_BINS * (number if low is wave else 1))
        adds_harmonics = number > 1 and (other is high or number > other.count)
        count = max(low.count, number)
        if is_exact and adds_harmonics and count <= model.most_harmonics(other):
            if other is high:
                other.track = other.track.times(1 / number)
            other.count = count
            other.rivals = low.rivals
            return other
        if miss < SAME_PEAK_BINS and (is_exact or number <= low.count) and (other is low or number == 1):
            # It is a change in one of the harmonics, or lies just beyond those that can be fitted.
            wave.parent = other
            wave.axes = ()
            break
    return None


def _form_of(model: CurveModel) -> tuple[list[tuple[int, int]], list[bool]]:
    """Which harmonics and which points a model fits."""
    return [(wave.count, wave.band_count) for wave in model.waves], model.is_outlier.tolist()


def settle(model: CurveModel, changed: Wave, may_shrink: bool) -> None:
    """Refit with a new or changed signal. With less noise left, the strongest may show more harmonics."""
    model.find_outliers()
    model.fit()
    for _ in range(_MAX_REFITS):
        before = _form_of(model)
        model.find_outliers()
        for wave in (wave for wave in model.waves if wave is changed or wave in model.waves[:MAX_REVIEWED]):
            count = model.evidence_for(wave)[0]
            wave.band_count = model.harmonics_that_differ(wave)
            # A harmonic that was found by a scan is kept, so that it is not found again.
            wave.count = count if wave is changed and may_shrink else max(count, wave.count)
        if _form_of(model) == before:
            return
        model.fit()


def add_wave(model: CurveModel, wave: Wave, scanned_harmonics: int) -> None:
    """Fit a new signal together with the rest. `scanned_harmonics` is the most that the scan sums."""
    if wave.eclipses:
        _join_eclipses(model, wave, scanned_harmonics)
    elif joined := _join(model, wave):
        settle(model, joined, may_shrink=False)
        return
    model.waves.append(wave)
    settle(model, wave, may_shrink=True)
