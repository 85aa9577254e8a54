"""Overlap-save correlation of a band with any one template (section 4.2.2 of the paper).

The method, the whitened patches and their dealing to the ranks are those of the search. The arithmetic is
floating point, since the powers are the result here and not a first pass.
"""

import math
from collections.abc import Sequence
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
# A peak of this power may have raised the noise level under it. So many of them at most are subtracted.
_BRIGHT_POWER, _MOST_BRIGHT = 30.0, 32
# Their frequencies are refined by parabolas through points so many bins apart.
_REFINING_STEPS = (0.25, 0.1, 0.01)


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


class _Correlator:
    """One template, and the overlapping blocks of bins that it is run over.

    Attributes:
        margin, step, length: block b starts at bin b * step - margin, and yields the `step` bins beyond its margin.
    """

    def __init__(
        self, access: Access, white: WhiteSpectrum, phase: Modulation | None, amplitude: Modulation | None
    ) -> None:
        self._access, self._white, self._fill = access, white, access.observation.fill
        self.margin = access.ranks.decide(lambda: _sweep(phase, amplitude, self._fill)) + math.ceil(_EDGE / self._fill)
        self.length = length = max(_SHORTEST, 1 << (6 * self.margin).bit_length())
        self.step, template = length - 2 * self.margin, _template(phase, amplitude, length, self._fill)
        self._shares = Window(access.observation).shares(np.arange(length + 1) / (length * self._fill))
        self._matched = (template.conj() / math.sqrt(self._shares @ np.abs(template) ** 2)).astype(np.complex64)
        # The ramp samples each block's time series mid-interval.
        self._ramp = np.exp(1j * np.pi * np.arange(length) / length).astype(np.complex64)

    def _peaks(self, bins: np.ndarray, start: int, band: tuple[float, float], oversample: int) -> np.ndarray:
        """Every peak of the block whose whitened bins begin at number `start`."""
        trials = np.arange(self.margin * oversample - 1, (self.margin + self.step) * oversample + 1)
        amplitudes = np.fft.fft(np.fft.ifft(bins * self._ramp) * self._matched, self.length * oversample)[trials]
        r, spacing = (start + trials / oversample) * self._fill, self._fill / oversample
        # The band includes the nearest trial beyond each end.
        power = np.abs(amplitudes) ** 2 * ((r > band[0] - spacing) & (r < band[1] + spacing))
        peaks = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
        found = np.zeros(peaks.size, PEAK)
        found["r"], found["power"] = r[peaks], power[peaks]
        found["frequency"] = r[peaks] / self._access.observation.duration
        # The delay refers phases back to the start.
        delay = np.pi * trials[peaks] / (self.length * oversample)
        found["phase"] = (np.angle(amplitudes[peaks]) - delay) % (2 * np.pi)
        return found

    def run(self, blocks: Sequence[int], band: tuple[float, float], keep: int, oversample: int) -> Correlation:
        """The `keep` highest peaks of these blocks, within a band of r. Collective."""
        ranks, white, per_round = self._access.ranks, self._white, max(1, _ROUND_BINS // self.step)
        patches, best, highest = Patches(white), np.zeros(0, PEAK), -math.inf
        for first in range(0, len(blocks), per_round * ranks.size):
            starts = [block * self.step - self.margin for block in blocks[first + ranks.rank * per_round :][:per_round]]
            with self._access.fetching():
                patches.load(white.aligned([(start, start + self.length) for start in starts]), white.fetch_white)
            for start in starts:
                bins = patches.bins[patches.origins({0: (start, start + self.length)}, 1)[0] + start :][: self.length]
                best = _highest([best, self._peaks(bins, start, band, oversample)], keep)
                inside = np.clip(
                    start + self.margin + np.arange(0, self.step, 4), *np.rint(np.divide(band, self._fill))
                )
                levels = white.levels_at(inside.astype(np.int64)).log_level
                highest = max(highest, levels[np.isfinite(levels)].max(initial=-math.inf))
        everyone, highests = zip(*ranks.allgather((best, highest)), strict=True)
        return Correlation(_highest(list(everyone), keep), math.exp(max(highests)))

    def _best_fit(self, bins: np.ndarray, offset: float) -> np.ndarray:
        """The spectrum of the template that best fits a block's raw bins, from about `offset` bins into them."""
        samples = np.fft.ifft(bins * self._ramp) * self._matched
        turns = (np.arange(self.length) + 0.5) / self.length
        for step in _REFINING_STEPS:
            below, at, above = np.abs(np.exp(-2j * np.pi * np.outer(offset + step * np.arange(-1, 2), turns)) @ samples)
            if below + above < 2 * at:
                offset += step * np.clip((above - below) / (2 * (2 * at - below - above)), -2, 2)
        wave = np.exp(2j * np.pi * offset * turns)
        return np.fft.fft((wave.conj() @ samples) * wave * self._shares * self._matched.conj()) / self._ramp

    def lower_noise(self, peaks: Sequence[float]) -> None:
        """Measure the noise round these values of r again, with the signals there subtracted. Collective."""
        starts = [round(r / self._fill) - self.length // 2 for r in peaks]
        for first, end in self._white.aligned([(start, start + self.length) for start in starts]):
            raw = np.empty(end - first, np.complex64)
            with self._access.fetching():
                self._white.fetch_raw([(first, raw)])
            for r, start in zip(peaks, starts, strict=True):
                if first <= start < end:
                    bins = raw[start - first :][: self.length]
                    bins -= self._best_fit(bins, r / self._fill - start) * (bins != 0)
            self._white.measure_again(first, raw)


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
    correlator, fill = _Correlator(access, white, phase, amplitude), access.observation.fill
    blocks = range(int(low / fill) // correlator.step, int(high / fill) // correlator.step + 1)
    found = correlator.run(blocks, (low, high), keep, oversample)
    bright: list[float] = []
    for r in found.peaks["r"][found.peaks["power"] > _BRIGHT_POWER].tolist():
        if len(bright) < _MOST_BRIGHT and all(abs(r - other) > 2 * correlator.margin * fill for other in bright):
            bright.append(r)
    if not bright:
        return found
    # A bright signal has raised its own noise level, so its blocks are done again without that.
    white.forget_levels()
    correlator.lower_noise(bright)
    near = {int(r / fill + side * correlator.margin) // correlator.step for r in bright for side in (-1, 0, 1)}
    again = correlator.run(sorted(block for block in near if block in blocks), (low, high), keep, oversample)
    others = found.peaks[~np.isin(found.peaks["r"] / fill // correlator.step, list(near))]
    return Correlation(_highest([others, again.peaks], keep), found.highest_level)


def _highest(parts: list[np.ndarray], keep: int) -> np.ndarray:
    peaks = np.concatenate(parts)
    if peaks.size > keep:
        peaks = peaks[peaks["power"] >= np.partition(peaks["power"], -keep)[-keep]]
    return peaks[np.lexsort((peaks["r"], -peaks["power"]))[:keep]]
