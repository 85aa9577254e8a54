"""How often noise gives a peak of coherent power anywhere among the orbits of a search."""

import math
from collections.abc import Sequence

import numpy as np

from parfourier.fourier.statistics import detection_threshold
from parfourier.fourier.window import Window
from parfourier.searching.orbits.follow import floor_for
from parfourier.searching.orbits.plan import OrbitStage

# The orbits' part of the false alarms. The ordinary search beside them has the rest.
SHARE = 0.5
# The fraction of the peaks that pass the first sum which come out as candidates, counted in simulated noise: this
# over the number of segments, within these limits.
_FOLLOWED_SEGMENTS, _EFFICIENCIES = 7.5, (0.1, 0.75)
# A peak keeps this share of its power in the first sum. So many trials there pass for each one that is followed.
_KEPT_IN_SUM, _CLUSTER = 0.72, 1.5
# A detection may be so much less rare than the least that is reported, since its harmonics can make that up.
HARMONIC_GAIN = 9.5
# No fewer detections are made than for sigma 2, and no more than noise would give so many of.
_USUAL_SIGNIFICANCE, _MOST_DETECTIONS = 3.8, 2000
_POWERS = np.concatenate([np.linspace(4, 80, 77), np.geomspace(90, 1e12, 40)])
_NODES, _ANGLES = 4, np.linspace(0, np.pi, 8, endpoint=False)


def _widths(omega: float, times: np.ndarray, shares: np.ndarray) -> tuple[float, float, float]:
    """The rms radians that a turn of swing makes along an orbit's two axes, and that a radian of omega makes of one."""
    cosines, sines = np.cos(omega * times), np.sin(omega * times)
    basis = np.column_stack([np.ones(times.size), times, cosines, sines, -times * sines, times * cosines])
    factor = 2 * np.pi * np.linalg.qr(basis * np.sqrt(shares)[:, None])[1]
    major, minor = np.linalg.svd(factor[2:4, 2:4], compute_uv=False)
    return major, minor, float(np.linalg.norm(factor[4:, 4:] @ [np.cos(_ANGLES), np.sin(_ANGLES)], axis=0).mean())


def _peaks(stage: OrbitStage, window: Window, is_fastest: bool) -> np.ndarray:
    """A stage's expected peaks above each of _POWERS, times exp(power): the Euler characteristic of its volume."""
    count = 8 * stage.segments.total
    times, shares = (
        (np.arange(count) + 0.5) / count - stage.fill / 2,
        window.even_shares(count, 1 / (count * stage.fill)),
    )
    density = np.sqrt(_POWERS / np.pi)[:, None]
    swings = (stage.low + (np.arange(_NODES) + 0.5) / _NODES * (stage.high - stage.low)) * stage.radius * density
    total = np.zeros(swings.shape)
    for omega in stage.slowest + (np.arange(_NODES) + 0.5) / _NODES * (stage.fastest - stage.slowest):
        major, minor, turning = _widths(omega, times, shares)
        faces = 2 / 3 * np.pi * major * minor * swings**2 + 2 * math.hypot(major, minor) * swings
        total += faces * turning * swings * (stage.fastest - stage.slowest) / _NODES
    if is_fastest:
        major, minor, _ = _widths(stage.fastest, times, shares)
        total += np.pi * major * minor * swings**2 + 2 * math.hypot(major, minor) * swings + 1
    spread = 2 * np.pi * math.sqrt(np.cov(times, aweights=shares, bias=True))
    return total.mean(axis=1) * (1 + (stage.high - stage.low) * spread * density[:, 0])


def sum_threshold(stage: OrbitStage, least_power: float) -> float:
    """The sum that a track needs to be followed up: what the time allows, but no less than a detection would have."""
    segments = stage.segments.numbers.size
    affordable = detection_threshold(_CLUSTER * stage.followed, segments)
    return max(affordable, floor_for(least_power, segments, _KEPT_IN_SUM))


class OrbitNull:
    """The significance of orbits in noise.

    Attributes:
        least_power: what the fundamental needs to be a detection, if the rows need the `min_significance`.
        trials: about how many independent orbits and frequencies there are.
    """

    def __init__(self, stages: Sequence[OrbitStage], window: Window, min_significance: float) -> None:
        fastest, counts = max(stage.fastest for stage in stages), np.zeros(_POWERS.size)
        for stage in stages:
            segments = stage.segments.numbers.size
            shortfall = sum_threshold(stage, 0) - _KEPT_IN_SUM * _POWERS - segments
            deviations = shortfall / np.sqrt(segments + 2 * (1 - _KEPT_IN_SUM) * _POWERS)
            passing = np.array([math.erfc(x / math.sqrt(2)) / 2 for x in deviations])
            efficiency = np.clip(_FOLLOWED_SEGMENTS / segments, *_EFFICIENCIES)
            counts += efficiency * _peaks(stage, window, stage.fastest == fastest) * np.maximum(passing, 1e-3)
        significances = _POWERS - np.log(counts / SHARE)
        self._significances = np.minimum.accumulate(significances[::-1])[::-1] + 1e-9 * _POWERS
        wanted = max(min(min_significance, _USUAL_SIGNIFICANCE) - HARMONIC_GAIN, -math.log(_MOST_DETECTIONS))
        self.least_power = float(np.interp(wanted, self._significances, _POWERS))
        self.trials = float(np.interp(self.least_power, _POWERS, counts))

    def significance(self, power: float) -> float:
        """Of a peak of this power."""
        return float(np.interp(power, _POWERS, self._significances))
