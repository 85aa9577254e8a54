"""What a search covers and how it is cut up. Nothing here depends on the number of ranks."""

import copy
import math
from functools import cached_property

import numpy as np

from parfourier.errors import InputError
from parfourier.fourier.statistics import detection_threshold
from parfourier.fourier.track import Box, Track
from parfourier.observation import Observation
from parfourier.parallel.agreement import digest_of
from parfourier.searching.grid import choose_geometry
from parfourier.searching.kernels.constants import CELL, FULL_MARGIN, LANES
from parfourier.searching.narrow_plan import (
    MOST_SUMMED,
    SUMMED_BESIDE,
    NarrowStage,
    asked_stages,
    dip_stages,
    extra_stages,
)
from parfourier.searching.null import Volume
from parfourier.searching.options import SearchOptions
from parfourier.searching.orbits.null import SHARE
from parfourier.searching.orbits.plan import OrbitStage, orbit_stages
from parfourier.searching.templates import matched_harmonics
from parfourier.spectrum.ranges import Range, merge_ranges, r_range

# The widest template in bins, set by the longest of the short FFTs.
_MOST_SWEEP = 12000
# Beyond the first, a float64 loses fractions of a bin; beyond the second, the list of sections fills the memory.
_MOST_BINS, _MOST_SECTIONS = 1 << 46, 1 << 24
# A section is cut to about so many FFT points of work, which take 0.1 s, and so many bins read.
_SECTION_POINTS, _SECTION_BINS = 2.5e8, 1 << 21
ORBIT_SECTION_BINS = 1 << 17
# Survivors of the scan in each bin, over the root of its templates: screening then takes a sixth of its time.
# A small search can afford more, so each stage lets at least the second number through.
_SURVIVOR_RATE, _LEAST_SURVIVORS = 0.75e-4, 1000
# With less good time than this fraction, the window's aliases rival the signal.
_ALIASED_EXPOSURE = 0.6
# Screening can move a harmonic by up to so many bins of r from the survivor that it started at.
_SCREENING_DRIFT = 16
# Measured on one core of an AMD EPYC (Zen 4), with screening.
_SECONDS_PER_SCAN_POINT = 0.35e-9
# Coherent stages ride along with a search of a series for so many harmonics or more.
_FEWEST_FOR_EXTRAS = 8
# The ranges of bins are remembered for this many sections, so that the next input of one shape finds them ready.
_MAX_KEPT_NEEDS = 1000
# A run of tiles [first, end), and the highest stage that covers any of it. The coherent stages are numbered after
# the others, and then those of orbits. Each of these has its own tiles.
SECTION = np.dtype([("first", "i8"), ("end", "i8"), ("top_stage", "i8")])


