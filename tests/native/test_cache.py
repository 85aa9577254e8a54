"""The kernel cache, as clusters use it."""

import os
import subprocess
import sys

import pytest
from signals import noise, pulses, write_dat

from parfourier.native.cpu import vector_bits

SCRIPT = "import sys, parfourier; print(abs(parfourier.event_dft([0, 1, 2], 1))[0].round(6), 'numba' in sys.modules)"
SCAN = """
import numpy as np
from parfourier.observation import sampled
from parfourier.searching.options import SearchOptions
from parfourier.searching.plan import SearchPlan
from parfourier.searching.sections import scanner_for
bins = np.random.default_rng(1).normal(0, 0.5**0.5, 1 << 17).astype("f4").view("c8")
for zmax in (0, 200):
    plan = SearchPlan(sampled("x", 1 << 16, 1.0, "x"), SearchOptions(zmax, 0, 4))
    for row in scanner_for(plan, plan.volume.scan_thresholds).scan(bins, np.full(9, 4096), range(1)).tolist():
        print(*row)
"""


def start(**variables):
    return subprocess.Popen(
        [sys.executable, "-c", SCRIPT], env=os.environ | variables, stdout=subprocess.PIPE, text=True
    )


def compiles(process):
    total, used_numba = process.communicate()[0].split()
    assert total == "3.0"
    return used_numba == "True"


@pytest.mark.long
def test_many_processes_and_mixed_cpus_share_one_cache(tmp_path):
    cache = {"PARFOURIER_CACHE": str(tmp_path)}
    assert sum(map(compiles, [start(**cache) for _ in range(5)])) == 1
    (entry,) = tmp_path.glob("*.o")
    assert compiles(start(**cache, NUMBA_CPU_NAME="generic"))
    assert len(list(tmp_path.glob("*.o"))) == 2
    assert not compiles(start(**cache))
    os.truncate(entry, 200)
    assert compiles(start(**cache))


@pytest.mark.parametrize("place", ["file", "folder", "parent"])
def test_code_that_anyone_could_have_written_is_not_run(tmp_path, place):
    cache = {"PARFOURIER_CACHE": str(tmp_path / "a/b"), "XDG_CACHE_HOME": str(tmp_path / "home")}
    assert compiles(start(**cache))
    (entry,) = tmp_path.glob("a/b/*.o")
    {"file": entry, "folder": entry.parent, "parent": tmp_path / "a"}[place].chmod(0o777)
    assert compiles(start(**cache))
    assert not compiles(start(**cache))


def test_with_no_writable_folder_kernels_still_run():
    assert compiles(start(PARFOURIER_CACHE="/proc/a", XDG_CACHE_HOME="/proc/b", TMPDIR="/proc/c"))


@pytest.mark.long
def test_a_search_compiles_nothing_after_info_has(run, tmp_path):
    assert "compiling the kernels" in run("info", "--compile").stderr
    path = write_dat(tmp_path / "a.dat", noise(1 << 17, 1) + pulses(1 << 17, 200, 0.1, 1500.4, 9))
    assert "compiling" not in run("search", path, "--numharm", 64, "--zmax", 20, "-o", tmp_path).stderr


@pytest.mark.long
def test_either_width_of_vector_on_a_cpu_with_neither_scans_the_same():
    own = vector_bits()
    choices = ({}, {"NUMBA_CPU_NAME": "generic", "PARFOURIER_VECTOR_BITS": str(768 - own)})
    outputs = [subprocess.check_output([sys.executable, "-c", SCAN], env=os.environ | choice) for choice in choices]
    first, second = ({tuple(line.split()) for line in output.splitlines()} for output in outputs)
    # Without fused multiplies a template can round the other way, which moves a few sums by one unit.
    assert len(first) > 1000
    assert len({row[:3] for row in first} ^ {row[:3] for row in second}) < 0.05 * len(first)
