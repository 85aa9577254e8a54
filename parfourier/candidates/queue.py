"""Take out the signals behind the search's detections, best first, until none is left unexplained."""

import heapq
import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from parfourier.candidates.extraction import Extractor
from parfourier.candidates.judge import Lead
from parfourier.candidates.significance import MIN_PULSE_NOISE, pulse_noise_in
from parfourier.fitting.fit import Fit
from parfourier.fitting.peaks import main_peak
from parfourier.fitting.pulses import best_matches
from parfourier.fitting.stretches import Harmonics
from parfourier.fitting.thresholds import MIN_RESOLVED_BINS, SHORT_MARGIN_BINS
from parfourier.fourier.statistics import discounted
from parfourier.fourier.track import Track, half_sweep, separation
from parfourier.searching.detections import Detections
from parfourier.searching.narrow_plan import narrow_template
from parfourier.searching.null import NullModel

# A harmonic has lost something if it has fallen by this many noise amplitudes. Screening's reading differs by less.
_MIN_LOSS = 0.5
# A narrow pulse's match has lost something if it has fallen by this many noise amplitudes. Both readings are alike.
_MIN_NARROW_LOSS = 0.1
# A harmonic within this many bins of a signal's line, and no stronger, is that line.
_SAME_LINE_BINS = 0.5
# A signal with more harmonics than this has echoes among the narrow detections.
_MIN_ECHOING_HARMONICS = 8
# The most signals with echoes, the brightest first, that a narrow detection is compared with.
_MAX_ECHOING_SIGNALS = 8
# The most detections beside one signal that are fitted in vain.
_MAX_FAILURES_BESIDE_SIGNAL = 50
# The most detections beside no signal that are fitted in vain.
_MAX_FAILURES_ELSEWHERE = 200
# A detection is in doubt once subtractions have lowered its significance by more than this.
_MAX_HARMLESS_LOSS = 1
_NOT_FOLLOWED = (
    "{} faint detections were not fitted, because many stronger ones like them were only noise or parts of "
    "brighter signals. Zap the interference, or raise --sigma"
)


