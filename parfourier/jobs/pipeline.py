"""One search from opened data to measured candidates."""

import logging
import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from parfourier.candidates.measure import Measurer
from parfourier.candidates.relatives import Detections, distil
from parfourier.errors import InputError
from parfourier.events.spectrum import EventSpectrum
from parfourier.fourier.statistics import log_chance_of
from parfourier.jobs.checkpoint import Ledger
from parfourier.jobs.costs import Footprint
from parfourier.parallel import Ranks
from parfourier.parallel.memory import format_size
from parfourier.parallel.signals import Stopped
from parfourier.progress import Progress
from parfourier.results import Candidate, SearchResult, Stage
from parfourier.searching.null import NullModel
from parfourier.searching.plan import SearchPlan
from parfourier.searching.sweep import SectionSearcher, sweep
from parfourier.sources import Data, Events
from parfourier.spectrum.access import Noise, open_access
from parfourier.spectrum.overview import Overview
from parfourier.spectrum.whitening import chunk_size

log = logging.getLogger(__name__)
# Earth's orbit shifts frequencies by up to this fraction.
_DOPPLER = 1e-4
_WORTH_SAVING = 10.0
_last_searcher: dict[object, SectionSearcher] = {}


@dataclass(frozen=True)
class Workspace:
    """Where a search may keep things, and how much.

    Attributes:
        budget: bytes of arrays for each rank.
        scratch: the name that temporary files are based on.
        checkpoint: None to keep none.
        key: the fingerprint that work must carry to be taken up again.
    """

    budget: int
    scratch: Path
    checkpoint: Path | None = None
    checkpoint_every: float = math.inf
    key: str = ""


def coverage(plan: SearchPlan, trials: list[float] | None = None) -> tuple[Stage, ...]:
    duration = plan.observation.duration
    return tuple(
        Stage(
            1 << stage,
            r[0] / duration,
            r[1] / duration,
            z[1],
            w[1],
            float(trials[stage]) if trials else math.nan,
        )
        for stage, (r, z, w) in enumerate(plan.boxes.tolist())
    )


def describe_stage(stage: Stage) -> str:
    drift = f"|z| <= {stage.zmax:g}" + (f", |w| <= {stage.wmax:g}" if stage.wmax else "")
    return f"{stage.numharm:4d} harmonic{'s' * (stage.numharm > 1):1}: {stage.fmin:.8g} to {stage.fmax:.8g} Hz, {drift}"


def check_request(plan: SearchPlan, data: Data, budget: int) -> Footprint:
    """Refuse a search that cannot fit, and warn of one that cannot be right."""
    observation, footprint = data.observation, Footprint(plan, chunk_size(data.observation))
    needed = footprint.least + (EventSpectrum.bytes_held(data) if isinstance(data, Events) else 0)
    if needed > budget:
        raise InputError(f"{data.origin}: this search needs --memory {format_size(1.01 * needed)} or more a rank")
    if observation.barycentred is False and observation.kind != "series" and _DOPPLER * plan.boxes[0, 0, 1] > 1:
        log.warning(
            "%s: the times are not barycentred, which shifts frequencies by up to %.2g Hz and can smear signals",
            data.origin,
            _DOPPLER * plan.boxes[0, 0, 1] / observation.duration,
        )
    if (plan.options.fmax or 0) * observation.duration > 1.001 * plan.nyquist:
        log.warning(
            "%s: the search stops at the Nyquist frequency, %g Hz", data.origin, plan.nyquist / observation.duration
        )
    return footprint


def _searcher(plan: SearchPlan, noise: Noise) -> SectionSearcher:
    """Files of one shape, such as DM trials, share their tables."""
    observation = plan.observation
    key = (observation.n_samples, observation.dt, observation.duration, observation.good_times, plan.options)
    is_plain = observation.kind == "series" and noise.photons is None
    if is_plain and key in _last_searcher:
        return _last_searcher[key]
    least_rarity = -math.log(max(-log_chance_of(-plan.options.sigma), 1e-300))
    if plan.options.sigma > 8:
        least_rarity = -log_chance_of(plan.options.sigma)
    searcher = SectionSearcher(
        plan, noise.window, NullModel(plan.volume, noise.window, noise.photons), min(least_rarity, 25)
    )
    if is_plain:
        _last_searcher.clear()
        _last_searcher[key] = searcher
    return searcher


def _candidates(detections: Detections, data: Data, noise: Noise, searcher: SectionSearcher) -> tuple[Candidate, ...]:
    plan = searcher.plan
    measurer = Measurer(noise.white, noise.window, noise.scale, plan.axes, data)
    rows, columns = np.nonzero(detections.amplitudes)
    zapped = noise.white.zapped_lines(np.sort(detections.tracks[rows, 0] * (columns + 1)) / plan.fill) * (
        plan.fill,
        1,
        1,
    )
    found = distil(detections, measurer, searcher.null, noise.window, plan.boxes, searcher.least_rarity, zapped)
    return tuple(candidate for candidate in found if candidate.sigma >= plan.options.sigma)


def run_search(
    ranks: Ranks, data: Data, plan: SearchPlan, workspace: Workspace, progress: Progress
) -> tuple[SearchResult | None, Ledger]:
    """The result on rank 0, and the ledger whose checkpoint is to be discarded once that is safe. Collective."""
    observation, options, budget = data.observation, plan.options, workspace.budget
    footprint = check_request(plan, data, budget)
    overview = Overview(*plan.boxes[0, 0] / plan.fill)
    ledger = Ledger(workspace.checkpoint, workspace.key, workspace.checkpoint_every, overview.maxima)
    if ranks.is_root:
        ledger.resume()
        if ledger.done:
            log.info(
                "%s: resuming with %d of %d sections done",
                observation.name,
                len(ledger.done),
                len(plan.sections),
            )
    result = None
    with open_access(ranks, data, budget, footprint.least, workspace.scratch, workspace.key, progress) as access:
        with progress.step("prepare"):
            noise = access.characterise(options.normalise, options.zaps)
            noise.white.overview = overview
            searcher = _searcher(plan, noise)
        try:
            sweep(
                access,
                noise.white,
                searcher,
                ledger,
                footprint.room(data, budget - access.held_bytes),
                progress,
            )
            with progress.step("measure"), access.root_only():
                if ranks.is_root:
                    ledger.save(after=_WORTH_SAVING)
                    candidates = _candidates(ledger.detections(), data, noise, searcher)
                    result = SearchResult(observation, candidates, coverage(plan, searcher.null.trials))
        except (Stopped, KeyboardInterrupt):
            ledger.save()
            raise
    return result and replace(result, overview=overview.table(observation.span)), ledger
