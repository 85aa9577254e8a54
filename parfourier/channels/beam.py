"""One observation of raw data as the commands use it: its cleaned band, its clock, and its share of the memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from parfourier.channels.band import Band
from parfourier.channels.bandpass import bandpass_bytes
from parfourier.channels.dedispersion import Group, dedispersed, group_trials, slab_bounds, window_bytes
from parfourier.channels.dm_fit import fit_dm
from parfourier.channels.folds import FOLD_BYTES, Measured, fold_signals, pictures_of
from parfourier.channels.leads import is_interference
from parfourier.channels.plan import Trials
from parfourier.channels.series import trial_series, with_fading_end
from parfourier.channels.undispersed import UNDISPERSED_BYTES
from parfourier.errors import InputError
from parfourier.io.raw import RawData
from parfourier.parallel import Ranks
from parfourier.parallel.memory import format_size
from parfourier.results import Candidate
from parfourier.sources import Series

# Searching a series in memory takes up to this many bytes for each sample, and this many more.
_SEARCH_BYTES_A_SAMPLE = 20
_SEARCH_BYTES = 200 << 20
# With less, its spectrum goes to a scratch file. It needs this much even then.
_MIN_SEARCH_BYTES = 64 << 20
# Holding more bytes of trials than this at once saves no time.
_MAX_TRIAL_BYTES = 4 << 30
# A candidate is measured again at its fitted DM if that gains this much power, and this share of its own.
_MIN_GAIN = 5.0
_MIN_GAIN_SHARE = 0.02
# The most times that one is measured and folded.
MAX_DM_ROUNDS = 4
# From this S/N up, the changes in a pulsar's pulses can pass for red noise.
_MIN_SNR_OF_RED = 20.0
# Its measurement with the red noise left in is the truer one, unless that has less than this share of the S/N.
MIN_UNFILTERED_SHARE = 0.95


class MemoryShares(NamedTuple):
    """Bytes a rank: for a batch of trials, for the search of one of them, and in all."""

    trials: int
    search: int
    total: int


def share_memory(raw: RawData, trials: Trials, rank_count: int, budget: int) -> MemoryShares:
    """Divide each rank's `budget`, or refuse one that is too small."""
    count = raw.observation.n_samples
    slab = 2 * int(slab_bounds(raw, rank_count)[1])
    # A fold may be at any DM up to the highest. Every rank holds two undispersed series and a whole trial.
    window = window_bytes(raw, group_trials(raw, Trials.exact([0, trials.dms[-1]], [int(trials.factors[-1]), 1])))
    held = 4 * count + count * raw.megahertz.size // 1000 + 2 * count * (rank_count > 1)
    cleaning = max(bandpass_bytes(raw), UNDISPERSED_BYTES * min(count / (1 << 20), 1))
    needed = held + max(cleaning, slab + max(window, _MIN_SEARCH_BYTES))
    if needed > budget:
        raise InputError(
            f"{raw.origin}: its channels and DMs need --memory {format_size(1.01 * needed)} or more a rank"
        )
    wanted = _SEARCH_BYTES_A_SAMPLE * count + _SEARCH_BYTES
    search = max(min(wanted, (budget - held - slab) // 2), _MIN_SEARCH_BYTES)
    # The window of cleaned data is given up before any trial is searched.
    working = max(window, search)
    batch = min(budget - held - working, _MAX_TRIAL_BYTES, int(np.sum(slab // trials.factors)))
    return MemoryShares(max(batch, slab), search, int(held + max(cleaning, batch + working)))


class Folded(NamedTuple):
    """A candidate with its DM, labels and pictures, and whether it is worth measuring again at that DM."""

    row: Candidate
    is_off_peak: bool


@dataclass(frozen=True)
class Beam:
    """A cleaned band, on some ranks. Every method is collective."""

    ranks: Ranks
    band: Band
    memory: MemoryShares

    def rounds(self, groups: list[Group]) -> Iterator[tuple[range, Series | None]]:
        """Yield the numbers of a round of trials, one for each rank, and this rank's series if it has one."""
        factors = [group.factor for group in groups for _ in group.between]
        for numbers, counts in dedispersed(self.ranks, self.band, groups, self.memory.trials):
            yield (
                numbers,
                None if counts is None else trial_series(self.band, counts, factors[numbers[self.ranks.rank]]),
            )
            del counts

    def unfiltered(self) -> "Beam":
        """The same with the red noise that all channels share left in."""
        return replace(self, band=replace(self.band, undispersed=self.band.undispersed.faults_only()))

    def may_have_eaten(self, row: Candidate) -> bool:
        """Whether a pulsar is so bright that some of that red noise may have been its own. This is not collective."""
        removed = self.band.undispersed.share_at(row.harmonics["frequency"][: row.numharm])
        return row.snr > _MIN_SNR_OF_RED and bool(removed.any()) and not is_interference(row)

    def series_at(self, dm: float) -> Series:
        """The series at one DM, on every rank."""
        groups = group_trials(self.band.raw, Trials.exact([dm], [1]))
        ((_, counts),) = dedispersed(self.ranks, self.band, groups, self.memory.trials)
        counts = self.ranks.broadcast(counts)
        assert counts is not None
        series = with_fading_end(self.band, trial_series(self.band, counts, 1), dm)
        return replace(series, observation=replace(series.observation, dm=dm))

    def fold(self, signals: Sequence[Measured]) -> list[Folded]:
        """Fold some signals and fit their DMs. Every rank must have them, and rank 0 gets the results."""
        folded = []
        at_once = max((self.memory.trials + self.memory.search // 2) // (2 * FOLD_BYTES), 1)
        for first in range(0, len(signals), at_once):
            batch = signals[first : first + at_once]
            for signal, fold in zip(batch, fold_signals(self.ranks, self.band, batch), strict=False):
                fit = fit_dm(self.band, signal, fold)
                # The observatory's motion shifts the channels' frequencies too.
                doppler = self.band.observation.duration / float(
                    signal.clock(np.array([self.band.observation.duration]))[0]
                )
                # A pulse that is dispersed over the whole band is no hum, even if it has the frequency of one.
                may_be_hum = fit.labels or signal.row.numharm == 1
                labels = [word for word in signal.row.labels if word != "mains" or may_be_hum]
                row = replace(
                    signal.row,
                    dm=fit.dm * doppler,
                    dm_err=fit.dm_err,
                    snr=fit.snr,
                    labels=(*labels, *fit.labels),
                    dm_curve=fit.curve,
                    **pictures_of(fold, self.band, fit.variance),  # type: ignore[arg-type]
                )
                folded.append(Folded(row, fit.gain > max(_MIN_GAIN, _MIN_GAIN_SHARE * row.snr**2 / 2)))
        return folded
