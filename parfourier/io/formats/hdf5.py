"""What all our HDF5 files share, and the series and spectra among them. docs/formats.md has the layouts."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from parfourier import __version__
from parfourier.errors import InputError
from parfourier.io.disk.packing import MAX_PACKING_RATIO
from parfourier.io.disk.signatures import refuse_unknown
from parfourier.io.disk.storage import FileArray, SlicedArray
from parfourier.observation import Observation, sampled
from parfourier.sources import Series, Spectrum, Storage

# The present version of each kind of our files.
_FORMAT_VERSIONS = {"series": 1, "spectrum": 1, "candidates": 1, "checkpoint": 1}
# The name of the dataset that holds the values, in the kinds of file that have one.
_DATASETS = {"series": "samples", "spectrum": "bins"}
# The fields of an `Observation` that version 0.1 lacked. They are left out when empty, so that it can read the file.
_LATER_FIELDS = ("weights", "shares")
# The most datasets that a message lists.
_MAX_LISTED_DATASETS = 8


def _open(path: Path) -> h5py.File:
    """Open any HDF5 file for reading, or say why it cannot be."""
    # Many cluster file systems have no locks. Our files are renamed into place whole, so none is needed.
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" in str(error):
            # This process has it open already, and HDF5 insists on the same choice.
            file = h5py.File(path, "r")
            file.flush()
            return file
        if error.errno:
            # Python's own error, as for a missing file, is plainer than HDF5's.
            path.open("rb").close()
        if not h5py.is_hdf5(path):
            refuse_unknown(path, "an HDF5 file")
        if "truncated" in str(error):
            raise InputError(
                f"{path}: is cut short, since its header says that it is longer. Copy it again."
            ) from error
        raise InputError(f"{path}: is an HDF5 file that h5py {h5py.__version__} cannot open ({error})") from error


def _kind(file: h5py.File, path: Path) -> str | None:
    """Which of our formats a file is in, if any."""
    kind = str(file.attrs.get("format", "")).removeprefix("parfourier.")
    if kind not in _FORMAT_VERSIONS:
        return None
    if file.attrs.get("format_version", 0) > _FORMAT_VERSIONS[kind]:
        raise InputError(f"{path}: was written by a newer parfourier ({file.attrs.get('package_version')}). Upgrade.")
    return kind


@contextmanager
def _as_input_errors(path: Path, is_ours: bool) -> Iterator[None]:
    """A block in which whatever goes wrong in reading a file becomes an InputError.

    Only our own files are called damaged. Another program's may be sound, and only laid out in another way.
    """
    try:
        yield
    except InputError:
        raise
    except (KeyError, OSError, TypeError, ValueError, RuntimeError) as error:
        if is_ours:
            raise InputError(f"{path}: is damaged or incomplete ({error}). Make or copy it again.") from error
        raise InputError(
            f"{path}: is an HDF5 file, but was not understood ({error}). Save the samples as .npy."
        ) from error


def _check_size(file: h5py.File, path: Path) -> None:
    """Refuse a file that holds far more than its length. Our small files are read whole, and never compressed."""
    unpacked_bytes = sum(item.nbytes for item in file.values() if isinstance(item, h5py.Dataset))
    if unpacked_bytes > MAX_PACKING_RATIO * path.stat().st_size:
        raise InputError(f"{path}: unpacks to over {MAX_PACKING_RATIO} times its size, which is beyond the limit")


@contextmanager
def reading(path: Path, kind: str) -> Iterator[h5py.File]:
    """Open one of our files of this kind. Any damage that shows in the block becomes an InputError."""
    with _open(path) as file:
        with _as_input_errors(path, is_ours=False):
            if _kind(file, path) != kind:
                raise InputError(f"{path}: is not a parfourier {kind} file")
        with _as_input_errors(path, is_ours=True):
            _check_size(file, path)
            yield file


def _stamp(file: h5py.File, kind: str) -> None:
    """Mark a file as ours, with its kind and versions."""
    file.attrs.update(format=f"parfourier.{kind}", format_version=_FORMAT_VERSIONS[kind], package_version=__version__)


@contextmanager
def creating(path: Path, kind: str) -> Iterator[h5py.File]:
    """Yield a new small file of this kind, which is written when the block ends.

    It is built in memory, since HDF5 does not survive a full disk cleanly, and one plain write does.
    """
    with h5py.File(path, "w", driver="core", backing_store=False) as file:
        _stamp(file, kind)
        yield file
        file.flush()
        path.write_bytes(file.id.get_file_image())


@cache
def _hdf5_types(dtype: np.dtype) -> tuple[Any, Any]:
    """A type as it is in the file, and in memory."""
    return h5py.h5t.py_create(dtype, logical=True), h5py.h5t.py_create(dtype)


@cache
def _without_time_stamps() -> Any:
    """The properties of a dataset that holds no time stamp."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_obj_track_times(False)
    return properties


