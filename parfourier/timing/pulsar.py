"""What a timing solution says of a pulsar. Dates are barycentric TDB."""

from dataclasses import dataclass

from parfourier.timing.binary import Binary
from parfourier.timing.dates import Date
from parfourier.timing.sky import Position
from parfourier.timing.spin import Spin

# No real solution has an epoch before this MJD.
_MIN_REAL_MJD = 15000


@dataclass(frozen=True)
class ZeroPhase:
    """The arrival of a pulse that has phase 0.

    Attributes:
        date: in UTC at an observatory, or in TDB at the barycentre.
        site: the observatory's name or TEMPO code.
        megahertz: the frequency that it was seen at, or 0 for an infinite one.
        dm: the dispersion measure on that date, in pc/cm^3.
    """

    date: Date
    site: str
    megahertz: float
    dm: float

    @property
    def is_barycentric(self) -> bool:
        """Whether the arrival is at the barycentre."""
        return self.site.lower() in ("@", "ssb", "bat", "bary", "barycenter", "barycentre")


@dataclass(frozen=True)
class TimingSolution:
    """The parts of a .par file that are used.

    Attributes:
        ephemeris: the name of the solar-system ephemeris that it was fitted with, if it says.
        ignored: the names of the terms that can change the phase and are not used.
        guesses: what had to be guessed about the file, a line each.
    """

    position: Position | None = None
    binary: Binary | None = None
    spin: Spin | None = None
    zero_phase: ZeroPhase | None = None
    ephemeris: str = ""
    ignored: tuple[str, ...] = ()
    guesses: tuple[str, ...] = ()

    @property
    def is_undated(self) -> bool:
        """Whether its MJDs count from the start of its data."""
        return bool(self.spin and self.spin.epoch and self.spin.epoch[0] < _MIN_REAL_MJD)
