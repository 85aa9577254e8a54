"""The first pass over raw data: each channel's level and noise against time, and which parts of it to leave out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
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

# A block is the shortest time that can be masked. It lasts about this long.
_BLOCK_SECONDS = 0.04
# The fewest spectra in a block. Its longest measure of variance needs two runs of 64.
_MIN_BLOCK_SPECTRA = 128
# The most spectra in a block.
MAX_BLOCK_SPECTRA = 2048
# A short file has at least this number of blocks, if they can be short enough.
_MIN_BLOCKS = 16
# Levels are medians over an interval of this number of blocks or up to twice that, so they follow only slower changes.
_INTERVAL_BLOCKS = 256
# The rows that `block_variances` fills: a mean and four variances.
_STATISTIC_ROWS = 5
# The rows of scratch that `block_variances` needs.
_SCRATCH_ROWS = 3
# About the memory that judging an interval takes for each of its blocks and channels.
_BYTES_PER_CELL = 120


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
        interval_middles: the middle of each interval, in blocks.
        levels, gains: by (interval, channel). A gain is one over the rms noise.
        packed_mask: a bit for each block and channel, which is set if it is left out.
        is_dead, is_jammed, is_ignored: the channels that are left out all the time, by their reason.
        masked_shares: how much of each channel is left out.
    """

    block: int
    interval_middles: np.ndarray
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

    @cached_property
    def live_count(self) -> int:
        """How many channels are used at some time."""
        return int(np.count_nonzero(self.is_live))

    @property
    def block_count(self) -> int:
        """The blocks in the data, of which the last may be short."""
        return len(self.packed_mask)

    def mask_of(self, blocks: slice) -> np.ndarray:
        """Whether each channel of some blocks is left out."""
        return np.unpackbits(self.packed_mask[blocks], axis=1, count=self.is_dead.size).view(bool)

    def _interpolated(self, by_interval: np.ndarray, time_in_blocks: float) -> np.ndarray:
        """Each channel's value at a time, on a line between the intervals. Steps would repeat, and make a signal."""
        middles = self.interval_middles
        time_in_intervals = float(np.interp(time_in_blocks, middles, np.arange(middles.size)))
        interval, fraction = divmod(time_in_intervals, 1)
        before = by_interval[int(interval)]
        if not fraction:
            return before
        after = by_interval[int(interval) + 1]
        return before + np.float32(fraction) * (after - before)

    def scaling(self, number: int) -> Scaling:
        """The levels, slopes and gains of block `number`."""
        levels = self._interpolated(self.levels, number)
        slopes = (self._interpolated(self.levels, number + 1) - levels) / np.float32(self.block)
        gains = self._interpolated(self.gains, number + 0.5)
        is_masked = self.mask_of(slice(number, number + 1))[0]
        return Scaling(levels, slopes, np.where(is_masked, np.float32(0), gains))


def block_length(raw: RawData) -> int:
    """The spectra in a block, which is a power of two."""
    wanted = min(_BLOCK_SECONDS / raw.observation.dt, raw.observation.n_samples / _MIN_BLOCKS)
    return int(np.clip(2 ** round(math.log2(wanted)), _MIN_BLOCK_SPECTRA, MAX_BLOCK_SPECTRA))


def bandpass_bytes(raw: RawData) -> int:
    """About the most memory that `measure_bandpass` takes."""
    block = block_length(raw)
    blocks_in_interval = min(raw.observation.n_samples / block, 2 * _INTERVAL_BLOCKS)
    # One block is held too, with 8 bytes for each value.
    return int(raw.megahertz.size * (_BYTES_PER_CELL * blocks_in_interval + 8 * block))


def _measure_interval(raw: RawData, block: int, block_numbers: range) -> Interval:
    """Read and judge the blocks of one interval."""
    channels = raw.megahertz.size
    spectra = aligned_empty((block, channels), np.float32)
    scratch = aligned_empty((_SCRATCH_ROWS, channels), np.float32)
    statistics = np.empty((len(block_numbers), _STATISTIC_ROWS, channels), np.float32)
    for number, out in zip(block_numbers, statistics, strict=True):
        # A last block that is short is judged with some spectra from before it.
        raw.read(min(number * block, raw.observation.n_samples - block), spectra)
        _block_variances(spectra, scratch, out)
    return judge_interval(statistics.transpose(1, 0, 2), block)


