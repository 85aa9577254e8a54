"""Pictures of candidates. Each plot_ function draws on the matplotlib axes that it is given."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from parfourier.candidates.evolution import evolution, folded_profile, motion_of
from parfourier.candidates.sifting import Signal
from parfourier.display import value_unit
from parfourier.fourier.interpolation import bend
from parfourier.notation import Units
from parfourier.observation import Observation
from parfourier.results import FOLD_SLICES, Candidate, SearchResult

INK, ACCENT, _FAINT = "#1f4e79", "#c8501e", "#9aa5b1"
_CLEANING_COLOURS = {"noisy": "#5a6775", "dropout": INK, "spike": ACCENT, "burst": "#7b3294"}
_R_REACH, _Z_REACH = 5.0, 25.0
# A fold is drawn over so many turns, so that no pulse is cut in two.
_TURNS = np.arange(2)
_IMAGE_BINS, _MOST_ERROR_BARS, _MOST_MARKED = 128, 1000, 100
_LINEAR_POWER = 100.0
# A slice's frequency is drawn if it has this S/N.
_MIN_DRAWN_SNR = 3.0
# A slice of time gives a phase if it has this S/N.
_POINT_SNR = 3.0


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
    axes.errorbar(0, 0, candidate.z_err, candidate.r_err, color=ACCENT, marker="+")
    axes.set(xlabel=f"r − {candidate.r:.2f}", ylabel=f"z − ({candidate.z:.2f})", xlim=r[[0, -1]], ylim=z[[0, -1]])
    above, beside = (
        axes.inset_axes((0, 1.02, 1, 0.2), sharex=axes),
        axes.inset_axes((1.02, 0, 0.2, 1), sharey=axes),
    )
    above.plot(r, power[z.size // 2], color=INK)
    beside.plot(power[:, r.size // 2], z, color=INK)
    above.set(title="f–ḟ plane", ylabel="power", ylim=(0, None))
    beside.set(xlim=(0, None), xticks=[])
    above.tick_params(labelbottom=False)
    beside.tick_params(labelleft=False)


def plot_vectors(axes: Axes, candidate: Candidate) -> None:
    """The vector addition of the strongest harmonic, as a plain FFT makes it and after correction."""
    strongest = int(candidate.harmonics["power"].argmax())
    for parts, label, colour in (
        (candidate.plain_subvectors, "plain FFT", _FAINT),
        (candidate.subvectors[strongest], "corrected", ACCENT),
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


def _label_values(axes: Axes, observation: Observation) -> None:
    """Name the vertical axis after the data. Their names are the user's text, so nothing in them is markup."""
    header, unit = observation.header, value_unit(observation)
    name = "rate" if observation.kind == "events" else header.get("value_name") or "value"
    axes.set_ylabel(f"{name} ({unit})" if unit and unit not in name else name, parse_math=False)
    axes.yaxis.set_inverted(bool(header.get("is_magnitude")))


def plot_profile(
    axes: Axes, candidate: Candidate, observation: Observation | None = None, points: np.ndarray | None = None
) -> None:
    """Two turns of the folded data with their errors, and the fitted harmonics. With no fold, only those.

    Args:
        observation: labels the values.
        points: a light curve's `SearchResult.light_curve`, to be drawn behind its fold.
    """
    turns, fold = np.linspace(0, 2, 1025), candidate.fold
    model, harmonics = folded_profile(candidate, turns), f"{candidate.numharm} harmonic{'s' * (candidate.numharm > 1)}"
    axes.set(xlabel="phase (turns)", xlim=(0, 2))
    if not fold.size:
        axes.plot(turns, model, color=INK)
        axes.set(title=f"Profile from {harmonics}", ylabel="input less its mean")
        return
    level = np.nanmean(fold["value"] - folded_profile(candidate, fold["phase"]))
    axes.plot(turns, model + level, color=ACCENT, linewidth=1, label=f"fit of {harmonics}", zorder=3)
    values, errors = np.tile(fold["value"], _TURNS.size), np.tile(fold["error"], _TURNS.size)
    axes.errorbar(np.add.outer(_TURNS, fold["phase"]).ravel(), values, errors, fmt=".", color=INK, label="folded data")
    if observation is not None and points is not None:
        phases = motion_of(candidate).turns(points["time"] / observation.duration) % 1
        # A wild point must not squeeze the rest.
        (low, high), (bottom, top) = axes.get_ylim(), _bulk(points["value"])
        size = float(np.clip(60 / np.sqrt(points.size), 1, 5))
        axes.plot(
            np.add.outer(_TURNS, phases).ravel(), np.tile(points["value"], 2), ".", color=_FAINT, ms=size, zorder=0
        )
        axes.set_ylim(min(low, bottom), max(high, top))
    axes.set(title="Folded profile" + ", with the orbit removed" * bool(candidate.motion.size), ylabel="value")
    axes.legend(fontsize="small")
    if observation is not None:
        _label_values(axes, observation)


