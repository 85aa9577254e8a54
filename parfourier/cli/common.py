"""Options and printing that several commands share."""

import argparse
import inspect
import json
import math
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

from parfourier.io.disk.text import printable
from parfourier.io.tables.selection import KINDS
from parfourier.io.tables.time_units import SECONDS, parse_time_unit
from parfourier.spectrum.options import NORMALISATIONS, NoiseOptions

# What the parser gives beside the keywords of a command's Python function.
_COMMAND_LINE_ONLY = ("run", "quiet", "json")


def defaults_of(function: Callable[..., Any]) -> SimpleNamespace:
    """A function's defaults as attributes, so that the flags of its command need not repeat them."""
    parameters = inspect.signature(function).parameters.values()
    optional = [parameter for parameter in parameters if parameter.default is not parameter.empty]
    return SimpleNamespace(**{parameter.name: parameter.default for parameter in optional})


def frequency(text: str) -> float:
    """A frequency in Hz, from a number of Hz or of cycles in some time, such as 5/d."""
    number, slash, unit_name = text.partition("/")
    unit = parse_time_unit(unit_name) if slash else SECONDS
    if unit is None:
        raise ValueError(text)
    return float(number) / unit.seconds


def add_table_options(group: Any) -> None:
    """Add to a group the options that say what a table holds."""
    group.add_argument("--kind", choices=KINDS, help="what a text table or .npy file holds (default: detected)")
    group.add_argument("--time-unit", metavar="UNIT", help="of its times: s, d, min, h, btjd, ... (default: detected)")
    group.add_argument("--time-column", metavar="NAME", help="column of the times (default: found by its name)")
    group.add_argument("--column", metavar="NAME", help="column or HDF5 dataset of the samples or fluxes")


def add_input_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that fill a `Selection`."""
    group = parser.add_argument_group("reading the input")
    group.add_argument("--dt", type=float, metavar="S", help="sample time of input that has none")
    add_table_options(group)
    group.add_argument("--error-column", metavar="NAME", help="column of the errors, or none (default: by its name)")
    group.add_argument("--weights", metavar="NAME", help="column of photon weights")
    bounds: dict[str, Any] = {"type": float, "nargs": 2, "metavar": ("LOW", "HIGH")}
    group.add_argument(
        "--energy", **bounds, help="keep events in this range: in the ENERGY column's unit, or keV for PI"
    )
    group.add_argument("--channels", **bounds, help="keep events in this range of PI or PHA")


def add_timing_options(parser: argparse.ArgumentParser, is_optional: bool = True) -> None:
    """Add the options that fill `TimingOptions`, with a --barycentre flag if barycentring `is_optional`."""
    add = parser.add_argument_group("barycentring").add_argument
    if is_optional:
        add("--barycentre", "--barycenter", action="store_true", help="take the Earth's motion out of the times")
    add("--ra", metavar="ANGLE", help="in degrees, or as 17:48:04.85 (default: from --par or the header)")
    add("--dec", metavar="ANGLE", help="in degrees, or as -24:46:45")
    add("--spacecraft", action="append", metavar="FILE", help="the mission's orbit file; repeat it for several")
    add(
        "--site", metavar="NAME", help="observatory, or EAST,NORTH,HEIGHT in degrees and metres (default: the header's)"
    )
    add("--par", metavar="FILE", help="timing solution: the position, and a binary orbit to remove")
    add("--ephemeris", metavar="FILE", help="a JPL .bsp file (default: ERFA's ephemeris)")
    add("--time-scale", metavar="SCALE", help="of the input: utc, tt, tai, gps or tdb (default: the header's)")


def add_noise_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that fill `NoiseOptions`."""
    group = parser.add_argument_group("noise")
    group.add_argument(
        "--normalise",
        "--normalize",
        choices=NORMALISATIONS,
        default=NoiseOptions.normalise,
        help="noise level from the local median or mean, the variance, or the photon count (default: %(default)s)",
    )
    group.add_argument("--zaplist", metavar="FILE", help="frequencies to ignore, as a .zaplist or .birds file")
    group.add_argument(
        "--baryv", type=float, default=NoiseOptions.baryv, metavar="V", help="radial velocity / c, to shift them"
    )
    group.add_argument(
        "--no-clean", dest="clean", action="store_false", help="leave in spikes, dropouts, noisy stretches and bursts"
    )


def add_channel_options(parser: argparse.ArgumentParser, is_range: bool) -> None:
    """Add the options that fill `ChannelOptions`, with a --dm that `is_range` or is one value."""
    add = parser.add_argument_group("filterbank and PSRFITS files").add_argument
    if is_range:
        add("--dm", type=float, nargs="+", metavar="DM", help="the lowest and the highest to try, or just one")
        add("--dm-step", type=float, metavar="STEP", help="between trials (default: planned to keep 97%% of the S/N)")
    else:
        add("--dm", type=float, help="the dispersion measure (default: from --par)")
    add("--ignore-channels", metavar="LIST", help="such as 0:15,200; channel 0 has the lowest frequency")
    add("--mask", metavar="FILE", help="a .mask from rfifind, to apply as well")
    add("--polarisations", "--polarizations", metavar="KIND", help="AABB or IQUV (default: the file's)")


def add_memory_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that fill `Resources`."""
    group = parser.add_argument_group("memory")
    group.add_argument(
        "--memory", metavar="SIZE", help="budget per rank, such as 512M or 4G (default: from the machine)"
    )
    group.add_argument(
        "--scratch", metavar="DIR", help="shared folder for temporary files (default: beside the output)"
    )


def add_pad_option(parser: argparse.ArgumentParser) -> None:
    """Add --pad, whose factor may be left out."""
    parser.add_argument(
        "--pad",
        type=float,
        nargs="?",
        const=1.0,
        metavar="FACTOR",
        help="extend a series with its mean, to the next fast length or by this factor",
    )


def add_json_option(parser: argparse.ArgumentParser) -> None:
    """Add --json, for output that programs read."""
    parser.add_argument("--json", action="store_true", help="print JSON")


def keywords(args: argparse.Namespace, *left_out: str) -> dict[str, Any]:
    """The parsed options as keywords of the command's Python function, without those that are `left_out`."""
    return {name: value for name, value in vars(args).items() if name not in (*_COMMAND_LINE_ONLY, *left_out)}


def _finite_or_none(value: Any) -> Any:
    """A value with None for each NaN or infinity, however deep in it."""
    if isinstance(value, Mapping):
        return {key: _finite_or_none(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite_or_none(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def print_json(value: Any) -> None:
    """Print strict JSON, in which NaN and infinity become null."""
    print(json.dumps(_finite_or_none(value), indent=2))


def _is_known(value: Any) -> bool:
    is_nan = value != value
    return not (value is None or is_nan or value == "")


def print_facts(facts: Mapping[str, Any]) -> None:
    """Print a name and a value on each line, leaving out those that are unknown."""
    known = {name: value for name, value in facts.items() if _is_known(value)}
    name_width = max(map(len, known), default=0)
    for name, value in known.items():
        label = name.replace("_", " ").ljust(name_width)
        text = f"{value:.12g}" if isinstance(value, float) else printable(str(value))
        print(f"{label}  {text}")


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Print rows of text in right-aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = [cell.rjust(width) for cell, width in zip(row, widths, strict=True)]
        lines.append("  ".join(cells).rstrip())
    print("\n".join(lines))
