"""Timing solutions in the .par format of TEMPO, TEMPO2 and PINT."""

import math
from fractions import Fraction
from pathlib import Path

from parfourier.errors import InputError
from parfourier.io.disk.text import printable, standard_spelling
from parfourier.io.formats.par_orbits import binary_of
from parfourier.io.formats.par_terms import MAX_DERIVATIVES, MAX_PERIOD_SECONDS, MIN_PERIOD_SECONDS, Terms
from parfourier.observation import SECONDS_PER_DAY, SECONDS_PER_YEAR
from parfourier.timing.dates import UNDATED, Date, seconds_between
from parfourier.timing.pulsar import TimingSolution, ZeroPhase
from parfourier.timing.sky import Position, parse_angle
from parfourier.timing.spin import Glitch, Spin

# A parallax, or a year's proper motion, beyond this is a mistake. It is a hundred times that motion of Barnard's star.
_MAX_MILLIARCSECONDS = 1e6
# No pulsar doubles its period in fewer seconds than this. A P1 that says so is in TEMPO's units of 1e-15.
_MIN_SPIN_DOWN_SECONDS = 1e6
# The terms of a position: its longitude and latitude, and the proper motion along each.
_EQUATORIAL_NAMES = ("RAJ", "DECJ", "PMRA", "PMDEC")
_ECLIPTIC_NAMES = ("ELONG", "ELAT", "PMELONG", "PMELAT")
# A glitch's lasting steps in the phase, the frequency and its first two derivatives.
_GLITCH_STEP_NAMES = ("GLPH", "GLF0", "GLF1", "GLF2")
# For each part of a glitch that dies away: its step in frequency, and its time constant in days.
_GLITCH_DECAY_NAMES = (("GLF0D", "GLTD"), ("GLF0D2", "GLTD2"), ("GLF0D3", "GLTD3"))


def _position(terms: Terms, spin_epoch: Date | None) -> Position | None:
    """The equatorial position, or else the ecliptic one. A proper motion counts only if it has an epoch."""
    is_ecliptic = not terms.has("RAJ", "DECJ")
    longitude_name, latitude_name, east_name, north_name = _ECLIPTIC_NAMES if is_ecliptic else _EQUATORIAL_NAMES
    if not terms.has(longitude_name, latitude_name):
        return None
    longitude_text = standard_spelling(terms.values.pop(longitude_name))
    latitude_text = standard_spelling(terms.values.pop(latitude_name))
    if not is_ecliptic and ":" not in longitude_text:
        # RAJ is in hours even as a plain number.
        longitude_text += "h"
    longitude = parse_angle(longitude_text, True, f"{terms.path}: {longitude_name}")
    latitude = parse_angle(latitude_text, False, f"{terms.path}: {latitude_name}")
    epoch = terms.date("POSEPOCH") or spin_epoch
    motion = (terms.number(east_name), terms.number(north_name)) if epoch else (0.0, 0.0)
    parallax = terms.number("PX")
    if any(abs(value) > _MAX_MILLIARCSECONDS for value in (*motion, parallax)):
        raise InputError(f"{terms.path}: its proper motion or parallax is not possible. They are in milliarcseconds.")
    mjd = sum(epoch) if epoch else 0
    return Position(longitude, latitude, is_ecliptic, motion, mjd, parallax)


def _spin_from_frequency(terms: Terms) -> tuple[Fraction, ...]:
    """The frequency and its derivatives, from F0, F1 and so on; none if F0 is 0."""
    highest = min(int(terms.numbered("F")[-1]), MAX_DERIVATIVES)
    spin = tuple(terms.exact(f"F{order}", time_power=-1 - order) for order in range(highest + 1))
    frequency = spin[0]
    if not frequency:
        return ()
    if not 1 / MAX_PERIOD_SECONDS < frequency < 1 / MIN_PERIOD_SECONDS:
        raise InputError(f"{terms.path}: an F0 of {float(frequency):g} Hz is not possible")
    return spin


def _spin_from_period(terms: Terms) -> tuple[Fraction, ...]:
    """The frequency and its first two derivatives, from P0 and P1; none if there is no P0."""
    period = terms.exact("P0", time_power=1)
    if not period:
        return ()
    if not MIN_PERIOD_SECONDS < period < MAX_PERIOD_SECONDS:
        raise InputError(f"{terms.path}: a P0 of {float(period):g} s is not possible")
    pdot = terms.exact("P1")
    if abs(pdot) * _MIN_SPIN_DOWN_SECONDS > period:
        terms.guesses.append(f"has a P1 of {float(pdot):g}, which is taken to be in TEMPO's units of 1e-15")
        pdot /= 10**15
    return 1 / period, -pdot / period**2, 2 * pdot**2 / period**3


def _glitch(terms: Terms, number: str) -> Glitch:
    """The glitch whose terms end in this number."""
    epoch = terms.date(f"GLEP_{number}")
    assert epoch is not None
    steps = [terms.number(f"{name}_{number}", time_power=-order) for order, name in enumerate(_GLITCH_STEP_NAMES)]
    decays = []
    for step_name, time_name in _GLITCH_DECAY_NAMES:
        step = terms.number(f"{step_name}_{number}", time_power=-1)
        seconds = SECONDS_PER_DAY * terms.number(f"{time_name}_{number}", time_power=1)
        if seconds > MIN_PERIOD_SECONDS:
            decays.append((step, seconds))
    return Glitch(epoch, tuple(steps), tuple(decays))


