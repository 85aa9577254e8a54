"""Deal a plan's sections to the ranks, and bring each rank the bins of its share a batch at a time.

A batch is an array of the numbers of neighbouring sections, whose bins are loaded together.
"""

import math
from collections import deque
from collections.abc import Sequence
from itertools import islice

import numpy as np

from parfourier.parallel import Ranks
from parfourier.parallel.exchange import Transfer
from parfourier.parallel.shared_array import Requests
from parfourier.searching.plan import SearchPlan
from parfourier.searching.workload import IN_FLIGHT_FACTOR, Footprint, patch_bytes
from parfourier.spectrum.chunks import PACKED_BYTES_PER_BIN
from parfourier.spectrum.packing import PackedChunk
from parfourier.spectrum.patches import Patches
from parfourier.spectrum.ranges import Range
from parfourier.spectrum.store import WhiteStore
from parfourier.spectrum.whitening import WhiteSpectrum

# The most work in one batch, unless a single section takes longer.
_BATCH_SECONDS = 1.0
# The batches that are fetched in one round, if they are of full length.
_BATCHES_PER_FETCH = 2
# The most short batches that are fetched in one round.
_MAX_BATCHES_PER_FETCH = 64
# A rank with nothing to search fetches only this share of a full batch's work, so that it can start soon.
_IDLE_FETCH_SHARE = 0.5


def _sections_per_batch(plan: SearchPlan, white: WhiteSpectrum, max_bytes: int) -> int:
    within_memory = Footprint(plan, white.chunks.size).sections_within(max_bytes)
    within_time = int(_BATCH_SECONDS / plan.section_seconds.max())
    return max(1, min(within_memory, within_time))


def _cut_into_batches(plan: SearchPlan, run: np.ndarray, count: int) -> list[np.ndarray]:
    """A run of sections as `count` batches. Each section of a coherent stage is one, as it reads hundreds of ranges."""
    return np.array_split(run, run.size if plan.narrow_stage(run[0]) else min(count, run.size))


def _slab_owners(plan: SearchPlan, sections: np.ndarray, rank_count: int) -> np.ndarray:
    """The rank that searches each of these sections, so that all have slabs of frequency that take equal times."""
    # The stages of orbits differ too much for a model to balance them, so each is a group that is dealt by itself.
    # All the other stages are group -1.
    groups = np.maximum(plan.sections["top_stage"][sections] - plan.first_orbit_stage, -1)
    owners = np.zeros(sections.size, int)
    for turn, group in enumerate(sorted(set(groups.tolist()))):
        in_group = groups == group
        seconds = plan.section_seconds[sections[in_group]]
        middles = np.cumsum(seconds) - seconds / 2
        slabs = (middles * rank_count / seconds.sum()).astype(int)
        # Every second group is dealt backwards, so that the model's errors tend to cancel.
        owners[in_group] = rank_count - 1 - slabs if turn % 2 else slabs
    return owners


def _ranges_read(plan: SearchPlan, white: WhiteSpectrum, batches: Sequence[np.ndarray]) -> list[Range]:
    """The bins, in whole chunks, that some batches read."""
    ranges: list[Range] = []
    for batch in batches:
        ranges += plan.needs(batch[0], batch[-1]).values()
    return white.aligned(ranges)


def _count_bins_read(plan: SearchPlan, white: WhiteSpectrum, batches: Sequence[np.ndarray]) -> int:
    return sum(stop - start for start, stop in _ranges_read(plan, white, batches))


class Share:
    """One rank's part of the `pending` sections. It reads and whitens their bins itself, and holds `max_bytes` at most.

    The batches are dealt in turn, so that all ranks have like work. Making one is collective.

    Attributes:
        patches: the bins of the section that `next_section` last gave.
    """

    def __init__(self, ranks: Ranks, plan: SearchPlan, white: WhiteSpectrum, pending: np.ndarray, max_bytes: int):
        self._plan = plan
        self._white = white
        self.patches = Patches(white)
        # The sections whose bins are in the patches, and that are still to be searched.
        self._loaded: deque[int] = deque()
        # What can be loaded without another meeting. The batches of one entry are loaded together.
        self._ready: deque[list[np.ndarray]] = deque()
        self._deal(ranks, pending, max_bytes)

    def _deal(self, ranks: Ranks, pending: np.ndarray, max_bytes: int) -> None:
        """Take this rank's batches. Collective."""
        plan = self._plan
        batch_size = ranks.decide(lambda: _sections_per_batch(plan, self._white, max_bytes))
        batches_per_rank = math.ceil(pending.size / (batch_size * ranks.size))
        all_batches = []
        for run in plan.runs_of(pending):
            count = math.ceil(run.size * batches_per_rank * ranks.size / pending.size)
            all_batches += _cut_into_batches(plan, run, count)
        batches = all_batches[ranks.rank :: ranks.size]
        all_fit = patch_bytes(plan) * _count_bins_read(plan, self._white, batches) <= max_bytes
        if batches and all_fit:
            self._ready.append(batches)
        else:
            self._ready.extend([batch] for batch in batches)

    def _fill(self, requests: Requests) -> None:
        """Write the whitened bins that the patches ask for."""
        self._white.fetch_rounded(requests)

    @property
    def is_ready(self) -> bool:
        """Whether there is a section that can be searched without another meeting."""
        return bool(self._loaded or self._ready)

    @property
    def remains(self) -> bool:
        """Whether there is any section left."""
        return self.is_ready

    def start_fetch(self) -> Transfer:
        """Ask for any bins that must come from other ranks before the next round. Collective."""
        return Transfer(None, [], [])

    def next_section(self) -> int:
        """The number of the next section, with its bins in the patches."""
        if not self._loaded:
            batches = self._ready.popleft()
            self.patches.load(_ranges_read(self._plan, self._white, batches), self._fill)
            for batch in batches:
                self._loaded.extend(batch.tolist())
        return self._loaded.popleft()


