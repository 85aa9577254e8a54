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

_PREFIX = ".inputs-"


def _unfinished(folder: Path, inputs: dict[str, str]) -> list[str]:
    return [source for name, source in inputs.items() if not (folder / (name + HDF5_SUFFIX)).exists()]


class Roster:
    """A hidden file of each input's name by that of its outputs. It is there until they all have a result."""

    def __init__(self, jobs: Sequence[Job]) -> None:
        self._inputs = {job.name: str(job.sources[0]) if is_path(job.sources[0]) else job.name for job in jobs}
        self._text, output = json.dumps(self._inputs), jobs[0].settings.output
        name = f"{_PREFIX}{hashlib.sha256(self._text.encode()).hexdigest()[:12]}.json"
        self._path = Path(output, name) if output is not None and len(jobs) > 1 else None

    def update(self) -> None:
        """Write the file if an input has no result, and otherwise remove it. The jobs report a folder that fails."""
        with suppress(InputError, OSError):
            if self._path and not _unfinished(self._path.parent, self._inputs):
                self._path.unlink()
            elif self._path and not self._path.exists():
                write_text(self._path, self._text)


def inputs_without_result(folder: Path) -> list[str]:
    """The inputs of the surveys that wrote to a folder which have no result there."""
    inputs: dict[str, str] = {}
    for path in sorted(folder.glob(f"{_PREFIX}*.json")):
        with suppress(OSError, ValueError):
            inputs |= json.loads(path.read_bytes())
    return _unfinished(folder, inputs)
