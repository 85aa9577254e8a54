"""Which light curves are searched by least squares, and what that search covers."""

import itertools
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parfourier.curves.transform import powers_on_grid
from parfourier.errors import InputError
from parfourier.fourier.track import Box, Track
from parfourier.observation import SECONDS_PER_DAY
from parfourier.searching.narrow_plan import MAX_SUMMED_HARMONICS
from parfourier.searching.options import SearchOptions
from parfourier.sources import Data, Events
from parfourier.spectrum.ranges import r_range

# An alias with this fraction of a signal's amplitude cannot be told from the signal.
_MIN_EXACT_ALIAS = 0.99
# An alias with this fraction of a signal's amplitude is strong: it must be allowed for.
_MIN_STRONG_ALIAS = 0.5
# Aliases are sought up to this distance from a signal.
_MAX_ALIAS_OFFSET_BINS = 1 << 15
# The points that a stage of the search needs for each of its harmonics.
_MIN_POINTS_PER_SCANNED_HARMONIC = 12
# The trial frequencies within the width of a peak of the highest harmonic. More would lose less power, and take longer.
_TRIALS_PER_PEAK = 2.5
# Points that crowd in time make wide peaks. For the step, they are taken to span at least this share of the duration.
_MIN_EFFECTIVE_SPAN = 0.5
# The step between trials of the highest harmonic's z.
_Z_STEP_BINS = 3.0
# The step between trials of the highest harmonic's w.
_W_STEP_BINS = 20.0
# The most trial frequencies in one tile, which bounds the memory of a scan.
MAX_CURVE_TILE_TRIALS = 1 << 20
# A search with more tiles than this is refused.
_MAX_TILES = 1 << 20


def _alias_amplitude(times: np.ndarray, period: float) -> float:
    """The fraction of a signal's amplitude that these times alias by one cycle a `period`."""
    return float(abs(np.exp(2j * np.pi * times / period).mean()))


def _is_nightly(curve: Events) -> bool:
    """Whether a light curve has strong aliases one cycle a day apart, which can still be told from the signal."""
    if curve.observation.duration <= 2 * SECONDS_PER_DAY:
        return False
    return _MIN_STRONG_ALIAS < _alias_amplitude(curve.times, SECONDS_PER_DAY) < _MIN_EXACT_ALIAS


def needs_least_squares(data: Data, fmax: float | None) -> bool:
    """Whether this is a light curve that is uneven or nightly, has bands, or can see beyond Nyquist to `fmax` Hz."""
    if not isinstance(data, Events) or data.observation.kind != "lightcurve":
        return False
    dt = data.observation.dt
    if not dt or data.bands is not None or _is_nightly(data):
        return True
    is_beyond_nyquist = (fmax or 0) * dt > 0.5
    return is_beyond_nyquist and _alias_amplitude(data.times, dt) < _MIN_EXACT_ALIAS


class Tile(NamedTuple):
    """A unit of work: the stages that sum these `harmonics`, at one drift, from r = `low` to `high`."""

    harmonics: tuple[int, ...]
    z: float
    w: float
    low: float
    high: float


def _symmetric_grid(reach: float, step: float) -> list[float]:
    """Multiples of `step`, such that every value from -reach to reach is within half a step of one."""
    count = math.ceil(reach / step - 0.5)
    return [step * index for index in range(-count, count + 1)]


def _searched_axes(zmax: float, wmax: float) -> tuple[int, ...]:
    """Which of r, z and w a search with these limits fits."""
    if wmax:
        return 0, 1, 2
    return (0, 1) if zmax else (0,)


