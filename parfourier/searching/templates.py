"""The pulse shapes that screening matches a detection's harmonics to.

Stage s of a search sums the powers of 2**s harmonics. docs/glossary.md defines the terms.
"""

from functools import cache

import numpy as np

from parfourier.fourier.profiles import mvmd_harmonics, mvmd_kappa

# The template number of a detection that was made by the plain sum of its powers.
SUMMED = -1
# A sum of powers is matched to up to so many harmonics.
MOST_MATCHED = 64
# In turns. Neighbouring templates differ enough to be worth trying, and lose at most 1% of S/N between them.
WIDTHS = 0.5 / 1.55 ** np.arange(10)
# A stage is matched only to pulses that keep this much of their power in the harmonics it sums.
_LEAST_SUMMED = 0.7


@cache
def pulse_templates() -> np.ndarray:
    """Harmonic amplitudes of unit total power, a row for each of WIDTHS."""
    amplitudes = np.array([mvmd_harmonics(mvmd_kappa(width), MOST_MATCHED) for width in WIDTHS])
    return amplitudes / np.linalg.norm(amplitudes, axis=1, keepdims=True)


def truncated(templates: np.ndarray, harmonics: int) -> np.ndarray:
    """Templates of unit power in their first harmonics."""
    kept = templates[..., :harmonics]
    return kept / np.linalg.norm(kept, axis=-1, keepdims=True)


def matched_harmonics(stage: int, stages: int) -> int:
    """How many harmonics the survivors of a stage are matched over: twice those summed, unless only one is."""
    return 1 if stages == 1 else 2 << stage


def template_count(stage: int, stages: int) -> int:
    """How many of the templates, widest first, a stage tries."""
    kept = np.sum(pulse_templates()[:, : 1 << stage] ** 2, axis=1)
    return 1 if stages == 1 else int(np.count_nonzero(kept > _LEAST_SUMMED))
