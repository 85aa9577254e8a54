"""From a period at which the lowest points crowd to a fitted signal: its eclipses, and whether it is P or 2 P."""

import math
from dataclasses import replace

import numpy as np

from parfourier.curves.dips import DipPeak, DipSearch
from parfourier.curves.model import CurveModel
from parfourier.curves.noise import tamed
from parfourier.curves.waves import Eclipse, Wave
from parfourier.fitting.thresholds import LOG_UNLIKELY, PARAMETER_COST
from parfourier.fourier.track import LOWEST_R, Track

# The widths that are first tried for an eclipse, as fractions of the half width in which the low points lie.
_WIDTH_FACTORS = np.geomspace(0.15, 1, 8)
# Its middle is first tried at this many places within that half width.
_TRIED_PHASES = 21
# A second eclipse is sought with these multiples of the first's width, at phases half a width apart.
_SECOND_WIDTH_FACTORS = (0.6, 1.0, 1.7)
# It needs this S/N from all but its best cycle.
_MIN_SECOND_SNR = 4.5
# Two eclipses may be one at half the period if they are half a turn apart, to within this many widths.
_MAX_WIDTHS_FROM_HALF = 1.0


def _faint_side(model: CurveModel, values: np.ndarray) -> int:
    """The sign that a dip has in the values. If that is not known, it is the side with the longer tail."""
    header = model.curve.observation.header
    if header.get("has_unknown_sign"):
        return 1 if np.mean((values - np.median(values)) ** 3) > 0 else -1
    return 1 if header.get("is_magnitude") else -1


def best_dips(model: CurveModel, values: np.ndarray, low: float, high: float) -> DipPeak | None:
    """The rarest peak of narrow dips in some values, from r = `low` to `high`."""
    levelled = model.noise.whitened((values - np.median(values))[None])[0]
    brightness = -_faint_side(model, values) * levelled
    return DipSearch(model.u, brightness, model.curve.observation.duration, low, high).best()


