"""The coherent stages of a search, which find pulses that are too narrow for a sum of powers.

A sum of 128 powers has noise of +-11, which buries a pulsar of power 25. So these stages match the harmonics'
amplitudes to a pulse from the start. Each serves one octave of pulse width.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from parfourier.fourier.profiles import mvmd_harmonics, mvmd_kappa
from parfourier.fourier.track import Box, Track
from parfourier.native.lane_plans import length_for

# A stage's pulse has a width of this many turns over its harmonics, which then hold 98% of its power.
_WIDTH = 0.6
# The steps in r, z and w of the highest harmonic. With the grid of phases they lose a fifth of the S/N, which the
# climb from each survivor wins back.
R_STEP, _Z_STEP, _W_STEP = 1.5, 8.0, 60.0
# The trial frequencies that go through one FFT, and the spare bins at each end of a harmonic's stretch.
TRIALS_AT_ONCE, _EDGE = 16, 6
# The highest harmonic's stretch has at least so many bins.
_SHORTEST_STRETCH = 512
# Measured on one core of an AMD EPYC (Zen 4), for each harmonic of each trial: with no drift, and with one.
_SECONDS_PER_TERM, _SECONDS_WITH_DRIFT = 3e-9, 5e-9
# With --numharm up to this, the sums of powers are the main search. Beyond it they stop at the second number.
MOST_SUMMED, SUMMED_BESIDE = 32, 16
# Their part of the false alarms when they are asked for, and when they only ride along.
_SHARE_IF_ASKED, _SHARE_IF_NOT = 0.65, 0.06
# Riding along, they take the first fraction of the main scan's time, or the second if that is under so many seconds.
_EXTRA_TIME, _EXTRA_IF_QUICK, _UNNOTICED_SECONDS = 0.05, 0.2, 0.04
# They are then left out if that is less than it takes to set them up. They read up to so many bins, and start
# at so many cycles: in fewer, one burst of interference is too like a pulsar.
_SET_UP_SECONDS, _MOST_EXTRA_BINS, _FEWEST_CYCLES = 0.007, 1 << 20, 32.0
# The harmonics of the stages that seek dips in a light curve, and their part of the false alarms.
_DIP_HARMONICS = (16, 32, 64, 128, 256)
_SHARE_OF_DIPS = 0.25
# Each of them may take this many seconds, which covers up to a few thousand cycles.
_SECONDS_A_DIP_STAGE = 0.05


@cache
def narrow_template(harmonics: int) -> np.ndarray:
    """The harmonic amplitudes of a stage's pulse, of unit power. The last is 0, since the FFT has no room for it."""
    amplitudes = np.append(mvmd_harmonics(mvmd_kappa(_WIDTH / harmonics), harmonics - 1), 0)
    return amplitudes / np.linalg.norm(amplitudes)


def _grid(reach: float, step: float) -> np.ndarray:
    count = math.ceil(reach / step - 0.5)
    return np.arange(-count, count + 1) * (reach / (count + 0.5))


