"""parfourier.periodogram: the power at every frequency in a band."""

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

_POINT = np.dtype([(name, "f8") for name in ("frequency", "power", "amplitude")])
# Bins read on each side of the band, to interpolate between bins from. Those beyond hold 0.01% of the noise.
_MARGIN_BINS = 1024
# The memory that each frequency takes while it is computed.
_BYTES_PER_POINT = 128
# The default `oversample` for a light curve. Other data get one frequency in each bin.
_LIGHT_CURVE_OVERSAMPLE = 5
# The most frequencies in each Fourier bin that may be asked for.
_MAX_OVERSAMPLE = 64


def _interpolate_spectrum(noise: Noise, first: int, count: int, oversample: int) -> tuple[np.ndarray, np.ndarray]:
    """The power and the amplitude at `count` steps of 1 / oversample bins, from step number `first`."""
    start_bin = first // oversample - _MARGIN_BINS
    bins: np.ndarray = np.empty(count // oversample + 2 * _MARGIN_BINS + 2, np.complex64)
    noise.white.fetch_raw([(start_bin, bins)])
    if oversample > 1:
        # Padding in time interpolates in frequency. The phase ramp first moves the times by half a step.
        ramp = np.exp(1j * np.pi * np.arange(bins.size) / bins.size)
        bins = np.fft.fft(np.fft.ifft(bins * ramp), oversample * bins.size)
    offset = first - start_bin * oversample
    magnitudes = np.abs(bins[offset : offset + count]).astype(float)
    nearest_bins = np.rint((first + np.arange(count)) / oversample).astype(np.int64)
    levels = np.exp(noise.white.levels_at(nearest_bins).log_level)
    return magnitudes**2 / levels, 2 * magnitudes / noise.scale.count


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
    ranks = Ranks(comm)
    opened = OpenInput(ranks, source, options)
    observation = opened.observation
    origin = opened.data.origin
    fmax = in_unit(fmax, "Hz", "fmax")
    if oversample is None:
        oversample = _LIGHT_CURVE_OVERSAMPLE if observation.kind == "lightcurve" else 1
    if not 1 <= oversample <= _MAX_OVERSAMPLE:
        raise InputError(f"`oversample` must be from 1 to {_MAX_OVERSAMPLE}")
    by_least_squares = ranks.decide(lambda: needs_least_squares(opened.data, fmax))

    # The table has the multiples of `step_r` from `first` up to, but not including, `stop`.
    step_r = observation.fill / oversample
    low_r, high_r = r_range(observation, fmin, fmax, has_nyquist=not by_least_squares)
    first = math.ceil(low_r / step_r)
    stop = math.floor(high_r / step_r) + 1
    # Least squares has no last bin, so it is bounded only by what an index can hold.
    stop = min(stop, 1 << 62 if by_least_squares else oversample * observation.n_bins)
    count = stop - first
    if count < 1:
        raise InputError(f"{origin}: no frequency lies in so narrow a band. Widen it, or raise `oversample`.")
    if count * _BYTES_PER_POINT > opened.resources.budget:
        raise InputError(f"{origin}: this band needs {format_size(count * _BYTES_PER_POINT)}. Narrow it.")

    table = np.zeros(count, _POINT)
    table["frequency"] = (first + np.arange(count)) * step_r / observation.duration
    if by_least_squares:
        curve = opened.cleaned()
        assert isinstance(curve, Events)
        model = CurveModel(curve, opened.noise_options)
        table["power"], table["amplitude"] = lomb_scargle(model, first * step_r, count, step_r)
        return table
    with opened.whitened() as (access, noise), access.root_only():
        if ranks.is_root:
            table["power"], table["amplitude"] = _interpolate_spectrum(noise, first, count, oversample)
    return ranks.broadcast(table)
