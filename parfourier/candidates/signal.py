"""What is known about one signal while it is being fitted."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from parfourier.fitting.properties import ALONE, Fit, Widening
from parfourier.fitting.thresholds import MAX_HARMONICS
from parfourier.fitting.tracks import SLICES
from parfourier.fourier.orbit import Motion, Orbit
from parfourier.fourier.track import Track
from parfourier.spectrum.lines import Lines
from parfourier.spectrum.whitening import View

# Bins read on each side of a harmonic's sweep. They hold all but 0.1% of the power of a line that is not subtracted.
MARGIN = 240.0
_FEWEST_HARMONICS = 4


def harmonics_to_measure(wanted: int) -> int:
    """At least enough to show whether a line is a pulse, and no more than the templates have."""
    return min(max(wanted, _FEWEST_HARMONICS), MAX_HARMONICS)


@dataclass(frozen=True)
class Model:
    """Harmonics of one track as they have been subtracted. The arrays are those of `Lines`, for these `numbers`."""

    track: Track
    numbers: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    amplitudes: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))
    noise: np.ndarray = field(default_factory=lambda: np.zeros(0))
    envelopes: Sequence[np.ndarray] = ()
    orbit: Orbit | None = None

    @cached_property
    def lines(self) -> Lines:
        """The same as separate lines."""
        orbits = [self.orbit.times(number) for number in self.numbers.tolist()] if self.orbit else ()
        return Lines(self.numbers[:, None] * np.array(self.track), self.amplitudes, self.noise, self.envelopes, orbits)

    def at(self, numbers: np.ndarray) -> np.ndarray:
        """The amplitudes of these sorted harmonics, with 0 for those that are not in the model."""
        amplitudes, places = np.zeros(numbers.size, complex), np.searchsorted(numbers, self.numbers)
        held = numbers[np.minimum(places, numbers.size - 1)] == self.numbers
        amplitudes[places[held]] = self.amplitudes[held]
        return amplitudes

    def in_time(self, numbers: np.ndarray, count: int) -> np.ndarray:
        """The amplitudes of these harmonics in the middles of `count` slices of the span; one column if steady."""
        if not self.envelopes:
            return self.at(numbers)[:, None]
        components = np.zeros((numbers.size, 2 * count), complex)
        for number, amplitude, envelope in zip(self.numbers, self.amplitudes, self.envelopes, strict=True):
            offsets = np.arange(envelope.size) - envelope.size // 2
            components[np.flatnonzero(numbers == number)[:, None], offsets] = (
                amplitude * envelope * np.exp(0.5j * np.pi * offsets / count)
            )
        return np.fft.ifft(components, norm="forward")[:, :count]


@dataclass(eq=False)
class FittedSignal:
    """One signal.

    Attributes:
        key: what the residual holds it under.
        axes: which of r, z and w are fitted.
        count: how many harmonics are measured.
        is_zapped: whether it is a line of the zap list, which is subtracted but never reported.
        orbit: that of a binary, whose track then has only an r.
        bump: the width in bins of the rise in the noise level that led to it, if one did.
        model, tail: what is subtracted of the measured harmonics, and of any beyond them.
        variation: what is subtracted beyond the steady model, if the signal is unsteady.
        fitted: the slices of time that its track was fitted to.
        local_noise: by harmonic number, the factor by which its noise level proved too low, and the bins behind that.
        spread: how many bins of r an unsteady signal's fundamental strays from its track, for most of its power.
        is_unsteady: whether it has more than its steady model, which is then masked.
        is_stale: whether another signal has been subtracted from under it since it was fitted.
        relatives: the rows of the detections that it explained.
    """

    key: int
    track: Track
    axes: tuple[int, ...]
    count: int
    is_zapped: bool = False
    margin: float = MARGIN
    orbit: Orbit | None = None
    bump: int = 0
    model: Model = field(init=False)
    tail: Model = field(init=False)
    variation: Model = field(init=False)
    fit: Fit = field(init=False)
    fitted: np.ndarray = field(default_factory=lambda: np.ones(SLICES, bool))
    widening: Widening = ALONE
    local_noise: dict[int, tuple[float, float]] = field(default_factory=dict)
    spread: float = 0.0
    is_unsteady: bool = False
    is_stale: bool = False
    rarity: float = -np.inf
    relatives: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.model = self.tail = self.variation = Model(self.track)

    @property
    def motion(self) -> Motion:
        """Its whole phase."""
        return Motion(self.track, self.orbit)

    def move_to(self, motion: Motion) -> None:
        """Give it an orbit, or a track with a jerk."""
        (self.track, self.orbit), self.fitted = motion, np.ones(SLICES, bool)
        self.axes = (0,) if motion.orbit else (0, 1, 2)

    @property
    def keys(self) -> tuple[Hashable, Hashable, Hashable]:
        """What the residual holds its model and masks, its tail and its variation under."""
        return self.key, (self.key, "tail"), (self.key, "variation")

    @property
    def view(self) -> View:
        """It is read without its own masks."""
        return View((self.key,), self.is_zapped)

    @property
    def strongest(self) -> int:
        """The number of its strongest harmonic."""
        return int(self.fit.powers.argmax()) + 1
