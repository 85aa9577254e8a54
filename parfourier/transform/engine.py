"""The short transforms that `lanes.py` does not make, a panel of rows at a time: FFTW's if it is there, or numpy's."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from parfourier.native import aligned_empty
from parfourier.transform.fftw import chosen_engine, plan_rows, use_fftw

# A panel of so many points stays in the L2 cache, and 16 rows fill whole cache lines when they are transposed.
_PANEL_POINTS, _MOST_ROWS = 1 << 18, 16
# Plans up to this length are small enough to keep.
_LONGEST_KEPT = 1 << 16


@dataclass(frozen=True)
class Panel:
    """`run` transforms each row of `source` into `target`, unnormalised, and may spoil `source`."""

    source: np.ndarray
    target: np.ndarray
    run: Callable[[], object]


def engine_name() -> str:
    """The library and version that make the short transforms."""
    from importlib.metadata import version

    panels = f"FFTW through mpi4py-fft {version('mpi4py-fft')}" if use_fftw() else f"numpy {np.__version__}"
    return panels if chosen_engine() in ("fftw", "numpy") else f"own lanes, and for other lengths {panels}"


def panel_rows(length: int) -> int:
    """How many rows of this length are transformed together."""
    return min(max(_PANEL_POINTS // length, 1), _MOST_ROWS)


def plan_panel(length: int, real: np.dtype, is_real: bool, inverse: bool) -> Panel:
    """Transforms of `length` points, from or to real ones if `is_real`. Short plans are kept for the next file."""
    plan = _plan if length <= _LONGEST_KEPT else _plan.__wrapped__
    return plan(length, real, is_real, inverse, use_fftw())


@lru_cache(maxsize=4)
def _plan(length: int, real: np.dtype, is_real: bool, inverse: bool, with_fftw: bool) -> Panel:
    rows, complex_ = panel_rows(length), np.result_type(real, np.complex64)
    times = aligned_empty((rows, length), real if is_real else complex_)
    frequencies = aligned_empty((rows, length // 2 + 1 if is_real else length), complex_)
    times[:], frequencies[:] = 0, 0
    source, target = (frequencies, times) if inverse else (times, frequencies)
    if with_fftw:
        return Panel(source, target, plan_rows(source, target, is_real, inverse))
    name = "i" * inverse + "r" * is_real + "fft"
    # numpy leaves single precision when its scale factor is the integer 1, so the factor is undone here.
    function, scale = getattr(np.fft, name), real.type(length)

    def run() -> None:
        function(source, length, out=target, norm="backward" if inverse else "forward")
        np.multiply(target.view(real), scale, out=target.view(real))

    return Panel(source, target, run)
