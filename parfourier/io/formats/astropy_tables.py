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
from parfourier.io.tables.missions import FITS_VALUES
from parfourier.io.tables.time_axis import dates_as_mjd
from parfourier.observation import JD_OF_MJD_ZERO, SECONDS_PER_DAY
from parfourier.quantities import bare, mask_of


def _dates(name: str, times: Time) -> Column:
    whole, fraction = bare(times.jd1).ravel(), bare(times.jd2).ravel()
    if times.scale == "utc" and whole.size:
        import erfa

        # Seconds are counted through any leap second. astropy's own conversion may go to the network for them.
        atomic = erfa.utctai(whole, fraction)
        first = np.argmin(whole + fraction)
        lead = erfa.dat(*erfa.jd2cal(whole[first], fraction[first]))
        fraction = (
            fraction
            + np.round((atomic[0] - whole + (atomic[1] - fraction)) * SECONDS_PER_DAY - lead, 9) / SECONDS_PER_DAY
        )
    parts = np.column_stack([whole - JD_OF_MJD_ZERO, np.where(mask_of(times).ravel(), np.nan, fraction)])
    # lightkurve's own formats are barycentric.
    return Column(name, f"{'b' * (times.format in ('btjd', 'bkjd'))}mjd, elapsed {times.scale}", parts)


def column_of(name: str, values: Any) -> Column:
    """A column from a Time, a Quantity, or any other array, with its unit kept and NaN where it is masked."""
    if isinstance(values, Time):
        return _dates(name, values)
    values = values.to("s") if isinstance(values, TimeDelta) else values
    plain, mask, unit = bare(values), mask_of(values), str(getattr(values, "unit", None) or "")
    if plain.dtype.kind in "OUS" and plain.ndim == 1:
        converted = from_cells(np.ma.array(plain, mask=mask).tolist())
        # Names of bands and flags stay as they were written.
        plain = converted if plain.dtype.kind == "O" or converted.dtype.kind == "M" else plain
    if plain.dtype.kind == "M":
        plain, mask, unit = dates_as_mjd(plain), mask[:, None], "mjd"
    elif plain.dtype.kind == "m":
        plain, unit = plain / np.timedelta64(1, "s"), "s"
    return Column(name, unit, np.where(mask, np.nan, plain) if mask.any() and plain.dtype.kind in "fiub" else plain)


def columns_of(table: Any, origin: str) -> Columns:
    """The columns of a Table or TimeSeries, or of a lightkurve LightCurve. Its `meta` counts as a FITS header."""
    columns = {name: table[name] for name in table.colnames}
    if hasattr(table, "time_bin_center"):
        columns = {"time": table.time_bin_center} | columns
    keywords = {str(key).upper(): value for key, value in table.meta.items() if isinstance(value, str | int | float)}
    if any(isinstance(values, Time) for values in columns.values()):
        # The header has been applied to such times already.
        keywords = {key: value for key, value in keywords.items() if not re.search("JDREF|^TIME(?!REF)|DATEREF", key)}
    is_lightkurve = type(table).__module__.startswith("lightkurve")
    if is_lightkurve:
        # Its user has chosen the flux, and which flags matter.
        columns = {name: values for name, values in columns.items() if "quality" not in name}
    favourites = ("flux",) if is_lightkurve else FITS_VALUES[:1]
    return Columns(origin, [column_of(*pair) for pair in columns.items()], keywords, favourites=favourites)


def _read_qdp(lines: list[str], origin: str) -> Columns:
    """QDP has no names. Its first vector is the time and its second the value, and each may have errors."""
    # A row of NO starts a new block, of which astropy would read only the first.
    lines = [line for line in lines if not re.fullmatch(r"\s*(NO\s*)+", line, re.I)]
    is_command = [bool(re.match(r"\s*(?!READ\s+[ST]ERR|NO\b|NAN\b)[A-Z@]", line, re.I)) for line in lines]
    table = ascii.read(
        [line for line, skip in zip(lines, is_command, strict=True) if not skip], format="qdp", table_id=0
    )
    found = {name: column_of(name, table[name]).numbers() for name in table.colnames}
    if "col2" not in found:
        return Columns(origin, [Column("", values=found["col1"])])
    errors = [np.abs(found[name]) for name in ("col2_err", "col2_perr", "col2_nerr") if name in found]
    columns = [Column("time", values=found["col1"]), Column("value (vector 2)", values=found["col2"])]
    columns += [Column("value_err", values=np.mean(errors, axis=0))] if errors else []
    columns += [Column(name, values=values) for name, values in found.items() if not name.startswith(("col1", "col2"))]
    return Columns(origin, columns, kind="lightcurve")


def _with_stated_dates(table: Any, columns: Columns) -> Columns:
    """A catalogue gives an offset such as "HJD-2450000" only in a column's description."""
    stated = []
    for column in columns.columns:
        description = str(getattr(table[column.name].info, "description", None) or "")
        dates = re.search(r"\b[BH]?M?JD\)?\s*-\s*\d{5,7}(\.\d+)?", description)
        stated.append(replace(column, unit=dates[0]) if dates and column.unit in ("", "d") else column)
    return replace(columns, columns=stated)


def read_with_astropy(path: Path, lines: list[str], table_format: str) -> Columns:
    """The columns in the lines of a file, whose format is "ecsv", "qdp", "ipac" or "cds"."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            if table_format == "qdp":
                return _read_qdp(lines, str(path))
            if table_format == "cds" and not any("Byte-by-byte" in line for line in lines):
                table = ascii.read(str(path), format="cds", readme=str(path.with_name("ReadMe")), guess=False)
            else:
                table = ascii.read([line for line in lines if line.strip()], format=table_format, guess=False)
        except Exception as error:
            # astropy raises errors of many kinds for a header that it cannot follow.
            reason = " ".join(str(error).split())[:200]
            raise InputError(f"{path}: starts as {table_format.upper()}, but was not understood ({reason})") from error
    columns = columns_of(table, str(path))
    return columns if hasattr(table, "time_bin_center") else _with_stated_dates(table, columns)
