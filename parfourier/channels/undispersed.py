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
from parfourier.preparation.samples import Clock, block_size_for, find_repairs
from parfourier.progress import Progress
from parfourier.results import REMOVED

_band_sums = Kernel("channels.kernels.spectra", "band_sums")

# The band's mean is cleaned in pieces of about this length.
_PIECE_SAMPLES = 1 << 20
# The further samples that are read on each side of a piece, so that its ends are cleaned as well as its middle.
_HALO_SAMPLES = 1 << 15
# About the memory that cleaning a piece takes for each of its samples.
_BYTES_PER_SAMPLE = 100
# A block is left out if less than this share of the live channels is unmasked in it.
_MIN_UNMASKED_SHARE = 0.25
# A spike is dispersed if its lower frequencies come later by this number of standard deviations.
_MIN_DISPERSED_DEVIATIONS = 4.0
# The frequencies, in cycles a sample, at which the share that was taken out of the band's mean is recorded.
_RECORDED_FREQUENCIES = np.geomspace(1e-7, 0.5, 300)


@dataclass(frozen=True)
class Undispersed:
    """What to take from every channel.

    Attributes:
        values: at each time, in units of a channel's noise. They are NaN where the whole spectrum is left out.
        removed: REMOVED rows of the sparks, dropouts and noisy stretches.
        pulse_count: how many outliers were left in, because they keep time or are dispersed.
        shares: the share of the band's mean that is taken out at each of some frequencies, which are in `hertz`.
    """

    values: np.ndarray
    removed: np.ndarray
    pulse_count: int
    hertz: np.ndarray
    shares: np.ndarray

    @classmethod
    def nothing(cls, count: int) -> "Undispersed":
        """Nothing to take from any of `count` spectra, for data that are not cleaned."""
        return cls(np.zeros(count, np.float16), np.zeros(0, REMOVED), 0, hertz=np.ones(1), shares=np.zeros(1))

    def faults_only(self) -> "Undispersed":
        """A copy that leaves the band's mean in, and takes out only the spectra that are left out whole."""
        # Multiplying by 0 keeps the NaNs that mark those.
        return replace(self, values=self.values * np.float16(0), shares=np.zeros_like(self.shares))

    def share_at(self, hertz: np.ndarray) -> np.ndarray:
        """How much of the band's mean was taken out at these frequencies."""
        return np.interp(hertz, self.hertz, self.shares)


def undispersed_bytes(raw: RawData) -> int:
    """About the most memory that `find_undispersed` takes beside its result."""
    return _BYTES_PER_SAMPLE * min(raw.observation.n_samples, _PIECE_SAMPLES)


def _band_mean(ranks: Ranks, raw: RawData, bandpass: Bandpass, blocks: range) -> list[np.ndarray]:
    """Each rank's part of the mean over the band in some blocks, on rank 0. Collective.

    It is scaled to unit noise, and is NaN in a gap.
    """
    spectra = aligned_empty((bandpass.block, raw.megahertz.size), np.float32)
    share = ranks.share(len(blocks))
    means = np.full((len(share), bandpass.block), np.nan, np.float32)
    with ranks.together():
        for number, mean in zip(blocks[share.start : share.stop], means, strict=True):
            scaling = bandpass.scaling(number)
            unmasked_count = np.count_nonzero(scaling.gains)
            if unmasked_count >= _MIN_UNMASKED_SHARE * bandpass.live_count:
                raw.read(number * bandpass.block, spectra)
                _band_sums(spectra, *scaling, mean)
                mean *= math.sqrt(bandpass.live_count) / unmasked_count
    return ranks.gather(means.ravel())


def _is_dispersed(raw: RawData, bandpass: Bandpass, centre: int, reach: int) -> bool:
    """Whether time and dispersion delay are correlated in a spike. In a spark they are not, whatever its spectrum.

    The spike is within `reach` spectra of number `centre`.
    """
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
    correlation = times @ values @ delays
    return bool(correlation > _MIN_DISPERSED_DEVIATIONS * np.linalg.norm(times) * np.linalg.norm(delays))


