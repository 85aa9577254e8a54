"""Clean, then look again: search what cleaning took out, since pulses and bursts can be the signal itself."""

from collections.abc import Callable, Sequence

from parfourier.candidates.second_look import Found, joined, oscillates_in_bursts
from parfourier.candidates.train_rows import MIN_PULSES_FOR_PERIOD, row_of_train
from parfourier.folding.folds import with_folds
from parfourier.jobs.settings import Settings
from parfourier.parallel import Ranks
from parfourier.preparation.cleaning import Cleaned
from parfourier.results import Candidate
from parfourier.sources import Data, Events
from parfourier.spectrum.ranges import r_range

# The rows of the search with the bursts left in that are tested. A burst's shape can give many more.
_MAX_TESTED_ROWS = 40


def _is_asked_for(row: Candidate, data: Data, settings: Settings) -> bool:
    options = settings.search
    low, high = r_range(data.observation, options.fmin, options.fmax)
    is_zapped = any(start <= row.frequency <= stop for start, stop in settings.noise.zaps_for(data.observation))
    # A few pulses can fix a period that is too long for the default band.
    return row.sigma >= options.sigma and (low if options.fmin else 1) <= row.r <= high and not is_zapped


def with_second_look(
    ranks: Ranks,
    rows: Sequence[Candidate],
    raw: Data,
    cleaned: Cleaned,
    settings: Settings,
    search: Callable[[Events], Sequence[Candidate]],
) -> tuple[Candidate, ...]:
    """Rank 0's rows, with those of single pulses and of oscillations in bursts. Collective.

    Args:
        raw: the data before they were cleaned.
        search: gives rank 0 the rows of a whole search of some events.
    """
    found: list[Found] = []
    if cleaned.with_bursts is not None:
        raw, tried = cleaned.with_bursts, search(cleaned.with_bursts)[:_MAX_TESTED_ROWS]
        found = [
            Found(row, True) for row in tried if oscillates_in_bursts(row, cleaned.with_bursts, cleaned.long_bursts)
        ]
    elif not cleaned.trains:
        return tuple(rows)
    elif ranks.is_root:
        for train in cleaned.trains:
            row = row_of_train(train, raw.observation)
            if _is_asked_for(row, raw, settings):
                found.append(Found(row, train.is_removed, train.turns.size >= MIN_PULSES_FOR_PERIOD))
    merged = joined(rows, found)
    new = [row for row in merged if not any(row is own for own in rows)]
    folded = iter(with_folds(ranks, raw, new, len(new)))
    return tuple(next(folded) if any(row is own for own in new) else row for row in merged) if new else tuple(rows)
