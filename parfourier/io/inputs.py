"""Open any input, from a path or a Python object."""

import codecs
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from parfourier.errors import EmptyInputError, InputError
from parfourier.events.collecting import MOST_HELD, Collector, Spill
from parfourier.events.merging import merge
from parfourier.io.array_output import HDF5_SUFFIXES
from parfourier.io.disk.packing import is_packed
from parfourier.io.disk.signatures import (
    FITS_MARK,
    HDF5_MARK,
    NPY_MARK,
    SIGPROC_MARK,
    refuse_other_kind,
    refuse_unknown,
    start_of,
)
from parfourier.io.disk.spill import ScratchFolder
from parfourier.io.disk.storage import FileArray, SlicedArray
from parfourier.io.disk.text import printable
from parfourier.io.formats.objects import ORIGIN, Array, as_input, columns_of_records, in_pieces, rows_as_columns
from parfourier.io.formats.presto import read_presto
from parfourier.io.formats.sigproc import read_tim
from parfourier.io.formats.text_data import read_text_columns
from parfourier.io.tables.columns import Columns
from parfourier.io.tables.selection import Selection
from parfourier.io.tables.tabular import data_of
from parfourier.notices import Notices
from parfourier.observation import sampled
from parfourier.sources import Data, Events, Series, Spectrum

# A path, or any object that `as_input` takes.
Input = Any
# The formats that have their header in an .inf.
_HEADERLESS = (".dat", ".sdat", ".fft")
# The formats that are known by their first bytes, whatever their names.
_MARKED = {HDF5_MARK: ".h5", NPY_MARK: ".npy", SIGPROC_MARK: ".tim"}
_BINARY = {*_HEADERLESS, ".tim", ".npy", *HDF5_SUFFIXES}
_SUFFIXES = _BINARY | {
    ".fits",
    ".fit",
    ".fts",
    ".evt",
    ".lc",
    ".events",
    ".txt",
    ".csv",
    ".tsv",
    ".ecsv",
    ".asc",
}
# A .dat is taken for text if more than so many of its first bytes are all printable.
_FEWEST_TEXT_BYTES = 20
# It is judged from this many bytes.
_TEXT_BYTES = 512
_PRINTABLE_BYTES = b"\t\n\r" + bytes(range(32, 127)) + codecs.BOM_UTF8
# Relative rounding allowed in the Nyquist bin's imaginary part, and between --dt and a file's own.
_NYQUIST_ROUNDING, _DT_ROUNDING = 1e-4, 1e-6


def is_path(source: Input) -> bool:
    """Whether an input is the name of a file."""
    return isinstance(source, str | os.PathLike)


def stem(source: Input) -> str:
    """The name without its format suffixes: a_DM12.30.dat gives a_DM12.30, and b.evt.gz gives b."""
    if not is_path(source):
        return "array"
    path = Path(source)
    path = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    # A suffix that is a number, such as the decimals of a DM, is part of the name.
    return path.stem if path.suffix.lower() in _SUFFIXES or path.suffix[1:].isalpha() else path.name


def _masked_series(samples: np.ndarray, name: str, dt: float, origin: str, notices: Notices) -> Series:
    """Masked samples are gaps, and hold the mean of the rest."""
    is_real = ~np.ma.getmaskarray(samples)
    if not is_real.any():
        raise InputError(f"{origin}: every sample is masked")
    notices.add(f"{is_real.size - np.count_nonzero(is_real)} masked samples are gaps")
    ranges = np.flatnonzero(np.diff(is_real, prepend=False, append=False)).reshape(-1, 2).tolist()
    filled = np.ma.filled(samples.astype(np.result_type(samples.dtype, np.float32)), samples.mean())
    return Series(sampled(name, samples.size, dt, origin, ranges), SlicedArray(filled), origin)


