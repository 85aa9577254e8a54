"""The likelihood of a candidate's DM, from the phases of its harmonics in the folded subbands.

The pulse's shape is not known, so each harmonic's amplitude is given a Gaussian prior of the power that a pulse of
some width has there. With those amplitudes and the width integrated out, the likelihood depends on the DM alone.
"""

import math
from typing import NamedTuple

import numpy as np

from parfourier.channels.band import Band
from parfourier.channels.folds import Measured, SubbandFold, applied_delays, folded_subbands
from parfourier.channels.plan import Dispersion
from parfourier.fourier.profiles import mvmd_harmonics, mvmd_kappa
from parfourier.results import Candidate

# At least this share of a signal is taken to be left after the band's mean is removed, since what that took is only
# roughly known.
_MIN_KEPT_SHARE = 0.05
# A harmonic is expected to have at least its measured power less this, which noise could have given it.
_MAX_NOISE_POWER = 4.0
# The least power that any harmonic is expected to have.
_MIN_EXPECTED_POWER = 1e-6
# The widths that are tried, over the fitted one. Noise can make a faint pulse look narrow, and its DM too well known.
_WIDTH_FACTORS = (1.0, 1.4, 2.0)
# The full width of a sinusoid, beyond which no pulse is widened.
_SINUSOID_WIDTH_TURNS = 0.5
# Subbands differ by more than noise if their scatter is this number of standard deviations too high.
_MIN_EXCESS_DEVIATIONS = 3.0
# The spread of the flux over the band is noisy, so it is taken to be at least this share of what the weights assume.
_MIN_SEEN_SPREAD_SHARE = 0.25


class _LiveSubbands(NamedTuple):
    """The subbands of a fold that hold any data.

    Attributes:
        is_live: which of all the fold's subbands those are.
        delays: each one's seconds of delay for one unit of DM.
        applied_delays: the seconds by which each was moved for the fold.
        inner_sweeps: the seconds across each for one unit of DM.
        shares: each one's share of the unmasked data, and so of the noise power. They sum to 1.
    """

    is_live: np.ndarray
    delays: np.ndarray
    applied_delays: np.ndarray
    inner_sweeps: np.ndarray
    shares: np.ndarray


def _live_subbands(band: Band, folded_dm: float) -> _LiveSubbands:
    """The subbands of a fold at this DM. Each channel counts by how much of it is unmasked."""
    exposures = 1 - band.bandpass.masked_shares
    all_subbands = folded_subbands(band)
    is_live = np.array([exposures[channels].any() for channels in all_subbands])
    subbands = [all_subbands[number] for number in np.flatnonzero(is_live)]

    def subband_means(by_channel: np.ndarray) -> np.ndarray:
        return np.array([np.average(by_channel[channels], weights=exposures[channels]) for channels in subbands])

    channel_delays = Dispersion(band.raw).delays
    return _LiveSubbands(
        is_live=is_live,
        delays=subband_means(channel_delays),
        applied_delays=subband_means(applied_delays(band, folded_dm)),
        inner_sweeps=np.array([np.ptp(channel_delays[channels]) for channels in subbands]),
        shares=np.array([exposures[channels].sum() for channels in subbands]) / exposures.sum(),
    )


def _fold_amplitudes(fold: SubbandFold, subbands: _LiveSubbands, max_harmonics: int) -> tuple[np.ndarray, float]:
    """A fold's Fourier amplitudes, and its white noise.

    Returns:
        The amplitudes by (harmonic, subband), scaled so that their sums over the band have a noise power of 1, and
        the noise power of one spectrum's sum over the band, in counts.
    """
    profiles = fold.profiles[:, subbands.is_live]
    spectrum_count = fold.profile_counts.sum()
    levels = profiles.sum(axis=0) / spectrum_count
    spectra = np.fft.rfft(profiles - np.outer(fold.profile_counts, levels), axis=0)
    middle = len(spectra) // 2
    # The highest harmonics of the fold lie beyond the pulse's, and show the white noise.
    noise_powers = np.abs(spectra[middle:-1]) ** 2 / subbands.shares
    # The median of noise powers is ln 2 times their mean.
    noise_level = max(float(np.median(noise_powers)) / math.log(2), 1e-30)
    numbers = np.arange(1, min(max_harmonics, middle) + 1)
    return spectra[numbers] / math.sqrt(noise_level), noise_level / spectrum_count


