"""PRESTO's .dat, .sdat and .fft files, each beside its .inf."""

from pathlib import Path

from parfourier.errors import InputError
from parfourier.io.disk.storage import whole_elements
from parfourier.io.formats.inf import read_inf
from parfourier.notices import Notices
from parfourier.sources import Series, Spectrum

_TYPE_OF_SUFFIX = {".dat": "<f4", ".sdat": "<i2", ".fft": "<c8"}


def read_presto(path: Path, name: str, notices: Notices) -> Series | Spectrum:
    """A series or a spectrum, by its suffix, if its length matches its .inf."""
    inf = path.with_suffix(".inf")
    if not inf.exists():
        raise InputError(f"{path}: needs {inf.name} beside it for the sample time. Copy that file here too.")
    observation = read_inf(inf, name, notices)
    suffix = path.suffix.lower()
    values = whole_elements(path, _TYPE_OF_SUFFIX[suffix])
    is_spectrum = suffix == ".fft"
    # The spectrum of N samples has N / 2 bins.
    n_samples = 2 * values.size if is_spectrum else values.size
    if n_samples != observation.n_samples:
        contents = f"the transform of {n_samples} samples" if is_spectrum else f"{n_samples} samples"
        raise InputError(
            f"{path}: holds {contents}, but {inf.name} says {observation.n_samples}. "
            "One is wrong or cut short: correct the .inf, or copy both again."
        )
    if is_spectrum:
        return Spectrum(observation, values, str(path))
    return Series(observation, values, str(path))
