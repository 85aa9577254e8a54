"""The ways in which a harmonic's amplitude can change with time, slowest first."""

from functools import lru_cache

import numpy as np

from parfourier.fourier.window import Window

# Modes are sums over at most this many slices of time.
_MAX_SLICES = 512
# There is one mode for this many slices, so that the fastest is still well sampled.
_SLICES_PER_MODE = 2
# Gaps hide some sums of sinusoids. This keeps them from growing there, and leaves 4e-6 of a variation's power.
_RIDGE = 1e-3


class Modes:
    """Real functions of time that are orthogonal over the data. Mode 0 is steady, and mode j lies j / 2 bins off.

    They are made from cosines half a bin apart, and from two sines that free their slopes at the ends.

    Attributes:
        values: (slice, mode). Whitened noise gives each mode's amplitude the power `noise`.
        noise: 1 for each mode, or less for those that lie mostly in gaps.
    """

    def __init__(self, shares: np.ndarray) -> None:
        count = max(shares.size // _SLICES_PER_MODE, 4)
        # Each wave's frequency. The two sines are waves 2 and 4.
        half_bins = np.append([0, 1, 1, 2, 2], np.arange(3, count))[:count]
        is_sine = np.isin(np.arange(count), (2, 4))
        angles = np.pi * np.outer((np.arange(shares.size) + 0.5) / shares.size, half_bins)
        waves = np.where(is_sine, np.sin(angles), np.cos(angles))
        overlaps = (waves.T * shares) @ waves + np.diag(_RIDGE * (half_bins > 0))
        # This is Gram-Schmidt over the data, so each mode is made of its own wave and the slower ones.
        self._from_waves = np.linalg.inv(np.linalg.cholesky(overlaps)).T
        self._half_bins = half_bins
        self._to_exponential = np.where(is_sine, -0.5j, 0.5)
        values = waves @ self._from_waves
        # A stretch rings on into the gaps, where a mode can be large.
        self.values = (values * (shares > 0)[:, None]).astype(np.float32)
        self.noise = shares @ values**2

    def amplitudes(self, derotated: np.ndarray, shares: np.ndarray, steady: np.ndarray) -> np.ndarray:
        """Rows of the modes' amplitudes, given the samples of harmonics, their shares and their `steady` sums."""
        changes = derotated - steady.astype(np.complex64)[:, None] * shares.astype(np.float32)
        if changes.shape[1] > len(self.values):
            changes = changes.reshape(len(changes), len(self.values), -1).sum(axis=2)
        real_then_imag = np.concatenate([changes.real, changes.imag]) @ self.values
        amplitudes = real_then_imag[: len(changes)] + real_then_imag[len(changes) :] * np.complex128(1j)
        amplitudes[:, 0] = steady
        return amplitudes

    def envelope(self, amplitudes: np.ndarray) -> np.ndarray:
        """One row of the modes' amplitudes as sinusoids half a bin apart, centred on zero frequency."""
        count = int(np.flatnonzero(amplitudes).max(initial=0)) + 1
        waves = self._from_waves[:count, :count] @ amplitudes[:count]
        half_bins = self._half_bins[:count]
        middle = int(half_bins[-1])
        envelope = np.zeros(2 * middle + 1, complex)
        np.add.at(envelope, middle + half_bins, waves * self._to_exponential[:count])
        np.add.at(envelope, middle - half_bins, waves * self._to_exponential[:count].conj())
        return envelope


@lru_cache(maxsize=16)
def _modes_of_shares(shares: bytes) -> Modes:
    """The modes for some shares, cached by value, since the files of a survey mostly have one window."""
    return Modes(np.frombuffer(shares))


@lru_cache(maxsize=16)
def modes_for(window: Window, samples: int, sample_width: float) -> Modes:
    """The modes of a stretch of this many samples, each this fraction of the duration long."""
    slices = min(samples, _MAX_SLICES)
    return _modes_of_shares(window.even_shares(slices, sample_width * samples / slices).tobytes())
