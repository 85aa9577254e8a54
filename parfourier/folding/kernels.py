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
    """Add values and weights to `out`, which has a row for each bin of phase. Sample j is at u = start + j step.

    Neighbouring samples go to different columns of a row, so that none has to wait for the last.
    `orbit` has a row for each of its harmonics: cycles, cosine, sine, and what it adds to the phase and to r.
    """
    for sample in range(values.size * (orbit.size == 0)):
        u = start + sample * step
        turns = u * (r + z * (u - 1) / 2 + w * (u * (u / 6 - 1 / 4) + 1 / 12))
        places[sample] = min(np.int32((turns - np.floor(turns)) * out.shape[0]), np.int32(out.shape[0] - 1))
    for sample in range(values.size * (orbit.size > 0)):
        u = start + sample * step
        turns = u * r
        for row in range(orbit.shape[0]):
            cosine, less_sine = scalar_phasor(orbit[row, 0] * (u - 0.5))
            turns += u * orbit[row, 4] + orbit[row, 3] + orbit[row, 1] * cosine - orbit[row, 2] * less_sine
        places[sample] = min(np.int32((turns - np.floor(turns)) * out.shape[0]), np.int32(out.shape[0] - 1))
    for sample in range(values.size):
        out[np.uintp(places[sample]), sample & (out.shape[1] - 1)] += complex(values[sample], weights[sample])
