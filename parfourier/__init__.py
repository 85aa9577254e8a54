"""Find and measure pulsars and other coherent signals in very long time series."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from parfourier.errors import InputError

if TYPE_CHECKING:
    from parfourier.api.fft import fft
    from parfourier.api.info import info
    from parfourier.api.inspect import inspect
    from parfourier.api.limit import limit
    from parfourier.api.report import report
    from parfourier.api.search import search
    from parfourier.api.sift import sift
    from parfourier.api.simulate import simulate
    from parfourier.io.results import read_results

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "fft",
    "info",
    "inspect",
    "limit",
    "read_results",
    "report",
    "search",
    "sift",
    "simulate",
]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that a command pays only for the libraries it needs.
    if name not in __all__:
        raise AttributeError(f"module 'parfourier' has no attribute {name!r}")
    module = "parfourier.io.results" if name == "read_results" else f"parfourier.api.{name}"
    return getattr(import_module(module), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
