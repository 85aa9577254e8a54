"""How one search divides each rank's --memory."""

import math
from dataclasses import dataclass

from parfourier.errors import InputError
from parfourier.events.spectrum import EventSpectrum
from parfourier.parallel.memory import format_size
from parfourier.searching.plan import SearchPlan
from parfourier.searching.templates import matched_harmonics
from parfourier.searching.workload import IN_FLIGHT_FACTOR, Footprint
from parfourier.sources import Data, Events
from parfourier.spectrum.chunks import PACKED_BYTES_PER_BIN, Chunks
from parfourier.spectrum.residual import CACHE_BYTES

# Holding more spectrum than this makes a search no faster, unless it saves traffic or transforming events.
_USUAL_SPECTRUM_BYTES = 160 << 20
# The spectrum that is worth holding for each event, since bins that are dropped must be transformed again.
_SPECTRUM_BYTES_PER_EVENT = 256
# What rank 0 needs, while it measures, for each harmonic of a detection, and once more for the detection itself.
_DETECTION_BYTES = 200
# The detections that rank 0 keeps in a short search, if they fit in a quarter of its free memory.
_USUAL_DETECTIONS = 10_000
# The detections that rank 0 keeps for each section of a long search, if they fit in a quarter of its free memory.
_DETECTIONS_PER_SECTION = 16
# The detections that rank 0 keeps however short memory is.
_MIN_DETECTIONS = 500
# The --memory that an error advises is this many times the need, so that it is enough once it has been rounded.
_ADVICE_MARGIN = 1.01


@dataclass(frozen=True)
class Allotment:
    """How each rank divides the memory that is left beside the raw spectrum or the events.

    Attributes:
        store_bytes: for its share of the whitened spectrum; 0 if each rank is to whiten what it needs for itself.
        patch_bytes: for the bins that it is searching.
        cache_bytes: for the bins that rank 0 is fitting.
        detection_bytes: for the detections that rank 0 keeps.
        max_detections: how many those can be.
        is_short: whether more memory would let it keep more detections.
    """

    store_bytes: int
    patch_bytes: int
    cache_bytes: int
    detection_bytes: int
    max_detections: int
    is_short: bool


class Budget:
    """The needs of one search on `rank_count` ranks. Refuses one that does not fit in `total_bytes` a rank.

    Attributes:
        footprint: the bytes of whitened spectrum that its sections need.
        reserve: the bytes that must be left beside a spectrum that stays in memory.
    """

    def __init__(self, plan: SearchPlan, data: Data, rank_count: int, total_bytes: int) -> None:
        self._plan = plan
        self._rank_count = rank_count
        self._total_bytes = total_bytes
        self._event_count = data.times.size if isinstance(data, Events) else 0
        self.footprint = Footprint(plan, Chunks(data.observation).size)
        self.reserve = math.ceil(self.footprint.min_bytes_held * (IN_FLIGHT_FACTOR if rank_count > 1 else 1))
        needed = self.footprint.min_bytes_held
        if isinstance(data, Events):
            needed += EventSpectrum.memory_bytes(data)
        if needed > total_bytes:
            advised = format_size(_ADVICE_MARGIN * needed)
            raise InputError(f"{data.origin}: this search needs --memory {advised} or more a rank")

    def allot(self, held_bytes: int, is_shared: bool, node_count: int) -> Allotment:
        """Divide what is left beside `held_bytes`. The ranks hold the raw spectrum between them if it `is_shared`."""
        plan = self._plan
        min_patch_bytes = self.footprint.min_bytes_held
        free = self._total_bytes - held_bytes
        store_bytes = self._store_bytes(free, is_shared, node_count)
        free -= store_bytes

        bytes_per_detection = _DETECTION_BYTES * (1 + matched_harmonics(plan.stages - 1, plan.stages))
        wanted_detections = max(_USUAL_DETECTIONS, _DETECTIONS_PER_SECTION * len(plan.sections))
        affordable_detections = min(free // 4, free - min_patch_bytes) // bytes_per_detection
        max_detections = max(min(wanted_detections, affordable_detections), _MIN_DETECTIONS)
        detection_bytes = max_detections * bytes_per_detection
        free = max(free - detection_bytes, min_patch_bytes)

        return Allotment(
            store_bytes=store_bytes,
            patch_bytes=min(self._useful_patch_bytes(store_bytes, node_count), free),
            cache_bytes=min(CACHE_BYTES, free),
            detection_bytes=detection_bytes,
            max_detections=max_detections,
            is_short=max_detections < wanted_detections,
        )

    def _store_bytes(self, free: int, is_shared: bool, node_count: int) -> int:
        """The size of each rank's share of the whitened spectrum, or 0 if that is not worth keeping."""
        chunks = Chunks(self._plan.observation)
        chunk_count = sum(len(chunks.covering(*span)) for span in self._plan.bins_read)
        chunks_per_rank = math.ceil(chunk_count / self._rank_count) + 1
        size = math.ceil(PACKED_BYTES_PER_BIN * chunks.size * chunks_per_rank)

        is_required = is_shared and self._rank_count > 1
        does_fit = size + self.reserve <= free
        # A store saves traffic between nodes, and transforming the events again for each harmonic.
        saves_much = node_count > 1 or (self._event_count > 0 and self._plan.numharm > 1)
        is_small = size <= _USUAL_SPECTRUM_BYTES / 2
        is_worthwhile = does_fit and (saves_much or is_small)
        return size if is_required or is_worthwhile else 0

    def _useful_patch_bytes(self, store_bytes: int, node_count: int) -> int:
        """The bytes of bins in hand beyond which the search would be no faster."""
        useful = max(_USUAL_SPECTRUM_BYTES - store_bytes, 2 * self.reserve)
        if not store_bytes:
            useful = max(useful, _SPECTRUM_BYTES_PER_EVENT * self._event_count)
        elif node_count > 1:
            useful = max(useful, math.ceil(2 * self.footprint.reuse * store_bytes))
        is_fetched_from_others = store_bytes > 0 and self._rank_count > 1
        for_all_sections = math.ceil(
            self.footprint.max_bytes_held * (IN_FLIGHT_FACTOR if is_fetched_from_others else 1)
        )
        return min(useful, for_all_sections)
