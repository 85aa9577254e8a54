"""parfourier inspect"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from parfourier.api.inspect import Inspection, inspect
from parfourier.candidates.evolution import verdict
from parfourier.cli import common
from parfourier.io.inputs import protect_inputs
from parfourier.notation import Units, measured, with_error
from parfourier.parallel import Ranks
from parfourier.results import COLUMNS, Candidate

EXAMPLES = """\
examples:
  parfourier inspect obs.dat --frequency 6.1083 --plot pulsar.png
  parfourier inspect events.fits --frequency 205.53069909 --fdot=-4.3e-16 --json
  parfourier inspect beam.fil --par pulsar.par --plot fold.png --presto
  parfourier inspect nicer.evt --par pulsar.par --spacecraft nicer.orb
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `parfourier inspect`, named as the keywords of its Python function."""
    add = parser.add_argument
    defaults = common.defaults_of(inspect)
    add("source", metavar="INPUT", help="a raw file, series, spectrum, event list or light curve")
    add(
        "--frequency",
        type=common.frequency,
        metavar="HZ",
        help="at mid-observation, within about two bins (default: from --par)",
    )
    add("--fdot", type=float, default=defaults.fdot, metavar="D", help="in Hz/s (default: %(default)g)")
    add("--fddot", type=float, metavar="D", help="in Hz/s^2; fitted only if given")
    add(
        "--orbit",
        type=float,
        nargs=3,
        metavar=("PERIOD", "RADIUS", "EPOCH"),
        help="a circular orbit to refine, as in the columns orbit_period, orbit_radius and orbit_epoch",
    )
    add(
        "--numharm",
        type=int,
        default=defaults.numharm,
        help="least number of harmonics to measure (default: %(default)s)",
    )
    add(
        "--no-refine",
        dest="refine",
        action="store_false",
        help="take the frequency and its derivatives as exact",
    )
    add(
        "--slices",
        type=int,
        metavar="N",
        help="slices of time for phase and amplitude (default: as the S/N allows)",
    )
    add("--plot", metavar="FILE", help="save the f-fdot plane, vector plot and profile as .png, .pdf or .svg")
    add("--presto", action="store_true", help="for raw data, also write the fold as <stem>.pfd")
    add("-o", "--output", default=defaults.output, metavar="DIR", help="folder for that (default: %(default)s)")
    common.add_json_option(parser)
    common.add_channel_options(parser, is_range=False)
    common.add_timing_options(parser)
    common.add_noise_options(parser)
    common.add_input_options(parser)
    common.add_memory_options(parser)


def _records(table: np.ndarray) -> list[dict[str, float]]:
    """A structured array as a dictionary for each row."""
    return [dict(zip(table.dtype.names or (), row, strict=True)) for row in table.tolist()]


def _print_json(result: Inspection) -> None:
    candidate = result.candidate
    values = {name: getattr(candidate, name) for name in (*COLUMNS, "labels")}
    values["absolute_phase"] = result.absolute_phase
    values["absolute_phase_err"] = result.absolute_phase_err
    values["harmonics"] = _records(candidate.harmonics)
    values["evolution"] = _records(result.evolution)
    common.print_json(values)


def _formatted_columns(candidate: Candidate, units: Units) -> dict[str, str]:
    """The text of each column that has a value, with its error if it has one, by its heading."""
    columns = {}
    for name in COLUMNS:
        value = getattr(candidate, name)
        if name.endswith("_err") or not np.isfinite(value):
            continue
        # Seconds and Hz go without saying, but days do not.
        heading = units.heading(name) if units.seconds > 1 else name
        if f"{name}_err" in COLUMNS:
            columns[heading] = measured(candidate, name, units)
        elif name == "epoch_mjd":
            columns[heading] = f"{value:.14g}"
        else:
            columns[heading] = f"{value:.4g}"
    return columns


def _print_columns(table: np.ndarray, exact: Sequence[str], with_errors: Sequence[str], units: Units) -> None:
    """Print a blank line, and some columns of a table: first the `exact` ones, and then those `with_errors`."""
    rows = [[*map(units.heading, exact), *with_errors]]
    for row in table:
        cells = [f"{row[name] * units.factor(name):.6g}" for name in exact]
        cells += [with_error(row[name], row[f"{name}_err"]) for name in with_errors]
        rows.append(cells)
    print()
    common.print_table(rows)


def _print_text(result: Inspection) -> None:
    candidate = result.candidate
    units = Units.of(result.observation)
    common.print_facts(_formatted_columns(candidate, units))
    if np.isfinite(result.absolute_phase):
        print("absolute phase of the peak:", with_error(result.absolute_phase, result.absolute_phase_err), "turns")
    if candidate.labels:
        print("labels:", *candidate.labels)
    if "not-significant" in candidate.labels:
        print("Nothing significant lies near this frequency.")
    else:
        print(verdict(candidate, result.observation))
    _print_columns(candidate.harmonics, ("number", "power"), ("amplitude", "phase", "centroid", "purity"), units)
    _print_columns(result.evolution, ("time",), ("phase", "amplitude"), units)


def _save_plot(result: Inspection, path: Path, source: str) -> None:
    # matplotlib is slow to import.
    from parfourier.reporting.figures import candidate_figure, save_figure

    protect_inputs(path, [source])
    save_figure(candidate_figure(result.candidate, result.observation), path)


def run(args: argparse.Namespace, ranks: Ranks) -> int:
    """Print the measurement, and save its plot if asked. Returns the exit status. Collective."""
    result = inspect(**common.keywords(args, "plot"), comm=ranks.comm)
    with ranks.together():
        if ranks.is_root:
            if args.json:
                _print_json(result)
            else:
                _print_text(result)
            if args.plot:
                _save_plot(result, Path(args.plot), args.source)
    return 0
