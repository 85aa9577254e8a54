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
from parfourier.sources import ROWS_PER_PIECE

# Words in the name of a column of times.
TIME_WORDS = {"time", "times", "t", "toa", "toas", "tdb", "tmid", "obstime", "met", "seconds", "days"} | DATE_WORDS
# Words that mark the times only if no column has one of TIME_WORDS.
_VAGUE_TIME_WORDS = {"date", "datetime", "timestamp", "epoch", "day", "hours", "minutes", "year"}
# Words that mark dates at the barycentre, which are preferred to other times.
_BARYCENTRIC_WORDS = {"bjd", "bmjd", "btjd", "bkjd"}
# Words in the name of a light curve's values.
VALUE_WORDS = {"flux", "rate", "counts", "mag", "magnitude", "value", "intensity", "signal"}
# Words in the name of a column of photon weights.
WEIGHT_WORDS = {"weight", "weights", "w", "prob", "probability"}
# Words in the name of a column of photon energies.
PHOTON_WORDS = {"energy", "pi", "pha", "channel"}
# All the words that show a name to be that of a column that can be used, or of its unit.
KNOWN_WORDS = TIME_WORDS | _VAGUE_TIME_WORDS | UNIT_WORDS | VALUE_WORDS | WEIGHT_WORDS | PHOTON_WORDS
# Words for what is recorded beside a source's brightness. A column with one of them is never taken for that.
AUXILIARY_WORDS = {
    "bkg", "back", "background", "sky", "lim", "limit", "zp", "over", "ref", "comp", "cmag", "kmag",
    "airmass", "seeing", "fwhm", "exposure", "exp", "exptime", "ra", "dec",
    "id", "index", "frame", "cadenceno", "timecorr", "phase", "status", "quality", "flag", "flags",
}  # fmt: skip
# A regular expression for the part of a name that marks an uncertainty.
ERROR_PATTERN = r"(?:[pn]?err(?:or)?s?|e|sig(?:ma)?|unc(?:ert(?:ainty)?)?|std(?:ev)?|d)"
# Another column of times is preferred to one with more than this share of its cells empty.
_MAX_EMPTY_SHARE = 0.1
# A message shows no more of a column's name than this.
_MAX_NAME_CHARACTERS = 60
# numpy's kinds of real number: floats, signed and unsigned integers, and booleans.
_REAL_KINDS = "fiub"


class ColumnError(InputError):
    """A column that cannot serve as it was asked to. `naming_table` adds the table's name to the message."""


class KeywordError(InputError):
    """A keyword of a table's header that cannot be read. `naming_table` adds the table's name to the message."""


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
        """The values as real numbers of any type. Text is converted if it all spells numbers."""
        values = self.stored()
        kind = values.dtype.kind
        if kind in _REAL_KINDS:
            return values
        if kind in "US" and values.ndim == 1:
            parsed = from_cells(values)
            if parsed.dtype.kind == "f":
                return parsed
        if kind == "c":
            contents = "complex numbers"
        elif kind == "O":
            contents = "arrays of varying length"
        elif values.size:
            contents = f"text, such as {str(values.flat[0])[:40]!r},"
        else:
            contents = "text"
        raise ColumnError(f"the column {self.name!r} holds {contents} where numbers were expected")

    def offsets(self) -> tuple[int, np.ndarray]:
        """Times as a whole origin and offsets from it, which keep digits that one float would lose."""
        values = self._real_values()
        if values.ndim > 1 and values.shape[1:] not in ((1,), (2,)):
            raise ColumnError(f"the column {self.name!r} holds an array in each row, where one time was expected")
        if values.dtype.kind == "b":
            values = values.astype(float)
        if values.shape[1:] == (2,):
            large_parts, small_parts = values.T
        else:
            large_parts = values.reshape(len(values))
            small_parts = 0
        is_finite = np.isfinite(large_parts)
        finite_parts = large_parts if is_finite.all() else large_parts[is_finite]
        origin = int(finite_parts.min()) if finite_parts.size else 0
        return origin, (large_parts - origin).astype(float, copy=False) + small_parts

    @property
    def is_numeric(self) -> bool:
        """Whether it holds numbers, and not words."""
        return self.stored().dtype.kind in _REAL_KINDS

    @property
    def label(self) -> str:
        """Its name without any unit in brackets, in lower case."""
        return re.split(r"[(\[/]", self.name)[0].strip().lower()

    @property
    def is_error(self) -> bool:
        """Whether its name is that of an uncertainty, such as mag_err, e_Vmag, ERROR1 or dy."""
        words = words_of(self.label)
        if re.fullmatch(rf"{ERROR_PATTERN}(?:y|.?mag|flux|rate|psf)|.*(?:err|error)", "".join(words)):
            return True
        # A lone d is more likely to mean days.
        return any(re.fullmatch(ERROR_PATTERN, word) for word in words if word != "d")


