"""From a file's own time scale to Terrestrial Time (TT), with no network.

A UTC date is an MJD whose days all have 86,400 s, as pulsar programs write it. astropy's own MJD differs from
that by up to a second on a day with a leap second.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from parfourier.observation import JD_OF_MJD_ZERO, SECONDS_PER_DAY
from parfourier.timing.dates import TCB_ORIGIN, TCB_RATE, TDB_AT_ORIGIN, seconds_between

# Seconds, by definition.
_TT_LESS_TAI, _TAI_LESS_GPS = 32.184, 19.0


@cache
def _leap_seconds() -> np.ndarray:
    """The MJDs of the changes in TAI - UTC, and its values from then on, from the table that comes with astropy."""
    from astropy_iers_data import IERS_LEAP_SECOND_FILE

    return np.loadtxt(IERS_LEAP_SECOND_FILE, usecols=(0, 4), unpack=True)


def tai_less_utc(mjd: np.ndarray | float) -> np.ndarray:
    """In seconds, at UTC dates. Those before 1972 get that year's value."""
    dates, values = _leap_seconds()
    return values[np.maximum(np.searchsorted(dates, mjd, "right") - 1, 0)]


@dataclass(frozen=True)
class Dates:
    """What makes dates of an observation's seconds.

    Attributes:
        epoch: the MJD of time 0, as (day, fraction).
        scale: "utc", "tt", "tai", "gps", "tdb", or "tcb" at the barycentre.
        skips_leaps: whether the times are differences of UTC dates, which leave out any leap seconds between them.
        counted_from: the UTC MJD from which the epoch is a count of true seconds, leap seconds among them; if it is.
    """

    epoch: tuple[int, float]
    scale: str
    skips_leaps: bool = False
    counted_from: float | None = None

    def mjd(self, times: np.ndarray | float) -> np.ndarray:
        """To about a microsecond."""
        return np.asarray(self.epoch[0] + (self.epoch[1] + times / SECONDS_PER_DAY))

    def leaps(self, times: np.ndarray) -> np.ndarray | float:
        """The leap seconds that times have left out since time 0."""
        if not (self.skips_leaps and self.scale == "utc"):
            return 0.0
        return tai_less_utc(self.mjd(times)) - tai_less_utc(self.mjd(0.0))

    @property
    def to_tt(self) -> float:
        """The seconds to add at time 0. For TDB it is 0, which is within 2 ms."""
        if self.scale == "utc":
            return _TT_LESS_TAI + float(tai_less_utc(self.counted_from or self.mjd(0.0)))
        return {"tai": _TT_LESS_TAI, "gps": _TT_LESS_TAI + _TAI_LESS_GPS}.get(self.scale, 0.0)

    def to_tdb(self, elapsed: np.ndarray) -> np.ndarray:
        """The seconds to add to times that are barycentred already."""
        if self.scale == "tcb":
            return TDB_AT_ORIGIN - TCB_RATE * (seconds_between(TCB_ORIGIN, self.epoch) + elapsed)
        if self.scale in ("tdb", "tt"):
            # Older programs write TT where they mean TDB.
            return np.zeros(elapsed.size)
        import erfa

        return self.to_tt + erfa.dtdb(*self.julian(elapsed), 0, 0, 0, 0)

    def julian(self, elapsed: np.ndarray) -> tuple[float, np.ndarray]:
        """The Julian dates in TT, in two parts, of so many true seconds after time 0."""
        return self.epoch[0] + JD_OF_MJD_ZERO, self.epoch[1] + (elapsed + self.to_tt) / SECONDS_PER_DAY

    def universal(self, elapsed: np.ndarray) -> tuple[float, np.ndarray]:
        """The same in UTC. That stands for UT1, from which it is under 0.9 s: 1.4 microseconds of light travel."""
        day, fraction = self.julian(elapsed)
        return day, fraction - (_TT_LESS_TAI + tai_less_utc(self.mjd(elapsed))) / SECONDS_PER_DAY
