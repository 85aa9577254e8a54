"""Fit a candidate's DM to the phases of its harmonics in the folded subbands, and judge whether it is interference.

The pulse's shape is not known, so each harmonic's amplitude is given a Gaussian prior of the power that a pulse of
some width has there. With those amplitudes and the width integrated out, the likelihood depends on the DM alone.
"""

import math
from dataclasses import dataclass

import numpy as np

from parfourier.channels.band import Band
from parfourier.channels.folds import Measured, SubbandFold, applied_delays, folded_subbands
from parfourier.channels.plan import Dispersion
from parfourier.fourier.profiles import mvmd_harmonics, mvmd_kappa
from parfourier.results import DM_CURVE

# Each grid of DMs has this many points. The last one reaches this many errors either way.
_GRID_POINTS = 65
_REACH_IN_ERRORS = 10.0
_MAX_GRIDS = 30
# The share that was removed of the band's mean is only roughly known, so at least this much is taken to be left.
_MIN_KEPT = 0.05
# A harmonic's power counts as its own, and not as the pulse's, by what it has beyond this.
_NOISE_POWER = 4.0
# The widths that are tried, over the fitted one. Noise can make a faint pulse look narrow, and its DM too well known.
_WIDTH_FACTORS = (1.0, 1.4, 2.0)
_SINUSOID_WIDTH = 0.5
# Subbands differ by more than noise if their scatter is this many standard deviations too high.
_EXCESS_DEVIATIONS = 3.0
# The spread of the flux over the band is noisy, so it is taken to be at least this share of what the weights assume.
_MIN_SEEN_SPREAD = 0.25
# A signal is undispersed if DM 0 is within this ln likelihood of the best.
_DM0_LOSS = 3.0
# So is one below this DM. The nearest pulsars have over twice as much.
_MIN_CELESTIAL_DM = 1.0
# A signal is narrowband if this share of the subbands has this many times the S/N of the whole, and so 70% of its flux.
_NARROW_SHARE = 1 / 8
_NARROW_SNR_RATIO = 2.0
# A pulsar's own noise is left out of its S/N from this S/N up, if it is no wider than this many turns.
_MIN_SELF_NOISE_SNR = 15.0
_MAX_SELF_NOISE_WIDTH = 0.15
# That has to raise it by this factor, since two measures of one S/N differ by a few per cent.
_MIN_SELF_NOISE_GAIN = 1.05
# The curve of S/N reaches this many times as far as the peak is wide, in this many points.
_CURVE_WIDTHS = 4.0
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


