"""Raw data with all that is needed to clean them, and the account of what was removed."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from parfourier.channels.bandpass import Bandpass, measure_bandpass
from parfourier.channels.options import ChannelOptions
from parfourier.channels.undispersed import Undispersed, find_undispersed
from parfourier.io.raw import RawData
from parfourier.notices import counted
from parfourier.observation import Observation
from parfourier.parallel import Ranks
from parfourier.preparation.repairs import DROPOUT, GAP, NOISY, SPIKE
from parfourier.progress import Progress
from parfourier.results import BANDPASS

# Cleaned data are 16-bit counts. This is the rms noise that the whole band's sum aims for, which leaves room for
# bright pulses.
_BAND_NOISE_COUNTS = 256
# The least rms noise of one channel. With less, rounding would add too much to it.
_MIN_CHANNEL_NOISE_COUNTS = 2
# The most rms noise of one channel. With that, rounding adds 0.3% to the noise power.
_MAX_CHANNEL_NOISE_COUNTS = 8
# Masked patches get a notice above this share of the data. Noise alone has a few, but less than that.
_MIN_NOTED_PATCH_SHARE = 1e-4
# The notice of red noise gives the highest frequency at which more than this share of the band's mean was taken out.
_MIN_NOTED_RED_SHARE = 0.5
# The most slices of time in the picture of the mask.
_MAX_PICTURED_TIMES = 128
# The most slices of frequency in the picture of the mask.
_MAX_PICTURED_CHANNELS = 512


@dataclass(frozen=True)
class Band:
    """Raw data, with all that is needed to clean any part of them again."""

    raw: RawData
    bandpass: Bandpass
    undispersed: Undispersed

    @property
    def noise_counts(self) -> float:
        """The rms noise of one cleaned channel."""
        wanted = _BAND_NOISE_COUNTS / math.sqrt(self.bandpass.live_count)
        return float(np.clip(wanted, _MIN_CHANNEL_NOISE_COUNTS, _MAX_CHANNEL_NOISE_COUNTS))

    @property
    def unit(self) -> float:
        """One count, in units of the rms noise of the whole band's sum."""
        return 1 / (self.noise_counts * math.sqrt(self.bandpass.live_count))

    @property
    def removed(self) -> np.ndarray:
        """REMOVED rows of the times that were cleaned in all channels. Masked blocks count as dropouts."""
        rows = self.undispersed.removed.copy()
        rows["kind"][rows["kind"] == GAP] = DROPOUT
        # The gaps that the file itself has were not removed by cleaning. A good time has an odd number of edges before.
        good_edges = np.ravel(self.raw.observation.intervals)
        middles = (rows["start"] + rows["stop"]) / 2
        return rows[good_edges.searchsorted(middles) % 2 == 1]

    @cached_property
    def observation(self) -> Observation:
        """The raw data's observation, in which the long stretches that were left out count for nothing."""
        rows = self.removed
        observation = self.raw.observation
        half_block_seconds = self.bandpass.block * observation.dt / 2
        long_gaps = rows[(rows["kind"] != NOISY) & (rows["stop"] - rows["start"] >= half_block_seconds)]
        return replace(observation, weights=tuple(long_gaps[["start", "stop", "weight"]].tolist()))

    def _masked_phrases(self) -> list[str]:
        """The channels and patches that were masked, in words."""
        bandpass = self.bandpass
        by_reason = {"dead": bandpass.is_dead, "jammed": bandpass.is_jammed, "ignored": bandpass.is_ignored}
        phrases = [
            counted(int(is_out.sum()), f"{reason} channel") for reason, is_out in by_reason.items() if is_out.any()
        ]
        is_wholly_out = bandpass.is_dead | bandpass.is_jammed | bandpass.is_ignored
        patch_share = bandpass.masked_shares[~is_wholly_out].sum() / is_wholly_out.size
        if patch_share > _MIN_NOTED_PATCH_SHARE:
            phrases.append(f"patches or gaps that make {100 * patch_share:.2g}% of the data")
        return phrases

    def _undispersed_phrases(self) -> list[str]:
        """What was taken from all the channels at once, in words."""
        kinds = self.removed["kind"]
        nouns = {SPIKE: "undispersed spike", DROPOUT: "dropout", NOISY: "noisy interval"}
        phrases = [counted(int(np.sum(kinds == kind)), noun) for kind, noun in nouns.items() if kind in kinds]
        red_hertz = self.undispersed.hertz[self.undispersed.shares > _MIN_NOTED_RED_SHARE]
        if red_hertz.size:
            # Two digits, but 120 and not 1.2e+02.
            highest = float(f"{red_hertz.max():.2g}")
            phrases.append(f"the red noise that all channels share, up to {highest:g} Hz")
        return phrases

    def notices(self) -> list[str]:
        """What was removed, in a line or two."""
        lines = []
        phrases = self._masked_phrases() + self._undispersed_phrases()
        if phrases:
            lines.append(f"of its {self.raw.megahertz.size} channels, cleaning removed: {'; '.join(phrases)}")
        if self.undispersed.pulse_count:
            outliers = counted(self.undispersed.pulse_count, "outlier")
            lines.append(f"cleaning left in {outliers} that keep time or are dispersed")
        return lines

    def bandpass_table(self) -> np.ndarray:
        """BANDPASS rows, in order of frequency."""
        table = np.zeros(self.raw.megahertz.size, BANDPASS)
        table["frequency"] = self.raw.megahertz
        table["level"] = self.bandpass.levels.mean(axis=0)
        table["masked"] = self.bandpass.masked_shares
        return np.sort(table, order="frequency")

    def mask_picture(self) -> np.ndarray:
        """The share that is masked, by (slice of time, slice of frequency)."""
        block_count = self.bandpass.block_count
        edges = np.linspace(0, block_count, min(block_count, _MAX_PICTURED_TIMES) + 1).astype(int)
        by_time = np.array([self.bandpass.mask_of(slice(first, end)).mean(axis=0) for first, end in pairwise(edges)])
        by_frequency = np.argsort(self.raw.megahertz)
        groups = np.array_split(by_frequency, min(by_frequency.size, _MAX_PICTURED_CHANNELS))
        return np.array([by_time[:, channels].mean(axis=1) for channels in groups], np.float16).T


def clean_band(ranks: Ranks, raw: RawData, options: ChannelOptions, clean: bool, progress: Progress) -> Band:
    """Flatten the bandpass and weight the channels by their noise. With `clean`, remove interference. Collective."""
    with progress.step("mask"):
        bandpass = measure_bandpass(ranks, raw, options, clean, progress)
    if not clean:
        return Band(raw, bandpass, Undispersed.nothing(raw.observation.n_samples))
    with progress.step("clean"):
        return Band(raw, bandpass, find_undispersed(ranks, raw, bandpass, progress))
