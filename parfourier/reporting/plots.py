"""Pictures of candidates. Each plot_ function draws on the matplotlib axes that it is given."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from parfourier.candidates.evolution import evolution, folded_profile
from parfourier.candidates.sifting import Signal
from parfourier.errors import InputError
from parfourier.fourier.interpolation import bend
from parfourier.io.atomic import atomic_output
from parfourier.observation import Observation
from parfourier.results import Candidate, SearchResult

_INK, _ACCENT, _FAINT = "#1f4e79", "#c8501e", "#9aa5b1"
_CLEANING_COLOURS = {"noisy": "#5a6775", "dropout": _INK, "spike": _ACCENT, "burst": "#7b3294"}
_R_REACH, _Z_REACH = 5.0, 25.0
_FORMATS = ("png", "pdf", "svg")


def _plane(candidate: Candidate) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Offsets of the fundamental in r and z, and the summed power of the fitted harmonics at each."""
    table = candidate.harmonics[candidate.harmonics["used"]][:16]
    # Higher harmonics make the peak narrower.
    zoom = np.sqrt(np.average(table["number"] ** 2.0, weights=table["power"] + 1e-9))
    r, z = np.linspace(-_R_REACH, _R_REACH, 101) / zoom, np.linspace(-_Z_REACH, _Z_REACH, 81) / zoom
    times = (np.arange(candidate.subvectors.shape[1]) + 0.5) / candidate.subvectors.shape[1]
    return (
        r,
        z,
        np.sum(
            [np.abs(bend(candidate.subvectors[k - 1], times, k * r, k * z)) ** 2 for k in table["number"]],
            axis=0,
        ),
    )


