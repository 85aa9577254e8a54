"""A search's CSV table and HDF5 results file. docs/results.md describes both."""

import math
import os
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from parfourier.errors import InputError
from parfourier.io.disk.atomic import atomic_output
from parfourier.io.formats.hdf5 import (
    creating,
    read_json,
    read_observation,
    reading,
    write_array,
    write_json,
    write_observation,
)
from parfourier.results import (
    COLUMNS,
    DM_CURVE,
    FOLD,
    HARMONIC,
    LIGHT_CURVE,
    ORBIT_COLUMNS,
    OTHER_ORBIT,
    OUTLIER,
    RELATIVE,
    REMOVED,
    Candidate,
    SearchResult,
    Stage,
)

CSV_SUFFIX = ".candidates.csv"
HDF5_SUFFIX = ".candidates.h5"
# The labels come just before the orbit's columns, since a column of a released table keeps its place.
_LABELS_PLACE = COLUMNS.index(ORBIT_COLUMNS[0])
CSV_COLUMNS = (*COLUMNS[:_LABELS_PLACE], "labels", *COLUMNS[_LABELS_PLACE:])
# A row of the HDF5 file's `candidates` table.
_ROW = np.dtype([(name, "i4" if name == "numharm" else "f8") for name in COLUMNS])


def format_cell(value: float) -> str:
    """A number with all its digits, or nothing for NaN."""
    return "" if math.isnan(value) else repr(value)


def format_row(candidate: Candidate, columns: Sequence[str] = CSV_COLUMNS) -> list[str]:
    """A candidate's cells in these columns."""
    return [
        " ".join(candidate.labels) if name == "labels" else format_cell(getattr(candidate, name)) for name in columns
    ]


def format_csv(result: SearchResult) -> str:
    """The text of the candidate table."""
    rows = map(format_row, result.candidates)
    return "".join(",".join(row) + "\n" for row in (CSV_COLUMNS, *rows))


def _stacked(tables: list[np.ndarray], dtype: np.dtype) -> np.ndarray:
    """The candidates' tables end to end, with a new column `candidate` that says whose each row is."""
    lengths = [len(table) for table in tables]
    stacked = np.zeros(sum(lengths), [("candidate", "i4"), *dtype.descr])
    stacked["candidate"] = np.repeat(np.arange(len(tables)), lengths)
    if tables:
        stacked[list(dtype.names or ())] = np.concatenate(tables)
    return stacked


def _unstacked(stacked: np.ndarray, dtype: np.dtype, count: int) -> list[np.ndarray]:
    """The table of each of `count` candidates, from what `_stacked` made of them."""
    rows = stacked[list(dtype.names or ())].astype(dtype)
    starts = np.searchsorted(stacked["candidate"], np.arange(1, count))
    return np.split(rows, starts)[:count]


def _datasets(result: SearchResult) -> dict[str, np.ndarray]:
    """The arrays of a results file, by name."""
    candidates = result.candidates
    rows = [tuple(getattr(candidate, name) for name in COLUMNS) for candidate in candidates]
    subvectors = [candidate.subvectors for candidate in candidates]
    datasets = {
        "candidates": np.array(rows, _ROW),
        "harmonics": _stacked([candidate.harmonics for candidate in candidates], HARMONIC),
        "relatives": _stacked([candidate.relatives for candidate in candidates], RELATIVE),
        "subvectors": np.concatenate(subvectors) if candidates else np.zeros((0, 0), "c8"),
        "plain_subvectors": np.array([candidate.plain_subvectors for candidate in candidates], "c8"),
        "folds": _stacked([candidate.fold for candidate in candidates], FOLD),
        "other_orbits": _stacked([candidate.other_orbits for candidate in candidates], OTHER_ORBIT),
        "light_curve": result.light_curve,
        "overview": result.overview,
        "removed": result.removed,
        "outliers": result.outliers,
    }
    is_from_raw_data = result.bandpass.size > 0
    if is_from_raw_data:
        datasets["bandpass"] = result.bandpass
        datasets["mask"] = result.mask
        datasets["dm_curves"] = _stacked([candidate.dm_curve for candidate in candidates], DM_CURVE)
        # A cube has the bins of its candidate's fold, so the cubes lie side by side along that axis.
        cubes = [candidate.cube for candidate in candidates]
        datasets["cubes"] = np.concatenate(cubes, axis=2) if candidates else np.zeros((0, 0, 0), "f2")
    return datasets


