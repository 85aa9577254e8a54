"""The harmonics of one signal as short time series, made from the stretches of spectrum round them."""

import math
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache

import numpy as np

from parfourier.fitting.model import Model
from parfourier.fitting.modes import Modes, modes_for
from parfourier.fitting.pulses import Pulse, match_pulse
from parfourier.fitting.tracks import SLICES
from parfourier.fourier.orbit import Orbit
from parfourier.fourier.track import Track, half_sweep
from parfourier.fourier.window import Window
from parfourier.native import Kernel
from parfourier.spectrum.whitening import SEARCHED, View, WhiteSpectrum

_derotate = Kernel("fitting.kernels.fits", "derotate")
# A noise level that a signal's own skirt has raised is taken to rest on this many bins, about the skirt's width.
_SKIRT_BINS = 64.0


def phasors(turns: np.ndarray) -> np.ndarray:
    """exp(-2 pi i turns), in single precision after the whole turns are gone."""
    angles = (2 * np.pi * (np.rint(turns) - turns)).astype(np.float32)
    out = np.empty(angles.shape, np.complex64)
    out.real, out.imag = np.cos(angles), np.sin(angles)
    return out


@cache
def _half_sample_delay(length: int) -> np.ndarray:
    """Puts each sample of an inverse transform in the middle of its slice of time."""
    return phasors(-np.arange(length) / (2 * length))


@lru_cache(maxsize=32)
def _times(length: int, fill: float) -> np.ndarray:
    return (np.arange(length) + 0.5) / (length * fill)


