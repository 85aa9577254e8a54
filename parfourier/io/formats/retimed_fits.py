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
from parfourier.io.disk.packing import open_packed
from parfourier.io.formats.fits import BLOCK, columns_of_rows, is_good_times, raw_rows, table_of
from parfourier.io.tables.columns import Column, Columns
from parfourier.io.tables.time_axis import TimeAxis
from parfourier.observation import SECONDS_PER_DAY

_TIME_COLUMNS = ("TIME", "START", "STOP", "TSTART", "TSTOP", "TIME_STOP", "ENDTIME")
# These would no longer be true.
_STALE = ("CHECKSUM", "DATASUM")
_STALE_OF_COLUMN = ("TSCAL", "TNULL", "TDISP", "TLMIN", "TLMAX", "TDMIN", "TDMAX", "TRPOS", "TCTYP")
_COPIED_BYTES = 1 << 24


@dataclass(frozen=True)
class Retiming:
    """The change to one table's times.

    Attributes:
        times: its column of them; None if its rows come at steps of TIMEDEL.
        start: the time on the `axis` of the correction's epoch.
        shift, check: of seconds from then, give the seconds to add, and refuse those that cannot be corrected.
        keywords: what the headers are to say afterwards.
        phases: of corrected seconds from then, gives the pulse phases for a new column; None for no such column.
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
        """The new column's name. One that the table has already is left as it is."""
        return next(
            name
            for count in itertools.count(1)
            if not self.table.named(name := f"PULSE_PHASE{count if count > 1 else ''}")
        )

    def shift_of(self, seconds: np.ndarray, are_data: bool = False) -> np.ndarray:
        """The seconds to add to any times. Those that `are_data` must be covered, unless they are in bad times."""
        if not (is_finite := np.isfinite(seconds)).all():
            shifts = np.zeros(seconds.size)
            shifts[is_finite] = self.shift_of(seconds[is_finite], are_data)
            return shifts
        if are_data:
            good = [self.axis.intervals(own) for own in self.table.good_times]
            inside = seconds[good_times.holds_events(good_times.unite(np.vstack(good)), seconds)] if good else seconds
            self.check((inside if inside.size else seconds) - self.start)
        return self.shift(seconds - self.start)


def _stamp(header: Any, change: Retiming, keywords: Mapping[str, Any]) -> None:
    """Say in a header what its times now are, and correct those that it holds."""
    for name, ends in itertools.product(("TSTART", "TSTOP"), ([""], ["I", "F"])):
        if not (parts := [name + end for end in ends if name + end in header]):
            continue
        with suppress(KeyError, ValueError, TypeError):
            value = Column(name, str(keywords.get("TIMEUNIT", "s")), np.array([sum(float(header[k]) for k in parts)]))
            # XRONOS's two-part limits have TIMEZERO in them already.
            seconds, unit = change.axis.on_clock(value, {"TIMEZERO": 0} if len(parts) > 1 else keywords)
            header[parts[-1]] = float(header[parts[-1]]) + float(change.shift_of(seconds)[0]) / unit
    header.update(change.keywords)


def _as_double(column: Column, number: int, header: Any) -> np.ndarray:
    """A column of times as doubles to be stored, with its TZERO still to be added."""
    values = column.values.data.view(np.ndarray)[column.name].astype(float)
    values[values == header.get(f"TNULL{number}", np.nan)] = np.nan
    return (values * header.get(f"TSCAL{number}", 1)).reshape(len(values), -1)


def _side_by_side(parts: list[np.ndarray]) -> np.ndarray:
    """np.hstack for narrow tables of bytes, whose rows are copied much faster as single items."""
    items = [part.view(f"V{part.shape[1]}")[:, 0] for part in parts if part.shape[1]]
    return np.rec.fromarrays(items).view(np.uint8, np.ndarray)


