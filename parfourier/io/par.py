"""Timing solutions in the .par format of TEMPO, TEMPO2 and PINT."""

import math
import re
from decimal import Decimal
from pathlib import Path

from parfourier.errors import InputError
from parfourier.io.text import printable, read_lines, standard_spelling, to_number
from parfourier.observation import SECONDS_PER_DAY
from parfourier.timing.pulsar import Binary, Date, TimingSolution, later
from parfourier.timing.sky import Position, parse_angle

_ALIASES = {
    **{"RA": "RAJ", "DEC": "DECJ", "LAMBDA": "ELONG", "BETA": "ELAT", "PMLAMBDA": "PMELONG", "PMBETA": "PMELAT"},
    **{"E": "ECC", "F": "F0", "P": "P0"},
}
# These describe the fit or its program, and are no terms of the model.
_BOOKKEEPING = re.compile(
    r"PSR[JB]?|START|FINISH|NTOA|TRES|CHI2R?|NITS|MODE|INFO|EPHVER|EPHEM|CLK|CLOCK|TIMEEPH|T2CMETHOD|DILATEFREQ|ECL"
    r"|TZR.*|DMEPOCH|DMDATA|DM_SERIES|NPRNT|TRACK|(T2|TN)?(EFAC|EQUAD|ECORR|EF|EQ)"
)
# Every one of these reduces to Kepler's orbit when its further terms are left out.
_MODELS = re.compile(r"ELL1[HK]?|BTX?|DD(GR|H|K|S|FWHE)?|T2|MSS")
# TCB runs faster than TDB by this fraction, and agreed with it at this MJD (IAU 2006, resolution B3).
_TCB_RATE, _TCB_ORIGIN = Decimal("1.550519768e-8"), Decimal("43144.0003725")
# An orbit that is faster than this fraction of the speed of light has a mistake in its units.
_FASTEST = 0.1
# The solutions of timing arrays, with a DM for each epoch, have up to a few hundred thousand characters.
_MAX_CHARACTERS = 4 << 20
# Spin and orbital periods outside these seconds are mistakes.
_MIN_PERIOD = 1e-6
_MAX_PERIOD = 1e13
# A hundred times the proper motion of Barnard's star in a year.
_MAX_MILLIARCSECONDS = 1e6


class _Terms:
    """The terms of a file. Those that are read are removed, so that the rest can be named."""

    def __init__(self, path: Path) -> None:
        self.path, self.values = path, dict[str, str]()
        for line in read_lines(path, _MAX_CHARACTERS):
            words = line.split("#")[0].split()
            if not words or words[0].upper() in ("C", "CC"):
                continue
            name, value = _ALIASES.get(words[0].upper(), words[0].upper()), "".join(words[1:2])
            if self.values.setdefault(name, value) != value and name in ("F0", "RAJ", "DECJ", "PB", "A1"):
                raise InputError(f"{path}: gives {name} twice, with different values. Keep one.")
        # TEMPO2 writes TCB unless it says otherwise.
        units = self.values.pop("UNITS", "TCB" if self.values.get("EPHVER") == "5" else "TDB").upper()
        if units not in ("TDB", "TCB", "SI"):
            raise InputError(f"{path}: UNITS must be TDB or TCB, not {units[:20]!r}")
        self._rate = Decimal(0) if units == "TDB" else _TCB_RATE

    def has(self, *names: str) -> bool:
        return all(name in self.values for name in names)

    def number(self, name: str, seconds: int = 0) -> float:
        """A value in TDB, given the power of time in its unit; 0 if it is missing."""
        return to_number(self.values.pop(name, "0"), f"{self.path}: {name}") * float(1 - self._rate) ** seconds

    def date(self, name: str) -> Date | None:
        if (text := self.values.pop(name, None)) is None:
            return None
        if not 0 <= to_number(text, f"{self.path}: {name}") < 1e6:
            raise InputError(f"{self.path}: {name} must be an MJD, not {text[:40]}")
        mjd = Decimal(standard_spelling(text))
        mjd -= self._rate * (mjd - _TCB_ORIGIN)
        return math.floor(mjd), float(mjd % 1)


