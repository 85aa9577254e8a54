"""A fitted signal's amplitude, phase, centroid and purity, with the errors of what was really fitted."""

import math
from typing import Any, NamedTuple

import numpy as np

from parfourier.fitting.fit import Fit
from parfourier.fitting.neighbours import Widening
from parfourier.fitting.thresholds import LOG_UNLIKELY, SIGNIFICANT_ERRORS
from parfourier.fitting.tracks import SUBVECTOR_SLICES, TrackFitter
from parfourier.fourier.statistics import h_statistic, log_noise_tail, sinusoid_amplitude
from parfourier.fourier.track import Track
from parfourier.observation import Observation
from parfourier.results import FOLD, HARMONIC, RELATIVE, Candidate
from parfourier.spectrum.noise import Scale

# From this power up, the slices show how the signal varies well enough to rely on.
_MIN_POWER_FOR_MEASURED_SHARES = 200.0
# Phase wander is tested in these numbers of slices. Few show a slow wander best, and many a slight jitter.
_WANDER_SLICES = (16, 64)
# The degrees of freedom that a test for wander needs.
_MIN_WANDER_FREEDOM = 4
# A slice is tested for wander if it has this fraction of an even share of the data.
_MIN_SLICE_SHARE = 0.3
# Slices of fewer turns cut pulses in two, which scatters their phases.
_MIN_TURNS_PER_SLICE = 8
# Photons that bunch in phase are never taken to shrink a variance by more than this factor.
_MIN_PHOTON_VARIANCE_FACTOR = 0.05
# A harmonic's phase error is that of at least this signal power, which holds it to 1.8 radians.
_MIN_POWER_FOR_PHASE = 0.15


class PhotonSums(NamedTuple):
    """What direct sums over photons add to a fit.

    Attributes:
        noise_moments: the mean of exp(-i k phase) over the noise variance, from k = 1. A strongly pulsed source is
            noisier at some phases than at others.
        powers: the Poisson-normalised power of each harmonic.
    """

    noise_moments: np.ndarray
    powers: np.ndarray