class _Piece(NamedTuple):
    """The cleaning of one piece of the band's mean, with its halo. Its samples are counted from the halo's start.

    Attributes:
        taken: what to take from each sample, or NaN where the whole spectrum is left out.
        faults, pulses: REPAIR rows of the outliers that are removed, and of those that are left in.
        shares: the share of the mean that is taken out at each of the recorded frequencies.
    """

    taken: np.ndarray
    faults: np.ndarray
    pulses: np.ndarray
    shares: np.ndarray


def _are_dispersed(raw: RawData, bandpass: Bandpass, offset: int, repairs: np.ndarray) -> np.ndarray:
    """Which REPAIR rows are dispersed pulses. Their samples are counted from spectrum number `offset`."""
    is_dispersed = np.zeros(repairs.size, bool)
    for row in np.flatnonzero((repairs["kind"] == SPIKE) & (repairs["height"] > 0)):
        start, stop, centre = repairs[["start", "stop", "centre"]][row].tolist()
        is_dispersed[row] = _is_dispersed(raw, bandpass, offset + round(centre), stop - start)
    return is_dispersed


def _clean_piece(raw: RawData, bandpass: Bandpass, offset: int, means_by_rank: list[np.ndarray]) -> _Piece:
    """Clean a piece of the band's mean, which starts at spectrum number `offset`."""
    mean = np.concatenate(means_by_rank)[: raw.observation.n_samples - offset]
    gaps = runs_of(np.isnan(mean))
    mean = np.nan_to_num(mean)
    clock = Clock(raw.observation.dt, None, may_time=False)
    found = find_repairs(Ranks(), SlicedArray(mean), block_size_for(mean.size), gaps, True, clock)
    is_dispersed = _are_dispersed(raw, bandpass, offset, found.repairs)
    faults = found.repairs[~is_dispersed]
    pulses = np.append(found.pulses, found.repairs[is_dispersed])

    repaired = np.empty_like(mean)
    RepairedSamples(SlicedArray(mean), faults).read(0, repaired)
    repaired = np.nan_to_num(repaired)
    taken = mean - repaired
    frequencies, shares = red_shares(repaired)
    if shares.any():
        taken += red_part(repaired, frequencies, shares)
    # A spark seldom fills the band evenly, so taking out its mean would leave much of it.
    for start, stop in faults[faults["kind"] != NOISY][["start", "stop"]].tolist():
        taken[start:stop] = np.nan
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
    spectrum_count = raw.observation.n_samples
    dt = raw.observation.dt
    block = bandpass.block
    halo_blocks = _HALO_SAMPLES // block
    piece_count = max(round(spectrum_count / _PIECE_SAMPLES), 1)
    values = np.empty(spectrum_count, np.float16)
    removed = []
    shares = []
    pulse_count = 0
    for first_block, end_block in pairwise(even_bounds(bandpass.block_count, piece_count)):
        with_halo = range(max(first_block - halo_blocks, 0), min(end_block + halo_blocks, bandpass.block_count))
        offset = with_halo.start * block
        means_by_rank = _band_mean(ranks, raw, bandpass, with_halo)
        piece = ranks.decide(partial(_clean_piece, raw, bandpass, offset, means_by_rank))
        # The piece's samples without its halo.
        start = first_block * block - offset
        stop = end_block * block - offset
        values[offset + start : offset + stop] = piece.taken[start:stop] / math.sqrt(bandpass.live_count)
        removed.append(_removed(piece.faults, start, stop, offset, dt))
        shares.append(piece.shares)
        pulse_count += int(np.sum((piece.pulses["start"] >= start) & (piece.pulses["start"] < stop)))
        progress.update(end_block / bandpass.block_count)
    hertz = _RECORDED_FREQUENCIES / dt
    return Undispersed(values, np.concatenate(removed), pulse_count, hertz, np.mean(shares, axis=0))
