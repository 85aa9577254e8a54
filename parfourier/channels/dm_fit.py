"""Fit a candidate's DM to its folded subbands, and judge whether it is interference."""

import math
from dataclasses import dataclass

import numpy as np

from parfourier.channels.band import Band
from parfourier.channels.dm_likelihood import DmLikelihood
from parfourier.channels.folds import Measured, SubbandFold
from parfourier.results import DM_CURVE

# The points in each grid of DMs that a climb tries.
_GRID_POINTS = 65
# Each grid reaches this many times less far than the one before, once that has held the peak near its middle.
_GRID_ZOOM = 8
# The finest grid reaches this number of expected errors either way.
_FINEST_REACH_ERRORS = 10.0
# The most grids that one climb tries.
_MAX_GRIDS = 30
# A signal is undispersed if DM 0 is within this ln likelihood of the best DM.
_MAX_DM0_LOSS = 3.0
# A signal below this DM in pc/cm³ is undispersed. The nearest pulsars have over twice as much.
_MIN_CELESTIAL_DM = 1.0
# The share of the subbands, the brightest, that is tested for holding a narrowband signal.
_NARROW_SHARE = 1 / 8
# A signal is narrowband if its brightest subbands have this many times the S/N of the whole. In an eighth of the band
# that is 70% of its flux.
_MIN_NARROW_SNR_RATIO = 2.0
# A pulsar's own noise is left out of its S/N only from this S/N up.
_MIN_SELF_NOISE_SNR = 15.0
# A pulsar's own noise is left out of its S/N only up to this width, which leaves enough of the turn between pulses.
_MAX_SELF_NOISE_WIDTH_TURNS = 0.15
# Leaving out a pulsar's own noise must raise its S/N by this factor, since two measures of one S/N differ by a few
# per cent.
_MIN_SELF_NOISE_GAIN = 1.05
# The curve of S/N against DM reaches this many times the likelihood's `peak_width` either way.
_CURVE_REACH_WIDTHS = 8.0
# The points in the curve of S/N against DM.
_CURVE_POINTS = 129


@dataclass(frozen=True)
class DmFit:
    """What the subbands say of a candidate.

    Attributes:
        gain: the power that it has at `dm` beyond that at which it was measured.
        snr: its S/N where it was measured.
        curve: DM_CURVE rows.
        variance: the noise power of one spectrum's sum over the band, in counts.
    """

    dm: float
    dm_err: float
    gain: float
    snr: float
    labels: tuple[str, ...]
    curve: np.ndarray
    variance: float


