"""Slow, narrow pulses under red noise, beside riptide's fast folding algorithm at an equal rate of false alarms."""

import json
import sys

import numpy as np
from common import make_parser, our_command, run, start
from sensitivity import half_point

import parfourier
from parfourier import Pulsar

SAMPLES = 1 << 20
# The sample time in seconds, which the script for riptide repeats.
DT = 1e-3
# The pulses' widths in turns.
WIDTHS = (0.004, 0.01, 0.03)
# The band that we search, in Hz. riptide's periods cover the same.
FMIN = 0.04
FMAX = 3.0
# No pulse is narrower than this many samples.
MIN_PULSE_SAMPLES = 4
# A peak is a pulsar's if it lies within this many Fourier bins of it.
MATCH_BINS = 0.3
# Writes riptide's peaks in each file as JSON. Periods are folded in 480 to 520 bins, and those too short for that in as
# many as they have samples.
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


def make_files(work, count, seed):
    """Each file's pulsar, or None for the half that are noise. With only one, its harmonics confuse neither program."""
    random = np.random.default_rng(seed)
    injected = {}
    for index in range(count):
        width = WIDTHS[index // 2 % len(WIDTHS)]
        shortest_period = max(0.5, MIN_PULSE_SAMPLES * DT / width)
        # A pulsar is drawn even for a file of noise, since the documented figures rest on this order of draws.
        period = np.exp(random.uniform(np.log(shortest_period), np.log(20)))
        pulsar = Pulsar(1 / period, snr=random.uniform(5, 9.5), width=width, phase=random.uniform(0, 6))
        has_pulsar = index % 2 == 1
        path = work / f"slow{seed}_{index}.dat"
        if not path.exists():
            pulsars = [pulsar] if has_pulsar else []
            parfourier.simulate(path, samples=SAMPLES, dt=DT, pulsars=pulsars, red_knee=0.1, seed=1000 * seed + index)
        injected[path] = pulsar if has_pulsar else None
    return injected


def print_score(name, timing, injected, peaks):
    """Print what a program finds at the threshold that one in five files of noise passes.

    `peaks` holds each file's (strength, frequency), where the strength is whatever that program ranks by.
    """
    noise_maxima = []
    for path, pulsar in injected.items():
        if pulsar is None:
            noise_maxima.append(max((strength for strength, _ in peaks[path]), default=-np.inf))
    threshold = sorted(noise_maxima, reverse=True)[len(noise_maxima) // 5]

    snrs = []
    is_found = []
    for path, pulsar in injected.items():
        if pulsar is None:
            continue
        strengths = [
            strength
            for strength, frequency in peaks[path]
            if abs(frequency - pulsar.frequency) * SAMPLES * DT < MATCH_BINS
        ]
        snrs.append(pulsar.snr)
        is_found.append(max(strengths, default=-np.inf) > threshold)
    half = half_point(np.array(snrs), np.array(is_found))
    print(
        f"{name}: half found at S/N {half:.2f}; {sum(is_found)} of {len(snrs)} found; "
        f"threshold {threshold:.2f}; {timing.seconds / len(injected):.2f} s a file"
    )


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--riptide", default=sys.executable, help="a Python that has riptide-ffa")
    parser.add_argument("--files", type=int, default=120)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    start(args.work)
    injected = make_files(args.work, args.files, args.seed)
    paths = list(injected)
    out = args.work / "slow"

    flags = ("--zmax", 0, "--numharm", 128, "--fmin", FMIN, "--fmax", FMAX, "--sigma=-1", "--force", "-o", out)
    # A first call compiles the kernels, so that the timed one does not.
    run(our_command("search", *paths[:2], *flags))
    timing = run(our_command("search", *paths, *flags))
    our_peaks = {}
    for path in paths:
        rows = parfourier.read_results(out / f"{path.stem}.candidates.h5").candidates
        our_peaks[path] = [(row.sigma, row.frequency) for row in rows]
    print_score("parfourier", timing, injected, our_peaks)

    timing = run([args.riptide, "-c", RIPTIDE, out / "riptide.json", *paths])
    written = json.loads((out / "riptide.json").read_text())
    print_score(f"riptide {written['version']}", timing, injected, {path: written[str(path)] for path in paths})


if __name__ == "__main__":
    main()
