"""The options that say how times are to be barycentred, and rid of a binary orbit."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from parfourier.errors import InputError
from parfourier.quantities import has_unit, in_unit

# The time scales that --time-scale can name.
SCALES = ("utc", "tt", "tai", "gps", "tdb")


def _site_text(site: Any) -> str:
    """A name as it is, or an astropy EarthLocation or some numbers as text."""
    if isinstance(site, str):
        return site
    numbers = [coordinate.to_value("m") for coordinate in site.geocentric] if hasattr(site, "geocentric") else site
    return ",".join(repr(float(number)) for number in numbers)


def _degrees(angle: Any, name: str) -> float:
    """The option `name`, which is "ra" or "dec", from text, a number or a quantity."""
    from parfourier.timing.sky import parse_angle

    if has_unit(angle):
        angle = float(in_unit(angle, "deg", name))
    return parse_angle(str(angle), name == "ra", f"--{name}")


def _file_names(paths: Any) -> tuple[str, ...] | None:
    """One path or several as a tuple of names, or None if there are none."""
    if isinstance(paths, str | os.PathLike):
        paths = [paths]
    return tuple(map(os.fspath, paths)) or None


@dataclass(frozen=True)
class TimingOptions:
    """How times are corrected. See `parfourier.barycentre`.

    The options are kept as plain values: `ra` and `dec` as degrees, and files by name.
    """

    barycentre: bool = False
    ra: Any = None
    dec: Any = None
    spacecraft: Any = None
    site: Any = None
    par: Any = None
    ephemeris: Any = None
    time_scale: str | None = None

    def __post_init__(self) -> None:
        self._check_combination()
        if self.time_scale is not None:
            self._set("time_scale", self.time_scale.lower())
            if self.time_scale not in SCALES:
                raise InputError(f"--time-scale must be one of {', '.join(SCALES)}, not {self.time_scale!r}")
        if self.ra is not None:
            self._set("ra", _degrees(self.ra, "ra"))
            self._set("dec", _degrees(self.dec, "dec"))
        if self.spacecraft is not None:
            self._set("spacecraft", _file_names(self.spacecraft))
        if self.site is not None:
            self._set("site", _site_text(self.site))
        if self.par:
            self._set("par", os.fspath(self.par))
        if self.ephemeris:
            self._set("ephemeris", os.fspath(self.ephemeris))

    def _set(self, name: str, value: Any) -> None:
        """Put a field in its plain form, which a frozen dataclass does not allow by assignment."""
        object.__setattr__(self, name, value)

    def _check_combination(self) -> None:
        """Refuse options that need one that is missing, or that rule each other out."""
        given = [name for name, value in vars(self).items() if value is not None and name != "barycentre"]
        if given and not self.is_active:
            raise InputError(f"--{given[0].replace('_', '-')} is for barycentring. Add --barycentre, or leave it out.")
        if (self.ra is None) != (self.dec is None):
            raise InputError("give both --ra and --dec, or neither")
        if self.spacecraft is not None and self.site is not None:
            raise InputError("give either --spacecraft or --site, not both")

    @property
    def is_active(self) -> bool:
        """Whether any times may have to be changed."""
        return bool(self.barycentre or self.par)

    @property
    def files(self) -> list[Path]:
        """The files that the options name, and that the result therefore depends on."""
        return [Path(name) for name in (*(self.spacecraft or ()), self.par, self.ephemeris) if name]