def write_results(path: Path, result: SearchResult, fingerprint: str = "") -> None:
    """Write the HDF5 results file. A later search with the same `fingerprint` reuses it."""
    datasets = _datasets(result)
    with atomic_output(path) as partial, creating(partial, "candidates") as file:
        file.attrs["fingerprint"] = fingerprint
        for name, values in datasets.items():
            write_array(file, name, values)
        write_json(file, "labels", [candidate.labels for candidate in result.candidates])
        write_json(file, "motions", [candidate.motion.tolist() for candidate in result.candidates])
        write_json(file, "notices", result.notices)
        write_observation(file, result.observation)
        write_json(file, "stages", [asdict(stage) for stage in result.stages])
        write_json(file, "options", result.options)
        write_json(file, "seconds", result.seconds)


def results_path(path: str | os.PathLike[str]) -> Path:
    """The HDF5 file of a search, given that or its CSV file."""
    path = Path(path)
    return path.with_suffix(".h5") if path.name.endswith(CSV_SUFFIX) else path


def _optional_array(file: Any, name: str, dtype: np.dtype) -> np.ndarray:
    """A dataset that earlier versions did not store. It is empty if it is missing."""
    return file[name][()] if name in file else np.zeros(0, dtype)


def _optional_tables(file: Any, name: str, dtype: np.dtype, count: int) -> list[np.ndarray]:
    """A table for each of `count` candidates, which earlier versions did not store. Each is empty if it is missing."""
    stacked = file[name][()] if name in file else _stacked([], dtype)
    return _unstacked(stacked, dtype, count)


def _optional_lists(file: Any, name: str, count: int) -> list[list[Any]]:
    """A list for each of `count` candidates, which earlier versions did not store. Each is empty if it is missing."""
    return read_json(file, name) if name in file else [[] for _ in range(count)]


def _split_like(joined: np.ndarray, tables: list[np.ndarray], axis: int = 0) -> list[np.ndarray]:
    """An array in pieces that are as long as the tables, along an axis."""
    ends = np.cumsum([len(table) for table in tables], dtype=int)
    return np.split(joined, ends, axis)[:-1]


def _read_candidates(file: Any, is_from_raw_data: bool) -> tuple[Candidate, ...]:
    """The candidates in an open results file, each with its own part of the other tables."""
    rows = file["candidates"][()]
    count = len(rows)
    harmonics = _unstacked(file["harmonics"][()], HARMONIC, count)
    folds = _optional_tables(file, "folds", FOLD, count)
    # For each field of a Candidate, the values of all the candidates.
    fields: dict[str, Any] = {name: rows[name].tolist() for name in COLUMNS if name in rows.dtype.names}
    fields |= {
        "harmonics": harmonics,
        "relatives": _unstacked(file["relatives"][()], RELATIVE, count),
        "subvectors": _split_like(file["subvectors"][()], harmonics),
        "plain_subvectors": file["plain_subvectors"][()],
        "labels": map(tuple, _optional_lists(file, "labels", count)),
        "fold": folds,
        "other_orbits": _optional_tables(file, "other_orbits", OTHER_ORBIT, count),
        "motion": map(np.array, _optional_lists(file, "motions", count)),
    }
    if is_from_raw_data:
        fields["dm_curve"] = _unstacked(file["dm_curves"][()], DM_CURVE, count)
        fields["cube"] = _split_like(file["cubes"][()], folds, axis=2)
    by_candidate = zip(*fields.values(), strict=False)
    return tuple(Candidate(**dict(zip(fields, values, strict=True))) for values in by_candidate)


def read_results(path: str | os.PathLike[str]) -> SearchResult:
    """A finished search, from its `<stem>.candidates.h5`."""
    with reading(results_path(path), "candidates") as file:
        raw_data_fields = {name: file[name][()] for name in ("bandpass", "mask") if name in file}
        candidates = _read_candidates(file, is_from_raw_data=bool(raw_data_fields))
        return SearchResult(
            observation=read_observation(file),
            candidates=candidates,
            stages=tuple(Stage(**stage) for stage in read_json(file, "stages")),
            options=read_json(file, "options"),
            seconds=read_json(file, "seconds"),
            overview=file["overview"][()],
            removed=_optional_array(file, "removed", REMOVED),
            light_curve=_optional_array(file, "light_curve", LIGHT_CURVE),
            outliers=_optional_array(file, "outliers", OUTLIER),
            notices=tuple(read_json(file, "notices")) if "notices" in file else (),
            **raw_data_fields,
        )


def finished_result(path: Path, fingerprint: str) -> SearchResult | None:
    """The result in `path`, if it is that of the search with this fingerprint."""
    if not path.exists():
        return None
    try:
        with reading(path, "candidates") as file:
            is_same = file.attrs["fingerprint"] == fingerprint
        return read_results(path) if is_same else None
    except InputError:
        return None
