"""Find the places where the plain spectrum already shows a bright signal, before any search.

Such a signal raises the noise level round it, and would fill the scan with its sidelobes. It shows as a high
peak, or, if it drifts over many cells, only as a bump in the noise level.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from parfourier.spectrum.access import Access
from parfourier.spectrum.packing import PackedChunk
from parfourier.spectrum.ranges import Range
from parfourier.spectrum.store import WhiteStore
from parfourier.spectrum.whitening import MOST_CHUNKS_KEPT, View, WhiteSpectrum

# A peak of this power is bright. In a narrow cell a line's own wings hold it down to about the cell's width in bins.
_BRIGHT_POWER = 100.0
# A bump is up to so many cells wide, and has at least 1.5 times the noise on each side of it.
_BUMP_CELLS, _BUMP = 33, math.log(1.5)
_LOWEST_BINS = 32
# A zapped line matters if it has this power, and leaves wings of the second power outside its zap.
_ZAPPED_POWER, _ZAPPED_WING = 25.0, 0.25
# Each rank reads about so many bins between two meetings.
_ROUND_BINS = 1 << 25


class Seed(NamedTuple):
    """A place to look for a bright signal.

    Attributes:
        power: of its highest bin, over the noise beside any bump.
        peak: that bin.
        bump: the range of bins whose noise level is raised round it, if any.
        is_zapped: whether it lies in the zap list, so that only its wings are in the search.
    """

    power: float
    peak: int
    bump: Range | None = None
    is_zapped: bool = False


def _background(log_levels: np.ndarray, is_first: bool) -> np.ndarray:
    """The levels with every bump cut off. Slopes and steps stay, and so does a rise at the red end."""
    if np.ptp(log_levels) < _BUMP:
        return log_levels
    half, usual = _BUMP_CELLS // 2, np.sort(log_levels)[log_levels.size // 2]
    padded = np.concatenate([np.full(2 * half, np.inf if is_first else usual), log_levels, np.full(2 * half, usual)])
    return sliding_window_view(sliding_window_view(padded, _BUMP_CELLS).min(axis=1), _BUMP_CELLS).max(axis=1)


def _zapped_seeds(white: WhiteSpectrum, chunk: int, raw: np.ndarray) -> list[Seed]:
    """Zap a chunk's raw bins, and return the lines that leave wings."""
    start, lines = chunk * white.chunks.size, []
    for low, high in white.zaps_in(start, start + raw.size):
        bins = np.arange(max(low, start), min(high, start + raw.size))
        powers = np.abs(raw[bins - start].astype(complex)) ** 2
        wings = powers / np.minimum(bins - low + 1, high - bins) ** 2
        raw[bins - start], best = 0, wings.argmax()
        lines.append((bins[best], powers[best], wings[best]))
    if not lines:
        return []
    peaks, powers, wings = np.array(lines).T
    cells = np.maximum(np.searchsorted(white.edges(chunk), peaks - start, "right") - 1, 0)
    noise = np.exp(_background(white.chunk_levels(chunk, raw)[:, 0], chunk == 0)[cells])
    matters = (powers > _ZAPPED_POWER * noise) & (wings > _ZAPPED_WING * noise)
    return [
        Seed(power, int(peak), None, True)
        for power, peak in zip((powers / noise)[matters], peaks[matters], strict=True)
    ]


def chunk_seeds(white: WhiteSpectrum, chunk: int, raw: np.ndarray, packed: PackedChunk | None = None) -> list[Seed]:
    """The seeds in a chunk, given its bins before the zap list is applied. They are whitened, and may be `packed`."""
    seeds, start, edges = _zapped_seeds(white, chunk, raw), chunk * white.chunks.size, white.edges(chunk)
    levels = white.chunk_levels(chunk, raw)
    lowest = np.abs(raw[:_LOWEST_BINS].astype(complex)) ** 2
    # Red noise is highest in its first bin. A line in the first cells need not stand above the level that it makes.
    if chunk == 0 and lowest.argmax() > 1 and (power := lowest.max() / np.exp(levels[:, 0].min())) > _BRIGHT_POWER:
        seeds.append(Seed(min(float(power), _BRIGHT_POWER), int(lowest.argmax())))
    powers, log_levels = white.whiten_chunk(chunk, raw, packed), levels[:, 0]
    if not np.isfinite(log_levels).all() or (powers.max() < _BRIGHT_POWER and np.ptp(log_levels) < _BUMP):
        return seeds
    raised = log_levels - _background(log_levels, chunk == 0)
    bumps = np.flatnonzero(np.diff(raised > _BUMP, prepend=False, append=False)).reshape(-1, 2).tolist()
    strengths = powers * np.exp(raised)
    cells: dict[int, Range | None] = dict.fromkeys(np.flatnonzero(powers > _BRIGHT_POWER).tolist())
    # At the red end a line looks like a steep slope, so the likeliest cell there is tried too.
    widths = np.diff(edges)
    likeliness = powers / (_BRIGHT_POWER * widths / white.cell) * (log_levels > log_levels.min() + _BUMP)
    if chunk == 0 and likeliness.max() > 1:
        cells[int(likeliness.argmax())] = None
    for first, end in bumps:
        cells[first + int(strengths[first:end].argmax())] = (start + int(edges[first]), start + int(edges[end]))
    for cell, bump in cells.items():
        peak = start + int(edges[cell] + np.abs(raw[edges[cell] : edges[cell + 1]]).argmax())
        seeds.append(Seed(float(strengths[cell]), peak, bump))
    return seeds


def read_chunk(white: WhiteSpectrum, chunk: int) -> np.ndarray:
    """The bins of a chunk, as `chunk_seeds` takes them."""
    start, stop = white.chunks.bounds(chunk)
    white.fetch_raw([(start, raw := np.empty(stop - start, np.complex64))], View(unzapped=True))
    return raw


def find_seeds(
    access: Access, white: WhiteSpectrum, ranges: Sequence[Range], store: WhiteStore | None = None
) -> dict[int, list[Seed]]:
    """The seeds in the chunks that hold these bins, by chunk, on rank 0. It fills a `store` on the way. Collective."""
    ranks, chunks = access.ranks, white.chunks.holding(ranges)
    own = store.own if store else chunks[slice(*access.share_chunks(white.chunks, chunks)[ranks.rank :][:2])].tolist()
    found, step = dict[int, list[Seed]](), _ROUND_BINS // white.chunks.size
    with access.own_chunks(white.chunks):
        for first in range(0, max(ranks.allgather(len(own))), step):
            with ranks.together():
                batch = own[first : first + step]
                for chunk, is_asked_for in zip(batch, np.isin(batch, chunks), strict=True):
                    white.forget_levels()
                    packed = store.own_chunk(chunk) if store else None
                    seeds = chunk_seeds(white, chunk, read_chunk(white, chunk), packed)
                    found |= {chunk: seeds} if seeds and is_asked_for else {}
    if store is None and chunks.size <= MOST_CHUNKS_KEPT:
        white.share_levels(ranks, own)
    return {chunk: seeds for part in ranks.gather(found) for chunk, seeds in part.items()}
