"""What a search would cover and cost, for --dry-run, and the refusal of one that cannot fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parfourier.curves.plan import TILE_TRIALS, CurvePlan
from parfourier.errors import InputError
from parfourier.events.spectrum import EventSpectrum
from parfourier.events.stored import StoredColumn
from parfourier.jobs.budget import Allotment, Budget
from parfourier.notation import Units
from parfourier.observation import SECONDS_PER_YEAR
from parfourier.parallel import Ranks
from parfourier.parallel.memory import OVERHEAD, hosts
from parfourier.progress import format_duration
from parfourier.results import Stage
from parfourier.searching.narrow_plan import MOST_SUMMED
from parfourier.searching.plan import SearchPlan
from parfourier.searching.workload import BYTES_PER_BIN, Footprint, patch_bytes
from parfourier.sources import Data, Events, Series
from parfourier.spectrum.access import transform_layout

# Earth's orbit shifts frequencies by up to this fraction, and is so many light-seconds across.
_DOPPLER, _ORBIT_LIGHT_SECONDS = 1e-4, 1000.0
# An --fmax that is this close to the Nyquist frequency is that frequency, rounded.
_NYQUIST_ROUNDING = 1.001
# Measured on one core of an AMD EPYC (Zen 3) with AVX2.
_SECONDS_PER_BIN_READ, _SECONDS_PER_SAMPLE = 2e-9, 10e-9
_SECONDS_PER_EVENT_BIN, _SECONDS_PER_EVENT = 30e-9, 10e-9
# The NUFFT spreads every event once for each block, which has up to so many bins, and about 0.4 events a bin.
_LARGEST_BLOCK, _EVENTS_PER_BIN = 1 << 21, 0.4
# A light curve's tile takes about so many bytes for each trial frequency.
_BYTES_A_TRIAL = 64


@dataclass(frozen=True)
class Forecast:
    """What a search would cover, and a model's prediction of its bytes a rank, scratch bytes and seconds."""

    coverage: str
    memory: int
    scratch: int
    seconds: float


def coverage(plan: SearchPlan | CurvePlan, trials: Sequence[float] | None = None) -> tuple[Stage, ...]:
    """What each stage covers, in Hz, with its independent `trials` if they are known."""
    duration, boxes = plan.observation.duration, {1 << stage: box for stage, box in enumerate(plan.boxes)}
    if isinstance(plan, SearchPlan) and plan.options.numharm > MOST_SUMMED:
        boxes |= {stage.harmonics: stage.box for stage in plan.narrow if stage.harmonics <= plan.options.numharm}
    return tuple(
        Stage(harmonics, low.r / duration, high.r / duration, high.z, high.w, trials[number] if trials else math.nan)
        for number, (harmonics, (low, high)) in enumerate(boxes.items())
    )


def describe_search(plan: SearchPlan | CurvePlan, ranks: int) -> str:
    """The lines that a search prints first: the size of the data, and what each stage covers."""
    observation, units = plan.observation, Units.of(plan.observation)
    noun = {"series": "samples", "events": "events", "lightcurve": "points"}[observation.kind]
    length = f"{observation.duration / units.seconds:.6g} {units.time}"
    lines = [f"{observation.name}: {observation.n_samples} {noun} over {length}, on {ranks} rank{'s' * (ranks > 1)}"]
    for stage in coverage(plan):
        drift = f"|z| <= {stage.zmax:g}" + (f", |w| <= {stage.wmax:g}" if stage.wmax else "")
        band = f"{stage.fmin * units.seconds:.8g} to {units.rate(stage.fmax, 8)}"
        lines.append(f"{stage.numharm:4d} harmonic{'s' * (stage.numharm > 1):1}: {band}, {drift}")
    listed = coverage(plan)[-1].numharm
    for own in plan.narrow if isinstance(plan, SearchPlan) else ():
        if own.harmonics > listed or plan.options.numharm <= MOST_SUMMED:
            low, high = (edge.r / observation.duration for edge in own.box)
            band = f"{low * units.seconds:.3g} to {units.rate(high, 3)}"
            lines.append(f"  pulses of {own.width:.2%}: {band}, |z| <= {own.box.high.z:.3g}")
    if isinstance(plan, SearchPlan) and plan.orbits and plan.options.orbit_period:
        low, high = (edge / observation.span for edge in (plan.orbits[0].low, plan.orbits[-1].high))
        shortest, longest = plan.options.orbit_period
        lines.append(
            f"  circular orbits: {low * units.seconds:.6g} to {units.rate(high, 6)}, periods of {shortest:g} to "
            f"{longest:g} s, a sin i <= {plan.options.orbit_radius:g} lt-s; about "
            f"{format_duration(_orbit_seconds(plan) / ranks)} (a model)"
        )
    return "\n".join(lines)