class Queue:
    """Yields the detections that stay significant as signals are subtracted.

    Attributes:
        first_significances: what the search gave each detection.
        parents: for each, the key of the signal that has most changed the spectrum under it, if any.
        explained: the key of the signal that accounts for a detection, by its row.
    """

    def __init__(self, detections: Detections, extractor: Extractor, null: NullModel, min_significance: float) -> None:
        self.detections = detections
        self.parents: list[int | None] = [None] * len(detections)
        self.explained: dict[int, int] = {}
        self._catalogue = extractor.catalogue
        self._extractor = extractor
        self._null = null
        self._min_significance = min_significance
        self._amplitudes = detections.amplitudes.copy()
        # By (detection, harmonic), whether something has been subtracted from under it since it was read.
        self._is_stale = np.zeros(self._amplitudes.shape, bool)
        # The detections that have too little left once the lines of known signals are struck out.
        self._is_spent = np.zeros(len(detections), bool)
        self._is_narrow = detections.zones >= null.stages
        self._parent_scores = np.zeros(len(detections))
        # The keys of the signals that have echoes.
        self._echoing: list[int] = []
        self._max_pulse_noise = 1.0
        self._pulse_noise = np.ones(len(detections))
        # Every harmonic of every detection, in order of frequency.
        rows, columns = np.nonzero(self._amplitudes)
        order = np.argsort(detections.r[rows] * (columns + 1), kind="stable")
        self._rows = rows[order]
        self._columns = columns[order]
        self._r, z, w = (detections.tracks[self._rows] * (self._columns + 1)[:, None]).T
        self._sweeps = half_sweep(z, w)
        self.first_significances = self._significances(np.arange(len(detections)))
        significances = enumerate(self.first_significances.tolist())
        self._heap = sorted(
            (-significance, row) for row, significance in significances if significance >= min_significance
        )
        self.note_changes()

    def _significances(self, rows: np.ndarray) -> np.ndarray:
        """The significances of some detections, from what is left of their amplitudes."""
        found = self.detections.select(rows)
        amplitudes = discounted(self._amplitudes[rows], found.level_bins) / np.sqrt(self._pulse_noise[rows, None])
        _, significances = self._null.matched_significances(
            found.zones, found.templates, found.counts, amplitudes, found.r
        )
        return np.where(Track(*found.tracks.T).is_possible, significances, -np.inf)

    def harmonics(self, row: int) -> int:
        """How many harmonics a detection was matched over."""
        stage = self._null.narrow.get(int(self.detections.zones[row]))
        return stage.harmonics if stage else int(self.detections.counts[row])

    def _mark_stale(self, key: int) -> None:
        """Mark the harmonics of the detections under which a signal has been subtracted."""
        # A narrow pulse has hundreds of harmonics, and any signal is likely to touch one.
        self._is_stale[self._is_narrow, 0] = True
        if self._catalogue.steady[key].numbers.size > _MIN_ECHOING_HARMONICS and key not in self._echoing:
            self._echoing.append(key)
        ranges = np.reshape(self._catalogue.bins_changed_by(key), (-1, 2)) * self._catalogue.white.observation.fill
        widest = self._sweeps.max(initial=0)
        spans = np.searchsorted(self._r, ranges + (-widest, widest)).tolist()
        for (low, high), (first, end) in zip(ranges.tolist(), spans, strict=True):
            distances = np.abs(self._r[first:end] - (low + high) / 2)
            inside = np.flatnonzero(distances < (high - low) / 2 + self._sweeps[first:end])
            rows = self._rows[first + inside]
            self._is_stale[rows, self._columns[first + inside]] = True
            # A line's wings reach as far as it is strong, and fall with the distance.
            scores = (high - low) / (1 + distances[inside])
            for row, score in zip(rows.tolist(), scores.tolist(), strict=True):
                if score > self._parent_scores[row]:
                    self._parent_scores[row] = score
                    self.parents[row] = key

    def _strike_out(self, key: int) -> None:
        """Empty the harmonics of detections that are a subtracted signal's own lines, which need not be read again."""
        model = self._catalogue.steady[key]
        if model.motion.orbit:
            return
        lines = model.numbers[:, None] * np.array(model.motion.track)
        firsts = np.searchsorted(self._r, lines[:, 0] - _SAME_LINE_BINS)
        ends = np.searchsorted(self._r, lines[:, 0] + _SAME_LINE_BINS)
        places = np.concatenate([np.arange(first, end) for first, end in zip(firsts, ends, strict=True)])
        line_of_place = np.repeat(np.arange(len(lines)), ends - firsts)
        rows = self._rows[places]
        columns = self._columns[places]
        tracks = self.detections.tracks[rows] * (columns + 1)[:, None]
        expected = np.abs(model.amplitudes[line_of_place]) / np.sqrt(self.detections.levels[rows, columns])
        is_line = (separation(tracks, lines[line_of_place]) < _SAME_LINE_BINS) & ~self._is_narrow[rows]
        is_line &= np.abs(self._amplitudes[rows, columns]) < expected + _MIN_LOSS
        self._amplitudes[rows[is_line], columns[is_line]] = 0
        struck = np.flatnonzero(np.bincount(rows[is_line]))
        self._is_spent[struck] = self._significances(struck) < self._min_significance

    def note_changes(self) -> None:
        """Take account of what the catalogue has subtracted since the last call."""
        for key in self._catalogue.take_changed():
            self._mark_stale(key)
            self._strike_out(key)
        noise = self._extractor.judge.max_pulse_noise()
        if noise > max(self._max_pulse_noise, MIN_PULSE_NOISE):
            # Such noise may have made any detection.
            self._max_pulse_noise = noise
            self._is_stale[:, 0] = True

    def _is_echo(self, row: int, fit: Fit) -> bool:
        """Whether a narrow detection owes most of its S/N to the harmonics that it shares with a signal."""
        weights = narrow_template(self.harmonics(row))
        lines = np.arange(1, weights.size + 1) * self.detections.r[row]
        numbers = np.clip(np.rint(lines / fit.track.r), 1, fit.powers.size).astype(int)
        shared = fit.pulse.model[numbers - 1] * np.maximum(1 - (lines - numbers * fit.track.r) ** 2, 0)
        return bool(weights @ shared > abs(self._amplitudes[row, 0]) / 2)

    def _echoed_signal(self, row: int) -> int | None:
        """The key of the signal that a narrow detection is an echo of, if any.

        A pulsar has an echo at every simple ratio of its frequency, and reading all their harmonics is slow.
        """
        entries = self._catalogue.entries
        keys = [key for key in self._echoing if key in entries][:_MAX_ECHOING_SIGNALS]
        return next((key for key in keys if self._is_echo(row, entries[key].fit)), None)

    def _refresh(self, row: int) -> float:
        """A detection's significance with its stale harmonics cut down to what the residual still holds."""
        is_narrow = self._is_narrow[row]
        echoed = self._echoed_signal(row) if is_narrow else None
        if echoed is not None:
            self.parents[row] = echoed
            return -math.inf
        track = Track(*self.detections.tracks[row].tolist())
        columns = np.flatnonzero(self._is_stale[row])
        needs_all = is_narrow or self._max_pulse_noise > MIN_PULSE_NOISE
        numbers = np.arange(1, self.harmonics(row) + 1) if needs_all else columns + 1
        stretches = Harmonics.read(self._catalogue.white, track, numbers, SHORT_MARGIN_BINS)
        amplitudes = stretches.amplitudes(track)
        if is_narrow:
            sign = self._null.narrow[int(self.detections.zones[row])].sign
            snrs, _ = best_matches(sign * amplitudes, narrow_template(numbers.size)[None])
            now = snrs / math.sqrt(2)
        else:
            now = np.abs(amplitudes[np.searchsorted(numbers, columns + 1)])
        before = np.abs(self._amplitudes[row, columns])
        has_lost = now < before - (_MIN_NARROW_LOSS if is_narrow else _MIN_LOSS)
        self._amplitudes[row, columns] *= np.where(has_lost, now / np.maximum(before, _MIN_LOSS), 1)
        exposure = self._extractor.measurer.fitter.exposure
        all_harmonics = np.ones(numbers.size, bool)
        self._pulse_noise[row] = pulse_noise_in(stretches, track, all_harmonics, exposure, self._max_pulse_noise)
        self._is_stale[row] = False
        return float(self._significances(np.array([row]))[0])

    def __iter__(self) -> Iterator[tuple[int, float]]:
        """Each detection's row and present significance. One that has faded is put down to its parent."""
        while self._heap:
            minus_significance, row = heapq.heappop(self._heap)
            if not self._is_stale[row].any():
                yield row, -minus_significance
                continue
            if not self._is_spent[row]:
                significance = self._refresh(row)
                if significance >= self._min_significance:
                    heapq.heappush(self._heap, (-significance, row))
                    continue
            parent = self.parents[row]
            if parent is not None:
                self.explained[row] = parent

    def retry(self, row: int, significance: float) -> None:
        """Give a detection that led to some other signal one more turn, if that signal does not explain it."""
        heapq.heappush(self._heap, (-significance, row))