class CurvePlan:
    """The stages and tiles of one light curve's search. Nothing here depends on the number of ranks.

    Attributes:
        u: the times as fractions of the duration.
        step: the bins of r between trials of a stage's highest harmonic.
        alias_amplitudes: the fraction of a signal's amplitude in each of its strong aliases on one side.
        nyquist: the r beyond which every signal has an exact alias below; infinite if the times are on no grid.
        harmonics: how many harmonics each stage fits.
        boxes: each stage's bounds on the fundamental's r, z and w.
        axes: which of r, z and w are searched.
    """

    def __init__(self, curve: Events, options: SearchOptions) -> None:
        self.observation = curve.observation
        self.options = options
        self.u = curve.times / curve.observation.duration
        # Even times have a standard deviation of their span over the root of 12.
        effective_span = max(math.sqrt(12) * float(self.u.std()), _MIN_EFFECTIVE_SPAN)
        self.step = 1 / (_TRIALS_PER_PEAK * effective_span)

        low, high = r_range(curve.observation, options.fmin, options.fmax, has_nyquist=False)
        alias_offsets, self.alias_amplitudes = self._strong_aliases(min(2 * high, _MAX_ALIAS_OFFSET_BINS))
        self.nyquist = self._nyquist(alias_offsets)
        if low < self.nyquist < high:
            high = self.nyquist
            self.alias_amplitudes = self.alias_amplitudes[alias_offsets < self.nyquist]

        allowed_by_points = max(self.u.size // _MIN_POINTS_PER_SCANNED_HARMONIC, 1)
        max_harmonics = min(options.numharm, MAX_SUMMED_HARMONICS, allowed_by_points)
        self.harmonics = tuple(1 << stage for stage in range(max_harmonics.bit_length()))
        self.zmax = options.zmax_for(curve.observation)
        wmax = options.wmax
        self.boxes = tuple(
            Box(Track(low, -self.zmax / count, -wmax / count), Track(high, self.zmax / count, wmax / count))
            for count in self.harmonics
        )
        self.axes = _searched_axes(self.zmax, wmax)

    def _strong_aliases(self, max_offset: float) -> tuple[np.ndarray, np.ndarray]:
        """The offsets in bins of the window's strong peaks, and their amplitudes."""
        equal_weights = np.full(self.u.size, 1 / self.u.size)
        powers = powers_on_grid(self.u, equal_weights, 0, int(max_offset / self.step) + 3, self.step)
        strong = 1 + np.flatnonzero(powers[1:-1] > _MIN_STRONG_ALIAS**2)
        peaks = strong[(powers[strong] > powers[strong - 1]) & (powers[strong] >= powers[strong + 1])]
        # Each peak is the top of the parabola through the logarithms of the three powers round it.
        three_powers = powers[peaks + np.arange(-1, 2)[:, None]]
        below, at, above = np.log(np.maximum(three_powers, 1e-9), dtype=float)
        shifts = (above - below) / (2 * (2 * at - below - above))
        log_powers = at + shifts * (above - below) / 4
        return (peaks + shifts) * self.step, np.minimum(np.exp(log_powers / 2), 1)

    def _nyquist(self, alias_offsets: np.ndarray) -> float:
        """Half the offset in bins of the nearest exact alias; infinite if there is none."""
        # The amplitudes are only interpolated, so a looser limit picks the offsets that are then tested exactly.
        nearly_exact = alias_offsets[self.alias_amplitudes > _MIN_EXACT_ALIAS**2]
        time_steps = np.diff(self.u)
        highest_sampling_rate = 1 / time_steps[time_steps > 0].min()
        for offset in sorted([*nearly_exact, highest_sampling_rate]):
            if _alias_amplitude(self.u, 1 / offset) > _MIN_EXACT_ALIAS:
                return offset / 2
        return math.inf

    def lowest_alias(self, r: np.ndarray) -> np.ndarray:
        """Each r, or its exact alias below the Nyquist frequency."""
        if self.nyquist == math.inf:
            return r
        return np.abs((r + self.nyquist) % (2 * self.nyquist) - self.nyquist)

    @cached_property
    def tiles(self) -> list[Tile]:
        """All the work of one scan.

        With no drift the stages share one spectrum, and so their tiles. With one, each has its own grid of z and w.
        """
        low = self.boxes[0].low.r
        high, zmax, wmax = self.boxes[0].high
        range_count = math.ceil((high - low) * self.harmonics[-1] / (self.step * MAX_CURVE_TILE_TRIALS))
        grid = itertools.product(_symmetric_grid(zmax, _Z_STEP_BINS), _symmetric_grid(wmax, _W_STEP_BINS))
        drifts = [(z, w) for z, w in grid if z or w]
        if range_count * (1 + len(drifts) * len(self.harmonics)) > _MAX_TILES:
            raise InputError(
                f"{self.observation.name}: this search would take days. Lower --fmax, --zmax or --numharm."
            )
        edges = np.linspace(low, high, range_count + 1).tolist()
        r_ranges = list(itertools.pairwise(edges))
        tiles = [Tile(self.harmonics, 0.0, 0.0, *edges_in_r) for edges_in_r in r_ranges]
        for count in self.harmonics:
            for z, w in drifts:
                tiles += [Tile((count,), z / count, w / count, *edges_in_r) for edges_in_r in r_ranges]
        return tiles