def _retimed_rows(hdu: Any, raws: Iterator[bytes], change: Retiming, names: list[str], is_data: bool) -> Iterator[Any]:
    """The bytes of a table's rows, with the named columns corrected and as doubles."""
    layout, keywords, done = hdu.columns.dtype, table_of(hdu, Path(), {}).keywords, 0
    for raw in raws:
        rows, parts, end = np.frombuffer(raw, np.uint8).reshape(-1, hdu.header["NAXIS1"]), [], 0
        for column in (own for own in columns_of_rows(hdu, raw) if own.name in names):
            is_main = is_data and change.times is not None and column.name == change.times.name
            seconds, unit = change.axis.on_clock(column, keywords, is_main)
            values = _as_double(column, hdu.columns.names.index(column.name) + 1, hdu.header)
            shifts = change.shift_of(seconds, is_main)
            values[:, -1] += shifts / unit
            if is_main and change.phases:
                phases = change.phases(seconds - change.start + shifts)
            kind, start = layout.fields[column.name][:2]
            parts += [rows[:, end:start], values.astype(">f8").view(np.uint8)]
            end = start + kind.itemsize
        parts.append(rows[:, end:])
        if is_data and change.phases:
            parts.append(phases[:, None].astype(">f8").view(np.uint8))
        if is_data and change.times is None:
            numbers = np.arange(done, done := done + len(rows))
            shifts = change.shift_of(change.axis.seconds[numbers], True) / change.axis.unit.seconds
            times = numbers * float(change.table.keywords["TIMEDEL"]) + shifts
            parts.append(times[:, None].astype(">f8").view(np.uint8))
        yield _side_by_side(parts).data


def _copy(source: Any, start: int, size: int, out: BinaryIO) -> None:
    source.seek(start)
    for at in range(0, size, _COPIED_BYTES):
        out.write(source.read(min(_COPIED_BYTES, size - at)))


def _write_table(
    hdu: Any, source: Any, start: int, out: BinaryIO, change: Retiming, names: list[str], is_data: bool
) -> None:
    header, wider = hdu.header.copy(), 0
    for name in names:
        number, kind = hdu.columns.names.index(name) + 1, hdu.columns.dtype[name]
        count = int(np.prod(kind.shape))
        header[f"TFORM{number}"], wider = f"{count}D", wider + 8 * count - kind.itemsize
        for stem in _STALE_OF_COLUMN:
            header.remove(f"{stem}{number}", ignore_missing=True)
    if is_data and change.times is None:
        header["TFIELDS"], wider = (number := header["TFIELDS"] + 1), wider + 8
        unit = change.table.keywords.get("TIMEUNIT", "s")
        header.update({f"TTYPE{number}": "TIME", f"TFORM{number}": "D", f"TUNIT{number}": unit})
    if is_data and change.phases:
        header["TFIELDS"] += 1
        wider += 8
        header.update({f"TTYPE{header['TFIELDS']}": change.phase_name, f"TFORM{header['TFIELDS']}": "D"})
    size, heap = header["NAXIS1"] * header["NAXIS2"], header.get("PCOUNT", 0)
    header["NAXIS1"] += wider
    if "THEAP" in header:
        header["THEAP"] += wider * header["NAXIS2"]
    _stamp(header, change, {**change.table.keywords, **header})
    out.write(_header_bytes(header))
    source.seek(start)
    out.writelines(_retimed_rows(hdu, raw_rows(hdu, source), change, names, is_data))
    _copy(source, start + size, heap, out)
    out.write(bytes(-out.tell() % BLOCK))


def _header_bytes(header: Any) -> bytes:
    for name in _STALE:
        header.remove(name, ignore_missing=True)
    return header.tostring().encode("ascii", "replace")


def _time_names(hdu: Any, change: Retiming, is_data: bool) -> list[str]:
    """The columns of an extension that hold times."""
    if not isinstance(hdu, fits.BinTableHDU | fits.TableHDU) or not hdu.header["NAXIS1"]:
        return []
    # Elsewhere a START can as well be a channel or an energy.
    wanted = _TIME_COLUMNS if is_data or is_good_times(table_of(hdu, Path(), {})) else ("TIME", "TIME_STOP")
    main = change.times.name if is_data and change.times else None
    return [
        own.name
        for own in hdu.columns
        if own.name == main or (own.name.upper() in wanted and re.match(r"[12]?[DEFIJK]", str(own.format)))
    ]


