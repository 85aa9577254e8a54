"""Observatories on the ground. The list is here because astropy's own needs the network."""

import math
import re
import unicodedata
from dataclasses import dataclass

import erfa
import numpy as np

from parfourier.errors import InputError
from parfourier.timing.interpolation import from_grid
from parfourier.timing.scales import Dates

# Names, then degrees east and north and metres above the WGS84 ellipsoid. They are good to about a microsecond.
_SITES = {
    "Arecibo, AO, Arecibo 305m": (-66.7527, 18.3442, 451),
    "ATA, Hat Creek, Allen Telescope Array": (-121.4707, 40.8174, 1020),
    "ATCA, Narrabri": (149.5777, -30.3129, 210),
    "Cerro Tololo, CTIO": (-70.8065, -30.1691, 2240),
    "CHIME, CH": (-119.6237, 49.3207, 545),
    "Effelsberg, EF, EFF": (6.8836, 50.5248, 417),
    "FAST, FA": (106.8567, 25.6529, 1110),
    "GBT, Green Bank, GB": (-79.8398, 38.4331, 824),
    "GB140, GB43m, GB 140FT, NRAO140": (-79.8360, 38.4376, 881),
    "GMRT, uGMRT, GM": (74.0497, 19.0931, 590),
    "HartRAO, Hartebeesthoek": (27.6854, -25.8898, 1416),
    "Hobart, Mount Pleasant": (147.4405, -42.8036, 65),
    "Jodrell, Jodrell Bank, Lovell, JB, JBO, JBDFB, JBROACH, JBAFB": (-2.3086, 53.2365, 179),
    "KAT-7, K7": (21.4106, -30.7214, 1038),
    "Kitt Peak, KPNO": (-111.5997, 31.9634, 2090),
    "La Palma, Roque de los Muchachos, ORM": (-17.8900, 28.7606, 2340),
    "La Silla": (-70.7346, -29.2575, 2380),
    "LOFAR, LF": (6.8698, 52.9151, 49),
    "LWA1, LWA": (-107.6278, 34.0689, 2127),
    "Mauna Kea, Keck": (-155.4747, 19.8262, 4170),
    "MeerKAT, MK": (21.4439, -30.7111, 1087),
    "Molonglo, MOST, UTMOST": (149.4247, -35.3707, 751),
    "MWA, Murchison Widefield Array": (116.6708, -26.7033, 378),
    "Nancay, NRT, NC, NCY, NCYOBS, NUPPI": (2.1943, 47.3750, 191),
    "Nanshan": (87.1781, 43.4715, 2033),
    "NenuFAR": (2.1933, 47.3765, 182),
    "NRAO20, GB20m": (-79.8255, 38.4369, 807),
    "Ooty, ORT": (76.6660, 11.3834, 2060),
    "Palomar": (-116.8649, 33.3563, 1680),
    "Paranal, VLT": (-70.4042, -24.6272, 2670),
    "Parkes, Murriyang, PK, PKS": (148.2635, -32.9984, 415),
    "Siding Spring, AAT": (149.0672, -31.2754, 1190),
    "SRT, Sardinia": (9.2451, 39.4931, 672),
    "Sutherland, SAAO": (20.8106, -32.3783, 1800),
    "Tianma, TMRT": (121.1360, 31.0921, 49),
    "VLA, JVLA, EVLA": (-107.6183, 34.0787, 2116),
    "WSRT, Westerbork": (6.6334, 52.9153, 71),
}
# TEMPO's one-character codes, which a .par file may give its TZRSITE as.
TEMPO_CODES = {
    "1": "GBT",
    "3": "Arecibo",
    "4": "Hobart",
    "6": "VLA",
    "7": "Parkes",
    "8": "Jodrell",
    "a": "GB140",
    "e": "Molonglo",
    "f": "Nancay",
    "g": "Effelsberg",
    "i": "WSRT",
    "k": "FAST",
    "m": "MeerKAT",
    "r": "GMRT",
    "s": "Tianma",
    "t": "LOFAR",
    "u": "MWA",
    "x": "LWA1",
    "y": "CHIME",
    "z": "SRT",
}
_GEOCENTRE_NAMES = ("geocentre", "geocenter", "geocentric", "geo", "coe", "0")
# The step of the grid that the Earth's axis is computed on. It turns by under 0.2 arcseconds in that time.
_AXIS_STEP_SECONDS = 86400.0
# Anywhere on the Earth's surface or in its air is within this range of distances from its centre.
_MIN_RADIUS_METRES = 6.3e6
_MAX_RADIUS_METRES = 6.5e6
# The greatest height of a site in the air.
_MAX_HEIGHT_METRES = 1e5
# ERFA's number for the WGS84 ellipsoid.
_WGS84 = 1


