"""Inputs that are Python objects. Those of pandas, lightkurve and Stingray are known by their attributes."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parfourier.errors import InputError
from parfourier.io.tables.cells import from_cells
from parfourier.io.tables.columns import KNOWN_WORDS, Column, Columns
from parfourier.io.tables.time_units import parse_time_unit, words_of
from parfourier.quantities import bare, has_unit, mask_of

ORIGIN = "the array"


@dataclass(frozen=True)
class Array:
    """An array of samples, bins, times or rows, with any unit and sample time that it had. `values` may be masked."""

    values: np.ndarray
    unit: str = ""
    dt: float | None = None


# A path, or what `as_input` has made of an object.
Opened = str | os.PathLike[str] | Array | Columns


def _is_from(package: str, item: Any) -> bool:
    return any(base.__module__.partition(".")[0] == package for base in type(item).__mro__)


def _column(name: str, values: Any) -> Column:
    from parfourier.io.formats.astropy_tables import column_of

    if _is_from("pandas", values):
        values = _from_pandas(values)
    elif isinstance(values, list | tuple):
        values = from_cells(values) if values and isinstance(values[0], str) else _joined(values)
    return column_of(name, values)


def _from_pandas(values: Any) -> np.ndarray:
    """A pandas column or index as an array, with times in UTC and NaN where a number is missing."""
    if getattr(values, "nlevels", 1) > 1:
        values = values.get_level_values(-1)
    if getattr(values.dtype, "tz", None) is not None:
        values = getattr(values, "dt", values).tz_convert(None)
    if values.dtype.kind in "Mmc":
        return values.to_numpy()
    if values.dtype.kind in "fiub":
        return values.to_numpy(float, na_value=np.nan)
    return from_cells(np.where(values.isna(), None, values.to_numpy(object)))


def _holds_times(values: Any) -> bool:
    """Whether an array's type or unit makes it one of times."""
    if hasattr(values, "jd1") or getattr(getattr(values, "dtype", None), "kind", "") in ("M", "m"):
        return True
    unit = getattr(values, "unit", None)
    return unit is not None and (unit.physical_type == "time" or str(unit) in ("btjd", "bkjd"))


def _joined(items: Sequence[Any]) -> Any:
    """One array from a list of numbers, rows, quantities or times."""
    if len(items) and (has_unit(items[0]) or hasattr(items[0], "jd1")):
        return type(items[0])(items)
    if len(items) and hasattr(items[0], "isoformat"):
        return np.array(items, "datetime64[us]")
    try:
        values = np.ma.array(items) if any(np.ma.isMaskedArray(item) for item in items) else np.array(items)
        return np.ma.masked_invalid(values.astype(float)) if values.dtype == object else values
    except (TypeError, ValueError) as error:
        raise InputError(f"the list is not one of numbers, or of rows of one length ({error})") from error


def _frame_columns(frame: Any) -> list[Column]:
    """A data frame's columns. A name may be repeated, unless it leaves a doubt about what to read."""
    firsts: dict[str, Any] = {}
    for place, name in enumerate(map(str, frame.columns)):
        values = frame.iloc[:, place]
        if not firsts.setdefault(name, values).equals(values) and KNOWN_WORDS & set(words_of(name)):
            raise InputError(f"the table has different columns that are both called {name!r}. Rename or drop one.")
    if not firsts:
        raise InputError("the table has no columns")
    return [_column(name, values) for name, values in firsts.items()]


def _of_pandas(item: Any) -> Array | Columns:
    index = getattr(item, "index", None)
    is_timed = index is not None and (
        _from_pandas(index).dtype.kind == "M" or index.dtype.kind in "fm" or index.name is not None
    )
    if hasattr(item, "columns"):
        columns = _frame_columns(item)
        if all(isinstance(name, int) for name in item.columns):
            columns = [Column("", column.unit, column.values) for column in columns]
    elif is_timed:
        columns = [_column(str(item.name or "value"), item)]
    else:
        values = _from_pandas(item)
        return (
            Columns(ORIGIN, [_column("time", values)]) if _holds_times(values) else Array(np.ma.masked_invalid(values))
        )
    table = Columns("the table", columns)
    if index is None or not is_timed or table.find_times():
        return table
    return Columns(table.origin, [_column(str(index.name or "time"), index), *columns])


