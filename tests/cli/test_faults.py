"""Each fault, on two ranks: a prompt exit, one clear message, no partial output and untouched inputs."""

import os
import resource
import shutil
import signal
import subprocess
import sys
import textwrap

import numpy as np
import pytest
from signals import noise, sinusoid, write_dat

import parfourier

N = 1 << 18


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def fails(run, tmp_path):
    def check(*arguments, saying, **options):
        before = contents(tmp_path)
        done = run(*arguments, ranks=2, status=2, cwd=tmp_path, **options)
        assert done.stderr.count("error:") == 1
        assert saying in done.stderr
        assert "Traceback" not in done.stderr
        assert contents(tmp_path) == before

    return check


@pytest.fixture
def path(tmp_path):
    return write_dat(tmp_path / "a.dat", noise(N, 1) + sinusoid(N, 200, 5000))


def patched(command, tmp_path, patch, *arguments):
    """Run parfourier on two ranks after some Python that stands in for a fault."""
    script = f"import os, sys\n{textwrap.dedent(patch)}\nfrom parfourier.cli.main import main\nsys.exit(main())"
    launcher = command(ranks=2)[:3]
    words = [*launcher, sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, timeout=120)


@pytest.mark.parametrize(
    ("arguments", "saying"),
    [
        (("search", "missing.dat"), "missing.dat: No such file"),
        (("search", "a.dat", "--numharm", 3), "--numharm must be"),
        (("search", "a.dat", "--zmax", 1e9), "--zmax must be from 0 to"),
        (("search", "a.dat", "--fmin", 1e4), "nothing to search"),
        (("search", "a.dat", "--memory", "100K"), "needs --memory"),
        (("search", "a.dat", "--no-such-option"), "--no-such-option"),
        (("search", "a.dat", "-o", "a.inf/results"), "cannot be written"),
        (("fft", "a.dat", "-o", "/proc/a.fft"), "/proc"),
        (("fft", "a.dat", "-o", "a.dat"), "must end in .fft"),
    ],
)
def test_bad_requests(fails, path, arguments, saying):
    fails(*arguments, saying=saying)


@pytest.mark.parametrize("command_line", [("search", "a.dat"), ("fft", "a.dat", "-o", "b.fft", "--memory", "600K")])
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinite")])
def test_samples_that_are_not_finite(fails, tmp_path, command_line, value, word):
    samples = noise(N, 1)
    samples[[N - 7, N - 3]] = value
    write_dat(tmp_path / "a.dat", samples)
    fails(*command_line, saying=f"a.dat: sample {N - 7} is {word}")


def test_a_bin_that_is_not_finite(fails, path, tmp_path):
    parfourier.fft(path, tmp_path / "a.fft")
    np.memmap(tmp_path / "a.fft", "c8", "r+")[N // 2 - 9] = np.nan
    fails("search", "a.fft", saying=f"a.fft: bin {N // 2 - 9} is NaN")


@pytest.mark.parametrize("name", ["a.dat", "a.fft"])
def test_constant_data(fails, tmp_path, name):
    parfourier.fft(write_dat(tmp_path / "a.dat", np.full(N, 7.3)), tmp_path / "a.fft")
    fails("search", name, saying=f"{name}: the data are constant")


@pytest.mark.parametrize(
    ("size", "saying"), [(4000, f"holds 1000 samples, but a.inf says {N}"), (4001, "cut short"), (0, "no data")]
)
def test_truncated_files(fails, path, size, saying):
    os.truncate(path, size)
    fails("search", "a.dat", saying=saying)


@pytest.mark.parametrize(
    ("count", "saying"), [("4000000000000000", "says 4000000000000000"), ("1e300", "not a possible count")]
)
def test_absurd_header_sizes(fails, path, count, saying):
    path.with_suffix(".inf").write_text(path.with_suffix(".inf").read_text().replace(str(N), count))
    fails("search", "a.dat", saying=saying)


FULL_DISK = """
import errno, pathlib
def full(*_):
    raise OSError(errno.ENOSPC, "No space left on device")
write = os.pwrite
os.pwrite = lambda descriptor, data, position: full() if position > 300_000 else write(descriptor, data, position)
pathlib.Path.write_bytes = full
"""


@pytest.mark.parametrize(
    "arguments",
    [("fft", "a.dat", "-o", "b.h5"), ("fft", "a.dat", "-o", "b.fft", "--memory", "600K"), ("search", "a.dat")],
    ids=["output", "scratch", "results"],
)
def test_a_disk_that_fills_up(command, path, tmp_path, arguments):
    before, done = contents(tmp_path), patched(command, tmp_path, FULL_DISK, *arguments)
    assert (done.returncode, done.stderr.count("error:")) == (2, 1)
    assert "cannot be written: No space left" in done.stderr
    assert contents(tmp_path) == before


def test_too_little_space_is_refused_before_any_work(command, path, tmp_path):
    patch = "import shutil, types; shutil.disk_usage = lambda _: types.SimpleNamespace(free=1_500_000)"
    done = patched(command, tmp_path, patch, "fft", "a.dat", "-o", "b.fft", "--memory", "600K")
    assert (done.returncode, done.stderr.count("of space is needed")) == (2, 1)


def test_a_limit_on_file_size(run, path, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))

    done = run("fft", path, "-o", tmp_path / "b.h5", status=2, preexec_fn=limit)
    assert "b.h5: cannot be written" in done.stderr
    assert sorted(item.name for item in tmp_path.iterdir()) == ["a.dat", "a.inf"]


