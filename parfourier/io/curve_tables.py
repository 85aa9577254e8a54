"""A light curve from the columns of a table: its values, errors, flags and exposure."""

import re

import numpy as np

from parfourier.errors import InputError
from parfourier.events import good_times
from parfourier.events.assemble import kept_rows
from parfourier.events.light_curves import levelled, make_light_curve
from parfourier.io.columns import Column, Columns
from parfourier.io.event_tables import common_good_times
from parfourier.io.missions import ERROR_PREFIXES, bad_quality_bits
from parfourier.io.selection import Selection
from parfourier.io.text import printable
from parfourier.io.time_axis import TimeAxis
from parfourier.notices import Notices
from parfourier.observation import SECONDS_PER_DAY
from parfourier.sources import Events

# Catalogues write 99, -99.99 and the like for a magnitude that was not measured.
_NO_MAGNITUDE = 90.0
# A bin that is this much inside the good times is whole.
_WHOLE_BIN = 0.99
_FLAG_NAMES = ("quality", "sap_quality", "flag", "flags", "catflags")
_BAND_NAMES = ("band", "filter", "passband", "filtercode")


def _first_band(column: Column, notices: Notices | None = None) -> np.ndarray:
    """A column's numbers, of the first energy band if it holds several."""
    values = column.numbers()
    if values.ndim > 1 and notices is not None:
        notices.add(f"using the first of the bands in {printable(column.name)}")
    return values.reshape(len(values), -1)[:, 0] if values.ndim > 1 and len(values) else values.ravel()


def value_column(table: Columns, times: Column | None, selection: Selection) -> tuple[Column, bool]:
    """The column of a light curve's values, and whether it had to be taken by its place."""
    if column := table.chosen(selection.column) if selection.column else table.find_values():
        return column, False
    # A FITS table has many columns in no particular order.
    if (table.is_fits and len(table.columns) > 3) or (column := table.unnamed_values(times)) is None:
        raise InputError(
            f"{table.origin}: no column is named as a flux or rate. Give --column, one of {table.listing}."
        )
    return column, True


def error_column_of(table: Columns, values: Column, selection: Selection) -> Column | None:
    """The column of the errors of a light curve's values, if it has one."""
    if selection.error_column:
        return None if selection.error_column.lower() == "none" else table.chosen(selection.error_column)
    if table.is_fits and (prefix := ERROR_PREFIXES.get(values.name[:3].upper())):
        return table.named(prefix + values.name[3:])
    if table.has_names:
        return table.find_errors(values)
    # Time, value and error is the usual order, and errors are positive and no larger than the scatter that they make.
    if len(table.columns) == 3 and values is table.columns[1] and table.columns[2].is_numeric:
        errors = table.columns[2].numbers()
        if not np.any(errors < 0) and 0 < np.nanmedian(errors) < 2 * np.nanstd(values.numbers()):
            return table.columns[2]
    return None


def _unflagged(table: Columns, size: int, notices: Notices) -> np.ndarray:
    """Which rows have no quality flag that rules them out."""
    column, bits = table.named(*_FLAG_NAMES), bad_quality_bits(table.keywords)
    if column is None or not column.is_numeric:
        return np.ones(size, bool)
    flags = np.nan_to_num(_first_band(column))
    if bits is not None:
        return flags.astype(np.int64) & bits == 0
    if np.count_nonzero(flags) > size / 2:
        notices.add(f"most rows are flagged in {table.title(column)}, so the flags are taken as advice and ignored")
        return np.ones(size, bool)
    return flags == 0


def _exposed_fraction(table: Columns, axis: TimeAxis, is_counts: bool, notices: Notices) -> np.ndarray:
    """How much of each row's bin was observed. It is 0 outside the good times."""
    times, fraction = axis.seconds, np.ones(axis.seconds.size)
    if (column := table.named("fracexp", "exposure")) is not None and column.is_numeric:
        fraction = np.nan_to_num(_first_band(column)).clip(0)
        fraction /= np.median(fraction[fraction > 0]) if fraction.any() else 1
    if (good := common_good_times(list(table.good_times), axis)) is None:
        return fraction
    half = (axis.bin_seconds or good_times.usual_step(times) or 0) / 2
    covered = (
        good_times.covered_fraction(good, times - half, times + half) if half else good_times.contains(good, times)
    )
    if not np.any(covered > 0):
        notices.add("its good times are on another clock than its rows, and are ignored")
        return fraction
    if column is not None:
        return fraction * (covered > 0)
    # Nothing says how to correct the counts of a bin that is partly good.
    return fraction * (covered >= (_WHOLE_BIN if is_counts else 0.5))


def light_curve_of(
    table: Columns, times: Column | None, axis: TimeAxis, name: str, selection: Selection, notices: Notices
) -> Events:
    """The light curve in a table, as the observation called `name`."""
    column, is_by_place = value_column(table, times, selection)
    error_column, values = error_column_of(table, column, selection), _first_band(column, notices)
    errors = np.full(values.size, np.nan) if error_column is None else _first_band(error_column)
    used = [
        f"times from {'TIMEDEL' if times is None else table.title(times)}",
        f"values from {table.title(column)}" + " (by its place; --column overrides this)" * is_by_place,
        "no errors" if error_column is None else f"errors from {table.title(error_column)}",
    ]
    notices.add(f"reading {', '.join(used)}")

    is_magnitude = bool(re.search("mag", f"{column.name} {column.unit}", re.I))
    # Thousandths of a magnitude can well exceed the mark of a missing one.
    if is_magnitude and np.mean(np.abs(values) < _NO_MAGNITUDE / 2) > 0.5 and "mmag" not in column.name + column.unit:
        values = np.where(np.abs(values) < _NO_MAGNITUDE, values, np.nan)
    is_counts = column.label == "counts"
    exposed = _exposed_fraction(table, axis, is_counts, notices)
    if is_counts and np.ptp(exposed[exposed > 0] if exposed.any() else [0]) > 1 - _WHOLE_BIN:
        # The counts are scaled to a usual bin. Those of a short one are less certain.
        scale = 1 / np.where(exposed > 0, exposed, 1)
        errors = np.sqrt(np.nanmean(values) * scale) if error_column is None else errors * scale
        values = values * scale
    band_column = table.named(*_BAND_NAMES)
    bands = np.zeros(values.size) if band_column is None else band_column.stored().astype(str)

    keep = _unflagged(table, values.size, notices) & (exposed > 0)
    seconds, values, errors, bands = kept_rows(
        notices, keep, "are flagged or unexposed", axis.seconds, values, errors, bands
    )
    if len(names := np.unique(bands)) > 1:
        values, errors = levelled(values, errors, np.searchsorted(names, bands), is_magnitude)
        notices.add(f"its {len(names)} bands are brought to one level, and searched together")
    header = {"value_name": printable(column.name), "value_unit": printable(column.unit), "is_magnitude": is_magnitude}
    if is_by_place and not is_magnitude and abs(np.mean(values)) < np.std(values):
        # Values round zero, with no name, are as likely to be magnitudes as fluxes.
        header["has_unknown_sign"] = True
    header["time_unit"] = "d" if axis.unit.seconds >= SECONDS_PER_DAY else "s"
    return make_light_curve(name, notices, seconds, values, axis.clock, errors, header)
