"""Take the signals out of the spectrum one by one, strongest first, so that each becomes one row.

Each is fitted and subtracted, the noise is measured again, what is left round it is searched, and overlapping
signals are refitted together. Bright ones are taken out before the search, and the rest from its detections.
"""

import heapq
import itertools
import math

import numpy as np

from parfourier.candidates.blends import BESIDE, BLENDED, RESOLVED, Neighbour, Neighbourhood, refit_together, separation
from parfourier.candidates.excess import Excess, account_for_excess, find_excess, is_phase_modulated
from parfourier.candidates.fundamental import better_fundamental
from parfourier.candidates.kinship import harmonic_number
from parfourier.candidates.measure import Measurer
from parfourier.candidates.peaks import best_alias, track_of_seed
from parfourier.candidates.queue import Queue
from parfourier.candidates.signal import MARGIN, FittedSignal, Model
from parfourier.candidates.significance import measured_rarity
from parfourier.candidates.stretches import Harmonics
from parfourier.candidates.thresholds import FOUND_POWER, NEGLIGIBLE
from parfourier.fourier.track import Box, Track, half_sweep
from parfourier.searching.kernels.constants import CELL
from parfourier.searching.null import CERTAIN, NullModel
from parfourier.searching.templates import MOST_HARMONICS
from parfourier.spectrum.bright import Seed, chunk_seeds, read_chunks
from parfourier.spectrum.whitening import View

# A signal that was found beside another, and the line that it was first seen as.
Found = tuple[FittedSignal, Neighbour]
_FEWEST_HARMONICS, _MOST_MOVES = 4, 6
# A signal that another leaked into is refitted in the end, or at once if that was by this many noise amplitudes.
_LARGE_LEAK = 3.0
# So many signals at most are refitted at once, or together.
_MOST_REFITTED, _MOST_BLENDED = 3, 8
# So many are split off round one signal. Any more are left for the search.
_MOST_SEPARATED = 24
# When so many in a crowd have an excess that no line explains, they lie in a continuum, and the rest are not tried.
_MOST_UNEXPLAINED = 2
# The rarity of a faint signal changes by up to about this when it is measured with more bins and harmonics.
_RESCORING_SCATTER = 4.0
# Real data can have any number of bumps that are only noise, so the search for more stops after so many.
_MOST_FAILED_BUMPS = 24


