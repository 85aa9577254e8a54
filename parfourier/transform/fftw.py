"""FFTW's plans from mpi4py-fft, without starting MPI.

Importing mpi4py-fft imports mpi4py.MPI, which starts MPI. Open MPI then leaves variables in the environment
that make any later `mpiexec` from this process fail. Telling mpi4py not to start would be no better, since the
caller's own import would then start nothing either. So only the compiled wrappers of FFTW are loaded.
"""

import os
import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec, module_from_spec
from types import ModuleType

import numpy as np

from parfourier.errors import InputError

# An empty package that stands in for mpi4py_fft.fftw.
_STAND_IN = "_parfourier_fftw"
# The compiled modules in that package, by numpy's letter for their precision.
_WRAPPERS = {"f": "fftwf_xfftn", "d": "fftw_xfftn"}
# mpi4py-fft's numbers for the kinds of transform, by (is_real, inverse).
_KINDS = {(False, False): -1, (False, True): 1, (True, False): -2, (True, True): 2}
# FFTW_ESTIMATE. Such a plan is the same on every rank, so the result does not depend on their number.
_ESTIMATE = 64


@cache
def _wrappers() -> dict[str, ModuleType]:
    """The wrapper of each precision; none if mpi4py-fft is missing or cannot find FFTW."""
    package = find_spec("mpi4py_fft")
    if package is None or not package.submodule_search_locations:
        return {}
    stand_in = ModuleSpec(_STAND_IN, None, is_package=True)
    stand_in.submodule_search_locations = [os.path.join(path, "fftw") for path in package.submodule_search_locations]
    sys.modules[_STAND_IN] = module_from_spec(stand_in)
    try:
        return {precision: import_module(f"{_STAND_IN}.{name}") for precision, name in _WRAPPERS.items()}
    except ImportError:
        return {}


def chosen_engine() -> str:
    """What PARFOURIER_FFT_ENGINE asks for, if anything."""
    choice = os.environ.get("PARFOURIER_FFT_ENGINE", "")
    if choice not in ("", "lanes", "fftw", "numpy"):
        raise InputError(f"PARFOURIER_FFT_ENGINE must be lanes, fftw or numpy, not {choice!r}")
    return choice


def use_fftw() -> bool:
    """Whether mpi4py-fft is installed, and PARFOURIER_FFT_ENGINE does not ask for numpy in its place."""
    choice = chosen_engine()
    if choice == "fftw" and not _wrappers():
        raise InputError("PARFOURIER_FFT_ENGINE is fftw, but mpi4py-fft cannot be imported. Install the `fftw` extra.")
    return choice != "numpy" and bool(_wrappers())


def plan_rows(source: np.ndarray, target: np.ndarray, is_real: bool, inverse: bool) -> Callable[[], object]:
    """A function that transforms each row of `source` into `target`, unnormalised."""
    wrapper = _wrappers()[source.dtype.char.lower()]
    axes = (1,)
    threads = 1
    normalisation = 1.0
    return wrapper.FFT(source, target, axes, _KINDS[is_real, inverse], threads, (_ESTIMATE,), normalisation)
