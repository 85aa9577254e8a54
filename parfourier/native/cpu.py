"""The CPU that kernels are compiled for."""

import os
from functools import cache

import llvmlite.binding as llvm

from parfourier.errors import InputError


@cache
def cpu() -> tuple[str, str]:
    """LLVM's name and feature list of this CPU, or of the one that numba's variables ask for."""
    name = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
    if "NUMBA_CPU_FEATURES" in os.environ:
        return name, os.environ["NUMBA_CPU_FEATURES"]
    if name == "generic":
        return name, ""
    try:
        return name, llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return name, ""


def has_feature(feature: str) -> bool:
    """Whether the CPU has a feature, named as LLVM does, such as "avx2"."""
    _, features = cpu()
    return f"+{feature}" in features.split(",")


def vector_bits() -> int:
    """The width of the scan's vectors: 512 where the CPU has them, unless PARFOURIER_VECTOR_BITS says otherwise.

    LLVM makes either width from whatever registers there are, and the results are the same.
    """
    chosen = os.environ.get("PARFOURIER_VECTOR_BITS", "")
    if chosen not in ("", "256", "512"):
        raise InputError(f"PARFOURIER_VECTOR_BITS must be 256 or 512, not {chosen!r}")
    if chosen:
        return int(chosen)
    return 512 if has_feature("avx512bw") else 256


def _relocation_model(architecture: str) -> str:
    """How addresses are written in code that is loaded at run time, as numba chooses for its own."""
    if architecture.startswith("x86"):
        return "static"
    if architecture.startswith("ppc"):
        return "pic"
    return "default"


def target_machine() -> llvm.TargetMachine:
    """LLVM's code generator for this CPU."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    reloc = _relocation_model(target.name)
    name, features = cpu()
    return target.create_target_machine(name, features, opt=3, reloc=reloc, codemodel="jitdefault", jit=True)
