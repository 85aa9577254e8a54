"""One search from opened data to measured candidates. This is the place to start reading."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

from parfourier.candidates.binaries import extract_binaries
from parfourier.candidates.extraction import Extractor
from parfourier.candidates.measure import Measurer
from parfourier.candidates.queue import Queue, extract_detections
from parfourier.candidates.rows import make_rows
from parfourier.candidates.seeds import extract_bright
from parfourier.events.spectrum import MAX_KEPT_BINS
from parfourier.jobs.budget import Allotment, Budget
from parfourier.jobs.checkpoint import Checkpoint
from parfourier.jobs.forecast import coverage
from parfourier.jobs.settings import Settings
from parfourier.parallel import Ranks
from parfourier.parallel.memory import hosts
from parfourier.parallel.signals import Stopped
from parfourier.progress import Progress
from parfourier.results import SearchResult
from parfourier.searching.detections import Detections, Gathered
from parfourier.searching.plan import SearchPlan
from parfourier.searching.sections import SectionSearcher, searcher_for
from parfourier.searching.sweep import sweep
from parfourier.sources import Data, Spectrum
from parfourier.spectrum.access import Access, open_access
from parfourier.spectrum.bright import Seed, find_seeds
from parfourier.spectrum.noise import characterise
from parfourier.spectrum.overview import Overview
from parfourier.spectrum.ranges import Range
from parfourier.spectrum.stationarity import is_far_from_stationary
from parfourier.spectrum.store import WhiteStore
from parfourier.spectrum.whitening import WhiteSpectrum

log = logging.getLogger(__name__)
# Seconds of unsaved searching that are worth a checkpoint before rank 0 starts to measure.
MIN_SECONDS_WORTH_SAVING = 10.0
_NOT_STATIONARY = (
    "the noise is far from stationary, as from spikes or noisy stretches, so faint signals may be lost and rows "
    "may be false. A spectrum cannot be cleaned: search the time series instead"
)
_TOO_MANY_DETECTIONS = (
    "only the best {} detections from all over the band were measured. Zap the interference, or raise {}"
)
# Under this name a result's options hold the budget, in bytes, if that was too small to keep all the detections.
_SHORT_BUDGET_KEY = "overflowed_memory"


@dataclass(frozen=True)
class WorkFiles:
    """Where a search keeps its unfinished work.

    Attributes:
        scratch: the name that temporary files are based on.
        checkpoint: None to keep none.
        key: the fingerprint that work must carry to be taken up again.
    """

    scratch: Path
    checkpoint: Path | None
    key: str


def _bins_to_look_at(plan: SearchPlan) -> list[Range]:
    """Where to look for bright signals before the search: all that it reads, if that costs little."""
    ranges = plan.bins_read
    if plan.observation.kind != "events":
        return ranges
    # Events would have to be transformed twice. Their bright signals are found by the search in any case.
    total_bins = sum(stop - start for start, stop in ranges)
    if total_bins <= MAX_KEPT_BINS:
        return ranges
    # The band of the fundamentals alone will do, if it can be kept or is a small share of the work.
    low, high = plan.covered[0]
    if high - low <= max(MAX_KEPT_BINS, total_bins / 8):
        return [(low, high)]
    return []


def _subtract_bright(access: Access, white: WhiteSpectrum, seeds: dict[int, list[Seed]], extractor: Extractor) -> None:
    """Take the bright signals out of every rank's spectrum. Collective."""
    ranks = access.ranks
    with access.root_only():
        if ranks.is_root:
            extract_bright(extractor, seeds)
    model, floor = ranks.broadcast((white.residual.model, white.floor))
    white.residual.adopt(model)
    white.raise_floor(floor)
    with access.fetching():
        white.refresh()


def _extract_all(extractor: Extractor, found: Detections, searcher: SectionSearcher) -> Queue:
    """Fit and subtract the search's detections, and return the queue of those with no orbit.

    Binaries go first, since the ordinary search sees a piece of each.
    """
    min_significance = searcher.min_significance
    has_orbit = found.orbits[:, 0] > 0
    extractor.lower_threshold(min_significance)
    queue = Queue(found.select(~has_orbit), extractor, searcher.null, min_significance)
    if searcher.orbit_null is not None:
        extract_binaries(
            extractor, queue, found.select(has_orbit), searcher.orbit_null, min_significance, searcher.plan.numharm
        )
    extract_detections(extractor, queue, min_significance)
    return queue


