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

# Power grids keep within about this fraction of their frequency. Their harmonics are labelled up to the last number.
_MAINS_HZ, _MAINS_TOLERANCE, _MAINS_HARMONICS = (50.0, 60.0), 0.003, 8
# The periods, in seconds, of spacecraft in low orbits, and of the solar and sidereal days.
_LOW_ORBITS, _DAYS = (88 * 60, 105 * 60), (SECONDS_PER_DAY, 86164.1)
# The window shows a frequency if its response there is this high, and this many times that a few bins away.
_WINDOW_PEAK, _PEAK_CONTRAST, _WINDOW_HARMONICS = 0.05, 2.0, 8
# A dip is narrower than this, in turns. A wider one is as well called a pulse.
_MAX_DIP_WIDTH = 0.25
# Fewer harmonics than this cannot draw one.
_MIN_DIP_HARMONICS = 4
# A second dip is sought at this many phases. It needs this S/N, and this share of the first's, which can ring.
_TRIED_PHASES = 2048
_MIN_SECOND_DIP_SNR = 5.0
_MIN_SECOND_DIP_SHARE = 0.04


def is_mains(frequency: float, error: float, noise: Noise) -> bool:
    """Whether a frequency with this error, in Hz, lies on the hum of a power grid."""
    observation = noise.white.observation
    return observation.kind == "series" and not noise.scale.is_photons and is_on_mains(frequency, error)


def is_on_mains(frequency: float, error: float) -> bool:
    """The same for data that are known to be able to pick it up."""
    lines = np.outer(_MAINS_HZ, np.arange(1, _MAINS_HARMONICS + 1))
    return bool(np.any(np.abs(frequency - lines) < _MAINS_TOLERANCE * lines + SIGNIFICANT_ERRORS * error))


def window_label(candidate: Candidate, window: Window, duration: float) -> str:
    """`orbit` or `day` if the gaps repeat at the candidate's frequency with such a period, and else `window`."""
    if window.is_plain or candidate.r < 3:
        return ""
    near, far = (
        window.response(np.abs(candidate.r + offsets))
        for offsets in (np.linspace(-0.5, 0.5, 5), np.linspace(-6, 6, 25))
    )
    if near.max() < max(_WINDOW_PEAK, _PEAK_CONTRAST * np.sort(far)[far.size // 2]):
        return ""
    numbers = np.arange(1, _WINDOW_HARMONICS + 1)
    if np.any(np.abs(np.outer(numbers, duration / np.array(_DAYS)) - candidate.r) < 1):
        return "day"
    periods = numbers * candidate.period
    return "orbit" if np.any((periods > _LOW_ORBITS[0]) & (periods < _LOW_ORBITS[1])) else "window"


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
    shape = (-1 if pulse.is_dip else 1) * shape / np.linalg.norm(shape)
    snrs = np.fft.irfft(np.append(0, shape * amplitudes), _TRIED_PHASES) * _TRIED_PHASES / math.sqrt(2)
    offsets = ((np.arange(_TRIED_PHASES) - snrs.argmax()) / _TRIED_PHASES + 0.5) % 1 - 0.5
    others = snrs[np.abs(offsets) > min(3 * pulse.width, 0.3)]
    return bool(others.max() - np.median(others) < max(_MIN_SECOND_DIP_SNR, _MIN_SECOND_DIP_SHARE * snrs.max()))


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
    is_z_searched = box.high.z or not box.high.w
    if is_z_searched and abs(candidate.z) > box.high.z + SIGNIFICANT_ERRORS * candidate.z_err:
        labels.append("beyond-zmax")
    if abs(candidate.w) > box.high.w + SIGNIFICANT_ERRORS * candidate.w_err:
        labels.append("beyond-wmax")
    return labels
