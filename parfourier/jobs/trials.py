"""One DM trial on one rank. It can be searched for its detections alone, or searched and measured."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from parfourier.channels.hits import LEAD_MARGIN, TrialCounter, best_hits, hits_of
from parfourier.channels.series import downsampled
from parfourier.io.disk.storage import SlicedArray
from parfourier.jobs.budget import Budget
from parfourier.jobs.pipeline import WorkFiles, run_search
from parfourier.jobs.settings import Settings
from parfourier.notices import Notices
from parfourier.observation import Observation
from parfourier.parallel import Ranks
from parfourier.preparation.resampling import ResampledSamples
from parfourier.progress import Progress
from parfourier.results import SearchResult
from parfourier.searching.plan import SearchPlan, plan_for
from parfourier.searching.sections import searcher_for
from parfourier.searching.sweep import sweep_alone
from parfourier.sources import Series
from parfourier.spectrum.access import open_access
from parfourier.spectrum.noise import characterise
from parfourier.transform.layout import padded_series


class TrialSearcher:
    """Searches the series of one observation within `budget` bytes, and makes only once what they can share.

    Args:
        scratch: what the file of a spectrum too large for that is named after. No other rank may use it.

    Attributes:
        observation: that of the raw data. Set it again once cleaning has found their dropouts.
    """

    def __init__(
        self, observation: Observation, settings: Settings, budget: int, scratch: Path, notices: Notices
    ) -> None:
        self.observation = observation
        self._settings = replace(settings, resources=replace(settings.resources, budget=budget))
        self.budget = budget
        self._files = WorkFiles(scratch, None, "")
        self._origin = notices.origin
        self._correction = None
        if settings.timing.is_active:
            # Most runs have no use for ERFA, which is slow to import.
            from parfourier.preparation.timing_choices import choose_correction, describe

            self._correction = choose_correction(observation, settings.timing, notices)
            notices.add(*[describe(self._correction)] if self._correction else [])
        self._corrected: dict[tuple[object, ...], Series] = {}

    def prepared(self, series: Series) -> Series:
        """A series as it is transformed: on the corrected clock, if any, and padded to a fast length."""
        if self._correction is not None:
            from parfourier.preparation.barycentring import resampled

            shape = series.observation.shape
            if shape not in self._corrected:
                # The first series must not keep its batch in memory.
                empty = SlicedArray(np.broadcast_to(np.float32(0), series.samples.size))
                self._corrected = {shape: resampled(replace(series, samples=empty), self._correction, keep_dt=False)}
            like = self._corrected[shape]
            assert isinstance(like.samples, ResampledSamples)
            series = replace(like, samples=like.samples.of_repaired(series.samples))
        return padded_series(series, self._settings.pad or 1)

    def blank(self, factor: int) -> Series:
        """A prepared series of zeros that has the shape of the trials with this downsampling."""
        observation = downsampled(self.observation, factor)
        zeros = SlicedArray(np.broadcast_to(np.float32(0), observation.n_samples))
        return self.prepared(Series(observation, zeros, self._origin))

    def plan(self, series: Series) -> SearchPlan:
        """That of a prepared series."""
        return plan_for(series.observation, self._settings.search).settled()

    def detect(self, series: Series, trial: int, factor: int, counter: TrialCounter) -> np.ndarray | None:
        """The HIT rows of a trial. Nothing is subtracted or measured. None if the process was asked to stop."""
        series = self.prepared(series)
        plan = self.plan(series)
        budget = Budget(plan, series, 1, self.budget)
        quiet = Progress(plan.observation.name, is_silent=True)
        with open_access(Ranks(), series, self.budget, budget.reserve, self._files.scratch, "", quiet) as access:
            allotted = budget.allot(access.held_bytes, access.is_shared, 1)
            noise = characterise(access, self._settings.noise, allotted.cache)
            searcher = searcher_for(plan, noise)
            found = sweep_alone(noise.white, searcher, allotted.patches)
        if found is None:
            return None
        hits = hits_of(found, trial, factor, noise.floor, searcher, counter)
        return best_hits(
            hits[hits["significance"] >= searcher.min_significance - LEAD_MARGIN], self.observation.duration
        )

    def measure(self, series: Series) -> SearchResult:
        """The whole search of a trial, whose sigmas do not count the other trials."""
        series = self.prepared(series)
        quiet = Progress(series.observation.name, is_silent=True)
        result = run_search(Ranks(), series, self.plan(series), self._settings, self._files, quiet)
        assert result is not None
        return result
