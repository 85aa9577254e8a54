"""The inputs of a survey, kept in its output folder so that `sift` can name any that have no result."""

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from parfourier.errors import InputError
from parfourier.io.disk.atomic import write_text
from parfourier.io.inputs import is_path
from parfourier.io.results import HDF5_SUFFIX
from parfourier.jobs.job import Job

# A roster's name is this, a digest of its text, and ".json". Several surveys may share one folder.
_PREFIX = ".inputs-"
_DIGEST_CHARACTERS = 12


def _unfinished(folder: Path, inputs: dict[str, str]) -> list[str]:
    """The inputs, given by the names of their outputs, that have no results file in a folder."""
    return [source for name, source in inputs.items() if not (folder / (name + HDF5_SUFFIX)).exists()]


class Roster:
    """A hidden file that maps the name of each job's outputs to its input. It is there until they all have a result."""

    def __init__(self, jobs: Sequence[Job]) -> None:
        self._inputs = {job.name: str(job.sources[0]) if is_path(job.sources[0]) else job.name for job in jobs}
        self._text = json.dumps(self._inputs)
        self._path = None
        output = jobs[0].settings.output
        if output is not None and len(jobs) > 1:
            digest = hashlib.sha256(self._text.encode()).hexdigest()[:_DIGEST_CHARACTERS]
            self._path = Path(output, f"{_PREFIX}{digest}.json")

    def update(self) -> None:
        """Write the file if an input has no result, and otherwise remove it."""
        if self._path is None:
            return
        # A folder that cannot be written is for the jobs to report.
        with suppress(InputError, OSError):
            if not _unfinished(self._path.parent, self._inputs):
                self._path.unlink()
            elif not self._path.exists():
                write_text(self._path, self._text)


def inputs_without_result(folder: Path) -> list[str]:
    """The inputs that a survey should have left a result for in this folder, but has not."""
    inputs: dict[str, str] = {}
    for path in sorted(folder.glob(f"{_PREFIX}*.json")):
        with suppress(OSError, ValueError):
            inputs |= json.loads(path.read_bytes())
    return _unfinished(folder, inputs)
