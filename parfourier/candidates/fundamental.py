"""Moves that change a signal's fundamental: to a multiple, to a fraction, or to one that it shares with others.

Each compares two combs on the harmonics of the lower fundamental. What one comb leaves out counts as stray lines.
"""

import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from parfourier.candidates.catalogue import Catalogue
from parfourier.candidates.measure import Measurer, harmonics_to_measure
from parfourier.fitting.comb import MIN_LINE_DENSITY, best_comb, gain_over_multiples
from parfourier.fitting.cycles import divisors_of_cycles
from parfourier.fitting.evidence import falling_evidence
from parfourier.fitting.fit import Fit, Hypothesis
from parfourier.fitting.model import Model
from parfourier.fitting.peaks import best_alias
from parfourier.fitting.stretches import Harmonics, phasors
from parfourier.fitting.thresholds import (
    MAX_HARMONICS,
    MIN_RESOLVED_BINS,
    MIN_STEP_GAIN,
    PARAMETER_COST,
    SHORT_MARGIN_BINS,
)
from parfourier.fitting.variation import NEAR_MODES
from parfourier.fourier.orbit import Motion
from parfourier.fourier.statistics import discounted
from parfourier.fourier.track import Track, separation
from parfourier.fourier.window import Window

# The nats that a lower fundamental must gain, since several are tried for every signal.
_MIN_DESCENT_GAIN = 6.0
# A lower fundamental needs this many cycles, or some of its phases would be seen only once and could hold anything.
_MIN_CYCLES = 2.0
# The divisors that are always tried for a pulse. Larger ones are suggested by the ratios to other signals.
_PULSE_DIVISORS = (2, 3, 5, 7)
# A lone line can be the second or third harmonic of a pulse that shows no others, but hardly the fifth.
_LINE_DIVISORS = (2, 3)
# The largest divisor that a ratio can suggest, unless the other signal is itself the fundamental.
_MAX_SUGGESTED_DIVISOR = 32
# The most ratios that are tried for one signal, the least likely to be chance first.
_MAX_SUGGESTIONS = 3
# A ratio is not tried if one of the known signals would agree as well by accident with more than this chance.
_MAX_CHANCE_OF_RATIO = 0.3
# Bins read on each side of a fraction of the frequency, for a first look.
_GLANCE_BINS = 8
# The bins by which a line that has only just been split off may be out.
_UNFITTED_BINS = 0.5
# A comb can take over a signal if it keeps this share of its power.
_MIN_KEPT_SHARE = 0.8
# Lines are counted within this factor of a signal's frequency to see how crowded they are.
_DENSITY_RANGE = 4.0
# The most times that a signal hops to a higher alias.
_MAX_ALIAS_HOPS = 4
# The power that the harmonics must gain on another alias, which is the mean power of noise.
_MIN_ALIAS_GAIN = 1


class Move(NamedTuple):
    """A better hypothesis for a signal, and the other signals that it takes over."""

    hypothesis: Hypothesis
    absorbed: tuple[int, ...] = ()


def _scaled(hypothesis: Hypothesis, factor: float, count: float) -> Hypothesis:
    """A hypothesis whose fundamental is `factor` times as high, with about `count` harmonics."""
    return hypothesis._replace(motion=hypothesis.motion.times(factor), numharm=harmonics_to_measure(math.ceil(count)))


def _line_density(fit: Fit, catalogue: Catalogue) -> float:
    """The chance that a bin near a signal holds another's line. Among a star's many modes, coincidences are cheap."""
    line = fit.strongest * fit.track.r
    lines = np.array([model.strongest * model.motion.track.r for model in catalogue.steady.values()])
    neighbours = np.count_nonzero((lines > line / _DENSITY_RANGE) & (lines < line * _DENSITY_RANGE)) - 1
    bins = line * (_DENSITY_RANGE - 1 / _DENSITY_RANGE)
    return max(neighbours / bins, MIN_LINE_DENSITY)


def _ascent(fit: Fit, catalogue: Catalogue) -> Move | None:
    """The multiple of the fundamental that scores best, if that is better and holds a signal."""
    if fit.strongest == 1:
        return None
    comb = best_comb(fit.modes, _line_density(fit, catalogue))
    if comb.is_stray[fit.strongest - 1]:
        # The fit has followed that line. Any comb round it is left for later.
        return Move(_scaled(fit.hypothesis, fit.strongest, 1))
    factors = [factor for factor in range(2, fit.strongest + 1) if fit.strongest % factor == 0]
    gain, factor = min((gain_over_multiples(fit.modes, comb, factor, fit.track.r), factor) for factor in factors)
    if gain > 0 or best_comb(fit.modes[factor - 1 :: factor]).nats < _MIN_DESCENT_GAIN:
        return None
    return Move(_scaled(fit.hypothesis, factor, len(fit.modes) / factor))


