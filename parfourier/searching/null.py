"""The null model: how often noise alone gives a detection, anywhere in a search.

Stage s sums 2**s harmonics, and covers a box of r, z and w that lies within the box of the stage before.
Zone s is the part of that box which the next stage does not cover. A detection's class is its zone together
with what found it: one of the pulse templates, or the plain sum of powers. Each class is given a fixed share
of the false alarms. Each coherent stage is one more zone, with one class.

A detection is a local maximum of a smooth random field, so the expected number above a level follows from
the field's Euler characteristic. Its significance is -ln of the number of equally good detections that noise should
give in all the classes together.
"""

import math
from dataclasses import dataclass

import numpy as np

from parfourier.fourier.statistics import log_chance_of, log_chance_of_any, log_noise_tail, sigma_of
from parfourier.fourier.track import Box, phase_terms
from parfourier.fourier.window import Window
from parfourier.searching.narrow_plan import NarrowStage, narrow_template
from parfourier.searching.templates import SUMMED, WIDTHS, matched_harmonics, pulse_templates, template_count, truncated
from parfourier.spectrum.photon_tail import PhotonTail

# Noise never gives a detection of this significance, which is sigma 6.7.
CERTAIN = 25.0
# Below this expected count of false alarms, the chance of any is the count itself.
_RARE_COUNT = 1e-12
# Shares of the false alarms. Pulsars crowd into the top zone, the one of slow spin and little drift.
_TOP_ZONE_SHARE, _FIRST_ZONE_SHARE, _SUMMED_SHARE = 0.45, 0.27, 0.15
# Most pulsars there have narrow pulses, so each narrower template gets this many times the share.
_NARROW_FAVOUR = 1.25
# With fewer photons than this, the tail of a sum of powers is far from chi-squared, and it is not used.
_PHOTONS_FOR_SUMS = 3000
# The fractions of the field's peaks that come out as candidates of their own, counted in simulated noise:
# along each axis of drift, in sums of powers, and among the aliases that gaps make.
_DRIFT_EFFICIENCY, _SUM_EFFICIENCY, _GAP_EFFICIENCY = 0.72, 0.8, 0.65
# The same for a coherent stage, whose grid misses some.
_NARROW_EFFICIENCY = 0.8
# Weak correlations between harmonics have all sorts of phases, and cancel.
_LOOSE = 0.05
# With n photons more peaks are shared, by a factor of 1 + this / n for one width and 1 + 2 this / n for several.
_PHOTON_SHARING = 20
# The share of a peak's power that the scan's best cell keeps, the noise that it adds, and the
# share of the signal that varies with that noise.
_ON_GRID, _GRID_NOISE, _OFF_TEMPLATE = 0.8, 1.0, 0.3
# The fractions of peaks that are unshared, or that pass the scan, are never taken to be below this.
_LEAST_FRACTION = 0.05
# The S/N at which significances are tabulated.
_SNRS = np.concatenate([np.linspace(1.5, 12, 106), np.geomspace(12.5, 1e7, 120)])
_SNRS_SQUARED = _SNRS**2


def _normal_cdf(x: np.ndarray) -> np.ndarray:
    """The Gaussian distribution function, by a tanh fit that is good to 0.0002 and needs no scipy."""
    return 0.5 + 0.5 * np.tanh(0.7979 * x * (1 + 0.0447 * np.minimum(x * x, 100)))


