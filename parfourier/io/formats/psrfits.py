"""Search-mode PSRFITS files. astropy reads the headers, and the rows are read by their offsets.

Each row of the SUBINT table holds NSBLK spectra in its DATA column, with time varying slowest, then polarisation, then
channel. A stored number stands for ((number - |ZERO_OFF|) DAT_SCL + DAT_OFFS) DAT_WTS, by that row's own columns.
"""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parfourier.errors import InputError
from parfourier.io.disk.storage import FileArray
from parfourier.io.disk.text import printable
from parfourier.io.formats.fits import open_fits
from parfourier.io.formats.raw_files import BIT_DEPTHS, RawFile, Run, summed_polarisations, unpack_bits
from parfourier.observation import MAX_MJD, SECONDS_PER_DAY

# The bits in an element of each type of column, by the FITS standard.
_COLUMN_BITS = {
    "X": 1,
    **dict.fromkeys("LAB", 8),
    "I": 16,
    **dict.fromkeys("JE", 32),
    **dict.fromkeys("KDCP", 64),
    **dict.fromkeys("MQ", 128),
}
# The numpy type of each type of column that holds real numbers.
_NUMBER_TYPES = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
# Channels are evenly spaced if they lie within this fraction of their frequency of a line. float32 rounds by less.
_EVEN_SPACING_TOLERANCE = 2e-7
# Beyond this a float64 cannot number each spectrum.
_MAX_SPECTRUM_NUMBER = 2**53
# The keyword of the primary header for each fact that an `Observation` keeps.
_FACT_KEYWORDS = {"telescope": "TELESCOP", "instrument": "BACKEND", "observer": "OBSERVER", "ra": "RA", "dec": "DEC"}


class _Column(NamedTuple):
    """Where a column lies in each row, in bytes, and the letter of its type."""

    offset: int
    size: int
    letter: str


def _number(header: Mapping[str, Any], key: str, default: float = 0.0) -> float:
    """A key's value. Files leave keys out, or give them as `*`."""
    try:
        value = float(header.get(key, default))
    except (TypeError, ValueError):
        return default
    return value if math.isfinite(value) else default


def _word(header: Mapping[str, Any], key: str) -> str:
    """A key's value as printable text, which is empty if the key is missing."""
    return printable(str(header.get(key, "")).strip())


def _columns(header: Mapping[str, Any], path: Path) -> dict[str, _Column]:
    """The columns of the SUBINT table, by name."""
    columns = {}
    offset = 0
    for number in range(1, int(_number(header, "TFIELDS")) + 1):
        form = re.match(r"(\d*)([A-Z])", _word(header, f"TFORM{number}").upper())
        if not form or form[2] not in _COLUMN_BITS:
            raise InputError(f"{path}: column {number} of its SUBINT table has no valid TFORM. The file is damaged.")
        count = int(form[1] or 1)
        letter = form[2]
        size = math.ceil(count * _COLUMN_BITS[letter] / 8)
        name = _word(header, f"TTYPE{number}").upper()
        columns[name] = _Column(offset, size, letter)
        offset += size
    if offset > _number(header, "NAXIS1") or not {"DATA", "DAT_FREQ"} <= columns.keys():
        raise InputError(f"{path}: its SUBINT table lacks DATA or DAT_FREQ, or its rows are too short to hold them")
    return columns


