"""Choose which trials to measure, and keep one row for each signal among what they give. For rank 0.

The best hits are followed first. Each signal that is measured then takes from the other hits what it could have given
them, at any DM, and only those that stay significant are followed in turn.
"""

from dataclasses import dataclass, replace

import numpy as np

from parfourier.channels.hits import HitJudge, Lines
from parfourier.fourier.track import separation
from parfourier.results import Candidate
from parfourier.searching.null import CERTAIN_SIGNIFICANCE, sigma_of_significance, significance_of_sigma

# The most trials that are measured after one pass over the data.
_MAX_TRIALS_AT_ONCE = 32
# A hit above this S/N has more harmonics than were matched, so nothing fainter is followed until it is measured.
_MIN_BRIGHT_SNR = 40.0
# Hits that are no further than this from one that has been followed are the same peak.
_SAME_PEAK_BINS = 1.5
# Candidates whose frequencies are closer than this are one signal.
_SAME_SIGNAL_BINS = 0.5
# A candidate is a known signal if that could account for this share of its power.
_MIN_SHARED_POWER = 0.5
# The most trials that are measured without giving a new signal.
_MAX_FAILED_TRIALS = 60
# The labels that mark a candidate as interference.
_INTERFERENCE_LABELS = frozenset({"dm0", "mains", "narrowband"})
_NOT_FOLLOWED = (
    "{} faint detections were not measured, because many stronger ones were only noise or parts of brighter signals. "
    "Zap the interference, or raise --sigma"
)


@dataclass(frozen=True)
class Signal:
    """A candidate, whose sigma counts the DM trials, and the series that it was measured in.

    Attributes:
        dm, factor: the series' DM and downsampling.
        penalty: the nats that the DM trials cost its significance.
    """

    row: Candidate
    dm: float
    factor: int
    penalty: float


def with_penalty(row: Candidate, penalty: float) -> Candidate:
    """A candidate of one series, as one of a search that is exp(penalty) times as large."""

    def lowered(sigma: float) -> float:
        return sigma_of_significance(significance_of_sigma(sigma) - penalty)

    relatives = row.relatives.copy()
    relatives["sigma"] = [lowered(sigma) for sigma in relatives["sigma"].tolist()]
    return replace(row, sigma=lowered(row.sigma), relatives=relatives)


def is_interference(row: Candidate) -> bool:
    """Whether a candidate's labels say that it is interference."""
    return not _INTERFERENCE_LABELS.isdisjoint(row.labels)


def in_order(rows: list[Candidate]) -> tuple[Candidate, ...]:
    """Candidates strongest first, with interference last. Among those that are certain, S/N decides."""
    certain_sigma = sigma_of_significance(CERTAIN_SIGNIFICANCE)
    return tuple(sorted(rows, key=lambda row: (is_interference(row), -min(row.sigma, certain_sigma), -row.snr)))


