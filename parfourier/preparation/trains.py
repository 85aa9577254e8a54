"""Time the pulses of a pulsar that is seen in only a few of its turns."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# The period is sought among this many of the strongest outliers.
_MAX_SEARCHED = 32
# Each trial period divides the time between two of them into whole turns, up to this many.
_MAX_TURNS = 4000
# That is done for this many pairs, of which some are far apart and some near.
_PAIRS_AT_EACH_LAG = 5
# A period is at least this many times the width of its pulses.
_MIN_PERIOD_WIDTHS = 6
# The best trials are refitted, this many of them and this many times.
_REFITTED = 8
_REFITS = 2
# An outlier is a pulse if it misses by up to this many times the worst of the rarest set, and this many turns.
_JITTER_REACH = 4.0
_MAX_MISS = 0.05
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
    """How seldom the 1, 2, ... outliers that miss a clock least would do so well with any clock.

    Args:
        misses: sorted along the last axis, in turns, as is the `resolution`.
        turns: how many the outliers span.
    """
    total, counts = misses.shape[-1], np.arange(1, misses.shape[-1] + 1)
    log_choices = np.cumsum(np.log((total + 1 - counts) / counts)) + 2 * np.log(counts)
    log_chances = (counts - 2) * np.log(np.minimum(2 * misses + resolution, 1))
    significances = -(log_chances + log_choices + np.log(turns) + _LOG_FURTHER_TRIALS)
    return np.where(counts < _MIN_PULSES, -np.inf, significances)


def _trial_clocks(times: np.ndarray, shortest: float, resolution: float) -> list[tuple[float, float]]:
    """The (period, time of a pulse) that the most outliers keep best, of those that pass through two of them."""
    found = []
    for lag in sorted({times.size - 1, times.size // 2, max(times.size // 5, 1)}):
        for first in np.unique(np.linspace(0, times.size - 1 - lag, _PAIRS_AT_EACH_LAG).astype(int)).tolist():
            baseline = times[first + lag] - times[first]
            counts = np.arange(1, min(baseline / shortest, _MAX_TURNS), dtype=np.float32)[:, None]
            if counts.size:
                turns = counts * ((times - times[first]) / baseline).astype(np.float32)
                misses = np.sort(np.abs(turns - np.rint(turns)))
                scores = _significances(misses, counts * np.float32(resolution / baseline), counts).max(axis=1)
                found += [(scores[row], baseline / (row + 1), times[first]) for row in np.argsort(-scores)[:2]]
    return [(period, start) for _, period, start in sorted(found, reverse=True)[:_REFITTED]]


def _refitted(times: np.ndarray, period: float, start: float, resolution: float) -> Timing:
    """The outliers that keep a clock, once it has been fitted to them. Of two in one turn, only the nearer counts."""
    for refits_left in reversed(range(_REFITS + 1)):
        turns = np.rint((times - start) / period).astype(np.int64)
        misses = np.abs((times - start) / period - turns)
        by_turn = np.lexsort((misses, turns))
        misses[by_turn[1:][np.diff(turns[by_turn]) == 0]] = 0.5
        order = np.argsort(misses, kind="stable")
        significances = _significances(misses[order], resolution / period, max(np.ptp(turns), 1))
        members = np.sort(order[: 1 + int(significances.argmax())])
        if np.ptp(turns[members]) == 0 or misses[members].max() == 0.5:
            return Timing(members, turns[members], -math.inf)
        if refits_left:
            period, start = np.polyfit(turns[members], times[members], 1)
    # The rarest set leaves out the pulses that jitter most, and without them the errors would be too small.
    members = (
        np.flatnonzero(misses <= min(_JITTER_REACH * misses[members].max(), _MAX_MISS))
        if misses[members].max() < _MAX_MISS
        else members
    )
    own = turns[members] - turns[members[0]]
    return Timing(members, own // np.gcd.reduce(own), float(significances.max()))


def timed(times: np.ndarray, widths: np.ndarray, heights: np.ndarray, resolution: float) -> Timing | None:
    """The rarest train among some outliers, which are in order of time. A time is known to the `resolution` at best."""
    if times.size < _MIN_PULSES:
        return None
    strongest = np.sort(np.argsort(-np.abs(heights), kind="stable")[:_MAX_SEARCHED])
    clocks = _trial_clocks(times[strongest], _MIN_PERIOD_WIDTHS * float(np.median(widths[strongest])), resolution)
    return max(
        (_refitted(times, *clock, resolution) for clock in clocks), key=lambda own: own.significance, default=None
    )
