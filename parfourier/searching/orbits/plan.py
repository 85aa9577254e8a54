"""The stages of a search for orbits. Each has a band of frequency, a range of periods and its own length of segment.

Times here are in spans, frequencies in bins, and an orbit's omega in radians a span. A signal at bin r in an orbit of
radius x spans has its phase swung by r x turns.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parfourier.errors import InputError
from parfourier.fourier.window import Window
from parfourier.observation import Observation
from parfourier.searching.kernels.constants import R_LOSS, Z_LOSS
from parfourier.searching.orbits.follow import MIN_SEGMENT_SHARE, band_width
from parfourier.searching.orbits.kernels.constants import (
    BLOCK_COLUMNS,
    OVERHANG_RADIANS,
    ROW_SPACING_RADIANS,
    SPACING_RADIANS,
    SUBVECTORS_PER_SEGMENT,
)

# The step in z between the rows of a segment's plane.
Z_STEP_BINS = 2.5
# A segment's powers are made at every quarter of a bin.
POINTS_PER_BIN = 4
# A segment follows only f and fdot. So the phase's swing in radians, times the cube of the segment's angle of
# orbit, is held to this, which loses 10% of the power at worst.
_MAX_JERK_RADIANS = 150.0
# The most of an orbit that one segment may hold, however small the swing.
_MAX_SEGMENT_RADIANS = 1.6
# The fewest segments that the data are cut into. Longer ones would be more sensitive, and need more trial orbits.
_MIN_SEGMENTS = 6
# A search that needs more segments than this would take years, and is refused.
_MAX_SEGMENTS = 4096
# The mean share of the power that the step in period loses, in an orbit of typical radius.
_PERIOD_LOSS = 0.05
# That typical radius, as a share of the largest.
_TYPICAL_RADIUS_SHARE = 0.8
# The change of omega from which a derivative by it is found.
_OMEGA_NUDGE = 1e-4
# The most that a stage's highest frequency may be over its lowest. Less would suit its segments better to all of it.
_MAX_BAND_RATIO = 1.4
# The most that a stage's longest period may be over its shortest, unless it already has the fewest segments.
_MAX_PERIOD_RATIO = 1.6
# Below this swing of phase, the ordinary search finds the signal.
_MIN_SWING_RADIANS = 0.7
# The fewest times that a pulsar is taken to turn in one orbit.
_MIN_TURNS_PER_ORBIT = 8
# Orbits that turn by less than this in the data look alike.
_SLOW_ORBIT_RADIANS = 0.6
# The slowest orbit that is tried turns by this in the data, and stands for all slower ones.
_MIN_ORBIT_RADIANS = 0.3
# The periods of a stage at which its lattices are sampled, for their size.
_SAMPLED_PERIODS = 5
# The tiles of a stage at which its time is sampled.
_SAMPLED_TILES = 16
# Tracks may stray this many times as far as they do at the sampled periods.
_STRAY_ALLOWANCE = 1.1
# The spare bins of a segment on each side of a plane, beyond those that a track sweeps.
_EDGE_BINS = 3
# About the bytes that one segment's chirps and transforms take, for each sample of each row.
_TRANSFORM_BYTES_PER_SAMPLE = 100

# The time to add one power. Measured on one core of an AMD EPYC (Zen 4).
_SECONDS_PER_SUM = 3.1e-11
# The time to make one point of a plane. Measured on one core of an AMD EPYC (Zen 4).
_SECONDS_PER_POINT = 4e-9
# The time for each sub-vector of a track that is followed up. Measured on one core of an AMD EPYC (Zen 4).
_SECONDS_PER_SUBVECTOR = 1.7e-7
# Following up a track has a fixed cost, which is modelled as this many more segments.
_FOLLOW_UP_OVERHEAD_SEGMENTS = 4
# Following up may take this many times as long as the sums.
_FOLLOW_UP_TIME_RATIO = 1.0
# A search whose sums are quicker than this may follow up as many tracks as if they took this long.
_UNNOTICED_SECONDS = 10.0
# The largest share of its trials that a stage follows up.
_MAX_FOLLOWED_SHARE = 0.01
# About this share of the tracks that there is time for could still become detections, and so are followed.
_PROMISING_SHARE = 0.5
# A stage's periods are split into sets, so that a tile takes no more than about this long.
_MAX_TILE_SECONDS = 1.0


class Lattices(NamedTuple):
    """The lattices of orbits at some periods. x and y are offsets along each lattice's axes, in rms radians.

    Attributes:
        omegas: that of each period.
        shifts: by (period, kind, segment), what x and y add to a segment's frequency, and then to its z.
        semi_axes: by (period, x or y), the largest offset for a swing of one turn.
        to_track: by (period, x or y), what it adds to the track's rate, cosine and sine.
    """

    omegas: np.ndarray
    shifts: np.ndarray
    semi_axes: np.ndarray
    to_track: np.ndarray


class Extent(NamedTuple):
    """How far a stage's tracks go in one segment's plane, in bins of a segment: from their mean frequency, and in z."""

    bins: float
    z: float


class Segments(NamedTuple):
    """Of the `total` equal parts of the span, those that hold data: their numbers, times and shares of the data."""

    total: int
    numbers: np.ndarray
    times: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, window: Window, fill: float, count: int) -> "Segments":
        """The segments that hold data when the span is cut into `count`."""
        shares = window.even_shares(count, 1 / (count * fill))
        numbers = np.flatnonzero(shares > MIN_SEGMENT_SHARE * shares.max())
        times = (numbers + 0.5) / count - fill / 2
        return cls(count, numbers, times, shares[numbers] / shares[numbers].sum())

    @property
    def used(self) -> int:
        """How many of them hold data."""
        return self.numbers.size

    def responses(self, omegas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By (omega, cosine or sine, segment), the bins and the z of a segment that a turn of each term gives."""
        angle = omegas[:, None, None] / self.total
        phases = np.multiply.outer(omegas, self.times)
        cosines = np.cos(phases)
        sines = np.sin(phases)
        # The last factors make these the best fits over a segment, and not the values at its middle.
        bins = np.stack([-sines, cosines], axis=1) * angle * (1 - angle**2 / 40)
        z = -np.stack([cosines, sines], axis=1) * angle**2 * (1 - angle**2 / 56)
        return bins, z

    def loss_vectors(self, bins: np.ndarray, z: np.ndarray) -> np.ndarray:
        """`responses` as vectors, whose squares are the shares of the power that they lose at the best frequency."""
        centred = bins - (bins @ self.shares)[..., None]
        weights = np.sqrt(self.shares)
        return np.concatenate([centred * weights * math.sqrt(R_LOSS), z * weights * math.sqrt(Z_LOSS)], axis=-1)

    def omega_step(self, omega: float, swing: float) -> float:
        """The step in omega for orbits that swing the phase by up to `swing` turns."""
        here, nudged = self.loss_vectors(*self.responses(np.array([omega, omega + _OMEGA_NUDGE])))
        slopes = (nudged - here) / _OMEGA_NUDGE
        # The orbit's cosine and sine take up part of any error in omega.
        coefficients = np.linalg.lstsq(here.T, slopes.T, rcond=None)[0]
        residual_slopes = slopes - coefficients.T @ here
        loss_per_square_omega = np.sum(residual_slopes**2) / 2 * (_TYPICAL_RADIUS_SHARE * swing) ** 2
        # The mean square of an error that is spread evenly over a step is step**2 / 12.
        return math.sqrt(12 * _PERIOD_LOSS / (loss_per_square_omega + 1e-12))


