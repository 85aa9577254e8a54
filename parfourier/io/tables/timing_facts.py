"""What a table's header says about its clock, its observer and its source, for barycentring."""

from collections.abc import Mapping
from typing import Any

from parfourier.io.tables.columns import Column, Columns
from parfourier.io.tables.time_axis import TimeAxis
from parfourier.io.tables.time_units import words_of
from parfourier.observation import SECONDS_PER_DAY

# The keywords of the source's position, best first. The later ones are where the telescope pointed.
_POSITIONS = (
    *((f"RA_{end}", f"DEC_{end}") for end in ("OBJ", "TARG")),
    ("OBJCTRA", "OBJCTDEC"),
    ("RA", "DEC"),
    *((f"RA_{end}", f"DEC_{end}") for end in ("NOM", "PNT")),
)
_SITES = (
    ("OBSGEO-X", "OBSGEO-Y", "OBSGEO-Z"),
    ("OBSGEO-L", "OBSGEO-B", "OBSGEO-H"),
    ("OBSERVAT",),
)
_SCALES = {"utc": "utc", "ut": "utc", "gmt": "utc", "tt": "tt", "tdt": "tt", "et": "tt", "iat": "tai"}
_SCALES |= {name: name for name in ("tai", "gps", "tdb", "tcb", "tcg")}
# Our own keyword, for a file whose times have had a binary orbit taken out.
ORBIT_KEYWORD = "ORBITREM"


def _first_whole(keywords: Mapping[str, Any], choices: tuple[tuple[str, ...], ...]) -> tuple[str, ...]:
    """The first of the sets of keywords that are all there, and not all 0."""
    return next((own for own in choices if set(own) <= set(keywords) and any(keywords[key] for key in own)), ())


def timing_facts(table: Columns, times: Column | None, axis: TimeAxis) -> dict[str, Any]:
    """Entries for an observation's header. Any that is not known is left out."""
    keywords = table.keywords
    words = words_of(f"{times.name} {times.unit}" if times else "") + words_of(str(keywords.get("TIMESYS", "")))
    place = str(keywords.get("TIMEREF", keywords.get("TREFPOS", ""))).upper()
    is_old = keywords.get("EQUINOX") in (1950, "1950", "B1950")
    position, site = _first_whole({} if is_old else keywords, _POSITIONS), _first_whole(keywords, _SITES)
    facts = {
        "telescope": str(keywords.get("TELESCOP", "")),
        "instrument": str(keywords.get("INSTRUME", "")),
        "time_scale": next((_SCALES[word] for word in words if word in _SCALES), None),
        "time_place": "HEL" if axis.unit.barycentred is False else place[:3] * place.startswith(("GEO", "HEL")),
        "skips_leaps": axis.unit.seconds >= SECONDS_PER_DAY and "elapsed" not in words,
        "position": position and [*(str(keywords[key]) for key in position), position[0]],
        "site": ",".join(str(keywords[key]) for key in site),
        "orbit_removed": bool(keywords.get(ORBIT_KEYWORD)),
    }
    return {name: value for name, value in facts.items() if value}
