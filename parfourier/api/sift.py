"""parfourier.sift"""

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
from parfourier.parallel import Ranks
from parfourier.parallel.agreement import check_same_values
from parfourier.results import SearchResult

log = logging.getLogger(__name__)
Results = str | os.PathLike[str] | SearchResult
TABLE, PLOT = "sifted.csv", "sifted.png"


def _expanded(results: Sequence[Results]) -> list[Path | SearchResult]:
    """Folders replaced by the results in them, and each file once."""
    items: dict[object, Path | SearchResult] = {}
    for item in results:
        if isinstance(item, SearchResult):
            items[id(item)] = item
            continue
        paths = sorted(Path(item).glob(f"[!.]*{HDF5_SUFFIX}")) if Path(item).is_dir() else [results_path(item)]
        if not paths:
            raise InputError(f"{item}: holds no *{HDF5_SUFFIX} files. Run `parfourier search` first.")
        items |= {path.resolve(): path for path in paths}
    return list(items.values())


def _name_missing(results: Sequence[Results]) -> None:
    for folder in (Path(item) for item in results if not isinstance(item, SearchResult)):
        for source in inputs_without_result(folder) if folder.is_dir() else ():
            log.warning("%s: has no result in %s, so it is not in the sift", printable(source), folder)


def _hits(name: str, result: SearchResult) -> list[Hit]:
    observation = result.observation
    dm = math.nan if observation.dm is None else observation.dm
    # The sub-vectors of thousands of searches would fill the memory.
    light = (replace(found, subvectors=found.subvectors[:0].copy()) for found in result.candidates)
    return [
        Hit(name, dm if math.isnan(candidate.dm) else candidate.dm, observation.duration, candidate)
        for candidate in light
    ]


def _as_text(name: str) -> str:
    """A spreadsheet would take some names for formulae."""
    return "'" * name.lstrip().startswith(("=", "+", "-", "@")) + printable(name)


def _table(signals: Sequence[Signal]) -> str:
    # The DM has its place among the first columns.
    columns = [name for name in CSV_COLUMNS if name != "dm"]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["name", "dm", "dm_low", "dm_high", "hits", "harmonic_hits", "flags", *columns])
    for signal in signals:
        dms = (format_cell(float(hit.dm)) for hit in (signal.best, signal.hits[0], signal.hits[-1]))
        values = format_row(signal.best.candidate, columns)
        writer.writerow(
            [
                _as_text(signal.best.name),
                *dms,
                len(signal.hits),
                len(signal.harmonics),
                " ".join(signal.flags),
                *values,
            ]
        )
    return text.getvalue()


def _write(folder: Path, signals: Sequence[Signal]) -> None:
    write_text(folder / TABLE, _table(signals))
    try:
        from parfourier.reporting.figures import save_figure, sift_figure

        save_figure(sift_figure(signals), folder / PLOT)
    except Exception as error:
        log.error("%s is saved, but its plot failed: %s", folder / TABLE, describe(error))


@collective
def sift(
    results: Results | Sequence[Results],
    output: str | os.PathLike[str] | None = None,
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
    ranks, signals = Ranks(comm), []
    given = [results] if isinstance(results, str | os.PathLike | SearchResult) else list(results)
    check_same_results(ranks, given)
    with ranks.together():
        if ranks.is_root:
            _name_missing(given)
        items = _expanded(given)
    files = [item for item in items if isinstance(item, Path)]
    check_same_values(
        ranks, {"the results files": files}, "Put them on a disk that all the nodes share, or use one rank."
    )
    check_same_files(ranks, files)
    with ranks.together():
        names = [
            item.observation.name if isinstance(item, SearchResult) else item.name.removesuffix(HDF5_SUFFIX)
            for item in items
        ]
        if len(set(names)) < len(names):
            names = [
                f"{name} ({i + 1})" if isinstance(items[i], SearchResult) else str(items[i])
                for i, name in enumerate(names)
            ]
        own = []
        for index in ranks.share(len(items)):
            item = items[index]
            own += _hits(names[index], item if isinstance(item, SearchResult) else read_results(item))
    everyone = ranks.gather(own)
    with ranks.together():
        if ranks.is_root:
            signals = group([hit for hits in everyone for hit in hits], zero_dm)
            if output is not None:
                _write(Path(output), signals)
    return ranks.broadcast(signals)
