"""From a column of times and the header's keywords to seconds and their epoch, as in the FITS standard."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from parfourier.errors import InputError
from parfourier.events.assemble import Clock
from parfourier.events.good_times import usual_step
from parfourier.io.disk.text import is_number, standard_spelling
from parfourier.io.tables.columns import Column, Columns, KeywordError
from parfourier.io.tables.missions import mission_by_cadence
from parfourier.io.tables.time_units import DAYS, SECONDS, TimeUnit, likely_zero, parse_time_unit
from parfourier.notices import Notices
from parfourier.observation import JD_OF_MJD_ZERO, SECONDS_PER_DAY

# Dates that are rounded to this many days (86 microseconds) are useless for timing events.
_COARSE_DATES = 1e-8
# Times beyond any Julian date must be seconds, and so must a step that is round to this precision.
_BEYOND_DATES, _ROUND = 1e7, 1e-6
# Even nanoseconds since 1970 are below this.
_MAX_TIME = 1e20
# Kepler's and TESS's own counts of days lie in this range.
_MISSION_DAYS = (100, 10_000)
# The MJD at which the counts of days that TIMESYS can name are 0.
_SYSTEM_ZEROS = {"TJD": 40000.0, "MJD": 0.0, "JD": -JD_OF_MJD_ZERO}


def header_number(keywords: Mapping[str, Any], name: str, default: float = 0.0) -> float:
    """A keyword's number, which older files write as a string."""
    text = str(keywords.get(name, default)).strip()
    if not (is_number(text) and abs(value := float(standard_spelling(text))) < _MAX_TIME):
        raise KeywordError(f"its keyword {name} cannot be {text[:40]!r}. Correct the header.")
    return value


def _two_parts(keywords: Mapping[str, Any], whole: str, stem: str = "") -> tuple[int, float] | None:
    """A keyword that may be split into one that ends in I and one in F, as an integer and a fraction."""
    integer, fraction = (stem or whole) + "I", (stem or whole) + "F"
    if integer not in keywords and whole not in keywords:
        return None
    value = header_number(keywords, integer if integer in keywords else whole)
    return math.floor(value), value % 1 + (header_number(keywords, fraction) if integer in keywords else 0)


def _day(mjd: float, fraction: float = 0.0) -> tuple[int, float]:
    return math.floor(mjd), mjd % 1 + fraction


def _reference(keywords: Mapping[str, Any]) -> tuple[int, float] | None:
    """The MJD of time 0 that a header gives, as (day, fraction)."""
    if (zero := _SYSTEM_ZEROS.get(str(keywords.get("TIMESYS")).upper())) is not None:
        return _day(zero)
    for name, zero in (("MJDREF", 0.0), ("JDREF", -JD_OF_MJD_ZERO), ("BJDREF", -JD_OF_MJD_ZERO)):
        if parts := _two_parts(keywords, name):
            return _day(parts[0] + zero, parts[1])
    if "DATEREF" in keywords:
        day, fraction = dates_as_mjd(np.array([keywords["DATEREF"]], "datetime64[us]"))[0]
        return int(day), float(fraction)
    return None


def dates_as_mjd(dates: np.ndarray) -> np.ndarray:
    """numpy datetimes as rows of a whole MJD and a fraction, with NaN where one is missing."""
    days = dates.astype("datetime64[D]")
    day = np.timedelta64(1, "D")
    return np.column_stack([(days - np.datetime64("1858-11-17")) / day, (dates - days) / day])


def _is_barycentred(keywords: Mapping[str, Any]) -> bool | None:
    place = str(keywords.get("TIMEREF", keywords.get("TREFPOS", ""))).upper()
    return place.startswith(("SOLARSYSTEM", "BAR")) if place else None


def _known_unit(text: str, origin: str) -> TimeUnit:
    if (unit := parse_time_unit(text)) is None:
        raise InputError(f"{origin}: the time unit {text!r} is unknown. Give --time-unit, such as s or d.")
    return unit


def _guessed_unit(table: Columns, origin: int, times: np.ndarray, kind: str, notices: Notices) -> TimeUnit:
    """The unit of times that nothing names: days for what can only be dates, and otherwise seconds."""
    low, high = origin + np.nanmin(times), origin + np.nanmax(times)
    like_dates = likely_zero(low) is not None and likely_zero(low) == likely_zero(high)
    if kind == "events":
        steps = times[np.isfinite(times)] / _COARSE_DATES
        is_clear = not like_dates or not (table.is_fits or np.allclose(steps, np.rint(steps), rtol=0, atol=0.01))
    else:
        step = usual_step(times)
        is_round = step is not None and any(abs(x - round(x)) < _ROUND * x for x in (1000 * step, 1 / step))
        # Kepler and TESS count days from zeros of their own, so their dates are small numbers.
        if step and mission_by_cadence(step * SECONDS_PER_DAY):
            is_round &= not _MISSION_DAYS[0] < low < _MISSION_DAYS[1]
            like_dates |= not is_round
        is_clear = like_dates != (is_round or high > _BEYOND_DATES)
    if not (is_clear or table.is_fits):
        raise InputError(
            f"{table.origin}: times from {low:.10g} to {high:.10g} could be seconds or days. "
            "Give --time-unit s or --time-unit d."
        )
    is_days = like_dates and is_clear
    notices.add(f"reading the times as {'dates in days' if is_days else 'seconds'}; --time-unit overrides this")
    return DAYS if is_days else SECONDS


