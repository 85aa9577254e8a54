"""The cost of 1,000 small DM trials in one call, over that of their searches alone, and their sift."""

import time

import numpy as np
from common import arguments, ours, run, series, start

import parfourier

TRUE_DM = 61.3

if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--files", type=int, default=1000)
    parser.add_argument("--power", type=int, default=17, help="log2 of the samples in each")
    args = parser.parse_args()
    start(args.work)
    folder, paths = args.work / f"trials{args.power}", []
    for index in range(args.files):
        dm = index / 10
        smear = np.hypot(1, (dm - TRUE_DM) / 0.3)
        pulsars = [parfourier.Pulsar(97.1, 40 / np.sqrt(smear), 0.05 * smear)] if smear < 10 else []
        paths.append(series(folder, f"trial_DM{dm:.2f}", 1 << args.power, pulsars=pulsars, dm=dm, seed=index))
    (folder / "list").write_text("\n".join(map(str, paths)))
    parfourier.search(paths[0])
    began = time.perf_counter()
    for path in paths:
        parfourier.search(path)
    alone = time.perf_counter() - began
    timing = run(ours("search", "--list", folder / "list", "--force", "-o", folder / "out"))
    print(
        f"{args.files} files: {timing} in one call, {alone:.2f} s of searches in process; "
        f"{timing.seconds / alone:.2f} times"
    )
    for signal in parfourier.sift(folder / "out"):
        if not signal.flags:
            print(
                f"sifted: {signal.best.candidate.frequency:.3f} Hz at DM {signal.best.dm}, in {len(signal.hits)} trials"
            )
