"""Route a public function's keyword arguments to the dataclasses that hold them."""

import os
from dataclasses import fields
from typing import Any

PathLike = str | os.PathLike[str]


def take(keywords: dict[str, Any], holder: type) -> dict[str, Any]:
    """Remove from `keywords`, and return, those that are named after fields of the dataclass `holder`."""
    return {field.name: keywords.pop(field.name) for field in fields(holder) if field.name in keywords}
