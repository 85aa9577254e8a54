"""How often noise alone gives a detection, anywhere in a search.

A detection is a local maximum of a smooth random field, so their expected number above a level follows
from the field's Euler characteristic. Detections come in classes: a zone of the search volume, and either
a pulse template or the plain sum of powers. Each class has a fixed share of the false alarms, and a
detection's rarity is -ln of the number of equally good ones that noise should give in all classes.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from parfourier.fourier.profiles import mvmd_harmonics, mvmd_kappa
from parfourier.fourier.statistics import log_chance_of_any, log_noise_tail, sigma_of
from parfourier.fourier.track import phase_terms
from parfourier.fourier.window import Window
from parfourier.spectrum.photon_tail import PhotonTail

SUMMED = -1
MOST_HARMONICS = 64
# Neighbouring templates differ enough to be worth trying, and lose at most 1% of S/N between them.
WIDTHS = 0.5 / 1.55 ** np.arange(10)
# A stage is matched only to pulses that keep this much of their power in the harmonics it sums.
_LEAST_SUMMED = 0.7
# Shares of the false alarms. Pulsars crowd into the top zone, the one of slow spin and little drift.
_TOP_ZONE_SHARE, _FIRST_ZONE_SHARE, _SUMMED_SHARE = 0.45, 0.27, 0.15
# Most pulsars there have narrow pulses, so each narrower template gets this many times the share.
_NARROW_FAVOUR = 1.25
# With fewer photons than this, the tail of a sum of powers is far from chi-squared, and it is not used.
_PHOTONS_FOR_SUMS = 3000
# The fractions of the field's peaks that come out as candidates of their own, counted in simulated noise.
_MATCH_EFFICIENCY, _SUM_EFFICIENCY, _GAP_EFFICIENCY = 0.8, 0.65, 0.65
# With n photons, widths share more of their peaks, by a factor of 1 + this / n that was counted likewise.
_PHOTON_SHARING = 40
# The share of a peak's power that the first pass's best cell keeps, the noise that it adds, and the
# share of the signal that varies with that noise.
_ON_GRID, _GRID_NOISE, _OFF_TEMPLATE = 0.8, 1.0, 0.3
_SNRS = np.concatenate([np.linspace(1.5, 12, 106), np.geomspace(12.5, 1e7, 120)])


@cache
def pulse_templates() -> np.ndarray:
    """Harmonic amplitudes of unit total power, a row for each of WIDTHS."""
    amplitudes = np.array([mvmd_harmonics(mvmd_kappa(width), MOST_HARMONICS) for width in WIDTHS])
    return amplitudes / np.linalg.norm(amplitudes, axis=1, keepdims=True)


def truncated(templates: np.ndarray, harmonics: int) -> np.ndarray:
    """Templates of unit power in their first harmonics."""
    kept = templates[..., :harmonics]
    return kept / np.linalg.norm(kept, axis=-1, keepdims=True)


def matched_harmonics(stage: int, stages: int) -> int:
    """How many harmonics the survivors of a stage are matched over: twice those summed, unless only one is."""
    return 1 if stages == 1 else 2 << stage


def template_count(stage: int, stages: int) -> int:
    """How many of the templates, widest first, a stage tries."""
    kept = np.sum(pulse_templates()[:, : 1 << stage] ** 2, axis=1)
    return 1 if stages == 1 else int(np.count_nonzero(kept > _LEAST_SUMMED))


def _normal_cdf(x: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(0.7979 * x * (1 + 0.0447 * np.minimum(x * x, 100)))


@dataclass(frozen=True)
class Volume:
    """What a search covers.

    Attributes:
        boxes: (stage, axis, 2) bounds on the fundamental's r, z and w. Each box lies within the one
            before, and a zone is what a box does not share with the next.
        nyquist: the highest r that the spectrum holds.
        scan_thresholds: the summed power that each stage's first pass asks for.
    """

    boxes: np.ndarray
    nyquist: float
    scan_thresholds: np.ndarray


class NullModel:
    """The rarity of detections in noise. `photons` gives the skewed tails of few events."""

    def __init__(self, volume: Volume, window: Window, photons: PhotonTail | None = None) -> None:
        self._volume, self._window, self._photons = volume, window, photons
        self.stages = len(volume.boxes)
        centres, shares = window.slices(1024)
        spread = np.cov(phase_terms(centres), aweights=shares, bias=True) + 1e-14 * np.eye(3)
        # Radians of phase per bin of r, z and w, leaving out what the earlier ones can mimic.
        self._scales = 2 * math.pi * np.diag(np.linalg.cholesky(spread))
        # SUMMED indexes the last template. A class that is not used has no rarity at any S/N.
        self._rarities = np.full((self.stages, WIDTHS.size + 1, _SNRS.size), -1e30)
        self.trials = [float(self._cells(stage, 1.0, volume.boxes[stage, 0])) for stage in range(self.stages)]
        self._tabulate()

    def _cells(self, stage: int, sharpness: np.ndarray | float, r_range: np.ndarray | tuple) -> np.ndarray:
        """The resolution elements in a stage's box between two r, for peaks of the given sharpness."""
        lengths = np.diff(self._volume.boxes[stage])[:, 0]
        lengths[0] = max(0.0, min(r_range[1], self._volume.boxes[stage, 0, 1]) - r_range[0])
        per_unit = np.asarray(sharpness)[..., None] * lengths * self._scales / math.sqrt(2 * math.pi)
        holds_start = r_range[0] <= self._volume.boxes[stage, 0, 0] < r_range[1]
        return np.prod(per_unit + (holds_start, 1, 1), axis=-1)

    def _zone_cells(self, zone: int, sharpness: np.ndarray, r_range: tuple) -> np.ndarray:
        inner = self._cells(zone + 1, sharpness, r_range) if zone + 1 < self.stages else 0
        return self._cells(zone, sharpness, r_range) - inner

    def _log_matched_peaks(self, zone: int, template: int, snr: np.ndarray) -> np.ndarray:
        """ln of the expected peaks above `snr` of the match to one template, in Gaussian noise."""
        low, high = self._volume.boxes[zone, 0]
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
        return np.log(np.maximum(_MATCH_EFFICIENCY * count, 1e-300)) - snr**2 / 2

    def _log_summed_peaks(self, zone: int, snr: np.ndarray) -> np.ndarray:
        summed, power = 1 << zone, snr**2 / 2
        rms_harmonic = math.sqrt((summed + 1) * (2 * summed + 1) / 6)
        sharpness = rms_harmonic * snr * np.maximum(1 - (summed - 1) / power, 0.3)
        efficiency = _SUM_EFFICIENCY * (_GAP_EFFICIENCY if self._window.aliases[0].size else 1)
        peaks = efficiency * self._cells(zone, sharpness, self._volume.boxes[zone, 0])
        return np.log(peaks) + log_noise_tail(power, summed)

    def _unshared(self, shapes: np.ndarray, template: int, snr: np.ndarray) -> np.ndarray:
        """The fraction of a template's peaks that no neighbouring width, and no alias, tops."""

        def topped(overlaps: np.ndarray) -> np.ndarray:
            apart = np.sqrt(np.maximum(1 - overlaps, 0) / (1 + overlaps))
            return 1 - _normal_cdf(apart[:, None] * snr)

        neighbours = shapes[[other for other in (template - 1, template + 1) if 0 <= other < len(shapes)]]
        fraction = np.maximum(1 - topped(neighbours @ shapes[template]).sum(axis=0), 0.05)
        if not (offsets := self._window.aliases[0]).size:
            return fraction
        # Harmonic k of an alias is k times as far off, so it sees the window's response there.
        aliases = topped(
            self._window.response(np.outer(offsets, np.arange(1, shapes.shape[1] + 1))) @ shapes[template] ** 2
        )
        # The aliases on the two sides of a comb cannot both be higher; scattered ones can.
        return (
            _GAP_EFFICIENCY * fraction * np.clip(1 - 2 * aliases.max(axis=0), 0.05, 1 / (1 + 2 * aliases.sum(axis=0)))
        )

    def _log_surviving(self, zone: int, template: int, snr: np.ndarray) -> np.ndarray:
        """ln of the fraction of a template's peaks that the coarse first pass lets through, at its best stage."""
        shape = truncated(pulse_templates()[template], matched_harmonics(zone, self.stages))
        best = np.full_like(snr, 0.05)
        for stage in range(zone + 1):
            summed = 1 << stage
            signal = _ON_GRID * np.sum(shape[:summed] ** 2) * snr**2 / 2
            mean = signal + (summed - 1) + _GRID_NOISE
            spread = np.sqrt(summed - 1 + 2 * signal * _OFF_TEMPLATE)
            best = np.maximum(best, _normal_cdf((mean - self._volume.scan_thresholds[stage]) / spread))
        return np.log(best)

    def _zone_shares(self) -> np.ndarray:
        shares = np.full(self.stages, (1 - _TOP_ZONE_SHARE - _FIRST_ZONE_SHARE) / max(self.stages - 2, 1))
        shares[0], shares[-1] = _FIRST_ZONE_SHARE, _TOP_ZONE_SHARE
        sizes = np.array(self.trials) - [*self.trials[1:], 0]
        shares[sizes <= 1e-9 * self.trials[0]] = 0
        return shares / shares.sum()

    def _tabulate(self) -> None:
        zone_shares = self._zone_shares()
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
                    dimensions = 1 + int(np.count_nonzero(np.diff(self._volume.boxes[zone])))
                    snr, log_ratio = self._photons.gaussian_equivalent(shape, _SNRS, dimensions)
                    log_ratio -= math.log(min(1 + _PHOTON_SHARING / self._photons.count, 2))
                log_count = self._log_matched_peaks(zone, template, snr) + log_ratio
                log_count += self._log_surviving(zone, template, _SNRS)
                share = zone_shares[zone] * (1 - _SUMMED_SHARE * with_sums) * tilt[template] / tilt.sum()
                self._keep(zone, template, math.log(share) - log_count)

    def _keep(self, zone: int, template: int, rarities: np.ndarray) -> None:
        # The formulae hold in the tail. Below it, a lower peak must never come out rarer than a higher one.
        self._rarities[zone, template] = np.minimum.accumulate(rarities[::-1])[::-1] + 1e-9 * _SNRS

    def rarity(self, zones: np.ndarray | int, templates: np.ndarray, snrs: np.ndarray) -> np.ndarray:
        """The rarities of matches of these S/N, or of summed powers of snr**2 / 2."""
        above = np.clip(np.searchsorted(_SNRS, snrs), 1, _SNRS.size - 1)
        low, high = self._rarities[zones, templates, above - 1], self._rarities[zones, templates, above]
        return low + (high - low) * (snrs * np.abs(snrs) - _SNRS[above - 1] ** 2) / (
            _SNRS[above] ** 2 - _SNRS[above - 1] ** 2
        )

    def snr_for(self, zone: int, template: int, rarity: float) -> float:
        """The least S/N that is so rare."""
        return math.sqrt(np.interp(rarity, self._rarities[zone, template], _SNRS**2))


def sigma_of_rarity(rarity: float) -> float:
    """The one-sided Gaussian equivalent of the chance that noise gives anything so rare."""
    if rarity < 0:
        return -sigma_of(-math.exp(min(-rarity, 700)))
    return sigma_of(log_chance_of_any(-rarity))