def _expected_powers(row: Candidate, amplitudes: np.ndarray) -> np.ndarray:
    """By (shape, harmonic), the power that a candidate would have with each shape of pulse.

    The first shape is the best guess. The others are single pulses of each of the widths that are tried.
    """
    harmonic_count = len(amplitudes)
    widths = np.minimum(row.width * np.array(_WIDTH_FACTORS), max(row.width, _SINUSOID_WIDTH_TURNS))
    pulses = np.array([mvmd_harmonics(mvmd_kappa(width), harmonic_count) ** 2 for width in widths])
    pulses *= row.snr**2 / 2 / pulses.sum(axis=1, keepdims=True)
    # A pulse with several peaks has harmonics that none of those shapes expects.
    measured = np.minimum(np.abs(amplitudes.sum(axis=1)) ** 2, row.harmonics["power"][:harmonic_count])
    best_guess = np.maximum(np.maximum(pulses[0], measured - _MAX_NOISE_POWER), _MIN_EXPECTED_POWER)
    return np.vstack([best_guess, pulses])


def _max_noise_scatter(freedom: int) -> float:
    """The highest mean square that unit noise is expected to give, with these degrees of freedom."""
    return 1 + _MIN_EXCESS_DEVIATIONS * math.sqrt(2 / freedom)


def _weighted_variance(values: np.ndarray, weights: np.ndarray) -> float:
    """The variance of some values about their mean, with weights that may be negative."""
    return np.average((values - np.average(values, weights=weights)) ** 2, weights=weights)


