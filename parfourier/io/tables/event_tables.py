"""An event list from the columns of a table: its cuts, weights, detectors and good times."""

import re
from collections import defaultdict
from functools import cache

import numpy as np

from parfourier.errors import InputError
from parfourier.events import good_times
from parfourier.events.assemble import make_events, note_dropped
from parfourier.events.collecting import Collector, Spill
from parfourier.io.tables.columns import PHOTON_WORDS, WEIGHT_WORDS, Column, Columns
from parfourier.io.tables.missions import pi_scale
from parfourier.io.tables.selection import Selection, within
from parfourier.io.tables.time_axis import TimeAxis
from parfourier.notices import Notices
from parfourier.sources import Events

_KEV = {"ev": 1e-3, "kev": 1.0, "mev": 1e3, "gev": 1e6}
# Bounds that were converted are widened by this fraction, so that rounding loses no channel at their ends.
_ROUNDING = 1e-9


def are_weights(column: Column) -> bool:
    """Whether all of a column's values could be probabilities."""
    values = column.numbers()
    return not np.any((values < 0) | (values > 1))


def _in_energy(
    table: Columns, selection: Selection, bounds: tuple[float, float], notices: Notices | None
) -> np.ndarray:
    """Which events have an energy within the bounds, by their ENERGY or else by their PI channel."""
    column = table.named("energy") or next(iter(table.with_words({"energy"})), None)
    channels, scale = table.named("pi"), pi_scale(table.keywords)
    if column is not None and not selection.energy_in_kev:
        return within(column.numbers(), bounds)
    if column is not None:
        if (unit := _KEV.get(column.unit.lower())) is None:
            raise InputError(f"{table.origin}: its energies have no known unit. Give `energy` as plain numbers.")
        return within(column.numbers() * unit, bounds)
    if channels is not None and channels.unit.lower() in _KEV:
        scale = _KEV[channels.unit.lower()], 0.0
    if channels is None or scale is None:
        remedy = "Give --channels in its place" if table.with_words(PHOTON_WORDS) else "Leave out --energy"
        raise InputError(f"{table.origin}: has no ENERGY column, and no PI on a fixed scale of energy. {remedy}.")
    low, high = (np.array(bounds) * (1 - _ROUNDING, 1 + _ROUNDING) - scale[1]) / scale[0]
    if notices is not None:
        notices.add(f"--energy is taken in keV, and keeps PI from {np.ceil(low):.0f} to {np.floor(high):.0f}")
    return within(channels.numbers(), (low, high))


def _selected(table: Columns, selection: Selection, size: int, notices: Notices | None) -> np.ndarray:
    keep = np.ones(size, bool)
    if selection.energy is not None:
        keep &= _in_energy(table, selection, selection.energy, notices)
    if selection.channels is not None:
        names = ("pi", "pha", "channel")
        if (column := table.named(*names) or next(iter(table.with_words(names)), None)) is None:
            raise InputError(f"{table.origin}: has no column named PI, PHA or channel. It has {table.listing}.")
        keep &= within(column.numbers(), selection.channels)
    return keep


def _weights(table: Columns, selection: Selection, notices: Notices) -> Column | None:
    if selection.weights or table.is_fits:
        return table.chosen(selection.weights) if selection.weights else None
    if table.has_names or len(table.columns) == 1:
        column = next(iter(table.with_words(WEIGHT_WORDS)), None)
    elif len(table.columns) == 2 and are_weights(table.columns[1]):
        column = table.columns[1]
    else:
        notices.add("using only the times; --weights N takes weights from another column")
        return None
    if column is not None:
        notices.add(f"reading {table.title(column)} as photon weights")
    return column


def _ccd_of(table: Columns) -> int | None:
    """The CCD that a table of good times is for. Chandra gives it in a keyword, and XMM ends the name with it."""
    number = re.fullmatch(r"STDGTI(\d\d)|GTI\d{3}(\d\d)", str(table.keywords.get("EXTNAME", "")).upper())
    ccd = table.keywords.get("CCD_ID", table.keywords.get("CCDID"))
    return int(ccd) if ccd is not None else int(number[1] or number[2]) if number else None


def common_good_times(tables: list[Columns], axis: TimeAxis) -> np.ndarray | None:
    """The times that are good in all of these tables; None if there is none."""
    good = None
    for own in (good_times.unite(axis.intervals(table)) for table in tables):
        good = own if good is None else good_times.intersect(good, own)
    return good


def _frame_time(times: np.ndarray, ccds: np.ndarray, stated: float) -> float:
    """The CCDs of one camera can be read out at staggered times, so only one of them shows the frames."""
    fullest = np.bincount((ccds - ccds.min()).astype(int)).argmax() + ccds.min()
    return good_times.frame_time(np.sort(times[ccds == fullest]), stated)


def events_of(
    table: Columns, times: Column, axis: TimeAxis, name: str, selection: Selection, notices: Notices, spill: Spill
) -> Events:
    """The events in a table, as the observation called `name`. They are read a piece at a time."""

    @cache
    def good_times_of(ccd: float | None) -> np.ndarray | None:
        """Each CCD has its own, and one of them may have lost most of its time."""
        tables = [own for own in table.good_times if ccd is None or _ccd_of(own) in (None, ccd)]
        return common_good_times(tables or list(table.good_times), axis)

    def same_column(column: Column, piece: Columns) -> Column:
        return piece.columns[[own is column for own in table.columns].index(True)]

    if table.longer:
        spill.expect_long_list()
    weight_column, ccd_column = _weights(table, selection, notices), table.named("ccd_id", "ccdnr")
    collector, totals, frame, selected, inside = Collector(spill), defaultdict[float | None, float](float), None, 0, 0
    for piece in table.pieces():
        seconds = axis.seconds if piece is table else axis.seconds_of(same_column(times, piece))
        keep = _selected(piece, selection, seconds.size, notices if piece is table else None)
        seconds = seconds[keep]
        weights = np.ones(seconds.size) if weight_column is None else same_column(weight_column, piece).numbers()[keep]
        ccds = np.zeros(seconds.size)
        if ccd_column is not None:
            ccds = np.nan_to_num(same_column(ccd_column, piece).numbers()[keep], nan=-1)
        is_inside = np.ones(seconds.size, bool)
        for ccd in [None] if ccd_column is None else np.unique(ccds).tolist():
            if (good := good_times_of(ccd)) is not None:
                own = slice(None) if ccd is None else ccds == ccd
                is_inside[own] = good_times.holds_events(good, seconds[own])
                totals[ccd] += float(np.nansum(weights[own][is_inside[own]]))
        selected, inside = selected + seconds.size, inside + int(np.count_nonzero(is_inside))
        if not (usable := is_inside & np.isfinite(seconds) & np.isfinite(weights)).all():
            seconds, weights, ccds = seconds[usable], weights[usable], ccds[usable]
        if frame is None and seconds.size:
            frame = _frame_time(seconds, ccds, axis.bin_seconds)
        collector.add(seconds, weights)
    if axis.seconds.size and not selected:
        notices.add("no event lies within --energy and --channels. Check their unit")
    note_dropped(notices, inside, selected, "lie outside the good times")
    note_dropped(notices, collector.count, inside, "are NaN or missing")
    detectors = [good_times.Detector(good, totals[ccd]) for ccd in totals if (good := good_times_of(ccd)) is not None]
    return make_events(name, notices, collector, axis.clock, detectors, frame or 0.0)
