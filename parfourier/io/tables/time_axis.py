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
from parfourier.observation import JD_OF_MJD_ZERO, MAX_MJD, SECONDS_PER_DAY
from parfourier.timing.dates import Date

# Dates that are rounded to this many days (860 microseconds) are too coarse for timing events.
_COARSE_DATE_DAYS = 1e-8
# A time counts as rounded to that step if it is within this fraction of a step of a multiple.
_COARSE_DATE_TOLERANCE = 0.01
# A step is a round number of seconds if its milliseconds or its rate in Hz are whole to this relative precision.
_ROUND_STEP_TOLERANCE = 1e-6
# No time is larger than this in any unit. Even nanoseconds since 1970 are below it.
_MAX_TIME = 1e20
# Kepler's and TESS's own counts of days lie in this range.
_MIN_MISSION_DAY = 100
_MAX_MISSION_DAY = 10_000
# The MJD at which the counts of days that TIMESYS can name are 0.
_SYSTEM_ZEROS = {"TJD": 40000.0, "MJD": 0.0, "JD": -JD_OF_MJD_ZERO}
# The keywords that can give the date of time 0, best first, each with what is added to it for an MJD.
_REFERENCE_KEYWORDS = {"MJDREF": 0.0, "JDREF": -JD_OF_MJD_ZERO, "BJDREF": -JD_OF_MJD_ZERO}
# The MJD at which a Julian date less 2400000 is 0.
_REDUCED_JD_ZERO = 2400000 - JD_OF_MJD_ZERO


def _header_number(keywords: Mapping[str, Any], name: str, default: float = 0.0) -> float:
    """A keyword's number, which older files write as a string."""
    text = str(keywords.get(name, default)).strip()
    if is_number(text):
        value = float(standard_spelling(text))
        if abs(value) < _MAX_TIME:
            return value
    raise KeywordError(f"its keyword {name} cannot be {text[:40]!r}. Correct the header.")


def _split(number: float, fraction: float = 0.0) -> tuple[int, float]:
    """A number's whole part, and the rest of it added to a further `fraction`."""
    return math.floor(number), number % 1 + fraction


def _two_part_keyword(keywords: Mapping[str, Any], name: str, stem: str = "") -> tuple[int, float] | None:
    """A keyword as an integer and a fraction, or None if it is absent.

    The header may split it in two, whose names are the `stem`, by default its `name`, with I and F added.
    """
    stem = stem or name
    if f"{stem}I" in keywords:
        return _split(_header_number(keywords, f"{stem}I"), _header_number(keywords, f"{stem}F"))
    if name in keywords:
        return _split(_header_number(keywords, name))
    return None


def _reference_date(keywords: Mapping[str, Any]) -> Date | None:
    """The date of time 0 that a header gives."""
    system = str(keywords.get("TIMESYS")).upper()
    if system in _SYSTEM_ZEROS:
        return _split(_SYSTEM_ZEROS[system])
    for name, to_mjd in _REFERENCE_KEYWORDS.items():
        if parts := _two_part_keyword(keywords, name):
            whole, fraction = parts
            return _split(whole + to_mjd, fraction)
    if "DATEREF" in keywords:
        day, fraction = dates_as_mjd(np.array([keywords["DATEREF"]], "datetime64[us]"))[0]
        return int(day), float(fraction)
    return None


def dates_as_mjd(dates: np.ndarray) -> np.ndarray:
    """numpy datetimes as rows of a whole MJD and a fraction, with NaN where one is missing."""
    midnights = dates.astype("datetime64[D]")
    one_day = np.timedelta64(1, "D")
    mjd_zero = np.datetime64("1858-11-17")
    return np.column_stack([(midnights - mjd_zero) / one_day, (dates - midnights) / one_day])


def reference_position(keywords: Mapping[str, Any]) -> str:
    """The place that a header refers its times to, in upper case; empty if it does not say."""
    return str(keywords.get("TIMEREF", keywords.get("TREFPOS", ""))).upper()


def _is_barycentred(keywords: Mapping[str, Any]) -> bool | None:
    place = reference_position(keywords)
    return place.startswith(("SOLARSYSTEM", "BAR")) if place else None


def _known_unit(text: str, origin: str) -> TimeUnit:
    """The unit that a text must name. `origin` begins the error message."""
    unit = parse_time_unit(text)
    if unit is None:
        raise InputError(f"{origin}: the time unit {text!r} is unknown. Give --time-unit, such as s or d.")
    return unit


def _look_like_dates(low: float, high: float) -> bool:
    """Whether the times from `low` to `high` could all be MJDs, or all be Julian dates."""
    return likely_zero(low) is not None and likely_zero(low) == likely_zero(high)


