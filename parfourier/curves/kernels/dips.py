"""numba source of the search for narrow dips among a light curve's lowest points."""

import math
from typing import Any

from parfourier.native.compiler import compiled

# The shares of the low points that lie in dips, if those are deep and if they are shallow.
_DEEP_SHARE = 0.7
_SHALLOW_SHARE = 0.25
# A climb halves its steps this many times.
_HALVINGS = 4
# With each size of step it goes through the parameters up to this many times.
_MAX_ROUNDS = 4
# The first step in the logarithm of a width, and in a height.
_WIDTH_STEP = 0.5
_HEIGHT_STEP = 2.0
# A point in a dip is at most exp(this) times as likely as another to be the next lowest.
_MAX_HEIGHT = 14.0


@compiled
def crowding(
    phases: Any, steps: Any, bits: int, cell: int, scales: Any, counts: Any, bins: Any, best: Any, places: Any
) -> None:
    """The highest odds, in each cell of trial frequencies, that the low points crowd together in phase.

    Each point in turn, lowest first, is given a higher chance of falling beside an earlier one. `phases` are 32-bit
    fractions of a turn at the first trial, and grow by `steps`. A turn has 2**bits bins, and `scales`
    are one over the neighbours that chance gives each point.
    """
    mask = (1 << bits) - 1
    for number in range(best.size):
        best[number] = 0.0
        for trial in range(cell):
            for point in range(phases.size):
                bins[point] = phases[point] >> (32 - bits)
                phases[point] += steps[point]
            deep = 1.0
            shallow = 1.0
            highest = 0.0
            for point in range(phases.size):
                own = bins[point]
                if point:
                    neighbours = counts[own] + counts[(own - 1) & mask] + counts[(own + 1) & mask]
                    excess = neighbours * scales[point] - 1
                    deep *= 1 + _DEEP_SHARE * excess
                    shallow *= 1 + _SHALLOW_SHARE * excess
                    highest = max(highest, deep + shallow)
                counts[own] += 1
            for point in range(phases.size):
                counts[bins[point]] = 0
            if highest > best[number]:
                best[number] = highest
                places[number] = number * cell + trial


@compiled
def _log_odds(lows: Any, trial: Any, hazards: Any, cycles: Any) -> float:
    """The log odds of some dips over none, from which points are lowest, less the cost of the dips' narrowness.

    A `trial` is r, and then the phase, half width and height of each dip. A height of 0 stands for no dip.
    """
    hazards[:] = 1.0
    cycles[:] = math.inf
    cost = 0.0
    for first in range(1, trial.size, 3):
        if trial[first + 2] > 0:
            cost -= math.log(trial[first + 1]) * (2 if first == 1 else 1)
            for point in range(hazards.size):
                turns = trial[0] * lows.times[point] - trial[first]
                offset = (turns - math.floor(turns + 0.5)) / trial[first + 1]
                if abs(offset) < 1:
                    hazards[point] = max(hazards[point], math.exp(trial[first + 2] * (1 - offset * offset)))
                    cycles[point] = math.floor(turns + 0.5) + first / 8
    total = 0.0
    for point in range(lows.starts[-1], hazards.size):
        total += lows.rest_weight * hazards[point]
    # The sums run from the highest episode down, so the best number of episodes is found backwards.
    best = 0.0
    for episode in range(lows.starts.size - 2, -1, -1):
        own = lows.starts[episode]
        for point in range(own, lows.starts[episode + 1]):
            total += hazards[point]
        is_repeat = False
        if hazards[own] > 1:
            for earlier in range(episode):
                is_repeat |= cycles[lows.starts[earlier]] == cycles[own]
        if not is_repeat:
            best = max(best + math.log(hazards[own] * lows.remaining[episode] / total), 0.0)
    return best - cost


@compiled
def climb_dips(lows: Any, trials: Any, may_climb: int, limits: Any, hazards: Any, cycles: Any, out: Any) -> None:
    """The log odds of each trial, after moving it to its nearest peak if it `may_climb`.

    Row i of `limits` has the least and greatest half width of trial i.
    """
    for row in range(out.size):
        trial = trials[row]
        out[row] = _log_odds(lows, trial, hazards, cycles)
        for halving in range(_HALVINGS * may_climb):
            for _ in range(_MAX_ROUNDS):
                before = out[row]
                for move in range(2 * trial.size):
                    place = move // 2
                    dip = max(place - 1, 0) // 3 * 3 + 1
                    step = (1 - 2 * (move % 2)) / (1 << halving)
                    old = trial[place]
                    if trial[dip + 2] == 0:
                        continue
                    if place == dip + 1:
                        trial[place] = min(max(old * math.exp(_WIDTH_STEP * step), limits[row, 0]), limits[row, 1])
                    elif place == dip + 2:
                        trial[place] = min(max(old + _HEIGHT_STEP * step, 0.1), _MAX_HEIGHT)
                    else:
                        trial[place] = old + step * trial[dip + 1] * (0.4 if place else 1.0)
                    odds = _log_odds(lows, trial, hazards, cycles)
                    if odds > out[row]:
                        out[row] = odds
                    else:
                        trial[place] = old
                if out[row] < before + 0.05:
                    break
