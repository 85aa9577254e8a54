"""One search of raw radio data: clean the band, search every DM trial, measure the best, and fold the candidates."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from parfourier.channels.band import clean_band
from parfourier.channels.beam import Beam, share_memory
from parfourier.channels.dedispersion import Group, group_trials, selected
from parfourier.channels.folds import Measured
from parfourier.channels.hits import HIT, LEAD_MARGIN_NATS, MAX_HITS, HitJudge, TrialCounter
from parfourier.channels.leads import Leads, Signal, in_order
from parfourier.channels.plan import Dispersion, Trials, plan_trials
from parfourier.channels.series import clock_of, with_fading_end
from parfourier.fourier.window import Window
from parfourier.io.raw import RawData
from parfourier.jobs.forecast import coverage
from parfourier.jobs.pipeline import MIN_SECONDS_WORTH_SAVING, WorkFiles
from parfourier.jobs.raw_forecast import describe_raw_search, dms_by_factor
from parfourier.jobs.refolding import fold_at_best_dms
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
_TOO_MANY_HITS = f"only the best {MAX_HITS} detections were kept. Zap the interference, or raise --sigma"


def _hand_in(
    ranks: Ranks, hits: np.ndarray | None, trial_count: int, checkpoint: TrialCheckpoint, every: float
) -> bool:
    """Add a round's hits to rank 0's checkpoint, and save that if it is due. Collective.

    Args:
        hits: None if this rank was asked to save, and gave its trial up.
        trial_count: how many ranks had a trial in this round.
        every: seconds between saves.

    Returns:
        Whether every rank finished its trial. If not, none of the hits is kept.
    """
    is_complete = all(ranks.allgather(hits is not None))
    hits_by_rank = ranks.gather(np.zeros(0, HIT) if hits is None else hits)
    save_interval = 0.0 if any_must_save(ranks) else every
    with ranks.together():
        if ranks.is_root:
            if is_complete:
                checkpoint.add(hits_by_rank[:trial_count])
            checkpoint.save(if_older_than=save_interval)
    return is_complete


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
    ranks = beam.ranks
    first = ranks.broadcast(checkpoint.done)
    live_delays = Dispersion(beam.band.raw).delays[beam.band.bandpass.is_live]
    counter = TrialCounter(trials, float(live_delays.std()))
    rounds = beam.rounds(selected(groups, range(first, len(trials))))
    with progress.one_bar():
        for numbers, series in progress.timed("dedisperse", rounds):
            trial = first + numbers.start + ranks.rank
            is_complete = False
            # A rank that is asked to save gives its trial up. If no stop follows, the round is done again.
            while not is_complete:
                with progress.step("search"), deferred_stop(ranks):
                    hits: np.ndarray | None = np.zeros(0, HIT)
                    with ranks.together():
                        if series is not None:
                            hits = searcher.detect(series, trial, int(trials.factors[trial]), counter)
                    is_complete = _hand_in(ranks, hits, len(numbers), checkpoint, every)
                    progress.update((first + numbers.stop) / len(trials))
            # A series keeps its whole batch of trials in memory.
            del series


def _measure(beam: Beam, searcher: TrialSearcher, groups: list[Group], dms: list[float]) -> list[SearchResult]:
    """On rank 0, the whole search of each trial in some groups, which have these DMs. Collective."""
    ranks = beam.ranks
    results = []
    for numbers, series in beam.rounds(groups):
        result = None
        with ranks.together():
            if series is not None:
                dm = dms[numbers[ranks.rank]]
                result = searcher.measure(with_fading_end(beam.band, series, dm))
        # A series keeps its whole batch of trials in memory.
        del series
        results += [gathered for gathered in ranks.gather(result) if gathered is not None]
    return results


def _follow_leads(
    beam: Beam, trials: Trials, groups: list[Group], searcher: TrialSearcher, leads: Leads
) -> list[SearchResult]:
    """Measure the trials that rank 0's leads ask for, until there are none. Collective.

    Returns:
        On rank 0, each of those trials' result, cut down to its best candidate, with its DM as the option "dm".
    """
    summaries: list[SearchResult] = []
    while chosen := beam.ranks.decide(leads.next_trials):
        results = _measure(beam, searcher, selected(groups, chosen), trials.dms[chosen].tolist())
        for trial, result in zip(chosen, results, strict=False):
            leads.take(trial, result.candidates)
            summaries.append(replace(result, candidates=result.candidates[:1], options={"dm": trials.dms[trial]}))
    return summaries


@dataclass(frozen=True)
class _LeadRemeasurer:
    """The `Remeasurer` of a search. Only rank 0 holds the signals, and every method is collective."""

    searcher: TrialSearcher
    leads: Leads

    def fold(self, beam: Beam, signals: list[Signal]) -> list[tuple[Signal, bool]] | None:
        measured = []
        for signal in beam.ranks.broadcast(signals):
            series = self.searcher.blank(signal.factor)
            measured.append(Measured(signal.row, signal.dm, series.observation.duration, clock_of(series)))
        if not measured:
            return None
        return [
            (replace(signal, row=folded.row), folded.is_off_peak)
            for signal, folded in zip(signals, beam.fold(measured), strict=True)
        ]

    def measure_again(self, beam: Beam, signals: list[Signal]) -> list[Signal | None]:
        fitted_dms = [max(signal.row.dm, 0.0) for signal in signals]
        trials = Trials.exact(fitted_dms, [signal.factor for signal in signals])
        groups, dms = beam.ranks.decide(lambda: (group_trials(beam.band.raw, trials), trials.dms.tolist()))
        results = _measure(beam, self.searcher, groups, dms)
        return [
            self.leads.measured_again(signal, dm, result.candidates)
            for signal, dm, result in zip(signals, dms, results, strict=False)
        ]

    def measure_unfiltered(self, beam: Beam, signals: list[Signal]) -> list[Signal | None]:
        return self.measure_again(beam, signals)


def _folded_rows(beam: Beam, searcher: TrialSearcher, leads: Leads, min_sigma: float) -> tuple[Candidate, ...]:
    """Rank 0's finished candidates, best first. Collective."""
    significant = [signal for signal in leads.signals if signal.row.sigma >= min_sigma]
    folded = fold_at_best_dms(beam, significant, _LeadRemeasurer(searcher, leads))
    # Measuring a signal again changes its sigma.
    return in_order([signal.row for signal in leads.distinct(folded) if signal.row.sigma >= min_sigma])


