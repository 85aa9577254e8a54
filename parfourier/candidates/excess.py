"""What is left round a line once its steady fit is subtracted: the rest of an unsteady signal, or extra noise?

The first is subtracted as a free change of amplitude and phase, and its bins are masked like those of a zapped
birdie. It then gives no further rows, and does not raise the noise level. The second does raise it.
"""

import math
from typing import NamedTuple

import numpy as np

from parfourier.candidates.measure import MANY_LEVEL_BINS, Measurer
from parfourier.candidates.signal import FittedSignal, Model
from parfourier.fitting.thresholds import (
    ALIKE,
    MAX_BLENDED_BINS,
    MAX_HARMONICS,
    MIN_BRIGHT_POWER,
    MIN_POWER_AT_KNOWN_FREQUENCY,
    MOST_ROUNDS,
    NEARLY_ALL,
    SIGNIFICANT_ERRORS,
)
from parfourier.fitting.tracks import SLICES, transient_power

# An excess lies within this fraction of the line's frequency. Anything broader is a feature of the noise.
_WIDEST = 0.1
# An unsteady signal is bright, and either its amplitude is clearly steadier than that of noise, or its steady fit
# holds this share of its power, which noise spread over 50 bins seldom does. Or one interval holds most of it.
_STEADY_SHARE = 0.2
# Lines are the sidebands of one wave if none has this share of their power, and their kurtosis is below this.
# Unrelated lines, of which there must then be three or more, have about 1.7.
_SIDEBAND_SHARE, _MODULATED_KURTOSIS = 0.35, 1.3
# The noise beyond an excess is sought so many cells away.
_BACKGROUND_CELLS = 4
# The widest stretch has so many bins on each side.
_WIDEST_MARGIN = 8000
# A bright excess has wings and aliases that a mask would not cover. It is subtracted as far as the slices resolve.
_WIDEST_VARIATION = SLICES // 2
# Beyond that, an octave of offsets is masked if its median has twice the power of noise.
_FILLED = 2 * math.log(2)


class Excess(NamedTuple):
    """For each harmonic, how many bins the excess runs below and above its track, and its summed power.

    `background` is the noise power beyond it, which is below 1 if it has raised the level that it is measured by.
    """

    below: np.ndarray
    above: np.ndarray
    power: np.ndarray
    background: np.ndarray


def _sides(powers: np.ndarray) -> np.ndarray:
    """Rows of powers with offset 0 in column 0, as (side, row, offset) from one bin below and one above outwards."""
    half = powers.shape[1] // 2
    return np.array([powers[:, :half:-1], powers[:, 1:half]])


def _left_over(signal: FittedSignal, measurer: Measurer) -> np.ndarray:
    return _sides(signal.fit.harmonics.residuals(signal.track, measurer.exposure))


def _background(signal: FittedSignal, measurer: Measurer) -> np.ndarray:
    series = signal.fit.harmonics
    if series.level_bins.min() >= MANY_LEVEL_BINS:
        return np.ones(series.numbers.size)
    centres = series.numbers * signal.track.r / measurer.observation.fill
    distances = np.minimum(_BACKGROUND_CELLS * measurer.white.cell, _WIDEST * centres)
    beside = measurer.white.levels_at(np.append(centres - distances, centres + distances).astype(int)).log_level
    return np.minimum(np.exp(beside.reshape(2, -1).max(axis=0)) / series.levels, 1)


def find_excess(signal: FittedSignal, measurer: Measurer) -> Excess:
    """The power beside a signal's harmonics that its last fit does not explain.

    It runs out to where the summed power most exceeds twice the noise's. Noise has one in 70,000 tries.
    """
    sides, independence = _left_over(signal, measurer), measurer.white.independence
    limits = np.minimum(_WIDEST * signal.fit.harmonics.numbers, 0.5) * signal.track.r / measurer.observation.fill
    background = _background(signal, measurer)
    gains = np.cumsum(sides / background[:, None].astype(np.float32) - 2, axis=2) * independence
    if limits[0] < sides.shape[2]:
        gains *= np.arange(1, sides.shape[2] + 1) <= limits[:, None]
    best = gains.max(axis=2)
    widths = (gains.argmax(axis=2) + 1) * (best > 0) * (np.maximum(best, 0).sum(axis=0) > MIN_POWER_AT_KNOWN_FREQUENCY)
    return Excess(
        widths[0], widths[1], np.sum(best * (widths > 0) + widths * independence, axis=0) * background, background
    )


