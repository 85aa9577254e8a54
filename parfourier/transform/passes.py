"""The two passes of the long real FFT and of its inverse (section 2.2 of the paper).

Sample y C + x is element (y, x) of an R by C matrix. The column pass takes real transforms over y, giving
rows l = 0 to R / 2. The row pass twiddles each row and transforms it over x, giving bin m R + l at place m.
The upper half of a row lies beyond the Nyquist frequency, and is the conjugate of column R - l.
"""

from collections.abc import Callable, Iterator

import numpy as np

from parfourier.native import Kernel
from parfourier.parallel import Ranks, even_bounds
from parfourier.transform.engine import plan_panel
from parfourier.transform.lanes import can_use_lanes, transform_columns, transform_rows
from parfourier.transform.layout import Layout
from parfourier.transform.matrices import Parts, ScratchMatrix, Sink, SlabMatrix, Source, TiledOutput

_gather = Kernel("transform.kernels", "columns_to_rows")
_scatter = Kernel("transform.kernels", "rows_to_columns")
_mirror_rows = Kernel("transform.kernels", "mirror_rows")
_twiddle = Kernel("transform.kernels", "twiddle")
# Twiddles come from tables of so many points, and local transposes go through tiles of so many rows.
_TWIDDLE_RUN, _TILE = 128, 64
Middle = SlabMatrix | ScratchMatrix
# Told the fraction of a pass that is done, on all ranks.
Progress = Callable[[float], None]


def _columns_to_rows(
    block: np.ndarray, column: int, step: int, count: int, panel: np.ndarray, offset: float = 0
) -> None:
    _gather(block, column, step, count, panel, np.array([offset], block.dtype), np.empty((count, _TILE), block.dtype))


def _rows_to_columns(panel: np.ndarray, count: int, block: np.ndarray, column: int, offset: float = 0) -> None:
    _scatter(panel, count, block, column, np.array([offset], block.dtype), np.empty((count, _TILE), block.dtype))


