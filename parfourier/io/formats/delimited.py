"""Tables of numbers in text, however they are delimited. Anything ambiguous is an error."""

import csv
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import numpy as np

from parfourier.errors import InputError
from parfourier.io.disk.text import is_number, standard_spelling, to_number

# What a comment starts with. A spreadsheet may have put it in quotes.
_COMMENT_MARKS = ("#", "%", "!", "//", '"#')
# What spreadsheets write for a value that they could not work out. These look like comments, but are cells.
_SPREADSHEET_ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!")
# Cells that stand for a missing value, in lower case.
_MISSING = {"", "nan", "-nan", "+nan", "na", "n/a", "null", "none", "-", "--", "inf", "-inf", "+inf", "untrusted"}
_MISSING |= {error.lower() for error in _SPREADSHEET_ERRORS}
# A line with only these characters is an empty row.
_EMPTY_ROW_CHARACTERS = ' \t,;|"'
# A line with only these characters is a rule drawn across the table.
_RULE_CHARACTERS = "-=+ \t,;|#"

# An ISO 8601 date in UTC, with or without a time of day. The group leaves out the mark of the zone.
_DATE = re.compile(r"(\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?)(?:Z|\+00:00)?")
# A word that is meant as a number, a limit or a time of day, however it is punctuated.
_LOOKS_NUMERIC = re.compile(r"[<>+\-\N{MINUS SIGN}]?[.,]?\d[\d.,' +\-eEdD]*|[\d\-]*T?\d\d:\d\d[\d:.+Z]*")
# A number such as 12,345, whose comma may only mark the thousands.
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# A number with decimals, which no column is named.
_DECIMAL_NUMBER = re.compile(r"[+-]?\d*[.,]\d+")
# A cell in a row of units: anything in brackets, a unit of time, a ratio, or nothing.
_UNIT_CELL = re.compile(r"[(\[].*[)\]]|s|d|sec|days?|[^\s/]*/\S*|")
_QUOTED = re.compile(r'"[^"]*"')
# Shows that a line's tabs only align it: two together, one at its start, or spaces between other cells.
_ALIGNING_TABS = re.compile(r"\t\t|^\t|\S +\S")
# A comma that cannot be a decimal mark: one before a space, two in one word, or one at the end of the line.
_DELIMITING_COMMA = re.compile(r", |,\S*,|,$")

# The most columns in a table. Gaia's widest have about 150.
_MAX_COLUMNS = 2000
# The data start within this many lines.
_MAX_HEADER_LINES = 10_000
# Rows that are mostly words are taken for a table if at least this many are laid out alike.
_MIN_WORDY_ROWS = 3
# The delimiter is judged from about this many lines, spread through the table.
_SAMPLE_LINES = 400
# A # is part of a cell, and starts no remark, if the line has at least this many delimiters on each side of it.
_MIN_DELIMITERS_ROUND_HASH = 3
# A cell of more words than this is part of a title, not the name of a column.
_MAX_NAME_WORDS = 4
# Times that lie over this many times their range from 0 are read as offsets, since floats would lose digits.
_MIN_ORIGIN_OVER_RANGE = 100
# Values larger than this are not times, and are not read as offsets.
_MAX_ORIGIN = 1e15


