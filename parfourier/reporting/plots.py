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

# The colour of data.
INK = "#1f4e79"
# The colour of fits and marks.
ACCENT = "#c8501e"
# The colour of whatever is only background.
_FAINT = "#9aa5b1"
# The colour of each kind of thing that cleaning removes, in the order of their rows of marks.
_CLEANING_COLOURS = {"noisy": "#5a6775", "dropout": INK, "spike": ACCENT, "burst": "#7b3294"}

# The offsets in r at which the f-fdot plane of a sinusoid is drawn.
_PLANE_R_BINS = np.linspace(-5.0, 5.0, 101)
# The offsets in z at which the f-fdot plane of a sinusoid is drawn.
_PLANE_Z_BINS = np.linspace(-25.0, 25.0, 81)
# The most harmonics that are summed in the f-fdot plane.
_MAX_PLANE_HARMONICS = 16
# Where a cut through the f-fdot plane starts, in units of the plane's own side.
CUT_START = 1.02
# How far a cut through the f-fdot plane reaches from its start, in units of the plane's own side.
CUT_SIZE = 0.2

# A fold is drawn over this number of turns, so that no pulse is cut in two.
_DRAWN_TURNS = 2
# The bins of phase in an image of a fold that is made from harmonics.
_IMAGE_BINS = 128
# The quantiles of an image's values at the two ends of its scale of colours.
_COLOUR_QUANTILES = (0.005, 0.998)
# The data are cut into slices of time that each have about this S/N.
_SLICE_SNR = 3.0
# The fewest slices of time that are drawn, however faint the signal is.
_MIN_SLICES = 4
# The most slices of time in which an orbit's frequency is measured.
_MAX_ORBIT_SLICES = 64
# A slice's frequency is drawn only above this S/N. One with no signal still has a best phase, which means nothing.
_MIN_DRAWN_SNR = 3.0
# A slice of a fold loses its own level only if it is longer than this.
_MIN_LEVELLED_TURNS = 4
# The slices of a fold lose their own levels only if more than this share of their bins hold data.
_MIN_LEVELLED_FILL = 0.9

# A light curve with more points than this is drawn without error bars.
_MAX_ERROR_BARS = 1000
# The most candidates that are marked on a spectrum.
_MAX_MARKED_CANDIDATES = 100
# The most candidates whose marks on a spectrum are numbered.
_MAX_NUMBERED_CANDIDATES = 9
# The height of the marks on a spectrum, as a fraction of its axes.
_MARK_HEIGHT = 0.97
# A spectrum's scale is linear up to this power and logarithmic above, so that the noise shows beside any line.
_MAX_LINEAR_POWER = 100.0
# The most signals from `sift` that get a line of their own.
_MAX_SIFTED_LINES = 10


