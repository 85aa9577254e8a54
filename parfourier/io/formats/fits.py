"""Event lists and light curves in FITS files."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from parfourier.errors import InputError
from parfourier.events.collecting import Spill
from parfourier.io.disk.atomic import atomic_output
from parfourier.io.disk.packing import open_maybe_gzipped
from parfourier.io.disk.signatures import FITS_MARK, refuse_unknown, start_of
from parfourier.io.disk.text import printable
from parfourier.io.formats.fits_layout import check_layout, padding_after
from parfourier.io.tables.columns import Column, Columns, Longer
from parfourier.io.tables.missions import FITS_VALUE_NAMES
from parfourier.io.tables.photometry import named_as_values
from parfourier.io.tables.selection import Selection
from parfourier.io.tables.tabular import data_of
from parfourier.notices import Notices
from parfourier.sources import ROWS_PER_PIECE, Events, Series

# The names that missions give to a table of events. RXTE has XTE_SE, and ROSAT has STDEVT.
_EVENT_TABLES = ("EVENTS", "EVENT", "XTE_SE", "STDEVT", "EVT")
# Keywords that are given together, so that a table with any of them takes none from the primary header.
_KEYWORD_GROUPS = ("(M|B)?JDREF[IF]?", "TIMEZER[OIF]|TIMEOFFS", "TIMEREF|TREFPOS")
# The most bytes in one piece of a long table.
_MAX_PIECE_BYTES = 32 << 20
# A gzipped file that holds no more than one piece is unpacked whole, into memory.
_MAX_UNPACKED_BYTES = _MAX_PIECE_BYTES
# What barycentring needs to know of an event list: each keyword, and its key in `Observation.header`.
_PLACE_KEYWORDS = {"TELESCOP": "telescope", "RA": "ra", "DEC": "dec"}
# What astropy raises for a header or a column that it cannot follow.
_NOT_UNDERSTOOD = (OSError, ValueError, TypeError, LookupError, AssertionError, AttributeError, fits.VerifyError)


class _FitsColumn(Column):
    """A column of a FITS table. `values` is the table's extension."""

    def stored(self) -> np.ndarray:
        return np.asarray(self.values.data[self.name])

    def _unscaled(self) -> np.ndarray:
        """The numbers as the file has them, before TSCAL and TZERO."""
        return np.asarray(self.values.data.view(np.ndarray)[self.name])

    def _is_null(self) -> Any:
        """Whether each integer is the TNULL that marks a missing one; just False if there is no such mark."""
        null = self.values.columns[self.name].null
        unscaled = self._unscaled()
        return isinstance(null, int) and unscaled.dtype.kind in "iu" and unscaled == null

    def numbers(self) -> np.ndarray:
        return np.where(self._is_null(), np.nan, super().numbers())

    def offsets(self) -> tuple[int, np.ndarray]:
        column = self.values.columns[self.name]
        unscaled = self._unscaled()
        if (column.bzero or column.bscale) and unscaled.dtype.kind in "iuf" and unscaled.ndim == 1:
            # TZERO is kept apart, since it would round away the low digits.
            zeros = np.full(unscaled.size, float(column.bzero or 0))
            scaled = unscaled * float(column.bscale or 1)
            origin, times = Column("", values=np.column_stack([zeros, scaled])).offsets()
        else:
            origin, times = super().offsets()
        if unscaled.ndim == 1:
            times = np.where(self._is_null(), np.nan, times)
        return origin, times


def _keywords(header: Any) -> dict[str, Any]:
    """The keywords of a header that have a plain value."""
    keywords = {key: value for key, value in header.items() if isinstance(value, str | int | float) and value != ""}
    # XRONOS writes truncated Julian dates, and says so only in a comment. Any MJDREF there is its input's.
    if "TIMESYS" not in keywords and "TIMEZERI" in keywords and "TJD" in str(header.get("COMMENT", "")):
        keywords["TIMESYS"] = "TJD"
    return keywords


def _columns_of(hdu: Any) -> list[Column]:
    return [
        _FitsColumn(column.name, str(column.unit or column.coord_unit or ""), hdu)
        for column in hdu.columns
        if column.name
    ]


