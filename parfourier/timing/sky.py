"""Where a source is on the sky."""

import math
import re
from dataclasses import dataclass

import numpy as np

from parfourier.errors import InputError
from parfourier.observation import DAYS_PER_YEAR

_MILLIARCSECOND_RADIANS = math.radians(1 / 3.6e6)
_DEGREES_PER_HOUR = 15
# Sexagesimal text is rounded to four decimals of a second, of arc or of time.
_TICKS_PER_SECOND = 10_000
# The tilt of the ecliptic in radians, by the IERS Conventions (2010), as timing programs take it.
_OBLIQUITY_RADIANS = math.radians(84381.406 / 3600)
_NUMBER = r"(?:\d+(?:\.\d*)?|\.\d+)"
# An unsigned angle such as 267.02, 267.02 deg or 17.8h.
_DECIMAL = re.compile(rf"(?P<number>{_NUMBER}(?:e[+-]?\d+)?)\s*(?P<unit>h|d|deg|°|)")
# An unsigned angle such as 17:48:04.85, 17h48m04.85s or 24 46.8.
_SEXAGESIMAL = re.compile(
    r"(?P<whole>\d+)\s*(?P<unit>[hd°: ])\s*"
    rf"(?P<minutes>{_NUMBER})"
    rf"(?:\s*[m'\u2032: ]\s*(?P<seconds>{_NUMBER}))?"
    r"\s*(?:[ms'\"\u2032\u2033]|'')?"
)


def _unsigned_degrees(text: str, is_hours: bool) -> float | None:
    """The degrees in lower-case text with no sign; None if it is not an angle."""
    if match := _DECIMAL.fullmatch(text):
        angle = float(match["number"])
        return angle * _DEGREES_PER_HOUR if match["unit"] == "h" else angle
    match = _SEXAGESIMAL.fullmatch(text)
    if match is None:
        return None
    minutes = float(match["minutes"])
    seconds = float(match["seconds"] or 0)
    if minutes >= 60 or seconds > 60:
        return None
    angle = float(match["whole"]) + minutes / 60 + seconds / 3600
    in_hours = match["unit"] == "h" or (is_hours and match["unit"] in ": ")
    return angle * _DEGREES_PER_HOUR if in_hours else angle


def parse_angle(text: str, is_hours: bool, where: str) -> float:
    """The degrees in a number of degrees, or in sexagesimal text.

    Args:
        is_hours: whether it is a right ascension, whose sexagesimal form is in hours unless it is marked as degrees.
        where: begins any error message.
    """
    plain = text.strip().lower().replace("\N{MINUS SIGN}", "-")
    degrees = _unsigned_degrees(re.sub(r"^[+-]\s*", "", plain), is_hours)
    if degrees is None:
        raise InputError(f"{where}: {text[:40]!r} is not an angle. Give degrees, or a form such as 17:48:04.85.")
    if plain.startswith("-"):
        degrees = -degrees
    if is_hours and not 0 <= degrees <= 360:
        raise InputError(f"{where}: {text[:40]!r} is outside 0 to 360 degrees, or 24 hours")
    if not is_hours and abs(degrees) > 90:
        raise InputError(f"{where}: {text[:40]!r} is outside -90 to 90 degrees")
    return degrees


def sexagesimal(degrees: float, is_hours: bool) -> str:
    """An angle as text such as 17:48:04.8500, to about a milliarcsecond."""
    angle = abs(degrees) / _DEGREES_PER_HOUR if is_hours else abs(degrees)
    # Rounding comes first, so that the seconds never read 60.
    ticks = round(angle * (3600 * _TICKS_PER_SECOND))
    minutes, ticks = divmod(ticks, 60 * _TICKS_PER_SECOND)
    whole, minutes = divmod(minutes, 60)
    sign = "-" if degrees < 0 else ""
    return f"{sign}{whole:02d}:{minutes:02d}:{ticks / _TICKS_PER_SECOND:07.4f}"


@dataclass(frozen=True)
class Position:
    """A position in the ICRS, or about the ecliptic.

    Attributes:
        longitude, latitude: in degrees; the right ascension and declination unless it `is_ecliptic`.
        motion: the proper motion along each, in milliarcseconds a year on the sky.
        epoch: the MJD of the position.
        parallax: in milliarcseconds.
    """

    longitude: float
    latitude: float
    is_ecliptic: bool = False
    motion: tuple[float, float] = (0.0, 0.0)
    epoch: float = 0.0
    parallax: float = 0.0

    def directions(self, mjd: np.ndarray) -> np.ndarray:
        """Rows of the unit vector towards the source at each date, in the ICRS."""
        lon, lat = math.radians(self.longitude), math.radians(self.latitude)
        at_epoch = np.array([math.cos(lat) * math.cos(lon), math.cos(lat) * math.sin(lon), math.sin(lat)])
        east = np.array([-math.sin(lon), math.cos(lon), 0])
        north = np.cross(at_epoch, east)
        yearly_motion = _MILLIARCSECOND_RADIANS * (self.motion[0] * east + self.motion[1] * north)
        years = (mjd - self.epoch) / DAYS_PER_YEAR
        vectors = at_epoch + np.outer(years, yearly_motion)
        if self.is_ecliptic:
            cosine, sine = math.cos(_OBLIQUITY_RADIANS), math.sin(_OBLIQUITY_RADIANS)
            vectors = vectors @ np.array([[1, 0, 0], [0, cosine, sine], [0, -sine, cosine]])
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

    def ra_dec(self, mjd: float) -> tuple[float, float]:
        """The right ascension and declination at a date, in degrees."""
        x, y, z = self.directions(np.array([mjd]))[0].tolist()
        ra = math.degrees(math.atan2(y, x)) % 360
        dec = math.degrees(math.atan2(z, math.hypot(x, y)))
        return ra, dec

    @property
    def inverse_distance(self) -> float:
        """One over its distance in astronomical units; 0 if that is not known."""
        return self.parallax * _MILLIARCSECOND_RADIANS
