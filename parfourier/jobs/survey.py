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
# One rank takes a file of up to this size whole, since sharing it out gains less than it costs.
_ALWAYS_SMALL_BYTES = 1 << 20
# A rank needs about this many times the size of a file to search it alone, in memory.
_MEMORY_PER_FILE_BYTE = 4
# The largest job whose files are read ahead in one sweep.
_MAX_READ_AHEAD_BYTES = 64 << 20
# Linux reads ahead no more than about this in one call.
_READ_AHEAD_STEP_BYTES = 1 << 20
# The longest --list that is read, which has room for a million long paths.
_MAX_LIST_CHARACTERS = 256 << 20


def read_input_list(path: Path) -> list[Path]:
    """The files that a --list names, one on a line, relative to the current folder or else to the list's."""
    files = []
    for line in read_lines(path, _MAX_LIST_CHARACTERS):
        name = line.strip()
        if not name or name.startswith("#"):
            continue
        is_quoted = name.startswith('"') and name.endswith('"')
        file = Path(name[1:-1] if is_quoted else name)
        if not os.path.exists(file) and os.path.exists(path.parent / file):
            file = path.parent / file
        files.append(file)
    if not files:
        raise InputError(f"{path}: lists no files. Give one on each line.")
    return files


def _qualified_name(name: str, path: Path, clashes_by_folder: Counter[Path]) -> str:
    """A stem that several inputs share, with the suffix and the folder of this `path` where they tell it apart."""
    if clashes_by_folder[path.parent] > 1:
        suffix = path.name[len(name) :]
        name += re.sub(r"\W", "_", suffix)
    if len(clashes_by_folder) > 1:
        name = f"{path.parent.name}_{name}"
    return name


def _unused_name(base: str, taken: set[str]) -> str:
    """A name, with a number added if its lower case is `taken`."""
    name = base
    number = 0
    while name.lower() in taken:
        number += 1
        name = f"{base}_{number}"
    return name


def _output_names(sources: Sequence[Input]) -> list[str]:
    """Each input's stem. Where several share one, the folder, the suffix or a number tells them apart."""
    names = [stem(source) for source in sources]
    paths = [Path(os.path.abspath(source) if is_path(source) else "array") for source in sources]
    indices_by_stem: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        # Some file systems ignore case.
        indices_by_stem.setdefault(name.lower(), []).append(index)
    taken = set(indices_by_stem)
    for indices in indices_by_stem.values():
        if len(indices) == 1:
            continue
        clashes_by_folder = Counter(paths[index].parent for index in indices)
        for index in indices:
            name = _unused_name(_qualified_name(names[index], paths[index], clashes_by_folder), taken)
            taken.add(name.lower())
            names[index] = name
            log.warning("%s: shares its stem with another input, so its outputs are named %s", paths[index], name)
    return names


def make_jobs(ranks: Ranks, sources: Sequence[Input], settings: Settings) -> list[Job]:
    """A job for each input, or one for all of them if they are to be merged. Collective."""
    check_same_inputs(ranks, sources, settings.files)
    if not sources:
        raise InputError("there is no input. Name a file to search.")
    if settings.merge:
        name = f"{stem(sources[0])}_merged" if len(sources) > 1 else stem(sources[0])
        return [Job(name, sources, settings)]
    return [Job(name, [source], settings) for name, source in zip(_output_names(sources), sources, strict=True)]


def _source_bytes(source: Input) -> int:
    if is_path(source):
        return os.path.getsize(source)
    return sum(array.nbytes for array in arrays_of(source))


def _job_bytes(job: Job) -> int:
    """The size of a job's inputs, or 0 if one cannot be found. The job itself then reports that."""
    try:
        return sum(_source_bytes(source) for source in job.sources)
    except OSError:
        return 0


def _small_jobs(jobs: Sequence[Job], rank_count: int) -> list[int]:
    """The indices of the jobs that one rank should take whole, largest first."""
    sizes = [_job_bytes(job) for job in jobs]
    fair_share = max(sum(sizes) / rank_count, _ALWAYS_SMALL_BYTES)
    fits_in_memory = jobs[0].settings.resources.budget / _MEMORY_PER_FILE_BYTE
    max_bytes = min(fair_share, fits_in_memory)
    small = [index for index, size in enumerate(sizes) if size <= max_bytes]
    return sorted(small, key=lambda index: -sizes[index])


def _read_ahead(job: Job) -> None:
    """Ask the system to read a small job's files in one sweep. The search starts with excerpts from all over them."""
    if not hasattr(os, "posix_fadvise") or _job_bytes(job) > _MAX_READ_AHEAD_BYTES:
        return
    for source in job.sources:
        if is_path(source) and os.path.isfile(source):
            with suppress(OSError), open(source, "rb") as file:
                for start in range(0, os.fstat(file.fileno()).st_size, _READ_AHEAD_STEP_BYTES):
                    os.posix_fadvise(file.fileno(), start, _READ_AHEAD_STEP_BYTES, os.POSIX_FADV_WILLNEED)


@contextmanager
def _warning_allowed(group: Ranks) -> Iterator[None]:
    """Let a rank that has a file to itself warn, although the command line silences all ranks but the first."""
    logger = logging.getLogger("parfourier")
    level = logger.level
    if group.is_root and level == NOT_ROOT_LEVEL:
        logger.setLevel(logging.WARNING)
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


def _outcome(job: Job, group: Ranks) -> SearchResult | str:
    """Run a job on a group of ranks, and return its result or the message of its error. Collective in the group."""
    if group.size == 1:
        _read_ahead(job)
    try:
        with _warning_allowed(group):
            return job.run(group, is_verbose=False)
    except (InputError, OSError) as error:
        return describe(error)


def run_survey(ranks: Ranks, jobs: Sequence[Job]) -> Generator[tuple[int, SearchResult | str], None, None]:
    """Yield (index, result or error message) for each job, on one rank. Collective.

    All the ranks search each large input together. Then each takes small ones alone, as it becomes free.
    """
    small = ranks.broadcast(_small_jobs(jobs, ranks.size) if ranks.is_root and jobs else [])
    large = sorted(set(range(len(jobs))) - set(small))
    with closing(deal(ranks, small)) as dealt:
        for index in large:
            outcome = _outcome(jobs[index], ranks)
            if ranks.is_root:
                yield index, outcome
        alone = Ranks()
        for index in dealt:
            yield index, _outcome(jobs[index], alone)