class Leads:
    """The hits that are still to be followed, if they keep `min_significance`, and the signals found so far.

    Call `next_trials`, measure those, and give their candidates to `take`, until no trial is left.

    Args:
        band_sweep: the seconds across the band for one unit of DM.
    """

    def __init__(self, hits: np.ndarray, judge: HitJudge, min_significance: float, band_sweep: float) -> None:
        self._hits = hits
        self._judge = judge
        self._min_significance = min_significance
        self._band_sweep = band_sweep
        # The hits for which `next_trials` last chose its trials.
        self._followed = hits[:0]
        self._failed_trials = 0
        self.signals: list[Signal] = []

    def _lines_of(self, row: Candidate, dm: float, factor: int) -> Lines:
        """The lines of a candidate in a series of this DM and downsampling."""
        return Lines.of_row(row, dm, self._band_sweep, self._judge.durations[factor])

    def _significant(self, hits: np.ndarray) -> np.ndarray:
        """The hits that are worth following, best first."""
        hits = hits[hits["significance"] >= self._min_significance]
        return hits[np.argsort(-hits["significance"], kind="stable")]

    def _apart_from(self, hits: np.ndarray, hit: np.void) -> np.ndarray:
        """The hits that are not the same peak as this one."""
        r_offsets = (hits["frequency"] - hit["frequency"]) * self._judge.duration
        tracks = np.column_stack([r_offsets, hits["z"], hits["w"]])
        return hits[separation(tracks, (0, hit["z"], hit["w"])) > _SAME_PEAK_BINS]

    def next_trials(self) -> list[int]:
        """The trials to measure next: those of the best hits that owe nothing to each other. Empty at the end."""
        has_given_up = self._failed_trials >= _MAX_FAILED_TRIALS
        unexplained = self._hits[:0] if has_given_up else self._significant(self._hits)
        followed: list[np.void] = []
        trials: set[int] = set()
        while unexplained.size and len(trials) < _MAX_TRIALS_AT_ONCE:
            hit = unexplained[0]
            followed.append(hit)
            trials.add(int(hit["trial"]))
            self._hits = self._apart_from(self._hits, hit)
            unexplained = self._apart_from(unexplained, hit)
            unexplained = self._significant(self._judge.without(unexplained, Lines.of_hit(hit)))
            squared_snr = 2 * np.sum(np.abs(hit["amplitudes"]) ** 2)
            if squared_snr > _MIN_BRIGHT_SNR**2:
                # The other hits of these trials come at no cost.
                unexplained = unexplained[np.isin(unexplained["trial"], list(trials))]
        self._followed = np.array(followed, self._hits.dtype)
        return sorted(trials)

    def _explains(self, stronger: Signal, weaker: Signal) -> bool:
        """Whether the weaker of two signals is only the stronger one, or a part of it."""
        duration = self._judge.duration
        # One frequency is one signal, even if it is stronger at a wrong DM than its lines allow.
        if abs(stronger.row.frequency - weaker.row.frequency) * duration < _SAME_SIGNAL_BINS:
            return True
        strong_lines = self._lines_of(stronger.row, stronger.dm, stronger.factor)
        weak_lines = self._lines_of(weaker.row, weaker.dm, weaker.factor)
        return strong_lines.share_in(weak_lines, duration) > _MIN_SHARED_POWER

    def _add(self, signal: Signal) -> None:
        """Keep a signal unless it is part of a stronger one, and drop any that are parts of it."""
        snr = signal.row.snr
        if any(known.row.snr >= snr and self._explains(known, signal) for known in self.signals):
            return
        self.signals = [known for known in self.signals if not (known.row.snr < snr and self._explains(signal, known))]
        self.signals.append(signal)
        lines = self._lines_of(signal.row, signal.dm, signal.factor)
        self._hits = self._significant(self._judge.without(self._hits, lines))

    def take(self, trial: int, rows: tuple[Candidate, ...]) -> None:
        """Take those of a trial's candidates that its leads were part of. The others are better at other DMs."""
        dm = float(self._judge.trials.dms[trial])
        factor = int(self._judge.trials.factors[trial])
        leads = self._followed[self._followed["trial"] == trial]
        count_before = len(self.signals)
        for row in rows:
            remainders = self._judge.without(leads, self._lines_of(row, dm, factor))
            is_explained = remainders["significance"] < self._min_significance
            if is_explained.any():
                penalty = float(leads["penalty"][is_explained][0])
                self._add(Signal(with_penalty(row, penalty), dm, factor, penalty))
                leads = leads[~is_explained]
        if len(self.signals) <= count_before:
            self._failed_trials += 1

    def measured_again(self, signal: Signal, dm: float, rows: tuple[Candidate, ...]) -> Signal | None:
        """A signal as the series at another DM gives it: the one of its candidates that holds most of it, if any."""
        lines = self._lines_of(signal.row, dm, signal.factor)
        shares = [self._lines_of(row, dm, signal.factor).share_in(lines, self._judge.duration) for row in rows]
        if max(shares, default=0) < _MIN_SHARED_POWER:
            return None
        best = rows[int(np.argmax(shares))]
        return replace(signal, row=with_penalty(best, signal.penalty), dm=dm)

    def distinct(self, signals: list[Signal]) -> list[Signal]:
        """The signals that are no part of a stronger one. Two can turn out to be one when they are measured again."""
        kept: list[Signal] = []
        for signal in sorted(signals, key=lambda signal: -signal.row.snr):
            if not any(self._explains(known, signal) for known in kept):
                kept.append(signal)
        return kept

    def notices(self) -> list[str]:
        """A line about the hits that were not followed, if there are any."""
        count = self._significant(self._hits).size
        return [_NOT_FOLLOWED.format(count)] if count else []
