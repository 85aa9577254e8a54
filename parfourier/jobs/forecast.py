"""What a search would cover and cost, for --dry-run, and the refusal of one that cannot fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parfourier.curves.plan import MAX_CURVE_TILE_TRIALS, CurvePlan
from parfourier.errors import InputError
from parfourier.events.spectrum import EventSpectrum
from parfourier.events.stored import StoredColumn
from parfourier.jobs.budget import Allotment, Budget
from parfourier.notation import Units
from parfourier.notices import counted
from parfourier.observation import SECONDS_PER_YEAR
from parfourier.parallel import Ranks
from parfourier.parallel.memory import OVERHEAD_BYTES, hosts
from parfourier.progress import format_duration
from parfourier.results import Stage
from parfourier.searching.narrow_plan import MAX_SUMMED_HARMONICS
from parfourier.searching.plan import SearchPlan
from parfourier.searching.workload import BYTES_PER_BIN, Footprint, patch_bytes
from parfourier.sources import Data, Events, Series
from parfourier.spectrum.access import transform_layout

# The Earth's orbital speed over that of light, which is the most that it shifts a frequency by.
_EARTH_DOPPLER = 1e-4
# The diameter of the Earth's orbit, which is the most that the arrival of a pulse can shift by.
_EARTH_ORBIT_LIGHT_SECONDS = 1000.0
# An --fmax up to this many times the Nyquist frequency is that frequency, rounded.
_NYQUIST_ROUNDING = 1.001
# What `n_samples` counts in each kind of observation.
_COUNTED_NOUNS = {"series": "samples", "events": "events", "lightcurve": "points"}

# The next four times were measured on one core of an AMD EPYC (Zen 3) with AVX2.
# Reading and whitening one bin.
_SECONDS_PER_BIN_READ = 2e-9
# Preparing and transforming one sample of a series.
_SECONDS_PER_SAMPLE = 10e-9
# Making one bin with the NUFFT, apart from spreading the events.
_SECONDS_PER_NUFFT_BIN = 30e-9
# Spreading one event for one block of the NUFFT.
_SECONDS_PER_EVENT = 10e-9

# The longest block of the NUFFT, which spreads every event once for each block.
_MAX_NUFFT_BLOCK_BINS = 1 << 21
# A short list gets shorter blocks, which have about this many events for each bin.
_MIN_EVENTS_PER_BIN = 0.4
# The memory that a light curve's tile takes for each trial frequency, roughly.
_BYTES_PER_CURVE_TRIAL = 64
# A stored column of events holds float64.
_BYTES_PER_STORED_VALUE = 8


@dataclass(frozen=True)
class Forecast:
    """What a search would cover, and a model's prediction of its bytes a rank, scratch bytes and seconds."""

    coverage: str
    memory: int
    scratch: int
    seconds: float


def coverage(plan: SearchPlan | CurvePlan, trials: Sequence[float] | None = None) -> tuple[Stage, ...]:
    """What each stage covers, in Hz, with its independent `trials` if they are known."""
    duration = plan.observation.duration
    box_by_numharm = {1 << stage: box for stage, box in enumerate(plan.boxes)}
    if isinstance(plan, SearchPlan) and plan.options.numharm > MAX_SUMMED_HARMONICS:
        for coherent in plan.narrow:
            if coherent.harmonics <= plan.options.numharm:
                box_by_numharm[coherent.harmonics] = coherent.box
    stages = []
    for index, (numharm, (low, high)) in enumerate(box_by_numharm.items()):
        stage_trials = trials[index] if trials else math.nan
        stages.append(Stage(numharm, low.r / duration, high.r / duration, high.z, high.w, stage_trials))
    return tuple(stages)


def _describe_stage(stage: Stage, units: Units) -> str:
    # The space keeps the colons in line.
    noun = "harmonic " if stage.numharm == 1 else "harmonics"
    band = f"{stage.fmin * units.seconds:.8g} to {units.rate(stage.fmax, 8)}"
    line = f"{stage.numharm:4d} {noun}: {band}, |z| <= {stage.zmax:g}"
    if stage.wmax:
        line += f", |w| <= {stage.wmax:g}"
    return line


