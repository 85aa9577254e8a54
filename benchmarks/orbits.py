"""The search for orbits: its time and reach beside the jerk search and search_bin, its errors and its false alarms."""

import logging
from pathlib import Path

import numpy as np
from common import OUR_COLOUR, find_peer, make_parser, our_command, print_false_alarm_row, run, start, step_times
from sensitivity import half_point

import parfourier
from parfourier import Pulsar

SAMPLES = 1 << 24
# The sample time in seconds.
DT = 5e-4
DURATION = SAMPLES * DT
# The band that every program searches, in Hz.
FMIN = 200
FMAX = 500
PULSARS_PER_FILE = 100
# The pulsars fall into classes by the (fewest, most) orbits in the data.
CLASSES = ((0.2, 0.4), (0.4, 0.8), (0.8, 1.6), (1.6, 3.1))
# Half the pulsars have an S/N near our own threshold, and half reach to the other programs'.
SNR_RANGES = ((7, 12), (12, 50))
ORBIT_FLAGS = ("--orbit-period", 2700, 43200, "--orbit-radius", 0.05)
JERK_FLAGS = ("--wmax", 600, "--numharm", 2)
# The further Hz by which a frequency from search_bin may miss a pulsar's.
SEARCH_BIN_SLACK_HZ = 0.1
# A candidate of search_bin is false if it is further than this from every pulsar's first two harmonics.
SEARCH_BIN_FALSE_HZ = 0.3
# With a smaller share found than this, the S/N for half found is not fitted.
MIN_SHARE_FOUND = 0.1

# Slow pulsars in wide orbits have the same swings of phase, in far fewer samples.
SLOW_SAMPLES = 1 << 17
SLOW_RECIPE = {"samples": SLOW_SAMPLES, "dt": DURATION / SLOW_SAMPLES}
SLOW_SEARCH = {"dt": DURATION / SLOW_SAMPLES, "fmin": 1, "fmax": 2, "zmax": 20}
EVENT_GAPS = [(orbit_start + 2200, orbit_start + 5700) for orbit_start in range(0, 17000, 5700)]
# name: (keywords of `parfourier.simulate`, keywords of `parfourier.search`)
NOISES = {
    "0.2 to 3 orbits": (SLOW_RECIPE, SLOW_SEARCH | {"orbit_period": (2700, 43200), "orbit_radius": 6}),
    "0.2 to 0.7 orbits": (SLOW_RECIPE, SLOW_SEARCH | {"orbit_period": (12000, 43200), "orbit_radius": 12}),
    "12 to 17 orbits": (SLOW_RECIPE, SLOW_SEARCH | {"orbit_period": (500, 700), "orbit_radius": 1.5}),
    "5,000 events, 6 to 10 orbits, 46% good time": (
        {"events": 5000, "duration": 19300, "gaps": EVENT_GAPS},
        {"kind": "events", "fmin": 100, "fmax": 100.5, "zmax": 20, "orbit_period": (2000, 3000), "orbit_radius": 0.03},
    ),
}
NOISE_SIGMAS = (-3, -1, 1)
FIRST_NOISE_SEED = 20_000


def log_uniform(random, low, high):
    return np.exp(random.uniform(np.log(low), np.log(high)))


