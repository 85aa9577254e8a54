"""How many peaks above a given S/N noise should give, in each class of a search. `null.py` defines the classes.

A detection is a local maximum of a smooth random field, so the expected number above a level follows from the field's
Euler characteristic. That count is then cut to the peaks that the search finds and reports as candidates of their own.
"""

import math
from collections.abc import Sequence

import numpy as np

from parfourier.fourier.statistics import log_noise_tail
from parfourier.fourier.track import Box, phase_terms
from parfourier.fourier.window import Window
from parfourier.searching import calibration
from parfourier.searching.templates import matched_harmonics, pulse_templates, template_count, truncated
from parfourier.spectrum.photon_tail import PhotonTail

# The slices of time in which the window is sampled, for the spread of the phase.
_WINDOW_SLICES = 1024
# As a signal's harmonics pass the Nyquist frequency, their falling number is followed in steps of 1 / this of them.
_NYQUIST_STEPS = 8


def _normal_cdf(x: np.ndarray) -> np.ndarray:
    """The Gaussian distribution function, by a tanh fit that is good to 0.0002 and needs no scipy."""
    return 0.5 + 0.5 * np.tanh(0.7979 * x * (1 + 0.0447 * np.minimum(x * x, 100)))


def _chance_of_topping(correlations: np.ndarray, snrs: np.ndarray) -> np.ndarray:
    """By (rival, S/N), the chance that a match with each of these correlations is higher than a peak of that S/N."""
    distances = np.sqrt(np.maximum(1 - correlations, 0) / (1 + correlations))
    return 1 - _normal_cdf(distances[:, None] * snrs)


def rms_harmonic_number(harmonic_count: int) -> float:
    """The rms of the numbers from 1 to `harmonic_count`."""
    return math.sqrt((harmonic_count + 1) * (2 * harmonic_count + 1) / 6)


def _rms_harmonic(shape: np.ndarray) -> float:
    """The rms harmonic number of a pulse of unit power. Its peaks are that many times sharper than a sinusoid's."""
    return float(np.linalg.norm(shape * np.arange(1, shape.size + 1)))


