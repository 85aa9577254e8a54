"""parfourier search"""

import argparse
import logging
import math
import re
import sys
from collections.abc import Sequence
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
from parfourier.notices import counted
from parfourier.parallel import Ranks
from parfourier.parallel.memory import format_size, keep_freed_memory
from parfourier.progress import format_duration
from parfourier.results import ORBIT_COLUMNS, Candidate, SearchResult
from parfourier.searching.options import DEFAULT_ZMAX, SearchOptions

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
# The best candidates that are printed. The CSV file has them all.
_MAX_PRINTED_ROWS = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `parfourier search`, named as the keywords of its Python function."""
    add = parser.add_argument
    add(
        "inputs",
        nargs="*",
        metavar="INPUT",
        help=".fil, .dat, .fft, .tim, .h5, .npy, FITS or text; each is searched on its own",
    )
    add("-o", "--output", default=".", metavar="DIR", help="folder for the results (default: %(default)s)")
    add("--list", metavar="FILE", help="a file that names more inputs, one on each line")
    add("--part", metavar="I/N", help="search only part I (from 0) of N of the inputs, as in a job array")
    add("--merge", action="store_true", help="search all the raw files, event lists or light curves as one")
    add(
        "--zmax",
        type=float,
        help=f"largest drift of the top summed harmonic, in bins (default: {DEFAULT_ZMAX:g}; 0 for a light curve)",
    )
    add("--wmax", type=float, default=SearchOptions.wmax, help="the same for the jerk (default: %(default)g)")
    add(
        "--numharm",
        type=int,
        default=SearchOptions.numharm,
        help="harmonics to sum: 1, 2, 4, ... 128; 64 and 128 are for narrow pulses (default: %(default)s)",
    )
    add("--fmin", type=common.frequency, metavar="HZ", help="lowest fundamental (default: 4 cycles in the data)")
    add(
        "--fmax",
        type=common.frequency,
        metavar="HZ",
        help="highest fundamental, as 50 or 5/d (default: Nyquist; events need one)",
    )
    add(
        "--sigma",
        type=float,
        default=SearchOptions.sigma,
        help="least significance to report, all trials counted (default: %(default)g)",
    )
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
        default=Settings.checkpoint_every,
        metavar="S",
        help="seconds between checkpoints (default: %(default)g)",
    )
    add("--force", action="store_true", help="search again, ignoring finished results and checkpoints")
    add("--dry-run", action="store_true", help="print coverage, memory, scratch and a time estimate, and stop")
    common.add_channel_options(parser, is_range=True)
    common.add_timing_options(parser)
    common.add_noise_options(parser)
    common.add_input_options(parser)
    common.add_memory_options(parser)


def _jobs_in_part(jobs: list[Job], part: str | None) -> list[Job]:
    """For a --part of I/N, every Nth job from number I."""
    match = re.fullmatch(r"(\d+)/(\d+)", part or "0/1")
    if not match or int(match[1]) >= int(match[2]):
        raise InputError(f"--part must be I/N with I from 0 to N - 1, not {part!r}")
    first, step = map(int, match.groups())
    return jobs[first::step]


def _headline(job: Job, result: SearchResult) -> str:
    """One line that names a search's table, counts its candidates and describes the best."""
    table_path = Path(job.settings.output or ".", job.name + CSV_SUFFIX)
    line = f"{table_path}: {counted(len(result.candidates), 'candidate')}"
    if not result.candidates:
        return line
    best = result.candidates[0]
    units = Units.of(result.observation)
    line += f", the best at {units.rate(best.frequency)}"
    if units.seconds > 1:
        line += f" (period {best.period / units.seconds:.9g} {units.time})"
    if not math.isnan(best.dm):
        line += f" and DM {best.dm:.1f}"
    return f"{line}, sigma {best.sigma:.1f}"