def make_file(work, seed):
    """The path of a series, which has its .fft beside it, and its pulsars. These take the classes in turn."""
    random = np.random.default_rng(seed)
    pulsars = []
    for index, slot in enumerate(random.permutation(np.linspace(FMIN + 2, FMAX - 2, PULSARS_PER_FILE))):
        period = DURATION / log_uniform(random, *CLASSES[index % len(CLASSES)])
        radius = random.uniform(0.01, 0.05)
        node = random.uniform(0, period)
        snr = log_uniform(random, *SNR_RANGES[index // len(CLASSES) % 2])
        frequency = slot + random.uniform(-1, 1)
        pulsars.append(Pulsar(frequency, snr, width=0.3, phase=random.uniform(0, 6), orbit=(period, radius, node)))
    path = work / f"binaries{seed}.dat"
    if not path.exists():
        parfourier.simulate(path, samples=SAMPLES, dt=DT, pulsars=pulsars, seed=seed)
        parfourier.fft(path, path.with_suffix(".fft"))
    return path, pulsars


def our_rows(path, flags, name, ranks=1):
    """Time a search into the folder `name`, and return its candidates."""
    folder = path.parent / name
    words = ["search", path, "--fmin", FMIN, "--fmax", FMAX, *flags, "--force", "-o", folder]
    timing = run(our_command(*words, ranks=ranks))
    print(f"{name} on {ranks}: {timing} [{step_times(timing)}]", flush=True)
    return parfourier.read_results(folder / f"{path.stem}.candidates.h5").candidates


def frequencies_of(rows):
    return np.array([row.frequency for row in rows])


def search_bin_frequencies(program, path, pulsars):
    """Time PRESTO's search_bin, and return the frequencies of the candidates that beat its best false one."""
    print("search_bin:", run([program, "-flo", FMIN, "-fhi", FMAX, "-ncand", 3000, path.with_suffix(".fft")]))
    lines = path.with_name(f"{path.stem}_bin3").read_text().splitlines()
    rows = [line.split() for line in lines if line[:1].isdigit()]
    sigmas = np.array([float(words[1]) for words in rows])
    frequencies = 1 / np.array([float(words[4]) for words in rows])
    true_harmonics = np.outer([pulsar.frequency for pulsar in pulsars], (1, 2)).ravel()
    is_false = np.abs(frequencies[:, None] - true_harmonics).min(axis=1) > SEARCH_BIN_FALSE_HZ
    return frequencies[sigmas > sigmas[is_false].max(initial=0)]


def pulls(row, pulsar):
    """A row's misses in frequency, period, radius and epoch, each over its error."""
    period, radius, node = pulsar.orbit[:3]
    epoch_miss = (row.orbit_epoch - node + period / 2) % period - period / 2
    misses = row.frequency - pulsar.frequency, row.orbit_period - period, row.orbit_radius - radius, epoch_miss
    return np.divide(misses, (row.frequency_err, row.orbit_period_err, row.orbit_radius_err, row.orbit_epoch_err))


def half_points(name, outcomes):
    """Print and return the S/N for half found in each class, and then in all, from rows of (class, S/N, found)."""
    classes, snrs, is_found = np.array(outcomes).T
    selections = [classes == number for number in range(len(CLASSES))]
    selections.append(np.full(classes.size, True))
    halves = []
    for chosen in selections:
        is_enough = is_found[chosen].mean() > MIN_SHARE_FOUND
        halves.append(half_point(snrs[chosen], is_found[chosen]) if is_enough else np.nan)
    print(f"{name}: {is_found.mean():.0%} found; half at S/N", np.round(halves, 1), "(the last is of all)")
    return halves


def reach(work, files):
    """The S/N for half found, by program and class."""
    search_bin = find_peer("search_bin")
    outcomes = {}
    all_pulls = []
    spurious = 0
    for seed in range(files):
        path, pulsars = make_file(work, seed)
        rows = our_rows(path, ORBIT_FLAGS, "orbits")
        if seed == 0:
            on_two_ranks = our_rows(path, ORBIT_FLAGS, "orbits", ranks=2)
            assert np.array_equal(frequencies_of(on_two_ranks), frequencies_of(rows))
        found = {
            "orbit search": frequencies_of(rows),
            "jerk search": frequencies_of(our_rows(path, JERK_FLAGS, "jerk")),
        }
        if search_bin:
            found["search_bin"] = search_bin_frequencies(search_bin, path, pulsars)

        spurious += len(rows)
        for index, pulsar in enumerate(pulsars):
            period, radius = pulsar.orbit[:2]
            # A little more than the orbit's Doppler shift, which has 2 pi in place of the 7.
            match_hz = 7 * pulsar.frequency * radius / period
            for name, frequencies in found.items():
                slack_hz = SEARCH_BIN_SLACK_HZ if name == "search_bin" else 0
                is_found = np.any(np.abs(frequencies - pulsar.frequency) < match_hz + slack_hz)
                outcomes.setdefault(name, []).append((index % len(CLASSES), pulsar.snr, is_found))
            matches = [row for row in rows if abs(row.frequency - pulsar.frequency) < match_hz]
            if matches:
                spurious -= 1
                if period < DURATION:
                    all_pulls.append(pulls(matches[0], pulsar))
    rms_pulls = np.sqrt(np.mean(np.square(all_pulls), axis=0))
    print(f"{spurious} spurious rows; rms pulls of {len(all_pulls)} orbits:", rms_pulls.round(2))
    return {name: half_points(name, table) for name, table in outcomes.items()}


def plot(halves, path):
    """Plot the S/N for half found against the orbits in the data."""
    from matplotlib.figure import Figure

    max_snr = SNR_RANGES[-1][-1]
    class_centres = np.sqrt(np.prod(CLASSES, axis=1))
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    axes = figure.subplots()
    for (name, snrs), colour in zip(halves.items(), (OUR_COLOUR, "#1f4e79", "#5a6775"), strict=False):
        class_snrs = snrs[:-1]
        is_reached = np.less(class_snrs, max_snr)
        axes.plot(class_centres, np.where(is_reached, class_snrs, np.nan), "o-", color=colour, label=name)
        unreached = class_centres[~is_reached]
        axes.plot(unreached, np.full(unreached.size, max_snr), "^", color=colour)
    axes.set(xlabel="orbits in the data", ylabel="S/N at which half are found", xscale="log", ylim=(0, 1.05 * max_snr))
    axes.set_xticks((0.3, 0.5, 1, 2), ("0.3", "0.5", "1", "2"))
    axes.set_xticks((), minor=True)
    axes.legend(title=f"▲ is over {max_snr}")
    figure.savefig(path, dpi=110)


def search_eccentric(random, swing_radians, eccentricity, seed):
    """Search one pulsar in an ellipse for circular orbits. Returns the share of its S/N that is kept, and the rows."""
    frequency = 45
    snr = 30
    dt = 8 * DT
    period = DURATION / random.uniform(1, 3)
    radius = swing_radians / (2 * np.pi * frequency)
    node = random.uniform(0, period)
    omega = random.uniform(0, 2 * np.pi)
    pulsar = Pulsar(frequency, snr, width=0.3, orbit=(period, radius, node, eccentricity, omega))
    samples = parfourier.simulate(samples=1 << 21, dt=dt, pulsars=[pulsar], seed=seed)
    rows = parfourier.search(
        samples, dt=dt, fmin=44.9, fmax=45.1, zmax=20, sigma=4, orbit_period=(2700, 9000), orbit_radius=1.2 * radius
    ).candidates
    return max((row.snr for row in rows), default=0) / snr, len(rows)


def eccentric(count=12):
    """Print what eccentricity costs, as means over `count` pulsars."""
    random = np.random.default_rng(0)
    for swing_radians in (20, 100):
        cells = []
        for eccentricity in (0, 0.01, 0.1):
            outcomes = [search_eccentric(random, swing_radians, eccentricity, seed) for seed in range(count)]
            share_kept, row_count = np.mean(outcomes, axis=0)
            cells.append(f"e = {eccentricity}: {share_kept:.0%} of the S/N, in {row_count:.1f} rows")
        print(f"a swing of {swing_radians} radians:", "; ".join(cells), flush=True)


def false_alarms(count):
    """Count the candidates in `count` files of each kind of noise."""
    for name, (recipe, options) in NOISES.items():
        sigmas = []
        for seed in range(FIRST_NOISE_SEED, FIRST_NOISE_SEED + count):
            noise = parfourier.simulate(seed=seed, **recipe)
            sigmas += [row.sigma for row in parfourier.search(noise, sigma=NOISE_SIGMAS[0], **options).candidates]
        print_false_alarm_row(name, sigmas, count, NOISE_SIGMAS)


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--only", choices=("reach", "eccentric", "noise"))
    parser.add_argument("--files", type=int, default=2)
    parser.add_argument("--noise-files", type=int, default=30)
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    start(args.work)
    logging.disable(logging.WARNING)
    if args.only in (None, "reach"):
        halves = reach(args.work, args.files)
        if halves and args.plot:
            plot(halves, args.plot)
    if args.only in (None, "eccentric"):
        eccentric()
    if args.only in (None, "noise"):
        false_alarms(args.noise_files)


if __name__ == "__main__":
    main()
