"""Find the periods of eclipsing binaries beside astropy's BoxLeastSquares, and count shuffled copies' false alarms."""

import csv
import logging
import time
from pathlib import Path

import astropy
import numpy as np
from astropy.timeseries import BoxLeastSquares
from common import arguments, start

import parfourier
from parfourier.fourier import false_candidates

DAY = 86400
SIGMAS = (-1, 0, 1, 2)
# The peer's eclipses in days, and its trials in each Fourier bin: for periods under half a day, and over.
SHORT, LONG = ((0.02, 0.04), 5), ((0.05, 0.1, 0.2, 0.4), 50)


def read(path):
    """The unflagged rows of a ZTF table, by column."""
    with path.open() as file:
        rows = [row for row in csv.DictReader(file) if row["catflags"] == "0"]
    table = {name: np.array([row[name] for row in rows], float) for name in ("hjd", "mag", "magerr")}
    return table | {"band": np.array([row["filtercode"] for row in rows])}


def box_period(table, lowest, highest):
    """The best period in days from `lowest` to `highest` cycles a day."""
    flux = -table["mag"]
    for band in set(table["band"]):
        flux[table["band"] == band] -= np.median(flux[table["band"] == band])
    peer, best = BoxLeastSquares(table["hjd"], flux, table["magerr"]), []
    for band, (durations, trials) in (((2, min(highest, 24)), SHORT), ((lowest, 2), LONG)):
        result = peer.power(1 / np.arange(*band, 1 / (trials * np.ptp(table["hjd"]))), durations, oversample=3)
        best.append((result.power.max(), result.period[result.power.argmax()]))
    return max(best)[1]


def verdict(found, period):
    return {1: "right", 0.5: "half"}.get(round(found / period, 3), "wrong") if found else "nothing"


def beside_the_peer(paths, periods):
    parfourier.search(paths[0])
    for path, period in zip(paths, periods, strict=True):
        began = time.perf_counter()
        result = parfourier.search(path)
        middle = time.perf_counter()
        theirs = box_period(read(path), result.stages[0].fmin * DAY, result.stages[0].fmax * DAY)
        rows = result.candidates
        print(
            f"{path.stem}: {verdict(rows and rows[0].period / DAY, period)} in {middle - began:.1f} s; "
            f"astropy {astropy.__version__} {verdict(theirs, period)} in {time.perf_counter() - middle:.1f} s",
            flush=True,
        )


def false_alarms(paths, copies, seed):
    random, rows = np.random.default_rng(seed), []
    for table in [read(path) for path in paths] * copies:
        order = random.permutation(table["mag"].size)
        shuffled = {name: values if name == "hjd" else values[order] for name, values in table.items()}
        rows += parfourier.search(shuffled, sigma=SIGMAS[0]).candidates
    for sigma in SIGMAS:
        above = [row for row in rows if row.sigma >= sigma]
        dips = sum("dip" in row.labels and row.width < 0.05 for row in above)
        share = len(above) / (copies * len(paths) * false_candidates(sigma))
        print(f"sigma {sigma}: {share:.2f} of the promise ({len(above)}, of which {dips} narrow dips)")


if __name__ == "__main__":
    parser = arguments(__doc__)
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
