"""Tell the pulses of a bright pulsar, or a planet's transits, from interference: they keep time.

The waits between pulses are whole numbers of periods, however many are missed and however the period drifts.
So trial periods are made from the waits themselves, and each is judged by how many other waits it divides.
"""

import math
from typing import NamedTuple

import numpy as np

# Each outlier is paired with this many that follow it, which steps over interpulses and stray spikes.
_LAGS = 3
# Trial periods come from this many waits at each lag.
_TRIAL_WAITS = 4
# Each of those waits is divided by these numbers of turns, to make the trial periods.
_DIVISORS = np.arange(1, 129)
# A divisor m gets 1 / m^2 of the chances, and those sum to this: pi^2 / 6.
_SUM_OF_INVERSE_SQUARES = 1.64
# Trial periods are judged on at most this many outliers, spread evenly among them.
_MAX_JUDGED = 64
# Each trial period is judged with each of these limits on how far a pulse may stray.
_TOLERANCES_TURNS = 0.125 / 4.0 ** np.arange(6)
# The chance that random outliers are taken for pulses. That costs little: they are only left in.
_FALSE_CHANCE = 0.02
# A wait of more than this many usual ones is a time with no pulses.
_MAX_WAIT_RATIO = 10
# The best period is fitted this many times to the waits that agree with it.
_REFINEMENTS = 3
# This many sets of pulses are sought among the peaks, and as many among the dips.
_MAX_RECURRENCES = 4
# Two outliers give a trial period, and it takes a third to test that.
_MIN_OUTLIERS = 3
# If this fraction of the outliers are pulses, the others are too, unless they are higher than any pulse.
_MIN_SHARE_TO_TAKE_REST = 0.8


class _Clock(NamedTuple):
    """A period, how far a pulse may stray from it, and the wait that it was measured over, all in one unit."""

    period: float
    tolerance: float
    baseline: float


class Recurrence(NamedTuple):
    """Outliers whose waits are whole periods, over a fraction of the observation."""

    members: np.ndarray
    coverage: float


def _waits(times: np.ndarray) -> np.ndarray:
    """(outlier, lag) waits to the outliers that follow, with NaN beyond the last."""
    padded = np.append(times, np.full(_LAGS, np.nan))
    return np.column_stack([padded[lag : lag + times.size] - times for lag in range(1, _LAGS + 1)])


def _trial_waits(waits: np.ndarray, n_lags: int) -> list[tuple[int, int]]:
    """The (row, column) of each wait that trial periods are made from."""
    chosen = set()
    for lag in range(n_lags):
        order = np.argsort(waits[:, lag])[: np.count_nonzero(waits[:, lag] > 0)]
        # Short waits hold the fewest periods, so the choices crowd towards them.
        for choice in range(_TRIAL_WAITS):
            place = int(choice**2 * order.size / _TRIAL_WAITS**2)
            chosen.add((int(order[place]), lag))
    return sorted(chosen)


def _misses(waits: np.ndarray, baseline: float) -> tuple[np.ndarray, np.ndarray]:
    """How well some (outlier, lag) waits keep the periods that divide a `baseline`.

    A period's own error adds up over a long wait, so a wait is allowed a *slack* of 1 + wait / baseline tolerances.

    Returns:
        By (divisor, outlier), the turns by which the best of an outlier's waits misses, over its slack.
        By outlier, the sum of its waits' slacks.
    """
    # The axes are now (lag, divisor, outlier).
    waits = waits.T[:, None]
    periods = baseline / _DIVISORS[:, None].astype(np.float32)
    turns = waits / periods
    slack = np.nan_to_num(1 + waits / baseline)
    with np.errstate(invalid="ignore"):
        misses = np.where(turns > 0.5, np.abs(turns - np.rint(turns)) / slack, np.inf).min(axis=0)
    return misses, slack.sum(axis=0)[0]


def _log_odds(misses: np.ndarray, slack: np.ndarray, tolerance: float) -> np.ndarray:
    """For each divisor, ln of the odds if half of the outliers are followed by a pulse, over those if none is."""
    agrees = misses < tolerance
    chances = np.minimum(2 * tolerance * slack, 1)
    # An outlier that agrees multiplies the odds by (1 + 1 / chance) / 2, and one that does not by 1 / 2.
    log_odds = agrees @ np.log(1 + 1 / chances) + np.log(np.where(chances < 1, 0.5, 1)).sum()
    # One that could not have failed to agree tells nothing, so the factor of 2 that it has just given is taken back.
    taken_back = agrees @ np.where(chances == 1, math.log(2), 0)
    return log_odds - (taken_back + 2 * np.log(_DIVISORS))


