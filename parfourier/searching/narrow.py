"""Set up and call a coherent stage, whose inner loops are in kernels/folds.py.

A group is the eight harmonics that share a vector.
"""

import math
from typing import NamedTuple

import numpy as np

from parfourier.fourier.statistics import discounted
from parfourier.fourier.window import Window
from parfourier.native import Kernel, aligned_empty
from parfourier.native.lane_plans import LanePlans, plan_lanes
from parfourier.searching.detections import Detections
from parfourier.searching.kernels.constants import FFT_PADDING_POINTS, FLOAT_LANES, TRIALS_PER_FOLD
from parfourier.searching.narrow_plan import NarrowStage, narrow_template
from parfourier.searching.null import DEFAULT_SIGNIFICANCE, NullModel, gap_inflation
from parfourier.searching.phases import R_PER_W, bending_for, sample_phases
from parfourier.searching.screening import Bank, Screener
from parfourier.spectrum.levels import EXACT_LEVEL_BINS
from parfourier.spectrum.whitening import WhiteSpectrum

_fold_tile = Kernel("searching.kernels.folds", "fold_tile")
_confirm = Kernel("searching.kernels.folds", "confirm")
# A trial survives if it has this share of the S/N of a detection at sigma 2. Less would find more, and take longer.
_MIN_SURVIVING_SNR_SHARE = 0.62
# A harmonic counts for at most this amplitude, plus twice its share of the pulse. Any more is another signal's line.
_MAX_NOISE_AMPLITUDE = 3.0
# The most detections that a section keeps. A bright pulsar gives one at every simple ratio of its frequency.
_MAX_DETECTIONS = 40
# Detections whose r are closer than this are one peak.
_MIN_SEPARATION_BINS = 1
# The most survivors that a tile keeps, which bounds what interference can cost.
_MAX_TILE_SURVIVORS = 1 << 14
# The survivors that are confirmed at once. Each needs room for all its harmonics.
_CONFIRMED_AT_ONCE = 256
# The slices of time in which the window is sampled, for the data's mean time.
_WINDOW_SLICES = 1024


class _Grid(NamedTuple):
    """A stage as the kernel takes it.

    Attributes:
        step: the fundamental's bins from one trial to the next.
        middle: the data's mean time, as a fraction of the span.
        threshold: the S/N that a survivor needs.
        trials: the trial frequencies in a tile.
        numbers: the harmonic numbers 1, 2, 3, ... as floats.
        drifts: rows of the fundamental's (z, w).
        plans: the number of each group's FFT.
        margins: the bins that each group reads before its first trial.
        first_points: where each group starts in the buffers.
        phases: `sample_phases` for each FFT.
        ones: for each FFT, a template that changes nothing.
        delays: for each FFT, the factor of each half bin that undoes the FFT's scale and its half sample of delay.
        to_middle: the factor of each half bin that refers its phase to the `middle`.
        weights: the pulse, as the template of the last FFT.
    """

    fill: float
    step: float
    middle: float
    threshold: float
    trials: int
    numbers: np.ndarray
    drifts: np.ndarray
    plans: np.ndarray
    margins: np.ndarray
    first_points: np.ndarray
    phases: np.ndarray
    ones: np.ndarray
    delays: np.ndarray
    to_middle: np.ndarray
    weights: np.ndarray


class _Buffers(NamedTuple):
    """The working memory of `fold_tile`, since it can allocate none.

    Attributes:
        starts: the elements that are being gathered into lanes.
        half_bins: each harmonic's place in its table at the first trial.
        turns: the phase of each harmonic's first bin.
        block, work, out: an FFT's input, scratch and output.
        series: every group's stretches in the time domain.
        table: every group's amplitudes, by (half bin, harmonic).
    """

    starts: np.ndarray
    half_bins: np.ndarray
    turns: np.ndarray
    block: np.ndarray
    work: np.ndarray
    out: np.ndarray
    series: np.ndarray
    table: np.ndarray


def _group_tops(stage: NarrowStage) -> range:
    """The highest harmonic of each group."""
    return range(FLOAT_LANES, stage.harmonics + 1, FLOAT_LANES)


def _pulse_weights(harmonics: int, ffts: LanePlans) -> np.ndarray:
    """The pulse's harmonics at positive and negative frequencies, as the template of the last FFT."""
    template = narrow_template(harmonics)
    two_sided = np.concatenate([[0], template, template[-2::-1]])
    slots = ffts.slots[ffts.offsets[-2] :]
    # All the real parts, and then all the imaginary ones, which are 0.
    weights = np.zeros((2, 2 * harmonics), np.float32)
    weights[0, slots] = two_sided / math.sqrt(2)
    return weights.ravel()


