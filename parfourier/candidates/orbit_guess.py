"""Find the orbit of a bright line whose phase a cubic does not follow, with no range of orbits to go by.

A bright signal shows its frequency in each short segment, or its phase in each sub-vector. A sinusoid through
those is then followed up as one from the search would be.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from parfourier.candidates.measure import Measurer
from parfourier.candidates.orbit_fit import FEWEST_CYCLES, climb_orbit, nearest_motion, nearest_track, slices_for
from parfourier.candidates.signal import FittedSignal
from parfourier.candidates.stretches import Harmonics
from parfourier.candidates.thresholds import ALIKE, ERRORS, FOUND_POWER, MOST_ROUNDS
from parfourier.fourier.orbit import Motion, Orbit
from parfourier.fourier.track import Track
from parfourier.fourier.window import Window
from parfourier.searching.kernels.constants import R_LOSS, Z_LOSS
from parfourier.searching.orbits.follow import Follower
from parfourier.searching.orbits.plan import Segments
from parfourier.searching.orbits.search import chirps

# The bins that are read on each side of the line, at least and at most.
_LEAST_MARGIN, _MOST_MARGIN = 2000, 16000
_SEGMENT_COUNTS, _Z_VALUES = (4, 8, 16, 32, 64, 128, 256), np.arange(-48.0, 49, 4)
# A segment's highest peak is the signal's if it beats ln of the trials by this. Most segments must have one.
_CLEAR, _MOST_CLEAR = 2.5, 0.6
# An orbit is tried up to so many radians a segment, on a grid of this step in radians a span, then ever finer.
_MOST_ANGLE, _OMEGA_STEP, _ZOOM = 2.0, 0.5, 8
# An orbit is believed if, of the power that it gains, it leaves under these shares in all and in the phase.
_LEFT_IN_ALL, _LEFT_IN_PHASE = 0.3, 0.05
# It must also account for this share of the line that it was sought for.
_OWN_SHARE = 0.4


def _peaks(samples: np.ndarray, segments: Segments) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of each segment's highest peak: its bins of a segment, its z, and its power beyond ln of the trials."""
    rows = samples.reshape(segments.total, -1)[segments.numbers]
    length = rows.shape[1]
    planes = np.abs(np.fft.fft(rows[:, None] * chirps(_Z_VALUES, length), 2 * length)).reshape(len(rows), -1)
    z_rows, columns = np.divmod(planes.argmax(axis=1), 2 * length)
    return columns / 2, _Z_VALUES[z_rows], planes.max(axis=1) ** 2 / segments.shares - math.log(planes.shape[1] / 2)


