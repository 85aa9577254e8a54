"""parfourier barycentre"""

import argparse

from parfourier.api.barycentre import barycentre
from parfourier.cli import common
from parfourier.parallel import Ranks

EXAMPLES = """\
examples:
  parfourier barycentre ni1013010101_cl.evt --spacecraft ni1013010101.orb -o crab.evt
  parfourier barycentre star.csv --ra 291.366 --dec 42.784 --site Palomar -o star.fits
  mpiexec -n 4 parfourier barycentre obs.dat --par pulsar.par -o steady.dat
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `parfourier barycentre`, named as the keywords of its Python function."""
    add = parser.add_argument
    add("source", metavar="INPUT", help="events, a light curve or a series")
    add("-o", "--output", required=True, metavar="OUT", help="a FITS file, or for a series .dat or .h5")
    common.add_timing_options(parser, is_optional=False)
    common.add_table_options(parser.add_argument_group("reading the input"))


def run(args: argparse.Namespace, ranks: Ranks) -> int:
    """Write the corrected copy. Returns the exit status. Collective."""
    barycentre(**common.keywords(args), comm=ranks.comm)
    return 0
