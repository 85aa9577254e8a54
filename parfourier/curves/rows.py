"""From the fit of a light curve to the rows of the table."""

import math
from dataclasses import replace

import numpy as np

from parfourier.candidates.labels import is_dip, is_lone_dip, window_label
from parfourier.curves.model import CurveModel
from parfourier.curves.waves import Wave
from parfourier.fitting.properties import purity_of, time_moments, track_columns
from parfourier.fitting.pulses import match_pulse
from parfourier.fitting.thresholds import LOG_UNLIKELY, MAX_HARMONICS
from parfourier.fitting.tracks import SLICES
from parfourier.fourier.track import LOWEST_R
from parfourier.fourier.window import Window
from parfourier.observation import SECONDS_PER_DAY, Observation
from parfourier.results import FOLD, HARMONIC, RELATIVE, Candidate
from parfourier.searching.null import sigma_of_significance
from parfourier.spectrum.noise import mean_flux

# A gap of this part of a turn in the phases of the points leaves the shape of the curve open.
_UNSEEN = 0.1
_MONTH_DAYS = 29.5306
_YEAR_DAYS = 365.2422
# Data are nightly if their window has this response at one cycle a day.
_MIN_NIGHTLY_RESPONSE = 0.3
# An eclipse has nearly all its power in this many harmonics, over its width in turns.
_ECLIPSE_HARMONICS = 0.5
# Its profile is drawn at this many phases to find them.
_PROFILE_POINTS = 8192
# Beats with the day are labelled up to this many cycles a day.
_MAX_BEATS_A_DAY = 2.5


