"""Time whole searches beside PRESTO's accelsearch, then their scaling and their cost on dirty data."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import (
    DT,
    OUR_COLOUR,
    describe_speedup,
    find_peer,
    make_parser,
    median_pair,
    median_timing,
    our_command,
    our_flags,
    presto_flags,
    run,
    series_file,
    spectrum_file,
    start,
    step_times,
)

import parfourier
from parfourier import Pulsar


class Work(NamedTuple):
    """Some files of 2**power samples, each with this many pulsars, and the options of their search."""

    power: int
    files: int
    pulsars: int
    options: dict


ACCEL_OPTIONS = {"zmax": 200, "numharm": 8}
SURVEY_OPTIONS = {"zmax": 0, "numharm": 16}
WORK = {
    "accel": Work(power=23, files=1, pulsars=0, options=ACCEL_OPTIONS),
    "jerk": Work(power=21, files=1, pulsars=0, options={"zmax": 100, "wmax": 300, "numharm": 4}),
    "short survey": Work(power=20, files=100, pulsars=0, options=SURVEY_OPTIONS),
    "long survey": Work(power=23, files=16, pulsars=0, options=SURVEY_OPTIONS),
    "short survey with pulsars": Work(power=20, files=100, pulsars=10, options=SURVEY_OPTIONS),
    "long survey with pulsars": Work(power=23, files=16, pulsars=10, options=SURVEY_OPTIONS),
}
# The (log2 of the samples, ranks) at which the accel work is timed for its scaling.
SCALING_CASES = ((23, 1), (26, 1), (26, 2), (27, 1))
# The runs for scaling are slow, and are repeated no more often than this.
MAX_SCALING_REPEATS = 3


def faint_pulsars(count, seed):
    """Pulsars of S/N 8 to 12, spread evenly in log frequency from 2 to 500 Hz."""
    random = np.random.default_rng(seed)
    frequencies = 2 * 250 ** random.random(count)
    snrs = random.uniform(8, 12, count)
    widths = random.uniform(0.05, 0.25, count)
    return [Pulsar(frequency, snr, width) for frequency, snr, width in zip(frequencies, snrs, widths, strict=True)]


def search_command(folder, paths, options, ranks=1):
    return our_command("search", *paths, *our_flags(options), "--force", "-o", folder / "out", ranks=ranks)


def make_inputs(folder, work):
    """The paths of some work's files. A survey starts from series, and a single search from a spectrum."""
    kind = "series" if work.files > 1 else "spectrum"
    make_file = series_file if work.files > 1 else spectrum_file
    paths = []
    for seed in range(work.files):
        name = f"{kind}{work.power}_{work.pulsars}_{seed}"
        paths.append(make_file(folder, name, 1 << work.power, seed=seed, pulsars=faint_pulsars(work.pulsars, seed)))
    return paths


def beside_the_peer(folder, repeats, names):
    """Time each named work in pairs of runs, and return the name and the seconds of the median pair of each."""
    accelsearch = find_peer("accelsearch")
    rows = []
    for name in names:
        work = WORK[name]
        paths = make_inputs(folder, work)
        command = search_command(folder, paths, work.options)
        if not accelsearch:
            print(f"{name}: parfourier {median_timing([run(command) for _ in range(repeats)])}")
            continue
        pairs = []
        for _ in range(repeats):
            # accelsearch 6.0.1 accepts many files but searches only the first, so it gets one call for each.
            runs = [run([accelsearch, *presto_flags(work.options), path]) for path in paths]
            theirs = replace(runs[0], seconds=sum(timing.seconds for timing in runs))
            pairs.append((run(command), theirs))
        ours, theirs = median_pair(pairs)
        print(f"{name}: parfourier {ours}; accelsearch {theirs}; {describe_speedup(pairs)}", flush=True)
        rows.append((name, ours.seconds, theirs.seconds))
    return rows


def scaling(folder, repeats):
    """Time the accel work on longer series and on more ranks."""
    timings = {case: [] for case in SCALING_CASES}
    # The cases take turns, so that a drift in the machine's speed does not pass for scaling.
    for _ in range(repeats):
        for power, ranks in SCALING_CASES:
            path = spectrum_file(folder, f"noise{power}_0", 1 << power)
            timings[power, ranks].append(run(search_command(folder, [path], ACCEL_OPTIONS, ranks)))
    for power, ranks in SCALING_CASES:
        timing = median_timing(timings[power, ranks])
        bins = (1 << power) // 2
        print(f"2^{power} samples on {ranks}: {timing}, {1e9 * timing.seconds / bins:.0f} ns a bin", flush=True)


