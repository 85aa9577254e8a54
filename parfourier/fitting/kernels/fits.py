"""Small loops that rank 0 runs many times for each candidate, where numpy's calls would cost more than the sums.

`scalar_phasor` gives the real and imaginary parts of exp(-2 pi i turns), which are called `cosine` and `sine` here.
Complex products are written out, since numba's own would add a function to what must be compiled.
"""

import math
from typing import Any

import numpy as np

from parfourier.native.compiler import compiled
from parfourier.native.simd import scalar_phasor

_TWO_PI = 2 * math.pi
# The rows of a surface: its height (in column 0), its slopes, and from there on the matrix of minus its curvatures.
_HEIGHT, _SLOPES, _CURVATURES = range(3)
# A climb's damping grows by this factor after a step that fails, and shrinks by it after one that gains.
_DAMPING_FACTOR = 4
# The damping after the first step that fails, as a fraction of the curvature in the pulse's phase.
_FIRST_DAMPING = 1e-3


@compiled
def derotate(
    samples: Any, times: Any, numbers: Any, offsets: Any, r: float, z: float, w: float, out: Any, sums: Any
) -> None:
    """Fill `out` with each harmonic turned back along its track, and `sums` with the sum of each.

    Row i of `samples` is harmonic numbers[i], mixed down by offsets[i] bins. `times` are fractions of the duration.
    """
    for row in range(numbers.size):
        harmonic = samples[row]
        turned = out[row]
        linear = numbers[row] * r - offsets[row]
        quadratic = numbers[row] * z / 2
        cubic = numbers[row] * w
        real_sum = imag_sum = 0.0
        for point in range(times.size):
            # The track stops drifting where the padding starts. Its terms are those of `phase_terms`.
            u = min(times[point], 1.0)
            turns = linear * times[point] + u * (quadratic * (u - 1) + cubic * (u * (u / 6 - 1 / 4) + 1 / 12))
            cosine, sine = scalar_phasor(turns)
            real = harmonic[point].real * cosine - harmonic[point].imag * sine
            imag = harmonic[point].real * sine + harmonic[point].imag * cosine
            turned[point] = complex(real, imag)
            real_sum += real
            imag_sum += imag
        sums[row] = complex(real_sum, imag_sum)


@compiled
def best_phases(amplitudes: Any, shapes: Any, folded: Any, matches: Any, angles: Any) -> None:
    """Fill `angles` with the phase in radians, on an even grid, at which each row of `shapes` best matches.

    `folded` is work space by (harmonic, phase), and `matches` by phase. Their length sets the grid.
    """
    harmonics, phases = folded.shape
    for index in range(harmonics):
        for phase in range(phases):
            cosine, sine = scalar_phasor((index + 1) * phase / phases)
            folded[index, phase] = amplitudes[index].real * cosine - amplitudes[index].imag * sine
    for shape in range(shapes.shape[0]):
        weights = shapes[shape]
        for phase in range(phases):
            matches[phase] = 0
        for index in range(harmonics):
            weight = weights[index]
            wave = folded[index]
            for phase in range(phases):
                matches[phase] += weight * wave[phase]
        best = 0
        for phase in range(phases):
            best = phase if matches[phase] > matches[best] else best
        angles[shape] = _TWO_PI * best / phases


@compiled
def match_shapes(amplitudes: Any, shapes: Any, snrs: Any, angles: Any) -> None:
    """Take one Newton step from each shape's phase in `angles`, and fill `snrs` with its S/N there."""
    harmonics = amplitudes.size
    for shape in range(shapes.shape[0]):
        weights = shapes[shape]
        # The first pass takes the step, and the second only measures.
        for has_stepped in range(2):
            height = slope = curvature = 0.0
            for index in range(harmonics):
                cosine, sine = scalar_phasor((index + 1) * angles[shape] / _TWO_PI)
                real = weights[index] * (amplitudes[index].real * cosine - amplitudes[index].imag * sine)
                imag = weights[index] * (amplitudes[index].real * sine + amplitudes[index].imag * cosine)
                height += real
                slope += (index + 1) * imag
                curvature += (index + 1) ** 2 * real
            snrs[shape] = math.sqrt(2) * height
            if not has_stepped:
                # The highest harmonic turns by at most a radian.
                step = slope / max(curvature, 1e-9)
                angles[shape] += min(max(step, -1 / harmonics), 1 / harmonics)


