"""Count the candidates in pure noise, over the number that their sigma promises."""

import argparse
import itertools
import logging
import re

import numpy as np
from common import DT, print_false_alarm_row

import parfourier

SIGMAS = (-2, -1, 0, 1, 2)
SEARCHES = {
    "no drift": {"zmax": 0, "numharm": 16},
    "one harmonic, no drift": {"zmax": 0, "numharm": 1},
    "z": {"zmax": 200, "numharm": 8},
    "z and w": {"zmax": 60, "wmax": 160, "numharm": 4},
}
EVENT_SEARCHES = {"z": {"zmax": 50}, "one harmonic, no drift": {"zmax": 0, "numharm": 1}}
# name: keywords of `parfourier.simulate`
NOISE_COLOURS = {"white": {}, "red f^-2": {"red_knee": 200}, "red f^-4": {"red_knee": 100, "red_index": 4}}
# The orbit of the spacecraft that takes the events. Their good times come once in each.
ORBIT_SECONDS = 5760.0
# The length of each event list.
EVENT_SECONDS = 40_000.0
# Lists of this many events are slow to search, so only a third as many are made.
MANY_EVENTS = 10**6


def dirty_noise(size, seed):
    """White noise with spikes, short bursts, a stretch of strong noise and dropouts."""
    random = np.random.default_rng([seed, 1])
    samples = random.standard_normal(size)
    spikes = random.integers(0, size, 30)
    samples[spikes] += np.exp(random.uniform(np.log(10), np.log(500), spikes.size))
    for burst in random.integers(0, size, 5):
        samples[burst : burst + random.integers(5, 200)] += random.uniform(3, 40)
    noisy_start = random.integers(0, size)
    samples[noisy_start : noisy_start + size // 10] *= random.uniform(2, 8)
    for dropout in random.integers(0, size, 3):
        samples[dropout : dropout + random.integers(10, size // 100)] = -100
    return samples


def series_cases(seeds, size):
    """Yield each row's name, its series, which are made as they are taken, and the keywords of their search."""
    for name, options in SEARCHES.items():
        keywords = {"dt": DT, **options}
        for colour, recipe in NOISE_COLOURS.items():
            noise = (parfourier.simulate(samples=size, seed=seed, **recipe) for seed in seeds)
            yield f"{colour}, {name}", noise, keywords
        yield f"dirty, {name}", (dirty_noise(size, seed) for seed in seeds), keywords


def orbit_gaps(good_share):
    """The (start, stop) seconds that are lost if data are taken for this share of each orbit."""
    if good_share == 1:
        return []
    orbit_starts = np.arange(0, EVENT_SECONDS, ORBIT_SECONDS)
    return [(start + good_share * ORBIT_SECONDS, min(start + ORBIT_SECONDS, EVENT_SECONDS)) for start in orbit_starts]


def event_cases(seeds):
    """Yield each row's name, its event lists, which are made as they are taken, and the keywords of their search."""
    for count in (100, 10**4, MANY_EVENTS):
        used_seeds = seeds if count < MANY_EVENTS else seeds[: len(seeds) // 3]
        for good_share in (1.0, 0.2):
            recipe = {"events": count, "duration": EVENT_SECONDS, "gaps": orbit_gaps(good_share)}
            for name, options in EVENT_SEARCHES.items():
                lists = (parfourier.simulate(seed=seed, **recipe) for seed in used_seeds)
                keywords = {"kind": "events", "fmax": 0.5, **options}
                yield f"{count} events, {good_share:.0%} good time, {name}", lists, keywords


def tally(name, inputs, keywords):
    """Search each input, and print one row for them all."""
    sigmas = []
    searches = 0
    for data in inputs:
        sigmas += [row.sigma for row in parfourier.search(data, sigma=SIGMAS[0], **keywords).candidates]
        searches += 1
    print_false_alarm_row(name, sigmas, searches, SIGMAS)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=150)
    parser.add_argument("--seed", type=int, default=0, help="of the first file. The constants were fitted below 10,000")
    parser.add_argument("--power", type=int, default=19, help="log2 of the samples in each series")
    parser.add_argument("--only", default="", help="a regular expression for the rows to make")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    seeds = range(args.seed, args.seed + args.files)
    headings = ["noise", *(f"sigma {sigma}" for sigma in SIGMAS)]
    print(f"| {' | '.join(headings)} |")
    print("|---" * len(headings) + "|")
    for name, inputs, keywords in itertools.chain(series_cases(seeds, 1 << args.power), event_cases(seeds)):
        if re.search(args.only, name):
            tally(name, inputs, keywords)


if __name__ == "__main__":
    main()
