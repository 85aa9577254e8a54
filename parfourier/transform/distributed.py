"""The long FFT of an array that is already spread over the ranks of someone's own MPI program."""

from typing import Any

import numpy as np

from parfourier.errors import InputError
from parfourier.parallel import Ranks
from parfourier.parallel.agreement import check_same_installation, check_same_values
from parfourier.parallel.ranks import private_ranks
from parfourier.parallel.shared_array import SharedArray
from parfourier.quantities import mask_of
from parfourier.transform.layout import plan_layout
from parfourier.transform.long_fft import LongFFT

# A memory budget that never binds, since the caller has chosen to hold the data in memory.
_UNLIMITED_BYTES = 1 << 62


def _joined(ranks: Ranks, local: np.ndarray, inverse: bool) -> SharedArray:
    """The ranks' arrays as one, in a type that holds them all. Collective."""
    if any(ranks.allgather(bool(mask_of(local).any()))):
        raise InputError("some values are masked. Fill them first, as with their mean.")
    local = np.asarray(local)
    shapes, dtypes = zip(*ranks.allgather((local.shape, local.dtype)), strict=True)
    dtype = np.result_type(*dtypes, np.complex64 if inverse else np.float32)
    allowed = (np.complex64, np.complex128) if inverse else (np.float32, np.float64)
    if any(len(shape) != 1 for shape in shapes) or dtype.type not in allowed:
        raise InputError("each rank must give a one-dimensional array, real for the forward transform")
    bounds = np.cumsum([0, *(shape[0] for shape in shapes)]).tolist()
    return SharedArray(ranks, np.ascontiguousarray(local, dtype), bounds)


def _prepare(ranks: Ranks, local: np.ndarray, inverse: bool) -> tuple[SharedArray, LongFFT]:
    """Check the ranks' arrays, and return them as one, with its transform. Collective."""
    check_same_installation(ranks)
    check_same_values(ranks, {"the function": "distributed_irfft" if inverse else "distributed_rfft"})
    shared = _joined(ranks, local, inverse)
    size = shared.bounds[-1]
    n = 2 * (size - 1) if inverse else size
    if n < 2 or n % 2:
        raise InputError(f"the series must have an even number of samples, not {n}. Pad it with its mean.")
    real = np.finfo(shared.local.dtype).dtype
    layout = ranks.decide(lambda: plan_layout(n, real, ranks.size, _UNLIMITED_BYTES, "the array", slabs=2))
    assert layout is not None
    return shared, LongFFT(ranks, layout)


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
    with private_ranks(comm) as ranks:
        return _forward(ranks, samples)


def _forward(ranks: Ranks, samples: np.ndarray) -> tuple[np.ndarray, int]:
    shared, transform = _prepare(ranks, samples, inverse=False)
    local_sum = float(shared.local.sum(dtype=float))
    mean = sum(ranks.allgather(local_sum)) / shared.bounds[-1]
    try:
        result = transform.forward_values(shared, shared.local.dtype, mean, None)
    except FloatingPointError:
        raise InputError("the samples hold NaN or infinity, or are too large") from None
    assert result is not None
    return _with_nyquist_last(ranks, result)


def _with_nyquist_last(ranks: Ranks, packed: SharedArray) -> tuple[np.ndarray, int]:
    """Move the Nyquist bin out of bin 0 to the end. Returns this rank's bins, and the number of its first."""
    bins = packed.local
    first = packed.bounds[ranks.rank]
    nyquist = ranks.broadcast(bins[:1].imag.copy())
    if ranks.is_root:
        bins[0] = bins[0].real
    last_holder = packed.bounds.index(packed.bounds[-1]) - 1
    if ranks.rank == last_holder:
        bins = np.append(bins, nyquist)
    elif ranks.rank > last_holder:
        first += 1
    return bins, first


def distributed_irfft(bins: np.ndarray, comm: Any = None) -> tuple[np.ndarray, int]:
    """The inverse of `distributed_rfft`: this rank's run of the samples, and the number of its first."""
    with private_ranks(comm) as ranks:
        return _inverse(ranks, bins)


def _inverse(ranks: Ranks, bins: np.ndarray) -> tuple[np.ndarray, int]:
    shared, transform = _prepare(ranks, bins, inverse=True)
    nyquist_number = shared.bounds[-1] - 1
    first_bin, nyquist_bin = np.empty((2, 1), shared.local.dtype)
    shared.fetch([(0, first_bin), (nyquist_number, nyquist_bin)])
    packed_ends = complex(first_bin[0].real, nyquist_bin[0].real)
    below_nyquist = SharedArray(ranks, shared.local, [min(bound, nyquist_number) for bound in shared.bounds])
    try:
        result = transform.inverse_values(below_nyquist, packed_ends, None)
    except FloatingPointError:
        raise InputError("the bins hold NaN or infinity, or are too large") from None
    assert result is not None
    return result.local, result.bounds[ranks.rank]
