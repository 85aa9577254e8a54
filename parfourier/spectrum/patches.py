"""The parts of the whitened spectrum that one rank holds while it works on them."""

from collections.abc import Callable, Sequence

import numpy as np

from parfourier.native import aligned_empty
from parfourier.spectrum.ranges import Range
from parfourier.spectrum.residual import Fetch
from parfourier.spectrum.whitening import WhiteSpectrum


class Patches:
    """Whitened ranges of bins, end to end in the one array `bins` so that a kernel can take them all."""

    def __init__(self, white: WhiteSpectrum) -> None:
        self._white = white
        self.bins = np.empty(0, np.complex64)
        # The number of each range's first bin in the spectrum.
        self._starts = np.zeros(0, np.int64)
        # Where each range begins in `bins`, and where the last ends.
        self._offsets = np.zeros(0, np.int64)
        self._derived: np.ndarray | None = None

    def load(self, ranges: Sequence[Range], fetch: Fetch) -> None:
        """Hold these ranges of whole chunks in place of the present ones; with none, keep those.

        It makes exactly one `fetch` of whitened bins, so ranks that share the spectrum stay in step.
        """
        if not ranges:
            fetch([])
            return
        offsets = np.cumsum([0, *(stop - start for start, stop in ranges)])
        if offsets[-1] > self.bins.size:
            # The old array is freed first, so that the two are never in memory together.
            self.bins = np.empty(0, np.complex64)
            self.bins = aligned_empty(int(offsets[-1]), np.complex64)
        requests = [
            (start, self.bins[offset : offset + stop - start])
            for (start, stop), offset in zip(ranges, offsets, strict=False)
        ]
        self._white.trim_caches()
        self._derived = None
        fetch(requests)
        self._starts = np.array([start for start, _ in ranges])
        self._offsets = offsets

    def derived(self, make: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """What `make` gives for the bins that are held, such as their powers. It is made once for each load."""
        if self._derived is None:
            self._derived = make(self.bins[: self._offsets[-1]])
        return self._derived

    def origins(self, needs: dict[int, Range], count: int) -> np.ndarray:
        """An array of `count` offsets, such that bin b of the range needs[k] is bins[origins[k] + b]."""
        origins = np.zeros(count, np.int64)
        patches = np.searchsorted(self._starts, [start for start, _ in needs.values()], side="right") - 1
        origins[list(needs)] = self._offsets[patches] - self._starts[patches]
        return origins
