"""The second pass over raw data: find what all the channels share at DM 0, and is no pulsar.

Taking the band's mean from every channel would eat pulsars of low DM. So the mean is cleaned as a series is, which
spares outliers that keep time, and those that prove to be dispersed are spared too. Then it is taken out only at the
frequencies where its noise is red, and only in the measure that it is.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from parfourier.channels.bandpass import Bandpass
from parfourier.channels.plan import Dispersion
from parfourier.channels.red_noise import red_part, red_shares
from parfourier.io.disk.storage import SlicedArray
from parfourier.io.raw import RawData
from parfourier.native import Kernel, aligned_empty
from parfourier.parallel import Ranks, even_bounds
from parfourier.preparation.repairs import NOISY, SPIKE, RepairedSamples, runs_of
from parfourier.preparation.samples import Clock, block_for, find_repairs
from parfourier.progress import Progress
from parfourier.results import REMOVED

_band_sums = Kernel("channels.kernels.spectra", "band_sums")
# The series is cleaned in pieces of about this many samples, with this many more read on each side.
_PIECE = 1 << 20
_HALO = 1 << 15
# Cleaning a piece takes about this many bytes.
UNDISPERSED_BYTES = 100 * _PIECE
# A block is left out if less than this share of the live channels is unmasked in it.
_MIN_UNMASKED = 0.25
# A spike is dispersed if its lower frequencies come later by this many standard deviations.
_DISPERSED_DEVIATIONS = 4.0
# The share that was taken out is recorded at these cycles a sample.
_RECORDED_FREQUENCIES = np.geomspace(1e-7, 0.5, 300)


@dataclass(frozen=True)
class Undispersed:
    """What to take from every channel.

    Attributes:
        values: at each time, in units of a channel's noise. They are NaN where the whole spectrum is left out.
        removed: REMOVED rows of the sparks, dropouts and noisy stretches.
        pulses: how many outliers were left in, because they keep time or are dispersed.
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

    def faults_only(self) -> "Undispersed":
        """The same with the band's mean left in, wherever the whole spectrum is not left out."""
        return replace(self, values=self.values * np.float16(0), shares=np.zeros_like(self.shares))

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


def _is_dispersed(raw: RawData, bandpass: Bandpass, centre: int, reach: int) -> bool:
    """Whether time and dispersion delay are correlated in a spike. In a spark they are not, whatever its spectrum."""
    spectra = np.empty((2 * reach + 1, raw.megahertz.size), np.float32)
    raw.read(centre - reach, spectra)
    scaling = bandpass.scaling(centre // bandpass.block)
    is_used = scaling.gains > 0
    values = np.nan_to_num((spectra - scaling.levels) * scaling.gains)[:, is_used].astype(float)
    delays = Dispersion(raw).delays[is_used]
    delays -= delays.mean()
    times = np.arange(-reach, reach + 1.0)
    # Whatever has the time profile of the band's mean is undispersed, so the test is made blind to that.
    profile = values.sum(axis=1) - values.sum() / len(values)
    times -= profile * (profile @ times) / max(profile @ profile, 1e-30)
    return bool(times @ values @ delays > _DISPERSED_DEVIATIONS * np.linalg.norm(times) * np.linalg.norm(delays))


class _Piece(NamedTuple):
    """What to take from the band's mean, the REPAIR rows of its faults and of its pulses, and the recorded shares."""

    taken: np.ndarray
    faults: np.ndarray
    pulses: np.ndarray
    shares: np.ndarray


def _clean_piece(raw: RawData, bandpass: Bandpass, offset: int, parts: list[np.ndarray]) -> _Piece:
    """Clean the band's mean, which is in some parts, from spectrum number `offset` on."""
    mean = np.concatenate(parts)[: raw.observation.n_samples - offset]
    gaps = runs_of(np.isnan(mean))
    mean = np.nan_to_num(mean)
    clock = Clock(raw.observation.dt, None, may_time=False)
    found = find_repairs(Ranks(), SlicedArray(mean), block_for(mean.size), gaps, True, clock)
    is_pulse = (found.repairs["kind"] == SPIKE) & (found.repairs["height"] > 0)
    for row in np.flatnonzero(is_pulse):
        start, stop, centre = found.repairs[["start", "stop", "centre"]][row].tolist()
        is_pulse[row] = _is_dispersed(raw, bandpass, offset + round(centre), stop - start)
    faults = found.repairs[~is_pulse]
    repaired = np.empty_like(mean)
    RepairedSamples(SlicedArray(mean), faults).read(0, repaired)
    repaired = np.nan_to_num(repaired)
    frequencies, shares = red_shares(repaired)
    taken = mean - repaired
    if shares.any():
        taken += red_part(repaired, frequencies, shares)
    # A spark seldom fills the band evenly, so taking out its mean would leave much of it.
    for start, stop in faults[faults["kind"] != NOISY][["start", "stop"]].tolist():
        taken[start:stop] = np.nan
    pulses = np.append(found.pulses, found.repairs[is_pulse])
    return _Piece(taken, faults, pulses, np.interp(_RECORDED_FREQUENCIES, frequencies, shares))


def _removed(faults: np.ndarray, start: int, stop: int, offset: int, dt: float) -> np.ndarray:
    """The REMOVED rows of those parts of some faults that lie in a range of a piece's samples."""
    faults = faults[(faults["stop"] > start) & (faults["start"] < stop)]
    rows = np.zeros(faults.size, REMOVED)
    rows["kind"] = faults["kind"]
    rows["weight"] = faults["weight"]
    for edge in ("start", "stop"):
        rows[edge] = (np.clip(faults[edge], start, stop) + offset) * dt
    return rows


def find_undispersed(ranks: Ranks, raw: RawData, bandpass: Bandpass, progress: Progress) -> Undispersed:
    """Read all the data again. The ranks share each piece, and rank 0 cleans it. Collective."""
    count = raw.observation.n_samples
    dt = raw.observation.dt
    block = bandpass.block
    blocks = len(bandpass.packed_mask)
    values = np.empty(count, np.float16)
    removed = []
    shares = []
    pulses = 0
    for first, end in pairwise(even_bounds(blocks, max(round(count / _PIECE), 1))):
        read = range(max(first - _HALO // block, 0), min(end + _HALO // block, blocks))
        offset = read.start * block
        piece = ranks.decide(partial(_clean_piece, raw, bandpass, offset, _band_mean(ranks, raw, bandpass, read)))
        start = first * block - offset
        stop = end * block - offset
        values[first * block : end * block] = piece.taken[start:stop] / math.sqrt(np.count_nonzero(bandpass.is_live))
        removed.append(_removed(piece.faults, start, stop, offset, dt))
        shares.append(piece.shares)
        pulses += int(np.sum((piece.pulses["start"] >= start) & (piece.pulses["start"] < stop)))
        progress.update(end / blocks)
    return Undispersed(values, np.concatenate(removed), pulses, _RECORDED_FREQUENCIES / dt, np.mean(shares, axis=0))
