"""Moves that give a signal a drift or a jerk beyond those searched, or an orbit."""

import numpy as np

from parfourier.candidates.measure import Measurer
from parfourier.fitting.fit import Fit
from parfourier.fitting.orbit_finding import find_orbit, over_quiet_noise, wander_left
from parfourier.fitting.orbit_fit import nearest_track, power_along
from parfourier.fitting.peaks import best_in_plane, drifts_to_try, highest_derivative
from parfourier.fitting.thresholds import MARGIN_BINS, MIN_BRIGHT_POWER, MIN_POWER_NEAR_LINE
from parfourier.fitting.variation import NEAR_MODES
from parfourier.fourier.orbit import Motion

# The most lines for which an orbit is sought in vain. Real data can have any number that wander.
MAX_FAILED_ORBITS = 50
# The fewest bins that are read on each side of a line to find its orbit.
_MIN_ORBIT_MARGIN_BINS = 2000
# The most bins that are read on each side of a line to find its orbit.
_MAX_ORBIT_MARGIN_BINS = 16000
# An orbit is believed if the wander that it leaves has under this share of the power that it gains.
_MAX_WANDER_SHARE = 0.05
# A signal that is on for less than this fraction of the time fits any motion.
_MIN_TIME_ON = 0.15
# A line that drifts is sought this many bins either way, besides its own sweep.
_DRIFT_REACH_BINS = 64.0


def _fit_on(key: int, fit: Fit, line: Motion, axis_count: int, measurer: Measurer) -> list[Fit]:
    """The whole signal, fitted from a motion of its strongest line; nothing if it is then too brief to show one."""
    hypothesis = fit.hypothesis.moved_to(line.times(1 / fit.strongest), axis_count)
    rival = measurer.measure_rival(key, hypothesis, fit)
    time_on = measurer.fitter.interval(rival.harmonics, rival.track).mean()
    return [rival] if time_on > _MIN_TIME_ON else []


def _with_drifts(key: int, fit: Fit, measurer: Measurer) -> list[Fit]:
    """The signal with a z, and with a w too, for those that its strongest line suggests."""
    stretches = fit.white
    row = fit.strongest - 1
    line = fit.track.times(fit.strongest)
    reach = min(_DRIFT_REACH_BINS + Motion(line).sweep, fit.track.r / 4, stretches.times.size / 4)
    z_values = drifts_to_try(stretches.samples[row], stretches.times, line.z, 2 * reach)
    # A small drift or jerk shows in the phase of the slowest modes.
    phase_pattern = fit.modes[:, 0] * stretches.numbers
    slow = fit.modes[:, 1:NEAR_MODES].T @ phase_pattern.conj()
    slow_power = np.sum(slow.imag**2) / np.sum(np.abs(phase_pattern) ** 2)
    shown_w = highest_derivative(stretches.samples[row], stretches.times, order=2)
    fits = []
    for axis_count, w in ((2, line.w), (3, shown_w)):
        if axis_count < len(fit.hypothesis.axes):
            continue
        steady = line._replace(z=0.0, w=w)
        samples = stretches.derotated(steady.times(1 / fit.strongest))[row]
        power, peak = best_in_plane(samples, stretches.times, steady, z_values, reach)
        is_higher = power > abs(fit.modes[row, 0]) ** 2 + MIN_POWER_NEAR_LINE and peak.is_possible
        if is_higher or (axis_count > len(fit.hypothesis.axes) and slow_power > MIN_POWER_NEAR_LINE):
            fits += _fit_on(key, fit, Motion(peak if is_higher else line), axis_count, measurer)
    return fits


def _may_have_orbit(fit: Fit, bump_bins: float) -> bool:
    """Whether a bright line wanders, holds for only part of the time, or has raised the noise level widely."""
    if fit.hypothesis.is_zapped or fit.motion.orbit or fit.track.r / 4 < MARGIN_BINS:
        return False
    power = abs(fit.modes[fit.strongest - 1, 0]) ** 2
    # A binary that is spread wide raises its own noise level, and then looks faint.
    if bump_bins and power < MIN_BRIGHT_POWER:
        return True
    return power > MIN_POWER_NEAR_LINE / 2 and (fit.variation.wanders or not fit.fitted_slices.all())


def _with_orbit(key: int, fit: Fit, bump_bins: float, measurer: Measurer) -> list[Fit]:
    """The signal in the orbit that its strongest line suggests, and on the track with a jerk that is nearest to it."""
    window = measurer.noise.window
    line = fit.motion.times(fit.strongest)
    varied = np.flatnonzero(fit.variation.amplitudes[fit.strongest - 1])
    excess_bins = max(varied.max(initial=0), bump_bins)
    margin = min(np.clip(2 * excess_bins, _MIN_ORBIT_MARGIN_BINS, _MAX_ORBIT_MARGIN_BINS), fit.track.r / 4)
    stretches = measurer.catalogue.read(fit.motion, np.array([fit.strongest]), margin, [key])[0]
    stretches = over_quiet_noise(stretches).as_fundamental()
    motion = find_orbit(stretches, line, excess_bins, window)
    if motion is None:
        return []
    power = power_along(stretches, motion)
    line_power = power_along(stretches, line)
    if power < max(line_power + MIN_POWER_NEAR_LINE, MIN_BRIGHT_POWER):
        return []
    cubic = Motion(nearest_track(motion, window, axis_count=3)[0])
    cubic_power = power_along(stretches, cubic)
    fits = _fit_on(key, fit, cubic, 3, measurer) if cubic_power > line_power else []
    # An orbit follows part of any wander, and would then be published with small errors.
    if wander_left(stretches, motion, window) < _MAX_WANDER_SHARE * (power - max(line_power, cubic_power)):
        fits += _fit_on(key, fit, motion, 1, measurer)
    return fits


class MotionFinder:
    """Tries other motions for the signals of one spectrum.

    Attributes:
        has_skipped_orbits: whether it has stopped looking for orbits, after too many failures.
    """

    def __init__(self, measurer: Measurer) -> None:
        self._measurer = measurer
        self._without_orbit: set[int] = set()
        self.has_skipped_orbits = False

    def rivals(self, key: int, fit: Fit, bump_bins: float) -> list[Fit]:
        """A signal that is subtracted, fitted on each of the motions that it suggests."""
        rivals = _with_drifts(key, fit, self._measurer) if fit.variation.wanders else []
        is_explained = not all(rival.variation.wanders for rival in rivals)
        # A star's modes wander for reasons of their own.
        is_star = self._measurer.observation.kind == "lightcurve"
        if is_explained or is_star or key in self._without_orbit or not _may_have_orbit(fit, bump_bins):
            return rivals
        if len(self._without_orbit) >= MAX_FAILED_ORBITS:
            self.has_skipped_orbits = True
            return rivals
        rivals += _with_orbit(key, fit, bump_bins, self._measurer)
        if not any(rival.motion.orbit for rival in rivals):
            self._without_orbit.add(key)
        return rivals
