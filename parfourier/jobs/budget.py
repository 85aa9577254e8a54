"""How one search divides each rank's --memory."""

import math
from dataclasses import dataclass

from parfourier.errors import InputError
from parfourier.events.spectrum import EventSpectrum
from parfourier.parallel.memory import format_size
from parfourier.searching.plan import SearchPlan
from parfourier.searching.templates import matched_harmonics
from parfourier.searching.workload import IN_FLIGHT, Footprint
from parfourier.sources import Data, Events
from parfourier.spectrum.chunks import PACKED_BYTES_PER_BIN, Chunks
from parfourier.spectrum.residual import CACHE_BYTES

# Holding more bytes of spectrum than this makes a search no faster, unless it saves traffic or transforming events.
_USUAL_BYTES, _BYTES_PER_EVENT = 160 << 20, 256
# While it measures, rank 0 takes so many bytes for each harmonic of a detection, and as much again for the whole.
_DETECTION_BYTES = 200
# It keeps this many detections, or so many for each section, if they fit in a quarter of the memory. At least the last.
_USUAL_DETECTIONS, _DETECTIONS_A_SECTION, _FEWEST_DETECTIONS = 10_000, 16, 500


@dataclass(frozen=True)
class Allotment:
    """Bytes a rank, beside the raw spectrum or the events.

    Attributes:
        store: for its share of the whitened spectrum; 0 if each rank is to whiten what it needs for itself.
        patches: for the bins that it is searching.
        cache, detections: for the bins that rank 0 is fitting, and for the `most_detections` that it keeps.
        is_short: whether more memory would let it keep more detections.
    """

    store: int
    patches: int
    cache: int
    detections: int
    most_detections: int
    is_short: bool


class Budget:
    """The needs of one search on so many `ranks`. Refuses one that does not fit in `total` bytes a rank.

    Attributes:
        reserve: what must be left beside a spectrum that stays in memory.
    """

    def __init__(self, plan: SearchPlan, data: Data, ranks: int, total: int) -> None:
        self._plan, self._data, self._ranks, self._total = plan, data, ranks, total
        self.footprint = footprint = Footprint(plan, Chunks(data.observation).size)
        self.reserve = math.ceil(footprint.least * (IN_FLIGHT if ranks > 1 else 1))
        if (needed := footprint.least + (EventSpectrum.bytes_held(data) if isinstance(data, Events) else 0)) > total:
            raise InputError(f"{data.origin}: this search needs --memory {format_size(1.01 * needed)} or more a rank")

    def _store_bytes(self) -> int:
        chunks = Chunks(self._plan.observation)
        count = sum(len(chunks.covering(*span)) for span in self._plan.bins_read)
        return math.ceil(PACKED_BYTES_PER_BIN * chunks.size * (math.ceil(count / self._ranks) + 1))

    def allot(self, held: int, is_shared: bool, nodes: int) -> Allotment:
        """Divide what is left beside the `held` bytes. The ranks hold the raw spectrum if it `is_shared`."""
        plan, free, store = self._plan, self._total - held, self._store_bytes()
        events = self._data.times.size if isinstance(self._data, Events) else 0
        saves_much = nodes > 1 or (events > 0 and plan.numharm > 1)
        is_worthwhile = store + self.reserve <= free and (saves_much or store <= _USUAL_BYTES / 2)
        store *= is_worthwhile or (is_shared and self._ranks > 1)
        free -= store
        each = _DETECTION_BYTES * (1 + matched_harmonics(plan.stages - 1, plan.stages))
        wanted = max(_USUAL_DETECTIONS, _DETECTIONS_A_SECTION * len(plan.sections))
        count = max(min(wanted, min(free // 4, free - self.footprint.least) // each), _FEWEST_DETECTIONS)
        free = max(free - count * each, self.footprint.least)
        useful = max(_USUAL_BYTES - store, 2 * self.reserve, _BYTES_PER_EVENT * events * (not store))
        if store and nodes > 1:
            useful = max(useful, math.ceil(2 * self.footprint.reuse * store))
        patches = min(useful, free, math.ceil(self.footprint.most * (IN_FLIGHT if store and self._ranks > 1 else 1)))
        return Allotment(store, patches, min(CACHE_BYTES, free), count * each, count, count < wanted)
