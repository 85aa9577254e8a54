"""Find the periods of a folder of stars beside astropy's LombScargle, and count false alarms on shuffled copies."""

import logging
import time
from pathlib import Path

import astropy
import numpy as np
from astropy.timeseries import LombScargle
from common import arguments, median, ours, start

import parfourier
from parfourier.fourier import false_candidates

DAY, SIGMAS = 86400, (-1, 0, 1, 2)


def count_right(found, periods):
    return int(np.sum(np.abs(np.array(found) / periods - 1) < 1e-3))


def beside_lomb_scargle(work, paths, periods, curves):
    for band in (["--fmax", "5/d"], []):
        timing = median(ours("search", *paths, *band, "--force", "-o", work / "stars"), 5)
        results = [parfourier.read_results(work / "stars" / f"{path.stem}.candidates.h5") for path in paths]
        found = [result.candidates[0].period / DAY if result.candidates else 0 for result in results]
        print(f"parfourier {' '.join(band)}: {count_right(found, periods)} of {len(paths)} right, {timing}", flush=True)
    algorithms = [{"method_kwds": {"algorithm": "fasper"}, "method": "fast"}] * (astropy.version.major >= 8)
    for options in ({}, *algorithms):
        began = time.perf_counter()
        spectra = [LombScargle(*curve.T).autopower(maximum_frequency=5, **options) for curve in curves]
        seconds, found = time.perf_counter() - began, [1 / frequency[power.argmax()] for frequency, power in spectra]
        print(
            f"astropy {astropy.__version__} {options}: {count_right(found, periods)} right, {seconds:.2f} s in process"
        )


def false_alarms(curves, copies, seed):
    random, sigmas = np.random.default_rng(seed), []
    for curve in curves * copies:
        shuffled = np.column_stack([curve[:, 0], random.permutation(curve[:, 1:])])
        sigmas += [
            row.sigma
            for row in parfourier.search(shuffled, kind="lightcurve", time_unit="d", sigma=SIGMAS[0]).candidates
        ]
    for sigma in SIGMAS:
        count = sum(value >= sigma for value in sigmas)
        print(f"sigma {sigma}: {count / (copies * len(curves) * false_candidates(sigma)):.2f} of the promise ({count})")


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("folder", type=Path, help="of STAR.csv files of MJD, magnitude and error, and a periods.txt")
    parser.add_argument("--copies", type=int, default=25, help="shuffled ones of each star")
    parser.add_argument("--seed", type=int, default=1000)
    args = parser.parse_args()
    start(args.work)
    logging.disable(logging.WARNING)
    stars, periods = np.loadtxt(args.folder / "periods.txt").T
    paths = [args.folder / f"{star:.0f}.csv" for star in stars]
    curves = [np.loadtxt(path, delimiter=",", skiprows=1) for path in paths]
    beside_lomb_scargle(args.work, paths, periods, curves)
    false_alarms(curves, args.copies, args.seed)
