"""Measured values as people read them."""

import math
from typing import NamedTuple

from parfourier.observation import SECONDS_PER_DAY, Observation

# The power of time in the unit of each quantity. Those that are not listed have no time in theirs.
_POWERS_OF_TIME = {
    "period": 1,
    "time": 1,
    "frequency": -1,
    "fdot": -2,
    "fddot": -3,
    "orbit_period": 1,
    "orbit_epoch": 1,
}
# Numbers outside this range of sizes are written with an exponent.
_MIN_PLAIN_SIZE = 1e-3
_MAX_PLAIN_SIZE = 1e12


def with_error(value: float, error: float, digits: int = 2, exponents: bool = True) -> str:
    """A value with `digits` digits of its error in brackets. An error of 1 or more keeps its decimal point.

    >>> with_error(5.7512, 0.22), with_error(22.52, 1.41), with_error(-1.87e-10, 2e-12)
    ('5.75(22)', '22.5(1.4)', '-1.870(20)e-10')
    """
    if not 0 < error < math.inf:
        return f"{value:.10g}" if exponents else f"{value:.2f}(0)"
    size = max(abs(value), error)
    if exponents and not _MIN_PLAIN_SIZE <= size < _MAX_PLAIN_SIZE:
        exponent = math.floor(math.log10(size))
        mantissa = with_error(value / 10**exponent, error / 10**exponent, digits, exponents=False)
        return f"{mantissa}e{exponent}"
    # Rounding comes first, since it can carry the error into the next decade, as from 0.0996 to 0.10.
    rounded_error = float(f"{error:.{digits - 1}e}")
    decimals = max(0, digits - 1 - math.floor(math.log10(rounded_error)))
    error_text = f"{error:.{decimals}f}" if round(error, decimals) >= 1 else f"{error * 10**decimals:.0f}"
    return f"{value:.{decimals}f}({error_text})"


class Units(NamedTuple):
    """The units of time and frequency that people are shown.

    Attributes:
        seconds: the length of the unit of time.
        time, frequency: the symbols of that unit and of its inverse.
    """

    seconds: float = 1.0
    time: str = "s"
    frequency: str = "Hz"

    @classmethod
    def of(cls, observation: Observation) -> "Units":
        """Days for a light curve whose times were in days, and otherwise seconds."""
        return cls(SECONDS_PER_DAY, "d", "1/d") if observation.header.get("time_unit") == "d" else cls()

    def factor(self, name: str) -> float:
        """The factor from SI to these units, for a column of the candidate table or its error."""
        return self.seconds ** -_POWERS_OF_TIME.get(name.removesuffix("_err"), 0)

    def symbol(self, name: str) -> str:
        """The unit of a column of the candidate table; empty if it has none."""
        if name == "orbit_radius":
            return "lt-s"
        power = _POWERS_OF_TIME.get(name, 0)
        if power == 0:
            return ""
        if power == 1:
            return self.time
        if power == -1:
            return self.frequency
        if self.seconds > 1:
            return f"1/{self.time}²" if power == -2 else f"1/{self.time}³"
        return "Hz/s" if power == -2 else "Hz/s²"

    def heading(self, name: str, label: str | None = None) -> str:
        """A column's name, or this label for it, with its unit in brackets."""
        text = label or name
        symbol = self.symbol(name)
        return f"{text} ({symbol})" if symbol else text

    def rate(self, hertz: float, digits: int = 9) -> str:
        """A frequency in running text."""
        unit = "per day" if self.seconds > 1 else "Hz"
        return f"{hertz * self.seconds:.{digits}g} {unit}"


SI = Units()


def measured(item: object, name: str, units: Units = SI) -> str:
    """An attribute of a candidate as text, with the error that is in its `_err` attribute."""
    factor = units.factor(name)
    return with_error(getattr(item, name) * factor, getattr(item, f"{name}_err") * factor)
