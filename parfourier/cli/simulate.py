"""parfourier simulate"""

import argparse
from dataclasses import fields
from typing import Any

from parfourier.api.simulate import DEFAULT_BAND, simulate
from parfourier.cli import common
from parfourier.errors import InputError
from parfourier.io.disk.text import to_number
from parfourier.parallel import Ranks
from parfourier.simulation import Pulsar

EXAMPLES = f"""\
A pulsar is a list of KEY=VALUE: frequency (Hz, at mid-observation) or period (s); snr ({Pulsar.snr:g}); \
width ({Pulsar.width:g} of a
turn; 0.5 is a sinusoid); fdot; fddot; phase (rad); orbit=PERIOD:RADIUS[:NODE[:ECCENTRICITY[:OMEGA]]] in
seconds and light-seconds; on=FROM:TO as fractions of the observation; pulsed_fraction (events only).

examples:
  parfourier simulate -o obs.dat --samples 4194304 --dt 64e-6 --pulsar frequency=173.7,snr=12,fdot=1e-4
  parfourier simulate -o binary.dat --duration 1800 --pulsar period=0.003,orbit=6000:0.01 --red-knee 1
  parfourier simulate -o beam.fil --duration 20 --dt 128e-6 --dm 56.8 --pulsar period=0.0337,snr=15
  parfourier simulate -o x.evt --events 5000 --duration 1e4 --gap 2000 6000 --pulsar frequency=30,pulsed_fraction=0.1
"""
_PULSAR_KEYS = ("period", *(field.name for field in fields(Pulsar)))
# How many numbers a key of --pulsar may have, for those that take more than one.
_NUMBER_COUNTS = {"orbit": (2, 3, 4, 5), "on": (2,)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `parfourier simulate`, named as the keywords of its Python function."""
    add = parser.add_argument
    defaults = common.defaults_of(simulate)
    add(
        "-o",
        "--output",
        required=True,
        metavar="OUT",
        help="a .dat, .h5 or .npy series; a .fil filterbank; .fits, .evt, .txt or .npy events",
    )
    add(
        "--pulsar",
        dest="pulsars",
        action="append",
        default=list(defaults.pulsars),
        metavar="KEY=VALUE,...",
        help="a signal; may be repeated",
    )
    add(
        "--samples", type=int, default=defaults.samples, metavar="N", help="length of the series (default: %(default)s)"
    )
    add("--dt", type=float, default=defaults.dt, metavar="S", help="sample time (default: %(default)g)")
    add("--events", type=float, metavar="N", help="make an event list with so many events on average")
    add("--duration", type=float, metavar="S", help="seconds; for a series, in place of --samples")
    add(
        "--gap",
        dest="gaps",
        action="append",
        default=list(defaults.gaps),
        type=float,
        nargs=2,
        metavar=("START", "STOP"),
        help="seconds with no data",
    )
    add(
        "--red-knee",
        type=float,
        default=defaults.red_knee,
        metavar="HZ",
        help="add red noise that equals the white here",
    )
    add(
        "--red-index",
        type=float,
        default=defaults.red_index,
        metavar="A",
        help="it falls as f^-A (default: %(default)g)",
    )
    add("--dm", type=float, help="dispersion measure to record, or of a filterbank's pulsars")
    add(
        "--band",
        type=float,
        nargs=3,
        metavar=("LOW", "HIGH", "N"),
        help="a filterbank's MHz and channels (default: {:g} {:g} {})".format(*DEFAULT_BAND),
    )
    add("--site", metavar="NAME", help="make the data as this observatory would take them (default: barycentred)")
    add("--ra", metavar="ANGLE", help="the source's position for that")
    add("--dec", metavar="ANGLE", help="likewise")
    add("--seed", type=int, default=defaults.seed, help="of the random numbers (default: %(default)s)")


def _parse_pair(pair: str) -> tuple[str, float | tuple[float, ...]]:
    """The key, and the number or numbers, in one KEY=VALUE of a --pulsar."""
    key, _, value = (text.strip() for text in pair.partition("="))
    if key in _PULSAR_KEYS:
        numbers = tuple(to_number(text, f"--pulsar {key}") for text in value.split(":"))
        if len(numbers) in _NUMBER_COUNTS.get(key, (1,)):
            return key, numbers if len(numbers) > 1 else numbers[0]
    raise InputError(f"--pulsar: {pair!r} is not understood. See `parfourier simulate --help`.")


def _parse_pulsar(text: str) -> Pulsar:
    """The pulsar that one --pulsar describes."""
    values: dict[str, Any] = dict(_parse_pair(pair) for pair in text.split(","))
    if ("period" in values) == ("frequency" in values) or values.get("period") == 0:
        raise InputError("--pulsar needs either frequency=HZ or period=SECONDS")
    if "period" in values:
        values["frequency"] = 1 / values.pop("period")
    return Pulsar(**values)


def run(args: argparse.Namespace, ranks: Ranks) -> int:
    """Write the simulated data. Returns the exit status. Collective."""
    pulsars = [_parse_pulsar(text) for text in args.pulsars]
    simulate(**common.keywords(args, "pulsars"), pulsars=pulsars, comm=ranks.comm)
    return 0
