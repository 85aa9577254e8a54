"""From the fit of a light curve to the rows of the table."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parfourier.candidates.labels import is_dip, is_lone_dip, window_label
from parfourier.curves.model import CurveModel
from parfourier.curves.waves import Wave
from parfourier.fitting.properties import purity_of, time_moments, track_columns
from parfourier.fitting.pulses import match_pulse
from parfourier.fitting.thresholds import LOG_UNLIKELY, MAX_HARMONICS
from parfourier.fitting.tracks import SUBVECTOR_SLICES
from parfourier.fourier.track import MIN_R
from parfourier.fourier.window import Window
from parfourier.observation import SECONDS_PER_DAY, Observation
from parfourier.results import FOLD, HARMONIC, RELATIVE, Candidate
from parfourier.searching.null import sigma_of_significance
from parfourier.spectrum.noise import mean_flux

# A wider gap than this in the phases of the points leaves the shape of the curve open.
_MAX_PHASE_GAP_TURNS = 0.1
# The time from one new Moon to the next.
_SYNODIC_MONTH_DAYS = 29.5306
# The period of the seasons.
_TROPICAL_YEAR_DAYS = 365.2422
# Data are nightly if their window has this response at one cycle a day.
_MIN_NIGHTLY_RESPONSE = 0.3
# Beats with the day are labelled up to this frequency.
_MAX_BEAT_CYCLES_PER_DAY = 2.5
# An eclipse has nearly all its power in a number of harmonics that is this over its width in turns.
_ECLIPSE_HARMONICS_TIMES_WIDTH = 0.5
# The phases at which the profile of eclipses is drawn, to find its harmonics.
_PROFILE_POINTS = 8192


class _Amplitudes(NamedTuple):
    """The complex amplitude of each harmonic, and its variance along itself and across itself."""

    values: np.ndarray
    variances_along: np.ndarray
    variances_across: np.ndarray


def _fitted_amplitudes(wave: Wave, model: CurveModel) -> _Amplitudes:
    """The amplitudes of a signal that has only harmonics, with the variances of the joint fit."""
    real = model.amplitude_indices[wave][::2]
    imag = model.amplitude_indices[wave][1::2]

    def variances_towards(directions: np.ndarray) -> np.ndarray:
        return (
            directions.real**2 * model.covariance[real, real]
            + 2 * directions.real * directions.imag * model.covariance[real, imag]
            + directions.imag**2 * model.covariance[imag, imag]
        )

    along = np.exp(1j * np.angle(wave.amplitudes))
    return _Amplitudes(wave.amplitudes, variances_towards(along), variances_towards(1j * along))


def _amplitudes_of_eclipses(wave: Wave, model: CurveModel) -> _Amplitudes:
    """The amplitudes of a signal with eclipses. The variances are those of one harmonic fitted to the points."""
    narrowest = min(eclipse.width for eclipse in wave.eclipses)
    needed_harmonics = min(math.ceil(_ECLIPSE_HARMONICS_TIMES_WIDTH / narrowest), MAX_HARMONICS)
    count = max(wave.harmonic_count, needed_harmonics)
    turns = np.arange(_PROFILE_POINTS) / _PROFILE_POINTS
    profile = sum(eclipse.depth * eclipse.profile(turns) for eclipse in wave.eclipses)
    amplitudes = 2 * np.fft.rfft(profile)[1 : count + 1] / _PROFILE_POINTS
    amplitudes[: wave.harmonic_count] += wave.amplitudes
    weights = np.where(model.is_outlier, 0, 1 / model.deviations**2)
    variances = np.full(count, 2 / np.sum(weights))
    # A phase is that at the start, so the error in the frequency adds to its own. That error is 0 if r is fixed.
    r_index = model.axis_indices[wave][:1]
    r_err = np.sqrt(model.covariance[r_index, r_index].sum())
    radians = np.pi * np.arange(1, count + 1) * r_err
    return _Amplitudes(amplitudes, variances, variances + np.abs(amplitudes * radians) ** 2)


def _harmonic_table(wave: Wave, model: CurveModel, frequency: float) -> np.ndarray:
    """HARMONIC rows, but for their centroids and purities."""
    if wave.eclipses:
        amplitudes, variances, variances_across = _amplitudes_of_eclipses(wave, model)
    else:
        amplitudes, variances, variances_across = _fitted_amplitudes(wave, model)
    moduli = np.maximum(np.abs(amplitudes), 1e-300)
    table = np.zeros(moduli.size, HARMONIC)
    table["number"] = np.arange(1, moduli.size + 1)
    table["used"] = True
    table["frequency"] = table["number"] * frequency
    table["power"] = moduli**2 / (2 * variances)
    # The raw noise power that would give an evenly sampled series of as many points this error.
    table["noise_level"] = variances * model.u.size**2 / 2
    # Noise adds to the power of a fitted harmonic. It does not to those of an eclipse, which has few free numbers.
    table["amplitude"] = moduli if wave.eclipses else np.sqrt(np.maximum(moduli**2 - 2 * variances, 0))
    table["amplitude_err"] = np.sqrt(variances)
    table["phase"] = np.angle(amplitudes) % (2 * np.pi)
    table["phase_err"] = np.minimum(np.sqrt(variances_across) / moduli, np.pi)
    return table


def _point_terms(wave: Wave, model: CurveModel, normalised: np.ndarray, amplitude_errors: np.ndarray) -> np.ndarray:
    """Each point's part of each normalised amplitude, by (harmonic, point).

    That is its share of a steady signal, and what its residual adds.
    """
    weights = model.fitted_noise.weights
    phasors = wave.phasors(model.u, normalised.size)
    of_residuals = 2 * weights * model.residuals * phasors.conj() / (np.sqrt(2) * amplitude_errors[:, None])
    steady = normalised - of_residuals.sum(axis=1)
    return steady[:, None] * weights + of_residuals


def _moments(model: CurveModel, terms: np.ndarray, normalised: np.ndarray, powers: np.ndarray) -> dict[str, np.ndarray]:
    """The centroid and the purity, with their errors, of each harmonic and lastly of the whole signal."""
    point_powers = (terms * normalised.conj()[:, None]).real
    shares = np.vstack([point_powers / powers[:, None], point_powers.sum(axis=0) / powers.sum()])
    centroid, centroid_err, variance, variance_err = time_moments(
        shares, model.u, model.fitted_noise.weights, np.append(powers, powers.sum())
    )
    purity, purity_err = purity_of(variance, variance_err)
    return {"centroid": centroid, "centroid_err": centroid_err, "purity": purity, "purity_err": purity_err}


def _subvectors(u: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Rows of terms at the points, summed in equal slices of time."""
    slice_numbers = np.minimum((u * SUBVECTOR_SLICES).astype(int), SUBVECTOR_SLICES - 1)
    sums = np.zeros((len(terms), SUBVECTOR_SLICES), complex)
    np.add.at(sums.T, slice_numbers, terms.T)
    return sums.astype(np.complex64)


