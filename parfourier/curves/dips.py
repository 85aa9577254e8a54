"""Find narrow dips in an uneven light curve from which of its points are lowest.

A narrow dip has little power in any few harmonics. But its points are the lowest, and they crowd together in phase.
The points are taken in turn from the lowest up. With no dip, each is equally likely to be any that is left; in a dip
it is likelier (Cox's partial likelihood). So neither the noise's distribution nor the sampling can make a false alarm.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parfourier.native import Kernel
from parfourier.observation import SECONDS_PER_DAY

_crowding = Kernel("curves.kernels.dips", "crowding")
_climb_dips = Kernel("curves.kernels.dips", "climb_dips")
# Low points this many seconds apart are one episode, such as a cloudy night or one eclipse.
_EPISODE_SECONDS = 0.3 * SECONDS_PER_DAY
# In a short light curve, an episode is at most this fraction of its duration.
_MAX_EPISODE_FRACTION = 0.003
# One point in this many may start an episode, within the bounds that follow.
_POINTS_AN_EPISODE = 6
_MIN_EPISODES = 8
_MAX_EPISODES = 128
# The first pass folds this many of them at most.
_MAX_FOLDED = 48
# It does so in 2**bits bins, for each of these numbers of bits. A dip fills three bins.
_BIN_BITS = (5, 6, 7, 8, 9)
# It seeks dips that last at least this fraction of the shortest period searched.
_MIN_DURATION = 0.15
# It folds no more points than this for each number of bins, which takes 0.1 s.
_MAX_FOLDED_POINTS = 3e7
# It keeps the best trial in each cell of this many, and the best few cells for each number of bins.
_CELL_TRIALS = 256
_KEPT_CELLS = 50
# The bounds on a dip's half width, in turns. The sums of harmonics find wider ones.
_MIN_HALF_WIDTH = 0.001
_MAX_HALF_WIDTH = 0.06
# The points that are in no episode are thinned to this many.
_MAX_OTHER_POINTS = 2000
# How many guesses are climbed, and of how many of the best the multiples of the period are tried.
_CLIMBED = 40
_REVIEWED = 3
# Two eclipses that are a simple fraction of a turn apart show at these multiples of their frequency.
_MULTIPLES = (1 / 3, 1 / 2, 2, 3, 4, 5, 6, 7, 8)
# The height that a dip is first tried with.
_FIRST_HEIGHT = 5.0
# ln of the independent trials of one dip, beyond those that its width and frequency imply, and of the share of the
# false alarms that this search gets. `benchmarks/eclipses.py` counts them in shuffled light curves.
_FIRST_DIP_COST = 4.8
# The same for a second dip.
_SECOND_DIP_COST = 4.0


class _Lows(NamedTuple):
    """A light curve's points in the order of their episodes, as the kernels take them.

    Attributes:
        times: fractions of the duration, from its middle.
        starts: the place of each episode's lowest point, and then that of the first point that is in none.
        remaining: how many points are in each episode, a later one, or none.
        rest_weight: how many points each of those in no episode stands for.
    """

    times: np.ndarray
    starts: np.ndarray
    remaining: np.ndarray
    rest_weight: float


@dataclass(frozen=True)
class DipPeak:
    """A period at which the lowest points crowd together.

    Attributes:
        dips: the phase in turns from the start, and the half width, of each of its one or two dips.
        significance: -ln of the number of peaks as good that noise gives.
    """

    r: float
    dips: tuple[tuple[float, float], ...]
    significance: float


def _lows_of(u: np.ndarray, values: np.ndarray, reach: float) -> _Lows:
    """Group the lowest points. Each takes with it all within `reach`, and a low point next in time joins it."""
    most = int(np.clip(u.size // _POINTS_AN_EPISODE, _MIN_EPISODES, _MAX_EPISODES))
    episodes = np.full(u.size, -1)
    is_low = np.zeros(u.size + 2, bool)
    firsts: list[int] = []
    for point in np.argsort(values, kind="stable")[: u.size // 2].tolist():
        if len(firsts) == most:
            break
        if episodes[point] < 0:
            if not (is_low[point] or is_low[point + 2]):
                firsts.append(point)
            near = episodes[slice(*u.searchsorted([u[point] - reach, u[point] + reach]))]
            near[near < 0] = len(firsts) - 1
        is_low[point + 1] = True
    rest = np.flatnonzero(episodes < 0)
    thinned = rest[:: -(-rest.size // _MAX_OTHER_POINTS) or 1]
    members = np.flatnonzero(episodes >= 0)
    members = members[np.lexsort((~np.isin(members, firsts), episodes[members]))]
    starts = np.searchsorted(episodes[members], np.arange(len(firsts) + 1))
    times = u[np.concatenate([members, thinned])] - 0.5
    return _Lows(times, starts, (u.size - starts[:-1]).astype(float), rest.size / max(thinned.size, 1))


class DipSearch:
    """The search of some values, which are independent and alike in noise, for dips from r = `low` to `high`."""

    def __init__(self, u: np.ndarray, values: np.ndarray, duration: float, low: float, high: float) -> None:
        self._lows = _lows_of(u, values, min(_EPISODE_SECONDS / duration, _MAX_EPISODE_FRACTION))
        self._firsts = self._lows.times[self._lows.starts[:-1]][:_MAX_FOLDED]
        self._low = low
        self._high = high

    def _crowded(self, bits: int) -> np.ndarray:
        """The r at which the episodes crowd most, in 2**bits bins."""
        bins = 1 << bits
        step = 2 / bins
        top = min(self._high, 3 * self._high / (_MIN_DURATION * bins))
        trials = min((top - self._low) / step, _MAX_FOLDED_POINTS / self._firsts.size)
        cells = max(math.ceil(trials / _CELL_TRIALS), 0)
        phases, steps = ((self._firsts * r % 1 * 2**32).astype(np.int64).astype(np.uint32) for r in (self._low, step))
        odds, places = np.empty(cells), np.zeros(cells, np.int64)
        scales = bins / (3 * np.arange(phases.size).clip(1))
        _crowding(
            phases, steps, bits, _CELL_TRIALS, scales, np.zeros(bins, np.int32), np.empty_like(phases), odds, places
        )
        r = self._low + step * places
        # Periods are as common in one octave as in another.
        return r[np.argsort(-odds / r, kind="stable")[:_KEPT_CELLS]]

    def _guesses(self, r: np.ndarray, half_widths: np.ndarray) -> np.ndarray:
        """Trials with one dip, and then with two, where the lowest episodes have most neighbours in phase."""
        phases = np.multiply.outer(r, self._firsts)
        offsets = (phases[:, None, :] - phases[:, :, None] + 0.5) % 1 - 0.5
        weights = 1 / (3 + np.arange(self._firsts.size))
        nearness = (np.abs(offsets) < half_widths[:, None, None]) * weights
        scores, rows = nearness.sum(axis=2), np.arange(r.size)
        centres = phases + (nearness * offsets).sum(axis=2) / scores
        first = scores.argmax(axis=1)
        second = (scores * (np.abs(offsets[rows, first]) > 3 * half_widths[:, None])).argmax(axis=1)
        heights = np.full(r.size, _FIRST_HEIGHT)
        pairs = np.column_stack(
            [r, centres[rows, first], half_widths, heights, centres[rows, second], half_widths, heights]
        )
        return np.vstack([pairs * (np.arange(7) < 6), pairs])

    def _significances(self, trials: np.ndarray, may_climb: bool) -> np.ndarray:
        """The significance of each trial, which is first moved to its peak if it `may_climb`."""
        least = np.clip(_MIN_DURATION * trials[:, 0] / (2 * self._high), _MIN_HALF_WIDTH, _MAX_HALF_WIDTH / 2)
        limits = np.column_stack([least, np.full(least.size, _MAX_HALF_WIDTH)])
        odds, work = np.empty(len(trials)), np.empty((2, self._lows.times.size))
        _climb_dips(self._lows, trials, int(may_climb), limits, *work, odds)
        frequencies = np.maximum(trials[:, 0], 1) * math.log(max(self._high / self._low, 2))
        return odds - np.log(frequencies) - _FIRST_DIP_COST - _SECOND_DIP_COST * (trials[:, 6] > 0)

    def _climbed(self, trials: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The best few of some trials at their peaks, and their significances, best first."""
        trials = trials[np.argsort(-self._significances(trials, may_climb=False), kind="stable")[:count]]
        significances = self._significances(trials, may_climb=True)
        order = np.argsort(-significances, kind="stable")
        return trials[order], significances[order]

    def best(self) -> DipPeak | None:
        """The rarest peak, if there are points enough and the band has periods long enough."""
        if self._firsts.size < _MIN_EPISODES:
            return None
        found = [self._crowded(bits) for bits in _BIN_BITS]
        if not any(r.size for r in found):
            return None
        half_widths = np.repeat(2 / 2.0 ** np.array(_BIN_BITS), [r.size for r in found]).clip(max=_MAX_HALF_WIDTH)
        trials, significances = self._climbed(self._guesses(np.concatenate(found), half_widths), _CLIMBED)
        r, half_widths = (np.outer(trials[:_REVIEWED, column], 1 / np.array([1, *_MULTIPLES])) for column in (0, 2))
        is_inside = (r >= self._low) & (r <= self._high)
        guesses = self._guesses(r[is_inside], half_widths[is_inside].clip(_MIN_HALF_WIDTH, _MAX_HALF_WIDTH))
        trials, significances = self._climbed(np.vstack([trials[:1], guesses]), _CLIMBED)
        best_r = float(trials[0, 0])
        # The kernels count phases from the middle of the data.
        dips = [
            ((phase + best_r / 2) % 1, width) for phase, width, height in trials[0, 1:].reshape(2, 3).tolist() if height
        ]
        return DipPeak(best_r, tuple(dips), float(significances[0]))
