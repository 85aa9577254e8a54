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

# The time that light takes to cross an astronomical unit.
_AU_SECONDS = erfa.AULT
# The Sun's GM / c^3, from ERFA's Schwarzschild radius in astronomical units.
_SOLAR_MASS_SECONDS = erfa.SRS * erfa.AULT / 2
# The time that light takes to cross a kilometre, which is JPL's unit.
_KILOMETRE_SECONDS = 1e3 / erfa.CMPS
# The step of the grid that the Earth's place is computed on. Cubics between its points are good to 5 ns.
_EARTH_STEP_SECONDS = 21600.0
# The MJDs of the years 1900 and 2100, between which ERFA's ephemeris holds.
_ERFA_DATES = (15020.0, 88069.0)
# The first bytes of a .bsp file.
_SPK_MARK = b"DAF/SPK"
# NAIF's numbers for the (centre, body) of the segments that are read: the Earth-Moon barycentre, the Earth and the Sun.
_SEGMENTS = ((0, 3), (3, 399), (0, 10))
# No ray passes nearer the Sun's centre than its limb, where 1 - cos(angle) is this.
_MIN_SHAPIRO_ARGUMENT = 1e-5


class Ephemeris:
    """The Earth and the Sun by ERFA, or by a JPL .bsp file if one is given.

    Attributes:
        dates: the first and last MJD that it covers.
    """

    def __init__(self, path: Path | None = None) -> None:
        self._path = path
        self.name = "ERFA-EPV00"
        self.dates = _ERFA_DATES
        if path is None:
            return
        with self._open() as kernel:
            segments = [kernel[pair] for pair in _SEGMENTS]
        first_jd = max(segment.start_jd for segment in segments)
        last_jd = min(segment.end_jd for segment in segments)
        self.name = f"JPL-{path.stem.upper()}"
        self.dates = (first_jd - JD_OF_MJD_ZERO, last_jd - JD_OF_MJD_ZERO)
        # Reading a day inside each end shows at once if the file is cut short.
        self.earth_and_sun(first_jd + 1, np.array([0, last_jd - first_jd - 2]))

    def _open(self) -> Any:
        """The JPL file as an open jplephem kernel, which has the segments that are needed."""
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
            if is_ephemeris:
                raise InputError(f"{self._path}: is cut short. Copy it again.") from error
            raise InputError(f"{self._path}: is not a JPL .bsp file. Give one such as de440s.bsp.") from error
        if not set(_SEGMENTS) <= set(kernel.pairs):
            kernel.close()
            raise InputError(f"{self._path}: lacks the Earth or the Sun. Give one such as de440s.bsp.")
        return kernel

    def earth_and_sun(self, day: float, fractions: np.ndarray) -> np.ndarray:
        """Rows of the Earth's position, the Earth's velocity and the Sun's position, at TDB Julian dates.

        They are from the barycentre, in light-seconds and in units of c. The dates are `day` plus `fractions`.
        """
        if self._path is None:
            heliocentric, barycentric, _ = erfa.ufunc.epv00(day, fractions)
            earth = barycentric["p"]
            velocity = barycentric["v"] / SECONDS_PER_DAY
            sun = earth - heliocentric["p"]
            return _AU_SECONDS * np.hstack([earth, velocity, sun])
        # A grid for interpolation can reach a little beyond the dates that the file covers.
        low, high = np.array(self.dates) + (JD_OF_MJD_ZERO - day)
        fractions = fractions.clip(low, high)
        with self._open() as kernel:
            try:
                states = [kernel[pair].compute_and_differentiate(day, fractions) for pair in _SEGMENTS]
            except (TypeError, ValueError) as error:
                raise InputError(f"{self._path}: is cut short, or has a type of segment that jplephem lacks") from error
        (earth_moon, earth_moon_velocity), (earth_offset, offset_velocity), (sun, _) = states
        earth = earth_moon + earth_offset
        velocity = (earth_moon_velocity + offset_velocity) / SECONDS_PER_DAY
        return np.vstack([earth, velocity, sun]).T * _KILOMETRE_SECONDS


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
        """Rows of the nine numbers of `Ephemeris.earth_and_sun`, and then the Einstein delay in seconds."""
        day, fractions = self.dates.julian_tt(elapsed)
        # The Einstein delay is TDB - TT at the geocentre, which times in TDB hold already.
        einstein = np.zeros(elapsed.size) if self.dates.scale == "tdb" else erfa.dtdb(day, fractions, 0, 0, 0, 0)
        bodies = self.ephemeris.earth_and_sun(day, fractions + einstein / SECONDS_PER_DAY)
        return np.column_stack([bodies, einstein])

    def delay(self, elapsed: np.ndarray) -> np.ndarray:
        """The seconds to add to the clock's reading for a barycentric TDB, `elapsed` true seconds after time 0."""
        slow_terms = from_grid(self._slow_terms, elapsed, _EARTH_STEP_SECONDS)
        earth, earth_velocity, sun, einstein = np.hsplit(slow_terms, (3, 6, 9))
        to_source = self.position.directions(self.dates.mjd(elapsed))
        to_tdb = self.dates.to_tt + einstein[:, 0]
        if self.observer is None:
            return to_tdb + np.vecdot(sun, to_source)
        # The observer's place, in light-seconds.
        from_earth = self.observer.positions(self.dates, elapsed) / erfa.CMPS
        from_barycentre = earth + from_earth
        from_sun = from_barycentre - sun

        roemer = np.vecdot(from_barycentre, to_source)
        transverse_squared = np.vecdot(from_barycentre, from_barycentre) - roemer**2
        parallax = transverse_squared * self.position.inverse_distance / (2 * _AU_SECONDS)
        shapiro_argument = (np.linalg.norm(from_sun, axis=1) + np.vecdot(from_sun, to_source)) / _AU_SECONDS
        shapiro = -2 * _SOLAR_MASS_SECONDS * np.log(np.maximum(shapiro_argument, _MIN_SHAPIRO_ARGUMENT))
        # Clocks at different places on the moving Earth do not agree on what is simultaneous.
        simultaneity = np.vecdot(earth_velocity, from_earth)
        return to_tdb + simultaneity + roemer - parallax - shapiro
