"""A fitted signal as the lines that are taken out of the spectrum."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from parfourier.fourier.orbit import Motion
from parfourier.spectrum.lines import Lines


@dataclass(frozen=True)
class Model:
    """Some harmonics of one motion. The arrays are those of `Lines`, for these sorted `numbers`."""

    motion: Motion
    numbers: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    amplitudes: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))
    noise: np.ndarray = field(default_factory=lambda: np.zeros(0))
    envelopes: Sequence[np.ndarray] = ()

    @cached_property
    def lines(self) -> Lines:
        """Its harmonics as separate lines, which is how the residual takes them."""
        track, orbit = self.motion
        orbits = [orbit.times(number) for number in self.numbers.tolist()] if orbit else ()
        return Lines(self.numbers[:, None] * np.array(track), self.amplitudes, self.noise, self.envelopes, orbits)

    @cached_property
    def spans(self) -> np.ndarray:
        """Rows of each line's r, and of the bins either way that it covers with its sweep and its envelope."""
        # An envelope has two sinusoids a bin, on each side.
        widths = np.array([envelope.size / 4 for envelope in self.envelopes]) if self.envelopes else 0
        return np.column_stack([self.numbers * self.motion.track.r, self.numbers * self.motion.sweep + widths])

    @cached_property
    def strongest(self) -> int:
        """The number of the harmonic that stands highest above its noise."""
        return int(self.numbers[np.argmax(np.abs(self.amplitudes) / self.noise)])

    def at(self, numbers: np.ndarray) -> np.ndarray:
        """The amplitudes of these sorted harmonics, with 0 for those that are not in the model."""
        amplitudes = np.zeros(numbers.size, complex)
        places = np.searchsorted(numbers, self.numbers)
        is_wanted = numbers[np.minimum(places, numbers.size - 1)] == self.numbers
        amplitudes[places[is_wanted]] = self.amplitudes[is_wanted]
        return amplitudes

    def in_time(self, rows: np.ndarray, count: int) -> np.ndarray:
        """The amplitudes of some of its rows in the middles of `count` slices of the span; one column if steady."""
        if not self.envelopes:
            return self.amplitudes[rows, None]
        components = np.zeros((rows.size, 2 * count), complex)
        for place, row in enumerate(rows.tolist()):
            envelope = self.envelopes[row]
            offsets = np.arange(envelope.size) - envelope.size // 2
            is_resolved = np.abs(offsets) < count
            delayed = self.amplitudes[row] * envelope * np.exp(0.5j * np.pi * offsets / count)
            components[place, offsets[is_resolved]] = delayed[is_resolved]
        return np.fft.ifft(components, norm="forward")[:, :count]

    def change_from(self, earlier: "Model", times: np.ndarray) -> np.ndarray:
        """The raw power by which each of its harmonics differs from an earlier steady model's, at these times."""
        lead = np.outer(self.numbers, self.motion.turns(times) - earlier.motion.turns(times))
        differences = self.amplitudes[:, None] * np.exp(2j * np.pi * lead) - earlier.at(self.numbers)[:, None]
        return np.mean(np.abs(differences) ** 2, axis=1)
