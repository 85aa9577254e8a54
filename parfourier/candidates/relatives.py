"""List the other peaks that one signal accounts for: its harmonics and aliases, and the detections it explained."""

import numpy as np

from parfourier.candidates.queue import Queue
from parfourier.fitting.fit import Fit
from parfourier.fourier.track import Track, half_sweep
from parfourier.fourier.window import Window
from parfourier.results import RELATIVE
from parfourier.searching.null import NullModel, sigma_of_significance

_MOST_RELATIVES, _MOST_ALIASES = 60, 4
# Tracks that differ by less than this in r and in their sweep, in bins, are the signal itself as another stage saw it.
_SAME_R, _SAME_SWEEP = 1.0, 2.0
# A detection within this fraction of the signal's frequency is a sidelobe or an alias of its fundamental.
_NEAR = 0.03


def _relation(track: Track, parent: Track, has_gaps: bool) -> bytes:
    """What a detection is to its parent; empty for the parent itself."""
    ratio, sweep = track.r / parent.r, half_sweep(track.z - parent.z, track.w - parent.w)
    tolerance = sweep + _SAME_SWEEP
    if abs(track.r - parent.r) < _SAME_R and sweep < _SAME_SWEEP:
        return b""
    if round(ratio) > 1 and abs(track.r - round(ratio) * parent.r) < tolerance:
        return b"harmonic"
    if round(1 / ratio) > 1 and abs(track.r * round(1 / ratio) - parent.r) < tolerance:
        return b"subharmonic"
    if abs(ratio - 1) < _NEAR:
        return b"alias" if has_gaps and abs(track.r - parent.r) > tolerance else b"sidelobe"
    return b"shared harmonic"


def relatives_of(
    fit: Fit, rows: list[int], queue: Queue, null: NullModel, window: Window, duration: float, min_significance: float
) -> np.ndarray:
    """RELATIVE rows, best first, of the peaks that reach `min_significance`, or would with the signal left in.

    `rows` are those of the queue's detections that the signal explained.
    """
    track, powers = fit.track, fit.powers
    peaks = [(queue.first_significances[row], b"", Track(*queue.detections.tracks[row].tolist())) for row in rows]
    offsets = np.outer(window.aliases[:_MOST_ALIASES], (-1, 1)).ravel()
    lines = [(b"harmonic", track.times(number)) for number in range(2, powers.size + 1)]
    lines += [(b"alias", track._replace(r=track.r + offset)) for offset in offsets]
    significances = null.line_significance(np.append(powers[1:], powers[0] * window.response(np.abs(offsets)) ** 2))
    peaks += [(significance, *line) for significance, line in zip(significances, lines, strict=True)]
    table: list[tuple] = []
    seen = set()
    for significance, relation, own in sorted(peaks, key=lambda peak: -peak[0]):
        relation = relation or _relation(own, track, not window.is_plain)
        if (
            relation
            and significance >= min_significance
            and own.r > 0
            and (relation, round(own.r)) not in seen
            and len(table) < _MOST_RELATIVES
        ):
            seen.add((relation, round(own.r)))
            table.append((relation, (own.r - own.w / 24) / duration, *own, sigma_of_significance(significance)))
    return np.array(table, RELATIVE)
