"""Tell what a table holds, and make it into data. docs/formats.md has the rules."""

from dataclasses import replace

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


def _kind(table: Columns, times: Column, is_named: bool, selection: Selection) -> str:
    """What a table holds, if neither the user nor its format says."""
    if len(table.columns) == 1:
        steps = np.diff((own := times.offsets()[1])[np.isfinite(own)])
        is_ordered = bool(np.all(steps >= 0) or np.all(steps <= 0))
        if selection.dt is not None and not is_ordered:
            return "series"
        if selection.dt is None and (is_ordered or selection.time_unit or is_named):
            return "events"
        raise InputError(
            f"{table.origin}: its one column could be arrival times or samples. "
            "Give --kind events, or --kind series with --dt."
        )
    if selection.weights or selection.has_cuts:
        return "events"
    if selection.column or selection.error_column or named_as_values(table):
        return "lightcurve"
    if table.with_words(WEIGHT_WORDS | PHOTON_WORDS):
        return "events"
    if any(column.is_error for column in table.columns) or usual_step(times.offsets()[1]):
        return "lightcurve"
    raise InputError(
        f"{table.origin}: with uneven times it could be an event list or a light curve. "
        "Give --kind events or --kind lightcurve, or name the columns (time, and weight or flux)."
    )


def _series_of(table: Columns, name: str, selection: Selection) -> Series:
    if selection.dt is None:
        raise InputError(f"{table.origin}: samples have no times. Give the sample time with --dt.")
    if len(table.columns) > 1 and not selection.column:
        raise InputError(
            f"{table.origin}: has {len(table.columns)} columns. Say which holds the samples with --column."
        )
    samples = (table.chosen(selection.column) if selection.column else table.columns[0]).numbers()
    if not np.isfinite(samples).all():
        raise InputError(f"{table.origin}: the sample in row {np.isfinite(samples).argmin() + 1} is missing")
    return Series(sampled(name, samples.size, selection.dt, table.origin), SlicedArray(samples), table.origin)


def _time_column(table: Columns, selection: Selection) -> tuple[Column | None, bool]:
    """The column of times, or None if the rows come at steps of TIMEDEL; and whether it was known by its name."""
    if column := table.chosen(selection.time_column) if selection.time_column else table.find_times():
        return column, True
    if table.keywords.get("TIMEDEL") and table.kind != "events":
        return None, False
    first = table.columns[0]
    if table.is_fits or (
        len(table.columns) > 1
        and any(first is own for own in (*named_as_values(table)[:1], *table.with_words(WEIGHT_WORDS | PHOTON_WORDS)))
    ):
        raise InputError(
            f"{table.origin}: no column is named as the times. Give --time-column, one of {table.listing}."
        )
    return first, False


def _kind_of(table: Columns, selection: Selection) -> str:
    if selection.kind == "series":
        return "series"
    times, is_named = _time_column(with_survey_times(table), selection)
    return selection.kind or table.kind or (_kind(table, times, is_named, selection) if times else "lightcurve")


def layout_of(table: Columns, selection: Selection, notices: Notices) -> tuple[Columns, Column | None, Kind, TimeAxis]:
    """Of events or a light curve: the table, which is whole for a curve, its column of times, its kind and its axis."""
    kind: Kind = "events" if _kind_of(table, selection) == "events" else "lightcurve"
    table = table if kind == "events" else with_survey_times(table.whole())
    times = _time_column(table, selection)[0]
    rows = 0 if times else len(value_column(table, times, selection)[0].numbers())
    return table, times, kind, TimeAxis(table, times, rows, kind, selection.time_unit, notices)


def roles_of(table: Columns, times: Column | None, kind: Kind, selection: Selection) -> dict[int, str]:
    """Names, by their places, that say what a light curve's nameless columns hold."""
    if kind == "events" or table.has_names:
        return {}
    values = value_column(table, times, selection)[0]
    names = {id(values): "VALUE", id(error_column_of(table, values, times, selection)): "VALUE_ERR"}
    return {place: names[id(own)] for place, own in enumerate(table.columns) if id(own) in names}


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
    header = timing_facts(table, times, axis)
    source = str(table.keywords.get("OBJECT", ""))
    return replace(
        data, observation=replace(data.observation, source=source, header={**data.observation.header, **header})
    )
