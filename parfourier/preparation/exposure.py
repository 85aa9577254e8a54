"""How much the data count at each time, once gaps and cleaning are allowed for."""

import numpy as np

from parfourier.observation import Observation


def weights_at(observation: Observation, times: np.ndarray) -> np.ndarray:
    """How much the data count at some times in seconds: 0 in a gap or beyond the ends, and otherwise up to 1."""
    knots, heights = observation.coverage
    return np.concatenate([[0], heights, [0]])[np.searchsorted(knots, times)]


def exposures_between(observation: Observation, edges: np.ndarray) -> np.ndarray:
    """The weighted seconds of data between each of some sorted times and the next."""
    knots, heights = observation.coverage
    exposure_so_far = np.append(0, np.cumsum(np.diff(knots) * heights))
    return np.diff(np.interp(edges, knots, exposure_so_far))
