"""How often noise gives a peak of coherent power anywhere among the orbits of a search."""

import math
from collections.abc import Sequence

import numpy as np

from parfourier.fourier.statistics import detection_threshold
from parfourier.fourier.window import Window
from parfourier.searching import calibration
from parfourier.searching.null import DEFAULT_SIGNIFICANCE, strictly_rising
from parfourier.searching.orbits.follow import min_sum_for
from parfourier.searching.orbits.plan import OrbitStage
from parfourier.searching.phases import midpoints

# A fundamental is kept if its significance is within this of what is reported, since its harmonics can make that up.
# More would find narrower pulses, and leave more detections to measure. It does not enter the count of false alarms.
MAX_HARMONIC_GAIN = 9.5
# The threshold is never so low that noise would give more detections than this.
_MAX_NOISE_DETECTIONS = 2000
# The powers at which significances are tabulated.
_POWERS = np.concatenate([np.linspace(4, 80, 77), np.geomspace(90, 1e12, 40)])
# The points at which a stage's frequencies, and its omegas, are sampled to integrate over them.
_NODES = 4
# The phases of the orbit that are averaged over. The other half of the circle differs only in sign.
_ORBIT_PHASES = np.linspace(0, np.pi, 8, endpoint=False)
# The slices of time in each segment at which the window is sampled.
_SLICES_PER_SEGMENT = 8


def _phase_scales(omega: float, times: np.ndarray, shares: np.ndarray) -> tuple[float, float, float]:
    """How fast the phase changes across the orbits of one omega, beyond what the earlier parameters can mimic.

    Returns the rms radians that a turn of swing makes along the major axis and along the minor axis of the plane of
    (cosine, sine), and those that a unit of omega makes in an orbit with a swing of one turn.
    """
    cosines = np.cos(omega * times)
    sines = np.sin(omega * times)
    # The phase and the frequency, then the orbit's two terms, then their derivatives by omega.
    basis = np.column_stack([np.ones(times.size), times, cosines, sines, -times * sines, times * cosines])
    _, triangle = np.linalg.qr(basis * np.sqrt(shares)[:, None])
    radians = 2 * np.pi * triangle
    major, minor = np.linalg.svd(radians[2:4, 2:4], compute_uv=False)
    by_orbit_phase = radians[4:, 4:] @ [np.cos(_ORBIT_PHASES), np.sin(_ORBIT_PHASES)]
    return major, minor, float(np.linalg.norm(by_orbit_phase, axis=0).mean())


def _peak_counts(stage: OrbitStage, window: Window, is_fastest: bool) -> np.ndarray:
    """A stage's expected peaks above each of _POWERS, times exp(power): the Euler characteristic of its volume.

    The stages of one band join end to end in omega, so only the one that `is_fastest` counts an end face.
    """
    slices = _SLICES_PER_SEGMENT * stage.segments.total
    times = midpoints(slices) - stage.fill / 2
    shares = window.even_shares(slices, 1 / (slices * stage.fill))
    peaks_per_radian = np.sqrt(_POWERS / np.pi)
    frequencies = stage.low + midpoints(_NODES) * (stage.high - stage.low)
    # By (power, frequency): the largest swing in turns, times the peaks in a radian.
    swings = frequencies * stage.radius * peaks_per_radian[:, None]

    # The orbits of one omega fill an ellipse, whose area and edge both count. A step in omega moves an orbit in
    # proportion to its swing, whose mean over that area is 2 / 3 of the largest.
    omega_range = stage.max_omega - stage.min_omega
    among_orbits = np.zeros(swings.shape)
    for omega in stage.min_omega + midpoints(_NODES) * omega_range:
        major, minor, along_omega = _phase_scales(omega, times, shares)
        cross_section = 2 / 3 * np.pi * major * minor * swings**2 + 2 * math.hypot(major, minor) * swings
        among_orbits += cross_section * along_omega * swings * omega_range / _NODES
    if is_fastest:
        major, minor, _ = _phase_scales(stage.max_omega, times, shares)
        among_orbits += np.pi * major * minor * swings**2 + 2 * math.hypot(major, minor) * swings + 1

    radians_per_bin = 2 * np.pi * math.sqrt(np.cov(times, aweights=shares, bias=True))
    along_frequency = 1 + (stage.high - stage.low) * radians_per_bin * peaks_per_radian
    return among_orbits.mean(axis=1) * along_frequency


def sum_threshold(stage: OrbitStage, min_power: float) -> float:
    """The sum that a track needs to be followed up: what the time allows, but no less than a detection would have."""
    segments = stage.segments.used
    affordable = detection_threshold(calibration.ORBIT_TRIALS_PER_FOLLOWED * stage.followed_share, segments)
    return max(affordable, min_sum_for(min_power, segments, calibration.ORBIT_SUM_KEPT_POWER))


def _passing_fractions(stage: OrbitStage) -> np.ndarray:
    """The fraction of the peaks at each of _POWERS whose first sum is high enough for them to be followed up."""
    segments = stage.segments.used
    kept_share = calibration.ORBIT_SUM_KEPT_POWER
    shortfalls = sum_threshold(stage, 0) - kept_share * _POWERS - segments
    deviations = shortfalls / np.sqrt(segments + 2 * (1 - kept_share) * _POWERS)
    passing = np.array([math.erfc(deviation / math.sqrt(2)) / 2 for deviation in deviations])
    return np.maximum(passing, calibration.MIN_ORBIT_PASSING_FRACTION)


def _follow_up_efficiency(stage: OrbitStage) -> float:
    """The fraction of the peaks that pass the first sum which come out as candidates."""
    efficiency = calibration.ORBIT_EFFICIENCY_SEGMENTS / stage.segments.used
    return min(max(efficiency, calibration.MIN_ORBIT_EFFICIENCY), calibration.MAX_ORBIT_EFFICIENCY)


class OrbitNull:
    """The significance of orbits in noise.

    Attributes:
        min_power: what the fundamental needs to be a detection, if the rows need the `min_significance`.
        trials: about how many independent orbits and frequencies there are.
    """

    def __init__(self, stages: Sequence[OrbitStage], window: Window, min_significance: float) -> None:
        max_omega = max(stage.max_omega for stage in stages)
        # The expected candidates above each of _POWERS, times exp(power).
        counts = np.zeros(_POWERS.size)
        for stage in stages:
            peaks = _peak_counts(stage, window, is_fastest=stage.max_omega == max_omega)
            counts += _follow_up_efficiency(stage) * peaks * _passing_fractions(stage)
        self._significances = strictly_rising(_POWERS - np.log(counts / calibration.ORBIT_SHARE), _POWERS)

        # A higher --sigma than the default makes no fewer detections.
        needed = min(min_significance, DEFAULT_SIGNIFICANCE) - MAX_HARMONIC_GAIN
        needed = max(needed, -math.log(_MAX_NOISE_DETECTIONS))
        self.min_power = float(np.interp(needed, self._significances, _POWERS))
        self.trials = float(np.interp(self.min_power, _POWERS, counts))

    def significance(self, power: float) -> float:
        """The significance of a peak of this coherent power."""
        return float(np.interp(power, _POWERS, self._significances))
