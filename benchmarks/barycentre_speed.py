"""Time the barycentring of a series beside its FFT and PRESTO's prepdata, and that of a long event list."""

import numpy as np
from astropy.table import Table
from common import arguments, median, middle, ours, peer, run, series, start

POSITION = ("--ra", "17:48:04.85", "--dec", "-24:46:45")


def time_series(work, power, repeats):
    path, out = series(work, f"observed{power}", 1 << power), work / "barycentred.dat"
    changes = {"Barycentered": 0, "Telescope": "GBT", "J2000 Right": POSITION[1], "J2000 Decl": POSITION[3]}
    lines = [
        next((f"{line[:40]}=  {value}" for key, value in changes.items() if line[1:].startswith(key)), line)
        for line in path.with_suffix(".inf").read_text().splitlines()
    ]
    path.with_suffix(".inf").write_text("\n".join(lines) + "\n")
    run(ours("barycentre", path, "-o", out))
    spectrum = work / "observed.fft"
    cases = {
        f"{name} on {ranks}": (ours(*words, "-o", made, ranks=ranks), made)
        for ranks in (1, 2)
        for name, words, made in (
            ("barycentre", ("barycentre", path), out),
            ("fft", ("fft", path), spectrum),
            ("fft --barycentre", ("fft", path, "--barycentre"), spectrum),
        )
    }
    if prepdata := peer("prepdata"):
        cases["prepdata"] = [prepdata, "-noclip", "-o", out.with_suffix(""), path], out
    # The cases take turns, in case the machine's speed drifts.
    turns = [[median(command, 1, fresh=made) for command, made in cases.values()] for _ in range(repeats)]
    for name, timings in zip(cases, zip(*turns, strict=True), strict=True):
        print(f"{name}: {middle(timings)}", flush=True)
    for made in (out, spectrum):
        made.unlink(missing_ok=True)


def event_list(work, count, repeats):
    path, orbit, out = work / f"local{count}.fits", work / "orbit.fits", work / "barycentred.fits"
    header = {"MJDREF": 58000, "TIMESYS": "TT", "TIMEREF": "LOCAL", "TIMEUNIT": "s"}
    seconds = np.arange(-100.0, 20100, 10)
    x, y = 6.9e6 * np.cos(seconds / 900), 6.9e6 * np.sin(seconds / 900)
    Table({"TIME": seconds, "X": x, "Y": y, "Z": 0 * x}, meta=header).write(orbit, overwrite=True)
    if not path.exists():
        times = np.sort(np.random.default_rng(0).uniform(0, 20000, count))
        Table({"TIME": times, "PI": np.ones(count, "i4")}, meta=header).write(path)
    timing = median(ours("barycentre", path, "--spacecraft", orbit, *POSITION, "-o", out), repeats, fresh=out)
    print(f"{count} events: {timing}, {count / timing.seconds / 1e6:.1f} million a second")
    out.unlink()


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--power", type=int, default=27, help="log2 of the samples")
    parser.add_argument("--events", type=int, default=20_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    start(args.work)
    time_series(args.work, args.power, args.repeats)
    event_list(args.work, args.events, args.repeats)
