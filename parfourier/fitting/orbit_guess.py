"""Guess the orbit of a bright line, with no range of orbits to go by.

A bright signal shows its phase in each sub-vector, its frequency in each short segment, or a comb of sidebands.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from parfourier.fitting.orbit_fit import nearest_motion
from parfourier.fitting.stretches import Harmonics, phasors
from parfourier.fitting.thresholds import MIN_POWER_NEAR_LINE, PARAMETER_COST
from parfourier.fourier.orbit import Motion, Orbit
from parfourier.fourier.track import Track
from parfourier.fourier.window import Window
from parfourier.searching.kernels.constants import R_LOSS, Z_LOSS
from parfourier.searching.orbits.plan import Segments
from parfourier.searching.orbits.search import chirps

_SEGMENT_COUNTS, _Z_VALUES = (4, 8, 16, 32, 64, 128, 256), np.arange(-48.0, 49, 4)
# A segment's highest peak is the signal's if it beats ln of the trials by this. Most segments must have one.
_CLEAR, _MOST_CLEAR = 2.5, 0.6
# An orbit is tried up to so many radians a segment, on a grid of this step in radians a span, then ever finer.
MOST_ANGLE, _OMEGA_STEP, _ZOOM = 2.0, 0.5, 8
# Sidebands are sought for this range of orbits in the data, at first in these steps, on a spectrum so much finer.
_CYCLES, _CYCLES_STEP, _FINE = (1.5, 128.0), 0.03, 8
_MOST_SIDEBANDS = 64
# A fit to the segments' peaks is made so many times, with less weight each time on those that it misses.
_ROUNDS = 3
# A sub-vector's phase is used if it has this part of the fullest one's data.
_MIN_SLICE_SHARE = 0.25
# Phases can be unwrapped if the typical sub-vector has this normalised power.
_MIN_SLICE_POWER = 4.0
# An orbit from those phases is trusted over segments of this many sub-vectors.
_SLICES_A_SEGMENT = 4


def _peaks(samples: np.ndarray, segments: Segments) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of each segment's highest peak: its bins of a segment, its z, and its power beyond ln of the trials."""
    rows = samples.reshape(segments.total, -1)[segments.numbers]
    length = rows.shape[1]
    # numpy keeps to single precision only when it is to scale the result.
    planes = np.abs(np.fft.ifft(rows[:, None].conj() * chirps(-_Z_VALUES, length), 2 * length)).reshape(len(rows), -1)
    z_rows, columns = np.divmod(planes.argmax(axis=1), 2 * length)
    return (
        columns / 2,
        _Z_VALUES[z_rows],
        (2 * length * planes.max(axis=1)) ** 2 / segments.shares - math.log(planes.shape[1] / 2),
    )


