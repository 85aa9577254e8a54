"""Passes over one block of spectra, which has a row for each time and a column for each channel."""

from typing import Any

import numpy as np
from numba import types

from parfourier.native.compiler import compiled, intrinsic
from parfourier.native.simd import SHORT_LANES, SHORTS, data_pointer, shuffle

# A cleaned value is held to this number of counts either way, so that a subband's sum fits in 16 bits.
_MAX_COUNTS = np.float32(127)


@compiled
def block_variances(spectra: Any, scratch: Any, out: Any) -> None:
    """Fill the rows of `out` with each channel's mean, and with four measures of its variance.

    They come from the steps between spectra, and from the scatter of 1, 8 and 64 spectra together. In white noise
    all four are alike. There must be a multiple of 64 spectra, and `scratch` has three rows.
    """
    count, channels = spectra.shape
    # Values are taken from the first spectrum, so that a high level costs their squares no precision.
    origin = spectra[0]
    out[:] = 0
    scratch[:] = 0
    sums = out[0]
    squared_steps = out[1]
    squares_of_1 = out[2]
    squares_of_8 = out[3]
    squares_of_64 = out[4]
    previous = scratch[0]
    sum_of_8 = scratch[1]
    sum_of_64 = scratch[2]
    for first in range(0, count, 8):
        for time in range(first, first + 8):
            spectrum = spectra[time]
            for channel in range(channels):
                value = spectrum[channel] - origin[channel]
                step = value - previous[channel]
                squared_steps[channel] += step * step
                squares_of_1[channel] += value * value
                sum_of_8[channel] += value
                previous[channel] = value
        for channel in range(channels):
            squares_of_8[channel] += sum_of_8[channel] * sum_of_8[channel]
            sum_of_64[channel] += sum_of_8[channel]
            sum_of_8[channel] = 0
        ends_run_of_64 = first % 64 == 56
        if ends_run_of_64:
            for channel in range(channels):
                squares_of_64[channel] += sum_of_64[channel] * sum_of_64[channel]
                sums[channel] += sum_of_64[channel]
                sum_of_64[channel] = 0
    # The sums become the mean and the variances, in place.
    for channel in range(channels):
        mean = sums[channel] / count
        sums[channel] = origin[channel] + mean
        squared_steps[channel] /= 2 * (count - 1)
        squares_of_1[channel] = (squares_of_1[channel] - count * mean * mean) / (count - 1)
        squares_of_8[channel] = (squares_of_8[channel] / 8 - count * mean * mean) / (count // 8 - 1)
        squares_of_64[channel] = (squares_of_64[channel] / 64 - count * mean * mean) / (count // 64 - 1)


@compiled
def band_sums(spectra: Any, levels: Any, slopes: Any, gains: Any, out: Any) -> None:
    """The sum over the band at each time of (value - level - slope time) gain. A channel of no gain may hold NaN."""
    for time in range(spectra.shape[0]):
        spectrum = spectra[time]
        total = np.float32(0)
        for channel in range(spectra.shape[1]):
            value = (spectrum[channel] - levels[channel] - slopes[channel] * np.float32(time)) * gains[channel]
            # Only NaN differs from itself.
            total += value if value == value else np.float32(0)
        out[time] = total


@intrinsic
def _transpose_tile(_: Any, source: Any, start: Any, stride: Any, out: Any, out_start: Any, out_stride: Any) -> Any:
    """Transpose a square of SHORT_LANES rows. Starts and strides count elements."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def row_pointers(array_type: Any, array: Any, first: Any, step: Any) -> list[Any]:
            data = data_pointer(context, builder, array_type, array)
            pointers = []
            for row in range(SHORT_LANES):
                index = builder.add(first, builder.mul(step, step.type(row)))
                pointers.append(builder.bitcast(builder.gep(data, [index]), SHORTS.as_pointer()))
            return pointers

        def weave(first_lane: int) -> list[int]:
            """The shuffle that takes lanes from two vectors in turn, starting at this lane of each."""
            return [first_lane + lane // 2 + lane % 2 * SHORT_LANES for lane in range(SHORT_LANES)]

        half = SHORT_LANES // 2
        vectors = [builder.load(pointer, align=2) for pointer in row_pointers(source, *values[:3])]
        # Weaving the two halves of the rows together, once for each bit of the size, is a transposition.
        for _ in range(SHORT_LANES.bit_length() - 1):
            woven = []
            for upper, lower in zip(vectors[:half], vectors[half:], strict=True):
                woven.append(shuffle(builder, upper, lower, weave(0)))
                woven.append(shuffle(builder, upper, lower, weave(half)))
            vectors = woven
        for vector, pointer in zip(vectors, row_pointers(out, *values[3:]), strict=True):
            builder.store(vector, pointer, align=2)

    return types.none(source, types.intp, types.intp, out, types.intp, types.intp), emit


@compiled
def to_counts(
    spectra: Any,
    levels: Any,
    slopes: Any,
    gains: Any,
    shared: Any,
    dither: Any,
    first_spectrum: int,
    scratch: Any,
    out: Any,
    column: int,
) -> None:
    """Round (value - level - slope time) gain - shared[time] into the rows of `out`, one a channel, from a column on.

    NaN and channels of no gain give 0. Random `dither` from 0 to 1 keeps the rounding from being biased. Which part
    of it a spectrum gets depends only on its number, which counts from `first_spectrum`. The counts are made in
    `scratch`, which has a row for each time, and then transposed.
    """
    count, channels = spectra.shape
    for time in range(count):
        # The mixing function of SplitMix64.
        mixed = np.uint64(first_spectrum + time) * np.uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        dither_start = np.intp((mixed >> np.uint64(32)) % np.uint64(dither.size - channels))
        noise = dither[dither_start:]
        spectrum = spectra[time]
        counts = scratch[time]
        common = shared[time]
        for channel in range(channels):
            value = (spectrum[channel] - levels[channel] - slopes[channel] * np.float32(time)) * gains[channel] - common
            is_used = (value == value) & (gains[channel] != 0)
            value = value if is_used else np.float32(0)
            clipped = min(max(value, -_MAX_COUNTS), _MAX_COUNTS)
            counts[channel] = np.int32(np.floor(clipped + noise[channel]))
    width = scratch.shape[1]
    out_width = out.shape[1]
    for channel in range(0, channels, SHORT_LANES):
        for time in range(0, count, SHORT_LANES):
            start = time * width + channel
            out_start = channel * out_width + column + time
            _transpose_tile(scratch, start, width, out, out_start, out_width)
