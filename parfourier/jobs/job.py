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
from parfourier.folding.folds import MAX_FOLDED, folds_affordable, with_folds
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
from parfourier.jobs.forecast import Forecast, band_notices, describe_search, forecast, refuse_endless
from parfourier.jobs.pipeline import WorkFiles, had_less_memory, run_search
from parfourier.jobs.second_look import with_second_look
from parfourier.jobs.settings import Settings
from parfourier.notices import Notices
from parfourier.parallel import Ranks
from parfourier.preparation.cleaning import Cleaned, clean
from parfourier.preparation.opening import open_corrected
from parfourier.progress import Progress
from parfourier.results import Candidate, SearchResult
from parfourier.searching.plan import SearchPlan, plan_for
from parfourier.sources import Data, Events, Series
from parfourier.transform.layout import padded_series

log = logging.getLogger(__name__)
_CHECKPOINT_SUFFIX = ".checkpoint.h5"
_SEARCHED_WITH_LESS = "the last search had too little memory to keep its detections, so it is searched again"


def _make_plan(data: Data, settings: Settings, rank_count: int) -> SearchPlan | CurvePlan:
    """Plan a search by least squares for an uneven light curve, and a search of the spectrum for anything else."""
    options = settings.search
    if isinstance(data, Events) and needs_least_squares(data, options.fmax):
        if options.orbit_period:
            raise InputError(
                f"{data.origin}: orbits cannot be searched in an uneven light curve. Leave out --orbit-period."
            )
        return CurvePlan(data, options)
    plan = plan_for(data.observation, options)
    refuse_endless(plan, rank_count)
    return plan.settled()


