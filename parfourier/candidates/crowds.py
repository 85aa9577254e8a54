"""Make separate signals of the lines that one signal's wings have hidden, and of those that theirs hide."""

import numpy as np

from parfourier.candidates.blends import refit, refit_together
from parfourier.candidates.catalogue import Catalogue
from parfourier.candidates.excess import Excess, account_for_excess, find_excess, is_phase_modulated
from parfourier.candidates.fundamental import settle_on_fundamental
from parfourier.candidates.neighbourhood import BESIDE, Explanation, Neighbour, Neighbourhood
from parfourier.candidates.signal import MARGIN, FittedSignal, Model
from parfourier.fitting.stretches import Harmonics
from parfourier.fitting.thresholds import ALIKE, MAX_STEPS, MIN_POWER_NEAR_LINE, MOST_ROUNDS, NEARLY_ALL
from parfourier.fourier.track import half_sweep
from parfourier.searching.kernels.constants import CELL


class Crowd:
    """One signal that has been subtracted, and the neighbours that are found round it with |z| up to `zmax`."""

    def __init__(self, signal: FittedSignal, catalogue: Catalogue, zmax: float) -> None:
        self._signal, self._catalogue, self._measurer, self._zmax = signal, catalogue, catalogue.measurer, zmax
        # Each new signal, and the line that it was first seen as.
        self._neighbours: dict[FittedSignal, Neighbour] = {}
        # The signals to look round again, now that more of their neighbours are out.
        self._pending: list[FittedSignal] = []

    def separate(self, look_closely: bool) -> list[FittedSignal]:
        """Explain all that is left round the signal, and return the new signals among it.

        The scan keeps one track in each cell. So if it has seen this line, `look_closely` for others that it hid.
        """
        signal, measurer, listed = self._signal, self._measurer, self._catalogue.signals
        first_fit, excess = signal.fit, find_excess(signal, measurer)
        is_modulated = self._look_round(signal, excess, look_closely)
        # All the lines of a crowd must be out before anything that is left is put down to one of them.
        self._look_round_pending()
        if signal.fit is not first_fit:
            excess = self._excess_now(signal)
        account_for_excess(signal, measurer, excess, is_modulated)
        neighbours = [neighbour for neighbour in self._neighbours if neighbour in listed]
        for neighbour in neighbours:
            self._account_for_noise(neighbour)
        return neighbours

    def _excess_now(self, member: FittedSignal) -> Excess:
        self._measurer.fit(member, climb=False)
        return find_excess(member, self._measurer)

    def _look_round_pending(self) -> None:
        """If several have an excess that no line explains, they lie in a continuum. The rest are left to the search."""
        unexplained = 0
        while self._pending and len(self._neighbours) < MAX_STEPS and unexplained < MOST_ROUNDS:
            if (member := self._pending.pop(0)) in self._catalogue.signals:
                known, excess = len(self._neighbours), self._excess_now(member)
                self._look_round(member, excess, look_closely=False)
                unexplained += len(self._neighbours) == known and bool(excess.power[member.strongest - 1])

    def _neighbourhood(self, member: FittedSignal, number: int, excess: Excess) -> Neighbourhood:
        line, width = member.track.times(number), max(excess.below[number - 1], excess.above[number - 1])
        # The next harmonic is no neighbour.
        reach = min(width * self._measurer.observation.fill + half_sweep(line.z, line.w) + CELL, member.track.r / 2)
        return Neighbourhood(member, number, self._measurer, self._catalogue.axes, self._zmax, reach)

    def _split_false_harmonic(self, member: FittedSignal, excess: Excess) -> bool:
        """Part two bright lines that lie near a whole ratio by chance, so that one track has fitted neither."""
        rows = np.flatnonzero(member.fit.powers > MIN_POWER_NEAR_LINE)
        if rows.size != 2 or rows[0] or not excess.power[rows].any():
            return False
        powers, lines = zip(
            *(self._neighbourhood(member, row + 1, excess).lone_line() for row in rows.tolist()), strict=True
        )
        gain = sum(powers) - member.fit.powers[rows].sum()
        if gain < max(NEARLY_ALL * excess.power[rows].sum(), MIN_POWER_NEAR_LINE):
            return False
        self._split(member, Explanation(lines[0].track, member.axes, [lines[1]]))
        return True

    def _look_round(self, member: FittedSignal, excess: Excess, look_closely: bool) -> bool:
        """Split off the lines in a signal's excess, unless they are its own sidebands. Returns whether they are."""
        measurer, row = self._measurer, member.strongest - 1
        if self._split_false_harmonic(member, excess):
            return False
        is_modulated = is_phase_modulated(member, measurer, excess)
        if not (member.axes and (excess.power[row] or (look_closely and member.fit.powers[row] > MIN_POWER_NEAR_LINE))):
            return is_modulated
        around = self._neighbourhood(member, row + 1, excess)
        if not (found := around.explain(excess.power[row], may_split=not is_modulated)):
            return is_modulated
        if any(self._is_sideband(member, other.track.r - found.track.r, other.amplitude) for other in found.neighbours):
            return True
        self._split(member, found._replace(track=found.track.times(1 / member.strongest)))
        return False

    def _is_sideband(self, member: FittedSignal, offset: float, raw_amplitude: complex) -> bool:
        """Whether a line `offset` bins from the strongest harmonic is there beside the next strongest too."""
        powers = member.fit.powers
        first, second = np.argsort(-powers)[:2] if powers.size > 1 else (0, 0)
        expected = abs(raw_amplitude) ** 2 / member.fit.harmonics.levels[first] * powers[second] / powers[first]
        if first == second or expected < MIN_POWER_NEAR_LINE:
            return False
        line = member.track.times(second + 1)
        line = line._replace(r=line.r + offset)
        series = Harmonics.read(self._measurer.white, line, np.ones(1), MARGIN, member.view)
        return abs(series.amplitudes(line)[0]) ** 2 > expected / ALIKE

    def _split(self, member: FittedSignal, found: Explanation) -> None:
        """Move a signal to the better track that was found for it, and make signals of the lines beside it."""
        catalogue, measurer, noise = self._catalogue, self._measurer, member.model.noise.min(keepdims=True)
        new: dict[FittedSignal, Neighbour] = {}
        for line in found.neighbours:
            centre = round(line.track.r / measurer.observation.fill)
            signal = catalogue.new_signal(line.track, 1, is_zapped=bool(measurer.white.zaps_in(centre, centre + 1)))
            measurer.subtract(signal, Model(line.track, np.ones(1, int), np.array([line.amplitude]), noise))
            new[signal] = line
        member.track, member.axes = found.track, found.axes
        for signal in (member, *new):
            measurer.fit(signal, climb=False)
            measurer.subtract(signal)
        if new:
            refit_together([member, *new], measurer)
        for signal in new:
            settle_on_fundamental(signal, measurer)
            catalogue.add(signal)
        for signal in (member, *new):
            if signal in catalogue.signals:
                refit(signal, catalogue)
        if kept := {signal: line for signal, line in new.items() if signal in catalogue.signals}:
            self._neighbours |= kept
            self._pending += [member, *kept]

    def _account_for_noise(self, neighbour: FittedSignal) -> None:
        """Under the mask of an unsteady signal, a neighbour's noise is what that signal had left round it."""
        measurer, line = self._measurer, self._neighbours[neighbour]
        centre, number = round(line.track.r / measurer.observation.fill), round(line.track.r / neighbour.track.r)
        measurer.fit(neighbour, climb=False)
        if not measurer.residual.masks_in(centre - BESIDE, centre + BESIDE, neighbour.view.unmasked):
            account_for_excess(neighbour, measurer, find_excess(neighbour, measurer))
        elif 0 < number <= neighbour.fit.powers.size:
            factor = max(line.level / neighbour.fit.harmonics.levels[number - 1], 1)
            neighbour.local_noise[number] = (factor, 2 * BESIDE * measurer.white.independence)
            measurer.fit(neighbour, climb=False)
