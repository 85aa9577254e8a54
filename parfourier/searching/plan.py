"""What a search covers and how it is cut up. Nothing here depends on the number of ranks."""

import copy
import math
from functools import cached_property

import numpy as np

from parfourier.errors import InputError
from parfourier.fourier.track import Box, Track
from parfourier.observation import Observation
from parfourier.parallel.agreement import digest_of
from parfourier.searching import calibration
from parfourier.searching.grid import choose_geometry
from parfourier.searching.kernels.constants import CELL_BINS, FULL_MARGIN_BINS, LANES
from parfourier.searching.narrow_plan import (
    MAX_SUMMED_HARMONICS,
    SUMMED_BESIDE_COHERENT,
    NarrowStage,
    asked_stages,
    dip_stages,
    extra_stages,
)
from parfourier.searching.needs import Needs, narrow_needs, orbit_needs, scan_needs
from parfourier.searching.null import Volume
from parfourier.searching.options import SearchOptions
from parfourier.searching.orbits.plan import OrbitStage, orbit_stages
from parfourier.searching.thresholds import scan_thresholds
from parfourier.spectrum.ranges import Range, merge_ranges, r_range

# The widest template, which is set by the longest of the short FFTs.
_MAX_TEMPLATE_BINS = 12000
# The highest bin that is searched. Beyond it a float64 loses fractions of a bin.
_MAX_BIN = 1 << 46
# The most sections in a run of tiles. A longer list of them would fill the memory.
_MAX_SECTIONS = 1 << 24
# A section is cut to about this many FFT points of work, which take 0.1 s.
_SECTION_POINTS = 2.5e8
# A section is cut to read no more than about this many bins.
_MAX_SECTION_BINS = 1 << 21
# The most bins that a section of orbits searches, unless one tile has more.
MAX_ORBIT_SECTION_BINS = 1 << 17
# With less good time than this fraction, the window's aliases rival the signal.
_ALIASED_EXPOSURE = 0.6
# The furthest that screening can move a harmonic, in r, from the survivor that it started at.
_MAX_SCREENING_MOVE_BINS = 16
# The time of one FFT point of the scan, with screening. Measured on one core of an AMD EPYC (Zen 4).
_SECONDS_PER_SCAN_POINT = 0.35e-9
# A search for at least this many harmonics gets coherent stages without asking for them.
_MIN_NUMHARM_FOR_EXTRAS = 8
# The ranges of bins are remembered for this many sections, so that the next input of one shape finds them ready.
_MAX_KEPT_NEEDS = 1000
# A run of tiles [first, end), and the highest stage that covers any of it. The coherent stages are numbered after
# those that sum powers, and then come the stages of orbits. Each of these later stages has its own tiles.
SECTION = np.dtype([("first", "i8"), ("end", "i8"), ("top_stage", "i8")])


def _cut_into_sections(first: int, end: int, section_tiles: int) -> np.ndarray:
    """SECTION rows for the tiles [first, end), with their `top_stage` left at 0."""
    starts = np.arange(first, end, section_tiles)
    sections = np.zeros(starts.size, SECTION)
    sections["first"] = starts
    sections["end"] = np.minimum(starts + section_tiles, end)
    return sections


def _narrow_section_tiles(stage: NarrowStage) -> int:
    """The tiles in each section of a coherent stage."""
    tiles = _SECTION_POINTS * _SECONDS_PER_SCAN_POINT / stage.tile_seconds
    # Where all the harmonics lie in few bins, a section reads no more than those however long it is.
    if stage.harmonics * stage.box.high.r / stage.fill > _MAX_SECTION_BINS:
        tiles = min(tiles, _MAX_SECTION_BINS / (stage.harmonics * stage.stretch_bins(stage.harmonics)))
    return max(int(tiles), 1)


def _orbit_section_tiles(stage: OrbitStage) -> int:
    """The tiles in each section of a stage of orbits."""
    section_seconds = _SECTION_POINTS * _SECONDS_PER_SCAN_POINT
    tiles = min(section_seconds * stage.tile_count / stage.seconds, MAX_ORBIT_SECTION_BINS / stage.tile_bins)
    return max(int(tiles), 1)


