"""Count the bytes and messages of a default search over several hosts, for cost_model.py."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
from common import arguments, series, start

import parfourier

ON_HOSTS = Path(__file__).parents[1] / "scripts/on_hosts.py"
# log2 of the samples and the hosts of the runs that the model is fitted to, and of those that it is checked on.
FITTED, CHECKED = [(25, 2), (25, 3), (25, 6), (25, 12), (27, 3)], [(27, 4), (27, 8), (27, 16)]
SIGNALS = 100


def count_messages(path):
    """Search on every rank, and print how many messages all of them sent and how many collectives they made."""
    from mpi4py import MPI

    counts = {"messages": 0, "collectives": 0, "requests": 0}

    def counted(name, kind):
        def call(self, *values):
            counts[kind] += 1
            return getattr(MPI.Intracomm, name)(self, *values)

        return call

    kinds = {"Isend": "messages", "send": "requests"}
    kinds |= dict.fromkeys(("bcast", "gather", "allgather", "alltoall", "Barrier"), "collectives")
    comm = type("Counting", (MPI.Intracomm,), {name: counted(name, kind) for name, kind in kinds.items()})(
        MPI.COMM_WORLD
    )
    result = parfourier.search(path, comm=comm)
    totals = {kind: MPI.COMM_WORLD.reduce(counts[kind]) for kind in ("messages", "requests")}
    if comm.rank == 0:
        rows = [(row.sigma, row.r) for row in result.candidates]
        print("counts", json.dumps(counts | totals | {"rows": rows}))


def measure(path, hosts):
    words = [sys.executable, ON_HOSTS, str(hosts), "env", "PARFOURIER_FFT_ENGINE=numpy", "OPENBLAS_NUM_THREADS=1"]
    log = subprocess.check_output([*words, sys.executable, __file__, "--rank-of", path], text=True)
    return json.loads(re.search("counts (.*)", log)[1]) | {"bytes": int(re.search(r"(\d+) bytes went", log)[1])}


def with_signals(work):
    """Half are birdies, and half are pulsars with several harmonics."""
    random = np.random.default_rng(1)
    pulsars = [parfourier.Pulsar(random.uniform(20, 7000), random.uniform(10, 100), 0.5) for _ in range(SIGNALS // 2)]
    pulsars += [parfourier.Pulsar(random.uniform(20, 700), random.uniform(10, 30), 0.2) for _ in range(SIGNALS // 2)]
    return series(work, "signals25", 1 << 25, pulsars=pulsars)


def one_core(path):
    return min((parfourier.search(path) for _ in range(2)), key=lambda result: sum(result.seconds.values()))


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--rank-of", help="what each rank is started with")
    args = parser.parse_args()
    if args.rank_of:
        sys.exit(count_messages(args.rank_of))
    start(args.work)
    paths = {
        power: series(args.work, f"one{power}", 1 << power, pulsars=[parfourier.Pulsar(123.4, 12)])
        for power in (25, 27)
    }
    found, rows = {"fitted": [], "checked": []}, {}
    for group, runs in (("fitted", FITTED), ("checked", CHECKED)):
        for power, hosts in runs:
            run = measure(paths[power], hosts)
            own_rows = run.pop("rows")
            assert rows.setdefault(power, own_rows) == own_rows
            found[group].append({"power": power, "hosts": hosts} | run)
            print(found[group][-1], flush=True)
    plain, crowded = found["fitted"][2], measure(with_signals(args.work), FITTED[2][1])
    quiet, busy = one_core(paths[25]).seconds, one_core(with_signals(args.work)).seconds
    # A sixth of what rank 0 read here was its own.
    found["a candidate"] = {
        name: round((crowded[name] - plain[name]) / SIGNALS * 6 / 5, 1) for name in ("bytes", "requests")
    }
    found["a candidate"]["seconds"] = round(
        sum(busy[step] - quiet[step] for step in ("subtract", "measure")) / SIGNALS, 5
    )
    steps = {"transform": ("clean", "transform", "fold"), "search": ("whiten", "search")}
    found["core-ns a sample"] = {name: round(sum(map(quiet.get, own)) * 1e9 / 2**25, 1) for name, own in steps.items()}
    Path(__file__).with_suffix(".json").write_text(json.dumps(found, indent=1) + "\n")
