"""Whole figures, made of the plots."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from parfourier.candidates.sifting import Signal
from parfourier.errors import InputError
from parfourier.io.disk.atomic import atomic_output
from parfourier.notation import Units
from parfourier.observation import Observation
from parfourier.reporting import band_plots, plots
from parfourier.results import Candidate, SearchResult

# The formats in which a figure can be saved.
_FORMATS = ("png", "pdf", "svg")
# The width of the figures that go on the page.
_WIDTH_INCHES = 13
# The height of a candidate's two rows of panels.
_CANDIDATE_HEIGHT_INCHES = 6.8
# The height that the row for an orbit adds to a candidate's figure.
_ORBIT_HEIGHT_INCHES = 3.2
# The margins of a candidate's figure, and the gaps between its panels, as matplotlib's GridSpec takes them.
_CANDIDATE_MARGINS = {"left": 0.075, "right": 0.985, "bottom": 0.08, "top": 0.94, "wspace": 0.36, "hspace": 0.42}
# The panels of a candidate, in rows.
_PANELS = (
    ("profile", "profile", "phase_time", "harmonics"),
    ("ffdot", "vectors", "phase", "amplitude"),
)
# The panels of a candidate from raw data, in rows.
_RAW_PANELS = (
    ("profile", "phase_time", "phase_frequency", "dm"),
    ("ffdot", "harmonics", "phase", "amplitude"),
)


def _page_figure(height_inches: float) -> Figure:
    """An empty figure that is as wide as the page."""
    return Figure(figsize=(_WIDTH_INCHES, height_inches), layout="constrained")


def candidate_figure(candidate: Candidate, observation: Observation, points: np.ndarray | None = None) -> Figure:
    """All the plots of one candidate. `points` are the LIGHT_CURVE rows of a light curve that was kept whole."""
    has_orbit = bool(candidate.motion.size)
    is_from_raw_data = bool(candidate.cube.size)
    rows: list[Any] = list(_RAW_PANELS if is_from_raw_data else _PANELS)
    height_inches = _CANDIDATE_HEIGHT_INCHES
    if has_orbit:
        rows.insert(0, ["orbit"] * len(rows[0]))
        height_inches += _ORBIT_HEIGHT_INCHES
    figure = Figure(figsize=(_WIDTH_INCHES, height_inches))
    panels = figure.subplot_mosaic(rows, gridspec_kw=_CANDIDATE_MARGINS)

    if is_from_raw_data:
        band_plots.plot_phase_frequency(panels["phase_frequency"], candidate, observation)
        band_plots.plot_snr_against_dm(panels["dm"], candidate)
    else:
        plots.plot_vectors(panels["vectors"], candidate)
    if has_orbit:
        plots.plot_orbit(panels["orbit"], candidate, observation)
    plots.plot_profile(panels["profile"], candidate, observation, points)
    plots.plot_phase_time(panels["phase_time"], candidate, observation)
    plots.plot_harmonics(panels["harmonics"], candidate)
    # The cuts need room above and beside the plane.
    x, y, width, height = panels["ffdot"].get_position().bounds
    size_with_cuts = plots.CUT_START + plots.CUT_SIZE
    panels["ffdot"].set_position((x, y, width / size_with_cuts, height / size_with_cuts))
    plots.plot_ffdot(panels["ffdot"], candidate)
    plots.plot_phase(panels["phase"], candidate, observation)
    plots.plot_amplitude(panels["amplitude"], candidate, observation)
    return figure


def glance_figure(candidate: Candidate, observation: Observation) -> Figure:
    """The four plots by which people judge a candidate from raw data."""
    figure = _page_figure(height_inches=3)
    profile, by_time, by_frequency, by_dm = figure.subplots(1, 4)
    plots.plot_profile(profile, candidate, observation)
    plots.plot_phase_time(by_time, candidate, observation)
    band_plots.plot_phase_frequency(by_frequency, candidate, observation)
    band_plots.plot_snr_against_dm(by_dm, candidate)
    return figure


def mask_figure(result: SearchResult) -> Figure:
    """What was masked in raw data, beside the bandpass."""
    figure = _page_figure(height_inches=4)
    mask, bandpass = figure.subplots(1, 2, width_ratios=(4, 1))
    band_plots.plot_mask(mask, result)
    band_plots.plot_bandpass(bandpass, result)
    return figure


def spectrum_figure(result: SearchResult) -> Figure:
    """The whitened spectrum, beside the noise level that was divided out if that varies."""
    figure = _page_figure(height_inches=3.2)
    levels = result.overview["noise_level"]
    if not levels.size or levels.min() == levels.max():
        plots.plot_spectrum(figure.subplots(), result)
        return figure
    whitened, noise = figure.subplots(1, 2, width_ratios=(3, 1))
    plots.plot_spectrum(whitened, result)
    units = Units.of(result.observation)
    noise.plot(result.overview["frequency"] * units.seconds, levels, color=plots.INK)
    noise.set(
        title="Noise level that was divided out",
        xlabel=units.heading("frequency"),
        xscale=whitened.get_xscale(),
        yscale="log",
    )
    return figure


def light_curve_figure(result: SearchResult) -> Figure:
    """The data against time."""
    figure = _page_figure(height_inches=2.8)
    plots.plot_light_curve(figure.subplots(), result)
    return figure


def cleaning_figure(result: SearchResult) -> Figure:
    """What cleaning removed, and how strong each outlier was, against time."""
    panel_count = 2 if result.outliers.size else 1
    figure = _page_figure(height_inches=2.2 * panel_count)
    panels = figure.subplots(panel_count, squeeze=False)[:, 0]
    plots.plot_cleaning(panels[0], result)
    if result.outliers.size:
        plots.plot_outliers(panels[1], result)
    return figure


def sift_figure(signals: Sequence[Signal]) -> Figure:
    """Sigma against DM for the signals from `sift`."""
    figure = Figure(figsize=(8, 5), layout="constrained")
    plots.plot_sigma_against_dm(figure.subplots(), signals)
    return figure


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure in the format that the suffix names."""
    file_format = path.suffix[1:].lower()
    if file_format not in _FORMATS:
        raise InputError(f"{path}: a plot's name must end in .png, .pdf or .svg")
    with atomic_output(path) as partial:
        figure.savefig(partial, format=file_format)
