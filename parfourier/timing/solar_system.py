"""The delay from an observer's clock to the solar system's barycentre."""

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import erfa
import numpy as np

from parfourier.errors import InputError
from parfourier.observation import JD_OF_MJD_ZERO, SECONDS_PER_DAY
from parfourier.timing.interpolation import from_grid
from parfourier.timing.scales import Dates
from parfourier.timing.sites import Site
from parfourier.timing.sky import Position
from parfourier.timing.spacecraft import Spacecraft

# The astronomical unit, and the Sun's GM / c^3, in seconds.
_AU, _SOLAR_MASS = erfa.AULT, erfa.SRS * erfa.AULT / 2
# The Earth's place is computed at steps of so many seconds, between which cubics are good to 5 ns.
_EARTH_STEP = 21600.0
# The MJDs of the years 1900 and 2100, between which ERFA's ephemeris holds.
_ERFA_DATES = (15020.0, 88069.0)
# The first bytes of a .bsp file.
_SPK_MARK = b"DAF/SPK"
# NAIF's numbers for the (centre, body) of the Earth-Moon barycentre, the Earth and the Sun.
_PAIRS = ((0, 3), (3, 399), (0, 10))
# No ray passes nearer the Sun's centre than its limb, where 1 - cos(angle) is this.
_LIMB = 1e-5


class Ephemeris:
    """The Earth and the Sun by ERFA, or by a JPL .bsp file if one is given.

    Attributes:
        dates: the first and last MJD that it covers.
    """

    def __init__(self, path: Path | None = None) -> None:
        self._path, self.name, self.dates = path, "ERFA-EPV00", _ERFA_DATES
        if path is not None:
            with self._open() as kernel:
                segments = [kernel[pair] for pair in _PAIRS]
            first, last = max(own.start_jd for own in segments), min(own.end_jd for own in segments)
            self.name, self.dates = f"JPL-{path.stem.upper()}", (first - JD_OF_MJD_ZERO, last - JD_OF_MJD_ZERO)
            self.bodies(first + 1, np.array([0, last - first - 2]))

    def _open(self) -> Any:
        try:
            from jplephem.spk import SPK
        except ImportError as error:
            raise InputError("--ephemeris needs jplephem. Run `pip install jplephem`.") from error
        assert self._path is not None
        if not self._path.is_file():
            raise InputError(f"{self._path}: is not a file. Download a JPL ephemeris, such as de440s.bsp, and name it.")
        try:
            kernel = SPK.open(str(self._path))
        except (ValueError, struct.error) as error:
            with self._path.open("rb") as file:
                is_ephemeris = file.read(len(_SPK_MARK)) == _SPK_MARK
            cause = (
                "is cut short. Copy it again" if is_ephemeris else "is not a JPL .bsp file. Give one such as de440s.bsp"
            )
            raise InputError(f"{self._path}: {cause}.") from error
        if not set(_PAIRS) <= set(kernel.pairs):
            kernel.close()
            raise InputError(f"{self._path}: lacks the Earth or the Sun. Give one such as de440s.bsp.")
        return kernel

    def bodies(self, day: float, fractions: np.ndarray) -> np.ndarray:
        """Rows of the Earth's position and velocity and the Sun's position, in light-seconds, at TDB Julian dates."""
        if self._path is None:
            from_sun, earth, _ = erfa.ufunc.epv00(day, fractions)
            return _AU * np.hstack([earth["p"], earth["v"] / SECONDS_PER_DAY, earth["p"] - from_sun["p"]])
        fractions = fractions.clip(*(np.array(self.dates) + (JD_OF_MJD_ZERO - day)))
        with self._open() as kernel:
            try:
                pair, earth, sun = (np.array(kernel[own].compute_and_differentiate(day, fractions)) for own in _PAIRS)
            except (TypeError, ValueError) as error:
                raise InputError(f"{self._path}: is cut short, or has a type of segment that jplephem lacks") from error
        return np.vstack([pair[0] + earth[0], (pair[1] + earth[1]) / SECONDS_PER_DAY, sun[0]]).T * (1e3 / erfa.CMPS)


@dataclass(frozen=True)
class SolarSystem:
    """The way from one observer to the barycentre, for one source.

    Attributes:
        observer: None if the times are heliocentric.
    """

    dates: Dates
    position: Position
    observer: Site | Spacecraft | None
    ephemeris: Ephemeris

    def _slow_terms(self, elapsed: np.ndarray) -> np.ndarray:
        day, fractions = self.dates.julian(elapsed)
        einstein = erfa.dtdb(day, fractions, 0, 0, 0, 0) * (self.dates.scale != "tdb")
        return np.column_stack([self.ephemeris.bodies(day, fractions + einstein / SECONDS_PER_DAY), einstein])

    def delay(self, elapsed: np.ndarray) -> np.ndarray:
        """The seconds to add, for a barycentric TDB, to the clock's reading so many true seconds after time 0."""
        earth, velocity, sun, einstein = np.hsplit(from_grid(self._slow_terms, elapsed, _EARTH_STEP), (3, 6, 9))
        towards, to_tdb = self.position.directions(self.dates.mjd(elapsed)), self.dates.to_tt + einstein[:, 0]
        if self.observer is None:
            return to_tdb + np.vecdot(sun, towards)
        local = self.observer.positions(self.dates, elapsed) / erfa.CMPS
        place = earth + local
        roemer, distance = np.vecdot(place, towards), np.linalg.norm(place - sun, axis=1)
        parallax = (np.vecdot(place, place) - roemer**2) * self.position.inverse_distance / (2 * _AU)
        shapiro = -2 * _SOLAR_MASS * np.log(np.maximum((distance + np.vecdot(place - sun, towards)) / _AU, _LIMB))
        # Clocks at different places on the moving Earth do not agree on what is simultaneous.
        return to_tdb + np.vecdot(velocity, local) + roemer - parallax - shapiro
