"""Candidates as accelsearch writes them, for prepfold and PRESTO's sifting."""

import math
import struct
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from parfourier import notation
from parfourier.fourier.statistics import search_sigma
from parfourier.io.disk.atomic import atomic_output, write_text
from parfourier.io.formats.inf import ACCEL_ANALYST, format_inf, must_write_inf
from parfourier.observation import Observation
from parfourier.results import Candidate, SearchResult

# Readers of r and z would ignore an exponent.
with_error = partial(notation.with_error, exponents=False)
_LIGHT_SPEED = 299792458.0
_RECORD = struct.Struct("<df4xdf4xd12f")
# (first heading, second heading, width). The columns of w are for jerk searches only.
_SUMMARY = (
    *(
        ("", "Cand", 4),
        ("", "Sigma", 5),
        ("Summed", "Power", 6),
        ("Coherent", "Power", 8),
        ("Num", "Harm", 4),
    ),
    *(
        ("Period", "(ms)", 16),
        ("Frequency", "(Hz)", 15),
        ("FFT 'r'", "(bin)", 15),
        ("Freq Deriv", "(Hz/s)", 15),
    ),
    *(("FFT 'z'", "(bins)", 11), ("FFT 'w'", "(bins)", 11), ("Accel", "(m/s^2)", 15), ("", "Notes", 20)),
)
_HARMONICS = (
    *(("", "Cand", 5), ("", "Harm", 4), ("", "Sigma", 5), ("Power /", "Loc Pow", 15), ("Raw", "Power", 11)),
    *(
        ("FFT 'r'", "(bin)", 18),
        ("Pred 'r'", "(bin)", 13),
        ("FFT 'z'", "(bins)", 12),
        ("Pred 'z'", "(bins)", 9),
    ),
    *(
        ("FFT 'w'", "(bins)", 12),
        ("Pred 'w'", "(bins)", 9),
        ("Phase", "(rad)", 12),
        ("Centroid", "(0-1)", 10),
    ),
    *(("Purity", "<p> = 1", 10), ("", "Notes", 20)),
)


def _table(columns: Sequence[tuple[str, str, int]], rows: list[list[str]], has_jerk: bool) -> str:
    kept = [index for index, column in enumerate(columns) if has_jerk or "'w'" not in column[0]]
    headings = [[column[0] for column in columns], [column[1] for column in columns]]
    lines = ["  ".join(row[index].center(columns[index][2]) for index in kept) for row in (*headings, *rows)]
    return "\n".join([*lines[:2], "-" * len(lines[0]), *lines[2:]]) + "\n\n\n"


def _track(candidate: Candidate, duration: float, span: float) -> tuple[np.ndarray, np.ndarray]:
    """r, z and w with their errors as means over the whole file, padding included, as PRESTO counts them."""
    later = (span - duration) / 2
    to_span = (
        np.array([[1, later, later**2 / 2 + span**2 / 24], [0, 1, later], [0, 0, 1]]) * span ** np.arange(1, 4)[:, None]
    )
    values = to_span @ (candidate.frequency, candidate.fdot, candidate.fddot)
    errors = np.sqrt(to_span**2 @ np.square((candidate.frequency_err, candidate.fdot_err, candidate.fddot_err)))
    return values, errors if later else np.array([candidate.r_err, candidate.z_err, candidate.w_err])


def _summary_row(number: int, candidate: Candidate, track: np.ndarray, errors: np.ndarray, span: float) -> list[str]:
    used = candidate.harmonics[: candidate.numharm]
    phases = used["phase"] - (used["number"] - 1) * used["phase"][0]
    coherent = abs(np.sum(np.sqrt(used["power"]) * np.exp(1j * phases))) ** 2
    frequency, fdot = (track[0] / span, errors[0] / span), (track[1] / span**2, errors[1] / span**2)
    return [
        f"{number:<4}",
        *(f"{value:.2f}" for value in (candidate.sigma, candidate.power, coherent)),
        str(candidate.numharm),
        with_error(1000 / frequency[0], 1000 * frequency[1] / frequency[0] ** 2, 1),
        with_error(*frequency, 1),
        with_error(track[0], errors[0]),
        with_error(*fdot, 1),
        with_error(track[1], errors[1]),
        with_error(track[2], errors[2]),
        with_error(*(_LIGHT_SPEED * part / frequency[0] for part in fdot)),
        "",
    ]


