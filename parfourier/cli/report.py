"""parfourier report"""

import argparse

from parfourier.api.report import report
from parfourier.cli import common
from parfourier.parallel import Ranks

EXAMPLES = """\
examples:
  parfourier report results/obs.candidates.h5
  parfourier report obs.candidates.h5 --top 100 -o obs.html
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `parfourier report`, named as the keywords of its Python function."""
    add = parser.add_argument
    defaults = common.defaults_of(report)
    add("results", metavar="RESULTS", help="a search's *.candidates.h5; the data are not needed")
    add("-o", "--output", metavar="OUT", help="the page, or a folder for it (default: beside the results)")
    add("--top", type=int, default=defaults.top, metavar="N", help="plot the best N candidates (default: %(default)s)")


def run(args: argparse.Namespace, ranks: Ranks) -> int:
    """Write the page and print its path. Returns the exit status. Collective."""
    path = report(**common.keywords(args), comm=ranks.comm)
    if ranks.is_root:
        print(path)
    return 0
