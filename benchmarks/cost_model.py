"""Predict a default search of 2^36 samples on many nodes, from the runs that traffic.py measured."""

import argparse
import json
import math
from pathlib import Path

import numpy as np

from parfourier.spectrum.ranges import merge_ranges
from parfourier.transform.layout import plan_layout

MEASURED = json.loads(Path(__file__).with_name("traffic.json").read_text())
# The ranks meet this often while they search.
ROUND_SECONDS = 2.0
# The hosts of the measured runs all shared so many cores.
MEASURED_CORES = 2


def foreign_share(ranks):
    """The bins that the ranks need from each other, over those of the spectrum. Each slab reads 16 harmonics."""
    needed = 0
    for rank in range(ranks):
        ranges = merge_ranges((min(k * rank, 8 * ranks), min(k * (rank + 1), 8 * ranks)) for k in range(1, 17))
        needed += sum(high - low for low, high in ranges) - 8
    return needed / (8 * ranks)


def terms(samples, ranks, cores=MEASURED_CORES):
    """What each count is made of: the transform's part, and the search's."""
    layout = plan_layout(samples, np.dtype("f4"), ranks, 1 << 40, "", one_node=False, slabs=1)
    blocks = math.ceil(1.001 * 4 * samples / ranks / layout.block)
    core_seconds = MEASURED["core-ns a sample"]["search"] * 1e-9 * samples
    fetches, rounds = (1 + core_seconds / workers / ROUND_SECONDS for workers in (ranks, cores))
    return {
        "bytes": (4 * samples * (ranks - 1) / ranks, 4 * samples * foreign_share(ranks)),
        "messages": (blocks * ranks * (ranks - 1), ranks * fetches * min(ranks - 1, 16)),
        "collectives": (1, rounds),
    }


def coefficients(name):
    """The factors of the two terms that fit the measured runs best, in proportion."""
    rows = [np.divide(terms(1 << run["power"], run["hosts"])[name], run[name]) for run in MEASURED["fitted"]]
    return np.linalg.lstsq(rows, np.ones(len(rows)))[0]


def predicted(name, samples, ranks, cores=MEASURED_CORES):
    return coefficients(name) * terms(samples, ranks, cores)[name]


def print_table(heading, rows):
    for row in (heading, ["---"] * len(heading), *rows):
        print("|", " | ".join(map(str, row)), "|")
    print()


def check():
    rows = []
    for run in MEASURED["checked"]:
        samples, cells = 1 << run["power"], [run["hosts"]]
        for name, unit, digits in (("bytes", 4 * samples, 2), ("messages", 1, 0), ("collectives", 1, 0)):
            own = predicted(name, samples, run["hosts"]).sum()
            cells += [f"{run[name] / unit:.{digits}f}", f"{own / unit:.{digits}f} ({own / run[name] - 1:+.0%})"]
        rows.append(cells)
    print_table(["hosts", "times the series", "predicted", "messages", "predicted", "collectives", "predicted"], rows)


def seconds_on(ranks, args):
    """For the transform, for waiting, for the search, and for one candidate."""
    samples, each, latency, rate = 1 << 36, MEASURED["a candidate"], args.latency * 1e-6, args.network * 1e9
    transform, search = (
        MEASURED["core-ns a sample"][name] * 1e-9 * samples / ranks for name in ("transform", "search")
    )
    sent = (
        predicted("bytes", samples, ranks, ranks) / rate + predicted("messages", samples, ranks, ranks) * latency
    ) / ranks
    # A collective of Python objects costs each rank a little for every other.
    meetings = predicted("collectives", samples, ranks, ranks).sum() * (math.log2(ranks) * latency + ranks * 1e-6)
    # Only the first batch of the search's bins is waited for.
    waited = sent[0] + sent[1] * min(ROUND_SECONDS / 2 / search, 1) + meetings
    return (
        transform,
        waited,
        search,
        (each["seconds"] + each["bytes"] / rate + 2 * latency * each["requests"]),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--candidates", type=int, nargs="+", default=[100, 1000], help="assumed")
    parser.add_argument("--network", type=float, default=0.3, help="assumed GB/s for each rank in an all-to-all")
    parser.add_argument("--latency", type=float, default=5, help="assumed microseconds a message")
    args = parser.parse_args()
    check()
    rows, (*least, each) = [], seconds_on(16, args)
    for ranks in (16, 64, 256, 1024):
        seconds = seconds_on(ranks, args)[:-1]
        rows.append([ranks, *(f"{value:.1f} s" for value in seconds)])
        for count in args.candidates:
            total = sum(seconds) + count * each
            rows[-1].append(f"{total:.0f} s, {16 * (sum(least) + count * each) / (ranks * total):.0%}")
    print_table(
        ["ranks", "transform", "waiting", "search", *(f"total with {count} candidates" for count in args.candidates)],
        rows,
    )