def _fft_length(min_points: float) -> int:
    """The shortest quick length of FFT with this many points: 4, 5 or 6 times a power of two, and 256 or more."""
    scale = 64
    while 6 * scale < min_points:
        scale *= 2
    return next(factor * scale for factor in (4, 5, 6) if factor * scale >= min_points)


@dataclass(frozen=True, eq=False)
class OrbitStage:
    """One stage. It is searched a tile at a time: a run of frequencies, at one set of its periods.

    A tile has a plane of power against frequency and z for each segment. A column of it is half a bin of a segment.

    Attributes:
        low, high: the bounds on a signal's mean frequency.
        radius: the largest a sin i, in spans.
        fill: the fraction of the span that is data.
        followed_share: the share of its trials that are followed up.
    """

    low: float
    high: float
    min_omega: float
    max_omega: float
    radius: float
    fill: float
    segments: Segments
    followed_share: float = 0.0

    @cached_property
    def period_count(self) -> int:
        """How many periods are tried."""
        step = self.segments.omega_step(self.max_omega, self.high * self.radius)
        return max(math.ceil((self.max_omega - self.min_omega) / step), 1)

    def lattices(self, periods: np.ndarray) -> Lattices:
        """The lattices at the periods with these numbers."""
        segments = self.segments
        step = (self.max_omega - self.min_omega) / self.period_count
        omegas = self.min_omega + (periods + 0.5) * step
        bins, z = segments.responses(omegas)
        mean_bins = (bins @ segments.shares)[..., None]

        # The lattice's axes are the principal axes of the loss of power, the steeper first, scaled to one radian.
        losses = segments.loss_vectors(bins, z)
        eigenvalues, eigenvectors = np.linalg.eigh(losses @ losses.transpose(0, 2, 1))
        radians_per_turn = np.sqrt(np.maximum(eigenvalues[:, ::-1], 1e-18))
        axes = eigenvectors[:, :, ::-1].transpose(0, 2, 1) / radians_per_turn[..., None]

        # Where the data hold little of it, a slower orbit must be wider to mimic one that is half a step faster.
        # The power of the ratio of their omegas falls from 2, for equal accelerations, to 0 for many orbits.
        exponents = 2 / (1 + (omegas * self.fill / 4) ** 2)
        widening = (1 + step / (2 * omegas)) ** exponents
        return Lattices(
            omegas=omegas,
            shifts=np.concatenate([axes @ (bins - mean_bins), axes @ z], axis=1),
            semi_axes=radians_per_turn * widening[:, None],
            to_track=np.concatenate([-axes @ mean_bins * segments.total, axes], axis=2),
        )

    @cached_property
    def _sampled_lattices(self) -> Lattices:
        return self.lattices(np.rint(np.linspace(0, self.period_count - 1, _SAMPLED_PERIODS)))

    @cached_property
    def _extent(self) -> Extent:
        lattices = self._sampled_lattices
        semi_axes = lattices.semi_axes * self.high * self.radius + OVERHANG_RADIANS
        shifts = lattices.shifts * np.tile(semi_axes, 2)[..., None]
        bins = np.hypot(shifts[:, 0], shifts[:, 1])
        z = np.hypot(shifts[:, 2], shifts[:, 3])
        return Extent(float(bins.max()), float(z.max()))

    @property
    def sweep(self) -> float:
        """The most bins of the span that a track strays either way from the middle of its range."""
        in_data = self._extent.bins * self.segments.total + self.segments.total
        in_whole_orbit = self.high * self.radius * self.max_omega
        return min(in_data, in_whole_orbit)

    @property
    def z_values(self) -> np.ndarray:
        """The z of each row of a segment's plane."""
        each_side = math.ceil(self._extent.z / Z_STEP_BINS - 0.5)
        return np.arange(-each_side, each_side + 1) * Z_STEP_BINS

    @cached_property
    def margin_columns(self) -> int:
        """The columns of a plane on each side of those that are searched."""
        return 2 * math.ceil(_STRAY_ALLOWANCE * self._extent.bins + self._extent.z / 2 + _EDGE_BINS)

    @cached_property
    def segment_bins(self) -> int:
        """The bins of a segment that a tile holds, which are also its samples."""
        # A margin has two columns to a bin, so the two margins together have this many bins.
        both_margins = self.margin_columns
        whole_band = (self.high - self.low) / self.segments.total
        # Four times as many are searched, so that the margins cost little. One block more allows for rounding down.
        searched = min(4 * both_margins, whole_band) + BLOCK_COLUMNS / 2
        return _fft_length(searched + both_margins)

    @cached_property
    def columns(self) -> int:
        """The columns of a plane that are searched, in whole blocks."""
        return (2 * self.segment_bins - 2 * self.margin_columns) // BLOCK_COLUMNS * BLOCK_COLUMNS

    @property
    def tile_bins(self) -> int:
        """The bins of the span that a tile searches."""
        return self.columns // 2 * self.segments.total

    @property
    def margin_bins(self) -> int:
        """The bins of the span that a tile reads on each side of those that it searches."""
        segments = self.segments.total
        for_plane = self.segment_bins * segments - self.tile_bins
        for_follow_up = math.ceil(self._extent.bins * segments) + band_width(segments, self.sweep)
        return max(for_plane, for_follow_up)

    @property
    def plane_bytes(self) -> int:
        """The memory that a tile's plane of 16-bit powers and its transforms take."""
        bytes_per_sample = 2 * POINTS_PER_BIN * self.segments.used + _TRANSFORM_BYTES_PER_SAMPLE
        return self.z_values.size * self.segment_bins * bytes_per_sample

    def orbit_count(self, frequency: float | np.ndarray) -> np.ndarray:
        """About how many orbits are tried at a frequency in bins, over all the periods."""
        swing = np.asarray(frequency) * self.radius
        semi_axes = np.multiply.outer(swing, self._sampled_lattices.semi_axes) + OVERHANG_RADIANS
        longest_row = np.maximum(2 * semi_axes[..., 0] / SPACING_RADIANS, 1)
        # An ellipse has pi / 4 of the points of the rectangle round it.
        full_rows = np.maximum(np.pi / 2 * semi_axes[..., 1] / ROW_SPACING_RADIANS, 1)
        return self.period_count * np.mean(longest_row * full_rows, axis=-1)

    @cached_property
    def period_sets(self) -> int:
        """How many sets the periods are split into, and so how many tiles share each run of frequencies."""
        sum_seconds = float(self.orbit_count(self.high)) * self.columns * self.segments.used * _SECONDS_PER_SUM
        return min(math.ceil((1 + _FOLLOW_UP_TIME_RATIO) * sum_seconds / _MAX_TILE_SECONDS), self.period_count)

    @property
    def tile_count(self) -> int:
        """How many tiles there are."""
        return math.ceil((self.high - self.low) / self.tile_bins) * self.period_sets

    def start_of(self, tile: int) -> int:
        """The first bin that a tile searches."""
        return int(self.low) + tile // self.period_sets * self.tile_bins

    @property
    def track_seconds(self) -> float:
        """The modelled time to follow up one track."""
        return _SECONDS_PER_SUBVECTOR * SUBVECTORS_PER_SEGMENT * (self.segments.used + _FOLLOW_UP_OVERHEAD_SEGMENTS)

    def tile_seconds(self, tiles: np.ndarray) -> np.ndarray:
        """The modelled time to search each of some tiles."""
        segments = self.segments.used
        end_bins = np.minimum(int(self.low) + (tiles // self.period_sets + 1) * self.tile_bins, self.high)
        trials = self.orbit_count(end_bins) / self.period_sets * self.columns
        trial_seconds = segments * _SECONDS_PER_SUM + _PROMISING_SHARE * self.followed_share * self.track_seconds
        plane_points = segments * self.z_values.size * POINTS_PER_BIN * self.segment_bins
        return trials * trial_seconds + plane_points * _SECONDS_PER_POINT

    @cached_property
    def seconds(self) -> float:
        """The modelled time to search the whole stage."""
        sampled_tiles = np.linspace(0, self.tile_count - 1, _SAMPLED_TILES).astype(int)
        return float(self.tile_seconds(sampled_tiles).mean()) * self.tile_count


def _segment_count(omega: float, swing: float, fill: float) -> int:
    """The even number of segments that the span needs, for orbits up to this omega and this swing in turns."""
    segment_radians = min((_MAX_JERK_RADIANS / (2 * math.pi * swing)) ** (1 / 3), _MAX_SEGMENT_RADIANS)
    return 2 * math.ceil(max(omega / segment_radians, _MIN_SEGMENTS / fill) / 2)


def _omega_ranges(min_omega: float, max_omega: float, swing: float, fill: float) -> Iterator[tuple[float, float, int]]:
    """The lowest omega, the highest omega and the segments of each stage in one band, from the fastest orbits down."""
    fewest_segments = _segment_count(0, swing, fill)
    high = max_omega
    while True:
        segments = _segment_count(high, swing, fill)
        low = high / _MAX_PERIOD_RATIO
        if segments == fewest_segments or low <= min_omega:
            yield min_omega, high, segments
            return
        yield low, high, segments
        high = low


def _with_follow_up(stages: list[OrbitStage]) -> tuple[OrbitStage, ...]:
    """The stages, each with the share of its trials that there is time to follow up."""
    sum_seconds = sum(stage.seconds for stage in stages)
    time_ratio = _FOLLOW_UP_TIME_RATIO * max(_UNNOTICED_SECONDS / sum_seconds, 1)
    finished = []
    for stage in stages:
        affordable = time_ratio * stage.segments.used * _SECONDS_PER_SUM / stage.track_seconds
        finished.append(replace(stage, followed_share=min(affordable, _MAX_FOLLOWED_SHARE)))
    return tuple(finished)


def orbit_stages(
    observation: Observation, band: tuple[float, float], periods: tuple[float, float], radius_seconds: float
) -> tuple[OrbitStage, ...]:
    """The stages for a band of r, a range of orbital periods in seconds, and a sin i up to `radius_seconds`."""
    fill = observation.fill
    span = observation.span
    shortest_period, longest_period = periods
    max_omega = 2 * math.pi * span / shortest_period
    min_omega = 2 * math.pi * span / longest_period
    # If even the fastest orbit is slow, a faster and smaller one with the same acceleration stands for it.
    radius = radius_seconds / span * min(max_omega * fill / _SLOW_ORBIT_RADIANS, 1) ** 2
    max_omega = max(max_omega, _SLOW_ORBIT_RADIANS / fill)
    min_omega = min(max(min_omega, _MIN_ORBIT_RADIANS / fill), max_omega)

    # The band is that of the pulsar's own frequency, and the mean over part of an orbit can lie beyond it.
    mean_doppler = radius * min(max_omega, 2 / fill)
    low = max(
        band[0] / fill * (1 - mean_doppler),
        _MIN_SWING_RADIANS / (2 * math.pi * radius),
        _MIN_TURNS_PER_ORBIT * max_omega / (2 * math.pi),
    )
    high = min(band[1] / fill * (1 + mean_doppler), observation.n_bins)
    if low >= high:
        return ()

    window = Window(observation)
    band_count = math.ceil(math.log(high / low, _MAX_BAND_RATIO))
    stages = []
    for bottom, top in itertools.pairwise(np.geomspace(low, high, band_count + 1).tolist()):
        for slowest, fastest, count in _omega_ranges(min_omega, max_omega, top * radius, fill):
            if count > _MAX_SEGMENTS:
                raise InputError(
                    f"{observation.name}: with up to {observation.duration / shortest_period:.3g} orbits in the data, "
                    "this search would take years. Raise the shortest --orbit-period, lower --orbit-radius and --fmax, "
                    "or search a shorter stretch of data."
                )
            stages.append(OrbitStage(bottom, top, slowest, fastest, radius, fill, Segments.of(window, fill, count)))
    return _with_follow_up(stages)
