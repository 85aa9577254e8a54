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

# How messages name an array that is in memory, and not in a file.
ARRAY_ORIGIN = "the array"
# How messages name a table that is in memory.
_TABLE_ORIGIN = "the table"
# The columns of a light curve that is given with no names, in order. The errors may be left out.
_CURVE_NAMES = ("time", "value", "value_err")
# The columns of an event list that is given with no names, in order. The weights may be left out.
_EVENT_NAMES = ("time", "weight")
# The attribute of a Stingray object that stands for each FITS keyword.
_STINGRAY_ATTRIBUTES = {
    "TELESCOP": "mission",
    "INSTRUME": "instr",
    "TIMEREF": "timeref",
    "TIMESYS": "timesys",
    "TIMEDEL": "dt",
}


@dataclass(frozen=True)
class Array:
    """An array of samples, bins, times or rows, with any unit and sample time that it had. `values` may be masked."""

    values: np.ndarray
    unit: str = ""
    dt: float | None = None


# A path, or what `as_input` has made of an object.
Opened = str | os.PathLike[str] | Array | Columns


def _is_from(package: str, item: Any) -> bool:
    """Whether an object's class, or one that it inherits from, belongs to a package. That is not imported."""
    return any(base.__module__.partition(".")[0] == package for base in type(item).__mro__)


def _column(name: str, values: Any) -> Column:
    """A column from any array, list or pandas column."""
    from parfourier.io.formats.astropy_tables import column_of

    if _is_from("pandas", values):
        values = _from_pandas(values)
    elif isinstance(values, list | tuple):
        is_text = values and isinstance(values[0], str)
        values = from_cells(values) if is_text else _joined(values)
    return column_of(name, values)


def _from_pandas(values: Any) -> np.ndarray:
    """A pandas column or index as an array, with times in UTC and NaN where a number is missing."""
    if getattr(values, "nlevels", 1) > 1:
        values = values.get_level_values(-1)
    if getattr(values.dtype, "tz", None) is not None:
        # A column has its methods for dates under `dt`, and an index has them itself.
        values = getattr(values, "dt", values).tz_convert(None)
    if values.dtype.kind in "Mmc":
        return values.to_numpy()
    if values.dtype.kind in "fiub":
        return values.to_numpy(float, na_value=np.nan)
    return from_cells(np.where(values.isna(), None, values.to_numpy(object)))


def _is_astropy_time(item: Any) -> bool:
    return hasattr(item, "jd1")


def _is_python_date(item: Any) -> bool:
    return hasattr(item, "isoformat")


def _holds_times(values: Any) -> bool:
    """Whether an array's type or unit makes it one of times."""
    dtype = getattr(values, "dtype", None)
    if _is_astropy_time(values) or getattr(dtype, "kind", "") in ("M", "m"):
        return True
    unit = getattr(values, "unit", None)
    return unit is not None and (unit.physical_type == "time" or str(unit) in ("btjd", "bkjd"))


def _joined(items: Sequence[Any]) -> Any:
    """One array from a list of numbers, rows, quantities or times."""
    if len(items) and (has_unit(items[0]) or _is_astropy_time(items[0])):
        return type(items[0])(items)
    if len(items) and _is_python_date(items[0]):
        return np.array(items, "datetime64[us]")
    try:
        has_masks = any(np.ma.isMaskedArray(item) for item in items)
        values = np.ma.array(items) if has_masks else np.array(items)
        # A None among numbers makes an array of objects, and stands for a missing value.
        return np.ma.masked_invalid(values.astype(float)) if values.dtype == object else values
    except (TypeError, ValueError) as error:
        raise InputError(f"the list is not one of numbers, or of rows of one length ({error})") from error


def _frame_columns(frame: Any) -> list[Column]:
    """A data frame's columns. A name may be repeated, unless it leaves a doubt about what to read."""
    first_by_name: dict[str, Any] = {}
    for place, name in enumerate(map(str, frame.columns)):
        values = frame.iloc[:, place]
        first = first_by_name.setdefault(name, values)
        if not first.equals(values) and KNOWN_WORDS & set(words_of(name)):
            raise InputError(f"the table has different columns that are both called {name!r}. Rename or drop one.")
    if not first_by_name:
        raise InputError("the table has no columns")
    columns = [_column(name, values) for name, values in first_by_name.items()]
    # pandas numbers the columns that were given no names.
    if all(isinstance(name, int) for name in frame.columns):
        return [Column("", column.unit, column.values) for column in columns]
    return columns