def _piece_rows(hdu: Any) -> int:
    """How many rows of a table make one piece."""
    row_bytes = max(hdu.header["NAXIS1"], 1)
    return max(min(ROWS_PER_PIECE, _MAX_PIECE_BYTES // row_bytes), 1)


def raw_rows(hdu: Any, file: Any, first: int = 0) -> Iterator[bytes]:
    """A table's bytes a piece at a time, from a file that stands at row `first`. astropy would read or map them all."""
    rows = hdu.header["NAXIS2"]
    row_bytes = hdu.header["NAXIS1"]
    piece_rows = _piece_rows(hdu)
    for start in range(first, rows, piece_rows):
        size = min(piece_rows, rows - start) * row_bytes
        raw = file.read(size)
        if len(raw) < size:
            raise InputError(f"{file.name}: was cut short while it was being read. Try again.")
        yield raw


def columns_of_rows(hdu: Any, raw: bytes) -> list[Column]:
    """The columns in a piece from `raw_rows`. astropy is given it as a small table of its own, with no heap."""
    header = hdu.header.copy()
    header.remove("THEAP", ignore_missing=True)
    header.update(NAXIS2=len(raw) // header["NAXIS1"], PCOUNT=0)
    extension = b"".join([header.tostring().encode(), raw, bytes(padding_after(len(raw)))])
    return _columns_of(type(hdu).fromstring(extension))


def _pieces(hdu: Any, path: Path, first: int) -> Iterator[list[Column]]:
    """The columns of each piece of a table, from row `first` on."""
    with open_maybe_gzipped(path) as file:
        file.seek(hdu.fileinfo()["datLoc"] + first * hdu.header["NAXIS1"])
        for raw in raw_rows(hdu, file, first):
            yield columns_of_rows(hdu, raw)


def _first_piece(table: Columns, path: Path) -> Columns:
    """An event list, with only its first rows read if it is long."""
    hdu = table.extension
    piece_rows = _piece_rows(hdu)
    if hdu.header["NAXIS2"] <= piece_rows:
        return table
    longer = Longer(lambda: _pieces(hdu, path, piece_rows), lambda: table.columns)
    return replace(table, columns=next(_pieces(hdu, path, 0)), longer=longer)


def table_of(hdu: Any, path: Path, inherited: dict[str, Any]) -> Columns:
    """One table extension, with the `inherited` keywords that it does not give itself."""
    stated = _keywords(hdu.header)
    for group in _KEYWORD_GROUPS:
        if any(re.fullmatch(group, key) for key in stated):
            inherited = {key: value for key, value in inherited.items() if not re.fullmatch(group, key)}
    keywords = inherited | stated
    # A column's own TRPOS, which says where its times were taken, overrides the header.
    reference_positions = {column.time_ref_pos for column in hdu.columns} - {None}
    if reference_positions:
        keywords["TREFPOS"] = reference_positions.pop()
    return Columns(str(path), _columns_of(hdu), keywords, favourites=FITS_VALUE_NAMES, is_fits=True, extension=hdu)


def _extension_name(table: Columns) -> str:
    return str(table.keywords.get("EXTNAME", "")).upper()


def _name_and_class(table: Columns) -> tuple[str, str]:
    """The two keywords that say what a table is, EXTNAME and HDUCLAS1, in upper case."""
    return _extension_name(table), str(table.keywords.get("HDUCLAS1", "")).upper()


def _likely_kind(table: Columns, selection: Selection) -> str:
    """What a table is taken for, if it is neither named as events nor has a column that is named as values."""
    is_named_as_curve = re.search("LIGHT ?CURVE|RATE", " ".join(_name_and_class(table)))
    if selection.column or is_named_as_curve or any(column.is_error for column in table.columns):
        return "lightcurve"
    return "events"


def _readings(tables: list[Columns], selection: Selection) -> Iterator[tuple[Columns, str]]:
    """Each table that could hold the data, with the kind that it would be read as, best first."""
    timed = [table for table in tables if selection.time_column or table.find_times()]
    for table in timed:
        if any(name in _EVENT_TABLES for name in _name_and_class(table)):
            yield table, "events"
    for table in timed + tables:
        has_values = table.named(selection.column) if selection.column else named_as_values(table)
        if has_values:
            yield table, "lightcurve"
    for table in timed + tables:
        yield table, selection.kind or _likely_kind(table, selection)


def _data_table(tables: list[Columns], path: Path, selection: Selection) -> Columns:
    """The first event list, or else the first light curve, or else the first table with times."""
    tables = [table for table in tables if _extension_name(table) != "BADPIX" and not is_good_times(table)]
    if selection.time_column:
        tables = [table for table in tables if table.named(selection.time_column)] or tables
    readings = [(table, kind) for table, kind in _readings(tables, selection) if selection.kind in (None, kind)]
    if not readings:
        raise InputError(f"{path}: has no table, so it holds no event list or light curve")
    table, kind = readings[0]
    return replace(table, kind=kind)


def is_good_times(table: Columns) -> bool:
    """Whether a table is one of good times."""
    return bool(table.named("START") and table.named("STOP")) and "GTI" in "".join(_name_and_class(table))


def _good_time_tables(tables: list[Columns], path: Path) -> list[Columns]:
    """The tables of good times that apply to the data. They take no keywords from the primary header."""
    uninherited = (table_of(table.extension, path, {}) for table in tables if table.extension.header["NAXIS2"])
    found = [table for table in uninherited if is_good_times(table)]
    # Tables with other names hold the filters that made the good times.
    usual = [table for table in found if re.fullmatch(r"(STD)?GTI\d*", _extension_name(table))]
    return usual or found[:1]


def tables_of(hdus: Any, path: Path) -> list[Columns]:
    """All the tables in an open file."""
    primary = _keywords(hdus[0].header)
    return [table_of(hdu, path, primary) for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]


def chosen_table(hdus: Any, path: Path, selection: Selection) -> Columns:
    """The event list or light curve in an open file, with its good times."""
    if str(hdus[0].header.get("FITSTYPE", "")).upper() == "PSRFITS":
        mode = printable(str(hdus[0].header.get("OBS_MODE", "unknown")))
        raise InputError(f"{path}: is a PSRFITS file of many channels, in mode {mode}. `dedisperse` takes search mode.")
    tables = tables_of(hdus, path)
    table = _data_table(tables, path, selection)
    if table.kind == "events" and table.columns:
        table = _first_piece(table, path)
    return replace(table, good_times=_good_time_tables(tables, path))


@contextmanager
def open_fits(path: Path, is_mapped: bool = False) -> Iterator[Any]:
    """Yield a file's extensions. Whatever astropy cannot follow in the block becomes an InputError."""
    if not start_of(path).startswith(FITS_MARK):
        refuse_unknown(path, "a FITS file")
    is_small = check_layout(path) <= _MAX_UNPACKED_BYTES
    # With None, astropy maps the file where it can, and reads it where it cannot.
    memmap = None if is_mapped else False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            with fits.open(path, memmap=memmap, lazy_load_hdus=False, decompress_in_memory=is_small) as hdus:
                yield hdus
        except _NOT_UNDERSTOOD as error:
            # An error with a number is the operating system's, and says nothing of the file's contents.
            if isinstance(error, InputError) or getattr(error, "errno", None):
                raise
            raise InputError(
                f"{path}: is a FITS file of the right length, but a header or a column in it was not understood "
                f"({error}). `fitsverify` shows whether it follows the standard."
            ) from error


def read_fits(path: Path, name: str, selection: Selection, notices: Notices, spill: Spill) -> Series | Events:
    """The event list or light curve in a FITS file, as the observation called `name`."""
    with open_fits(path) as hdus:
        return data_of(chosen_table(hdus, path, selection), name, selection, notices, spill)


def _escaped(text: str) -> str:
    """Text with backslash escapes for what is not printable ASCII, which is all that a header allows."""
    return ascii(text)[1:-1]


def write_events(path: Path, events: Events) -> None:
    """Write an OGIP event list with its good times."""
    observation = events.observation
    table = fits.BinTableHDU.from_columns([fits.Column("TIME", "D", "s", array=events.times)], name="EVENTS")
    table.header.update(HDUCLAS1="EVENTS", TIMEUNIT="s", TIMEREF="SOLARSYSTEM", TIMESYS="TDB")
    if not observation.barycentred:
        place = {keyword: _escaped(observation.header[key]) for keyword, key in _PLACE_KEYWORDS.items()}
        table.header.update(TIMEREF="LOCAL", TIMESYS="UTC", **place)
    table.header["OBJECT"] = _escaped(observation.source)
    if observation.epoch is not None:
        table.header.update(MJDREFI=observation.epoch[0], MJDREFF=observation.epoch[1])
    starts, stops = np.array(observation.intervals).T
    edges = [fits.Column("START", "D", "s", array=starts), fits.Column("STOP", "D", "s", array=stops)]
    good_times = fits.BinTableHDU.from_columns(edges, name="GTI")
    with atomic_output(path) as partial:
        fits.HDUList([fits.PrimaryHDU(), table, good_times]).writeto(partial, overwrite=True)
