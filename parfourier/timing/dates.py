"""MJDs in two parts, since one float resolves only 0.6 microseconds."""

from parfourier.observation import SECONDS_PER_DAY

# An MJD as (day, fraction).
Date = tuple[int, float]
# The start of data that have no date, in a timing solution that was fitted to them.
UNDATED = (0, 0.0)
# TCB runs faster than TDB by this fraction (IAU 2006, resolution B3).
TCB_RATE = 1.550519768e-8
# The date from which TCB's gain on TDB is counted (IAU 2006, resolution B3).
TCB_ORIGIN = (43144, 0.0003725)
# TDB less TCB at TCB_ORIGIN, in seconds. Timing programs leave it out of a solution's epochs.
TDB_AT_ORIGIN = -6.55e-5


def seconds_between(first: Date, second: Date) -> float:
    """The seconds from the first date to the second."""
    return (second[0] - first[0]) * SECONDS_PER_DAY + (second[1] - first[1]) * SECONDS_PER_DAY


def later(date: Date, seconds: float) -> Date:
    """The date that comes `seconds` after another."""
    days, fraction = divmod(date[1] + seconds / SECONDS_PER_DAY, 1)
    return date[0] + int(days), fraction
