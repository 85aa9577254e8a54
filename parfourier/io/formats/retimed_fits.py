"""Write an event list or a light curve as FITS, with its times corrected and all else as it was."""

import io
import itertools
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from parfourier.errors import InputError
from parfourier.events import good_times
from parfourier.io.disk.atomic import atomic_output
from parfourier.io.disk.packing import open_maybe_gzipped
from parfourier.io.formats.fits import columns_of_rows, is_good_times, raw_rows, table_of
from parfourier.io.formats.fits_layout import padding_after
from parfourier.io.tables.columns import Column, Columns
from parfourier.io.tables.time_axis import TimeAxis
from parfourier.observation import SECONDS_PER_DAY
from parfourier.timing.dates import UNDATED

# The columns that hold times in the table of data, or in one of good times.
_TIME_COLUMNS = ("TIME", "START", "STOP", "TSTART", "TSTOP", "TIME_STOP", "ENDTIME")
# The columns that hold times in any other table, where a START can as well be a channel or an energy.
_SURE_TIME_COLUMNS = ("TIME", "TIME_STOP")
# The TFORM of a column that can hold times: one or two numbers a row.
_TIME_FORMAT = re.compile(r"[12]?[DEFIJK]")
# Keywords that are no longer true once an extension has changed.
_STALE_KEYWORDS = ("CHECKSUM", "DATASUM")
# Keywords, less the column's number, that are no longer true once its times have changed.
_STALE_COLUMN_KEYWORDS = ("TSCAL", "TNULL", "TDISP", "TLMIN", "TLMAX", "TDMIN", "TDMAX", "TRPOS", "TCTYP")
# The keywords that a new file takes from a table that was not FITS.
_KEPT_KEYWORDS = ("TELESCOP", "INSTRUME", "OBJECT")
# What is not changed is copied this much at a time.
_COPY_BYTES = 1 << 24
# The width of a column of type D.
_DOUBLE_BYTES = 8
# A column's name or unit is cut to this, so that it fits on one card.
_MAX_NAME_CHARACTERS = 60


@dataclass(frozen=True)
class Retiming:
    """The change to one table's times.

    Attributes:
        times: the table's column of times; None if its rows come at steps of TIMEDEL.
        start: the correction's epoch, in seconds on the `axis`.
        shift: gives the seconds to add to times, which are in seconds from the `start`.
        check: refuses any times, in seconds from the `start`, that cannot be corrected.
        keywords: what the headers are to say afterwards.
        phases: gives the pulse phases of corrected seconds from the `start`, for a new column; None for no column.
    """

    table: Columns
    times: Column | None
    axis: TimeAxis
    start: float
    shift: Callable[[np.ndarray], np.ndarray]
    check: Callable[[np.ndarray], None]
    keywords: Mapping[str, Any]
    phases: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def phase_name(self) -> str:
        """The name for a new column of phases. Any column that the table has already is left as it is."""
        name = "PULSE_PHASE"
        numbers = itertools.count(2)
        while self.table.named(name):
            name = f"PULSE_PHASE{next(numbers)}"
        return name

    def shift_of(self, seconds: np.ndarray, are_data: bool = False) -> np.ndarray:
        """The seconds to add to any times. Those that `are_data` must be covered, unless they are in bad times."""
        is_finite = np.isfinite(seconds)
        if not is_finite.all():
            shifts = np.zeros(seconds.size)
            shifts[is_finite] = self.shift_of(seconds[is_finite], are_data)
            return shifts
        if are_data:
            self.check(self._in_good_times(seconds) - self.start)
        return self.shift(seconds - self.start)

    def _in_good_times(self, seconds: np.ndarray) -> np.ndarray:
        """The times that lie in any table of good times, or all of them if none does."""
        intervals = [self.axis.intervals(table) for table in self.table.good_times]
        if not intervals:
            return seconds
        inside = seconds[good_times.holds_events(good_times.unite(np.vstack(intervals)), seconds)]
        return inside if inside.size else seconds


def _retime_keyword(header: Any, names: list[str], change: Retiming, keywords: Mapping[str, Any]) -> None:
    """Correct the time that is the sum of the named keywords, by changing the last of them."""
    total = sum(float(header[name]) for name in names)
    column = Column(names[0], str(keywords.get("TIMEUNIT", "s")), np.array([total]))
    # XRONOS's two-part limits have TIMEZERO in them already.
    seconds, unit_seconds = change.axis.on_clock(column, {"TIMEZERO": 0} if len(names) > 1 else keywords)
    header[names[-1]] = float(header[names[-1]]) + float(change.shift_of(seconds)[0]) / unit_seconds


