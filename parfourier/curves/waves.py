"""One signal in a light curve: its harmonics, any eclipses, and how each band differs from the rest."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from parfourier.fitting.thresholds import MAX_STEP_RADIANS
from parfourier.fourier.track import RADIANS_PER_BIN, Track

# A band's harmonics and depths are expected to differ from the mean by about this fraction of the largest.
_BAND_SPREAD = 0.5
# The exponent of a usual eclipse's profile, and the scatter in its logarithm. 2 is a bell, and 8 nearly a box.
_USUAL_EXPONENT = 2.2
_EXPONENT_SPREAD = 0.4
# The scatter expected in the logarithm of an eclipse's width, about the first guess at it.
_WIDTH_SPREAD = 0.5
# One step of a fit moves an eclipse by at most this many widths, and changes a logarithm by as much.
_MAX_ECLIPSE_STEP = 0.4
# A point is in an eclipse where that has this fraction of its depth.
_MIN_ECLIPSED = 0.01
# The profile is never closer to the truth than this fraction of the depth.
MIN_MISFIT = 0.02
# Peaks within this many bins are one.
SAME_PEAK_BINS = 0.7


def harmonic_number(high: float, low: float) -> int:
    """Which harmonic of r = `low` lies at `high`; 0 if none."""
    number = round(high / low)
    return number if abs(high - number * low) < SAME_PEAK_BINS else 0


class Points(NamedTuple):
    """Where a light curve was measured.

    Attributes:
        u: the times as fractions of the duration.
        terms: the turns that a bin of r, z and w adds at each.
        contrasts: for each band, 1 at its points less its share of them all. There are no rows for a lone band.
    """

    u: np.ndarray
    terms: np.ndarray
    contrasts: np.ndarray


@dataclass(frozen=True)
class Eclipse:
    """A dip of the form depth exp(-|offset / width| ** exponent), with its phase and width in turns.

    Attributes:
        depth: what it adds to the values at its middle, in the mean over the bands.
        misfit: how far the true shape strays from this form, as a fraction of the depth.
    """

    phase: float
    width: float
    depth: float
    first_width: float
    exponent: float = _USUAL_EXPONENT
    misfit: float = 5 * MIN_MISFIT

    def _offsets(self, turns: np.ndarray) -> np.ndarray:
        return ((turns - self.phase + 0.5) % 1 - 0.5) / self.width

    def profile(self, turns: np.ndarray) -> np.ndarray:
        """Its shape, which is 1 at its middle."""
        return np.exp(-(np.minimum(np.abs(self._offsets(turns)), 20) ** self.exponent))

    def covers(self, turns: np.ndarray) -> np.ndarray:
        """Which points are in it."""
        return self.profile(turns) > _MIN_ECLIPSED

    def slopes(self, turns: np.ndarray) -> np.ndarray:
        """The change in the values with its phase, and with the logarithms of its width and its exponent."""
        offsets = self._offsets(turns)
        sizes = np.clip(np.abs(offsets), 1e-6, 20)
        common = self.depth * self.profile(turns) * self.exponent * sizes**self.exponent
        return common * np.array([np.sign(offsets) / (sizes * self.width), np.ones(turns.size), -np.log(sizes)])

    def priors(self) -> np.ndarray:
        """For those three numbers, the change that would be usual, and its standard deviation."""
        changes = (0, math.log(self.first_width / self.width), math.log(_USUAL_EXPONENT / self.exponent))
        return np.array([changes, (self.width, _WIDTH_SPREAD, _EXPONENT_SPREAD)])

    def moved(self, steps: np.ndarray) -> "Eclipse":
        """The eclipse after a change in those three numbers."""
        width, exponent = np.exp(steps[1:]) * (self.width, self.exponent)
        return replace(self, phase=self.phase + steps[0], width=width, exponent=max(exponent, 1.0))

    def at_period(self, factor: float, cycle: int = 0) -> "Eclipse":
        """The same eclipse, in one `cycle` of the old period, if the period were `factor` times as long."""
        phase = (self.phase + cycle) / factor
        return replace(self, phase=phase % 1, width=self.width / factor, first_width=self.first_width / factor)


def real_rows(phasors: np.ndarray) -> np.ndarray:
    """The change in the values for the real and then the imaginary part of each amplitude."""
    return np.stack([phasors.real, -phasors.imag], axis=1).reshape(-1, phasors.shape[1])


def band_rows(phasors: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
    """The same for each band's departure from those amplitudes, in order of harmonic."""
    return (real_rows(phasors)[:, None] * contrasts).reshape(-1, phasors.shape[1])


