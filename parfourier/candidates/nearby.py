"""Measure the signal near a guess, and its significance among the few trials that this takes."""

import math
from dataclasses import replace

import numpy as np

from parfourier.candidates.catalogue import Catalogue
from parfourier.candidates.extraction import Extractor
from parfourier.candidates.measure import Measurer, harmonics_to_measure
from parfourier.candidates.overlaps import varying_round
from parfourier.candidates.rows import row_of
from parfourier.candidates.seeds import extract_bright
from parfourier.candidates.significance import orbit_trials, significance_among_rivals
from parfourier.candidates.tail import with_tail_out
from parfourier.fitting.fit import Fit, Hypothesis
from parfourier.fitting.orbit_finding import SEGMENTS_AN_ORBIT, refine_orbit
from parfourier.fitting.stretches import Harmonics
from parfourier.fitting.tracks import SLICES
from parfourier.fourier.interpolation import bend
from parfourier.fourier.orbit import Motion
from parfourier.fourier.track import Box, Track, separation
from parfourier.results import Candidate
from parfourier.searching.null import NullModel, Volume, sigma_of_significance
from parfourier.spectrum.bright import Seed
from parfourier.spectrum.noise import Noise
from parfourier.spectrum.whitening import WhiteSpectrum

# How far from the guess the fundamental is looked for, in r and z; then how far a fit of w can stray.
REACH = np.array([2.0, 12.0, 40.0])
# Below this sigma there is nothing near the guess to speak of. Noise reaches it once in 740 tries.
MIN_SIGNIFICANT_SIGMA = 3.0
# The most harmonics whose powers are summed to find the peak near the guess.
_MOST_SUMMED = 8
# Bright neighbours are sought up to this |z|.
_NEIGHBOUR_Z = 20.0
# Two sidebands lie equally far from their signal to within this many bins.
_PAIRED_BINS = 0.5
# No significance is given below this, where the null model's formulae no longer hold.
_MIN_SIGNIFICANCE = -3.0
# A search has up to this many stages.
_MAX_STAGES = 6


def _best_nearby(white: WhiteSpectrum, guess: Track, numharm: int) -> Track:
    """The peak of the summed power of 1, 2, 4 or 8 harmonics that stands highest above its noise."""
    below_nyquist = int(white.observation.nyquist_r / guess.r)
    numbers = np.arange(1, max(1, min(numharm, _MOST_SUMMED, below_nyquist)) + 1)
    series = Harmonics.read(white, guess, numbers, 128)
    parts, times = (
        series.subvectors(series.derotated(guess), 2 * SLICES),
        (np.arange(2 * SLICES) + 0.5) / (2 * SLICES),
    )
    r, z = np.linspace(-min(REACH[0], guess.r / 2), REACH[0], 129), np.linspace(-REACH[1], REACH[1], 97)
    sums = np.cumsum(
        [np.abs(bend(part, times, k * r, k * z)) ** 2 for k, part in zip(numbers, parts, strict=True)], axis=0
    )
    k = numbers[:, None, None]
    # The exponent of the chi-squared tail.
    scores = np.where(sums > k, sums - k - k * np.log(np.maximum(sums, 1e-9) / k), 0)
    _, row, column = np.unravel_index(scores.argmax(), scores.shape)
    return Track(guess.r + r[column], guess.z + z[row], guess.w)


def _null_model(boxes: tuple[Box, ...], noise: Noise) -> NullModel:
    return NullModel(Volume(boxes, math.inf, np.zeros(len(boxes))), noise.window, noise.photons)


def _local_sigma(fit: Fit, measurer: Measurer) -> float:
    """The significance of a signal, counting the nearby tracks, pulse widths and phases that were tried."""
    axes = fit.hypothesis.axes
    reach = np.where(np.isin(np.arange(3), axes), REACH, 1e-9)
    count = fit.powers.size
    stages = min(max(count.bit_length() - 1, 2), _MAX_STAGES) if count > 1 else 1
    boxes = (Box(Track(*(fit.track - reach)), Track(*(fit.track + reach))),) * stages
    significance = significance_among_rivals(fit, measurer.fitter, _null_model(boxes, measurer.noise), boxes)
    if axes and (orbit := fit.motion.orbit):
        significance -= min(orbit_trials(orbit), 4 * math.log(SEGMENTS_AN_ORBIT[-1] * max(orbit.cycles, 1)))
    return sigma_of_significance(max(significance, _MIN_SIGNIFICANCE))


