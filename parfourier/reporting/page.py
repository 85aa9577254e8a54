"""One self-contained HTML page of a finished search. Every piece of text from a file is escaped."""

import base64
import io
import logging
from collections.abc import Callable, Iterable, Mapping
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from parfourier import __version__
from parfourier.candidates.evolution import verdict
from parfourier.display import SHOWN, applies, cell, shown_columns
from parfourier.io.disk.atomic import write_text
from parfourier.notation import Units
from parfourier.progress import format_duration
from parfourier.results import Candidate, SearchResult

log = logging.getLogger(__name__)
PAGE_SUFFIX, DEFAULT_TOP = ".report.html", 30
_DETAILS = {
    "r": "r",
    "fddot": "f̈",
    "phase": "phase (rad)",
    "power": "summed power",
    "z2n": "Z²ₙ",
    "h": "H",
    "epoch_mjd": "epoch (MJD)",
}
# The fields of a `Stage`, each with its heading and its digits.
_STAGE_COLUMNS = {
    "numharm": ("harmonics summed", 3),
    "fmin": ("from", 9),
    "fmax": ("to", 9),
    "zmax": ("|z| up to", 4),
    "wmax": ("|w| up to", 4),
    "trials": ("independent trials", 3),
}
_MOST_RELATIVES = 12
_WORDS = {
    "looks": "whether the centroid and purity are those of a steady signal",
    "labels": "warnings of what the signal may be",
}
_MAX_LISTED_OUTLIERS = 50
_LABELS = {
    "mains": "lies on a harmonic of 50 or 60 Hz",
    "dm0": "fits as well undispersed, as interference does",
    "narrowband": "fills little of the band, as interference does",
    "orbit": "lies on a harmonic of a spacecraft's orbit",
    "day": "lies on a harmonic of the day",
    "window": "lies where the gaps repeat",
    "beyond-zmax": "drifts by more than was searched",
    "beyond-wmax": "has more jerk than was searched",
    "below-fmin": "has its fundamental below the band",
    "above-fmax": "lies above the band, and was found by an alias or a subharmonic",
    "partial-orbit": "drifts as in an orbit, but the data hold too little of it to fix its elements",
    "dip": "is a dip, such as a transit or an eclipse",
    "maybe-half": "has one dip a turn, so the period is twice as long if there are two eclipses that look alike",
    "burst": "was found and measured within one burst",
    "eccentric": "has an eccentric orbit, whose shape is in its .par file",
    "sporadic": "was found from the times of a few single pulses",
    "unsteady": "changes in strength or phase",
    "blended": "has a neighbour that widens its errors",
    "ambiguous": "may be an alias: another period or orbit fits nearly as well",
}


def _picture(description: str, draw: Callable[[Any], Any]) -> str:
    """`draw` makes a figure with the figures module. A failure costs only this picture."""
    try:
        # Imported here, so that a broken matplotlib costs only the pictures.
        from parfourier.reporting import figures

        png = io.BytesIO()
        draw(figures).savefig(png, format="png", dpi=96)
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
    names, units = shown_columns(result.candidates), Units.of(result.observation)
    rows = []
    for number, candidate in enumerate(result.candidates, 1):
        link = f'<a href="#candidate-{number}">{number}</a>' if number <= top else number
        cells = (f'<td data-value="{getattr(candidate, name)!r}">{cell(candidate, name, units)}</td>' for name in names)
        looks = verdict(candidate, result.observation).partition(":")[0].lower()
        labels = escape(" ".join(candidate.labels))
        rows.append(f'<td data-value="{number}">{link}</td>{"".join(cells)}<td>{looks}</td><td>{labels}</td>')
    meanings = {units.heading(name, SHOWN[name][0]): SHOWN[name][1] for name in names} | _WORDS
    headings = [
        "<button>#</button>",
        *(f'<button title="{escape(text)}">{title}</button>' for title, text in meanings.items()),
    ]
    meanings |= {
        f"label {word}": text for word, text in _LABELS.items() if any(word in row.labels for row in result.candidates)
    }
    note = f" The best {top} have plots; <code>parfourier report --top N</code> draws more." if len(rows) > top else ""
    return (
        _table(headings, rows, 'id="candidates"')
        + f'<p class="note">Click a heading to sort. Brackets hold the 1σ error in the last digits.{note}</p>'
        + f'<details id="key" open><summary>What the columns mean</summary>{_facts(meanings)}</details>'
    )


def _candidate_section(result: SearchResult, number: int, candidate: Candidate) -> str:
    observation, units = result.observation, Units.of(result.observation)
    details = {
        units.heading(name, label): cell(candidate, name, units)
        for name, label in _DETAILS.items()
        if applies(candidate, name)
    }
    is_whole = observation.kind == "lightcurve" and result.light_curve.size == observation.n_samples
    title = f"{cell(candidate, 'frequency')} Hz" if units.seconds == 1 else f"{cell(candidate, 'period', units)} days"
    relatives = [
        f"{row['relation'].decode()} at {units.rate(row['frequency'], 7)}"
        for row in candidate.relatives[:_MOST_RELATIVES]
    ]
    more = (
        f", and {len(candidate.relatives) - len(relatives)} more" if len(candidate.relatives) > len(relatives) else ""
    )
    return (
        f'<section id="candidate-{number}">'
        f"<h2>{number}. {title}, sigma {candidate.sigma:.1f}</h2>"
        f"<p>{escape(verdict(candidate, result.observation))}</p>"
        + _picture(
            f"plots of candidate {number}",
            lambda figures: figures.candidate_figure(candidate, observation, result.light_curve if is_whole else None),
        )
        + _facts(details)
        + (f'<p class="note">Relatives: {escape(", ".join(relatives))}{more}.</p>' if relatives else "")
        + "</section>\n"
    )


