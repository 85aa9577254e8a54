"""The row of a pulsar that was found from the times of its single pulses."""

import math
from typing import Any

import numpy as np

from parfourier.candidates.labels import is_dip, is_on_mains
from parfourier.fitting.properties import time_columns, time_moments, track_columns
from parfourier.fitting.pulses import Pulse, match_pulse
from parfourier.fitting.thresholds import MAX_HARMONICS, SIGNIFICANT_ERRORS
from parfourier.fitting.tracks import in_slices
from parfourier.fourier.track import Track, phase_terms
from parfourier.observation import Observation
from parfourier.preparation.trains import PulseTrain
from parfourier.results import HARMONIC, Candidate
from parfourier.searching.null import sigma_of_significance

# A drift is fitted only to this many pulses or more.
_MIN_PULSES_FOR_DRIFT = 6
# Fewer pulses than this fall in every second turn by a chance of over 1%, which would double their period.
MIN_PULSES_FOR_PERIOD = 8


def _fitted_track(train: PulseTrain, duration: float, axis_count: int) -> tuple[Track, np.ndarray]:
    """The track through the arrivals, with r or also z free, and the covariance of r, z and w."""
    errors_in_turns = train.arrival_errors * train.turns[-1] / np.ptp(train.arrivals)
    pulses = errors_in_turns.size
    design = np.vstack([phase_terms(train.arrivals / duration)[:axis_count], np.ones(pulses)]).T
    freedom = pulses - axis_count - 1
    first_solution = np.linalg.lstsq(design / errors_in_turns[:, None], train.turns / errors_in_turns, rcond=None)[0]

    # Single pulses jitter. A few of them show that only roughly, so its variance is raised for their number.
    misses = train.turns - design @ first_solution
    jitter_variance = max(np.sum(misses**2 - errors_in_turns**2 * freedom / pulses) / freedom, 0)
    total_errors = np.sqrt(errors_in_turns**2 + jitter_variance * (1 + 2 / freedom))
    inverse = np.linalg.pinv(design / total_errors[:, None])
    solution = inverse @ (train.turns / total_errors)
    covariance = np.zeros((3, 3))
    covariance[:axis_count, :axis_count] = (inverse @ inverse.T)[:axis_count, :axis_count]
    return Track(*solution[:axis_count].tolist()), covariance


def _track_of(train: PulseTrain, duration: float) -> tuple[Track, np.ndarray]:
    """A train's track, which drifts only if that is significant, and the covariance of r, z and w."""
    if train.turns.size >= _MIN_PULSES_FOR_DRIFT:
        track, covariance = _fitted_track(train, duration, axis_count=2)
        if track.z**2 > SIGNIFICANT_ERRORS**2 * covariance[1, 1]:
            return track, covariance
    return _fitted_track(train, duration, axis_count=1)


def _time_columns_of(train: PulseTrain, u: np.ndarray) -> dict[str, Any]:
    """A train's centroid and purity with their errors. Its samples lie at fractions `u` of the observation."""
    signal_shares = train.excesses / train.excesses.sum()
    noise_shares = np.full(u.size, 1 / u.size)
    power = train.excesses.sum() ** 2 / (2 * u.size * train.noise**2)
    return time_columns(time_moments(signal_shares[None], u, noise_shares, np.array([power]))[:, 0])


def _phase_error_from_track(train: PulseTrain, covariance: np.ndarray, duration: float) -> float:
    """The turns of error that the track gives a phase, in carrying it from the mean arrival back to the start."""
    lever = phase_terms(np.array([train.arrivals.mean() / duration]))[:, 0]
    return math.sqrt(lever @ covariance @ lever)


def _labels_of(
    train: PulseTrain, track: Track, pulse: Pulse, columns: dict[str, Any], observation: Observation
) -> tuple[str, ...]:
    """The labels of a train's row, which has these `columns`."""
    pulses = train.turns.size
    has_secondary_eclipse = np.any(train.turns % 1)
    has_missed_turns = train.turns[-1] >= pulses
    turns_observed = track.r * observation.exposure / observation.duration
    labels = {
        "mains": observation.kind == "series" and is_on_mains(columns["frequency"], columns["frequency_err"]),
        "dip": is_dip(pulse, observation),
        "maybe-half": is_dip(pulse, observation) and not has_secondary_eclipse,
        "ambiguous": pulses < MIN_PULSES_FOR_PERIOD and has_missed_turns,
        "sporadic": pulses < turns_observed / 2,
    }
    return tuple(name for name, applies in labels.items() if applies)


def row_of_train(train: PulseTrain, observation: Observation) -> Candidate:
    """A train's candidate. Its amplitudes and S/N are those of the whole observation, folded."""
    duration = observation.duration
    track, covariance = _track_of(train, duration)
    columns: dict[str, Any] = track_columns(track, covariance, observation)

    # Only the samples that the pulses cover are summed, but the noise is that of all the samples.
    samples = observation.exposure / observation.dt
    noise_level = samples * train.noise**2
    numbers = np.arange(1, np.clip(int(observation.nyquist_r / track.r), 1, MAX_HARMONICS) + 1)
    u = train.times / duration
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
    from_track = 2 * np.pi * numbers * _phase_error_from_track(train, covariance, duration)
    from_noise = 1 / np.sqrt(2 * table["power"])
    table["phase_err"] = np.minimum(np.hypot(from_track, from_noise), np.pi)
    for name, value in _time_columns_of(train, u).items():
        table[name] = value
        columns[name] = value
    columns |= {name: table[name][0] for name in ("amplitude", "amplitude_err", "phase", "phase_err")}
    columns = {name: float(value) for name, value in columns.items()}

    is_in_slice = in_slices(u)
    # The plain sub-vectors are the fundamental's at its nearest whole bin, with no drift taken out.
    beyond_whole_bin = track._replace(r=track.r - round(track.r))
    plain_terms = terms[0] * np.exp(2j * np.pi * beyond_whole_bin.turns(u))
    return Candidate(
        sigma=sigma_of_significance(train.significance),
        numharm=pulse.highest,
        power=float(table["power"][table["used"]].sum()),
        snr=float(pulse.snr),
        width=float(pulse.width),
        harmonics=table,
        labels=_labels_of(train, track, pulse, columns, observation),
        subvectors=(terms @ is_in_slice).astype(np.complex64),
        plain_subvectors=(plain_terms @ is_in_slice).astype(np.complex64),
        **columns,
    )
