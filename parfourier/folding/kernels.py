"""numba source of the fold of a series."""

from typing import Any

import numpy as np

from parfourier.native.compiler import compiled
from parfourier.native.simd import scalar_phasor


@compiled
def fold_samples(
    values: Any,
    weights: Any,
    start: float,
    step: float,
    r: float,
    z: float,
    w: float,
    orbit: Any,
    places: Any,
    out: Any,
) -> None:
    """Add values and weights to the rows of `out`, one for each bin of phase. Sample j is at u = start + j step.

    `orbit` has a row for each of its harmonics: cycles, cosine, sine, and what it adds to the phase and to r.
    """
    for sample in range(values.size * (orbit.size == 0)):
        u = start + sample * step
        turns = u * (r + z * (u - 1) / 2 + w * (u * (u / 6 - 1 / 4) + 1 / 12))
        places[sample] = min((turns - np.floor(turns)) * out.shape[0], out.shape[0] - 1)
    for sample in range(values.size * (orbit.size > 0)):
        u = start + sample * step
        turns = u * r
        for row in range(orbit.shape[0]):
            cosine, less_sine = scalar_phasor(orbit[row, 0] * (u - 0.5))
            turns += u * orbit[row, 4] + orbit[row, 3] + orbit[row, 1] * cosine - orbit[row, 2] * less_sine
        places[sample] = min((turns - np.floor(turns)) * out.shape[0], out.shape[0] - 1)
    for sample in range(values.size):
        out[places[sample], 0] += values[sample]
        out[places[sample], 1] += weights[sample]
