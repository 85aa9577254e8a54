"""The other orbits that fit a signal as well as the best, given that it may be on for only part of the time.

Where the signal is off, an orbit is free to follow noise, and between two spells it can gain or lose whole turns.
So the likelihood here lets each block of time be on or off, and it is climbed from many starts.
"""

import math
from typing import NamedTuple

import numpy as np

from parfourier.fitting.fit import Fit
from parfourier.fitting.stretches import phasors
from parfourier.fourier.orbit import Motion
from parfourier.fourier.track import Track
from parfourier.fourier.window import Window

# The signal is on or off in each of this many blocks of time, each of this many slices or more.
_BLOCKS = 64
_MIN_SLICES_A_BLOCK = 4
_MAX_SLICES = 1024
# The chance that it switches between one block and the next.
_SWITCH_CHANCE = 0.02
# The shares of the time that it is tried as being on for, each with the amplitude that then gives its power.
_DUTIES = np.array([1, 0.6, 0.35, 0.2, 0.1])
# A block is taken as on from this probability.
_MIN_ON = 0.7
# The climbs start at this many orbits, which are scattered this many times their errors.
_STARTS = 800
_SCATTER = 2.0
_CLIMB_STEPS = 6
# Their periods lie within this factor of the best.
_MAX_PERIOD_FACTOR = 4.0
# The grid of those periods is the sinh of even steps up to this, so it is 27 times finer at its middle.
_GRID_BEND = 4.0
# An orbit fits as well as the best if its ln likelihood is within this of it, which is 3.7 standard errors.
MAX_LOSS = 7.0


class Rivals(NamedTuple):
    """What the data allow.

    Attributes:
        on: the probability that the signal is on, in each of some equal slices of time.
        motions, losses: other orbits that fit, and how far the ln likelihood of each is below the best.
    """

    on: np.ndarray
    motions: list[Motion]
    losses: np.ndarray


def _on_or_off(signals: np.ndarray, shares: np.ndarray, total: float) -> tuple[np.ndarray, np.ndarray]:
    """The ln likelihood of each row of blocks' real amplitudes, and the probability that each block is on."""
    sizes = (total / _DUTIES)[:, None, None]
    log_odds = 2 * sizes * signals - sizes**2 * shares
    highest = np.maximum(log_odds, 0)
    # By state (off, on), duty, row and block.
    emitted = np.exp(np.array([-highest, log_odds - highest]))
    switch = np.array([[1 - _SWITCH_CHANCE, _SWITCH_CHANCE], [_SWITCH_CHANCE, 1 - _SWITCH_CHANCE]])
    forward, backward, logs = np.empty_like(emitted), np.ones_like(emitted), highest.sum(axis=2)
    state = np.full(emitted.shape[:-1], 0.5)
    for block in range(shares.size):
        state = np.tensordot(switch, state, 1) * emitted[..., block]
        logs += np.log(state.sum(axis=0))
        forward[..., block] = state = state / state.sum(axis=0)
    for block in reversed(range(shares.size - 1)):
        state = np.tensordot(switch, backward[..., block + 1] * emitted[..., block + 1], 1)
        backward[..., block] = state / state.sum(axis=0)
    both, rows = forward * backward, np.arange(len(signals))
    best = logs.argmax(axis=0)
    return logs[best, rows], (both[1] / both.sum(axis=0))[best, rows]


