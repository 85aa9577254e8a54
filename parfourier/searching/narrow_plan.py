"""The coherent stages of a search, which find pulses that are too narrow for a sum of powers.

A sum of 128 powers has noise of +-11, which buries a pulsar of power 25. So these stages match the harmonics'
amplitudes to a pulse from the start. Each serves one octave of pulse width.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from parfourier.fourier.profiles import mvmd_harmonics, mvmd_kappa
from parfourier.fourier.track import Box, Track, half_sweep
from parfourier.native.lane_plans import length_for
from parfourier.searching import calibration
from parfourier.searching.kernels.constants import TRIALS_PER_FOLD

# With --numharm up to this, the sums of powers are the main search. A higher one asks for coherent stages.
MAX_SUMMED_HARMONICS = 32
# The harmonics at which the sums of powers stop, when coherent stages are asked for.
SUMMED_BESIDE_COHERENT = 16

# A stage's pulse has a width of this many turns over its harmonics, which then hold 98% of its power.
_WIDTH_TIMES_HARMONICS = 0.6
# The step in r of the highest harmonic. With the steps in z, w and phase it loses a fifth of the S/N, which the climb
# from each survivor wins back.
_R_STEP_BINS = 1.5
# The step in z of the highest harmonic.
_Z_STEP_BINS = 8.0
# The step in w of the highest harmonic.
_W_STEP_BINS = 60.0
# The spare bins at each end of a harmonic's stretch, beyond its sweep.
_EDGE_BINS = 6
# The further bins in a stretch that allow for rounding its two ends.
_ROUNDING_BINS = 2
# The shortest stretch of the highest harmonic. A shorter one would spend more of its bins on its edges.
_MIN_STRETCH_BINS = 512
# The time for one harmonic of one trial, with no drift. Measured on one core of an AMD EPYC (Zen 4).
_SECONDS_PER_TERM = 3e-9
# The time for one harmonic of one trial, with a drift. Measured on one core of an AMD EPYC (Zen 4).
_SECONDS_PER_DRIFTING_TERM = 5e-9

# The harmonics of the extra stages, which are added to a search of a series without being asked for.
_EXTRA_HARMONICS = (32, 64, 128)
# The extra stages may take this share of the main scan's time.
_EXTRA_TIME_SHARE = 0.05
# Beside a quick scan the extra stages may take this share of its time, up to _UNNOTICED_SECONDS.
_QUICK_EXTRA_TIME_SHARE = 0.2
# A delay that a user would not notice.
_UNNOTICED_SECONDS = 0.04
# The time to set up the extra stages. They are left out if they may take no more than that.
_SET_UP_SECONDS = 0.007
# The r at which the extra stages start. In fewer cycles, one burst of interference is too like a pulsar.
_MIN_EXTRA_CYCLES = 32.0
# The highest bin that a stage reads if it was not asked for, which bounds its memory.
_MAX_UNASKED_BIN = 1 << 20

# The harmonics of the stages that seek dips in a light curve.
_DIP_HARMONICS = (16, 32, 64, 128, 256)
# The time that each stage of dips may take, which covers up to a few thousand cycles.
_DIP_STAGE_SECONDS = 0.05


@cache
def narrow_template(harmonics: int) -> np.ndarray:
    """The harmonic amplitudes of a stage's pulse, of unit power. The last is 0, since the FFT has no room for it."""
    kappa = mvmd_kappa(_WIDTH_TIMES_HARMONICS / harmonics)
    amplitudes = np.append(mvmd_harmonics(kappa, harmonics - 1), 0)
    return amplitudes / np.linalg.norm(amplitudes)


def _centred_grid(limit: float, max_step: float) -> np.ndarray:
    """The centres of an odd number of equal cells, none wider than `max_step`, that cover -limit to limit."""
    each_side = math.ceil(limit / max_step - 0.5)
    return np.arange(-each_side, each_side + 1) * (limit / (each_side + 0.5))


