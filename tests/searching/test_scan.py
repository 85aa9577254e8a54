import subprocess
import sys

import numpy as np
import pytest
from searching.reference import reference_sums
from signals import noise, rms

from parfourier.observation import sampled
from parfourier.searching.options import SearchOptions
from parfourier.searching.plan import SearchPlan
from parfourier.searching.sections import scanner_for
from parfourier.searching.steady_scan import half_bin_powers

PRODUCT = """
import llvmlite.binding as llvm
from llvmlite import ir
from parfourier.native import simd
simd.has_feature = lambda feature: feature == "neon"
function = ir.Function(module := ir.Module(), ir.FunctionType(simd.SHORTS, [simd.SHORTS] * 2), "product")
builder = ir.IRBuilder(function.append_basic_block())
builder.ret(simd.rounded_product(builder, *function.args))
llvm.parse_assembly(str(module)).verify()
print(str(module).count('call <8 x i16> @"llvm.aarch64.neon.sqrdmulh'), simd.SHORT_LANES // 8)
"""


@pytest.mark.parametrize(
    ("zmax", "wmax", "numharm"),
    [(0, 0, 32), (0, 0, 4), (30, 0, 8), (200, 0, 2), (12, 90, 4), (9, 0, 16), (700, 0, 1), (3000, 0, 1)],
)
def test_the_kernel_matches_the_numpy_reference(zmax, wmax, numharm):
    n, pad = 1 << 15, 200_000
    series = noise(n, zmax) / np.sqrt(n)
    plan = SearchPlan(sampled("x", n, 1.0, "x"), SearchOptions(zmax, wmax, numharm))
    spectrum = np.pad(np.fft.fft(series)[: n // 2], pad).astype(np.complex64)
    scanner, origins = scanner_for(plan, plan.volume.scan_thresholds), np.full(2 * numharm + 1, pad)
    spectrum = half_bin_powers(spectrum) if plan.geometry.is_steady else spectrum
    found = np.concatenate(
        [scanner.scan(spectrum, origins, range(first, end)) for first, end, _ in plan.scan_sections.tolist()]
    )
    geometry = plan.geometry
    for stage, threshold in enumerate(plan.volume.scan_thresholds):
        sums = reference_sums(series, geometry, stage)
        own = found[found["stage"] == stage]
        r, z, w, power = *(own[axis] * (1 << stage) for axis in "rzw"), own["power"]
        step = geometry.fractions[0].z_step
        rows = np.rint(z / step).astype(int) - geometry.rows[0] if step else (2 * r % 2).astype(int)
        layers = np.rint(w / geometry.w_step).astype(int) - geometry.layers[0]
        inner = (r > 2048) & (r < n // 2 - 2048)
        expected = sums[layers[inner], rows[inner], r[inner].astype(int)]
        assert inner.sum() > 100
        assert rms(power[inner] / expected - 1) < 0.12
        assert np.mean(power[inner] / expected) == pytest.approx(1, abs=0.07)
        # Every cell that is clearly above the threshold has its survivor.
        cells = np.flatnonzero(sums.max(axis=(0, 1)).reshape(-1, 16).max(axis=1) > 1.3 * threshold)
        missed = np.setdiff1d(cells[(cells > 128) & (cells < n // 32 - 128)], r // 16)
        assert missed.size <= 0.01 * cells.size + 1


def test_arm_gets_its_own_rounding_multiply():
    calls, registers = subprocess.check_output([sys.executable, "-c", PRODUCT]).split()
    assert calls == registers
