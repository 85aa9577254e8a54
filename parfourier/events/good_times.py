"""Good-time intervals, as arrays of (start, stop) rows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from parfourier.events.stored import sampled_waits
from parfourier.sources import ROWS_PER_PIECE, Sliced

# A gap is real when -ln of the chance that Poisson arrivals leave one so long, anywhere, exceeds this.
_MIN_GAP_SIGNIFICANCE = 7.0
# Steps within this fraction of the cadence count as even. Barycentring and rounding move them by less.
CADENCE_JITTER = 0.05
# Times have a usual step if more than this share of their steps are even.
_MIN_EVEN_SHARE = 0.6
# An event this far outside a good time is on its edge, and was rounded.
_EDGE_SLACK_SECONDS = 1e-6
# Events closer than this have the same time stamp.
_SAME_TIME_SECONDS = 1e-7
# The waits between events that must show a frame time before it is believed.
_MIN_FRAME_WAITS = 10
# A stated frame time is tested on the waits of less than this many frames.
_MAX_TESTED_FRAMES = 10
# The mean of cos(2 pi wait / frame) that confirms a stated frame time. It is 1 for framed times and near 0 for others.
_MIN_FRAME_COHERENCE = 0.5
# A wait of less than this many times the shortest is one frame.
_MAX_ONE_FRAME = 1.02
# Framed times have no wait between these multiples of the shortest.
_BETWEEN_FRAMES = (1.1, 1.9)


class Detector(NamedTuple):
    """A CCD or a camera: its good times, and the summed weight of the events that it saw in them."""

    good: np.ndarray
    total: float


def unite(intervals: np.ndarray) -> np.ndarray:
    """The times that lie in any of some intervals, as sorted and disjoint ones of which none is empty."""
    intervals = intervals[intervals[:, 1] > intervals[:, 0]]
    if not len(intervals):
        return intervals
    starts, stops = intervals[np.argsort(intervals[:, 0])].T
    latest_stops = np.maximum.accumulate(stops)
    before_gaps = np.flatnonzero(starts[1:] > latest_stops[:-1])
    firsts = np.append(0, before_gaps + 1)
    lasts = np.append(before_gaps, -1)
    return np.column_stack([starts[firsts], latest_stops[lasts]])


def contains(intervals: np.ndarray, times: np.ndarray, slack: float = 0.0) -> np.ndarray:
    """Which times lie in the sorted intervals, or within `slack` seconds of one."""
    if not len(intervals):
        return np.zeros(times.size, bool)
    index = np.searchsorted(intervals[:, 0], times + slack, side="right") - 1
    return (index >= 0) & (times - slack <= intervals[index, 1])


def holds_events(intervals: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Which events lie in the good times. Those with no time are left for a later step to count."""
    return contains(intervals, times, _EDGE_SLACK_SECONDS) | ~np.isfinite(times)