def _make_grid(stage: NarrowStage, window: Window, threshold: float, stretches: list[int], ffts: LanePlans) -> _Grid:
    """The stage for the kernel, where `stretches` has the bins that each group reads."""
    lengths = ffts.lengths.tolist()
    centres, shares = window.slices(_WINDOW_SLICES)
    middle = float(np.dot(centres, shares)) * stage.fill
    ones = [np.repeat(np.array([1, 0], np.float32), length) for length in lengths]
    delays = [np.exp(-0.5j * np.pi * np.arange(2 * length) / length) / length for length in lengths]
    return _Grid(
        fill=stage.fill,
        step=stage.r_step / stage.fill,
        middle=middle,
        threshold=threshold,
        trials=stage.tile_trials,
        numbers=np.arange(1, stage.harmonics + 1, dtype=np.float32),
        drifts=stage.drifts,
        plans=np.array([lengths.index(stretch) for stretch in stretches]),
        margins=np.array([stage.margin_bins(top) for top in _group_tops(stage)]),
        first_points=np.cumsum([0, *stretches]),
        phases=sample_phases(lengths, stage.fill),
        ones=np.concatenate(ones),
        delays=np.concatenate(delays).astype(np.complex64),
        to_middle=np.exp(1j * np.pi * middle * np.arange(2 * max(lengths))).astype(np.complex64),
        weights=_pulse_weights(stage.harmonics, ffts),
    )


def _make_buffers(harmonics: int, longest_fft: int, total_points: int) -> _Buffers:
    """Working memory for groups whose stretches have `total_points` between them."""
    fft_shape = (longest_fft + FFT_PADDING_POINTS, 2, FLOAT_LANES)
    block = aligned_empty(fft_shape, np.float32)
    # Points that are given no weight must still be finite.
    block[:] = 0
    return _Buffers(
        starts=np.empty(TRIALS_PER_FOLD, np.int64),
        half_bins=np.empty(harmonics),
        turns=np.empty(harmonics, np.float32),
        block=block,
        work=aligned_empty(fft_shape, np.float32),
        out=aligned_empty(fft_shape, np.float32),
        series=aligned_empty((total_points, 2, FLOAT_LANES), np.float32),
        # Elements are gathered in pairs, so there is one to spare.
        table=np.zeros(2 * FLOAT_LANES * total_points + 1, np.complex64),
    )


def _climbing_bank(stage: NarrowStage, screener: Screener, window: Window, numbers: np.ndarray) -> Bank:
    """The screener's bank, with this stage's pulse as its one template and this stage's bounds."""
    harmonics = stage.harmonics
    profiles = np.zeros((1, harmonics + 1, harmonics), np.float32)
    profiles[0, harmonics] = narrow_template(harmonics)
    # The kernel climbs as in the last stage of `boxes`. That is made the stage that sums half as many harmonics, whose
    # climb may go further, since this grid is coarser.
    boxes = np.repeat(np.array(stage.box).T[None], harmonics.bit_length() - 1, axis=0)
    bending = bending_for(window, stage.box, stage.fill, screener.slices)
    return screener.bank._replace(
        boxes=boxes,
        numbers=numbers,
        profiles=profiles,
        slice_turns=bending.slice_turns,
        to_track=bending.to_track,
        start_turns=bending.start_turns,
    )


