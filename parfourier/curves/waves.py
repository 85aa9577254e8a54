"""One signal in a light curve: its harmonics, any eclipses, and how each band differs from the rest."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from parfourier.fitting.thresholds import MAX_STEP_RADIANS
from parfourier.fourier.track import RADIANS_PER_BIN, Track

# A band's harmonics and depths are expected to differ from the mean by about this fraction of the largest.
_BAND_SPREAD = 0.5
# The exponent of a usual eclipse's profile. 2 is a bell, and 8 nearly a box.
_USUAL_EXPONENT = 2.2
# The scatter expected in ln of an eclipse's exponent, about the usual one.
_LOG_EXPONENT_SPREAD = 0.4
# The lowest exponent of an eclipse's profile. Below 1 its slope would be infinite at its middle.
_MIN_EXPONENT = 1.0
# The scatter expected in ln of an eclipse's width, about the first guess at it.
_LOG_WIDTH_SPREAD = 0.5
# The longest step of an eclipse's fit: in widths for its phase, and in ln for its width and exponent.
_MAX_ECLIPSE_STEP = 0.4
# Offsets from an eclipse are held to this number of widths, where its profile has vanished, so that none overflows.
_MAX_OFFSET_WIDTHS = 20
# A point is in an eclipse where the profile is above this fraction of the depth.
_MIN_PROFILE_IN_ECLIPSE = 0.01
# An eclipse's profile is never taken to be closer to the truth than this fraction of its depth.
MIN_MISFIT = 0.02
# Peaks that are closer than this are one.
SAME_PEAK_BINS = 0.7


def harmonic_number(high: float, low: float) -> int:
    """Which harmonic of r = `low` lies at `high`; 0 if none."""
    number = round(high / low)
    return number if abs(high - number * low) < SAME_PEAK_BINS else 0


def wrapped(turns: Any) -> Any:
    """A difference of phases, or an array of them, brought into the range from -0.5 to 0.5 turns."""
    return (turns + 0.5) % 1 - 0.5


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

    The depth is fitted linearly. The three shape parameters are the phase, ln of the width and ln of the exponent.

    Attributes:
        depth: what it adds to the values at its middle, in the mean over the bands.
        first_width: the first guess at the width, on which the prior is centred.
        misfit: how far the true shape strays from this form, as a fraction of the depth.
    """

    phase: float
    width: float
    depth: float
    first_width: float
    exponent: float = _USUAL_EXPONENT
    misfit: float = 5 * MIN_MISFIT

    @classmethod
    def trial(cls, phase: float, width: float) -> "Eclipse":
        """An eclipse of the usual shape, whose depth has yet to be measured."""
        return cls(phase, width, depth=0.0, first_width=width)

    def _offsets(self, turns: np.ndarray) -> np.ndarray:
        """How far each phase is from its middle, in widths."""
        return wrapped(turns - self.phase) / self.width

    def profile(self, turns: np.ndarray) -> np.ndarray:
        """Its shape at these phases, which is 1 at its middle."""
        distances = np.minimum(np.abs(self._offsets(turns)), _MAX_OFFSET_WIDTHS)
        return np.exp(-(distances**self.exponent))

    def covers(self, turns: np.ndarray) -> np.ndarray:
        """Which of these phases are in it."""
        return self.profile(turns) > _MIN_PROFILE_IN_ECLIPSE

    def slopes(self, turns: np.ndarray) -> np.ndarray:
        """The derivative of the values by each shape parameter, in rows."""
        offsets = self._offsets(turns)
        distances = np.clip(np.abs(offsets), 1e-6, _MAX_OFFSET_WIDTHS)
        common_factor = self.depth * self.profile(turns) * self.exponent * distances**self.exponent
        by_phase = np.sign(offsets) / (distances * self.width)
        by_log_width = np.ones(turns.size)
        by_log_exponent = -np.log(distances)
        return common_factor * np.array([by_phase, by_log_width, by_log_exponent])

    def priors(self) -> np.ndarray:
        """Two rows, by shape parameter: the step to the middle of its prior, and the prior's standard deviation."""
        steps = (0, math.log(self.first_width / self.width), math.log(_USUAL_EXPONENT / self.exponent))
        deviations = (self.width, _LOG_WIDTH_SPREAD, _LOG_EXPONENT_SPREAD)
        return np.array([steps, deviations])

    def moved(self, steps: np.ndarray) -> "Eclipse":
        """The eclipse after a step in each shape parameter."""
        width, exponent = np.exp(steps[1:]) * (self.width, self.exponent)
        return replace(self, phase=self.phase + steps[0], width=width, exponent=max(exponent, _MIN_EXPONENT))

    def at_period(self, factor: float, cycle: int = 0) -> "Eclipse":
        """This eclipse, in one `cycle` of the old period, if the period were `factor` times as long."""
        phase = (self.phase + cycle) / factor
        return replace(self, phase=phase % 1, width=self.width / factor, first_width=self.first_width / factor)