def _trial_to_show(summaries: list[SearchResult], rows: Sequence[Candidate]) -> SearchResult:
    """The measured trial whose spectrum is shown: that nearest to the best candidate's DM, or else the first."""
    if not rows:
        return summaries[0]
    return min(summaries, key=lambda summary: abs(summary.options["dm"] - rows[0].dm))


def _trial_notices(summaries: list[SearchResult]) -> list[str]:
    """The notices of the measured trials, each of them once."""
    return list(dict.fromkeys(line for summary in summaries for line in summary.notices))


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
    # Each rank searches its trials alone, so it needs a scratch file of its own.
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

    checksum = digest_of([trials.dms, trials.factors])
    checkpoint = TrialCheckpoint(files.checkpoint, files.key, checksum, raw.observation.duration)
    if ranks.is_root:
        checkpoint.resume()
        if checkpoint.done:
            log.info("%s: resuming with %d of %d DM trials done", raw.observation.name, checkpoint.done, len(trials))
    try:
        _detect(beam, trials, groups, searcher, checkpoint, settings.checkpoint_every, progress)
        with progress.step("measure"):
            with ranks.together():
                checkpoint.save(if_older_than=MIN_SECONDS_WORTH_SAVING)
            plans = {factor: searcher.plan(searcher.blank(factor)) for factor in dms_by_factor(trials)}
            nulls = {factor: NullModel(plan.volume, Window(plan.observation)) for factor, plan in plans.items()}
            durations = {factor: plan.observation.duration for factor, plan in plans.items()}
            hits = checkpoint.hits()
            judge = HitJudge(trials, nulls, durations)
            min_lead_significance = min_significance_for(settings.search.sigma) - LEAD_MARGIN_NATS
            leads = Leads(hits[:MAX_HITS], judge, min_lead_significance, Dispersion(raw).sweep)
            summaries = _follow_leads(beam, trials, groups, searcher, leads)
        with progress.step("fold"):
            rows = _folded_rows(beam, searcher, leads, settings.search.sigma)
    except (Stopped, KeyboardInterrupt):
        checkpoint.save()
        raise
    if not ranks.is_root:
        return None

    result_notices = [*_trial_notices(summaries), *leads.notices()]
    if hits.size > MAX_HITS:
        result_notices.append(_TOO_MANY_HITS)
    # The trials with the finest samples stand for the whole search.
    finest_factor = min(plans)
    plan = plans[finest_factor]
    result = SearchResult(
        plan.observation,
        rows,
        coverage(plan, nulls[finest_factor].trials),
        options={
            "zmax": plan.zmax,
            "input": raw.origin,
            "input_samples": plan.observation.n_samples,
            "dm_trials": len(trials),
        },
        removed=band.removed,
        notices=tuple(result_notices),
        bandpass=band.bandpass_table(),
        mask=band.mask_picture(),
    )
    if summaries:
        result = replace(result, overview=_trial_to_show(summaries, rows).overview)
    return result
