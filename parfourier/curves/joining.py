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
MAX_REVIEWED_SIGNALS = 8
# One signal dominates another if it has this many times the significance.
MIN_DOMINANT_RATIO = 2.0
# The most times that everything is fitted again after one signal has changed.
_MAX_REFITS = 4


def _min_power(wave: Wave) -> float:
    """The power that a signal must have, to have reached its significance."""
    return max(wave.significance, 0) + MIN_POWER_AT_KNOWN_FREQUENCY


def max_error_bins(wave: Wave) -> float:
    """The most by which a signal's r may be wrong."""
    return SIGNIFICANT_ERRORS / (RADIANS_PER_BIN[0] * math.sqrt(_min_power(wave)))


def _join_eclipses(model: CurveModel, new: Wave, scanned_harmonics: int) -> None:
    """Take over the signals at a new eclipsing one's harmonics. It may be only part of one that has its shape."""
    for known in [wave for wave in model.waves if wave.parent is None and not wave.is_named]:
        number = harmonic_number(known.track.r, new.track.r)
        ratio_either_way = max(number, harmonic_number(new.track.r, known.track.r))
        is_dominant = known.significance > MIN_DOMINANT_RATIO * new.significance
        draws_eclipses = known.harmonic_count > scanned_harmonics and is_dominant
        if (known.eclipses or draws_eclipses) and 0 < ratio_either_way <= MAX_HARMONIC_LEAP:
            new.parent = known
        elif not known.eclipses and 0 < number <= model.max_harmonics(new):
            needed_harmonics = max(new.harmonic_count, number * known.harmonic_count)
            new.harmonic_count = min(needed_harmonics, model.max_harmonics(new))
            new.significance = max(new.significance, known.significance)
            model.waves = [wave for wave in model.waves if not wave.belongs_to(known)]


def _harmonic_powers(model: CurveModel, wave: Wave) -> np.ndarray:
    """The power of each of a signal's harmonics. One that has not been fitted is taken to be a sinusoid."""
    if wave in model.waves:
        return model.powers(wave)
    return np.array([_min_power(wave)])


def _is_stray(model: CurveModel, high: Wave, low: Wave, number: int) -> bool:
    """Whether `high` scores better as a signal of its own than as harmonic `number` of `low`, after any empty ones."""
    fitted_powers = _harmonic_powers(model, low)
    if number <= fitted_powers.size:
        return False
    # The harmonics between hold only noise, whose power is 1.
    powers = np.append(fitted_powers, np.ones(number - fitted_powers.size))
    powers[-1] = _harmonic_powers(model, high)[0]
    return bool(find_strays(np.sqrt(powers)[:, None]).is_stray[-1])


def _may_be_harmonic(model: CurveModel, high: Wave, low: Wave, number: int, miss_bins: float) -> bool:
    """Whether `high` could be harmonic `number` of `low`, which it misses by some bins."""
    if number > MAX_HARMONICS or miss_bins > SAME_PEAK_BINS * number:
        return False
    must_be_fundamental = high.is_named or high.eclipses
    if must_be_fundamental and number > 1:
        return False
    return bool(low.eclipses) or not _is_stray(model, high, low, number)


def _join(model: CurveModel, new: Wave) -> Wave | None:
    """Merge a new signal into a known one if either is the other's harmonic, and return the known one.

    If the new one is only a change in a known one, it gets that as its parent, and None is returned.
    """
    for known in model.waves:
        if known.parent is not None:
            continue
        low, high = sorted((new, known), key=lambda wave: wave.track.r)
        number = round(high.track.r / low.track.r)
        miss_bins = abs(high.track.r - number * low.track.r)
        if not _may_be_harmonic(model, high, low, number, miss_bins):
            continue
        error_bins = max_error_bins(high) + number * max_error_bins(low)
        # A new signal's r has not been fitted yet, and its error grows with the harmonic.
        peak_bins = SAME_PEAK_BINS * number if low is new else SAME_PEAK_BINS
        is_exact = miss_bins < min(error_bins, peak_bins)
        adds_harmonics = number > 1 and (known is high or number > known.harmonic_count)
        harmonic_count = max(low.harmonic_count, number)
        if is_exact and adds_harmonics and harmonic_count <= model.max_harmonics(known):
            if known is high:
                known.track = known.track.times(1 / number)
            known.harmonic_count = harmonic_count
            known.rivals = low.rivals
            return known
        is_on_known_harmonic = miss_bins < SAME_PEAK_BINS and (known is low or number == 1)
        if is_on_known_harmonic and (is_exact or number <= low.harmonic_count):
            # It is a change in one of the harmonics, or lies just beyond those that can be fitted.
            new.parent = known
            new.axes = ()
            return None
    return None


def _form_of(model: CurveModel) -> tuple[list[tuple[int, int]], list[bool]]:
    """Which harmonics and which points a model fits."""
    counts = [(wave.harmonic_count, wave.band_harmonic_count) for wave in model.waves]
    return counts, model.is_outlier.tolist()


def settle(model: CurveModel, changed: Wave, may_shrink: bool) -> None:
    """Refit with a new or changed signal. With less noise left, the strongest may show more harmonics.

    Only the `changed` one can lose harmonics, and only if it `may_shrink`.
    """
    model.find_outliers()
    model.fit()
    for _refit in range(_MAX_REFITS):
        form_before = _form_of(model)
        model.find_outliers()
        for wave in model.waves:
            if wave is not changed and wave not in model.waves[:MAX_REVIEWED_SIGNALS]:
                continue
            best_count, _ = model.best_harmonic_count(wave)
            wave.band_harmonic_count = model.harmonics_that_differ(wave)
            if wave is changed and may_shrink:
                wave.harmonic_count = best_count
            else:
                # A harmonic that was found by a scan is kept, so that it is not found again.
                wave.harmonic_count = max(best_count, wave.harmonic_count)
        if _form_of(model) == form_before:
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
