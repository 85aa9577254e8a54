"""The first pass's rate beside the core's peak, and beside the library FFT that it stands in for."""

import ctypes
import time

import llvmlite.binding as llvm
import numpy as np
import scipy.fft

from parfourier.native.cpu import has_feature, target_machine, vector_bits
from parfourier.observation import sampled
from parfourier.searching.kernels.constants import LANES
from parfourier.searching.options import SearchOptions
from parfourier.searching.plan import SearchPlan
from parfourier.searching.scan import Scanner

# The independent chains of instructions in the loop that finds the peak rate. Each has a register of its own.
CHAINS = 14
# The turns of the loop that finds the peak rate.
TURNS = 20_000_000
# Operations for each point beside the FFT's: 6 to multiply by the template, and 3 for the power.
EXTRA_OPERATIONS = 9


def best_time(work, repeats):
    """The shortest seconds of several calls."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def peak_rate():
    """16-bit operations a second in a loop of independent multiplies and adds of the scan's width, with no memory."""
    is_avx512 = vector_bits() == 512 and has_feature("avx512bw")
    lanes = 32 if is_avx512 else 16
    register = "zmm" if is_avx512 else "ymm"
    instructions = []
    for chain in range(CHAINS):
        # Two in every seven are multiplies.
        operation = "vpmulhrsw" if chain % 7 < 2 else "vpaddw"
        instructions.append(f"{operation} %{register}15, %{register}{chain}, %{register}{chain}")
    # LLVM writes a new line as \0A.
    assembly = "\\0A".join(instructions)
    clobbered = ",".join(f"~{{{register}{number}}}" for number in range(16))
    module = llvm.parse_assembly(f"""define void @peak() {{
    entry: br label %loop
    loop: %i = phi i64 [0, %entry], [%next, %loop]
      call void asm sideeffect "{assembly}", "{clobbered}"()
      %next = add i64 %i, 1
      %more = icmp ult i64 %next, {TURNS}
      br i1 %more, label %loop, label %done
    done: ret void }}""")
    machine = target_machine()
    llvm.initialize_native_asmparser()
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    loop = ctypes.CFUNCTYPE(None)(engine.get_function_address("peak"))
    return lanes * CHAINS * TURNS / best_time(loop, 10)


def main():
    random = np.random.default_rng(0)
    plan = SearchPlan(sampled("noise", 1 << 23, 1.0, "noise"), SearchOptions(zmax=200, numharm=1))
    spectrum = (np.sqrt(0.5) * random.standard_normal(1 << 18)).astype("f4").view("c8")
    scanner = Scanner(plan, plan.volume.scan_thresholds)
    fraction = plan.geometry.fractions[0]
    points = LANES * fraction.blocks * fraction.length * len(plan.geometry.rows)
    seconds_per_point = best_time(lambda: scanner.scan(spectrum, np.full(3, 4096), range(1, 2)), 200) / points
    # An FFT is customarily counted as 5 log2(n) operations a point.
    rate = (5 * np.log2(fraction.length) + EXTRA_OPERATIONS) / seconds_per_point
    print(
        f"{vector_bits()} bits; product, {fraction.length}-point FFT, power and threshold: "
        f"{1e9 * seconds_per_point:.2f} ns a point, {rate / 1e9:.0f} Gop/s"
    )
    if has_feature("avx2"):
        peak = peak_rate()
        print(f"peak: {peak / 1e9:.0f} Gop/s; the kernel reaches {rate / peak:.0%}")
    block = spectrum[: 512 * fraction.length].reshape(512, -1)
    library_seconds = best_time(lambda: scipy.fft.fft(block), 200)
    print(f"scipy.fft alone: {1e9 * library_seconds / block.size:.2f} ns a point")


if __name__ == "__main__":
    main()
