"""Find the periods of a folder of stars beside astropy's LombScargle, and count false alarms on shuffled copies."""

import logging
import time
from pathlib import Path

import astropy
import numpy as np
from astropy.timeseries import LombScargle
from common import SECONDS_PER_DAY, make_parser, median_run, our_command, share_of_promise, start

import parfourier

SIGMAS = (-1, 0, 1, 2)
# A period is right if it is within this share of the true one.
PERIOD_TOLERANCE = 1e-3
# The top of the band that both programs search.
MAX_CYCLES_PER_DAY = 5


def count_right(found_periods, true_periods):
    return int(np.sum(np.abs(np.array(found_periods) / true_periods - 1) < PERIOD_TOLERANCE))


def time_ours(work, paths, periods):
    """Time one call for all the stars, in the shared band and then in the default one."""
    folder = work / "stars"
    for band in (["--fmax", f"{MAX_CYCLES_PER_DAY}/d"], []):
        timing = median_run(our_command("search", *paths, *band, "--force", "-o", folder), 5)
        results = [parfourier.read_results(folder / f"{path.stem}.candidates.h5") for path in paths]
        found = [result.candidates[0].period / SECONDS_PER_DAY if result.candidates else 0 for result in results]
        print(f"parfourier {' '.join(band)}: {count_right(found, periods)} of {len(paths)} right, {timing}", flush=True)


def time_lomb_scargle(curves, periods):
    """Time astropy with its default algorithm, and from version 8 with `fasper` as well."""
    choices = [{}]
    if astropy.version.major >= 8:
        choices.append({"method_kwds": {"algorithm": "fasper"}, "method": "fast"})
    for options in choices:
        began = time.perf_counter()
        spectra = [LombScargle(*curve.T).autopower(maximum_frequency=MAX_CYCLES_PER_DAY, **options) for curve in curves]
        seconds = time.perf_counter() - began
        found = [1 / frequency[power.argmax()] for frequency, power in spectra]
        print(
            f"astropy {astropy.__version__} {options}: {count_right(found, periods)} right, {seconds:.2f} s in process"
        )


def false_alarms(curves, copies, seed):
    """Count the candidates in copies of each star whose points are shuffled in time."""
    random = np.random.default_rng(seed)
    found_sigmas = []
    for curve in curves * copies:
        shuffled = np.column_stack([curve[:, 0], random.permutation(curve[:, 1:])])
        result = parfourier.search(shuffled, kind="lightcurve", time_unit="d", sigma=SIGMAS[0])
        found_sigmas += [row.sigma for row in result.candidates]
    for sigma in SIGMAS:
        count = sum(found >= sigma for found in found_sigmas)
        print(f"sigma {sigma}: {share_of_promise(count, copies * len(curves), sigma):.2f} of the promise ({count})")


def main():
    parser = make_parser(__doc__)
    parser.add_argument("folder", type=Path, help="of STAR.csv files of MJD, magnitude and error, and a periods.txt")
    parser.add_argument("--copies", type=int, default=25, help="shuffled ones of each star")
    parser.add_argument("--seed", type=int, default=1000)
    args = parser.parse_args()
    start(args.work)
    logging.disable(logging.WARNING)
    stars, periods = np.loadtxt(args.folder / "periods.txt").T
    paths = [args.folder / f"{star:.0f}.csv" for star in stars]
    curves = [np.loadtxt(path, delimiter=",", skiprows=1) for path in paths]
    time_ours(args.work, paths, periods)
    time_lomb_scargle(curves, periods)
    false_alarms(curves, args.copies, args.seed)


if __name__ == "__main__":
    main()
