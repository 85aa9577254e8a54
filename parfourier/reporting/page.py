"""One self-contained HTML page of a finished search. Every piece of text from a file is escaped."""

import base64
import io
import logging
import math
from collections.abc import Callable, Iterable, Mapping
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any

from parfourier import __version__
from parfourier.candidates.evolution import verdict
from parfourier.io.atomic import write_text
from parfourier.notation import measured
from parfourier.progress import format_duration
from parfourier.results import COLUMNS, Candidate, SearchResult

log = logging.getLogger(__name__)
PAGE_SUFFIX, DEFAULT_TOP = ".report.html", 30
_HEADINGS = {
    "sigma": "sigma",
    "snr": "S/N",
    "frequency": "frequency (Hz)",
    "period": "period (s)",
    "fdot": "ḟ (Hz/s)",
    "z": "z",
    "w": "w",
    "numharm": "harmonics",
    "width": "width",
    "pulsed_fraction": "pulsed fraction",
    "centroid": "centroid",
    "purity": "purity",
}
_DETAILS = {
    "r": "r",
    "fddot": "f̈ (Hz/s²)",
    "amplitude": "amplitude",
    "phase": "phase (rad)",
    "power": "summed power",
    "z2n": "Z²ₙ",
    "h": "H",
    "epoch_mjd": "epoch (MJD)",
}
# The fields of a `Stage`, each with its heading and its digits.
_STAGE_COLUMNS = {
    "numharm": ("harmonics summed", 3),
    "fmin": ("from (Hz)", 9),
    "fmax": ("to (Hz)", 9),
    "zmax": ("|z| up to", 4),
    "wmax": ("|w| up to", 4),
    "trials": ("independent trials", 3),
}
_MOST_RELATIVES = 12


def _shown(candidate: Candidate, name: str) -> str:
    if f"{name}_err" in COLUMNS:
        return measured(candidate, name)
    return format(getattr(candidate, name), {"epoch_mjd": ".8f", "width": ".3f", "numharm": "d"}.get(name, ".1f"))


def _applies(candidate: Candidate, name: str) -> bool:
    """Whether to show a quantity: NaN has no meaning for these data, and an error of 0 was not fitted."""
    return not math.isnan(getattr(candidate, name)) and getattr(candidate, f"{name}_err", 1) != 0


def _picture(description: str, draw: Callable[[Any], Any]) -> str:
    """`draw` makes a figure with the plots module. A failure costs only this picture."""
    try:
        # Imported here, so that a broken matplotlib costs only the pictures.
        from parfourier.reporting import plots

        png = io.BytesIO()
        draw(plots).savefig(png, format="png", dpi=96)
    except Exception as error:
        log.warning("the %s could not be drawn: %s", description, error)
        return f'<p class="failed">The {description} could not be drawn: {escape(str(error))}</p>'
    return f'<img alt="The {description}" src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'


def _facts(facts: Mapping[str, Any]) -> str:
    rows = (
        f"<div><dt>{escape(name)}</dt><dd>{escape(str(value))}</dd></div>"
        for name, value in facts.items()
        if value not in (None, "")
    )
    return f"<dl>{''.join(rows)}</dl>"


def _table(headings: Iterable[str], rows: Iterable[str], attributes: str = "") -> str:
    head = "".join(f"<th>{heading}</th>" for heading in headings)
    body = "".join(f"<tr>{row}</tr>\n" for row in rows)
    return (
        f'<div class="scroll"><table {attributes}><thead><tr>{head}</tr></thead><tbody>\n{body}</tbody></table></div>'
    )


