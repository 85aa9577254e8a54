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
_DAY_COUNTS = {"KEPLER": "bkjd", "TESS": "btjd"}
# HAT's magnitudes, best first: after TFA, after EPD, and raw. The aperture's number ends the name.
_HAT_MAGNITUDES = ("atf_", "itf_?", "pstf", "tf", "aep_", "iep_?", "psep", "ep", "arm_", "irm_?", "aim_", "psim", "im")
# The starts of the names of HAT's errors and flags, by the first letters of its magnitudes.
_HAT_ERRORS = {"a": "ai", "ps": "psi", "it": "ir", "ie": "ir", "ir": "ir", "": "i"}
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
    return all(table.named(name) is not None for name in names)


def _atlas(table: Columns) -> Survey:
    if _has(table, "ujy", "dujy") and np.mean(table.chosen("m").numbers() <= 0) > _MAX_NEGATIVE_SHARE:
        return Survey("ujy", "dujy", ("err",))
    return Survey("m", "dm", ("err",), is_magnitude=True)


def _hat(table: Columns) -> Survey | None:
    names = [column.label for column in table.columns]
    if (
        not any(re.fullmatch(r"(a|ps)?i[eq]_?\d*|ir[eq]_?\d+", name) for name in names)
        or table.keywords.get("TELESCOP") == "TESS"
    ):
        return None
    for start in _HAT_MAGNITUDES:
        for match in filter(None, (re.fullmatch(rf"({start})(\d*)", name) for name in names)):
            if np.isfinite(table.chosen(match[0]).numbers()).any():
                family = next(errors for letters, errors in _HAT_ERRORS.items() if match[0].startswith(letters))
                aperture = "_" * match[1].endswith("_") + match[2]
                return Survey(match[0], f"{family}e{aperture}", (f"{family}q{aperture}",), is_magnitude=True)
    return None


def survey_of(table: Columns) -> Survey:
    """What a table's columns hold, if they are a known survey's."""
    if _has(table, "m", "dm"):
        return _atlas(table)
    if _has(table, "forcediffimflux"):
        return Survey("forcediffimflux", "forcediffimfluxunc", ("infobitssci",), times="jd")
    if _has(table, "g_transit_time", "g_transit_flux"):
        flags = ("variability_flag_g_reject", "rejected_by_photometry")
        return Survey("g_transit_flux", "g_transit_flux_error", flags, times="g_transit_time", time_unit=_GAIA_DAYS)
    if _has(table, "timeg", "fg"):
        return Survey("fg", "e_fg", ("grvflag",), times="timeg", time_unit=_GAIA_DAYS)
    if _has(table, "time", "band") and table.named("transit_id", "flux_over_error", "rejected_by_photometry"):
        values = "flux" if _has(table, "flux", "flux_error") else ""
        return Survey(values, times="time", time_unit=_GAIA_DAYS)
    return _hat(table) or Survey()


def _with_unit(table: Columns, name: str, unit: str) -> Columns:
    """The table with a unit for a column of times that states none, or only days."""
    times = table.named(name)
    if times is None or times.unit not in ("", "d"):
        return table
    return replace(table, columns=[replace(own, unit=unit) if own is times else own for own in table.columns])


def with_survey_times(table: Columns) -> Columns:
    """The table with what its survey leaves unsaid: the column of times, their zero, and the mission."""
    survey = survey_of(table)
    if survey.times:
        table = replace(table, time_name=survey.times)
        return _with_unit(table, survey.times, survey.time_unit) if survey.time_unit else table
    is_lightkurve = _has(table, "time") and table.named("cadenceno", "sap_flux", "pdcsap_flux") is not None
    if not is_lightkurve or table.is_fits or table.chosen("time").unit:
        return table
    mission = mission_by_cadence((usual_step(table.chosen("time").offsets()[1]) or 0) * SECONDS_PER_DAY)
    table = replace(table, keywords={"MISSION": mission or "", **table.keywords})
    return _with_unit(table, "time", _DAY_COUNTS.get(mission or "", "d"))


def names_in_comments(remarks: str, count: int) -> Sequence[str]:
    """The names of so many columns from a list above them, as HAT's servers write it; or none."""
    listed = re.findall(r"(?m)^#\s*\d{1,3} - (\w+) - ", remarks[remarks.lower().rfind("# columns") :])
    if len(listed) == count:
        return listed
    section = re.search(r"(?is)COLUMN DEFINITIONS(.*)LIGHTCURVE", remarks) if "LCC-CSVLC" in remarks.upper() else None
    try:
        columns = json.loads(re.sub(r"(?m)^#", "", section[1])) if section else {}
        listed = sorted(columns, key=lambda name: columns[name]["colnum"])
    except (ValueError, TypeError, KeyError, RecursionError):
        return []
    return listed if len(listed) == count else []
