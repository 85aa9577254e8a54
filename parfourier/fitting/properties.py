"""A fitted signal's amplitude, phase, centroid and purity, with the errors of what was really fitted."""

import math
from typing import NamedTuple

import numpy as np

from parfourier.fitting.fit import Fit
from parfourier.fitting.neighbours import Widening
from parfourier.fitting.thresholds import LOG_UNLIKELY, SIGNIFICANT_ERRORS
from parfourier.fitting.tracks import SLICES, TrackFitter
from parfourier.fourier.statistics import h_statistic, log_noise_tail, sinusoid_amplitude
from parfourier.fourier.track import Track
from parfourier.observation import Observation
from parfourier.results import FOLD, HARMONIC, RELATIVE, Candidate
from parfourier.spectrum.noise import Scale

# From this power up, the slices show how the signal varies well enough to rely on.
_SHAPE_POWER = 200.0
# Phase wander is tested in these numbers of slices. Few show a slow wander best, and many a slight jitter.
_WANDER_SLICES = (16, 64)
# That test needs so many degrees of freedom, and each slice needs this part of its share of the data.
_LEAST_FREEDOM, _LEAST_SHARE = 4, 0.3
# Slices of fewer turns cut pulses in two, which scatters their phases.
_LEAST_TURNS = 8


class PhotonSums(NamedTuple):
    """What direct sums over photons add to a fit.

    Attributes:
        noise_moments: the mean of exp(-i k phase) over the noise variance, from k = 1. A strongly pulsed source is
            noisier at some phases than at others.
        powers: the Poisson-normalised power of each harmonic.
    """

    noise_moments: np.ndarray
    powers: np.ndarray


def _inflation(photons: PhotonSums | None, coefficients: np.ndarray) -> float:
    """The variance of a sum of Re(coefficients[k - 1] exp(i k phase)), over that for uniform phases."""
    if photons is None or not coefficients.any():
        return 1.0
    points = 4 * photons.noise_moments.size + 4
    weight = np.fft.irfft(np.append(0, coefficients), points) ** 2
    density = points * np.fft.irfft(np.append(1, photons.noise_moments), points)
    return max(float(weight @ density / weight.sum()), 0.05)


