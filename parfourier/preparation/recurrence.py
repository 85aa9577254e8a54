"""Tell the pulses of a bright pulsar, or a planet's transits, from interference: they keep time.

The waits between pulses are whole numbers of periods, however many are missed and however the period drifts.
So trial periods are made from the waits themselves, and each is judged by how many other waits it divides.
"""

import math
from typing import NamedTuple

import numpy as np

# Each outlier is paired with so many that follow it, which steps over interpulses and stray spikes.
_LAGS = 3
# Trial periods come from so many waits at each lag, each divided by 1 up to the second number.
_TRIAL_WAITS, _MOST_DIVISOR = 4, 128
# They are judged on at most so many outliers, and with these tolerances in turns.
_MOST_JUDGED, _TOLERANCES = 64, 0.125 / 4.0 ** np.arange(6)
# The chance that random outliers are taken for pulses. That costs little: they are only left in.
_FALSE_CHANCE = 0.02
# A wait of more than so many usual ones is a time with no pulses.
_LONG_WAIT = 10
_REFINEMENTS = 3
# So many trains of pulses are sought.
_MOST_TRAINS = 4
# If this fraction of the outliers are pulses, the others are too, unless they are higher than any pulse.
_NEARLY_ALL = 0.8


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


def _best_clock(times: np.ndarray, resolution: float) -> _Clock | None:
    """The trial that explains the waits best, if that is unlikely to be chance."""
    waits = _waits(times)
    rows = np.linspace(0, times.size - 2, min(times.size - 1, _MOST_JUDGED)).astype(int)
    waits, divisors = waits[rows].astype(np.float32), np.arange(1, _MOST_DIVISOR + 1)
    sources = set()
    for lag in range(min(_LAGS, times.size - 1)):
        order = np.argsort(waits[:, lag])[: np.count_nonzero(waits[:, lag] > 0)]
        # Short waits hold the fewest periods.
        sources |= {(int(order[int(rank**2 * order.size / _TRIAL_WAITS**2)]), lag) for rank in range(_TRIAL_WAITS)}
    # A divisor m gets 1 / m^2 of the chances, and those sum to 1.64.
    best, best_odds = None, math.log(1.64 * len(sources) * _TOLERANCES.size / _FALSE_CHANCE)
    for row, lag in sorted(sources):
        baseline, others = waits[row, lag], np.delete(waits, row, axis=0).T[:, None]
        turns = others / (baseline / divisors[:, None].astype(np.float32))
        # The period's own error adds up over a long wait.
        growth = np.nan_to_num(1 + others / baseline)
        with np.errstate(invalid="ignore"):
            misses = np.where(turns > 0.5, np.abs(turns - np.rint(turns)) / growth, np.inf).min(axis=0)
        for tolerance in _TOLERANCES:
            chances = np.minimum(2 * tolerance * growth.sum(axis=0), 1)
            # The odds if half of the outliers are followed by a pulse, over those if none is.
            odds = (misses < tolerance) @ np.log(1 + 1 / chances[0]) + np.log(np.where(chances < 1, 0.5, 1)).sum()
            odds -= (misses < tolerance) @ (math.log(2) * (chances[0] == 1)) + 2 * np.log(divisors)
            odds[tolerance * baseline / divisors < resolution] = -np.inf
            if odds.max() > best_odds:
                period, best_odds = float(baseline / divisors[odds.argmax()]), odds.max()
                best = _Clock(period, tolerance * period, float(baseline))
    return best


def _in_time(times: np.ndarray, clock: _Clock) -> np.ndarray:
    """Which outliers lie a whole number of periods from a neighbour."""
    waits = _waits(times)
    period, baseline = clock.period, clock.baseline
    for _ in range(_REFINEMENTS):
        turns, slack = np.rint(waits / period), clock.tolerance * (2 + waits / baseline)
        with np.errstate(invalid="ignore"):
            is_telling = (turns > 0) & (waits < _LONG_WAIT * baseline) & (slack < period / 2)
            agrees = is_telling & (np.abs(waits - turns * period) < slack)
        # The waits that agree give a better period, which can then be carried over longer ones.
        if agrees.any():
            period = float(waits[agrees] @ turns[agrees] / (turns[agrees] @ turns[agrees]))
            baseline = max(baseline, math.sqrt(np.mean(waits[agrees] ** 2)))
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
    for side in (heights > 0, heights <= 0):
        rest = np.flatnonzero(side)
        for _ in range(_MOST_TRAINS):
            if rest.size < 3 or (clock := _best_clock(times[rest], resolution)) is None:
                break
            is_member = _in_time(times[rest], clock)
            if is_member.sum() < 2:
                break
            waits = np.sort(np.diff(times[rest[is_member]]))
            coverage = np.minimum(waits, _LONG_WAIT * max(waits[waits.size // 2], clock.period)).sum() / duration
            found.append(Recurrence(rest[is_member], float(coverage)))
            rest = rest[~is_member]
    return found


def with_the_rest(is_pulse: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Which outliers are pulses, given some that are. If nearly all are, so is any that is no higher than those."""
    is_pulse = is_pulse.copy()
    for side in (heights > 0, heights <= 0):
        if side.any() and is_pulse[side].mean() >= _NEARLY_ALL:
            is_pulse |= side & (np.abs(heights) <= np.abs(heights[side & is_pulse]).max())
    return is_pulse


def are_pulses(times: np.ndarray, heights: np.ndarray, duration: float, resolution: float) -> np.ndarray:
    """Which outliers recur at a steady period. `find_recurrences` describes the arguments."""
    is_pulse = np.zeros(times.size, bool)
    for recurrence in find_recurrences(times, heights, duration, resolution):
        is_pulse[recurrence.members] = True
    return with_the_rest(is_pulse, heights)
