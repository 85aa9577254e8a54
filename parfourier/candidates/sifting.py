"""Group the candidates of many searches of one observation, such as its DM trials."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from parfourier.results import Candidate
from parfourier.searching.null import CERTAIN, sigma_of_significance

# The frequency ratios under which a weaker candidate is taken for a harmonic of a stronger one.
_RATIOS = np.array(
    [
        1,
        *range(2, 33),
        *(1 / np.arange(2, 17)),
        3 / 2,
        5 / 2,
        2 / 3,
        4 / 3,
        5 / 3,
        3 / 4,
        5 / 4,
        2 / 5,
        3 / 5,
        4 / 5,
    ]
)
# Two detections agree within so many standard errors, plus some bins of r and of z for what the fits leave out.
# A harmonic must agree more closely than the signal itself, since there are many chances for one.
_ERRORS, _SAME_R, _HARMONIC_R, _SAME_Z = 4, 1.0, 0.2, 6


@dataclass(frozen=True)
class Hit:
    """A candidate from the search called `name`, of `duration` seconds at `dm`, which is NaN if unknown."""

    name: str
    dm: float
    duration: float
    candidate: Candidate


@dataclass(frozen=True)
class Signal:
    """One signal across the searches.

    Attributes:
        best: its detection of highest S/N.
        hits: its best detection at the same frequency in each search, in order of DM.
        harmonics: the detections at multiples and fractions of that frequency.
        flags: "dm0" if it peaks at DM 0, as interference does; "single" if only one search has it.
    """

    best: Hit
    hits: tuple[Hit, ...]
    harmonics: tuple[Hit, ...] = field(repr=False)
    flags: tuple[str, ...] = ()


def _signal(same: list[Hit], harmonics: list[Hit], zero_dm: float) -> Signal:
    """The signal of some hits at one frequency, which are in order of S/N."""
    best = same[0]
    hits = {hit.name: hit for hit in reversed(same)}
    flags = ["dm0"] * (abs(best.dm) <= zero_dm) + ["single"] * (len({hit.name for hit in (*same, *harmonics)}) == 1)
    ordered = sorted(hits.values(), key=lambda hit: (math.inf if math.isnan(hit.dm) else hit.dm, hit.name))
    return Signal(best, tuple(ordered), tuple(harmonics), tuple(flags))


def group(hits: Sequence[Hit], zero_dm: float) -> list[Signal]:
    """The signals, best first. Each takes the weaker hits that agree with it in frequency and fdot."""
    hits = sorted(hits, key=lambda hit: (hit.candidate.frequency, hit.name))
    names = ("sigma", "snr", "frequency", "frequency_err", "fdot", "fdot_err")
    sigma, snr, frequency, error, fdot, fdot_err = (
        np.array([getattr(hit.candidate, name) for hit in hits]) for name in names
    )
    is_free, signals, widest = np.ones(len(hits), bool), [], error.max(initial=0)
    # Sigma is capped for a bright signal, so beyond certainty S/N ranks the hits, as it does a search's rows.
    for index in np.lexsort((-snr, -np.minimum(sigma, sigma_of_significance(CERTAIN)))).tolist():
        if not is_free[index]:
            continue
        bin_width, targets = 1 / hits[index].duration, _RATIOS * frequency[index]
        slack = np.where(_RATIOS == 1, _SAME_R, _HARMONIC_R) * bin_width + _ERRORS * _RATIOS * error[index]
        firsts, lasts = (np.searchsorted(frequency, targets + side * (slack + _ERRORS * widest)) for side in (-1, 1))
        same: list[Hit] = []
        harmonics: list[Hit] = []
        for which in np.flatnonzero(lasts > firsts):
            near, ratio = np.arange(firsts[which], lasts[which]), _RATIOS[which]
            agrees = np.abs(frequency[near] - targets[which]) <= slack[which] + _ERRORS * error[near]
            agrees &= np.abs(fdot[near] - ratio * fdot[index]) <= _SAME_Z * bin_width**2 + _ERRORS * (
                fdot_err[near] + ratio * fdot_err[index]
            )
            near = near[agrees & is_free[near]]
            is_free[near] = False
            (same if ratio == 1 else harmonics).extend(hits[i] for i in near[np.argsort(-snr[near], kind="stable")])
        signals.append(_signal(same, harmonics, zero_dm))
    return signals
