"""What lies beside a signal's harmonics once its steady part is out: changes in the signal, or a bump in the noise?

The whole pulse can change in brightness, or come early and late. Each harmonic can also have a skirt of its own, as
from a large wander in phase. A bump in the noise is a skirt too, but a broad and flat one, and the line is then only
one more of its amplitudes.
"""

import math
from typing import NamedTuple

import numpy as np

from parfourier.fitting.evidence import Evidence, falling_evidence
from parfourier.fitting.thresholds import MIN_POWER_NEAR_LINE

# The nats that any variation must pay, which noise does about once in 10,000 harmonics.
_VARIATION_COST = 7.0
# A bump in the noise has at most this quality factor: its frequency over its half width.
_MAX_BUMP_QUALITY = 500.0
# However low its frequency, a bump must be flat over this many bins on each side.
_MIN_BUMP_BINS = 8.0
# However high its frequency, a bump need be flat over no more than this many bins on each side.
_MAX_BUMP_BINS = 64.0
# A signal is unsteady if its changes have this share of its power, which is 5% of its amplitude.
_MIN_UNSTEADY_SHARE = 0.0025
# The fastest modes show that a noise level is too high if they have less than this power. A zap can halve it.
_MAX_QUIET_LEVEL = 0.4
# A noise level is checked against the fastest modes only if there are this many modes in all.
_MIN_QUIET_MODES = 128
# The modes that hold most of a line which wanders by up to two bins.
NEAR_MODES = 7
# Modes are half a bin apart.
_MODES_PER_BIN = 2


class Variation(NamedTuple):
    """A verdict on what is left beside each harmonic.

    Attributes:
        nats: the evidence for it, as changes in the signal.
        amplitudes: rows of the `Modes` to subtract, which leave only noise.
        noise: the power of the noise under each harmonic, which broad skirts raise above 1.
        bump_nats, bump_noise: the evidence and the noise if the signal is steady, and all the rest is noise.
        has_excess: which harmonics have more than noise beside them, in lines or in a skirt.
        is_unsteady: whether it is plainly the signal that changes, and by enough to speak of.
        wanders: whether the pulse's phase changes, as in an orbit.
        pulse_noise: the power of the fastest changes in brightness, which tells how much the pulses differ.
    """

    nats: float
    amplitudes: np.ndarray
    noise: np.ndarray
    bump_nats: float
    bump_noise: np.ndarray
    has_excess: np.ndarray
    is_unsteady: bool = False
    wanders: bool = False
    pulse_noise: float = 1.0

    @classmethod
    def none(cls, harmonics: int) -> "Variation":
        """The verdict on a steady signal in flat noise."""
        ones = np.ones(harmonics)
        nowhere = np.zeros(harmonics, bool)
        return cls(0.0, np.zeros((harmonics, 0), complex), ones, 0.0, ones, nowhere)


