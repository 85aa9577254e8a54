"""Search every rank's share of the sections, in rounds of bounded time."""

import time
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
    """What keeps the gathered work safe between rounds."""

    gathered: Gathered
    every: float

    def save(self, if_older_than: float = 0.0) -> None:
        """Save the work, unless that was done within the last `if_older_than` seconds."""


def _hand_in(
    ranks: Ranks, gathered: Gathered, done: dict[int, Detections], nothing: Detections, maxima: np.ndarray | None
) -> None:
    """Give rank 0 a round's detections, and any news of the overview. Collective."""
    owners = np.repeat(np.array(list(done), np.int64), [len(found) for found in done.values()])
    own = best_of_each_section(owners, Detections.join([nothing, *done.values()]), gathered.most + 1)
    for work in ranks.collect((list(done), *own, maxima)):
        gathered.add(*work)


def sweep(
    ranks: Ranks,
    white: WhiteSpectrum,
    store: WhiteStore | None,
    searcher: SectionSearcher,
    saver: Saver,
    most_bytes: int,
    progress: Progress,
) -> None:
    """Search the sections that rank 0 has not yet gathered, holding at most so many bytes of bins. Collective.

    The ranks meet after each round to hand in their work and ask for more bins. A round ends by the clock, so
    that none waits long.
    """
    plan, seconds = searcher.plan, min(_ROUND_SECONDS, saver.every)
    total, searched, sent_maxima = len(plan.sections), 0, np.zeros((0, 0))
    pending = np.delete(np.arange(total), ranks.broadcast(saver.gathered.done))
    arguments = (ranks, plan, white, pending, most_bytes)
    share = Share(*arguments) if store is None else StoredShare(*arguments, store)
    assert white.overview is not None
    with progress.one_bar(), deferred_stop(ranks) as check_signals:
        while any(ranks.allgather(share.remains)):
            done: dict[int, Detections] = {}
            transfer, deadline = share.start_fetch(), time.monotonic() + seconds
            with ranks.together():
                try:
                    while share.is_ready and not must_save() and (not done or time.monotonic() < deadline):
                        with progress.step("whiten"):
                            transfer.advance()
                            section = share.next_section()
                        with progress.step("search"):
                            done[section] = searcher.search(section, share.patches, white)
                            searched += ranks.size
                            progress.update(min(1 - (pending.size - searched) / total, 1))
                finally:
                    with progress.step("whiten"):
                        transfer.wait()
            is_sent, sent_maxima = np.array_equal(sent_maxima, white.overview.maxima), white.overview.maxima.copy()
            _hand_in(ranks, saver.gathered, done, searcher.nothing, None if is_sent else sent_maxima)
            patience = 0.0 if any_must_save(ranks) else saver.every
            with ranks.together():
                saver.save(if_older_than=patience)
            check_signals()


def sweep_alone(white: WhiteSpectrum, searcher: SectionSearcher, most_bytes: int) -> Detections | None:
    """The detections in all the sections, searched by this rank. None if it is asked meanwhile to save its work."""
    share = Share(Ranks(), searcher.plan, white, np.arange(len(searcher.plan.sections)), most_bytes)
    parts = []
    while share.is_ready:
        if must_save():
            return None
        parts.append(searcher.search(share.next_section(), share.patches, white))
    return Detections.join(parts)
