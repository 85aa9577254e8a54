"""The lines of a .par file, as numbers and dates in TDB."""

import math
import re
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

from parfourier.errors import InputError
from parfourier.io.disk.text import printable, read_lines, standard_spelling, to_number
from parfourier.timing.dates import TCB_ORIGIN, TCB_RATE, Date

# Our name for each term that has another.
_ALIASES = {
    "RA": "RAJ",
    "DEC": "DECJ",
    "LAMBDA": "ELONG",
    "BETA": "ELAT",
    "PMLAMBDA": "PMELONG",
    "PMBETA": "PMELAT",
    "F": "F0",
    "P": "P0",
    "PDOT": "P1",
    "E": "ECC",
    "ECCDOT": "EDOT",
    "XDOT": "A1DOT",
    "FB": "FB0",
    "STIG": "STIGMA",
    "VARSIGMA": "STIGMA",
}
# Two different values of one of these terms are refused. Of any other term, the first is used.
_UNREPEATABLE = ("F0", "RAJ", "DECJ", "PB", "A1")
# A line that starts with one of these words is a comment.
_COMMENT_WORDS = ("C", "CC")
# Terms that cannot change the phase at one radio frequency, or in X-rays, by over a constant or a microsecond.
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
# A value that switches its term off: 0, N for no, or nothing.
_SWITCHED_OFF = re.compile(r"[+-]?[0.]+([eEdD].*)?|N|")
# Terms that only TEMPO2 writes. It works in TCB, unless it is imitating TEMPO.
_TEMPO2_TERMS = re.compile(r"TIMEEPH|T2CMETHOD|DILATEFREQ|PLANET_SHAPIRO|CORRECT_TROPOSPHERE|CHI2R|NE_SW|TN\w+")
# Values that show that TEMPO2 was imitating TEMPO, and so working in TDB.
_TEMPO_VALUES = {"TIMEEPH": "FB90", "T2CMETHOD": "TEMPO", "DILATEFREQ": "N"}
# The longest file that is read. Timing arrays, with a DM for each epoch, write up to a few hundred thousand characters.
_MAX_CHARACTERS = 4 << 20
# No term of a solution is larger than this.
_MAX_VALUE = 1e30
# A number of more characters than this is refused, since it is kept as an exact fraction.
_MAX_NUMBER_CHARACTERS = 100
# A date beyond this is no MJD. A Julian date lies beyond it.
_MAX_MJD = 1e6
# A numbered series of ignored terms is named by its first and last, if it has more members than this.
_MAX_LISTED_IN_SERIES = 3
# The most derivatives that are read of a spin frequency, an orbital frequency or a DM.
MAX_DERIVATIVES = 40
# A spin or orbital period shorter than this is a mistake.
MIN_PERIOD_SECONDS = 1e-6
# A spin or orbital period longer than this is a mistake.
MAX_PERIOD_SECONDS = 1e13


