"""Tables of numbers in text, however they are delimited. Anything ambiguous is an error."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import numpy as np

from parfourier.errors import InputError
from parfourier.io.disk.text import is_number, standard_spelling, to_number

_COMMENTS = ("#", "%", "!", "//", '"#')
_MISSING = {"", "nan", "-nan", "+nan", "na", "n/a", "null", "none", "-", "--", "inf", "-inf", "+inf", "untrusted"}
_SPREADSHEET_ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!")
_MISSING |= {error.lower() for error in _SPREADSHEET_ERRORS}
_DATE = re.compile(r"(\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?)(?:Z|\+00:00)?")
_EMPTY_ROW = ' \t,;|"'
# Gaia's widest tables have about 150.
MAX_COLUMNS = 2000
# The data start within this many lines.
_MAX_HEADER_LINES = 10_000
# Rows that are mostly words are taken for a table if more than this many are alike.
_MIN_WORDY_ROWS = 2
# The delimiter is judged from about so many lines.
_SAMPLE = 400
# A cell of more words than this is part of a title, not the name of a column.
_MOST_NAME_WORDS = 4
# Values this many times their range lose digits as floats. Beyond the second size they are not times.
_FAR_FROM_ZERO, _LARGEST_ORIGIN = 100, 1e15


@dataclass(frozen=True)
class Table:
    """Cells as text, by column. `names` is empty without a header; `remarks` is all text above the data."""

    path: Path
    names: list[str]
    remarks: str
    columns: list[list[str]]
    line_numbers: list[int]

    def _first_cell(self, column: int) -> str:
        return next((cell for cell in self.columns[column] if not _is_missing(cell)), "")

    def holds_numbers(self, column: int) -> bool:
        """Whether a column starts with a number."""
        return is_number(self._first_cell(column))

    def holds_dates(self, column: int) -> bool:
        """Whether a column starts with an ISO 8601 date."""
        return bool(_DATE.fullmatch(self._first_cell(column)))

    def dates(self, column: int) -> np.ndarray:
        """A column of ISO 8601 dates as numpy datetimes."""
        dates = np.full(len(self.line_numbers), "NaT", "datetime64[us]")
        for row, (cell, number) in enumerate(zip(self.columns[column], self.line_numbers, strict=True)):
            try:
                if not _is_missing(cell):
                    dates[row] = (_DATE.fullmatch(cell) or [""] * 2)[1] or "no date"
            except ValueError as error:
                raise InputError(
                    f"{self.path}, line {number}: {cell[:40]!r} is not a date like 2024-01-31T12:00"
                ) from error
        return dates

    def numbers(self, column: int) -> np.ndarray:
        """A column, with NaN for missing values."""
        cells = self.columns[column]
        if not re.search(r"[^0-9eE.+\-]", "".join(cells)):
            try:
                return np.array(cells, float)
            except ValueError:
                pass
        places = (f"{self.path}, line {number}" for number in self.line_numbers)
        pairs = zip(cells, places, strict=True)
        return np.array([np.nan if _is_missing(cell) else to_number(cell, place) for cell, place in pairs])

    def offsets(self, column: int) -> tuple[int, np.ndarray]:
        """A column as a whole origin and offsets from it, which keep digits that one float would lose."""
        values = self.numbers(column)
        finite = np.isfinite(values)
        if (
            not finite.any()
            or np.abs(values[finite]).max() > _LARGEST_ORIGIN
            or not _FAR_FROM_ZERO * np.ptp(values[finite]) < abs(values[finite].min())
        ):
            return 0, values
        origin, cells = int(values[finite].min()), self.columns[column]
        values[finite] = [Decimal(standard_spelling(cells[row])) - origin for row in np.flatnonzero(finite).tolist()]
        return origin, values


def _is_missing(cell: str) -> bool:
    """A limit, such as >16.5, is no measurement."""
    return cell.lower() in _MISSING or cell.startswith(("<", ">"))


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(_COMMENTS) and not line.lstrip().startswith(_SPREADSHEET_ERRORS)


def _without_remark(line: str) -> str:
    """A row less any remark at its end. A # that several more cells follow is part of a cell."""
    row, _, remark = line.partition(" #")
    has_cells = remark and any(min(row.count(mark), remark.count(mark)) > 2 for mark in ",;\t")
    return line if has_cells else row