@dataclass(frozen=True)
class Table:
    """The cells of a table, as text.

    Attributes:
        names: the name of each column; none if there is no header.
        remarks: all the text above the data.
        columns: the cells, by column and then by row.
        line_numbers: the line of the file that each row is on, from 1.
    """

    path: Path
    names: list[str]
    remarks: str
    columns: list[list[str]]
    line_numbers: list[int]

    def _first_cell(self, column: int) -> str:
        """The first cell of a column that is not missing."""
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
            if _is_missing(cell):
                continue
            try:
                dates[row] = _without_zone(cell)
            except ValueError as error:
                raise InputError(
                    f"{self.path}, line {number}: {cell[:40]!r} is not a date like 2024-01-31T12:00"
                ) from error
        return dates

    def numbers(self, column: int) -> np.ndarray:
        """A column as floats, with NaN for missing values."""
        cells = self.columns[column]
        # numpy converts plain numbers all at once, but would also take words such as "infinity".
        if not re.search(r"[^0-9eE.+\-]", "".join(cells)):
            with suppress(ValueError):
                return np.array(cells, float)
        places = (f"{self.path}, line {number}" for number in self.line_numbers)
        pairs = zip(cells, places, strict=True)
        return np.array([np.nan if _is_missing(cell) else to_number(cell, place) for cell, place in pairs])

    def offsets(self, column: int) -> tuple[int, np.ndarray]:
        """A column as a whole origin and offsets from it, which keep digits that one float would lose."""
        values = self.numbers(column)
        rows = np.flatnonzero(np.isfinite(values))
        if not _needs_origin(values[rows]):
            return 0, values
        origin = int(values[rows].min())
        cells = self.columns[column]
        values[rows] = [Decimal(standard_spelling(cells[row])) - origin for row in rows.tolist()]
        return origin, values


def _without_zone(cell: str) -> str:
    """An ISO 8601 date as numpy takes it. Anything else raises ValueError, as an impossible date does in numpy."""
    match = _DATE.fullmatch(cell)
    if match is None:
        raise ValueError("no date")
    return match[1]


def _needs_origin(values: np.ndarray) -> bool:
    """Whether finite values could be times that lie far from 0."""
    if not values.size or np.abs(values).max() > _MAX_ORIGIN:
        return False
    return _MIN_ORIGIN_OVER_RANGE * np.ptp(values) < abs(values.min())


def _is_missing(cell: str) -> bool:
    """Whether a cell holds no measurement. A limit, such as >16.5, is none."""
    return cell.lower() in _MISSING or cell.startswith(("<", ">"))


def _is_comment(line: str) -> bool:
    text = line.lstrip()
    return text.startswith(_COMMENT_MARKS) and not text.startswith(_SPREADSHEET_ERRORS)


def _without_remark(line: str) -> str:
    """A row less any remark at its end. A # that several more cells follow is part of a cell."""
    row, _, remark = line.partition(" #")
    if remark and any(min(row.count(mark), remark.count(mark)) >= _MIN_DELIMITERS_ROUND_HASH for mark in ",;\t"):
        return line
    return row


def _split(line: str, delimiter: str | None) -> list[str]:
    """The cells of a line, which may be in quotes. A delimiter of None stands for any run of spaces."""
    if '"' in line:
        if not delimiter:
            line = " ".join(line.split())
        cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells] if delimiter else cells


def _delimiter(sample: list[str], header: list[str], path: Path) -> str | None:
    """The delimiter of some lines of data, or None for spaces. `header` is the lines above them, less comments."""
    # What is in quotes says nothing of the delimiter, so it is replaced by a plain number.
    lines = [_QUOTED.sub("0", line.strip(" ")) for line in sample]
    # Commas beside decimal points are not decimal marks.
    min_commas = min(line.count(",") if "." in line else 0 for line in lines)
    for delimiter in ";\t|":
        # Remarks in a row of comma-separated values may hold other delimiters, though far fewer of them.
        max_cells = max(line.count(delimiter) for line in lines) + 1
        if min_commas >= 2 * max_cells:
            continue
        if sum(delimiter in line for line in lines) > len(lines) / 2:
            is_alignment = delimiter == "\t" and all(_ALIGNING_TABS.search(line) for line in lines)
            return None if is_alignment else delimiter
    if not any("," in line for line in lines):
        return None
    has_quotes = any('"' in line for line in sample)
    if has_quotes or any("." in line or _DELIMITING_COMMA.search(line) for line in lines):
        return ","
    if any(" " in line for line in lines):
        return None
    # "12,5" is either one number or two, unless a header or a line without a comma says which.
    if header:
        return "," if len(_split(header[-1], ",")) == 2 else None
    if all("," in line for line in lines):
        raise InputError(
            f"{path}: {sample[0].strip()[:30]!r} could be two columns or one with a decimal comma. "
            "Add a header line that names the columns, or write decimals with a point."
        )
    return None


