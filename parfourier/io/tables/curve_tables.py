"""A light curve from the columns of a table: its values, errors, flags and exposure."""

import numpy as np

from parfourier.events import good_times
from parfourier.events.assemble import kept_rows
from parfourier.events.light_curves import levelled, make_light_curve
from parfourier.io.disk.text import printable
from parfourier.io.tables import photometry
from parfourier.io.tables.columns import Column, Columns
from parfourier.io.tables.event_tables import common_good_times
from parfourier.io.tables.photometry import MAX_MAGNITUDE
from parfourier.io.tables.selection import Selection
from parfourier.io.tables.time_axis import TimeAxis
from parfourier.notices import Notices
from parfourier.observation import SECONDS_PER_DAY
from parfourier.sources import Events

# A bin counts as whole if this share of it is inside the good times.
_MIN_WHOLE_BIN_SHARE = 0.99
# Values are in magnitudes, and not thousandths, if this share of those below MAX_MAGNITUDE are below half of it.
_MIN_SHARE_OF_USUAL_MAGNITUDES = 0.95


def _measured_magnitudes(values: np.ndarray, column: Column) -> np.ndarray:
    """Magnitudes with NaN where a catalogue marks one as missing. Thousandths of a magnitude can exceed that mark."""
    is_measured = np.abs(values) < MAX_MAGNITUDE
    sizes = np.abs(values[is_measured])
    are_usual = sizes.size > 0 and np.mean(sizes < MAX_MAGNITUDE / 2) > _MIN_SHARE_OF_USUAL_MAGNITUDES
    if not are_usual or "mmag" in column.name + column.unit:
        return values
    if column.label == "m" and np.nanmedian(values) > 0:
        # ATLAS gives a negative flux a negative magnitude.
        is_measured &= values >= 0
    return np.where(is_measured, values, np.nan)


def _stated_exposure(column: Column | None, n_rows: int) -> np.ndarray:
    """Each bin's exposure over the usual one, by the table's column of exposures; 1 if it has none."""
    if column is None or not column.is_numeric:
        return np.ones(n_rows)
    exposure = np.nan_to_num(photometry.first_band(column)).clip(0)
    if exposure.any():
        exposure /= np.median(exposure[exposure > 0])
    return exposure


def _share_in_good_times(good: np.ndarray, axis: TimeAxis) -> np.ndarray:
    """How much of each bin is in the good times. Bins of no known length are in or out by their middles."""
    times = axis.seconds
    half_bin = (axis.bin_seconds or good_times.usual_step(times) or 0) / 2
    if not half_bin:
        return good_times.contains(good, times)
    return good_times.covered_fraction(good, times - half_bin, times + half_bin)


def _exposed_fraction(table: Columns, axis: TimeAxis, is_counts: bool, notices: Notices) -> np.ndarray:
    """Each bin's exposure over the usual one. It is 0 for a bin that is to be dropped."""
    column = table.named("fracexp", "exposure")
    exposure = _stated_exposure(column, axis.seconds.size)
    good = common_good_times(list(table.good_times), axis)
    if good is None:
        return exposure
    good_share = _share_in_good_times(good, axis)
    if not np.any(good_share > 0):
        notices.add("its good times are on another clock than its rows, and are ignored")
        return exposure
    if column is not None:
        return np.where(good_share > 0, exposure, 0.0)
    usual_share = np.median(good_share[good_share > 0])
    if usual_share < _MIN_WHOLE_BIN_SHARE:
        # The good times are chopped up, as by telemetry that cannot keep pace, so no bin is whole.
        if is_counts:
            return exposure * (good_share / usual_share)
        min_share = usual_share / 2
    else:
        # Nothing says how to correct the counts of a bin that is partly good, but a rate needs no correction.
        min_share = _MIN_WHOLE_BIN_SHARE if is_counts else 0.5
    return np.where(good_share >= min_share, exposure, 0.0)


def _varies_between_bins(exposure: np.ndarray) -> bool:
    """Whether the bins that are kept differ in exposure by enough to matter."""
    return bool(exposure.any() and np.ptp(exposure[exposure > 0]) > 1 - _MIN_WHOLE_BIN_SHARE)


def _is_round_zero(values: np.ndarray) -> bool:
    """Whether the mean is within the scatter of zero."""
    # Impossibly large values are refused later, by name.
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(abs(np.mean(values)) < np.std(values))


def _describe_columns(
    table: Columns, times: Column | None, values: Column, errors: Column | None, is_by_place: bool
) -> str:
    """The notice of which columns are read."""
    times_text = "TIMEDEL" if times is None else table.title(times)
    values_text = table.title(values)
    if is_by_place:
        values_text += " (by its place; --column overrides this)"
    errors_text = "no errors" if errors is None else f"errors from {table.title(errors)}"
    return f"reading times from {times_text}, values from {values_text}, {errors_text}"


def light_curve_of(
    table: Columns, times: Column | None, axis: TimeAxis, name: str, selection: Selection, notices: Notices
) -> Events:
    """The light curve in a table, as the observation called `name`."""
    column, is_by_place = photometry.value_column(table, times, selection)
    error_column = photometry.error_column_of(table, column, times, selection)
    values = photometry.first_band(column)
    if table.is_fits and column.stored().ndim > 1:
        notices.add(f"using the first of the bands in {printable(column.name)}")
    errors = np.full(values.size, np.nan) if error_column is None else photometry.first_band(error_column)
    notices.add(_describe_columns(table, times, column, error_column, is_by_place))

    is_magnitude = photometry.is_magnitude(table, column)
    if is_magnitude:
        values = _measured_magnitudes(values, column)
    is_counts = column.label == "counts"
    exposure = _exposed_fraction(table, axis, is_counts, notices)
    if is_counts and _varies_between_bins(exposure):
        # The counts are scaled to a usual bin. Those of a short one are less certain.
        scale = 1 / np.where(exposure > 0, exposure, 1)
        errors = np.sqrt(np.nanmean(values) * scale) if error_column is None else errors * scale
        values = values * scale

    is_kept = photometry.unflagged(table, values.size, notices) & (exposure > 0)
    row_bands = photometry.bands_of(table, values.size)
    seconds, values, errors, row_bands = kept_rows(
        notices, is_kept, "are flagged or unexposed", axis.seconds, values, errors, row_bands
    )
    band_names, bands = np.unique(row_bands, return_inverse=True)
    if band_names.size > 1:
        values, errors = levelled(values, errors, bands, is_magnitude)
        notices.add(f"its {band_names.size} bands are searched together, each with its own level, amplitude and shape")

    header = {"value_name": printable(column.name), "value_unit": printable(column.unit), "is_magnitude": is_magnitude}
    if is_by_place and not is_magnitude and _is_round_zero(values):
        # Values round zero, with no name, are as likely to be magnitudes as fluxes.
        header["has_unknown_sign"] = True
    header["time_unit"] = "d" if axis.unit.seconds >= SECONDS_PER_DAY else "s"
    return make_light_curve(name, notices, seconds, values, axis.clock, errors, header, bands)
