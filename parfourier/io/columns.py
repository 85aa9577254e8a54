"""Named columns, whatever they were read from, and what their names say that they hold."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from parfourier.errors import InputError
from parfourier.io.cells import from_cells
from parfourier.io.text import printable
from parfourier.io.time_units import DATE_WORDS, UNIT_WORDS, words_of
from parfourier.sources import PIECE

TIME_WORDS = {"time", "times", "t", "toa", "toas", "tdb", "tmid", "obstime", "met", "seconds", "days"} | DATE_WORDS
# These name the times only if nothing else does.
_VAGUE_TIME_WORDS = {"date", "datetime", "timestamp", "epoch", "day", "hours", "minutes", "year"}
VALUE_WORDS = {"flux", "rate", "counts", "mag", "magnitude", "value", "intensity", "signal"}
WEIGHT_WORDS = {"weight", "weights", "w", "prob", "probability"}
PHOTON_WORDS = {"energy", "pi", "pha", "channel"}
KNOWN_WORDS = TIME_WORDS | _VAGUE_TIME_WORDS | UNIT_WORDS | VALUE_WORDS | WEIGHT_WORDS | PHOTON_WORDS
_ERROR = r"(?:[pn]?err(?:or)?s?|e|sig(?:ma)?|unc(?:ert(?:ainty)?)?|std(?:ev)?|d)"
_MAX_SHOWN_NAME = 60
# What is measured beside a source's brightness.
_OTHER_WORDS = {
    *("bkg", "back", "background", "sky", "lim", "limit", "zp", "corr", "airmass", "seeing", "fwhm", "exposure", "exp"),
    *("exptime", "ra", "dec", "id", "index", "frame", "cadenceno", "quality", "flag", "flags", "phase"),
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
        is_compound = re.fullmatch(rf"{_ERROR}(?:y|.?mag|flux|rate|psf)|.*(?:err|error)", letters)
        return bool(is_compound) or any(re.fullmatch(_ERROR, word) for word in words_of(self.label) if word != "d")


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
            if set(own := words_of(column.label)) & set(words) and not (column.is_error or _OTHER_WORDS & set(own))
        ]

    def find_times(self) -> Column | None:
        """The column that is named as the times. One called `time` comes first, and then barycentric dates."""
        found = self.with_words(TIME_WORDS) or self.with_words(_VAGUE_TIME_WORDS)
        barycentric = (column for column in found if {"bjd", "bmjd", "btjd", "bkjd"} & set(words_of(column.label)))
        return self.named("time") or next(barycentric, None) or next(iter(found), None)

    def find_values(self) -> Column | None:
        """The column that is named as a brightness."""
        compounds = [
            column
            for column in self.columns
            if re.fullmatch(
                r"[a-z]{1,4}(?<!lim)(mag|flux)|(mag|flux)(psf|ap|aper|auto|cal)", "".join(words_of(column.label))
            )
            and not (column.is_error or _OTHER_WORDS & set(words_of(column.label)))
        ]
        found = self.with_words(VALUE_WORDS) + compounds
        plain = (column for column in found if column.label in VALUE_WORDS)
        return self.named(*self.favourites) or next(plain, None) or next(iter(found), None)

    def unnamed_values(self, times: Column | None) -> Column | None:
        """The first column of numbers after the times whose name does not rule it out as a brightness."""
        after = self.columns[[column is times for column in self.columns].index(True) + 1 :] if times else self.columns
        ruled_out = _OTHER_WORDS | TIME_WORDS
        return next(
            (own for own in after if not (own.is_error or ruled_out & set(words_of(own.label))) and own.is_numeric),
            None,
        )

    def find_errors(self, values: Column) -> Column | None:
        """The column that is named as the errors of these values, or just as errors."""

        def squeezed(column: Column) -> str:
            return re.sub(r"[\W_]", "", column.label)

        name, errors = re.escape(squeezed(values)), [column for column in self.columns if column.is_error]
        # XRONOS numbers its ERROR1 as it does its RATE1, and ZTF pairs magpsf with sigmapsf.
        parts = re.fullmatch(r".*(mag|flux|rate)(.*)", squeezed(values))
        kind, ending = (parts[1], re.escape(parts[2])) if parts else ("", name)
        patterns = (
            f"{name}{_ERROR}|{_ERROR}{name}",
            f"(?:stat|{kind})?{_ERROR}{ending}",
            f"y{_ERROR}|{_ERROR}y?",
        )
        return next((own for pattern in patterns for own in errors if re.fullmatch(pattern, squeezed(own))), None)
