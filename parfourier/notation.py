"""Measured values as people read them."""

import math
from typing import NamedTuple

from parfourier.observation import SECONDS_PER_DAY, Observation

_POWERS_OF_TIME = {
    "period": 1,
    "time": 1,
    "frequency": -1,
    "fdot": -2,
    "fddot": -3,
    "orbit_period": 1,
    "orbit_epoch": 1,
}


def with_error(value: float, error: float, digits: int = 2, exponents: bool = True) -> str:
    """A value with its error in the last digits, or written out where it has a point.

    >>> with_error(5.7512, 0.22), with_error(22.52, 1.41), with_error(-1.87e-10, 2e-12)
    ('5.75(22)', '22.5(1.4)', '-1.870(20)e-10')
    """
    if not 0 < error < math.inf:
        return f"{value:.10g}" if exponents else f"{value:.2f}(0)"
    size = max(abs(value), error)
    if exponents and not 1e-3 <= size < 1e12:
        exponent = math.floor(math.log10(size))
        return f"{with_error(value / 10**exponent, error / 10**exponent, digits, False)}e{exponent}"
    decimals = max(0, digits - 1 - math.floor(math.log10(float(f"{error:.{digits - 1}e}"))))
    shown = f"{error:.{decimals}f}" if round(error, decimals) >= 1 else f"{error * 10**decimals:.0f}"
    return f"{value:.{decimals}f}({shown})"


class Units(NamedTuple):
    """The units that people are shown: the seconds in that of time, its symbol, and the symbol of its inverse."""

    seconds: float = 1.0
    time: str = "s"
    frequency: str = "Hz"

    @classmethod
    def of(cls, observation: Observation) -> "Units":
        """Days for a light curve whose times were in days, and otherwise seconds."""
        return cls(SECONDS_PER_DAY, "d", "1/d") if observation.header.get("time_unit") == "d" else cls()

    def factor(self, name: str) -> float:
        """What takes a column of the candidate table, or its error, to these units."""
        return self.seconds ** -_POWERS_OF_TIME.get(name.removesuffix("_err"), 0)

    def symbol(self, name: str) -> str:
        """The unit of such a column; empty if it has none."""
        if name == "orbit_radius":
            return "lt-s"
        power = _POWERS_OF_TIME.get(name, 0)
        per_time = f"1/{self.time}{'³' if power < -2 else '²'}" if self.seconds > 1 else f"Hz/s{'²' * (power < -2)}"
        return {0: "", 1: self.time, -1: self.frequency}.get(power, per_time)

    def heading(self, name: str, label: str | None = None) -> str:
        """A column's name, or this label for it, with its unit in brackets."""
        return f"{label or name} ({symbol})" if (symbol := self.symbol(name)) else label or name

    def rate(self, hertz: float, digits: int = 9) -> str:
        """A frequency in running text."""
        return f"{hertz * self.seconds:.{digits}g} {'per day' if self.seconds > 1 else 'Hz'}"


SI = Units()


def measured(item: object, name: str, units: Units = SI) -> str:
    """An attribute of a candidate with its `_err`."""
    return with_error(getattr(item, name) * units.factor(name), getattr(item, f"{name}_err") * units.factor(name))
