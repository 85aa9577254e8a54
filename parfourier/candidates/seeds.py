"""Take out the bright signals that the plain spectrum shows, before the search."""

import heapq

from parfourier.candidates.extraction import Extractor
from parfourier.candidates.judge import Lead
from parfourier.fitting.peaks import track_of_seed
from parfourier.fitting.thresholds import MIN_BRIGHT_POWER
from parfourier.searching.null import CERTAIN_SIGNIFICANCE
from parfourier.spectrum.bright import Seed, chunk_seeds, read_chunk
from parfourier.spectrum.whitening import View

# The most bumps in the noise level that are followed in vain. Real data can have any number that are only noise.
_MAX_FAILED_BUMPS = 50
_BUMPS_NOT_FOLLOWED = (
    f"{_MAX_FAILED_BUMPS} bumps in the noise held no signal, so the fainter ones were left to the search. "
    "A signal that drifts beyond --zmax may be missed in them"
)


def _extract_seed(extractor: Extractor, seed: Seed) -> bool:
    """Follow one seed, and say whether it held a signal."""
    catalogue = extractor.catalogue
    white = catalogue.white
    track = track_of_seed(white, seed, View(unzapped=seed.is_zapped))
    bump_bins = seed.bump[1] - seed.bump[0] if seed.bump else 0
    hypothesis = extractor.hypothesis_at(track, 1, seed.is_zapped)
    key = extractor.extract(Lead(hypothesis, CERTAIN_SIGNIFICANCE, bump_bins=bump_bins))
    if key is not None and seed.is_zapped:
        centre = round(catalogue.entries[key].fit.track.r / white.observation.fill)
        if not white.zaps_in(centre - 1, centre + 2):
            # It was only the wing of a line outside the zap.
            catalogue.remove(key)
    return key is not None


def _heap_entry(seed: Seed, chunk: int) -> tuple[bool, float, int, int]:
    """A seed's place in the queue, which ends with its peak and its chunk.

    The strongest comes first, but after zapped lines: a fit beside a zap cannot see whose wings it meets.
    """
    return not seed.is_zapped, -seed.power, seed.peak, chunk


def extract_bright(extractor: Extractor, seeds: dict[int, list[Seed]]) -> None:
    """Take out the bright signals that these seeds, by chunk, lead to, and those that their removal uncovers."""
    catalogue = extractor.catalogue
    white = catalogue.white
    heap = sorted(_heap_entry(seed, chunk) for chunk in seeds for seed in seeds[chunk])
    tried: set[int] = set()
    failed_bumps = 0
    # The chunks that something has been subtracted from since their seeds were found.
    outdated: set[int] = set()
    while heap:
        *_, peak, chunk = heapq.heappop(heap)
        if chunk in outdated:
            outdated.remove(chunk)
            white.refresh()
            seeds[chunk] = chunk_seeds(white, chunk, read_chunk(white, chunk))
            for fresh in seeds[chunk]:
                heapq.heappush(heap, _heap_entry(fresh, chunk))
            continue
        seed = next((listed for listed in seeds[chunk] if listed.peak == peak), None)
        if seed is None or peak in tried:
            continue
        if seed.bump and failed_bumps >= _MAX_FAILED_BUMPS and seed.power < MIN_BRIGHT_POWER:
            extractor.notify(_BUMPS_NOT_FOLLOWED)
            continue
        tried.add(peak)
        has_signal = _extract_seed(extractor, seed)
        if seed.bump and not has_signal:
            failed_bumps += 1
        if changed := catalogue.take_changed():
            outdated.add(chunk)
            for key in changed:
                for span in catalogue.bins_changed_by(key):
                    outdated.update(white.chunks.covering(*span))
            # Its turn comes again, so that its chunk is searched for what it hid.
            heapq.heappush(heap, _heap_entry(seed, chunk))
    extractor.polish()
    catalogue.take_changed()