def _packed_mask_of(interval: Interval, clean: bool) -> np.ndarray:
    """A bit for each block and channel of an interval, which is set if it is dead or, with `clean`, is interference."""
    is_masked = interval.is_dead
    if clean:
        is_masked = is_masked | interval.is_patch | find_jammed(interval.symptoms)
    return np.packbits(is_masked, axis=1)


def _ignored_channels(raw: RawData, options: ChannelOptions) -> np.ndarray:
    """Which channels --ignore-channels names, in the file's order."""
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
    # The mask's channels rise in frequency, whatever their order in the file.
    places_by_frequency = np.argsort(np.argsort(raw.megahertz, kind="stable"))
    packed = np.packbits(mask.is_masked[:, places_by_frequency], axis=1)
    block_middles = skipped + np.arange(0, observation.n_samples, block) + block // 2
    return packed[np.clip(block_middles // mask.length, 0, intervals - 1)]


def _filled(values: np.ndarray) -> np.ndarray:
    """Values by (interval, channel), with each NaN taken from the intervals beside it, or else 0."""
    values = values.astype(np.float32)
    for channel in np.flatnonzero(np.isnan(values).any(axis=0)):
        known = np.flatnonzero(np.isfinite(values[:, channel]))
        values[:, channel] = np.interp(np.arange(len(values)), known, values[known, channel]) if known.size else 0
    return values


def _always_jammed(symptoms_by_interval: Sequence[np.ndarray]) -> np.ndarray:
    """Which channels are jammed in the mean over all the time, in which even weak interference shows."""
    counts = np.isfinite(symptoms_by_interval).sum(axis=0)
    return find_jammed(np.nansum(symptoms_by_interval, axis=0) / np.where(counts, counts, np.nan))


def _masked_blocks(packed_mask: np.ndarray, bounds: np.ndarray, channels: int) -> np.ndarray:
    """How many blocks of each channel are masked. The bits are unpacked one interval at a time, to save memory."""
    by_interval = np.split(packed_mask, bounds[1:-1])
    return np.sum([np.unpackbits(bits, axis=1, count=channels).sum(axis=0) for bits in by_interval], axis=0)


def measure_bandpass(ranks: Ranks, raw: RawData, options: ChannelOptions, clean: bool, progress: Progress) -> Bandpass:
    """Read all the data once. Without `clean`, only what is dead or is named by the options is masked. Collective."""
    spectrum_count = raw.observation.n_samples
    if spectrum_count < _MIN_BLOCK_SPECTRA:
        raise InputError(f"{raw.origin}: {spectrum_count} spectra are too few. It needs {_MIN_BLOCK_SPECTRA}.")
    block = block_length(raw)
    block_count = math.ceil(spectrum_count / block)
    interval_count = max(block_count // _INTERVAL_BLOCKS, 1)
    bounds = np.array(even_bounds(block_count, interval_count))

    measured = []
    with ranks.together():
        is_ignored = _ignored_channels(raw, options)
        given_mask = _given_mask(raw, block, Path(options.mask)) if options.mask else np.uint8(0)
        share = ranks.share(interval_count)
        for done, number in enumerate(share, 1):
            interval = _measure_interval(raw, block, range(bounds[number], bounds[number + 1]))
            measured.append((interval.levels, interval.variances, interval.symptoms, _packed_mask_of(interval, clean)))
            progress.update(done / len(share))
    of_all_ranks = chain.from_iterable(ranks.allgather(measured))
    levels, variances, symptoms, masks = zip(*of_all_ranks, strict=True)

    is_dead = np.isnan(variances).all(axis=0)
    is_jammed = ranks.decide(lambda: _always_jammed(symptoms)) if clean else np.zeros(is_dead.size, bool)
    packed_mask = np.concatenate(masks) | given_mask | np.packbits(is_jammed | is_ignored)
    masked_blocks = _masked_blocks(packed_mask, bounds, is_dead.size)
    if np.all(masked_blocks == block_count):
        raise InputError(f"{raw.origin}: every channel is constant or masked, so there is nothing to search")
    return Bandpass(
        block=block,
        interval_middles=(bounds[1:] + bounds[:-1]) / 2,
        levels=_filled(np.array(levels)),
        gains=_filled(1 / np.sqrt(variances)),
        packed_mask=packed_mask,
        is_dead=is_dead,
        is_jammed=is_jammed & ~is_ignored,
        is_ignored=is_ignored & ~is_dead,
        masked_shares=masked_blocks / block_count,
    )
