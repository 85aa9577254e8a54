"""PRESTO's .dat, .sdat and .fft files, each beside its .inf."""

from pathlib import Path

from parfourier.errors import InputError
from parfourier.io.disk.storage import whole_elements
from parfourier.io.formats.inf import read_inf
from parfourier.notices import Notices
from parfourier.sources import Series, Spectrum

_TYPES = {".dat": "<f4", ".sdat": "<i2", ".fft": "<c8"}


def read_presto(path: Path, name: str, notices: Notices) -> Series | Spectrum:
    """A series or a spectrum, by its suffix, if its length matches its .inf."""
    inf, suffix = path.with_suffix(".inf"), path.suffix.lower()
    if not inf.exists():
        raise InputError(f"{path}: needs {inf.name} beside it for the sample time. Copy that file here too.")
    observation, values = read_inf(inf, name, notices), whole_elements(path, _TYPES[suffix])
    held = values.size * (2 if suffix == ".fft" else 1)
    if held != observation.n_samples:
        raise InputError(
            f"{path}: holds {'the transform of ' * (suffix == '.fft')}{held} samples, but {inf.name} says "
            f"{observation.n_samples}. One is wrong or cut short: correct the .inf, or copy both again."
        )
    return Spectrum(observation, values, str(path)) if suffix == ".fft" else Series(observation, values, str(path))
