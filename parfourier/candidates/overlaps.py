"""Which signals' lines lie close together, or leak into each other."""

import numpy as np

from parfourier.candidates.catalogue import Catalogue, Part
from parfourier.candidates.measure import NEGLIGIBLE_POWER
from parfourier.fitting.fit import Fit
from parfourier.fitting.neighbours import Neighbour
from parfourier.fitting.thresholds import MAX_BLENDED_BINS, MIN_RESOLVED_BINS
from parfourier.fourier.track import separation

# Two lines that are closer than this, in rms bins, are one line to a fit.
_COINCIDENT_BINS = MIN_RESOLVED_BINS / 2


def _gaps(keys: list[int], part: Part, spans: np.ndarray, catalogue: Catalogue) -> tuple[np.ndarray, np.ndarray]:
    """The bins between each line of one part of these signals (rows) and each of some spans, and each row's signal."""
    all_spans = [catalogue.models(part)[key].spans for key in keys]
    r, widths = np.concatenate([np.zeros((0, 2)), *all_spans]).T
    gaps = np.abs(r[:, None] - spans[:, 0]) - widths[:, None] - spans[:, 1]
    return gaps, np.repeat(np.array(keys, int), [len(signal_spans) for signal_spans in all_spans])


def leaks_from(key: int, powers: np.ndarray, catalogue: Catalogue) -> dict[int, float]:
    """The most power that other signals get from these normalised powers at the lines of this one, if it matters."""
    others = catalogue.beside(key) if powers.max() > NEGLIGIBLE_POWER else []
    if not others:
        return {}
    spans = catalogue.steady[key].spans
    gaps, owners = _gaps(others, Part.STEADY, spans, catalogue)
    wings = catalogue.white.residual.response.envelope(gaps / catalogue.white.observation.fill - MIN_RESOLVED_BINS)
    leaks = np.max(wings**2 * powers, axis=1)
    # The strongest leak into each signal comes last, and so stays.
    rows = np.argsort(leaks, kind="stable")[np.count_nonzero(leaks <= NEGLIGIBLE_POWER) :]
    return dict(zip(owners[rows].tolist(), leaks[rows].tolist(), strict=True))


def varying_round(key: int, fit: Fit, catalogue: Catalogue) -> list[int]:
    """The other signals whose variations have been subtracted from under this one's pulse."""
    others = catalogue.beside(key, Part.VARIATION)
    if not others:
        return []
    spans = np.outer(fit.harmonics.numbers[fit.pulse.model > 0], (fit.track.r, fit.motion.sweep))
    gaps, owners = _gaps(others, Part.VARIATION, spans, catalogue)
    return np.unique(owners[gaps.min(axis=1) < MIN_RESOLVED_BINS]).tolist()


def neighbours_of(key: int, fit: Fit, catalogue: Catalogue) -> list[Neighbour]:
    """The other signals' lines that are blended with this one's harmonics. A binary is spread too thinly to be."""
    if fit.motion.orbit or key not in catalogue.steady:
        return []
    others = [other for other in catalogue.beside(key) if other in catalogue.entries]
    if not others:
        return []
    gaps, owners = _gaps(others, Part.STEADY, catalogue.steady[key].spans, catalogue)
    neighbours = []
    for other in np.unique(owners[gaps.min(axis=1) < MAX_BLENDED_BINS]).tolist():
        model = catalogue.steady[other]
        if model.motion.orbit:
            continue
        lines = model.lines.tracks
        numbers = np.clip(np.rint(lines[:, 0] / fit.track.r), 1, fit.powers.size)
        offsets = lines - np.outer(numbers, fit.track)
        apart = separation(offsets, 0)
        for line in np.flatnonzero((apart > _COINCIDENT_BINS) & (apart < MAX_BLENDED_BINS)).tolist():
            # The track of a comb is held by all of its lines, and that of a lone line by nothing else.
            axes = catalogue.entries[other].fit.hypothesis.axes if model.numbers[line] == model.strongest else ()
            phase = float(np.angle(model.amplitudes[line]))
            neighbours.append(Neighbour(int(numbers[line]) - 1, offsets[line], phase, axes))
    return neighbours
