"""The factors in the count of false alarms, and where each comes from.

`null.py` defines zones and classes. Code reads each factor as `calibration.NAME` when it uses it, so a script may set
one between searches. Searches with an output folder must not share it, since a finished one would be reused.
`benchmarks/false_alarms.py` and `benchmarks/orbits.py --only noise` check the count.
"""

# 1. Choices
# ----------
# These share out the false alarms. Sigma stays honest whatever they are, provided that every share, and what the shares
# leave, is above 0. A larger share buys sensitivity to one kind of signal at the cost of the others.

# The share of the innermost zone, of slow spin and little drift, which pulsars crowd into.
INNERMOST_ZONE_SHARE = 0.45
# The share of the outermost zone, which has the most trials. The zones between these two split what is left evenly.
OUTERMOST_ZONE_SHARE = 0.27
# The share of the plain sums of powers, which find the pulse shapes that no template matches.
SUMMED_POWER_SHARE = 0.15
# Most pulsars in the innermost zone have narrow pulses, so there each narrower template gets this many times the share.
NARROWER_TEMPLATE_SHARE_RATIO = 1.25
# The share of the coherent stages when --numharm asks for them.
ASKED_COHERENT_SHARE = 0.65
# The share of the coherent stages that are added, unasked, to a search of a series.
EXTRA_COHERENT_SHARE = 0.06
# The share of the coherent stages that seek dips in a light curve.
DIP_SHARE = 0.25
# The share of a search for orbits. The ordinary search beside it has the rest.
ORBIT_SHARE = 0.5

# 2. Derived
# ----------
# These describe how the search treats a peak of noise, and a wrong value makes sigma wrong. The formulae that they
# enter are derived, and each comment gives its own. No derivation or measurement of the values is on record, so each is
# marked as an estimate. The factors of group 3 were counted with them in place, and take up part of their errors.

# The share of a peak's power that the best point of the scan's grid keeps. A peak with power P in n summed harmonics
# then gives a sum whose signal is S = SCAN_KEPT_POWER P. An estimate.
SCAN_KEPT_POWER = 0.8
# The noise power that the scan sees along with a peak. The other n - 1 of its powers are free noise of mean 1, so the
# sum has a mean of S + n - 1 + SCAN_ADDED_NOISE. An estimate.
SCAN_ADDED_NOISE = 1.0
# The share of the scan's noise that beats with a peak's signal. Signal and free noise give a variance of 2 S, so the
# sum has a variance of n - 1 + 2 S SCAN_BEATING_NOISE. An estimate.
SCAN_BEATING_NOISE = 0.3
# The floor on the fraction of peaks that pass the scan, where that Gaussian model of the sum fails. An estimate.
MIN_SCAN_PASSING_FRACTION = 0.05
# The floor on the fraction of a template's peaks that no other width, or no alias, tops. That fraction is 1 less the
# rivals' chances, which turns negative if they are many. An estimate.
MIN_UNSHARED_FRACTION = 0.05
# The floor on 1 - (n - 1) / P, by which peaks of power P in a sum of n powers are blunter than those of a Gaussian
# field. That holds in the tail, and turns negative below it. An estimate.
MIN_SUM_SHARPNESS = 0.3
# The correlation between harmonics that gaps may cause without raising the noise of a match. Weak correlations have
# all sorts of phases, and cancel. An estimate.
HARMLESS_GAP_CORRELATION = 0.05
# With fewer photons the tail of a sum of powers is far from chi-squared, so plain sums are not used. An estimate.
MIN_PHOTONS_FOR_SUMS = 3000
# The ceiling on the factor that PHOTON_SHARING gives, which would grow without limit for few photons. An estimate.
MAX_PHOTON_SHARING_FACTOR = 2
# The share of a peak's power P that the first sum along an orbit keeps. Over n segments that sum has a mean of
# ORBIT_SUM_KEPT_POWER P + n, and a variance of n + 2 (1 - ORBIT_SUM_KEPT_POWER) P. An estimate.
ORBIT_SUM_KEPT_POWER = 0.72
# How many neighbouring orbits pass the first sum for each one that is followed up. The threshold is set for this many
# times the trials that there is time to follow. An estimate.
ORBIT_TRIALS_PER_FOLLOWED = 1.5
# The floor on the fraction of peaks that pass the first sum along an orbit. An estimate.
MIN_ORBIT_PASSING_FRACTION = 1e-3

# 3. Set by counting candidates in simulated noise
# ------------------------------------------------
# An efficiency is the fraction of the random field's peaks that come out as candidates of their own. Count again after
# any change to the scan, to screening or to the follow-up of orbits.

# The efficiency along each axis of drift, z and w.
DRIFT_EFFICIENCY = 0.72
# The efficiency of the plain sums of powers.
SUM_EFFICIENCY = 0.8
# The efficiency among the aliases that gaps make.
GAP_EFFICIENCY = 0.65
# The efficiency of a coherent stage, whose grid misses some peaks.
COHERENT_EFFICIENCY = 0.8
# With n photons more peaks are shared, by a factor of 1 + this / n for one pulse width and 1 + 2 this / n for several.
PHOTON_SHARING = 20
# The efficiency of the follow-up of orbits, among peaks that pass the first sum, is this over the number of segments.
ORBIT_EFFICIENCY_SEGMENTS = 7.5
# The efficiency of the follow-up of orbits from very many segments.
MIN_ORBIT_EFFICIENCY = 0.1
# The efficiency of the follow-up of orbits from few segments.
MAX_ORBIT_EFFICIENCY = 0.75


def present_values() -> tuple[float, ...]:
    """Every factor as it now stands, for the key of any cache whose contents depend on them."""
    return tuple(value for name, value in globals().items() if name.isupper())
