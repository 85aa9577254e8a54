"""What the user says about an input, beyond its name."""

from dataclasses import dataclass

import numpy as np

from parfourier.errors import InputError

KINDS = ("events", "lightcurve", "series")


@dataclass(frozen=True)
class Selection:
    """See the input options of `parfourier.search`."""

    dt: float | None = None
    kind: str | None = None
    time_unit: str | None = None
    column: str | None = None
    weights: str | None = None
    energy: tuple[float, float] | None = None
    channels: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if self.kind not in (None, *KINDS):
            raise InputError(f"--kind must be events, lightcurve or series, not {self.kind!r}")
        if self.time_unit not in (None, "s", "d"):
            raise InputError(f"--time-unit must be s or d, not {self.time_unit!r}")
        for name, bounds in (("energy", self.energy), ("channels", self.channels)):
            if bounds is not None and not (len(bounds) == 2 and bounds[0] <= bounds[1]):
                raise InputError(f"--{name} takes the lowest value to keep, then the highest")

    @property
    def cuts(self) -> list[tuple[tuple[str, ...], tuple[float, float]]]:
        """The inclusive ranges to keep, each with the names that its column may have."""
        named = ((("energy",), self.energy), (("pi", "pha", "channel"), self.channels))
        return [(names, bounds) for names, bounds in named if bounds is not None]

    def refuse_event_options(self, origin: object) -> None:
        """Raise an error if options that need an event list were given for this other input."""
        if self.cuts or self.weights:
            raise InputError(f"{origin}: --energy, --channels and --weights need an event list with named columns")


def within(values: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
    """Which values lie between the (lowest, highest) bounds, both included."""
    return (values >= bounds[0]) & (values <= bounds[1])