def _fitted_columns(result: SearchResult, shown: Sequence[Candidate], units: Units) -> list[str]:
    """The columns of frequency, DM, drift and orbit that are worth printing for this result."""
    names = ["period", "frequency"] if units.seconds > 1 else ["frequency"]
    if result.bandpass.size:
        names.append("dm")
    for drift in ("z", "w"):
        if any(getattr(candidate, f"{drift}_err") for candidate in result.candidates):
            names.append(drift)
    if any(candidate.orbit_period > 0 for candidate in shown):
        names += [name for name in ORBIT_COLUMNS if not name.endswith("_err")]
    return names


def _print_candidates(result: SearchResult) -> None:
    """Print a table of the best candidates."""
    shown = result.candidates[:_MAX_PRINTED_ROWS]
    units = Units.of(result.observation)
    fitted = _fitted_columns(result, shown, units)
    has_labels = any(candidate.labels for candidate in shown)
    headings = ["", "sigma", "S/N", *map(units.heading, fitted), "harmonics", "width", "centroid", "purity"]
    if has_labels:
        headings.append("labels")
    rows = [headings]
    for number, candidate in enumerate(shown, 1):
        cells = [str(number), f"{candidate.sigma:.1f}", f"{candidate.snr:.1f}"]
        cells += [measured(candidate, name, units).replace("nan", "") for name in fitted]
        cells += [str(candidate.numharm), f"{candidate.width:.3f}"]
        cells += [measured(candidate, name) for name in ("centroid", "purity")]
        if has_labels:
            cells.append(" ".join(candidate.labels))
        rows.append(cells)
    common.print_table(rows)


def _search_one(job: Job, ranks: Ranks) -> None:
    """Search one input, and print its best candidates and the time of each step. Collective."""
    result = job.run(ranks, is_verbose=True)
    if not ranks.is_root:
        return
    if result.candidates:
        _print_candidates(result)
    print(_headline(job, result), flush=True)
    step_times = [f"{step} {format_duration(seconds)}" for step, seconds in result.seconds.items()]
    log.info("time: %s", ", ".join(step_times))


def _search_many(jobs: list[Job], ranks: Ranks) -> None:
    """Search each input, and print a line as each ends. Failures are counted in one error at the end. Collective."""
    # Memory that one search frees is kept for the next, up to a quarter of the budget.
    keep_freed_memory(jobs[0].settings.resources.budget // 4 if jobs else 0)
    local_failures = 0
    with closing(run_survey(ranks, jobs)) as outcomes:
        for index, outcome in outcomes:
            # One write for each line keeps the ranks' lines whole.
            if isinstance(outcome, str):
                local_failures += 1
                sys.stderr.write(f"parfourier: error: {outcome}\n")
            else:
                sys.stdout.write(_headline(jobs[index], outcome) + "\n")
                sys.stdout.flush()
    failures = sum(ranks.allgather(local_failures))
    if failures:
        raise InputError(f"{failures} of {len(jobs)} inputs failed; the others were searched")


def _dry_run(jobs: list[Job], ranks: Ranks) -> None:
    """Print what each search would cover and cost. Any failures are raised together at the end. Collective."""
    failures = []
    seconds = 0.0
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
        print(f"estimated time on {counted(ranks.size, 'rank')}: {format_duration(seconds)} (a model)")
    if failures:
        raise InputError("\n".join(failures))


def run(args: argparse.Namespace, ranks: Ranks) -> int:
    """Search each input, or forecast the searches, and print the outcome. Returns the exit status. Collective."""
    sources = list(args.inputs)
    with ranks.together():
        if args.list:
            sources += read_input_list(Path(args.list))
    settings = Settings.from_keywords(ranks, common.keywords(args, "inputs", "list", "part", "dry_run"))
    all_jobs = make_jobs(ranks, sources, settings)
    jobs = _jobs_in_part(all_jobs, args.part)
    if args.dry_run:
        _dry_run(jobs, ranks)
        return 0
    compile_ahead(ranks, has_drift=settings.search.may_drift)
    with on_roster(ranks, all_jobs):
        if len(jobs) == 1:
            _search_one(jobs[0], ranks)
        else:
            _search_many(jobs, ranks)
    return 0
