"""Try the hypothesis that what is left beside a signal's harmonics is other signals' lines."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parfourier.fitting.evidence import parameter_cost
from parfourier.fitting.fit import Fit, Fitter
from parfourier.fitting.neighbours import LinesFit, Stretch, fit_lines, free_axes
from parfourier.fitting.peaks import Z_STEP, best_in_plane, z_grid
from parfourier.fitting.thresholds import MIN_RESOLVED_BINS
from parfourier.fourier.orbit import Motion
from parfourier.fourier.track import Track, phase_terms, separation

# The most lines that are split off at once.
_MAX_LINES = 8
# One line of a pair or a triplet may not pay until the others are out. The search ends after this many that do not.
_MAX_IDLE_LINES = 2
# Lines are sought within this many bins of a harmonic, which is as far as its `Modes` go.
_REACH_BINS = 128.0
# One line that is fitted to a pair closer than this, in bins, can settle between them with a drift that neither has.
_CLOSE_PAIR_BINS = 6.0
# The nats that a line pays for the places where it could have been, and for there being a line at all.
_LINE_COST = 12.0
# The noise round a line is measured this many bins beyond its sweep.
_NOISE_BINS = 16


class Line(NamedTuple):
    """Another signal's line: its track, its raw amplitude, and the row of the harmonic that it was found beside."""

    track: Track
    amplitude: complex
    row: int


class Split(NamedTuple):
    """A signal's fit once some lines are out, those lines, and the score of them all."""

    fit: Fit
    lines: list[Line]
    score: float


