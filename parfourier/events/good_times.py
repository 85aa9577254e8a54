"""Good-time intervals, as arrays of (start, stop) rows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parfourier.events.stored import some_waits
from parfourier.sources import PIECE, Sliced

# A gap is real when Poisson arrivals would leave one so long, anywhere, with a chance of exp(-7).
_SURPRISE = 7.0
# Steps within this fraction of the cadence count as even. Barycentring and rounding move them by less.
CADENCE_JITTER = 0.05
# Events closer than this, in seconds, have the same time stamp.
_SAME_TIME = 1e-7
# Times are framed if so many waits are one step, to 2%, and none lies between 1.1 and 1.9 steps.
_FRAME_WAITS, _ONE_STEP, _BETWEEN_STEPS = 10, 1.02, (1.1, 1.9)
# An event this many seconds outside a good time is on its edge, and was rounded.
_EDGE_SLACK = 1e-6
# Times are nearly even if this fraction of their steps are.
_EVEN_STEPS = 0.6


class Detector(NamedTuple):
    """A CCD or a camera: its good times, and the summed weight of the events that it saw in them."""

    good: np.ndarray
    total: float


def unite(intervals: np.ndarray) -> np.ndarray:
    """The same times as sorted, disjoint intervals, without empty ones."""
    intervals = intervals[intervals[:, 1] > intervals[:, 0]]
    if not len(intervals):
        return intervals
    starts, stops = intervals[np.argsort(intervals[:, 0])].T
    stops = np.maximum.accumulate(stops)
    breaks = np.flatnonzero(starts[1:] > stops[:-1])
    return np.column_stack([starts[np.append(0, breaks + 1)], stops[np.append(breaks, -1)]])


def contains(intervals: np.ndarray, times: np.ndarray, slack: float = 0.0) -> np.ndarray:
    """Which times lie in the sorted intervals, or within `slack` seconds of one."""
    if not len(intervals):
        return np.zeros(times.size, bool)
    index = np.searchsorted(intervals[:, 0], times + slack, side="right") - 1
    return (index >= 0) & (times - slack <= intervals[index, 1])


def holds_events(intervals: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Which events lie in the good times. Those with no time are left for a later step to count."""
    return contains(intervals, times, _EDGE_SLACK) | ~np.isfinite(times)


def covered_fraction(intervals: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """How much of each bin lies in the sorted intervals."""
    if not len(intervals):
        return np.zeros(starts.size)
    edges, sums = intervals.ravel(), np.repeat(np.append(0, np.cumsum(np.diff(intervals))), 2)[1:-1]
    return (np.interp(stops, edges, sums) - np.interp(starts, edges, sums)) / (stops - starts)


def combine(detectors: Sequence[Detector]) -> tuple[np.ndarray, np.ndarray]:
    """The times when any detector was on, and rows of (start, stop, share of the rate) for those when some were off.

    Detectors that are never on together each count in full.
    """
    detectors = [detector for detector in detectors if detector.total > 0]
    good = unite(np.concatenate([np.zeros((0, 2)), *(detector.good for detector in detectors)]))
    if len(detectors) < 2:
        return good, np.zeros((0, 3))
    edges = np.unique(np.concatenate([detector.good for detector in detectors]))
    is_on = np.array([contains(detector.good, (edges[1:] + edges[:-1]) / 2) for detector in detectors])
    rates = np.array([detector.total / np.diff(detector.good).sum() for detector in detectors])
    # Each stretch is compared with the fullest one in which any of its detectors is on.
    summed = rates @ is_on
    fullest = (is_on * (is_on * summed).max(axis=1, keepdims=True)).max(axis=0)
    is_partial = (summed > 0) & (summed < fullest)
    return good, np.column_stack([edges[:-1], edges[1:], summed / np.where(summed > 0, fullest, 1)])[is_partial]


def intersect(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The times that lie in both of two sorted lists of intervals."""
    edges = np.unique(np.concatenate([first, second]))
    middles = (edges[1:] + edges[:-1]) / 2
    return unite(np.column_stack([edges[:-1], edges[1:]])[contains(first, middles) & contains(second, middles)])


def runs(times: Sliced, longest_step: float, margin: float) -> np.ndarray:
    """The intervals in which sorted times follow each other closely, widened by `margin` at each end."""
    edges = [[times[0]]]
    for first in range(0, times.size, PIECE):
        own = times[first : first + PIECE + 1]
        edges.append(own[np.flatnonzero(np.diff(own) > longest_step)[:, None] + (0, 1)].ravel())
    return unite(np.concatenate([*edges, [times[-1]]]).reshape(-1, 2) + (-margin, margin))


def is_even(steps: np.ndarray, cadence: float) -> bool:
    """Whether most of the steps between times are this cadence."""
    return bool(np.mean(np.abs(steps - cadence) < CADENCE_JITTER * cadence) > 0.5)


def usual_step(times: np.ndarray) -> float | None:
    """The cadence of times in any order, if they are nearly even."""
    steps = np.diff(np.sort(times[np.isfinite(times)]))
    step = float(np.median(steps)) if steps.size else 0.0
    return step if step > 0 and np.mean(np.abs(steps / step - 1) < CADENCE_JITTER) > _EVEN_STEPS else None


def usual_wait(times: Sliced) -> tuple[float, float]:
    """The mean wait between sorted events while on source, and the longest that chance would give."""
    waits = some_waits(times)
    factor = math.log(times.size) + _SURPRISE
    # The upper decile is robust against both gaps and the ties of coarse time stamps.
    mean = float(np.quantile(waits[waits > 0], 0.9)) / math.log(10) if waits.any() else float(times[-1] - times[0])
    longest = factor * mean
    return float(waits[waits <= longest].mean()) or mean, longest


def infer(times: Sliced) -> np.ndarray:
    """Good times for events that came with none."""
    mean, longest = usual_wait(times)
    return np.clip(runs(times, longest, mean), times[0], times[-1])


def trim(intervals: np.ndarray, times: Sliced) -> np.ndarray:
    """Without good time before the first event or after the last that cannot have been observed."""
    mean, longest = usual_wait(times)
    ends = [intervals[0, 0], intervals[-1, 1]]
    for side, (unseen, limit) in enumerate(
        (((-np.inf, times[0]), times[0] - mean), ((times[-1], np.inf), times[-1] + mean))
    ):
        if np.diff(np.clip(intervals, *unseen)).sum() > longest:
            ends[side] = limit
    return unite(np.clip(intervals, *ends))


def frame_time(times: np.ndarray, stated: float = 0.0) -> float:
    """The step of sorted times that come from a clock or a CCD's frames, if it is coarse enough to show; else 0.

    A `stated` step is believed if the waits that reach the next few frames are nearly whole numbers of it.
    """
    waits = np.diff(times)
    frames = waits[(waits > stated / 2) & (waits < _FRAME_WAITS * stated)] / (stated or 1)
    if frames.size >= _FRAME_WAITS and np.mean(np.cos(2 * np.pi * frames)) > 0.5:
        return stated
    waits = waits[waits > _SAME_TIME]
    steps = waits / waits.min(initial=np.inf)
    is_between = (steps > _BETWEEN_STEPS[0]) & (steps < _BETWEEN_STEPS[1])
    is_framed = np.count_nonzero(steps < _ONE_STEP) >= _FRAME_WAITS and not np.any(is_between)
    return float(waits[steps < _ONE_STEP].mean()) if is_framed else 0.0
