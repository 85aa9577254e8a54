"""Whole runs over several hosts that talk TCP."""

import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import raw_data
from signals import noise, pulses, sinusoid, write_dat

import parfourier

pytestmark = pytest.mark.hosts
SCRIPT = Path(__file__).parents[2] / "scripts/on_hosts.py"
N = 1 << 23


def on_hosts(count, *arguments, wrapper=()):
    return [sys.executable, SCRIPT, str(count), *wrapper, sys.executable, "-m", "parfourier", *map(str, arguments)]


def finish(words):
    done = subprocess.run(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=900)
    assert done.returncode == 0, done.stdout
    return done.stdout


@pytest.fixture(scope="module")
def path(tmp_path_factory, run):
    samples = noise(N, 1) + pulses(N, 12, 0.1, 90_000.3, 5) + sinusoid(N, 3000, 1.2e6) + sinusoid(N, 70, 3e6, 100)
    path = write_dat(tmp_path_factory.mktemp("hosts") / "a.dat", samples)
    run("search", path, "--sigma=-1", "-o", path.parent)
    return path


def has_the_rows_of_one_rank(folder, path):
    expected = (path.parent / "a.candidates.csv").read_text()
    return expected.count("\n") > 3 and (folder / "a.candidates.csv").read_text() == expected


def test_a_search_sends_a_few_times_the_series(path, tmp_path):
    log = finish(on_hosts(5, "search", path, "--sigma=-1", "-o", tmp_path))
    assert 2 < int(re.search(r"(\d+) bytes went", log)[1]) / (4 * N) < 4
    assert has_the_rows_of_one_rank(tmp_path, path)


def test_an_out_of_core_fft(path, tmp_path):
    assert "out of core" in finish(on_hosts(3, "fft", path, "-o", tmp_path / "a.fft", "--memory", "8M"))
    exact = np.fft.rfft(np.fromfile(path, "f4").astype(float))
    assert np.abs(np.fromfile(tmp_path / "a.fft", "c8")[1:] - exact[1:-1]).max() < 0.1
    assert sorted(os.listdir(tmp_path)) == ["a.fft", "a.inf"]


def test_a_search_that_loses_a_host_resumes_on_fewer(path, tmp_path):
    arguments = ("search", path, "--sigma=-1", "--checkpoint-every", 0, "-o", tmp_path / "out")
    noting_pid = ("sh", "-c", 'echo $$ >"$0/$PMI_RANK" && exec "$@"', tmp_path)
    process = subprocess.Popen(on_hosts(4, *arguments, wrapper=noting_pid))
    while not (tmp_path / "out/a.checkpoint.h5").exists():
        assert process.poll() is None
        time.sleep(0.005)
    os.kill(int((tmp_path / "2").read_text()), signal.SIGKILL)
    assert process.wait(60) != 0
    assert "resuming with" in finish(on_hosts(3, *arguments))
    assert has_the_rows_of_one_rank(tmp_path / "out", path)
    assert sorted(os.listdir(tmp_path / "out")) == ["a.candidates.csv", "a.candidates.h5"]


def test_sixty_four_ranks(path, tmp_path, run):
    assert (
        "on 64 ranks"
        in run("search", path, "--sigma=-1", "-o", tmp_path, ranks=64, env={"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}).stderr
    )
    assert has_the_rows_of_one_rank(tmp_path, path)


def test_unlike_cpus_search_every_orbit_once(tmp_path, run):
    """Half of the ranks go without the vector units that numpy has found, so their floats differ in the last bit."""
    features = " ".join(np.show_config("dicts")["SIMD Extensions"]["found"])
    assert features
    pulsars = [f"--pulsar=frequency={hz},snr=30,width=0.5,orbit=300:0.01:{hz}" for hz in (47.3, 121.7, 183.1)]
    run("simulate", "-o", path := tmp_path / "a.dat", "--samples", 1 << 18, "--dt", 2e-3, *pulsars)
    options = ("search", path, "--zmax", 10, "--orbit-period", 200, 600, "--orbit-radius", 0.012, "--fmax", 200)
    run(*options, "-o", tmp_path / "alone")
    unlike = ("sh", "-c", 'test $((PMI_RANK % 2)) = 0 || export NPY_DISABLE_CPU_FEATURES="$0"; exec "$@"', features)
    finish(on_hosts(6, *options, "-o", tmp_path / "together", wrapper=unlike))
    alone, together = (parfourier.read_results(tmp_path / name / "a.candidates.h5") for name in ("alone", "together"))
    assert [row.orbit_period for row in alone.candidates] == pytest.approx([300] * 3, rel=0.02)
    for name in ("frequency", "orbit_period", "sigma"):
        rows = [[getattr(row, name) for row in result.candidates] for result in (alone, together)]
        assert rows[1] == pytest.approx(rows[0], rel=1e-3)


def test_a_raw_search_that_is_stopped_resumes_with_the_rows_of_one_rank(tmp_path, run):
    shape = (1 << 16, 64)
    sky = raw_data.noise(1, *shape) + raw_data.pulsar(shape, 31.7, 56.8, 25) + raw_data.pulsar(shape, 7.7, 140, 15)
    path = raw_data.write_filterbank(tmp_path / "a.fil", raw_data.interfere(sky, 1), 8)
    search = ("search", path, "--dm", 0, 200, "--zmax", 0, "--sigma=0")
    run(*search, "-o", tmp_path)
    arguments = (*search, "--checkpoint-every", 0, "-o", tmp_path / "out")
    process = subprocess.Popen([sys.executable, "-m", "parfourier", *map(str, arguments)])
    while not (tmp_path / "out/a.checkpoint.h5").exists():
        assert process.poll() is None
        time.sleep(0.005)
    process.terminate()
    assert process.wait(60) == 128 + signal.SIGTERM
    assert "resuming with" in finish(on_hosts(4, *arguments))
    assert has_the_rows_of_one_rank(tmp_path / "out", path)