@compiled
def _surface(subvectors: Any, model: Any, is_template: int, basis: Any, offset: Any, work: Any, out: Any) -> None:
    """Fill `out` with a fit's height, slopes and curvatures, at an offset in radians along the rows of `basis`.

    The height is the match to a template, or else half of the summed power of the harmonics that the `model` uses.
    `work` is room for five rows of slices.
    """
    axes, slices = basis.shape
    # For each slice: the turns that the offset adds, and the height's derivatives by that slice's phase.
    turns = work[0]
    slopes = work[1]
    curvatures = work[2]
    # The real and the imaginary parts of one harmonic's sub-vectors, once they are turned.
    turned = work[3:]
    for piece in range(slices):
        turns[piece] = slopes[piece] = curvatures[piece] = 0
        for axis in range(axes):
            turns[piece] += offset[axis] * basis[axis, piece] / _TWO_PI

    out[_HEIGHT, 0] = 0
    for index in range(model.size):
        if not model[index]:
            continue
        number = index + 1
        harmonic = subvectors[index]
        real_sum = imag_sum = 0.0
        for piece in range(slices):
            cosine, sine = scalar_phasor(number * turns[piece])
            turned[0, piece] = harmonic[piece].real * cosine - harmonic[piece].imag * sine
            turned[1, piece] = harmonic[piece].real * sine + harmonic[piece].imag * cosine
            real_sum += turned[0, piece]
            imag_sum += turned[1, piece]
        # The slices are matched to the template's amplitude, or with free phases to their own sum.
        match_real, match_imag = (model[index], 0.0) if is_template else (real_sum, imag_sum)
        out[_HEIGHT, 0] += match_real * real_sum if is_template else (real_sum**2 + imag_sum**2) / 2
        for piece in range(slices):
            slopes[piece] += number * (match_real * turned[1, piece] - match_imag * turned[0, piece])
            curvatures[piece] += number**2 * (match_real * turned[0, piece] + match_imag * turned[1, piece])

    for axis in range(axes):
        # One loop fills both: a second axis of -1 stands for the slopes, whose row lies just before the curvatures.
        for second_axis in range(-1, axes):
            total = 0.0
            for piece in range(slices):
                derivative = slopes[piece] if second_axis < 0 else curvatures[piece] * basis[second_axis, piece]
                total += basis[axis, piece] * derivative
            out[_CURVATURES + second_axis, axis] = total


@compiled
def _damped_step(surface: Any, damping: float, system: Any) -> bool:
    """Put in system[0] the Newton step with `damping` added to the curvatures. False if they make no peak.

    `system` has the shape of a surface, and is solved in place by Gauss-Jordan elimination.
    """
    size = surface.shape[1]
    step = system[0]
    matrix = system[_CURVATURES:]
    for row in range(size):
        step[row] = surface[_SLOPES, row]
        for column in range(size):
            matrix[row, column] = surface[_CURVATURES + row, column] + (damping if row == column else 0.0)
    for pivot in range(size):
        if not matrix[pivot, pivot] > 0:
            return False
        for row in range(size):
            factor = 0.0 if row == pivot else matrix[row, pivot] / matrix[pivot, pivot]
            step[row] -= factor * step[pivot]
            for column in range(pivot, size):
                matrix[row, column] -= factor * matrix[pivot, column]
    for row in range(size):
        step[row] /= matrix[row, row]
    return True


@compiled
def climb(
    subvectors: Any, model: Any, is_template: int, basis: Any, offset: Any, max_step_radians: float, min_gain: float,
    max_steps: int, slice_work: Any, surfaces: Any,
) -> None:  # fmt: skip
    """Move `offset` to the nearest peak by Levenberg-Marquardt steps, until one would gain less than `min_gain`.

    `slice_work` is room for five rows of slices, and `surfaces` for three surfaces.
    """
    here = surfaces[0]
    there = surfaces[1]
    system = surfaces[2]
    step = system[0]
    trial = system[1]
    damping = 0.0
    _surface(subvectors, model, is_template, basis, offset, slice_work, here)
    # There is room for as many steps again that fail.
    for _ in range(2 * max_steps):
        if _damped_step(here, damping * abs(here[-1, -1]), system):
            squared_length = gain = 0.0
            for axis in range(offset.size):
                squared_length += step[axis] ** 2
                gain += step[axis] * here[_SLOPES, axis]
            shortening = min(1.0, max_step_radians / math.sqrt(squared_length + 1e-60))
            for axis in range(offset.size):
                trial[axis] = offset[axis] + shortening * step[axis]
            # The last step is too small to need checking.
            is_last = gain < min_gain
            if not is_last:
                _surface(subvectors, model, is_template, basis, trial, slice_work, there)
            if is_last or there[_HEIGHT, 0] >= here[_HEIGHT, 0]:
                for axis in range(offset.size):
                    offset[axis] = trial[axis]
                if is_last:
                    return
                here, there = there, here
                damping /= _DAMPING_FACTOR
                continue
        damping = max(_DAMPING_FACTOR * damping, _FIRST_DAMPING)


@compiled
def best_interval(signal: Any, shares: Any, min_share: float, out: Any) -> None:
    """Fill `out` with the first slice, the end and the power of the run of slices that has the highest power.

    A run's power is its summed `signal` squared, over its share of the data. That sum must be positive.
    """
    out[0] = 0
    out[1] = signal.size
    out[2] = 0
    for first in range(signal.size):
        total = share = 0.0
        for last in range(first, signal.size):
            total += signal[last]
            share += shares[last]
            if total * np.abs(total) > out[2] * share and share > min_share:
                out[0] = first
                out[1] = last + 1
                out[2] = total * total / share
