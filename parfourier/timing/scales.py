"""From a file's own time scale to Terrestrial Time (TT), with no network.

A UTC date is an MJD whose days all have 86,400 s, as pulsar programs write it. astropy's own MJD differs from
that by up to a second on a day with a leap second.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from parfourier.observation import JD_OF_MJD_ZERO, SECONDS_PER_DAY
from parfourier.timing.dates import TCB_ORIGIN, TCB_RATE, TDB_AT_ORIGIN, Date, seconds_between

# TT is ahead of atomic time by this much, by definition.
_TT_LESS_TAI_SECONDS = 32.184
# Atomic time is ahead of GPS time by this much, by definition.
_TAI_LESS_GPS_SECONDS = 19.0


@cache
def _leap_seconds() -> np.ndarray:
    """The MJDs of the changes in TAI - UTC, and its values from then on, from the table that comes with astropy."""
    from astropy_iers_data import IERS_LEAP_SECOND_FILE

    return np.loadtxt(IERS_LEAP_SECOND_FILE, usecols=(0, 4), unpack=True)


def tai_less_utc(mjd: np.ndarray | float) -> np.ndarray:
    """TAI - UTC in seconds, at UTC dates. Dates before 1972 get that year's value."""
    change_dates, values = _leap_seconds()
    last_change = np.searchsorted(change_dates, mjd, "right") - 1
    return values[np.maximum(last_change, 0)]


@dataclass(frozen=True)
class Dates:
    """The epoch and the time scale that turn an observation's seconds into dates.

    `times` are seconds from time 0 as the file has them. `elapsed` are true seconds, with any leap seconds put back.

    Attributes:
        epoch: the MJD of time 0, as (day, fraction).
        scale: "utc", "tt", "tai", "gps", "tdb", or "tcb" at the barycentre.
        skips_leaps: whether the times are differences of UTC dates, which leave out any leap seconds between them.
        counted_from: a UTC MJD, if the epoch was found by adding true seconds to it, leap seconds among them.
    """

    epoch: Date
    scale: str
    skips_leaps: bool = False
    counted_from: float | None = None

    def mjd(self, times: np.ndarray | float) -> np.ndarray:
        """The MJDs of times, in their own scale, to about a microsecond."""
        day, fraction = self.epoch
        return np.asarray(day + (fraction + times / SECONDS_PER_DAY))

    def leaps(self, times: np.ndarray) -> np.ndarray | float:
        """The leap seconds that times have left out since time 0."""
        if not (self.skips_leaps and self.scale == "utc"):
            return 0.0
        return tai_less_utc(self.mjd(times)) - tai_less_utc(self.mjd(0.0))

    @property
    def to_tt(self) -> float:
        """The seconds to add at time 0 to reach TT. For TDB it is 0, which is within 2 ms."""
        if self.scale == "utc":
            return _TT_LESS_TAI_SECONDS + float(tai_less_utc(self.counted_from or self.mjd(0.0)))
        if self.scale == "tai":
            return _TT_LESS_TAI_SECONDS
        if self.scale == "gps":
            return _TT_LESS_TAI_SECONDS + _TAI_LESS_GPS_SECONDS
        return 0.0

    def to_tdb(self, elapsed: np.ndarray) -> np.ndarray:
        """The seconds to add to times that are barycentred already, to reach TDB."""
        if self.scale == "tcb":
            return TDB_AT_ORIGIN - TCB_RATE * (seconds_between(TCB_ORIGIN, self.epoch) + elapsed)
        if self.scale in ("tdb", "tt"):
            # Older programs write TT where they mean TDB.
            return np.zeros(elapsed.size)
        import erfa

        # The zeros give TDB - TT at the geocentre.
        return self.to_tt + erfa.dtdb(*self.julian_tt(elapsed), 0, 0, 0, 0)

    def julian_tt(self, elapsed: np.ndarray) -> tuple[float, np.ndarray]:
        """The Julian dates in TT of `elapsed` seconds, in the two parts that ERFA takes."""
        day, fraction = self.epoch
        return day + JD_OF_MJD_ZERO, fraction + (elapsed + self.to_tt) / SECONDS_PER_DAY

    def julian_utc(self, elapsed: np.ndarray) -> tuple[float, np.ndarray]:
        """The Julian dates in UTC of `elapsed` seconds, in the two parts that ERFA takes.

        They stand for UT1, from which they differ by under 0.9 s. That moves a site by 1.4 light-microseconds.
        """
        day, fraction = self.julian_tt(elapsed)
        tt_less_utc = _TT_LESS_TAI_SECONDS + tai_less_utc(self.mjd(elapsed))
        return day, fraction - tt_less_utc / SECONDS_PER_DAY
