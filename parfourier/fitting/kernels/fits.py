"""Small loops that rank 0 runs many times for each candidate, where numpy's calls would cost more than the sums."""

import math
from typing import Any

import numpy as np

from parfourier.native.compiler import compiled
from parfourier.native.simd import scalar_phasor

_TWO_PI = 2 * math.pi


@compiled
def derotate(
    samples: Any, times: Any, numbers: Any, offsets: Any, r: float, z: float, w: float, out: Any, sums: Any
) -> None:
    """Turn each harmonic back along its track, which stops drifting at the padding, and sum it."""
    for row in range(numbers.size):
        own, turned, rate = samples[row], out[row], numbers[row] * r - offsets[row]
        quadratic, cubic, real_sum, imag_sum = numbers[row] * z / 2, numbers[row] * w, 0.0, 0.0
        for point in range(times.size):
            u = min(times[point], 1.0)
            cosine, sine = scalar_phasor(
                rate * times[point] + u * (quadratic * (u - 1) + cubic * (u * (u / 6 - 1 / 4) + 1 / 12))
            )
            real = own[point].real * cosine - own[point].imag * sine
            imag = own[point].real * sine + own[point].imag * cosine
            turned[point], real_sum, imag_sum = complex(real, imag), real_sum + real, imag_sum + imag
        sums[row] = complex(real_sum, imag_sum)


@compiled
def best_phases(amplitudes: Any, shapes: Any, folded: Any, matches: Any, angles: Any) -> None:
    """The one of folded.shape[1] phases at which each shape matches best."""
    count, phases = folded.shape
    for index in range(count):
        for phase in range(phases):
            cosine, sine = scalar_phasor((index + 1) * phase / phases)
            folded[index, phase] = amplitudes[index].real * cosine - amplitudes[index].imag * sine
    for shape in range(shapes.shape[0]):
        weights, best = shapes[shape], 0
        for phase in range(phases):
            matches[phase] = 0
        for index in range(count):
            weight, row = weights[index], folded[index]
            for phase in range(phases):
                matches[phase] += weight * row[phase]
        for phase in range(phases):
            best = phase if matches[phase] > matches[best] else best
        angles[shape] = _TWO_PI * best / phases


@compiled
def match_shapes(amplitudes: Any, shapes: Any, snrs: Any, angles: Any) -> None:
    """Take one Newton step from each shape's phase, and find its S/N there."""
    count = amplitudes.size
    for shape in range(shapes.shape[0]):
        weights = shapes[shape]
        for is_last in range(2):
            height = slope = stiffness = 0.0
            for index in range(count):
                cosine, sine = scalar_phasor((index + 1) * angles[shape] / _TWO_PI)
                # A complex product would add a function of numba's to what must be compiled.
                real = weights[index] * (amplitudes[index].real * cosine - amplitudes[index].imag * sine)
                imag = weights[index] * (amplitudes[index].real * sine + amplitudes[index].imag * cosine)
                height += real
                slope += (index + 1) * imag
                stiffness += (index + 1) ** 2 * real
            snrs[shape] = math.sqrt(2) * height
            angles[shape] += 0 if is_last else min(max(slope / max(stiffness, 1e-9), -1 / count), 1 / count)


@compiled
def _surface(subvectors: Any, model: Any, is_template: int, basis: Any, offset: Any, bent: Any, out: Any) -> None:
    """A fit's height at an offset along the rows of `basis`, its slopes there, and minus its curvatures.

    They fill out[0, 0], out[1] and out[2:]. `bent` is room for five rows of slices.
    """
    axes, slices = basis.shape
    turns, slopes, stiffnesses, turned = bent[0], bent[1], bent[2], bent[3:]
    for part in range(slices):
        turns[part] = slopes[part] = stiffnesses[part] = 0
        for axis in range(axes):
            turns[part] += offset[axis] * basis[axis, part] / _TWO_PI
    out[0, 0] = 0
    for index in range(model.size):
        if model[index]:
            number, own, real_sum, imag_sum = index + 1, subvectors[index], 0.0, 0.0
            for part in range(slices):
                cosine, sine = scalar_phasor(number * turns[part])
                turned[0, part] = own[part].real * cosine - own[part].imag * sine
                turned[1, part] = own[part].real * sine + own[part].imag * cosine
                real_sum, imag_sum = real_sum + turned[0, part], imag_sum + turned[1, part]
            along, across = (model[index], 0.0) if is_template else (real_sum, imag_sum)
            out[0, 0] += along * real_sum if is_template else (real_sum**2 + imag_sum**2) / 2
            for part in range(slices):
                slopes[part] += number * (along * turned[1, part] - across * turned[0, part])
                stiffnesses[part] += number**2 * (along * turned[0, part] + across * turned[1, part])
    for axis in range(axes):
        for other in range(-1, axes):
            total = 0.0
            for part in range(slices):
                total += basis[axis, part] * (slopes[part] if other < 0 else stiffnesses[part] * basis[other, part])
            out[2 + other, axis] = total


@compiled
def _damped_step(surface: Any, damping: float, system: Any) -> bool:
    """Put in system[0] the Newton step with `damping` added to the curvatures. False if they make no peak."""
    size, step, matrix = surface.shape[1], system[0], system[2:]
    for row in range(size):
        step[row] = surface[1, row]
        for column in range(size):
            matrix[row, column] = surface[2 + row, column] + damping * (row == column)
    for pivot in range(size):
        if not matrix[pivot, pivot] > 0:
            return False
        for row in range(size):
            factor = matrix[row, pivot] / matrix[pivot, pivot] * (row != pivot)
            step[row] -= factor * step[pivot]
            for column in range(pivot, size):
                matrix[row, column] -= factor * matrix[pivot, column]
    for row in range(size):
        step[row] /= matrix[row, row]
    return True


@compiled
def climb(
    subvectors: Any, model: Any, is_template: int, basis: Any, offset: Any, longest: float, small_gain: float,
    most_steps: int, bent: Any, surfaces: Any,
) -> None:  # fmt: skip
    """Move `offset` to the nearest peak by Levenberg-Marquardt steps. The last two arguments are work space."""
    here, there, system = surfaces[0], surfaces[1], surfaces[2]
    step, trial, damping = system[0], system[1], 0.0
    _surface(subvectors, model, is_template, basis, offset, bent, here)
    for _ in range(2 * most_steps):
        if _damped_step(here, damping * abs(here[-1, -1]), system):
            length = gain = 0.0
            for axis in range(offset.size):
                length, gain = length + step[axis] ** 2, gain + step[axis] * here[1, axis]
            shortening = min(1.0, longest / math.sqrt(length + 1e-60))
            for axis in range(offset.size):
                trial[axis] = offset[axis] + shortening * step[axis]
            is_last = gain < small_gain
            if not is_last:
                _surface(subvectors, model, is_template, basis, trial, bent, there)
            if is_last or there[0, 0] >= here[0, 0]:
                for axis in range(offset.size):
                    offset[axis] = trial[axis]
                if is_last:
                    return
                here, there, damping = there, here, damping / 4
                continue
        damping = max(4 * damping, 1e-3)


@compiled
def best_interval(signal: Any, shares: Any, least_share: float, out: Any) -> None:
    """Fill `out` with the first slice, the end and the power of the run of slices that has the most."""
    out[0], out[1], out[2] = 0, signal.size, 0
    for first in range(signal.size):
        total = share = 0.0
        for last in range(first, signal.size):
            total, share = total + signal[last], share + shares[last]
            if total * np.abs(total) > out[2] * share and share > least_share:
                out[0], out[1], out[2] = first, last + 1, total * total / share
