"""Cubic interpolation of delays and positions, which are costly to compute and change slowly."""

from collections.abc import Callable

import numpy as np

# From the values at -1, 0, 1 and 2 to the coefficients of 1, x, x^2 and x^3.
_TO_POWERS = np.linalg.inv(np.vander(np.arange(-1.0, 3.0), increasing=True))
# So many times are evaluated together, which stay in the cache.
_AT_ONCE = 1 << 14
# Of an array of times. It may give a row of values for each.
Function = Callable[[np.ndarray], np.ndarray]


def cubics(function: Function, cells: np.ndarray, step: float) -> np.ndarray:
    """The coefficients, by (power, cell), of a function from time cell * step to one step later."""
    nodes, places = np.unique(np.add.outer(np.arange(-1, 3), cells), return_inverse=True)
    values = function(nodes * step)[places.reshape(4, -1)]
    # The differences are small, so they keep their digits.
    coefficients = np.tensordot(_TO_POWERS, values - values[1], 1)
    coefficients[0] = values[1]
    return coefficients


def from_grid(function: Function, times: np.ndarray, step: float) -> np.ndarray:
    """A function at finite times, interpolated from its values every `step` unless the times are fewer."""
    if not times.size:
        return function(times)
    first, last = np.floor(times.min() / step), np.floor(times.max() / step)
    is_dense = last - first < times.size / 4
    needed = np.arange(first, last + 1) if is_dense else np.unique(np.floor(times / step))
    if 2 * needed.size > times.size:
        return function(times)
    coefficients = cubics(function, needed, step)
    result = np.empty((times.size, *coefficients.shape[2:]))
    for start in range(0, times.size, _AT_ONCE):
        fractions, values = times[start : start + _AT_ONCE] / step, result[start : start + _AT_ONCE]
        fractions -= (cells := np.floor(fractions))
        places = (cells - first).astype(np.intp) if is_dense else np.searchsorted(needed, cells)
        values[:] = coefficients[3].take(places, axis=0)
        for power in (2, 1, 0):
            values *= fractions.reshape(-1, *[1] * (values.ndim - 1))
            values += coefficients[power].take(places, axis=0)
    return result


def through_points(nodes: np.ndarray, values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Lagrange's polynomial at each time, through its own row of `nodes` and the vectors there."""
    result = np.zeros(values.shape[::2])
    for own in range(nodes.shape[1]):
        others = np.delete(nodes, own, axis=1)
        weights = np.prod((times[:, None] - others) / (nodes[:, own, None] - others), axis=1)
        result += weights[:, None] * values[:, own]
    return result