def _rounds(count: int, ranks: int, most: int) -> list[Parts]:
    """Each rank's even share of range(count), in runs of at most `most`."""
    bounds = even_bounds(count, ranks)
    rounds = -(-bounds[1] // most)
    step = -(-bounds[1] // rounds)
    # Rows a power of two apart would all fall in one cache set.
    step += 16 if step % 256 == 0 and step + 16 <= most else -16 if step % 256 == 0 and rounds > 1 else 0
    return [
        [range(min(low + at, high), min(low + at + step, high)) for low, high in zip(bounds, bounds[1:], strict=False)]
        for at in range(0, bounds[1], step)
    ]


class Passes:
    """One rank's part in the passes. Every method is collective."""

    def __init__(self, ranks: Ranks, layout: Layout, progress: Progress) -> None:
        self._ranks, self._layout, self._progress = ranks, layout, progress
        size = layout.real.itemsize
        self.column_rounds = _rounds(layout.columns, ranks.size, layout.block // ((layout.rows + 2) * size))
        self._row_rounds = _rounds(layout.half_rows, ranks.size, layout.block // (2 * (layout.columns + 1) * size))
        self._table = np.empty(_TWIDDLE_RUN + 1, layout.complex)
        self._buffers: dict[str, np.ndarray] = {}

    def _buffer(self, name: str, rows: int, columns: int, dtype: np.dtype) -> np.ndarray:
        """Memory that is used again in each round, since fresh pages are slow."""
        size = rows * columns * dtype.itemsize
        if name not in self._buffers or self._buffers[name].size < size:
            self._buffers.pop(name, None)
            self._buffers[name] = np.empty(max(size, self._layout.block), np.uint8)
        return self._buffers[name][:size].view(dtype).reshape(rows, columns)

    def _each(self, rounds: list[Parts], half: int) -> Iterator[tuple[Parts, range]]:
        for number, parts in enumerate(rounds, 1):
            yield parts, parts[self._ranks.rank]
            self._progress((half + number / len(rounds)) / 2)

    def _mirrors(self, parts: Parts) -> Parts:
        return [range(self._layout.rows + 1 - part.stop, self._layout.rows + 1 - part.start) for part in parts]

    def _halves(self, count: int) -> np.ndarray:
        layout = self._layout
        return self._buffer("out", 2 * layout.bin_rows, count, layout.complex).reshape(2, layout.bin_rows, count)

    def _in_place(self, matrix: Sink) -> np.ndarray | None:
        """The whole of a matrix that one rank has in memory, which the lanes can fill with no copy."""
        return matrix.slab if isinstance(matrix, SlabMatrix) and self._ranks.size == 1 else None

    def _columns_by_panels(self, block: np.ndarray, offset: float, out: np.ndarray) -> None:
        panel = plan_panel(self._layout.rows, self._layout.real, is_real=True, inverse=False)
        for column in range(0, block.shape[1], len(panel.source)):
            count = min(len(panel.source), block.shape[1] - column)
            _columns_to_rows(block, column, 1, count, panel.source, offset)
            panel.run()
            _rows_to_columns(panel.target, count, out, column)

    def forward_columns(self, samples: Source, dtype: np.dtype, offset: float, middle: Middle) -> bool:
        """Transform the columns into `middle`, and return whether all the samples were finite.

        They are read as `dtype`, and lose `offset`.
        """
        layout, is_finite = self._layout, True
        by_lanes = can_use_lanes(layout.rows // 2, np.result_type(dtype, layout.real))
        whole = self._in_place(middle) if by_lanes else None
        for parts, own in self._each(self.column_rounds, 0):
            block = self._buffer("in", layout.rows, len(own), dtype)
            samples.get_columns(parts, block)
            if whole is not None:
                transform_columns(block, offset, (whole, own.start))
                is_finite &= bool(np.isfinite(whole[0, own.start : own.stop]).all())
                continue
            out = self._buffer("out", layout.half_rows, len(own), layout.complex)
            transform_columns(block, offset, (out, 0)) if by_lanes else self._columns_by_panels(block, offset, out)
            is_finite &= bool(np.isfinite(out[0]).all())
            middle.put_columns(parts, out)
        return all(self._ranks.allgather(is_finite))

    def _rows_by_panels(self, rows: np.ndarray, first: int, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """As `transform_rows`."""
        layout, ends = self._layout, np.empty((len(rows), 2))
        panel = plan_panel(layout.columns, layout.real, is_real=False, inverse=False)
        for row in range(0, len(rows), len(panel.source)):
            count = min(len(panel.source), len(rows) - row)
            _twiddle(rows[row : row + count], panel.source, first + row, layout.n, -1, self._table)
            panel.run()
            _rows_to_columns(panel.target, count, lower, row)
            _mirror_rows(panel.target, count, layout.bin_rows, panel.source)
            _rows_to_columns(panel.source, count, upper, len(rows) - row - count)
            ends[row : row + count] = panel.target[:count, [0, layout.columns // 2]].real
        return ends

    def forward_rows(self, middle: Middle, bins: Sink) -> complex:
        """Transform the rows into `bins`. Returns bin 0 with the Nyquist bin as its imaginary part, to be stored."""
        layout, ends, nyquist_row = self._layout, 0j, self._layout.n // 2 % self._layout.rows
        by_lanes = can_use_lanes(layout.columns, layout.real)
        whole = self._in_place(bins) if by_lanes else None
        for parts, own in self._each(self._row_rounds, 1):
            rows = middle.get_rows(own, self._buffer("in", len(own), layout.columns, layout.complex))
            if whole is not None:
                places = (whole, own.start), (whole, self._mirrors(parts)[0].start)
                own_ends = transform_rows(rows, own.start, layout.n, *places)
            else:
                lower, upper = self._halves(len(own))
                if by_lanes:
                    own_ends = transform_rows(rows, own.start, layout.n, (lower, 0), (upper, 0))
                else:
                    own_ends = self._rows_by_panels(rows, own.start, lower, upper)
                if isinstance(bins, TiledOutput) and isinstance(middle, SlabMatrix):
                    middle.drop_rows(own.stop)
                bins.put_columns(self._mirrors(parts), upper)
                bins.put_columns(parts, lower)
            ends += complex(
                own_ends[0, 0] if 0 in own else 0, own_ends[nyquist_row - own.start, 1] if nyquist_row in own else 0
            )
        return sum(self._ranks.allgather(ends))

    def inverse_rows(self, bins: Source, nyquist: float, middle: Middle) -> None:
        """Undo `forward_rows`. Bin 0 is left out, for the caller to add as the mean."""
        layout, split = self._layout, self._layout.bin_rows
        panel = plan_panel(layout.columns, layout.real, is_real=False, inverse=True)
        nyquist_row, mirrored = layout.n // 2 % layout.rows, layout.columns // 2
        for parts, own in self._each(self._row_rounds, 0):
            rows = self._buffer("in", len(own), layout.columns, layout.complex)
            lower, upper = self._halves(len(own))
            bins.get_columns(parts, lower)
            bins.get_columns(self._mirrors(parts), upper)
            for row in range(0, len(own), len(panel.source)):
                done = own[row : row + len(panel.source)]
                source = panel.source[: len(done)]
                _columns_to_rows(upper, len(own) - 1 - row, -1, len(done), source)
                source[:, split:] = source[:, :mirrored][:, ::-1].conj()
                _columns_to_rows(lower, row, 1, len(done), source)
                if 0 in done:
                    source[0, 0], source[0, mirrored + 1 :] = 0, source[0, 1:split][::-1].conj()
                if nyquist_row in done:
                    source[nyquist_row - done.start, mirrored] = nyquist
                panel.run()
                _twiddle(panel.target[: len(done)], rows[row:], done.start, layout.n, 1, self._table)
            middle.put_rows(own, rows)

    def inverse_columns(self, middle: Middle, mean: float, samples: Sink) -> bool:
        """Undo `forward_columns`, and return whether all the bins were finite."""
        layout, is_finite = self._layout, True
        panel = plan_panel(layout.rows, layout.real, is_real=True, inverse=True)
        for parts, own in self._each(self.column_rounds, 1):
            block = self._buffer("in", layout.half_rows, len(own), layout.complex)
            out = self._buffer("out", layout.rows, len(own), layout.real)
            middle.get_columns(parts, block)
            for column in range(0, len(own), len(panel.source)):
                count = min(len(panel.source), len(own) - column)
                _columns_to_rows(block, column, 1, count, panel.source)
                panel.run()
                np.multiply(panel.target, layout.real.type(1 / layout.n), out=panel.target)
                _rows_to_columns(panel.target, count, out, column, mean)
            is_finite &= bool(np.isfinite(out[:2]).all())
            samples.put_columns(parts, out)
        return all(self._ranks.allgather(is_finite))
