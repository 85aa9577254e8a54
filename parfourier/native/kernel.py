"""Calling compiled kernels. Importing numba and filling its own cache would cost more than a short search."""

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
_FLOATS, _WORD, _DOUBLE = (float, np.floating), struct.Struct("q"), struct.Struct("d")


def aligned_empty(shape: int | tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """np.empty that starts on a cache line."""
    size = (shape if isinstance(shape, int) else math.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)


def _address(array: np.ndarray) -> int:
    try:
        # This way is three times faster than .ctypes.data, but needs some writable memory.
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    except (TypeError, ValueError):
        if not array.flags.c_contiguous:
            raise TypeError("kernels take C-contiguous arrays") from None
        return array.ctypes.data


@cache
def _array_type(dtype: np.dtype, ndim: int) -> str:
    if not dtype.isnative:
        raise TypeError("kernels take arrays in native byte order")
    return f"{dtype.kind}{dtype.itemsize}:{ndim}"


def _flatten(value: Any, words: list[int]) -> Any:
    """Append an argument's 64-bit words, and return its type."""
    if isinstance(value, np.ndarray):
        words += (_address(value), *value.shape)
        return _array_type(value.dtype, value.ndim)
    if isinstance(value, tuple):
        return (type(value), *(_flatten(item, words) for item in value))
    if isinstance(value, _FLOATS):
        words += _WORD.unpack(_DOUBLE.pack(value))
        return "float"
    words.append(int(value))
    return "int"


@cache
def _source_digest(folder: Path) -> bytes:
    files = sorted([*folder.glob("*.py"), *Path(__file__).parent.glob("*.py")])
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


def _machine() -> tuple[object, ...]:
    """All else that decides what machine code is made."""
    import llvmlite
    import llvmlite.binding as llvm

    from parfourier.native.cpu import cpu, vector_bits

    return cpu(), vector_bits(), llvm.get_process_triple(), llvmlite.__version__


def package_key() -> str:
    """A digest that changes with the machine and with the source of the slowest kernels."""
    return hashlib.sha256(_source_digest(_PACKAGE / "searching/kernels") + repr(_machine()).encode()).hexdigest()[:32]


class Kernel:
    """A numba function named by module and name, such as Kernel("searching.kernels.plane", "scan").

    It takes C-contiguous arrays, ints, floats and named tuples of them, allocates nothing, and returns
    an int or None. Its code may come only from its own folder and this one, whose text keys the cache.
    """

    def __init__(self, module: str, name: str) -> None:
        self._module, self._name = module, name
        self._loaded: dict[Any, tuple[Callable[..., int], object]] = {}
        self._tuples: dict[int, tuple[Any, Any, list[int]]] = {}

    def __call__(self, *arguments: Any) -> int:
        words: list[int] = []
        signature = self._flattened(arguments, words)
        if signature not in self._loaded:
            self._loaded[signature] = self._load(signature)
        result, exception = ctypes.c_int64(), ctypes.c_void_p()
        frame = struct.pack(f"{len(words)}q", *words)
        if self._loaded[signature][0](ctypes.byref(result), ctypes.byref(exception), frame):
            raise RuntimeError(f"kernel {self._name} raised an exception")
        return result.value

    def _flattened(self, arguments: tuple[Any, ...], words: list[int]) -> tuple[Any, ...]:
        """`_flatten` for each argument. Named tuples hold many arrays and rarely change, so they are remembered."""
        kinds = []
        for place, argument in enumerate(arguments):
            if not isinstance(argument, tuple):
                kinds.append(_flatten(argument, words))
                continue
            if place not in self._tuples or self._tuples[place][0] is not argument:
                own: list[int] = []
                self._tuples[place] = argument, _flatten(argument, own), own
            words += self._tuples[place][2]
            kinds.append(self._tuples[place][1])
        return tuple(kinds)

    def _load(self, signature: tuple[Any, ...]) -> tuple[Callable[..., int], object]:
        import llvmlite.binding as llvm

        from parfourier.native.cache import cached
        from parfourier.native.cpu import target_machine

        def build() -> bytes:
            from parfourier.native.compiler import compile_kernel

            return compile_kernel(f"parfourier.{self._module}", self._name, signature, _ENTRY)

        folder = _PACKAGE.joinpath(*self._module.split(".")[:-1])
        identity = (self._module, _layout(signature), *_machine())
        key = hashlib.sha256(_source_digest(folder) + repr(identity).encode()).hexdigest()[:32]
        code = cached(f"{self._name}-{key}.o", build)
        machine = target_machine()
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return _PROTOTYPE(engine.get_function_address(_ENTRY)), engine


def _layout(kind: Any) -> Any:
    """A signature with each named tuple replaced by its field names, on which the machine code depends."""
    if isinstance(kind, tuple):
        return tuple(_layout(item) for item in kind)
    return getattr(kind, "_fields", kind)
