"""Tell what a table holds, and make it into data. Start reading this folder at `data_of`.

docs/formats.md has the rules.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parfourier.errors import InputError
from parfourier.events.collecting import Spill
from parfourier.events.good_times import usual_step
from parfourier.io.disk.storage import SlicedArray
from parfourier.io.tables.columns import PHOTON_WORDS, WEIGHT_WORDS, Column, Columns, naming_table
from parfourier.io.tables.curve_tables import light_curve_of
from parfourier.io.tables.event_tables import events_of
from parfourier.io.tables.photometry import error_column_of, named_as_values, value_column
from parfourier.io.tables.selection import Selection
from parfourier.io.tables.surveys import with_survey_times
from parfourier.io.tables.time_axis import TimeAxis
from parfourier.io.tables.timing_facts import timing_facts
from parfourier.notices import Notices
from parfourier.observation import Kind, sampled
from parfourier.sources import Events, Series


def _kind_of_lone_column(table: Columns, column: Column, is_named_as_times: bool, selection: Selection) -> str:
    """Whether a table's one column holds the times of events or the samples of a series."""
    _, values = column.offsets()
    steps = np.diff(values[np.isfinite(values)])
    is_ordered = bool(np.all(steps >= 0) or np.all(steps <= 0))
    if selection.dt is not None and not is_ordered:
        return "series"
    if selection.dt is None and (is_ordered or selection.time_unit or is_named_as_times):
        return "events"
    raise InputError(
        f"{table.origin}: its one column could be arrival times or samples. "
        "Give --kind events, or --kind series with --dt."
    )


def _guessed_kind(table: Columns, times: Column, selection: Selection) -> str:
    """Whether several columns hold events or a light curve, if neither the user nor their format says."""
    if selection.weights or selection.has_cuts:
        return "events"
    if selection.column or selection.error_column or named_as_values(table):
        return "lightcurve"
    if table.with_words(WEIGHT_WORDS | PHOTON_WORDS):
        return "events"
    if any(column.is_error for column in table.columns):
        return "lightcurve"
    _, offsets = times.offsets()
    is_evenly_spaced = usual_step(offsets) is not None
    if is_evenly_spaced:
        return "lightcurve"
    raise InputError(
        f"{table.origin}: with uneven times it could be an event list or a light curve. "
        "Give --kind events or --kind lightcurve, or name the columns (time, and weight or flux)."
    )


def _series_of(table: Columns, name: str, selection: Selection) -> Series:
    """The evenly spaced samples in a table, as the observation called `name`."""
    if selection.dt is None:
        raise InputError(f"{table.origin}: samples have no times. Give the sample time with --dt.")
    if len(table.columns) > 1 and not selection.column:
        raise InputError(
            f"{table.origin}: has {len(table.columns)} columns. Say which holds the samples with --column."
        )
    column = table.chosen(selection.column) if selection.column else table.columns[0]
    samples = column.numbers()
    is_finite = np.isfinite(samples)
    if not is_finite.all():
        raise InputError(f"{table.origin}: the sample in row {is_finite.argmin() + 1} is missing")
    observation = sampled(name, samples.size, selection.dt, table.origin)
    return Series(observation, SlicedArray(samples), table.origin)


def _is_named_as_measurement(table: Columns, column: Column) -> bool:
    """Whether a column is the table's best brightness, or holds weights or energies, and so cannot be the times."""
    measurements = named_as_values(table)[:1] + table.with_words(WEIGHT_WORDS | PHOTON_WORDS)
    return any(column is measurement for measurement in measurements)


def _time_column(table: Columns, selection: Selection) -> tuple[Column | None, bool]:
    """The column of times, or None if the rows come at steps of TIMEDEL; and whether it was known by its name."""
    column = table.chosen(selection.time_column) if selection.time_column else table.find_times()
    if column is not None:
        return column, True
    if table.keywords.get("TIMEDEL") and table.kind != "events":
        return None, False
    first = table.columns[0]
    if table.is_fits or (len(table.columns) > 1 and _is_named_as_measurement(table, first)):
        raise InputError(
            f"{table.origin}: no column is named as the times. Give --time-column, one of {table.listing}."
        )
    return first, False


def _kind_of(table: Columns, selection: Selection) -> str:
    """What a table holds: "series", "events" or "lightcurve"."""
    if selection.kind == "series":
        return "series"
    times, is_named_as_times = _time_column(with_survey_times(table), selection)
    if stated_kind := selection.kind or table.kind:
        return stated_kind
    if times is None:
        return "lightcurve"
    if len(table.columns) == 1:
        return _kind_of_lone_column(table, times, is_named_as_times, selection)
    return _guessed_kind(table, times, selection)


class Layout(NamedTuple):
    """How a table of events or of a light curve is to be read.

    Attributes:
        table: for a light curve it has all its rows, and what its survey leaves unsaid.
        times: its column of times, or None if the rows come at steps of TIMEDEL.
    """

    table: Columns
    times: Column | None
    kind: Kind
    axis: TimeAxis


def layout_of(table: Columns, selection: Selection, notices: Notices) -> Layout:
    """Tell whether a table holds events or a light curve, and find its times and their clock."""
    kind: Kind = "events" if _kind_of(table, selection) == "events" else "lightcurve"
    if kind == "lightcurve":
        table = with_survey_times(table.whole())
    times, _ = _time_column(table, selection)
    # The axis needs the number of rows only if it has to make the times itself.
    n_rows = 0
    if times is None:
        values, _ = value_column(table, times, selection)
        n_rows = len(values.numbers())
    return Layout(table, times, kind, TimeAxis(table, times, n_rows, kind, selection.time_unit, notices))


def names_for_nameless_columns(
    table: Columns, times: Column | None, kind: Kind, selection: Selection
) -> dict[int, str]:
    """Names for the values and errors of a light curve whose columns have none, by their places from 0."""
    if kind == "events" or table.has_names:
        return {}
    values, _ = value_column(table, times, selection)
    errors = error_column_of(table, values, times, selection)
    names = {table.index_of(values): "VALUE"}
    if errors is not None:
        names[table.index_of(errors)] = "VALUE_ERR"
    return names


def data_of(table: Columns, name: str, selection: Selection, notices: Notices, spill: Spill) -> Series | Events:
    """The events, light curve or samples in a table, as the observation called `name`."""
    with naming_table(table):
        return _data_of(table, name, selection, notices, spill)


def _data_of(table: Columns, name: str, selection: Selection, notices: Notices, spill: Spill) -> Series | Events:
    if _kind_of(table, selection) == "series":
        return _series_of(table.whole(), name, selection)
    table, times, kind, axis = layout_of(table, selection, notices)
    if kind == "events":
        if times is None:
            raise InputError(f"{table.origin}: no column is named as the times. Give --time-column.")
        if times.label != "time" and len(table.columns) > 1:
            notices.add(f"reading times from {table.title(times)}")
        data = events_of(table, times, axis, name, selection, notices, spill)
    else:
        selection.refuse_event_options(table.origin)
        data = light_curve_of(table, times, axis, name, selection, notices)
    if table.is_fits and axis.clock.barycentred is None:
        notices.add("does not say whether its times are barycentred")
    header = {**data.observation.header, **timing_facts(table, times, axis)}
    source = str(table.keywords.get("OBJECT", ""))
    observation = replace(data.observation, source=source, header=header)
    return replace(data, observation=observation)