def _mode_count(modes: np.ndarray, r: float) -> int:
    """How many modes to use, in pairs. Each harmonic has the spectrum up to half way to the next."""
    return 2 * int(min(modes.shape[1] - 1, _MODES_PER_BIN * r / 2) // 2)


def _beyond_noise(levels: np.ndarray) -> np.ndarray:
    """The part of each amplitude to subtract. It leaves the power of the fastest modes, which is noise to a search.

    A full fit would leave a hole in the spectrum, and the noise levels round a hole are wrong.
    """
    return 1 - np.sqrt(levels[..., -1:] / levels)


def _along(changes: np.ndarray, pattern: np.ndarray, noise: np.ndarray) -> tuple[Evidence, np.ndarray]:
    """The evidence for real multiples of one pattern of harmonics in each mode, and the amplitudes they explain."""
    direction = pattern / (np.linalg.norm(pattern) + 1e-30)
    along = (direction.conj() @ changes).real
    # Two real amplitudes have the statistics of one complex one.
    powers = np.sum(along.reshape(1, -1, 2) ** 2, axis=2)
    evidence = falling_evidence(powers, noise.reshape(-1, 2).mean(axis=1), _VARIATION_COST)
    return evidence, np.outer(direction, along * np.repeat(_beyond_noise(evidence.levels[0]), 2))


def quiet_levels(modes: np.ndarray, mode_noise: np.ndarray, r: float) -> np.ndarray:
    """For each harmonic, the power of its fastest modes if that is far below the noise level, and otherwise 1.

    A wide variation raises the level that it is measured by.
    """
    count = _mode_count(modes, r)
    if count < _MIN_QUIET_MODES:
        return np.ones(len(modes))
    fastest = slice(count // 2, count)
    levels = np.median(np.abs(modes[:, fastest]) ** 2 / mode_noise[fastest], axis=1) / math.log(2)
    return np.where((levels < _MAX_QUIET_LEVEL) & (levels > 0), levels, 1)


def _skirts(changes: np.ndarray, noise: np.ndarray, first: int = _MODES_PER_BIN) -> Evidence:
    """The evidence for a skirt beside each harmonic, which is flat over its `first` modes and falls from there."""
    return falling_evidence(np.abs(changes) ** 2, noise, _VARIATION_COST, first, ignores_lines=True)


def _has_excess(changes: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """For each harmonic, whether it has more than noise beside it, in lines or in a skirt."""
    return falling_evidence(np.abs(changes) ** 2, noise, _VARIATION_COST, _MODES_PER_BIN).nats > 0


def _narrowest_bump(r: float) -> int:
    """The modes over which a bump in the noise must be flat."""
    bins = np.clip(r / _MAX_BUMP_QUALITY, _MIN_BUMP_BINS, _MAX_BUMP_BINS)
    return _MODES_PER_BIN << round(math.log2(bins))


def fit_variation(
    modes: np.ndarray, mode_noise: np.ndarray, r: float, is_harmonic: np.ndarray, is_used: np.ndarray
) -> Variation:
    """Explain rows of the `Modes` of the harmonics of a signal at `r`.

    Args:
        is_harmonic: which harmonics are no strays.
        is_used: which of them the pulse has.
    """
    count = _mode_count(modes, r)
    if count < 2:
        return Variation.none(len(modes))
    # What lies beside an empty harmonic is not this signal's concern.
    is_filled = np.sum(np.abs(modes[:, :NEAR_MODES]) ** 2, axis=1) > MIN_POWER_NEAR_LINE
    is_kept = is_harmonic & (is_used | is_filled)
    kept = np.where(is_kept[:, None], modes[:, : count + 1], 0)
    steady = kept[:, 0]
    changes = kept[:, 1:]
    noise = mode_noise[1 : count + 1]
    brightness, common = _along(changes, steady, noise)
    if not (brightness.nats[0] or _has_excess(changes, noise).any()):
        return Variation.none(len(modes))

    common_nats = float(brightness.nats[0])
    phase_pattern = 1j * np.arange(1, steady.size + 1) * steady
    if np.count_nonzero(is_used) > 1:
        timing, shifts = _along(changes, phase_pattern, noise)
        common_nats += float(timing.nats[0])
        common = common + shifts

    # The signal has only skirts, or changes of the whole pulse and then whatever skirts those leave.
    whole = _skirts(changes, noise)
    rest = _skirts(changes - common, noise) if common_nats else whole
    nats = common_nats + float(rest.nats.sum())
    if nats <= whole.nats.sum():
        nats = float(whole.nats.sum())
        rest = whole
        common = np.zeros_like(common)
    amplitudes = common + (changes - common) * _beyond_noise(rest.levels)

    bump_modes = _narrowest_bump(r)
    bumps = _skirts(changes, noise, bump_modes)
    if nats < bumps.nats.sum() + _VARIATION_COST:
        # Noise stays in the spectrum.
        amplitudes = np.zeros_like(amplitudes)
    broad = np.ones(len(modes))
    if count > bump_modes:
        # Changes that go on as far as the modes do may be one sharp event, which is as strong in every bin.
        broad = np.maximum(rest.levels[:, bump_modes], whole.levels[:, -1])

    above_broad = changes / np.sqrt(broad)[:, None]
    wander, _ = _along(above_broad, phase_pattern, noise)
    return Variation(
        nats=nats,
        amplitudes=np.pad(amplitudes, ((0, 0), (1, 0))),
        noise=broad,
        bump_nats=float(bumps.nats.sum()),
        bump_noise=bumps.levels[:, 0],
        has_excess=_has_excess(above_broad, noise),
        is_unsteady=bool(np.sum(np.abs(amplitudes) ** 2) > _MIN_UNSTEADY_SHARE * np.sum(np.abs(steady) ** 2)),
        wanders=bool(wander.nats[0]),
        pulse_noise=float(brightness.levels[0, -1]),
    )
