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
# By default there are as many slices as leave each about this S/N.
_SLICE_SNR = 4.0
# The fewest slices by default, as a power of 2.
_MIN_LOG2_SLICES = 2
# The most slices by default, as a power of 2.
_MAX_LOG2_SLICES = 6
# A slice with less than this fraction of an even share of the data is left out.
_MIN_SLICE_SHARE = 0.1
# A slice's phase is first sought at this many places in each wave of the highest harmonic.
_PHASES_PER_WAVE = 32
# The Newton steps that then refine a slice's phase.
_NEWTON_STEPS = 3
# The longest Newton step, in radians of the highest harmonic. It is about half of the grid's step.
_MAX_STEP_RADIANS = 0.1
# A steady signal's centroid and purity are summed over this many slices of the window.
_WINDOW_SLICES = 4096
# A centroid or a purity must differ from a steady signal's by this many errors to be remarked on.
_MIN_ERRORS_FROM_STEADY = 3
# Real sources flicker, so a centroid must also differ from a steady signal's by this much.
_MIN_CENTROID_CHANGE = 0.05
# Real sources flicker, so a purity must also differ from a steady signal's by this much.
_MIN_PURITY_CHANGE = 0.1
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


def _best_phases(matched: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """For each column of `matched`, the radians of the fundamental that best line up its harmonics, which are rows."""
    grid = np.linspace(-np.pi, np.pi, _PHASES_PER_WAVE * numbers[-1], endpoint=False)
    heights = (np.exp(-1j * np.outer(grid, numbers)) @ matched).real
    phases = grid[heights.argmax(axis=0)]
    max_step = _MAX_STEP_RADIANS / numbers[-1]
    for _ in range(_NEWTON_STEPS):
        turned = matched * np.exp(-1j * np.outer(numbers, phases))
        steps = numbers @ turned.imag / np.maximum(numbers**2 @ turned.real, 1e-12)
        phases = phases + np.clip(steps, -max_step, max_step)
    return phases


def evolution(candidate: Candidate, observation: Observation, slices: int | None = None) -> np.ndarray:
    """EVOLUTION rows for equal slices of time, by default as many as the signal's strength allows.

    `time` is in seconds from the start. `phase` is the pulse's lead over the fitted track in radians of the
    fundamental, and `amplitude` is relative to the mean. All harmonics of the fit contribute to both.
    """
    is_used = candidate.harmonics["used"]
    numbers = candidate.harmonics["number"][is_used]
    subvectors = candidate.subvectors[is_used].astype(complex)
    totals = subvectors.sum(axis=1)
    powers = np.abs(totals) ** 2
    if slices is None:
        affordable = max(candidate.snr / _SLICE_SNR, 1) ** 2
        slices = 1 << int(np.clip(math.log2(affordable), _MIN_LOG2_SLICES, _MAX_LOG2_SLICES))

    # Each slice is a run of the stored sub-vectors.
    stored = subvectors.shape[1]
    starts = np.unique(np.arange(slices) * stored // slices)
    stored_times, stored_shares = Window(observation).slices(stored)
    shares = np.add.reduceat(stored_shares, starts)
    is_kept = shares > _MIN_SLICE_SHARE / starts.size
    shares = shares[is_kept]
    # The mean pulse is the template that each slice is matched to.
    matched = (totals.conj()[:, None] * np.add.reduceat(subvectors, starts, axis=1))[:, is_kept]
    phases = _best_phases(matched, numbers)
    heights = (matched * np.exp(-1j * np.outer(numbers, phases))).real.sum(axis=0)

    table = np.zeros(shares.size, EVOLUTION)
    table["time"] = np.add.reduceat(stored_shares * stored_times, starts)[is_kept] / shares * observation.duration
    table["amplitude"] = heights / (powers.sum() * shares)
    table["amplitude_err"] = 1 / np.sqrt(2 * powers.sum() * shares)
    table["phase"] = phases
    mean_phase_precision = np.sqrt(2 * (numbers**2 @ powers) * shares)
    table["phase_err"] = 1 / (mean_phase_precision * np.maximum(table["amplitude"], table["amplitude_err"]))
    return table


def folded_profile(candidate: Candidate, turns: np.ndarray) -> np.ndarray:
    """The pulse in the input's units with its mean taken off, from the harmonics of the fit.

    A turn is counted from the start of the observation.
    """
    table = candidate.harmonics[: candidate.numharm]
    return np.cos(2 * np.pi * np.outer(turns, table["number"]) + table["phase"]) @ table["amplitude"]


def peak_phase(candidate: Candidate) -> tuple[float, float]:
    """The turn at which the pulse is highest, or for a dip lowest, and its error."""
    table = candidate.harmonics[candidate.harmonics["used"]]
    amplitudes = np.sqrt(table["power"]) * np.exp(1j * table["phase"])
    # A peak in the profile itself is noisy, so it is smoothed with a pulse of the fitted width.
    numbers = table["number"]
    weights = mvmd_harmonics(mvmd_kappa(candidate.width), int(numbers[-1]))[numbers - 1]
    sign = -1 if "dip" in candidate.labels else 1
    terms = sign * weights * amplitudes
    spectrum = np.zeros(numbers[-1] + 1, complex)
    spectrum[numbers] = terms
    peak = float(np.fft.irfft(spectrum, _PEAK_PHASES).argmax() / _PEAK_PHASES)
    # The error is the noise in the profile's slope, over its curvature.
    levers = 2 * np.pi * numbers
    curvature = (levers**2 @ (terms * np.exp(1j * levers * peak))).real
    return peak, math.sqrt(np.sum((levers * weights) ** 2) / 2) / max(curvature, 1e-12)


def verdict(candidate: Candidate, observation: Observation) -> str:
    """What the centroid and purity say, as one word, a colon and a sentence."""
    times, shares = Window(observation).slices(_WINDOW_SLICES)
    steady_centroid = shares @ times
    steady_purity = math.sqrt(12 * shares @ (times - steady_centroid) ** 2)
    centroid_tolerance = max(_MIN_ERRORS_FROM_STEADY * candidate.centroid_err, _MIN_CENTROID_CHANGE)
    purity_tolerance = max(_MIN_ERRORS_FROM_STEADY * candidate.purity_err, _MIN_PURITY_CHANGE)
    late = (candidate.centroid - steady_centroid) / centroid_tolerance
    spread = (candidate.purity - steady_purity) / purity_tolerance
    if spread > 1 and candidate.purity > _SIDELOBE_PURITY * steady_purity:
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
