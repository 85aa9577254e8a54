"""One search from opened data to measured candidates. This is the place to start reading."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parfourier.candidates.measure import Measurer
from parfourier.candidates.relatives import distil
from parfourier.jobs.checkpoint import Checkpoint
from parfourier.jobs.forecast import checked_footprint, coverage
from parfourier.jobs.settings import Settings
from parfourier.parallel import Ranks
from parfourier.parallel.signals import Stopped
from parfourier.progress import Progress
from parfourier.results import Candidate, SearchResult
from parfourier.searching.detections import Detections, Gathered
from parfourier.searching.plan import SearchPlan
from parfourier.searching.sections import SectionSearcher, searcher_for
from parfourier.searching.sweep import sweep
from parfourier.sources import Data
from parfourier.spectrum.access import open_access
from parfourier.spectrum.noise import Noise, characterise
from parfourier.spectrum.overview import Overview

log = logging.getLogger(__name__)
# Seconds of unsaved searching that are worth a checkpoint before rank 0 starts to measure.
_WORTH_SAVING = 10.0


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


def _candidates(detections: Detections, data: Data, noise: Noise, searcher: SectionSearcher) -> tuple[Candidate, ...]:
    plan = searcher.plan
    measurer = Measurer(noise.white, noise.window, noise.scale, plan.axes, data)
    # A zapped line keeps its wings, which matter where they reach a harmonic of some detection.
    rows, columns = np.nonzero(detections.amplitudes)
    harmonic_bins = np.sort(detections.r[rows] * (columns + 1)) / plan.fill
    zapped = noise.white.zapped_lines(harmonic_bins)
    found = distil(detections, measurer, searcher.null, noise.window, plan.boxes, searcher.least_rarity, zapped)
    return tuple(candidate for candidate in found if candidate.sigma >= plan.options.sigma)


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
            noise = characterise(access, settings.noise)
            noise.white.overview = overview
            searcher = searcher_for(plan, noise)
        try:
            most_bytes = footprint.bytes_to_use(data, budget - access.held_bytes)
            # Every rank whitens, scans and screens its sections. The checkpoint's `gathered` gets what they find.
            sweep(access, noise.white, searcher, checkpoint, most_bytes, progress)
            # The other ranks wait here, and send rank 0 the bins that it asks for.
            with progress.step("measure"), access.root_only():
                if ranks.is_root:
                    checkpoint.save(if_older_than=_WORTH_SAVING)
                    candidates = _candidates(gathered.detections(), data, noise, searcher)
                    stages = coverage(plan, searcher.null.trials)
                    result = SearchResult(observation, candidates, stages, overview=overview.table(observation.span))
        except (Stopped, KeyboardInterrupt):
            checkpoint.save()
            raise
    return result, checkpoint
