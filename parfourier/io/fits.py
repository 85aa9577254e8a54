"""OGIP event lists, and the light curves of X-ray missions, Kepler and TESS."""

import logging
import math
import re
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from parfourier.errors import InputError
from parfourier.events.assemble import Clock, make_events, make_light_curve
from parfourier.events.good_times import intersect, unite
from parfourier.io.atomic import atomic_output
from parfourier.io.selection import Selection, within
from parfourier.observation import JD_OF_MJD_ZERO, SECONDS_PER_DAY
from parfourier.sources import Events

log = logging.getLogger(__name__)
_EVENT_TABLES = ("EVENTS", "EVENT", "XTE_SE", "STDEVT", "EVT")
_VALUE_COLUMNS = ("PDCSAP_FLUX", "RATE", "RATE1", "FLUX", "SAP_FLUX", "COUNTS", "COUNT_RATE")
_UNITS = {"s": 1.0, "sec": 1.0, "second": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "ks": 1e3}
_UNITS |= dict.fromkeys(("d", "day", "days", "mjd", "bjd", "jd"), SECONDS_PER_DAY)


class _Table:
    """One table, with keywords that fall back on other headers."""

    def __init__(self, hdu: Any, path: Path, *fallbacks: Any) -> None:
        self.hdu, self._path, self.headers = hdu, path, (hdu.header, *fallbacks)
        self.names = {name.upper(): name for name in hdu.columns.names if name}

    def get(self, key: str, default: Any = None) -> Any:
        return next((header[key] for header in self.headers if header.get(key) not in (None, "")), default)

    def split(self, whole: str, integer: str, fraction: str) -> tuple[int, float] | None:
        """A keyword that may be given in two parts, as an integer and a fraction."""
        for header in self.headers:
            if integer in header or whole in header:
                value = float(header.get(integer, header.get(whole)))
                return math.floor(value), value % 1 + (float(header.get(fraction, 0)) if integer in header else 0)
        return None

    def seconds_per(self, unit: str | None) -> float:
        unit = str(unit or self.get("TIMEUNIT", "s")).lower()
        known = [_UNITS[word] for word in re.findall("[a-z]+", unit) if word in _UNITS]
        if not known:
            raise InputError(f"{self._path}: the time unit {unit!r} is unknown. Set TIMEUNIT or TUNITn to s or d.")
        return known[0]

    def column(self, *names: str) -> np.ndarray:
        name = next((self.names[name.upper()] for name in names if name.upper() in self.names), None)
        if name is None:
            raise InputError(f"{self._path}: has no column {' or '.join(names)}. It has {', '.join(self.names)}.")
        values = np.array(self.hdu.data[name], float)
        if values.ndim > 1:
            log.warning("%s: using the first of the bands in %s", self._path, name)
        return values[:, 0] if values.ndim > 1 else values

    def times(self, name: str, origin: int) -> np.ndarray:
        """Seconds from `origin`, with TIMEZERO added. The large parts cancel before anything is rounded."""
        column = self.hdu.columns[self.names[name]]
        unit, header_unit = self.seconds_per(column.unit), self.seconds_per(None)
        stored = np.asarray(self.hdu.data.view(np.ndarray)[column.name]) if column.bzero or column.bscale else None
        whole, fraction = self.split("TIMEZERO", "TIMEZERI", "TIMEZERF") or (0, 0.0)
        shift = (whole * header_unit - origin) / unit
        if stored is not None and stored.dtype.kind in "iuf":
            return (
                stored.astype(float) * (column.bscale or 1) + ((column.bzero or 0) + shift)
            ) * unit + fraction * header_unit
        return (self.column(name) + shift) * unit + fraction * header_unit

    @property
    def is_events(self) -> bool:
        return (
            self.hdu.name.upper() in _EVENT_TABLES or str(self.hdu.header.get("HDUCLAS1", "")).upper() in _EVENT_TABLES
        )


def _data_table(tables: list[_Table], path: Path, selection: Selection) -> tuple[_Table, str]:
    timed = [table for table in tables if "TIME" in table.names and table.hdu.name.upper() != "BADPIX"]
    value_columns = {selection.column.upper()} if selection.column else set(_VALUE_COLUMNS)
    choices = [(table, "events") for table in timed if table.is_events]
    choices += [(table, "lightcurve") for table in timed if value_columns & set(table.names)]
    choices += [(table, selection.kind or ("lightcurve" if selection.column else "events")) for table in timed]
    choices = [choice for choice in choices if selection.kind in (None, choice[1])]
    if not choices or choices[0][1] == "series":
        raise InputError(f"{path}: has no event list or light curve, which is a table with a TIME column")
    return choices[0]


