"""Where a source is on the sky."""

import math
import re
from dataclasses import dataclass

import numpy as np

from parfourier.errors import InputError
from parfourier.observation import DAYS_PER_YEAR

_MILLIARCSECOND = math.radians(1 / 3.6e6)
# The tilt of the ecliptic in radians, by the IERS Conventions (2010), as timing programs take it.
_OBLIQUITY = math.radians(84381.406 / 3600)
_NUMBER = r"(\d+(?:\.\d*)?|\.\d+)"
_SEXAGESIMAL = re.compile(
    rf"(\d+)\s*([hd°: ])\s*{_NUMBER}(?:\s*[m'\u2032: ]\s*{_NUMBER})?\s*(?:[ms'\"\u2032\u2033]|'')?"
)


def parse_angle(text: str, is_hours: bool, where: str) -> float:
    """Degrees from a number of degrees, or from sexagesimal text. That is in hours for a right ascension."""
    plain = text.strip().lower().replace("\N{MINUS SIGN}", "-")
    sign, unsigned = -1 if plain.startswith("-") else 1, re.sub(r"^[+-]\s*", "", plain)
    if match := re.fullmatch(rf"({_NUMBER}(?:e[+-]?\d+)?)\s*(h|d|deg|°|)", unsigned):
        degrees = float(match[1]) * (15 if match[3] == "h" else 1)
    elif (match := _SEXAGESIMAL.fullmatch(unsigned)) and float(match[3]) < 60 and float(match[4] or 0) <= 60:
        in_hours = match[2] == "h" or (is_hours and match[2] in ": ")
        degrees = (float(match[1]) + float(match[3]) / 60 + float(match[4] or 0) / 3600) * (15 if in_hours else 1)
    else:
        raise InputError(f"{where}: {text[:40]!r} is not an angle. Give degrees, or a form such as 17:48:04.85.")
    if not (0 <= sign * degrees <= 360 if is_hours else degrees <= 90):
        limits = "0 to 360 degrees, or 24 hours" if is_hours else "-90 to 90 degrees"
        raise InputError(f"{where}: {text[:40]!r} is outside {limits}")
    return sign * degrees


def sexagesimal(degrees: float, is_hours: bool) -> str:
    """An angle as text, to about a milliarcsecond."""
    minutes, rest = divmod(round(abs(degrees) / (15 if is_hours else 1) * 36e6), 600_000)
    return f"{'-' * (degrees < 0)}{minutes // 60:02d}:{minutes % 60:02d}:{rest / 1e4:07.4f}"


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
        """Rows of the unit vector towards the source at each date."""
        lon, lat = math.radians(self.longitude), math.radians(self.latitude)
        east = np.array([-math.sin(lon), math.cos(lon), 0])
        start = np.array([math.cos(lat) * math.cos(lon), math.cos(lat) * math.sin(lon), math.sin(lat)])
        a_year = _MILLIARCSECOND * (self.motion[0] * east + self.motion[1] * np.cross(start, east))
        vectors = start + np.outer((mjd - self.epoch) / DAYS_PER_YEAR, a_year)
        if self.is_ecliptic:
            cosine, sine = math.cos(_OBLIQUITY), math.sin(_OBLIQUITY)
            vectors = vectors @ np.array([[1, 0, 0], [0, cosine, sine], [0, -sine, cosine]])
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

    def ra_dec(self, mjd: float) -> tuple[float, float]:
        """In degrees, at a date."""
        x, y, z = self.directions(np.array([mjd]))[0].tolist()
        return math.degrees(math.atan2(y, x)) % 360, math.degrees(math.atan2(z, math.hypot(x, y)))

    @property
    def inverse_distance(self) -> float:
        """One over its distance in astronomical units; 0 if that is not known."""
        return self.parallax * _MILLIARCSECOND
