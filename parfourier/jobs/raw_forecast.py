"""What a search of raw data would cover and cost."""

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
from parfourier.notices import Notices
from parfourier.parallel import Ranks
from parfourier.parallel.memory import OVERHEAD

# Measured on one core of an AMD EPYC (Zen 5): cleaning one value in one pass, and adding one to a sum.
_SECONDS_PER_VALUE = 6e-10
_SECONDS_PER_ADDITION = 4e-11
# The passes beside those of the trials: two to clean, two to measure, and one to fold.
_OTHER_PASSES = 5


def _tiers(trials: Trials) -> dict[int, np.ndarray]:
    """The DMs at each factor of downsampling."""
    return {factor: trials.dms[trials.factors == factor] for factor in sorted(set(trials.factors.tolist()))}


def describe_raw_search(raw: RawData, trials: Trials, searcher: TrialSearcher, rank_count: int) -> str:
    """The lines that a search prints first. It refuses options that some of the trials could not be searched with."""
    observation = raw.observation
    band = f"{raw.megahertz.size} channels from {raw.megahertz.min():.6g} to {raw.megahertz.max():.6g} MHz"
    lines: list[str] = []
    for factor, dms in _tiers(trials).items():
        series = searcher.blank(factor)
        plan = searcher.plan(series)
        refuse_endless(plan, rank_count)
        Budget(plan, series, 1, searcher.budget)
        if not lines:
            lines = describe_search(plan, rank_count).splitlines()
            size = f"{observation.n_samples} spectra over {observation.duration:.6g} s"
            lines[0] = f"{observation.name}: {band}, {size}, on {rank_count} rank{'s' * (rank_count > 1)}"
        span = f"{dms[0]:.6g} to {dms[-1]:.6g}: {dms.size} trials" if dms.size > 1 else f"{dms[0]:.6g}: 1 trial"
        lines.append(f"  DM {span}, in samples of {1e6 * factor * observation.dt:.4g} us")
    return "\n".join(lines)


def raw_forecast(ranks: Ranks, raw: RawData, settings: Settings) -> Forecast:
    """Predict a search, without reading the data."""
    trials = plan_trials(raw, settings.channels, settings.search)
    memory = share_memory(raw, trials, ranks.size, settings.resources.budget)
    scratch = ScratchFolder.new_name(settings.resources.scratch)
    searcher = TrialSearcher(raw.observation, settings, memory.search, scratch, Notices(raw.origin))
    description = describe_raw_search(raw, trials, searcher, ranks.size)
    seconds = 0.0
    scratch_bytes = 0
    for factor, dms in _tiers(trials).items():
        series = searcher.blank(factor)
        each = forecast(Ranks(), series, searcher.plan(series), memory.search)
        seconds += each.seconds * -(-dms.size // ranks.size)
        scratch_bytes = max(scratch_bytes, each.scratch * ranks.size)
    slab = int(slab_bounds(raw, ranks.size)[1])
    passes = _OTHER_PASSES + np.ceil(np.sum(2 * slab / trials.factors) / memory.trials)
    additions = len(group_trials(raw, trials)) * raw.megahertz.size + len(trials) * len(Dispersion(raw).subbands)
    seconds += slab * (passes * raw.megahertz.size * _SECONDS_PER_VALUE + additions * _SECONDS_PER_ADDITION)
    return Forecast(description, memory.total + OVERHEAD, scratch_bytes, seconds)
