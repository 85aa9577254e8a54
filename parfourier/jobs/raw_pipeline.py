"""One search of raw radio data: clean the band, search every DM trial, measure the best, and fold the candidates."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from parfourier.channels.band import clean_band
from parfourier.channels.beam import MAX_DM_ROUNDS, MIN_UNFILTERED_SHARE, Beam, share_memory
from parfourier.channels.dedispersion import Group, group_trials, selected
from parfourier.channels.folds import Measured
from parfourier.channels.hits import HIT, LEAD_MARGIN, MAX_HITS, HitJudge, TrialCounter
from parfourier.channels.leads import Leads, Signal, in_order
from parfourier.channels.plan import Dispersion, Trials, plan_trials
from parfourier.channels.series import clock_of, with_fading_end
from parfourier.fourier.window import Window
from parfourier.io.raw import RawData
from parfourier.jobs.forecast import coverage
from parfourier.jobs.pipeline import WORTH_SAVING, WorkFiles
from parfourier.jobs.raw_forecast import describe_raw_search
from parfourier.jobs.settings import Settings
from parfourier.jobs.trial_checkpoint import TrialCheckpoint
from parfourier.jobs.trials import TrialSearcher
from parfourier.notices import Notices
from parfourier.parallel import Ranks
from parfourier.parallel.agreement import digest_of
from parfourier.parallel.memory import keep_freed_memory
from parfourier.parallel.signals import Stopped, any_must_save, deferred_stop
from parfourier.progress import Progress
from parfourier.results import Candidate, SearchResult
from parfourier.searching.null import NullModel, min_significance_for

log = logging.getLogger(__name__)
_TOO_MANY = f"only the best {MAX_HITS} detections were kept. Zap the interference, or raise --sigma"


def _detect(
    beam: Beam,
    trials: Trials,
    groups: list[Group],
    searcher: TrialSearcher,
    checkpoint: TrialCheckpoint,
    every: float,
    progress: Progress,
) -> None:
    """Search the trials that rank 0's checkpoint lacks, and add their hits to it. Collective."""
    ranks, raw = beam.ranks, beam.band.raw
    first = ranks.broadcast(checkpoint.done)
    counter = TrialCounter(trials, float(Dispersion(raw).delays[beam.band.bandpass.is_live].std()))
    rounds = beam.rounds(selected(groups, range(first, len(trials))))
    with progress.one_bar():
        for numbers, series in progress.timed("dedisperse", rounds):
            own = first + numbers.start + ranks.rank
            is_done = False
            while not is_done:
                with progress.step("search"), deferred_stop(ranks):
                    with ranks.together():
                        factor = int(trials.factors[min(own, len(trials) - 1)])
                        hits = searcher.detect(series, own, factor, counter) if series else np.zeros(0, HIT)
                    # A rank that was asked to save gives its trial up. If no stop follows, the round is done again.
                    is_done = all(ranks.allgather(hits is not None))
                    gathered = ranks.gather(np.zeros(0, HIT) if hits is None else hits)
                    patience = 0.0 if any_must_save(ranks) else every
                    with ranks.together():
                        if ranks.is_root:
                            checkpoint.add(gathered[: len(numbers)] if is_done else [])
                            checkpoint.save(if_older_than=patience)
                    progress.update((first + numbers.stop) / len(trials))
            del series


def _measure(beam: Beam, searcher: TrialSearcher, groups: list[Group], dms: list[float]) -> Iterator[SearchResult]:
    """Yield on rank 0 the whole search of each trial in some groups, which have these DMs. Collective."""
    ranks = beam.ranks
    for numbers, series in beam.rounds(groups):
        with ranks.together():
            result = series and searcher.measure(with_fading_end(beam.band, series, dms[numbers[ranks.rank]]))
        del series
        yield from filter(None, ranks.gather(result))


def _follow(
    beam: Beam, trials: Trials, groups: list[Group], searcher: TrialSearcher, leads: Leads
) -> list[SearchResult]:
    """Measure the trials that rank 0's leads ask for, until there are none. Returns their results there. Collective."""
    results: list[SearchResult] = []
    while chosen := beam.ranks.decide(leads.next_trials):
        found = list(_measure(beam, searcher, selected(groups, chosen), trials.dms[chosen].tolist()))
        for trial, result in zip(chosen, found, strict=False):
            leads.take(trial, result.candidates)
            results.append(replace(result, candidates=result.candidates[:1], options={"dm": trials.dms[trial]}))
    return results


def _measure_again(beam: Beam, searcher: TrialSearcher, leads: Leads, signals: list[Signal]) -> list[Signal | None]:
    """Rank 0's folded signals, each measured at the DM that was fitted to it, or None if it is lost. Collective."""
    wanted = Trials.exact([max(own.row.dm, 0.0) for own in signals], [own.factor for own in signals])
    groups, dms = beam.ranks.decide(lambda: (group_trials(beam.band.raw, wanted), wanted.dms.tolist()))
    results = list(_measure(beam, searcher, groups, dms))
    return [
        leads.measured_again(own, dm, result.candidates) for own, dm, result in zip(signals, dms, results, strict=False)
    ]


