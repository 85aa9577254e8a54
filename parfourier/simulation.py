"""Simulated data, made in blocks that each have their own random stream, so any rank can make any block."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parfourier.errors import InputError
from parfourier.events.good_times import contains
from parfourier.fourier.profiles import mvmd, mvmd_harmonics, mvmd_kappa
from parfourier.fourier.responses import orbit_phase
from parfourier.quantities import in_unit

# The samples in a block of a series, and the most events in a block on average. Changing it changes the data.
BLOCK = 1 << 20
# The samples that get their pulses at a time, few enough for the temporary arrays to stay in the processor's cache.
_SAMPLES_PER_RUN = 1 << 15
# The points in one turn of a tabulated pulse. It must be a power of 2.
_PROFILE_POINTS = 1 << 15
# The most harmonics in the pulse of a series, so that the table has four points in a cycle of the highest.
_MAX_HARMONICS = _PROFILE_POINTS // 4
# The points in one orbit at which its phase is computed, with straight lines between them.
_GRID_POINTS_PER_ORBIT = 1e5
# Pulsed fractions may add up to this much over 1, from rounding.
_FRACTION_TOLERANCE = 1e-9

# These keep the random streams of one seed apart.
_WHITE_STREAM = 0
_EVENT_STREAM = 1
_RED_STREAM = 2

# The points of an octave of red noise that come from one random stream.
_POINTS_PER_DRAW = 4096
# An octave of red noise is left out if its power is below this fraction of the white noise.
_MIN_OCTAVE_POWER = 1e-3
# An octave's grid has this many points beyond each end of a block, and so before time 0.
_SPLINE_MARGIN = 3
# The filter that gives a cubic B-spline's coefficients on a grid of half the step.
_SPLINE_REFINEMENT = np.array([1, 4, 6, 4, 1]) / 8
# The filter that gives a cubic B-spline's values at its grid points from its coefficients.
_SPLINE_VALUES = np.array([1, 4, 1]) / 6

# A function from the observer's seconds to those that the pulsars keep.
Clock = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Pulsar:
    """A simulated signal, whose pulse is a modified von Mises distribution (MVMD).

    Attributes:
        frequency: Hz at mid-observation, as are `fdot` and `fddot`.
        snr: the matched-filter S/N in the white noise. For events, `pulsed_fraction` may replace it.
        width: the full width at half maximum in turns; 0.5 is a sinusoid.
        phase: the fundamental's phase at the start in radians, as in cos(2 pi f t + phase), before any orbit.
        orbit: (period in s, projected radius in light-seconds), then optionally the other arguments of
            `fourier.orbit_phase`: seconds to the ascending node, eccentricity and omega.
        on: the fractions of the observation between which it shines.
        pulsed_fraction: the share of all events that are its pulsed photons.
    """

    frequency: float
    snr: float = 20.0
    width: float = 0.1
    fdot: float = 0.0
    fddot: float = 0.0
    phase: float = 0.0
    orbit: Sequence[float] | None = None
    on: tuple[float, float] = (0.0, 1.0)
    pulsed_fraction: float | None = None

    def __post_init__(self) -> None:
        for name, unit in (("frequency", "Hz"), ("fdot", "Hz/s"), ("fddot", "Hz/s2"), ("phase", "rad")):
            object.__setattr__(self, name, in_unit(getattr(self, name), unit, name))
        if not (0 < self.frequency < math.inf and 0 <= self.snr < math.inf and 0.001 <= self.width <= 0.5):
            raise InputError("a pulsar needs a frequency above 0, an snr from 0 up and a width from 0.001 to 0.5")
        if not math.isfinite(self.fdot + self.fddot + self.phase) or not 0 <= self.on[0] < self.on[1] <= 1:
            raise InputError("a pulsar needs finite fdot, fddot and phase, and an `on` interval within 0 to 1")
        if self.orbit is not None:
            try:
                orbit_phase(self.frequency, 1, *self.orbit)
            except (TypeError, ValueError) as error:
                raise InputError(
                    f"a pulsar's orbit is PERIOD:RADIUS[:NODE[:ECCENTRICITY[:OMEGA]]] ({error})"
                ) from error

    @cached_property
    def kappa(self) -> float:
        """The MVMD's concentration that gives this width."""
        return mvmd_kappa(self.width)

    def turns(self, times: np.ndarray, duration: float) -> np.ndarray:
        """The pulse phase at `times` seconds into an observation of `duration` seconds."""

        def spin(since_middle: np.ndarray | float) -> np.ndarray | float:
            return since_middle * (self.frequency + since_middle * (self.fdot / 2 + since_middle * self.fddot / 6))

        turns_at_middle = self.phase / (2 * np.pi) - spin(-duration / 2)
        turns = np.asarray(spin(times - duration / 2) + turns_at_middle)
        if self.orbit is not None and times.size:
            turns += self._orbit_turns(self.orbit, times, duration)
        return turns

    def _orbit_turns(self, orbit: Sequence[float], times: np.ndarray, duration: float) -> np.ndarray:
        """The turns that the orbit adds. They change smoothly, so they come from a grid where that is cheaper."""
        phase = orbit_phase(self.frequency, duration, *orbit)
        period = orbit[0]
        n_points = math.ceil(_GRID_POINTS_PER_ORBIT * np.ptp(times) / period) + 2
        if n_points >= times.size:
            return phase(times / duration)
        grid = np.linspace(times.min(), times.max(), n_points)
        return np.interp(times, grid, phase(grid / duration))

    def is_on(self, times: np.ndarray, duration: float) -> np.ndarray:
        """At which of these times, in seconds, it shines."""
        return (times >= self.on[0] * duration) & (times < self.on[1] * duration)

    def exposure(self, good: np.ndarray, duration: float) -> float:
        """The seconds for which it shines within the `good` (start, stop) intervals."""
        seconds = float(np.diff(np.clip(good, self.on[0] * duration, self.on[1] * duration)).sum())
        if seconds <= 0:
            raise InputError(f"the pulsar at {self.frequency:g} Hz is on only during gaps")
        return seconds


