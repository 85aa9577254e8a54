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

_FIRST_LINE = "# An orbit fitted by parfourier.\n"
# Earlier versions began with this.
_OLD_FIRST_LINE = "# A circular orbit fitted by parfourier.\n"


def _position(observation: Observation) -> list[str]:
    header = observation.header
    texts = (header["ra"], header.get("dec", "")) if "ra" in header else header.get("position", ("", ""))
    with suppress(InputError):
        ra, dec = parse_angle(texts[0], True, ""), parse_angle(texts[1], False, "")
        if ra or dec:
            return [f"RAJ {sexagesimal(ra, True)}", f"DECJ {sexagesimal(dec, False)}"]
    return []


def _eccentricity(candidate: Candidate) -> list[str]:
    if "eccentric" not in candidate.labels:
        return ["EPS1 0.0", "EPS2 0.0"]
    eps1, eps2 = candidate.motion[-2:].tolist()
    # The fit takes the delay at a pulse's arrival, and timing models at its emission. That mimics an eccentricity.
    eps2 += math.tau * candidate.orbit_radius / candidate.orbit_period
    return [f"EPS1 {eps1!r} 1", f"EPS2 {eps2!r} 1", f"# That is an eccentricity of {math.hypot(eps1, eps2):.4g}."]


def format_par(candidate: Candidate, observation: Observation) -> str:
    """The timing solution of a candidate that has an orbit."""

    def mjd(seconds: float) -> str:
        day, fraction = later(observation.epoch or UNDATED, seconds)
        return f"{day + Decimal(fraction):.12f}"

    lines = (
        [] if observation.barycentred else ["# The data were not known to be barycentred, so neither are these values."]
    )
    lines += ["# The data have no date, so MJDs count from their start."] * (observation.epoch is None)
    lines += [
        f"PSR {re.sub(r'[^A-Za-z0-9+.-]', '_', observation.source or observation.name)[:60]}",
        *_position(observation),
    ]
    lines += [f"F0 {candidate.frequency!r} 1 {candidate.frequency_err:.3g}", f"PEPOCH {mjd(observation.duration / 2)}"]
    lines += [f"DM {observation.dm!r}"] if observation.dm else []
    lines += [
        "BINARY ELL1",
        f"PB {candidate.orbit_period / SECONDS_PER_DAY!r} 1 {candidate.orbit_period_err / SECONDS_PER_DAY:.3g}",
        f"A1 {candidate.orbit_radius!r} 1 {candidate.orbit_radius_err:.3g}",
        f"TASC {mjd(candidate.orbit_epoch)} 1 {candidate.orbit_epoch_err / SECONDS_PER_DAY:.3g}",
        *_eccentricity(candidate),
        *("UNITS TDB", f"START {mjd(0)}", f"FINISH {mjd(observation.duration)}"),
    ]
    return _FIRST_LINE + "".join(f"{line}\n" for line in lines)


def pars_in(folder: Path) -> dict[str, list[Path]]:
    """The candidates' .par files in a folder, by the name of their search."""
    found: dict[str, list[Path]] = {}
    for path in folder.glob("*.candidate-*.par"):
        found.setdefault(path.name.rpartition(".candidate-")[0], []).append(path)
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
        if old and any(own.exists() and own.samefile(path) for own in inputs):
            continue
        if path not in texts and old.startswith((_FIRST_LINE.encode(), _OLD_FIRST_LINE.encode())):
            path.unlink()
        elif path in texts and old != texts[path].encode():
            write_text(path, texts[path])
