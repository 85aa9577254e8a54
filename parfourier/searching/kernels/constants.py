"""Numbers that the kernels share with their callers. This module does not import numba."""

LANES = 16
# The scan keeps the best template of each run of so many bins, which bounds what interference can cost.
CELL = 16
# Noise has an rms amplitude of 512 in the scan's fixed point, so a mean power of 512**2 / 2**15.
NOISE_AMPLITUDE = 512
POWER_UNIT = NOISE_AMPLITUDE**2 / 2**15
# The power lost per square bin of error in r and in z.
R_LOSS, Z_LOSS = 3.29, 0.055

# Spare bins on each side of a harmonic when a survivor is first screened, and when it is confirmed.
QUICK_MARGIN, FULL_MARGIN = 12, 64
