"""The units that times are written in, and the day counts that are dates."""

import re
from typing import NamedTuple

from parfourier.observation import JD_OF_MJD_ZERO, SECONDS_PER_DAY, SECONDS_PER_YEAR

# The spellings of each unit, by its length in seconds. MET is mission elapsed time.
_SPELLINGS = {
    1e-9: "ns",
    1e-6: "us usec microseconds",
    1e-3: "ms msec milliseconds",
    1.0: "s sec secs second seconds met",
    60.0: "min mins minute minutes",
    1e3: "ks ksec",
    3600.0: "h hr hrs hour hours",
    SECONDS_PER_DAY: "d day days",
    SECONDS_PER_YEAR: "a yr yrs year years",
    100 * SECONDS_PER_YEAR: "cy",
}
_SECONDS_PER_UNIT = {word: seconds for seconds, words in _SPELLINGS.items() for word in words.split()}
# The MJD at which each count of days is 0. BTJD is TESS's and BKJD Kepler's.
_DAY_COUNT_ZEROS = {
    **dict.fromkeys(("mjd", "bmjd", "hmjd", "mbjd", "mhjd"), 0.0),
    **dict.fromkeys(("jd", "bjd", "hjd"), -JD_OF_MJD_ZERO),
    "rjd": -0.5,
    "btjd": 2457000 - JD_OF_MJD_ZERO,
    "bkjd": 2454833 - JD_OF_MJD_ZERO,
}
# The names of the counts of days, whose times are dates.
DATE_WORDS = frozenset(_DAY_COUNT_ZEROS)
# Every word that names a unit of time.
UNIT_WORDS = frozenset(_SECONDS_PER_UNIT) | DATE_WORDS
# Times that are stated to be dates must lie between these MJDs, which are in the years 1858 and 2077.
_MIN_DATE_MJD = 0
_MAX_DATE_MJD = 80000
# From this MJD, in 1954, days are recognised as dates unasked.
_MIN_LIKELY_MJD = 35000
# What is taken off a Julian date, as in "BJD - 2457000".
_DATE_OFFSET = re.compile(r"jd\D*?[-\N{MINUS SIGN}]\s*(\d{5,7}(?:\.\d*)?)", re.IGNORECASE)
# A power of ten before a unit, as in "10**-3 s", "10^(-3) s", "10-3 s" or "1e-3 s".
_POWER_OF_TEN = re.compile(r"\s*(?:10(?:\*\*|\^|(?=[+-]))|1e)\(?([+-]?\d{1,2})")


class TimeUnit(NamedTuple):
    """A unit of time.

    Attributes:
        seconds: its length.
        zero: the MJD of time 0, if the times are dates.
        barycentred: True for dates whose name says barycentric, False for heliocentric, and otherwise None.
    """

    seconds: float
    zero: float | None = None
    barycentred: bool | None = None

    def is_possible_date(self, time: float) -> bool:
        """Whether this unit is a count of days, and a time in it falls in the years that dates can have."""
        return self.zero is not None and _MIN_DATE_MJD < self.zero + time < _MAX_DATE_MJD


SECONDS = TimeUnit(1.0)
DAYS = TimeUnit(SECONDS_PER_DAY)


def words_of(text: str) -> list[str]:
    """The runs of letters in a name or a unit, in lower case."""
    return re.findall("[a-z]+", text.lower().replace("\N{MICRO SIGN}", "u"))


def _day_count(name: str, text: str) -> TimeUnit:
    """The count of days with a name such as "bjd", less any offset that the whole `text` gives."""
    zero = _DAY_COUNT_ZEROS[name]
    offset = _DATE_OFFSET.search(text)
    # Only a plain MJD or JD takes an offset: "BTJD (BJD - 2457000)" says the same thing twice.
    if offset and zero in (0, -JD_OF_MJD_ZERO):
        zero += float(offset[1])
    if "b" in name:
        return TimeUnit(SECONDS_PER_DAY, zero, barycentred=True)
    if "h" in name:
        return TimeUnit(SECONDS_PER_DAY, zero, barycentred=False)
    return TimeUnit(SECONDS_PER_DAY, zero)


def parse_time_unit(text: str) -> TimeUnit | None:
    """The unit that a text names, such as "min", "btjd", "BJD - 2457000, days" or "10**-3 s"; None if none."""
    words = words_of(text)
    for word in words:
        if word in _DAY_COUNT_ZEROS:
            return _day_count(word, text)
    for word in words:
        if word in _SECONDS_PER_UNIT:
            power = _POWER_OF_TEN.match(text)
            exponent = int(power[1]) if power else 0
            return TimeUnit(_SECONDS_PER_UNIT[word] * 10.0**exponent)
    return None


def likely_zero(day: float) -> float | None:
    """The MJD of time 0 if a number of days looks like an MJD or a JD."""
    for zero in (0.0, -JD_OF_MJD_ZERO):
        if _MIN_LIKELY_MJD < day + zero < _MAX_DATE_MJD:
            return zero
    return None
