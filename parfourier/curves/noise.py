"""The noise of a light curve: its stated errors, extra scatter, and a damped random walk if it needs one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from statistics import NormalDist

import numpy as np

from parfourier.events.light_curves import robust_scatter
from parfourier.native import Kernel

_whiten = Kernel("curves.kernels.fits", "whiten")

# The extra variances that are tried, over the median stated one. With the last, the stated errors hardly count.
_EXTRA_VARIANCES = np.append(0, 4.0 ** np.arange(-1, 9))
# A value is wild beyond this number of standard deviations from the median.
_WILD_DEVIATIONS = 5.0
# Red noise is fitted only if neighbouring residuals are correlated by this number of standard errors.
_MIN_CORRELATION_ERRORS = 2.0
# Red noise is kept only if it gains this ln likelihood over white noise.
_MIN_RED_GAIN = 3.0
# The first step in the logarithms of the red noise's parameters.
_FIRST_LOG_STEP = 2.0
# The fit of red noise ends when its step has been halved to this size.
_MIN_LOG_STEP = 0.4
# The step is halved after a round that gains no more than this ln likelihood.
_MIN_ROUND_GAIN = 0.4
# The bounds on ln of the extra variance, over the median stated one.
_LOG_EXTRA_BOUNDS = (-4, 12)
# The bounds on ln of the walk's variance over the white one.
_LOG_RATIO_BOUNDS = (-6, 20)
# The values of ln of the walk's variance over the white one from which a fit may start.
_FIRST_LOG_RATIOS = (0, 4)
# The number of time scales, from a short step between points to the duration, from which a fit may start.
_FIRST_TIME_SCALES = 6
# The quantile of the steps between points that counts as a short step.
_SHORT_STEP_QUANTILE = 0.1


@dataclass(frozen=True)
class CurveNoise:
    """The covariance of a light curve's points, apart from one overall factor.

    Attributes:
        white: each point's own variance.
        red: the variance of the walk; 0 if there is none.
        decays: how much of the walk is left after each step in time.
        log_parameters: the fitted numbers that gave the walk, from which a later fit can start.
    """

    white: np.ndarray
    red: float = 0.0
    decays: np.ndarray | None = None
    log_parameters: np.ndarray | None = None

    def _filtered(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The whitened rows, and each point's variance given the points before it."""
        if not self.red:
            return rows / np.sqrt(self.white), self.white
        out = np.empty((len(rows) + 1, self.white.size))
        _whiten(self.decays, self.white, self.red, np.ascontiguousarray(rows), out)
        return out[:-1], out[-1]

    def whitened(self, rows: np.ndarray) -> np.ndarray:
        """Rows of values at the points, mixed so that this noise becomes white."""
        return self._filtered(rows)[0]

    @property
    def variances(self) -> np.ndarray:
        """The whole variance of each point, white and red."""
        return self.white + self.red

    @property
    def weights(self) -> np.ndarray:
        """Each point's share in a fit that takes no account of correlations."""
        weights = 1 / self.variances
        return weights / weights.sum()

    def log_likelihood(self, residuals: np.ndarray) -> float:
        """The ln likelihood of residuals whose mean and scale are free, apart from a constant."""
        (values, ones), variances = self._filtered(np.array([residuals, np.ones(residuals.size)]))
        chi_squared = values @ values - (values @ ones) ** 2 / (ones @ ones)
        log_determinant = float(np.log(variances).sum())
        return -(residuals.size * math.log(max(chi_squared, 1e-300)) + log_determinant) / 2


@lru_cache(maxsize=64)
def _gaussian_quantiles(count: int) -> np.ndarray:
    return np.array([NormalDist().inv_cdf((index + 0.5) / count) for index in range(count)])


def gaussianised(values: np.ndarray) -> np.ndarray:
    """The quantiles of a unit Gaussian, in the order of these values. Equal values get the mean of their quantiles."""
    ordered = np.sort(values)
    running_sums = np.append(0, np.cumsum(_gaussian_quantiles(values.size)))
    first = ordered.searchsorted(values)
    end = ordered.searchsorted(values, "right")
    return (running_sums[end] - running_sums[first]) / (end - first)


