"""Deal a plan's sections to the ranks, and search them in rounds of bounded memory and time."""

import math
from collections.abc import Sequence

import numpy as np

from parfourier.candidates.null import NullModel
from parfourier.candidates.relatives import Detections
from parfourier.fourier.window import Window
from parfourier.native import aligned_empty
from parfourier.parallel.signals import deferred_stop, stop_is_pending
from parfourier.progress import Progress
from parfourier.searching.access import Access
from parfourier.searching.checkpoint import Ledger
from parfourier.searching.costs import Footprint, section_seconds
from parfourier.searching.plan import SearchPlan
from parfourier.searching.scan import Scanner
from parfourier.searching.screening import Screener
from parfourier.searching.whitening import WhiteSpectrum

_ROUND_SECONDS = 2.0


class Patches:
    """The whitened ranges of bins that this rank now holds, end to end in one array."""

    def __init__(self, access: Access, white: WhiteSpectrum) -> None:
        self._access, self._white = access, white
        self.bins = np.empty(0, np.complex64)
        self._starts = self._offsets = np.zeros(0, np.int64)

    def load(self, ranges: Sequence[tuple[int, int]]) -> None:
        """Hold these aligned ranges in place of the present ones; with none, keep those. Collective."""
        offsets = np.cumsum([0, *(stop - start for start, stop in ranges)])
        if offsets[-1] > self.bins.size:
            self.bins = np.empty(0, np.complex64)
            self.bins = aligned_empty(int(offsets[-1]), np.complex64)
        requests = [
            (start, self.bins[offset : offset + stop - start])
            for (start, stop), offset in zip(ranges, offsets, strict=False)
        ]
        with self._access.fetching():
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
        log_levels, level_bins = white.levels_at(
            np.rint(found.tracks[rows, 0] * (columns + 1) / self.plan.fill).astype(int)
        ).T
        found.levels[rows, columns], found.level_bins[rows, columns] = np.exp(log_levels), level_bins

    @property
    def nothing(self) -> Detections:
        return self._screener.screen(np.empty(0, np.complex64), np.zeros(1, np.int64), np.empty((0, 5)))


def _batches(plan: SearchPlan, pending: np.ndarray, ranks: int, most_sections: int, seconds: float) -> list[np.ndarray]:
    """Runs of neighbouring sections, to be dealt in turn so that the ranks in a round have like work."""
    size = max(1, min(most_sections, int(seconds / section_seconds(plan).max())))
    rounds = max(1, math.ceil(pending.size / (size * ranks)))
    is_apart = plan.sections[pending[1:], 0] != plan.sections[pending[:-1], 1]
    batches = []
    for run in np.split(pending, np.flatnonzero(is_apart) + 1):
        count = math.ceil(run.size * rounds * ranks / max(pending.size, 1))
        batches += np.array_split(run, max(1, min(count, run.size)))
    return [batch for batch in batches if batch.size]


def sweep(
    access: Access,
    white: WhiteSpectrum,
    searcher: SectionSearcher,
    ledger: Ledger,
    room: int,
    progress: Progress,
) -> None:
    """Search the sections that rank 0's ledger lacks, within `room` bytes. Collective."""
    ranks, plan = access.ranks, searcher.plan
    total = len(plan.sections)
    pending = np.delete(np.arange(total), ranks.broadcast(ledger.done))
    footprint = Footprint(plan, white.chunk_bins)
    batches = _batches(plan, pending, ranks.size, footprint.sections_within(room), min(_ROUND_SECONDS, ledger.every))
    own = batches[ranks.rank :: ranks.size]

    def ranges_of(chosen: Sequence[np.ndarray]) -> list[tuple[int, int]]:
        return white.aligned([span for batch in chosen for span in plan.needs(batch[0], batch[-1]).values()])

    everything = ranges_of(own)
    is_resident = 8 * sum(stop - start for start, stop in everything) <= room
    patches, finished = Patches(access, white), total - pending.size
    with deferred_stop(ranks) as check_signals:
        for number in range(-(-len(batches) // ranks.size)):
            batch = own[number : number + 1]
            with progress.step("whiten"):
                patches.load(ranges_of(batch) if not is_resident else [] if number else everything)
            with progress.step("search"):
                done, parts = [], []
                with ranks.together():
                    for section in batch[0].tolist() if batch else ():
                        if not stop_is_pending():
                            parts.append(searcher.search(section, patches))
                            done.append(section)
                            progress.update(min((finished + len(done) * ranks.size) / total, 1))
                    found = Detections.join([searcher.nothing, *parts])
                    searcher.add_levels(found, white)
                owners = np.repeat(np.array(done, np.int64), [len(part.tracks) for part in parts])
                assert white.overview is not None
                for sections, origins, detections, maxima in ranks.gather((done, owners, found, white.overview.maxima)):
                    ledger.add(sections, origins, detections)
                    np.maximum(ledger.maxima, maxima, out=ledger.maxima)
                finished += sum(map(len, batches[number * ranks.size : (number + 1) * ranks.size]))
                with ranks.together():
                    ledger.save(after=ledger.every)
                check_signals()
