"""The other orbits that fit a signal as well as the best, given that it may be on for only part of the time.

Where the signal is off, an orbit is free to follow noise, and between two spells it can gain or lose whole turns.
So the likelihood here lets each block of time be on or off, and it is climbed from many starts.
"""

import math
from typing import NamedTuple

import numpy as np

from parfourier.fitting.fit import Fit
from parfourier.fitting.orbit_fit import circle_terms
from parfourier.fitting.stretches import phasors
from parfourier.fourier.orbit import Motion
from parfourier.fourier.track import Track
from parfourier.fourier.window import Window

# An orbit fits as well as the best if its ln likelihood is within this of it, which is 3.7 standard errors.
MAX_RIVAL_LOSS = 7.0

# The signal is on or off in each of this many blocks of time.
_BLOCKS = 64
# The fewest slices of time in each block.
_MIN_SLICES_PER_BLOCK = 4
# The fewest slices of time in each orbit.
_MIN_SLICES_PER_ORBIT = 16
# The most slices of time in all, which bounds the work for each trial.
_MAX_SLICES = 1024
# The chance that the signal switches on or off between one block and the next.
_SWITCH_CHANCE = 0.02
# The shares of the time that the signal is tried as being on for, each with the amplitude that then gives its power.
_DUTY_CYCLES = np.array([1, 0.6, 0.35, 0.2, 0.1])
# A block is taken as on from this probability.
_MIN_ON_CHANCE = 0.7

# The number of orbits that climbs start from.
_STARTS = 800
# The starts are scattered by up to this many times their errors.
_START_SCATTER = 2.0
# The steps of each climb.
_CLIMB_STEPS = 6
# A step's period is held back as if the present one were known to one part in this many.
_PERIOD_STIFFNESS = 30
# The periods of the trials lie within this factor of the fitted one.
_MAX_PERIOD_FACTOR = 4.0
# The grid of ln period is the sinh of even steps up to this, so it is 27 times finer at its middle than at its ends.
_GRID_BEND = 4.0

# The columns of a trial: its phase in turns, its r less the fitted one, and its orbit. Its phase is linear in all but
# the last.
_PHASE, _R, _COSINE, _SINE, _CYCLES = range(5)


class Rivals(NamedTuple):
    """When a binary is on, and the orbits that the data allow it besides the fitted one.

    Attributes:
        on_chances: the probability that the signal is on, in each of some equal blocks of time.
        motions, losses: the orbits, best first, and how far the ln likelihood of each is below the best.
    """

    on_chances: np.ndarray
    motions: list[Motion]
    losses: np.ndarray


def _on_or_off(signals: np.ndarray, shares: np.ndarray, amplitude: float) -> tuple[np.ndarray, np.ndarray]:
    """The ln likelihood of each row of blocks' real amplitudes, and the probability that each block is on.

    This is the forward-backward algorithm for a hidden Markov model of two states. Each row takes its best duty cycle.

    Args:
        shares: each block's share of the data.
        amplitude: the normalised one of the whole signal.
    """
    amplitudes_when_on = (amplitude / _DUTY_CYCLES)[:, None, None]
    log_odds = 2 * amplitudes_when_on * signals - amplitudes_when_on**2 * shares
    # Each block's larger likelihood is factored out, so that none overflows.
    log_scales = np.maximum(log_odds, 0)
    # By state (off, on), duty cycle, row and block.
    likelihoods = np.exp(np.array([-log_scales, log_odds - log_scales]))
    transitions = np.array([[1 - _SWITCH_CHANCE, _SWITCH_CHANCE], [_SWITCH_CHANCE, 1 - _SWITCH_CHANCE]])

    log_likelihoods = log_scales.sum(axis=2)
    forward = np.empty_like(likelihoods)
    state = np.full(likelihoods.shape[:-1], 0.5)
    for block in range(shares.size):
        state = np.tensordot(transitions, state, 1) * likelihoods[..., block]
        total = state.sum(axis=0)
        log_likelihoods += np.log(total)
        state = state / total
        forward[..., block] = state

    backward = np.ones_like(likelihoods)
    for block in reversed(range(shares.size - 1)):
        state = np.tensordot(transitions, backward[..., block + 1] * likelihoods[..., block + 1], 1)
        backward[..., block] = state / state.sum(axis=0)

    posterior = forward * backward
    on_chances = posterior[1] / posterior.sum(axis=0)
    best_duties = log_likelihoods.argmax(axis=0)
    rows = np.arange(len(signals))
    return log_likelihoods[best_duties, rows], on_chances[best_duties, rows]


def _block_sums(values: np.ndarray) -> np.ndarray:
    """Sums over the slices of each block, along the last axis."""
    return values.reshape(*values.shape[:-1], _BLOCKS, -1).sum(axis=-1)