def _from_array(given: Array, name: str, selection: Selection, notices: Notices, spill: Spill) -> Data:
    array, origin = given.values, notices.origin
    selection.refuse_event_options(origin)
    if array.dtype.kind not in "fiuc" or (array.size == 0 and selection.kind != "events"):
        raise InputError(f"{origin}: holds no real or complex numbers, but {array.size} of type {array.dtype}")
    if selection.kind in ("events", "lightcurve"):
        return data_of(rows_as_columns(given, origin, selection.kind), name, selection, notices, spill)
    if array.ndim != 1:
        raise InputError(
            f"{origin}: has shape {array.shape}. Give one dimension of samples, or say what it is with --kind."
        )
    if selection.dt is None:
        raise InputError(f"{origin}: has no sample time. Give it with --dt, or --kind events for arrival times.")
    has_mask = hasattr(array, "mask") and np.any(array.mask)
    if array.dtype.kind == "c":
        if has_mask or abs(array[-1].imag) > _NYQUIST_ROUNDING * abs(array[-1]):
            raise InputError(f"{origin}: complex values must be numpy's rfft of an even number of real samples")
        bins = np.array(array[:-1])
        bins[:1] = bins[:1].real + 1j * array[-1].real
        return Spectrum(sampled(name, 2 * bins.size, selection.dt, origin), SlicedArray(bins), origin)
    if has_mask:
        series = _masked_series(array, name, selection.dt, origin, notices)
    else:
        is_mapped = isinstance(array, np.memmap) and origin != ORIGIN
        samples = FileArray(Path(origin), array.dtype, array.size, array.offset) if is_mapped else SlicedArray(array)  # type: ignore[attr-defined]
        series = Series(sampled(name, array.size, selection.dt, origin), samples, origin)
    header = {"value_unit": printable(given.unit)} if given.unit else {}
    return replace(series, observation=replace(series.observation, header=header))


def _format_of(path: Path) -> str:
    """ "fits", "text", or the usual suffix of a binary format."""
    suffix = path.suffix.lower()
    if suffix in _HEADERLESS and path.with_suffix(".inf").exists():
        # Raw samples can start with any bytes at all, gzip's mark among them.
        with path.open("rb") as file:
            start = file.read(_TEXT_BYTES)
        return "fits" if start.startswith(FITS_MARK) else "text" if _is_text(start, suffix) else suffix
    start = start_of(path)
    if start.startswith(FITS_MARK):
        return "fits"
    for mark, usual_suffix in _MARKED.items():
        if start.startswith(mark) and not is_packed(path):
            return usual_suffix
    refuse_other_kind(path, start)
    if suffix == ".inf":
        raise InputError(f"{path}: holds only metadata. Name the .dat or .fft file beside it.")
    if suffix == ".gz" and Path(path.stem).suffix.lower() in _HEADERLESS and not _is_text(start, ".dat"):
        raise InputError(f"{path}: seems to be gzipped samples, which the ranks cannot share. Unpack it with gunzip.")
    return "text" if suffix not in _BINARY or _is_text(start, suffix) else suffix


def _is_text(start: bytes, suffix: str) -> bool:
    """Whether a file with a binary format's suffix is a table, since people call those .dat too."""
    return suffix == ".dat" and len(start) > _FEWEST_TEXT_BYTES and not start.translate(None, _PRINTABLE_BYTES)


def _load_npy(path: Path) -> Array:
    if not start_of(path).startswith(NPY_MARK):
        refuse_unknown(path, "a numpy array")
    try:
        return Array(np.asanyarray(np.load(path, mmap_mode="r")))
    except (ValueError, EOFError, OverflowError, SyntaxError, TypeError, TokenError) as error:
        if "Python objects" in str(error):
            raise InputError(f"{path}: holds Python objects. Save an array of numbers.") from error
        raise InputError(f"{path}: is not a whole .npy file ({error}). Save it again.") from error


@contextmanager
def open_table(source: Input, selection: Selection) -> Iterator[tuple[Columns | None, Any]]:
    """Yield the columns of events or of a light curve, and any open FITS file that they are in; None for other data."""
    opened, origin = as_input(source, selection.kind), ORIGIN
    if not isinstance(opened, Array | Columns):
        origin, form = str(opened), _format_of(path := Path(opened))
        if form == "fits":
            from parfourier.io.formats.fits import chosen_table, open_fits

            with open_fits(path) as hdus:
                yield chosen_table(hdus, path, selection), hdus
            return
        opened = read_text_columns(path, selection) if form == "text" else _load_npy(path) if form == ".npy" else path
    if isinstance(opened, Array) and selection.kind in ("events", "lightcurve"):
        opened = rows_as_columns(opened, origin, selection.kind)
    yield opened if isinstance(opened, Columns) and selection.kind != "series" else None, None


