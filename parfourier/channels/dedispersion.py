"""Dedisperse the cleaned band, in two steps: channels into subbands, and subbands into trials.

Neighbouring trials share their subbands. Each rank makes its own slab of time of every trial, and the ranks then
exchange those so that each has whole trials. The sums are of whole numbers, so they do not depend on the ranks.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from parfourier.channels.band import Band, CountsWindow
from parfourier.channels.plan import Dispersion, Trials
from parfourier.io.raw import RawData
from parfourier.native import Kernel, aligned_empty
from parfourier.parallel import Ranks, even_bounds
from parfourier.parallel.exchange import exchange

_sum_delayed = Kernel("channels.kernels.sums", "sum_delayed")
_downsample = Kernel("channels.kernels.sums", "downsample")
# The spectra that are dedispersed at once, so that their subbands stay in the L2 cache.
STEP = 8192
# The kernel makes runs of this many samples. Many trials are made from one run while it is in the L1 cache.
_RUN = 256
# The ranks' slabs are multiples of this many spectra.
_SLAB_UNIT = 2048
_MAX_GROUP_TRIALS = 64


def _whole_runs(length: int) -> int:
    return -(-length // _RUN) * _RUN


@dataclass(frozen=True)
class Group:
    """Trials that share their subbands. Delays are in spectra.

    Attributes:
        within: the delay of each channel as it goes into its subband.
        between: the further delay of each subband, by trial, from 0 up.
        factor: that of the downsampling.
    """

    within: np.ndarray
    between: np.ndarray
    factor: int


def _group(dispersion: Dispersion, dms: np.ndarray, factor: int, dt: float) -> Group:
    # A downsampled value belongs to the middle of the spectra that it is the mean of.
    within = np.rint((dms[0] + dms[-1]) / 2 * dispersion.delays / dt - (factor - 1) / 2).astype(int)
    errors = np.outer(dms, dispersion.delays / dt) - (factor - 1) / 2 - within
    between = np.rint([errors[:, channels].mean(axis=1) for channels in dispersion.subbands]).astype(int).T
    for channels, least in zip(dispersion.subbands, between.min(axis=0), strict=True):
        within[channels] += least
    return Group(within, between - between.min(axis=0), factor)


def group_trials(raw: RawData, trials: Trials) -> list[Group]:
    """The groups of some trials, in their order."""
    dispersion = Dispersion(raw)
    groups = []
    first = 0
    while first < len(trials):
        end = first + 1
        while (
            end < min(len(trials), first + _MAX_GROUP_TRIALS)
            and trials.factors[end] == trials.factors[first]
            and 0 <= trials.dms[end] - trials.dms[first] < 2 * trials.reaches[first]
        ):
            end += 1
        groups.append(_group(dispersion, trials.dms[first:end], int(trials.factors[first]), raw.observation.dt))
        first = end
    return groups


def _delay_range(groups: list[Group]) -> tuple[int, int]:
    """The least delay of some groups, and the most spectra that one step reads beyond that."""
    least = min(int(group.within.min()) for group in groups)
    most = max(int(group.within.max()) + _whole_runs(STEP + int(group.between.max())) for group in groups)
    return least, most - least


def window_bytes(raw: RawData, groups: list[Group]) -> int:
    """The memory that the cleaned data take while these groups are made."""
    return 2 * int(np.prod(CountsWindow.shape(raw.megahertz.size, _delay_range(groups)[1])))


class Subbands:
    """Sums the channels of each of some `members` for several groups, as it moves on through time.

    Attributes:
        rows: the subbands that `make` last made.
    """

    def __init__(self, band: Band, groups: list[Group], members: list[np.ndarray]) -> None:
        self._least, self._span = _delay_range(groups)
        self._window = CountsWindow(band, self._span)
        self._extras = [int(group.between.max()) for group in groups]
        rows, width = self._window.counts.shape
        # Subbands with fewer channels than the rest are filled up with the window's row of zeros.
        channels = np.full((len(members), max(map(len, members))), rows - 1)
        for row, own in zip(channels, members, strict=True):
            row[: own.size] = own
        self._starts = [
            channels * width + np.append(group.within - self._least, 0)[np.minimum(channels, group.within.size)]
            for group in groups
        ]
        # An odd number of cache lines keeps the rows in different sets of the cache.
        self.rows = aligned_empty((len(members), _whole_runs(STEP + max(self._extras)) + 32), np.int16)
        self._source = self._window.counts.reshape(-1)

    def move_to(self, start: int) -> None:
        """Go on to the step that begins at this spectrum."""
        column = self._window.hold(start + self._least, start + self._least + self._span)
        self._source = self._window.counts.reshape(-1)[column:]

    def make(self, number: int, length: int) -> None:
        """Fill the rows for `length` times of one group, and for as many more as its trials need."""
        length = _whole_runs(length + self._extras[number])
        _sum_delayed(self._source, self._starts[number], length, length, self.rows, 0)


def slab_bounds(raw: RawData, rank_count: int) -> np.ndarray:
    """The spectra at which each rank's slab of time starts, and the last one ends. That may be beyond the data."""
    return np.array(even_bounds(-(-raw.observation.n_samples // _SLAB_UNIT), rank_count)) * _SLAB_UNIT


def _dedisperse_slab(band: Band, groups: list[Group], start: int, stop: int) -> list[np.ndarray]:
    """One slab of time of each trial."""
    slabs = [aligned_empty((len(group.between), (stop - start) // group.factor), np.int16) for group in groups]
    subbands = Subbands(band, groups, Dispersion(band.raw).subbands)
    source = subbands.rows.reshape(-1)
    starts = [
        np.ascontiguousarray(np.arange(0, source.size, subbands.rows.shape[1]) + group.between) for group in groups
    ]
    fine = aligned_empty((_MAX_GROUP_TRIALS, STEP + 32), np.int16)
    spare = aligned_empty(STEP, np.int16)
    for first in range(start, stop, STEP):
        length = min(STEP, stop - first)
        subbands.move_to(first)
        for number, (group, slab) in enumerate(zip(groups, slabs, strict=True)):
            subbands.make(number, length)
            if group.factor == 1:
                _sum_delayed(source, starts[number], length, _RUN, slab, first - start)
            else:
                _sum_delayed(source, starts[number], length, _RUN, fine, 0)
                _downsample(fine, len(slab), length, group.factor, spare, slab, (first - start) // group.factor)
    return [row for slab in slabs for row in slab]


def _batches(groups: list[Group], slab_length: int, most_bytes: int) -> Iterator[list[Group]]:
    """The trials in runs whose slabs fit in so many bytes. A group is cut in two if it has to be."""
    batch: list[Group] = []
    free = most_bytes
    for group in groups:
        size = 2 * slab_length // group.factor
        while len(group.between):
            if batch and free < size:
                yield batch
                batch, free = [], most_bytes
            count = min(max(free // size, 1), len(group.between))
            batch.append(Group(group.within, group.between[:count], group.factor))
            group = Group(group.within, group.between[count:], group.factor)
            free -= count * size
    if batch:
        yield batch


def selected(groups: list[Group], numbers: Sequence[int]) -> list[Group]:
    """The same groups with only the trials of these numbers, which keep their delays."""
    is_wanted = np.zeros(sum(len(group.between) for group in groups), bool)
    is_wanted[numbers] = True
    by_group = np.split(is_wanted, np.cumsum([len(group.between) for group in groups[:-1]], dtype=int))
    return [
        replace(group, between=group.between[own]) for group, own in zip(groups, by_group, strict=True) if own.any()
    ]


def dedispersed(
    ranks: Ranks, band: Band, groups: list[Group], most_bytes: int
) -> Iterator[tuple[range, np.ndarray | None]]:
    """Yield round after round: the numbers of its trials, one for each rank, and the counts of this rank's.

    A rank that has none gets None. Counts last only until the next round. The data are read once for each batch of
    trials whose slabs fit in `most_bytes` a rank. Collective.
    """
    bounds = slab_bounds(band.raw, ranks.size)
    count = band.raw.observation.n_samples
    done = 0
    for batch in _batches(groups, int(bounds[1]), most_bytes):
        with ranks.together():
            slabs = _dedisperse_slab(band, batch, *bounds[ranks.rank : ranks.rank + 2].tolist())
        factors = [group.factor for group in batch for _ in group.between]
        for first in range(0, len(slabs), ranks.size):
            sent = list(enumerate(slabs[first : first + ranks.size]))
            whole = None
            if ranks.size == 1:
                whole = slabs[first]
            elif ranks.rank < len(sent):
                edges = bounds // factors[first + ranks.rank]
                whole = np.empty(edges[-1], np.int16)
                exchange(ranks.comm, sent, list(enumerate(np.split(whole, edges[1:-1]))))
            else:
                exchange(ranks.comm, sent, [])
            numbers = range(done + first, done + first + len(sent))
            yield numbers, None if whole is None else whole[: count // factors[first + ranks.rank]]
        done += len(slabs)
        # The next batch needs the memory.
        del slabs, sent, whole
