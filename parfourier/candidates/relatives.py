"""List the other peaks that one signal accounts for: its harmonics and aliases, and the detections it explained."""

from typing import NamedTuple

import numpy as np

from parfourier.candidates.queue import Queue
from parfourier.fitting.fit import Fit
from parfourier.fourier.track import Track, half_sweep
from parfourier.fourier.window import Window
from parfourier.results import RELATIVE
from parfourier.searching.null import NullModel, sigma_of_significance

# The most relatives that are listed for one signal.
_MAX_RELATIVES = 60
# The most aliases that are listed on each side of a signal.
_MAX_ALIASES = 4
# A detection is the signal itself, as another stage saw it, only if its r is within this many bins.
_SAME_R_BINS = 1.0
# A detection is the signal itself only if the difference in z and w sweeps under this many bins.
_SAME_SWEEP_BINS = 2.0
# A detection within this fraction of the signal's frequency is a sidelobe or an alias of its fundamental.
_NEAR_FRACTION = 0.03


class _Peak(NamedTuple):
    """A peak that a signal accounts for. Its `relation` is empty if that is yet to be worked out."""

    significance: float
    relation: bytes
    track: Track


def _relation(track: Track, parent: Track, has_gaps: bool) -> bytes:
    """What a detection is to its parent; empty for the parent itself."""
    ratio = track.r / parent.r
    distance = abs(track.r - parent.r)
    sweep = half_sweep(track.z - parent.z, track.w - parent.w)
    tolerance = sweep + _SAME_SWEEP_BINS
    if distance < _SAME_R_BINS and sweep < _SAME_SWEEP_BINS:
        return b""
    if round(ratio) > 1 and abs(track.r - round(ratio) * parent.r) < tolerance:
        return b"harmonic"
    if round(1 / ratio) > 1 and abs(track.r * round(1 / ratio) - parent.r) < tolerance:
        return b"subharmonic"
    if abs(ratio - 1) < _NEAR_FRACTION:
        return b"alias" if has_gaps and distance > tolerance else b"sidelobe"
    return b"shared harmonic"


def _predicted_peaks(fit: Fit, null: NullModel, window: Window) -> list[_Peak]:
    """A signal's higher harmonics and its fundamental's aliases, as they would be if it were left in."""
    track = fit.track
    offsets = np.outer(window.aliases[:_MAX_ALIASES], (-1, 1)).ravel()
    lines = [(b"harmonic", track.times(number)) for number in range(2, fit.powers.size + 1)]
    lines += [(b"alias", track._replace(r=track.r + offset)) for offset in offsets]
    alias_powers = fit.powers[0] * window.response(np.abs(offsets)) ** 2
    significances = null.line_significance(np.append(fit.powers[1:], alias_powers))
    return [_Peak(significance, *line) for significance, line in zip(significances, lines, strict=True)]


def relatives_of(
    fit: Fit, rows: list[int], queue: Queue, null: NullModel, window: Window, duration: float, min_significance: float
) -> np.ndarray:
    """RELATIVE rows, best first, of the peaks that reach `min_significance`, or would with the signal left in.

    `rows` are those of the queue's detections that the signal explained.
    """
    peaks = [_Peak(queue.first_significances[row], b"", Track(*queue.detections.tracks[row].tolist())) for row in rows]
    peaks += _predicted_peaks(fit, null, window)
    table: list[tuple] = []
    listed = set()
    for significance, relation, track in sorted(peaks, key=lambda peak: -peak.significance):
        if len(table) == _MAX_RELATIVES:
            break
        relation = relation or _relation(track, fit.track, has_gaps=not window.is_plain)
        is_relative = relation and significance >= min_significance and track.r > 0
        if is_relative and (relation, round(track.r)) not in listed:
            listed.add((relation, round(track.r)))
            frequency = (track.r - track.w / 24) / duration
            table.append((relation, frequency, *track, sigma_of_significance(significance)))
    return np.array(table, RELATIVE)
