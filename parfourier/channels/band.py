"""Raw data once they are cleaned, as rows of 16-bit counts, and the account of what was removed."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parfourier.channels.bandpass import MAX_BLOCK, Bandpass, measure_bandpass
from parfourier.channels.options import ChannelOptions
from parfourier.channels.undispersed import Undispersed, find_undispersed
from parfourier.io.raw import RawData
from parfourier.native import Kernel, aligned_empty
from parfourier.observation import Observation
from parfourier.parallel import Ranks
from parfourier.preparation.cleaning import counted
from parfourier.preparation.repairs import DROPOUT, GAP, NOISY, SPIKE
from parfourier.progress import Progress
from parfourier.results import BANDPASS

_to_counts = Kernel("channels.kernels.spectra", "to_counts")
# The noise of the whole band's sum is at most about this many counts, which leaves 16 bits room for bright pulses.
_BAND_NOISE_COUNTS = 256
# That of a channel is within these. With the most, rounding adds 0.3% to the noise power.
_MIN_NOISE_COUNTS = 2
_MAX_NOISE_COUNTS = 8
# The kernels work on squares of this many channels and times.
_TILE = 32
# Noise alone has a few patches masked, but less than this share of the data.
_MIN_NOTED_SHARE = 1e-4
_DITHER_VALUES = 1 << 12
# The picture of the mask has at most this many slices of time, and of frequency.
_MAX_PICTURED_TIMES = 128
_MAX_PICTURED_CHANNELS = 512


@dataclass(frozen=True)
class Band:
    """Raw data, with all that is needed to clean any part of them again."""

    raw: RawData
    bandpass: Bandpass
    undispersed: Undispersed

    @cached_property
    def live_count(self) -> int:
        """The channels that are used."""
        return int(np.count_nonzero(self.bandpass.is_live))

    @property
    def noise_counts(self) -> float:
        """The rms noise of one cleaned channel."""
        return float(np.clip(_BAND_NOISE_COUNTS / math.sqrt(self.live_count), _MIN_NOISE_COUNTS, _MAX_NOISE_COUNTS))

    @property
    def unit(self) -> float:
        """One count, in units of the rms noise of the whole band's sum."""
        return 1 / (self.noise_counts * math.sqrt(self.live_count))

    @property
    def removed(self) -> np.ndarray:
        """REMOVED rows of the times that were cleaned in all channels. Masked blocks count as dropouts."""
        rows = self.undispersed.removed.copy()
        good_edges = np.ravel(self.raw.observation.intervals)
        is_in_file = good_edges.searchsorted((rows["start"] + rows["stop"]) / 2) % 2 == 1
        rows["kind"][rows["kind"] == GAP] = DROPOUT
        return rows[is_in_file]

    @cached_property
    def observation(self) -> Observation:
        """That of the raw data, in which the long stretches that were left out count for nothing."""
        rows = self.removed
        observation = self.raw.observation
        is_long = (rows["kind"] != NOISY) & (rows["stop"] - rows["start"] >= self.bandpass.block * observation.dt / 2)
        return replace(observation, weights=tuple(rows[is_long][["start", "stop", "weight"]].tolist()))

    def notices(self) -> list[str]:
        """What was removed, in a line or two."""
        bandpass, kinds = self.bandpass, self.removed["kind"]
        channels = {"dead": bandpass.is_dead, "jammed": bandpass.is_jammed, "ignored": bandpass.is_ignored}
        parts = [counted(int(own.sum()), f"{word} channel") for word, own in channels.items() if own.any()]
        is_whole = bandpass.is_dead | bandpass.is_jammed | bandpass.is_ignored
        if (patches := bandpass.masked_shares[~is_whole].sum() / is_whole.size) > _MIN_NOTED_SHARE:
            parts.append(f"patches or gaps that make {100 * patches:.2g}% of the data")
        nouns = {SPIKE: "undispersed spike", DROPOUT: "dropout", NOISY: "noisy interval"}
        parts += [counted(int(np.sum(kinds == kind)), noun) for kind, noun in nouns.items() if kind in kinds]
        if (red := self.undispersed.hertz[self.undispersed.shares > 0.5]).size:
            parts.append(f"the red noise that all channels share, up to {float(format(red.max(), '.2g')):g} Hz")
        lines = [f"of its {is_whole.size} channels, cleaning removed: {'; '.join(parts)}"] if parts else []
        if self.undispersed.pulses:
            lines.append(
                f"cleaning left in {counted(self.undispersed.pulses, 'outlier')} that keep time or are dispersed"
            )
        return lines

    def bandpass_table(self) -> np.ndarray:
        """BANDPASS rows, in order of frequency."""
        table = np.zeros(self.raw.megahertz.size, BANDPASS)
        table["frequency"] = self.raw.megahertz
        table["level"] = self.bandpass.levels.mean(axis=0)
        table["masked"] = self.bandpass.masked_shares
        return np.sort(table, order="frequency")

    def mask_picture(self) -> np.ndarray:
        """The share that is masked, in equal slices of time and then of frequency."""
        blocks = len(self.bandpass.packed_mask)
        times = np.linspace(0, blocks, min(blocks, _MAX_PICTURED_TIMES) + 1).astype(int)
        by_time = np.array(
            [self.bandpass.mask_of(slice(*pair)).mean(axis=0) for pair in zip(times, times[1:], strict=False)]
        )
        by_frequency = np.argsort(self.raw.megahertz)
        groups = np.array_split(by_frequency, min(by_frequency.size, _MAX_PICTURED_CHANNELS))
        return np.array([by_time[:, group].mean(axis=1) for group in groups], np.float16).T


