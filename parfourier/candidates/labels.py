"""Words that warn of what a candidate may be. docs/results.md lists them."""

import math

import numpy as np

from parfourier.fitting.pulses import Pulse
from parfourier.fitting.thresholds import SIGNIFICANT_ERRORS
from parfourier.fourier.profiles import mvmd_harmonics, mvmd_kappa
from parfourier.fourier.track import Box
from parfourier.fourier.window import Window
from parfourier.observation import SECONDS_PER_DAY, Observation
from parfourier.results import Candidate
from parfourier.spectrum.noise import Noise

# The frequencies of the world's power grids.
_MAINS_HZ = (50.0, 60.0)
# Power grids keep within about this fraction of their frequency.
_MAINS_TOLERANCE = 0.003
# The highest harmonic of the mains that is labelled.
_MAX_MAINS_HARMONIC = 8
# The shortest period of a spacecraft in low orbit.
_MIN_LOW_ORBIT_SECONDS = 88 * 60
# The longest period of a spacecraft in low orbit.
_MAX_LOW_ORBIT_SECONDS = 105 * 60
# The solar and the sidereal day.
_DAY_SECONDS = (SECONDS_PER_DAY, 86164.1)
# Below this r, a frequency lies on the skirt of the window's own peak at zero.
_MIN_WINDOW_R = 3
# The gaps repeat at a frequency only if the window's response there is this high.
_MIN_WINDOW_RESPONSE = 0.05
# A peak in the window's response is this many times the median within six bins of it.
_MIN_WINDOW_CONTRAST = 2.0
# The highest harmonic of a day or of a low orbit that is labelled as such.
_MAX_WINDOW_HARMONIC = 8
# A dip is narrower than this, in turns. A wider one is as well called a pulse.
_MAX_DIP_WIDTH = 0.25
# Fewer harmonics than this cannot draw a dip.
_MIN_DIP_HARMONICS = 4
# A second dip is sought at this many phases.
_SECOND_DIP_PHASES = 2048
# A second dip is sought from this many widths of the first away.
_SECOND_DIP_CLEARANCE_WIDTHS = 3
# However wide the first dip, a second is sought from this many turns away.
_MAX_SECOND_DIP_CLEARANCE_TURNS = 0.3
# The S/N that a second dip needs.
_MIN_SECOND_DIP_SNR = 5.0
# A second dip needs this fraction of the S/N of the first, which can ring.
_MIN_SECOND_DIP_SHARE = 0.04


def is_mains(frequency: float, error: float, noise: Noise) -> bool:
    """Whether a frequency with this error, in Hz, lies on the hum of a power grid, in data that can pick it up."""
    observation = noise.white.observation
    return observation.kind == "series" and not noise.scale.is_photons and is_on_mains(frequency, error)


def is_on_mains(frequency: float, error: float) -> bool:
    """Whether a frequency with this error, in Hz, lies on the hum of a power grid."""
    lines = np.outer(_MAINS_HZ, np.arange(1, _MAX_MAINS_HARMONIC + 1))
    return bool(np.any(np.abs(frequency - lines) < _MAINS_TOLERANCE * lines + SIGNIFICANT_ERRORS * error))


def window_label(candidate: Candidate, window: Window, duration: float) -> str:
    """`day`, `orbit` or `window` if the gaps repeat at a candidate's frequency, by their period; otherwise empty."""
    if window.is_plain or candidate.r < _MIN_WINDOW_R:
        return ""
    peak = window.response(np.abs(candidate.r + np.linspace(-0.5, 0.5, 5))).max()
    surroundings = window.response(np.abs(candidate.r + np.linspace(-6, 6, 25)))
    median = np.sort(surroundings)[surroundings.size // 2]
    if peak < max(_MIN_WINDOW_RESPONSE, _MIN_WINDOW_CONTRAST * median):
        return ""
    numbers = np.arange(1, _MAX_WINDOW_HARMONIC + 1)
    daily_r = np.outer(numbers, duration / np.array(_DAY_SECONDS))
    if np.any(np.abs(daily_r - candidate.r) < 1):
        return "day"
    periods = numbers * candidate.period
    is_low_orbit = (periods > _MIN_LOW_ORBIT_SECONDS) & (periods < _MAX_LOW_ORBIT_SECONDS)
    return "orbit" if is_low_orbit.any() else "window"


def is_dip(pulse: Pulse, observation: Observation) -> bool:
    """Whether the source grows fainter for a short part of each turn. In magnitudes that is a rise."""
    if observation.header.get("has_unknown_sign"):
        return False
    is_short = pulse.highest >= _MIN_DIP_HARMONICS and pulse.width < _MAX_DIP_WIDTH
    return is_short and pulse.is_dip != bool(observation.header.get("is_magnitude"))


def is_lone_dip(amplitudes: np.ndarray, pulse: Pulse, observation: Observation) -> bool:
    """Whether normalised harmonics show one dip a turn and no second. Two like eclipses would look the same."""
    if observation.kind != "lightcurve" or not is_dip(pulse, observation):
        return False
    shape = mvmd_harmonics(mvmd_kappa(pulse.width), amplitudes.size)
    sign = -1 if pulse.is_dip else 1
    shape = sign * shape / np.linalg.norm(shape)
    snrs = np.fft.irfft(np.append(0, shape * amplitudes), _SECOND_DIP_PHASES) * _SECOND_DIP_PHASES / math.sqrt(2)
    offsets = ((np.arange(_SECOND_DIP_PHASES) - snrs.argmax()) / _SECOND_DIP_PHASES + 0.5) % 1 - 0.5
    clearance = min(_SECOND_DIP_CLEARANCE_WIDTHS * pulse.width, _MAX_SECOND_DIP_CLEARANCE_TURNS)
    elsewhere = snrs[np.abs(offsets) > clearance]
    second_snr = elsewhere.max() - np.median(elsewhere)
    return bool(second_snr < max(_MIN_SECOND_DIP_SNR, _MIN_SECOND_DIP_SHARE * snrs.max()))


def labels_of(candidate: Candidate, noise: Noise, box: Box | None) -> list[str]:
    """The labels that follow from where a candidate lies. `box` is what the search covered, if there was one."""
    labels = []
    # The hum wanders, and can follow part of an orbit.
    if is_mains(candidate.frequency, candidate.frequency_err, noise) and not candidate.orbit_period > 0:
        labels.append("mains")
    if word := window_label(candidate, noise.white.residual.response.window, noise.white.observation.duration):
        labels.append(word)
    if box is None:
        return labels
    if candidate.r < box.low.r - 1:
        labels.append("below-fmin")
    is_z_limited = box.high.z or not box.high.w
    if is_z_limited and abs(candidate.z) > box.high.z + SIGNIFICANT_ERRORS * candidate.z_err:
        labels.append("beyond-zmax")
    if abs(candidate.w) > box.high.w + SIGNIFICANT_ERRORS * candidate.w_err:
        labels.append("beyond-wmax")
    return labels
