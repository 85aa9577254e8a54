"""Deal a plan's sections to the ranks, and search them in rounds of bounded memory and time."""

import math
import time
from collections import deque
from collections.abc import Sequence

import numpy as np

from parfourier.candidates.relatives import Detections
from parfourier.fourier.window import Window
from parfourier.jobs.checkpoint import Ledger
from parfourier.jobs.costs import Footprint, section_seconds
from parfourier.native import aligned_empty
from parfourier.parallel.signals import deferred_stop, stop_is_pending
from parfourier.progress import Progress
from parfourier.searching.null import NullModel
from parfourier.searching.plan import SearchPlan
from parfourier.searching.scan import Scanner
from parfourier.searching.screening import Screener
from parfourier.spectrum.access import Access
from parfourier.spectrum.whitening import WhiteSpectrum

_ROUND_SECONDS = 2.0


class Patches:
    """The whitened ranges of bins that this rank now holds, end to end in one array."""

    def __init__(self, white: WhiteSpectrum) -> None:
        self._white = white
        self.bins = np.empty(0, np.complex64)
        self._starts = self._offsets = np.zeros(0, np.int64)

    def load(self, ranges: Sequence[tuple[int, int]]) -> None:
        """Hold these aligned ranges in place of the present ones; with none, keep those. One fetch."""
        offsets = np.cumsum([0, *(stop - start for start, stop in ranges)])
        if offsets[-1] > self.bins.size:
            self.bins = np.empty(0, np.complex64)
            self.bins = aligned_empty(int(offsets[-1]), np.complex64)
        requests = [
            (start, self.bins[offset : offset + stop - start])
            for (start, stop), offset in zip(ranges, offsets, strict=False)
        ]
        self._white.fetch_raw(requests)
        if ranges:
            self._white.forget_levels()
            for start, bins in requests:
                self._white.whiten(start, bins)
            self._starts, self._offsets = np.array([start for start, _ in ranges]), offsets

    def origins(self, needs: dict[int, tuple[int, int]], count: int) -> np.ndarray:
        """For each k in `needs`, the index that bin 0 would have if its range went on that far."""
        origins = np.zeros(count, np.int64)
        held = np.searchsorted(self._starts, [start for start, _ in needs.values()], side="right") - 1
        origins[list(needs)] = self._offsets[held] - self._starts[held]
        return origins


class SectionSearcher:
    """Both passes of the search, for one plan and window."""

    def __init__(self, plan: SearchPlan, window: Window, null: NullModel, least_rarity: float) -> None:
        self.plan, self.null, self.least_rarity = plan, null, least_rarity
        self._scanner, self._screener = Scanner(plan), Screener(plan, window, null, least_rarity)

    def search(self, section: int, patches: Patches) -> Detections:
        origins = patches.origins(self.plan.needs(section), 2 * self.plan.numharm + 1)
        survivors = [
            self._scanner.scan(patches.bins, origins, tile) for tile in range(*self.plan.sections[section, :2])
        ]
        return self._screener.screen(patches.bins, origins, np.concatenate(survivors))

    def add_levels(self, found: Detections, white: WhiteSpectrum) -> None:
        rows, columns = np.nonzero(found.amplitudes)
        if not rows.size:
            return
        log_levels, level_bins = white.levels_at(
            np.rint(found.tracks[rows, 0] * (columns + 1) / self.plan.fill).astype(int)
        ).T
        found.levels[rows, columns], found.level_bins[rows, columns] = np.exp(log_levels), level_bins

    @property
    def nothing(self) -> Detections:
        return self._screener.screen(np.empty(0, np.complex64), np.zeros(1, np.int64), np.empty((0, 5)))


def _batches(plan: SearchPlan, pending: np.ndarray, ranks: int, most_sections: int) -> list[np.ndarray]:
    """Runs of neighbouring sections, to be dealt in turn so that the ranks in a round have like work."""
    size = max(1, min(most_sections, int(_ROUND_SECONDS / 2 / section_seconds(plan).max())))
    rounds = max(1, math.ceil(pending.size / (size * ranks)))
    is_apart = plan.sections[pending[1:], 0] != plan.sections[pending[:-1], 1]
    batches = []
    for run in np.split(pending, np.flatnonzero(is_apart) + 1):
        count = math.ceil(run.size * rounds * ranks / max(pending.size, 1))
        batches += np.array_split(run, max(1, min(count, run.size)))
    return [batch for batch in batches if batch.size]


class _Share:
    """One rank's batches, and its way through them."""

    def __init__(self, white: WhiteSpectrum, searcher: SectionSearcher, batches: list[np.ndarray], room: int) -> None:
        self._white, self._searcher, self._patches = white, searcher, Patches(white)
        if 8 * sum(stop - start for start, stop in self._ranges(batches)) <= room:
            self._loads = deque([batches] if batches else [])
        else:
            self._loads = deque([batch] for batch in batches)
        self._sections: deque[int] = deque()

    def _ranges(self, batches: Sequence[np.ndarray]) -> list[tuple[int, int]]:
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
        found = self._searcher.search(section, self._patches)
        self._searcher.add_levels(found, self._white)
        return section, found


def sweep(
    access: Access, white: WhiteSpectrum, searcher: SectionSearcher, ledger: Ledger, room: int, progress: Progress
) -> None:
    """Search the sections that rank 0's ledger lacks, within `room` bytes. Collective.

    The ranks meet after each round to hand in their work. A round ends by the clock, so that none waits
    long, unless the ranks hold the spectrum: then they must also meet to load each batch.
    """
    ranks, plan, seconds = access.ranks, searcher.plan, min(_ROUND_SECONDS, ledger.every)
    total = len(plan.sections)
    pending = np.delete(np.arange(total), ranks.broadcast(ledger.done))
    batches = _batches(plan, pending, ranks.size, Footprint(plan, white.chunk_bins).sections_within(room))
    share, searched = _Share(white, searcher, batches[ranks.rank :: ranks.size], room), 0
    assert white.overview is not None
    if not access.is_shared and plan.observation.kind == "series":
        with progress.step("whiten"):
            white.share_levels(ranks, white.aligned(list(plan.needs(0, total - 1).values())))
    with deferred_stop(ranks) as check_signals:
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
            owners = np.repeat(np.array(list(done), np.int64), [len(found.tracks) for found in done.values()])
            work = (list(done), owners, Detections.join([searcher.nothing, *done.values()]), white.overview.maxima)
            for sections, origins, detections, maxima in ranks.gather(work):
                ledger.add(sections, origins, detections)
                np.maximum(ledger.maxima, maxima, out=ledger.maxima)
            with ranks.together():
                ledger.save(after=ledger.every)
            check_signals()
