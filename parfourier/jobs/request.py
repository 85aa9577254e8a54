"""Turn the arguments of `parfourier.search` into jobs."""

import math
import operator
import os
from collections.abc import Sequence
from pathlib import Path

from parfourier.errors import InputError
from parfourier.io.inputs import Input, stem
from parfourier.io.selection import Selection
from parfourier.io.zaplist import read_zaplist
from parfourier.jobs.job import Job, Settings
from parfourier.jobs.survey import output_names
from parfourier.parallel import Ranks
from parfourier.parallel.memory import memory_budget
from parfourier.searching.options import SearchOptions

PathLike = str | os.PathLike[str]


def read_zaps(ranks: Ranks, zaplist: PathLike | None, baryv: float) -> tuple[tuple[float, float], ...]:
    with ranks.together():
        zaps = read_zaplist(Path(zaplist), baryv) if zaplist is not None and ranks.is_root else ()
    return ranks.broadcast(zaps)


def make_jobs(
    ranks: Ranks,
    sources: Sequence[Input],
    selection: Selection,
    *,
    output: PathLike | None,
    zmax: float,
    wmax: float,
    numharm: int,
    fmin: float | None,
    fmax: float | None,
    sigma: float,
    normalise: str,
    zaplist: PathLike | None,
    baryv: float,
    pad: float | None,
    merge: bool,
    memory: str | int | None,
    scratch: PathLike | None,
    checkpoint_every: float,
    presto: bool,
    report: bool,
    force: bool,
) -> list[Job]:
    """Collective."""
    if not sources:
        raise InputError("there is no input. Name a file to search.")
    if not 0 <= checkpoint_every <= math.inf:
        raise InputError(f"--checkpoint-every must be a number of seconds from 0 up, not {checkpoint_every:g}")
    if output is None and (presto or report):
        raise InputError("`presto` and `report` write files, so they need an `output` folder")
    # Plain floats give one fingerprint however the numbers were typed.
    low, high, factor = (None if value is None else float(value) for value in (fmin, fmax, pad))
    zaps = read_zaps(ranks, zaplist, baryv)
    options = SearchOptions(float(zmax), float(wmax), operator.index(numharm), low, high, float(sigma), normalise, zaps)
    folder, temporary = (None if path is None else Path(path) for path in (output, scratch))
    budget = memory_budget(ranks, memory)
    settings = Settings(options, selection, factor, budget, folder, temporary, checkpoint_every, presto, report, force)
    if merge:
        return [Job(stem(sources[0]) + "_merged" * (len(sources) > 1), sources, settings)]
    return [Job(name, [source], settings) for name, source in zip(output_names(sources), sources, strict=True)]
