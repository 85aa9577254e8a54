"""Choose which trials to measure, and keep one row for each signal among what they give. For rank 0.

The best hits are followed first. Each signal that is measured then takes from the other hits what it could have given
them, at any DM, and only those that stay significant are followed in turn.
"""

from dataclasses import dataclass, replace

import numpy as np

from parfourier.channels.hits import HitJudge, Lines
from parfourier.fourier.track import separation
from parfourier.results import Candidate
from parfourier.searching.null import CERTAIN, sigma_of_significance, significance_of_sigma

# The most trials that are measured after one pass over the data.
_MAX_VISITS_AT_ONCE = 32
# A hit of this S/N has more harmonics than were matched, so nothing fainter is followed until it is measured.
_BRIGHT_SNR = 40.0
# Hits within this many bins of one that has been followed are the same peak.
_SAME_PEAK_BINS = 1.5
# A candidate is a known signal if that could account for this share of its power.
_MIN_SHARED_POWER = 0.5
# The most trials that are measured in vain.
_MAX_FAILED_VISITS = 60
_NOT_FOLLOWED = (
    "{} faint detections were not measured, because many stronger ones were only noise or parts of brighter signals. "
    "Zap the interference, or raise --sigma"
)


@dataclass(frozen=True)
class Signal:
    """A candidate, whose sigma counts the DM trials, and the series that it was measured in.

    Attributes:
        dm, factor: the series' DM and downsampling.
        penalty: what the DM trials cost its significance.
    """

    row: Candidate
    dm: float
    factor: int
    penalty: float


def with_penalty(row: Candidate, penalty: float) -> Candidate:
    """A candidate of one series, as one of a search that is exp(penalty) times as large."""
    relatives = row.relatives.copy()
    relatives["sigma"] = [
        sigma_of_significance(significance_of_sigma(sigma) - penalty) for sigma in relatives["sigma"].tolist()
    ]
    return replace(row, sigma=sigma_of_significance(significance_of_sigma(row.sigma) - penalty), relatives=relatives)


def is_interference(row: Candidate) -> bool:
    """Whether its labels say so."""
    return not {"dm0", "mains", "narrowband"}.isdisjoint(row.labels)


def in_order(rows: list[Candidate]) -> tuple[Candidate, ...]:
    """Strongest first, with interference last. Among those that are certain, S/N decides."""
    certain = sigma_of_significance(CERTAIN)
    return tuple(sorted(rows, key=lambda row: (is_interference(row), -min(row.sigma, certain), -row.snr)))


class Leads:
    """The hits that are still to be followed, if they keep the `least` significance, and the signals found so far.

    Args:
        band_sweep: the seconds across the band for one unit of DM.
    """

    def __init__(self, hits: np.ndarray, judge: HitJudge, least: float, band_sweep: float) -> None:
        self._hits = hits
        self._judge = judge
        self._least = least
        self._band_sweep = band_sweep
        self._followed = hits[:0]
        self._failures = 0
        self.signals: list[Signal] = []

    def _lines_of(self, row: Candidate, dm: float, factor: int) -> Lines:
        """Those of a candidate in a series of this DM and downsampling."""
        return Lines.of_row(row, dm, self._band_sweep, self._judge.durations[factor])

    def _best_first(self, hits: np.ndarray) -> np.ndarray:
        hits = hits[hits["significance"] >= self._least]
        return hits[np.argsort(-hits["significance"], kind="stable")]

    def _apart_from(self, hits: np.ndarray, hit: np.void) -> np.ndarray:
        """Those that are not the same peak as this one."""
        tracks = np.column_stack([(hits["frequency"] - hit["frequency"]) * self._judge.duration, hits["z"], hits["w"]])
        return hits[separation(tracks, (0, hit["z"], hit["w"])) > _SAME_PEAK_BINS]

    def next_trials(self) -> list[int]:
        """The trials to measure next: those of the best hits that owe nothing to each other. Empty at the end."""
        rest = self._best_first(self._hits) if self._failures < _MAX_FAILED_VISITS else self._hits[:0]
        followed: list[np.void] = []
        trials: set[int] = set()
        while rest.size and len(trials) < _MAX_VISITS_AT_ONCE:
            hit = rest[0]
            followed.append(hit)
            trials.add(int(hit["trial"]))
            self._hits = self._apart_from(self._hits, hit)
            rest = self._best_first(self._judge.without(self._apart_from(rest, hit), Lines.of_hit(hit, 0)))
            if 2 * np.sum(np.abs(hit["amplitudes"]) ** 2) > _BRIGHT_SNR**2:
                # The other hits of these trials come at no cost.
                rest = rest[np.isin(rest["trial"], list(trials))]
        self._followed = np.array(followed, self._hits.dtype)
        return sorted(trials)

    def _is_same(self, stronger: Signal, weaker: Signal) -> bool:
        first, second = (self._lines_of(own.row, own.dm, own.factor) for own in (stronger, weaker))
        # One frequency is one signal, even if it is stronger at a wrong DM than the envelope allows.
        is_at_same_frequency = abs(stronger.row.frequency - weaker.row.frequency) * self._judge.duration < 0.5
        return is_at_same_frequency or first.share_in(second, self._judge.duration) > _MIN_SHARED_POWER

    def _add(self, signal: Signal) -> None:
        """Keep a signal unless it is part of a stronger one, and drop any that are parts of it."""
        if any(known.row.snr >= signal.row.snr and self._is_same(known, signal) for known in self.signals):
            return
        parts = [known for known in self.signals if known.row.snr < signal.row.snr and self._is_same(signal, known)]
        self.signals = [known for known in self.signals if not any(known is part for part in parts)] + [signal]
        self._hits = self._best_first(
            self._judge.without(self._hits, self._lines_of(signal.row, signal.dm, signal.factor))
        )

    def measured_again(self, signal: Signal, dm: float, rows: tuple[Candidate, ...]) -> Signal | None:
        """The one of another series' candidates that holds most of a signal, if any does."""
        lines = self._lines_of(signal.row, dm, signal.factor)
        shares = [self._lines_of(row, dm, signal.factor).share_in(lines, self._judge.duration) for row in rows]
        if max(shares, default=0) < _MIN_SHARED_POWER:
            return None
        return replace(signal, row=with_penalty(rows[int(np.argmax(shares))], signal.penalty), dm=dm)

    def distinct(self, signals: list[Signal]) -> list[Signal]:
        """Those that are no part of a stronger one. Two can turn out to be one when they are measured again."""
        kept: list[Signal] = []
        for signal in sorted(signals, key=lambda own: -own.row.snr):
            if not any(self._is_same(known, signal) for known in kept):
                kept.append(signal)
        return kept

    def take(self, trial: int, rows: tuple[Candidate, ...]) -> None:
        """Take those of a trial's candidates that its leads were part of. The others are better at other DMs."""
        dm = float(self._judge.trials.dms[trial])
        factor = int(self._judge.trials.factors[trial])
        leads = self._followed[self._followed["trial"] == trial]
        count = len(self.signals)
        for row in rows:
            is_claimed = self._judge.without(leads, self._lines_of(row, dm, factor))["significance"] < self._least
            if is_claimed.any():
                penalty = float(leads["penalty"][is_claimed][0])
                self._add(Signal(with_penalty(row, penalty), dm, factor, penalty))
                leads = leads[~is_claimed]
        self._failures += len(self.signals) <= count

    def notices(self) -> list[str]:
        """What was left undone."""
        left = self._best_first(self._hits).size
        return [_NOT_FOLLOWED.format(left)] if left else []
