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
from parfourier.spectrum.ranges import Range, merge_ranges
from parfourier.spectrum.response import WindowResponse

_add_components = Kernel("spectrum.kernels.lines", "add_components")
# A line's wings are followed down to this fraction of the noise amplitude.
_MIN_WING_AMPLITUDE = 0.1
# A line's sinusoids are kept down to this fraction of the noise amplitude.
_MIN_COMPONENT_AMPLITUDE = 0.002
# A line fades out beyond each end of the data as an error function, which is this many deviations long.
# That leaves it whole to 3e-6 within the data.
_FADE_DEVIATIONS = 9.0
# The bins that a fade spreads a line by if it is as long as the data. A shorter one spreads it further in proportion.
_FADE_BINS = 7.5
# A fade is as long as the data, halved up to this many times.
_MAX_FADE_HALVINGS = 6
# The faintest sidebands of an orbit that matter lie within this many times its sweep.
_ORBIT_REACH_SWEEPS = 1.3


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
            lowest_sinusoid = self.first // 2
            highest_sinusoid = (self.first + self.components.size) // 2
            response.extend(max(high - lowest_sinusoid, highest_sinusoid - low) + 1)
            _add_components(bins[low - start : high - start], low, self.first, sign * self.components, response.table)


@lru_cache(maxsize=16)
def _faded_times(points: int, fade: float, fill: float) -> tuple[np.ndarray, np.ndarray]:
    """The phase terms and the fade's weights at 2 * `points` times, from two spans before time 0 to two after it.

    Sinusoids half a bin apart repeat after two spans, so the two halves are to be added before their FFT.

    Args:
        fade: the length of the fade at each end of the data, as a fraction of their duration.
    """
    u = np.arange(-points, points) * (2 / (points * fill))
    fades_beyond_data = (np.abs(u - 0.5) - 0.5) / fade
    erfc_arguments = (fades_beyond_data - 0.5) * (_FADE_DEVIATIONS / math.sqrt(2))
    weights = np.array([math.erfc(x) / 2 for x in erfc_arguments])
    return phase_terms(u), np.where(fades_beyond_data < 1, weights, 0) / points


def _fade_halvings(sweep: float) -> int:
    """How often to halve the fade of a line that sweeps this many bins, since it sweeps on while it fades."""
    return int(math.log(1 + sweep / _FADE_BINS, 4))


def _components(tracks: np.ndarray, fill: float) -> tuple[np.ndarray, np.ndarray]:
    """For lines of unit amplitude, the half bin of each one's first sinusoid, and rows of their amplitudes."""
    _, z, w = np.abs(tracks).max(axis=0)
    fade = 2.0 ** -min(_fade_halvings(z + w), _MAX_FADE_HALVINGS)
    reach_bins = (_FADE_BINS / fade + z * (0.5 + fade) + w * (0.5 + fade) ** 2 / 2 + 1) / fill
    # There are two sinusoids in each bin, on each side of the centre.
    points = 1 << math.ceil(math.log2(4 * reach_bins))
    half = points // 2
    centres = np.rint(tracks[:, 0] / fill)
    centred_tracks = tracks - np.outer(centres, (fill, 0, 0))
    terms, weights = _faded_times(points, fade, fill)
    waves = np.exp(2j * np.pi * (centred_tracks @ terms)) * weights
    spectra = np.fft.fft(waves[:, :points] + waves[:, points:])
    rows = np.concatenate([spectra[:, half:], spectra[:, :half]], axis=1)
    return 2 * centres.astype(np.int64) - half, rows


def _orbit_envelope(orbit: Orbit, fill: float) -> np.ndarray:
    """An orbit's changes of phase as an envelope, in the form that `Lines` describes."""
    fade = 2.0 ** -min(_fade_halvings(orbit.sweep()) + 1, _MAX_FADE_HALVINGS)
    reach = _FADE_BINS / fade + _ORBIT_REACH_SWEEPS * orbit.sweep(fade)
    points = 1 << math.ceil(math.log2(4 * reach / fill))
    terms, weights = _faded_times(points, fade, fill)
    u = terms[0]
    wave = np.exp(2j * np.pi * orbit.turns(u)) * weights
    return np.fft.fftshift(np.fft.fft(wave[:points] + wave[points:]))


def _placed(first: int, components: np.ndarray, wings: list[Range], period: int, n_bins: int) -> list[Piece]:
    """The pieces of some sinusoids that fall in the spectrum.

    Args:
        first: the half bin of the first sinusoid.
        wings: the offsets in bins from a sinusoid at which it matters.
        period: the bins after which the spectrum repeats, or 0 if it does not.
    """
    middle = first // 2 + components.size // 4
    shifts = [period * (repeat - middle // period) for repeat in (-1, 0, 1)] if period else [0]
    pieces = []
    for shift in shifts:
        lowest = first // 2 + shift
        highest = (first + components.size) // 2 + shift + 1
        start, stop = 0, n_bins
        if period:
            # Each bin belongs to the nearest repeat.
            start = max(middle + shift - period // 2, 0)
            stop = min(middle + shift + period // 2, n_bins)
        for low, high in merge_ranges((lowest + below, highest + above) for below, above in wings):
            low, high = max(low, start), min(high, stop)
            if low < high:
                pieces.append(Piece(first + 2 * shift, components, low, high))
    return pieces


def _pieces_of_mean(pieces: list[Piece], min_amplitude: float, response: WindowResponse, n_bins: int) -> list[Piece]:
    """What taking off the mean of some pieces puts into the spectrum, down to a raw amplitude."""
    less_mean = np.zeros(1, np.complex64)
    for piece in pieces:
        piece.add_to(0, less_mean, response, -1)
    amplitude = abs(less_mean[0])
    if amplitude > min_amplitude:
        return _placed(0, less_mean, response.above(min_amplitude / amplitude), response.period, n_bins)
    return []


def pieces_of(lines: Lines, observation: Observation, response: WindowResponse) -> list[Piece]:
    """All that real signals with these lines put into the spectrum."""
    if not len(lines.tracks):
        return []
    pieces = []
    firsts, rows = _components(lines.tracks, observation.fill)
    rows *= lines.amplitudes[:, None]
    for index, (first, row) in enumerate(zip(firsts.tolist(), rows, strict=True)):
        envelopes = []
        if index < len(lines.envelopes):
            envelopes.append(lines.envelopes[index])
        if index < len(lines.orbits):
            envelopes.append(_orbit_envelope(lines.orbits[index], observation.fill))
        for envelope in envelopes:
            first -= envelope.size // 2
            row = np.convolve(row, envelope)

        noise = lines.noise[index]
        kept = np.flatnonzero(np.abs(row) > _MIN_COMPONENT_AMPLITUDE * noise)
        if not kept.size:
            continue
        start, end = int(kept[0]), int(kept[-1]) + 1
        components = row[start:end].astype(np.complex64)
        wings = response.above(_MIN_WING_AMPLITUDE * noise / abs(lines.amplitudes[index]))
        pieces += _placed(first + start, components, wings, response.period, observation.n_bins)
        # A real signal has an image at negative frequency, whose wings reach over zero and the Nyquist frequency.
        pieces += _placed(1 - first - end, components[::-1].conj(), wings, response.period, observation.n_bins)

    if not response.window.is_plain or observation.fill < 1:
        # The data's mean was taken off before the transform, and with it the signal's own.
        pieces += _pieces_of_mean(pieces, _MIN_WING_AMPLITUDE * lines.noise.min(), response, observation.n_bins)
    return pieces
