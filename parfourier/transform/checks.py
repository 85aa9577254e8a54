"""What must be known about samples before, or after, they are transformed."""

import math
from collections.abc import Iterator

import numpy as np

from parfourier.errors import InputError
from parfourier.parallel import Ranks
from parfourier.sources import Series, Storage

_BLOCK = 1 << 20
# A first look at a series reads so many excerpts of so many samples.
_EXCERPTS, _EXCERPT = 16, 1024
# The median size of the second differences of unit white noise.
_MEDIAN_BEND = 1.65
# Rounding leaves lines of about 5e-7 of the highest bin, whose ratio to white noise must stay below this.
_SINGLE_RANGE = 5e5


def own_blocks(ranks: Ranks, values: Storage) -> Iterator[tuple[int, np.ndarray]]:
    """This rank's share of a fixed grid of blocks, so that sums over them are the same for any rank count."""
    for index in ranks.share(-(-values.size // _BLOCK)):
        block = np.empty(min(_BLOCK, values.size - index * _BLOCK), values.dtype.newbyteorder("="))
        values.read(index * _BLOCK, block)
        yield index * _BLOCK, block


def _excerpts(samples: Storage) -> np.ndarray:
    """A few short runs from all along the samples."""
    excerpts = np.empty((_EXCERPTS, min(_EXCERPT, samples.size)))
    samples.read_rows(0, (samples.size - excerpts.shape[1]) // (_EXCERPTS - 1), excerpts)
    return excerpts


def working_precision(ranks: Ranks, series: Series) -> np.dtype:
    """Single precision, unless red noise is so strong that its rounding would make lines in the spectrum."""
    with ranks.together(), np.errstate(all="ignore"):
        excerpts = _excerpts(series.samples)
        bends = np.sort(np.abs(np.diff(excerpts, 2)), axis=None)
        white = bends[bends.size // 2] / _MEDIAN_BEND if bends.size else 0.0
        is_steep = 0 < white * _SINGLE_RANGE < excerpts.std() * math.sqrt(series.samples.size)
    return np.dtype(np.float64 if is_steep else np.float32)


def typical_value(ranks: Ranks, series: Series) -> tuple[float, bool]:
    """A value to take off the samples before a single-precision transform, and whether they are constant.

    It is the exact mean if the series is to be padded with it, and otherwise comes from a few excerpts.
    """
    samples = series.samples
    with ranks.together(), np.errstate(all="ignore"):
        excerpts = _excerpts(samples)
        mean, is_flat = float(excerpts.mean()), bool(np.ptp(excerpts) == 0)
    if not is_flat and samples.size == series.observation.n_samples:
        return mean, False
    with ranks.together(), np.errstate(all="ignore"):
        own = [
            (block.sum(dtype=float), bool(np.all(block == excerpts[0, 0]))) for _, block in own_blocks(ranks, samples)
        ]
    sums, flat = zip(*(block for blocks in ranks.allgather(own) for block in blocks), strict=True)
    return math.fsum(sums) / samples.size if np.isfinite(sums).all() else math.nan, all(flat)


def explain_non_finite(ranks: Ranks, values: Storage, origin: str, noun: str) -> InputError:
    """The error that says where the first NaN or infinity is."""
    first = None
    with ranks.together():
        for start, block in own_blocks(ranks, values):
            if not (finite := np.isfinite(block)).all():
                first = (start + int(finite.argmin()), block[finite.argmin()])
                break
    found = [item for item in ranks.allgather(first) if item]
    if not found:
        return InputError(f"{origin}: its values are too large to transform. Scale them down, or check the format.")
    index, value = found[0]
    return InputError(f"{origin}: {noun} {index} is {'NaN' if np.isnan(value) else 'infinite'}. Replace or remove it.")
