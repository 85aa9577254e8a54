"""PRESTO's .pfd files of folded data, which its show_pfd and the PICS classifier read."""

import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parfourier.io.disk.atomic import atomic_output
from parfourier.io.disk.text import printable
from parfourier.io.formats.sigproc import pack_string
from parfourier.observation import Observation
from parfourier.results import Candidate, SearchResult
from parfourier.timing.dispersion import DISPERSION_CONSTANT

# Readers search this many trial periods, period derivatives and DMs either way for each bin of the profile.
_TRIALS_PER_BIN = 1
# From one trial period to the next, the pulse moves by this many bins of the profile over the observation.
_PERIOD_STEP_BINS = 1
# From one trial period derivative to the next, the pulse moves by this many bins over the observation.
_PDOT_STEP_BINS = 2
# From one trial DM to the next, the pulse moves by this many bins across the band.
_DM_STEP_BINS = 2
# The data are given this mean, in units of a subband's noise, since readers divide by it.
_MEAN_LEVEL_SIGMAS = 10.0
# The seconds across the band for a unit of DM are taken to be at least this, since a single subband has none.
_MIN_BAND_DELAY = 1e-12
# Longer names are cut to this.
_MAX_TEXT_BYTES = 200


class _Band(NamedTuple):
    """The channels as the format has them, with one number of them in every subband.

    Attributes:
        width, lowest: the width of a channel, and the centre of the lowest, in MHz.
        delays: the seconds by which each subband's top channel follows that of the highest, for a DM of 1.
    """

    channels: int
    width: float
    lowest: float
    delays: np.ndarray


class _Spin(NamedTuple):
    """A frequency in Hz and its first two derivatives."""

    frequency: float
    fdot: float
    fddot: float

    def as_periods(self) -> tuple[float, float, float]:
        """The period in seconds and its first two derivatives."""
        frequency, fdot, fddot = self
        return 1 / frequency, -fdot / frequency**2, 2 * fdot**2 / frequency**3 - fddot / frequency**2


def _band(observation: Observation, subbands: int) -> _Band:
    header = observation.header
    channels_per_subband = max(round(header["channels"] / subbands), 1)
    channels = subbands * channels_per_subband
    width = header["bandwidth"] / channels
    lowest = header["low_channel"] + (width - header["channel_width"]) / 2
    top_channels = np.arange(1, subbands + 1) * channels_per_subband - 1
    top_megahertz = lowest + width * top_channels
    return _Band(channels, width, lowest, DISPERSION_CONSTANT * (top_megahertz**-2.0 - top_megahertz[-1] ** -2.0))


def _spin_at_start(row: Candidate, duration: float) -> _Spin:
    """The spin as the format gives it. A candidate's is at the middle of the data."""
    start = -duration / 2
    frequency = row.frequency + start * (row.fdot + start * row.fddot / 2)
    return _Spin(frequency, row.fdot + start * row.fddot, row.fddot)