def clean_band(ranks: Ranks, raw: RawData, options: ChannelOptions, clean: bool, progress: Progress) -> Band:
    """Flatten the bandpass and weight the channels by their noise. With `clean`, remove interference. Collective."""
    with progress.step("mask"):
        bandpass = measure_bandpass(ranks, raw, options, clean, progress)
    if not clean:
        return Band(raw, bandpass, Undispersed.nothing(raw.observation.n_samples))
    with progress.step("clean"):
        return Band(raw, bandpass, find_undispersed(ranks, raw, bandpass, progress))


class CountsWindow:
    """A stretch of the cleaned data that moves on through time. It can hold any `span` spectra.

    Attributes:
        counts: a row for each channel, and then at least one of zeros.
    """

    def __init__(self, band: Band, span: int) -> None:
        self._band = band
        block = band.bandpass.block
        channels = band.raw.megahertz.size
        rows, columns = self.shape(channels, span)
        self.counts = aligned_empty((rows, columns), np.int16)
        self.counts[channels:] = 0
        self._spectra = aligned_empty((block, channels), np.float32)
        self._work = aligned_empty((block, (rows // _TILE | 1) * _TILE), np.int16)
        self._work[:] = 0
        self._dither = np.random.default_rng(0).random(_DITHER_VALUES + channels, np.float32) * np.float32(1 - 1e-4)
        self._capacity = columns // block
        self._held = range(0)

    @staticmethod
    def shape(channels: int, span: int) -> tuple[int, int]:
        """Of its counts. Spare room makes moves rare, and rows of an odd length keep to different sets of the cache."""
        columns = span + max(span // 2, 4 * MAX_BLOCK) + 2 * MAX_BLOCK
        return -(-channels // _TILE) * _TILE + 1, (columns // _TILE | 1) * _TILE

    def _fill(self, number: int, column: int) -> None:
        band = self._band
        block = band.bandpass.block
        if not 0 <= number < len(band.bandpass.packed_mask):
            self.counts[:, column : column + block] = 0
            return
        start = number * block
        band.raw.read(start, self._spectra)
        levels, slopes, gains = band.bandpass.scaling(number)
        shared = np.zeros(block, np.float32)
        shared[: band.undispersed.values.size - start] = band.undispersed.values[start : start + block]
        scale = np.float32(band.noise_counts)
        cleaning = levels, slopes, gains * scale, shared * scale, self._dither
        _to_counts(self._spectra, *cleaning, start, self._work, self.counts, column)

    def hold(self, start: int, stop: int) -> int:
        """Make sure of the spectra in a range, which are 0 beyond the data. Returns the column of the first."""
        block = self._band.bandpass.block
        first, end = start // block, -(-stop // block)
        held = self._held
        if first not in held:
            held = range(first, first)
        elif end - held.start > self._capacity:
            kept = slice((first - held.start) * block, len(held) * block)
            for rows in range(0, len(self.counts), _TILE):
                # numpy goes through a copy, which this keeps small.
                self.counts[rows : rows + _TILE, : kept.stop - kept.start] = self.counts[rows : rows + _TILE, kept]
            held = range(first, held.stop)
        for number in range(held.stop, end):
            self._fill(number, (number - held.start) * block)
        self._held = range(held.start, max(held.stop, end))
        return start - held.start * block
