"""Blind injections: the S/N at which half the pulsars are found, with one false alarm in each file.

Each program's threshold is read off its own searches of pure noise, so its sigma serves only to rank.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from common import DT, arguments, ours, peer, run, spectrum, start
from scipy import optimize

import parfourier

PER_FILE = 40
RATIOS = np.array([1, 2, 3, 4, 1 / 2, 1 / 3, 3 / 2, 2 / 3])


@dataclass(frozen=True)
class Family:
    """Pulsars of these widths and frequencies, with |z| and |w| between these fractions of the limits."""

    power: int
    options: dict
    widths: tuple
    hertz: tuple
    drift: tuple
    noise_files: int
    signal_files: int


FAMILIES = {
    "ordinary": Family(21, {"zmax": 100, "numharm": 8}, (0.05, 0.1, 0.2, 0.4), (30, 700), (0, 1 / 8), 16, 16),
    "high z": Family(20, {"zmax": 200, "numharm": 8}, (0.1, 0.3, 0.5), (30, 700), (0.25, 1), 12, 12),
    "jerk": Family(19, {"zmax": 100, "wmax": 300, "numharm": 4}, (0.1, 0.3, 0.5), (60, 900), (0.1, 0.9), 8, 10),
}


def inject(family, random):
    duration, pulsars = DT * (1 << family.power), []
    for index in range(PER_FILE):
        z, w = (
            random.choice([-1, 1]) * random.uniform(*family.drift) * family.options.get(key, 0)
            for key in ("zmax", "wmax")
        )
        frequency, width = np.exp(random.uniform(*np.log(family.hertz))), family.widths[index % len(family.widths)]
        snr, phase = random.uniform(4.5, 12.5), random.uniform(0, 2 * np.pi)
        pulsars.append(parfourier.Pulsar(frequency, snr, width, z / duration**2, w / duration**3, phase))
    return pulsars


def our_lists(paths, family):
    flags, folder = [f"--{key}={value}" for key, value in family.options.items()], paths[0].parent / "out"
    run(ours("search", *paths, *flags, "--sigma=-2", "--force", "-o", folder))
    results = (parfourier.read_results(folder / f"{path.stem}.candidates.h5") for path in paths)
    return [[(row.sigma, row.r) for row in result.candidates] for result in results]


def peer_lists(paths, family):
    """Searches already done are not repeated."""
    lists, options = [], family.options
    for path in paths:
        table = path.with_name(
            f"{path.stem}_ACCEL_{options['zmax']}" + (f"_JERK_{options['wmax']}" if "wmax" in options else "")
        )
        if not (done := path.with_suffix(".searched")).exists():
            run(
                [
                    "accelsearch",
                    "-sigma",
                    1,
                    *(word for key, value in options.items() for word in (f"-{key}", value)),
                    path,
                ]
            )
            done.touch()
        rows = (
            [line.split() for line in table.read_text().splitlines() if re.match(r"\d", line)] if table.exists() else []
        )
        lists.append([(float(row[1]), float(row[7].split("(")[0])) for row in rows])
    return lists


def outcomes(lists, injected, family):
    """Rows of (width, S/N, found)."""
    noise = sorted((sigma for own in lists[: family.noise_files] for sigma, _ in own), reverse=True)
    threshold, duration = (noise + [-np.inf] * (family.noise_files + 1))[family.noise_files], DT * (1 << family.power)
    rows = []
    for own, pulsars in zip(lists[family.noise_files :], injected, strict=True):
        kept = np.array([r for sigma, r in own if sigma > threshold])
        for pulsar in pulsars:
            r = pulsar.frequency * duration + pulsar.fddot * duration**3 / 24
            rows.append((pulsar.width, pulsar.snr, np.any(np.abs(kept[:, None] - r * RATIOS) < 1.5)))
    return np.array(rows)


def half_point(rows):
    def cost(guess):
        return np.logaddexp(0, (1 - 2 * rows[:, 2]) * (rows[:, 1] - guess[0]) / guess[1]).sum()

    return optimize.minimize(cost, [8, 0.7], method="Nelder-Mead").x[0]


def plot(results, path):
    from matplotlib.figure import Figure

    figure, edges = Figure(figsize=(3.4 * len(results), 3), layout="constrained"), np.arange(4.5, 12.6)
    for axes, (name, programs) in zip(
        figure.subplots(1, len(results), sharey=True, squeeze=False)[0], results.items(), strict=True
    ):
        for (program, rows), colour in zip(programs.items(), ("#c8501e", "#5a6775"), strict=False):
            rate = np.histogram(rows[:, 1], edges, weights=rows[:, 2])[0] / np.histogram(rows[:, 1], edges)[0]
            axes.plot(edges[:-1] + 0.5, rate, "o-", color=colour, label=program)
        axes.set(title=name, xlabel="injected S/N")
    figure.axes[0].set(ylabel="fraction found")
    figure.axes[0].legend()
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", choices=FAMILIES, action="append")
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    start(args.work)
    programs, results = {"parfourier": our_lists} | ({"accelsearch": peer_lists} if peer("accelsearch") else {}), {}
    for name in args.only or FAMILIES:
        family, folder = FAMILIES[name], args.work / f"{name.replace(' ', '-')}-{args.seed}"
        random = np.random.default_rng(args.seed)
        injected = [inject(family, random) for _ in range(family.signal_files)]
        files = enumerate([[]] * family.noise_files + injected)
        paths = [
            spectrum(folder, f"file{i}", 1 << family.power, pulsars=own, seed=1000 * args.seed + i) for i, own in files
        ]
        results[name] = {
            program: outcomes(lists(paths, family), injected, family) for program, lists in programs.items()
        }
        for program, rows in results[name].items():
            widths = ", ".join(f"{half_point(rows[rows[:, 0] == width]):.2f} at {width:.0%}" for width in family.widths)
            print(
                f"{name}, {program}: {rows[:, 2].mean():.1%} of {len(rows)} found, "
                f"half at S/N {half_point(rows):.2f} ({widths})",
                flush=True,
            )
    if args.plot:
        plot(results, args.plot)
