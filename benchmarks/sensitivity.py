"""Blind injections: the S/N at which half the pulsars are found, with one false alarm in each file.

Each program's threshold is read off its own searches of pure noise, so its sigma serves only to rank.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from common import (
    DT,
    OUR_COLOUR,
    find_peer,
    make_parser,
    our_command,
    our_flags,
    presto_flags,
    run,
    spectrum_file,
    start,
)
from scipy import optimize

import parfourier

PULSARS_PER_FILE = 40
# The range of the injected S/N.
MIN_SNR = 4.5
MAX_SNR = 12.5
# A pulsar counts as found at any of these multiples of its frequency.
HARMONIC_RATIOS = np.array([1, 2, 3, 4, 1 / 2, 1 / 3, 3 / 2, 2 / 3])
# A candidate must lie within this many Fourier bins of such a multiple.
MATCH_BINS = 1.5


@dataclass(frozen=True)
class Family:
    """A kind of pulsar, and the files and the search that it is tried in.

    Attributes:
        power: log2 of the samples in each file.
        options: of the search.
        widths: the pulses' widths in turns. Each is used equally often.
        hertz: the lowest and the highest frequency.
        drift: |z| and |w| lie between these fractions of the search's limits.
        noise_files, signal_files: how many files set the threshold, and how many hold pulsars.
    """

    power: int
    options: dict
    widths: tuple
    hertz: tuple
    drift: tuple
    noise_files: int
    signal_files: int

    @property
    def duration(self):
        return DT * (1 << self.power)


FAMILIES = {
    "ordinary": Family(21, {"zmax": 100, "numharm": 8}, (0.05, 0.1, 0.2, 0.4), (30, 700), (0, 1 / 8), 16, 16),
    "high z": Family(20, {"zmax": 200, "numharm": 8}, (0.1, 0.3, 0.5), (30, 700), (0.25, 1), 12, 12),
    "jerk": Family(19, {"zmax": 100, "wmax": 300, "numharm": 4}, (0.1, 0.3, 0.5), (60, 900), (0.1, 0.9), 8, 10),
}


def draw_drift(family, random, limit_name):
    """A z or a w of either sign. `limit_name` is the option that bounds it."""
    sign = random.choice([-1, 1])
    return sign * random.uniform(*family.drift) * family.options.get(limit_name, 0)


def draw_pulsars(family, random):
    """The pulsars of one file."""
    pulsars = []
    for index in range(PULSARS_PER_FILE):
        fdot = draw_drift(family, random, "zmax") / family.duration**2
        fddot = draw_drift(family, random, "wmax") / family.duration**3
        frequency = np.exp(random.uniform(*np.log(family.hertz)))
        width = family.widths[index % len(family.widths)]
        snr = random.uniform(MIN_SNR, MAX_SNR)
        phase = random.uniform(0, 2 * np.pi)
        pulsars.append(parfourier.Pulsar(frequency, snr, width, fdot, fddot, phase))
    return pulsars


def make_files(folder, family, seed):
    """The paths of a family's spectra, those of noise first, and the pulsars in each of the rest."""
    random = np.random.default_rng(seed)
    injected = [draw_pulsars(family, random) for _ in range(family.signal_files)]
    samples = 1 << family.power
    paths = []
    for index, pulsars in enumerate([[]] * family.noise_files + injected):
        paths.append(spectrum_file(folder, f"file{index}", samples, pulsars=pulsars, seed=1000 * seed + index))
    return paths, injected


def our_candidates(paths, family):
    """The (sigma, r) of our candidates in each file."""
    folder = paths[0].parent / "out"
    run(our_command("search", *paths, *our_flags(family.options), "--sigma=-2", "--force", "-o", folder))
    results = (parfourier.read_results(folder / f"{path.stem}.candidates.h5") for path in paths)
    return [[(row.sigma, row.r) for row in result.candidates] for result in results]


def read_accel_table(path):
    """The (sigma, r) in one of accelsearch's tables, or none if it has not written the file."""
    if not path.exists():
        return []
    rows = [line.split() for line in path.read_text().splitlines() if re.match(r"\d", line)]
    # r is followed by its error in brackets.
    return [(float(row[1]), float(row[7].split("(")[0])) for row in rows]


