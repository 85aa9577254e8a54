"""Deal a plan's sections to the ranks, and search them in rounds of bounded memory and time."""

import math
import time
from collections import deque
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from parfourier.parallel.signals import deferred_stop, stop_is_pending
from parfourier.progress import Progress
from parfourier.searching.detections import Detections, Gathered
from parfourier.searching.plan import SearchPlan
from parfourier.searching.sections import SectionSearcher
from parfourier.searching.workload import BYTES_PER_BIN, Footprint, section_seconds
from parfourier.spectrum.access import Access
from parfourier.spectrum.patches import Patches
from parfourier.spectrum.ranges import Range
from parfourier.spectrum.whitening import WhiteSpectrum

# The ranks meet this often, which bounds how long a stop or an error takes to reach them all.
_ROUND_SECONDS = 2.0


class Saver(Protocol):
    """What keeps the gathered work safe between rounds."""

    gathered: Gathered
    every: float

    def save(self, if_older_than: float = 0.0) -> None:
        """Save the work, unless that was done within the last `if_older_than` seconds."""


def _batches(plan: SearchPlan, pending: np.ndarray, ranks: int, most_sections: int) -> list[np.ndarray]:
    """Runs of neighbouring sections, to be dealt in turn so that the ranks in a round have like work."""
    size = max(1, min(most_sections, int(_ROUND_SECONDS / 2 / section_seconds(plan).max())))
    rounds = max(1, math.ceil(pending.size / (size * ranks)))
    is_apart = plan.sections["first"][pending[1:]] != plan.sections["end"][pending[:-1]]
    batches = []
    for run in np.split(pending, np.flatnonzero(is_apart) + 1):
        count = math.ceil(run.size * rounds * ranks / max(pending.size, 1))
        batches += np.array_split(run, max(1, min(count, run.size)))
    return [batch for batch in batches if batch.size]


class _Share:
    """One rank's batches, loaded all at once if they fit in `most_bytes` and otherwise one at a time."""

    def __init__(
        self, white: WhiteSpectrum, searcher: SectionSearcher, batches: list[np.ndarray], most_bytes: int
    ) -> None:
        self._white, self._searcher, self._patches = white, searcher, Patches(white)
        if BYTES_PER_BIN * sum(stop - start for start, stop in self._ranges(batches)) <= most_bytes:
            self._loads = deque([batches] if batches else [])
        else:
            self._loads = deque([batch] for batch in batches)
        self._sections: deque[int] = deque()

    def _ranges(self, batches: Sequence[np.ndarray]) -> list[Range]:
        plan = self._searcher.plan
        return self._white.aligned([span for batch in batches for span in plan.needs(batch[0], batch[-1]).values()])

    @property
    def remains(self) -> bool:
        return bool(self._sections or self._loads)

    @property
    def is_loaded(self) -> bool:
        return bool(self._sections)

    def load(self) -> None:
        """Load the next batch if the last is finished. Exactly one fetch, either way."""
        batches = self._loads.popleft() if self._loads and not self._sections else []
        self._patches.load(self._ranges(batches))
        self._sections.extend(section for batch in batches for section in batch.tolist())

    def search_next(self) -> tuple[int, Detections]:
        section = self._sections.popleft()
        return section, self._searcher.search(section, self._patches, self._white)


def sweep(
    access: Access, white: WhiteSpectrum, searcher: SectionSearcher, saver: Saver, most_bytes: int, progress: Progress
) -> None:
    """Search the sections that rank 0 has not yet gathered, holding at most so many bytes of bins. Collective.

    The ranks meet after each round to hand in their work. A round ends by the clock, so that none waits
    long, unless the ranks hold the spectrum: then they must also meet to load each batch.
    """
    ranks, plan, seconds = access.ranks, searcher.plan, min(_ROUND_SECONDS, saver.every)
    total = len(plan.sections)
    pending = np.delete(np.arange(total), ranks.broadcast(saver.gathered.done))
    batches = _batches(plan, pending, ranks.size, Footprint(plan, white.chunks.size).sections_within(most_bytes))
    share, searched = _Share(white, searcher, batches[ranks.rank :: ranks.size], most_bytes), 0
    assert white.overview is not None
    with progress.one_bar(), deferred_stop(ranks) as check_signals:
        while any(ranks.allgather(share.remains)):
            done: dict[int, Detections] = {}
            if access.is_shared:
                with progress.step("whiten"):
                    share.load()
            deadline = time.monotonic() + seconds
            with ranks.together():
                while share.remains and not stop_is_pending() and (not done or time.monotonic() < deadline):
                    if not share.is_loaded:
                        if access.is_shared:
                            break
                        with progress.step("whiten"):
                            share.load()
                    with progress.step("search"):
                        done.update([share.search_next()])
                        searched += ranks.size
                        progress.update(min(1 - (pending.size - searched) / total, 1))
            owners = np.repeat(np.array(list(done), np.int64), [len(found) for found in done.values()])
            own_work = (list(done), owners, Detections.join([searcher.nothing, *done.values()]), white.overview.maxima)
            for work in ranks.gather(own_work):
                saver.gathered.add(*work)
            with ranks.together():
                saver.save(if_older_than=saver.every)
            check_signals()