def _robust_fits(terms: np.ndarray, values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit values to each set of (term, value) rows, heeding wild ones little. Returns the solutions and their costs."""
    own = np.tile(weights, (len(terms), 1))
    for _ in range(MOST_ROUNDS):
        weighted = terms * own[:, None]
        normal = weighted @ terms.transpose(0, 2, 1) + 1e-12 * np.eye(terms.shape[1])
        solutions = np.linalg.solve(normal, (weighted @ values)[..., None])[..., 0]
        squares = (values - np.einsum("nt,ntv->nv", solutions, terms)) ** 2
        scale = np.maximum(np.sort(squares)[:, values.size // 2, None], 1)
        own = weights / (1 + squares / scale) ** 2
    return solutions, np.log1p(squares) @ weights


def _best_omegas(costs_of: Callable[[np.ndarray], np.ndarray], most: float) -> list[float]:
    """The deepest few minima of a cost, up to the `most` radians."""
    grid = np.arange(_OMEGA_STEP, most, _OMEGA_STEP)
    costs = np.pad(costs_of(grid), 1, constant_values=np.inf)
    minima = np.flatnonzero((costs[1:-1] < costs[:-2]) & (costs[1:-1] <= costs[2:]))
    best = grid[minima[np.argsort(costs[minima + 1])[:2]]]
    for step in (_OMEGA_STEP / _ZOOM, _OMEGA_STEP / _ZOOM**2):
        grids = np.maximum(best[:, None] + step * np.arange(-_ZOOM, _ZOOM + 1), _OMEGA_STEP / 2)
        best = grids[np.arange(best.size), costs_of(grids.ravel()).reshape(grids.shape).argmin(axis=1)]
    return best.tolist()


def _through_peaks(segments: Segments, peaks: Sequence[np.ndarray], fill: float, offset: float) -> Iterator[Motion]:
    bins, z, powers = peaks
    scales = np.sqrt([R_LOSS, Z_LOSS])
    values, weights = np.append(bins * scales[0], z * scales[1]), np.tile(np.clip(powers, 0.1, FOUND_POWER), 2)

    def fits(omegas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        orbits = np.concatenate([own * scale for own, scale in zip(segments.responses(omegas), scales, strict=True)], 2)
        level = np.broadcast_to(np.repeat([scales[0], 0], bins.size), (omegas.size, 1, values.size))
        return _robust_fits(np.concatenate([level, orbits], axis=1), values, weights)

    for omega in _best_omegas(lambda omegas: fits(omegas)[1], _MOST_ANGLE * segments.total):
        rate, cosine, sine = fits(np.array([omega]))[0][0].tolist()
        orbit = Orbit(omega * fill / (2 * math.pi), cosine, sine)
        yield Motion(Track(offset + rate * segments.total * fill + orbit.mean_shift), orbit)


def _through_phases(series: Harmonics, line: Motion, window: Window) -> Iterator[tuple[float, Motion]]:
    """For a swing so small, or so slow, that the sub-vectors along the line's own track still hold the signal."""
    turned = series.in_orbit(line.orbit)
    for count in (256, 128, 64, 32, 16):
        (u, shares), parts = window.slices(count), turned.subvectors(turned.derotated(line.track), count)[0]
        kept = shares > shares.max() / ALIKE
        if np.median(np.abs(parts[kept]) ** 2 / shares[kept]) > ALIKE:
            break
    else:
        return
    u, shares = u[kept], shares[kept]
    turns = np.unwrap(np.angle(parts[kept])) / (2 * np.pi) + line.turns(u) - line.track.r * u

    def costs(omegas: np.ndarray) -> np.ndarray:
        angles = np.outer(omegas, u)
        terms = np.stack([np.ones(angles.shape), np.broadcast_to(u, angles.shape), np.cos(angles), np.sin(angles)], 1)
        return _robust_fits(terms, 2 * np.pi * turns, shares)[1]

    for omega in _best_omegas(costs, _MOST_ANGLE * count)[:1]:
        track, orbit = nearest_motion(turns, omega / (2 * math.pi), u, shares)
        yield count // ALIKE, Motion(Track(line.track.r + track.r), orbit)


def _guesses(series: Harmonics, line: Motion, window: Window, fill: float) -> Iterator[tuple[float, Motion]]:
    """Orbits, each with the number of segments that it is good for."""
    yield from _through_phases(series, line, window)
    tried = []
    for count in _SEGMENT_COUNTS:
        peaks = _peaks(series.samples[0], segments := Segments.of(window, fill, count))
        if np.count_nonzero(peaks[2] > _CLEAR) >= max(_MOST_CLEAR * segments.numbers.size, 3):
            tried.append((peaks[2].sum(), segments, peaks))
        elif tried or count >= _SEGMENT_COUNTS[-2]:
            break
    # The segments that hold most power come first, and then shorter ones, which can follow a faster orbit.
    best = max(range(len(tried)), key=lambda index: tried[index][0], default=0)
    for _, segments, peaks in tried[best : best + 3]:
        yield from ((segments.total, own) for own in _through_peaks(segments, peaks, fill, series.offsets[0]))


def follow(series: Harmonics, guess: Motion, segments: float, window: Window, fill: float) -> tuple[float, Motion]:
    """The best orbit, and its power, near one that holds within each of so many segments of one line's stretch."""
    assert guess.orbit is not None
    count, start = (
        2 * math.ceil(max(segments / 2, 2 * guess.orbit.cycles / fill, 2 / fill)),
        round(series.offsets[0] / fill),
    )
    omegas = (2 * math.pi * FEWEST_CYCLES / fill, _MOST_ANGLE * count)
    follower = Follower(window, fill, count, guess.orbit.sweep() / fill, omegas, 1.0)
    first = round(guess.track.r / fill) - follower.width
    places = np.arange(first, first + 2 * follower.width) - start
    bins = series.spectra()[0].take(places, mode="clip") * ((places >= 0) & (places < series.times.size))
    found = follower.follow(bins, first, follower.track_of(guess))
    if not found.size:
        return 0.0, guess
    track, orbit = follower.motion_of(found[found["power"].argmax()])
    motion = climb_orbit(series.in_orbit(orbit), track, window)
    return float(abs(series.in_orbit(motion.orbit).amplitudes(motion.track)[0]) ** 2), motion


def _explains(series: Harmonics, motion: Motion, gain: float, window: Window) -> bool:
    """Whether an orbit leaves little beside its line. Wander, flicker and a neighbour can each mimic part of one."""
    assert motion.orbit is not None
    turned, count = series.in_orbit(motion.orbit), max(slices_for(motion.orbit) // 4, 1)
    parts, shares = turned.subvectors(turned.derotated(motion.track), count)[0], window.slices(count)[1]
    kept = shares > shares.max() / 10
    left = (parts * np.exp(-1j * np.angle(parts.sum())) - abs(parts.sum()) * shares)[kept] / np.sqrt(shares[kept])
    noise = left.size / 2 + ERRORS * math.sqrt(left.size / 2)
    in_amplitude, in_phase = np.sum(left.real**2) - noise, np.sum(left.imag**2) - noise
    return bool(in_phase < _LEFT_IN_PHASE * gain and in_amplitude + in_phase < _LEFT_IN_ALL * gain)


def line_stretch(signal: FittedSignal, number: int, margin: float, measurer: Measurer) -> Harmonics:
    """The stretch round one of a signal's harmonics with that put back, as if it were a fundamental."""
    series = Harmonics.read(measurer.white, signal.track, np.array([number]), margin, signal.view, signal.orbit)
    series = measurer.with_models(series, signal).in_orbit(None)
    # A wide signal has raised the level that it is measured by.
    powers = np.abs(series.spectra()[0]) ** 2
    level = (
        np.sort(powers)[(powers.size + 3 * np.count_nonzero(powers == 0)) // 4] / math.log(4 / 3) if powers.any() else 1
    )
    return series.with_levels(np.array([level]), series.level_bins).as_fundamental()


def find_orbit(signal: FittedSignal, width: float, measurer: Measurer) -> Motion | None:
    """The orbit, if any, of a signal that has been subtracted and has left an excess `width` bins wide."""
    number, window, fill = signal.strongest, measurer.noise.window, measurer.observation.fill
    line = signal.motion.times(number)
    margin = min(max(_LEAST_MARGIN, 2 * width), _MOST_MARGIN, signal.track.r / 4)
    if margin < _SEGMENT_COUNTS[-1]:
        return None
    series = line_stretch(signal, number, margin, measurer)
    followed = [follow(series, guess, count, window, fill) for count, guess in _guesses(series, line, window, fill)]
    power, motion = max(followed, key=lambda pair: pair[0], default=(0.0, line))
    before = abs(series.in_orbit(line.orbit).amplitudes(line.track)[0]) ** 2
    if power < before + FOUND_POWER:
        return None
    cubic = nearest_track(motion, window, 3)[0]
    gain = power - max(before, abs(series.amplitudes(cubic)[0]) ** 2)
    shared = (
        abs(np.exp(2j * np.pi * (motion.turns(series.times) - line.turns(series.times))) @ series.shares(window)) ** 2
    )
    is_own = gain > FOUND_POWER and shared * power > _OWN_SHARE * before
    return motion.times(1 / number) if is_own and _explains(series, motion, gain, window) else None
