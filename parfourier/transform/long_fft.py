"""The long real FFT from end to end: six-step in memory, or two passes over a scratch file."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from parfourier.errors import InputError
from parfourier.io.array_output import check_space, shared_file
from parfourier.io.disk.joint_file import JointFile
from parfourier.io.disk.storage import FileArray
from parfourier.parallel import Ranks
from parfourier.parallel.shared_array import SharedArray
from parfourier.sources import Series, Spectrum, Storage
from parfourier.transform.checks import explain_non_finite, typical_value
from parfourier.transform.layout import Layout
from parfourier.transform.matrices import FileMatrix, ScratchMatrix, SlabMatrix, TiledOutput
from parfourier.transform.passes import Middle, Passes, Progress

# The values that are read into a slab at a time, which bounds the memory that a reader takes to convert them.
_READ_SIZE = 1 << 22
# Where the second pass puts its result.
Target = SlabMatrix | FileMatrix | TiledOutput


class LongFFT:
    """Transforms of one layout. Results go to a file that the caller has made, or else stay on the ranks."""

    def __init__(
        self, ranks: Ranks, layout: Layout, scratch: Path | None = None, progress: Progress = lambda _: None
    ) -> None:
        self._ranks = ranks
        self._layout = layout
        self._scratch = scratch
        self._progress = progress

    @contextmanager
    def _middle(self, passes: Passes) -> Iterator[tuple[Middle, Callable[[], None]]]:
        """The half-transformed matrix, and what to call between the passes."""
        ranks = self._ranks
        layout = self._layout
        if layout.in_core:
            slabs = SlabMatrix(ranks, layout.half_rows, layout.columns, layout.complex)
            yield slabs, slabs.release
            return
        assert self._scratch is not None
        with shared_file(ranks, self._scratch, layout.scratch) as path:

            def open_file() -> FileArray:
                size = layout.half_rows * layout.columns
                return FileArray(path, layout.complex, size, writable=True, label=path.parent)

            def reopen() -> None:
                # A node is sure to see what others wrote to a shared file only if it opens that after they close it.
                with ranks.together():
                    matrix.out.file.close()
                matrix.out.file = open_file()

            matrix = ScratchMatrix(ranks, JointFile(ranks, open_file()), layout.half_rows, passes.column_rounds)
            yield matrix, reopen

    def check_space(self, output: Path | None) -> None:
        """Refuse before any work if the scratch file and the output would not fit. Collective."""
        layout = self._layout
        needs = []
        if output:
            needs.append((output.parent, layout.n * layout.real.itemsize))
        if self._scratch and layout.scratch:
            needs.append((self._scratch.parent, layout.scratch))
        with self._ranks.together():
            if self._ranks.is_root:
                check_space(needs)

    def _source(
        self, values: Storage | SharedArray, rows: int, columns: int, dtype: np.dtype, fill: float
    ) -> SlabMatrix | FileMatrix:
        """The matrix that the first pass reads: some values, and `fill` beyond their end."""
        if not isinstance(values, SharedArray) and not self._layout.staged:
            return FileMatrix(self._ranks, values, columns, fill)
        matrix = SlabMatrix(self._ranks, rows, columns, dtype)
        size = values.bounds[-1] if isinstance(values, SharedArray) else values.size
        shared = matrix.shared(size)
        start = shared.bounds[self._ranks.rank]
        matrix.slab.reshape(-1)[shared.local.size :] = fill
        if isinstance(values, SharedArray):
            values.fetch([(start, shared.local)])
            return matrix
        with self._ranks.together():
            for done in range(0, shared.local.size, _READ_SIZE):
                values.read(start + done, shared.local[done : done + _READ_SIZE])
        return matrix

    def _target(self, out: JointFile | None, rows: int, columns: int, dtype: np.dtype) -> SlabMatrix | FileMatrix:
        """The matrix that the second pass fills: slabs in memory, or the output file itself."""
        if out is None or self._layout.staged:
            return SlabMatrix(self._ranks, rows, columns, dtype)
        return FileMatrix(self._ranks, out, columns)

    def _target_for_bins(self, out: JointFile | None) -> Target:
        """The matrix that the forward transform fills. Tiles can take the memory that the row pass frees."""
        layout = self._layout
        if out is not None and layout.in_core and not layout.staged:
            return TiledOutput(self._ranks, out, layout.bin_rows, layout.rows, layout.complex)
        return self._target(out, layout.bin_rows, layout.rows, layout.complex)

    def _deliver(self, target: Target, size: int, out: JointFile | None) -> SharedArray | None:
        """Finish writing the `size` values of a result to `out`, or with no such file return them."""
        if isinstance(target, TiledOutput):
            target.write()
        elif isinstance(target, SlabMatrix):
            shared = target.shared(size)
            if out is None:
                return shared
            out.write(shared.bounds[self._ranks.rank], shared.local)
        return None

    def forward_values(
        self, samples: Storage | SharedArray, dtype: np.dtype, offset: float, out: JointFile | None
    ) -> SharedArray | None:
        """Transform samples read as `dtype`, with `offset` taken off meanwhile to spare their precision. Collective.

        Raises FloatingPointError on all ranks if a sample is not finite.
        """
        layout = self._layout
        passes = Passes(self._ranks, layout, self._progress)
        with np.errstate(all="ignore"), self._middle(passes) as (middle, between_passes):
            # The offset is rounded first, so that exactly what is taken off goes back into bin 0.
            offset = float(dtype.type(offset))
            source = self._source(samples, layout.rows, layout.columns, dtype, fill=offset)
            if not passes.forward_columns(source, dtype, offset, middle):
                raise FloatingPointError("a sample is not finite")
            # The budget has no room for the slabs of the samples and of the bins at once.
            del source
            between_passes()
            target = self._target_for_bins(out)
            packed_ends = passes.forward_rows(middle, target) + offset * layout.n
            first_bin = np.array([packed_ends], layout.complex)
        # This frees the blocks before the result is written.
        del passes
        shared = self._deliver(target, layout.n // 2, out)
        with self._ranks.together():
            if self._ranks.is_root and out is not None:
                out.file.write(0, first_bin)
            elif self._ranks.is_root and shared is not None:
                shared.local[:1] = first_bin
        return shared

    def inverse_values(
        self, bins: Storage | SharedArray, packed_ends: complex, out: JointFile | None
    ) -> SharedArray | None:
        """Invert some bins. `packed_ends` is bin 0, with the Nyquist bin as its imaginary part. Collective.

        Raises FloatingPointError on all ranks if a bin is not finite.
        """
        layout = self._layout
        passes = Passes(self._ranks, layout, self._progress)
        with np.errstate(all="ignore"), self._middle(passes) as (middle, between_passes):
            source = self._source(bins, layout.bin_rows, layout.rows, layout.complex, fill=0)
            passes.inverse_rows(source, packed_ends.imag, middle)
            # The budget has no room for the slabs of the bins and of the samples at once.
            del source
            between_passes()
            target = self._target(out, layout.rows, layout.columns, layout.real)
            mean = packed_ends.real / layout.n
            if not passes.inverse_columns(middle, mean, target):
                raise FloatingPointError("a bin is not finite")
        return self._deliver(target, layout.n, out)

    def forward(self, series: Series, out: JointFile | None = None, must_vary: bool = False) -> SharedArray | None:
        """The n / 2 bins of a series, with the Nyquist bin as the imaginary part of bin 0. Collective."""
        offset, is_constant = typical_value(self._ranks, series)
        if is_constant and must_vary and np.isfinite(offset):
            raise InputError(f"{series.origin}: the data are constant ({offset:g}), so there is nothing to search")
        dtype = reading_type(series.samples.dtype, self._layout.real)
        try:
            return self.forward_values(series.samples, dtype, offset, out)
        except FloatingPointError:
            raise explain_non_finite(self._ranks, series.samples, series.origin, "sample") from None

    def inverse(self, spectrum: Spectrum, out: JointFile | None = None) -> SharedArray | None:
        """The n samples of a spectrum that `forward` made. Collective."""
        first_bin = np.empty(1, complex)
        with self._ranks.together():
            spectrum.bins.read(0, first_bin)
        try:
            return self.inverse_values(spectrum.bins, complex(first_bin[0]), out)
        except FloatingPointError:
            raise explain_non_finite(self._ranks, spectrum.bins, spectrum.origin, "bin") from None


def reading_type(stored: np.dtype, real: np.dtype) -> np.dtype:
    """The type that holds stored samples exactly until their offset is gone."""
    needs_double = np.result_type(stored, real).itemsize > np.dtype(np.float32).itemsize
    return np.dtype(float) if needs_double else real
