"""Count again the factors of searching/calibration.py that were set in simulated noise.

Each factor has a search whose false alarms depend on it strongly. That search is run on pure noise with the factor
as it stands and with half of it, and the value that would keep sigma's promise is interpolated between the two.
"""

import argparse
import logging
import math
from dataclasses import dataclass, field
from unittest.mock import patch

import numpy as np

import parfourier
from parfourier.fourier import false_candidates
from parfourier.searching import calibration

# Noise gives 6.6 candidates a file at this sigma, so a few dozen files make a good count.
SIGMA = -3
# The other parts of a search keep this share of the false alarms while one part is counted.
REST = 0.03
ORBIT_SEARCH = {"dt": 0.064, "fmin": 1, "fmax": 1.25, "zmax": 0, "numharm": 1}


def white_noise(seed, samples=1 << 16):
    return np.random.default_rng(seed).standard_normal(samples)


def long_white_noise(seed):
    return white_noise(seed, 1 << 17)


def gapped_noise(seed):
    samples = white_noise(seed)
    return np.ma.array(samples, mask=np.arange(samples.size) % 9000 > 2500)


def few_photons(seed):
    return np.sort(np.random.default_rng(seed).uniform(0, 1e4, 40))


@dataclass(frozen=True)
class Case:
    """A search of noise, and the shares of the false alarms that give nearly all of them to one part of it."""

    noise: object
    options: dict
    shares: dict = field(default_factory=dict)


def orbit_case(periods, radius):
    options = ORBIT_SEARCH | {"orbit_period": periods, "orbit_radius": radius}
    return Case(long_white_noise, options, {"ORBIT_SHARE": 1 - REST})


CASES = {
    "DRIFT_EFFICIENCY": Case(white_noise, {"dt": 1, "zmax": 60, "wmax": 160, "numharm": 1}),
    "SUM_EFFICIENCY": Case(white_noise, {"dt": 1, "zmax": 0, "numharm": 8}, {"SUMMED_POWER_SHARE": 1 - REST}),
    "GAP_EFFICIENCY": Case(gapped_noise, {"dt": 1, "zmax": 0, "numharm": 1}),
    "COHERENT_EFFICIENCY": Case(white_noise, {"dt": 1, "zmax": 0, "numharm": 64}, {"ASKED_COHERENT_SHARE": 1 - REST}),
    "PHOTON_SHARING": Case(few_photons, {"kind": "events", "fmax": 2, "zmax": 0, "numharm": 4}),
    "MAX_ORBIT_EFFICIENCY": orbit_case((12000, 43200), 3),
    "ORBIT_EFFICIENCY_SEGMENTS": orbit_case((2700, 6000), 2),
    "MIN_ORBIT_EFFICIENCY": orbit_case((300, 350), 0.5),
}


def false_alarm_ratio(case, seeds, **factors):
    """The candidates in noise over the number that SIGMA promises, and their count, with some factors changed."""
    with patch.dict(vars(calibration), case.shares | factors):
        count = sum(len(parfourier.search(case.noise(seed), sigma=SIGMA, **case.options).candidates) for seed in seeds)
    return count / (len(seeds) * false_candidates(SIGMA)), count


def report(name, seeds):
    value = getattr(calibration, name)
    ratio, count = false_alarm_ratio(CASES[name], seeds)
    ratio_if_halved, _ = false_alarm_ratio(CASES[name], seeds, **{name: value / 2})
    # The ratio goes as this power of the factor.
    exponent = math.log2(ratio / ratio_if_halved)
    implied = f"{value * ratio ** (-1 / exponent):.2g}" if abs(exponent) > 0.2 else "not constrained"
    print(f"| `{name}` | {value} | {ratio:.2f} ({count}) | {ratio_if_halved:.2f} | {implied} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=100, help="of noise, for each factor")
    parser.add_argument("--seed", type=int, default=30_000, help="of the first file")
    parser.add_argument("--names", nargs="+", choices=CASES, default=list(CASES), help="the factors to count")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    print("| factor | value | false alarms over the promise | with half of it | value that keeps the promise |")
    print("|---|---|---|---|---|")
    for name in args.names:
        report(name, range(args.seed, args.seed + args.files))