class Extractor:
    """Finds the separate signals in one spectrum. For rank 0, within `Access.root_only`.

    Args:
        boxes, axes: what each stage of the search covers, and which of r, z and w it fits.

    Attributes:
        signals: all that have been subtracted, whether or not they are to be reported.
    """

    def __init__(self, measurer: Measurer, null: NullModel, boxes: tuple[Box, ...], axes: tuple[int, ...]) -> None:
        self.measurer, self._null, self._boxes, self._axes = measurer, null, boxes, axes
        self._white, self._keys = measurer.white, itertools.count()
        self.signals: list[FittedSignal] = []
        self._changed: list[FittedSignal] = []

    def new_signal(self, track: Track, count: int, is_zapped: bool = False) -> FittedSignal:
        """A signal that is yet to be fitted, with the search's axes, and with z too if its track has one."""
        axes = (0, 1) if track.z and 1 not in self._axes else self._axes
        count = 1 if is_zapped else min(max(count, _FEWEST_HARMONICS), MOST_HARMONICS)
        return FittedSignal(next(self._keys), track, axes, count, is_zapped)

    def drop(self, signal: FittedSignal) -> None:
        """Put a signal back into the spectrum, and forget it."""
        self.measurer.restore(signal)
        if signal in self.signals:
            self.signals.remove(signal)

    def _move(self, signal: FittedSignal, factor: float) -> None:
        self.measurer.restore(signal)
        signal.track = signal.track.times(factor)
        signal.count = min(max(math.ceil(signal.count / factor), _FEWEST_HARMONICS), MOST_HARMONICS)

    def _choose_alias(self, signal: FittedSignal) -> None:
        """Move a signal that is not yet subtracted to the highest of the peaks that the gaps give it."""
        for _ in range(_MOST_MOVES):
            self.measurer.fit(signal)
            before, number = signal.fit, signal.strongest
            zmax = self._boxes[0].high.z * (1 in signal.axes)
            raw_power, line = best_alias(self._white, self.measurer.noise.window, signal.track.times(number), zmax)
            if raw_power < 1.01 * before.powers.max() * before.harmonics.levels[number - 1]:
                return
            signal.track = line.times(1 / number)
            self.measurer.fit(signal)
            shared = min(before.powers.size, signal.fit.powers.size)
            old, new = (
                before.powers[:shared],
                (signal.fit.powers * signal.fit.harmonics.levels)[:shared] / before.harmonics.levels[:shared],
            )
            # Harmonics that hold only noise on both tracks have no say.
            if (new - old)[np.maximum(old, new) > 4].sum() <= 1:
                signal.track = before.track
                return

    def _find_fundamental(self, signal: FittedSignal) -> None:
        """Fit and subtract a signal, moving it to the fundamental that its harmonics point to."""
        for moves_left in reversed(range(_MOST_MOVES)):
            self.measurer.settle(signal)
            if (
                signal.is_zapped
                or not signal.track.is_possible
                or not moves_left
                or (factor := better_fundamental(signal, self._white)) == 1
            ):
                return
            self._move(signal, factor)

    def _near_ratio(self, signal: FittedSignal) -> list[FittedSignal]:
        """The other signals whose frequencies are roughly whole multiples or fractions of this one's."""
        r = np.array([other.track.r for other in self.signals])
        ratios = np.maximum(r / signal.track.r, signal.track.r / r)
        near = np.flatnonzero(np.abs(ratios - np.rint(ratios)) * np.minimum(r, signal.track.r) < MARGIN)
        return [self.signals[index] for index in near.tolist() if self.signals[index] is not signal]

    def _absorb(self, parent: FittedSignal, child: FittedSignal, number: int) -> None:
        self.drop(child)
        parent.relatives += child.relatives
        if number > 1:
            parent.count, parent.rarity = (
                min(max(parent.count, number), MOST_HARMONICS),
                max(parent.rarity, child.rarity),
            )
            self.measurer.settle(parent)
            self._changed.append(parent)

    def _owner(self, signal: FittedSignal) -> FittedSignal:
        """The signal that a new one is a harmonic of, which takes it over; or else the new one, which is listed."""
        for other in self._near_ratio(signal):
            if number := harmonic_number(other, signal):
                self._absorb(other, signal, number)
                return other
        self.signals.append(signal)
        return signal

    def _absorb_harmonics(self, signal: FittedSignal) -> None:
        """Take over the signals found earlier that turn out to be harmonics of this one."""
        for other in self._near_ratio(signal):
            if (number := harmonic_number(signal, other)) > 1:
                self._absorb(signal, other, number)

    def _judge(self, signal: FittedSignal, rarity: float, least: float) -> None:
        """Record a signal's rarity, and if that is enough, its place among the others."""
        signal.rarity = max(signal.rarity, rarity)
        self._changed.append(signal)
        if signal.rarity < least:
            return
        self._absorb_harmonics(signal)

    def _overlaps(self, signal: FittedSignal) -> tuple[list[FittedSignal], list[tuple[float, FittedSignal]]]:
        """The signals that are blended with this one, and what it leaks into each of the rest, in noise amplitudes."""
        keys = self.measurer.residual.keys_beside(signal.key)
        others = [other for other in self.signals if other.key in keys and other is not signal]
        if not others:
            return [], []
        models, own = [other.model for other in others], signal.model.lines
        owners = np.repeat(np.arange(len(others)), [model.numbers.size for model in models])
        lines = (
            np.array([model.track for model in models])[owners]
            * np.concatenate([model.numbers for model in models])[:, None]
        )
        apart = separation(lines[:, None], own.tracks)
        leaks = self.measurer.residual.response.envelope(apart / self.measurer.observation.fill - RESOLVED)
        noise = np.sqrt(signal.fit.harmonics.levels[np.minimum(signal.model.numbers, signal.fit.powers.size) - 1])
        leaks = (leaks * (np.abs(own.amplitudes) / noise)).max(axis=1, initial=0)
        nearest, leaked = np.full(len(others), np.inf), np.zeros(len(others))
        np.minimum.at(nearest, owners, apart.min(axis=1, initial=np.inf))
        np.maximum.at(leaked, owners, leaks)
        blended = [others[index] for index in np.argsort(nearest)[: _MOST_BLENDED - 1] if nearest[index] < BLENDED]
        return blended, [
            (leaked[index], others[index]) for index in np.flatnonzero((leaked > NEGLIGIBLE) & (nearest >= BLENDED))
        ]

    def refit(self, signal: FittedSignal) -> None:
        """Fit a signal again, together with any that it is blended with."""
        if blended := self._overlaps(signal)[0]:
            refit_together([signal, *blended], self.measurer)
        else:
            self.measurer.settle(signal)

    def _refit_neighbours(self, signal: FittedSignal) -> None:
        blended, leaks = self._overlaps(signal)
        if blended:
            refit_together([signal, *blended], self.measurer)
        for place, (leak, other) in enumerate(sorted(leaks, key=lambda pair: -pair[0])):
            other.is_stale = True
            if leak > _LARGE_LEAK and place < _MOST_REFITTED:
                self.refit(other)
                signal.is_stale = True
        if signal.is_stale:
            self.refit(signal)

    def _is_sideband(self, signal: FittedSignal, offset: float, raw_amplitude: complex) -> bool:
        """Whether a line `offset` bins from the strongest harmonic is there beside the next strongest too."""
        powers = signal.fit.powers
        first, second = np.argsort(-powers)[:2] if powers.size > 1 else (0, 0)
        expected = abs(raw_amplitude) ** 2 / signal.fit.harmonics.levels[first] * powers[second] / powers[first]
        if first == second or expected < FOUND_POWER:
            return False
        line = signal.track.times(second + 1)
        line = line._replace(r=line.r + offset)
        return (
            abs(Harmonics.read(self._white, line, np.ones(1), MARGIN, signal.view).amplitudes(line)[0]) ** 2
            > expected / 3
        )

    def _look_round(self, signal: FittedSignal, excess: Excess, look_closely: bool) -> tuple[bool, list[Found]]:
        """Whether a signal's excess is its own sidebands, and if not, the new signals that are split off from it."""
        measurer, row = self.measurer, signal.strongest - 1
        is_modulated = is_phase_modulated(signal, measurer, excess)
        if not (signal.axes and (excess.power[row] or (look_closely and signal.fit.powers[row] > FOUND_POWER))):
            return is_modulated, []
        line, width = signal.track.times(row + 1), max(excess.below[row], excess.above[row])
        # The next harmonic is no neighbour.
        reach = min(width * measurer.observation.fill + half_sweep(line.z, line.w) + CELL, signal.track.r / 2)
        around = Neighbourhood(signal, measurer, self._axes, self._boxes[0].high.z, reach)
        if not (found := around.explain(excess.power[row], not is_modulated)):
            return is_modulated, []
        if any(self._is_sideband(signal, other.track.r - found.track.r, other.amplitude) for other in found.neighbours):
            return True, []
        return False, self._split(signal, found.track.times(1 / (row + 1)), found.axes, found.neighbours)

    def _separate(self, signal: FittedSignal, look_closely: bool) -> list[FittedSignal]:
        """Explain what is left round a signal that has been subtracted, and return the new signals among it.

        The scan keeps one track in each cell. So if it has seen this line, `look_closely` for others that it hid.
        """
        measurer, fit = self.measurer, signal.fit
        excess = find_excess(signal, measurer)
        is_modulated, found = self._look_round(signal, excess, look_closely)
        # All the lines of a crowd must be out before anything that is left is put down to one of them.
        pending = [signal, *(neighbour for neighbour, _ in found)] if found else []
        unexplained = 0
        while pending and len(found) < _MOST_SEPARATED and unexplained < _MOST_UNEXPLAINED:
            if (member := pending.pop(0)) in self.signals:
                measurer.fit(member, climb=False)
                left = find_excess(member, measurer)
                if more := self._look_round(member, left, False)[1]:
                    found += more
                    pending += [member, *(neighbour for neighbour, _ in more)]
                elif left.power[member.strongest - 1]:
                    unexplained += 1
        if signal.fit is not fit:
            measurer.fit(signal, climb=False)
            excess = find_excess(signal, measurer)
        account_for_excess(signal, measurer, excess, is_modulated)
        found = [pair for pair in found if pair[0] in self.signals]
        for pair in found:
            self._account_for_noise(*pair)
        return [neighbour for neighbour, _ in found]

    def _account_for_noise(self, neighbour: FittedSignal, line: Neighbour) -> None:
        """Under the mask of an unsteady signal, a neighbour's noise is what that signal had left round it."""
        centre, number = round(line.track.r / self.measurer.observation.fill), round(line.track.r / neighbour.track.r)
        self.measurer.fit(neighbour, climb=False)
        if not self.measurer.residual.masks_in(centre - BESIDE, centre + BESIDE, neighbour.view.unmasked):
            account_for_excess(neighbour, self.measurer, find_excess(neighbour, self.measurer))
        elif 0 < number <= neighbour.fit.powers.size:
            factor = max(line.level / neighbour.fit.harmonics.levels[number - 1], 1)
            neighbour.local_noise[number] = (factor, 2 * BESIDE * self._white.independence)
            self.measurer.fit(neighbour, climb=False)

    def _split(self, signal: FittedSignal, track: Track, axes: tuple[int, ...], lines: list[Neighbour]) -> list[Found]:
        """Move a signal to a better track, and make signals of the lines beside it."""
        measurer, fill, noise = self.measurer, self.measurer.observation.fill, signal.model.noise.min(keepdims=True)
        neighbours = []
        for line, amplitude, _ in lines:
            is_zapped = bool(self._white.zaps_in(round(line.r / fill), round(line.r / fill) + 1))
            neighbours.append(self.new_signal(line, 1, is_zapped))
            measurer.subtract(neighbours[-1], Model(line, np.ones(1, int), np.array([amplitude]), noise))
        signal.track, signal.axes = track, axes
        for member in (signal, *neighbours):
            measurer.fit(member, climb=False)
            measurer.subtract(member)
        if neighbours:
            refit_together([signal, *neighbours], measurer)
        kept = []
        for neighbour in neighbours:
            self._find_fundamental(neighbour)
            if self._owner(neighbour) is neighbour:
                kept.append(neighbour)
        for member in (signal, *kept):
            if member in self.signals:
                self.refit(member)
        return [pair for pair in zip(neighbours, lines, strict=True) if pair[0] in self.signals]

    def _score(self, signal: FittedSignal) -> float:
        return measured_rarity(signal.fit, self._null, self._boxes)

    def _extract(
        self, signal: FittedSignal, least: float, detected: float | None = None, is_in_doubt: bool = False
    ) -> FittedSignal | None:
        """Take a signal out of the spectrum, and return it, or the one that it turned out to belong to.

        It is put back unless its rarity reaches `least`. `detected` is the rarity that the search gave it, if any.
        """
        start = signal.track
        if self.measurer.noise.window.has_aliases and not signal.is_zapped:
            self._choose_alias(signal)
        self._find_fundamental(signal)
        if not signal.track.is_possible:
            self.drop(signal)
            return None
        if (owner := self._owner(signal)) is not signal:
            return owner
        self._refit_neighbours(signal)
        neighbours = self._separate(signal, look_closely=detected is not None)
        is_in_doubt |= bool(signal.local_noise or neighbours) or separation(start, signal.track) > RESOLVED
        self._judge(signal, self._final_rarity(signal, detected, is_in_doubt), least)
        for neighbour in neighbours:
            if neighbour in self.signals:
                self._judge(neighbour, self._score(neighbour), least)
        if signal.rarity < least and not signal.is_zapped:
            self.drop(signal)
            self._changed.remove(signal)
            return None
        return signal

    def _final_rarity(self, signal: FittedSignal, detected: float | None, is_in_doubt: bool) -> float:
        """Near the threshold the search's own rarity stands, since that is what the null model counts.

        A bright signal is scored afresh, and one that is in doubt must stand up when it is measured.
        """
        measured = self._score(signal)
        if detected is None or measured > CERTAIN:
            return measured
        return min(detected, measured + 1) if is_in_doubt or measured < detected / 2 - _RESCORING_SCATTER else detected

    def _extract_seed(self, seed: Seed) -> FittedSignal | None:
        fill = self.measurer.observation.fill
        signal = self.new_signal(track_of_seed(self._white, seed, View(unzapped=seed.is_zapped)), 1, seed.is_zapped)
        if seed.bump and signal.track.z:
            # The noise beneath a signal that drifts over whole cells is that beside them.
            signal.margin = max(MARGIN, (seed.bump[1] - seed.bump[0]) * fill)
            self.measurer.residual.mask(signal.key, [seed.bump])
        found = self._extract(signal, CERTAIN)
        centre = round(signal.track.r / fill)
        if seed.is_zapped and found is signal and not self._white.zaps_in(centre - 1, centre + 2):
            # It was only the wing of a line outside the zap.
            self.drop(signal)
            return None
        return found

    def extract_bright(self, seeds: dict[int, list[Seed]]) -> None:
        """Take out the bright signals that these seeds, by chunk, lead to, and those that their removal uncovers."""
        white, tried, failed_bumps = self._white, set(), 0
        # Zapped lines go first, since a fit beside a zap cannot see what its wings belong to.
        heap = [(not seed.is_zapped, -seed.power, seed.peak, chunk) for chunk, own in seeds.items() for seed in own]
        heapq.heapify(heap)
        outdated: set[int] = set()
        while heap:
            *_, peak, chunk = heapq.heappop(heap)
            if chunk in outdated:
                outdated.remove(chunk)
                white.refresh()
                seeds[chunk] = chunk_seeds(white, chunk, read_chunks(white, [chunk])[0])
                for seed in seeds[chunk]:
                    heapq.heappush(heap, (not seed.is_zapped, -seed.power, seed.peak, chunk))
                continue
            found = next((seed for seed in seeds[chunk] if seed.peak == peak), None)
            if (
                found is None
                or peak in tried
                or (found.bump and failed_bumps >= _MOST_FAILED_BUMPS and found.power < MARGIN)
            ):
                continue
            tried.add(peak)
            failed_bumps += self._extract_seed(found) is None and found.bump is not None
            for signal in self._changed:
                spans = self.measurer.residual.touched_by(signal.keys)
                outdated.update(own for span in spans for own in white.chunks.covering(*span))
            if self._changed:
                outdated.add(chunk)
                heapq.heappush(heap, (not found.is_zapped, -found.power, peak, chunk))
            self._changed.clear()
        self.polish()

    def extract_detections(self, queue: Queue, least: float) -> None:
        """Take out the signals behind the search's detections, down to the `least` rarity."""
        retried = set()
        for row, rarity in queue:
            start = Track(*queue.detections.tracks[row].tolist())
            signal = self.new_signal(start, int(queue.detections.counts[row]))
            owner = self._extract(signal, least, rarity, rarity < queue.first_rarities[row] - 1)
            for changed in self._changed:
                queue.note(changed)
            self._changed.clear()
            if owner is signal and separation(start, signal.track) > RESOLVED and row not in retried:
                retried.add(row)
                queue.retry(row, rarity)
            elif (parent := owner or queue.parents[row]) is not None:
                parent.relatives.append(row)
        self.polish()

    def extract_as_it_is(self, signal: FittedSignal, is_modulated: bool) -> None:
        """Take out a signal that the user has named, which keeps its fundamental and its axes."""
        self.measurer.settle(signal)
        self.signals.append(signal)
        self._refit_neighbours(signal)
        account_for_excess(signal, self.measurer, find_excess(signal, self.measurer), is_modulated)

    def polish(self) -> None:
        """Refit the signals that later ones have been subtracted from under."""
        for signal in self.signals:
            if signal.is_stale:
                self.refit(signal)
                signal.rarity = max(self._score(signal), signal.rarity) if signal.rarity > CERTAIN else signal.rarity
