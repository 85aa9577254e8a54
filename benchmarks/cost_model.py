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
# The cores that all the hosts of the measured runs shared.
MEASURED_CORES = 2
# The length of the series that the prediction is for.
PREDICTED_SAMPLES = 1 << 36
# The rank counts that it is for. Efficiency is relative to the first.
RANK_COUNTS = (16, 64, 256, 1024)
# A series is float32, and its spectrum is as large.
BYTES_PER_SAMPLE = 4
# The harmonics that a default search sums.
SUMMED_HARMONICS = 8
# The harmonics that it reads, to match to pulse shapes.
READ_HARMONICS = 16
# A collective of Python objects costs each rank this much for every other.
SECONDS_PER_PARTNER = 1e-6


def foreign_share(ranks):
    """The bins that the ranks need from each other, over those of the spectrum."""
    # The unit of length is one rank's slab of fundamentals, whose highest summed harmonic is its share of the spectrum.
    spectrum_length = SUMMED_HARMONICS * ranks
    needed = 0
    for rank in range(ranks):
        harmonic_ranges = merge_ranges(
            (min(harmonic * rank, spectrum_length), min(harmonic * (rank + 1), spectrum_length))
            for harmonic in range(1, READ_HARMONICS + 1)
        )
        needed += sum(high - low for low, high in harmonic_ranges) - SUMMED_HARMONICS
    return needed / spectrum_length


def core_seconds(step, samples):
    """The time that the "transform" or the "search" takes on one core."""
    return MEASURED["core-ns a sample"][step] * 1e-9 * samples


def terms(samples, ranks, cores=MEASURED_CORES):
    """What each count is made of: the transform's part, and the search's."""
    series_bytes = BYTES_PER_SAMPLE * samples
    layout = plan_layout(samples, np.dtype("f4"), ranks, 1 << 40, "", one_node=False, slabs=1)
    blocks = math.ceil(1.001 * series_bytes / ranks / layout.block)
    search_seconds = core_seconds("search", samples)
    fetches = 1 + search_seconds / ranks / ROUND_SECONDS
    rounds = 1 + search_seconds / cores / ROUND_SECONDS
    return {
        "bytes": (series_bytes * (ranks - 1) / ranks, series_bytes * foreign_share(ranks)),
        "messages": (blocks * ranks * (ranks - 1), ranks * fetches * min(ranks - 1, READ_HARMONICS)),
        "collectives": (1, rounds),
    }


def coefficients(name):
    """The factors of a count's two terms that fit the measured runs best, in proportion."""
    rows = [np.divide(terms(1 << run["power"], run["hosts"])[name], run[name]) for run in MEASURED["fitted"]]
    return np.linalg.lstsq(rows, np.ones(len(rows)))[0]


def predicted(name, samples, ranks, cores=MEASURED_CORES):
    """The "bytes", "messages" or "collectives" of the transform, and of the search."""
    return coefficients(name) * terms(samples, ranks, cores)[name]


def print_table(heading, rows):
    """Print a Markdown table."""
    for row in (heading, ["---"] * len(heading), *rows):
        print("|", " | ".join(map(str, row)), "|")
    print()


def print_check():
    """Print the model's counts beside those of the runs that it was not fitted to."""
    rows = []
    for run in MEASURED["checked"]:
        samples = 1 << run["power"]
        cells = [run["hosts"]]
        for name, unit, digits in (("bytes", BYTES_PER_SAMPLE * samples, 2), ("messages", 1, 0), ("collectives", 1, 0)):
            prediction = predicted(name, samples, run["hosts"]).sum()
            cells.append(f"{run[name] / unit:.{digits}f}")
            cells.append(f"{prediction / unit:.{digits}f} ({prediction / run[name] - 1:+.0%})")
        rows.append(cells)
    print_table(["hosts", "times the series", "predicted", "messages", "predicted", "collectives", "predicted"], rows)


def step_seconds(ranks, bytes_per_second, latency):
    """The seconds of the transform, of waiting for the network, and of the search, with a core for each rank."""
    transform = core_seconds("transform", PREDICTED_SAMPLES) / ranks
    search = core_seconds("search", PREDICTED_SAMPLES) / ranks
    sent_bytes, messages, collectives = (
        predicted(name, PREDICTED_SAMPLES, ranks, cores=ranks) for name in ("bytes", "messages", "collectives")
    )
    transform_traffic, search_traffic = (sent_bytes / bytes_per_second + messages * latency) / ranks
    meetings = collectives.sum() * (math.log2(ranks) * latency + ranks * SECONDS_PER_PARTNER)
    # Only the first batch of the search's bins is waited for.
    first_batch_share = min(ROUND_SECONDS / 2 / search, 1)
    waiting = transform_traffic + search_traffic * first_batch_share + meetings
    return transform, waiting, search


def print_prediction(candidate_counts, bytes_per_second, latency):
    """Print the time of each step, and the total time and efficiency with each number of candidates."""
    measured = MEASURED["a candidate"]
    candidate_seconds = measured["seconds"] + measured["bytes"] / bytes_per_second + 2 * latency * measured["requests"]
    base_ranks = RANK_COUNTS[0]
    base_seconds = sum(step_seconds(base_ranks, bytes_per_second, latency))
    rows = []
    for ranks in RANK_COUNTS:
        steps = step_seconds(ranks, bytes_per_second, latency)
        cells = [ranks, *(f"{seconds:.1f} s" for seconds in steps)]
        for count in candidate_counts:
            total = sum(steps) + count * candidate_seconds
            base_total = base_seconds + count * candidate_seconds
            efficiency = base_ranks * base_total / (ranks * total)
            cells.append(f"{total:.0f} s, {efficiency:.0%}")
        rows.append(cells)
    totals = [f"total with {count} candidates" for count in candidate_counts]
    print_table(["ranks", "transform", "waiting", "search", *totals], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--candidates", type=int, nargs="+", default=[100, 1000], help="assumed")
    parser.add_argument("--network", type=float, default=0.3, help="assumed GB/s for each rank in an all-to-all")
    parser.add_argument("--latency", type=float, default=5, help="assumed microseconds a message")
    args = parser.parse_args()
    print_check()
    print_prediction(args.candidates, bytes_per_second=args.network * 1e9, latency=args.latency * 1e-6)


if __name__ == "__main__":
    main()
