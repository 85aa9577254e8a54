"""Explain what a fit has left round a line: by hidden neighbours, a drift not searched, or a change in the line."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parfourier.candidates.measure import Measurer
from parfourier.candidates.signal import FittedSignal
from parfourier.fitting.joint import JointFit, Site, fit_jointly, free_axes
from parfourier.fitting.peaks import Z_STEP, best_in_plane, drifts_to_try, highest_derivative, z_grid
from parfourier.fitting.thresholds import MAX_BLENDED_BINS, MIN_RESOLVED_BINS, MOST_TOGETHER, PARAMETER_COST
from parfourier.fitting.tracks import transient_power
from parfourier.fourier.track import Track, separation

# A neighbour needs this many times the power that is left within so many bins of it, once all are subtracted.
_NEIGHBOUR_POWER, BESIDE = 20.0, int(MAX_BLENDED_BINS / 2)
# If more is left than noise leaves, lines may only be eating a continuum, and need up to so many times more.
_MOST_DOUBT = 8
# Neighbours within so many bins compete with a smooth change of amplitude and phase.
_CLOSE = 6
# That is a polynomial in time, which needs a little over pi degrees to follow each bin of offset.
_MOST_DEGREE = 4 * _CLOSE


class Neighbour(NamedTuple):
    """A line beside another: its track, its raw amplitude, and the raw power that is left round it."""

    track: Track
    amplitude: complex
    level: float


class Explanation(NamedTuple):
    """A line's own track and the axes that it needs, and its neighbours."""

    track: Track
    axes: tuple[int, ...]
    neighbours: list[Neighbour]


