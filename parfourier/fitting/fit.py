"""Fit one hypothesis to the stretches round its harmonics, and score it. Start reading this folder here."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parfourier.fitting.comb import COMB_MODES, Comb, best_comb, find_strays
from parfourier.fitting.crosstalk import Crosstalk
from parfourier.fitting.evidence import parameter_cost
from parfourier.fitting.orbit_fit import climb_orbit
from parfourier.fitting.pulses import Pulse
from parfourier.fitting.stretches import Harmonics
from parfourier.fitting.thresholds import (
    MAX_STEP_RADIANS,
    MIN_BRIGHT_POWER,
    MIN_POWER_NEAR_LINE,
    MIN_STEP_GAIN,
    SIGNIFICANT_ERRORS,
)
from parfourier.fitting.tracks import SUBVECTOR_SLICES, TrackFitter
from parfourier.fitting.variation import NEAR_MODES, Variation, fit_variation, quiet_levels
from parfourier.fourier.orbit import Motion
from parfourier.fourier.track import RADIANS_PER_BIN, Track
from parfourier.fourier.window import Window
from parfourier.sources import Data
from parfourier.spectrum.response import WindowResponse

# With fewer cycles than this, harmonics leak into each other so much that an interval would follow the leaks.
MIN_CYCLES_FOR_INTERVAL = 64
# The nats that each parameter of a motion pays for the range that it could have had, besides its precision.
_MOTION_COST = 10.0
# The bins by which a steady signal's strongest line may be off its place, beyond its errors.
_STEADY_SLACK_BINS = 0.05
# The bins by which the strongest line of a signal that wanders may be off its place, beyond its errors.
_ADRIFT_SLACK_BINS = 2.0
# The most times that a climb starts again from sub-vectors on its latest track.
_MAX_RESTARTS = 5
# A climb is kept above these values of r, z and w, so that it cannot reach zero frequency.
_MIN_TRACK = (0.5, -np.inf, -np.inf)


class Hypothesis(NamedTuple):
    """What a signal may be.

    Attributes:
        motion: where its fit starts. A binary's track has only an r.
        axes: which of r (0), z (1) and w (2) are fitted. An orbit is fitted if r is.
        numharm: how many harmonics are measured.
        is_zapped: whether it is a line of the zap list, which is subtracted but never reported.
    """

    motion: Motion
    axes: tuple[int, ...]
    numharm: int
    is_zapped: bool = False

    def moved_to(self, motion: Motion, axis_count: int) -> "Hypothesis":
        """This hypothesis on another motion. Without an orbit, the first `axis_count` of r, z and w are fitted."""
        return self._replace(motion=motion, axes=(0,) if motion.orbit else tuple(range(axis_count)))


@dataclass(frozen=True)
class Fit:
    """A signal's harmonics on its best motion.

    Attributes:
        hypothesis: what was fitted, with the best motion in place of the starting one.
        white: its harmonics over the noise levels of the spectrum, by which all hypotheses are scored.
        harmonics: its harmonics over the noise that is really there, with skirts and stray lines.
        modes: (harmonic, mode) normalised amplitudes of `white`. Mode 0 is the steady signal, and the later ones are
            its ever faster changes in time. There is only mode 0 if it was not allowed to vary.
        is_stray: for each harmonic, whether some other signal's line is there.
        variation: what is left beside the harmonics.
        fitter: the one that made it.
    """

    hypothesis: Hypothesis
    white: Harmonics
    harmonics: Harmonics
    modes: np.ndarray
    is_stray: np.ndarray
    variation: Variation
    fitter: "Fitter"

    @property
    def motion(self) -> Motion:
        """Its whole phase."""
        return self.hypothesis.motion

    @property
    def track(self) -> Track:
        """The track of its fundamental."""
        return self.hypothesis.motion.track

    @property
    def pulse(self) -> Pulse:
        """The pulse that matches it best."""
        return self.harmonics.pulse(self.track)

    @cached_property
    def fitted_slices(self) -> np.ndarray:
        """For each slice of time, whether the track is fitted to it."""
        return (
            np.ones(SUBVECTOR_SLICES, bool) if self.motion.orbit else self.fitter.interval(self.harmonics, self.track)
        )

    @cached_property
    def powers(self) -> np.ndarray:
        """The normalised power of each harmonic."""
        return np.abs(self.harmonics.amplitudes(self.track)) ** 2

    @cached_property
    def sharpness(self) -> float:
        """The inverse variance of the fundamental's phase in radians. Harmonic k of power P adds 2 k^2 P to it."""
        return 2 * float(self.harmonics.numbers**2 @ self.pulse.model**2) + 1e-9

    @property
    def is_adrift(self) -> bool:
        """Whether its phase wanders, so that its harmonics need not lie exactly at multiples of its track."""
        return self.variation.is_unsteady and self.variation.wanders

    @cached_property
    def max_r_error(self) -> float:
        """The most bins by which the fundamental's r may be out."""
        slack = _ADRIFT_SLACK_BINS if self.is_adrift else _STEADY_SLACK_BINS
        # A signal that is on for part of the time has a less certain frequency.
        error = 1 / (RADIANS_PER_BIN[0] * math.sqrt(self.sharpness) * self.fitted_slices.mean())
        return float(slack / self.strongest + SIGNIFICANT_ERRORS * error)

    @cached_property
    def strongest(self) -> int:
        """The number of its strongest harmonic."""
        return int(np.argmax(np.where(self.is_stray, 0, np.abs(self.modes[:, 0])))) + 1

    @cached_property
    def comb(self) -> Comb:
        """The verdict on its steady harmonics."""
        return best_comb(self.modes)

    @property
    def score(self) -> float:
        """ln of how much likelier it makes the data than noise alone does, less what its parameters cost."""
        parameters = max(len(self.hypothesis.axes) - 1, 0)
        if self.motion.orbit:
            parameters += len(self.motion.orbit.parameters)
        cost = parameters * _MOTION_COST + parameter_cost(max(self.comb.nats, 0), parameters)
        return self.comb.nats + self.variation.nats - cost