def _ffdot_plane(candidate: Candidate) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Offsets of the fundamental in r and z, and the summed power of the fitted harmonics at each."""
    table = candidate.harmonics[candidate.harmonics["used"]][:_MAX_PLANE_HARMONICS]
    # Higher harmonics make the peak narrower.
    rms_number = np.sqrt(np.average(table["number"] ** 2.0, weights=table["power"] + 1e-9))
    r = _PLANE_R_BINS / rms_number
    z = _PLANE_Z_BINS / rms_number
    slice_count = candidate.subvectors.shape[1]
    times = (np.arange(slice_count) + 0.5) / slice_count
    amplitudes = [bend(candidate.subvectors[number - 1], times, number * r, number * z) for number in table["number"]]
    return r, z, np.sum(np.abs(amplitudes) ** 2, axis=0)


def plot_ffdot(axes: Axes, candidate: Candidate) -> None:
    """Contours of summed power round the candidate, with a cut through the peak along each edge."""
    r, z, power = _ffdot_plane(candidate)
    axes.contourf(r, z, power, np.linspace(0, power.max(), 11), cmap="Blues")
    axes.errorbar(0, 0, candidate.z_err, candidate.r_err, color=ACCENT, marker="+")
    axes.set(xlabel=f"r − {candidate.r:.2f}", ylabel=f"z − ({candidate.z:.2f})", xlim=r[[0, -1]], ylim=z[[0, -1]])

    above = axes.inset_axes((0, CUT_START, 1, CUT_SIZE), sharex=axes)
    above.plot(r, power[z.size // 2], color=INK)
    above.set(title="f–ḟ plane", ylabel="power", ylim=(0, None))
    above.tick_params(labelbottom=False)

    beside = axes.inset_axes((CUT_START, 0, CUT_SIZE, 1), sharey=axes)
    beside.plot(power[:, r.size // 2], z, color=INK)
    beside.set(xlim=(0, None), xticks=[])
    beside.tick_params(labelleft=False)


def _draw_vector_sum(axes: Axes, subvectors: np.ndarray, name: str, colour: str) -> None:
    """Draw sub-vectors head to tail, with a dot at their sum."""
    path = np.append(0, np.cumsum(subvectors))
    label = f"{name}, power {abs(path[-1]) ** 2:.0f}"
    axes.plot(path.real, path.imag, color=colour, marker="o", markevery=[-1], label=label)


def plot_vectors(axes: Axes, candidate: Candidate) -> None:
    """The vector addition of the strongest harmonic, as a plain FFT makes it and after correction."""
    strongest = int(candidate.harmonics["power"].argmax())
    _draw_vector_sum(axes, candidate.plain_subvectors, "plain FFT", _FAINT)
    _draw_vector_sum(axes, candidate.subvectors[strongest], "corrected", ACCENT)
    axes.set(title=f"Vector addition, harmonic {strongest + 1}", xlabel="real", ylabel="imaginary")
    axes.set_aspect("equal", adjustable="datalim")
    axes.legend(fontsize="small")


def _label_values(axes: Axes, observation: Observation) -> None:
    """Name the vertical axis after the data. Their names are the user's text, so nothing in them is markup."""
    header = observation.header
    label = "rate" if observation.kind == "events" else (header.get("value_name") or "value")
    unit = value_unit(observation)
    if unit and unit not in label:
        label += f" ({unit})"
    axes.set_ylabel(label, parse_math=False)
    axes.yaxis.set_inverted(bool(header.get("is_magnitude")))


def _limits_of_bulk(values: np.ndarray) -> tuple[float, float]:
    """Limits for an axis that hold all the values but wild ones, which would squeeze the rest."""
    low, high = np.quantile(values, (0.02, 0.98), method="nearest")
    is_tame = np.abs(values - (low + high) / 2) <= 3 * (high - low)
    tame = values[is_tame]
    margin = np.ptp(tame) / 20 or 1
    return tame.min() - margin, tame.max() + margin


def _in_every_turn(phases: np.ndarray) -> np.ndarray:
    """Phases from 0 to 1, repeated in each turn that is drawn."""
    return np.add.outer(np.arange(_DRAWN_TURNS), phases).ravel()


def _draw_folded_points(axes: Axes, candidate: Candidate, observation: Observation, points: np.ndarray) -> None:
    """Draw LIGHT_CURVE rows behind a fold, and widen its axis to hold the bulk of them."""
    phases = motion_of(candidate).turns(points["time"] / observation.duration) % 1
    fold_low, fold_high = axes.get_ylim()
    points_low, points_high = _limits_of_bulk(points["value"])
    dot_size = float(np.clip(60 / np.sqrt(points.size), 1, 5))
    axes.plot(_in_every_turn(phases), np.tile(points["value"], _DRAWN_TURNS), ".", color=_FAINT, ms=dot_size, zorder=0)
    axes.set_ylim(min(fold_low, points_low), max(fold_high, points_high))


def plot_profile(
    axes: Axes, candidate: Candidate, observation: Observation | None = None, points: np.ndarray | None = None
) -> None:
    """Two turns of the folded data with their errors, and the fitted harmonics. With no fold, only those.

    Args:
        observation: labels the values.
        points: a light curve's `SearchResult.light_curve`, to be drawn behind its fold.
    """
    fold = candidate.fold
    turns = np.linspace(0, _DRAWN_TURNS, 1025)
    model = folded_profile(candidate, turns)
    harmonics = f"{candidate.numharm} harmonics" if candidate.numharm > 1 else f"{candidate.numharm} harmonic"
    axes.set(xlabel="phase (turns)", xlim=(0, _DRAWN_TURNS))
    if not fold.size:
        axes.plot(turns, model, color=INK)
        axes.set(title=f"Profile from {harmonics}", ylabel="input less its mean")
        return
    level = np.nanmean(fold["value"] - folded_profile(candidate, fold["phase"]))
    axes.plot(turns, model + level, color=ACCENT, linewidth=1, label=f"fit of {harmonics}", zorder=3)
    values = np.tile(fold["value"], _DRAWN_TURNS)
    errors = np.tile(fold["error"], _DRAWN_TURNS)
    axes.errorbar(_in_every_turn(fold["phase"]), values, errors, fmt=".", color=INK, label="folded data")
    if observation is not None and points is not None:
        _draw_folded_points(axes, candidate, observation, points)
    title = "Folded profile, with the orbit removed" if candidate.motion.size else "Folded profile"
    axes.set(title=title, ylabel="value")
    axes.legend(fontsize="small")
    if observation is not None:
        _label_values(axes, observation)


