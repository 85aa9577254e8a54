"""A signal's phase and amplitude against time, and its folded profile, from its sub-vectors."""

import math

import numpy as np

from parfourier.fourier.orbit import Motion, Orbit
from parfourier.fourier.profiles import mvmd_harmonics, mvmd_kappa
from parfourier.fourier.track import Track
from parfourier.fourier.window import Window
from parfourier.observation import Observation
from parfourier.results import Candidate

EVOLUTION = np.dtype([(name, "f8") for name in ("time", "phase", "phase_err", "amplitude", "amplitude_err")])
# Each slice should have about this S/N, and slices with less of their share of the data than this are left out.
_SLICE_SNR, _LEAST_SHARE = 4.0, 0.1
# Real sources flicker, so a centroid or purity must differ from a steady one's by 3 errors and by these amounts.
_CENTROID_FLICKER, _PURITY_FLICKER = 0.05, 0.1
# A sidelobe has a purity of sqrt(3) times a steady signal's, and few variable sources exceed this.
_SIDELOBE_PURITY = 1.45
# A pulse's peak is sought at this many phases.
_PEAK_PHASES = 1 << 17


def motion_of(candidate: Candidate) -> Motion:
    """The whole phase that was fitted to a candidate."""
    if not candidate.motion.size:
        return Motion(Track(candidate.r, candidate.z, candidate.w))
    r, *orbit = candidate.motion.tolist()
    return Motion(Track(r), Orbit.of_parameters(orbit))


def evolution(candidate: Candidate, observation: Observation, slices: int | None = None) -> np.ndarray:
    """EVOLUTION rows for equal slices of time, by default as many as the signal's strength allows.

    `time` is in seconds from the start. `phase` is the pulse's lead over the fitted track in radians of the
    fundamental, and `amplitude` is relative to the mean. All harmonics of the fit contribute to both.
    """
    used = candidate.harmonics["used"]
    numbers, parts = candidate.harmonics["number"][used], candidate.subvectors[used].astype(complex)
    totals, stored = parts.sum(axis=1), parts.shape[1]
    if slices is None:
        slices = 1 << int(np.clip(math.log2(max(candidate.snr / _SLICE_SNR, 1) ** 2), 2, 6))
    starts = np.unique(np.arange(slices) * stored // slices)
    times, shares = Window(observation).slices(stored)
    share = np.add.reduceat(shares, starts)
    kept = share > _LEAST_SHARE / starts.size
    matched = (totals.conj()[:, None] * np.add.reduceat(parts, starts, axis=1))[:, kept]
    # Newton steps from the best of a grid of lags.
    lags = np.linspace(-np.pi, np.pi, 32 * numbers[-1], endpoint=False)
    lag = lags[(np.exp(-1j * np.outer(lags, numbers)) @ matched).real.argmax(axis=0)]
    for _ in range(3):
        turned = matched * np.exp(-1j * np.outer(numbers, lag))
        lag = lag + np.clip(
            numbers @ turned.imag / np.maximum(numbers**2 @ turned.real, 1e-12),
            -0.1 / numbers[-1],
            0.1 / numbers[-1],
        )
    powers, share = np.abs(totals) ** 2, share[kept]
    table = np.zeros(share.size, EVOLUTION)
    table["time"] = np.add.reduceat(shares * times, starts)[kept] / share * observation.duration
    table["amplitude"] = (matched * np.exp(-1j * np.outer(numbers, lag))).real.sum(axis=0) / (powers.sum() * share)
    table["amplitude_err"] = 1 / np.sqrt(2 * powers.sum() * share)
    table["phase"] = lag
    table["phase_err"] = 1 / (
        np.sqrt(2 * (numbers**2 @ powers) * share) * np.maximum(table["amplitude"], table["amplitude_err"])
    )
    return table


def folded_profile(candidate: Candidate, turns: np.ndarray) -> np.ndarray:
    """The pulse in the input's units with its mean taken off, from the harmonics of the fit.

    A turn is counted from the start of the observation.
    """
    table = candidate.harmonics[: candidate.numharm]
    amplitudes = np.sqrt(table["power"] * table["noise_level"] / table["noise_level"][0])
    unit = table["amplitude_err"][-1] * math.sqrt(2 * table["noise_level"][0] / table["noise_level"][-1])
    return unit * np.cos(2 * np.pi * np.outer(turns, table["number"]) + table["phase"]) @ amplitudes


def peak_phase(candidate: Candidate) -> tuple[float, float]:
    """The turn at which the pulse is highest, or for a dip lowest, and its error."""
    table = candidate.harmonics[candidate.harmonics["used"]]
    amplitudes = np.sqrt(table["power"]) * np.exp(1j * table["phase"])
    # A peak in the profile itself is noisy, so it is smoothed with a pulse of the fitted width.
    weights = mvmd_harmonics(mvmd_kappa(candidate.width), int(table["number"][-1]))[table["number"] - 1]
    turns = np.arange(_PEAK_PHASES) / _PEAK_PHASES
    terms = (-1 if "dip" in candidate.labels else 1) * weights * amplitudes
    profile = np.fft.irfft(
        np.bincount(table["number"], terms.real) + 1j * np.bincount(table["number"], terms.imag), turns.size
    )
    peak = float(turns[profile.argmax()])
    levers = 2 * np.pi * table["number"]
    curvature = (levers**2 @ (terms * np.exp(1j * levers * peak))).real
    return peak, math.sqrt(np.sum((levers * weights) ** 2) / 2) / max(curvature, 1e-12)


def verdict(candidate: Candidate, observation: Observation) -> str:
    """What the centroid and purity say, as one word, a colon and a sentence."""
    times, shares = Window(observation).slices(4096)
    centroid = shares @ times
    purity = math.sqrt(12 * shares @ (times - centroid) ** 2)
    late = (candidate.centroid - centroid) / max(3 * candidate.centroid_err, _CENTROID_FLICKER)
    spread = (candidate.purity - purity) / max(3 * candidate.purity_err, _PURITY_FLICKER)
    if spread > 1 and candidate.purity > _SIDELOBE_PURITY * purity:
        return "Sidelobe: its power comes from the ends of the observation, as for a sideband of a modulated signal."
    if spread < -1:
        return (
            f"Transient: on for about {candidate.purity:.0%} of the time, centred {candidate.centroid:.0%} of the way."
        )
    if spread > 1:
        return "Variable: weaker in the middle of the observation than at its ends."
    if abs(late) > 1:
        return f"Variable: stronger {'late' if late > 0 else 'early'} in the observation."
    return "Steady: consistent with a signal that is present throughout."