class NarrowSearcher:
    """One coherent stage, whose detections are in the null model's `zone`.

    A detection stands as one harmonic that has all of the match's S/N.
    """

    def __init__(
        self,
        stage: NarrowStage,
        zone: int,
        screener: Screener,
        window: Window,
        null: NullModel,
        min_significance: float,
    ) -> None:
        self._stage = stage
        self._zone = zone
        self._screener = screener
        self._window = window
        self._min_snr = null.snr_for(zone, 0, min_significance)
        self._template = narrow_template(stage.harmonics)

        stretches = [stage.stretch_bins(top) for top in _group_tops(stage)]
        # The last FFT is the one that makes a profile from the harmonics.
        lengths = [*sorted(set(stretches)), 2 * stage.harmonics]
        self._ffts = plan_lanes(lengths, fixed_point=False)
        threshold = _MIN_SURVIVING_SNR_SHARE * null.snr_for(zone, 0, DEFAULT_SIGNIFICANCE)
        self._grid = _make_grid(stage, window, threshold, stretches, self._ffts)
        self._fold_buffers = _make_buffers(stage.harmonics, max(lengths), sum(stretches))
        # Each vector of trials gives at most one survivor.
        max_survivors = min(stage.tile_trials // FLOAT_LANES * len(stage.drifts), _MAX_TILE_SURVIVORS)
        self._survivors = np.empty((max_survivors, 4))

        self._bank = _climbing_bank(stage, screener, window, self._grid.numbers)
        self._climb_buffers = screener.new_buffers(stage.harmonics)
        self._slice_shares = window.shares(np.arange(screener.slices + 1) / (screener.slices * stage.fill))

    def search(
        self, spectrum: np.ndarray, origins: np.ndarray, tiles: range, white: WhiteSpectrum, harmonics: int
    ) -> Detections:
        """The detections in some tiles, with room for this many `harmonics`."""
        self._climb_buffers.origins[:] = origins
        if self._stage.sign < 0:
            spectrum = -spectrum
        survivors = np.concatenate([self.survivors_of(spectrum, origins, tile) for tile in tiles])
        batches = np.split(survivors, range(_CONFIRMED_AT_ONCE, len(survivors), _CONFIRMED_AT_ONCE))
        peaks = np.concatenate([self._confirmed_peaks(spectrum, batch, white) for batch in batches])
        peaks = self._best_distinct(peaks)

        count = len(peaks)
        amplitudes = np.zeros((count, harmonics), np.complex64)
        amplitudes[:, 0] = peaks[:, 0] / math.sqrt(2)
        return Detections(
            zones=np.full(count, self._zone),
            templates=np.zeros(count, int),
            counts=np.ones(count, int),
            tracks=peaks[:, 1:].copy(),
            amplitudes=amplitudes,
            levels=np.ones(amplitudes.shape),
            # The levels' own errors have been allowed for already.
            level_bins=np.full(amplitudes.shape, EXACT_LEVEL_BINS),
        )

    def survivors_of(self, spectrum: np.ndarray, origins: np.ndarray, tile: int) -> np.ndarray:
        """A tile's best trials, as rows of (r, z, w, phase in turns)."""
        first_r = self._stage.start_of(tile)
        count = _fold_tile(self._grid, self._ffts, self._fold_buffers, spectrum, origins, first_r, self._survivors)
        return self._survivors[:count].copy()

    def climb(self, spectrum: np.ndarray, survivors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The survivors that climb high enough, as the rows that `confirm` writes and as their amplitudes."""
        found = np.empty((len(survivors), 7))
        amplitudes = np.empty((len(survivors), self._stage.harmonics), np.complex64)
        count = _confirm(
            self._bank,
            self._screener.ffts,
            self._climb_buffers,
            spectrum,
            self._slice_shares,
            self._min_snr,
            survivors,
            found,
            amplitudes,
        )
        return found[:count], amplitudes[:count]

    def _confirmed_peaks(self, spectrum: np.ndarray, survivors: np.ndarray, white: WhiteSpectrum) -> np.ndarray:
        """Rows of (S/N, r, z, w) for the peaks that survivors climb to. Other lines and bursts add nothing to S/N."""
        found, amplitudes = self.climb(spectrum, survivors)
        if not len(found):
            return np.zeros((0, 4))
        template = self._template
        kernel_r, z, w, burst_snrs = found[:, 3:].T
        r = kernel_r + R_PER_W * w
        bins = np.rint(np.outer(r, self._grid.numbers) / self._stage.fill).astype(int)
        level_bins = white.levels_at(bins.ravel()).bins_behind.reshape(bins.shape)
        in_phase = discounted(amplitudes, level_bins).real

        cautious_matches = np.minimum(in_phase, _MAX_NOISE_AMPLITUDE) @ template
        ceilings = _MAX_NOISE_AMPLITUDE + 2 * np.outer(cautious_matches, template)
        snrs = math.sqrt(2) * np.minimum(in_phase, ceilings) @ template
        snrs = (snrs - burst_snrs) / gap_inflation(self._window, template[None], r)
        return np.column_stack([snrs, r, z, w])

    def _best_distinct(self, peaks: np.ndarray) -> np.ndarray:
        """Of rows of (S/N, r, z, w), the best that are high enough and lie beside no higher one."""
        peaks = peaks[np.argsort(-peaks[:, 0], kind="stable")]
        snrs = peaks[:, 0]
        r = peaks[:, 1]
        kept: list[int] = []
        for row in np.flatnonzero(snrs > self._min_snr).tolist():
            if len(kept) == _MAX_DETECTIONS:
                break
            if not np.any(np.abs(r[kept] - r[row]) < _MIN_SEPARATION_BINS):
                kept.append(row)
        return peaks[kept]
