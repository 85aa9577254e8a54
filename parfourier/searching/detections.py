"""What the ranks find, and what rank 0 has gathered of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields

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
        orbits: the numbers of an `Orbit`, which are 0 unless a search for orbits found it.
    """

    zones: np.ndarray
    templates: np.ndarray
    counts: np.ndarray
    tracks: np.ndarray
    amplitudes: np.ndarray
    levels: np.ndarray
    level_bins: np.ndarray
    orbits: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))

    def __post_init__(self) -> None:
        if not len(self.orbits):
            object.__setattr__(self, "orbits", np.zeros((len(self), 3)))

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


def best_of_each_section(owners: np.ndarray, found: Detections, most: int) -> tuple[np.ndarray, Detections]:
    """At most so many detections with their sections: each section's strongest, then each one's second, and so on.

    So interference in a few sections cannot push out a pulsar in another, and the choice does not depend on the
    order in which sections come in.
    """
    if owners.size <= most:
        return owners, found
    excess = np.sum(np.abs(found.amplitudes) ** 2, axis=1) - found.counts
    order, places = np.lexsort((-excess, owners)), np.empty(owners.size, np.int64)
    places[order] = np.arange(owners.size) - np.searchsorted(owners[order], owners[order])
    kept = np.sort(np.lexsort((owners, -excess, places))[:most])
    return owners[kept], found.select(kept)


class Gathered:
    """The finished part of a search, on rank 0.

    Attributes:
        maxima: those of the spectrum's `Overview`, over all ranks.
        most: how many detections are kept.
        done: the numbers of the finished sections.
    """

    def __init__(self, maxima: np.ndarray, most: int) -> None:
        self.maxima, self.most = maxima, most
        self.done: list[int] = []
        self._owners: list[np.ndarray] = []
        self._parts: list[Detections] = []
        self._count = 0

    def add(self, sections: Sequence[int], owners: np.ndarray, found: Detections, maxima: np.ndarray | None) -> None:
        """Take in finished sections. `owners` holds the section of each detection."""
        self.done += sections
        if owners.size or not self._parts:
            self._owners.append(owners)
            self._parts.append(found)
            self._count += owners.size
        if self._count > 2 * self.most:
            self.joined()
        if maxima is not None:
            np.maximum(self.maxima, maxima, out=self.maxima)

    def check_complete(self, section_count: int) -> None:
        """Fail unless every section was searched once. Anything else is a bug, and must not pass for a result."""
        if sorted(self.done) != list(range(section_count)):
            missed = len(set(range(section_count)) - set(self.done))
            repeated = len(self.done) - len(set(self.done))
            raise RuntimeError(f"of {section_count} sections, {missed} were not searched and {repeated} were repeated")

    @property
    def has_overflowed(self) -> bool:
        """Whether there were more detections than are kept."""
        return self._count > self.most

    def joined(self) -> tuple[np.ndarray, Detections]:
        """Each detection's section, and the detections, in the order that they came in. One extra marks overflow."""
        owners, found = best_of_each_section(np.concatenate(self._owners), Detections.join(self._parts), self.most + 1)
        self._owners, self._parts, self._count = [owners], [found], owners.size
        return owners, found

    def detections(self) -> Detections:
        """The detections in the order of their sections, whoever searched them and when."""
        owners, found = self.joined()
        return found.select(np.argsort(owners, kind="stable"))
