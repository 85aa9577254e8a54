"""What a search covers and how it is cut up. Nothing here depends on the number of ranks."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from parfourier.errors import InputError
from parfourier.fourier.statistics import detection_threshold
from parfourier.observation import Observation
from parfourier.searching.kernels.constants import CELL, FULL_MARGIN, LANES
from parfourier.searching.lane_plans import LENGTHS, length_for
from parfourier.searching.null import Volume, matched_harmonics
from parfourier.searching.options import SearchOptions

_LOWEST_BIN = 4.0
_Z_STEP, _W_STEP = 4.5, 40.0
# With long gaps a coarse grid would too often rank an alias above the signal in the same cell.
_ALIASED_Z_STEP = 2.5
# Spare bins beyond a template's sweep at each end of a block, where the correlation wraps round.
_EDGE = 5
# In the cost of a row: its set-up as so many points, and the length at which cache misses add a pass.
_ROW_OVERHEAD, _CACHE_POINTS = 40, 1500
_MOST_SWEEP = 12000
_MOST_BINS, _MOST_SECTIONS = 1 << 46, 1 << 24
# A section is cut to about so many FFT points of work, and so many bins read.
_SECTION_CELLS, _SECTION_BINS = 1e8, 1 << 21
_SURVIVOR_RATE, _LEAST_SURVIVORS = 1.5e-4, 2000
Range = tuple[int, int]


@dataclass(frozen=True)
class Fraction:
    """The plane that one harmonic of a sum comes from: `numerator` / numharm of the top harmonic's."""

    numerator: int
    z_step: float
    margin: int
    length: int


@dataclass(frozen=True)
class Geometry:
    """The grid of the first pass. Row n of layer m lies at z = n z_step, w = m w_step, and is shifted
    by half a bin when n + m is odd. A tile is LANES lanes of `lane_bins` bins of the top harmonic."""

    numharm: int
    fill: float
    rows: range
    layers: range
    w_step: float
    lane_bins: int
    fractions: tuple[Fraction, ...]

    def cost(self, harmonics: int) -> float:
        """FFT points per bin of the top harmonic, each weighted by its share of a 1024-point transform's work."""
        top, points = self.fractions[0], 0.0
        for fraction in self.fractions[:harmonics]:
            rows = len(self.rows)
            if top.z_step:
                sweep = (rows - 1) * top.z_step * fraction.numerator / self.numharm
                rows = min(2 * rows, round(sweep / fraction.z_step) + (1 if fraction is top else 2))
            weight = (math.log2(fraction.length) + 3 + fraction.length / _CACHE_POINTS) / 14.5
            points += (fraction.length * weight + _ROW_OVERHEAD) * (rows * len(self.layers) + 3)
        return points / self.lane_bins


@lru_cache(maxsize=8)
def choose_geometry(zmax: float, wmax: float, numharm: int, fill: float, has_aliases: bool) -> Geometry:
    """The cheapest block lengths for this range of templates."""
    last_row, last_layer = (
        math.ceil(zmax / (_ALIASED_Z_STEP if has_aliases else _Z_STEP)),
        math.ceil(wmax / _W_STEP - 0.5),
    )
    z_step = zmax / last_row if last_row else 0.0
    # Each stage adds the harmonics halfway between those that it already has.
    numerators = [
        numharm,
        *(k * numharm >> stage for stage in range(1, numharm.bit_length()) for k in range(1, 1 << stage, 2)),
    ]

    def with_lanes(lane_bins: int) -> Geometry:
        fractions = []
        for numerator in numerators:
            ratio = numerator / numharm
            # The low harmonics cost little and hold most of a pulsar's power, so their grids are finer.
            step = z_step / (2 if ratio <= 0.25 else 1)
            margin = math.ceil((ratio * (zmax / 2 + last_layer * _W_STEP / 10) + _EDGE) / fill)
            fractions.append(Fraction(numerator, step, margin, length_for(lane_bins * ratio + 2 * margin + 1)))
        rows = range(-last_row, last_row + 1) if last_row else range(2)
        layers = range(-last_layer, last_layer + 1)
        return Geometry(numharm, fill, rows, layers, _W_STEP, lane_bins, tuple(fractions))

    unit, edges = max(CELL, numharm), 2 * with_lanes(0).fractions[0].margin + 1
    longest = [length for length in LENGTHS if edges + 4 * unit <= length <= max(2048, min(8 * edges, 20480))]
    choices = {(length - edges) // unit * unit - spare * unit for length in longest for spare in range(3)}
    return min((with_lanes(lane_bins) for lane_bins in sorted(choices)), key=lambda choice: choice.cost(numharm))


def merge_ranges(ranges: Iterable[Range]) -> list[Range]:
    merged: list[Range] = []
    for start, stop in sorted(ranges):
        if merged and start <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(stop, merged[-1][1]))
        else:
            merged.append((start, stop))
    return merged


def r_range(observation: Observation, options: SearchOptions) -> tuple[float, float]:
    """The lowest and highest r of a fundamental."""
    nyquist = observation.nyquist_r
    if options.fmax is None and observation.kind == "events":
        raise InputError(f"{observation.name}: events have no Nyquist frequency. Give --fmax, in Hz.")
    low = min(_LOWEST_BIN, nyquist / 4) if options.fmin is None else options.fmin * observation.duration
    low = max(low, 1.0)
    high = nyquist if options.fmax is None else min(nyquist, options.fmax * observation.duration)
    if low >= high:
        raise InputError(
            f"{observation.name}: nothing to search from {low / observation.duration:g} Hz to "
            f"{high / observation.duration:g} Hz. Choose --fmin and --fmax between one cycle in the data "
            "and the Nyquist frequency."
        )
    return low, high


