"""When an observation took data, and how that spreads a signal over the spectrum."""

from functools import cached_property

import numpy as np

from parfourier.observation import Observation

# The slices that photons are counted in, and the most aliases that are listed.
FINE_SLICES, _MOST_ALIASES = 1 << 18, 200
# The response is tabulated from so many slices, at so many points in each bin.
_RESPONSE_SLICES, _OVERSAMPLE = 1 << 14, 8
# An alias is strong if it has this much of the signal's amplitude, which data that are nearly full cannot give.
_STRONG_ALIAS, _NEARLY_FULL = 0.5, 0.9
# Photon noise in the window exceeds this many times its mean power once in 3 million bins.
_NOISE_PEAK = 15
# A light curve's results keep the shares of so many slices, which is as many as a candidate has sub-vectors.
_STORED_SLICES = 128


class Window:
    """The share of the data at each fraction u of the observation.

    Args:
        observation: whose good times and weights give the shares.
        times: sorted photon or sample times in seconds, which give the shares in their place.
        weights: each time's share of the noise variance.
        noise_floor: the power that chance puts in their response, if each time stands for many photons.
    """

    def __init__(
        self,
        observation: Observation,
        times: np.ndarray | None = None,
        weights: np.ndarray | None = None,
        noise_floor: float | None = None,
    ) -> None:
        self.exposure = observation.exposure / observation.duration
        self.is_plain = times is None and self.exposure > 1 - 1e-9
        self._noise_floor = 0.0
        self._even_shares: dict[tuple[int, float], np.ndarray] = {}
        if times is None and observation.shares:
            self._knots = np.linspace(0, 1, len(observation.shares) + 1)
            self._cumulative = np.append(0, np.cumsum(observation.shares))
        elif times is None:
            edges, heights = observation.coverage
            self._knots = edges / observation.duration
            self._cumulative = np.append(0, np.cumsum(np.diff(edges) * heights)) / observation.exposure
        else:
            slices = np.minimum((times / observation.duration * FINE_SLICES).astype(np.int64), FINE_SLICES - 1)
            # Only the slices that hold something need knots.
            firsts = np.flatnonzero(np.diff(slices, prepend=-1))
            shares = np.add.reduceat(np.ones(times.size) if weights is None else weights, firsts)
            self._knots = (slices[firsts, None] + np.arange(2)).ravel() / FINE_SLICES
            self._cumulative = np.repeat(np.append(0, np.cumsum(shares)), 2)[1:-1] / shares.sum()
            self._noise_floor = 1 / times.size if weights is None else np.sum(weights**2) / weights.sum() ** 2
            self._noise_floor = noise_floor or self._noise_floor

    def shares(self, edges: np.ndarray) -> np.ndarray:
        """The share of the data between each pair of neighbouring edges."""
        return np.diff(np.interp(edges, self._knots, self._cumulative))

    @property
    def stored_shares(self) -> tuple[float, ...]:
        """The shares as `Observation.shares` keeps them."""
        return tuple(self.slices(_STORED_SLICES)[1].tolist())

    def even_shares(self, count: int, width: float) -> np.ndarray:
        """The shares of `count` slices of this width, from the start. The array must not be changed."""
        if (count, width) not in self._even_shares:
            self._even_shares[count, width] = self.shares(np.arange(count + 1) * width)
        return self._even_shares[count, width]

    def slices(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The centres of `count` equal slices, and their shares."""
        return (np.arange(count) + 0.5) / count, self.shares(np.arange(count + 1) / count)

    @cached_property
    def _response(self) -> np.ndarray:
        return np.abs(np.fft.rfft(self.slices(_RESPONSE_SLICES)[1], _OVERSAMPLE * _RESPONSE_SLICES))

    def response(self, offset: np.ndarray) -> np.ndarray:
        """A steady signal's amplitude `offset` bins away, up to 8192, where it is more than photon noise."""
        response = self._response[np.rint(np.minimum(_OVERSAMPLE * offset, self._response.size - 1)).astype(int)]
        return response * (
            (offset < _RESPONSE_SLICES / 2) & (response**2 > min(_STRONG_ALIAS**2, _NOISE_PEAK * self._noise_floor))
        )

    @cached_property
    def aliases(self) -> np.ndarray:
        """The offsets in bins of a signal's strong aliases on one side, strongest first."""
        if self.exposure > _NEARLY_FULL:
            return np.zeros(0)
        response = self._response
        inner = response[1:-1]
        peaks = 1 + np.flatnonzero((inner > response[:-2]) & (inner >= response[2:]) & (inner > _STRONG_ALIAS))
        peaks = peaks[np.argsort(-response[peaks])][:_MOST_ALIASES]
        return peaks / _OVERSAMPLE

    @property
    def has_aliases(self) -> bool:
        """Whether gaps give a signal copies that noise could lift above it."""
        return self.aliases.size > 0