def _fold_from_subvectors(candidate: Candidate) -> np.ndarray:
    """The fold by (slice of time, bin of phase) that a candidate's fitted harmonics make."""
    table = candidate.harmonics[: candidate.numharm]
    by_slice = candidate.subvectors[: table.size].reshape(table.size, FOLD_SLICES, -1).sum(axis=2)
    raw_amplitudes = by_slice.T * np.sqrt(table["noise_level"])
    phases = (np.arange(_IMAGE_BINS) + 0.5) / _IMAGE_BINS
    return (raw_amplitudes @ np.exp(2j * np.pi * np.outer(table["number"], phases))).real


def _phase_time_image(candidate: Candidate) -> np.ma.MaskedArray:
    """The fold by (slice of time, bin of phase), in slices that are long enough to show the pulse."""
    fold = candidate.fold["by_time"].T.astype(float) if candidate.fold.size else _fold_from_subvectors(candidate)
    bin_count = fold.shape[1]
    # A faint pulse shows only in longer slices, and each should hold a whole turn.
    wanted_slices = max(min((candidate.snr / _SLICE_SNR) ** 2, candidate.r), 1)
    power_of_two = 2 ** np.floor(np.log2(wanted_slices))
    slice_count = int(np.clip(power_of_two, _MIN_SLICES, FOLD_SLICES))
    image = np.ma.masked_invalid(fold).reshape(slice_count, -1, bin_count).mean(axis=1)
    # Where each slice holds whole turns, its own level would only hide the pulse.
    slices_with_data = np.count_nonzero(image.count(axis=1))
    is_filled = image.count() > _MIN_LEVELLED_FILL * bin_count * slices_with_data
    if is_filled and candidate.r > _MIN_LEVELLED_TURNS * slice_count:
        return image - image.mean(axis=1, keepdims=True)
    return image


def show_fold(axes: Axes, image: np.ma.MaskedArray, bottom: float, top: float, colours: str = "viridis") -> None:
    """Draw rows of profiles over two turns, from `bottom` to `top` on the vertical axis."""
    low, high = np.quantile(image.compressed(), _COLOUR_QUANTILES)
    axes.imshow(
        np.ma.hstack([image] * _DRAWN_TURNS),
        colours,
        aspect="auto",
        interpolation="nearest",
        origin="lower",
        extent=(0.0, _DRAWN_TURNS, bottom, top),
        vmin=low,
        vmax=high,
    )
    axes.set_xlabel("phase (turns)")


def plot_phase_time(axes: Axes, candidate: Candidate, observation: Observation) -> None:
    """The fold as an image of phase against time, in which a real signal is a vertical stripe."""
    units = Units.of(observation)
    colours = "viridis_r" if observation.header.get("is_magnitude") else "viridis"
    show_fold(axes, _phase_time_image(candidate), 0.0, observation.duration / units.seconds, colours)
    axes.set(title="Fold against time", ylabel=units.heading("time"))


def _time_axis(axes: Axes, observation: Observation) -> float:
    """Make the horizontal axis that of time, and return the seconds in its unit."""
    units = Units.of(observation)
    axes.set(xlabel=units.heading("time"), xlim=(0, observation.duration / units.seconds))
    return units.seconds


def plot_phase(axes: Axes, candidate: Candidate, observation: Observation) -> None:
    """The pulse's lead over the fitted track, against time."""
    unit_seconds = _time_axis(axes, observation)
    table = evolution(candidate, observation)
    leads = table["phase"] / (2 * np.pi)
    errors = table["phase_err"] / (2 * np.pi)
    axes.axhline(0, color=_FAINT)
    axes.errorbar(table["time"] / unit_seconds, leads, errors, fmt=".", color=INK)
    axes.set(title="Phase against time", ylabel="lead (turns)")


