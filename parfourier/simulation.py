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

BLOCK = 1 << 20
# Points in one turn of a tabulated pulse.
_TABLE = 1 << 15
# Keep the random streams of one seed apart.
_WHITE, _EVENTS, _RED = 0, 1, 2
# Red noise is a sum of octaves, each drawn on a grid of its own and smoothed by a cubic spline.
_POINTS_PER_DRAW = 4096
# An octave is left out if its power is below this fraction of the white noise.
_FAINT_OCTAVE = 1e-3
# From the observer's seconds to those that the pulsars keep.
Clock = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Pulsar:
    """A simulated signal with an MVMD profile.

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

        turns = np.asarray(spin(times - duration / 2) + (self.phase / (2 * np.pi) - spin(-duration / 2)))
        if self.orbit is not None and times.size:
            # An orbit is smooth, so it is worked out on a grid where that is cheaper.
            phase, knots = (
                orbit_phase(self.frequency, duration, *self.orbit),
                math.ceil(1e5 * np.ptp(times) / self.orbit[0]) + 2,
            )
            grid = np.linspace(times.min(), times.max(), min(knots, times.size))
            turns += np.interp(times, grid, phase(grid / duration)) if knots < times.size else phase(times / duration)
        return turns

    def is_on(self, times: np.ndarray, duration: float) -> np.ndarray:
        """At which of these times, in seconds, it shines."""
        return (times >= self.on[0] * duration) & (times < self.on[1] * duration)

    def exposure(self, good: np.ndarray, duration: float) -> float:
        """Seconds that it is both on and observed."""
        seconds = float(np.diff(np.clip(good, self.on[0] * duration, self.on[1] * duration)).sum())
        if seconds <= 0:
            raise InputError(f"the pulsar at {self.frequency:g} Hz is on only during gaps")
        return seconds


def _look_up(table: np.ndarray, turns: np.ndarray) -> np.ndarray:
    return table[np.rint(turns * _TABLE).astype(np.int64) & (_TABLE - 1)]


class SeriesMaker:
    """Unit white noise, with red noise whose power equals it at `red_knee` Hz and falls as f^-red_index."""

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
        self._clock = clock
        self._n, self._dt, self._pulsars, self._good, self._seed = n, dt, pulsars, good, seed
        self._tables = []
        for pulsar in pulsars:
            if pulsar.pulsed_fraction is not None or pulsar.frequency >= 0.5 / dt:
                raise InputError(f"a pulsar in a series needs an snr, and a frequency below Nyquist ({0.5 / dt:g} Hz)")
            # Harmonics beyond the Nyquist frequency are left out, so that none is aliased.
            count = min(math.ceil(0.5 / dt / pulsar.frequency) - 1, _TABLE // 4)
            table = np.fft.irfft(np.append(0, mvmd_harmonics(pulsar.kappa, count)), _TABLE)
            scale = pulsar.snr / math.sqrt(np.mean(table**2) * pulsar.exposure(good, n * dt) / dt)
            self._tables.append((table * scale).astype(np.float32))
        self._octaves = self._red_octaves(red_knee * dt, red_index) if red_knee else []

    def _red_octaves(self, knee: float, index: float) -> list[tuple[int, float]]:
        """(log2 of the grid step, rms) of each octave, for a knee in cycles per sample."""
        levels = np.arange(self._n.bit_length() + 2)
        steps = 2.0**levels
        # An octave's spectrum is variance * step * sinc(f step)^8.
        variances = steps ** (index - 1)
        variances /= np.sum(variances * steps * np.sinc(knee * steps) ** 8)
        return [
            (level, math.sqrt(variances[level]))
            for level in levels.tolist()
            if variances[level] * steps[level] > _FAINT_OCTAVE
        ]

    def _red(self, start: int, stop: int) -> np.ndarray:
        """From the slowest octave to the fastest, halve the spline's grid step and add the next octave."""
        rms, spline, first = dict(self._octaves), np.zeros(0), 0
        for level in range(max(rms), -1, -1):
            low, high = max((start >> level) - 3, -3), (stop >> level) + 4
            if spline.size:
                doubled = np.zeros(2 * spline.size)
                doubled[::2] = spline
                spline = np.convolve(doubled, np.array([1, 4, 6, 4, 1]) / 8, "same")[low - 2 * first : high - 2 * first]
            else:
                spline = np.zeros(high - low)
            first = low
            if level in rms:
                draws = range((low + 3) // _POINTS_PER_DRAW, (high + 2) // _POINTS_PER_DRAW + 1)
                noise = [
                    np.random.default_rng((self._seed, _RED, level, draw)).standard_normal(_POINTS_PER_DRAW)
                    for draw in draws
                ]
                spline = spline + rms[level] * np.concatenate(noise)[(low + 3) % _POINTS_PER_DRAW :][: high - low]
        return np.convolve(spline, np.array([1, 4, 1]) / 6, "same")[start - first : stop - first]

    def block(self, index: int) -> np.ndarray:
        """The samples of block number `index`, which has BLOCK of them unless it is the last."""
        start, stop, duration = index * BLOCK, min((index + 1) * BLOCK, self._n), self._n * self._dt
        samples = np.random.default_rng((self._seed, _WHITE, index)).standard_normal(stop - start, np.float32)
        if self._octaves:
            samples += self._red(start, stop)
        # Short runs keep the temporary arrays in the cache.
        for at in range(0, samples.size, 1 << 15):
            part = samples[at : at + (1 << 15)]
            times = np.arange(start + at, start + at + part.size) * self._dt
            arrivals = self._clock(times)
            for pulsar, table in zip(self._pulsars, self._tables, strict=True):
                pulses = _look_up(table, pulsar.turns(arrivals, duration))
                part += pulses if pulsar.on == (0, 1) else pulses * pulsar.is_on(times, duration)
            if self._good[0, 1] - self._good[0, 0] < duration:
                part *= contains(self._good, times + self._dt / 2)
        return samples


class EventMaker:
    """Poisson events, `count` on average, of which each pulsar has its pulsed fraction."""

    def __init__(
        self,
        count: float,
        duration: float,
        pulsars: Sequence[Pulsar],
        good: np.ndarray,
        seed: int,
        clock: Clock = np.asarray,
    ) -> None:
        self._clock = clock
        self._duration, self._pulsars, self._good, self._seed = duration, pulsars, good, seed
        self.blocks = max(1, math.ceil(count / BLOCK))
        self._profiles = [mvmd(np.arange(_TABLE) / _TABLE, pulsar.kappa) for pulsar in pulsars]
        self._exposure = float(np.diff(good).sum())
        self._rates, unpulsed = [], 1.0
        for pulsar, profile in zip(pulsars, self._profiles, strict=True):
            fraction, exposure = pulsar.pulsed_fraction, pulsar.exposure(good, duration)
            fraction = pulsar.snr / math.sqrt(count * profile.var()) if fraction is None else fraction
            unpulsed -= fraction
            if fraction < 0 or not unpulsed > -1e-9:
                raise InputError("the pulsars need more than all of the events. Give more events, or fainter pulsars.")
            self._rates.append(fraction * count / exposure)
        self._background = max(unpulsed, 0) * count / self._exposure

    def _uniform(self, random: np.random.Generator, index: int, rate: float) -> np.ndarray:
        share = self._exposure / self.blocks
        live = (index + random.random(random.poisson(rate * share))) * share
        ends = np.cumsum(np.diff(self._good))
        interval = np.minimum(np.searchsorted(ends, live), len(ends) - 1)
        return self._good[interval, 1] - (ends[interval] - live)

    def block(self, index: int) -> np.ndarray:
        """The sorted times, in seconds, of the events in one of `blocks` equal shares of the exposure."""
        random = np.random.default_rng((self._seed, _EVENTS, index))
        parts = [self._uniform(random, index, self._background)]
        for pulsar, profile, rate in zip(self._pulsars, self._profiles, self._rates, strict=True):
            # Thinning: draw at the peak rate, in as many helpings as keep each one small.
            helpings = math.ceil(profile.max())
            for _ in range(helpings):
                times = self._uniform(random, index, rate)
                chance = _look_up(profile, pulsar.turns(self._clock(times), self._duration)) / helpings
                parts.append(times[(random.random(times.size) < chance) & pulsar.is_on(times, self._duration)])
        return np.sort(np.concatenate(parts))
