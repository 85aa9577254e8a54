"""Ranges of Fourier bins, and the band that a user asks for."""

from collections.abc import Iterable
from dataclasses import replace

from parfourier.errors import InputError
from parfourier.observation import SECONDS_PER_DAY, Observation
from parfourier.quantities import in_unit

# Bins from the first up to, but not including, the second.
Range = tuple[int, int]
# The default start of a band. With fewer cycles in the data a signal is hard to tell from a trend.
_LOWEST_R = 4.0
# An uneven light curve of some days is searched by default down to periods of an hour, which most pulsating stars
# and close binaries exceed. If it is dense, then up to so many cycles for each point, but not beyond the last number.
_LONG_CURVE, _SHORTEST_PERIOD, _CYCLES_A_POINT, _MOST_CYCLES = 2 * SECONDS_PER_DAY, 3600.0, 2.5, 1 << 20
# A survey's few quick repeats do not make a search worth more than this many cycles for each point.
_MAX_CYCLES_A_POINT = 25


def merge_ranges(ranges: Iterable[Range]) -> list[Range]:
    """The same bins as sorted ranges that do not touch."""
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
        by_cadence = min(by_cadence, _MAX_CYCLES_A_POINT * observation.n_samples)
    by_sampling = max(_CYCLES_A_POINT * observation.n_samples, by_cadence)
    return max(min(by_sampling, _MOST_CYCLES), duration / _SHORTEST_PERIOD * (duration > _LONG_CURVE))


def r_range(
    observation: Observation, fmin: float | None, fmax: float | None, has_nyquist: bool = True
) -> tuple[float, float]:
    """The lowest and highest r of a band given in Hz. None stands for the default at that end."""
    fmin, fmax = in_unit(fmin, "Hz", "fmin"), in_unit(fmax, "Hz", "fmax")
    check_band(fmin, fmax)
    nyquist = (observation if has_nyquist else replace(observation, dt=0.0)).nyquist_r
    if fmax is None and observation.kind == "events":
        raise InputError(f"{observation.name}: events have no Nyquist frequency. Give --fmax, in Hz.")
    low = min(_LOWEST_R, nyquist / 4) if fmin is None else fmin * observation.duration
    low = max(low, 1.0)
    high = _default_high(observation, has_nyquist) if fmax is None else min(nyquist, fmax * observation.duration)
    if low >= high:
        raise InputError(
            f"{observation.name}: nothing to search from {low / observation.duration:g} Hz to "
            f"{high / observation.duration:g} Hz. Choose --fmin and --fmax between one cycle in the data "
            "and the Nyquist frequency."
        )
    return low, high
