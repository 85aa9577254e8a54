"""numba source of the loops over a light curve's trial frequencies and points."""

import math
from typing import Any

from parfourier.native.compiler import compiled
from parfourier.native.simd import scalar_phasor

# A peak is climbed by so many parabolas, each a third as wide as the last.
_PARABOLAS = 2


@compiled
def cell_maxima(powers: Any, origins: Any, shift: int, first: int, sums: Any, best: Any, places: Any) -> None:
    """The highest sum of 2**shift harmonics' powers in each of the cells of sums.size trials, and its trial.

    Trials count steps of the highest harmonic, from `first`. Step i of harmonic k is powers[origins[k - 1] + i].
    """
    count = 1 << shift
    for cell in range(best.size):
        start = first + cell * sums.size
        for trial in range(sums.size):
            sums[trial] = powers[origins[count - 1] + start + trial]
        for number in range(1, count):
            origin, place = origins[number - 1], start * number + count // 2
            for trial in range(sums.size):
                sums[trial] += powers[origin + ((place + trial * number) >> shift)]
        highest, where = sums[0], 0
        for trial in range(sums.size):
            where = trial if sums[trial] > highest else where
            highest = max(highest, sums[trial])
        best[cell], places[cell] = highest, start + where


@compiled
def _normal_equations(u: Any, drift: Any, weights: Any, weighted: Any, r: float, waves: Any, matrix: Any) -> None:
    """For a constant, then the cosine and sine of each harmonic. The row after those is the right-hand side."""
    size = matrix.shape[0] - 3
    cosines, sines, reals, imags = waves[0], waves[1], waves[2], waves[3]
    data, cosine_sums, sine_sums = matrix[size], matrix[size + 1], matrix[size + 2]
    for point in range(u.size):
        cosines[point], sines[point] = scalar_phasor(r * u[point] + drift[point])
        reals[point], imags[point] = 1.0, 0.0
    for lag in range(size):
        cosine_sum = sine_sum = data_cosine = data_sine = 0.0
        for point in range(u.size):
            real, imag = reals[point], imags[point]
            cosine_sum, sine_sum = cosine_sum + weights[point] * real, sine_sum + weights[point] * imag
            data_cosine, data_sine = data_cosine + weighted[point] * real, data_sine + weighted[point] * imag
            reals[point] = real * cosines[point] - imag * sines[point]
            imags[point] = real * sines[point] + imag * cosines[point]
        cosine_sums[lag], sine_sums[lag] = cosine_sum, sine_sum
        if 0 < 2 * lag < size:
            data[2 * lag - 1], data[2 * lag] = data_cosine, data_sine
    matrix[0, 0], data[0] = cosine_sums[0], 0.0
    for high in range(1, size // 2 + 1):
        matrix[2 * high - 1, 0], matrix[2 * high, 0] = cosine_sums[high], sine_sums[high]
        for low in range(1, high + 1):
            # Products of sines and cosines are sums of those at the sum and the difference.
            matrix[2 * high - 1, 2 * low - 1] = (cosine_sums[high - low] + cosine_sums[high + low]) / 2
            matrix[2 * high, 2 * low] = (cosine_sums[high - low] - cosine_sums[high + low]) / 2
            matrix[2 * high, 2 * low - 1] = (sine_sums[high + low] + sine_sums[high - low]) / 2
            matrix[2 * high - 1, 2 * low] = (sine_sums[high + low] - sine_sums[high - low]) / 2


@compiled
def _explained(matrix: Any, ridge: float, out: Any) -> float:
    """Factorise the normal equations, and fill `out` with what the first 1, 2, ... harmonics explain."""
    size, total = matrix.shape[0] - 3, 0.0
    for column in range(size):
        pivot = matrix[column, column] + ridge
        for inner in range(column):
            pivot -= matrix[column, inner] ** 2
        scale = 1 / math.sqrt(max(pivot, ridge))
        for row in range(column + 1, size + 1):
            value = matrix[row, column]
            for inner in range(column):
                value -= matrix[row, inner] * matrix[column, inner]
            matrix[row, column] = value * scale
        total += matrix[size, column] ** 2
        out[max(column - 1, 0) // 2] = total
    return total


@compiled
def climb_peaks(
    u: Any,
    drift: Any,
    weights: Any,
    weighted: Any,
    ridge: float,
    step: float,
    r: Any,
    waves: Any,
    matrix: Any,
    out: Any,
) -> None:
    """Move each r to the nearest peak of a least-squares fit of out.shape[1] harmonics, starting with this `step`.

    Row i of `out` gets what the first 1, 2, ... harmonics explain there. `weighted` is the weights times the
    values, whose weighted mean is 0, and `drift` is the turns that z and w add at each point.
    """
    for peak in range(r.size):
        width, below, at, above = step, 0.0, 0.0, 0.0
        for trial in range(3 * _PARABOLAS + 1):
            side = (trial + 1) % 3 - 1
            _normal_equations(u, drift, weights, weighted, r[peak] + side * width, waves, matrix)
            height = _explained(matrix, ridge, out[peak])
            below, at, above = height if side < 0 else below, at if side else height, height if side > 0 else above
            if side < 0:
                shift = (above - below) / max(2 * (2 * at - below - above), abs(above - below) / 2, 1e-300)
                r[peak], width = r[peak] + shift * width, width / 3


@compiled
def whiten(decays: Any, white: Any, red: float, rows: Any, out: Any) -> None:
    """Turn rows of values into independent ones of unit variance, by the Kalman filter of a damped random walk.

    The noise is `white` variances plus a walk of variance `red`, which keeps decays[j] of itself from point j - 1
    to j. The row of `out` after the last gets each point's variance given those before it.
    """
    variances, doubt = out[rows.shape[0]], red
    for point in range(white.size):
        doubt = red + decays[point] ** 2 * (doubt - red)
        variances[point] = doubt + white[point]
        doubt *= white[point] / variances[point]
    for row in range(rows.shape[0]):
        walk = 0.0
        for point in range(white.size):
            surprise = rows[row, point] - decays[point] * walk
            walk = rows[row, point] - surprise * (white[point] / variances[point])
            out[row, point] = surprise / math.sqrt(variances[point])