@dataclass(frozen=True)
class Job:
    """The search of one input, or of several merged, whose outputs start with `name`."""

    name: str
    sources: Sequence[Input]
    settings: Settings

    def run(self, ranks: Ranks, is_verbose: bool) -> SearchResult:
        """Search, write the files and return the result on every rank. Collective.

        A job that `is_verbose` logs its size and coverage, which would swamp the log of a survey.
        """
        key, result = self._earlier_result(ranks)
        if result is not None:
            return result
        files = self._work_files(ranks, key)
        progress = Progress(self.name)
        notice_lines: list[str] = []
        if raw := self._open_raw(ranks, notice_lines):
            # Most searches have no use for the modules of raw data.
            from parfourier.jobs.raw_pipeline import run_raw_search

            notices = Notices(raw.origin, notice_lines)
            result = run_raw_search(ranks, raw, self.settings, files, notices, progress, is_verbose)
        else:
            with ExitStack() as stack:
                result = self._search_one_channel(ranks, files, notice_lines, progress, is_verbose, stack)
        with ranks.together():
            if result is not None:
                result = self._completed(result, ranks.size, notice_lines, progress)
                self._write(result, files)
        result = ranks.broadcast(result)
        assert result is not None
        return result

    def forecast(self, ranks: Ranks) -> Forecast:
        """What the search would cover and cost. Collective."""
        if raw := self._open_raw(ranks, []):
            from parfourier.jobs.raw_forecast import raw_forecast

            return raw_forecast(ranks, raw, self.settings)
        scratch = ScratchFolder.new_name(self.settings.resources.scratch)
        with self._opened(ranks, [], scratch) as (data, _):
            plan = self._plan(ranks, data)
            Notices(data.origin).add(*band_notices(plan))
            return forecast(ranks, data, plan, self.settings.resources.budget)

    def _open_raw(self, ranks: Ranks, notice_lines: list[str]) -> RawData | None:
        """The input, if it has many channels. Collective."""
        settings = self.settings
        with ranks.together():
            return open_if_raw(
                self.sources, self.name, settings.selection, settings.channels.polarisations, notice_lines
            )

    @contextmanager
    def _opened(self, ranks: Ranks, notice_lines: list[str], scratch: Path) -> Iterator[tuple[Data, int]]:
        """Yield data with one channel as they are searched, and the samples that the input held. Collective."""
        settings = self.settings
        settings.channels.refuse_for(self.sources[0] if is_path(self.sources[0]) else self.name)
        data, events_folder = open_corrected(
            ranks,
            self.sources,
            settings.selection,
            settings.timing,
            scratch.with_suffix(".events"),
            self.name,
            notice_lines,
            settings.noise.clean,
        )
        with closing(events_folder):
            input_samples = data.observation.n_samples
            if isinstance(data, Series):
                data = padded_series(data, settings.pad)
            elif settings.pad is not None:
                raise InputError(f"{data.origin}: only a time series can be padded. Leave out --pad.")
            yield data, input_samples

    def _plan(self, ranks: Ranks, data: Data) -> SearchPlan | CurvePlan:
        """Rank 0's plan, on every rank. Collective."""
        return ranks.decide(lambda: _make_plan(data, self.settings, ranks.size))

    def _search_one_channel(
        self,
        ranks: Ranks,
        files: WorkFiles,
        notice_lines: list[str],
        progress: Progress,
        is_verbose: bool,
        stack: ExitStack,
    ) -> SearchResult | None:
        """Read, clean, search, fold and look again. Only rank 0 gets the result. Collective.

        Notices are added to `notice_lines`, and `stack` closes the data.
        """
        settings = self.settings
        with progress.step("read"):
            data, input_samples = stack.enter_context(self._opened(ranks, notice_lines, files.scratch))
            plan = self._plan(ranks, data)
        if is_verbose:
            log.info("%s", describe_search(plan, ranks.size))
        notices = Notices(data.origin, notice_lines)
        notices.add(*band_notices(plan))

        uncleaned = data
        with progress.step("clean"):
            cleaned = clean(ranks, uncleaned, settings.noise.clean, may_look_again=True)
        notices.add(*cleaned.notices)
        data = cleaned.data
        if data is not uncleaned:
            # Cleaning can leave gaps, which change the grid.
            plan = self._plan(ranks, data)

        data_to_fold = data
        if isinstance(plan, CurvePlan):
            # Most searches have no use for the modules that fit light curves.
            from parfourier.jobs.curve_pipeline import run_curve_search

            assert isinstance(data, Events)
            result, data_to_fold = run_curve_search(ranks, data, plan, settings.noise, progress)
        else:
            result = run_search(ranks, data, plan, settings, files, progress)
        with progress.step("fold"):
            max_folds = MAX_FOLDED if settings.report else folds_affordable(data.observation)
            candidates = with_folds(ranks, data_to_fold, result.candidates if result else (), max_folds)
        candidates = self._look_again(ranks, candidates, uncleaned, cleaned, files, progress)

        with ranks.together():
            # A series would have to be read again, and most of a survey's are never looked at.
            is_light_curve_wanted = bool(candidates) or settings.report or not isinstance(data, Series)
            if result is not None and is_light_curve_wanted:
                result = replace(result, light_curve=against_time(data))
        if result is None:
            return None
        return replace(
            result,
            candidates=candidates,
            outliers=np.append(cleaned.outliers, result.outliers),
            removed=np.append(cleaned.removed, result.removed),
            options=result.options | {"zmax": plan.zmax, "input": data.origin, "input_samples": input_samples},
        )

    def _look_again(
        self,
        ranks: Ranks,
        candidates: Sequence[Candidate],
        uncleaned: Data,
        cleaned: Cleaned,
        files: WorkFiles,
        progress: Progress,
    ) -> tuple[Candidate, ...]:
        """Rank 0's candidates, with those of what cleaning took out. Those searches keep no checkpoint. Collective."""

        def search_events(events: Events, settings: Settings) -> Sequence[Candidate]:
            plan = ranks.decide(lambda: _make_plan(events, settings, ranks.size))
            assert isinstance(plan, SearchPlan)
            result = run_search(ranks, events, plan, settings, replace(files, checkpoint=None), progress)
            return result.candidates if result else ()

        return with_second_look(ranks, candidates, uncleaned, cleaned, self.settings, search_events)

    def _path(self, suffix: str) -> Path:
        """The path of the output with this suffix. With no output folder, it is in the temporary one."""
        return Path(self.settings.output or tempfile.gettempdir(), self.name + suffix)

    def _earlier_result(self, ranks: Ranks) -> tuple[str, SearchResult | None]:
        """The job's fingerprint, and its result if an earlier run finished it. Collective."""
        settings = self.settings
        key = ""
        result = None
        with ranks.together():
            if ranks.is_root and settings.output is not None:
                key = fingerprint([*self.sources, *settings.files], settings.deciding)
                for suffix in (CSV_SUFFIX, HDF5_SUFFIX):
                    protect_inputs(self._path(suffix), self.sources)
                with claim(self._path(HDF5_SUFFIX)):
                    result = self._reusable_result(key, ranks.size)
                    if result is None:
                        check_writable(self._path(HDF5_SUFFIX))
                    else:
                        self._write_companions(result)
                        log.info("%s: already searched with these options; --force searches it again", self.name)
                    if result is not None or settings.force:
                        self._path(_CHECKPOINT_SUFFIX).unlink(missing_ok=True)
        return ranks.broadcast((key, result))

    def _reusable_result(self, key: str, rank_count: int) -> SearchResult | None:
        """The stored result with this fingerprint, unless it is to be searched again."""
        if self.settings.force:
            return None
        result = finished_result(self._path(HDF5_SUFFIX), key)
        if result is not None and had_less_memory(result, self.settings.resources.budget, rank_count):
            log.warning("%s: %s", self.name, _SEARCHED_WITH_LESS)
            return None
        return result

    def _work_files(self, ranks: Ranks, key: str) -> WorkFiles:
        """Where the unfinished work goes. Collective."""
        scratch_folder = self.settings.resources.scratch
        results_path = self._path(HDF5_SUFFIX)
        if self.settings.output is not None:
            return WorkFiles(scratch_name(scratch_folder, results_path), self._path(_CHECKPOINT_SUFFIX), key)
        # With no output folder there is no name to tell this search's scratch files from another's.
        random_name = ranks.broadcast(os.urandom(8).hex())
        return WorkFiles(scratch_name(scratch_folder, results_path.with_name(random_name)), None, key)

    def _completed(
        self, result: SearchResult, rank_count: int, notice_lines: list[str], progress: Progress
    ) -> SearchResult:
        """A result with all its notices, its options and its times."""
        Notices(result.options["input"], notice_lines).add(*result.notices)
        options = self.settings.deciding | result.options | {"ranks": rank_count}
        # The options are to be just as they will be when read from the results file, with lists for tuples.
        options = json.loads(json.dumps(options))
        return replace(result, options=options, seconds=progress.seconds, notices=tuple(notice_lines))

    def _write(self, result: SearchResult, files: WorkFiles) -> None:
        """Write all the outputs, if there is a folder for them."""
        if self.settings.output is None:
            return
        # If another run has the same output, all the files are to be from the one that ends last.
        with claim(self._path(HDF5_SUFFIX)):
            write_results(self._path(HDF5_SUFFIX), result, files.key)
            discard_checkpoint(files.checkpoint)
            self._write_companions(result)

    def _write_companions(self, result: SearchResult) -> None:
        """Write the files that follow from the results file, which a killed run may not have reached."""
        table_path = self._path(CSV_SUFFIX)
        table = format_csv(result)
        if not table_path.exists() or table_path.read_bytes() != table.encode():
            write_text(table_path, table)
        earlier_pars = self.settings.earlier_pars.get(self.name, [])
        write_pars(self._path(""), result, earlier_pars, self.settings.timing.files)
        if self.settings.presto:
            from parfourier.io.formats.accel import write_accel
            from parfourier.io.formats.pfd import write_pfds

            write_accel(table_path.parent, result)
            write_pfds(table_path.parent, result)
        if self.settings.report:
            try:
                from parfourier.reporting.page import PAGE_SUFFIX, write_page

                write_page(self._path(PAGE_SUFFIX), result)
            except Exception as error:
                log.error("%s: the candidates are saved, but the report failed: %s", self.name, describe(error))
