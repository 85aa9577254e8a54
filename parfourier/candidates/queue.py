"""Take out the signals behind the search's detections, best first, until none is left unexplained."""

import heapq
import math
from collections.abc import Iterator

import numpy as np

from parfourier.candidates.extraction import Extractor
from parfourier.candidates.measure import Measurer
from parfourier.candidates.signal import FittedSignal
from parfourier.fitting.peaks import main_peak
from parfourier.fitting.stretches import Harmonics
from parfourier.fitting.thresholds import MIN_RESOLVED_BINS, MOST_TOGETHER, SHORT_MARGIN_BINS
from parfourier.fitting.tracks import best_matches
from parfourier.fourier.statistics import discounted
from parfourier.fourier.track import Track, half_sweep, separation
from parfourier.searching.detections import Detections
from parfourier.searching.narrow_plan import narrow_template
from parfourier.searching.null import NullModel, gap_inflation
from parfourier.searching.templates import SUMMED, pulse_templates

# A harmonic has lost something if it has fallen by so many noise amplitudes. Screening's own reading differs by less.
_LOST = 0.5


class Queue:
    """Yields the detections that stay significant as signals are subtracted.

    Attributes:
        first_rarities: what the search gave each detection.
        parents: for each, the signal that has most changed the spectrum under it, if any.
    """

    def __init__(self, detections: Detections, measurer: Measurer, null: NullModel, least_rarity: float) -> None:
        self.detections, self._measurer, self._null, self._least_rarity = detections, measurer, null, least_rarity
        self._amplitudes = detections.amplitudes.copy()
        self._is_stale = np.zeros(self._amplitudes.shape, bool)
        self._is_narrow = detections.zones >= null.stages
        self._combs: list[FittedSignal] = []
        self.parents: list[FittedSignal | None] = [None] * len(detections)
        self._parent_scores = np.zeros(len(detections))
        # Every harmonic of every detection, in order of frequency.
        rows, columns = np.nonzero(self._amplitudes)
        order = np.argsort(detections.r[rows] * (columns + 1), kind="stable")
        self._rows, self._columns = rows[order], columns[order]
        self._r, z, w = (detections.tracks[self._rows] * (self._columns + 1)[:, None]).T
        self._sweeps = half_sweep(z, w)
        self.first_rarities = self._rarities(np.arange(len(detections)))
        self._heap = [
            (-rarity, row) for row, rarity in enumerate(self.first_rarities.tolist()) if rarity >= least_rarity
        ]
        heapq.heapify(self._heap)

    def _rarities(self, rows: np.ndarray) -> np.ndarray:
        found, window = self.detections.select(rows), self._measurer.noise.window
        amplitudes = discounted(self._amplitudes[rows], found.level_bins)
        columns = amplitudes.shape[1]
        weights = pulse_templates()[found.templates, :columns] * (np.arange(columns) < found.counts[:, None])
        matched = np.sum(weights * amplitudes.real, axis=1) / np.sqrt(np.sum(weights**2, axis=1))
        snrs = math.sqrt(2) * np.where(found.templates == SUMMED, np.linalg.norm(amplitudes, axis=1), matched)
        snrs /= gap_inflation(window, weights, found.r)
        return np.where(
            Track(*found.tracks.T).is_possible, self._null.rarity(found.zones, found.templates, snrs), -np.inf
        )

    def harmonics(self, row: int) -> int:
        """How many a detection was matched over."""
        stage = self._null.narrow.get(int(self.detections.zones[row]))
        return stage.harmonics if stage else int(self.detections.counts[row])

    def note(self, signal: FittedSignal) -> None:
        """Mark the harmonics of the detections under which a signal has been subtracted or masked."""
        residual, fill = self._measurer.residual, self._measurer.observation.fill
        # A narrow pulse has hundreds of harmonics, and any signal is likely to touch one.
        self._is_stale[self._is_narrow, 0] = True
        if signal.model.numbers.size > MOST_TOGETHER and signal not in self._combs:
            self._combs.append(signal)
        ranges = np.reshape(residual.touched_by(signal.keys), (-1, 2)) * fill
        widest = self._sweeps.max(initial=0)
        spans = np.searchsorted(self._r, ranges + (-widest, widest)).tolist()
        for (low, high), (first, end) in zip(ranges.tolist(), spans, strict=True):
            lines = first + np.flatnonzero(
                np.abs(self._r[first:end] - (low + high) / 2) < (high - low) / 2 + self._sweeps[first:end]
            )
            rows = self._rows[lines]
            self._is_stale[rows, self._columns[lines]] = True
            # A line's wings reach as far as it is strong, and fall with the distance.
            scores = (high - low) / (1 + np.abs(self._r[lines] - (low + high) / 2))
            for row, score in zip(rows.tolist(), scores.tolist(), strict=True):
                if score > self._parent_scores[row]:
                    self._parent_scores[row], self.parents[row] = score, signal

    def _is_echo(self, row: int, signal: FittedSignal) -> bool:
        """Whether a narrow detection owes most of its S/N to the harmonics that it shares with a signal."""
        r, powers, weights = self.detections.r[row], signal.fit.powers, narrow_template(self.harmonics(row))
        lines = np.arange(1, weights.size + 1) * r
        numbers = np.clip(np.rint(lines / signal.track.r), 1, powers.size).astype(int)
        shared = signal.fit.pulse.model[numbers - 1] * np.maximum(1 - (lines - numbers * signal.track.r) ** 2, 0)
        return bool(weights @ shared > abs(self._amplitudes[row, 0]) / 2)

    def _refresh(self, row: int) -> float:
        """A detection's rarity with its stale harmonics cut down to what the residual still holds."""
        columns, track = np.flatnonzero(self._is_stale[row]), Track(*self.detections.tracks[row])
        if self._is_narrow[row]:
            # Reading all its harmonics is slow, and a pulsar has an echo at every simple ratio of its frequency.
            if parent := next((comb for comb in self._combs[:MOST_TOGETHER] if self._is_echo(row, comb)), None):
                self.parents[row] = parent
                return -math.inf
            series = Harmonics.read(
                self._measurer.white, track, np.arange(1, self.harmonics(row) + 1), SHORT_MARGIN_BINS
            )
            left = best_matches(series.amplitudes(track), narrow_template(self.harmonics(row))[None])[0] / math.sqrt(2)
        else:
            left = np.abs(Harmonics.read(self._measurer.white, track, columns + 1, SHORT_MARGIN_BINS).amplitudes(track))
        before = np.abs(self._amplitudes[row, columns])
        self._amplitudes[row, columns] *= np.where(
            left < before - _LOST / (1 + 4 * self._is_narrow[row]), left / np.maximum(before, _LOST), 1
        )
        self._is_stale[row] = False
        return float(self._rarities(np.array([row]))[0])

    def __iter__(self) -> Iterator[tuple[int, float]]:
        """Each detection's row and present rarity. One that has been explained becomes its parent's relative."""
        while self._heap:
            score, row = heapq.heappop(self._heap)
            if not self._is_stale[row].any():
                yield row, -score
            elif (rarity := self._refresh(row)) >= self._least_rarity:
                heapq.heappush(self._heap, (-rarity, row))
            elif (parent := self.parents[row]) is not None:
                parent.relatives.append(row)

    def retry(self, row: int, rarity: float) -> None:
        """Give a detection that led to some other signal one more turn, if that signal does not explain it."""
        heapq.heappush(self._heap, (-rarity, row))


def extract_detections(extractor: Extractor, queue: Queue, least: float) -> None:
    """Take out the signals behind the queue's detections, down to the `least` rarity."""
    catalogue, retried = extractor.catalogue, set()
    for row, rarity in queue:
        start = Track(*queue.detections.tracks[row].tolist())
        if extractor.widest.high.w:
            start = main_peak(extractor.measurer.white, start, queue.harmonics(row), extractor.widest)
        signal = catalogue.new_signal(start, queue.harmonics(row))
        owner = extractor.extract(signal, least, rarity, is_in_doubt=rarity < queue.first_rarities[row] - 1)
        for changed in catalogue.changed:
            queue.note(changed)
        catalogue.changed.clear()
        if owner is signal and separation(start, signal.track) > MIN_RESOLVED_BINS and row not in retried:
            retried.add(row)
            queue.retry(row, rarity)
        elif (parent := owner or queue.parents[row]) is not None:
            parent.relatives.append(row)
    extractor.polish()
