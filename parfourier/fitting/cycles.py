"""A period must repeat: is a slow signal likelier than a few separate events would be?

Flares, steps and the lowest bins of red noise can each put much power into a comb. As separate events, each cycle
that stands out must pay for its own time, width and height. A period saves that, and can claim no more than it saves.
"""

import math

import numpy as np

from parfourier.fitting.fit import Fit
from parfourier.fitting.thresholds import MIN_POWER_AT_KNOWN_FREQUENCY, PARAMETER_COST
from parfourier.fourier.track import MIN_R
from parfourier.fourier.window import Window

# The cycles of a signal are told apart if it has at least this many samples in each.
_MIN_SAMPLES_PER_CYCLE = 2
# The nats that an event pays for its width and for being there at all, besides its time and height.
_EVENT_COST = 4.0
# A cycle with less than this fraction of the fullest one's data fell in a gap.
_MIN_CYCLE_SHARE = 0.05
# Exposure is summed in this many slices for each wave of the highest harmonic.
_SLICES_PER_WAVE = 4
# The most slices that exposure is summed in, which bounds the work.
_MAX_SLICES = 1 << 16
# The nats that each strong pulse pays if their heights differ, which makes them more like separate events.
_UNEQUAL_COST = 2.0
# The longest multiple of a period that its cycles are tried at.
_MAX_DIVISOR = 32
# The variances of the cycles' heights that are tried, in units of the noise's.
_SCATTERS = np.append(0, np.geomspace(0.1, 1e8, 40))


def _cycle_heights(fit: Fit, exposure: Window) -> tuple[np.ndarray, np.ndarray]:
    """Each cycle's part of the pulse's normalised amplitude, and its share of the data; both 0 if it is in a gap."""
    stretches = fit.harmonics
    track = fit.track
    amplitudes = stretches.amplitudes(track)
    weights = fit.pulse.pattern(amplitudes)
    weights = weights / np.linalg.norm(weights)
    size = float((weights.conj() @ amplitudes).real)
    if not fit.pulse.is_template:
        # Free phases have followed the noise.
        size = math.sqrt(max(size**2 - PARAMETER_COST * (np.count_nonzero(weights) - 1), 0))
    changes = (weights.conj() @ stretches.changes(track, exposure)).real

    # Cycles are cut half way between the pulses.
    profile = np.fft.irfft(np.append(0, weights), 8 * weights.size + 8)
    peak = np.abs(profile).argmax() / profile.size
    turns = np.arange(-1, math.ceil(track.r) + 1) + peak
    edges = np.append(0, stretches.times + stretches.times[0])
    turns_at_edges = fit.motion.turns(edges)
    running = np.append(0, np.cumsum(changes))
    heights = np.interp(turns + 0.5, turns_at_edges, running) - np.interp(turns - 0.5, turns_at_edges, running)

    # A cycle's share is that of the pulse's power which falls on data.
    slices = min(1 << math.ceil(math.log2(_SLICES_PER_WAVE * track.r * fit.pulse.highest)), _MAX_SLICES)
    times, exposed = exposure.slices(slices)
    fine_turns = fit.motion.turns(times)
    pulse_powers = profile[np.rint(fine_turns * profile.size).astype(int) % profile.size] ** 2
    cycles = np.clip(np.rint(fine_turns - turns[0]).astype(int), 0, turns.size - 1)
    shares = np.bincount(cycles, exposed * pulse_powers, turns.size)
    is_seen = shares > _MIN_CYCLE_SHARE * shares.max()
    shares = np.where(is_seen, shares, 0) / (shares[is_seen].sum() + 1e-30)
    return np.where(is_seen, heights, 0) + size * shares, shares


def _has_resolved_cycles(fit: Fit) -> bool:
    """Whether a signal is so slow that the samples of its stretches tell its cycles apart."""
    return fit.track.r * _MIN_SAMPLES_PER_CYCLE <= fit.harmonics.times.size * fit.harmonics.fill


def divisors_of_cycles(fit: Fit, exposure: Window) -> list[int]:
    """The number n, if there is one, for which the pulse is much stronger in every n-th cycle than in them all."""
    if not (fit.variation.nats and fit.pulse.highest > 1 and _has_resolved_cycles(fit)):
        return []
    heights, shares = _cycle_heights(fit, exposure)
    best = []
    needed = heights.sum() ** 2 + MIN_POWER_AT_KNOWN_FREQUENCY
    for divisor in range(2, min(int(fit.track.r / MIN_R), _MAX_DIVISOR) + 1):
        classes = np.arange(heights.size) % divisor
        class_heights = np.bincount(classes, heights).clip(0)
        class_shares = np.bincount(classes, shares)
        power = np.max(class_heights**2 / (class_shares + 1e-30))
        if power > needed:
            best = [divisor]
            needed = power + MIN_POWER_AT_KNOWN_FREQUENCY
    return best


def _periodic_nats(heights: np.ndarray, shares: np.ndarray, strong: int) -> float:
    """The best evidence for pulses that scatter about one height, or that are on in only some of the cycles.

    Args:
        strong: how many of them stand out by themselves.
    """
    powers = heights**2 / shares
    # By (scatter, cycle), the variance of the height over that from noise alone. Row 0 is for equal pulses.
    relative = 1 + _SCATTERS[:, None] * shares / shares.mean()
    precision = np.sum(shares / relative, axis=1)
    steady = np.sum(heights / relative, axis=1) ** 2 / precision
    scattered = np.sum(powers * (1 - 1 / relative) - np.log(relative) / 2, axis=1) + steady - np.log1p(steady) / 2
    # A sporadic pulse pays for its height, and for which of the cycles it is in.
    is_up = heights > 0
    sporadic = powers[is_up] - np.log1p(powers[is_up]) / 2 - math.log(shares.size) - 1
    unequal = max(scattered.max(), np.maximum(sporadic, 0).sum()) - _UNEQUAL_COST * strong
    return float(max(scattered[0], unequal))


def max_significance(fit: Fit, exposure: Window, log_trials: float) -> float:
    """The most significance that a signal's repeats can support, in a search of exp(log_trials) trials."""
    if not _has_resolved_cycles(fit):
        return math.inf
    heights, shares = _cycle_heights(fit, exposure)
    heights = heights[shares > 0]
    shares = shares[shares > 0]
    powers = heights**2 / shares
    log_places = math.log(fit.track.r / fit.pulse.width)
    as_events = np.maximum(powers - np.log1p(powers) / 2 - log_places - _EVENT_COST, 0)
    if not as_events.any():
        return math.inf
    # Any two events give a phase and a period, and a third a drift.
    log_alignments = (1 + len(fit.hypothesis.axes)) * log_places + _EVENT_COST
    as_period = _periodic_nats(heights, shares, int(np.count_nonzero(as_events)))
    return as_period - float(as_events.sum()) - max(log_alignments, log_trials)
