"""The search for orbits: its time and reach beside the jerk search and search_bin, its errors and its false alarms."""

import logging
from pathlib import Path

import numpy as np
from common import arguments, ours, peer, run, start, step_seconds
from sensitivity import half_point

import parfourier
from parfourier import Pulsar
from parfourier.fourier import false_candidates

SAMPLES, DT, BAND, PER_FILE = 1 << 24, 5e-4, ("--fmin", 200, "--fmax", 500), 100
T, CLASSES = SAMPLES * DT, ((0.2, 0.4), (0.4, 0.8), (0.8, 1.6), (1.6, 3.1))
ORBITS, JERK = ("--orbit-period", 2700, 43200, "--orbit-radius", 0.05), ("--wmax", 600, "--numharm", 2)
# Slow pulsars in wide orbits have the same swings of phase, in far fewer samples.
SMALL, SLOW = {"samples": 1 << 17, "dt": T / (1 << 17)}, {"dt": T / (1 << 17), "fmin": 1, "fmax": 2, "zmax": 20}
GAPS = [(start + 2200, start + 5700) for start in range(0, 17000, 5700)]
NOISES = {
    "0.2 to 3 orbits": (SMALL, SLOW | {"orbit_period": (2700, 43200), "orbit_radius": 6}),
    "0.2 to 0.7 orbits": (SMALL, SLOW | {"orbit_period": (12000, 43200), "orbit_radius": 12}),
    "12 to 17 orbits": (SMALL, SLOW | {"orbit_period": (500, 700), "orbit_radius": 1.5}),
    "5,000 events, 6 to 10 orbits, 46% good time": (
        {"events": 5000, "duration": 19300, "gaps": GAPS},
        {"kind": "events", "fmin": 100, "fmax": 100.5, "zmax": 20, "orbit_period": (2000, 3000), "orbit_radius": 0.03},
    ),
}


def log_uniform(random, low, high):
    return np.exp(random.uniform(np.log(low), np.log(high)))


