"""One input's search as a job: skip it if it is finished, otherwise run it and write its files."""

import json
import logging
import os
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from parfourier.errors import InputError, describe
from parfourier.io.array_output import scratch_name
from parfourier.io.atomic import check_writable, write_text
from parfourier.io.inputs import Input, open_merged, protect_inputs
from parfourier.io.results import CSV_SUFFIX, HDF5_SUFFIX, finished_result, format_csv, write_results
from parfourier.jobs.checkpoint import fingerprint
from parfourier.jobs.forecast import Forecast, coverage, describe_stage, forecast
from parfourier.jobs.pipeline import WorkFiles, run_search
from parfourier.jobs.settings import Settings
from parfourier.parallel import Ranks
from parfourier.preparation.cleaning import clean
from parfourier.progress import Progress
from parfourier.results import SearchResult
from parfourier.searching.plan import SearchPlan
from parfourier.sources import Data, Series
from parfourier.transform.layout import padded_series

log = logging.getLogger(__name__)
_CHECKPOINT_SUFFIX = ".checkpoint.h5"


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
            plan = SearchPlan(data.observation, self.settings.search)
        return data, plan, stored

    def forecast(self, ranks: Ranks) -> Forecast:
        """What the search would cover and cost. Collective."""
        data, plan, _ = self._open(ranks)
        return forecast(ranks, data, plan, self.settings.resources.budget)

    def _path(self, suffix: str) -> Path:
        return Path(self.settings.output or tempfile.gettempdir(), self.name + suffix)

    def _write_companions(self, result: SearchResult) -> None:
        """Write the files that follow from the results file, which a killed run may not have reached."""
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

    def _earlier_result(self, ranks: Ranks) -> tuple[str, SearchResult | None]:
        """The job's fingerprint, and its result if an earlier run finished it."""
        settings, key, result = self.settings, "", None
        with ranks.together():
            if ranks.is_root and settings.output is not None:
                key = fingerprint(self.sources, settings.deciding)
                for suffix in (CSV_SUFFIX, HDF5_SUFFIX):
                    protect_inputs(self._path(suffix), self.sources)
                result = None if settings.force else finished_result(self._path(HDF5_SUFFIX), key)
                if result is None:
                    check_writable(self._path(HDF5_SUFFIX))
                else:
                    self._write_companions(result)
                    self._path(_CHECKPOINT_SUFFIX).unlink(missing_ok=True)
                    log.info("%s: already searched with these options; --force searches it again", self.name)
                if settings.force:
                    self._path(_CHECKPOINT_SUFFIX).unlink(missing_ok=True)
        return ranks.broadcast((key, result))

    def run(self, ranks: Ranks, is_verbose: bool) -> SearchResult:
        """Search, write the files and return the result on every rank. Collective.

        A job that `is_verbose` logs its size and coverage, which would swamp the log of a survey.
        """
        settings, progress = self.settings, Progress(self.name)
        key, result = self._earlier_result(ranks)
        if result is not None:
            return result
        with progress.step("read"):
            data, plan, stored = self._open(ranks)
        if is_verbose:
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
        with progress.step("clean"):
            cleaned = clean(ranks, data, settings.noise.clean)
        for notice in cleaned.notices:
            log.warning("%s: %s", data.origin, notice)
        # Cleaning can leave gaps, which change the grid.
        data, plan = cleaned.data, SearchPlan(cleaned.data.observation, settings.search)
        results = self._path(HDF5_SUFFIX)
        # With no output folder there is no name to tell this search's scratch files from another's.
        owner = results if settings.output else results.with_name(ranks.broadcast(os.urandom(8).hex()))
        files = WorkFiles(
            scratch_name(settings.resources.scratch, owner), settings.output and self._path(_CHECKPOINT_SUFFIX), key
        )
        result, checkpoint = run_search(ranks, data, plan, settings, files, progress)
        with ranks.together():
            if result is not None:
                for notice in result.notices:
                    log.warning("%s: %s", data.origin, notice)
                options = settings.deciding | {"input": data.origin, "input_samples": stored, "ranks": ranks.size}
                result = replace(result, options=json.loads(json.dumps(options)), seconds=progress.seconds)
                result = replace(result, removed=cleaned.removed, notices=cleaned.notices + result.notices)
                if settings.output is not None:
                    write_results(results, result, key)
                    checkpoint.discard()
                    self._write_companions(result)
        result = ranks.broadcast(result)
        assert result is not None
        return result
