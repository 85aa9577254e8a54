"""Fold the subbands of all the candidates, each at its own DM and on its own track, in one pass over the data."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from parfourier.candidates.evolution import motion_of
from parfourier.channels.band import Band
from parfourier.channels.dedispersion import STEP_SPECTRA, Subbands, group_trials, slab_bounds
from parfourier.channels.plan import Dispersion, Trials
from parfourier.folding.folds import fold_table, phase_bins_for
from parfourier.native import Kernel
from parfourier.parallel import Ranks
from parfourier.results import FOLD_SLICES, Candidate

_fold_subbands = Kernel("channels.kernels.sums", "fold_subbands")

# The most subbands that a candidate is folded in.
_MAX_SUBBANDS = 32
# The fine bins of a profile for each harmonic of the pulse.
_BINS_PER_HARMONIC = 4
# The fewest fine bins in a profile.
_MIN_PROFILE_BINS = 128
# The most fine bins in a profile.
_MAX_PROFILE_BINS = 1024
# The fewest bins of phase in the cube.
_MIN_CUBE_BINS = 32
# The phase is worked out at knots this far apart, and is a straight line between them.
_KNOT_SPECTRA = 64
# The most memory that one candidate's 64-bit sums take: two sets of fine profiles, and the cube.
MAX_FOLD_BYTES = 8 * _MAX_SUBBANDS * (2 * _MAX_PROFILE_BINS + FOLD_SLICES * _MIN_PROFILE_BINS)


@dataclass(frozen=True)
class Measured:
    """A candidate, and the series that it was measured in.

    Attributes:
        dm: the DM of the series.
        duration: the seconds in the series.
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

    def add(self, other: "SubbandFold") -> None:
        """Add the fold of some other spectra to this one, in place."""
        self.profiles[...] += other.profiles
        self.profile_counts[...] += other.profile_counts
        self.cube[...] += other.cube
        self.cube_counts[...] += other.cube_counts


def folded_subbands(band: Band) -> list[np.ndarray]:
    """The channels of each subband that is folded."""
    return np.array_split(np.argsort(band.raw.megahertz), min(_MAX_SUBBANDS, band.raw.megahertz.size))


def applied_delays(band: Band, dm: float) -> np.ndarray:
    """The seconds by which each channel was moved for a fold at this DM."""
    dt = band.raw.observation.dt
    return np.rint(dm * Dispersion(band.raw).delays / dt) * dt


def _next_power_of_two(value: float) -> int:
    """The lowest power of two that is not below a value."""
    return 1 << (math.ceil(value) - 1).bit_length()


