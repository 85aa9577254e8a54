"""The time and memory that the sections of a plan take."""

import numpy as np

from parfourier.searching.plan import SearchPlan
from parfourier.searching.templates import matched_harmonics

# Measured on one core of an AMD EPYC (Zen 4), with screening.
_SECONDS_PER_SCAN_POINT = 0.35e-9
BYTES_PER_BIN = 8
# A batch's bins and the packed ones of the next few, which are on their way, take so many times its own bytes.
IN_FLIGHT = 2.5


def section_seconds(plan: SearchPlan) -> np.ndarray:
    """A model's time to scan and screen each section."""
    per_bin = np.array([plan.geometry.cost(1 << stage) for stage in range(plan.stages)])
    bins = (plan.sections["end"] - plan.sections["first"]) * plan.tile_bins
    return bins * per_bin[plan.sections["top_stage"]] * _SECONDS_PER_SCAN_POINT


class Footprint:
    """The bytes of whitened spectrum that a rank must hold to search a run of neighbouring sections.

    Attributes:
        least, most: for one section, and for all of them.
        reuse: the bins that are read for each bin of the top harmonic, since the other harmonics need theirs.
    """

    def __init__(self, plan: SearchPlan, chunk_bins: int) -> None:
        harmonics = matched_harmonics(plan.stages - 1, plan.stages)
        self.reuse = harmonics * (harmonics + 1) / (2 * plan.numharm)
        self._per_section = BYTES_PER_BIN * plan.section_tiles * plan.tile_bins * self.reuse
        # Each harmonic's range is widened to whole chunks.
        self._edges = BYTES_PER_BIN * (harmonics * (2 * chunk_bins + plan.longest_stretch) + chunk_bins)
        highest = int(plan.sections["end"][-1]) * plan.tile_bins
        whole = max(highest, min(2 * highest, plan.observation.n_bins)) + 2 * chunk_bins + 4 * plan.longest_stretch
        self.most = int(min(BYTES_PER_BIN * whole, self._edges * plan.stages + len(plan.sections) * self._per_section))
        self.least = int(min(self.most, self._edges + self._per_section))

    def sections_within(self, size: int) -> int:
        """How many sections fit in `size` bytes."""
        return 1 << 40 if size >= self.most else max(1, int((size - self._edges) / self._per_section))
