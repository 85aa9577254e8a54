"""The pictures of docs/method.md and its pages, from simulated data: python docs/method_figures.py [FOLDER]"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from parfourier import fourier

SAMPLES = 1 << 14
# The scan's step in z, in bins.
Z_STEP = 4.5
ORANGE = "#c8501e"


def scan(figure):
    """A drifting signal in the plain spectrum, and in the plane of r and z under the scan's grid."""
    r, z, power = 3000.3, 21.0, 60
    u = np.arange(SAMPLES) / SAMPLES
    signal = 2 * np.sqrt(power / SAMPLES) * np.cos(2 * np.pi * (r * u + z * (u * u - u) / 2))
    bins = np.fft.rfft(signal + np.random.default_rng(1).standard_normal(SAMPLES)) / np.sqrt(SAMPLES)
    offsets = np.linspace(-15, 15, 301)
    drifts = np.linspace(-5, 40, 181)
    left, right = figure.subplots(1, 2)
    for drift, colour, label in ((0, "grey", "z = 0: the plain spectrum"), (z, ORANGE, f"z = {z:g}: the true drift")):
        left.plot(offsets, np.abs(fourier.ffdot_plane(bins, 3000 + offsets, drift)[0]) ** 2, color=colour, label=label)
    left.set(xlabel="r − 3000 (bins)", ylabel="power", ylim=(0, 1.5 * power))
    left.legend(loc="upper left")
    plane = np.abs(fourier.ffdot_plane(bins, 3000 + offsets, drifts)) ** 2
    right.pcolormesh(offsets, drifts, plane, cmap="Oranges", rasterized=True)
    for row in range(-1, 9):
        right.plot(np.arange(-15, 15) + row % 2 / 2, np.full(30, row * Z_STEP), "k.", markersize=2)
    right.set(
        xlabel="r − 3000 (bins)", ylabel="z (bins)", xlim=(-10, 10), title="power, and the points that are scanned"
    )


def zones(figure):
    """What each harmonic sum of a default search covers."""
    axes = figure.subplots()
    for stage, shade in enumerate(("#f7e6dd", "#efc9b5", "#e3a07e", ORANGE)):
        harmonics = 1 << stage
        top, zmax = 1 / harmonics, 200 / harmonics
        axes.add_patch(Rectangle((0, -zmax), top, 2 * zmax, facecolor=shade, edgecolor="black", linewidth=0.6))
        axes.text(top - 0.006, zmax - 6, f"sum of {harmonics}", ha="right", va="top")
    axes.set(xlabel="frequency of the fundamental / Nyquist frequency", ylabel="its z (bins)")
    axes.set(xlim=(0, 1.02), ylim=(-210, 210))


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent / "figures"
    for draw in (scan, zones):
        figure = Figure(figsize=(9, 3.6), layout="constrained")
        draw(figure)
        figure.savefig(folder / f"method-{draw.__name__}.png", dpi=90)