def _bulk(values: np.ndarray) -> tuple[float, float]:
    """Limits that hold all the values but wild ones."""
    low, high = np.quantile(values, (0.02, 0.98), method="nearest")
    kept = values[np.abs(values - (low + high) / 2) <= 3 * (high - low)]
    margin = np.ptp(kept) / 20 or 1
    return kept.min() - margin, kept.max() + margin


def _phase_time(candidate: Candidate) -> np.ma.MaskedArray:
    """The fold by (slice of time, bin of phase). With none stored, it is made from the harmonics' sub-vectors."""
    if candidate.fold.size:
        image = candidate.fold["by_time"].T.astype(float)
    else:
        table = candidate.harmonics[: candidate.numharm]
        parts = candidate.subvectors[: table.size].reshape(table.size, FOLD_SLICES, -1).sum(axis=2)
        waves = np.exp(2j * np.pi * np.outer(table["number"], (np.arange(_IMAGE_BINS) + 0.5) / _IMAGE_BINS))
        image = ((parts.T * np.sqrt(table["noise_level"])) @ waves).real
    # A faint pulse shows only in longer slices, and each should hold a whole turn.
    count = int(np.clip(2 ** np.floor(np.log2(max(min((candidate.snr / 3) ** 2, candidate.r), 1))), 4, FOLD_SLICES))
    masked = np.ma.masked_invalid(image).reshape(count, -1, image.shape[1]).mean(axis=1)
    # Where each slice holds whole turns, its own level would only hide the pulse.
    is_full = candidate.r > 4 * count and masked.count() > 0.9 * masked.shape[1] * np.count_nonzero(
        masked.count(axis=1)
    )
    return masked - masked.mean(axis=1, keepdims=True) if is_full else masked


def show_fold(axes: Axes, image: np.ma.MaskedArray, bottom: float, top: float, colours: str = "viridis") -> None:
    """Draw rows of profiles over two turns, from `bottom` to `top` on the vertical axis."""
    low, high = np.quantile(image.compressed(), (0.005, 0.998))
    axes.imshow(
        np.ma.hstack([image] * _TURNS.size),
        colours,
        aspect="auto",
        interpolation="nearest",
        origin="lower",
        extent=(0.0, 2.0, bottom, top),
        vmin=low,
        vmax=high,
    )
    axes.set_xlabel("phase (turns)")


def plot_phase_time(axes: Axes, candidate: Candidate, observation: Observation) -> None:
    """The fold as an image of phase against time, in which a real signal is a vertical stripe."""
    units = Units.of(observation)
    colours = "viridis_r" if observation.header.get("is_magnitude") else "viridis"
    show_fold(axes, _phase_time(candidate), 0.0, observation.duration / units.seconds, colours)
    axes.set(title="Fold against time", ylabel=units.heading("time"))


def _time_axis(axes: Axes, observation: Observation) -> float:
    """Make the horizontal axis that of time, and return the seconds in its unit."""
    units = Units.of(observation)
    axes.set(xlabel=units.heading("time"), xlim=(0, observation.duration / units.seconds))
    return units.seconds


def plot_phase(axes: Axes, candidate: Candidate, observation: Observation) -> None:
    """The pulse's lead over the fitted track, against time."""
    table, unit = evolution(candidate, observation), _time_axis(axes, observation)
    axes.axhline(0, color=_FAINT)
    axes.errorbar(
        table["time"] / unit, table["phase"] / (2 * np.pi), table["phase_err"] / (2 * np.pi), fmt=".", color=INK
    )
    axes.set(title="Phase against time", ylabel="lead (turns)")


def plot_amplitude(axes: Axes, candidate: Candidate, observation: Observation) -> None:
    """The pulse's strength against time."""
    table, unit = evolution(candidate, observation), _time_axis(axes, observation)
    axes.axhline(1, color=_FAINT)
    axes.errorbar(table["time"] / unit, table["amplitude"], table["amplitude_err"], fmt=".", color=INK)
    axes.set(title="Amplitude against time", ylabel="relative to the mean")
    axes.set_ylim(bottom=min(0, axes.get_ylim()[0]), top=max(1.3, axes.get_ylim()[1]))


def plot_orbit(axes: Axes, candidate: Candidate, observation: Observation) -> None:
    """A binary's frequency against time, as measured in stretches of the data, with the orbit that was fitted."""
    (track, orbit), duration, unit = motion_of(candidate), observation.duration, _time_axis(axes, observation)
    if orbit is None:
        raise ValueError("the candidate has no orbit")
    u = np.linspace(0, 1, max(512, int(32 * orbit.cycles)))
    # Each point is the rate at which the phase runs from one slice of time to the next.
    table = evolution(candidate, observation, int(np.clip((candidate.snr / _POINT_SNR) ** 2, 4, 64)))
    steps, middles = np.diff(table["time"]), (table["time"][1:] + table["time"][:-1]) / 2
    leads = np.angle(np.exp(1j * np.diff(table["phase"]))) / (2 * np.pi * steps)
    errors = np.hypot(table["phase_err"][1:], table["phase_err"][:-1]) / (2 * np.pi * steps)
    curve, points = ((track.r + orbit.shifts(own)) / duration - candidate.frequency for own in (u, middles / duration))
    axes.plot(u * duration / unit, 1e3 * curve, color=ACCENT, label="fitted orbit")
    # A slice with no signal still has a best phase, which means nothing.
    is_on = table["amplitude"] > _MIN_DRAWN_SNR * table["amplitude_err"]
    drawn = is_on[1:] & is_on[:-1]
    axes.errorbar(
        middles[drawn] / unit, 1e3 * (points + leads)[drawn], 1e3 * errors[drawn], fmt=".", color=INK, label="measured"
    )
    axes.set(title="Frequency against time", ylabel=f"mHz from {candidate.frequency:.6f} Hz")
    axes.legend(fontsize="small")


