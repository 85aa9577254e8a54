"""PRESTO's .pfd files of folded data, which its show_pfd and the PICS classifier read."""

import struct
from pathlib import Path

import numpy as np

from parfourier.io.disk.atomic import atomic_output
from parfourier.io.disk.text import printable
from parfourier.observation import Observation
from parfourier.results import Candidate, SearchResult
from parfourier.timing.dispersion import DISPERSION

# Readers search this many trial periods, period derivatives and DMs either way for each bin of the profile.
_TRIALS_A_BIN = 1
# From one to the next, the pulse moves by this many bins over the observation, or across the band.
_PERIOD_STEP = 1
_PDOT_STEP = 2
_DM_STEP = 2
# The data are given this mean, in units of a subband's noise, since readers divide by it.
_LEVEL = 10.0


def _text(value: object) -> bytes:
    raw = printable(str(value)).encode()[:200]
    return struct.pack("<i", len(raw)) + raw


def _as_periods(frequency: float, fdot: float, fddot: float) -> tuple[float, float, float]:
    return 1 / frequency, -fdot / frequency**2, 2 * fdot**2 / frequency**3 - fddot / frequency**2


def _dispersed(cube: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """A cube with each subband later by so many turns. Readers shift it back by whole bins."""
    shifts = np.rint(turns * cube.shape[2]).astype(int).tolist()
    return np.stack([np.roll(cube[:, subband], shift, axis=1) for subband, shift in enumerate(shifts)], axis=1)


def _statistics(sums: np.ndarray, samples: float, variance: float) -> np.ndarray:
    """For each profile: the count, mean and variance of its samples, the same of its bins, and its chi-squared."""
    bins = sums.shape[2]
    means = sums.mean(axis=2)
    bin_variance = variance * samples / bins
    columns = (
        samples,
        means * bins / samples,
        variance,
        bins,
        means,
        bin_variance,
        sums.var(axis=2, ddof=1) / bin_variance,
    )
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


def format_pfd(row: Candidate, observation: Observation, origin: str, name: str) -> bytes:
    """The file of a candidate that has a cube. Any orbit has been taken out of the fold, and is not stated."""
    header, duration = observation.header, observation.duration
    parts, subbands, bins = row.cube.shape
    # The format's subbands all have one number of channels.
    channels = subbands * max(round(header["channels"] / subbands), 1)
    width = header["bandwidth"] / channels
    low = header["low_channel"] + (width - header["channel_width"]) / 2
    tops = low + width * (np.arange(1, subbands + 1) * channels // subbands - 1)
    delays = DISPERSION * (tops**-2.0 - tops[-1] ** -2.0)
    # The format gives the spin at the start.
    start = -duration / 2
    spin = row.frequency + start * (row.fdot + start * row.fddot / 2), row.fdot + start * row.fddot, row.fddot
    steps = np.arange(-_TRIALS_A_BIN * bins, _TRIALS_A_BIN * bins + 1) / bins
    periods = 1 / (spin[0] - _PERIOD_STEP * steps / duration)
    pdots = -(spin[1] - 2 * _PDOT_STEP * steps / duration**2) / spin[0] ** 2
    dm = max(row.dm, 0)
    dm_step = _DM_STEP / (bins * spin[0] * max(delays[0], 1e-12))
    dms = dm + dm_step * (np.arange(steps.size) - min(steps.size // 2, int(dm / dm_step)))

    samples = duration / observation.dt / parts
    variance = float(np.nanmedian(row.fold["error"]) ** 2 * samples * parts / bins / subbands)
    sums = (_dispersed(row.cube.astype(float), spin[0] * dm * delays) + _LEVEL * variance**0.5) * samples / bins
    epoch = observation.mjd(0) or 0.0
    solution = (0.0, *_as_periods(*spin))
    clocks = ((0.0,) * 4, solution) if observation.barycentred else (solution, (0.0,) * 4)
    counts = steps.size, steps.size, steps.size, subbands, parts, bins, channels
    return b"".join(
        [
            struct.pack("<12i", *counts, _PERIOD_STEP, _PDOT_STEP, _DM_STEP, _TRIALS_A_BIN, _TRIALS_A_BIN),
            *map(_text, (origin, name, header.get("telescope", "Unknown"), f"{name}.pfd.ps/CPS")),
            *(struct.pack("15sx", str(header.get(key) or "00:00:00.0000").encode()) for key in ("ra", "dec")),
            struct.pack("<3d", observation.dt, 0, 1),
            struct.pack("<2d", *((0, epoch) if observation.barycentred else (epoch, 0))),
            struct.pack("<4d", 0, low, width, dm),
            struct.pack("<12d", *clocks[0], *clocks[1], 0, *spin),
            struct.pack("<7d", *[0] * 7),
            *(
                values.astype("<f8").tobytes()
                for values in (dms, periods, pdots, sums, _statistics(sums, samples, variance))
            ),
        ]
    )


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
