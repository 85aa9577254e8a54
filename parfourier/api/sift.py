"""parfourier.sift: merge the candidates of many searches of one observation."""

import csv
import io
import logging
import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from parfourier.api.collective import collective
from parfourier.candidates.sifting import Hit, Signal, group
from parfourier.errors import InputError, describe
from parfourier.io.disk.atomic import write_text
from parfourier.io.disk.text import printable
from parfourier.io.results import CSV_COLUMNS, HDF5_SUFFIX, format_cell, format_row, read_results, results_path
from parfourier.io.same_input import check_same_files, check_same_results
from parfourier.jobs.roster import inputs_without_result
from parfourier.keywords import PathLike
from parfourier.parallel import Ranks
from parfourier.parallel.agreement import check_same_values
from parfourier.results import SearchResult

log = logging.getLogger(__name__)
# What a search returned, its results file, or a folder of such files.
Results = PathLike | SearchResult
TABLE_NAME = "sifted.csv"
PLOT_NAME = "sifted.png"
# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@")


def _list_searches(results: Sequence[Results]) -> list[Path | SearchResult]:
    """Each search once, with folders replaced by the results files in them."""
    searches: dict[object, Path | SearchResult] = {}
    for item in results:
        if isinstance(item, SearchResult):
            searches[id(item)] = item
            continue
        paths = sorted(Path(item).glob(f"[!.]*{HDF5_SUFFIX}")) if Path(item).is_dir() else [results_path(item)]
        if not paths:
            raise InputError(f"{item}: holds no *{HDF5_SUFFIX} files. Run `parfourier search` first.")
        for path in paths:
            searches[path.resolve()] = path
    return list(searches.values())


def _warn_of_missing(results: Sequence[Results]) -> None:
    """Name the inputs that a survey should have left a result for in one of these folders, but has not."""
    for item in results:
        if isinstance(item, SearchResult) or not Path(item).is_dir():
            continue
        folder = Path(item)
        for source in inputs_without_result(folder):
            log.warning("%s: has no result in %s, so it is not in the sift", printable(source), folder)


def _search_names(searches: Sequence[Path | SearchResult]) -> list[str]:
    """A name for each search: its stem, or if any two of those are alike, its path or its number."""
    stems = [
        search.observation.name if isinstance(search, SearchResult) else search.name.removesuffix(HDF5_SUFFIX)
        for search in searches
    ]
    if len(set(stems)) == len(stems):
        return stems
    return [
        f"{search.observation.name} ({number})" if isinstance(search, SearchResult) else str(search)
        for number, search in enumerate(searches, 1)
    ]


def _hits(name: str, result: SearchResult) -> list[Hit]:
    """One search's candidates, each at its fitted DM or else at the DM of the series."""
    observation = result.observation
    series_dm = math.nan if observation.dm is None else observation.dm
    hits = []
    for candidate in result.candidates:
        dm = series_dm if math.isnan(candidate.dm) else candidate.dm
        # The sub-vectors of thousands of searches would fill the memory.
        without_subvectors = replace(candidate, subvectors=candidate.subvectors[:0].copy())
        hits.append(Hit(name, dm, observation.duration, without_subvectors))
    return hits


def _name_cell(name: str) -> str:
    """A name as a cell that a spreadsheet shows as text."""
    if name.lstrip().startswith(_FORMULA_STARTS):
        return "'" + printable(name)
    return printable(name)


def _format_table(signals: Sequence[Signal]) -> str:
    """The signals as CSV: where each was seen, and then the columns of its best candidate."""
    # The DM has its place among the first columns.
    candidate_columns = [name for name in CSV_COLUMNS if name != "dm"]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["name", "dm", "dm_low", "dm_high", "hits", "harmonic_hits", "flags", *candidate_columns])
    for signal in signals:
        dms = [format_cell(float(hit.dm)) for hit in (signal.best, signal.hits[0], signal.hits[-1])]
        counts = [len(signal.hits), len(signal.harmonics)]
        candidate_cells = format_row(signal.best.candidate, candidate_columns)
        writer.writerow([_name_cell(signal.best.name), *dms, *counts, " ".join(signal.flags), *candidate_cells])
    return text.getvalue()


def _write_outputs(folder: Path, signals: Sequence[Signal]) -> None:
    """Write the table and the plot. A plot that fails is only logged."""
    write_text(folder / TABLE_NAME, _format_table(signals))
    try:
        from parfourier.reporting.figures import save_figure, sift_figure

        save_figure(sift_figure(signals), folder / PLOT_NAME)
    except Exception as error:
        log.error("%s is saved, but its plot failed: %s", folder / TABLE_NAME, describe(error))


@collective
def sift(
    results: Results | Sequence[Results],
    output: PathLike | None = None,
    *,
    zero_dm: float = 1.0,
    comm: Any = None,
) -> list[Signal]:
    """Merge the candidates of many searches of one observation into signals, best first.

    Args:
        results: results files, folders of them, or what `search` returned. Each gives its own DM.
        output: a folder for `sifted.csv` and `sifted.png`.
        zero_dm: a signal that peaks at this DM or below is flagged as interference.
        comm: an mpi4py communicator, whose ranks share the reading; None is this process alone.
    """
    ranks = Ranks(comm)
    given = [results] if isinstance(results, str | os.PathLike | SearchResult) else list(results)
    check_same_results(ranks, given)
    with ranks.together():
        if ranks.is_root:
            _warn_of_missing(given)
        searches = _list_searches(given)
    files = [search for search in searches if isinstance(search, Path)]
    remedy = "Put them on a disk that all the nodes share, or use one rank."
    check_same_values(ranks, {"the results files": files}, remedy)
    check_same_files(ranks, files)

    names = _search_names(searches)
    local_hits = []
    with ranks.together():
        for index in ranks.share(len(searches)):
            search = searches[index]
            result = search if isinstance(search, SearchResult) else read_results(search)
            local_hits += _hits(names[index], result)
    hits_by_rank = ranks.gather(local_hits)

    signals = []
    with ranks.together():
        if ranks.is_root:
            signals = group([hit for hits in hits_by_rank for hit in hits], zero_dm)
            if output is not None:
                _write_outputs(Path(output), signals)
    return ranks.broadcast(signals)
