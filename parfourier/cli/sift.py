"""parfourier sift"""

import argparse
from pathlib import Path

from parfourier.api.sift import TABLE_NAME, sift
from parfourier.candidates.sifting import Signal
from parfourier.cli import common
from parfourier.io.disk.text import printable
from parfourier.notation import measured
from parfourier.notices import counted
from parfourier.parallel import Ranks

EXAMPLES = """\
examples:
  parfourier sift results -o results
  parfourier sift results/beam1_DM*.candidates.h5 --zero-dm 2 -o beam1
"""
# The best signals that are printed. The CSV file has them all.
_MAX_PRINTED_ROWS = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `parfourier sift`, named as the keywords of its Python function."""
    add = parser.add_argument
    defaults = common.defaults_of(sift)
    add("results", nargs="+", metavar="RESULTS", help="*.candidates.h5 files, or folders of them")
    add(
        "-o", "--output", default=".", metavar="DIR", help="folder for sifted.csv and sifted.png (default: %(default)s)"
    )
    add(
        "--zero-dm",
        type=float,
        default=defaults.zero_dm,
        metavar="DM",
        help="flag signals that peak at this DM or below (default: %(default)g)",
    )


def _print_signals(signals: list[Signal]) -> None:
    """Print a table of the best signals."""
    rows = [["", "sigma", "frequency (Hz)", "DM", "hits", "flags", "best in"]]
    for number, signal in enumerate(signals[:_MAX_PRINTED_ROWS], 1):
        best = signal.best
        rows.append(
            [
                str(number),
                f"{best.candidate.sigma:.1f}",
                measured(best.candidate, "frequency"),
                f"{best.dm:.2f}",
                str(len(signal.hits)),
                " ".join(signal.flags),
                printable(best.name),
            ]
        )
    common.print_table(rows)


def run(args: argparse.Namespace, ranks: Ranks) -> int:
    """Write the sifted table and print its best signals. Returns the exit status. Collective."""
    signals = sift(**common.keywords(args), comm=ranks.comm)
    if ranks.is_root:
        if signals:
            _print_signals(signals)
        print(f"{Path(args.output, TABLE_NAME)}: {counted(len(signals), 'signal')}")
    return 0
