"""The spectrum of a fitted signal, as sinusoids on a half-bin grid seen through the window."""

from typing import Any

from parfourier.native.compiler import compiled

# The bins that are kept in the L1 cache while every component is added to them.
_BLOCK_BINS = 1024


@compiled
def add_components(bins: Any, start: int, first: int, components: Any, response: Any) -> None:
    """Add sinusoids at first / 2, (first + 1) / 2, ... bins to `bins`, the first of which is bin `start`.

    response[p, middle + k] is the window's response k - p / 2 bins from a sinusoid.
    """
    middle = response.shape[1] // 2
    for at in range(0, bins.size, _BLOCK_BINS):
        block = bins[at : at + _BLOCK_BINS]
        for index in range(components.size):
            amplitude = components[index]
            half_bins = first + index
            # An odd half bin takes the second row of the response.
            row = response[half_bins & 1, middle + start + at - (half_bins >> 1) :]
            for offset in range(block.size):
                block[offset] += amplitude * row[offset]
