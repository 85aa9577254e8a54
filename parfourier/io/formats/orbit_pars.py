"""A .par file for each candidate that has an orbit, which `--par`, PINT and TEMPO2 read."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from pathlib import Path

from parfourier.errors import InputError
from parfourier.io.disk.atomic import write_text
from parfourier.observation import SECONDS_PER_DAY, Observation
from parfourier.results import Candidate, SearchResult
from parfourier.timing.dates import UNDATED, later
from parfourier.timing.sky import parse_angle, sexagesimal

# This marks a file as ours, so that a later search may remove it.
_FIRST_LINE = "# An orbit fitted by parfourier.\n"
# The line that earlier versions began their files with.
_OLD_FIRST_LINE = "# A circular orbit fitted by parfourier.\n"
# A pulsar's name is cut to this length.
_MAX_NAME_CHARACTERS = 60


def _position(observation: Observation) -> list[str]:
    """The lines RAJ and DECJ; none if the position is unknown, as one of 0, 0 is taken to be."""
    header = observation.header
    texts = (header["ra"], header.get("dec", "")) if "ra" in header else header.get("position", ("", ""))
    with suppress(InputError):
        ra = parse_angle(texts[0], True, "")
        dec = parse_angle(texts[1], False, "")
        if ra or dec:
            return [f"RAJ {sexagesimal(ra, True)}", f"DECJ {sexagesimal(dec, False)}"]
    return []


def _eccentricity(candidate: Candidate) -> list[str]:
    """The lines EPS1 and EPS2, which are e sin(omega) and e cos(omega)."""
    if "eccentric" not in candidate.labels:
        return ["EPS1 0.0", "EPS2 0.0"]
    eps1, eps2 = candidate.motion[-2:].tolist()
    # The fit takes the delay at a pulse's arrival, and timing models at its emission. That mimics an eccentricity.
    eps2 += math.tau * candidate.orbit_radius / candidate.orbit_period
    return [f"EPS1 {eps1!r} 1", f"EPS2 {eps2!r} 1", f"# That is an eccentricity of {math.hypot(eps1, eps2):.4g}."]


def format_par(candidate: Candidate, observation: Observation) -> str:
    """The timing solution of a candidate that has an orbit.

    The line of a fitted term has its name, its value, a 1 that says that it was fitted, and its error.
    """

    def mjd(seconds: float) -> str:
        day, fraction = later(observation.epoch or UNDATED, seconds)
        return f"{day + Decimal(fraction):.12f}"

    lines = []
    if not observation.barycentred:
        lines.append("# The data were not known to be barycentred, so neither are these values.")
    if observation.epoch is None:
        lines.append("# The data have no date, so MJDs count from their start.")
    name = re.sub(r"[^A-Za-z0-9+.-]", "_", observation.source or observation.name)
    lines += [
        f"PSR {name[:_MAX_NAME_CHARACTERS]}",
        *_position(observation),
        f"F0 {candidate.frequency!r} 1 {candidate.frequency_err:.3g}",
        f"PEPOCH {mjd(observation.duration / 2)}",
    ]
    if observation.dm:
        lines.append(f"DM {observation.dm!r}")
    lines += [
        "BINARY ELL1",
        f"PB {candidate.orbit_period / SECONDS_PER_DAY!r} 1 {candidate.orbit_period_err / SECONDS_PER_DAY:.3g}",
        f"A1 {candidate.orbit_radius!r} 1 {candidate.orbit_radius_err:.3g}",
        f"TASC {mjd(candidate.orbit_epoch)} 1 {candidate.orbit_epoch_err / SECONDS_PER_DAY:.3g}",
        *_eccentricity(candidate),
        "UNITS TDB",
        f"START {mjd(0)}",
        f"FINISH {mjd(observation.duration)}",
    ]
    return _FIRST_LINE + "".join(f"{line}\n" for line in lines)


def pars_in(folder: Path) -> dict[str, list[Path]]:
    """The candidates' .par files in a folder, by the name of their search."""
    found: dict[str, list[Path]] = {}
    for path in folder.glob("*.candidate-*.par"):
        search_name, _, _ = path.name.rpartition(".candidate-")
        found.setdefault(search_name, []).append(path)
    return found


def write_pars(stem: Path, result: SearchResult, earlier: Sequence[Path], inputs: Sequence[Path]) -> None:
    """Write `<stem>.candidate-N.par`, and remove any that an `earlier` search left. No input is touched."""
    texts = {
        stem.with_name(f"{stem.name}.candidate-{number}.par"): format_par(row, result.observation)
        for number, row in enumerate(result.candidates, 1)
        if not math.isnan(row.orbit_period)
    }
    for path in sorted({*texts, *earlier}):
        old = path.read_bytes() if path.is_file() else b""
        is_input = old and any(source.exists() and source.samefile(path) for source in inputs)
        if is_input:
            continue
        if path in texts:
            if old != texts[path].encode():
                write_text(path, texts[path])
        elif old.startswith((_FIRST_LINE.encode(), _OLD_FIRST_LINE.encode())):
            path.unlink()
