"""Follow tracks from short segments up to full coherence, a rung at a time. kernels/follow.py has the loops."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from parfourier.fourier.orbit import Motion, Orbit
from parfourier.fourier.track import Track
from parfourier.fourier.window import Window
from parfourier.native import Kernel, aligned_empty
from parfourier.searching.orbits.kernels.constants import FOLLOWED, PARTS

_climb_rung = Kernel("searching.orbits.kernels.follow", "climb_rung")
TRACK = np.dtype([(name, "f8") for name in FOLLOWED])
# In rms radians: the step of a rung's lattice, which loses 15% of the power, and how far from the last rung's
# track it looks, by that rung's measure. The last rung only looks again, more closely.
_STEP, _RADIUS, _FIRST_RADIUS, _LAST_STEP, _LAST_RADIUS = 0.6, 0.65, 0.75, 0.25, 0.55
_MOST_OFFSETS = 1024
# A signal keeps this share of its power on a rung, and is let fall so many deviations of the noise below that.
_KEPT, _ALLOWANCE = 0.85, 0.7
# A segment with less than this part of the fullest one's data is left out.
LEAST_SHARE = 0.1
# Each rung passes on at most this share of the tracks that reach it in any stretch of frequency, or these few.
_PASSED, _ALWAYS_PASSED = 0.5, 16


class _Bands(NamedTuple):
    """The overlapping bands of spectrum that tracks are summed in, and the sub-vectors.

    Attributes:
        first_middle, hop, width: in bins.
        times, shares: of each sub-vector, of which the first `real_parts` are not padding.
        slowest, fastest: the bounds on omega.
    """

    first_middle: int
    hop: int
    width: int
    real_parts: int
    slowest: float
    fastest: float
    times: np.ndarray
    shares: np.ndarray


class _Rung(NamedTuple):
    """Its segments and the last rung's as runs of sub-vectors, the factor of each one's power, and its limits."""

    edges: np.ndarray
    old_edges: np.ndarray
    scales: np.ndarray
    step: float
    radius: float
    floor: float


class _Work(NamedTuple):
    """The kernel's working memory.

    Attributes:
        basis, bends: by sub-vector, the phase that each number of the track adds, and each axis of the lattice.
        phases, local, parts: the track's frequency there, its local polynomial, and the sums along it.
        axes, reach, offsets, powers: the lattice, the ellipsoid on it, the points in that, and their powers.
        matrices, fit, normal: room for the metrics, and for a least-squares fit.
    """

    basis: np.ndarray
    bends: np.ndarray
    phases: np.ndarray
    local: np.ndarray
    parts: np.ndarray
    axes: np.ndarray
    reach: np.ndarray
    offsets: np.ndarray
    powers: np.ndarray
    matrices: np.ndarray
    fit: np.ndarray
    normal: np.ndarray


def floor_for(power: float, segments: int, kept: float = _KEPT) -> float:
    """The sum over segments that most tracks reach whose coherent power is this. The rest of the sum is noise."""
    return kept * power + segments - 1 - _ALLOWANCE * math.sqrt(segments - 1)


def band_width(segments: int, sweep: float) -> int:
    """The bins in a band, for tracks that stray by `sweep` bins either way."""
    parts = PARTS * segments
    return parts * math.ceil(2.5 * (1.1 * sweep + 2 * segments) / parts)


def best_in_cells(tracks: np.ndarray, cell: float, count: int) -> np.ndarray:
    """The best so many tracks in each cell of frequency, so that a bright signal crowds out no other."""
    cells = np.floor(tracks["middle"] / cell)
    order = np.lexsort((-tracks["power"], cells))
    return tracks[order[np.arange(order.size) - np.searchsorted(cells[order], cells[order]) < count]]


class Follower:
    """Follows tracks that were found with the span cut into an even number of `segments`.

    Args:
        fill: the fraction of the span that is data.
        sweep: the most bins that a track strays either way.
        omegas: the slowest and fastest orbits, in radians a span.
        least_power: the coherent power that a track must reach in the end.
    """

    def __init__(
        self, window: Window, fill: float, segments: int, sweep: float, omegas: tuple[float, float], least_power: float
    ) -> None:
        self._fill, self._parts, self.width = fill, PARTS * segments, band_width(segments, sweep)
        real = math.ceil(self._parts * fill - 1e-9)
        count = -(-real // 8) * 8
        times, shares = (
            (np.arange(count) + 0.5) / self._parts - fill / 2,
            window.even_shares(count, 1 / (self._parts * fill)),
        )
        self._bands = _Bands(
            0, self.width // 5, self.width, real, float(omegas[0]), float(omegas[1]), times, shares.copy()
        )
        first = -(-real // PARTS)
        counts = np.rint(first ** np.linspace(1, 0, max(round(math.log2(first)), 1) + 1)).astype(int)
        ladder = [np.minimum(np.arange(first + 1) * PARTS, real)]
        ladder += [np.rint(np.linspace(0, real, own + 1)).astype(int) for own in (*counts[1:], 1)]
        self._rungs = []
        for number, (old, edges) in enumerate(itertools.pairwise(ladder)):
            own = np.add.reduceat(shares, edges[:-1])
            scales = np.where(own > LEAST_SHARE * own.max(), 1 / np.maximum(own, 1e-30), 0).astype(np.float32)
            limits = (
                _STEP,
                _RADIUS if number else _FIRST_RADIUS,
                floor_for(least_power, int(np.count_nonzero(scales))),
            )
            self._rungs.append(
                _Rung(edges, old, scales, *((_LAST_STEP, _LAST_RADIUS, least_power) if old.size == 2 else limits))
            )
        self._work = _Work(
            basis=np.tile(times, (4, 1)),
            bends=aligned_empty((4, count), np.float32),
            phases=np.empty(count),
            local=aligned_empty((3, count), np.float32),
            parts=aligned_empty((2, count), np.float32),
            axes=np.zeros((4, 4)),
            reach=np.zeros((4, 4)),
            offsets=np.zeros((4, _MOST_OFFSETS), np.float32),
            powers=aligned_empty(_MOST_OFFSETS, np.float32),
            matrices=np.zeros((3, 4, 4)),
            fit=np.array([np.ones(count), *[times] * 4]),
            normal=np.zeros((5, 5)),
        )

    def _series(self, bins: np.ndarray) -> np.ndarray:
        """Each band in the time domain, by (band, eight sub-vectors, sample, real or imaginary, lane)."""
        width, groups = self.width, self._bands.times.size // 8
        rows = np.lib.stride_tricks.sliding_window_view(bins, width)[:: self._bands.hop]
        samples = np.fft.ifft(rows * np.exp(1j * np.pi * np.arange(width) / width).astype(np.complex64))
        shaped = samples.view(np.float32).reshape(len(rows), -1, 8, width // self._parts, 2)[:, :groups]
        return np.ascontiguousarray(shaped.transpose(0, 1, 3, 4, 2))

    def follow(self, bins: np.ndarray, start: int, tracks: np.ndarray) -> np.ndarray:
        """The TRACK rows that some lead to. The whitened `bins`, from number `start`, reach half a band beyond them."""
        series, bands = self._series(bins), self._bands._replace(first_middle=start + self.width // 2)
        for rung in self._rungs:
            out = np.empty((2 * tracks.size, len(FOLLOWED)))
            count = _climb_rung(bands, rung, self._work, series, tracks.view(float).reshape(-1, len(FOLLOWED)), out)
            found = out[:count].view(TRACK).reshape(count)
            most = max(_ALWAYS_PASSED, int(_PASSED * tracks.size * self.width / bins.size))
            tracks = best_in_cells(found, self.width, most)
        return tracks

    def motion_of(self, track: np.ndarray) -> Motion:
        """A TRACK row in bins of the duration."""
        orbit = Orbit(float(track["omega"]) * self._fill / (2 * np.pi), float(track["cosine"]), float(track["sine"]))
        return Motion(Track(float(track["rate"]) * self._fill + orbit.mean_shift), orbit)

    def track_of(self, motion: Motion) -> np.ndarray:
        """The reverse, as an array of one row."""
        assert motion.orbit is not None
        r, (cycles, cosine, sine) = motion.track.r / self._fill, motion.orbit.circle.parameters
        rate = r - motion.orbit.mean_shift / self._fill
        return np.array([(rate, cosine, sine, 2 * np.pi * cycles / self._fill, 0, r)], TRACK)
