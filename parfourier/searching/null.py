"""The null model: how often noise alone gives a detection, anywhere in a search.

Stage s sums 2**s harmonics, and covers a box of r, z and w that lies within the box of the stage before.
Zone s is the part of that box which the next stage does not cover. A detection's class is its zone together
with what found it: one of the pulse templates, or the plain sum of powers. Each class is given a fixed share
of the false alarms. Each coherent stage is one more zone, with one class.

A detection's significance is -ln of the number of equally good detections that noise should give in all the classes
together. `peak_counts.py` has the count for one class, and `calibration.py` the shares.
"""

import math
from dataclasses import dataclass

import numpy as np

from parfourier.fourier.statistics import log_chance_of, log_chance_of_any, sigma_of
from parfourier.fourier.track import Box
from parfourier.fourier.window import Window
from parfourier.searching import calibration
from parfourier.searching.narrow_plan import NarrowStage, narrow_template
from parfourier.searching.peak_counts import PeakCounter
from parfourier.searching.templates import SUMMED, WIDTHS, pulse_templates, template_count
from parfourier.spectrum.photon_tail import PhotonTail

# Noise never gives a detection of this significance, which is sigma 6.7.
CERTAIN_SIGNIFICANCE = 25.0
# The significance of sigma 2, the default threshold.
DEFAULT_SIGNIFICANCE = 3.8
# Below this expected count of false alarms, the chance of any is the count itself.
_RARE_COUNT = 1e-12
# The largest argument of exp that is used. A float64 overflows at 709.
_MAX_EXPONENT = 700
# A zone with no more than this share of the trials is empty but for rounding.
_EMPTY_ZONE_SHARE = 1e-9
# The significance, at any S/N, of a class that is not used.
_UNUSED = -1e30
# The S/N at which significances are tabulated.
_SNRS = np.concatenate([np.linspace(1.5, 12, 106), np.geomspace(12.5, 1e7, 120)])
# Significance is nearly linear in the square of S/N, so it is interpolated in that.
_SNRS_SQUARED = _SNRS**2


def gap_inflation(window: Window, weights: np.ndarray, r: np.ndarray) -> np.ndarray | float:
    """The factor by which gaps raise the noise of a match to rows of harmonics' `weights`, at these r.

    They correlate the harmonics of a period that is close to theirs, and noise then adds up in phase.
    """
    harmonics = weights.shape[1]
    if not window.has_aliases or harmonics == 1:
        return 1.0
    overlaps = [np.sum(weights[:, lag:] * weights[:, :-lag], axis=1) for lag in range(1, harmonics)]
    responses = window.response(np.arange(1, harmonics)[:, None] * r)
    correlations = np.maximum(responses - calibration.HARMLESS_GAP_CORRELATION, 0)
    return np.sqrt(1 + 2 * np.sum(overlaps * correlations, axis=0) / np.sum(weights**2, axis=1))