def _split(line: str, delimiter: str | None) -> list[str]:
    if '"' in line:
        cells = next(
            csv.reader(
                [line if delimiter else " ".join(line.split())],
                delimiter=delimiter or " ",
                skipinitialspace=True,
            )
        )
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells] if delimiter else cells


def _delimiter(sample: list[str], above: list[str], path: Path) -> str | None:
    """The delimiter of these data lines, or None for spaces."""
    bare = [re.sub(r'"[^"]*"', "0", line.strip(" ")) for line in sample]
    # Remarks in a row of comma-separated values may hold other delimiters.
    commas = min(line.count(",") if "." in line else 0 for line in bare)
    for delimiter in ";\t|":
        if commas > 2 * max(line.count(delimiter) for line in bare) + 1:
            continue
        if sum(delimiter in line for line in bare) > len(bare) / 2:
            is_alignment = delimiter == "\t" and all(re.search(r"\t\t|^\t|\S +\S", line) for line in bare)
            return None if is_alignment else delimiter
    if not any("," in line for line in bare):
        return None
    if any("." in line or re.search(r", |,\S*,|,$", line) for line in bare) or any('"' in line for line in sample):
        return ","
    if any(" " in line for line in bare):
        return None
    # "12,5" is either one number or two, unless a header or a line without a comma says which.
    if above:
        return "," if len(_split(above[-1], ",")) == 2 else None
    if all("," in line for line in bare):
        raise InputError(
            f"{path}: {sample[0].strip()[:30]!r} could be two columns or one with a decimal comma. "
            "Add a header line that names the columns, or write decimals with a point."
        )
    return None


def _has_decimal_commas(rows: list[list[str]], delimiter: str | None, path: Path) -> bool:
    cells = [cell for row in rows for cell in row if cell and is_number(cell.replace(",", ".", 1))]
    with_comma = [cell for cell in cells if "," in cell]
    if not with_comma or (delimiter == "," and any("." in cell for cell in cells)):
        return False
    grouped = all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell) for cell in with_comma)
    if any("." in cell for cell in cells) or (grouped and delimiter != ";"):
        raise InputError(
            f"{path}: the comma in {with_comma[0]!r} could mark decimals or thousands. "
            "Write decimals with a point, and no thousands separators."
        )
    return True


def _looks_numeric(cell: str) -> bool:
    return bool(re.fullmatch(r"[<>+\-\N{MINUS SIGN}]?[.,]?\d[\d.,' +\-eEdD]*|[\d\-]*T?\d\d:\d\d[\d:.+Z]*", cell))


def _starts_data(line: str) -> bool:
    """Whether a line is mostly numbers, where a title or a header is mostly words."""
    words = [word for word in re.split(r'[\s,;|"]+', line) if word and word.lower() not in _MISSING]
    numbers = sum(map(_looks_numeric, words))
    if len(words) == 1:
        return bool(re.match(r"[+-]?\.?\d", words[0]))
    return numbers > len(words) / 2 or (
        numbers > 0 and numbers == len(words) / 2 and bool(re.search(r"\d\.\d", words[0]))
    )


def _layouts(line: str) -> set[tuple[str | None, int, int]]:
    """For each delimiter that could part a line: the count of its cells, and the place of its first number."""
    layouts = set()
    unquoted = re.sub(r'"[^"]*"', lambda quoted: re.sub(r'[\s,;|"]', "", quoted[0]) or "-", line)
    for delimiter in (",", ";", "\t", "|", None):
        cells = unquoted.split(delimiter)
        numbers = [place for place, cell in enumerate(cells) if is_number(cell.strip().replace(",", ".", 1))]
        if len(cells) > 1 and numbers and not any(cell.endswith(("=", ":")) for cell in cells[: numbers[0]]):
            layouts.add((delimiter, len(cells), numbers[0]))
    return layouts


