"""The memory that the sections of a plan take."""

import numpy as np

from parfourier.searching.plan import MAX_ORBIT_SECTION_BINS, SearchPlan
from parfourier.searching.templates import matched_harmonics
from parfourier.spectrum.ranges import Range, merge_ranges

# A whitened bin is one complex64.
BYTES_PER_BIN = 8
# With no drift, two 16-bit powers are held beside each bin.
_POWER_BYTES_PER_BIN = 4
# A batch's bins and the packed ones of the next few, which are on their way, take this many times the batch's bytes.
IN_FLIGHT_FACTOR = 2.5
# More sections than any plan has.
_ALL_SECTIONS = 1 << 40


def patch_bytes(plan: SearchPlan) -> int:
    """The bytes for each bin that is being searched."""
    return BYTES_PER_BIN + _POWER_BYTES_PER_BIN if plan.geometry.is_steady else BYTES_PER_BIN


def _all_scanned_bins(plan: SearchPlan, chunk_bins: int) -> int:
    """A bound on the bins that the scan and screening read: all from 0 to the highest harmonic that is matched."""
    highest_summed = int(plan.scan_sections["end"][-1]) * plan.tile_bins
    highest_matched = max(highest_summed, min(2 * highest_summed, plan.observation.n_bins))
    return highest_matched + 2 * chunk_bins + 4 * plan.longest_stretch


def _narrow_section_bins(plan: SearchPlan, stage_number: int, chunk_bins: int) -> int:
    """The most bins that one section of a coherent stage loads. Its last sections' harmonics lie furthest apart."""
    ranges: list[Range] = []
    for section in np.flatnonzero(plan.sections["top_stage"] == stage_number)[-2:].tolist():
        ranges += plan.needs(section).values()
    chunks = merge_ranges((start // chunk_bins, stop // chunk_bins + 2) for start, stop in ranges)
    return chunk_bins * sum(end - first for first, end in chunks)


class Footprint:
    """The bytes of whitened spectrum that a rank must hold to search a run of neighbouring sections.

    Attributes:
        min_bytes_held: the bytes for one section.
        max_bytes_held: the bytes for all the sections.
        reuse: the bins that are read for each bin of the top harmonic, since the other harmonics need theirs.
    """

    def __init__(self, plan: SearchPlan, chunk_bins: int) -> None:
        bin_bytes = patch_bytes(plan)
        harmonics = matched_harmonics(plan.stages - 1, plan.stages)
        self.reuse = harmonics * (harmonics + 1) / (2 * plan.numharm)
        # What each section adds to a run.
        self._section_bytes = bin_bytes * plan.section_tiles * plan.tile_bins * self.reuse
        # What a run takes at its ends, where each harmonic's range is widened by a margin and to whole chunks.
        self._edge_bytes = bin_bytes * (harmonics * (2 * chunk_bins + plan.longest_stretch) + chunk_bins)
        as_runs = self._edge_bytes * plan.stages + len(plan.scan_sections) * self._section_bytes
        self.max_bytes_held = int(min(bin_bytes * _all_scanned_bins(plan, chunk_bins), as_runs))
        self.min_bytes_held = int(min(self.max_bytes_held, self._edge_bytes + self._section_bytes))
        # Each section of a coherent stage is loaded by itself.
        for number in range(plan.stages, plan.first_orbit_stage):
            self.min_bytes_held = max(self.min_bytes_held, bin_bytes * _narrow_section_bins(plan, number, chunk_bins))
        if plan.orbits:
            self._allow_for_orbits(plan, chunk_bins, bin_bytes)
        self.max_bytes_held = max(self.max_bytes_held, self.min_bytes_held)

    def _allow_for_orbits(self, plan: SearchPlan, chunk_bins: int, bin_bytes: int) -> None:
        """Make room for the sections of orbits. A tile's plane is counted with its edges, since only one is held."""
        edge_bins = max(2 * (stage.margin_bins + chunk_bins) + stage.plane_bytes // bin_bytes for stage in plan.orbits)
        section_bins = max(MAX_ORBIT_SECTION_BINS, *(stage.tile_bins for stage in plan.orbits))
        self._edge_bytes = max(self._edge_bytes, bin_bytes * edge_bins)
        self._section_bytes = max(self._section_bytes, bin_bytes * section_bins)
        self.min_bytes_held = max(self.min_bytes_held, bin_bytes * (edge_bins + section_bins))
        self.max_bytes_held += bin_bytes * edge_bins

    def sections_within(self, max_bytes: int) -> int:
        """How many neighbouring sections fit in `max_bytes`, and at least one."""
        if max_bytes >= self.max_bytes_held:
            return _ALL_SECTIONS
        return max(1, int((max_bytes - self._edge_bytes) / self._section_bytes))
