"""One input's search as a job: skip it if it is finished, otherwise run it and write its files."""

import json
import logging
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from parfourier.curves.plan import CurvePlan, needs_least_squares
from parfourier.errors import InputError, describe
from parfourier.folding.folds import MOST_FOLDED, folds_affordable, with_folds
from parfourier.folding.light_curve import against_time
from parfourier.io.array_output import scratch_name
from parfourier.io.disk.atomic import check_writable, write_text
from parfourier.io.disk.claims import claim
from parfourier.io.disk.spill import ScratchFolder
from parfourier.io.formats.orbit_pars import write_pars
from parfourier.io.inputs import Input, is_path, protect_inputs
from parfourier.io.raw import RawData, open_if_raw
from parfourier.io.results import CSV_SUFFIX, HDF5_SUFFIX, finished_result, format_csv, write_results
from parfourier.jobs.checkpoint import discard_checkpoint, fingerprint
from parfourier.jobs.forecast import Forecast, describe_search, doubts, forecast, refuse_endless
from parfourier.jobs.pipeline import WorkFiles, had_less_memory, run_search
from parfourier.jobs.second_look import with_second_look
from parfourier.jobs.settings import Settings
from parfourier.notices import Notices
from parfourier.parallel import Ranks
from parfourier.preparation.cleaning import clean
from parfourier.preparation.opening import open_corrected
from parfourier.progress import Progress
from parfourier.results import Candidate, SearchResult
from parfourier.searching.plan import SearchPlan, plan_for
from parfourier.sources import Data, Events, Series
from parfourier.transform.layout import padded_series

log = logging.getLogger(__name__)
_CHECKPOINT_SUFFIX = ".checkpoint.h5"
_SEARCHED_WITH_LESS = "the last search had too little memory to keep its detections, so it is searched again"


