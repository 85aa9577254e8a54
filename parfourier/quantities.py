"""Take numbers that carry an astropy unit or a mask, without importing astropy for those that do not."""

from typing import Any

import numpy as np

from parfourier.errors import InputError


def has_unit(value: Any) -> bool:
    """Whether this is an astropy Quantity, TimeDelta or column with a unit."""
    return getattr(value, "unit", None) is not None or hasattr(value, "to_value") and hasattr(value, "sec")


def in_unit(value: Any, unit: str, name: str) -> Any:
    """A Quantity's value in `unit`. Anything else is taken to be in that unit already. `name` is for the error."""
    if not has_unit(value):
        return value
    from astropy import units

    quantity = value.to("s") if hasattr(value, "sec") else value
    quantity = getattr(quantity, "quantity", quantity)
    for wanted in (units.Unit(unit), units.Unit(unit) * units.cycle):
        if quantity.unit.is_equivalent(wanted):
            return quantity.to_value(wanted)
    raise InputError(f"`{name}` is in {quantity.unit or 'no unit'}, which cannot be converted to {unit}")


def mask_of(values: Any) -> np.ndarray:
    """Which elements are masked, in a numpy or an astropy masked array. Of any other array, none is."""
    mask = getattr(values, "mask", False)
    return np.broadcast_to(False if callable(mask) else np.asarray(mask, bool), np.shape(values))


def bare(values: Any) -> np.ndarray:
    """The numbers of an array, beneath any mask and without any unit."""
    return np.asarray(getattr(values, "unmasked", values))


def unmasked_rows(times: Any, values: Any) -> tuple[np.ndarray, np.ndarray]:
    """Times in seconds and their values, or ones if those are None, without the rows where either is masked."""
    seconds = np.ascontiguousarray(bare(in_unit(times, "s", "times")), float)
    if values is None:
        return (kept := seconds[~mask_of(times)] if seconds.ndim == 1 else seconds), np.ones(kept.shape)
    numbers = np.ascontiguousarray(bare(values), float)
    if seconds.ndim != 1 or numbers.shape != seconds.shape:
        return seconds, numbers
    is_kept = ~(mask_of(times) | mask_of(values))
    return (seconds, numbers) if is_kept.all() else (seconds[is_kept], numbers[is_kept])
