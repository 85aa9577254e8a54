"""The joint least-squares fit of all the signals in a light curve, and of its noise."""

import copy
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parfourier.curves.noise import CurveNoise, clipped, fit_noise
from parfourier.curves.waves import MIN_MISFIT, Points, Wave, band_rows, real_rows
from parfourier.errors import InputError
from parfourier.events.light_curves import robust_scatter
from parfourier.fitting.thresholds import MAX_STEPS, MIN_STEP_GAIN, PARAMETER_COST
from parfourier.fourier.track import phase_terms
from parfourier.sources import Events
from parfourier.spectrum.options import NoiseOptions

# The spare points that a signal needs for each harmonic that is fitted.
_MIN_POINTS_PER_FITTED_HARMONIC = 6
# The most harmonics of one signal. With more, the joint fit would be slow.
_MAX_HARMONICS = 64
# The most numbers that describe how one signal differs between bands. With more, the joint fit would be slow.
_MAX_BAND_PARAMETERS = 200
# The standard deviation of the prior on an amplitude, over the scatter of the data. With no prior, phases that were
# never seen could hide any amplitude.
_AMPLITUDE_PRIOR_SCATTERS = 3.0
# Residuals below this fraction of the scatter of the data are only rounding errors.
_ROUNDING_FRACTION = 1e-7
# The diagonal of the normal matrix is raised by this fraction of itself, so that it is never singular.
_RIDGE_FRACTION = 1e-12
# Wild points are eclipses or flares of a signal if the mean of their phasors has this length, at one or two a turn.
_MIN_MEAN_PHASOR_LENGTH = 0.7
# The fewest wild points that can be seen to keep time with a signal.
_MIN_POINTS_KEEPING_TIME = 3
# Only a signal above this significance can claim wild points. A marginal peak may owe itself to a few of them, and
# fitting them would put a signal into the residuals.
_MIN_SIGNIFICANCE_TO_CLAIM_OUTLIERS = 12.0
# An outlier's variance is raised by this factor, which takes it out of the fit.
_OUTLIER_INFLATION = 1e10
# The misfits of an eclipse that are tried, as fractions of its depth.
_MISFITS = MIN_MISFIT * 1.5 ** np.arange(9)
# A residual may be an eclipse's misfit, and not noise, where the misfit raises its variance by more than this factor.
_MIN_MISFIT_INFLATION = 1.1


def evidence(explained: np.ndarray, point_count: int, amplitudes_per_harmonic: int = 1) -> np.ndarray:
    """The ln likelihood that the first 1, 2, ... harmonics gain, less their cost.

    `explained` is the fraction of the variance that they explain, and its last axis counts them.
    """
    amplitude_counts = amplitudes_per_harmonic * np.arange(1, explained.shape[-1] + 1)
    # With few points to spare, noise gives a harmonic more.
    spare_points = np.maximum(point_count - 2 * amplitude_counts - 2, 1)
    costs = PARAMETER_COST * amplitude_counts * point_count / spare_points
    return -point_count / 2 * np.log(np.maximum(1 - explained, 1e-15)) - costs


def _contrasts(curve: Events) -> np.ndarray:
    """A row for each band, as in `Points`."""
    if curve.bands is None:
        return np.zeros((0, curve.times.size))
    is_in_band = curve.bands == np.unique(curve.bands)[:, None]
    return is_in_band - is_in_band.mean(axis=1, keepdims=True)


class _NormalEquations(NamedTuple):
    """matrix @ solution = right_side, and the variance of the whitened residuals, which scales the errors."""

    matrix: np.ndarray
    right_side: np.ndarray
    variance: float


