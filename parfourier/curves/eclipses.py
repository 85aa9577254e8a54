"""From a period at which the lowest points crowd to a fitted signal: its eclipses, and whether it is P or 2 P."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parfourier.curves.dips import Dip, DipPeak, DipSearch
from parfourier.curves.model import CurveModel
from parfourier.curves.noise import clipped
from parfourier.curves.waves import Eclipse, Wave, wrapped
from parfourier.fitting.thresholds import LOG_UNLIKELY, PARAMETER_COST
from parfourier.fourier.track import MIN_R, Track

# The widths that are first tried for an eclipse, as fractions of the half width of its dip.
_TRIED_WIDTHS = np.geomspace(0.15, 1, 8)
# The phases that are first tried for an eclipse, in half widths from the middle of its dip.
_TRIED_OFFSETS = np.linspace(-0.7, 0.7, 21)
# The first guess at an eclipse is matched to the points within this number of half widths of its dip.
_MATCHED_HALF_WIDTHS = 2
# Wild values are left as they are within this number of half widths of a dip, and clipped elsewhere.
_UNCLIPPED_HALF_WIDTHS = 1.5
# A first guess is at most this many times as deep as the largest value near it. Far out in its wing, any one point
# fits a profile of enormous depth.
_MAX_DEPTH_OVER_VALUE = 1.5
# Two guesses are one wide eclipse if they are closer than this many times the sum of their widths.
_MIN_WIDTHS_APART = 2
# A second eclipse is sought with these multiples of the first's width.
_SECOND_WIDTH_FACTORS = (0.6, 1.0, 1.7)
# The phases at which a second eclipse of each width is matched exactly.
_SECOND_PHASES_TRIED = 3
# The S/N that a second eclipse needs from all but its best cycle.
_MIN_SECOND_SNR = 4.5
# The half width of the dip that a second eclipse is then fitted in, over the width at which it was found.
_SECOND_DIP_WIDTHS = 2.5
# Two eclipses may be one at half the period if they are half a turn apart, to within this number of widths.
_MAX_WIDTHS_FROM_HALF = 1.0


def _dip_sign(model: CurveModel, values: np.ndarray) -> int:
    """The sign that a dip has in the values. If that is not known, it is the side with the longer tail."""
    header = model.curve.observation.header
    if header.get("has_unknown_sign"):
        return 1 if np.mean((values - np.median(values)) ** 3) > 0 else -1
    return 1 if header.get("is_magnitude") else -1


def best_dips(model: CurveModel, values: np.ndarray, low: float, high: float) -> DipPeak | None:
    """The most significant peak of narrow dips in some values, from r = `low` to `high`."""
    centred = values - np.median(values)
    whitened = model.noise.whitened(centred[None])[0]
    brightness = -_dip_sign(model, values) * whitened
    return DipSearch(model.u, brightness, model.curve.observation.duration, low, high).best()


def _is_near(turns: np.ndarray, dip: Dip, half_widths: float) -> np.ndarray:
    """Which phases are within a number of `half_widths` of the middle of a dip."""
    return np.abs(wrapped(turns - dip.phase)) < half_widths * dip.half_width


def _deepest_first(eclipses: Sequence[Eclipse]) -> list[Eclipse]:
    return sorted(eclipses, key=lambda eclipse: -abs(eclipse.depth))


def _matches(
    trials: list[Eclipse], turns: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each trial's depth in some values, and its S/N."""
    profiles = np.array([trial.profile(turns) for trial in trials])
    sums = profiles @ (weights * values)
    norms = profiles**2 @ weights + 1e-300
    return sums / norms, sums / np.sqrt(norms)


def _first_guess(turns: np.ndarray, values: np.ndarray, weights: np.ndarray, dip: Dip, sign: int) -> Eclipse:
    """The eclipse of this `sign` that best matches some values, less their median, within a dip."""
    is_near = _is_near(turns, dip, _MATCHED_HALF_WIDTHS)
    near_values = (values - np.median(values))[is_near]
    widths = dip.half_width * _TRIED_WIDTHS
    phases = dip.phase + dip.half_width * _TRIED_OFFSETS
    trials = [Eclipse.trial(phase, width) for width in widths for phase in phases]
    depths, snrs = _matches(trials, turns[is_near], near_values, weights[is_near])
    is_plausible = np.abs(depths) < _MAX_DEPTH_OVER_VALUE * np.abs(near_values).max(initial=0)
    best = int(np.where(is_plausible, sign * snrs, 0).argmax())
    return replace(trials[best], depth=float(depths[best]) if is_plausible[best] else 0.0)


def _first_guesses(
    turns: np.ndarray, values: np.ndarray, weights: np.ndarray, peak: DipPeak, sign: int
) -> tuple[Eclipse, ...]:
    """An eclipse for each of a peak's dips, deepest first. There is only one if a wide dip was taken as two."""
    guesses = _deepest_first([_first_guess(turns, values, weights, dip, sign) for dip in peak.dips])
    deepest, shallowest = guesses[0], guesses[-1]
    if abs(wrapped(shallowest.phase - deepest.phase)) < _MIN_WIDTHS_APART * (deepest.width + shallowest.width):
        return (deepest,)
    return tuple(guesses)


