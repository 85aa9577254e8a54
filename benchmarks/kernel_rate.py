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

CHAINS, TURNS = 14, 20_000_000


def best_time(work, repeats):
    def once():
        began = time.perf_counter()
        work()
        return time.perf_counter() - began

    return min(once() for _ in range(repeats))


def peak_rate():
    """16-bit operations a second in a loop of independent multiplies and adds of the scan's width, with no memory."""
    lanes, v = (32, "zmm") if vector_bits() == 512 and has_feature("avx512bw") else (16, "ymm")
    lines = "\\0A".join(f"{'vpmulhrsw' if i % 7 < 2 else 'vpaddw'} %{v}15, %{v}{i}, %{v}{i}" for i in range(CHAINS))
    spoiled = ",".join(f"~{{{v}{i}}}" for i in range(16))
    module = llvm.parse_assembly(f"""define void @peak() {{
    entry: br label %loop
    loop: %i = phi i64 [0, %entry], [%next, %loop]
      call void asm sideeffect "{lines}", "{spoiled}"()
      %next = add i64 %i, 1
      %more = icmp ult i64 %next, {TURNS}
      br i1 %more, label %loop, label %done
    done: ret void }}""")
    machine = target_machine()
    llvm.initialize_native_asmparser()
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return lanes * CHAINS * TURNS / best_time(ctypes.CFUNCTYPE(None)(engine.get_function_address("peak")), 10)


if __name__ == "__main__":
    random = np.random.default_rng(0)
    plan = SearchPlan(sampled("noise", 1 << 23, 1.0, "noise"), SearchOptions(zmax=200, numharm=1))
    spectrum = (np.sqrt(0.5) * random.standard_normal(1 << 18)).astype("f4").view("c8")
    scanner, fraction, rows = (
        Scanner(plan, plan.volume.scan_thresholds),
        plan.geometry.fractions[0],
        len(plan.geometry.rows),
    )
    points = LANES * fraction.blocks * fraction.length * rows
    seconds = best_time(lambda: scanner.scan(spectrum, np.full(3, 4096), range(1, 2)), 200) / points
    # The customary count for an FFT, then 6 for the template and 3 for the power.
    operations = (5 * np.log2(fraction.length) + 9) / seconds
    print(
        f"{vector_bits()} bits; product, {fraction.length}-point FFT, power and threshold: "
        f"{1e9 * seconds:.2f} ns a point, {operations / 1e9:.0f} Gop/s"
    )
    if has_feature("avx2"):
        print(f"peak: {(peak := peak_rate()) / 1e9:.0f} Gop/s; the kernel reaches {operations / peak:.0%}")
    block = spectrum[: 512 * fraction.length].reshape(512, -1)
    print(f"scipy.fft alone: {1e9 * best_time(lambda: scipy.fft.fft(block), 200) / block.size:.2f} ns a point")
