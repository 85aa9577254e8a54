"""How often noise gives a peak of a least-squares periodogram, with every trial counted.

In Gaussian noise, the fraction of the variance that some harmonics explain has a beta distribution. The number of
peaks above a level follows from Rice's formula, as in Baluev (2009, MNRAS 395, 1541).
"""

import math
from collections.abc import Sequence

import numpy as np

from parfourier.curves.plan import CurvePlan
from parfourier.fourier.track import Box, phase_terms
from parfourier.searching.peak_counts import rms_harmonic_number

# The chance that a Gaussian deviate exceeds x is near 1 / (1 + exp(slope x)), with this slope.
_LOGISTIC_SLOPE = 1.7
# The exponent of a logistic curve is held below this, so that it cannot overflow.
_MAX_LOGISTIC_EXPONENT = 50
# The stages share many peaks, so n stages count as n to this power. It is not derived: it was set by counting false
# alarms in shuffled light curves, and `benchmarks/light_curves.py` checks it.
_STAGE_COUNT_EXPONENT = 0.2


def _log_beta_tail(explained: np.ndarray, harmonic_count: int, freedom: float) -> np.ndarray:
    """ln of the chance that some harmonics explain at least these fractions of the variance of noise.

    `freedom` is the degrees of freedom that their fit leaves. The tail is a finite sum, with a term for each harmonic.
    """
    log_coefficients = np.array(
        [math.lgamma(freedom / 2 + k) - math.lgamma(freedom / 2) - math.lgamma(k + 1) for k in range(harmonic_count)]
    )
    log_terms = log_coefficients + np.arange(harmonic_count) * np.log(explained)[:, None]
    log_largest = log_terms.max(axis=1)
    sum_over_largest = np.exp(log_terms - log_largest[:, None]).sum(axis=1)
    return freedom / 2 * np.log1p(-explained) + log_largest + np.log(sum_over_largest)


class CurveNull:
    """The significances of peaks in one light curve, for points of these `weights` and stages that cover these `boxes`.

    Attributes:
        trials: about how many independent trials each stage has.
    """

    def __init__(self, plan: CurvePlan, weights: np.ndarray, boxes: Sequence[Box]) -> None:
        self._plan = plan
        terms = phase_terms(plan.u)
        centred = terms - (terms @ weights)[:, None]
        # The rms phase that a bin of r, of z and of w makes at these points, beyond what the earlier ones can mimic.
        triangle = np.linalg.qr((centred * np.sqrt(weights)).T).R
        radians_per_bin = 2 * np.pi * np.abs(triangle.diagonal())
        # The sides of each stage's box in rms radians, by its number of harmonics.
        self._sides = {
            count: box.lengths * radians_per_bin * rms_harmonic_number(count)
            for count, box in zip(plan.harmonics, boxes, strict=False)
        }
        self.trials = [float(np.prod(1 + sides / math.sqrt(math.pi))) for sides in self._sides.values()]

    def _peaks_per_family(self, harmonic_count: int, heights: np.ndarray) -> np.ndarray:
        """How many peaks of these Gaussian heights there are for each that is the highest of its aliases."""
        # Harmonic k is aliased k times as far, which for a peak of Gaussian shape takes the power k^2.
        exponents = np.arange(1, harmonic_count + 1) ** 2
        correlations = np.mean(self._plan.alias_amplitudes[:, None] ** exponents, axis=1)
        # The standard deviations by which an alias must exceed its expected height, to be the higher of the two.
        margins = np.outer(heights, np.sqrt((1 - correlations) / (1 + correlations)))
        chances = 1 / (1 + np.exp(np.minimum(_LOGISTIC_SLOPE * margins, _MAX_LOGISTIC_EXPONENT)))
        return 1 + 2 * np.sum(chances, axis=1)

    def significance(self, explained: np.ndarray, harmonic_count: int, other_parameters: int) -> np.ndarray:
        """-ln of the number of noise peaks whose harmonics explain as large a fraction of the variance.

        `other_parameters` is how many numbers have been fitted besides.
        """
        freedom = max(self._plan.u.size - other_parameters - 2 * harmonic_count, 1)
        explained = np.clip(explained, 1e-12, 1 - 1e-12)
        heights = np.sqrt(freedom * explained / (1 - explained))
        trials = np.prod(1 + np.outer(heights, self._sides[harmonic_count]) / math.sqrt(2 * math.pi), axis=1)
        # Rice's formula holds for high peaks. A low one must not come out rare because there are few so low.
        trials = np.maximum(trials, self.trials[self._plan.harmonics.index(harmonic_count)])
        independent_stages = len(self._sides) ** _STAGE_COUNT_EXPONENT
        all_trials = independent_stages * trials / self._peaks_per_family(harmonic_count, heights)
        return -_log_beta_tail(explained, harmonic_count, freedom) - np.log(all_trials)