def write_array(file: h5py.File, name: str, values: np.ndarray) -> None:
    """Store a dataset, in a quarter of the time of `file[name] = values`. That is felt in a survey of short series."""
    stored, in_memory = _hdf5_types(values.dtype)
    space = h5py.h5s.create_simple(values.shape)
    dataset = h5py.h5d.create(file.id, name.encode(), stored, space, _without_time_stamps())
    if values.size:
        dataset.write(h5py.h5s.ALL, h5py.h5s.ALL, np.require(values, requirements="C"), in_memory)


def write_json(file: h5py.File, name: str, value: Any) -> None:
    """Store plain values as one dataset of JSON text."""
    write_array(file, name, np.array(json.dumps(value), h5py.string_dtype()))


def read_json(file: h5py.File, name: str) -> Any:
    """The values that `write_json` stored."""
    return json.loads(file[name][()])


def write_observation(file: h5py.File, observation: Observation) -> None:
    """Store an observation's metadata."""
    facts = {name: value for name, value in asdict(observation).items() if value or name not in _LATER_FIELDS}
    write_json(file, "observation", facts)


def read_observation(file: h5py.File, **changes: Any) -> Observation:
    """The stored metadata, with any `changes` to its fields."""
    facts = read_json(file, "observation")
    # JSON has made lists of the tuples.
    for name in ("good_times", "weights"):
        facts[name] = tuple(map(tuple, facts.get(name, ())))
    facts["shares"] = tuple(facts.get("shares", ()))
    facts["epoch"] = facts["epoch"] and tuple(facts["epoch"])
    return Observation(**(facts | changes))


def create_array_file(path: Path, kind: str, observation: Observation, dtype: np.dtype, size: int) -> int:
    """Make a series or spectrum file, and return the byte from which the ranks write its values."""
    with h5py.File(path, "w", locking=False) as file:
        _stamp(file, kind)
        file.attrs["dt"] = observation.dt
        write_observation(file, observation)
        layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        # The values get their place in the file now, and nothing is written there.
        layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        dataset = file.create_dataset(_DATASETS[kind], (size,), dtype, dcpl=layout, fill_time="never")
        return dataset.id.get_offset()


def _storage(dataset: h5py.Dataset, path: Path) -> Storage:
    """Where a dataset's values are read from: by offset if they lie plainly in this file, or else through h5py."""
    offset = dataset.id.get_offset()
    is_contiguous = offset is not None and dataset.id.get_storage_size() == dataset.nbytes
    if is_contiguous and dataset.file.filename == str(path):
        return FileArray(path, dataset.dtype, dataset.size, offset)
    return SlicedArray(dataset)


def _dataset_of_samples(file: h5py.File, path: Path, name: str | None) -> h5py.Dataset:
    """The one-dimensional real dataset that has this name, or the only one if there is no name."""
    found = {}

    def collect(place: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.ndim == 1 and item.dtype.kind in "fiu":
            found[place] = item

    file.visititems(collect)
    chosen = [place for place in found if name is None or place == name.strip("/")]
    if len(chosen) != 1:
        listed = ", ".join(list(found)[:_MAX_LISTED_DATASETS]) or "none"
        raise InputError(f"{path}: name the dataset of samples with --column. Its 1-D real datasets: {listed}.")
    return found[chosen[0]]


def stated_dt(dataset: h5py.Dataset) -> float | None:
    """The sample time in an attribute of a dataset, its group or its file."""
    holders = (dataset, dataset.parent, dataset.file)
    stated = (item.attrs[key] for item in holders for key in ("dt", "tsamp") if key in item.attrs)
    for value in stated:
        try:
            return float(np.asarray(value).item())
        except (TypeError, ValueError):
            # The user can still give it.
            continue
    return None


def _read_ours(file: h5py.File, path: Path, kind: str, name: str) -> Series | Spectrum:
    """The series or spectrum in one of our files of this kind."""
    if kind not in _DATASETS:
        raise InputError(f"{path}: holds a search's {kind}, not data. `parfourier report` shows candidates.")
    observation = read_observation(file, name=name)
    values = _storage(file[_DATASETS[kind]], path)
    expected_size = observation.n_samples if kind == "series" else observation.n_bins
    if values.size != expected_size:
        raise ValueError("its length does not match its metadata")
    if kind == "series":
        return Series(observation, values, str(path))
    return Spectrum(observation, values, str(path))


def _read_foreign(file: h5py.File, path: Path, name: str, dt: float | None, dataset_name: str | None) -> Series:
    """The series in another program's file."""
    dataset = _dataset_of_samples(file, path, dataset_name)
    if dt is None:
        dt = stated_dt(dataset)
    if dt is None:
        raise InputError(f"{path}: has no `dt` or `tsamp` attribute that is a number. Give the sample time with --dt.")
    return Series(sampled(name, dataset.size, dt, path), _storage(dataset, path), str(path))


def read_hdf5(path: Path, name: str, dt: float | None, dataset_name: str | None) -> Series | Spectrum:
    """One of our series or spectra, or any file with a one-dimensional dataset of samples."""
    # The file stays open, since a compressed dataset is read from it later.
    file = _open(path)
    with _as_input_errors(path, is_ours=False):
        kind = _kind(file, path)
        if kind is None:
            return _read_foreign(file, path, name, dt, dataset_name)
    with _as_input_errors(path, is_ours=True):
        return _read_ours(file, path, kind, name)