class Splitter:
    """Finds the lines beside one fit, which has no orbit.

    Args:
        axes, zmax: what the lines are fitted with, and the largest drift that they are sought at.
    """

    def __init__(self, fitter: Fitter, fit: Fit, axes: tuple[int, ...], zmax: float) -> None:
        self._fitter = fitter
        self._whole = fit.white
        self._axes = axes
        self._shares = fit.white.shares(fitter.exposure)
        self._terms = phase_terms(fit.white.times)
        # A line is fitted with its amplitude, its phase and the axes of its track.
        self._line_parameters = 2 + len(axes)
        self._zmax = min(zmax, fit.track.r, fit.white.times.size / 2)
        self._reach = min(_REACH_BINS, fit.track.r / 2)

    def _highest_peak(self, fit: Fit) -> tuple[float, Track, int]:
        """The power, track and row of the highest peak that a fit has left."""
        changes = fit.white.changes(fit.track, self._fitter.exposure)
        # A line's power is shared among the modes near it.
        powers = np.abs(fit.modes[:, 1 : 2 + int(2 * self._reach)]) ** 2
        heights = np.where(fit.variation.has_excess, powers.max(axis=1), 0)
        row = int(heights.argmax()) if fit.variation.has_excess.any() else fit.strongest - 1
        line = fit.track.times(row + 1)
        z_values = z_grid(0, self._zmax, 2 * Z_STEP)
        power, track = best_in_plane(changes[row], fit.white.times, line, z_values, self._reach)
        return power, track, row

    def _noise_beside(self, fit: Fit, line: Line) -> float:
        """The power that a fit has left round a line that is out, and at least that of noise."""
        offset = line.track.r - (line.row + 1) * fit.track.r
        changes = fit.white.changes(fit.track, self._fitter.exposure)[line.row]
        bins = np.fft.fftfreq(changes.size, fit.white.sample_width)
        is_beside = np.abs(bins - offset) < Motion(line.track).sweep + _NOISE_BINS
        return max(float(np.median(np.abs(np.fft.fft(changes)[is_beside]) ** 2)) / math.log(2), 1)

    def _fit_row(self, fit: Fit, row: int, tracks: list[Track]) -> LinesFit:
        """Fit some lines together with the harmonic that they are beside, which is the first of the result."""
        whole = self._whole
        stretch = Stretch(whole.samples[row], self._terms, self._shares, whole.offsets[row])
        harmonic = fit.track.times(row + 1)
        is_strongest = row + 1 == fit.strongest
        # The strongest harmonic carries the signal's track, and the others only follow it.
        harmonic_axes = fit.hypothesis.axes if is_strongest else ()
        is_free = free_axes([harmonic_axes] + [self._axes] * len(tracks))
        starts = [[harmonic, *tracks]]
        if is_strongest and len(tracks) == 1 and abs(tracks[0].r - harmonic.r) < _CLOSE_PAIR_BINS:
            # Two steady lines two bins apart are tried too: with one at the fit, and with the fit between them.
            side = np.copysign(1, tracks[0].r - harmonic.r)
            for shift in (0, 1):
                starts.append([Track(harmonic.r - shift * side), Track(harmonic.r + (2 - shift) * side)])
        fits = [fit_lines(stretch, np.array(start, float), is_free) for start in starts]
        return max(fits, key=lambda trial: trial.power)

    def _with_line(self, split: Split, track: Track, row: int) -> Split | None:
        """A split with one more line out; None if that line cannot be told from one that is known."""
        fit = split.fit
        known_tracks = [line.track for line in split.lines if line.row == row]
        joint = self._fit_row(fit, row, [*known_tracks, track])
        apart = separation(joint.tracks[:, None], joint.tracks)[np.triu_indices(len(joint.tracks), 1)]
        if apart.min() < MIN_RESOLVED_BINS:
            return None
        samples = fit.white.samples.copy()
        samples[row] = self._whole.samples[row] - self._shares * (joint.amplitudes[1:] @ joint.waves[1:])
        stretches = replace(fit.white, samples=samples)
        hypothesis = fit.hypothesis
        if row + 1 == fit.strongest:
            harmonic = Track(*joint.tracks[0].tolist())
            hypothesis = hypothesis._replace(motion=Motion(harmonic.times(1 / (row + 1))))
        fit = self._fitter.fit(stretches, None, hypothesis)

        noise = np.sqrt(self._whole.levels)
        lines = [line for line in split.lines if line.row != row]
        for fitted_track, amplitude in zip(joint.tracks[1:].tolist(), joint.amplitudes[1:].tolist(), strict=True):
            lines.append(Line(Track(*fitted_track), amplitude * noise[row], row))
        return Split(fit, lines, fit.score + self._lines_nats(fit, lines))

    def _lines_nats(self, fit: Fit, lines: list[Line]) -> float:
        """The power that these lines take out of the stretches, less what they cost."""
        whole = self._whole
        nats = 0.0
        for row in {line.row for line in lines}:
            tracks = np.array([line.track for line in lines if line.row == row]) - (whole.offsets[row], 0, 0)
            amplitudes = np.array([line.amplitude for line in lines if line.row == row]) / np.sqrt(whole.levels[row])
            wave = amplitudes @ np.exp(2j * np.pi * (tracks @ self._terms))
            nats += 2 * (wave.conj() @ whole.samples[row]).real - self._shares @ np.abs(wave) ** 2
        for line in lines:
            power = abs(line.amplitude) ** 2 / whole.levels[line.row]
            # A bump in the noise has peaks as many times higher as its level is.
            nats -= _LINE_COST * self._noise_beside(fit, line) + parameter_cost(power, self._line_parameters)
        return nats

    def best(self, fit: Fit) -> Split:
        """The best account of a fit with any number of lines beside it, from none up."""
        best = split = Split(fit, [], fit.score)
        while len(split.lines) < min(len(best.lines) + _MAX_IDLE_LINES, _MAX_LINES):
            power, track, row = self._highest_peak(split.fit)
            noise = split.fit.variation.noise[row]
            min_power = _LINE_COST * noise + parameter_cost(power, self._line_parameters)
            longer = self._with_line(split, track, row) if power > min_power else None
            if longer is None:
                break
            split = longer
            if split.score > best.score:
                best = split
        return best