def _orbit_seconds(plan: SearchPlan) -> float:
    return sum(stage.seconds for stage in plan.orbits)


def refuse_endless(plan: SearchPlan, ranks: int) -> None:
    """Refuse a search for orbits that so many ranks would not finish within a year."""
    if (years := _orbit_seconds(plan) / ranks / SECONDS_PER_YEAR) > 1:
        raise InputError(
            f"{plan.observation.name}: this search for orbits would take about {years:.2g} years on {ranks} "
            f"rank{'s' * (ranks > 1)}. The time goes about as the cube of --fmax and the squares of --orbit-radius "
            "and the duration, and inversely as the shortest --orbit-period. Narrow those, or raise --fmin."
        )


def doubts(plan: SearchPlan | CurvePlan) -> list[str]:
    """What the user should know about the band that is searched, a line each."""
    observation, lines = plan.observation, []
    frequency = plan.boxes[0].high.r / observation.duration
    turns = frequency * min(_DOPPLER * observation.duration, _ORBIT_LIGHT_SECONDS)
    if observation.kind != "series" and not observation.barycentred and turns > 1:
        state = "are not" if observation.barycentred is False else "may not be"
        lines.append(
            f"the times {state} barycentred, which shifts frequencies by up to {_DOPPLER * frequency:.2g} Hz "
            "and can smear signals; --barycentre corrects them"
        )
    if isinstance(plan, SearchPlan) and plan.options.orbit_period and not plan.orbits:
        lines.append(
            "no orbit in that range moves these frequencies enough to matter, so the ordinary search covers them"
        )
    if (plan.options.fmax or 0) > _NYQUIST_ROUNDING * frequency:
        lines.append(f"the search stops at the Nyquist frequency, {frequency:g} Hz")
    return lines


def _core_seconds(plan: SearchPlan, data: Data, footprint: Footprint, allotted: Allotment) -> float:
    """The whole search on one core, for data with few bright signals."""
    bins = int(np.sum(plan.scan_sections["end"] - plan.scan_sections["first"])) * plan.tile_bins
    is_read_once = allotted.store or allotted.patches >= footprint.most
    read = footprint.most / patch_bytes(plan) if is_read_once else bins * footprint.reuse
    seconds = float(plan.section_seconds.sum()) + read * _SECONDS_PER_BIN_READ
    if isinstance(data, Events):
        events_per_bin = max(data.times.size / _LARGEST_BLOCK, _EVENTS_PER_BIN)
        seconds += read * (_SECONDS_PER_EVENT_BIN + _SECONDS_PER_EVENT * events_per_bin)
    return seconds + (data.observation.n_samples * _SECONDS_PER_SAMPLE if isinstance(data, Series) else 0)


def _curve_forecast(ranks: Ranks, plan: CurvePlan) -> Forecast:
    """For a light curve with one signal, which is scanned twice."""
    trials = sum((tile.high - tile.low) * sum(tile.harmonics) / plan.step for tile in plan.tiles)
    seconds = 2 * trials * _SECONDS_PER_EVENT_BIN / min(ranks.size, len(plan.tiles))
    return Forecast(describe_search(plan, ranks.size), _BYTES_A_TRIAL * TILE_TRIALS + OVERHEAD, 0, seconds)


def forecast(ranks: Ranks, data: Data, plan: SearchPlan | CurvePlan, budget: int) -> Forecast:
    """Predict a search with `budget` bytes a rank, without running it. Collective."""
    if isinstance(plan, CurvePlan):
        return _curve_forecast(ranks, plan)
    needs, held, transform_peak, scratch, in_memory = Budget(plan, data, ranks.size, budget), 0, 0, 0, False
    if isinstance(data, Series):
        layout, in_memory = transform_layout(ranks, data, budget, needs.reserve)
        spectrum_bytes = BYTES_PER_BIN * layout.n // 2
        held, scratch = (spectrum_bytes // ranks.size, 0) if in_memory else (0, spectrum_bytes + layout.scratch)
        transform_peak = layout.memory
    elif isinstance(data, Events):
        held = EventSpectrum.bytes_held(data)
        scratch = sum(8 * own.rows for own in (data.times, data.weights) if isinstance(own, StoredColumn) and own.path)
    allotted = needs.allot(held, in_memory, len(set(hosts(ranks))))
    seconds = _core_seconds(plan, data, needs.footprint, allotted) / min(ranks.size, len(plan.sections))
    peak = max(transform_peak, held + allotted.store + allotted.patches + allotted.detections)
    return Forecast(describe_search(plan, ranks.size), peak + OVERHEAD, scratch, seconds)
