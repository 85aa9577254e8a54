"""The surveys whose tables have names that no general rule could read. Names are in lower case."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from parfourier.events.good_times import usual_step
from parfourier.io.tables.columns import Columns
from parfourier.io.tables.missions import mission_by_cadence
from parfourier.observation import SECONDS_PER_DAY

# Gaia counts days from the start of 2010, at the barycentre.
_GAIA_DAYS = "bjd - 2455197.5, tcb"
# The count of days that each mission's times are in.
_MISSION_DAY_COUNTS = {"KEPLER": "bkjd", "TESS": "btjd"}
# Patterns for the names of HAT's magnitudes, best first. The aperture's number follows each.
_HAT_MAGNITUDES = (
    "atf_", "itf_?", "pstf", "tf",  # after TFA
    "aep_", "iep_?", "psep", "ep",  # after EPD
    "arm_", "irm_?", "aim_", "psim", "im",  # raw
)  # fmt: skip
# The starts of the names of HAT's errors and flags, by the first letters of its magnitudes. The first match counts.
_HAT_ERROR_PREFIXES = {"a": "ai", "ps": "psi", "it": "ir", "ie": "ir", "ir": "ir", "": "i"}
# The name of one of HAT's columns of errors (e) or flags (q), by which its tables are recognised.
_HAT_ERROR_OR_FLAG = re.compile(r"(a|ps)?i[eq]_?\d*|ir[eq]_?\d+")
# ATLAS gives a negative flux a negative magnitude. With more than this share of those, the flux is used.
_MAX_NEGATIVE_SHARE = 0.02


@dataclass(frozen=True)
class Survey:
    """Which of a survey's columns hold what. Where a name is empty, the general rules find the column."""

    values: str = ""
    errors: str = ""
    flags: tuple[str, ...] = ()
    is_magnitude: bool = False
    times: str = ""
    time_unit: str = ""


def _has(table: Columns, *names: str) -> bool:
    """Whether a table has all of these columns."""
    return all(table.named(name) is not None for name in names)


def _has_any(table: Columns, *names: str) -> bool:
    return table.named(*names) is not None


def _atlas(table: Columns) -> Survey:
    """ATLAS's magnitudes, or its fluxes if too many of those are negative."""
    if _has(table, "ujy", "dujy") and np.mean(table.chosen("m").numbers() <= 0) > _MAX_NEGATIVE_SHARE:
        return Survey(values="ujy", errors="dujy", flags=("err",))
    return Survey(values="m", errors="dm", flags=("err",), is_magnitude=True)


def _hat(table: Columns) -> Survey | None:
    """The best of HAT's magnitudes that has any values; None if the table is not HAT's."""
    names = [column.label for column in table.columns]
    if not any(_HAT_ERROR_OR_FLAG.fullmatch(name) for name in names) or table.keywords.get("TELESCOP") == "TESS":
        return None
    for pattern in _HAT_MAGNITUDES:
        for name in names:
            match = re.fullmatch(rf"({pattern})(\d*)", name)
            if match is None or not np.isfinite(table.chosen(name).numbers()).any():
                continue
            stem, aperture = match.groups()
            prefix = next(prefix for letters, prefix in _HAT_ERROR_PREFIXES.items() if name.startswith(letters))
            suffix = f"_{aperture}" if stem.endswith("_") else aperture
            return Survey(values=name, errors=f"{prefix}e{suffix}", flags=(f"{prefix}q{suffix}",), is_magnitude=True)
    return None


def survey_of(table: Columns) -> Survey:
    """What a table's columns hold, if they are a known survey's."""
    if _has(table, "m", "dm"):
        return _atlas(table)
    # ZTF's forced photometry.
    if _has(table, "forcediffimflux"):
        return Survey(values="forcediffimflux", errors="forcediffimfluxunc", flags=("infobitssci",), times="jd")
    # Gaia, with a column for each band.
    if _has(table, "g_transit_time", "g_transit_flux"):
        return Survey(
            values="g_transit_flux",
            errors="g_transit_flux_error",
            flags=("variability_flag_g_reject", "rejected_by_photometry"),
            times="g_transit_time",
            time_unit=_GAIA_DAYS,
        )
    # Gaia, with a column for each band under short names.
    if _has(table, "timeg", "fg"):
        return Survey(values="fg", errors="e_fg", flags=("grvflag",), times="timeg", time_unit=_GAIA_DAYS)
    # Gaia, with a row for each band.
    if _has(table, "time", "band") and _has_any(table, "transit_id", "flux_over_error", "rejected_by_photometry"):
        values = "flux" if _has(table, "flux", "flux_error") else ""
        return Survey(values=values, times="time", time_unit=_GAIA_DAYS)
    return _hat(table) or Survey()


def _with_unit(table: Columns, name: str, unit: str) -> Columns:
    """The table with a unit for a column of times that states none, or only days."""
    times = table.named(name)
    if times is None or times.unit not in ("", "d"):
        return table
    columns = list(table.columns)
    columns[table.index_of(times)] = replace(times, unit=unit)
    return replace(table, columns=columns)


def with_survey_times(table: Columns) -> Columns:
    """The table with what its survey leaves unsaid: the column of times, their zero, and the mission."""
    survey = survey_of(table)
    if survey.times:
        table = replace(table, time_name=survey.times)
        return _with_unit(table, survey.times, survey.time_unit) if survey.time_unit else table
    is_lightkurve = _has(table, "time") and _has_any(table, "cadenceno", "sap_flux", "pdcsap_flux")
    if not is_lightkurve or table.is_fits or table.chosen("time").unit:
        return table
    # lightkurve's exports name no mission, but the cadence tells Kepler from TESS.
    _, days = table.chosen("time").offsets()
    cadence_days = usual_step(days) or 0
    mission = mission_by_cadence(cadence_days * SECONDS_PER_DAY) or ""
    table = replace(table, keywords={"MISSION": mission, **table.keywords})
    return _with_unit(table, "time", _MISSION_DAY_COUNTS.get(mission, "d"))


def _names_in_numbered_list(remarks: str) -> list[str]:
    """The names in comments such as "# 001 - rjd - ...", after the last heading "# COLUMNS"."""
    start = remarks.lower().rfind("# columns")
    return re.findall(r"(?m)^#\s*\d{1,3} - (\w+) - ", remarks[start:])


def _names_in_json(remarks: str) -> list[str]:
    """The names in the comments of an LCC-CSVLC file, which define its columns in JSON."""
    if "LCC-CSVLC" not in remarks.upper():
        return []
    section = re.search(r"(?is)COLUMN DEFINITIONS(.*)LIGHTCURVE", remarks)
    if section is None:
        return []
    try:
        columns = json.loads(re.sub(r"(?m)^#", "", section[1]))
        return sorted(columns, key=lambda name: columns[name]["colnum"])
    except (ValueError, TypeError, KeyError, RecursionError):
        return []


def names_in_comments(remarks: str, count: int) -> Sequence[str]:
    """The names of `count` columns from the comments above them, as HAT's servers write those; or none."""
    for read_names in (_names_in_numbered_list, _names_in_json):
        names = read_names(remarks)
        if len(names) == count:
            return names
    return []
