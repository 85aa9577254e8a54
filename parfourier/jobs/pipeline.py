"""One search from opened data to measured candidates. This is the place to start reading."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

from parfourier.candidates.extraction import Extractor
from parfourier.candidates.measure import Measurer
from parfourier.candidates.queue import Queue, extract_detections
from parfourier.candidates.rows import make_rows
from parfourier.candidates.seeds import extract_bright
from parfourier.events.spectrum import KEPT_BINS
from parfourier.jobs.checkpoint import Checkpoint
from parfourier.jobs.forecast import checked_footprint, coverage
from parfourier.jobs.settings import Settings
from parfourier.parallel import Ranks
from parfourier.parallel.signals import Stopped
from parfourier.progress import Progress
from parfourier.results import SearchResult
from parfourier.searching.detections import Gathered
from parfourier.searching.plan import SearchPlan
from parfourier.searching.sections import SectionSearcher, searcher_for
from parfourier.searching.sweep import sweep
from parfourier.sources import Data, Spectrum
from parfourier.spectrum.access import Access, open_access
from parfourier.spectrum.bright import find_seeds
from parfourier.spectrum.noise import Noise, characterise
from parfourier.spectrum.overview import Overview
from parfourier.spectrum.ranges import Range, merge_ranges
from parfourier.spectrum.residual import CACHE_BYTES
from parfourier.spectrum.stationarity import is_far_from_stationary

log = logging.getLogger(__name__)
# Seconds of unsaved searching that are worth a checkpoint before rank 0 starts to measure.
_WORTH_SAVING = 10.0
_NOT_STATIONARY = (
    "the noise is far from stationary, as from spikes or noisy stretches, so faint signals may be lost and rows "
    "may be false. A spectrum cannot be cleaned: search the time series instead"
)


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
    ranges = merge_ranges(plan.needs(0, len(plan.sections) - 1).values())
    if plan.observation.kind != "events":
        return ranges
    # Events would have to be transformed twice. Their bright signals are found by the search in any case.
    total, (low, high) = sum(stop - start for start, stop in ranges), plan.covered[0]
    return ranges if total <= KEPT_BINS else [(low, high)] if high - low <= max(KEPT_BINS, total / 8) else []


def _subtract_bright(access: Access, noise: Noise, plan: SearchPlan, extractor: Extractor) -> None:
    """Take the bright signals out of every rank's spectrum. Collective."""
    ranks, white = access.ranks, noise.white
    seeds = find_seeds(access, white, _bins_to_look_at(plan))
    with access.root_only():
        if ranks.is_root:
            extract_bright(extractor, seeds)
    model, floor = ranks.broadcast((white.residual.model, white.floor))
    white.residual.adopt(model)
    white.raise_floor(floor)
    with access.fetching():
        white.refresh()


def _result(
    data: Data, extractor: Extractor, queue: Queue, searcher: SectionSearcher, overview: Overview
) -> SearchResult:
    """The rows and all else that a search reports, once its signals are extracted."""
    observation, plan = data.observation, searcher.plan
    candidates, notices = make_rows(extractor, queue, searcher)
    for found in candidates:
        overview.add_lines(found.harmonics["number"] * found.r / plan.fill, found.harmonics["power"])
    table = overview.table(observation.span)
    start, stop = plan.covered[0]
    if isinstance(data, Spectrum) and is_far_from_stationary(extractor.measurer.white, start, stop):
        notices += (_NOT_STATIONARY,)
    if observation.kind == "lightcurve":
        observation = replace(observation, shares=extractor.measurer.noise.window.stored_shares)
    return SearchResult(observation, candidates, coverage(plan, searcher.null.trials), overview=table, notices=notices)


def run_search(
    ranks: Ranks, data: Data, plan: SearchPlan, settings: Settings, files: WorkFiles, progress: Progress
) -> tuple[SearchResult | None, Checkpoint]:
    """Transform, whiten, scan, screen, gather and measure. Collective.

    Returns:
        The result, on rank 0 only, and the checkpoint to discard once that is safely written.
    """
    observation, budget = data.observation, settings.resources.budget
    footprint = checked_footprint(plan, data, budget)
    # The first stage covers the widest band.
    band = plan.boxes[0]
    overview = Overview(band.low.r / plan.fill, band.high.r / plan.fill)
    # Rank 0 gathers the detections here, and merges the other ranks' overviews into its own.
    gathered = Gathered(overview.maxima)
    checkpoint = Checkpoint(files.checkpoint, files.key, settings.checkpoint_every, gathered)
    if ranks.is_root:
        checkpoint.resume()
        if gathered.done:
            log.info(
                "%s: resuming with %d of %d sections done", observation.name, len(gathered.done), len(plan.sections)
            )
    result = None
    # Opening the spectrum of a series transforms it.
    with open_access(ranks, data, budget, footprint.least, files.scratch, files.key, progress) as access:
        with progress.step("prepare"):
            noise = characterise(access, settings.noise, min(CACHE_BYTES, budget - access.held_bytes))
            noise.white.overview = overview
            searcher = searcher_for(plan, noise)
            extractor = Extractor(Measurer(data, noise), searcher.null, plan.boxes, plan.axes)
        with progress.step("subtract"):
            _subtract_bright(access, noise, plan, extractor)
        try:
            most_bytes = footprint.bytes_to_use(data, budget - access.held_bytes)
            # Every rank whitens, scans and screens its sections. The checkpoint's `gathered` gets what they find.
            sweep(access, noise.white, searcher, checkpoint, most_bytes, progress)
            # The other ranks wait here, and send rank 0 the bins that it asks for.
            with progress.step("measure"), access.root_only():
                if ranks.is_root:
                    checkpoint.save(if_older_than=_WORTH_SAVING)
                    queue = Queue(gathered.detections(), extractor.measurer, searcher.null, searcher.least_rarity)
                    extract_detections(extractor, queue, searcher.least_rarity)
                    result = _result(data, extractor, queue, searcher, overview)
        except (Stopped, KeyboardInterrupt):
            checkpoint.save()
            raise
    return result, checkpoint
