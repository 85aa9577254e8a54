"""The first pass over raw data: each channel's level and noise against time, and which parts of it to leave out."""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parfourier.channels.flagging import Interval, find_jammed, judge_interval
from parfourier.channels.options import ChannelOptions
from parfourier.errors import InputError
from parfourier.io.formats.rfifind import read_mask
from parfourier.io.raw import RawData
from parfourier.native import Kernel, aligned_empty
from parfourier.observation import SECONDS_PER_DAY
from parfourier.parallel import Ranks, even_bounds
from parfourier.progress import Progress

_block_variances = Kernel("channels.kernels.spectra", "block_variances")
# A block is what can be masked. It lasts about this many seconds, within these numbers of spectra.
_BLOCK_SECONDS = 0.04
MIN_BLOCK = 128
MAX_BLOCK = 2048
# A short file has at least this many blocks, if they can be short enough.
_MIN_BLOCKS = 16
# Levels are medians over an interval of this many blocks or up to twice that, so they follow only slower changes.
_INTERVAL_BLOCKS = 256
# The rows that `block_variances` gives.
_STATISTICS = 5
# Judging an interval takes about this many bytes for each of its blocks and channels.
_BYTES_A_CELL = 120


class Scaling(NamedTuple):
    """What brings one block's channels to a mean of 0 and unit noise: (value - level - slope time) gain.

    A channel that is masked has no gain.
    """

    levels: np.ndarray
    slopes: np.ndarray
    gains: np.ndarray


@dataclass(frozen=True)
class Bandpass:
    """The levels, the noise and the mask of some raw data, in blocks of `block` spectra.

    Attributes:
        middles: the middle of each interval, in blocks.
        levels, gains: by (interval, channel). A gain is one over the rms noise.
        packed_mask: a bit for each block and channel, which is set if it is left out.
        is_dead, is_jammed, is_ignored: the channels that are left out all the time, by their reason.
        masked_shares: how much of each channel is left out.
    """

    block: int
    middles: np.ndarray
    levels: np.ndarray
    gains: np.ndarray
    packed_mask: np.ndarray
    is_dead: np.ndarray
    is_jammed: np.ndarray
    is_ignored: np.ndarray
    masked_shares: np.ndarray

    @cached_property
    def is_live(self) -> np.ndarray:
        """Which channels are used at some time."""
        return self.masked_shares < 1

    def mask_of(self, blocks: slice) -> np.ndarray:
        """Whether each channel of some blocks is left out."""
        return np.unpackbits(self.packed_mask[blocks], axis=1, count=self.is_dead.size).view(bool)

    def _at(self, values: np.ndarray, place: float) -> np.ndarray:
        """Interpolate between the intervals. Steps would repeat, and make a signal."""
        interval, fraction = divmod(float(np.interp(place, self.middles, np.arange(self.middles.size))), 1)
        own = values[int(interval)]
        return own + np.float32(fraction) * (values[int(interval) + 1] - own) if fraction else own

    def scaling(self, number: int) -> Scaling:
        """That of one block."""
        levels = self._at(self.levels, number)
        slopes = (self._at(self.levels, number + 1) - levels) / np.float32(self.block)
        return Scaling(levels, slopes, self._at(self.gains, number + 0.5) * ~self.mask_of(slice(number, number + 1))[0])


def block_length(raw: RawData) -> int:
    """The spectra in a block, which is a power of two."""
    wanted = min(_BLOCK_SECONDS / raw.observation.dt, raw.observation.n_samples / _MIN_BLOCKS)
    return int(np.clip(2 ** round(math.log2(wanted)), MIN_BLOCK, MAX_BLOCK))


def bandpass_bytes(raw: RawData) -> int:
    """About the most memory that this pass takes."""
    blocks = min(raw.observation.n_samples / block_length(raw), 2 * _INTERVAL_BLOCKS)
    return int(raw.megahertz.size * (_BYTES_A_CELL * blocks + 8 * block_length(raw)))


def _measure_interval(raw: RawData, block: int, numbers: range) -> Interval:
    channels = raw.megahertz.size
    spectra = aligned_empty((block, channels), np.float32)
    work = aligned_empty((3, channels), np.float32)
    statistics = np.empty((len(numbers), _STATISTICS, channels), np.float32)
    for number, out in zip(numbers, statistics, strict=True):
        # A last block that is short is judged with some spectra from before it.
        raw.read(min(number * block, raw.observation.n_samples - block), spectra)
        _block_variances(spectra, work, out)
    return judge_interval(statistics.transpose(1, 0, 2), block)


