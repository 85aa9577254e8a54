"""Tell whether the samples of a series are counts of photons. The header decides where it names a band."""

import math
import re

import numpy as np

from parfourier.observation import Observation
from parfourier.sources import Data, Series

# The bands whose detectors count photons, as `band_of` spells them.
PHOTON_BANDS = ("xray", "gamma")
# Poisson counts have a noise power equal to their sum. Dead time can move it by about this fraction.
_POISSON_TOLERANCE = 0.3
# A series whose sum is less than this is not taken for counts.
_MIN_PHOTONS = 10
# The skew is measured in up to this many stretches, spread evenly over the series.
_STRETCHES = 64
# The samples in each stretch that the skew is measured in.
_STRETCH_SAMPLES = 1 << 14
# A lack of skew counts once it is this many standard errors.
_MIN_SKEW_ERRORS = 3.0


def band_of(observation: Observation) -> str:
    """The band that the header names, in bare lower-case letters, or nothing."""
    return re.sub("[^a-z]", "", str(observation.header.get("band", "")).lower())


def _lacks_skew(series: Series, mean: float) -> bool:
    """Whether the noise is clearly more symmetrical than that of counts, whose third moment is their mean."""
    size = series.samples.size
    length = min(_STRETCH_SAMPLES, size)
    stretches = np.empty((min(_STRETCHES, size // length), length))
    series.samples.read_rows(0, size // len(stretches), stretches)
    stretches -= stretches.mean(axis=1, keepdims=True)
    variance = np.mean(stretches**2)
    # Dead time narrows the counts, and takes skew away as it would from a binomial distribution.
    expected = min(variance * (2 * variance / mean - 1), mean)
    # The standard error of the third moment of Gaussian noise.
    error = math.sqrt(6 * variance**3 / stretches.size)
    return bool(np.mean(stretches**3) < min(expected / 2, expected - _MIN_SKEW_ERRORS * error))


def are_counts(data: Data, total: float, white_power: float) -> bool:
    """Whether a series or its spectrum holds counts, given its sum and the raw power of its white noise."""
    observation = data.observation
    band = band_of(observation)
    if band == "radio" or total < _MIN_PHOTONS or abs(white_power / total - 1) > _POISSON_TOLERANCE:
        return False
    if band in PHOTON_BANDS:
        return True
    mean = total * observation.dt / observation.exposure
    # A digitiser's levels can have their mean as their variance too. They are not skewed, and never mostly zero.
    if isinstance(data, Series):
        return not _lacks_skew(data, mean)
    return mean < 1
