"""Fold the subbands of all the candidates, each at its own DM and on its own track, in one pass over the data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from parfourier.candidates.evolution import motion_of
from parfourier.channels.band import Band
from parfourier.channels.dedispersion import STEP, Subbands, group_trials, slab_bounds
from parfourier.channels.plan import Dispersion, Trials
from parfourier.folding.folds import bins_for, fold_table
from parfourier.native import Kernel
from parfourier.parallel import Ranks
from parfourier.results import FOLD_SLICES, Candidate

_fold_subbands = Kernel("channels.kernels.sums", "fold_subbands")
_MAX_SUBBANDS = 32
# A profile has this many bins for each harmonic of the pulse, within the limits that follow.
_BINS_A_HARMONIC = 4
_MIN_BINS = 128
_MAX_BINS = 1024
# The cube has at least this many.
_MIN_CUBE_BINS = 32
# The phase is worked out for every so many spectra, and is a straight line between them.
_PHASE_STEP = 64
# One candidate's sums take at most this many bytes, on each rank and again on their way to rank 0.
FOLD_BYTES = 8 * _MAX_SUBBANDS * (2 * _MAX_BINS + FOLD_SLICES * _MIN_BINS)


@dataclass(frozen=True)
class Measured:
    """A candidate, and the series that it was measured in.

    Attributes:
        dm: that of the series.
        duration: its seconds.
        clock: from seconds in the raw data to those in the series.
    """

    row: Candidate
    dm: float
    duration: float
    clock: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class SubbandFold:
    """One candidate's sums of counts, and how many spectra went into each. Subbands rise in frequency.

    Attributes:
        profiles, profile_counts: by (fine bin of phase, subband), and by fine bin.
        cube, cube_counts: by (slice of time, bin, subband), and by (slice, bin).
    """

    profiles: np.ndarray
    profile_counts: np.ndarray
    cube: np.ndarray
    cube_counts: np.ndarray


def folded_subbands(band: Band) -> list[np.ndarray]:
    """The channels of each subband that is folded."""
    return np.array_split(np.argsort(band.raw.megahertz), min(_MAX_SUBBANDS, band.raw.megahertz.size))


def applied_delays(band: Band, dm: float) -> np.ndarray:
    """The seconds by which each channel was moved for a fold at this DM."""
    dt = band.raw.observation.dt
    return np.rint(dm * Dispersion(band.raw).delays / dt) * dt


def _power_of_two(least: float) -> int:
    return 1 << (int(np.ceil(least)) - 1).bit_length()


class _Folder:
    """Adds up one candidate's sums."""

    def __init__(self, signal: Measured, band: Band, subbands: int) -> None:
        self._signal = signal
        self._motion = motion_of(signal.row)
        self._dt = band.raw.observation.dt
        fine = int(np.clip(_power_of_two(_BINS_A_HARMONIC * signal.row.numharm), _MIN_BINS, _MAX_BINS))
        coarse = max(_power_of_two(bins_for(signal.row, band.observation)), _MIN_CUBE_BINS)
        shapes = (fine, subbands), (fine,), (FOLD_SLICES, coarse, subbands), (FOLD_SLICES, coarse)
        self.fold = SubbandFold(*(np.zeros(shape, np.int64) for shape in shapes))
        self._sums = np.zeros((fine, subbands), np.int64)
        self._counts = np.zeros(fine, np.int64)

    def add(self, subbands: np.ndarray, start: int, stop: int) -> None:
        """Fold the spectra in a range, which starts at the first column of the subbands."""
        signal, bins = self._signal, self._counts.size
        knots = np.arange(start // _PHASE_STEP, stop // _PHASE_STEP + 2) * _PHASE_STEP
        turns = self._motion.turns(signal.clock(knots * self._dt) / signal.duration)
        within = np.diff(turns)[:, None] * (np.arange(_PHASE_STEP) * (bins / _PHASE_STEP))
        places = (within + (turns[:-1, None] % 1 + 1) * bins).ravel()[start - knots[0] : stop - knots[0]]
        _fold_subbands(subbands, places.astype(np.int32) & bins - 1, self._sums, self._counts)

    def end_slice(self, number: int) -> None:
        """Move what has been added into one slice of time."""
        fold = self.fold
        for own, profile, cube in (
            (self._sums, fold.profiles, fold.cube),
            (self._counts, fold.profile_counts, fold.cube_counts),
        ):
            profile += own
            cube[number] = own.reshape(cube.shape[1], -1, *own.shape[1:]).sum(axis=1)
            own[:] = 0


def fold_signals(ranks: Ranks, band: Band, signals: Sequence[Measured]) -> list[SubbandFold]:
    """The fold of each signal, on rank 0. Each rank folds its own slab of time. Collective."""
    if not signals:
        return []
    members = folded_subbands(band)
    count = band.raw.observation.n_samples
    start, stop = slab_bounds(band.raw, ranks.size)[ranks.rank : ranks.rank + 2].tolist()
    groups = group_trials(band.raw, Trials.exact([signal.dm for signal in signals], [1] * len(signals)))
    folders = [_Folder(signal, band, len(members)) for signal in signals]
    with ranks.together():
        subbands = Subbands(band, groups, members)
        edges = np.clip(np.arange(FOLD_SLICES + 1) * count // FOLD_SLICES, start, stop).tolist()
        for part, (low, high) in enumerate(pairwise(edges)):
            for first in range(low, high, STEP):
                end = min(first + STEP, high)
                subbands.move_to(first)
                for number, folder in enumerate(folders):
                    subbands.make(number, end - first)
                    folder.add(subbands.rows, first, end)
            for folder in folders if low < high else ():
                folder.end_slice(part)
    totals = [folder.fold for folder in folders]
    for rank, folds in enumerate(ranks.collect(totals)):
        for total, fold in zip(totals, folds, strict=True) if rank else ():
            for name, sums in vars(fold).items():
                getattr(total, name)[...] += sums
    return totals if ranks.is_root else []


def pictures_of(fold: SubbandFold, band: Band, variance: float) -> dict[str, np.ndarray]:
    """A candidate's `fold` and `cube`. `variance` is that of one spectrum's sum, in counts."""
    counts = fold.cube_counts.astype(float)
    table = fold_table(fold.cube.sum(axis=2) * band.unit, counts, variance * band.unit**2 * counts.sum(axis=0))
    means = fold.cube * band.unit / np.maximum(counts, 1)[:, :, None]
    return {"fold": table, "cube": means.transpose(0, 2, 1).astype(np.float16)}
