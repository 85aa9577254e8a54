"""Find narrow dips in an uneven light curve from which of its points are lowest.

A narrow dip has little power in any few harmonics. But its points are the lowest, and they crowd together in phase.
The points are taken in turn from the lowest up. With no dip, each is equally likely to be any that is left; in a dip
it is likelier (Cox's partial likelihood). So neither the noise's distribution nor the sampling can make a false alarm.

Low points that are close in time, as in a cloudy night or one eclipse, count once, as an episode. A first pass folds
the episodes at every trial frequency, and a second climbs the likelihood from the best few.

A trial of the second pass is a row: r, and then the phase, half width and height of each of two dips. The height is
ln of how much likelier the middle of the dip is to hold the next lowest point, and 0 stands for no dip.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parfourier.curves.waves import wrapped
from parfourier.native import Kernel
from parfourier.observation import SECONDS_PER_DAY

_crowding = Kernel("curves.kernels.dips", "crowding")
_climb_dips = Kernel("curves.kernels.dips", "climb_dips")

# The columns of a trial that are read here.
_R_COLUMN = 0
_FIRST_HALF_WIDTH_COLUMN = 2
_SECOND_HEIGHT_COLUMN = 6

# The points within this time of a low one belong to its episode.
_EPISODE_REACH_SECONDS = 0.3 * SECONDS_PER_DAY
# In a short light curve, an episode reaches no further than this fraction of the duration.
_MAX_EPISODE_REACH_FRACTION = 0.003
# The number of episodes is the number of points over this.
_POINTS_PER_EPISODE = 6
# The fewest episodes that are sought. A light curve that gives fewer is not searched.
_MIN_EPISODES = 8
# The most episodes that are sought, which bounds the time of a climb.
_MAX_EPISODES = 128
# The points that are in no episode are thinned to this number, which bounds the time of a climb.
_MAX_OTHER_POINTS = 2000

# The most episodes that the first pass folds.
_MAX_FOLDED_EPISODES = 48
# The first pass folds in 2**bits bins, for each of these numbers of bits.
_BIN_BITS = (5, 6, 7, 8, 9)
# The bins that a dip fills in the first pass. The kernel counts a point's own bin and the one on each side.
_BINS_PER_DIP = 3
# The most trials times episodes that the first pass folds for each number of bins, which takes 0.1 s.
_MAX_FOLDED_POINTS = 3e7
# The first pass keeps only the best in each cell of this number of trials.
_TRIALS_PER_CELL = 256
# The cells that the first pass keeps for each number of bins.
_KEPT_CELLS = 50

# The shortest dip that is sought, as a fraction of the shortest period searched.
_MIN_DIP_DURATION = 0.15
# The half width of the narrowest dip that is sought.
_MIN_HALF_WIDTH_TURNS = 0.001
# The half width of the widest dip that is sought. The sums of harmonics find wider ones.
_MAX_HALF_WIDTH_TURNS = 0.06
# In the guess at a dip's phase, the nth lowest episode has a weight of 1 / (n + this), with n counted from 0.
_EPISODE_WEIGHT_OFFSET = 3
# The guess at a second dip lies more than this number of half widths from the first.
_MIN_HALF_WIDTHS_APART = 3
# The height that a dip is first tried with.
_FIRST_HEIGHT = 5.0
# The most guesses that are climbed at once.
_MAX_CLIMBED = 40
# The number of best peaks that are tried again at other multiples of their frequency.
_REVIEWED_PEAKS = 3
# Two eclipses that are a simple fraction of a turn apart show at these multiples of their frequency.
_MULTIPLES = (1, 1 / 3, 1 / 2, 2, 3, 4, 5, 6, 7, 8)

# The nats that a first dip pays for its trials, beyond those that its width and frequency imply, and for this search's
# share of the false alarms. It is not derived: it was set by counting false alarms in shuffled light curves, and
# `benchmarks/eclipses.py` checks it.
_FIRST_DIP_COST = 4.8
# The nats that a second dip pays for its trials, beyond those that its width implies. It is not derived: it was set by
# counting false alarms in shuffled light curves, and `benchmarks/eclipses.py` checks it.
_SECOND_DIP_COST = 4.0


class _Episodes(NamedTuple):
    """A light curve's points in the order of their episodes, lowest first, as the kernels take them.

    Attributes:
        times: fractions of the duration, from its middle.
        starts: the index of each episode's lowest point, and then that of the first point that is in none.
        remaining: how many points are in each episode, a later one, or none.
        rest_weight: how many points each of those in no episode stands for.
    """

    times: np.ndarray
    starts: np.ndarray
    remaining: np.ndarray
    rest_weight: float


class Dip(NamedTuple):
    """Where the low points lie in a fold: the phase from the start of the data and the half width, in turns."""

    phase: float
    half_width: float


@dataclass(frozen=True)
class DipPeak:
    """A period at which the lowest points crowd together.

    Attributes:
        dips: the one or two places in the fold where they do.
        significance: -ln of the number of peaks as good that noise gives.
    """

    r: float
    dips: tuple[Dip, ...]
    significance: float


def _label_episodes(u: np.ndarray, values: np.ndarray, reach: float) -> tuple[np.ndarray, list[int]]:
    """The episode of each point, which is -1 for none, and the index of each episode's lowest point.

    Each low point takes with it all the points within `reach`. If it is next in time to a lower point, it starts no
    episode, and they join the one that was started last.
    """
    max_episodes = int(np.clip(u.size // _POINTS_PER_EPISODE, _MIN_EPISODES, _MAX_EPISODES))
    labels = np.full(u.size, -1)
    lowest_points: list[int] = []
    lower_points: set[int] = set()
    lower_half = np.argsort(values, kind="stable")[: u.size // 2]
    for point in lower_half.tolist():
        if len(lowest_points) == max_episodes:
            break
        if labels[point] < 0:
            if point - 1 not in lower_points and point + 1 not in lower_points:
                lowest_points.append(point)
            first, end = u.searchsorted([u[point] - reach, u[point] + reach])
            nearby = labels[first:end]
            nearby[nearby < 0] = len(lowest_points) - 1
        lower_points.add(point)
    return labels, lowest_points


def _episodes_of(u: np.ndarray, values: np.ndarray, reach: float) -> _Episodes:
    """Group the lowest points into episodes, which `reach` this fraction of the duration either way."""
    labels, lowest_points = _label_episodes(u, values, reach)
    members = np.flatnonzero(labels >= 0)
    # Each episode starts with its lowest point.
    members = members[np.lexsort((~np.isin(members, lowest_points), labels[members]))]
    starts = np.searchsorted(labels[members], np.arange(len(lowest_points) + 1))
    rest = np.flatnonzero(labels < 0)
    stride = max(math.ceil(rest.size / _MAX_OTHER_POINTS), 1)
    thinned = rest[::stride]
    return _Episodes(
        times=u[np.concatenate([members, thinned])] - 0.5,
        starts=starts,
        remaining=(u.size - starts[:-1]).astype(float),
        rest_weight=rest.size / max(thinned.size, 1),
    )


def _fixed_point(turns: np.ndarray) -> np.ndarray:
    """Phases as 32-bit fractions of a turn, whose sums wrap round as phases do."""
    return (turns % 1 * 2**32).astype(np.int64).astype(np.uint32)


def _dips_of(trial: np.ndarray) -> tuple[Dip, ...]:
    """A trial's dips, with their phases moved from the middle of the data to its start."""
    turns_to_middle = float(trial[_R_COLUMN]) / 2
    return tuple(
        Dip((phase + turns_to_middle) % 1, half_width)
        for phase, half_width, height in trial[1:].reshape(2, 3).tolist()
        if height
    )


