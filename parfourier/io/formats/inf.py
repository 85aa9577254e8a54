"""PRESTO's .inf metadata files."""

import math
import re
from collections.abc import Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any

from parfourier.errors import InputError
from parfourier.io.disk.text import printable, read_lines, standard_spelling, to_number
from parfourier.notices import Notices
from parfourier.observation import MAX_MJD, Observation, sampled

_ARTIFICIAL = "None (Artificial Data Set)"
_LABELS = {
    "name": "Data file name without suffix",
    "telescope": "Telescope used",
    "instrument": "Instrument used",
    "source": "Object being observed",
    "ra": "J2000 Right Ascension (hh:mm:ss.ssss)",
    "dec": "J2000 Declination     (dd:mm:ss.ssss)",
    "observer": "Data observed by",
    "epoch": "Epoch of observation (MJD)",
    "barycentred": "Barycentered?           (1 yes, 0 no)",
    "n": "Number of bins in the time series",
    "dt": "Width of each time series bin (sec)",
    "breaks": "Any breaks in the data? (1 yes, 0 no)",
    "pair": "On/Off bin pair",
    "band": "Type of observation (EM band)",
    "beam": "Beam diameter (arcsec)",
    "dm": "Dispersion measure (cm-3 pc)",
    "low_channel": "Central freq of low channel (MHz)",
    "bandwidth": "Total bandwidth (MHz)",
    "channels": "Number of channels",
    "channel_width": "Channel bandwidth (MHz)",
    "filter": "Photometric filter used",
    "field": "Field-of-view diameter (arcsec)",
    "energy": "Central energy (kev)",
    "energy_band": "Energy bandpass (kev)",
    "wavelength": "Central wavelength (nm)",
    "bandpass": "Bandpass (nm)",
    "analyst": "Data analyzed by",
}
_RADIO = ("beam", "dm", "low_channel", "bandwidth", "channels", "channel_width")
_HIGH_ENERGY = ("field", "energy", "energy_band")
_BANDS = {"Radio": _RADIO, "X-ray": _HIGH_ENERGY, "Gamma": _HIGH_ENERGY}
_OPTICAL = ("filter", "field", "wavelength", "bandpass")
_DEFAULTS = {"ra": "00:00:00.0000", "dec": "00:00:00.0000", "channels": "1", "filter": "none"}
_LONGEST = {"name": 199, "telescope": 39, "band": 39, "filter": 6}
_MOST_PAIRS = 39
# An .inf has about a thousand characters.
_MAX_CHARACTERS = 1 << 20
_DESCRIBED = (".dat", ".sdat", ".fft", ".events")
# Marks an .inf that was made up for events, with a length that follows the search's band.
ACCEL_ANALYST = "parfourier"
# An epoch of 0 stands for none, since the format needs one.
_NO_EPOCH = "0.000000000000000"
# Our own lines among the notes, on a series whose times have been corrected.
_DOPPLER_NOTE, _ORBIT_NOTE = "Local frequencies are multiplied by", "A binary orbit has been removed."
# The format needs a band, so this says that the one written is only a stand-in.
_NO_BAND_NOTE = "The band is not known."


def _squeezed(label: str) -> str:
    return re.sub(r"\s+", "", label.split("(")[0]).lower()


_PREFIXES = {_squeezed(label): key for key, label in _LABELS.items()}


def _fields(lines: list[str]) -> tuple[dict[str, str], list[str]]:
    values, pairs = {}, []
    for number, line in enumerate(lines):
        if _squeezed(line).startswith("anyadditionalnotes"):
            values["notes"] = "\n".join(filter(None, map(str.strip, lines[number + 1 :])))
            break
        # Old labels hold "=" in brackets, and values may hold it anywhere.
        if match := re.match(r"((?:[^=(]|\([^)]*\))*)=(.*)", line):
            label = _squeezed(match[1])
            key = next((key for prefix, key in _PREFIXES.items() if label.startswith(prefix)), None)
            if key == "pair":
                pairs.append(match[2])
            elif key:
                values[key] = match[2].strip()
    return values, pairs


