"""One DM trial on one rank. It can be searched for its detections alone, or searched and measured."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from parfourier.channels.hits import LEAD_MARGIN_NATS, TrialCounter, best_hits, hits_of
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


def _zeros(size: int) -> SlicedArray:
    """Samples that are all 0, and take no memory."""
    return SlicedArray(np.broadcast_to(np.float32(0), size))


class TrialSearcher:
    """Searches the series of one observation within `budget` bytes, and makes only once what they can share.

    Args:
        scratch: names the file of a spectrum that does not fit in the budget. No other rank may use it.

    Attributes:
        observation: that of the raw data. Set it again once cleaning has found their dropouts.
    """

    def __init__(
        self, observation: Observation, settings: Settings, budget: int, scratch: Path, notices: Notices
    ) -> None:
        self.observation = observation
        self._settings = replace(settings, resources=replace(settings.resources, budget=budget))
        self.budget = budget
        self._files = WorkFiles(scratch, checkpoint=None, key="")
        self._origin = notices.origin
        self._correction = None
        if settings.timing.is_active:
            # Most runs have no use for ERFA, which is slow to import.
            from parfourier.preparation.timing_choices import choose_correction, describe

            self._correction = choose_correction(observation, settings.timing, notices)
            if self._correction:
                notices.add(describe(self._correction))
        # The resampling of the last shape of series that was seen. Trials of one shape come together.
        self._resampled_by_shape: dict[tuple[object, ...], Series] = {}

    def prepared(self, series: Series) -> Series:
        """A series as it is transformed: on the corrected clock, if any, and padded to a fast length."""
        if self._correction is not None:
            from parfourier.preparation.barycentring import resampled

            shape = series.observation.shape
            if shape not in self._resampled_by_shape:
                # The resampling is worked out on zeros, or it would keep this series' whole batch in memory.
                zeros = replace(series, samples=_zeros(series.samples.size))
                self._resampled_by_shape = {shape: resampled(zeros, self._correction, keep_dt=False)}
            pattern = self._resampled_by_shape[shape]
            assert isinstance(pattern.samples, ResampledSamples)
            series = replace(pattern, samples=pattern.samples.of_repaired(series.samples))
        return padded_series(series, self._settings.pad or 1)

    def blank(self, factor: int) -> Series:
        """A prepared series of zeros that has the shape of the trials with this downsampling."""
        observation = downsampled(self.observation, factor)
        return self.prepared(Series(observation, _zeros(observation.n_samples), self._origin))

    def plan(self, series: Series) -> SearchPlan:
        """The plan for the search of a prepared series."""
        return plan_for(series.observation, self._settings.search).settled()

    def detect(self, series: Series, trial: int, factor: int, counter: TrialCounter) -> np.ndarray | None:
        """The HIT rows of a trial. Nothing is subtracted or measured. None if the process was asked to stop."""
        series = self.prepared(series)
        plan = self.plan(series)
        budget = Budget(plan, series, rank_count=1, total_bytes=self.budget)
        quiet = Progress(plan.observation.name, is_silent=True)
        with open_access(Ranks(), series, self.budget, budget.reserve, self._files.scratch, "", quiet) as access:
            allotted = budget.allot(access.held_bytes, access.is_shared, node_count=1)
            noise = characterise(access, self._settings.noise, allotted.cache_bytes)
            searcher = searcher_for(plan, noise)
            found = sweep_alone(noise.white, searcher, allotted.patch_bytes)
        if found is None:
            return None
        hits = hits_of(found, trial, factor, noise.floor, searcher, counter)
        may_be_lead = hits["significance"] >= searcher.min_significance - LEAD_MARGIN_NATS
        return best_hits(hits[may_be_lead], self.observation.duration)

    def measure(self, series: Series) -> SearchResult:
        """The whole search of a trial, whose sigmas do not count the other trials."""
        series = self.prepared(series)
        quiet = Progress(series.observation.name, is_silent=True)
        result = run_search(Ranks(), series, self.plan(series), self._settings, self._files, quiet)
        assert result is not None
        return result
