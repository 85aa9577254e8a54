"""How often noise gives a peak of a least-squares periodogram, with every trial counted.

In Gaussian noise, the fraction of the variance that some harmonics explain has a beta distribution. The number of
peaks above a level follows from Rice's formula, as in Baluev (2009, MNRAS 395, 1541).
"""

import math
from collections.abc import Sequence

import numpy as np

from parfourier.curves.plan import CurvePlan
from parfourier.fourier.track import Box, phase_terms

# The chance that a Gaussian deviate exceeds x is near 1 / (1 + exp(this x)).
_LOGISTIC = 1.7
# The stages share many peaks, so they count as their number to this power. It was set by counting in simulated noise.
_STAGE_OVERLAP = 0.2


def _log_beta_tail(explained: np.ndarray, count: int, freedom: float) -> np.ndarray:
    """ln of the chance that `count` harmonics explain so much, with `freedom` degrees of freedom left over."""
    orders = np.arange(count)
    factors = np.array(
        [math.lgamma(freedom / 2 + k) - math.lgamma(freedom / 2) - math.lgamma(k + 1) for k in range(count)]
    )
    terms = factors + orders * np.log(explained)[:, None]
    highest = terms.max(axis=1)
    return freedom / 2 * np.log1p(-explained) + highest + np.log(np.exp(terms - highest[:, None]).sum(axis=1))


class CurveNull:
    """The significances of peaks in one light curve, for points of these `weights` and stages that cover these `boxes`.

    Attributes:
        trials: about how many independent ones each stage has.
    """

    def __init__(self, plan: CurvePlan, weights: np.ndarray, boxes: Sequence[Box]) -> None:
        self._plan = plan
        terms = phase_terms(plan.u)
        centred = terms - (terms @ weights)[:, None]
        # The rms radians of phase that a bin of r, z and w makes here, beyond what the earlier ones can mimic.
        radians = 2 * np.pi * np.abs(np.linalg.qr((centred * np.sqrt(weights)).T).R.diagonal())
        self._lengths = {
            count: box.lengths * radians * math.sqrt((count + 1) * (2 * count + 1) / 6)
            for count, box in zip(plan.harmonics, boxes, strict=False)
        }
        self.trials = [float(np.prod(1 + lengths / math.sqrt(math.pi))) for lengths in self._lengths.values()]

    def _clump(self, count: int, heights: np.ndarray) -> np.ndarray:
        """How many peaks of these Gaussian heights there are for each that is the highest of its aliases."""
        # Harmonic k is aliased k times as far, which for a peak of Gaussian shape takes the power k^2.
        alike = np.mean(self._plan.aliases[:, None] ** (np.arange(1, count + 1) ** 2), axis=1)
        margins = np.outer(heights, np.sqrt((1 - alike) / (1 + alike)))
        return 1 + 2 * np.sum(1 / (1 + np.exp(np.minimum(_LOGISTIC * margins, 50))), axis=1)

    def significance(self, explained: np.ndarray, count: int, parameters: int) -> np.ndarray:
        """-ln of the number of noise peaks as good, for `count` harmonics beside so many other `parameters`."""
        freedom = max(self._plan.u.size - parameters - 2 * count, 1)
        explained = np.clip(explained, 1e-12, 1 - 1e-12)
        heights = np.sqrt(freedom * explained / (1 - explained))
        peaks = np.prod(1 + np.outer(heights, self._lengths[count]) / math.sqrt(2 * math.pi), axis=1)
        # The formula holds for high peaks. A low one must not come out rare because there are few so low.
        peaks = np.maximum(peaks, self.trials[self._plan.harmonics.index(count)])
        stages = len(self._lengths) ** _STAGE_OVERLAP
        return -_log_beta_tail(explained, count, freedom) - np.log(stages * peaks / self._clump(count, heights))
