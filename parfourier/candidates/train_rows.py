"""The row of a pulsar that was found from the times of its single pulses."""

import math
from typing import Any

import numpy as np

from parfourier.candidates.labels import is_dip, is_on_mains
from parfourier.fitting.properties import purity_of, time_moments, track_columns
from parfourier.fitting.pulses import match_pulse
from parfourier.fitting.thresholds import MAX_HARMONICS, SIGNIFICANT_ERRORS
from parfourier.fitting.tracks import SLICES
from parfourier.fourier.track import Track, phase_terms
from parfourier.observation import Observation
from parfourier.preparation.trains import PulseTrain
from parfourier.results import HARMONIC, Candidate
from parfourier.searching.null import sigma_of_significance

# A drift is fitted only to this many pulses or more.
_MIN_PULSES_FOR_DRIFT = 6
# Fewer pulses than this fall in every second turn by a chance of over 1%, which would double their period.
MIN_PULSES_FOR_PERIOD = 8


def _fitted_track(train: PulseTrain, duration: float, axes: int) -> tuple[Track, np.ndarray]:
    """The track through the arrivals, with r or also z free, and the covariance of r, z and w."""
    errors = train.arrival_errors * train.turns[-1] / np.ptp(train.arrivals)
    design = np.vstack([phase_terms(train.arrivals / duration)[:axes], np.ones(errors.size)]).T
    freedom = errors.size - axes - 1
    solution = np.linalg.lstsq(design / errors[:, None], train.turns / errors, rcond=None)[0]
    # Single pulses jitter, and a few of them show that only roughly.
    jitter = max(np.sum((train.turns - design @ solution) ** 2 - errors**2 * freedom / errors.size) / freedom, 0)
    weighted = design / np.sqrt(errors**2 + jitter * (1 + 2 / freedom))[:, None]
    inverse = np.linalg.pinv(weighted)
    solution = inverse @ (train.turns / np.sqrt(errors**2 + jitter * (1 + 2 / freedom)))
    covariance = np.zeros((3, 3))
    covariance[:axes, :axes] = (inverse @ inverse.T)[:axes, :axes]
    return Track(*solution[:axes].tolist()), covariance


def _track_of(train: PulseTrain, duration: float) -> tuple[Track, np.ndarray]:
    if train.turns.size >= _MIN_PULSES_FOR_DRIFT:
        track, covariance = _fitted_track(train, duration, 2)
        if track.z**2 > SIGNIFICANT_ERRORS**2 * covariance[1, 1]:
            return track, covariance
    return _fitted_track(train, duration, 1)


def row_of_train(train: PulseTrain, observation: Observation) -> Candidate:
    """A train's candidate. Its amplitudes and S/N are those of the whole observation, folded."""
    duration, samples = observation.duration, observation.exposure / observation.dt
    track, covariance = _track_of(train, duration)
    columns = track_columns(track, covariance, observation)
    numbers = np.arange(1, np.clip(int(observation.nyquist_r / track.r), 1, MAX_HARMONICS) + 1)
    u, noise_level = train.times / duration, samples * train.noise**2
    terms = train.excesses * np.exp(-2j * np.pi * np.outer(numbers, track.turns(u) % 1)) / math.sqrt(noise_level)
    amplitudes = terms.sum(axis=1)
    pulse = match_pulse(amplitudes)

    table = np.zeros(numbers.size, HARMONIC)
    table["number"] = numbers
    table["used"] = pulse.model > 0
    table["frequency"] = numbers * columns["frequency"]
    table["power"] = np.maximum(np.abs(amplitudes) ** 2, 1e-12)
    table["noise_level"] = noise_level
    table["amplitude"] = 2 * np.abs(amplitudes) * math.sqrt(noise_level) / samples
    table["amplitude_err"] = math.sqrt(2 * noise_level) / samples
    table["phase"] = np.angle(amplitudes) % (2 * np.pi)
    # A phase is that at the start, so the errors of the track add to its own.
    lever = phase_terms(np.array([train.arrivals.mean() / duration]))[:, 0]
    carried = 2 * np.pi * numbers * math.sqrt(lever @ covariance @ lever)
    table["phase_err"] = np.minimum(np.hypot(carried, 1 / np.sqrt(2 * table["power"])), np.pi)

    shares, even = train.excesses / train.excesses.sum(), np.full(u.size, 1 / u.size)
    own_power = train.excesses.sum() ** 2 / (2 * u.size * train.noise**2)
    centroid, centroid_err, *spread = time_moments(shares[None], u, even, np.array([own_power]))[:, 0]
    purity, purity_err = purity_of(*spread)
    for name, value in {
        "centroid": centroid,
        "centroid_err": centroid_err,
        "purity": purity,
        "purity_err": purity_err,
    }.items():
        table[name] = columns[name] = value
    columns |= {name: table[name][0] for name in ("amplitude", "amplitude_err", "phase", "phase_err")}

    slices = np.minimum((u * SLICES).astype(int), SLICES - 1)[:, None] == np.arange(SLICES)
    plain = terms[0] * np.exp(2j * np.pi * track._replace(r=track.r - round(track.r)).turns(u))
    labels = {
        "mains": observation.kind == "series" and is_on_mains(columns["frequency"], columns["frequency_err"]),
        "dip": is_dip(pulse, observation),
        "maybe-half": is_dip(pulse, observation) and not np.any(train.turns % 1),
        "ambiguous": train.turns.size < MIN_PULSES_FOR_PERIOD and train.turns[-1] >= train.turns.size,
        "sporadic": train.turns.size < track.r * observation.exposure / duration / 2,
    }
    numbers_of_row: dict[str, Any] = {name: float(value) for name, value in columns.items()}
    return Candidate(
        sigma=sigma_of_significance(train.significance),
        numharm=pulse.highest,
        power=float(table["power"][table["used"]].sum()),
        snr=float(pulse.snr),
        width=float(pulse.width),
        harmonics=table,
        labels=tuple(name for name, applies in labels.items() if applies),
        subvectors=(terms @ slices).astype(np.complex64),
        plain_subvectors=(plain @ slices).astype(np.complex64),
        **numbers_of_row,
    )