def _describe_coherent_stages(plan: SearchPlan, listed_numharm: int, units: Units) -> list[str]:
    """A line for each coherent stage that is not among those that `coverage` lists, up to `listed_numharm`."""
    lines = []
    for stage in plan.narrow:
        if stage.harmonics > listed_numharm or plan.options.numharm <= MAX_SUMMED_HARMONICS:
            low, high = (edge.r / plan.observation.duration for edge in stage.box)
            band = f"{low * units.seconds:.3g} to {units.rate(high, 3)}"
            lines.append(f"  pulses of {stage.width:.2%}: {band}, |z| <= {stage.box.high.z:.3g}")
    return lines


def _describe_orbits(plan: SearchPlan, rank_count: int, units: Units) -> list[str]:
    """The line about the search for orbits, if there is one."""
    if not (plan.orbits and plan.options.orbit_period):
        return []
    low = plan.orbits[0].low / plan.observation.span
    high = plan.orbits[-1].high / plan.observation.span
    shortest, longest = plan.options.orbit_period
    return [
        f"  circular orbits: {low * units.seconds:.6g} to {units.rate(high, 6)}, periods of {shortest:g} to "
        f"{longest:g} s, a sin i <= {plan.options.orbit_radius:g} lt-s; about "
        f"{format_duration(_orbit_seconds(plan) / rank_count)} (a model)"
    ]


def describe_search(plan: SearchPlan | CurvePlan, rank_count: int) -> str:
    """The lines that a search prints first: the size of the data, and what each stage covers."""
    observation = plan.observation
    units = Units.of(observation)
    size = f"{observation.n_samples} {_COUNTED_NOUNS[observation.kind]}"
    length = f"{observation.duration / units.seconds:.6g} {units.time}"
    lines = [f"{observation.name}: {size} over {length}, on {counted(rank_count, 'rank')}"]
    stages = coverage(plan)
    lines += [_describe_stage(stage, units) for stage in stages]
    if isinstance(plan, SearchPlan):
        lines += _describe_coherent_stages(plan, stages[-1].numharm, units)
        lines += _describe_orbits(plan, rank_count, units)
    return "\n".join(lines)


def _orbit_seconds(plan: SearchPlan) -> float:
    """The time that the search for orbits would take on one core."""
    return sum(stage.seconds for stage in plan.orbits)


def refuse_endless(plan: SearchPlan, rank_count: int) -> None:
    """Refuse a search for orbits that `rank_count` ranks would not finish within a year."""
    years = _orbit_seconds(plan) / rank_count / SECONDS_PER_YEAR
    if years > 1:
        raise InputError(
            f"{plan.observation.name}: this search for orbits would take about {years:.2g} years on "
            f"{counted(rank_count, 'rank')}. The time goes about as the cube of --fmax and the squares of "
            "--orbit-radius and the duration, and inversely as the shortest --orbit-period. Narrow those, or raise "
            "--fmin."
        )


def band_notices(plan: SearchPlan | CurvePlan) -> list[str]:
    """What the user should know about the band that is searched, a line each."""
    observation = plan.observation
    top_frequency = plan.boxes[0].high.r / observation.duration
    lines = []
    # The most that the Earth's motion can shift the phase of a signal in the band.
    earth_turns = top_frequency * min(_EARTH_DOPPLER * observation.duration, _EARTH_ORBIT_LIGHT_SECONDS)
    if observation.kind != "series" and not observation.barycentred and earth_turns > 1:
        state = "are not" if observation.barycentred is False else "may not be"
        lines.append(
            f"the times {state} barycentred, which shifts frequencies by up to {_EARTH_DOPPLER * top_frequency:.2g} Hz "
            "and can smear signals; --barycentre corrects them"
        )
    if isinstance(plan, SearchPlan) and plan.options.orbit_period and not plan.orbits:
        lines.append(
            "no orbit in that range moves these frequencies enough to matter, so the ordinary search covers them"
        )
    if (plan.options.fmax or 0) > _NYQUIST_ROUNDING * top_frequency:
        lines.append(f"the search stops at the Nyquist frequency, {top_frequency:g} Hz")
    return lines


