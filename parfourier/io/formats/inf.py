"""PRESTO's .inf metadata files.

Each line is a label, `=` and a value. PRESTO's C reader goes by the order of the lines and its Python reader by the
start of each label, so what is written keeps both exactly.
"""

import math
import re
from collections.abc import Mapping
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from typing import Any

from parfourier.errors import InputError
from parfourier.io.disk.text import printable, read_lines, standard_spelling, to_number
from parfourier.notices import Notices
from parfourier.observation import MAX_MJD, Observation, sampled

# The telescope of simulated data, whose file has no lines for the pointing or the band.
_ARTIFICIAL_TELESCOPE = "None (Artificial Data Set)"
# The label of each line, by our key for it. `Observation.header` keeps values under these keys.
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
NOTES_HEADING = " Any additional notes:"
# The keys of the lines that say how real data were taken, in order.
_POINTING_KEYS = ("instrument", "source", "ra", "dec", "observer", "epoch", "barycentred")
# The keys of the lines that follow the name of a band, in order.
_BAND_KEYS = {
    "Radio": ("beam", "dm", "low_channel", "bandwidth", "channels", "channel_width"),
    "X-ray": ("field", "energy", "energy_band"),
    "Gamma": ("field", "energy", "energy_band"),
}
# The keys of the lines that follow the name of any band but radio, X-rays and gamma rays.
_OPTICAL_KEYS = ("filter", "field", "wavelength", "bandpass")
# What is written for an unknown value, where neither 0 nor "Unknown" will do.
_DEFAULTS = {"ra": "00:00:00.0000", "dec": "00:00:00.0000", "channels": "1", "filter": "none"}
# Labels are padded to this many characters, which puts `=` where PRESTO looks for it.
_LABEL_WIDTH = 39
# The longest value that PRESTO has room for, on most lines.
_MAX_VALUE_BYTES = 99
# The longest value that PRESTO has room for, on the lines that have a limit of their own.
_MAX_VALUE_BYTES_BY_KEY = {"name": 199, "telescope": 39, "band": 39, "filter": 6}
# PRESTO has room for under 500 characters of notes.
_MAX_NOTES_BYTES = 480
# The most On/Off pairs that PRESTO has room for.
_MAX_PAIRS = 39
# The longest file that is read. An .inf has about a thousand characters.
_MAX_CHARACTERS = 1 << 20
# Counts are read as float64, which holds every whole number below this.
_MAX_COUNT = 2**53
# The suffixes of the data files that an .inf can describe.
_DESCRIBED_SUFFIXES = (".dat", ".sdat", ".fft", ".events")
# Two descriptions are of the same data if their numbers agree to this fraction.
_SAME_DATA_TOLERANCE = 1e-12
# Marks an .inf that was made up for events, with a length that follows the search's band.
ACCEL_ANALYST = "parfourier"
# An epoch of 0 stands for none, since the format needs one.
_NO_EPOCH = "0.000000000000000"
# Begins our note on a series that we have barycentred. The range of its Doppler factor follows.
_DOPPLER_NOTE = "Local frequencies are multiplied by"
# Our note on a series whose times we have corrected for an orbit.
_ORBIT_NOTE = "A binary orbit has been removed."
# The format needs a band, so this note says that the one written is only a stand-in.
_NO_BAND_NOTE = "The band is not known."
# A label and its value. Old labels hold "=" in brackets, and values may hold it anywhere.
_LINE = re.compile(r"(?P<label>(?:[^=(]|\([^)]*\))*)=(?P<value>.*)")


def _squeezed(label: str) -> str:
    """A label up to any bracket, with no spaces or capitals, since versions of PRESTO spell the rest differently."""
    return re.sub(r"\s+", "", label.split("(")[0]).lower()


_KEY_OF_PREFIX = {_squeezed(label): key for key, label in _LABELS.items()}


def _fields(lines: list[str]) -> tuple[dict[str, str], list[str]]:
    """The text of each known value by its key, and the text of each On/Off pair."""
    values = {}
    pairs = []
    for number, line in enumerate(lines):
        if _squeezed(line).startswith("anyadditionalnotes"):
            notes = [note.strip() for note in lines[number + 1 :]]
            values["notes"] = "\n".join(note for note in notes if note)
            break
        if match := _LINE.match(line):
            label = _squeezed(match["label"])
            key = next((key for prefix, key in _KEY_OF_PREFIX.items() if label.startswith(prefix)), None)
            if key == "pair":
                pairs.append(match["value"])
            elif key:
                values[key] = match["value"].strip()
    return values, pairs


def _where(path: Path, key: str) -> str:
    """How an error message names a line."""
    return f"{path}: {' '.join(_LABELS[key].split())}"


