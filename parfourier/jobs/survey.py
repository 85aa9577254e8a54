"""Many inputs in one call: name their outputs, deal them to the ranks, and outlive the bad ones."""

import logging
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from parfourier.errors import InputError, describe
from parfourier.io.inputs import Input, is_path, stem
from parfourier.io.objects import arrays_of
from parfourier.io.text import read_lines
from parfourier.jobs.job import Job
from parfourier.jobs.settings import Settings
from parfourier.parallel import Ranks
from parfourier.progress import NOT_ROOT_LEVEL
from parfourier.results import SearchResult

log = logging.getLogger(__name__)
# Sharing out a file of this many bytes gains less than it costs.
_ALWAYS_SMALL = 1 << 20
# A rank needs about this many times the size of a file to search it alone, in memory.
_MEMORY_PER_BYTE = 4


def read_input_list(path: Path) -> list[Path]:
    """The files that a --list names, one on a line, relative to the current folder or else to the list's."""
    names = [line.strip() for line in read_lines(path)]
    files = [Path(name[1:-1] if name[0] == name[-1] == '"' else name) for name in names if name and name[0] != "#"]
    if not files:
        raise InputError(f"{path}: lists no files. Give one on each line.")
    return [
        file if os.path.exists(file) or not os.path.exists(path.parent / file) else path.parent / file for file in files
    ]


def _output_names(sources: Sequence[Input]) -> list[str]:
    """Each input's stem. Where several share one, the folder, the suffix or a number tells them apart."""
    names = [stem(source) for source in sources]
    paths = [Path(os.path.abspath(source) if is_path(source) else "array") for source in sources]
    groups: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        # Some file systems ignore case.
        groups.setdefault(name.lower(), []).append(index)
    taken = set(groups)
    for members in (members for members in groups.values() if len(members) > 1):
        folders = Counter(paths[index].parent for index in members)
        for index in members:
            path, name = paths[index], names[index]
            suffix = re.sub(r"\W", "_", path.name[len(name) :]) if folders[path.parent] > 1 else ""
            name = base = f"{path.parent.name}_" * (len(folders) > 1) + name + suffix
            number = 0
            while name.lower() in taken:
                number += 1
                name = f"{base}_{number}"
            taken.add(name.lower())
            names[index] = name
            log.warning("%s: shares its stem with another input, so its outputs are named %s", path, name)
    return names


def make_jobs(sources: Sequence[Input], settings: Settings) -> list[Job]:
    """A job for each input, or one for all of them if they are to be merged."""
    if not sources:
        raise InputError("there is no input. Name a file to search.")
    if settings.merge:
        return [Job(stem(sources[0]) + "_merged" * (len(sources) > 1), sources, settings)]
    return [Job(name, [source], settings) for name, source in zip(_output_names(sources), sources, strict=True)]


def _size(job: Job) -> int:
    with suppress(OSError):
        return sum(
            os.path.getsize(source) if is_path(source) else sum(array.nbytes for array in arrays_of(source))
            for source in job.sources
        )
    return 0


def _deal(jobs: Sequence[Job], ranks: int) -> list[int | None]:
    """The rank that takes each job whole, or None for a job that all ranks share."""
    sizes = [_size(job) for job in jobs]
    loads, owners = np.zeros(ranks), list[int | None]([None] * len(jobs))
    fair = max(sum(sizes) / ranks, _ALWAYS_SMALL)
    for index in sorted(range(len(jobs)), key=lambda index: -sizes[index]):
        if sizes[index] <= min(fair, jobs[index].settings.resources.budget / _MEMORY_PER_BYTE):
            owners[index] = owner = int(loads.argmin())
            loads[owner] += sizes[index] + 1
    return owners


@contextmanager
def _warning_allowed(group: Ranks) -> Iterator[None]:
    """The command line silences all ranks but the first. One that has a file to itself must still warn."""
    logger = logging.getLogger("parfourier")
    level = logger.level
    logger.setLevel(logging.WARNING if group.is_root and level == NOT_ROOT_LEVEL else level)
    try:
        yield
    finally:
        logger.setLevel(level)


def run_survey(ranks: Ranks, jobs: Sequence[Job]) -> Iterator[tuple[int, SearchResult | str]]:
    """Yield (index, result or error message) for each job, on one rank. Collective."""
    owners = ranks.broadcast(_deal(jobs, ranks.size) if ranks.is_root else [])
    for owner, group in ((None, ranks), (ranks.rank, Ranks())):
        for index in (index for index, chosen in enumerate(owners) if chosen == owner):
            outcome: SearchResult | str
            try:
                with _warning_allowed(group):
                    outcome = jobs[index].run(group, is_verbose=False)
            except (InputError, OSError) as error:
                outcome = describe(error)
            if group.is_root:
                yield index, outcome
