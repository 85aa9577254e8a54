"""Count the candidates in pure noise, over the number that their sigma promises."""

import argparse

import numpy as np

import parfourier
from parfourier.fourier import false_candidates

SIGMAS = (-2, -1, 0, 1, 2)
SEARCHES = {
    "no drift": {"zmax": 0, "numharm": 16},
    "z": {"zmax": 200, "numharm": 8},
    "z and w": {"zmax": 60, "wmax": 160, "numharm": 4},
}
RED = {"white": {}, "red f^-2": {"red_knee": 200}, "red f^-4": {"red_knee": 100, "red_index": 4}}
ORBIT, DURATION = 5760.0, 40_000.0


def tally(name, results):
    sigmas = [[row.sigma for row in result.candidates] for result in results]
    counts = [sum(value >= sigma for own in sigmas for value in own) for sigma in SIGMAS]
    cells = (
        f"{count / (len(sigmas) * false_candidates(sigma)):.2f} ({count})"
        for count, sigma in zip(counts, SIGMAS, strict=True)
    )
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def series(files, power):
    for colour, recipe in RED.items():
        for name, options in SEARCHES.items():
            noise = (parfourier.simulate(samples=1 << power, seed=seed, **recipe) for seed in range(files))
            tally(
                f"{colour}, {name}",
                (parfourier.search(samples, dt=64e-6, sigma=SIGMAS[0], **options) for samples in noise),
            )


def events(files):
    for count in (100, 10**4, 10**6):
        for good in (1.0, 0.2):
            gaps = [
                (start + good * ORBIT, min(start + ORBIT, DURATION))
                for start in np.arange(0, DURATION, ORBIT)
                if good < 1
            ]
            seeds = range(files if count < 10**6 else files // 3)
            lists = (parfourier.simulate(events=count, duration=DURATION, gaps=gaps, seed=seed) for seed in seeds)
            options = {"kind": "events", "fmax": 0.5, "zmax": 50, "sigma": SIGMAS[0]}
            tally(f"{count} events, {good:.0%} good time", (parfourier.search(times, **options) for times in lists))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=150)
    parser.add_argument("--power", type=int, default=19, help="log2 of the samples in each series")
    parser.add_argument("--only", choices=("series", "events"))
    args = parser.parse_args()
    print(f"| noise | {' | '.join(f'sigma {sigma}' for sigma in SIGMAS)} |\n{'|---' * (len(SIGMAS) + 1)}|")
    if args.only != "events":
        series(args.files, args.power)
    if args.only != "series":
        events(args.files)
