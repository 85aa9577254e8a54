"""What must be known about samples before, or after, they are transformed."""

import math
from collections.abc import Iterator
from itertools import chain

import numpy as np

from parfourier.errors import InputError
from parfourier.parallel import Ranks
from parfourier.sources import Series, Storage

# The values that are read at a time when all must be looked at.
_BLOCK_SIZE = 1 << 20
# The runs of samples, from all along a series, that a first look at it reads.
_EXCERPTS = 16
# The samples in each run of that first look.
_EXCERPT_SAMPLES = 1024
# The median size of the second differences of unit white noise: 0.6745 times their standard deviation of sqrt(6).
_MEDIAN_SECOND_DIFFERENCE = 1.65
# The highest bin over the amplitude of white noise that single precision can bear. Rounding leaves lines of about 5e-7
# of the highest bin, which are then a quarter of the noise.
_MAX_SINGLE_PRECISION_RANGE = 5e5


def blocks_of_this_rank(ranks: Ranks, values: Storage) -> Iterator[tuple[int, np.ndarray]]:
    """This rank's share of some values, as blocks after the number of their first.

    The blocks lie on a fixed grid, so that sums over them are the same for any count of ranks.
    """
    n_blocks = -(-values.size // _BLOCK_SIZE)
    for index in ranks.share(n_blocks):
        start = index * _BLOCK_SIZE
        block = np.empty(min(_BLOCK_SIZE, values.size - start), values.dtype.newbyteorder("="))
        values.read(start, block)
        yield start, block


def _excerpts(samples: Storage) -> np.ndarray:
    """A few short runs from all along the samples, one in each row."""
    length = min(_EXCERPT_SAMPLES, samples.size)
    stride = (samples.size - length) // (_EXCERPTS - 1)
    excerpts = np.empty((_EXCERPTS, length))
    samples.read_rows(0, stride, excerpts)
    return excerpts


def _white_noise_rms(excerpts: np.ndarray) -> float:
    """The rms of the white noise in some runs of samples, from second differences, which red noise hardly moves."""
    sizes = np.sort(np.abs(np.diff(excerpts, 2)), axis=None)
    return sizes[sizes.size // 2] / _MEDIAN_SECOND_DIFFERENCE if sizes.size else 0.0


def working_precision(ranks: Ranks, series: Series) -> np.dtype:
    """Single precision, unless red noise is so strong that its rounding would make lines. Collective."""
    with ranks.together(), np.errstate(all="ignore"):
        excerpts = _excerpts(series.samples)
        # This is what one bin would hold if all the variance were in it, scaled so that white noise gives its rms.
        highest_bin = excerpts.std() * math.sqrt(series.samples.size)
        is_steep = 0 < _white_noise_rms(excerpts) * _MAX_SINGLE_PRECISION_RANGE < highest_bin
    return np.dtype(np.float64 if is_steep else np.float32)


def _exact_mean(ranks: Ranks, samples: Storage, first_sample: float) -> tuple[float, bool]:
    """The mean of all the samples, or NaN if it is not finite, and whether they all equal the first. Collective."""
    with ranks.together(), np.errstate(all="ignore"):
        summaries = [
            (block.sum(dtype=float), bool(np.all(block == first_sample)))
            for _, block in blocks_of_this_rank(ranks, samples)
        ]
    sums, are_constant = zip(*chain.from_iterable(ranks.allgather(summaries)), strict=True)
    mean = math.fsum(sums) / samples.size if np.isfinite(sums).all() else math.nan
    return mean, all(are_constant)


def typical_value(ranks: Ranks, series: Series) -> tuple[float, bool]:
    """A value to take off the samples before a single-precision transform, and whether they are constant. Collective.

    It is the exact mean if the series is to be padded with it, and otherwise comes from a few excerpts.
    """
    samples = series.samples
    with ranks.together(), np.errstate(all="ignore"):
        excerpts = _excerpts(samples)
        rough_mean = float(excerpts.mean())
        may_be_constant = np.ptp(excerpts) == 0
    is_padded = samples.size != series.observation.n_samples
    if may_be_constant or is_padded:
        return _exact_mean(ranks, samples, excerpts[0, 0])
    return rough_mean, False


def explain_non_finite(ranks: Ranks, values: Storage, origin: str, noun: str) -> InputError:
    """The error that says where the first NaN or infinity is. `noun` is what one value is called. Collective."""
    first_here = None
    with ranks.together():
        for start, block in blocks_of_this_rank(ranks, values):
            is_finite = np.isfinite(block)
            if not is_finite.all():
                place = int(is_finite.argmin())
                first_here = (start + place, block[place])
                break
    found = [first for first in ranks.allgather(first_here) if first]
    if not found:
        return InputError(f"{origin}: its values are too large to transform. Scale them down, or check the format.")
    index, value = found[0]
    return InputError(f"{origin}: {noun} {index} is {'NaN' if np.isnan(value) else 'infinite'}. Replace or remove it.")
