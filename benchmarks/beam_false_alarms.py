"""Count the candidates that searches over DM find in filterbanks of pure noise, against what their sigmas promise."""

import logging

from common import make_parser, print_false_alarm_row, start

import parfourier

SIGMAS = (-1, 0, 1, 2)
# name: (log2 of the spectra, the seconds between them, channels, options)
WORK = {
    "DM 0 to 60, no drift": (16, 128e-6, 64, {"dm": (0, 60), "zmax": 0}),
    "DM 0 to 400, no drift, 16 harmonics": (16, 256e-6, 32, {"dm": (0, 400), "zmax": 0, "numharm": 16}),
    "DM 20 to 40, zmax 30": (16, 128e-6, 64, {"dm": (20, 40), "zmax": 30}),
}


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--files", type=int, default=100, help="for each row")
    parser.add_argument("--seed", type=int, default=5000)
    args = parser.parse_args()
    start(args.work)
    logging.disable(logging.WARNING)
    path = args.work / f"noise{args.seed}.fil"
    for name, (power, dt, channels, options) in WORK.items():
        sigmas = []
        for seed in range(args.seed, args.seed + args.files):
            parfourier.simulate(path, samples=1 << power, dt=dt, band=(1200, 1600, channels), seed=seed)
            sigmas += [row.sigma for row in parfourier.search(path, sigma=SIGMAS[0], **options).candidates]
        print_false_alarm_row(name, sigmas, args.files, SIGMAS)


if __name__ == "__main__":
    main()
