"""Find the signals in a light curve one at a time: scan the residuals, choose a peak, and fit everything again."""

from dataclasses import replace

import numpy as np

from parfourier.curves.choosing import PeakChooser, gaussianised_sample
from parfourier.curves.dips import DipPeak
from parfourier.curves.eclipses import best_dips, fitted_eclipses
from parfourier.curves.joining import add_wave
from parfourier.curves.model import CurveModel
from parfourier.curves.noise import CurveNoise
from parfourier.curves.plan import CurvePlan
from parfourier.curves.scan import PEAK, Sample, scan_tile
from parfourier.curves.waves import Wave, harmonic_number
from parfourier.parallel import Ranks
from parfourier.searching.null import CERTAIN_SIGNIFICANCE
from parfourier.spectrum.overview import Overview

# The search stops after this number of signals, since each costs a whole scan.
MAX_CURVE_SIGNALS = 100
# A signal with few harmonics is subtracted before any dips are sought, if it is above this significance.
_MIN_SMOOTH_SIGNIFICANCE = 50.0
# A signal with up to this number of harmonics is smooth, and so is no set of narrow dips.
_MAX_SMOOTH_HARMONICS = 3
# A dip below this half width takes over 30 harmonics to draw.
_MAX_NARROW_HALF_WIDTH_TURNS = 0.04
# A sum of harmonics may find narrow dips at up to this multiple of their frequency.
_MAX_HARMONIC_OF_DIPS = 16
# Dips are sought only if the search sums at least this number of harmonics.
_MIN_HARMONICS_FOR_DIPS = 4


def _is_smooth(wave: Wave) -> bool:
    """Whether a signal is strong, and has too few harmonics to be narrow dips."""
    return wave.significance > _MIN_SMOOTH_SIGNIFICANCE and wave.harmonic_count <= _MAX_SMOOTH_HARMONICS


def _is_poor_fit_to(peak: DipPeak, wave: Wave) -> bool:
    """Whether a sum of harmonics is only an attempt at some dips that are too narrow for it."""
    low, high = sorted((peak.r, wave.track.r))
    is_related = 0 < harmonic_number(high, low) <= _MAX_HARMONIC_OF_DIPS
    return is_related and peak.dips[0].half_width < _MAX_NARROW_HALF_WIDTH_TURNS


class CurveSearch:
    """The search of one light curve. Every rank scans its tiles, and rank 0 decides and fits.

    Attributes:
        is_cut_short: whether it stopped at MAX_CURVE_SIGNALS.
    """

    def __init__(self, ranks: Ranks, plan: CurvePlan, model: CurveModel) -> None:
        self._ranks = ranks
        self._plan = plan
        self.model = model
        self.chooser = PeakChooser(plan, model)
        self.is_cut_short = False
        self._may_hold_dips = plan.harmonics[-1] >= _MIN_HARMONICS_FOR_DIPS

    def _samples(self) -> list[Sample]:
        """What to scan. In red noise, slow signals show in the residuals and fast ones in their whitened copy."""
        residuals = self.model.searched_residuals
        noise = self.model.noise
        samples = [gaussianised_sample(residuals, noise)]
        if noise.red:
            whitened = noise.whitened(residuals[None])[0]
            unit_noise = CurveNoise(np.ones(residuals.size))
            samples.append(gaussianised_sample(whitened, unit_noise))
        return samples

    def _scan(self, samples: list[Sample], overview: Overview | None) -> list[np.ndarray]:
        """Each sample's PEAK rows, on rank 0. The last sample's spectrum goes into any `overview`. Collective."""
        tiles = [self._plan.tiles[index] for index in self._ranks.share(len(self._plan.tiles))]
        peaks_by_sample = []
        for sample in samples:
            sample_overview = overview if sample is samples[-1] else None
            peaks_by_tile = [scan_tile(self._plan, sample, tile, sample_overview) for tile in tiles]
            peaks_by_sample.append(np.concatenate([np.zeros(0, PEAK), *peaks_by_tile]))
        gathered = self._ranks.gather(peaks_by_sample)
        return [np.concatenate(peaks_by_rank) for peaks_by_rank in zip(*gathered, strict=True)]

    def _next_wave(self, samples: list[Sample], peaks: list[np.ndarray], min_significance: float) -> Wave | None:
        """The more significant of the best sum of harmonics and the best narrow dips."""
        model = self.model
        wave = self.chooser.best(samples, peaks, min_significance)
        if not self._may_hold_dips or (wave and _is_smooth(wave)):
            return wave
        box = self._plan.boxes[0]
        dip_peak = best_dips(model, model.searched_residuals, box.low.r, box.high.r)
        if dip_peak and wave and dip_peak.significance > CERTAIN_SIGNIFICANCE and _is_poor_fit_to(dip_peak, wave):
            dip_peak = replace(dip_peak, significance=max(dip_peak.significance, wave.significance))
        significance_to_beat = max(min_significance, wave.significance) if wave else min_significance
        if dip_peak is None or dip_peak.significance < significance_to_beat:
            # Only the removal of a strong signal can bring dips to light.
            self._may_hold_dips = wave is not None and wave.significance > CERTAIN_SIGNIFICANCE
            return wave
        # The points in the eclipses may have been taken for outliers.
        model.is_outlier = np.zeros(model.u.size, bool)
        return fitted_eclipses(model, dip_peak, model.searched_residuals, box.high.r)

    def add(self, wave: Wave) -> None:
        """Fit a new signal together with the rest."""
        add_wave(self.model, wave, self._plan.harmonics[-1])

    def run(self, min_significance: float, overview: Overview | None = None) -> None:
        """Add signals to the model until no other reaches `min_significance`. Collective."""
        ranks = self._ranks
        goes_on = True
        for _ in range(MAX_CURVE_SIGNALS):
            samples = ranks.broadcast(self._samples() if ranks.is_root and goes_on else [])
            if not samples:
                return
            peaks = self._scan(samples, overview)
            # The overview shows the data before anything is taken out.
            overview = None
            if ranks.is_root:
                wave = self._next_wave(samples, peaks, min_significance)
                if wave is not None:
                    self.add(wave)
                goes_on = wave is not None and not self.model.is_exact
        self.is_cut_short = goes_on
