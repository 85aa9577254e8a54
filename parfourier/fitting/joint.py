"""Fit signals whose lines overlap, all at once, by least squares."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parfourier.fitting.thresholds import MAX_STEP_RADIANS, MAX_STEPS, MIN_STEP_GAIN
from parfourier.fourier.track import RADIANS_PER_BIN, phase_terms


@dataclass(frozen=True)
class Site:
    """One stretch of whitened spectrum as a short time series, and the lines in it.

    Attributes:
        samples: mixed down by `offset` bins of r, at `times` through the observation.
        shares: each sample's share of a steady signal, and of the noise.
        owners, numbers: line i is harmonic numbers[i] of signal owners[i].
        sizes: what each line's amplitude is believed not to exceed. Harmonics whose period is that of the gaps
            could otherwise hide any amount in them.
    """

    samples: np.ndarray
    times: np.ndarray
    shares: np.ndarray
    offset: float
    owners: np.ndarray
    numbers: np.ndarray
    sizes: np.ndarray | float = 3e4

    def waves(self, tracks: np.ndarray) -> np.ndarray:
        """A row of unit size for each line, given the (r, z, w) of each signal."""
        lines = tracks[self.owners] * self.numbers[:, None] - (self.offset, 0, 0)
        return np.exp(2j * np.pi * (lines @ phase_terms(self.times)))


class JointFit(NamedTuple):
    """The (r, z, w) of each signal, each site's line amplitudes and unexplained samples, and the power explained."""

    tracks: np.ndarray
    amplitudes: list[np.ndarray]
    residuals: list[np.ndarray]
    waves: list[np.ndarray]
    power: float


def free_axes(axes: Sequence[Sequence[int]]) -> np.ndarray:
    """Rows that say whether r, z and w are fitted, from the axes of each signal."""
    return np.array([[axis in own for axis in range(3)] for own in axes])


def _with_best_amplitudes(sites: Sequence[Site], tracks: np.ndarray) -> JointFit:
    amplitudes, residuals, all_waves, power = [], [], [], 0.0
    for site in sites:
        waves = site.waves(tracks)
        sums = waves.conj() @ site.samples
        own = np.linalg.solve((waves.conj() * site.shares) @ waves.T + np.eye(len(waves)) / site.sizes**2, sums)
        amplitudes.append(own)
        residuals.append(site.samples - site.shares * (own @ waves))
        all_waves.append(waves)
        power += float((own.conj() @ sums).real)
    return JointFit(tracks, amplitudes, residuals, all_waves, power)


def _normal_equations(
    sites: Sequence[Site], fit: JointFit, is_free: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The curvature and slope of the fit, and the signal that each parameter belongs to.

    The parameters are the free axes of the tracks, and then each line's amplitude and phase in turn.
    """
    signals, axes = np.nonzero(is_free)
    owners = np.concatenate([signals, *(np.repeat(site.owners, 2) for site in sites)])
    curvature, slope, used = np.zeros((owners.size, owners.size)), np.zeros(owners.size), signals.size
    for site, amplitudes, residual, waves in zip(sites, fit.amplitudes, fit.residuals, fit.waves, strict=True):
        lines = amplitudes[:, None] * waves
        by_track = (
            ((signals[:, None] == site.owners) * site.numbers) @ lines * (2j * np.pi * phase_terms(site.times)[axes])
        )
        along = np.exp(1j * np.angle(amplitudes))[:, None] * waves
        rows = np.vstack([by_track, np.stack([along, 1j * along], axis=1).reshape(-1, along.shape[1])])
        places = np.append(np.arange(signals.size), used + np.arange(2 * len(waves)))
        curvature[np.ix_(places, places)] += ((rows.conj() * site.shares) @ rows.T).real
        slope[places] += (rows.conj() @ residual).real
        used += 2 * len(waves)
    return curvature + np.diag(1e-10 * curvature.diagonal() + 1e-20), slope, owners


def fit_jointly(sites: Sequence[Site], tracks: np.ndarray, is_free: np.ndarray) -> JointFit:
    """Gauss-Newton steps from these (r, z, w) rows, along the axes of each that are free."""
    fit, highest = _with_best_amplitudes(sites, tracks), max(site.numbers.max() for site in sites)
    for _ in range(MAX_STEPS if is_free.any() else 0):
        curvature, slope, _ = _normal_equations(sites, fit, is_free)
        solution, step = np.linalg.solve(curvature, slope), np.zeros_like(tracks)
        step[is_free] = solution[: np.count_nonzero(is_free)]
        if solution @ slope < MIN_STEP_GAIN:
            break
        step *= min(1.0, MAX_STEP_RADIANS / (highest * (np.abs(step) @ RADIANS_PER_BIN).max() + 1e-30))
        trials = (_with_best_amplitudes(sites, fit.tracks + step / 3**shortening) for shortening in range(4))
        if (better := next((trial for trial in trials if trial.power > fit.power), None)) is None:
            break
        fit = better
    return fit


def widenings(sites: Sequence[Site], fit: JointFit, is_free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many times wider the errors are than if each signal were alone.

    Returns rows of (r, z, w) for the signals, and rows of (amplitude, phase) for the lines of all the sites in turn.
    """
    curvature, _, owners = _normal_equations(sites, fit, is_free)
    scales = np.outer(*[curvature.diagonal() ** -0.5] * 2)
    together, alone = (np.linalg.inv(curvature * scales * kept).diagonal() for kept in (1, owners[:, None] == owners))
    factors, tracks = np.sqrt(np.maximum(together / alone, 1)), np.ones(is_free.shape)
    tracks[is_free] = factors[: np.count_nonzero(is_free)]
    return tracks, factors[np.count_nonzero(is_free) :].reshape(-1, 2)
