"""A model of a 2^36-sample search on many ranks. Its constants are from measurements on one node, or assumed."""

import argparse

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    add = parser.add_argument
    add("--transform", type=float, default=27, help="measured core-ns a sample, in memory")
    add("--search", type=float, default=430, help="measured core-ns a bin, at the default settings")
    add("--candidate", type=float, default=5, help="measured ms for rank 0 to measure a candidate")
    add("--candidates", type=int, default=1000, help="assumed")
    add("--disk", type=float, default=5, help="assumed GB/s of the shared file system")
    add("--network", type=float, default=0.3, help="assumed GB/s for each rank in an all-to-all")
    add("--handshake", type=float, default=40, help="assumed microseconds that rank 0 spends on each rank in a round")
    args = parser.parse_args()
    samples, round_seconds, reuse = 2**36, 2.0, 12.5
    print(
        "| ranks | memory a rank | read | transform | exchange | search | rank 0 | total | efficiency |\n"
        + "|---" * 9
        + "|"
    )
    first = None
    for ranks in (16, 64, 256, 1024):
        search = args.search * 1e-9 * samples / 2 / ranks
        seconds = (
            4 * samples / (args.disk * 1e9),
            args.transform * 1e-9 * samples / ranks,
            # Three transposes, then each bin once for every harmonic that reads it.
            (3 + reuse) * 4 * samples / ranks / (args.network * 1e9),
            search,
            args.candidate * 1e-3 * args.candidates + search / round_seconds * ranks * args.handshake * 1e-6,
        )
        first = first or ranks * sum(seconds)
        cells = " | ".join(f"{value:.0f} s" for value in (*seconds, sum(seconds)))
        print(f"| {ranks} | {8 * samples / ranks / 2**30:.3g} GB | {cells} | {first / ranks / sum(seconds):.0%} |")
