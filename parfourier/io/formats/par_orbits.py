"""The binary orbit in a .par file."""

import math
import re
from dataclasses import replace

from parfourier.errors import InputError
from parfourier.io.disk.text import to_number
from parfourier.io.formats.par_terms import Terms
from parfourier.observation import SECONDS_PER_DAY, SECONDS_PER_YEAR
from parfourier.timing.binary import Binary, Shapiro
from parfourier.timing.sky import Position

_MODELS = re.compile(r"ELL1[HK]?|BTX?|DD(GR|H|K|S|FWHE)?|T2|MSS")
# The Sun's mass times G / c^3, in seconds.
_SOLAR_MASS = 4.925490947e-6
# An orbit that is faster than this fraction of the speed of light has a mistake in its units.
_MAX_SPEED = 0.1
# Spin and orbital periods outside these seconds are mistakes.
MIN_PERIOD = 1e-6
MAX_PERIOD = 1e13
# The timing programs take a rate that is larger than this to be in units of 1e-12.
_MAX_PLAIN_RATE = 1e-7
# The most derivatives of the orbit's frequency.
_MAX_ORDER = 40
# With H3 alone, the Shapiro delay is its third harmonic. A ratio this small leaves only that.
_TINY_RATIO = 0.01


def _rate(terms: Terms, name: str, seconds: int = 0) -> float:
    value = terms.number(name, seconds)
    return value * 1e-12 if abs(value) > _MAX_PLAIN_RATE else value


def _shapiro(terms: Terms, is_from_node: bool) -> Shapiro:
    if third := terms.number("H3", 1):
        # As in PINT, STIGMA stands for the whole delay, and H4 for its harmonics from the third up.
        lacks_low_harmonics = is_from_node and not terms.has("STIGMA")
        ratio = min(max(terms.number("STIGMA") or terms.number("H4", 1) / third, _TINY_RATIO), 1)
        return Shapiro(third / ratio**3, 2 * ratio / (1 + ratio**2), lacks_low_harmonics)
    if terms.has("KIN"):
        terms.values.pop("SINI", None)
        sine = math.sin(math.radians(to_number(terms.word("KIN"), f"{terms.path}: KIN")))
    elif terms.has("SHAPMAX"):
        sine = -math.expm1(-abs(terms.number("SHAPMAX")))
    else:
        sine = terms.number("SINI")
    return Shapiro(_SOLAR_MASS * terms.number("M2"), min(abs(sine), 1))


def _with_proper_motion(binary: Binary, terms: Terms, position: Position | None) -> Binary:
    """As the system moves across the sky, its orbit is seen from a new angle (Kopeikin 1996)."""
    inclination, node = (math.radians(terms.number(name)) for name in ("KIN", "KOM"))
    if position is None or terms.word("K96") in ("N", "0") or abs(math.sin(inclination)) < 1e-3:
        return binary
    east, north = (math.radians(own / 3.6e6) / SECONDS_PER_YEAR for own in position.motion)
    tilt, twist = north * math.cos(node) - east * math.sin(node), east * math.cos(node) + north * math.sin(node)
    radius_rate = binary.radius_rate + binary.radius * tilt / math.tan(inclination)
    return replace(binary, radius_rate=radius_rate, omega_rate=binary.omega_rate + twist / math.sin(inclination))


def _in_general_relativity(binary: Binary, total: float) -> Binary:
    """With the terms that follow from the total mass in seconds, and the companion's (Taylor & Weisberg 1989)."""
    companion, e, rate = binary.shapiro.seconds, binary.eccentricity, math.tau / binary.period
    speed = (total * rate) ** (1 / 3)
    enhancement = (1 + 73 / 24 * e**2 + 37 / 96 * e**4) / (1 - e**2) ** 3.5
    period_rate = -192 * math.pi / 5 * speed**5 * enhancement * companion * (total - companion) / total**2
    return replace(
        binary,
        omega_rate=binary.omega_rate + 3 * rate * speed**2 / (1 - e**2),
        gamma=e / rate * speed**2 * companion * (total + companion) / total**2,
        frequency_rates=(sum(binary.frequency_rates[:1]) - period_rate / binary.period**2,),
        shapiro=Shapiro(companion, min(binary.radius * rate * total / (speed * companion), 1)),
    )


