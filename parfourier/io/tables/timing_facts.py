"""What a table's header says about its clock, its observer and its source, for barycentring."""

from collections.abc import Mapping
from typing import Any

from parfourier.io.tables.columns import Column, Columns
from parfourier.io.tables.time_axis import TimeAxis, reference_position
from parfourier.io.tables.time_units import words_of
from parfourier.observation import SECONDS_PER_DAY

# The pairs of keywords that can give the source's position, best first. The last two are where the telescope pointed.
_POSITION_KEYWORDS = (
    ("RA_OBJ", "DEC_OBJ"),
    ("RA_TARG", "DEC_TARG"),
    ("OBJCTRA", "OBJCTDEC"),
    ("RA", "DEC"),
    ("RA_NOM", "DEC_NOM"),
    ("RA_PNT", "DEC_PNT"),
)
# The sets of keywords that can give the observatory, best first.
_SITE_KEYWORDS = (
    ("OBSGEO-X", "OBSGEO-Y", "OBSGEO-Z"),
    ("OBSGEO-L", "OBSGEO-B", "OBSGEO-H"),
    ("OBSERVAT",),
)
# The time scale that each word means.
_SCALES = {
    "utc": "utc", "ut": "utc", "gmt": "utc",
    "tt": "tt", "tdt": "tt", "et": "tt",
    "tai": "tai", "iat": "tai",
    "gps": "gps", "tdb": "tdb", "tcb": "tcb", "tcg": "tcg",
}  # fmt: skip
# Our own keyword, for a file whose times have had a binary orbit taken out.
ORBIT_KEYWORD = "ORBITREM"


def _first_complete_set(keywords: Mapping[str, Any], choices: tuple[tuple[str, ...], ...]) -> tuple[str, ...]:
    """The first of the sets of keywords that are all there, and not all 0; empty if there is none."""
    for names in choices:
        if all(name in keywords for name in names) and any(keywords[name] for name in names):
            return names
    return ()


def _position(keywords: Mapping[str, Any]) -> list[str] | None:
    """The source's right ascension and declination as text, and the keyword of the first. B1950 ones are ignored."""
    if keywords.get("EQUINOX") in (1950, "1950", "B1950"):
        return None
    names = _first_complete_set(keywords, _POSITION_KEYWORDS)
    if not names:
        return None
    ra_keyword, dec_keyword = names
    return [str(keywords[ra_keyword]), str(keywords[dec_keyword]), ra_keyword]


def _time_place(keywords: Mapping[str, Any], axis: TimeAxis) -> str | None:
    """HEL for heliocentric times, GEO for geocentric ones, and otherwise None."""
    if axis.unit.barycentred is False:
        return "HEL"
    place = reference_position(keywords)[:3]
    return place if place in ("GEO", "HEL") else None


def timing_facts(table: Columns, times: Column | None, axis: TimeAxis) -> dict[str, Any]:
    """The entries of an observation's header that barycentring reads. Any that is not known is left out."""
    keywords = table.keywords
    column_text = f"{times.name} {times.unit}" if times else ""
    clock_words = words_of(column_text) + words_of(str(keywords.get("TIMESYS", "")))
    site_keywords = _first_complete_set(keywords, _SITE_KEYWORDS)
    facts = {
        "telescope": str(keywords.get("TELESCOP", "")),
        "instrument": str(keywords.get("INSTRUME", "")),
        "time_scale": next((_SCALES[word] for word in clock_words if word in _SCALES), None),
        "time_place": _time_place(keywords, axis),
        # Differences of dates leave out leap seconds, where a count of seconds holds them.
        "skips_leaps": axis.unit.seconds >= SECONDS_PER_DAY and "elapsed" not in clock_words,
        "position": _position(keywords),
        "site": ",".join(str(keywords[name]) for name in site_keywords),
        "orbit_removed": bool(keywords.get(ORBIT_KEYWORD)),
    }
    return {name: value for name, value in facts.items() if value}
