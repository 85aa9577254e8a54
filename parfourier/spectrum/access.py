"""Get from any input to a spectrum that every rank can read, transforming it if need be."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path

import numpy as np

from parfourier.errors import InputError
from parfourier.events.spectrum import EventSpectrum
from parfourier.io.array_output import array_output, claimed
from parfourier.io.formats.hdf5 import read_hdf5
from parfourier.parallel import Ranks, even_bounds
from parfourier.parallel.memory import hosts
from parfourier.parallel.shared_array import Requests, Service, SharedArray
from parfourier.parallel.signals import Stopped
from parfourier.preparation.resampling import FLAT_BAND
from parfourier.progress import Progress
from parfourier.sources import Data, Events, Series, Spectrum, Storage
from parfourier.spectrum.chunks import PACKED_BYTES_PER_BIN, Chunks
from parfourier.transform.checks import blocks_of_this_rank, working_precision
from parfourier.transform.layout import Layout, plan_layout
from parfourier.transform.long_fft import LongFFT, reading_type

# Bins are checked for NaN and infinity in blocks of this many.
_CHECK_BLOCK_BINS = 1 << 15
# The most blocks that are remembered as checked, which bounds the memory that their numbers take.
_MAX_CHECKED_BLOCKS = 1 << 18
# The mean power of a spectrum in memory is summed in blocks of this many bins.
_POWER_BLOCK_BINS = 1 << 20
# Squares are summed in their own precision in runs of this many, and the runs in double precision.
_SQUARES_PER_RUN = 1 << 10
# A raw bin is a complex64.
_RAW_BYTES_PER_BIN = 8
# The characters of a search's fingerprint that go into the name of its spectrum's scratch file.
_KEY_CHARACTERS = 16


def _sum_of_squares(values: np.ndarray) -> float:
    """The sum of the squares in double precision, though short runs are summed in single where that can hold them."""
    runs, rest = np.split(values, [values.size - values.size % _SQUARES_PER_RUN])
    runs = runs.reshape(-1, _SQUARES_PER_RUN)
    with np.errstate(all="ignore"):
        total = float(np.einsum("ij,ij->i", runs, runs).sum(dtype=float) + rest @ rest)
    # The total stands if nothing overflowed, and all that can have underflowed is within its rounding.
    single = np.finfo(np.float32)
    if values.size * single.tiny < total * single.eps < math.inf:
        return total
    return float(np.einsum("i,i", values, values, dtype=float))


class Access:
    """Reads the raw spectrum, whether it is in a file, computed from events, or spread over the ranks' memory.

    Attributes:
        service: how rank 0 reads the others' memory, while it `is_serving`.
    """

    def __init__(self, ranks: Ranks, data: Data, bins: Storage | EventSpectrum | SharedArray) -> None:
        self.ranks = ranks
        self.data = data
        self.observation = data.observation
        self.bins = bins
        self.service = Service(ranks)
        self.is_serving = False
        if isinstance(bins, SharedArray):
            self.service.arrays.append(bins)
        # Within `fetching_locally`, the bins of this rank's last chunk that lie beyond its slab.
        self._beyond_slab: np.ndarray | None = None
        self._finite_blocks: set[int] = set()

    @property
    def held_bytes(self) -> int:
        """The bytes that the spectrum or the events take of the fullest rank's memory."""
        if isinstance(self.bins, SharedArray):
            return self.bins.bounds[1] * self.bins.local.itemsize
        return EventSpectrum.memory_bytes(self.data) if isinstance(self.data, Events) else 0

    @property
    def is_shared(self) -> bool:
        """Whether the ranks hold the spectrum, which makes `fetch` collective."""
        return isinstance(self.bins, SharedArray)

    def fetching(self) -> AbstractContextManager[None]:
        """The context for one `fetch` on every rank, which passes an error on one rank to all."""
        return nullcontext() if self.is_shared else self.ranks.together()

    def share_chunks(self, chunks: Chunks, numbers: np.ndarray) -> list[int]:
        """Where each rank's run of these chunks starts, and the last ends. A rank gets those that start in its slab."""
        if not isinstance(self.bins, SharedArray):
            return list(even_bounds(numbers.size, self.ranks.size))
        firsts = np.searchsorted(numbers * chunks.size, self.bins.bounds[:-1])
        return [*firsts.tolist(), numbers.size]

    @contextmanager
    def fetching_locally(self, chunks: Chunks) -> Iterator[None]:
        """A block in which each rank fetches only its share of the chunks, as often as it likes. Collective."""
        if isinstance(self.bins, SharedArray):
            slab_start, slab_stop = self.bins.bounds[self.ranks.rank : self.ranks.rank + 2]
            chunk_start, chunk_stop = chunks.bounds(chunks.of(slab_stop - 1))
            starts_in_slab = slab_start <= chunk_start < slab_stop
            beyond = np.empty(chunk_stop - slab_stop if starts_in_slab else 0, np.complex64)
            self.bins.fetch([(slab_stop, beyond)])
            self._beyond_slab = beyond
        try:
            yield
        finally:
            self._beyond_slab = None

    @contextmanager
    def root_only(self) -> Iterator[None]:
        """A block in which only rank 0 works, and may fetch as often as it likes. Collective."""
        with self.ranks.together():
            self.is_serving = True
            try:
                yield
            except (InputError, OSError):
                self._end_service()
                raise
            self._end_service()

    def _end_service(self) -> None:
        self.is_serving = False
        self.service.finish()

    def fetch(self, requests: Requests) -> None:
        """Fill each (first bin, array) with raw bins."""
        if not isinstance(self.bins, SharedArray):
            for start, out in requests:
                self.bins.read(start, out)
                self._check_finite(start, out)
        elif self._beyond_slab is not None:
            self._copy_local(self.bins, self._beyond_slab, requests)
        elif self.is_serving:
            self.service.fetch(self.bins, requests)
        else:
            self.bins.fetch(requests)

    def _copy_local(self, bins: SharedArray, beyond_slab: np.ndarray, requests: Requests) -> None:
        """Fill arrays from this rank's slab and from the bins that follow it, with no messages."""
        slab_start, slab_stop = bins.bounds[self.ranks.rank : self.ranks.rank + 2]
        for start, out in requests:
            in_slab = bins.local[start - slab_start :][: out.size]
            out[: in_slab.size] = in_slab
            skipped = max(start - slab_stop, 0)
            out[in_slab.size :] = beyond_slab[skipped:][: out.size - in_slab.size]

    def _check_finite(self, start: int, bins: np.ndarray) -> None:
        """Refuse NaN and infinity. A long search reads each bin a dozen times, so a block is checked only once."""
        if len(self._finite_blocks) > _MAX_CHECKED_BLOCKS:
            self._finite_blocks.clear()
        stop = start + bins.size
        for block in range(start // _CHECK_BLOCK_BINS, -(-stop // _CHECK_BLOCK_BINS)):
            if block in self._finite_blocks:
                continue
            first = max(block * _CHECK_BLOCK_BINS, start)
            in_block = bins[first - start : (block + 1) * _CHECK_BLOCK_BINS - start]
            if not np.isfinite(in_block.view(np.float32)).all():
                index = first + np.isfinite(in_block).argmin()
                raise InputError(f"{self.data.origin}: bin {index} is NaN or infinite. Transform clean samples again.")
            if in_block.size == _CHECK_BLOCK_BINS:
                self._finite_blocks.add(block)

    def _local_blocks(self) -> Iterator[tuple[int, np.ndarray]]:
        """This rank's share of a series' spectrum, as (first bin, bins) of each block."""
        if isinstance(self.bins, SharedArray):
            slab_start = self.bins.bounds[self.ranks.rank]
            slab = self.bins.local
            return (
                (slab_start + at, slab[at : at + _POWER_BLOCK_BINS]) for at in range(0, slab.size, _POWER_BLOCK_BINS)
            )
        assert not isinstance(self.bins, EventSpectrum)
        return blocks_of_this_rank(self.ranks, self.bins)

    def mean_power(self) -> float:
        """The mean raw power of all the bins of a series but bin 0. Collective."""
        # Resampling weakens the top of the band.
        is_resampled = "doppler" in self.observation.header
        end = int(self.observation.n_bins * (FLAT_BAND if is_resampled else 1))
        blocks = self._local_blocks()
        sums = []
        with self.ranks.together():
            for start, block in blocks:
                first = 1 if start == 0 else 0
                counted = block[first : max(end - start, 0)]
                sums.append(_sum_of_squares(counted.view(block.real.dtype)))
            local_sum = math.fsum(sums)
        return math.fsum(self.ranks.allgather(local_sum)) / max(end - 1, 1)


def transform_layout(ranks: Ranks, series: Series, budget: int, reserve: int) -> tuple[Layout, bool]:
    """How to transform a series, and whether its spectrum then stays in memory with `reserve` bytes to spare."""
    precision = working_precision(ranks, series)
    is_wide = reading_type(series.samples.dtype, precision) != precision
    is_one_host = len(set(hosts(ranks))) == 1
    arguments = (series.observation.n_samples, precision, ranks.size, budget, series.origin, is_one_host)

    layout = ranks.decide(lambda: plan_layout(*arguments, slabs=1, wide=is_wide))
    if layout is not None:
        bins_per_rank = -(-layout.bin_rows // ranks.size) * layout.rows
        # Several ranks exchange a packed copy of their bins, which each must have room for.
        bytes_per_bin = _RAW_BYTES_PER_BIN + (PACKED_BYTES_PER_BIN if ranks.size > 1 else 0)
        if bins_per_rank * bytes_per_bin + reserve <= budget:
            return layout, True
    layout = ranks.decide(lambda: plan_layout(*arguments, wide=is_wide))
    assert layout is not None
    return layout, False


@contextmanager
def _spectrum_file(
    ranks: Ranks, series: Series, transform: LongFFT, scratch: Path, key: str, progress: Progress
) -> Iterator[Storage]:
    """Yield the bins of a series from a scratch file, which is made unless an earlier run left it. Collective."""
    observation = series.observation
    path = scratch.with_name(f"{scratch.stem}-{key[:_KEY_CHARACTERS]}.h5")
    keep_file = False
    try:
        is_reusable = ranks.broadcast(bool(key) and path.exists())
        if not is_reusable:
            if ranks.is_root:
                for stale in scratch.parent.glob(f"*{scratch.stem}-*"):
                    stale.unlink(missing_ok=True)
            transform.check_space(path)
            with (
                progress.step("transform"),
                array_output(ranks, path, observation, np.complex64, observation.n_bins) as out,
            ):
                transform.forward(series, out, must_vary=True)
        with ranks.together():
            stored = read_hdf5(path, observation.name, None, None)
        assert isinstance(stored, Spectrum)
        yield stored.bins
    except (Stopped, KeyboardInterrupt):
        keep_file = bool(key)
        raise
    finally:
        if not keep_file:
            with suppress(OSError):
                path.unlink()


@contextmanager
def open_access(
    ranks: Ranks, data: Data, budget: int, reserve: int, scratch: Path, key: str, progress: Progress
) -> Iterator[Access]:
    """Yield the spectrum of some data, transforming a series first. Collective.

    Args:
        budget: bytes of arrays for each rank.
        reserve: the bytes of that which the caller needs beside the spectrum.
        scratch: what the file of a spectrum too large for memory is named after.
        key: the search's fingerprint, or "". With one, that file outlives a kill or a stop, and a later
            search with the same key takes it up.
    """
    if isinstance(data, Spectrum):
        yield Access(ranks, data, data.bins)
        return
    if isinstance(data, Events):
        yield Access(ranks, data, EventSpectrum(data))
        return
    layout, in_memory = transform_layout(ranks, data, budget, reserve)
    transform = LongFFT(ranks, layout, scratch, progress.update)
    if in_memory:
        with progress.step("transform"):
            shared = transform.forward(data, must_vary=True)
        assert shared is not None
        shared.local = shared.local.astype(np.complex64, copy=False)
        yield Access(ranks, data, shared)
        return
    # A second run with the same output would otherwise take this one's spectrum for a stale one.
    with (
        claimed(ranks, scratch.with_suffix(".kept")),
        _spectrum_file(ranks, data, transform, scratch, key, progress) as bins,
    ):
        yield Access(ranks, data, bins)