class _Ratios:
    """Compares one signal's frequency with those of the others that are subtracted, whose `keys` it holds."""

    def __init__(self, catalogue: Catalogue, key: int, fit: Fit) -> None:
        self.keys = [other for other in catalogue.steady if other != key and not catalogue.is_zapped(other)]
        self._other_tracks = [catalogue.steady[other].motion.track for other in self.keys]
        self._other_r = np.array([track.r for track in self._other_tracks])
        self._track = fit.track
        self._error = fit.max_r_error
        entries = catalogue.entries
        self._other_errors = np.array(
            [entries[other].fit.max_r_error if other in entries else _UNFITTED_BINS for other in self.keys]
        )

    def on_comb(self, divisors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By (divisor, signal), which harmonic of that fraction of the frequency it is, and the chance of such a match.

        The harmonic is 0 where it is none.
        """
        spacings = self._track.r / divisors
        numbers = np.rint(self._other_r / spacings)
        tolerances = self._other_errors + numbers / divisors * self._error
        tolerances = np.where(numbers == divisors, MIN_RESOLVED_BINS, tolerances)
        is_match = (np.abs(self._other_r - numbers * spacings) < tolerances) & (numbers <= MAX_HARMONICS)
        for place in zip(*np.nonzero(is_match & (numbers == divisors)), strict=True):
            is_match[place] = separation(self._other_tracks[place[-1]], self._track) < MIN_RESOLVED_BINS
        return np.where(is_match, numbers, 0).astype(int), tolerances * divisors / spacings

    def suggested_divisors(self) -> list[int]:
        """The divisors that put other signals on one comb with this one."""
        if not self.keys:
            return []
        small = np.repeat(np.arange(1, _MAX_SUGGESTED_DIVISOR + 1)[:, None], len(self.keys), axis=1)
        whole = np.clip(np.rint(self._track.r / self._other_r), 1, MAX_HARMONICS).astype(int)
        divisors = np.vstack([small, whole])
        numbers, chances = self.on_comb(divisors)
        if not numbers.any():
            return []
        # A known fundamental has one harmonic near a line, where a fraction has as many as its divisor.
        chances = np.where(numbers == 1, chances / divisors, chances)
        is_suggested = (numbers > 0) & (np.gcd(numbers, divisors) == 1)
        is_suggested &= (chances * len(self.keys) < _MAX_CHANCE_OF_RATIO) | (numbers == divisors)
        by_chance = divisors[is_suggested][np.argsort(chances[is_suggested], kind="stable")]
        return list(dict.fromkeys(by_chance.tolist()))[:_MAX_SUGGESTIONS]


def _promising_divisors(fit: Fit, measurer: Measurer) -> Iterator[int]:
    """The usual divisors whose further harmonics hold some power."""
    highest = fit.pulse.highest
    nyquist_number = measurer.observation.nyquist_r / fit.track.r
    trials = []
    for divisor in _LINE_DIVISORS if highest == 1 else _PULSE_DIVISORS:
        if fit.track.r < divisor * _MIN_CYCLES:
            continue
        for number in range(1, min(divisor * max(highest, 2), MAX_HARMONICS // 2)):
            if number % divisor and number < divisor * nyquist_number:
                trials.append((divisor, number / divisor))
    if not trials:
        return
    divisors, fractions = np.array(trials).T
    stretches = measurer.catalogue.read(fit.motion, fractions, _GLANCE_BINS)[0]
    all_powers = np.abs(discounted(stretches.amplitudes(fit.track), stretches.level_bins)) ** 2
    for divisor in dict.fromkeys(divisors.tolist()):
        powers = all_powers[divisors == divisor]
        if powers.sum() <= _MIN_DESCENT_GAIN:
            continue
        if falling_evidence(powers[None], np.ones(powers.size), PARAMETER_COST).nats[0]:
            yield int(divisor)


def _fits_on_comb(
    model: Model, number: int, stretches: Harmonics, track: Track, exposure: Window, is_adrift: bool
) -> bool:
    """Whether the comb on a track would keep nearly all the power of a signal that became its harmonic `number`."""
    is_inside = model.numbers * number <= stretches.numbers.size
    numbers = model.numbers[is_inside]
    rows = numbers * number - 1
    powers = np.abs(model.amplitudes[is_inside]) ** 2 / stretches.levels[rows]
    if is_adrift:
        kept_power = np.sum(np.abs(stretches.modes(track, exposure)[rows, :NEAR_MODES]) ** 2)
    else:
        lead = model.motion.turns(stretches.times) - number * Motion(track, stretches.orbit).turns(stretches.times)
        kept_shares = np.abs(phasors(np.outer(numbers, lead)) @ stretches.shares(exposure)) ** 2
        kept_power = powers @ kept_shares
    return bool(kept_power > _MIN_KEPT_SHARE * powers.sum() - 2 * PARAMETER_COST)


def _descent(key: int, fit: Fit, divisor: int, ratios: _Ratios, measurer: Measurer) -> tuple[float, Move] | None:
    """The gain from a fundamental this many times lower, which may take over other signals; None if there is none."""
    catalogue = measurer.catalogue
    if divisor > 1 and fit.track.r < divisor * _MIN_CYCLES:
        return None
    numbers = ratios.on_comb(np.array([divisor]))[0].tolist()
    # By key, which harmonic of the lower fundamental each signal would be.
    members = {other: number for other, number in zip(ratios.keys, numbers, strict=True) if number}
    fits = {key: fit} | {other: catalogue.entries[other].fit for other in members if other in catalogue.entries}
    members[key] = divisor
    # The comb follows whichever of them is timed best.
    leader = max(fits, key=lambda member: fits[member].sharpness * members[member] ** 2)
    count = max(number * max(int(catalogue.steady[member].numbers[-1]), 2) for member, number in members.items())
    hypothesis = _scaled(fits[leader].hypothesis, 1 / members[leader], count)
    count = min(hypothesis.numharm, measurer.max_harmonics(hypothesis))
    if divisor * fit.strongest > count:
        return None

    stretches = catalogue.read(hypothesis.motion, np.arange(1, count + 1), SHORT_MARGIN_BINS, members)[0]
    track = hypothesis.motion.track
    exposure = measurer.fitter.exposure
    modes = stretches.modes(track, exposure)
    comb = best_comb(modes, _line_density(fit, catalogue))
    absorbed = []
    for member, number in members.items():
        model = catalogue.steady[member]
        is_harmonic = model.strongest * number <= count and not comb.is_stray[model.strongest * number - 1]
        is_adrift = member in fits and fits[member].is_adrift
        # Two lines that cannot be told apart are one.
        is_same_line = number == divisor == 1
        if is_same_line or (is_harmonic and _fits_on_comb(model, number, stretches, track, exposure, is_adrift)):
            absorbed.append(member)
    if key not in absorbed:
        return None
    move = Move(hypothesis, tuple(member for member in absorbed if member != key))
    # It must beat the comb that the signal has now, and that of any better signal which it takes over.
    factors = {divisor, members[leader] if leader in absorbed else 1} - {1}
    if not factors:
        return (math.inf, move) if move.absorbed else None
    gain = min(gain_over_multiples(modes, comb, factor, track.r) for factor in factors)
    return (gain, move) if gain > _MIN_DESCENT_GAIN else None


def better_fundamental(key: int, fit: Fit, measurer: Measurer, left_behind: Collection[float]) -> Move | None:
    """The move to a better fundamental for a signal that is subtracted, if there is one.

    It does not go down again to an r that it has `left_behind`, where it was judged with more care.
    """
    if fit.hypothesis.is_zapped or fit.powers.sum() < fit.powers.size:
        return None
    if ascent := _ascent(fit, measurer.catalogue):
        return ascent
    ratios = _Ratios(measurer.catalogue, key, fit)
    suggested = [*ratios.suggested_divisors(), *divisors_of_cycles(fit, measurer.fitter.exposure)]
    best_move = None
    best_gain = -math.inf
    for divisor in dict.fromkeys([*suggested, *_promising_divisors(fit, measurer)]):
        is_new = divisor == 1 or all(abs(fit.track.r / divisor - r) > 1 / divisor for r in left_behind)
        descent = _descent(key, fit, divisor, ratios, measurer) if is_new else None
        if descent and descent[0] > best_gain:
            best_gain, best_move = descent
    return best_move


def highest_alias(key: int, hypothesis: Hypothesis, measurer: Measurer, zmax: float) -> Hypothesis:
    """The highest of the peaks that the gaps give a signal which is not yet subtracted."""
    fit = measurer.measure(key, hypothesis)
    for _ in range(_MAX_ALIAS_HOPS):
        levels = fit.white.levels
        powers = np.abs(fit.modes[:, 0]) ** 2
        line = fit.track.times(fit.strongest)
        reach = zmax if 1 in hypothesis.axes else 0
        raw_power, line = best_alias(measurer.noise.white, measurer.noise.window, line, reach)
        if raw_power / levels[fit.strongest - 1] < powers[fit.strongest - 1] + MIN_STEP_GAIN:
            break
        alias = measurer.measure(key, fit.hypothesis._replace(motion=Motion(line.times(1 / fit.strongest))))
        shared = min(powers.size, alias.powers.size)
        old = powers[:shared]
        new = (np.abs(alias.modes[:, 0]) ** 2 * alias.white.levels)[:shared] / levels[:shared]
        # Harmonics that hold only noise on both tracks have no say.
        has_say = np.maximum(old, new) > PARAMETER_COST
        if (new - old)[has_say].sum() <= _MIN_ALIAS_GAIN:
            break
        fit = alias
    return fit.hypothesis
