"""The long FFT of an array that is already spread over the ranks of someone's own MPI program."""

from typing import Any

import numpy as np

from parfourier.errors import InputError
from parfourier.parallel import Ranks
from parfourier.parallel.agreement import check_same_installation, check_same_values
from parfourier.parallel.ranks import own_ranks
from parfourier.parallel.shared_array import SharedArray
from parfourier.quantities import mask_of
from parfourier.transform.layout import plan_layout
from parfourier.transform.long_fft import LongFFT


def _prepare(ranks: Ranks, local: np.ndarray, inverse: bool) -> tuple[SharedArray, LongFFT]:
    check_same_installation(ranks)
    check_same_values(ranks, {"the function": "distributed_irfft" if inverse else "distributed_rfft"})
    if any(ranks.allgather(bool(mask_of(local).any()))):
        raise InputError("some values are masked. Fill them first, as with their mean.")
    local = np.asarray(local)
    shapes, types = zip(*ranks.allgather((local.shape, local.dtype)), strict=True)
    dtype = np.result_type(*types, np.complex64 if inverse else np.float32)
    if any(len(shape) != 1 for shape in shapes) or (dtype.kind == "c") != inverse or dtype.char not in "fdFD":
        raise InputError("each rank must give a one-dimensional array, real for the forward transform")
    bounds = np.cumsum([0, *(shape[0] for shape in shapes)]).tolist()
    n = 2 * (bounds[-1] - 1) if inverse else bounds[-1]
    if n < 2 or n % 2:
        raise InputError(f"the series must have an even number of samples, not {n}. Pad it with its mean.")
    layout = ranks.decide(lambda: plan_layout(n, np.finfo(dtype).dtype, ranks.size, 1 << 62, "the array", slabs=2))
    assert layout is not None
    return SharedArray(ranks, np.ascontiguousarray(local, dtype), bounds), LongFFT(ranks, layout)


def _holder(bounds: tuple[int, ...]) -> int:
    """The rank that holds the last element."""
    return bounds.index(bounds[-1]) - 1


def distributed_rfft(samples: np.ndarray, comm: Any = None) -> tuple[np.ndarray, int]:
    """numpy.fft.rfft of the ranks' arrays joined in rank order. Collective; needs twice their memory again.

    Args:
        samples: this rank's part, of any length. float32 gives complex64 and float64 gives complex128.
        comm: an mpi4py communicator; None is this process alone.

    Returns:
        This rank's run of the N / 2 + 1 bins, which may be empty, and the number of its first bin.

    >>> bins, first = distributed_rfft(np.array([1.0, 0.0, -1.0, 0.0]))
    >>> abs(bins).round(6).tolist(), first
    ([0.0, 2.0, 0.0], 0)
    """
    with own_ranks(comm) as ranks:
        return _forward(ranks, samples)


def _forward(ranks: Ranks, samples: np.ndarray) -> tuple[np.ndarray, int]:
    shared, transform = _prepare(ranks, samples, inverse=False)
    mean = sum(ranks.allgather(float(shared.local.sum(dtype=float)))) / shared.bounds[-1]
    try:
        result = transform.forward_values(shared, shared.local.dtype, mean, None)
    except FloatingPointError:
        raise InputError("the samples hold NaN or infinity, or are too large") from None
    assert result is not None
    bins, nyquist = result.local, ranks.broadcast(result.local[:1].imag.copy())
    if ranks.is_root:
        bins[0] = bins[0].real
    if ranks.rank == _holder(result.bounds):
        bins = np.append(bins, nyquist)
    return bins, result.bounds[ranks.rank] + (ranks.rank > _holder(result.bounds))


def distributed_irfft(bins: np.ndarray, comm: Any = None) -> tuple[np.ndarray, int]:
    """The inverse of `distributed_rfft`: this rank's run of the samples, and the number of its first."""
    with own_ranks(comm) as ranks:
        return _inverse(ranks, bins)


def _inverse(ranks: Ranks, bins: np.ndarray) -> tuple[np.ndarray, int]:
    shared, transform = _prepare(ranks, bins, inverse=True)
    first, last = np.empty((2, 1), shared.local.dtype)
    shared.fetch([(0, first), (shared.bounds[-1] - 1, last)])
    below = SharedArray(shared.ranks, shared.local, [min(bound, shared.bounds[-1] - 1) for bound in shared.bounds])
    try:
        result = transform.inverse_values(below, complex(first[0].real, last[0].real), None)
    except FloatingPointError:
        raise InputError("the bins hold NaN or infinity, or are too large") from None
    assert result is not None
    return result.local, result.bounds[shared.ranks.rank]
