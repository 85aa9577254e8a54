"""Event lists, light curves and plain samples from text tables."""

import logging
import math
import re
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import numpy as np

from parfourier.errors import InputError
from parfourier.events.assemble import Clock, make_events, make_light_curve
from parfourier.events.good_times import CADENCE_JITTER
from parfourier.io.selection import Selection, within
from parfourier.io.storage import SlicedArray
from parfourier.io.table import Table, read_table
from parfourier.observation import JD_OF_MJD_ZERO, SECONDS_PER_DAY, sampled
from parfourier.sources import Events, Series

log = logging.getLogger(__name__)
_DAY_WORDS = {"mjd", "jd", "bjd", "hjd", "bmjd", "btjd", "bkjd", "d", "day", "days"}
_SECOND_WORDS = {"s", "sec", "secs", "second", "seconds", "met"}
_OTHER_UNITS = {"ms", "us", "ns", "ks", "min", "minutes", "h", "hr", "hours", "yr", "years"}
_TIME_WORDS = {"time", "times", "t", "toa", "toas", "tdb", "met", "seconds", "days"} | (_DAY_WORDS - {"d"})
_VALUE_WORDS = {"flux", "rate", "counts", "mag", "magnitude", "value", "intensity", "signal"}
_WEIGHT_WORDS = {"weight", "weights", "w", "prob", "probability"}
_PHOTON_WORDS = {"energy", "pi", "pha", "channel"}
_ERROR_WORDS = {"err", "error", "e", "sigma", "unc", "uncertainty", "bkg", "corr"}
# The years 1954 to 2077.
_MJD_RANGE = (35000, 80000)
# Times are nearly even if this fraction of their steps are.
_EVEN_STEPS = 0.6
# Dates with fewer decimals than this (86 microseconds) are useless for timing events.
_TIMING_DECIMALS = 9
# Times beyond any Julian date must be seconds, and so must a step that is round to this precision.
_BEYOND_DATES, _ROUND = 1e7, 1e-6


def _words(name: str) -> list[str]:
    return re.findall(r"[a-z]+", name.lower())


def _find(table: Table, words: set[str]) -> int | None:
    """The first column named by one of the words, with its unit left aside."""
    names = [set(_words(re.split(r"[(\[/]", name)[0])) for name in table.names]
    return next((column for column, name in enumerate(names) if name & words and not name & _ERROR_WORDS), None)


def _chosen(table: Table, name: str) -> int:
    """The column with this name, or this number from 1."""
    names = [label.lower() for label in table.names]
    if name.lower() in names:
        return names.index(name.lower())
    if name.isdecimal() and 1 <= int(name) <= len(table.columns):
        return int(name) - 1
    raise InputError(f"{table.path}: has no column {name!r}. It has {', '.join(table.names) or len(table.columns)}.")


def _cadence(times: np.ndarray) -> float | None:
    """The usual step of times that are nearly even."""
    steps = np.diff(np.sort(times[np.isfinite(times)]))
    step = float(np.median(steps)) if steps.size else 0.0
    return step if step > 0 and np.mean(np.abs(steps / step - 1) < CADENCE_JITTER) > _EVEN_STEPS else None


def _detect_kind(table: Table, selection: Selection, times: np.ndarray) -> str:
    if len(table.columns) == 1:
        finite = times[np.isfinite(times)]
        is_ordered = bool(np.all(np.diff(finite) >= 0) or np.all(np.diff(finite) <= 0))
        if selection.dt is not None and not is_ordered:
            return "series"
        if selection.dt is None and (is_ordered or selection.time_unit or _find(table, _TIME_WORDS) == 0):
            return "events"
        raise InputError(
            f"{table.path}: its one column could be arrival times or samples. "
            "Give --kind events, or --kind series with --dt."
        )
    if selection.weights or selection.cuts:
        return "events"
    if selection.column or _find(table, _VALUE_WORDS) is not None:
        return "lightcurve"
    if _find(table, _WEIGHT_WORDS | _PHOTON_WORDS) is not None:
        return "events"
    if _cadence(times) is not None:
        return "lightcurve"
    if len(table.columns) == 2 and not any(table.names) and _are_weights(table) and "weight" in table.remarks.lower():
        return "events"
    raise InputError(
        f"{table.path}: with uneven times it could be an event list or a light curve. "
        "Give --kind events or --kind lightcurve, or name the columns (time, and weight or flux)."
    )


def _are_weights(table: Table) -> bool:
    values = table.numbers(1)
    return not np.any((values < 0) | (values > 1))


def _stated_unit(table: Table, column: int) -> str | None:
    words = set(_words(table.names[column])) if table.names else set()
    if words & _OTHER_UNITS:
        raise InputError(f"{table.path}: the unit of {table.names[column]!r} is not seconds or days. Convert it.")
    if words & _SECOND_WORDS or re.search(r"seconds (since|from|after)", table.remarks, re.I):
        return "s"
    return "d" if words & _DAY_WORDS else None