def _ignored_channels(raw: RawData, options: ChannelOptions) -> np.ndarray:
    by_frequency = np.argsort(raw.megahertz, kind="stable")
    is_ignored = np.zeros(by_frequency.size, bool)
    for first, last in options.ignore_channels or ():
        if last >= by_frequency.size:
            raise InputError(
                f"{raw.origin}: has channels 0 to {by_frequency.size - 1}, so --ignore-channels {last} is none"
            )
        is_ignored[by_frequency[first : last + 1]] = True
    return is_ignored


def _given_mask(raw: RawData, block: int, path: Path) -> np.ndarray:
    """An rfifind mask, as bits for our blocks. Each is masked wherever the interval that holds its middle is."""
    mask = read_mask(path)
    observation = raw.observation
    intervals, channels = mask.is_masked.shape
    if channels != raw.megahertz.size:
        raise InputError(f"{path}: is a mask of {channels} channels, but {raw.origin} has {raw.megahertz.size}")
    start = observation.mjd(0)
    # The mask may be of a whole observation, of which this is a later part.
    skipped = round((start - mask.mjd) * SECONDS_PER_DAY / observation.dt) if start and mask.mjd else 0
    if not -mask.length < skipped < intervals * mask.length:
        raise InputError(f"{path}: is a mask for MJD {mask.mjd:.5f}, but {raw.origin} starts at {start:.5f}")
    in_our_order = mask.is_masked[:, np.argsort(np.argsort(raw.megahertz, kind="stable"))]
    middles = skipped + np.arange(0, observation.n_samples, block) + block // 2
    return np.packbits(in_our_order, axis=1)[np.clip(middles // mask.length, 0, intervals - 1)]


def _filled(values: np.ndarray) -> np.ndarray:
    """Values by (interval, channel), with each NaN taken from the intervals beside it, or else 0."""
    values = values.astype(np.float32)
    for channel in np.flatnonzero(np.isnan(values).any(axis=0)):
        known = np.flatnonzero(np.isfinite(values[:, channel]))
        values[:, channel] = np.interp(np.arange(len(values)), known, values[known, channel]) if known.size else 0
    return values


def measure_bandpass(ranks: Ranks, raw: RawData, options: ChannelOptions, clean: bool, progress: Progress) -> Bandpass:
    """Read all the data once. Without `clean`, only what is dead or is named by the options is masked. Collective."""
    if raw.observation.n_samples < MIN_BLOCK:
        raise InputError(f"{raw.origin}: {raw.observation.n_samples} spectra are too few. It needs {MIN_BLOCK}.")
    block = block_length(raw)
    blocks = -(-raw.observation.n_samples // block)
    bounds = np.array(even_bounds(blocks, max(blocks // _INTERVAL_BLOCKS, 1)))
    own = []
    with ranks.together():
        is_ignored = _ignored_channels(raw, options)
        given = _given_mask(raw, block, Path(options.mask)) if options.mask else np.uint8(0)
        share = ranks.share(bounds.size - 1)
        for done, number in enumerate(share, 1):
            found = _measure_interval(raw, block, range(bounds[number], bounds[number + 1]))
            is_masked = found.is_dead | found.is_patch | find_jammed(found.symptoms) if clean else found.is_dead
            own.append((found.levels, found.variances, found.symptoms, np.packbits(is_masked, axis=1)))
            progress.update(done / len(share))
    levels, variances, symptoms, masks = zip(*(part for parts in ranks.allgather(own) for part in parts), strict=True)

    is_dead = np.isnan(variances).all(axis=0)
    is_jammed = np.zeros(is_dead.size, bool)
    if clean:
        # Weak interference shows only in the mean over all the time.
        counts = np.isfinite(symptoms).sum(axis=0)
        is_jammed = ranks.decide(lambda: find_jammed(np.nansum(symptoms, axis=0) / np.where(counts, counts, np.nan)))
    packed = np.concatenate(masks) | given | np.packbits(is_jammed | is_ignored)
    masked = sum(np.unpackbits(part, axis=1, count=is_dead.size).sum(axis=0) for part in np.split(packed, bounds[1:-1]))
    if np.all(masked == blocks):
        raise InputError(f"{raw.origin}: every channel is constant or masked, so there is nothing to search")
    return Bandpass(
        block=block,
        middles=(bounds[1:] + bounds[:-1]) / 2,
        levels=_filled(np.array(levels)),
        gains=_filled(1 / np.sqrt(variances)),
        packed_mask=packed,
        is_dead=is_dead,
        is_jammed=is_jammed & ~is_ignored,
        is_ignored=is_ignored & ~is_dead,
        masked_shares=np.divide(masked, blocks),
    )
