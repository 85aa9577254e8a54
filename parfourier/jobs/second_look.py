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
# The fullest bursts that are searched one by one.
_MAX_SEARCHED_BURSTS = 16
# The slowest signal that is sought in one burst. With fewer cycles, the burst's own shape would give rows.
_MIN_CYCLES_IN_BURST = 32
# The sigma that a row from one burst needs, so that such rows add little to the false alarms of the main search.
_MIN_BURST_SIGMA = 3.0
# A whole search of some events, which gives rank 0 the rows. Collective.
Search = Callable[[Events, Settings], Sequence[Candidate]]


def _is_among(row: Candidate, rows: Sequence[Candidate]) -> bool:
    """Whether this very object is one of the rows."""
    return any(row is member for member in rows)


def _is_asked_for(row: Candidate, data: Data, settings: Settings) -> bool:
    """Whether a row has the sigma and the frequency that the search is to report."""
    options = settings.search
    low_r, high_r = r_range(data.observation, options.fmin, options.fmax)
    if not options.fmin:
        # A few pulses can fix a period that is too long for the default band.
        low_r = 1
    is_zapped = any(low <= row.frequency <= high for low, high in settings.noise.zaps_for(data.observation))
    return row.sigma >= options.sigma and low_r <= row.r <= high_r and not is_zapped


def _rows_of_trains(cleaned: Cleaned, uncleaned: Data, settings: Settings) -> list[Found]:
    """A row for each train of single pulses that cleaning found to keep time."""
    found = []
    for train in cleaned.trains:
        row = row_of_train(train, uncleaned.observation)
        if _is_asked_for(row, uncleaned, settings):
            fixes_period = train.turns.size >= MIN_PULSES_FOR_PERIOD
            found.append(Found(row, train.is_removed, fixes_period))
    return found


def _rows_across_bursts(events: Events, bursts: np.ndarray, settings: Settings, search: Search) -> list[Found]:
    """The oscillations in bursts that a search of all the time finds, with the bursts left in. Collective."""
    rows = search(events, settings)[:_MAX_TESTED_ROWS]
    return [Found(row, True) for row in rows if oscillates_in_bursts(row, events, bursts)]


def _rows_in_each_burst(
    ranks: Ranks, events: Events, bursts: np.ndarray, settings: Settings, search: Search
) -> list[Found]:
    """The oscillations in each of the fullest bursts, which would be faint in a search of all the time. Collective."""
    duration = events.observation.duration
    event_counts = np.diff(rows_at(events.times, bursts)).ravel()
    fullest = bursts[np.argsort(-event_counts, kind="stable")[:_MAX_SEARCHED_BURSTS]]
    min_sigma = max(settings.search.sigma, _MIN_BURST_SIGMA)
    found = []
    for start, stop in fullest.tolist():
        fmin = max(settings.search.fmin or 0, _MIN_CYCLES_IN_BURST / (stop - start))
        fmax = min(settings.search.fmax or 0, events.observation.nyquist_r / duration)
        # Less than an octave is not worth a search.
        if fmax <= 2 * fmin:
            continue
        burst = one_burst(events, start, stop)
        options = replace(settings.search, fmin=fmin, orbit_period=None, orbit_radius=None, wmax=0)
        burst_rows = search(burst, replace(settings, search=options))
        for burst_row in with_folds(ranks, burst, burst_rows, 1):
            row = row_of_burst(burst_row, start, stop, duration, len(fullest))
            if row.sigma >= min_sigma:
                found.append(Found(row, False))
    return sorted(found, key=lambda finding: -finding.row.snr)


def with_second_look(
    ranks: Ranks,
    rows: Sequence[Candidate],
    uncleaned: Data,
    cleaned: Cleaned,
    settings: Settings,
    search: Search,
) -> tuple[Candidate, ...]:
    """Rank 0's rows, with those of single pulses and of oscillations in bursts. Collective."""
    data_to_fold: Data
    if cleaned.with_bursts is not None:
        events = cleaned.with_bursts
        data_to_fold = events
        found = _rows_across_bursts(events, cleaned.long_bursts, settings, search)
        found += _rows_in_each_burst(ranks, events, cleaned.long_bursts, settings, search)
    elif cleaned.trains:
        data_to_fold = uncleaned
        found = _rows_of_trains(cleaned, uncleaned, settings) if ranks.is_root else []
    else:
        return tuple(rows)

    merged = joined(rows, found)
    # A row from a single burst has been folded on that burst alone.
    unfolded = [row for row in merged if not _is_among(row, rows) and "burst" not in row.labels]
    # Every rank must help to fold, even if it has found nothing.
    folded = iter(with_folds(ranks, data_to_fold, unfolded, len(unfolded)))
    if not found:
        return tuple(rows)
    return tuple(next(folded) if _is_among(row, unfolded) else row for row in merged)
