"""SIGPROC's headers, and its .tim time series.

A header is a run of keys between HEADER_START and HEADER_END, each followed by its value. Values carry no type or
size, so a reader must know each key's. A key, or any other string, is its length as an int32 and then its bytes.
"""

import math
import re
import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from parfourier.errors import InputError
from parfourier.io.disk.signatures import SIGPROC_MARK, refuse_unknown
from parfourier.io.disk.storage import whole_elements
from parfourier.notices import Notices
from parfourier.observation import MAX_MJD, sampled
from parfourier.sources import Series

_INTEGER_KEYS = (
    "telescope_id machine_id data_type barycentric pulsarcentric nbits nsamples nchans nifs nbeams ibeam nbins"
)
_FLOAT_KEYS = "tstart tsamp refdm fch1 foff src_raj src_dej az_start za_start period fchannel"
# The `struct` format of each key whose value is a number.
_NUMBER_FORMATS = {
    **dict.fromkeys(_INTEGER_KEYS.split(), "<i"),
    **dict.fromkeys(_FLOAT_KEYS.split(), "<d"),
    "signed": "<b",
    "npuls": "<q",
}
_STRING_KEYS = ("source_name", "rawdatafile")
_KEYS_WITHOUT_VALUES = ("FREQUENCY_START", "FREQUENCY_END", "HEADER_END")
# The values of the key `data_type`.
_FILTERBANK_TYPE = 1
_SERIES_TYPE = 2
# The names of the values of `telescope_id`, in SIGPROC and PRESTO.
TELESCOPES = {
    0: "Fake",
    1: "Arecibo",
    2: "Ooty",
    3: "Nancay",
    4: "Parkes",
    5: "Jodrell",
    6: "GBT",
    7: "GMRT",
    8: "Effelsberg",
    # PRESTO and SIGPROC disagree on this one, so barycentring asks for its site.
    9: "ATA or GB140",
    10: "SRT",
    11: "LOFAR",
    12: "VLA",
    20: "CHIME",
    21: "FAST",
    30: "MWA",
    64: "MeerKAT",
    65: "KAT-7",
}
# A string that claims to be longer than this shows that the header is damaged.
_MAX_STRING_BYTES = 4096
# A header that has not ended by this byte is refused. One that lists its channels takes 20 bytes for each.
_MAX_HEADER_BYTES = 1 << 22
# The sign of integers is judged from this many stretches of samples, spread evenly through the file.
_JUDGED_STRETCHES = 16
# The length of each stretch from which the sign of integers is judged.
_STRETCH_SAMPLES = 1 << 14


def pack_string(raw: bytes) -> bytes:
    """A string as SIGPROC and PRESTO store it, after its length."""
    return struct.pack("<i", len(raw)) + raw


_KNOWN_KEYS = (*_NUMBER_FORMATS, *_STRING_KEYS, *_KEYS_WITHOUT_VALUES)
_ANY_KNOWN_KEY = re.compile(b"|".join(re.escape(pack_string(key.encode())) for key in _KNOWN_KEYS))


