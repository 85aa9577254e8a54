"""The joint least-squares fit of all the signals in a light curve, and of its noise."""

import copy
import math
from dataclasses import dataclass, field, replace

import numpy as np

from parfourier.curves.noise import CurveNoise, fit_noise, tamed
from parfourier.errors import InputError
from parfourier.fitting.thresholds import MAX_STEP_RADIANS, MAX_STEPS, MIN_STEP_GAIN, PARAMETER_COST
from parfourier.fourier.track import RADIANS_PER_BIN, Track, phase_terms
from parfourier.sources import Events
from parfourier.spectrum.options import NoiseOptions

# A signal needs so many spare points for each harmonic that is fitted.
POINTS_A_HARMONIC = 6
# Beyond so many, the joint fit would be slow.
_MOST_HARMONICS = 64
# An amplitude is believed not to exceed so many times the scatter of the data. Unseen phases could hide any.
_LARGEST_AMPLITUDE = 3.0
# Wild points are eclipses or flares of a signal if the mean of their phasors has this length, at one or two a turn.
_IN_PHASE = 0.7
# The variance of an outlier is taken to be so many times its own.
_OUTLIER_VARIANCE = 1e10


@dataclass(eq=False)
class Wave:
    """One signal.

    Attributes:
        count: how many harmonics are fitted.
        axes: which of r, z and w are.
        amplitudes: harmonic k adds Re(amplitudes[k - 1] exp(2 pi i k turns)).
        rivals: the r of other peaks that fit nearly as well, best first.
        is_ambiguous: whether the data cannot rule the best of those out.
        is_named: whether the user gave its frequency, so that it must stay the fundamental.
        parent: the signal that this is only a part of, if any.
    """

    track: Track
    count: int
    axes: tuple[int, ...]
    rarity: float = -math.inf
    amplitudes: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))
    rivals: list[float] = field(default_factory=list)
    is_ambiguous: bool = False
    is_named: bool = False
    parent: "Wave | None" = None

    def phasors(self, u: np.ndarray, count: int | None = None) -> np.ndarray:
        """A row of exp(2 pi i k turns) for each harmonic."""
        first = np.exp(2j * np.pi * (self.track.turns(u) % 1))
        return np.cumprod(np.broadcast_to(first, (count or self.count, u.size)), axis=0)

    def values(self, u: np.ndarray) -> np.ndarray:
        """What it adds to the points, as it was last fitted."""
        return (self.amplitudes @ self.phasors(u, self.amplitudes.size)).real if self.amplitudes.size else 0 * u


def _real_rows(phasors: np.ndarray) -> np.ndarray:
    """The change in the values for the real and then the imaginary part of each amplitude."""
    return np.stack([phasors.real, -phasors.imag], axis=1).reshape(-1, phasors.shape[1])


def evidence(explained: np.ndarray, points: int) -> np.ndarray:
    """The ln likelihood that the first 1, 2, ... harmonics gain, less their cost. The last axis counts them."""
    counts = np.arange(1, explained.shape[-1] + 1)
    # With few points to spare, noise gives a harmonic more.
    costs = PARAMETER_COST * counts * points / np.maximum(points - 2 * counts - 2, 1)
    return -points / 2 * np.log(np.maximum(1 - explained, 1e-15)) - costs