def _whole(text: str, where: str) -> int:
    value = to_number(text.strip(), where)
    if value != int(value) or not 0 <= value < 2**53:
        raise InputError(f"{where}: {text.strip()[:40]!r} is not a possible count")
    return int(value)


def _real_ranges(pairs: list[str], n: int, path: Path, notices: Notices | None) -> list[tuple[int, int]]:
    ranges: list[tuple[int, int]] = []
    for pair in pairs:
        numbers = [_whole(part, f"{path}: On/Off bin pair") for part in pair.replace(",", " ").split()]
        if len(numbers) != 2 or not (ranges[-1][1] - 1 if ranges else 0) <= numbers[0] <= numbers[1]:
            raise InputError(f"{path}: the On/Off pair {pair.strip()[:40]!r} is out of order")
        # A pair of no length only marks the end of the padding.
        if numbers[0] < numbers[1]:
            start = ranges.pop()[0] if ranges and numbers[0] <= ranges[-1][1] else numbers[0]
            ranges.append((start, numbers[1] + 1))
    if ranges and ranges[0][0] >= n:
        raise InputError(f"{path}: its On/Off pairs all lie beyond the {n} samples")
    # A series that was cut short keeps the pairs of the longer one.
    if ranges and ranges[-1][1] > n + 1 and notices is not None:
        notices.add(f"its .inf lists On/Off pairs beyond the {n} samples, which are ignored")
    return [(start, min(stop, n)) for start, stop in ranges if start < n]


def _correction_facts(notes: str) -> dict[str, Any]:
    match = re.search(rf"{_DOPPLER_NOTE} (\d\.\d+) to (\d\.\d+)", notes)
    facts = {"doppler": match and [float(match[1]), float(match[2])], "orbit_removed": _ORBIT_NOTE in notes}
    return {name: value for name, value in facts.items() if value}


def _notes(header: Mapping[str, Any], lacks_band: bool) -> list[str]:
    """Ours come first, since the format has room for only a few."""
    own = [f"{_DOPPLER_NOTE} {header['doppler'][0]:.10f} to {header['doppler'][1]:.10f}"] if "doppler" in header else []
    own += [_ORBIT_NOTE] * bool(header.get("orbit_removed"))
    own += [_NO_BAND_NOTE] if lacks_band else []
    others = (
        note
        for note in str(header.get("notes") or "").splitlines()
        if note not in ("none", _NO_BAND_NOTE) and not _correction_facts(note)
    )
    return [*own, *others] or ["none"]


def read_inf(path: Path, name: str, notices: Notices | None = None) -> Observation:
    """The observation, called `name`, that an .inf file describes."""
    values, pairs = _fields(read_lines(path, _MAX_CHARACTERS))
    for key in ("n", "dt"):
        if key not in values:
            raise InputError(f"{path}: has no line {_LABELS[key]!r}. Is it a whole .inf file?")
    where = {key: f"{path}: {' '.join(label.split())}" for key, label in _LABELS.items()}
    n, dt = _whole(values.pop("n"), where["n"]), to_number(values.pop("dt"), where["dt"])
    epoch = None
    if (text := values.pop("epoch", "")) and to_number(text, where["epoch"]):
        exact = Decimal(standard_spelling(text))
        if abs(exact) > MAX_MJD:
            raise InputError(f"{where['epoch']}: {text[:40]} is not an MJD")
        epoch = (math.floor(exact), float(exact - math.floor(exact)))
    has_breaks = _whole(values.pop("breaks", "") or "0", where["breaks"])
    if has_breaks and not pairs:
        raise InputError(f"{path}: says that the data have breaks, but lists no On/Off bin pair")
    barycentred, dm = values.pop("barycentred", ""), values.pop("dm", "")
    values.pop("name", None)
    if _NO_BAND_NOTE in values.get("notes", ""):
        values.pop("band", None)
    return sampled(
        name,
        n,
        dt,
        origin=path,
        real_ranges=_real_ranges(pairs, n, path, notices) if has_breaks else (),
        epoch=epoch,
        barycentred=bool(_whole(barycentred, where["barycentred"])) if barycentred else None,
        source=values.pop("source", ""),
        dm=to_number(dm, where["dm"]) if dm else None,
        header=values | _correction_facts(values.get("notes", "")),
    )