def _count(text: str, where: str) -> int:
    """A whole number from 0 up. `where` begins the error message."""
    value = to_number(text.strip(), where)
    if value != int(value) or not 0 <= value < _MAX_COUNT:
        raise InputError(f"{where}: {text.strip()[:40]!r} is not a possible count")
    return int(value)


def _epoch(text: str, where: str) -> tuple[int, float] | None:
    """An MJD as (day, fraction), with all its digits. It is None if it is missing or 0."""
    if not text or not to_number(text, where):
        return None
    mjd = Decimal(standard_spelling(text))
    if abs(mjd) > MAX_MJD:
        raise InputError(f"{where}: {text[:40]} is not an MJD")
    day = math.floor(mjd)
    return day, float(mjd - day)


def _real_ranges(pairs: list[str], n: int, path: Path, notices: Notices | None) -> list[tuple[int, int]]:
    """The [start, stop) of each run of real data among `n` samples. An On/Off pair gives its first and its last."""
    ranges: list[tuple[int, int]] = []
    for pair in pairs:
        numbers = [_count(word, _where(path, "pair")) for word in pair.replace(",", " ").split()]
        previous_off = ranges[-1][1] - 1 if ranges else 0
        if len(numbers) != 2 or not previous_off <= numbers[0] <= numbers[1]:
            raise InputError(f"{path}: the On/Off pair {pair.strip()[:40]!r} is out of order")
        on, off = numbers
        if on == off:
            # A pair of no length only marks the end of the padding.
            continue
        if ranges and on <= previous_off + 1:
            # There is no gap, so the previous run goes on.
            on, _ = ranges.pop()
        ranges.append((on, off + 1))
    if ranges and ranges[0][0] >= n:
        raise InputError(f"{path}: its On/Off pairs all lie beyond the {n} samples")
    # A series that was cut short keeps the pairs of the longer one.
    if ranges and ranges[-1][1] > n + 1 and notices is not None:
        notices.add(f"its .inf lists On/Off pairs beyond the {n} samples, which are ignored")
    return [(start, min(stop, n)) for start, stop in ranges if start < n]


def _correction_facts(notes: str) -> dict[str, Any]:
    """What our own notes say has been done to the times, for `Observation.header`."""
    facts: dict[str, Any] = {}
    if match := re.search(rf"{_DOPPLER_NOTE} (\d\.\d+) to (\d\.\d+)", notes):
        facts["doppler"] = [float(match[1]), float(match[2])]
    if _ORBIT_NOTE in notes:
        facts["orbit_removed"] = True
    return facts


def read_inf(path: Path, name: str, notices: Notices | None = None) -> Observation:
    """The observation, called `name`, that an .inf file describes."""
    values, pairs = _fields(read_lines(path, _MAX_CHARACTERS))
    for key in ("n", "dt"):
        if key not in values:
            raise InputError(f"{path}: has no line {_LABELS[key]!r}. Is it a whole .inf file?")
    # Values are taken out as they are used, and the rest become the observation's header.
    n = _count(values.pop("n"), _where(path, "n"))
    dt = to_number(values.pop("dt"), _where(path, "dt"))
    epoch = _epoch(values.pop("epoch", ""), _where(path, "epoch"))
    has_breaks = _count(values.pop("breaks", "") or "0", _where(path, "breaks"))
    if has_breaks and not pairs:
        raise InputError(f"{path}: says that the data have breaks, but lists no On/Off bin pair")
    barycentred = values.pop("barycentred", "")
    dm = values.pop("dm", "")
    source = values.pop("source", "")
    values.pop("name", None)
    notes = values.get("notes", "")
    if _NO_BAND_NOTE in notes:
        values.pop("band", None)
    return sampled(
        name,
        n,
        dt,
        origin=path,
        real_ranges=_real_ranges(pairs, n, path, notices) if has_breaks else (),
        epoch=epoch,
        barycentred=bool(_count(barycentred, _where(path, "barycentred"))) if barycentred else None,
        source=source,
        dm=to_number(dm, _where(path, "dm")) if dm else None,
        header=values | _correction_facts(notes),
    )


def _with_widest_gaps(pairs: list[tuple[int, int]], max_gaps: int) -> list[tuple[int, int]]:
    """On/Off pairs, joined across all the gaps between them but the `max_gaps` widest."""
    # Gap i lies just before pair i.
    widths = {gap: pairs[gap][0] - pairs[gap - 1][1] for gap in range(1, len(pairs))}
    widest_first = sorted(widths, key=lambda gap: -widths[gap])
    bounds = [0, *sorted(widest_first[:max_gaps]), len(pairs)]
    return [(pairs[first][0], pairs[end - 1][1]) for first, end in pairwise(bounds)]