def _good_times(tables: list[_Table], data: _Table, path: Path, origin: int) -> np.ndarray | None:
    """The times that are good in every good-time table, as for a file with one for each detector."""
    found = [table for table in tables if {"START", "STOP"} <= set(table.names) and len(table.hdu.data)]
    usual = [table for table in found if re.fullmatch(r"(STD)?GTI\d*", table.hdu.name.upper())]
    good = None
    for table in (
        usual
        or [table for table in found if "GTI" in f"{table.hdu.name}{table.hdu.header.get('HDUCLAS1')}".upper()][:1]
    ):
        table = _Table(table.hdu, path, *data.headers)
        own = unite(np.column_stack([table.times("START", origin), table.times("STOP", origin)]))
        good = own if good is None else intersect(good, own)
    return good


def _clock(table: _Table, origin: int) -> Clock:
    epoch = table.split("MJDREF", "MJDREFI", "MJDREFF")
    if epoch is None and (julian := table.split("BJDREF", "BJDREFI", "BJDREFF")):
        epoch = (julian[0] - math.ceil(JD_OF_MJD_ZERO), julian[1] + 0.5)
    reference = table.get("TIMEREF")
    return Clock(epoch, origin, None if reference is None else str(reference).upper() == "SOLARSYSTEM")


def _read(hdus: Any, path: Path, name: str, selection: Selection) -> Events:
    tables = [_Table(hdu, path, hdus[0].header) for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
    table, kind = _data_table(tables, path, selection)
    rough = table.times("TIME", 0)
    origin = int(rough[np.isfinite(rough)].min()) if np.isfinite(rough).any() else 0
    times = table.times("TIME", origin)
    times += (0.5 - float(table.get("TIMEPIXR", 0.5))) * float(table.get("TIMEDEL", 0)) * table.seconds_per(None)
    header = {
        key: str(table.get(word, "Unknown")) for key, word in (("telescope", "TELESCOP"), ("instrument", "INSTRUME"))
    }
    facts = {"source": str(table.get("OBJECT", "")), "header": header}
    if kind == "lightcurve":
        selection.refuse_event_options(path)
        values = table.column(*([selection.column] if selection.column else _VALUE_COLUMNS))
        flagged = np.zeros(times.size, bool)
        for column in {"QUALITY", "SAP_QUALITY"} & set(table.names):
            flagged |= table.column(column) != 0
        if "FRACEXP" in table.names:
            flagged |= ~(table.column("FRACEXP") > 0)
        return make_light_curve(name, path, times, values, _clock(table, origin), flagged, **facts)
    keep = np.ones(times.size, bool)
    for names, bounds in selection.cuts:
        keep &= within(table.column(*names), bounds)
    weights = table.column(selection.weights)[keep] if selection.weights else None
    good = _good_times(tables, table, path, origin)
    return make_events(name, path, times[keep], weights, _clock(table, origin), good, **facts)


def read_fits(path: Path, name: str, selection: Selection) -> Events:
    """The event list or light curve in a FITS file, as the observation called `name`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", "File may have been truncated")
        try:
            with fits.open(path, memmap=False, lazy_load_hdus=False, decompress_in_memory=True) as hdus:
                return _read(hdus, path, name, selection)
        except InputError:
            raise
        except (
            OSError,
            EOFError,
            ValueError,
            TypeError,
            KeyError,
            Warning,
            zlib.error,
            fits.VerifyError,
        ) as error:
            raise InputError(f"{path}: the FITS file is damaged or cut short ({error}). Copy it again.") from error


def write_events(path: Path, events: Events) -> None:
    """An OGIP event list with its good times."""
    observation = events.observation
    starts, stops = np.array(observation.intervals).T
    table = fits.BinTableHDU.from_columns([fits.Column("TIME", "D", "s", array=events.times)], name="EVENTS")
    table.header.update(HDUCLAS1="EVENTS", TIMEUNIT="s", TIMEREF="SOLARSYSTEM", TIMESYS="TDB")
    table.header["OBJECT"] = ascii(observation.source)[1:-1]
    if observation.epoch is not None:
        table.header.update(MJDREFI=observation.epoch[0], MJDREFF=observation.epoch[1])
    columns = [fits.Column("START", "D", "s", array=starts), fits.Column("STOP", "D", "s", array=stops)]
    with atomic_output(path) as partial:
        fits.HDUList([fits.PrimaryHDU(), table, fits.BinTableHDU.from_columns(columns, name="GTI")]).writeto(
            partial, overwrite=True
        )
