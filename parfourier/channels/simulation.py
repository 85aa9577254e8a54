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
from parfourier.timing.dispersion import DISPERSION_CONSTANT

# The mean of the noise, in the file's units: the middle of the range of 8 bits.
_NOISE_LEVEL = 128
# The rms of the noise, in the file's units. It leaves room for 8 standard deviations either way.
_NOISE_RMS = 16
# The points in one turn of a tabulated pulse. It must be a power of two.
_TABLE_POINTS = 1 << 11
# About the number of values that are made at once, which bounds the memory.
_BLOCK_VALUES = 1 << 20
# The most channels that a simulated band may have.
_MAX_CHANNELS = 1 << 16


def _pulse_table(pulsar: Pulsar, smearing: np.ndarray, dt: float, duration: float) -> np.ndarray:
    """One turn of a pulse for each channel, smeared by these seconds. In unit noise they give the pulsar's S/N."""
    nyquist = 0.5 / dt
    if pulsar.pulsed_fraction is not None or pulsar.frequency >= nyquist:
        raise InputError(f"a pulsar in a filterbank needs an snr, and a frequency below Nyquist ({nyquist:g} Hz)")
    numbers = np.arange(1, min(math.ceil(nyquist / pulsar.frequency), _TABLE_POINTS // 4))
    amplitudes = mvmd_harmonics(pulsar.kappa, numbers.size) * np.sinc(np.outer(smearing, numbers * pulsar.frequency))
    with_zero_mean = np.pad(amplitudes, ((0, 0), (1, 0)))
    table = np.fft.irfft(with_zero_mean, _TABLE_POINTS)
    samples_while_on = pulsar.exposure(np.array([[0, duration]]), duration) / dt
    unscaled_snr = math.sqrt(np.mean(table**2, axis=1).sum() * samples_while_on)
    return (table * pulsar.snr / unscaled_snr).astype(np.float32)


def _is_possible_band(band: Sequence[float]) -> bool:
    if len(band) != 3:
        return False
    low, high, channels = band
    return 0 < low < high < math.inf and 2 <= channels <= _MAX_CHANNELS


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
    if not (_is_possible_band(band) and 0 <= dm < math.inf):
        raise InputError("--band takes the lowest and highest MHz, then 2 to 65536 channels. --dm must be 0 or more.")
    low, high = band[0], band[1]
    channels = int(band[2])
    dt = header["tsamp"]
    duration = count * dt
    width = (high - low) / channels
    megahertz = high - width * (np.arange(channels) + 0.5)
    delays = DISPERSION_CONSTANT * dm * (megahertz**-2 - megahertz[0] ** -2)
    smearing = 2 * DISPERSION_CONSTANT * dm * width / megahertz**3
    tables = [_pulse_table(pulsar, smearing, dt, duration) for pulsar in pulsars]
    layout = {"data_type": 1, "nchans": channels, "nbits": 8, "nifs": 1, "fch1": megahertz[0], "foff": -width}
    block_spectra = _BLOCK_VALUES // channels
    with atomic_output(path) as partial, partial.open("wb") as file:
        file.write(format_header(header | layout))
        for start in range(0, count, block_spectra):
            times = np.arange(start, min(start + block_spectra, count)) * dt
            values = np.random.default_rng([seed, start]).standard_normal((times.size, channels), np.float32)
            emitted = times[:, None] - delays
            # The phase is smooth, so it is worked out on a grid and interpolated.
            grid = np.linspace(emitted.min(), emitted.max() + dt, times.size + 1)
            for pulsar, table in zip(pulsars, tables, strict=True):
                turns = np.interp(emitted, grid, pulsar.turns(clock(grid), duration))
                points = np.rint(turns * _TABLE_POINTS).astype(np.int64) & (_TABLE_POINTS - 1)
                pulses = table[np.arange(channels), points]
                values += pulses * pulsar.is_on(times, duration)[:, None]
            digitised = np.clip(np.rint(_NOISE_LEVEL + _NOISE_RMS * values), 0, 255).astype(np.uint8)
            file.write(digitised.tobytes())