class Neighbourhood:
    """The stretch round one of a signal's harmonics, and the ways to explain what its fit has left there.

    Args:
        number: which harmonic.
        axes, zmax: what a neighbour is fitted with, and the largest drift that it is sought at.
        reach: how many bins of r away it may be.
    """

    def __init__(
        self, signal: FittedSignal, number: int, measurer: Measurer, axes: tuple[int, ...], zmax: float, reach: float
    ) -> None:
        series, row = signal.fit.harmonics, number - 1
        self._line, self._own_axes, self._axes = signal.track.times(number), signal.axes, axes
        self._noise, self._reach = np.sqrt(series.levels[row]), reach
        nothing = np.zeros(0, int)
        self._site = Site(
            series.samples[row], series.times, series.shares(measurer.exposure), series.offsets[row], nothing, nothing
        )
        self._zmax = min(zmax, self._line.r, series.times.size / 2)

    def _fit(self, tracks: Sequence[Sequence[float]], own_axes: tuple[int, ...]) -> JointFit:
        site = replace(self._site, owners=np.arange(len(tracks)), numbers=np.ones(len(tracks), int))
        return fit_jointly([site], np.array(tracks, float), free_axes([own_axes, *[self._axes] * (len(tracks) - 1)]))

    def _best_peak(self, samples: np.ndarray, z_values: np.ndarray, w: float) -> tuple[float, Track]:
        line = Track(self._line.r, 0, w)
        wave = np.exp(-2j * np.pi * line._replace(r=line.r - self._site.offset).turns(self._site.times))
        return best_in_plane((samples * wave).astype(np.complex64), self._site.times, line, z_values, self._reach)

    def _powers_left(self, fit: JointFit) -> np.ndarray:
        """The mean power that is left beside each line, and at least that of noise."""
        powers = np.abs(np.fft.fft(fit.residuals[0] * fit.waves[0].conj())) ** 2
        offsets = np.abs(np.fft.fftfreq(powers.shape[1], 2 * self._site.times[0]))
        return np.maximum(powers[:, offsets <= BESIDE].mean(axis=1), 1)

    def _with_neighbours(self, fit: JointFit) -> JointFit:
        """Add the highest peak that is left, until there is none."""
        z_values = z_grid(0, self._zmax, 2 * Z_STEP)
        while len(fit.tracks) < MOST_TOGETHER:
            power, track = self._best_peak(fit.residuals[0], z_values, 0.0)
            if power < _NEIGHBOUR_POWER:
                break
            trials = [self._fit([*fit.tracks, track], self._own_axes)]
            if len(fit.tracks) == 1 and abs(track.r - self._line.r) < _CLOSE:
                # One line fitted to a close pair can settle between them, with a drift that neither has.
                r, z, w = fit.tracks[0]
                side = np.copysign(1, track.r - r)
                starts = (
                    [(r - shift * side, drift, w), (r + (2 - shift) * side, drift, w)]
                    for shift in (0, 1)
                    for drift in {0, z}
                )
                trials += [self._fit(start, self._own_axes) for start in starts]
            fit = max(trials, key=lambda trial: trial.power)
        return fit

    def _smooth_change_is_better(self, fit: JointFit, close: np.ndarray) -> bool:
        """Whether one line of slowly changing amplitude and phase does as well as these close ones."""
        amplitudes, shares, times = fit.amplitudes[0] * close, self._site.shares, np.minimum(self._site.times, 1)
        lines = amplitudes @ fit.waves[0]
        samples = fit.residuals[0] + shares * lines
        line_power = 2 * (lines.conj() @ samples).real - shares @ np.abs(lines) ** 2
        middle = np.average(fit.tracks, axis=0, weights=np.abs(amplitudes) ** 2) - (self._site.offset, 0, 0)
        basis = np.polynomial.legendre.legvander(2 * times - 1, _MOST_DEGREE)
        factor = np.linalg.cholesky((basis.T * shares) @ basis + 1e-10 * np.eye(_MOST_DEGREE + 1))
        sums = basis.T @ (samples * np.exp(-2j * np.pi * Track(*middle).turns(times)))
        cost = PARAMETER_COST * self._powers_left(fit)[0]
        smooth = np.cumsum(np.abs(np.linalg.solve(factor, sums)) ** 2) - cost * np.arange(_MOST_DEGREE + 1)
        lines_cost = 2 * cost * (np.count_nonzero(close) - 1)
        # A smooth change can mimic any close pair, and noise would tip one in 40 of them its way without a handicap.
        handicap = 2 * PARAMETER_COST * (np.count_nonzero(close) == 2)
        return bool(smooth.max() > line_power - lines_cost + handicap)

    def _pruned(self, fit: JointFit) -> JointFit:
        """Drop the neighbours that do not stand clear of what is left, or that are only a change in the line itself."""
        while len(fit.tracks) > 1:
            apart = separation(fit.tracks[:, None], fit.tracks)
            powers = np.abs(fit.amplitudes[0]) ** 2
            is_unresolved = np.any(
                (apart < MIN_RESOLVED_BINS) & (np.arange(len(apart))[:, None] > np.arange(len(apart))), axis=1
            )
            left = self._powers_left(fit)
            contrasts = np.where(is_unresolved, 0, powers / left / np.clip(left / 2, 1, _MOST_DOUBT))
            kept = np.arange(len(apart)) != 1 + contrasts[1:].argmin()
            if contrasts[1:].min() >= _NEIGHBOUR_POWER:
                close = apart[0] < _CLOSE
                if close.sum() == 1 or not self._smooth_change_is_better(fit, close):
                    break
                kept = ~close
            fit = self._fit(
                [self._line if kept.sum() <= 1 or not kept[0] else fit.tracks[0], *fit.tracks[1:][kept[1:]]],
                self._own_axes,
            )
        return fit

    def _with_drift(self, alone: JointFit, excess: float) -> tuple[JointFit, tuple[int, ...]] | None:
        """The line with a z, and then a w, that the search left out, if that explains most of its `excess` power."""
        reach = min(2 * self._reach, self._line.r / 2, self._site.times.size / 2)
        z_values = drifts_to_try(self._site.samples, self._site.times, self._line.z, reach)
        w_values, found = (self._line.w, highest_derivative(self._site.samples, self._site.times, 2)), None
        peaks = [self._best_peak(self._site.samples, z_values, w)[1] for w in w_values]
        least = alone.power + max(excess / 2, _NEIGHBOUR_POWER)
        for axes in ((0, 1), (0, 1, 2))[len(self._own_axes) - 1 :]:
            starts = [self._line, *peaks[: len(axes) - 1]]
            fit = max((self._fit([start], axes) for start in starts), key=lambda trial: trial.power)
            if fit.power > least:
                found, least = (fit, axes), fit.power + _NEIGHBOUR_POWER
        return found

    def lone_line(self) -> tuple[float, Neighbour]:
        """The power and the line that this stretch gives when it is fitted with no regard for the other harmonics."""
        peak = self._best_peak(self._site.samples, np.array([0, self._line.z]), self._line.w)[1]
        fit = self._fit([peak], self._own_axes)
        return fit.power, self._lines(fit)[0]

    def _lines(self, fit: JointFit) -> list[Neighbour]:
        amplitudes, levels = fit.amplitudes[0] * self._noise, self._powers_left(fit) * self._noise**2
        return list(map(Neighbour, (Track(*track) for track in fit.tracks.tolist()), amplitudes, levels))

    def explain(self, excess: float, may_split: bool) -> Explanation | None:
        """The best account of the `excess` power round the line, or None if the present one cannot be bettered."""
        alone = self._fit([self._line], self._own_axes) if excess else self._fit([self._line], ())
        fit, axes = self._pruned(self._with_neighbours(alone)) if may_split else alone, self._own_axes
        # The lines fitted to the sidelobes of a transient explain less than its two edges do.
        turned = self._site.samples * alone.waves[0][0].conj()
        if len(fit.tracks) > 1 and transient_power(turned, self._site.shares) > fit.power:
            return None
        drifting = self._with_drift(alone, excess) if excess else None
        if drifting and drifting[0].power > fit.power - 2 * PARAMETER_COST * (len(fit.tracks) - 1):
            fit, axes = drifting
        elif len(fit.tracks) == 1:
            return None
        own, *others = self._lines(fit)
        return Explanation(own.track, axes, others)
