"""Passes over one block of spectra, which has a row for each time and a column for each channel."""

from typing import Any

import numpy as np
from numba import types

from parfourier.native.compiler import compiled, intrinsic
from parfourier.native.simd import SHORT_LANES, SHORTS, data_pointer, shuffle

# A cleaned value is held to this many counts either way, so that a subband's sum fits in 16 bits.
_MAX_COUNTS = np.float32(127)


@compiled
def block_variances(spectra: Any, work: Any, out: Any) -> None:
    """Fill the rows of `out` with each channel's mean, and with four measures of its variance.

    They come from the steps between spectra, and from the scatter of 1, 8 and 64 spectra together. In white noise
    all four are alike. `work` has three rows of scratch.
    """
    count, channels = spectra.shape
    origin = spectra[0]
    out[:] = 0
    work[:] = 0
    sums, steps, ones, eights, sixty_fours = out[0], out[1], out[2], out[3], out[4]
    last, eight, sixty_four = work[0], work[1], work[2]
    for first in range(0, count, 8):
        for time in range(first, first + 8):
            spectrum = spectra[time]
            for channel in range(channels):
                value = spectrum[channel] - origin[channel]
                step = value - last[channel]
                steps[channel] += step * step
                ones[channel] += value * value
                eight[channel] += value
                last[channel] = value
        for channel in range(channels):
            eights[channel] += eight[channel] * eight[channel]
            sixty_four[channel] += eight[channel]
            eight[channel] = 0
        for channel in range(channels if first % 64 == 56 else 0):
            sixty_fours[channel] += sixty_four[channel] * sixty_four[channel]
            sums[channel] += sixty_four[channel]
            sixty_four[channel] = 0
    for channel in range(channels):
        mean = sums[channel] / count
        sums[channel] = origin[channel] + mean
        steps[channel] /= 2 * (count - 1)
        ones[channel] = (ones[channel] - count * mean * mean) / (count - 1)
        eights[channel] = (eights[channel] / 8 - count * mean * mean) / (count // 8 - 1)
        sixty_fours[channel] = (sixty_fours[channel] / 64 - count * mean * mean) / (count // 64 - 1)


@compiled
def band_sums(spectra: Any, levels: Any, slopes: Any, gains: Any, out: Any) -> None:
    """The sum over the band at each time of (value - level - slope time) gain. A channel of no gain may hold NaN."""
    for time in range(spectra.shape[0]):
        spectrum = spectra[time]
        total = np.float32(0)
        for channel in range(spectra.shape[1]):
            value = (spectrum[channel] - levels[channel] - slopes[channel] * np.float32(time)) * gains[channel]
            total += value if value == value else np.float32(0)
        out[time] = total


@intrinsic
def _transpose_tile(_: Any, source: Any, start: Any, stride: Any, out: Any, out_start: Any, out_stride: Any) -> Any:
    """Transpose a square of SHORT_LANES rows. Starts and strides count elements."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def rows(kind: Any, array: Any, first: Any, step: Any) -> list[Any]:
            data = data_pointer(context, builder, kind, array)
            places = (builder.add(first, builder.mul(step, step.type(row))) for row in range(SHORT_LANES))
            return [builder.bitcast(builder.gep(data, [place]), SHORTS.as_pointer()) for place in places]

        half = SHORT_LANES // 2
        weaves = [[first + lane // 2 + lane % 2 * SHORT_LANES for lane in range(SHORT_LANES)] for first in (0, half)]
        vectors = [builder.load(row, align=2) for row in rows(source, *values[:3])]
        # Weaving the two halves of the rows together, once for each bit of the size, is a transposition.
        for _ in range(SHORT_LANES.bit_length() - 1):
            vectors = [
                shuffle(builder, vectors[row], vectors[row + half], way) for row in range(half) for way in weaves
            ]
        for vector, row in zip(vectors, rows(out, *values[3:]), strict=True):
            builder.store(vector, row, align=2)

    return types.none(source, types.intp, types.intp, out, types.intp, types.intp), emit


@compiled
def to_counts(
    spectra: Any, levels: Any, slopes: Any, gains: Any, shared: Any, dither: Any, first: int, work: Any,
    out: Any, column: int,
) -> None:  # fmt: skip
    """Round (value - level - slope time) gain - shared[time] into the rows of `out`, one a channel, from a column on.

    NaN and channels of no gain give 0. Random `dither` from 0 to 1 keeps the rounding from being biased. Which part
    of it a spectrum gets depends only on its number, which counts from `first`.
    """
    count, channels = spectra.shape
    for time in range(count):
        # The mixing function of SplitMix64.
        mixed = np.uint64(first + time) * np.uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ mixed >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        mixed = (mixed ^ mixed >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
        noise = dither[np.intp((mixed >> np.uint64(32)) % np.uint64(dither.size - channels)) :]
        spectrum, counts, common = spectra[time], work[time], shared[time]
        for channel in range(channels):
            value = (spectrum[channel] - levels[channel] - slopes[channel] * np.float32(time)) * gains[channel] - common
            value = value if (value == value) & (gains[channel] != 0) else np.float32(0)
            counts[channel] = np.int32(np.floor(min(max(value, -_MAX_COUNTS), _MAX_COUNTS) + noise[channel]))
    width, out_width = work.shape[1], out.shape[1]
    for channel in range(0, channels, SHORT_LANES):
        for time in range(0, count, SHORT_LANES):
            _transpose_tile(work, time * width + channel, width, out, channel * out_width + column + time, out_width)
