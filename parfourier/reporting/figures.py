"""Whole figures, made of the plots."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from parfourier.candidates.sifting import Signal
from parfourier.errors import InputError
from parfourier.io.disk.atomic import atomic_output
from parfourier.notation import Units
from parfourier.observation import Observation
from parfourier.reporting import band_plots, plots
from parfourier.results import Candidate, SearchResult

_FORMATS = ("png", "pdf", "svg")


def candidate_figure(candidate: Candidate, observation: Observation, points: np.ndarray | None = None) -> Figure:
    """All the plots of one candidate. `points` are the LIGHT_CURVE rows of a light curve that was kept whole."""
    has_orbit = bool(candidate.motion.size)
    figure = Figure(figsize=(13, 6.8 + 3.2 * has_orbit))
    margins = {"left": 0.075, "right": 0.985, "bottom": 0.08, "top": 0.94, "wspace": 0.36, "hspace": 0.42}
    panels = "ABHI;DCFG" if candidate.cube.size else "AABC;DEFG"
    axes = figure.subplot_mosaic("OOOO;" * has_orbit + panels, gridspec_kw=margins)
    if candidate.cube.size:
        band_plots.plot_phase_frequency(axes["H"], candidate, observation)
        band_plots.plot_snr_against_dm(axes["I"], candidate)
    else:
        plots.plot_vectors(axes["E"], candidate)
    if has_orbit:
        plots.plot_orbit(axes["O"], candidate, observation)
    plots.plot_profile(axes["A"], candidate, observation, points)
    plots.plot_phase_time(axes["B"], candidate, observation)
    plots.plot_harmonics(axes["C"], candidate)
    # The cuts need room above and beside the plane.
    x, y, width, height = axes["D"].get_position().bounds
    axes["D"].set_position((x, y, width / 1.22, height / 1.22))
    plots.plot_ffdot(axes["D"], candidate)
    plots.plot_phase(axes["F"], candidate, observation)
    plots.plot_amplitude(axes["G"], candidate, observation)
    return figure


def glance_figure(candidate: Candidate, observation: Observation) -> Figure:
    """The four plots by which people judge a candidate from raw data."""
    figure = Figure(figsize=(13, 3), layout="constrained")
    profile, by_time, by_frequency, by_dm = figure.subplots(1, 4)
    plots.plot_profile(profile, candidate, observation)
    plots.plot_phase_time(by_time, candidate, observation)
    band_plots.plot_phase_frequency(by_frequency, candidate, observation)
    band_plots.plot_snr_against_dm(by_dm, candidate)
    return figure


def mask_figure(result: SearchResult) -> Figure:
    """What was masked in raw data, beside the bandpass."""
    figure = Figure(figsize=(13, 4), layout="constrained")
    mask, bandpass = figure.subplots(1, 2, width_ratios=(4, 1))
    band_plots.plot_mask(mask, result)
    band_plots.plot_bandpass(bandpass, result)
    return figure


def spectrum_figure(result: SearchResult) -> Figure:
    """The whitened spectrum, beside the noise level that was divided out if that varies."""
    figure, levels, units = (
        Figure(figsize=(13, 3.2), layout="constrained"),
        result.overview["noise_level"],
        Units.of(result.observation),
    )
    if not levels.size or levels.min() == levels.max():
        plots.plot_spectrum(figure.subplots(), result)
        return figure
    whitened, noise = figure.subplots(1, 2, width_ratios=(3, 1))
    plots.plot_spectrum(whitened, result)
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
    figure = Figure(figsize=(13, 2.8), layout="constrained")
    plots.plot_light_curve(figure.subplots(), result)
    return figure


def cleaning_figure(result: SearchResult) -> Figure:
    """What cleaning removed, and how strong each outlier was, against time."""
    count = 2 if result.outliers.size else 1
    figure = Figure(figsize=(13, 2.2 * count), layout="constrained")
    panels = figure.subplots(count, squeeze=False)[:, 0]
    for axes, plot in zip(panels, (plots.plot_cleaning, plots.plot_outliers), strict=False):
        plot(axes, result)
    return figure


def sift_figure(signals: Sequence[Signal]) -> Figure:
    """Sigma against DM for the signals from `sift`."""
    figure = Figure(figsize=(8, 5), layout="constrained")
    plots.plot_sigma_against_dm(figure.subplots(), signals)
    return figure


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure in the format that the suffix names."""
    if path.suffix[1:].lower() not in _FORMATS:
        raise InputError(f"{path}: a plot's name must end in .png, .pdf or .svg")
    with atomic_output(path) as partial:
        figure.savefig(partial, format=path.suffix[1:].lower())
