"""Find and measure pulsars and other coherent signals in very long time series."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from parfourier.errors import InputError

if TYPE_CHECKING:
    from parfourier.api.barycentre import barycenter as barycenter
    from parfourier.api.barycentre import barycentre as barycentre
    from parfourier.api.correlate import correlate as correlate
    from parfourier.api.dedisperse import dedisperse as dedisperse
    from parfourier.api.fft import fft as fft
    from parfourier.api.info import info as info
    from parfourier.api.inspect import inspect as inspect
    from parfourier.api.limit import limit as limit
    from parfourier.api.periodogram import periodogram as periodogram
    from parfourier.api.report import report as report
    from parfourier.api.search import search as search
    from parfourier.api.sift import sift as sift
    from parfourier.api.simulate import simulate as simulate
    from parfourier.events.bending import subvectors as subvectors
    from parfourier.events.direct import event_dft as event_dft
    from parfourier.io.results import read_results as read_results
    from parfourier.results import Candidate as Candidate
    from parfourier.results import SearchResult as SearchResult
    from parfourier.simulation import Pulsar as Pulsar
    from parfourier.transform.distributed import distributed_irfft as distributed_irfft
    from parfourier.transform.distributed import distributed_rfft as distributed_rfft

__version__ = "0.5.0"
_FUNCTIONS = (
    "correlate",
    "dedisperse",
    "fft",
    "info",
    "inspect",
    "limit",
    "periodogram",
    "report",
    "search",
    "sift",
    "simulate",
)
_HOMES = {name: f"api.{name}" for name in _FUNCTIONS} | {
    "barycentre": "api.barycentre",
    "barycenter": "api.barycentre",
    "subvectors": "events.bending",
    "event_dft": "events.direct",
    "read_results": "io.results",
    "Candidate": "results",
    "SearchResult": "results",
    "Pulsar": "simulation",
    "distributed_irfft": "transform.distributed",
    "distributed_rfft": "transform.distributed",
}
__all__ = ["InputError", *_HOMES]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that a command pays only for the libraries it needs.
    if name == "fourier":
        return import_module("parfourier.fourier")
    if name not in _HOMES:
        raise AttributeError(f"module 'parfourier' has no attribute {name!r}")
    return getattr(import_module(f"parfourier.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "fourier", "__version__"]
