"""Which signals' lines lie close together, or leak into each other."""

import numpy as np

from parfourier.candidates.catalogue import Catalogue, Part
from parfourier.fitting.fit import Fit
from parfourier.fitting.neighbours import Neighbour
from parfourier.fitting.thresholds import MAX_BLENDED_BINS, MIN_RESOLVED_BINS
from parfourier.fourier.track import separation

# Two lines that are closer than this, in rms bins, are one line to a fit.
_COINCIDENT_BINS = MIN_RESOLVED_BINS / 2


def leaks_from(key: int, powers: np.ndarray, catalogue: Catalogue) -> dict[int, float]:
    """The most power that each other signal gets from these normalised powers at the lines of this one."""
    others = catalogue.beside(key)
    if not others:
        return {}
    own = catalogue.steady[key]
    models = [catalogue.steady[other] for other in others]
    counts = [model.numbers.size for model in models]
    lines = np.concatenate([model.lines.tracks[:, 0] for model in models])
    sweeps = np.concatenate([model.numbers * model.motion.sweep for model in models])
    gaps = np.abs(lines[:, None] - own.lines.tracks[:, 0]) - sweeps[:, None] - own.numbers * own.motion.sweep
    fill = catalogue.white.observation.fill
    wings = catalogue.white.residual.response.envelope(gaps / fill - MIN_RESOLVED_BINS)
    # A line that sweeps shares only a part of its power with any one place.
    shared = wings**2 * powers / (1 + np.abs(sweeps[:, None] - own.numbers * own.motion.sweep))
    leaks = np.maximum.reduceat(shared.max(axis=1), np.cumsum(counts) - counts)
    return dict(zip(others, leaks.tolist(), strict=True))


def varying_round(key: int, fit: Fit, catalogue: Catalogue) -> list[int]:
    """The other signals whose variations have been subtracted from under this one's pulse."""
    own = fit.harmonics.numbers[fit.pulse.model > 0]
    varying = []
    for other in catalogue.beside(key, Part.VARIATION):
        model = catalogue.model(other, Part.VARIATION)
        assert model is not None
        # An envelope has two sinusoids a bin, on each side.
        reaches = np.array([envelope.size / 4 for envelope in model.envelopes]) + model.numbers * model.motion.sweep
        gaps = np.abs(model.lines.tracks[:, 0] - own[:, None] * fit.track.r) - own[:, None] * fit.motion.sweep
        if np.any(gaps < reaches + MIN_RESOLVED_BINS):
            varying.append(other)
    return varying


def neighbours_of(key: int, fit: Fit, catalogue: Catalogue) -> list[Neighbour]:
    """The other signals' lines that are blended with this one's harmonics. A binary is spread too thinly to be."""
    if fit.motion.orbit or key not in catalogue.steady:
        return []
    neighbours = []
    for other in catalogue.beside(key):
        model = catalogue.steady[other]
        if model.motion.orbit or other not in catalogue.entries:
            continue
        lines = model.lines.tracks
        numbers = np.clip(np.rint(lines[:, 0] / fit.track.r), 1, fit.powers.size)
        if np.abs(lines[:, 0] - numbers * fit.track.r).min() > MAX_BLENDED_BINS:
            continue
        offsets = lines - np.outer(numbers, fit.track)
        apart = separation(offsets, 0)
        for line in np.flatnonzero((apart > _COINCIDENT_BINS) & (apart < MAX_BLENDED_BINS)).tolist():
            # The track of a comb is held by all of its lines, and that of a lone line by nothing else.
            axes = catalogue.entries[other].fit.hypothesis.axes if model.numbers[line] == model.strongest else ()
            phase = float(np.angle(model.amplitudes[line]))
            neighbours.append(Neighbour(int(numbers[line]) - 1, offsets[line], phase, axes))
    return neighbours
