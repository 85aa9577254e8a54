"""Columns of text or of Python objects, which may stand for numbers or dates."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from parfourier.io.disk.text import is_number, standard_spelling

_ISO_DATE = re.compile(
    r"(?P<date>\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?)"
    r" ?(?:Z|UTC|(?P<zone_sign>[+-])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d))?"
)


def _date(text: str) -> np.datetime64:
    """An ISO 8601 date, in UTC if it names a time zone. Any other text raises ValueError."""
    match = _ISO_DATE.fullmatch(text)
    if match is None:
        raise ValueError(text)
    minutes_east = 0
    if match["zone_sign"]:
        minutes = 60 * int(match["zone_hours"]) + int(match["zone_minutes"])
        minutes_east = minutes if match["zone_sign"] == "+" else -minutes
    return np.datetime64(match["date"], "us") - np.timedelta64(minutes_east, "m")


def _text(cell: Any) -> str:
    """A cell as text, which is empty if its value is missing."""
    if isinstance(cell, bytes):
        return cell.decode("latin-1").strip()
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    if cell is None or str(cell).lower() in ("nan", "nat"):
        return ""
    return str(cell).strip()


def from_cells(cells: Sequence[Any] | np.ndarray) -> np.ndarray:
    """Floats if all the cells that are not empty are numbers, datetimes if they are dates, and otherwise text."""
    texts = [_text(cell) for cell in cells]
    if all(is_number(text) for text in texts if text):
        return np.array([standard_spelling(text) or "nan" for text in texts], float)
    try:
        return np.array([_date(text) if text else "NaT" for text in texts], "datetime64[us]")
    except ValueError:
        return np.array(texts)