class SearchPlan:
    """The stages of one search, and its sections: runs of tiles that are the unit of work and of checkpoints.

    Stage s sums 2**s harmonics. The scan goes through the spectrum by the frequency of the top one, so that
    all stages share the same tiles. r counts cycles in the observation's duration; a bin counts cycles in
    its span, padding included.

    Attributes:
        stages, numharm: how many stages sum powers, and the harmonics that the last one sums.
        boxes: each stage's bounds on the fundamental's r, z and w.
        covered: each stage's range of bins of its top harmonic.
        axes: which of r, z and w (0, 1, 2) are searched, and so fitted.
        tile_bins, section_tiles: the bins in a tile of the scan, and the tiles in a section of it.
        narrow, orbits: the coherent stages, and the stages of orbits.
    """

    def __init__(self, observation: Observation, options: SearchOptions) -> None:
        self.observation = observation
        self.options = options
        self.fill = observation.fill
        self.nyquist = observation.nyquist_r
        self._needs: dict[tuple[int, int | None], Needs] = {}
        low, high = r_range(observation, options.fmin, options.fmax)
        self.zmax = options.zmax_for(observation)
        self._check_template_width()

        self.boxes = self._stage_boxes(low, high)
        self.stages = len(self.boxes)
        self.numharm = 1 << (self.stages - 1)
        self.covered = [self._top_harmonic_bins(stage) for stage in range(self.stages)]
        if max(stop for _, stop in self.covered) > _MAX_BIN:
            raise InputError(f"{observation.name}: --fmax lies beyond bin 2^46. Lower it, or search a shorter span.")
        self.axes = self._searched_axes()

        has_aliases = observation.exposure < _ALIASED_EXPOSURE * observation.duration
        self.geometry = choose_geometry(self.zmax, options.wmax, self.numharm, self.fill, has_aliases)
        self.tile_bins = LANES * self.geometry.lane_bins
        self.section_tiles = self._scan_section_tiles()

        self.narrow = self._narrow_stages()
        self.orbits: tuple[OrbitStage, ...] = ()
        if options.orbit_period and options.orbit_radius:
            self.orbits = orbit_stages(observation, (low, high), options.orbit_period, options.orbit_radius)

    def _check_template_width(self) -> None:
        width = (self.zmax + self.options.wmax / 5 + 2 * FULL_MARGIN_BINS) / self.fill
        if width > _MAX_TEMPLATE_BINS:
            raise InputError(
                f"{self.observation.name}: padded {1 / self.fill:.3g}-fold, templates would span over "
                f"{_MAX_TEMPLATE_BINS} bins. Pad less, or lower --zmax and --wmax."
            )

    def _stage_boxes(self, low_r: float, high_r: float) -> tuple[Box, ...]:
        """The bounds of each stage that sums powers. zmax, wmax and the Nyquist frequency bound its top harmonic."""
        max_summed = self.options.numharm if self.options.numharm <= MAX_SUMMED_HARMONICS else SUMMED_BESIDE_COHERENT
        boxes = []
        for stage in range(max_summed.bit_length()):
            summed = 1 << stage
            max_r = self.nyquist / summed
            z = self.zmax / summed
            w = self.options.wmax / summed
            if low_r < max_r:
                boxes.append(Box(Track(low_r, -z, -w), Track(min(high_r, max_r), z, w)))
        return tuple(boxes)

    def _top_harmonic_bins(self, stage: int) -> Range:
        low, high = self.boxes[stage]
        summed = 1 << stage
        return math.floor(low.r * summed / self.fill), math.ceil(high.r * summed / self.fill) + 1

    def _searched_axes(self) -> tuple[int, ...]:
        if self.options.wmax:
            return (0, 1, 2)
        return (0, 1) if self.zmax else (0,)

    def _scan_section_tiles(self) -> int:
        tiles = _SECTION_POINTS / (self.tile_bins * self.geometry.cost(self.numharm))
        # Where the whole spectrum is small, a section reads no more than that however long it is.
        is_small = max(self.observation.n_bins, self.covered[-1][1]) <= _MAX_SECTION_BINS
        if not (is_small and self.geometry.is_steady):
            # Screening reads harmonics 1 to 2 numharm, which have 2 numharm + 1 bins for each of harmonic numharm.
            tiles = min(tiles, _MAX_SECTION_BINS / (2 * self.numharm + 1) / self.tile_bins)
        return max(int(tiles), 1)

    def _narrow_stages(self) -> tuple[NarrowStage, ...]:
        """The coherent stages: those that were asked for or that cost little, and those for a light curve's dips."""
        numharm = self.options.numharm
        band = self.boxes[0]
        stages: tuple[NarrowStage, ...] = ()
        if numharm > MAX_SUMMED_HARMONICS:
            stages = asked_stages(numharm, band, self.nyquist, self.fill)
        elif numharm >= _MIN_NUMHARM_FOR_EXTRAS and self.observation.kind == "series":
            stages = extra_stages(float(self._scan_seconds().sum()), band, self.nyquist, self.fill)
        if numharm >= _MIN_NUMHARM_FOR_EXTRAS and self.observation.kind == "lightcurve":
            is_magnitude = bool(self.observation.header.get("is_magnitude"))
            stages += dip_stages(band, self.nyquist, self.fill, is_magnitude)
        return stages

    @property
    def first_orbit_stage(self) -> int:
        """The number that the first stage of orbits has in `sections`."""
        return self.stages + len(self.narrow)

    @cached_property
    def volume(self) -> Volume:
        """What the null model needs to know, including the scan's threshold in each stage."""
        share = 1 - calibration.ORBIT_SHARE if self.orbits else 1.0
        return Volume(self.boxes, self.nyquist, scan_thresholds(self.geometry, self.covered), self.narrow, share)

    @cached_property
    def scan_sections(self) -> np.ndarray:
        """The SECTION rows of the sums of powers, in order of frequency."""
        stage_tiles = [(start // self.tile_bins, -(-stop // self.tile_bins)) for start, stop in self.covered]
        runs = []
        for first, end in merge_ranges(stage_tiles):
            if end - first > _MAX_SECTIONS * self.section_tiles:
                raise InputError(
                    f"{self.observation.name}: {(end - first) * self.tile_bins:.2g} bins are too many for one "
                    "search. Narrow --fmin and --fmax, or lower --numharm."
                )
            run = _cut_into_sections(first, end, self.section_tiles)
            for stage, (low, high) in enumerate(stage_tiles):
                overlaps = (run["first"] < high) & (run["end"] > low)
                run["top_stage"][overlaps] = stage
            runs.append(run)
        return np.concatenate(runs)

    @cached_property
    def sections(self) -> np.ndarray:
        """All the SECTION rows: those of the sums of powers, then of the coherent stages, then of the orbits."""
        runs = [self.scan_sections]
        for number, narrow in enumerate(self.narrow, self.stages):
            runs.append(self._stage_sections(number, narrow.tile_count, _narrow_section_tiles(narrow)))
        for number, orbits in enumerate(self.orbits, self.first_orbit_stage):
            runs.append(self._stage_sections(number, orbits.tile_count, _orbit_section_tiles(orbits)))
        return np.concatenate(runs)

    def _stage_sections(self, number: int, tile_count: int, section_tiles: int) -> np.ndarray:
        """The SECTION rows of a stage that has tiles of its own."""
        if tile_count > _MAX_SECTIONS * section_tiles:
            raise InputError(f"{self.observation.name}: this search would take years. Lower --fmax or --numharm.")
        run = _cut_into_sections(0, tile_count, section_tiles)
        run["top_stage"] = number
        return run

    def _scan_seconds(self) -> np.ndarray:
        """The modelled time to search each of the `scan_sections`."""
        sections = self.scan_sections
        points_per_bin = np.array([self.geometry.cost(1 << stage) for stage in range(self.stages)])
        bins = (sections["end"] - sections["first"]) * self.tile_bins
        return bins * points_per_bin[sections["top_stage"]] * _SECONDS_PER_SCAN_POINT

    @cached_property
    def section_seconds(self) -> np.ndarray:
        """The modelled time to search each section."""
        stages = self.sections["top_stage"]
        tile_counts = self.sections["end"] - self.sections["first"]
        seconds = [self._scan_seconds()]
        for number, narrow in enumerate(self.narrow, self.stages):
            seconds.append(tile_counts[stages == number] * narrow.tile_seconds)
        for number, orbits in enumerate(self.orbits, self.first_orbit_stage):
            in_stage = stages == number
            seconds.append(tile_counts[in_stage] * orbits.tile_seconds(self.sections["first"][in_stage]))
        return np.concatenate(seconds)

    def settled(self) -> "SearchPlan":
        """The plan with all its parts worked out, so that a rank that is sent it has nothing left to round."""
        _ = self.volume, self.section_seconds, self.longest_stretch, self.checksum, self.bins_read
        return self

    @cached_property
    def bins_read(self) -> list[Range]:
        """All the bins that the search reads."""
        ranges: list[Range] = []
        for run in self.runs_of(np.arange(len(self.sections))):
            ranges += self.needs(run[0], run[-1]).values()
        return merge_ranges(ranges)

    @cached_property
    def checksum(self) -> str:
        """A checksum of what each section covers. Another kind of CPU may, rarely, cut a search differently."""
        orbit_tiles = np.array([(stage.period_count, stage.period_sets, stage.tile_bins) for stage in self.orbits])
        return digest_of([self.sections, orbit_tiles])

    def narrow_stage(self, section: int) -> NarrowStage | None:
        """The coherent stage that a section belongs to, if any."""
        index = int(self.sections["top_stage"][section]) - self.stages
        return self.narrow[index] if 0 <= index < len(self.narrow) else None

    def orbit_stage(self, section: int) -> OrbitStage | None:
        """The stage of orbits that a section belongs to, if any."""
        index = int(self.sections["top_stage"][section]) - self.first_orbit_stage
        return self.orbits[index] if index >= 0 else None

    def runs_of(self, sections: np.ndarray) -> list[np.ndarray]:
        """Some sections' numbers, cut into runs of neighbours."""
        if not sections.size:
            return []
        rows = self.sections[sections]
        # The stages that sum powers share their tiles, so they count as one.
        stages = np.maximum(rows["top_stage"], self.stages - 1)
        is_apart = (rows["first"][1:] != rows["end"][:-1]) | (stages[1:] != stages[:-1])
        return np.split(sections, np.flatnonzero(is_apart) + 1)

    @cached_property
    def longest_stretch(self) -> int:
        """The most bins that screening reads round one harmonic."""
        # It matches twice the harmonics that are summed, so the highest sweeps twice as far as the scan's.
        needed = (2 * (self.zmax + self.options.wmax / 5) + 2 * FULL_MARGIN_BINS) / self.fill
        return 1 << math.ceil(math.log2(needed + 1))

    def needs(self, section: int, through: int | None = None) -> Needs:
        """The bins that a section reads, or a run of neighbours up to `through`.

        Key k gives those at k / numharm times the sections' own frequency, or in another stage those of harmonic k.
        """
        if (section, through) not in self._needs:
            if len(self._needs) > _MAX_KEPT_NEEDS:
                self._needs.clear()
            self._needs[section, through] = self._find_needs(section, section if through is None else through)
        return self._needs[section, through]

    def _find_needs(self, first: int, last: int) -> Needs:
        run = self.sections[first : last + 1]
        tiles = range(int(run["first"][0]), int(run["end"][-1]))
        if orbits := self.orbit_stage(first):
            return orbit_needs(orbits, tiles)
        margin = self.longest_stretch // 2 + math.ceil(_MAX_SCREENING_MOVE_BINS / self.fill) + 2 * CELL_BINS
        if narrow := self.narrow_stage(first):
            return narrow_needs(narrow, tiles, margin)
        return scan_needs(self.geometry, tiles, int(run["top_stage"].max()), margin, self.observation.n_bins)


_last_plan: dict[object, SearchPlan] = {}


def plan_for(observation: Observation, options: SearchOptions) -> SearchPlan:
    """A plan, which shares the work of the last one if that was for the same shape, as with DM trials."""
    key = observation.shape, options, calibration.present_values()
    plan = copy.copy(_last_plan[key]) if key in _last_plan else SearchPlan(observation, options)
    plan.observation = observation
    _last_plan.clear()
    _last_plan[key] = plan
    return plan