@dataclass(frozen=True)
class NarrowStage:
    """One coherent stage. It is searched a tile at a time: so many trial frequencies, at every drift.

    Attributes:
        box: its bounds on the fundamental's r, z and w.
        share: its part of the search's false alarms.
        fill: the fraction of the transformed span that is data.
        sign: 1 if its pulse adds to the data, and -1 if it takes away.
    """

    harmonics: int
    box: Box
    share: float
    fill: float
    sign: int = 1

    @property
    def width(self) -> float:
        """Of its pulse, in turns."""
        return _WIDTH / self.harmonics

    @property
    def step(self) -> float:
        """The r from one trial to the next."""
        return R_STEP / self.harmonics

    @cached_property
    def drifts(self) -> np.ndarray:
        """Rows of the fundamental's (z, w)."""
        _, z, w = self.box.high
        grids = np.meshgrid(_grid(z, _Z_STEP / self.harmonics), _grid(w, _W_STEP / self.harmonics))
        return np.column_stack([grid.ravel() for grid in grids])

    def margin(self, number: int) -> int:
        """The bins that a harmonic needs on each side of its trial frequencies."""
        return math.ceil((number * (self.box.high.z / 2 + self.box.high.w / 10) + _EDGE) / self.fill)

    @cached_property
    def tile_trials(self) -> int:
        """The trial frequencies in a tile."""
        edges = 2 * self.margin(self.harmonics) + 2
        bins = length_for(max(_SHORTEST_STRETCH / self.fill, 3 * edges)) - edges
        return int(bins * self.fill / R_STEP) // TRIALS_AT_ONCE * TRIALS_AT_ONCE

    def stretch(self, number: int) -> int:
        """The bins that a tile reads for harmonics up to this one."""
        return length_for(number * self.tile_trials * self.step / self.fill + 2 * self.margin(number) + 2)

    @property
    def tiles(self) -> int:
        """How many there are."""
        return math.ceil(((self.box.high.r - self.box.low.r) / self.step + 1) / self.tile_trials)

    def start_of(self, tile: int) -> float:
        """The r of a tile's first trial."""
        return self.box.low.r + tile * self.tile_trials * self.step

    @property
    def tile_seconds(self) -> float:
        """A model's time for a tile."""
        each = _SECONDS_WITH_DRIFT if len(self.drifts) > 1 else _SECONDS_PER_TERM
        return self.tile_trials * len(self.drifts) * self.harmonics * each


def asked_stages(numharm: int, band: Box, nyquist: float, fill: float) -> tuple[NarrowStage, ...]:
    """The stages of a search for `numharm` harmonics. As in any other, the last matches twice as many."""
    boxes = {}
    for harmonics in (1 << power for power in range(SUMMED_BESIDE.bit_length(), numharm.bit_length() + 1)):
        # The last stage stops where its pulse would be two samples wide. The one before does as well beyond.
        top = nyquist / harmonics / (2 if harmonics > numharm else 1)
        high = Track(min(band.high.r, top), band.high.z / harmonics, band.high.w / harmonics)
        if high.r > band.low.r:
            boxes[harmonics] = Box(Track(band.low.r, -high.z, -high.w), high)
    return tuple(NarrowStage(harmonics, box, _SHARE_IF_ASKED / len(boxes), fill) for harmonics, box in boxes.items())


def extra_stages(scan_seconds: float, band: Box, nyquist: float, fill: float) -> tuple[NarrowStage, ...]:
    """The stages that cost little beside a scan. Slow pulsars have the narrowest pulses, and seldom drift."""
    seconds = max(_EXTRA_TIME * scan_seconds, min(_EXTRA_IF_QUICK * scan_seconds, _UNNOTICED_SECONDS))
    low, counts, stages = max(band.low.r, _FEWEST_CYCLES), (32, 64, 128), []
    for harmonics in counts if seconds > _SET_UP_SECONDS else ():
        affordable = _FEWEST_CYCLES + seconds / len(counts) * R_STEP / (harmonics**2 * _SECONDS_PER_TERM)
        high = min(band.high.r, affordable, min(nyquist, _MOST_EXTRA_BINS * fill) / harmonics)
        if high > low:
            stages.append(NarrowStage(harmonics, Box(Track(low), Track(high)), _SHARE_IF_NOT / len(counts), fill))
    return tuple(stages)


def dip_stages(band: Box, nyquist: float, fill: float, is_magnitude: bool) -> tuple[NarrowStage, ...]:
    """The stages that find transits and eclipses in a light curve. Those with the longest periods are narrowest."""
    boxes = {}
    for harmonics in _DIP_HARMONICS:
        affordable = band.low.r + _SECONDS_A_DIP_STAGE * R_STEP / (harmonics**2 * _SECONDS_PER_TERM)
        high = min(band.high.r, affordable, min(nyquist, _MOST_EXTRA_BINS * fill) / harmonics)
        if high > band.low.r:
            boxes[harmonics] = Box(Track(band.low.r), Track(high))
    sign = 1 if is_magnitude else -1
    return tuple(NarrowStage(count, box, _SHARE_OF_DIPS / len(boxes), fill, sign) for count, box in boxes.items())