def _retime_header(header: Any, change: Retiming) -> None:
    """Say in a header what its times now are, and correct those that it holds."""
    keywords = {**change.table.keywords, **header}
    # A limit is one keyword, or is split into an integer and a fraction.
    for spelling in (["TSTART"], ["TSTARTI", "TSTARTF"], ["TSTOP"], ["TSTOPI", "TSTOPF"]):
        if names := [name for name in spelling if name in header]:
            # One that cannot be read is left as it is.
            with suppress(KeyError, ValueError, TypeError):
                _retime_keyword(header, names, change, keywords)
    header.update(change.keywords)


def _column_number(hdu: Any, name: str) -> int:
    """The number, from 1, that ends a column's keywords."""
    return hdu.columns.names.index(name) + 1


def _as_doubles(column: Column, hdu: Any) -> np.ndarray:
    """A column of times as rows of one or two doubles to be stored, with its TZERO still to be added."""
    number = _column_number(hdu, column.name)
    values = column.values.data.view(np.ndarray)[column.name].astype(float)
    values[values == hdu.header.get(f"TNULL{number}", np.nan)] = np.nan
    return (values * hdu.header.get(f"TSCAL{number}", 1)).reshape(len(values), -1)


def _bytes_of(rows: np.ndarray) -> np.ndarray:
    """Rows of numbers as rows of bytes, in FITS's big-endian doubles."""
    return rows.astype(">f8").view(np.uint8)


def _side_by_side(strips: list[np.ndarray]) -> np.ndarray:
    """np.hstack for narrow tables of bytes, whose rows are copied much faster as single items."""
    items = [strip.view(f"V{strip.shape[1]}")[:, 0] for strip in strips if strip.shape[1]]
    return np.rec.fromarrays(items).view(np.uint8, np.ndarray)


def _even_times(change: Retiming, row_numbers: np.ndarray) -> np.ndarray:
    """The corrected times of rows that come at steps of TIMEDEL, in the table's unit."""
    shifts = change.shift_of(change.axis.seconds[row_numbers], are_data=True) / change.axis.unit.seconds
    return row_numbers * float(change.table.keywords["TIMEDEL"]) + shifts


def _retimed_rows(hdu: Any, raws: Iterator[bytes], change: Retiming, names: list[str], is_data: bool) -> Iterator[Any]:
    """The bytes of a table's rows, a piece at a time, with the named columns corrected and as doubles."""
    layout = hdu.columns.dtype
    keywords = table_of(hdu, Path(), {}).keywords
    rows_done = 0
    for raw in raws:
        rows = np.frombuffer(raw, np.uint8).reshape(-1, hdu.header["NAXIS1"])
        # The new rows in strips from left to right, which cover the first `bytes_done` of each old row.
        strips = []
        bytes_done = 0
        for column in columns_of_rows(hdu, raw):
            if column.name not in names:
                continue
            is_main = is_data and change.times is not None and column.name == change.times.name
            seconds, unit_seconds = change.axis.on_clock(column, keywords, is_main)
            values = _as_doubles(column, hdu)
            shifts = change.shift_of(seconds, are_data=is_main)
            # Of a time in two parts, the second takes the shift.
            values[:, -1] += shifts / unit_seconds
            if is_main and change.phases:
                phases = change.phases(seconds - change.start + shifts)
            old_type, first_byte = layout.fields[column.name][:2]
            strips += [rows[:, bytes_done:first_byte], _bytes_of(values)]
            bytes_done = first_byte + old_type.itemsize
        strips.append(rows[:, bytes_done:])
        if is_data and change.phases:
            strips.append(_bytes_of(phases[:, None]))
        if is_data and change.times is None:
            times = _even_times(change, np.arange(rows_done, rows_done + len(rows)))
            strips.append(_bytes_of(times[:, None]))
        rows_done += len(rows)
        yield _side_by_side(strips).data


def _copy(source: Any, start: int, size: int, out: BinaryIO) -> None:
    """Copy `size` bytes of a file, from byte `start` on."""
    source.seek(start)
    for done in range(0, size, _COPY_BYTES):
        out.write(source.read(min(_COPY_BYTES, size - done)))


