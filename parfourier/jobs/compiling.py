"""Compile the kernels ahead of their use, on several cores at once.

A kernel is compiled when it is first called, so each task here is a small piece of work that calls some. Helper
processes take the tasks in turn, and the cache's locks make anyone who needs a kernel wait for the one that has it.
"""

import gc
import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import parfourier
from parfourier.fourier.window import Window
from parfourier.native.cache import cache_folder, is_first_to_take
from parfourier.native.kernel import package_key
from parfourier.observation import sampled
from parfourier.parallel import Ranks
from parfourier.searching.narrow import NarrowSearcher
from parfourier.searching.null import NullModel
from parfourier.searching.options import SearchOptions
from parfourier.searching.plan import SearchPlan
from parfourier.searching.scan import SURVIVOR, Scanner
from parfourier.searching.screening import Screener
from parfourier.spectrum.packing import PackedChunk

log = logging.getLogger(__name__)
# More helpers than this would find nothing to do. Each takes about 400 MB.
_MAX_HELPERS = 6
# The length of the tasks' data: enough to reach the kernels, and quick to search.
_SAMPLES = 1 << 13
# Cycles of the bright pulsar in those data.
_PULSAR_R = 300.3
# This environment variable marks a helper, whose own searches must start no more of them.
_HELPER_VARIABLE = "PARFOURIER_IS_HELPER"


def _test_series() -> np.ndarray:
    """Noise, a bright pulsar, a narrow one and a spike."""
    u = np.arange(_SAMPLES) / _SAMPLES
    noise = np.random.default_rng(0).standard_normal(_SAMPLES)
    broad_pulses = np.where(u * _PULSAR_R % 1 < 0.1, 3, 0)
    narrow_pulses = np.where(u * 20.2 % 1 < 0.01, 3, 0)
    samples = noise + broad_pulses + narrow_pulses
    samples[100] = 100
    return samples.astype(np.float32)


def _empty_spectrum(zmax: float) -> tuple[SearchPlan, np.ndarray, np.ndarray]:
    """A plan, and bins of zeros and their origins that will do for any one of its sections."""
    plan = SearchPlan(sampled("", _SAMPLES, 1.0, ""), SearchOptions(zmax=zmax, wmax=0, numharm=64))
    bins = np.zeros(1 << 17, np.complex64)
    origins = np.full(33, 1 << 12)
    return plan, bins, origins


def _scan() -> None:
    """Compile the scan for drifting signals."""
    plan, bins, origins = _empty_spectrum(zmax=1)
    Scanner(plan, plan.volume.scan_thresholds).scan(bins, origins, range(1))


def _screen() -> None:
    """Compile screening and the coherent stages. They share much code, which one process compiles only once."""
    plan, bins, origins = _empty_spectrum(zmax=0)
    window = Window(plan.observation)
    null = NullModel(plan.volume, window)
    screener = Screener(plan, window, null, 0.0)
    screener.screen(bins, origins, np.zeros(0, SURVIVOR))
    searcher = NarrowSearcher(plan.narrow[0], plan.stages, screener, window, null, 0.0)
    searcher.survivors_of(bins, origins, 0)
    searcher.climb(bins, np.zeros((0, 4)))


def _prepare() -> None:
    """Compile the packing of bins, and the cleaning and folding of a series."""
    bins = np.zeros(8, np.complex64)
    packed = PackedChunk(np.array([0, bins.size]))
    packed.pack(bins, np.zeros((1, 3)), np.ones(1))
    packed.unpack(bins)
    parfourier.inspect(_test_series(), _PULSAR_R, dt=1 / _SAMPLES)


def _transform() -> None:
    """Compile the long FFT."""
    parfourier.fft(_test_series())


def _measure() -> None:
    """Compile whitening and fitting. A spectrum is given, so as not to wait for the kernels of the FFT."""
    parfourier.inspect(np.fft.rfft(_test_series()), _PULSAR_R, dt=1 / _SAMPLES)


def _search() -> None:
    """Compile whatever else a search of a series calls."""
    parfourier.search(_test_series(), dt=1.0, zmax=0, numharm=64)


