"""Count the bytes and messages of a default search over several hosts, for cost_model.py."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
from common import make_parser, series_file, start

import parfourier

ON_HOSTS = Path(__file__).parents[1] / "scripts/on_hosts.py"
# The log2 of the samples in the shorter series.
SHORT_POWER = 25
# The log2 of the samples in the longer series.
LONG_POWER = 27
# The (log2 of the samples, hosts) of the runs that the model is fitted to.
FITTED = [(SHORT_POWER, 2), (SHORT_POWER, 3), (SHORT_POWER, 6), (SHORT_POWER, 12), (LONG_POWER, 3)]
# The (log2 of the samples, hosts) of the runs that the model is checked on.
CHECKED = [(LONG_POWER, 4), (LONG_POWER, 8), (LONG_POWER, 16)]
# The signals in the series that shows what each candidate costs.
SIGNALS = 100
# The hosts that search the series of many signals. FITTED must hold the same run with one signal.
SIGNAL_HOSTS = 6
# What a call of each method of the communicator is counted as.
COUNTED_CALLS = {
    "Isend": "messages",
    "send": "requests",
    **dict.fromkeys(("bcast", "gather", "allgather", "alltoall", "Barrier"), "collectives"),
}
# The steps of a search that count towards each of the model's two times.
MODEL_STEPS = {"transform": ("clean", "transform", "fold"), "search": ("whiten", "search")}


def count_messages(path):
    """Search on every rank, and print how many messages all of them sent and how many collectives they made."""
    from mpi4py import MPI

    counts = {"messages": 0, "collectives": 0, "requests": 0}

    def counting_method(name, kind):
        def call(self, *values):
            counts[kind] += 1
            return getattr(MPI.Intracomm, name)(self, *values)

        return call

    methods = {name: counting_method(name, kind) for name, kind in COUNTED_CALLS.items()}
    counting_class = type("Counting", (MPI.Intracomm,), methods)
    comm = counting_class(MPI.COMM_WORLD)
    result = parfourier.search(path, comm=comm)
    totals = {kind: MPI.COMM_WORLD.reduce(counts[kind]) for kind in ("messages", "requests")}
    if comm.rank == 0:
        rows = [(row.sigma, row.r) for row in result.candidates]
        print("counts", json.dumps(counts | totals | {"rows": rows}))


def measure(path, hosts):
    """The counts, the rows and the bytes sent of a search over several hosts, each of which runs this script."""
    on_hosts = [sys.executable, ON_HOSTS, str(hosts), "env", "PARFOURIER_FFT_ENGINE=numpy", "OPENBLAS_NUM_THREADS=1"]
    log = subprocess.check_output([*on_hosts, sys.executable, __file__, "--rank-of", path], text=True)
    counts = json.loads(re.search("counts (.*)", log)[1])
    counts["bytes"] = int(re.search(r"(\d+) bytes went", log)[1])
    return counts


def measure_runs(paths):
    """The counts of the "fitted" and the "checked" runs. A series must give the same rows on any number of hosts."""
    groups = {"fitted": [], "checked": []}
    rows_by_power = {}
    for group, runs in (("fitted", FITTED), ("checked", CHECKED)):
        for power, hosts in runs:
            counts = measure(paths[power], hosts)
            rows = counts.pop("rows")
            assert rows_by_power.setdefault(power, rows) == rows
            run = {"power": power, "hosts": hosts} | counts
            groups[group].append(run)
            print(run, flush=True)
    return groups


def series_with_signals(work):
    """The path of a series of many signals. Half are birdies, and half are pulsars with several harmonics."""
    random = np.random.default_rng(1)
    birdies = [parfourier.Pulsar(random.uniform(20, 7000), random.uniform(10, 100), 0.5) for _ in range(SIGNALS // 2)]
    pulsars = [parfourier.Pulsar(random.uniform(20, 700), random.uniform(10, 30), 0.2) for _ in range(SIGNALS // 2)]
    return series_file(work, f"signals{SHORT_POWER}", 1 << SHORT_POWER, pulsars=birdies + pulsars)


def one_core_seconds(path):
    """The seconds of each step, in the faster of two searches in this process."""
    runs = [parfourier.search(path).seconds for _ in range(2)]
    return min(runs, key=lambda seconds: sum(seconds.values()))


def candidate_costs(quiet_counts, busy_counts, quiet_seconds, busy_seconds):
    """The bytes, requests and seconds that each signal adds to a search."""
    costs = {}
    for name in ("bytes", "requests"):
        extra = (busy_counts[name] - quiet_counts[name]) / SIGNALS
        # Rank 0 had its own share of the bins at hand. Among many more hosts, it would have to ask for them all.
        costs[name] = round(extra * SIGNAL_HOSTS / (SIGNAL_HOSTS - 1), 1)
    extra_seconds = sum(busy_seconds[step] - quiet_seconds[step] for step in ("subtract", "measure"))
    costs["seconds"] = round(extra_seconds / SIGNALS, 5)
    return costs


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--rank-of", help="what each rank is started with")
    args = parser.parse_args()
    if args.rank_of:
        count_messages(args.rank_of)
        return
    start(args.work)
    paths = {
        power: series_file(args.work, f"one{power}", 1 << power, pulsars=[parfourier.Pulsar(123.4, 12)])
        for power in (SHORT_POWER, LONG_POWER)
    }
    measured = measure_runs(paths)

    busy_path = series_with_signals(args.work)
    quiet_counts = measured["fitted"][FITTED.index((SHORT_POWER, SIGNAL_HOSTS))]
    busy_counts = measure(busy_path, SIGNAL_HOSTS)
    quiet_seconds = one_core_seconds(paths[SHORT_POWER])
    busy_seconds = one_core_seconds(busy_path)
    measured["a candidate"] = candidate_costs(quiet_counts, busy_counts, quiet_seconds, busy_seconds)

    nanoseconds = {}
    for name, steps in MODEL_STEPS.items():
        seconds = sum(quiet_seconds[step] for step in steps)
        nanoseconds[name] = round(seconds * 1e9 / 2**SHORT_POWER, 1)
    measured["core-ns a sample"] = nanoseconds
    Path(__file__).with_suffix(".json").write_text(json.dumps(measured, indent=1) + "\n")


if __name__ == "__main__":
    main()