def covered_fraction(intervals: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The fraction of each bin, from its start to its stop, that lies in the sorted intervals."""
    if not len(intervals):
        return np.zeros(starts.size)
    edges = intervals.ravel()
    running_total = np.append(0, np.cumsum(np.diff(intervals)))
    good_time_by_edge = np.repeat(running_total, 2)[1:-1]
    covered = np.interp(stops, edges, good_time_by_edge) - np.interp(starts, edges, good_time_by_edge)
    return covered / (stops - starts)


def combine(detectors: Sequence[Detector]) -> tuple[np.ndarray, np.ndarray]:
    """The times when any detector was on, and rows of (start, stop, share of the rate) for those when some were off.

    Detectors that are never on together each count in full.
    """
    detectors = [detector for detector in detectors if detector.total > 0]
    good = unite(np.concatenate([np.zeros((0, 2)), *(detector.good for detector in detectors)]))
    if len(detectors) < 2:
        return good, np.zeros((0, 3))
    edges = np.unique(np.concatenate([detector.good for detector in detectors]))
    middles = (edges[1:] + edges[:-1]) / 2
    # This has a row for each detector, and a column for each stretch between two edges.
    is_on = np.array([contains(detector.good, middles) for detector in detectors])
    detector_rates = np.array([detector.total / np.diff(detector.good).sum() for detector in detectors])
    rates = detector_rates @ is_on
    # Each stretch is compared with the fullest one in which any of its detectors is on.
    fullest_of_detector = np.where(is_on, rates, 0).max(axis=1, keepdims=True)
    fullest = np.where(is_on, fullest_of_detector, 0).max(axis=0)
    is_partial = (rates > 0) & (rates < fullest)
    shares = rates[is_partial] / fullest[is_partial]
    return good, np.column_stack([edges[:-1][is_partial], edges[1:][is_partial], shares])


def intersect(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The times that lie in both of two sorted lists of intervals."""
    edges = np.unique(np.concatenate([first, second]))
    stretches = np.column_stack([edges[:-1], edges[1:]])
    middles = (edges[1:] + edges[:-1]) / 2
    return unite(stretches[contains(first, middles) & contains(second, middles)])


def runs(times: Sliced, longest_step: float, margin: float) -> np.ndarray:
    """The intervals in which sorted times follow each other closely, widened by `margin` seconds at each end."""
    edges: list[ArrayLike] = [[times[0]]]
    for first in range(0, times.size, ROWS_PER_PIECE):
        # Pieces overlap by one time, so that the step between them is seen.
        piece = times[first : first + ROWS_PER_PIECE + 1]
        before_gaps = np.flatnonzero(np.diff(piece) > longest_step)
        gaps = np.column_stack([piece[before_gaps], piece[before_gaps + 1]])
        edges.append(gaps.ravel())
    edges.append([times[-1]])
    intervals = np.concatenate(edges).reshape(-1, 2)
    return unite(intervals + (-margin, margin))


def is_even(steps: np.ndarray, cadence: float) -> bool:
    """Whether most of the steps between times are this cadence."""
    return bool(np.mean(np.abs(steps - cadence) < CADENCE_JITTER * cadence) > 0.5)


def usual_step(times: np.ndarray) -> float | None:
    """The cadence of times in any order, if they are nearly even."""
    steps = np.diff(np.sort(times[np.isfinite(times)]))
    step = float(np.median(steps)) if steps.size else 0.0
    if step > 0 and np.mean(np.abs(steps / step - 1) < CADENCE_JITTER) > _MIN_EVEN_SHARE:
        return step
    return None


def usual_wait(times: Sliced) -> tuple[float, float]:
    """The mean wait between sorted events while on source, and the longest that chance would give, in seconds."""
    waits = sampled_waits(times)
    if waits.any():
        # A tenth of Poisson waits exceed ln 10 times their mean. That decile is robust against both gaps and the ties
        # of coarse time stamps.
        rough_mean = float(np.quantile(waits[waits > 0], 0.9)) / math.log(10)
    else:
        rough_mean = float(times[-1] - times[0])
    longest = (math.log(times.size) + _MIN_GAP_SIGNIFICANCE) * rough_mean
    mean = float(waits[waits <= longest].mean())
    return mean or rough_mean, longest


def infer(times: Sliced) -> np.ndarray:
    """Good times for events that came with none."""
    mean, longest = usual_wait(times)
    return np.clip(runs(times, longest, mean), times[0], times[-1])


def trim(intervals: np.ndarray, times: Sliced) -> np.ndarray:
    """Good times without what lies before the first event or after the last, if that cannot have been observed."""
    mean, longest = usual_wait(times)
    first, last = times[0], times[-1]
    seconds_before = np.diff(np.clip(intervals, -np.inf, first)).sum()
    seconds_after = np.diff(np.clip(intervals, last, np.inf)).sum()
    start = first - mean if seconds_before > longest else intervals[0, 0]
    stop = last + mean if seconds_after > longest else intervals[-1, 1]
    return unite(np.clip(intervals, start, stop))


def _are_whole_frames(waits: np.ndarray, frame: float) -> bool:
    """Whether the waits that reach the next few frames of `frame` seconds are nearly whole numbers of them."""
    tested = waits[(waits > frame / 2) & (waits < _MAX_TESTED_FRAMES * frame)]
    if tested.size < _MIN_FRAME_WAITS:
        return False
    frames = tested / frame
    return bool(np.mean(np.cos(2 * np.pi * frames)) > _MIN_FRAME_COHERENCE)


def frame_time(times: np.ndarray, stated: float = 0.0) -> float:
    """The step of sorted times that come from a clock or a CCD's frames, if it is coarse enough to show; else 0.

    A `stated` step is believed if the times bear it out.
    """
    waits = np.diff(times)
    if _are_whole_frames(waits, stated):
        return stated
    waits = waits[waits > _SAME_TIME_SECONDS]
    frames = waits / waits.min(initial=np.inf)
    low, high = _BETWEEN_FRAMES
    is_between = (frames > low) & (frames < high)
    single_frames = waits[frames < _MAX_ONE_FRAME]
    is_framed = single_frames.size >= _MIN_FRAME_WAITS and not np.any(is_between)
    return float(single_frames.mean()) if is_framed else 0.0
