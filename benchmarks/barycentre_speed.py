"""Time the barycentring of a series beside its FFT and PRESTO's prepdata, and that of a long event list."""

import numpy as np
from astropy.table import Table
from common import find_peer, make_parser, median_run, median_timing, our_command, run, series_file, start

RA = "17:48:04.85"
DEC = "-24:46:45"
# The radius of the spacecraft's orbit, which is a low one.
ORBIT_METRES = 6.9e6
# The time in which the spacecraft goes one radian round it.
ORBIT_SECONDS_PER_RADIAN = 900
# The length of the event list.
EVENT_SECONDS = 20000


def mark_as_observed(inf_path):
    """Make a simulated series' .inf say that it was taken at the GBT, and is not barycentred."""
    changes = {"Barycentered": 0, "Telescope": "GBT", "J2000 Right": RA, "J2000 Decl": DEC}
    lines = inf_path.read_text().splitlines()
    for index, line in enumerate(lines):
        for key, value in changes.items():
            # A line has a space, its description up to column 40, and then "=" and the value.
            if line[1:].startswith(key):
                lines[index] = f"{line[:40]}=  {value}"
    inf_path.write_text("\n".join(lines) + "\n")


def time_series(work, power, repeats):
    """Time the barycentring of 2**power samples, their FFT, and both together."""
    path = series_file(work, f"observed{power}", 1 << power)
    mark_as_observed(path.with_suffix(".inf"))
    corrected = work / "barycentred.dat"
    spectrum = work / "observed.fft"
    run(our_command("barycentre", path, "-o", corrected))

    # name: (command, the file that it makes)
    cases = {}
    for ranks in (1, 2):
        cases[f"barycentre on {ranks}"] = our_command("barycentre", path, "-o", corrected, ranks=ranks), corrected
        cases[f"fft on {ranks}"] = our_command("fft", path, "-o", spectrum, ranks=ranks), spectrum
        both = our_command("fft", path, "--barycentre", "-o", spectrum, ranks=ranks)
        cases[f"fft --barycentre on {ranks}"] = both, spectrum
    if prepdata := find_peer("prepdata"):
        cases["prepdata"] = [prepdata, "-noclip", "-o", corrected.with_suffix(""), path], corrected

    timings = {name: [] for name in cases}
    # The cases take turns, in case the machine's speed drifts.
    for _ in range(repeats):
        for name, (command, output) in cases.items():
            timings[name].append(median_run(command, 1, fresh=output))
    for name in cases:
        print(f"{name}: {median_timing(timings[name])}", flush=True)
    corrected.unlink(missing_ok=True)
    spectrum.unlink(missing_ok=True)


def time_events(work, count, repeats):
    """Time the barycentring of `count` events from a spacecraft in a circular orbit."""
    header = {"MJDREF": 58000, "TIMESYS": "TT", "TIMEREF": "LOCAL", "TIMEUNIT": "s"}
    orbit = work / "orbit.fits"
    seconds = np.arange(-100.0, EVENT_SECONDS + 100, 10)
    x = ORBIT_METRES * np.cos(seconds / ORBIT_SECONDS_PER_RADIAN)
    y = ORBIT_METRES * np.sin(seconds / ORBIT_SECONDS_PER_RADIAN)
    Table({"TIME": seconds, "X": x, "Y": y, "Z": np.zeros_like(x)}, meta=header).write(orbit, overwrite=True)
    path = work / f"local{count}.fits"
    if not path.exists():
        times = np.sort(np.random.default_rng(0).uniform(0, EVENT_SECONDS, count))
        Table({"TIME": times, "PI": np.ones(count, "i4")}, meta=header).write(path)

    corrected = work / "barycentred.fits"
    command = our_command("barycentre", path, "--spacecraft", orbit, "--ra", RA, "--dec", DEC, "-o", corrected)
    timing = median_run(command, repeats, fresh=corrected)
    print(f"{count} events: {timing}, {count / timing.seconds / 1e6:.1f} million a second")
    corrected.unlink()


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--power", type=int, default=27, help="log2 of the samples")
    parser.add_argument("--events", type=int, default=20_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    start(args.work)
    time_series(args.work, args.power, args.repeats)
    time_events(args.work, args.events, args.repeats)


if __name__ == "__main__":
    main()
