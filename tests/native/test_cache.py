"""The kernel cache, as clusters use it."""

import os
import subprocess
import sys

import pytest
from signals import noise, pulses, read_csv, write_dat

SCRIPT = "import sys, parfourier; print(abs(parfourier.event_dft([0, 1, 2], 1))[0].round(6), 'numba' in sys.modules)"


def start(**variables):
    return subprocess.Popen(
        [sys.executable, "-c", SCRIPT], env=os.environ | variables, stdout=subprocess.PIPE, text=True
    )


def compiles(process):
    total, used_numba = process.communicate()[0].split()
    assert total == "3.0"
    return used_numba == "True"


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


def test_a_search_compiles_nothing_after_info_has(run, tmp_path):
    assert "compiling the kernels" in run("info", "--compile").stderr
    path = write_dat(tmp_path / "a.dat", noise(1 << 17, 1) + pulses(1 << 17, 200, 0.1, 1500.4, 9))
    assert "compiling" not in run("search", path, "--numharm", 64, "--zmax", 20, "-o", tmp_path).stderr


def test_a_cpu_without_avx2_finds_the_same(run, tmp_path):
    path = write_dat(tmp_path / "a.dat", noise(1 << 17, 1) + pulses(1 << 17, 10, 0.1, 1500.4, 9))
    run("fft", path, "-o", tmp_path / "a.fft")
    tables = []
    for name, variables in (("own", {}), ("generic", {"NUMBA_CPU_NAME": "generic"})):
        run("search", tmp_path / "a.fft", "--sigma=-1", "-o", tmp_path / name, env=variables)
        tables.append(
            [float(row[key]) for row in read_csv(tmp_path / name / "a.candidates.csv") for key in ("sigma", "r")]
        )
    assert tables[0][1] == pytest.approx(1500.4, abs=0.2)
    assert tables[1] == pytest.approx(tables[0], abs=0.01)