def _first_row(lines: list[str]) -> int | None:
    """The place of the first row of data. Rows with more words than numbers are known by being laid out alike."""
    places = [place for place, line in enumerate(lines[:_MAX_HEADER_LINES]) if not _is_comment(line)]
    numeric = next((number for number, place in enumerate(places) if _starts_data(lines[place])), None)
    first = start = len(places) - 1 if numeric is None else numeric
    layouts = _layouts(lines[places[first]]) if places else set()
    while first > 0 and layouts & _layouts(lines[places[first - 1]]):
        first -= 1
    return places[first] if numeric is not None or start - first >= _MIN_WORDY_ROWS else None


def _names(above: list[str], delimiter: str | None, width: int) -> list[str]:
    """The column names in the last lines above the data, one of which may hold only units."""
    found: list[list[str]] = []
    for line in reversed(([line for line in above if not _is_comment(line)] or above)[-2:]):
        line = line.lstrip("#%!/").rstrip(" ")
        joined = re.sub(r"(?<!\s)\s+(?=[(\[])", "", line) if not line.lstrip().startswith(("(", "[")) else line
        options = (_split(line, delimiter), _split(joined, None), _split(line, ","))
        fits = [cells[:width] for cells in options if len(cells) >= width and not any(cells[width:])]
        if fits and not any(len(cell.split()) > _MOST_NAME_WORDS for cell in fits[0]):
            found.insert(0, fits[0])
        if not fits or not all(re.fullmatch(r"[(\[].*[)\]]|s|d|sec|days?|[^\s/]*/\S*|", cell) for cell in fits[0]):
            break
    return [" ".join(parts).strip() for parts in zip(*found, strict=True)]


def read_table(path: Path, text: list[str], first_line: int = 1) -> Table:
    """The table in the lines of a text file, with its delimiter, header and decimal mark worked out."""
    lines = [(number, line) for number, line in enumerate(text, first_line) if line.strip(_EMPTY_ROW)]
    first = _first_row([line for _, line in lines])
    if first is None:
        raise InputError(f"{path}: holds no rows of numbers")
    above = [line for _, line in lines[:first] if line.strip("-=+ \t,;|#")]
    body = [(number, _without_remark(line)) for number, line in lines[first:] if not _is_comment(line)]
    sample = [line for _, line in body[:: max(1, len(body) // _SAMPLE)]]
    try:
        delimiter = _delimiter(sample, [line for line in above if not _is_comment(line)], path)
        rows = [_split(line, delimiter) for _, line in body]
        width = Counter(map(len, rows)).most_common(1)[0][0]
        if width > MAX_COLUMNS:
            raise InputError(f"{path}: has {width} columns, and the limit is {MAX_COLUMNS}. Give each time a row.")
        for (number, line), row in zip(body, rows, strict=True):
            if len(row) != width and (len(row) < width or any(row[width:])):
                raise InputError(
                    f"{path}, line {number}: {line.strip()[:40]!r} has {len(row)} columns where the others have "
                    f"{width}. Correct the line, or start it with #."
                )
        columns = [[row[column] for row in rows] for column in range(width)]
        while len(columns) > 1 and not any(columns[-1]):
            columns.pop()
        names = _names(above, delimiter, width)[: len(columns)] or _names(above, delimiter, len(columns))
        if not names:
            comments = [line for line in above if _is_comment(line)]
            names = _names(comments, delimiter, len(columns))
        if any(re.fullmatch(r"[+-]?\d*[.,]\d+", name) for name in names) and not _is_comment(above[-1]):
            raise InputError(
                f"{path}: {above[-1].strip()[:40]!r} is neither a header nor numbers. Correct it, or start it with #."
            )
    except csv.Error as error:
        raise InputError(f"{path}: is not a table of numbers ({error})") from error
    while len(columns) > 1 and not any(columns[0]):
        columns, names = columns[1:], names[1:]
    if any("," in cell for column in columns for cell in column) and _has_decimal_commas(rows, delimiter, path):
        columns = [[cell.replace(",", ".") for cell in column] for column in columns]
    return Table(path, names, "\n".join(above), columns, [number for number, _ in body])
