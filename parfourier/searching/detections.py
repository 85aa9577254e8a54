"""What the ranks find, and what rank 0 has gathered of it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np


@dataclass(frozen=True)
class Detections:
    """The peaks that passed screening, a row each. One signal usually gives several.

    Attributes:
        zones, templates: the class of each, as `searching.null` defines it.
        counts: how many of its harmonics were matched.
        tracks: (r, z, w) of the fundamental.
        amplitudes: of each harmonic, whitened, and real where they match the template.
        levels, level_bins: the raw noise power that each was whitened by, and the bins behind that.
    """

    zones: np.ndarray
    templates: np.ndarray
    counts: np.ndarray
    tracks: np.ndarray
    amplitudes: np.ndarray
    levels: np.ndarray
    level_bins: np.ndarray

    def __len__(self) -> int:
        return len(self.tracks)

    @property
    def r(self) -> np.ndarray:
        """The mean frequency of each fundamental, in cycles in the data."""
        return self.tracks[:, 0]

    @classmethod
    def join(cls, parts: Sequence["Detections"]) -> "Detections":
        """The rows of several, end to end."""
        return cls(*(np.concatenate([getattr(part, item.name) for part in parts]) for item in fields(cls)))

    def select(self, rows: np.ndarray) -> "Detections":
        """A copy of these rows."""
        return Detections(*(getattr(self, item.name)[rows] for item in fields(self)))


class Gathered:
    """The finished part of a search, on rank 0.

    Attributes:
        done: the numbers of the finished sections.
        maxima: those of the spectrum's `Overview`, over all ranks.
    """

    def __init__(self, maxima: np.ndarray) -> None:
        self.maxima = maxima
        self.done: list[int] = []
        self._owners: list[np.ndarray] = []
        self._parts: list[Detections] = []

    def add(self, sections: Sequence[int], owners: np.ndarray, detections: Detections, maxima: np.ndarray) -> None:
        """Take in finished sections. `owners` holds the section of each detection."""
        self.done += sections
        self._owners.append(owners)
        self._parts.append(detections)
        np.maximum(self.maxima, maxima, out=self.maxima)

    def joined(self) -> tuple[np.ndarray, Detections]:
        """Each detection's section, and the detections, in the order that they came in."""
        self._owners, self._parts = [np.concatenate(self._owners)], [Detections.join(self._parts)]
        return self._owners[0], self._parts[0]

    def detections(self) -> Detections:
        """All the detections in the order of their sections, whoever searched them and when."""
        owners, found = self.joined()
        return found.select(np.argsort(owners, kind="stable"))
