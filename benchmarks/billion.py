"""Transform and search a very long series within a small memory budget, and find its accelerated pulsar."""

import sys

from common import DT, arguments, ours, run, start, step_seconds

import parfourier
from parfourier.parallel.memory import OVERHEAD, parse_size

FREQUENCY, Z = 173.7, 11.3

if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--power", type=int, default=30, help="log2 of the samples")
    parser.add_argument("--extra", type=int, default=0, help="samples beyond that")
    parser.add_argument("--memory", default="1G")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--frequency", type=float, default=FREQUENCY)
    args, options = parser.parse_known_args()
    start(args.work)
    samples, path = (1 << args.power) + args.extra, args.work / "long.dat"
    duration = samples * DT
    pulsar = f"frequency={args.frequency},snr=12,width=0.1,fdot={Z / duration**2}"
    try:
        run(ours("simulate", "-o", path, "--samples", samples, "--dt", DT, "--pulsar", pulsar, ranks=args.ranks))
        timing = run(ours("search", path, "-o", args.work / "out", "--memory", args.memory, *options, ranks=args.ranks))
    finally:
        path.unlink(missing_ok=True)
    best = parfourier.read_results(args.work / "out/long.candidates.h5").candidates[0]
    allowed = (parse_size(args.memory) + OVERHEAD) / 2**20
    print(
        f"{samples} samples on {args.ranks} ranks: {timing} a rank, of {allowed:.0f} MB "
        f"allowed [{step_seconds(timing)}]"
    )
    print(f"best: {best.frequency:.9f} Hz, z {best.z:.2f} +- {best.z_err:.2f}, sigma {best.sigma:.1f}")
    if abs(best.frequency - args.frequency) > 5 * best.frequency_err or abs(best.z - Z) > 5 * best.z_err:
        sys.exit("that is not the pulsar")
    if timing.megabytes > allowed:
        sys.exit("the memory budget was exceeded")