def _kurtosis(signal: FittedSignal, measurer: Measurer, row: int, excess: Excess) -> tuple[float, float]:
    """The mean square of the power of a line and its excess in time, over its mean squared, and its error in noise.

    It is 2 for noise or a crowd of lines, and 1 for a wave that only wanders in phase.
    """
    series, count = signal.fit.harmonics, int(excess.below[row] + excess.above[row] + 1)
    bins = np.roll(np.fft.fft(series.derotated(signal.track)[row]), excess.below[row])[:count]
    shares = measurer.exposure.shares(np.arange(2 * count + 1) / (2 * count * measurer.observation.fill))
    is_seen = shares > shares.max() / 2
    powers = np.abs(np.fft.ifft(bins, 2 * count)[is_seen] / shares[is_seen]) ** 2
    return float(np.mean(powers**2) / powers.mean() ** 2), 2 / math.sqrt(powers.size / 2)


def is_phase_modulated(signal: FittedSignal, measurer: Measurer, excess: Excess) -> bool:
    """Whether the strongest line and its excess are plainly one wave of steady amplitude, as in a short orbit."""
    row = signal.strongest - 1
    total, noise = (
        signal.fit.powers[row] + excess.power[row],
        (excess.below[row] + excess.above[row]) * measurer.white.independence,
    )
    if signal.fit.powers[row] > _SIDEBAND_SHARE * total:
        return False
    # Noise makes up part of the stretch, and raises the kurtosis from 1 to 2 - share^2.
    kurtosis, share = _kurtosis(signal, measurer, row, excess)[0], total / (total + noise * excess.background[row])
    return bool(kurtosis < 2 - share**2 * (2 - _MODULATED_KURTOSIS))


def _without_strangers(signal: FittedSignal, excess: Excess) -> Excess:
    """The excess of the harmonics that can owe it to the signal. The others have met unrelated lines.

    Its own is about as wide as the strongest one's times its number, and no stronger than the harmonics before it.
    """
    numbers, row = signal.fit.harmonics.numbers, signal.strongest - 1
    widths, totals = np.maximum(excess.below, excess.above), signal.fit.powers + excess.power
    is_near = widths <= ALIKE * max(widths[row], 1) * np.maximum(numbers / numbers[row], 1)
    # A pulse with an interpulse has every other harmonic.
    before = np.maximum(np.roll(totals, 1), np.roll(totals, 2))
    is_own = is_near & (
        (numbers <= max(numbers[row], 2)) | (excess.power < ALIKE * (before + MIN_POWER_AT_KNOWN_FREQUENCY))
    )
    return excess._replace(below=excess.below * is_own, above=excess.above * is_own, power=excess.power * is_own)


def _power_if_transient(signal: FittedSignal, measurer: Measurer, row: int) -> float:
    series = signal.fit.harmonics
    return transient_power(series.derotated(signal.track)[row], series.shares(measurer.exposure))