class _Folder:
    """Adds up one candidate's `fold`, one slice of time after another."""

    def __init__(self, signal: Measured, band: Band, subband_count: int) -> None:
        self._signal = signal
        self._motion = motion_of(signal.row)
        self._dt = band.raw.observation.dt
        wanted_bins = _next_power_of_two(_BINS_PER_HARMONIC * signal.row.numharm)
        fine_bins = int(np.clip(wanted_bins, _MIN_PROFILE_BINS, _MAX_PROFILE_BINS))
        cube_bins = max(_next_power_of_two(phase_bins_for(signal.row, band.observation)), _MIN_CUBE_BINS)
        self.fold = SubbandFold(
            profiles=np.zeros((fine_bins, subband_count), np.int64),
            profile_counts=np.zeros(fine_bins, np.int64),
            cube=np.zeros((FOLD_SLICES, cube_bins, subband_count), np.int64),
            cube_counts=np.zeros((FOLD_SLICES, cube_bins), np.int64),
        )
        self._slice_sums = np.zeros((fine_bins, subband_count), np.int64)
        self._slice_counts = np.zeros(fine_bins, np.int64)

    def _bins_of(self, start: int, stop: int) -> np.ndarray:
        """The fine bin of phase of each spectrum in a range."""
        signal = self._signal
        bin_count = self._slice_counts.size
        knots = np.arange(start // _KNOT_SPECTRA, stop // _KNOT_SPECTRA + 2) * _KNOT_SPECTRA
        turns = self._motion.turns(signal.clock(knots * self._dt) / signal.duration)
        # By (knot, spectrum after it), in bins. The added turn keeps them positive, so that the cast rounds them down.
        at_knots = (turns[:-1, None] % 1 + 1) * bin_count
        since_knots = np.diff(turns)[:, None] * (np.arange(_KNOT_SPECTRA) * (bin_count / _KNOT_SPECTRA))
        phases = (since_knots + at_knots).ravel()[start - knots[0] : stop - knots[0]]
        return phases.astype(np.int32) & (bin_count - 1)

    def add(self, subbands: np.ndarray, start: int, stop: int) -> None:
        """Fold the spectra in a range, which starts at the first column of the subbands."""
        _fold_subbands(subbands, self._bins_of(start, stop), self._slice_sums, self._slice_counts)

    def end_slice(self, number: int) -> None:
        """Move what has been added into the profiles, and into one slice of the cube."""
        fold = self.fold
        _, cube_bins, subband_count = fold.cube.shape
        fold.profiles[...] += self._slice_sums
        fold.profile_counts[...] += self._slice_counts
        fold.cube[number] = self._slice_sums.reshape(cube_bins, -1, subband_count).sum(axis=1)
        fold.cube_counts[number] = self._slice_counts.reshape(cube_bins, -1).sum(axis=1)
        self._slice_sums[:] = 0
        self._slice_counts[:] = 0


def _fold_slice(subbands: Subbands, folders: list[_Folder], number: int, start: int, stop: int) -> None:
    """Fold the spectra in a range, which lies in slice `number`. Each folder has its own group of the subbands."""
    for first in range(start, stop, STEP_SPECTRA):
        end = min(first + STEP_SPECTRA, stop)
        subbands.move_to(first)
        for group_number, folder in enumerate(folders):
            subbands.make(group_number, end - first)
            folder.add(subbands.rows, first, end)
    for folder in folders:
        folder.end_slice(number)


def fold_signals(ranks: Ranks, band: Band, signals: Sequence[Measured]) -> list[SubbandFold]:
    """The fold of each signal, on rank 0. Each rank folds its own slab of time. Collective."""
    if not signals:
        return []
    subband_channels = folded_subbands(band)
    slab_start, slab_stop = slab_bounds(band.raw, ranks.size)[ranks.rank : ranks.rank + 2].tolist()
    slice_edges = np.arange(FOLD_SLICES + 1) * band.raw.observation.n_samples // FOLD_SLICES
    edges_in_slab = np.clip(slice_edges, slab_start, slab_stop).tolist()
    groups = group_trials(band.raw, Trials.exact([signal.dm for signal in signals], [1] * len(signals)))
    folders = [_Folder(signal, band, len(subband_channels)) for signal in signals]
    with ranks.together():
        subbands = Subbands(band, groups, subband_channels)
        for number, (start, stop) in enumerate(pairwise(edges_in_slab)):
            if start < stop:
                _fold_slice(subbands, folders, number, start, stop)
    totals = [folder.fold for folder in folders]
    for rank, folds in enumerate(ranks.collect(totals)):
        # Rank 0's own folds are the totals.
        if rank > 0:
            for total, fold in zip(totals, folds, strict=True):
                total.add(fold)
    return totals if ranks.is_root else []


def pictures_of(fold: SubbandFold, band: Band, variance: float) -> tuple[np.ndarray, np.ndarray]:
    """A candidate's `fold` and `cube`. `variance` is that of one spectrum's sum, in counts."""
    counts = fold.cube_counts.astype(float)
    band_sums = fold.cube.sum(axis=2) * band.unit
    bin_variances = variance * band.unit**2 * counts.sum(axis=0)
    means = fold.cube * band.unit / np.maximum(counts, 1)[:, :, None]
    return fold_table(band_sums, counts, bin_variances), means.transpose(0, 2, 1).astype(np.float16)