class DipSearch:
    """The search of some values, which are independent and alike in noise, for dips from r = `low` to `high`."""

    def __init__(self, u: np.ndarray, values: np.ndarray, duration: float, low: float, high: float) -> None:
        reach = min(_EPISODE_REACH_SECONDS / duration, _MAX_EPISODE_REACH_FRACTION)
        self._episodes = _episodes_of(u, values, reach)
        # The time of the lowest point of each episode that the first pass folds.
        self._folded_times = self._episodes.times[self._episodes.starts[:-1]][:_MAX_FOLDED_EPISODES]
        self._low = low
        self._high = high

    def _crowded_frequencies(self, bits: int) -> np.ndarray:
        """The first pass: the r at which the episodes crowd most, in 2**bits bins."""
        bins = 1 << bits
        times = self._folded_times
        # One step moves the ends of the data by a bin.
        step = 2 / bins
        # At a higher r, a dip that fills so few bins would be shorter than any that is sought.
        high = min(self._high, _BINS_PER_DIP * self._high / (_MIN_DIP_DURATION * bins))
        trial_count = min((high - self._low) / step, _MAX_FOLDED_POINTS / times.size)
        cell_count = max(math.ceil(trial_count / _TRIALS_PER_CELL), 0)

        phases = _fixed_point(times * self._low)
        phase_steps = _fixed_point(times * step)
        earlier_points = np.arange(times.size).clip(1)
        scales = bins / (_BINS_PER_DIP * earlier_points)
        counts = np.zeros(bins, np.int32)
        point_bins = np.empty_like(phases)
        odds = np.empty(cell_count)
        best_trials = np.zeros(cell_count, np.int64)
        _crowding(phases, phase_steps, bits, _TRIALS_PER_CELL, scales, counts, point_bins, odds, best_trials)
        r = self._low + step * best_trials
        # Periods are as common in one octave as in another.
        return r[np.argsort(-odds / r, kind="stable")[:_KEPT_CELLS]]

    def _guesses(self, r: np.ndarray, half_widths: np.ndarray) -> np.ndarray:
        """Trials with one dip, and then with two, where the lowest episodes have most neighbours in phase."""
        phases = np.multiply.outer(r, self._folded_times)
        # By (trial, episode, neighbouring episode).
        offsets = wrapped(phases[:, None, :] - phases[:, :, None])
        weights = 1 / (_EPISODE_WEIGHT_OFFSET + np.arange(self._folded_times.size))
        neighbour_weights = np.where(np.abs(offsets) < half_widths[:, None, None], weights, 0)
        scores = neighbour_weights.sum(axis=2)
        centres = phases + (neighbour_weights * offsets).sum(axis=2) / scores

        rows = np.arange(r.size)
        first = scores.argmax(axis=1)
        is_apart = np.abs(offsets[rows, first]) > _MIN_HALF_WIDTHS_APART * half_widths[:, None]
        second = np.where(is_apart, scores, 0).argmax(axis=1)
        heights = np.full(r.size, _FIRST_HEIGHT)
        first_dips = (centres[rows, first], half_widths, heights)
        second_dips = (centres[rows, second], half_widths, heights)
        with_two = np.column_stack([r, *first_dips, *second_dips])
        with_one = with_two.copy()
        with_one[:, _SECOND_HEIGHT_COLUMN] = 0
        return np.vstack([with_one, with_two])

    def _guesses_at_multiples(self, trials: np.ndarray) -> np.ndarray:
        """Guesses at the periods of which these trials may be a multiple or a fraction."""
        factors = 1 / np.array(_MULTIPLES)
        r = np.outer(trials[:, _R_COLUMN], factors)
        half_widths = np.outer(trials[:, _FIRST_HALF_WIDTH_COLUMN], factors)
        is_in_band = (r >= self._low) & (r <= self._high)
        return self._guesses(r[is_in_band], half_widths[is_in_band].clip(_MIN_HALF_WIDTH_TURNS, _MAX_HALF_WIDTH_TURNS))

    def _significances(self, trials: np.ndarray, may_climb: bool) -> np.ndarray:
        """The significance of each trial, which is first moved to its peak if it `may_climb`."""
        r = trials[:, _R_COLUMN]
        shortest_half_widths = _MIN_DIP_DURATION * r / (2 * self._high)
        min_half_widths = np.clip(shortest_half_widths, _MIN_HALF_WIDTH_TURNS, _MAX_HALF_WIDTH_TURNS / 2)
        limits = np.column_stack([min_half_widths, np.full(r.size, _MAX_HALF_WIDTH_TURNS)])
        hazards, cycles = np.empty((2, self._episodes.times.size))
        log_odds = np.empty(len(trials))
        _climb_dips(self._episodes, trials, int(may_climb), limits, hazards, cycles, log_odds)

        # With every octave equally likely, one bin at r has a prior of 1 / (r ln(high / low)).
        frequency_trials = np.maximum(trials[:, _R_COLUMN], 1) * math.log(max(self._high / self._low, 2))
        second_dip_costs = np.where(trials[:, _SECOND_HEIGHT_COLUMN] > 0, _SECOND_DIP_COST, 0)
        return log_odds - np.log(frequency_trials) - _FIRST_DIP_COST - second_dip_costs

    def _climbed(self, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best few of some trials at their peaks, and their significances, best first."""
        significances = self._significances(trials, may_climb=False)
        trials = trials[np.argsort(-significances, kind="stable")[:_MAX_CLIMBED]]
        significances = self._significances(trials, may_climb=True)
        order = np.argsort(-significances, kind="stable")
        return trials[order], significances[order]

    def best(self) -> DipPeak | None:
        """The most significant peak, if there are points enough and the band has periods long enough."""
        if self._folded_times.size < _MIN_EPISODES:
            return None
        r_by_bits = [self._crowded_frequencies(bits) for bits in _BIN_BITS]
        counts = [r.size for r in r_by_bits]
        if not any(counts):
            return None
        # A dip is first tried with a half width of two bins.
        half_widths = np.repeat(2 / 2.0 ** np.array(_BIN_BITS), counts).clip(max=_MAX_HALF_WIDTH_TURNS)
        trials, _ = self._climbed(self._guesses(np.concatenate(r_by_bits), half_widths))
        guesses = self._guesses_at_multiples(trials[:_REVIEWED_PEAKS])
        trials, significances = self._climbed(np.vstack([trials[:1], guesses]))
        return DipPeak(float(trials[0, _R_COLUMN]), _dips_of(trials[0]), float(significances[0]))
