"""Repairs to a series, and the samples as they read once those are made."""

import numpy as np

from parfourier.native import Kernel
from parfourier.sources import Storage

_repair_rows = Kernel("preparation.kernels", "repair_rows")
# A short run of samples that stands clear of those round it.
SPIKE = b"spike"
# A run of samples that are stuck at one value.
DROPOUT = b"dropout"
# A stretch with more noise than usual, which is weighted down.
NOISY = b"noisy"
# Samples that the file itself marks as not being data.
GAP = b"gap"
# Samples [start, stop) keep `weight` of their distance from a baseline that runs from `before` to `after`.
# `centre` is the middle of what stood out, in samples, and `height` is how far it did, in units of the noise.
REPAIR = np.dtype(
    [("kind", "S8"), ("start", "i8"), ("stop", "i8")]
    + [(name, "f8") for name in ("weight", "before", "after", "centre", "height")]
)


def make_repairs(kind: bytes, runs: np.ndarray, weight: np.ndarray | float = 0.0) -> np.ndarray:
    """REPAIR rows for (start, stop) rows, with their baselines and heights still to be set."""
    table = np.zeros(len(runs), REPAIR)
    table["kind"] = kind
    table["start"], table["stop"] = runs.T
    table["weight"] = weight
    table["centre"] = runs.mean(axis=1)
    return table


def runs_of(flags: np.ndarray) -> np.ndarray:
    """The (start, stop) rows of the runs of True."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _kernel_columns(repairs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """REPAIR rows as the contiguous starts, stops and shapes that the kernel takes."""
    shapes = np.column_stack([repairs["weight"], repairs["before"], repairs["after"]])
    return repairs["start"].copy(), repairs["stop"].copy(), shapes


class RepairedSamples:
    """Stored samples with repairs made as they are read, so that the input is never changed or copied."""

    def __init__(self, samples: Storage, repairs: np.ndarray) -> None:
        self._samples = samples
        self.size = samples.size
        self.dtype = np.result_type(samples.dtype, np.float32)
        # A spike can lie within a noisy stretch, so the spikes go first, in a table of their own.
        is_spike = repairs["kind"] == SPIKE
        self._tables = [_kernel_columns(table) for table in (repairs[is_spike], repairs[~is_spike]) if table.size]

    def read(self, start: int, out: np.ndarray) -> None:
        """Fill `out` with the samples from `start` on."""
        self.read_rows(start, out.size, out[None])

    def read_rows(self, start: int, stride: int, out: np.ndarray) -> None:
        """Fill row i of `out` with the samples from start + i * stride on."""
        self._samples.read_rows(start, stride, out)
        for table in self._tables:
            _repair_rows(out, start, stride, *table)
