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
_EDGE_BINS = 64
# The shortest block. A longer one loses a smaller share to its margins.
_MIN_BLOCK_BINS = 1 << 13
# A block is longer than this many of its margins, so that over two thirds of it are used.
_MIN_BLOCK_MARGINS = 6
# The most bins that a template may spread a signal over, either way.
_MAX_SWEEP_BINS = 1 << 19
# A template's width is first measured from this many times across the data.
_FIRST_TEMPLATE_TIMES = 1 << 16
# That width is trusted once there are more than this many times for each bin of it.
_MIN_TIMES_PER_BIN = 8
# A template's width is that which holds all but this fraction of its power.
_WING_FRACTION = 1e-3
# About how many bins a rank loads at once.
_BINS_PER_ROUND = 1 << 20
# The highest noise level is sought at bins that are this far apart, which is half of the narrowest cell.
_LEVEL_STEP_BINS = 4
# A peak of this normalised power may have raised the noise level under it.
_MIN_BRIGHT_POWER = 30.0
# The most bright peaks that are subtracted before the noise is measured again.
_MAX_BRIGHT_PEAKS = 32
# A bright peak's frequency is refined by parabolas through three points, at each of these spacings in turn.
_REFINING_STEPS_BINS = (0.25, 0.1, 0.01)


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
    u = np.minimum((np.arange(length) + 0.5) / (length * fill), 1)
    template = modulation(u, phase, amplitude)
    if template.shape != (length,) or not np.isfinite(template).all() or not template.any():
        raise InputError("a template's phase and amplitude must give one finite value for each u, and not all zeros")
    return template


def _phase_sweep(phase: Modulation | None, length: int) -> float:
    """The cycles either way that a template's phase moves a signal by, judged from `length` steps in time."""
    if phase is None:
        return 0
    u = np.arange(length + 1) / length
    turns = phase(u)
    if np.shape(turns) != u.shape or not np.isfinite(turns).all():
        raise InputError("a template's phase must give one finite value for each u")
    # The phase's slope cannot alias, as the template's own spectrum could.
    return np.quantile(np.abs(np.diff(turns)), 1 - _WING_FRACTION) * length


def _amplitude_sweep(amplitude: Modulation | None, length: int) -> np.intp:
    """The cycles either way that a template's amplitude spreads a signal over, judged from `length` times."""
    powers = np.abs(np.fft.fft(_template(None, amplitude, length, 1))) ** 2
    offsets = np.abs(np.fft.fftfreq(length, 1 / length)).astype(int)
    power_within = np.cumsum(np.bincount(offsets, powers))
    return np.searchsorted(power_within, (1 - _WING_FRACTION) * power_within[-1])


def _sweep(phase: Modulation | None, amplitude: Modulation | None, fill: float) -> int:
    """How many bins either way the template spreads a signal over."""
    length = _FIRST_TEMPLATE_TIMES
    while length <= _MIN_TIMES_PER_BIN * _MAX_SWEEP_BINS:
        swept = _phase_sweep(phase, length) + _amplitude_sweep(amplitude, length)
        if swept < length / _MIN_TIMES_PER_BIN:
            return math.ceil(swept / fill)
        length *= 4
    raise InputError(f"the template spreads a signal over more than {_MAX_SWEEP_BINS} bins either way")


def _highest_peaks(tables: list[np.ndarray], keep: int) -> np.ndarray:
    """The `keep` highest PEAK rows of some tables, highest first. Of equal ones the lowest in r comes first."""
    peaks = np.concatenate(tables)
    if peaks.size > keep:
        min_power = np.partition(peaks["power"], -keep)[-keep]
        peaks = peaks[peaks["power"] >= min_power]
    order = np.lexsort((peaks["r"], -peaks["power"]))
    return peaks[order[:keep]]


