"""A light curve from the columns of a table: its values, errors, flags and exposure."""

import numpy as np

from parfourier.events import good_times
from parfourier.events.assemble import kept_rows
from parfourier.events.light_curves import levelled, make_light_curve
from parfourier.io.disk.text import printable
from parfourier.io.tables import photometry
from parfourier.io.tables.columns import Column, Columns
from parfourier.io.tables.event_tables import common_good_times
from parfourier.io.tables.photometry import NO_MAGNITUDE, bands_of, error_column_of, first_band, unflagged, value_column
from parfourier.io.tables.selection import Selection
from parfourier.io.tables.time_axis import TimeAxis
from parfourier.notices import Notices
from parfourier.observation import SECONDS_PER_DAY
from parfourier.sources import Events

# A bin that is this much inside the good times is whole.
_WHOLE_BIN = 0.99
# Values are in whole magnitudes if this share of those below the mark of a missing one are below half of it.
_MIN_SHARE_OF_USUAL_MAGNITUDES = 0.95


def _measured_magnitudes(values: np.ndarray, column: Column) -> np.ndarray:
    """Magnitudes with NaN where a catalogue marks one as missing. Thousandths of a magnitude can exceed that mark."""
    sizes = np.abs(values[np.abs(values) < NO_MAGNITUDE])
    are_whole = sizes.size and np.mean(sizes < NO_MAGNITUDE / 2) > _MIN_SHARE_OF_USUAL_MAGNITUDES
    if not are_whole or "mmag" in column.name + column.unit:
        return values
    # ATLAS gives a negative flux a negative magnitude.
    is_negative_flux = (values < 0) & (column.label == "m") & (np.nanmedian(values) > 0)
    return np.where((np.abs(values) < NO_MAGNITUDE) & ~is_negative_flux, values, np.nan)


def _exposed_fraction(table: Columns, axis: TimeAxis, is_counts: bool, notices: Notices) -> np.ndarray:
    """How much of each row's bin was observed. It is 0 outside the good times."""
    times, fraction = axis.seconds, np.ones(axis.seconds.size)
    if (column := table.named("fracexp", "exposure")) is not None and column.is_numeric:
        fraction = np.nan_to_num(first_band(column)).clip(0)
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
    usual = np.median(covered[covered > 0])
    if usual < _WHOLE_BIN:
        # The good times are chopped up, as by telemetry that cannot keep pace, so no bin is whole.
        return fraction * (covered / usual if is_counts else covered >= usual / 2)
    # Nothing says how to correct the counts of a bin that is partly good.
    return fraction * (covered >= (_WHOLE_BIN if is_counts else 0.5))


def _is_round_zero(values: np.ndarray) -> bool:
    """Whether the mean is within the scatter of zero."""
    # Impossibly large values are refused later, by name.
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(abs(np.mean(values)) < np.std(values))


def light_curve_of(
    table: Columns, times: Column | None, axis: TimeAxis, name: str, selection: Selection, notices: Notices
) -> Events:
    """The light curve in a table, as the observation called `name`."""
    column, is_by_place = value_column(table, times, selection)
    error_column, values = error_column_of(table, column, times, selection), first_band(column)
    if table.is_fits and column.stored().ndim > 1:
        notices.add(f"using the first of the bands in {printable(column.name)}")
    errors = np.full(values.size, np.nan) if error_column is None else first_band(error_column)
    used = [
        f"times from {'TIMEDEL' if times is None else table.title(times)}",
        f"values from {table.title(column)}" + " (by its place; --column overrides this)" * is_by_place,
        "no errors" if error_column is None else f"errors from {table.title(error_column)}",
    ]
    notices.add(f"reading {', '.join(used)}")

    is_magnitude = photometry.is_magnitude(table, column)
    if is_magnitude:
        values = _measured_magnitudes(values, column)
    is_counts = column.label == "counts"
    exposed = _exposed_fraction(table, axis, is_counts, notices)
    if is_counts and np.ptp(exposed[exposed > 0] if exposed.any() else [0]) > 1 - _WHOLE_BIN:
        # The counts are scaled to a usual bin. Those of a short one are less certain.
        scale = 1 / np.where(exposed > 0, exposed, 1)
        errors = np.sqrt(np.nanmean(values) * scale) if error_column is None else errors * scale
        values = values * scale
    keep = unflagged(table, values.size, notices) & (exposed > 0)
    seconds, values, errors, bands = kept_rows(
        notices, keep, "are flagged or unexposed", axis.seconds, values, errors, bands_of(table, values.size)
    )
    names, bands = np.unique(bands, return_inverse=True)
    if names.size > 1:
        values, errors = levelled(values, errors, bands, is_magnitude)
        notices.add(f"its {names.size} bands are searched together, each with its own level, amplitude and shape")
    header = {"value_name": printable(column.name), "value_unit": printable(column.unit), "is_magnitude": is_magnitude}
    if is_by_place and not is_magnitude and _is_round_zero(values):
        # Values round zero, with no name, are as likely to be magnitudes as fluxes.
        header["has_unknown_sign"] = True
    header["time_unit"] = "d" if axis.unit.seconds >= SECONDS_PER_DAY else "s"
    return make_light_curve(name, notices, seconds, values, axis.clock, errors, header, bands)
