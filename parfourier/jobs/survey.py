"""Many inputs in one call: name their outputs, deal them to the ranks, and outlive the bad ones."""

import logging
import os
import re
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from parfourier.errors import InputError, describe
from parfourier.io.disk.text import read_lines
from parfourier.io.formats.objects import arrays_of
from parfourier.io.inputs import Input, is_path, stem
from parfourier.io.same_input import check_same_inputs
from parfourier.jobs.job import Job
from parfourier.jobs.roster import Roster
from parfourier.jobs.settings import Settings
from parfourier.parallel import Ranks
from parfourier.parallel.dealing import deal
from parfourier.progress import NOT_ROOT_LEVEL
from parfourier.results import SearchResult

log = logging.getLogger(__name__)
# Sharing out a file of this many bytes gains less than it costs.
_ALWAYS_SMALL = 1 << 20
# A rank needs about this many times the size of a file to search it alone, in memory.
_MEMORY_PER_BYTE = 4
_MAX_READ_AHEAD_BYTES = 64 << 20
# Linux reads ahead no more than about this in one call.
_READ_AHEAD_STEP = 1 << 20
# Room for a million long paths.
_MAX_LIST_CHARACTERS = 256 << 20


def read_input_list(path: Path) -> list[Path]:
    """The files that a --list names, one on a line, relative to the current folder or else to the list's."""
    names = [line.strip() for line in read_lines(path, _MAX_LIST_CHARACTERS)]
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


def make_jobs(ranks: Ranks, sources: Sequence[Input], settings: Settings) -> list[Job]:
    """A job for each input, or one for all of them if they are to be merged. Collective."""
    check_same_inputs(ranks, sources, settings.files)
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


def _small_jobs(jobs: Sequence[Job], ranks: int) -> list[int]:
    """The jobs that one rank should take whole, largest first."""
    sizes = [_size(job) for job in jobs]
    most = min(max(sum(sizes) / ranks, _ALWAYS_SMALL), jobs[0].settings.resources.budget / _MEMORY_PER_BYTE)
    return sorted((index for index, size in enumerate(sizes) if size <= most), key=lambda index: -sizes[index])


def _read_ahead(job: Job) -> None:
    """Ask the system to read a small job's files in one sweep. The search starts with excerpts from all over them."""
    if not hasattr(os, "posix_fadvise") or _size(job) > _MAX_READ_AHEAD_BYTES:
        return
    for source in job.sources:
        if is_path(source) and os.path.isfile(source):
            with suppress(OSError), open(source, "rb") as file:
                for start in range(0, os.fstat(file.fileno()).st_size, _READ_AHEAD_STEP):
                    os.posix_fadvise(file.fileno(), start, _READ_AHEAD_STEP, os.POSIX_FADV_WILLNEED)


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


@contextmanager
def on_roster(ranks: Ranks, jobs: Sequence[Job]) -> Iterator[None]:
    """Keep the list of a survey's inputs in its output folder, unless they all have a result when the block ends."""
    roster = Roster(jobs)
    if ranks.is_root:
        roster.update()
    try:
        yield
    finally:
        if ranks.is_root:
            roster.update()


def run_survey(ranks: Ranks, jobs: Sequence[Job]) -> Generator[tuple[int, SearchResult | str], None, None]:
    """Yield (index, result or error message) for each job, on one rank. Collective."""
    small = ranks.broadcast(_small_jobs(jobs, ranks.size) if ranks.is_root and jobs else [])
    with closing(deal(ranks, small)) as dealt:
        for indices, group in ((sorted(set(range(len(jobs))) - set(small)), ranks), (dealt, Ranks())):
            for index in indices:
                outcome: SearchResult | str
                if group.size == 1:
                    _read_ahead(jobs[index])
                try:
                    with _warning_allowed(group):
                        outcome = jobs[index].run(group, is_verbose=False)
                except (InputError, OSError) as error:
                    outcome = describe(error)
                if group.is_root:
                    yield index, outcome