class _Explorer:
    """The likelihood round one fit. A trial is its phase, r, cosine, sine and cycles, less the best fit's r."""

    def __init__(self, fit: Fit, window: Window) -> None:
        series, orbit = fit.harmonics, fit.motion.orbit
        assert orbit is not None
        count = min(max(_BLOCKS * _MIN_SLICES_A_BLOCK, 1 << math.ceil(math.log2(16 * orbit.cycles))), _MAX_SLICES)
        self.u, self.shares = window.slices(count)
        # The strongest line stands for the pulse, with all of whose power it is scaled to agree.
        self._number = fit.strongest
        parts = series.subvectors(series.derotated(fit.track)[[fit.strongest - 1]], count)[0]
        self._total = abs(parts.sum())
        self._parts = (parts * parts.sum().conj() / self._total).astype(np.complex64)
        self.best = np.array([0, 0, orbit.cosine, orbit.sine, orbit.cycles])
        self._best_turns = self._turns(self.best[None])[0]
        self._block_shares = self.in_blocks(self.shares)

    def in_blocks(self, values: np.ndarray) -> np.ndarray:
        """Sums over the slices of each block."""
        return values.reshape(*values.shape[:-1], _BLOCKS, -1).sum(axis=-1)

    def terms(self, cycles: np.ndarray) -> np.ndarray:
        """By (trial, term, slice), the turns that a unit of the phase, r, cosine and sine add."""
        angles = 2 * np.pi * np.outer(cycles, self.u - 0.5)
        return np.stack(
            [np.ones(angles.shape), np.broadcast_to(self.u, angles.shape), np.cos(angles), np.sin(angles)], 1
        )

    def _turns(self, trials: np.ndarray) -> np.ndarray:
        return np.einsum("nt,ntu->nu", trials[:, :4], self.terms(trials[:, 4]))

    def slopes(self, trials: np.ndarray) -> np.ndarray:
        """The same with the cycles too."""
        terms = self.terms(trials[:, 4])
        last = 2 * np.pi * (self.u - 0.5) * (trials[:, 3:4] * terms[:, 2] - trials[:, 2:3] * terms[:, 3])
        return np.concatenate([terms, last[:, None]], axis=1)

    def weigh(self, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each trial's ln likelihood, its probability of being on in each block, and its amplitude there."""
        amplitudes = self.in_blocks(self._parts * phasors(self._number * (self._turns(trials) - self._best_turns)))
        return *_on_or_off(amplitudes.real, self._block_shares, self._total), amplitudes

    def precisions(self, on: np.ndarray) -> np.ndarray:
        """The inverse variance of the phase in turns in each block, for a signal that is on so."""
        weights = on * self._block_shares
        return 2 * (2 * np.pi * self._number * self._total) ** 2 * weights / weights.sum(axis=-1, keepdims=True) ** 2

    def block_means(self, values: np.ndarray) -> np.ndarray:
        """Means over the slices of each block."""
        return self.in_blocks(values * self.shares) / np.maximum(self._block_shares, 1e-300)

    def climbed(self, trials: np.ndarray, on: np.ndarray) -> np.ndarray:
        """Gauss-Newton steps on the blocks' phases, at first with the signal on as given."""
        for step in range(_CLIMB_STEPS):
            _, own, amplitudes = self.weigh(trials)
            weights = self.precisions(np.broadcast_to(on, own.shape) if step < _CLIMB_STEPS // 2 else own + 1e-3 * on)
            # A block is too faint for a phase of its own, so it shares one with its neighbours.
            padded = np.pad(amplitudes * on, ((0, 0), (1, 1)))
            leads = np.angle(padded[:, :-2] + padded[:, 1:-1] + padded[:, 2:]) / (2 * np.pi * self._number)
            slopes = self.block_means(self.slopes(trials))
            normal = (slopes * weights[:, None]) @ slopes.transpose(0, 2, 1)
            normal[:, 4, 4] += (30 / trials[:, 4]) ** 2
            normal += 1e-10 * np.eye(5) * normal.max(axis=(1, 2), keepdims=True)
            trials = trials + np.linalg.solve(normal, (slopes @ (weights * leads)[..., None]))[..., 0]
            trials[:, 4] = trials[:, 4].clip(self.best[4] / _MAX_PERIOD_FACTOR, self.best[4] * _MAX_PERIOD_FACTOR)
        return trials

    def starts(self, on: np.ndarray) -> np.ndarray:
        """Orbits that fit each spell of the signal, but for a phase of its own."""
        random, weights = np.random.default_rng(0), self.precisions(on)
        is_off = (on == 0) & (self._block_shares > 0)
        spells = np.cumsum(is_off | (self._block_shares == 0)) == np.arange(_BLOCKS + 1)[:, None]
        spells = spells[(spells * on).any(axis=1)] * (on > 0)

        def within_spells(values: np.ndarray) -> np.ndarray:
            return values - (values * weights) @ spells.T / (spells @ weights) @ spells

        def fitted(cycles: np.ndarray, turns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """For each period, the r, cosine and sine that best follow a row of phases, and the chi-squared."""
            design = (within_spells(self.block_means(self.terms(cycles))[:, 1:]) * np.sqrt(weights)).transpose(0, 2, 1)
            values = (within_spells(turns * (on > 0)) * np.sqrt(weights))[..., None]
            linear = np.linalg.pinv(design, 1e-9) @ values
            return linear[..., 0], np.sum((values - design @ linear) ** 2, axis=(1, 2))

        # The periods are drawn as the spells' own frequencies allow, from a grid that is finest round the best.
        logs = (
            math.log(_MAX_PERIOD_FACTOR)
            * np.sinh(np.linspace(-_GRID_BEND, _GRID_BEND, _STARTS))
            / math.sinh(_GRID_BEND)
        )
        target = self.block_means(self._best_turns)
        chances = np.exp(-fitted(self.best[4] * np.exp(logs), target[None])[1] / (2 * _SCATTER**2)) + 1e-300
        cycles = self.best[4] * np.exp(random.choice(logs, _STARTS, p=chances / chances.sum()))
        noise = random.standard_normal((_STARTS, _BLOCKS)) / np.sqrt(weights + 1e-9)
        linear = fitted(cycles, target + _SCATTER * random.uniform(0.1, 1, (_STARTS, 1)) * noise)[0]
        trials = np.column_stack([np.zeros(_STARTS), linear, cycles])
        trials[:, 0] = np.angle(self.weigh(trials)[2] @ (spells[(spells @ weights).argmax()])) / (
            2 * np.pi * self._number
        )
        return trials


def rival_orbits(fit: Fit, window: Window) -> Rivals:
    """When a binary is on, and the orbits that the data allow besides its own."""
    explorer, (track, orbit) = _Explorer(fit, window), fit.motion
    assert orbit is not None
    (own_likelihood,), (on,), _ = explorer.weigh(explorer.best[None])
    is_on = (on > min(_MIN_ON, on.max() / 2)) * (explorer.in_blocks(explorer.shares) > 0)
    if on.min() > _MIN_ON and np.all(explorer.in_blocks(explorer.shares) > 0):
        return Rivals(np.ones(_BLOCKS), [], np.zeros(0))
    starts = explorer.starts(is_on * 1.0)
    trials = np.vstack([starts, explorer.climbed(np.vstack([explorer.best, starts]), is_on * 1.0)])
    trials = trials[np.isfinite(trials).all(axis=1)]
    likelihoods = explorer.weigh(trials)[0]
    losses = max(likelihoods.max(), own_likelihood) - likelihoods
    order = np.argsort(losses)[: np.count_nonzero(losses < MAX_LOSS)]
    circle = orbit.circle
    motions = []
    for _, r, cosine, sine, cycles in trials[order].tolist():
        other = orbit._replace(cycles=cycles, cosine=cosine, sine=sine)
        motions.append(Motion(Track(track.r - circle.mean_shift + r + other.circle.mean_shift), other))
    return Rivals(on, motions, losses[order])
