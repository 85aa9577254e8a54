"""The .mask files of PRESTO's rfifind."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parfourier.errors import InputError

_HEADER = np.dtype(
    [(name, "<f8") for name in ("time_sigma", "frequency_sigma", "mjd", "seconds", "low_channel", "channel_width")]
    + [(name, "<i4") for name in ("channels", "intervals", "length")]
)
# A mask with more cells than this has a damaged header.
_MAX_CELLS = 1 << 31


@dataclass(frozen=True)
class RfifindMask:
    """Which channels to ignore in each interval of `length` spectra. Channel 0 has the lowest frequency.

    Attributes:
        mjd: that of the first spectrum.
        is_masked: by (interval, channel).
    """

    mjd: float
    length: int
    is_masked: np.ndarray


def read_mask(path: Path) -> RfifindMask:
    """The mask in a file. After its header come lists of int32, most of them led by their lengths."""
    damaged = InputError(f"{path}: is not a whole .mask file from rfifind. Check the path, or make it again.")
    raw = path.read_bytes()
    if len(raw) < _HEADER.itemsize or len(raw) % 4:
        raise damaged
    header = np.frombuffer(raw, _HEADER, 1)[0]
    channels, intervals, length = (int(header[name]) for name in ("channels", "intervals", "length"))
    words = np.frombuffer(raw, "<i4", offset=_HEADER.itemsize)
    if min(channels, intervals, length) < 1 or intervals > words.size or channels * intervals > _MAX_CELLS:
        raise damaged

    def take(count: int, below: int) -> np.ndarray:
        nonlocal words
        taken, words = words[:count], words[count:]
        if taken.size < count or np.any((taken < 0) | (taken >= below)):
            raise damaged
        return taken

    is_masked = np.zeros((intervals, channels), bool)
    is_masked[:, take(take(1, channels + 1)[0], channels)] = True
    is_masked[take(take(1, intervals + 1)[0], intervals)] = True
    for interval, count in enumerate(take(intervals, channels + 1).tolist()):
        # An interval that is wholly masked lists no channels.
        is_masked[interval, slice(None) if count == channels else take(count, channels)] = True
    return RfifindMask(float(header["mjd"]), length, is_masked)
