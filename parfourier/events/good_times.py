"""Good-time intervals, as arrays of (start, stop) rows."""

import math

import numpy as np

# A gap is real when Poisson arrivals would leave one so long, anywhere, with a chance of exp(-7).
_SURPRISE = 7.0
# Steps within this fraction of the cadence count as even. Barycentring and rounding move them by less.
CADENCE_JITTER = 0.05
# Events closer than this, in seconds, have the same time stamp.
_SAME_TIME = 1e-7
# Times are framed if so many waits are one step, to 2%, and none lies between 1.1 and 1.9 steps.
_FRAME_WAITS, _ONE_STEP, _BETWEEN_STEPS = 10, 1.02, (1.1, 1.9)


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


def intersect(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The times that lie in both of two sorted lists of intervals."""
    edges = np.unique(np.concatenate([first, second]))
    middles = (edges[1:] + edges[:-1]) / 2
    return unite(np.column_stack([edges[:-1], edges[1:]])[contains(first, middles) & contains(second, middles)])


def runs(times: np.ndarray, longest_step: float, margin: float) -> np.ndarray:
    """The intervals in which sorted times follow each other closely, widened by `margin` at each end."""
    breaks = np.flatnonzero(np.diff(times) > longest_step)
    return unite(np.column_stack([times[np.append(0, breaks + 1)] - margin, times[np.append(breaks, -1)] + margin]))


def is_even(steps: np.ndarray, cadence: float) -> bool:
    """Whether most of the steps between times are this cadence."""
    return bool(np.mean(np.abs(steps - cadence) < CADENCE_JITTER * cadence) > 0.5)


def usual_wait(times: np.ndarray) -> tuple[float, float]:
    """The mean wait between sorted events while on source, and the longest that chance would give."""
    waits = np.diff(times)
    factor = math.log(times.size) + _SURPRISE
    # The upper decile is robust against both gaps and the ties of coarse time stamps.
    mean = float(np.quantile(waits[waits > 0], 0.9)) / math.log(10)
    longest = factor * mean
    return float(waits[waits <= longest].mean()) or mean, longest


def infer(times: np.ndarray) -> np.ndarray:
    """Good times for events that came with none."""
    mean, longest = usual_wait(times)
    return np.clip(runs(times, longest, mean), times[0], times[-1])


def trim(intervals: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Without good time before the first event or after the last that cannot have been observed."""
    mean, longest = usual_wait(times)
    ends = [intervals[0, 0], intervals[-1, 1]]
    for side, (unseen, limit) in enumerate(
        (((-np.inf, times[0]), times[0] - mean), ((times[-1], np.inf), times[-1] + mean))
    ):
        if np.diff(np.clip(intervals, *unseen)).sum() > longest:
            ends[side] = limit
    return unite(np.clip(intervals, *ends))


def frame_time(times: np.ndarray) -> float:
    """The step of sorted times that come from a clock or a CCD's frames, if it is coarse enough to show; else 0."""
    waits = np.diff(times)
    waits = waits[waits > _SAME_TIME]
    steps = waits / waits.min(initial=np.inf)
    is_between = (steps > _BETWEEN_STEPS[0]) & (steps < _BETWEEN_STEPS[1])
    is_framed = np.count_nonzero(steps < _ONE_STEP) >= _FRAME_WAITS and not np.any(is_between)
    return float(waits[steps < _ONE_STEP].mean()) if is_framed else 0.0
