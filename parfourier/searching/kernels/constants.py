"""Numbers that the kernels share with their callers. This module does not import numba."""

# The runs of bins in a tile. A vector holds all of them or half, so that the tiles are the same on any CPU.
LANES = 32
# The points in the scan's usual FFT.
SHORTEST_BLOCK = 64
# The scan keeps the best template of each run of so many bins, which bounds what interference can cost.
CELL = 16
# The rms amplitude of noise in the scan's fixed point. Powers are multiplied by gains of about a half.
NOISE_AMPLITUDE, USUAL_GAIN = 724, 0.5
POWER_UNIT = USUAL_GAIN * NOISE_AMPLITUDE**2 / 2**15
# The columns of the scan's table of fractions: its plan's number, those of `grid.Fraction`, and where its channels
# and its rows start in their buffers.
FRACTION_FIELDS = ("plan", "hop", "reach", "blocks", "channels", "margin", "span", "first_point", "first_bin")
# With no drift a half bin is interpolated from so many bins on each side, which hold 96% of its power.
HALF_BIN_TAPS = 5
# Their weights, scaled to keep the power of noise.
HALF_BIN_WEIGHTS = tuple(
    1 / (tap + 0.5) / (2 * sum((other + 0.5) ** -2 for other in range(HALF_BIN_TAPS))) ** 0.5
    for tap in range(HALF_BIN_TAPS)
)
# The power lost per square bin of error in r and in z.
R_LOSS, Z_LOSS = 3.29, 0.055

# Spare bins on each side of a harmonic when a survivor is first screened, and when it is confirmed.
QUICK_MARGIN, FULL_MARGIN = 12, 64