def _plain_subvectors(wave: Wave, u: np.ndarray, terms: np.ndarray, number: int) -> np.ndarray:
    """The sub-vectors of harmonic `number` as a plain FFT makes them: at the nearest whole bin, and with no drift."""
    line = wave.track.times(number)
    offset = line._replace(r=line.r - round(line.r))
    plain_terms = terms[number - 1] * np.exp(2j * np.pi * offset.turns(u))
    return _subvectors(u, plain_terms[None])[0]


def _has_unseen_phases(wave: Wave, u: np.ndarray) -> bool:
    """Whether the period keeps step with the gaps, so that other periods can draw the same curve."""
    phases = np.sort(wave.track.turns(u) % 1)
    gap = np.diff(phases, append=phases[0] + 1).max()
    # The number of gaps as wide that random phases would leave.
    expected_gaps = u.size * (1 - gap) ** (u.size - 1)
    return bool(gap > _MAX_PHASE_GAP_TURNS and expected_gaps < math.exp(LOG_UNLIKELY))


def _is_nightly_artefact(r: float, window: Window, observation: Observation) -> bool:
    """Whether nightly data can get this r from the Moon, the seasons or a trend, alone or beating with the day."""
    # The number of days, months or years in the data is also the r of that period.
    days = observation.duration / SECONDS_PER_DAY
    months = days / _SYNODIC_MONTH_DAYS
    years = days / _TROPICAL_YEAR_DAYS
    # A star may be seen at one sidereal time, which gains a day in a year.
    daily_r = np.array([days, days + years])
    if years < 1 or window.response(daily_r).max() < _MIN_NIGHTLY_RESPONSE or r > _MAX_BEAT_CYCLES_PER_DAY * days:
        return False
    from_solar, from_sidereal = np.abs(r - daily_r * np.rint(r / daily_r))
    slow_r = np.array([months, years, months + years, months - years])
    is_moon_or_season = np.abs(from_solar - slow_r).min() < 1
    # A trend has too few cycles to be searched, so only its aliases can be found.
    is_trend = r > days / 2 and min(from_solar, from_sidereal) < MIN_R
    return bool(is_moon_or_season or is_trend)