def copy_retimed(hdus: Any, output: Path, change: Retiming) -> None:
    """Copy an open FITS file, a piece at a time, with every table's times corrected."""
    with atomic_output(output) as partial, partial.open("wb") as out, open_packed(Path(change.table.origin)) as source:
        for hdu in hdus:
            is_data, place = hdu is change.table.extension, hdu.fileinfo()
            names = _time_names(hdu, change, is_data)
            if not (names or is_data):
                # A compressed image's own header is hidden behind that of the image.
                source.seek(place["hdrLoc"])
                header = fits.Header.fromstring(source.read(place["datLoc"] - place["hdrLoc"]))
                if "TIMESYS" in header or "TSTART" in header:
                    _stamp(header, change, {**change.table.keywords, **header})
                out.write(_header_bytes(header))
                _copy(source, place["datLoc"], place["datSpan"], out)
            elif isinstance(hdu, fits.TableHDU):
                columns = [_fits_column(own.name, own.unit or "", np.array(hdu.data[own.name])) for own in hdu.columns]
                kept = [card for card in hdu.header.copy(strip=True).cards if not card.keyword.startswith("TBCOL")]
                table = fits.BinTableHDU.from_columns(columns, fits.Header(kept))
                table.writeto(buffer := io.BytesIO())
                binary = fits.open(io.BytesIO(buffer.getvalue()))[1]
                _write_table(binary, buffer, binary.fileinfo()["datLoc"], out, change, names, is_data)
            else:
                _write_table(hdu, source, place["datLoc"], out, change, names, is_data)


def _plain(text: str) -> str:
    """FITS allows only printable ASCII."""
    return re.sub(r"[^ -~]", "_", text)


def _fits_column(name: str, unit: str, values: np.ndarray) -> Any:
    if values.dtype.kind not in "fiub":
        values = np.char.encode(values.astype(str), "ascii", "backslashreplace")
    column = fits.ColDefs(np.zeros(1, [("column", values.dtype, values.shape[1:])]))[0]
    return fits.Column(_plain(name)[:60], column.format, _plain(unit)[:60] or None, bzero=column.bzero, array=values)


def _typed(column: Column) -> np.ndarray:
    """A column's values, as numbers if they are text that stands for numbers. Long identifiers keep every digit."""
    values = column.stored()
    if values.dtype.kind in "US" and column.is_numeric:
        with suppress(ValueError, OverflowError):
            return values.astype(np.int64)
        with suppress(InputError):
            return column.numbers()
    return values


def write_retimed(output: Path, change: Retiming, kind: str, roles: Mapping[int, str]) -> None:
    """Write any other table, with a new column TIME. `roles` has names for some of its nameless columns, by place."""
    table, axis = change.table, change.axis
    unit, seconds = ("d", SECONDS_PER_DAY) if axis.unit.seconds >= SECONDS_PER_DAY else ("s", 1.0)
    times = axis.seconds - change.start + change.shift_of(axis.seconds, True)
    columns = [_fits_column("TIME", unit, times / seconds)]
    for place, own in enumerate(table.columns):
        if own is not change.times:
            name = _plain(own.name) or roles.get(place, f"COLUMN{place + 1}")
            is_taken = name.upper() in {other.name.upper() for other in columns}
            columns.append(_fits_column(name + f"_{place + 1}" * is_taken, own.unit, _typed(own)))
    if change.phases:
        columns.append(_fits_column(change.phase_name, "", change.phases(times)))
    hdus = [fits.BinTableHDU.from_columns(columns, name="EVENTS" if kind == "events" else "LIGHTCURVE")]
    for good in table.good_times:
        edges = axis.intervals(good)
        edges = (edges - change.start + change.shift_of(edges.ravel()).reshape(-1, 2)) / seconds
        limits = [_fits_column(name, unit, own) for name, own in zip(("START", "STOP"), edges.T, strict=True)]
        hdus.append(fits.BinTableHDU.from_columns(limits, name="GTI"))
    day, fraction = axis.clock.epoch(change.start) or (0, 0.0)
    named = {
        key: _plain(str(table.keywords[key])) for key in ("TELESCOP", "INSTRUME", "OBJECT") if key in table.keywords
    }
    for hdu in hdus:
        hdu.header.update({"MJDREFI": day, "MJDREFF": fraction, "TIMEUNIT": unit, **named, **change.keywords})
    with atomic_output(output) as partial:
        fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(partial, overwrite=True)