def _are_event_times_days(offsets: np.ndarray, low: float, high: float, is_fits: bool) -> bool | None:
    """Whether the times of events, from `low` to `high`, are days and not seconds; None if they could be either."""
    if not _look_like_dates(low, high):
        return False
    if is_fits:
        return None
    steps = offsets[np.isfinite(offsets)] / _COARSE_DATE_DAYS
    are_coarse = np.allclose(steps, np.rint(steps), rtol=0, atol=_COARSE_DATE_TOLERANCE)
    return None if are_coarse else True


def _is_round_in_seconds(step: float) -> bool:
    """Whether a step, taken as seconds, is a whole number of milliseconds or one over a whole number of Hz."""
    return any(abs(number - round(number)) < _ROUND_STEP_TOLERANCE * number for number in (1000 * step, 1 / step))


def _are_curve_times_days(offsets: np.ndarray, low: float, high: float) -> bool | None:
    """Whether a light curve's times, from `low` to `high`, are days and not seconds; None if they could be either."""
    step = usual_step(offsets)
    suggests_days = _look_like_dates(low, high)
    has_round_step = step is not None and _is_round_in_seconds(step)
    if step and mission_by_cadence(step * SECONDS_PER_DAY):
        # Kepler and TESS count days from zeros of their own, so their dates are small numbers.
        if _MIN_MISSION_DAY < low < _MAX_MISSION_DAY:
            has_round_step = False
        if not has_round_step:
            suggests_days = True
    suggests_seconds = has_round_step or high > MAX_MJD
    return None if suggests_days == suggests_seconds else suggests_days


def _guessed_unit(table: Columns, origin: int, offsets: np.ndarray, kind: str, notices: Notices) -> TimeUnit:
    """The unit of times that nothing names: days for what can only be dates, and otherwise seconds."""
    low = origin + np.nanmin(offsets)
    high = origin + np.nanmax(offsets)
    if kind == "events":
        are_days = _are_event_times_days(offsets, low, high, table.is_fits)
    else:
        are_days = _are_curve_times_days(offsets, low, high)
    # Where there is doubt, the FITS standard says seconds.
    if are_days is None and not table.is_fits:
        raise InputError(
            f"{table.origin}: times from {low:.10g} to {high:.10g} could be seconds or days. "
            "Give --time-unit s or --time-unit d."
        )
    notices.add(f"reading the times as {'dates in days' if are_days else 'seconds'}; --time-unit overrides this")
    return DAYS if are_days else SECONDS


