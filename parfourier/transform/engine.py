"""The short transforms that `lanes.py` does not make, a panel of rows at a time: FFTW's if it is there, or numpy's."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from parfourier.native import aligned_empty
from parfourier.transform.fftw import chosen_engine, plan_rows, use_fftw

# The points in a panel that stays in the L2 cache.
_PANEL_POINTS = 1 << 18
# The rows of a panel that are enough to fill whole cache lines when they are transposed.
_MAX_PANEL_ROWS = 16
# The longest transform whose plan and buffers are small enough to keep for the next file.
_MAX_KEPT_LENGTH = 1 << 16
# numpy's transforms, by (is_real, inverse).
_NUMPY_FUNCTIONS = {(False, False): "fft", (False, True): "ifft", (True, False): "rfft", (True, True): "irfft"}


@dataclass(frozen=True)
class Panel:
    """`run` transforms each row of `source` into `target`, unnormalised, and may spoil `source`."""

    source: np.ndarray
    target: np.ndarray
    run: Callable[[], object]

    @property
    def rows(self) -> int:
        """How many transforms it makes at once."""
        return len(self.source)


def engine_name() -> str:
    """The library and version that make the short transforms."""
    from importlib.metadata import version

    panels = f"FFTW through mpi4py-fft {version('mpi4py-fft')}" if use_fftw() else f"numpy {np.__version__}"
    return panels if chosen_engine() in ("fftw", "numpy") else f"own lanes, and for other lengths {panels}"


def panel_rows(length: int) -> int:
    """How many rows of this length are transformed together."""
    return min(max(_PANEL_POINTS // length, 1), _MAX_PANEL_ROWS)


def plan_panel(length: int, real: np.dtype, is_real: bool, inverse: bool) -> Panel:
    """Transforms of `length` points, from or to real ones if `is_real`. Short plans are kept for the next file."""
    plan = _kept_plan if length <= _MAX_KEPT_LENGTH else _new_plan
    return plan(length, real, is_real, inverse, use_fftw())


def _new_plan(length: int, real: np.dtype, is_real: bool, inverse: bool, with_fftw: bool) -> Panel:
    rows = panel_rows(length)
    complex_type = np.result_type(real, np.complex64)
    samples = aligned_empty((rows, length), real if is_real else complex_type)
    bins = aligned_empty((rows, length // 2 + 1 if is_real else length), complex_type)
    # Rows that a caller leaves unfilled are transformed too.
    samples[:] = 0
    bins[:] = 0
    source, target = (bins, samples) if inverse else (samples, bins)
    if with_fftw:
        return Panel(source, target, plan_rows(source, target, is_real, inverse))
    function = getattr(np.fft, _NUMPY_FUNCTIONS[is_real, inverse])
    scale = real.type(length)

    def run() -> None:
        # numpy leaves single precision when its scale factor is the integer 1. So it is made to divide by the length,
        # which is then undone.
        function(source, length, out=target, norm="backward" if inverse else "forward")
        np.multiply(target.view(real), scale, out=target.view(real))

    return Panel(source, target, run)


# Each direction of a transform has one plan for its columns and one for its rows.
_kept_plan = lru_cache(maxsize=4)(_new_plan)
