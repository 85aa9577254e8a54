"""Group the candidates of many searches of one observation, such as its DM trials."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from parfourier.results import Candidate
from parfourier.searching.null import CERTAIN_SIGNIFICANCE, sigma_of_significance

# Frequency ratios at which a weaker hit shares some harmonics with a stronger one.
_SIMPLE_FRACTIONS = (3 / 2, 5 / 2, 2 / 3, 4 / 3, 5 / 3, 3 / 4, 5 / 4, 2 / 5, 3 / 5, 4 / 5)
# The frequency ratios at which a weaker hit belongs to a stronger one: itself, its multiples, and its fractions.
_RATIOS = np.array([1, *range(2, 33), *(1 / np.arange(2, 17)), *_SIMPLE_FRACTIONS])
# Two hits agree if they are within this many standard errors, plus some slack for what their fits leave out.
_MAX_ERRORS_APART = 4
# The slack in r between two hits at one frequency.
_SAME_SLACK_BINS = 1.0
# The slack in r for a harmonic. It is less, since there are many chances for one.
_HARMONIC_SLACK_BINS = 0.2
# The slack in z between any two hits.
_Z_SLACK_BINS = 6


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
    best_by_search = {hit.name: hit for hit in reversed(same)}
    by_dm = sorted(best_by_search.values(), key=lambda hit: (math.inf if math.isnan(hit.dm) else hit.dm, hit.name))
    flags = []
    if abs(best.dm) <= zero_dm:
        flags.append("dm0")
    if len({hit.name for hit in (*same, *harmonics)}) == 1:
        flags.append("single")
    return Signal(best, tuple(by_dm), tuple(harmonics), tuple(flags))


class _Pool:
    """The hits in order of frequency, from which each signal takes its own.

    Attributes:
        is_free: for each hit, whether no signal has taken it yet.
    """

    def __init__(self, hits: Sequence[Hit]) -> None:
        self._hits = sorted(hits, key=lambda hit: (hit.candidate.frequency, hit.name))
        self._snr = self._column("snr")
        self._frequency = self._column("frequency")
        self._frequency_err = self._column("frequency_err")
        self._fdot = self._column("fdot")
        self._fdot_err = self._column("fdot_err")
        self._max_frequency_err = self._frequency_err.max(initial=0)
        self.is_free = np.ones(len(hits), bool)

    def _column(self, name: str) -> np.ndarray:
        return np.array([getattr(hit.candidate, name) for hit in self._hits])

    def best_first(self) -> list[int]:
        """The hits' places, by sigma. That is capped for a bright signal, so beyond certainty S/N ranks them."""
        sigma = np.minimum(self._column("sigma"), sigma_of_significance(CERTAIN_SIGNIFICANCE))
        return np.lexsort((-self._snr, -sigma)).tolist()

    def take_related(self, index: int) -> tuple[list[Hit], list[Hit]]:
        """Take the free hits that agree with one: those at its frequency in order of S/N, and its harmonics."""
        bin_hz = 1 / self._hits[index].duration
        targets = _RATIOS * self._frequency[index]
        slack_bins = np.where(_RATIOS == 1, _SAME_SLACK_BINS, _HARMONIC_SLACK_BINS)
        slacks = slack_bins * bin_hz + _MAX_ERRORS_APART * _RATIOS * self._frequency_err[index]
        reaches = slacks + _MAX_ERRORS_APART * self._max_frequency_err
        firsts = np.searchsorted(self._frequency, targets - reaches)
        ends = np.searchsorted(self._frequency, targets + reaches)

        same: list[Hit] = []
        harmonics: list[Hit] = []
        for which in np.flatnonzero(ends > firsts):
            ratio = _RATIOS[which]
            near = np.arange(firsts[which], ends[which])
            frequency_tolerances = slacks[which] + _MAX_ERRORS_APART * self._frequency_err[near]
            fdot_errors = self._fdot_err[near] + ratio * self._fdot_err[index]
            fdot_tolerances = _Z_SLACK_BINS * bin_hz**2 + _MAX_ERRORS_APART * fdot_errors
            agrees = np.abs(self._frequency[near] - targets[which]) <= frequency_tolerances
            agrees &= np.abs(self._fdot[near] - ratio * self._fdot[index]) <= fdot_tolerances
            taken = near[agrees & self.is_free[near]]
            self.is_free[taken] = False
            by_snr = [self._hits[place] for place in taken[np.argsort(-self._snr[taken], kind="stable")]]
            if ratio == 1:
                same += by_snr
            else:
                harmonics += by_snr
        return same, harmonics


def group(hits: Sequence[Hit], zero_dm: float) -> list[Signal]:
    """The signals, best first. Each takes the weaker hits that agree with it in frequency and fdot."""
    pool = _Pool(hits)
    signals = []
    for index in pool.best_first():
        if pool.is_free[index]:
            same, harmonics = pool.take_related(index)
            signals.append(_signal(same, harmonics, zero_dm))
    return signals