class _Subints:
    """The SUBINT table, which starts at byte `offset` of its file.

    Attributes:
        rows: how many rows it has.
        row_spectra: how many spectra each row holds.
        polarisations, channels: how many of each a spectrum has.
        bits: the size of one stored value.
    """

    def __init__(
        self, path: Path, primary: Mapping[str, Any], header: Mapping[str, Any], offset: int, polarisations: str | None
    ) -> None:
        self.row_spectra = int(_number(header, "NSBLK"))
        self.polarisations = int(_number(header, "NPOL"))
        self.channels = int(_number(header, "NCHAN"))
        self.bits = int(_number(header, "NBITS"))
        self.columns = _columns(header, path)
        spectrum_bits = self.polarisations * self.channels * self.bits
        is_empty = min(self.row_spectra, self.polarisations, self.channels) < 1
        if is_empty or self.bits not in BIT_DEPTHS or spectrum_bits % 8:
            raise InputError(f"{path}: its NSBLK, NPOL, NCHAN and NBITS are missing or not possible. Correct them.")
        self._spectrum_bytes = spectrum_bits // 8
        if self.row_spectra * self._spectrum_bytes > self.columns["DATA"].size:
            raise InputError(f"{path}: its DATA column is too short for NSBLK, NPOL, NCHAN and NBITS. Correct them.")
        self._path = path
        self._row_bytes = int(_number(header, "NAXIS1"))
        self.rows = int(_number(header, "NAXIS2"))
        self._bytes = FileArray(path, "u1", self.rows * self._row_bytes, offset)
        self._summed = summed_polarisations(self.polarisations, polarisations or _word(header, "POL_TYPE"), path)
        self._zero_offset = abs(_number(header, "ZERO_OFF"))
        # Values that share a byte start in its highest bits, except from Parkes's one-bit filterbank.
        self._is_first_highest = _word(primary, "BACKEND") != "FB_1BIT"
        byte_type = "i1" if _number(header, "SIGNINT") == 1 else "u1"
        self._dtype = {16: ">i2", 32: ">f4"}.get(self.bits, byte_type)

    def numbers(self, name: str, first: int, count: int = 1) -> np.ndarray:
        """A column's numbers in `count` rows from the `first`. There are none if it is missing."""
        column = self.columns.get(name)
        if column is None or column.letter not in _NUMBER_TYPES:
            return np.zeros((count, 0))
        raw = np.empty((count, column.size), np.uint8)
        self._bytes.read_rows(first * self._row_bytes + column.offset, self._row_bytes, raw)
        return raw.view(_NUMBER_TYPES[column.letter]).astype(float)

    def _by_channel(self, name: str, row: int, default: float) -> np.ndarray:
        """A row's scales, offsets or weights for each polarisation that is summed. One set may serve them all."""
        values = self.numbers(name, row)[0]
        if values.size < self.channels:
            return np.full((self._summed, self.channels), default)
        whole_sets = values[: values.size - values.size % self.channels]
        return np.resize(whole_sets, (self._summed, self.channels))

    def _read_in_row(self, row: int, first: int, out: np.ndarray) -> None:
        """Fill `out` with the total intensity of one row's spectra, from the `first` in that row on."""
        raw = np.empty(len(out) * self._spectrum_bytes, np.uint8)
        data_start = row * self._row_bytes + self.columns["DATA"].offset
        self._bytes.read(data_start + first * self._spectrum_bytes, raw)
        values = unpack_bits(raw, self.bits, self._is_first_highest) if self.bits < 8 else raw.view(self._dtype)
        values = values.reshape(len(out), self.polarisations, self.channels)
        weights = self._by_channel("DAT_WTS", row, 1.0)[0]
        # A weight of 0 discards its channel.
        weights[weights == 0] = np.nan
        scales = self._by_channel("DAT_SCL", row, 1.0)
        offsets = (self._by_channel("DAT_OFFS", row, 0.0) - self._zero_offset * scales).sum(axis=0) * weights
        scales = (scales * weights).astype(np.float32)
        out[:] = values[:, 0]
        out *= scales[0]
        if self._summed == 2:
            out += values[:, 1] * scales[1]
        out += offsets.astype(np.float32)

    def read(self, first: int, out: np.ndarray) -> None:
        """Fill `out` with the total intensity of the stored spectra from the `first` on."""
        done = 0
        while done < len(out):
            row, skipped = divmod(first + done, self.row_spectra)
            in_this_row = out[done : done + self.row_spectra - skipped]
            with np.errstate(all="ignore"):
                self._read_in_row(row, skipped, in_this_row)
            done += len(in_this_row)

    def megahertz(self) -> np.ndarray:
        """The centre of each channel. Even steps are restored where rounding to float32 has spoilt them."""
        stated = self.numbers("DAT_FREQ", 0)[0, : self.channels]
        if stated.size < self.channels or not np.isfinite(stated).all():
            raise InputError(f"{self._path}: DAT_FREQ does not give the frequency of each of its channels")
        if self.channels <= 2:
            return stated
        numbers = np.arange(self.channels)
        line = np.polyval(np.polyfit(numbers, stated, 1), numbers)
        return line if np.allclose(line, stated, rtol=_EVEN_SPACING_TOLERANCE, atol=0) else stated