def _of_stingray(item: Any) -> Columns:
    """An EventList or a Lightcurve."""
    if getattr(item, "time", None) is None:
        raise InputError(f"the {type(item).__name__} has no times")
    is_curve = hasattr(item, "counts")
    # The errors of Poisson counts would say no more than the counts do.
    is_given = any(getattr(item, name, None) is not None for name in ("_counts_err", "_countrate_err"))
    has_errors = is_curve and (is_given or getattr(item, "err_dist", "poisson") != "poisson")
    units = (
        {"counts": "count", **({"counts_err": "count"} if has_errors else {})}
        if is_curve
        else {"energy": "keV", "pi": ""}
    )
    columns = [Column("time", "s", item.time)]
    columns += [
        Column(name, unit, getattr(item, name)) for name, unit in units.items() if getattr(item, name, None) is not None
    ]
    names = {"TELESCOP": "mission", "INSTRUME": "instr", "TIMEREF": "timeref", "TIMESYS": "timesys", "TIMEDEL": "dt"}
    keywords = {key: value for key, name in names.items() if np.isscalar(value := getattr(item, name, None)) and value}
    if reference := getattr(item, "mjdref", 0):
        keywords |= {"MJDREFI": int(reference), "MJDREFF": float(reference % 1)}
    origin, good = f"the {type(item).__name__}", getattr(item, "gti", None)
    edges = [] if good is None else zip(("START", "STOP"), np.reshape(good, (-1, 2)).T, strict=True)
    tables = (
        [Columns(origin, [Column(name, "s", times) for name, times in edges])] if good is not None and len(good) else []
    )
    return Columns(origin, columns, keywords, "lightcurve" if is_curve else "events", good_times=tables)


def columns_of_records(source: Any, origin: str) -> Columns:
    """The columns of a dictionary or of a structured array."""
    names = source if isinstance(source, Mapping) else source.dtype.names
    columns = [_column(str(name), source[name]) for name in names]
    lengths = {np.shape(column.values)[:1] for column in columns}
    if len(lengths) != 1 or () in lengths:
        raise InputError(f"{origin}: must have one or more columns, all of one length")
    return Columns(origin, columns)


def _are_columns(items: Sequence[Any], kind: str | None) -> bool:
    """Whether a list is (times, values) or (times, values, errors), and no list of inputs or of rows."""
    if not 2 <= len(items) <= 3 or any(isinstance(item, str | os.PathLike) or np.ndim(item) != 1 for item in items):
        return False
    is_timed = _holds_times(items[0]) and not _holds_times(items[1])
    return len({len(item) for item in items}) == 1 and (kind == "lightcurve" or is_timed)


def is_many(source: Any, kind: str | None) -> bool:
    """Whether this is a list of inputs, and no single one such as a list of numbers."""
    if isinstance(source, str | bytes | os.PathLike | Mapping) or not hasattr(source, "__iter__"):
        return False
    if not isinstance(source, list | tuple):
        return not any(hasattr(source, name) for name in ("shape", "colnames", "time", "attrs", "fileinfo"))
    if not source or _are_columns(source, kind):
        return not source
    first = source[0]
    is_row = (
        isinstance(first, list | tuple | np.ndarray) and np.ndim(first) and len(first) <= 3 and np.ndim(first[0]) == 0
    )
    is_number = not isinstance(first, str | os.PathLike) and (
        np.isscalar(first) or first is None or hasattr(first, "isoformat") or getattr(first, "shape", None) == ()
    )
    return not (is_row or is_number)


