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

CSV_SUFFIX, HDF5_SUFFIX = ".candidates.csv", ".candidates.h5"
_BEFORE_LABELS = COLUMNS.index(ORBIT_COLUMNS[0])
CSV_COLUMNS = (*COLUMNS[:_BEFORE_LABELS], "labels", *COLUMNS[_BEFORE_LABELS:])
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
    """The candidates' tables end to end, with the row of its candidate in each."""
    stacked = np.zeros(sum(map(len, tables)), [("candidate", "i4"), *dtype.descr])
    stacked["candidate"] = np.repeat(np.arange(len(tables)), list(map(len, tables)))
    if tables:
        stacked[list(dtype.names or ())] = np.concatenate(tables)
    return stacked


def _unstacked(stacked: np.ndarray, dtype: np.dtype, count: int) -> list[np.ndarray]:
    rows = stacked[list(dtype.names or ())].astype(dtype)
    return np.split(rows, np.searchsorted(stacked["candidate"], np.arange(1, count)))[:count]


def write_results(path: Path, result: SearchResult, fingerprint: str = "") -> None:
    """Write the HDF5 results file. A later search with the same `fingerprint` reuses it."""
    found = result.candidates
    arrays = {
        "candidates": np.array([tuple(getattr(candidate, name) for name in COLUMNS) for candidate in found], _ROW),
        "harmonics": _stacked([candidate.harmonics for candidate in found], HARMONIC),
        "relatives": _stacked([candidate.relatives for candidate in found], RELATIVE),
        "subvectors": np.concatenate([candidate.subvectors for candidate in found] or [np.zeros((0, 0), "c8")]),
        "plain_subvectors": np.array([candidate.plain_subvectors for candidate in found], "c8"),
        "folds": _stacked([candidate.fold for candidate in found], FOLD),
        "other_orbits": _stacked([candidate.other_orbits for candidate in found], OTHER_ORBIT),
        "light_curve": result.light_curve,
        "overview": result.overview,
        "removed": result.removed,
        "outliers": result.outliers,
    }
    if result.bandpass.size:
        arrays["bandpass"] = result.bandpass
        arrays["mask"] = result.mask
        arrays["dm_curves"] = _stacked([candidate.dm_curve for candidate in found], DM_CURVE)
        # A cube has the bins of its candidate's fold, so the cubes lie side by side along that axis.
        arrays["cubes"] = np.concatenate([candidate.cube for candidate in found] or [np.zeros((0, 0, 0), "f2")], axis=2)
    with atomic_output(path) as partial, creating(partial, "candidates") as file:
        file.attrs["fingerprint"] = fingerprint
        for name, values in arrays.items():
            write_array(file, name, values)
        write_json(file, "labels", [candidate.labels for candidate in found])
        write_json(file, "motions", [candidate.motion.tolist() for candidate in found])
        write_json(file, "notices", result.notices)
        write_observation(file, result.observation)
        write_json(file, "stages", [asdict(stage) for stage in result.stages])
        write_json(file, "options", result.options)
        write_json(file, "seconds", result.seconds)


def results_path(path: str | os.PathLike[str]) -> Path:
    """The HDF5 file of a search, given that or its CSV file."""
    path = Path(path)
    return path.with_suffix(".h5") if path.name.endswith(CSV_SUFFIX) else path


def read_results(path: str | os.PathLike[str]) -> SearchResult:
    """A finished search, from its `<stem>.candidates.h5`."""
    with reading(results_path(path), "candidates") as file:
        rows = file["candidates"][()]
        harmonics = _unstacked(file["harmonics"][()], HARMONIC, len(rows))
        relatives = _unstacked(file["relatives"][()], RELATIVE, len(rows))
        subvectors = np.split(file["subvectors"][()], np.cumsum([len(table) for table in harmonics], dtype=int))
        orbits = file["other_orbits"][()] if "other_orbits" in file else _stacked([], OTHER_ORBIT)
        tables: dict[str, Any] = {
            "harmonics": harmonics,
            "relatives": relatives,
            "subvectors": subvectors,
            "plain_subvectors": file["plain_subvectors"][()],
            "labels": map(tuple, read_json(file, "labels") if "labels" in file else [()] * len(rows)),
            "fold": _unstacked(file["folds"][()] if "folds" in file else _stacked([], FOLD), FOLD, len(rows)),
            "other_orbits": _unstacked(orbits, OTHER_ORBIT, len(rows)),
            "motion": map(np.array, read_json(file, "motions") if "motions" in file else [()] * len(rows)),
        }
        of_band = {name: file[name][()] for name in ("bandpass", "mask") if name in file}
        if of_band:
            tables["dm_curve"] = _unstacked(file["dm_curves"][()], DM_CURVE, len(rows))
            tables["cube"] = np.split(
                file["cubes"][()], np.cumsum([len(fold) for fold in tables["fold"]], dtype=int), axis=2
            )
        columns = [name for name in COLUMNS if name in rows.dtype.names]
        details = zip(rows[columns].tolist(), *tables.values(), strict=False)
        return SearchResult(
            observation=read_observation(file),
            candidates=tuple(
                Candidate(**dict(zip([*columns, *tables], [*row, *own], strict=True))) for row, *own in details
            ),
            stages=tuple(Stage(**stage) for stage in read_json(file, "stages")),
            options=read_json(file, "options"),
            seconds=read_json(file, "seconds"),
            overview=file["overview"][()],
            # Earlier versions did not store all of these.
            removed=file["removed"][()] if "removed" in file else np.zeros(0, REMOVED),
            light_curve=file["light_curve"][()] if "light_curve" in file else np.zeros(0, LIGHT_CURVE),
            outliers=file["outliers"][()] if "outliers" in file else np.zeros(0, OUTLIER),
            notices=tuple(read_json(file, "notices")) if "notices" in file else (),
            **of_band,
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