def _from_file(path: Path, name: str, selection: Selection, notices: Notices, spill: Spill) -> Data:
    if (suffix := _format_of(path)) == "fits":
        from parfourier.io.formats.fits import read_fits

        return read_fits(path, name, selection, notices, spill)
    if suffix == ".npy" and (array := _load_npy(path)).values.dtype.names:
        return data_of(in_pieces(columns_of_records(array.values, str(path))), name, selection, notices, spill)
    if suffix == ".npy":
        return _from_array(array, name, selection, notices, spill)
    if suffix == "text":
        return data_of(read_text_columns(path, selection), name, selection, notices, spill)
    selection.refuse_event_options(path)
    if suffix in HDF5_SUFFIXES:
        from parfourier.io.formats.hdf5 import read_hdf5

        return read_hdf5(path, name, selection.dt, selection.column)
    return read_tim(path, name, notices) if suffix == ".tim" else read_presto(path, name, notices)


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
    name, spill = name or stem(opened), spill or ScratchFolder()
    if isinstance(opened, Array):
        # A dataset of an open HDF5 file may state its sample time.
        return _from_array(
            opened,
            name,
            replace(selection, dt=opened.dt if selection.dt is None else selection.dt),
            Notices(ORIGIN, lines),
            spill,
        )
    if isinstance(opened, Columns):
        data: Data = data_of(in_pieces(opened), name, selection, Notices(opened.origin, lines), spill)
    else:
        data = _from_file(Path(opened), name, selection, Notices(opened, lines), spill)
    dt = data.observation.dt
    if selection.dt is not None and abs(selection.dt - dt) > _DT_ROUNDING * dt:
        raise InputError(f"{data.origin}: has its own times, which --dt {selection.dt:g} contradicts. Leave --dt out.")
    return data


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

    Each is first passed through `correct`, since their clocks may differ until then.
    """
    parts, notices, spill, held = [], Notices(name, lines), spill or ScratchFolder(), 0
    if len(sources) == 1:
        data = open_input(sources[0], selection, name, lines, spill)
        return correct(data, Notices(data.origin, lines), spill)
    for source in sources:
        own: list[str] = []
        try:
            part = open_input(source, selection, name, own, spill)
        except EmptyInputError as error:
            notices.add(f"{error}, so it is left out")
            continue
        part = correct(part, Notices(part.origin, own), spill)
        if not isinstance(part, Events):
            raise InputError(f"{part.origin}: only event lists and light curves can be merged")
        held += part.times.size
        if held > MOST_HELD and part.observation.kind == "events" and isinstance(part.times, np.ndarray):
            (moved := Collector(spill, 0)).add(part.times, part.weights)
            times, weights = moved.in_order()
            part = replace(part, times=times, weights=weights)
        parts.append(part)
        notices.lines += [f"{part.origin}: {line}" for line in own]
    if not parts:
        raise InputError(f"{name}: every input is empty")
    return parts[0] if len(parts) == 1 else merge(parts, level, notices, spill)


def files_of(source: Input, if_missing: bool = False) -> list[Path]:
    """The files that an input is read from. A header is left out where there is none, unless `if_missing`."""
    if not is_path(source):
        return []
    path = Path(source)
    headers = [path.with_suffix(".inf")] if path.suffix.lower() in _HEADERLESS else []
    return [path, *(header for header in headers if if_missing or header.exists())]


def protect_inputs(output: Path, sources: Sequence[Any]) -> None:
    """Refuse an output path that is one of the input files."""
    for source in sources:
        if output.exists() and any(file.exists() and file.samefile(output) for file in files_of(source)):
            raise InputError(f"{output}: is an input, and would be overwritten. Choose another name.")