class _HeaderReader:
    """Reads the strings and numbers of a header in turn, from an open file."""

    def __init__(self, file: BinaryIO, path: Path) -> None:
        self._file = file
        self._path = path

    def _take(self, size: int) -> bytes:
        if self._file.tell() > _MAX_HEADER_BYTES:
            raise InputError(
                f"{self._path}: the SIGPROC header has no HEADER_END within {_MAX_HEADER_BYTES} bytes, the limit"
            )
        raw = self._file.read(size)
        if len(raw) < size:
            raise InputError(f"{self._path}: the SIGPROC header has no HEADER_END. Was the file cut short?")
        return raw

    def string(self) -> str:
        """The next key, or the value of a key that holds a string."""
        start = self._file.tell()
        (size,) = struct.unpack("<i", self._take(4))
        if not 0 <= size <= _MAX_STRING_BYTES:
            raise InputError(
                f"{self._path}: a header string at byte {start} claims {size} bytes. The header is damaged, "
                "or has a key whose value is of another size than usual."
            )
        return self._take(size).decode("latin-1")

    def number(self, key: str) -> float:
        """The value of a key that holds an integer or a float."""
        number_format = _NUMBER_FORMATS[key]
        (value,) = struct.unpack(number_format, self._take(struct.calcsize(number_format)))
        if not math.isfinite(value):
            raise InputError(f"{self._path}: the header's {key} is {value}. Correct it.")
        return value

    def skip_value(self, key: str) -> None:
        """Pass over the value of a private key. It has no stated size, so it ends where a known key starts."""
        start = self._file.tell()
        next_key = _ANY_KNOWN_KEY.search(self._file.read(2 * _MAX_STRING_BYTES))
        if not next_key:
            raise InputError(f"{self._path}: no known key follows the header key {key[:40]!r}, so it cannot be skipped")
        self._file.seek(start + next_key.start())


def read_header(path: Path, notices: Notices) -> tuple[dict[str, Any], int]:
    """The keys of a SIGPROC file, and the byte at which its values start. `fchannel` is a list."""
    header: dict[str, Any] = {}
    skipped: list[str] = []
    with path.open("rb") as file:
        if file.read(len(SIGPROC_MARK)) != SIGPROC_MARK:
            refuse_unknown(path, "a SIGPROC file, which starts with HEADER_START")
        reader = _HeaderReader(file, path)
        while (key := reader.string()) != "HEADER_END":
            if key == "fchannel":
                header.setdefault(key, []).append(reader.number(key))
            elif key in _NUMBER_FORMATS:
                header[key] = reader.number(key)
            elif key in _STRING_KEYS:
                header[key] = reader.string()
            elif key not in _KEYS_WITHOUT_VALUES:
                reader.skip_value(key)
                skipped.append(key)
        offset = file.tell()
    if skipped:
        noun = "keys" if len(skipped) > 1 else "key"
        listed = ", ".join(map(repr, skipped))
        notices.add(f"skipped the private header {noun} {listed[:200]}")
    return header, offset


def format_header(header: dict[str, Any]) -> bytes:
    """The bytes of a header with these keys."""
    raw = SIGPROC_MARK
    for key, value in header.items():
        raw += pack_string(key.encode("latin-1"))
        if key in _STRING_KEYS:
            raw += pack_string(value.encode("latin-1"))
        else:
            raw += struct.pack(_NUMBER_FORMATS[key], value)
    return raw + pack_string(b"HEADER_END")


def holds_channels(header: dict[str, Any]) -> bool:
    """Whether a header is a filterbank's. That of a dedispersed series may still count the channels that it had."""
    likely_type = _SERIES_TYPE if "refdm" in header else _FILTERBANK_TYPE
    return header.get("nchans", 1) > 1 and header.get("data_type", likely_type) != _SERIES_TYPE


def _sexagesimal(packed: float) -> str:
    """An angle as text with colons, from SIGPROC's single number hhmmss.s or ddmmss.s."""
    sign = "-" if packed < 0 else ""
    leading_digits, seconds = divmod(abs(packed), 100)
    hours_or_degrees, minutes = divmod(leading_digits, 100)
    return f"{sign}{hours_or_degrees:02.0f}:{minutes:02.0f}:{seconds:07.4f}"


def _histogram(path: Path, offset: int, bits: int) -> np.ndarray:
    """How often each unsigned integer occurs in some stretches of a file's samples."""
    stored = whole_elements(path, f"<u{bits // 8}", offset)
    count = min(_JUDGED_STRETCHES, math.ceil(stored.size / _STRETCH_SAMPLES))
    length = min(_STRETCH_SAMPLES, stored.size)
    stride = (stored.size - length) // max(count - 1, 1)
    stretches = np.empty((count, length), np.int64)
    stored.read_rows(0, stride, stretches)
    return np.bincount(stretches.ravel(), minlength=1 << bits)