def _may_be_times(index: Any) -> bool:
    """Whether a pandas index is more than the numbers of the rows."""
    return _from_pandas(index).dtype.kind == "M" or index.dtype.kind in "fm" or index.name is not None


def _of_pandas(item: Any) -> Array | Columns:
    """A data frame, a series or an index. A table with no column of times takes them from its index."""
    index: Any = getattr(item, "index", None)
    has_timed_index = index is not None and _may_be_times(index)
    if hasattr(item, "columns"):
        columns = _frame_columns(item)
    elif has_timed_index:
        columns = [_column(str(item.name or "value"), item)]
    else:
        values = _from_pandas(item)
        if _holds_times(values):
            return Columns(ARRAY_ORIGIN, [_column("time", values)])
        return Array(np.ma.masked_invalid(values))
    table = Columns(_TABLE_ORIGIN, columns)
    if not has_timed_index or table.find_times():
        return table
    return Columns(_TABLE_ORIGIN, [_column(str(index.name or "time"), index), *columns])


def _stingray_columns(item: Any, is_curve: bool) -> list[Column]:
    """The arrays of a Stingray object that a search can use."""
    if is_curve:
        units = {"counts": "count"}
        # The errors of Poisson counts would say no more than the counts do.
        has_given_errors = any(getattr(item, name, None) is not None for name in ("_counts_err", "_countrate_err"))
        if has_given_errors or getattr(item, "err_dist", "poisson") != "poisson":
            units["counts_err"] = "count"
    else:
        units = {"energy": "keV", "pi": ""}
    columns = [Column("time", "s", item.time)]
    for name, unit in units.items():
        values = getattr(item, name, None)
        if values is not None:
            columns.append(Column(name, unit, values))
    return columns


def _stingray_keywords(item: Any) -> dict[str, Any]:
    """The attributes of a Stingray object, as a FITS header would give them."""
    keywords: dict[str, Any] = {}
    for keyword, attribute in _STINGRAY_ATTRIBUTES.items():
        value = getattr(item, attribute, None)
        if np.isscalar(value) and value:
            keywords[keyword] = value
    if reference := getattr(item, "mjdref", 0):
        keywords |= {"MJDREFI": int(reference), "MJDREFF": float(reference % 1)}
    return keywords


def _of_stingray(item: Any) -> Columns:
    """An EventList or a Lightcurve, with its good times."""
    origin = f"the {type(item).__name__}"
    if getattr(item, "time", None) is None:
        raise InputError(f"{origin} has no times")
    good_times = []
    intervals = getattr(item, "gti", None)
    if intervals is not None and len(intervals):
        starts, stops = np.reshape(intervals, (-1, 2)).T
        good_times.append(Columns(origin, [Column("START", "s", starts), Column("STOP", "s", stops)]))
    is_curve = hasattr(item, "counts")
    kind = "lightcurve" if is_curve else "events"
    return Columns(origin, _stingray_columns(item, is_curve), _stingray_keywords(item), kind, good_times=good_times)


def columns_of_records(source: Any, origin: str) -> Columns:
    """The columns of a dictionary or of a structured array."""
    names = source if isinstance(source, Mapping) else source.dtype.names
    columns = [_column(str(name), source[name]) for name in names]
    # A single value has the empty shape.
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


def _is_row(item: Any) -> bool:
    """Whether an item of a list is one row of a light curve or of weighted events."""
    if not isinstance(item, list | tuple | np.ndarray) or np.ndim(item) == 0:
        return False
    return len(item) <= len(_CURVE_NAMES) and np.ndim(item[0]) == 0


def _is_single_value(item: Any) -> bool:
    """Whether an item of a list is one number or time, or a missing one."""
    if isinstance(item, str | os.PathLike):
        return False
    return np.isscalar(item) or item is None or _is_python_date(item) or getattr(item, "shape", None) == ()


def is_many(source: Any, kind: str | None) -> bool:
    """Whether this is a list of inputs, and no single one such as a list of numbers."""
    if isinstance(source, str | bytes | os.PathLike | Mapping) or not hasattr(source, "__iter__"):
        return False
    if not isinstance(source, list | tuple):
        # An array, a table, a Stingray object or an open file can be iterated too.
        return not any(hasattr(source, name) for name in ("shape", "colnames", "time", "attrs", "fileinfo"))
    if not source:
        return True
    return not (_are_columns(source, kind) or _is_row(source[0]) or _is_single_value(source[0]))


