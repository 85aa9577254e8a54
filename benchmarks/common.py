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
from parfourier.fourier import false_candidates

# The sample time of the simulated series, in seconds.
DT = 64e-6
SECONDS_PER_DAY = 86400
# The colour of our results in the plots.
OUR_COLOUR = "#c8501e"
# Runs a command and prints its seconds and peak MB. A child's peak memory starts from its parent's, so this small
# process stands between.
_MEASURE = """
import os, subprocess, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=2).pid, 0)
print(time.perf_counter() - start, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 1024))
sys.exit(os.waitstatus_to_exitcode(status))
"""


@dataclass(frozen=True)
class Timing:
    """Wall seconds of a whole process, the peak resident MB of its largest rank, and all that it printed."""

    seconds: float
    megabytes: float
    output: str

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.megabytes:.0f} MB"


def make_parser(description: str) -> argparse.ArgumentParser:
    """A parser that has --work."""
    parser = argparse.ArgumentParser(description=description)
    default = Path(tempfile.gettempdir(), "parfourier-benchmarks")
    parser.add_argument("--work", type=Path, default=default, help="folder for the inputs, which are kept for reuse")
    return parser


def start(work: Path) -> None:
    """Make the work folder, compile the package to bytecode, and print what is measured on what."""
    work.mkdir(parents=True, exist_ok=True)
    # pip does this for any install but an editable one.
    compileall.compile_dir(Path(parfourier.__file__).parent, quiet=1)
    cpu = parfourier.info()["CPU"]
    print(f"parfourier {parfourier.__version__}, {cpu}, {os.cpu_count()} cores, Python {platform.python_version()}")


def launcher(ranks: int) -> list[str]:
    """The words that start several ranks: $MPIEXEC, or the mpiexec beside this Python or on PATH."""
    if ranks <= 1:
        return []
    found = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}") or "mpiexec"
    return [*os.environ.get("MPIEXEC", found).split(), "-n", str(ranks)]


def our_command(*words: object, ranks: int = 1) -> list[str]:
    """The command that runs parfourier with these arguments."""
    return [*launcher(ranks), sys.executable, "-m", "parfourier", *map(str, words)]


def our_flags(options: dict) -> list[str]:
    """Options as parfourier takes them, such as --zmax=200."""
    return [f"--{name}={value}" for name, value in options.items()]


def presto_flags(options: dict) -> list:
    """Options as PRESTO takes them, such as -zmax 200."""
    return [word for name, value in options.items() for word in (f"-{name}", value)]


def find_peer(name: str) -> str | None:
    """The path of another program, or None with a notice if it is not on PATH."""
    path = shutil.which(name)
    if path is None:
        print(f"{name} is not on PATH, so it is left out")
    return path


def run(command: list, environment: dict[str, str] | None = None) -> Timing:
    """Time a command, with these further environment variables. If it fails, so does the benchmark."""
    words = [sys.executable, "-S", "-c", _MEASURE, *map(str, command)]
    done = subprocess.run(words, capture_output=True, text=True, env=os.environ | (environment or {}))
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stderr[-2000:]}")
    seconds, megabytes = map(float, done.stdout.split())
    return Timing(seconds, megabytes, done.stderr)


def median_run(
    command: list, repeats: int, environment: dict[str, str] | None = None, fresh: Path | None = None
) -> Timing:
    """The median of several runs. The file `fresh` is removed before each, so that none pays for that."""
    timings = []
    for _ in range(repeats):
        if fresh is not None:
            fresh.unlink(missing_ok=True)
            os.sync()
            time.sleep(0.5)
        timings.append(run(command, environment))
    return median_timing(timings)


def median_timing(timings: list[Timing]) -> Timing:
    """The run with the median time; of an even number, the faster of the middle two."""
    return sorted(timings, key=lambda timing: timing.seconds)[(len(timings) - 1) // 2]


def _speedup(pair: tuple[Timing, Timing]) -> float:
    ours, theirs = pair
    return theirs.seconds / ours.seconds


def median_pair(pairs: list[tuple[Timing, Timing]]) -> tuple[Timing, Timing]:
    """Of runs of ours and a peer's that took turns, the two with the median ratio. The machine's speed drifts."""
    return sorted(pairs, key=_speedup)[(len(pairs) - 1) // 2]


def describe_speedup(pairs: list[tuple[Timing, Timing]]) -> str:
    """How many times faster ours was: in the median pair, and in the worst and best."""
    speedups = [_speedup(pair) for pair in pairs]
    return f"{_speedup(median_pair(pairs)):.1f} times ({min(speedups):.1f} to {max(speedups):.1f})"


def step_times(timing: Timing) -> str:
    """The time of each step, as a search logged it."""
    return re.search(r"time: (.*)", timing.output)[1]


def share_of_promise(count: int, searches: int, sigma: float) -> float:
    """The candidates at or above a sigma in some searches of noise, over the number that this sigma promises."""
    return count / (searches * false_candidates(sigma))


def print_false_alarm_row(name: str, found_sigmas: list[float], searches: int, thresholds: tuple) -> None:
    """Print a row of a Markdown table: at each threshold, the share of the promised false alarms and their count."""
    cells = []
    for threshold in thresholds:
        count = sum(sigma >= threshold for sigma in found_sigmas)
        cells.append(f"{share_of_promise(count, searches, threshold):.2f} ({count})")
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def series_file(work: Path, name: str, samples: int, **recipe: object) -> Path:
    """A simulated .dat, made unless it is there already. `recipe` holds keywords of `parfourier.simulate`."""
    path = work / f"{name}.dat"
    if not path.exists():
        parfourier.simulate(path, samples=samples, dt=DT, **recipe)
    return path


def spectrum_file(work: Path, name: str, samples: int, **recipe: object) -> Path:
    """The .fft of a simulated series, made unless it is there already. The series is not kept."""
    path = work / f"{name}.fft"
    if not path.exists():
        parfourier.fft(series_file(work, name, samples, **recipe), path)
        path.with_suffix(".dat").unlink()
    return path
