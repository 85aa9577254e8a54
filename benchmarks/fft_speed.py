"""Time the long FFT from file to file beside realfft and ducc0, and the transform alone beside FFTW-MPI."""

import importlib.util
import os
import sys
from ctypes.util import find_library
from pathlib import Path

from common import arguments, launcher, median, middle_pair, ours, peer, ratio, run, series, start

DUCC = """
import sys, ducc0, numpy
ducc0.fft.r2c(numpy.fromfile(sys.argv[1], "f4"), nthreads=2).tofile(sys.argv[2])
"""
ALONE = """
import sys, time, numpy, parfourier
from mpi4py import MPI
comm = MPI.COMM_WORLD
parfourier.distributed_rfft(numpy.ones(64, "f4"), comm)
samples = numpy.random.default_rng(comm.rank).random(int(sys.argv[1]) // comm.size, "f4")
comm.Barrier()
start = time.perf_counter()
parfourier.distributed_rfft(samples, comm)
comm.Barrier()
if comm.rank == 0:
    print(f"{time.perf_counter() - start:.2f}")
"""
# The complex transform of half the length, estimated plan, through Debian's library, which uses Open MPI.
FFTW_MPI = """
import ctypes as c, sys, time, numpy
from ctypes.util import find_library
mpi, fftw = c.CDLL(find_library("mpi"), c.RTLD_GLOBAL), c.CDLL(find_library("fftw3f_mpi"), c.RTLD_GLOBAL)
mpi.MPI_Init(None, None)
fftw.fftwf_mpi_init()
world, n = c.byref(c.c_char.in_dll(mpi, "ompi_mpi_comm_world")), c.c_ssize_t(int(sys.argv[1]) // 2)
sizes = [c.c_ssize_t() for _ in range(4)]
fftw.fftwf_mpi_local_size_1d.restype, fftw.fftwf_mpi_plan_dft_1d.restype = c.c_ssize_t, c.c_void_p
count = fftw.fftwf_mpi_local_size_1d(n, world, -1, 64, *map(c.byref, sizes))
data = numpy.random.default_rng(0).random(2 * count, "f4")
place = c.c_void_p(data.ctypes.data)
plan = c.c_void_p(fftw.fftwf_mpi_plan_dft_1d(n, place, place, world, -1, 64))
mpi.MPI_Barrier(world)
start = time.perf_counter()
fftw.fftwf_execute(plan)
mpi.MPI_Barrier(world)
if sizes[1].value == 0:
    print(f"{time.perf_counter() - start:.2f}")
mpi.MPI_Finalize()
"""


def engines():
    return [
        {"PARFOURIER_FFT_ENGINE": name}
        for name in ("lanes", "numpy", "fftw")[: 2 + bool(importlib.util.find_spec("mpi4py_fft"))]
    ]


def beside_realfft(path: Path, repeats: int):
    if not (realfft := peer("realfft")):
        return
    out = path.with_suffix(".fft")
    commands = ours("fft", path, "-o", out, ranks=2), [realfft, "-mem", path]
    pairs = [tuple(median(command, 1, fresh=out) for command in commands) for _ in range(repeats)]
    mine, theirs = middle_pair(pairs)
    print(f"parfourier on two ranks {mine}; realfft -mem {theirs}; {ratio(pairs)}", flush=True)
    out.unlink()


def file_to_file(path: Path, repeats: int):
    out = path.with_suffix(".fft")
    print("cp:", median(["cp", path, out], repeats, fresh=out))
    for engine in engines():
        for ranks, options in ((1, ()), (2, ()), (2, ("--memory", "256M"))):
            timing = median(ours("fft", path, "-o", out, *options, ranks=ranks), repeats, engine, out)
            print(
                f"parfourier, {engine['PARFOURIER_FFT_ENGINE']} engine, "
                f"{ranks} ranks {' '.join(options)}: {timing} a rank",
                flush=True,
            )
    if realfft := peer("realfft"):
        for mode in ("-mem", "-disk"):
            print(f"realfft {mode}:", median([realfft, mode, path], repeats, fresh=out), flush=True)
    if importlib.util.find_spec("ducc0"):
        print("ducc0, 2 threads:", median([sys.executable, "-c", DUCC, path, out], repeats, fresh=out))
    out.unlink()


def transform_alone(samples: int, repeats: int):
    def inner_seconds(command, environment=None):
        return sorted(float(run(command, environment).output.split()[-1]) for _ in range(repeats))[repeats // 2]

    for engine in engines():
        seconds = inner_seconds([*launcher(2), sys.executable, "-c", ALONE, samples], engine)
        print(f"distributed_rfft, {engine['PARFOURIER_FFT_ENGINE']} engine, 2 ranks: {seconds} s")
    if find_library("fftw3f_mpi") and (mpiexec := peer("mpiexec.openmpi")):
        as_root = ["--allow-run-as-root"] * (os.geteuid() == 0)
        print(
            "FFTW-MPI, 2 ranks:",
            f"{inner_seconds([mpiexec, *as_root, '-n', 2, sys.executable, '-c', FFTW_MPI, samples])} s",
        )


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--power", type=int, default=28, help="log2 of the samples")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--only", choices=("peer", "files", "alone"))
    args = parser.parse_args()
    start(args.work)
    run(ours("info", "--compile"))
    if args.only in (None, "peer"):
        beside_realfft(series(args.work, f"series{args.power}", 1 << args.power), args.repeats)
    if args.only in (None, "files"):
        file_to_file(series(args.work, f"series{args.power}", 1 << args.power), min(args.repeats, 3))
    if args.only in (None, "alone"):
        transform_alone(1 << args.power, min(args.repeats, 3))