def _best_clock(times: np.ndarray, resolution: float) -> _Clock | None:
    """The trial that explains the waits best, if that is unlikely to be chance."""
    judged = np.linspace(0, times.size - 2, min(times.size - 1, _MAX_JUDGED)).astype(int)
    waits = _waits(times)[judged].astype(np.float32)
    trials = _trial_waits(waits, min(_LAGS, times.size - 1))
    best = None
    best_log_odds = math.log(_SUM_OF_INVERSE_SQUARES * len(trials) * _TOLERANCES_TURNS.size / _FALSE_CHANCE)
    for row, lag in trials:
        baseline = waits[row, lag]
        misses, slack = _misses(np.delete(waits, row, axis=0), baseline)
        for tolerance in _TOLERANCES_TURNS:
            log_odds = _log_odds(misses, slack, tolerance)
            log_odds[tolerance * baseline / _DIVISORS < resolution] = -np.inf
            if log_odds.max() > best_log_odds:
                best_log_odds = log_odds.max()
                period = float(baseline / _DIVISORS[log_odds.argmax()])
                best = _Clock(period, tolerance * period, float(baseline))
    return best


def _in_time(times: np.ndarray, clock: _Clock) -> np.ndarray:
    """Which outliers lie a whole number of periods from a neighbour."""
    waits = _waits(times)
    period = clock.period
    baseline = clock.baseline
    for _ in range(_REFINEMENTS):
        turns = np.rint(waits / period)
        # The pulse at each end of a wait may stray, and the period's own error adds up over it.
        max_misses = clock.tolerance * (2 + waits / baseline)
        with np.errstate(invalid="ignore"):
            is_telling = (turns > 0) & (waits < _MAX_WAIT_RATIO * baseline) & (max_misses < period / 2)
            agrees = is_telling & (np.abs(waits - turns * period) < max_misses)
        # The waits that agree give a better period, which can then be carried over longer ones.
        if agrees.any():
            period = float(waits[agrees] @ turns[agrees] / (turns[agrees] @ turns[agrees]))
            baseline = max(baseline, math.sqrt(np.mean(waits[agrees] ** 2)))
    # The outliers at both ends of a wait that agrees are pulses.
    is_pulse = agrees.any(axis=1)
    for lag in range(1, _LAGS + 1):
        is_pulse[lag:] |= agrees[:-lag, lag - 1]
    return is_pulse


def find_recurrences(times: np.ndarray, heights: np.ndarray, duration: float, resolution: float) -> list[Recurrence]:
    """The sets of outliers that recur at a steady period.

    Args:
        times: sorted, in the unit of `duration`.
        heights: in any unit. Peaks and dips are judged apart.
        resolution: how well a time can be known at best.
    """
    found = []
    for is_on_side in (heights > 0, heights <= 0):
        rest = np.flatnonzero(is_on_side)
        for _ in range(_MAX_RECURRENCES):
            if rest.size < _MIN_OUTLIERS:
                break
            clock = _best_clock(times[rest], resolution)
            if clock is None:
                break
            is_member = _in_time(times[rest], clock)
            if is_member.sum() < 2:
                break
            members = rest[is_member]
            waits = np.sort(np.diff(times[members]))
            usual_wait = max(waits[waits.size // 2], clock.period)
            coverage = np.minimum(waits, _MAX_WAIT_RATIO * usual_wait).sum() / duration
            found.append(Recurrence(members, float(coverage)))
            rest = rest[~is_member]
    return found


def with_the_rest(is_pulse: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Which outliers are pulses, given some that are. If nearly all are, so is any that is no higher than those."""
    is_pulse = is_pulse.copy()
    for is_on_side in (heights > 0, heights <= 0):
        if is_on_side.any() and is_pulse[is_on_side].mean() >= _MIN_SHARE_TO_TAKE_REST:
            highest_pulse = np.abs(heights[is_on_side & is_pulse]).max()
            is_pulse |= is_on_side & (np.abs(heights) <= highest_pulse)
    return is_pulse


def are_pulses(times: np.ndarray, heights: np.ndarray, duration: float, resolution: float) -> np.ndarray:
    """Which outliers recur at a steady period. `find_recurrences` describes the arguments."""
    is_pulse = np.zeros(times.size, bool)
    for recurrence in find_recurrences(times, heights, duration, resolution):
        is_pulse[recurrence.members] = True
    return with_the_rest(is_pulse, heights)
