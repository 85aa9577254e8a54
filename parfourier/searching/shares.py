"""Deal a plan's sections to the ranks, and bring each rank the bins of its share a batch at a time."""

import math
from collections import deque
from collections.abc import Sequence
from itertools import islice

import numpy as np

from parfourier.parallel import Ranks
from parfourier.parallel.exchange import Transfer
from parfourier.parallel.shared_array import Requests
from parfourier.searching.plan import SearchPlan
from parfourier.searching.workload import IN_FLIGHT, Footprint, patch_bytes
from parfourier.spectrum.chunks import PACKED_BYTES_PER_BIN
from parfourier.spectrum.packing import PackedChunk
from parfourier.spectrum.patches import Patches
from parfourier.spectrum.ranges import Range
from parfourier.spectrum.store import WhiteStore
from parfourier.spectrum.whitening import WhiteSpectrum

# A batch is at most so many seconds of work, and so many batches are fetched in one round, or more short ones.
_BATCH_SECONDS, _FETCHED_AT_ONCE, _MOST_AT_ONCE = 1.0, 2, 64


def _batch_sections(plan: SearchPlan, white: WhiteSpectrum, most_bytes: int) -> int:
    fitting = Footprint(plan, white.chunks.size).sections_within(most_bytes)
    return max(1, min(fitting, int(_BATCH_SECONDS / plan.section_seconds.max())))


def _cut(plan: SearchPlan, run: np.ndarray, count: int) -> list[np.ndarray]:
    """A run as so many batches. Each section of a coherent stage is one, since it reads hundreds of ranges."""
    return np.array_split(run, run.size if plan.narrow_stage(run[0]) else min(count, run.size))


def _slab_owners(plan: SearchPlan, sections: np.ndarray, rank_count: int) -> np.ndarray:
    """The rank that searches each of these sections, so that all have slabs of frequency that take equal times."""
    # The stages of orbits differ too much for a model to balance them, so each rank takes a slab of every one.
    groups = np.maximum(plan.sections["top_stage"][sections] - plan.stages - len(plan.narrow), -1)
    owners = np.zeros(sections.size, int)
    for turn, group in enumerate(sorted(set(groups.tolist()))):
        seconds = plan.section_seconds[sections[groups == group]]
        middles = np.cumsum(seconds) - seconds / 2
        slabs = (middles * rank_count / seconds.sum()).astype(int)
        owners[groups == group] = rank_count - 1 - slabs if turn % 2 else slabs
    return owners


def ranges_of(plan: SearchPlan, white: WhiteSpectrum, batches: Sequence[np.ndarray]) -> list[Range]:
    """The whole chunks that some runs of neighbouring sections read."""
    return white.aligned([span for batch in batches for span in plan.needs(batch[0], batch[-1]).values()])


class Share:
    """One rank's sections, whose bins it reads and whitens itself, holding at most `most_bytes` of them.

    The batches are dealt in turn, so that all ranks have like work.

    Attributes:
        patches: the bins of the section that `next_section` last gave.
    """

    def __init__(self, ranks: Ranks, plan: SearchPlan, white: WhiteSpectrum, pending: np.ndarray, most_bytes: int):
        self._plan, self._white, self.patches = plan, white, Patches(white)
        self._sections: deque[int] = deque()
        self._ready: deque[list[np.ndarray]] = deque()
        self._deal(ranks, pending, most_bytes)

    def _deal(self, ranks: Ranks, pending: np.ndarray, most_bytes: int) -> None:
        plan, white = self._plan, self._white
        batch_size = ranks.decide(lambda: _batch_sections(plan, white, most_bytes))
        rounds = math.ceil(pending.size / (batch_size * ranks.size))
        batches = [
            batch
            for run in plan.runs_of(pending)
            for batch in _cut(plan, run, math.ceil(run.size * rounds * ranks.size / pending.size))
        ][ranks.rank :: ranks.size]
        all_fit = patch_bytes(plan) * sum(stop - start for start, stop in ranges_of(plan, white, batches)) <= most_bytes
        self._ready.extend([batches] if all_fit and batches else ([batch] for batch in batches))

    def _fill(self, requests: Requests) -> None:
        self._white.fetch_rounded(requests)

    @property
    def is_ready(self) -> bool:
        """Whether there is a section that can be searched without another meeting."""
        return bool(self._sections or self._ready)

    @property
    def remains(self) -> bool:
        """Whether there is any section left."""
        return self.is_ready

    def start_fetch(self) -> Transfer:
        """Ask for any bins that must come from other ranks before the next round. Collective."""
        return Transfer(None, [], [])

    def next_section(self) -> int:
        """The number of the next section, with its bins in the patches."""
        if not self._sections:
            batches = self._ready.popleft()
            self.patches.load(ranges_of(self._plan, self._white, batches), self._fill)
            self._sections.extend(section for batch in batches for section in batch.tolist())
        return self._sections.popleft()