def _climb(likelihood: DmLikelihood, dm: float) -> tuple[float, float]:
    """The mean and the standard deviation of the DM in the peak that is nearest to this one."""
    reach = likelihood.peak_width
    snr = math.sqrt(2 * likelihood.powers.sum())
    finest_reach = _FINEST_REACH_ERRORS * reach / snr
    for _ in range(_MAX_GRIDS):
        dms = dm + max(reach, finest_reach) * np.linspace(-1, 1, _GRID_POINTS)
        heights = likelihood(dms)
        best = int(heights.argmax())
        dm = float(dms[best])
        is_in_middle_half = abs(best - _GRID_POINTS // 2) < _GRID_POINTS // 4
        if is_in_middle_half:
            if reach <= finest_reach:
                break
            reach /= _GRID_ZOOM
    chances = np.exp(heights - heights.max())
    return float(np.average(dms, weights=chances)), math.sqrt(np.cov(dms, aweights=chances, ddof=0))


def _is_narrowband(likelihood: DmLikelihood, dm: float) -> bool:
    """Whether a few subbands, which need not be neighbours, hold most of a signal."""
    snrs = likelihood.subband_snrs(dm)
    count = max(round(_NARROW_SHARE * snrs.size), 1)
    brightest = np.argsort(-snrs / likelihood.shares)[:count]
    snr_of_brightest = snrs[brightest].sum() / math.sqrt(likelihood.shares[brightest].sum())
    return bool(snr_of_brightest > _MIN_NARROW_SNR_RATIO * snrs.sum())


def _off_pulse_variance(fold: SubbandFold, width_turns: float) -> float:
    """The noise power of one spectrum's sum, in counts, as the half of the turn that is furthest off pulse shows it."""
    # Bins as wide as the pulse feel any red noise as much as it does.
    slice_count, bin_count, _ = fold.cube.shape
    joined_bins = 1 << max(round(math.log2(width_turns * bin_count)), 0)
    sums = fold.cube.sum(axis=2).reshape(slice_count, -1, joined_bins).sum(axis=2)
    counts = np.maximum(fold.cube_counts.reshape(slice_count, -1, joined_bins).sum(axis=2), 1)
    profile = sums.sum(axis=0) / counts.sum(axis=0)
    # A bin beside the pulse may hold its wing.
    highest_nearby = np.max([np.roll(profile, shift) for shift in (-1, 0, 1)], axis=0)
    off_pulse = np.argsort(highest_nearby)[: profile.size // 2]
    means = (sums / counts)[:, off_pulse]
    offsets = means - means.mean(axis=1, keepdims=True)
    # Each slice's own level has taken one degree of freedom.
    return np.mean(offsets**2 * counts[:, off_pulse]) * off_pulse.size / (off_pulse.size - 1)


def _off_pulse_snr(likelihood: DmLikelihood, signal: Measured, fold: SubbandFold) -> float:
    """A bright pulsar's S/N in the noise between its pulses, or else that which the search gave it.

    The search measures the noise beside each harmonic, where the changes from pulse to pulse add to it.
    """
    row = signal.row
    if row.snr < _MIN_SELF_NOISE_SNR or row.width > _MAX_SELF_NOISE_WIDTH_TURNS:
        return row.snr
    powers = likelihood.band_powers(np.array([signal.dm]))[0, : row.numharm]
    squared_white_snr = max(2 * np.sum(powers - 1), 0)
    noise_over_white = max(_off_pulse_variance(fold, row.width) / likelihood.variance, 1)
    snr = math.sqrt(squared_white_snr / noise_over_white)
    return snr if snr > _MIN_SELF_NOISE_GAIN * row.snr else row.snr


def _snr_curve(likelihood: DmLikelihood, dm: float, measured_dm: float, snr: float) -> np.ndarray:
    """DM_CURVE rows of the S/N round the peak at `dm`, scaled to the candidate's `snr` where that was measured."""
    reach = _CURVE_REACH_WIDTHS * likelihood.peak_width
    # It goes below DM 0 only as far as the peak does.
    lowest_dm = max(dm - reach, min(dm, 0))
    curve = np.zeros(_CURVE_POINTS, DM_CURVE)
    curve["dm"] = np.linspace(lowest_dm, dm + reach, _CURVE_POINTS)
    harmonic_weights = likelihood.powers / (1 + likelihood.powers)
    excess_powers = likelihood.band_powers(np.append(curve["dm"], measured_dm)) - 1
    strengths = np.sqrt(np.maximum(excess_powers @ harmonic_weights, 0))
    curve["snr"] = strengths[:-1] * snr / max(strengths[-1], 1e-30)
    return curve


def fit_dm(band: Band, signal: Measured, fold: SubbandFold) -> DmFit:
    """The DM of a signal, from its fold."""
    # The gain, the S/N and the curve are for equal subbands, as in the series that are searched.
    likelihood = DmLikelihood(band, signal, fold)
    dm, _ = _climb(likelihood, signal.dm)
    at_zero, at_peak, as_measured = likelihood(np.array([0, dm, signal.dm]))
    if at_zero > at_peak:
        # This is only a side peak of something undispersed.
        dm, _ = _climb(likelihood, 0.0)
    gain = float(max(at_zero, at_peak) - as_measured)
    snr = _off_pulse_snr(likelihood, signal, fold)
    curve = _snr_curve(likelihood, dm, signal.dm, snr)

    likelihood.allow_for_spectrum(dm)
    # The first weights were found at a DM that suffered from the lack of them.
    dm, _ = _climb(likelihood, dm)
    likelihood.allow_for_spectrum(dm)
    is_narrowband = _is_narrowband(likelihood, dm)
    likelihood.allow_for_misfit(dm)
    dm, dm_err = _climb(likelihood, dm)
    dm_err *= likelihood.error_factor(dm)

    labels = []
    at_zero, at_peak = likelihood(np.array([0, dm]))
    if dm < _MIN_CELESTIAL_DM or at_zero > at_peak - _MAX_DM0_LOSS:
        labels.append("dm0")
    if is_narrowband:
        labels.append("narrowband")
    return DmFit(dm, dm_err, gain, snr, tuple(labels), curve, likelihood.variance)
