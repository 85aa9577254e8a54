"""The scratch folder of an input's long event lists."""

import os
import shutil
import tempfile
import weakref
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from parfourier.io.disk.atomic import writing
from parfourier.io.disk.claims import claim, partial_name


class LeftToRoot(Exception):
    """The input is a long event list, which only rank 0 is to read."""


class ScratchFolder:
    """A hidden folder that is made when it is first needed, and removed by `close` or when it is dropped.

    Args:
        name: what it is named after; by default something new in the temporary folder.
        is_writer: whether this rank is the one to fill it. Any other raises LeftToRoot.
    """

    def __init__(self, name: Path | None = None, is_writer: bool = True) -> None:
        self._name = name or self.new_name(None)
        self._is_writer = is_writer
        self._n_files = 0
        self._cleanup = ExitStack()
        self.close = weakref.finalize(self, self._cleanup.close)

    @staticmethod
    def new_name(folder: Path | None) -> Path:
        """A name that nothing else has, in a folder or else in the temporary one."""
        return Path(folder or tempfile.gettempdir(), f"parfourier-{os.urandom(6).hex()}.events")

    def expect_long_list(self) -> None:
        """Call before reading a long event list. On a rank that is not the writer, it raises LeftToRoot."""
        if not self._is_writer:
            raise LeftToRoot

    def new_file(self) -> Path:
        """The name of a new scratch file."""
        self.expect_long_list()
        folder = partial_name(self._name)
        if not self._n_files:
            self._cleanup.enter_context(claim(self._name))
            with writing(self._name.parent):
                folder.mkdir()
            self._cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
        self._n_files += 1
        return folder / f"column-{self._n_files}"

    def append(self, path: Path, values: np.ndarray) -> None:
        """Add values to the end of a scratch file, as float64."""
        with writing(self._name.parent), path.open("ab") as file:
            file.write(np.ascontiguousarray(values, float).data)
