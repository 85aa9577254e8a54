"""The joint least-squares fit of all the signals in a light curve, and of its noise."""

import copy
import math
from dataclasses import replace

import numpy as np

from parfourier.curves.noise import CurveNoise, fit_noise, tamed
from parfourier.curves.waves import MIN_MISFIT, Points, Wave, band_rows, real_rows
from parfourier.errors import InputError
from parfourier.events.light_curves import robust_scatter
from parfourier.fitting.thresholds import MAX_STEPS, MIN_STEP_GAIN, PARAMETER_COST
from parfourier.fourier.track import phase_terms
from parfourier.sources import Events
from parfourier.spectrum.options import NoiseOptions

# A signal needs this many spare points for each harmonic that is fitted.
POINTS_A_HARMONIC = 6
# With more harmonics than this, the joint fit would be slow.
_MAX_HARMONICS = 64
# The same for the numbers that describe how a signal differs between bands.
_MAX_BAND_PARAMETERS = 200
# An amplitude is believed not to exceed this many times the scatter of the data. Unseen phases could hide any.
_MAX_AMPLITUDE = 3.0
# Wild points are eclipses or flares of a signal if the mean of their phasors has this length, at one or two a turn.
_MIN_LENGTH_IN_PHASE = 0.7
# That holds only for a signal of this significance or more.
_MIN_SIGNIFICANCE_OF_WILD = 12.0
# The variance of an outlier is taken to be this many times its own.
_OUTLIER_VARIANCE = 1e10
# The misfits of an eclipse that are tried, as fractions of its depth.
_MISFITS = MIN_MISFIT * 1.5 ** np.arange(9)
# A residual may be misfit where that raises its variance by more than this factor.
_MAX_COHERENT_INFLATION = 1.1


def evidence(explained: np.ndarray, points: int, bands: int = 1) -> np.ndarray:
    """The ln likelihood that the first 1, 2, ... harmonics gain, less their cost. The last axis counts them.

    Each harmonic has an amplitude for so many `bands`.
    """
    counts = bands * np.arange(1, explained.shape[-1] + 1)
    # With few points to spare, noise gives a harmonic more.
    costs = PARAMETER_COST * counts * points / np.maximum(points - 2 * counts - 2, 1)
    return -points / 2 * np.log(np.maximum(1 - explained, 1e-15)) - costs


def _contrasts(curve: Events) -> np.ndarray:
    if curve.bands is None:
        return np.zeros((0, curve.times.size))
    members = curve.bands == np.unique(curve.bands)[:, None]
    return members - members.mean(axis=1, keepdims=True)