def plot_light_curve(axes: Axes, result: SearchResult) -> None:
    """The data against time from their start."""
    table, unit = result.light_curve, _time_axis(axes, result.observation)
    if table.size <= _MOST_ERROR_BARS:
        axes.errorbar(table["time"] / unit, table["value"], table["error"], fmt="none", color=_FAINT, linewidth=0.7)
    axes.plot(
        table["time"] / unit, table["value"], ".", color=INK, ms=float(np.clip(100 / np.sqrt(table.size + 1), 1, 5))
    )
    axes.set(title="Light curve", ylim=_bulk(table["value"]) if table.size else None)
    axes.set_xlim(np.multiply(axes.get_xlim()[1], (-0.005, 1.005)).tolist())
    _label_values(axes, result.observation)


def plot_harmonics(axes: Axes, candidate: Candidate) -> None:
    """Each harmonic's normalised power. Those outside the fit are grey."""
    table = candidate.harmonics
    axes.bar(table["number"], table["power"], color=[INK if used else _FAINT for used in table["used"]])
    axes.axhline(1, color=ACCENT, linewidth=1)
    axes.set(
        title="Harmonic powers (noise is 1)",
        xlabel="harmonic",
        ylabel="power",
        yscale="log",
        ylim=(0.3, None),
    )
    axes.locator_params(axis="x", integer=True)


def plot_spectrum(axes: Axes, result: SearchResult) -> None:
    """The highest whitened power in each narrow band as a line, with the candidates marked."""
    units, powers = Units.of(result.observation), result.overview["max_power"]
    frequency = result.overview["frequency"] * units.seconds
    is_wide, highest = frequency.size > 0 and frequency[-1] > 10 * frequency[0], powers.max(initial=1)
    axes.vlines(frequency, 0, powers, color=INK, linewidth=0.8)
    axes.set(
        title="Whitened spectrum",
        xlabel=units.heading("frequency"),
        ylabel="highest power",
        xscale="log" if is_wide else "linear",
    )
    if highest > _LINEAR_POWER:
        # The noise stays low, on a linear scale, however high the lines are.
        axes.set_yscale("symlog", linthresh=_LINEAR_POWER, linscale=1)
    axes.set_ylim(0, highest * (2.5 if highest > _LINEAR_POWER else 1.15))
    for number, candidate in enumerate(result.candidates[:_MOST_MARKED], 1):
        place = candidate.frequency * units.seconds
        axes.plot(place, 0.97, "v", color=ACCENT, transform=axes.get_xaxis_transform())
        if number < 10:
            axes.annotate(
                str(number), (place, 0.97), (5, -4), axes.get_xaxis_transform(), "offset points", color=ACCENT
            )


def plot_cleaning(axes: Axes, result: SearchResult) -> None:
    """The weight that the data had against time, with a mark for each thing that cleaning removed."""
    (edges, weights), unit = result.observation.coverage, _time_axis(axes, result.observation)
    axes.stairs(weights, edges / unit, fill=True, color=_FAINT, label="weight")
    for height, (kind, colour) in enumerate(_CLEANING_COLOURS.items()):
        own = result.removed[result.removed["kind"] == kind.encode()]
        if own.size:
            middles = (own["start"] + own["stop"]) / (2 * unit)
            axes.plot(middles, np.full(own.size, 1.1 + 0.1 * height), "|", color=colour, label=kind)
    axes.set(
        title="Cleaning",
        ylabel="weight",
        ylim=(0, 1.5),
        yticks=(0, 0.5, 1),
    )
    axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def plot_outliers(axes: Axes, result: SearchResult) -> None:
    """The strength of each spike, dropout and burst against time. Wider ones have larger marks."""
    outliers, unit = result.outliers, _time_axis(axes, result.observation)
    widths = np.maximum(outliers["width"], outliers["width"][outliers["width"] > 0].min(initial=1.0))
    sizes = 12 + 12 * np.log(widths / widths.min(initial=np.inf))
    for label, colour, rows in (("removed", ACCENT, outliers["removed"]), ("left in", _FAINT, ~outliers["removed"])):
        if rows.any():
            axes.scatter(outliers["time"][rows] / unit, outliers["strength"][rows], sizes[rows], colour, label=label)
    axes.set(title="Outliers", ylabel="S/N", yscale="asinh", xlim=(0, result.observation.duration / unit))
    if outliers.size:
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
