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
# The fields of a limit that the text shows as they are. The rest are rounded to four digits.
_NOT_ROUNDED = ("frequency", "detected")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `parfourier limit`, named as the keywords of its Python function."""
    add = parser.add_argument
    defaults = common.defaults_of(limit)
    add("source", metavar="INPUT", help="a series, spectrum, event list or light curve")
    add(
        "--frequency",
        type=common.frequency,
        metavar="HZ",
        help="exact, at mid-observation; without it the band is searched",
    )
    add("--fdot", type=float, default=defaults.fdot, metavar="D", help="in Hz/s (default: %(default)g)")
    add("--fmin", type=common.frequency, metavar="HZ", help="start of the band (default: 4 cycles in the data)")
    add("--fmax", type=common.frequency, metavar="HZ", help="its end (default: Nyquist; events need one)")
    add(
        "--confidence",
        type=float,
        default=defaults.confidence,
        help="of the limit and the sensitivity (default: %(default)g)",
    )
    add(
        "--false-alarm",
        type=float,
        default=defaults.false_alarm,
        metavar="P",
        help="of the detection threshold (default: %(default)g)",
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
    if ranks.is_root:
        if args.json:
            common.print_json(facts)
        else:
            rounded = {name: float(f"{value:.4g}") for name, value in facts.items() if name not in _NOT_ROUNDED}
            common.print_facts(facts | rounded)
    return 0