def _header_bytes(header: Any) -> bytes:
    """A header as it is stored, once its checksums are removed."""
    for name in _STALE_KEYWORDS:
        header.remove(name, ignore_missing=True)
    return header.tostring().encode("ascii", "replace")


def _add_column(header: Any, name: str) -> int:
    """Describe a new last column of doubles in a table's header, and return its number."""
    header["TFIELDS"] += 1
    header["NAXIS1"] += _DOUBLE_BYTES
    number = header["TFIELDS"]
    header.update({f"TTYPE{number}": name, f"TFORM{number}": "D"})
    return number


def _table_header(hdu: Any, change: Retiming, names: list[str], is_data: bool) -> Any:
    """The header for the rows that `_retimed_rows` makes of a table."""
    header = hdu.header.copy()
    for name in names:
        number = _column_number(hdu, name)
        old_type = hdu.columns.dtype[name]
        count = int(np.prod(old_type.shape))
        header[f"TFORM{number}"] = f"{count}D"
        header["NAXIS1"] += _DOUBLE_BYTES * count - old_type.itemsize
        for keyword in _STALE_COLUMN_KEYWORDS:
            header.remove(f"{keyword}{number}", ignore_missing=True)
    if is_data and change.times is None:
        number = _add_column(header, "TIME")
        header[f"TUNIT{number}"] = change.table.keywords.get("TIMEUNIT", "s")
    if is_data and change.phases:
        _add_column(header, change.phase_name)
    if "THEAP" in header:
        # The heap, which holds any arrays of varying length, follows the wider rows.
        header["THEAP"] += (header["NAXIS1"] - hdu.header["NAXIS1"]) * header["NAXIS2"]
    _retime_header(header, change)
    return header


def _write_table(hdu: Any, source: Any, out: BinaryIO, change: Retiming, names: list[str], is_data: bool) -> None:
    """Write a binary table of the file `source`, with the named columns corrected."""
    out.write(_header_bytes(_table_header(hdu, change, names, is_data)))
    data_start = hdu.fileinfo()["datLoc"]
    source.seek(data_start)
    out.writelines(_retimed_rows(hdu, raw_rows(hdu, source), change, names, is_data))
    heap_start = data_start + hdu.header["NAXIS1"] * hdu.header["NAXIS2"]
    _copy(source, heap_start, hdu.header.get("PCOUNT", 0), out)
    out.write(bytes(padding_after(out.tell())))


def _copy_extension(hdu: Any, source: Any, out: BinaryIO, change: Retiming) -> None:
    """Copy an extension that has no column of times. Only its header can need correcting."""
    place = hdu.fileinfo()
    # A compressed image's own header is hidden behind that of the image, so it is read from the file.
    source.seek(place["hdrLoc"])
    header = fits.Header.fromstring(source.read(place["datLoc"] - place["hdrLoc"]))
    if "TIMESYS" in header or "TSTART" in header:
        _retime_header(header, change)
    out.write(_header_bytes(header))
    _copy(source, place["datLoc"], place["datSpan"], out)


def _as_binary_table(hdu: Any) -> tuple[Any, BinaryIO]:
    """An ASCII table as a binary one, and the file in memory that holds it."""
    columns = [_fits_column(column.name, column.unit or "", np.array(hdu.data[column.name])) for column in hdu.columns]
    cards = [card for card in hdu.header.copy(strip=True).cards if not card.keyword.startswith("TBCOL")]
    file = io.BytesIO()
    fits.BinTableHDU.from_columns(columns, fits.Header(cards)).writeto(file)
    return fits.open(io.BytesIO(file.getvalue()))[1], file


def _time_names(hdu: Any, change: Retiming, is_data: bool) -> list[str]:
    """The names of an extension's columns that hold times."""
    if not isinstance(hdu, fits.BinTableHDU | fits.TableHDU) or not hdu.header["NAXIS1"]:
        return []
    wanted = _TIME_COLUMNS if is_data or is_good_times(table_of(hdu, Path(), {})) else _SURE_TIME_COLUMNS
    main_name = change.times.name if is_data and change.times else None
    return [
        column.name
        for column in hdu.columns
        if column.name == main_name or (column.name.upper() in wanted and _TIME_FORMAT.match(str(column.format)))
    ]