@dataclass(frozen=True)
class Site:
    """An observer who turns with the Earth. `place` is (x, y, z) in metres from its centre, on its own axes."""

    name: str
    place: tuple[float, float, float]

    def positions(self, dates: Dates, elapsed: np.ndarray) -> np.ndarray:
        """Rows of its place in metres on the celestial axes, `elapsed` seconds after time 0.

        The pole's 10 m wander is left out.
        """
        if not any(self.place):
            return np.zeros((elapsed.size, 3))
        # The matrices of precession and nutation. Their transposes lead back to the celestial axes.
        matrices = from_grid(lambda times: erfa.c2i00b(*dates.julian_tt(times)), elapsed, _AXIS_STEP_SECONDS)
        rotation_angle = erfa.era00(*dates.julian_utc(elapsed))
        cosine, sine = np.cos(rotation_angle), np.sin(rotation_angle)
        x, y, z = self.place
        turned = np.column_stack([x * cosine - y * sine, x * sine + y * cosine, np.full(rotation_angle.size, z)])
        return np.einsum("nij,ni->nj", matrices, turned)


GEOCENTRE = Site("the geocentre", (0.0, 0.0, 0.0))


def _name_key(name: str) -> str:
    """A site's name without its case, accents, punctuation and the words "observatory" and "telescope"."""
    return re.sub(r"[^a-z0-9]|observatory|telescope", "", unicodedata.normalize("NFKD", name).lower())


def _on_ellipsoid(name: str, east: float, north: float, height: float = 0.0) -> Site:
    """The site at a longitude and latitude in degrees, and a height in metres."""
    x, y, z = erfa.gd2gc(_WGS84, math.radians(east), math.radians(north), height).tolist()
    return Site(name, (x, y, z))


def _site_at(text: str) -> Site | None:
    """The site that a text gives as coordinates; None if they are no place on the Earth."""
    words = re.split(r"[,\s]+", text.strip().replace("\N{MINUS SIGN}", "-"))
    try:
        numbers = [float(word) for word in words]
    except ValueError:
        return None
    if len(numbers) not in (2, 3):
        return None
    if len(numbers) == 3 and _MIN_RADIUS_METRES < math.hypot(*numbers) < _MAX_RADIUS_METRES:
        x, y, z = numbers
        return Site(f"the site at {text} m", (x, y, z))
    east, north = numbers[:2]
    height = numbers[2] if len(numbers) == 3 else 0.0
    if abs(east) <= 360 and abs(north) <= 90 and abs(height) <= _MAX_HEIGHT_METRES:
        return _on_ellipsoid(f"the site at {east:g} degrees east, {north:g} north", east, north, height)
    return None


def find_site(text: str) -> Site | None:
    """The site that a name or its coordinates give: "east,north[,height]" in degrees and metres, or "x,y,z"."""
    key = _name_key(text)
    if key in _GEOCENTRE_NAMES and "," not in text:
        return GEOCENTRE
    for listed_names, place in _SITES.items():
        names = listed_names.split(",")
        if key in map(_name_key, names):
            return _on_ellipsoid(names[0], *place)
    return _site_at(text)


def site_named(text: str) -> Site:
    """The site that --site gives by its name or coordinates. An unknown one is an error."""
    site = find_site(text)
    if site is None:
        known = ", ".join(names.split(",")[0] for names in _SITES)
        raise InputError(
            f"--site {text[:60]!r} is not known. Give EAST,NORTH,HEIGHT in degrees and metres, X,Y,Z in metres, "
            f"geocentre, or one of {known}."
        )
    return site
