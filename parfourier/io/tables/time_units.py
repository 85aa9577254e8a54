"""The units that times are written in, and the day counts that are dates."""

import re
from typing import NamedTuple

from parfourier.observation import JD_OF_MJD_ZERO, SECONDS_PER_DAY, SECONDS_PER_YEAR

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
_SECONDS = {word: seconds for seconds, words in _SPELLINGS.items() for word in words.split()}
# The MJD at which each count of days is 0. BTJD is TESS's and BKJD Kepler's.
_DAY_COUNTS = {
    **dict.fromkeys(("mjd", "bmjd", "hmjd", "mbjd", "mhjd"), 0.0),
    **dict.fromkeys(("jd", "bjd", "hjd"), -JD_OF_MJD_ZERO),
    "rjd": -0.5,
    "btjd": 2457000 - JD_OF_MJD_ZERO,
    "bkjd": 2454833 - JD_OF_MJD_ZERO,
}
DATE_WORDS = frozenset(_DAY_COUNTS)
UNIT_WORDS = frozenset(_SECONDS) | DATE_WORDS
# The years 1858 to 2077 can be stated as dates, and those from 1954 are recognised as dates unasked.
_FIRST_MJD, _FIRST_LIKELY_MJD, _LAST_MJD = 0, 35000, 80000


class TimeUnit(NamedTuple):
    """A unit of time.

    Attributes:
        zero: the MJD of time 0, if the times are dates.
        barycentred: what the name of the dates says, if anything.
    """

    seconds: float
    zero: float | None = None
    barycentred: bool | None = None

    def dates(self, time: float) -> bool:
        """Whether this is a count of days that makes a time a possible date."""
        return self.zero is not None and _FIRST_MJD < self.zero + time < _LAST_MJD


SECONDS, DAYS = TimeUnit(1.0), TimeUnit(SECONDS_PER_DAY)


def words_of(text: str) -> list[str]:
    """The runs of letters in a name or a unit, in lower case."""
    return re.findall("[a-z]+", text.lower().replace("\N{MICRO SIGN}", "u"))


def parse_time_unit(text: str) -> TimeUnit | None:
    """The unit that a text names, such as "min", "btjd", "BJD - 2457000, days" or "10**-3 s"; None if none."""
    words = words_of(text)
    if count := next((word for word in words if word in _DAY_COUNTS), None):
        offset = re.search(r"jd\D*?[-\N{MINUS SIGN}]\s*(\d{5,7}(?:\.\d*)?)", text, re.I)
        # "BTJD (BJD - 2457000)" says the same thing twice.
        is_shifted = offset and _DAY_COUNTS[count] in (0, -JD_OF_MJD_ZERO)
        zero = _DAY_COUNTS[count] + (float(offset[1]) if offset and is_shifted else 0)
        return TimeUnit(SECONDS_PER_DAY, zero, True if "b" in count else False if "h" in count else None)
    seconds = next((_SECONDS[word] for word in words if word in _SECONDS), None)
    if seconds is None:
        return None
    power = re.match(r"\s*(?:10(?:\*\*|\^|(?=[+-]))|1e)\(?([+-]?\d{1,2})", text)
    return TimeUnit(seconds * 10.0 ** int(power[1] if power else 0))


def likely_zero(day: float) -> float | None:
    """The MJD of time 0 if a number of days looks like an MJD or a JD."""
    return next((zero for zero in (0.0, -JD_OF_MJD_ZERO) if _FIRST_LIKELY_MJD < day + zero < _LAST_MJD), None)
