"""The columns of an astropy table, and the text formats that astropy reads: ECSV, QDP, IPAC and CDS."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import ascii
from astropy.time import Time, TimeDelta

from parfourier.errors import InputError
from parfourier.io.tables.cells import from_cells
from parfourier.io.tables.columns import Column, Columns
from parfourier.io.tables.missions import FITS_VALUE_NAMES
from parfourier.io.tables.time_axis import dates_as_mjd
from parfourier.observation import JD_OF_MJD_ZERO, SECONDS_PER_DAY
from parfourier.quantities import bare, mask_of

# The header keywords that say how numbers become times. TIMEREF, which says where they were taken, is not one.
_CLOCK_KEYWORD = re.compile("JDREF|^TIME(?!REF)|DATEREF")
# A row of QDP that has only NO, which starts a new block. astropy would read only the first block.
_QDP_BREAK = re.compile(r"\s*(NO\s*)+", re.I)
# A QDP command that astropy does not know: any but READ SERR and READ TERR, which say where the errors are.
_QDP_PLOT_COMMAND = re.compile(r"\s*(?!READ\s+[ST]ERR|NO\b|NAN\b)[A-Z@]", re.I)
# A count of days from a stated date, such as "HJD-2450000".
_OFFSET_DATES = re.compile(r"\b[BH]?M?JD\)?\s*-\s*\d{5,7}(\.\d+)?")


def _leap_seconds(whole: np.ndarray, fraction: np.ndarray) -> np.ndarray:
    """The seconds to add to two-part Julian dates in UTC, so that they run on evenly from the earliest."""
    # astropy's own conversion may go to the network for the leap seconds.
    import erfa

    atomic_whole, atomic_fraction = erfa.utctai(whole, fraction)
    atomic_leads = (atomic_whole - whole + (atomic_fraction - fraction)) * SECONDS_PER_DAY
    earliest = np.argmin(whole + fraction)
    earliest_lead = erfa.dat(*erfa.jd2cal(whole[earliest], fraction[earliest]))
    # Rounding to a nanosecond leaves exactly 0 where there has been no leap.
    return np.round(atomic_leads - earliest_lead, 9)


def _dates(name: str, times: Time) -> Column:
    """A Time as a column of two-part MJDs, whose differences are the time that has passed."""
    whole = bare(times.jd1).ravel()
    fraction = bare(times.jd2).ravel()
    if times.scale == "utc" and whole.size:
        fraction = fraction + _leap_seconds(whole, fraction) / SECONDS_PER_DAY
    fraction = np.where(mask_of(times).ravel(), np.nan, fraction)
    # lightkurve's own formats are barycentric.
    days = "bmjd" if times.format in ("btjd", "bkjd") else "mjd"
    return Column(name, f"{days}, elapsed {times.scale}", np.column_stack([whole - JD_OF_MJD_ZERO, fraction]))


def column_of(name: str, values: Any) -> Column:
    """A column from a Time, a Quantity, or any other array, with its unit kept and NaN where it is masked."""
    if isinstance(values, Time):
        return _dates(name, values)
    if isinstance(values, TimeDelta):
        values = values.to("s")
    plain = bare(values)
    mask = mask_of(values)
    unit = str(getattr(values, "unit", None) or "")
    if plain.dtype.kind in "OUS" and plain.ndim == 1:
        converted = from_cells(np.ma.array(plain, mask=mask).tolist())
        # Text that is not dates, such as the names of bands and flags, stays as it was written.
        if plain.dtype.kind == "O" or converted.dtype.kind == "M":
            plain = converted
    if plain.dtype.kind == "M":
        # Dates become rows of two parts.
        plain = dates_as_mjd(plain)
        mask = mask[:, None]
        unit = "mjd"
    elif plain.dtype.kind == "m":
        plain = plain / np.timedelta64(1, "s")
        unit = "s"
    if mask.any() and plain.dtype.kind in "fiub":
        plain = np.where(mask, np.nan, plain)
    return Column(name, unit, plain)


def columns_of(table: Any, origin: str) -> Columns:
    """The columns of a Table or TimeSeries, or of a lightkurve LightCurve. Its `meta` counts as a FITS header."""
    arrays = {name: table[name] for name in table.colnames}
    if hasattr(table, "time_bin_center"):
        arrays = {"time": table.time_bin_center} | arrays
    keywords = {str(key).upper(): value for key, value in table.meta.items() if isinstance(value, str | int | float)}
    if any(isinstance(values, Time) for values in arrays.values()):
        # The header has been applied to such times already.
        keywords = {key: value for key, value in keywords.items() if not _CLOCK_KEYWORD.search(key)}
    is_lightkurve = type(table).__module__.startswith("lightkurve")
    if is_lightkurve:
        # Its user has chosen the flux, and which flags matter.
        arrays = {name: values for name, values in arrays.items() if "quality" not in name}
    favourites = ("flux",) if is_lightkurve else FITS_VALUE_NAMES[:1]
    columns = [column_of(name, values) for name, values in arrays.items()]
    return Columns(origin, columns, keywords, favourites=favourites)


def _read_qdp(lines: list[str], origin: str) -> Columns:
    """The columns of a QDP file, which has no names. Its first vector is the time and its second the value."""
    lines = [line for line in lines if not (_QDP_BREAK.fullmatch(line) or _QDP_PLOT_COMMAND.match(line))]
    table = ascii.read(lines, format="qdp", table_id=0)
    # astropy calls the vectors col1, col2 and so on, with _err for errors, or _perr and _nerr for two-sided ones.
    vectors = {name: column_of(name, table[name]).numbers() for name in table.colnames}
    if "col2" not in vectors:
        return Columns(origin, [Column("", values=vectors["col1"])])
    columns = [Column("time", values=vectors["col1"]), Column("value (vector 2)", values=vectors["col2"])]
    errors = [np.abs(vectors[name]) for name in ("col2_err", "col2_perr", "col2_nerr") if name in vectors]
    if errors:
        columns.append(Column("value_err", values=np.mean(errors, axis=0)))
    for name, values in vectors.items():
        if not name.startswith(("col1", "col2")):
            columns.append(Column(name, values=values))
    return Columns(origin, columns, kind="lightcurve")


def _with_stated_dates(table: Any, columns: Columns) -> Columns:
    """The columns with a unit such as "HJD-2450000", where a catalogue gives that only in a description."""
    stated = []
    for column in columns.columns:
        description = str(getattr(table[column.name].info, "description", None) or "")
        dates = _OFFSET_DATES.search(description)
        if dates and column.unit in ("", "d"):
            column = replace(column, unit=dates[0])
        stated.append(column)
    return replace(columns, columns=stated)


def read_with_astropy(path: Path, lines: list[str], table_format: str) -> Columns:
    """The columns in the lines of a file, whose format is "ecsv", "qdp", "ipac" or "cds"."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            if table_format == "qdp":
                return _read_qdp(lines, str(path))
            if table_format == "cds" and not any("Byte-by-byte" in line for line in lines):
                # The columns are described in a file of their own.
                table = ascii.read(str(path), format="cds", readme=str(path.with_name("ReadMe")), guess=False)
            else:
                table = ascii.read([line for line in lines if line.strip()], format=table_format, guess=False)
        except Exception as error:
            # astropy raises errors of many kinds for a header that it cannot follow.
            reason = " ".join(str(error).split())[:200]
            raise InputError(f"{path}: starts as {table_format.upper()}, but was not understood ({reason})") from error
    columns = columns_of(table, str(path))
    return columns if hasattr(table, "time_bin_center") else _with_stated_dates(table, columns)
