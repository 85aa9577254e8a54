"""One input's search as a job: skip it if it is finished, otherwise run it and write its files."""

import json
import logging
import os
import tempfile
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from parfourier.errors import InputError, describe
from parfourier.events.spectrum import EventSpectrum
from parfourier.io.array_output import scratch_name
from parfourier.io.atomic import check_writable, write_text
from parfourier.io.inputs import Input, open_merged, protect_inputs
from parfourier.io.results import CSV_SUFFIX, HDF5_SUFFIX, finished_result, format_csv, write_results
from parfourier.io.selection import Selection
from parfourier.jobs.checkpoint import fingerprint
from parfourier.jobs.costs import core_seconds
from parfourier.jobs.pipeline import Workspace, check_request, coverage, describe_stage, run_search
from parfourier.parallel import Ranks
from parfourier.parallel.memory import OVERHEAD
from parfourier.progress import Progress
from parfourier.results import SearchResult, Stage
from parfourier.searching.options import SearchOptions
from parfourier.searching.plan import SearchPlan
from parfourier.sources import Data, Events, Series
from parfourier.spectrum.access import transform_layout
from parfourier.transform.layout import padded_series

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    """Everything about a search but its inputs. See `parfourier.search`."""

    options: SearchOptions
    selection: Selection
    pad: float | None
    budget: int
    output: Path | None
    scratch: Path | None
    checkpoint_every: float
    presto: bool
    report: bool
    force: bool


@dataclass(frozen=True)
class Forecast:
    """What a search would cover, and a model's prediction of its bytes a rank, scratch bytes and seconds."""

    stages: tuple[Stage, ...]
    memory: int
    scratch: int
    seconds: float


@dataclass(frozen=True)
class Job:
    """The search of one input, or of several merged, whose outputs start with `name`."""

    name: str
    sources: Sequence[Input]
    settings: Settings

    def _open(self, ranks: Ranks) -> tuple[Data, SearchPlan, int]:
        """The data as they are searched, their plan, and the samples that the input held."""
        with ranks.together():
            data = open_merged(self.sources, self.settings.selection, self.name)
            stored = data.observation.n_samples
            if isinstance(data, Series):
                data = padded_series(data, self.settings.pad)
            elif self.settings.pad is not None:
                raise InputError(f"{data.origin}: only a time series can be padded. Leave out --pad.")
            plan = SearchPlan(data.observation, self.settings.options)
        return data, plan, stored

    def forecast(self, ranks: Ranks) -> Forecast:
        data, plan, _ = self._open(ranks)
        budget, held, peak, scratch = self.settings.budget, 0, 0, 0
        footprint = check_request(plan, data, budget)
        if isinstance(data, Series):
            layout, in_memory = transform_layout(ranks, data, budget, footprint.least)
            held, scratch = (4 * layout.n // ranks.size, 0) if in_memory else (0, 4 * layout.n + layout.scratch)
            peak = layout.memory
        elif isinstance(data, Events):
            held = EventSpectrum.bytes_held(data)
        room = footprint.room(data, budget - held)
        seconds = core_seconds(plan, data, footprint, room) / min(ranks.size, len(plan.sections))
        return Forecast(coverage(plan), max(peak, held + room) + OVERHEAD, scratch, seconds)

    def _path(self, suffix: str) -> Path:
        return Path(self.settings.output or tempfile.gettempdir(), self.name + suffix)

    def _write_companions(self, result: SearchResult) -> None:
        """The files that follow from the results file, which a killed run may not have reached."""
        table, text = self._path(CSV_SUFFIX), format_csv(result)
        if not table.exists() or table.read_bytes() != text.encode():
            write_text(table, text)
        if self.settings.presto:
            from parfourier.io.accel import write_accel

            write_accel(table.parent, result)
        if self.settings.report:
            try:
                from parfourier.reporting.page import PAGE_SUFFIX, write_page

                write_page(self._path(PAGE_SUFFIX), result)
            except Exception as error:
                log.error("%s: the candidates are saved, but the report failed: %s", self.name, describe(error))

    def _look_back(self, ranks: Ranks) -> tuple[str, SearchResult | None]:
        """The job's fingerprint, and its result if an earlier run finished it."""
        settings, key, result = self.settings, "", None
        with ranks.together():
            if ranks.is_root and settings.output is not None:
                key = fingerprint(self.sources, (settings.options, settings.selection, settings.pad))
                for suffix in (CSV_SUFFIX, HDF5_SUFFIX):
                    protect_inputs(self._path(suffix), self.sources)
                result = None if settings.force else finished_result(self._path(HDF5_SUFFIX), key)
                if result is None:
                    check_writable(self._path(HDF5_SUFFIX))
                else:
                    self._write_companions(result)
                    self._path(".checkpoint.h5").unlink(missing_ok=True)
                    log.info("%s: already searched with these options; --force searches it again", self.name)
                if settings.force:
                    self._path(".checkpoint.h5").unlink(missing_ok=True)
        return ranks.broadcast((key, result))

    def run(self, ranks: Ranks, is_alone: bool) -> SearchResult:
        """Collective. A job that `is_alone` in its call tells more about itself."""
        settings, progress = self.settings, Progress(self.name)
        key, result = self._look_back(ranks)
        if result is not None:
            return result
        with progress.step("read"):
            data, plan, stored = self._open(ranks)
        if is_alone:
            observation = data.observation
            noun = {"series": "samples", "events": "events", "lightcurve": "points"}[observation.kind]
            log.info(
                "%s: %d %s over %.6g s, on %d rank%s",
                self.name,
                observation.n_samples,
                noun,
                observation.duration,
                ranks.size,
                "s" * (ranks.size > 1),
            )
            log.info("\n".join(map(describe_stage, coverage(plan))))
        results = self._path(HDF5_SUFFIX)
        # With no output folder there is no name to tell this search's scratch files from another's.
        owner = results if settings.output else results.with_name(ranks.broadcast(os.urandom(8).hex()))
        checkpoint = settings.output and self._path(".checkpoint.h5")
        workspace = Workspace(
            settings.budget, scratch_name(settings.scratch, owner), checkpoint, settings.checkpoint_every, key
        )
        result, ledger = run_search(ranks, data, plan, workspace, progress)
        with ranks.together():
            if result is not None:
                options = {**asdict(settings.options), **asdict(settings.selection), "pad": settings.pad}
                options |= {"input": data.origin, "input_samples": stored, "ranks": ranks.size}
                result = replace(result, options=json.loads(json.dumps(options)), seconds=progress.seconds)
                if settings.output is not None:
                    write_results(results, result, key)
                    ledger.discard()
                    self._write_companions(result)
        result = ranks.broadcast(result)
        assert result is not None
        return result
