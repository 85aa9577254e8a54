"""Time the whole search of a filterbank beside PRESTO's, and its dedispersion beside PulsarX's."""

import shutil
from pathlib import Path

from common import arguments, middle, ours, peer, run, start, step_seconds

HIGHEST_DM = 100
# PRESTO's time is for this many trials. One call of prepsubband makes a tenth of them, and some of those are searched.
TRIALS, DEDISPERSED, SEARCHED = 1000, 100, 10
STEP = HIGHEST_DM / TRIALS
OPTIONS = ({"zmax": 0, "numharm": 16}, {"zmax": 50, "numharm": 8})


def presto_series(path, folder):
    """PRESTO's seconds to mask the file and to make all the trials, and some of its series."""
    root = folder / "presto"
    masking = run([peer("rfifind"), "-time", 2, "-o", root, path]).seconds
    trials = "-lodm", HIGHEST_DM / 2, "-dmstep", STEP, "-numdms", DEDISPERSED, "-nsub", 64
    making = run([peer("prepsubband"), "-nobary", "-mask", f"{root}_rfifind.mask", *trials, "-o", root, path]).seconds
    print(f"rfifind {masking:.0f} s, prepsubband {making * TRIALS / DEDISPERSED:.0f} s", flush=True)
    return masking + making * TRIALS / DEDISPERSED, sorted(folder.glob("presto_DM*.dat"))[:SEARCHED]


def searches(path, folder, repeats):
    has_peer = all(map(peer, ("rfifind", "prepsubband", "accelsearch")))
    preparing, series = presto_series(path, folder) if has_peer else (0, [])
    for options in OPTIONS:
        command = "search", path, "--dm", 0, HIGHEST_DM, "--force", "-o", folder
        flags = [f"--{name}={value}" for name, value in options.items()]
        turns = [[run(ours(*command, *flags, ranks=ranks)) for ranks in (1, 2)] for _ in range(repeats)]
        one, two = map(middle, zip(*turns, strict=True))
        print(
            f"{options}: parfourier {one} [{step_seconds(one)}]; two ranks {two}, {one.seconds / two.seconds:.2f} times"
        )
        if has_peer:
            flags = [word for name, value in options.items() for word in (f"-{name}", value)]
            searching = sum(run([peer("accelsearch"), *flags, own]).seconds for own in series) * TRIALS / SEARCHED
            total = preparing + searching
            print(f"  accelsearch {searching:.0f} s, PRESTO {total:.0f} s: {total / one.seconds:.1f} times", flush=True)


def dedispersion(path, folder):
    """Both programs write their series."""
    highest = round(STEP * (2 * DEDISPERSED - 1), 6)
    mine = run(ours("dedisperse", path, "--dm", 0, highest, "--dm-step", STEP, "-o", folder))
    print(f"{2 * DEDISPERSED} series: parfourier dedisperse {mine}")
    if program := peer("dedisperse_all_fil"):
        trials = "--dms", 0, "--ddm", STEP, "--ndm", 2 * DEDISPERSED
        outputs = "--format", "presto", "--rootname", folder / "x"
        print("  PulsarX", run([program, "-t", 1, *trials, *outputs, "-f", path]))


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("file", type=Path, help="a filterbank, such as 1,024 channels of 2^20 spectra")
    parser.add_argument("--repeats", type=int, default=3, help="of our runs, whose median is given")
    args = parser.parse_args()
    start(args.work)
    run(ours("info", "--compile"))
    work = args.work / "beam"
    work.mkdir(exist_ok=True)
    searches(args.file.resolve(), work, args.repeats)
    dedispersion(args.file.resolve(), work)
    shutil.rmtree(work)
