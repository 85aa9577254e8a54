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
from parfourier.fitting.orbit_finding import SEGMENTS_PER_ORBIT, refine_orbit
from parfourier.fitting.stretches import Harmonics
from parfourier.fitting.tracks import SUBVECTOR_SLICES
from parfourier.fourier.interpolation import bend
from parfourier.fourier.orbit import Motion
from parfourier.fourier.track import Box, Track, separation
from parfourier.results import Candidate
from parfourier.searching.null import NullModel, Volume, sigma_of_significance
from parfourier.spectrum.bright import Seed
from parfourier.spectrum.noise import Noise
from parfourier.spectrum.whitening import WhiteSpectrum

# The bins from the guess within which the fundamental is looked for, in r and z, and within which a fit of w stays.
GUESS_REACH_BINS = np.array([2.0, 12.0, 40.0])
# Below this sigma there is nothing near the guess to speak of. Noise reaches it once in 740 tries.
MIN_SIGNIFICANT_SIGMA = 3.0
# The most harmonics whose powers are summed to find the peak near the guess.
_MAX_SUMMED_HARMONICS = 8
# The bins that are read on each side of a harmonic to find the peak near the guess.
_MARGIN_BINS = 128
# The values of r that are tried across the reach, which are 1 / 32 of a bin apart.
_R_TRIALS = 129
# The values of z that are tried across the reach, which are a quarter of a bin apart.
_Z_TRIALS = 97
# Bright neighbours are sought up to this |z|.
_MAX_NEIGHBOUR_Z = 20.0
# Two sidebands lie equally far from their signal to within this many bins.
_PAIRED_BINS = 0.5
# No significance is given below this, where the null model's formulae no longer hold.
_MIN_SIGNIFICANCE = -3.0
# A search has up to this many stages.
_MAX_STAGES = 6


def _best_nearby(white: WhiteSpectrum, guess: Track, numharm: int) -> Track:
    """The track near a guess at which a sum of the first harmonics' powers stands highest above its noise."""
    below_nyquist = int(white.observation.nyquist_r / guess.r)
    count = max(1, min(numharm, _MAX_SUMMED_HARMONICS, below_nyquist))
    numbers = np.arange(1, count + 1)
    stretches = Harmonics.read(white, guess, numbers, _MARGIN_BINS)
    slices = 2 * SUBVECTOR_SLICES
    subvectors = stretches.subvectors(stretches.derotated(guess), slices)
    times = (np.arange(slices) + 0.5) / slices

    r_reach, z_reach, _ = GUESS_REACH_BINS
    r_offsets = np.linspace(-min(r_reach, guess.r / 2), r_reach, _R_TRIALS)
    z_offsets = np.linspace(-z_reach, z_reach, _Z_TRIALS)
    planes = [
        np.abs(bend(harmonic, times, number * r_offsets, number * z_offsets)) ** 2
        for number, harmonic in zip(numbers, subvectors, strict=True)
    ]
    # By (harmonics summed, z, r).
    sums = np.cumsum(planes, axis=0)
    noise_means = numbers[:, None, None]
    # The exponent of the chi-squared tail.
    exponents = sums - noise_means - noise_means * np.log(np.maximum(sums, 1e-9) / noise_means)
    scores = np.where(sums > noise_means, exponents, 0)
    _, row, column = np.unravel_index(scores.argmax(), scores.shape)
    return Track(guess.r + r_offsets[column], guess.z + z_offsets[row], guess.w)


def _null_model(boxes: tuple[Box, ...], noise: Noise) -> NullModel:
    """What noise would give in a search whose stages cover these boxes."""
    return NullModel(Volume(boxes, math.inf, np.zeros(len(boxes))), noise.window, noise.photons)


