"""The second pass over raw data: find what all the channels share at DM 0, and is no pulsar.

Taking the band's mean from every channel would eat pulsars of low DM. So the mean is cleaned as a series is, which
spares outliers that keep time. Then it is taken out only at the frequencies where its noise is red, and only in the
measure that it is. A pulsar's narrow harmonics do not make it so.
"""

import math
from dataclasses import dataclass

import numpy as np

from parfourier.channels.bandpass import Bandpass
from parfourier.io.raw import RawData
from parfourier.io.storage import SlicedArray
from parfourier.native import Kernel, aligned_empty
from parfourier.parallel import Ranks, even_bounds
from parfourier.preparation.repairs import DROPOUT, GAP, SPIKE, RepairedSamples, runs_of
from parfourier.preparation.samples import Clock, block_for, find_repairs
from parfourier.progress import Progress
from parfourier.results import REMOVED
from parfourier.transform.layout import fast_length

_band_sums = Kernel("channels.kernels.spectra", "band_sums")
# The series is cleaned in pieces of about this many samples, with this many more read on each side.
_PIECE = 1 << 20
_HALO = 1 << 15
# Cleaning a piece takes about this many bytes.
UNDISPERSED_BYTES = 100 * _PIECE
# A block is left out if less than this share of the live channels is unmasked in it.
_MIN_UNMASKED = 0.25
# The noise power is the median in cells of at least this many bins, which widen to this fraction of their frequency.
_MIN_CELL_BINS = 24
_CELL_GROWTH = 0.15
# ln of that median scatters by this over the root of the bins: 1 / ln 2, and a factor of root 2 for the taper.
_MEDIAN_SCATTER = 2.0
# A cell is red if it is this many of those deviations above the white noise.
_RED_DEVIATIONS = 3.0
# The share that was taken out is recorded at these cycles a sample.
_RECORDED_FREQUENCIES = np.geomspace(1e-7, 0.5, 300)


@dataclass(frozen=True)
class Undispersed:
    """What to take from every channel.

    Attributes:
        values: at each time, in units of a channel's noise. They are NaN where the whole spectrum is left out.
        removed: REMOVED rows of the sparks, dropouts and noisy stretches.
        pulses: how many outliers were left in, because they recur like pulses.
        shares: the share of the band's mean that is taken out at each of some frequencies, which are in `hertz`.
    """

    values: np.ndarray
    removed: np.ndarray
    pulses: int
    hertz: np.ndarray
    shares: np.ndarray

    @classmethod
    def nothing(cls, count: int) -> "Undispersed":
        """For data of so many spectra that are not cleaned."""
        return cls(np.zeros(count, np.float16), np.zeros(0, REMOVED), 0, np.ones(1), np.zeros(1))

    def share_at(self, hertz: np.ndarray) -> np.ndarray:
        """How much of the band's mean was taken out at these frequencies."""
        return np.interp(hertz, self.hertz, self.shares)


def _band_mean(ranks: Ranks, raw: RawData, bandpass: Bandpass, blocks: range) -> list[np.ndarray]:
    """The mean over the band in each block, scaled to unit noise, on rank 0. It is NaN in a gap. Collective."""
    spectra = aligned_empty((bandpass.block, raw.megahertz.size), np.float32)
    share = ranks.share(len(blocks))
    means = np.full((len(share), bandpass.block), np.nan, np.float32)
    live = np.count_nonzero(bandpass.is_live)
    with ranks.together():
        for number, mean in zip(blocks[share.start : share.stop], means, strict=True):
            scaling = bandpass.scaling(number)
            if (unmasked := np.count_nonzero(scaling.gains)) >= _MIN_UNMASKED * live:
                raw.read(number * bandpass.block, spectra)
                _band_sums(spectra, *scaling, mean)
                mean *= math.sqrt(live) / unmasked
    return ranks.gather(means.ravel())