def _fitted_harmonics(wave: Wave, model: CurveModel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The amplitudes of a signal's harmonics, and their variances along and across themselves."""
    places, directions = model.places(wave)[0], np.exp(1j * np.angle(wave.amplitudes))
    real, imag = places[::2], places[1::2]
    along, across = (
        own.real**2 * model.covariance[real, real]
        + 2 * own.real * own.imag * model.covariance[real, imag]
        + own.imag**2 * model.covariance[imag, imag]
        for own in (directions, 1j * directions)
    )
    return wave.amplitudes, along, across


def _harmonics_of_eclipses(wave: Wave, model: CurveModel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same for a signal with eclipses. The variances are those of one harmonic fitted to the points."""
    narrowest = min(eclipse.width for eclipse in wave.eclipses)
    count = max(wave.count, min(math.ceil(_ECLIPSE_HARMONICS / narrowest), MAX_HARMONICS))
    turns = np.arange(_PROFILE_POINTS) / _PROFILE_POINTS
    profile = sum(eclipse.depth * eclipse.profile(turns) for eclipse in wave.eclipses)
    amplitudes = 2 * np.fft.rfft(profile)[1 : count + 1] / _PROFILE_POINTS
    amplitudes[: wave.count] += wave.amplitudes
    along = np.full(count, 2 / np.sum(~model.is_outlier / model.deviations**2))
    # A phase is that at the start, so the error in the frequency adds to its own.
    axes = model.places(wave)[1][:1]
    radians = np.pi * np.arange(1, count + 1) * np.sqrt(model.covariance[axes, axes].sum())
    return amplitudes, along, along + np.abs(amplitudes * radians) ** 2


def _harmonics(wave: Wave, model: CurveModel, frequency: float) -> np.ndarray:
    """HARMONIC rows, but for their centroids and purities."""
    amplitudes, along, across = (_harmonics_of_eclipses if wave.eclipses else _fitted_harmonics)(wave, model)
    sizes = np.maximum(np.abs(amplitudes), 1e-300)
    table = np.zeros(sizes.size, HARMONIC)
    table["number"] = np.arange(1, sizes.size + 1)
    table["used"] = True
    table["frequency"] = table["number"] * frequency
    table["power"] = sizes**2 / (2 * along)
    # The raw noise power that would give an evenly sampled series of as many points this error.
    table["noise_level"] = along * model.u.size**2 / 2
    # The profile of an eclipse has few free numbers, so noise does not add to its harmonics.
    table["amplitude"] = sizes if wave.eclipses else np.sqrt(np.maximum(sizes**2 - 2 * along, 0))
    table["amplitude_err"] = np.sqrt(along)
    table["phase"] = np.angle(amplitudes) % (2 * np.pi)
    table["phase_err"] = np.minimum(np.sqrt(across) / sizes, np.pi)
    return table


def _sliced(u: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Rows of terms at the points, summed in equal slices of time."""
    sums = np.zeros((len(terms), SLICES), complex)
    np.add.at(sums.T, np.minimum((u * SLICES).astype(int), SLICES - 1), terms.T)
    return sums


def _has_unseen_phases(wave: Wave, u: np.ndarray) -> bool:
    """Whether the period keeps step with the gaps, so that other periods can draw the same curve."""
    phases = np.sort(wave.track.turns(u) % 1)
    gap = np.diff(phases, append=phases[0] + 1).max()
    return bool(gap > _UNSEEN and u.size * (1 - gap) ** (u.size - 1) < math.exp(LOG_UNLIKELY))


def _nightly_label(candidate: Candidate, window: Window, observation: Observation) -> str:
    """`day` for a period that nightly data get from the Moon, the seasons or a trend, alone or beating with the day."""
    days = observation.duration / SECONDS_PER_DAY
    months = days / _MONTH_DAYS
    years = days / _YEAR_DAYS
    # A star may be seen at one sidereal time, which gains a day in a year.
    daily = np.array([days, days + years])
    if years < 1 or window.response(daily).max() < _MIN_NIGHTLY_RESPONSE or candidate.r > _MAX_BEATS_A_DAY * days:
        return ""
    from_solar, from_sidereal = np.abs(candidate.r - daily * np.rint(candidate.r / daily))
    is_moon_or_season = np.abs(from_solar - np.array([months, years, months + years, months - years])).min() < 1
    # A trend has too few cycles to be searched, so only its aliases can be found.
    is_trend = candidate.r > days / 2 and min(from_solar, from_sidereal) < LOWEST_R
    return "day" if is_moon_or_season or is_trend else ""


def row_of(wave: Wave, model: CurveModel, window: Window, highest: float = math.inf) -> Candidate:
    """A fitted signal's candidate. `highest` is the r up to which the search went."""
    observation, u, weights = model.curve.observation, model.u, model.fitted_noise.weights
    covariance, axes = np.zeros((3, 3)), model.places(wave)[1]
    covariance[np.ix_(wave.axes, wave.axes)] = model.covariance[np.ix_(axes, axes)]
    columns = track_columns(wave.track, covariance, observation)
    table = _harmonics(wave, model, columns["frequency"])
    normalised = np.sqrt(table["power"]) * np.exp(1j * table["phase"])
    pulse = match_pulse(normalised)

    # Each point's part of each normalised amplitude: its share of a steady signal, and what its residual adds.
    extras = (
        2
        * weights
        * model.residuals
        * wave.phasors(u, table.size).conj()
        / (np.sqrt(2) * table["amplitude_err"][:, None])
    )
    terms = (normalised - extras.sum(axis=1))[:, None] * weights + extras
    along, powers = (terms * normalised.conj()[:, None]).real, np.maximum(table["power"], 1e-12)
    shares = np.vstack([along / powers[:, None], along.sum(axis=0) / powers.sum()])
    centroid, centroid_err, variance, variance_err = time_moments(shares, u, weights, np.append(powers, powers.sum()))
    purity, purity_err = purity_of(variance, variance_err)
    moments = {"centroid": centroid, "centroid_err": centroid_err, "purity": purity, "purity_err": purity_err}
    for name, values in moments.items():
        table[name], columns[name] = values[:-1], values[-1]

    strongest, mean = int(powers.argmax()), mean_flux(model.curve)
    line = wave.track.times(strongest + 1)
    plain = terms[strongest] * np.exp(2j * np.pi * line._replace(r=line.r - round(line.r)).turns(u))
    columns |= {name: table[name][0] for name in ("amplitude", "amplitude_err", "phase", "phase_err")}
    columns |= {"pulsed_fraction": columns["amplitude"] / mean, "pulsed_fraction_err": columns["amplitude_err"] / mean}
    sigma = sigma_of_significance(wave.significance)
    aliases = [(b"alias", r / observation.duration, r, *wave.track[1:], math.nan) for r in wave.rivals]
    candidate = Candidate(
        sigma=sigma,
        numharm=table.size,
        power=float(powers.sum()),
        snr=float(pulse.snr),
        width=float(pulse.width),
        harmonics=table,
        labels=(),
        motion=np.zeros(0),
        fold=np.zeros(0, FOLD),
        relatives=np.array(aliases, RELATIVE),
        subvectors=_sliced(u, terms).astype(np.complex64),
        plain_subvectors=_sliced(u, plain[None])[0].astype(np.complex64),
        **{name: float(value) for name, value in columns.items()},  # type: ignore[arg-type]
    )
    labels = {
        _nightly_label(candidate, window, observation) or window_label(candidate, window, observation.duration): True,
        "dip": is_dip(pulse, observation),
        "maybe-half": len(wave.eclipses) == 1 if wave.eclipses else is_lone_dip(normalised, pulse, observation),
        "unsteady": any(other.parent is wave for other in model.waves),
        "above-fmax": wave.track.r > highest + 1,
        "ambiguous": wave.is_ambiguous or _has_unseen_phases(wave, u),
    }
    return replace(candidate, labels=tuple(name for name, applies in labels.items() if name and applies))