def _result(
    data: Data, extractor: Extractor, queue: Queue, searcher: SectionSearcher, overview: Overview
) -> SearchResult:
    """The rows and all else that a search reports, once its signals are extracted."""
    observation = data.observation
    plan = searcher.plan
    candidates, notices = make_rows(extractor, queue, searcher)
    for candidate in candidates:
        harmonic_bins = candidate.harmonics["frequency"] * observation.span
        overview.add_lines(harmonic_bins, candidate.harmonics["power"])
    table = overview.table(observation.span)
    start, stop = plan.covered[0]
    if isinstance(data, Spectrum) and is_far_from_stationary(extractor.catalogue.white, start, stop):
        notices += (_NOT_STATIONARY,)
    if observation.kind == "lightcurve":
        observation = replace(observation, shares=extractor.measurer.noise.window.stored_shares)
    return SearchResult(observation, candidates, coverage(plan, searcher.null.trials), overview=table, notices=notices)


def _with_overflow(result: SearchResult, allotted: Allotment, budget: int) -> SearchResult:
    """The result of a search that had more detections than it could keep, with that said and recorded."""
    remedy = "--memory or --sigma" if allotted.is_short else "--sigma"
    notice = _TOO_MANY_DETECTIONS.format(allotted.max_detections, remedy)
    options = {_SHORT_BUDGET_KEY: budget} if allotted.is_short else {}
    return replace(result, notices=(*result.notices, notice), options=options)


def had_less_memory(result: SearchResult, budget: int, rank_count: int) -> bool:
    """Whether a result lost detections that a search with `budget` bytes on `rank_count` ranks might keep."""
    if _SHORT_BUDGET_KEY not in result.options:
        return False
    return budget > result.options[_SHORT_BUDGET_KEY] or rank_count > result.options["ranks"]


def _resume(checkpoint: Checkpoint, plan: SearchPlan, name: str) -> None:
    """Take up the work of an earlier run, if it left any, and say so."""
    checkpoint.resume()
    if done := checkpoint.gathered.done:
        log.info("%s: resuming with %d of %d sections done", name, len(done), len(plan.sections))


def run_search(
    ranks: Ranks, data: Data, plan: SearchPlan, settings: Settings, files: WorkFiles, progress: Progress
) -> SearchResult | None:
    """Transform, whiten, scan, screen, gather and measure. Only rank 0 gets the result. Collective."""
    total_bytes = settings.resources.budget
    budget = Budget(plan, data, ranks.size, total_bytes)
    result = None
    # Opening the spectrum of a series transforms it.
    with open_access(ranks, data, total_bytes, budget.reserve, files.scratch, files.key, progress) as access:
        node_count = len(set(hosts(ranks)))
        allotted = budget.allot(access.held_bytes, access.is_shared, node_count)
        # The first stage covers the widest band.
        overview = Overview(plan.boxes[0].low.r / plan.fill, plan.boxes[0].high.r / plan.fill)
        # Rank 0 gathers the detections here, and merges the other ranks' overviews into its own.
        gathered = Gathered(overview.maxima, allotted.max_detections)
        checkpoint = Checkpoint(files.checkpoint, files.key, plan.checksum, settings.checkpoint_every, gathered)
        if ranks.is_root:
            _resume(checkpoint, plan, data.observation.name)
        with progress.step("prepare"):
            noise = characterise(access, settings.noise, allotted.cache_bytes)
            searcher = searcher_for(plan, noise)
            white = noise.white
            white.overview = overview
            extractor = Extractor(Measurer(data, noise), searcher.null, plan.boxes, plan.axes)
        with progress.step("whiten"):
            store = WhiteStore(access, white, white.chunks.holding(plan.bins_read)) if allotted.store_bytes else None
            seeds = find_seeds(access, white, _bins_to_look_at(plan), store)
        with progress.step("subtract"):
            _subtract_bright(access, white, seeds, extractor)
            if store is not None:
                store.update()
        try:
            # Every rank scans and screens its sections. The checkpoint's `gathered` gets what they find.
            sweep(ranks, white, store, searcher, checkpoint, allotted.patch_bytes, progress)
            # The other ranks wait here, and send rank 0 the bins that it asks for.
            with progress.step("measure"), access.root_only():
                if ranks.is_root:
                    gathered.check_complete(len(plan.sections))
                    checkpoint.save(if_older_than=MIN_SECONDS_WORTH_SAVING)
                    queue = _extract_all(extractor, gathered.detections(), searcher)
                    result = _result(data, extractor, queue, searcher, overview)
                    if gathered.has_overflowed:
                        result = _with_overflow(result, allotted, total_bytes)
        except (Stopped, KeyboardInterrupt):
            checkpoint.save()
            raise
    return result
