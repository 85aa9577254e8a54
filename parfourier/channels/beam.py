"""One observation of raw data as the commands use it: its cleaned band, its clock, and its share of the memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from parfourier.channels.band import Band
from parfourier.channels.bandpass import bandpass_bytes
from parfourier.channels.dedispersion import (
    BYTES_PER_COUNT,
    Group,
    dedispersed,
    factors_of,
    group_trials,
    slab_bounds,
    window_bytes,
)
from parfourier.channels.dm_fit import fit_dm
from parfourier.channels.folds import MAX_FOLD_BYTES, Measured, SubbandFold, fold_signals, pictures_of
from parfourier.channels.leads import is_interference
from parfourier.channels.plan import Trials
from parfourier.channels.series import trial_series, with_fading_end
from parfourier.channels.undispersed import undispersed_bytes
from parfourier.errors import InputError
from parfourier.io.raw import RawData
from parfourier.parallel import Ranks
from parfourier.parallel.memory import format_size
from parfourier.results import Candidate
from parfourier.sources import Series

# The most memory that searching a series in memory takes for each sample.
_SEARCH_BYTES_PER_SAMPLE = 20
# The memory that searching a series takes, however short it is.
_SEARCH_OVERHEAD_BYTES = 200 << 20
# The memory that a search needs even if its spectrum goes to a scratch file.
_MIN_SEARCH_BYTES = 64 << 20
# The most memory for a batch of trials. Holding more at once saves no time.
_MAX_BATCH_BYTES = 4 << 30
# The mask takes a bit for each block of a channel, which is under a byte for this number of values.
_VALUES_PER_MASK_BYTE = 1000
# A candidate is measured again at its fitted DM only if that gains this much power.
_MIN_POWER_GAIN = 5.0
# A candidate is measured again at its fitted DM only if that gains this share of its power.
_MIN_POWER_GAIN_SHARE = 0.02
# The most times that a candidate is measured and folded.
MAX_DM_ROUNDS = 4
# Above this S/N, the changes in a pulsar's pulses can pass for red noise.
_MIN_SNR_AS_RED_NOISE = 20.0
# A bright pulsar is measured with the band's red noise left in, unless that leaves less than this share of its S/N.
MIN_UNFILTERED_SNR_SHARE = 0.95


class MemoryShares(NamedTuple):
    """Bytes a rank: for a batch of trials, for the search of one of them, and in all."""

    trials: int
    search: int
    total: int


def _resident_bytes(raw: RawData, rank_count: int) -> int:
    """The memory that each rank holds throughout."""
    count = raw.observation.n_samples
    # There are two copies of the undispersed series, in half precision.
    undispersed = 2 * 2 * count
    mask = count * raw.megahertz.size // _VALUES_PER_MASK_BYTE
    # On one rank a slab is a whole trial already.
    whole_trial = BYTES_PER_COUNT * count if rank_count > 1 else 0
    return undispersed + mask + whole_trial


def share_memory(raw: RawData, trials: Trials, rank_count: int, budget: int) -> MemoryShares:
    """Divide each rank's `budget` of bytes, or refuse one that is too small."""
    resident = _resident_bytes(raw, rank_count)
    cleaning = max(bandpass_bytes(raw), undispersed_bytes(raw))
    slab = BYTES_PER_COUNT * int(slab_bounds(raw, rank_count)[1])
    # A fold may be at any DM up to the highest, so the window must span the delays of both extremes.
    extremes = Trials.exact([0, trials.dms[-1]], [int(trials.factors[-1]), 1])
    window = window_bytes(raw, group_trials(raw, extremes))
    needed = resident + max(cleaning, slab + max(window, _MIN_SEARCH_BYTES))
    if needed > budget:
        # The size is rounded as it is printed, and must still be enough.
        advice = format_size(1.01 * needed)
        raise InputError(f"{raw.origin}: its channels and DMs need --memory {advice} or more a rank")

    search_in_memory = _SEARCH_BYTES_PER_SAMPLE * raw.observation.n_samples + _SEARCH_OVERHEAD_BYTES
    half_of_spare = (budget - resident - slab) // 2
    search = max(min(search_in_memory, half_of_spare), _MIN_SEARCH_BYTES)
    # The window of cleaned data is given up before any trial is searched.
    working = max(window, search)
    all_slabs = int(np.sum(slab // trials.factors))
    batch = min(budget - resident - working, _MAX_BATCH_BYTES, all_slabs)
    total = int(resident + max(cleaning, batch + working))
    return MemoryShares(max(batch, slab), search, total)


class Folded(NamedTuple):
    """A candidate with its DM, labels and pictures, and whether it is worth measuring again at that DM."""

    row: Candidate
    is_off_peak: bool


def _folded(band: Band, signal: Measured, fold: SubbandFold) -> Folded:
    """A signal with all that its fold shows."""
    fit = fit_dm(band, signal, fold)
    # The observatory's motion shifts the channels' frequencies too.
    duration = band.observation.duration
    corrected_duration = float(signal.clock(np.array([duration]))[0])
    doppler_factor = duration / corrected_duration
    # A pulse that is dispersed over the whole band is no hum, even if it has the frequency of one.
    may_be_hum = bool(fit.labels) or signal.row.numharm == 1
    labels = [label for label in signal.row.labels if label != "mains" or may_be_hum]
    fold_table, cube = pictures_of(fold, band, fit.variance)
    row = replace(
        signal.row,
        dm=fit.dm * doppler_factor,
        dm_err=fit.dm_err,
        snr=fit.snr,
        labels=(*labels, *fit.labels),
        dm_curve=fit.curve,
        fold=fold_table,
        cube=cube,
    )
    power = row.snr**2 / 2
    return Folded(row, is_off_peak=fit.gain > max(_MIN_POWER_GAIN, _MIN_POWER_GAIN_SHARE * power))


@dataclass(frozen=True)
class Beam:
    """A cleaned band, on some ranks."""

    ranks: Ranks
    band: Band
    memory: MemoryShares

    def rounds(self, groups: list[Group]) -> Iterator[tuple[range, Series | None]]:
        """Yield the numbers of a round of trials, one for each rank, and this rank's series if any. Collective."""
        factors = factors_of(groups)
        for numbers, counts in dedispersed(self.ranks, self.band, groups, self.memory.trials):
            if counts is None:
                yield numbers, None
            else:
                trial = numbers[self.ranks.rank]
                yield numbers, trial_series(self.band, counts, factors[trial])
            # The next round needs the memory.
            del counts

    def unfiltered(self) -> "Beam":
        """This beam with the red noise that all channels share left in."""
        band = replace(self.band, undispersed=self.band.undispersed.faults_only())
        return replace(self, band=band)

    def may_have_filtered(self, row: Candidate) -> bool:
        """Whether a pulsar is so bright that some of the red noise that was taken out may have been its own."""
        removed_shares = self.band.undispersed.share_at(row.harmonics["frequency"][: row.numharm])
        return row.snr > _MIN_SNR_AS_RED_NOISE and bool(removed_shares.any()) and not is_interference(row)

    def series_at(self, dm: float) -> Series:
        """The series at one DM, on every rank. Collective."""
        groups = group_trials(self.band.raw, Trials.exact([dm], [1]))
        # One trial makes one round, in which rank 0 gets it.
        ((_, counts),) = dedispersed(self.ranks, self.band, groups, self.memory.trials)
        counts = self.ranks.broadcast(counts)
        assert counts is not None
        series = with_fading_end(self.band, trial_series(self.band, counts, 1), dm)
        return replace(series, observation=replace(series.observation, dm=dm))

    def fold(self, signals: Sequence[Measured]) -> list[Folded]:
        """Fold some signals and fit their DMs. Every rank must have them, and rank 0 gets the results. Collective."""
        free_bytes = self.memory.trials + self.memory.search // 2
        # Rank 0 holds each fold twice: its own, and another rank's as that arrives.
        batch_size = max(free_bytes // (2 * MAX_FOLD_BYTES), 1)
        folded = []
        for first in range(0, len(signals), batch_size):
            batch = signals[first : first + batch_size]
            for signal, fold in zip(batch, fold_signals(self.ranks, self.band, batch), strict=False):
                folded.append(_folded(self.band, signal, fold))
        return folded
