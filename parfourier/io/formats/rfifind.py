"""The .mask files of PRESTO's rfifind.

After the header, all is int32: the channels that are masked throughout, the intervals that are masked throughout, each
of those lists led by its length, then the count of masked channels in each interval, and then each interval's channels.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parfourier.errors import InputError

_HEADER = np.dtype(
    [(name, "<f8") for name in ("time_sigma", "frequency_sigma", "mjd", "seconds", "low_channel", "channel_width")]
    + [(name, "<i4") for name in ("channels", "intervals", "length")]
)
# A mask with more (interval, channel) cells than this has a damaged header.
_MAX_CELLS = 1 << 31


@dataclass(frozen=True)
class RfifindMask:
    """Which channels to ignore in each interval of `length` spectra. Channel 0 has the lowest frequency.

    Attributes:
        mjd: the date of the first spectrum.
        is_masked: by (interval, channel).
    """

    mjd: float
    length: int
    is_masked: np.ndarray


def read_mask(path: Path) -> RfifindMask:
    """The mask in a file, which is refused if it is damaged or cut short."""
    damaged = InputError(f"{path}: is not a whole .mask file from rfifind. Check the path, or make it again.")
    raw = path.read_bytes()
    if len(raw) < _HEADER.itemsize or len(raw) % 4:
        raise damaged
    header = np.frombuffer(raw, _HEADER, 1)[0]
    channels = int(header["channels"])
    intervals = int(header["intervals"])
    length = int(header["length"])
    words = np.frombuffer(raw, "<i4", offset=_HEADER.itemsize)
    if min(channels, intervals, length) < 1 or intervals > words.size or channels * intervals > _MAX_CELLS:
        raise damaged

    def take(count: int, below: int) -> np.ndarray:
        """The next `count` integers, which must lie from 0 to just `below` a limit."""
        nonlocal words
        taken = words[:count]
        words = words[count:]
        if taken.size < count or np.any((taken < 0) | (taken >= below)):
            raise damaged
        return taken

    def take_list(size: int) -> np.ndarray:
        """The next list of indices into an axis of this `size`, which is led by its length."""
        count = take(1, below=size + 1)[0]
        return take(count, below=size)

    is_masked = np.zeros((intervals, channels), bool)
    is_masked[:, take_list(channels)] = True
    is_masked[take_list(intervals), :] = True
    counts = take(intervals, below=channels + 1)
    for interval, count in enumerate(counts.tolist()):
        if count == channels:
            # An interval that is wholly masked lists no channels.
            is_masked[interval] = True
        else:
            is_masked[interval, take(count, below=channels)] = True
    return RfifindMask(float(header["mjd"]), length, is_masked)