class SearchPlan:
    """The stages of one search, and its sections: runs of tiles that are the unit of work and of checkpoints.

    Stage s sums 2**s harmonics. The scan goes through the spectrum by the frequency of the top one, so that
    all stages share the same tiles. r counts cycles in the observation's duration; a bin counts cycles in
    its span, padding included.

    Attributes:
        stages, numharm: how many stages there are, and the harmonics that the last one sums.
        boxes: each stage's bounds on the fundamental's r, z and w.
        axes: which of r, z and w (0, 1, 2) are searched, and so fitted.
        narrow, orbits: the coherent stages, and those of orbits.
        covered: each stage's range of bins of its top harmonic.
    """

    def __init__(self, observation: Observation, options: SearchOptions) -> None:
        self.observation, self.options = observation, options
        self._needs: dict[tuple[int, int | None], dict[int, Range]] = {}
        self.fill = observation.fill
        self.nyquist = observation.nyquist_r
        low, high = r_range(observation, options.fmin, options.fmax)
        # A stage needs its top harmonic below the Nyquist frequency.
        most = options.numharm if options.numharm <= MOST_SUMMED else SUMMED_BESIDE
        self.stages = sum(low < self.nyquist / (1 << stage) for stage in range(most.bit_length()))
        self.numharm = 1 << self.stages - 1
        self.zmax = zmax = options.zmax_for(observation)
        wmax = options.wmax
        if (zmax + wmax / 5 + 2 * FULL_MARGIN) / self.fill > _MOST_SWEEP:
            raise InputError(
                f"{observation.name}: padded {1 / self.fill:.3g}-fold, templates would span over {_MOST_SWEEP} "
                "bins. Pad less, or lower --zmax and --wmax."
            )
        sums = [1 << stage for stage in range(self.stages)]
        self.boxes = tuple(
            Box(
                Track(low, -zmax / summed, -wmax / summed),
                Track(min(high, self.nyquist / summed), zmax / summed, wmax / summed),
            )
            for summed in sums
        )
        self.axes = (0, *([1] if zmax or wmax else []), *([2] if wmax else []))
        has_aliases = observation.exposure < _ALIASED_EXPOSURE * observation.duration
        self.geometry = choose_geometry(zmax, wmax, self.numharm, self.fill, has_aliases)
        self.tile_bins = LANES * self.geometry.lane_bins
        self.covered: list[Range] = [
            (math.floor(box.low.r * summed / self.fill), math.ceil(box.high.r * summed / self.fill) + 1)
            for box, summed in zip(self.boxes, sums, strict=True)
        ]
        if max(stop for _, stop in self.covered) > _MOST_BINS:
            raise InputError(f"{observation.name}: --fmax lies beyond bin 2^46. Lower it, or search a shorter span.")
        tile_cost = self.tile_bins * self.geometry.cost(self.numharm)
        # Where the whole spectrum is small, a section reads no more than that however long it is.
        is_small = max(observation.n_bins, self.covered[-1][1]) <= _SECTION_BINS and self.geometry.is_steady
        most_tiles = math.inf if is_small else _SECTION_BINS / (2 * self.numharm + 1) / self.tile_bins
        self.section_tiles = max(1, int(min(_SECTION_POINTS / tile_cost, most_tiles)))
        self.narrow: tuple[NarrowStage, ...] = ()
        if options.numharm > MOST_SUMMED:
            self.narrow = asked_stages(options.numharm, self.boxes[0], self.nyquist, self.fill)
        elif options.numharm >= _FEWEST_FOR_EXTRAS and observation.kind == "series":
            seconds = float(self._scan_seconds(self.scan_sections).sum())
            self.narrow = extra_stages(seconds, self.boxes[0], self.nyquist, self.fill)
        if options.numharm >= _FEWEST_FOR_EXTRAS and observation.kind == "lightcurve":
            is_magnitude = bool(observation.header.get("is_magnitude"))
            self.narrow += dip_stages(self.boxes[0], self.nyquist, self.fill, is_magnitude)
        self.orbits: tuple[OrbitStage, ...] = ()
        if options.orbit_period and options.orbit_radius:
            self.orbits = orbit_stages(observation, (low, high), options.orbit_period, options.orbit_radius)

    @cached_property
    def volume(self) -> Volume:
        """What the null model needs to know, including the scan's threshold in each stage."""
        templates = len(self.geometry.rows) * len(self.geometry.layers)
        thresholds = []
        for stage, (start, stop) in enumerate(self.covered):
            # A lone harmonic loses most on the coarse grid, so the first stage lets more through.
            per_bin = _SURVIVOR_RATE * math.sqrt(templates) * (1 if stage else 2)
            per_bin = min(max(per_bin, _LEAST_SURVIVORS / (stop - start)), 1.0)
            # So does the last, since narrow pulses have much of their power beyond the harmonics it sums.
            per_bin *= 2 if 0 < stage == self.stages - 1 else 1
            thresholds.append(detection_threshold(min(per_bin / templates, 0.5), 1 << stage))
        return Volume(self.boxes, self.nyquist, np.array(thresholds), self.narrow, 1 - SHARE * bool(self.orbits))

    @cached_property
    def scan_sections(self) -> np.ndarray:
        """The SECTION rows of the sums of powers, in order of frequency."""
        tiles = [(start // self.tile_bins, -(-stop // self.tile_bins)) for start, stop in self.covered]
        runs = []
        for first, end in merge_ranges(tiles):
            if end - first > _MOST_SECTIONS * self.section_tiles:
                raise InputError(
                    f"{self.observation.name}: {(end - first) * self.tile_bins:.2g} bins are too many for one "
                    "search. Narrow --fmin and --fmax, or lower --numharm."
                )
            run = np.zeros(-(-(end - first) // self.section_tiles), SECTION)
            run["first"] = np.arange(first, end, self.section_tiles)
            run["end"] = np.minimum(run["first"] + self.section_tiles, end)
            for stage, (low, high) in enumerate(tiles):
                run["top_stage"][(run["first"] < high) & (run["end"] > low)] = stage
            runs.append(run)
        return np.concatenate(runs)

    @cached_property
    def sections(self) -> np.ndarray:
        """Those, and then the coherent stages' and the orbits'."""
        runs = [self.scan_sections]
        for number, stage in enumerate(self.narrow, self.stages):
            # Where the harmonics' ranges overlap, a section reads no more however long it is.
            is_small = stage.harmonics * stage.box.high.r / self.fill <= _SECTION_BINS
            most_tiles = math.inf if is_small else _SECTION_BINS / (stage.harmonics * stage.stretch(stage.harmonics))
            tiles = max(int(min(_SECTION_POINTS * _SECONDS_PER_SCAN_POINT / stage.tile_seconds, most_tiles)), 1)
            runs.append(self._stage_sections(number, stage.tiles, tiles))
        for number, own in enumerate(self.orbits, self.stages + len(self.narrow)):
            seconds = _SECTION_POINTS * _SECONDS_PER_SCAN_POINT
            tiles = max(int(min(seconds * own.tiles / own.seconds, ORBIT_SECTION_BINS / own.tile_bins)), 1)
            runs.append(self._stage_sections(number, own.tiles, tiles))
        return np.concatenate(runs)

    def _stage_sections(self, number: int, count: int, tiles: int) -> np.ndarray:
        """Those of a stage that has `count` tiles of its own, with so many in each."""
        if count > _MOST_SECTIONS * tiles:
            raise InputError(f"{self.observation.name}: this search would take years. Lower --fmax or --numharm.")
        run = np.zeros(-(-count // tiles), SECTION)
        run["first"], run["top_stage"] = np.arange(0, count, tiles), number
        run["end"] = np.minimum(run["first"] + tiles, count)
        return run

    def _scan_seconds(self, sections: np.ndarray) -> np.ndarray:
        per_bin = np.array([self.geometry.cost(1 << stage) for stage in range(self.stages)])
        bins = (sections["end"] - sections["first"]) * self.tile_bins
        return bins * per_bin[sections["top_stage"]] * _SECONDS_PER_SCAN_POINT

    @cached_property
    def section_seconds(self) -> np.ndarray:
        """A model's time to search each section."""
        seconds, stages = [self._scan_seconds(self.scan_sections)], self.sections["top_stage"]
        later: list[NarrowStage | OrbitStage] = [*self.narrow, *self.orbits]
        for number, stage in enumerate(later, self.stages):
            own = self.sections[stages == number]
            each = stage.tile_seconds(own["first"]) if isinstance(stage, OrbitStage) else stage.tile_seconds
            seconds.append((own["end"] - own["first"]) * each)
        return np.concatenate(seconds)

    def settled(self) -> "SearchPlan":
        """The plan with all its parts worked out, so that a rank that is sent it has nothing left to round."""
        _ = self.volume, self.section_seconds, self.longest_stretch, self.checksum, self.bins_read
        return self

    @cached_property
    def bins_read(self) -> list[Range]:
        """All the bins that the search reads."""
        runs = self.runs_of(np.arange(len(self.sections)))
        return merge_ranges(span for run in runs for span in self.needs(run[0], run[-1]).values())

    @cached_property
    def checksum(self) -> str:
        """A checksum of what each section covers. Another kind of CPU may, rarely, cut a search differently."""
        periods = np.array([(stage.periods, stage.parts, stage.tile_bins) for stage in self.orbits])
        return digest_of([self.sections, periods])

    def narrow_stage(self, section: int) -> NarrowStage | None:
        """The coherent stage that a section belongs to, if any."""
        number = int(self.sections["top_stage"][section]) - self.stages
        return self.narrow[number] if 0 <= number < len(self.narrow) else None

    def orbit_stage(self, section: int) -> OrbitStage | None:
        """Likewise, the stage of orbits."""
        number = int(self.sections["top_stage"][section]) - self.stages - len(self.narrow)
        return self.orbits[number] if number >= 0 else None

    def runs_of(self, sections: np.ndarray) -> list[np.ndarray]:
        """Some sections' numbers, cut into runs of neighbours."""
        own = self.sections[sections]
        kinds = np.maximum(own["top_stage"], self.stages - 1)
        is_apart = (own["first"][1:] != own["end"][:-1]) | (kinds[1:] != kinds[:-1])
        return np.split(sections, np.flatnonzero(is_apart) + 1) if sections.size else []

    @cached_property
    def longest_stretch(self) -> int:
        """The most bins that screening reads round one harmonic."""
        needed = (2 * (self.zmax + self.options.wmax / 5) + 2 * FULL_MARGIN) / self.fill
        return 1 << math.ceil(math.log2(needed + 1))

    def needs(self, section: int, through: int | None = None) -> dict[int, Range]:
        """The bins that a section reads, or a run of neighbours up to `through`.

        Key k gives those at k / numharm times the sections' own frequency, or in another stage those of harmonic k.
        """
        if (section, through) not in self._needs:
            if len(self._needs) > _MAX_KEPT_NEEDS:
                self._needs.clear()
            self._needs[section, through] = self._find_needs(section, through)
        return self._needs[section, through]

    def _find_needs(self, section: int, through: int | None) -> dict[int, Range]:
        run = self.sections[section : (section if through is None else through) + 1]
        if orbits := self.orbit_stage(section):
            first, last = orbits.start_of(int(run["first"][0])), orbits.start_of(int(run["end"][-1]) - 1)
            return {1: (first - orbits.beside, last + orbits.tile_bins + orbits.beside)}
        margin = self.longest_stretch // 2 + math.ceil(_SCREENING_DRIFT / self.fill) + 2 * CELL
        if stage := self.narrow_stage(section):
            lowest, highest = (stage.start_of(int(tile)) / self.fill for tile in (run["first"][0], run["end"][-1]))
            margin += stage.stretch(stage.harmonics)
            return {k: (int(k * lowest) - margin, int(k * highest) + margin) for k in range(1, stage.harmonics + 1)}
        start, stop = int(run["first"][0]) * self.tile_bins, int(run["end"][-1]) * self.tile_bins
        top_stage = int(run["top_stage"].max())
        margin = max(margin, *(fraction.margin for fraction in self.geometry.fractions))
        scanned = {fraction.numerator: fraction.span for fraction in self.geometry.fractions}
        step, needs = self.numharm >> top_stage, {}
        for k in range(step, step * matched_harmonics(top_stage, self.stages) + 1, step):
            low, high = start * k // self.numharm - margin, stop * k // self.numharm + margin
            if k in scanned:
                needs[k] = (low, max(high, (stop - self.geometry.lane_bins) * k // self.numharm + scanned[k]))
            elif low < self.observation.n_bins:
                needs[k] = (low, min(high, self.observation.n_bins + margin))
        return needs


_last_plan: dict[object, SearchPlan] = {}


def plan_for(observation: Observation, options: SearchOptions) -> SearchPlan:
    """A plan, which shares the work of the last one if that was for the same shape, as with DM trials."""
    key = observation.shape, options
    plan = copy.copy(_last_plan[key]) if key in _last_plan else SearchPlan(observation, options)
    plan.observation = observation
    _last_plan.clear()
    _last_plan[key] = plan
    return plan