def accelsearch_candidates(paths, family):
    """The (sigma, r) of accelsearch's candidates in each file. Searches already done are not repeated."""
    options = family.options
    table_suffix = f"_ACCEL_{options['zmax']}"
    if "wmax" in options:
        table_suffix += f"_JERK_{options['wmax']}"
    candidates = []
    for path in paths:
        done_mark = path.with_suffix(".searched")
        if not done_mark.exists():
            run(["accelsearch", "-sigma", 1, *presto_flags(options), path])
            done_mark.touch()
        candidates.append(read_accel_table(path.with_name(path.stem + table_suffix)))
    return candidates


def outcomes(candidates, injected, family):
    """The width, the S/N and whether it was found, as three arrays over the pulsars."""
    in_noise = candidates[: family.noise_files]
    with_signals = candidates[family.noise_files :]
    noise_sigmas = sorted((sigma for rows in in_noise for sigma, _ in rows), reverse=True)
    # As many candidates of noise lie above this as there are files of it.
    threshold = noise_sigmas[family.noise_files] if len(noise_sigmas) > family.noise_files else -np.inf
    table = []
    for rows, pulsars in zip(with_signals, injected, strict=True):
        found_rs = np.array([r for sigma, r in rows if sigma > threshold])
        for pulsar in pulsars:
            # A jerk moves the mean frequency from that at mid-observation.
            r = pulsar.frequency * family.duration + pulsar.fddot * family.duration**3 / 24
            is_found = np.any(np.abs(found_rs[:, None] - r * HARMONIC_RATIOS) < MATCH_BINS)
            table.append((pulsar.width, pulsar.snr, is_found))
    return np.array(table).T


def half_point(snrs, is_found):
    """The S/N at which half are found, from a logistic curve that is fitted by maximum likelihood."""
    signs = np.where(is_found, -1, 1)

    def minus_log_likelihood(parameters):
        middle, scale = parameters
        return np.logaddexp(0, signs * (snrs - middle) / scale).sum()

    return optimize.minimize(minus_log_likelihood, [8, 0.7], method="Nelder-Mead").x[0]


def print_outcomes(title, family, widths, snrs, is_found):
    by_width = []
    for width in family.widths:
        chosen = widths == width
        by_width.append(f"{half_point(snrs[chosen], is_found[chosen]):.2f} at {width:.0%}")
    print(
        f"{title}: {is_found.mean():.1%} of {snrs.size} found, "
        f"half at S/N {half_point(snrs, is_found):.2f} ({', '.join(by_width)})",
        flush=True,
    )


def plot(results, path):
    """Plot the fraction found against S/N, in a panel for each family."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3.4 * len(results), 3), layout="constrained")
    panels = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    edges = np.arange(MIN_SNR, MAX_SNR + 0.1)
    for axes, (name, by_program) in zip(panels, results.items(), strict=True):
        for program, colour in zip(by_program, (OUR_COLOUR, "#5a6775"), strict=False):
            _, snrs, is_found = by_program[program]
            rate = np.histogram(snrs, edges, weights=is_found)[0] / np.histogram(snrs, edges)[0]
            axes.plot(edges[:-1] + 0.5, rate, "o-", color=colour, label=program)
        axes.set(title=name, xlabel="injected S/N")
    panels[0].set(ylabel="fraction found")
    panels[0].legend()
    figure.savefig(path, dpi=110)


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", choices=FAMILIES, action="append")
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    start(args.work)
    programs = {"parfourier": our_candidates}
    if find_peer("accelsearch"):
        programs["accelsearch"] = accelsearch_candidates
    results = {}
    for name in args.only or FAMILIES:
        family = FAMILIES[name]
        folder = args.work / f"{name.replace(' ', '-')}-{args.seed}"
        paths, injected = make_files(folder, family, args.seed)
        results[name] = {}
        for program, search in programs.items():
            results[name][program] = outcomes(search(paths, family), injected, family)
            print_outcomes(f"{name}, {program}", family, *results[name][program])
    if args.plot:
        plot(results, args.plot)


if __name__ == "__main__":
    main()