class PeakCounter:
    """The expected peaks of noise in the zones of one search.

    Args:
        boxes: the bounds of each stage that sums powers, followed by those of each coherent stage.
        scan_thresholds: the summed power that the scan asks for, in each stage that sums powers.
        nyquist: the highest r that the spectrum holds.
        photons: the skewed tails of few events, or None for Gaussian noise.
    """

    def __init__(
        self,
        boxes: Sequence[Box],
        scan_thresholds: np.ndarray,
        nyquist: float,
        window: Window,
        photons: PhotonTail | None,
    ) -> None:
        self._boxes = boxes
        self._scan_thresholds = scan_thresholds
        self._stages = len(scan_thresholds)
        self._nyquist = nyquist
        self._window = window
        self._photons = photons
        centres, shares = window.slices(_WINDOW_SLICES)
        # The small diagonal keeps the matrix positive definite when the data fill only a few slices.
        covariance = np.cov(phase_terms(centres), aweights=shares, bias=True) + 1e-14 * np.eye(3)
        # For each of r, z and w, leaving out what the earlier ones can mimic.
        self._radians_per_bin = 2 * math.pi * np.diag(np.linalg.cholesky(covariance))

    def trials(self, stage: int) -> float:
        """The independent (r, z, w) that a stage covers."""
        return float(self._resolution_elements(stage, 1.0, self._r_range(stage), 1.0))

    def log_matched(self, zone: int, template: int, snrs: np.ndarray) -> np.ndarray:
        """ln of the expected detections above each S/N in the match to one pulse template."""
        shape = truncated(pulse_templates()[template], matched_harmonics(zone, self._stages))
        gaussian_snrs, log_photon_factor = self._gaussian_equivalent(zone, shape, snrs)
        if self._photons is not None:
            widths = min(template_count(zone, self._stages), 2)
            sharing = 1 + calibration.PHOTON_SHARING * widths / self._photons.count
            log_photon_factor -= math.log(min(sharing, calibration.MAX_PHOTON_SHARING_FACTOR))
        log_peaks = self._log_gaussian_matched(zone, template, gaussian_snrs) + log_photon_factor
        return log_peaks + self._log_passing_scan(zone, shape, snrs)

    def log_summed(self, stage: int, snrs: np.ndarray) -> np.ndarray:
        """ln of the expected peaks of a stage's summed power above snr**2 / 2, for each S/N."""
        summed = 1 << stage
        powers = snrs**2 / 2
        rms_harmonic = rms_harmonic_number(summed)
        sharpness = rms_harmonic * snrs * np.maximum(1 - (summed - 1) / powers, calibration.MIN_SUM_SHARPNESS)
        efficiency = calibration.SUM_EFFICIENCY
        if self._window.has_aliases:
            efficiency *= calibration.GAP_EFFICIENCY
        elements = self._resolution_elements(stage, sharpness, self._r_range(stage), calibration.DRIFT_EFFICIENCY)
        return np.log(efficiency * elements) + log_noise_tail(powers, summed)

    def log_coherent(self, zone: int, shape: np.ndarray, snrs: np.ndarray) -> np.ndarray:
        """ln of the expected peaks above each S/N in a coherent stage, whose pulse has the harmonics `shape`."""
        gaussian_snrs, log_photon_factor = self._gaussian_equivalent(zone, shape, snrs)
        rms_harmonic = _rms_harmonic(shape)
        peaks = rms_harmonic * self._resolution_elements(zone, rms_harmonic * gaussian_snrs, self._r_range(zone), 1.0)
        unshared = self._unshared_fraction(shape[None], 0, gaussian_snrs)
        return np.log(calibration.COHERENT_EFFICIENCY * peaks * unshared) - gaussian_snrs**2 / 2 + log_photon_factor

    def _r_range(self, stage: int) -> tuple[float, float]:
        box = self._boxes[stage]
        return box.low.r, box.high.r

    def _gaussian_equivalent(self, zone: int, shape: np.ndarray, snrs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The S/N in Gaussian noise that stands for each of these, and ln of a factor on the count of its peaks."""
        if self._photons is None:
            return snrs, np.zeros_like(snrs)
        # The pulse's phase is searched, as well as each axis that has a length.
        dimensions = 1 + int(np.count_nonzero(self._boxes[zone].lengths))
        return self._photons.gaussian_equivalent(shape, snrs, dimensions)

    def _resolution_elements(
        self, stage: int, sharpness: np.ndarray | float, r_range: tuple[float, float], drift_efficiency: float
    ) -> np.ndarray:
        """How many peaks fit in the part of a stage's box between two r.

        A peak is `sharpness` times as narrow as a radian of phase. `drift_efficiency` scales the lengths in z and w.
        """
        box = self._boxes[stage]
        low, high = r_range
        lengths = box.lengths * drift_efficiency
        lengths[0] = max(0.0, min(high, box.high.r) - low)
        along_axes = np.asarray(sharpness)[..., None] * lengths * self._radians_per_bin / math.sqrt(2 * math.pi)
        # An axis of no length still holds one element. In r, only the range that holds the box's start counts that one.
        at_start = 1 if low <= box.low.r < high else 0
        return np.prod(along_axes + (at_start, 1, 1), axis=-1)

    def _zone_elements(self, zone: int, sharpness: np.ndarray, r_range: tuple[float, float]) -> np.ndarray:
        """The resolution elements between two r that lie in a stage's box but not in the next stage's."""
        elements = self._resolution_elements(zone, sharpness, r_range, calibration.DRIFT_EFFICIENCY)
        if zone + 1 == self._stages:
            return elements
        return elements - self._resolution_elements(zone + 1, sharpness, r_range, calibration.DRIFT_EFFICIENCY)

    def _log_gaussian_matched(self, zone: int, template: int, snrs: np.ndarray) -> np.ndarray:
        """ln of the expected peaks above each S/N of the match to one template, in Gaussian noise."""
        low, high = self._r_range(zone)
        templates = pulse_templates()[: template_count(zone, self._stages)]
        summed = 1 << zone
        matched = matched_harmonics(zone, self._stages)
        step = max(1, matched // _NYQUIST_STEPS)
        count = np.zeros_like(snrs)
        # As r rises, ever fewer of the matched harmonics lie below the Nyquist frequency. The summed ones always do.
        for harmonics in (*range(matched, summed, -step), summed):
            middle_of_step = harmonics - (step - 1) / 2
            top = high if harmonics == summed else min(high, self._nyquist / middle_of_step)
            if top <= low:
                continue
            shapes = truncated(templates, harmonics)
            rms_harmonic = _rms_harmonic(shapes[template])
            # The first factor counts the independent phases of the pulse.
            peaks = rms_harmonic * self._zone_elements(zone, rms_harmonic * snrs, (low, top))
            count += peaks * self._unshared_fraction(shapes, template, snrs)
            low = top
        return np.log(np.maximum(count, 1e-300)) - snrs**2 / 2

    def _unshared_fraction(self, shapes: np.ndarray, template: int, snrs: np.ndarray) -> np.ndarray:
        """The fraction of a template's peaks that no neighbouring width, and no alias, tops."""
        shape = shapes[template]
        neighbours = [row for row in (template - 1, template + 1) if 0 <= row < len(shapes)]
        topped_by_width = _chance_of_topping(shapes[neighbours] @ shape, snrs)
        among_widths = np.maximum(1 - topped_by_width.sum(axis=0), calibration.MIN_UNSHARED_FRACTION)
        if not self._window.has_aliases:
            return among_widths
        # Harmonic k of an alias is k times as far off, so it sees the window's response there.
        offsets = np.outer(self._window.aliases, np.arange(1, shape.size + 1))
        topped_by_alias = _chance_of_topping(self._window.response(offsets) @ shape**2, snrs)
        # The aliases on the two sides of a comb cannot both be higher; scattered ones can.
        if_comb = 1 - 2 * topped_by_alias.max(axis=0)
        if_scattered = 1 / (1 + 2 * topped_by_alias.sum(axis=0))
        among_aliases = np.clip(if_comb, calibration.MIN_UNSHARED_FRACTION, if_scattered)
        return calibration.GAP_EFFICIENCY * among_widths * among_aliases

    def _log_passing_scan(self, zone: int, shape: np.ndarray, snrs: np.ndarray) -> np.ndarray:
        """ln of the fraction of a pulse shape's peaks that the coarse scan lets through, at its best stage."""
        passing = np.full_like(snrs, calibration.MIN_SCAN_PASSING_FRACTION)
        for stage in range(zone + 1):
            summed = 1 << stage
            signal = calibration.SCAN_KEPT_POWER * np.sum(shape[:summed] ** 2) * snrs**2 / 2
            mean = signal + (summed - 1) + calibration.SCAN_ADDED_NOISE
            deviation = np.sqrt(summed - 1 + 2 * signal * calibration.SCAN_BEATING_NOISE)
            passing = np.maximum(passing, _normal_cdf((mean - self._scan_thresholds[stage]) / deviation))
        return np.log(passing)