def _is_own(signal: FittedSignal, measurer: Measurer, excess: Excess) -> bool:
    """Whether the excess is part of the signal."""
    totals = signal.fit.powers + excess.power
    row = int(totals.argmax())
    # One other harmonic with something beside it has met an unrelated line.
    if np.sum(totals / excess.background) < MIN_BRIGHT_POWER or not (
        excess.power[row] or np.count_nonzero(excess.power) > 1
    ):
        return False
    centre = (row + 1) * signal.track.r / measurer.observation.fill
    distances = np.minimum(np.array([excess.below[row], excess.above[row]]) + 2 * measurer.white.cell, _WIDEST * centre)
    # Unlike noise on its two sides makes it a step in the noise.
    if np.ptp(measurer.white.levels_at((centre + distances * (-1, 1)).astype(int)).log_level) > math.log(ALIKE):
        return False
    is_bright = np.sum(signal.fit.powers / excess.background) > MIN_BRIGHT_POWER
    if is_bright and signal.fit.powers[row] > _STEADY_SHARE * totals[row]:
        return True
    if _power_if_transient(signal, measurer, row) > max(totals[row] / 2, MIN_BRIGHT_POWER * excess.background[row]):
        return True
    kurtosis, error = _kurtosis(signal, measurer, row, excess)
    return kurtosis < 2 - SIGNIFICANT_ERRORS * error


