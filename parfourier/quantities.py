"""Take numbers that carry an astropy unit or a mask, without importing astropy for those that do not."""

from typing import Any

import numpy as np

from parfourier.errors import InputError


def has_unit(value: Any) -> bool:
    """Whether this is an astropy Quantity, TimeDelta or column with a unit."""
    if getattr(value, "unit", None) is not None:
        return True
    # A TimeDelta has no `unit`.
    return hasattr(value, "to_value") and hasattr(value, "sec")


def in_unit(value: Any, unit: str, name: str) -> Any:
    """A Quantity's value in `unit`. Anything else is taken to be in that unit already. `name` is for the error."""
    if not has_unit(value):
        return value
    from astropy import units

    is_time_delta = hasattr(value, "sec")
    quantity = value.to("s") if is_time_delta else value
    # A table's column keeps its Quantity in an attribute.
    quantity = getattr(quantity, "quantity", quantity)
    # astropy counts a cycle as an angle, so cycles a day do not convert to plain Hz.
    for wanted in (units.Unit(unit), units.Unit(unit) * units.cycle):
        if quantity.unit.is_equivalent(wanted):
            return quantity.to_value(wanted)
    raise InputError(f"`{name}` is in {quantity.unit or 'no unit'}, which cannot be converted to {unit}")


def mask_of(values: Any) -> np.ndarray:
    """Which elements are masked, in a numpy or an astropy masked array. Of any other array, none is."""
    mask = getattr(values, "mask", False)
    if callable(mask):
        # In pandas `mask` is a method.
        mask = False
    return np.broadcast_to(np.asarray(mask, bool), np.shape(values))


def bare(values: Any) -> np.ndarray:
    """The numbers of an array, beneath any mask and without any unit."""
    return np.asarray(getattr(values, "unmasked", values))


def unmasked_rows(times: Any, values: Any) -> tuple[np.ndarray, np.ndarray]:
    """Times in seconds and their values, without the rows where either is masked.

    Values of None become ones. Arrays of the wrong shape are returned whole, for the caller to refuse.
    """
    seconds = np.ascontiguousarray(bare(in_unit(times, "s", "times")), float)
    if values is None:
        if seconds.ndim == 1:
            seconds = seconds[~mask_of(times)]
        return seconds, np.ones(seconds.shape)
    numbers = np.ascontiguousarray(bare(values), float)
    if seconds.ndim != 1 or numbers.shape != seconds.shape:
        return seconds, numbers
    is_kept = ~(mask_of(times) | mask_of(values))
    if is_kept.all():
        return seconds, numbers
    return seconds[is_kept], numbers[is_kept]
