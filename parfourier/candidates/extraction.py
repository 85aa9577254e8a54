"""Decide which signals there are. Start reading this folder here.

All the signals together have one score: ln of the likelihood of the residual, less what each signal costs. A signal is
fitted and subtracted, and then takes any move that raises the score: another fundamental, a merger, a split into
several lines, a drift or an orbit. What is left beside it is its variation. It stays if noise is unlikely to give it.

`seeds.py` leads here with each bright peak before the search, and `queue.py` with each of the search's detections.
"""

from collections import Counter

import numpy as np

from parfourier.candidates.catalogue import Part
from parfourier.candidates.fundamental import Move, better_fundamental, highest_alias
from parfourier.candidates.judge import Judge, Lead
from parfourier.candidates.measure import Measurer, harmonics_to_measure
from parfourier.candidates.motion import MAX_FAILED_ORBITS, MotionFinder
from parfourier.candidates.overlaps import leaks_from, varying_round
from parfourier.candidates.tail import with_tail_out
from parfourier.fitting.fit import Fit, Hypothesis
from parfourier.fitting.model import Model
from parfourier.fitting.splitting import Split, Splitter
from parfourier.fitting.thresholds import MIN_BRIGHT_POWER, MIN_POWER_AT_KNOWN_FREQUENCY, MIN_POWER_NEAR_LINE
from parfourier.fourier.orbit import Motion
from parfourier.fourier.track import Box, Track
from parfourier.searching.null import NullModel

# The most moves that a signal takes in a row. Two can undo each other, where the noise levels change with them.
_MAX_MOVES = 8
# The most times that one signal is examined, as its neighbours are found.
_MAX_EXAMINATIONS = 12
# The nats that another motion must gain. Climbing to the same peak again can gain less.
_MIN_MOTION_GAIN = 1.0
_ORBITS_NOT_SOUGHT = (
    f"no orbit was found for {MAX_FAILED_ORBITS} lines that wander, so none was sought for the fainter ones. "
    "Zap the interference, or give --orbit-period and --orbit-radius"
)
_NOT_SETTLED = "the fits of {} crowded signals were stopped before they had settled, so their errors may be too small"


