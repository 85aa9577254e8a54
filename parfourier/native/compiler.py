"""Turn a numba function into a self-contained object file. Imported only when the cache misses."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any
from unittest.mock import patch

import llvmlite.binding as llvm
import numba
import numba.extending
from numba import types
from numba.core.codegen import CPUCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from parfourier.native.cpu import target_machine
from parfourier.native.frames import Frame

# Its functions are called without their first argument, which no annotation can say.
intrinsic: Any = numba.extending.intrinsic
# The methods by which numba loads what it has compiled.
_LOADING = ("_add_module", "set_env")
# Those by which it optimises each function, and each library of them.
_OPTIMISING = ("_optimize_functions", "_optimize_final_module")
_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
}


def compiled(function: Callable[..., Any]) -> Any:
    """Decorates a kernel or a function that kernels call."""
    return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Decorates a small function for inner loops."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


@contextmanager
def _only_lowering() -> Iterator[None]:
    """Have numba make plain LLVM code and no more, which saves a third of the time.

    It would optimise each function again for every caller above it, and make machine code that is never run.
    """
    # The code generator keeps the level that it is made with, which the caller's own functions may need.
    generator = cpu_target.target_context.codegen()
    with ExitStack() as stack:
        stack.enter_context(patch.object(numba.config, "OPT", type(numba.config.OPT)(0)))  # type: ignore[attr-defined]
        if all(hasattr(generator, name) for name in _LOADING):
            for name in _LOADING:
                stack.enter_context(patch.object(generator, name, lambda *_: None))
        for name in _OPTIMISING:
            if hasattr(CPUCodeLibrary, name):
                stack.enter_context(patch.object(CPUCodeLibrary, name, lambda *_: None))
        yield


def compile_kernel(module: str, name: str, signature: tuple[Any, ...], entry_name: str) -> bytes:
    """Object code whose `entry_name` unpacks a frame of 64-bit words and calls the function."""
    function = getattr(import_module(module), name)
    scope, names = {"function": function}, tuple(f"argument{place}" for place in range(len(signature)))
    arguments = ", ".join(f"frame.{own}" for own in names)
    exec(f"def entry(frame):\n result = function({arguments})\n return 0 if result is None else result", scope)
    entry, frame = compiled(scope["entry"]), (Frame(names, signature),)
    with global_compiler_lock, _only_lowering():
        entry.compile(types.int64(*frame))
    code = llvm.parse_assembly(entry.inspect_llvm(frame))
    code.get_function(entry.overloads[frame].fndesc.mangled_name).name = entry_name
    for symbol in (*code.functions, *code.global_variables):
        if not symbol.is_declaration and symbol.name != entry_name:
            symbol.linkage = "internal"
    machine = target_machine()
    tuning = llvm.create_pipeline_tuning_options(2)
    tuning.loop_vectorization = tuning.loop_interleaving = tuning.loop_unrolling = True
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(code, builder)
    process = ctypes.CDLL(None)
    for symbol in code.functions:
        if symbol.is_declaration and not symbol.name.startswith("llvm.") and not hasattr(process, symbol.name):
            raise RuntimeError(f"kernel {name} needs {symbol.name}, which only numba's runtime provides")
    return machine.emit_object(code)
