"""Measure the signal near a guess, and its significance among the few trials that this takes."""

import math
from dataclasses import replace

import numpy as np

from parfourier.candidates.blends import refit_neighbours
from parfourier.candidates.catalogue import Catalogue
from parfourier.candidates.excess import account_for_excess, find_excess
from parfourier.candidates.extraction import Extractor
from parfourier.candidates.measure import Measurer
from parfourier.candidates.orbit_finding import SEGMENTS_AN_ORBIT, refine_orbit
from parfourier.candidates.rows import row_of
from parfourier.candidates.seeds import extract_bright
from parfourier.candidates.signal import FittedSignal
from parfourier.candidates.significance import measured_rarity, orbit_trials
from parfourier.fitting.stretches import Harmonics
from parfourier.fitting.thresholds import MAX_BLENDED_BINS
from parfourier.fitting.tracks import SLICES
from parfourier.fourier.interpolation import bend
from parfourier.fourier.orbit import Motion
from parfourier.fourier.track import Box, Track, separation
from parfourier.results import Candidate
from parfourier.searching.null import NullModel, Volume, sigma_of_rarity
from parfourier.spectrum.bright import Seed
from parfourier.spectrum.noise import Noise
from parfourier.spectrum.whitening import WhiteSpectrum

# How far from the guess the fundamental is looked for, in r and z; then how far a fit of w can stray.
REACH = np.array([2.0, 12.0, 40.0])
_MOST_SUMMED = 8
# Bright neighbours are sought up to this |z|.
_NEIGHBOUR_Z = 20.0
# Two sidebands lie equally far from their signal to within so many bins.
_PAIRED = 0.5
# Below this sigma there is nothing near the guess to speak of. Noise reaches it once in 740 tries.
SOMETHING = 3.0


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


def _local_sigma(signal: FittedSignal, noise: Noise) -> float:
    """The significance of a signal, counting the nearby tracks, pulse widths and phases that were tried."""
    reach, count = np.where(np.isin(np.arange(3), signal.axes), REACH, 1e-9), signal.fit.powers.size
    stages = min(max(count.bit_length() - 1, 2), 6) if count > 1 else 1
    boxes = (Box(Track(*(signal.track - reach)), Track(*(signal.track + reach))),) * stages
    rarity = measured_rarity(signal.fit, _null_model(boxes, noise), boxes)
    if signal.orbit and signal.axes:
        rarity -= min(orbit_trials(signal.orbit), 4 * math.log(SEGMENTS_AN_ORBIT[-1] * max(signal.orbit.cycles, 1)))
    return sigma_of_rarity(max(rarity, -3.0))


def _is_near(track: Track, guess: Track) -> bool:
    """A fit may go half as far again as the search that it starts from."""
    return abs(track.r - guess.r) < min(1.5 * REACH[0], guess.r / 2)


def _put_back_sidebands(catalogue: Catalogue, signal: FittedSignal) -> bool:
    """If the fainter lines close to a signal come in pairs about it, they are its own changes, and go back."""
    amplitude = np.abs(signal.model.amplitudes).max()
    close = [other for other in catalogue.signals if 0 < abs(other.track.r - signal.track.r) < SLICES / 2]
    close = [other for other in close if np.abs(other.model.amplitudes).max() < amplitude]
    offsets = np.array([other.track.r - signal.track.r for other in close])
    is_modulated = bool(np.any(np.abs(offsets[:, None] + offsets) < _PAIRED))
    for other in close if is_modulated else ():
        catalogue.drop(other)
    return is_modulated


def _lift_masks(catalogue: Catalogue, guess: Track, numharm: int) -> None:
    """The mask of an unsteady neighbour must not hide the signal that was asked for."""
    residual, fill = catalogue.measurer.residual, catalogue.measurer.observation.fill
    centres = [round(number * guess.r / fill) for number in range(1, numharm + 1)]
    everyone = {signal.key for signal in catalogue.signals}
    for key in filter(residual.is_masked, sorted(everyone)):
        if any(
            residual.masks_in(centre - int(MAX_BLENDED_BINS), centre + int(MAX_BLENDED_BINS), everyone - {key})
            for centre in centres
        ):
            residual.mask(key, [])