class CurveModel:
    """A level for each band, some signals and noise, fitted to a light curve.

    Attributes:
        residuals: what the levels and the signals leave.
        is_outlier: which points play no part in the fit.
        covariance: of the levels, then of each signal's linear parameters, then of each signal's others.
        amplitude_indices: for each signal, the rows of the covariance that belong to its mean harmonics.
        axis_indices: for each signal, the rows of the covariance that belong to its free axes.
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
        # A light curve keeps its fluxes or magnitudes where photons keep their weights.
        self._values = curve.values - curve.values.mean()

        self.waves: list[Wave] = []
        self.residuals = self._values
        self.is_outlier = np.zeros(self.u.size, bool)
        self.covariance = np.zeros((1, 1))
        self.amplitude_indices: dict[Wave, np.ndarray] = {}
        self.axis_indices: dict[Wave, np.ndarray] = {}
        # The factor by which the misfit of eclipses raises each point's variance.
        self._inflation = np.ones(self.u.size)
        self._random_signs = np.random.default_rng(0).choice([-1.0, 1.0], self.u.size)

        self.noise = self.noise_of(self.residuals)
        weights = self.noise.weights
        self._scatter = math.sqrt(weights @ (self._values - weights @ self._values) ** 2)
        self._amplitude_deviation = _AMPLITUDE_PRIOR_SCATTERS * self._scatter
        if curve.bands is not None:
            self.fit()

    @property
    def parameter_count(self) -> int:
        """How many numbers are fitted, apart from those of the noise."""
        level_count = max(len(self.points.contrasts), 1)
        return level_count + sum(wave.parameter_count(self.points) for wave in self.waves)

    @property
    def _spare_points(self) -> int:
        return self.u.size - self.parameter_count

    @property
    def is_exact(self) -> bool:
        """Whether nothing is left to search: only rounding, or too few points."""
        if self._spare_points < _MIN_POINTS_PER_FITTED_HARMONIC:
            return True
        return self.residuals.std() < _ROUNDING_FRACTION * self._scatter

    @property
    def fitted_noise(self) -> CurveNoise:
        """The noise, with the outliers given no weight and the points in eclipses less."""
        inflation = np.where(self.is_outlier, _OUTLIER_INFLATION, self._inflation)
        return replace(self.noise, white=self.noise.white * inflation)

    @property
    def searched_residuals(self) -> np.ndarray:
        """The residuals as they are searched: those in eclipses are made like the noise elsewhere."""
        return self._with_misfit_hidden(self.residuals)

    def residuals_with(self, wave: Wave) -> np.ndarray:
        """The `searched_residuals`, with one signal put back."""
        return self._with_misfit_hidden(self.residuals + wave.values)

    def _with_misfit_hidden(self, values: np.ndarray) -> np.ndarray:
        """Some values, with those in eclipses scaled down to the noise and given random signs.

        What an eclipse's profile misses is smooth, and could otherwise pass for a signal.
        """
        signs = np.where(self._inflation > _MIN_MISFIT_INFLATION, self._random_signs, 1)
        return values * signs / np.sqrt(self._inflation)

    @property
    def weighted_curve(self) -> Events:
        """The light curve, with the weights that its points have in the fit. Eclipses keep all of theirs."""
        weights = self.noise.weights / np.where(self.is_outlier, _OUTLIER_INFLATION, 1)
        return replace(self.curve, precision=weights / weights.max())

    @property
    def deviations(self) -> np.ndarray:
        """The standard deviation of the noise at each point, judged from the middle half of the residuals."""
        relative = np.sqrt(self.noise.variances)
        scale = robust_scatter(self.searched_residuals / relative) or _ROUNDING_FRACTION * self._scatter
        return relative * scale

    def find_outliers(self) -> None:
        """Leave out the points with wild residuals, unless they keep time with a signal."""
        self.is_outlier = np.zeros(self.u.size, bool)
        if not self._may_clean:
            return
        variances = self.noise.variances * self._inflation
        scaled = (self.residuals - np.median(self.residuals)) / np.sqrt(variances)
        excess = scaled - clipped(scaled)
        for wave in self.waves:
            if wave.eclipses and not wave.is_fitted:
                # The points of an eclipse that has yet to be fitted are wild for good reason.
                excess[wave.is_eclipsed(self.u)] = 0
        for is_wild in (excess < 0, excess > 0):
            if not self._keep_time(self.u[is_wild]):
                self.is_outlier |= is_wild

    def _keep_time(self, u: np.ndarray) -> bool:
        """Whether the points at these times crowd at one phase, or two opposite ones, of a signal with no eclipses."""
        if u.size < _MIN_POINTS_KEEPING_TIME:
            return False
        for wave in self.waves:
            is_trusted = wave.significance > _MIN_SIGNIFICANCE_TO_CLAIM_OUTLIERS or wave.is_named
            if is_trusted and not wave.eclipses:
                mean_phasors = wave.phasors(u, 2).mean(axis=1)
                if np.abs(mean_phasors).max() >= _MIN_MEAN_PHASOR_LENGTH:
                    return True
        return False

    def noise_of(self, residuals: np.ndarray, start: CurveNoise | None = None) -> CurveNoise:
        """The likeliest noise behind some residuals, which may be sought from a `start`."""
        return fit_noise(self.u, residuals, self.curve.errors, self._may_be_red, start)

    def fit_alone(self, wave: Wave, values: np.ndarray, noise: CurveNoise) -> "CurveModel":
        """A new model at the same points, of just this signal fitted to some values, starting from this noise."""
        model = copy.copy(self)
        model._values = values
        model.residuals = values
        model.noise = noise
        model.waves = [wave]
        model.fit()
        return model

    def with_waves(self, waves: list[Wave]) -> "CurveModel":
        """A new model of the same values, fitted with these signals."""
        model = copy.copy(self)
        model.waves = waves
        model.fit()
        return model

    def fit(self) -> None:
        """Fit the signals, then the noise that they leave, then the signals in that noise."""
        self._allow_for_misfit(may_refit=False)
        self._fit_tracks()
        self._allow_for_misfit(may_refit=True)
        self.noise = self.noise_of(self.searched_residuals, self.noise)
        self._fit_tracks()

    def _normal_equations(self, rows: np.ndarray, values: np.ndarray, prior_deviations: np.ndarray) -> _NormalEquations:
        """The equations that fit some rows to some values, where each row's factor has a Gaussian prior round 0."""
        whitened = self.fitted_noise.whitened(np.vstack([rows, values, self.residuals]))
        white_residuals = whitened[-1]
        freedom = max(self._spare_points - np.count_nonzero(self.is_outlier), 1)
        variance = white_residuals @ white_residuals / freedom + 1e-300
        # Each row's product with each row, and in the last column with the values.
        products = whitened[:-2] @ whitened[:-1].T
        ridge = _RIDGE_FRACTION * products.diagonal() + 1e-300 + variance / prior_deviations**2
        return _NormalEquations(products[:, :-1] + np.diag(ridge), products[:, -1], variance)

    def _fit_amplitudes(self) -> tuple[np.ndarray, np.ndarray]:
        """Fit the levels, amplitudes and depths on the present tracks. Returns their rows and priors' deviations."""
        band_count = len(self.points.contrasts)
        level_rows = np.vstack([np.ones(self.u.size), self.points.contrasts])
        level_deviations = np.array([math.inf] + [self._amplitude_deviation] * band_count)
        by_wave = [wave.linear_rows(self.points, self._amplitude_deviation) for wave in self.waves]
        rows = np.concatenate([level_rows, *(wave_rows for wave_rows, _ in by_wave)])
        deviations = np.concatenate([level_deviations, *(wave_deviations for _, wave_deviations in by_wave)])

        matrix, right_side, _ = self._normal_equations(rows, self._values, deviations)
        solution = np.linalg.solve(matrix, right_side)
        self.residuals = self._values - solution @ rows

        # A new dictionary, since a copy of this model shares the old one.
        self.amplitude_indices = {}
        first = len(level_rows)
        for wave, (wave_rows, _) in zip(self.waves, by_wave, strict=True):
            end = first + len(wave_rows)
            wave.set_linear(solution[first:end], wave_rows, band_count)
            self.amplitude_indices[wave] = first + np.arange(2 * wave.harmonic_count)
            first = end
        return rows, deviations

    def _fit_tracks(self) -> None:
        """Fit the tracks and the eclipses' shapes by Gauss-Newton steps, which are halved whenever one turns back."""
        last_gradient = None
        damping = 1.0
        for steps_left in reversed(range(MAX_STEPS)):
            linear_rows, linear_deviations = self._fit_amplitudes()
            linear_count = len(linear_rows)
            slopes = [wave.slopes(self.points) for wave in self.waves]
            prior_steps, prior_deviations = np.hstack([np.zeros((2, 0)), *(wave.priors() for wave in self.waves)])
            matrix, right_side, variance = self._normal_equations(
                np.vstack([linear_rows, *slopes]), self.residuals, np.append(linear_deviations, prior_deviations)
            )
            self.covariance = variance * np.linalg.inv(matrix)
            # Where each signal's parameters start among those that are not linear.
            starts = np.cumsum([0, *map(len, slopes)])[:-1]
            self.axis_indices = {
                wave: linear_count + start + np.arange(len(wave.axes))
                for wave, start in zip(self.waves, starts, strict=True)
            }

            # The linear parameters are at their best already, so only the others have a gradient.
            gradient = right_side[linear_count:] / variance + prior_steps / prior_deviations**2
            steps = self.covariance[linear_count:, linear_count:] @ gradient
            if last_gradient is not None and steps @ last_gradient < 0:
                damping /= 2
            steps = damping * steps
            expected_gain = steps @ gradient / 2
            if expected_gain < MIN_STEP_GAIN or not steps_left:
                return
            for wave, wave_steps in zip(self.waves, np.split(steps, starts[1:]), strict=True):
                wave.move(wave_steps)
            last_gradient = gradient

    def _allow_for_misfit(self, may_refit: bool) -> None:
        """Raise the variances in eclipses by what their profiles cannot follow. `may_refit` measures that again."""
        variances = self.deviations**2
        inflation = np.ones(self.u.size)
        for wave in self.waves:
            turns = wave.track.turns(self.u)
            eclipses = []
            for eclipse in wave.eclipses:
                variance_per_misfit = eclipse.depth**2 * eclipse.profile(turns)
                if may_refit:
                    trial_variances = variances + np.outer(_MISFITS**2, variance_per_misfit)
                    costs = np.sum(self.residuals**2 / trial_variances + np.log(trial_variances), axis=1)
                    eclipse = replace(eclipse, misfit=float(_MISFITS[costs.argmin()]))
                eclipses.append(eclipse)
                inflation += eclipse.misfit**2 * variance_per_misfit / variances
            wave.eclipses = tuple(eclipses)
        self._inflation = inflation

    def log_likelihood(self) -> float:
        """The ln likelihood of the whole fit, apart from a constant."""
        return self.fitted_noise.log_likelihood(self.residuals)

    def max_harmonics(self, wave: Wave) -> int:
        """How many harmonics the spare points allow a signal."""
        spare_points = self._spare_points + 2 * wave.amplitudes.size
        return max(min(spare_points // _MIN_POINTS_PER_FITTED_HARMONIC, _MAX_HARMONICS), 1)

    def _explained(self, rows: np.ndarray, values: np.ndarray, prior_deviation: float) -> np.ndarray:
        """The fraction of some values' variance that the first 1, 2, ... rows explain beside a constant."""
        with_constant = np.vstack([np.ones(self.u.size), rows])
        deviations = np.append(math.inf, np.full(len(rows), prior_deviation))
        matrix, right_side, _ = self._normal_equations(with_constant, values, deviations)
        # The fall in chi-squared that each row gives, beyond the rows before it.
        gains = np.linalg.solve(np.linalg.cholesky(matrix), right_side) ** 2
        chi_squared_about_mean = np.sum(self.fitted_noise.whitened(values[None]) ** 2) - gains[0]
        return np.cumsum(gains[1:]) / chi_squared_about_mean

    def best_harmonic_count(self, wave: Wave, values: np.ndarray | None = None) -> tuple[int, float]:
        """How many harmonics a signal needs, and their `evidence`.

        They are fitted to its present ones and the residuals, or to other `values`. It is tried with twice as many
        as it has until that is too many.
        """
        if values is None:
            values = self.residuals + wave.harmonic_values
        max_count = self.max_harmonics(wave)
        count = wave.harmonic_count
        while True:
            tried_count = min(2 * max(count, 2), max_count)
            rows = real_rows(wave.phasors(self.u, tried_count))
            # Each harmonic has two rows.
            explained = self._explained(rows, values, self._amplitude_deviation)[1::2]
            scores = evidence(explained, self.u.size)
            best_count = 1 + int(scores.argmax())
            if best_count <= count or tried_count == max_count:
                return best_count, float(scores.max())
            count = best_count

    def harmonics_that_differ(self, wave: Wave) -> int:
        """How many of a signal's harmonics differ between the bands."""
        band_count = len(self.points.contrasts)
        if not band_count:
            return 0
        rows_per_harmonic = 2 * band_count
        points_per_harmonic = _MIN_POINTS_PER_FITTED_HARMONIC * (band_count - 1)
        allowed_by_points = self._spare_points // points_per_harmonic + wave.band_harmonic_count
        allowed_by_speed = _MAX_BAND_PARAMETERS // rows_per_harmonic
        # The number may about double at each refit.
        allowed_by_growth = 2 * wave.band_harmonic_count + 4
        tried_count = min(wave.harmonic_count, allowed_by_growth, allowed_by_speed, allowed_by_points)
        if tried_count < 1:
            return 0
        rows = band_rows(wave.phasors(self.u, tried_count), self.points.contrasts)
        by_row = self._explained(rows, self.residuals + wave.band_values, wave.band_deviation)
        by_harmonic = by_row[rows_per_harmonic - 1 :: rows_per_harmonic]
        # With no harmonic that differs, the evidence is 0.
        scores = np.append(0, evidence(by_harmonic, self.u.size, band_count - 1))
        return int(scores.argmax())

    def evidence_of(self, waves: list[Wave], values: np.ndarray) -> float:
        """The `evidence` for some signals as they are fitted, in `values` that hold them and the residuals."""
        ones, values, residuals = self.fitted_noise.whitened(np.array([np.ones(self.u.size), values, self.residuals]))
        chi_squared_about_mean = values @ values - (values @ ones) ** 2 / (ones @ ones)
        explained = 1 - residuals @ residuals / chi_squared_about_mean
        harmonic_count = sum(wave.harmonic_count for wave in waves)
        return float(evidence(np.full(harmonic_count, explained), self.u.size)[-1])

    def powers(self, wave: Wave) -> np.ndarray:
        """The normalised power of each harmonic of a signal that has been fitted."""
        variances = self.covariance.diagonal()[self.amplitude_indices[wave]]
        return np.abs(wave.amplitudes) ** 2 / (variances[::2] + variances[1::2])
