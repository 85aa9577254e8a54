"""Time the long FFT from file to file beside realfft and ducc0, and the transform alone beside FFTW-MPI."""

import importlib.util
import os
import sys
from ctypes.util import find_library
from pathlib import Path

from common import (
    describe_speedup,
    find_peer,
    launcher,
    make_parser,
    median_pair,
    median_run,
    our_command,
    run,
    series_file,
    start,
)

# The slower comparisons are repeated no more often than this.
MAX_SLOW_REPEATS = 3
# Transforms one file into another with ducc0, on two threads.
DUCC = """
import sys, ducc0, numpy
ducc0.fft.r2c(numpy.fromfile(sys.argv[1], "f4"), nthreads=2).tofile(sys.argv[2])
"""
# Prints the seconds that `distributed_rfft` takes for samples that are in memory already.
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
# Prints the seconds that FFTW-MPI takes for the complex transform of half the length. It calls Debian's library, which
# uses Open MPI. In FFTW's header, -1 is FFTW_FORWARD and 64 is FFTW_ESTIMATE.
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
    """The names of the FFT engines that are installed."""
    names = ["lanes", "numpy"]
    if importlib.util.find_spec("mpi4py_fft"):
        names.append("fftw")
    return names


def beside_realfft(path: Path, repeats: int):
    """Time two ranks beside PRESTO's realfft in memory. They take turns."""
    realfft = find_peer("realfft")
    if not realfft:
        return
    out = path.with_suffix(".fft")
    pairs = []
    for _ in range(repeats):
        ours = median_run(our_command("fft", path, "-o", out, ranks=2), 1, fresh=out)
        theirs = median_run([realfft, "-mem", path], 1, fresh=out)
        pairs.append((ours, theirs))
    ours, theirs = median_pair(pairs)
    print(f"parfourier on two ranks {ours}; realfft -mem {theirs}; {describe_speedup(pairs)}", flush=True)
    out.unlink()


def file_to_file(path: Path, repeats: int):
    """Time each engine, in memory and out of core, beside a plain copy and the peers."""
    out = path.with_suffix(".fft")
    print("cp:", median_run(["cp", path, out], repeats, fresh=out))
    for engine in engines():
        for ranks, flags in ((1, ()), (2, ()), (2, ("--memory", "256M"))):
            command = our_command("fft", path, "-o", out, *flags, ranks=ranks)
            timing = median_run(command, repeats, {"PARFOURIER_FFT_ENGINE": engine}, fresh=out)
            print(f"parfourier, {engine} engine, {ranks} ranks {' '.join(flags)}: {timing} a rank", flush=True)
    if realfft := find_peer("realfft"):
        for mode in ("-mem", "-disk"):
            print(f"realfft {mode}:", median_run([realfft, mode, path], repeats, fresh=out), flush=True)
    if importlib.util.find_spec("ducc0"):
        print("ducc0, 2 threads:", median_run([sys.executable, "-c", DUCC, path, out], repeats, fresh=out))
    out.unlink()


def median_printed_seconds(command, repeats, environment=None):
    """The median of the seconds that a command prints as its last word."""
    seconds = [float(run(command, environment).output.split()[-1]) for _ in range(repeats)]
    return sorted(seconds)[repeats // 2]


def transform_alone(samples: int, repeats: int):
    """Time the transform on two ranks with no files, beside FFTW-MPI."""
    for engine in engines():
        command = [*launcher(2), sys.executable, "-c", ALONE, samples]
        seconds = median_printed_seconds(command, repeats, {"PARFOURIER_FFT_ENGINE": engine})
        print(f"distributed_rfft, {engine} engine, 2 ranks: {seconds} s")
    if find_library("fftw3f_mpi") and (mpiexec := find_peer("mpiexec.openmpi")):
        root_flags = ["--allow-run-as-root"] if os.geteuid() == 0 else []
        command = [mpiexec, *root_flags, "-n", 2, sys.executable, "-c", FFTW_MPI, samples]
        print(f"FFTW-MPI, 2 ranks: {median_printed_seconds(command, repeats)} s")


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--power", type=int, default=28, help="log2 of the samples")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--only", choices=("peer", "files", "alone"))
    args = parser.parse_args()
    start(args.work)
    run(our_command("info", "--compile"))
    name = f"series{args.power}"
    samples = 1 << args.power
    slow_repeats = min(args.repeats, MAX_SLOW_REPEATS)
    if args.only in (None, "peer"):
        beside_realfft(series_file(args.work, name, samples), args.repeats)
    if args.only in (None, "files"):
        file_to_file(series_file(args.work, name, samples), slow_repeats)
    if args.only in (None, "alone"):
        transform_alone(samples, slow_repeats)


if __name__ == "__main__":
    main()