@dataclass(eq=False)
class Wave:
    """One signal.

    Attributes:
        count: how many harmonics are fitted.
        axes: which of r, z and w are.
        amplitudes: harmonic k adds Re(amplitudes[k - 1] exp(2 pi i k turns)), in the mean over the bands.
        band_count: how many of the harmonics each band has its own amplitude for.
        rivals: the r of other peaks that fit nearly as well, best first.
        is_ambiguous: whether the data cannot rule the best of those out.
        is_named: whether the user gave its frequency, so that it must stay the fundamental.
        parent: the signal that this is only a part of, if any.
        values: all that it adds to the points, as it was last fitted.
        harmonic_values, band_values: the parts of that which the mean harmonics add, and the bands' own.
    """

    track: Track
    count: int
    axes: tuple[int, ...]
    significance: float = -math.inf
    amplitudes: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))
    band_count: int = 0
    eclipses: tuple[Eclipse, ...] = ()
    rivals: list[float] = field(default_factory=list)
    is_ambiguous: bool = False
    is_named: bool = False
    parent: "Wave | None" = None
    values: np.ndarray | float = 0.0
    harmonic_values: np.ndarray | float = 0.0
    band_values: np.ndarray | float = 0.0

    def phasors(self, u: np.ndarray, count: int | None = None) -> np.ndarray:
        """A row of exp(2 pi i k turns) for each harmonic."""
        first = np.exp(2j * np.pi * (self.track.turns(u) % 1))
        return np.cumprod(np.broadcast_to(first, (count or self.count, u.size)), axis=0)

    def parameters(self, points: Points) -> int:
        """How many numbers it is fitted with."""
        others = max(len(points.contrasts) - 1, 0)
        return 2 * (self.count + self.band_count * others) + len(self.axes) + len(self.eclipses) * (4 + others)

    @property
    def band_deviation(self) -> float:
        """How far a band's amplitude is expected to be from the mean."""
        return _BAND_SPREAD * np.abs(self.amplitudes).max(initial=1e-100)

    def linear_rows(self, points: Points, largest: float) -> tuple[np.ndarray, np.ndarray]:
        """What a unit of each amplitude and depth adds to the points, and the standard deviation expected of each.

        `largest` is that of a harmonic's amplitude.
        """
        phasors, bands = self.phasors(points.u, max(self.count, self.band_count)), len(points.contrasts)
        rows = [real_rows(phasors[: self.count]), band_rows(phasors[: self.band_count], points.contrasts)]
        deviations = [largest] * len(rows[0]) + [self.band_deviation] * len(rows[1])
        for eclipse in self.eclipses:
            profile = eclipse.profile(self.track.turns(points.u))
            rows += [profile[None], profile * points.contrasts]
            size = abs(eclipse.depth) + 1e-100
            deviations += [max(size, largest)] + [_BAND_SPREAD * size] * bands
        return np.vstack(rows), np.array(deviations)

    def take(self, solution: np.ndarray, rows: np.ndarray, bands: int) -> None:
        """Keep the amplitudes and depths that were fitted to those rows."""
        harmonics_end = 2 * self.count
        bands_end = harmonics_end + 2 * self.band_count * bands
        self.amplitudes = solution[:harmonics_end].copy().view(complex)
        depths = solution[bands_end :: bands + 1].tolist()
        self.eclipses = tuple(replace(own, depth=depth) for own, depth in zip(self.eclipses, depths, strict=True))
        self.values = solution @ rows
        self.harmonic_values = solution[:harmonics_end] @ rows[:harmonics_end]
        self.band_values = solution[harmonics_end:bands_end] @ rows[harmonics_end:bands_end]

    def slopes(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The change in the values with each free axis and then each eclipse's numbers, and `priors` for them."""
        turns = self.track.turns(points.u)
        eclipses = [eclipse.slopes(turns) for eclipse in self.eclipses]
        per_turn = -2 * np.pi * (np.arange(1, self.count + 1) * self.amplitudes @ self.phasors(points.u)).imag
        per_turn -= sum(slopes[0] for slopes in eclipses)
        free = np.repeat([[0], [math.inf]], len(self.axes), axis=1)
        priors = np.hstack([free, *(eclipse.priors() for eclipse in self.eclipses)])
        return np.vstack([per_turn * points.terms[list(self.axes)], *eclipses]), priors

    def move(self, steps: np.ndarray) -> None:
        """Change those numbers, by less than asked if that would go beyond where the slopes hold."""
        change = np.zeros(3)
        change[list(self.axes)] = steps[: len(self.axes)]
        of_eclipses = steps[len(self.axes) :].reshape(-1, 3)
        excess = [1, self.count * np.abs(change) @ RADIANS_PER_BIN / MAX_STEP_RADIANS]
        for eclipse, own in zip(self.eclipses, of_eclipses, strict=True):
            shifts = Track(*change).turns(np.linspace(0, 1, 3)) - own[0]
            excess.append(max(np.abs(shifts).max() / eclipse.width, *np.abs(own[1:])) / _MAX_ECLIPSE_STEP)
        self.track = Track(*(self.track + change / max(excess)).tolist())
        self.eclipses = tuple(
            eclipse.moved(own / max(excess)) for eclipse, own in zip(self.eclipses, of_eclipses, strict=True)
        )

    def is_eclipsed(self, u: np.ndarray) -> np.ndarray:
        """Which points are in one of its eclipses."""
        return np.any([np.zeros(u.size, bool), *(own.covers(self.track.turns(u)) for own in self.eclipses)], axis=0)
