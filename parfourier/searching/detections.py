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
        levels, level_bins: the raw noise power that each was whitened by, and how many bins that was measured from.
        orbits: (cycles, cosine, sine) of an `Orbit`, which are 0 unless a search for orbits found it.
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
    def join(cls, groups: Sequence["Detections"]) -> "Detections":
        """The rows of several groups of detections, end to end."""
        joined = {}
        for column in fields(cls):
            joined[column.name] = np.concatenate([getattr(group, column.name) for group in groups])
        return cls(**joined)

    def select(self, rows: np.ndarray) -> "Detections":
        """A copy of these rows."""
        return Detections(*(getattr(self, column.name)[rows] for column in fields(self)))


def best_of_each_section(sections: np.ndarray, found: Detections, max_count: int) -> tuple[np.ndarray, Detections]:
    """Up to `max_count` detections, with their sections: each section's strongest, then each one's second, and so on.

    So interference in a few sections cannot push out a pulsar in another, and the choice does not depend on the
    order in which sections come in.
    """
    if sections.size <= max_count:
        return sections, found
    excess_power = np.sum(np.abs(found.amplitudes) ** 2, axis=1) - found.counts
    order = np.lexsort((-excess_power, sections))
    section_starts = np.searchsorted(sections[order], sections[order])
    place_in_section = np.empty(sections.size, np.int64)
    place_in_section[order] = np.arange(sections.size) - section_starts
    best_first = np.lexsort((sections, -excess_power, place_in_section))
    kept = np.sort(best_first[:max_count])
    return sections[kept], found.select(kept)


class Gathered:
    """The finished part of a search, on rank 0.

    Attributes:
        maxima: those of the spectrum's `Overview`, over all ranks.
        max_detections: how many detections are kept.
        done: the numbers of the finished sections.
    """

    def __init__(self, maxima: np.ndarray, max_detections: int) -> None:
        self.maxima = maxima
        self.max_detections = max_detections
        self.done: list[int] = []
        # The detections in the groups that they came in, the section of each detection, and how many there are.
        self._groups: list[Detections] = []
        self._sections: list[np.ndarray] = []
        self._count = 0

    def add(self, done: Sequence[int], sections: np.ndarray, found: Detections, maxima: np.ndarray | None) -> None:
        """Take in the sections that are `done`. `sections` holds the section of each detection."""
        self.done += done
        # The first group is kept even if it is empty, since it gives the arrays their shapes.
        if sections.size or not self._groups:
            self._sections.append(sections)
            self._groups.append(found)
            self._count += sections.size
        if self._count > 2 * self.max_detections:
            self._thin_out()
        if maxima is not None:
            np.maximum(self.maxima, maxima, out=self.maxima)

    def _thin_out(self) -> None:
        """Join the groups into one, and keep only the best detections. One extra is kept, to mark an overflow."""
        sections = np.concatenate(self._sections)
        sections, found = best_of_each_section(sections, Detections.join(self._groups), self.max_detections + 1)
        self._sections = [sections]
        self._groups = [found]
        self._count = sections.size

    def check_complete(self, section_count: int) -> None:
        """Fail unless every section was searched once. Anything else is a bug, and must not pass for a result."""
        if sorted(self.done) != list(range(section_count)):
            missed = len(set(range(section_count)) - set(self.done))
            repeated = len(self.done) - len(set(self.done))
            raise RuntimeError(f"of {section_count} sections, {missed} were not searched and {repeated} were repeated")

    @property
    def has_overflowed(self) -> bool:
        """Whether there were more detections than are kept."""
        return self._count > self.max_detections

    def joined(self) -> tuple[np.ndarray, Detections]:
        """Each detection's section, and the detections, in the order that they came in. One extra marks overflow."""
        self._thin_out()
        return self._sections[0], self._groups[0]

    def detections(self) -> Detections:
        """The detections in the order of their sections, whoever searched them and when."""
        sections, found = self.joined()
        return found.select(np.argsort(sections, kind="stable"))
