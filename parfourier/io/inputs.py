"""Open any input, from a path or a Python object."""

import codecs
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from parfourier.errors import EmptyInputError, InputError
from parfourier.events.collecting import MAX_EVENTS_IN_MEMORY, Collector, Spill
from parfourier.events.merging import merge
from parfourier.io.array_output import HDF5_SUFFIXES
from parfourier.io.disk.packing import is_gzipped
from parfourier.io.disk.signatures import FITS_MARK, HDF5_MARK, NPY_MARK, SIGPROC_MARK, refuse_other_kind, start_of
from parfourier.io.disk.spill import ScratchFolder
from parfourier.io.formats.arrays import data_of_array, load_npy
from parfourier.io.formats.objects import ARRAY_ORIGIN, Array, as_input, columns_of_records, in_pieces, rows_as_columns
from parfourier.io.formats.presto import read_presto
from parfourier.io.formats.sigproc import read_tim
from parfourier.io.formats.text_data import read_text_columns
from parfourier.io.tables.columns import Columns
from parfourier.io.tables.selection import Selection
from parfourier.io.tables.tabular import data_of
from parfourier.notices import Notices
from parfourier.sources import Data, Events

# A path, or any object that `as_input` takes.
Input = Any
# The suffixes of PRESTO's formats, which have their header in an .inf.
_PRESTO_SUFFIXES = (".dat", ".sdat", ".fft")
# The usual suffix of each format that is known by its first bytes, whatever the file's name.
_SUFFIX_OF_MARK = {HDF5_MARK: ".h5", NPY_MARK: ".npy", SIGPROC_MARK: ".tim"}
# The suffixes of the binary formats other than FITS.
_BINARY = {*_PRESTO_SUFFIXES, ".tim", ".npy", *HDF5_SUFFIXES}
# A file with a suffix of .dat is taken for text if this many of its first bytes are all printable.
_JUDGED_BYTES = 512
# A file shorter than this is not taken for text, since a few samples could be printable by chance.
_MIN_TEXT_BYTES = 21
_PRINTABLE_BYTES = b"\t\n\r" + bytes(range(32, 127)) + codecs.BOM_UTF8
# The fraction by which --dt may differ from a file's own sample time, through rounding.
_DT_TOLERANCE = 1e-6


def is_path(source: Input) -> bool:
    """Whether an input is the name of a file."""
    return isinstance(source, str | os.PathLike)


def stem(source: Input) -> str:
    """The name without its format suffixes: a_DM12.30.dat gives a_DM12.30, and b.evt.gz gives b."""
    if not is_path(source):
        return "array"
    path = Path(source)
    if path.suffix.lower() == ".gz":
        path = path.with_suffix("")
    # A suffix that is a number, such as the decimals of a DM, is part of the name.
    names_a_format = path.suffix.lower() in _BINARY or path.suffix[1:].isalpha()
    return path.stem if names_a_format else path.name


def _is_text(start: bytes, suffix: str) -> bool:
    """Whether a file with a binary format's suffix is a table, since people call those .dat too."""
    return suffix == ".dat" and len(start) >= _MIN_TEXT_BYTES and not start.translate(None, _PRINTABLE_BYTES)


def _format_beside_inf(path: Path, suffix: str) -> str:
    """The format of a file that has an .inf. Raw samples can start with any bytes at all, gzip's mark among them."""
    with path.open("rb") as file:
        start = file.read(_JUDGED_BYTES)
    if start.startswith(FITS_MARK):
        return "fits"
    return "text" if _is_text(start, suffix) else suffix


def _format_of(path: Path) -> str:
    """A file's format: "fits", "text", or the usual suffix of a binary format."""
    suffix = path.suffix.lower()
    if suffix in _PRESTO_SUFFIXES and path.with_suffix(".inf").exists():
        return _format_beside_inf(path, suffix)
    start = start_of(path)
    if start.startswith(FITS_MARK):
        return "fits"
    for mark, usual_suffix in _SUFFIX_OF_MARK.items():
        if start.startswith(mark) and not is_gzipped(path):
            return usual_suffix
    refuse_other_kind(path, start)
    if suffix == ".inf":
        raise InputError(f"{path}: holds only metadata. Name the .dat or .fft file beside it.")
    if suffix == ".gz" and Path(path.stem).suffix.lower() in _PRESTO_SUFFIXES and not _is_text(start, ".dat"):
        raise InputError(f"{path}: seems to be gzipped samples, which the ranks cannot share. Unpack it with gunzip.")
    if suffix in _BINARY and not _is_text(start, suffix):
        return suffix
    return "text"


@contextmanager
def open_table(source: Input, selection: Selection) -> Iterator[tuple[Columns | None, Any]]:
    """Yield the columns of events or of a light curve, and any open FITS file that they are in; None for other data."""
    opened = as_input(source, selection.kind)
    origin = ARRAY_ORIGIN
    if not isinstance(opened, Array | Columns):
        origin = str(opened)
        path = Path(opened)
        file_format = _format_of(path)
        if file_format == "fits":
            from parfourier.io.formats.fits import chosen_table, open_fits

            with open_fits(path) as hdus:
                yield chosen_table(hdus, path, selection), hdus
            return
        if file_format == "text":
            opened = read_text_columns(path, selection)
        elif file_format == ".npy":
            opened = load_npy(path)
    if isinstance(opened, Array) and selection.kind in ("events", "lightcurve"):
        opened = rows_as_columns(opened, origin, selection.kind)
    if isinstance(opened, Columns) and selection.kind != "series":
        yield opened, None
    else:
        yield None, None