class TimeAxis:
    """The times of a table, and how to put other columns of times on the same clock.

    Args:
        column: the times; None if the rows come at steps of TIMEDEL.
        rows: the number of rows, which is needed only if there is no column.
        kind: "events" or "lightcurve".
        override: the unit that the user gave, if any.

    Attributes:
        unit: the unit that the table's times are in.
        clock: the date that `seconds` count from, and whether they are barycentred.
        seconds: the times on the `clock`, at the middles of their bins.
        bin_seconds: the length of a bin or frame, if the header gives one; otherwise 0.
    """

    def __init__(
        self, table: Columns, column: Column | None, rows: int, kind: str, override: str | None, notices: Notices
    ) -> None:
        self._table = table
        keywords = table.keywords
        step = _header_number(keywords, "TIMEDEL")
        if column is None:
            column = Column("", str(keywords.get("TIMEUNIT", "s")), step * np.arange(rows))
        origin, offsets = column.offsets()
        is_finite = np.isfinite(offsets)
        if abs(origin) + np.max(np.abs(offsets), where=is_finite, initial=0) > _MAX_TIME:
            raise InputError(f"{table.origin}: has a time beyond {_MAX_TIME:g}. Correct that row.")
        first_time = origin + np.min(offsets, where=is_finite, initial=np.inf)

        unit = self._stated_unit(column, override)
        if unit is None:
            unit = _guessed_unit(table, origin, offsets, kind, notices) if is_finite.any() else SECONDS
        self.unit = unit
        # The header's own times, such as TIMEDEL and TIMEZERO, need not be in the column's unit.
        header_unit = parse_time_unit(str(keywords.get("TIMEUNIT") or ""))
        if header_unit is None:
            header_unit = unit if override else SECONDS
        self._header_unit_seconds = header_unit.seconds
        self.bin_seconds = step * header_unit.seconds

        reference, self._are_dates = self._date_of_zero(first_time, notices)
        whole_shift, _ = self._header_shift(keywords)
        # The seconds from the reference date to the clock's zero, which is near the first time.
        self._clock_zero = origin * unit.seconds + whole_shift
        # TIMEPIXR says where in its bin a time lies, from 0 at the start to 1 at the end.
        self._to_bin_middle = (0.5 - _header_number(keywords, "TIMEPIXR", 0.5)) * self.bin_seconds
        self.seconds = self._to_clock(origin, offsets, unit, keywords) + self._to_bin_middle
        barycentred = _is_barycentred(keywords) if unit.barycentred is None else unit.barycentred
        self.clock = Clock(reference, self._clock_zero, barycentred)

    def _stated_unit(self, column: Column, override: str | None) -> TimeUnit | None:
        """The unit that the user, the column's unit, its name or the header gives, in that order; None if none does."""
        keywords = self._table.keywords
        origin = self._table.origin
        by_name = parse_time_unit(column.name)
        by_unit = parse_time_unit(column.unit)
        if override:
            unit = _known_unit(override, origin)
        elif by_unit:
            unit = by_unit
        elif by_name:
            unit = by_name
        elif column.unit:
            unit = _known_unit(column.unit, origin)
        elif "TIMEUNIT" in keywords:
            unit = _known_unit(str(keywords["TIMEUNIT"]), origin)
        else:
            return SECONDS if _reference_date(keywords) else None
        if unit == DAYS:
            # Plain days take their meaning from a name such as BJD.
            for named in (by_unit, by_name):
                if named and named.zero is not None:
                    return named
        return unit

    def _date_of_zero(self, first_time: float, notices: Notices) -> tuple[Date | None, bool]:
        """The date of time 0, and whether the times are dates in themselves, to which the header adds nothing."""
        unit = self.unit
        reference = _reference_date(self._table.keywords)
        apparent_zero = likely_zero(first_time) if unit.seconds == SECONDS_PER_DAY else None
        # A count of days has its own zero. That overrides the header's only if the times look like such dates.
        is_overruled = reference is not None and apparent_zero != unit.zero
        if unit.zero is not None and unit.is_possible_date(first_time) and not is_overruled:
            return _split(unit.zero), True
        if apparent_zero is None:
            return reference, False
        look_like_mjds = apparent_zero == 0
        # Days as large as an MJD can still count from a reference, but whole Julian dates cannot.
        if look_like_mjds and reference is not None:
            return reference, False
        if look_like_mjds and unit.zero == -JD_OF_MJD_ZERO:
            notices.add("reading the times as Julian dates less 2400000")
            return _split(_REDUCED_JD_ZERO), True
        return _split(apparent_zero), reference is not None

    def _header_shift(self, keywords: Mapping[str, Any]) -> tuple[float, float]:
        """The seconds that a header adds to its times, as those of its whole units and those of the fraction."""
        parts = _two_part_keyword(keywords, "TIMEZERO", "TIMEZER") or _two_part_keyword(keywords, "TIMEOFFS")
        if self._are_dates:
            return 0, 0
        whole, fraction = parts or (0, 0.0)
        return whole * self._header_unit_seconds, fraction * self._header_unit_seconds

    def _to_clock(self, origin: int, offsets: np.ndarray, unit: TimeUnit, keywords: Mapping[str, Any]) -> np.ndarray:
        """Seconds on this clock, from times in the form that `Column.offsets` gives and their header."""
        whole_shift, fraction_shift = self._header_shift(keywords)
        # The large parts cancel before the small ones are added, so that no digits are lost.
        origin_seconds = origin * unit.seconds + whole_shift - self._clock_zero + fraction_shift
        return offsets * unit.seconds + origin_seconds

    def seconds_of(self, column: Column) -> np.ndarray:
        """Further rows of the table's own times, as seconds on this clock at the middles of their bins."""
        return self._to_clock(*column.offsets(), self.unit, self._table.keywords) + self._to_bin_middle

    def on_clock(self, column: Column, keywords: Mapping[str, Any], is_own: bool = False) -> tuple[np.ndarray, float]:
        """Any column of times as seconds on this clock, and the seconds in its unit.

        Args:
            keywords: the header of its table.
            is_own: whether it is further rows of this axis' own times.
        """
        if is_own:
            return self.seconds_of(column), self.unit.seconds
        unit = parse_time_unit(column.unit) or parse_time_unit(str(keywords.get("TIMEUNIT", ""))) or self.unit
        has_shift = any(name in keywords for name in ("TIMEZERO", "TIMEZERI", "TIMEOFFS"))
        shift_keywords = keywords if has_shift else self._table.keywords
        return self._to_clock(*column.offsets(), unit, shift_keywords), unit.seconds

    def intervals(self, good_times: Columns) -> np.ndarray:
        """The (start, stop) rows of a table of good times, in seconds on this clock."""
        starts, _ = self.on_clock(good_times.chosen("START"), good_times.keywords)
        stops, _ = self.on_clock(good_times.chosen("STOP"), good_times.keywords)
        return np.column_stack([starts, stops])
