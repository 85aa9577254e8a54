"""Calling compiled kernels. Importing numba and filling its own cache would cost more than a short search.

A call packs its arguments into a frame of 64-bit words, which `frames.py` reads on the other side. Their types make its
signature, for which the machine code is loaded from the cache, or compiled, the first time.
"""

import ctypes
import hashlib
import math
import struct
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

# The name of the function in each object file.
_ENTRY = "parfourier_entry"
_PACKAGE = Path(__file__).parent.parent
# numba's calling convention: a status from (result, exception, arguments).
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_char_p)
_FLOAT_TYPES = (float, np.floating)
# A float goes into a frame as the word that has the same bits.
_WORD = struct.Struct("q")
_DOUBLE = struct.Struct("d")
# The size of a cache line, which also aligns the widest vectors.
_CACHE_LINE_BYTES = 64
# The hexadecimal digits of a digest that go into the name of a file.
_KEY_DIGITS = 32
# What a kernel remembers of an argument before its first call.
_NO_TUPLE: tuple[Any, Any, list[int]] = (None, None, [])


def aligned_empty(shape: int | tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """np.empty that starts on a cache line."""
    count = shape if isinstance(shape, int) else math.prod(shape)
    n_bytes = count * np.dtype(dtype).itemsize
    raw = np.empty(n_bytes + _CACHE_LINE_BYTES, np.uint8)
    skipped = -raw.ctypes.data % _CACHE_LINE_BYTES
    return raw[skipped : skipped + n_bytes].view(dtype).reshape(shape)


def _address(array: np.ndarray) -> int:
    """Where the data of a C-contiguous array start."""
    try:
        # This way is three times faster than .ctypes.data, but needs some writable memory.
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    except (TypeError, ValueError):
        if not array.flags.c_contiguous:
            raise TypeError("kernels take C-contiguous arrays") from None
        return array.ctypes.data


@cache
def _array_type(dtype: np.dtype, ndim: int) -> str:
    """How a signature describes an array, such as "f4:2" for a matrix of float32."""
    if not dtype.isnative:
        raise TypeError("kernels take arrays in native byte order")
    return f"{dtype.kind}{dtype.itemsize}:{ndim}"


def _flatten(value: Any, words: list[int]) -> Any:
    """Append an argument's 64-bit words, and return its type. That of a named tuple is its class, then its fields'."""
    if isinstance(value, np.ndarray):
        words += (_address(value), *value.shape)
        return _array_type(value.dtype, value.ndim)
    if isinstance(value, tuple):
        return (type(value), *(_flatten(item, words) for item in value))
    if isinstance(value, _FLOAT_TYPES):
        words += _WORD.unpack(_DOUBLE.pack(value))
        return "float"
    words.append(int(value))
    return "int"


@cache
def _source_digest(folder: Path) -> bytes:
    """A digest of the source in a folder of kernels and in native/."""
    files = sorted([*folder.glob("*.py"), *Path(__file__).parent.glob("*.py")])
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


def _machine() -> tuple[object, ...]:
    """All that decides what machine code is made, other than the source and the signature."""
    import llvmlite
    import llvmlite.binding as llvm

    from parfourier.native.cpu import cpu, vector_bits

    return cpu(), vector_bits(), llvm.get_process_triple(), llvmlite.__version__


def _key(folder: Path, identity: tuple[object, ...]) -> str:
    """A name that changes with the source of the kernels in a folder, and with anything in `identity`."""
    digest = hashlib.sha256(_source_digest(folder) + repr(identity).encode())
    return digest.hexdigest()[:_KEY_DIGITS]


def package_key() -> str:
    """A digest that changes with the machine and with the source of the slowest kernels."""
    return _key(_PACKAGE / "searching/kernels", _machine())


class Kernel:
    """A numba function named by module and name, such as Kernel("searching.kernels.plane", "scan").

    It takes C-contiguous arrays, ints, floats and named tuples of them, allocates nothing, and returns
    an int or None. Its code may come only from its own folder and this one, whose text keys the cache.
    """

    def __init__(self, module: str, name: str) -> None:
        self._module = module
        self._name = name
        # For each signature: its function, and the engine that keeps that in memory.
        self._loaded: dict[Any, tuple[Callable[..., int], object]] = {}
        # For each place among the arguments: the last named tuple that was given there, its type and its words.
        self._last_tuples: dict[int, tuple[Any, Any, list[int]]] = {}

    def __call__(self, *arguments: Any) -> int:
        words: list[int] = []
        signature = self._flatten_all(arguments, words)
        if signature not in self._loaded:
            self._loaded[signature] = self._load(signature)
        function, _ = self._loaded[signature]
        result = ctypes.c_int64()
        exception = ctypes.c_void_p()
        frame = struct.pack(f"{len(words)}q", *words)
        status = function(ctypes.byref(result), ctypes.byref(exception), frame)
        if status:
            raise RuntimeError(f"kernel {self._name} raised an exception")
        return result.value

    def _flatten_all(self, arguments: tuple[Any, ...], words: list[int]) -> tuple[Any, ...]:
        """Append the words of all the arguments, and return their types.

        Named tuples hold many arrays and rarely change, so their words are remembered.
        """
        kinds = []
        for place, argument in enumerate(arguments):
            if not isinstance(argument, tuple):
                kinds.append(_flatten(argument, words))
                continue
            last_tuple, kind, tuple_words = self._last_tuples.get(place, _NO_TUPLE)
            if last_tuple is not argument:
                tuple_words = []
                kind = _flatten(argument, tuple_words)
                self._last_tuples[place] = argument, kind, tuple_words
            words += tuple_words
            kinds.append(kind)
        return tuple(kinds)

    def _load(self, signature: tuple[Any, ...]) -> tuple[Callable[..., int], object]:
        """The function for a signature, and the engine that must live as long as it does."""
        import llvmlite.binding as llvm

        from parfourier.native.cache import cached
        from parfourier.native.cpu import target_machine

        def build() -> bytes:
            from parfourier.native.compiler import compile_kernel

            return compile_kernel(f"parfourier.{self._module}", self._name, signature, _ENTRY)

        folder = _PACKAGE.joinpath(*self._module.split(".")[:-1])
        key = _key(folder, (self._module, _with_field_names(signature), *_machine()))
        code = cached(f"{self._name}-{key}.o", build)
        machine = target_machine()
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return _PROTOTYPE(engine.get_function_address(_ENTRY)), engine


def _with_field_names(kind: Any) -> Any:
    """A signature with each named tuple replaced by its field names, on which the machine code depends."""
    if isinstance(kind, tuple):
        return tuple(_with_field_names(item) for item in kind)
    return getattr(kind, "_fields", kind)