def _candidate_table(result: SearchResult, top: int) -> str:
    if not result.candidates:
        return "<p>No candidate reached the threshold.</p>"
    names = [name for name in _HEADINGS if any(_applies(candidate, name) for candidate in result.candidates)]
    rows = []
    for number, candidate in enumerate(result.candidates, 1):
        link = f'<a href="#candidate-{number}">{number}</a>' if number <= top else number
        cells = (f'<td data-value="{getattr(candidate, name)!r}">{_shown(candidate, name)}</td>' for name in names)
        looks = verdict(candidate, result.observation).partition(":")[0].lower()
        labels = escape(" ".join(candidate.labels))
        rows.append(f'<td data-value="{number}">{link}</td>{"".join(cells)}<td>{looks}</td><td>{labels}</td>')
    titles = ("#", *(_HEADINGS[name] for name in names), "looks", "labels")
    headings = (f"<button>{title}</button>" for title in titles)
    note = f" The best {top} have plots; <code>parfourier report --top N</code> draws more." if len(rows) > top else ""
    return (
        _table(headings, rows, 'id="candidates"')
        + f'<p class="note">Click a heading to sort. Brackets hold 1σ errors.{note}</p>'
    )


def _candidate_section(result: SearchResult, number: int, candidate: Candidate) -> str:
    details = {label: _shown(candidate, name) for name, label in _DETAILS.items() if _applies(candidate, name)}
    relatives = [
        f"{row['relation'].decode()} at {row['frequency']:.7g} Hz" for row in candidate.relatives[:_MOST_RELATIVES]
    ]
    more = (
        f", and {len(candidate.relatives) - len(relatives)} more" if len(candidate.relatives) > len(relatives) else ""
    )
    return (
        f'<section id="candidate-{number}">'
        f"<h2>{number}. {_shown(candidate, 'frequency')} Hz, sigma {candidate.sigma:.1f}</h2>"
        f"<p>{escape(verdict(candidate, result.observation))}</p>"
        + _picture(
            f"plots of candidate {number}",
            lambda plots: plots.candidate_figure(candidate, result.observation),
        )
        + _facts(details)
        + (f'<p class="note">Relatives: {escape(", ".join(relatives))}{more}.</p>' if relatives else "")
        + "</section>\n"
    )


def _settings(result: SearchResult) -> str:
    stages = (
        "".join(f"<td>{getattr(stage, name):.{digits}g}</td>" for name, (_, digits) in _STAGE_COLUMNS.items())
        for stage in result.stages
    )
    options = {**result.options, "zaps": len(result.options.get("zaps", ())) or None}
    times = {f"time to {step}": format_duration(seconds) for step, seconds in result.seconds.items()}
    headings = (heading for heading, _ in _STAGE_COLUMNS.values())
    return f'<section id="settings"><h2>Settings</h2>{_table(headings, stages)}{_facts(options | times)}</section>'


def write_page(path: Path, result: SearchResult, top: int = DEFAULT_TOP) -> None:
    """Write the report, with plots of the `top` best candidates."""
    observation, folder = result.observation, files("parfourier.reporting")
    facts = {
        "source": observation.source,
        "telescope": observation.header.get("telescope"),
        "events" if observation.kind == "events" else "samples": f"{observation.n_samples:,}",
        "duration": f"{observation.duration:.6g} s",
        "good time": f"{observation.exposure / observation.duration:.0%}",
        "start (MJD)": observation.epoch and f"{observation.mjd(0):.6f}",
        "barycentred": {True: "yes", False: "no", None: None}[observation.barycentred],
        "DM": observation.dm,
    }
    sections = (
        _candidate_section(result, number, candidate) for number, candidate in enumerate(result.candidates[:top], 1)
    )
    notices = "".join(f'<p class="notice">{escape(notice[:1].upper() + notice[1:])}</p>' for notice in result.notices)
    cleaning = (
        _picture("record of what was cleaned", lambda plots: plots.cleaning_figure(result))
        if result.removed.size
        else ""
    )
    write_text(
        path,
        f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(observation.name)}: candidates</title><link rel="icon" href="data:,">
<style>{(folder / "page.css").read_text("utf-8")}</style></head>
<body><h1>{escape(observation.name)}</h1>{_facts(facts)}
{notices}{_candidate_table(result, top)}
{_picture("whitened spectrum", lambda plots: plots.spectrum_figure(result))}
{cleaning}{"".join(sections)}{_settings(result)}
<p class="note">Made by parfourier {__version__}.</p>
<script>{(folder / "page.js").read_text("utf-8")}</script></body></html>
""",
    )
