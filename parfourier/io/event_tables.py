"""An event list from the columns of a table: its cuts, weights, detectors and good times."""

import re

import numpy as np

from parfourier.errors import InputError
from parfourier.events import good_times
from parfourier.events.assemble import kept_rows, make_events
from parfourier.io.columns import PHOTON_WORDS, WEIGHT_WORDS, Column, Columns
from parfourier.io.missions import pi_scale
from parfourier.io.selection import Selection, within
from parfourier.io.time_axis import TimeAxis
from parfourier.notices import Notices
from parfourier.sources import Events

_KEV = {"ev": 1e-3, "kev": 1.0, "mev": 1e3, "gev": 1e6}
# Bounds that were converted are widened by this fraction, so that rounding loses no channel at their ends.
_ROUNDING = 1e-9


def are_weights(column: Column) -> bool:
    """Whether all of a column's values could be probabilities."""
    values = column.numbers()
    return not np.any((values < 0) | (values > 1))


def _in_energy(table: Columns, selection: Selection, bounds: tuple[float, float], notices: Notices) -> np.ndarray:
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
    notices.add(f"--energy is taken in keV, and keeps PI from {np.ceil(low):.0f} to {np.floor(high):.0f}")
    return within(channels.numbers(), (low, high))


def _selected(table: Columns, selection: Selection, size: int, notices: Notices) -> np.ndarray:
    keep = np.ones(size, bool)
    if selection.energy is not None:
        keep &= _in_energy(table, selection, selection.energy, notices)
    if selection.channels is not None:
        names = ("pi", "pha", "channel")
        if (column := table.named(*names) or next(iter(table.with_words(names)), None)) is None:
            raise InputError(f"{table.origin}: has no column named PI, PHA or channel. It has {table.listing}.")
        keep &= within(column.numbers(), selection.channels)
    if size and not keep.any():
        notices.add("no event lies within --energy and --channels. Check their unit")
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


def events_of(table: Columns, axis: TimeAxis, name: str, selection: Selection, notices: Notices) -> Events:
    """The events in a table, as the observation called `name`."""
    keep, column = _selected(table, selection, axis.seconds.size, notices), _weights(table, selection, notices)
    times = axis.seconds[keep]
    weights = np.ones(times.size) if column is None else column.numbers()[keep]
    ccd_column = table.named("ccd_id", "ccdnr")
    ccds = np.zeros(times.size) if ccd_column is None else np.nan_to_num(ccd_column.numbers()[keep], nan=-1)

    # Each CCD has its own good times, and one of them may have lost most of its time.
    detectors, inside = [], np.ones(times.size, bool)
    for ccd in np.unique(ccds).tolist() if ccd_column is not None else [0]:
        tables = [own for own in table.good_times if ccd_column is None or _ccd_of(own) in (None, ccd)]
        good, is_own = common_good_times(tables or list(table.good_times), axis), ccds == ccd
        if good is not None:
            inside[is_own] = good_times.holds_events(good, times[is_own])
            detectors.append(good_times.Detector(good, float(np.nansum(weights[is_own & inside]))))
    times, weights, ccds = kept_rows(notices, inside, "lie outside the good times", times, weights, ccds)

    # The CCDs of one camera can be read out at staggered times, so only one of them shows the frames.
    fullest = np.bincount((ccds - ccds.min()).astype(int)).argmax() + ccds.min() if ccds.size else 0
    frame = good_times.frame_time(np.sort(times[(ccds == fullest) & np.isfinite(times)]), axis.bin_seconds)
    return make_events(name, notices, times, weights, axis.clock, detectors, frame)