def copy_retimed(hdus: Any, output: Path, change: Retiming) -> None:
    """Copy an open FITS file, a piece at a time, with every table's times corrected."""
    with (
        atomic_output(output) as partial,
        partial.open("wb") as out,
        open_maybe_gzipped(Path(change.table.origin)) as source,
    ):
        for hdu in hdus:
            is_data = hdu is change.table.extension
            names = _time_names(hdu, change, is_data)
            if not (names or is_data):
                _copy_extension(hdu, source, out, change)
            elif isinstance(hdu, fits.TableHDU):
                binary_hdu, binary_source = _as_binary_table(hdu)
                _write_table(binary_hdu, binary_source, out, change, names, is_data)
            else:
                _write_table(hdu, source, out, change, names, is_data)


def _plain(text: str) -> str:
    """Text with an underscore for all but printable ASCII, which is all that FITS allows."""
    return re.sub(r"[^ -~]", "_", text)


def _fits_column(name: str, unit: str, values: np.ndarray) -> Any:
    """A column of a binary table, which holds numbers in their own type and anything else as text."""
    if values.dtype.kind not in "fiub":
        values = np.char.encode(values.astype(str), "ascii", "backslashreplace")
    # astropy works out the format, and the TZERO of unsigned integers, from a table of one row.
    example = fits.ColDefs(np.zeros(1, [("column", values.dtype, values.shape[1:])]))[0]
    name = _plain(name)[:_MAX_NAME_CHARACTERS]
    unit = _plain(unit)[:_MAX_NAME_CHARACTERS]
    return fits.Column(name, example.format, unit or None, bzero=example.bzero, array=values)


def _typed(column: Column) -> np.ndarray:
    """A column's values, as numbers if they are text that stands for numbers. Long identifiers keep every digit."""
    values = column.stored()
    if values.dtype.kind in "US" and column.is_numeric:
        with suppress(ValueError, OverflowError):
            return values.astype(np.int64)
        with suppress(InputError):
            return column.numbers()
    return values


def _data_columns(change: Retiming, unit: str, unit_seconds: float, roles: Mapping[int, str]) -> list[Any]:
    """The columns of a new table: the corrected times in this unit, all the others, and any pulse phases."""
    seconds = change.axis.seconds - change.start + change.shift_of(change.axis.seconds, are_data=True)
    columns = [_fits_column("TIME", unit, seconds / unit_seconds)]
    for place, column in enumerate(change.table.columns):
        if column is change.times:
            continue
        name = _plain(column.name) or roles.get(place, f"COLUMN{place + 1}")
        if name.upper() in {earlier.name.upper() for earlier in columns}:
            name += f"_{place + 1}"
        columns.append(_fits_column(name, column.unit, _typed(column)))
    if change.phases:
        columns.append(_fits_column(change.phase_name, "", change.phases(seconds)))
    return columns


def _good_time_columns(table: Columns, change: Retiming, unit: str, unit_seconds: float) -> list[Any]:
    """The corrected START and STOP of a table of good times, in this unit."""
    edges = change.axis.intervals(table)
    shifts = change.shift_of(edges.ravel()).reshape(-1, 2)
    starts, stops = ((edges - change.start + shifts) / unit_seconds).T
    return [_fits_column("START", unit, starts), _fits_column("STOP", unit, stops)]


def write_retimed(output: Path, change: Retiming, kind: str, roles: Mapping[int, str]) -> None:
    """Write a table that was not FITS, with a new column TIME. `roles` names some of its nameless columns, by place."""
    table = change.table
    unit, unit_seconds = ("d", SECONDS_PER_DAY) if change.axis.unit.seconds >= SECONDS_PER_DAY else ("s", 1.0)
    name = "EVENTS" if kind == "events" else "LIGHTCURVE"
    hdus = [fits.BinTableHDU.from_columns(_data_columns(change, unit, unit_seconds, roles), name=name)]
    for good in table.good_times:
        hdus.append(fits.BinTableHDU.from_columns(_good_time_columns(good, change, unit, unit_seconds), name="GTI"))
    day, fraction = change.axis.clock.epoch(change.start) or UNDATED
    kept = {key: _plain(str(table.keywords[key])) for key in _KEPT_KEYWORDS if key in table.keywords}
    for hdu in hdus:
        hdu.header.update({"MJDREFI": day, "MJDREFF": fraction, "TIMEUNIT": unit, **kept, **change.keywords})
    with atomic_output(output) as partial:
        fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(partial, overwrite=True)