def time_moments(signal: np.ndarray, times: np.ndarray, noise: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Rows of the centroid, its error, the variance in time and its error, with a column for each row of `signal`.

    Args:
        signal: rows of each time's share of a signal, which sum to 1.
        times: fractions of the duration.
        noise: each time's share of the noise variance.
        powers: the normalised power of each row.
    """
    centroid = signal @ times
    squared_offsets = (times - centroid[:, None]) ** 2
    variance = np.sum(signal * squared_offsets, axis=1)
    centroid_err = np.sqrt(squared_offsets @ noise / (2 * powers))
    variance_err = np.sqrt((squared_offsets - variance[:, None]) ** 2 @ noise / (2 * powers))
    return np.array([centroid, centroid_err, variance, variance_err])


def purity_of(variance: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The purity and its error, from a variance in time and its error. A steady signal's variance is 1 / 12."""
    purity = np.sqrt(12 * np.maximum(variance, 0))
    # The root's slope has no bound near 0, so the error is held to the purity of a variance of one error.
    return purity, 6 * error / np.maximum(purity, np.sqrt(3 * error))


def time_columns(moments: np.ndarray) -> dict[str, np.ndarray]:
    """The centroid and the purity with their errors, from some `time_moments`."""
    centroid, centroid_err, variance, variance_err = moments
    purity, purity_err = purity_of(variance, variance_err)
    return {"centroid": centroid, "centroid_err": centroid_err, "purity": purity, "purity_err": purity_err}


def track_columns(track: Track, covariance: np.ndarray, observation: Observation) -> dict[str, float]:
    """A candidate's frequency, its derivatives, r, z and w with their errors, given the covariance of r, z and w."""
    duration = observation.duration
    r_err, z_err, w_err = np.sqrt(np.diag(covariance))
    # The frequency at mid-observation is (r - w / 24) / T, since r is the mean.
    to_frequency = np.array([1, 0, -1 / 24]) / duration
    frequency = to_frequency @ track
    frequency_err = math.sqrt(to_frequency @ covariance @ to_frequency)
    return {
        "frequency": frequency,
        "frequency_err": frequency_err,
        "fdot": track.z / duration**2,
        "fdot_err": z_err / duration**2,
        "fddot": track.w / duration**3,
        "fddot_err": w_err / duration**3,
        "period": 1 / frequency,
        "period_err": frequency_err / frequency**2,
        "epoch_mjd": observation.mjd(duration / 2) or math.nan,
        "r": track.r,
        "r_err": r_err,
        "z": track.z,
        "z_err": z_err,
        "w": track.w,
        "w_err": w_err,
    }


def _photon_variance_factor(photons: PhotonSums | None, coefficients: np.ndarray) -> float:
    """The variance of a sum of Re(coefficients[k - 1] exp(i k phase)) over photons, over that for uniform phases."""
    if photons is None or not coefficients.any():
        return 1.0
    phases = 4 * photons.noise_moments.size + 4
    weights = np.fft.irfft(np.append(0, coefficients), phases) ** 2
    noise_density = phases * np.fft.irfft(np.append(1, photons.noise_moments), phases)
    return max(float(weights @ noise_density / weights.sum()), _MIN_PHOTON_VARIANCE_FACTOR)


class _Measurement:
    """What is measured of one fit, and how noise moves it.

    Attributes:
        subvectors: by (harmonic, slice).
        amplitudes, sizes, directions: each harmonic's normalised amplitude, its modulus, and its unit phasor.
        pulse_power: the power of all the harmonics together, weighted as the pulse has them.
        moments: the `time_moments` of each harmonic, with a last column for the whole pulse.
    """

    def __init__(self, fit: Fit, fitter: TrackFitter, photons: PhotonSums | None) -> None:
        self._fit = fit
        self._fitter = fitter
        self._photons = photons
        self._numbers = fit.harmonics.numbers
        self._weights = fit.pulse.model

        self.subvectors = fit.harmonics.sliced(fit.track)
        self.amplitudes = self.subvectors.sum(axis=1)
        self.sizes = np.maximum(np.abs(self.amplitudes), 1e-12)
        self.directions = self.amplitudes / self.sizes
        photon_factor = _photon_variance_factor(photons, self._weights * self.directions)
        self.pulse_power = (self._weights @ self.sizes) ** 2 / np.sum(self._weights**2) / photon_factor
        self.moments = self._time_moments()

        self._signal_shares = self._shares_of_signal()
        gains, self._levers = fitter.influence(fit.pulse, self._signal_shares, fit.fitted_slices)
        gains = gains * math.sqrt(_photon_variance_factor(photons, 1j * gains * self.directions))
        self._gains = gains * max(self._wander_factor(slices) for slices in _WANDER_SLICES)

    def _time_moments(self) -> np.ndarray:
        """The moments from every sample, since slices would blur a transient's edges."""
        stretches = self._fit.harmonics
        in_phase = (stretches.derotated(self._fit.track) * self.directions.conj()[:, None]).real
        harmonic_shares = in_phase / self.sizes[:, None]
        pulse_shares = self._weights @ in_phase / (self._weights @ self.sizes)
        times = np.minimum(stretches.times, 1)
        sample_of_slice = np.minimum(self._fitter.times / (2 * times[0]), times.size - 1).astype(int)
        noise_shares = np.bincount(sample_of_slice, self._fitter.shares, times.size)
        powers = np.append(self.sizes**2, self.pulse_power)
        return time_moments(np.vstack([harmonic_shares, pulse_shares]), times, noise_shares, powers)

    def _shares_of_signal(self) -> np.ndarray:
        """Each slice's share of the signal: as measured if it is bright and clearly varies, and otherwise as steady."""
        fitter = self._fitter
        centroid, centroid_err, variance, variance_err = self.moments[:, -1]
        steady_centroid = fitter.shares @ fitter.times
        steady_variance = fitter.shares @ (fitter.times - steady_centroid) ** 2
        errors_from_steady = max(
            abs(centroid - steady_centroid) / centroid_err,
            abs(variance - steady_variance) / variance_err,
        )
        if errors_from_steady > SIGNIFICANT_ERRORS and self.pulse_power > _MIN_POWER_FOR_MEASURED_SHARES:
            return (self._weights * self.directions.conj() @ self.subvectors).real / (self._weights @ self.sizes)
        is_fitted = self._fit.fitted_slices
        return fitter.shares if is_fitted.all() else fitter.steady_shares(is_fitted)

    def _wander_factor(self, slices: int) -> float:
        """How many times more the pulse's phase scatters about the track than noise explains; 1 unless clearly more.

        Pulse jitter, timing noise and unfitted orbital motion all do that, and all widen the track's errors.
        """
        is_fitted = self._fit.fitted_slices

        def in_longer_slices(values: np.ndarray) -> np.ndarray:
            return np.where(is_fitted, values, 0).reshape(slices, -1).sum(axis=1)

        # Harmonic k turns k times as far when the pulse comes early.
        timing_weights = self._numbers * self._weights
        leads = in_longer_slices((timing_weights * self.directions.conj() @ self.subvectors).imag)
        shares = in_longer_slices(self._fitter.shares)
        is_tested = shares > _MIN_SLICE_SHARE / slices
        freedom = int(is_tested.sum()) - len(self._fitter.axes) - 1
        if freedom < _MIN_WANDER_FREEDOM or self._fit.track.r < _MIN_TURNS_PER_SLICE * slices:
            return 1.0
        photon_factor = _photon_variance_factor(self._photons, 1j * timing_weights * self.directions)
        noise_variance = np.sum(timing_weights**2) / 2 * photon_factor
        chi_squared = np.sum(leads[is_tested] ** 2 / shares[is_tested]) / noise_variance
        # Half of a chi-squared is a sum of noise powers, each of two degrees of freedom.
        is_clear = log_noise_tail(chi_squared / 2, (freedom + 1) // 2) < LOG_UNLIKELY
        return math.sqrt(chi_squared / freedom) if is_clear else 1.0

    def track_covariance(self) -> np.ndarray:
        """The covariance of r, z and w in square bins, with 0 for those that are not fitted."""
        axes = self._fitter.axes
        levers = self._levers
        covariance = np.zeros((3, 3))
        covariance[np.ix_(axes, axes)] = np.sum(self._gains**2) * (levers * self._fitter.shares) @ levers.T / 2
        return covariance

    def fundamental_error_factor(self, direction: complex) -> float:
        """How photons that bunch change the fundamental's error: in amplitude for a direction of 1, in phase for 1j."""
        fundamental = np.where(self._numbers == 1, self.directions, 0)
        return math.sqrt(_photon_variance_factor(self._photons, direction * fundamental))

    def phase_errors(self) -> np.ndarray:
        """The error in radians of each harmonic's phase at the start.

        That phase moves with the harmonic's own noise, and through the track with the noise of them all.
        """
        noise_shares = self._fitter.shares
        numbers = self._numbers
        direct = 1 / np.sqrt(np.maximum(self.sizes**2 - 0.5, _MIN_POWER_FOR_PHASE))
        direct[0] *= self.fundamental_error_factor(1j)
        through_track = 2 * np.pi * (self._fitter.terms @ self._signal_shares) @ self._levers
        variances = direct**2 - 2 * direct * numbers * self._gains * (through_track @ noise_shares)
        variances += numbers**2 * np.sum(self._gains**2) * (through_track**2 @ noise_shares)
        # Half of the noise's power lies across the signal.
        return np.sqrt(variances / 2)


def _harmonic_table(fit: Fit, measured: _Measurement, frequency: float, scale: Scale, widening: Widening) -> np.ndarray:
    """The HARMONIC rows of a fit, whose fundamental has this frequency in Hz at mid-observation."""
    stretches = fit.harmonics
    table = np.zeros(stretches.numbers.size, HARMONIC)
    table["number"] = stretches.numbers
    table["used"] = fit.pulse.model > 0
    table["frequency"] = stretches.numbers * frequency
    table["power"] = measured.sizes**2
    table["noise_level"] = stretches.levels
    table["amplitude"], table["amplitude_err"] = sinusoid_amplitude(measured.sizes**2, stretches.levels, scale.count)
    table["amplitude_err"][0] *= measured.fundamental_error_factor(1)
    table["amplitude_err"] *= widening.amplitude
    table["phase"] = np.angle(measured.amplitudes) % (2 * np.pi)
    table["phase_err"] = measured.phase_errors()
    table["phase_err"] *= widening.phase
    for name, values in time_columns(measured.moments[:, :-1]).items():
        table[name] = values
    return table


def _pulsed_fraction(fundamental: np.void, scale: Scale, dt: float) -> tuple[float, float]:
    """The fundamental's amplitude over the mean, and its error, from its HARMONIC row."""
    # Bins of `dt` seconds have smeared the pulse, and so lowered its amplitude.
    full_amplitude = scale.mean * float(np.sinc(fundamental["frequency"] * dt))
    amplitude_variance = fundamental["amplitude_err"] ** 2
    variance = amplitude_variance
    if scale.is_photons:
        # More photons raise the mean along with the amplitude.
        variance = variance - (fundamental["amplitude"] / (scale.mean * scale.count)) ** 2 * fundamental["noise_level"]
    # That difference is noisy, so at least a tenth of the error is kept.
    error = math.sqrt(max(variance, amplitude_variance / 100))
    return fundamental["amplitude"] / full_amplitude, error / full_amplitude


def _plain_subvectors(fit: Fit, row: int) -> np.ndarray:
    """The sub-vectors of one harmonic at its nearest whole bin, with no drift or orbit taken out."""
    stretches = fit.harmonics
    number = stretches.numbers[row]
    plain_track = Track(round(fit.track.r * number) / number)
    derotated = stretches.in_orbit(None).derotated(plain_track)[[row]]
    return stretches.subvectors(derotated, SUBVECTOR_SLICES)[0]


def describe(
    fit: Fit,
    fitter: TrackFitter,
    observation: Observation,
    scale: Scale,
    widening: Widening,
    photons: PhotonSums | None,
) -> Candidate:
    """A fit's candidate, with no sigma, labels, orbit or relatives yet."""
    pulse = fit.pulse
    measured = _Measurement(fit, fitter, photons)
    frequency = (fit.track.r - fit.track.w / 24) / observation.duration
    table = _harmonic_table(fit, measured, frequency, scale, widening)
    covariance = measured.track_covariance() * np.outer(widening.track, widening.track)

    columns: dict[str, Any] = track_columns(fit.track, covariance, observation)
    columns |= time_columns(measured.moments[:, -1])
    columns |= {name: table[name][0] for name in ("amplitude", "amplitude_err", "phase", "phase_err")}
    columns["power"] = table["power"][: pulse.highest].sum()
    columns["snr"] = pulse.snr
    columns["width"] = pulse.width
    columns["pulsed_fraction"], columns["pulsed_fraction_err"] = _pulsed_fraction(table[0], scale, observation.dt)
    powers = table["power"] if photons is None else photons.powers
    columns["z2n"] = 2 * powers[: pulse.highest].sum() if scale.is_photons else math.nan
    columns["h"] = h_statistic(powers) if scale.is_photons else math.nan
    columns = {name: float(value) for name, value in columns.items()}
    return Candidate(
        sigma=math.nan,
        numharm=pulse.highest,
        labels=(),
        motion=np.zeros(0),
        fold=np.zeros(0, FOLD),
        harmonics=table,
        relatives=np.zeros(0, RELATIVE),
        subvectors=measured.subvectors.astype(np.complex64),
        plain_subvectors=_plain_subvectors(fit, int(measured.sizes.argmax())).astype(np.complex64),
        **columns,
    )