def _outlier_table(result: SearchResult) -> str:
    """The strongest outliers, in order of time."""
    if not result.outliers.size:
        return ""
    units = Units.of(result.observation)
    strongest = result.outliers[np.sort(np.argsort(-np.abs(result.outliers["strength"]))[:_MAX_LISTED_OUTLIERS])]
    rows = (
        f"<td>{escape(kind.decode())}</td><td>{time / units.seconds:.9g}</td><td>{width / units.seconds:.3g}</td>"
        f"<td>{strength:.1f}</td><td>{'removed' if is_removed else 'left in'}</td>"
        for kind, time, width, strength, is_removed in strongest.tolist()
    )
    headings = ("kind", f"time ({units.time})", f"width ({units.time})", "S/N", "")
    summary = f"The {strongest.size} strongest of {result.outliers.size} outliers"
    return f'<details id="outliers"><summary>{summary}</summary>{_table(headings, rows)}</details>'


def _settings(result: SearchResult) -> str:
    units = Units.of(result.observation)
    scales = dict.fromkeys(("fmin", "fmax"), units.seconds)
    stages = (
        "".join(
            f"<td>{getattr(stage, name) * scales.get(name, 1):.{digits}g}</td>"
            for name, (_, digits) in _STAGE_COLUMNS.items()
        )
        for stage in result.stages
    )
    options = {
        **result.options,
        "zaps": len(result.options.get("zaps", ())) or None,
        "energy_in_kev": None,
        "fixed_zaps": None,
    }
    times = {f"time to {step}": format_duration(seconds) for step, seconds in result.seconds.items()}
    headings = (
        units.heading("frequency", title) if name in scales else title for name, (title, _) in _STAGE_COLUMNS.items()
    )
    return f'<section id="settings"><h2>Settings</h2>{_table(headings, stages)}{_facts(options | times)}</section>'


def _glance(result: SearchResult) -> str:
    """The best candidate's picture, for the first screen of a search of raw data."""
    if not (result.candidates and result.candidates[0].cube.size):
        return ""
    best = result.candidates[0]
    title = f"{cell(best, 'frequency')} Hz at DM {cell(best, 'dm')}, sigma {best.sigma:.1f} {' '.join(best.labels)}"
    picture = _picture("best candidate", lambda figures: figures.glance_figure(best, result.observation))
    return f'<div id="best"><h2>Best: {escape(title)}</h2>{picture}</div>'


def write_page(path: Path, result: SearchResult, top: int = DEFAULT_TOP) -> None:
    """Write the report, with plots of the `top` best candidates."""
    observation, folder, units = result.observation, files("parfourier.reporting"), Units.of(result.observation)
    facts = {
        "source": observation.source,
        "telescope": observation.header.get("telescope"),
        {"events": "events", "lightcurve": "points", "series": "samples"}[
            observation.kind
        ]: f"{observation.n_samples:,}",
        "duration": f"{observation.duration / units.seconds:.6g} {units.time}",
        "good time": None
        if observation.kind == "lightcurve" and not observation.dt
        else f"{observation.exposure / observation.duration:.0%}",
        "start (MJD)": observation.epoch and f"{observation.mjd(0):.6f}",
        "barycentred": {True: "yes", False: "no", None: None}[observation.barycentred],
        "DM": observation.dm,
    }
    if result.bandpass.size:
        low, high = result.bandpass["frequency"][[0, -1]]
        facts["channels"] = f"{result.bandpass.size}, from {low:.6g} to {high:.6g} MHz"
        facts["DM"] = "{:g} to {:g}, in {} trials".format(*result.options["dm"], result.options["dm_trials"])
    sections = (
        _candidate_section(result, number, candidate) for number, candidate in enumerate(result.candidates[:top], 1)
    )
    notices = "".join(f'<p class="notice">{escape(notice[:1].upper() + notice[1:])}</p>' for notice in result.notices)
    cleaning = (
        _picture("record of what was cleaned", lambda figures: figures.cleaning_figure(result))
        if result.removed.size or result.outliers.size
        else ""
    )
    curve = (
        _picture("light curve", lambda figures: figures.light_curve_figure(result)) if result.light_curve.size else ""
    )
    mask = _picture("mask", lambda figures: figures.mask_figure(result)) if result.mask.size else ""
    # Raw data with no detection have no one trial whose spectrum could be shown.
    has_spectrum = result.overview.size or not result.mask.size
    spectrum = _picture("whitened spectrum", lambda figures: figures.spectrum_figure(result)) if has_spectrum else ""
    write_text(
        path,
        f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(observation.name)}: candidates</title><link rel="icon" href="data:,">
<style>{(folder / "page.css").read_text("utf-8")}</style></head>
<body><h1>{escape(observation.name)}</h1>{_facts(facts)}
{_glance(result)}{notices}{_candidate_table(result, top)}
{curve}{spectrum}{mask}
{cleaning}{_outlier_table(result)}{"".join(sections)}{_settings(result)}
<p class="note">Made by parfourier {__version__}.</p>
<script>{(folder / "page.js").read_text("utf-8")}</script></body></html>
""",
    )