class TimeAxis:
    """The times of a table, and how to put other columns of times on the same clock.

    Args:
        column: the times; None if there are so many `rows` at steps of TIMEDEL.
        override: the unit that the user gave, if any.

    Attributes:
        seconds: the times on the `clock`, at the middles of their bins.
        bin_seconds: the length of a bin or frame, if the header gives one; otherwise 0.
    """

    def __init__(
        self, table: Columns, column: Column | None, rows: int, kind: str, override: str | None, notices: Notices
    ) -> None:
        self._table, keywords = table, table.keywords
        step = header_number(keywords, "TIMEDEL")
        if column is None:
            column = Column("", str(keywords.get("TIMEUNIT", "s")), step * np.arange(rows))
        origin, times = column.offsets()
        if abs(origin) + np.max(np.abs(times), where=np.isfinite(times), initial=0) > _MAX_TIME:
            raise InputError(f"{table.origin}: has a time beyond {_MAX_TIME:g}. Correct that row.")
        first = origin + np.min(times, where=np.isfinite(times), initial=np.inf)
        self.unit = self._unit(column, override) or (
            _guessed_unit(table, origin, times, kind, notices) if first < np.inf else SECONDS
        )
        stated = keywords.get("TIMEUNIT")
        self._header_seconds = (parse_time_unit(str(stated or "")) or (self.unit if override else SECONDS)).seconds
        self.bin_seconds = step * self._header_seconds

        reference, self._is_dated = self._zero(first, notices)
        self._offset = origin * self.unit.seconds + self._time_zero(keywords)[0]
        self._to_middle = (0.5 - header_number(keywords, "TIMEPIXR", 0.5)) * self.bin_seconds
        self.seconds = self._seconds(origin, times, self.unit, keywords) + self._to_middle
        barycentred = _is_barycentred(keywords) if self.unit.barycentred is None else self.unit.barycentred
        self.clock = Clock(reference, self._offset, barycentred)

    def _unit(self, column: Column, override: str | None) -> TimeUnit | None:
        """What the user, the column's unit, its name or the header says, in that order."""
        keywords, origin = self._table.keywords, self._table.origin
        by_name = parse_time_unit(column.name)
        by_unit = parse_time_unit(column.unit)
        if override:
            unit = _known_unit(override, origin)
        elif column.unit and not (by_name and by_unit is None):
            unit = _known_unit(column.unit, origin)
        elif by_name or "TIMEUNIT" in keywords:
            unit = by_name or _known_unit(str(keywords["TIMEUNIT"]), origin)
        else:
            return SECONDS if _reference(keywords) else None
        # Plain days take their meaning from a name such as BJD.
        dates = (own for own in (by_unit, by_name) if own and own.zero is not None)
        return next(dates, unit) if unit == DAYS else unit

    def _zero(self, first: float, notices: Notices) -> tuple[tuple[int, float] | None, bool]:
        """The MJD of time 0, and whether the times are dates in themselves, to which the header adds nothing."""
        unit, reference = self.unit, _reference(self._table.keywords)
        if unit.zero is not None and unit.dates(first) and (reference is None or likely_zero(first) == unit.zero):
            return _day(unit.zero), True
        likely = likely_zero(first) if unit.seconds == SECONDS_PER_DAY else None
        # No reference can come on top of a whole Julian date.
        if likely is None or (reference is not None and likely == 0):
            return reference, False
        if likely == 0 and unit.zero == -JD_OF_MJD_ZERO:
            notices.add("reading the times as Julian dates less 2400000")
            return _day(-0.5), True
        return _day(likely), reference is not None

    def _time_zero(self, keywords: Mapping[str, Any]) -> tuple[float, float]:
        """What a header adds to its times, as large and small seconds."""
        whole, fraction = _two_parts(keywords, "TIMEZERO", "TIMEZER") or _two_parts(keywords, "TIMEOFFS") or (0, 0.0)
        return (0, 0) if self._is_dated else (whole * self._header_seconds, fraction * self._header_seconds)

    def _seconds(self, origin: int, times: np.ndarray, unit: TimeUnit, keywords: Mapping[str, Any]) -> np.ndarray:
        """The large parts cancel before anything is rounded."""
        large, small = self._time_zero(keywords)
        return times * unit.seconds + (origin * unit.seconds + large - self._offset + small)

    def seconds_of(self, column: Column) -> np.ndarray:
        """The `seconds` of further rows of the times."""
        return self._seconds(*column.offsets(), self.unit, self._table.keywords) + self._to_middle

    def on_clock(self, column: Column, keywords: Mapping[str, Any], is_own: bool = False) -> tuple[np.ndarray, float]:
        """Any column of times as seconds on this clock, and the seconds in its unit.

        Args:
            keywords: the header of its table.
            is_own: whether it is further rows of this axis' own times.
        """
        if is_own:
            return self.seconds_of(column), self.unit.seconds
        has_own_zero = any(name in keywords for name in ("TIMEZERO", "TIMEZERI", "TIMEOFFS"))
        unit = parse_time_unit(column.unit) or parse_time_unit(str(keywords.get("TIMEUNIT", ""))) or self.unit
        return self._seconds(*column.offsets(), unit, keywords if has_own_zero else self._table.keywords), unit.seconds

    def intervals(self, good_times: Columns) -> np.ndarray:
        """The (start, stop) rows of a table of good times, in seconds on this clock."""
        edges = [self.on_clock(good_times.chosen(name), good_times.keywords)[0] for name in ("START", "STOP")]
        return np.column_stack(edges)
