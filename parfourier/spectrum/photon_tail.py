"""The tail of a pulse template's match to few photons, which is far heavier than a Gaussian's."""

import numpy as np

# A turn is sampled at no fewer phases than this.
_MIN_PHASES = 256
# A template of many harmonics is sampled at this many phases for each.
_PHASES_PER_HARMONIC = 4
# Weighted photons are put in up to this many groups of like weight.
_WEIGHT_GROUPS = 16
# The saddlepoint is tabulated at this many exponential tilts, evenly spaced in their logarithm.
_TILTS = 200
# The lowest tilt, which is also the S/N that it stands for.
_MIN_TILT = 0.05
# At the highest tilt, ln of the factor by which the best-placed photon counts more.
_MAX_TILT_EXPONENT = 30
# Keeps what rounding has made zero or negative out of a root.
_TINY = 1e-12


def _weight_groups(count: float, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rms weight of each group of `count` photons that have weights like these, and the photons in each."""
    squares = np.sort(weights**2)[::-1]
    # The heaviest photons rule the tail, so the groups shrink towards them.
    starts = np.unique(np.geomspace(1, squares.size + 1, _WEIGHT_GROUPS + 1).astype(int)[:-1]) - 1
    sizes = np.diff(starts, append=squares.size).astype(float)
    rms_weights = np.sqrt(np.add.reduceat(squares, starts) / sizes)
    return rms_weights, sizes * (count / squares.size)


class PhotonTail:
    """A saddlepoint approximation for `count` photons of random phase, with `weights` like these or all equal.

    Attributes:
        count: the number of photons of equal weight that would have the same kurtosis.
    """

    def __init__(self, count: float, weights: np.ndarray | None = None) -> None:
        if weights is None:
            self._weights = np.ones(1)
            self._counts = np.array([float(count)])
        else:
            self._weights, self._counts = _weight_groups(count, weights)
        # With a total variance of 1, the photons' scores add up to the S/N.
        self._weights /= np.sqrt(self._counts @ self._weights**2)
        self.count = float(1 / (self._counts @ self._weights**4))

    def gaussian_equivalent(self, shape: np.ndarray, snr: np.ndarray, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
        """The Gaussian S/N with the same exponent, and ln of the ratio of the peak counts at the two.

        `shape` holds the template's harmonic amplitudes, and the peaks are over `dimensions` parameters.
        """
        harmonics = np.arange(1, shape.size + 1)
        n_phases = max(_MIN_PHASES, _PHASES_PER_HARMONIC * shape.size)
        angles = 2 * np.pi * np.outer(np.arange(n_phases) / n_phases, harmonics)
        pulse = np.sqrt(2) * np.cos(angles) @ shape
        slope = np.sin(angles) @ (shape * harmonics)
        # What one photon adds to the S/N, by (group, phase).
        scores = self._weights[:, None] * pulse

        # A tilt makes a phase exp(tilt * score) times as likely. These arrays are by (tilt, group, phase).
        tilts = np.geomspace(_MIN_TILT, _MAX_TILT_EXPONENT / scores.max(), _TILTS)
        tilted = np.exp(tilts[:, None, None] * scores)
        totals = tilted.sum(axis=-1)
        mean_scores = (tilted * scores).sum(axis=-1) / totals
        mean_squares = (tilted * scores**2).sum(axis=-1) / totals

        # For each tilt: the mean and variance of the S/N, and the variance of its slope over that with no tilt.
        mean_snr = mean_scores @ self._counts
        variance = (mean_squares - mean_scores**2) @ self._counts
        roughness = (tilted @ slope**2 / totals) @ (self._counts * self._weights**2) / np.mean(slope**2)
        # The chance of reaching that mean falls as exp(-exponent), where a Gaussian's falls as exp(-S/N^2 / 2).
        exponent = tilts * mean_snr - np.log(totals / n_phases) @ self._counts
        gaussian_snr = np.sqrt(2 * np.maximum(exponent, _TINY))
        log_ratio = dimensions * np.log(tilts * np.sqrt(roughness) / gaussian_snr)
        log_ratio += np.log(gaussian_snr / (tilts * np.sqrt(np.maximum(variance, _TINY))))

        # Beyond what photons can give, keep the order of detections.
        beyond = np.maximum(snr / mean_snr[-1], 1)
        return np.interp(snr, mean_snr, gaussian_snr) * beyond, np.interp(snr, mean_snr, log_ratio)