@dataclass(frozen=True)
class Job:
    """The search of one input, or of several merged, whose outputs start with `name`."""

    name: str
    sources: Sequence[Input]
    settings: Settings

    @contextmanager
    def _opened(self, ranks: Ranks, notices: list[str], scratch: Path) -> Iterator[tuple[Data, int]]:
        """Yield the data as they are searched, and the samples that the input held. Collective."""
        settings, events = self.settings, scratch.with_suffix(".events")
        settings.channels.refuse_for(self.sources[0] if is_path(self.sources[0]) else self.name)
        data, folder = open_corrected(
            ranks, self.sources, settings.selection, settings.timing, events, self.name, notices, settings.noise.clean
        )
        with closing(folder):
            stored = data.observation.n_samples
            if isinstance(data, Series):
                data = padded_series(data, settings.pad)
            elif settings.pad is not None:
                raise InputError(f"{data.origin}: only a time series can be padded. Leave out --pad.")
            yield data, stored

    def _raw(self, ranks: Ranks, notices: list[str]) -> RawData | None:
        """The input, if it has many channels. Collective."""
        with ranks.together():
            return open_if_raw(
                self.sources, self.name, self.settings.selection, self.settings.channels.polarisations, notices
            )

    def _plan(self, data: Data, ranks: Ranks) -> SearchPlan | CurvePlan:
        """Rank 0's plan. Collective."""
        return ranks.decide(lambda: self._make_plan(data, ranks.size))

    def _make_plan(self, data: Data, rank_count: int) -> SearchPlan | CurvePlan:
        options = self.settings.search
        if isinstance(data, Events) and needs_least_squares(data, options.fmax):
            if options.orbit_period:
                raise InputError(
                    f"{data.origin}: orbits cannot be searched in an uneven light curve. Leave out --orbit-period."
                )
            return CurvePlan(data, options)
        refuse_endless(plan := plan_for(data.observation, options), rank_count)
        return plan.settled()

    def forecast(self, ranks: Ranks) -> Forecast:
        """What the search would cover and cost. Collective."""
        if raw := self._raw(ranks, []):
            from parfourier.jobs.raw_forecast import raw_forecast

            return raw_forecast(ranks, raw, self.settings)
        with self._opened(ranks, [], ScratchFolder.new_name(self.settings.resources.scratch)) as (data, _):
            plan = self._plan(data, ranks)
            Notices(data.origin).add(*doubts(plan))
            return forecast(ranks, data, plan, self.settings.resources.budget)

    def _path(self, suffix: str) -> Path:
        return Path(self.settings.output or tempfile.gettempdir(), self.name + suffix)

    def _write_companions(self, result: SearchResult) -> None:
        """Write the files that follow from the results file, which a killed run may not have reached."""
        table, text = self._path(CSV_SUFFIX), format_csv(result)
        if not table.exists() or table.read_bytes() != text.encode():
            write_text(table, text)
        earlier = self.settings.earlier_pars.get(self.name, [])
        write_pars(self._path(""), result, earlier, self.settings.timing.files)
        if self.settings.presto:
            from parfourier.io.formats.accel import write_accel
            from parfourier.io.formats.pfd import write_pfds

            write_accel(table.parent, result)
            write_pfds(table.parent, result)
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
                key = fingerprint([*self.sources, *settings.files], settings.deciding)
                for suffix in (CSV_SUFFIX, HDF5_SUFFIX):
                    protect_inputs(self._path(suffix), self.sources)
                with claim(self._path(HDF5_SUFFIX)):
                    result = None if settings.force else finished_result(self._path(HDF5_SUFFIX), key)
                    if result is not None and had_less_memory(result, settings.resources.budget, ranks.size):
                        log.warning("%s: %s", self.name, _SEARCHED_WITH_LESS)
                        result = None
                    if result is None:
                        check_writable(self._path(HDF5_SUFFIX))
                    else:
                        self._write_companions(result)
                        log.info("%s: already searched with these options; --force searches it again", self.name)
                    if result is not None or settings.force:
                        self._path(_CHECKPOINT_SUFFIX).unlink(missing_ok=True)
        return ranks.broadcast((key, result))

    def _work_files(self, ranks: Ranks, key: str) -> WorkFiles:
        settings, results = self.settings, self._path(HDF5_SUFFIX)
        # With no output folder there is no name to tell this search's scratch files from another's.
        owner = results if settings.output else results.with_name(ranks.broadcast(os.urandom(8).hex()))
        checkpoint = settings.output and self._path(_CHECKPOINT_SUFFIX)
        return WorkFiles(scratch_name(settings.resources.scratch, owner), checkpoint, key)

    def run(self, ranks: Ranks, is_verbose: bool) -> SearchResult:
        """Search, write the files and return the result on every rank. Collective.

        A job that `is_verbose` logs its size and coverage, which would swamp the log of a survey.
        """
        key, result = self._earlier_result(ranks)
        if result is not None:
            return result
        files = self._work_files(ranks, key)
        progress = Progress(self.name)
        lines: list[str] = []
        with ExitStack() as stack:
            if raw := self._raw(ranks, lines):
                # Most searches have no use for the modules of raw data.
                from parfourier.jobs.raw_pipeline import run_raw_search

                result = run_raw_search(
                    ranks, raw, self.settings, files, Notices(raw.origin, lines), progress, is_verbose
                )
            else:
                result = self._search(ranks, files, lines, progress, is_verbose, stack)
        with ranks.together():
            if result is not None:
                result = self._finished(result, ranks.size, lines, progress)
                self._write(result, files)
        result = ranks.broadcast(result)
        assert result is not None
        return result

    def _finished(self, result: SearchResult, rank_count: int, lines: list[str], progress: Progress) -> SearchResult:
        """A result with all its notices, its options and its times."""
        Notices(result.options["input"], lines).add(*result.notices)
        options = json.loads(json.dumps(self.settings.deciding | result.options | {"ranks": rank_count}))
        return replace(result, options=options, seconds=progress.seconds, notices=tuple(lines))

    def _write(self, result: SearchResult, files: WorkFiles) -> None:
        if self.settings.output is None:
            return
        # If another run has the same output, all the files are to be from the one that ends last.
        with claim(self._path(HDF5_SUFFIX)):
            write_results(self._path(HDF5_SUFFIX), result, files.key)
            discard_checkpoint(files.checkpoint)
            self._write_companions(result)

    def _search(
        self, ranks: Ranks, files: WorkFiles, lines: list[str], progress: Progress, is_verbose: bool, stack: ExitStack
    ) -> SearchResult | None:
        """The result for data with one channel, on rank 0. What is said of them is added to `lines`."""
        settings = self.settings
        with progress.step("read"):
            data, stored = stack.enter_context(self._opened(ranks, lines, files.scratch))
            plan = self._plan(data, ranks)
        if is_verbose:
            log.info("%s", describe_search(plan, ranks.size))
        notices = Notices(data.origin, lines)
        notices.add(*doubts(plan))
        with progress.step("clean"):
            raw, cleaned = data, clean(ranks, data, settings.noise.clean, may_look_again=True)
        notices.add(*cleaned.notices)
        if cleaned.data is not data:
            # Cleaning can leave gaps, which change the grid.
            data, plan = cleaned.data, self._plan(cleaned.data, ranks)

        folded = data
        if isinstance(plan, CurvePlan):
            # Most searches have no use for the modules that fit light curves.
            from parfourier.jobs.curve_pipeline import run_curve_search

            assert isinstance(data, Events)
            result, folded = run_curve_search(ranks, data, plan, settings.noise, progress)
        else:
            result = run_search(ranks, data, plan, settings, files, progress)
        with progress.step("fold"):
            most = MOST_FOLDED if settings.report else folds_affordable(data.observation)
            candidates = with_folds(ranks, folded, result.candidates if result else (), most)

        def search_again(events: Events, own_settings: Settings) -> Sequence[Candidate]:
            own_plan = replace(self, settings=own_settings)._plan(events, ranks)
            assert isinstance(own_plan, SearchPlan)
            found = run_search(ranks, events, own_plan, own_settings, replace(files, checkpoint=None), progress)
            return found.candidates if found else ()

        candidates = with_second_look(ranks, candidates, raw, cleaned, settings, search_again)
        with ranks.together():
            # A series would have to be read again, and most of a survey's are never looked at.
            if result is not None and (candidates or settings.report or not isinstance(data, Series)):
                result = replace(result, light_curve=against_time(data))
        return result and replace(
            result,
            candidates=candidates,
            outliers=np.append(cleaned.outliers, result.outliers),
            removed=np.append(cleaned.removed, result.removed),
            options=result.options | {"zmax": plan.zmax, "input": data.origin, "input_samples": stored},
        )
