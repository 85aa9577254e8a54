"""The tail of a pulse template's match to few photons, which is far heavier than a Gaussian's."""

import numpy as np

# A turn is sampled at so many phases, or at four for each harmonic.
_FEWEST_PHASES = 256
# Weighted photons are put in so many groups of like weight.
_GROUPS = 16
# The saddlepoint's exponential tilts run from this, at S/N 0.05, to where one photon counts exp(this) times.
_LEAST_TILT, _MOST_EXPONENT = 0.05, 30


class PhotonTail:
    """A saddlepoint approximation for `count` photons of random phase, with `weights` like these or all equal."""

    def __init__(self, count: float, weights: np.ndarray | None = None) -> None:
        self._weights, self._counts = np.ones(1), np.array([float(count)])
        if weights is not None:
            # The heaviest photons rule the tail, so the groups shrink towards them.
            ordered = np.sort(weights**2)[::-1]
            starts = np.unique(np.geomspace(1, ordered.size + 1, _GROUPS + 1).astype(int)[:-1]) - 1
            self._counts = np.diff(starts, append=ordered.size).astype(float)
            self._weights = np.sqrt(np.add.reduceat(ordered, starts) / self._counts)
            self._counts *= count / ordered.size
        self._weights /= np.sqrt(self._counts @ self._weights**2)
        self.count = float(1 / (self._counts @ self._weights**4))

    def gaussian_equivalent(self, shape: np.ndarray, snr: np.ndarray, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
        """The Gaussian S/N with the same exponent, and ln of the ratio of the peak counts at the two.

        `shape` holds the template's harmonic amplitudes, and the peaks are over `dimensions` parameters.
        """
        numbers = np.arange(1, shape.size + 1)
        phases = max(_FEWEST_PHASES, 4 * shape.size)
        angles = 2 * np.pi * np.outer(np.arange(phases) / phases, numbers)
        pulse, slope = np.sqrt(2) * np.cos(angles) @ shape, np.sin(angles) @ (shape * numbers)
        scores = self._weights[:, None] * pulse
        tilts = np.geomspace(_LEAST_TILT, _MOST_EXPONENT / scores.max(), 200)
        tilted = np.exp(tilts[:, None, None] * scores)
        totals = tilted.sum(axis=-1)
        means = (tilted * scores).sum(axis=-1) / totals
        level = means @ self._counts
        variance = ((tilted * scores**2).sum(axis=-1) / totals - means**2) @ self._counts
        roughness = (tilted @ slope**2 / totals) @ (self._counts * self._weights**2) / np.mean(slope**2)
        exponent = tilts * level - np.log(totals / phases) @ self._counts
        equivalent = np.sqrt(2 * np.maximum(exponent, 1e-12))
        log_ratio = dimensions * np.log(tilts * np.sqrt(roughness) / equivalent)
        log_ratio += np.log(equivalent / (tilts * np.sqrt(np.maximum(variance, 1e-12))))
        # Beyond what photons can give, keep the order of detections.
        beyond = np.maximum(snr / level[-1], 1)
        return np.interp(snr, level, equivalent) * beyond, np.interp(snr, level, log_ratio)
