"""Timing solutions in the .par format of TEMPO, TEMPO2 and PINT."""

import math
from fractions import Fraction
from pathlib import Path

from parfourier.errors import InputError
from parfourier.io.disk.text import printable, standard_spelling
from parfourier.io.formats.par_orbits import MAX_PERIOD, MIN_PERIOD, binary_of
from parfourier.io.formats.par_terms import Terms
from parfourier.observation import SECONDS_PER_DAY, SECONDS_PER_YEAR
from parfourier.timing.dates import Date, seconds_between
from parfourier.timing.pulsar import TimingSolution, ZeroPhase
from parfourier.timing.sky import Position, parse_angle
from parfourier.timing.spin import Glitch, Spin

# A hundred times the proper motion of Barnard's star in a year.
_MAX_MILLIARCSECONDS = 1e6
# The most derivatives of the spin frequency.
_MAX_ORDER = 40
# No pulsar doubles its period in fewer seconds than this. A P1 that says so is in TEMPO's units of 1e-15.
_MIN_SPIN_DOWN_SECONDS = 1e6


def _position(terms: Terms, spin_epoch: Date | None) -> Position | None:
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


def _spin_terms(terms: Terms) -> tuple[Fraction, ...]:
    """The frequency and its derivatives; none if the file has no frequency or period."""
    if terms.has("F0"):
        highest = min(int(terms.numbered("F")[-1]), _MAX_ORDER)
        spin = tuple(terms.exact(f"F{order}", -1 - order) for order in range(highest + 1))
        if spin[0] and not 1 / MAX_PERIOD < spin[0] < 1 / MIN_PERIOD:
            raise InputError(f"{terms.path}: an F0 of {float(spin[0]):g} Hz is not possible")
        return spin if spin[0] else ()
    if not (period := terms.exact("P0", 1)):
        return ()
    if not MIN_PERIOD < period < MAX_PERIOD:
        raise InputError(f"{terms.path}: a P0 of {float(period):g} s is not possible")
    pdot = terms.exact("P1")
    if abs(pdot) * _MIN_SPIN_DOWN_SECONDS > period:
        terms.guesses.append(f"has a P1 of {float(pdot):g}, which is taken to be in TEMPO's units of 1e-15")
        pdot /= 10**15
    return 1 / period, -pdot / period**2, 2 * pdot**2 / period**3


def _glitch(terms: Terms, number: str) -> Glitch:
    epoch = terms.date(f"GLEP_{number}")
    assert epoch is not None
    steps = tuple(
        terms.number(f"{name}_{number}", -order) for order, name in enumerate(("GLPH", "GLF0", "GLF1", "GLF2"))
    )
    decays = [
        (terms.number(f"GLF0D{part}_{number}", -1), SECONDS_PER_DAY * terms.number(f"GLTD{part}_{number}", 1))
        for part in ("", "2", "3")
    ]
    return Glitch(epoch, steps, tuple(decay for decay in decays if decay[1] > MIN_PERIOD))


def _waves(terms: Terms) -> tuple[tuple[float, float, float], ...]:
    """TEMPO2's harmonics, which lead the pulses, or else PINT's free waves, which delay them."""
    if terms.has("WAVE_OM"):
        rate = terms.number("WAVE_OM", -1) / SECONDS_PER_DAY
        return tuple((int(number) * rate, *terms.pair(f"WAVE{number}")[::-1]) for number in terms.numbered("WAVE"))
    return tuple(
        (
            math.tau * terms.number(f"WXFREQ_{n}", -1) / SECONDS_PER_DAY,
            -terms.number(f"WXCOS_{n}"),
            -terms.number(f"WXSIN_{n}"),
        )
        for n in terms.numbered("WXFREQ_")
    )


def _spin(terms: Terms, epoch: Date | None) -> Spin | None:
    if not (spin := _spin_terms(terms)):
        return None
    if any(abs(term) > 1 / MIN_PERIOD for term in spin[1:]):
        raise InputError(f"{terms.path}: its spin-down is not possible. F1 is in Hz/s, F2 in Hz/s^2, and so on.")
    if any(spin[1:]) and epoch is None:
        raise InputError(f"{terms.path}: has a spin-down but no PEPOCH. Add the MJD of its frequency.")
    glitches = tuple(_glitch(terms, number) for number in terms.numbered("GLEP_"))
    wave_epoch = terms.date("WAVEEPOCH") or terms.date("WXEPOCH") or epoch or (0, 0.0)
    points = [terms.pair(f"IFUNC{n}") for n in terms.numbered("IFUNC")] if epoch and terms.word("SIFUNC") == "2" else []
    leads = sorted((SECONDS_PER_DAY * (mjd - sum(epoch or ())), lead) for mjd, lead in points)
    return Spin(spin, epoch, glitches, _waves(terms), wave_epoch, tuple(leads))


def _dm_at(terms: Terms, date: Date, spin_epoch: Date | None) -> float:
    years = seconds_between(terms.date("DMEPOCH") or spin_epoch or date, date) / SECONDS_PER_YEAR
    orders = [int(number) for number in terms.numbered("DM") if int(number) <= _MAX_ORDER]
    dm = terms.number("DM") + sum(terms.number(f"DM{order}") * years**order / math.factorial(order) for order in orders)
    for number in terms.numbered("DMX_"):
        if terms.number(f"DMXR1_{number}") <= sum(date) <= terms.number(f"DMXR2_{number}"):
            dm += terms.number(f"DMX_{number}")
    return dm


def _zero_phase(terms: Terms, spin_epoch: Date | None) -> ZeroPhase | None:
    zero = ZeroPhase((0, 0.0), printable(terms.values.get("TZRSITE", "@")[:40]), 0.0, 0.0)
    if (date := terms.date("TZRMJD", is_local=not zero.is_barycentric)) is None or not date[0]:
        return None
    megahertz = 0.0 if terms.word("TZRFRQ") == "INF" else terms.number("TZRFRQ")
    return ZeroPhase(date, zero.site, megahertz, _dm_at(terms, date, spin_epoch))


def read_par(path: Path) -> TimingSolution:
    """The position, spin and orbit in a .par file, in TDB."""
    terms = Terms(path)
    epoch = terms.date("PEPOCH")
    spin, position = _spin(terms, epoch), _position(terms, epoch)
    binary = binary_of(terms, position)
    if not (position or binary or spin):
        raise InputError(f"{path}: has no position, spin or orbit. Is it a .par file, with lines such as `F0 29.6`?")
    zero_phase, ephemeris = _zero_phase(terms, epoch), printable(terms.values.pop("EPHEM", "")[:20])
    return TimingSolution(position, binary, spin, zero_phase, ephemeris, terms.ignored(), tuple(terms.guesses))


def read_dm(path: Path, date: Date | None) -> float | None:
    """The dispersion measure that a .par file gives for a date, if it has one."""
    terms = Terms(path)
    epoch = terms.date("PEPOCH")
    return _dm_at(terms, date or epoch or (0, 0.0), epoch) if terms.has("DM") else None
