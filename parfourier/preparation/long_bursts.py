"""Find the bursts and flares in an event list that last for seconds or more, and would swamp its spectrum."""

import math

import numpy as np

from parfourier.events.good_times import unite
from parfourier.preparation.exposure import exposures_between
from parfourier.preparation.repairs import runs_of
from parfourier.sources import Events

# The events are counted in bins of at least this length.
_MIN_BIN_SECONDS = 0.25
# The events are counted in bins that hold at least this many of them at the mean rate.
_MIN_BIN_EVENTS = 8
# The most bins that the events are counted in, which bounds the memory.
_MAX_BINS = 1 << 20
# The peak of a burst is above this many times the usual rate.
_MIN_CONTRAST = 5.0
# A tail is tested for this many times the usual rate, and so counts down to about the root of that.
_TAIL_CONTRAST = 1.7
# A tail is followed for up to this many times the length of its peak, and `_EXTRA_TAIL_BINS` more.
_MAX_TAIL_LENGTHS = 4
# The bins that a tail is followed for, however short its peak is.
_EXTRA_TAIL_BINS = 10
# The chance that a steady source has a bin that is taken for a burst.
_FALSE_CHANCE = 1e-3
# A burst matters if it gives the lowest frequencies this many times the power of the photon noise.
_MIN_POWER = 30.0
# At least this fraction of a long burst's events are beyond both the usual rate and the short bursts.
_MIN_EXCESS_SHARE = 0.2
# One burst takes up less than this fraction of the exposure. More is a bright state.
_MAX_SHARE = 0.05
# If the bursts together take up more than this fraction of the exposure, they are a bright state.
_MAX_TOTAL_SHARE = 0.2


def log_likelihood_ratio(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The ln likelihood that some Poisson counts gain with a mean of their own, over the expected one."""
    return counts * np.log(np.maximum(counts, 1e-300) / expected) - counts + expected


def _tail_length(log_odds: np.ndarray) -> int:
    """How many of the bins that lead away from a peak are still raised, given each one's log odds of that."""
    return int(np.argmax(np.append(0, np.cumsum(log_odds))))


def _with_tails(peaks: np.ndarray, counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The (first, end) bins of some peaks, widened by their rises and tails, and joined where they then meet."""
    log_odds = counts * math.log(_TAIL_CONTRAST) - (_TAIL_CONTRAST - 1) * expected
    runs = peaks.copy()
    for row, (first, end) in enumerate(peaks.tolist()):
        reach = _MAX_TAIL_LENGTHS * (end - first) + _EXTRA_TAIL_BINS
        rise = _tail_length(log_odds[max(first - reach, 0) : first][::-1])
        tail = _tail_length(log_odds[end : end + reach])
        runs[row] = first - rise, end + tail
    return unite(runs).astype(np.int64)


def _sums_over(values: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """The sum of the values in each (first, end) run of them."""
    return np.diff(np.append(0, np.cumsum(values))[runs]).ravel()


def find_long_bursts(events: Events, short_times: np.ndarray, short_counts: np.ndarray) -> np.ndarray:
    """Rows of the start and stop of each burst in seconds, and of the events expected between them without it.

    What the short bursts at these times and of these counts explain is no long one.
    """
    observation = events.observation
    n_events = events.times.size
    bin_seconds = max(_MIN_BIN_SECONDS, _MIN_BIN_EVENTS * observation.exposure / n_events, observation.dt)
    n_bins = min(math.ceil(observation.duration / bin_seconds), _MAX_BINS)
    edges = np.linspace(0, observation.duration, n_bins + 1)
    exposures = exposures_between(observation, edges)
    counts = events.binned(n_bins, power=0)
    # A bin is judged only if over half of it is good time.
    is_seen = exposures > edges[1] / 2
    if not is_seen.any():
        return np.zeros((0, 3))

    is_usual = is_seen & (counts <= _MIN_CONTRAST * max(np.median(counts[is_seen]), 1))
    expected = exposures * max(counts[is_usual].sum(), 1) / exposures[is_usual].sum()
    is_high = is_seen & (counts > _MIN_CONTRAST * expected)
    is_peak = np.zeros(n_bins, bool)
    is_peak[is_high] = log_likelihood_ratio(counts[is_high], expected[is_high]) > math.log(n_bins / _FALSE_CHANCE)
    runs = _with_tails(runs_of(is_peak), counts, expected)

    run_exposures = _sums_over(exposures, runs)
    if run_exposures.sum() > _MAX_TOTAL_SHARE * observation.exposure:
        return np.zeros((0, 3))
    run_counts = _sums_over(counts, runs)
    run_expected = _sums_over(expected, runs)
    in_short_bursts = _sums_over(short_counts, short_times.searchsorted(edges[runs]))
    excess = run_counts - run_expected - in_short_bursts
    # An excess of n events has a normalised power of n**2 / n_events at the lowest frequencies.
    min_excess = np.maximum(math.sqrt(_MIN_POWER * n_events), _MIN_EXCESS_SHARE * run_counts)
    is_burst = (excess > min_excess) & (run_exposures < _MAX_SHARE * observation.exposure)
    return np.column_stack([edges[runs], run_expected])[is_burst]