def _waves(terms: Terms) -> tuple[tuple[float, float, float], ...]:
    numbers, rate = sorted({*terms.numbered("ORBWAVEC"), *terms.numbered("ORBWAVES")}), terms.number("ORBWAVE_OM", -1)
    return tuple(((int(n) + 1) * rate, terms.number(f"ORBWAVEC{n}"), terms.number(f"ORBWAVES{n}")) for n in numbers)


def binary_of(terms: Terms, position: Position | None) -> Binary | None:
    """The orbit in a file's terms, if there is one."""
    model, path = terms.values.pop("BINARY", "").upper(), terms.path
    if not (model or terms.has("A1") or terms.has("PB")):
        return None
    if model and not _MODELS.fullmatch(model):
        raise InputError(f"{path}: the binary model {model[:20]!r} is not known. Convert it to ELL1, BT or DD.")
    if not (terms.has("A1") and (terms.has("PB") or terms.has("FB0")) and (terms.has("T0") or terms.has("TASC"))):
        raise InputError(f"{path}: an orbit needs A1, PB or FB0, and T0 or TASC. Add what is missing.")
    frequency, days, radius = terms.number("FB0", -1), terms.number("PB", 1), terms.number("A1", 1)
    period = 1 / frequency if frequency else SECONDS_PER_DAY * days
    is_from_node = terms.has("TASC") and (model.startswith("ELL1") or not terms.has("T0"))
    if is_from_node:
        sine, cosine = terms.number("EPS1"), terms.number("EPS2")
        eccentricity, omega = math.hypot(sine, cosine), math.atan2(sine, cosine)
    else:
        eccentricity, omega = terms.number("ECC"), math.radians(terms.number("OM"))
    if not (
        MIN_PERIOD < period < MAX_PERIOD and 0 <= math.tau * radius < _MAX_SPEED * period and 0 <= eccentricity < 1
    ):
        raise InputError(f"{path}: its orbit is not possible. PB is in days, A1 in light-seconds, and ECC below 1.")
    highest = min(max(map(int, terms.numbered("FB")), default=1), _MAX_ORDER)
    frequency_rates = [terms.number(f"FB{order}", -1 - order) for order in range(1, max(highest, 1) + 1)]
    frequency_rates[0] -= (_rate(terms, "PBDOT") + _rate(terms, "XPBDOT")) / period**2
    epoch = terms.date("TASC" if is_from_node else "T0")
    assert epoch is not None
    binary = Binary(
        period,
        radius,
        epoch,
        eccentricity,
        omega,
        is_from_node,
        frequency_rates=tuple(frequency_rates),
        radius_rate=_rate(terms, "A1DOT"),
        eccentricity_rate=_rate(terms, "EDOT", -1),
        omega_rate=math.radians(terms.number("OMDOT", -1) + terms.number("XOMDOT", -1)) / SECONDS_PER_YEAR,
        is_advance_uneven=not model.startswith("BT"),
        laplace_rates=(_rate(terms, "EPS1DOT", -1), _rate(terms, "EPS2DOT", -1)),
        gamma=terms.number("GAMMA", 1),
        shapiro=_shapiro(terms, is_from_node),
        waves=_waves(terms),
        wave_epoch=terms.date("ORBWAVE_EPOCH") or epoch,
    )
    if model == "DDGR" and binary.shapiro.seconds > 0 and (total := _SOLAR_MASS * terms.number("MTOT")) > 0:
        binary = _in_general_relativity(binary, total)
    return _with_proper_motion(binary, terms, position) if terms.has("KIN", "KOM") else binary
