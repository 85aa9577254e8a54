"""Candidates as accelsearch writes them, for prepfold and PRESTO's sifting.

The text file has a summary table, a table of harmonics, and then the .inf. The .cand file has a binary record for each
candidate. Sifting splits a row at spaces, and knows its kind by its indent, so neither may change.
"""

import math
import struct
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parfourier import notation
from parfourier.fourier.statistics import search_sigma
from parfourier.io.disk.atomic import atomic_output, write_text
from parfourier.io.formats.inf import ACCEL_ANALYST, NOTES_HEADING, format_inf, must_write_inf
from parfourier.observation import Observation
from parfourier.results import Candidate, SearchResult

# Readers of r and z would ignore an exponent.
_with_error = partial(notation.with_error, exponents=False)
_LIGHT_METRES_PER_SECOND = 299792458.0
# The 88 bytes of a .cand record: r, z and w as float64, each followed by its error, and the first harmonic's values.
_CAND_RECORD = struct.Struct("<df4xdf4xd12f")
# The fields of a harmonic that both files give with their errors, in order.
_SHAPE_FIELDS = ("phase", "centroid", "purity")


class _Heading(NamedTuple):
    """The two lines above a column, and its width in characters."""

    upper: str
    lower: str
    width: int
    is_for_jerk: bool = False


_SUMMARY_HEADINGS = (
    _Heading("", "Cand", 4),
    _Heading("", "Sigma", 5),
    _Heading("Summed", "Power", 6),
    _Heading("Coherent", "Power", 8),
    _Heading("Num", "Harm", 4),
    _Heading("Period", "(ms)", 16),
    _Heading("Frequency", "(Hz)", 15),
    _Heading("FFT 'r'", "(bin)", 15),
    _Heading("Freq Deriv", "(Hz/s)", 15),
    _Heading("FFT 'z'", "(bins)", 11),
    _Heading("FFT 'w'", "(bins)", 11, is_for_jerk=True),
    _Heading("Accel", "(m/s^2)", 15),
    _Heading("", "Notes", 20),
)
_HARMONIC_HEADINGS = (
    _Heading("", "Cand", 5),
    _Heading("", "Harm", 4),
    _Heading("", "Sigma", 5),
    _Heading("Power /", "Loc Pow", 15),
    _Heading("Raw", "Power", 11),
    _Heading("FFT 'r'", "(bin)", 18),
    _Heading("Pred 'r'", "(bin)", 13),
    _Heading("FFT 'z'", "(bins)", 12),
    _Heading("Pred 'z'", "(bins)", 9),
    _Heading("FFT 'w'", "(bins)", 12, is_for_jerk=True),
    _Heading("Pred 'w'", "(bins)", 9, is_for_jerk=True),
    _Heading("Phase", "(rad)", 12),
    _Heading("Centroid", "(0-1)", 10),
    _Heading("Purity", "<p> = 1", 10),
    _Heading("", "Notes", 20),
)


def _table(headings: Sequence[_Heading], rows: list[list[str]], has_jerk: bool) -> str:
    """The text of a table, and two blank lines after it. The columns of w are only for a search that `has_jerk`."""

    def line(cells: list[str]) -> str:
        pairs = zip(cells, headings, strict=True)
        return "  ".join(cell.center(heading.width) for cell, heading in pairs if has_jerk or not heading.is_for_jerk)

    upper = line([heading.upper for heading in headings])
    lower = line([heading.lower for heading in headings])
    return "\n".join([upper, lower, "-" * len(upper), *map(line, rows)]) + "\n\n\n"


def _track(candidate: Candidate, duration: float, span: float) -> tuple[np.ndarray, np.ndarray]:
    """(r, z, w) and their errors as means over the whole file, padding included, as PRESTO counts them."""
    # The seconds by which the middle of the file lies after the middle of the data.
    later = (span - duration) / 2
    # From the frequency and its two derivatives at the middle of the data, to their means over the file.
    to_means = np.array([[1, later, later**2 / 2 + span**2 / 24], [0, 1, later], [0, 0, 1]])
    to_bins = to_means * span ** np.arange(1, 4)[:, None]
    track = to_bins @ (candidate.frequency, candidate.fdot, candidate.fddot)
    if not later:
        return track, np.array([candidate.r_err, candidate.z_err, candidate.w_err])
    variances = np.square((candidate.frequency_err, candidate.fdot_err, candidate.fddot_err))
    return track, np.sqrt(to_bins**2 @ variances)


def _coherent_power(harmonics: np.ndarray) -> float:
    """The power of harmonics that are added with their phases, as accelsearch defines it."""
    phases = harmonics["phase"] - (harmonics["number"] - 1) * harmonics["phase"][0]
    return abs(np.sum(np.sqrt(harmonics["power"]) * np.exp(1j * phases))) ** 2