def _harmonic_rows(number: int, candidate: Candidate, track: np.ndarray, errors: np.ndarray) -> list[list[str]]:
    rows = []
    for harmonic in candidate.harmonics[: candidate.numharm]:
        k, power = harmonic["number"], harmonic["power"]
        row = [f" {number:<4}" if k == 1 else "", str(k), f"{max(search_sigma(power), 0):.2f}"]
        row += [with_error(power, math.sqrt(2 * power)), f"{power * harmonic['noise_level']:.3g}"]
        for value, error in zip(k * track, k * errors, strict=True):
            row += [with_error(value, error), f"{value:.2f}"]
        rows.append(
            [
                *row,
                *(with_error(harmonic[name], harmonic[f"{name}_err"]) for name in ("phase", "centroid", "purity")),
                "",
            ]
        )
    return rows


def _record(candidate: Candidate, track: np.ndarray, errors: np.ndarray) -> bytes:
    first = candidate.harmonics[0]
    power, level = first["power"], first["noise_level"]
    significance = math.sqrt(max(2 * power - math.log(math.pi * power), 0))
    shape = [first[name + part] for name in ("phase", "centroid", "purity") for part in ("", "_err")]
    singles = np.minimum([power, math.sqrt(2 * power), significance, power * level, *shape, level], np.finfo("f4").max)
    return _RECORD.pack(*np.column_stack([track, errors]).ravel(), *singles)


def _as_stored(result: SearchResult) -> Observation:
    """The series that prepfold will fold: the input without our padding, or events in notional bins."""
    observation = result.observation
    if observation.kind == "series":
        n = result.options["input_samples"]
        return replace(observation, n_samples=n, span=n * observation.dt)
    n = 2 * math.ceil(observation.span * result.stages[-1].fmax * result.stages[-1].numharm)
    return replace(
        observation, n_samples=n, dt=observation.span / n, header={**observation.header, "analyst": ACCEL_ANALYST}
    )


def write_accel(folder: Path, result: SearchResult) -> None:
    """Write `<stem>_ACCEL_<zmax>[_JERK_<wmax>]`, its .cand, and `<stem>.inf`."""
    stored, zmax, wmax = _as_stored(result), result.options["zmax"], result.options["wmax"]
    path = folder / (f"{stored.name}_ACCEL_{math.ceil(zmax)}" + (f"_JERK_{math.ceil(wmax)}" if wmax else ""))
    inf, metadata = (
        folder / f"{stored.name}.inf",
        format_inf(stored, stored.name, stored.n_samples, stored.dt),
    )
    if must_write_inf(inf, stored, path):
        write_text(inf, metadata)
    summary, harmonics, records = [], [], b""
    for number, candidate in enumerate(result.candidates, 1):
        track, errors = _track(candidate, stored.duration, stored.span)
        summary.append(_summary_row(number, candidate, track, errors, stored.span))
        harmonics += _harmonic_rows(number, candidate, track, errors)
        records += _record(candidate, track, errors)
    with atomic_output(path.with_name(f"{path.name}.cand")) as temporary:
        temporary.write_bytes(records)
    # sifting would take a note that starts like a row for one.
    metadata = (
        metadata.partition(" Any additional notes:")[0] + " Any additional notes:\n    Searched by parfourier.\n\n"
    )
    write_text(path, _table(_SUMMARY, summary, bool(wmax)) + _table(_HARMONICS, harmonics, bool(wmax)) + metadata)
