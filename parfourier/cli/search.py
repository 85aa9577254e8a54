"""parfourier search"""

import argparse
import logging
import math
import re
import sys
from contextlib import closing
from pathlib import Path

from parfourier.cli import common
from parfourier.errors import InputError, describe
from parfourier.io.results import CSV_SUFFIX
from parfourier.jobs.compiling import compile_ahead
from parfourier.jobs.job import Job
from parfourier.jobs.settings import Settings
from parfourier.jobs.survey import make_jobs, on_roster, read_input_list, run_survey
from parfourier.notation import Units, measured
from parfourier.parallel import Ranks
from parfourier.parallel.memory import format_size, keep_freed_memory
from parfourier.progress import format_duration
from parfourier.results import ORBIT_COLUMNS, SearchResult

log = logging.getLogger(__name__)
EXAMPLES = """\
examples:
  mpiexec -n 8 parfourier search beam.fil --dm 0 500 --report
  parfourier search obs.dat
  mpiexec -n 4 parfourier search obs.dat --zmax 100 --wmax 300 --report -o results
  mpiexec -n 4 parfourier search trials/*.dat --zaplist birds.zaplist --presto -o results
  parfourier search obs.dat --fmin 200 --fmax 500 --orbit-period 2700 43200 --orbit-radius 0.05
  parfourier search crab.evt --fmin 1 --fmax 200 --channels 30 1000
  parfourier search stars/*.csv --fmax 5/d -o results
"""
_SHOWN = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `parfourier search`, named as the keywords of its Python function."""
    add = parser.add_argument
    add(
        "inputs",
        nargs="*",
        metavar="INPUT",
        help=".fil, .dat, .fft, .tim, .h5, .npy, FITS or text; each is searched on its own",
    )
    add("-o", "--output", default=".", metavar="DIR", help="folder for the results (default: .)")
    add("--list", metavar="FILE", help="a file that names more inputs, one on each line")
    add("--part", metavar="I/N", help="search only part I (from 0) of N of the inputs, as in a job array")
    add("--merge", action="store_true", help="search all the raw files, event lists or light curves as one")
    add(
        "--zmax",
        type=float,
        help="largest drift of the highest summed harmonic, in bins (default: 200; 0 for a star's light curve)",
    )
    add("--wmax", type=float, default=0, help="the same for the jerk (default: 0)")
    add(
        "--numharm",
        type=int,
        default=8,
        help="harmonics to sum: 1, 2, 4, ... 128; 64 and 128 are for narrow pulses (default: 8)",
    )
    add("--fmin", type=common.frequency, metavar="HZ", help="lowest fundamental (default: 4 cycles in the data)")
    add(
        "--fmax",
        type=common.frequency,
        metavar="HZ",
        help="highest fundamental, as 50 or 5/d (default: Nyquist; events need one)",
    )
    add("--sigma", type=float, default=2, help="least significance to report, all trials counted (default: 2)")
    add(
        "--orbit-period",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="search circular orbits of these periods too, in seconds",
    )
    add("--orbit-radius", type=float, metavar="MAX", help="their largest a sin i, in light-seconds")
    common.add_pad_option(parser)
    add(
        "--presto",
        action="store_true",
        help="also write accelsearch's _ACCEL_ and .cand files, and a .pfd of each fold of raw data",
    )
    add("--report", action="store_true", help="also write an HTML page of the candidates")
    add(
        "--checkpoint-every",
        type=float,
        default=300,
        metavar="S",
        help="seconds between checkpoints (default: 300)",
    )
    add("--force", action="store_true", help="search again, ignoring finished results and checkpoints")
    add("--dry-run", action="store_true", help="print coverage, memory, scratch and a time estimate, and stop")
    common.add_channel_options(parser, is_range=True)
    common.add_timing_options(parser)
    common.add_noise_options(parser)
    common.add_input_options(parser)
    common.add_memory_options(parser)


def _part(jobs: list[Job], part: str | None) -> list[Job]:
    match = re.fullmatch(r"(\d+)/(\d+)", part or "0/1")
    if not match or int(match[1]) >= int(match[2]):
        raise InputError(f"--part must be I/N with I from 0 to N - 1, not {part!r}")
    return jobs[int(match[1]) :: int(match[2])]


def _headline(job: Job, result: SearchResult) -> str:
    count = len(result.candidates)
    best = ""
    if count:
        first, units = result.candidates[0], Units.of(result.observation)
        period = f" (period {first.period / units.seconds:.9g} {units.time})" * (units.seconds > 1)
        dm = "" if math.isnan(first.dm) else f" and DM {first.dm:.1f}"
        best = f", the best at {units.rate(first.frequency)}{period}{dm}, sigma {first.sigma:.1f}"
    return f"{Path(job.settings.output or '.', job.name + CSV_SUFFIX)}: {count} candidate{'s' * (count != 1)}{best}"


def _print_result(job: Job, result: SearchResult) -> None:
    drifts = [name for name in ("z", "w") if any(getattr(candidate, f"{name}_err") for candidate in result.candidates)]
    units = Units.of(result.observation)
    orbits = ORBIT_COLUMNS[::2] * any(row.orbit_period > 0 for row in result.candidates[:_SHOWN])
    names = ["period"] * (units.seconds > 1) + ["frequency", *["dm"] * bool(result.bandpass.size), *drifts, *orbits]
    rows = [["", "sigma", "S/N", *map(units.heading, names), "harmonics", "width", "centroid", "purity"]]
    for number, candidate in enumerate(result.candidates[:_SHOWN], 1):
        track = [measured(candidate, name, units).replace("nan", "") for name in names]
        shape = [
            str(candidate.numharm),
            f"{candidate.width:.3f}",
            measured(candidate, "centroid"),
            measured(candidate, "purity"),
        ]
        rows.append([str(number), f"{candidate.sigma:.1f}", f"{candidate.snr:.1f}", *track, *shape])
    if any(candidate.labels for candidate in result.candidates[:_SHOWN]):
        for row, labels in zip(rows, (("labels",), *(found.labels for found in result.candidates)), strict=False):
            row.append(" ".join(labels))
    if result.candidates:
        common.print_table(rows)
    print(_headline(job, result), flush=True)
    log.info(
        "time: %s",
        ", ".join(f"{step} {format_duration(seconds)}" for step, seconds in result.seconds.items()),
    )


def _dry_run(jobs: list[Job], ranks: Ranks) -> list[str]:
    failures, seconds = [], 0.0
    for job in jobs:
        try:
            forecast = job.forecast(ranks)
        except (InputError, OSError) as error:
            failures.append(describe(error))
            continue
        seconds += forecast.seconds
        if ranks.is_root:
            print(forecast.coverage)
            print(f"  memory: {format_size(forecast.memory)} a rank, scratch: {format_size(forecast.scratch)}")
    if ranks.is_root and len(failures) < len(jobs):
        print(f"estimated time on {ranks.size} rank{'s' * (ranks.size > 1)}: {format_duration(seconds)} (a model)")
    return failures


def _survey(jobs: list[Job], ranks: Ranks) -> None:
    failed = 0
    keep_freed_memory(jobs[0].settings.resources.budget // 4 if jobs else 0)
    with closing(run_survey(ranks, jobs)) as outcomes:
        for index, outcome in outcomes:
            # One write for each line keeps the ranks' lines whole.
            if isinstance(outcome, str):
                failed += 1
                sys.stderr.write(f"parfourier: error: {outcome}\n")
            else:
                sys.stdout.write(_headline(jobs[index], outcome) + "\n")
                sys.stdout.flush()
    if failed := sum(ranks.allgather(failed)):
        raise InputError(f"{failed} of {len(jobs)} inputs failed; the others were searched")


def run(args: argparse.Namespace, ranks: Ranks) -> int:
    """Search each input, or forecast the searches, and print the outcome. Returns the exit status. Collective."""
    with ranks.together():
        sources = [*args.inputs, *(read_input_list(Path(args.list)) if args.list else ())]
    settings = Settings.from_keywords(ranks, common.keywords(args, "inputs", "list", "part", "dry_run"))
    everything = make_jobs(ranks, sources, settings)
    jobs = _part(everything, args.part)
    if args.dry_run:
        if failures := _dry_run(jobs, ranks):
            raise InputError("\n".join(failures))
        return 0
    compile_ahead(ranks, has_drift=settings.search.may_drift)
    with on_roster(ranks, everything):
        if len(jobs) != 1:
            _survey(jobs, ranks)
        elif (result := jobs[0].run(ranks, is_verbose=True)) and ranks.is_root:
            _print_result(jobs[0], result)
    return 0
