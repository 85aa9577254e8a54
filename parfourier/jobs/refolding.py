"""Fold signals in raw data, and measure them again until each is at its best DM. `search` and `inspect` share this."""

from typing import Protocol, TypeVar

from parfourier.channels.beam import MAX_DM_ROUNDS, MIN_UNFILTERED_SNR_SHARE, Beam
from parfourier.results import Candidate


class HasRow(Protocol):
    """A candidate, with whatever its command keeps beside it."""

    @property
    def row(self) -> Candidate: ...


SignalT = TypeVar("SignalT", bound=HasRow)


class Remeasurer(Protocol[SignalT]):
    """How one command folds and measures its signals. Every method is collective.

    Rank 0 holds the signals. The other ranks hold either the same ones or none, and get a result for each that they
    hold. A signal that is lost when it is measured again comes back as None.
    """

    def fold(self, beam: Beam, signals: list[SignalT]) -> list[tuple[SignalT, bool]] | None:
        """Each signal with its fold and fitted DM, and whether to measure it again. None if no rank has any."""

    def measure_again(self, beam: Beam, signals: list[SignalT]) -> list[SignalT | None]:
        """Each folded signal, measured at its fitted DM."""

    def measure_unfiltered(self, beam: Beam, signals: list[SignalT]) -> list[SignalT | None]:
        """Each folded signal's first measurement in a beam that has its red noise left in."""


def _fold_until_on_peak(beam: Beam, signals: list[SignalT], remeasurer: Remeasurer[SignalT]) -> list[SignalT]:
    """Fold the signals. One that was measured off the peak of its DM curve is measured and folded again."""
    signals = list(signals)
    pending = list(range(len(signals)))
    for rounds_left in reversed(range(MAX_DM_ROUNDS)):
        folds = remeasurer.fold(beam, [signals[index] for index in pending])
        if folds is None:
            break
        off_peak = []
        for index, (folded, is_off_peak) in zip(pending, folds, strict=True):
            signals[index] = folded
            # A measurement in the last round would be left without a fold.
            if is_off_peak and rounds_left:
                off_peak.append(index)
        measurements = remeasurer.measure_again(beam, [signals[index] for index in off_peak])
        pending = []
        for index, measurement in zip(off_peak, measurements, strict=True):
            if measurement is not None:
                signals[index] = measurement
                pending.append(index)
    return signals


def fold_at_best_dms(beam: Beam, signals: list[SignalT], remeasurer: Remeasurer[SignalT]) -> list[SignalT]:
    """The signals with their folds and fitted DMs, in the same order. Collective.

    Taking the red noise out of the band can take part of a bright pulsar with it, so such a pulsar is also tried with
    that noise left in.
    """
    signals = _fold_until_on_peak(beam, signals, remeasurer)
    bright = [index for index, signal in enumerate(signals) if beam.may_have_filtered(signal.row)]
    if not beam.ranks.broadcast(bool(bright)):
        return signals

    unfiltered = beam.unfiltered()
    measurements = remeasurer.measure_unfiltered(unfiltered, [signals[index] for index in bright])
    found = {index: signal for index, signal in zip(bright, measurements, strict=True) if signal is not None}
    refolded = _fold_until_on_peak(unfiltered, list(found.values()), remeasurer)
    for index, signal in zip(found, refolded, strict=True):
        if signal.row.snr > MIN_UNFILTERED_SNR_SHARE * signals[index].row.snr:
            signals[index] = signal
    return signals
