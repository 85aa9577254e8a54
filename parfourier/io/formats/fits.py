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
from parfourier.io.disk.packing import open_packed
from parfourier.io.disk.signatures import FITS_MARK, refuse_unknown, start_of
from parfourier.io.disk.text import printable
from parfourier.io.formats.fits_layout import BLOCK, check_layout
from parfourier.io.tables.columns import Column, Columns, Longer
from parfourier.io.tables.missions import FITS_VALUES
from parfourier.io.tables.photometry import named_as_values
from parfourier.io.tables.selection import Selection
from parfourier.io.tables.tabular import data_of
from parfourier.notices import Notices
from parfourier.sources import PIECE, Events, Series

_EVENT_TABLES = ("EVENTS", "EVENT", "XTE_SE", "STDEVT", "EVT")
# Keywords that are given together, so that a table with any of them takes none from the primary header.
_KEYWORD_GROUPS = ("(M|B)?JDREF[IF]?", "TIMEZER[OIF]|TIMEOFFS", "TIMEREF|TREFPOS")
# A piece of a long table has at most this many bytes, and a gzipped file that holds no more is unpacked whole.
_PIECE_BYTES = 32 << 20
_PLACE_KEYWORDS = {"TELESCOP": "telescope", "RA": "ra", "DEC": "dec"}
# What astropy raises for a header or a column that it cannot follow.
_NOT_UNDERSTOOD = (OSError, ValueError, TypeError, LookupError, AssertionError, AttributeError, fits.VerifyError)


class _FitsColumn(Column):
    """A column of the table in `values`."""

    def stored(self) -> np.ndarray:
        return np.asarray(self.values.data[self.name])

    def _unscaled(self) -> np.ndarray:
        return np.asarray(self.values.data.view(np.ndarray)[self.name])

    def _is_null(self) -> Any:
        null, unscaled = self.values.columns[self.name].null, self._unscaled()
        return isinstance(null, int) and unscaled.dtype.kind in "iu" and unscaled == null

    def numbers(self) -> np.ndarray:
        return np.where(self._is_null(), np.nan, super().numbers())

    def offsets(self) -> tuple[int, np.ndarray]:
        column, unscaled = self.values.columns[self.name], self._unscaled()
        if (column.bzero or column.bscale) and unscaled.dtype.kind in "iuf" and unscaled.ndim == 1:
            # TZERO is kept apart, since it would round away the low digits.
            parts = np.column_stack(
                [np.full(unscaled.size, float(column.bzero or 0)), unscaled * float(column.bscale or 1)]
            )
            origin, times = Column("", values=parts).offsets()
        else:
            origin, times = super().offsets()
        return origin, np.where(self._is_null(), np.nan, times) if unscaled.ndim == 1 else times


def _keywords(header: Any) -> dict[str, Any]:
    keywords = {key: value for key, value in header.items() if isinstance(value, str | int | float) and value != ""}
    # XRONOS writes truncated Julian dates, and says so only in a comment. Any MJDREF there is its input's.
    if "TIMESYS" not in keywords and "TIMEZERI" in keywords and "TJD" in str(header.get("COMMENT", "")):
        keywords["TIMESYS"] = "TJD"
    return keywords


def _columns_of(hdu: Any) -> list[Column]:
    return [_FitsColumn(own.name, str(own.unit or own.coord_unit or ""), hdu) for own in hdu.columns if own.name]


