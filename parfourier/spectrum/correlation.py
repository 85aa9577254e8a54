"""Overlap-save correlation of a band with any one template (section 4.2.2 of the paper).

The method, the whitened patches and their dealing to the ranks are those of the search. The arithmetic is
floating point, since the powers are the result here and not a first pass.
"""

import math
from dataclasses import dataclass

import numpy as np

from parfourier.errors import InputError
from parfourier.fourier.responses import Modulation, modulation
from parfourier.fourier.window import Window
from parfourier.spectrum.access import Access
from parfourier.spectrum.patches import Patches
from parfourier.spectrum.whitening import WhiteSpectrum

PEAK = np.dtype([(name, "f8") for name in ("frequency", "r", "power", "phase")])
# Spare bins at each end of a block, which keep 99.7% of a signal's power.
_EDGE = 64
# In bins: the shortest block, the widest template either way, and what a rank loads at once.
_SHORTEST, _LONGEST_SWEEP, _ROUND_BINS = 1 << 13, 1 << 19, 1 << 20
# A template's width is that which holds all but this much of its power.
_WINGS = 1e-3


@dataclass(frozen=True)
class Correlation:
    """The highest peaks, best first, and the highest noise level in the band.

    Attributes:
        peaks: rows of frequency, r, normalised power and phase at the start, on a grid of r.
    """

    peaks: np.ndarray
    highest_level: float


def _template(phase: Modulation | None, amplitude: Modulation | None, length: int, fill: float) -> np.ndarray:
    """The template at `length` times across the span, of which the fraction `fill` is data."""
    template = modulation(np.minimum((np.arange(length) + 0.5) / (length * fill), 1), phase, amplitude)
    if template.shape != (length,) or not np.isfinite(template).all() or not template.any():
        raise InputError("a template's phase and amplitude must give one finite value for each u, and not all zeros")
    return template


def _sweep(phase: Modulation | None, amplitude: Modulation | None, fill: float) -> int:
    """How many bins either way the template spreads a signal over."""
    length = 1 << 16
    while length <= 8 * _LONGEST_SWEEP:
        u = np.arange(length + 1) / length
        # The phase's slope cannot alias, as the template's own spectrum could.
        swept = 0 if phase is None else np.quantile(np.abs(np.diff(_real(phase(u), u))), 1 - _WINGS) * length
        power = np.abs(np.fft.fft(_template(None, amplitude, length, 1))) ** 2
        within = np.cumsum(np.bincount(np.abs(np.fft.fftfreq(length, 1 / length)).astype(int), power))
        swept += np.searchsorted(within, (1 - _WINGS) * within[-1])
        if swept < length / 8:
            return math.ceil(swept / fill)
        length *= 4
    raise InputError(f"the template spreads a signal over more than {_LONGEST_SWEEP} bins either way")


def _real(values: np.ndarray, u: np.ndarray) -> np.ndarray:
    if np.shape(values) != u.shape or not np.isfinite(values).all():
        raise InputError("a template's phase must give one finite value for each u")
    return values


def correlate_band(
    access: Access,
    white: WhiteSpectrum,
    low: float,
    high: float,
    phase: Modulation | None,
    amplitude: Modulation | None,
    keep: int,
    oversample: int = 2,
) -> Correlation:
    """The `keep` highest peaks for r from `low` to `high`, at `oversample` trials a bin. Collective."""
    ranks, observation = access.ranks, access.observation
    fill = observation.fill
    margin = _sweep(phase, amplitude, fill) + math.ceil(_EDGE / fill)
    length = max(_SHORTEST, 1 << (6 * margin).bit_length())
    step, template = length - 2 * margin, _template(phase, amplitude, length, fill)
    shares = Window(observation).shares(np.arange(length + 1) / (length * fill))
    template = (template.conj() / math.sqrt(shares @ np.abs(template) ** 2)).astype(np.complex64)
    # The ramp samples each block's time series mid-interval, and `delay` refers phases back to the start.
    ramp = np.exp(1j * np.pi * np.arange(length) / length).astype(np.complex64)
    trials = np.arange(margin * oversample - 1, (margin + step) * oversample + 1)
    delay = np.pi * trials / (length * oversample)
    blocks, per_round = (
        range(int(low / fill) // step, int(high / fill) // step + 1),
        max(1, _ROUND_BINS // step),
    )
    patches, best, highest = Patches(white), np.zeros(0, PEAK), -math.inf
    for first in range(0, len(blocks), per_round * ranks.size):
        own = blocks[first + ranks.rank * per_round :][:per_round]
        needs = {0: (own[0] * step - margin, own[-1] * step - margin + length)} if own else {}
        with access.fetching():
            patches.load(white.aligned(list(needs.values())))
        for block in own:
            start = block * step - margin
            bins = patches.bins[patches.origins(needs, 1)[0] + start :][:length]
            amplitudes = np.fft.fft(np.fft.ifft(bins * ramp) * template, length * oversample)[trials]
            r = (start + trials / oversample) * fill
            # The band includes the nearest trial beyond each end.
            power = np.abs(amplitudes) ** 2 * ((r > low - fill / oversample) & (r < high + fill / oversample))
            peaks = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
            peaks = peaks[np.argsort(-power[peaks])[:keep]]
            found = np.zeros(peaks.size, PEAK)
            found["r"], found["frequency"], found["power"] = (
                r[peaks],
                r[peaks] / observation.duration,
                power[peaks],
            )
            found["phase"] = (np.angle(amplitudes[peaks]) - delay[peaks]) % (2 * np.pi)
            best = _highest([best, found], keep)
            inside = np.clip(np.arange(start + margin, start + margin + step, 4), round(low / fill), round(high / fill))
            levels = white.levels_at(inside).log_level
            highest = max(highest, levels[np.isfinite(levels)].max(initial=-math.inf))
    everyone, highests = zip(*ranks.allgather((best, highest)), strict=True)
    return Correlation(_highest(list(everyone), keep), math.exp(max(highests)))


def _highest(parts: list[np.ndarray], keep: int) -> np.ndarray:
    peaks = np.concatenate(parts)
    return peaks[np.lexsort((peaks["r"], -peaks["power"]))[:keep]]
