"""The scan's thresholds, which are set by how many survivors there is time to screen."""

import math
from collections.abc import Sequence

import numpy as np

from parfourier.fourier.statistics import detection_threshold
from parfourier.searching.grid import Geometry
from parfourier.spectrum.ranges import Range

# The scan's survivors in each bin, over the root of its templates. Screening then takes a sixth of the scan's time.
_SURVIVOR_RATE = 0.75e-4
# A small search can afford a higher rate, so each stage lets at least this many survivors through.
_MIN_SURVIVORS = 1000
# The first stage lets this many times as many through, since a lone harmonic loses most on the coarse grid.
_FIRST_STAGE_FACTOR = 2
# The last stage lets this many times as many through, since narrow pulses have much power beyond its harmonics.
_LAST_STAGE_FACTOR = 2
# The highest chance that noise passes in one trial, however small the search.
_MAX_PASSING_CHANCE = 0.5


def scan_thresholds(geometry: Geometry, covered: Sequence[Range]) -> np.ndarray:
    """The summed power that a survivor needs in each stage. `covered` has each stage's bins of its top harmonic."""
    templates = len(geometry.rows) * len(geometry.layers)
    last_stage = len(covered) - 1
    thresholds = []
    for stage, (start, stop) in enumerate(covered):
        survivors_per_bin = _SURVIVOR_RATE * math.sqrt(templates)
        if stage == 0:
            survivors_per_bin *= _FIRST_STAGE_FACTOR
        survivors_per_bin = min(max(survivors_per_bin, _MIN_SURVIVORS / (stop - start)), 1.0)
        if 0 < stage == last_stage:
            survivors_per_bin *= _LAST_STAGE_FACTOR
        chance = min(survivors_per_bin / templates, _MAX_PASSING_CHANCE)
        thresholds.append(detection_threshold(chance, 1 << stage))
    return np.array(thresholds)
