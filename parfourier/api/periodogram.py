"""parfourier.periodogram"""

import math
from typing import Any

import numpy as np

from parfourier.api.collective import collective
from parfourier.curves.model import CurveModel
from parfourier.curves.periodogram import lomb_scargle
from parfourier.curves.plan import needs_least_squares
from parfourier.errors import InputError
from parfourier.io.inputs import Input
from parfourier.parallel import Ranks
from parfourier.parallel.memory import format_size
from parfourier.quantities import in_unit
from parfourier.sources import Events
from parfourier.spectrum.noise import Noise
from parfourier.spectrum.opening import OpenInput
from parfourier.spectrum.ranges import r_range

POINT = np.dtype([(name, "f8") for name in ("frequency", "power", "amplitude")])
# Between bins, the spectrum is interpolated from so many more on each side. They leave out 0.01% of the noise.
_MARGIN = 1024
# The memory that each frequency takes while it is computed.
_BYTES_A_POINT = 128


def _of_spectrum(noise: Noise, first: int, count: int, oversample: int) -> tuple[np.ndarray, np.ndarray]:
    """The power and the amplitude at `count` steps of 1 / oversample bins, from step number `first`."""
    start = first // oversample - _MARGIN
    bins: np.ndarray = np.empty(count // oversample + 2 * _MARGIN + 2, np.complex64)
    noise.white.fetch_raw([(start, bins)])
    if oversample > 1:
        delay = np.exp(1j * np.pi * np.arange(bins.size) / bins.size)
        bins = np.fft.fft(np.fft.ifft(bins * delay), oversample * bins.size)
    sizes = np.abs(bins[first - start * oversample :][:count]).astype(float)
    levels = np.exp(noise.white.levels_at(np.rint((first + np.arange(count)) / oversample).astype(np.int64)).log_level)
    return sizes**2 / levels, 2 * sizes / noise.scale.count


@collective
def periodogram(
    source: Input,
    fmin: float | None = None,
    fmax: float | None = None,
    *,
    oversample: int | None = None,
    comm: Any = None,
    **options: Any,
) -> np.ndarray:
    """The power spectrum of a band. For an unevenly sampled light curve it is the Lomb-Scargle periodogram.

    Args:
        fmin: the band's start in Hz; by default 4 cycles in the data.
        fmax: its end; by default as for `search`.
        oversample: frequencies in each Fourier bin; by default 1, or 5 for a light curve.
        comm: an mpi4py communicator; None is this process alone.
        options: as for `search`: normalise, zaplist, baryv, clean, memory, scratch, and the options of input and
            of barycentring.

    Returns:
        A table of `frequency` in Hz, `power` with a mean of 1 in noise, and the `amplitude` of a sinusoid in the
        input's units. Lomb-Scargle power is relative to the whole scatter, so it cannot exceed half the points.
    """
    opened, fmax = OpenInput(Ranks(comm), source, options), in_unit(fmax, "Hz", "fmax")
    observation, ranks = opened.observation, opened.ranks
    oversample = (5 if observation.kind == "lightcurve" else 1) if oversample is None else oversample
    if not 1 <= oversample <= 64:
        raise InputError("`oversample` must be from 1 to 64")
    by_least_squares = ranks.decide(lambda: needs_least_squares(opened.data, fmax))
    step = observation.fill / oversample
    low, high = r_range(observation, fmin, fmax, has_nyquist=not by_least_squares)
    first = math.ceil(low / step)
    count = min(math.floor(high / step) + 1, (1 << 62) if by_least_squares else oversample * observation.n_bins) - first
    if count < 1:
        raise InputError(
            f"{opened.data.origin}: no frequency lies in so narrow a band. Widen it, or raise `oversample`."
        )
    if count * _BYTES_A_POINT > opened.resources.budget:
        raise InputError(f"{opened.data.origin}: this band needs {format_size(count * _BYTES_A_POINT)}. Narrow it.")
    table = np.zeros(count, POINT)
    table["frequency"] = (first + np.arange(count)) * step / observation.duration
    if by_least_squares:
        curve = opened.cleaned()
        assert isinstance(curve, Events)
        table["power"], table["amplitude"] = lomb_scargle(
            CurveModel(curve, opened.noise_options), first * step, count, step
        )
        return table
    with opened.whitened() as (access, noise), access.root_only():
        if ranks.is_root:
            table["power"], table["amplitude"] = _of_spectrum(noise, first, count, oversample)
    return ranks.broadcast(table)