class Fitter:
    """Fits signals in the data behind one spectrum.

    Args:
        window: the share of the noise's variance at each time.
        response: the spectrum of a steady signal, as the gaps shape it.

    Attributes:
        exposure: the share of a steady signal at each time. For photons and light curves it can differ from `window`.
    """

    def __init__(self, data: Data, window: Window, response: WindowResponse) -> None:
        self.window = window
        self.exposure = response.window
        self.crosstalk = Crosstalk(data, response)
        self._track_fitters: dict[tuple[int, ...], TrackFitter] = {}

    def track_fitter(self, axes: tuple[int, ...]) -> TrackFitter:
        """The fitter of tracks along these axes, which is made once."""
        if axes not in self._track_fitters:
            self._track_fitters[axes] = TrackFitter(self.window, axes)
        return self._track_fitters[axes]

    def interval(self, stretches: Harmonics, track: Track) -> np.ndarray:
        """The slices of time to fit a track to: all, unless the signal is a transient."""
        if track.r < MIN_CYCLES_FOR_INTERVAL:
            return np.ones(SUBVECTOR_SLICES, bool)
        return self.track_fitter(()).slices_to_fit(stretches.sliced(track), stretches.pulse(track))

    def _climb(self, stretches: Harmonics, hypothesis: Hypothesis) -> Motion:
        """The motion at the peak of power that is nearest to a hypothesis."""
        track, orbit = hypothesis.motion
        if orbit:
            return climb_orbit(stretches.in_orbit(orbit), track, self.window)
        fitter = self.track_fitter(hypothesis.axes)
        is_fitted = np.ones(SUBVECTOR_SLICES, bool)
        for _ in range(_MAX_RESTARTS):
            was_fitted = is_fitted
            is_fitted = self.interval(stretches, track)
            pulse = stretches.pulse(track)
            change = fitter.climb(np.where(is_fitted, stretches.sliced(track), 0), pulse)
            radians = np.abs(change) @ RADIANS_PER_BIN * pulse.highest
            # A step of this many rms radians gains about (radians * S/N)^2 / 2 in power.
            if radians * pulse.snr > math.sqrt(MIN_STEP_GAIN):
                track = Track(*np.maximum(track + change, _MIN_TRACK).tolist())
            if radians < MAX_STEP_RADIANS / 2 and np.array_equal(is_fitted, was_fitted):
                break
        return Motion(track)

    def _unmixed(self, stretches: Harmonics, residual: Harmonics | None, motion: Motion) -> Harmonics:
        """The series, with the share of its amplitudes that is still in the `residual` freed of crosstalk."""
        track = motion.track
        if residual is None or not self.crosstalk.matters(track, stretches.numbers.size):
            return stretches
        mixed = residual.in_orbit(motion.orbit).amplitudes(track) * np.sqrt(residual.levels)
        typical_power = float(np.median(np.abs(stretches.amplitudes(track)) ** 2))
        unmixed = self.crosstalk.unmixed(track, mixed, typical_power)
        return stretches.with_signal(track, (unmixed - mixed)[:, None], self.exposure)

    def _strays(self, stretches: Harmonics, track: Track, may_vary: bool) -> np.ndarray:
        """Which harmonics hold other signals' lines. The strongest line is the one that the fit is for."""
        powers = np.abs(stretches.amplitudes(track)) ** 2
        is_filled = powers > MIN_POWER_NEAR_LINE / 2
        if may_vary:
            near = stretches.modes(track, self.exposure)[:, :NEAR_MODES]
            is_filled |= np.sum(np.abs(near) ** 2, axis=1) > MIN_POWER_NEAR_LINE
        if np.count_nonzero(is_filled) < 2:
            return np.zeros(powers.size, bool)
        is_stray = find_strays(stretches.modes(track, self.exposure)).is_stray
        is_stray[powers.argmax()] = False
        return is_stray

    def _in_local_noise(self, stretches: Harmonics, track: Track, is_stray: np.ndarray, noise: np.ndarray) -> Harmonics:
        """The series with its noise levels raised by these factors, and by any stray lines, which are noise to it."""
        if is_stray.any():
            slow_powers = np.sum(np.abs(stretches.modes(track, self.exposure)[:, :COMB_MODES]) ** 2, axis=1)
            noise = np.where(is_stray, np.maximum(slow_powers, 1), noise)
        return stretches.with_noise(noise)

    def fit(
        self,
        stretches: Harmonics,
        residual: Harmonics | None,
        hypothesis: Hypothesis,
        climbs: bool = True,
        may_vary: bool = True,
    ) -> Fit:
        """Fit a hypothesis to stretches of spectrum with the signal in them, put back if it was subtracted.

        Args:
            residual: the same stretches with the signal still subtracted; None if they have no crosstalk to undo.
            climbs: whether to go to the nearest peak, or to stay on the hypothesis' motion.
            may_vary: whether to look beside the harmonics. A bright signal must first have been subtracted from the
                spectrum, since its wings reach beyond the stretches and would pass for a variation.
        """
        motion = hypothesis.motion
        climbs = climbs and bool(hypothesis.axes)
        is_stray = self._strays(stretches, motion.track, may_vary=False)
        variation = Variation.none(stretches.numbers.size)
        # A climb is done again if it uncovers strays or noise, which change the harmonics' weights.
        for _ in range(2):
            noise = variation.noise
            if climbs:
                local = self._in_local_noise(stretches, motion.track, is_stray, noise)
                motion = self._climb(local, hypothesis._replace(motion=motion))
                stretches = stretches.in_orbit(motion.orbit)
            white = self._unmixed(stretches, residual, motion)
            modes = white.modes(motion.track, self.exposure) if may_vary else white.amplitudes(motion.track)[:, None]
            were_stray = is_stray
            is_stray = self._strays(white, motion.track, may_vary)
            if may_vary:
                mode_noise = white.mode_basis(self.exposure).noise
                is_used = white.pulse(motion.track).model > 0
                variation = fit_variation(modes, mode_noise, motion.track.r / white.fill, ~is_stray, is_used)
            is_bright = np.sum(np.abs(modes[:, 0]) ** 2) > MIN_BRIGHT_POWER
            has_new_weights = (is_stray != were_stray).any() or (is_bright and (variation.noise != noise).any())
            if not (climbs and has_new_weights):
                break
        local = self._in_local_noise(white, motion.track, is_stray, variation.noise)
        return Fit(hypothesis._replace(motion=motion), white, local, modes, is_stray, variation, self)

    def over_quiet_noise(self, fit: Fit) -> Fit:
        """A fit over lower noise levels wherever its variation has raised them."""
        white = fit.white
        levels = quiet_levels(fit.modes, white.mode_basis(self.exposure).noise, fit.track.r / white.fill)
        return fit if (levels == 1).all() else self.fit(white.with_noise(levels), None, fit.hypothesis, climbs=False)

    def as_steady_line_in_bumps(self, fit: Fit) -> Fit:
        """The rival account of a fit, in which all that lies beside its harmonics is noise."""
        noise = fit.variation.bump_noise
        return replace(fit, harmonics=self._in_local_noise(fit.white, fit.track, fit.is_stray, noise))
