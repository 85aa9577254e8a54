"""Time whole searches beside PRESTO's accelsearch, then their scaling and their cost on dirty data."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import DT, arguments, middle, middle_pair, ours, peer, ratio, run, series, spectrum, start, step_seconds

import parfourier
from parfourier import Pulsar

_SURVEY = {"zmax": 0, "numharm": 16}
# name: (log2 of the samples, files, pulsars in each, options)
WORK = {
    "accel": (23, 1, 0, {"zmax": 200, "numharm": 8}),
    "jerk": (21, 1, 0, {"zmax": 100, "wmax": 300, "numharm": 4}),
    "short survey": (20, 100, 0, _SURVEY),
    "long survey": (23, 16, 0, _SURVEY),
    "short survey with pulsars": (20, 100, 10, _SURVEY),
    "long survey with pulsars": (23, 16, 10, _SURVEY),
}


def faint_pulsars(count, seed):
    random = np.random.default_rng(seed)
    draws = 2 * 250 ** random.random(count), random.uniform(8, 12, count), random.uniform(0.05, 0.25, count)
    return [Pulsar(frequency, snr, width=width) for frequency, snr, width in zip(*draws, strict=True)]


def search(work, paths, options, ranks=1):
    flags = [f"--{name}={value}" for name, value in options.items()]
    return ours("search", *paths, *flags, "--force", "-o", work / "out", ranks=ranks)


def beside_the_peer(work, repeats, names):
    """Time each named work in pairs of runs, and return the middle pair of each."""
    accelsearch, rows = peer("accelsearch"), []
    for name in names:
        power, files, pulsars, options = WORK[name]
        make = series if files > 1 else spectrum
        paths = [
            make(
                work,
                f"{make.__name__}{power}_{pulsars}_{seed}",
                1 << power,
                seed=seed,
                pulsars=faint_pulsars(pulsars, seed),
            )
            for seed in range(files)
        ]
        if not accelsearch:
            print(f"{name}: parfourier {middle([run(search(work, paths, options)) for _ in range(repeats)])}")
            continue
        flags = [word for key, value in options.items() for word in (f"-{key}", value)]
        pairs = []
        for _ in range(repeats):
            # accelsearch 6.0.1 accepts many files but searches only the first, so it gets one call for each.
            runs = [run([accelsearch, *flags, path]) for path in paths]
            theirs = replace(runs[0], seconds=sum(timing.seconds for timing in runs))
            pairs.append((run(search(work, paths, options)), theirs))
        mine, theirs = middle_pair(pairs)
        print(f"{name}: parfourier {mine}; accelsearch {theirs}; {ratio(pairs)}", flush=True)
        rows.append((name, mine.seconds, theirs.seconds))
    return rows


def scaling(work, repeats):
    """The cases take turns, so that a drift in the machine's speed does not pass for scaling."""
    cases = {case: [] for case in ((23, 1), (26, 1), (26, 2), (27, 1))}
    for (power, ranks), timings in [*cases.items()] * repeats:
        timings.append(run(search(work, [spectrum(work, f"noise{power}_0", 1 << power)], WORK["accel"][3], ranks)))
    for (power, ranks), timings in cases.items():
        timing = middle(timings)
        print(f"2^{power} samples on {ranks}: {timing}, {2e9 * timing.seconds / (1 << power):.0f} ns a bin", flush=True)


def dirty(work, repeats):
    random = np.random.default_rng(1)
    lines = zip(random.uniform(1, 0.5 / DT, 200), 10 ** random.uniform(2, 3, 200), strict=True)
    birdies = [Pulsar(frequency, snr, width=0.5) for frequency, snr in lines]
    pulsars = [Pulsar(37.27, snr=1000, width=0.05), Pulsar(169.93, snr=10, width=0.1, fdot=-2e-5)]
    quiet, busy = series(work, "quiet", 1 << 23), series(work, "busy", 1 << 23, pulsars=pulsars + birdies)
    options = WORK["accel"][3]
    commands = (
        [*search(work, [quiet], options), "--no-clean"],
        search(work, [quiet], options),
        search(work, [busy], options),
    )
    turns = [[run(command) for command in commands] for _ in range(repeats)]
    uncleaned, clean, full = (middle(timings) for timings in zip(*turns, strict=True))
    print(f"noise: {clean} [{step_seconds(clean)}], {clean.seconds / uncleaned.seconds:.2f} times --no-clean's")
    found = parfourier.read_results(work / "out/busy.candidates.h5").candidates
    faint = [f"sigma {row.sigma:.1f}" for row in found if abs(row.frequency - 169.93) < 1e-3]
    print(f"S/N 1000, 200 birdies: {full} [{step_seconds(full)}], {full.seconds / clean.seconds:.2f} times noise's")
    print(f"  {len(found)} candidates; the S/N 10 pulsar: {faint or 'not found'}")


def first_search(work, repeats):
    """A default search on two ranks that must compile its kernels."""
    path = series(work, "first", 1 << 20, pulsars=faint_pulsars(10, 0))
    timings = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as cache:
            timings.append(run(search(work, [path], {}, ranks=2), {"PARFOURIER_CACHE": cache}))
    print("first search:", ", ".join(f"{seconds:.1f} s" for seconds in sorted(timing.seconds for timing in timings)))


def plot(rows, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(rows))
    names, mine, theirs = zip(*rows, strict=True)
    for shift, seconds, label, colour in (
        (-0.2, mine, "parfourier", "#c8501e"),
        (0.2, theirs, "accelsearch", "#9aa5b1"),
    ):
        axes.bar_label(axes.barh(places + shift, seconds, 0.4, label=label, color=colour), fmt="%.1f", padding=2)
    axes.set(yticks=places, yticklabels=names, xlabel="seconds, whole process", xlim=(0, 1.1 * max(theirs)))
    axes.invert_yaxis()
    axes.legend()
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--repeats", type=int, default=5, help="of each run, whose median is given")
    parser.add_argument("--names", nargs="+", choices=WORK, default=list(WORK), help="the work to time beside the peer")
    parser.add_argument("--only", choices=("peer", "scaling", "dirty", "first"))
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    start(args.work)
    run(ours("info", "--compile"))
    if args.only in (None, "peer") and (rows := beside_the_peer(args.work, args.repeats, args.names)) and args.plot:
        plot(rows, args.plot)
    if args.only in (None, "scaling"):
        scaling(args.work, min(args.repeats, 3))
    if args.only in (None, "dirty"):
        dirty(args.work, args.repeats)
    if args.only in (None, "first"):
        first_search(args.work, args.repeats)
