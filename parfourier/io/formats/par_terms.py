"""The lines of a .par file, as numbers and dates in TDB."""

import math
import re
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

from parfourier.errors import InputError
from parfourier.io.disk.text import printable, read_lines, standard_spelling, to_number
from parfourier.timing.dates import TCB_ORIGIN, TCB_RATE, Date

_ALIASES = {
    **{"RA": "RAJ", "DEC": "DECJ", "LAMBDA": "ELONG", "BETA": "ELAT", "PMLAMBDA": "PMELONG", "PMBETA": "PMELAT"},
    **{"E": "ECC", "F": "F0", "P": "P0", "PDOT": "P1", "XDOT": "A1DOT", "ECCDOT": "EDOT", "FB": "FB0"},
    **{"STIG": "STIGMA", "VARSIGMA": "STIGMA"},
}
# These cannot change the phase of pulses at one radio frequency, or in X-rays, by over a constant or a microsecond.
_HARMLESS = re.compile(
    # The fit and its program.
    r"PSR[JB]?|START|FINISH|NTOA|TRES|CHI2R?|NITS|MODE|INFO|EPHVER|CLK|CLOCK|TIMEEPH|T2CMETHOD|DIA?LATEFREQ|ECL|NPRNT"
    r"|TRACK|PHOFF|NHARMS|K96|SIFUNC|TZR.*|[A-Z]*EPOCH"
    # Instruments, noise, and the media that the pulses cross.
    r"|\w*JUMP\w*|\w*(EFAC|EQUAD|ECORR)|(TN|RN|PL|DM|CM|SW|FD|NE_?SW|SOLARN|CORRECT_)\w*|RM"
    # Relativistic deformations of the orbit, and aberration.
    r"|DR|DTH(ETA)?|[AB]0"
    # What a catalogue adds.
    r"|[SW]\d+G?|DIST\w*|ASSOC|SURVEY|TYPE|BINCOMP|SPINDX|TAU_SC|NGLT|G[LB]|AGE|BSURF|EDOT_?I|PMTOT"
)
# Only TEMPO2 writes these, and it works in TCB unless they show that it was imitating TEMPO.
_TEMPO2_TERMS = re.compile(r"TIMEEPH|T2CMETHOD|DILATEFREQ|PLANET_SHAPIRO|CORRECT_TROPOSPHERE|CHI2R|NE_SW|TN\w+")
_TEMPO_VALUES = {"TIMEEPH": "FB90", "T2CMETHOD": "TEMPO", "DILATEFREQ": "N"}
# The solutions of timing arrays, with a DM for each epoch, have up to a few hundred thousand characters.
_MAX_CHARACTERS = 4 << 20
# No term of a solution is larger than this, or smaller without being 0.
_MAX_SIZE = 1e30
_MAX_DIGITS = 100


class Terms:
    """The terms of a file. Those that are read are removed, so that the rest can be named.

    Attributes:
        values, seconds: by name, the first word after it, and the second.
        guesses: what has been guessed, a line each.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.values: dict[str, str] = {}
        self.seconds: dict[str, str] = {}
        self.guesses: list[str] = []
        for line in read_lines(path, _MAX_CHARACTERS):
            words = line.split("#")[0].split()
            if not words or words[0].upper() in ("C", "CC"):
                continue
            name, value = _ALIASES.get(words[0].upper(), words[0].upper()), "".join(words[1:2])
            if self.values.setdefault(name, value) != value and name in ("F0", "RAJ", "DECJ", "PB", "A1"):
                raise InputError(f"{path}: gives {name} twice, with different values. Keep one.")
            self.seconds.setdefault(name, "".join(words[2:3]))
        self._rate = Fraction(0) if self._units() == "TDB" else Fraction(str(TCB_RATE))

    def _units(self) -> str:
        if self.has("UNITS"):
            if (units := self.values.pop("UNITS").upper()) not in ("TDB", "TCB", "SI"):
                raise InputError(f"{self.path}: UNITS must be TDB or TCB, not {units[:20]!r}")
            return units
        if self.has("EPHVER"):
            return "TCB" if self.values["EPHVER"] == "5" else "TDB"
        marks = [name for name in self.values if _TEMPO2_TERMS.fullmatch(name) and self.word(name) != "N"]
        marks += ["BINARY T2"] if self.word("BINARY") == "T2" else []
        if marks and not any(self.word(name) == value for name, value in _TEMPO_VALUES.items()):
            self.guesses.append(f"has no UNITS, and is taken to be in TCB, since {marks[0][:20]} is TEMPO2's")
            return "TCB"
        self.guesses.append("has no UNITS, and is taken to be in TDB, as TEMPO and PINT would take it")
        return "TDB"

    def has(self, *names: str) -> bool:
        """Whether all these are still to be read."""
        return all(name in self.values for name in names)

    def word(self, name: str) -> str:
        """A value in upper case, which stays to be read."""
        return self.values.get(name, "").upper()

    def numbered(self, pattern: str) -> list[str]:
        """The digits, in order, that end the names which start with a pattern."""
        matches = (re.fullmatch(rf"{pattern}([0-9]{{1,4}})", name) for name in self.values)
        return sorted((match[1] for match in matches if match), key=int)

    def exact(self, name: str, seconds: int = 0) -> Fraction:
        """A value in TDB, given the power of time in its unit; 0 if it is missing."""
        text = self.values.pop(name, "0")
        if abs(value := to_number(text, f"{self.path}: {name}")) > _MAX_SIZE or len(text) > _MAX_DIGITS:
            raise InputError(f"{self.path}: {name} cannot be {text[:40]}")
        return Fraction(Decimal(standard_spelling(text)) if value else 0) * (1 - self._rate) ** seconds

    def number(self, name: str, seconds: int = 0) -> float:
        """The same as a float."""
        return float(self.exact(name, seconds))

    def pair(self, name: str) -> tuple[float, float]:
        """The two numbers on a line."""
        self.values[second := f"{name}'s second number"] = self.seconds[name] or "0"
        return self.number(name), self.number(second)

    def date(self, name: str, is_local: bool = False) -> Date | None:
        """An MJD in TDB, or as it stands if it `is_local` to an observatory."""
        if not self.has(name):
            return None
        if not 0 <= (mjd := self.exact(name)) < 1e6:
            raise InputError(f"{self.path}: {name} must be an MJD, not {float(mjd):g}")
        mjd -= 0 if is_local else self._rate * (mjd - Fraction(sum(TCB_ORIGIN)))
        return math.floor(mjd), float(mjd % 1)

    def ignored(self) -> tuple[str, ...]:
        """The terms that have not been read and could change the phase. A numbered series is named once."""
        names = [name for name, value in self.values.items() if not re.fullmatch(r"[+-]?[0.]+([eEdD].*)?|N|", value)]
        series: dict[str, list[str]] = {}
        for name in (printable(name[:20]) for name in names if not _HARMLESS.fullmatch(name)):
            series.setdefault(name.rstrip("0123456789"), []).append(name)
        return tuple(name for own in series.values() for name in (own if len(own) < 4 else [f"{own[0]} to {own[-1]}"]))
