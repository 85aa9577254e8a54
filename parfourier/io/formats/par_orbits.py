"""The binary orbit in a .par file."""

import math
import re
from dataclasses import replace

from parfourier.errors import InputError
from parfourier.io.disk.text import to_number
from parfourier.io.formats.par_terms import MAX_DERIVATIVES, MAX_PERIOD_SECONDS, MIN_PERIOD_SECONDS, Terms
from parfourier.observation import SECONDS_PER_DAY, SECONDS_PER_YEAR
from parfourier.timing.binary import Binary, Shapiro
from parfourier.timing.sky import Position

# The binary models that can be read.
_MODELS = re.compile(r"ELL1[HK]?|BTX?|DD(GR|H|K|S|FWHE)?|T2|MSS")
# The Sun's mass times G / c^3.
_SOLAR_MASS_SECONDS = 4.925490947e-6
_MILLIARCSECONDS_PER_DEGREE = 3.6e6
# An orbit that is faster than this fraction of the speed of light has a mistake in its units.
_MAX_SPEED_OVER_C = 0.1
# The timing programs take a rate that is larger than this to be in units of 1e-12.
_MAX_PLAIN_RATE = 1e-7
# With H3 alone, the Shapiro delay is its third harmonic. A ratio of harmonics this small leaves only that.
_MIN_HARMONIC_RATIO = 0.01
# Proper motion is left out of an orbit whose sin i is below this, since its terms divide by that.
_MIN_SINE_OF_INCLINATION = 1e-3


def _rate(terms: Terms, name: str, time_power: int = 0) -> float:
    """A term's change in a second, whether or not it is written in units of 1e-12."""
    value = terms.number(name, time_power)
    return value * 1e-12 if abs(value) > _MAX_PLAIN_RATE else value


def _orthometric_shapiro(terms: Terms, h3: float, is_from_node: bool) -> Shapiro:
    """The Shapiro delay from the seconds of its third harmonic, and the ratio of each harmonic to the one before."""
    # As in PINT, STIGMA stands for the whole delay, and H4 for its harmonics from the third up.
    lacks_low_harmonics = is_from_node and not terms.has("STIGMA")
    ratio = terms.number("STIGMA") or terms.number("H4", time_power=1) / h3
    ratio = min(max(ratio, _MIN_HARMONIC_RATIO), 1)
    return Shapiro(h3 / ratio**3, 2 * ratio / (1 + ratio**2), lacks_low_harmonics)


def _shapiro(terms: Terms, is_from_node: bool) -> Shapiro:
    """The Shapiro delay, from H3 or else from the companion's mass and the inclination."""
    if h3 := terms.number("H3", time_power=1):
        return _orthometric_shapiro(terms, h3, is_from_node)
    if terms.has("KIN"):
        terms.values.pop("SINI", None)
        # KIN stays to be read, for the proper motion.
        sine = math.sin(math.radians(to_number(terms.word("KIN"), f"{terms.path}: KIN")))
    elif terms.has("SHAPMAX"):
        # SHAPMAX is -ln(1 - sin i).
        sine = -math.expm1(-abs(terms.number("SHAPMAX")))
    else:
        sine = terms.number("SINI")
    return Shapiro(_SOLAR_MASS_SECONDS * terms.number("M2"), min(abs(sine), 1))


def _with_proper_motion(binary: Binary, terms: Terms, position: Position | None) -> Binary:
    """An orbit that is seen from a changing angle, as the system moves across the sky (Kopeikin 1996)."""
    inclination = math.radians(terms.number("KIN"))
    node = math.radians(terms.number("KOM"))
    is_switched_off = terms.word("K96") in ("N", "0")
    if position is None or is_switched_off or abs(math.sin(inclination)) < _MIN_SINE_OF_INCLINATION:
        return binary
    # These rates are in radians a second.
    east, north = (math.radians(rate / _MILLIARCSECONDS_PER_DEGREE) / SECONDS_PER_YEAR for rate in position.motion)
    inclination_rate = north * math.cos(node) - east * math.sin(node)
    along_nodes = east * math.cos(node) + north * math.sin(node)
    return replace(
        binary,
        radius_rate=binary.radius_rate + binary.radius * inclination_rate / math.tan(inclination),
        omega_rate=binary.omega_rate + along_nodes / math.sin(inclination),
    )


def _in_general_relativity(binary: Binary, total: float) -> Binary:
    """An orbit with the terms that follow from its `total` mass and its companion's (Taylor & Weisberg 1989).

    Masses are times G / c^3, and so in seconds.
    """
    companion = binary.shapiro.seconds
    e = binary.eccentricity
    mean_motion = math.tau / binary.period
    # The stars' relative speed over c, by Kepler's third law.
    speed = (total * mean_motion) ** (1 / 3)
    # The orbit decays by gravitational waves, and faster if it is eccentric.
    enhancement = (1 + 73 / 24 * e**2 + 37 / 96 * e**4) / (1 - e**2) ** 3.5
    period_rate = -192 * math.pi / 5 * speed**5 * enhancement * companion * (total - companion) / total**2
    sine_of_inclination = binary.radius * mean_motion * total / (speed * companion)
    return replace(
        binary,
        omega_rate=binary.omega_rate + 3 * mean_motion * speed**2 / (1 - e**2),
        gamma=e / mean_motion * speed**2 * companion * (total + companion) / total**2,
        frequency_rates=(binary.frequency_rates[0] - period_rate / binary.period**2,),
        shapiro=Shapiro(companion, min(sine_of_inclination, 1)),
    )


