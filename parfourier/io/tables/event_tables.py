"""An event list from the columns of a table: its cuts, weights, detectors and good times."""

import re
from collections import defaultdict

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

# The keV in each unit of energy, by its name in lower case.
_KEV_PER_UNIT = {"ev": 1e-3, "kev": 1.0, "mev": 1e3, "gev": 1e6}
# Bounds that were converted are widened by this fraction, so that rounding loses no channel at their ends.
_BOUNDS_TOLERANCE = 1e-9
# The names of a column of energy channels, best first.
_CHANNEL_NAMES = ("pi", "pha", "channel")


def are_weights(column: Column) -> bool:
    """Whether all of a column's values could be probabilities."""
    values = column.numbers()
    return not np.any((values < 0) | (values > 1))


def _in_energy(table: Columns, bounds: tuple[float, float], are_kev: bool, notices: Notices | None) -> np.ndarray:
    """Which events have an energy within the bounds, by their ENERGY or else by their PI channel.

    Args:
        are_kev: whether the bounds are known to be in keV. If not, they are in the unit of any ENERGY column.
    """
    column = table.named("energy") or table.first_with_words({"energy"})
    if column is None:
        return _in_energy_by_channel(table, bounds, notices)
    if not are_kev:
        return within(column.numbers(), bounds)
    kev_per_unit = _KEV_PER_UNIT.get(column.unit.lower())
    if kev_per_unit is None:
        raise InputError(f"{table.origin}: its energies have no known unit. Give `energy` as plain numbers.")
    return within(column.numbers() * kev_per_unit, bounds)


def _in_energy_by_channel(table: Columns, kev_bounds: tuple[float, float], notices: Notices | None) -> np.ndarray:
    """Which events have a PI channel whose energy is within the bounds."""
    channels = table.named("pi")
    scale = pi_scale(table.keywords)
    if channels is not None and channels.unit.lower() in _KEV_PER_UNIT:
        scale = _KEV_PER_UNIT[channels.unit.lower()], 0.0
    if channels is None or scale is None:
        remedy = "Give --channels in its place" if table.with_words(PHOTON_WORDS) else "Leave out --energy"
        raise InputError(f"{table.origin}: has no ENERGY column, and no PI on a fixed scale of energy. {remedy}.")
    kev_per_channel, kev_at_zero = scale
    widened = np.array(kev_bounds) * (1 - _BOUNDS_TOLERANCE, 1 + _BOUNDS_TOLERANCE)
    low, high = (widened - kev_at_zero) / kev_per_channel
    if notices is not None:
        notices.add(f"--energy is taken in keV, and keeps PI from {np.ceil(low):.0f} to {np.floor(high):.0f}")
    return within(channels.numbers(), (low, high))


def _passes_cuts(table: Columns, selection: Selection, n_rows: int, notices: Notices | None) -> np.ndarray:
    """Which events are within --energy and --channels."""
    is_kept = np.ones(n_rows, bool)
    if selection.energy is not None:
        is_kept &= _in_energy(table, selection.energy, selection.energy_in_kev, notices)
    if selection.channels is not None:
        column = table.named(*_CHANNEL_NAMES) or table.first_with_words(_CHANNEL_NAMES)
        if column is None:
            raise InputError(f"{table.origin}: has no column named PI, PHA or channel. It has {table.listing}.")
        is_kept &= within(column.numbers(), selection.channels)
    return is_kept


def _weight_column(table: Columns, selection: Selection, notices: Notices) -> Column | None:
    """The column of photon weights, if there is one. In FITS it is used only if the user names it."""
    if selection.weights:
        return table.chosen(selection.weights)
    if table.is_fits:
        return None
    if table.has_names or len(table.columns) == 1:
        column = table.first_with_words(WEIGHT_WORDS)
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
    ccd = table.keywords.get("CCD_ID", table.keywords.get("CCDID"))
    if ccd is not None:
        return int(ccd)
    match = re.fullmatch(r"(?:STDGTI|GTI\d{3})(\d\d)", str(table.keywords.get("EXTNAME", "")).upper())
    return int(match[1]) if match else None


def common_good_times(tables: list[Columns], axis: TimeAxis) -> np.ndarray | None:
    """The (start, stop) seconds that are good in all of these tables; None if there is no table."""
    common = None
    for table in tables:
        intervals = good_times.unite(axis.intervals(table))
        common = intervals if common is None else good_times.intersect(common, intervals)
    return common


