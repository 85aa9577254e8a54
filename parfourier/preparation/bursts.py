"""Find bursts of events, such as a particle shower makes in a detector."""

import math

import numpy as np

from parfourier.events.good_times import unite
from parfourier.events.stored import sampled_waits
from parfourier.parallel import Ranks
from parfourier.preparation.blocks import quantile
from parfourier.sources import ROWS_PER_PIECE, Events

# Bursts are sought where one of these numbers of events follows another event too closely.
_RUN_LENGTHS = (4, 16, 64)
# The chance that a clean list loses anything.
_FALSE_CHANCE = 1e-3
# A burst has at least this many times the rate round it.
_MIN_CONTRAST = 5.0
# Flares and thermonuclear bursts last longer than this, and can hold the very signal that is sought.
_MAX_BURST_SECONDS = 1.0
# The rate round a burst is taken from bins of at least this length.
_MIN_RATE_BIN_SECONDS = 2.0
# The rate round a burst is taken from bins that hold at least this many events at the mean rate.
_MIN_RATE_BIN_EVENTS = 50
# The edges of those bins, in bins from the burst: two bins on each side of its own.
_RATE_BIN_EDGES = np.array([-2.5, -1.5, -0.5, 0.5, 1.5, 2.5])
# The log odds that a second burst needs, beside one that has been found.
_MIN_FURTHER_LOG_ODDS = 12.0
# If more than this fraction of the events share a time with the next, the time stamps are coarse.
_MAX_TIED_FRACTION = 0.02
# The rounds of the iteration that solves Chernoff's bound for the mean.
_CHERNOFF_ROUNDS = 30


def _max_expected(count: int, log_chance: float) -> float:
    """The highest Poisson mean against which `count` events are a burst, and have ln of their chance this low."""
    # Chernoff's bound on that chance is exp(count - mean) * (mean / count) ** count.
    mean = 0.0
    for _ in range(_CHERNOFF_ROUNDS):
        mean = count * math.exp((log_chance - count + mean) / count)
    return min(mean, count / _MIN_CONTRAST)


def _rate_round(times: np.ndarray, moments: np.ndarray, mean_rate: float) -> np.ndarray:
    """Events a second round some moments: the higher of the two sides, and never below the mean."""
    bin_seconds = max(_MIN_RATE_BIN_SECONDS, _MIN_RATE_BIN_EVENTS / mean_rate)
    counts = np.diff(np.searchsorted(times, moments[:, None] + _RATE_BIN_EDGES * bin_seconds))
    # Of two bins on each side the emptier counts, in case the other holds a second burst.
    before = counts[:, :2].min(axis=1)
    after = counts[:, 3:].min(axis=1)
    return np.maximum(np.maximum(before, after) / bin_seconds, mean_rate)


def _cores(waits: np.ndarray, first: int, min_log_odds: float = 0) -> list[tuple[int, int]]:
    """The (first, end) events of the bursts in a run, without the ordinary events beside and between them.

    `waits` are those between the run's events, over the usual wait. The first is that after event `first`.
    """
    # The running log odds of the least contrast over none. Their greatest rise is a burst.
    log_odds = np.append(0, np.cumsum(math.log(_MIN_CONTRAST) - (_MIN_CONTRAST - 1) * waits))
    end = int(np.argmax(log_odds - np.minimum.accumulate(log_odds)))
    start = int(log_odds[: end + 1].argmin())
    if log_odds[end] - log_odds[start] <= min_log_odds:
        return []
    earlier = _cores(waits[: max(start - 1, 0)], first, _MIN_FURTHER_LOG_ODDS)
    later = _cores(waits[end + 1 :], first + end + 1, _MIN_FURTHER_LOG_ODDS)
    return [*earlier, (first + start, first + end + 1), *later]


def _crowded_runs(times: np.ndarray, mean_rate: float, resolution: float, log_chance: float) -> np.ndarray:
    """The (first, last) events of each run that comes too close together for the rate round it."""
    found = [np.zeros((0, 2), np.int64)]
    for count in _RUN_LENGTHS:
        if count >= times.size:
            continue
        max_expected = _max_expected(count, log_chance)
        spans = times[count:] - times[:-count] + resolution
        # The local rate is never below the mean, so it is needed only for the runs that pass against that.
        firsts = np.flatnonzero(spans * mean_rate < max_expected)
        firsts = firsts[spans[firsts] * _rate_round(times, times[firsts], mean_rate) < max_expected]
        found.append(np.column_stack([firsts, firsts + count]))
    return unite(np.concatenate(found))


def _bursts_in(times: np.ndarray, mean_rate: float, resolution: float, log_chance: float) -> np.ndarray:
    """The (first, end) events of the bursts among some times, which are known to `resolution` seconds."""
    crowded = _crowded_runs(times, mean_rate, resolution, log_chance)
    rates = _rate_round(times, times[crowded].mean(axis=1), mean_rate)
    waits = np.diff(times)
    cores = []
    for (first, last), rate in zip(crowded.tolist(), rates, strict=True):
        cores += _cores(waits[first:last] * rate, first)
    runs = np.array(cores, np.int64).reshape(-1, 2)
    lengths = times[runs[:, 1] - 1] - times[runs[:, 0]]
    return runs[lengths <= _MAX_BURST_SECONDS]


def _resolution(events: Events) -> float:
    """The seconds to which the times are known: as stated, or else as their ties show."""
    waits = sampled_waits(events.times)
    if not events.observation.dt and _MAX_TIED_FRACTION < np.mean(waits == 0) < 1:
        return quantile(waits[waits > 0], 0.9)
    return events.observation.dt


def find_bursts(ranks: Ranks, events: Events) -> np.ndarray:
    """The (first, end) rows of event numbers of each burst. The ranks share the pieces of the list. Collective."""
    size = events.times.size
    resolution = _resolution(events)
    rate = size / events.observation.exposure
    log_chance = math.log(_FALSE_CHANCE / (len(_RUN_LENGTHS) * size))
    # A piece is read with three bins' worth of events on each side, to measure the rate there.
    events_per_bin = max(_MIN_RATE_BIN_SECONDS * rate, _MIN_RATE_BIN_EVENTS)
    margin = min(math.ceil(3 * events_per_bin), ROWS_PER_PIECE // 2)
    found = [np.zeros((0, 2), np.int64)]
    with ranks.together():
        for number in ranks.share(events.n_pieces):
            start, stop = number * ROWS_PER_PIECE, (number + 1) * ROWS_PER_PIECE
            first = max(start - margin, 0)
            runs = first + _bursts_in(events.times[first : stop + margin], rate, resolution, log_chance)
            found.append(runs[(runs[:, 1] > start) & (runs[:, 0] < stop)])
    return unite(np.concatenate(ranks.allgather(np.concatenate(found))))
