"""Ranges of Fourier bins, and the band that a user asks for."""

from collections.abc import Iterable
from dataclasses import replace

from parfourier.errors import InputError
from parfourier.observation import SECONDS_PER_DAY, Observation
from parfourier.quantities import in_unit

# Bins from the first up to, but not including, the second.
Range = tuple[int, int]
# The default start of a band. With fewer cycles in the data a signal is hard to tell from a trend.
_DEFAULT_MIN_R = 4.0
# The rest set the default end of the band for a light curve that has no Nyquist frequency.
# One that is longer than this is searched at least down to `_SHORT_PERIOD_SECONDS`.
_LONG_CURVE_SECONDS = 2 * SECONDS_PER_DAY
# Most pulsating stars and close binaries have longer periods than this.
_SHORT_PERIOD_SECONDS = 3600.0
# Any light curve is searched up to this many cycles for each point, and further if its cadence allows.
_MIN_CYCLES_PER_POINT = 2.5
# A survey's few quick repeats do not make a search worth more than this many cycles for each point.
_MAX_CYCLES_PER_POINT = 25
# The number of points and the cadence take the band no further than this r.
_MAX_R_FROM_SAMPLING = 1 << 20


def merge_ranges(ranges: Iterable[Range]) -> list[Range]:
    """The bins of some ranges, as sorted ranges that do not touch."""
    merged: list[Range] = []
    for start, stop in sorted(ranges):
        if merged and start <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(stop, merged[-1][1]))
        else:
            merged.append((start, stop))
    return merged


def check_band(fmin: float | None, fmax: float | None) -> None:
    """Refuse bounds, in Hz, that no observation could have."""
    if fmin is not None and not 0 <= fmin < float("inf"):
        raise InputError(f"--fmin must be a frequency from 0 Hz up, not {fmin:g}")
    if fmax is not None and not (fmin or 0) < fmax < float("inf"):
        raise InputError(f"--fmax must be a frequency above --fmin ({fmin or 0:g} Hz), not {fmax:g}")


def _default_high(observation: Observation, has_nyquist: bool) -> float:
    """The r that a band ends at if none is given."""
    if observation.dt and has_nyquist:
        return observation.nyquist_r
    duration = observation.duration
    by_cadence = duration / (2 * observation.header["cadence"])
    if not observation.dt:
        by_cadence = min(by_cadence, _MAX_CYCLES_PER_POINT * observation.n_samples)
    by_sampling = max(_MIN_CYCLES_PER_POINT * observation.n_samples, by_cadence)
    high = min(by_sampling, _MAX_R_FROM_SAMPLING)
    if duration > _LONG_CURVE_SECONDS:
        high = max(high, duration / _SHORT_PERIOD_SECONDS)
    return high


def r_range(
    observation: Observation, fmin: float | None, fmax: float | None, has_nyquist: bool = True
) -> tuple[float, float]:
    """The lowest and highest r of a band given in Hz. None stands for the default at that end."""
    fmin = in_unit(fmin, "Hz", "fmin")
    fmax = in_unit(fmax, "Hz", "fmax")
    check_band(fmin, fmax)
    # A dt of 0 stands for data with no Nyquist frequency.
    nyquist = (observation if has_nyquist else replace(observation, dt=0.0)).nyquist_r
    if fmax is None and observation.kind == "events":
        raise InputError(f"{observation.name}: events have no Nyquist frequency. Give --fmax, in Hz.")
    low = min(_DEFAULT_MIN_R, nyquist / 4) if fmin is None else fmin * observation.duration
    low = max(low, 1.0)
    high = _default_high(observation, has_nyquist) if fmax is None else min(nyquist, fmax * observation.duration)
    if low >= high:
        raise InputError(
            f"{observation.name}: nothing to search from {low / observation.duration:g} Hz to "
            f"{high / observation.duration:g} Hz. Choose --fmin and --fmax between one cycle in the data "
            "and the Nyquist frequency."
        )
    return low, high