def is_signed(path: Path, offset: int, bits: int, stated: int | None) -> bool:
    """Whether integers are signed. Programs disagree on what the header's `signed` means, so the samples decide.

    Read wrongly, they wrap round: signed samples run smoothly through 0, and unsigned ones through half the range.
    If the samples cannot tell, the `stated` value is read as SIGPROC writes it, with -1 for signed.
    """
    counts = _histogram(path, offset, bits)
    half_range = counts.size // 2
    near_values = counts.size // 16

    def straddling(edge: int, skipped: int) -> int:
        """The samples near an edge on its emptier side, less those on the `skipped` values that are nearest."""
        distances = np.arange(skipped, near_values)
        below = counts[edge - 1 - distances].sum()
        above = counts[edge + distances].sum()
        return int(min(below, above))

    # Clipping piles samples up on the value at each end of the range, so those count only if the rest are tied.
    for skipped in (1, 0):
        at_zero = straddling(0, skipped)
        at_half = straddling(half_range, skipped)
        if at_zero != at_half:
            return at_zero > at_half
    return stated is not None and stated < 0


def epoch_of(header: dict[str, Any], path: Path) -> tuple[int, float] | None:
    """The MJD of the first sample, as (day, fraction), if the header gives one."""
    start = header.get("tstart")
    if start and abs(start) > MAX_MJD:
        raise InputError(f"{path}: the header's tstart, {start:g}, is not an MJD. Correct it.")
    return (math.floor(start), start % 1) if start else None


def pointing_of(header: dict[str, Any]) -> dict[str, Any]:
    """The telescope and the position, as an `Observation` keeps them."""
    return {
        "band": "Radio",
        "telescope": TELESCOPES.get(header.get("telescope_id", -1), "Unknown"),
        "ra": _sexagesimal(header.get("src_raj", 0)),
        "dec": _sexagesimal(header.get("src_dej", 0)),
    }


def _sample_type(path: Path, offset: int, header: dict[str, Any], notices: Notices) -> str:
    """The numpy type of the samples in a .tim file."""
    bits = header.get("nbits")
    if bits not in (8, 16, 32):
        raise InputError(f"{path}: nbits is {bits}. Write the series with 8, 16 or 32 bits.")
    if bits == 32:
        return "<f4"
    if is_signed(path, offset, bits, header.get("signed")):
        notices.add(f"reading its samples as signed integers of {bits} bits")
        return f"<i{bits // 8}"
    notices.add(f"reading its samples as unsigned integers of {bits} bits")
    return f"<u{bits // 8}"


def read_tim(path: Path, name: str, notices: Notices) -> Series:
    """The series in a .tim file, as the observation called `name`."""
    header, offset = read_header(path, notices)
    if holds_channels(header):
        raise InputError(f"{path}: is a filterbank of {header['nchans']} channels. `dedisperse` makes series of it.")
    if header.get("nifs", 1) > 1:
        raise InputError(f"{path}: holds {header['nifs']} polarisations. Sum them first.")
    if "tsamp" not in header:
        raise InputError(f"{path}: the header has no tsamp. Add the sample time to it.")
    samples = whole_elements(path, _sample_type(path, offset, header, notices), offset)
    if header.get("nsamples", 0) > samples.size:
        raise InputError(
            f"{path}: holds {samples.size} samples, but its header says {header['nsamples']}. Copy it again."
        )
    facts = pointing_of(header)
    first_to_last_megahertz = header.get("foff", 0) * (header.get("nchans", 1) - 1)
    top_megahertz = header.get("fch1", 0) + max(first_to_last_megahertz, 0)
    if top_megahertz > 0:
        facts["top_frequency"] = top_megahertz
    observation = sampled(
        name,
        samples.size,
        header["tsamp"],
        origin=path,
        epoch=epoch_of(header, path),
        barycentred=bool(header.get("barycentric")),
        source=header.get("source_name", ""),
        dm=header.get("refdm"),
        header=facts,
    )
    return Series(observation, samples, str(path))
