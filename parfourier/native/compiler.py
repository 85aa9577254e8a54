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

# numba's decorator, untyped: an intrinsic is called without its first argument, which no annotation can say.
intrinsic: Any = numba.extending.intrinsic
# The methods by which numba loads what it has compiled.
_LOADING_METHODS = ("_add_module", "set_env")
# The methods by which numba optimises each function, and each library of functions.
_OPTIMISING_METHODS = ("_optimize_functions", "_optimize_final_module")
# LLVM's second level of optimisation makes kernels as fast as its third does, in less time.
_OPTIMISATION_LEVEL = 2
# Kernels run without numba's runtime and without Python. Their arithmetic may be fused and reordered.
_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
}


def compiled(function: Callable[..., Any]) -> Any:
    """Decorate a kernel or a function that kernels call."""
    return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Decorate a small function for inner loops, which is copied into each caller."""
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
        if all(hasattr(generator, name) for name in _LOADING_METHODS):
            for name in _LOADING_METHODS:
                stack.enter_context(patch.object(generator, name, lambda *_: None))
        for name in _OPTIMISING_METHODS:
            if hasattr(CPUCodeLibrary, name):
                stack.enter_context(patch.object(CPUCodeLibrary, name, lambda *_: None))
        yield


def _entry_point(function: Callable[..., Any], names: tuple[str, ...]) -> Any:
    """A compiled function that takes one frame, and calls `function` with the fields of these names."""
    arguments = ", ".join(f"frame.{name}" for name in names)
    source = f"def entry(frame):\n result = function({arguments})\n return 0 if result is None else result"
    scope = {"function": function}
    exec(source, scope)
    return compiled(scope["entry"])


def _lower(function: Callable[..., Any], signature: tuple[Any, ...], entry_name: str) -> llvm.ModuleRef:
    """The unoptimised LLVM code of a kernel, of which only `entry_name` can be called from outside."""
    names = tuple(f"argument{place}" for place in range(len(signature)))
    entry = _entry_point(function, names)
    argument_types = (Frame(names, signature),)
    with global_compiler_lock, _only_lowering():
        entry.compile(types.int64(*argument_types))
    code = llvm.parse_assembly(entry.inspect_llvm(argument_types))
    mangled_name = entry.overloads[argument_types].fndesc.mangled_name
    code.get_function(mangled_name).name = entry_name
    for symbol in (*code.functions, *code.global_variables):
        if not symbol.is_declaration and symbol.name != entry_name:
            symbol.linkage = "internal"
    return code


def _optimise(code: llvm.ModuleRef, machine: llvm.TargetMachine) -> None:
    tuning = llvm.create_pipeline_tuning_options(_OPTIMISATION_LEVEL)
    tuning.loop_vectorization = True
    tuning.loop_interleaving = True
    tuning.loop_unrolling = True
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(code, builder)


def _check_self_contained(code: llvm.ModuleRef, name: str) -> None:
    """Refuse a kernel that could not be loaded by a process that has not imported numba."""
    process = ctypes.CDLL(None)
    for symbol in code.functions:
        is_external = symbol.is_declaration and not symbol.name.startswith("llvm.")
        if is_external and not hasattr(process, symbol.name):
            raise RuntimeError(f"kernel {name} needs {symbol.name}, which only numba's runtime provides")


def compile_kernel(module: str, name: str, signature: tuple[Any, ...], entry_name: str) -> bytes:
    """Object code whose `entry_name` unpacks a frame of 64-bit words and calls function `name` of a module."""
    function = getattr(import_module(module), name)
    code = _lower(function, signature, entry_name)
    machine = target_machine()
    _optimise(code, machine)
    _check_self_contained(code, name)
    return machine.emit_object(code)
