"""parfourier info"""

import argparse
from importlib.resources import files

from parfourier.api.info import info
from parfourier.cli import common
from parfourier.parallel import Ranks

EXAMPLES = """\
examples:
  parfourier info obs.dat
  srun parfourier info        # which MPI library do the tasks see, and how many ranks?
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `parfourier info`, named as the keywords of its Python function."""
    parser.add_argument("source", nargs="?", metavar="INPUT", help="any input, or a results file")
    parser.add_argument("--slurm-functions", action="store_true", help="print the file that the batch scripts source")
    parser.add_argument("--compile", action="store_true", help="compile the kernels for this CPU now, on all cores")
    common.add_json_option(parser)
    common.add_input_options(parser)


def run(args: argparse.Namespace, ranks: Ranks) -> int:
    """Print the facts. Returns the exit status. Collective."""
    if args.slurm_functions:
        print(files("parfourier.parallel") / "slurm_functions.sh")
        return 0
    facts = info(**common.keywords(args, "slurm_functions"), comm=ranks.comm)
    if ranks.is_root:
        if args.json:
            common.print_json(facts)
        else:
            common.print_facts(facts)
    return 0
