"""Repairs to a series, and the samples as they read once those are made."""

import numpy as np

from parfourier.native import Kernel
from parfourier.sources import Storage

_repair_rows = Kernel("preparation.kernels", "repair_rows")
# What a repair is for. A gap is one that the file itself marks.
KINDS = SPIKE, DROPOUT, NOISY, GAP = b"spike", b"dropout", b"noisy", b"gap"
# Samples [start, stop) keep `weight` of their distance from a baseline that runs from `before` to `after`.
# `centre` is the middle of what stood out, in samples, and `height` is how far it did, in units of the noise.
REPAIR = np.dtype(
    [("kind", "S8"), ("start", "i8"), ("stop", "i8")]
    + [(name, "f8") for name in ("weight", "before", "after", "centre", "height")]
)


def make_repairs(kind: bytes, runs: np.ndarray, weight: np.ndarray | float = 0.0) -> np.ndarray:
    """REPAIR rows for (start, stop) rows, with their baselines and heights still to be set."""
    table = np.zeros(len(runs), REPAIR)
    table["kind"], table["weight"], table["centre"] = kind, weight, runs.mean(axis=1)
    table["start"], table["stop"] = runs.T
    return table


def runs_of(flags: np.ndarray) -> np.ndarray:
    """The (start, stop) rows of the runs of True."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


class RepairedSamples:
    """Stored samples with repairs made as they are read, so that the input is never changed or copied."""

    def __init__(self, samples: Storage, repairs: np.ndarray) -> None:
        self._samples, self.size, self.dtype = samples, samples.size, np.result_type(samples.dtype, np.float32)
        # A spike can lie within a noisy stretch, so the spikes go first, in a table of their own.
        is_spike = repairs["kind"] == SPIKE
        self._tables = [
            (
                part["start"].copy(),
                part["stop"].copy(),
                np.column_stack([part["weight"], part["before"], part["after"]]),
            )
            for part in (repairs[is_spike], repairs[~is_spike])
            if part.size
        ]

    def read(self, start: int, out: np.ndarray) -> None:
        """Fill `out` with the samples from `start` on."""
        self.read_rows(start, out.size, out[None])

    def read_rows(self, start: int, stride: int, out: np.ndarray) -> None:
        """Fill row i of `out` with the samples from start + i * stride on."""
        self._samples.read_rows(start, stride, out)
        for table in self._tables:
            _repair_rows(out, start, stride, *table)
