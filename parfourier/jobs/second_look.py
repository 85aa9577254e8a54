"""Clean, then look again: search what cleaning took out, since pulses and bursts can be the signal itself."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from parfourier.candidates.second_look import Found, joined, one_burst, oscillates_in_bursts, row_of_burst
from parfourier.candidates.train_rows import MIN_PULSES_FOR_PERIOD, row_of_train
from parfourier.events.stored import rows_at
from parfourier.folding.folds import with_folds
from parfourier.jobs.settings import Settings
from parfourier.parallel import Ranks
from parfourier.preparation.cleaning import Cleaned
from parfourier.results import Candidate
from parfourier.sources import Data, Events
from parfourier.spectrum.ranges import r_range

# The rows of the search with the bursts left in that are tested. A burst's shape can give many more.
_MAX_TESTED_ROWS = 40
# This many bursts are searched one by one, from this many cycles up. With fewer, their own shapes would give rows.
_MAX_SEARCHED_BURSTS = 16
_MIN_CYCLES_IN_BURST = 32
# Their rows need this sigma, so that they add little to the false alarms of the main search.
_MIN_BURST_SIGMA = 3.0
# A whole search of some events, which gives rank 0 the rows.
Search = Callable[[Events, Settings], Sequence[Candidate]]


def _is_asked_for(row: Candidate, data: Data, settings: Settings) -> bool:
    options = settings.search
    low, high = r_range(data.observation, options.fmin, options.fmax)
    is_zapped = any(start <= row.frequency <= stop for start, stop in settings.noise.zaps_for(data.observation))
    # A few pulses can fix a period that is too long for the default band.
    return row.sigma >= options.sigma and (low if options.fmin else 1) <= row.r <= high and not is_zapped


def _rows_in_bursts(
    ranks: Ranks, events: Events, bursts: np.ndarray, settings: Settings, search: Search
) -> list[Found]:
    """The oscillations in each of the fullest bursts, which would be faint in a search of all the time. Collective."""
    counts, found = np.diff(rows_at(events.times, bursts)).ravel(), []
    fullest = bursts[np.argsort(-counts, kind="stable")[:_MAX_SEARCHED_BURSTS]]
    for start, stop in fullest.tolist():
        lowest = max(settings.search.fmin or 0, _MIN_CYCLES_IN_BURST / (stop - start))
        highest = min(settings.search.fmax or 0, events.observation.nyquist_r / events.observation.duration)
        if highest > 2 * lowest:
            burst = one_burst(events, start, stop)
            options = replace(settings.search, fmin=lowest, orbit_period=None, orbit_radius=None, wmax=0)
            rows = with_folds(ranks, burst, search(burst, replace(settings, search=options)), 1)
            rows = tuple(row_of_burst(row, start, stop, events.observation.duration, len(fullest)) for row in rows)
            found += [Found(row, False) for row in rows if row.sigma >= max(settings.search.sigma, _MIN_BURST_SIGMA)]
    return sorted(found, key=lambda own: -own.row.snr)


def with_second_look(
    ranks: Ranks,
    rows: Sequence[Candidate],
    raw: Data,
    cleaned: Cleaned,
    settings: Settings,
    search: Search,
) -> tuple[Candidate, ...]:
    """Rank 0's rows, with those of single pulses and of oscillations in bursts. Collective.

    Args:
        raw: the data before they were cleaned.
        search: gives rank 0 the rows of a whole search of some events.
    """
    found: list[Found] = []
    if cleaned.with_bursts is not None:
        raw, tried = cleaned.with_bursts, search(cleaned.with_bursts, settings)[:_MAX_TESTED_ROWS]
        found = [
            Found(row, True) for row in tried if oscillates_in_bursts(row, cleaned.with_bursts, cleaned.long_bursts)
        ]
        found += _rows_in_bursts(ranks, cleaned.with_bursts, cleaned.long_bursts, settings, search)
    elif not cleaned.trains:
        return tuple(rows)
    elif ranks.is_root:
        for train in cleaned.trains:
            row = row_of_train(train, raw.observation)
            if _is_asked_for(row, raw, settings):
                found.append(Found(row, train.is_removed, train.turns.size >= MIN_PULSES_FOR_PERIOD))
    merged = joined(rows, found)
    new = [row for row in merged if not any(row is own for own in rows) and "burst" not in row.labels]
    folded = iter(with_folds(ranks, raw, new, len(new)))
    return tuple(next(folded) if any(row is own for own in new) else row for row in merged) if found else tuple(rows)
