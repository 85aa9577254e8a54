"""Named columns, whatever they were read from, and what their names say that they hold."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from parfourier.errors import InputError
from parfourier.io.disk.text import printable
from parfourier.io.tables.cells import from_cells
from parfourier.io.tables.time_units import DATE_WORDS, UNIT_WORDS, words_of
from parfourier.sources import PIECE

TIME_WORDS = {"time", "times", "t", "toa", "toas", "tdb", "tmid", "obstime", "met", "seconds", "days"} | DATE_WORDS
# These name the times only if nothing else does.
_VAGUE_TIME_WORDS = {"date", "datetime", "timestamp", "epoch", "day", "hours", "minutes", "year"}
VALUE_WORDS = {"flux", "rate", "counts", "mag", "magnitude", "value", "intensity", "signal"}
WEIGHT_WORDS = {"weight", "weights", "w", "prob", "probability"}
PHOTON_WORDS = {"energy", "pi", "pha", "channel"}
KNOWN_WORDS = TIME_WORDS | _VAGUE_TIME_WORDS | UNIT_WORDS | VALUE_WORDS | WEIGHT_WORDS | PHOTON_WORDS
ERROR_PATTERN = r"(?:[pn]?err(?:or)?s?|e|sig(?:ma)?|unc(?:ert(?:ainty)?)?|std(?:ev)?|d)"
_BARYCENTRIC_WORDS = {"bjd", "bmjd", "btjd", "bkjd"}
# Another column of times is preferred to one with more than this share of its cells empty.
_MAX_EMPTY_SHARE = 0.1
_MAX_SHOWN_NAME = 60
# What is measured beside a source's brightness.
OTHER_WORDS = {
    *(
        "bkg",
        "back",
        "background",
        "sky",
        "lim",
        "limit",
        "zp",
        "over",
        "ref",
        "comp",
        "status",
        "airmass",
        "seeing",
        "fwhm",
        "exposure",
        "exp",
    ),
    *(
        "exptime",
        "ra",
        "dec",
        "id",
        "index",
        "frame",
        "cadenceno",
        "cmag",
        "kmag",
        "timecorr",
        "quality",
        "flag",
        "flags",
        "phase",
    ),
}


class ColumnError(InputError):
    """A column that cannot serve as it was asked to. `naming_table` adds the table's name to the message."""


class KeywordError(InputError):
    """The same for a keyword of its header."""


@contextmanager
def naming_table(table: "Columns") -> Iterator[None]:
    """A block in which an error about a column or a keyword says which table it is in."""
    try:
        yield
    except KeywordError as error:
        raise InputError(f"{table.origin}: {error}") from error
    except ColumnError as error:
        raise InputError(
            f"{table.origin}: {error}. Convert it, or choose from {table.listing} with --time-column or --column."
        ) from error


@dataclass(frozen=True)
class Column:
    """A column that is held as an array. Its subclasses read theirs from a file when they are asked.

    Attributes:
        values: numbers, with NaN where one is missing, or text. Times may be rows of two parts to be added.
    """

    name: str
    unit: str = ""
    values: Any = None

    def stored(self) -> np.ndarray:
        """The values in whatever type and shape they have."""
        return np.asarray(self.values)

    def numbers(self) -> np.ndarray:
        """The values as floats, with NaN where one is missing."""
        return self._real_values().astype(float)

    def _real_values(self) -> np.ndarray:
        values = self.stored()
        if values.dtype.kind in "US" and values.ndim == 1 and (numbers := from_cells(values)).dtype.kind == "f":
            return numbers
        if values.dtype.kind not in "fiub":
            held = {"c": "complex numbers", "O": "arrays of varying length"}.get(values.dtype.kind, "text")
            example = f", such as {str(values.flat[0])[:40]!r}," if held == "text" and values.size else ""
            raise ColumnError(f"the column {self.name!r} holds {held}{example} where numbers were expected")
        return values

    def offsets(self) -> tuple[int, np.ndarray]:
        """Times as a whole origin and offsets from it, which keep digits that one float would lose."""
        values = self._real_values()
        if values.ndim > 1 and values.shape[1:] not in ((1,), (2,)):
            raise ColumnError(f"the column {self.name!r} holds an array in each row, where one time was expected")
        values = values.astype(float) if values.dtype.kind == "b" else values
        large, small = values.T if values.shape[1:] == (2,) else (values.reshape(len(values)), 0)
        finite = large if (is_finite := np.isfinite(large)).all() else large[is_finite]
        origin = int(finite.min()) if finite.size else 0
        return origin, (large - origin).astype(float, copy=False) + small

    @property
    def is_numeric(self) -> bool:
        """Whether it holds numbers, and not words."""
        return self.stored().dtype.kind in "fiub"

    @property
    def label(self) -> str:
        """Its name without any unit in brackets, in lower case."""
        return re.split(r"[(\[/]", self.name)[0].strip().lower()

    @property
    def is_error(self) -> bool:
        """Whether its name is that of an uncertainty, such as mag_err, e_Vmag, ERROR1 or dy."""
        letters = "".join(words_of(self.label))
        is_compound = re.fullmatch(rf"{ERROR_PATTERN}(?:y|.?mag|flux|rate|psf)|.*(?:err|error)", letters)
        return bool(is_compound) or any(
            re.fullmatch(ERROR_PATTERN, word) for word in words_of(self.label) if word != "d"
        )