def _look_up(profile: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """The points of a tabulated pulse that are nearest to these phases."""
    # The bit mask drops the whole turns.
    return profile[np.rint(turns * _PROFILE_POINTS).astype(np.int64) & (_PROFILE_POINTS - 1)]


class _RedNoise:
    """Noise with a power-law spectrum, of which any stretch can be made alone.

    It is a sum of octaves. That of level k is white noise on a grid of 2^k samples, smoothed by a cubic B-spline.

    Args:
        n: the samples in the whole series.
        knee: the frequency, in cycles per sample, at which its power equals that of unit white noise.
        index: its power falls as f^-index.

    Attributes:
        rms_by_level: the strength of each octave that is not too faint to matter.
    """

    def __init__(self, n: int, knee: float, index: float, seed: int) -> None:
        self._seed = seed
        levels = np.arange(n.bit_length() + 2)
        steps = 2.0**levels
        # An octave's spectrum is variance * step * sinc(f step)^8.
        variances = steps ** (index - 1)
        variances /= np.sum(variances * steps * np.sinc(knee * steps) ** 8)
        self.rms_by_level = {
            level: math.sqrt(variances[level])
            for level in levels.tolist()
            if variances[level] * steps[level] > _MIN_OCTAVE_POWER
        }

    def _deviates(self, level: int, low: int, high: int) -> np.ndarray:
        """An octave's unit Gaussian numbers at its grid points [low, high), which are the same for every block."""
        first_draw, skipped = divmod(low + _SPLINE_MARGIN, _POINTS_PER_DRAW)
        last_draw = (high - 1 + _SPLINE_MARGIN) // _POINTS_PER_DRAW
        draws = [
            np.random.default_rng((self._seed, _RED_STREAM, level, draw)).standard_normal(_POINTS_PER_DRAW)
            for draw in range(first_draw, last_draw + 1)
        ]
        return np.concatenate(draws)[skipped : skipped + high - low]

    def samples(self, start: int, stop: int) -> np.ndarray:
        """The noise in samples [start, stop)."""
        # The spline's coefficients, and the grid point of the first.
        spline = np.zeros(0)
        first = 0
        # From the slowest octave to the fastest, halve the spline's grid step and add the next octave.
        for level in range(max(self.rms_by_level), -1, -1):
            low = max((start >> level) - _SPLINE_MARGIN, -_SPLINE_MARGIN)
            high = (stop >> level) + _SPLINE_MARGIN + 1
            if spline.size:
                spread = np.zeros(2 * spline.size)
                spread[::2] = spline
                spline = np.convolve(spread, _SPLINE_REFINEMENT, "same")[low - 2 * first : high - 2 * first]
            else:
                spline = np.zeros(high - low)
            first = low
            if level in self.rms_by_level:
                spline = spline + self.rms_by_level[level] * self._deviates(level, low, high)
        return np.convolve(spline, _SPLINE_VALUES, "same")[start - first : stop - first]


def _sampled_profile(pulsar: Pulsar, dt: float, good: np.ndarray, duration: float) -> np.ndarray:
    """One turn of a pulse with no mean, scaled to give the pulsar its S/N in a series of unit white noise."""
    nyquist = 0.5 / dt
    if pulsar.pulsed_fraction is not None or pulsar.frequency >= nyquist:
        raise InputError(f"a pulsar in a series needs an snr, and a frequency below Nyquist ({nyquist:g} Hz)")
    # Harmonics beyond the Nyquist frequency are left out, so that none is aliased.
    n_harmonics = min(math.ceil(nyquist / pulsar.frequency) - 1, _MAX_HARMONICS)
    profile = np.fft.irfft(np.append(0, mvmd_harmonics(pulsar.kappa, n_harmonics)), _PROFILE_POINTS)
    scale = pulsar.snr / math.sqrt(np.mean(profile**2) * pulsar.exposure(good, duration) / dt)
    return (profile * scale).astype(np.float32)


class SeriesMaker:
    """Makes a series of unit white noise, red noise and pulsars.

    Args:
        n, dt: the number of samples, and the seconds between them.
        good: the (start, stop) intervals of real data, in seconds. Samples outside them are 0.
        red_knee: the Hz at which the power of the red noise equals the white, or 0 for no red noise.
        red_index: that power falls as f^-red_index.
    """

    def __init__(
        self,
        n: int,
        dt: float,
        pulsars: Sequence[Pulsar],
        good: np.ndarray,
        red_knee: float,
        red_index: float,
        seed: int,
        clock: Clock = np.asarray,
    ) -> None:
        self._n = n
        self._dt = dt
        self._duration = n * dt
        self._pulsars = pulsars
        self._good = good
        self._seed = seed
        self._clock = clock
        self._profiles = [_sampled_profile(pulsar, dt, good, self._duration) for pulsar in pulsars]
        self._red = _RedNoise(n, red_knee * dt, red_index, seed) if red_knee else None

    def block(self, index: int) -> np.ndarray:
        """The samples of block number `index`, which has BLOCK of them unless it is the last."""
        start = index * BLOCK
        stop = min(start + BLOCK, self._n)
        random = np.random.default_rng((self._seed, _WHITE_STREAM, index))
        samples = random.standard_normal(stop - start, np.float32)
        if self._red and self._red.rms_by_level:
            samples += self._red.samples(start, stop)
        for offset in range(0, samples.size, _SAMPLES_PER_RUN):
            self._add_pulses_and_gaps(samples[offset : offset + _SAMPLES_PER_RUN], start + offset)
        return samples

    def _add_pulses_and_gaps(self, samples: np.ndarray, start: int) -> None:
        """Change in place the run of samples that begins with sample number `start`."""
        times = np.arange(start, start + samples.size) * self._dt
        pulsar_times = self._clock(times)
        for pulsar, profile in zip(self._pulsars, self._profiles, strict=True):
            pulses = _look_up(profile, pulsar.turns(pulsar_times, self._duration))
            if pulsar.on != (0, 1):
                pulses *= pulsar.is_on(times, self._duration)
            samples += pulses
        has_gaps = self._good[0, 1] - self._good[0, 0] < self._duration
        if has_gaps:
            samples *= contains(self._good, times + self._dt / 2)


class EventMaker:
    """Makes Poisson events, of which each pulsar has its pulsed fraction.

    Args:
        count: the mean number of all the events.
        duration: in seconds.
        good: the (start, stop) intervals, in seconds, that the events fall in.

    Attributes:
        blocks: the number of equal shares of the exposure that the events are made in.
    """

    def __init__(
        self,
        count: float,
        duration: float,
        pulsars: Sequence[Pulsar],
        good: np.ndarray,
        seed: int,
        clock: Clock = np.asarray,
    ) -> None:
        self._duration = duration
        self._pulsars = pulsars
        self._good = good
        self._seed = seed
        self._clock = clock
        self.blocks = max(1, math.ceil(count / BLOCK))
        self._exposure = float(np.diff(good).sum())
        phases = np.arange(_PROFILE_POINTS) / _PROFILE_POINTS
        self._profiles = [mvmd(phases, pulsar.kappa) for pulsar in pulsars]
        # Each pulsar's mean events a second while it shines.
        self._rates = []
        unpulsed_fraction = 1.0
        for pulsar, profile in zip(pulsars, self._profiles, strict=True):
            exposure = pulsar.exposure(good, duration)
            fraction = pulsar.pulsed_fraction
            if fraction is None:
                fraction = pulsar.snr / math.sqrt(count * profile.var())
            unpulsed_fraction -= fraction
            if fraction < 0 or not unpulsed_fraction > -_FRACTION_TOLERANCE:
                raise InputError("the pulsars need more than all of the events. Give more events, or fainter pulsars.")
            self._rates.append(fraction * count / exposure)
        self._background_rate = max(unpulsed_fraction, 0) * count / self._exposure

    def _steady_events(self, random: np.random.Generator, index: int, rate: float) -> np.ndarray:
        """Unsorted times of a steady `rate` of events a second, in block number `index`."""
        block_seconds = self._exposure / self.blocks
        count = random.poisson(rate * block_seconds)
        # Live time runs only during the good intervals.
        live_times = (index + random.random(count)) * block_seconds
        live_ends = np.cumsum(np.diff(self._good))
        intervals = np.minimum(np.searchsorted(live_ends, live_times), len(live_ends) - 1)
        return self._good[intervals, 1] - (live_ends[intervals] - live_times)

    def block(self, index: int) -> np.ndarray:
        """The sorted times, in seconds, of the events in one of `blocks` equal shares of the exposure."""
        random = np.random.default_rng((self._seed, _EVENT_STREAM, index))
        batches = [self._steady_events(random, index, self._background_rate)]
        for pulsar, profile, rate in zip(self._pulsars, self._profiles, self._rates, strict=True):
            # Thinning: draw at the pulse's peak rate, and keep each event with a chance that follows the profile.
            # The peak rate is made up of batches at the mean rate, which keeps the arrays small.
            n_batches = math.ceil(profile.max())
            for _ in range(n_batches):
                times = self._steady_events(random, index, rate)
                turns = pulsar.turns(self._clock(times), self._duration)
                chances = _look_up(profile, turns) / n_batches
                is_kept = (random.random(times.size) < chances) & pulsar.is_on(times, self._duration)
                batches.append(times[is_kept])
        return np.sort(np.concatenate(batches))