def _start_from(catalogue: Catalogue, guess: Track, numharm: int, refine: bool) -> tuple[Track, bool]:
    """Put back what was taken out of the signal at the guess. Returns where to start, and whether it is modulated."""
    near = [signal for signal in catalogue.signals if abs(signal.track.r - guess.r) < min(REACH[0], guess.r / 2)]
    if near:
        nearest = min(near, key=lambda signal: separation(signal.track, guess))
        is_modulated = _put_back_sidebands(catalogue, nearest)
        catalogue.drop(nearest)
        return nearest.track if refine else guess, is_modulated
    for signal in list(catalogue.signals):
        # The guess may be a harmonic of a bright signal, or have one for a harmonic.
        lines = signal.model.numbers * signal.model.track.r
        numbers = np.maximum(np.rint(lines / guess.r), 1)
        if np.any((np.abs(lines - numbers * guess.r) < REACH[0] * np.minimum(numbers, 2)) & (numbers <= numharm)):
            catalogue.drop(signal)
    return _best_nearby(catalogue.measurer.white, guess, numharm) if refine else guess, False


def _has_frequency(binary: FittedSignal, r: float) -> bool:
    """Whether the pulsar's own frequency, its mean one or that at mid-observation is near this."""
    assert binary.orbit is not None
    own = binary.track.r + np.array([-binary.orbit.mean_shift, 0, float(binary.orbit.shifts(0.5))])
    return bool(np.abs(own - r).min() < REACH[0])


def _binary_near(catalogue: Catalogue, guess: Motion, numharm: int, refine: bool) -> FittedSignal | None:
    """The signal in an orbit that was given, or a bright binary that has been found at the frequency; else None."""
    measurer, (track, orbit) = catalogue.measurer, guess
    if orbit is None:
        binaries = (own for own in catalogue.signals if own.orbit and refine)
        return next((own for own in binaries if _has_frequency(own, track.r)), None)
    for other in list(catalogue.signals):
        if abs(other.track.r * other.strongest - track.r) < REACH[0] + guess.sweep:
            catalogue.drop(other)
    signal = catalogue.new_signal(track, numharm)
    signal.move_to(refine_orbit(guess, measurer) if refine else guess)
    signal.axes = (0,) * refine
    measurer.settle(signal)
    account_for_excess(signal, measurer, find_excess(signal, measurer))
    return signal


def _row(signal: FittedSignal, measurer: Measurer) -> Candidate:
    candidate, sigma = row_of(signal, measurer, None), _local_sigma(signal, measurer.noise)
    return replace(candidate, sigma=sigma, labels=candidate.labels + ("not-significant",) * (sigma < SOMETHING))


def measure_nearby(
    measurer: Measurer, seeds: dict[int, list[Seed]], motion: Motion, axes: tuple[int, ...], numharm: int
) -> Candidate:
    """The signal near a guess, fitted along `axes`, once the bright ones behind these seeds are subtracted."""
    guess = motion.track
    noise, reach = measurer.noise, Track(numharm * guess.r + measurer.white.chunks.size, _NEIGHBOUR_Z)
    boxes = (Box(Track(1, -reach.z), reach),)
    extractor = Extractor(measurer, _null_model(boxes, noise), boxes, (0, 1))
    extract_bright(extractor, seeds)
    catalogue = extractor.catalogue
    if binary := _binary_near(catalogue, motion, numharm, bool(axes)):
        return _row(binary, measurer)
    start, is_modulated = _start_from(catalogue, guess, numharm, bool(axes))
    _lift_masks(catalogue, start, numharm)
    signal = catalogue.new_signal(start if 2 in axes or not axes else start._replace(w=0.0), numharm)
    signal.axes = axes
    # A signal that the user has named keeps its fundamental and its axes.
    measurer.settle(signal)
    catalogue.signals.append(signal)
    refit_neighbours(signal, catalogue)
    account_for_excess(signal, measurer, find_excess(signal, measurer), is_modulated)
    if not _is_near(signal.track, guess):
        # It has climbed the wing of something else.
        measurer.restore(signal)
        signal.track = start
        measurer.fit(signal, climb=False)
    return _row(signal, measurer)
