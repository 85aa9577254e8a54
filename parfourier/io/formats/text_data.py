"""The columns of a text file. `delimited.py` finds its cells, unless it is in a format that astropy reads."""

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

# The format of a table shows within this many lines.
_HEADER_LINES = 400
# A long table is parsed this many bytes at a time, which take some 40 times that as Python strings.
_BLOCK_BYTES = 2 << 20
# The longest ReadMe that is read. Those at the CDS have under a million characters.
_MAX_README_CHARACTERS = 16 << 20
# The start of an IPAC table: any keywords, up to four lines of header with bars, and then a row with none.
_IPAC_START = re.compile(r"(\\.*\n)*(\|.*\n){1,4}[^|\n]+(\n|$)")
# The QDP command that says which vectors have errors.
_QDP_ERRORS_COMMAND = re.compile(r"(?im)^[ \t]*READ\s+[ST]ERR")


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
    """A whole column of a long table.

    `values` has for each block the path, the cells as one string, which takes little memory, and their line numbers.
    """

    def _blocks(self) -> Iterator[_TextColumn]:
        for path, text, line_numbers in self.values:
            table = Table(path, names=[], remarks="", columns=[text.split("\n")], line_numbers=line_numbers.tolist())
            yield _TextColumn("", "", (table, 0))

    def stored(self) -> np.ndarray:
        return np.concatenate([block.stored() for block in self._blocks()])

    def numbers(self) -> np.ndarray:
        return np.concatenate([block.numbers() for block in self._blocks()])

    def offsets(self) -> tuple[int, np.ndarray]:
        by_block = [block.offsets() for block in self._blocks()]
        origin, _ = by_block[0]
        return origin, np.concatenate([offsets + (block_origin - origin) for block_origin, offsets in by_block])

    @property
    def is_numeric(self) -> bool:
        return any(block.is_numeric for block in self._blocks())


def _joined(blocks: Iterable[Sequence[Column]]) -> list[Column]:
    """The whole columns of a table, from those of each of its blocks."""
    joined: list[Column] = []
    for columns in blocks:
        if not joined:
            joined = [_JoinedColumn(column.name, column.unit, []) for column in columns]
        table, _ = columns[0].values
        line_numbers = np.array(table.line_numbers)
        for whole, cells in zip(joined, table.columns, strict=True):
            whole.values.append((table.path, "\n".join(cells), line_numbers))
    return joined


def _unit_in(name: str) -> str:
    """The unit in the brackets of a column's name, if any. They can hold other things, as in "time (TDB)"."""
    brackets = re.match(r"[^(\[]*[(\[](.*)[)\]]", name)
    if not brackets:
        return ""
    text = brackets[1]
    is_unit = KNOWN_WORDS & set(words_of(text)) or re.search("(?i)ev$|mag|/", text)
    return text if is_unit else ""


def _column(table: Table, place: int, name: str) -> Column:
    if table.holds_dates(place):
        return _TextColumn(name or "date", "mjd", (table, place))
    return _TextColumn(name, _unit_in(name), (table, place))


def _columns(table: Table, names: list[str]) -> list[Column]:
    """The columns of one block of a file, under the names that its first block gave."""
    if len(table.columns) != len(names):
        raise InputError(
            f"{table.path}, line {table.line_numbers[0]}: has {len(table.columns)} columns "
            f"where the first have {len(names)}"
        )
    return [_column(table, place, name) for place, name in enumerate(names)]


def _is_known_name(name: str) -> bool:
    return bool(KNOWN_WORDS & set(words_of(name)) or re.search("(?i)mag|time|flux", name))


def _names(table: Table, selection: Selection) -> list[str]:
    """The name of each column, which is empty if it has none."""
    width = len(table.columns)
    names = list(names_in_comments(table.remarks, width) or table.names or [""] * width)
    is_asked_for = selection.column or selection.weights or selection.time_column or selection.error_column
    if is_asked_for or any(map(_is_known_name, names)):
        return names
    # A title can have as many words as the table has columns, so only words with a unit are believed.
    return [name if "(" in name or "[" in name else "" for name in names]


def _keywords(remarks: str) -> dict[str, str | float]:
    """What a comment such as "seconds since MJD 51910.0" says about the times."""
    since = re.search(r"seconds (?:since|from|after)(?: MJD (?P<mjd>\d{1,6}(?:\.\d+)?))?", remarks, re.I)
    if since is None:
        return {}
    if not since["mjd"]:
        return {"TIMEUNIT": "s"}
    mjd = Decimal(since["mjd"])
    return {"TIMEUNIT": "s", "MJDREFI": int(mjd), "MJDREFF": float(mjd % 1)}


def _further_tables(first: Table, first_lines: list[str]) -> Iterator[Table]:
    """The tables in the later blocks of a long file. Each is read below the first's header and first row."""
    preamble = first_lines[: first.line_numbers[0]]
    lines_done = len(first_lines)
    for lines in islice(read_line_blocks(first.path, _BLOCK_BYTES), 1, None):
        table = read_table(first.path, preamble + lines, first_line=lines_done + 1 - len(preamble))
        lines_done += len(lines)
        # The borrowed first row is dropped again.
        if len(table.line_numbers) > 1:
            yield replace(table, columns=[cells[1:] for cells in table.columns], line_numbers=table.line_numbers[1:])


def read_text_columns(path: Path, selection: Selection) -> Columns:
    """The table in a text file: in one of the formats that astropy reads, or else plain."""
    blocks = read_line_blocks(path, _BLOCK_BYTES)
    first_lines = next(blocks)
    if table_format := _astropy_format(path, first_lines):
        from parfourier.io.formats.astropy_tables import read_with_astropy

        return in_pieces(read_with_astropy(path, read_lines(path), table_format))
    table = read_table(path, first_lines)
    is_long = next(blocks, None) is not None
    names = _names(table, selection)
    columns = _columns(table, names)

    def further() -> Iterator[list[Column]]:
        return (_columns(later, names) for later in _further_tables(table, first_lines))

    def everything() -> list[Column]:
        return _joined(chain([columns], further()))

    is_unnamed_pair = len(columns) == 2 and not any(names)
    has_weights = is_unnamed_pair and "weight" in table.remarks.lower() and are_weights(columns[1])
    kind = "events" if has_weights else None
    longer = Longer(further, everything) if is_long else None
    return Columns(str(path), columns, _keywords(table.remarks), kind, longer=longer)


def _astropy_format(path: Path, lines: list[str]) -> str | None:
    """Which of the formats with a header of their own a file is in, if any."""
    start = "\n".join(line for line in lines[:_HEADER_LINES] if line.strip())
    if start.startswith("# %ECSV"):
        return "ecsv"
    if "Byte-by-byte Description" in start or _is_in_readme(path):
        return "cds"
    if _QDP_ERRORS_COMMAND.search(start) or ".qdp" in path.name.lower():
        return "qdp"
    return "ipac" if _IPAC_START.match(start) else None


def _is_in_readme(path: Path) -> bool:
    """Whether a CDS ReadMe beside a file describes its columns."""
    readme = path.with_name("ReadMe")
    if not readme.is_file():
        return False
    name = re.escape(path.name.removesuffix(".gz"))
    heading = rf"Byte-by-byte Description of file:.*(?<![\w.]){name}\b"
    return any(re.match(heading, line, re.I) for line in read_lines(readme, _MAX_README_CHARACTERS))
