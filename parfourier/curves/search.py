"""Find the signals in a light curve one at a time: scan the residuals, choose a peak, and fit everything again."""

from dataclasses import replace

import numpy as np

from parfourier.curves.choosing import PeakChooser, normal_sample
from parfourier.curves.dips import DipPeak
from parfourier.curves.eclipses import best_dips, fitted_eclipses
from parfourier.curves.joining import add_wave
from parfourier.curves.model import CurveModel
from parfourier.curves.noise import CurveNoise
from parfourier.curves.plan import CurvePlan
from parfourier.curves.scan import PEAK, Sample, scan_tile
from parfourier.curves.waves import Wave, harmonic_number
from parfourier.parallel import Ranks
from parfourier.searching.null import CERTAIN
from parfourier.spectrum.overview import Overview

# The search stops after so many signals, since each costs a whole scan.
MOST_SIGNALS = 100
# A signal of this significance with no more harmonics than this is no set of narrow dips, and is taken out before them.
_MIN_SIGNIFICANCE_OF_SMOOTH = 50.0
_MAX_SMOOTH_HARMONICS = 3
# A dip of this half width in turns takes over 30 harmonics to draw.
_MAX_NARROW_HALF_WIDTH = 0.04
# A sum of harmonics may find narrow dips at up to this multiple of their frequency.
_MAX_HARMONIC_OF_DIPS = 16
# Dips are sought in a search for this many harmonics or more.
_MIN_HARMONICS_FOR_DIPS = 4


def _is_poor_fit_to(peak: DipPeak, wave: Wave) -> bool:
    """Whether a sum of harmonics is only an attempt at some dips that are too narrow for it."""
    low, high = sorted((peak.r, wave.track.r))
    return 0 < harmonic_number(high, low) <= _MAX_HARMONIC_OF_DIPS and peak.dips[0][1] < _MAX_NARROW_HALF_WIDTH


class CurveSearch:
    """The search of one light curve. Every rank scans its tiles, and rank 0 decides and fits.

    Attributes:
        is_cut_short: whether it stopped at MOST_SIGNALS.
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
        residuals = self.model.left_over
        noise = self.model.noise
        samples = [normal_sample(residuals, noise)]
        if noise.red:
            samples.append(normal_sample(noise.whitened(residuals[None])[0], CurveNoise(np.ones(residuals.size))))
        return samples

    def _scan(self, samples: list[Sample], overview: Overview | None) -> list[np.ndarray]:
        """Each sample's PEAK rows, on rank 0. Collective."""
        tiles = [self._plan.tiles[index] for index in self._ranks.share(len(self._plan.tiles))]
        own = []
        for sample in samples:
            sketch = overview if sample is samples[-1] else None
            peaks = [scan_tile(self._plan, sample, tile, sketch) for tile in tiles]
            own.append(np.concatenate([np.zeros(0, PEAK), *peaks]))
        return [np.concatenate(parts) for parts in zip(*self._ranks.gather(own), strict=True)]

    def _next_wave(self, samples: list[Sample], found: list[np.ndarray], least: float) -> Wave | None:
        """The rarer of the best sum of harmonics and the best narrow dips."""
        model = self.model
        wave = self.chooser.best(samples, found, least)
        is_smooth = (
            wave is not None and wave.significance > _MIN_SIGNIFICANCE_OF_SMOOTH and wave.count <= _MAX_SMOOTH_HARMONICS
        )
        if is_smooth or not self._may_hold_dips:
            return wave
        box = self._plan.boxes[0]
        peak = best_dips(model, model.left_over, box.low.r, box.high.r)
        if peak is not None and wave is not None and peak.significance > CERTAIN and _is_poor_fit_to(peak, wave):
            peak = replace(peak, significance=max(peak.significance, wave.significance))
        if peak is None or peak.significance < max(least, wave.significance if wave else least):
            # Only the removal of a strong signal can bring dips to light.
            self._may_hold_dips = wave is not None and wave.significance > CERTAIN
            return wave
        model.is_outlier = np.zeros(model.u.size, bool)
        return fitted_eclipses(model, peak, model.left_over, box.high.r)

    def add(self, wave: Wave) -> None:
        """Fit a new signal together with the rest."""
        add_wave(self.model, wave, self._plan.harmonics[-1])

    def run(self, least: float, overview: Overview | None = None) -> None:
        """Add signals to the model until none reaches the `least` significance. Collective."""
        ranks = self._ranks
        goes_on = True
        for _ in range(MOST_SIGNALS):
            samples = ranks.broadcast(self._samples() if ranks.is_root and goes_on else [])
            if not samples:
                return
            found = self._scan(samples, overview)
            # The overview shows the data before anything is taken out.
            overview = None
            if ranks.is_root:
                if wave := self._next_wave(samples, found, least):
                    self.add(wave)
                goes_on = wave is not None and not self.model.is_exact
        self.is_cut_short = goes_on
