"""parfourier limit"""

import argparse
from dataclasses import asdict

from parfourier.api.limit import limit
from parfourier.cli import common
from parfourier.parallel import Ranks

EXAMPLES = """\
examples:
  parfourier limit events.fits --frequency 401.0 --confidence 0.99
  parfourier limit obs.dat --fmin 10 --fmax 1000 --json
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `parfourier limit`, named as the keywords of its Python function."""
    add = parser.add_argument
    add("source", metavar="INPUT", help="a series, spectrum, event list or light curve")
    add(
        "--frequency",
        type=common.frequency,
        metavar="HZ",
        help="exact, at mid-observation; without it the band is searched",
    )
    add("--fdot", type=float, default=0.0, metavar="D", help="in Hz/s (default: 0)")
    add("--fmin", type=common.frequency, metavar="HZ", help="start of the band (default: 4 cycles in the data)")
    add("--fmax", type=common.frequency, metavar="HZ", help="its end (default: Nyquist; events need one)")
    add("--confidence", type=float, default=0.95, help="of the limit and the sensitivity (default: 0.95)")
    add(
        "--false-alarm",
        type=float,
        default=0.01,
        metavar="P",
        help="of the detection threshold (default: 0.01)",
    )
    common.add_json_option(parser)
    common.add_channel_options(parser, is_range=False)
    common.add_timing_options(parser)
    common.add_noise_options(parser)
    common.add_input_options(parser)
    common.add_memory_options(parser)


def run(args: argparse.Namespace, ranks: Ranks) -> int:
    """Print the limit. Returns the exit status. Collective."""
    facts = asdict(limit(**common.keywords(args), comm=ranks.comm))
    if ranks.is_root and args.json:
        common.print_json(facts)
    elif ranks.is_root:
        rounded = {
            name: float(f"{value:.4g}") for name, value in facts.items() if name not in ("frequency", "detected")
        }
        common.print_facts(facts | rounded)
    return 0