def _matches(trials: list[Eclipse], turns: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Rows of each trial's depth in some values, and its S/N."""
    profiles = np.array([trial.profile(turns) for trial in trials])
    sums, norms = profiles @ (weights * values), profiles**2 @ weights + 1e-300
    return np.array([sums / norms, sums / np.sqrt(norms)]).T


def _first_guess(
    turns: np.ndarray, values: np.ndarray, weights: np.ndarray, dip: tuple[float, float], side: int
) -> Eclipse:
    """The eclipse that best matches some values, near the phase and within the half width of a dip."""
    phase, half_width = dip
    is_near = np.abs((turns - phase + 0.5) % 1 - 0.5) < 2 * half_width
    trials = [
        Eclipse(middle, width, 0.0, width)
        for width in half_width * _WIDTH_FACTORS
        for middle in phase + half_width * np.linspace(-0.7, 0.7, _TRIED_PHASES)
    ]
    matches = _matches(trials, turns[is_near], values[is_near], weights[is_near])
    # Far out in its wing, any one point fits a profile of enormous depth.
    is_sane = np.abs(matches[:, 0]) < 1.5 * np.abs(values[is_near]).max(initial=0)
    best = int(np.argmax(side * matches[:, 1] * is_sane))
    return replace(trials[best], depth=float(matches[best, 0] * is_sane[best]))


def _second_eclipse(fitted: CurveModel, wave: Wave) -> Eclipse | None:
    """Another eclipse in what a signal with one leaves, if it shows in more than one cycle."""
    (first,) = wave.eclipses
    turns, weights = wave.track.turns(fitted.u), 1 / fitted.deviations**2
    weights = np.where(wave.is_eclipsed(fitted.u), 0, weights)
    # One wild point must not count for more than a few ordinary ones.
    values = tamed(fitted.residuals * np.sign(first.depth))
    best, best_snr = None, _MIN_SECOND_SNR
    for width in first.width * np.array(_SECOND_WIDTH_FACTORS):
        # The sums in bins half a width wide give every phase's S/N at once.
        count = math.ceil(2 / width)
        bins = (turns % 1 * count).astype(int) % count
        sums, norms = (np.bincount(bins, own, count) for own in (weights * values, weights))
        sums, norms = (own + np.roll(own, 1) + np.roll(own, -1) for own in (sums, norms))
        for place in np.argsort(-sums / np.sqrt(norms + 1e-300))[:3].tolist():
            trial = Eclipse((place + 0.5) / count, width, 0.0, width)
            profile = trial.profile(turns)
            cycles = np.rint(turns - trial.phase).astype(int)
            by_cycle = np.bincount(cycles - cycles.min(), profile * weights * values)
            others = np.where(cycles - cycles.min() == by_cycle.argmax(), 0, weights)
            depth, snr = _matches([trial], turns, values, others)[0]
            if snr > best_snr:
                best, best_snr = replace(trial, depth=depth * np.sign(first.depth)), snr
    return best


def _at_twice_the_period(wave: Wave) -> Wave:
    eclipses = tuple(eclipse.at_period(2, cycle) for eclipse in wave.eclipses for cycle in (0, 1))
    return replace(wave, track=wave.track.times(0.5), eclipses=eclipses, count=2 * wave.count)


def _at_half_the_period(wave: Wave) -> Wave | None:
    """The signal with its two eclipses as one, if they are half a turn apart."""
    first, second = sorted(wave.eclipses, key=lambda eclipse: -abs(eclipse.depth))
    if abs((second.phase - first.phase) % 1 - 0.5) > _MAX_WIDTHS_FROM_HALF * first.width:
        return None
    return replace(wave, track=wave.track.times(2), eclipses=(first.at_period(0.5),), count=max(wave.count // 2, 1))


def fitted_eclipses(model: CurveModel, peak: DipPeak, values: np.ndarray, highest: float) -> Wave:
    """The signal behind a peak of dips in some values. It has two eclipses only if they differ.

    `highest` is the r up to which the search goes.
    """
    return replace(_best_form(model, peak, values, highest), values=0.0)


def _best_form(model: CurveModel, peak: DipPeak, values: np.ndarray, highest: float) -> Wave:
    track, weights = Track(peak.r), model.noise.weights
    turns, side = track.turns(model.u), _faint_side(model, values)
    is_near = np.any([np.abs((turns - phase + 0.5) % 1 - 0.5) < 1.5 * width for phase, width in peak.dips], axis=0)
    wild, values = values, np.where(is_near, values, tamed(values))
    guesses = [_first_guess(turns, values - np.median(values), weights, dip, side) for dip in peak.dips]
    guesses.sort(key=lambda eclipse: -abs(eclipse.depth))
    if abs((guesses[-1].phase - guesses[0].phase + 0.5) % 1 - 0.5) < 2 * (guesses[0].width + guesses[-1].width):
        # One wide dip was taken as two.
        guesses = guesses[:1]
    wave = Wave(track, 1, (0,), peak.significance, eclipses=tuple(guesses))
    fitted = model.alone(wave, values, model.noise)
    if len(guesses) == 2 and 2 * peak.r < highest and (halved := _at_half_the_period(wave)):
        wave, fitted = halved, model.alone(halved, values, model.noise)
    if len(wave.eclipses) == 2:
        return wave
    if second := _second_eclipse(fitted, wave):
        dip = second.phase, 2.5 * second.width
        wave.eclipses += (_first_guess(wave.track.turns(model.u), wild - np.median(wild), weights, dip, side),)
        return wave
    if wave.track.r < 2 * LOWEST_R:
        return wave
    longer = _at_twice_the_period(wave)
    gain = model.alone(longer, values, fitted.noise).log_likelihood() - fitted.log_likelihood()
    # The second eclipse's own phase, width, shape and depths must pay for themselves, and by more than chance.
    cost = PARAMETER_COST * (longer.parameters(model.points) - wave.parameters(model.points)) / 2 - LOG_UNLIKELY
    return longer if gain > cost else wave
