"""Find the orbit that a bright line may have, where its track does not follow it."""

import math
from collections.abc import Iterable

import numpy as np

from parfourier.fitting.eccentricity import with_eccentricity
from parfourier.fitting.orbit_fit import MIN_ORBIT_CYCLES, climb_orbit, power_along, slices_for, subvectors_along
from parfourier.fitting.orbit_guess import MAX_RADIANS_PER_SEGMENT, Guess, guesses
from parfourier.fitting.stretches import Harmonics
from parfourier.fitting.thresholds import MARGIN_BINS, SIGNIFICANT_ERRORS
from parfourier.fourier.orbit import Motion
from parfourier.fourier.window import Window
from parfourier.searching.orbits.follow import Follower
from parfourier.spectrum.whitening import WhiteSpectrum

# An orbit is refined from these numbers of segments in each turn of it. Short ones forgive a poorer guess.
SEGMENTS_PER_ORBIT = (4, 8, 16)
# A slice with less than this fraction of the fullest one's data has no phase to speak of.
_MIN_SLICE_SHARE = 0.1
# Zapped bins hold only rounding, which is under this fraction of the upper quartile of a stretch's powers.
_MAX_ZAPPED_POWER = 1e-6


def _made_coherent(stretches: Harmonics, guess: Guess, window: Window) -> Motion | None:
    """The best orbit that a guess leads to through ever longer segments; None if it cannot or need not be followed."""
    motion = guess.motion
    if motion.orbit is None or not guess.segments or motion.sweep > stretches.times.size:
        return None
    fill = stretches.fill
    # An even number, with at least four in each orbit and four in the data.
    segments = 2 * math.ceil(max(guess.segments / 2, 2 * motion.orbit.cycles / fill, 2 / fill))
    omega_limits = (2 * math.pi * MIN_ORBIT_CYCLES / fill, MAX_RADIANS_PER_SEGMENT * segments)
    follower = Follower(window, fill, segments, motion.sweep / fill, omega_limits, 1.0)

    first_bin = round(motion.track.r / fill) - follower.width
    places = np.arange(first_bin, first_bin + 2 * follower.width) - round(stretches.offsets[0] / fill)
    is_in_stretch = (places >= 0) & (places < stretches.times.size)
    bins = np.where(is_in_stretch, stretches.spectra()[0].take(places, mode="clip"), 0)
    found = follower.follow(bins, first_bin, follower.track_of(motion))
    return follower.motion_of(found[found["power"].argmax()]) if found.size else None


def _best_orbit(stretches: Harmonics, starts: Iterable[Guess], window: Window) -> Motion | None:
    """The best orbit that some guesses lead to in one line's stretch; None if there are no guesses."""
    motions = []
    for guess in starts:
        motions.append(guess.motion)
        if coherent := _made_coherent(stretches, guess, window):
            motions.append(coherent)
    if not motions:
        return None
    track, orbit = max(motions, key=lambda motion: power_along(stretches, motion))
    return with_eccentricity(stretches, climb_orbit(stretches.in_orbit(orbit), track, window), window)


def refine_orbit(guess: Motion, white: WhiteSpectrum, window: Window) -> Motion:
    """The highest peak of the fundamental near a guess, which may lie on a side peak."""
    assert guess.orbit is not None
    stretches = Harmonics.read(white, guess.track, np.ones(1), MARGIN_BINS + 2 * guess.sweep)
    orbits = max(guess.orbit.cycles, 1)
    starts = [Guess(guess, per_orbit * orbits) for per_orbit in SEGMENTS_PER_ORBIT]
    return _best_orbit(stretches, starts, window) or guess


def find_orbit(stretches: Harmonics, line: Motion, excess_bins: float, window: Window) -> Motion | None:
    """The best orbit for a line that has left an excess this many bins wide; None if nothing suggests one."""
    return _best_orbit(stretches, guesses(stretches, line, excess_bins, window), window)


def over_quiet_noise(stretches: Harmonics) -> Harmonics:
    """One line's stretch over the level of its quietest bins, since a wide signal raises the level round it."""
    powers = np.sort(np.abs(stretches.spectra()[0]) ** 2)
    upper_quartile = powers[-powers.size // 4]
    powers = powers[powers > _MAX_ZAPPED_POWER * upper_quartile]
    # The lower quartile of noise powers is ln(4 / 3) times their mean.
    level = powers[powers.size // 4] / math.log(4 / 3) if powers.size else 1.0
    return stretches.with_noise(np.array([level]))


def wander_left(stretches: Harmonics, motion: Motion, window: Window) -> float:
    """The power by which a line's phase still strays from an orbit, beyond what noise could give."""
    assert motion.orbit is not None
    slices = slices_for(motion.orbit) // 2
    subvectors = subvectors_along(stretches, motion, slices)
    shares = window.slices(slices)[1]
    is_seen = shares > _MIN_SLICE_SHARE * shares.max()
    across = (subvectors * np.exp(-1j * np.angle(subvectors.sum()))).imag[is_seen]
    # Noise puts a power of 1 / 2 across the signal in each slice, with a variance of 1 / 2.
    noise_power = across.size / 2 + SIGNIFICANT_ERRORS / 2 * math.sqrt(across.size / 2)
    return float(np.sum(across**2 / shares[is_seen])) - noise_power