def gap_inflation(window: Window, weights: np.ndarray, r: np.ndarray) -> np.ndarray | float:
    """The factor by which gaps raise the noise of a match to rows of harmonics' `weights`, at these r.

    They correlate the harmonics of a period that is close to theirs, and noise then adds up in phase.
    """
    if not window.has_aliases or (count := weights.shape[1]) == 1:
        return 1.0
    overlaps = [np.sum(weights[:, lag:] * weights[:, :-lag], axis=1) for lag in range(1, count)]
    responses = window.response(np.arange(1, count)[:, None] * r)
    return np.sqrt(1 + 2 * np.sum(overlaps * np.maximum(responses - _LOOSE, 0), axis=0) / np.sum(weights**2, axis=1))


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
        trials: the independent (r, z, w) that each stage covers.
        narrow: the coherent stages, by their zones.
    """

    def __init__(self, volume: Volume, window: Window, photons: PhotonTail | None = None) -> None:
        self._volume, self._window, self._photons = volume, window, photons
        self.stages = len(volume.boxes)
        self.has_photons = photons is not None
        self.narrow = dict(enumerate(volume.narrow, self.stages))
        self._boxes = [*volume.boxes, *(stage.box for stage in volume.narrow)]
        centres, shares = window.slices(1024)
        spread = np.cov(phase_terms(centres), aweights=shares, bias=True) + 1e-14 * np.eye(3)
        # Radians of phase per bin of r, z and w, leaving out what the earlier ones can mimic.
        self._scales = 2 * math.pi * np.diag(np.linalg.cholesky(spread))
        # SUMMED indexes the last template. A class that is not used has no significance at any S/N.
        self._significances = np.full((len(self._boxes), WIDTHS.size + 1, _SNRS.size), -1e30)
        self.trials = [
            float(self._cells(stage, 1.0, (box.low.r, box.high.r), 1.0)) for stage, box in enumerate(self._boxes)
        ]
        self._tabulate()
        self._significances += math.log1p(-sum(stage.share for stage in volume.narrow))
        for zone, stage in self.narrow.items():
            self._keep(zone, 0, math.log(stage.share) - self._log_narrow_peaks(zone, narrow_template(stage.harmonics)))
        self._significances += math.log(volume.share)

    def _cells(self, stage: int, sharpness: np.ndarray | float, r_range: tuple, efficiency: float) -> np.ndarray:
        """The resolution elements in a stage's box between two r, with `efficiency` of those along z and along w."""
        box, (low, high) = self._boxes[stage], r_range
        lengths = box.lengths * efficiency
        lengths[0] = max(0.0, min(high, box.high.r) - low)
        per_unit = np.asarray(sharpness)[..., None] * lengths * self._scales / math.sqrt(2 * math.pi)
        holds_start = low <= box.low.r < high
        return np.prod(per_unit + (holds_start, 1, 1), axis=-1)

    def _r_range(self, stage: int) -> tuple[float, float]:
        return self._boxes[stage].low.r, self._boxes[stage].high.r

    def _zone_cells(self, zone: int, sharpness: np.ndarray, r_range: tuple) -> np.ndarray:
        inner = self._cells(zone + 1, sharpness, r_range, _DRIFT_EFFICIENCY) if zone + 1 < self.stages else 0
        return self._cells(zone, sharpness, r_range, _DRIFT_EFFICIENCY) - inner

    def _log_matched_peaks(self, zone: int, template: int, snr: np.ndarray) -> np.ndarray:
        """ln of the expected peaks above `snr` of the match to one template, in Gaussian noise."""
        low, high = self._r_range(zone)
        most, count = matched_harmonics(zone, self.stages), np.zeros_like(snr)
        # Ever fewer harmonics lie below the Nyquist frequency. A few steps follow that closely enough.
        steps = sorted({*range(most, 1 << zone, -max(1, most // 8)), 1 << zone}, reverse=True)
        for harmonics in steps:
            top = (
                high
                if harmonics == steps[-1]
                else min(high, self._volume.nyquist / (harmonics - (most // 8 - 1) / 2 * (most > 8)))
            )
            if top > low:
                shapes = truncated(pulse_templates()[: template_count(zone, self.stages)], harmonics)
                rms_harmonic = float(np.linalg.norm(shapes[template] * np.arange(1, harmonics + 1)))
                peaks = rms_harmonic * self._zone_cells(zone, rms_harmonic * snr, (low, top))
                count += peaks * self._unshared(shapes, template, snr)
                low = top
        return np.log(np.maximum(count, 1e-300)) - snr**2 / 2

    def _log_narrow_peaks(self, zone: int, shape: np.ndarray) -> np.ndarray:
        """ln of the expected peaks of a coherent stage above each S/N of the table."""
        snr, log_ratio = _SNRS, 0.0 * _SNRS
        if self._photons is not None:
            dimensions = 1 + int(np.count_nonzero(self._boxes[zone].lengths))
            snr, log_ratio = self._photons.gaussian_equivalent(shape, _SNRS, dimensions)
        rms_harmonic = float(np.linalg.norm(shape * np.arange(1, shape.size + 1)))
        peaks = rms_harmonic * self._cells(zone, rms_harmonic * snr, self._r_range(zone), 1.0)
        return np.log(_NARROW_EFFICIENCY * peaks * self._unshared(shape[None], 0, snr)) - snr**2 / 2 + log_ratio

    def _log_summed_peaks(self, zone: int, snr: np.ndarray) -> np.ndarray:
        """ln of the expected peaks of a stage's summed power above snr**2 / 2."""
        summed, power = 1 << zone, snr**2 / 2
        rms_harmonic = math.sqrt((summed + 1) * (2 * summed + 1) / 6)
        sharpness = rms_harmonic * snr * np.maximum(1 - (summed - 1) / power, 0.3)
        efficiency = _SUM_EFFICIENCY * (_GAP_EFFICIENCY if self._window.has_aliases else 1)
        peaks = efficiency * self._cells(zone, sharpness, self._r_range(zone), _DRIFT_EFFICIENCY)
        return np.log(peaks) + log_noise_tail(power, summed)

    def _unshared(self, shapes: np.ndarray, template: int, snr: np.ndarray) -> np.ndarray:
        """The fraction of a template's peaks that no neighbouring width, and no alias, tops."""

        def topped(overlaps: np.ndarray) -> np.ndarray:
            apart = np.sqrt(np.maximum(1 - overlaps, 0) / (1 + overlaps))
            return 1 - _normal_cdf(apart[:, None] * snr)

        neighbours = shapes[[other for other in (template - 1, template + 1) if 0 <= other < len(shapes)]]
        fraction = np.maximum(1 - topped(neighbours @ shapes[template]).sum(axis=0), _LEAST_FRACTION)
        if not self._window.has_aliases:
            return fraction
        offsets = self._window.aliases
        # Harmonic k of an alias is k times as far off, so it sees the window's response there.
        aliases = topped(
            self._window.response(np.outer(offsets, np.arange(1, shapes.shape[1] + 1))) @ shapes[template] ** 2
        )
        # The aliases on the two sides of a comb cannot both be higher; scattered ones can.
        return (
            _GAP_EFFICIENCY
            * fraction
            * np.clip(1 - 2 * aliases.max(axis=0), _LEAST_FRACTION, 1 / (1 + 2 * aliases.sum(axis=0)))
        )

    def _log_surviving(self, zone: int, template: int, snr: np.ndarray) -> np.ndarray:
        """ln of the fraction of a template's peaks that the coarse scan lets through, at its best stage."""
        shape = truncated(pulse_templates()[template], matched_harmonics(zone, self.stages))
        best = np.full_like(snr, _LEAST_FRACTION)
        for stage in range(zone + 1):
            summed = 1 << stage
            signal = _ON_GRID * np.sum(shape[:summed] ** 2) * snr**2 / 2
            mean = signal + (summed - 1) + _GRID_NOISE
            spread = np.sqrt(summed - 1 + 2 * signal * _OFF_TEMPLATE)
            best = np.maximum(best, _normal_cdf((mean - self._volume.scan_thresholds[stage]) / spread))
        return np.log(best)

    def _zone_shares(self) -> np.ndarray:
        """Each zone's share of the false alarms. An empty zone gets none."""
        shares = np.full(self.stages, (1 - _TOP_ZONE_SHARE - _FIRST_ZONE_SHARE) / max(self.stages - 2, 1))
        shares[0], shares[-1] = _FIRST_ZONE_SHARE, _TOP_ZONE_SHARE
        sizes = np.array(self.trials[: self.stages]) - [*self.trials[1 : self.stages], 0]
        shares[sizes <= 1e-9 * self.trials[0]] = 0
        return shares / shares.sum()

    def _tabulate(self) -> None:
        """Fill the table of significance against S/N for every class."""
        self._shares = zone_shares = self._zone_shares()
        with_sums = self.stages > 1 and (self._photons is None or self._photons.count >= _PHOTONS_FOR_SUMS)
        for zone in range(self.stages):
            templates = template_count(zone, self.stages)
            tilt = (_NARROW_FAVOUR if zone == self.stages - 1 else 1.0) ** np.arange(templates)
            if with_sums and zone:
                share = _SUMMED_SHARE / (self.stages - 1)
                self._keep(zone, SUMMED, math.log(share) - self._log_summed_peaks(zone, _SNRS))
            for template in range(templates if zone_shares[zone] else 0):
                snr, log_ratio = _SNRS, 0.0 * _SNRS
                if self._photons is not None:
                    shape = truncated(pulse_templates()[template], matched_harmonics(zone, self.stages))
                    dimensions = 1 + int(np.count_nonzero(self._volume.boxes[zone].lengths))
                    snr, log_ratio = self._photons.gaussian_equivalent(shape, _SNRS, dimensions)
                    log_ratio -= math.log(min(1 + _PHOTON_SHARING * min(templates, 2) / self._photons.count, 2))
                log_count = self._log_matched_peaks(zone, template, snr) + log_ratio
                log_count += self._log_surviving(zone, template, _SNRS)
                share = zone_shares[zone] * (1 - _SUMMED_SHARE * with_sums) * tilt[template] / tilt.sum()
                self._keep(zone, template, math.log(share) - log_count)

    def _keep(self, zone: int, template: int, significances: np.ndarray) -> None:
        # The formulae hold in the tail. Below it, a lower peak must never come out rarer than a higher one.
        self._significances[zone, template] = np.minimum.accumulate(significances[::-1])[::-1] + 1e-9 * _SNRS

    def significance(self, zones: np.ndarray | int, templates: np.ndarray | int, snrs: np.ndarray) -> np.ndarray:
        """The significances of matches of these S/N, or of summed powers of snr**2 / 2."""
        above = _SNRS[1:-1].searchsorted(snrs) + 1
        low, high = self._significances[zones, templates, above - 1], self._significances[zones, templates, above]
        floor = _SNRS_SQUARED[above - 1]
        return low + (high - low) * (snrs * np.abs(snrs) - floor) / (_SNRS_SQUARED[above] - floor)

    def matched_significances(
        self, zones: np.ndarray, templates: np.ndarray, counts: np.ndarray, amplitudes: np.ndarray, r: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The S/N and significance of detections at these r, from rows of the `counts` amplitudes that were matched."""
        columns = amplitudes.shape[1]
        weights = pulse_templates()[templates, :columns] * (np.arange(columns) < counts[:, None])
        matched = np.sum(weights * amplitudes.real, axis=1) / np.sqrt(np.sum(weights**2, axis=1))
        snrs = math.sqrt(2) * np.where(templates == SUMMED, np.linalg.norm(amplitudes, axis=1), matched)
        snrs /= gap_inflation(self._window, weights, r)
        return snrs, self.significance(zones, templates, snrs)

    def line_significance(self, powers: np.ndarray) -> np.ndarray:
        """The significances of lone sinusoids of these powers, in the outermost zone."""
        return self.significance(int(self._shares.nonzero()[0][0]), 0, np.sqrt(2 * powers))

    def has_zone(self, stage: int) -> bool:
        """Whether a stage covers anything that the next does not."""
        return bool(self._shares[stage])

    def snr_for(self, zone: int, template: int, significance: float) -> float:
        """The least S/N that is so rare."""
        return math.sqrt(np.interp(significance, self._significances[zone, template], _SNRS_SQUARED))


def sigma_of_significance(significance: float) -> float:
    """The one-sided Gaussian equivalent of the chance that noise gives anything so rare."""
    if significance < 0:
        return -sigma_of(-math.exp(min(-significance, 700)))
    return sigma_of(log_chance_of_any(-significance))


def significance_of_sigma(sigma: float) -> float:
    """The inverse of `sigma_of_significance`."""
    expected = -log_chance_of(-sigma)
    return -math.log(expected) if expected > _RARE_COUNT else -log_chance_of(sigma)


def min_significance_for(sigma: float) -> float:
    """What a detection must reach. A bright signal raises its own noise, so a certain one counts at any --sigma."""
    return min(significance_of_sigma(sigma), CERTAIN)