class _GoodTimesByCcd:
    """Applies a table's good times to its events. Each CCD has its own, and one may have lost most of its time.

    A CCD of None stands for the whole detector, where the events do not say which CCD they are from.
    """

    def __init__(self, table: Columns, axis: TimeAxis) -> None:
        self._tables = list(table.good_times)
        self._axis = axis
        self._intervals: dict[float | None, np.ndarray | None] = {}
        # The sum of the weights of each CCD's events within its good times.
        self._weight_sums: defaultdict[float | None, float] = defaultdict(float)

    def _intervals_of(self, ccd: float | None) -> np.ndarray | None:
        if ccd not in self._intervals:
            tables = [table for table in self._tables if ccd is None or _ccd_of(table) in (None, ccd)]
            self._intervals[ccd] = common_good_times(tables or self._tables, self._axis)
        return self._intervals[ccd]

    def admit(self, seconds: np.ndarray, weights: np.ndarray, ccds: np.ndarray | None) -> np.ndarray:
        """Which events lie in their CCD's good times. Their weights are counted towards `detectors`."""
        is_inside = np.ones(seconds.size, bool)
        present = [None] if ccds is None else np.unique(ccds).tolist()
        for ccd in present:
            intervals = self._intervals_of(ccd)
            if intervals is None:
                continue
            rows = slice(None) if ccd is None else ccds == ccd
            is_inside[rows] = good_times.holds_events(intervals, seconds[rows])
            self._weight_sums[ccd] += float(np.nansum(weights[rows][is_inside[rows]]))
        return is_inside

    def detectors(self) -> list[good_times.Detector]:
        """The good times of each CCD that has been met, with the weight of its events."""
        detectors = []
        for ccd, weight_sum in self._weight_sums.items():
            intervals = self._intervals_of(ccd)
            assert intervals is not None
            detectors.append(good_times.Detector(intervals, weight_sum))
        return detectors


def _frame_time(times: np.ndarray, ccds: np.ndarray | None, stated_seconds: float) -> float:
    """The seconds between the frames that events fall on, or 0 if they fall on none."""
    if ccds is not None:
        # The CCDs of one camera can be read out at staggered times, so the frames show only in one at a time.
        busiest_ccd = np.bincount((ccds - ccds.min()).astype(int)).argmax() + ccds.min()
        times = times[ccds == busiest_ccd]
    return good_times.frame_time(np.sort(times), stated_seconds)


def events_of(
    table: Columns, times: Column, axis: TimeAxis, name: str, selection: Selection, notices: Notices, spill: Spill
) -> Events:
    """The events in a table, as the observation called `name`. They are read a piece at a time."""

    def in_piece(column: Column, piece: Columns) -> Column:
        return piece.columns[table.index_of(column)]

    if table.longer:
        spill.expect_long_list()
    weight_column = _weight_column(table, selection, notices)
    ccd_column = table.named("ccd_id", "ccdnr")
    ccd_good_times = _GoodTimesByCcd(table, axis)
    collector = Collector(spill)
    frame_seconds = None
    n_selected = 0
    n_inside = 0
    for piece in table.pieces():
        is_first = piece is table
        seconds = axis.seconds if is_first else axis.seconds_of(in_piece(times, piece))
        is_selected = _passes_cuts(piece, selection, seconds.size, notices if is_first else None)
        seconds = seconds[is_selected]
        n_selected += seconds.size
        if weight_column is None:
            weights = np.ones(seconds.size)
        else:
            weights = in_piece(weight_column, piece).numbers()[is_selected]
        ccds = None
        if ccd_column is not None:
            ccds = np.nan_to_num(in_piece(ccd_column, piece).numbers()[is_selected], nan=-1)

        is_inside = ccd_good_times.admit(seconds, weights, ccds)
        n_inside += int(np.count_nonzero(is_inside))
        is_usable = is_inside & np.isfinite(seconds) & np.isfinite(weights)
        if not is_usable.all():
            seconds = seconds[is_usable]
            weights = weights[is_usable]
            ccds = None if ccds is None else ccds[is_usable]
        if frame_seconds is None and seconds.size:
            frame_seconds = _frame_time(seconds, ccds, axis.bin_seconds)
        collector.add(seconds, weights)

    if axis.seconds.size and not n_selected:
        notices.add("no event lies within --energy and --channels. Check their unit")
    note_dropped(notices, n_inside, n_selected, "lie outside the good times")
    note_dropped(notices, collector.count, n_inside, "are NaN or missing")
    return make_events(name, notices, collector, axis.clock, ccd_good_times.detectors(), frame_seconds or 0.0)