class _Likelihood:
    """The likelihood of a signal's DM, from the subbands of its fold that hold any data.

    Attributes:
        delays: each subband's seconds of delay for one unit of DM.
        shares: each subband's share of the unmasked data, and so of the noise power. They sum to 1.
        weights: what each subband counts for in a sum over the band. All are 1 until the spectrum is allowed for.
        amplitudes: the fold's Fourier amplitudes by (harmonic, subband). Summed over the band, their noise power is 1.
        hertz, powers: each harmonic's frequency, and the power that the signal is expected to have there.
        variance: as in `DmFit`.
    """

    def __init__(self, band: Band, signal: Measured, fold: SubbandFold) -> None:
        row = signal.row
        exposures = 1 - band.bandpass.masked_shares
        members = folded_subbands(band)
        is_live = np.array([exposures[channels].any() for channels in members])
        members = [channels for channels, own in zip(members, is_live, strict=True) if own]

        def by_subband(values: np.ndarray) -> np.ndarray:
            return np.array([np.average(values[channels], weights=exposures[channels]) for channels in members])

        delays = Dispersion(band.raw).delays
        self.delays = by_subband(delays)
        self._applied = by_subband(applied_delays(band, signal.dm))
        self._inner_sweeps = np.array([np.ptp(delays[channels]) for channels in members])
        self.shares = np.array([exposures[channels].sum() for channels in members]) / exposures.sum()
        self.weights = np.ones(len(members))

        profiles = fold.profiles[:, is_live]
        count = fold.profile_counts.sum()
        bins = np.fft.rfft(profiles - np.outer(fold.profile_counts, profiles.sum(axis=0) / count), axis=0)
        # The highest harmonics of the fold lie beyond the pulse's, and show the white noise.
        # The median of noise powers is ln 2 times their mean.
        noise = max(float(np.median(np.abs(bins[len(bins) // 2 : -1]) ** 2 / self.shares)) / math.log(2), 1e-30)
        self.variance = noise / count
        numbers = np.arange(1, min(row.harmonics.size, len(bins) // 2) + 1)
        self.amplitudes = bins[numbers] / math.sqrt(noise)
        self.hertz = numbers * row.frequency
        # What dedispersion within each subband has left of anything undispersed.
        self._smearing = np.sinc(np.outer(self.hertz, signal.dm * self._inner_sweeps))
        self._removed = band.undispersed.share_at(self.hertz)
        widths = np.minimum(row.width * np.array(_WIDTH_FACTORS), max(row.width, _SINUSOID_WIDTH))
        pulses = np.array([mvmd_harmonics(mvmd_kappa(width), numbers.size) ** 2 for width in widths])
        pulses *= row.snr**2 / 2 / pulses.sum(axis=1, keepdims=True)
        # A pulse with several peaks has harmonics that none of those shapes expects.
        own_powers = np.minimum(np.abs(self.amplitudes.sum(axis=1)) ** 2, row.harmonics["power"][: numbers.size])
        self.powers = np.maximum(np.maximum(pulses[0], own_powers - _NOISE_POWER), 1e-6)
        # By (shape, harmonic).
        self._priors = np.vstack([self.powers, pulses]) / self._kept(np.array([signal.dm]))

    def _kept(self, dms: np.ndarray) -> np.ndarray:
        """By (DM, harmonic), the share of a signal, and of the noise power, that removing the band's mean has left."""
        seen = np.exp(2j * np.pi * np.multiply.outer(dms, self.hertz)[:, :, None] * self.delays) * self._smearing
        undispersed = np.abs(seen @ (self.weights * self.shares)) ** 2 / (self.weights**2 @ self.shares)
        return np.maximum(1 - self._removed * undispersed, _MIN_KEPT)

    def aligned(self, dms: np.ndarray) -> np.ndarray:
        """The amplitudes as they would be at each of some DMs."""
        lags = np.outer(dms, self.delays) - self._applied
        return self.amplitudes * np.exp(2j * np.pi * self.hertz[:, None] * lags[:, None, :])

    def sums(self, dms: np.ndarray) -> np.ndarray:
        """Their weighted sums over the band, in unit noise."""
        return self.aligned(dms) @ self.weights / math.sqrt(self.weights**2 @ self.shares)

    def __call__(self, dms: np.ndarray) -> np.ndarray:
        """ln of the likelihood, apart from a constant."""
        priors = self._priors[:, None, :]
        spreads = 1 + priors * self._kept(dms)
        by_shape = np.sum(np.abs(self.sums(dms)) ** 2 * priors / spreads - np.log(spreads), axis=2)
        return np.logaddexp.reduce(by_shape, axis=0)

    def matches(self, dm: float) -> np.ndarray:
        """The part of the pulse's S/N that each subband gives. Each has noise of variance `shares`."""
        aligned = self.aligned(np.array([dm]))[0]
        pulse = aligned @ self.weights * self.powers / (1 + self.powers)
        return math.sqrt(2) * (pulse.conj() @ aligned).real / max(float(np.linalg.norm(pulse)), 1e-30)

    def allow_for_spectrum(self, dm: float) -> None:
        """Weight the subbands by their flux, as far as they differ by more than noise.

        Each scale in frequency is judged alone. Otherwise a steep spectrum would let noise pass for flux at the
        faint end of the band, which has the most hold on the DM.
        """
        from scipy.fft import dct, idct

        matches = self.matches(dm)
        if matches.sum() <= 0:
            return
        deviations = (matches - self.shares * matches.sum()) / np.sqrt(self.shares)
        ripples = dct(deviations, norm="ortho")
        for octave in np.split(ripples, 1 << np.arange((ripples.size - 1).bit_length())):
            scatter = float(np.mean(octave**2))
            is_real = scatter > 1 + _EXCESS_DEVIATIONS * math.sqrt(2 / octave.size)
            octave *= 1 - 1 / scatter if is_real else 0
        excess = idct(ripples, norm="ortho") / (np.sqrt(self.shares) * matches.sum())
        self.weights = np.maximum(1 + excess, 0)

    def error_factor(self, dm: float) -> float:
        """How much less well the DM is known if the flux spreads less widely over the band than the weights assume."""
        assumed = self.weights**2 * self.shares
        seen = self.weights * self.matches(dm)
        if seen.sum() <= 0:
            return 1.0
        assumed_spread, seen_spread = (
            np.average((self.delays - np.average(self.delays, weights=own)) ** 2, weights=own)
            for own in (assumed, seen)
        )
        if seen_spread >= assumed_spread:
            return 1.0
        return math.sqrt(assumed_spread / max(seen_spread, _MIN_SEEN_SPREAD * assumed_spread, 1e-60))

    def allow_for_misfit(self, dm: float) -> None:
        """Take a harmonic as noisier if its phases scatter: from red noise, or a pulse that changes over the band."""
        aligned = self.aligned(np.array([dm]))[0]
        across = (aligned * np.exp(-1j * np.angle(aligned @ self.weights))[:, None]).imag
        freedom = max(self.shares.size - 1, 1)
        scatters = 2 * np.sum(across**2 / self.shares, axis=1) / freedom
        factors = np.where(scatters > 1 + _EXCESS_DEVIATIONS * math.sqrt(2 / freedom), scatters, 1)
        self.amplitudes = self.amplitudes / np.sqrt(factors)[:, None]
        self.powers = self.powers / factors
        self._priors = self._priors / factors

    @property
    def peak_width(self) -> float:
        """The error in DM that puts one radian rms into the phases of the pulse's harmonics."""
        weights = self.weights**2 * self.shares
        spread = math.sqrt(np.cov(self.delays, aweights=weights, ddof=0)) + float(self._inner_sweeps.mean()) / 4
        return 1 / (2 * np.pi * math.sqrt(np.average(self.hertz**2, weights=self.powers)) * max(spread, 1e-12))


def _climb(likelihood: _Likelihood, dm: float) -> tuple[float, float]:
    """The mean and the standard deviation of the DM in the peak that is nearest to this one."""
    reach = likelihood.peak_width
    last_reach = _REACH_IN_ERRORS * reach / math.sqrt(2 * likelihood.powers.sum())
    for _ in range(_MAX_GRIDS):
        dms = dm + max(reach, last_reach) * np.linspace(-1, 1, _GRID_POINTS)
        heights = likelihood(dms)
        best = int(heights.argmax())
        dm = float(dms[best])
        if abs(best - _GRID_POINTS // 2) < _GRID_POINTS // 4:
            if reach <= last_reach:
                break
            reach /= 8
    chances = np.exp(heights - heights.max())
    return float(np.average(dms, weights=chances)), math.sqrt(np.cov(dms, aweights=chances, ddof=0))


def _is_narrowband(likelihood: _Likelihood, dm: float) -> bool:
    matches = likelihood.matches(dm)
    brightest = np.argsort(-matches / likelihood.shares)[: max(round(_NARROW_SHARE * matches.size), 1)]
    snr = matches[brightest].sum() / math.sqrt(likelihood.shares[brightest].sum())
    return bool(snr > _NARROW_SNR_RATIO * matches.sum())


def _off_pulse_snr(likelihood: _Likelihood, signal: Measured, fold: SubbandFold) -> float:
    """A bright pulsar's S/N in the noise between its pulses, or else that which the search gave it.

    The search measures the noise beside each harmonic, where the changes from pulse to pulse add to it.
    """
    row = signal.row
    if row.snr < _MIN_SELF_NOISE_SNR or row.width > _MAX_SELF_NOISE_WIDTH:
        return row.snr
    # Bins as wide as the pulse feel any red noise as much as it does.
    slices, bins, _ = fold.cube.shape
    joined = 1 << max(round(math.log2(row.width * bins)), 0)
    sums = fold.cube.sum(axis=2).reshape(slices, -1, joined).sum(axis=2)
    counts = np.maximum(fold.cube_counts.reshape(slices, -1, joined).sum(axis=2), 1)
    profile = sums.sum(axis=0) / counts.sum(axis=0)
    nearby = np.max([np.roll(profile, shift) for shift in (-1, 0, 1)], axis=0)
    quiet = np.argsort(nearby)[: profile.size // 2]
    means = (sums / counts)[:, quiet]
    variance = (
        np.mean((means - means.mean(axis=1, keepdims=True)) ** 2 * counts[:, quiet]) * quiet.size / (quiet.size - 1)
    )
    powers = np.abs(likelihood.sums(np.array([signal.dm]))[0, : row.numharm]) ** 2
    snr = math.sqrt(max(2 * np.sum(powers - 1), 0) / max(variance / likelihood.variance, 1))
    return snr if snr > _MIN_SELF_NOISE_GAIN * row.snr else row.snr


def _curve(likelihood: _Likelihood, dm: float, measured_dm: float, snr: float) -> np.ndarray:
    """The S/N round the peak, scaled to the candidate's `snr` where that was measured."""
    reach = _CURVE_WIDTHS * 2 * likelihood.peak_width
    curve = np.zeros(_CURVE_POINTS, DM_CURVE)
    curve["dm"] = np.linspace(max(dm - reach, min(dm, 0)), dm + reach, _CURVE_POINTS)
    shares = likelihood.powers / (1 + likelihood.powers)
    snrs = np.sqrt(np.maximum((np.abs(likelihood.sums(np.append(curve["dm"], measured_dm))) ** 2 - 1) @ shares, 0))
    curve["snr"] = snrs[:-1] * snr / max(snrs[-1], 1e-30)
    return curve


def fit_dm(band: Band, signal: Measured, fold: SubbandFold) -> DmFit:
    """The DM of a signal, from its fold."""
    likelihood = _Likelihood(band, signal, fold)
    dm, _ = _climb(likelihood, signal.dm)
    at_zero, at_peak, as_measured = likelihood(np.array([0, dm, signal.dm]))
    if at_zero > at_peak:
        # This is only a side peak of something undispersed.
        dm, _ = _climb(likelihood, 0.0)
    gain = float(max(at_zero, at_peak) - as_measured)
    snr = _off_pulse_snr(likelihood, signal, fold)
    curve = _curve(likelihood, dm, signal.dm, snr)
    likelihood.allow_for_spectrum(dm)
    # The first weights were found at a DM that suffered from the lack of them.
    dm, _ = _climb(likelihood, dm)
    likelihood.allow_for_spectrum(dm)
    is_narrowband = _is_narrowband(likelihood, dm)
    likelihood.allow_for_misfit(dm)
    dm, dm_err = _climb(likelihood, dm)
    dm_err *= likelihood.error_factor(dm)
    at_zero, at_peak = likelihood(np.array([0, dm]))
    labels = {"dm0": dm < _MIN_CELESTIAL_DM or at_zero > at_peak - _DM0_LOSS, "narrowband": is_narrowband}
    return DmFit(dm, dm_err, gain, snr, tuple(word for word in labels if labels[word]), curve, likelihood.variance)
