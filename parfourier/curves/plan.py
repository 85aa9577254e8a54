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
from parfourier.searching.narrow_plan import MOST_SUMMED
from parfourier.searching.options import SearchOptions
from parfourier.sources import Data, Events
from parfourier.spectrum.ranges import r_range

# An alias with this much of a signal's amplitude cannot be told from it, and one with the second is strong.
_EXACT_ALIAS, _STRONG_ALIAS = 0.99, 0.5
# A stage of the search needs so many points for each of its harmonics.
_POINTS_A_HARMONIC = 12
# Trial frequencies within a peak's width, and the steps in z and w, all for the highest harmonic.
_OVERSAMPLE, _Z_STEP, _W_STEP = 2.5, 3.0, 20.0
# A tile has up to so many trial frequencies, and a search up to so many tiles.
TILE_TRIALS, _MOST_TILES = 1 << 20, 1 << 20
# Aliases are sought up to so many bins from a signal.
_ALIAS_REACH = 1 << 15


def _response(times: np.ndarray, period: float) -> float:
    """The fraction of a signal's amplitude that these times alias by one cycle a `period`."""
    return float(abs(np.exp(2j * np.pi * times / period).mean()))


def needs_least_squares(data: Data, fmax: float | None) -> bool:
    """Whether this is a light curve that is uneven or nightly, has bands, or can see beyond Nyquist to `fmax`."""
    if not isinstance(data, Events) or data.observation.kind != "lightcurve":
        return False
    dt, duration = data.observation.dt, data.observation.duration
    if not dt or data.bands is not None:
        return True
    is_nightly = (
        duration > 2 * SECONDS_PER_DAY and _STRONG_ALIAS < _response(data.times, SECONDS_PER_DAY) < _EXACT_ALIAS
    )
    return is_nightly or ((fmax or 0) * dt > 0.5 and _response(data.times, dt) < _EXACT_ALIAS)


class Tile(NamedTuple):
    """A unit of work: the stages that sum these `harmonics`, at one drift, from r = `low` to `high`."""

    harmonics: tuple[int, ...]
    z: float
    w: float
    low: float
    high: float


def _grid(reach: float, step: float) -> list[float]:
    count = math.ceil(reach / step - 0.5)
    return [step * index for index in range(-count, count + 1)]


class CurvePlan:
    """The stages and tiles of one light curve's search. Nothing here depends on the number of ranks.

    Attributes:
        u: the times as fractions of the duration.
        step: the bins of r between trials of a stage's highest harmonic.
        aliases: the fraction of a signal's amplitude in each of its strong aliases on one side.
        nyquist: the r beyond which every signal has an exact alias below; infinite if the times are on no grid.
        harmonics, boxes: how many each stage fits, and its bounds on the fundamental's r, z and w.
        axes: which of r, z and w are searched.
    """

    def __init__(self, curve: Events, options: SearchOptions) -> None:
        self.observation, self.options = curve.observation, options
        self.u = curve.times / curve.observation.duration
        self.step = 1 / (_OVERSAMPLE * max(math.sqrt(12) * float(self.u.std()), 0.5))
        low, high = r_range(curve.observation, options.fmin, options.fmax, has_nyquist=False)
        offsets, self.aliases = self._strong_aliases(min(2 * high, _ALIAS_REACH))
        self.nyquist = self._nyquist(offsets)
        if low < self.nyquist < high:
            high, self.aliases = self.nyquist, self.aliases[offsets < self.nyquist]
        most = min(options.numharm, MOST_SUMMED, max(self.u.size // _POINTS_A_HARMONIC, 1))
        self.harmonics = tuple(1 << stage for stage in range(most.bit_length()))
        self.zmax, wmax = options.zmax_for(curve.observation), options.wmax
        self.boxes = tuple(
            Box(Track(low, -self.zmax / count, -wmax / count), Track(high, self.zmax / count, wmax / count))
            for count in self.harmonics
        )
        self.axes = (0, *([1] if self.zmax or wmax else []), *([2] if wmax else []))

    def _strong_aliases(self, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """The offsets in bins of the window's peaks, and their heights."""
        powers = powers_on_grid(self.u, np.full(self.u.size, 1 / self.u.size), 0, int(reach / self.step) + 3, self.step)
        peaks = 1 + np.flatnonzero(powers[1:-1] > _STRONG_ALIAS**2)
        peaks = peaks[(powers[peaks] > powers[peaks - 1]) & (powers[peaks] >= powers[peaks + 1])]
        below, at, above = np.log(np.maximum(powers[peaks + np.arange(-1, 2)[:, None]], 1e-9), dtype=float)
        shifts = (above - below) / (2 * (2 * at - below - above))
        return (peaks + shifts) * self.step, np.minimum(np.exp((at + shifts * (above - below) / 4) / 2), 1)

    def _nyquist(self, offsets: np.ndarray) -> float:
        steps = np.diff(self.u)
        trials = sorted([*offsets[self.aliases > _EXACT_ALIAS**2], 1 / steps[steps > 0].min()])
        return next((r / 2 for r in trials if _response(self.u, 1 / r) > _EXACT_ALIAS), math.inf)

    def lowest_alias(self, r: np.ndarray) -> np.ndarray:
        """These r, or their exact aliases below the Nyquist frequency."""
        return r if self.nyquist == math.inf else np.abs((r + self.nyquist) % (2 * self.nyquist) - self.nyquist)

    @cached_property
    def tiles(self) -> list[Tile]:
        """With no drift the stages share one spectrum. With one, each has its own grid of z and w."""
        (low, *_), (high, zmax, wmax) = self.boxes[0]
        count = math.ceil((high - low) * self.harmonics[-1] / (self.step * TILE_TRIALS))
        drifts = [drift for drift in itertools.product(_grid(zmax, _Z_STEP), _grid(wmax, _W_STEP)) if any(drift)]
        if count * (1 + len(drifts) * len(self.harmonics)) > _MOST_TILES:
            raise InputError(
                f"{self.observation.name}: this search would take days. Lower --fmax, --zmax or --numharm."
            )
        rows = [(self.harmonics, 0.0, 0.0)]
        rows += [((number,), z / number, w / number) for number in self.harmonics for z, w in drifts]
        edges = np.linspace(low, high, count + 1).tolist()
        return [Tile(*row, *band) for row in rows for band in itertools.pairwise(edges)]