class Extractor:
    """Finds the separate signals in one spectrum. For rank 0, within `Access.root_only`.

    Args:
        boxes, axes: what each stage of the search covers, and which of r, z and w it fits.
    """

    def __init__(self, measurer: Measurer, null: NullModel, boxes: tuple[Box, ...], axes: tuple[int, ...]) -> None:
        self.measurer = measurer
        self.catalogue = measurer.catalogue
        self.judge = Judge(measurer, null, boxes)
        self.axes = axes
        self.widest = boxes[0]
        self._motions = MotionFinder(measurer)
        self._notices: list[str] = []
        self._leads: dict[int, Lead] = {}
        self._examinations: Counter[int] = Counter()
        # The lines that were last split off each signal.
        self._split_off: dict[int, list[int]] = {}
        # The signals that others have been subtracted from under since they were judged.
        self._stale: set[int] = set()
        # The signals to examine before the next lead, the last first.
        self._urgent: list[int] = []
        self._out_of_moves: set[int] = set()

    def hypothesis_at(self, track: Track, count: int, is_zapped: bool = False) -> Hypothesis:
        """A hypothesis of `count` harmonics with the search's axes, and with z too if its track has one."""
        axes = (0, 1) if track.z and 1 not in self.axes else self.axes
        return Hypothesis(Motion(track), axes, harmonics_to_measure(count), is_zapped)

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

    def lower_threshold(self, min_significance: float) -> None:
        """Once the search is over, a signal that fades must stay down to this significance, or it would be lost."""
        self._leads = {
            key: lead._replace(min_significance=min(lead.min_significance, min_significance))
            for key, lead in self._leads.items()
        }

    def polish(self) -> None:
        """Fit again the signals that later ones have been subtracted from under."""
        while stale := sorted(filter(self._is_due, self._stale)):
            for key in filter(self._is_due, stale):
                self._examine(key, self.catalogue.entries[key].fit.hypothesis, may_move=False)
                self._examine_urgent()

    def notify(self, notice: str) -> None:
        """Note for the user that a limit on the work has been reached."""
        self._notices.append(notice)

    def notices(self) -> list[str]:
        """The limits on the work that have been reached, each of them once."""
        notices = list(dict.fromkeys(self._notices))
        if self._motions.has_skipped_orbits:
            notices.append(_ORBITS_NOT_SOUGHT)
        if unsettled := (self._stale | self._out_of_moves) & self.catalogue.entries.keys():
            notices.append(_NOT_SETTLED.format(len(unsettled)))
        return notices

    def _is_due(self, key: int) -> bool:
        """Whether a signal that has been judged should be examined again."""
        return key in self._stale and key in self.catalogue.entries and self._examinations[key] < _MAX_EXAMINATIONS

    def _examine_urgent(self) -> None:
        """Examine the signals that cannot wait, and any that this adds to them."""
        catalogue = self.catalogue
        while self._urgent:
            key = self._urgent.pop()
            if self._is_due(key):
                self._examine(key, catalogue.entries[key].fit.hypothesis)
            elif key in catalogue.steady and key not in catalogue.entries:
                self._examine(key, self._leads[key].hypothesis)

    def _examine(self, key: int, hypothesis: Hypothesis, may_move: bool = True) -> None:
        """Fit a signal, take the moves that raise the score, and judge it."""
        catalogue = self.catalogue
        measurer = self.measurer
        self._examinations[key] += 1
        self._stale.discard(key)
        before = catalogue.steady[key] if key in catalogue.entries else None
        fit = measurer.settle(key, hypothesis)
        if self._examinations[key] == 1 and self._uncover(key, fit):
            fit = measurer.settle(key, fit.hypothesis)
        if may_move and self._leads[key].detected is not None and fit.track.is_possible:
            may_move = not self.judge.is_more_events(fit, self._leads[key])
        # The r of the fundamental before each move.
        left_behind: list[float] = []
        while may_move and fit.track.is_possible:
            move = better_fundamental(key, fit, measurer, left_behind) or self._better_account(key, fit)
            if move is None:
                break
            if isinstance(move, Split):
                self._split(key, move)
                return
            if self.judge.is_chance_period(move.hypothesis.motion.track):
                catalogue.remove(key)
                return
            if len(left_behind) == _MAX_MOVES:
                self._out_of_moves.add(key)
                break
            left_behind.append(fit.track.r)
            fit = self._move(key, move)
            before = None
        if not fit.track.is_possible:
            catalogue.remove(key)
            return
        fit = with_tail_out(key, fit, measurer)
        fit = measurer.settle_variation(key, fit)
        self._conclude(key, fit, before)

    def _uncover(self, key: int, fit: Fit) -> bool:
        """Put back the variations that have taken part of a bright line, and say whether there were any."""
        if not fit.track.is_possible or fit.powers.max() < MIN_BRIGHT_POWER:
            return False
        varying = varying_round(key, fit, self.catalogue)
        self._stale.update(varying)
        due = [other for other in varying if self._is_due(other)]
        for other in due:
            self.catalogue.subtract(other, Part.VARIATION, None)
        self._urgent += due
        return bool(due)

    def _may_split(self, key: int, fit: Fit) -> bool:
        """Whether there may be lines beside a signal that have not been tried."""
        tried = self._split_off.get(key)
        if tried and all(self.catalogue.heir_of(line) in (None, key) for line in tried):
            return False
        if self._examinations[key] >= _MAX_EXAMINATIONS:
            return False
        # The scan keeps one track in each cell, so a line that it saw may have hidden another.
        may_hide_another = self._leads[key].detected is not None and fit.powers.max() > MIN_POWER_NEAR_LINE
        return bool(may_hide_another or fit.variation.has_excess.any())

    def _better_account(self, key: int, fit: Fit) -> Move | Split | None:
        """What explains the excess beside a signal better than a variation does: other lines, a drift or an orbit."""
        if fit.motion.orbit or not fit.hypothesis.axes:
            return None
        split = None
        if self._may_split(key, fit):
            split = Splitter(self.measurer.fitter, fit, self.axes, self.widest.high.z).best(fit)
        # One line that explains all the wander is a neighbour. Several may be the sidebands of an orbit.
        if split and len(split.lines) == 1 and fit.variation.wanders and not split.fit.variation.wanders:
            return split
        rivals = self._motions.rivals(key, fit, self._leads[key].bump_bins)
        best = max(rivals, key=lambda rival: rival.score, default=None)
        if best and best.score > (split or fit).score + _MIN_MOTION_GAIN:
            return Move(best.hypothesis)
        return split if split and split.lines else None

    def _move(self, key: int, move: Move) -> Fit:
        """Put back a signal and those that it takes over, and settle it on a new hypothesis."""
        leads = [self._leads[member] for member in (key, *move.absorbed)]
        detected = max((lead.detected for lead in leads if lead.detected is not None), default=None)
        self._leads[key] = leads[0]._replace(detected=detected, is_in_doubt=True)
        for other in move.absorbed:
            self.catalogue.remove(other, heir=key)
        self.catalogue.remove(key)
        return self.measurer.settle(key, move.hypothesis)

    def _split(self, key: int, split: Split) -> None:
        """Subtract the lines beside a signal as signals of their own. They are examined first, and then it is again."""
        catalogue = self.catalogue
        lead = self._leads[key]
        catalogue.reopen(key)
        catalogue.subtract(key, Part.STEADY, self.measurer.steady_model(split.fit))
        self._leads[key] = lead._replace(hypothesis=split.fit.hypothesis, is_in_doubt=True)
        self._split_off[key] = []
        for line in sorted(split.lines, key=lambda line: abs(line.amplitude)):
            centre = round(line.track.r / catalogue.white.observation.fill)
            hypothesis = self.hypothesis_at(line.track, 1, bool(catalogue.white.zaps_in(centre, centre + 1)))
            noise = self.measurer.noise_amplitudes(split.fit.white.levels[[line.row]])
            model = Model(hypothesis.motion, np.ones(1, int), np.array([line.amplitude]), noise)
            line_key = catalogue.new_key(hypothesis.is_zapped)
            catalogue.subtract(line_key, Part.STEADY, model)
            self._leads[line_key] = Lead(hypothesis, lead.min_significance, is_neighbour=True)
            self._split_off[key].append(line_key)
        self._urgent += [key, *self._split_off[key]]

    def _conclude(self, key: int, fit: Fit, before: Model | None) -> None:
        """Keep a signal or put it back. `before` is what the other signals were last fitted without."""
        catalogue = self.catalogue
        entry = self.judge.verdict(key, fit, self._leads[key])
        if self.judge.stays(entry, self._leads[key]):
            catalogue.record(key, entry)
            self._mark_others(key, fit, self.measurer.change(catalogue.steady[key], before, fit))
            return
        if before:
            self._mark_others(key, fit, self.measurer.change(catalogue.steady[key], None, fit))
        catalogue.remove(key)

    def _mark_others(self, key: int, fit: Fit, change: np.ndarray) -> None:
        """Note the signals that a change in this one's lines has reached. Those that it has misled cannot wait."""
        leaks = leaks_from(key, change, self.catalogue)
        varying = varying_round(key, fit, self.catalogue) if leaks else []
        for other, leak in leaks.items():
            if other in self.catalogue.entries:
                self._stale.add(other)
                if leak > MIN_POWER_AT_KNOWN_FREQUENCY or other in varying:
                    self._urgent.append(other)