def extract_detections(extractor: Extractor, queue: Queue, min_significance: float) -> None:
    """Take out the signals behind the queue's detections, down to `min_significance`."""
    catalogue = extractor.catalogue
    retried: set[int] = set()
    # By parent, the detections that gave no new signal.
    failures: Counter[int | None] = Counter()
    skipped = 0
    for row, significance in queue:
        parent = queue.parents[row]
        max_failures = _MAX_FAILURES_ELSEWHERE if parent is None else _MAX_FAILURES_BESIDE_SIGNAL
        if failures[parent] >= max_failures:
            skipped += 1
            continue
        start = Track(*queue.detections.tracks[row].tolist())
        if extractor.widest.high.w:
            start = main_peak(catalogue.white, start, queue.harmonics(row), extractor.widest)
        known = len(catalogue.entries)
        is_in_doubt = significance < queue.first_significances[row] - _MAX_HARMLESS_LOSS
        hypothesis = extractor.hypothesis_at(start, queue.harmonics(row))
        key = extractor.extract(Lead(hypothesis, min_significance, significance, is_in_doubt))
        queue.note_changes()
        is_new = len(catalogue.entries) > known
        if not is_new:
            failures[parent] += 1
        has_moved = key is not None and separation(start, catalogue.entries[key].fit.track) > MIN_RESOLVED_BINS
        if is_new and has_moved and row not in retried:
            retried.add(row)
            queue.retry(row, significance)
        elif key is not None:
            queue.explained[row] = key
        elif parent is not None:
            queue.explained[row] = parent
    extractor.polish()
    if skipped:
        extractor.notify(_NOT_FOLLOWED.format(skipped))
