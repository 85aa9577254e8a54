"""One row for each signal: fold harmonics, subharmonics, sidelobes and aliases under their parent.

Detections are taken best first. Each is measured, and what its harmonics can leak into the harmonics of
the others is taken off those. A detection that is no longer significant was a relative.
"""

import math
from dataclasses import replace

import numpy as np

from parfourier.candidates.fitting import best_matches
from parfourier.candidates.measure import Measurement, Measurer
from parfourier.candidates.stretches import discounted
from parfourier.fourier.track import Box, Track, half_sweep
from parfourier.fourier.window import Window
from parfourier.results import RELATIVE, Candidate
from parfourier.searching.detections import Detections
from parfourier.searching.null import NullModel, sigma_of_rarity
from parfourier.searching.templates import (
    MOST_HARMONICS,
    SUMMED,
    matched_harmonics,
    pulse_templates,
    template_count,
    truncated,
)

# Window.leak is an rms, and this covers its peaks.
_LEAK_MARGIN = 2.0
_NEGLIGIBLE = 0.25
_MOST_RELATIVES = 60
_NEIGHBOURS = np.arange(-3, 3)
_NARROW_PULSE = 8
# Weak correlations have all sorts of phases, and cancel.
_LOOSE = 0.05
_SAME_TRACK = (0.6, 5, 50)
# Beyond this rarity a signal may have raised its own noise level, and is scored again once measured.
_CERTAIN = 25.0


class _Lines:
    """Spectral lines as rows of (r, z, w, raw amplitude, raw spill), and what they leak into other templates."""

    def __init__(self, window: Window) -> None:
        self._window = window
        self._known = np.zeros((0, 5))

    def leak(self, lines: np.ndarray, r: np.ndarray, z: np.ndarray, w: np.ndarray) -> np.ndarray:
        line_r, line_z, line_w, amplitude, spill = (lines[..., column] for column in range(5))
        offset = np.abs(r - line_r)
        sweep = half_sweep(z - line_z, w - line_w)
        # A jerk lingers at its turning point, where it gathers more than an even sweep would.
        lingering = np.sqrt((1 + sweep) / (1 + half_sweep(z - line_z, 0.3 * (w - line_w))))
        steady = _LEAK_MARGIN * amplitude * lingering * self._window.leak(offset, sweep)
        # Power that the track missed can turn up in any template that crosses it, and has wings too.
        gap = np.maximum(offset - half_sweep(z, w) - half_sweep(line_z, line_w) - 2, 0)
        return steady + 1.3 * spill / (1 + gap)

    def add(self, lines: np.ndarray) -> None:
        known = np.concatenate([self._known, lines])
        self._known = known[np.argsort(known[:, 0], kind="stable")]

    def contamination(self, r: np.ndarray, z: np.ndarray, w: np.ndarray) -> np.ndarray:
        if not len(self._known):
            return np.zeros_like(r)
        near = self._known.take(self._known[:, 0].searchsorted(r)[:, None] + _NEIGHBOURS, axis=0, mode="clip")
        return self.leak(near, r[:, None], z[:, None], w[:, None]).max(axis=1)