class DmLikelihood:
    """The likelihood of a signal's DM, from the subbands of its fold that hold any data.

    Attributes:
        shares: each subband's share of the noise power. They sum to 1.
        powers: the power that the signal is expected to have in each harmonic.
        variance: the noise power of one spectrum's sum over the band, in counts.
    """

    def __init__(self, band: Band, signal: Measured, fold: SubbandFold) -> None:
        self._subbands = _live_subbands(band, signal.dm)
        self.shares = self._subbands.shares
        # What each subband counts for in a sum over the band. All are 1 until the spectrum is allowed for.
        self._weights = np.ones(self.shares.size)

        self._amplitudes, self.variance = _fold_amplitudes(fold, self._subbands, signal.row.harmonics.size)
        self._hertz = np.arange(1, len(self._amplitudes) + 1) * signal.row.frequency
        # By (harmonic, subband), what dedispersion within the subband has left of anything undispersed.
        self._smearing = np.sinc(np.outer(self._hertz, signal.dm * self._subbands.inner_sweeps))
        self._removed_shares = band.undispersed.share_at(self._hertz)

        expected_powers = _expected_powers(signal.row, self._amplitudes)
        self.powers = expected_powers[0]
        # By (shape, harmonic), the power before the band's mean was removed.
        self._priors = expected_powers / self._kept_shares(np.array([signal.dm]))

    @property
    def _noise_power(self) -> float:
        """The noise power of a weighted sum over the band."""
        return self._weights**2 @ self.shares

    def _kept_shares(self, dms: np.ndarray) -> np.ndarray:
        """By (DM, harmonic), the share of a signal, and of the noise power, that removing the band's mean has left."""
        # By (DM, harmonic, subband), how something undispersed looks after dedispersion.
        phasors = np.exp(2j * np.pi * np.multiply.outer(dms, self._hertz)[:, :, None] * self._subbands.delays)
        undispersed = phasors * self._smearing
        overlaps = np.abs(undispersed @ (self._weights * self.shares)) ** 2 / self._noise_power
        return np.maximum(1 - self._removed_shares * overlaps, _MIN_KEPT_SHARE)

    def _aligned(self, dms: np.ndarray) -> np.ndarray:
        """By (DM, harmonic, subband), the amplitudes that a fold at each of some DMs would have."""
        lags = np.outer(dms, self._subbands.delays) - self._subbands.applied_delays
        return self._amplitudes * np.exp(2j * np.pi * self._hertz[:, None] * lags[:, None, :])

    def band_powers(self, dms: np.ndarray) -> np.ndarray:
        """By (DM, harmonic), the normalised power of the weighted sum over the band."""
        sums = self._aligned(dms) @ self._weights / math.sqrt(self._noise_power)
        return np.abs(sums) ** 2

    def __call__(self, dms: np.ndarray) -> np.ndarray:
        """ln of the likelihood of each DM, apart from a constant."""
        # By (shape, DM, harmonic).
        priors = self._priors[:, None, :]
        variances = 1 + priors * self._kept_shares(dms)
        by_shape = np.sum(self.band_powers(dms) * priors / variances - np.log(variances), axis=2)
        return np.logaddexp.reduce(by_shape, axis=0)

    def subband_snrs(self, dm: float) -> np.ndarray:
        """The part of the pulse's S/N that each subband gives. Each has noise of variance `shares`."""
        aligned = self._aligned(np.array([dm]))[0]
        # The pulse is estimated by a Wiener filter of the sum over the band.
        pulse = aligned @ self._weights * self.powers / (1 + self.powers)
        return math.sqrt(2) * (pulse.conj() @ aligned).real / max(float(np.linalg.norm(pulse)), 1e-30)

    def allow_for_spectrum(self, dm: float) -> None:
        """Weight the subbands by their flux, as far as they differ by more than noise.

        Each scale in frequency is judged alone. Otherwise a steep spectrum would let noise pass for flux at the
        faint end of the band, which has the most hold on the DM.
        """
        from scipy.fft import dct, idct

        snrs = self.subband_snrs(dm)
        total_snr = snrs.sum()
        if total_snr <= 0:
            return
        # How far each subband is from a flat spectrum, in standard deviations.
        deviations = (snrs - self.shares * total_snr) / np.sqrt(self.shares)
        ripples = dct(deviations, norm="ortho")
        octave_starts = 1 << np.arange((ripples.size - 1).bit_length())
        # Each octave is a view of the ripples, which gets a Wiener filter in place.
        for octave in np.split(ripples, octave_starts):
            scatter = float(np.mean(octave**2))
            if scatter > _max_noise_scatter(octave.size):
                octave *= 1 - 1 / scatter
            else:
                octave[:] = 0
        excess_flux = idct(ripples, norm="ortho") / (np.sqrt(self.shares) * total_snr)
        self._weights = np.maximum(1 + excess_flux, 0)

    def allow_for_misfit(self, dm: float) -> None:
        """Take a harmonic as noisier if its phases scatter: from red noise, or a pulse that changes over the band."""
        aligned = self._aligned(np.array([dm]))[0]
        mean_phases = np.angle(aligned @ self._weights)
        across = (aligned * np.exp(-1j * mean_phases)[:, None]).imag
        freedom = max(self.shares.size - 1, 1)
        scatters = 2 * np.sum(across**2 / self.shares, axis=1) / freedom
        noise_factors = np.where(scatters > _max_noise_scatter(freedom), scatters, 1)
        self._amplitudes = self._amplitudes / np.sqrt(noise_factors)[:, None]
        self.powers = self.powers / noise_factors
        self._priors = self._priors / noise_factors

    def error_factor(self, dm: float) -> float:
        """How much less well the DM is known if the flux spreads less widely over the band than the weights assume."""
        assumed_flux = self._weights**2 * self.shares
        seen_flux = self._weights * self.subband_snrs(dm)
        if seen_flux.sum() <= 0:
            return 1.0
        assumed_spread = _weighted_variance(self._subbands.delays, assumed_flux)
        seen_spread = _weighted_variance(self._subbands.delays, seen_flux)
        if seen_spread >= assumed_spread:
            return 1.0
        return math.sqrt(assumed_spread / max(seen_spread, _MIN_SEEN_SPREAD_SHARE * assumed_spread, 1e-60))

    @property
    def peak_width(self) -> float:
        """The error in DM that puts one radian rms into the phases of the pulse's harmonics."""
        between_subbands = math.sqrt(np.cov(self._subbands.delays, aweights=self._weights**2 * self.shares, ddof=0))
        # The rms of the delays within a subband is about a quarter of their range.
        within_subbands = float(self._subbands.inner_sweeps.mean()) / 4
        rms_hertz = math.sqrt(np.average(self._hertz**2, weights=self.powers))
        return 1 / (2 * np.pi * rms_hertz * max(between_subbands + within_subbands, 1e-12))
