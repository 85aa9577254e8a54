"""Find the motions that a bright line may have, where its track does not follow it."""

import math
from collections.abc import Iterable

import numpy as np

from parfourier.fitting.eccentricity import with_eccentricity
from parfourier.fitting.orbit_fit import FEWEST_CYCLES, climb_orbit, power_along, slices_for
from parfourier.fitting.orbit_guess import MOST_ANGLE, guesses
from parfourier.fitting.stretches import Harmonics
from parfourier.fitting.thresholds import MARGIN_BINS, SIGNIFICANT_ERRORS
from parfourier.fourier.orbit import Motion
from parfourier.fourier.window import Window
from parfourier.searching.orbits.follow import Follower
from parfourier.spectrum.whitening import WhiteSpectrum

# An orbit is refined from these numbers of segments in each turn of it. Short ones forgive a poorer guess.
SEGMENTS_AN_ORBIT = (4, 8, 16)
# A slice with less than this part of the fullest one's data has no phase to speak of.
_MIN_SLICE_SHARE = 0.1


def _up_the_ladder(series: Harmonics, guess: Motion, segments: float, window: Window, fill: float) -> list[Motion]:
    if guess.orbit is None or not segments or guess.sweep > series.times.size:
        return []
    count = 2 * math.ceil(max(segments / 2, 2 * guess.orbit.cycles / fill, 2 / fill))
    omegas = (2 * math.pi * FEWEST_CYCLES / fill, MOST_ANGLE * count)
    follower = Follower(window, fill, count, guess.sweep / fill, omegas, 1.0)
    first = round(guess.track.r / fill) - follower.width
    places = np.arange(first, first + 2 * follower.width) - round(series.offsets[0] / fill)
    bins = series.spectra()[0].take(places, mode="clip") * ((places >= 0) & (places < series.times.size))
    found = follower.follow(bins, first, follower.track_of(guess))
    return [follower.motion_of(found[found["power"].argmax()])] if found.size else []


def _follow(series: Harmonics, starts: Iterable[tuple[float, Motion]], window: Window, fill: float) -> Motion | None:
    """The best orbit in one line's stretch, near some that each hold within so many segments; 0 for the whole."""
    tried = [own for count, guess in starts for own in (guess, *_up_the_ladder(series, guess, count, window, fill))]
    if not tried:
        return None
    track, orbit = max(tried, key=lambda motion: power_along(series, motion))
    return with_eccentricity(series, climb_orbit(series.in_orbit(orbit), track, window), window)


def refine_orbit(guess: Motion, white: WhiteSpectrum, window: Window) -> Motion:
    """The highest peak of the fundamental near a guess, which may lie on a side peak."""
    assert guess.orbit is not None
    series = Harmonics.read(white, guess.track, np.ones(1), MARGIN_BINS + 2 * guess.sweep)
    starts = [(count * max(guess.orbit.cycles, 1), guess) for count in SEGMENTS_AN_ORBIT]
    return _follow(series, starts, window, series.fill) or guess


def over_quiet_noise(series: Harmonics) -> Harmonics:
    """One line's stretch over the level of its quietest bins, since a wide signal raises the level round it."""
    powers = np.sort(np.abs(series.spectra()[0]) ** 2)
    # Zapped bins hold only rounding.
    powers = powers[powers > 1e-6 * powers[-powers.size // 4]]
    level = powers[powers.size // 4] / math.log(4 / 3) if powers.size else 1.0
    return series.with_noise(np.array([level]))


def find_orbit(series: Harmonics, line: Motion, width: float, window: Window) -> Motion | None:
    """The best orbit for a line that has left an excess `width` bins wide; None if nothing suggests one."""
    return _follow(series, guesses(series, line, width, window, series.fill), window, series.fill)


def wander_left(series: Harmonics, motion: Motion, window: Window) -> float:
    """The power by which a line's phase still strays from an orbit, beyond what noise could give."""
    assert motion.orbit is not None
    count = slices_for(motion.orbit) // 2
    turned = series.in_orbit(motion.orbit)
    parts = turned.subvectors(turned.derotated(motion.track), count)[0]
    shares = window.slices(count)[1]
    is_seen = shares > _MIN_SLICE_SHARE * shares.max()
    across = (parts * np.exp(-1j * np.angle(parts.sum()))).imag[is_seen]
    noise = across.size / 2 + SIGNIFICANT_ERRORS / 2 * math.sqrt(across.size / 2)
    return float(np.sum(across**2 / shares[is_seen])) - noise
