"""What a signal looks like in the Fourier transform (sections 3.2, 3.4.1, 4.2 and 5.2 of the paper).

An `offset` is the trial r minus the signal's mean r. A response is relative to that of a steady sinusoid
at its own frequency, with the signal's phase at the start taken as zero.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from parfourier.fourier.orbit import eccentric_anomaly
from parfourier.fourier.track import Track, half_sweep

# A function of the fraction u of the observation: phase in turns, or relative amplitude.
Modulation = Callable[[np.ndarray], np.ndarray]
# Gauss-Legendre nodes in each panel of a quadrature. A panel has at most one turn, so they reach rounding error.
_NODES_PER_PANEL = 12
# The panels beyond one for each turn of phase, which follow the shape of a slow modulation.
_EXTRA_PANELS = 8
# The terms of a quadrature that are held at once, at 16 bytes each.
_MAX_TERMS_AT_ONCE = 2_000_000
# Below this |z| the Fresnel integrals cancel to nothing.
_MIN_FRESNEL_Z = 1e-3
# An orbit's top speed over c, up to which three rounds find the time of emission.
_MAX_SPEED_OVER_C = 0.1


def sinc_response(offset: ArrayLike) -> np.ndarray:
    """A steady sinusoid.

    >>> round(float(abs(sinc_response(0.5))), 4)
    0.6366
    """
    return windowed_response(offset)


def windowed_response(offset: ArrayLike, centroid: float = 0.5, purity: float = 1.0) -> np.ndarray:
    """A sinusoid present for a fraction `purity` of the time round `centroid`, relative to its own peak."""
    offset = np.asarray(offset, float)
    return np.exp(-2j * np.pi * centroid * offset) * np.sinc(purity * offset)


def binning_response(r: ArrayLike, n_samples: int) -> np.ndarray:
    """The amplitude that is left when a signal is averaged over bins, and not sampled."""
    return np.sinc(np.asarray(r, float) / n_samples)


def modulated_response(
    offset: ArrayLike,
    phase: Modulation | None = None,
    amplitude: Modulation | None = None,
    sweep: float = 0.0,
) -> np.ndarray:
    """Any modulation, by Gauss-Legendre quadrature. `sweep` is how many bins the phase moves the frequency."""
    offset = np.asarray(offset, float)
    panels = math.ceil(np.abs(offset).max(initial=0) + sweep) + _EXTRA_PANELS
    nodes, weights = np.polynomial.legendre.leggauss(_NODES_PER_PANEL)
    # The nodes run from -1 to 1 across each panel.
    u = ((np.arange(panels)[:, None] + (nodes + 1) / 2) / panels).ravel()
    signal = np.tile(weights / (2 * panels), panels) * modulation(u, phase, amplitude)
    n_batches = offset.size * u.size // _MAX_TERMS_AT_ONCE + 1
    batches = np.array_split(offset.ravel(), n_batches)
    responses = [np.exp(-2j * np.pi * np.outer(batch, u)) @ signal for batch in batches]
    return np.concatenate(responses).reshape(offset.shape)


def modulation(u: np.ndarray, phase: Modulation | None, amplitude: Modulation | None) -> np.ndarray:
    """amplitude(u) exp(2 pi i phase(u)), at fractions `u` of the observation. None stands for no modulation."""
    turns = np.zeros_like(u) if phase is None else phase(u)
    envelope = np.ones_like(u) if amplitude is None else amplitude(u)
    return envelope * np.exp(2j * np.pi * turns)


def chirp_response(offset: ArrayLike, z: float, w: float = 0.0) -> np.ndarray:
    """A drifting sinusoid: Fresnel integrals where they are well behaved, and quadrature elsewhere."""
    offset = np.asarray(offset, float)
    if w or 0 < abs(z) < _MIN_FRESNEL_Z:
        return modulated_response(offset, Track(0, z, w).turns, sweep=float(half_sweep(z, w)))
    if z == 0:
        return sinc_response(offset)
    if z < 0:
        return chirp_response(-offset, -z).conj()
    from scipy.special import fresnel

    # The bins by which the signal's frequency lies above the trial's, at the start and at the end.
    start = -offset - z / 2
    end = start + z
    scale = math.sqrt(2 / z)
    sine_at_start, cosine_at_start = fresnel(scale * start)
    sine_at_end, cosine_at_end = fresnel(scale * end)
    integral = cosine_at_end - cosine_at_start + 1j * (sine_at_end - sine_at_start)
    return np.exp(-1j * np.pi * start**2 / z) * integral / math.sqrt(2 * z)


def orbit_phase(
    frequency: float,
    duration: float,
    period: float,
    radius: float,
    node: float = 0.0,
    eccentricity: float = 0.0,
    omega: float = 0.0,
) -> Modulation:
    """The turns that a binary orbit adds to a signal of `frequency` Hz observed for `duration` seconds.

    Args:
        period: of the orbit, in seconds.
        radius: the projected semi-major axis, in light-seconds.
        node: seconds from the start to the ascending node; with eccentricity, to periastron less omega / 2 pi orbits.
        omega: the longitude of periastron, in radians.
    """
    is_slow = 2 * math.pi * abs(radius) < _MAX_SPEED_OVER_C * period
    if not (period > 0 and 0 <= eccentricity < 1 and is_slow):
        raise ValueError("an orbit needs a positive period, an eccentricity below 1 and a speed below 0.1 c")

    def delay(time: np.ndarray) -> np.ndarray:
        """The seconds that light takes to cross the orbit from where the pulsar is at a time."""
        mean_anomaly = (2 * np.pi * (time - node) / period - omega) % (2 * np.pi)
        anomaly = eccentric_anomaly(mean_anomaly, eccentricity) if eccentricity else mean_anomaly
        from_major_axis = math.sin(omega) * (np.cos(anomaly) - eccentricity)
        from_minor_axis = math.sqrt(1 - eccentricity**2) * math.cos(omega) * np.sin(anomaly)
        return radius * (from_major_axis + from_minor_axis)

    def phase(u: np.ndarray) -> np.ndarray:
        # The delay belongs to the time of emission, which is the arrival time less the delay.
        time = np.asarray(u, float) * duration
        return -frequency * delay(time - delay(time - delay(time)))

    return phase
