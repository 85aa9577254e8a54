"""The harmonics of one signal as short time series, made from the stretches of spectrum round them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Protocol

import numpy as np

from parfourier.fourier.track import Track, half_sweep
from parfourier.fourier.window import Window
from parfourier.native import Kernel
from parfourier.observation import Observation

_derotate = Kernel("candidates.kernels.fits", "derotate")
# A level that comes from fewer bins than this is a local one, which a bright signal may have raised.
FEW_LEVEL_BINS = 2000


class StretchReader(Protocol):
    """Gives the stretches of spectrum round some bins. `WhiteSpectrum` is one."""

    @property
    def observation(self) -> Observation:
        """What the spectrum is of."""

    def stretches(self, centres: Sequence[int], length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Bins from length // 2 below each centre, with unit noise power at the centre.

        Also returns the raw noise power at each centre and the number of bins that it was estimated from.
        """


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


@dataclass(frozen=True)
class Harmonics:
    """Time series whose sums are Fourier amplitudes, one for each of the harmonics `numbers`.

    Attributes:
        samples: (harmonic, time), mixed down by `offsets` bins and derotated along no track yet.
        times: the samples' fractions of the duration. Those beyond 1 are padding.
        levels, level_bins: the raw noise power that the samples are divided by, and the bins behind it.
        was_raised: whether some level has proved too low.
    """

    numbers: np.ndarray
    samples: np.ndarray
    offsets: np.ndarray
    times: np.ndarray
    levels: np.ndarray
    level_bins: np.ndarray
    was_raised: bool = False
    _known: dict[tuple[str, Track], np.ndarray] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def read(cls, reader: StretchReader, track: Track, numbers: np.ndarray, margin: float) -> "Harmonics":
        """Read at least `margin` bins beyond each harmonic's sweep."""
        fill = reader.observation.fill
        length = 1 << math.ceil(math.log2(2 * (numbers.max() * half_sweep(track.z, track.w) + margin) / fill))
        centres = np.rint(numbers * track.r / fill).astype(np.int64)
        bins, levels, level_bins = reader.stretches(centres.tolist(), length)
        samples = np.fft.ifft(bins * _half_sample_delay(length)).astype(np.complex64, copy=False)
        times = (np.arange(length) + 0.5) / (length * fill)
        return cls(numbers, samples, (centres - length // 2) * fill, times, levels, level_bins)

    def _derotate(self, track: Track) -> None:
        if ("samples", track) not in self._known:
            out, sums = np.empty_like(self.samples), np.empty(self.numbers.size, complex)
            _derotate(self.samples, self.times, self.numbers.astype(float), self.offsets, *map(float, track), out, sums)
            self._known["samples", track], self._known["sums", track] = out, sums

    def derotated(self, track: Track) -> np.ndarray:
        """The samples with a signal on this track turned to its phase at the start."""
        self._derotate(track)
        return self._known["samples", track]

    def amplitudes(self, track: Track) -> np.ndarray:
        """Each harmonic's normalised Fourier amplitude on a track."""
        self._derotate(track)
        return self._known["sums", track]

    def subvectors(self, derotated: np.ndarray, count: int) -> np.ndarray:
        """Sums over `count` equal slices of the duration."""
        if self.times.size % count == 0 and self.times[0] * self.times.size == 0.5:
            return derotated.reshape(len(derotated), count, -1).sum(axis=2, dtype=complex)
        running = np.zeros((len(derotated), self.times.size + 2), complex)
        np.cumsum(derotated, axis=1, out=running[:, 1:-1])
        running[:, -1] = running[:, -2]
        edges = np.arange(count + 1) / (count * 2 * self.times[0])
        # The ringing of the last real samples belongs to the last slice.
        edges[-1] = self.times.size
        whole = edges.astype(int)
        return np.diff(running[:, whole] + (edges - whole) * (running[:, whole + 1] - running[:, whole]))

    def residuals(self, track: Track, window: Window) -> np.ndarray:
        """The powers round each harmonic once a steady signal is taken out, with offset 0 in column 0."""
        if ("residuals", track) not in self._known:
            shares = window.shares(np.arange(self.times.size + 1) * 2 * self.times[0])
            steady = self.amplitudes(track).astype(np.complex64)[:, None] * shares.astype(np.float32)
            # numpy keeps to single precision only when it is to scale the result.
            bins = np.fft.fft(self.derotated(track) - steady, norm="forward")
            self._known["residuals", track] = (bins.real**2 + bins.imag**2) * float(shares.size) ** 2
        return self._known["residuals", track]

    def renormalised(self, track: Track, window: Window) -> "Harmonics":
        """With local noise levels measured again beside the signal, once it and its wings are taken out."""
        if self.level_bins.min() >= FEW_LEVEL_BINS:
            return self
        scales, level_bins, exposure = np.ones(self.numbers.size), self.level_bins.copy(), window.exposure
        powers, residuals = np.abs(self.amplitudes(track)) ** 2, self.residuals(track, window)
        for row in np.flatnonzero((powers > 15) & (level_bins < FEW_LEVEL_BINS)):
            reach = int(min(residuals.shape[1] // 3, 256, self.numbers[row] * track.r / 3))
            if reach >= 16:
                sides = np.array([residuals[row, 1 : reach + 1], residuals[row, -reach:]])
                low, high = sorted(np.partition(sides, reach // 2)[:, reach // 2] / math.log(2))
                # On a slope or at a step, the higher side is the safe one.
                level = high if self.numbers[row] * track.r < 6 * reach or high > 3 * low else (low + high) / 2
                # A level that only differs by chance is left alone, so that errors are not biased.
                chance = 2 / math.sqrt(reach * exposure)
                if (1e-12 < level < 1 - chance and powers[row] > 30) or level > 1.5 + 3 * chance:
                    scales[row], level_bins[row] = level, max(level_bins[row], reach * exposure)
        if np.all(scales == 1):
            return self
        samples = self.samples / np.sqrt(scales).astype(np.float32)[:, None]
        was_raised = self.was_raised or bool(scales.max() > 1)
        return replace(self, samples=samples, levels=self.levels * scales, level_bins=level_bins, was_raised=was_raised)


def discounted(amplitudes: np.ndarray, level_bins: np.ndarray) -> np.ndarray:
    """Amplitudes shrunk so that noise has an exponential power although its level came from few bins."""
    ratio = np.maximum(np.abs(amplitudes) ** 2, 1e-20) / level_bins
    return amplitudes * np.sqrt(np.log1p(ratio) / ratio)
