"""The pulse shapes that screening matches a detection's harmonics to.

Stage s of a search sums the powers of 2**s harmonics. docs/glossary.md defines the terms.
"""

from functools import cache

import numpy as np

from parfourier.fourier.profiles import mvmd_harmonics, mvmd_kappa

# The template number of a detection that was made by the plain sum of its powers.
SUMMED = -1
# The most harmonics that are matched to a template: twice the most whose powers are summed.
MAX_MATCHED_HARMONICS = 64
# The templates' widths in turns. Neighbours differ enough to be worth trying, and lose at most 1% of S/N between them.
WIDTHS = 0.5 / 1.55 ** np.arange(10)
# A stage tries only the templates that have over this share of their power in the harmonics that it sums.
_MIN_SUMMED_SHARE = 0.7


@cache
def pulse_templates() -> np.ndarray:
    """Harmonic amplitudes of unit total power, a row for each of WIDTHS."""
    amplitudes = np.array([mvmd_harmonics(mvmd_kappa(width), MAX_MATCHED_HARMONICS) for width in WIDTHS])
    return amplitudes / np.linalg.norm(amplitudes, axis=1, keepdims=True)


def truncated(templates: np.ndarray, harmonics: int) -> np.ndarray:
    """Templates cut to their first `harmonics`, and scaled to unit power again."""
    kept = templates[..., :harmonics]
    return kept / np.linalg.norm(kept, axis=-1, keepdims=True)


def matched_harmonics(stage: int, stages: int) -> int:
    """How many harmonics a stage's survivors are matched over: twice those summed, or 1 in a search for sinusoids."""
    return 1 if stages == 1 else 2 << stage


def template_count(stage: int, stages: int) -> int:
    """How many of the templates, widest first, a stage tries."""
    if stages == 1:
        return 1
    summed_shares = np.sum(pulse_templates()[:, : 1 << stage] ** 2, axis=1)
    return int(np.count_nonzero(summed_shares > _MIN_SUMMED_SHARE))
