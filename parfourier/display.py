"""The candidate table as people see it, in a notebook or on the report's page. Text from files is escaped."""

import math
from collections.abc import Sequence
from html import escape
from typing import Any

from parfourier.notation import SI, Units, measured
from parfourier.observation import Observation

# The columns that are shown, in order. Each has its heading and an explanation.
COLUMN_DESCRIPTIONS = {
    "sigma": (
        "sigma",
        "how unlikely noise is to give so good a candidate anywhere in this search, as a Gaussian deviate",
    ),
    "snr": ("S/N", "the signal-to-noise ratio of the pulse, with no allowance for the number of trials"),
    "frequency": ("frequency", "of the fundamental, at the middle of the observation"),
    "period": ("period", "one over the frequency"),
    "dm": ("DM", "the dispersion measure, in pc/cm³"),
    "fdot": ("ḟ", "the rate at which the frequency changes"),
    "z": ("z", "how many Fourier bins the frequency drifts by during the observation"),
    "w": ("w", "how much that drift changes during the observation, in bins"),
    "orbit_period": ("orbit", "the period of the circular orbit; the frequency is then the pulsar's own"),
    "orbit_radius": ("a sin i", "the orbit's radius along the line of sight, in light-seconds"),
    "orbit_epoch": ("node", "when the pulsar first passed the ascending node, from the start of the data"),
    "amplitude": ("amplitude", "half the range of the fundamental, in the unit of the data"),
    "numharm": ("harmonics", "the highest harmonic that was fitted"),
    "width": ("width", "the pulse's full width at half maximum, in turns; 0.5 is a sinusoid"),
    "pulsed_fraction": ("pulsed fraction", "the amplitude over the mean of the data"),
    "centroid": (
        "centroid",
        "the signal's mean time as a fraction of the observation; 0.5 if it is steady with no gaps",
    ),
    "purity": ("purity", "how long the signal lasts: 1 if it is steady with no gaps, less for a transient"),
}
# The formats of the columns that have no error. Any that is not listed gets one decimal.
_PLAIN_FORMATS = {"epoch_mjd": ".8f", "width": ".3f", "numharm": "d"}
# The most candidates that a notebook shows.
_MAX_NOTEBOOK_ROWS = 20


def cell(candidate: Any, name: str, units: Units = SI) -> str:
    """One of a candidate's numbers as text, with its error if it has one."""
    value = getattr(candidate, name)
    if math.isnan(value):
        return ""
    if hasattr(candidate, f"{name}_err"):
        return measured(candidate, name, units)
    return format(value, _PLAIN_FORMATS.get(name, ".1f"))


def applies(candidate: Any, name: str) -> bool:
    """Whether to show a quantity: NaN has no meaning for these data, and an error of 0 was not fitted."""
    if math.isnan(getattr(candidate, name)):
        return False
    error = getattr(candidate, f"{name}_err", None)
    return error is None or error != 0


def shown_columns(candidates: Sequence[Any]) -> list[str]:
    """The names in COLUMN_DESCRIPTIONS that apply to any of these candidates."""
    return [name for name in COLUMN_DESCRIPTIONS if any(applies(candidate, name) for candidate in candidates)]


def value_unit(observation: Observation) -> str:
    """The unit of the data and their amplitudes, as text; empty if it is not known."""
    if observation.kind == "events":
        return "ct/s"
    if unit := observation.header.get("value_unit"):
        return unit
    return "mag" if observation.header.get("is_magnitude") else ""


def astropy_unit(name: str, observation: Observation) -> Any:
    """The unit of a column of the candidate table; None if it has none, or one that astropy does not know."""
    from astropy import units

    name = name.removesuffix("_err")
    symbols = {
        "amplitude": value_unit(observation).replace("e-", "electron"),
        "phase": "rad",
        "fddot": "Hz/s2",
        "orbit_radius": "lsec",
        "dm": "pc/cm3",
    }
    unit = units.Unit(symbols.get(name, SI.symbol(name)), parse_strict="silent")
    return None if unit == units.one or isinstance(unit, units.UnrecognizedUnit) else unit


def _table_html(candidates: Sequence[Any], units: Units) -> str:
    """A table of the first candidates, with the columns that apply to any of them."""
    names = shown_columns(candidates)
    headings = ""
    for name in names:
        label, explanation = COLUMN_DESCRIPTIONS[name]
        headings += f'<th title="{escape(explanation)}">{units.heading(name, label)}</th>'
    rows = ""
    for number, candidate in enumerate(candidates[:_MAX_NOTEBOOK_ROWS]):
        cells = "".join(f"<td>{cell(candidate, name, units)}</td>" for name in names)
        labels = escape(" ".join(candidate.labels))
        rows += f"<tr><th>{number}</th>{cells}<td>{labels}</td></tr>"
    return f"<table><thead><tr><th></th>{headings}<th>labels</th></tr></thead><tbody>{rows}</tbody></table>"


def summary_html(observation: Observation, candidates: Sequence[Any], notices: Sequence[str]) -> str:
    """What a notebook shows of a result: a table of the best candidates, and the notices."""
    count = "1 candidate" if len(candidates) == 1 else f"{len(candidates)} candidates"
    if len(candidates) > _MAX_NOTEBOOK_ROWS:
        count += f", of which the first {_MAX_NOTEBOOK_ROWS} are shown"
    html = f"<p><b>{escape(observation.name)}</b>: {count}</p>"
    if candidates:
        html += _table_html(candidates, Units.of(observation))
    if notices:
        items = "".join(f"<li>{escape(notice)}</li>" for notice in notices)
        html += f"<ul>{items}</ul>"
    return html
