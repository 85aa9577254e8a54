"""parfourier sift"""

import argparse
from pathlib import Path

from parfourier.api.sift import TABLE, sift
from parfourier.cli import common
from parfourier.io.disk.text import printable
from parfourier.notation import measured
from parfourier.parallel import Ranks

EXAMPLES = """\
examples:
  parfourier sift results -o results
  parfourier sift results/beam1_DM*.candidates.h5 --zero-dm 2 -o beam1
"""
_SHOWN = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `parfourier sift`, named as the keywords of its Python function."""
    add = parser.add_argument
    add("results", nargs="+", metavar="RESULTS", help="*.candidates.h5 files, or folders of them")
    add("-o", "--output", default=".", metavar="DIR", help="folder for sifted.csv and sifted.png (default: .)")
    add(
        "--zero-dm",
        type=float,
        default=1.0,
        metavar="DM",
        help="flag signals that peak at this DM or below (default: 1)",
    )


def run(args: argparse.Namespace, ranks: Ranks) -> int:
    """Write the sifted table and print its best signals. Returns the exit status. Collective."""
    signals = sift(**common.keywords(args), comm=ranks.comm)
    if ranks.is_root:
        rows = [["", "sigma", "frequency (Hz)", "DM", "hits", "flags", "best in"]]
        for number, signal in enumerate(signals[:_SHOWN], 1):
            best, counts = signal.best, [str(len(signal.hits)), " ".join(signal.flags)]
            rows.append(
                [
                    str(number),
                    f"{best.candidate.sigma:.1f}",
                    measured(best.candidate, "frequency"),
                    f"{best.dm:.2f}",
                    *counts,
                    printable(best.name),
                ]
            )
        if signals:
            common.print_table(rows)
        print(f"{Path(args.output, TABLE)}: {len(signals)} signal{'s' * (len(signals) != 1)}")
    return 0