class _Likelihood:
    """The likelihood of rows of trial orbits round one fit. Its strongest line stands for the pulse.

    Attributes:
        fitted: the fit's own orbit, as a trial.
        block_shares: each block's share of the data.
    """

    def __init__(self, fit: Fit, window: Window) -> None:
        stretches = fit.harmonics
        orbit = fit.motion.orbit
        assert orbit is not None
        slices_for_orbit = 1 << math.ceil(math.log2(max(_MIN_SLICES_PER_ORBIT * orbit.cycles, 1)))
        slices = min(max(_BLOCKS * _MIN_SLICES_PER_BLOCK, slices_for_orbit), _MAX_SLICES)
        self._u, self._shares = window.slices(slices)
        self.block_shares = _block_sums(self._shares)
        self._harmonic = fit.strongest
        subvectors = stretches.subvectors(stretches.derotated(fit.track)[[fit.strongest - 1]], slices)[0]
        self._amplitude = abs(subvectors.sum())
        # They are turned so that their sum is real.
        self._subvectors = (subvectors * subvectors.sum().conj() / self._amplitude).astype(np.complex64)
        self.fitted = np.array([0, 0, orbit.cosine, orbit.sine, orbit.cycles])
        self._fitted_turns = self._turns(self.fitted[None])[0]

    def _block_means(self, values: np.ndarray) -> np.ndarray:
        """Means over the data of each block, along the last axis."""
        return _block_sums(values * self._shares) / np.maximum(self.block_shares, 1e-300)

    def _terms(self, cycles: np.ndarray) -> np.ndarray:
        """By (trial, term, slice), the turns that a unit of the phase, r, cosine and sine add."""
        return circle_terms(2 * np.pi * np.outer(cycles, self._u - 0.5), self._u)

    def _turns(self, trials: np.ndarray) -> np.ndarray:
        """By (trial, slice), the phase of the fundamental."""
        return np.einsum("nt,ntu->nu", trials[:, :_CYCLES], self._terms(trials[:, _CYCLES]))

    def _slopes(self, trials: np.ndarray) -> np.ndarray:
        """By (trial, parameter, slice), the turns that one more unit of each of a trial's parameters adds."""
        terms = self._terms(trials[:, _CYCLES])
        by_angle = trials[:, _SINE, None] * terms[:, _COSINE] - trials[:, _COSINE, None] * terms[:, _SINE]
        by_cycles = 2 * np.pi * (self._u - 0.5) * by_angle
        return np.concatenate([terms, by_cycles[:, None]], axis=1)

    def _block_amplitudes(self, trials: np.ndarray) -> np.ndarray:
        """By (trial, block), the line's complex amplitude."""
        turns = self._harmonic * (self._turns(trials) - self._fitted_turns)
        return _block_sums(self._subvectors * phasors(turns))

    def _phase_weights(self, on_chances: np.ndarray) -> np.ndarray:
        """The inverse variance of the phase in turns in each block, for a signal that is on with these chances."""
        on_shares = on_chances * self.block_shares
        total_weight = 2 * (2 * np.pi * self._harmonic * self._amplitude) ** 2
        return total_weight * on_shares / on_shares.sum(axis=-1, keepdims=True) ** 2

    def weigh(self, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each trial's ln likelihood, and its probability of being on in each block."""
        return _on_or_off(self._block_amplitudes(trials).real, self.block_shares, self._amplitude)

    def climbed(self, trials: np.ndarray, is_on: np.ndarray) -> np.ndarray:
        """Some trials after Gauss-Newton steps on the blocks' phases.

        For the first half of the steps the signal is on as given. Each trial then decides that for itself.
        """
        given_chances = is_on.astype(float)
        min_cycles = self.fitted[_CYCLES] / _MAX_PERIOD_FACTOR
        max_cycles = self.fitted[_CYCLES] * _MAX_PERIOD_FACTOR
        for step in range(_CLIMB_STEPS):
            amplitudes = self._block_amplitudes(trials)
            if step < _CLIMB_STEPS // 2:
                on_chances = np.broadcast_to(given_chances, amplitudes.shape)
            else:
                # A trial that is never on still needs some weights.
                on_chances = _on_or_off(amplitudes.real, self.block_shares, self._amplitude)[1] + 1e-3 * given_chances
            weights = self._phase_weights(on_chances)
            # A block is too faint for a phase of its own, so it shares one with its neighbours.
            padded = np.pad(amplitudes * given_chances, ((0, 0), (1, 1)))
            leads = np.angle(padded[:, :-2] + padded[:, 1:-1] + padded[:, 2:]) / (2 * np.pi * self._harmonic)

            slopes = self._block_means(self._slopes(trials))
            normal = (slopes * weights[:, None]) @ slopes.transpose(0, 2, 1)
            normal[:, _CYCLES, _CYCLES] += (_PERIOD_STIFFNESS / trials[:, _CYCLES]) ** 2
            normal += 1e-10 * np.eye(self.fitted.size) * normal.max(axis=(1, 2), keepdims=True)
            gradient = slopes @ (weights * leads)[..., None]
            trials = trials + np.linalg.solve(normal, gradient)[..., 0]
            trials[:, _CYCLES] = trials[:, _CYCLES].clip(min_cycles, max_cycles)
        return trials

    def _spells(self, is_on: np.ndarray) -> np.ndarray:
        """By (spell, block), whether a block is in each unbroken run of those that are on."""
        spell_numbers = np.cumsum(~is_on)
        return (spell_numbers == np.unique(spell_numbers[is_on])[:, None]) & is_on

    def starts(self, is_on: np.ndarray) -> np.ndarray:
        """Random trials that fit each spell of the signal, but for a phase of that spell's own."""
        weights = self._phase_weights(is_on.astype(float))
        root_weights = np.sqrt(weights)
        spells = self._spells(is_on)
        spell_weights = spells @ weights

        def less_spell_means(values: np.ndarray) -> np.ndarray:
            spell_means = (values * weights) @ spells.T / spell_weights
            return values - spell_means @ spells

        def linear_fits(cycles: np.ndarray, turns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """For each period, the r, cosine and sine that best follow the blocks' phases, and the chi-squared."""
            terms = self._block_means(self._terms(cycles))[:, _R:]
            design = (less_spell_means(terms) * root_weights).transpose(0, 2, 1)
            values = (less_spell_means(np.where(is_on, turns, 0)) * root_weights)[..., None]
            solutions = np.linalg.pinv(design, 1e-9) @ values
            return solutions[..., 0], np.sum((values - design @ solutions) ** 2, axis=(1, 2))

        # The periods are drawn as the spells' own frequencies allow, from a grid that is finest round the fitted one.
        bent_grid = np.sinh(np.linspace(-_GRID_BEND, _GRID_BEND, _STARTS))
        log_factors = math.log(_MAX_PERIOD_FACTOR) * bent_grid / math.sinh(_GRID_BEND)
        fitted_turns = self._block_means(self._fitted_turns)
        _, chi_squared = linear_fits(self.fitted[_CYCLES] * np.exp(log_factors), fitted_turns[None])
        chances = np.exp(-chi_squared / (2 * _START_SCATTER**2)) + 1e-300
        random = np.random.default_rng(0)
        cycles = self.fitted[_CYCLES] * np.exp(random.choice(log_factors, _STARTS, p=chances / chances.sum()))

        # The rest of each orbit is fitted to phases with more or less noise added.
        phase_noise = random.standard_normal((_STARTS, _BLOCKS)) / np.sqrt(weights + 1e-9)
        scatters = _START_SCATTER * random.uniform(0.1, 1, (_STARTS, 1))
        solutions, _ = linear_fits(cycles, fitted_turns + scatters * phase_noise)
        trials = np.column_stack([np.zeros(_STARTS), solutions, cycles])

        # Each starts in phase with the longest spell.
        in_longest_spell = self._block_amplitudes(trials) @ spells[spell_weights.argmax()]
        trials[:, _PHASE] = np.angle(in_longest_spell) / (2 * np.pi * self._harmonic)
        return trials


def _motion_of(trial: list[float], fitted: Motion) -> Motion:
    """A trial's motion, which keeps any eccentricity of the fitted one."""
    assert fitted.orbit is not None
    orbit = fitted.orbit._replace(cycles=trial[_CYCLES], cosine=trial[_COSINE], sine=trial[_SINE])
    pulsar_r = fitted.track.r - fitted.orbit.circle.mean_shift + trial[_R]
    return Motion(Track(pulsar_r + orbit.circle.mean_shift), orbit)


def rival_orbits(fit: Fit, window: Window) -> Rivals:
    """When a binary is on, and the orbits that the data allow besides its own."""
    likelihood = _Likelihood(fit, window)
    (fitted_log_likelihood,), (on_chances,) = likelihood.weigh(likelihood.fitted[None])
    has_data = likelihood.block_shares > 0
    if on_chances.min() > _MIN_ON_CHANCE and has_data.all():
        # One unbroken spell cannot gain or lose a turn.
        return Rivals(np.ones(_BLOCKS), [], np.zeros(0))

    is_on = has_data & (on_chances > min(_MIN_ON_CHANCE, on_chances.max() / 2))
    starts = likelihood.starts(is_on)
    climbed = likelihood.climbed(np.vstack([likelihood.fitted, starts]), is_on)
    trials = np.vstack([starts, climbed])
    trials = trials[np.isfinite(trials).all(axis=1)]
    log_likelihoods, _ = likelihood.weigh(trials)
    losses = max(log_likelihoods.max(), fitted_log_likelihood) - log_likelihoods
    order = np.argsort(losses)[: np.count_nonzero(losses < MAX_RIVAL_LOSS)]
    motions = [_motion_of(trial, fit.motion) for trial in trials[order].tolist()]
    return Rivals(on_chances, motions, losses[order])