def real_rows(phasors: np.ndarray) -> np.ndarray:
    """The derivative of the values by the real and then the imaginary part of each harmonic's amplitude, in rows."""
    return np.stack([phasors.real, -phasors.imag], axis=1).reshape(-1, phasors.shape[1])


def band_rows(phasors: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
    """The derivative of the values by each band's departure from the mean amplitudes, in order of harmonic."""
    return (real_rows(phasors)[:, None] * contrasts).reshape(-1, phasors.shape[1])


@dataclass(eq=False)
class Wave:
    """One signal.

    Its linear parameters are its amplitudes and depths. The others are its free axes and the shapes of its eclipses.

    Attributes:
        harmonic_count: how many harmonics are fitted.
        axes: which of r, z and w are fitted.
        amplitudes: harmonic k adds Re(amplitudes[k - 1] exp(2 pi i k turns)), in the mean over the bands.
        band_harmonic_count: how many of the harmonics each band has its own amplitude for.
        rivals: the r of other peaks that fit nearly as well, best first.
        is_ambiguous: whether the data cannot rule the best rival out.
        is_named: whether the user gave its frequency, so that it must stay the fundamental.
        parent: the signal that this is only a part of, if any.
        values: all that it adds to the points, as it was last fitted; a plain 0 before that.
        harmonic_values: the part of `values` that the mean harmonics add.
        band_values: the part of `values` that the bands' departures from the mean harmonics add.
    """

    track: Track
    harmonic_count: int
    axes: tuple[int, ...]
    significance: float = -math.inf
    amplitudes: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))
    band_harmonic_count: int = 0
    eclipses: tuple[Eclipse, ...] = ()
    rivals: list[float] = field(default_factory=list)
    is_ambiguous: bool = False
    is_named: bool = False
    parent: "Wave | None" = None
    values: np.ndarray | float = 0.0
    harmonic_values: np.ndarray | float = 0.0
    band_values: np.ndarray | float = 0.0

    @property
    def is_fitted(self) -> bool:
        """Whether a model has fitted it, and taken it out of the residuals."""
        return np.ndim(self.values) > 0

    def belongs_to(self, wave: "Wave") -> bool:
        """Whether it is that signal, or one of its parts."""
        return self is wave or self.parent is wave

    def phasors(self, u: np.ndarray, harmonic_count: int | None = None) -> np.ndarray:
        """A row of exp(2 pi i k turns) for each harmonic k; by default for those that are fitted."""
        fundamental = np.exp(2j * np.pi * (self.track.turns(u) % 1))
        shape = (harmonic_count or self.harmonic_count, u.size)
        return np.cumprod(np.broadcast_to(fundamental, shape), axis=0)

    def parameter_count(self, points: Points) -> int:
        """How many real numbers it is fitted with."""
        further_bands = max(len(points.contrasts) - 1, 0)
        amplitude_count = self.harmonic_count + self.band_harmonic_count * further_bands
        # An eclipse has a phase, a width, an exponent, and a depth in each band.
        per_eclipse = 4 + further_bands
        return 2 * amplitude_count + len(self.axes) + len(self.eclipses) * per_eclipse

    @property
    def band_deviation(self) -> float:
        """How far a band's amplitude is expected to be from the mean."""
        return _BAND_SPREAD * np.abs(self.amplitudes).max(initial=1e-100)

    def linear_rows(self, points: Points, amplitude_deviation: float) -> tuple[np.ndarray, np.ndarray]:
        """What a unit of each linear parameter adds to the points, and the standard deviation of each one's prior.

        The rows are the mean harmonics, the bands' harmonics, and then each eclipse's mean depth and bands' depths.
        `amplitude_deviation` is that of the prior on a mean harmonic.
        """
        band_count = len(points.contrasts)
        phasors = self.phasors(points.u, max(self.harmonic_count, self.band_harmonic_count))
        of_mean = real_rows(phasors[: self.harmonic_count])
        of_bands = band_rows(phasors[: self.band_harmonic_count], points.contrasts)
        rows = [of_mean, of_bands]
        deviations = [amplitude_deviation] * len(of_mean) + [self.band_deviation] * len(of_bands)
        for eclipse in self.eclipses:
            profile = eclipse.profile(self.track.turns(points.u))
            rows += [profile[None], profile * points.contrasts]
            depth = abs(eclipse.depth) + 1e-100
            deviations += [max(depth, amplitude_deviation)] + [_BAND_SPREAD * depth] * band_count
        return np.vstack(rows), np.array(deviations)

    def set_linear(self, solution: np.ndarray, rows: np.ndarray, band_count: int) -> None:
        """Keep the amplitudes and depths that were fitted to its `linear_rows`."""
        harmonics_end = 2 * self.harmonic_count
        bands_end = harmonics_end + 2 * self.band_harmonic_count * band_count
        self.amplitudes = solution[:harmonics_end].copy().view(complex)
        mean_depths = solution[bands_end :: band_count + 1].tolist()
        self.eclipses = tuple(
            replace(eclipse, depth=depth) for eclipse, depth in zip(self.eclipses, mean_depths, strict=True)
        )
        self.values = solution @ rows
        self.harmonic_values = solution[:harmonics_end] @ rows[:harmonics_end]
        self.band_values = solution[harmonics_end:bands_end] @ rows[harmonics_end:bands_end]

    def slopes(self, points: Points) -> np.ndarray:
        """The derivative of the values by each free axis and then by each eclipse's shape parameters, in rows."""
        turns = self.track.turns(points.u)
        eclipse_slopes = [eclipse.slopes(turns) for eclipse in self.eclipses]
        numbers = np.arange(1, self.harmonic_count + 1)
        per_turn = -2 * np.pi * (numbers * self.amplitudes @ self.phasors(points.u)).imag
        # A later phase of the signal does what an earlier phase of its eclipses would.
        per_turn -= sum(slopes[0] for slopes in eclipse_slopes)
        return np.vstack([per_turn * points.terms[list(self.axes)], *eclipse_slopes])

    def priors(self) -> np.ndarray:
        """Two rows, by parameter of `slopes`: the step to the middle of its prior, and the prior's deviation."""
        flat_priors = np.repeat([[0], [math.inf]], len(self.axes), axis=1)
        return np.hstack([flat_priors, *(eclipse.priors() for eclipse in self.eclipses)])

    def move(self, steps: np.ndarray) -> None:
        """Step each parameter of `slopes`, by less than asked if that would go beyond where the slopes hold."""
        track_step = np.zeros(3)
        track_step[list(self.axes)] = steps[: len(self.axes)]
        eclipse_steps = steps[len(self.axes) :].reshape(-1, 3)
        # The factor by which the step is too long for the highest harmonic, or for any eclipse.
        excess = max(1, self.harmonic_count * np.abs(track_step) @ RADIANS_PER_BIN / MAX_STEP_RADIANS)
        for eclipse, (phase_step, *log_steps) in zip(self.eclipses, eclipse_steps, strict=True):
            # How far the points slide through the eclipse at the start, the middle and the end of the data.
            slides = Track(*track_step).turns(np.linspace(0, 1, 3)) - phase_step
            longest = max(np.abs(slides).max() / eclipse.width, *np.abs(log_steps))
            excess = max(excess, longest / _MAX_ECLIPSE_STEP)
        self.track = Track(*(self.track + track_step / excess).tolist())
        self.eclipses = tuple(
            eclipse.moved(step / excess) for eclipse, step in zip(self.eclipses, eclipse_steps, strict=True)
        )

    def is_eclipsed(self, u: np.ndarray) -> np.ndarray:
        """Which points are in one of its eclipses."""
        is_eclipsed = np.zeros(u.size, bool)
        for eclipse in self.eclipses:
            is_eclipsed |= eclipse.covers(self.track.turns(u))
        return is_eclipsed