def strictly_rising(significances: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """A table of significance against S/N or power, lowered where need be so that it rises and can be inverted.

    The formulae hold in the tail. Below it, a lower peak must never come out more significant than a higher one.
    """
    return np.minimum.accumulate(significances[::-1])[::-1] + 1e-9 * strengths


@dataclass(frozen=True)
class Volume:
    """What a search covers.

    Attributes:
        boxes: each stage's bounds on the fundamental.
        nyquist: the highest r that the spectrum holds.
        scan_thresholds: the summed power that the scan asks for in each stage.
        narrow: the coherent stages.
        share: its part of the false alarms, where orbits are searched too.
    """

    boxes: tuple[Box, ...]
    nyquist: float
    scan_thresholds: np.ndarray
    narrow: tuple[NarrowStage, ...] = ()
    share: float = 1.0


class NullModel:
    """The significance of detections in noise. `photons` gives the skewed tails of few events.

    Attributes:
        stages: how many stages sum powers.
        trials: the independent (r, z, w) that each stage covers, with the coherent stages last.
        narrow: the coherent stages, by their zones.
    """

    def __init__(self, volume: Volume, window: Window, photons: PhotonTail | None = None) -> None:
        self._window = window
        self.stages = len(volume.boxes)
        self.has_photons = photons is not None
        self.narrow = dict(enumerate(volume.narrow, self.stages))
        boxes = [*volume.boxes, *(stage.box for stage in volume.narrow)]
        counter = PeakCounter(boxes, volume.scan_thresholds, volume.nyquist, window, photons)
        self.trials = [counter.trials(stage) for stage in range(len(boxes))]
        self._zone_shares = self._share_out_zones()

        # By (zone, template, S/N). SUMMED indexes the place after the last template.
        self._significances = np.full((len(boxes), WIDTHS.size + 1, _SNRS.size), _UNUSED)
        has_enough_photons = photons is None or photons.count >= calibration.MIN_PHOTONS_FOR_SUMS
        uses_sums = self.stages > 1 and has_enough_photons
        if uses_sums:
            self._tabulate_sums(counter)
        self._tabulate_templates(counter, 1 - calibration.SUMMED_POWER_SHARE if uses_sums else 1)
        # The classes so far have only what the coherent stages leave.
        self._significances += math.log1p(-sum(stage.share for stage in volume.narrow))
        for zone, stage in self.narrow.items():
            self._tabulate(zone, 0, stage.share, counter.log_coherent(zone, narrow_template(stage.harmonics), _SNRS))
        self._significances += math.log(volume.share)

    def _share_out_zones(self) -> np.ndarray:
        """Each zone's share of the false alarms. An empty zone gets none."""
        between = 1 - calibration.INNERMOST_ZONE_SHARE - calibration.OUTERMOST_ZONE_SHARE
        shares = np.full(self.stages, between / max(self.stages - 2, 1))
        shares[0] = calibration.OUTERMOST_ZONE_SHARE
        shares[-1] = calibration.INNERMOST_ZONE_SHARE
        box_trials = self.trials[: self.stages]
        zone_trials = np.array(box_trials) - [*box_trials[1:], 0]
        shares[zone_trials <= _EMPTY_ZONE_SHARE * box_trials[0]] = 0
        return shares / shares.sum()

    def _tabulate_sums(self, counter: PeakCounter) -> None:
        """Fill the tables of the plain sums of powers. The first stage has none, since its template is a sinusoid."""
        share = calibration.SUMMED_POWER_SHARE / (self.stages - 1)
        for stage in range(1, self.stages):
            self._tabulate(stage, SUMMED, share, counter.log_summed(stage, _SNRS))

    def _tabulate_templates(self, counter: PeakCounter, total_share: float) -> None:
        """Fill the tables of the pulse templates, which have `total_share` of the false alarms between them."""
        for zone, zone_share in enumerate(self._zone_shares):
            if not zone_share:
                continue
            ratio = calibration.NARROWER_TEMPLATE_SHARE_RATIO if zone == self.stages - 1 else 1.0
            weights = ratio ** np.arange(template_count(zone, self.stages))
            for template, weight in enumerate(weights):
                share = zone_share * total_share * weight / weights.sum()
                self._tabulate(zone, template, share, counter.log_matched(zone, template, _SNRS))

    def _tabulate(self, zone: int, template: int, share: float, log_peaks: np.ndarray) -> None:
        """Fill one class's table, from its share of the false alarms and ln of its expected peaks above each S/N."""
        self._significances[zone, template] = strictly_rising(math.log(share) - log_peaks, _SNRS)

    def significance(self, zones: np.ndarray | int, templates: np.ndarray | int, snrs: np.ndarray) -> np.ndarray:
        """The significances of matches of these S/N, or of summed powers of snr**2 / 2."""
        # Beyond the ends of the table, its first or last interval is extended.
        below = _SNRS[1:-1].searchsorted(snrs)
        above = below + 1
        low = self._significances[zones, templates, below]
        high = self._significances[zones, templates, above]
        start = _SNRS_SQUARED[below]
        return low + (high - low) * (snrs * np.abs(snrs) - start) / (_SNRS_SQUARED[above] - start)

    def matched_significances(
        self, zones: np.ndarray, templates: np.ndarray, counts: np.ndarray, amplitudes: np.ndarray, r: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The S/N and significance of detections at these r, from rows of the `counts` amplitudes that were matched."""
        columns = amplitudes.shape[1]
        is_matched = np.arange(columns) < counts[:, None]
        weights = np.where(is_matched, pulse_templates()[templates, :columns], 0)
        matches = np.sum(weights * amplitudes.real, axis=1) / np.sqrt(np.sum(weights**2, axis=1))
        snrs = math.sqrt(2) * np.where(templates == SUMMED, np.linalg.norm(amplitudes, axis=1), matches)
        snrs /= gap_inflation(self._window, weights, r)
        return snrs, self.significance(zones, templates, snrs)

    def line_significance(self, powers: np.ndarray) -> np.ndarray:
        """The significances of lone sinusoids of these powers, in the outermost zone that is not empty."""
        outermost = int(self._zone_shares.nonzero()[0][0])
        return self.significance(outermost, 0, np.sqrt(2 * powers))

    def has_zone(self, stage: int) -> bool:
        """Whether a stage covers anything that the next does not."""
        return bool(self._zone_shares[stage])

    def snr_for(self, zone: int, template: int, significance: float) -> float:
        """The S/N at which a detection of one class reaches a significance."""
        return math.sqrt(np.interp(significance, self._significances[zone, template], _SNRS_SQUARED))


def sigma_of_significance(significance: float) -> float:
    """The one-sided Gaussian equivalent of the chance that noise gives anything so significant."""
    if significance < 0:
        # The chance of any is then close to 1, so the chance of none is the more precise.
        expected = math.exp(min(-significance, _MAX_EXPONENT))
        return -sigma_of(-expected)
    return sigma_of(log_chance_of_any(-significance))


def significance_of_sigma(sigma: float) -> float:
    """The inverse of `sigma_of_significance`."""
    expected = -log_chance_of(-sigma)
    return -math.log(expected) if expected > _RARE_COUNT else -log_chance_of(sigma)


def min_significance_for(sigma: float) -> float:
    """What a detection must reach. A bright signal raises its own noise, so a certain one counts at any --sigma."""
    return min(significance_of_sigma(sigma), CERTAIN_SIGNIFICANCE)
