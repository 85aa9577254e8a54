"""The harmonics of one signal as short time series, made from the stretches of spectrum round them.

The inverse transform of a few hundred bins is the data mixed down to that frequency and coarsely sampled. To *derotate*
those samples is to multiply them by exp(-2 pi i turns) along a track. Their sum is then the Fourier amplitude on it.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache

import numpy as np

from parfourier.fitting.model import Model
from parfourier.fitting.modes import Modes, modes_for
from parfourier.fitting.pulses import Pulse, match_pulse
from parfourier.fitting.tracks import SUBVECTOR_SLICES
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
    out.real = np.cos(angles)
    out.imag = np.sin(angles)
    return out


@cache
def _half_sample_delay(length: int) -> np.ndarray:
    """The factors on some bins that put each sample of their inverse transform in the middle of its slice of time."""
    return phasors(-np.arange(length) / (2 * length))


@lru_cache(maxsize=32)
def _sample_times(length: int, fill: float) -> np.ndarray:
    """The middles of the samples that `length` bins make, as fractions of the duration."""
    return (np.arange(length) + 0.5) / (length * fill)


@dataclass(frozen=True)
class Harmonics:
    """Time series whose sums are Fourier amplitudes, one for each of the harmonics `numbers`.

    Attributes:
        samples: by (harmonic, time), whitened and derotated along no track yet.
        offsets: the bins of r by which each harmonic is mixed down.
        times: the samples' middles, as fractions of the duration. Those beyond 1 are padding.
        levels, level_bins: each harmonic's raw noise power, and the number of bins that it was measured from.
        orbit: the one that the samples have been rid of, if any.
    """

    numbers: np.ndarray
    samples: np.ndarray
    offsets: np.ndarray
    times: np.ndarray
    levels: np.ndarray
    level_bins: np.ndarray
    orbit: Orbit | None = None
    # What has been worked out on each track, since a fit asks for it many times.
    _cache: dict[tuple[str, Track], np.ndarray] = field(default_factory=dict, init=False, repr=False)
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
        centres = [round(number * track.r / fill) for number in numbers.tolist()]
        highest = max(numbers.tolist())
        if orbit:
            margin += orbit.times(highest).sweep()
        half_width = highest * half_sweep(track.z, track.w) + margin
        length = 1 << math.ceil(math.log2(2 * half_width / fill))
        bins, levels, level_bins = white.stretches(centres, length, view)
        samples = np.fft.ifft(bins * _half_sample_delay(length)).astype(np.complex64, copy=False)
        offsets = np.array([(centre - length // 2) * fill for centre in centres])
        return cls(numbers, samples, offsets, _sample_times(length, fill), levels, level_bins).in_orbit(orbit)

    @property
    def fill(self) -> float:
        """The bins of r in each bin of the spectrum, which padding makes less than 1."""
        return 0.5 / (self.times[0] * self.times.size)

    @property
    def sample_width(self) -> float:
        """The fraction of the duration that each sample covers."""
        return 2 * self.times[0]

    def shares(self, window: Window) -> np.ndarray:
        """Each sample's share of a steady signal."""
        return window.even_shares(self.times.size, self.sample_width)

    def spectra(self) -> np.ndarray:
        """The bins that the samples are made from."""
        return np.fft.fft(self.samples) * _half_sample_delay(self.times.size).conj()

    def in_orbit(self, orbit: Orbit | None) -> "Harmonics":
        """These harmonics with this orbit taken out, or none, in place of the one that is out now."""
        if orbit == self.orbit:
            return self
        new_turns = orbit.turns(self.times) if orbit else 0
        old_turns = self.orbit.turns(self.times) if self.orbit else 0
        samples = self.samples * phasors(np.outer(self.numbers, new_turns - old_turns))
        return replace(self, samples=samples, orbit=orbit)

    def as_fundamental(self) -> "Harmonics":
        """One harmonic with no orbit, as a line in its own right."""
        return replace(self, numbers=np.ones(1))

    def with_signal(self, track: Track, amplitudes: np.ndarray, window: Window) -> "Harmonics":
        """With a signal added, whose raw amplitudes are a row for each harmonic, of one value or of one a sample.

        A signal that was subtracted and is put back like this has all of its wings, which no stretch is long enough
        to hold, and none of the leaks between its harmonics.
        """
        derotated = (amplitudes / np.sqrt(self.levels)[:, None] * self.shares(window)).astype(np.complex64)
        added = self._turned_forward(derotated, self.numbers, self.offsets, track)
        return replace(self, samples=self.samples + added)

    def with_model(self, model: Model, r: float, window: Window) -> "Harmonics":
        """With those of a model's lines put back that lie at these harmonics of a fundamental at `r`."""
        track, orbit = model.motion
        line_r = model.numbers * track.r
        nearest_rows = np.minimum(np.searchsorted(self.numbers, line_r / r - 0.5), self.numbers.size - 1)
        distances = np.abs(self.numbers[nearest_rows] * r - line_r)
        # A line must be well within its stretch, and well short of the next harmonic of either comb.
        reach = min(track.r, r, self.times.size * self.fill) / 4
        lines = np.flatnonzero(distances < reach + model.numbers * model.motion.sweep)
        if not lines.size:
            return self
        rows = nearest_rows[lines]
        amplitudes = model.in_time(lines, self.times.size) / np.sqrt(self.levels[rows])[:, None]
        added = (amplitudes * self.shares(window)).astype(np.complex64)
        # The lines gain the model's orbit, and lose the one that the samples have been rid of.
        if orbit:
            added *= phasors(np.outer(-model.numbers[lines], orbit.turns(self.times)))
        if self.orbit:
            added *= phasors(np.outer(self.numbers[rows], self.orbit.turns(self.times)))
        samples = self.samples.copy()
        samples[rows] += self._turned_forward(added, model.numbers[lines], self.offsets[rows], track)
        return replace(self, samples=samples)

    def with_noise(self, factors: np.ndarray) -> "Harmonics":
        """With the noise levels changed by these factors."""
        if (factors == 1).all():
            return self
        samples = self.samples / np.sqrt(factors).astype(np.float32)[:, None]
        level_bins = np.where(factors > 1, np.minimum(self.level_bins, _SKIRT_BINS), self.level_bins)
        return replace(self, samples=samples, levels=self.levels * factors, level_bins=level_bins)

    def _turned_back(
        self, samples: np.ndarray, numbers: np.ndarray, offsets: np.ndarray, track: Track
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rows of samples derotated along these harmonics of a track, and the sum of each row."""
        turned = np.empty_like(samples)
        sums = np.empty(numbers.size, complex)
        _derotate(samples, self.times, numbers.astype(float), offsets, *map(float, track), turned, sums)
        return turned, sums

    def _turned_forward(
        self, derotated: np.ndarray, numbers: np.ndarray, offsets: np.ndarray, track: Track
    ) -> np.ndarray:
        """Derotated samples put back on their track, which is to derotate them along the opposite one."""
        return self._turned_back(derotated, numbers, -offsets, track.times(-1))[0]

    def _derotate(self, track: Track) -> None:
        """See that the cache has the samples and their sums on a track."""
        if ("samples", track) not in self._cache:
            turned, sums = self._turned_back(self.samples, self.numbers, self.offsets, track)
            self._cache["samples", track] = turned
            self._cache["sums", track] = sums

    def derotated(self, track: Track) -> np.ndarray:
        """The samples with a signal on this track turned to its phase at the start."""
        self._derotate(track)
        return self._cache["samples", track]

    def amplitudes(self, track: Track) -> np.ndarray:
        """Each harmonic's normalised Fourier amplitude on a track."""
        self._derotate(track)
        return self._cache["sums", track]

    def pulse(self, track: Track) -> Pulse:
        """The pulse that best matches harmonics 1, 2, ... on a track."""
        if track not in self._pulses:
            self._pulses[track] = match_pulse(self.amplitudes(track))
        return self._pulses[track]

    def subvectors(self, derotated: np.ndarray, count: int) -> np.ndarray:
        """The sums of each row of derotated samples over `count` equal slices of the duration."""
        if self.times.size % count == 0 and self.times[0] * self.times.size == 0.5:
            # With no padding, each slice is whole samples. A product with ones is several times faster than their sum.
            by_slice = derotated.reshape(-1, self.times.size // count)
            sums = by_slice @ np.ones(by_slice.shape[1], by_slice.dtype)
            return sums.reshape(-1, count).astype(complex)
        # The slices' edges fall within samples, so the running sum is interpolated there.
        running = np.zeros((len(derotated), self.times.size + 2), complex)
        np.cumsum(derotated, axis=1, out=running[:, 1:-1])
        running[:, -1] = running[:, -2]
        edges = np.arange(count + 1) / (count * self.sample_width)
        # The ringing of the last real samples belongs to the last slice.
        edges[-1] = self.times.size
        before = edges.astype(int)
        at_edges = running[:, before] + (edges - before) * (running[:, before + 1] - running[:, before])
        return np.diff(at_edges)

    def sliced(self, track: Track) -> np.ndarray:
        """The sub-vectors on a track, in the usual number of slices."""
        if ("sliced", track) not in self._cache:
            self._cache["sliced", track] = self.subvectors(self.derotated(track), SUBVECTOR_SLICES)
        return self._cache["sliced", track]

    def mode_basis(self, window: Window) -> Modes:
        """The modes that stretches of this length have."""
        return modes_for(window, self.times.size, self.sample_width)

    def modes(self, track: Track, window: Window) -> np.ndarray:
        """Rows of each harmonic's amplitude in each of the `Modes`, on a track. Column 0 is the steady one."""
        if ("modes", track) not in self._cache:
            basis = self.mode_basis(window)
            amplitudes = basis.amplitudes(self.derotated(track), self.shares(window), self.amplitudes(track))
            self._cache["modes", track] = amplitudes
        return self._cache["modes", track]

    def changes(self, track: Track, window: Window) -> np.ndarray:
        """The derotated samples once a steady signal is taken out."""
        steady = self.amplitudes(track).astype(np.complex64)[:, None] * self.shares(window).astype(np.float32)
        return self.derotated(track) - steady
