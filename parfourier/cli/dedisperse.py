"""parfourier dedisperse"""

import argparse

from parfourier.api.dedisperse import dedisperse
from parfourier.cli import common
from parfourier.parallel import Ranks

EXAMPLES = """\
examples:
  parfourier dedisperse beam.fil --dm 56.8
  mpiexec -n 8 parfourier dedisperse part*.fits --merge --dm 0 100 --dm-step 0.5 -o trials
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `parfourier dedisperse`, named as the keywords of its Python function."""
    add = parser.add_argument
    defaults = common.defaults_of(dedisperse)
    add("source", nargs="+", metavar="INPUT", help="filterbank or search-mode PSRFITS files")
    add("-o", "--output", default=defaults.output, metavar="DIR", help="folder for the series (default: %(default)s)")
    add("--merge", action="store_true", help="the files are consecutive parts of one observation")
    add("--no-clean", dest="clean", action="store_false", help="leave interference in")
    add("--memory", metavar="SIZE", help="budget per rank, such as 512M or 4G (default: from the machine)")
    common.add_channel_options(parser, is_range=True)


def run(args: argparse.Namespace, ranks: Ranks) -> int:
    """Write the series, and say where they are. Returns the exit status. Collective."""
    paths = dedisperse(**common.keywords(args), comm=ranks.comm)
    if ranks.is_root:
        print(paths[0] if len(paths) == 1 else f"{len(paths)} series, from {paths[0]} to {paths[-1]}")
    return 0