def _trials(spin: _Spin, dm: float, band: _Band, bins: int, duration: float) -> tuple[np.ndarray, ...]:
    """The DMs, periods and period derivatives that readers search, as many of each. No DM is negative."""
    turns = np.arange(-_TRIALS_PER_BIN * bins, _TRIALS_PER_BIN * bins + 1) / bins
    periods = 1 / (spin.frequency - _PERIOD_STEP_BINS * turns / duration)
    pdots = -(spin.fdot - 2 * _PDOT_STEP_BINS * turns / duration**2) / spin.frequency**2
    dm_step = _DM_STEP_BINS / (bins * spin.frequency * max(band.delays[0], _MIN_BAND_DELAY))
    steps_below = min(turns.size // 2, int(dm / dm_step))
    dms = dm + dm_step * (np.arange(turns.size) - steps_below)
    return dms, periods, pdots


def _dispersed(cube: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """A cube with each subband delayed by its `turns`. Readers shift it back by whole bins."""
    shifts = np.rint(turns * cube.shape[2]).astype(int).tolist()
    return np.stack([np.roll(cube[:, subband], shift, axis=1) for subband, shift in enumerate(shifts)], axis=1)


def _statistics(sums: np.ndarray, samples: float, variance: float) -> np.ndarray:
    """For each profile: the count, mean and variance of its samples and of its bins, and its reduced chi-squared."""
    bins = sums.shape[2]
    bin_means = sums.mean(axis=2)
    sample_means = bin_means * bins / samples
    bin_variance = variance * samples / bins
    chi_squared = sums.var(axis=2, ddof=1) / bin_variance
    columns = np.broadcast_arrays(samples, sample_means, variance, bins, bin_means, bin_variance, chi_squared)
    return np.stack(columns, axis=-1)


def _profiles(row: Candidate, observation: Observation, delay_turns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sum of the samples by (slice of time, subband, bin of phase), and the statistics of each profile."""
    slices, subbands, bins = row.cube.shape
    slice_samples = observation.duration / observation.dt / slices
    # The variance of one sample in one subband, from the error of a bin in the whole fold.
    variance = float(np.nanmedian(row.fold["error"]) ** 2 * slice_samples * slices / bins / subbands)
    means = _dispersed(row.cube.astype(float), delay_turns) + _MEAN_LEVEL_SIGMAS * variance**0.5
    sums = means * slice_samples / bins
    return sums, _statistics(sums, slice_samples, variance)


def _text(value: object) -> bytes:
    return pack_string(printable(str(value)).encode()[:_MAX_TEXT_BYTES])


def _angle(text: object) -> bytes:
    """A right ascension or declination in 16 bytes, of which the last is always NUL."""
    return struct.pack("15sx", str(text or "00:00:00.0000").encode())


def _doubles(*values: float) -> bytes:
    return struct.pack(f"<{len(values)}d", *values)


def format_pfd(row: Candidate, observation: Observation, origin: str, name: str) -> bytes:
    """The file of a candidate that has a cube. Any orbit has been taken out of the fold, and is not stated."""
    slices, subbands, bins = row.cube.shape
    band = _band(observation, subbands)
    spin = _spin_at_start(row, observation.duration)
    dm = max(row.dm, 0)
    dms, periods, pdots = _trials(spin, dm, band, bins, observation.duration)
    sums, statistics = _profiles(row, observation, spin.frequency * dm * band.delays)

    # There is room for a topocentric and a barycentric solution. The one that is not known is all zeros.
    epoch = observation.mjd(0) or 0.0
    unknown = (0.0, 0.0, 0.0)
    if observation.barycentred:
        epochs = (0.0, epoch)
        solutions = (unknown, spin.as_periods())
    else:
        epochs = (epoch, 0.0)
        solutions = (spin.as_periods(), unknown)

    header = observation.header
    fields = [
        struct.pack("<7i", dms.size, periods.size, pdots.size, subbands, slices, bins, band.channels),
        struct.pack("<5i", _PERIOD_STEP_BINS, _PDOT_STEP_BINS, _DM_STEP_BINS, _TRIALS_PER_BIN, _TRIALS_PER_BIN),
        _text(origin),
        _text(name),
        _text(header.get("telescope", "Unknown")),
        # The device that show_pfd plots to.
        _text(f"{name}.pfd.ps/CPS"),
        _angle(header.get("ra")),
        _angle(header.get("dec")),
        # The fold runs from fraction 0 of the data to fraction 1.
        _doubles(observation.dt, 0, 1),
        _doubles(*epochs),
        # The observatory's mean velocity is left at 0.
        _doubles(0, band.lowest, band.width, dm),
        # The two solutions, and then the spin that was folded at. Each is led by a power, which is left at 0.
        *(_doubles(0, *terms) for terms in (*solutions, spin)),
        # The seven elements of an orbit.
        _doubles(0, 0, 0, 0, 0, 0, 0),
        *(values.astype("<f8").tobytes() for values in (dms, periods, pdots, sums, statistics)),
    ]
    return b"".join(fields)


def write_pfd(path: Path, row: Candidate, observation: Observation, origin: str) -> None:
    """Write the fold of one candidate from raw data."""
    with atomic_output(path) as partial:
        partial.write_bytes(format_pfd(row, observation, origin, path.stem))


def write_pfds(folder: Path, result: SearchResult) -> None:
    """Write `<stem>_cand<number>.pfd` for each candidate that has a cube."""
    for number, row in enumerate(result.candidates, 1):
        if row.cube.size:
            path = folder / f"{result.observation.name}_cand{number}.pfd"
            write_pfd(path, row, result.observation, result.options["input"])
