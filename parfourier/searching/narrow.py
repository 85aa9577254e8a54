"""Set up and call a coherent stage, whose inner loops are in kernels/folds.py."""

import math
from typing import NamedTuple

import numpy as np

from parfourier.fourier.statistics import discounted
from parfourier.fourier.window import Window
from parfourier.native import Kernel, aligned_empty
from parfourier.native.lane_plans import plan_lanes
from parfourier.searching.detections import Detections
from parfourier.searching.narrow_plan import NarrowStage, narrow_template
from parfourier.searching.null import NullModel, gap_inflation
from parfourier.searching.scan import R_PER_W, kernel_phases
from parfourier.searching.screening import Screener, bending_basis
from parfourier.spectrum.whitening import WhiteSpectrum

_fold_tile, _confirm = Kernel("searching.kernels.folds", "fold_tile"), Kernel("searching.kernels.folds", "confirm")
# A trial survives at this fraction of the S/N of a detection of the second number's significance, which is sigma 2.
_SURVIVING, _USUAL_SIGNIFICANCE = 0.62, 3.8
# A harmonic counts for at most this amplitude, plus twice its share of the pulse. Any more is another signal's line.
_NOISE_AMPLITUDE = 3.0
# A section keeps so many detections. A bright pulsar gives one at every simple ratio of its frequency.
_MOST_KEPT = 40
# Each survivor needs room for all its harmonics.
_CONFIRMED_AT_ONCE = 256