def _position(terms: _Terms, spin_epoch: Date | None) -> Position | None:
    is_ecliptic = not terms.has("RAJ", "DECJ")
    if is_ecliptic and not terms.has("ELONG", "ELAT"):
        return None
    names = ("ELONG", "ELAT", "PMELONG", "PMELAT") if is_ecliptic else ("RAJ", "DECJ", "PMRA", "PMDEC")
    texts = [standard_spelling(terms.values.pop(name)) for name in names[:2]]
    # Even a plain number is hours here.
    texts[0] += "h" * (not is_ecliptic and ":" not in texts[0])
    longitude, latitude = (parse_angle(texts[i], i == 0, f"{terms.path}: {names[i]}") for i in (0, 1))
    epoch = terms.date("POSEPOCH") or spin_epoch
    motion = (terms.number(names[2]), terms.number(names[3])) if epoch else (0.0, 0.0)
    parallax = terms.number("PX")
    if max(map(abs, (*motion, parallax))) > _MAX_MILLIARCSECONDS:
        raise InputError(f"{terms.path}: its proper motion or parallax is not possible. They are in milliarcseconds.")
    return Position(longitude, latitude, is_ecliptic, motion, sum(epoch or ()), parallax)


def _binary(terms: _Terms) -> Binary | None:
    model, path = terms.values.pop("BINARY", "").upper(), terms.path
    if not (model or terms.has("A1") or terms.has("PB")):
        return None
    if model and not _MODELS.fullmatch(model):
        raise InputError(f"{path}: the binary model {model[:20]!r} is not known. Convert it to ELL1, BT or DD.")
    if not (terms.has("A1") and (terms.has("PB") or terms.has("FB0")) and (terms.has("T0") or terms.has("TASC"))):
        raise InputError(f"{path}: an orbit needs A1, PB or FB0, and T0 or TASC. Add what is missing.")
    period = SECONDS_PER_DAY * terms.number("PB", 1) if terms.has("PB") else 1 / (terms.number("FB0", -1) or math.inf)
    radius = terms.number("A1", 1)
    impossible = InputError(f"{path}: its orbit is not possible. PB is in days, A1 in light-seconds, and ECC below 1.")
    if not (_MIN_PERIOD < period < _MAX_PERIOD and 0 <= math.tau * radius < _FASTEST * period):
        raise impossible
    if terms.has("TASC") and (model.startswith("ELL1") or not terms.has("T0")):
        sine, cosine, node = terms.number("EPS1"), terms.number("EPS2"), terms.date("TASC")
        assert node is not None
        omega = math.atan2(sine, cosine)
        # ELL1 leaves the mean of the delay out.
        shape = (later(node, omega / math.tau * period), math.hypot(sine, cosine), omega, 1.5 * radius * sine)
    else:
        shape = (terms.date("T0") or (0, 0.0), terms.number("ECC"), math.radians(terms.number("OM")), 0.0)
    if not 0 <= shape[1] < 1:
        raise impossible
    return Binary(period, radius, *shape)


def _spin(terms: _Terms) -> tuple[float, ...]:
    if terms.has("F0"):
        orders = [int(name[1:]) for name in terms.values if re.fullmatch(r"F1?[0-9]", name)]
        spin = tuple(terms.number(f"F{order}", -1 - order) for order in range(max(orders) + 1))
        if not (spin[0] == 0 or 1 / _MAX_PERIOD < spin[0] < 1 / _MIN_PERIOD):
            raise InputError(f"{terms.path}: an F0 of {spin[0]:g} Hz is not possible")
        return spin
    if not (period := terms.number("P0", 1)):
        return ()
    if not _MIN_PERIOD < period < _MAX_PERIOD:
        raise InputError(f"{terms.path}: a P0 of {period:g} s is not possible")
    # TEMPO's P1 is in units of 1e-15, and the catalogue's is not.
    pdot = terms.number("P1")
    return 1 / period, -pdot * (1e-15 if abs(pdot) > 1e-7 else 1) / period**2


def read_par(path: Path) -> TimingSolution:
    """The position, spin and orbit in a .par file, in TDB."""
    terms = _Terms(path)
    spin, epoch = _spin(terms), terms.date("PEPOCH")
    if any(abs(term) > 1 / _MIN_PERIOD for term in spin[1:]):
        raise InputError(f"{path}: its spin-down is not possible. F1 is in Hz/s, F2 in Hz/s^2, and so on.")
    if any(spin[1:]) and epoch is None:
        raise InputError(f"{path}: has a spin-down but no PEPOCH. Add the MJD of its frequency.")
    position, binary = _position(terms, epoch), _binary(terms)
    if not (position or binary or spin):
        raise InputError(f"{path}: has no position, spin or orbit. Is it a .par file, with lines such as `F0 29.6`?")
    names = (name for name, value in terms.values.items() if not re.fullmatch(r"[+-]?[0.]+([eEdD].*)?|N|", value))
    ignored = tuple(printable(name[:20]) for name in names if not _BOOKKEEPING.fullmatch(name))
    return TimingSolution(position, binary, spin, epoch, ignored)
