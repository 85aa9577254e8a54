"""Time the whole search of a filterbank beside PRESTO's, and its dedispersion beside PulsarX's."""

import shutil
from pathlib import Path

from common import find_peer, make_parser, median_timing, our_command, our_flags, presto_flags, run, start, step_times

HIGHEST_DM = 100
# PRESTO's time is scaled up to this many trials.
PRESTO_TRIALS = 1000
# The trials that one call of prepsubband is timed making.
PREPSUBBAND_TRIALS = 100
# The trials that accelsearch is timed searching.
ACCELSEARCH_TRIALS = 10
# The trials that are written when dedispersion is timed alone.
WRITTEN_TRIALS = 200
DM_STEP = HIGHEST_DM / PRESTO_TRIALS
SEARCHES = ({"zmax": 0, "numharm": 16}, {"zmax": 50, "numharm": 8})


def prepare_with_presto(path, folder):
    """PRESTO's seconds to mask the file and to make all the trials, and the series that it is to search."""
    root = folder / "presto"
    masking = run([find_peer("rfifind"), "-time", 2, "-o", root, path]).seconds
    trial_flags = presto_flags({"lodm": HIGHEST_DM / 2, "dmstep": DM_STEP, "numdms": PREPSUBBAND_TRIALS, "nsub": 64})
    command = [find_peer("prepsubband"), "-nobary", "-mask", f"{root}_rfifind.mask", *trial_flags, "-o", root, path]
    dedispersing = run(command).seconds * PRESTO_TRIALS / PREPSUBBAND_TRIALS
    print(f"rfifind {masking:.0f} s, prepsubband {dedispersing:.0f} s", flush=True)
    return masking + dedispersing, sorted(folder.glob("presto_DM*.dat"))[:ACCELSEARCH_TRIALS]


def time_searches(path, folder, repeats):
    """Time each search on one rank and on two, which take turns, and then with PRESTO."""
    has_presto = all(find_peer(name) for name in ("rfifind", "prepsubband", "accelsearch"))
    preparing, trial_paths = prepare_with_presto(path, folder) if has_presto else (0, [])
    for options in SEARCHES:
        words = ["search", path, "--dm", 0, HIGHEST_DM, "--force", "-o", folder, *our_flags(options)]
        timings = {1: [], 2: []}
        for _ in range(repeats):
            for ranks in timings:
                timings[ranks].append(run(our_command(*words, ranks=ranks)))
        one_rank = median_timing(timings[1])
        two_ranks = median_timing(timings[2])
        print(
            f"{options}: parfourier {one_rank} [{step_times(one_rank)}]; "
            f"two ranks {two_ranks}, {one_rank.seconds / two_ranks.seconds:.2f} times"
        )
        if has_presto:
            runs = [run([find_peer("accelsearch"), *presto_flags(options), trial]) for trial in trial_paths]
            searching = sum(timing.seconds for timing in runs) * PRESTO_TRIALS / ACCELSEARCH_TRIALS
            total = preparing + searching
            speedup = total / one_rank.seconds
            print(f"  accelsearch {searching:.0f} s, PRESTO {total:.0f} s: {speedup:.1f} times", flush=True)


def time_dedispersion(path, folder):
    """Time dedispersion alone beside PulsarX's. Both programs write their series."""
    highest_dm = round(DM_STEP * (WRITTEN_TRIALS - 1), 6)
    timing = run(our_command("dedisperse", path, "--dm", 0, highest_dm, "--dm-step", DM_STEP, "-o", folder))
    print(f"{WRITTEN_TRIALS} series: parfourier dedisperse {timing}")
    if program := find_peer("dedisperse_all_fil"):
        trial_flags = ["--dms", 0, "--ddm", DM_STEP, "--ndm", WRITTEN_TRIALS]
        output_flags = ["--format", "presto", "--rootname", folder / "x"]
        print("  PulsarX", run([program, "-t", 1, *trial_flags, *output_flags, "-f", path]))


def main():
    parser = make_parser(__doc__)
    parser.add_argument("file", type=Path, help="a filterbank, such as 1,024 channels of 2^20 spectra")
    parser.add_argument("--repeats", type=int, default=3, help="of our runs, whose median is given")
    args = parser.parse_args()
    start(args.work)
    run(our_command("info", "--compile"))
    folder = args.work / "beam"
    folder.mkdir(exist_ok=True)
    time_searches(args.file.resolve(), folder, args.repeats)
    time_dedispersion(args.file.resolve(), folder)
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
