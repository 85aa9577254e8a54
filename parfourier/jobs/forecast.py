"""What a search would cover and cost, for --dry-run, and the refusal of one that cannot fit."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parfourier.errors import InputError
from parfourier.events.spectrum import EventSpectrum
from parfourier.parallel import Ranks
from parfourier.parallel.memory import OVERHEAD, format_size
from parfourier.results import Stage
from parfourier.searching.plan import SearchPlan
from parfourier.searching.workload import BYTES_PER_BIN, Footprint, section_seconds
from parfourier.sources import Data, Events, Series
from parfourier.spectrum.access import transform_layout
from parfourier.spectrum.chunks import Chunks

log = logging.getLogger(__name__)
# Earth's orbit shifts frequencies by up to this fraction.
_DOPPLER = 1e-4
# An --fmax that is this close to the Nyquist frequency is that frequency, rounded.
_NYQUIST_ROUNDING = 1.001
# Measured on one core of an AMD EPYC (Zen 3) with AVX2.
_SECONDS_PER_BIN_READ, _SECONDS_PER_SAMPLE = 2e-9, 10e-9
_SECONDS_PER_EVENT_BIN, _SECONDS_PER_EVENT = 30e-9, 40e-9
# The NUFFT spreads every event once for each block, which has up to so many bins, and about 0.4 events a bin.
_LARGEST_BLOCK, _EVENTS_PER_BIN = 1 << 22, 0.4


@dataclass(frozen=True)
class Forecast:
    """What a search would cover, and a model's prediction of its bytes a rank, scratch bytes and seconds."""

    stages: tuple[Stage, ...]
    memory: int
    scratch: int
    seconds: float


def coverage(plan: SearchPlan, trials: Sequence[float] | None = None) -> tuple[Stage, ...]:
    """What each stage covers, in Hz, with its independent `trials` if they are known."""
    duration = plan.observation.duration
    return tuple(
        Stage(1 << stage, low.r / duration, high.r / duration, high.z, high.w, trials[stage] if trials else math.nan)
        for stage, (low, high) in enumerate(plan.boxes)
    )


def describe_stage(stage: Stage) -> str:
    """One line of the coverage that a search prints."""
    drift = f"|z| <= {stage.zmax:g}" + (f", |w| <= {stage.wmax:g}" if stage.wmax else "")
    return f"{stage.numharm:4d} harmonic{'s' * (stage.numharm > 1):1}: {stage.fmin:.8g} to {stage.fmax:.8g} Hz, {drift}"


def checked_footprint(plan: SearchPlan, data: Data, budget: int) -> Footprint:
    """The memory that a search needs. Refuses one beyond `budget` bytes a rank, and warns of a doubtful one."""
    observation, footprint = data.observation, Footprint(plan, Chunks(data.observation).size)
    needed = footprint.least + (EventSpectrum.bytes_held(data) if isinstance(data, Events) else 0)
    if needed > budget:
        raise InputError(f"{data.origin}: this search needs --memory {format_size(1.01 * needed)} or more a rank")
    doppler_bins = _DOPPLER * plan.boxes[0].high.r
    if observation.barycentred is False and observation.kind != "series" and doppler_bins > 1:
        log.warning(
            "%s: the times are not barycentred, which shifts frequencies by up to %.2g Hz and can smear signals",
            data.origin,
            doppler_bins / observation.duration,
        )
    if (plan.options.fmax or 0) * observation.duration > _NYQUIST_ROUNDING * plan.nyquist:
        log.warning(
            "%s: the search stops at the Nyquist frequency, %g Hz", data.origin, plan.nyquist / observation.duration
        )
    return footprint


def _core_seconds(plan: SearchPlan, data: Data, footprint: Footprint, held_bytes: int) -> float:
    """The whole search on one core, for data with few bright signals."""
    bins = int(np.sum(plan.sections["end"] - plan.sections["first"])) * plan.tile_bins
    read = footprint.most / BYTES_PER_BIN if held_bytes >= footprint.most else bins * footprint.reuse
    seconds = float(section_seconds(plan).sum()) + read * _SECONDS_PER_BIN_READ
    if isinstance(data, Events):
        events_per_bin = max(data.times.size / _LARGEST_BLOCK, _EVENTS_PER_BIN)
        seconds += read * (_SECONDS_PER_EVENT_BIN + _SECONDS_PER_EVENT * events_per_bin)
    return seconds + (data.observation.n_samples * _SECONDS_PER_SAMPLE if isinstance(data, Series) else 0)


def forecast(ranks: Ranks, data: Data, plan: SearchPlan, budget: int) -> Forecast:
    """Predict a search with `budget` bytes a rank, without running it. Collective."""
    footprint, held, transform_peak, scratch = checked_footprint(plan, data, budget), 0, 0, 0
    if isinstance(data, Series):
        layout, in_memory = transform_layout(ranks, data, budget, footprint.least)
        spectrum_bytes = BYTES_PER_BIN * layout.n // 2
        held, scratch = (spectrum_bytes // ranks.size, 0) if in_memory else (0, spectrum_bytes + layout.scratch)
        transform_peak = layout.memory
    elif isinstance(data, Events):
        held = EventSpectrum.bytes_held(data)
    patches = footprint.bytes_to_use(data, budget - held)
    seconds = _core_seconds(plan, data, footprint, patches) / min(ranks.size, len(plan.sections))
    return Forecast(coverage(plan), max(transform_peak, held + patches) + OVERHEAD, scratch, seconds)
