"""Time event searches: a real list beside Stingray, the paper's billion frequencies, and ten million events."""

import os
import sys
import time
from pathlib import Path

import numpy as np
from common import arguments, ours, run, start, step_seconds

import parfourier
from parfourier import Pulsar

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
    """In process, at two trial frequencies for each bin of the highest harmonic, which is both programs' grid."""
    for harmonics in (1, 2):
        options = {"fmin": 15, "fmax": 25, "zmax": 0, "numharm": harmonics, "time_unit": "s"}
        parfourier.search(path, **options | {"fmax": 15.1})
        began = time.perf_counter()
        result = parfourier.search(path, **options)
        mine = 1e9 * (time.perf_counter() - began) / (2 * harmonics * 10 * result.observation.duration)
        version, theirs = run([python, "-c", STINGRAY, path, harmonics]).output.split()[-2:]
        print(
            f"{harmonics} harmonics: {mine:.1f} ns a trial; "
            f"Stingray {version} {float(theirs):.0f}; {float(theirs) / mine:.0f} times"
        )


def whole_search(work, name, pulsar, recipe, options):
    parfourier.simulate(work / f"{name}.evt", pulsars=[pulsar], **recipe)
    timing = run(ours("search", work / f"{name}.evt", *options, "--force", "-o", work / "out", ranks=2))
    best = parfourier.read_results(work / f"out/{name}.candidates.h5").candidates[0]
    print(f"{name} on 2 ranks: {timing} [{step_seconds(timing)}]; sigma {best.sigma:.1f}", flush=True)
    if not np.isclose(best.frequency, pulsar.frequency, rtol=0, atol=5 * best.frequency_err):
        sys.exit(f"{best.frequency} Hz is not the pulsar")


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--stingray", metavar="PYTHON", help="a Python that has Stingray and numba")
    parser.add_argument("--only", choices=("stingray", "paper", "many"))
    args = parser.parse_args()
    start(args.work)
    if args.stingray and args.only in (None, "stingray"):
        beside_stingray(Path(os.environ["PARFOURIER_TEST_DATA"], "rosat-b0540/0540_rosat_sec.events"), args.stingray)
    if args.only in (None, "paper"):
        pulsar, recipe = Pulsar(716.36, width=0.5, pulsed_fraction=0.45), {"events": 1000, "duration": 1e6}
        whole_search(args.work, "1e9 frequencies", pulsar, recipe, ["--fmax", 1000, "--zmax", 0, "--numharm", 1])
    if args.only in (None, "many"):
        pulsar, recipe = Pulsar(401.3, snr=12, width=0.3), {"events": 1e7, "duration": 2000}
        whole_search(args.work, "1e7 events", pulsar, recipe, ["--fmax", 1000])
