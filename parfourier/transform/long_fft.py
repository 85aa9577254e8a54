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

_IO_STEP = 1 << 22
Target = SlabMatrix | FileMatrix | TiledOutput


class LongFFT:
    """Transforms of one layout. Results go to a file that the caller has made, or else stay on the ranks."""

    def __init__(
        self, ranks: Ranks, layout: Layout, scratch: Path | None = None, progress: Progress = lambda _: None
    ) -> None:
        self._ranks, self._layout, self._scratch, self._progress = ranks, layout, scratch, progress

    @contextmanager
    def _middle(self, passes: Passes) -> Iterator[tuple[Middle, Callable[[], None]]]:
        """The half-transformed matrix, and what to call between the passes."""
        ranks, layout = self._ranks, self._layout
        if layout.in_core:
            slabs = SlabMatrix(ranks, layout.half_rows, layout.columns, layout.complex)
            yield slabs, slabs.release
            return
        assert self._scratch is not None
        with shared_file(ranks, self._scratch, layout.scratch) as path:

            def open_file() -> FileArray:
                return FileArray(
                    path, layout.complex, layout.half_rows * layout.columns, writable=True, label=path.parent
                )

            def reopen() -> None:
                with ranks.together():
                    tiles.out.file.close()
                tiles.out.file = open_file()

            tiles = ScratchMatrix(ranks, JointFile(ranks, open_file()), layout.half_rows, passes.column_rounds)
            yield tiles, reopen

    def check_space(self, output: Path | None) -> None:
        """Refuse before any work if the scratch file and the output would not fit. Collective."""
        needs = [(output.parent, self._layout.n * self._layout.real.itemsize)] if output else []
        needs += [(self._scratch.parent, self._layout.scratch)] if self._scratch and self._layout.scratch else []
        with self._ranks.together():
            if self._ranks.is_root:
                check_space(needs)

    def _source(
        self, values: Storage | SharedArray, rows: int, columns: int, dtype: np.dtype, fill: float
    ) -> SlabMatrix | FileMatrix:
        if not isinstance(values, SharedArray) and not self._layout.staged:
            return FileMatrix(self._ranks, values, columns, fill)
        matrix = SlabMatrix(self._ranks, rows, columns, dtype)
        shared = matrix.shared(values.bounds[-1] if isinstance(values, SharedArray) else values.size)
        start = shared.bounds[self._ranks.rank]
        matrix.slab.reshape(-1)[shared.local.size :] = fill
        if isinstance(values, SharedArray):
            values.fetch([(start, shared.local)])
            return matrix
        with self._ranks.together():
            for at in range(0, shared.local.size, _IO_STEP):
                values.read(start + at, shared.local[at : at + _IO_STEP])
        return matrix

    def _target(self, out: JointFile | None, rows: int, columns: int, dtype: np.dtype) -> SlabMatrix | FileMatrix:
        if out is None or self._layout.staged:
            return SlabMatrix(self._ranks, rows, columns, dtype)
        return FileMatrix(self._ranks, out, columns)

    def _deliver(self, target: Target, size: int, out: JointFile | None) -> SharedArray | None:
        if isinstance(target, TiledOutput):
            target.write()
        if not isinstance(target, SlabMatrix):
            return None
        shared = target.shared(size)
        if out is None:
            return shared
        out.write(shared.bounds[self._ranks.rank], shared.local)
        return None

    def forward_values(
        self, samples: Storage | SharedArray, dtype: np.dtype, offset: float, out: JointFile | None
    ) -> SharedArray | None:
        """Transform samples read as `dtype`, with `offset` taken off meanwhile to spare their precision.

        Raises FloatingPointError on all ranks if a sample is not finite.
        """
        layout, passes = self._layout, Passes(self._ranks, self._layout, self._progress)
        with np.errstate(all="ignore"), self._middle(passes) as (middle, between):
            offset = float(dtype.type(offset))
            source = self._source(samples, layout.rows, layout.columns, dtype, offset)
            if not passes.forward_columns(source, dtype, offset, middle):
                raise FloatingPointError("a sample is not finite")
            del source
            between()
            target: Target
            if out is not None and layout.in_core and not layout.staged:
                target = TiledOutput(self._ranks, out, layout.bin_rows, layout.rows, layout.complex)
            else:
                target = self._target(out, layout.bin_rows, layout.rows, layout.complex)
            ends = np.array([passes.forward_rows(middle, target) + offset * layout.n], layout.complex)
        del passes
        shared = self._deliver(target, layout.n // 2, out)
        with self._ranks.together():
            if self._ranks.is_root and out is not None:
                out.file.write(0, ends)
            elif self._ranks.is_root and shared is not None:
                shared.local[:1] = ends
        return shared

    def inverse_values(self, bins: Storage | SharedArray, ends: complex, out: JointFile | None) -> SharedArray | None:
        """Invert bins, of which `ends` is bin 0. Raises FloatingPointError on all ranks if one is not finite."""
        layout, passes = self._layout, Passes(self._ranks, self._layout, self._progress)
        with np.errstate(all="ignore"), self._middle(passes) as (middle, between):
            passes.inverse_rows(self._source(bins, layout.bin_rows, layout.rows, layout.complex, 0), ends.imag, middle)
            between()
            target = self._target(out, layout.rows, layout.columns, layout.real)
            if not passes.inverse_columns(middle, ends.real / layout.n, target):
                raise FloatingPointError("a bin is not finite")
        return self._deliver(target, layout.n, out)

    def forward(self, series: Series, out: JointFile | None = None, must_vary: bool = False) -> SharedArray | None:
        """The n / 2 bins of a series, with the Nyquist bin as the imaginary part of bin 0."""
        offset, is_constant = typical_value(self._ranks, series)
        if is_constant and must_vary and np.isfinite(offset):
            raise InputError(f"{series.origin}: the data are constant ({offset:g}), so there is nothing to search")
        try:
            return self.forward_values(
                series.samples, reading_type(series.samples.dtype, self._layout.real), offset, out
            )
        except FloatingPointError:
            raise explain_non_finite(self._ranks, series.samples, series.origin, "sample") from None

    def inverse(self, spectrum: Spectrum, out: JointFile | None = None) -> SharedArray | None:
        """The n samples of a spectrum that `forward` made."""
        ends = np.empty(1, complex)
        with self._ranks.together():
            spectrum.bins.read(0, ends)
        try:
            return self.inverse_values(spectrum.bins, complex(ends[0]), out)
        except FloatingPointError:
            raise explain_non_finite(self._ranks, spectrum.bins, spectrum.origin, "bin") from None


def reading_type(stored: np.dtype, real: np.dtype) -> np.dtype:
    """The type that holds stored samples exactly until their offset is gone."""
    return np.dtype(float) if np.result_type(stored, real).itemsize > 4 else real