def _red_shares(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in cycles a sample, and the share of a series' noise power at each that is not white."""
    # The taper keeps the wings of a bright pulsar's harmonics from passing for noise.
    taper = np.sin(np.linspace(0, np.pi, series.size, dtype=np.float32)) ** 2
    size = fast_length(series.size)
    powers = np.abs(np.fft.rfft((series - series.mean()) * taper, size)) ** 2
    edges = [1]
    while (edge := edges[-1] + max(_MIN_CELL_BINS, int(_CELL_GROWTH * edges[-1]))) < powers.size:
        edges.append(edge)
    starts, stops = np.array(edges[:-1]), np.array(edges[1:])
    levels = np.array(
        [np.sort(powers[start:stop])[(stop - start) // 2] for start, stop in zip(starts, stops, strict=True)]
    )
    white = np.sort(powers[powers.size // 2 :])[powers.size // 4]
    is_red = levels > white * np.exp(_RED_DEVIATIONS * _MEDIAN_SCATTER / np.sqrt(stops - starts))
    return (starts + stops) / (2 * size), np.where(is_red, 1 - white / np.maximum(levels, 1e-30), 0)


def _red_part(series: np.ndarray, frequencies: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Those shares of a series. Its mirror image is put after it, so that its ends make no step."""
    size = fast_length(series.size + 2 * _HALO)
    padded = np.pad(series, (size // 2 - series.size // 2, size - size // 2 - (series.size + 1) // 2), "symmetric")
    bins = np.fft.rfft(padded)
    bins *= np.interp(np.arange(bins.size) / size, frequencies, shares).astype(np.float32)
    return np.fft.irfft(bins, size)[size // 2 - series.size // 2 :][: series.size]


def _clean_piece(mean: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """What to take out of the band's mean, the REPAIR rows of its faults and of its pulses, and the recorded shares."""
    gaps = runs_of(np.isnan(mean))
    mean = np.nan_to_num(mean)
    found = find_repairs(Ranks(), SlicedArray(mean), block_for(mean.size), gaps, True, Clock(dt, None, False))
    repaired = np.empty_like(mean)
    RepairedSamples(SlicedArray(mean), found.repairs).read(0, repaired)
    repaired = np.nan_to_num(repaired)
    frequencies, shares = _red_shares(repaired)
    taken = mean - repaired
    if shares.any():
        taken += _red_part(repaired, frequencies, shares)
    # A spark seldom fills the band evenly, so taking out its mean would leave much of it.
    for start, stop in found.repairs[np.isin(found.repairs["kind"], (SPIKE, DROPOUT, GAP))][["start", "stop"]].tolist():
        taken[start:stop] = np.nan
    return taken, found.repairs, found.pulses, np.interp(_RECORDED_FREQUENCIES, frequencies, shares)


def find_undispersed(ranks: Ranks, raw: RawData, bandpass: Bandpass, progress: Progress) -> Undispersed:
    """Read all the data again. The ranks share each piece, and rank 0 cleans it. Collective."""
    count, dt, block = raw.observation.n_samples, raw.observation.dt, bandpass.block
    blocks = len(bandpass.packed_mask)
    bounds = even_bounds(blocks, max(round(count / _PIECE), 1))
    values = np.empty(count, np.float16)
    removed, shares, pulses = [], [], 0
    for first, end in zip(bounds, bounds[1:], strict=False):
        read = range(max(first - _HALO // block, 0), min(end + _HALO // block, blocks))
        parts = _band_mean(ranks, raw, bandpass, read)
        offset = read.start * block
        taken, repairs, kept, own_shares = ranks.decide(
            lambda parts=parts, offset=offset: _clean_piece(np.concatenate(parts)[: count - offset], dt)  # type: ignore[misc]
        )
        start, stop = first * block - offset, end * block - offset
        values[first * block : end * block] = taken[start:stop] / math.sqrt(np.count_nonzero(bandpass.is_live))
        repairs = repairs[(repairs["stop"] > start) & (repairs["start"] < stop)]
        rows = np.zeros(repairs.size, REMOVED)
        rows["kind"] = repairs["kind"]
        rows["weight"] = repairs["weight"]
        for edge in ("start", "stop"):
            rows[edge] = (np.clip(repairs[edge], start, stop) + offset) * dt
        removed.append(rows)
        shares.append(own_shares)
        pulses += int(np.sum((kept["start"] >= start) & (kept["start"] < stop)))
        progress.update(end / blocks)
    return Undispersed(values, np.concatenate(removed), pulses, _RECORDED_FREQUENCIES / dt, np.mean(shares, axis=0))
