"""The verdict on a signal that has taken its moves: how significant it is, and whether it stays subtracted."""

import math
from typing import NamedTuple

import numpy as np

from parfourier.candidates.catalogue import Entry
from parfourier.candidates.measure import Measurer
from parfourier.candidates.overlaps import varying_round
from parfourier.candidates.significance import orbit_trials, significance_among_rivals
from parfourier.fitting.cycles import max_significance
from parfourier.fitting.fit import Fit, Hypothesis
from parfourier.fitting.thresholds import LOG_UNLIKELY, MIN_POWER_AT_KNOWN_FREQUENCY, MIN_RESOLVED_BINS
from parfourier.fourier.orbit import Motion
from parfourier.fourier.track import Box, Track, separation
from parfourier.searching.null import CERTAIN_SIGNIFICANCE, NullModel

# With fewer cycles than this a drift can follow any red noise, so a signal must also stand out without one.
_MIN_CYCLES_FOR_DRIFT = 32
# Two periods that agree to this fraction line up the same few events.
_SAME_PERIOD_FRACTION = 1e-3
# A signal with no more harmonics than this is a line, and not a comb that noise could have lined up.
_MAX_LINE_HARMONICS = 2
# A fit has one noise level for each stretch, so its significance is about this much below the search's.
_REMEASURED_LOSS = 1.0


class Lead(NamedTuple):
    """A reason to look for a signal.

    Attributes:
        hypothesis: where to start.
        min_significance: the significance that the signal must reach to stay.
        detected: the significance that the search gave it, if any.
        is_in_doubt: whether a subtraction or a move has changed it since.
        is_neighbour: whether it is a line that was split off another signal.
        bump_bins: the width of the rise in the noise level that led to it, if one did.
    """

    hypothesis: Hypothesis
    min_significance: float
    detected: float | None = None
    is_in_doubt: bool = False
    is_neighbour: bool = False
    bump_bins: float = 0.0


def _is_as_detected(lead: Lead, fit: Fit, measured: float) -> bool:
    """Whether a fit is still the plain peak that the search found."""
    assert lead.detected is not None
    if lead.is_in_doubt or fit.variation.is_unsteady or fit.variation.bump_nats:
        return False
    if fit.motion.orbit:
        return True
    has_moved = separation(lead.hypothesis.motion.track, fit.track) > MIN_RESOLVED_BINS
    has_faded = measured < (lead.detected + LOG_UNLIKELY) / 2
    return not (has_moved or has_faded)


class Judge:
    """Weighs each signal against noise, and learns from those that turn out to be separate events, such as flares.

    Args:
        boxes: what each stage of the search covers.
    """

    def __init__(self, measurer: Measurer, null: NullModel, boxes: tuple[Box, ...]) -> None:
        self._measurer = measurer
        self._null = null
        self._boxes = boxes
        self._log_trials = math.log(max(null.trials[0], 1))
        self._clear_line_significance = float(null.line_significance(np.array(MIN_POWER_AT_KNOWN_FREQUENCY)))
        # The most that separate events have been seen to raise the noise of a sum of harmonics.
        self._event_noise = 1.0
        # The r of each period that has lined up a few events and no more.
        self._chance_r: list[float] = []

    def max_pulse_noise(self, but_for: int | None = None) -> float:
        """The most that one signal's pulses, or separate events, raise the noise of a sum of harmonics."""
        entries = self._measurer.catalogue.entries
        certain = (
            entry.fit for key, entry in entries.items() if key != but_for and entry.significance > CERTAIN_SIGNIFICANCE
        )
        return max([self._event_noise, *(fit.variation.pulse_noise for fit in certain)])

    def is_chance_period(self, track: Track) -> bool:
        """Whether this period has already been found to line up a few events and no more."""
        return any(abs(track.r / r - 1) < _SAME_PERIOD_FRACTION for r in self._chance_r)

    def is_more_events(self, fit: Fit, lead: Lead) -> bool:
        """Whether a fit fails to repeat, as others have. Trying its longer periods too would be slow and in vain."""
        if not self._chance_r:
            return False
        return max_significance(fit, self._measurer.fitter.exposure, self._log_trials) < lead.min_significance

    def _significance(self, key: int, fit: Fit, lead: Lead) -> float:
        """A fit's significance. If it falls short only by failing to repeat, its period and its noise are noted.

        Near the threshold the search's own significance stands, since that is what the null model counts.
        A bright signal is scored afresh, and one that has changed must stand up when it is measured.
        """
        fitter = self._measurer.fitter
        significance = significance_among_rivals(
            fit, fitter, self._null, self._boxes, self.max_pulse_noise(but_for=key)
        )
        if fit.motion.orbit:
            significance -= orbit_trials(fit.motion.orbit)
        if lead.detected is not None and significance < CERTAIN_SIGNIFICANCE:
            is_plain = _is_as_detected(lead, fit, significance)
            significance = lead.detected if is_plain else min(lead.detected, significance + _REMEASURED_LOSS)
        if significance < lead.min_significance:
            return significance
        by_repeats = max_significance(fit, fitter.exposure, self._log_trials)
        if by_repeats < lead.min_significance:
            self._event_noise = max(self._event_noise, fit.variation.pulse_noise)
            self._chance_r.append(fit.track.r)
        return min(significance, by_repeats)

    def verdict(self, key: int, fit: Fit, lead: Lead) -> Entry:
        """The fit to report for a signal that is subtracted, and its significance."""
        measurer = self._measurer
        catalogue = measurer.catalogue
        significance = self._significance(key, fit, lead)
        if fit.track.r < _MIN_CYCLES_FOR_DRIFT and abs(fit.track.z) > 1:
            without_drift = fit.hypothesis.moved_to(Motion(Track(fit.track.r)), axis_count=1)
            undrifting = measurer.measure_rival(key, without_drift, fit)
            significance = min(significance, self._significance(key, undrifting, lead))
        if varying := varying_round(key, fit, catalogue):
            # Others' variations are noise to it, and subtracting them has taken some of its amplitude.
            fit = measurer.measure(key, fit.hypothesis, climbs=False, variations_of=varying)
            significance = min(significance, self._significance(key, fit, lead))
            # Refitted with it out, they give up more and more of their power to it. That is no new evidence.
            earlier = catalogue.entries.get(key)
            if earlier and earlier.significance < CERTAIN_SIGNIFICANCE:
                significance = min(significance, earlier.significance)
        return Entry(fit, significance)

    def stays(self, entry: Entry, lead: Lead) -> bool:
        """Whether a signal stays subtracted. A clear line does even with no row, or it would be found many times."""
        if entry.significance >= lead.min_significance or entry.fit.hypothesis.is_zapped:
            return True
        # A seed that is in doubt is left for the search, which counts its trials.
        is_seed = lead.detected is None and not lead.is_neighbour
        is_line = entry.fit.pulse.highest <= _MAX_LINE_HARMONICS
        return is_line and not is_seed and entry.significance >= self._clear_line_significance