class Longer(NamedTuple):
    """Functions that give the columns of a long table: of each piece after the first, and of all its rows."""

    further: Callable[[], Iterable[Sequence[Column]]]
    everything: Callable[[], Sequence[Column]]


@dataclass(frozen=True)
class Columns:
    """A table of events or of a light curve.

    Attributes:
        origin: how messages name it.
        keywords: its header, under the FITS standard's names.
        kind: "events" or "lightcurve", if its format says which.
        favourites: the names that its format gives to the values, best first.
        is_fits: whether times with no unit are seconds by the standard, so that none has to be asked for.
        good_times: tables with the columns START and STOP.
        longer: how to read on, if these are only the first rows of a long table.
        time_name: the name of its column of times, if it has one so called.
        extension: the part of an open FITS file that it is from.
    """

    origin: str
    columns: Sequence[Column]
    keywords: Mapping[str, Any] = field(default_factory=dict)
    kind: str | None = None
    favourites: Sequence[str] = ()
    is_fits: bool = False
    good_times: Sequence["Columns"] = ()
    longer: "Longer | None" = None
    extension: Any = None
    time_name: str = "time"

    def pieces(self) -> Iterator["Columns"]:
        """All its rows, a bounded number at a time."""
        yield self
        for columns in self.longer.further() if self.longer else ():
            yield replace(self, columns=columns, longer=None)

    def whole(self) -> "Columns":
        """All its rows at once."""
        return replace(self, columns=self.longer.everything(), longer=None) if self.longer else self

    def cut(self, rows: int, read: Callable[[slice], Sequence[Column]]) -> "Columns":
        """The same table, given its number of rows and how to read some, with just the first piece if it is long."""
        if rows <= PIECE:
            return replace(self, columns=read(slice(None)))
        further = [slice(first, first + PIECE) for first in range(PIECE, rows, PIECE)]
        longer = Longer(lambda: map(read, further), lambda: read(slice(None)))
        return replace(self, columns=read(slice(PIECE)), longer=longer)

    @property
    def has_names(self) -> bool:
        """Whether any column is known by more than its place."""
        return any(column.label for column in self.columns)

    @property
    def listing(self) -> str:
        """The columns, for a message."""
        names = ", ".join(column.name[:_MAX_SHOWN_NAME] for column in self.columns if column.name)
        return printable(names) or str(len(self.columns))

    def title(self, column: Column) -> str:
        """A column's name, or else its number from 1, for a message."""
        return (
            printable(column.name[:_MAX_SHOWN_NAME])
            or f"column {1 + [other is column for other in self.columns].index(True)}"
        )

    def named(self, *names: str) -> Column | None:
        """The column with the first of these names that any has, in any case."""
        matches = (own for name in names for own in self.columns if name.lower() in (own.name.lower(), own.label))
        return next(matches, None)

    def chosen(self, name: str) -> Column:
        """The column that the user has given by its name, or by its number from 1."""
        exact = next((column for column in self.columns if column.name == name), None)
        if column := exact or self.named(name):
            return column
        if name.isdecimal() and 1 <= int(name) <= len(self.columns):
            return self.columns[int(name) - 1]
        raise InputError(f"{self.origin}: has no column {name!r}. It has {self.listing}.")

    def with_words(self, words: Collection[str]) -> list[Column]:
        """The columns whose names have one of these words, but are not errors or backgrounds."""
        return [
            column
            for column in self.columns
            if set(own := words_of(column.label)) & set(words)
            and not (column.is_error or (OTHER_WORDS | {"corr"}) & set(own))
        ]

    def find_times(self) -> Column | None:
        """The column that is named as the times. One called `time` comes first, and then barycentric dates."""
        if column := self.named(self.time_name):
            return column
        found = self.with_words(TIME_WORDS) or self.with_words(_VAGUE_TIME_WORDS)
        found.sort(key=lambda column: not _BARYCENTRIC_WORDS & set(words_of(column.label)))
        if len(found) > 1 and not self.is_fits:
            # A survey may offer a column that it seldom fills.
            found.sort(key=lambda column: column.is_numeric and np.isnan(column.numbers()).mean() > _MAX_EMPTY_SHARE)
        return next(iter(found), None)