class _Queue:
    """The detections, with the part of each harmonic that no accepted signal explains."""

    def __init__(
        self, detections: Detections, null: NullModel, window: Window, least_rarity: float, nyquist: float
    ) -> None:
        self._least_rarity, self._nyquist = least_rarity, nyquist
        self.detections, self._null, self._window = detections, null, window
        self._sizes = np.abs(detections.amplitudes)
        self._explained = np.zeros_like(self._sizes)
        self._largest_loss = np.zeros(len(self._sizes))
        self.parents = np.full(len(self._sizes), -1)
        self._rows, self._columns = np.nonzero(self._sizes)
        lines = detections.tracks[self._rows] * (self._columns + 1)[:, None]
        order = np.argsort(lines[:, 0], kind="stable")
        self._rows, self._columns, self._lines = (
            self._rows[order],
            self._columns[order],
            lines[order].T.copy(),
        )
        self._noise = np.sqrt(detections.levels[self._rows, self._columns])
        self._widest = float(half_sweep(self._lines[1], self._lines[2]).max(initial=0))
        self.first_rarities = self._rarities(np.arange(len(self._sizes)))
        self.rarities = self.first_rarities.copy()

    def _rarities(self, rows: np.ndarray) -> np.ndarray:
        zones, templates, counts = (
            self.detections.zones[rows],
            self.detections.templates[rows],
            self.detections.counts[rows],
        )
        kept = np.maximum(1 - self._explained[rows] / np.maximum(self._sizes[rows], 1e-20), 0)
        amplitudes = discounted(self.detections.amplitudes[rows] * kept, self.detections.level_bins[rows])
        columns = amplitudes.shape[1]
        weights = pulse_templates()[templates, :columns] * (np.arange(columns) < counts[:, None])
        matched = np.sum(weights * amplitudes.real, axis=1) / np.sqrt(np.sum(weights**2, axis=1))
        snrs = math.sqrt(2) * np.where(templates == SUMMED, np.linalg.norm(amplitudes, axis=1), matched)
        # Gaps correlate the harmonics of a period that is close to theirs, and noise then adds up in phase.
        if self._window.has_aliases and columns > 1:
            overlaps = [np.sum(weights[:, lag:] * weights[:, :-lag], axis=1) for lag in range(1, columns)]
            responses = self._window.response(np.arange(1, columns)[:, None] * self.detections.tracks[rows, 0])
            snrs /= np.sqrt(
                1 + 2 * np.sum(overlaps * np.maximum(responses - _LOOSE, 0), axis=0) / np.sum(weights**2, axis=1)
            )
        # No source halves its frequency, and the harmonics of such a track would all share the same few bins.
        r, z, w = self.detections.tracks[rows].T
        return np.where(half_sweep(z, w) < r / 2 + 1, self._null.rarity(zones, templates, snrs), -np.inf)

    def explain(self, parent: int, lines: np.ndarray, noise: np.ndarray, model: _Lines, endless: bool) -> None:
        """Take a signal's lines, whose raw noise amplitudes are `noise`, off the detections.

        An `endless` signal has more harmonics than were measured.
        """
        places, leaks = [], []
        for line, unit in zip(lines, noise, strict=True):
            if line[3] > unit:
                reach = self._window.reach(_NEGLIGIBLE * unit / (_LEAK_MARGIN * line[3])) + line[4] / (
                    _NEGLIGIBLE * unit
                )
                reach += self._widest + half_sweep(line[1], line[2])
                first, last = np.searchsorted(self._lines[0], (line[0] - reach, line[0] + reach))
                places.append(np.arange(first, last))
                leaks.append(model.leak(line, *self._lines[:, first:last]))
        for base, sign in ((0, 1), (2 * self._nyquist, -1), (2 * self._nyquist, 1)) if endless else ():
            # Harmonics beyond the Nyquist frequency come back mirrored.
            r, z, w = sign * self._lines + np.array([[base], [0], [0]])
            numbers = np.rint(r / lines[0, 0])
            places.append(place := np.flatnonzero(numbers > len(lines)))
            beyond = numbers[place, None] * (*lines[0, :3], 0, 0)
            beyond[:, 3:] = lines[-min(8, len(lines) // 2) :, 3:].max(axis=0) * np.sqrt(
                len(lines) / numbers[place, None]
            )
            beyond[:, 4] += beyond[:, 3] / 2
            leaks.append(model.leak(beyond, r[place], z[place], w[place]))
        if not places:
            return
        place = np.concatenate(places)
        leak = np.concatenate(leaks) / self._noise[place]
        place, leak = place[leak > _NEGLIGIBLE], leak[leak > _NEGLIGIBLE]
        # A detection that has been dealt with already keeps its parent.
        is_open = self.rarities[self._rows[place]] >= self._least_rarity
        place, leak = place[is_open], leak[is_open]
        rows, where = np.unique(self._rows[place], return_inverse=True)
        before = self._explained[rows]
        after = before**2
        np.add.at(after, (where, self._columns[place]), leak**2)
        self._explained[rows] = after = np.minimum(np.sqrt(after), self._sizes[rows])
        loss = np.sum((self._sizes[rows] - before) ** 2 - (self._sizes[rows] - after) ** 2, axis=1)
        self.parents[rows] = np.where(loss > self._largest_loss[rows], parent, self.parents[rows])
        self._largest_loss[rows] = np.maximum(self._largest_loss[rows], loss)
        self.rarities[rows] = np.minimum(self.rarities[rows], self._rarities(rows))


def measured_rarity(measurement: Measurement, null: NullModel, boxes: tuple[Box, ...]) -> float:
    """The rarity of a measured signal in the best class that could have held it."""
    amplitudes, inside = measurement.amplitudes, [box.holds(measurement.track, slack=1) for box in boxes]
    zone = int(np.flatnonzero(inside).max(initial=0))
    count = min(matched_harmonics(zone, null.stages), amplitudes.size)
    shapes = truncated(pulse_templates()[: template_count(zone, null.stages)], count)
    snrs = np.append(
        best_matches(amplitudes[:count], shapes)[0], math.sqrt(2) * np.linalg.norm(amplitudes[: 1 << zone])
    )
    return float(null.rarity(zone, np.append(np.arange(len(shapes)), SUMMED), snrs).max())


def _confirmed(detected: float, measured: float, is_doubtful: bool) -> float:
    """The rarity to report, when a detection's own may be too low or too high.

    A bright signal raises its own noise level in the search. One that others partly explain, or that lies on
    a step in the noise, must stand up when it is measured.
    """
    if not is_doubtful and measured > detected / 2:
        return max(detected, measured)
    return measured if measured > _CERTAIN else min(detected, measured + 1)


def _relation(track: Track, parent: Track, has_gaps: bool) -> bytes:
    """What a folded detection is to its parent; empty for the parent itself, seen by another stage."""
    ratio, tolerance = track.r / parent.r, half_sweep(track.z - parent.z, track.w - parent.w) + 2
    if abs(track.r - parent.r) < 1 and tolerance < 4:
        return b""
    if round(ratio) > 1 and abs(track.r - round(ratio) * parent.r) < tolerance:
        return b"harmonic"
    if round(1 / ratio) > 1 and abs(track.r * round(1 / ratio) - parent.r) < tolerance:
        return b"subharmonic"
    if abs(ratio - 1) < 0.03:
        return b"alias" if has_gaps and abs(track.r - parent.r) > tolerance else b"sidelobe"
    return b"shared harmonic"


def _relatives(queue: _Queue, rows: np.ndarray, parent: Measurement, duration: float, has_gaps: bool) -> np.ndarray:
    table, seen = [], set()
    for row in rows[np.argsort(-queue.first_rarities[rows], kind="stable")][:_MOST_RELATIVES]:
        r, z, w = track = Track(*queue.detections.tracks[row].tolist())
        relation = _relation(track, parent.track, has_gaps)
        if relation and (relation, round(r)) not in seen:
            seen.add((relation, round(r)))
            table.append((relation, (r - w / 24) / duration, r, z, w, sigma_of_rarity(queue.first_rarities[row])))
    return np.array(table, RELATIVE)


def _families(accepted: list[tuple[float, Measurement]]) -> dict[int, tuple[float, list[int]]]:
    """Each parent's best rarity and members. Of a very narrow pulse, a high harmonic can be accepted first."""
    families = {index: (rarity, [index]) for index, (rarity, _) in enumerate(accepted)}
    found = [measured.candidate for _, measured in accepted]
    r, r_err, z, z_err = (np.array([getattr(row, name) for row in found]) for name in ("r", "r_err", "z", "z_err"))
    for parent in np.argsort(r).tolist():
        if parent in families and found[parent].numharm >= _NARROW_PULSE:
            numbers = np.rint(r / r[parent])
            is_harmonic = (numbers > 1) & (numbers <= 2 * found[parent].numharm)
            for values, errors, slack in ((r, r_err, 0.02), (z, z_err, 0.2)):
                is_harmonic &= (
                    np.abs(values - numbers * values[parent]) <= 4 * np.hypot(errors, numbers * errors[parent]) + slack
                )
            for member in families.keys() & np.flatnonzero(is_harmonic).tolist():
                rarity, members = families.pop(member)
                families[parent] = max(rarity, families[parent][0]), families[parent][1] + members
    return families


def distil(
    detections: Detections,
    measurer: Measurer,
    null: NullModel,
    window: Window,
    boxes: tuple[Box, ...],
    least_rarity: float,
    zapped: np.ndarray,
) -> list[Candidate]:
    """The measured, unrelated signals among the detections, best first.

    `zapped` holds rows of (r, raw amplitude, raw noise amplitude) of removed lines, whose wings remain.
    """
    nyquist = measurer.observation.nyquist_r
    queue, lines = _Queue(detections, null, window, least_rarity, nyquist), _Lines(window)
    accepted: list[tuple[float, Measurement]] = []
    tracks, retried = np.zeros((0, 3)), set()
    measurer.contamination = lines.contamination
    # With its core gone, a line no longer cancels in templates beside it, so it counts as spill too.
    removed = zapped[:, [0, 1, 1, 1, 1]] * (1, 0, 0, 1, 0.5)
    queue.explain(-1, removed, zapped[:, 2], lines, endless=False)
    lines.add(removed)
    while queue.rarities.size and queue.rarities[row := int(queue.rarities.argmax())] >= least_rarity:
        rarity, explainer, queue.parents[row] = float(queue.rarities[row]), queue.parents[row], len(accepted)
        measured = measurer.measure(Track(*detections.tracks[row]), int(detections.counts[row]), boxes[0])
        has_moved = np.any(np.abs(detections.tracks[row] - measured.track) > _SAME_TRACK)
        # A detection that led to another signal gets a second turn, if that signal does not explain it.
        queue.rarities[row] = rarity if has_moved and row not in retried else -np.inf
        retried.add(row)
        same = np.flatnonzero(np.all(np.abs(tracks - measured.track) < _SAME_TRACK, axis=1))
        if same.size:
            queue.parents[row], queue.rarities[row] = same[0], -np.inf
            continue
        is_touched = measured.is_in_doubt or queue.first_rarities[row] > rarity + 1
        if is_touched or rarity > _CERTAIN:
            rarity = _confirmed(rarity, measured_rarity(measured, null, boxes), bool(is_touched or has_moved))
            if rarity < least_rarity:
                queue.parents[row], queue.rarities[row] = explainer, -np.inf
                continue
        table = measured.candidate.harmonics
        sizes, noise = np.sqrt(table["power"]) * (measured.amplitudes != 0), np.sqrt(table["noise_level"])
        own = np.column_stack([np.outer(table["number"], measured.track), sizes * noise, measured.spill * noise])
        is_cut_off = len(own) == MOST_HARMONICS or (len(own) + 1) * measured.track.r > nyquist
        endless = is_cut_off and np.count_nonzero(sizes > 3) > 2 and np.mean(sizes[-min(8, len(own) // 2) :] ** 2) > 3
        queue.explain(len(accepted), own, noise, lines, bool(endless))
        lines.add(own[sizes > 4])
        accepted.append((rarity, measured))
        tracks = np.vstack([tracks, measured.track])
    candidates = []
    for parent, (rarity, members) in _families(accepted).items():
        measured = accepted[parent][1]
        rows = np.flatnonzero(
            np.any(queue.parents == np.array(members)[:, None], axis=0) & (queue.first_rarities >= least_rarity)
        )
        relatives = _relatives(queue, rows, measured, measurer.observation.duration, not window.is_plain)
        candidates.append(replace(measured.candidate, sigma=sigma_of_rarity(rarity), relatives=relatives))
    return sorted(candidates, key=lambda candidate: -candidate.sigma)