def _row_starts(table: _Subints, header: Mapping[str, Any], path: Path) -> np.ndarray:
    """The number of each row's first spectrum, counted from the start of the observation."""
    # OFFS_SUB is the seconds to the middle of a row, and INDEXVAL is its number from 1. Either may be unset.
    middles = table.numbers("OFFS_SUB", 0, table.rows)[:, :1].ravel()
    indices = table.numbers("INDEXVAL", 0, table.rows)[:, :1].ravel()
    if middles.any():
        starts = middles / _number(header, "TBIN") - table.row_spectra / 2
    elif indices.all() and indices.size:
        starts = (indices - 1) * table.row_spectra
    else:
        # NSUBOFFS counts the rows in earlier files.
        starts = (_number(header, "NSUBOFFS") + np.arange(table.rows)) * table.row_spectra
    # Rows are lost whole, and OFFS_SUB may be too coarse to place one to a sample.
    rows_later = np.rint((starts - starts[0]) / table.row_spectra)
    if not (np.abs(starts).max() < _MAX_SPECTRUM_NUMBER and np.all(np.diff(rows_later) >= 1)):
        raise InputError(f"{path}: its rows overlap or are out of order, by their OFFS_SUB. Correct that column.")
    return round(starts[0]) + rows_later.astype(np.int64) * table.row_spectra


def _runs(table: _Subints, header: Mapping[str, Any], path: Path) -> tuple[Run, ...]:
    """The runs of rows between which none is missing."""
    starts = _row_starts(table, header, path)
    rows_after_gaps = np.flatnonzero(np.diff(starts) > table.row_spectra) + 1
    runs = []
    for rows in np.split(np.arange(table.rows), rows_after_gaps):
        first_row = int(rows[0])
        length = rows.size * table.row_spectra
        runs.append(Run(int(starts[first_row]), length, start_in_file=first_row * table.row_spectra))
    # The last row may be padded. NSTOT, if there is one, counts the real spectra.
    padding = table.rows * table.row_spectra - int(_number(header, "NSTOT"))
    if 0 < padding < table.row_spectra:
        runs[-1] = runs[-1]._replace(length=runs[-1].length - padding)
    return tuple(runs)


def _epoch(primary: Mapping[str, Any], path: Path) -> tuple[int, float] | None:
    """The MJD of the observation's start as (day, fraction), if it is given. As in PRESTO, BE_DELAY is added."""
    day = int(_number(primary, "STT_IMJD"))
    days = sum(_number(primary, key) for key in ("STT_SMJD", "STT_OFFS", "BE_DELAY")) / SECONDS_PER_DAY
    if abs(day + days) > MAX_MJD:
        raise InputError(f"{path}: its STT_IMJD and STT_SMJD do not make an MJD. Correct them.")
    return (day + math.floor(days), days % 1) if day else None


def _facts(primary: Mapping[str, Any], table: _Subints) -> dict[str, Any]:
    """What an `Observation` keeps of the headers."""
    facts: dict[str, Any] = {}
    for name, keyword in _FACT_KEYWORDS.items():
        if word := _word(primary, keyword).strip("*"):
            facts[name] = word
    facts |= {"band": "Radio", "bits": table.bits, "polarisations": table.polarisations}
    # The smearing within each channel has been removed for this DM.
    if channel_dm := _number(primary, "CHAN_DM"):
        facts["channel_dm"] = channel_dm
    return facts


def read_psrfits(path: Path, polarisations: str | None) -> RawFile:
    """The spectra in a search-mode PSRFITS file. `polarisations` overrides its POL_TYPE."""
    with open_fits(path) as hdus:
        primary = hdus[0].header
        mode = _word(primary, "OBS_MODE").upper()
        # The digital filterbanks at Parkes write SRCH.
        if mode not in ("SEARCH", "SRCH"):
            raise InputError(f"{path}: is PSRFITS of mode {mode!r}, which is already folded. Give a search-mode file.")
        subints = next((hdu for hdu in hdus if hdu.name == "SUBINT"), None)
        if subints is None:
            raise InputError(f"{path}: has no SUBINT table. Was the file cut short?")
        header = subints.header
        table = _Subints(path, primary, header, subints.fileinfo()["datLoc"], polarisations)
        # astropy parses a card when it is first read, so a damaged one must be met within this block.
        if table.rows < 1:
            raise InputError(f"{path}: its SUBINT table holds no row. Make or copy the file again.")
        if _number(header, "TBIN") <= 0:
            raise InputError(f"{path}: its SUBINT table has no TBIN. Add the sample time to it.")
        return RawFile(
            origin=str(path),
            dt=_number(header, "TBIN"),
            megahertz=table.megahertz(),
            runs=_runs(table, header, path),
            read=table.read,
            epoch=_epoch(primary, path),
            source=_word(primary, "SRC_NAME"),
            barycentred=False,
            header=_facts(primary, table),
        )
