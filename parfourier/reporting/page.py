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
from parfourier.display import COLUMN_DESCRIPTIONS, applies, cell, shown_columns
from parfourier.io.disk.atomic import write_text
from parfourier.notation import Units
from parfourier.observation import Observation
from parfourier.progress import format_duration
from parfourier.results import Candidate, SearchResult

log = logging.getLogger(__name__)

# What follows the stem of an input in the name of its page.
PAGE_SUFFIX = ".report.html"
# How many of the best candidates get plots, unless the user asks for another number.
DEFAULT_TOP = 30
# The most relatives that are listed for one candidate.
_MAX_LISTED_RELATIVES = 12
# The most outliers that are listed.
_MAX_LISTED_OUTLIERS = 50
# The resolution of the pictures. It is that of CSS, so a figure of 13 inches fills a window of about 1280 pixels.
_DOTS_PER_INCH = 96
# What the data are a number of, by the kind of observation.
_SAMPLE_NOUNS = {"events": "events", "lightcurve": "points", "series": "samples"}
# The fields of a candidate that are listed under its plots, each with its heading.
_DETAIL_HEADINGS = {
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
# The fields of a `Stage` that are in Hz, and are shown in the page's own unit.
_STAGE_FREQUENCIES = ("fmin", "fmax")
# The options that are kept with the results, but are not listed among the settings.
_UNLISTED_OPTIONS = ("energy_in_kev", "fixed_zaps")
# What each label says of a candidate.
_LABEL_MEANINGS = {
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
    """An inline image of the figure that `draw` makes, when it is given the `figures` module.

    A failure costs only this picture.
    """
    try:
        # Imported here, so that a broken matplotlib costs only the pictures.
        from parfourier.reporting import figures

        png = io.BytesIO()
        draw(figures).savefig(png, format="png", dpi=_DOTS_PER_INCH)
    except Exception as error:
        log.warning("the %s could not be drawn: %s", description, error)
        return f'<p class="failed">The {description} could not be drawn: {escape(str(error))}</p>'
    encoded = base64.b64encode(png.getvalue()).decode()
    return f'<img alt="The {description}" src="data:image/png;base64,{encoded}">'


def _facts(facts: Mapping[str, Any]) -> str:
    """A list of names and values, without those that are None or empty."""
    items = [
        f"<div><dt>{escape(name)}</dt><dd>{escape(str(value))}</dd></div>"
        for name, value in facts.items()
        if value not in (None, "")
    ]
    return f"<dl>{''.join(items)}</dl>"


def _table(headings: Iterable[str], rows: Iterable[str], attributes: str = "") -> str:
    """A table that scrolls if it is large. The headings are HTML, and each row is its <td> elements."""
    head = "".join(f"<th>{heading}</th>" for heading in headings)
    body = "".join(f"<tr>{row}</tr>\n" for row in rows)
    table = f"<table {attributes}><thead><tr>{head}</tr></thead><tbody>\n{body}</tbody></table>"
    return f'<div class="scroll">{table}</div>'


def _observation_facts(result: SearchResult) -> str:
    """What was searched, for the top of the page."""
    observation = result.observation
    units = Units.of(observation)
    # Uneven points have no exposure.
    is_uneven = observation.kind == "lightcurve" and not observation.dt
    facts = {
        "source": observation.source,
        "telescope": observation.header.get("telescope"),
        _SAMPLE_NOUNS[observation.kind]: f"{observation.n_samples:,}",
        "duration": f"{observation.duration / units.seconds:.6g} {units.time}",
        "good time": None if is_uneven else f"{observation.exposure / observation.duration:.0%}",
        "start (MJD)": observation.epoch and f"{observation.mjd(0):.6f}",
        "barycentred": {True: "yes", False: "no", None: None}[observation.barycentred],
        "DM": observation.dm,
    }
    if result.bandpass.size:
        low_mhz, high_mhz = result.bandpass["frequency"][[0, -1]]
        low_dm, high_dm = result.options["dm"]
        facts["channels"] = f"{result.bandpass.size}, from {low_mhz:.6g} to {high_mhz:.6g} MHz"
        facts["DM"] = f"{low_dm:g} to {high_dm:g}, in {result.options['dm_trials']} trials"
    return _facts(facts)


def _glance(result: SearchResult) -> str:
    """The best candidate's picture, for the first screen of a search of raw data."""
    if not (result.candidates and result.candidates[0].cube.size):
        return ""
    best = result.candidates[0]
    title = f"{cell(best, 'frequency')} Hz at DM {cell(best, 'dm')}, sigma {best.sigma:.1f} {' '.join(best.labels)}"
    picture = _picture("best candidate", lambda figures: figures.glance_figure(best, result.observation))
    return f'<div id="best"><h2>Best: {escape(title)}</h2>{picture}</div>'


def _notices(result: SearchResult) -> str:
    """A paragraph for each notice. None is given a capital, since it may start with the path of a file."""
    return "".join(f'<p class="notice">{escape(notice)}</p>' for notice in result.notices)


def _candidate_row(number: int, candidate: Candidate, observation: Observation, names: list[str], top: int) -> str:
    """One candidate's cells. Each number has a `data-value`, by which the page's script sorts."""
    units = Units.of(observation)
    link = f'<a href="#candidate-{number}">{number}</a>' if number <= top else number
    labels = escape(" ".join(candidate.labels))
    values = "".join(
        f'<td data-value="{getattr(candidate, name)!r}">{cell(candidate, name, units)}</td>' for name in names
    )
    # A verdict starts with a word or two, and then gives its reasons.
    looks = verdict(candidate, observation).partition(":")[0].lower()
    # The labels are warnings, so they go before the numbers, which can be too wide for the window.
    return f'<td data-value="{number}">{link}</td><td>{labels}</td>{values}<td>{looks}</td>'


def _column_meanings(names: list[str], units: Units) -> dict[str, str]:
    """What each column after the candidate's number means, by its heading, in the order of `_candidate_row`."""
    meanings = {"labels": "warnings of what the signal may be"}
    for name in names:
        title, meaning = COLUMN_DESCRIPTIONS[name]
        meanings[units.heading(name, title)] = meaning
    meanings["looks"] = "whether the centroid and purity are those of a steady signal"
    return meanings


def _candidate_table(result: SearchResult, top: int) -> str:
    """The table of all the candidates, and the key to its columns and labels. The `top` best link to their plots."""
    if not result.candidates:
        return "<p>No candidate reached the threshold.</p>"
    names = shown_columns(result.candidates)
    rows = [
        _candidate_row(number, candidate, result.observation, names, top)
        for number, candidate in enumerate(result.candidates, 1)
    ]
    column_meanings = _column_meanings(names, Units.of(result.observation))
    buttons = [f'<button title="{escape(meaning)}">{heading}</button>' for heading, meaning in column_meanings.items()]
    table = _table(["<button>#</button>", *buttons], rows, 'id="candidates"')

    note = "Click a heading to sort. Brackets hold the 1σ error in the last digits."
    if len(rows) > top:
        note += f" The best {top} have plots; <code>parfourier report --top N</code> draws more."
    used_labels = {label for candidate in result.candidates for label in candidate.labels}
    label_meanings = {f"label {label}": meaning for label, meaning in _LABEL_MEANINGS.items() if label in used_labels}
    key = _facts(column_meanings | label_meanings)
    return (
        f'{table}<p class="note">{note}</p>'
        f'<details id="key" open><summary>What the columns mean</summary>{key}</details>'
    )


def _data_pictures(result: SearchResult) -> str:
    """The pictures of the data as a whole, as far as the result has them."""
    pictures = []
    if result.light_curve.size:
        pictures.append(_picture("light curve", lambda figures: figures.light_curve_figure(result)))
    # Raw data with no detection have no one trial whose spectrum could be shown.
    if result.overview.size or not result.mask.size:
        pictures.append(_picture("whitened spectrum", lambda figures: figures.spectrum_figure(result)))
    if result.mask.size:
        pictures.append(_picture("mask", lambda figures: figures.mask_figure(result)))
    if result.removed.size or result.outliers.size:
        pictures.append(_picture("record of what was cleaned", lambda figures: figures.cleaning_figure(result)))
    return "".join(pictures)


def _outlier_table(result: SearchResult) -> str:
    """The strongest outliers, in order of time."""
    if not result.outliers.size:
        return ""
    units = Units.of(result.observation)
    by_strength = np.argsort(-np.abs(result.outliers["strength"]))
    strongest = result.outliers[np.sort(by_strength[:_MAX_LISTED_OUTLIERS])]
    rows = [
        f"<td>{escape(kind.decode())}</td><td>{time / units.seconds:.9g}</td><td>{width / units.seconds:.3g}</td>"
        f"<td>{strength:.1f}</td><td>{'removed' if is_removed else 'left in'}</td>"
        for kind, time, width, strength, is_removed in strongest.tolist()
    ]
    headings = ("kind", f"time ({units.time})", f"width ({units.time})", "S/N", "")
    summary = f"The {strongest.size} strongest of {result.outliers.size} outliers"
    return f'<details id="outliers"><summary>{summary}</summary>{_table(headings, rows)}</details>'


def _relatives(candidate: Candidate, units: Units) -> str:
    """A note that lists a candidate's first few relatives; empty if it has none."""
    listed = candidate.relatives[:_MAX_LISTED_RELATIVES]
    if not listed.size:
        return ""
    text = ", ".join(f"{row['relation'].decode()} at {units.rate(row['frequency'], 7)}" for row in listed)
    if candidate.relatives.size > listed.size:
        text += f", and {candidate.relatives.size - listed.size} more"
    return f'<p class="note">Relatives: {escape(text)}.</p>'


def _candidate_section(result: SearchResult, number: int, candidate: Candidate) -> str:
    """One candidate's verdict, plots and details."""
    observation = result.observation
    units = Units.of(observation)
    title = f"{cell(candidate, 'frequency')} Hz" if units.seconds == 1 else f"{cell(candidate, 'period', units)} days"
    # A long light curve is kept only in bins, which cannot be folded.
    has_all_points = observation.kind == "lightcurve" and result.light_curve.size == observation.n_samples
    points = result.light_curve if has_all_points else None
    picture = _picture(
        f"plots of candidate {number}", lambda figures: figures.candidate_figure(candidate, observation, points)
    )
    details = {
        units.heading(name, heading): cell(candidate, name, units)
        for name, heading in _DETAIL_HEADINGS.items()
        if applies(candidate, name)
    }
    return (
        f'<section id="candidate-{number}">'
        f"<h2>{number}. {title}, sigma {candidate.sigma:.1f}</h2>"
        f"<p>{escape(verdict(candidate, observation))}</p>"
        f"{picture}{_facts(details)}{_relatives(candidate, units)}"
        "</section>\n"
    )


def _stage_table(result: SearchResult) -> str:
    """What each stage of the search covered."""
    units = Units.of(result.observation)
    headings = [
        units.heading("frequency", title) if name in _STAGE_FREQUENCIES else title
        for name, (title, _) in _STAGE_COLUMNS.items()
    ]
    rows = []
    for stage in result.stages:
        cells = []
        for name, (_, digits) in _STAGE_COLUMNS.items():
            value = getattr(stage, name)
            if name in _STAGE_FREQUENCIES:
                value *= units.seconds
            cells.append(f"<td>{value:.{digits}g}</td>")
        rows.append("".join(cells))
    return _table(headings, rows)


def _settings(result: SearchResult) -> str:
    """The stages and the options of the search, and the time that each step took."""
    options = {name: value for name, value in result.options.items() if name not in _UNLISTED_OPTIONS}
    # Zaps can be many, so only their number is given.
    options["zaps"] = len(options.get("zaps", ())) or None
    times = {f"time to {step}": format_duration(seconds) for step, seconds in result.seconds.items()}
    return f'<section id="settings"><h2>Settings</h2>{_stage_table(result)}{_facts(options | times)}</section>'


def _resource(name: str) -> str:
    """The text of a file that is installed beside this module."""
    return (files("parfourier.reporting") / name).read_text("utf-8")


def write_page(path: Path, result: SearchResult, top: int = DEFAULT_TOP) -> None:
    """Write the report, with plots of the `top` best candidates."""
    name = escape(result.observation.name)
    sections = "".join(
        _candidate_section(result, number, candidate) for number, candidate in enumerate(result.candidates[:top], 1)
    )
    page = f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{name}: candidates</title><link rel="icon" href="data:,">
<style>{_resource("page.css")}</style></head>
<body><h1>{name}</h1>
{_observation_facts(result)}
{_glance(result)}
{_notices(result)}
{_candidate_table(result, top)}
{_data_pictures(result)}
{_outlier_table(result)}
{sections}
{_settings(result)}
<p class="note">Made by parfourier {__version__}.</p>
<script>{_resource("page.js")}</script></body></html>
"""
    write_text(path, page)