def _on_off_pairs(observation: Observation, n: int, dt: float) -> list[tuple[int, int]]:
    """The first and last sample of each run of real data. There are none if all `n` samples are real."""
    pairs = [(round(start / dt), min(round(stop / dt), n) - 1) for start, stop in observation.intervals]
    # There is one more pair than gaps, and one more may be needed for the padding.
    pairs = _with_widest_gaps(pairs, _MAX_PAIRS - 2)
    last = n - 1
    if pairs[-1][1] < last:
        # PRESTO reads pairs until one reaches the last sample.
        pairs.append((last, last))
    return [] if pairs == [(0, last)] else pairs


def _cut(text: str, max_bytes: int) -> str:
    """The whole characters in the first bytes of a text."""
    return text.encode()[:max_bytes].decode(errors="ignore")


def _format_notes(header: Mapping[str, Any], lacks_band: bool) -> str:
    """The end of a file. Our own notes come first, since the format has room for only a few."""
    notes = []
    if "doppler" in header:
        low, high = header["doppler"]
        notes.append(f"{_DOPPLER_NOTE} {low:.10f} to {high:.10f}")
    if header.get("orbit_removed"):
        notes.append(_ORBIT_NOTE)
    if lacks_band:
        notes.append(_NO_BAND_NOTE)
    for note in str(header.get("notes") or "").splitlines():
        is_ours = note in ("none", _NO_BAND_NOTE) or _correction_facts(note)
        if not is_ours:
            notes.append(note)
    text = "".join(f"    {printable(note)}\n" for note in notes or ["none"])
    return f"{NOTES_HEADING}\n{_cut(text, _MAX_NOTES_BYTES).rstrip()}\n\n"


def _format_line(label: str, value: str) -> str:
    return f" {label:<{_LABEL_WIDTH}}=  {value}\n"


def format_inf(observation: Observation, name: str, n: int, dt: float) -> str:
    """The .inf of an observation as `n` samples of `dt` seconds."""
    pairs = _on_off_pairs(observation, n, dt)
    epoch = _NO_EPOCH
    if observation.epoch is not None:
        day, fraction = observation.epoch
        epoch = f"{day + Decimal(fraction):.15f}"
    values = {key: str(value) for key, value in observation.header.items()}
    values |= {
        "name": name,
        "source": observation.source,
        "epoch": epoch,
        "barycentred": "1" if observation.barycentred else "0",
        "n": str(n),
        "dt": repr(float(dt)),
        "breaks": "1" if pairs else "0",
        "dm": repr(float(observation.dm or 0)),
    }
    if "band" in values and values.get("telescope") == _ARTIFICIAL_TELESCOPE:
        # An artificial data set has no line for its band.
        values["telescope"] = "Unknown"
    is_real = values.get("telescope") != _ARTIFICIAL_TELESCOPE
    lacks_band = is_real and "band" not in values and observation.kind == "series"
    values.setdefault("band", "Radio" if observation.kind == "series" else "X-ray")
    band_keys = _BAND_KEYS.get(values["band"], _OPTICAL_KEYS)

    def lines(*keys: str) -> str:
        text = ""
        for key in keys:
            value = values.get(key) or _DEFAULTS.get(key, "0" if key in band_keys else "Unknown")
            max_bytes = _MAX_VALUE_BYTES_BY_KEY.get(key, _MAX_VALUE_BYTES)
            text += _format_line(_LABELS[key], _cut(printable(value), max_bytes))
        return text

    text = lines("name", "telescope")
    if is_real:
        text += lines(*_POINTING_KEYS)
    text += lines("n", "dt", "breaks")
    for number, (on, off) in enumerate(pairs, 1):
        text += _format_line(f"{_LABELS['pair']} #{number:3d}", f"{on:<11}, {off}")
    if is_real:
        text += lines("band", *band_keys)
    return text + lines("analyst") + _format_notes(observation.header, lacks_band)


def _defining_numbers(observation: Observation) -> tuple[float, ...]:
    """The numbers that must agree if one .inf is to describe two observations."""
    return observation.n_samples, observation.dt, observation.duration, observation.mjd(0) or 0, observation.dm or 0


def must_write_inf(inf: Path, observation: Observation, output: Path) -> bool:
    """Whether `output` needs a new .inf. One that another data file relies on is never replaced."""
    dependants = [path for path in map(inf.with_suffix, _DESCRIBED_SUFFIXES) if path != output and path.exists()]
    if not dependants or not inf.exists():
        return True
    old = read_inf(inf, observation.name)
    numbers = zip(_defining_numbers(old), _defining_numbers(observation), strict=True)
    if all(math.isclose(before, after, rel_tol=_SAME_DATA_TOLERANCE) for before, after in numbers):
        return False
    if old.header.get("analyst") == ACCEL_ANALYST and dependants[0].suffix == ".events":
        return True
    raise InputError(f"{output}: its .inf would replace the different one of {dependants[0].name}. Write it elsewhere.")