def _summary_row(number: int, candidate: Candidate, track: np.ndarray, errors: np.ndarray, span: float) -> list[str]:
    """A candidate's cells under `_SUMMARY_HEADINGS`."""
    r, z, w = track
    r_err, z_err, w_err = errors
    frequency, frequency_err = r / span, r_err / span
    fdot, fdot_err = z / span**2, z_err / span**2
    return [
        f"{number:<4}",
        f"{candidate.sigma:.2f}",
        f"{candidate.power:.2f}",
        f"{_coherent_power(candidate.harmonics[: candidate.numharm]):.2f}",
        str(candidate.numharm),
        _with_error(1000 / frequency, 1000 * frequency_err / frequency**2, digits=1),
        _with_error(frequency, frequency_err, digits=1),
        _with_error(r, r_err),
        _with_error(fdot, fdot_err, digits=1),
        _with_error(z, z_err),
        _with_error(w, w_err),
        _with_error(_LIGHT_METRES_PER_SECOND * fdot / frequency, _LIGHT_METRES_PER_SECOND * fdot_err / frequency),
        "",
    ]


def _harmonic_rows(number: int, candidate: Candidate, track: np.ndarray, errors: np.ndarray) -> list[list[str]]:
    """The cells of each of a candidate's harmonics, under `_HARMONIC_HEADINGS`."""
    rows = []
    for harmonic in candidate.harmonics[: candidate.numharm]:
        k = harmonic["number"]
        power = harmonic["power"]
        row = [
            f" {number:<4}" if k == 1 else "",
            str(k),
            f"{max(search_sigma(power), 0):.2f}",
            _with_error(power, math.sqrt(2 * power)),
            f"{power * harmonic['noise_level']:.3g}",
        ]
        # The harmonics are fitted on one track, so each is measured just where it is predicted.
        for value, error in zip(k * track, k * errors, strict=True):
            row += [_with_error(value, error), f"{value:.2f}"]
        row += [_with_error(harmonic[name], harmonic[f"{name}_err"]) for name in _SHAPE_FIELDS]
        rows.append([*row, ""])
    return rows


def _cand_record(candidate: Candidate, track: np.ndarray, errors: np.ndarray) -> bytes:
    """A candidate in the .cand file. All but its track describe the first harmonic alone."""
    first = candidate.harmonics[0]
    power = first["power"]
    level = first["noise_level"]
    # PRESTO's approximation to the Gaussian sigma of one power.
    sigma = math.sqrt(max(2 * power - math.log(math.pi * power), 0))
    values = [power, math.sqrt(2 * power), sigma, power * level]
    for name in _SHAPE_FIELDS:
        values += [first[name], first[f"{name}_err"]]
    values.append(level)
    within_float32 = np.minimum(values, np.finfo("f4").max)
    return _CAND_RECORD.pack(*np.column_stack([track, errors]).ravel(), *within_float32)


def _as_stored(result: SearchResult) -> Observation:
    """The series that prepfold will fold: the input without our padding, or events in notional bins."""
    observation = result.observation
    if observation.kind == "series":
        n = result.options["input_samples"]
        return replace(observation, n_samples=n, span=n * observation.dt)
    # The bins put the Nyquist frequency at the highest harmonic that was searched.
    last_stage = result.stages[-1]
    n = 2 * math.ceil(observation.span * last_stage.fmax * last_stage.numharm)
    header = {**observation.header, "analyst": ACCEL_ANALYST}
    return replace(observation, n_samples=n, dt=observation.span / n, header=header)


def _without_notes(inf_text: str) -> str:
    """An .inf with a fixed line in place of its notes. Sifting would take a note that starts like a row for one."""
    fields, _, _ = inf_text.partition(NOTES_HEADING)
    return f"{fields}{NOTES_HEADING}\n    Searched by parfourier.\n\n"


def write_accel(folder: Path, result: SearchResult) -> None:
    """Write `<stem>_ACCEL_<zmax>[_JERK_<wmax>]`, its .cand, and `<stem>.inf`."""
    stored = _as_stored(result)
    has_jerk = bool(result.options["wmax"])
    name = f"{stored.name}_ACCEL_{math.ceil(result.options['zmax'])}"
    if has_jerk:
        name += f"_JERK_{math.ceil(result.options['wmax'])}"
    path = folder / name

    inf = folder / f"{stored.name}.inf"
    inf_text = format_inf(stored, stored.name, stored.n_samples, stored.dt)
    if must_write_inf(inf, stored, path):
        write_text(inf, inf_text)

    summary_rows = []
    harmonic_rows = []
    records = b""
    for number, candidate in enumerate(result.candidates, 1):
        track, errors = _track(candidate, stored.duration, stored.span)
        summary_rows.append(_summary_row(number, candidate, track, errors, stored.span))
        harmonic_rows += _harmonic_rows(number, candidate, track, errors)
        records += _cand_record(candidate, track, errors)
    with atomic_output(folder / f"{name}.cand") as temporary:
        temporary.write_bytes(records)
    summary = _table(_SUMMARY_HEADINGS, summary_rows, has_jerk)
    harmonics = _table(_HARMONIC_HEADINGS, harmonic_rows, has_jerk)
    write_text(path, summary + harmonics + _without_notes(inf_text))
