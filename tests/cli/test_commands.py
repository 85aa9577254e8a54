import fcntl
import json
import os
import pty
import re
import struct
import subprocess
import termios

import pytest
from signals import read_csv

from parfourier.cli.main import COMMANDS
from parfourier.parallel.memory import OVERHEAD_BYTES, memory_budget, parse_size
from parfourier.parallel.ranks import Ranks


@pytest.fixture(scope="module")
def folder(run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("commands")
    run("simulate", "-o", "a.dat", "--pulsar", "period=0.01,snr=30,fdot=-1e-3", "--dm", 12.5, cwd=folder)
    return folder


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_examples(run, name):
    assert f"  parfourier {name}" in run(name, "--help").stdout.partition("examples:")[2]


def test_search_tells_its_coverage_candidates_and_times(run, folder):
    done = run("search", "a.dat", "--zmax", 80, cwd=folder, ranks=2)
    assert "8 harmonics: 0.059604645 to 976.5625 Hz, |z| <= 10" in done.stderr
    assert "transform" in done.stderr.partition("time:")[2]
    assert done.stdout.count("a.candidates.csv: 1 candidate") == 1
    (row,) = read_csv(folder / "a.candidates.csv")
    assert float(row["period"]) == pytest.approx(0.01, abs=4 * float(row["period_err"]))
    assert float(row["epoch_mjd"]) == pytest.approx(60000 + 2**19 * 64e-6 / 86400, abs=1e-10)


def test_a_terminal_gets_a_progress_bar(command, folder):
    reader, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    subprocess.run(command("search", "a.dat", "--wmax", 300, "-o", "bar"), cwd=folder, stderr=terminal, check=True)
    assert re.search(rb"search +\d+%\|.*\| \d\d:\d\d left", os.read(reader, 1 << 16))


def test_a_dry_run_writes_nothing(run, folder):
    done = run("search", "a.dat", "--dry-run", "-o", "dry", "--memory", "7M", cwd=folder)
    assert all(word in done.stdout for word in ("8 harmonics", "memory: ", "scratch: 4M", "estimated time"))
    assert not (folder / "dry").exists()


def test_json_output(run, folder):
    def parsed(*arguments):
        return json.loads(run(*arguments, "--json", cwd=folder).stdout, parse_constant=pytest.fail)

    found = parsed("inspect", "a.dat", "--frequency", 100.01, "--fdot", "-1e-3", "--plot", "a.png")
    assert found["frequency"] == pytest.approx(100, abs=1e-3)
    assert found["harmonics"][2]["frequency"] == pytest.approx(300, abs=3e-3)
    assert (folder / "a.png").stat().st_size > 10_000
    assert parsed("limit", "a.dat", "--frequency", 55)["amplitude_limit"] < 0.01
    assert parsed("info", "a.dat")["dm"] == 12.5


def test_text_output(run, folder):
    assert "Steady" in run("inspect", "a.dat", "--frequency", 100, cwd=folder).stdout
    assert "amplitude sensitivity" in run("limit", "a.dat", "--fmin", 2000, cwd=folder).stdout


def test_the_default_budget_follows_slurm(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "500")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "2")
    assert parse_size("400M") < memory_budget(Ranks(), None) < parse_size("1000MiB") - OVERHEAD_BYTES
