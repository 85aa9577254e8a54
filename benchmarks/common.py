"""What the benchmarks share: running whole processes, finding peers on PATH, and making inputs."""

import argparse
import compileall
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import parfourier

DT = 64e-6
# A child's peak memory starts from its parent's, so a small process stands between.
_MEASURE = """
import os, subprocess, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=2).pid, 0)
print(time.perf_counter() - start, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 1024))
sys.exit(os.waitstatus_to_exitcode(status))
"""


@dataclass(frozen=True)
class Timing:
    """Wall seconds of a whole process, and the peak resident MB of its largest rank."""

    seconds: float
    megabytes: float
    output: str

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.megabytes:.0f} MB"


def arguments(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    default = Path(tempfile.gettempdir(), "parfourier-benchmarks")
    parser.add_argument("--work", type=Path, default=default, help="folder for the inputs, which are kept for reuse")
    return parser


def start(work: Path) -> None:
    work.mkdir(parents=True, exist_ok=True)
    # pip does this for any install but an editable one.
    compileall.compile_dir(Path(parfourier.__file__).parent, quiet=1)
    cpu = parfourier.info()["CPU"]
    print(f"parfourier {parfourier.__version__}, {cpu}, {os.cpu_count()} cores, Python {platform.python_version()}")


def launcher(ranks: int) -> list[str]:
    """$MPIEXEC, or the mpiexec beside this Python or on PATH."""
    found = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}") or "mpiexec"
    return [*os.environ.get("MPIEXEC", found).split(), "-n", str(ranks)] if ranks > 1 else []


def ours(*words: object, ranks: int = 1) -> list[str]:
    return [*launcher(ranks), sys.executable, "-m", "parfourier", *map(str, words)]


def run(command: list, environment: dict[str, str] | None = None) -> Timing:
    words = [sys.executable, "-S", "-c", _MEASURE, *map(str, command)]
    done = subprocess.run(words, capture_output=True, text=True, env=os.environ | (environment or {}))
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stderr[-2000:]}")
    return Timing(*map(float, done.stdout.split()), done.stderr)


def median(command: list, repeats: int, environment: dict[str, str] | None = None, fresh: Path | None = None) -> Timing:
    """The middle of several runs. The file `fresh` is removed before each, so that none pays for that."""
    timings = []
    for _ in range(repeats):
        if fresh is not None:
            fresh.unlink(missing_ok=True)
            os.sync()
            time.sleep(0.5)
        timings.append(run(command, environment))
    return middle(timings)


def middle(timings: list[Timing]) -> Timing:
    return sorted(timings, key=lambda timing: timing.seconds)[(len(timings) - 1) // 2]


def middle_pair(pairs: list[tuple[Timing, Timing]]) -> tuple[Timing, Timing]:
    """Of runs of ours and a peer's that took turns, the two with the median ratio. The machine's speed drifts."""
    return sorted(pairs, key=lambda pair: pair[1].seconds / pair[0].seconds)[(len(pairs) - 1) // 2]


def ratio(pairs: list[tuple[Timing, Timing]]) -> str:
    """How many times faster ours was: in the middle pair, and in the worst and best."""
    ratios = sorted(theirs.seconds / mine.seconds for mine, theirs in pairs)
    return f"{ratios[(len(ratios) - 1) // 2]:.1f} times ({ratios[0]:.1f} to {ratios[-1]:.1f})"


def peer(name: str) -> str | None:
    if (path := shutil.which(name)) is None:
        print(f"{name} is not on PATH, so it is left out")
    return path


def step_seconds(timing: Timing) -> str:
    return re.search(r"time: (.*)", timing.output)[1]


def series(work: Path, name: str, samples: int, **recipe: object) -> Path:
    path = work / f"{name}.dat"
    if not path.exists():
        parfourier.simulate(path, samples=samples, dt=DT, **recipe)
    return path


def spectrum(work: Path, name: str, samples: int, **recipe: object) -> Path:
    path = work / f"{name}.fft"
    if not path.exists():
        parfourier.fft(series(work, name, samples, **recipe), path)
        path.with_suffix(".dat").unlink()
    return path