def _has_decimal_commas(rows: list[list[str]], delimiter: str | None, path: Path) -> bool:
    """Whether the commas within numbers are decimal marks. Those that could mark thousands are refused."""
    numbers = [cell for row in rows for cell in row if cell and is_number(cell.replace(",", ".", 1))]
    with_comma = [number for number in numbers if "," in number]
    if not with_comma:
        return False
    has_points = any("." in number for number in numbers)
    if has_points and delimiter == ",":
        return False
    # Semicolons are what spreadsheets delimit with where the decimal mark is a comma.
    could_be_thousands = delimiter != ";" and all(map(_MAYBE_THOUSANDS.fullmatch, with_comma))
    if has_points or could_be_thousands:
        raise InputError(
            f"{path}: the comma in {with_comma[0]!r} could mark decimals or thousands. "
            "Write decimals with a point, and no thousands separators."
        )
    return True


def _starts_data(line: str) -> bool:
    """Whether a line is mostly numbers, where a title or a header is mostly words."""
    words = [word for word in re.split(r'[\s,;|"]+', line) if word.lower() not in _MISSING]
    if not words:
        return False
    if len(words) == 1:
        return bool(re.match(r"[+-]?\.?\d", words[0]))
    numbers = sum(1 for word in words if _LOOKS_NUMERIC.fullmatch(word))
    if 2 * numbers == len(words):
        # With as many words as numbers, it must start as a time does, with decimals.
        return bool(re.search(r"\d\.\d", words[0]))
    return 2 * numbers > len(words)


def _as_one_word(quoted: re.Match[str]) -> str:
    """A cell in quotes, without them and without anything that could be a delimiter."""
    return re.sub(r'[\s,;|"]', "", quoted[0]) or "-"


def _layouts(line: str) -> set[tuple[str | None, int, int]]:
    """For each delimiter that could part a line: itself, the count of cells, and the place of the first number."""
    layouts = set()
    unquoted = _QUOTED.sub(_as_one_word, line)
    for delimiter in (",", ";", "\t", "|", None):
        cells = unquoted.split(delimiter)
        numeric = [place for place, cell in enumerate(cells) if is_number(cell.strip().replace(",", ".", 1))]
        if len(cells) < 2 or not numeric:
            continue
        # A line such as "period = 1.5" is no row.
        is_labelled = any(cell.endswith(("=", ":")) for cell in cells[: numeric[0]])
        if not is_labelled:
            layouts.add((delimiter, len(cells), numeric[0]))
    return layouts


def _first_row(lines: list[str]) -> int | None:
    """The place of the first row of data. Rows with more words than numbers are known by being laid out alike."""
    places = [place for place, line in enumerate(lines[:_MAX_HEADER_LINES]) if not _is_comment(line)]
    if not places:
        return None
    uncommented = [lines[place] for place in places]
    first_numeric = next((index for index, line in enumerate(uncommented) if _starts_data(line)), None)
    # Go up from the first line that is mostly numbers, or else from the last, while the lines are laid out as it is.
    first = len(uncommented) - 1 if first_numeric is None else first_numeric
    layouts = _layouts(uncommented[first])
    while first > 0 and layouts & _layouts(uncommented[first - 1]):
        first -= 1
    if first_numeric is None and len(uncommented) - first < _MIN_WORDY_ROWS:
        return None
    return places[first]


def _header_cells(line: str, delimiter: str | None, width: int) -> list[str] | None:
    """A line above the data as one cell for each of `width` columns, if it can be split so."""
    line = line.lstrip("#%!/").rstrip(" ")
    # A unit in brackets belongs to the word before it, unless the line has only units.
    is_only_units = line.lstrip().startswith(("(", "["))
    with_units_joined = line if is_only_units else re.sub(r"(?<!\s)\s+(?=[(\[])", "", line)
    for cells in (_split(line, delimiter), _split(with_units_joined, None), _split(line, ",")):
        if len(cells) >= width and not any(cells[width:]):
            return cells[:width]
    return None