class Longer(NamedTuple):
    """How to read the rest of a long table, of which only the first piece is in memory.

    Attributes:
        further: gives the columns of each piece after the first.
        everything: gives the columns of the whole table.
    """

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
        extension: the part of an open FITS file that it is from.
        time_name: the name that its column of times is first looked for under.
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
        if self.longer:
            for columns in self.longer.further():
                yield replace(self, columns=columns, longer=None)

    def whole(self) -> "Columns":
        """All its rows at once."""
        if self.longer is None:
            return self
        return replace(self, columns=self.longer.everything(), longer=None)

    def cut(self, rows: int, read: Callable[[slice], Sequence[Column]]) -> "Columns":
        """This table with its columns read: all the rows, or if it is long the first piece and a way to read on.

        Args:
            rows: the length of the whole table.
            read: gives the columns for a slice of the rows.
        """
        if rows <= ROWS_PER_PIECE:
            return replace(self, columns=read(slice(None)))
        later_slices = [slice(first, first + ROWS_PER_PIECE) for first in range(ROWS_PER_PIECE, rows, ROWS_PER_PIECE)]
        longer = Longer(further=lambda: map(read, later_slices), everything=lambda: read(slice(None)))
        return replace(self, columns=read(slice(ROWS_PER_PIECE)), longer=longer)

    @property
    def has_names(self) -> bool:
        """Whether any column is known by more than its place."""
        return any(column.label for column in self.columns)

    @property
    def listing(self) -> str:
        """The names of the columns, or their number if they have none, for a message."""
        names = ", ".join(column.name[:_MAX_NAME_CHARACTERS] for column in self.columns if column.name)
        return printable(names) or str(len(self.columns))

    def index_of(self, column: Column) -> int:
        """The place of one of its own columns, from 0. Columns that hold arrays cannot be compared with ==."""
        return [id(each) for each in self.columns].index(id(column))

    def title(self, column: Column) -> str:
        """A column's name, or else its number from 1, for a message."""
        return printable(column.name[:_MAX_NAME_CHARACTERS]) or f"column {self.index_of(column) + 1}"

    def named(self, *names: str) -> Column | None:
        """The column with the first of these names that any has, in upper or lower case."""
        for name in map(str.lower, names):
            for column in self.columns:
                if name in (column.name.lower(), column.label):
                    return column
        return None

    def chosen(self, name: str) -> Column:
        """The column that the user has given by its name, or by its number from 1."""
        exact = next((column for column in self.columns if column.name == name), None)
        if column := exact or self.named(name):
            return column
        if name.isdecimal() and 1 <= int(name) <= len(self.columns):
            return self.columns[int(name) - 1]
        raise InputError(f"{self.origin}: has no column {name!r}. It has {self.listing}.")

    def with_words(self, words: Collection[str]) -> list[Column]:
        """The columns whose names have one of these words, but are not errors, corrections or auxiliary."""
        wanted = set(words)
        unwanted = AUXILIARY_WORDS | {"corr"}
        found = []
        for column in self.columns:
            column_words = set(words_of(column.label))
            if column_words & wanted and not column_words & unwanted and not column.is_error:
                found.append(column)
        return found

    def first_with_words(self, words: Collection[str]) -> Column | None:
        """The first of the columns that `with_words` finds, if there is any."""
        return next(iter(self.with_words(words)), None)

    def find_times(self) -> Column | None:
        """The column that is named as the times. One called `time` comes first, and then barycentric dates."""
        if column := self.named(self.time_name):
            return column
        found = self.with_words(TIME_WORDS) or self.with_words(_VAGUE_TIME_WORDS)
        found.sort(key=_is_barycentric, reverse=True)
        if len(found) > 1 and not self.is_fits:
            # A survey may offer a column that it seldom fills.
            found.sort(key=_is_often_empty)
        return found[0] if found else None


def _is_barycentric(column: Column) -> bool:
    return not _BARYCENTRIC_WORDS.isdisjoint(words_of(column.label))


def _is_often_empty(column: Column) -> bool:
    return column.is_numeric and bool(np.isnan(column.numbers()).mean() > _MAX_EMPTY_SHARE)
