"""The stages of a search for orbits. Each has a band of frequency, a range of periods and its own length of segment.

Times here are in spans, frequencies in bins, and an orbit's omega in radians a span. A signal at bin r in an orbit of
radius x spans has its phase swung by r x turns.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parfourier.errors import InputError
from parfourier.fourier.window import Window
from parfourier.observation import Observation
from parfourier.searching.kernels.constants import R_LOSS, Z_LOSS
from parfourier.searching.orbits.follow import LEAST_SHARE, band_width
from parfourier.searching.orbits.kernels.constants import BLOCK_COLUMNS, OVERHANG, ROW_SPACING, SPACING

# The step in z between the rows of a segment's plane.
Z_STEP = 2.5
# A segment follows only f and fdot. So the phase's swing in radians, times the cube of the segment's angle of
# orbit, is held to the first number, which loses 10% at worst. The angle itself is held to the second.
_MOST_JERK, _MOST_ANGLE = 150.0, 1.6
_FEWEST_SEGMENTS, _MOST_SEGMENTS = 6, 4096
# The share of the power that the step in period loses, in an orbit of this fraction of the largest radius.
_PERIOD_LOSS, _TYPICAL_RADIUS = 0.05, 0.8
# A stage's frequencies, and its periods, span at most these factors.
_BAND_RATIO, _PERIOD_RATIO = 1.4, 1.6
# Below this swing in radians the ordinary search finds the signal, and a pulsar turns at least so often in an orbit.
_LEAST_SWING, _FEWEST_TURNS = 0.7, 8
# Orbits that turn by fewer radians in the data than the second number look alike, and the first stands for them all.
SLOWEST, _SLOW = 0.3, 0.6
# Measured on one core of an AMD EPYC (Zen 4): for one power that is added, one point of a plane, and one sub-vector
# of a track that is followed up.
SECONDS_A_SUM, _SECONDS_A_POINT, _SECONDS_A_PART = 3.1e-11, 4e-9, 1.7e-7
# Following up may take this many times as long as the sums. A search that is quicker than the second number of seconds
# gets more, up to the third of all its trials.
_FOLLOW_SHARE, _UNNOTICED_SECONDS, _MOST_FOLLOWED = 1.0, 10.0, 0.01
# A tile's periods are split into parts that take about so many seconds at most.
_PART_SECONDS = 1.0
_SAMPLE_CELLS = 5
# About this share of the tracks that there is time for could still become detections, and so are followed.
_STRONG_ENOUGH = 0.5


class Cells(NamedTuple):
    """The lattices of orbits at some periods. x and y are offsets along each lattice's axes, in rms radians.

    Attributes:
        shapes: by (cell, kind, segment), what x and y add to a segment's frequency, and then to its z.
        reaches: the largest x and y for a swing of one turn.
        to_track: by (cell, x or y), what it adds to the track's rate, cosine and sine.
    """

    omegas: np.ndarray
    shapes: np.ndarray
    reaches: np.ndarray
    to_track: np.ndarray


class Segments(NamedTuple):
    """Of the `total` equal parts of the span, those that hold data: their numbers, times and shares."""

    total: int
    numbers: np.ndarray
    times: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, window: Window, fill: float, count: int) -> "Segments":
        """With the span cut into so many."""
        shares = window.even_shares(count, 1 / (count * fill))
        numbers = np.flatnonzero(shares > LEAST_SHARE * shares.max())
        return cls(count, numbers, (numbers + 0.5) / count - fill / 2, shares[numbers] / shares[numbers].sum())

    def responses(self, omegas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By (omega, cosine or sine, segment), the bins and the z of a segment that a turn of each gives."""
        angle, phases = omegas[:, None, None] / self.total, np.multiply.outer(omegas, self.times)
        cosines, sines = np.cos(phases), np.sin(phases)
        # The factors make these the best fits over a segment, and not the values at its middle.
        bins = np.stack([-sines, cosines], axis=1) * angle * (1 - angle**2 / 40)
        return bins, -np.stack([cosines, sines], axis=1) * angle**2 * (1 - angle**2 / 56)

    def losses(self, bins: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Such responses as vectors, whose squares are the shares of power that they lose at the best frequency."""
        centred, weights = bins - (bins @ self.shares)[..., None], np.sqrt(self.shares)
        return np.concatenate([centred * weights * math.sqrt(R_LOSS), z * weights * math.sqrt(Z_LOSS)], axis=-1)

    def period_step(self, omega: float, swing: float) -> float:
        """The step in omega for orbits of so many turns. The other numbers take up part of any error."""
        own, later = self.losses(*self.responses(np.array([omega, omega + 1e-4])))
        slopes = (later - own) / 1e-4
        rest = slopes - np.linalg.lstsq(own.T, slopes.T, rcond=None)[0].T @ own
        return math.sqrt(12 * _PERIOD_LOSS / (np.sum(rest**2) / 2 * (_TYPICAL_RADIUS * swing) ** 2 + 1e-12))


@dataclass(frozen=True, eq=False)
class OrbitStage:
    """One stage. It is searched a tile at a time: a run of frequencies, at some or all of its periods.

    Attributes:
        low, high: the bounds on a signal's mean frequency.
        slowest, fastest: those on omega.
        radius: the largest, in spans.
        followed: the fraction of its trials that are followed up.
    """

    low: float
    high: float
    slowest: float
    fastest: float
    radius: float
    fill: float
    segments: Segments
    followed: float = 0.0

    @cached_property
    def periods(self) -> int:
        """How many are tried."""
        step = self.segments.period_step(self.fastest, self.high * self.radius)
        return max(math.ceil((self.fastest - self.slowest) / step), 1)

    def cells(self, numbers: np.ndarray) -> Cells:
        """The lattices at the periods with these numbers."""
        step = (self.fastest - self.slowest) / self.periods
        omegas = self.slowest + (numbers + 0.5) * step
        bins, z = self.segments.responses(omegas)
        losses, means = self.segments.losses(bins, z), bins @ self.segments.shares
        values, vectors = np.linalg.eigh(losses @ losses.transpose(0, 2, 1))
        sizes, axes = np.sqrt(np.maximum(values[:, ::-1], 1e-18)), vectors[:, :, ::-1].transpose(0, 2, 1)
        axes = axes / sizes[..., None]
        # Where the data hold little of it, a slower orbit must be wider to mimic a faster one.
        widening = (1 + step / (2 * omegas)) ** (2 / (1 + (omegas * self.fill / 4) ** 2))
        shapes = np.concatenate([axes @ (bins - means[..., None]), axes @ z], axis=1)
        to_track = np.concatenate([-axes @ means[..., None] * self.segments.total, axes], axis=2)
        return Cells(omegas, shapes, sizes * widening[:, None], to_track)

    @cached_property
    def _samples(self) -> Cells:
        return self.cells(np.rint(np.linspace(0, self.periods - 1, _SAMPLE_CELLS)))

    @cached_property
    def extent(self) -> tuple[float, float]:
        """The most bins of a segment that a track strays from its mean frequency, and its largest z."""
        reaches = self._samples.reaches * self.high * self.radius + OVERHANG
        scaled = self._samples.shapes * np.tile(reaches, 2)[..., None]
        return float(np.hypot(scaled[:, 0], scaled[:, 1]).max()), float(np.hypot(scaled[:, 2], scaled[:, 3]).max())

    @property
    def sweep(self) -> float:
        """The most bins of the span that a track strays either way from the middle of its range."""
        return min(self.extent[0] * self.segments.total + self.segments.total, self.high * self.radius * self.fastest)

    @property
    def z_values(self) -> np.ndarray:
        """Those of the rows of a segment's plane."""
        half = math.ceil(self.extent[1] / Z_STEP - 0.5)
        return np.arange(-half, half + 1) * Z_STEP

    @cached_property
    def margin(self) -> int:
        """The columns of a plane on each side of those that are searched."""
        return 2 * math.ceil(1.1 * self.extent[0] + self.extent[1] / 2 + 3)

    @cached_property
    def columns(self) -> int:
        """Those that are searched."""
        return (2 * self.length - 2 * self.margin) // BLOCK_COLUMNS * BLOCK_COLUMNS

    @cached_property
    def length(self) -> int:
        """The samples in a segment of a tile, which are also its bins."""
        wanted = min(4 * self.margin, (self.high - self.low) / self.segments.total) + BLOCK_COLUMNS / 2 + self.margin
        return next(odd << twos for twos in itertools.count(6) for odd in (4, 5, 6) if odd << twos >= wanted)

    @property
    def tile_bins(self) -> int:
        """The bins of the span that a tile searches."""
        return self.columns // 2 * self.segments.total

    @property
    def beside(self) -> int:
        """The bins that it reads on each side of those."""
        count = self.segments.total
        return max(
            self.length * count - self.tile_bins, math.ceil(self.extent[0] * count) + band_width(count, self.sweep)
        )

    @property
    def plane_bytes(self) -> int:
        """What a tile's plane and its transforms take."""
        return self.z_values.size * self.length * (8 * self.segments.numbers.size + 100)

    def templates(self, frequency: float | np.ndarray) -> np.ndarray:
        """About how many orbits are tried at a frequency in bins."""
        axes = np.multiply.outer(np.asarray(frequency) * self.radius, self._samples.reaches) + OVERHANG
        rows = np.maximum(np.pi / 2 * axes[..., 1] / ROW_SPACING, 1)
        return self.periods * np.mean(np.maximum(2 * axes[..., 0] / SPACING, 1) * rows, axis=-1)

    @cached_property
    def parts(self) -> int:
        """How many tiles share each run of frequencies."""
        seconds = float(self.templates(self.high)) * self.columns * self.segments.numbers.size * SECONDS_A_SUM
        return min(math.ceil((1 + _FOLLOW_SHARE) * seconds / _PART_SECONDS), self.periods)

    @property
    def tiles(self) -> int:
        """How many there are."""
        return math.ceil((self.high - self.low) / self.tile_bins) * self.parts

    def start_of(self, tile: int) -> int:
        """The first bin that a tile searches."""
        return int(self.low) + tile // self.parts * self.tile_bins

    @property
    def seconds_a_track(self) -> float:
        """A model's time to follow one up."""
        return _SECONDS_A_PART * 4 * (self.segments.numbers.size + 4)

    def tile_seconds(self, tiles: np.ndarray) -> np.ndarray:
        """A model's time for each of some tiles."""
        ends = np.minimum(int(self.low) + (tiles // self.parts + 1) * self.tile_bins, self.high)
        segments = self.segments.numbers.size
        each = segments * SECONDS_A_SUM + _STRONG_ENOUGH * self.followed * self.seconds_a_track
        plane = segments * self.z_values.size * 4 * self.length * _SECONDS_A_POINT
        return self.templates(ends) / self.parts * self.columns * each + plane

    @cached_property
    def seconds(self) -> float:
        """The same for them all."""
        return float(self.tile_seconds(np.linspace(0, self.tiles - 1, 16).astype(int)).mean()) * self.tiles


def _segment_count(omega: float, swing: float, fill: float) -> int:
    angle = min((_MOST_JERK / (2 * math.pi * swing)) ** (1 / 3), _MOST_ANGLE)
    return 2 * math.ceil(max(omega / angle, _FEWEST_SEGMENTS / fill) / 2)


def orbit_stages(
    observation: Observation, band: tuple[float, float], periods: tuple[float, float], radius: float
) -> tuple[OrbitStage, ...]:
    """The stages for a band of r, orbital periods in seconds, and a sin i up to so many light-seconds."""
    fill, span, window = observation.fill, observation.span, Window(observation)
    fastest, slowest = (2 * math.pi * span / period for period in periods)
    size = radius / span * min(fastest * fill / _SLOW, 1) ** 2
    fastest = max(fastest, _SLOW / fill)
    slowest = min(max(slowest, SLOWEST / fill), fastest)
    # The band is that of the pulsar's own frequency, and the mean over part of an orbit can lie beyond it.
    shift = size * min(fastest, 2 / fill)
    low = max(
        band[0] / fill * (1 - shift), _LEAST_SWING / (2 * math.pi * size), _FEWEST_TURNS * fastest / (2 * math.pi)
    )
    high, stages = min(band[1] / fill * (1 + shift), observation.n_bins), []
    if low >= high:
        return ()
    for bottom, top in itertools.pairwise(
        np.geomspace(low, high, math.ceil(math.log(high / low, _BAND_RATIO)) + 1).tolist()
    ):
        omega = fastest
        while True:
            count = _segment_count(omega, top * size, fill)
            if count > _MOST_SEGMENTS:
                raise InputError(
                    f"{observation.name}: with up to {observation.duration / periods[0]:.3g} orbits in the data, this "
                    "search would take years. Raise the shortest --orbit-period, lower --orbit-radius and --fmax, or "
                    "search a shorter stretch of data."
                )
            is_last = count == _segment_count(0, top * size, fill) or omega / _PERIOD_RATIO <= slowest
            end = slowest if is_last else omega / _PERIOD_RATIO
            stages.append(OrbitStage(bottom, top, end, omega, size, fill, Segments.of(window, fill, count)))
            omega = end
            if is_last:
                break
    seconds = sum(stage.seconds for stage in stages)
    share = _FOLLOW_SHARE * max(_UNNOTICED_SECONDS / seconds, 1)
    rates = (share * stage.segments.numbers.size * SECONDS_A_SUM / stage.seconds_a_track for stage in stages)
    return tuple(replace(stage, followed=min(rate, _MOST_FOLLOWED)) for stage, rate in zip(stages, rates, strict=True))
