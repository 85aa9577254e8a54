"""From the signals that were extracted to the rows of the table."""

from dataclasses import replace

import numpy as np

from parfourier.candidates.extraction import Extractor
from parfourier.candidates.kinship import without_photon_aliases
from parfourier.candidates.labels import is_dip, labels_of
from parfourier.candidates.measure import DYNAMIC_RANGE, Measurer
from parfourier.candidates.queue import Queue
from parfourier.candidates.relatives import relatives_of
from parfourier.candidates.signal import FittedSignal
from parfourier.fitting.orbit_fit import PARTIAL
from parfourier.fitting.thresholds import SIGNIFICANT_ERRORS
from parfourier.fourier.track import Box
from parfourier.results import Candidate
from parfourier.searching.null import CERTAIN, sigma_of_rarity
from parfourier.searching.sections import SectionSearcher

# A signal is labelled as blended if its neighbours widen its errors by this factor.
_BLENDED = 1.05
# So many signals outside the band are named.
_MOST_NAMED = 3


def row_of(signal: FittedSignal, measurer: Measurer, box: Box | None) -> Candidate:
    """A signal's candidate with its labels, but no sigma or relatives. `box` is what the search covered, if any."""
    candidate = measurer.describe(signal)
    own = {
        "dip": is_dip(signal.fit.pulse, measurer.observation),
        "unsteady": signal.is_unsteady,
        "blended": signal.widening.track.max() > _BLENDED,
    }
    by_place = labels_of(candidate, measurer.noise, None if signal.orbit else box)
    return replace(candidate, labels=(*candidate.labels, *by_place, *(name for name in own if own[name])))


def _is_in_band(signal: FittedSignal, searcher: SectionSearcher) -> bool:
    """Whether the fundamental, or else a harmonic that is significant by itself, lies in the band."""
    band, lines = searcher.plan.boxes[0], signal.fit.harmonics.numbers * signal.track.r
    is_clear = searcher.null.line_rarity(signal.fit.powers) >= CERTAIN
    is_clear[0] = True
    # The orbits that are searched carry a pulsar in the band this far beyond it.
    (shortest, _), radius = searcher.plan.options.orbit_period or (1, 1), searcher.plan.options.orbit_radius or 0
    slack = 1 + lines * (2 * np.pi * radius / shortest)
    return bool(np.any(is_clear & (lines > band.low.r - slack) & (lines < band.high.r + slack)))


def _name_outsiders(outside: list[tuple[float, float]]) -> str:
    """The notice for signals outside the band, given as (S/N, frequency)."""
    brightest = sorted(outside, reverse=True)[:_MOST_NAMED]
    named = ", ".join(f"{frequency:.7g} Hz (S/N {snr:.0f})" for snr, frequency in brightest)
    more = f", and {len(outside) - _MOST_NAMED} more" if len(outside) > _MOST_NAMED else ""
    return f"signals outside the band were subtracted, and are not listed: {named}{more}"


def make_rows(
    extractor: Extractor, queue: Queue, searcher: SectionSearcher
) -> tuple[tuple[Candidate, ...], tuple[str, ...]]:
    """The candidates, strongest first, and a notice of any bright signals outside the band."""
    measurer, plan, rows, outside = extractor.measurer, searcher.plan, [], []
    duration = plan.observation.duration
    signals = [
        signal
        for signal in extractor.catalogue.signals
        if not signal.is_zapped and signal.rarity >= searcher.least_rarity
    ]
    for signal in signals if measurer.photons is None else without_photon_aliases(signals, measurer.photons):
        if (sigma := sigma_of_rarity(signal.rarity)) < plan.options.sigma:
            continue
        if not _is_in_band(signal, searcher):
            outside.append((signal.fit.pulse.snr, signal.track.r / duration))
            continue
        relatives = relatives_of(signal, queue, searcher.null, measurer.noise.window, duration, searcher.least_rarity)
        row = replace(row_of(signal, measurer, plan.boxes[0]), sigma=sigma, relatives=relatives)
        if plan.orbits and not signal.orbit and abs(row.z) + abs(row.w) > SIGNIFICANT_ERRORS * (row.z_err + row.w_err):
            row = replace(row, labels=(PARTIAL, *(word for word in row.labels if not word.startswith("beyond"))))
        rows.append((min(signal.rarity, CERTAIN), row))
    # An uncertain noise level caps sigma, so among the signals that are certain it is S/N that ranks them.
    rows.sort(key=lambda row: (-row[0], -row[1].snr))
    notices = [_name_outsiders(outside)] if outside else []
    if measurer.white.floor:
        notices.append(
            f"a line has over {DYNAMIC_RANGE:.0e} times the power of the noise, which is more than single precision "
            "can follow. The noise is taken to be that much below it, so errors are overstated"
        )
    return tuple(row for _, row in rows), tuple(notices)