class StoredShare(Share):
    """A share whose bins come from the ranks' store. The next batches' bins travel while the present ones are searched.

    A rank takes one slab of frequency. Its own bins are then among those that it needs, and the ranges of
    its harmonics overlap most.
    """

    def __init__(
        self,
        ranks: Ranks,
        plan: SearchPlan,
        white: WhiteSpectrum,
        pending: np.ndarray,
        max_bytes: int,
        store: WhiteStore,
    ):
        self._store = store
        self._is_alone = ranks.size == 1
        # Other ranks' chunks that have been fetched, by their numbers.
        self._fetched: dict[int, PackedChunk] = {}
        # The batches whose bins have not been asked for.
        self._waiting: deque[np.ndarray] = deque()
        # The batches whose bins are on their way.
        self._coming: list[np.ndarray] = []
        super().__init__(ranks, plan, white, pending, max_bytes)

    def _deal(self, ranks: Ranks, pending: np.ndarray, max_bytes: int) -> None:
        plan = self._plan
        owners = ranks.decide(lambda: _slab_owners(plan, pending, ranks.size))
        runs = plan.runs_of(pending[owners == ranks.rank])
        batch_bytes = max_bytes if self._is_alone else int(max_bytes / IN_FLIGHT_FACTOR)
        batch_size = _sections_per_batch(plan, self._white, batch_bytes)
        for run in runs:
            self._waiting.extend(_cut_into_batches(plan, run, math.ceil(run.size / batch_size)))
        packed_bytes = PACKED_BYTES_PER_BIN * _count_bins_read(plan, self._white, runs)
        self._keeps_all_chunks = packed_bytes <= max_bytes - batch_bytes

    def _fill(self, requests: Requests) -> None:
        white = self._white
        store = self._store
        for start, bins in requests:
            # A range may run off either end of the spectrum.
            bins[: max(-start, 0)] = 0
            bins[max(white.chunks.n_bins - start, 0) :] = 0
            for chunk, chunk_bins in white.chunks_in(start, bins):
                packed = store.own_chunk(chunk) if store.is_own(chunk) else self._fetched[chunk]
                white.unpack(chunk, packed, chunk_bins)

    @property
    def remains(self) -> bool:
        return self.is_ready or bool(self._coming or self._waiting)

    def _foreign_chunks(self, batches: Sequence[np.ndarray]) -> set[int]:
        """The chunks that some batches read and that other ranks hold."""
        if self._is_alone:
            return set()
        chunks = self._white.chunks.holding(_ranges_read(self._plan, self._white, batches))
        return {chunk for chunk in chunks.tolist() if not self._store.is_own(chunk)}

    def _batches_to_fetch(self) -> int:
        """How many of the waiting batches to ask for in this round."""
        if self._is_alone:
            return len(self._waiting)
        if self.is_ready:
            # No more than two rounds' batches are held at once.
            count = min(_BATCHES_PER_FETCH, 2 * _BATCHES_PER_FETCH - len(self._ready))
            wanted_seconds = _BATCH_SECONDS * _BATCHES_PER_FETCH
        else:
            # With nothing to search meanwhile, the least that will do is fetched.
            count = 1
            wanted_seconds = _BATCH_SECONDS * _IDLE_FETCH_SHARE
        if self._keeps_all_chunks:
            # Memory is no limit, so short batches count for the time that they take.
            next_batches = islice(self._waiting, _MAX_BATCHES_PER_FETCH)
            seconds = np.cumsum([self._plan.section_seconds[batch].sum() for batch in next_batches])
            count = max(count, int(np.searchsorted(seconds, wanted_seconds)))
        return min(count, len(self._waiting))

    def start_fetch(self) -> Transfer:
        # The batches that were asked for in the last round have now come.
        self._ready.extend([batch] for batch in self._coming)
        self._coming = [self._waiting.popleft() for _ in range(self._batches_to_fetch())]
        wanted = self._foreign_chunks(self._coming)
        if not self._keeps_all_chunks:
            needed = wanted | self._foreign_chunks([batch for (batch,) in self._ready])
            self._fetched = {chunk: packed for chunk, packed in self._fetched.items() if chunk in needed}
        arriving, transfer = self._store.start_fetch(wanted - self._fetched.keys())
        self._fetched |= arriving
        return transfer
