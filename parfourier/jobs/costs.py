"""A model of the memory and time that a search takes."""

import numpy as np

from parfourier.searching.null import matched_harmonics
from parfourier.searching.plan import SearchPlan
from parfourier.sources import Data, Events, Series

# Measured on one core of an AMD EPYC (Zen 3) with AVX2; see docs/performance.md.
_SECONDS_PER_SCAN_POINT = 0.72e-9
_SECONDS_PER_BIN_READ = 2e-9
_SECONDS_PER_EVENT_BIN, _SECONDS_PER_EVENT = 30e-9, 40e-9
_SECONDS_PER_SAMPLE = 10e-9
_USUAL_ROOM = 160 << 20


def section_seconds(plan: SearchPlan) -> np.ndarray:
    """The time to scan and screen each section."""
    per_bin = np.array([plan.geometry.cost(1 << stage) for stage in range(plan.stages)])
    bins = (plan.sections[:, 1] - plan.sections[:, 0]) * plan.tile_bins
    return bins * per_bin[plan.sections[:, 2]] * _SECONDS_PER_SCAN_POINT


class Footprint:
    """The bytes of whitened spectrum that a run of neighbouring sections needs at most."""

    def __init__(self, plan: SearchPlan, chunk_bins: int) -> None:
        stretches = matched_harmonics(plan.stages - 1, plan.stages)
        self.reuse = stretches * (stretches + 1) / (2 * plan.numharm)
        self._per_section = 8 * plan.section_tiles * plan.tile_bins * self.reuse
        self._edges = 8 * (stretches * (2 * chunk_bins + plan.longest_stretch) + chunk_bins)
        highest = int(plan.sections[-1, 1]) * plan.tile_bins
        self._whole = 8 * (
            max(highest, min(2 * highest, plan.observation.n_bins)) + 2 * chunk_bins + 4 * plan.longest_stretch
        )
        self.most = int(min(self._whole, self._edges * plan.stages + len(plan.sections) * self._per_section))
        self.least = int(min(self.most, self._edges + self._per_section))

    def sections_within(self, room: int) -> int:
        return 1 << 40 if room >= self.most else max(1, int((room - self._edges) / self._per_section))

    def room(self, data: Data, available: int) -> int:
        """How much of the available memory to use. More would be no faster, unless there are many events."""
        wanted = max(_USUAL_ROOM, 2 * self.least, 256 * data.times.size if isinstance(data, Events) else 0)
        return min(wanted, available, self.most)


def core_seconds(plan: SearchPlan, data: Data, footprint: Footprint, room: int) -> float:
    """The whole search on one core, for data with few bright signals."""
    bins = int(np.sum(plan.sections[:, 1] - plan.sections[:, 0])) * plan.tile_bins
    read = footprint.most / 8 if room >= footprint.most else bins * footprint.reuse
    seconds = float(section_seconds(plan).sum()) + read * _SECONDS_PER_BIN_READ
    if isinstance(data, Events):
        seconds += read * (_SECONDS_PER_EVENT_BIN + _SECONDS_PER_EVENT * max(data.times.size / (1 << 22), 0.4))
    return seconds + (data.observation.n_samples * _SECONDS_PER_SAMPLE if isinstance(data, Series) else 0)