def plot_amplitude(axes: Axes, candidate: Candidate, observation: Observation) -> None:
    """The pulse's strength against time."""
    unit_seconds = _time_axis(axes, observation)
    table = evolution(candidate, observation)
    axes.axhline(1, color=_FAINT)
    axes.errorbar(table["time"] / unit_seconds, table["amplitude"], table["amplitude_err"], fmt=".", color=INK)
    axes.set(title="Amplitude against time", ylabel="relative to the mean")
    # The axis always holds 0 and the mean, so that a steady signal looks steady.
    bottom, top = axes.get_ylim()
    axes.set_ylim(min(0, bottom), max(1.3, top))


def _frequency_residuals(candidate: Candidate, observation: Observation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times in seconds, the Hz by which a candidate then lies above its fit, and the errors of those.

    Each is the rate at which the phase runs from one slice of time to the next, where both show the signal.
    """
    slice_count = int(np.clip((candidate.snr / _SLICE_SNR) ** 2, _MIN_SLICES, _MAX_ORBIT_SLICES))
    table = evolution(candidate, observation, slice_count)
    is_on = table["amplitude"] > _MIN_DRAWN_SNR * table["amplitude_err"]
    are_both_on = is_on[:-1] & is_on[1:]
    before = table[:-1][are_both_on]
    after = table[1:][are_both_on]
    radians_per_hertz = 2 * np.pi * (after["time"] - before["time"])
    phase_steps = np.angle(np.exp(1j * (after["phase"] - before["phase"])))
    phase_errors = np.hypot(after["phase_err"], before["phase_err"])
    return (after["time"] + before["time"]) / 2, phase_steps / radians_per_hertz, phase_errors / radians_per_hertz


def plot_orbit(axes: Axes, candidate: Candidate, observation: Observation) -> None:
    """A binary's frequency against time, as measured in stretches of the data, with the orbit that was fitted."""
    unit_seconds = _time_axis(axes, observation)
    duration = observation.duration
    track, orbit = motion_of(candidate)
    if orbit is None:
        raise ValueError("the candidate has no orbit")

    def fitted_offsets(u: np.ndarray) -> np.ndarray:
        """The Hz by which the orbit shifts the frequency, at fractions `u` of the observation."""
        return (track.r + orbit.shifts(u)) / duration - candidate.frequency

    u = np.linspace(0, 1, max(512, int(32 * orbit.cycles)))
    axes.plot(u * duration / unit_seconds, 1e3 * fitted_offsets(u), color=ACCENT, label="fitted orbit")
    times, residuals, errors = _frequency_residuals(candidate, observation)
    measured = fitted_offsets(times / duration) + residuals
    axes.errorbar(times / unit_seconds, 1e3 * measured, 1e3 * errors, fmt=".", color=INK, label="measured")
    axes.set(title="Frequency against time", ylabel=f"mHz from {candidate.frequency:.6f} Hz")
    axes.legend(fontsize="small")


def plot_light_curve(axes: Axes, result: SearchResult) -> None:
    """The data against time from their start."""
    unit_seconds = _time_axis(axes, result.observation)
    table = result.light_curve
    times = table["time"] / unit_seconds
    if table.size <= _MAX_ERROR_BARS:
        axes.errorbar(times, table["value"], table["error"], fmt="none", color=_FAINT, linewidth=0.7)
    dot_size = float(np.clip(100 / np.sqrt(table.size + 1), 1, 5))
    axes.plot(times, table["value"], ".", color=INK, ms=dot_size)
    axes.set(title="Light curve", ylim=_limits_of_bulk(table["value"]) if table.size else None)
    # A small margin keeps the first and the last point off the frame.
    _, end = axes.get_xlim()
    axes.set_xlim(-0.005 * end, 1.005 * end)
    _label_values(axes, result.observation)


def plot_harmonics(axes: Axes, candidate: Candidate) -> None:
    """Each harmonic's normalised power. Those outside the fit are grey."""
    table = candidate.harmonics
    axes.bar(table["number"], table["power"], color=[INK if used else _FAINT for used in table["used"]])
    axes.axhline(1, color=ACCENT, linewidth=1)
    axes.set(title="Harmonic powers (noise is 1)", xlabel="harmonic", ylabel="power", yscale="log", ylim=(0.3, None))
    axes.locator_params(axis="x", integer=True)


def _mark_candidates(axes: Axes, candidates: Sequence[Candidate], units: Units) -> None:
    """Put a mark at each candidate's frequency along the top of a spectrum, and number the first few."""
    # This takes x as data, and y as a fraction of the axes.
    transform = axes.get_xaxis_transform()
    for number, candidate in enumerate(candidates[:_MAX_MARKED_CANDIDATES], 1):
        place = (candidate.frequency * units.seconds, _MARK_HEIGHT)
        axes.plot(*place, "v", color=ACCENT, transform=transform)
        if number <= _MAX_NUMBERED_CANDIDATES:
            axes.annotate(str(number), place, (5, -4), xycoords=transform, textcoords="offset points", color=ACCENT)


def plot_spectrum(axes: Axes, result: SearchResult) -> None:
    """The highest whitened power in each narrow band as a line, with the candidates marked."""
    units = Units.of(result.observation)
    frequencies = result.overview["frequency"] * units.seconds
    powers = result.overview["max_power"]
    spans_a_decade = frequencies.size > 0 and frequencies[-1] > 10 * frequencies[0]
    axes.vlines(frequencies, 0, powers, color=INK, linewidth=0.8)
    axes.set(
        title="Whitened spectrum",
        xlabel=units.heading("frequency"),
        ylabel="highest power",
        xscale="log" if spans_a_decade else "linear",
    )
    # The top of the axis leaves room for the marks.
    highest = powers.max(initial=1)
    if highest > _MAX_LINEAR_POWER:
        axes.set_yscale("symlog", linthresh=_MAX_LINEAR_POWER, linscale=1)
        axes.set_ylim(0, 2.5 * highest)
    else:
        axes.set_ylim(0, 1.15 * highest)
    _mark_candidates(axes, result.candidates, units)


def _legend_beside(axes: Axes) -> None:
    """Put the legend to the right of the axes, where it hides no data."""
    axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def plot_cleaning(axes: Axes, result: SearchResult) -> None:
    """The weight that the data had against time, with a mark for each thing that cleaning removed."""
    unit_seconds = _time_axis(axes, result.observation)
    edges, weights = result.observation.coverage
    axes.stairs(weights, edges / unit_seconds, fill=True, color=_FAINT, label="weight")
    # Each kind has its own row of marks, above the full weight of 1.
    for row, (kind, colour) in enumerate(_CLEANING_COLOURS.items()):
        removed = result.removed[result.removed["kind"] == kind.encode()]
        if removed.size:
            middles = (removed["start"] + removed["stop"]) / (2 * unit_seconds)
            axes.plot(middles, np.full(removed.size, 1.1 + 0.1 * row), "|", color=colour, label=kind)
    axes.set(title="Cleaning", ylabel="weight", ylim=(0, 1.5), yticks=(0, 0.5, 1))
    _legend_beside(axes)


def plot_outliers(axes: Axes, result: SearchResult) -> None:
    """The strength of each spike, dropout and burst against time. Wider ones have larger marks."""
    unit_seconds = _time_axis(axes, result.observation)
    outliers = result.outliers
    times = outliers["time"] / unit_seconds
    # A lone point has a width of 0, which has no logarithm.
    narrowest = outliers["width"][outliers["width"] > 0].min(initial=1.0)
    widths = np.maximum(outliers["width"], narrowest)
    mark_areas = 12 + 12 * np.log(widths / widths.min(initial=np.inf))
    for label, colour, rows in (("removed", ACCENT, outliers["removed"]), ("left in", _FAINT, ~outliers["removed"])):
        if rows.any():
            axes.scatter(times[rows], outliers["strength"][rows], mark_areas[rows], colour, label=label)
    axes.set(title="Outliers", ylabel="S/N", yscale="asinh", xlim=(0, result.observation.duration / unit_seconds))
    if outliers.size:
        _legend_beside(axes)


def plot_sigma_against_dm(axes: Axes, signals: Sequence[Signal]) -> None:
    """A line for each of the ten best signals from `sift`, and grey points for the rest."""
    other_hits = [hit for signal in signals[_MAX_SIFTED_LINES:] for hit in signal.hits]
    axes.plot([hit.dm for hit in other_hits], [hit.candidate.sigma for hit in other_hits], ".", color=_FAINT)
    for signal in signals[:_MAX_SIFTED_LINES]:
        dms = [hit.dm for hit in signal.hits]
        sigmas = [hit.candidate.sigma for hit in signal.hits]
        label = " ".join([f"{signal.best.candidate.frequency:.6g} Hz", *signal.flags])
        axes.plot(dms, sigmas, "o--" if signal.flags else "o-", label=label)
    axes.set(xlabel="DM (pc cm⁻³)", ylabel="sigma")
    if signals:
        axes.legend(fontsize="small")