def _fold(beam: Beam, searcher: TrialSearcher, leads: Leads, signals: list[Signal]) -> list[Signal]:
    """Rank 0's signals with their folds and DMs. One that was off its peak is measured again. Collective."""
    signals = list(signals)
    pending = list(range(len(signals)))
    for rounds_left in reversed(range(MAX_DM_ROUNDS)):
        measured = []
        for own in beam.ranks.broadcast([signals[number] for number in pending]):
            series = searcher.blank(own.factor)
            measured.append(Measured(own.row, own.dm, series.observation.duration, clock_of(series)))
        if not measured:
            break
        off_peak = []
        for number, folded in zip(pending, beam.fold(measured), strict=True):
            signals[number] = replace(signals[number], row=folded.row)
            if folded.is_off_peak and rounds_left:
                off_peak.append(number)
        pending = []
        for number, again in zip(
            off_peak, _measure_again(beam, searcher, leads, [signals[own] for own in off_peak]), strict=True
        ):
            if again is not None:
                signals[number] = again
                pending.append(number)
    return signals


def _rows(beam: Beam, searcher: TrialSearcher, leads: Leads, least_sigma: float) -> tuple[Candidate, ...]:
    """Rank 0's finished candidates. A bright pulsar is also tried with the band's red noise left in. Collective."""
    signals = _fold(beam, searcher, leads, [own for own in leads.signals if own.row.sigma >= least_sigma])
    bright = [number for number, own in enumerate(signals) if beam.may_have_eaten(own.row)]
    if beam.ranks.broadcast(bool(bright)):
        plain = beam.unfiltered()
        again = _measure_again(plain, searcher, leads, [signals[number] for number in bright])
        found = {number: own for number, own in zip(bright, again, strict=True) if own is not None}
        for number, own in zip(found, _fold(plain, searcher, leads, list(found.values())), strict=True):
            if own.row.snr > MIN_UNFILTERED_SHARE * signals[number].row.snr:
                signals[number] = own
    return in_order([own.row for own in leads.distinct(signals) if own.row.sigma >= least_sigma])


def run_raw_search(
    ranks: Ranks,
    raw: RawData,
    settings: Settings,
    files: WorkFiles,
    notices: Notices,
    progress: Progress,
    is_verbose: bool,
) -> SearchResult | None:
    """Clean, dedisperse, search, measure and fold. A search that `is_verbose` logs what it covers. Collective.

    Only rank 0 gets the result.
    """
    trials = ranks.decide(lambda: plan_trials(raw, settings.channels, settings.search))
    groups = ranks.decide(lambda: group_trials(raw, trials))
    memory = share_memory(raw, trials, ranks.size, settings.resources.budget)
    scratch = files.scratch.with_name(f"{files.scratch.stem}.{ranks.rank}.scratch")
    # Whatever is wrong with the options should show before the data are read.
    with ranks.together():
        searcher = TrialSearcher(raw.observation, settings, memory.search, scratch, notices)
        description = describe_raw_search(raw, trials, searcher, ranks.size)
    if is_verbose:
        log.info("%s", description)
    keep_freed_memory(memory.search // 2)
    band = clean_band(ranks, raw, settings.channels, settings.noise.clean, progress)
    notices.add(*band.notices())
    beam = Beam(ranks, band, memory)
    searcher.observation = band.observation

    checkpoint = TrialCheckpoint(
        files.checkpoint, files.key, digest_of([trials.dms, trials.factors]), raw.observation.duration
    )
    if ranks.is_root:
        checkpoint.resume()
        if checkpoint.done:
            log.info("%s: resuming with %d of %d DM trials done", raw.observation.name, checkpoint.done, len(trials))
    try:
        _detect(beam, trials, groups, searcher, checkpoint, settings.checkpoint_every, progress)
        with progress.step("measure"):
            with ranks.together():
                checkpoint.save(if_older_than=WORTH_SAVING)
            plans = {factor: searcher.plan(searcher.blank(factor)) for factor in sorted(set(trials.factors.tolist()))}
            nulls = {factor: NullModel(plan.volume, Window(plan.observation)) for factor, plan in plans.items()}
            durations = {factor: plan.observation.duration for factor, plan in plans.items()}
            hits = checkpoint.hits()
            least = min_significance_for(settings.search.sigma) - LEAD_MARGIN
            leads = Leads(hits[:MAX_HITS], HitJudge(trials, nulls, durations), least, Dispersion(raw).sweep)
            results = _follow(beam, trials, groups, searcher, leads)
        with progress.step("fold"):
            rows = _rows(beam, searcher, leads, settings.search.sigma)
    except (Stopped, KeyboardInterrupt):
        checkpoint.save()
        raise
    if not ranks.is_root:
        return None
    finest = min(plans)
    # The spectrum that is shown is that of the best candidate's trial.
    shown = min(results, key=lambda own: abs(own.options["dm"] - rows[0].dm) if rows else 0, default=None)
    result = SearchResult(
        plans[finest].observation,
        rows,
        coverage(plans[finest], nulls[finest].trials),
        options={
            "zmax": plans[finest].zmax,
            "input": raw.origin,
            "input_samples": plans[finest].observation.n_samples,
            "dm_trials": len(trials),
        },
        removed=band.removed,
        notices=(
            *dict.fromkeys(line for own in results for line in own.notices),
            *leads.notices(),
            *[_TOO_MANY] * (hits.size > MAX_HITS),
        ),
        bandpass=band.bandpass_table(),
        mask=band.mask_picture(),
    )
    return replace(result, overview=shown.overview) if shown else result
