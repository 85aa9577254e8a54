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
# The extra variances that are tried, over the usual stated one. With the last, the errors hardly count.
_EXTRA_VARIANCES = np.append(0, 4.0 ** np.arange(-1, 9))
# A value is wild beyond so many standard deviations.
_WILD = 5.0
# Red noise is fitted if neighbours are alike by so many standard errors, and kept if that gains so much ln likelihood.
_CORRELATED, _RED_COST = 2.0, 3.0
# Its parameters are sought by steps in their logarithms, from the first size down to the second.
_FIRST_STEP, _LAST_STEP = 2.0, 0.4


@dataclass(frozen=True)
class CurveNoise:
    """The covariance of a light curve's points, apart from one overall factor.

    Attributes:
        white: each point's own variance.
        red: the variance of the walk; 0 if there is none.
        decays: how much of the walk is left after each step in time.
        logs: the parameters that gave the walk, from which a later fit can start.
    """

    white: np.ndarray
    red: float = 0.0
    decays: np.ndarray | None = None
    logs: np.ndarray | None = None

    def _filtered(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self.red:
            return rows / np.sqrt(self.white), self.white
        out = np.empty((len(rows) + 1, self.white.size))
        _whiten(self.decays, self.white, self.red, np.ascontiguousarray(rows), out)
        return out[:-1], out[-1]

    def whitened(self, rows: np.ndarray) -> np.ndarray:
        """Rows of values at the points, mixed so that this noise becomes white."""
        return self._filtered(rows)[0]

    @property
    def weights(self) -> np.ndarray:
        """Each point's share in a fit that takes no account of correlations."""
        return (weights := 1 / (self.white + self.red)) / weights.sum()

    def log_likelihood(self, residuals: np.ndarray) -> float:
        """Of residuals whose mean and scale are free, apart from a constant."""
        (values, ones), variances = self._filtered(np.array([residuals, np.ones(residuals.size)]))
        left = values @ values - (values @ ones) ** 2 / (ones @ ones)
        return -(residuals.size * math.log(max(left, 1e-300)) + float(np.log(variances).sum())) / 2


@lru_cache(maxsize=64)
def _gaussian_quantiles(count: int) -> np.ndarray:
    return np.array([NormalDist().inv_cdf((rank + 0.5) / count) for rank in range(count)])


def normal_scores(values: np.ndarray) -> np.ndarray:
    """The Gaussian deviates that have the ranks of these values. Equal values get the same one."""
    ordered, running = np.sort(values), np.append(0, np.cumsum(_gaussian_quantiles(values.size)))
    first, end = ordered.searchsorted(values), ordered.searchsorted(values, "right")
    return (running[end] - running[first]) / (end - first)


def tamed(values: np.ndarray) -> np.ndarray:
    """Values with the wild ones moved in to the limit of the rest."""
    middle, reach = np.sort(values)[values.size // 2], _WILD * robust_scatter(values) or math.inf
    return np.clip(values, middle - reach, middle + reach)


def _white_noise(residuals: np.ndarray, stated: np.ndarray) -> CurveNoise:
    """The stated variances, with the extra one that is likeliest."""
    weights = 1 / (stated + _EXTRA_VARIANCES[:, None])
    left = weights @ residuals**2 - (weights @ residuals) ** 2 / weights.sum(axis=1)
    likelihoods = np.log(weights).sum(axis=1) - residuals.size * np.log(np.maximum(left, 1e-300))
    return CurveNoise(1 / weights[likelihoods.argmax()])


def _maximise(function: Callable[[np.ndarray], float], starts: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """A compass search from the best of some starting points, within (lowest, highest) rows of bounds."""
    height, best = max(((function(start), start) for start in starts), key=lambda pair: pair[0])
    step, directions = _FIRST_STEP, np.vstack([np.eye(best.size), -np.eye(best.size)])
    while step > _LAST_STEP:
        before = height
        for direction in directions:
            trial = np.clip(best + step * direction, *bounds)
            if (own := function(trial)) > height:
                height, best = own, trial
        step /= 1 if height > before + _LAST_STEP else 2
    return best


def _red_noise(u: np.ndarray, residuals: np.ndarray, stated: np.ndarray, start: np.ndarray | None) -> CurveNoise:
    steps = np.diff(u, prepend=u[0])

    def noise_of(logs: np.ndarray) -> CurveNoise:
        """From the logarithms of the extra variance, of the walk's over the white one, and of the walk's time."""
        extra, ratio, time = np.exp(logs).tolist()
        return CurveNoise(stated + extra, ratio * (1 + extra), np.exp(-steps / time), logs)

    shortest = math.log(np.quantile(steps[steps > 0], 0.1))
    starts = np.array([(0.0, ratio, time) for ratio in (0, 4) for time in np.linspace(shortest, 0, 6)])
    starts = starts if start is None else np.vstack([start, starts])
    bounds = np.array([(-4, -6, shortest - 1), (12, 20, 2)])
    return noise_of(_maximise(lambda logs: noise_of(logs).log_likelihood(residuals), starts, bounds))


def fit_noise(
    u: np.ndarray, residuals: np.ndarray, errors: np.ndarray | None, may_be_red: bool, start: CurveNoise | None = None
) -> CurveNoise:
    """The likeliest noise behind the residuals at fractions `u` of the duration, given any stated errors."""
    residuals = tamed(residuals)
    stated = np.ones(u.size) if errors is None else (errors / np.sort(errors)[errors.size // 2]) ** 2
    white = CurveNoise(stated) if errors is None else _white_noise(residuals, stated)
    scores = normal_scores((residuals - white.weights @ residuals) / np.sqrt(white.white))
    if not may_be_red or scores[1:] @ scores[:-1] < _CORRELATED * math.sqrt(u.size):
        return white
    red = _red_noise(u, residuals, stated, start.logs if start else None)
    return red if red.log_likelihood(residuals) > white.log_likelihood(residuals) + _RED_COST else white
