"""The thresholds that the decisions about signals share. Powers are normalised, so noise gives 1."""

import math

# ln of a chance that is too small to put down to noise, in one test.
LOG_UNLIKELY = math.log(1e-3)
# Values differ if they do by so many standard errors.
SIGNIFICANT_ERRORS = 4.0
# The power that a further complex parameter must explain. Noise gives it 1.
PARAMETER_COST = 2.5
# Something is there if it has the first power in a place that is known, or the second anywhere round a line.
MIN_POWER_AT_KNOWN_FREQUENCY, MIN_POWER_NEAR_LINE = 12.0, 30.0
# From this power up, a signal's wings and changes stand above the noise.
MIN_BRIGHT_POWER = 100.0
# Two noise levels, widths or powers are alike if they agree within this factor.
ALIKE = 4.0
# This share of a power or of the time is as good as the whole.
NEARLY_ALL = 0.9
# A change of under so many noise amplitudes is not worth another fit.
NEGLIGIBLE = 0.3
# A climb ends when a step would gain less power than the first. No step is over the second, in rms radians.
MIN_STEP_GAIN, MAX_STEP_RADIANS = 0.02, 0.7
# Limits on the work: the steps of any loop, the times that a signal is started afresh, and the lines in one joint fit.
MAX_STEPS, MOST_ROUNDS, MOST_TOGETHER = 25, 4, 8
# A signal is measured with up to so many harmonics.
MAX_HARMONICS = 256
# Bins read on each side of a line whose wings do not matter.
SHORT_MARGIN_BINS = 32
# Lines whose frequencies differ by less than this, in rms bins, cannot be told from one line that varies.
MIN_RESOLVED_BINS = 1.5
# Beyond this many, each changes the other's errors by under 1%.
MAX_BLENDED_BINS = 16.0