@dataclass(frozen=True)
class Harmonics:
    """Time series whose sums are Fourier amplitudes, one for each of the harmonics `numbers`.

    Attributes:
        samples: (harmonic, time), mixed down by `offsets` bins and derotated along no track yet.
        times: the samples' fractions of the duration. Those beyond 1 are padding.
        levels, level_bins: the raw noise power that the samples are divided by, and the bins behind it.
        orbit: the one that the samples have been rid of, if any.
    """

    numbers: np.ndarray
    samples: np.ndarray
    offsets: np.ndarray
    times: np.ndarray
    levels: np.ndarray
    level_bins: np.ndarray
    orbit: Orbit | None = None
    _known: dict[tuple[str, Track], np.ndarray] = field(default_factory=dict, init=False, repr=False)
    _pulses: dict[Track, Pulse] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def read(
        cls,
        white: WhiteSpectrum,
        track: Track,
        numbers: np.ndarray,
        margin: float,
        view: View = SEARCHED,
        orbit: Orbit | None = None,
    ) -> "Harmonics":
        """Read at least `margin` bins beyond each harmonic's sweep, and take out any orbit."""
        fill = white.observation.fill
        centres, highest = [round(number * track.r / fill) for number in numbers.tolist()], max(numbers.tolist())
        margin += orbit.times(highest).sweep() if orbit else 0
        length = 1 << math.ceil(math.log2(2 * (highest * half_sweep(track.z, track.w) + margin) / fill))
        bins, levels, level_bins = white.stretches(centres, length, view)
        samples = np.fft.ifft(bins * _half_sample_delay(length)).astype(np.complex64, copy=False)
        offsets = np.array([(centre - length // 2) * fill for centre in centres])
        return cls(numbers, samples, offsets, _times(length, fill), levels, level_bins).in_orbit(orbit)

    def in_orbit(self, orbit: Orbit | None) -> "Harmonics":
        """The same rid of another orbit, or of none."""
        if orbit == self.orbit:
            return self
        turns = (orbit.turns(self.times) if orbit else 0) - (self.orbit.turns(self.times) if self.orbit else 0)
        return replace(self, samples=self.samples * phasors(np.outer(self.numbers, turns)), orbit=orbit)

    def as_fundamental(self) -> "Harmonics":
        """One harmonic with no orbit, as a line in its own right."""
        return replace(self, numbers=np.ones(1))

    def spectra(self) -> np.ndarray:
        """The bins that the samples are made from."""
        return np.fft.fft(self.samples) * _half_sample_delay(self.times.size).conj()

    @property
    def fill(self) -> float:
        """The bins of r in each bin of the spectrum, which padding makes less than 1."""
        return 0.5 / (self.times[0] * self.times.size)

    def shares(self, window: Window) -> np.ndarray:
        """Each sample's share of a steady signal."""
        return window.even_shares(self.times.size, 2 * self.times[0])

    def with_signal(self, track: Track, amplitudes: np.ndarray, window: Window) -> "Harmonics":
        """With a signal added, whose raw amplitudes are a row for each harmonic, of one value or of one a sample.

        A signal that was subtracted and is put back like this has all of its wings, which no stretch is long enough
        to hold, and none of the leaks between its harmonics.
        """
        # Turning a signal back along the opposite track turns it on along its own.
        steady = (amplitudes / np.sqrt(self.levels)[:, None] * self.shares(window)).astype(np.complex64)
        added = self._turned(steady, self.numbers, -self.offsets, track.times(-1))[0]
        return replace(self, samples=self.samples + added)

    def with_model(self, model: Model, r: float, window: Window) -> "Harmonics":
        """With those of a model's lines put back that lie at these harmonics of a fundamental at `r`."""
        own_r = model.motion.track.r
        lines = model.numbers * own_r
        rows = np.minimum(np.searchsorted(self.numbers, lines / r - 0.5), self.numbers.size - 1)
        reach = min(own_r, r, self.times.size * self.fill) / 4
        held = np.flatnonzero(np.abs(self.numbers[rows] * r - lines) < reach + model.numbers * model.motion.sweep)
        if not held.size:
            return self
        rows = rows[held]
        amplitudes = model.in_time(held, self.times.size) / np.sqrt(self.levels[rows])[:, None]
        added = (amplitudes * self.shares(window)).astype(np.complex64)
        for orbit, turns_forward in ((model.motion.orbit, -model.numbers[held]), (self.orbit, self.numbers[rows])):
            if orbit:
                added *= phasors(np.outer(turns_forward, orbit.turns(self.times)))
        samples = self.samples.copy()
        samples[rows] += self._turned(added, model.numbers[held], -self.offsets[rows], model.motion.track.times(-1))[0]
        return replace(self, samples=samples)

    def with_noise(self, factors: np.ndarray) -> "Harmonics":
        """With the noise levels changed by these factors."""
        if (factors == 1).all():
            return self
        samples = self.samples / np.sqrt(factors).astype(np.float32)[:, None]
        level_bins = np.where(factors > 1, np.minimum(self.level_bins, _SKIRT_BINS), self.level_bins)
        return replace(self, samples=samples, levels=self.levels * factors, level_bins=level_bins)

    def _turned(
        self, samples: np.ndarray, numbers: np.ndarray, offsets: np.ndarray, track: Track
    ) -> tuple[np.ndarray, np.ndarray]:
        out, sums = np.empty_like(samples), np.empty(numbers.size, complex)
        _derotate(samples, self.times, numbers.astype(float), offsets, *map(float, track), out, sums)
        return out, sums

    def _derotate(self, track: Track) -> None:
        if ("samples", track) not in self._known:
            self._known["samples", track], self._known["sums", track] = self._turned(
                self.samples, self.numbers, self.offsets, track
            )

    def derotated(self, track: Track) -> np.ndarray:
        """The samples with a signal on this track turned to its phase at the start."""
        self._derotate(track)
        return self._known["samples", track]

    def amplitudes(self, track: Track) -> np.ndarray:
        """Each harmonic's normalised Fourier amplitude on a track."""
        self._derotate(track)
        return self._known["sums", track]

    def pulse(self, track: Track) -> Pulse:
        """The pulse that best matches harmonics 1, 2, ... on a track."""
        if track not in self._pulses:
            self._pulses[track] = match_pulse(self.amplitudes(track))
        return self._pulses[track]

    def subvectors(self, derotated: np.ndarray, count: int) -> np.ndarray:
        """Sums over `count` equal slices of the duration."""
        if self.times.size % count == 0 and self.times[0] * self.times.size == 0.5:
            # A product with ones is several times faster than a sum along so short an axis.
            parts = derotated.reshape(-1, self.times.size // count)
            return (parts @ np.ones(parts.shape[1], parts.dtype)).reshape(-1, count).astype(complex)
        running = np.zeros((len(derotated), self.times.size + 2), complex)
        np.cumsum(derotated, axis=1, out=running[:, 1:-1])
        running[:, -1] = running[:, -2]
        edges = np.arange(count + 1) / (count * 2 * self.times[0])
        # The ringing of the last real samples belongs to the last slice.
        edges[-1] = self.times.size
        whole = edges.astype(int)
        return np.diff(running[:, whole] + (edges - whole) * (running[:, whole + 1] - running[:, whole]))

    def sliced(self, track: Track) -> np.ndarray:
        """The sub-vectors on a track, in the usual number of slices."""
        if ("sliced", track) not in self._known:
            self._known["sliced", track] = self.subvectors(self.derotated(track), SLICES)
        return self._known["sliced", track]

    def mode_basis(self, window: Window) -> Modes:
        """The modes that stretches of this length have."""
        return modes_for(window, self.times.size, 2 * self.times[0])

    def modes(self, track: Track, window: Window) -> np.ndarray:
        """Rows of each harmonic's amplitude in each of the `Modes`, on a track. Column 0 is the steady one."""
        if ("modes", track) not in self._known:
            basis = self.mode_basis(window)
            amplitudes = basis.amplitudes(self.derotated(track), self.shares(window), self.amplitudes(track))
            self._known["modes", track] = amplitudes
        return self._known["modes", track]

    def changes(self, track: Track, window: Window) -> np.ndarray:
        """The derotated samples once a steady signal is taken out."""
        steady = self.amplitudes(track).astype(np.complex64)[:, None] * self.shares(window).astype(np.float32)
        return self.derotated(track) - steady
