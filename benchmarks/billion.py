"""Transform and search a very long series within a small memory budget, and find its accelerated pulsar."""

import sys

from common import DT, make_parser, our_command, run, start, step_times

import parfourier
from parfourier.parallel.memory import OVERHEAD_BYTES, parse_size

# The pulsar's drift, in bins.
Z = 11.3
# The best candidate is the pulsar if it lies within this many standard errors of it.
MAX_ERRORS = 5


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--power", type=int, default=30, help="log2 of the samples")
    parser.add_argument("--extra", type=int, default=0, help="samples beyond that")
    parser.add_argument("--memory", default="1G")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--frequency", type=float, default=173.7)
    args, search_flags = parser.parse_known_args()
    start(args.work)

    samples = (1 << args.power) + args.extra
    duration = samples * DT
    pulsar = f"frequency={args.frequency},snr=12,width=0.1,fdot={Z / duration**2}"
    path = args.work / "long.dat"
    simulate = ["simulate", "-o", path, "--samples", samples, "--dt", DT, "--pulsar", pulsar]
    search = ["search", path, "-o", args.work / "out", "--memory", args.memory, *search_flags]
    try:
        run(our_command(*simulate, ranks=args.ranks))
        timing = run(our_command(*search, ranks=args.ranks))
    finally:
        path.unlink(missing_ok=True)

    best = parfourier.read_results(args.work / "out/long.candidates.h5").candidates[0]
    allowed_megabytes = (parse_size(args.memory) + OVERHEAD_BYTES) / 2**20
    print(
        f"{samples} samples on {args.ranks} ranks: {timing} a rank, of {allowed_megabytes:.0f} MB "
        f"allowed [{step_times(timing)}]"
    )
    print(f"best: {best.frequency:.9f} Hz, z {best.z:.2f} +- {best.z_err:.2f}, sigma {best.sigma:.1f}")
    is_frequency_wrong = abs(best.frequency - args.frequency) > MAX_ERRORS * best.frequency_err
    is_drift_wrong = abs(best.z - Z) > MAX_ERRORS * best.z_err
    if is_frequency_wrong or is_drift_wrong:
        sys.exit("that is not the pulsar")
    if timing.megabytes > allowed_megabytes:
        sys.exit("the memory budget was exceeded")


if __name__ == "__main__":
    main()