class CurveModel:
    """A level for each band, some signals and noise, fitted to a light curve.

    Attributes:
        residuals: what the levels and the signals leave.
        is_outlier: which points play no part in the fit.
        covariance: of the levels, then of each signal's linear numbers, then of each signal's others.
    """

    def __init__(self, curve: Events, options: NoiseOptions) -> None:
        if options.normalise == "photon":
            raise InputError(
                f"{curve.origin}: --normalise photon is for events and counts. Light curves can use `variance`."
            )
        self.curve = curve
        self._may_be_red = options.normalise != "variance"
        self._may_clean = options.clean
        self.u = curve.times / curve.observation.duration
        self.points = Points(self.u, phase_terms(self.u), _contrasts(curve))
        self.is_outlier = np.zeros(self.u.size, bool)
        self.waves: list[Wave] = []
        self.residuals = self._values = curve.weights - curve.weights.mean()
        self.covariance = np.zeros((1, 1))
        # The factor by which the misfit of eclipses raises each point's variance.
        self._inflation = np.ones(self.u.size)
        self._signs = np.random.default_rng(0).choice([-1.0, 1.0], self.u.size)
        self._places: dict[Wave, tuple[np.ndarray, np.ndarray]] = {}
        self.noise = self.noise_of(self.residuals)
        self._scatter = math.sqrt(self.noise.weights @ (self._values - self.noise.weights @ self._values) ** 2)
        if curve.bands is not None:
            self.fit()

    @property
    def parameters(self) -> int:
        """How many numbers are fitted, apart from those of the noise."""
        return max(len(self.points.contrasts), 1) + sum(wave.parameters(self.points) for wave in self.waves)

    @property
    def is_exact(self) -> bool:
        """Whether nothing is left to search: only rounding, or too few points."""
        return self.u.size - self.parameters < POINTS_A_HARMONIC or self.residuals.std() < 1e-7 * self._scatter

    @property
    def fitted_noise(self) -> CurveNoise:
        """The noise, with the outliers given no weight and the points in eclipses less."""
        return replace(
            self.noise, white=self.noise.white * np.where(self.is_outlier, _OUTLIER_VARIANCE, self._inflation)
        )

    @property
    def left_over(self) -> np.ndarray:
        """The residuals, with those in eclipses made like the noise elsewhere."""
        return self._as_noise(self.residuals)

    def _as_noise(self, values: np.ndarray) -> np.ndarray:
        """What an eclipse's profile misses is smooth, and could pass for a signal. Random signs break it up."""
        return values * np.where(self._inflation > _MAX_COHERENT_INFLATION, self._signs, 1) / np.sqrt(self._inflation)

    @property
    def weighted_curve(self) -> Events:
        """The light curve, with the weights that its points have in the fit. Eclipses keep all of theirs."""
        weights = self.noise.weights / np.where(self.is_outlier, _OUTLIER_VARIANCE, 1)
        return replace(self.curve, precision=weights / weights.max())

    @property
    def deviations(self) -> np.ndarray:
        """The standard deviation of the noise at each point, judged from the middle half of the residuals."""
        relative = np.sqrt(self.noise.white + self.noise.red)
        return relative * (robust_scatter(self.left_over / relative) or 1e-7 * self._scatter)

    def find_outliers(self) -> None:
        """Leave out the points with wild residuals, unless they keep time with a signal."""
        variances = (self.noise.white + self.noise.red) * self._inflation
        scaled = (self.residuals - np.median(self.residuals)) / np.sqrt(variances)
        # The points of an eclipse that has yet to be fitted are wild for good reason.
        new = [wave for wave in self.waves if wave.eclipses and np.ndim(wave.values) == 0]
        is_eclipsed = np.any([np.zeros(self.u.size, bool), *(wave.is_eclipsed(self.u) for wave in new)], axis=0)
        excess = np.sign(scaled - tamed(scaled)) * self._may_clean * ~is_eclipsed
        self.is_outlier = np.zeros(self.u.size, bool)
        # A marginal peak may owe itself to a few wild points, and fitting them would put a signal into the residuals.
        smooth = [
            wave
            for wave in self.waves
            if not wave.eclipses and (wave.significance > _MIN_SIGNIFICANCE_OF_WILD or wave.is_named)
        ]
        for side in (excess < 0, excess > 0):
            lengths = (np.abs(wave.phasors(self.u[side], 2).mean(axis=1)).max() for wave in smooth)
            if np.count_nonzero(side) < 3 or max(lengths, default=0) < _MIN_LENGTH_IN_PHASE:
                self.is_outlier |= side

    def noise_of(self, residuals: np.ndarray, start: CurveNoise | None = None) -> CurveNoise:
        """The likeliest noise behind some residuals, which may be sought from a `start`."""
        return fit_noise(self.u, residuals, self.curve.errors, self._may_be_red, start)

    def alone(self, wave: Wave, values: np.ndarray, noise: CurveNoise) -> "CurveModel":
        """Another model at the same points, of just this signal fitted to some values, starting from this noise."""
        other = copy.copy(self)
        other._values = other.residuals = values
        other.noise = noise
        other.waves = [wave]
        other.fit()
        return other

    def of(self, waves: list[Wave]) -> "CurveModel":
        """Another model of the same values, fitted with these signals."""
        other = copy.copy(self)
        other.waves = waves
        other.fit()
        return other

    def without(self, wave: Wave) -> np.ndarray:
        """What is left over, with one signal put back."""
        return self._as_noise(self.residuals + wave.values)

    def _equations(
        self, rows: np.ndarray, values: np.ndarray, deviations: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The normal matrix and right-hand side, and the noise's variance, given what is expected of each row."""
        white = self.fitted_noise.whitened(np.vstack([rows, values, self.residuals]))
        freedom = max(self.u.size - np.count_nonzero(self.is_outlier) - self.parameters, 1)
        variance = white[-1] @ white[-1] / freedom + 1e-300
        products = white[:-2] @ white[:-1].T
        prior = 1e-12 * products.diagonal() + 1e-300 + variance / deviations**2
        return products[:, :-1] + np.diag(prior), products[:, -1], variance

    def _fit_amplitudes(self) -> tuple[np.ndarray, np.ndarray]:
        """Fit the levels, amplitudes and depths on the present tracks. Returns their rows and expected sizes."""
        largest, contrasts = _MAX_AMPLITUDE * self._scatter, self.points.contrasts
        levels = np.vstack([np.ones(self.u.size), contrasts]), np.array([math.inf] + [largest] * len(contrasts))
        parts = [levels, *(wave.linear_rows(self.points, largest) for wave in self.waves)]
        rows, deviations = (np.concatenate(both) for both in zip(*parts, strict=True))
        solution = np.linalg.solve(*self._equations(rows, self._values, deviations)[:2])
        self.residuals = self._values - solution @ rows
        self._places = {}
        first = len(levels[0])
        for wave, (own, _) in zip(self.waves, parts[1:], strict=True):
            wave.take(solution[first : first + len(own)], own, len(contrasts))
            self._places[wave] = first + np.arange(2 * wave.count), np.zeros(0, int)
            first += len(own)
        return rows, deviations

    def _fit_tracks(self) -> None:
        """Gauss-Newton steps, which are shortened whenever one turns back on the last."""
        last_pull, damping = None, 1.0
        for steps_left in reversed(range(MAX_STEPS)):
            linear, deviations = self._fit_amplitudes()
            parts = [wave.slopes(self.points) for wave in self.waves]
            usual, spreads = np.hstack([np.zeros((2, 0)), *(priors for _, priors in parts)])
            rows = np.vstack([linear, *(slopes for slopes, _ in parts)])
            matrix, right, variance = self._equations(rows, self.residuals, np.append(deviations, spreads))
            self.covariance = variance * np.linalg.inv(matrix)
            ends = np.cumsum([0, *(len(slopes) for slopes, _ in parts)])
            for wave, first in zip(self.waves, ends, strict=False):
                self._places[wave] = self._places[wave][0], len(linear) + first + np.arange(len(wave.axes))
            # The amplitudes are at their best already.
            pull = right[len(linear) :] / variance + usual / spreads**2
            steps = self.covariance[len(linear) :, len(linear) :] @ pull
            damping /= 2 if last_pull is not None and steps @ last_pull < 0 else 1
            if damping * steps @ pull < 2 * MIN_STEP_GAIN or not steps_left:
                return
            for wave, own in zip(self.waves, np.split(damping * steps, ends[1:-1]), strict=True):
                wave.move(own)
            last_pull = pull

    def _allow_for_misfit(self, may_refit: bool) -> None:
        """Raise the variances in eclipses by what their profiles cannot follow."""
        variances, inflation = self.deviations**2, np.ones(self.u.size)
        for wave in self.waves:
            eclipses, turns = [], wave.track.turns(self.u)
            for eclipse in wave.eclipses:
                scale = eclipse.depth**2 * eclipse.profile(turns)
                if may_refit:
                    trials = variances + np.outer(_MISFITS**2, scale)
                    costs = np.sum(self.residuals**2 / trials + np.log(trials), axis=1)
                    eclipse = replace(eclipse, misfit=float(_MISFITS[costs.argmin()]))
                eclipses.append(eclipse)
                inflation += eclipse.misfit**2 * scale / variances
            wave.eclipses = tuple(eclipses)
        self._inflation = inflation

    def fit(self) -> None:
        """Fit the signals, then the noise that they leave, then the signals in that noise."""
        self._allow_for_misfit(may_refit=False)
        self._fit_tracks()
        self._allow_for_misfit(may_refit=True)
        self.noise = self.noise_of(self.left_over, self.noise)
        self._fit_tracks()

    def log_likelihood(self) -> float:
        """Of the whole fit, apart from a constant."""
        return self.fitted_noise.log_likelihood(self.residuals)

    def most_harmonics(self, wave: Wave) -> int:
        """How many the spare points allow a signal."""
        spare = self.u.size - self.parameters + 2 * wave.amplitudes.size
        return max(min(spare // POINTS_A_HARMONIC, _MAX_HARMONICS), 1)

    def _explained(self, rows: np.ndarray, values: np.ndarray, deviation: float) -> np.ndarray:
        """The fraction of some values' variance that the first 1, 2, ... rows explain beside a constant."""
        deviations = np.append(math.inf, np.full(len(rows), deviation))
        matrix, right, _ = self._equations(np.vstack([np.ones(self.u.size), rows]), values, deviations)
        gains = np.linalg.solve(np.linalg.cholesky(matrix), right) ** 2
        return np.cumsum(gains[1:]) / (np.sum(self.fitted_noise.whitened(values[None]) ** 2) - gains[0])

    def evidence_for(self, wave: Wave, values: np.ndarray | None = None) -> tuple[int, float]:
        """How many harmonics a signal needs, and the ln likelihood then, less their cost.

        They are fitted to its present ones and the residuals, or to other `values`. It is tried with twice as many
        as it has until that is too many.
        """
        values = self.residuals + wave.harmonic_values if values is None else values
        most, needed = self.most_harmonics(wave), wave.count
        while True:
            tried = min(2 * max(needed, 2), most)
            explained = self._explained(real_rows(wave.phasors(self.u, tried)), values, _MAX_AMPLITUDE * self._scatter)
            scores = evidence(explained[1::2], self.u.size)
            before, needed = needed, 1 + int(scores.argmax())
            if needed <= before or tried == most:
                return needed, float(scores.max())

    def harmonics_that_differ(self, wave: Wave) -> int:
        """How many of a signal's harmonics differ between the bands."""
        bands = len(self.points.contrasts)
        if not bands:
            return 0
        spare = (self.u.size - self.parameters) // (POINTS_A_HARMONIC * (bands - 1)) + wave.band_count
        most = min(wave.count, 2 * wave.band_count + 4, _MAX_BAND_PARAMETERS // (2 * bands), spare)
        if most < 1:
            return 0
        rows = band_rows(wave.phasors(self.u, most), self.points.contrasts)
        explained = self._explained(rows, self.residuals + wave.band_values, wave.band_deviation)
        return int(np.append(0, evidence(explained[2 * bands - 1 :: 2 * bands], self.u.size, bands - 1)).argmax())

    def evidence_of(self, waves: list[Wave], values: np.ndarray) -> float:
        """The `evidence_for` some signals as they are fitted, in `values` that hold them and the residuals."""
        ones, whole, left = self.fitted_noise.whitened(np.array([np.ones(self.u.size), values, self.residuals]))
        explained = 1 - left @ left / (whole @ whole - (whole @ ones) ** 2 / (ones @ ones))
        return float(evidence(np.full(sum(wave.count for wave in waves), explained), self.u.size)[-1])

    def powers(self, wave: Wave) -> np.ndarray:
        """The normalised power of each harmonic of a signal that has been fitted."""
        variances = self.covariance.diagonal()[self.places(wave)[0]]
        return np.abs(wave.amplitudes) ** 2 / (variances[::2] + variances[1::2])

    def places(self, wave: Wave) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the covariance that belong to a signal's amplitudes, and to its free axes."""
        return self._places[wave]
