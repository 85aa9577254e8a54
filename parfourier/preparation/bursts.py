"""Find bursts of events, such as a particle shower makes in a detector."""

import math

import numpy as np

from parfourier.events.good_times import unite
from parfourier.events.stored import some_waits
from parfourier.parallel import Ranks
from parfourier.preparation.blocks import quantile
from parfourier.sources import PIECE, Events

# Bursts are sought as runs of so many events that come too close together.
_RUNS = (4, 16, 64)
# How many clean lists should lose anything.
_FALSE_CHANCE = 1e-3
# A burst has at least so many times the rate round it, and lasts at most so many seconds.
# Flares and thermonuclear bursts are slower, and can hold the very signal that is sought.
_LEAST_CONTRAST, _LONGEST = 5.0, 1.0
# The rate round a burst is taken from bins of at least so many seconds and events.
_RATE_SECONDS, _RATE_EVENTS = 2.0, 50
# The log odds that a second burst needs, beside one that has been found.
_FURTHER_ODDS = 12.0
# If this fraction of the events share a time with the next, the time stamps are coarse.
_COMMON_TIES = 0.02


def _most_expected(count: int, log_chance: float) -> float:
    """The highest Poisson mean that gives `count` events so seldom, by Chernoff's bound."""
    mean = 0.0
    for _ in range(30):
        mean = count * math.exp((log_chance - count + mean) / count)
    return min(mean, count / _LEAST_CONTRAST)


def _rate_round(times: np.ndarray, moments: np.ndarray, mean_rate: float) -> np.ndarray:
    """Events a second round some moments: the higher of the two sides, and never below the mean."""
    step = max(_RATE_SECONDS, _RATE_EVENTS / mean_rate)
    # Of two bins on each side the emptier counts, in case the other holds a second burst.
    edges = np.searchsorted(times, moments[:, None] + np.array([-2.5, -1.5, -0.5, 0.5, 1.5, 2.5]) * step)
    counts = np.diff(edges)
    return np.maximum(np.maximum(counts[:, :2].min(axis=1), counts[:, 3:].min(axis=1)) / step, mean_rate)


def _cores(waits: np.ndarray, first: int, least_odds: float = 0) -> list[tuple[int, int]]:
    """The (first, end) events of the bursts in a run, without the ordinary events beside and between them.

    `waits` are those between the run's events, over the usual wait. The first is that after event `first`.
    """
    # The log odds of the least contrast over none. The best run of them is a burst.
    odds = np.append(0, np.cumsum(math.log(_LEAST_CONTRAST) - (_LEAST_CONTRAST - 1) * waits))
    end = int(np.argmax(odds - np.minimum.accumulate(odds)))
    start = int(odds[: end + 1].argmin())
    if odds[end] - odds[start] <= least_odds:
        return []
    before, after = waits[: max(start - 1, 0)], waits[end + 1 :]
    return [
        *_cores(before, first, _FURTHER_ODDS),
        (first + start, first + end + 1),
        *_cores(after, first + end + 1, _FURTHER_ODDS),
    ]


def _bursts_in(times: np.ndarray, mean_rate: float, resolution: float, log_chance: float) -> np.ndarray:
    found, waits = [np.zeros((0, 2), np.int64)], np.diff(times)
    for count in (count for count in _RUNS if count < times.size):
        expected, spans = _most_expected(count, log_chance), times[count:] - times[:-count] + resolution
        firsts = np.flatnonzero(spans * mean_rate < expected)
        firsts = firsts[spans[firsts] * _rate_round(times, times[firsts], mean_rate) < expected]
        found.append(np.column_stack([firsts, firsts + count]))
    crowded = unite(np.concatenate(found))
    rates = _rate_round(times, times[crowded].mean(axis=1), mean_rate)
    cores = [
        core
        for (first, last), rate in zip(crowded.tolist(), rates, strict=True)
        for core in _cores(waits[first:last] * rate, first)
    ]
    runs = np.array(cores, np.int64).reshape(-1, 2)
    return runs[times[runs[:, 1] - 1] - times[runs[:, 0]] <= _LONGEST]


def find_bursts(ranks: Ranks, events: Events) -> np.ndarray:
    """The (first, end) rows of event numbers of each burst. The ranks share the pieces of the list. Collective."""
    size, resolution, waits = events.times.size, events.observation.dt, some_waits(events.times)
    if not resolution and _COMMON_TIES < np.mean(waits == 0) < 1:
        resolution = quantile(waits[waits > 0], 0.9)
    rate, log_chance = size / events.observation.exposure, math.log(_FALSE_CHANCE / (len(_RUNS) * size))
    # A piece is read with enough on each side to measure the rate there.
    margin, found = (
        min(math.ceil(3 * max(_RATE_SECONDS * rate, _RATE_EVENTS)), PIECE // 2),
        [np.zeros((0, 2), np.int64)],
    )
    with ranks.together():
        for start in (number * PIECE for number in ranks.share(events.n_pieces)):
            first = max(start - margin, 0)
            runs = first + _bursts_in(events.times[first : start + PIECE + margin], rate, resolution, log_chance)
            found.append(runs[(runs[:, 1] > start) & (runs[:, 0] < start + PIECE)])
    return unite(np.concatenate(ranks.allgather(np.concatenate(found))))
