"""Search every rank's share of the sections, in rounds of bounded time."""

import time
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from parfourier.parallel import Ranks
from parfourier.parallel.signals import any_must_save, deferred_stop, must_save
from parfourier.progress import Progress
from parfourier.searching.detections import Detections, Gathered, best_of_each_section
from parfourier.searching.sections import SectionSearcher
from parfourier.searching.shares import Share, StoredShare
from parfourier.spectrum.store import WhiteStore
from parfourier.spectrum.whitening import WhiteSpectrum

# The ranks meet this often, which bounds how long a stop or an error takes to reach them all.
_ROUND_SECONDS = 2.0


class Saver(Protocol):
    """What keeps the gathered work safe between rounds, by saving it `every` few seconds."""

    gathered: Gathered
    every: float

    def save(self, if_older_than: float = 0.0) -> None:
        """Save the work, unless that was done within the last `if_older_than` seconds."""


@dataclass
class _Bar:
    """The progress bar, and the counts of sections behind it."""

    progress: Progress
    total: int
    remaining: int

    def advance(self, sections: int) -> None:
        self.remaining -= sections
        self.progress.update(min(1 - self.remaining / self.total, 1))


def _search_round(
    ranks: Ranks, share: Share, white: WhiteSpectrum, searcher: SectionSearcher, seconds: float, bar: _Bar
) -> dict[int, Detections]:
    """Search for about `seconds` while the next bins arrive, and return the detections by section. Collective."""
    progress = bar.progress
    done: dict[int, Detections] = {}
    transfer = share.start_fetch()
    deadline = time.monotonic() + seconds
    with ranks.together():
        try:
            while share.is_ready and not must_save():
                with progress.step("whiten"):
                    transfer.advance()
                    section = share.next_section()
                with progress.step("search"):
                    done[section] = searcher.search(section, share.patches, white)
                    # The other ranks are taken to have done as much.
                    bar.advance(ranks.size)
                if time.monotonic() >= deadline:
                    break
        finally:
            with progress.step("whiten"):
                transfer.wait()
    return done


def _hand_in(
    ranks: Ranks, gathered: Gathered, done: dict[int, Detections], nothing: Detections, maxima: np.ndarray | None
) -> None:
    """Give rank 0 a round's detections, and the overview's `maxima` if they have changed. Collective."""
    finished = list(done)
    sections = np.repeat(np.array(finished, np.int64), [len(found) for found in done.values()])
    found = Detections.join([nothing, *done.values()])
    sections, found = best_of_each_section(sections, found, gathered.max_detections + 1)
    for work in ranks.collect((finished, sections, found, maxima)):
        gathered.add(*work)


def sweep(
    ranks: Ranks,
    white: WhiteSpectrum,
    store: WhiteStore | None,
    searcher: SectionSearcher,
    saver: Saver,
    max_bytes: int,
    progress: Progress,
) -> None:
    """Search the sections that rank 0 has not yet gathered, holding at most `max_bytes` of bins. Collective.

    The ranks meet after each round to hand in their work and ask for more bins. A round ends by the clock, so
    that none waits long.
    """
    plan = searcher.plan
    round_seconds = min(_ROUND_SECONDS, saver.every)
    pending = np.delete(np.arange(len(plan.sections)), ranks.broadcast(saver.gathered.done))
    if store is None:
        share = Share(ranks, plan, white, pending, max_bytes)
    else:
        share = StoredShare(ranks, plan, white, pending, max_bytes, store)
    bar = _Bar(progress, total=len(plan.sections), remaining=pending.size)
    sent_maxima = np.zeros((0, 0))
    assert white.overview is not None
    with progress.one_bar(), deferred_stop(ranks) as check_signals:
        while any(ranks.allgather(share.remains)):
            done = _search_round(ranks, share, white, searcher, round_seconds, bar)
            has_changed = not np.array_equal(sent_maxima, white.overview.maxima)
            sent_maxima = white.overview.maxima.copy()
            _hand_in(ranks, saver.gathered, done, searcher.no_detections, sent_maxima if has_changed else None)
            max_age_seconds = 0.0 if any_must_save(ranks) else saver.every
            with ranks.together():
                saver.save(if_older_than=max_age_seconds)
            check_signals()


def sweep_alone(white: WhiteSpectrum, searcher: SectionSearcher, max_bytes: int) -> Detections | None:
    """The detections in all the sections, searched by this rank. None if it is asked meanwhile to save its work."""
    share = Share(Ranks(), searcher.plan, white, np.arange(len(searcher.plan.sections)), max_bytes)
    found = []
    while share.is_ready:
        if must_save():
            return None
        found.append(searcher.search(share.next_section(), share.patches, white))
    return Detections.join(found)
