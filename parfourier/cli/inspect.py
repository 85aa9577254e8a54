"""parfourier inspect"""

import argparse
from pathlib import Path

import numpy as np

from parfourier.api.inspect import Inspection, inspect
from parfourier.candidates.evolution import verdict
from parfourier.cli import common
from parfourier.io.inputs import protect_inputs
from parfourier.notation import Units, measured, with_error
from parfourier.parallel import Ranks
from parfourier.results import COLUMNS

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
    add("source", metavar="INPUT", help="a raw file, series, spectrum, event list or light curve")
    add(
        "--frequency",
        type=common.frequency,
        metavar="HZ",
        help="at mid-observation, within about two bins (default: from --par)",
    )
    add("--fdot", type=float, default=0.0, metavar="D", help="in Hz/s (default: 0)")
    add("--fddot", type=float, metavar="D", help="in Hz/s^2; fitted only if given")
    add(
        "--orbit",
        type=float,
        nargs=3,
        metavar=("PERIOD", "RADIUS", "EPOCH"),
        help="a circular orbit to refine, as in the columns orbit_period, orbit_radius and orbit_epoch",
    )
    add("--numharm", type=int, default=8, help="least number of harmonics to measure (default: 8)")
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
    add("-o", "--output", default=".", metavar="DIR", help="folder for that (default: .)")
    common.add_json_option(parser)
    common.add_channel_options(parser, is_range=False)
    common.add_timing_options(parser)
    common.add_noise_options(parser)
    common.add_input_options(parser)
    common.add_memory_options(parser)


def _records(table: np.ndarray) -> list[dict[str, float]]:
    return [dict(zip(table.dtype.names or (), row, strict=True)) for row in table.tolist()]


def _print(result: Inspection) -> None:
    candidate = result.candidate
    names = [name for name in COLUMNS if not name.endswith("_err") and np.isfinite(getattr(candidate, name))]
    units = Units.of(result.observation)
    common.print_facts(
        {
            units.heading(name) if units.seconds > 1 else name: measured(candidate, name, units)
            if f"{name}_err" in COLUMNS
            else f"{getattr(candidate, name):.{14 if name == 'epoch_mjd' else 4}g}"
            for name in names
        }
    )
    if np.isfinite(result.absolute_phase):
        print("absolute phase of the peak:", with_error(result.absolute_phase, result.absolute_phase_err), "turns")
    if candidate.labels:
        print("labels:", *candidate.labels)
    is_nothing = "not-significant" in candidate.labels
    print("Nothing significant lies near this frequency." if is_nothing else verdict(candidate, result.observation))
    for table, first, others in (
        (candidate.harmonics, ("number", "power"), ("amplitude", "phase", "centroid", "purity")),
        (result.evolution, ("time",), ("phase", "amplitude")),
    ):
        print()
        rows = [
            [
                *(f"{row[name] * units.factor(name):.6g}" for name in first),
                *(with_error(row[name], row[f"{name}_err"]) for name in others),
            ]
            for row in table
        ]
        common.print_table([[*map(units.heading, first), *others], *rows])


def run(args: argparse.Namespace, ranks: Ranks) -> int:
    """Print the measurement, and save its plot if asked. Returns the exit status. Collective."""
    result = inspect(**common.keywords(args, "plot"), comm=ranks.comm)
    with ranks.together():
        if ranks.is_root and args.json:
            columns = {name: getattr(result.candidate, name) for name in (*COLUMNS, "labels")}
            columns |= {name: getattr(result, name) for name in ("absolute_phase", "absolute_phase_err")}
            common.print_json(
                columns | {"harmonics": _records(result.candidate.harmonics), "evolution": _records(result.evolution)}
            )
        elif ranks.is_root:
            _print(result)
        if ranks.is_root and args.plot:
            from parfourier.reporting.figures import candidate_figure, save_figure

            protect_inputs(Path(args.plot), [args.source])
            save_figure(candidate_figure(result.candidate, result.observation), Path(args.plot))
    return 0