def _names_above(above: list[str], delimiter: str | None, width: int) -> list[str]:
    """The column names in the last lines above the data, one of which may hold only units."""
    lines = [line for line in above if not _is_comment(line)] or above
    header_rows: list[list[str]] = []
    for line in reversed(lines[-2:]):
        cells = _header_cells(line, delimiter, width)
        if cells is None:
            break
        is_title = any(len(cell.split()) > _MAX_NAME_WORDS for cell in cells)
        if not is_title:
            header_rows.insert(0, cells)
        if not all(map(_UNIT_CELL.fullmatch, cells)):
            break
    return [" ".join(words).strip() for words in zip(*header_rows, strict=True)]


def _column_names(above: list[str], delimiter: str | None, width: int, used_width: int, path: Path) -> list[str]:
    """The names of the first `used_width` of `width` columns, from a header or else a comment; none if none fits."""
    comments = [line for line in above if _is_comment(line)]
    names = (
        _names_above(above, delimiter, width)[:used_width]
        or _names_above(above, delimiter, used_width)
        or _names_above(comments, delimiter, used_width)
    )
    if any(map(_DECIMAL_NUMBER.fullmatch, names)) and not _is_comment(above[-1]):
        raise InputError(
            f"{path}: {above[-1].strip()[:40]!r} is neither a header nor numbers. Correct it, or start it with #."
        )
    return names


def _common_width(rows: list[list[str]], body: list[tuple[int, str]], path: Path) -> int:
    """How many cells the rows have. Any may end in further empty ones. `body` has the number and line of each."""
    width, _ = Counter(map(len, rows)).most_common(1)[0]
    if width > _MAX_COLUMNS:
        raise InputError(f"{path}: has {width} columns, and the limit is {_MAX_COLUMNS}. Give each time a row.")
    for (number, line), row in zip(body, rows, strict=True):
        if len(row) != width and (len(row) < width or any(row[width:])):
            raise InputError(
                f"{path}, line {number}: {line.strip()[:40]!r} has {len(row)} columns where the others have "
                f"{width}. Correct the line, or start it with #."
            )
    return width


def read_table(path: Path, text: list[str], first_line: int = 1) -> Table:
    """The table in the lines of a text file, with its delimiter, header and decimal mark worked out."""
    lines = [(number, line) for number, line in enumerate(text, first_line) if line.strip(_EMPTY_ROW_CHARACTERS)]
    first = _first_row([line for _, line in lines])
    if first is None:
        raise InputError(f"{path}: holds no rows of numbers")
    above = [line for _, line in lines[:first] if line.strip(_RULE_CHARACTERS)]
    body = [(number, _without_remark(line)) for number, line in lines[first:] if not _is_comment(line)]
    sample = [line for _, line in body[:: max(1, len(body) // _SAMPLE_LINES)]]
    try:
        delimiter = _delimiter(sample, [line for line in above if not _is_comment(line)], path)
        rows = [_split(line, delimiter) for _, line in body]
        width = _common_width(rows, body, path)
        columns = [[row[column] for row in rows] for column in range(width)]
        # Delimiters at the ends of the lines leave empty columns.
        while len(columns) > 1 and not any(columns[-1]):
            columns.pop()
        names = _column_names(above, delimiter, width, len(columns), path)
    except csv.Error as error:
        raise InputError(f"{path}: is not a table of numbers ({error})") from error
    while len(columns) > 1 and not any(columns[0]):
        columns = columns[1:]
        names = names[1:]
    has_commas = any("," in cell for column in columns for cell in column)
    if has_commas and _has_decimal_commas(rows, delimiter, path):
        columns = [[cell.replace(",", ".") for cell in column] for column in columns]
    return Table(path, names, "\n".join(above), columns, [number for number, _ in body])
