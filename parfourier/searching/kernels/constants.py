"""Numbers that the kernels share with their callers. This module does not import numba."""

# The lanes in a vector of float32, on any CPU.
FLOAT_LANES = 8
# The spare points in the scratch of a float32 FFT: one after each of up to eight blocks.
FFT_PADDING_POINTS = 8

# The runs of bins in a tile. A vector holds all of them or half, so that the tiles are the same on any CPU.
LANES = 32
# The lanes that are taken to fixed point at once, from two vectors of floats.
QUANTISED_LANES = 2 * FLOAT_LANES
# The points in the scan's usual FFT.
SHORTEST_BLOCK = 64
# The bins of a row whose harmonics the scan sums at once, each in a register of its own.
BINS_PER_SUM = 8
# The scan keeps only the best template in each run of this many bins, which bounds what interference can cost.
CELL_BINS = 16
# With no drift, the half bins of one cell fill a vector.
CELL_HALF_BINS = 2 * CELL_BINS
# The rms amplitude of noise in the scan's fixed point. An int16 then holds amplitudes up to a power of 2048.
NOISE_AMPLITUDE = 724
# The scan's powers are multiplied by gains of about this, which leaves room for those that undo ripples.
USUAL_GAIN = 0.5
# The mean power of noise in fixed point, which is close to 8. A fixed-point product is scaled by 2**-15.
POWER_UNIT = USUAL_GAIN * NOISE_AMPLITUDE**2 / 2**15
# The columns of the scan's table of fractions: the number of its FFT, six properties of `grid.Fraction`, and where its
# bands and its rows start in their buffers.
FRACTION_FIELDS = ("plan", "hop", "reach", "blocks", "bands", "margin", "span", "first_point", "first_bin")

# With no drift a half bin is interpolated from this many bins on each side, which hold 96% of its power.
HALF_BIN_TAPS = 5
# How far those bins lie from the half bin.
_TAP_DISTANCES = [tap + 0.5 for tap in range(HALF_BIN_TAPS)]
# The root of the summed squares of 1 / distance, on both sides.
_TAP_NORM = (2 * sum(distance**-2 for distance in _TAP_DISTANCES)) ** 0.5
# The weights of a half bin's neighbours, which fall as 1 / distance and are scaled to keep the power of noise.
HALF_BIN_WEIGHTS = tuple(1 / distance / _TAP_NORM for distance in _TAP_DISTANCES)

# The share of the power that is lost per square bin of error in r: the variance of its phase, (2 pi)**2 / 12.
R_LOSS = 3.29
# The share of the power that is lost per square bin of error in z: the variance of its phase, (2 pi)**2 / 720.
Z_LOSS = 0.055

# The spare bins on each side of a harmonic when a survivor is first screened. Fewer are quicker, and lose more power.
QUICK_MARGIN_BINS = 12
# The spare bins on each side of a harmonic when a survivor is confirmed.
FULL_MARGIN_BINS = 64

# The trial frequencies of a coherent stage that go through one FFT: a vector of real parts, and one of imaginary.
TRIALS_PER_FOLD = 2 * FLOAT_LANES
