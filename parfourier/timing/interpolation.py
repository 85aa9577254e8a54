"""Cubic interpolation of delays and positions, which are costly to compute and change slowly."""

from collections.abc import Callable

import numpy as np

# The matrix that takes a cubic's values at -1, 0, 1 and 2 to its coefficients of 1, x, x^2 and x^3.
_VALUES_TO_COEFFICIENTS = np.linalg.inv(np.vander(np.arange(-1.0, 3.0), increasing=True))
# The times that are evaluated together, few enough to stay in the processor's cache.
_TIMES_PER_RUN = 1 << 14
# With more times than this in a cell on average, all cells get a cubic, which saves finding the occupied ones.
_MIN_DENSE_TIMES_PER_CELL = 4
# With fewer times than this in an occupied cell on average, the function is evaluated at the times themselves.
_MIN_TIMES_PER_CELL = 2
# A function of an array of times. It may give a row of values for each.
Function = Callable[[np.ndarray], np.ndarray]


def cubics(function: Function, cells: np.ndarray, step: float) -> np.ndarray:
    """The coefficients, by (power, cell), of the cubics that follow a function through some cells of a grid.

    Cell k runs from time k * step to (k + 1) * step, and its cubic is in the fraction of the way across it.
    """
    nodes, node_indices = np.unique(np.add.outer(np.arange(-1, 3), cells), return_inverse=True)
    values = function(nodes * step)[node_indices.reshape(4, -1)]
    # The differences from the cell's start are small, so they keep their digits.
    coefficients = np.tensordot(_VALUES_TO_COEFFICIENTS, values - values[1], 1)
    coefficients[0] = values[1]
    return coefficients


def from_grid(function: Function, times: np.ndarray, step: float) -> np.ndarray:
    """A function at finite times, interpolated from its values every `step` unless the times are fewer."""
    if not times.size:
        return function(times)
    first_cell = np.floor(times.min() / step)
    last_cell = np.floor(times.max() / step)
    is_dense = last_cell - first_cell < times.size / _MIN_DENSE_TIMES_PER_CELL
    needed_cells = np.arange(first_cell, last_cell + 1) if is_dense else np.unique(np.floor(times / step))
    if times.size < _MIN_TIMES_PER_CELL * needed_cells.size:
        return function(times)
    coefficients = cubics(function, needed_cells, step)
    result = np.empty((times.size, *coefficients.shape[2:]))
    # One fraction multiplies a whole row of values.
    fraction_shape = (-1,) + (1,) * (result.ndim - 1)
    for start in range(0, times.size, _TIMES_PER_RUN):
        run = slice(start, start + _TIMES_PER_RUN)
        fractions = times[run] / step
        cells = np.floor(fractions)
        fractions -= cells
        indices = (cells - first_cell).astype(np.intp) if is_dense else np.searchsorted(needed_cells, cells)
        # Horner's rule, in place.
        values = result[run]
        values[:] = coefficients[3].take(indices, axis=0)
        for power in (2, 1, 0):
            values *= fractions.reshape(fraction_shape)
            values += coefficients[power].take(indices, axis=0)
    return result


def through_points(nodes: np.ndarray, values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """A vector at each time, from Lagrange's polynomial through the points that are given for that time.

    Args:
        nodes: the times of the points, by (time, point).
        values: the vectors there, by (time, point, component).
    """
    n_times, n_points, n_components = values.shape
    result = np.zeros((n_times, n_components))
    for point in range(n_points):
        other_nodes = np.delete(nodes, point, axis=1)
        weights = np.prod((times[:, None] - other_nodes) / (nodes[:, point, None] - other_nodes), axis=1)
        result += weights[:, None] * values[:, point]
    return result
