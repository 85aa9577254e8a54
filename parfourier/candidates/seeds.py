"""Take out the bright signals that the plain spectrum shows, before the search."""

import heapq

from parfourier.candidates.extraction import Extractor
from parfourier.candidates.signal import MARGIN, FittedSignal
from parfourier.fitting.peaks import track_of_seed
from parfourier.fitting.thresholds import MAX_STEPS, MIN_BRIGHT_POWER
from parfourier.searching.null import CERTAIN
from parfourier.spectrum.bright import Seed, chunk_seeds, read_chunk
from parfourier.spectrum.whitening import View


def _extract_seed(extractor: Extractor, seed: Seed) -> FittedSignal | None:
    measurer, catalogue = extractor.measurer, extractor.catalogue
    white, fill = measurer.white, measurer.observation.fill
    signal = catalogue.new_signal(track_of_seed(white, seed, View(unzapped=seed.is_zapped)), 1, seed.is_zapped)
    signal.bump = seed.bump[1] - seed.bump[0] if seed.bump else 0
    if seed.bump and signal.track.z:
        # The noise beneath a signal that drifts over whole cells is that beside them.
        signal.margin = max(MARGIN, (seed.bump[1] - seed.bump[0]) * fill)
        measurer.residual.mask(signal.key, [seed.bump])
    found = extractor.extract(signal, CERTAIN)
    centre = round(signal.track.r / fill)
    if seed.is_zapped and found is signal and not white.zaps_in(centre - 1, centre + 2):
        # It was only the wing of a line outside the zap.
        catalogue.drop(signal)
        return None
    return found


def _turn(seed: Seed, chunk: int) -> tuple[bool, float, int, int]:
    """Sorts the strongest seed first, but after zapped lines: a fit beside a zap cannot see whose wings it meets."""
    return not seed.is_zapped, -seed.power, seed.peak, chunk


def extract_bright(extractor: Extractor, seeds: dict[int, list[Seed]]) -> None:
    """Take out the bright signals that these seeds, by chunk, lead to, and those that their removal uncovers."""
    white, changed, tried, failed_bumps = extractor.measurer.white, extractor.catalogue.changed, set(), 0
    heap = sorted(_turn(seed, chunk) for chunk, own in seeds.items() for seed in own)
    # The chunks that something has been subtracted from since their seeds were found.
    outdated: set[int] = set()
    while heap:
        *_, peak, chunk = heapq.heappop(heap)
        if chunk in outdated:
            outdated.remove(chunk)
            white.refresh()
            seeds[chunk] = chunk_seeds(white, chunk, read_chunk(white, chunk))
            for own in seeds[chunk]:
                heapq.heappush(heap, _turn(own, chunk))
            continue
        seed = next((own for own in seeds[chunk] if own.peak == peak), None)
        if seed is None or peak in tried:
            continue
        # Real data can have any number of bumps that are only noise.
        if seed.bump and failed_bumps >= MAX_STEPS and seed.power < MIN_BRIGHT_POWER:
            continue
        tried.add(peak)
        failed_bumps += _extract_seed(extractor, seed) is None and seed.bump is not None
        if changed:
            spans = (span for signal in changed for span in white.residual.touched_by(signal.keys))
            outdated.update([chunk], *(white.chunks.covering(*span) for span in spans))
            # Its turn comes again, so that its chunk is searched for what it hid.
            heapq.heappush(heap, _turn(seed, chunk))
            changed.clear()
    extractor.polish()
