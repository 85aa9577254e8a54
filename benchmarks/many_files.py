"""The cost of 1,000 small DM trials in one call, over that of their searches alone, and their sift."""

import time

import numpy as np
from common import make_parser, our_command, run, series_file, start

import parfourier

TRUE_DM = 61.3
# An error in DM of this much smears the pulse by its own width.
SMEARING_DM = 0.3
# A pulse that is this many times too wide would be wider than a sinusoid, so its trial gets no pulsar.
MAX_BROADENING = 10


def make_trials(folder, count, samples):
    """Series at DMs 0.1 apart, with a pulsar that grows wider and fainter away from its DM."""
    paths = []
    for index in range(count):
        dm = index / 10
        broadening = np.hypot(1, (dm - TRUE_DM) / SMEARING_DM)
        pulsars = []
        if broadening < MAX_BROADENING:
            pulsars.append(parfourier.Pulsar(97.1, snr=40 / np.sqrt(broadening), width=0.05 * broadening))
        paths.append(series_file(folder, f"trial_DM{dm:.2f}", samples, pulsars=pulsars, dm=dm, seed=index))
    return paths


def seconds_in_process(paths):
    """The time of the searches alone, with no start-up and no outputs."""
    # A first search loads the kernels, so that none of the timed ones does.
    parfourier.search(paths[0])
    began = time.perf_counter()
    for path in paths:
        parfourier.search(path)
    return time.perf_counter() - began


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--files", type=int, default=1000)
    parser.add_argument("--power", type=int, default=17, help="log2 of the samples in each")
    args = parser.parse_args()
    start(args.work)
    folder = args.work / f"trials{args.power}"
    paths = make_trials(folder, args.files, 1 << args.power)
    (folder / "list").write_text("\n".join(map(str, paths)))
    search_seconds = seconds_in_process(paths)
    timing = run(our_command("search", "--list", folder / "list", "--force", "-o", folder / "out"))
    print(
        f"{args.files} files: {timing} in one call, {search_seconds:.2f} s of searches in process; "
        f"{timing.seconds / search_seconds:.2f} times"
    )
    for signal in parfourier.sift(folder / "out"):
        if not signal.flags:
            best = signal.best
            print(f"sifted: {best.candidate.frequency:.3f} Hz at DM {best.dm}, in {len(signal.hits)} trials")


if __name__ == "__main__":
    main()
