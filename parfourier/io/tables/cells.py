"""Columns of text or of Python objects, which may stand for numbers or dates."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from parfourier.io.disk.text import is_number, standard_spelling

_ISO_DATE = re.compile(r"(\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?) ?(?:Z|UTC|([+-])(\d\d):?(\d\d))?")


def _date(cell: str) -> np.datetime64:
    """An ISO 8601 date, in UTC if it names a time zone."""
    if not (match := _ISO_DATE.fullmatch(cell)):
        raise ValueError(cell)
    minutes_east = int(f"{match[2]}1") * (60 * int(match[3]) + int(match[4])) if match[2] else 0
    return np.datetime64(match[1], "us") - np.timedelta64(minutes_east, "m")


def _text(cell: Any) -> str:
    if isinstance(cell, bytes):
        return cell.decode("latin-1").strip()
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    return "" if cell is None or str(cell).lower() in ("nan", "nat") else str(cell).strip()


def from_cells(cells: Sequence[Any] | np.ndarray) -> np.ndarray:
    """Floats if all the cells that are not empty are numbers, datetimes if they are dates, and otherwise text."""
    texts = [_text(cell) for cell in cells]
    if all(is_number(text) for text in texts if text):
        return np.array([standard_spelling(text) or "nan" for text in texts], float)
    try:
        return np.array([_date(text) if text else "NaT" for text in texts], "datetime64[us]")
    except ValueError:
        return np.array(texts)
