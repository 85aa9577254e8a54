"""numba source of the loops over a light curve's trial frequencies and points."""

import math
from typing import Any

from parfourier.native.compiler import compiled
from parfourier.native.simd import scalar_phasor

# The parabolas by which a peak is climbed, each a third as wide as the last.
_PARABOLAS = 2


@compiled
def cell_maxima(
    powers: Any, origins: Any, stage: int, first_trial: int, sums: Any, best_sums: Any, best_trials: Any
) -> None:
    """The highest sum of 2**stage harmonics' powers in each cell of sums.size trials, and its trial.

    Trials count steps of the highest harmonic. Step i of harmonic k is powers[origins[k - 1] + i]. `sums` is scratch.
    """
    count = 1 << stage
    for cell in range(best_sums.size):
        start = first_trial + cell * sums.size
        for trial in range(sums.size):
            sums[trial] = powers[origins[count - 1] + start + trial]
        for number in range(1, count):
            origin = origins[number - 1]
            # This harmonic lies at number / count of the highest's step. Half of `count` makes the shift round that.
            numerator = start * number + count // 2
            for trial in range(sums.size):
                sums[trial] += powers[origin + ((numerator + trial * number) >> stage)]
        best_sum = sums[0]
        best_trial = 0
        for trial in range(sums.size):
            best_trial = trial if sums[trial] > best_sum else best_trial
            best_sum = max(best_sum, sums[trial])
        best_sums[cell] = best_sum
        best_trials[cell] = start + best_trial


@compiled
def _normal_equations(u: Any, drift: Any, weights: Any, weighted: Any, r: float, scratch: Any, matrix: Any) -> None:
    """Fill the lower triangle of `matrix` for a fit of a constant, and then the cosine and sine of each harmonic.

    It has three more rows than columns: the right-hand side, and two of scratch.
    """
    size = matrix.shape[0] - 3
    # The fundamental's phasor at each point, and a power of it.
    cosines, sines = scratch[0], scratch[1]
    reals, imags = scratch[2], scratch[3]
    right_side = matrix[size]
    # The weighted sums of the cosine and the sine of each multiple of the phase.
    cosine_sums, sine_sums = matrix[size + 1], matrix[size + 2]
    for point in range(u.size):
        cosines[point], sines[point] = scalar_phasor(r * u[point] + drift[point])
        reals[point], imags[point] = 1.0, 0.0
    for multiple in range(size):
        cosine_sum = sine_sum = data_cosine = data_sine = 0.0
        for point in range(u.size):
            real, imag = reals[point], imags[point]
            cosine_sum = cosine_sum + weights[point] * real
            sine_sum = sine_sum + weights[point] * imag
            data_cosine = data_cosine + weighted[point] * real
            data_sine = data_sine + weighted[point] * imag
            reals[point] = real * cosines[point] - imag * sines[point]
            imags[point] = real * sines[point] + imag * cosines[point]
        cosine_sums[multiple] = cosine_sum
        sine_sums[multiple] = sine_sum
        if 0 < 2 * multiple < size:
            right_side[2 * multiple - 1] = data_cosine
            right_side[2 * multiple] = data_sine
    matrix[0, 0] = cosine_sums[0]
    right_side[0] = 0.0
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
    """Fill `out` with what the first 1, 2, ... harmonics explain, and return the last of those.

    This is Cholesky's factorisation of the normal equations, in place, carried on through their right-hand side.
    """
    size = matrix.shape[0] - 3
    total = 0.0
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
    scratch: Any,
    matrix: Any,
    out: Any,
) -> None:
    """Move each r to the nearest peak of a least-squares fit of out.shape[1] harmonics, starting with this `step`.

    Row i of `out` gets what the first 1, 2, ... harmonics explain there. `weighted` is the weights times the
    values, whose weighted mean is 0, and `drift` is the turns that z and w add at each point.
    """
    for peak in range(r.size):
        width = step
        below = at = above = 0.0
        # Each parabola takes fits at r, above it and below it. One more fit, at the last r, is left in `out`.
        for trial in range(3 * _PARABOLAS + 1):
            side = (trial + 1) % 3 - 1
            _normal_equations(u, drift, weights, weighted, r[peak] + side * width, scratch, matrix)
            height = _explained(matrix, ridge, out[peak])
            below = height if side < 0 else below
            at = at if side else height
            above = height if side > 0 else above
            if side < 0:
                # The second term holds the shift to two widths where the parabola is flat or has no top.
                shift = (above - below) / max(2 * (2 * at - below - above), abs(above - below) / 2, 1e-300)
                r[peak] = r[peak] + shift * width
                width = width / 3


@compiled
def whiten(decays: Any, white: Any, red: float, rows: Any, out: Any) -> None:
    """Turn rows of values into independent ones of unit variance, by the Kalman filter of a damped random walk.

    The noise is `white` variances plus a walk of variance `red`, which keeps decays[j] of itself from point j - 1
    to j. The row of `out` after the last gets each point's variance given those before it.
    """
    variances = out[rows.shape[0]]
    # The variance of the walk about its estimate from the points so far.
    walk_variance = red
    for point in range(white.size):
        walk_variance = red + decays[point] ** 2 * (walk_variance - red)
        variances[point] = walk_variance + white[point]
        walk_variance *= white[point] / variances[point]
    for row in range(rows.shape[0]):
        walk = 0.0
        for point in range(white.size):
            innovation = rows[row, point] - decays[point] * walk
            walk = rows[row, point] - innovation * (white[point] / variances[point])
            out[row, point] = innovation / math.sqrt(variances[point])