def time_moments(signal: np.ndarray, times: np.ndarray, noise: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Centroid, its error, variance in time and its error, for rows of signal shares that sum to 1."""
    centroid = signal @ times
    offsets = (times - centroid[:, None]) ** 2
    variance = np.sum(signal * offsets, axis=1)
    errors = np.sqrt(np.array([offsets @ noise, (offsets - variance[:, None]) ** 2 @ noise]) / (2 * powers))
    return np.array([centroid, errors[0], variance, errors[1]])


def purity_of(variance: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The purity and its error, from a variance in time and its error."""
    purity = np.sqrt(12 * np.maximum(variance, 0))
    return purity, 6 * error / np.maximum(purity, np.sqrt(3 * error))


def _wander(
    subvectors: np.ndarray,
    directions: np.ndarray,
    fit: Fit,
    fitter: TrackFitter,
    photons: PhotonSums | None,
    slices: int,
) -> float:
    """How many times more the pulse's phase scatters about the track than noise explains, if clearly so.

    Pulse jitter, timing noise and unfitted orbital motion all do that, and all widen the track's errors.
    """
    levers = fit.harmonics.numbers * fit.pulse.model
    leads, shares = (
        part.reshape(slices, -1).sum(axis=1)
        for part in ((levers * directions.conj() @ subvectors).imag * fit.fitted, fitter.shares * fit.fitted)
    )
    kept = shares > _LEAST_SHARE / slices
    freedom = int(kept.sum()) - len(fitter.axes) - 1
    if freedom < _LEAST_FREEDOM or fit.track.r < _LEAST_TURNS * slices:
        return 1.0
    chi_squared = np.sum(leads[kept] ** 2 / shares[kept]) / (
        np.sum(levers**2) / 2 * _inflation(photons, 1j * levers * directions)
    )
    return (
        math.sqrt(chi_squared / freedom) if log_noise_tail(chi_squared / 2, (freedom + 1) // 2) < LOG_UNLIKELY else 1.0
    )


def track_columns(track: Track, covariance: np.ndarray, observation: Observation) -> dict[str, float]:
    """A candidate's frequency, its derivatives, r, z and w with their errors, given the covariance of r, z and w."""
    duration, (r_err, z_err, w_err) = observation.duration, np.sqrt(np.diag(covariance))
    midpoint = np.array([1, 0, -1 / 24]) / duration
    frequency, frequency_err = midpoint @ track, math.sqrt(midpoint @ covariance @ midpoint)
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


def describe(
    fit: Fit,
    fitter: TrackFitter,
    observation: Observation,
    scale: Scale,
    widening: Widening,
    photons: PhotonSums | None,
) -> Candidate:
    """All of a candidate but its sigma and relatives."""
    track, pulse, harmonics, duration = fit.track, fit.pulse, fit.harmonics, observation.duration
    derotated = harmonics.derotated(track)
    subvectors = harmonics.sliced(track)
    amplitudes = subvectors.sum(axis=1)
    sizes = np.maximum(np.abs(amplitudes), 1e-12)
    directions, numbers = amplitudes / sizes, harmonics.numbers

    # The last row is the whole pulse. Moments use every sample, since slices would blur the edges.
    along = (derotated * directions.conj()[:, None]).real
    signal = np.vstack([along / sizes[:, None], pulse.model @ along / (pulse.model @ sizes)])
    whole_power = (pulse.model @ sizes) ** 2 / np.sum(pulse.model**2) / _inflation(photons, pulse.model * directions)
    times = np.minimum(harmonics.times, 1)
    noise = np.bincount(
        np.minimum(fitter.times / (2 * times[0]), times.size - 1).astype(int), fitter.shares, times.size
    )
    centroid, centroid_err, variance, variance_err = time_moments(
        signal, times, noise, np.append(sizes**2, whole_power)
    )
    purity, purity_err = purity_of(variance, variance_err)

    steady_centroid = fitter.shares @ fitter.times
    steady_variance = fitter.shares @ (fitter.times - steady_centroid) ** 2
    deviation = max(
        abs(centroid[-1] - steady_centroid) / centroid_err[-1],
        abs(variance[-1] - steady_variance) / variance_err[-1],
    )
    shares = fitter.shares if fit.fitted.all() else fitter.shares * fit.fitted / (fitter.shares @ fit.fitted)
    if deviation > SIGNIFICANT_ERRORS and whole_power > _SHAPE_POWER:
        shares = (pulse.model * directions.conj() @ subvectors).real / (pulse.model @ sizes)
    gains, levers = fitter.influence(pulse, shares, fit.fitted)
    gains = gains * math.sqrt(_inflation(photons, 1j * gains * directions))
    gains = gains * max(_wander(subvectors, directions, fit, fitter, photons, slices) for slices in _WANDER_SLICES)
    covariance = np.zeros((3, 3))
    covariance[np.ix_(fitter.axes, fitter.axes)] = np.sum(gains**2) * (levers * fitter.shares) @ levers.T / 2
    covariance *= np.outer(widening.track, widening.track)

    # A harmonic's phase at the start moves with its own noise, and with the track through everyone's.
    carried = 2 * np.pi * (fitter.terms @ shares) @ levers
    first = (numbers == 1) * directions
    own = 1 / np.sqrt(np.maximum(sizes**2 - 0.5, 0.15))
    own[0] *= math.sqrt(_inflation(photons, 1j * first))
    phase_variance = own**2 - 2 * own * numbers * gains * (carried @ fitter.shares)
    phase_variance += numbers**2 * np.sum(gains**2) * (carried**2 @ fitter.shares)

    table = np.zeros(numbers.size, HARMONIC)
    frequency = (track.r - track.w / 24) / duration
    table["number"], table["used"], table["frequency"] = numbers, pulse.model > 0, numbers * frequency
    table["power"], table["noise_level"] = sizes**2, harmonics.levels
    table["amplitude"], table["amplitude_err"] = sinusoid_amplitude(sizes**2, harmonics.levels, scale.count)
    table["amplitude_err"][0] *= math.sqrt(_inflation(photons, first))
    table["phase"], table["phase_err"] = np.angle(amplitudes) % (2 * np.pi), np.sqrt(phase_variance / 2)
    table["amplitude_err"] *= widening.amplitude
    table["phase_err"] *= widening.phase
    table["centroid"], table["centroid_err"] = centroid[:-1], centroid_err[:-1]
    table["purity"], table["purity_err"] = purity[:-1], purity_err[:-1]

    numharm = pulse.highest
    fraction_unit = scale.mean * float(np.sinc(frequency * observation.dt))
    fraction_variance = table["amplitude_err"][0] ** 2
    if scale.is_photons:
        # More photons raise the mean along with the amplitude.
        fraction_variance -= (table["amplitude"][0] / (scale.mean * scale.count)) ** 2 * harmonics.levels[0]
    powers = table["power"] if photons is None else photons.powers
    strongest = int(sizes.argmax())
    plain = harmonics.in_orbit(None).derotated(Track(round(track.r * numbers[strongest]) / numbers[strongest]))[
        [strongest]
    ]
    values = {
        **track_columns(track, covariance, observation),
        "power": table["power"][:numharm].sum(),
        **{name: table[name][0] for name in ("amplitude", "amplitude_err", "phase", "phase_err")},
        "centroid": centroid[-1],
        "centroid_err": centroid_err[-1],
        "purity": purity[-1],
        "purity_err": purity_err[-1],
        "snr": pulse.snr,
        "width": pulse.width,
        "pulsed_fraction": table["amplitude"][0] / fraction_unit,
        "pulsed_fraction_err": math.sqrt(max(fraction_variance, table["amplitude_err"][0] ** 2 / 100)) / fraction_unit,
        "z2n": 2 * powers[:numharm].sum() if scale.is_photons else math.nan,
        "h": h_statistic(powers) if scale.is_photons else math.nan,
    }
    return Candidate(
        sigma=math.nan,
        numharm=numharm,
        labels=(),
        motion=np.zeros(0),
        fold=np.zeros(0, FOLD),
        harmonics=table,
        relatives=np.zeros(0, RELATIVE),
        subvectors=subvectors.astype(np.complex64),
        plain_subvectors=harmonics.subvectors(plain, SLICES)[0].astype(np.complex64),
        **{name: float(value) for name, value in values.items()},  # type: ignore[arg-type]
    )
