"""Find the places where the plain spectrum already shows a bright signal, before any search.

Such a signal raises the noise level round it, and would fill the scan with its sidelobes. It shows as a high
peak, or, if it drifts over many cells, only as a bump in the noise level.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from parfourier.preparation.repairs import runs_of
from parfourier.spectrum.access import Access
from parfourier.spectrum.levels import LOG_LEVEL, MAX_CACHED_TABLES
from parfourier.spectrum.packing import PackedChunk
from parfourier.spectrum.ranges import Range
from parfourier.spectrum.store import WhiteStore
from parfourier.spectrum.whitening import View, WhiteSpectrum

# The normalised power of a bright peak. In a narrow cell a line's wings hold it down to about the bins in the cell.
_MIN_BRIGHT_POWER = 100.0
# A rise in the noise level over more cells than this is the shape of the noise, and no bump.
_MAX_BUMP_CELLS = 33
# ln of the noise level in a bump over that on each side of it.
_MIN_BUMP_LOG_RATIO = math.log(1.5)
# In this many bins at the red end a line is sought by its raw power, since it may set the level of its cell.
_LOWEST_BINS = 32
# A zapped line is subtracted only if its peak has this normalised power.
_MIN_ZAPPED_POWER = 25.0
# A zapped line is subtracted only if its wings have this normalised power just outside its zap.
_MIN_ZAPPED_WING_POWER = 0.25
# The bins that a rank reads before it meets the others to pass on any error.
_BINS_PER_ROUND = 1 << 25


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
    """A chunk's log levels with every bump cut off. Slopes and steps stay, and so does a rise at the red end."""
    if np.ptp(log_levels) < _MIN_BUMP_LOG_RATIO:
        return log_levels
    median = np.sort(log_levels)[log_levels.size // 2]
    margin = _MAX_BUMP_CELLS - 1
    before = np.full(margin, np.inf if is_first else median)
    after = np.full(margin, median)
    padded = np.concatenate([before, log_levels, after])
    # A running minimum and then a running maximum remove whatever is narrower than their window.
    minima = sliding_window_view(padded, _MAX_BUMP_CELLS).min(axis=1)
    return sliding_window_view(minima, _MAX_BUMP_CELLS).max(axis=1)


def _zap_and_seed(white: WhiteSpectrum, chunk: int, raw: np.ndarray) -> list[Seed]:
    """Zap a chunk's raw bins, and return the zapped lines that leave wings."""
    start = chunk * white.chunks.size
    lines = []
    for low, high in white.zaps_in(start, start + raw.size):
        indices = np.arange(max(low, start), min(high, start + raw.size))
        powers = np.abs(raw[indices - start].astype(complex)) ** 2
        bins_to_outside = np.minimum(indices - low + 1, high - indices)
        wings = powers / bins_to_outside**2
        raw[indices - start] = 0
        best = wings.argmax()
        lines.append((indices[best], powers[best], wings[best]))
    if not lines:
        return []
    peaks, powers, wings = np.array(lines).T
    cells = np.maximum(np.searchsorted(white.chunks.cell_edges(chunk), peaks - start, "right") - 1, 0)
    log_levels = white.level_table(chunk, raw)[:, LOG_LEVEL]
    noise = np.exp(_background(log_levels, chunk == 0)[cells])
    matters = (powers > _MIN_ZAPPED_POWER * noise) & (wings > _MIN_ZAPPED_WING_POWER * noise)
    return [
        Seed(power, int(peak), is_zapped=True)
        for power, peak in zip((powers / noise)[matters], peaks[matters], strict=True)
    ]


def _lowest_seeds(raw: np.ndarray, log_levels: np.ndarray) -> list[Seed]:
    """The seed, if any, in the lowest raw bins of the first chunk. It need not stand above the level that it makes."""
    powers = np.abs(raw[:_LOWEST_BINS].astype(complex)) ** 2
    peak = int(powers.argmax())
    # Red noise is highest in its first bin.
    if peak > 1 and powers.max() / np.exp(log_levels.min()) > _MIN_BRIGHT_POWER:
        return [Seed(_MIN_BRIGHT_POWER, peak)]
    return []


def _red_end_cell(cell_peaks: np.ndarray, log_levels: np.ndarray, widths: np.ndarray, cell_size: int) -> int | None:
    """The raised cell of the first chunk whose peak is brightest for the cell's width in bins, if any is bright."""
    brightness = cell_peaks / (_MIN_BRIGHT_POWER * widths / cell_size)
    is_raised = log_levels > log_levels.min() + _MIN_BUMP_LOG_RATIO
    brightness = np.where(is_raised, brightness, 0)
    return int(brightness.argmax()) if brightness.max() > 1 else None


def _whitened_seeds(
    white: WhiteSpectrum, chunk: int, bins: np.ndarray, log_levels: np.ndarray, cell_peaks: np.ndarray
) -> list[Seed]:
    """The bright peaks and bumps among a chunk's whitened bins, given each cell's log level and highest power."""
    if not np.isfinite(log_levels).all():
        return []
    if cell_peaks.max() < _MIN_BRIGHT_POWER and np.ptp(log_levels) < _MIN_BUMP_LOG_RATIO:
        return []
    start = chunk * white.chunks.size
    edges = white.chunks.cell_edges(chunk)
    rises = log_levels - _background(log_levels, chunk == 0)
    powers = cell_peaks * np.exp(rises)

    # The cells that hold a seed, each with the bump that it is the highest of.
    bumps: dict[int, Range | None] = dict.fromkeys(np.flatnonzero(cell_peaks > _MIN_BRIGHT_POWER).tolist())
    if chunk == 0:
        # At the red end a line looks like a steep slope, so the likeliest cell there is tried too.
        likeliest = _red_end_cell(cell_peaks, log_levels, np.diff(edges), white.chunks.cell_size)
        if likeliest is not None:
            bumps[likeliest] = None
    for first, end in runs_of(rises > _MIN_BUMP_LOG_RATIO).tolist():
        highest = first + int(powers[first:end].argmax())
        bumps[highest] = (start + int(edges[first]), start + int(edges[end]))

    seeds = []
    for cell, bump in bumps.items():
        low, high = edges[cell], edges[cell + 1]
        peak = start + int(low + np.abs(bins[low:high]).argmax())
        seeds.append(Seed(float(powers[cell]), peak, bump))
    return seeds


def chunk_seeds(white: WhiteSpectrum, chunk: int, raw: np.ndarray, packed: PackedChunk | None = None) -> list[Seed]:
    """The seeds in a chunk, given its bins from `read_chunk`. Those are whitened in place, and into `packed`."""
    seeds = _zap_and_seed(white, chunk, raw)
    log_levels = white.level_table(chunk, raw)[:, LOG_LEVEL]
    if chunk == 0:
        seeds += _lowest_seeds(raw, log_levels)
    cell_peaks = white.whiten_chunk(chunk, raw, packed)
    return seeds + _whitened_seeds(white, chunk, raw, log_levels, cell_peaks)


def read_chunk(white: WhiteSpectrum, chunk: int) -> np.ndarray:
    """The raw bins of a chunk, before the zap list is applied."""
    return white.raw_chunk(chunk, View(unzapped=True))


def find_seeds(
    access: Access, white: WhiteSpectrum, ranges: Sequence[Range], store: WhiteStore | None = None
) -> dict[int, list[Seed]]:
    """The seeds in the chunks that hold these bins, by chunk, on rank 0. It fills a `store` on the way. Collective."""
    ranks = access.ranks
    wanted = white.chunks.holding(ranges)
    if store:
        local_chunks = store.local_chunks
    else:
        shares = access.share_chunks(white.chunks, wanted)
        local_chunks = wanted[shares[ranks.rank] : shares[ranks.rank + 1]].tolist()

    found: dict[int, list[Seed]] = {}
    chunks_per_round = _BINS_PER_ROUND // white.chunks.size
    with access.fetching_locally(white.chunks):
        largest_share = max(ranks.allgather(len(local_chunks)))
        for first in range(0, largest_share, chunks_per_round):
            with ranks.together():
                batch = local_chunks[first : first + chunks_per_round]
                for chunk, is_wanted in zip(batch, np.isin(batch, wanted), strict=True):
                    white.trim_caches()
                    packed = store.own_chunk(chunk) if store else None
                    seeds = chunk_seeds(white, chunk, read_chunk(white, chunk), packed)
                    if seeds and is_wanted:
                        found[chunk] = seeds
    if store is None and wanted.size <= MAX_CACHED_TABLES:
        white.share_levels(ranks, local_chunks)
    return {chunk: seeds for of_rank in ranks.gather(found) for chunk, seeds in of_rank.items()}
