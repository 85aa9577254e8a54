"""What a search of raw data would cover and cost."""

import math

import numpy as np

from parfourier.channels.beam import share_memory
from parfourier.channels.dedispersion import group_trials, slab_bounds
from parfourier.channels.plan import Dispersion, Trials, plan_trials
from parfourier.io.disk.spill import ScratchFolder
from parfourier.io.raw import RawData
from parfourier.jobs.budget import Budget
from parfourier.jobs.forecast import Forecast, describe_search, forecast, refuse_endless
from parfourier.jobs.settings import Settings
from parfourier.jobs.trials import TrialSearcher
from parfourier.notices import Notices, counted
from parfourier.parallel import Ranks
from parfourier.parallel.memory import OVERHEAD_BYTES

# Cleaning one value in one pass, measured on one core of an AMD EPYC (Zen 5).
_SECONDS_PER_VALUE = 6e-10
# Adding one value to a dedispersed sum, measured on one core of an AMD EPYC (Zen 5).
_SECONDS_PER_ADDITION = 4e-11
# The passes over the data beside those for the trials: two to clean, two to measure, and one to fold.
_FIXED_PASSES = 5
# A trial is held as 16-bit counts.
_BYTES_PER_TRIAL_SAMPLE = 2


def dms_by_factor(trials: Trials) -> dict[int, np.ndarray]:
    """The DMs at each factor of downsampling, from the finest samples up."""
    factors = sorted(set(trials.factors.tolist()))
    return {factor: trials.dms[trials.factors == factor] for factor in factors}


def _headline(raw: RawData, rank_count: int) -> str:
    observation = raw.observation
    band = f"{raw.megahertz.size} channels from {raw.megahertz.min():.6g} to {raw.megahertz.max():.6g} MHz"
    size = f"{observation.n_samples} spectra over {observation.duration:.6g} s"
    return f"{observation.name}: {band}, {size}, on {counted(rank_count, 'rank')}"


def describe_raw_search(raw: RawData, trials: Trials, searcher: TrialSearcher, rank_count: int) -> str:
    """The lines that a search prints first. It refuses options that some of the trials could not be searched with."""
    lines = [_headline(raw, rank_count)]
    for index, (factor, dms) in enumerate(dms_by_factor(trials).items()):
        series = searcher.blank(factor)
        plan = searcher.plan(series)
        refuse_endless(plan, rank_count)
        # This refuses a trial that does not fit in one rank's memory.
        Budget(plan, series, rank_count=1, total_bytes=searcher.budget)
        if index == 0:
            # The stages are shown for the finest samples, without the headline of a single series.
            lines += describe_search(plan, rank_count).splitlines()[1:]
        span = f"{dms[0]:.6g} to {dms[-1]:.6g}" if dms.size > 1 else f"{dms[0]:.6g}"
        microseconds = 1e6 * factor * raw.observation.dt
        lines.append(f"  DM {span}: {counted(dms.size, 'trial')}, in samples of {microseconds:.4g} us")
    return "\n".join(lines)


def _dedispersion_seconds(raw: RawData, trials: Trials, rank_count: int, batch_bytes: int) -> float:
    """The time that a rank takes to clean and dedisperse its slab of time, with one pass for each batch of trials."""
    slab_spectra = int(slab_bounds(raw, rank_count)[1])
    channel_count = raw.megahertz.size
    trial_bytes = np.sum(_BYTES_PER_TRIAL_SAMPLE * slab_spectra / trials.factors)
    passes = _FIXED_PASSES + np.ceil(trial_bytes / batch_bytes)
    # Each group of trials adds the channels into subbands, and then each trial adds up the subbands.
    additions = len(group_trials(raw, trials)) * channel_count + len(trials) * len(Dispersion(raw).subbands)
    return slab_spectra * (passes * channel_count * _SECONDS_PER_VALUE + additions * _SECONDS_PER_ADDITION)


def raw_forecast(ranks: Ranks, raw: RawData, settings: Settings) -> Forecast:
    """Predict a search, without reading the data."""
    trials = plan_trials(raw, settings.channels, settings.search)
    memory = share_memory(raw, trials, ranks.size, settings.resources.budget)
    scratch = ScratchFolder.new_name(settings.resources.scratch)
    searcher = TrialSearcher(raw.observation, settings, memory.search, scratch, Notices(raw.origin))
    description = describe_raw_search(raw, trials, searcher, ranks.size)
    seconds = 0.0
    scratch_bytes = 0
    for factor, dms in dms_by_factor(trials).items():
        series = searcher.blank(factor)
        one_trial = forecast(Ranks(), series, searcher.plan(series), memory.search)
        rounds = math.ceil(dms.size / ranks.size)
        seconds += one_trial.seconds * rounds
        scratch_bytes = max(scratch_bytes, one_trial.scratch * ranks.size)
    seconds += _dedispersion_seconds(raw, trials, ranks.size, memory.trials)
    return Forecast(description, memory.total + OVERHEAD_BYTES, scratch_bytes, seconds)