def _pairs(observation: Observation, n: int, dt: float) -> list[tuple[int, int]]:
    ranges = [(round(start / dt), min(round(stop / dt), n) - 1) for start, stop in observation.intervals]
    # The format has room for few pairs, so the shortest gaps are left out.
    widest = sorted(sorted(range(1, len(ranges)), key=lambda i: ranges[i - 1][1] - ranges[i][0])[: _MOST_PAIRS - 2])
    ranges = [(ranges[a][0], ranges[b - 1][1]) for a, b in zip([0, *widest], [*widest, len(ranges)], strict=True)]
    if ranges[-1][1] < n - 1:
        ranges.append((n - 1, n - 1))
    return [] if ranges == [(0, n - 1)] else ranges


def format_inf(observation: Observation, name: str, n: int, dt: float) -> str:
    """The .inf of an observation as `n` samples of `dt` seconds."""
    values = {key: str(value) for key, value in observation.header.items()}
    epoch = _NO_EPOCH if observation.epoch is None else f"{observation.epoch[0] + Decimal(observation.epoch[1]):.15f}"
    pairs = _pairs(observation, n, dt)
    values |= {"name": name, "source": observation.source, "epoch": epoch, "n": str(n), "dt": repr(float(dt))}
    values |= {"barycentred": str(int(bool(observation.barycentred))), "breaks": str(int(bool(pairs)))}
    values["dm"] = repr(float(observation.dm or 0))
    if "band" in values and values.get("telescope") == _ARTIFICIAL:
        # An artificial data set has no line for its band.
        values["telescope"] = "Unknown"
    lacks_band = "band" not in values and observation.kind == "series"
    values.setdefault("band", "Radio" if observation.kind == "series" else "X-ray")
    band = _BANDS.get(values["band"], _OPTICAL)

    def line(key: str) -> str:
        value = values.get(key) or _DEFAULTS.get(key, "0" if key in band else "Unknown")
        value = printable(value).encode()[: _LONGEST.get(key, 99)].decode(errors="ignore")
        return f" {_LABELS[key]:<39}=  {value}\n"

    is_real = values.get("telescope") != _ARTIFICIAL
    pointing = ("instrument", "source", "ra", "dec", "observer", "epoch", "barycentred") if is_real else ()
    text = "".join(map(line, ("name", "telescope", *pointing, "n", "dt", "breaks")))
    for number, (on, off) in enumerate(pairs, 1):
        text += f" {f'On/Off bin pair #{number:3d}':<39}=  {on:<11}, {off}\n"
    text += "".join(map(line, (*(("band", *band) if is_real else ()), "analyst")))
    notes = "".join(f"    {printable(note)}\n" for note in _notes(observation.header, lacks_band and is_real))
    return f"{text} Any additional notes:\n{notes.encode()[:480].decode(errors='ignore').rstrip()}\n\n"


def must_write_inf(inf: Path, observation: Observation, output: Path) -> bool:
    """Whether `output` needs a new .inf. One that another data file relies on is never replaced."""
    others = [other for other in map(inf.with_suffix, _DESCRIBED) if other != output and other.exists()]
    if not others or not inf.exists():
        return True
    old = read_inf(inf, observation.name)
    facts = [(own.n_samples, own.dt, own.duration, own.mjd(0) or 0, own.dm or 0) for own in (old, observation)]
    if all(math.isclose(before, after, rel_tol=1e-12) for before, after in zip(*facts, strict=True)):
        return False
    if old.header.get("analyst") == ACCEL_ANALYST and others[0].suffix == ".events":
        return True
    raise InputError(f"{output}: its .inf would replace the different one of {others[0].name}. Write it elsewhere.")
