"""The signals that have been subtracted so far, each of them once."""

import itertools

import numpy as np

from parfourier.candidates.kinship import harmonic_number
from parfourier.candidates.measure import Measurer
from parfourier.candidates.signal import MARGIN, FittedSignal, harmonics_to_measure
from parfourier.fourier.track import Track


class Catalogue:
    """Lists signals, and lets a fundamental take over those that are only its harmonics.

    Attributes:
        axes: which of r, z and w the search fits.
        signals: all that have been subtracted, whether or not they are to be reported.
        changed: those that are new or have grown. Whoever acts on that clears it.
    """

    def __init__(self, measurer: Measurer, axes: tuple[int, ...]) -> None:
        self.measurer, self.axes, self._keys = measurer, axes, itertools.count()
        self.signals: list[FittedSignal] = []
        self.changed: list[FittedSignal] = []

    def new_signal(self, track: Track, count: int, is_zapped: bool = False) -> FittedSignal:
        """A signal that is yet to be fitted, with the search's axes, and with z too if its track has one."""
        axes = (0, 1) if track.z and 1 not in self.axes else self.axes
        return FittedSignal(next(self._keys), track, axes, 1 if is_zapped else harmonics_to_measure(count), is_zapped)

    def add(self, signal: FittedSignal) -> FittedSignal:
        """List a signal that has been subtracted and return it, or else the one that it is a harmonic of."""
        for other in self._near_ratio(signal):
            if number := harmonic_number(other, signal):
                self._absorb(other, signal, number)
                return other
        self.signals.append(signal)
        return signal

    def drop(self, signal: FittedSignal) -> None:
        """Put a signal back into the spectrum, and forget it."""
        self.measurer.restore(signal)
        if signal in self.signals:
            self.signals.remove(signal)

    def absorb_harmonics(self, signal: FittedSignal) -> None:
        """Take over the signals found earlier that turn out to be harmonics of this one."""
        for other in self._near_ratio(signal):
            if (number := harmonic_number(signal, other)) > 1:
                self._absorb(signal, other, number)

    def _near_ratio(self, signal: FittedSignal) -> list[FittedSignal]:
        """The other signals whose frequencies are roughly whole multiples or fractions of this one's."""
        r = np.array([other.track.r for other in self.signals])
        ratios = np.maximum(r / signal.track.r, signal.track.r / r)
        near = np.flatnonzero(np.abs(ratios - np.rint(ratios)) * np.minimum(r, signal.track.r) < MARGIN)
        return [self.signals[index] for index in near.tolist() if self.signals[index] is not signal]

    def _absorb(self, parent: FittedSignal, child: FittedSignal, number: int) -> None:
        self.drop(child)
        parent.relatives += child.relatives
        if number > 1:
            parent.count = harmonics_to_measure(max(parent.count, number))
            parent.rarity = max(parent.rarity, child.rarity)
            self.measurer.settle(parent)
            self.changed.append(parent)