def _waves(terms: Terms) -> tuple[tuple[float, float, float], ...]:
    """The Fourier series of changes in the orbital phase, as `Binary.waves`. Term 0 is its fundamental."""
    numbers = sorted({*terms.numbered("ORBWAVEC"), *terms.numbered("ORBWAVES")})
    rate = terms.number("ORBWAVE_OM", time_power=-1)
    return tuple(((int(n) + 1) * rate, terms.number(f"ORBWAVEC{n}"), terms.number(f"ORBWAVES{n}")) for n in numbers)


def _period(terms: Terms) -> float:
    """The orbital period in seconds, from FB0 or else from PB."""
    frequency = terms.number("FB0", time_power=-1)
    days = terms.number("PB", time_power=1)
    return 1 / frequency if frequency else SECONDS_PER_DAY * days


def _shape(terms: Terms, is_from_node: bool) -> tuple[float, float]:
    """The eccentricity, and the angle of periastron in radians."""
    if is_from_node:
        eps1 = terms.number("EPS1")
        eps2 = terms.number("EPS2")
        return math.hypot(eps1, eps2), math.atan2(eps1, eps2)
    return terms.number("ECC"), math.radians(terms.number("OM"))


def _frequency_rates(terms: Terms, period: float) -> tuple[float, ...]:
    """One or more derivatives of the orbital frequency. A change of the period is counted in the first."""
    highest = max([1, *map(int, terms.numbered("FB"))])
    orders = range(1, min(highest, MAX_DERIVATIVES) + 1)
    rates = [terms.number(f"FB{order}", time_power=-1 - order) for order in orders]
    rates[0] -= (_rate(terms, "PBDOT") + _rate(terms, "XPBDOT")) / period**2
    return tuple(rates)


def _omega_rate(terms: Terms) -> float:
    """The advance of periastron, in radians a second."""
    degrees_a_year = terms.number("OMDOT", time_power=-1) + terms.number("XOMDOT", time_power=-1)
    return math.radians(degrees_a_year) / SECONDS_PER_YEAR


def binary_of(terms: Terms, position: Position | None) -> Binary | None:
    """The orbit in a file's terms, if there is one."""
    path = terms.path
    model = terms.values.pop("BINARY", "").upper()
    if not (model or terms.has("A1") or terms.has("PB")):
        return None
    if model and not _MODELS.fullmatch(model):
        raise InputError(f"{path}: the binary model {model[:20]!r} is not known. Convert it to ELL1, BT or DD.")
    has_period = terms.has("PB") or terms.has("FB0")
    has_epoch = terms.has("T0") or terms.has("TASC")
    if not (terms.has("A1") and has_period and has_epoch):
        raise InputError(f"{path}: an orbit needs A1, PB or FB0, and T0 or TASC. Add what is missing.")

    period = _period(terms)
    radius = terms.number("A1", time_power=1)
    is_from_node = terms.has("TASC") and (model.startswith("ELL1") or not terms.has("T0"))
    eccentricity, omega = _shape(terms, is_from_node)
    has_possible_speed = 0 <= math.tau * radius < _MAX_SPEED_OVER_C * period
    if not (MIN_PERIOD_SECONDS < period < MAX_PERIOD_SECONDS and has_possible_speed and 0 <= eccentricity < 1):
        raise InputError(f"{path}: its orbit is not possible. PB is in days, A1 in light-seconds, and ECC below 1.")
    frequency_rates = _frequency_rates(terms, period)
    epoch = terms.date("TASC" if is_from_node else "T0")
    assert epoch is not None
    binary = Binary(
        period,
        radius,
        epoch,
        eccentricity,
        omega,
        is_from_node,
        frequency_rates=frequency_rates,
        radius_rate=_rate(terms, "A1DOT"),
        eccentricity_rate=_rate(terms, "EDOT", time_power=-1),
        omega_rate=_omega_rate(terms),
        is_advance_uneven=not model.startswith("BT"),
        laplace_rates=(_rate(terms, "EPS1DOT", time_power=-1), _rate(terms, "EPS2DOT", time_power=-1)),
        gamma=terms.number("GAMMA", time_power=1),
        shapiro=_shapiro(terms, is_from_node),
        waves=_waves(terms),
        wave_epoch=terms.date("ORBWAVE_EPOCH") or epoch,
    )
    if model == "DDGR" and binary.shapiro.seconds > 0:
        total_mass = _SOLAR_MASS_SECONDS * terms.number("MTOT")
        if total_mass > 0:
            binary = _in_general_relativity(binary, total_mass)
    if terms.has("KIN", "KOM"):
        binary = _with_proper_motion(binary, terms, position)
    return binary
