"""The memory that the sections of a plan take."""

import numpy as np

from parfourier.searching.plan import ORBIT_SECTION_BINS, SearchPlan
from parfourier.searching.templates import matched_harmonics
from parfourier.spectrum.ranges import merge_ranges

BYTES_PER_BIN = 8
# A batch's bins and the packed ones of the next few, which are on their way, take so many times its own bytes.
IN_FLIGHT = 2.5


def patch_bytes(plan: SearchPlan) -> int:
    """The bytes for each bin that is being searched. With no drift, two powers are held beside it."""
    return BYTES_PER_BIN + 4 * plan.geometry.is_steady


class Footprint:
    """The bytes of whitened spectrum that a rank must hold to search a run of neighbouring sections.

    Attributes:
        least, most: for one section, and for all of them.
        reuse: the bins that are read for each bin of the top harmonic, since the other harmonics need theirs.
    """

    def __init__(self, plan: SearchPlan, chunk_bins: int) -> None:
        per_bin = patch_bytes(plan)
        harmonics = matched_harmonics(plan.stages - 1, plan.stages)
        self.reuse = harmonics * (harmonics + 1) / (2 * plan.numharm)
        self._per_section = per_bin * plan.section_tiles * plan.tile_bins * self.reuse
        # Each harmonic's range is widened to whole chunks.
        self._edges = per_bin * (harmonics * (2 * chunk_bins + plan.longest_stretch) + chunk_bins)
        highest = int(plan.scan_sections["end"][-1]) * plan.tile_bins
        whole = max(highest, min(2 * highest, plan.observation.n_bins)) + 2 * chunk_bins + 4 * plan.longest_stretch
        self.most = int(min(per_bin * whole, self._edges * plan.stages + len(plan.scan_sections) * self._per_section))
        self.least = int(min(self.most, self._edges + self._per_section))
        for stage in plan.narrow:
            # Its last section's harmonics lie furthest apart. It is loaded by itself.
            last = int(np.flatnonzero(plan.sections["top_stage"] == plan.stages + plan.narrow.index(stage))[-1])
            ranges = [
                span
                for own in (max(last - 1, 0), last)
                for span in plan.needs(own).values()
                if plan.narrow_stage(own) is stage
            ]
            chunks = merge_ranges((start // chunk_bins, stop // chunk_bins + 2) for start, stop in ranges)
            self.least = max(self.least, per_bin * chunk_bins * sum(end - first for first, end in chunks))
        if plan.orbits:
            beside = max(2 * (stage.beside + chunk_bins) + stage.plane_bytes // per_bin for stage in plan.orbits)
            longest = max(ORBIT_SECTION_BINS, *(stage.tile_bins for stage in plan.orbits))
            self._edges, self._per_section = (
                max(self._edges, per_bin * beside),
                max(self._per_section, per_bin * longest),
            )
            self.least = max(self.least, per_bin * (beside + longest))
            self.most += per_bin * beside
        self.most = max(self.most, self.least)

    def sections_within(self, size: int) -> int:
        """How many sections fit in `size` bytes."""
        return 1 << 40 if size >= self.most else max(1, int((size - self._edges) / self._per_section))