def _other_inputs() -> None:
    """Compile what events, light curves, orbits, awkward lengths and barycentring need."""
    times = np.sort(np.random.default_rng(0).uniform(0, 100, 200))
    parfourier.search(times, kind="events", fmax=1, zmax=0, sigma=-2)
    parfourier.search((times, np.cos(times) + times % 0.1), kind="lightcurve")
    parfourier.search(_test_series(), dt=1.0, zmax=0, orbit_period=(4000, 8000), orbit_radius=1)
    parfourier.fft(_test_series()[:2222])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "a.dat")
        parfourier.simulate(path, samples=_SAMPLES, site="GBT", ra=1, dec=1)
        parfourier.fft(path, barycentre=True)


def _raw_data() -> None:
    """Compile the cleaning, dedispersion and folding of a filterbank."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "a.fil")
        pulsar = parfourier.Pulsar(frequency=20.0, snr=30.0)
        parfourier.simulate(path, pulsars=[pulsar], samples=_SAMPLES, dm=90, band=(1200, 1600, 16))
        parfourier.search(path, dm=90, zmax=0)


# The tasks of any search, longest first. `_scan` is needed only for drifts.
_USUAL_TASKS = (_screen, _scan, _measure, _transform, _prepare)
# Every task by name. The usual ones come first, since the rest call their kernels too.
_TASKS = {task.__name__: task for task in (*_USUAL_TASKS, _search, _other_inputs, _raw_data)}


def _ready_mark() -> Path:
    """The file that says that the usual kernels have been compiled for this CPU and this version of their source."""
    return (cache_folder() or Path(os.devnull)) / f"ready-{package_key()}"


def _run_helper(task_names: list[str]) -> None:
    """Do each of these tasks that no other process is doing, and end this process."""
    logging.disable()
    # The compiler makes millions of objects, and looking through them takes a fifth of its time.
    gc.disable()
    for name in task_names:
        with is_first_to_take(_ready_mark().with_suffix(f".{name}.lock")) as is_taken:
            if is_taken:
                _TASKS[name]()
    # Freeing all those objects would take another second.
    os._exit(0)


@contextmanager
def _helpers(count: int, task_names: list[str]) -> Iterator[list[subprocess.Popen[bytes]]]:
    """Start up to `count` helper processes on some tasks. Any that still run when the block ends are killed."""
    code = f"from parfourier.jobs.compiling import _run_helper; _run_helper({task_names})"
    variables = os.environ | {
        "PYTHONPATH": os.pathsep.join(sys.path),
        "OPENBLAS_NUM_THREADS": "1",
        _HELPER_VARIABLE: "1",
    }
    quiet = subprocess.DEVNULL
    helpers = [
        subprocess.Popen([sys.executable, "-c", code], env=variables, stdin=quiet, stdout=quiet, stderr=quiet)
        for _ in range(min(count, _MAX_HELPERS))
    ]
    try:
        yield helpers
    finally:
        for helper in helpers:
            helper.kill()
            helper.wait()


def _helper_count(ranks: Ranks) -> int:
    """How many helpers this rank starts. Ranks usually have a core each, and a lone process all that it may use."""
    if ranks.size > 1:
        return 1 if ranks.rank < _MAX_HELPERS else 0
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def compile_ahead(ranks: Ranks, everything: bool = False, has_drift: bool = True) -> None:
    """Compile the kernels of a usual search, or `everything`, unless that has been done for this CPU. Collective.

    A search that `has_drift` needs the scan's FFTs. A helper that fails does no harm: its kernels are compiled
    when they are called.
    """
    mark = _ready_mark()
    may_compile = cache_folder() is not None and _HELPER_VARIABLE not in os.environ
    is_needed = may_compile and (everything or not mark.exists())
    if not any(ranks.allgather(is_needed)):
        return
    log.info("compiling the kernels for this CPU (once only)")
    if is_needed:
        usual_names = [task.__name__ for task in _USUAL_TASKS if has_drift or task is not _scan]
        with _helpers(_helper_count(ranks), list(_TASKS) if everything else usual_names) as helpers:
            exit_statuses = {helper.wait() for helper in helpers}
            if exit_statuses == {0}:
                mark.touch()
    ranks.idle_barrier()