@dataclass(frozen=True)
class NarrowStage:
    """One coherent stage. It is searched a tile at a time: a run of trial frequencies, at every drift.

    Attributes:
        harmonics: how many are matched.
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
        """The width of its pulse, in turns."""
        return _WIDTH_TIMES_HARMONICS / self.harmonics

    @property
    def r_step(self) -> float:
        """The fundamental's r from one trial to the next."""
        return _R_STEP_BINS / self.harmonics

    @cached_property
    def drifts(self) -> np.ndarray:
        """The trial drifts, as rows of the fundamental's (z, w)."""
        z_values = _centred_grid(self.box.high.z, _Z_STEP_BINS / self.harmonics)
        w_values = _centred_grid(self.box.high.w, _W_STEP_BINS / self.harmonics)
        return np.column_stack([grid.ravel() for grid in np.meshgrid(z_values, w_values)])

    def margin_bins(self, harmonic: int) -> int:
        """The bins that a harmonic needs on each side of its trial frequencies."""
        sweep = harmonic * half_sweep(self.box.high.z, self.box.high.w)
        return math.ceil((sweep + _EDGE_BINS) / self.fill)

    @cached_property
    def tile_trials(self) -> int:
        """The trial frequencies in a tile, which fill a whole number of folds."""
        edge_bins = 2 * self.margin_bins(self.harmonics) + _ROUNDING_BINS
        # No more than a third of the stretch goes on its edges.
        stretch_bins = length_for(max(_MIN_STRETCH_BINS / self.fill, 3 * edge_bins))
        trials = int((stretch_bins - edge_bins) * self.fill / _R_STEP_BINS)
        return trials // TRIALS_PER_FOLD * TRIALS_PER_FOLD

    def stretch_bins(self, harmonic: int) -> int:
        """The bins that a tile reads for a harmonic, which are enough for any lower one too."""
        trial_bins = harmonic * self.tile_trials * self.r_step / self.fill
        return length_for(trial_bins + 2 * self.margin_bins(harmonic) + _ROUNDING_BINS)

    @property
    def tile_count(self) -> int:
        """How many tiles there are."""
        trials = (self.box.high.r - self.box.low.r) / self.r_step + 1
        return math.ceil(trials / self.tile_trials)

    def start_of(self, tile: int) -> float:
        """The r of a tile's first trial."""
        return self.box.low.r + tile * self.tile_trials * self.r_step

    @property
    def tile_seconds(self) -> float:
        """The modelled time to search one tile."""
        term_seconds = _SECONDS_PER_DRIFTING_TERM if len(self.drifts) > 1 else _SECONDS_PER_TERM
        return self.tile_trials * len(self.drifts) * self.harmonics * term_seconds


def asked_stages(numharm: int, band: Box, nyquist: float, fill: float) -> tuple[NarrowStage, ...]:
    """The stages of a search for `numharm` harmonics. As in any other search, the last matches twice as many."""
    boxes = {}
    harmonics = 2 * SUMMED_BESIDE_COHERENT
    while harmonics <= 2 * numharm:
        max_r = nyquist / harmonics
        if harmonics > numharm:
            # The last stage stops where its pulse would be two samples wide. The one before does as well beyond.
            max_r /= 2
        high = Track(min(band.high.r, max_r), band.high.z / harmonics, band.high.w / harmonics)
        if high.r > band.low.r:
            boxes[harmonics] = Box(Track(band.low.r, -high.z, -high.w), high)
        harmonics *= 2
    share = calibration.ASKED_COHERENT_SHARE
    return tuple(NarrowStage(harmonics, box, share / len(boxes), fill) for harmonics, box in boxes.items())


def _affordable_r(harmonics: int, low_r: float, seconds: float, nyquist: float, fill: float) -> float:
    """The highest r that an unasked stage with no drift can reach from `low_r`, in this time."""
    within_time = low_r + seconds * _R_STEP_BINS / (harmonics**2 * _SECONDS_PER_TERM)
    within_spectrum = min(nyquist, _MAX_UNASKED_BIN * fill) / harmonics
    return min(within_time, within_spectrum)


def extra_stages(scan_seconds: float, band: Box, nyquist: float, fill: float) -> tuple[NarrowStage, ...]:
    """The stages that cost little beside a scan. Slow pulsars have the narrowest pulses, and seldom drift."""
    unnoticed_seconds = min(_QUICK_EXTRA_TIME_SHARE * scan_seconds, _UNNOTICED_SECONDS)
    seconds = max(_EXTRA_TIME_SHARE * scan_seconds, unnoticed_seconds)
    if seconds <= _SET_UP_SECONDS:
        return ()
    stage_seconds = seconds / len(_EXTRA_HARMONICS)
    share = calibration.EXTRA_COHERENT_SHARE / len(_EXTRA_HARMONICS)
    low = max(band.low.r, _MIN_EXTRA_CYCLES)
    stages = []
    for harmonics in _EXTRA_HARMONICS:
        high = min(band.high.r, _affordable_r(harmonics, _MIN_EXTRA_CYCLES, stage_seconds, nyquist, fill))
        if high > low:
            stages.append(NarrowStage(harmonics, Box(Track(low), Track(high)), share, fill))
    return tuple(stages)


def dip_stages(band: Box, nyquist: float, fill: float, is_magnitude: bool) -> tuple[NarrowStage, ...]:
    """The stages that find transits and eclipses in a light curve. Those with the longest periods are narrowest."""
    low = band.low.r
    boxes = {}
    for harmonics in _DIP_HARMONICS:
        high = min(band.high.r, _affordable_r(harmonics, low, _DIP_STAGE_SECONDS, nyquist, fill))
        if high > low:
            boxes[harmonics] = Box(Track(low), Track(high))
    # A dip in brightness is a rise in magnitude.
    sign = 1 if is_magnitude else -1
    share = calibration.DIP_SHARE
    return tuple(NarrowStage(harmonics, box, share / len(boxes), fill, sign) for harmonics, box in boxes.items())
