"""The columns of a text table."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from decimal import Decimal
from itertools import chain, islice
from pathlib import Path

import numpy as np

from parfourier.errors import InputError
from parfourier.io.disk.text import read_line_blocks, read_lines
from parfourier.io.formats.delimited import Table, read_table
from parfourier.io.formats.objects import in_pieces
from parfourier.io.tables.columns import KNOWN_WORDS, Column, Columns, Longer
from parfourier.io.tables.event_tables import are_weights
from parfourier.io.tables.selection import Selection
from parfourier.io.tables.surveys import names_in_comments
from parfourier.io.tables.time_axis import dates_as_mjd
from parfourier.io.tables.time_units import words_of

# The format of a table shows within so many lines.
_HEADER_LINES = 400
# A long table is parsed so many bytes at a time, which take some 40 times that as Python strings.
_BLOCK_BYTES = 2 << 20
# The longest ReadMe files at the CDS have under a million characters.
_MAX_README_CHARACTERS = 16 << 20


class _TextColumn(Column):
    """A column of cells. `values` is the table and the column's place in it."""

    def stored(self) -> np.ndarray:
        table, place = self.values
        return np.array(table.columns[place])

    def numbers(self) -> np.ndarray:
        table, place = self.values
        return table.numbers(place)

    def offsets(self) -> tuple[int, np.ndarray]:
        table, place = self.values
        if table.holds_dates(place):
            return Column("", values=dates_as_mjd(table.dates(place))).offsets()
        return table.offsets(place)

    @property
    def is_numeric(self) -> bool:
        table, place = self.values
        return table.holds_numbers(place)


class _JoinedColumn(Column):
    """A whole column of a long table. `values` holds each block's cells as one string, which takes little memory."""

    def _blocks(self) -> Iterator[_TextColumn]:
        for path, text, line_numbers in self.values:
            yield _TextColumn("", "", (Table(path, [], "", [text.split("\n")], line_numbers.tolist()), 0))

    def stored(self) -> np.ndarray:
        return np.concatenate([block.stored() for block in self._blocks()])

    def numbers(self) -> np.ndarray:
        return np.concatenate([block.numbers() for block in self._blocks()])

    def offsets(self) -> tuple[int, np.ndarray]:
        parts = [block.offsets() for block in self._blocks()]
        origin = parts[0][0]
        return origin, np.concatenate([offsets + (own_origin - origin) for own_origin, offsets in parts])

    @property
    def is_numeric(self) -> bool:
        return any(block.is_numeric for block in self._blocks())


def _joined(blocks: Iterable[Sequence[Column]]) -> list[Column]:
    """The whole columns of a table, from those of each of its blocks."""
    joined: list[Column] = []
    for columns in blocks:
        joined = joined or [_JoinedColumn(column.name, column.unit, []) for column in columns]
        table = columns[0].values[0]
        line_numbers = np.array(table.line_numbers)
        for whole, cells in zip(joined, table.columns, strict=True):
            whole.values.append((table.path, "\n".join(cells), line_numbers))
    return joined


def _column(table: Table, place: int, name: str) -> Column:
    unit = re.match(r"[^(\[]*[(\[](.*)[)\]]", name)
    if table.holds_dates(place):
        return _TextColumn(name or "date", "mjd", (table, place))
    # Brackets can hold more than a unit, as in "time (TDB)".
    is_unit = unit and (set(words_of(unit[1])) & KNOWN_WORDS or re.search("(?i)ev$|mag|/", unit[1]))
    return _TextColumn(name, unit[1] if unit and is_unit else "", (table, place))


def _keywords(remarks: str) -> dict[str, str | float]:
    """What a comment such as "seconds since MJD 51910.0" says about the times."""
    since = re.search(r"seconds (?:since|from|after)(?: MJD (\d{1,6}(?:\.\d+)?))?", remarks, re.I)
    if since is None:
        return {}
    mjd = Decimal(since[1] or 0)
    return {"TIMEUNIT": "s", "MJDREFI": int(mjd), "MJDREFF": float(mjd % 1)} if since[1] else {"TIMEUNIT": "s"}


def _further_tables(first: Table, first_lines: list[str]) -> Iterator[Table]:
    """The tables in the later blocks of a long file. Each is read below the first's header and first row."""
    above, seen = first_lines[: first.line_numbers[0]], len(first_lines)
    for lines in islice(read_line_blocks(first.path, _BLOCK_BYTES), 1, None):
        table, seen = read_table(first.path, above + lines, seen + 1 - len(above)), seen + len(lines)
        if len(table.line_numbers) > 1:
            yield replace(table, columns=[cells[1:] for cells in table.columns], line_numbers=table.line_numbers[1:])


def read_text_columns(path: Path, selection: Selection) -> Columns:
    """The table in a text file: in one of the formats that astropy reads, or else plain."""
    blocks = read_line_blocks(path, _BLOCK_BYTES)
    lines = next(blocks)
    if table_format := _astropy_format(path, lines):
        from parfourier.io.formats.astropy_tables import read_with_astropy

        return in_pieces(read_with_astropy(path, read_lines(path), table_format))
    table, is_long = read_table(path, lines), next(blocks, None) is not None
    names = list(names_in_comments(table.remarks, len(table.columns)) or table.names or [""] * len(table.columns))
    is_asked_for = selection.column or selection.weights or selection.time_column or selection.error_column
    if not is_asked_for and not any(
        KNOWN_WORDS & set(words_of(name)) or re.search("(?i)mag|time|flux", name) for name in names
    ):
        # A title can have as many words as the table has columns.
        names = [name if "(" in name or "[" in name else "" for name in names]

    def columns_of(own: Table) -> list[Column]:
        if len(own.columns) != len(names):
            raise InputError(
                f"{path}, line {own.line_numbers[0]}: has {len(own.columns)} columns where the first have {len(names)}"
            )
        return [_column(own, place, name) for place, name in enumerate(names)]

    columns = columns_of(table)

    def further() -> Iterator[list[Column]]:
        return map(columns_of, _further_tables(table, lines))

    longer = Longer(further, lambda: _joined(chain([columns], further())))
    has_weights = len(columns) == 2 and not any(names) and "weight" in table.remarks.lower() and are_weights(columns[1])
    return Columns(
        str(path),
        columns,
        _keywords(table.remarks),
        "events" if has_weights else None,
        longer=longer if is_long else None,
    )


def _astropy_format(path: Path, lines: list[str]) -> str | None:
    """Which of the formats with a header of their own a file is in, if any."""
    start = "\n".join(line for line in lines[:_HEADER_LINES] if line.strip())
    if start.startswith("# %ECSV"):
        return "ecsv"
    if "Byte-by-byte Description" in start or _is_in_readme(path):
        return "cds"
    if re.search(r"(?im)^[ \t]*READ\s+[ST]ERR", start) or ".qdp" in path.name.lower():
        return "qdp"
    # Only the header of an IPAC table has bars.
    return "ipac" if re.match(r"(\\.*\n)*(\|.*\n){1,4}[^|\n]+(\n|$)", start) else None


def _is_in_readme(path: Path) -> bool:
    """Whether a CDS ReadMe beside a file describes its columns."""
    readme, name = path.with_name("ReadMe"), re.escape(path.name.removesuffix(".gz"))
    heading = rf"Byte-by-byte Description of file:.*(?<![\w.]){name}\b"
    return readme.is_file() and any(
        re.match(heading, line, re.I) for line in read_lines(readme, _MAX_README_CHARACTERS)
    )