class _Correlator:
    """One template, and the overlapping blocks of bins that it is run over.

    Attributes:
        margin, step, length: block b starts at bin b * step - margin, and yields the `step` bins beyond its margin.
    """

    def __init__(
        self, access: Access, white: WhiteSpectrum, phase: Modulation | None, amplitude: Modulation | None
    ) -> None:
        fill = access.observation.fill
        self._access = access
        self._white = white
        self._fill = fill
        self.margin = access.ranks.decide(lambda: _sweep(phase, amplitude, fill)) + math.ceil(_EDGE_BINS / fill)
        length = max(_MIN_BLOCK_BINS, 1 << (_MIN_BLOCK_MARGINS * self.margin).bit_length())
        self.length = length
        self.step = length - 2 * self.margin

        template = _template(phase, amplitude, length, fill)
        # The share of the exposure that each time of a block stands for.
        self._shares = Window(access.observation).shares(np.arange(length + 1) / (length * fill))
        norm = math.sqrt(self._shares @ np.abs(template) ** 2)
        self._matched = (template.conj() / norm).astype(np.complex64)
        # The ramp samples each block's time series mid-interval.
        self._ramp = np.exp(1j * np.pi * np.arange(length) / length).astype(np.complex64)

    def _demodulated(self, bins: np.ndarray) -> np.ndarray:
        """A block's time series with the template taken out, in which a signal that matches it is a sinusoid."""
        return np.fft.ifft(bins * self._ramp) * self._matched

    def _peaks(self, bins: np.ndarray, start: int, band: tuple[float, float], oversample: int) -> np.ndarray:
        """Every peak of the block whose whitened bins begin at number `start`."""
        # One more trial at each end shows whether the first and the last are peaks.
        trials = np.arange(self.margin * oversample - 1, (self.margin + self.step) * oversample + 1)
        amplitudes = np.fft.fft(self._demodulated(bins), self.length * oversample)[trials]
        r = (start + trials / oversample) * self._fill
        # The band includes the nearest trial beyond each end.
        low, high = band
        spacing = self._fill / oversample
        is_in_band = (r > low - spacing) & (r < high + spacing)
        powers = np.where(is_in_band, np.abs(amplitudes) ** 2, 0)
        peaks = 1 + np.flatnonzero((powers[1:-1] > powers[:-2]) & (powers[1:-1] >= powers[2:]))

        found = np.zeros(peaks.size, PEAK)
        found["r"] = r[peaks]
        found["power"] = powers[peaks]
        found["frequency"] = r[peaks] / self._access.observation.duration
        # The delay refers phases back to the start.
        delay = np.pi * trials[peaks] / (self.length * oversample)
        found["phase"] = (np.angle(amplitudes[peaks]) - delay) % (2 * np.pi)
        return found

    def _highest_log_level(self, start: int, band: tuple[float, float]) -> float:
        """ln of the highest noise level that the block from bin `start` yields within a band of r."""
        low_bin, high_bin = np.rint(np.divide(band, self._fill))
        indices = np.clip(start + self.margin + np.arange(0, self.step, _LEVEL_STEP_BINS), low_bin, high_bin)
        log_levels = self._white.levels_at(indices.astype(np.int64)).log_level
        return log_levels[np.isfinite(log_levels)].max(initial=-math.inf)

    def run(self, blocks: Sequence[int], band: tuple[float, float], keep: int, oversample: int) -> Correlation:
        """The `keep` highest peaks of these blocks, within a band of r. Collective."""
        ranks = self._access.ranks
        white = self._white
        patches = Patches(white)
        best = np.zeros(0, PEAK)
        highest_log_level = -math.inf
        blocks_per_rank = max(1, _BINS_PER_ROUND // self.step)
        for round_start in range(0, len(blocks), blocks_per_rank * ranks.size):
            first = round_start + ranks.rank * blocks_per_rank
            starts = [block * self.step - self.margin for block in blocks[first : first + blocks_per_rank]]
            ranges = [(start, start + self.length) for start in starts]
            with self._access.fetching():
                patches.load(white.aligned(ranges), white.fetch_white)
            for start, stop in ranges:
                (origin,) = patches.origins({0: (start, stop)}, 1)
                bins = patches.bins[origin + start : origin + stop]
                best = _highest_peaks([best, self._peaks(bins, start, band, oversample)], keep)
                highest_log_level = max(highest_log_level, self._highest_log_level(start, band))
        all_best, all_log_levels = zip(*ranks.allgather((best, highest_log_level)), strict=True)
        return Correlation(_highest_peaks(list(all_best), keep), math.exp(max(all_log_levels)))

    def _best_fit(self, bins: np.ndarray, offset: float) -> np.ndarray:
        """The spectrum of the template that best fits a block's raw bins, from about `offset` bins into them."""
        samples = self._demodulated(bins)
        times = (np.arange(self.length) + 0.5) / self.length
        for step in _REFINING_STEPS_BINS:
            trials = offset + step * np.arange(-1, 2)
            below, at, above = np.abs(np.exp(-2j * np.pi * np.outer(trials, times)) @ samples)
            # A parabola that has a top is followed towards it, by two steps at most.
            if below + above < 2 * at:
                offset += step * np.clip((above - below) / (2 * (2 * at - below - above)), -2, 2)
        wave = np.exp(2j * np.pi * offset * times)
        amplitude = wave.conj() @ samples
        return np.fft.fft(amplitude * wave * self._shares * self._matched.conj()) / self._ramp

    def measure_noise_without(self, peaks: Sequence[float]) -> None:
        """Measure the noise round these values of r again, with the signals there subtracted. Collective."""
        starts = [round(r / self._fill) - self.length // 2 for r in peaks]
        for first, end in self._white.aligned([(start, start + self.length) for start in starts]):
            raw = np.empty(end - first, np.complex64)
            with self._access.fetching():
                self._white.fetch_raw([(first, raw)])
            for r, start in zip(peaks, starts, strict=True):
                if first <= start < end:
                    bins = raw[start - first :][: self.length]
                    fit = self._best_fit(bins, r / self._fill - start)
                    # Zapped bins stay zero.
                    bins -= np.where(bins != 0, fit, 0)
            self._white.measure_again(first, raw)


def _bright_peaks(peaks: np.ndarray, min_distance: float) -> list[float]:
    """The r of the highest bright peaks, without any that lie within `min_distance` of a higher one."""
    bright: list[float] = []
    for r in peaks["r"][peaks["power"] > _MIN_BRIGHT_POWER].tolist():
        if len(bright) < _MAX_BRIGHT_PEAKS and all(abs(r - higher) > min_distance for higher in bright):
            bright.append(r)
    return bright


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
    fill = access.observation.fill
    correlator = _Correlator(access, white, phase, amplitude)
    blocks = range(int(low / fill) // correlator.step, int(high / fill) // correlator.step + 1)
    found = correlator.run(blocks, (low, high), keep, oversample)
    bright = _bright_peaks(found.peaks, 2 * correlator.margin * fill)
    if not bright:
        return found

    # A bright signal has raised its own noise level, so its blocks are done again without that.
    white.trim_caches()
    correlator.measure_noise_without(bright)
    near_blocks = {int(r / fill + side * correlator.margin) // correlator.step for r in bright for side in (-1, 0, 1)}
    again = correlator.run(sorted(block for block in near_blocks if block in blocks), (low, high), keep, oversample)
    is_redone = np.isin(found.peaks["r"] / fill // correlator.step, list(near_blocks))
    return Correlation(_highest_peaks([found.peaks[~is_redone], again.peaks], keep), found.highest_level)
