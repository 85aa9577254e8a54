"""Ranges of Fourier bins, and the band that a user asks for."""

from collections.abc import Iterable

from parfourier.errors import InputError
from parfourier.observation import Observation

# Bins from the first up to, but not including, the second.
Range = tuple[int, int]
# The default start of a band. With fewer cycles in the data a signal is hard to tell from a trend.
_LOWEST_R = 4.0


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


def r_range(observation: Observation, fmin: float | None, fmax: float | None) -> tuple[float, float]:
    """The lowest and highest r of a band given in Hz. None stands for the default at that end."""
    check_band(fmin, fmax)
    nyquist = observation.nyquist_r
    if fmax is None and observation.kind == "events":
        raise InputError(f"{observation.name}: events have no Nyquist frequency. Give --fmax, in Hz.")
    low = min(_LOWEST_R, nyquist / 4) if fmin is None else fmin * observation.duration
    low = max(low, 1.0)
    high = nyquist if fmax is None else min(nyquist, fmax * observation.duration)
    if low >= high:
        raise InputError(
            f"{observation.name}: nothing to search from {low / observation.duration:g} Hz to "
            f"{high / observation.duration:g} Hz. Choose --fmin and --fmax between one cycle in the data "
            "and the Nyquist frequency."
        )
    return low, high