def _guess_unit(table: Table, column: int, origin: int, times: np.ndarray, kind: str) -> str:
    """The unit of times that no header names: days for what can only be dates, and otherwise seconds."""
    low, high = origin + np.nanmin(times), origin + np.nanmax(times)
    like_dates = any(_MJD_RANGE[0] < low - zero and high - zero < _MJD_RANGE[1] for zero in (0, JD_OF_MJD_ZERO))
    if kind == "events":
        decimals = max(len(re.split("[eEdD]", cell)[0].partition(".")[2]) for cell in table.columns[column][:200])
        is_clear = not like_dates or decimals >= _TIMING_DECIMALS
    else:
        step = _cadence(times)
        is_round = step is not None and any(abs(x - round(x)) < _ROUND * x for x in (1000 * step, 1 / step))
        is_clear = like_dates != (is_round or high > _BEYOND_DATES)
    if not is_clear:
        raise InputError(
            f"{table.path}: times from {low:.10g} to {high:.10g} could be seconds or days. "
            "Give --time-unit s or --time-unit d."
        )
    log.warning(
        "%s: reading the times as %s; --time-unit overrides this",
        table.path,
        "dates in days" if like_dates else "seconds",
    )
    return "d" if like_dates else "s"


def clock_for(unit: str, origin: int, first: float) -> Clock:
    """The clock of times counted from `origin`, given one of them. Days are dates if they look like MJD or JD."""
    if unit == "s":
        return Clock(offset=origin)
    for zero in (0, JD_OF_MJD_ZERO):
        if _MJD_RANGE[0] < origin + first - zero < _MJD_RANGE[1]:
            return Clock((math.floor(origin - zero), (origin - zero) % 1))
    return Clock(offset=origin * SECONDS_PER_DAY)


def _clock(table: Table, unit: str, origin: int, first: float) -> Clock:
    since = re.search(r"seconds (?:since|from|after) MJD (\d{1,6}(?:\.\d+)?)", table.remarks, re.I)
    if unit == "s" and since:
        return Clock((int(Decimal(since[1])), float(Decimal(since[1]) % 1)), origin)
    return clock_for(unit, origin, first)


def _event_weights(table: Table, selection: Selection) -> np.ndarray | None:
    column = _chosen(table, selection.weights) if selection.weights else _find(table, _WEIGHT_WORDS)
    if column is None and not any(table.names) and len(table.columns) > 1:
        if len(table.columns) > 2 or not _are_weights(table):
            log.warning("%s: using only column 1, as times; --weights N takes weights from another", table.path)
            return None
        log.warning("%s: reading column 2 as photon weights", table.path)
        column = 1
    return None if column is None else table.numbers(column)


def _read_series(table: Table, name: str, selection: Selection) -> Series:
    if selection.dt is None:
        raise InputError(f"{table.path}: samples have no times. Give the sample time with --dt.")
    if len(table.columns) > 1 and not selection.column:
        raise InputError(f"{table.path}: has {len(table.columns)} columns. Say which holds the samples with --column.")
    samples = table.numbers(_chosen(table, selection.column) if selection.column else 0)
    if not np.isfinite(samples).all():
        raise InputError(f"{table.path}, line {table.line_numbers[np.isfinite(samples).argmin()]}: a sample is missing")
    return Series(sampled(name, samples.size, selection.dt, table.path), SlicedArray(samples), str(table.path))


def read_text_data(path: Path, name: str, selection: Selection) -> Series | Events:
    """The events, light curve or samples in a text table. docs/formats.md has the rules that tell which."""
    table = read_table(path)
    if selection.kind == "series":
        return _read_series(table, name, selection)
    named = _find(table, _TIME_WORDS)
    if (
        not (selection.column or selection.weights)
        and _find(
            table,
            _TIME_WORDS | _VALUE_WORDS | _WEIGHT_WORDS | _PHOTON_WORDS | _SECOND_WORDS | _DAY_WORDS | _OTHER_UNITS,
        )
        is None
    ):
        # A title can have as many words as the table has columns.
        table = replace(table, names=[name if "(" in name or "[" in name else "" for name in table.names])
    column = named or 0
    origin, times = table.offsets(column)
    kind = selection.kind or _detect_kind(table, selection, times)
    if kind == "series":
        return _read_series(table, name, selection)
    if not np.isfinite(times).any():
        raise InputError(f"{path}: holds no times")
    if named is None and len(table.columns) > 1 and _find(table, _VALUE_WORDS | _WEIGHT_WORDS | _PHOTON_WORDS) == 0:
        raise InputError(f"{path}: cannot tell which of {', '.join(table.names)} holds the times. Name it `time`.")
    unit = selection.time_unit or _stated_unit(table, column) or _guess_unit(table, column, origin, times, kind)
    clock = _clock(table, unit, origin, float(np.nanmin(times)))
    times *= SECONDS_PER_DAY if unit == "d" else 1
    if kind == "events":
        keep = np.ones(times.size, bool)
        for names, bounds in selection.cuts:
            if (cut := _find(table, set(names))) is None:
                raise InputError(f"{path}: has no column named {' or '.join(names)} to select events by")
            keep &= within(table.numbers(cut), bounds)
        weights = _event_weights(table, selection)
        return make_events(name, path, times[keep], None if weights is None else weights[keep], clock)
    selection.refuse_event_options(path)
    values = _chosen(table, selection.column) if selection.column else _find(table, _VALUE_WORDS)
    values = column + 1 if values is None else values
    if values == len(table.columns):
        raise InputError(f"{path}: a light curve needs a column of values after its times")
    flags = _find(table, {"quality", "flag", "flags"})
    flagged = None if flags is None else np.nan_to_num(table.numbers(flags)) != 0
    return make_light_curve(name, path, times, table.numbers(values), clock, flagged)
