"""Pictures of what only raw radio data have: the channels, and the DM. Each draws on the axes that it is given."""

import numpy as np
from matplotlib.axes import Axes

from parfourier.observation import Observation
from parfourier.reporting.plots import ACCENT, INK, show_fold
from parfourier.results import Candidate, SearchResult

# Subbands are joined until each has about this S/N.
_SUBBAND_SNR = 3.0
# The fewest subbands that are drawn, however faint the pulse is.
_MIN_SUBBANDS = 8


def _band_edges(observation: Observation) -> tuple[float, float]:
    """The bottom and the top of the band, in MHz."""
    low = observation.header["low_channel"] - observation.header["channel_width"] / 2
    return low, low + observation.header["bandwidth"]


def plot_phase_frequency(axes: Axes, candidate: Candidate, observation: Observation) -> None:
    """The dedispersed fold against frequency, in which a pulsar is a vertical stripe across the band."""
    profiles = candidate.cube.astype(float).mean(axis=0)
    wanted_rows = int(max((candidate.snr / _SUBBAND_SNR) ** 2, _MIN_SUBBANDS))
    power_of_two = 1 << (wanted_rows.bit_length() - 1)
    subbands_per_row = max(len(profiles) // power_of_two, 1)
    groups = np.array_split(profiles, len(profiles) // subbands_per_row)
    image = np.array([group.mean(axis=0) - group.mean() for group in groups])
    # Subbands that were wholly masked hold only zeros, and are left blank.
    is_blank = np.broadcast_to(~image.any(axis=1, keepdims=True), image.shape)
    show_fold(axes, np.ma.masked_where(is_blank, image), *_band_edges(observation))
    axes.set(title="Fold against frequency", ylabel="frequency (MHz)")


def plot_snr_against_dm(axes: Axes, candidate: Candidate) -> None:
    """The S/N round the fitted DM. Interference peaks at 0."""
    axes.plot(candidate.dm_curve["dm"], candidate.dm_curve["snr"], color=INK)
    axes.axvspan(candidate.dm - candidate.dm_err, candidate.dm + candidate.dm_err, color=ACCENT, alpha=0.3)
    axes.axvline(candidate.dm, color=ACCENT, linewidth=1)
    axes.set(title="S/N against DM", xlabel="DM (pc/cm³)", ylabel="S/N", ylim=(0, None))


def plot_mask(axes: Axes, result: SearchResult) -> None:
    """What was masked, against time and frequency."""
    extent = (0.0, result.observation.duration, *_band_edges(result.observation))
    picture = result.mask.T.astype(float)
    axes.imshow(
        picture, "Oranges", aspect="auto", interpolation="nearest", origin="lower", extent=extent, vmin=0, vmax=1
    )
    masked_share = result.bandpass["masked"].mean()
    axes.set(title=f"Masked: {masked_share:.1%} of the data", xlabel="time (s)", ylabel="frequency (MHz)")


def plot_bandpass(axes: Axes, result: SearchResult) -> None:
    """Each channel's level, with the frequency upwards. Channels that were left out are marked."""
    table = result.bandpass
    is_out = table["masked"] == 1
    axes.plot(np.where(is_out, np.nan, table["level"]), table["frequency"], color=INK, linewidth=1)
    axes.plot(table["level"][is_out], table["frequency"][is_out], "x", color=ACCENT)
    axes.set(title="Bandpass", xlabel="level", ylim=_band_edges(result.observation))
