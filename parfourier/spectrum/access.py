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
from parfourier.transform.checks import own_blocks, working_precision
from parfourier.transform.layout import Layout, plan_layout
from parfourier.transform.long_fft import LongFFT, reading_type

# Bins are checked for NaN in blocks of this many, and so many checked blocks are remembered.
_CHECKED, _MOST_REMEMBERED = 1 << 15, 1 << 18
# Squares are summed in their own precision in runs of this many.
_SUMMED_AT_ONCE = 1 << 10


def _sum_of_squares(values: np.ndarray) -> float:
    """In double precision, though short runs are summed in single where that can hold them."""
    runs, rest = np.split(values, [values.size - values.size % _SUMMED_AT_ONCE])
    runs = runs.reshape(-1, _SUMMED_AT_ONCE)
    with np.errstate(all="ignore"):
        total = float(np.einsum("ij,ij->i", runs, runs).sum(dtype=float) + rest @ rest)
    is_held = values.size * np.finfo(np.float32).tiny < total * np.finfo(np.float32).eps < math.inf
    return total if is_held else float(np.einsum("i,i", values, values, dtype=float))


class Access:
    """Reads the raw spectrum, whether it is in a file, computed from events, or spread over the ranks' memory.

    Attributes:
        service: how rank 0 reads the others' memory, while it `is_serving`.
    """

    def __init__(self, ranks: Ranks, data: Data, bins: Storage | EventSpectrum | SharedArray) -> None:
        self.ranks, self.data, self.observation, self.bins = ranks, data, data.observation, bins
        self.service, self.is_serving = Service(ranks), False
        self.service.arrays += [bins] if isinstance(bins, SharedArray) else []
        self._beyond_slab: np.ndarray | None = None
        self._finite_blocks: set[int] = set()

    @property
    def held_bytes(self) -> int:
        """What the spectrum or the events take of the fullest rank's memory."""
        if isinstance(self.bins, SharedArray):
            return self.bins.bounds[1] * self.bins.local.itemsize
        return EventSpectrum.bytes_held(self.data) if isinstance(self.data, Events) else 0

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
        return [*np.searchsorted(numbers * chunks.size, self.bins.bounds[:-1]).tolist(), numbers.size]

    @contextmanager
    def own_chunks(self, chunks: Chunks) -> Iterator[None]:
        """A block in which each rank fetches only its share of the chunks, as often as it likes. Collective."""
        if isinstance(self.bins, SharedArray):
            first, last = self.bins.bounds[self.ranks.rank : self.ranks.rank + 2]
            start, stop = chunks.bounds(chunks.of(last - 1))
            beyond = np.empty(stop - last if first <= start < last else 0, np.complex64)
            self.bins.fetch([(last, beyond)])
            self._beyond_slab = beyond
        try:
            yield
        finally:
            self._beyond_slab = None

    def _fetch_shared(self, bins: SharedArray, requests: Requests) -> None:
        if self._beyond_slab is None:
            self.service.fetch(bins, requests) if self.is_serving else bins.fetch(requests)
            return
        for start, out in requests:
            held = bins.local[start - bins.bounds[self.ranks.rank] :][: out.size]
            skipped = max(start - bins.bounds[self.ranks.rank + 1], 0)
            out[: held.size], out[held.size :] = held, self._beyond_slab[skipped:][: out.size - held.size]

    def fetch(self, requests: Requests) -> None:
        """Fill each (first bin, array) with raw bins."""
        if isinstance(self.bins, SharedArray):
            self._fetch_shared(self.bins, requests)
            return
        for start, out in requests:
            self.bins.read(start, out)
            self._check_finite(start, out)

    def _check_finite(self, start: int, bins: np.ndarray) -> None:
        """Refuse NaN and infinity. A long search reads each bin a dozen times, so a block is checked only once."""
        if len(self._finite_blocks) > _MOST_REMEMBERED:
            self._finite_blocks.clear()
        for block in range(start // _CHECKED, -(-(start + bins.size) // _CHECKED)):
            if block not in self._finite_blocks:
                first = max(block * _CHECKED, start)
                part = bins[first - start : (block + 1) * _CHECKED - start]
                if not np.isfinite(part.view(np.float32)).all():
                    index = first + np.isfinite(part).argmin()
                    raise InputError(
                        f"{self.data.origin}: bin {index} is NaN or infinite. Transform clean samples again."
                    )
                if part.size == _CHECKED:
                    self._finite_blocks.add(block)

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

    def mean_power(self) -> float:
        """The mean raw power of all the bins of a series but bin 0. Collective."""
        # Resampling weakens the top of the band.
        end = int(self.observation.n_bins * (FLAT_BAND if "doppler" in self.observation.header else 1))
        blocks: Iterator[tuple[int, np.ndarray]]
        if isinstance(self.bins, SharedArray):
            start, local = self.bins.bounds[self.ranks.rank], self.bins.local
            blocks = ((start + at, local[at : at + (1 << 20)]) for at in range(0, local.size, 1 << 20))
        else:
            assert not isinstance(self.bins, EventSpectrum)
            blocks = own_blocks(self.ranks, self.bins)
        with self.ranks.together():
            parts = (block[start == 0 : max(end - start, 0)].view(block.real.dtype) for start, block in blocks)
            own = math.fsum(map(_sum_of_squares, parts))
        return math.fsum(self.ranks.allgather(own)) / max(end - 1, 1)


def transform_layout(ranks: Ranks, series: Series, budget: int, reserve: int) -> tuple[Layout, bool]:
    """How to transform a series, and whether its spectrum then stays in memory with `reserve` bytes to spare."""
    real = working_precision(ranks, series)
    wide = reading_type(series.samples.dtype, real) != real
    arguments = (series.observation.n_samples, real, ranks.size, budget, series.origin, len(set(hosts(ranks))) == 1)
    # Several ranks exchange a packed copy of their bins, which each must have room for.
    per_bin = 8 + PACKED_BYTES_PER_BIN * (ranks.size > 1)
    layout = ranks.decide(lambda: plan_layout(*arguments, slabs=1, wide=wide))
    if layout is not None and -(-layout.bin_rows // ranks.size) * layout.rows * per_bin + reserve <= budget:
        return layout, True
    layout = ranks.decide(lambda: plan_layout(*arguments, wide=wide))
    assert layout is not None
    return layout, False


@contextmanager
def _spectrum_file(
    ranks: Ranks, series: Series, transform: LongFFT, scratch: Path, key: str, progress: Progress
) -> Iterator[Storage]:
    """Yield the bins of a series from a scratch file, which is made unless an earlier run left it. Collective."""
    path, keep, observation = scratch.with_name(f"{scratch.stem}-{key[:16]}.h5"), False, series.observation
    try:
        if not ranks.broadcast(bool(key) and path.exists()):
            for stale in scratch.parent.glob(f"*{scratch.stem}-*") if ranks.is_root else ():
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
        keep = bool(key)
        raise
    finally:
        if not keep:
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
    if isinstance(data, Spectrum | Events):
        yield Access(ranks, data, data.bins if isinstance(data, Spectrum) else EventSpectrum(data))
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
