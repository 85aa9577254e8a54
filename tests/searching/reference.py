"""The first pass in plain numpy: whole-series FFTs in float64, with no blocks and no fixed point."""

from functools import cache

import numpy as np


def reference_sums(series, geometry, stage):
    """Summed powers as (layer, row, top bin), for a series whose noise has unit power in each bin."""
    u, bins = np.arange(series.size) / series.size, np.arange(series.size // 2)

    @cache
    def powers(shift, z, w):
        phase = shift * u + z * (u**2 - u) / 2 + w * (u**3 / 6 - u**2 / 4 + u / 10)
        return np.abs(np.fft.fft(series * np.exp(-2j * np.pi * phase))) ** 2

    sums = np.zeros((len(geometry.layers), len(geometry.rows), bins.size))
    for (i, j), _ in np.ndenumerate(sums[..., 0]):
        layer, row = geometry.layers[i], geometry.rows[j]
        for fraction in geometry.fractions[: 1 << stage]:
            ratio, step = fraction.numerator / geometry.numharm, fraction.z_step
            r, z = (bins + (row + layer) % 2 / 2) * ratio, row * geometry.fractions[0].z_step * ratio
            below = int(np.floor(z / step + 1e-9)) if step else 0
            losses, values = [], []
            for near in (below, below + 1):
                shift = (near + layer) % 2 / 2
                whole = np.floor(r - shift + 0.5).astype(int)
                losses.append(3.29 * (r - shift - whole) ** 2 + 0.055 * (near * step - z) ** 2)
                values.append(powers(shift, near * step, layer * geometry.w_step * ratio)[whole])
            sums[i, j] += np.where(losses[1] < losses[0] - 1e-9, values[1], values[0])
    return sums