class CurveModel:
    """A constant, some signals and noise, fitted to a light curve.

    Attributes:
        residuals: what the constant and the signals leave.
        is_outlier: which points play no part in the fit.
        covariance: of the constant, then of each signal's amplitudes, then of each signal's free axes.
    """

    def __init__(self, curve: Events, options: NoiseOptions) -> None:
        if options.normalise == "photon":
            raise InputError(
                f"{curve.origin}: --normalise photon is for events and counts. Light curves can use `variance`."
            )
        self.curve, self._may_be_red, self._may_clean = curve, options.normalise != "variance", options.clean
        self.is_outlier = np.zeros(curve.times.size, bool)
        self.u = curve.times / curve.observation.duration
        self._terms, self._values = phase_terms(self.u), curve.weights - curve.weights.mean()
        self.waves: list[Wave] = []
        self.residuals, self.covariance = self._values, np.zeros((1, 1))
        self.noise = self.noise_of(self.residuals)
        self._scatter = math.sqrt(self.noise.weights @ (self._values - self.noise.weights @ self._values) ** 2)

    @property
    def parameters(self) -> int:
        """How many numbers are fitted, apart from those of the noise."""
        return 1 + sum(2 * wave.count + len(wave.axes) for wave in self.waves)

    @property
    def is_exact(self) -> bool:
        """Whether nothing is left to search: only rounding, or too few points."""
        return self.u.size - self.parameters < POINTS_A_HARMONIC or self.residuals.std() < 1e-7 * self._scatter

    @property
    def fitted_noise(self) -> CurveNoise:
        """The noise, with the outliers given no weight."""
        if not self.is_outlier.any():
            return self.noise
        return replace(self.noise, white=self.noise.white * np.where(self.is_outlier, _OUTLIER_VARIANCE, 1))

    @property
    def weighted_curve(self) -> Events:
        """The light curve, with the weights that its points have in the fit."""
        weights = self.fitted_noise.weights
        return replace(self.curve, precision=weights / weights.max())

    def find_outliers(self) -> None:
        """Leave out the points with wild residuals, unless they keep time with a signal."""
        is_wild = np.zeros(self.u.size, bool)
        scaled = (self.residuals - np.median(self.residuals)) / np.sqrt(self.noise.white + self.noise.red)
        excess = np.sign(scaled - tamed(scaled)) * self._may_clean
        for side in (excess < 0, excess > 0):
            lengths = (np.abs(wave.phasors(self.u[side], 2).mean(axis=1)).max() for wave in self.waves)
            is_wild |= side & (np.count_nonzero(side) < 3 or max(lengths, default=0) < _IN_PHASE)
        self.is_outlier = is_wild

    def noise_of(self, residuals: np.ndarray) -> CurveNoise:
        """The likeliest noise behind some residuals."""
        return fit_noise(self.u, residuals, self.curve.errors, self._may_be_red)

    def alone(self, wave: Wave, values: np.ndarray, noise: CurveNoise) -> "CurveModel":
        """Another model at the same points, of just this signal fitted to some values, starting from this noise."""
        other = copy.copy(self)
        other._values, other.residuals, other.noise, other.waves = values, values, noise, [wave]
        other.fit()
        return other

    def of(self, waves: list[Wave]) -> "CurveModel":
        """Another model of the same values, fitted with these signals."""
        other = copy.copy(self)
        other.waves = waves
        other.fit()
        return other

    def without(self, wave: Wave) -> np.ndarray:
        """The residuals with one signal put back."""
        return self.residuals + wave.values(self.u)

    def _equations(self, rows: np.ndarray, values: np.ndarray, amplitudes: int) -> tuple[np.ndarray, np.ndarray, float]:
        """The normal matrix and right-hand side, and the noise's variance. Rows 1 to `amplitudes` are held to size."""
        white = self.fitted_noise.whitened(np.vstack([rows, values, self.residuals]))
        variance = (
            white[-1] @ white[-1] / max(self.u.size - np.count_nonzero(self.is_outlier) - self.parameters, 1) + 1e-300
        )
        products = white[:-2] @ white[:-1].T
        prior = 1e-12 * products.diagonal() + 1e-300
        prior[1 : 1 + amplitudes] += variance / (_LARGEST_AMPLITUDE * self._scatter) ** 2
        return products[:, :-1] + np.diag(prior), products[:, -1], variance

    def _fit_amplitudes(self) -> list[np.ndarray]:
        """Fit the amplitudes on the present tracks, and return each signal's phasors."""
        phasors = [wave.phasors(self.u) for wave in self.waves]
        rows = np.vstack([np.ones(self.u.size), *map(_real_rows, phasors)])
        solution = np.linalg.solve(*self._equations(rows, self._values, len(rows) - 1)[:2])
        self.residuals, first = self._values - solution @ rows, 1
        for wave in self.waves:
            wave.amplitudes, first = solution[first : first + 2 * wave.count].view(complex), first + 2 * wave.count
        return phasors

    def _fit_tracks(self) -> None:
        """Gauss-Newton steps."""
        for steps_left in reversed(range(MAX_STEPS)):
            phasors = self._fit_amplitudes()
            rows = [np.ones((1, self.u.size)), *map(_real_rows, phasors)]
            linear = sum(map(len, rows))
            for wave, own in zip(self.waves, phasors, strict=True):
                slope = -2 * np.pi * (np.arange(1, wave.count + 1) * wave.amplitudes @ own).imag
                rows.append(slope * self._terms[list(wave.axes)])
            matrix, right, variance = self._equations(np.vstack(rows), self.residuals, linear - 1)
            # The amplitudes are at their best already.
            right[:linear], self.covariance = 0, variance * np.linalg.inv(matrix)
            steps = self.covariance[linear:] @ right / variance
            if steps @ right[linear:] < 2 * MIN_STEP_GAIN * variance or not steps_left:
                return
            for wave in self.waves:
                change = np.zeros(3)
                change[list(wave.axes)], steps = steps[: len(wave.axes)], steps[len(wave.axes) :]
                change *= min(1, MAX_STEP_RADIANS / (wave.count * np.abs(change) @ RADIANS_PER_BIN + 1e-300))
                wave.track = Track(*(wave.track + change).tolist())

    def fit(self) -> None:
        """Fit the signals, then the noise that they leave, then the signals in that noise."""
        self._fit_tracks()
        self.noise = self.noise_of(self.residuals)
        self._fit_tracks()

    def most_harmonics(self, wave: Wave) -> int:
        """How many the spare points allow a signal."""
        spare = self.u.size - self.parameters + 2 * wave.amplitudes.size
        return max(min(spare // POINTS_A_HARMONIC, _MOST_HARMONICS), 1)

    def evidence_for(self, wave: Wave, values: np.ndarray) -> tuple[int, float]:
        """How many harmonics a signal needs to fit some values, and the ln likelihood then, less their cost.

        It is tried with twice as many as it has until that is too many.
        """
        most, needed = self.most_harmonics(wave), wave.count
        while True:
            tried = min(2 * max(needed, 2), most)
            rows = np.vstack([np.ones(self.u.size), _real_rows(wave.phasors(self.u, tried))])
            matrix, right, _ = self._equations(rows, values, len(rows) - 1)
            gains = np.linalg.solve(np.linalg.cholesky(matrix), right) ** 2
            total = np.sum(self.fitted_noise.whitened(values[None]) ** 2) - gains[0]
            scores = evidence(np.cumsum(gains[1:])[1::2] / total, self.u.size)
            before, needed = needed, 1 + int(scores.argmax())
            if needed <= before or tried == most:
                return needed, float(scores.max())

    def evidence_of(self, waves: list[Wave], values: np.ndarray) -> float:
        """The same for some signals as they are fitted, in `values` that hold them and the residuals."""
        ones, whole, left = self.fitted_noise.whitened(np.array([np.ones(self.u.size), values, self.residuals]))
        explained = 1 - left @ left / (whole @ whole - (whole @ ones) ** 2 / (ones @ ones))
        return float(evidence(np.full(sum(wave.count for wave in waves), explained), self.u.size)[-1])

    def powers(self, wave: Wave) -> np.ndarray:
        """The normalised power of each harmonic of a signal that has been fitted."""
        variances = self.covariance.diagonal()[self.places(wave)[0]]
        return np.abs(wave.amplitudes) ** 2 / (variances[::2] + variances[1::2])

    def places(self, wave: Wave) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the covariance that belong to a signal's amplitudes, and to its free axes."""
        earlier = self.waves[: self.waves.index(wave)]
        amplitudes = 1 + sum(2 * other.count for other in earlier)
        axes = 1 + sum(2 * other.count for other in self.waves) + sum(len(other.axes) for other in earlier)
        return amplitudes + np.arange(2 * wave.count), axes + np.arange(len(wave.axes))
