"""What the user says about an input, beyond its name."""

from dataclasses import dataclass

import numpy as np

from parfourier.errors import InputError
from parfourier.io.tables.time_units import parse_time_unit
from parfourier.quantities import has_unit, in_unit

# The values of --kind.
KINDS = ("events", "lightcurve", "series")


@dataclass(frozen=True)
class Selection:
    """How to read an input, and which of its rows to keep. `parfourier.search` describes each option.

    Attributes:
        energy_in_kev: whether `energy` came with a unit, so that it is not in that of the file's column.
    """

    dt: float | None = None
    kind: str | None = None
    time_unit: str | None = None
    column: str | None = None
    weights: str | None = None
    energy: tuple[float, float] | None = None
    channels: tuple[float, float] | None = None
    time_column: str | None = None
    error_column: str | None = None
    energy_in_kev: bool = False

    def __post_init__(self) -> None:
        if self.kind not in (None, *KINDS):
            raise InputError(f"--kind must be events, lightcurve or series, not {self.kind!r}")
        # The dataclass is frozen, so its fields are put in their plain forms through `object`.
        if self.time_unit is not None:
            object.__setattr__(self, "time_unit", str(self.time_unit))
            if parse_time_unit(self.time_unit) is None:
                raise InputError(f"--time-unit must be one such as s, ms, min, h, d or btjd, not {self.time_unit!r}")
        if has_unit(self.dt):
            object.__setattr__(self, "dt", float(in_unit(self.dt, "s", "dt")))
        if self.energy is not None and all(map(has_unit, self.energy)):
            kev_bounds = tuple(float(in_unit(bound, "keV", "energy")) for bound in self.energy)
            object.__setattr__(self, "energy", kev_bounds)
            object.__setattr__(self, "energy_in_kev", True)
        for name, bounds in (("energy", self.energy), ("channels", self.channels)):
            if bounds is not None and not (len(bounds) == 2 and bounds[0] <= bounds[1]):
                raise InputError(f"--{name} takes the lowest value to keep, then the highest")

    @property
    def has_cuts(self) -> bool:
        """Whether only some energies or channels are to be kept."""
        return self.energy is not None or self.channels is not None

    def refuse_event_options(self, origin: object) -> None:
        """Refuse the options that need an event list, for an input that is not one."""
        if self.has_cuts or self.weights:
            raise InputError(f"{origin}: --energy, --channels and --weights need an event list with named columns")


def within(values: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
    """Which values lie between the (lowest, highest) bounds, both included."""
    return (values >= bounds[0]) & (values <= bounds[1])