def _core_seconds(plan: SearchPlan, data: Data, footprint: Footprint, allotted: Allotment) -> float:
    """The time of the whole search on one core, for data with few bright signals."""
    if allotted.store_bytes or allotted.patch_bytes >= footprint.max_bytes_held:
        # Each bin is read only once.
        bins_read = footprint.max_bytes_held / patch_bytes(plan)
    else:
        tile_count = int(np.sum(plan.scan_sections["end"] - plan.scan_sections["first"]))
        bins_read = tile_count * plan.tile_bins * footprint.reuse
    seconds = float(plan.section_seconds.sum()) + bins_read * _SECONDS_PER_BIN_READ
    if isinstance(data, Events):
        events_per_bin = max(data.times.size / _MAX_NUFFT_BLOCK_BINS, _MIN_EVENTS_PER_BIN)
        seconds += bins_read * (_SECONDS_PER_NUFFT_BIN + _SECONDS_PER_EVENT * events_per_bin)
    elif isinstance(data, Series):
        seconds += data.observation.n_samples * _SECONDS_PER_SAMPLE
    return seconds


def _curve_forecast(ranks: Ranks, plan: CurvePlan) -> Forecast:
    """Predict the search of an uneven light curve. It is taken to have one signal, and so to be scanned twice."""
    trials = sum((tile.high - tile.low) * sum(tile.harmonics) / plan.step for tile in plan.tiles)
    seconds = 2 * trials * _SECONDS_PER_NUFFT_BIN / min(ranks.size, len(plan.tiles))
    memory = _BYTES_PER_CURVE_TRIAL * MAX_CURVE_TILE_TRIALS + OVERHEAD_BYTES
    return Forecast(describe_search(plan, ranks.size), memory, scratch=0, seconds=seconds)


def forecast(ranks: Ranks, data: Data, plan: SearchPlan | CurvePlan, budget: int) -> Forecast:
    """Predict a search with `budget` bytes a rank, without running it. Collective."""
    if isinstance(plan, CurvePlan):
        return _curve_forecast(ranks, plan)
    needs = Budget(plan, data, ranks.size, budget)
    # A spectrum that is read from its own file needs none of these.
    held_bytes = transform_bytes = scratch_bytes = 0
    is_in_memory = False
    if isinstance(data, Series):
        layout, is_in_memory = transform_layout(ranks, data, budget, needs.reserve)
        transform_bytes = layout.memory
        spectrum_bytes = BYTES_PER_BIN * layout.n // 2
        if is_in_memory:
            held_bytes = spectrum_bytes // ranks.size
        else:
            scratch_bytes = spectrum_bytes + layout.scratch
    elif isinstance(data, Events):
        held_bytes = EventSpectrum.memory_bytes(data)
        for column in (data.times, data.weights):
            if isinstance(column, StoredColumn) and column.path:
                scratch_bytes += _BYTES_PER_STORED_VALUE * column.rows

    node_count = len(set(hosts(ranks)))
    allotted = needs.allot(held_bytes, is_in_memory, node_count)
    busy_ranks = min(ranks.size, len(plan.sections))
    seconds = _core_seconds(plan, data, needs.footprint, allotted) / busy_ranks
    search_bytes = held_bytes + allotted.store_bytes + allotted.patch_bytes + allotted.detection_bytes
    memory = max(transform_bytes, search_bytes) + OVERHEAD_BYTES
    return Forecast(describe_search(plan, ranks.size), memory, scratch_bytes, seconds)
