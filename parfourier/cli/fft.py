"""parfourier fft"""

import argparse

from parfourier.api.fft import fft
from parfourier.cli import common
from parfourier.parallel import Ranks

EXAMPLES = """\
examples:
  parfourier fft obs.dat -o obs.fft
  mpiexec -n 8 parfourier fft obs.dat -o obs.h5 --memory 2G --scratch /scratch/me
  parfourier fft obs.fft -o again.dat --inverse
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `parfourier fft`, named as the keywords of its Python function."""
    add = parser.add_argument
    add("source", metavar="INPUT", help="a time series, or with --inverse a spectrum")
    add("-o", "--output", required=True, metavar="OUT", help=".fft or .h5; with --inverse, .dat or .h5")
    add("--inverse", action="store_true", help="go from a spectrum back to its time series")
    common.add_pad_option(parser)
    add("--precision", choices=("single", "double"), help="default: double for float64 data written to .h5")
    add("--dt", type=float, metavar="S", help="sample time of input that has none")
    add("--column", metavar="NAME", help="column or HDF5 dataset of the samples")
    common.add_timing_options(parser)
    common.add_memory_options(parser)


def run(args: argparse.Namespace, ranks: Ranks) -> int:
    """Write the transform. Returns the exit status. Collective."""
    fft(**common.keywords(args), comm=ranks.comm)
    return 0