def as_input(source: Any, kind: str | None = None) -> Opened:
    """A path as it is, or any other input as an array or as columns. No unit or mask is dropped."""
    if isinstance(source, str | os.PathLike | Array | Columns):
        return source
    if _is_from("h5py", source):
        from parfourier.io.formats.hdf5 import stated_dt

        source.file.flush()
        return Array(source[()], dt=stated_dt(source)) if hasattr(source, "shape") else source.file.filename
    if hasattr(source, "colnames"):
        from parfourier.io.formats.astropy_tables import columns_of

        return columns_of(source, "the table")
    if _is_from("pandas", source):
        return _of_pandas(source)
    if _is_from("stingray", source):
        return _of_stingray(source)
    if isinstance(source, Mapping) or getattr(getattr(source, "dtype", None), "names", None):
        return columns_of_records(source, "the table")
    if isinstance(source, list | tuple):
        if _are_columns(source, kind):
            named = zip(("time", "value", "value_err"), source, strict=False)
            return Columns(ORIGIN, [_column(*pair) for pair in named], {"TIMEUNIT": "s"}, "lightcurve")
        source = _joined(source)
    if _holds_times(source) and np.ndim(source) == 1 and kind != "series":
        return Columns(ORIGIN, [_column("time", source)], kind="events")
    if not hasattr(source, "__array__"):
        raise InputError(f"a {type(source).__name__} cannot be searched. Give a path, an array or a table.")
    mask, unit = mask_of(source), str(getattr(source, "unit", None) or "")
    return Array(np.ma.array(bare(source), mask=mask) if mask.any() else bare(source), unit)


def in_pieces(table: Columns) -> Columns:
    """A table in memory, to be worked on a piece at a time."""
    if table.longer or not table.columns or any(type(own) is not Column for own in table.columns):
        return table
    return table.cut(
        len(table.columns[0].values), lambda rows: [replace(own, values=own.values[rows]) for own in table.columns]
    )


def rows_as_columns(array: Array, origin: str, kind: str) -> Columns:
    """An array of event times, or of rows of (time, weight), or of (time, value) and perhaps an error."""
    values, names = array.values, ("time", "weight") if kind == "events" else ("time", "value", "value_err")
    shapes = ((), (1,), (2,)) if kind == "events" else ((2,), (3,))
    if values.ndim == 0 or values.shape[1:] not in shapes or values.dtype.kind == "c":
        raise InputError(
            f"{origin}: has shape {values.shape}, but must be rows of (time, weight or value), or event times"
        )
    if array.unit and parse_time_unit(array.unit) is None:
        raise InputError(f"{origin}: is in {array.unit}, which is no unit of time. Give (times, values) apart.")

    def read(rows: slice) -> list[Column]:
        # A file is mapped afresh for each piece, or all that had been read of it would stay in memory.
        own = (np.load(origin, mmap_mode="r") if origin != ORIGIN else values)[rows]
        filled = np.ma.filled(own.astype(np.result_type(own.dtype, float)), np.nan).reshape(
            len(own), math.prod(own.shape[1:])
        )
        return [Column(name, array.unit * (name == "time"), part) for name, part in zip(names, filled.T, strict=False)]

    return Columns(origin, [], {"TIMEUNIT": "s"}, kind).cut(len(values), read)


def arrays_of(source: Opened) -> list[np.ndarray]:
    """All that an input holds in memory, for its size and its fingerprint. A path has nothing."""
    if isinstance(source, Array):
        masks = [np.ma.getmaskarray(source.values)] if np.ma.isMaskedArray(source.values) else []
        return [np.asarray(source.values), np.array(repr((source.unit, source.dt))), *masks]
    if not isinstance(source, Columns):
        return []
    facts = np.array(repr((source.keywords, source.kind, [(own.name, own.unit) for own in source.columns])))
    columns = [own.stored() if own.is_numeric else own.stored().astype(str) for own in source.columns]
    return [facts, *columns, *(array for table in source.good_times for array in arrays_of(table))]