class StoredShare(Share):
    """The same from a store. The next batches' bins travel while the present ones are searched.

    A rank takes one slab of frequency. Its own bins are then among those that it needs, and the ranges of
    its harmonics overlap most.
    """

    def __init__(
        self,
        ranks: Ranks,
        plan: SearchPlan,
        white: WhiteSpectrum,
        pending: np.ndarray,
        most_bytes: int,
        store: WhiteStore,
    ):
        self._store, self._is_alone = store, ranks.size == 1
        self._held: dict[int, PackedChunk] = {}
        self._waiting: deque[np.ndarray] = deque()
        self._coming: list[np.ndarray] = []
        super().__init__(ranks, plan, white, pending, most_bytes)

    def _deal(self, ranks: Ranks, pending: np.ndarray, most_bytes: int) -> None:
        plan, white = self._plan, self._white
        owners = ranks.decide(lambda: _slab_owners(plan, pending, ranks.size))
        runs = plan.runs_of(pending[owners == ranks.rank])
        batch_bytes = most_bytes if ranks.size == 1 else int(most_bytes / IN_FLIGHT)
        size = _batch_sections(plan, white, batch_bytes)
        self._waiting.extend(batch for run in runs for batch in _cut(plan, run, math.ceil(run.size / size)))
        needed = PACKED_BYTES_PER_BIN * sum(stop - start for start, stop in ranges_of(plan, white, runs))
        self._keeps_all = needed <= most_bytes - batch_bytes

    def _fill(self, requests: Requests) -> None:
        white, store = self._white, self._store
        for start, bins in requests:
            bins[: max(-start, 0)] = bins[max(white.chunks.n_bins - start, 0) :] = 0
            for chunk, part in white.chunks_in(start, bins):
                white.unpack(chunk, store.own_chunk(chunk) if store.is_own(chunk) else self._held[chunk], part)

    @property
    def remains(self) -> bool:
        return self.is_ready or bool(self._coming or self._waiting)

    def _foreign_chunks(self, batches: Sequence[np.ndarray]) -> set[int]:
        if self._is_alone:
            return set()
        chunks = self._white.chunks.holding(ranges_of(self._plan, self._white, batches))
        return {chunk for chunk in chunks.tolist() if not self._store.is_own(chunk)}

    def start_fetch(self) -> Transfer:
        self._ready.extend([batch] for batch in self._coming)
        # With nothing to search meanwhile, the least that will do is fetched. A lone rank has nothing to wait for.
        count = min(_FETCHED_AT_ONCE, 2 * _FETCHED_AT_ONCE - len(self._ready)) if self.is_ready else 1
        count = len(self._waiting) if self._is_alone else count
        if self._keeps_all:
            # Memory is no limit, so short batches count for what they take.
            seconds = np.cumsum(
                [self._plan.section_seconds[batch].sum() for batch in islice(self._waiting, _MOST_AT_ONCE)]
            )
            count = max(
                count, int(np.searchsorted(seconds, _BATCH_SECONDS * (_FETCHED_AT_ONCE if self.is_ready else 0.5)))
            )
        self._coming = [self._waiting.popleft() for _ in range(min(count, len(self._waiting)))]
        wanted = self._foreign_chunks(self._coming)
        if not self._keeps_all:
            needed = wanted | self._foreign_chunks([batch for (batch,) in self._ready])
            self._held = {chunk: packed for chunk, packed in self._held.items() if chunk in needed}
        fetched, transfer = self._store.start_fetch(wanted - self._held.keys())
        self._held |= fetched
        return transfer
