"""Count the candidates in pure noise, over the number that their sigma promises."""

import argparse
import itertools
import logging
import re

import numpy as np

import parfourier
from parfourier.fourier import false_candidates

SIGMAS = (-2, -1, 0, 1, 2)
SEARCHES = {
    "no drift": {"zmax": 0, "numharm": 16},
    "one harmonic, no drift": {"zmax": 0, "numharm": 1},
    "z": {"zmax": 200, "numharm": 8},
    "z and w": {"zmax": 60, "wmax": 160, "numharm": 4},
}
EVENT_SEARCHES = {"z": {"zmax": 50}, "one harmonic, no drift": {"zmax": 0, "numharm": 1}}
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


def dirty_noise(size, seed):
    """White noise with spikes, short bursts, dropouts and a stretch of strong noise."""
    random = np.random.default_rng([seed, 1])
    samples = random.standard_normal(size)
    samples[random.integers(0, size, 30)] += np.exp(random.uniform(np.log(10), np.log(500), 30))
    for start in random.integers(0, size, 5):
        samples[start : start + random.integers(5, 200)] += random.uniform(3, 40)
    start = random.integers(0, size)
    samples[start : start + size // 10] *= random.uniform(2, 8)
    for start in random.integers(0, size, 3):
        samples[start : start + random.integers(10, size // 100)] = -100
    return samples


def series(seeds, size):
    for name, options in SEARCHES.items():
        for colour, recipe in RED.items():
            noise = (parfourier.simulate(samples=size, seed=seed, **recipe) for seed in seeds)
            yield f"{colour}, {name}", noise, {"dt": 64e-6, **options}
        yield f"dirty, {name}", (dirty_noise(size, seed) for seed in seeds), {"dt": 64e-6, **options}


def events(seeds):
    for count in (100, 10**4, 10**6):
        for good in (1.0, 0.2):
            starts = np.arange(0, DURATION, ORBIT) if good < 1 else []
            gaps = [(start + good * ORBIT, min(start + ORBIT, DURATION)) for start in starts]
            own = seeds if count < 10**6 else seeds[: len(seeds) // 3]
            for name, options in EVENT_SEARCHES.items():
                lists = (parfourier.simulate(events=count, duration=DURATION, gaps=gaps, seed=seed) for seed in own)
                yield f"{count} events, {good:.0%} good time, {name}", lists, {"kind": "events", "fmax": 0.5, **options}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=150)
    parser.add_argument("--seed", type=int, default=0, help="of the first file. The constants were fitted below 10,000")
    parser.add_argument("--power", type=int, default=19, help="log2 of the samples in each series")
    parser.add_argument("--only", default="", help="a regular expression for the rows to make")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    seeds = range(args.seed, args.seed + args.files)
    print(f"| noise | {' | '.join(f'sigma {sigma}' for sigma in SIGMAS)} |\n{'|---' * (len(SIGMAS) + 1)}|")
    for name, inputs, options in itertools.chain(series(seeds, 1 << args.power), events(seeds)):
        if re.search(args.only, name):
            tally(name, (parfourier.search(data, sigma=SIGMAS[0], **options) for data in inputs))
