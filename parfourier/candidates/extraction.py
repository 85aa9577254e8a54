"""Decide which signals there are. Start reading this folder here.

All the signals together have one score: ln of the likelihood of the residual, less what each signal costs. A signal is
fitted and subtracted, and then takes any move that raises the score: another fundamental, a merger, a split into
several lines, a drift or an orbit. What is left beside it is its variation. It stays if noise is unlikely to give it.

`seeds.py` leads here with each bright peak before the search, and `queue.py` with each of the search's detections.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from parfourier.candidates.catalogue import Entry, Part
from parfourier.candidates.fundamental import Move, better_fundamental, highest_alias
from parfourier.candidates.measure import Measurer, harmonics_to_measure
from parfourier.candidates.motion import may_have_orbit, with_drifts, with_orbit
from parfourier.candidates.overlaps import leaks_from, varying_round
from parfourier.candidates.significance import orbit_trials, rarity_among_rivals
from parfourier.candidates.tail import with_tail_out
from parfourier.fitting.cycles import max_rarity
from parfourier.fitting.fit import Fit, Hypothesis
from parfourier.fitting.model import Model
from parfourier.fitting.splitting import Split, Splitter
from parfourier.fitting.thresholds import (
    LOG_UNLIKELY,
    MIN_POWER_AT_KNOWN_FREQUENCY,
    MIN_POWER_NEAR_LINE,
    MIN_RESOLVED_BINS,
)
from parfourier.fourier.orbit import Motion
from parfourier.fourier.track import Box, Track, separation
from parfourier.searching.null import CERTAIN, NullModel

# The most moves that a signal takes in a row. Two can undo each other, where the noise levels change with them.
_MAX_MOVES = 8
# The most times that one signal is examined, as its neighbours are found.
_MAX_EXAMINATIONS = 8
# With fewer cycles than this a drift can follow any red noise, so a signal must also stand out without one.
_MIN_CYCLES_FOR_DRIFT = 32
# Two periods that agree to this fraction line up the same few events.
_SAME_PERIOD = 1e-3
# The most lines for which an orbit is sought in vain. Real data can have any number that wander.
_MAX_FAILED_ORBITS = 50
_ORBITS_NOT_SOUGHT = (
    f"no orbit was found for {_MAX_FAILED_ORBITS} lines that wander, so none was sought for the fainter ones. "
    "Zap the interference, or give --orbit-period and --orbit-radius"
)
_NOT_SETTLED = (
    "the fits of {} crowded signals had not settled when their turns ran out, so their errors may be too small"
)


class Lead(NamedTuple):
    """A reason to look for a signal.

    Attributes:
        hypothesis: where to start.
        least: the rarity that the signal must reach to stay.
        detected: the rarity that the search gave it, if any.
        is_in_doubt: whether a subtraction has taken some of that away since.
        is_neighbour: whether it is a line that was split off another signal.
        bump_bins: the width of the rise in the noise level that led to it, if one did.
    """

    hypothesis: Hypothesis
    least: float
    detected: float | None = None
    is_in_doubt: bool = False
    is_neighbour: bool = False
    bump_bins: float = 0.0


class Extractor:
    """Finds the separate signals in one spectrum. For rank 0, within `Access.root_only`.

    Args:
        boxes, axes: what each stage of the search covers, and which of r, z and w it fits.

    Attributes:
        notices: the limits on the work that have been reached, in words for the user.
    """

    def __init__(self, measurer: Measurer, null: NullModel, boxes: tuple[Box, ...], axes: tuple[int, ...]) -> None:
        self.measurer = measurer
        self.catalogue = measurer.catalogue
        self.axes = axes
        self.widest = boxes[0]
        self.notices: list[str] = []
        self._null = null
        self._boxes = boxes
        self._clear_line_rarity = float(null.line_rarity(np.array(MIN_POWER_AT_KNOWN_FREQUENCY)))
        self._log_trials = math.log(max(null.trials[0], 1))
        self._leads: dict[int, Lead] = {}
        self._examinations: Counter[int] = Counter()
        # The signals to examine before the next lead, the last first, and those that can wait until the end.
        self._urgent: list[int] = []
        self._stale: set[int] = set()
        # What has been learnt from signals that did not repeat: the noise of their events, and their values of r.
        self._event_noise = 1.0
        self._chance_periods: list[float] = []
        self._split_off: dict[int, list[int]] = {}
        self._without_orbit: set[int] = set()

    def hypothesis_at(self, track: Track, count: int, is_zapped: bool = False) -> Hypothesis:
        """One with the search's axes, and with z too if its track has one."""
        axes = (0, 1) if track.z and 1 not in self.axes else self.axes
        return Hypothesis(Motion(track), axes, harmonics_to_measure(count), is_zapped)

    def notify(self, notice: str) -> None:
        """Tell the user once of a limit that has been reached."""
        if notice not in self.notices:
            self.notices.append(notice)

    def max_pulse_noise(self, but_for: int | None = None) -> float:
        """The most that one signal's pulses, or events such as flares, raise the noise of a sum of harmonics."""
        entries = self.catalogue.entries
        return max([self._event_noise, *(entries[key].fit.variation.pulse_noise for key in entries if key != but_for)])

    def extract(self, lead: Lead) -> int | None:
        """Follow a lead, and return the key of the signal that it has led to, if any."""
        hypothesis = lead.hypothesis
        key = self.catalogue.new_key(hypothesis.is_zapped)
        self._leads[key] = lead
        if self.measurer.noise.window.has_aliases and not (hypothesis.is_zapped or hypothesis.motion.orbit):
            hypothesis = highest_alias(key, hypothesis, self.measurer, self.widest.high.z)
        self._examine(key, hypothesis)
        self._examine_urgent()
        return self.catalogue.heir_of(key)

    def polish(self) -> None:
        """Fit again the signals that later ones have been subtracted from under."""
        while stale := sorted(key for key in self._stale if self._has_turns_left(key)):
            for key in stale:
                if key in self._stale and key in self.catalogue.entries:
                    self._examine(key, self.catalogue.entries[key].fit.hypothesis, may_move=False)
                    self._examine_urgent()

    def unsettled_notices(self) -> list[str]:
        """The notice for the signals that were still being changed by their neighbours, if there are any."""
        count = len(self._stale & self.catalogue.entries.keys())
        return [_NOT_SETTLED.format(count)] if count else []

    def _has_turns_left(self, key: int) -> bool:
        return key in self.catalogue.steady and self._examinations[key] < _MAX_EXAMINATIONS

    def _may_split(self, key: int) -> bool:
        """Not if all the lines that were last split off a signal have been put back: they would be found again."""
        lines = self._split_off.get(key)
        if lines and not any(self.catalogue.heir_of(line) not in (None, key) for line in lines):
            return False
        return self._has_turns_left(key)

    def _examine_urgent(self) -> None:
        entries = self.catalogue.entries
        while self._urgent:
            key = self._urgent.pop()
            if key in self.catalogue.steady and key not in entries:
                self._examine(key, self._leads[key].hypothesis)
            elif key in self._stale and self._has_turns_left(key):
                self._examine(key, entries[key].fit.hypothesis)

    def _examine(self, key: int, hypothesis: Hypothesis, may_move: bool = True) -> None:
        """Fit a signal, take the moves that raise the score, and judge it."""
        catalogue, measurer = self.catalogue, self.measurer
        self._examinations[key] += 1
        self._stale.discard(key)
        before = catalogue.steady[key] if key in catalogue.entries else None
        fit = measurer.settle(key, hypothesis)
        left_behind: list[float] = []
        for _ in range(_MAX_MOVES if may_move else 0):
            if not fit.track.is_possible:
                break
            move = better_fundamental(key, fit, measurer, left_behind) or self._better_account(key, fit)
            if move is None:
                break
            if isinstance(move, Split):
                self._split(key, move)
                return
            if any(abs(move.hypothesis.motion.track.r / r - 1) < _SAME_PERIOD for r in self._chance_periods):
                catalogue.remove(key)
                return
            left_behind.append(fit.track.r)
            fit = self._move(key, move)
            before = None
        if not fit.track.is_possible:
            catalogue.remove(key)
            return
        fit = measurer.settle_variation(key, with_tail_out(key, fit, measurer))
        self._judge(key, fit, before)

    def _better_account(self, key: int, fit: Fit) -> Move | Split | None:
        """What explains the excess beside a signal better than a variation does: other lines, a drift or an orbit."""
        measurer, lead = self.measurer, self._leads[key]
        if fit.motion.orbit or not fit.hypothesis.axes:
            return None
        has_excess = fit.variation.has_excess.any()
        # The scan keeps one track in each cell, so a line that it saw may have hidden another.
        may_hide_another = lead.detected is not None and fit.powers.max() > MIN_POWER_NEAR_LINE
        split = None
        if (has_excess or may_hide_another) and self._may_split(key):
            split = Splitter(measurer.fitter, fit, self.axes, self.widest.high.z).best(fit)

        wanders = fit.variation.wanders and (split is None or len(split.lines) != 1 or split.fit.variation.wanders)
        rivals = with_drifts(key, fit, measurer) if wanders else []
        is_explained = fit.variation.wanders and not (wanders and all(rival.variation.wanders for rival in rivals))
        # A star's modes wander for reasons of their own.
        is_star = measurer.observation.kind == "lightcurve"
        if not (is_explained or is_star or key in self._without_orbit) and may_have_orbit(fit, lead.bump_bins):
            rivals += self._in_orbit(key, fit)

        best = max(rivals, key=lambda rival: rival.score, default=None)
        if best and best.score > (split.score if split else fit.score) + 1:
            return Move(best.hypothesis)
        return split if split and split.lines else None

    def _in_orbit(self, key: int, fit: Fit) -> list[Fit]:
        if len(self._without_orbit) >= _MAX_FAILED_ORBITS:
            self.notify(_ORBITS_NOT_SOUGHT)
            return []
        fits = with_orbit(key, fit, self._leads[key].bump_bins, self.measurer)
        if not any(own.motion.orbit for own in fits):
            self._without_orbit.add(key)
        return fits

    def _move(self, key: int, move: Move) -> Fit:
        """Put back a signal and those that it takes over, and settle it on a new hypothesis."""
        lead = self._leads[key]
        members = [self._leads[member] for member in (key, *move.absorbed)]
        detections = [member.detected for member in members if member.detected is not None]
        self._leads[key] = lead._replace(detected=max(detections, default=None), is_in_doubt=True)
        for other in move.absorbed:
            self.catalogue.remove(other, heir=key)
        self.catalogue.remove(key)
        return self.measurer.settle(key, move.hypothesis)

    def _split(self, key: int, split: Split) -> None:
        """Subtract the lines beside a signal as signals of their own. They are examined first, and then it is again."""
        catalogue, measurer, lead = self.catalogue, self.measurer, self._leads[key]
        catalogue.reopen(key)
        self._leads[key] = lead._replace(hypothesis=split.fit.hypothesis, is_in_doubt=True)
        catalogue.subtract(key, Part.STEADY, measurer.steady_model(split.fit))
        self._urgent.append(key)
        self._split_off[key] = []
        for line in sorted(split.lines, key=lambda line: abs(line.amplitude)):
            centre = round(line.track.r / measurer.observation.fill)
            hypothesis = self.hypothesis_at(line.track, 1, bool(catalogue.white.zaps_in(centre, centre + 1)))
            other = catalogue.new_key(hypothesis.is_zapped)
            noise = measurer.noise_amplitudes(split.fit.white.levels[[line.row]])
            model = Model(hypothesis.motion, np.ones(1, int), np.array([line.amplitude]), noise)
            catalogue.subtract(other, Part.STEADY, model)
            self._leads[other] = Lead(hypothesis, lead.least, is_neighbour=True)
            self._split_off[key].append(other)
            self._urgent.append(other)

    def _rarity(self, key: int, fit: Fit) -> float:
        """Near the threshold the search's own rarity stands, since that is what the null model counts.

        A bright signal is scored afresh, and one that is in doubt must stand up when it is measured.
        """
        lead, fitter = self._leads[key], self.measurer.fitter
        measured = rarity_among_rivals(fit, fitter, self._null, self._boxes, self.max_pulse_noise(but_for=key))
        if fit.motion.orbit:
            measured -= orbit_trials(fit.motion.orbit)
        rarity = measured
        if lead.detected is not None and measured < CERTAIN:
            has_moved = not fit.motion.orbit and separation(lead.hypothesis.motion.track, fit.track) > MIN_RESOLVED_BINS
            has_faded = not fit.motion.orbit and measured < (lead.detected + LOG_UNLIKELY) / 2
            is_in_doubt = (
                lead.is_in_doubt or has_moved or has_faded or bool(fit.variation.nats or fit.variation.bump_nats)
            )
            rarity = min(lead.detected, measured + 1) if is_in_doubt else lead.detected
        if rarity < lead.least or (cap := max_rarity(fit, fitter.exposure, self._log_trials)) >= rarity:
            return rarity
        if cap < lead.least:
            self._event_noise = max(self._event_noise, fit.variation.pulse_noise)
            self._chance_periods.append(fit.track.r)
        return cap

    def _judge(self, key: int, fit: Fit, before: Model | None) -> None:
        """Keep a signal or put it back, and note the others whose fits that has changed."""
        catalogue, measurer = self.catalogue, self.measurer
        change = measurer.change(catalogue.steady[key], before, fit)
        rarity = self._rarity(key, fit)
        if fit.track.r < _MIN_CYCLES_FOR_DRIFT and abs(fit.track.z) > 1:
            steady = fit.hypothesis.moved_to(Motion(Track(fit.track.r)), 1)
            rarity = min(rarity, self._rarity(key, measurer.measure_rival(key, steady, fit)))
        if varying := varying_round(key, fit, catalogue):
            # Others' variations are noise to it. Refitted with it out, they give up more and more of their power to it.
            fit = measurer.measure(key, fit.hypothesis, climbs=False, variations_of=varying)
            earlier = catalogue.entries[key].rarity if key in catalogue.entries else math.inf
            rarity = min(rarity, self._rarity(key, fit), earlier if earlier < CERTAIN else math.inf)
        lead = self._leads[key]
        # A clear line stays subtracted even with no row, or it would be found again and again.
        is_clear_line = fit.pulse.highest <= 2 and rarity >= self._clear_line_rarity
        is_for_search = lead.detected is None and not lead.is_neighbour
        is_kept = rarity >= lead.least or (is_clear_line and not is_for_search) or fit.hypothesis.is_zapped
        if not is_kept:
            change = measurer.change(catalogue.steady[key], None, fit) if before else 0 * change
        for other, leak in leaks_from(key, change, catalogue).items():
            if other in catalogue.entries:
                self._stale.add(other)
                if leak > MIN_POWER_AT_KNOWN_FREQUENCY or other in varying:
                    self._urgent.append(other)
        if is_kept:
            catalogue.record(key, Entry(fit, rarity))
        else:
            catalogue.remove(key)