def _from_file(path: Path, name: str, selection: Selection, notices: Notices, spill: Spill) -> Data:
    """Hand a file to the reader of its format."""
    file_format = _format_of(path)
    if file_format == "fits":
        from parfourier.io.formats.fits import read_fits

        return read_fits(path, name, selection, notices, spill)
    if file_format == ".npy":
        array = load_npy(path)
        if array.values.dtype.names:
            table = columns_of_records(array.values, str(path))
            return data_of(in_pieces(table), name, selection, notices, spill)
        return data_of_array(array, name, selection, notices, spill)
    if file_format == "text":
        return data_of(read_text_columns(path, selection), name, selection, notices, spill)
    selection.refuse_event_options(path)
    if file_format in HDF5_SUFFIXES:
        from parfourier.io.formats.hdf5 import read_hdf5

        return read_hdf5(path, name, selection.dt, selection.column)
    if file_format == ".tim":
        return read_tim(path, name, notices)
    return read_presto(path, name, notices)


def open_input(
    source: Input,
    selection: Selection,
    name: str | None = None,
    lines: list[str] | None = None,
    spill: Spill | None = None,
) -> Data:
    """Read the metadata of a series or spectrum, or the whole of an event list or light curve.

    Whatever is guessed or dropped is logged, and added to `lines`. A long event list goes to the `spill`, which
    is by default a temporary folder.
    """
    opened = as_input(source, selection.kind)
    name = name or stem(opened)
    spill = spill or ScratchFolder()
    if isinstance(opened, Array):
        # A dataset of an open HDF5 file may state its sample time.
        if selection.dt is None:
            selection = replace(selection, dt=opened.dt)
        return data_of_array(opened, name, selection, Notices(ARRAY_ORIGIN, lines), spill)
    if isinstance(opened, Columns):
        data: Data = data_of(in_pieces(opened), name, selection, Notices(opened.origin, lines), spill)
    else:
        data = _from_file(Path(opened), name, selection, Notices(opened, lines), spill)
    dt = data.observation.dt
    if selection.dt is not None and abs(selection.dt - dt) > _DT_TOLERANCE * dt:
        raise InputError(f"{data.origin}: has its own times, which --dt {selection.dt:g} contradicts. Leave --dt out.")
    return data


def _spilled(events: Events, spill: Spill) -> Events:
    """An event list with its times and weights moved from memory to files."""
    collector = Collector(spill, 0)
    collector.add(events.times, events.weights)
    times, weights = collector.in_order()
    return replace(events, times=times, weights=weights)


def open_merged(
    sources: Sequence[Input],
    selection: Selection,
    name: str | None,
    lines: list[str] | None = None,
    level: bool = True,
    spill: Spill | None = None,
    correct: Callable[[Data, Notices, Spill], Data] = lambda data, *_: data,
) -> Data:
    """One input, or several event lists or light curves as one observation. Curves are brought to one `level`.

    Each is first passed through `correct`, since their clocks may differ until then. The other arguments are those
    of `open_input`.
    """
    spill = spill or ScratchFolder()
    if len(sources) == 1:
        data = open_input(sources[0], selection, name, lines, spill)
        return correct(data, Notices(data.origin, lines), spill)
    notices = Notices(name, lines)
    parts = []
    total_rows = 0
    for source in sources:
        part_lines: list[str] = []
        try:
            part = open_input(source, selection, name, part_lines, spill)
        except EmptyInputError as error:
            notices.add(f"{error}, so it is left out")
            continue
        part = correct(part, Notices(part.origin, part_lines), spill)
        if not isinstance(part, Events):
            raise InputError(f"{part.origin}: only event lists and light curves can be merged")
        total_rows += part.times.size
        if (
            total_rows > MAX_EVENTS_IN_MEMORY
            and part.observation.kind == "events"
            and isinstance(part.times, np.ndarray)
        ):
            part = _spilled(part, spill)
        parts.append(part)
        notices.lines += [f"{part.origin}: {line}" for line in part_lines]
    if not parts:
        raise InputError(f"{name}: every input is empty")
    return parts[0] if len(parts) == 1 else merge(parts, level, notices, spill)


def files_of(source: Input, if_missing: bool = False) -> list[Path]:
    """The files that an input is read from. A header is left out where there is none, unless `if_missing`."""
    if not is_path(source):
        return []
    path = Path(source)
    if path.suffix.lower() in _PRESTO_SUFFIXES:
        inf = path.with_suffix(".inf")
        if if_missing or inf.exists():
            return [path, inf]
    return [path]


def protect_inputs(output: Path, sources: Sequence[Any]) -> None:
    """Refuse an output path that is one of the input files."""
    for source in sources:
        if output.exists() and any(file.exists() and file.samefile(output) for file in files_of(source)):
            raise InputError(f"{output}: is an input, and would be overwritten. Choose another name.")
