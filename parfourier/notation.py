"""Measured values as people read them."""

import math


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


def measured(item: object, name: str) -> str:
    """An attribute of a candidate with its `_err`."""
    return with_error(getattr(item, name), getattr(item, f"{name}_err"))
