"""The CPU that kernels are compiled for."""

import os
from functools import cache

import llvmlite.binding as llvm

from parfourier.errors import InputError


@cache
def cpu() -> tuple[str, str]:
    """LLVM's name and feature list of this CPU, or of the one that numba's variables ask for."""
    name = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
    features = os.environ.get("NUMBA_CPU_FEATURES", "" if name == "generic" else None)
    if features is None:
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    return name, features


def has_feature(feature: str) -> bool:
    """Whether the CPU has a feature, named as LLVM does, such as "avx2"."""
    return f"+{feature}" in cpu()[1].split(",")


def vector_bits() -> int:
    """The width of the scan's vectors: 512 where the CPU has them, unless PARFOURIER_VECTOR_BITS says otherwise.

    LLVM makes either width from whatever registers there are, and the results are the same.
    """
    chosen = os.environ.get("PARFOURIER_VECTOR_BITS", "")
    if chosen not in ("", "256", "512"):
        raise InputError(f"PARFOURIER_VECTOR_BITS must be 256 or 512, not {chosen!r}")
    return int(chosen or (512 if has_feature("avx512bw") else 256))


def target_machine() -> llvm.TargetMachine:
    """LLVM's code generator for this CPU."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    reloc = "static" if target.name.startswith("x86") else "pic" if target.name.startswith("ppc") else "default"
    name, features = cpu()
    return target.create_target_machine(name, features, opt=3, reloc=reloc, codemodel="jitdefault", jit=True)