class SearchPlan:
    """The stages of one search, and its sections: runs of tiles that are the unit of work and of checkpoints.

    r counts cycles in the observation's duration; a bin counts cycles in its span, padding included.
    """

    def __init__(self, observation: Observation, options: SearchOptions) -> None:
        self.observation, self.options = observation, options
        self.fill = observation.fill
        self.nyquist = observation.nyquist_r
        low, high = r_range(observation, options)
        # A stage needs its top harmonic below the Nyquist frequency.
        self.stages = sum(low < self.nyquist / (1 << stage) for stage in range(options.numharm.bit_length()))
        self.numharm = 1 << self.stages - 1
        zmax, wmax = options.zmax, options.wmax
        if (zmax + wmax / 5 + 2 * FULL_MARGIN) / self.fill > _MOST_SWEEP:
            raise InputError(
                f"{observation.name}: padded {1 / self.fill:.3g}-fold, templates would span over {_MOST_SWEEP} "
                "bins. Pad less, or lower --zmax and --wmax."
            )
        self.boxes = np.array(
            [
                [
                    (low, min(high, self.nyquist / summed)),
                    (-zmax / summed, zmax / summed),
                    (-wmax / summed, wmax / summed),
                ]
                for summed in 2.0 ** np.arange(self.stages)
            ]
        )
        self.axes = (0, *([1] if zmax or wmax else []), *([2] if wmax else []))
        has_aliases = observation.exposure < 0.6 * observation.duration
        self.geometry = choose_geometry(zmax, wmax, self.numharm, self.fill, has_aliases)
        self.tile_bins = LANES * self.geometry.lane_bins
        tops = self.boxes[:, 0] * 2.0 ** np.arange(self.stages)[:, None] / self.fill
        self.covered = np.column_stack([np.floor(tops[:, 0]), np.ceil(tops[:, 1]) + 1]).astype(np.int64)
        if self.covered.max() > _MOST_BINS:
            raise InputError(f"{observation.name}: --fmax lies beyond bin 2^46. Lower it, or search a shorter span.")
        tile_cost = self.tile_bins * self.geometry.cost(self.numharm)
        self.section_tiles = max(
            1, int(min(_SECTION_CELLS / tile_cost, _SECTION_BINS / (2 * self.numharm + 1) / self.tile_bins))
        )

    @cached_property
    def volume(self) -> Volume:
        templates = len(self.geometry.rows) * len(self.geometry.layers)
        thresholds = []
        for stage, (start, stop) in enumerate(self.covered):
            # Screening gets about a sixth of the time of the scan, and a small search can afford more.
            # A lone harmonic loses most on the coarse grid, so the first stage lets more through.
            per_bin = _SURVIVOR_RATE * math.sqrt(templates) * (1 if stage else 2)
            per_bin = min(max(per_bin, _LEAST_SURVIVORS / (stop - start)), 1.0)
            # So does the last, since narrow pulses have much of their power beyond the harmonics it sums.
            per_bin *= 2 if 0 < stage == self.stages - 1 else 1
            thresholds.append(detection_threshold(min(per_bin / templates, 0.5), 1 << stage))
        return Volume(self.boxes, self.nyquist, np.array(thresholds))

    @cached_property
    def sections(self) -> np.ndarray:
        """Rows of (first tile, end tile, highest stage that it holds)."""
        tiles = [(start // self.tile_bins, -(-stop // self.tile_bins)) for start, stop in self.covered.tolist()]
        runs = []
        for first, last in merge_ranges(tiles):
            if last - first > _MOST_SECTIONS * self.section_tiles:
                raise InputError(
                    f"{self.observation.name}: {(last - first) * self.tile_bins:.2g} bins are too many for one "
                    "search. Narrow --fmin and --fmax, or lower --numharm."
                )
            starts = np.arange(first, last, self.section_tiles)
            stops, highest = np.minimum(starts + self.section_tiles, last), np.zeros_like(starts)
            for stage, (low, high) in enumerate(tiles):
                highest[(starts < high) & (stops > low)] = stage
            runs.append(np.column_stack([starts, stops, highest]))
        return np.concatenate(runs)

    @cached_property
    def longest_stretch(self) -> int:
        """The most bins that screening reads round one harmonic."""
        needed = (2 * (self.options.zmax + self.options.wmax / 5) + 2 * FULL_MARGIN) / self.fill
        return 1 << math.ceil(math.log2(needed + 1))

    def needs(self, section: int, through: int | None = None) -> dict[int, Range]:
        """The bins that a section, or a run of neighbours, reads: by k, those at k / numharm times its own."""
        run = self.sections[section : (section if through is None else through) + 1]
        first, last, highest = int(run[0, 0]), int(run[-1, 1]), int(run[:, 2].max())
        start, stop = first * self.tile_bins, last * self.tile_bins
        margin = self.longest_stretch // 2 + math.ceil(16 / self.fill) + 2 * CELL
        scanned = {fraction.numerator: fraction.length for fraction in self.geometry.fractions}
        step, needs = self.numharm >> highest, {}
        for k in range(step, step * matched_harmonics(highest, self.stages) + 1, step):
            low, high = start * k // self.numharm - margin, stop * k // self.numharm + margin
            if k in scanned:
                needs[k] = (low, max(high, (stop - self.geometry.lane_bins) * k // self.numharm + scanned[k]))
            elif low < self.observation.n_bins:
                needs[k] = (low, min(high, self.observation.n_bins + margin))
        return needs