class _Stage(NamedTuple):
    """A stage as the kernel takes it. A group is eight harmonics.

    Attributes:
        step: the bins from one trial to the next.
        middle: the data's mean time, as a fraction of the span.
        numbers: 1, 2, 3, ... as floats.
        plans, margins, firsts: each group's FFT, its bins before its first trial, and its first point in the buffers.
        phases, ones, delays: for each FFT, `kernel_phases`, a template that changes nothing, and the factor of each
            half bin that undoes the FFT's scale and its half sample of delay.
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
    firsts: np.ndarray
    phases: np.ndarray
    ones: np.ndarray
    delays: np.ndarray
    to_middle: np.ndarray
    weights: np.ndarray


class _Space(NamedTuple):
    """The kernel's working memory.

    Attributes:
        starts: the elements that are being gathered into lanes.
        half_bins, turns: each harmonic's place in its table at the first trial, and the phase of its first bin.
        block, work, out: an FFT's input, scratch and output.
        series, table: every group's stretches in the time domain, and its amplitudes by (half bin, harmonic).
    """

    starts: np.ndarray
    half_bins: np.ndarray
    turns: np.ndarray
    block: np.ndarray
    work: np.ndarray
    out: np.ndarray
    series: np.ndarray
    table: np.ndarray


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
        self._stage, self._zone, self._screener, self._window = stage, zone, screener, window
        self._floor, count, fill = null.snr_for(zone, 0, min_significance), stage.harmonics, stage.fill
        self._template, tops = narrow_template(count), range(8, count + 1, 8)
        stretches = [stage.stretch(top) for top in tops]
        lengths = [*sorted(set(stretches)), 2 * count]
        self._plans = plans = plan_lanes(lengths, fixed_point=False)
        middle, firsts = float(np.dot(*window.slices(1024))) * fill, np.cumsum([0, *stretches])
        weights = np.zeros((2, 2 * count), np.float32)
        weights[0, plans.slots[plans.offsets[-2] :]] = np.concatenate(
            [[0], self._template, self._template[-2::-1]]
        ) / math.sqrt(2)
        numbers = np.arange(1, count + 1, dtype=np.float32)
        self._grid = _Stage(
            fill=fill,
            step=stage.step / fill,
            middle=middle,
            threshold=_SURVIVING * null.snr_for(zone, 0, _USUAL_SIGNIFICANCE),
            trials=stage.tile_trials,
            numbers=numbers,
            drifts=stage.drifts,
            plans=np.array([lengths.index(stretch) for stretch in stretches]),
            margins=np.array([stage.margin(top) for top in tops]),
            firsts=firsts,
            phases=kernel_phases(np.concatenate([(np.arange(own) + 0.5) / own for own in lengths]), fill).T.copy(),
            ones=np.concatenate([np.repeat(np.array([1, 0], np.float32), own) for own in lengths]),
            delays=np.concatenate([np.exp(-0.5j * np.pi * np.arange(2 * own) / own) / own for own in lengths]).astype(
                "c8"
            ),
            to_middle=np.exp(1j * np.pi * middle * np.arange(2 * max(lengths))).astype("c8"),
            weights=weights.ravel(),
        )
        block, work, out = (aligned_empty((max(lengths) + 8, 2, 8), np.float32) for _ in range(3))
        # Points that are given no weight must still be finite.
        block[:] = 0
        series, table = (
            aligned_empty((int(firsts[-1]), 2, 8), np.float32),
            np.zeros(16 * int(firsts[-1]) + 1, np.complex64),
        )
        self._space = _Space(
            np.empty(16, np.int64), np.empty(count), np.empty(count, np.float32), block, work, out, series, table
        )
        self._survivors = np.empty((min(stage.tile_trials // 8 * len(stage.drifts), 1 << 14), 4))

        slices, profiles = len(screener.bank.basis), np.zeros((1, count + 1, count), np.float32)
        profiles[0, count] = self._template
        basis, to_track, lead = bending_basis(window, stage.box, fill, slices)
        # A climb may go as far as it does for half as many harmonics, since this grid is coarser.
        boxes = np.repeat(np.array(stage.box).T[None], count.bit_length() - 1, axis=0)
        self._bank = screener.bank._replace(
            boxes=boxes, numbers=numbers, profiles=profiles, basis=basis, to_track=to_track, lead=lead
        )
        self._buffers, self._shares = (
            screener.new_buffers(count),
            window.shares(np.arange(slices + 1) / (slices * fill)),
        )

    def survivors_of(self, spectrum: np.ndarray, origins: np.ndarray, tile: int) -> np.ndarray:
        """A tile's best trials, as `fold_tile` writes them."""
        first_r = self._stage.start_of(tile)
        count = _fold_tile(self._grid, self._plans, self._space, spectrum, origins, first_r, self._survivors)
        return self._survivors[:count].copy()

    def climb(self, spectrum: np.ndarray, survivors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows that `confirm` writes for some survivors, and their amplitudes."""
        found, amplitudes = (
            np.empty((len(survivors), 7)),
            np.empty((len(survivors), self._stage.harmonics), np.complex64),
        )
        arguments = (self._shares, self._floor, survivors, found, amplitudes)
        count = _confirm(self._bank, self._screener.plans, self._buffers, spectrum, *arguments)
        return found[:count], amplitudes[:count]

    def _confirmed(self, spectrum: np.ndarray, survivors: np.ndarray, white: WhiteSpectrum) -> np.ndarray:
        """The survivors that prove to be detections, as rows of (S/N, r, z, w)."""
        stage, template, (found, amplitudes) = self._stage, self._template, self.climb(spectrum, survivors)
        if not len(found):
            return np.zeros((0, 4))
        r, z, w, bursts = found[:, 3:].T
        r = r + R_PER_W * w
        bins = np.rint(np.outer(r, self._grid.numbers) / stage.fill).astype(int)
        amplitudes = discounted(amplitudes, white.levels_at(bins.ravel()).bins_behind.reshape(bins.shape)).real
        usual = np.minimum(amplitudes, _NOISE_AMPLITUDE) @ template
        snrs = math.sqrt(2) * np.minimum(amplitudes, _NOISE_AMPLITUDE + 2 * np.outer(usual, template)) @ template
        return np.column_stack([(snrs - bursts) / gap_inflation(self._window, template[None], r), r, z, w])

    def search(
        self, spectrum: np.ndarray, origins: np.ndarray, tiles: range, white: WhiteSpectrum, width: int
    ) -> Detections:
        """The detections in some tiles, with room for `width` harmonics."""
        self._buffers.origins[:] = origins
        spectrum = spectrum if self._stage.sign > 0 else -spectrum
        survivors = np.concatenate([self.survivors_of(spectrum, origins, tile) for tile in tiles])
        parts = np.split(survivors, range(_CONFIRMED_AT_ONCE, len(survivors), _CONFIRMED_AT_ONCE))
        found = np.concatenate([self._confirmed(spectrum, part, white) for part in parts])
        found, kept = found[np.argsort(-found[:, 0], kind="stable")], list[int]()
        for row in np.flatnonzero(found[:, 0] > self._floor).tolist():
            if len(kept) < _MOST_KEPT and not np.any(np.abs(found[kept, 1] - found[row, 1]) < 1):
                kept.append(row)
        amplitudes, ones = np.zeros((len(kept), width), np.complex64), np.ones(len(kept), int)
        amplitudes[:, 0] = found[kept, 0] / math.sqrt(2)
        levels = np.ones(amplitudes.shape)
        # The levels' own errors have been allowed for already.
        return Detections(self._zone * ones, 0 * ones, ones, found[kept, 1:], amplitudes, levels, 1e12 * levels)
