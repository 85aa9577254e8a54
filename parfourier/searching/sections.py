"""Search one section: scan its tiles, screen the survivors, and note the noise under each detection."""

import numpy as np

from parfourier.searching.detections import Detections
from parfourier.searching.narrow import NarrowSearcher
from parfourier.searching.null import NullModel, min_significance_for
from parfourier.searching.orbits.null import OrbitNull
from parfourier.searching.orbits.plan import OrbitStage
from parfourier.searching.orbits.search import OrbitSearcher
from parfourier.searching.plan import SearchPlan
from parfourier.searching.scan import SURVIVOR, Scanner
from parfourier.searching.screening import Screener
from parfourier.searching.steady_scan import SteadyScanner, half_bin_powers
from parfourier.searching.templates import matched_harmonics
from parfourier.spectrum.noise import Noise
from parfourier.spectrum.patches import Patches
from parfourier.spectrum.whitening import WhiteSpectrum

_last_searcher: dict[object, "SectionSearcher"] = {}


def scanner_for(plan: SearchPlan, thresholds: np.ndarray) -> Scanner | SteadyScanner:
    """The scan of a plan, which keeps summed powers above each stage's threshold."""
    return SteadyScanner(plan, thresholds) if plan.geometry.is_steady else Scanner(plan, thresholds)


class SectionSearcher:
    """The scan and screening of one plan, in one kind of noise.

    Attributes:
        null: how often that noise gives detections.
        min_significance: what a detection must reach to be kept.
        orbit_null: the same as `null` for orbits, if they are searched.
    """

    def __init__(self, plan: SearchPlan, noise: Noise) -> None:
        self.plan, self.null = plan, NullModel(plan.volume, noise.window, noise.photons)
        self.min_significance = min_significance_for(plan.options.sigma)
        self._screener = Screener(plan, noise.window, self.null, self.min_significance)
        self._scanner = scanner_for(plan, np.maximum(plan.volume.scan_thresholds, self._screener.least_useful_powers))
        self._narrow: dict[int, NarrowSearcher] = {}
        self._window = noise.window
        self.orbit_null = OrbitNull(plan.orbits, noise.window, self.min_significance) if plan.orbits else None
        self._orbits: OrbitSearcher | None = None

    def _orbit_searcher(self, stage: OrbitStage) -> OrbitSearcher:
        """Only the last is kept, since each has a large plane."""
        if self._orbits is None or self._orbits.stage is not stage:
            assert self.orbit_null is not None
            omegas = min(own.slowest for own in self.plan.orbits), max(own.fastest for own in self.plan.orbits)
            self._orbits = None
            self._orbits = OrbitSearcher(stage, self._window, omegas, self.orbit_null.least_power)
        return self._orbits

    def search(self, section: int, patches: Patches, white: WhiteSpectrum) -> Detections:
        """The detections in a section whose bins `patches` holds."""
        first, end, zone = self.plan.sections[section].tolist()
        needs, tiles = self.plan.needs(section), range(first, end)
        width = matched_harmonics(self.plan.stages - 1, self.plan.stages)
        if orbits := self.plan.orbit_stage(section):
            return self._orbit_searcher(orbits).search(patches.bins, int(patches.origins(needs, 2)[1]), tiles, width)
        if stage := self.plan.narrow_stage(section):
            if zone not in self._narrow:
                self._narrow[zone] = NarrowSearcher(
                    stage, zone, self._screener, self._window, self.null, self.min_significance
                )
            origins = patches.origins(needs, stage.harmonics + 1)
            return self._narrow[zone].search(patches.bins, origins, tiles, white, width)
        origins = patches.origins(needs, 2 * self.plan.numharm + 1)
        scanned = patches.derived(half_bin_powers) if self.plan.geometry.is_steady else patches.bins
        found = self._screener.screen(patches.bins, origins, self._scanner.scan(scanned, origins, tiles))
        if not len(found):
            return found
        rows, columns = np.nonzero(found.amplitudes)
        noise = white.levels_at(np.rint(found.r[rows] * (columns + 1) / self.plan.fill).astype(int))
        found.levels[rows, columns], found.level_bins[rows, columns] = np.exp(noise.log_level), noise.bins_behind
        return found

    @property
    def nothing(self) -> Detections:
        """No detections, in arrays of the right shapes."""
        return self._screener.screen(np.empty(0, np.complex64), np.zeros(1, np.int64), np.empty(0, SURVIVOR))


def searcher_for(plan: SearchPlan, noise: Noise) -> SectionSearcher:
    """A searcher, which is the last one again for series of the same shape, such as DM trials."""
    observation = plan.observation
    if observation.kind != "series" or noise.photons is not None:
        return SectionSearcher(plan, noise)
    key = observation.shape, plan.options, plan.checksum
    if key not in _last_searcher:
        _last_searcher.clear()
        _last_searcher[key] = SectionSearcher(plan, noise)
    return _last_searcher[key]
