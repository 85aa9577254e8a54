"""parfourier.report: an HTML page of a finished search."""

from pathlib import Path
from typing import Any

from parfourier.api.collective import collective
from parfourier.errors import InputError
from parfourier.io.results import HDF5_SUFFIX, read_results, results_path
from parfourier.io.same_input import check_same_results
from parfourier.keywords import PathLike
from parfourier.parallel import Ranks
from parfourier.reporting.page import DEFAULT_TOP, PAGE_SUFFIX, write_page
from parfourier.results import SearchResult


def _page_path(results: PathLike | SearchResult, output: PathLike | None) -> Path:
    """Where the page goes, given an `output` that is a page, a folder or None."""
    if isinstance(results, SearchResult):
        default = Path(results.observation.name + PAGE_SUFFIX)
    else:
        stored = results_path(results)
        default = stored.parent / (stored.name.removesuffix(HDF5_SUFFIX) + PAGE_SUFFIX)
    path = default if output is None else Path(output)
    if path.suffix.lower() in (".html", ".htm"):
        return path
    if path.is_file():
        raise InputError(f"{path}: is a file that is not a page. Give a folder, or a name that ends in .html.")
    return path / default.name


@collective
def report(
    results: PathLike | SearchResult,
    output: PathLike | None = None,
    *,
    top: int = DEFAULT_TOP,
    comm: Any = None,
) -> Path:
    """Write one self-contained HTML page of a finished search, and return its path.

    Args:
        results: a `<stem>.candidates.h5` file, or what `search` returned. The data are not needed.
        output: the page, or a folder for it; by default `<stem>.report.html` beside the results.
        top: how many of the best candidates get plots. The table lists them all.
        comm: an mpi4py communicator, whose rank 0 does the work; None is this process alone.
    """
    ranks = Ranks(comm)
    check_same_results(ranks, [results])
    path = _page_path(results, output)
    if top < 0:
        raise InputError("--top must be 0 or more")
    with ranks.together():
        if ranks.is_root:
            result = results if isinstance(results, SearchResult) else read_results(results)
            write_page(path, result, top)
    return path
