"""Our versions of the paper's seven figures, from simulated data: python docs/paper_figures.py [FOLDER]"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import parfourier
from parfourier import Pulsar, fourier

WIDTHS = np.geomspace(0.01, 0.5, 24)
KAPPAS = [fourier.mvmd_kappa(width) for width in WIDTHS]


def vectors(figure):
    duration, z = 2.4 * 86400, -6
    pulsar = Pulsar(29.700002, width=0.5, fdot=z / duration**2, pulsed_fraction=0.3)
    times, axes = parfourier.simulate(pulsars=[pulsar], events=100_000, duration=duration), figure.subplots()
    nearest = round(pulsar.frequency * duration) / duration
    guesses = {
        "nearest FFT bin": (nearest, 0),
        "interpolated": (pulsar.frequency, 0),
        "with fdot": (pulsar.frequency, pulsar.fdot),
    }
    for label, guess in guesses.items():
        path = np.cumsum(parfourier.subvectors(times, *guess, span=(0, duration)).values) / np.sqrt(times.size)
        axes.plot(path.real, path.imag, marker="o", markevery=[-1], label=f"{label}: power {abs(path[-1]) ** 2:.0f}")
    axes.set(xlabel="real", ylabel="imaginary", aspect="equal", adjustable="datalim")
    axes.legend()


def interbinning(figure):
    offsets, u, axes = np.linspace(-1.5, 1.5, 301), np.arange(4096) / 4096, figure.subplots()
    spectra = [np.fft.rfft(np.cos(2 * np.pi * (1000 + offset) * u)) / 2048 for offset in offsets]
    axes.plot(offsets, [abs(bins).max() for bins in spectra], label="FFT bins")
    axes.plot(offsets, [abs(fourier.interbin(bins)).max() for bins in spectra], label="with interbins")
    found = [
        abs(fourier.interpolate(bins, 1000 + offset, width=32)) for bins, offset in zip(spectra, offsets, strict=True)
    ]
    axes.plot(offsets, found, label="interpolated, 32 bins")
    axes.set(xlabel="offset from a bin", ylabel="amplitude recovered", ylim=(0.5, 1.03))
    axes.legend(ncols=3, loc="lower center", fontsize="small")


def profiles(figure):
    turns, axes = np.linspace(-0.5, 0.5, 501), figure.subplots()
    for kappa in (0, 2, 10, 50):
        axes.plot(turns, fourier.mvmd(turns, kappa), label=f"κ = {kappa}, width {fourier.mvmd_width(kappa):.3f}")
    axes.set(xlabel="phase (turns)", ylabel="intensity over its mean")
    axes.legend()


def harmonics(figure):
    left, right = figure.subplots(1, 2)
    left.loglog(WIDTHS, [fourier.significant_harmonics(kappa) for kappa in KAPPAS])
    left.set(xlabel="pulse width (turns)", ylabel="significant harmonics")
    right.semilogx(WIDTHS, [fourier.mvmd_harmonics(kappa, 1)[0] for kappa in KAPPAS])
    right.set(xlabel="pulse width (turns)", ylabel="fundamental over a sinusoid's")


def sensitivities(figure):
    axes, sinusoid = figure.subplots(), fourier.summing_sensitivity(0, 1)
    for numharm in (1, 2, 4, 8, 16, 32):
        gains = [sinusoid / fourier.summing_sensitivity(kappa, numharm) for kappa in KAPPAS]
        axes.semilogx(WIDTHS, gains, label=f"{numharm} summed")
    axes.set(xlabel="pulse width (turns)", ylabel="sensitivity over that to a sinusoid")
    axes.legend()


def plane(axes, bins, r, z):
    powers = np.abs(fourier.ffdot_plane(bins, r, z)) ** 2
    axes.contourf(r - r.mean(), z, powers, 12, cmap="Blues")
    axes.set(xlabel=f"r − {r.mean():.0f}", ylabel="z")
    return powers


def binary(figure):
    samples, dt = 13_865_600, 125e-6
    pulsar = Pulsar(1 / 0.003059, snr=25, width=0.2, orbit=(6120, 0.0122, -660))
    bins = parfourier.fft(parfourier.simulate(pulsars=[pulsar], samples=samples, dt=dt)) / np.sqrt(samples)
    r, z = round(pulsar.frequency * samples * dt) + np.arange(-256, 257) / 16, np.arange(-10, 35, 0.25)
    above, below = figure.subplots(2, sharex=True, height_ratios=(1, 2))
    powers = plane(below, bins, r, z)
    above.plot(r - r.mean(), powers[powers.max(axis=1).argmax()], label="at the best z")
    above.plot(r - r.mean(), np.abs(fourier.interpolate(bins, r, width=32)) ** 2, label="interpolated")
    above.plot(r[::16] - r.mean(), np.abs(bins[r[::16].astype(int)]) ** 2, "k.", label="FFT bins")
    above.set(ylabel="power")
    above.legend(fontsize="small")


def response(figure):
    bins = np.fft.rfft(np.cos(2 * np.pi * 1000 * np.arange(4096) / 4096)) / 2048
    plane(figure.subplots(), bins, 1000 + np.linspace(-5, 5, 161), np.linspace(-20, 20, 161))


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent / "figures"
    for draw in (vectors, interbinning, profiles, harmonics, sensitivities, binary, response):
        figure = Figure(figsize=(6, 3.8), layout="constrained")
        draw(figure)
        figure.savefig(folder / f"paper-{draw.__name__}.png", dpi=90)
