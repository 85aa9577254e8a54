"""Dedisperse the cleaned band, in two steps: channels into subbands, and subbands into trials.

Neighbouring trials share their subbands. Each rank makes its own slab of time of every trial, and the ranks then
exchange those so that each has whole trials. The sums are of whole numbers, so they do not depend on the ranks.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from parfourier.channels.band import Band
from parfourier.channels.counts import CountsWindow
from parfourier.channels.plan import Dispersion, Trials
from parfourier.io.raw import RawData
from parfourier.native import Kernel, aligned_empty
from parfourier.parallel import Ranks, even_bounds
from parfourier.parallel.exchange import exchange

_sum_delayed = Kernel("channels.kernels.sums", "sum_delayed")
_downsample = Kernel("channels.kernels.sums", "downsample")

# The size of one 16-bit count.
BYTES_PER_COUNT = 2
# The spectra that are dedispersed in one step, so that their subbands stay in the L2 cache.
STEP_SPECTRA = 8192
# The kernel makes runs of this length. Many trials are made from one run while it is in the L1 cache.
_RUN_SAMPLES = 256
# Rows are padded by one cache line. An odd number of lines keeps them in different sets of the cache.
_ROW_PADDING_COUNTS = 32
# The ranks' slabs are multiples of this length, which every run and every factor of downsampling divides.
_SLAB_UNIT_SPECTRA = 2048
# The most trials that share their subbands. It sets the size of the buffer that they are downsampled from.
_MAX_GROUP_TRIALS = 64


def _whole_runs(length: int) -> int:
    """A length in samples, rounded up to whole runs."""
    return math.ceil(length / _RUN_SAMPLES) * _RUN_SAMPLES


@dataclass(frozen=True)
class Group:
    """Trials that share their subbands. Delays are in spectra.

    Attributes:
        channel_delays: the delay of each channel as it goes into its subband.
        subband_delays: the further delay of each subband, by (trial, subband), from 0 up.
        factor: the spectra that go into each sample of its trials.
    """

    channel_delays: np.ndarray
    subband_delays: np.ndarray
    factor: int

    @property
    def trial_count(self) -> int:
        """How many trials it holds."""
        return len(self.subband_delays)

    def with_trials(self, which: slice | np.ndarray) -> "Group":
        """The group with only some of its trials, which keep their delays."""
        return replace(self, subband_delays=self.subband_delays[which])


def factors_of(groups: list[Group]) -> list[int]:
    """The factor of downsampling of each trial in some groups."""
    return [group.factor for group in groups for _ in range(group.trial_count)]


def _group(dispersion: Dispersion, dms: np.ndarray, factor: int, dt: float) -> Group:
    """The delays for these DMs, with the channels summed into subbands at the middle of their range."""
    # A downsampled value belongs to the middle of the spectra that it is the mean of.
    centring = (factor - 1) / 2
    middle_dm = (dms[0] + dms[-1]) / 2
    channel_delays = np.rint(middle_dm * dispersion.delays / dt - centring).astype(int)
    # By (trial, channel), the delay that is still lacking.
    lacking = np.outer(dms, dispersion.delays / dt) - centring - channel_delays
    subband_delays = np.rint([lacking[:, channels].mean(axis=1) for channels in dispersion.subbands]).astype(int).T
    # What all the trials have in common moves into the first step, so that no delay of the second is negative.
    common_delays = subband_delays.min(axis=0)
    for channels, common_delay in zip(dispersion.subbands, common_delays, strict=True):
        channel_delays[channels] += common_delay
    return Group(channel_delays, subband_delays - common_delays, factor)


def _may_share_subbands(trials: Trials, first: int, later: int) -> bool:
    """Whether a later trial can be in the group that starts at the `first`."""
    is_within_reach = 0 <= trials.dms[later] - trials.dms[first] < 2 * trials.reaches[first]
    return is_within_reach and trials.factors[later] == trials.factors[first]


def group_trials(raw: RawData, trials: Trials) -> list[Group]:
    """The groups of some trials, in their order."""
    dispersion = Dispersion(raw)
    groups = []
    first = 0
    while first < len(trials):
        max_end = min(len(trials), first + _MAX_GROUP_TRIALS)
        end = first + 1
        while end < max_end and _may_share_subbands(trials, first, end):
            end += 1
        groups.append(_group(dispersion, trials.dms[first:end], int(trials.factors[first]), raw.observation.dt))
        first = end
    return groups


def selected(groups: list[Group], numbers: Sequence[int]) -> list[Group]:
    """Some groups with only the trials of these numbers, which keep their delays."""
    trial_counts = [group.trial_count for group in groups]
    is_wanted = np.zeros(sum(trial_counts), bool)
    is_wanted[numbers] = True
    by_group = np.split(is_wanted, np.cumsum(trial_counts[:-1], dtype=int))
    return [group.with_trials(wanted) for group, wanted in zip(groups, by_group, strict=True) if wanted.any()]


def _min_delay_and_span(groups: list[Group]) -> tuple[int, int]:
    """The least delay of any channel in some groups, and the most spectra that one step reads from there on."""
    min_delay = min(int(group.channel_delays.min()) for group in groups)
    end = max(
        int(group.channel_delays.max()) + _whole_runs(STEP_SPECTRA + int(group.subband_delays.max()))
        for group in groups
    )
    return min_delay, end - min_delay


def window_bytes(raw: RawData, groups: list[Group]) -> int:
    """The memory that the cleaned data take while these groups are made."""
    _, span = _min_delay_and_span(groups)
    return BYTES_PER_COUNT * math.prod(CountsWindow.shape(raw.megahertz.size, span))


class Subbands:
    """Sums channels into subbands for each of several groups, as it moves on through time.

    Args:
        subband_channels: the channels of each subband.

    Attributes:
        rows: the subbands that `make` last made.
    """

    def __init__(self, band: Band, groups: list[Group], subband_channels: list[np.ndarray]) -> None:
        self._min_delay, self._span = _min_delay_and_span(groups)
        self._window = CountsWindow(band, self._span)
        self._max_subband_delays = [int(group.subband_delays.max()) for group in groups]
        self._starts = [self._starts_of(group, subband_channels) for group in groups]
        row_length = _whole_runs(STEP_SPECTRA + max(self._max_subband_delays)) + _ROW_PADDING_COUNTS
        self.rows = aligned_empty((len(subband_channels), row_length), np.int16)
        self._source = self._window.counts.reshape(-1)

    def _starts_of(self, group: Group, subband_channels: list[np.ndarray]) -> np.ndarray:
        """By (subband, channel in it), the element of the flattened window at which a group's sum starts."""
        row_count, width = self._window.counts.shape
        # Subbands with fewer channels than the rest are filled up with the window's last row, which holds zeros.
        starts = np.full((len(subband_channels), max(map(len, subband_channels))), (row_count - 1) * width)
        for row, channels in zip(starts, subband_channels, strict=True):
            row[: channels.size] = channels * width + group.channel_delays[channels] - self._min_delay
        return starts

    def move_to(self, start: int) -> None:
        """Go on to the step that begins at this spectrum."""
        first = start + self._min_delay
        column = self._window.hold(first, first + self._span)
        self._source = self._window.counts.reshape(-1)[column:]

    def make(self, number: int, length: int) -> None:
        """Fill the rows for `length` times of group `number`, and for as many more as its trials need."""
        length = _whole_runs(length + self._max_subband_delays[number])
        _sum_delayed(self._source, self._starts[number], length, length, self.rows, 0)