@pytest.mark.parametrize(
    ("fault", "saying"),
    [("1 / 0", "ZeroDivisionError"), (f"os.kill(os.getpid(), {signal.SIGKILL})", "illed")],
    ids=["exception", "death"],
)
def test_a_failure_on_one_rank_ends_both(command, path, tmp_path, fault, saying):
    patch = f"""
    from mpi4py import MPI
    from parfourier.searching.sections import SectionSearcher
    if MPI.COMM_WORLD.rank == 1:
        SectionSearcher.search = lambda *_: {fault}
    """
    before, done = contents(tmp_path), patched(command, tmp_path, patch, "search", "a.dat")
    assert done.returncode != 0
    assert (done.stdout + done.stderr).count(saying) == 1
    assert contents(tmp_path) == before


def test_a_file_system_without_locks(run, path, tmp_path):
    """A preloaded library makes every flock fail, as it does on some cluster file systems."""
    if shutil.which("cc") is None:
        pytest.skip("there is no C compiler")
    (tmp_path / "no_locks.c").write_text(
        "#include <errno.h>\nint flock(int file, int how) { errno = ENOLCK; return -1; }\n"
    )
    subprocess.run(["cc", "-shared", "-fPIC", "-o", "no_locks.so", "no_locks.c"], cwd=tmp_path, check=True)
    variables = {"LD_PRELOAD": str(tmp_path / "no_locks.so")}
    plain = subprocess.run(
        [sys.executable, "-c", "import h5py; h5py.File('x.h5', 'w')"], cwd=tmp_path, env=os.environ | variables
    )
    assert plain.returncode == 1
    for arguments in (("fft", "a.dat", "-o", "b.h5"), ("search", "b.h5", "--checkpoint-every", 0), ("sift", ".")):
        done = run(*arguments, ranks=2, cwd=tmp_path, env=variables)
    assert "1 signal" in done.stdout


def test_one_bad_file_does_not_stop_the_others(run, tmp_path):
    for folder in ("x", "y"):
        (tmp_path / folder).mkdir()
        write_dat(tmp_path / folder / "a.dat", noise(4096, 1) + sinusoid(4096, 200, 300 if folder == "x" else 500))
    write_dat(tmp_path / "bad.dat", np.full(1 << 20, np.nan))
    write_dat(tmp_path / "z z.dat", noise(4097, 2))
    (tmp_path / "list").write_bytes("# trials\r\ny/a.dat\r\n\r\nz z.dat\r\ngone.dat".encode("utf-8-sig"))
    done = run("search", "x/a.dat", "bad.dat", "--list", "list", "-o", "out", ranks=2, status=2, cwd=tmp_path)
    assert [done.stderr.count(text) for text in ("bad.dat: sample 0 is NaN", "gone.dat: No such", "2 of 5 inputs")] == [
        1,
        1,
        1,
    ]
    assert done.stderr.count("z z.dat: has an odd number") == 1
    found = {
        path.name.split(".")[0]: parfourier.read_results(path).candidates for path in (tmp_path / "out").glob("*.h5")
    }
    assert {name: [round(row.r) for row in rows] for name, rows in found.items()} == {
        "x_a": [300],
        "y_a": [500],
        "z z": [],
    }


def test_tasks_with_no_common_world_are_refused(run):
    assert "world of size 1" in run("info", status=2, env={"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "0"}).stderr
    assert "ranks" in run("info", env={"SLURM_NTASKS": "8", "SLURM_PROCID": "0"}).stdout


@pytest.mark.parametrize(
    ("task", "saying"),
    [
        ("search f$RANK.dat", "rank 0 has f0.dat, and rank 1 has f1.dat"),
        ("search f0.dat f1.dat --part $RANK/2", "differ in --part"),
        ("search --list list$RANK", "differ in --list"),
        ("fft f0.dat -o f$RANK.fft", "differ in --output"),
        ("$(test $RANK = 0 && echo info || echo search) f0.dat", "differ in the command"),
        ("search f0.dat $(test $RANK = 0 || echo --help)", "differ in the command"),
    ],
)
def test_ranks_with_different_jobs_are_refused(command, tmp_path, task, saying):
    for rank in range(2):
        write_dat(tmp_path / f"f{rank}.dat", noise(1024, rank))
    before = contents(tmp_path)
    script = f"RANK=${{PMI_RANK:-$OMPI_COMM_WORLD_RANK}}; exec {sys.executable} -m parfourier {task}"
    words = [*command(ranks=2)[:3], "bash", "-c", script]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 2 and done.stderr.count("error:") == 1
    assert saying in done.stderr and "name all the files" in done.stderr
    assert contents(tmp_path) == before


def test_no_result_is_written_if_a_section_was_missed(command, path, tmp_path):
    patch = """
        from parfourier.searching import shares
        shares._slab_owners = lambda plan, sections, ranks: sections % 3 - 1
    """
    done = patched(command, tmp_path, patch, "search", path)
    assert done.returncode == 1 and "were not searched" in done.stderr
    assert not list(tmp_path.glob("*.candidates.*"))