def _likely_phases(turns: np.ndarray, values: np.ndarray, weights: np.ndarray, width: float) -> list[float]:
    """The few phases at which a box of about this width has the highest S/N in some values."""
    # The sums in bins half a width wide give every phase's S/N at once.
    bin_count = math.ceil(2 / width)
    bins = (turns % 1 * bin_count).astype(int) % bin_count

    def sums_of_three_bins(terms: np.ndarray) -> np.ndarray:
        sums = np.bincount(bins, terms, bin_count)
        return sums + np.roll(sums, 1) + np.roll(sums, -1)

    snrs = sums_of_three_bins(weights * values) / np.sqrt(sums_of_three_bins(weights) + 1e-300)
    return [(best + 0.5) / bin_count for best in np.argsort(-snrs)[:_SECOND_PHASES_TRIED].tolist()]


def _snr_without_best_cycle(trial: Eclipse, turns: np.ndarray, values: np.ndarray, weights: np.ndarray) -> float:
    """An eclipse's S/N in some values, with the cycle that adds most to it left out."""
    cycles = np.rint(turns - trial.phase).astype(int)
    cycles -= cycles.min()
    best_cycle = np.bincount(cycles, trial.profile(turns) * weights * values).argmax()
    _, snrs = _matches([trial], turns, values, np.where(cycles == best_cycle, 0, weights))
    return snrs[0]


def _second_dip(fitted: CurveModel, wave: Wave) -> Dip | None:
    """Where another eclipse lies in what a signal with one leaves, if it shows in more than one cycle."""
    (first,) = wave.eclipses
    turns = wave.track.turns(fitted.u)
    weights = np.where(wave.is_eclipsed(fitted.u), 0, 1 / fitted.deviations**2)
    # One wild point must not count for more than a few ordinary ones.
    values = clipped(fitted.residuals * np.sign(first.depth))
    best = None
    best_snr = _MIN_SECOND_SNR
    for width in first.width * np.array(_SECOND_WIDTH_FACTORS):
        for phase in _likely_phases(turns, values, weights, width):
            snr = _snr_without_best_cycle(Eclipse.trial(phase, width), turns, values, weights)
            if snr > best_snr:
                best = Dip(phase, _SECOND_DIP_WIDTHS * width)
                best_snr = snr
    return best


def _at_twice_the_period(wave: Wave) -> Wave:
    """The signal with each of its eclipses as two, which are then free to differ."""
    eclipses = tuple(eclipse.at_period(2, cycle) for eclipse in wave.eclipses for cycle in (0, 1))
    return replace(wave, track=wave.track.times(0.5), eclipses=eclipses, harmonic_count=2 * wave.harmonic_count)


def _at_half_the_period(wave: Wave) -> Wave | None:
    """The signal with its two eclipses as one, if they are half a turn apart."""
    first, second = _deepest_first(wave.eclipses)
    if abs((second.phase - first.phase) % 1 - 0.5) > _MAX_WIDTHS_FROM_HALF * first.width:
        return None
    harmonic_count = max(wave.harmonic_count // 2, 1)
    return replace(wave, track=wave.track.times(2), eclipses=(first.at_period(0.5),), harmonic_count=harmonic_count)


def _doubled_if_better(model: CurveModel, fitted: CurveModel, wave: Wave, values: np.ndarray) -> Wave:
    """A signal at twice its period if alternate eclipses differ, or else as it is. `fitted` is its fit alone."""
    if wave.track.r < 2 * MIN_R:
        return wave
    doubled = _at_twice_the_period(wave)
    gain = model.fit_alone(doubled, values, fitted.noise).log_likelihood() - fitted.log_likelihood()
    # The second eclipse's own phase, width, shape and depths must pay for themselves, and by more than chance.
    new_parameters = doubled.parameter_count(model.points) - wave.parameter_count(model.points)
    cost = PARAMETER_COST * new_parameters / 2 - LOG_UNLIKELY
    return doubled if gain > cost else wave


def _best_form(model: CurveModel, peak: DipPeak, values: np.ndarray, max_r: float) -> Wave:
    """The period and the eclipses that best explain a peak of dips, fitted alone to some values."""
    track = Track(peak.r)
    turns = track.turns(model.u)
    weights = model.noise.weights
    sign = _dip_sign(model, values)
    is_in_dip = np.any([_is_near(turns, dip, _UNCLIPPED_HALF_WIDTHS) for dip in peak.dips], axis=0)
    cleaned = np.where(is_in_dip, values, clipped(values))
    guesses = _first_guesses(turns, cleaned, weights, peak, sign)
    wave = Wave(track, harmonic_count=1, axes=(0,), significance=peak.significance, eclipses=guesses)
    fitted = model.fit_alone(wave, cleaned, model.noise)

    if len(guesses) == 2:
        halved = _at_half_the_period(wave) if 2 * peak.r < max_r else None
        if halved is None:
            return wave
        wave = halved
        fitted = model.fit_alone(wave, cleaned, model.noise)

    second_dip = _second_dip(fitted, wave)
    if second_dip is None:
        return _doubled_if_better(model, fitted, wave, cleaned)
    # Its points have been clipped in `cleaned`, so its depth comes from the values as they were.
    wave.eclipses += (_first_guess(wave.track.turns(model.u), values, weights, second_dip, sign),)
    return wave


def fitted_eclipses(model: CurveModel, peak: DipPeak, values: np.ndarray, max_r: float) -> Wave:
    """The signal behind a peak of dips in some values. It has two eclipses only if they differ.

    `max_r` is the r up to which the search goes.
    """
    # It has been fitted only alone, so it adds nothing to the model yet.
    return replace(_best_form(model, peak, values, max_r), values=0.0)
