"""The options that say how times are to be barycentred, and rid of a binary orbit."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from parfourier.errors import InputError
from parfourier.quantities import has_unit, in_unit

SCALES = ("utc", "tt", "tai", "gps", "tdb")


def _site_text(site: Any) -> str:
    """A name as it is, or an astropy EarthLocation or some numbers as text."""
    if isinstance(site, str):
        return site
    numbers = [part.to_value("m") for part in site.geocentric] if hasattr(site, "geocentric") else site
    return ",".join(repr(float(number)) for number in numbers)


@dataclass(frozen=True)
class TimingOptions:
    """See `parfourier.barycentre`. They are kept as plain values: `ra` and `dec` as degrees, and files by name."""

    barycentre: bool = False
    ra: Any = None
    dec: Any = None
    spacecraft: Any = None
    site: Any = None
    par: Any = None
    ephemeris: Any = None
    time_scale: str | None = None

    def __post_init__(self) -> None:
        def put(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        given = [name for name, value in vars(self).items() if value is not None and name != "barycentre"]
        if given and not self.is_active:
            raise InputError(f"--{given[0].replace('_', '-')} is for barycentring. Add --barycentre, or leave it out.")
        if (self.ra is None) != (self.dec is None):
            raise InputError("give both --ra and --dec, or neither")
        if self.spacecraft is not None and self.site is not None:
            raise InputError("give either --spacecraft or --site, not both")
        if self.time_scale is not None:
            put("time_scale", self.time_scale.lower())
            if self.time_scale not in SCALES:
                raise InputError(f"--time-scale must be one of {', '.join(SCALES)}, not {self.time_scale!r}")
        for name in ("ra", "dec") if self.ra is not None else ():
            from parfourier.timing.sky import parse_angle

            angle = getattr(self, name)
            text = str(float(in_unit(angle, "deg", name)) if has_unit(angle) else angle)
            put(name, parse_angle(text, name == "ra", f"--{name}"))
        if self.spacecraft is not None:
            is_one = isinstance(self.spacecraft, str | os.PathLike)
            put("spacecraft", tuple(map(os.fspath, [self.spacecraft] if is_one else self.spacecraft)) or None)
        put("site", None if self.site is None else _site_text(self.site))
        for name in ("par", "ephemeris"):
            put(name, getattr(self, name) and os.fspath(getattr(self, name)))

    @property
    def is_active(self) -> bool:
        """Whether any times may have to be changed."""
        return bool(self.barycentre or self.par)

    @property
    def files(self) -> list[Path]:
        """Those that the options name, and that the result therefore depends on."""
        return [Path(name) for name in (*(self.spacecraft or ()), self.par, self.ephemeris) if name]
