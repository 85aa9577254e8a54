"""Open any input, from a path or an array."""

import gzip
import os
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from parfourier.errors import InputError
from parfourier.events.assemble import make_events, make_light_curve, merge_events
from parfourier.io.array_output import HDF5_SUFFIXES
from parfourier.io.presto import read_presto
from parfourier.io.selection import Selection
from parfourier.io.sigproc import read_tim
from parfourier.io.storage import FileArray, SlicedArray
from parfourier.io.text import GZIP_MARK
from parfourier.io.text_data import clock_for, read_text_data
from parfourier.observation import SECONDS_PER_DAY, sampled
from parfourier.sources import Data, Events, Series, Spectrum

Input = str | os.PathLike[str] | np.ndarray
_BINARY = {".dat", ".sdat", ".fft", ".tim", ".npy", *HDF5_SUFFIXES}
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
# Relative rounding allowed in the Nyquist bin's imaginary part, and between --dt and a file's own.
_NYQUIST_ROUNDING, _DT_ROUNDING = 1e-4, 1e-6


def stem(source: Input) -> str:
    """The name without its format suffixes: a_DM12.30.dat gives a_DM12.30, and b.evt.gz gives b."""
    if isinstance(source, np.ndarray):
        return "array"
    path = Path(source)
    path = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    # A suffix that is a number, such as the decimals of a DM, is part of the name.
    return path.stem if path.suffix.lower() in _SUFFIXES or path.suffix[1:].isalpha() else path.name


def _start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        start = file.read(512)
    if start.startswith(GZIP_MARK):
        with suppress(OSError, EOFError, zlib.error), gzip.open(path) as packed:
            return packed.read(512)
    return start


def _from_array(array: np.ndarray, name: str, origin: str, selection: Selection) -> Data:
    selection.refuse_event_options(origin)
    if array.dtype.kind not in "fiuc" or array.size == 0:
        raise InputError(f"{origin}: holds no numbers")
    if selection.kind in ("events", "lightcurve"):
        shapes = ((), (1,), (2,)) if selection.kind == "events" else ((2,), (3,))
        if array.ndim == 0 or array.shape[1:] not in shapes or array.dtype.kind == "c":
            raise InputError(
                f"{origin}: has shape {array.shape}, but must be rows of (time, weight or value), or event times"
            )
        times, *others = np.array(array, float).reshape(len(array), -1).T
        start = int(times[np.isfinite(times)].min()) if np.isfinite(times).any() else 0
        clock = clock_for(selection.time_unit or "s", start, 0)
        times = (times - start) * (SECONDS_PER_DAY if selection.time_unit == "d" else 1)
        if selection.kind == "events":
            return make_events(name, origin, times, others[0] if others else None, clock)
        return make_light_curve(name, origin, times, others[0], clock)
    if array.ndim != 1:
        raise InputError(
            f"{origin}: has shape {array.shape}. Give one dimension of samples, or say what it is with --kind."
        )
    if selection.dt is None:
        raise InputError(f"{origin}: has no sample time. Give it with --dt, or --kind events for arrival times.")
    if array.dtype.kind == "c":
        if abs(array[-1].imag) > _NYQUIST_ROUNDING * abs(array[-1]):
            raise InputError(f"{origin}: complex values must be numpy's rfft of an even number of real samples")
        bins = np.array(array[:-1])
        bins[:1] = bins[:1].real + 1j * array[-1].real
        return Spectrum(sampled(name, 2 * bins.size, selection.dt, origin), SlicedArray(bins), origin)
    is_mapped = isinstance(array, np.memmap) and origin != "the array"
    samples = FileArray(Path(origin), array.dtype, array.size, array.offset) if is_mapped else SlicedArray(array)  # type: ignore[attr-defined]
    return Series(sampled(name, array.size, selection.dt, origin), samples, origin)


def _from_file(path: Path, name: str, selection: Selection) -> Data:
    start, suffix = _start_of(path), path.suffix.lower()
    if start.startswith(b"SIMPLE  ="):
        from parfourier.io.fits import read_fits

        return read_fits(path, name, selection)
    if suffix == ".npy":
        try:
            array = np.load(path, mmap_mode="r")
        except (ValueError, EOFError, OverflowError) as error:
            raise InputError(f"{path}: is not a whole .npy file of numbers ({error}). Save it again.") from error
        return _from_array(np.asanyarray(array), name, str(path), selection)
    if suffix == ".inf":
        raise InputError(f"{path}: holds only metadata. Name the .dat or .fft file beside it.")
    # People also call text tables .dat.
    is_text = len(start) > _FEWEST_TEXT_BYTES and not start.translate(
        None, bytes([9, 10, 13, *range(32, 127)]) + b"\xef\xbb\xbf"
    )
    if suffix not in _BINARY or (suffix == ".dat" and is_text):
        return read_text_data(path, name, selection)
    selection.refuse_event_options(path)
    if suffix in HDF5_SUFFIXES:
        from parfourier.io.hdf5 import read_hdf5

        return read_hdf5(path, name, selection.dt, selection.column)
    return read_tim(path, name) if suffix == ".tim" else read_presto(path, name)


def open_input(source: Input, selection: Selection, name: str | None = None) -> Data:
    """Read the metadata of a series or spectrum, or the whole of an event list or light curve."""
    name = name or stem(source)
    if isinstance(source, np.ndarray):
        return _from_array(source, name, "the array", selection)
    data = _from_file(Path(source), name, selection)
    dt = data.observation.dt
    if selection.dt is not None and abs(selection.dt - dt) > _DT_ROUNDING * dt:
        raise InputError(f"{source}: has its own times, which --dt {selection.dt:g} contradicts. Leave --dt out.")
    return data


def open_merged(sources: Sequence[Input], selection: Selection, name: str) -> Data:
    """One input, or several event lists or light curves as one observation."""
    parts = [open_input(source, selection, name) for source in sources]
    if len(parts) == 1:
        return parts[0]
    for part in parts:
        if not isinstance(part, Events):
            raise InputError(f"{part.origin}: only event lists and light curves can be merged")
    return merge_events([part for part in parts if isinstance(part, Events)])


def files_of(source: Input) -> list[Path]:
    """The files that an input is read from."""
    if isinstance(source, np.ndarray):
        return []
    inf = Path(source).with_suffix(".inf") if Path(source).suffix.lower() in (".dat", ".sdat", ".fft") else None
    return [Path(source), *([inf] if inf and inf.exists() else [])]


def protect_inputs(output: Path, sources: Sequence[Any]) -> None:
    """Refuse an output path that is one of the input files."""
    for source in sources:
        if output.exists() and any(file.exists() and file.samefile(output) for file in files_of(source)):
            raise InputError(f"{output}: is an input, and would be overwritten. Choose another name.")