def _put_back_sidebands(catalogue: Catalogue, key: int) -> None:
    """If the fainter lines close to a signal come in pairs about it, they are its own changes, and go back."""
    own = catalogue.steady[key]
    offsets = {
        other: model.motion.track.r - own.motion.track.r
        for other, model in catalogue.steady.items()
        if np.abs(model.amplitudes).max() < np.abs(own.amplitudes).max()
    }
    close = {other: offset for other, offset in offsets.items() if abs(offset) < SLICES / 2}
    if any(abs(first + second) < _PAIRED_BINS for first in close.values() for second in close.values()):
        for other in close:
            catalogue.remove(other)


def _start_from(catalogue: Catalogue, guess: Track, numharm: int, refine: bool) -> Track:
    """Put back what was taken out of the signal at the guess, and return where its fit should start."""
    tracks = {key: model.motion.track for key, model in catalogue.steady.items()}
    near = [key for key, track in tracks.items() if abs(track.r - guess.r) < min(REACH[0], guess.r / 2)]
    if near:
        nearest = min(near, key=lambda key: separation(tracks[key], guess))
        _put_back_sidebands(catalogue, nearest)
        catalogue.remove(nearest)
        return tracks[nearest] if refine else guess
    for key, model in list(catalogue.steady.items()):
        # The guess may be a harmonic of a bright signal, or have one for a harmonic.
        lines = model.numbers * model.motion.track.r
        numbers = np.maximum(np.rint(lines / guess.r), 1)
        if np.any((np.abs(lines - numbers * guess.r) < REACH[0] * np.minimum(numbers, 2)) & (numbers <= numharm)):
            catalogue.remove(key)
    return _best_nearby(catalogue.white, guess, numharm) if refine else guess


def _binary_at(catalogue: Catalogue, r: float) -> int | None:
    """A bright binary whose own frequency, its mean one or that at mid-observation is near this."""
    for key, entry in catalogue.entries.items():
        track, orbit = entry.fit.motion
        if orbit:
            frequencies = track.r + np.array([-orbit.mean_shift, 0, float(orbit.shifts(0.5))])
            if np.abs(frequencies - r).min() < REACH[0]:
                return key
    return None


def _start_in_orbit(measurer: Measurer, guess: Motion, refine: bool) -> Motion:
    """Put back what was taken out where an orbit sweeps, and return where its fit should start."""
    for key, model in list(measurer.catalogue.steady.items()):
        if abs(model.motion.track.r * model.strongest - guess.track.r) < REACH[0] + guess.sweep:
            measurer.catalogue.remove(key)
    return refine_orbit(guess, measurer.noise.white, measurer.noise.window) if refine else guess


def _fit_named(key: int, hypothesis: Hypothesis, guess: Track, measurer: Measurer) -> Fit:
    """A signal that the user has named takes no moves: it keeps its fundamental and its axes."""
    catalogue = measurer.catalogue
    fit = measurer.settle(key, hypothesis)
    # A fit may go half as far again as the search that it starts from.
    if not hypothesis.motion.orbit and abs(fit.track.r - guess.r) >= min(1.5 * REACH[0], guess.r / 2):
        # It has climbed the wing of something else.
        catalogue.remove(key)
        return measurer.measure(key, hypothesis, climbs=False)
    fit = measurer.settle_variation(key, with_tail_out(key, fit, measurer))
    varying = varying_round(key, fit, catalogue)
    return measurer.measure(key, fit.hypothesis, variations_of=varying) if varying else fit


def measure_nearby(
    measurer: Measurer, seeds: dict[int, list[Seed]], motion: Motion, axes: tuple[int, ...], numharm: int
) -> Candidate:
    """The signal near a guess, fitted along `axes`, once the bright ones behind these seeds are subtracted."""
    catalogue = measurer.catalogue
    guess = motion.track
    refine = bool(axes)
    reach = Track(numharm * guess.r + catalogue.white.chunks.size, _NEIGHBOUR_Z)
    boxes = (Box(Track(1, -reach.z), reach),)
    extract_bright(Extractor(measurer, _null_model(boxes, measurer.noise), boxes, (0, 1)), seeds)

    key = _binary_at(catalogue, guess.r) if refine and not motion.orbit else None
    if key is None:
        if motion.orbit:
            start = _start_in_orbit(measurer, motion, refine)
            axes = axes[:1]
        else:
            track = _start_from(catalogue, guess, numharm, refine)
            start = Motion(track._replace(w=guess.w) if refine and 2 not in axes else track)
        key = catalogue.new_key()
        fit = _fit_named(key, Hypothesis(start, axes, harmonics_to_measure(numharm)), guess, measurer)
    else:
        fit = catalogue.entries[key].fit

    candidate = row_of(key, fit, measurer, None)
    sigma = _local_sigma(fit, measurer)
    labels = (*candidate.labels, "not-significant") if sigma < MIN_SIGNIFICANT_SIGMA else candidate.labels
    return replace(candidate, sigma=sigma, labels=labels)
