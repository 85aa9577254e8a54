"""Take one signal out of the spectrum, so that it becomes one row. Start reading this folder here.

`seeds.py` does that for each bright signal before the search, and `queue.py` for each of the search's detections.
"""

import copy

from parfourier.candidates.blends import refit, refit_neighbours
from parfourier.candidates.catalogue import Catalogue
from parfourier.candidates.crowds import Crowd
from parfourier.candidates.excess import account_for_excess, find_excess
from parfourier.candidates.fundamental import choose_alias, settle_on_fundamental
from parfourier.candidates.labels import is_mains
from parfourier.candidates.measure import Measurer
from parfourier.candidates.orbit_finding import find_orbit, may_have_orbit
from parfourier.candidates.signal import FittedSignal
from parfourier.candidates.significance import measured_rarity, orbit_trials
from parfourier.fitting.thresholds import (
    LOG_UNLIKELY,
    MAX_BLENDED_BINS,
    MAX_STEPS,
    MIN_POWER_AT_KNOWN_FREQUENCY,
    MIN_RESOLVED_BINS,
)
from parfourier.fourier.orbit import Motion
from parfourier.fourier.track import Box, separation
from parfourier.searching.null import CERTAIN, NullModel


class Extractor:
    """Finds the separate signals in one spectrum. For rank 0, within `Access.root_only`.

    Args:
        boxes, axes: what each stage of the search covers, and which of r, z and w it fits.
    """

    def __init__(self, measurer: Measurer, null: NullModel, boxes: tuple[Box, ...], axes: tuple[int, ...]) -> None:
        self.measurer, self.catalogue, self._null, self._boxes = measurer, Catalogue(measurer, axes), null, boxes
        self._failed_orbits = 0

    @property
    def widest(self) -> Box:
        """What the first stage covers."""
        return self._boxes[0]

    def covers(self, signal: FittedSignal) -> bool:
        """Whether the ordinary search could have found a signal."""
        return not signal.orbit and self.widest.holds(signal.track, slack=1)

    def extract(
        self, signal: FittedSignal, least: float, detected: float | None = None, is_in_doubt: bool = False
    ) -> FittedSignal | None:
        """Take a signal out of the spectrum, and return it, or the one that it turns out to belong to.

        It is put back unless its rarity reaches `least`. `detected` is the rarity that the search gave it, if any.
        """
        catalogue, start, zmax = self.catalogue, signal.track, self.widest.high.z
        if self.measurer.noise.window.has_aliases and not (signal.is_zapped or signal.orbit):
            choose_alias(signal, self.measurer, zmax)
        settle_on_fundamental(signal, self.measurer)
        if not signal.track.is_possible:
            catalogue.drop(signal)
            return None
        if self._adopt_orbit(signal):
            detected = None
        if (owner := catalogue.add(signal)) is not signal:
            return owner
        if signal.orbit:
            self._clear_sweep(signal, least)
            account_for_excess(signal, self.measurer, find_excess(signal, self.measurer))
            neighbours = []
        else:
            refit_neighbours(signal, catalogue)
            neighbours = Crowd(signal, catalogue, zmax).separate(look_closely=detected is not None)
            is_in_doubt |= separation(start, signal.track) > MIN_RESOLVED_BINS

        is_in_doubt |= bool(signal.local_noise or neighbours)
        self._record(signal, self._final_rarity(signal, detected, is_in_doubt), least)
        for neighbour in neighbours:
            if neighbour in catalogue.signals:
                self._record(neighbour, self._measured_rarity(neighbour), least)
        if signal.rarity < least and not signal.is_zapped:
            catalogue.drop(signal)
            catalogue.changed.remove(signal)
            return None
        return signal

    def _adopt_orbit(self, signal: FittedSignal) -> bool:
        """Fit an orbit to a bright signal that its track does not follow, and say whether one did."""
        measurer, observation, row = self.measurer, self.measurer.observation, signal.strongest - 1
        # A star's modes wander for reasons of their own, and so does the mains. Real data can have many such lines.
        if observation.kind == "lightcurve" or signal.is_zapped or self._failed_orbits >= MAX_STEPS:
            return False
        if is_mains(signal.track.r / observation.duration, 0, measurer.noise):
            return False
        excess = find_excess(signal, measurer)
        if not may_have_orbit(signal, excess, measurer):
            return False
        motion = find_orbit(signal, max(excess.below[row] + excess.above[row], signal.bump), measurer)
        if motion is None or not self._suits_harmonics(signal, motion):
            self._failed_orbits += 1
            return False
        measurer.restore(signal)
        signal.move_to(motion)
        settle_on_fundamental(signal, measurer)
        return True

    def _suits_harmonics(self, signal: FittedSignal, motion: Motion) -> bool:
        """Whether an orbit that was fitted to one line makes the whole pulse stronger."""
        trial = copy.copy(signal)
        trial.move_to(motion)
        self.measurer.fit(trial, climb=False)
        return bool(trial.fit.powers.sum() > signal.fit.powers.sum())

    def _clear_sweep(self, binary: FittedSignal, least: float) -> None:
        """Signals that were found earlier where a binary sweeps may have been only pieces of it."""
        measurer, (r, _, _), reach = self.measurer, binary.track, binary.motion.sweep + MAX_BLENDED_BINS

        def is_inside(other: FittedSignal) -> bool:
            line = other.strongest * other.track.r
            number = max(round(line / r), 1)
            return number <= binary.count and abs(line - number * r) < number * reach

        inside = [other for other in self.catalogue.signals if other is not binary and is_inside(other)]
        for other in inside:
            measurer.restore(other)
        if inside:
            measurer.settle(binary)
        for other in inside:
            measurer.fit(other, climb=False)
            if other.is_zapped or (
                self._measured_rarity(other) >= least and other.fit.powers.max() > MIN_POWER_AT_KNOWN_FREQUENCY
            ):
                measurer.settle(other)
                account_for_excess(other, measurer, find_excess(other, measurer))
                binary.is_stale = True
            else:
                binary.relatives += other.relatives
                self.catalogue.drop(other)

    def polish(self) -> None:
        """Refit the signals that later ones have been subtracted from under."""
        for signal in self.catalogue.signals:
            if signal.is_stale:
                refit(signal, self.catalogue)
                if signal.rarity > CERTAIN:
                    signal.rarity = max(self._measured_rarity(signal), signal.rarity)

    def _measured_rarity(self, signal: FittedSignal) -> float:
        return measured_rarity(signal.fit, self._null, self._boxes) - (
            orbit_trials(signal.orbit) if signal.orbit else 0
        )

    def _final_rarity(self, signal: FittedSignal, detected: float | None, is_in_doubt: bool) -> float:
        """Near the threshold the search's own rarity stands, since that is what the null model counts.

        A bright signal is scored afresh, and one that is in doubt must stand up when it is measured.
        """
        measured = self._measured_rarity(signal)
        if detected is None or measured > CERTAIN:
            return measured
        has_faded = not signal.orbit and measured < (detected + LOG_UNLIKELY) / 2
        return min(detected, measured + 1) if is_in_doubt or has_faded else detected

    def _record(self, signal: FittedSignal, rarity: float, least: float) -> None:
        """Note a signal's rarity. If that reaches `least`, it is sure enough to take over its harmonics."""
        signal.rarity = max(signal.rarity, rarity)
        self.catalogue.changed.append(signal)
        if signal.rarity >= least:
            self.catalogue.absorb_harmonics(signal)
