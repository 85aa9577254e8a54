"""Arrays of samples, Fourier bins or rows, whether in memory or in numpy's .npy files."""

from dataclasses import replace
from pathlib import Path
from tokenize import TokenError

import numpy as np

from parfourier.errors import InputError
from parfourier.events.collecting import Spill
from parfourier.io.disk.signatures import NPY_MARK, refuse_unknown, start_of
from parfourier.io.disk.storage import FileArray, SlicedArray
from parfourier.io.disk.text import printable
from parfourier.io.formats.objects import ARRAY_ORIGIN, Array, rows_as_columns
from parfourier.io.tables.selection import Selection
from parfourier.io.tables.tabular import data_of
from parfourier.notices import Notices
from parfourier.observation import sampled
from parfourier.sources import Data, Series, Spectrum, Storage

# The Nyquist bin of real samples is real. Rounding may leave it an imaginary part of this fraction of its size.
_NYQUIST_TOLERANCE = 1e-4


def load_npy(path: Path) -> Array:
    """The array in an .npy file, which is mapped and not read."""
    if not start_of(path).startswith(NPY_MARK):
        refuse_unknown(path, "a numpy array")
    try:
        return Array(np.asanyarray(np.load(path, mmap_mode="r")))
    except (ValueError, EOFError, OverflowError, SyntaxError, TypeError, TokenError) as error:
        if "Python objects" in str(error):
            raise InputError(f"{path}: holds Python objects. Save an array of numbers.") from error
        raise InputError(f"{path}: is not a whole .npy file ({error}). Save it again.") from error


def _has_masked_values(values: np.ndarray) -> bool:
    return hasattr(values, "mask") and bool(np.any(values.mask))


def _spectrum(rfft: np.ndarray, name: str, dt: float, origin: str) -> Spectrum:
    """A spectrum from numpy's rfft. As in PRESTO's .fft files, the Nyquist bin becomes the imaginary part of bin 0."""
    nyquist = rfft[-1]
    if _has_masked_values(rfft) or abs(nyquist.imag) > _NYQUIST_TOLERANCE * abs(nyquist):
        raise InputError(f"{origin}: complex values must be numpy's rfft of an even number of real samples")
    bins = np.array(rfft[:-1])
    bins[:1] = bins[:1].real + 1j * nyquist.real
    return Spectrum(sampled(name, 2 * bins.size, dt, origin), SlicedArray(bins), origin)


def _masked_series(samples: np.ndarray, name: str, dt: float, notices: Notices) -> Series:
    """A series whose masked samples are gaps, and hold the mean of the rest."""
    origin = notices.origin
    is_real = ~np.ma.getmaskarray(samples)
    if not is_real.any():
        raise InputError(f"{origin}: every sample is masked")
    notices.add(f"{is_real.size - np.count_nonzero(is_real)} masked samples are gaps")
    edges = np.flatnonzero(np.diff(is_real, prepend=False, append=False))
    real_ranges = edges.reshape(-1, 2).tolist()
    floats = samples.astype(np.result_type(samples.dtype, np.float32))
    filled = np.ma.filled(floats, samples.mean())
    return Series(sampled(name, samples.size, dt, origin, real_ranges), SlicedArray(filled), origin)


def _storage(samples: np.ndarray, origin: str) -> Storage:
    """Where samples are read from. Those of an .npy file are read by offset, and not through its map."""
    if isinstance(samples, np.memmap) and origin != ARRAY_ORIGIN:
        return FileArray(Path(origin), samples.dtype, samples.size, samples.offset)
    return SlicedArray(samples)


def data_of_array(array: Array, name: str, selection: Selection, notices: Notices, spill: Spill) -> Data:
    """An array as the observation called `name`: of the kind that is selected, or else a series or its spectrum."""
    values = array.values
    origin = notices.origin
    selection.refuse_event_options(origin)
    if values.dtype.kind not in "fiuc" or (values.size == 0 and selection.kind != "events"):
        raise InputError(f"{origin}: holds no real or complex numbers, but {values.size} of type {values.dtype}")
    if selection.kind in ("events", "lightcurve"):
        return data_of(rows_as_columns(array, origin, selection.kind), name, selection, notices, spill)
    if values.ndim != 1:
        raise InputError(
            f"{origin}: has shape {values.shape}. Give one dimension of samples, or say what it is with --kind."
        )
    if selection.dt is None:
        raise InputError(f"{origin}: has no sample time. Give it with --dt, or --kind events for arrival times.")
    if values.dtype.kind == "c":
        return _spectrum(values, name, selection.dt, origin)
    if _has_masked_values(values):
        series = _masked_series(values, name, selection.dt, notices)
    else:
        series = Series(sampled(name, values.size, selection.dt, origin), _storage(values, origin), origin)
    header = {"value_unit": printable(array.unit)} if array.unit else {}
    return replace(series, observation=replace(series.observation, header=header))
