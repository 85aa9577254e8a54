"""Search one section: scan its tiles, screen the survivors, and note the noise under each detection.

Start reading this folder here and in `plan.py`. `sweep.py` brings each rank its sections.
"""

import numpy as np

from parfourier.searching import calibration
from parfourier.searching.detections import Detections
from parfourier.searching.narrow import NarrowSearcher
from parfourier.searching.narrow_plan import NarrowStage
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


def _note_noise_levels(found: Detections, white: WhiteSpectrum, fill: float) -> None:
    """Fill in the noise level under each matched harmonic of some detections."""
    rows, columns = np.nonzero(found.amplitudes)
    harmonic_numbers = columns + 1
    bins = np.rint(found.r[rows] * harmonic_numbers / fill).astype(int)
    noise = white.levels_at(bins)
    found.levels[rows, columns] = np.exp(noise.log_level)
    found.level_bins[rows, columns] = noise.bins_behind


class SectionSearcher:
    """The scan and screening of one plan, in one kind of noise.

    Attributes:
        null: how often that noise gives detections.
        min_significance: what a detection must reach to be kept.
        orbit_null: how often that noise gives orbits, if they are searched.
    """

    def __init__(self, plan: SearchPlan, noise: Noise) -> None:
        self.plan = plan
        self._window = noise.window
        self.null = NullModel(plan.volume, noise.window, noise.photons)
        self.min_significance = min_significance_for(plan.options.sigma)
        self.orbit_null = OrbitNull(plan.orbits, noise.window, self.min_significance) if plan.orbits else None
        self._screener = Screener(plan, noise.window, self.null, self.min_significance)
        self._scanner = scanner_for(plan, np.maximum(plan.volume.scan_thresholds, self._screener.min_useful_powers))
        # Every kind of detection has room for the same number of harmonics, so that they can be joined.
        self._harmonics = matched_harmonics(plan.stages - 1, plan.stages)
        self._narrow_searchers: dict[int, NarrowSearcher] = {}
        self._last_orbit_searcher: OrbitSearcher | None = None

    def search(self, section: int, patches: Patches, white: WhiteSpectrum) -> Detections:
        """The detections in a section whose bins `patches` holds."""
        plan = self.plan
        first, end, stage_number = plan.sections[section].tolist()
        tiles = range(first, end)
        needs = plan.needs(section)
        if orbits := plan.orbit_stage(section):
            origin = int(patches.origins(needs, 2)[1])
            return self._orbit_searcher(orbits).search(patches.bins, origin, tiles, self._harmonics)
        if narrow := plan.narrow_stage(section):
            searcher = self._narrow_searcher(narrow, stage_number)
            origins = patches.origins(needs, narrow.harmonics + 1)
            return searcher.search(patches.bins, origins, tiles, white, self._harmonics)
        origins = patches.origins(needs, 2 * plan.numharm + 1)
        scanned = patches.derived(half_bin_powers) if plan.geometry.is_steady else patches.bins
        survivors = self._scanner.scan(scanned, origins, tiles)
        found = self._screener.screen(patches.bins, origins, survivors)
        if len(found):
            _note_noise_levels(found, white, plan.fill)
        return found

    @property
    def no_detections(self) -> Detections:
        """An empty set of detections, in arrays of the right shapes."""
        return self._screener.screen(np.empty(0, np.complex64), np.zeros(1, np.int64), np.empty(0, SURVIVOR))

    def _narrow_searcher(self, stage: NarrowStage, zone: int) -> NarrowSearcher:
        if zone not in self._narrow_searchers:
            self._narrow_searchers[zone] = NarrowSearcher(
                stage, zone, self._screener, self._window, self.null, self.min_significance
            )
        return self._narrow_searchers[zone]

    def _orbit_searcher(self, stage: OrbitStage) -> OrbitSearcher:
        """The searcher of a stage of orbits. Only the last is kept, since each has a large plane."""
        if self._last_orbit_searcher is None or self._last_orbit_searcher.stage is not stage:
            assert self.orbit_null is not None
            min_omega = min(orbits.min_omega for orbits in self.plan.orbits)
            max_omega = max(orbits.max_omega for orbits in self.plan.orbits)
            # The old plane is freed before the new one is made.
            self._last_orbit_searcher = None
            self._last_orbit_searcher = OrbitSearcher(
                stage, self._window, (min_omega, max_omega), self.orbit_null.min_power
            )
        return self._last_orbit_searcher


def searcher_for(plan: SearchPlan, noise: Noise) -> SectionSearcher:
    """A searcher, which is the last one again for series of the same shape, such as DM trials."""
    observation = plan.observation
    if observation.kind != "series" or noise.photons is not None:
        return SectionSearcher(plan, noise)
    key = observation.shape, plan.options, plan.checksum, calibration.present_values()
    if key not in _last_searcher:
        _last_searcher.clear()
        _last_searcher[key] = SectionSearcher(plan, noise)
    return _last_searcher[key]
