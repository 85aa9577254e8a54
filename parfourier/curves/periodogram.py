"""The least-squares periodogram of a light curve: the best sinusoid and constant at each frequency."""

import numpy as np

from parfourier.curves.model import CurveModel
from parfourier.curves.transform import sums_on_grid


def lomb_scargle(model: CurveModel, start: float, count: int, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The power and the amplitude at `count` values r = start + k step, as in Zechmeister & Kürster (2009).

    The power is half of the fall in chi-squared, with the errors scaled to the scatter of the data.
    """
    u, weights = model.u, model.noise.weights
    values = model.residuals - weights @ model.residuals
    data, single = (sums_on_grid(u, own, start, count, step).astype(complex) for own in (weights * values, weights))
    # The mean square of the wave, and its mean squared size, each about its own mean.
    square, size = sums_on_grid(u, weights, 2 * start, count, 2 * step) - single**2, 1 - np.abs(single) ** 2
    # Where the times alias a frequency to 0, nothing can be measured.
    amplitudes = 2 * (size * data - square * data.conj()) / np.maximum(size**2 - np.abs(square) ** 2, 1e-4)
    explained = np.clip((amplitudes * data.conj()).real / (weights @ values**2), 0, 1)
    return (u.size - 1) / 2 * explained, np.abs(amplitudes)