def _local_sigma(fit: Fit, measurer: Measurer) -> float:
    """The significance of a signal, counting the nearby tracks, pulse widths and phases that were tried."""
    axes = fit.hypothesis.axes
    reach = np.where(np.isin(np.arange(3), axes), GUESS_REACH_BINS, 1e-9)
    count = fit.powers.size
    stages = min(max(count.bit_length() - 1, 2), _MAX_STAGES) if count > 1 else 1
    box = Box(Track(*(fit.track - reach)), Track(*(fit.track + reach)))
    boxes = (box,) * stages
    significance = significance_among_rivals(fit, measurer.fitter, _null_model(boxes, measurer.noise), boxes)
    orbit = fit.motion.orbit
    if axes and orbit:
        # A guess pays for no more than one trial a segment, in each of r and the orbit's three numbers.
        segments = SEGMENTS_PER_ORBIT[-1] * max(orbit.cycles, 1)
        significance -= min(orbit_trials(orbit), 4 * math.log(segments))
    return sigma_of_significance(max(significance, _MIN_SIGNIFICANCE))


def _put_back_sidebands(catalogue: Catalogue, key: int) -> None:
    """If the fainter lines close to a signal come in pairs about it, they are its own changes, and go back."""
    signal = catalogue.steady[key]
    offsets = {
        other: model.motion.track.r - signal.motion.track.r
        for other, model in catalogue.steady.items()
        if np.abs(model.amplitudes).max() < np.abs(signal.amplitudes).max()
    }
    close = {other: offset for other, offset in offsets.items() if abs(offset) < SUBVECTOR_SLICES / 2}
    if any(abs(first + second) < _PAIRED_BINS for first in close.values() for second in close.values()):
        for other in close:
            catalogue.remove(other)


def _start_from(catalogue: Catalogue, guess: Track, numharm: int, refine: bool) -> Track:
    """Put back what was taken out of the signal at the guess, and return where its fit should start."""
    tracks = {key: model.motion.track for key, model in catalogue.steady.items()}
    near = [key for key, track in tracks.items() if abs(track.r - guess.r) < min(GUESS_REACH_BINS[0], guess.r / 2)]
    if near:
        nearest = min(near, key=lambda key: separation(tracks[key], guess))
        _put_back_sidebands(catalogue, nearest)
        catalogue.remove(nearest)
        return tracks[nearest] if refine else guess
    for key, model in list(catalogue.steady.items()):
        # The guess may be a harmonic of a bright signal, or have one for a harmonic.
        lines = model.numbers * model.motion.track.r
        numbers = np.maximum(np.rint(lines / guess.r), 1)
        is_near = np.abs(lines - numbers * guess.r) < GUESS_REACH_BINS[0] * np.minimum(numbers, 2)
        if np.any(is_near & (numbers <= numharm)):
            catalogue.remove(key)
    return _best_nearby(catalogue.white, guess, numharm) if refine else guess


def _binary_at(catalogue: Catalogue, r: float) -> int | None:
    """The key of a bright binary whose own frequency, its mean one or that at mid-observation is near `r`."""
    for key, entry in catalogue.entries.items():
        track, orbit = entry.fit.motion
        if orbit:
            frequencies = track.r + np.array([-orbit.mean_shift, 0, float(orbit.shifts(0.5))])
            if np.abs(frequencies - r).min() < GUESS_REACH_BINS[0]:
                return key
    return None


def _start_in_orbit(measurer: Measurer, guess: Motion, refine: bool) -> Motion:
    """Put back what was taken out where an orbit sweeps, and return where its fit should start."""
    for key, model in list(measurer.catalogue.steady.items()):
        if abs(model.motion.track.r * model.strongest - guess.track.r) < GUESS_REACH_BINS[0] + guess.sweep:
            measurer.catalogue.remove(key)
    return refine_orbit(guess, measurer.noise.white, measurer.noise.window) if refine else guess


def _fit_named(key: int, hypothesis: Hypothesis, guess: Track, measurer: Measurer) -> Fit:
    """Fit the signal that the user has named. It takes no moves: it keeps its fundamental and its axes."""
    catalogue = measurer.catalogue
    fit = measurer.settle(key, hypothesis)
    # A fit may go half as far again as the search that it starts from.
    if not hypothesis.motion.orbit and abs(fit.track.r - guess.r) >= min(1.5 * GUESS_REACH_BINS[0], guess.r / 2):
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
    reach = Track(numharm * guess.r + catalogue.white.chunks.size, _MAX_NEIGHBOUR_Z)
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