def _sampling_label(candidate: Candidate, window: Window, observation: Observation) -> str:
    """The label of a period that the times of the points could have made; empty for any other."""
    if _is_nightly_artefact(candidate.r, window, observation):
        return "day"
    return window_label(candidate, window, observation.duration)


def _track_covariance(wave: Wave, model: CurveModel) -> np.ndarray:
    """The covariance of a signal's r, z and w, which is 0 for those that are fixed."""
    indices = model.axis_indices[wave]
    covariance = np.zeros((3, 3))
    covariance[np.ix_(wave.axes, wave.axes)] = model.covariance[np.ix_(indices, indices)]
    return covariance


def row_of(wave: Wave, model: CurveModel, window: Window, max_r: float = math.inf) -> Candidate:
    """A fitted signal's candidate. `max_r` is the r up to which the search went."""
    observation = model.curve.observation
    columns = track_columns(wave.track, _track_covariance(wave, model), observation)
    table = _harmonic_table(wave, model, columns["frequency"])
    powers = np.maximum(table["power"], 1e-12)
    normalised = np.sqrt(table["power"]) * np.exp(1j * table["phase"])
    pulse = match_pulse(normalised)
    terms = _point_terms(wave, model, normalised, table["amplitude_err"])

    for name, values in _moments(model, terms, normalised, powers).items():
        table[name] = values[:-1]
        columns[name] = values[-1]
    for name in ("amplitude", "amplitude_err", "phase", "phase_err"):
        columns[name] = table[name][0]
    flux = mean_flux(model.curve)
    columns["pulsed_fraction"] = columns["amplitude"] / flux
    columns["pulsed_fraction_err"] = columns["amplitude_err"] / flux

    aliases = [(b"alias", r / observation.duration, r, wave.track.z, wave.track.w, math.nan) for r in wave.rivals]
    candidate = Candidate(
        sigma=sigma_of_significance(wave.significance),
        numharm=table.size,
        power=float(powers.sum()),
        snr=float(pulse.snr),
        width=float(pulse.width),
        harmonics=table,
        labels=(),
        motion=np.zeros(0),
        fold=np.zeros(0, FOLD),
        relatives=np.array(aliases, RELATIVE),
        subvectors=_subvectors(model.u, terms),
        plain_subvectors=_plain_subvectors(wave, model.u, terms, 1 + int(powers.argmax())),
        **{name: float(value) for name, value in columns.items()},  # type: ignore[arg-type]
    )

    sampling_label = _sampling_label(candidate, window, observation)
    applies = {
        sampling_label: bool(sampling_label),
        "dip": is_dip(pulse, observation),
        "maybe-half": len(wave.eclipses) == 1 if wave.eclipses else is_lone_dip(normalised, pulse, observation),
        "unsteady": any(other.parent is wave for other in model.waves),
        "above-fmax": wave.track.r > max_r + 1,
        "ambiguous": wave.is_ambiguous or _has_unseen_phases(wave, model.u),
    }
    return replace(candidate, labels=tuple(label for label in applies if applies[label]))
