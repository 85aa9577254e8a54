"""The limits that several fits share. Powers are normalised, so noise gives 1, and a power is a ln likelihood."""

import math

# ln of a chance that is too small to put down to noise, in one test.
LOG_UNLIKELY = math.log(1e-3)
# Two values differ if they are this many standard errors apart.
SIGNIFICANT_ERRORS = 4.0
# The power that a further complex amplitude must explain to be worth fitting.
PARAMETER_COST = 2.5
# Normalised power that is significant at one known frequency (a chance of 6e-6).
MIN_POWER_AT_KNOWN_FREQUENCY = 12.0
# Normalised power that is significant anywhere in the few hundred bins round a line.
MIN_POWER_NEAR_LINE = 30.0
# From this power up, a signal's wings and changes stand above the noise.
MIN_BRIGHT_POWER = 100.0
# A climb ends when its next step would gain less power than this.
MIN_STEP_GAIN = 0.02
# The longest step of a climb, in rms radians of the highest harmonic.
MAX_STEP_RADIANS = 0.7
# The most steps that a climb takes.
MAX_STEPS = 25
# The most harmonics that a signal is measured with.
MAX_HARMONICS = 256
# Bins read on each side of a harmonic's sweep. They hold all but 0.1% of the power of a line that is not subtracted.
MARGIN_BINS = 240.0
# Bins read on each side of a line whose wings do not matter.
SHORT_MARGIN_BINS = 32
# Lines that are closer than this, in rms bins, cannot be told from one line that varies.
MIN_RESOLVED_BINS = 1.5
# Lines that are more bins apart than this change each other's errors by under 1%.
MAX_BLENDED_BINS = 16.0
