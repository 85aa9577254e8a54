"""Time event searches: a real list beside Stingray, the paper's billion frequencies, and ten million events."""

import os
import sys
import time
from pathlib import Path

import numpy as np
from common import make_parser, our_command, run, start, step_times

import parfourier
from parfourier import Pulsar

# The band that we search beside Stingray, in Hz.
FMIN = 15
FMAX = 25
# Prints Stingray's version, and its nanoseconds for each trial frequency.
STINGRAY = """
import sys, time, numpy, stingray
from stingray.pulse.search import z_n_search
times, harmonics = numpy.loadtxt(sys.argv[1]), int(sys.argv[2])
frequencies = 19.8 + numpy.arange(50_000) / (2 * harmonics * numpy.ptp(times))
z_n_search(times, frequencies[:10], nharm=harmonics, segment_size=numpy.inf)
start = time.perf_counter()
z_n_search(times, frequencies, nharm=harmonics, segment_size=numpy.inf)
print(stingray.__version__, 1e9 * (time.perf_counter() - start) / frequencies.size)
"""


def beside_stingray(path, python):
    """Time both programs in process, on the grid that both use: two trials for each bin of the highest harmonic."""
    for harmonics in (1, 2):
        options = {"fmin": FMIN, "zmax": 0, "numharm": harmonics, "time_unit": "s"}
        # A short search loads the kernels, so that the timed one does not.
        parfourier.search(path, fmax=FMIN + 0.1, **options)
        began = time.perf_counter()
        result = parfourier.search(path, fmax=FMAX, **options)
        seconds = time.perf_counter() - began
        trials = 2 * harmonics * (FMAX - FMIN) * result.observation.duration
        our_nanoseconds = 1e9 * seconds / trials
        words = run([python, "-c", STINGRAY, path, harmonics]).output.split()
        version = words[-2]
        their_nanoseconds = float(words[-1])
        print(
            f"{harmonics} harmonics: {our_nanoseconds:.1f} ns a trial; "
            f"Stingray {version} {their_nanoseconds:.0f}; {their_nanoseconds / our_nanoseconds:.0f} times"
        )


def whole_search(work, name, pulsar, recipe, flags):
    """Time the search of a simulated event list on two ranks, and check that it finds the pulsar."""
    path = work / f"{name}.evt"
    parfourier.simulate(path, pulsars=[pulsar], **recipe)
    timing = run(our_command("search", path, *flags, "--force", "-o", work / "out", ranks=2))
    best = parfourier.read_results(work / f"out/{name}.candidates.h5").candidates[0]
    print(f"{name} on 2 ranks: {timing} [{step_times(timing)}]; sigma {best.sigma:.1f}", flush=True)
    if not np.isclose(best.frequency, pulsar.frequency, rtol=0, atol=5 * best.frequency_err):
        sys.exit(f"{best.frequency} Hz is not the pulsar")


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--stingray", metavar="PYTHON", help="a Python that has Stingray and numba")
    parser.add_argument("--only", choices=("stingray", "paper", "many"))
    args = parser.parse_args()
    start(args.work)
    if args.stingray and args.only in (None, "stingray"):
        beside_stingray(Path(os.environ["PARFOURIER_TEST_DATA"], "rosat-b0540/0540_rosat_sec.events"), args.stingray)
    if args.only in (None, "paper"):
        pulsar = Pulsar(716.36, width=0.5, pulsed_fraction=0.45)
        recipe = {"events": 1000, "duration": 1e6}
        whole_search(args.work, "1e9 frequencies", pulsar, recipe, ["--fmax", 1000, "--zmax", 0, "--numharm", 1])
    if args.only in (None, "many"):
        pulsar = Pulsar(401.3, snr=12, width=0.3)
        recipe = {"events": 1e7, "duration": 2000}
        whole_search(args.work, "1e7 events", pulsar, recipe, ["--fmax", 1000])


if __name__ == "__main__":
    main()
