"""numba source of the search for narrow dips among a light curve's lowest points. `curves/dips.py` has the terms."""

import math
from typing import Any

from parfourier.native.compiler import compiled

# The share of the low points that lie in dips, if those are deep.
_DEEP_SHARE = 0.7
# The share of the low points that lie in dips, if those are shallow.
_SHALLOW_SHARE = 0.25
# The sizes of step that a climb takes, each half of the last.
_STEP_SIZES = 4
# The most times that a climb goes through the parameters with one size of step.
_MAX_ROUNDS = 4
# A climb goes on to a smaller step after a round that gains less than this in the log odds.
_MIN_ROUND_GAIN = 0.05
# The first step in r, in bins for each turn of the first dip's half width.
_R_STEP = 1.0
# The first step in a dip's phase, in half widths.
_PHASE_STEP = 0.4
# The first step in ln of a dip's width.
_LOG_WIDTH_STEP = 0.5
# The first step in a dip's height.
_HEIGHT_STEP = 2.0
# The lowest height that a climb gives a dip. It is above 0, which would stand for no dip.
_MIN_HEIGHT = 0.1
# A point in a dip is at most exp(this) times as likely as another to be the next lowest.
_MAX_HEIGHT = 14.0


@compiled
def crowding(
    phases: Any,
    phase_steps: Any,
    bits: int,
    cell_trials: int,
    scales: Any,
    counts: Any,
    point_bins: Any,
    best_odds: Any,
    best_trials: Any,
) -> None:
    """The highest odds, in each cell of trial frequencies, that the low points crowd together in phase.

    Each point in turn, lowest first, is given a higher chance of falling beside an earlier one. `phases` are 32-bit
    fractions of a turn at the first trial, and grow by `phase_steps`. A turn has 2**bits bins, and `scales` are one
    over the neighbours that chance gives each point. `counts`, which must start at 0, and `point_bins` are scratch.
    """
    mask = (1 << bits) - 1
    for cell in range(best_odds.size):
        best_odds[cell] = 0.0
        for trial in range(cell_trials):
            for point in range(phases.size):
                point_bins[point] = phases[point] >> (32 - bits)
                phases[point] += phase_steps[point]
            deep_odds = 1.0
            shallow_odds = 1.0
            # The highest odds after any number of points.
            odds = 0.0
            for point in range(phases.size):
                phase_bin = point_bins[point]
                if point:
                    neighbours = counts[phase_bin] + counts[(phase_bin - 1) & mask] + counts[(phase_bin + 1) & mask]
                    excess = neighbours * scales[point] - 1
                    deep_odds *= 1 + _DEEP_SHARE * excess
                    shallow_odds *= 1 + _SHALLOW_SHARE * excess
                    odds = max(odds, deep_odds + shallow_odds)
                counts[phase_bin] += 1
            for point in range(phases.size):
                counts[point_bins[point]] = 0
            if odds > best_odds[cell]:
                best_odds[cell] = odds
                best_trials[cell] = cell * cell_trials + trial


@compiled
def _log_odds(episodes: Any, trial: Any, hazards: Any, cycles: Any) -> float:
    """The log odds of a trial's dips over none, from which points are lowest, less the cost of the dips' narrowness.

    `hazards` and `cycles` are scratch. They get each point's relative chance of being the next lowest, and which
    passage of which dip it is in.
    """
    hazards[:] = 1.0
    cycles[:] = math.inf
    cost = 0.0
    # trial[dip], trial[dip + 1] and trial[dip + 2] are a dip's phase, half width and height.
    for dip in range(1, trial.size, 3):
        if trial[dip + 2] > 0:
            # A narrower dip has more trials of its phase. The first has more of the frequency too.
            cost -= math.log(trial[dip + 1]) * (2 if dip == 1 else 1)
            for point in range(hazards.size):
                turns = trial[0] * episodes.times[point] - trial[dip]
                offset = (turns - math.floor(turns + 0.5)) / trial[dip + 1]
                if abs(offset) < 1:
                    hazards[point] = max(hazards[point], math.exp(trial[dip + 2] * (1 - offset * offset)))
                    # The fraction tells the two dips of one cycle apart.
                    cycles[point] = math.floor(turns + 0.5) + dip / 8
    remaining_hazard = 0.0
    for point in range(episodes.starts[-1], hazards.size):
        remaining_hazard += episodes.rest_weight * hazards[point]
    # The sums run from the highest episode down, so the best number of episodes is found backwards.
    log_odds = 0.0
    for episode in range(episodes.starts.size - 2, -1, -1):
        lowest = episodes.starts[episode]
        for point in range(lowest, episodes.starts[episode + 1]):
            remaining_hazard += hazards[point]
        # One passage of a dip counts once, however many episodes it holds.
        is_repeat = False
        if hazards[lowest] > 1:
            for earlier in range(episode):
                is_repeat |= cycles[episodes.starts[earlier]] == cycles[lowest]
        if not is_repeat:
            likelihood_ratio = hazards[lowest] * episodes.remaining[episode] / remaining_hazard
            log_odds = max(log_odds + math.log(likelihood_ratio), 0.0)
    return log_odds - cost


@compiled
def climb_dips(episodes: Any, trials: Any, may_climb: int, limits: Any, hazards: Any, cycles: Any, out: Any) -> None:
    """Fill `out` with the log odds of each trial, after moving it to its nearest peak if `may_climb` is 1.

    Row i of `limits` has the lowest and highest half width of trial i. `hazards` and `cycles` are scratch.
    """
    for row in range(out.size):
        trial = trials[row]
        out[row] = _log_odds(episodes, trial, hazards, cycles)
        for halvings in range(_STEP_SIZES * may_climb):
            for _ in range(_MAX_ROUNDS):
                log_odds_before = out[row]
                # Each column is moved up, and then down.
                for move in range(2 * trial.size):
                    column = move // 2
                    # The first column of the dip that this one belongs to. r goes with the first dip.
                    dip = max(column - 1, 0) // 3 * 3 + 1
                    direction = 1 - 2 * (move % 2)
                    step = direction / (1 << halvings)
                    old = trial[column]
                    if trial[dip + 2] == 0:
                        continue
                    if column == dip + 1:
                        half_width = old * math.exp(_LOG_WIDTH_STEP * step)
                        trial[column] = min(max(half_width, limits[row, 0]), limits[row, 1])
                    elif column == dip + 2:
                        trial[column] = min(max(old + _HEIGHT_STEP * step, _MIN_HEIGHT), _MAX_HEIGHT)
                    else:
                        trial[column] = old + step * trial[dip + 1] * (_PHASE_STEP if column else _R_STEP)
                    log_odds = _log_odds(episodes, trial, hazards, cycles)
                    if log_odds > out[row]:
                        out[row] = log_odds
                    else:
                        trial[column] = old
                if out[row] < log_odds_before + _MIN_ROUND_GAIN:
                    break