def _robust_fits(
    terms: np.ndarray, values: np.ndarray, weights: np.ndarray, rounds: int
) -> tuple[np.ndarray, np.ndarray]:
    """Fit values to each set of (term, value) rows, heeding wild ones little. Returns the solutions and their costs."""
    own = np.tile(weights, (len(terms), 1))
    for _ in range(rounds):
        weighted = terms * own[:, None]
        normal = weighted @ terms.transpose(0, 2, 1) + 1e-12 * np.eye(terms.shape[1])
        solutions = np.linalg.solve(normal, (weighted @ values)[..., None])[..., 0]
        squares = (values - np.einsum("nt,ntv->nv", solutions, terms)) ** 2
        own = weights / (1 + squares / np.maximum(np.sort(squares)[:, values.size // 2, None], 1)) ** 2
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
    values, weights = np.append(bins * scales[0], z * scales[1]), np.tile(np.clip(powers, 0.1, MIN_POWER_NEAR_LINE), 2)

    def fits(omegas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        orbits = np.concatenate([own * scale for own, scale in zip(segments.responses(omegas), scales, strict=True)], 2)
        level = np.broadcast_to(np.repeat([scales[0], 0], bins.size), (omegas.size, 1, values.size))
        return _robust_fits(np.concatenate([level, orbits], axis=1), values, weights, _ROUNDS)

    for omega in _best_omegas(lambda omegas: fits(omegas)[1], MOST_ANGLE * segments.total):
        rate, cosine, sine = fits(np.array([omega]))[0][0].tolist()
        orbit = Orbit(omega * fill / (2 * math.pi), cosine, sine)
        yield Motion(Track(offset + rate * segments.total * fill + orbit.mean_shift), orbit)


def _through_phases(series: Harmonics, line: Motion, window: Window) -> Iterator[tuple[float, Motion]]:
    """For a swing so small, or so slow, that the sub-vectors along the line's own track still hold the signal."""
    turned = series.in_orbit(line.orbit)
    for count in (128, 64, 32, 16):
        (u, shares), parts = window.slices(count), turned.subvectors(turned.derotated(line.track), count)[0]
        kept = shares > shares.max() * _MIN_SLICE_SHARE
        if np.median(np.abs(parts[kept]) ** 2 / shares[kept]) > _MIN_SLICE_POWER:
            break
    else:
        return
    u, shares = u[kept], shares[kept]
    turns = np.unwrap(np.angle(parts[kept])) / (2 * np.pi) + line.turns(u) - line.track.r * u

    def costs(omegas: np.ndarray) -> np.ndarray:
        angles = np.outer(omegas, u)
        terms = np.stack([np.ones(angles.shape), np.broadcast_to(u, angles.shape), np.cos(angles), np.sin(angles)], 1)
        return _robust_fits(terms, 2 * np.pi * turns, shares, 1)[1]

    for omega in _best_omegas(costs, MOST_ANGLE * count)[:1]:
        track, orbit = nearest_motion(turns, Orbit(omega / (2 * math.pi), 0, 0), u, shares)
        yield count // _SLICES_A_SEGMENT, Motion(Track(line.track.r + track.r), orbit)


def _comb_scores(powers: np.ndarray, anchor: int, spacings: np.ndarray) -> np.ndarray:
    """By (side, spacing, sideband), the power so far of a comb through a place, less what noise could give."""
    places = np.rint(np.multiply.outer(np.outer((-1, 1), spacings), np.arange(1, _MOST_SIDEBANDS + 1))).astype(int)
    return np.cumsum(powers.take(anchor + places, mode="clip") - np.float32(PARAMETER_COST), axis=2)


def _through_sidebands(series: Harmonics, r: float, fill: float) -> Iterator[Motion]:
    """For several orbits or more, whose sidebands are one bin apart for each. Together they give one mean orbit."""
    size, per_bin = _FINE * series.times.size, _FINE / fill
    # The phases are those at mid-observation.
    amplitudes = np.fft.fft(series.samples[0], size) * np.exp(
        2j * np.pi * np.arange(size) / per_bin * (0.5 - series.times[0])
    )
    powers = np.pad(np.abs(amplitudes[1:-1]).astype(np.float32) ** 2, 1)
    first = max(round((r - series.offsets[0] - _CYCLES[1]) * per_bin), 0)
    anchor = first + int(powers[first : first + round(2 * _CYCLES[1] * per_bin)].argmax())
    spacings = np.arange(*_CYCLES, _CYCLES_STEP) * per_bin
    for _ in range(2):
        scores = _comb_scores(powers, anchor, spacings)
        best = int(scores.max(axis=2).clip(0).sum(axis=0).argmax())
        spacing, sides = spacings[best], scores[:, best]
        spacings = spacing + np.linspace(-1, 1, 4 * _ZOOM + 1) * _CYCLES_STEP * per_bin
    if sides.max(axis=1).clip(0).sum() < MIN_POWER_NEAR_LINE:
        return
    below, above = ((sides.argmax(axis=1) + 1) * (sides.max(axis=1) > 0)).tolist()
    numbers, points = np.arange(-below - 2, above + 3), 2 << (below + above + 5).bit_length()
    folded = np.zeros(points, np.complex64)
    folded[numbers] = amplitudes.take(np.rint(anchor + numbers * spacing).astype(int), mode="clip")
    one_orbit, angles = np.fft.ifft(folded), 2 * np.pi * np.arange(points) / points
    trials = []
    for swing in np.arange(max((below + above) / 2 - 4, 0.5), (below + above) / 2 + 3, 0.6).tolist():
        starts = np.linspace(0, 2 * np.pi, math.ceil(10 * swing) + 4, endpoint=False)
        lines = np.abs(np.fft.fft(one_orbit * phasors(swing / (2 * np.pi) * np.cos(angles - starts[:, None]))))
        start, carrier = np.unravel_index(lines.argmax(), lines.shape)
        trials.append((lines.max(), swing / (2 * np.pi), starts[start], (carrier + points // 2) % points - points // 2))
    _, turns, angle, carrier = max(trials)
    orbit = Orbit(float(spacing / per_bin), turns * math.cos(angle), turns * math.sin(angle))
    yield Motion(Track(float(series.offsets[0] + (anchor + carrier * spacing) / per_bin + orbit.mean_shift)), orbit)


def guesses(
    series: Harmonics, line: Motion, width: float, window: Window, fill: float
) -> Iterator[tuple[float, Motion]]:
    """Orbits, each with the number of segments that it is good for; 0 if it is coherent throughout."""
    for count, guess in _through_phases(series, line, window):
        yield count, guess
        if 0 < width < count:
            # The sub-vectors have held all of the line's excess, which is so many bins wide.
            return
    yield from ((0, own) for own in _through_sidebands(series, line.track.r, fill))
    # The segments that hold most power are tried, and two shorter lengths, which can follow a faster orbit.
    tried: list[tuple[float, Segments, Sequence[np.ndarray]]] = []
    for count in _SEGMENT_COUNTS:
        peaks = _peaks(series.samples[0], segments := Segments.of(window, fill, count))
        if np.count_nonzero(peaks[2] > _CLEAR) >= max(_MOST_CLEAR * segments.numbers.size, 3):
            own = (peaks[2].sum(), segments, peaks)
            tried = [*tried, own] if tried and own[0] < tried[0][0] else [own]
        elif tried or count >= _SEGMENT_COUNTS[-2]:
            break
        if len(tried) == 3:
            break
    for _, segments, own_peaks in tried:
        yield from ((segments.total, own) for own in _through_peaks(segments, own_peaks, fill, series.offsets[0]))