def dirty(folder, repeats):
    """Time what cleaning adds to the search of noise, and what a bright pulsar and 200 birdies add to that."""
    random = np.random.default_rng(1)
    frequencies = random.uniform(1, 0.5 / DT, 200)
    snrs = 10 ** random.uniform(2, 3, 200)
    birdies = [Pulsar(frequency, snr, width=0.5) for frequency, snr in zip(frequencies, snrs, strict=True)]
    bright_pulsar = Pulsar(37.27, snr=1000, width=0.05)
    faint_pulsar = Pulsar(169.93, snr=10, width=0.1, fdot=-2e-5)
    quiet_path = series_file(folder, "quiet", 1 << 23)
    busy_path = series_file(folder, "busy", 1 << 23, pulsars=[bright_pulsar, faint_pulsar, *birdies])

    quiet_command = search_command(folder, [quiet_path], ACCEL_OPTIONS)
    commands = ([*quiet_command, "--no-clean"], quiet_command, search_command(folder, [busy_path], ACCEL_OPTIONS))
    turns = [[run(command) for command in commands] for _ in range(repeats)]
    uncleaned, quiet, busy = (median_timing(timings) for timings in zip(*turns, strict=True))
    print(f"noise: {quiet} [{step_times(quiet)}], {quiet.seconds / uncleaned.seconds:.2f} times --no-clean's")
    rows = parfourier.read_results(folder / "out/busy.candidates.h5").candidates
    faint_sigmas = [f"sigma {row.sigma:.1f}" for row in rows if abs(row.frequency - faint_pulsar.frequency) < 1e-3]
    print(f"S/N 1000, 200 birdies: {busy} [{step_times(busy)}], {busy.seconds / quiet.seconds:.2f} times noise's")
    print(f"  {len(rows)} candidates; the S/N 10 pulsar: {faint_sigmas or 'not found'}")


def first_search(folder, repeats):
    """Time a default search on two ranks that must compile its kernels."""
    path = series_file(folder, "first", 1 << 20, pulsars=faint_pulsars(10, 0))
    command = search_command(folder, [path], {}, ranks=2)
    times = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as cache:
            times.append(run(command, {"PARFOURIER_CACHE": cache}).seconds)
    print("first search:", ", ".join(f"{seconds:.1f} s" for seconds in sorted(times)))


def plot(rows, path):
    """Plot both programs' seconds as bars."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3), layout="constrained")
    axes = figure.subplots()
    places = np.arange(len(rows))
    names, ours, theirs = zip(*rows, strict=True)
    for shift, seconds, label, colour in (
        (-0.2, ours, "parfourier", OUR_COLOUR),
        (0.2, theirs, "accelsearch", "#9aa5b1"),
    ):
        bars = axes.barh(places + shift, seconds, 0.4, label=label, color=colour)
        axes.bar_label(bars, fmt="%.1f", padding=2)
    axes.set(yticks=places, yticklabels=names, xlabel="seconds, whole process", xlim=(0, 1.1 * max(theirs)))
    axes.invert_yaxis()
    axes.legend()
    figure.savefig(path, dpi=110)


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--repeats", type=int, default=5, help="of each run, whose median is given")
    parser.add_argument("--names", nargs="+", choices=WORK, default=list(WORK), help="the work to time beside the peer")
    parser.add_argument("--only", choices=("peer", "scaling", "dirty", "first"))
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    start(args.work)
    run(our_command("info", "--compile"))
    if args.only in (None, "peer"):
        rows = beside_the_peer(args.work, args.repeats, args.names)
        if rows and args.plot:
            plot(rows, args.plot)
    if args.only in (None, "scaling"):
        scaling(args.work, min(args.repeats, MAX_SCALING_REPEATS))
    if args.only in (None, "dirty"):
        dirty(args.work, args.repeats)
    if args.only in (None, "first"):
        first_search(args.work, args.repeats)


if __name__ == "__main__":
    main()
