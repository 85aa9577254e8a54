"""Simulated filterbanks: dispersed pulsars in white noise, in 8 bits."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from parfourier.errors import InputError
from parfourier.fourier.profiles import mvmd_harmonics
from parfourier.io.disk.atomic import atomic_output
from parfourier.io.formats.sigproc import format_header
from parfourier.simulation import Clock, Pulsar
from parfourier.timing.dispersion import DISPERSION

# The level of the noise in the file's units, and its rms.
_LEVEL = 128
_NOISE = 16
# Points in one turn of a tabulated pulse.
_TABLE = 1 << 11
# A block of spectra has about this many values.
_BLOCK_VALUES = 1 << 20


def _pulse_tables(pulsar: Pulsar, smearing: np.ndarray, dt: float, samples: float) -> np.ndarray:
    """A pulse for each channel, smeared by these seconds, that has the pulsar's S/N in so many samples of them all."""
    if pulsar.pulsed_fraction is not None or pulsar.frequency >= 0.5 / dt:
        raise InputError(f"a pulsar in a filterbank needs an snr, and a frequency below Nyquist ({0.5 / dt:g} Hz)")
    numbers = np.arange(1, min(math.ceil(0.5 / dt / pulsar.frequency), _TABLE // 4))
    amplitudes = mvmd_harmonics(pulsar.kappa, numbers.size) * np.sinc(np.outer(smearing, numbers * pulsar.frequency))
    tables = np.fft.irfft(np.pad(amplitudes, ((0, 0), (1, 0))), _TABLE)
    return (tables * pulsar.snr / math.sqrt(np.mean(tables**2, axis=1).sum() * samples)).astype(np.float32)


def write_filterbank(
    path: Path,
    band: Sequence[float],
    dm: float,
    count: int,
    pulsars: Sequence[Pulsar],
    seed: int,
    clock: Clock,
    header: dict[str, Any],
) -> None:
    """Write `count` spectra of a `band` of (lowest MHz, highest MHz, channels). `header` has its `tsamp` and more."""
    if not (len(band) == 3 and 0 < band[0] < band[1] < math.inf and 2 <= band[2] <= 1 << 16 and 0 <= dm < math.inf):
        raise InputError("--band takes the lowest and highest MHz, then 2 to 65536 channels. --dm must be 0 or more.")
    low, high, channels = band[0], band[1], int(band[2])
    dt = header["tsamp"]
    duration = count * dt
    width = (high - low) / channels
    megahertz = high - width * (np.arange(channels) + 0.5)
    delays = DISPERSION * dm * (megahertz**-2 - megahertz[0] ** -2)
    smearing = 2 * DISPERSION * dm * width / megahertz**3
    whole = np.array([[0, duration]])
    tables = [_pulse_tables(own, smearing, dt, own.exposure(whole, duration) / dt) for own in pulsars]
    layout = {"data_type": 1, "nchans": channels, "nbits": 8, "nifs": 1, "fch1": megahertz[0], "foff": -width}
    step = _BLOCK_VALUES // channels
    with atomic_output(path) as partial, partial.open("wb") as file:
        file.write(format_header(header | layout))
        for start in range(0, count, step):
            times = np.arange(start, min(start + step, count)) * dt
            values = np.random.default_rng([seed, start]).standard_normal((times.size, channels), np.float32)
            emitted = times[:, None] - delays
            # The phase is smooth, so it is worked out on a grid and interpolated.
            grid = np.linspace(emitted.min(), emitted.max() + dt, times.size + 1)
            for pulsar, table in zip(pulsars, tables, strict=True):
                turns = np.interp(emitted, grid, pulsar.turns(clock(grid), duration))
                pulses = table[np.arange(channels), np.rint(turns * _TABLE).astype(np.int64) & _TABLE - 1]
                values += pulses * pulsar.is_on(times, duration)[:, None]
            file.write(np.clip(np.rint(_LEVEL + _NOISE * values), 0, 255).astype(np.uint8).tobytes())