def slab_bounds(raw: RawData, rank_count: int) -> np.ndarray:
    """The spectra at which each rank's slab of time starts, and the last one ends. That may be beyond the data."""
    unit_count = math.ceil(raw.observation.n_samples / _SLAB_UNIT_SPECTRA)
    return np.array(even_bounds(unit_count, rank_count)) * _SLAB_UNIT_SPECTRA


def _dedisperse_slab(band: Band, groups: list[Group], start: int, stop: int) -> list[np.ndarray]:
    """The counts of each trial, for the spectra in a range."""
    slabs_by_group = [aligned_empty((group.trial_count, (stop - start) // group.factor), np.int16) for group in groups]
    subbands = Subbands(band, groups, Dispersion(band.raw).subbands)
    source = subbands.rows.reshape(-1)
    row_starts = np.arange(0, source.size, subbands.rows.shape[1])
    starts = [np.ascontiguousarray(row_starts + group.subband_delays) for group in groups]
    full_rate = aligned_empty((_MAX_GROUP_TRIALS, STEP_SPECTRA + _ROW_PADDING_COUNTS), np.int16)
    spare = aligned_empty(STEP_SPECTRA, np.int16)
    for first in range(start, stop, STEP_SPECTRA):
        length = min(STEP_SPECTRA, stop - first)
        subbands.move_to(first)
        for number, (group, slabs) in enumerate(zip(groups, slabs_by_group, strict=True)):
            subbands.make(number, length)
            column = (first - start) // group.factor
            if group.factor == 1:
                _sum_delayed(source, starts[number], length, _RUN_SAMPLES, slabs, column)
            else:
                _sum_delayed(source, starts[number], length, _RUN_SAMPLES, full_rate, 0)
                _downsample(full_rate, len(slabs), length, group.factor, spare, slabs, column)
    return [slab for slabs in slabs_by_group for slab in slabs]


def _batches(groups: list[Group], slab_spectra: int, max_bytes: int) -> Iterator[list[Group]]:
    """The trials in batches whose slabs fit in `max_bytes`. A group is cut in two if it has to be."""
    batch: list[Group] = []
    free_bytes = max_bytes
    for group in groups:
        slab_bytes = BYTES_PER_COUNT * slab_spectra // group.factor
        first = 0
        while first < group.trial_count:
            if batch and free_bytes < slab_bytes:
                yield batch
                batch = []
                free_bytes = max_bytes
            count = min(max(free_bytes // slab_bytes, 1), group.trial_count - first)
            batch.append(group.with_trials(slice(first, first + count)))
            first += count
            free_bytes -= count * slab_bytes
    if batch:
        yield batch


def _whole_trial(
    ranks: Ranks, slabs: list[np.ndarray], factors: list[int], bounds: np.ndarray, spectrum_count: int
) -> np.ndarray | None:
    """Send slab i to rank i, and return the counts of the trial that this rank gets, if any. Collective.

    `factors` are those of the slabs' trials, and `bounds` are the `slab_bounds`.
    """
    outgoing = list(enumerate(slabs))
    if ranks.rank >= len(slabs):
        exchange(ranks.comm, outgoing, [])
        return None
    factor = factors[ranks.rank]
    if ranks.size == 1:
        counts = slabs[0]
    else:
        edges = bounds // factor
        counts = np.empty(edges[-1], np.int16)
        incoming = list(enumerate(np.split(counts, edges[1:-1])))
        exchange(ranks.comm, outgoing, incoming)
    return counts[: spectrum_count // factor]


def dedispersed(
    ranks: Ranks, band: Band, groups: list[Group], max_bytes: int
) -> Iterator[tuple[range, np.ndarray | None]]:
    """Yield round after round: the numbers of its trials, one for each rank, and the counts of this rank's.

    A rank that has none gets None. Counts last only until the next round. The data are read once for each batch of
    trials whose slabs fit in `max_bytes` a rank. Collective.
    """
    bounds = slab_bounds(band.raw, ranks.size)
    start, stop = bounds[ranks.rank : ranks.rank + 2].tolist()
    spectrum_count = band.raw.observation.n_samples
    done = 0
    for batch in _batches(groups, int(bounds[1]), max_bytes):
        with ranks.together():
            slabs = _dedisperse_slab(band, batch, start, stop)
        factors = factors_of(batch)
        for first in range(0, len(slabs), ranks.size):
            end = min(first + ranks.size, len(slabs))
            numbers = range(done + first, done + end)
            yield numbers, _whole_trial(ranks, slabs[first:end], factors[first:end], bounds, spectrum_count)
        done += len(slabs)
        # The next batch needs the memory.
        del slabs