def _piece_rows(hdu: Any) -> int:
    return max(min(PIECE, _PIECE_BYTES // max(hdu.header["NAXIS1"], 1)), 1)


def raw_rows(hdu: Any, file: Any, first: int = 0) -> Iterator[bytes]:
    """A table's bytes a piece at a time, from a file that stands at row `first`. astropy would read or map them all."""
    rows, width, step = hdu.header["NAXIS2"], hdu.header["NAXIS1"], _piece_rows(hdu)
    for start in range(first, rows, step):
        if len(raw := file.read(size := min(step, rows - start) * width)) < size:
            raise InputError(f"{file.name}: was cut short while it was being read. Try again.")
        yield raw


def columns_of_rows(hdu: Any, raw: bytes) -> list[Column]:
    """The columns in such a piece."""
    header = hdu.header.copy()
    header.remove("THEAP", ignore_missing=True)
    header.update(NAXIS2=len(raw) // header["NAXIS1"], PCOUNT=0)
    return _columns_of(type(hdu).fromstring(b"".join([header.tostring().encode(), raw, bytes(-len(raw) % BLOCK)])))


def _pieces(hdu: Any, path: Path, first: int) -> Iterator[list[Column]]:
    with open_packed(path) as file:
        file.seek(hdu.fileinfo()["datLoc"] + first * hdu.header["NAXIS1"])
        yield from (columns_of_rows(hdu, raw) for raw in raw_rows(hdu, file, first))


def _first_piece(table: Columns, path: Path) -> Columns:
    """An event list, with only its first rows read if it is long."""
    hdu = table.extension
    if hdu.header["NAXIS2"] <= (step := _piece_rows(hdu)):
        return table
    longer = Longer(lambda: _pieces(hdu, path, step), lambda: table.columns)
    return replace(table, columns=next(_pieces(hdu, path, 0)), longer=longer)


def table_of(hdu: Any, path: Path, inherited: dict[str, Any]) -> Columns:
    """One table extension, with the `inherited` keywords that it does not give itself."""
    own = _keywords(hdu.header)
    replaced = [group for group in _KEYWORD_GROUPS if any(re.fullmatch(group, key) for key in own)]
    kept = {key: value for key, value in inherited.items() if not any(re.fullmatch(group, key) for group in replaced)}
    places = {column.time_ref_pos for column in hdu.columns} - {None}
    keywords = kept | own | ({"TREFPOS": places.pop()} if places else {})
    return Columns(str(path), _columns_of(hdu), keywords, favourites=FITS_VALUES, is_fits=True, extension=hdu)


def _classes(table: Columns) -> list[str]:
    return [str(table.keywords.get(key, "")).upper() for key in ("EXTNAME", "HDUCLAS1")]


def _data_table(tables: list[Columns], path: Path, selection: Selection) -> Columns:
    """The first event list, or else the first light curve, or else the first table with times."""
    tables = [table for table in tables if _classes(table)[0] != "BADPIX" and not is_good_times(table)]
    if selection.time_column:
        tables = [table for table in tables if table.named(selection.time_column)] or tables
    timed = [table for table in tables if selection.time_column or table.find_times()]
    choices = [(table, "events") for table in timed if set(_classes(table)) & set(_EVENT_TABLES)]
    choices += [
        (table, "lightcurve")
        for table in timed + tables
        if (table.named(selection.column) if selection.column else named_as_values(table))
    ]
    for table in timed + tables:
        is_curve = bool(selection.column or re.search("LIGHT ?CURVE|RATE", " ".join(_classes(table))))
        is_curve = is_curve or any(column.is_error for column in table.columns)
        choices.append((table, selection.kind or ("lightcurve" if is_curve else "events")))
    choices = [choice for choice in choices if selection.kind in (None, choice[1])]
    if not choices:
        raise InputError(f"{path}: has no table, so it holds no event list or light curve")
    return replace(choices[0][0], kind=choices[0][1])


def is_good_times(table: Columns) -> bool:
    """Whether a table is one of good times."""
    return bool(table.named("START") and table.named("STOP")) and "GTI" in "".join(_classes(table))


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
    table = _first_piece(table, path) if table.kind == "events" and table.columns else table
    alone = (table_of(own.extension, path, {}) for own in tables if own.extension.header["NAXIS2"])
    found = list(filter(is_good_times, alone))
    # Tables with other names hold the filters that made the good times.
    usual = [own for own in found if re.fullmatch(r"(STD)?GTI\d*", _classes(own)[0])]
    return replace(table, good_times=usual or found[:1])


@contextmanager
def open_fits(path: Path, is_mapped: bool = False) -> Iterator[Any]:
    """Yield a file's extensions. Whatever astropy cannot follow in the block becomes an InputError."""
    if not start_of(path).startswith(FITS_MARK):
        refuse_unknown(path, "a FITS file")
    is_small = check_layout(path) <= _PIECE_BYTES
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            with fits.open(
                path, memmap=is_mapped and None, lazy_load_hdus=False, decompress_in_memory=is_small
            ) as hdus:
                yield hdus
        except _NOT_UNDERSTOOD as error:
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


def write_events(path: Path, events: Events) -> None:
    """An OGIP event list with its good times."""
    observation = events.observation
    starts, stops = np.array(observation.intervals).T
    table = fits.BinTableHDU.from_columns([fits.Column("TIME", "D", "s", array=events.times)], name="EVENTS")
    table.header.update(HDUCLAS1="EVENTS", TIMEUNIT="s", TIMEREF="SOLARSYSTEM", TIMESYS="TDB")
    if not observation.barycentred:
        place = {key: ascii(observation.header[name])[1:-1] for key, name in _PLACE_KEYWORDS.items()}
        table.header.update(TIMEREF="LOCAL", TIMESYS="UTC", **place)
    table.header["OBJECT"] = ascii(observation.source)[1:-1]
    if observation.epoch is not None:
        table.header.update(MJDREFI=observation.epoch[0], MJDREFF=observation.epoch[1])
    columns = [fits.Column("START", "D", "s", array=starts), fits.Column("STOP", "D", "s", array=stops)]
    with atomic_output(path) as partial:
        fits.HDUList([fits.PrimaryHDU(), table, fits.BinTableHDU.from_columns(columns, name="GTI")]).writeto(
            partial, overwrite=True
        )
