"""Guess a circular orbit from the comb of sidebands that it gives a bright line, if the data hold several orbits.

With n orbits in the data the sidebands are n bins apart, which gives the period. Their inverse transform is the signal
over one mean orbit, and the phase of that gives the swing and the epoch.
"""

import math

import numpy as np

from parfourier.fitting.stretches import Harmonics, phasors
from parfourier.fitting.thresholds import MIN_POWER_NEAR_LINE, PARAMETER_COST
from parfourier.fourier.orbit import Motion, Orbit
from parfourier.fourier.track import Track

# The fewest orbits in the data that are tried. With fewer, the sidebands blend.
_MIN_CYCLES = 1.5
# The most orbits in the data that are tried.
_MAX_CYCLES = 128.0
# The step of the first grid in the number of orbits.
_CYCLES_STEP = 0.03
# The points of the second grid, which reaches one step of the first either way.
_FINE_GRID_POINTS = 33
# The spectrum is interpolated to this many points in each of its bins.
_OVERSAMPLE = 8
# The most sidebands that are summed on each side.
_MAX_SIDEBANDS = 64
# The mean orbit is made with this many sidebands more on each side than were seen.
_EXTRA_SIDEBANDS = 2
# A swing of x radians gives about x sidebands on each side. Swings are tried from this far below that count.
_SWING_BELOW_RADIANS = 4
# Swings are tried up to this far above the count of sidebands on a side.
_SWING_ABOVE_RADIANS = 3
# The smallest swing that is tried.
_MIN_SWING_RADIANS = 0.5
# The step between the swings that are tried.
_SWING_STEP_RADIANS = 0.6
# The epochs that are tried for each radian of swing, so that a step in epoch moves the phase by under 2 pi / 10.
_EPOCHS_PER_RADIAN = 10


def _comb_scores(powers: np.ndarray, anchor: int, spacings: np.ndarray) -> np.ndarray:
    """By (side, spacing, sideband), the power so far of a comb through point `anchor`, less what noise could give."""
    signed_spacings = np.outer((-1, 1), spacings)
    offsets = np.rint(np.multiply.outer(signed_spacings, np.arange(1, _MAX_SIDEBANDS + 1))).astype(int)
    return np.cumsum(powers.take(anchor + offsets, mode="clip") - np.float32(PARAMETER_COST), axis=2)


def _best_comb(powers: np.ndarray, anchor: int, points_per_bin: float) -> tuple[float, np.ndarray]:
    """The spacing in points of the best comb through point `anchor`, and its scores by (side, sideband)."""

    def best_of(spacings: np.ndarray) -> tuple[float, np.ndarray]:
        scores = _comb_scores(powers, anchor, spacings)
        best = int(scores.max(axis=2).clip(0).sum(axis=0).argmax())
        return spacings[best], scores[:, best]

    rough, _ = best_of(np.arange(_MIN_CYCLES, _MAX_CYCLES, _CYCLES_STEP) * points_per_bin)
    return best_of(rough + np.linspace(-1, 1, _FINE_GRID_POINTS) * _CYCLES_STEP * points_per_bin)


def _best_modulation(one_orbit: np.ndarray, sidebands_a_side: float) -> tuple[float, float, int]:
    """The sinusoid that best follows the phase of a signal's samples over one orbit.

    Returns its amplitude in turns, the angle of its maximum in radians, and which sideband is the carrier.
    """
    points = one_orbit.size
    angles = 2 * np.pi * np.arange(points) / points
    min_swing = max(sidebands_a_side - _SWING_BELOW_RADIANS, _MIN_SWING_RADIANS)
    trials = []
    for swing in np.arange(min_swing, sidebands_a_side + _SWING_ABOVE_RADIANS, _SWING_STEP_RADIANS).tolist():
        turns = swing / (2 * np.pi)
        epochs = np.linspace(0, 2 * np.pi, math.ceil(_EPOCHS_PER_RADIAN * swing) + 4, endpoint=False)
        # With the right swing and epoch taken out, all the power is back in the carrier.
        heights = np.abs(np.fft.fft(one_orbit * phasors(turns * np.cos(angles - epochs[:, None]))))
        row, column = np.unravel_index(heights.argmax(), heights.shape)
        carrier = (column + points // 2) % points - points // 2
        trials.append((heights.max(), turns, epochs[row], carrier))
    _, turns, angle, carrier = max(trials)
    return turns, float(angle), int(carrier)


def orbit_from_sidebands(stretches: Harmonics, r: float) -> Motion | None:
    """The orbit that the sidebands near `r` suggest in one line's stretch; None if there are no clear ones."""
    size = _OVERSAMPLE * stretches.times.size
    points_per_bin = _OVERSAMPLE / stretches.fill
    to_mid_observation = np.exp(2j * np.pi * np.arange(size) / points_per_bin * (0.5 - stretches.times[0]))
    amplitudes = np.fft.fft(stretches.samples[0], size) * to_mid_observation
    # The end points are empty, since they stand for every place beyond the stretch.
    powers = np.pad(np.abs(amplitudes[1:-1]).astype(np.float32) ** 2, 1)

    # The comb passes through the highest peak that is within the widest spacing of the line.
    first = max(round((r - stretches.offsets[0] - _MAX_CYCLES) * points_per_bin), 0)
    anchor = first + int(powers[first : first + round(2 * _MAX_CYCLES * points_per_bin)].argmax())
    spacing, scores = _best_comb(powers, anchor, points_per_bin)
    side_scores = scores.max(axis=1)
    if side_scores.clip(0).sum() < MIN_POWER_NEAR_LINE:
        return None
    below, above = np.where(side_scores > 0, scores.argmax(axis=1) + 1, 0).tolist()

    numbers = np.arange(-below - _EXTRA_SIDEBANDS, above + _EXTRA_SIDEBANDS + 1)
    sidebands = np.zeros(2 << numbers.size.bit_length(), np.complex64)
    sidebands[numbers] = amplitudes.take(np.rint(anchor + numbers * spacing).astype(int), mode="clip")
    turns, angle, carrier = _best_modulation(np.fft.ifft(sidebands), (below + above) / 2)
    orbit = Orbit(float(spacing / points_per_bin), turns * math.cos(angle), turns * math.sin(angle))
    carrier_r = stretches.offsets[0] + (anchor + carrier * spacing) / points_per_bin
    return Motion(Track(float(carrier_r + orbit.mean_shift)), orbit)
