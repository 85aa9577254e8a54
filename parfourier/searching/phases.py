"""The phase of a track as the kernels take it. Times are fractions of the transformed span, padding included."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from parfourier.fourier.track import Box, phase_terms
from parfourier.fourier.window import Window

# The kernels add this times w to r, which makes the phase of w uncorrelated with that of r.
R_PER_W = 1 / 60
# The points in each slice of time at which the window is sampled.
_POINTS_PER_SLICE = 32
# Added to shares and variances, so that a slice with no data divides nothing by zero.
_TINY = 1e-12


def midpoints(count: int) -> np.ndarray:
    """The middles of `count` equal parts of the range from 0 to 1."""
    return (np.arange(count) + 0.5) / count


def kernel_phases(times: np.ndarray, fill: float) -> np.ndarray:
    """The turns that one bin, one z and one w add by these times, along axis 0. Drift stops at the padding."""
    linear, quadratic, cubic = phase_terms(np.minimum(times / fill, 1))
    return np.array([times, quadratic, cubic + R_PER_W * linear], np.float32)


def kernel_drifts(times: np.ndarray, fill: float) -> np.ndarray:
    """The bins by which one z and one w move a signal at these times, along axis 0."""
    u = np.minimum(times / fill, 1)
    per_z = u - 0.5
    per_w = u * (u - 1) / 2 + 1 / 12 + R_PER_W
    return np.array([per_z, per_w], np.float32) / np.float32(fill)


def sample_phases(lengths: Iterable[int], fill: float) -> np.ndarray:
    """A row of `kernel_phases` for each sample of each of some FFTs, end to end."""
    times = np.concatenate([midpoints(length) for length in lengths])
    return np.ascontiguousarray(kernel_phases(times, fill).T)


class Bending(NamedTuple):
    """Three directions in (r, z, w) along which the noise is uncorrelated. A unit step along one makes a turn rms.

    Attributes:
        slice_turns: by (slice of time, direction), the turns that a step adds, less their mean.
        to_track: by (r, z or w, direction), the bins that a step adds.
        start_turns: by direction, the turns by which a step moves the phase at the start of the data.
    """

    slice_turns: np.ndarray
    to_track: np.ndarray
    start_turns: np.ndarray


def bending_for(window: Window, box: Box, fill: float, slices: int) -> Bending:
    """The directions in which sub-vectors are bent to try nearby tracks. An axis that `box` does not span gets none."""
    points = slices * _POINTS_PER_SLICE
    edges = np.arange(points + 1) / points
    shares = window.shares(edges / fill) + _TINY
    terms = kernel_phases((edges[1:] + edges[:-1]) / 2, fill).astype(float)
    # The first term was for a bin of the span, and is now for one of r.
    terms[0] /= fill
    means = terms @ shares
    terms -= means[:, None]

    axes = np.flatnonzero(box.lengths)
    covariance = (terms[axes] * shares) @ terms[axes].T + _TINY * np.eye(axes.size)
    to_track = np.zeros((3, 3))
    to_track[np.ix_(axes, axes)] = np.linalg.inv(np.linalg.cholesky(covariance)).T

    weighted_turns = (to_track.T @ terms * shares).reshape(3, slices, _POINTS_PER_SLICE).sum(axis=2)
    slice_shares = shares.reshape(slices, _POINTS_PER_SLICE).sum(axis=1)
    slice_turns = np.ascontiguousarray((weighted_turns / slice_shares).T, np.float32)
    return Bending(slice_turns, to_track, -means @ to_track)