def clipped(values: np.ndarray) -> np.ndarray:
    """Values with the wild ones moved in to the limit of the rest."""
    median = np.sort(values)[values.size // 2]
    # If most of the values are equal they have no scatter, and none is wild.
    limit = _WILD_DEVIATIONS * robust_scatter(values) or math.inf
    return np.clip(values, median - limit, median + limit)


def _white_noise(residuals: np.ndarray, stated_variances: np.ndarray) -> CurveNoise:
    """The stated variances, with the extra one that is likeliest."""
    weights = 1 / (stated_variances + _EXTRA_VARIANCES[:, None])
    chi_squared = weights @ residuals**2 - (weights @ residuals) ** 2 / weights.sum(axis=1)
    twice_log_likelihoods = np.log(weights).sum(axis=1) - residuals.size * np.log(np.maximum(chi_squared, 1e-300))
    return CurveNoise(1 / weights[twice_log_likelihoods.argmax()])


def _maximise(function: Callable[[np.ndarray], float], starts: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """A compass search from the best of some starting points. `bounds` has a row of (low, high) for each parameter."""
    height, best = max(((function(start), start) for start in starts), key=lambda pair: pair[0])
    lows, highs = bounds.T
    directions = np.vstack([np.eye(best.size), -np.eye(best.size)])
    step = _FIRST_LOG_STEP
    while step > _MIN_LOG_STEP:
        height_before = height
        for direction in directions:
            trial = np.clip(best + step * direction, lows, highs)
            trial_height = function(trial)
            if trial_height > height:
                height = trial_height
                best = trial
        has_gained = height > height_before + _MIN_ROUND_GAIN
        if not has_gained:
            step /= 2
    return best


def _red_noise(
    u: np.ndarray, residuals: np.ndarray, stated_variances: np.ndarray, start: np.ndarray | None
) -> CurveNoise:
    """The likeliest white noise and damped random walk. `start` is the `log_parameters` of an earlier fit."""
    time_steps = np.diff(u, prepend=u[0])

    def noise_of(log_parameters: np.ndarray) -> CurveNoise:
        """The noise for ln of the extra variance, of the walk's over the white one, and of the walk's time scale."""
        extra, ratio, time_scale = np.exp(log_parameters).tolist()
        decays = np.exp(-time_steps / time_scale)
        return CurveNoise(stated_variances + extra, ratio * (1 + extra), decays, log_parameters)

    def log_likelihood(log_parameters: np.ndarray) -> float:
        return noise_of(log_parameters).log_likelihood(residuals)

    log_short_step = math.log(np.quantile(time_steps[time_steps > 0], _SHORT_STEP_QUANTILE))
    log_times = np.linspace(log_short_step, 0, _FIRST_TIME_SCALES)
    starts = np.array([(0.0, log_ratio, log_time) for log_ratio in _FIRST_LOG_RATIOS for log_time in log_times])
    if start is not None:
        starts = np.vstack([start, starts])
    # The time scale may be somewhat shorter than a short step, or several times the duration.
    log_time_bounds = (log_short_step - 1, 2)
    bounds = np.array([_LOG_EXTRA_BOUNDS, _LOG_RATIO_BOUNDS, log_time_bounds])
    return noise_of(_maximise(log_likelihood, starts, bounds))


def fit_noise(
    u: np.ndarray, residuals: np.ndarray, errors: np.ndarray | None, may_be_red: bool, start: CurveNoise | None = None
) -> CurveNoise:
    """The likeliest noise behind the residuals at fractions `u` of the duration, given any stated errors."""
    residuals = clipped(residuals)
    if errors is None:
        stated_variances = np.ones(u.size)
        white_noise = CurveNoise(stated_variances)
    else:
        median_error = np.sort(errors)[errors.size // 2]
        stated_variances = (errors / median_error) ** 2
        white_noise = _white_noise(residuals, stated_variances)
    if not may_be_red:
        return white_noise
    deviates = gaussianised((residuals - white_noise.weights @ residuals) / np.sqrt(white_noise.white))
    if deviates[1:] @ deviates[:-1] < _MIN_CORRELATION_ERRORS * math.sqrt(u.size):
        return white_noise
    red_noise = _red_noise(u, residuals, stated_variances, start.log_parameters if start else None)
    if red_noise.log_likelihood(residuals) > white_noise.log_likelihood(residuals) + _MIN_RED_GAIN:
        return red_noise
    return white_noise
