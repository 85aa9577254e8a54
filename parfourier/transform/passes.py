"""The two passes of the long real FFT and of its inverse (section 2.2 of the paper).

Sample y C + x is element (y, x) of an R by C matrix. The column pass takes real transforms over y, giving
rows l = 0 to R / 2. The row pass twiddles each row and transforms it over x, giving bin m R + l at place m.
The upper half of a row lies beyond the Nyquist frequency, and is the conjugate of column R - l.

So the bins are a matrix of R columns. Row l gives it column l, called `lower`, and column R - l, called `upper`.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from parfourier.native import Kernel
from parfourier.parallel import Ranks, even_bounds
from parfourier.transform.engine import plan_panel
from parfourier.transform.lanes import can_use_lanes, transform_columns, transform_rows
from parfourier.transform.layout import Layout
from parfourier.transform.matrices import Round, ScratchMatrix, Sink, SlabMatrix, Source, TiledOutput

_gather = Kernel("transform.kernels", "columns_to_rows")
_scatter = Kernel("transform.kernels", "rows_to_columns")
_mirror_rows = Kernel("transform.kernels", "mirror_rows")
_twiddle = Kernel("transform.kernels", "twiddle")
# The points in a table of twiddles. Each row needs the sines and cosines of one table, and of one more point a run.
_TWIDDLE_RUN = 128
# The rows of a block that a local transpose takes through its tile at a time.
_TILE_ROWS = 64
# If a block's width were a multiple of this, the elements of a column would all fall in one cache set.
_CLASHING_WIDTH = 256
# What is added to such a width, or taken from it. It keeps the vector lanes full.
_WIDTH_NUDGE = 16
# The half-transformed matrix, between the two passes.
Middle = SlabMatrix | ScratchMatrix
# Told the fraction of the transform that is done, on all ranks.
Progress = Callable[[float], None]


def _columns_to_rows(
    block: np.ndarray, column: int, step: int, count: int, panel: np.ndarray, offset: float = 0
) -> None:
    """Copy `count` columns of a block, from `column` on in steps of 1 or -1, to the rows of a panel, less an offset."""
    tile = np.empty((count, _TILE_ROWS), block.dtype)
    _gather(block, column, step, count, panel, np.array([offset], block.dtype), tile)


def _rows_to_columns(panel: np.ndarray, count: int, block: np.ndarray, column: int, offset: float = 0) -> None:
    """Copy the first `count` rows of a panel to the columns of a block from `column` on, plus an offset."""
    tile = np.empty((count, _TILE_ROWS), block.dtype)
    _scatter(panel, count, block, column, np.array([offset], block.dtype), tile)


def _plan_rounds(count: int, n_ranks: int, max_width: int) -> list[Round]:
    """Each rank's even share of range(count), in runs of at most `max_width`, one for each round."""
    bounds = even_bounds(count, n_ranks)
    longest_share = bounds[1]
    n_rounds = -(-longest_share // max_width)
    width = -(-longest_share // n_rounds)
    if width % _CLASHING_WIDTH == 0:
        if width + _WIDTH_NUDGE <= max_width:
            width += _WIDTH_NUDGE
        elif n_rounds > 1:
            width -= _WIDTH_NUDGE
    shares = [range(low, high) for low, high in pairwise(bounds)]
    return [[share[done : done + width] for share in shares] for done in range(0, longest_share, width)]


class Passes:
    """One rank's part in the passes. Every public method is collective."""

    def __init__(self, ranks: Ranks, layout: Layout, progress: Progress) -> None:
        self._ranks = ranks
        self._layout = layout
        self._progress = progress
        # The bytes that a column and a row take once they are transformed.
        column_bytes = layout.half_rows * layout.complex.itemsize
        row_bytes = (layout.columns + 1) * layout.complex.itemsize
        self.column_rounds = _plan_rounds(layout.columns, ranks.size, layout.block // column_bytes)
        self._row_rounds = _plan_rounds(layout.half_rows, ranks.size, layout.block // row_bytes)
        # The row whose middle bin is the Nyquist bin.
        self._nyquist_row = layout.n // 2 % layout.rows
        self._twiddle_table = np.empty(_TWIDDLE_RUN + 1, layout.complex)
        self._buffers: dict[str, np.ndarray] = {}

    def _buffer(self, name: str, rows: int, columns: int, dtype: np.dtype) -> np.ndarray:
        """Memory that is used again in each round, since fresh pages are slow."""
        n_bytes = rows * columns * dtype.itemsize
        if name not in self._buffers or self._buffers[name].size < n_bytes:
            # The old one goes first, so that the two are never held together.
            self._buffers.pop(name, None)
            self._buffers[name] = np.empty(max(n_bytes, self._layout.block), np.uint8)
        return self._buffers[name][:n_bytes].view(dtype).reshape(rows, columns)

    def _each_round(self, rounds: list[Round], passes_done: int) -> Iterator[tuple[Round, range]]:
        """Yield each round with this rank's run in it, and report the progress after it."""
        for number, runs in enumerate(rounds, 1):
            yield runs, runs[self._ranks.rank]
            self._progress((passes_done + number / len(rounds)) / 2)

    def _upper_columns(self, runs: Round) -> Round:
        """The columns R - l of the bins, for the rows l of a round."""
        end = self._layout.rows + 1
        return [range(end - run.stop, end - run.start) for run in runs]

    def _lower_and_upper(self, count: int) -> np.ndarray:
        """Buffers for the lower and the upper columns of bins that belong to `count` rows."""
        layout = self._layout
        return self._buffer("out", 2 * layout.bin_rows, count, layout.complex).reshape(2, layout.bin_rows, count)

    def _whole_in_memory(self, matrix: Sink) -> np.ndarray | None:
        """The whole of a matrix, if one rank has it in memory. The lanes can then fill it with no copy."""
        return matrix.slab if isinstance(matrix, SlabMatrix) and self._ranks.size == 1 else None

    def _columns_by_panels(self, block: np.ndarray, offset: float, out: np.ndarray) -> None:
        """Do the work of `transform_columns` where the lanes cannot."""
        panel = plan_panel(self._layout.rows, self._layout.real, is_real=True, inverse=False)
        for column in range(0, block.shape[1], panel.rows):
            count = min(panel.rows, block.shape[1] - column)
            _columns_to_rows(block, column, 1, count, panel.source, offset)
            panel.run()
            _rows_to_columns(panel.target, count, out, column)

    def forward_columns(self, samples: Source, dtype: np.dtype, offset: float, middle: Middle) -> bool:
        """Transform the columns into `middle`, and return whether all the samples were finite.

        They are read as `dtype`, and lose `offset`.
        """
        layout = self._layout
        by_lanes = can_use_lanes(layout.rows // 2, np.result_type(dtype, layout.real))
        whole = self._whole_in_memory(middle) if by_lanes else None
        is_finite = True
        for runs, columns in self._each_round(self.column_rounds, passes_done=0):
            block = self._buffer("in", layout.rows, len(columns), dtype)
            samples.get_columns(runs, block)
            # Row 0 of the result is the sum of each column, so it shows any sample that is not finite.
            if whole is not None:
                transform_columns(block, offset, (whole, columns.start))
                is_finite &= bool(np.isfinite(whole[0, columns.start : columns.stop]).all())
                continue
            out = self._buffer("out", layout.half_rows, len(columns), layout.complex)
            if by_lanes:
                transform_columns(block, offset, (out, 0))
            else:
                self._columns_by_panels(block, offset, out)
            is_finite &= bool(np.isfinite(out[0]).all())
            middle.put_columns(runs, out)
        return all(self._ranks.allgather(is_finite))

    def _rows_by_panels(self, block: np.ndarray, first_row: int, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Do the work of `transform_rows` where the lanes cannot, and return what it would."""
        layout = self._layout
        panel = plan_panel(layout.columns, layout.real, is_real=False, inverse=False)
        ends = np.empty((len(block), 2))
        for row in range(0, len(block), panel.rows):
            count = min(panel.rows, len(block) - row)
            _twiddle(block[row : row + count], panel.source, first_row + row, layout.n, -1, self._twiddle_table)
            panel.run()
            _rows_to_columns(panel.target, count, lower, row)
            # The panel's source is free by now, and serves as a buffer.
            _mirror_rows(panel.target, count, layout.bin_rows, panel.source)
            _rows_to_columns(panel.source, count, upper, len(block) - row - count)
            ends[row : row + count] = panel.target[:count, [0, layout.columns // 2]].real
        return ends

    def forward_rows(self, middle: Middle, bins: Sink) -> complex:
        """Transform the rows into `bins`. Returns bin 0 with the Nyquist bin as its imaginary part, to be stored."""
        layout = self._layout
        by_lanes = can_use_lanes(layout.columns, layout.real)
        whole = self._whole_in_memory(bins) if by_lanes else None
        packed_ends = 0j
        for runs, rows in self._each_round(self._row_rounds, passes_done=1):
            block = middle.get_rows(rows, self._buffer("in", len(rows), layout.columns, layout.complex))
            upper_runs = self._upper_columns(runs)
            if whole is not None:
                ends = transform_rows(block, rows.start, layout.n, (whole, rows.start), (whole, upper_runs[0].start))
            else:
                lower, upper = self._lower_and_upper(len(rows))
                if by_lanes:
                    ends = transform_rows(block, rows.start, layout.n, (lower, 0), (upper, 0))
                else:
                    ends = self._rows_by_panels(block, rows.start, lower, upper)
                if isinstance(bins, TiledOutput) and isinstance(middle, SlabMatrix):
                    middle.drop_rows(rows.stop)
                bins.put_columns(upper_runs, upper)
                bins.put_columns(runs, lower)
            if 0 in rows:
                packed_ends += complex(ends[0, 0], 0)
            if self._nyquist_row in rows:
                packed_ends += complex(0, ends[self._nyquist_row - rows.start, 1])
        return sum(self._ranks.allgather(packed_ends))

    def _join_halves(self, lower: np.ndarray, upper: np.ndarray, column: int, count: int, out: np.ndarray) -> None:
        """Put `count` whole rows together in `out`, from the columns of `lower` from `column` on and their mirrors."""
        lower_points = self._layout.bin_rows
        upper_points = self._layout.columns // 2
        _columns_to_rows(upper, upper.shape[1] - 1 - column, -1, count, out)
        out[:, lower_points:] = out[:, :upper_points][:, ::-1].conj()
        _columns_to_rows(lower, column, 1, count, out)

    def inverse_rows(self, bins: Source, nyquist: float, middle: Middle) -> None:
        """Undo `forward_rows`. Bin 0 is left out, for the caller to add as the mean."""
        layout = self._layout
        panel = plan_panel(layout.columns, layout.real, is_real=False, inverse=True)
        middle_bin = layout.columns // 2
        for runs, rows in self._each_round(self._row_rounds, passes_done=0):
            block = self._buffer("in", len(rows), layout.columns, layout.complex)
            lower, upper = self._lower_and_upper(len(rows))
            bins.get_columns(runs, lower)
            bins.get_columns(self._upper_columns(runs), upper)
            for row in range(0, len(rows), panel.rows):
                in_panel = rows[row : row + panel.rows]
                source = panel.source[: len(in_panel)]
                self._join_halves(lower, upper, row, len(in_panel), source)
                if 0 in in_panel:
                    # Row 0 has no column R to mirror. It is its own mirror.
                    source[0, 0] = 0
                    source[0, middle_bin + 1 :] = source[0, 1 : layout.bin_rows][::-1].conj()
                if self._nyquist_row in in_panel:
                    source[self._nyquist_row - in_panel.start, middle_bin] = nyquist
                panel.run()
                _twiddle(panel.target[: len(in_panel)], block[row:], in_panel.start, layout.n, 1, self._twiddle_table)
            middle.put_rows(rows, block)

    def inverse_columns(self, middle: Middle, mean: float, samples: Sink) -> bool:
        """Undo `forward_columns`, and return whether all the bins were finite."""
        layout = self._layout
        panel = plan_panel(layout.rows, layout.real, is_real=True, inverse=True)
        is_finite = True
        for runs, columns in self._each_round(self.column_rounds, passes_done=1):
            block = self._buffer("in", layout.half_rows, len(columns), layout.complex)
            out = self._buffer("out", layout.rows, len(columns), layout.real)
            middle.get_columns(runs, block)
            for column in range(0, len(columns), panel.rows):
                count = min(panel.rows, len(columns) - column)
                _columns_to_rows(block, column, 1, count, panel.source)
                panel.run()
                np.multiply(panel.target, layout.real.type(1 / layout.n), out=panel.target)
                _rows_to_columns(panel.target, count, out, column, mean)
            is_finite &= bool(np.isfinite(out[:2]).all())
            samples.put_columns(runs, out)
        return all(self._ranks.allgather(is_finite))
