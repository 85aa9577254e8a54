"""Time the pulses of a pulsar that is seen in only a few of its turns."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# The period is sought among this many of the strongest outliers.
_MAX_SEARCHED = 32
# Each trial period divides the time between two outliers into whole turns, up to this many.
_MAX_TURNS = 4000
# Trial periods come from this many pairs of outliers at each of three separations: far, middling and near.
_PAIRS_AT_EACH_LAG = 5
# The best trial periods of each pair that are kept.
_TRIALS_PER_PAIR = 2
# A period is at least this many times the width of its pulses.
_MIN_PERIOD_WIDTHS = 6
# The best trials of all that are refitted.
_REFITTED_TRIALS = 8
# How many times a trial's period and phase are fitted to the outliers that keep it.
_REFITS = 2
# An outlier joins the most significant set of pulses if it misses by up to this many times the worst of them.
_MAX_MISS_RATIO = 4.0
# No outlier that misses by more than this joins the most significant set of pulses.
_MAX_MISS_TURNS = 0.05
# The worst that a time can miss by.
_HALF_TURN = 0.5
# Two pulses fix a period and a phase, so a train needs more.
_MIN_PULSES = 3
# ln of the trials beyond the choice of outliers and the turns between them. With it, outliers at random times give
# a train at up to the promised rate, which a test counts.
_LOG_FURTHER_TRIALS = 0.3


@dataclass(frozen=True)
class PulseTrain:
    """Outliers that keep one period from the first to the last. Times are in seconds from the start.

    Attributes:
        turns: the number of each pulse's turn, from the first. A secondary eclipse has half a turn more.
        arrivals, arrival_errors: the middle of each, and how well noise lets that be known.
        significance: -ln of the number of trains as good that outliers at random times give.
        times, excesses: the samples that the pulses cover, and how far each is from the baseline, in the input's units.
        noise: the standard deviation of a sample.
        is_removed: whether the pulses were left out of the data that are searched.
    """

    turns: np.ndarray
    arrivals: np.ndarray
    arrival_errors: np.ndarray
    significance: float
    times: np.ndarray
    excesses: np.ndarray
    noise: float
    is_removed: bool


class Timing(NamedTuple):
    """Which outliers keep a period, the number of each one's turn from the first, and the significance of that."""

    members: np.ndarray
    turns: np.ndarray
    significance: float


def _significances(misses: np.ndarray, resolution: np.ndarray | float, turns: np.ndarray | float) -> np.ndarray:
    """-ln of how often the 1, 2, ... outliers that miss a clock least would do as well by chance, with any clock.

    Args:
        misses: sorted along the last axis, in turns, as is the `resolution`.
        turns: how many the outliers span.
    """
    total = misses.shape[-1]
    counts = np.arange(1, total + 1)
    # The ways to choose a set of each size, and then the two of it that fix the clock.
    log_choices = np.cumsum(np.log((total + 1 - counts) / counts)) + 2 * np.log(counts)
    # The rest of the set must all fall as close as its worst.
    log_chances = (counts - 2) * np.log(np.minimum(2 * misses + resolution, 1))
    significances = -(log_chances + log_choices + np.log(turns) + _LOG_FURTHER_TRIALS)
    return np.where(counts < _MIN_PULSES, -np.inf, significances)


class _Trial(NamedTuple):
    """A clock to try: its significance, its period and the time of one of its pulses."""

    significance: float
    period: float
    start: float


def _trials_through(times: np.ndarray, start: float, end: float, min_period: float, resolution: float) -> list[_Trial]:
    """The clocks that the outliers keep best, of those that have pulses at both `start` and `end`."""
    baseline = end - start
    # A row for each number of turns between the two, from 1 up.
    turns_between = np.arange(1, min(baseline / min_period, _MAX_TURNS), dtype=np.float32)[:, None]
    if not turns_between.size:
        return []
    turns = turns_between * ((times - start) / baseline).astype(np.float32)
    misses = np.sort(np.abs(turns - np.rint(turns)))
    resolution_turns = turns_between * np.float32(resolution / baseline)
    significances = _significances(misses, resolution_turns, turns_between).max(axis=1)
    best_rows = np.argsort(-significances)[:_TRIALS_PER_PAIR]
    return [_Trial(significances[row], baseline / (row + 1), start) for row in best_rows]


def _best_trials(times: np.ndarray, min_period: float, resolution: float) -> list[_Trial]:
    """The clocks that the most outliers keep best, of those that pass through two of them."""
    trials = []
    for lag in sorted({times.size - 1, times.size // 2, max(times.size // 5, 1)}):
        firsts = np.unique(np.linspace(0, times.size - 1 - lag, _PAIRS_AT_EACH_LAG).astype(int))
        for first in firsts.tolist():
            trials += _trials_through(times, times[first], times[first + lag], min_period, resolution)
    return sorted(trials, reverse=True)[:_REFITTED_TRIALS]


def _turns_and_misses(times: np.ndarray, period: float, start: float) -> tuple[np.ndarray, np.ndarray]:
    """Each outlier's nearest turn of a clock, and the turns that it misses by. Only the nearest in a turn counts."""
    phases = (times - start) / period
    turns = np.rint(phases).astype(np.int64)
    misses = np.abs(phases - turns)
    by_turn = np.lexsort((misses, turns))
    repeats_turn = np.diff(turns[by_turn]) == 0
    misses[by_turn[1:][repeats_turn]] = _HALF_TURN
    return turns, misses


def _refitted(times: np.ndarray, period: float, start: float, resolution: float) -> Timing:
    """The outliers that keep a clock, once it has been fitted to them."""
    for refits_left in reversed(range(_REFITS + 1)):
        turns, misses = _turns_and_misses(times, period, start)
        order = np.argsort(misses, kind="stable")
        significances = _significances(misses[order], resolution / period, max(np.ptp(turns), 1))
        members = np.sort(order[: 1 + int(significances.argmax())])
        worst_miss = misses[members].max()
        if np.ptp(turns[members]) == 0 or worst_miss == _HALF_TURN:
            return Timing(members, turns[members], -math.inf)
        if refits_left:
            period, start = np.polyfit(turns[members], times[members], 1)
    # The most significant set leaves out the pulses that jitter most, and without them the errors would be too small.
    if worst_miss < _MAX_MISS_TURNS:
        members = np.flatnonzero(misses <= min(_MAX_MISS_RATIO * worst_miss, _MAX_MISS_TURNS))
    # If the turns have a common factor, the trial period was a fraction of the true one.
    turns_from_first = turns[members] - turns[members[0]]
    return Timing(members, turns_from_first // np.gcd.reduce(turns_from_first), float(significances.max()))


def best_timing(times: np.ndarray, widths: np.ndarray, heights: np.ndarray, resolution: float) -> Timing | None:
    """The most significant train among outliers in order of time. A time is known to the `resolution` at best."""
    if times.size < _MIN_PULSES:
        return None
    strongest = np.sort(np.argsort(-np.abs(heights), kind="stable")[:_MAX_SEARCHED])
    min_period = _MIN_PERIOD_WIDTHS * float(np.median(widths[strongest]))
    trials = _best_trials(times[strongest], min_period, resolution)
    timings = (_refitted(times, trial.period, trial.start, resolution) for trial in trials)
    return max(timings, key=lambda timing: timing.significance, default=None)
