"""Find the periods of eclipsing binaries beside astropy's BoxLeastSquares, and count shuffled copies' false alarms."""

import csv
import logging
import time
from pathlib import Path

import astropy
import numpy as np
from astropy.timeseries import BoxLeastSquares
from common import SECONDS_PER_DAY, make_parser, share_of_promise, start

import parfourier

SIGMAS = (-1, 0, 1, 2)
# BoxLeastSquares takes periods as short from this many cycles a day up.
SHORT_CYCLES_PER_DAY = 2
# It tries no more cycles a day than this.
MAX_CYCLES_PER_DAY = 24
# Its eclipses in days, and its trials in each Fourier bin, for short periods.
SHORT_GRID = ((0.02, 0.04), 5)
# Its eclipses in days, and its trials in each Fourier bin, for long periods.
LONG_GRID = ((0.05, 0.1, 0.2, 0.4), 50)
# A dip of less than this many turns counts as narrow.
MAX_NARROW_WIDTH = 0.05


def read_ztf(path):
    """The unflagged rows of a ZTF table, by column."""
    with path.open() as file:
        rows = [row for row in csv.DictReader(file) if row["catflags"] == "0"]
    table = {name: np.array([row[name] for row in rows], float) for name in ("hjd", "mag", "magerr")}
    return table | {"band": np.array([row["filtercode"] for row in rows])}


def box_period(table, lowest, highest):
    """The best period of BoxLeastSquares in days, from `lowest` to `highest` cycles a day."""
    flux = -table["mag"]
    for band in set(table["band"]):
        in_band = table["band"] == band
        flux[in_band] -= np.median(flux[in_band])
    model = BoxLeastSquares(table["hjd"], flux, table["magerr"])
    searches = (
        (SHORT_CYCLES_PER_DAY, min(highest, MAX_CYCLES_PER_DAY), SHORT_GRID),
        (lowest, SHORT_CYCLES_PER_DAY, LONG_GRID),
    )
    peaks = []
    for low, high, (durations, trials_per_bin) in searches:
        frequencies = np.arange(low, high, 1 / (trials_per_bin * np.ptp(table["hjd"])))
        result = model.power(1 / frequencies, durations, oversample=3)
        peaks.append((result.power.max(), result.period[result.power.argmax()]))
    _, period = max(peaks)
    return period


def verdict(found_period, true_period):
    """One word for how a period that was found, if any, compares with the true one."""
    if not found_period:
        return "nothing"
    return {1: "right", 0.5: "half"}.get(round(found_period / true_period, 3), "wrong")


def beside_the_peer(paths, periods):
    """Time both programs on each star, over the same band, and say whether they have its period."""
    # A first search loads the kernels, so that none of the timed ones does.
    parfourier.search(paths[0])
    for path, period in zip(paths, periods, strict=True):
        began = time.perf_counter()
        result = parfourier.search(path)
        our_seconds = time.perf_counter() - began
        our_period = result.candidates[0].period / SECONDS_PER_DAY if result.candidates else None

        band = result.stages[0]
        began = time.perf_counter()
        their_period = box_period(read_ztf(path), band.fmin * SECONDS_PER_DAY, band.fmax * SECONDS_PER_DAY)
        their_seconds = time.perf_counter() - began
        print(
            f"{path.stem}: {verdict(our_period, period)} in {our_seconds:.1f} s; "
            f"astropy {astropy.__version__} {verdict(their_period, period)} in {their_seconds:.1f} s",
            flush=True,
        )


def false_alarms(paths, copies, seed):
    """Count the candidates in copies of each star whose points are shuffled in time."""
    random = np.random.default_rng(seed)
    rows = []
    for table in [read_ztf(path) for path in paths] * copies:
        order = random.permutation(table["mag"].size)
        shuffled = {name: values if name == "hjd" else values[order] for name, values in table.items()}
        rows += parfourier.search(shuffled, sigma=SIGMAS[0]).candidates
    for sigma in SIGMAS:
        above = [row for row in rows if row.sigma >= sigma]
        dips = sum("dip" in row.labels and row.width < MAX_NARROW_WIDTH for row in above)
        share = share_of_promise(len(above), copies * len(paths), sigma)
        print(f"sigma {sigma}: {share:.2f} of the promise ({len(above)}, of which {dips} narrow dips)")


def main():
    parser = make_parser(__doc__)
    parser.add_argument("folder", type=Path, help="of STAR.csv files as ZTF serves them, and a periods.txt")
    parser.add_argument("--copies", type=int, default=10, help="shuffled ones of each star")
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--only", choices=("periods", "shuffled"))
    args = parser.parse_args()
    start(args.work)
    logging.disable(logging.WARNING)
    stars, periods = np.genfromtxt(args.folder / "periods.txt", str).T
    paths = [args.folder / f"{star}.csv" for star in stars]
    if args.only != "shuffled":
        beside_the_peer(paths, periods.astype(float))
    if args.only != "periods":
        false_alarms(paths, args.copies, args.seed)


if __name__ == "__main__":
    main()
