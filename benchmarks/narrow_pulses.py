"""Slow, narrow pulses under red noise, beside riptide's fast folding algorithm at an equal rate of false alarms."""

import json
import sys

import numpy as np
from common import arguments, ours, run, start
from sensitivity import half_point

import parfourier
from parfourier import Pulsar

SAMPLES, DT, WIDTHS, BAND = 1 << 20, 1e-3, (0.004, 0.01, 0.03), (0.04, 3.0)
# Periods are folded in 480 to 520 bins, and those too short for that in as many as they have samples.
RIPTIDE = """
import json, sys, numpy, riptide
found = {"version": riptide.__version__}
for name in sys.argv[2:]:
    series, peaks = riptide.TimeSeries.from_numpy_array(numpy.fromfile(name, "f4"), 1e-3).deredden(10.0).normalise(), []
    for low, high, bins in ((1 / 3, 0.5, 320), (0.5, 25.0, 480)):
        options = dict(period_min=low, period_max=high, bins_min=bins, bins_max=bins + 40, ducy_max=0.1, fpmin=1)
        periodogram = riptide.ffa_search(series, deredden=False, already_normalised=True, **options)[1]
        peaks += riptide.find_peaks(periodogram, smin=5.5, nstd=4.0)[0]
    found[name] = [(peak.snr, peak.freq) for peak in peaks]
json.dump(found, open(sys.argv[1], "w"))
"""


def make(work, files, seed):
    """Half of the files are noise alone. The rest have one pulsar, whose harmonics then confuse neither program."""
    random, truth = np.random.default_rng(seed), {}
    for index in range(files):
        width = WIDTHS[index // 2 % len(WIDTHS)]
        period = np.exp(random.uniform(np.log(max(0.5, 4 * DT / width)), np.log(20)))
        pulsars = [Pulsar(1 / period, random.uniform(5, 9.5), width, phase=random.uniform(0, 6))] * (index % 2)
        path = work / f"slow{seed}_{index}.dat"
        if not path.exists():
            parfourier.simulate(path, samples=SAMPLES, dt=DT, pulsars=pulsars, red_knee=0.1, seed=1000 * seed + index)
        truth[path] = pulsars
    return truth


def score(name, timing, truth, found):
    """At the threshold that one in five files of noise passes."""
    tops = sorted((max(found[path], default=(-np.inf,))[0] for path in truth if not truth[path]), reverse=True)
    threshold, rows = tops[len(tops) // 5], []
    for path, pulsars in truth.items():
        for pulsar in pulsars:
            near = (rank for rank, frequency in found[path] if abs(frequency - pulsar.frequency) * SAMPLES * DT < 0.3)
            rows.append((pulsar.snr, max(near, default=-np.inf) > threshold))
    snrs, is_found = np.array(rows).T
    half = half_point(np.column_stack([snrs, snrs, is_found]))
    print(
        f"{name}: half found at S/N {half:.2f}; {is_found.sum():.0f} of {len(rows)} found; "
        f"threshold {threshold:.2f}; {timing.seconds / len(truth):.2f} s a file"
    )


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--riptide", default=sys.executable, help="a Python that has riptide-ffa")
    parser.add_argument("--files", type=int, default=120)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    start(args.work)
    truth, out = make(args.work, args.files, args.seed), args.work / "slow"
    options = ("--zmax", 0, "--numharm", 128, "--fmin", BAND[0], "--fmax", BAND[1], "--sigma=-1", "--force", "-o", out)
    run(ours("search", *list(truth)[:2], *options))
    timing = run(ours("search", *truth, *options))
    results = {path: parfourier.read_results(out / f"{path.stem}.candidates.h5").candidates for path in truth}
    score("parfourier", timing, truth, {path: [(row.sigma, row.frequency) for row in results[path]] for path in truth})
    timing = run([args.riptide, "-c", RIPTIDE, out / "riptide.json", *truth])
    peaks = json.loads((out / "riptide.json").read_text())
    score(f"riptide {peaks['version']}", timing, truth, {path: peaks[str(path)] for path in truth})