def _waves(terms: Terms) -> tuple[tuple[float, float, float], ...]:
    """Timing noise as `Spin.waves`: TEMPO2's harmonics, which lead the pulses, or else PINT's, which delay them."""
    waves = []
    if terms.has("WAVE_OM"):
        fundamental_rate = terms.number("WAVE_OM", time_power=-1) / SECONDS_PER_DAY
        for number in terms.numbered("WAVE"):
            sine, cosine = terms.pair(f"WAVE{number}")
            waves.append((int(number) * fundamental_rate, cosine, sine))
    else:
        for number in terms.numbered("WXFREQ_"):
            rate = math.tau * terms.number(f"WXFREQ_{number}", time_power=-1) / SECONDS_PER_DAY
            waves.append((rate, -terms.number(f"WXCOS_{number}"), -terms.number(f"WXSIN_{number}")))
    return tuple(waves)


def _leads(terms: Terms, epoch: Date | None) -> tuple[tuple[float, float], ...]:
    """Timing noise as `Spin.leads`, from TEMPO2's IFUNC points. Only SIFUNC 2, which joins them by lines, is read."""
    if not epoch or terms.word("SIFUNC") != "2":
        return ()
    points = [terms.pair(f"IFUNC{number}") for number in terms.numbered("IFUNC")]
    return tuple(sorted((SECONDS_PER_DAY * (mjd - sum(epoch)), lead) for mjd, lead in points))


def _spin(terms: Terms, epoch: Date | None) -> Spin | None:
    """The pulsar's rotation, if the file has a frequency or a period."""
    spin = _spin_from_frequency(terms) if terms.has("F0") else _spin_from_period(terms)
    if not spin:
        return None
    derivatives = spin[1:]
    if any(abs(derivative) > 1 / MIN_PERIOD_SECONDS for derivative in derivatives):
        raise InputError(f"{terms.path}: its spin-down is not possible. F1 is in Hz/s, F2 in Hz/s^2, and so on.")
    if any(derivatives) and epoch is None:
        raise InputError(f"{terms.path}: has a spin-down but no PEPOCH. Add the MJD of its frequency.")
    glitches = tuple(_glitch(terms, number) for number in terms.numbered("GLEP_"))
    wave_epoch = terms.date("WAVEEPOCH") or terms.date("WXEPOCH") or epoch or UNDATED
    leads = _leads(terms, epoch)
    return Spin(spin, epoch, glitches, _waves(terms), wave_epoch, leads)


def _dm_at(terms: Terms, date: Date, spin_epoch: Date | None) -> float:
    """The DM at a date: its Taylor series in years, and the offset of any DMX range that holds the date."""
    dm_epoch = terms.date("DMEPOCH") or spin_epoch or date
    years = seconds_between(dm_epoch, date) / SECONDS_PER_YEAR
    orders = [int(number) for number in terms.numbered("DM") if int(number) <= MAX_DERIVATIVES]
    dm = terms.number("DM")
    dm += sum(terms.number(f"DM{order}") * years**order / math.factorial(order) for order in orders)
    for number in terms.numbered("DMX_"):
        if terms.number(f"DMXR1_{number}") <= sum(date) <= terms.number(f"DMXR2_{number}"):
            dm += terms.number(f"DMX_{number}")
    return dm


def _zero_phase(terms: Terms, spin_epoch: Date | None) -> ZeroPhase | None:
    """The pulse that has phase 0, if TZRMJD gives one."""
    site = printable(terms.values.get("TZRSITE", "@")[:40])
    # The site decides which clock the date is on.
    is_barycentric = ZeroPhase(UNDATED, site, 0.0, 0.0).is_barycentric
    date = terms.date("TZRMJD", is_local=not is_barycentric)
    if date is None or not date[0]:
        return None
    megahertz = 0.0 if terms.word("TZRFRQ") == "INF" else terms.number("TZRFRQ")
    return ZeroPhase(date, site, megahertz, _dm_at(terms, date, spin_epoch))


def read_par(path: Path) -> TimingSolution:
    """The position, spin and orbit in a .par file, in TDB."""
    terms = Terms(path)
    epoch = terms.date("PEPOCH")
    spin = _spin(terms, epoch)
    position = _position(terms, epoch)
    binary = binary_of(terms, position)
    if not (position or binary or spin):
        raise InputError(f"{path}: has no position, spin or orbit. Is it a .par file, with lines such as `F0 29.6`?")
    zero_phase = _zero_phase(terms, epoch)
    ephemeris = printable(terms.values.pop("EPHEM", "")[:20])
    return TimingSolution(position, binary, spin, zero_phase, ephemeris, terms.ignored(), tuple(terms.guesses))


def read_dm(path: Path, date: Date | None) -> float | None:
    """The dispersion measure that a .par file gives for a date, if it has one."""
    terms = Terms(path)
    epoch = terms.date("PEPOCH")
    return _dm_at(terms, date or epoch or UNDATED, epoch) if terms.has("DM") else None
