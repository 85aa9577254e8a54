"""The signals that have been found so far. This is the only code that changes the residual spectrum."""

import itertools
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from parfourier.fitting.fit import Fit
from parfourier.fitting.model import Model
from parfourier.fitting.stretches import Harmonics
from parfourier.fourier.orbit import Motion
from parfourier.spectrum.ranges import Range
from parfourier.spectrum.whitening import View, WhiteSpectrum


class Part(IntEnum):
    """The parts in which a signal is subtracted: its measured harmonics, what changes in them, and those beyond."""

    STEADY = 0
    VARIATION = 1
    TAIL = 2


@dataclass(frozen=True)
class Entry:
    """A signal that has been judged: its fit, and its significance as `searching.null` defines it."""

    fit: Fit
    significance: float


class Catalogue:
    """Holds each signal under a whole number, its key. For rank 0, within `Access.root_only`.

    Attributes:
        steady: the steady model of every signal that is subtracted. Read it, and change it through `subtract`.
        entries: the signals that have been judged. Change it through `record`.
    """

    def __init__(self, white: WhiteSpectrum) -> None:
        self.white = white
        self.steady: dict[int, Model] = {}
        self.entries: dict[int, Entry] = {}
        self._residual = white.residual
        self._models = {Part.STEADY: self.steady, Part.VARIATION: {}, Part.TAIL: {}}
        self._zapped: set[int] = set()
        self._heirs: dict[int, int] = {}
        self._changed: list[int] = []
        self._keys = itertools.count()

    def new_key(self, is_zapped: bool = False) -> int:
        """The key for a signal that is yet to be subtracted."""
        key = next(self._keys)
        if is_zapped:
            self._zapped.add(key)
        return key

    def is_zapped(self, key: int) -> bool:
        """Whether a signal is a line of the zap list."""
        return key in self._zapped

    def models(self, part: Part) -> Mapping[int, Model]:
        """What is subtracted of one part of each signal that has it."""
        return self._models[part]

    def _core_bins(self, model: Model) -> np.ndarray:
        """The bins whose noise went into a model: one for each amplitude, and two more for the track."""
        fill = self.white.observation.fill
        bins = np.rint(model.numbers * model.motion.track.r / fill).astype(np.int64)
        return np.append(bins, round(model.strongest * model.motion.track.r / fill) + np.array([-1, 1]))

    def subtract(self, key: int, part: Part, model: Model | None) -> None:
        """Take a model out of the residual, in place of what that part was before."""
        if model is None or not model.numbers.size:
            self._models[part].pop(key, None)
            self._residual.restore((key, part))
            return
        self._models[part][key] = model
        cores = np.zeros(0, np.int64) if part is Part.VARIATION else self._core_bins(model)
        self._residual.subtract((key, part), model.lines, cores)

    def record(self, key: int, entry: Entry) -> None:
        """Note the verdict on a signal that is subtracted."""
        self.entries[key] = entry
        self._changed.append(key)

    def reopen(self, key: int) -> None:
        """Withdraw the verdict on a signal, which stays subtracted until it is judged again."""
        self.entries.pop(key, None)

    def remove(self, key: int, heir: int | None = None) -> None:
        """Put a signal back into the residual. Its `heir` is the signal that it has turned out to be part of."""
        for part in Part:
            self.subtract(key, part, None)
        self.entries.pop(key, None)
        if heir is not None:
            self._heirs[key] = heir

    def heir_of(self, key: int) -> int | None:
        """The signal that now stands for this one: itself, one that took it over, or None if it was dropped."""
        while key in self._heirs:
            key = self._heirs[key]
        return key if key in self.entries else None

    def take_changed(self) -> list[int]:
        """The signals that have been judged since the last call, and are still there."""
        changed = [key for key in dict.fromkeys(self._changed) if key in self.entries]
        self._changed.clear()
        return changed

    def bins_changed_by(self, key: int) -> list[Range]:
        """The ranges of bins that a signal is subtracted from."""
        return self._residual.touched_by([(key, part) for part in Part])

    def beside(self, key: int, part: Part = Part.STEADY) -> list[int]:
        """The other signals that have this part in the chunks of spectrum which a signal reaches."""
        nearby = self._residual.keys_beside((key, Part.STEADY))
        return [other for other in self._models[part] if (other, part) in nearby and other != key]

    def read(
        self,
        motion: Motion,
        numbers: np.ndarray,
        margin: float,
        keys: Collection[int] = (),
        variations_of: Collection[int] = (),
    ) -> tuple[Harmonics, Harmonics]:
        """The stretches round some harmonics with these signals put back, and then as the residual has them.

        Args:
            variations_of: other signals whose variations are put back in both, since they are noise to this one.
        """
        is_zapped = any(map(self.is_zapped, keys))
        view = View([(key, Part.VARIATION) for key in variations_of], unzapped=is_zapped)
        residual = Harmonics.read(self.white, motion.track, numbers, margin, view, motion.orbit)
        stretches = residual
        for key, part in itertools.product(keys, Part):
            if model := self._models[part].get(key):
                stretches = stretches.with_model(model, motion.track.r, self._residual.response.window)
        return stretches, residual
