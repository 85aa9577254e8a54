"""When an observation took data, and how that spreads a signal over the spectrum."""

from functools import cached_property

import numpy as np

from parfourier.observation import Observation

# The equal slices of the observation that photons are counted in.
FINE_SLICES = 1 << 18
# The slices that the response is tabulated from. It reaches half as many bins.
_RESPONSE_SLICES = 1 << 14
# The points in each bin at which the response is tabulated.
_POINTS_PER_BIN = 8
# The share of a signal's amplitude that makes an alias strong.
_MIN_STRONG_ALIAS = 0.5
# Data that cover more of the time than this cannot give a strong alias.
_MAX_EXPOSURE_WITH_ALIASES = 0.9
# The most aliases that are listed, which bounds the work of trying them.
_MAX_ALIASES = 200
# Data that cover more of the time than this have no gaps, but for rounding.
_MIN_FULL_EXPOSURE = 1 - 1e-9
# Photon noise in the window exceeds this many times its mean power once in 3 million bins.
_MAX_NOISE_OVER_MEAN = 15
# The slices whose shares a light curve's results keep, which are as many as a candidate has sub-vectors.
_STORED_SLICES = 128
# Fractions of the observation, and the share of the data that has been taken by each. It is linear between them.
_Curve = tuple[np.ndarray, np.ndarray]


def _curve_of_observation(observation: Observation) -> _Curve:
    """The cumulative share of the data, from the shares that an observation has stored, or else its good times."""
    if observation.shares:
        knots = np.linspace(0, 1, len(observation.shares) + 1)
        return knots, np.append(0, np.cumsum(observation.shares))
    edges, heights = observation.coverage
    seconds = np.append(0, np.cumsum(np.diff(edges) * heights))
    return edges / observation.duration, seconds / observation.exposure


def _curve_of_times(times: np.ndarray, weights: np.ndarray | None, duration: float) -> _Curve:
    """The cumulative share of the data, from sorted times in seconds that are counted in fine slices."""
    slices = np.minimum((times / duration * FINE_SLICES).astype(np.int64), FINE_SLICES - 1)
    # Only the slices that hold something need knots, at their start and at their end.
    firsts_in_slice = np.flatnonzero(np.diff(slices, prepend=-1))
    knots = (slices[firsts_in_slice, None] + np.arange(2)).ravel() / FINE_SLICES
    totals = np.add.reduceat(np.ones(times.size) if weights is None else weights, firsts_in_slice)
    running_totals = np.append(0, np.cumsum(totals))
    return knots, np.repeat(running_totals, 2)[1:-1] / totals.sum()


def _shot_noise(count: int, weights: np.ndarray | None) -> float:
    """The mean power that chance puts in the response of `count` random times."""
    return 1 / count if weights is None else np.sum(weights**2) / weights.sum() ** 2


class Window:
    """The share of the data at each fraction u of the observation.

    Args:
        observation: whose good times and weights give the shares.
        times: sorted photon or sample times in seconds, which give the shares in their place.
        weights: each time's share of the noise variance.
        noise_floor: the power that chance puts in their response, if each time stands for many photons.

    Attributes:
        exposure: the fraction of the duration in which data were taken.
        is_plain: whether the data are even, with no gaps.
    """

    def __init__(
        self,
        observation: Observation,
        times: np.ndarray | None = None,
        weights: np.ndarray | None = None,
        noise_floor: float | None = None,
    ) -> None:
        self.exposure = observation.exposure / observation.duration
        self.is_plain = times is None and self.exposure > _MIN_FULL_EXPOSURE
        self._even_shares: dict[tuple[int, float], np.ndarray] = {}
        if times is None:
            self._knots, self._cumulative = _curve_of_observation(observation)
            self._noise_floor = 0.0
        else:
            self._knots, self._cumulative = _curve_of_times(times, weights, observation.duration)
            self._noise_floor = noise_floor or _shot_noise(times.size, weights)

    def shares(self, edges: np.ndarray) -> np.ndarray:
        """The share of the data between each pair of neighbouring edges, which are fractions of the observation."""
        return np.diff(np.interp(edges, self._knots, self._cumulative))

    @property
    def stored_shares(self) -> tuple[float, ...]:
        """The shares as `Observation.shares` keeps them."""
        _, shares = self.slices(_STORED_SLICES)
        return tuple(shares.tolist())

    def even_shares(self, count: int, width: float) -> np.ndarray:
        """The shares of `count` slices of this width, from the start. The array must not be changed."""
        if (count, width) not in self._even_shares:
            self._even_shares[count, width] = self.shares(np.arange(count + 1) * width)
        return self._even_shares[count, width]

    def slices(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The centres of `count` equal slices, and their shares."""
        centres = (np.arange(count) + 0.5) / count
        return centres, self.shares(np.arange(count + 1) / count)

    @cached_property
    def _response_table(self) -> np.ndarray:
        """A steady signal's relative amplitude at offsets from it in steps of 1 / _POINTS_PER_BIN bins."""
        _, shares = self.slices(_RESPONSE_SLICES)
        return np.abs(np.fft.rfft(shares, _POINTS_PER_BIN * _RESPONSE_SLICES))

    def response(self, offset: np.ndarray) -> np.ndarray:
        """A steady signal's relative amplitude `offset` bins away. It is 0 beyond 8192, or if lost in photon noise."""
        table = self._response_table
        nearest = np.rint(np.minimum(_POINTS_PER_BIN * offset, table.size - 1)).astype(int)
        response = table[nearest]
        min_power = min(_MIN_STRONG_ALIAS**2, _MAX_NOISE_OVER_MEAN * self._noise_floor)
        is_known = (offset < _RESPONSE_SLICES / 2) & (response**2 > min_power)
        return np.where(is_known, response, 0.0)

    @cached_property
    def aliases(self) -> np.ndarray:
        """The offsets in bins of a signal's strong aliases on one side, strongest first."""
        if self.exposure > _MAX_EXPOSURE_WITH_ALIASES:
            return np.zeros(0)
        table = self._response_table
        inner = table[1:-1]
        is_peak = (inner > table[:-2]) & (inner >= table[2:])
        peaks = 1 + np.flatnonzero(is_peak & (inner > _MIN_STRONG_ALIAS))
        strongest = peaks[np.argsort(-table[peaks])][:_MAX_ALIASES]
        return strongest / _POINTS_PER_BIN

    @property
    def has_aliases(self) -> bool:
        """Whether gaps give a signal copies that noise could lift above it."""
        return self.aliases.size > 0
