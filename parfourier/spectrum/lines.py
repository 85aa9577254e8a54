"""Turn fitted spectral lines into what must be taken off the spectrum, wings and images included.

A line drifts, but within the observation it equals a short sum of steady sinusoids, half a bin apart. Each of
those has the window's own response for its spectrum, whatever gaps there are and however far out.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from parfourier.fourier.orbit import Orbit
from parfourier.fourier.track import phase_terms
from parfourier.native import Kernel
from parfourier.observation import Observation
from parfourier.spectrum.ranges import merge_ranges
from parfourier.spectrum.response import WindowResponse

_add_components = Kernel("spectrum.kernels.lines", "add_components")
# Wings are followed down to this fraction of the noise amplitude, and sinusoids are kept down to the second.
_FAINTEST_WING, _FAINTEST_COMPONENT = 0.1, 0.002
# A line fades out beyond each end of the data as an error function, which is this many deviations long.
# That leaves it whole to 3e-6 within the data, and spreads it by 7 bins if the fade is as long as the data.
_FADE_DEVIATIONS, _FADE_BINS = 9.0, 7.5
# The faintest sidebands of an orbit that matter lie within this many times its sweep.
_ORBIT_SPILL = 1.3


class Lines(NamedTuple):
    """Spectral lines, a row each.

    Attributes:
        tracks: (r, z, w).
        amplitudes: the raw Fourier amplitude on the track, with its phase at the start.
        noise: the raw amplitude of the noise, which sets how much of each line matters.
        envelopes: none for steady lines. Otherwise each line is multiplied by a sum of sinusoids, half a bin
            apart and centred on zero frequency, with these amplitudes.
        orbits: none, or one for each line.
    """

    tracks: np.ndarray
    amplitudes: np.ndarray
    noise: np.ndarray
    envelopes: Sequence[np.ndarray] = ()
    orbits: Sequence[Orbit] = ()


class Piece(NamedTuple):
    """Sinusoids at first / 2, (first + 1) / 2, ... bins, and the bins [low, high) in which they matter."""

    first: int
    components: np.ndarray
    low: int
    high: int

    def add_to(self, start: int, bins: np.ndarray, response: WindowResponse, sign: int) -> None:
        """Add its spectrum, times `sign`, to the bins that begin at number `start`."""
        low, high = max(self.low, start), min(self.high, start + bins.size)
        if low < high:
            response.extend(max(high - self.first // 2, (self.first + self.components.size) // 2 - low) + 1)
            _add_components(bins[low - start : high - start], low, self.first, sign * self.components, response.table)


@lru_cache(maxsize=16)
def _faded_times(points: int, fade: float, fill: float) -> tuple[np.ndarray, np.ndarray]:
    """The phase terms and the fade, in rows of `points` times over twice the span, the second row from time 0."""
    u = np.arange(-points, points) * (2 / (points * fill))
    beyond = (np.abs(u - 0.5) - 0.5) / fade
    weights = np.array([math.erfc(x) / 2 for x in (beyond - 0.5) * (_FADE_DEVIATIONS / math.sqrt(2))])
    return phase_terms(u), np.where(beyond < 1, weights, 0) / points


def _components(tracks: np.ndarray, fill: float) -> tuple[np.ndarray, np.ndarray]:
    """For lines of unit amplitude, the half bin of each one's first sinusoid, and rows of their amplitudes."""
    _, z, w = np.abs(tracks).max(axis=0)
    # A fast drift would sweep far during a long fade.
    fade = 2.0 ** -min(int(math.log(1 + (z + w) / _FADE_BINS, 4)), 6)
    bins = (_FADE_BINS / fade + z * (0.5 + fade) + w * (0.5 + fade) ** 2 / 2 + 1) / fill
    points, centres = 1 << math.ceil(math.log2(4 * bins)), np.rint(tracks[:, 0] / fill)
    terms, weights = _faded_times(points, fade, fill)
    waves = np.exp(2j * np.pi * ((tracks - np.outer(centres, (fill, 0, 0))) @ terms)) * weights
    components = np.fft.fft(waves[:, :points] + waves[:, points:])
    return 2 * centres.astype(np.int64) - points // 2, np.concatenate(
        [components[:, points // 2 :], components[:, : points // 2]], axis=1
    )


def _orbit_envelope(orbit: Orbit, fill: float) -> np.ndarray:
    """An orbit's changes of phase as an envelope."""
    fade = 2.0 ** -min(int(math.log(1 + orbit.sweep() / _FADE_BINS, 4)) + 1, 6)
    points = 1 << math.ceil(math.log2(4 * (_FADE_BINS / fade + _ORBIT_SPILL * orbit.sweep(fade)) / fill))
    terms, weights = _faded_times(points, fade, fill)
    wave = np.exp(2j * np.pi * orbit.turns(terms[0])) * weights
    return np.fft.fftshift(np.fft.fft(wave[:points] + wave[points:]))


def _placed(
    first: int, components: np.ndarray, offsets: list[tuple[int, int]], period: int, n_bins: int
) -> list[Piece]:
    """The pieces of some sinusoids that fall in the spectrum, which for a sampled series repeats."""
    pieces, middle = [], first // 2 + components.size // 4
    shifts = [period * (turn - middle // period) for turn in (-1, 0, 1)] if period else [0]
    for shift in shifts:
        lowest, highest = first // 2 + shift, (first + components.size) // 2 + shift + 1
        # Each bin belongs to the nearest repeat.
        start, stop = (middle + shift - period // 2, middle + shift + period // 2) if period else (0, n_bins)
        for low, high in merge_ranges((lowest + low, highest + high) for low, high in offsets):
            low, high = max(low, start, 0), min(high, stop, n_bins)
            if low < high:
                pieces.append(Piece(first + 2 * shift, components, low, high))
    return pieces


def pieces_of(lines: Lines, observation: Observation, response: WindowResponse) -> list[Piece]:
    """All that real signals with these lines put into the spectrum."""
    pieces: list[Piece] = []
    if not len(lines.tracks):
        return pieces
    firsts, rows = _components(lines.tracks, observation.fill)
    rows *= lines.amplitudes[:, None]
    for index, (first, row) in enumerate(zip(firsts.tolist(), rows, strict=True)):
        envelopes = [*lines.envelopes[index : index + 1]]
        envelopes += [_orbit_envelope(orbit, observation.fill) for orbit in lines.orbits[index : index + 1]]
        for envelope in envelopes:
            first, row = first - envelope.size // 2, np.convolve(row, envelope)
        noise = lines.noise[index]
        if (kept := np.flatnonzero(np.abs(row) > _FAINTEST_COMPONENT * noise)).size:
            skipped, end = int(kept[0]), int(kept[-1]) + 1
            own = row[skipped:end].astype(np.complex64)
            offsets = response.above(_FAINTEST_WING * noise / abs(lines.amplitudes[index]))
            pieces += _placed(first + skipped, own, offsets, response.period, observation.n_bins)
            # A real signal has an image at negative frequency, whose wings reach over zero and the Nyquist frequency.
            pieces += _placed(1 - first - end, own[::-1].conj(), offsets, response.period, observation.n_bins)
    if not response.window.is_plain or observation.fill < 1:
        # The data's mean was taken off before the transform, and with it the signal's own.
        mean = np.zeros(1, np.complex64)
        for piece in pieces:
            piece.add_to(0, mean, response, -1)
        if abs(mean[0]) > (least := _FAINTEST_WING * lines.noise.min()):
            pieces += _placed(0, mean, response.above(least / abs(mean[0])), response.period, observation.n_bins)
    return pieces
