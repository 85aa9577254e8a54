"""What is known about an observation, apart from its samples."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from parfourier.errors import InputError

SECONDS_PER_DAY = 86400.0
# The Julian year, in which astronomers give proper motions and other slow rates.
DAYS_PER_YEAR = 365.25
SECONDS_PER_YEAR = DAYS_PER_YEAR * SECONDS_PER_DAY
# An MJD is the Julian date less this, by definition.
JD_OF_MJD_ZERO = 2400000.5
# A sample time outside this range comes from a damaged header.
_MIN_DT_SECONDS = 1e-15
_MAX_DT_SECONDS = 1e12
# A number above this is neither an MJD nor a Julian date.
MAX_MJD = 10**7
# Stands for no limit on the bins: beyond it a float64 holds no fraction of a bin.
_UNLIMITED_BINS = 1 << 52

Kind = Literal["series", "events", "lightcurve"]


@dataclass(frozen=True)
class Observation:
    """Metadata shared by a time series, an event list and their spectra. Times are seconds from the start.

    Attributes:
        name: the input's stem, which names the outputs.
        duration: T, the length of the real data; trailing padding is not counted.
        span: the length that is transformed, padding included. Fourier bin k lies at k / span Hz.
        n_samples: samples with padding, or the number of events or light-curve points.
        dt: sample time, or the cadence of a light curve, which is 0 if uneven. For events it is their frame time, or 0.
        good_times: sorted, disjoint (start, stop) intervals of real data; empty when there are no gaps.
        epoch: MJD of time zero as (day, fraction), since one float resolves only 0.6 microseconds.
        barycentred: None when the input does not say.
        source: the name of the object observed.
        dm: dispersion measure in pc/cm^3.
        header: other facts from the input as plain JSON values, kept for the outputs.
        weights: (start, stop, weight) of the stretches that count for less than 1: cleaning has weighted them
            down, or only some of the detectors were on.
        shares: for a light curve that has been searched, the share of its weight in each of many equal slices of time.
    """

    name: str
    kind: Kind
    duration: float
    span: float
    n_samples: int
    dt: float
    good_times: tuple[tuple[float, float], ...] = ()
    epoch: tuple[int, float] | None = None
    barycentred: bool | None = None
    source: str = ""
    dm: float | None = None
    header: Mapping[str, Any] = field(default_factory=dict)
    weights: tuple[tuple[float, float, float], ...] = ()
    shares: tuple[float, ...] = field(default=(), repr=False)

    @property
    def intervals(self) -> tuple[tuple[float, float], ...]:
        """The good times, or the whole duration when there are no gaps."""
        return self.good_times or ((0.0, self.duration),)

    @cached_property
    def coverage(self) -> tuple[np.ndarray, np.ndarray]:
        """The window as a step function: its edges in seconds, and its height from each edge to the next.

        The height is how much the data count: 0 in a gap, and otherwise up to 1.
        """
        good_edges = np.ravel(self.intervals)
        stretches = np.array(self.weights).reshape(-1, 3)
        stretch_edges = stretches[:, :2]
        inner_edges = np.clip(stretch_edges.ravel(), good_edges[0], good_edges[-1])
        edges = np.sort(np.concatenate([good_edges, inner_edges]))
        # Starts and stops alternate, so a time is good if an odd number of them lie before it.
        heights = np.searchsorted(good_edges, edges[:-1], "right") % 2.0
        for (first, end), weight in zip(np.searchsorted(edges, stretch_edges), stretches[:, 2], strict=True):
            heights[first:end] *= weight
        return edges, heights

    @cached_property
    def exposure(self) -> float:
        """Seconds of real data, with any that are weighted down counted in proportion."""
        edges, heights = self.coverage
        return float(np.diff(edges) @ heights)

    @property
    def shape(self) -> tuple[Any, ...]:
        """All that the plan of a search depends on. It is the same for the DM trials of one observation."""
        times = self.duration, self.span, self.dt, self.good_times, self.weights
        return self.kind, self.n_samples, *times, self.header.get("time_unit"), self.header.get("is_magnitude")

    @property
    def n_bins(self) -> int:
        """Fourier bins below the Nyquist frequency; uneven times have no such limit."""
        if self.kind == "series":
            return (self.n_samples + 1) // 2
        return int(self.span / (2 * self.dt)) if self.dt else _UNLIMITED_BINS

    @property
    def fill(self) -> float:
        """The fraction of the span that is not trailing padding. Bin k lies at r = k fill."""
        return self.duration / self.span

    @property
    def nyquist_r(self) -> float:
        """The Nyquist frequency as cycles in the duration."""
        return self.n_bins * self.fill

    def mjd(self, time: float) -> float | None:
        """The MJD of a time, or None when the input has no epoch."""
        if self.epoch is None:
            return None
        day, fraction = self.epoch
        return day + (fraction + time / SECONDS_PER_DAY)


def sampled(
    name: str, n: int, dt: float, origin: object, real_ranges: Sequence[Sequence[int]] = (), **facts: Any
) -> Observation:
    """The observation of a series of `n` samples, `dt` seconds apart.

    Args:
        origin: how messages name the input.
        real_ranges: the [start, stop) ranges of samples that are neither gaps nor padding; by default all of them.
        facts: any further fields of the `Observation`.
    """
    if not _MIN_DT_SECONDS < dt < _MAX_DT_SECONDS:
        raise InputError(f"{origin}: a sample time of {dt:g} s is not possible. Correct the header or --dt.")
    if n < 2:
        raise InputError(f"{origin}: {n} samples are too few to transform")
    ranges = list(real_ranges) or [(0, n)]
    has_gaps = len(ranges) > 1 or ranges[0][0] > 0
    good_times = tuple((start * dt, stop * dt) for start, stop in ranges) if has_gaps else ()
    duration = ranges[-1][1] * dt
    span = n * dt
    return Observation(name, "series", duration, span, n, dt, good_times, **facts)
