"""Find the bursts and flares in an event list that last for seconds or more, and would swamp its spectrum."""

import math

import numpy as np

from parfourier.events.good_times import unite
from parfourier.preparation.repairs import runs_of
from parfourier.sources import Events

# The events are counted in bins of at least this many seconds and events, and in no more bins than this.
_MIN_BIN_SECONDS = 0.25
_MIN_BIN_EVENTS = 8
_MAX_BINS = 1 << 20
# A burst reaches this many times the usual rate, and its tail counts down to about the root of the second number.
_MIN_CONTRAST = 5.0
_TAIL_CONTRAST = 1.7
# A tail is followed for up to this many times the length of the peak, and this many bins.
_MAX_TAIL_LENGTHS = 4
_TAIL_BINS = 10
# The chance that a steady source has a bin that is taken for a burst.
_FALSE_CHANCE = 1e-3
# A burst matters if it gives the lowest frequencies this many times the power of the photon noise.
_MIN_POWER = 30.0
# At least this fraction of its events lie outside the short bursts.
_MIN_LONG_SHARE = 0.2
# One burst takes up no more than this fraction of the exposure, and all together the second. More is a bright state.
_MAX_SHARE = 0.05
_MAX_TOTAL_SHARE = 0.2


def surprise(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The ln likelihood that some counts gain with a mean of their own, over the expected one."""
    return counts * np.log(np.maximum(counts, 1e-300) / expected) - counts + expected


def _tail_length(odds: np.ndarray) -> int:
    """How many of the bins that lead away from a peak are still raised, given each one's log odds of that."""
    return int(np.argmax(np.append(0, np.cumsum(odds))))


def find_long_bursts(events: Events, short_times: np.ndarray, short_counts: np.ndarray) -> np.ndarray:
    """Rows of the start and stop of each burst in seconds, and of the events expected between them without it.

    What the short bursts at these times and of these counts explain is no long one.
    """
    observation, size = events.observation, events.times.size
    seconds = max(_MIN_BIN_SECONDS, _MIN_BIN_EVENTS * observation.exposure / size, observation.dt)
    count = min(math.ceil(observation.duration / seconds), _MAX_BINS)
    edges, (times, heights) = np.linspace(0, observation.duration, count + 1), observation.coverage
    exposures = np.diff(np.interp(edges, times, np.append(0, np.cumsum(np.diff(times) * heights))))
    counts, is_seen = events.binned(count, power=0), exposures > edges[1] / 2
    if not is_seen.any():
        return np.zeros((0, 3))
    is_usual = is_seen & (counts <= _MIN_CONTRAST * max(np.median(counts[is_seen]), 1))
    expected = exposures * max(counts[is_usual].sum(), 1) / exposures[is_usual].sum()
    is_peak = is_seen & (counts > _MIN_CONTRAST * expected)
    is_peak[is_peak] = surprise(counts[is_peak], expected[is_peak]) > math.log(count / _FALSE_CHANCE)
    odds = counts * math.log(_TAIL_CONTRAST) - (_TAIL_CONTRAST - 1) * expected
    runs = runs_of(is_peak)
    for run in runs:
        reach = _MAX_TAIL_LENGTHS * (run[1] - run[0]) + _TAIL_BINS
        run += -_tail_length(odds[max(run[0] - reach, 0) : run[0]][::-1]), _tail_length(odds[run[1] : run[1] + reach])
    runs = unite(runs).astype(np.int64)
    held, usual, exposed = (
        np.diff(np.append(0, np.cumsum(own))[runs]).ravel() for own in (counts, expected, exposures)
    )
    if exposed.sum() > _MAX_TOTAL_SHARE * observation.exposure:
        return np.zeros((0, 3))
    in_short = np.diff(np.append(0, np.cumsum(short_counts))[short_times.searchsorted(edges[runs])]).ravel()
    is_burst = (held - usual - in_short > np.maximum(math.sqrt(_MIN_POWER * size), _MIN_LONG_SHARE * held)) & (
        exposed < _MAX_SHARE * observation.exposure
    )
    return np.column_stack([edges[runs], usual])[is_burst]