def make(work, seed):
    random, pulsars, path = np.random.default_rng(seed), [], work / f"binaries{seed}.dat"
    for index, frequency in enumerate(random.permutation(np.linspace(202, 498, PER_FILE))):
        period = T / log_uniform(random, *CLASSES[index % len(CLASSES)])
        orbit = (period, random.uniform(0.01, 0.05), random.uniform(0, period))
        # Half lie near our own threshold, and half reach to the other programs'.
        snr = log_uniform(random, *((7, 12), (12, 50))[index // len(CLASSES) % 2])
        pulsars.append(Pulsar(frequency + random.uniform(-1, 1), snr, 0.3, phase=random.uniform(0, 6), orbit=orbit))
    if not path.exists():
        parfourier.simulate(path, samples=SAMPLES, dt=DT, pulsars=pulsars, seed=seed)
        parfourier.fft(path, path.with_suffix(".fft"))
    return path, pulsars


def our_rows(path, flags, name, ranks=1):
    timing = run(ours("search", path, *BAND, *flags, "--force", "-o", path.parent / name, ranks=ranks))
    print(f"{name} on {ranks}: {timing} [{step_seconds(timing)}]", flush=True)
    return parfourier.read_results(path.parent / name / f"{path.stem}.candidates.h5").candidates


def search_bin_frequencies(program, path, pulsars):
    """Those that beat its best candidate away from every pulsar's harmonics."""
    print("search_bin:", run([program, "-flo", BAND[1], "-fhi", BAND[3], "-ncand", 3000, path.with_suffix(".fft")]))
    lines = [
        line.split() for line in path.with_name(f"{path.stem}_bin3").read_text().splitlines() if line[:1].isdigit()
    ]
    sigmas, frequencies = np.array([(float(words[1]), 1 / float(words[4])) for words in lines]).T
    known = np.outer([pulsar.frequency for pulsar in pulsars], (1, 2)).ravel()
    is_false = np.abs(frequencies[:, None] - known).min(axis=1) > 0.3
    return frequencies[sigmas > sigmas[is_false].max(initial=0)]


def pulls(row, pulsar):
    period, radius, node = pulsar.orbit[:3]
    late = (row.orbit_epoch - node + period / 2) % period - period / 2
    misses = row.frequency - pulsar.frequency, row.orbit_period - period, row.orbit_radius - radius, late
    return np.divide(misses, (row.frequency_err, row.orbit_period_err, row.orbit_radius_err, row.orbit_epoch_err))


def reach(work, files):
    """The S/N for half found, by program and class."""
    outcomes, errors, search_bin, spurious = {}, [], peer("search_bin"), 0
    for seed in range(files):
        path, pulsars = make(work, seed)
        rows = our_rows(path, ORBITS, "orbits")
        if seed == 0:
            assert [row.frequency for row in our_rows(path, ORBITS, "orbits", 2)] == [row.frequency for row in rows]
        found = {"orbit search": rows, "jerk search": our_rows(path, JERK, "jerk")}
        found = {name: np.array([row.frequency for row in own]) for name, own in found.items()}
        found |= {"search_bin": search_bin_frequencies(search_bin, path, pulsars)} if search_bin else {}
        spurious += len(rows)
        for index, pulsar in enumerate(pulsars):
            within = 7 * pulsar.frequency * pulsar.orbit[1] / pulsar.orbit[0]
            for name, frequencies in found.items():
                is_found = np.any(np.abs(frequencies - pulsar.frequency) < within + 0.1 * (name == "search_bin"))
                outcomes.setdefault(name, []).append((index % len(CLASSES), pulsar.snr, is_found))
            near = [row for row in rows if abs(row.frequency - pulsar.frequency) < within][:1]
            spurious -= len(near)
            errors += [pulls(row, pulsar) for row in near if pulsar.orbit[0] < T]
    print(
        f"{spurious} spurious rows; rms pulls of {len(errors)} orbits:", np.sqrt(np.mean(np.square(errors), 0)).round(2)
    )
    halves = {}
    for name, table in ((name, np.array(rows)) for name, rows in outcomes.items()):
        parts = [table[table[:, 0] == number] for number in range(len(CLASSES))]
        halves[name] = [half_point(part) if part[:, 2].mean() > 0.1 else np.nan for part in (*parts, table)]
        print(f"{name}: {table[:, 2].mean():.0%} found; half at S/N", np.round(halves[name], 1), "(the last is of all)")
    return halves


def plot(halves, path):
    from matplotlib.figure import Figure

    figure, orbits = Figure(figsize=(6, 3.4), layout="constrained"), np.sqrt(np.prod(CLASSES, axis=1))
    axes, top = figure.subplots(), 50
    for (name, snrs), colour in zip(halves.items(), ("#c8501e", "#1f4e79", "#5a6775"), strict=False):
        is_reached = np.less(snrs[:-1], top)
        axes.plot(orbits, np.where(is_reached, snrs[:-1], np.nan), "o-", color=colour, label=name)
        axes.plot(orbits[~is_reached], np.full(orbits.size, top)[~is_reached], "^", color=colour)
    axes.set(xlabel="orbits in the data", ylabel="S/N at which half are found", xscale="log", ylim=(0, 1.05 * top))
    axes.set_xticks((0.3, 0.5, 1, 2), ("0.3", "0.5", "1", "2"))
    axes.set_xticks((), minor=True)
    axes.legend(title=f"▲ is over {top}")
    figure.savefig(path, dpi=110)


def eccentric(count=12):
    random = np.random.default_rng(0)
    for radians in (20, 100):
        cells = []
        for eccentricity in (0, 0.01, 0.1):
            kept = []
            for seed in range(count):
                period, radius = T / random.uniform(1, 3), radians / (2 * np.pi * 45)
                orbit = (period, radius, random.uniform(0, period), eccentricity, random.uniform(0, 2 * np.pi))
                samples = parfourier.simulate(
                    samples=1 << 21, dt=8 * DT, pulsars=[Pulsar(45, 30, 0.3, orbit=orbit)], seed=seed
                )
                options = SLOW | {
                    "dt": 8 * DT,
                    "fmin": 44.9,
                    "fmax": 45.1,
                    "orbit_period": (2700, 9000),
                    "orbit_radius": 1.2 * radius,
                }
                rows = parfourier.search(samples, sigma=4, **options).candidates
                kept.append((max((row.snr for row in rows), default=0) / 30, len(rows)))
            cells.append("e = {}: {:.0%} of the S/N, in {:.1f} rows".format(eccentricity, *np.mean(kept, axis=0)))
        print(f"a swing of {radians} radians:", "; ".join(cells), flush=True)


def false_alarms(count):
    for name, (recipe, options) in NOISES.items():
        noises = (parfourier.simulate(seed=seed, **recipe) for seed in range(20_000, 20_000 + count))
        sigmas = np.array(
            [row.sigma for own in noises for row in parfourier.search(own, sigma=-3, **options).candidates]
        )
        counts = {sigma: np.count_nonzero(sigmas >= sigma) for sigma in (-3, -1, 1)}
        cells = (f"{own / count / false_candidates(sigma):.2f} ({own})" for sigma, own in counts.items())
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--only", choices=("reach", "eccentric", "noise"))
    parser.add_argument("--files", type=int, default=2)
    parser.add_argument("--noise-files", type=int, default=30)
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    start(args.work)
    logging.disable(logging.WARNING)
    if args.only in (None, "reach") and (halves := reach(args.work, args.files)) and args.plot:
        plot(halves, args.plot)
    if args.only in (None, "eccentric"):
        eccentric()
    if args.only in (None, "noise"):
        false_alarms(args.noise_files)