class Terms:
    """The terms of a file. Those that are read are removed, so that the rest can be named as ignored.

    Attributes:
        values: the first word after each term's name, by that name.
        guesses: what has been guessed, a line each.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.values: dict[str, str] = {}
        self.guesses: list[str] = []
        self._second_values: dict[str, str] = {}
        for line in read_lines(path, _MAX_CHARACTERS):
            words = line.split("#")[0].split()
            if words and words[0].upper() not in _COMMENT_WORDS:
                self._add(*words[:3])
        # The fraction by which the file's clock runs faster than TDB.
        self._clock_rate = Fraction(0) if self._time_scale() == "TDB" else Fraction(str(TCB_RATE))

    def _add(self, written_name: str, value: str = "", second_value: str = "") -> None:
        """Note the first words of a line, unless its term has been given already."""
        name = _ALIASES.get(written_name.upper(), written_name.upper())
        if name not in self.values:
            self.values[name] = value
            self._second_values[name] = second_value
        elif name in _UNREPEATABLE and value != self.values[name]:
            raise InputError(f"{self.path}: gives {name} twice, with different values. Keep one.")

    def _time_scale(self) -> str:
        """The file's TDB or TCB, which it may call SI. If it does not say, the program that wrote it decides."""
        if self.has("UNITS"):
            units = self.values.pop("UNITS").upper()
            if units not in ("TDB", "TCB", "SI"):
                raise InputError(f"{self.path}: UNITS must be TDB or TCB, not {units[:20]!r}")
            return units
        if self.has("EPHVER"):
            return "TCB" if self.values["EPHVER"] == "5" else "TDB"
        tempo2_signs = [name for name in self.values if _TEMPO2_TERMS.fullmatch(name) and self.word(name) != "N"]
        if self.word("BINARY") == "T2":
            tempo2_signs.append("BINARY T2")
        imitates_tempo = any(self.word(name) == value for name, value in _TEMPO_VALUES.items())
        if tempo2_signs and not imitates_tempo:
            self.guesses.append(f"has no UNITS, and is taken to be in TCB, since {tempo2_signs[0][:20]} is TEMPO2's")
            return "TCB"
        self.guesses.append("has no UNITS, and is taken to be in TDB, as TEMPO and PINT would take it")
        return "TDB"

    def has(self, *names: str) -> bool:
        """Whether all these are still to be read."""
        return all(name in self.values for name in names)

    def word(self, name: str) -> str:
        """A value in upper case, which stays to be read."""
        return self.values.get(name, "").upper()

    def numbered(self, prefix: str) -> list[str]:
        """The numbers of a series of terms, in order and as they are written: "0001" for DMX_0001, given "DMX_"."""
        matches = (re.fullmatch(rf"{prefix}([0-9]{{1,4}})", name) for name in self.values)
        return sorted((match[1] for match in matches if match), key=int)

    def _parse(self, text: str, name: str) -> Fraction:
        """A number with all its digits. `name` is what an error message calls it."""
        rounded = to_number(text, f"{self.path}: {name}")
        if abs(rounded) > _MAX_VALUE or len(text) > _MAX_NUMBER_CHARACTERS:
            raise InputError(f"{self.path}: {name} cannot be {text[:40]}")
        # What is too small for a float counts as 0.
        return Fraction(Decimal(standard_spelling(text))) if rounded else Fraction(0)

    def exact(self, name: str, time_power: int = 0) -> Fraction:
        """A value in TDB, or 0 if it is missing. `time_power` is that of time in its unit, so -1 for Hz."""
        return self._parse(self.values.pop(name, "0"), name) * (1 - self._clock_rate) ** time_power

    def number(self, name: str, time_power: int = 0) -> float:
        """The value that `exact` gives, as a float."""
        return float(self.exact(name, time_power))

    def pair(self, name: str) -> tuple[float, float]:
        """The two numbers on a line."""
        first = self.number(name)
        second = self._parse(self._second_values[name] or "0", f"{name}'s second number")
        return first, float(second)

    def date(self, name: str, is_local: bool = False) -> Date | None:
        """An MJD in TDB, or as it stands if it `is_local` to an observatory."""
        if not self.has(name):
            return None
        mjd = self.exact(name)
        if not 0 <= mjd < _MAX_MJD:
            raise InputError(f"{self.path}: {name} must be an MJD, not {float(mjd):g}")
        if not is_local:
            mjd -= self._clock_rate * (mjd - Fraction(sum(TCB_ORIGIN)))
        return math.floor(mjd), float(mjd % 1)

    def ignored(self) -> tuple[str, ...]:
        """The terms that have not been read and could change the phase. A long numbered series is named once."""
        series: dict[str, list[str]] = {}
        for name, value in self.values.items():
            if not (_SWITCHED_OFF.fullmatch(value) or _HARMLESS.fullmatch(name)):
                shown = printable(name[:20])
                series.setdefault(shown.rstrip("0123456789"), []).append(shown)
        names = []
        for members in series.values():
            if len(members) > _MAX_LISTED_IN_SERIES:
                names.append(f"{members[0]} to {members[-1]}")
            else:
                names += members
        return tuple(names)