def plot_ffdot(axes: Axes, candidate: Candidate) -> None:
    """Contours of summed power round the candidate, with a cut through the peak along each edge."""
    r, z, power = _plane(candidate)
    axes.contourf(r, z, power, np.linspace(0, power.max(), 11), cmap="Blues")
    axes.errorbar(0, 0, candidate.z_err, candidate.r_err, color=_ACCENT, marker="+")
    axes.set(xlabel=f"r − {candidate.r:.2f}", ylabel=f"z − ({candidate.z:.2f})", xlim=r[[0, -1]], ylim=z[[0, -1]])
    above, beside = (
        axes.inset_axes((0, 1.02, 1, 0.2), sharex=axes),
        axes.inset_axes((1.02, 0, 0.2, 1), sharey=axes),
    )
    above.plot(r, power[z.size // 2], color=_INK)
    beside.plot(power[:, r.size // 2], z, color=_INK)
    above.set(title="f–ḟ plane", ylabel="power", ylim=(0, None))
    beside.set(xlim=(0, None), xticks=[])
    above.tick_params(labelbottom=False)
    beside.tick_params(labelleft=False)


def plot_vectors(axes: Axes, candidate: Candidate) -> None:
    """The vector addition of the strongest harmonic, as a plain FFT makes it and after correction."""
    strongest = int(candidate.harmonics["power"].argmax())
    for parts, label, colour in (
        (candidate.plain_subvectors, "plain FFT", _FAINT),
        (candidate.subvectors[strongest], "corrected", _ACCENT),
    ):
        path = np.append(0, np.cumsum(parts))
        axes.plot(
            path.real,
            path.imag,
            color=colour,
            marker="o",
            markevery=[-1],
            label=f"{label}, power {abs(path[-1]) ** 2:.0f}",
        )
    axes.set(title=f"Vector addition, harmonic {strongest + 1}", xlabel="real", ylabel="imaginary")
    axes.set_aspect("equal", adjustable="datalim")
    axes.legend(fontsize="small")


def plot_profile(axes: Axes, candidate: Candidate) -> None:
    """Two turns of the folded pulse."""
    turns = np.linspace(0, 2, 1025)
    axes.plot(turns, folded_profile(candidate, turns), color=_INK)
    harmonics = f"{candidate.numharm} harmonic{'s' * (candidate.numharm > 1)}"
    axes.set(
        title=f"Folded profile, {harmonics}",
        xlabel="phase (turns)",
        ylabel="input less its mean",
        xlim=(0, 2),
    )


def plot_phase(axes: Axes, candidate: Candidate, observation: Observation) -> None:
    """The pulse's lead over the fitted track, against time."""
    table = evolution(candidate, observation)
    axes.axhline(0, color=_FAINT)
    axes.errorbar(table["time"], table["phase"] / (2 * np.pi), table["phase_err"] / (2 * np.pi), fmt=".", color=_INK)
    axes.set(title="Phase against time", xlabel="time (s)", ylabel="lead (turns)", xlim=(0, observation.duration))


def plot_amplitude(axes: Axes, candidate: Candidate, observation: Observation) -> None:
    """The pulse's strength against time."""
    table = evolution(candidate, observation)
    axes.axhline(1, color=_FAINT)
    axes.errorbar(table["time"], table["amplitude"], table["amplitude_err"], fmt=".", color=_INK)
    axes.set(
        title="Amplitude against time",
        xlabel="time (s)",
        ylabel="relative to the mean",
        xlim=(0, observation.duration),
    )
    axes.set_ylim(bottom=min(0, axes.get_ylim()[0]), top=max(1.3, axes.get_ylim()[1]))


def plot_harmonics(axes: Axes, candidate: Candidate) -> None:
    """Each harmonic's normalised power. Those outside the fit are grey."""
    table = candidate.harmonics
    axes.bar(table["number"], table["power"], color=[_INK if used else _FAINT for used in table["used"]])
    axes.axhline(1, color=_ACCENT, linewidth=1)
    axes.set(
        title="Harmonic powers (noise is 1)",
        xlabel="harmonic",
        ylabel="power",
        yscale="log",
        ylim=(0.3, None),
    )
    axes.locator_params(axis="x", integer=True)


def plot_spectrum(axes: Axes, result: SearchResult) -> None:
    """The highest whitened power in each narrow band, with the candidates marked."""
    frequency = result.overview["frequency"]
    axes.plot(frequency, result.overview["max_power"], color=_INK, linewidth=0.7)
    marks = [candidate.frequency for candidate in result.candidates]
    axes.plot(marks, [0.97] * len(marks), "v", color=_ACCENT, transform=axes.get_xaxis_transform())
    is_wide = frequency.size > 0 and frequency[-1] > 10 * frequency[0]
    axes.set(
        title="Whitened spectrum",
        xlabel="frequency (Hz)",
        ylabel="highest power",
        xscale="log" if is_wide else "linear",
        yscale="log",
    )


def plot_cleaning(axes: Axes, result: SearchResult) -> None:
    """The weight that the data had against time, with a mark for each thing that cleaning removed."""
    edges, weights = result.observation.coverage
    axes.stairs(weights, edges, fill=True, color=_FAINT, label="weight")
    for height, (kind, colour) in enumerate(_CLEANING_COLOURS.items()):
        own = result.removed[result.removed["kind"] == kind.encode()]
        if own.size:
            middles = (own["start"] + own["stop"]) / 2
            axes.plot(middles, np.full(own.size, 1.1 + 0.1 * height), "|", color=colour, label=kind)
    axes.set(
        title="Cleaning",
        xlabel="time (s)",
        ylabel="weight",
        xlim=(0, result.observation.duration),
        ylim=(0, 1.5),
        yticks=(0, 0.5, 1),
    )
    axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def plot_sigma_against_dm(axes: Axes, signals: Sequence[Signal]) -> None:
    """A line for each of the ten best signals from `sift`, and grey points for the rest."""
    rest = [hit for signal in signals[10:] for hit in signal.hits]
    axes.plot([hit.dm for hit in rest], [hit.candidate.sigma for hit in rest], ".", color=_FAINT)
    for signal in signals[:10]:
        label = " ".join([f"{signal.best.candidate.frequency:.6g} Hz", *signal.flags])
        axes.plot(
            [hit.dm for hit in signal.hits],
            [hit.candidate.sigma for hit in signal.hits],
            "o--" if signal.flags else "o-",
            label=label,
        )
    axes.set(xlabel="DM (pc cm⁻³)", ylabel="sigma")
    if signals:
        axes.legend(fontsize="small")


def candidate_figure(candidate: Candidate, observation: Observation) -> Figure:
    """All six plots of one candidate."""
    figure = Figure(figsize=(12, 6.6))
    grid = figure.subplots(
        2,
        3,
        gridspec_kw={
            "left": 0.07,
            "right": 0.985,
            "bottom": 0.08,
            "top": 0.94,
            "wspace": 0.3,
            "hspace": 0.38,
        },
    )
    # The cuts need room above and beside the plane.
    x, y, width, height = grid[0, 0].get_position().bounds
    grid[0, 0].set_position((x, y, width / 1.22, height / 1.22))
    plot_ffdot(grid[0, 0], candidate)
    plot_vectors(grid[0, 1], candidate)
    plot_profile(grid[0, 2], candidate)
    plot_phase(grid[1, 0], candidate, observation)
    plot_amplitude(grid[1, 1], candidate, observation)
    plot_harmonics(grid[1, 2], candidate)
    return figure


def spectrum_figure(result: SearchResult) -> Figure:
    """The whitened spectrum beside the noise level that was divided out."""
    figure = Figure(figsize=(12, 3.2), layout="constrained")
    whitened, noise = figure.subplots(1, 2, width_ratios=(2, 1))
    plot_spectrum(whitened, result)
    noise.plot(result.overview["frequency"], result.overview["noise_level"], color=_INK)
    noise.set(
        title="Noise level that was divided out",
        xlabel="frequency (Hz)",
        xscale=whitened.get_xscale(),
        yscale="log",
    )
    return figure


def cleaning_figure(result: SearchResult) -> Figure:
    """What cleaning removed, against time."""
    figure = Figure(figsize=(12, 2.2), layout="constrained")
    plot_cleaning(figure.subplots(), result)
    return figure


def sift_figure(signals: Sequence[Signal]) -> Figure:
    """Sigma against DM for the signals from `sift`."""
    figure = Figure(figsize=(8, 5), layout="constrained")
    plot_sigma_against_dm(figure.subplots(), signals)
    return figure


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure in the format that the suffix names."""
    if path.suffix[1:].lower() not in _FORMATS:
        raise InputError(f"{path}: a plot's name must end in .png, .pdf or .svg")
    with atomic_output(path) as partial:
        figure.savefig(partial, format=path.suffix[1:].lower())