def _of_h5py(item: Any) -> Array | str:
    """The values of an open dataset, or the path of an open file."""
    from parfourier.io.formats.hdf5 import stated_dt

    item.file.flush()
    if hasattr(item, "shape"):
        return Array(item[()], dt=stated_dt(item))
    return item.file.filename


def as_input(source: Any, kind: str | None = None) -> Opened:
    """A path as it is, or any other input as an array or as columns. No unit or mask is dropped."""
    if isinstance(source, str | os.PathLike | Array | Columns):
        return source
    if _is_from("h5py", source):
        return _of_h5py(source)
    if hasattr(source, "colnames"):
        from parfourier.io.formats.astropy_tables import columns_of

        return columns_of(source, _TABLE_ORIGIN)
    if _is_from("pandas", source):
        return _of_pandas(source)
    if _is_from("stingray", source):
        return _of_stingray(source)
    if isinstance(source, Mapping) or getattr(getattr(source, "dtype", None), "names", None):
        return columns_of_records(source, _TABLE_ORIGIN)
    if isinstance(source, list | tuple):
        if _are_columns(source, kind):
            columns = [_column(name, values) for name, values in zip(_CURVE_NAMES, source, strict=False)]
            return Columns(ARRAY_ORIGIN, columns, {"TIMEUNIT": "s"}, "lightcurve")
        source = _joined(source)
    if _holds_times(source) and np.ndim(source) == 1 and kind != "series":
        return Columns(ARRAY_ORIGIN, [_column("time", source)], kind="events")
    if not hasattr(source, "__array__"):
        raise InputError(f"a {type(source).__name__} cannot be searched. Give a path, an array or a table.")
    mask = mask_of(source)
    values = np.ma.array(bare(source), mask=mask) if mask.any() else bare(source)
    return Array(values, unit=str(getattr(source, "unit", None) or ""))


def in_pieces(table: Columns) -> Columns:
    """A table in memory, to be worked on a piece at a time. One that is read from a file is left as it is."""
    if table.longer or not table.columns or any(type(column) is not Column for column in table.columns):
        return table

    def read(rows: slice) -> list[Column]:
        return [replace(column, values=column.values[rows]) for column in table.columns]

    return table.cut(len(table.columns[0].values), read)


def rows_as_columns(array: Array, origin: str, kind: str) -> Columns:
    """The columns in an array of event times, or in rows of (time, weight), or of (time, value) and perhaps error."""
    values = array.values
    names = _EVENT_NAMES if kind == "events" else _CURVE_NAMES
    row_shapes = ((), (1,), (2,)) if kind == "events" else ((2,), (3,))
    if values.ndim == 0 or values.shape[1:] not in row_shapes or values.dtype.kind == "c":
        raise InputError(
            f"{origin}: has shape {values.shape}, but must be rows of (time, weight or value), or event times"
        )
    if array.unit and parse_time_unit(array.unit) is None:
        raise InputError(f"{origin}: is in {array.unit}, which is no unit of time. Give (times, values) apart.")

    def read(rows: slice) -> list[Column]:
        # A file is mapped afresh for each piece, or all that had been read of it would stay in memory.
        whole = values if origin == ARRAY_ORIGIN else np.load(origin, mmap_mode="r")
        piece = whole[rows]
        floats = np.ma.filled(piece.astype(np.result_type(piece.dtype, float)), np.nan)
        by_column = floats.reshape(len(piece), math.prod(piece.shape[1:])).T
        return [
            Column(name, array.unit if name == "time" else "", numbers)
            for name, numbers in zip(names, by_column, strict=False)
        ]

    return Columns(origin, [], {"TIMEUNIT": "s"}, kind).cut(len(values), read)


def arrays_of(source: Opened) -> list[np.ndarray]:
    """All that an input holds in memory, for its size and its fingerprint. A path has nothing."""
    if isinstance(source, Array):
        arrays = [np.asarray(source.values), np.array(repr((source.unit, source.dt)))]
        if np.ma.isMaskedArray(source.values):
            arrays.append(np.ma.getmaskarray(source.values))
        return arrays
    if not isinstance(source, Columns):
        return []
    names_and_units = [(column.name, column.unit) for column in source.columns]
    arrays = [np.array(repr((source.keywords, source.kind, names_and_units)))]
    for column in source.columns:
        arrays.append(column.stored() if column.is_numeric else column.stored().astype(str))
    for table in source.good_times:
        arrays += arrays_of(table)
    return arrays
