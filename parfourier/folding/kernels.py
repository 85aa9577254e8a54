"""numba source of the fold of a series."""

from typing import Any

import numpy as np

from parfourier.native.compiler import compiled


@compiled
def fold_samples(
    values: Any, weights: Any, start: float, step: float, r: float, z: float, w: float, places: Any, out: Any
) -> None:
    """Add values and weights to the rows of `out`, one for each bin of phase. Sample j is at u = start + j step."""
    for sample in range(values.size):
        u = start + sample * step
        turns = u * (r + z * (u - 1) / 2 + w * (u * (u / 6 - 1 / 4) + 1 / 12))
        places[sample] = min((turns - np.floor(turns)) * out.shape[0], out.shape[0] - 1)
    for sample in range(values.size):
        out[places[sample], 0] += values[sample]
        out[places[sample], 1] += weights[sample]
