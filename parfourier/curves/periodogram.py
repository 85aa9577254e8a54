"""The least-squares periodogram of a light curve: the best sinusoid and constant at each frequency."""

import numpy as np

from parfourier.curves.model import CurveModel
from parfourier.curves.transform import sums_on_grid

# The determinant of a fit is taken to be at least this. It vanishes where the times alias a frequency to 0, and
# nothing can be measured there.
_MIN_DETERMINANT = 1e-4


def lomb_scargle(model: CurveModel, start: float, count: int, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The power and the amplitude at `count` values r = start + k step, as in Zechmeister & Kürster (2009).

    The power is half of the fall in chi-squared, with the errors scaled to the scatter of the data.
    """
    u = model.u
    weights = model.noise.weights
    values = model.residuals - weights @ model.residuals
    spectrum = sums_on_grid(u, weights * values, start, count, step).astype(complex)
    window = sums_on_grid(u, weights, start, count, step).astype(complex)
    # The mean over the points of the phasor's square, and of its squared modulus, once its own mean is taken out.
    mean_square = sums_on_grid(u, weights, 2 * start, count, 2 * step) - window**2
    variance = 1 - np.abs(window) ** 2
    determinant = np.maximum(variance**2 - np.abs(mean_square) ** 2, _MIN_DETERMINANT)
    amplitudes = 2 * (variance * spectrum - mean_square * spectrum.conj()) / determinant
    explained = np.clip((amplitudes * spectrum.conj()).real / (weights @ values**2), 0, 1)
    return (u.size - 1) / 2 * explained, np.abs(amplitudes)