def _is_filled(side: np.ndarray, start: int) -> bool:
    """Whether most bins of the octave beyond `start` have an excess. A separate line fills a few, or towers."""
    octave = np.sort(side[start : 2 * start])
    return bool(octave.size and octave[octave.size // 2] > max(_FILLED, octave[-1] / MIN_BRIGHT_POWER))


def _variation(samples: np.ndarray, shares: np.ndarray, limit: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Fit whitened samples with sinusoids half a bin apart, out to as few bins as will do and at most `limit`.

    Returns their amplitudes, the powers that are left as from `_sides`, and that number of bins.
    """
    size = 2 * samples.size
    half_bins = np.fft.fftfreq(size, 1 / size)
    delay = np.exp(-1j * np.pi * half_bins / size)
    sums, overlaps = np.fft.fft(samples, size) * delay, np.fft.fft(shares, size) * delay
    # Without some doubt about their size, sinusoids so close together could cancel at sizes beyond float32.
    doubt, width = max(1 / np.abs(sums).max() ** 2, float(np.finfo(np.float32).eps)), 2
    while True:
        width = min(2 * width, limit)
        offsets, spectrum = np.arange(-2 * width, 2 * width + 1), np.zeros(size, complex)
        spectrum[offsets] = np.linalg.solve(
            overlaps[offsets[:, None] - offsets] + doubt * np.eye(offsets.size), sums[offsets]
        )
        rest = samples - shares * np.fft.ifft(spectrum / delay, norm="forward")[: samples.size]
        sides = _sides(np.abs(np.fft.fft(rest)[None]) ** 2)[:, 0]
        if width == limit or not any(_is_filled(side, width) for side in sides):
            return spectrum[offsets], sides, width


def _take_out(signal: FittedSignal, measurer: Measurer, excess: Excess, is_modulated: bool) -> np.ndarray:
    """Subtract and mask a signal's excess, and return how many bins are masked on each side of each harmonic."""
    series, fill, track = signal.fit.harmonics, measurer.observation.fill, signal.track
    shares, sides, widths = (
        series.shares(measurer.exposure),
        _left_over(signal, measurer) / excess.background[:, None],
        np.array([excess.below, excess.above]),
    )
    rows, envelopes = np.flatnonzero(excess.power > MIN_BRIGHT_POWER * excess.background), []
    for row in rows:
        samples = series.derotated(track)[row] - series.amplitudes(track)[row] * shares
        limit = int(min(max(widths[:, row].max(), 2), _WIDEST_VARIATION))
        envelope, sides[:, row], width = _variation(
            samples.astype(complex) / math.sqrt(excess.background[row]), shares, limit
        )
        envelopes.append(envelope * math.sqrt(excess.background[row] / excess.power[row]))
        for side in (0, 1):
            octaves = (
                start for start in (width << octave for octave in range(12)) if _is_filled(sides[side, row], start)
            )
            filled = math.inf if is_modulated else 2 * max(octaves, default=0)
            widths[side, row] = max(min(filled, widths[side, row]), width)
    sizes = np.sqrt(excess.power[rows] * series.levels[rows])
    measurer.subtract_variation(
        signal, Model(track, rows + 1, sizes, measurer.noise_amplitudes(series.levels[rows]), envelopes, signal.orbit)
    )
    numbers = np.flatnonzero(excess.power) + 1
    centres, sweeps = numbers * track.r / fill, numbers * signal.motion.sweep / fill
    lows, highs = (
        np.floor(centres - sweeps - widths[0, numbers - 1]),
        np.ceil(centres + sweeps + widths[1, numbers - 1]) + 1,
    )
    measurer.residual.mask(signal.key, list(zip(lows.astype(int).tolist(), highs.astype(int).tolist(), strict=True)))
    return widths


def _spread(signal: FittedSignal, measurer: Measurer, excess: Excess) -> float:
    """The bins of r round the fundamental within which a signal has nearly all of its power."""
    totals = signal.fit.powers + excess.power
    row = int(totals.argmax())
    within = (
        signal.fit.powers[row]
        + np.cumsum(_left_over(signal, measurer)[:, row].sum(axis=0) - 2 * excess.background[row])
        * measurer.white.independence
    )
    width = 0 if signal.fit.powers[row] > NEARLY_ALL * totals[row] else 1 + np.argmax(within > NEARLY_ALL * totals[row])
    return float(width * measurer.observation.fill / (row + 1))


def _raise_noise(signal: FittedSignal, measurer: Measurer, excess: Excess) -> None:
    """Measure the noise again on each side of the harmonics with an excess, near and far, and take the highest."""
    sides = _left_over(signal, measurer)
    for row in np.flatnonzero(excess.power).tolist():
        widest = max(excess.below[row], excess.above[row], int(MAX_BLENDED_BINS)) // int(MAX_BLENDED_BINS)
        counts = (min(int(MAX_BLENDED_BINS) << octave, sides.shape[2]) for octave in range(int(widest).bit_length()))
        median, count = max((np.sort(sides[:, row, :count])[:, count // 2].max(), count) for count in counts)
        if median > _FILLED:
            signal.local_noise[row + 1] = (median / math.log(2), 2 * count * measurer.white.independence)
    if signal.local_noise:
        measurer.fit(signal, climb=False)


def account_for_excess(signal: FittedSignal, measurer: Measurer, excess: Excess, is_modulated: bool = False) -> None:
    """Take out the excess of a signal that has been subtracted, or else count it as noise.

    Separate lines in it are left for the search, unless the signal `is_modulated` and they are its sidebands.
    """
    if not (excess.power.any() or measurer.residual.is_masked(signal.key)):
        return
    for _ in range(MOST_ROUNDS):
        own = _without_strangers(signal, excess)
        signal.is_unsteady = is_modulated or _is_own(signal, measurer, own)
        if not signal.is_unsteady:
            break
        signal.spread = _spread(signal, measurer, own)
        widths = _take_out(signal, measurer, own, is_modulated).max(axis=0)
        # With the noise level lower, the excess may run further, and show in harmonics that the fit cannot follow.
        if widths.max() * measurer.observation.fill > signal.margin / 2:
            signal.margin = min(ALIKE * signal.margin, _WIDEST_MARGIN)
        if widths[widths.size // 2 :].any() and not signal.is_zapped:
            signal.count = min(max(signal.count, 2 * widths.size), MAX_HARMONICS)
        measurer.fit(signal, climb=False)
        before, excess = excess, find_excess(signal, measurer)
        has_spread = np.count_nonzero(excess.power) > np.count_nonzero(before.power)
        has_grown = excess.power.sum() > before.power.sum() * (1 + 1 / ALIKE)
        if not (has_grown or has_spread):
            return
    else:
        return
    if measurer.residual.is_masked(signal.key):
        signal.spread = 0.0
        measurer.residual.mask(signal.key, [])
        measurer.subtract_variation(signal, Model(signal.track))
        measurer.fit(signal, climb=False)
        excess = find_excess(signal, measurer)
    _raise_noise(signal, measurer, excess)
